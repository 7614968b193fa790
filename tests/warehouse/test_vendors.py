"""Each vendor's driver, against whatever can stand in for its engine (docs/warehouse.md)."""

import inspect
import os
import shutil
import sys
from pathlib import Path
from urllib.parse import urlencode

import pyarrow as pa
import pytest

import cvar_anchor_scale as cas
from tests.support import ROOT, assert_same, free_port, listening, process, rows, spec
from tests.warehouse import servers

pytestmark = pytest.mark.engines

EMULATE = (ROOT / ".venv-emulators/bin/python", ROOT / "tests/warehouse/emulate.py")
SPEC = spec(
    weight="w",
    partition="month",
    where="a < 3",
    spline={"s": {"of": "b", "knots": [-1, 0, 2], "degree": 1}},
    numeric={"a": "a"},
)
ROWS = rows(0, 120, 4)
BILLED_JOB = """\
spec = "spec.toml"
output = "out"
[train]
connect = "bigquery://project"
table = "d.t"
max_bytes_billed = "1GB"
"""


def write_insert(table):
    """Write the statement that puts `ROWS` into a table, with a last column for a > 0."""
    tuples = []
    for row in ROWS.itertuples():
        flag = str(row.a > 0).upper()
        numbers = f"{row.y!r}, {row.a!r}, {row.b!r}, {row.env}"
        tuples.append(f"({numbers}, '{row.kind}', {row.w}, {row.month}, {flag})")
    return f"INSERT INTO {table} VALUES {', '.join(tuples)}"


def test_bigquery(cli, monkeypatch):
    from google.auth.credentials import AnonymousCredentials
    from google.cloud import bigquery

    port = free_port()
    monkeypatch.setenv("BIGQUERY_EMULATOR_HOST", f"http://127.0.0.1:{port}")
    with listening(port, *EMULATE, "bigquery", port, free_port()):
        client = bigquery.Client("project", AnonymousCredentials())
        client.create_dataset("d")
        columns = (
            "y FLOAT64, a FLOAT64, b FLOAT64, env INT64, kind STRING, w INT64, month INT64, "
            "flag BOOL"
        )
        client.query(f"CREATE TABLE d.t ({columns})").result()
        client.query(write_insert("d.t")).result()

        by_address = cas.scan(SPEC, "bigquery://project", table="d.t", store="store")
        assert_same(by_address, cas.scan(SPEC, ROWS), 1e-8)
        by_client = cas.scan(spec(), client, table="d.t", max_bytes_billed="1GB")
        assert_same(by_client, cas.scan(spec(), ROWS), 1e-8)

        # The emulator bills nothing, so the size is put into its answers.
        n_bytes = 5 * 10**9
        billed = property(lambda job: 0 if "LIMIT 0" in job.query else n_bytes)
        monkeypatch.setattr(bigquery.QueryJob, "total_bytes_processed", billed)
        Path("job.toml").write_text(BILLED_JOB)

        (planned_input,) = cli("run job.toml --dry-run --json").json["train"]["inputs"]
        assert planned_input["bytes_billed"] == n_bytes
        dry_run = cli("scan spec.toml --connect bigquery://project --table d.t -o s --dry-run")
        assert "5,000,000,000 bytes" in dry_run.out
        refused = cli("run job.toml")
        assert refused.code == 3
        assert "It was not run" in refused.err

        # One cap covers the sample and the pass together.
        monkeypatch.setattr(bigquery.QueryJob, "total_bytes_billed", billed)
        source = (
            "--connect bigquery://project --table d.t --target y --environment env --features a"
        )
        assert "5,000,000,000 bytes" in cli(f"init {source} -o s.toml --dry-run").out
        assert "10,000,000,000 bytes" in cli(f"learn {source} -o m --dry-run").out
        assert cli(f"init {source} -o s.toml --max-bytes-billed 7GB").code == 0
        assert "It was not run" in cli(f"learn {source} -o m --max-bytes-billed 7GB").err
        assert cli(f"learn {source} -o m --max-bytes-billed 10GB").code == 0


