"""Makes machine code of one program's steps, for scans that are large enough to repay that.

The interpreter writes every step's result to memory, for the next step to read it back. The loop
here does all steps for eight rows in the processor's registers, and writes only the outputs. Both
take their arithmetic from `operations`, so their results are the same to the bit.

The code is made of the steps' codes and the program's numbers alone. No text of a spec reaches it.
"""

from __future__ import annotations

import math

import numpy as np
from llvmlite import ir

from cvar_anchor_scale.kernel.compiler import Entry, load_generated
from cvar_anchor_scale.kernel.interpreter import (
    ADDRESS,
    BITMAP,
    BITMAP_OFFSET,
    CHECK,
    IS_INTEGER,
    LOAD,
    LOOK_UP,
    PICK,
    REGISTER_LENGTH,
    SOURCE_WORDS,
    TARGET,
    Interpreter,
)
from cvar_anchor_scale.kernel.operations import N_LANES, emit_operation
from cvar_anchor_scale.kernel.simd import (
    BYTE,
    DOUBLE,
    INDEX,
    INTEGER,
    Variable,
    Vector,
    advance,
    any_lane,
    cast_pointer,
    load,
    load_index,
    loop,
    prefetch,
    splat,
    start_entry,
)

MOST_GENERATED_STEPS = 1_500  # Compiling so many takes a second or two.
_ROWS_AHEAD = 256  # how far ahead of the loop a column is fetched into the cache


def generate_program(interpreter: Interpreter) -> Entry:
    """Return the function `(sources, registers, start, n_rows)` that `run_strip` can call."""
    is_fixed = np.ones(len(interpreter.registers), np.bool_)
    is_fixed[interpreter.steps[:, TARGET]] = False
    # A list's entries are read as the code runs, but a constant becomes part of it.
    constants = interpreter.registers[is_fixed, 0]
    key = repr([interpreter.steps.tolist(), interpreter.outputs.tolist(), constants.tolist()])
    return load_generated("program", key.encode(), lambda: _Writer(interpreter).write_module())


