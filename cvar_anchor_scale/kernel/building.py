"""Has Numba turn a function of `compiler.compiled` into object code.

That code needs nothing but the C maths library. This is the only module that imports Numba, and
`compiler` runs it in a child process where it can:

    python -m cvar_anchor_scale.kernel.building MODULE FUNCTION OUTPUT_PATH
"""

from __future__ import annotations

import functools
import importlib
import inspect
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from types import FunctionType
from typing import Any

import llvmlite.binding as llvm
import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic

from cvar_anchor_scale.kernel.declarations import (
    ENTRY_NAME,
    Instruction,
    element_type,
    field_types,
    is_record,
    target_machine,
)

# Division by zero does not raise and nothing is allocated, so Numba's runtime is not needed.
_NUMBA_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False}
_SCALAR_TYPES = {int: types.int64, float: types.float64, bool: types.boolean, None: types.void}


def build(function: Callable[..., object]) -> bytes:
    """Return object code with the C function `int64 entry(int64* words)`.

    The words are the function's arguments in order, with each record replaced by its fields.
    """
    module = _translate_to_llvm(function)
    machine = target_machine()
    passes = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=3))
    passes.getModulePassManager().run(module, passes)

    # Code that can raise would call Numba's runtime, and loading it without that ends the process.
    undefined = [symbol.name for symbol in module.functions if symbol.is_declaration]
    missing = [name for name in undefined if not name.startswith("llvm.")]
    if missing:
        raise TypeError(f"{function.__name__} cannot be compiled, because it needs {missing}.")
    return bytes(machine.emit_object(module))


def _translate_to_llvm(function: Callable[..., object]) -> llvm.ModuleRef:
    """Return a module whose only public symbol is the entry, which calls the function."""
    body = _jit(function)

    def entry(words: Any) -> Any:
        return body(*words[0])

    words_type = types.CPointer(types.Tuple(_convert_field_types(function)))
    callback = numba.cfunc(types.int64(words_type), **_NUMBA_OPTIONS)(entry)
    module = llvm.parse_assembly(callback.inspect_llvm())
    for symbol in (*module.functions, *module.global_variables):
        if symbol.name == callback.native_name:
            symbol.name = ENTRY_NAME
        elif not symbol.is_declaration:
            symbol.linkage = llvm.Linkage.internal  # LLVM may then inline it and drop it.
    return module


@functools.cache
def _jit(function: FunctionType | Instruction) -> Any:
    """Return Numba's version of a function, which calls Numba's versions of its callees."""
    if isinstance(function, Instruction):
        return _make_intrinsic(function)

    # The copy has its own globals, so that the function's module stays plain Python.
    global_values = dict(function.__globals__)
    for name in function.__code__.co_names:
        callee = global_values.get(name)
        if isinstance(callee, FunctionType | Instruction):
            global_values[name] = _jit(inspect.unwrap(callee))
    copy = FunctionType(function.__code__, global_values)

    signature = _convert_field_types(function)
    decorate = numba.njit(
        signature, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_NUMBA_OPTIONS
    )
    return decorate(copy)


def _make_intrinsic(instruction: Instruction) -> Any:
    """Return a Numba intrinsic that emits the instruction, with all integers widened to 64 bits."""

    def resolve_types(_typing_context: object, *argument_types: types.Type) -> Any:
        def generate(
            context: BaseContext,
            builder: ir.IRBuilder,
            _signature: Signature,
            packed_arguments: Sequence[ir.Value],
        ) -> ir.Value:
            values = cgutils.unpack_tuple(builder, packed_arguments[0])
            operands = []
            for value, value_type in zip(values, argument_types, strict=True):
                if isinstance(value_type, types.Integer):
                    operands.append(context.cast(builder, value, value_type, types.int64))
                else:
                    operands.append(value)
            result = instruction.emit(builder, *operands)
            return context.get_dummy_value() if result is None else result

        if instruction.returns == "first":
            return_type = argument_types[0]
        else:
            return_type = _convert_type(instruction.returns)
        return return_type(types.StarArgTuple.from_types(argument_types)), generate

    return intrinsic(prefer_literal=False)(resolve_types)


def _convert_type(annotation: Any) -> types.Type:
    """Return Numba's type for the annotation of a scalar, a record or an array."""
    if annotation in _SCALAR_TYPES:
        return _SCALAR_TYPES[annotation]
    if is_record(annotation):
        return types.BaseTuple.from_types(_convert_field_types(annotation), annotation)
    return types.CPointer(getattr(types, element_type(annotation)))


def _convert_field_types(function_or_record: Callable[..., object]) -> tuple[types.Type, ...]:
    return tuple(_convert_type(annotation) for annotation in field_types(function_or_record))


def _build_to_file(module_name: str, function_name: str, output_path: str) -> None:
    function = getattr(importlib.import_module(module_name), function_name)
    Path(output_path).write_bytes(build(inspect.unwrap(function)))


if __name__ == "__main__":
    _build_to_file(*sys.argv[1:])
