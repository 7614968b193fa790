"""Specs and files of other shapes than the taxi trips', each also at ten times the size."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

import cvar_anchor_scale as cas
from benchmarks.data import (
    FILE_ROWS,
    HAS_SAMPLES,
    LEARNT_HOUSES,
    MILLION,
    N_WIDE_FEATURES,
    N_ZONES,
    SPEC,
    draw_trips,
    houses_file,
    taxi_files,
    wide_files,
    write_once,
    write_parquet_once,
    write_spec,
)
from benchmarks.measure import measure_medians
from benchmarks.processes import OUTPUT, extract_last_release, run_peer, run_scan
from benchmarks.results import Result, Target, format_table

GROWTH = 10
N_ROUNDS = 3
CSV_ROWS = 2_000_000
CONTINUOUS_SPEC = """target = "ln(y + 1)"
environment = "zone"
where = "a < 50 AND b + c > 0.1"
[numeric]
p = "sqrt(a)"
q = "ln(b / c)"
r = "least(d, 10) - a"
s = "p * q"
t = "q ^ 2"
u = "CASE WHEN c > d THEN c - d ELSE 0 END"
"""


@dataclass
class Shape:
    label: str
    spec_text: str
    get_files: Callable[[int], list[str]]  # from a scale, which is 1 or `GROWTH`
    flags: tuple[str, ...] = ()


def plain_files(scale):
    return taxi_files(FILE_ROWS * scale)


def _draw_trips_with_text(seed):
    trips = draw_trips(FILE_ROWS, seed)
    for column, prefix in (("PULocationID", "Pickup zone"), ("payment_type", "Payment")):
        names = pa.array([f"{prefix} {code}" for code in range(300)])
        position = trips.column_names.index(column)
        trips = trips.set_column(position, column, names.take(trips[column]))
    return trips


def text_files(scale):
    files = []
    for seed in range(scale):
        draw = partial(_draw_trips_with_text, seed)
        files.append(write_parquet_once(f"text/{seed}.parquet", draw, compression="zstd"))
    return files


def one_row_group(scale):
    def write(path):
        trips = pq.read_table(plain_files(scale))
        pq.write_table(trips, path, compression="zstd", row_group_size=len(trips))

    return [write_once(f"row-group-{scale}.parquet", write)]


def one_csv(scale):
    def write(path):
        trips = pq.read_table(plain_files(scale)).slice(0, CSV_ROWS * scale)
        fields = []
        for field in trips.schema:
            fields.append(field.with_type(pa.timestamp("s")) if "time" in field.name else field)
        pyarrow.csv.write_csv(trips.cast(pa.schema(fields)), path)

    return [write_once(f"trips-{scale}.csv", write)]


def _draw_continuous_table(seed):
    rng = np.random.default_rng(seed)
    columns = {name: rng.lognormal(size=FILE_ROWS) for name in "abcdy"}
    columns["zone"] = rng.integers(0, N_ZONES, FILE_ROWS)
    return pa.table(columns)


def continuous_files(scale):
    return [
        write_parquet_once(f"continuous/{seed}.parquet", partial(_draw_continuous_table, seed))
        for seed in range(scale)
    ]


def house_files(scale):
    return [houses_file(MILLION * scale)]


def format_even_key(n_values):
    """Return SQL for a key whose values are spread evenly over the trips."""
    return f"epoch_us(dropoff) // 1000000 % {n_values}"


def format_wide_spec():
    lines = [f'target = "x{N_WIDE_FEATURES}"', 'environment = "zone"', "[numeric]"]
    lines += [f'x{i} = "x{i}"' for i in range(N_WIDE_FEATURES)]
    return "\n".join(lines)


def _list_shapes():
    taxi = Path(SPEC).read_text()
    pooled = ("--pooled",)

    def with_environments(count):
        environment = f'environment = "{format_even_key(count)}"'
        return taxi.replace('environment = "PULocationID"', environment)

    def with_levels(count):
        # The taxi spec ends in its table of categoricals.
        return f'{taxi}slot = "{format_even_key(count)}"\n'

    shapes = [
        Shape("The taxi spec", taxi, plain_files),
        Shape("200 dense features", format_wide_spec(), wide_files),
        Shape("10,000 environments", with_environments(10_000), plain_files),
        Shape("100,000 environments", with_environments(100_000), plain_files),
        Shape("100,000 environments, `--pooled`", with_environments(100_000), plain_files, pooled),
        Shape(
            "1,000,000 environments, `--pooled`", with_environments(1_000_000), plain_files, pooled
        ),
        Shape("Doubles without repeats", CONTINUOUS_SPEC, continuous_files),
        Shape("Text keys", taxi, text_files),
        Shape("A categorical of 1,000 levels", with_levels(1_000), plain_files),
        Shape("A categorical of 10,000 levels", with_levels(10_000), plain_files),
        Shape("One row group", taxi, one_row_group),
        Shape("One CSV file", taxi, one_csv),
    ]
    if HAS_SAMPLES:
        houses = LEARNT_HOUSES.read_text()
        shapes.append(Shape("Learnt on the houses, `--pooled`", houses, house_files, pooled))
    return shapes


def _run_shape(shape, with_release):
    """Return the runs "small" and "large", and "released" for the last release on the large."""
    spec = write_spec("shape.toml", shape.spec_text)
    large_files = shape.get_files(GROWTH)
    ways = {"large": partial(run_scan, large_files, *shape.flags, spec=spec)}
    ways["large"]()  # This fills the page cache and generates its code.
    if with_release:
        ways["released"] = partial(ways["large"], cwd=extract_last_release())
    runs = measure_medians(ways, N_ROUNDS)
    runs["small"] = run_scan(shape.get_files(1), *shape.flags, spec=spec)
    return runs


def _format_growth(n_small_rows, small, large):
    """Return the cells for the rows, the seconds and the peak megabytes."""
    millions = n_small_rows / MILLION
    return (
        f"{millions:g} → {GROWTH * millions:g}",
        f"{small.seconds:.1f} → {large.seconds:.1f}",
        f"{small.megabytes:,.0f} → {large.megabytes:,.0f}",
    )


def _compare_csv_with_duckdb():
    """Return the time of our scan over that of DuckDB's decoding."""
    files = one_csv(GROWTH)
    ways = {"ours": partial(run_scan, files), "theirs": partial(run_peer, "decode_duckdb", files)}
    ours, theirs = measure_medians(ways, N_ROUNDS).values()
    return ours.seconds / theirs.seconds


