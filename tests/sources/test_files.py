import datetime
import os
import zipfile
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import cvar_anchor_scale as cas
from cvar_anchor_scale.scanning import local
from tests.support import assert_matches_rows, assert_same, process, rows, spec

TIMED = spec(
    numeric={"a": "a", "n": "n // 2", "h": "hour(t)", "gap": "epoch(t) % 1000"},
    categorical={"code": "code"},
)


def timed(seed):
    frame = rows(seed, 200)
    return frame.assign(
        n=frame.month * 3, t=pd.Timestamp("2020-01-13") + pd.to_timedelta(frame.index * 4099, "s")
    )


DRIFTS = {
    "doubles": lambda f: f.astype({"code": float, "env": float, "n": float}),
    "narrow integers": lambda f: f.astype({"code": "int8", "env": "uint32", "n": "int32"}),
    "float32 and float16": lambda f: f.astype(
        {"code": "float32", "env": "float32", "n": "float16"}
    ),
    "text": lambda f: f.astype({"code": float}).astype(str),
    "dictionaries": lambda f: f.astype({"code": str, "t": str}).astype(
        {"code": "category", "t": "category"}
    ),
    "decimals": lambda f: f.assign(
        code=[Decimal(f"{c}.00") for c in f.code], n=[Decimal(int(n)) for n in f.n]
    ),
    "letter case and order": lambda f: f.rename(columns=str.upper).iloc[:, ::-1],
    "extra columns": lambda f: f.assign(extra=[[1]] * len(f)),
    "nanoseconds": lambda f: f.astype({"t": "datetime64[ns]"}),
    "milliseconds": lambda f: f.astype({"t": "datetime64[ms]"}),
    "a time zone": lambda f: f.assign(t=f.t.dt.tz_localize("UTC").dt.tz_convert("Asia/Kolkata")),
    "US dates as text": lambda f: f.assign(t=f.t.dt.strftime("%m/%d/%Y %I:%M:%S %p")),
}


@pytest.mark.parametrize("drift", DRIFTS)
def test_drift_between_files(tmp_path, drift):
    timed(0).to_parquet(tmp_path / "0.parquet")
    DRIFTS[drift](timed(1)).to_parquet(tmp_path / "1.parquet")
    timed(2).to_csv(tmp_path / "2.csv")
    assert_same(
        cas.scan(TIMED, tmp_path, threads=1), cas.scan(TIMED, pd.concat(map(timed, range(3))))
    )


@pytest.mark.parametrize("kind", [pa.null(), pa.int32(), pa.string()])
@pytest.mark.parametrize("column", ["a", "t", "code"])
def test_a_column_without_values(tmp_path, column, kind):
    timed(0).to_parquet(tmp_path / "0.parquet")
    pq.write_table(
        pa.Table.from_pandas(timed(1).drop(columns=column)).append_column(
            column, pa.nulls(200, kind)
        ),
        tmp_path / "1.parquet",
    )
    assert cas.scan(TIMED, tmp_path).rows == {
        "read": 400,
        "filtered": 0,
        "dropped": 200,
        "used": 200,
    }


def test_a_file_that_lacks_a_column_is_named_before_the_pass(tmp_path, monkeypatch):
    rows().to_parquet(tmp_path / "a.parquet")
    rows().drop(columns="b").to_parquet(tmp_path / "z.parquet")
    monkeypatch.delattr(local, "reduce_chunks")
    with pytest.raises(cas.DataError, match=r"z.parquet: 'b', which b needs, is not a column"):
        cas.scan(spec(), tmp_path)


