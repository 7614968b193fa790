"""How a function that is to be compiled declares its types and its steps in LLVM's own terms.

`compiler` reads these declarations to call such a function, and `building` to compile it.
"""

from __future__ import annotations

import functools
import typing
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, Literal, TypeAlias

if TYPE_CHECKING:
    from llvmlite.binding import TargetMachine

ENTRY_NAME = "entry"  # the one C function that each piece of object code offers

# Contiguous arrays on the Python side, and pointers in compiled code.
Doubles: TypeAlias = Annotated[Any, "float64"]
Integers: TypeAlias = Annotated[Any, "int64"]
Indices: TypeAlias = Annotated[Any, "uint32"]
Bytes: TypeAlias = Annotated[Any, "uint8"]

# The annotation of an instruction's result, None if it has none, or "first" for the type of its
# first argument.
ResultType: TypeAlias = type | Literal["first"] | None


@dataclass(frozen=True)
class Instruction:
    """A step that is written in LLVM's own terms. `emit(builder, *arguments)` writes it."""

    emit: Callable[..., Any]
    returns: ResultType

    def __call__(self, *_arguments: Any) -> Any:
        raise TypeError("An instruction can only be called from compiled code.")


def instruction(returns: ResultType = None) -> Callable[[Callable[..., Any]], Instruction]:
    """Return a decorator that makes an emitter of LLVM code callable from compiled code."""
    return lambda emit: Instruction(emit=emit, returns=returns)


def is_record(annotation: object) -> bool:
    """Whether an annotation is a NamedTuple."""
    return hasattr(annotation, "_fields")


def element_type(annotation: object) -> str:
    """Return the name of an array's element type, such as "float64" for `Doubles`."""
    _, name = typing.get_args(annotation)
    return str(name)


@functools.cache
def field_types(function_or_record: Callable[..., object]) -> list[Any]:
    """Return the annotations of a function's parameters or of a record's fields, in order."""
    annotations = typing.get_type_hints(function_or_record, include_extras=True)
    return [annotation for name, annotation in annotations.items() if name != "return"]


def target_machine(speed_level: int = 3) -> TargetMachine:
    """Return a new description of this processor for LLVM, which optimises at a level of 0 to 3."""
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.Target.from_default_triple().create_target_machine(
        cpu=llvm.get_host_cpu_name(),
        features=llvm.get_host_cpu_features().flatten(),
        opt=speed_level,
        jit=True,
    )
