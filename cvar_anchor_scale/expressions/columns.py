"""The columns that a program loads: those of a batch as numbers, and those that DuckDB computes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pyarrow as pa

from cvar_anchor_scale.arrow_buffers import numbers_to_numpy, replace_values
from cvar_anchor_scale.expr import engine, tree
from cvar_anchor_scale.expr.tree import Input, Node
from cvar_anchor_scale.expressions.capabilities import MICROSECONDS
from cvar_anchor_scale.expressions.tokens import EXACT_BELOW
from cvar_anchor_scale.sources.arrays import decode_array

Columns: TypeAlias = Mapping[Input, pa.Array]
"""A batch's array for each input."""

_MOST_EXACT_POWER_OF_TEN = 22


def name_column(index: int) -> str:
    """Return what `ask_duckdb` calls the input with this index in its SQL."""
    return f"c{index}"


def ask_duckdb(
    nodes: Sequence[Node], columns: Columns, n_rows: int, only_where: Node | None = None
) -> list[pa.Array]:
    """Compute each node in every row, or with `only_where` in the rows where that is true."""
    names = {source_input: name_column(index) for index, source_input in enumerate(columns)}
    select_list = [tree.to_duckdb_sql(node, names.__getitem__) for node in nodes]
    read_inputs = {source_input for node in nodes for source_input in node.inputs}
    if only_where:
        condition = tree.to_duckdb_sql(only_where, names.__getitem__)
        select_list = [f"CASE WHEN {condition} THEN {sql} END" for sql in select_list]
        read_inputs |= only_where.inputs

    arrays = {
        name: decode_array(columns[source_input])
        for source_input, name in names.items()
        if source_input in read_inputs
    }
    # Without any column, the batch still has to say how many rows there are.
    rows = pa.record_batch(arrays or {"none": pa.nulls(n_rows)})
    result = engine.run_query(f"SELECT {', '.join(select_list)} FROM rows", rows)
    return [decode_array(column) for column in result.columns]


def convert_to_numbers(array: pa.Array) -> pa.Array:
    """Return an array as int64 or as doubles, which the kernel loads. Times become microseconds."""
    data_type = array.type
    if data_type in (pa.int64(), pa.float64()):
        return array
    if pa.types.is_date32(data_type):  # As an integer, a far date's microseconds would overflow.
        microseconds = numbers_to_numpy(array) * float(MICROSECONDS["day"])
        return replace_values(array, microseconds, pa.float64())
    if pa.types.is_timestamp(data_type) or pa.types.is_date(data_type):
        in_microseconds = pa.timestamp("us", getattr(data_type, "tz", None))
        return array.cast(in_microseconds, safe=False).view(pa.int64())
    if pa.types.is_decimal(data_type):
        return _convert_decimals(array)
    return array.cast(pa.float64(), safe=False)


def _convert_decimals(array: pa.Array) -> pa.Array:
    """Round decimals correctly. Arrow's own cast can be off in the last bit."""
    halves = np.frombuffer(array.buffers()[1], np.int64, 2 * len(array), 16 * array.offset)
    low, high = halves.reshape(-1, 2).T
    are_digits_exact = (high == low >> 63).all() and np.abs(low).max() < EXACT_BELOW
    if are_digits_exact and array.type.scale <= _MOST_EXACT_POWER_OF_TEN:
        # Both sides are exact, so only the division rounds.
        return replace_values(array, low / 10.0**array.type.scale, pa.float64())
    return array.cast(pa.string()).cast(pa.float64(), safe=False)
