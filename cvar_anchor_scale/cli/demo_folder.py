"""The demo's folder: its trips, its spec and its job file."""

from __future__ import annotations

from importlib import resources
from pathlib import Path

import pyarrow.parquet as pq

from cvar_anchor_scale.demo.trips import synthetic_trips
from cvar_anchor_scale.errors import SpecError
from cvar_anchor_scale.storage.files import replace_atomically, write_text

_MONTHS = {"train": ("2019-05", "2019-06", "2019-07"), "test": ("2020-04",)}
_ROWS_A_MONTH = 300_000

# This empty file marks a folder as the demo's, so that a second run may replace what is in it.
_MARK = ".cvar-anchor-demo"
_TEMPLATES = ("taxi.toml", "job.toml")
_RESULTS = ("train.parquet", "test.parquet", "models.json", "chosen.json", "report.html", "learnt")


def check_folder(folder: Path) -> None:
    """Refuse a folder in which the demo would replace something that it did not write."""
    if (folder / _MARK).exists():
        return
    if folder.exists() and not folder.is_dir():
        raise SpecError(f"{folder} is a file. Give a folder with -o.")
    for name in (*_TEMPLATES, *_RESULTS, *_MONTHS):
        if (folder / name).exists():
            raise SpecError(
                f"{folder} already has {name}, which the demo would replace. "
                "Give another folder with -o."
            )


def write_inputs(folder: Path) -> None:
    """Write the trips of each month, and the spec and the job file unless they are there."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / _MARK).touch()
    for part, months in _MONTHS.items():
        (folder / part).mkdir(exist_ok=True)
        for month in months:
            seed = int(month.replace("-", ""))
            trips = synthetic_trips(_ROWS_A_MONTH, month, seed, shifted=part == "test")
            with replace_atomically(folder / part / f"synthetic_tripdata_{month}.parquet") as path:
                pq.write_table(trips, path, compression="zstd")

    for name in _TEMPLATES:
        if not (folder / name).exists():  # The user may have edited it.
            template = resources.files("cvar_anchor_scale.demo") / name
            write_text(folder / name, template.read_text(encoding="utf-8"))