def test_snowflake():
    import snowflake.connector

    port = free_port()
    settings = {"account": "dummy", "protocol": "http", "platform_detection_timeout_seconds": 0}
    login = {
        "user": "me",
        "password": "hunter2",
        "host": "127.0.0.1",
        "port": port,
        "database": "db",
        "schema": "s",
    }
    uri = f"snowflake://me:hunter2@127.0.0.1:{port}/db/s?{urlencode(settings)}"
    with (
        listening(port, *EMULATE, "snowflake", port),
        snowflake.connector.connect(**login, **settings) as connection,
    ):
        columns = "y FLOAT, a FLOAT, b FLOAT, env INT, kind TEXT, w INT, month INT, flag BOOLEAN"
        connection.cursor().execute(f"CREATE TABLE t ({columns})")
        connection.cursor().execute(write_insert("t"))

        with_flag = spec(numeric={"a": "a", "f": "flag"}, weight="w")
        local = cas.scan(with_flag, ROWS.assign(flag=ROWS.a > 0))
        assert_same(cas.scan(with_flag, uri, table="t"), local, 1e-8)
        with pytest.raises(cas.DataError) as caught:
            cas.scan(with_flag, uri, table="none")
        assert "hunter2" not in str(caught.value)


def test_clickhouse_over_http(clickhouse):
    clickhouse.load("t", pa.Table.from_pandas(ROWS))
    with servers.serving(servers.clickhouse_over(clickhouse.connection._conn)) as port:
        uri = f"clickhouse://me:hunter2@127.0.0.1:{port}/default?compress=false"
        assert_same(cas.scan(SPEC, uri, table="t"), cas.scan(SPEC, ROWS), 1e-8)
    with pytest.raises(cas.RetryLaterError) as caught:
        cas.scan(SPEC, uri, table="t")
    assert "hunter2" not in str(caught.value)


def test_databricks_gets_what_its_driver_takes(monkeypatch):
    import databricks.sql.client

    def connect(*arguments, **options):
        signature = inspect.signature(databricks.sql.client.Connection)
        given = signature.bind(*arguments, **options).arguments
        names = ("server_hostname", "http_path", "catalog", "access_token")
        raise ConnectionError(" ".join(given[name] for name in names))

    monkeypatch.setattr(databricks.sql, "connect", connect)
    uri = "databricks://token:dapi123@127.0.0.1?http_path=/sql/1&catalog=main"
    with pytest.raises(cas.RetryLaterError, match=r"127.0.0.1 /sql/1 main \*\*\*$"):
        cas.scan(SPEC, uri, table="t")


def test_spark_connect(cli, tmp_path):
    import pyspark

    assert shutil.which("java"), "Spark needs Java 17 or later"
    ROWS.to_parquet("t.parquet")
    port = free_port()
    settings = {
        "connect.grpc.binding.port": port,
        "connect.grpc.binding.address": "127.0.0.1",
        "driver.bindAddress": "127.0.0.1",
        "driver.host": "127.0.0.1",
        "sql.shuffle.partitions": 2,
        "ui.enabled": "false",
    }
    command = [Path(pyspark.__file__).parent / "bin/spark-submit", "--master", "local[2]"]
    for key, value in settings.items():
        command += ["--conf", f"spark.{key}={value}"]
    command += ["--class", "org.apache.spark.sql.connect.service.SparkConnectServer"]
    environment = os.environ | {"SPARK_LOCAL_IP": "127.0.0.1", "PYSPARK_PYTHON": sys.executable}

    query = f"SELECT * FROM parquet.`{tmp_path}/t.parquet`"
    source = ("--connect", f"sc://127.0.0.1:{port}", "--query", query)
    with listening(port, *command, env=environment):
        done = process("scan", "spec.toml", *source, "-o", "s.parquet")
    assert done.returncode == 0, done.stderr
    assert_same(cas.Statistics.load("s.parquet"), cas.scan(spec(), ROWS), 1e-8)
