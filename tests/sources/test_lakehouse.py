"""Delta Lake and Iceberg tables give the statistics of their live rows."""

import json
import os
import struct

import deltalake
import pandas as pd
import pyarrow as pa
import pytest
from pyiceberg.catalog.sql import SqlCatalog
from pyiceberg.table import DataScan
from pyiceberg.types import DoubleType
from pyroaring import BitMap

import cvar_anchor_scale as cas
from tests.support import SPEC_TEXT, assert_same, process, rows, spec


def arrow(seed, **more):
    kinds = {"u": "007", "v": "a b/%=", "w": "7"}  # which folders' names spell otherwise
    return pa.Table.from_pandas(
        rows(seed, 200).replace({"kind": kinds}).assign(**more), preserve_index=False
    )


def assert_live(source, expected, own=None, **options):
    statistics = cas.scan(own or spec(), source, **options)
    assert_same(statistics, cas.scan(own or spec(), expected))
    return statistics


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"partition_by": ["kind", "code"]},
        {"configuration": {"delta.columnMapping.mode": "name"}},
    ],
    ids=str,
)
def test_delta_after_each_kind_of_change(tmp_path, settings):
    deltalake.write_deltalake(tmp_path, arrow(0), **settings)
    deltalake.write_deltalake(tmp_path, arrow(1), mode="overwrite")
    assert_live(tmp_path, arrow(1))
    deltalake.DeltaTable(tmp_path).delete("a > 0")
    deltalake.write_deltalake(tmp_path, arrow(2), mode="append")
    live = pd.concat([arrow(1).to_pandas().query("a <= 0"), arrow(2).to_pandas()])
    assert assert_live(tmp_path, live).info()["snapshots"] == {str(tmp_path): 3}
    if "configuration" not in settings:  # which the library cannot compact
        deltalake.DeltaTable(tmp_path).optimize.compact()
    model = cas.fit(assert_live(tmp_path, live, spec(where="kind <> '7' AND code > 1")))
    assert sorted(model.predict(tmp_path)) == pytest.approx(sorted(model.predict(live)))
    assert_live(tmp_path, arrow(0), snapshot=0)
    with pytest.raises(cas.DataError, match="Delta Lake table that cannot be read"):
        cas.scan(spec(), tmp_path, snapshot=99)
    with pytest.raises(cas.DataError, match="Delta Lake table.*Name that folder"):
        cas.scan(spec(), f"{tmp_path}/**/*.parquet")


def test_a_column_that_older_files_lack_is_null_there(tmp_path):
    deltalake.write_deltalake(tmp_path, arrow(0))
    deltalake.write_deltalake(tmp_path, arrow(1, late=2.0), mode="append", schema_mode="merge")
    assert_live(
        tmp_path,
        pd.concat([arrow(0).to_pandas(), arrow(1, late=2.0).to_pandas()]),
        spec(numeric={"l": "coalesce(late, 5)"}),
    )


