"""A Delta Lake table gives the statistics of its live rows.

The tables are written by `deltalake`. Where it cannot write a feature, the log is written here as
the Delta protocol lays it out.
"""

import json
import shutil
import struct
from pathlib import Path
from urllib.parse import quote

import deltalake
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyroaring import BitMap

import cvar_anchor_scale as cas
from cvar_anchor_scale.sources import chunk
from tests.sources.lakehouse import (
    PATH_PREFIXES,
    assert_live,
    draw_rows_after_changes,
    draw_table,
    read_kept_columns,
)
from tests.support import public, rows, spec

_Z85_DIGITS = (
    "0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#"
)
_DELETION_VECTOR_MAGIC = 1681511377
_WITH_DELETION_VECTORS = {"delta.enableDeletionVectors": "true"}


# Versions

TABLE_SETTINGS = {
    "plain": {},
    "partitioned": {"partition_by": ["kind", "code"]},
    "mapped by name": {"configuration": {"delta.columnMapping.mode": "name"}},
    "mapped by ID": {"configuration": {"delta.columnMapping.mode": "id"}},
}


@pytest.fixture(scope="module", params=TABLE_SETTINGS)
def history(request, tmp_path_factory):
    """Copies of one table's folder, by the change that was made last."""
    settings = TABLE_SETTINGS[request.param]
    root = tmp_path_factory.mktemp("history")
    folder = root / "latest"
    deltalake.write_deltalake(folder, draw_table(0), **settings)
    deltalake.write_deltalake(folder, draw_table(1), mode="overwrite")
    overwritten = shutil.copytree(folder, root / "overwritten")

    deltalake.DeltaTable(folder).delete("a > 0")
    deltalake.write_deltalake(folder, draw_table(2), mode="append")
    appended = shutil.copytree(folder, root / "appended")

    if "configuration" not in settings:  # the library cannot compact mapped columns
        deltalake.DeltaTable(folder).optimize.compact()
    return {"overwrite": overwritten, "append": appended, "compaction": folder}


def test_overwritten_rows_are_not_read(history):
    assert_live(history["overwrite"], draw_table(1))


def test_the_latest_version_is_read_after_a_delete_and_an_append(history):
    folder = history["append"]
    statistics = assert_live(folder, draw_rows_after_changes())
    assert statistics.info()["snapshots"] == {str(folder): 3}


def test_a_compacted_table_is_filtered_and_predicted_as_its_live_rows(history):
    folder = history["compaction"]
    live = draw_rows_after_changes()
    statistics = assert_live(folder, live, spec(where="kind <> '7' AND code > 1"))
    model = cas.fit(statistics)
    assert sorted(model.predict(folder)) == pytest.approx(sorted(model.predict(live)))


def test_an_earlier_version_can_be_read(history):
    assert_live(history["compaction"], draw_table(0), snapshot=0)


def test_a_version_that_does_not_exist_is_an_error(history):
    with pytest.raises(cas.DataError, match="Delta Lake table that cannot be read"):
        cas.scan(spec(), history["compaction"], snapshot=99)


def test_a_pattern_for_a_tables_files_is_refused(history):
    with pytest.raises(cas.DataError, match="Delta Lake table.*Name that folder"):
        cas.scan(spec(), f"{history['compaction']}/**/*.parquet")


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


def append_tables(folder, seeds):
    """Add a version with one file for each seed."""
    for seed in seeds:
        deltalake.write_deltalake(folder, draw_table(seed), mode="append")


def test_after_an_append_the_store_reads_one_file(cli):
    append_tables("t", range(24))
    job = 'spec = "spec.toml"\nstore = "store"\noutput = "out"\n[train]\nsources = ["t"]'
    Path("job.toml").write_text(job)
    cli("run job.toml")

    append_tables("t", [24])
    reports = cli("run job.toml --json").json["train"]["inputs"]
    assert sum(report["chunks_read"] for report in reports) == 1
    assert sum(report["chunks_reused"] for report in reports) == 24
    assert {report["snapshot"] for report in reports} == {24}


def test_a_scan_on_dask_names_the_snapshot_that_it_read(cli):
    append_tables("t", range(5))
    assert "Snapshot 3 of t" in cli("scan spec.toml t --snapshot 3 -o s.parquet --dask local").out


def test_a_snapshot_of_a_plain_file_is_refused(cli):
    refused = cli("scan spec.toml rows.csv --snapshot 3 -o s.parquet")
    assert "not a Delta Lake or Iceberg" in refused.err


# Deletion vectors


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
    padded = content + bytes(-len(content) % 4)
    digits = []
    for (word,) in struct.iter_unpack(">I", padded):
        for power in (4, 3, 2, 1, 0):
            digits.append(_Z85_DIGITS[word // 85**power % 85])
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
def test_a_file_may_lose_some_all_or_none_of_its_rows(tmp_path, partition_by, folder_name):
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
    expected = live[["y", "kind"]].sort_values("y")
    assert kept.sort_by("y").to_pydict() == expected.to_dict("list")


@pytest.mark.parametrize("prefix", PATH_PREFIXES)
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


# Column mapping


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
    ids=["name", "id"],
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
    ("mode", "expected"),
    [("name", {"u": 1.0, "v": None}), ("id", {"u": 2.0, "v": 1.0})],
    ids=["name", "id"],
)
def test_the_mode_holds_inside_nested_columns(tmp_path, monkeypatch, container, mode, expected):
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
    pair_of_rows = pa.table([[0.0, 1.0], [None, value]], schema=schema)
    # These make a large row group, with two batches of at most 49,152 rows.
    monkeypatch.setattr(chunk, "_MOST_BATCH_EXPONENT", 14)
    row_indices = np.tile([0, 1], 40_000)
    stored_rows = pair_of_rows.take(row_indices)
    write_mapped_table(tmp_path / "t", mode, fields, stored_rows)
    kept = read_kept_columns(tmp_path / "t", ["s"], tmp_path)
    first_pair = kept["s"][:2]
    assert first_pair.to_pylist() == [None, expected]
    assert kept["s"].equals(first_pair.take(row_indices))
