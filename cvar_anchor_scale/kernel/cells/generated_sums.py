"""Makes the loop that adds a strip of rows to the cells of one plan's groupings.

The values of a strip lie in columns, and the sums of a cell lie side by side. So the loop takes
four rows at a time. It multiplies columns to get four sums of those rows, transposes that square in
registers, and adds each row's vector to that row's cell.

A row that is not used is computed like any other, which saves a branch. It is added to a spare cell
in front of each table, where its NaNs do no harm.

The code is made of indices alone, and no text of a spec reaches it. The tables' addresses and sizes
are read as it runs, so it serves on when they grow.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from llvmlite import ir

from cvar_anchor_scale.kernel.cells.choice import measure_cell
from cvar_anchor_scale.kernel.compiler import Entry, load_generated
from cvar_anchor_scale.kernel.interpreter import REGISTER_LENGTH, STRIP
from cvar_anchor_scale.kernel.operations import N_LANES
from cvar_anchor_scale.kernel.simd import (
    DOUBLE,
    INDEX,
    INTEGER,
    Vector,
    advance,
    cast_pointer,
    load,
    load_index,
    loop,
    point_to_lanes,
    prefetch,
    splat,
    start_entry,
    transpose,
)
from cvar_anchor_scale.statistics.cell_plan import (
    STRATUM,
    Key,
    Product,
    Value,
    dense_value,
)

NO_STRATUM = 2**32 - 1  # the code of a row that is not used
_ROWS_AHEAD = 8
_MOST_PREFETCHED_SUMS = 16  # Tables with larger cells have few, which stay in the cache.

# The rows of each stratum's record in `centres`, which has the shape (1 + n_strata, 3, width).
SHIFT, LOW, HIGH, CENTRE_ROWS = range(4)


class LoopShape(NamedTuple):
    """All that the code depends on.

    Attributes:
        keys: The keys of each grouping.
        sums: The products of each grouping.
        width: The number of dense columns that are summed, with padding.
        first_dense_output: The output of the first of those.
        value_outputs: The outputs of the weight and the local values.
        cell_outputs: The output of each key that is a factor's cell.
        code_tables: The hash table of each other key.
    """

    keys: Sequence[Sequence[Key]]
    sums: Sequence[Sequence[Product]]
    width: int
    first_dense_output: int
    value_outputs: Mapping[Value, int]
    cell_outputs: Mapping[Key, int]
    code_tables: Mapping[Key, int]


def generate_sums(shape: LoopShape) -> Entry:
    """Return the function `(registers, outputs, codes, centres, tables, n_rows)`.

    For each grouping in turn, `tables` has the address of its spare cell, and then each key's
    stride in doubles. Rows are taken in whole eights, so any beyond `n_rows` need NO_STRATUM too.
    """
    return load_generated("sums", repr(shape).encode(), lambda: _Writer(shape).write_module())


class _Writer:
    """Writes the function for one plan."""

    def __init__(self, shape: LoopShape) -> None:
        self._shape = shape
        builder, arguments = start_entry(6)
        registers, outputs, codes, centres, tables, self._n_rows = arguments
        self._builder = builder
        self._registers = cast_pointer(builder, registers, DOUBLE)
        self._outputs = cast_pointer(builder, outputs, INTEGER)
        self._codes = cast_pointer(builder, codes, INDEX)
        self._centres = cast_pointer(builder, centres, DOUBLE)

        words = cast_pointer(builder, tables, INTEGER)
        self._tables = []
        self._strides = []
        for keys in shape.keys:
            self._tables.append(cast_pointer(builder, load(builder, words, 0), DOUBLE))
            strides = [load(builder, words, 1 + index) for index in range(len(keys))]
            self._strides.append(dict(zip(keys, strides, strict=True)))
            words = advance(builder, words, 1 + len(keys))

        # Scratch for the strip: where each row's cells and centre are, and its centred columns.
        self._offsets = [self._allocate(INDEX, STRIP + _ROWS_AHEAD) for _ in shape.keys]
        self._centre_offsets = self._allocate(INDEX, STRIP)
        centred = self._allocate(DOUBLE, shape.width * REGISTER_LENGTH)

        self._dense = []
        self._columns = {}
        for column in range(shape.width):
            self._dense.append(self._point_to_output(shape.first_dense_output + column))
            self._columns[dense_value(column)] = advance(builder, centred, column * REGISTER_LENGTH)
        for value, output in shape.value_outputs.items():
            self._columns[value] = self._point_to_output(output)

    def _allocate(self, element: ir.Type, size: int) -> ir.Value:
        scratch = self._builder.alloca(element, size)
        scratch.align = 64
        return scratch

    def _point_to_output(self, output: int) -> ir.Value:
        builder = self._builder
        register = load(builder, self._outputs, output)
        return advance(builder, self._registers, builder.mul(register, INTEGER(REGISTER_LENGTH)))

    def write_module(self) -> ir.Module:
        """Write one loop that finds the strip's cells, and one that adds to them."""
        builder = self._builder
        self._write_offsets()
        # With all groupings in one loop, some have work to do while others wait for the cache.
        with loop(builder, self._n_rows, 4) as row:
            self._write_centring(row)
            for grouping in range(len(self._shape.keys)):
                self._write_prefetches(grouping, builder.add(row, INTEGER(_ROWS_AHEAD)))
                self._write_sums(grouping, row)
        builder.ret(INTEGER(0))
        return builder.module

    def _write_offsets(self) -> None:
        """Find each row's centre, and its cell in each grouping."""
        builder = self._builder
        shape = self._shape
        cell_columns = {key: self._point_to_output(at) for key, at in shape.cell_outputs.items()}
        index_type = ir.VectorType(INDEX, N_LANES)

        def repeat(number: int) -> ir.Value:
            return index_type([number] * N_LANES)

        with loop(builder, self._n_rows, N_LANES) as row:
            indices = {}
            for key, table in shape.code_tables.items():
                codes = advance(builder, self._codes, table * STRIP)
                indices[key] = builder.load(point_to_lanes(builder, codes, row, N_LANES), align=4)
            for key, column in cell_columns.items():
                cells = Vector.load(builder, column, row, N_LANES)
                indices[key] = builder.fptosi(cells.value, index_type)
            is_used = builder.icmp_unsigned("!=", indices[STRATUM], repeat(NO_STRATUM))

            def store(scratch: ir.Value, spare_size: int, strides: Mapping[Key, ir.Value]) -> None:
                offsets = repeat(spare_size)
                for key, stride in strides.items():
                    steps = splat(builder, builder.trunc(stride, INDEX), N_LANES)
                    offsets = builder.add(offsets, builder.mul(indices[key], steps))
                offsets = builder.select(is_used, offsets, repeat(0))
                builder.store(offsets, point_to_lanes(builder, scratch, row, N_LANES), align=32)

            centre_size = CENTRE_ROWS * shape.width
            store(self._centre_offsets, centre_size, {STRATUM: INTEGER(centre_size)})
            for grouping, sums in enumerate(shape.sums):
                store(self._offsets[grouping], measure_cell(len(sums)), self._strides[grouping])

    def _find_records(self, table: ir.Value, offsets: ir.Value, row: ir.Value) -> list[ir.Value]:
        """Return pointers to the cells, or the centres, of four rows."""
        builder = self._builder
        row_offsets = advance(builder, offsets, row)
        return [
            advance(builder, table, load_index(builder, row_offsets, lane)) for lane in range(4)
        ]

    def _write_centring(self, row: ir.Value) -> None:
        """Widen four rows' strata's ranges, and subtract their shifts from the dense columns."""
        builder = self._builder
        width = self._shape.width
        centres = self._find_records(self._centres, self._centre_offsets, row)
        for start in range(0, width, 4):
            by_column = [Vector.load(builder, at, row, 4) for at in self._dense[start : start + 4]]
            centred_rows = []
            for values, centre in zip(transpose(by_column), centres, strict=True):
                low = Vector.load(builder, centre, LOW * width + start, 4)
                low.extreme("minnum", values).store(centre, LOW * width + start)
                high = Vector.load(builder, centre, HIGH * width + start, 4)
                high.extreme("maxnum", values).store(centre, HIGH * width + start)
                shift = Vector.load(builder, centre, SHIFT * width + start, 4)
                centred_rows.append(values - shift)
            for column, values in enumerate(transpose(centred_rows), start):
                values.store(self._columns[dense_value(column)], row)

    def _write_prefetches(self, grouping: int, row: ir.Value) -> None:
        """Start to load four rows' cells. Past the strip's end they are arbitrary, and harmless."""
        cell_size = measure_cell(len(self._shape.sums[grouping]))
        if cell_size <= _MOST_PREFETCHED_SUMS:
            for cell in self._find_records(self._tables[grouping], self._offsets[grouping], row):
                for start in range(0, cell_size, 8):
                    prefetch.emit(self._builder, cell, start)

    def _write_sums(self, grouping: int, row: ir.Value) -> None:
        """Add four rows' products to their cells in one grouping."""
        builder = self._builder
        sums = self._shape.sums[grouping]
        cell_size = measure_cell(len(sums))

        def multiply(product: Product) -> Vector:
            # LLVM finds the beginnings that products share, and computes those once.
            vector = Vector.constant(builder, 1, 4)
            for value in product:
                vector = vector * Vector.load(builder, self._columns[value], row, 4)
            return vector

        cells = self._find_records(self._tables[grouping], self._offsets[grouping], row)
        for start in range(0, cell_size, 4):
            by_sum = [multiply(product) for product in sums[start : start + 4]]
            n_padding = min(cell_size, 4) - len(by_sum)
            by_sum += [Vector.constant(builder, 0, 4)] * n_padding
            for row_sums, cell in zip(transpose(by_sum), cells, strict=True):
                row_sums.add_to(cell, start)
