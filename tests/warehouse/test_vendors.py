"""Each vendor's driver, against whatever can stand in for its engine (docs/warehouse.md)."""

import inspect
import os
import shutil
import sys
from pathlib import Path

import pyarrow as pa
import pytest

import cvar_anchor_scale as cas
from tests.support import assert_same, free_port, listening, process, rows, spec
from tests.warehouse import servers

pytestmark = pytest.mark.engines

SPEC = spec(
    weight="w",
    partition="month",
    where="a < 3",
    spline={"s": {"of": "b", "knots": [-1, 0, 2], "degree": 1}},
    numeric={"a": "a"},
)
ROWS = rows(0, 120, 4)
CLICKHOUSE_URI = "clickhouse://me:hunter2@127.0.0.1:{port}/default?compress=false"
BIGQUERY_SOURCE = "--connect bigquery://project --table d.t"
ROLES = "--target y --environment env --features a"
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


# BigQuery


@pytest.fixture
def bigquery_table(bigquery_client):
    """Put `ROWS` into the emulator's table d.t."""
    columns = (
        "y FLOAT64, a FLOAT64, b FLOAT64, env INT64, kind STRING, w INT64, month INT64, flag BOOL"
    )
    bigquery_client.delete_table("d.t", not_found_ok=True)
    bigquery_client.query(f"CREATE TABLE d.t ({columns})").result()
    bigquery_client.query(write_insert("d.t")).result()


@pytest.fixture
def costly_table(bigquery_table, monkeypatch):
    """Make a query of d.t cost 5 GB. The emulator bills nothing, so that is put in its answers."""
    from google.cloud import bigquery

    size = property(lambda job: 0 if "LIMIT 0" in job.query else 5 * 10**9)
    monkeypatch.setattr(bigquery.QueryJob, "total_bytes_processed", size)
    monkeypatch.setattr(bigquery.QueryJob, "total_bytes_billed", size)


def test_bigquery_is_scanned_by_its_address(bigquery_table, tmp_path):
    pushed = cas.scan(SPEC, "bigquery://project", table="d.t", store=tmp_path)
    assert_same(pushed, cas.scan(SPEC, ROWS), 1e-8)


def test_bigquery_is_scanned_through_a_users_client(bigquery_table, bigquery_client):
    pushed = cas.scan(spec(), bigquery_client, table="d.t", max_bytes_billed="1GB")
    assert_same(pushed, cas.scan(spec(), ROWS), 1e-8)


@pytest.mark.parametrize(
    ("command", "size"),
    [
        pytest.param(f"scan spec.toml {BIGQUERY_SOURCE}", "5,000,000,000 bytes", id="scan"),
        pytest.param(f"init {BIGQUERY_SOURCE} {ROLES}", "5,000,000,000 bytes", id="init"),
        pytest.param(f"learn {BIGQUERY_SOURCE} {ROLES}", "10,000,000,000 bytes", id="learn"),
    ],
)
def test_a_dry_run_says_what_bigquery_would_bill(cli, costly_table, command, size):
    assert size in cli(f"{command} -o out --dry-run").out


def test_a_job_past_its_cap_is_planned_but_not_run(cli, costly_table):
    Path("job.toml").write_text(BILLED_JOB)
    (planned_input,) = cli("run job.toml --dry-run --json").json["train"]["inputs"]
    assert planned_input["bytes_billed"] == 5 * 10**9

    refused = cli("run job.toml")
    assert refused.code == 3
    assert "It was not run" in refused.err


def test_one_cap_covers_the_sample_and_the_pass_together(cli, costly_table):
    source = f"{BIGQUERY_SOURCE} {ROLES}"
    assert cli(f"init {source} -o s.toml --max-bytes-billed 7GB").code == 0
    assert "It was not run" in cli(f"learn {source} -o m --max-bytes-billed 7GB").err
    assert cli(f"learn {source} -o m --max-bytes-billed 10GB").code == 0


# Snowflake


def test_snowflake_is_scanned_by_its_address(snowflake):
    columns = "y FLOAT, a FLOAT, b FLOAT, env INT, kind TEXT, w INT, month INT, flag BOOLEAN"
    snowflake.connection.cursor().execute(f"CREATE OR REPLACE TABLE t ({columns})")
    snowflake.connection.cursor().execute(write_insert("t"))

    with_flag = spec(numeric={"a": "a", "f": "flag"}, weight="w")
    local = cas.scan(with_flag, ROWS.assign(flag=ROWS.a > 0))
    assert_same(cas.scan(with_flag, snowflake.uri, table="t"), local, 1e-8)


def test_snowflakes_error_hides_the_password(snowflake):
    with pytest.raises(cas.DataError) as caught:
        cas.scan(spec(), snowflake.uri, table="none")
    assert snowflake.password not in str(caught.value)


# ClickHouse


def test_clickhouse_is_scanned_over_http(clickhouse):
    clickhouse.load("t", pa.Table.from_pandas(ROWS))
    with servers.serving(servers.clickhouse_over(clickhouse.connection._conn)) as port:
        pushed = cas.scan(SPEC, CLICKHOUSE_URI.format(port=port), table="t")
    assert_same(pushed, cas.scan(SPEC, ROWS), 1e-8)


def test_a_clickhouse_that_is_down_is_worth_a_retry_and_hides_the_password():
    with pytest.raises(cas.RetryLaterError) as caught:
        cas.scan(SPEC, CLICKHOUSE_URI.format(port=free_port()), table="t")
    assert "hunter2" not in str(caught.value)


# Databricks and Spark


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


def test_spark_is_scanned_through_spark_connect(cli, tmp_path):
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
