"""Delta Lake and Iceberg tables give the statistics of their live rows.

The tables are written by their own libraries. Where `deltalake` cannot write a feature, the log is
written here as the Delta protocol lays it out.
"""

import gzip
import json
import os
import shutil
import struct
from pathlib import Path
from urllib.parse import quote

import deltalake
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyiceberg.catalog.sql import SqlCatalog
from pyiceberg.table import DataScan
from pyiceberg.types import DoubleType
from pyroaring import BitMap

import cvar_anchor_scale as cas
from tests.support import SPEC_TEXT, assert_same, process, public, rows, spec

_Z85_DIGITS = (
    "0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#"
)
_DELETION_VECTOR_MAGIC = 1681511377
_WITH_DELETION_VECTORS = {"delta.enableDeletionVectors": "true"}


def draw_table(seed, **more_columns):
    """Draw 200 rows whose levels are spelt otherwise in the names of partitions' folders."""
    kinds = {"u": "007", "v": "a b/%=", "w": "7"}
    frame = rows(seed, 200).replace({"kind": kinds}).assign(**more_columns)
    return pa.Table.from_pandas(frame, preserve_index=False)


def assert_live(source, live_rows, scan_spec=None, **options):
    """Assert that a table has the statistics of these rows, and return them."""
    scan_spec = scan_spec or spec()
    statistics = cas.scan(scan_spec, source, **options)
    assert_same(statistics, cas.scan(scan_spec, live_rows))
    return statistics


def read_kept_columns(source, names, folder):
    """Return the columns that `predict_to` copies from a source with the usual column `a`."""
    model = cas.fit(cas.scan(spec(numeric={"a": "a"}, categorical={}), rows()))
    model.predict_to(source, folder / "kept.parquet", keep=names)
    return pq.read_table(folder / "kept.parquet", columns=names)


# Delta Lake


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"partition_by": ["kind", "code"]},
        {"configuration": {"delta.columnMapping.mode": "name"}},
        {"configuration": {"delta.columnMapping.mode": "id"}},
    ],
    ids=str,
)
def test_delta_after_each_kind_of_change(tmp_path, settings):
    deltalake.write_deltalake(tmp_path, draw_table(0), **settings)
    deltalake.write_deltalake(tmp_path, draw_table(1), mode="overwrite")
    assert_live(tmp_path, draw_table(1))

    deltalake.DeltaTable(tmp_path).delete("a > 0")
    deltalake.write_deltalake(tmp_path, draw_table(2), mode="append")
    live = pd.concat([draw_table(1).to_pandas().query("a <= 0"), draw_table(2).to_pandas()])
    assert assert_live(tmp_path, live).info()["snapshots"] == {str(tmp_path): 3}

    if "configuration" not in settings:  # the library cannot compact mapped columns
        deltalake.DeltaTable(tmp_path).optimize.compact()
    model = cas.fit(assert_live(tmp_path, live, spec(where="kind <> '7' AND code > 1")))
    assert sorted(model.predict(tmp_path)) == pytest.approx(sorted(model.predict(live)))

    assert_live(tmp_path, draw_table(0), snapshot=0)
    with pytest.raises(cas.DataError, match="Delta Lake table that cannot be read"):
        cas.scan(spec(), tmp_path, snapshot=99)
    with pytest.raises(cas.DataError, match="Delta Lake table.*Name that folder"):
        cas.scan(spec(), f"{tmp_path}/**/*.parquet")


def test_a_column_that_older_files_lack_is_null_there(tmp_path):
    older = draw_table(0)
    newer = draw_table(1, late=2.0)
    deltalake.write_deltalake(tmp_path, older)
    deltalake.write_deltalake(tmp_path, newer, mode="append", schema_mode="merge")
    live = pd.concat([older.to_pandas(), newer.to_pandas()])
    assert_live(tmp_path, live, spec(numeric={"l": "coalesce(late, 5)"}))


