"""Measure, check that the answers agree, and rewrite the tables in docs/."""

import argparse
import re
import sys
import time
import traceback
import warnings
from functools import partial

from benchmarks import (
    accuracy,
    bands,
    batch,
    data,
    in_duckdb,
    in_postgres,
    intervals,
    intrinsics,
    kernel,
    learning,
    levels,
    memory,
    models,
    night,
    one_row,
    paper,
    paper_examples,
    pictures,
    rivals,
    scanning,
    shapes,
    solver,
    splines,
    start_up,
    teaching,
    validation,
)

# Each returns a `Result`, whose page goes between <!-- NAME --> and <!-- end --> in docs/.
SECTIONS = {
    "scan": scanning.compare_with_streaming_peers,
    "wordings": scanning.compare_wordings,
    "kernel": kernel.compare_ways,
    "intrinsics": intrinsics.compare_with_plain_loops,
    "prototypes": kernel.compare_with_prototypes,
    "in-memory": scanning.compare_with_in_memory_peers,
    "memory": memory.measure_memory_growth,
    "validation": validation.measure_validation_growth,
    "splines": splines.compare_with_taxi_spec,
    "levels": levels.measure_many_levels,
    "accuracy": accuracy.compare_accuracy,
    "intervals": intervals.measure_intervals,
    "bands": bands.measure_bands,
    "learn": learning.measure_speed,
    "more-rows": learning.measure_gain_from_rows,
    "billion": scanning.measure_billion_rows,
    "shapes": shapes.measure_shapes,
    "start": start_up.measure_start_up,
    "solver": solver.compare_with_peers,
    "environments": solver.measure_many_environments,
    "batch": batch.measure_batch_scans,
    "night": night.measure_night,
    "delta": batch.compare_delta_with_files,
    "duckdb": in_duckdb.compare_sql_with_fetch,
    "warehouse": in_postgres.compare_with_queries_by_hand,
    "export": in_duckdb.measure_export,
    "models": models.compare_with_rows,
    "one-row": one_row.measure_one_row,
    "curves": pictures.compare_curves,
    "pictures": pictures.draw_pictures,
    "first-screen": pictures.photograph_report,
    "idea": teaching.draw_idea,
    "tutorial": teaching.photograph_tutorial,
    "examples": paper_examples.reproduce_examples,
    "taxi": paper.compare_on_samples,
    "rivals": rivals.compare_methods,
}
SECTIONS_WITH_RELEASE = ("learn", "shapes")


def parse_arguments():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(SECTIONS)}; default: all")
    parser.add_argument(
        "--releases",
        action="store_true",
        help=f"also run the last release in {' and '.join(SECTIONS_WITH_RELEASE)}",
    )
    parser.add_argument(
        "--inputs", action="store_true", help="write the large shared inputs, and measure nothing"
    )
    arguments = parser.parse_args()
    unknown = [name for name in arguments.sections if name not in SECTIONS]
    if unknown:
        parser.error(f"unknown sections: {', '.join(unknown)}")
    return arguments


def write_shared_inputs():
    """Write as much of each shared input as any section reads."""
    data.tlc_files("gzip")
    data.tlc_files("zstd", months=night.N_WRITTEN_MONTHS)
    data.taxi_files(batch.BATCH_ROWS)
    data.million_trips_file()
    data.wide_files(shapes.GROWTH)
    if data.HAS_SAMPLES:
        data.houses_file()
        shapes.house_files(1)
        shapes.house_files(shapes.GROWTH)


def write_to_docs(name, text):
    """Replace what stands between a section's marks, in each page that has them."""
    between_marks = re.compile(rf"(?s)(?<=<!-- {name} -->\n).*?(?=<!-- end -->)")
    for page in data.DOCS.glob("*.md"):
        parts = between_marks.split(page.read_text(), maxsplit=1)
        if len(parts) == 2:
            before, after = parts
            page.write_text(f"{before}{text}\n{after}")


def run_section(name, *, with_release):
    section = SECTIONS[name]
    if name in SECTIONS_WITH_RELEASE:
        section = partial(section, with_release=with_release)
    result = section()
    print(result.format_for_terminal(), flush=True)
    if result.page:
        write_to_docs(name, result.page)


def main():
    arguments = parse_arguments()
    warnings.simplefilter("ignore")
    data.FOLDER.mkdir(parents=True, exist_ok=True)
    if arguments.inputs:
        write_shared_inputs()
        return

    failed = []
    for name in arguments.sections or SECTIONS:
        print(f"\n## {name}\n", flush=True)
        start = time.perf_counter()
        try:
            run_section(name, with_release=arguments.releases)
        except Exception:
            traceback.print_exc()
            failed.append(name)
        print(f"\n{name} took {time.perf_counter() - start:.0f} s.", flush=True)
    if failed:
        sys.exit(f"These sections failed: {' '.join(failed)}")


if __name__ == "__main__":
    main()
