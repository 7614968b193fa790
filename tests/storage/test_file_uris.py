"""A file: URI names the same file as its path, on POSIX and on Windows."""

from pathlib import PurePosixPath, PureWindowsPath

import pytest

import cvar_anchor_scale as cas
from cvar_anchor_scale.storage.file_uris import convert_file_uri, is_file_uri
from cvar_anchor_scale.storage.files import read_bytes, write_text
from tests.support import assert_same, rows, spec


@pytest.mark.parametrize(
    ("uri", "posix_path", "windows_path"),
    [
        ("file:///x/y", "/x/y", r"\x\y"),
        ("file:/x", "/x", r"\x"),
        ("file://localhost/x", "/x", r"\x"),
        ("FILE://LocalHost/x", "/x", r"\x"),
        ("file:///C:/x", "/C:/x", r"C:\x"),
        ("file:/C:/x", "/C:/x", r"C:\x"),
        ("file:C:/x", "C:/x", r"C:\x"),
        ("file://C:/x", "C:/x", r"C:\x"),
        (r"file://C:\x\y", r"C:\x\y", r"C:\x\y"),
        ("file:///C:", "/C:", "C:\\"),
        ("file:///C|/x", "/C|/x", r"C:\x"),
        ("file:///c%3A/x", "/c:/x", r"c:\x"),
        ("file://localhost/C:/x", "/C:/x", r"C:\x"),
        ("file://server/share/x", "server/share/x", r"\\server\share\x"),
        ("file://localhost2/share", "localhost2/share", r"\\localhost2\share"),
        ("file:////server/share/x", "/server/share/x", r"\\server\share\x"),
        ("file://///server/share/x", "/server/share/x", r"\\server\share\x"),
        ("file://./x", "./x", r".\x"),
        ("file://~/x", "~/x", r"~\x"),
        ("file:///x/#1/?.csv", "/x/#1/?.csv", r"\x\#1\?.csv"),
    ],
)
def test_each_spelling_of_a_uri_gives_its_path(uri, posix_path, windows_path):
    assert is_file_uri(uri)
    assert convert_file_uri(uri, is_escaped=True, is_windows=False) == posix_path
    assert convert_file_uri(uri, is_escaped=True, is_windows=True) == windows_path


@pytest.mark.parametrize(
    "path",
    [
        PurePosixPath("/a b/%20/é#?+"),
        PureWindowsPath(r"C:\a b\%20\é#+"),
        PureWindowsPath(r"\\server\a b\%20"),
    ],
    ids=str,
)
def test_conversion_undoes_as_uri(path):
    is_windows = isinstance(path, PureWindowsPath)
    assert convert_file_uri(path.as_uri(), is_escaped=True, is_windows=is_windows) == str(path)


def test_a_uri_without_escapes_keeps_its_percent_signs():
    assert convert_file_uri("file:/a%20b", is_escaped=False, is_windows=False) == "/a%20b"
    assert convert_file_uri("file:/C:/a%20b", is_escaped=False, is_windows=True) == r"C:\a%20b"


@pytest.mark.parametrize("location", ["file:1.csv", "file", "files://x", "s3://b/file:/x"])
def test_other_locations_are_not_file_uris(location):
    assert not is_file_uri(location)


@pytest.fixture(params=["New York", "New%20York", "100%"])
def folder(request, tmp_path):
    """An empty folder in data/, whose name a URI would escape."""
    path = tmp_path / "data" / request.param
    path.mkdir(parents=True)
    return path


@pytest.fixture(scope="module")
def expected():
    return cas.scan(spec(), rows())


@pytest.mark.parametrize(
    "template",
    [
        pytest.param("{escaped_uri}", id="escaped folder"),
        pytest.param("file://{folder}", id="folder"),
        pytest.param("file:{folder}/rows.parquet", id="file"),
        pytest.param("file://localhost{root}/*/{folder.name}/row?.parquet", id="pattern"),
    ],
)
def test_a_source_may_be_escaped_or_not(tmp_path, folder, expected, template):
    rows().to_parquet(folder / "rows.parquet")
    uri = template.format(escaped_uri=folder.as_uri(), folder=folder, root=tmp_path)
    assert_same(cas.scan(spec(), uri), expected)


def test_an_output_may_be_escaped_or_not(folder):
    write_text((folder / "first one.txt").as_uri(), "1")
    write_text(f"file://{folder}/second.txt", "2")
    assert (folder / "first one.txt").read_text() == "1"
    assert (folder / "second.txt").read_text() == "2"


def test_a_name_that_exists_as_written_wins(tmp_path):
    (tmp_path / "a b").write_text("decoded")
    (tmp_path / "a%20b").write_text("as written")
    assert read_bytes(f"file://{tmp_path}/a%20b", most=100) == b"as written"


def test_a_job_does_not_take_a_uri_with_one_slash_for_a_relative_path(cli, tmp_path):
    job = f'spec = "spec.toml"\noutput = "out"\n[train]\nsources = ["file:{tmp_path}/rows.csv"]'
    (tmp_path / "job.toml").write_text(job)
    outcome = cli("run job.toml")
    assert outcome.code == 0, outcome.err


def test_a_store_is_not_made_in_a_folder_called_file(cli, tmp_path):
    outcome = cli("scan", "spec.toml", "rows.csv", "-o", "s.parquet", "--store", f"file:{tmp_path}")
    assert "must be a local or mounted folder" in outcome.err
    assert not (tmp_path / "file:").exists()
