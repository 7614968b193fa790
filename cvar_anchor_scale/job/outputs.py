"""Where a job's runs are kept: a folder on a disk, or a prefix in object storage.

A run's files go into a folder of their own, and are published as one set when a single pointer
moves to it. On a disk that is the link `current`, and in object storage the file `current.json`.
A run that fails a gate is kept apart, where nothing points.
"""

from __future__ import annotations

import abc
import json
import os
import re
import shutil
from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path

from cvar_anchor_scale.errors import DataError
from cvar_anchor_scale.storage.files import (
    check_writable,
    locate,
    sync_to_disk,
    translate_read_errors,
)
from cvar_anchor_scale.storage.local import LocalFile
from cvar_anchor_scale.storage.locks import lock_folder
from cvar_anchor_scale.storage.objects import ObjectFile
from cvar_anchor_scale.storage.scratch import temporary_folder

RUNS = "runs"
REJECTED = "rejected"
MANIFEST = "manifest.json"
MODELS = "models.json"
EVALUATION = "evaluation.json"
REPORT = "report.html"

RUN_TIME_FORMAT = "%Y%m%dT%H%M%S.%fZ"
_RUN_NAME = re.compile(r"\d{8}T\d{6}\.\d{6}Z")
_POINTER = "current.json"


class Output(abc.ABC):
    """A job's output. Paths are relative to it, such as "runs/<time>/models.json"."""

    @abc.abstractmethod
    def name(self, path: str) -> str:
        """Return where a person finds a path, without any secret."""

    @abc.abstractmethod
    def lock(self) -> AbstractContextManager[object]:
        """Keep other runs and rollbacks out while the body runs, where the storage can."""

    @abc.abstractmethod
    def find_current(self) -> str | None:
        """Return the name of the published run, if there is one."""

    @abc.abstractmethod
    def list_runs(self, kind: str) -> list[str]:
        """Return the names of the whole runs under `RUNS` or `REJECTED`, with the oldest first."""

    @abc.abstractmethod
    def fetch(self, path: str) -> AbstractContextManager[Path]:
        """Yield a local file with the content of a path, or raise `DataError`."""

    @abc.abstractmethod
    def stage(self) -> AbstractContextManager[Path]:
        """Yield an empty folder for a run's files, which is gone afterwards unless it is kept."""

    @abc.abstractmethod
    def keep(self, staging: Path, folder: str) -> None:
        """Make the staged files a run's folder."""

    @abc.abstractmethod
    def point_to(self, run: str, manifest: bytes) -> None:
        """Make a run, whose manifest this is, the published one in one step."""

    @abc.abstractmethod
    def delete_old(self, kind: str, n_kept: int, spared: Collection[str]) -> None:
        """Keep only so many runs: the `spared` ones, and then the latest."""


def open_output(location: str) -> Output:
    """Return the output at a path or URI. Nothing is read or made yet."""
    target = locate(location)
    if isinstance(target, LocalFile):
        return _FolderOutput(Path(target.path))
    check_writable(location)  # This refuses a web address.
    assert isinstance(target, ObjectFile)
    return _ObjectOutput(target)


