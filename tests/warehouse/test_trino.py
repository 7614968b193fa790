"""Connecting to a real Trino by its address. The tests of SQL run there through `engine`."""

import pyarrow as pa
import pytest

import cvar_anchor_scale as cas
from tests.support import assert_same, rows, spec

pytestmark = pytest.mark.trino


def test_an_address_gives_the_catalogue_and_schema(trino, trino_server):
    frame = rows(0, 120, 4)
    trino.load("t", pa.Table.from_pandas(frame))
    weighted = spec(weight="w", partition="month", where="a < 3")
    pushed = cas.scan(weighted, trino_server.uri(), table="t")
    assert_same(pushed, cas.scan(weighted, frame), 1e-8)


def test_the_rows_can_be_fetched(trino, trino_server):
    trino.load("t", pa.Table.from_pandas(rows()))
    fetched = cas.scan(spec(), trino_server.uri(), table="t", fetch=True)
    assert_same(fetched, cas.scan(spec(), rows()))


def test_a_full_queue_is_worth_another_try(trino_server):
    from tests.warehouse.trino_server import BUSY_USER

    with pytest.raises(cas.RetryLaterError, match="QUERY_QUEUE_FULL"):
        cas.scan(spec(), trino_server.uri(BUSY_USER), table="t")
