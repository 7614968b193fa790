"""Our decoder of Parquet pages gives PyArrow's values, and survives damage."""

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

OUR_CODECS = ["none", "snappy", "gzip", "zstd"]
PYARROWS_CODECS = [*OUR_CODECS, "brotli", "lz4"]


def draw_table(n_rows):
    """Draw a column of each type that `pages` reads, with few or many distinct values and nulls.

    Columns of 64 bits are named like "int64 7 0.3", for 7 distinct values and 30% nulls.
    """
    rng = np.random.default_rng(0)

    def draw_column(arrow_type, n_distinct, null_share):
        values = rng.integers(0, n_distinct, n_rows)
        # The first third has long runs, so a dictionary overflows late.
        third = n_rows // 3
        values[:third] = np.sort(values[:third]) // 4
        is_null = rng.random(n_rows) < null_share
        return pa.array(values, mask=is_null).cast(arrow_type, safe=False)

    columns = {
        "int8": draw_column("int8", 100, 0),
        "uint16": draw_column("uint16", 100, 0.1),
        "int32": draw_column("int32", 100, 0),
        "uint32": draw_column("uint32", 100, 0.1),
        "uint64": draw_column("uint64", 100, 0),
        "float32": draw_column("float32", 100, 0.1),
    }
    wide_columns = itertools.product(("int64", "float64"), (1, 7, 10**9), (0, 0.3, 1))
    for arrow_type, n_distinct, null_share in wide_columns:
        name = f"{arrow_type} {n_distinct} {null_share}"
        columns[name] = draw_column(arrow_type, n_distinct, null_share)
    columns["time"] = draw_column(pa.timestamp("us"), 10**4, 0.01)
    columns["day"] = draw_column("int32", 50, 0.5).cast(pa.date32())

    fields = []
    for name, column in columns.items():
        is_optional = column.null_count > 0 or name == "int8"  # one is optional without nulls
        fields.append(pa.field(name, column.type, nullable=is_optional))
    return pa.table(columns, pa.schema(fields))


@pytest.fixture(scope="module")
def table():
    return draw_table(5_000)


def view_floats_as_bits(array):
    """Return floats as integers with the same bits, since NaN is not equal to itself."""
    if pa.types.is_floating(array.type):
        return array.view(f"int{array.type.bit_width}")
    return array


def assert_decoded_as_pyarrow_does(path, *, allow_fallback):
    """Assert that `RowGroup` and PyArrow read the same values from a file.

    Without `allow_fallback`, our decoder may not leave any column to PyArrow.
    """
    reference = pq.ParquetFile(path)
    with pa.OSFile(str(path)) as stream:
        open_reader = functools.partial(pq.ParquetFile, stream) if allow_fallback else None
        for group_index in range(reference.num_row_groups):
            # Windows and batches are small, so that they end within pages.
            group = RowGroup(
                stream=stream,
                window_bytes=5_000,
                open_reader=open_reader,
                metadata=reference.metadata,
                schema=reference.schema_arrow,
                group_index=group_index,
                usual_size=777,
            )
            batches = [group.take_batch(index) for index in range(len(group.batch_sizes))]
            expected = reference.read_row_group(group_index)
            if not batches:
                assert len(expected) == 0, path
                continue
            for name in expected.column_names:
                ours = pa.concat_arrays([decode_array(batch[name]) for batch in batches])
                theirs = decode_array(expected[name].combine_chunks())
                assert view_floats_as_bits(ours).equals(view_floats_as_bits(theirs)), (path, name)


# Files of each writer