def test_a_partitioned_table_without_files_adds_no_rows(tmp_path):
    deltalake.DeltaTable.create(tmp_path, draw_table(0).schema, partition_by=["kind"])
    assert_live([tmp_path, draw_table(0)], draw_table(0))


def test_a_delta_folder_with_an_escape_is_not_taken_for_another(tmp_path):
    deltalake.write_deltalake(tmp_path / "a b", draw_table(0))
    shutil.copytree(tmp_path / "a b", tmp_path / "a%20b")
    with pytest.raises(cas.DataError, match="a%20b has a percent escape"):
        cas.scan(spec(), tmp_path / "a%20b")


def test_after_an_append_the_store_reads_one_file(cli):
    for seed in range(24):
        deltalake.write_deltalake("t", draw_table(seed), mode="append")
    job = 'spec = "spec.toml"\nstore = "store"\noutput = "out"\n[train]\nsources = ["t"]'
    Path("job.toml").write_text(job)
    cli("run job.toml")

    deltalake.write_deltalake("t", draw_table(24), mode="append")
    reports = cli("run job.toml --json").json["train"]["inputs"]
    assert sum(report["chunks_read"] for report in reports) == 1
    assert sum(report["chunks_reused"] for report in reports) == 24
    assert {report["snapshot"] for report in reports} == {24}

    assert "Snapshot 3 of t" in cli("scan spec.toml t --snapshot 3 -o s.parquet --dask local").out
    refused = cli("scan spec.toml rows.csv --snapshot 3 -o s.parquet")
    assert "not a Delta Lake or Iceberg" in refused.err


# Delta Lake's deletion vectors


def write_commit(folder, version, actions):
    """Write one version of a Delta table's log."""
    (folder / "_delta_log").mkdir(parents=True, exist_ok=True)
    (folder / f"_delta_log/{version:020}.json").write_text("\n".join(map(json.dumps, actions)))


def read_commit(folder, version):
    """Return the actions of one version of a Delta table's log."""
    lines = (folder / f"_delta_log/{version:020}.json").read_text().splitlines()
    return [json.loads(line) for line in lines]


