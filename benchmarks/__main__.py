"""python -m benchmarks [SECTION...]: measure, check that answers agree, and rewrite those tables in docs/."""

import argparse
import re
import warnings
from pathlib import Path

from benchmarks import (
    accuracy,
    bands,
    batch,
    growth,
    intervals,
    intrinsics,
    kernel,
    learning,
    models,
    night,
    one_row,
    paper,
    pictures,
    rivals,
    scanning,
    shapes,
    solver,
    terms,
    warehouse,
)
from benchmarks.data import FOLDER
from benchmarks.measure import TARGETS_HEAD

SECTIONS = {
    "scan": scanning.against_peers,
    "wordings": scanning.wordings,
    "kernel": kernel.ways,
    "intrinsics": intrinsics.intrinsics,
    "prototypes": kernel.prototypes,
    "in-memory": scanning.in_memory,
    "memory": growth.memory,
    "validation": growth.validation,
    "splines": terms.splines,
    "levels": terms.many_levels,
    "accuracy": accuracy.accuracy,
    "intervals": intervals.intervals,
    "bands": bands.bands,
    "learn": learning.speed,
    "more-rows": learning.more_rows,
    "billion": scanning.billion,
    "shapes": shapes.shapes,
    "start": scanning.start_up,
    "solver": solver.against_peers,
    "environments": solver.many_environments,
    "batch": batch.batch,
    "night": night.night,
    "delta": batch.delta,
    "duckdb": warehouse.inside_duckdb,
    "warehouse": warehouse.postgres,
    "export": warehouse.export,
    "models": models.models,
    "one-row": one_row.one_row,
    "curves": pictures.curves,
    "pictures": pictures.pictures,
    "first-screen": pictures.first_screen,
    "examples": paper.examples,
    "taxi": paper.taxi_samples,
    "rivals": rivals.rivals,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(SECTIONS)}; default: all")
    names = parser.parse_args().sections or SECTIONS
    if unknown := set(names) - set(SECTIONS):
        parser.error(f"unknown sections: {', '.join(unknown)}")
    warnings.simplefilter("ignore")
    FOLDER.mkdir(parents=True, exist_ok=True)
    for name in names:
        if (text := SECTIONS[name]()) is None:
            continue
        print(f"\n## {name}\n\n{text}", flush=True)
        for page in (Path(__file__).parent.parent / "docs").glob("*.md"):
            parts = re.split(
                rf"(?s)(?<=<!-- {name} -->\n).*?(?=<!-- end -->)", page.read_text(), maxsplit=1
            )
            if len(parts) == 2:
                # How a figure stands against our target is printed, and is not for the manual.
                figures = text.partition(f"\n\n{TARGETS_HEAD}")[0]
                page.write_text(f"{figures}\n".join(parts))


if __name__ == "__main__":
    main()
