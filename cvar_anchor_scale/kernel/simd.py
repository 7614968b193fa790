"""Pointers and vectors in LLVM's own terms, for steps that Numba would not vectorise or cannot say.

The functions here do not compute: they write instructions with a builder. LLVM splits a vector that
is wider than the processor's, so the same code serves any machine.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Literal

from llvmlite import ir

from cvar_anchor_scale.kernel.declarations import (
    ENTRY_NAME,
    Bytes,
    Doubles,
    Indices,
    Instruction,
    Integers,
    instruction,
)

DOUBLE = ir.DoubleType()
INTEGER = ir.IntType(64)
INDEX = ir.IntType(32)
BYTE = ir.IntType(8)


# Pointers


def cast_pointer(builder: ir.IRBuilder, value: ir.Value, element: ir.Type) -> ir.Value:
    """Take an address, or a pointer to anything, as a pointer to such elements."""
    if value.type == INTEGER:
        return builder.inttoptr(value, element.as_pointer())
    return builder.bitcast(value, element.as_pointer())


def _declare_cast(element: ir.Type, returns: type) -> Instruction:
    return instruction(returns)(lambda builder, value: cast_pointer(builder, value, element))


as_doubles = _declare_cast(DOUBLE, Doubles)
as_integers = _declare_cast(INTEGER, Integers)
as_indices = _declare_cast(INDEX, Indices)
as_bytes = _declare_cast(BYTE, Bytes)


def advance(builder: ir.IRBuilder, pointer: ir.Value, offset: ir.Value | int) -> ir.Value:
    """Return the pointer so many elements further on."""
    return builder.gep(pointer, [INTEGER(offset) if isinstance(offset, int) else offset])


at = instruction("first")(advance)


def load(builder: ir.IRBuilder, pointer: ir.Value, offset: ir.Value | int) -> ir.Value:
    """Load one element."""
    return builder.load(advance(builder, pointer, offset))


def load_index(builder: ir.IRBuilder, pointer: ir.Value, offset: ir.Value | int) -> ir.Value:
    """Load one element of `Indices`, as a 64-bit integer."""
    return builder.zext(load(builder, pointer, offset), INTEGER)


def point_to_lanes(
    builder: ir.IRBuilder, pointer: ir.Value, offset: ir.Value | int, n_lanes: int
) -> ir.Value:
    """Return a pointer to the vector of so many elements that starts at an offset."""
    vector_type = ir.VectorType(pointer.type.pointee, n_lanes)
    return cast_pointer(builder, advance(builder, pointer, offset), vector_type)


@instruction(int)
def word_at(builder: ir.IRBuilder, pointer: ir.Value, offset: ir.Value) -> ir.Value:
    """Load the eight bytes at an offset, however that is aligned."""
    return builder.load(cast_pointer(builder, advance(builder, pointer, offset), INTEGER), align=1)


@instruction(int)
def high_bits(builder: ir.IRBuilder, value: ir.Value, n_bits: ir.Value) -> ir.Value:
    """Return the top bits of an integer, without its sign."""
    return builder.lshr(value, builder.sub(INTEGER(64), n_bits))


@instruction()
def prefetch(builder: ir.IRBuilder, pointer: ir.Value, offset: ir.Value | int) -> None:
    """Start to load an element into the cache. It may lie past the end of an array."""
    target = cast_pointer(builder, advance(builder, pointer, offset), BYTE)
    for_reading, into_every_cache, as_data = INDEX(0), INDEX(3), INDEX(1)
    arguments = [target, for_reading, into_every_cache, as_data]
    _call_intrinsic(builder, "llvm.prefetch.p0", ir.VoidType(), arguments)


def _call_intrinsic(
    builder: ir.IRBuilder, name: str, returns: ir.Type, arguments: Sequence[ir.Value]
) -> ir.Value:
    function = builder.module.globals.get(name)
    if function is None:
        function_type = ir.FunctionType(returns, [argument.type for argument in arguments])
        function = ir.Function(builder.module, function_type, name)
    return builder.call(function, arguments)


# Generated functions, and the flow of control

_ENTRY_TYPE = ir.FunctionType(INTEGER, [INTEGER.as_pointer()])


def start_entry(n_arguments: int) -> tuple[ir.IRBuilder, list[ir.Value]]:
    """Begin a module for `compiler.load_generated`, and load its arguments as integers."""
    function = ir.Function(ir.Module(), _ENTRY_TYPE, ENTRY_NAME)
    builder = ir.IRBuilder(function.append_basic_block())
    (words,) = function.args
    return builder, [load(builder, words, index) for index in range(n_arguments)]


@instruction(int)
def call_generated(builder: ir.IRBuilder, entry: ir.Value, *arguments: ir.Value) -> ir.Value:
    """Call the generated function at an address, with some integers and pointers."""
    with builder.goto_entry_block():
        words = builder.alloca(INTEGER, len(arguments))
    for index, argument in enumerate(arguments):
        word = argument if argument.type == INTEGER else builder.ptrtoint(argument, INTEGER)
        builder.store(word, advance(builder, words, index))
    return builder.call(cast_pointer(builder, entry, _ENTRY_TYPE), [words])


@contextmanager
def loop(builder: ir.IRBuilder, stop: ir.Value, step: int) -> Iterator[ir.Value]:
    """Write a loop over 0, step, 2 step, ... below `stop`, which runs at least once."""
    before = builder.block
    body = builder.append_basic_block()
    after = builder.append_basic_block()
    builder.branch(body)
    builder.position_at_end(body)
    index = builder.phi(INTEGER)
    index.add_incoming(INTEGER(0), before)

    yield index

    next_index = builder.add(index, INTEGER(step))
    index.add_incoming(next_index, builder.block)
    branch = builder.cbranch(builder.icmp_signed("<", next_index, stop), body, after)
    builder.position_at_end(after)

    # Unrolling these short loops costs more than it saves.
    hint = builder.module.add_metadata(["llvm.loop.unroll.disable"])
    metadata = ir.MDValue(builder.module, [hint], str(len(builder.module.metadata)))
    metadata.operands = (metadata, hint)  # LLVM wants a loop's metadata to begin with itself.
    branch.set_metadata("llvm.loop", metadata)


def cases(builder: ir.IRBuilder, value: ir.Value, keys: Sequence[int]) -> Iterator[int | None]:
    """Write a switch. What follows each yielded key is its case, and after None the default."""
    after = builder.append_basic_block()
    default = builder.append_basic_block()
    switch = builder.switch(value, default)
    for key in (*keys, None):
        if key is None:
            builder.position_at_end(default)
        else:
            case = builder.append_basic_block()
            switch.add_case(INTEGER(key), case)
            builder.position_at_end(case)
        yield key
        builder.branch(after)
    builder.position_at_end(after)


# Vectors


def splat(builder: ir.IRBuilder, scalar: ir.Value, n_lanes: int) -> ir.Value:
    """Return a vector with one value of any type in every lane."""
    undefined = ir.Constant(ir.VectorType(scalar.type, n_lanes), ir.Undefined)
    first_lane = builder.insert_element(undefined, scalar, INDEX(0))
    return builder.shuffle_vector(first_lane, undefined, ir.VectorType(INDEX, n_lanes)(None))


def any_lane(builder: ir.IRBuilder, truths: ir.Value) -> ir.Value:
    """Return whether any of a vector of truths holds."""
    bits = builder.bitcast(truths, ir.IntType(truths.type.count))
    return builder.icmp_unsigned("!=", bits, bits.type(0))


@dataclass(frozen=True, eq=False)
class Vector:
    """Doubles side by side, or the truths that comparing them gives.

    Each operator writes its instruction. The other operand may be a plain number.
    """

    builder: ir.IRBuilder
    value: ir.Value

    @classmethod
    def load(
        cls, builder: ir.IRBuilder, pointer: ir.Value, offset: ir.Value | int, n_lanes: int
    ) -> Vector:
        """Load the doubles from an offset on."""
        source = point_to_lanes(builder, pointer, offset, n_lanes)
        return cls(builder, builder.load(source, align=8))

    @classmethod
    def splat(cls, builder: ir.IRBuilder, scalar: ir.Value, n_lanes: int) -> Vector:
        """Put one double in every lane."""
        return cls(builder, splat(builder, scalar, n_lanes))

    @classmethod
    def constant(cls, builder: ir.IRBuilder, number: float, n_lanes: int) -> Vector:
        """Put a fixed number in every lane."""
        return cls(builder, ir.VectorType(DOUBLE, n_lanes)([float(number)] * n_lanes))

    @property
    def n_lanes(self) -> int:
        """How many values there are."""
        return int(self.value.type.count)

    def store(self, pointer: ir.Value, offset: ir.Value | int) -> None:
        """Write the doubles from an offset on."""
        target = point_to_lanes(self.builder, pointer, offset, self.n_lanes)
        self.builder.store(self.value, target, align=8)

    def add_to(self, pointer: ir.Value, offset: ir.Value | int) -> None:
        """Add the doubles to those from an offset on."""
        total = Vector.load(self.builder, pointer, offset, self.n_lanes) + self
        total.store(pointer, offset)

    def _wrap(self, value: ir.Value) -> Vector:
        return Vector(self.builder, value)

    def like(self, other: Vector | float) -> Vector:
        """Return a vector as it is, and a number in as many lanes as this has."""
        if isinstance(other, Vector):
            return other
        return Vector.constant(self.builder, other, self.n_lanes)

    def shuffle(self, other: Vector, lanes: Sequence[int]) -> Vector:
        """Take some lanes, counting through this vector and then through the other."""
        mask = ir.VectorType(INDEX, len(lanes))(list(lanes))
        return self._wrap(self.builder.shuffle_vector(self.value, other.value, mask))

    def call(self, name: str, *others: Vector | float) -> Vector:
        """Call one of LLVM's functions of doubles, such as floor or fma."""
        arguments = [self.value, *(self.like(other).value for other in others)]
        full_name = f"llvm.{name}.v{self.n_lanes}f64"
        return self._wrap(_call_intrinsic(self.builder, full_name, self.value.type, arguments))

    def on_bits(self, *steps: tuple[str, int]) -> Vector:
        """Apply integer operations, such as ("and_", mask), to the bits of the doubles."""
        bits_type = ir.VectorType(INTEGER, self.n_lanes)
        bits = self.builder.bitcast(self.value, bits_type)
        for name, operand in steps:
            bits = getattr(self.builder, name)(bits, bits_type([operand] * self.n_lanes))
        return self._wrap(self.builder.bitcast(bits, self.value.type))

    def choose(self, if_true: Vector | float, if_false: Vector | float) -> Vector:
        """For truths: take one value where they hold, and the other elsewhere."""
        choices = (self.like(if_true).value, self.like(if_false).value)
        return self._wrap(self.builder.select(self.value, *choices))

    def compare(self, sign: str, other: Vector | float) -> Vector:
        """Compare by a sign such as "<=". The result is false for NaN."""
        return self._wrap(self.builder.fcmp_ordered(sign, self.value, self.like(other).value))

    def is_nan(self, other: Vector | None = None) -> Vector:
        """Whether this, or the other, is NaN."""
        return self._wrap(self.builder.fcmp_unordered("uno", self.value, (other or self).value))

    def lower_to(self, bound: Vector) -> Vector:
        """Return the bound where that is less, and otherwise this value, even if it is NaN."""
        return (bound < self).choose(bound, self)

    def raise_to(self, bound: Vector) -> Vector:
        """Return the bound where that is greater, and otherwise this value, even if it is NaN."""
        return (bound > self).choose(bound, self)

    def extreme(self, name: Literal["minnum", "maxnum"], other: Vector) -> Vector:
        """Return the lesser or the greater of two vectors. With a NaN, the result can be anything.

        Storing the result of `lower_to` back would become a masked store, which AMD's cores are
        slow at.
        """
        result = self.call(name, other)
        result.value.fastmath.add("nnan")
        result.value.fastmath.add("nsz")
        return result

    def __lt__(self, other: Vector | float) -> Vector:
        return self.compare("<", other)

    def __gt__(self, other: Vector | float) -> Vector:
        return self.compare(">", other)

    def __or__(self, other: Vector) -> Vector:
        return self._wrap(self.builder.or_(self.value, other.value))

    def __and__(self, other: Vector) -> Vector:
        return self._wrap(self.builder.and_(self.value, other.value))

    def __add__(self, other: Vector | float) -> Vector:
        return self._wrap(self.builder.fadd(self.value, self.like(other).value))

    def __sub__(self, other: Vector | float) -> Vector:
        return self._wrap(self.builder.fsub(self.value, self.like(other).value))

    def __mul__(self, other: Vector | float) -> Vector:
        return self._wrap(self.builder.fmul(self.value, self.like(other).value))

    def __truediv__(self, other: Vector | float) -> Vector:
        return self._wrap(self.builder.fdiv(self.value, self.like(other).value))

    def __abs__(self) -> Vector:
        return self.call("fabs")