@pytest.mark.parametrize(
    ("values", "names"),
    [
        (pa.array([2**53, 2**53 + 1]), ["9007199254740992", "9007199254740993"]),
        (
            pa.array([2**64 - 1, 2**64 - 2], pa.uint64()),
            ["18446744073709551614", "18446744073709551615"],
        ),
        (pa.array([Decimal(10**30), Decimal(10**30 + 1)]), [str(10**30), str(10**30 + 1)]),
        (pa.array([0.0, -0.0, 0.1], pa.float32()), ["0", "0.1"]),
        (pa.array([True, False]), ["false", "true"]),
        (pa.array([datetime.date(2020, 1, 2)]), ["2020-01-02"]),
        (
            pa.array([datetime.datetime(2020, 1, 2), datetime.datetime(2020, 1, 2, 3)]),
            ["2020-01-02", "2020-01-02 03:00:00"],
        ),
        (pa.array(["007", "7", "1.10", "1.1", "NA", ""]), ["1.1", "1.10", "007", "7", "", "NA"]),
        (pa.array([b"a", b"\xff"]), ["\\xff", "a"]),
    ],
)
def test_keys_of_any_type(values, names):
    assert (
        cas.scan(cas.Spec(target="1", environment="k"), pa.table({"k": values})).environments
        == names
    )


def test_booleans_narrow_integers_and_decimals_in_arithmetic():
    table = pa.table(
        {
            "f": [True, False],
            "n": pa.array([100, 120], pa.int8()),
            "d": [Decimal("2.60"), Decimal("2.60")],
        }
    )
    own = cas.Spec(
        target="n * n",
        environment="1",
        where="d = 2.6 AND (f OR NOT f)",
        numeric={"f": "f", "g": "f * 3"},
    )
    found = cas.scan(own, table).to_arrow().to_pylist()[0]
    assert [found[name] for name in ("target_mean", "mean_f", "mean_g")] == [12200, 0.5, 1.5]


def test_the_machines_time_zone_and_locale_do_not_matter(tmp_path):
    DRIFTS["a time zone"](timed(0)).to_parquet(tmp_path / "rows.parquet")
    numeric = "h = 'hour(t)'\nny = \"hour(timezone('America/New_York', t))\"\nyear = 'year(t)'"
    (tmp_path / "s.toml").write_text(f"target = 'y'\nenvironment = 'env'\n[numeric]\n{numeric}")
    elsewhere = os.environ | {"TZ": "Pacific/Chatham", "LC_ALL": "th_TH.UTF-8"}
    assert (
        process(
            "scan", "s.toml", "rows.parquet", "-o", "o.parquet", cwd=tmp_path, env=elsewhere
        ).returncode
        == 0
    )
    t = timed(0).t.dt
    assert_matches_rows(
        cas.Statistics.load(tmp_path / "o.parquet"),
        timed(0).assign(h=t.hour, ny=(t.hour - 5) % 24, year=2020),
    )


def test_a_folder_as_spark_leaves_it(tmp_path):
    folder, frame = tmp_path / 'it\'s [2019] "données"', rows()
    frame.to_parquet(folder, partition_cols=["env", "kind"])
    frame[:0].to_parquet(folder / "empty.parquet")
    (folder / "_temporary").mkdir()
    frame.to_parquet(folder / "_temporary/0.parquet")
    for name in ("_SUCCESS", ".part-0.parquet.crc", "env=1/part.crc", "README.md", "none.csv"):
        (folder / name).write_bytes(b"" if name == "none.csv" else b"crc\0")
    (tmp_path / "link").symlink_to(folder)
    for source in (
        folder,
        f"{folder}/**/*.parquet",
        [folder, f"{folder}/env=1*", tmp_path / "link"],
    ):
        assert_matches_rows(cas.scan(spec(), source), frame)
    assert cas.scan(spec(where="env >= 10 AND kind = 'u'"), folder).rows["used"] == len(
        frame.query("env >= 10 and kind == 'u'")
    )


def test_what_is_not_supported_is_named(tmp_path):
    with zipfile.ZipFile(tmp_path / "book.xlsx", "w") as book:
        book.writestr("xl/workbook.xml", "")
    rows().to_feather(tmp_path / "rows.feather")
    rows().to_json(tmp_path / "rows.json")
    (tmp_path / "noise.bin").write_bytes(np.random.default_rng(0).bytes(3000))
    (tmp_path / "delta/_delta_log").mkdir(parents=True)
    (tmp_path / "empty.parquet").touch()
    cas.scan(spec(), rows()).save(tmp_path / "stats.parquet")
    kinds = {
        "book.xlsx": "spreadsheet",
        "rows.feather": "Feather",
        "rows.json": "JSON",
        "noise.bin": "neither Parquet nor text",
    }
    for name, kind in (
        kinds
        | {"delta": "Delta Lake", "empty.parquet": "empty", "stats.parquet": "statistics, not rows"}
    ).items():
        with pytest.raises(cas.DataError, match=f"{name}.*{kind}"):
            cas.scan(spec(), tmp_path / name)


