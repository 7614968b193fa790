"""Columns are read alike from files and frames, however their types are stored."""

import datetime
import os
from decimal import Decimal

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import cvar_anchor_scale as cas
from cvar_anchor_scale.scanning import local
from tests.support import assert_matches_rows, assert_same, process, rows, spec

TIMED_SPEC = spec(
    numeric={"a": "a", "n": "n // 2", "h": "hour(t)", "gap": "epoch(t) % 1000"},
    categorical={"code": "code"},
)


def draw_timed_rows(seed):
    """Draw 200 of the usual rows, with an integer `n` and a time `t` about every 68 minutes."""
    frame = rows(seed, 200)
    times = pd.Timestamp("2020-01-13") + pd.to_timedelta(frame.index * 4099, "s")
    return frame.assign(n=frame.month * 3, t=times)


# Files that differ from each other


def store_as_dictionaries(frame):
    as_text = frame.astype({"code": str, "t": str})
    return as_text.astype({"code": "category", "t": "category"})


def store_as_decimals(frame):
    codes = [Decimal(f"{code}.00") for code in frame.code]
    integers = [Decimal(int(n)) for n in frame.n]
    return frame.assign(code=codes, n=integers)


def store_with_a_time_zone(frame):
    return frame.assign(t=frame.t.dt.tz_localize("UTC").dt.tz_convert("Asia/Kolkata"))


def store_as_us_dates(frame):
    return frame.assign(t=frame.t.dt.strftime("%m/%d/%Y %I:%M:%S %p"))


# Each keeps the values of `draw_timed_rows`, and stores them in another way.
DRIFTS = {
    "doubles": lambda frame: frame.astype({"code": float, "env": float, "n": float}),
    "narrow integers": lambda frame: frame.astype({"code": "int8", "env": "uint32", "n": "int32"}),
    "float32 and float16": lambda frame: frame.astype(
        {"code": "float32", "env": "float32", "n": "float16"}
    ),
    "text": lambda frame: frame.astype({"code": float}).astype(str),
    "dictionaries": store_as_dictionaries,
    "decimals": store_as_decimals,
    "letter case and order": lambda frame: frame.rename(columns=str.upper).iloc[:, ::-1],
    "extra columns": lambda frame: frame.assign(extra=[[1]] * len(frame)),
    "nanoseconds": lambda frame: frame.astype({"t": "datetime64[ns]"}),
    "milliseconds": lambda frame: frame.astype({"t": "datetime64[ms]"}),
    "a time zone": store_with_a_time_zone,
    "US dates as text": store_as_us_dates,
}


@pytest.mark.parametrize("drift", DRIFTS)
def test_drift_between_files_changes_nothing(tmp_path, drift):
    frames = [draw_timed_rows(seed) for seed in range(3)]
    frames[0].to_parquet(tmp_path / "0.parquet")
    DRIFTS[drift](frames[1]).to_parquet(tmp_path / "1.parquet")
    frames[2].to_csv(tmp_path / "2.csv")
    expected = cas.scan(TIMED_SPEC, pd.concat(frames))
    assert_same(cas.scan(TIMED_SPEC, tmp_path, threads=1), expected)


@pytest.mark.parametrize("stored_type", [pa.null(), pa.int32(), pa.string()], ids=str)
@pytest.mark.parametrize("column", ["a", "t", "code"])
def test_a_column_without_values_drops_its_rows_whatever_its_type(tmp_path, column, stored_type):
    draw_timed_rows(0).to_parquet(tmp_path / "0.parquet")
    table = pa.Table.from_pandas(draw_timed_rows(1).drop(columns=column))
    table = table.append_column(column, pa.nulls(200, stored_type))
    pq.write_table(table, tmp_path / "1.parquet")
    statistics = cas.scan(TIMED_SPEC, tmp_path)
    assert statistics.rows == {"read": 400, "filtered": 0, "dropped": 200, "used": 200}


def test_a_file_that_lacks_a_column_is_named_before_the_pass(tmp_path, monkeypatch):
    rows().to_parquet(tmp_path / "a.parquet")
    rows().drop(columns="b").to_parquet(tmp_path / "z.parquet")
    monkeypatch.delattr(local, "reduce_chunks")  # so that a pass would fail in another way
    with pytest.raises(cas.DataError, match=r"z.parquet: 'b', which b needs, is not a column"):
        cas.scan(spec(), tmp_path)


# Stored types