LAYOUTS = {
    "default": {},
    "plain with checksums": {
        "use_dictionary": False,
        "write_page_checksum": True,
        "row_group_size": 1_700,
    },
    "tiny pages": {
        "data_page_size": 300,
        "write_batch_size": 64,
        "dictionary_pagesize_limit": 4_000,
        "write_page_index": True,
    },
    "format 1.0": {"version": "1.0", "max_rows_per_page": 999, "write_statistics": False},
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("page_version", ["1.0", "2.0"])
@pytest.mark.parametrize("codec", PYARROWS_CODECS)
def test_every_layout_of_pyarrow_is_decoded(tmp_path, table, codec, page_version, layout):
    path = tmp_path / "t.parquet"
    options = LAYOUTS[layout]
    pq.write_table(table, path, compression=codec, data_page_version=page_version, **options)
    assert_decoded_as_pyarrow_does(path, allow_fallback=codec not in OUR_CODECS)


@pytest.mark.parametrize("codec", PYARROWS_CODECS)
def test_other_encodings_are_left_to_pyarrow(tmp_path, table, codec):
    path = tmp_path / "t.parquet"
    encodings = {"int32": "DELTA_BINARY_PACKED", "float32": "BYTE_STREAM_SPLIT"}
    pq.write_table(table, path, compression=codec, use_dictionary=False, column_encoding=encodings)
    assert_decoded_as_pyarrow_does(path, allow_fallback=True)


@pytest.mark.parametrize("version", ["V1", "V2"])
@pytest.mark.parametrize("codec", ["uncompressed", "snappy", "gzip", "zstd"])
def test_files_of_duckdb_are_decoded(tmp_path, table, codec, version):
    path = tmp_path / "t.parquet"
    options = f"FORMAT parquet, CODEC {codec}, PARQUET_VERSION {version}"
    with duckdb.connect() as connection:
        connection.register("rows", table)
        connection.sql(f"COPY rows TO '{path}' ({options})")
    assert_decoded_as_pyarrow_does(path, allow_fallback=version == "V2")


@pytest.mark.parametrize("page_bytes", [None, 500])
@pytest.mark.parametrize("codec", ["uncompressed", "snappy", "gzip", "zstd"])
def test_files_of_polars_are_decoded(tmp_path, table, codec, page_bytes):
    path = tmp_path / "t.parquet"
    pl.from_arrow(table).write_parquet(path, compression=codec, data_page_size=page_bytes)
    assert_decoded_as_pyarrow_does(path, allow_fallback=False)


def test_every_public_file_that_pyarrow_reads_is_decoded():
    n_readable = 0
    for path in sorted(public(".").rglob("*.parquet")):
        try:
            pq.read_table(path, page_checksum_verification=True)
        except (pa.ArrowException, OSError):
            continue
        assert_decoded_as_pyarrow_does(path, allow_fallback=True)
        n_readable += 1
    assert n_readable > 0


# Damage


def test_a_page_checksum_is_verified(tmp_path):
    path = tmp_path / "t.parquet"
    table = pa.table({"y": np.arange(40_000.0)})  # smaller row groups are left to PyArrow
    pq.write_table(table, path, compression="none", write_page_checksum=True)
    true_value = np.float64(777).tobytes()
    wrong_value = np.float64(778).tobytes()
    path.write_bytes(path.read_bytes().replace(true_value, wrong_value))
    with pytest.raises(cas.DataError, match="damaged .*checksum"):
        cas.scan({"target": "y", "environment": "y > 5"}, path)


def copy_before_a_fence(data):
    """Copy bytes to just before memory that cannot be read, so that one byte too many crashes."""
    n_memory_pages = -(-len(data) // mmap.PAGESIZE)  # rounds up
    fence = n_memory_pages * mmap.PAGESIZE
    memory = np.frombuffer(mmap.mmap(-1, fence + mmap.PAGESIZE), np.uint8)
    copy = memory[fence - len(data) : fence]
    copy[:] = np.frombuffer(data, np.uint8)

    fence_address = ctypes.c_void_p(memory.ctypes.data + fence)
    no_access = 0
    status = ctypes.CDLL(None).mprotect(fence_address, mmap.PAGESIZE, no_access)
    assert status == 0
    return copy


def damage(rng, content, n_bytes, *, spare_footer):
    """Return a Parquet file with one value written over some bytes after its magic number."""
    end = len(content)
    if spare_footer:
        end -= 8 + int.from_bytes(content[-8:-4], "little")
    value = rng.choice([0, 1, 0x7F, 0x80, 0xFF, rng.integers(256)])
    damaged = np.frombuffer(content, np.uint8).copy()
    damaged[rng.integers(4, end, n_bytes)] = value
    return damaged.tobytes()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("codec", "page_version"), [("none", "1.0"), ("none", "2.0"), ("gzip", "1.0"), ("zstd", "2.0")]
)
def test_damage_ends_in_a_result_or_our_error(tmp_path, monkeypatch, codec, page_version):
    open_runs = pages._open_runs

    def open_fenced_runs(data, width):
        return open_runs(copy_before_a_fence(data), width)

    monkeypatch.setattr(pages, "_open_runs", open_fenced_runs)
    monkeypatch.setattr(parquet, "_LEAST_GROUP_ROWS", 1)

    table = draw_table(600).select(["int8", "uint16", "float64 7 0.3"])
    sound_file = io.BytesIO()
    pq.write_table(
        table.rename_columns(["y", "x", "env"]),
        sound_file,
        compression=codec,
        data_page_version=page_version,
        max_rows_per_page=250,
    )

    scan_spec = cas.Spec(target="y", environment="env", numeric={"x": "x"})
    rng = np.random.default_rng(0)
    outcomes = set()
    for i in range(100):
        path = tmp_path / f"{i}.parquet"
        path.write_bytes(damage(rng, sound_file.getvalue(), 1 + i % 3, spare_footer=i % 5 > 0))
        try:
            outcome = cas.scan(scan_spec, path, threads=1)
        except cas.Error as error:
            outcome = error
        outcomes.add(type(outcome))
    assert {cas.Statistics, cas.DataError} <= outcomes
