"""How a function that is to be compiled declares its types and its steps in LLVM's own terms.

`compiler` reads these declarations to call such a function, and `building` to compile it.
"""

from __future__ import annotations

import functools
import typing
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, TypeAlias

# Contiguous arrays on the Python side, and pointers in compiled code.
Doubles: TypeAlias = Annotated[Any, "float64"]
Integers: TypeAlias = Annotated[Any, "int64"]
Indices: TypeAlias = Annotated[Any, "uint32"]
Bytes: TypeAlias = Annotated[Any, "uint8"]


@dataclass(frozen=True)
class Instruction:
    """A step that is written in LLVM's own terms. `emit(builder, *arguments)` writes it."""

    emit: Callable[..., Any]
    returns: Any

    def __call__(self, *_arguments: Any) -> Any:
        raise TypeError("An instruction can only be called from compiled code.")


def instruction(returns: Any = None) -> Callable[[Callable[..., Any]], Instruction]:
    """Make an emitter callable from compiled code. `returns` is a type, or "first" for that of its first argument."""
    return lambda emit: Instruction(emit, returns)


def is_record(kind: Any) -> bool:
    """Whether an annotation is a NamedTuple."""
    return hasattr(kind, "_fields")


@functools.cache
def field_types(owner: Any) -> list[Any]:
    """The annotations of a record's fields or of a function's parameters."""
    return [
        kind
        for name, kind in typing.get_type_hints(owner, include_extras=True).items()
        if name != "return"
    ]


def target_machine() -> Any:
    """This processor, for LLVM."""
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    features = llvm.get_host_cpu_features().flatten()
    return llvm.Target.from_default_triple().create_target_machine(
        llvm.get_host_cpu_name(), features, opt=3, jit=True
    )
