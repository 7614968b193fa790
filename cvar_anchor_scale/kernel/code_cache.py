"""Keeps object code on disk, so that `compiler` compiles it once for each machine.

What is read here gets run, so one rule holds for every folder and every file: it must belong to
this user or to root, and nobody else may be able to write to it. The cache only saves time. A file
that cannot be read is a miss, and code that cannot be stored is compiled again by the next process.
"""

from __future__ import annotations

import functools
import hashlib
import importlib.util
import os
import stat
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from cvar_anchor_scale.errors import warn

MOST_GENERATED_FILES = 300  # in one folder

_KERNEL_FOLDER = Path(__file__).parent
_FOLDER_NAME = "cvar-anchor-scale"
_GENERATED_SUFFIX = ".generated.o"
_CHECKSUM_SIZE = hashlib.sha256().digest_size
_ROOT = 0

# No umask can add to these, so what we write passes the rule. Others may read, because an image is
# often built by root and run by another user.
_FOLDER_MODE = 0o755
_FILE_MODE = 0o644


@dataclass(frozen=True)
class _Folder:
    """A place where object code may be kept. It need not exist yet."""

    path: Path
    # A user who is trusted here besides this one and root.
    further_owner: int = _ROOT
    # Whether it lies where anyone could have put a link under its name first.
    is_in_public_place: bool = False

    def trusts(self, status: os.stat_result) -> bool:
        """Whether only trusted users can have written this folder, or a file in it."""
        if not hasattr(os, "geteuid"):
            return True  # Windows reports no owners, and its access lists do not show in the mode.
        if status.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
            return False
        return status.st_uid in (os.geteuid(), _ROOT, self.further_owner)

    def is_safe(self) -> bool:
        """Whether the folder exists and passes the rule."""
        try:
            status = self.path.stat(follow_symlinks=not self.is_in_public_place)
        except OSError:
            return False
        return stat.S_ISDIR(status.st_mode) and self.trusts(status)

    def create(self) -> None:
        """Make the folder, unless it exists."""
        mode = 0o700 if self.is_in_public_place else _FOLDER_MODE
        self.path.mkdir(mode, parents=True, exist_ok=True)


def name_file(name: str, key: bytes, *, is_generated: bool) -> str:
    """Return a file name that changes with the key, the kernel's source and the system.

    Specs can lead to any amount of generated code, so only the most recent of its files are kept.
    """
    digest = hashlib.sha256(_hash_kernel_source())
    digest.update(_describe_system().encode())
    digest.update(key)
    suffix = _GENERATED_SUFFIX if is_generated else ".o"
    return f"{name}-{digest.hexdigest()[:24]}{suffix}"


def read_code(file_name: str) -> bytes | None:
    """Return the object code under a name, or None if no folder has a safe and whole copy."""
    for folder in _list_folders():
        with suppress(OSError):
            code = _read_file(folder, file_name)
            if code is not None:
                return code
    return None


def store_code(file_name: str, code: bytes) -> None:
    """Keep object code in the first safe folder that can be written, if there is one."""
    for folder in _list_folders():
        with suppress(OSError):
            folder.create()
            if folder.is_safe():
                _write_file(folder.path / file_name, _compute_checksum(file_name, code) + code)
                _remove_old_generated_files(folder.path)
                return