class _FolderOutput(Output):
    def __init__(self, root: Path) -> None:
        self._root = root
        self._link = root / "current"

    def name(self, path: str) -> str:
        return str(self._root / path)

    @contextmanager
    def lock(self) -> Iterator[None]:
        with lock_folder(self._root, ".output.lock"):
            if self._link.exists() and not self._link.is_symlink():
                raise DataError(f"{self._link} must be a symbolic link or absent. Move it away.")
            try:
                yield
            except OSError as error:
                raise DataError(
                    f"Cannot write to {self._root}: {error.strerror}. "
                    "The earlier outputs are unchanged."
                ) from error

    def find_current(self) -> str | None:
        return self._link.readlink().name if self._link.is_symlink() else None

    def list_runs(self, kind: str) -> list[str]:
        folder = self._root / kind
        return sorted(filter(_RUN_NAME.fullmatch, os.listdir(folder))) if folder.is_dir() else []

    @contextmanager
    def fetch(self, path: str) -> Iterator[Path]:
        with translate_read_errors(locate(self._root / path)):
            yield self._root / path

    @contextmanager
    def stage(self) -> Iterator[Path]:
        staging = self._root / ".staging"
        shutil.rmtree(staging, ignore_errors=True)  # A killed run may have left one.
        staging.mkdir()
        try:
            yield staging
        finally:
            shutil.rmtree(staging, ignore_errors=True)

    def keep(self, staging: Path, folder: str) -> None:
        target = self._root / folder
        target.parent.mkdir(exist_ok=True)
        sync_to_disk(staging)
        staging.rename(target)
        sync_to_disk(target.parent)

    def point_to(self, run: str, manifest: bytes) -> None:
        # A link cannot be changed, but another can be renamed over it.
        new_link = self._root / ".current"
        new_link.unlink(missing_ok=True)
        new_link.symlink_to(Path(RUNS, run), target_is_directory=True)
        new_link.replace(self._link)
        sync_to_disk(self._root)

    def delete_old(self, kind: str, n_kept: int, spared: Collection[str]) -> None:
        ranked = sorted(self.list_runs(kind), key=lambda run: (run in spared, run), reverse=True)
        for run in ranked[n_kept:]:
            shutil.rmtree(self._root / kind / run, ignore_errors=True)


class _ObjectOutput(Output):
    def __init__(self, root: ObjectFile) -> None:
        self._root = root

    def _locate(self, path: str) -> ObjectFile:
        return ObjectFile(self._root.uri, f"{self._root.path}/{path}")

    def name(self, path: str) -> str:
        return self._locate(path).name

    def lock(self) -> AbstractContextManager[object]:
        return nullcontext()

    def find_current(self) -> str | None:
        pointer = self._locate(_POINTER)
        if not pointer.request(lambda filesystem: filesystem.get_file_info(pointer.path)).is_file:
            return None
        with self.fetch(_POINTER) as copy:
            try:
                return str(json.loads(copy.read_bytes())["run"])
            except (ValueError, KeyError, TypeError):
                raise DataError(f"{pointer.name} is damaged, and names no run.") from None

    def list_runs(self, kind: str) -> list[str]:
        from pyarrow import fs

        folder = self._locate(kind)
        selector = fs.FileSelector(folder.path, recursive=True, allow_not_found=True)
        entries = folder.request(lambda filesystem: filesystem.get_file_info(selector))
        names = [entry.path.split("/")[-2] for entry in entries if entry.base_name == MANIFEST]
        return sorted(filter(_RUN_NAME.fullmatch, names))

    @contextmanager
    def fetch(self, path: str) -> Iterator[Path]:
        file = self._locate(path)
        with temporary_folder() as folder, translate_read_errors(file):
            copy = Path(folder, os.path.basename(path))
            with file.open(file.read_stamp().size) as stream:
                stream.download(str(copy))
            yield copy

    @contextmanager
    def stage(self) -> Iterator[Path]:
        with temporary_folder() as staging:
            yield Path(staging)

    def keep(self, staging: Path, folder: str) -> None:
        # The manifest goes last, so a run that has one is whole.
        for name in sorted(os.listdir(staging), key=lambda name: name == MANIFEST):
            self._locate(f"{folder}/{name}").upload(str(staging / name))

    def point_to(self, run: str, manifest: bytes) -> None:
        with temporary_folder() as folder:
            pointer = Path(folder, _POINTER)
            pointer.write_bytes(manifest)
            self._locate(_POINTER).upload(str(pointer))

    def delete_old(self, kind: str, n_kept: int, spared: Collection[str]) -> None:
        """Delete nothing. A job may have no right to, and a lifecycle rule does it better."""