def transpose(vectors: Sequence[Vector]) -> list[Vector]:
    """Turn one, two or four vectors of four lanes into four vectors with a lane from each."""
    if len(vectors) <= 2:
        lanes_by_row = ([row, row + 4][: len(vectors)] for row in range(4))
        return [vectors[0].shuffle(vectors[-1], lanes) for lanes in lanes_by_row]

    # Processors shuffle within each half of a vector, or move whole halves. So interleave two pairs
    # of vectors, such as a and b to a0 b0 a2 b2 and a1 b1 a3 b3, and then join their halves.
    a, b, c, d = vectors
    even = [a.shuffle(b, [0, 4, 2, 6]), c.shuffle(d, [0, 4, 2, 6])]
    odd = [a.shuffle(b, [1, 5, 3, 7]), c.shuffle(d, [1, 5, 3, 7])]
    return [
        left.shuffle(right, half)
        for half in ([0, 1, 4, 5], [2, 3, 6, 7])
        for left, right in (even, odd)
    ]


class Variable:
    """A vector that a loop or a branch can change. LLVM keeps it in a register."""

    def __init__(self, start: Vector) -> None:
        self._builder = start.builder
        with self._builder.goto_entry_block():
            self._pointer = self._builder.alloca(start.value.type)
        self.set(start)

    def get(self) -> Vector:
        """Return its present value."""
        return Vector(self._builder, self._builder.load(self._pointer))

    def set(self, vector: Vector) -> None:
        """Give it another value."""
        self._builder.store(vector.value, self._pointer)
