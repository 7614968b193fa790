"""The pass inside PostgreSQL, beside queries written by hand."""

from functools import partial

import cvar_anchor_scale as cas
from benchmarks.agreement import check_agreement, check_same_statistics, compute_objective
from benchmarks.data import LEARNT_SPEC, MILLION, SPEC, draw_trips
from benchmarks.measure import time_call
from benchmarks.peer_sums import DENSE, KEYS, compute_grouped_objective, format_sums
from benchmarks.peers import COLUMNS
from benchmarks.processes import OUTPUT, run_command
from benchmarks.results import Result, Target, format_table
from tests.postgres import running

N_ROWS = 12_000_000
# Both are past the size from which a scan loads its compiler, which takes about 110 MB.
FEW_MILLIONS = 12
MANY_MILLIONS = 30

# The query by hand gets the session settings and the subquery fences that ours uses, so that it
# too runs in parallel and computes each logarithm once.
SETTINGS = "SET jit = off; SET enable_sort = off; SET work_mem = '128MB'"
FENCE = "CASE WHEN FALSE THEN clock_timestamp() END AS fence"
VALUES_QUERY = f"""
    SELECT "PULocationID" AS zone, ln(total_amount) AS y, ln(trip_distance) AS d,
           passenger_count AS p,
           ln(date_part('epoch', tpep_dropoff_datetime - tpep_pickup_datetime) / 60) AS t,
           date_part('hour', tpep_pickup_datetime) * pi() / 12 AS h,
           date_part('dow', tpep_pickup_datetime) AS weekday,
           "RatecodeID" AS rate, payment_type AS payment, {FENCE}
    FROM trips
    WHERE total_amount > 0 AND trip_distance > 0 AND tpep_dropoff_datetime > tpep_pickup_datetime
      AND passenger_count IS NOT NULL AND "RatecodeID" IS NOT NULL"""
GROUPED_QUERY = f"""
    SELECT zone, {", ".join(KEYS)}, {format_sums(DENSE)}
    FROM (
        SELECT zone, {", ".join(KEYS)}, y, d, t, d * d AS dd, t * t AS tt, d * t AS dt, p,
               sin(h) AS s1, cos(h) AS c1, sin(2 * h) AS s2, cos(2 * h) AS c2, {FENCE}
        FROM ({VALUES_QUERY}) AS first
    ) AS second GROUP BY 1, 2, 3, 4"""
QUOTED_COLUMNS = [f'"{name}"' for name in COLUMNS]
ALL_ROWS_QUERY = f"SELECT {', '.join(QUOTED_COLUMNS)} FROM trips"
LABELS = {
    "ours": "`taxi.toml` as SQL",
    "grouped": "By hand, grouped by the categoricals",
    "learnt": "The learnt spec as SQL, pooled",
    "fetched": "`taxi.toml` with `--fetch`",
    "bare": "By hand, only fetching the rows with ADBC",
}


def _time_every_way(uri, connection, arrow_cursor):
    """Return each way's seconds, after checking that their answers agree."""

    def fetch_and_discard():
        arrow_cursor.execute(ALL_ROWS_QUERY)
        return sum(map(len, arrow_cursor.fetch_record_batch()))

    scan = partial(cas.scan, source=uri, table="trips")
    ways = {
        "ours": partial(scan, SPEC),
        "grouped": lambda: connection.execute(GROUPED_QUERY).fetchall(),
        "learnt": partial(scan, LEARNT_SPEC, pooled=True),
        "fetched": partial(scan, SPEC, fetch=True),
        "learnt, fetched": partial(scan, LEARNT_SPEC, pooled=True, fetch=True),
        "bare": fetch_and_discard,
    }
    seconds = {}
    answers = {}
    for name, way in ways.items():
        seconds[name], answers[name] = time_call(way)

    objective = compute_objective(answers["ours"])
    check_agreement(objective, compute_grouped_objective(answers["grouped"]))
    check_agreement(objective, compute_objective(answers["fetched"]))
    check_same_statistics(answers["learnt"], answers["learnt, fetched"])
    return seconds


def _count_moved_megabytes(connection):
    """Return the size of each way's result as PostgreSQL sends it."""

    def count(query, form="text"):
        with connection.cursor().copy(f"COPY ({query}) TO STDOUT (FORMAT {form})") as copy:
            return sum(map(len, copy)) / 1e6

    write_sql = partial(cas.sql, table="trips", dialect="postgres", columns=COLUMNS)
    all_rows = count(ALL_ROWS_QUERY, "binary")
    return {
        "ours": count(write_sql(SPEC)),
        "grouped": count(GROUPED_QUERY),
        "learnt": count(write_sql(LEARNT_SPEC, pooled=True)),
        "fetched": all_rows,
        "bare": all_rows,
    }


def _measure_fetch_memory(uri, n_millions):
    """Return the peak megabytes of a command that fetches so many rows."""
    million = f"(SELECT * FROM trips LIMIT {MILLION}) AS million"
    query = f"SELECT million.* FROM {million}, generate_series(1, {n_millions})"
    run = run_command("scan", SPEC, "--connect", uri, "--query", query, "--fetch", "-o", OUTPUT)
    return run.megabytes


def compare_with_queries_by_hand():
    """Time both taxi specs, as SQL and with `--fetch`, against what one would do by hand."""
    import adbc_driver_postgresql.dbapi as adbc
    import psycopg

    with (
        running() as server,
        adbc.connect(server.uri(), autocommit=True) as arrow_connection,
        arrow_connection.cursor() as arrow_cursor,
        psycopg.connect(server.uri(), autocommit=True) as connection,
    ):
        arrow_cursor.adbc_ingest("trips", draw_trips(N_ROWS, 0))
        connection.execute("VACUUM ANALYZE trips")
        connection.execute(SETTINGS)
        seconds = _time_every_way(server.uri(), connection, arrow_cursor)
        moved = _count_moved_megabytes(connection)
        small_peak = _measure_fetch_memory(server.uri(), FEW_MILLIONS)
        large_peak = _measure_fetch_memory(server.uri(), MANY_MILLIONS)

    rows = [
        (label, f"{seconds[name]:.1f}", f"{moved[name]:,.1f}") for name, label in LABELS.items()
    ]
    table = format_table([f"{N_ROWS:,} rows", "Seconds", "MB moved"], rows)
    memory = (
        f"With `--fetch`, the command peaks at {small_peak:,.0f} MB for {FEW_MILLIONS} million "
        f"rows, and at {large_peak:,.0f} MB for {MANY_MILLIONS} million."
    )
    ours = seconds["ours"]
    fetched = seconds["fetched"]
    return Result(
        page=f"{table}\n\n{memory}",
        targets=[
            Target("`taxi.toml` over the grouped query", ours / seconds["grouped"], at_most=1.3),
            Target("The learnt spec over `taxi.toml`", seconds["learnt"] / ours, at_most=2),
            Target("`--fetch` over the bare fetch", fetched / seconds["bare"], at_most=1.3),
            Target("Its memory for 2.5 times the rows", large_peak / small_peak, at_most=1.1),
        ],
    )
