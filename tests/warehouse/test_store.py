"""A store keeps the sums of a table's partitions, and never answers for another table."""

import duckdb
import numpy as np
import psycopg
import pytest

import cvar_anchor_scale as cas
from tests.support import assert_same, rows, spec
from tests.warehouse.support import to_arrow


def test_only_new_and_refreshed_partitions_are_queried(engine, tmp_path):
    monthly = spec(partition="month", where="a > -2")
    frame = rows().astype({"month": float})
    frame.loc[:9, "month"] = np.nan

    def load_and_scan(loaded, **options):
        engine.load("t", to_arrow(loaded))
        return cas.scan(monthly, engine.connection, table="t", store=tmp_path, **options)

    early = frame[frame.month != 4]
    assert_same(load_and_scan(early), cas.scan(monthly, early))

    # Every target changes, but only the new month is read.
    changed = frame.assign(y=frame.y + 1)
    changed_in_new_month = frame.assign(y=changed.y.where(frame.month == 4, frame.y))
    assert_same(load_and_scan(changed), cas.scan(monthly, changed_in_new_month))
    assert_same(load_and_scan(changed, refresh=[1, "2", 3]), cas.scan(monthly, changed))

    # The first month goes, and so do five rows of the last.
    deleted = changed.index[changed.month == 4][:5]
    shrunk = changed.drop(deleted).query("month != 1")
    with pytest.warns(cas.CvarAnchorWarning, match="row count of partition 4 has changed"):
        assert load_and_scan(shrunk).partitions == ["2", "3", "4"]
    assert_same(load_and_scan(shrunk, refresh="latest"), cas.scan(monthly, shrunk))


def test_a_single_number_names_a_partition_to_refresh(tmp_path):
    monthly = spec(partition="month")
    frame = rows()
    with duckdb.connect() as connection:
        connection.from_df(frame).create("t")
        cas.scan(monthly, connection, table="t", store=tmp_path)
        connection.execute("UPDATE t SET y = y + 1 WHERE month = 2")
        refreshed = cas.scan(monthly, connection, table="t", store=tmp_path, refresh=2)
    changed = frame.assign(y=frame.y.mask(frame.month == 2, frame.y + 1))
    assert_same(refreshed, cas.scan(monthly, changed))


def create_namesake(connection, target, kind="TABLE"):
    """Create the table `same` with one row, whose target tells it from the others of that name."""
    connection.execute(
        f"CREATE {kind} same AS "
        f"SELECT {target}.0::float8 AS y, 1 AS a, 1 AS b, 1 AS env, 'u'::text AS kind, 1 AS month"
    )


def scan_target(source, store):
    """Return the target of the table `same`, as a scan with a store reports it."""
    statistics = cas.scan(spec(partition="month"), source, table="same", store=store)
    (mean,) = statistics.to_arrow()["target_mean"].to_pylist()
    return round(mean)


def test_duckdb_databases_in_memory_are_told_apart(tmp_path):
    for target in (1, 2):
        with duckdb.connect() as connection:
            create_namesake(connection, target)
            assert scan_target(connection, tmp_path) == target


def test_duckdb_files_and_their_temporary_tables_are_told_apart(tmp_path):
    store = tmp_path / "store"
    for target in (3, 4):
        path = tmp_path / f"{target}.duckdb"
        with duckdb.connect(path) as connection:
            create_namesake(connection, target)
            assert scan_target(connection, store) == target
            connection.execute("UPDATE same SET y = 0")

        with duckdb.connect(path) as connection:
            assert scan_target(connection, store) == target  # which only the store remembers
            create_namesake(connection, target + 10, "TEMPORARY TABLE")
            assert scan_target(connection, store) == target + 10


def test_postgres_databases_and_their_schemas_are_told_apart(server, postgres, tmp_path):
    for target in (5, 6):
        postgres.connection.execute(f"CREATE DATABASE other_{target}")
        uri = server.uri(f"other_{target}")
        with psycopg.connect(uri, autocommit=True) as connection:
            create_namesake(connection, target)
            assert scan_target(connection, tmp_path) == target
            connection.execute("UPDATE same SET y = 0")
            assert scan_target(uri, tmp_path) == target  # which only the store remembers

            connection.execute("CREATE SCHEMA second; SET search_path = second")
            create_namesake(connection, target + 10)
            assert scan_target(connection, tmp_path) == target + 10
