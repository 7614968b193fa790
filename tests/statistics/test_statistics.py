import json
import shutil

import duckdb
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

import cvar_anchor_scale as cas
from tests.support import assert_matches_rows, assert_same, rows, spec

FULL = {"categorical": {"kind": "kind", "code": "code"}, "partition": "month", "weight": "w"}


@pytest.mark.parametrize("pooled", [False, True])
@pytest.mark.parametrize(
    "keys",
    [
        FULL,
        {"numeric": {}, "categorical": {}},
        FULL
        | {"environment": None, "anchors": {"z": "b", "e": {"of": "env", "categorical": True}}},
    ],
)
def test_a_file_gives_back_every_digit(tmp_path, keys, pooled):
    statistics = cas.scan(spec(**keys), rows(), pooled=pooled)
    statistics.save(tmp_path / "s.parquet")
    loaded = cas.Statistics.load(tmp_path / "s.parquet")
    assert loaded.info() == statistics.info()
    assert_same(loaded, statistics, tolerance=1e-15)
    assert cas.fit(loaded).objective == pytest.approx(cas.fit(statistics).objective, rel=1e-12)


def test_duckdb_can_query_the_file(tmp_path):
    cas.scan(spec(), rows()).save(tmp_path / "s.parquet")
    found = (
        duckdb.connect()
        .sql(f"SELECT rows, mean[3] FROM '{tmp_path}/s.parquet' WHERE environment = '3'")
        .fetchall()
    )
    assert found == [(50, pytest.approx(rows().query("env == 3").y.mean()))]


def test_subsets_equal_scans_of_those_rows():
    frame = rows().assign(kind=lambda own: own.kind.where(own.env != 5, "only in 5"))
    statistics = cas.scan(spec(**FULL), frame)
    subset = statistics.subset(
        environments=[1, "2", 3.0], partitions=[2, 4], features=["code", "b", "kind"]
    )
    chosen = frame[frame.env.isin([1, 2, 3]) & frame.month.isin([2, 4])]
    assert_same(subset, cas.scan(spec(**FULL, numeric={"b": "b"}), chosen), accounting=False)
    assert subset.rows["read"] == 600
    assert_same(
        statistics,
        statistics.subset(partitions=[1, 2]) + statistics.subset(partitions=[3, 4]),
        accounting=False,
    )
    pooled = cas.scan(spec(**FULL), frame, pooled=True)
    assert_same(
        pooled.subset(partitions=[2, 4]), statistics.subset(partitions=[2, 4]), compare_pooled=False
    )
    for own, keys, message in (
        (pooled, {"environments": [1]}, "--pooled"),
        (statistics, {"features": ["kinds"]}, "'kind'"),
        (statistics, {"partitions": [9]}, "partition '9'"),
    ):
        with pytest.raises(cas.SpecError, match=message):
            own.subset(**keys)


def test_merging_aligns_by_name():
    first, second = (
        rows(1),
        rows(2).replace({"kind": {"u": "a"}}).assign(env=lambda own: own.env + 8),
    )
    reordered = spec(numeric={"b": "b", "a": "a"}, categorical={"code": "code", "kind": "kind"})
    merged = cas.scan(spec(categorical=FULL["categorical"]), first) + cas.scan(reordered, second)
    assert_matches_rows(merged, pd.concat([first, second]))


def test_different_specs_are_refused_with_the_difference():
    with pytest.raises(
        cas.SpecError,
        match=r"\[numeric\] a is 'a' against 'a \+ 1'; .*where is 'absent' against 'b > 0'",
    ):
        cas.scan(spec(), rows()) + cas.scan(
            spec(numeric={"a": "a + 1", "b": "b"}, where="b > 0"), rows(1)
        )


def test_the_same_input_twice_is_caught(tmp_path):
    for i in range(2):
        rows(i).to_parquet(tmp_path / f"{i}.parquet")
    both, frame = cas.scan(spec(), tmp_path), cas.scan(spec(), rows())
    shutil.copy(tmp_path / "1.parquet", tmp_path / "copy.parquet")
    for a, b in (
        (both, cas.scan(spec(), tmp_path / "copy.parquet")),
        (frame, cas.scan(spec(), rows()[::-1])),
        (both, both.subset(environments=[1])),
    ):
        with pytest.raises(cas.SpecError, match="count twice"):
            a + b
    assert frame.merge(frame, allow_repeats=True).rows["used"] == 1200
    with pytest.warns(cas.CvarAnchorWarning, match="copies of each other"):
        cas.scan(spec(), tmp_path)


def test_baselines():
    frame = rows().assign(code=lambda own: own.code * 4)
    assert cas.scan(spec(numeric={}, categorical={"code": "code"}), frame).features == [
        "code=8",
        "code=12",
        "code=16",
    ]
    assert cas.scan(
        spec(numeric={}, categorical={"code": {"of": "code", "baseline": 8.0}}), frame
    ).features == [
        "code=4",
        "code=12",
        "code=16",
    ]
    with pytest.warns(cas.CvarAnchorWarning, match="baseline is '4'"):
        cas.fit(cas.scan(spec(categorical={"code": {"of": "code", "baseline": 5}}), frame))


def test_wrong_newer_and_edited_files(tmp_path):
    path = tmp_path / "s.parquet"
    cas.scan(spec(), rows()).save(path)
    table, data = pq.read_table(path), path.read_bytes()
    newer = json.dumps(
        json.loads(table.schema.metadata[b"cvar_anchor_scale"]) | {"format_version": 3}
    )
    for write, message in (
        (lambda: rows().to_parquet(path), "not statistics"),
        (lambda: path.write_bytes(data[:-100]), "cut short"),
        (
            lambda: pq.write_table(
                table.replace_schema_metadata({"cvar_anchor_scale": newer}), path
            ),
            "version 3.*Upgrade",
        ),
        (lambda: pq.write_table(table.slice(1), path), "damaged"),
        (path.unlink, "No such file"),
    ):
        write()
        with pytest.raises(cas.DataError, match=f"s.parquet.*{message}"):
            cas.Statistics.load(path)


def test_a_flipped_bit_is_an_error_or_harmless(tmp_path):
    statistics, path = cas.scan(spec(), rows()), tmp_path / "s.parquet"
    statistics.save(path)
    data, refused = path.read_bytes(), 0
    for place in np.random.default_rng(0).integers(len(data), size=300):
        path.write_bytes(data[:place] + bytes([data[place] ^ 1 << place % 8]) + data[place + 1 :])
        try:
            loaded = cas.Statistics.load(path)
        except cas.DataError:
            refused += 1
        else:
            assert loaded.info() == statistics.info()
            assert_same(loaded, statistics, tolerance=1e-15)
    assert refused > 100