def z85(data):
    letters = (
        "0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#"
    )
    words = struct.iter_unpack(">I", data + bytes(-len(data) % 4))
    return "".join(
        letters[word // 85**power % 85] for (word,) in words for power in range(4, -1, -1)
    )


def test_deletion_vectors_are_applied_and_change_the_stores_key(tmp_path):
    """The library writes none, so this commit is written as the Delta protocol lays it out."""
    frame, folder, gone = rows(0, 250_000), tmp_path / "t", [0, 7, 130_000, 249_999]
    deltalake.write_deltalake(folder, frame, configuration={"delta.enableDeletionVectors": "true"})
    assert_live(folder, frame, store=tmp_path / "store")
    (add,) = (
        own["add"]
        for own in map(json.loads, (folder / f"_delta_log/{0:020}.json").read_text().splitlines())
        if "add" in own
    )
    bitmap = struct.pack("<IQI", 1681511377, 1, 0) + BitMap(gone).serialize()
    vector = {
        "storageType": "i",
        "pathOrInlineDv": z85(bitmap),
        "sizeInBytes": len(bitmap),
        "cardinality": len(gone),
    }
    actions = [
        {"remove": {"path": add["path"], "dataChange": True}},
        {"add": add | {"deletionVector": vector}},
    ]
    (folder / f"_delta_log/{1:020}.json").write_text("\n".join(map(json.dumps, actions)))
    assert_live(folder, frame.drop(gone), store=tmp_path / "store")


def test_after_an_append_the_store_reads_one_file(cli):
    for i in range(24):
        deltalake.write_deltalake("t", arrow(i), mode="append")
    with open("job.toml", "w") as file:
        file.write('spec = "spec.toml"\nstore = "store"\noutput = "out"\n[train]\nsources = ["t"]')
    cli("run job.toml")
    deltalake.write_deltalake("t", arrow(24), mode="append")
    inputs = cli("run job.toml --json").json["train"]["inputs"]
    assert [sum(own[key] for own in inputs) for key in ("chunks_read", "chunks_reused")] == [1, 24]
    assert {own["snapshot"] for own in inputs} == {24}
    assert "Snapshot 3 of t" in cli("scan spec.toml t --snapshot 3 -o s.parquet --dask local").out
    assert (
        "not a Delta Lake or Iceberg"
        in cli("scan spec.toml rows.csv --snapshot 3 -o s.parquet").err
    )


@pytest.fixture
def iceberg(tmp_path):
    catalogue = SqlCatalog(
        "lake", uri=f"sqlite:///{tmp_path}/lake.db", warehouse=f"file://{tmp_path}"
    )
    catalogue.create_namespace("db")
    table = catalogue.create_table("db.t", arrow(0).schema)
    table.append(arrow(0))
    return table


def test_iceberg_after_each_kind_of_change(iceberg, tmp_path):
    first = iceberg.current_snapshot().snapshot_id
    iceberg.overwrite(arrow(1))
    iceberg.delete("a > 0")
    iceberg.update_spec().add_identity("kind").commit()
    iceberg.append(arrow(2))
    live = pd.concat([arrow(1).to_pandas().query("a <= 0"), arrow(2).to_pandas()])
    for source in (tmp_path / "db/t", iceberg.metadata_location):
        assert list(assert_live(source, live).info()["snapshots"].values()) == [
            iceberg.current_snapshot().snapshot_id
        ]
    assert_live(tmp_path / "db/t", arrow(0), snapshot=first)
    iceberg.update_schema().rename_column("a", "old").rename_column("b", "a").commit()
    iceberg.update_schema().add_column("b", DoubleType()).commit()
    own, renamed = (
        spec(numeric={"a": "a", "b": "coalesce(b, old)"}),
        live.assign(a=live.b, old=live.a, b=float("nan")),
    )
    assert_live(tmp_path / "db/t", renamed, own)
    iceberg.overwrite(iceberg.scan().to_arrow())  # a compaction
    assert_live(tmp_path / "db/t", renamed, own)


def test_an_iceberg_catalogue(iceberg, tmp_path):
    (tmp_path / "s.toml").write_text(SPEC_TEXT)
    settings = {
        "PYICEBERG_CATALOG__LAKE__TYPE": "sql",
        "PYICEBERG_CATALOG__LAKE__URI": f"sqlite:///{tmp_path}/lake.db",
    }
    done = process(
        "scan",
        "s.toml",
        "iceberg://lake/db.t",
        "-o",
        "s.parquet",
        cwd=tmp_path,
        env=os.environ | settings,
    )
    assert done.returncode == 0, done.stderr
    assert_same(cas.Statistics.load(tmp_path / "s.parquet"), cas.scan(spec(), arrow(0)))


def test_iceberg_delete_files_are_refused_by_name(iceberg, monkeypatch):
    (task,) = iceberg.scan().plan_files()
    task.delete_files = {task.file}  # the library writes none
    monkeypatch.setattr(DataScan, "plan_files", lambda _: [task])
    with pytest.raises(cas.DataError, match="Iceberg delete files"):
        cas.scan(spec(), iceberg.metadata_location)
