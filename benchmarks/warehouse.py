"""Pushdown on PostgreSQL, beside the query that one would write by hand and beside fetching the rows."""

import numpy as np

import cvar_anchor_scale as cas
from benchmarks import peers
from benchmarks.data import SPEC, trips
from benchmarks.measure import agree, interleaved, middle, table, targets, timed
from benchmarks.peers import COLUMNS
from tests.postgres import running

ROWS = 12_000_000
# The plain query gets the session settings and the subquery fences that ours uses, so that it too runs in parallel
# and computes each logarithm once.
SETTINGS = "SET jit = off; SET enable_sort = off; SET work_mem = '128MB'"
FENCE = "CASE WHEN FALSE THEN clock_timestamp() END AS fence"
DUMMIES = {f"{key}{level}": f"({key} = {level})::int::float8" for key, level in peers.DUMMIES}
FIRST = f"""
    SELECT "PULocationID" AS zone, ln(total_amount) AS y, ln(trip_distance) AS d, passenger_count AS p,
           ln(date_part('epoch', tpep_dropoff_datetime - tpep_pickup_datetime) / 60) AS t,
           date_part('hour', tpep_pickup_datetime) * pi() / 12 AS h, date_part('dow', tpep_pickup_datetime) AS weekday,
           "RatecodeID" AS rate, payment_type AS payment, {FENCE}
    FROM trips
    WHERE total_amount > 0 AND trip_distance > 0 AND tpep_dropoff_datetime > tpep_pickup_datetime
      AND passenger_count IS NOT NULL AND "RatecodeID" IS NOT NULL"""
DENSE = "y, d, t, d * d AS dd, t * t AS tt, d * t AS dt, p, sin(h) AS s1, cos(h) AS c1, sin(2 * h) AS s2, cos(2 * h) AS c2"
PLAIN = f"""
SELECT {peers.sums_sql([*peers.DENSE, *DUMMIES])} FROM (
  SELECT zone, {DENSE}, {", ".join(f"{sql} AS {name}" for name, sql in DUMMIES.items())}, {FENCE}
  FROM ({FIRST}) AS first
) AS second GROUP BY zone"""
GROUPED = f"""
SELECT zone, {", ".join(peers.KEYS)}, {peers.sums_sql(peers.DENSE)} FROM (
  SELECT zone, {", ".join(peers.KEYS)}, {DENSE}, {FENCE} FROM ({FIRST}) AS first
) AS second GROUP BY 1, 2, 3, 4"""


def postgres():
    import adbc_driver_postgresql.dbapi as adbc
    import psycopg

    columns = ", ".join(f'"{name}"' for name in COLUMNS)
    with (
        running() as server,
        adbc.connect(server.uri(), autocommit=True) as fast,
        fast.cursor() as cursor,
        psycopg.connect(server.uri(), autocommit=True) as connection,
    ):
        cursor.adbc_ingest("trips", trips(ROWS, 0))
        connection.execute("VACUUM ANALYZE trips")
        connection.execute(SETTINGS)

        def megabytes(sql, form="text"):
            with connection.cursor().copy(f"COPY ({sql}) TO STDOUT (FORMAT {form})") as copy:
                return f"{sum(map(len, copy)) / 1e6:,.1f}"

        def fetch():
            cursor.execute(f"SELECT {columns} FROM trips")
            return cas.scan(SPEC, cursor.fetch_record_batch())

        ways = {
            "ours": lambda: timed(lambda: cas.scan(SPEC, server.uri(), table="trips")),
            "plain": lambda: timed(lambda: connection.execute(PLAIN).fetchall()),
            "grouped": lambda: timed(lambda: connection.execute(GROUPED).fetchall()),
            "fetched": lambda: timed(fetch),
        }
        (ours, statistics), (plain, sums), (grouped, groups), (fetched, local) = map(
            middle, interleaved(ways, 3).values()
        )
        objective = cas.fit(statistics, gamma=peers.GAMMA, alpha=1).objective
        agree(
            objective,
            peers.anchor_objective(
                peers.symmetric(np.array(sums, float), 1 + len(peers.DENSE) + len(DUMMIES))
            ),
        )
        agree(objective, peers.grouped_objective(groups))
        agree(objective, cas.fit(local, gamma=peers.GAMMA, alpha=1).objective)
        rows = [
            (
                "**Pushdown**",
                f"{ours:.1f}",
                megabytes(cas.sql(SPEC, table="trips", dialect="postgres", columns=COLUMNS)),
            ),
            ("All sums of products over dummies", f"{plain:.1f}", megabytes(PLAIN)),
            ("Grouped by the categoricals", f"{grouped:.1f}", megabytes(GROUPED)),
            (
                "Fetch the rows with ADBC, then scan them",
                f"{fetched:.1f}",
                megabytes(f"SELECT {columns} FROM trips", "binary"),
            ),
        ]
    return (
        table([f"{ROWS:,} rows", "Seconds", "MB moved"], rows)
        + "\n\n"
        + targets(("Times as fast as the plain query", plain / ours, "≥", 2))
    )
