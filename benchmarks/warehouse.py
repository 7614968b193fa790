"""The pass and the exported SELECT inside DuckDB and PostgreSQL, beside queries written by hand."""

import contextlib
import re
from functools import partial

import duckdb
import numpy as np
import pyarrow.parquet as pq

import cvar_anchor_scale as cas
from benchmarks import peers
from benchmarks.data import (
    HAS_SAMPLES,
    LEARNT_HOUSES,
    LEARNT_SPEC,
    SPEC,
    houses_file,
    tlc_files,
    trips,
    written,
)
from benchmarks.kernel import PROTOTYPES, compute_objective, measure_best, time_processor
from benchmarks.measure import (
    OUTPUT,
    agree,
    command,
    python,
    table,
    targets,
    timed,
)
from benchmarks.peers import COLUMNS
from cvar_anchor_scale.warehouse.dialects import DIALECTS
from tests.postgres import running

DUCKDB_TRIPS = 4_000_000
DUCKDB_SALES = 1_000_000
SCORED_ROWS = 1_000_000
ROWS = 12_000_000
# The query by hand gets the session settings and the subquery fences that ours uses, so that it too runs in parallel
# and computes each logarithm once.
SETTINGS = "SET jit = off; SET enable_sort = off; SET work_mem = '128MB'"
FENCE = "CASE WHEN FALSE THEN clock_timestamp() END AS fence"
FIRST = f"""
    SELECT "PULocationID" AS zone, ln(total_amount) AS y, ln(trip_distance) AS d, passenger_count AS p,
           ln(date_part('epoch', tpep_dropoff_datetime - tpep_pickup_datetime) / 60) AS t,
           date_part('hour', tpep_pickup_datetime) * pi() / 12 AS h, date_part('dow', tpep_pickup_datetime) AS weekday,
           "RatecodeID" AS rate, payment_type AS payment, {FENCE}
    FROM trips
    WHERE total_amount > 0 AND trip_distance > 0 AND tpep_dropoff_datetime > tpep_pickup_datetime
      AND passenger_count IS NOT NULL AND "RatecodeID" IS NOT NULL"""
DENSE = "y, d, t, d * d AS dd, t * t AS tt, d * t AS dt, p, sin(h) AS s1, cos(h) AS c1, sin(2 * h) AS s2, cos(2 * h) AS c2"
GROUPED = f"""
SELECT zone, {", ".join(peers.KEYS)}, {peers.sums_sql(peers.DENSE)} FROM (
  SELECT zone, {", ".join(peers.KEYS)}, {DENSE}, {FENCE} FROM ({FIRST}) AS first
) AS second GROUP BY 1, 2, 3, 4"""


def _write_complete_trips(path):
    """The prototype knows no missing values."""
    month = pq.read_table(tlc_files("zstd", months=1)[0]).drop_null()
    paid = month.filter(month["total_amount"].to_numpy() > 0)
    pq.write_table(paid.slice(0, DUCKDB_TRIPS), path)


@contextlib.contextmanager
def _load_into_duckdb(path, n_rows):
    """Yield a connection with one thread, whose table t has the first rows of a file."""
    with duckdb.connect(config={"threads": 1}) as connection:
        connection.execute("SET enable_progress_bar = false")
        connection.execute("CREATE TABLE t AS FROM read_parquet(?) LIMIT ?", [path, n_rows])
        yield connection


def _time_prototype(spec_path, path):
    """Return the nanoseconds a row that the prototype reports for its queries."""
    printed = python(PROTOTYPES / "cell_sums.py", spec_path, path).out
    return float(re.search(r"SQL: .* ([\d,]+) ns a row", printed)[1].replace(",", ""))


def inside_duckdb():
    """The pooled pass of each learnt spec over a table inside DuckDB, on one thread."""
    trips_path = written("complete-trips.parquet", _write_complete_trips)
    cases = {"Taxi trips": (LEARNT_SPEC, trips_path, DUCKDB_TRIPS)}
    if HAS_SAMPLES:
        cases["House sales"] = (LEARNT_HOUSES, houses_file(DUCKDB_SALES), DUCKDB_SALES)

    rows = []
    checks = []
    for name, (spec_path, path, n_rows) in cases.items():
        with _load_into_duckdb(path, n_rows) as connection:
            push = partial(cas.scan, spec_path, connection, table="t", pooled=True, threads=1)
            ways = {"pushed": push, "fetched": partial(push, fetch=True)}
            agree(*(compute_objective(way()) for way in ways.values()))
            pushed, fetched = measure_best(ways, n_rows, rounds=2).values()
        rows.append((f"{name}, {n_rows:,} rows", f"{pushed:,.0f}", f"{fetched:,.0f}"))
        if (PROTOTYPES / "cell_sums.py").exists():
            prototype = min(_time_prototype(spec_path, path) for _ in range(2))
            checks.append((f"{name}, over `cell_sums.py`", pushed / prototype, "≤", 2.5))
    return table(["Nanoseconds a row", "As SQL", "`--fetch`"], rows) + "\n\n" + targets(*checks)


