"""The innermost loops of the sums by tiles, in vectors of doubles.

A row has `width` doubles, which is a multiple of four. For the narrow widths each loop is written
out, and a switch chooses among those copies as the code runs. A step is here only if it beats the
plain loop in `benchmarks.intrinsics`.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from llvmlite import ir

from cvar_anchor_scale.kernel.declarations import Doubles, Indices, instruction
from cvar_anchor_scale.kernel.simd import (
    INTEGER,
    Variable,
    Vector,
    advance,
    cases,
    load,
    load_index,
    loop,
)

MOST_NARROW_WIDTH = 12  # Up to this width, a whole Gram matrix fits in a core's registers.
_NARROW_WIDTHS = range(4, MOST_NARROW_WIDTH + 1, 4)


class RowGroup(NamedTuple):
    """Some rows of the buffer, which are all of one stratum."""

    rows: Doubles  # (capacity, width), the whole buffer
    weights: Doubles  # (capacity,)
    members: Indices  # (n_rows,): which of the buffer's rows they are
    n_rows: int
    width: int


def _unpack_group(builder: ir.IRBuilder, group: ir.Value) -> RowGroup:
    fields = [builder.extract_value(group, index) for index in range(len(RowGroup._fields))]
    return RowGroup(*fields)


@instruction()
def add_outer(
    builder: ir.IRBuilder,
    rows: ir.Value,
    pitch: ir.Value,
    left: ir.Value,
    n_left: ir.Value,
    right: ir.Value,
    columns: ir.Value,
    n_vectors: ir.Value,
) -> None:
    """Add left[i] × right[4k : 4k + 4] to rows[i, columns[k] : columns[k] + 4].

    That is for each i below `n_left`, which is from 1 to 4, and each k below `n_vectors`, which is
    at least 1. The rows lie `pitch` doubles apart.
    """
    for known_n_left in cases(builder, n_left, range(1, 5)):
        if not known_n_left:
            continue
        factors = []
        targets = []
        for index in range(known_n_left):
            factors.append(Vector.splat(builder, load(builder, left, index), 4))
            targets.append(advance(builder, rows, builder.mul(pitch, INTEGER(index))))
        with loop(builder, n_vectors, 1) as vector:
            values = Vector.load(builder, right, builder.mul(vector, INTEGER(4)), 4)
            column = load(builder, columns, vector)
            for factor, target in zip(factors, targets, strict=True):
                total = Vector.load(builder, target, column, 4)
                factor.call("fmuladd", values, total).store(target, column)


@instruction()
def centre_rows(
    builder: ir.IRBuilder,
    packed_group: ir.Value,
    shift: ir.Value,
    total: ir.Value,
    low: ir.Value,
    high: ir.Value,
    centred: ir.Value,
    weighted: ir.Value,
) -> None:
    """Copy a `RowGroup`'s rows less the shift to `centred`, and times their weights to `weighted`.

    The latter are also added to the total, and `low` and `high` are widened to hold the rows.
    """
    group = _unpack_group(builder, packed_group)

    def centre_columns(offsets: Sequence[ir.Value | int]) -> None:
        """Write one loop over the rows, for the vectors at these offsets in a row."""
        shifts = [Vector.load(builder, shift, offset, 4) for offset in offsets]
        lows = [Variable(Vector.load(builder, low, offset, 4)) for offset in offsets]
        highs = [Variable(Vector.load(builder, high, offset, 4)) for offset in offsets]
        sums = [Variable(Vector.constant(builder, 0, 4)) for _ in offsets]

        with loop(builder, group.n_rows, 1) as index:
            row = load_index(builder, group.members, index)
            weight = Vector.splat(builder, load(builder, group.weights, row), 4)
            source = advance(builder, group.rows, builder.mul(row, group.width))
            centred_row = advance(builder, centred, builder.mul(index, group.width))
            weighted_row = advance(builder, weighted, builder.mul(index, group.width))
            for vector, offset in enumerate(offsets):
                values = Vector.load(builder, source, offset, 4)
                lows[vector].set(lows[vector].get().lower_to(values))
                highs[vector].set(highs[vector].get().raise_to(values))
                differences = values - shifts[vector]
                differences.store(centred_row, offset)
                products = differences * weight
                products.store(weighted_row, offset)
                sums[vector].set(sums[vector].get() + products)

        for vector, offset in enumerate(offsets):
            lows[vector].get().store(low, offset)
            highs[vector].get().store(high, offset)
            sums[vector].get().add_to(total, offset)

    for known_width in cases(builder, group.width, _NARROW_WIDTHS):
        if known_width:
            centre_columns(range(0, known_width, 4))
        else:
            with loop(builder, group.width, 4) as offset:
                centre_columns([offset])


class _Entries(NamedTuple):
    """Neighbouring entries in one row of a Gram matrix, which are summed in one vector."""

    row: int
    column: int
    n_lanes: int


def _add_tile(
    builder: ir.IRBuilder,
    gram: ir.Value,
    pitch: ir.Value,
    left: ir.Value,
    right: ir.Value,
    width: ir.Value,
    n_rows: ir.Value,
    entries: Sequence[_Entries],
) -> None:
    """Add some entries of left' right to a Gram matrix. They stay in registers until the end."""
    sums = [Variable(Vector.constant(builder, 0, entry.n_lanes)) for entry in entries]
    with loop(builder, n_rows, 1) as row:
        left_row = advance(builder, left, builder.mul(row, width))
        right_row = advance(builder, right, builder.mul(row, width))
        for entry, total in zip(entries, sums, strict=True):
            factor = Vector.splat(builder, load(builder, left_row, entry.row), entry.n_lanes)
            values = Vector.load(builder, right_row, entry.column, entry.n_lanes)
            total.set(factor.call("fmuladd", values, total.get()))
    for entry, total in zip(entries, sums, strict=True):
        gram_row = advance(builder, gram, builder.mul(pitch, INTEGER(entry.row)))
        total.get().add_to(gram_row, entry.column)


@instruction()
def add_gram_tile(
    builder: ir.IRBuilder,
    gram: ir.Value,
    pitch: ir.Value,
    left: ir.Value,
    right: ir.Value,
    width: ir.Value,
    n_rows: ir.Value,
) -> None:
    """Add left[:n_rows, :4]' right[:n_rows, :8] to gram[:4, :8]."""
    entries = [_Entries(row=row, column=0, n_lanes=8) for row in range(4)]
    _add_tile(builder, gram, pitch, left, right, width, n_rows, entries)


@instruction()
def add_narrow_gram(
    builder: ir.IRBuilder,
    gram: ir.Value,
    left: ir.Value,
    right: ir.Value,
    width: ir.Value,
    n_rows: ir.Value,
) -> None:
    """Add the whole upper triangle of left[:n_rows]' right[:n_rows] to a narrow Gram matrix."""
    for known_width in cases(builder, width, _NARROW_WIDTHS):
        if not known_width:
            continue
        entries = []
        for row in range(known_width):
            for column in range(row - row % 4, known_width, 8):
                entries.append(
                    _Entries(row=row, column=column, n_lanes=min(8, known_width - column))
                )
        fixed_width = INTEGER(known_width)
        _add_tile(builder, gram, fixed_width, left, right, fixed_width, n_rows, entries)
