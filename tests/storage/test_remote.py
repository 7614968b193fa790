import gzip
import json
import os
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import cvar_anchor_scale as cas
from cvar_anchor_scale.storage import remote
from cvar_anchor_scale.storage.files import write_text
from tests.support import assert_matches_rows, assert_same, free_port, listening, rows, spec


def upload(s3, count):
    for i in range(count):
        s3.client.put_object(
            Bucket=s3.bucket,
            Key=f"trips/code={i % 2}/{i}.parquet",
            Body=rows(i).drop(columns="code").to_parquet(),
        )
    s3.client.put_object(Bucket=s3.bucket, Key="trips/_SUCCESS", Body=b"")
    return pd.concat(rows(i).assign(code=i % 2) for i in range(count))


def test_s3_with_paged_listings_and_dropped_connections(s3):
    frame, own = upload(s3, 8), spec(categorical={"code": "code"})
    s3.drops = 4
    assert_same(cas.scan(own, f"s3://{s3.bucket}/trips"), cas.scan(own, frame))
    assert (s3.pages >= 2, s3.drops) == (True, 0)
    assert cas.scan(own, f"s3://{s3.bucket}/trips/*/[0-2].parquet").rows["read"] == 1800
    s3.drops = 10**6
    with pytest.raises(cas.RetryLaterError, match="gave up after 5 attempts"):
        cas.scan(own, f"s3://{s3.bucket}/trips/code=0/0.parquet")
    with pytest.raises(cas.DataError, match="No file matches"):
        cas.scan(own, f"s3://{s3.bucket}/absent/*.parquet")


def test_statistics_models_and_runs_in_s3(s3, cli, tmp_path):
    upload(s3, 2)
    base = f"s3://key:SECRETKEY@{s3.bucket}"
    said = [
        cli(f"scan spec.toml {base}/trips -o {base}/s.parquet --json"),
        cli(f"fit {base}/s.parquet -o {base}/m.json"),
    ]
    assert len(cli(f"evaluate {base}/m.json {base}/s.parquet --json").json["results"]) == 6
    (tmp_path / "job.toml").write_text(
        f'spec = "spec.toml"\nstore = "store"\noutput = "{base}/out"\n[train]\nsources = "{base}/trips"'
    )
    said.append(cli("run job.toml"))
    s3.client.put_object(Bucket=s3.bucket, Key="trips/code=1/1.parquet", Body=rows(9).to_parquet())
    said += [cli("run job.toml"), cli(f"info {base}/absent.parquet --debug")]
    manifest = (
        s3.client.get_object(Bucket=s3.bucket, Key="out/current.json")["Body"].read().decode()
    )
    assert [own["chunks_read"] for own in json.loads(manifest)["train"]["inputs"]] == [0, 1]
    assert len(cas.ModelGrid.load(f"{base}/out/{json.loads(manifest)['folder']}/models.json")) == 6
    assert [own.code for own in said] == [0, 0, 0, 0, 3]
    assert "SECRETKEY" not in manifest + "".join(own.out + own.err for own in said)


def test_http_fetches_only_the_needed_columns(web):
    frame = rows(0, 20_000).join(
        pd.DataFrame(np.random.default_rng(0).random((20_000, 30))).add_prefix("unused")
    )
    web.files["/t.parquet"] = data = frame.to_parquet(row_group_size=5000)
    assert_same(cas.scan(spec(), f"{web.url}/t.parquet"), cas.scan(spec(), frame))
    assert web.sent < len(data) / 6


@pytest.mark.parametrize("ranges", [True, False])
def test_http_with_dropped_connections(web, ranges):
    web.files = {
        "/a.parquet": rows(0).to_parquet(),
        "/b.csv.gz": gzip.compress(rows(1).to_csv().encode()),
    }
    web.ranges, web.drops = ranges, 4
    assert_same(
        cas.scan(spec(), [web.url + name for name in web.files]),
        cas.scan(spec(), [rows(0), rows(1)]),
    )
    assert web.drops == 0


def test_http_failures_and_signed_urls(web, cli, tmp_path):
    web.files["/t.csv"] = rows().to_csv().encode()
    url = web.url.replace("//", "//user:SECRET@")
    said = [
        cli(
            f"scan spec.toml {url}/{name}?X-Amz-Signature=SECRET -o s.parquet --store store --debug --json"
        )
        for name in ("t.csv", "absent.csv")
    ]
    web.drops = 10**6
    said.append(cli(f"scan spec.toml {url}/t.csv -o s.parquet --debug"))
    assert [own.code for own in said] == [0, 3, 5]
    assert "SECRET" not in "".join(own.out + own.err for own in said)
    assert not [path for path in tmp_path.rglob("*.parquet") if b"SECRET" in path.read_bytes()]


def test_a_file_without_a_version_is_never_reused(web, tmp_path):
    web.files["/t.csv"], web.versions = rows().to_csv().encode(), False
    cas.scan(spec(), f"{web.url}/t.csv", store=tmp_path)
    assert os.listdir(tmp_path / "v1") == []


