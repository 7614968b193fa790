"""Sources and outputs in S3 and Google Cloud Storage, on servers that run on loopback."""

import json
import sys
from pathlib import Path

import deltalake
import pandas as pd
import pyarrow as pa
import pytest
from pyiceberg.catalog.sql import SqlCatalog

import cvar_anchor_scale as cas
from cvar_anchor_scale.storage.files import write_text
from tests.support import assert_matches_rows, assert_same, free_port, listening, rows, spec

CODE_SPEC = spec(categorical={"code": "code"})
N_DEFAULT_MODELS = 6


def upload_trips(s3, n_files):
    """Put files of 600 rows under trips/, with `code` in their folders' names. Return the rows."""
    frames = []
    for i in range(n_files):
        code = i % 2
        frame = rows(i).assign(code=code)
        s3.put(f"trips/code={code}/{i}.parquet", frame.drop(columns="code").to_parquet())
        frames.append(frame)
    s3.put("trips/_SUCCESS", b"")
    return pd.concat(frames)


# Reading


def test_a_folder_is_read_despite_paged_listings_and_dropped_connections(s3):
    frame = upload_trips(s3, 8)
    s3.drops = 4
    assert_same(cas.scan(CODE_SPEC, f"s3://{s3.bucket}/trips"), cas.scan(CODE_SPEC, frame))
    assert s3.pages >= 2
    assert s3.drops == 0


def test_a_pattern_chooses_among_the_objects(s3):
    upload_trips(s3, 8)
    statistics = cas.scan(CODE_SPEC, f"s3://{s3.bucket}/trips/*/[0-2].parquet")
    assert statistics.rows["read"] == 3 * 600


def test_a_pattern_that_matches_nothing_is_an_error(s3):
    upload_trips(s3, 1)
    with pytest.raises(cas.DataError, match="No file matches"):
        cas.scan(CODE_SPEC, f"s3://{s3.bucket}/absent/*.parquet")


def test_a_scan_gives_up_when_every_connection_drops(s3):
    upload_trips(s3, 1)
    s3.drops = 10**6
    with pytest.raises(cas.RetryLaterError, match="gave up after 5 attempts"):
        cas.scan(CODE_SPEC, f"s3://{s3.bucket}/trips/code=0/0.parquet")


def test_a_bucket_in_another_region_is_followed_at_once(s3):
    s3.put("rows.csv", rows().to_csv().encode())
    s3.region = "eu-west-1"
    assert_matches_rows(cas.scan(spec(), f"s3://{s3.bucket}/rows.csv"), rows())
    assert s3.redirects == 1


# Commands whose addresses hold a secret key


@pytest.fixture
def bucket_uri(s3):
    """The bucket's address with a login in it. The bucket has two files of trips."""
    upload_trips(s3, 2)
    return f"s3://key:SECRETKEY@{s3.bucket}"


def assert_ends_without_the_secret(outcome, code):
    assert outcome.code == code, outcome.err
    assert "SECRETKEY" not in outcome.out + outcome.err


def test_statistics_and_models_are_written_to_and_read_from_s3(cli, bucket_uri):
    statistics = f"{bucket_uri}/s.parquet"
    models = f"{bucket_uri}/m.json"
    scanned = cli(f"scan spec.toml {bucket_uri}/trips -o {statistics} --json")
    assert_ends_without_the_secret(scanned, code=0)
    assert_ends_without_the_secret(cli(f"fit {statistics} -o {models}"), code=0)
    results = cli(f"evaluate {models} {statistics} --json").json["results"]
    assert len(results) == N_DEFAULT_MODELS


def test_a_job_in_s3_reads_only_the_changed_file_and_publishes_its_models(cli, s3, bucket_uri):
    Path("job.toml").write_text(
        f'spec = "spec.toml"\nstore = "store"\noutput = "{bucket_uri}/out"\n'
        f'[train]\nsources = "{bucket_uri}/trips"'
    )
    assert_ends_without_the_secret(cli("run job.toml"), code=0)
    s3.put("trips/code=1/1.parquet", rows(9).to_parquet())
    assert_ends_without_the_secret(cli("run job.toml"), code=0)

    manifest_text = s3.get("out/current.json").decode()
    assert "SECRETKEY" not in manifest_text
    manifest = json.loads(manifest_text)
    assert [report["chunks_read"] for report in manifest["train"]["inputs"]] == [0, 1]
    models = cas.ModelGrid.load(f"{bucket_uri}/out/{manifest['folder']}/models.json")
    assert len(models) == N_DEFAULT_MODELS