def export():
    """The SELECT of the model that the README's `learn` makes."""
    month = tlc_files("zstd", months=1)[0]
    features = "trip_distance tpep_pickup_datetime tpep_dropoff_datetime RatecodeID payment_type"
    model = cas.learn(
        month, target="ln(total_amount)", environment="PULocationID", features=features.split()
    ).model
    lengths = {dialect: len(model.to_sql(dialect, table="t")) for dialect in DIALECTS}

    with _load_into_duckdb(month, SCORED_ROWS) as connection:
        query = f"SELECT avg(prediction) FROM ({model.to_sql('duckdb', table='t')})"

        def score():
            return connection.execute(query).fetchone()[0]

        seconds = min(time_processor(score) for _ in range(3))
        here = model.predict(pq.read_table(month).slice(0, SCORED_ROWS))
        agree(np.nanmean(here), score())
    rows = [
        ("Coefficients", f"{len(model.coefficients):,}"),
        ("Characters, by dialect", f"{min(lengths.values()):,} to {max(lengths.values()):,}"),
        (f"Processor seconds for {SCORED_ROWS:,} rows in DuckDB", f"{seconds:.1f}"),
    ]
    checks = targets(
        ("Characters in the longest dialect", max(lengths.values()), "≤", 100_000),
        ("The same, against the aim", max(lengths.values()), "≤", 30_000),
        ("Processor seconds", seconds, "≤", 10),
    )
    return table(["The exported SELECT", ""], rows) + "\n\n" + checks


def _count_megabytes(connection, query, form="text"):
    """Return the size of a query's result as PostgreSQL sends it."""
    with connection.cursor().copy(f"COPY ({query}) TO STDOUT (FORMAT {form})") as copy:
        return sum(map(len, copy)) / 1e6


def _check_postgres_answers(runs):
    def fit(name):
        return cas.fit(runs[name].result, gamma=peers.GAMMA, alpha=1).objective

    agree(fit("ours"), peers.grouped_objective(runs["grouped"].result))
    agree(fit("ours"), fit("fetched"))
    agree(*(compute_objective(runs[name].result) for name in ("learnt", "learnt, fetched")))


def _measure_fetch_memory(uri, n_millions):
    """Return the peak megabytes of a command that fetches so many rows."""
    million = "(SELECT * FROM trips LIMIT 1000000) AS million"
    query = f"SELECT million.* FROM {million}, generate_series(1, {n_millions})"
    return command(
        "scan", SPEC, "--connect", uri, "--query", query, "--fetch", "-o", OUTPUT
    ).megabytes


def postgres():
    """Both taxi specs as SQL and with `--fetch`, beside what one would do by hand."""
    import adbc_driver_postgresql.dbapi as adbc
    import psycopg

    all_rows = "SELECT " + ", ".join(f'"{name}"' for name in COLUMNS) + " FROM trips"
    with (
        running() as server,
        adbc.connect(server.uri(), autocommit=True) as arrow_connection,
        arrow_connection.cursor() as arrow_cursor,
        psycopg.connect(server.uri(), autocommit=True) as connection,
    ):
        arrow_cursor.adbc_ingest("trips", trips(ROWS, 0))
        connection.execute("VACUUM ANALYZE trips")
        connection.execute(SETTINGS)

        def fetch_and_discard():
            arrow_cursor.execute(all_rows)
            return sum(map(len, arrow_cursor.fetch_record_batch()))

        scan = partial(cas.scan, source=server.uri(), table="trips")
        ways = {
            "ours": partial(scan, SPEC),
            "grouped": lambda: connection.execute(GROUPED).fetchall(),
            "learnt": partial(scan, LEARNT_SPEC, pooled=True),
            "fetched": partial(scan, SPEC, fetch=True),
            "learnt, fetched": partial(scan, LEARNT_SPEC, pooled=True, fetch=True),
            "bare": fetch_and_discard,
        }
        runs = {name: timed(way) for name, way in ways.items()}
        _check_postgres_answers(runs)

        write_sql = partial(cas.sql, table="trips", dialect="postgres", columns=COLUMNS)
        count = partial(_count_megabytes, connection)
        row_megabytes = count(all_rows, "binary")
        lines = {
            "ours": ("`taxi.toml` as SQL", count(write_sql(SPEC))),
            "grouped": ("By hand, grouped by the categoricals", count(GROUPED)),
            "learnt": (
                "The learnt spec as SQL, pooled",
                count(write_sql(LEARNT_SPEC, pooled=True)),
            ),
            "fetched": ("`taxi.toml` with `--fetch`", row_megabytes),
            "bare": ("By hand, only fetching the rows with ADBC", row_megabytes),
        }
        # Both are past the size from which a scan loads its compiler, which takes about 110 MB.
        small_peak = _measure_fetch_memory(server.uri(), 12)
        large_peak = _measure_fetch_memory(server.uri(), 30)

    seconds = {name: run.seconds for name, run in runs.items()}
    rows = [
        (label, f"{seconds[name]:.1f}", f"{megabytes:,.1f}")
        for name, (label, megabytes) in lines.items()
    ]
    memory = (
        f"With `--fetch`, the command peaks at {small_peak:,.0f} MB for 12 million rows, "
        f"and at {large_peak:,.0f} MB for 30 million."
    )
    checks = targets(
        ("`taxi.toml` over the grouped query", seconds["ours"] / seconds["grouped"], "≤", 1.3),
        ("The learnt spec over `taxi.toml`", seconds["learnt"] / seconds["ours"], "≤", 2),
        ("`--fetch` over the bare fetch", seconds["fetched"] / seconds["bare"], "≤", 1.3),
        ("Its memory for 2.5 times the rows", large_peak / small_peak, "≤", 1.1),
    )
    return "\n\n".join([table([f"{ROWS:,} rows", "Seconds", "MB moved"], rows), memory, checks])
