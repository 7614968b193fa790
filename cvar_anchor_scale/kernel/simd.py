"""Pointers and vectors in LLVM's own terms, for steps that Numba would not vectorise or cannot say.

LLVM splits a vector that is wider than the processor's, so the same code serves any machine.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from llvmlite import ir

from cvar_anchor_scale.kernel.declarations import Bytes, Doubles, Indices, Integers, instruction

DOUBLE, INTEGER, _LANE = ir.DoubleType(), ir.IntType(64), ir.IntType(32)


def _pointer_to(kind: Any, returns: Any) -> Any:
    """An instruction that takes an address or another pointer as a pointer to this kind."""

    def emit(builder: Any, value: Any) -> Any:
        return (builder.inttoptr if value.type == INTEGER else builder.bitcast)(
            value, kind.as_pointer()
        )

    return instruction(returns)(emit)


as_doubles, as_integers = _pointer_to(DOUBLE, Doubles), _pointer_to(INTEGER, Integers)
as_indices, as_bytes = _pointer_to(_LANE, Indices), _pointer_to(ir.IntType(8), Bytes)


@instruction("first")
def at(builder: Any, pointer: Any, offset: Any) -> Any:
    """The pointer so many elements further on."""
    return builder.gep(pointer, [offset])


@instruction(int)
def word_at(builder: Any, pointer: Any, offset: Any) -> Any:
    """The eight bytes at an offset, however that is aligned."""
    return builder.load(
        builder.bitcast(builder.gep(pointer, [offset]), INTEGER.as_pointer()), align=1
    )


@instruction(int)
def high_bits(builder: Any, value: Any, count: Any) -> Any:
    """The top bits of an integer, without its sign."""
    return builder.lshr(value, builder.sub(INTEGER(64), count))


@instruction()
def prefetch(builder: Any, pointer: Any, offset: Any) -> None:
    """Start to load an element into the cache. It may lie past the end of an array."""
    target = builder.bitcast(builder.gep(pointer, [offset]), ir.IntType(8).as_pointer())
    _declared(
        builder, "llvm.prefetch.p0", ir.VoidType(), [target, _LANE(0), _LANE(3), _LANE(1)]
    )  # to read and keep


def _declared(builder: Any, name: str, returns: Any, arguments: Sequence[Any]) -> Any:
    kind = ir.FunctionType(returns, [own.type for own in arguments])
    return builder.call(
        builder.module.globals.get(name) or ir.Function(builder.module, kind, name), arguments
    )


@contextmanager
def loop(builder: Any, stop: Any, step: int) -> Iterator[Any]:
    """A loop over 0, step, ... that runs at least once. It is not unrolled, which costs more than it saves here."""
    before = builder.block
    body = builder.append_basic_block()
    after = builder.append_basic_block()
    builder.branch(body)
    builder.position_at_end(body)
    index = builder.phi(INTEGER)
    index.add_incoming(INTEGER(0), before)
    yield index
    following = builder.add(index, INTEGER(step))
    index.add_incoming(following, builder.block)
    hint = builder.module.add_metadata(["llvm.loop.unroll.disable"])
    own = ir.MDValue(builder.module, [hint], str(len(builder.module.metadata)))
    own.operands = (own, hint)  # LLVM wants a loop's metadata to begin with itself
    builder.cbranch(builder.icmp_signed("<", following, stop), body, after).set_metadata(
        "llvm.loop", own
    )
    builder.position_at_end(after)


def cases(builder: Any, value: Any, keys: Sequence[int]) -> Iterator[int | None]:
    """A switch. What is emitted after each key is yielded becomes its case, and after None the default."""
    after, default = builder.append_basic_block(), builder.append_basic_block()
    switch = builder.switch(value, default)
    for key in (*keys, None):
        block = default if key is None else builder.append_basic_block()
        if key is not None:
            switch.add_case(INTEGER(key), block)
        builder.position_at_end(block)
        yield key
        builder.branch(after)
    builder.position_at_end(after)


@dataclass(frozen=True, eq=False)
class Vector:
    """Doubles side by side, or the truths that comparing them gives. Each operator emits its instruction."""

    builder: Any
    value: Any

    @classmethod
    def load(cls, builder: Any, pointer: Any, offset: Any, lanes: int) -> Vector:
        """The doubles from an offset on."""
        return cls(builder, builder.load(cls._place(builder, pointer, offset, lanes), align=8))

    @classmethod
    def splat(cls, builder: Any, scalar: Any, lanes: int) -> Vector:
        """One double in every lane."""
        first = builder.insert_element(
            ir.Constant(ir.VectorType(DOUBLE, lanes), ir.Undefined), scalar, _LANE(0)
        )
        return cls(builder, first).mixed(cls(builder, first), [0] * lanes)

    @staticmethod
    def _place(builder: Any, pointer: Any, offset: Any, lanes: int) -> Any:
        start = builder.gep(pointer, [INTEGER(offset) if isinstance(offset, int) else offset])
        return builder.bitcast(start, ir.VectorType(DOUBLE, lanes).as_pointer())

    def store(self, pointer: Any, offset: Any) -> None:
        """Write the doubles from an offset on."""
        self.builder.store(
            self.value, self._place(self.builder, pointer, offset, self.value.type.count), align=8
        )

    def _with(self, value: Any) -> Vector:
        return Vector(self.builder, value)

    def like(self, other: Vector | float) -> Vector:
        """A number in as many lanes as this has."""
        lanes = self.value.type.count
        return (
            other
            if isinstance(other, Vector)
            else self._with(ir.VectorType(DOUBLE, lanes)([float(other)] * lanes))
        )

    def mixed(self, other: Vector, lanes: Sequence[int]) -> Vector:
        """Some lanes of this vector followed by the other."""
        return self._with(
            self.builder.shuffle_vector(
                self.value, other.value, ir.VectorType(_LANE, len(lanes))(list(lanes))
            )
        )

    def call(self, name: str, *others: Vector | float) -> Vector:
        """One of LLVM's functions of doubles, such as floor or fma."""
        arguments = [self.value, *(self.like(other).value for other in others)]
        return self._with(
            _declared(
                self.builder, f"llvm.{name}.v{self.value.type.count}f64", self.value.type, arguments
            )
        )

    def on_bits(self, *steps: tuple[str, int]) -> Vector:
        """The doubles after integer operations, such as ("and_", mask), on their bits."""
        kind = ir.VectorType(INTEGER, self.value.type.count)
        bits = self.builder.bitcast(self.value, kind)
        for name, operand in steps:
            bits = getattr(self.builder, name)(bits, kind([operand] * kind.count))
        return self._with(self.builder.bitcast(bits, self.value.type))

    def choose(self, yes: Vector | float, no: Vector | float) -> Vector:
        """For truths: one value where they hold, and the other elsewhere."""
        return self._with(
            self.builder.select(self.value, self.like(yes).value, self.like(no).value)
        )

    def compared(self, sign: str, other: Vector | float) -> Vector:
        """A comparison, which is false for NaN."""
        return self._with(self.builder.fcmp_ordered(sign, self.value, self.like(other).value))

    def is_nan(self, other: Vector | None = None) -> Vector:
        """Whether this, or the other, is NaN."""
        return self._with(self.builder.fcmp_unordered("uno", self.value, (other or self).value))

    def __lt__(self, other: Vector | float) -> Vector:
        return self.compared("<", other)

    def __gt__(self, other: Vector | float) -> Vector:
        return self.compared(">", other)

    def __or__(self, other: Vector) -> Vector:
        return self._with(self.builder.or_(self.value, other.value))

    def __and__(self, other: Vector) -> Vector:
        return self._with(self.builder.and_(self.value, other.value))

    def __add__(self, other: Vector | float) -> Vector:
        return self._with(self.builder.fadd(self.value, self.like(other).value))

    def __sub__(self, other: Vector | float) -> Vector:
        return self._with(self.builder.fsub(self.value, self.like(other).value))

    def __mul__(self, other: Vector | float) -> Vector:
        return self._with(self.builder.fmul(self.value, self.like(other).value))

    def __truediv__(self, other: Vector | float) -> Vector:
        return self._with(self.builder.fdiv(self.value, self.like(other).value))

    def __abs__(self) -> Vector:
        return self.call("fabs")


class Held:
    """A vector that a loop carries along, in a register."""

    def __init__(self, start: Vector) -> None:
        self._builder = start.builder
        with self._builder.goto_entry_block():
            self._place = self._builder.alloca(start.value.type)
        self.set(start)

    def get(self) -> Vector:
        """Its present value."""
        return Vector(self._builder, self._builder.load(self._place))

    def set(self, value: Vector) -> None:
        """Give it another value."""
        self._builder.store(value.value, self._place)