@functools.cache
def _hash_kernel_source() -> bytes:
    digest = hashlib.sha256()
    for path in sorted(_KERNEL_FOLDER.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.digest()


@functools.cache
def _describe_system() -> str:
    """Return all that object code depends on besides our source."""
    import llvmlite
    import llvmlite.binding as llvm

    facts = (
        llvm.get_default_triple(),
        llvm.get_process_triple(),
        llvm.get_host_cpu_name(),
        llvm.get_host_cpu_features().flatten(),
        llvm.llvm_version_info,
        llvmlite.__version__,
        _identify_numba(),
    )
    return repr(facts)


def _identify_numba() -> str:
    """Return text that changes with Numba's version, without importing Numba."""
    # Reading the file that states the version takes under 1 ms, and `importlib.metadata` 100 ms.
    spec = importlib.util.find_spec("numba")
    if spec is not None and spec.origin is not None:
        with suppress(OSError):
            return Path(spec.origin).with_name("_version.py").read_text(encoding="utf-8")

    from importlib import metadata

    try:
        return metadata.version("numba")
    except metadata.PackageNotFoundError:
        return "unknown"


def _list_folders() -> Iterator[_Folder]:
    """Yield the folders to try, in order. A folder need not be writable to be read."""
    if chosen_path := os.environ.get("NUMBA_CACHE_DIR"):
        chosen = _Folder(path=Path(chosen_path))
        if chosen.is_safe() or not os.path.exists(chosen_path):
            yield chosen
            return
        _warn_once_of_unsafe_folder(chosen_path)

    # Whoever owns the package's source decides what runs anyway.
    with suppress(OSError):
        source_owner = Path(__file__).stat().st_uid
        yield _Folder(path=_KERNEL_FOLDER / "__pycache__", further_owner=source_owner)

    with suppress(RuntimeError):  # The user has no home.
        user_cache = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        yield _Folder(path=Path(user_cache, _FOLDER_NAME))

    if hasattr(os, "geteuid"):
        with suppress(OSError):  # The system has no temporary folder.
            path = Path(tempfile.gettempdir(), f"{_FOLDER_NAME}-{os.geteuid()}")
            yield _Folder(path=path, is_in_public_place=True)


@functools.cache
def _warn_once_of_unsafe_folder(path: str) -> None:
    warn(
        f"NUMBA_CACHE_DIR is not used, because other users could put code in {path}. "
        "Name a folder that belongs to you or root and that nobody else can write to (chmod go-w)."
    )


def _compute_checksum(file_name: str, code: bytes) -> bytes:
    # The name counts too, so that a file cannot be passed off as the code for another key.
    return hashlib.sha256(file_name.encode() + code).digest()


def _read_file(folder: _Folder, file_name: str) -> bytes | None:
    if not folder.is_safe():
        return None

    path = folder.path / file_name
    with open(path, "rb", opener=_open_without_waiting) as stream:
        # The path may lead elsewhere by now, so it is the open file that must pass the rule.
        status = os.fstat(stream.fileno())
        if not stat.S_ISREG(status.st_mode) or not folder.trusts(status):
            return None
        checksum = stream.read(_CHECKSUM_SIZE)
        code = stream.read()
    if checksum != _compute_checksum(file_name, code):
        return None

    if file_name.endswith(_GENERATED_SUFFIX):
        with suppress(OSError):
            os.utime(path)  # A file that is in use counts as recent.
    return code


def _open_without_waiting(path: str, flags: int) -> int:
    # Opening a named pipe would otherwise wait for a writer.
    return os.open(path, flags | getattr(os, "O_NONBLOCK", 0))


def _write_file(path: Path, content: bytes) -> None:
    """Replace a file in one step, by one that has our owner and mode whatever the old one had."""
    # The suffix stays, so that what a killed process leaves of generated code is removed in time.
    partial_path = path.with_name(f"partial-{os.urandom(8).hex()}-{path.name}")
    try:
        with open(partial_path, "xb", opener=functools.partial(os.open, mode=_FILE_MODE)) as stream:
            stream.write(content)
        partial_path.replace(path)
    finally:
        partial_path.unlink(missing_ok=True)


def _remove_old_generated_files(folder: Path) -> None:
    last_use = {}
    for path in folder.glob(f"*{_GENERATED_SUFFIX}"):
        with suppress(OSError):  # Another process may be removing files too.
            last_use[path] = path.stat().st_mtime_ns

    newest_first = sorted(last_use, key=last_use.__getitem__, reverse=True)
    for path in newest_first[MOST_GENERATED_FILES:]:
        with suppress(OSError):
            path.unlink()
