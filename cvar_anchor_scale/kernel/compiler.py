"""Runs plain Python functions, and generated LLVM modules, as machine code (docs/kernel.md).

Either kind becomes object code with one C function, `int64 entry(int64* words)`, which `code_cache`
keeps. Later runs load it without importing Numba, which takes longer than a small scan. Compiled
code releases the GIL, allocates nothing and checks only the bounds that its source checks.
"""

from __future__ import annotations

import ctypes
import functools
import inspect
import logging
import math
import os
import struct
import sys
import tempfile
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar, cast

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from cvar_anchor_scale.kernel import code_cache
from cvar_anchor_scale.kernel.declarations import (
    ENTRY_NAME,
    element_type,
    field_types,
    is_record,
    target_machine,
)

if TYPE_CHECKING:
    from llvmlite import ir

Function = TypeVar("Function", bound=Callable[..., Any])

# Takes the address of the words, and returns an integer.
Entry: TypeAlias = Callable[..., int]

# How a value becomes words: None for an integer, a dtype for an array, and a list for a record.
_Packing: TypeAlias = "np.dtype[Any] | list[_Packing] | None"

MOST_REMEMBERED_ENTRIES = 64  # of generated code

_ENTRY_PROTOTYPE = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p)

# Held while code is compiled or loaded, so that threads which want the same code do that once.
_loading_lock = threading.RLock()

# Generated code by name and key, from the least to the most recently used. It has its own lock, so
# that a thread whose code is loaded does not wait while another compiles.
_remembered_entries: OrderedDict[tuple[str, bytes], Entry] = OrderedDict()
_remembering_lock = threading.Lock()


def address(array: NDArray[Any]) -> int:
    """Return the address of an array's first element. The array may be read-only or empty."""
    try:
        # This takes 0.2 µs and `array.ctypes.data` 1.3 µs, and a batch needs some 60 addresses.
        return int(pa.py_buffer(array).address)
    except (ValueError, BufferError):  # Arrays with gaps, and arrays of times, give no such buffer.
        return array.ctypes.data


def aligned_zeros(*shape: int) -> NDArray[np.float64]:
    """Return zeros that start on a cache line, so that no vector in them straddles two.

    Pages that are never written take no memory.
    """
    size = math.prod(shape)
    spare = np.zeros(size + 8)
    start = -address(spare) % 64 // 8
    return spare[start : start + size].reshape(shape)


def compiled(function: Function) -> Function:
    """Make a function run as machine code, which is loaded on the first call.

    The function takes integers, arrays and records of them, and returns an integer. Any plain
    function that it calls by a global name is compiled with it.
    """
    entry: Entry | None = None

    @functools.wraps(function)
    def call(*arguments: object) -> int:
        nonlocal entry
        if entry is None:
            with _loading_lock:
                if entry is None:
                    entry = _load_function(function)

        words: list[int] = []
        _append_words(words, arguments, _plan_packing(function))
        return entry(struct.pack(f"{len(words)}q", *words))

    return cast(Function, call)


def load_generated(name: str, key: bytes, build_module: Callable[[], ir.Module]) -> Entry:
    """Return a generated module's C function `int64 entry(int64* words)`.

    It is called with the address of the words and releases the GIL. Its code stays loaded for as
    long as the returned object is held.

    Args:
        name: A word for the kind of code, with which its file's name starts.
        key: Everything that the module depends on besides the source of this package, `kernel`.
        build_module: Called only if the code is neither in memory nor on disk. The module may call
            LLVM's intrinsics, but no other function that it does not define.
    """
    entry = _recall_entry(name, key)
    if entry is not None:
        return entry

    file_name = code_cache.name_file(name, key, is_generated=True)
    code = code_cache.read_code(file_name)
    with _loading_lock:
        entry = _recall_entry(name, key)  # Another thread may have loaded it meanwhile.
        if entry is None:
            if code is None:
                code = _compile_module(build_module())
                code_cache.store_code(file_name, code)
            entry = _load_object_code(code)
            _remember_entry(name, key, entry)
    return entry


def entry_address(entry: Entry) -> int:
    """Return the address of a generated function, which is valid while the function is held."""
    return cast(int, ctypes.cast(cast(Any, entry), ctypes.c_void_p).value)


@functools.cache
def _plan_packing(function_or_record: Callable[..., object]) -> list[_Packing]:
    """Return how each parameter of a function, or each field of a record, becomes words."""
    packings: list[_Packing] = []
    for annotation in field_types(function_or_record):
        if annotation is int:
            packings.append(None)
        elif is_record(annotation):
            packings.append(_plan_packing(annotation))
        else:
            packings.append(np.dtype(element_type(annotation)))
    return packings