def encode_z85(content):
    """Return bytes as text, with five digits of base 85 for every four bytes."""
    digits = []
    for (word,) in struct.iter_unpack(">I", content + bytes(-len(content) % 4)):
        digits.extend(_Z85_DIGITS[word // 85**power % 85] for power in range(4, -1, -1))
    return "".join(digits)


def delete_by_vector(folder, row_indices, *, added_in, version):
    """Commit an inline deletion vector for the one file that an earlier version added."""
    (add,) = (action["add"] for action in read_commit(folder, added_in) if "add" in action)
    # After the magic number come the count of 32-bit bitmaps and the key of the only one.
    bitmap = struct.pack("<IQI", _DELETION_VECTOR_MAGIC, 1, 0) + BitMap(row_indices).serialize()
    vector = {
        "storageType": "i",
        "pathOrInlineDv": encode_z85(bitmap),
        "sizeInBytes": len(bitmap),
        "cardinality": len(row_indices),
    }
    actions = [
        {"remove": {"path": add["path"], "dataChange": True}},
        {"add": add | {"deletionVector": vector}},
    ]
    write_commit(folder, version, actions)


def test_deletion_vectors_are_applied_and_change_the_stores_key(tmp_path):
    frame = rows(0, 250_000)
    folder = tmp_path / "t"
    deltalake.write_deltalake(folder, frame, configuration=_WITH_DELETION_VECTORS)
    assert_live(folder, frame, store=tmp_path / "store")

    deleted_rows = [0, 7, 130_000, 249_999]
    delete_by_vector(folder, deleted_rows, added_in=0, version=1)
    assert_live(folder, frame.drop(deleted_rows), store=tmp_path / "store")


@pytest.mark.parametrize("partition_by", [None, ["kind"]], ids=str)
@pytest.mark.parametrize("folder_name", ["t", "a b é"])
def test_files_with_some_all_or_none_of_their_rows_deleted(tmp_path, partition_by, folder_name):
    folder = tmp_path / folder_name
    settings = {"configuration": _WITH_DELETION_VECTORS, "partition_by": partition_by}
    frames = []
    for seed, kind in enumerate(["a b/%=", "gone", "whole"]):
        frames.append(rows(seed, 60).assign(kind=kind))
        deltalake.write_deltalake(folder, frames[-1], mode="append", **settings)
    delete_by_vector(folder, [0, 7], added_in=0, version=3)
    delete_by_vector(folder, range(60), added_in=1, version=4)

    thinned = frames[0].drop([0, 7])
    live = pd.concat([thinned, frames[2]])
    assert_live(folder, live)
    assert_live(folder.as_uri(), pd.concat([thinned, *frames[1:]]), snapshot=3)
    kept = read_kept_columns(folder, ["y", "kind"], tmp_path)
    assert kept.sort_by("y").to_pydict() == live[["y", "kind"]].sort_values("y").to_dict("list")


@pytest.mark.parametrize("prefix", ["file://", "file:", "file://localhost", ""])
def test_a_delta_log_may_give_a_files_whole_path(tmp_path, prefix):
    folder = tmp_path / "t"
    deltalake.write_deltalake(folder, rows(), configuration=_WITH_DELETION_VECTORS)
    actions = read_commit(folder, 0)
    (add,) = (action["add"] for action in actions if "add" in action)
    moved_file = (folder / add["path"]).rename(tmp_path / "a b%20c.parquet")
    add["path"] = prefix + quote(str(moved_file))
    write_commit(folder, 0, actions)
    assert_live(folder, rows())

    delete_by_vector(folder, [3], added_in=0, version=1)
    assert_live(folder, rows().drop([3]))


@pytest.mark.parametrize("name", ["dv-partitioned-with-checkpoint", "dv-with-columnmapping"])
def test_tables_that_spark_wrote_give_exactly_their_live_rows(tmp_path, name):
    folder = public(f"delta/{name}")
    live = pq.read_table(folder / "expected")
    scan_spec = cas.Spec(target="col1", environment="col2", numeric={"part": "part"})
    model = cas.fit(assert_live(folder / "delta", live, scan_spec))

    output = tmp_path / "kept.parquet"
    assert model.predict_to(folder / "delta", output, keep=live.column_names) == len(live)
    kept = pq.read_table(output, columns=live.column_names)
    assert kept.sort_by("col1").to_pydict() == live.sort_by("col1").to_pydict()


# Delta Lake's column mapping


def mapped_field(name, field_type, physical_name, column_id):
    """Return a field of a Delta schema with column mapping."""
    metadata = {
        "delta.columnMapping.physicalName": physical_name,
        "delta.columnMapping.id": column_id,
    }
    return {"name": name, "type": field_type, "nullable": True, "metadata": metadata}


def stored_field(name, arrow_type, field_id):
    """Return a field of a Parquet file with an ID."""
    return pa.field(name, arrow_type, metadata={"PARQUET:field_id": str(field_id)})


def write_mapped_table(folder, mode, fields, stored_rows, partition=None):
    """Write a Delta table of one file. `partition` has values by physical name."""
    partition = partition or {}
    folder.mkdir(exist_ok=True)
    pq.write_table(stored_rows, folder / "0.parquet")
    metadata = {
        "id": "t",
        "format": {"provider": "parquet", "options": {}},
        "schemaString": json.dumps({"type": "struct", "fields": fields}),
        "partitionColumns": [
            field["name"]
            for field in fields
            if field["metadata"]["delta.columnMapping.physicalName"] in partition
        ],
        "configuration": {
            "delta.columnMapping.mode": mode,
            "delta.columnMapping.maxColumnId": "99",
        },
    }
    add = {
        "path": "0.parquet",
        "partitionValues": partition,
        "size": (folder / "0.parquet").stat().st_size,
        "modificationTime": 0,
        "dataChange": True,
    }
    protocol = {"minReaderVersion": 2, "minWriterVersion": 5}
    write_commit(folder, 0, [{"protocol": protocol}, {"metaData": metadata}, {"add": add}])


@pytest.mark.parametrize(
    ("mode", "expected"),
    [("name", {"a": 1.0, "b": 2.0, "c": None}), ("id", {"a": 2.0, "b": None, "c": 1.0})],
)
def test_the_mode_decides_between_physical_names_and_ids(tmp_path, mode, expected):
    fields = [
        mapped_field("a", "double", "col-a", 1),
        mapped_field("b", "double", "col-b", 2),
        mapped_field("c", "double", "col-c", 3),
        # Two partition columns that have swapped their names.
        mapped_field("p", "string", "q", 4),
        mapped_field("q", "string", "p", 5),
    ]
    schema = pa.schema(
        [stored_field("col-a", pa.float64(), 3), stored_field("col-b", pa.float64(), 1)]
    )
    stored_rows = pa.table([[1.0], [2.0]], schema=schema)
    write_mapped_table(tmp_path / "t", mode, fields, stored_rows, {"p": "was p", "q": "was q"})
    kept = read_kept_columns(tmp_path / "t", ["a", "b", "c", "p", "q"], tmp_path)
    assert kept.to_pylist() == [expected | {"p": "was q", "q": "was p"}]


def test_a_file_without_ids_suits_name_mode_but_not_id_mode(tmp_path):
    fields = [mapped_field("a", "double", "col-a", 1)]
    for mode in ("name", "id"):
        write_mapped_table(tmp_path / mode, mode, fields, pa.table({"col-a": [1.0]}))
    assert read_kept_columns(tmp_path / "name", ["a"], tmp_path).to_pylist() == [{"a": 1.0}]
    with pytest.raises(cas.DataError, match=r"0\.parquet has no Parquet field IDs"):
        read_kept_columns(tmp_path / "id", ["a"], tmp_path)


@pytest.mark.parametrize("container", ["struct", "list", "map"])
@pytest.mark.parametrize(
    ("mode", "expected"), [("name", {"u": 1.0, "v": None}), ("id", {"u": 2.0, "v": 1.0})]
)
def test_the_mode_holds_inside_nested_columns(tmp_path, container, mode, expected):
    # The field v was dropped and added again, so the file's v is not the table's.
    inner_fields = [mapped_field("u", "double", "col-u", 3), mapped_field("v", "double", "new", 4)]
    delta_type = {"type": "struct", "fields": inner_fields}
    arrow_type = pa.struct(
        [stored_field("col-u", pa.float64(), 4), stored_field("v", pa.float64(), 3)]
    )
    value = {"col-u": 1.0, "v": 2.0}
    if container == "list":
        delta_type = {"type": "array", "elementType": delta_type, "containsNull": True}
        arrow_type = pa.list_(arrow_type)
        value = [None, value]
        expected = [None, expected]
    elif container == "map":
        delta_type = {
            "type": "map",
            "keyType": "string",
            "valueType": delta_type,
            "valueContainsNull": True,
        }
        arrow_type = pa.map_(pa.string(), arrow_type)
        value = [("key", value)]
        expected = [("key", expected)]

    fields = [mapped_field("a", "double", "col-a", 1), mapped_field("s", delta_type, "col-s", 2)]
    schema = pa.schema(
        [stored_field("col-a", pa.float64(), 1), stored_field("col-s", arrow_type, 2)]
    )
    n_pairs = 70_000  # several batches of a large row group
    stored_rows = pa.table([[0.0, 1.0] * n_pairs, [None, value] * n_pairs], schema=schema)
    write_mapped_table(tmp_path / "t", mode, fields, stored_rows)
    kept = read_kept_columns(tmp_path / "t", ["s"], tmp_path)
    assert kept["s"].to_pylist() == [None, expected] * n_pairs


# Iceberg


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


def test_iceberg_after_each_kind_of_change(iceberg, tmp_path):
    folder = tmp_path / "db/t"
    first_snapshot = iceberg.current_snapshot().snapshot_id
    iceberg.overwrite(draw_table(1))
    iceberg.delete("a > 0")
    iceberg.update_spec().add_identity("kind").commit()
    iceberg.append(draw_table(2))
    live = pd.concat([draw_table(1).to_pandas().query("a <= 0"), draw_table(2).to_pandas()])
    for source in (folder, iceberg.metadata_location):
        snapshots = assert_live(source, live).info()["snapshots"]
        assert list(snapshots.values()) == [iceberg.current_snapshot().snapshot_id]
    assert_live(folder, draw_table(0), snapshot=first_snapshot)

    iceberg.update_schema().rename_column("a", "old").rename_column("b", "a").commit()
    iceberg.update_schema().add_column("b", DoubleType()).commit()
    scan_spec = spec(numeric={"a": "a", "b": "coalesce(b, old)"})
    renamed = live.assign(a=live.b, old=live.a, b=float("nan"))
    assert_live(folder, renamed, scan_spec)
    iceberg.overwrite(iceberg.scan().to_arrow())  # a compaction
    assert_live(folder, renamed, scan_spec)


@pytest.mark.parametrize("has_ids", [True, False])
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
    table.transaction().set_properties(
        {"schema.name-mapping.default": mapping}
    ).commit_transaction()
    kept = read_kept_columns(tmp_path / "db/t", ["a", "b"], tmp_path)
    assert kept.sort_by("a").to_pylist() == [{"a": 2.0, "b": None}, {"a": 3.0, "b": 4.0}]


@pytest.mark.parametrize("ending", [".metadata.json.gz", ".gz.metadata.json"])
def test_compressed_iceberg_metadata(iceberg, tmp_path, ending):
    folder = tmp_path / "db/t"
    iceberg.overwrite(draw_table(1))
    _, older, newer = sorted((folder / "metadata").glob("*.metadata.json"))
    for version, plain_file in enumerate([older, newer], start=1):
        compressed = gzip.compress(plain_file.read_bytes())
        (folder / f"metadata/v{version}{ending}").write_bytes(compressed)
        plain_file.unlink()

    assert_live(folder, draw_table(1))
    assert_live(folder / f"metadata/v1{ending}", draw_table(0))
    for hint in ("1\n", "\ufeff1\r\n", "v1", f"v1{ending}"):
        (folder / "metadata/version-hint.text").write_bytes(hint.encode())
        assert_live(folder, draw_table(0))

    (folder / f"metadata/v1{ending}").write_bytes(compressed[:50])
    with pytest.raises(cas.DataError, match="Iceberg table that cannot be read"):
        cas.scan(spec(), folder)


@pytest.mark.parametrize("prefix", ["file://", "file:", "file://localhost", ""])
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


def test_an_iceberg_catalogue(iceberg, tmp_path):
    (tmp_path / "s.toml").write_text(SPEC_TEXT)
    settings = {
        "PYICEBERG_CATALOG__LAKE__TYPE": "sql",
        "PYICEBERG_CATALOG__LAKE__URI": f"sqlite:///{tmp_path}/lake.db",
    }
    arguments = ["scan", "s.toml", "iceberg://lake/db.t", "-o", "s.parquet"]
    finished = process(*arguments, cwd=tmp_path, env=os.environ | settings)
    assert finished.returncode == 0, finished.stderr
    assert_same(cas.Statistics.load(tmp_path / "s.parquet"), cas.scan(spec(), draw_table(0)))


def test_iceberg_delete_files_are_refused_by_name(iceberg, monkeypatch):
    (task,) = iceberg.scan().plan_files()
    task.delete_files = {task.file}  # the library writes none
    monkeypatch.setattr(DataScan, "plan_files", lambda _: [task])
    with pytest.raises(cas.DataError, match="Iceberg delete files"):
        cas.scan(spec(), iceberg.metadata_location)
