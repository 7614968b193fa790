"""Has Numba turn a function of `compiler.compiled` into object code that needs nothing but the C maths library."""

from __future__ import annotations

import importlib
import inspect
import sys
from collections.abc import Callable
from types import FunctionType
from typing import Any

import llvmlite.binding as llvm
import numba
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from cvar_anchor_scale.kernel.declarations import (
    Instruction,
    field_types,
    is_record,
    target_machine,
)

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False}
_SCALARS = {int: types.int64, float: types.float64, bool: types.boolean, None: types.void}
_built: dict[Any, Any] = {}


def _numba_type(kind: Any) -> Any:
    if kind in _SCALARS:
        return _SCALARS[kind]
    if is_record(kind):
        return types.BaseTuple.from_types(list(map(_numba_type, field_types(kind))), kind)
    return types.CPointer(getattr(types, kind.__metadata__[0]))


def _intrinsic(own: Instruction) -> Any:
    def typer(_context: Any, *arguments: Any) -> Any:
        def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
            given = zip(cgutils.unpack_tuple(builder, values[0]), arguments, strict=True)
            widened = (
                context.cast(builder, value, kind, types.int64)
                if isinstance(kind, types.Integer)
                else value
                for value, kind in given
            )
            result = own.emit(builder, *widened)
            return context.get_dummy_value() if result is None else result

        returns = arguments[0] if own.returns == "first" else _numba_type(own.returns)
        return returns(types.StarArgTuple.from_types(arguments)), generate

    return intrinsic(prefer_literal=False)(typer)


def _jitted(function: Any) -> Any:
    """A copy of the function for Numba, in which the functions and instructions that it calls are such copies too."""
    if function not in _built:
        if isinstance(function, Instruction):
            _built[function] = _intrinsic(function)
        else:
            names = dict(function.__globals__)
            for name in function.__code__.co_names:
                if isinstance(names.get(name), FunctionType | Instruction):
                    names[name] = _jitted(inspect.unwrap(names[name]))
            copy = FunctionType(function.__code__, names)
            signature = tuple(map(_numba_type, field_types(function)))
            _built[function] = numba.njit(
                signature, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS
            )(copy)
    return _built[function]


def build(function: Callable[..., Any]) -> bytes:
    """Object code with the C function `int64 entry(words)`, whose words are all the arguments' fields in order."""
    body = _jitted(function)

    def entry(words: Any) -> Any:
        return body(*words[0])

    arguments = types.Tuple(list(map(_numba_type, field_types(function))))
    callback = numba.cfunc(types.int64(types.CPointer(arguments)), **_OPTIONS)(entry)
    module, machine = llvm.parse_assembly(callback.inspect_llvm()), target_machine()
    for own in (*module.functions, *module.global_variables):
        if own.name == callback.native_name:
            own.name = "entry"
        elif not own.is_declaration:
            own.linkage = llvm.Linkage.internal
    passes = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=3))
    passes.getModulePassManager().run(module, passes)
    # Code that can raise would call into Numba's runtime, and loading it without that ends the process.
    outside = [
        own.name
        for own in module.functions
        if own.is_declaration and not own.name.startswith("llvm.")
    ]
    assert not outside, f"{function.__name__} needs {outside}"
    return bytes(machine.emit_object(module))


if __name__ == "__main__":
    sys.stdout.buffer.write(
        build(inspect.unwrap(getattr(importlib.import_module(sys.argv[1]), sys.argv[2])))
    )
