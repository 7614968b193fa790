"""The whole job on synthetic trips."""

from __future__ import annotations

import shlex
import warnings
from importlib import resources
from pathlib import Path

import click

import cvar_anchor_scale as cas
from cvar_anchor_scale.cli import display, learning

_MONTHS = {"train": ("2019-05", "2019-06", "2019-07"), "test": ("2020-04",)}
_ROWS_A_MONTH = 300_000
_LEARN = [
    *("--target", "ln(total_amount)", "--environment", "PULocationID"),
    *(
        "--features",
        "trip_distance,tpep_pickup_datetime,tpep_dropoff_datetime,RatecodeID,payment_type",
    ),
]
_MARK = ".cvar-anchor-demo"


def _write_inputs(folder: Path) -> None:
    import pyarrow.parquet as pq

    from cvar_anchor_scale.demo.trips import synthetic_trips
    from cvar_anchor_scale.storage.files import replace_atomically, write_text

    if folder.exists() and not (folder / _MARK).exists() and not folder.is_dir():
        raise cas.SpecError(f"{folder} is a file. Give a folder with -o.")
    ours = (
        "taxi.toml",
        "job.toml",
        "train.parquet",
        "test.parquet",
        "models.json",
        "chosen.json",
        "report.html",
        "learnt",
        *_MONTHS,
    )
    if not (folder / _MARK).exists() and (
        taken := [name for name in ours if (folder / name).exists()]
    ):
        raise cas.SpecError(
            f"{folder} already has {taken[0]}, which the demo would replace. Give another folder with -o."
        )
    for part, months in _MONTHS.items():
        (folder / part).mkdir(parents=True, exist_ok=True)
        (folder / _MARK).touch()
        for month in months:
            with replace_atomically(folder / part / f"synthetic_tripdata_{month}.parquet") as path:
                trips = synthetic_trips(
                    _ROWS_A_MONTH, month, int(month.replace("-", "")), shifted=part == "test"
                )
                pq.write_table(trips, path, compression="zstd")
    for name in ("taxi.toml", "job.toml"):
        if not (folder / name).exists():  # the user may have edited it
            write_text(
                folder / name,
                resources.files("cvar_anchor_scale.demo")
                .joinpath(name)
                .read_text(encoding="utf-8"),
            )


@click.command()
@click.option(
    "-o",
    "--output",
    "folder",
    metavar="DIR",
    default="cvar-anchor-demo",
    type=Path,
    help="Where to leave the files.",
)
def demo(folder: Path) -> None:
    """Run the whole job on synthetic taxi trips."""
    display.paragraph(
        f"Writing SYNTHETIC taxi trips to {folder}: a few rare zones are shifted, and more so in the test month."
    )
    _write_inputs(folder)
    print("\n1. From the raw files to a model in one command:\n")
    display.paragraph(f"cvar-anchor learn train/ {shlex.join(_LEARN)} --holdout test/ -o learnt\n")
    learning.learn.main(
        [
            str(folder / "train"),
            *_LEARN,
            "--holdout",
            str(folder / "test"),
            "-o",
            str(folder / "learnt"),
        ],
        standalone_mode=False,
    )
    print("\n2. With a spec of your own: scan once, then fit any number of settings.\n")
    train, test = (cas.scan(folder / "taxi.toml", folder / part) for part in _MONTHS)
    train.save(folder / "train.parquet")
    test.save(folder / "test.parquet")
    display.summary(train.info())
    selection = cas.select(train, allowance=0.1)
    rivals = [selection.candidates.get(gamma=1, alpha=1)]
    with warnings.catch_warnings(action="ignore"):  # the same warnings again
        rivals += [
            cas.select(train, alpha=alpha, allowance=0.1).model
            for alpha in (1, (0.5, 0.2, 0.1, 0.05))
        ]
    selection.candidates.save(folder / "models.json")
    selection.save(folder / "chosen.json")
    gap = max(model.gap or 0 for model in selection.candidates)
    print(
        f"Fitted {len(selection.candidates)} settings of (γ, α); the largest duality gap is {gap:.0e}.\n"
    )
    display.paragraph(
        "Cross-validation on the training months chose the lowest tail risk within 10% of the best mean risk, for "
        "α = 1 and for α < 1. Mean squared errors on the synthetic test month:"
    )
    print()
    display.risks([model.evaluate(test) for model in rivals])
    print()
    if learning.can_report():
        cas.report(selection, test, folder / "report.html")
        display.paragraph(
            f"Open {folder / 'learnt/report.html'} and {folder / 'report.html'} for the pictures."
        )
    else:
        display.paragraph(
            "For a report with pictures, install the extra: pip install 'cvar-anchor-scale[report]'"
        )
    print(
        f"\n3. To do the same by hand, and then as a job to schedule:\n  cd {shlex.quote(str(folder))}\n"
        "  cvar-anchor scan taxi.toml train/ -o train.parquet\n"
        "  cvar-anchor scan taxi.toml test/ -o test.parquet\n"
        "  cvar-anchor fit train.parquet --gamma 1,4,16 --alpha 1,0.1 -o models.json\n"
        "  cvar-anchor evaluate models.json test.parquet\n"
        "  cvar-anchor run job.toml"
    )
