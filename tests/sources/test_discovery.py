"""Which files of a folder are read, which are passed over, and which stop the scan."""

import zipfile

import numpy as np
import pandas as pd
import pytest

import cvar_anchor_scale as cas
from tests.support import assert_matches_rows, rows, spec

# A folder as Spark leaves it


@pytest.fixture(scope="module")
def spark_folder(tmp_path_factory):
    """`rows()` in partitions, among leftovers. Beside the folder is a link to it, named "link"."""
    folder = tmp_path_factory.mktemp("spark") / 'it\'s [2019] "données"'
    frame = rows()
    frame.to_parquet(folder, partition_cols=["env", "kind"])
    frame[:0].to_parquet(folder / "empty.parquet")
    (folder / "none.csv").touch()
    (folder / "_temporary").mkdir()
    frame.to_parquet(folder / "_temporary/0.parquet")
    for name in ("_SUCCESS", ".part-0.parquet.crc", "env=1/part.crc", "README.md"):
        (folder / name).write_bytes(b"crc\0")
    folder.with_name("link").symlink_to(folder)
    return folder


def test_a_folder_is_read_without_sparks_leftovers(spark_folder):
    assert_matches_rows(cas.scan(spec(), spark_folder), rows())


def test_a_pattern_is_read_without_sparks_leftovers(spark_folder):
    assert_matches_rows(cas.scan(spec(), f"{spark_folder}/**/*.parquet"), rows())


def test_a_file_that_several_sources_lead_to_is_read_once(spark_folder):
    sources = [spark_folder, f"{spark_folder}/env=1*", spark_folder.with_name("link")]
    assert_matches_rows(cas.scan(spec(), sources), rows())


def test_a_filter_reads_the_columns_in_the_names_of_folders(spark_folder):
    statistics = cas.scan(spec(where="env >= 10 AND kind = 'u'"), spark_folder)
    assert statistics.rows["used"] == len(rows().query("env >= 10 and kind == 'u'"))


# Side files

SIDE_FILES = {
    "trips_manifest": b'{\n "entries": []}',
    "query.csv.metadata": b"\n\x04hive\x00\x01",
    "query-manifest.csv": b"s3://bucket/0.parquet\ns3://bucket/1.parquet\n",
    "README.md": b"The columns:\ny,a,b,env,kind\nas in the paper\n",
    "LICENSE": b"MIT",
}
# These have rows, though they are named like side files.
DATA_FILES = ["licensed_trips.csv", "manifest.csv", "readme_2019.csv", "trips.log", "_2020.csv"]


@pytest.fixture
def mixed_rows(tmp_path):
    """The rows of `DATA_FILES`, which lie in `tmp_path` with `SIDE_FILES` and a hidden file."""
    for name, content in SIDE_FILES.items():
        (tmp_path / name).write_bytes(content)
    rows().to_csv(tmp_path / ".unfinished.csv")

    frames = []
    for seed, name in enumerate(DATA_FILES):
        frames.append(rows(seed))
        frames[-1].to_csv(tmp_path / name, index=False)
    return pd.concat(frames)


@pytest.mark.parametrize(
    ("pattern", "doubtful_files"),
    [
        pytest.param("", ["_2020.csv", ".unfinished.csv"], id="folder"),
        pytest.param("*", ["_2020.csv"], id="pattern"),  # a star matches no hidden file
    ],
)
def test_side_files_are_told_by_their_content(tmp_path, mixed_rows, pattern, doubtful_files):
    with pytest.warns(cas.CvarAnchorWarning) as caught:
        statistics = cas.scan(spec(), tmp_path / pattern)
    assert_matches_rows(statistics, mixed_rows)
    messages = " ".join(str(warning.message) for warning in caught)
    for name in [*SIDE_FILES, *doubtful_files]:
        assert name in messages


@pytest.mark.usefixtures("mixed_rows")
def test_a_table_that_lacks_a_column_is_not_taken_for_a_side_file(tmp_path):
    rows().drop(columns="b").to_csv(tmp_path / "licensed_trips.csv")
    with pytest.raises(cas.DataError, match="licensed_trips.csv: 'b'"):
        cas.scan(spec(), tmp_path)


# What is refused


@pytest.fixture(scope="module")
def unsupported_folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unsupported")
    with zipfile.ZipFile(folder / "book.xlsx", "w") as book:
        book.writestr("xl/workbook.xml", "")
    rows().to_feather(folder / "rows.feather")
    rows().to_json(folder / "rows.json")
    (folder / "noise.bin").write_bytes(np.random.default_rng(0).bytes(3000))
    (folder / "delta/_delta_log").mkdir(parents=True)
    (folder / "empty.parquet").touch()
    cas.scan(spec(), rows()).save(folder / "stats.parquet")
    return folder


@pytest.mark.parametrize(
    ("name", "description"),
    [
        ("book.xlsx", "spreadsheet"),
        ("rows.feather", "Feather"),
        ("rows.json", "JSON"),
        ("noise.bin", "neither Parquet nor text"),
        ("delta", "Delta Lake"),
        ("empty.parquet", "empty"),
        ("stats.parquet", "statistics, not rows"),
    ],
)
def test_what_is_not_supported_is_named(unsupported_folder, name, description):
    with pytest.raises(cas.DataError, match=f"{name}.*{description}"):
        cas.scan(spec(), unsupported_folder / name)


# A file that only a table of that format has.
MARKER_BY_FORMAT = {
    "Delta": "_delta_log/0.json",
    "Iceberg": "metadata/00001-a.metadata.json",
    "Hudi": ".hoodie/a",
}


@pytest.mark.parametrize(
    "source",
    [
        "lake",
        "lake/t",
        "lake/t/data",
        "lake/**/*.parquet",
        "lake/t/data/year=2024/0.parquet",
        "link",
    ],
)
@pytest.mark.parametrize("table_format", MARKER_BY_FORMAT)
def test_no_way_into_a_table_format_reads_its_files_as_plain_ones(tmp_path, table_format, source):
    table = tmp_path / "lake/t"
    marker = table / MARKER_BY_FORMAT[table_format]
    marker.parent.mkdir(parents=True)
    marker.write_text("{}")
    (table / "data/year=2024").mkdir(parents=True)
    rows().to_parquet(table / "data/year=2024/0.parquet")
    (tmp_path / "link").symlink_to(table / "data")
    with pytest.raises(cas.DataError, match=f"lake/t is an? {table_format}"):
        cas.scan(spec(), tmp_path / source)
