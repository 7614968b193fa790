"""Each vendor's own driver, against whatever can stand in for its engine on this machine (docs/warehouse.md)."""

import inspect
import os
import shutil
import sys
from pathlib import Path

import pytest

import cvar_anchor_scale as cas
from tests.support import ROOT, assert_same, free_port, listening, process, rows, spec
from tests.warehouse import servers

pytestmark = pytest.mark.engines
EMULATE = (ROOT / ".venv-emulators/bin/python", ROOT / "tests/warehouse/emulate.py")
OWN = spec(
    weight="w",
    partition="month",
    where="a < 3",
    spline={"s": {"of": "b", "knots": [-1, 0, 2], "degree": 1}},
    numeric={"a": "a"},
)
ROWS = rows(0, 120, 4)


def insert(table):
    values = (
        f"({r.y!r}, {r.a!r}, {r.b!r}, {r.env}, '{r.kind}', {r.w}, {r.month}, {str(r.a > 0).upper()})"
        for r in ROWS.itertuples()
    )
    return f"INSERT INTO {table} VALUES {', '.join(values)}"


def test_bigquery(cli, monkeypatch):
    from google.auth.credentials import AnonymousCredentials
    from google.cloud import bigquery

    port = free_port()
    monkeypatch.setenv("BIGQUERY_EMULATOR_HOST", f"http://127.0.0.1:{port}")
    with listening(port, *EMULATE, "bigquery", port, free_port()):
        client = bigquery.Client("project", AnonymousCredentials())
        client.create_dataset("d")
        columns = "y FLOAT64, a FLOAT64, b FLOAT64, env INT64, kind STRING, w INT64, month INT64, flag BOOL"
        for sql in (f"CREATE TABLE d.t ({columns})", insert("d.t")):
            client.query(sql).result()
        assert_same(
            cas.scan(OWN, "bigquery://project", table="d.t", store="store"),
            cas.scan(OWN, ROWS),
            1e-8,
        )
        assert_same(
            cas.scan(spec(), client, table="d.t", max_bytes_billed="1GB"),
            cas.scan(spec(), ROWS),
            1e-8,
        )
        # The emulator bills nothing, so the size is put into its answers.
        monkeypatch.setattr(
            bigquery.QueryJob,
            "total_bytes_processed",
            property(lambda job: 0 if "LIMIT 0" in job.query else 5 * 10**9),
        )
        Path("job.toml").write_text(
            'spec = "spec.toml"\noutput = "out"\n[train]\n'
            'connect = "bigquery://project"\ntable = "d.t"\nmax_bytes_billed = "1GB"'
        )
        assert (
            cli("run job.toml --dry-run --json").json["train"]["inputs"][0]["bytes_billed"]
            == 5 * 10**9
        )
        assert (
            "5,000,000,000 bytes"
            in cli("scan spec.toml --connect bigquery://project --table d.t -o s --dry-run").out
        )
        refused = cli("run job.toml")
        assert (refused.code, "It was not run" in refused.err) == (3, True)


def test_snowflake(tmp_path):
    import snowflake.connector

    port = free_port()
    with listening(port, *EMULATE, "snowflake", port):
        settings = {"account": "dummy", "protocol": "http", "platform_detection_timeout_seconds": 0}
        login = {
            "user": "me",
            "password": "hunter2",
            "host": "127.0.0.1",
            "port": port,
            "database": "db",
            "schema": "s",
        }
        with snowflake.connector.connect(**login, **settings) as connection:
            columns = (
                "y FLOAT, a FLOAT, b FLOAT, env INT, kind TEXT, w INT, month INT, flag BOOLEAN"
            )
            for sql in (f"CREATE TABLE t ({columns})", insert("t")):
                connection.cursor().execute(sql)
            uri = f"snowflake://me:hunter2@127.0.0.1:{port}/db/s?" + "&".join(
                f"{key}={own}" for key, own in settings.items()
            )
            own = spec(numeric={"a": "a", "f": "flag"}, weight="w")
            assert_same(
                cas.scan(own, uri, table="t"), cas.scan(own, ROWS.assign(flag=ROWS.a > 0)), 1e-8
            )
            with pytest.raises(cas.DataError) as caught:
                cas.scan(own, uri, table="none")
            assert "hunter2" not in str(caught.value)


def test_clickhouse_over_http(clickhouse, tmp_path):
    import pyarrow as pa

    clickhouse.load("t", pa.Table.from_pandas(ROWS))
    with servers.serving(servers.clickhouse_over(clickhouse.connection._conn)) as port:
        uri = f"clickhouse://me:hunter2@127.0.0.1:{port}/default?compress=false"
        assert_same(cas.scan(OWN, uri, table="t"), cas.scan(OWN, ROWS), 1e-8)
    with pytest.raises(cas.RetryLaterError) as caught:
        cas.scan(OWN, uri, table="t")
    assert "hunter2" not in str(caught.value)


def test_databricks_gets_what_its_driver_takes(monkeypatch):
    import databricks.sql.client

    def connect(*arguments, **options):
        given = (
            inspect.signature(databricks.sql.client.Connection)
            .bind(*arguments, **options)
            .arguments
        )
        raise ConnectionError(
            f"{given['server_hostname']} {given['http_path']} {given['catalog']} {given['access_token']}"
        )

    monkeypatch.setattr(databricks.sql, "connect", connect)
    with pytest.raises(cas.RetryLaterError, match=r"127.0.0.1 /sql/1 main \*\*\*$"):
        cas.scan(
            OWN, "databricks://token:dapi123@127.0.0.1?http_path=/sql/1&catalog=main", table="t"
        )


def test_spark_connect(cli, tmp_path):
    import pyspark

    assert shutil.which("java"), "Spark needs Java 17 or later"
    ROWS.to_parquet("t.parquet")
    settings = {
        "connect.grpc.binding.port": (port := free_port()),
        "connect.grpc.binding.address": "127.0.0.1",
        "ui.enabled": "false",
    }
    settings |= {
        "driver.bindAddress": "127.0.0.1",
        "driver.host": "127.0.0.1",
        "sql.shuffle.partitions": 2,
    }
    command = [Path(pyspark.__file__).parent / "bin/spark-submit", "--master", "local[2]"]
    command += [word for key, own in settings.items() for word in ("--conf", f"spark.{key}={own}")]
    command += ["--class", "org.apache.spark.sql.connect.service.SparkConnectServer"]
    with listening(
        port,
        *command,
        env=os.environ | {"SPARK_LOCAL_IP": "127.0.0.1", "PYSPARK_PYTHON": sys.executable},
    ):
        query = f"SELECT * FROM parquet.`{tmp_path}/t.parquet`"
        done = process(
            "scan",
            "spec.toml",
            "--connect",
            f"sc://127.0.0.1:{port}",
            "--query",
            query,
            "-o",
            "s.parquet",
        )
    assert done.returncode == 0, done.stderr
    assert_same(cas.Statistics.load("s.parquet"), cas.scan(spec(), ROWS), 1e-8)
