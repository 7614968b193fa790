"""Plain Python functions on pointers and named records, run as machine code (docs/kernel.md).

Numba compiles each function once for each machine. Later runs load the object code without importing Numba, which
takes longer than a small scan. Compiled code releases the GIL, allocates nothing and checks no bounds but its own.
"""

from __future__ import annotations

import ctypes
import functools
import hashlib
import logging
import os
import struct
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np

from cvar_anchor_scale.errors import Error
from cvar_anchor_scale.kernel.declarations import field_types, is_record, target_machine
from cvar_anchor_scale.storage.files import replace_atomically

F = TypeVar("F", bound=Callable[..., Any])


_PROTOTYPE = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p)
_lock = threading.Lock()
_engines: list[Any] = []  # which own the loaded code


def address(array: Any) -> int:
    """Where a NumPy array's first element is: the first field of its C struct. The public ways are far slower."""
    assert isinstance(array, np.ndarray)
    return ctypes.c_int64.from_address(id(array) + object.__basicsize__).value


@functools.cache
def _plan(owner: Any) -> list[Any]:
    """For each field: None for an integer, the plan of a record, or the type of an array."""
    return [
        None if kind is int else _plan(kind) if is_record(kind) else np.dtype(kind.__metadata__[0])
        for kind in field_types(owner)
    ]


def _words(values: Any, plan: list[Any], words: list[int]) -> list[int]:
    for value, kind in zip(values, plan, strict=True):
        if kind is None:
            words.append(value)
        elif type(kind) is list:
            _words(value, kind, words)
        elif value.dtype != kind or not value.flags.c_contiguous:
            raise TypeError(f"Compiled code needs a contiguous array of {kind}.")
        else:
            words.append(address(value))
    return words


def _cache_folders() -> Iterator[Path]:
    """Where compiled code may be, and may go. A folder need not be writable to be read."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen)
        return
    yield Path(__file__).with_name("__pycache__")
    with suppress(RuntimeError):  # no home
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "cvar-anchor-scale"
    if hasattr(os, "getuid"):
        with suppress(OSError):
            (shared := Path(tempfile.gettempdir(), f"cvar-anchor-scale-{os.getuid()}")).mkdir(
                0o700, exist_ok=True
            )
            status = shared.lstat()
            if (
                status.st_uid == os.getuid() and not status.st_mode & 0o022
            ):  # or anyone could put code there
                yield shared


def _file_name(function: Callable[..., Any]) -> str:
    """A name that changes with the code and the processor."""
    import llvmlite.binding as llvm

    files = {
        *Path(__file__).parent.glob("*.py"),
        Path(sys.modules[function.__module__].__file__ or ""),
    }
    digest = hashlib.sha256(
        f"{llvm.get_host_cpu_name()} {llvm.get_host_cpu_features().flatten()}".encode()
    )
    for path in sorted(files):
        digest.update(path.read_bytes())
    return f"{function.__name__}-{digest.hexdigest()[:24]}.o"


@functools.cache
def _say_compiling() -> None:
    logging.getLogger(__name__).info(
        "Compiling the scan kernel for this machine; later scans load it from a cache."
    )


def _built(function: Callable[..., Any]) -> bytes:
    """Compile in a process of its own, where Numba need not optimise each step and its memory goes away again."""
    import subprocess

    settings = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    settings |= {
        "NUMBA_OPT": "0",
        "OPENBLAS_NUM_THREADS": "1",
        "PYTHONPATH": os.pathsep.join(map(str, sys.path)),
    }
    command = [
        sys.executable,
        "-P",
        "-m",
        f"{__package__}.building",
        function.__module__,
        function.__name__,
    ]
    if "python" in Path(sys.executable or "").name.lower():  # and not a program that embeds it
        with suppress(OSError, subprocess.CalledProcessError):
            return subprocess.run(command, env=settings, capture_output=True, check=True).stdout
    from cvar_anchor_scale.kernel.building import build

    return build(function)


def _object_code(function: Callable[..., Any]) -> bytes:
    name = _file_name(function)
    for folder in _cache_folders():
        with suppress(OSError):
            stored = (folder / name).read_bytes()
            if hashlib.sha256(stored[32:]).digest() == stored[:32]:
                return stored[32:]
    _say_compiling()
    code = _built(function)
    for folder in _cache_folders():
        with suppress(OSError, Error):
            folder.mkdir(parents=True, exist_ok=True)
            with replace_atomically(folder / name) as temporary:
                Path(temporary).write_bytes(hashlib.sha256(code).digest() + code)
            break
    return code


def _loaded(function: Callable[..., Any]) -> Any:
    import llvmlite.binding as llvm

    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(_object_code(function)))
    engine.finalize_object()
    _engines.append(engine)
    return _PROTOTYPE(engine.get_function_address("entry"))


def compiled(function: F) -> F:
    """A function that takes integers, arrays and records of them, and gives an integer. It is loaded on first use.

    Any plain function that it calls by a global name is compiled with it.
    """
    entry: list[Any] = []

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if not entry:
            with _lock:
                entry[:] = entry or [_loaded(function)]
        words = _words(arguments, _plan(function), [])
        return entry[0](struct.pack(f"{len(words)}q", *words))

    return cast(F, call)