def test_a_traceback_does_not_show_the_secret_key(cli, bucket_uri):
    assert_ends_without_the_secret(cli(f"info {bucket_uri}/absent.parquet --debug"), code=3)


def test_an_output_may_not_replace_an_input(s3, cli):
    s3.put("plain/data/0.parquet", rows().to_parquet())
    folder = f"s3://{s3.bucket}/plain"
    assert "also an input" in cli(f"scan spec.toml {folder} -o {folder}/data/0.parquet").err


# Table formats

# A file that only a table of that format has.
MARKER_BY_FORMAT = {
    "Delta": "_delta_log/0.json",
    "Iceberg": "metadata/v1.metadata.json",
    "Hudi": ".hoodie/x",
}


@pytest.mark.parametrize("path", ["t", "t/data", "t/**/*.parquet", "t/data/0.parquet", "t*/data/*"])
@pytest.mark.parametrize("table_format", MARKER_BY_FORMAT)
def test_no_way_into_a_table_format_reads_its_files_as_plain_ones(s3, table_format, path):
    s3.put(f"t/{MARKER_BY_FORMAT[table_format]}", b"{}")
    s3.put("t/data/0.parquet", rows().to_parquet())
    with pytest.raises(cas.DataError, match=f"s3://{s3.bucket}/t is an? {table_format}"):
        cas.scan(spec(), f"s3://{s3.bucket}/{path}")


def test_a_folder_called_metadata_does_not_make_a_table_and_nor_does_a_neighbour(s3):
    for table_format, marker in MARKER_BY_FORMAT.items():
        s3.put(f"{table_format}/{marker}", b"{}")
    s3.put("plain/metadata/notes.md", b"{}")
    s3.put("plain/data/0.parquet", rows().to_parquet())
    assert cas.scan(spec(), f"s3://{s3.bucket}/plain").rows["read"] == 600


def test_a_delta_table_in_s3_gives_its_live_rows(s3):
    uri = f"s3://{s3.bucket}/d"
    options = {
        "aws_endpoint_url": s3.endpoint,
        "aws_region": "us-east-1",
        "aws_access_key_id": "dummy",
        "aws_secret_access_key": "dummy",
        "aws_allow_http": "true",
    }
    table = pa.Table.from_pandas(rows())
    for version in (table[:9], table):
        deltalake.write_deltalake(
            uri, version, mode="overwrite", partition_by="kind", storage_options=options
        )
    assert_matches_rows(cas.scan(spec(), uri), rows())


def test_an_iceberg_table_in_s3_gives_its_live_rows(s3, tmp_path):
    settings = {
        "uri": f"sqlite:///{tmp_path}/lake.db",
        "warehouse": f"s3://{s3.bucket}",
        "s3.endpoint": s3.endpoint,
        "s3.region": "us-east-1",
        "s3.access-key-id": "dummy",
        "s3.secret-access-key": "dummy",
    }
    table = pa.Table.from_pandas(rows())
    catalogue = SqlCatalog("lake", **settings)
    catalogue.create_namespace("db")
    catalogue.create_table("db.i", table.schema).append(table)
    assert_matches_rows(cas.scan(spec(), f"s3://{s3.bucket}/db/i/"), rows())


# Google Cloud Storage


@pytest.mark.engines
def test_rows_and_statistics_are_written_to_and_read_from_google_cloud_storage(tmp_path):
    # The emulator has a process to itself, since Arrow holds the GIL during some requests.
    port = free_port()
    command = [sys.executable, "-m", "gcp_storage_emulator", "start"]
    command += ["-H", "127.0.0.1", "--port", port, "--in-memory", "--default-bucket", "bucket"]
    query = f"?endpoint_override=127.0.0.1:{port}&scheme=http&anonymous=true"
    with listening(port, *command, cwd=tmp_path):
        write_text(f"gs://bucket/data/rows.csv{query}", rows().to_csv())
        statistics = cas.scan(spec(), f"gs://bucket/data/*.csv{query}")
        statistics.save(f"gs://bucket/s.parquet{query}")
        assert_matches_rows(cas.Statistics.load(f"gs://bucket/s.parquet{query}"), rows())