def _append_words(words: list[int], values: Iterable[Any], packings: list[_Packing]) -> None:
    """Append each integer, each array's address, and in the same way each record's fields."""
    for value, packing in zip(values, packings, strict=True):
        if packing is None:
            words.append(value)
        elif type(packing) is list:
            _append_words(words, value, packing)
        elif value.dtype != packing or not value.flags.c_contiguous:
            raise TypeError(f"Compiled code needs a contiguous array of {packing}.")
        else:
            words.append(address(value))


def _load_function(function: Callable[..., object]) -> Entry:
    # The function may be defined outside the kernel, whose source is in every key.
    module_source = Path(inspect.getfile(sys.modules[function.__module__])).read_bytes()
    file_name = code_cache.name_file(function.__name__, module_source, is_generated=False)
    code = code_cache.read_code(file_name)
    if code is None:
        _log_compiling_once()
        code = _compile_function(function)
        code_cache.store_code(file_name, code)
    return _load_object_code(code)


@functools.cache
def _log_compiling_once() -> None:
    logging.getLogger(__name__).info(
        "Compiling the scan kernel for this machine; later scans load it from a cache."
    )


def _compile_function(function: Callable[..., object]) -> bytes:
    """Return a function's object code, from a child process if one can be run."""
    import subprocess

    # In a program that embeds Python, the executable is that program.
    if "python" in Path(sys.executable or "").name.lower():
        with suppress(OSError, subprocess.CalledProcessError):
            return _compile_in_child(function)

    from cvar_anchor_scale.kernel.building import build

    return build(function)


def _compile_in_child(function: Callable[..., object]) -> bytes:
    """Compile where Numba need not optimise each step, and where its memory goes away again."""
    import subprocess

    variables = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    variables["NUMBA_OPT"] = "0"
    variables["OPENBLAS_NUM_THREADS"] = "1"
    variables["PYTHONPATH"] = os.pathsep.join(map(str, sys.path))

    # The code comes back in a file, because anything that Python loads may print.
    with tempfile.TemporaryDirectory(prefix="cvar-anchor-scale-build-") as private_folder:
        output_path = Path(private_folder, "code.o")
        command = [sys.executable, "-P", "-m", f"{__package__}.building"]
        command += [function.__module__, function.__name__, str(output_path)]
        subprocess.run(
            command, env=variables, stdin=subprocess.DEVNULL, capture_output=True, check=True
        )
        return output_path.read_bytes()


def _compile_module(generated: ir.Module) -> bytes:
    """Verify and optimise a generated module, and return its object code."""
    import llvmlite.binding as llvm

    machine = target_machine(speed_level=2)
    generated.triple = machine.triple
    generated.data_layout = str(machine.target_data)

    # The generator has vectorised its loops already, so these passes would only take time.
    tuning = llvm.create_pipeline_tuning_options(speed_level=2)
    tuning.loop_vectorization = False
    tuning.slp_vectorization = False
    tuning.loop_interleaving = False
    tuning.loop_unrolling = False

    # LLVM's global context would keep every module's types and constants for good.
    with llvm.create_context() as context, llvm.parse_assembly(str(generated), context) as module:
        module.verify()
        if not any(f.name == ENTRY_NAME and not f.is_declaration for f in module.functions):
            raise ValueError(f"Generated code must define the function {ENTRY_NAME!r}.")
        for symbol in (*module.functions, *module.global_variables):
            # Loading code that needs a missing symbol would end the process.
            if symbol.is_declaration and not symbol.name.startswith("llvm."):
                raise ValueError(f"Generated code uses {symbol.name!r} without defining it.")

        with llvm.create_pass_builder(machine, tuning) as passes:
            passes.getModulePassManager().run(module, passes)
        return bytes(machine.emit_object(module))


def _load_object_code(code: bytes) -> Entry:
    import llvmlite.binding as llvm

    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()

    entry = _ENTRY_PROTOTYPE(engine.get_function_address(ENTRY_NAME))
    # The engine owns the code's memory, which is thus freed when nobody holds the entry any more.
    vars(entry)["engine"] = engine
    return entry


def _recall_entry(name: str, key: bytes) -> Entry | None:
    with _remembering_lock:
        entry = _remembered_entries.get((name, key))
        if entry is not None:
            _remembered_entries.move_to_end((name, key))
        return entry


def _remember_entry(name: str, key: bytes, entry: Entry) -> None:
    with _remembering_lock:
        _remembered_entries[name, key] = entry
        if len(_remembered_entries) > MOST_REMEMBERED_ENTRIES:
            _remembered_entries.popitem(last=False)