def test_urls_are_one_file_only_when_that_is_certain(web, tmp_path):
    web.files["/t.csv"] = rows().to_csv().encode()

    def copies(*queries):
        statistics = cas.scan(
            spec(), [f"{web.url}/t.csv?{query}" for query in queries], store=tmp_path
        )
        assert "SECRET" not in str(statistics.info())
        return statistics.rows["read"] // 600

    for key in ("token", "policy_id", "signal", "expires", "x-amz-meta"):
        assert copies(f"{key}=SECRET1", f"{key}=SECRET2", f"{key}=SECRET1") == 2
    assert copies("part=", "other=") == 2
    assert (
        copies("X-Amz-Signature=SECRET1&X-Amz-Date=1", "X-Amz-Signature=SECRET2&X-Amz-Date=2") == 1
    )
    assert copies("X-Amz-Signature=SECRET&versionId=1", "X-Amz-Signature=SECRET&versionId=2") == 2
    assert not [path for path in tmp_path.rglob("*.parquet") if b"SECRET" in path.read_bytes()]


def test_table_formats_and_outputs_over_inputs_in_s3(s3, cli):
    for key in (
        "d/_delta_log/0.json",
        "i/metadata/v1.metadata.json",
        "h/.hoodie/x",
        "plain/metadata/notes.md",
    ):
        s3.client.put_object(Bucket=s3.bucket, Key=key, Body=b"{}")
        s3.client.put_object(
            Bucket=s3.bucket, Key=key.split("/")[0] + "/data/0.parquet", Body=rows().to_parquet()
        )
    for table, kind in (("d", "Delta"), ("i", "Iceberg"), ("h", "Hudi")):
        for path in (
            table,
            f"{table}/data",
            f"{table}/**/*.parquet",
            f"{table}/data/0.parquet",
            f"{table}*/data/*",
        ):
            with pytest.raises(cas.DataError, match=f"s3://{s3.bucket}/{table} is an? {kind}"):
                cas.scan(spec(), f"s3://{s3.bucket}/{path}")
    assert cas.scan(spec(), f"s3://{s3.bucket}/plain").rows["read"] == 600
    assert (
        "also an input"
        in cli(
            f"scan spec.toml s3://{s3.bucket}/plain -o s3://{s3.bucket}/plain/data/0.parquet"
        ).err
    )


def test_a_bucket_in_another_region_is_followed_at_once(s3):
    s3.client.put_object(Bucket=s3.bucket, Key="rows.csv", Body=rows().to_csv().encode())
    s3.region = "eu-west-1"
    assert_matches_rows(cas.scan(spec(), f"s3://{s3.bucket}/rows.csv"), rows())
    assert s3.redirects == 1


def test_proxies_get_their_login_from_the_web_and_from_s3(web, monkeypatch):
    monkeypatch.setenv("http_proxy", web.url.replace("//", "//me:p%40ss@"))
    web.files["http://127.0.0.1:9/rows.csv"] = rows().to_csv().encode()
    assert_matches_rows(cas.scan(spec(), "http://127.0.0.1:9/rows.csv"), rows())
    assert set(web.logins) == {"Basic bWU6cEBzcw=="}
    web.logins.clear()
    with pytest.raises(cas.DataError):
        cas.scan(spec(), "s3://bucket/none.csv")
    assert set(web.logins) == {"Basic bWU6cEBzcw=="}


def test_retry_after_and_unknown_sizes(web, monkeypatch):
    web.files["/rows.csv"], web.pauses, web.size, slept = rows().to_csv().encode(), ["7"], "*", []
    monkeypatch.setattr(remote.time, "sleep", slept.append)
    assert_matches_rows(cas.scan(spec(), f"{web.url}/rows.csv"), rows())
    assert slept == [7]
    web.pauses = ["3600"]
    with pytest.raises(cas.RetryLaterError, match="3,600 seconds"):
        cas.scan(spec(), f"{web.url}/rows.csv")


def test_tables_in_s3(s3, tmp_path):
    import deltalake
    from pyiceberg.catalog.sql import SqlCatalog

    endpoint, table = f"http://127.0.0.1:{s3.port}", pa.Table.from_pandas(rows())
    for part in (table[:9], table):
        deltalake.write_deltalake(
            f"s3://{s3.bucket}/d",
            part,
            mode="overwrite",
            partition_by="kind",
            storage_options={"aws_allow_http": "true"},
        )
    settings = {"s3.endpoint": endpoint, "s3.region": "us-east-1"}
    catalogue = SqlCatalog(
        "lake", uri=f"sqlite:///{tmp_path}/lake.db", warehouse=f"s3://{s3.bucket}", **settings
    )
    catalogue.create_namespace("db")
    catalogue.create_table("db.i", table.schema).append(table)
    for name in ("d", "db/i/"):
        assert_matches_rows(cas.scan(spec(), f"s3://{s3.bucket}/{name}"), rows())


@pytest.mark.engines
def test_google_cloud_storage(tmp_path):
    # In a process of its own, since Arrow holds the GIL during some requests.
    settings = (
        "-H",
        "127.0.0.1",
        "--port",
        port := free_port(),
        "--in-memory",
        "--default-bucket",
        "bucket",
    )
    with listening(
        port, sys.executable, "-m", "gcp_storage_emulator", "start", *settings, cwd=tmp_path
    ):
        options = f"?endpoint_override=127.0.0.1:{port}&scheme=http&anonymous=true"
        write_text(f"gs://bucket/data/rows.csv{options}", rows().to_csv())
        cas.scan(spec(), f"gs://bucket/data/*.csv{options}").save(f"gs://bucket/s.parquet{options}")
        assert_matches_rows(cas.Statistics.load(f"gs://bucket/s.parquet{options}"), rows())
