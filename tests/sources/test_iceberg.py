"""An Iceberg table gives the statistics of its live rows. `pyiceberg` writes the tables."""

import gzip
import json
import os
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyiceberg.catalog.sql import SqlCatalog
from pyiceberg.table import DataScan
from pyiceberg.types import DoubleType

import cvar_anchor_scale as cas
from tests.sources.lakehouse import (
    PATH_PREFIXES,
    assert_live,
    draw_rows_after_changes,
    draw_table,
    read_kept_columns,
)
from tests.support import SPEC_TEXT, assert_same, process, rows, spec


def create_iceberg_table(folder, schema, warehouse=None):
    """Create the empty table db.t, in a catalogue that lies in the folder."""
    warehouse = warehouse or f"file://{folder}"
    catalogue = SqlCatalog("lake", uri=f"sqlite:///{folder}/lake.db", warehouse=warehouse)
    catalogue.create_namespace("db")
    return catalogue.create_table("db.t", schema)


@pytest.fixture
def iceberg(tmp_path):
    """An Iceberg table in the folder db/t, with the rows of `draw_table(0)`."""
    table = create_iceberg_table(tmp_path, draw_table(0).schema)
    table.append(draw_table(0))
    return table


# Snapshots


def change_rows(table):
    """Overwrite, delete, partition and append, which leaves `draw_rows_after_changes()`."""
    table.overwrite(draw_table(1))
    table.delete("a > 0")
    table.update_spec().add_identity("kind").commit()
    table.append(draw_table(2))


@pytest.fixture(scope="module")
def changed_table(tmp_path_factory):
    """A table that began with `draw_table(0)` and went through `change_rows`."""
    table = create_iceberg_table(tmp_path_factory.mktemp("changed"), draw_table(0).schema)
    table.append(draw_table(0))
    change_rows(table)
    return table


def find_folder(table):
    return Path(table.location().removeprefix("file://"))


@pytest.mark.parametrize("named_by", ["folder", "metadata file"])
def test_the_current_snapshot_is_read_after_each_kind_of_change(changed_table, named_by):
    source = find_folder(changed_table) if named_by == "folder" else changed_table.metadata_location
    statistics = assert_live(source, draw_rows_after_changes())
    (snapshot_id,) = statistics.info()["snapshots"].values()
    assert snapshot_id == changed_table.current_snapshot().snapshot_id


def test_an_earlier_snapshot_can_be_read(changed_table):
    first_snapshot = changed_table.snapshots()[0]
    assert_live(find_folder(changed_table), draw_table(0), snapshot=first_snapshot.snapshot_id)


def test_iceberg_delete_files_are_refused_by_name(iceberg, monkeypatch):
    (task,) = iceberg.scan().plan_files()
    task.delete_files = {task.file}  # the library writes none
    monkeypatch.setattr(DataScan, "plan_files", lambda _: [task])
    with pytest.raises(cas.DataError, match="Iceberg delete files"):
        cas.scan(spec(), iceberg.metadata_location)


# Changes of schema


def test_renamed_columns_are_followed_before_and_after_a_compaction(iceberg, tmp_path):
    change_rows(iceberg)
    iceberg.update_schema().rename_column("a", "old").rename_column("b", "a").commit()
    iceberg.update_schema().add_column("b", DoubleType()).commit()
    live = draw_rows_after_changes()
    renamed = live.assign(a=live.b, old=live.a, b=float("nan"))
    scan_spec = spec(numeric={"a": "a", "b": "coalesce(b, old)"})
    assert_live(tmp_path / "db/t", renamed, scan_spec)

    iceberg.overwrite(iceberg.scan().to_arrow())
    assert_live(tmp_path / "db/t", renamed, scan_spec)


@pytest.mark.parametrize("has_ids", [True, False], ids=["field IDs", "name mapping"])
def test_iceberg_follows_changes_inside_nested_columns(tmp_path, has_ids):
    pair = {"u": 1.0, "v": 2.0}
    stored_rows = pa.table({"a": [0.0], "s": [pair], "l": [[pair]]})
    map_type = pa.map_(pa.string(), stored_rows["s"].type)
    stored_rows = stored_rows.append_column("m", pa.array([[("key", pair)]], map_type))
    table = create_iceberg_table(tmp_path, stored_rows.schema)
    if has_ids:
        table.append(stored_rows)
    else:
        pq.write_table(stored_rows, tmp_path / "plain.parquet")
        table.add_files([str(tmp_path / "plain.parquet")])  # which gives it a name mapping

    with table.update_schema() as update:
        update.rename_column("s", "t")
        for parent in ("s", "l.element", "m.value"):
            update.rename_column(f"{parent}.u", "renamed")
            update.delete_column(f"{parent}.v")
    with table.update_schema() as update:
        for parent in ("t", "l", "m"):
            update.add_column((parent, "late"), DoubleType())

    changed = {"renamed": 1.0, "late": None}
    kept = read_kept_columns(tmp_path / "db/t", ["t", "l", "m"], tmp_path)
    assert kept.to_pylist() == [{"t": changed, "l": [changed], "m": [("key", changed)]}]


