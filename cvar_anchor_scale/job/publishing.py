"""Publishes a run's files as one set: they go into a folder of their own, and then one pointer moves."""

from __future__ import annotations

import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from cvar_anchor_scale.errors import DataError
from cvar_anchor_scale.storage.files import check_writable, locate, sync_to_disk
from cvar_anchor_scale.storage.local import LocalFile
from cvar_anchor_scale.storage.locks import lock_folder
from cvar_anchor_scale.storage.objects import ObjectFile
from cvar_anchor_scale.storage.scratch import temporary_folder

MANIFEST = "manifest.json"
_RUN = re.compile(r"\d{8}T\d{6}\.\d{6}Z")


@contextmanager
def publishing(output: str, run: str, keep_runs: int) -> Iterator[Path]:
    """A folder to write into, which becomes the current run only if the block succeeds."""
    target = locate(output)
    if isinstance(target, LocalFile):
        with _publishing_locally(Path(target.path), run, keep_runs) as folder:
            yield folder
        return
    check_writable(output)
    assert isinstance(target, ObjectFile)
    with temporary_folder() as staging:
        yield Path(staging)
        for name in os.listdir(staging):
            ObjectFile(target.uri, f"{target.path}/runs/{run}/{name}").upload(
                os.path.join(staging, name)
            )
        ObjectFile(target.uri, f"{target.path}/current.json").upload(
            os.path.join(staging, MANIFEST)
        )


@contextmanager
def _publishing_locally(output: Path, run: str, keep_runs: int) -> Iterator[Path]:
    runs, current = output / "runs", output / "current"
    staging, link = output / ".staging", output / ".current"
    with lock_folder(output, ".output.lock"):
        if current.exists() and not current.is_symlink():
            raise DataError(f"{current} must be a symbolic link or absent. Move it away.")
        try:
            shutil.rmtree(staging, ignore_errors=True)  # a killed run's
            link.unlink(missing_ok=True)
            runs.mkdir(exist_ok=True)
            staging.mkdir()
            yield staging
            sync_to_disk(staging)
            staging.rename(runs / run)
            sync_to_disk(runs)
            link.symlink_to(Path("runs", run), target_is_directory=True)
            link.replace(current)
            sync_to_disk(output)
        except OSError as error:
            raise DataError(
                f"Cannot write to {output}: {error.strerror}. The earlier outputs are unchanged."
            ) from error
        finally:
            shutil.rmtree(staging, ignore_errors=True)
        earlier = sorted(name for name in os.listdir(runs) if _RUN.fullmatch(name) and name != run)
        for name in earlier[: 1 - keep_runs]:
            shutil.rmtree(runs / name, ignore_errors=True)
