"""From what the user names to planned chunks: lists files, tells their format, and checks them all up front."""

from __future__ import annotations

import hashlib
import itertools
import logging
import os
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeVar

from cvar_anchor_scale.errors import DataError, SpecError, format_list, warn
from cvar_anchor_scale.sources.chunk import Chunk, FileVersion, hive_values
from cvar_anchor_scale.sources.formats import (
    NotRows,
    is_binary,
    may_be_side_file,
    refuse_other_formats,
)
from cvar_anchor_scale.sources.frames import frame_chunk
from cvar_anchor_scale.sources.lakehouse import found_in
from cvar_anchor_scale.sources.parquet import parquet_chunks
from cvar_anchor_scale.sources.table_view import TableView
from cvar_anchor_scale.sources.text.compression import compression_of
from cvar_anchor_scale.sources.text.fields import SampleMisled
from cvar_anchor_scale.spec.plan import ReadPlanner
from cvar_anchor_scale.spec.resolve import MissingColumnError
from cvar_anchor_scale.storage.files import File, Location, locate
from cvar_anchor_scale.storage.local import LocalFile

T = TypeVar("T")

_SAMPLE_BYTES = 1 << 14


def is_location(source: object) -> bool:
    """Whether a source is a path or URI."""
    return isinstance(source, str | os.PathLike)


def list_files(locations: Sequence[Location]) -> list[FileVersion]:
    """Every file that the locations name, once."""
    files: dict[object, tuple[File, bool, TableView | None]] = {}
    for location in locations:
        if (found := found_in(location)) is None:
            raise DataError(
                f"No file matches {locate(location).name}. Check the path; the folder is {os.getcwd()}."
            )
        for file, came_along, view in found:
            # Two links to one file are different rows if their folders give them different values.
            key = file.address, *sorted(hive_values(file).items())
            first, always, _ = files.get(key, (file, True, view))
            files[key] = first, always and came_along, view
    if all(isinstance(file, LocalFile) for file, _, _ in files.values()):
        return list(itertools.starmap(FileVersion.take, files.values()))
    with ThreadPoolExecutor(16) as pool:
        return list(pool.map(lambda item: FileVersion.take(*item), files.values()))


@dataclass(frozen=True)
class PlannedFile:
    """A file's chunks, and a digest by which a copy of it is recognised."""

    snapshot: FileVersion
    digest: str
    chunks: Sequence[Chunk]
    is_side_file: bool = False


def _plan_file(snapshot: FileVersion, planner: ReadPlanner) -> PlannedFile:
    name = snapshot.file.name
    with snapshot.open() as stream:
        head = stream.read(_SAMPLE_BYTES)
        stream.seek(max(len(head), snapshot.size - _SAMPLE_BYTES))
        tail = stream.read()
    digest = "file:" + hashlib.sha256(b"%d%b%b" % (snapshot.size, head, tail)).hexdigest()[:32]
    if head.startswith(b"PAR1") and (is_binary(head) or tail.endswith(b"PAR1")):
        return PlannedFile(snapshot, digest, parquet_chunks(snapshot, planner))
    compression = compression_of(head)
    if name.lower().endswith(".parquet") and not compression:
        refuse_other_formats(name, head)
        raise DataError(f"{name} is empty, damaged or not Parquet. Copy or export it again.")
    from cvar_anchor_scale.sources.text.file import text_chunks

    doubtful = snapshot.came_along and may_be_side_file(snapshot.file.path)
    try:
        return PlannedFile(
            snapshot, digest, text_chunks(snapshot, compression, planner, doubtful=doubtful)
        )
    except NotRows:
        if not doubtful:
            raise
        return PlannedFile(snapshot, digest, [], is_side_file=True)


def plan_files(
    snapshots: Sequence[FileVersion], planner: ReadPlanner, threads: int, *, others: int = 0
) -> list[PlannedFile]:
    """Plan every file before any is scanned. `others` counts files that are known to suit the spec."""

    def attempt(snapshot: FileVersion) -> PlannedFile | MissingColumnError:
        try:
            return _plan_file(snapshot, planner)
        except MissingColumnError as error:
            return error

    remote = any(not isinstance(snapshot.file, LocalFile) for snapshot in snapshots)
    pool = ThreadPoolExecutor(16 if remote else threads)
    try:
        results = list(pool.map(attempt, snapshots))
    finally:
        pool.shutdown(cancel_futures=True)
    planned = [result for result in results if isinstance(result, PlannedFile)]
    if failures := [result for result in results if isinstance(result, MissingColumnError)]:
        more = f" {len(failures) - 1:,} more files lack a column too." if len(failures) > 1 else ""
        # If no file has the column the spec is wrong. If others have it, this file is.
        raise (DataError if others or any(file.chunks for file in planned) else SpecError)(
            f"{failures[0]}{more}"
        )
    if sides := [file.snapshot.file.name for file in planned if file.is_side_file]:
        warn(f"Left out, as they are not data files: {format_list(sides)}.")
    marked = [file.snapshot for file in planned if file.chunks and file.snapshot.came_along]
    if marked := [own for own in marked if os.path.basename(own.file.path).startswith("_")]:
        names = format_list(own.file.name for own in marked)
        warn(
            f"Read, as they hold rows, although Spark and Hive pass over names that begin with _: {names}."
        )
    return planned


def as_list(source: object) -> list[object]:
    """One source or several, as a list."""
    sources = (
        list(source)
        if isinstance(source, list | tuple | set | Generator | map | filter)
        else [source]
    )
    if not sources:
        raise DataError("No source was given: the list is empty.")
    return sources


def with_second_look(run: Callable[[bool], T], sources: Sequence[object] = ()) -> T:
    """`run(whole_files)`, which is called again if the beginning of a text file was not like the rest.

    Frames among the `sources` may be streams that cannot be read twice, so with them files are read whole at once.
    """
    if all(map(is_location, sources)):
        with suppress(SampleMisled):
            return run(False)
        logging.getLogger(__name__).info(
            "A key's values change far down a text file, so the pass starts again."
        )
    return run(True)


def chunks_in_order(
    source: object, planner: ReadPlanner, threads: int, digests: list[str] | None = None
) -> list[Chunk]:
    """The chunks of files and frames, in the order in which they were given. The files' digests go into `digests`."""
    chunks: list[Chunk] = []
    for are_files, group in itertools.groupby(as_list(source), is_location):
        items: list[Any] = list(group)
        if are_files:
            files = plan_files(list_files(items), planner, threads)
            chunks += [chunk for file in files for chunk in file.chunks]
            if digests is not None:
                digests += [file.digest for file in files]
        else:
            chunks += [frame_chunk(item, planner) for item in items]
    return chunks