class _Writer:
    """Writes the loop of one program."""

    def __init__(self, interpreter: Interpreter) -> None:
        self._interpreter = interpreter
        builder, (sources, registers, self._start, self._n_rows) = start_entry(4)
        self._builder = builder
        self._registers = cast_pointer(builder, registers, DOUBLE)
        self._vectors: dict[int, Vector] = {}  # what each register holds for the loop's rows

        # These are loaded before the loop, since LLVM cannot know that it leaves them alone.
        words = cast_pointer(builder, sources, INTEGER)
        self._sources = [
            [load(builder, words, source * SOURCE_WORDS + word) for word in range(SOURCE_WORDS)]
            for source in range(len(interpreter.sources))
        ]

    def write_module(self) -> ir.Module:
        """Write the function, which returns whether no check failed."""
        builder = self._builder
        outputs = set(self._interpreter.outputs.tolist())
        has_failed = Variable(Vector.constant(builder, 0, N_LANES) > 0)

        with loop(builder, self._n_rows, N_LANES) as strip_row:
            batch_row = builder.add(self._start, strip_row)
            for code, target, *operands in self._interpreter.steps.tolist():
                if code == CHECK:
                    size = abs(self._read(operands[0]))
                    is_large = size.compare(">=", self._read(operands[1]))
                    has_failed.set(has_failed.get() | (is_large & (size < math.inf)))
                    continue
                self._vectors[target] = self._write_step(code, operands, batch_row)
                if target in outputs:
                    self._vectors[target].store(self._point_to(target), strip_row)

        is_exact = builder.not_(any_lane(builder, has_failed.get().value))
        builder.ret(builder.zext(is_exact, INTEGER))
        return builder.module

    def _point_to(self, register: int) -> ir.Value:
        return advance(self._builder, self._registers, register * REGISTER_LENGTH)

    def _read(self, register: int) -> Vector:
        """Return the result of an earlier step, or else the register's constant."""
        if register in self._vectors:
            return self._vectors[register]
        return Vector.constant(self._builder, self._interpreter.registers[register, 0], N_LANES)

    def _write_step(self, code: int, operands: list[int], row: ir.Value) -> Vector:
        first, second, _ = operands
        if code == LOAD:
            return self._load(self._sources[first], row)
        if code == LOOK_UP:
            return self._look_up(self._sources[first], self._sources[second], row)
        if code == PICK:
            return self._pick(self._point_to(first), self._read(second))
        return emit_operation(code, lambda index: self._read(operands[index]))

    def _load(self, source: list[ir.Value], row: ir.Value) -> Vector:
        """Load a column. Its type and whether it has nulls can change from batch to batch."""
        builder = self._builder
        column = advance(builder, cast_pointer(builder, source[ADDRESS], DOUBLE), row)
        prefetch.emit(builder, column, _ROWS_AHEAD)
        values = Variable(Vector.load(builder, column, 0, N_LANES))
        with builder.if_then(builder.icmp_unsigned("!=", source[IS_INTEGER], INTEGER(0))):
            values.set(_convert_integers(values.get()))
        with builder.if_then(builder.icmp_unsigned("!=", source[BITMAP], INTEGER(0))):
            is_valid = self._load_validity(source, row)
            values.set(is_valid.choose(values.get(), math.nan))
        return values.get()

    def _load_validity(self, source: list[ir.Value], row: ir.Value) -> Vector:
        """Load the eight rows' bits of an Arrow bitmap, which may lie in two bytes."""
        builder = self._builder
        bitmap = cast_pointer(builder, source[BITMAP], BYTE)
        first_bit = builder.add(source[BITMAP_OFFSET], row)
        last_bit = builder.add(first_bit, INTEGER(N_LANES - 1))
        low_byte = load_index(builder, bitmap, builder.lshr(first_bit, INTEGER(3)))
        high_byte = load_index(builder, bitmap, builder.lshr(last_bit, INTEGER(3)))
        both_bytes = builder.or_(low_byte, builder.shl(high_byte, INTEGER(8)))
        bits = builder.lshr(both_bytes, builder.and_(first_bit, INTEGER(7)))

        masks = ir.VectorType(INTEGER, N_LANES)([1 << lane for lane in range(N_LANES)])
        lane_bits = builder.and_(splat(builder, bits, N_LANES), masks)
        return Vector(builder, builder.icmp_unsigned("==", lane_bits, masks))

    def _look_up(self, code_source: list[ir.Value], table: list[ir.Value], row: ir.Value) -> Vector:
        builder = self._builder
        codes = advance(builder, cast_pointer(builder, code_source[ADDRESS], INDEX), row)
        prefetch.emit(builder, codes, _ROWS_AHEAD)
        indices = [load_index(builder, codes, lane) for lane in range(N_LANES)]
        return self._gather(cast_pointer(builder, table[ADDRESS], DOUBLE), indices)

    def _pick(self, entries: ir.Value, indices: Vector) -> Vector:
        builder = self._builder
        defined = (indices > 0).choose(indices, 0)
        whole = builder.fptosi(defined.value, ir.VectorType(INDEX, N_LANES))
        lanes = [builder.extract_element(whole, INDEX(lane)) for lane in range(N_LANES)]
        return self._gather(entries, [builder.zext(lane, INTEGER) for lane in lanes])

    def _gather(self, table: ir.Value, indices: list[ir.Value]) -> Vector:
        """Load an entry for each lane. AVX2's own instruction for that is slow on many cores."""
        builder = self._builder
        vector = ir.Constant(ir.VectorType(DOUBLE, N_LANES), ir.Undefined)
        for lane, index in enumerate(indices):
            vector = builder.insert_element(vector, load(builder, table, index), INDEX(lane))
        return Vector(builder, vector)


def _convert_integers(bits: Vector) -> Vector:
    """Return the nearest doubles to 64-bit integers, for which AVX2 has no instruction."""
    # Put into the mantissa of 2⁵², the low 32 bits give the double 2⁵² + low. Put into that of 2⁸⁴
    # with their sign flipped, the high ones give 2⁸⁴ + 2⁶³ + 2³² high. Subtracting the three powers
    # from the latter is exact, so only the final addition rounds.
    low = bits.on_bits(("and_", 0xFFFFFFFF), ("or_", 0x4330000000000000))
    high = bits.on_bits(("lshr", 32), ("xor", 0x4530000080000000))
    return (high - (2.0**84 + 2.0**63 + 2.0**52)) + low
