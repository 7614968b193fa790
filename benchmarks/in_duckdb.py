"""The pass and the exported SELECT inside DuckDB."""

import contextlib
import re
from functools import partial

import duckdb
import numpy as np
import pyarrow.parquet as pq

import cvar_anchor_scale as cas
from benchmarks.agreement import check_agreement, check_same_statistics
from benchmarks.data import (
    HAS_SAMPLES,
    LEARNT_HOUSES,
    LEARNT_SPEC,
    PROTOTYPES,
    README_FEATURES,
    houses_file,
    tlc_files,
    write_parquet_once,
)
from benchmarks.measure import measure_best_nanoseconds, time_processor
from benchmarks.processes import run_python
from benchmarks.results import Result, Target, format_table
from cvar_anchor_scale.warehouse.dialects import DIALECTS

N_TRIPS = 4_000_000
N_SALES = 1_000_000
N_ROUNDS = 2
SCORED_ROWS = 1_000_000
SCORING_ROUNDS = 3
PROTOTYPE = PROTOTYPES / "cell_sums.py"


def _read_complete_trips():
    """The prototype knows no missing values."""
    (path,) = tlc_files("zstd", months=1)
    month = pq.read_table(path).drop_null()
    paid = month.filter(month["total_amount"].to_numpy() > 0)
    return paid.slice(0, N_TRIPS)


@contextlib.contextmanager
def _load_into_duckdb(path, n_rows):
    """Yield a connection with one thread, whose table t has the first rows of a file."""
    with duckdb.connect(config={"threads": 1}) as connection:
        connection.execute("SET enable_progress_bar = false")
        connection.execute("CREATE TABLE t AS FROM read_parquet(?) LIMIT ?", [path, n_rows])
        yield connection


def _time_prototype(spec_path, path):
    """Return the nanoseconds a row that the prototype reports for its queries."""
    printed = run_python(PROTOTYPE, spec_path, path).stdout
    figure = re.search(r"SQL: .* ([\d,]+) ns a row", printed)[1]
    return float(figure.replace(",", ""))


def compare_sql_with_fetch():
    """Time each learnt spec's pooled pass as SQL against `--fetch`, on one thread."""
    trips_path = write_parquet_once("complete-trips.parquet", _read_complete_trips)
    cases = {"Taxi trips": (LEARNT_SPEC, trips_path, N_TRIPS)}
    if HAS_SAMPLES:
        cases["House sales"] = (LEARNT_HOUSES, houses_file(N_SALES), N_SALES)

    rows = []
    targets = []
    for name, (spec_path, path, n_rows) in cases.items():
        with _load_into_duckdb(path, n_rows) as connection:
            push = partial(cas.scan, spec_path, connection, table="t", pooled=True, threads=1)
            fetch = partial(push, fetch=True)
            check_same_statistics(push(), fetch())
            ways = {"pushed": push, "fetched": fetch}
            pushed, fetched = measure_best_nanoseconds(ways, n_rows, N_ROUNDS).values()
        rows.append((f"{name}, {n_rows:,} rows", f"{pushed:,.0f}", f"{fetched:,.0f}"))
        if PROTOTYPE.exists():
            prototype = min(_time_prototype(spec_path, path) for _ in range(N_ROUNDS))
            targets.append(Target(f"{name}, over `cell_sums.py`", pushed / prototype, at_most=2.5))
    heads = ["Nanoseconds a row", "As SQL", "`--fetch`"]
    return Result(page=format_table(heads, rows), targets=targets)


def measure_export():
    """Measure the length and time of the SELECT for the README's model, checked by `predict`."""
    (month,) = tlc_files("zstd", months=1)
    model = cas.learn(
        month, target="ln(total_amount)", environment="PULocationID", features=README_FEATURES
    ).model
    lengths = [len(model.to_sql(dialect, table="t")) for dialect in DIALECTS]

    with _load_into_duckdb(month, SCORED_ROWS) as connection:
        query = f"SELECT avg(prediction) FROM ({model.to_sql('duckdb', table='t')})"

        def score():
            return connection.execute(query).fetchone()[0]

        seconds = min(time_processor(score) for _ in range(SCORING_ROUNDS))
        predictions = model.predict(pq.read_table(month).slice(0, SCORED_ROWS))
        check_agreement(np.nanmean(predictions), score())
    rows = [
        ("Coefficients", f"{len(model.coefficients):,}"),
        ("Characters, by dialect", f"{min(lengths):,} to {max(lengths):,}"),
        (f"Processor seconds for {SCORED_ROWS:,} rows in DuckDB", f"{seconds:.1f}"),
    ]
    return Result(
        page=format_table(["The exported SELECT", ""], rows),
        targets=[
            Target("Characters in the longest dialect", max(lengths), at_most=100_000),
            Target("The same, against the aim", max(lengths), at_most=30_000),
            Target("Processor seconds", seconds, at_most=10),
        ],
    )