def test_text_in_a_numeric_column_of_a_frame():
    with pytest.raises(cas.DataError, match="row 3, column 'a': 'oops' is not a number"):
        cas.scan(spec(), rows(count=4).assign(a=["1", "2.5", "oops", "NA"]))


def test_side_files_are_told_by_their_content(tmp_path):
    sides = {
        "trips_manifest": b'{\n "entries": []}',
        "query.csv.metadata": b"\n\x04hive\x00\x01",
        "query-manifest.csv": b"s3://bucket/0.parquet\ns3://bucket/1.parquet\n",
        "README.md": b"The columns:\ny,a,b,env,kind\nas in the paper\n",
        "LICENSE": b"MIT",
    }
    for name, content in sides.items():
        (tmp_path / name).write_bytes(content)
    names = ["licensed_trips.csv", "manifest.csv", "readme_2019.csv", "trips.log", "_2020.csv"]
    for seed, name in enumerate(names):
        rows(seed).to_csv(tmp_path / name, index=False)
    rows().to_csv(tmp_path / ".unfinished.csv")
    for source in (tmp_path, tmp_path / "*"):
        with pytest.warns(cas.CvarAnchorWarning) as said:
            assert_matches_rows(cas.scan(spec(), source), pd.concat(map(rows, range(len(names)))))
        told = " ".join(str(own.message) for own in said)
        assert all(
            name in told
            for name in [*sides, "_2020.csv", *[".unfinished.csv"] * (source == tmp_path)]
        )
    rows().drop(columns="b").to_csv(tmp_path / "licensed_trips.csv")
    with pytest.raises(cas.DataError, match="licensed_trips.csv: 'b'"):
        cas.scan(spec(), tmp_path)


@pytest.mark.parametrize(
    ("marker", "kind"),
    [
        ("_delta_log/0.json", "Delta"),
        ("metadata/00001-a.metadata.json", "Iceberg"),
        (".hoodie/a", "Hudi"),
    ],
)
def test_any_way_into_a_table_format_is_refused(tmp_path, marker, kind):
    (path := tmp_path / "lake/t" / marker).parent.mkdir(parents=True)
    path.write_text("{}")
    (tmp_path / "lake/t/data/year=2024").mkdir(parents=True)
    rows().to_parquet(tmp_path / "lake/t/data/year=2024/0.parquet")
    (tmp_path / "link").symlink_to(tmp_path / "lake/t/data")
    for way in (
        "lake",
        "lake/t",
        "lake/t/data",
        "lake/**/*.parquet",
        "lake/t/data/year=2024/0.parquet",
        "link",
    ):
        with pytest.raises(cas.DataError, match=f"lake/t is an? {kind}"):
            cas.scan(spec(), tmp_path / way)


def test_a_footer_that_counts_fewer_rows_than_its_row_groups(tmp_path):
    data = rows(count=61).to_parquet()
    count = data.index(
        b"\x16\x7a\x19", len(data) - 8 - int.from_bytes(data[-8:-4], "little")
    )  # 61, and the groups
    (tmp_path / "t.parquet").write_bytes(data[: count + 1] + b"\0" + data[count + 2 :])
    assert pq.read_metadata(tmp_path / "t.parquet").num_rows == 0
    with pytest.warns(cas.CvarAnchorWarning, match="footer"):
        assert_matches_rows(cas.scan(spec(), tmp_path / "t.parquet"), rows(count=61))


@pytest.mark.slow
def test_a_stream_is_not_kept_in_memory():
    held = []

    def batches():
        for _ in range(80):
            held.append(pa.total_allocated_bytes())
            yield pa.record_batch({"y": pa.repeat(1.0, 50_000), "env": pa.repeat(1, 50_000)})

    reader = pa.RecordBatchReader.from_batches(next(batches()).schema, batches())
    assert (
        cas.scan({"target": "y", "environment": "env"}, reader, threads=1).rows["read"] == 4_000_000
    )
    assert max(held) - held[0] < 8 * 800_000
