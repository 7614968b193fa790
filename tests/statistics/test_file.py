"""A statistics file gives back what was saved, and any other file is refused."""

import json

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import cvar_anchor_scale as cas
from tests.support import assert_same, rows, spec

MANY_KEYS = {"categorical": {"kind": "kind", "code": "code"}, "partition": "month", "weight": "w"}
ANCHORED = {"environment": None, "anchors": {"z": "b", "e": {"of": "env", "categorical": True}}}


@pytest.fixture(scope="module")
def statistics():
    return cas.scan(spec(), rows())


@pytest.fixture
def path(statistics, tmp_path):
    """A file of `statistics`, which a test may spoil."""
    statistics.save(tmp_path / "s.parquet")
    return tmp_path / "s.parquet"


def assert_identical(loaded, saved):
    assert loaded.info() == saved.info()
    assert_same(loaded, saved, tolerance=1e-15)


@pytest.mark.parametrize("pooled", [False, True], ids=["full", "pooled"])
@pytest.mark.parametrize(
    "changes",
    [
        pytest.param(MANY_KEYS, id="many keys"),
        pytest.param({"numeric": {}, "categorical": {}}, id="no features"),
        pytest.param(MANY_KEYS | ANCHORED, id="anchors"),
    ],
)
def test_a_file_gives_back_every_digit(tmp_path, changes, pooled):
    saved = cas.scan(spec(**changes), rows(), pooled=pooled)
    saved.save(tmp_path / "s.parquet")
    loaded = cas.Statistics.load(tmp_path / "s.parquet")
    assert_identical(loaded, saved)
    assert cas.fit(loaded).objective == pytest.approx(cas.fit(saved).objective, rel=1e-12)


def test_duckdb_can_query_the_file(path):
    # The means are those of a, b and the target, and DuckDB counts from 1.
    query = f"SELECT rows, mean[3] FROM '{path}' WHERE environment = '3'"
    target_mean = rows().query("env == 3").y.mean()
    assert duckdb.connect().sql(query).fetchall() == [(50, pytest.approx(target_mean))]


def replace_with_rows(path):
    rows().to_parquet(path)


def cut_off_the_end(path):
    path.write_bytes(path.read_bytes()[:-100])


def claim_a_newer_format(path):
    table = pq.read_table(path)
    header = json.loads(table.schema.metadata[b"cvar_anchor_scale"])
    header["format_version"] = 3
    metadata = {"cvar_anchor_scale": json.dumps(header)}
    pq.write_table(table.replace_schema_metadata(metadata), path)


def drop_the_first_row(path):
    pq.write_table(pq.read_table(path).slice(1), path)


def delete(path):
    path.unlink()


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (replace_with_rows, "not statistics"),
        (cut_off_the_end, "cut short"),
        (claim_a_newer_format, "version 3.*Upgrade"),
        (drop_the_first_row, "damaged"),
        (delete, "No such file"),
    ],
)
def test_a_spoilt_file_is_refused_with_its_name_and_the_reason(path, spoil, message):
    spoil(path)
    with pytest.raises(cas.DataError, match=f"s.parquet.*{message}"):
        cas.Statistics.load(path)


@pytest.mark.parametrize("column", ["anchor numeric z", "anchor weight"])
def test_edited_anchor_rows_are_refused(tmp_path, column):
    path = tmp_path / "s.parquet"
    cas.scan(spec(environment=None, anchors={"z": "code"}), rows()).save(path)
    table = pq.read_table(path)
    (values,) = table[column].to_pylist()
    edited = pa.array([[value + 1 for value in values]], table[column].type)
    pq.write_table(table.set_column(table.column_names.index(column), column, edited), path)

    with pytest.raises(cas.DataError, match="checksum"):
        cas.Statistics.load(path)


def flip_a_bit(content, position):
    """Return a copy with one bit of one byte flipped. Which bit it is varies with the position."""
    flipped = bytearray(content)
    flipped[position] ^= 1 << (position % 8)
    return flipped


def test_a_flipped_bit_is_an_error_or_harmless(statistics, path):
    content = path.read_bytes()
    positions = np.random.default_rng(0).integers(len(content), size=300)
    n_refused = 0
    for position in positions.tolist():
        path.write_bytes(flip_a_bit(content, position))
        try:
            loaded = cas.Statistics.load(path)
        except cas.DataError:
            n_refused += 1
        else:
            assert_identical(loaded, statistics)
    assert n_refused > 100
