"""Specs and files of other shapes, each also at ten times the size, beside the last release."""

from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

from benchmarks.data import (
    FOLDER,
    HAS_SAMPLES,
    LEARNT_HOUSES,
    SPEC,
    houses_file,
    taxi_files,
    trips,
    written,
)
from benchmarks.measure import LAST_RELEASE, interleaved, middle, release, scan, table, targets
from benchmarks.scanning import peer

WIDE = 'target = "x200"\nenvironment = "zone"\n[numeric]\n' + "".join(
    f'x{i} = "x{i}"\n' for i in range(200)
)


CONTINUOUS = """target = "ln(y + 1)"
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


def wide_table(rows, seed):
    random = np.random.default_rng(seed)
    return pa.table(
        {f"x{i}": random.normal(size=rows).round(2) for i in range(201)}
        | {"zone": random.integers(0, 262, rows)}
    )


def wide_files(count):
    return [
        written(
            f"wide/{i}.parquet",
            lambda path, i=i: pq.write_table(wide_table(200_000, i), path, compression="zstd"),
        )
        for i in range(count)
    ]


def text_files(count):
    def write(path, seed):
        own = trips(4_000_000, seed)
        for name, prefix in (("PULocationID", "Pickup zone"), ("payment_type", "Payment")):
            names = pa.array([f"{prefix} {i}" for i in range(300)]).take(own[name])
            own = own.set_column(own.column_names.index(name), name, names)
        pq.write_table(own, path, compression="zstd")

    return [written(f"text/{i}.parquet", lambda path, i=i: write(path, i)) for i in range(count)]


def one_row_group(count):
    def write(path):
        own = pq.read_table(taxi_files(4_000_000 * count))
        pq.write_table(own, path, compression="zstd", row_group_size=len(own))

    return [written(f"row-group-{count}.parquet", write)]


def one_csv(count):
    def write(path):
        own = pq.read_table(taxi_files(4_000_000 * count)).slice(0, 2_000_000 * count)
        in_seconds = pa.schema(
            [f.with_type(pa.timestamp("s")) if "time" in f.name else f for f in own.schema]
        )
        pyarrow.csv.write_csv(own.cast(in_seconds), path)

    return [written(f"trips-{count}.csv", write)]


def continuous_files(count):
    def write(path, seed):
        random = np.random.default_rng(seed)
        columns = {name: random.lognormal(size=4_000_000) for name in "abcdy"}
        pq.write_table(pa.table(columns | {"zone": random.integers(0, 262, 4_000_000)}), path)

    return [
        written(f"continuous/{i}.parquet", lambda path, i=i: write(path, i)) for i in range(count)
    ]


def house_files(count):
    return [houses_file(1_000_000 * count)]


def shapes():
    taxi = Path(SPEC).read_text()

    def environments(count):
        return taxi.replace(
            'environment = "PULocationID"',
            f'environment = "epoch_us(dropoff) // 1000000 % {count}"',
        )

    def levels(count):
        return f'{taxi}slot = "epoch_us(dropoff) // 1000000 % {count}"\n'

    def plain(count):
        return taxi_files(4_000_000 * count)

    cases = [
        ("The taxi spec", taxi, plain, []),
        ("200 dense features", WIDE, wide_files, []),
        ("10,000 environments", environments(10_000), plain, []),
        ("100,000 environments", environments(100_000), plain, []),
        ("100,000 environments, `--pooled`", environments(100_000), plain, ["--pooled"]),
        ("1,000,000 environments, `--pooled`", environments(1_000_000), plain, ["--pooled"]),
        ("Doubles without repeats", CONTINUOUS, continuous_files, []),
        ("Text keys", taxi, text_files, []),
        ("A categorical of 1,000 levels", levels(1_000), plain, []),
        ("A categorical of 10,000 levels", levels(10_000), plain, []),
        ("One row group", taxi, one_row_group, []),
        ("One CSV file", taxi, one_csv, []),
    ]
    if HAS_SAMPLES:
        houses = LEARNT_HOUSES.read_text()
        cases.append(("Learnt on the houses, `--pooled`", houses, house_files, ["--pooled"]))
    rows, gains, peaks = [], {}, {}
    scan(plain(1), **release(LAST_RELEASE))  # which compiles its kernel
    for name, spec, files, options in cases:
        (path := FOLDER / "shape.toml").write_text(spec)
        for file in files(10):  # or whoever goes first would pay for filling the page cache
            Path(file).read_bytes()
        ours = partial(scan, files(10), *options, spec=path)
        ours()  # which generates its code
        large, old = map(
            middle,
            interleaved({"ours": ours, "old": partial(ours, **release(LAST_RELEASE))}, 3).values(),
        )
        small = scan(files(1), *options, spec=path)
        gains[name], peaks[name] = old.seconds / large.seconds, large.megabytes
        million = int(small.out.split()[1].replace(",", "")) / 1e6
        seconds = f"{small.seconds:.1f} → {large.seconds:.1f}"
        megabytes = f"{small.megabytes:,.0f} → {large.megabytes:,.0f}"
        rows.append(
            (name, f"{million:g} → {10 * million:g}", seconds, megabytes, f"{gains[name]:.1f}")
        )
    ways = [partial(scan, one_csv(10)), partial(peer, "decode_duckdb", one_csv(10))]
    ours, theirs = (middle(own).seconds for own in interleaved(dict(enumerate(ways)), 3).values())
    checks = targets(
        ("The least gain over the last release", min(gains.values()), "≥", 1),
        ("Peak MB with 100,000 environments", peaks["100,000 environments"], "≤", 1000),
        ("The CSV file's time over DuckDB's `read_csv`", ours / theirs, "≤", 1.5),
    )
    return (
        table(["Shape", "Million rows", "Seconds", "Peak MB", "Gain over the last release"], rows)
        + "\n\n"
        + checks
    )