def test_a_spec_does_not_see_a_dropped_field_under_its_name(tmp_path):
    frame = rows()
    stored_rows = pa.table(frame.assign(s=[{"u": b, "v": 9.0} for b in frame.b]))
    table = create_iceberg_table(tmp_path, stored_rows.schema)
    table.append(stored_rows)
    scan_spec = spec(numeric={"b": "coalesce(s.v, s.u)", "a": "a"})
    assert_live(tmp_path / "db/t", stored_rows, scan_spec, store=tmp_path / "store")

    table.update_schema().delete_column("s.v").commit()
    table.update_schema().add_column(("s", "v"), DoubleType()).commit()
    live = frame.assign(s=[{"u": b, "v": b} for b in frame.b])
    assert_live(tmp_path / "db/t", live, scan_spec, store=tmp_path / "store")


def test_a_name_mapping_alone_names_the_columns_of_a_file_without_ids(tmp_path):
    stored_rows = pa.table({"a": [1.0], "b": [2.0]})
    pq.write_table(stored_rows, tmp_path / "plain.parquet")
    table = create_iceberg_table(tmp_path, stored_rows.schema)
    table.add_files([str(tmp_path / "plain.parquet")])
    table.append(pa.table({"a": [3.0], "b": [4.0]}))

    mapping = json.dumps([{"field-id": 1, "names": ["older", "b"]}])
    with table.transaction() as transaction:
        transaction.set_properties({"schema.name-mapping.default": mapping})
    kept = read_kept_columns(tmp_path / "db/t", ["a", "b"], tmp_path)
    assert kept.sort_by("a").to_pylist() == [{"a": 2.0, "b": None}, {"a": 3.0, "b": 4.0}]


# Finding the metadata


@pytest.fixture(params=[".metadata.json.gz", ".gz.metadata.json"])
def older_metadata(request, iceberg, tmp_path):
    """The first of a table's compressed metadata files v1 and v2, which hold tables 0 and 1."""
    iceberg.overwrite(draw_table(1))
    folder = tmp_path / "db/t/metadata"
    _, older, newer = sorted(folder.glob("*.metadata.json"))  # the first is of the empty table
    for version, plain_file in enumerate([older, newer], start=1):
        compressed = gzip.compress(plain_file.read_bytes())
        (folder / f"v{version}{request.param}").write_bytes(compressed)
        plain_file.unlink()
    return folder / f"v1{request.param}"


def test_the_newest_compressed_metadata_is_read_unless_another_is_named(older_metadata, tmp_path):
    assert_live(tmp_path / "db/t", draw_table(1))
    assert_live(older_metadata, draw_table(0))


def test_a_version_hint_is_followed_however_it_is_spelled(older_metadata, tmp_path):
    for hint in ("1\n", "\ufeff1\r\n", "v1", older_metadata.name):
        older_metadata.with_name("version-hint.text").write_bytes(hint.encode())
        assert_live(tmp_path / "db/t", draw_table(0))


def test_truncated_metadata_is_an_error(older_metadata, tmp_path):
    older_metadata.with_name("version-hint.text").write_text(older_metadata.name)
    older_metadata.write_bytes(older_metadata.read_bytes()[:50])
    with pytest.raises(cas.DataError, match="Iceberg table that cannot be read"):
        cas.scan(spec(), tmp_path / "db/t")


@pytest.mark.parametrize("prefix", PATH_PREFIXES)
def test_iceberg_locations_have_no_escapes(tmp_path, monkeypatch, prefix):
    # The library writes file://localhost/x to localhost/x, so a link leads it to the right place.
    monkeypatch.chdir(tmp_path)
    Path("localhost").symlink_to("/")
    table = create_iceberg_table(tmp_path, draw_table(0).schema, f"{prefix}{tmp_path}/a b%20c")
    table.update_spec().add_identity("kind").commit()
    table.append(draw_table(0))
    Path("localhost").unlink()

    for source in (table.metadata_location, (tmp_path / "a b%20c/db/t").as_uri()):
        assert_live(source, draw_table(0))


def test_a_table_is_found_in_the_catalogue_that_the_environment_names(iceberg, tmp_path):
    (tmp_path / "s.toml").write_text(SPEC_TEXT)
    settings = {
        "PYICEBERG_CATALOG__LAKE__TYPE": "sql",
        "PYICEBERG_CATALOG__LAKE__URI": f"sqlite:///{tmp_path}/lake.db",
    }
    arguments = ["scan", "s.toml", "iceberg://lake/db.t", "-o", "s.parquet"]
    finished = process(*arguments, cwd=tmp_path, env=os.environ | settings)
    assert finished.returncode == 0, finished.stderr
    assert_same(cas.Statistics.load(tmp_path / "s.parquet"), cas.scan(spec(), draw_table(0)))