def measure_shapes(*, with_release=False):
    """Time each shape at ten times the rows against one, and if asked against the last release."""
    if with_release:
        run_scan(plain_files(1), cwd=extract_last_release())  # This compiles its kernel.
    rows = []
    peaks = {}
    gains = {}
    for shape in _list_shapes():
        runs = _run_shape(shape, with_release)
        n_small_rows = cas.Statistics.load(OUTPUT).rows["read"]  # The small scan is the last.
        cells = _format_growth(n_small_rows, runs["small"], runs["large"])
        rows.append((shape.label, *cells))
        peaks[shape.label] = runs["large"].megabytes
        if with_release:
            gains[shape.label] = runs["released"].seconds / runs["large"].seconds

    page = format_table(["Shape", "Million rows", "Seconds", "Peak MB"], rows)
    csv_ratio = _compare_csv_with_duckdb()
    targets = [
        Target("Peak MB with 100,000 environments", peaks["100,000 environments"], at_most=1000),
        Target("The CSV file's time over DuckDB's `read_csv`", csv_ratio, at_most=1.5),
    ]
    if not with_release:
        return Result(page=page, targets=targets)
    gain_rows = [(label, f"{gain:.1f}") for label, gain in gains.items()]
    notes = format_table(["Shape", "Gain over the last release"], gain_rows)
    targets.append(Target("The least gain over the last release", min(gains.values()), at_least=1))
    return Result(page=page, notes=notes, targets=targets)
