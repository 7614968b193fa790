"""Our page decoder gives PyArrow's values, and survives damage."""

import ctypes
import functools
import io
import itertools
import mmap

import duckdb
import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import cvar_anchor_scale as cas
from cvar_anchor_scale.sources import pages, parquet
from cvar_anchor_scale.sources.arrays import decode_array
from cvar_anchor_scale.sources.row_groups import RowGroup
from tests.support import public


def table(rows=5_000):
    random = np.random.default_rng(0)

    def column(kind, distinct, nulls):
        values = random.integers(0, distinct, rows)
        values[: rows // 3] = (
            np.sort(values[: rows // 3]) // 4
        )  # long runs, and a dictionary that overflows late
        return pa.array(values, mask=random.random(rows) < nulls).cast(kind, safe=False)

    narrow = ("int8", "uint16", "int32", "uint32", "uint64", "float32")
    columns = {kind: column(kind, 100, 0.1 * (i % 2)) for i, kind in enumerate(narrow)}
    for kind, distinct, nulls in itertools.product(
        ("int64", "float64"), (1, 7, 10**9), (0, 0.3, 1)
    ):
        columns[f"{kind} {distinct} {nulls}"] = column(kind, distinct, nulls)
    columns |= {
        "time": column(pa.timestamp("us"), 10**4, 0.01),
        "day": column("int32", 50, 0.5).cast(pa.date32()),
    }
    fields = [
        pa.field(name, own.type, bool(own.null_count) or name == "int8")
        for name, own in columns.items()
    ]
    return pa.table(columns, pa.schema(fields))


def assert_decoded_as_pyarrow_does(path, *, all_ours=False):
    whole = pq.ParquetFile(path)
    with pa.OSFile(str(path)) as stream:
        reader = None if all_ours else functools.partial(pq.ParquetFile, stream)
        for number in range(whole.num_row_groups):
            group = RowGroup(stream, 5_000, reader, whole.metadata, whole.schema_arrow, number, 777)
            batches, expected = (
                [group.take_batch(i) for i in range(len(group.batch_sizes))],
                whole.read_row_group(number),
            )
            for name in expected.column_names * bool(batches):
                ours = pa.concat_arrays([decode_array(batch[name]) for batch in batches])
                theirs = decode_array(expected[name].combine_chunks())
                if pa.types.is_floating(ours.type):  # NaN is not equal to itself
                    ours, theirs = (own.view(f"int{ours.type.bit_width}") for own in (ours, theirs))
                assert ours.equals(theirs), (path, name)


@pytest.mark.parametrize("codec", ["none", "snappy", "gzip", "zstd", "brotli", "lz4"])
def test_every_option_of_pyarrow(tmp_path, codec):
    layouts = [
        {},
        {"use_dictionary": False, "write_page_checksum": True, "row_group_size": 1_700},
        {
            "data_page_size": 300,
            "write_batch_size": 64,
            "dictionary_pagesize_limit": 4_000,
            "write_page_index": True,
        },
        {"version": "1.0", "max_rows_per_page": 999, "write_statistics": False},
    ]
    for version, layout in itertools.product(("1.0", "2.0"), layouts):
        pq.write_table(
            table(), tmp_path / "f", compression=codec, data_page_version=version, **layout
        )
        assert_decoded_as_pyarrow_does(tmp_path / "f", all_ours=codec not in ("brotli", "lz4"))
    encodings = {"int32": "DELTA_BINARY_PACKED", "float32": "BYTE_STREAM_SPLIT"}
    pq.write_table(
        table(), tmp_path / "f", compression=codec, use_dictionary=False, column_encoding=encodings
    )
    assert_decoded_as_pyarrow_does(tmp_path / "f")


@pytest.mark.parametrize("codec", ["uncompressed", "snappy", "gzip", "zstd"])
def test_files_of_duckdb_and_polars(tmp_path, codec):
    for version in ("V1", "V2"):
        with duckdb.connect() as connection:
            connection.register("rows", table())
            connection.sql(
                f"COPY rows TO '{tmp_path}/f' (FORMAT parquet, CODEC {codec}, PARQUET_VERSION {version})"
            )
        assert_decoded_as_pyarrow_does(tmp_path / "f", all_ours=version == "V1")
    for size in (None, 500):
        pl.from_arrow(table()).write_parquet(tmp_path / "f", compression=codec, data_page_size=size)
        assert_decoded_as_pyarrow_does(tmp_path / "f", all_ours=True)


def test_public_files():
    readable = 0
    for path in sorted(public(".").rglob("*.parquet")):
        try:
            pq.read_table(path, page_checksum_verification=True)
        except (pa.ArrowException, OSError):
            continue
        assert_decoded_as_pyarrow_does(path)
        readable += 1
    assert readable


def fenced(data):
    """The bytes right before a page that cannot be read, so that one byte too many would crash."""
    size = -(-len(data) // mmap.PAGESIZE) * mmap.PAGESIZE
    whole = np.frombuffer(mmap.mmap(-1, size + mmap.PAGESIZE), np.uint8)
    whole[size - len(data) : size] = np.frombuffer(data, np.uint8)
    assert (
        ctypes.CDLL(None).mprotect(ctypes.c_void_p(whole.ctypes.data + size), mmap.PAGESIZE, 0) == 0
    )
    return whole[size - len(data) : size]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("codec", "version"), [("none", "1.0"), ("none", "2.0"), ("gzip", "1.0"), ("zstd", "2.0")]
)
def test_damage_ends_in_a_result_or_our_error(tmp_path, monkeypatch, codec, version):
    runs, random, outcomes = pages._open_runs, np.random.default_rng(0), set()
    monkeypatch.setattr(pages, "_open_runs", lambda data, width: runs(fenced(data), width))
    monkeypatch.setattr(parquet, "_LEAST_GROUP_ROWS", 1)
    rows = table(600).select(["int8", "uint16", "float64 7 0.3"]).rename_columns(["y", "x", "env"])
    pq.write_table(
        rows,
        file := io.BytesIO(),
        compression=codec,
        data_page_version=version,
        max_rows_per_page=250,
    )
    for i in range(100):
        data = np.frombuffer(file.getvalue(), np.uint8).copy()
        end = len(data) - (8 + int.from_bytes(data[-8:-4], "little")) * (i % 5 > 0)
        data[random.integers(4, end, 1 + i % 3)] = random.choice(
            [0, 1, 0x7F, 0x80, 0xFF, random.integers(256)]
        )
        (path := tmp_path / f"{i}.parquet").write_bytes(data)
        try:
            outcomes.add(
                type(
                    cas.scan(
                        {"target": "y", "environment": "env", "numeric": {"x": "x"}},
                        path,
                        threads=1,
                    )
                )
            )
        except cas.Error as error:
            outcomes.add(type(error))
    assert {cas.Statistics, cas.DataError} <= outcomes


def test_a_page_checksum_is_verified(tmp_path):
    rows = pa.table({"y": np.arange(40_000.0)})
    pq.write_table(
        rows, path := tmp_path / "f.parquet", compression="none", write_page_checksum=True
    )
    path.write_bytes(
        path.read_bytes().replace(np.float64(777).tobytes(), np.float64(778).tobytes())
    )
    with pytest.raises(cas.DataError, match="damaged .*checksum"):
        cas.scan({"target": "y", "environment": "y > 5"}, path)
