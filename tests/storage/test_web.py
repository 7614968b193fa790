"""Sources on a web server or behind a proxy, and the secrets in their URLs."""

import base64
import gzip
import os

import numpy as np
import pandas as pd
import pytest

import cvar_anchor_scale as cas
from cvar_anchor_scale.storage import remote
from tests.support import assert_matches_rows, assert_same, rows, spec

CSV_BYTES = rows().to_csv().encode()


@pytest.fixture
def csv_url(web):
    """The URL of `rows()` as a text file."""
    web.files["/t.csv"] = CSV_BYTES
    return f"{web.url}/t.csv"


# Downloads


def test_only_the_needed_columns_are_fetched(web):
    noise = np.random.default_rng(0).random((20_000, 30))
    frame = rows(0, 20_000).join(pd.DataFrame(noise).add_prefix("unused"))
    content = frame.to_parquet(row_group_size=5000)
    web.files["/t.parquet"] = content
    assert_same(cas.scan(spec(), f"{web.url}/t.parquet"), cas.scan(spec(), frame))
    assert web.sent < len(content) / 6


@pytest.mark.parametrize("ranges", [True, False], ids=["ranges", "whole files"])
def test_a_scan_outlasts_dropped_connections(web, ranges):
    frames = [rows(0), rows(1)]
    web.files["/a.parquet"] = frames[0].to_parquet()
    web.files["/b.csv.gz"] = gzip.compress(frames[1].to_csv().encode())
    web.ranges = ranges
    web.drops = 4
    urls = [web.url + path for path in web.files]
    assert_same(cas.scan(spec(), urls), cas.scan(spec(), frames))
    assert web.drops == 0


@pytest.fixture
def pauses(monkeypatch):
    """The seconds of each pause between attempts, none of which is really taken."""
    seconds = []
    monkeypatch.setattr(remote.time, "sleep", seconds.append)
    return seconds


def test_a_server_may_ask_for_a_pause_and_withhold_a_files_size(web, csv_url, pauses):
    web.pauses = ["7"]
    web.size = "*"
    assert_matches_rows(cas.scan(spec(), csv_url), rows())
    assert pauses == [7]


@pytest.mark.usefixtures("pauses")
def test_a_request_for_a_long_pause_ends_the_scan(web, csv_url):
    web.pauses = ["3600"]
    with pytest.raises(cas.RetryLaterError, match="3,600 seconds"):
        cas.scan(spec(), csv_url)


def test_a_file_without_a_version_is_never_stored(web, csv_url, tmp_path):
    web.versions = False
    cas.scan(spec(), csv_url, store=tmp_path)
    assert os.listdir(tmp_path / "v1") == []


# Secrets


def assert_no_file_has_the_secret(folder):
    for path in folder.rglob("*.parquet"):
        assert b"SECRET" not in path.read_bytes(), path


SIGNED = "?X-Amz-Signature=SECRET --store store --json"


@pytest.mark.parametrize(
    ("arguments", "n_drops", "code"),
    [
        pytest.param(f"t.csv{SIGNED}", 0, 0, id="success"),
        pytest.param(f"absent.csv{SIGNED}", 0, 3, id="no such file"),
        pytest.param("t.csv", 10**6, 5, id="every connection drops"),
    ],
)
@pytest.mark.usefixtures("csv_url")
def test_a_login_or_a_signature_is_never_shown(web, cli, tmp_path, arguments, n_drops, code):
    web.drops = n_drops
    server = web.url.replace("//", "//user:SECRET@")
    outcome = cli(f"scan spec.toml {server}/{arguments} -o s.parquet --debug")
    assert outcome.code == code
    assert "SECRET" not in outcome.out + outcome.err
    assert_no_file_has_the_secret(tmp_path)


@pytest.fixture
def count_files(csv_url, tmp_path):
    """A function that scans one URL with several queries, and returns how many files it read."""

    def scan_and_count(*queries):
        urls = [f"{csv_url}?{query}" for query in queries]
        statistics = cas.scan(spec(), urls, store=tmp_path)
        assert "SECRET" not in str(statistics.info())
        assert_no_file_has_the_secret(tmp_path)
        return statistics.rows["read"] / 600

    return scan_and_count


@pytest.mark.parametrize("key", ["token", "policy_id", "signal", "expires", "x-amz-meta"])
def test_a_key_that_only_resembles_a_signatures_tells_files_apart(count_files, key):
    assert count_files(f"{key}=SECRET1", f"{key}=SECRET2", f"{key}=SECRET1") == 2


def test_keys_without_values_tell_files_apart(count_files):
    assert count_files("part=", "other=") == 2


def test_urls_that_differ_only_in_their_signatures_are_one_file(count_files):
    queries = ["X-Amz-Signature=SECRET1&X-Amz-Date=1", "X-Amz-Signature=SECRET2&X-Amz-Date=2"]
    assert count_files(*queries) == 1


def test_signed_urls_of_two_versions_are_two_files(count_files):
    queries = ["X-Amz-Signature=SECRET&versionId=1", "X-Amz-Signature=SECRET&versionId=2"]
    assert count_files(*queries) == 2


# Proxies

PROXY_LOGIN = "Basic " + base64.b64encode(b"me:p@ss").decode()


@pytest.fixture
def proxy(web, monkeypatch):
    """The web server as a proxy with a login. It serves files by whole URL, and relays nothing."""
    monkeypatch.setenv("http_proxy", web.url.replace("//", "//me:p%40ss@"))
    return web


def test_a_proxy_gets_its_login_with_requests_for_the_web(proxy, dead_url):
    url = f"{dead_url}/rows.csv"
    proxy.files[url] = CSV_BYTES
    assert_matches_rows(cas.scan(spec(), url), rows())
    assert set(proxy.logins) == {PROXY_LOGIN}


def test_a_proxy_gets_its_login_with_requests_for_s3(proxy, dead_url, monkeypatch):
    monkeypatch.setenv("AWS_ENDPOINT_URL", dead_url)
    with pytest.raises(cas.DataError):
        cas.scan(spec(), "s3://bucket/none.csv")
    assert set(proxy.logins) == {PROXY_LOGIN}