@pytest.mark.parametrize(
    ("keys", "names"),
    [
        pytest.param(
            pa.array([2**53, 2**53 + 1]), ["9007199254740992", "9007199254740993"], id="int64"
        ),
        pytest.param(
            pa.array([2**64 - 1, 2**64 - 2], pa.uint64()),
            ["18446744073709551614", "18446744073709551615"],
            id="uint64",
        ),
        pytest.param(
            pa.array([Decimal(10**30), Decimal(10**30 + 1)]),
            [str(10**30), str(10**30 + 1)],
            id="decimal",
        ),
        pytest.param(pa.array([0.0, -0.0, 0.1], pa.float32()), ["0", "0.1"], id="float32"),
        pytest.param(pa.array([True, False]), ["false", "true"], id="boolean"),
        pytest.param(pa.array([datetime.date(2020, 1, 2)]), ["2020-01-02"], id="date"),
        pytest.param(
            pa.array([datetime.datetime(2020, 1, 2), datetime.datetime(2020, 1, 2, 3)]),
            ["2020-01-02", "2020-01-02 03:00:00"],
            id="timestamp",
        ),
        pytest.param(
            pa.array(["007", "7", "1.10", "1.1", "NA", ""]),
            ["1.1", "1.10", "007", "7", "", "NA"],
            id="string",
        ),
        pytest.param(pa.array([b"a", b"\xff"]), ["\\xff", "a"], id="binary"),
    ],
)
def test_keys_of_any_type_get_exact_names(keys, names):
    statistics = cas.scan(cas.Spec(target="1", environment="k"), pa.table({"k": keys}))
    assert statistics.environments == names


def test_arithmetic_takes_booleans_narrow_integers_and_decimals():
    table = pa.table(
        {
            "f": [True, False],
            "n": pa.array([100, 120], pa.int8()),
            "d": [Decimal("2.60"), Decimal("2.60")],
        }
    )
    scan_spec = cas.Spec(
        target="n * n",
        environment="1",
        where="d = 2.6 AND (f OR NOT f)",
        numeric={"f": "f", "g": "f * 3"},
    )
    (stratum,) = cas.scan(scan_spec, table).to_arrow().to_pylist()
    assert stratum["target_mean"] == 12200  # of squares that would overflow eight bits
    assert stratum["mean_f"] == 0.5
    assert stratum["mean_g"] == 1.5


def test_text_in_a_numeric_column_of_a_frame_is_named_with_its_row():
    frame = rows(count=4).assign(a=["1", "2.5", "oops", "NA"])
    with pytest.raises(cas.DataError, match="row 3, column 'a': 'oops' is not a number"):
        cas.scan(spec(), frame)


CALENDAR_SPEC_TEXT = """\
target = "y"
environment = "env"
[numeric]
h = "hour(t)"
ny = "hour(timezone('America/New_York', t))"
year = "year(t)"
"""


def test_the_machines_time_zone_and_locale_do_not_matter(tmp_path):
    frame = draw_timed_rows(0)
    store_with_a_time_zone(frame).to_parquet(tmp_path / "rows.parquet")
    (tmp_path / "s.toml").write_text(CALENDAR_SPEC_TEXT)
    # In the Thai calendar, 2020 is 2563.
    elsewhere = os.environ | {"TZ": "Pacific/Chatham", "LC_ALL": "th_TH.UTF-8"}
    arguments = ["scan", "s.toml", "rows.parquet", "-o", "o.parquet"]
    finished = process(*arguments, cwd=tmp_path, env=elsewhere)
    assert finished.returncode == 0, finished.stderr

    hours = frame.t.dt.hour
    expected = frame.assign(h=hours, ny=(hours - 5) % 24, year=2020)
    assert_matches_rows(cas.Statistics.load(tmp_path / "o.parquet"), expected)


# Sizes


def test_row_groups_are_believed_over_a_footer_that_counts_fewer_rows(tmp_path):
    frame = rows(count=61)
    content = bytearray(frame.to_parquet())
    footer_start = len(content) - 8 - int.from_bytes(content[-8:-4], "little")
    # In Thrift these bytes say: an integer follows, it is 61, and the list of row groups follows.
    field_start = content.index(b"\x16\x7a\x19", footer_start)
    content[field_start + 1] = 0
    path = tmp_path / "t.parquet"
    path.write_bytes(content)
    assert pq.read_metadata(path).num_rows == 0

    with pytest.warns(cas.CvarAnchorWarning, match="footer"):
        statistics = cas.scan(spec(), path)
    assert_matches_rows(statistics, frame)


@pytest.mark.slow
def test_a_stream_is_not_kept_in_memory():
    allocated_bytes = []

    def generate_batches():
        for _ in range(80):
            allocated_bytes.append(pa.total_allocated_bytes())
            yield pa.record_batch({"y": pa.repeat(1.0, 50_000), "env": pa.repeat(1, 50_000)})

    schema = next(generate_batches()).schema
    reader = pa.RecordBatchReader.from_batches(schema, generate_batches())
    statistics = cas.scan({"target": "y", "environment": "env"}, reader, threads=1)
    assert statistics.rows["read"] == 4_000_000
    bytes_per_batch = 800_000
    assert max(allocated_bytes) - allocated_bytes[0] < 8 * bytes_per_batch
