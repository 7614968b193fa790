"""Turns the sources that the user names into chunks. Scans, evaluation and prediction start here.

Files go through two steps. They are *listed*, which notes each one's size and stamp. Then they are
*planned*, which tells each one's format and resolves the spec against its columns. All files are
planned before any is scanned, so that a missing column in the last one shows at once.
"""

from __future__ import annotations

import hashlib
import itertools
import logging
import os
from collections.abc import Callable, Container, Generator, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeVar, cast

from cvar_anchor_scale.errors import DataError, SpecError, format_list, warn
from cvar_anchor_scale.sources.chunk import Chunk, FileVersion, parse_hive_folders
from cvar_anchor_scale.sources.formats import (
    NotRowsError,
    has_side_file_name,
    is_binary,
    refuse_other_formats,
)
from cvar_anchor_scale.sources.frames import plan_frame_chunk
from cvar_anchor_scale.sources.lakehouse import UnstampedFile, find_source_files
from cvar_anchor_scale.sources.parquet import plan_parquet_chunks
from cvar_anchor_scale.sources.scalar_rows import is_list_of_rows
from cvar_anchor_scale.sources.text.compression import detect_compression
from cvar_anchor_scale.sources.text.fields import SampleMisled
from cvar_anchor_scale.spec.plan import ReadPlanner
from cvar_anchor_scale.spec.resolve import MissingColumnError
from cvar_anchor_scale.storage.files import Location, locate
from cvar_anchor_scale.storage.local import LocalFile

T = TypeVar("T")

_SAMPLE_BYTES = 1 << 14  # read from each end of a file, for its format and its digest
_PARQUET_SIGNATURE = b"PAR1"  # at both ends of the file
_REMOTE_THREADS = 16  # they mostly wait for the network, so the number of cores does not matter


def is_location(source: object) -> bool:
    """Whether a source is a path or a URI."""
    return isinstance(source, str | os.PathLike)


def as_list(source: object) -> list[object]:
    """Return one source, or a collection of them, as a list that is not empty.

    A collection of rows, such as dicts of scalars, is one source.
    """
    # Not every iterable is a collection of sources: strings and frames are iterable too.
    if not isinstance(source, list | tuple | set | Generator | map | filter):
        return [source]
    sources = list(source)
    if not sources:
        raise DataError("No source was given: the list is empty.")
    return [sources] if is_list_of_rows(sources) else sources


def _find_distinct_files(locations: Sequence[Location]) -> list[UnstampedFile]:
    """Return each file that the locations name once, in the order in which they first do."""
    distinct: dict[object, UnstampedFile] = {}
    for location in locations:
        matches = find_source_files(location)
        if matches is None:
            raise DataError(
                f"No file matches {locate(location).name}. "
                f"Check the path; the folder is {os.getcwd()}."
            )
        for match in matches:
            # Two links to one file are different rows if their folders give them different values.
            identity = (match.file.address, *sorted(parse_hive_folders(match.file).items()))
            earlier = distinct.get(identity, match)
            distinct[identity] = UnstampedFile(
                file=earlier.file,
                is_from_listing=earlier.is_from_listing and match.is_from_listing,
                view=match.view,
            )
    return list(distinct.values())


def list_files(locations: Sequence[Location]) -> list[FileVersion]:
    """Return every file that the locations name once, with its present size and stamp."""

    def look_up(match: UnstampedFile) -> FileVersion:
        return FileVersion.look_up(
            match.file, is_from_listing=match.is_from_listing, view=match.view
        )

    matches = _find_distinct_files(locations)
    if all(isinstance(match.file, LocalFile) for match in matches):
        return [look_up(match) for match in matches]
    with ThreadPoolExecutor(_REMOTE_THREADS) as pool:
        return list(pool.map(look_up, matches))


@dataclass(frozen=True)
class PlannedFile:
    """A file with its chunks.

    `digest` is a hash of the file's size and both its ends, by which a copy of it is recognised. A
    *side file* lies beside the data without being part of it, like a README, and has no chunks.
    """

    file_version: FileVersion
    digest: str
    chunks: Sequence[Chunk]
    is_side_file: bool = False


def _plan_file(file_version: FileVersion, planner: ReadPlanner) -> PlannedFile:
    """Tell a file's format from its bytes, and plan it as Parquet or as text."""
    with file_version.open() as stream:
        head = stream.read(_SAMPLE_BYTES)
        stream.seek(max(len(head), file_version.size - _SAMPLE_BYTES))
        tail = stream.read()
    sample_hash = hashlib.sha256(b"%d%b%b" % (file_version.size, head, tail))
    digest = "file:" + sample_hash.hexdigest()[:32]

    # The header of a text file could begin with the same letters, so a second sign is needed.
    chunks: Sequence[Chunk]
    if head.startswith(_PARQUET_SIGNATURE) and (
        is_binary(head) or tail.endswith(_PARQUET_SIGNATURE)
    ):
        chunks = plan_parquet_chunks(file_version, planner)
        return PlannedFile(file_version=file_version, digest=digest, chunks=chunks)

    name = file_version.file.name
    compression = detect_compression(head)
    if name.lower().endswith(".parquet") and not compression:
        refuse_other_formats(name, head)
        raise DataError(f"{name} is empty, damaged or not Parquet. Copy or export it again.")

    # A scan of Parquet alone need not load the text parser.
    from cvar_anchor_scale.sources.text.file import plan_text_file

    may_be_side_file = file_version.is_from_listing and has_side_file_name(file_version.file.path)
    try:
        chunks = plan_text_file(file_version, compression, planner, doubtful=may_be_side_file)
    except NotRowsError:
        if not may_be_side_file:
            raise
        return PlannedFile(file_version=file_version, digest=digest, chunks=[], is_side_file=True)
    return PlannedFile(file_version=file_version, digest=digest, chunks=chunks)


def _refuse_missing_columns(
    failures: Sequence[MissingColumnError], *, has_suitable_file: bool
) -> None:
    """Raise one error for all the files that lack a column, if there are any."""
    if not failures:
        return
    message = str(failures[0])
    if len(failures) > 1:
        message += f" {len(failures) - 1:,} more files lack a column too."
    # If no file has the column, then the spec is wrong. If others have it, then this file is.
    if has_suitable_file:
        raise DataError(message)
    raise SpecError(message)


def _warn_of_surprises(planned_files: Sequence[PlannedFile]) -> None:
    """Say which files were left out, and which were read although other tools would skip them."""
    side_files = []
    underscored_files = []
    for planned in planned_files:
        file = planned.file_version.file
        has_underscore = os.path.basename(file.path).startswith("_")
        if planned.is_side_file:
            side_files.append(file.name)
        elif has_underscore and planned.chunks and planned.file_version.is_from_listing:
            underscored_files.append(file.name)

    if side_files:
        warn(f"Left out, as they are not data files: {format_list(side_files)}.")
    if underscored_files:
        warn(
            "Read, as they hold rows, although Spark and Hive pass over names that begin with _: "
            f"{format_list(underscored_files)}."
        )


def plan_files(
    file_versions: Sequence[FileVersion],
    planner: ReadPlanner,
    threads: int,
    *,
    n_stored_files: int = 0,
) -> list[PlannedFile]:
    """Plan every file, and return them in the same order.

    `n_stored_files` counts further files that are known to suit the spec, as the store has their
    statistics. It decides whether a missing column is the fault of the spec or of a file.
    """

    def try_to_plan(file_version: FileVersion) -> PlannedFile | MissingColumnError:
        try:
            return _plan_file(file_version, planner)
        except MissingColumnError as error:
            return error

    are_all_local = all(isinstance(version.file, LocalFile) for version in file_versions)
    pool = ThreadPoolExecutor(threads if are_all_local else _REMOTE_THREADS)
    try:
        outcomes = list(pool.map(try_to_plan, file_versions))
    finally:
        pool.shutdown(cancel_futures=True)  # after any other error, the remaining files are skipped

    planned_files = [outcome for outcome in outcomes if isinstance(outcome, PlannedFile)]
    failures = [outcome for outcome in outcomes if isinstance(outcome, MissingColumnError)]
    has_suitable_file = n_stored_files > 0 or any(planned.chunks for planned in planned_files)
    _refuse_missing_columns(failures, has_suitable_file=has_suitable_file)
    _warn_of_surprises(planned_files)
    return planned_files


def retry_with_whole_files(run: Callable[[bool], T], sources: Sequence[object] = ()) -> T:
    """Run a pass, and run it again if the beginning of a text file was not like the rest.

    `run(whole_files)` does the pass. At first `whole_files` is False, and what a column of text
    holds is judged from the beginning of each file. If a later value shows that this was wrong,
    then the pass starts again and judges from whole files.

    A frame among the `sources` may be a stream that cannot be read twice. So if there is one,
    whole files are judged from the start.
    """
    if all(map(is_location, sources)):
        with suppress(SampleMisled):
            return run(False)
        logging.getLogger(__name__).info(
            "A key's values change far down a text file, so the pass starts again."
        )
    return run(True)


def plan_chunks(
    source: object,
    planner: ReadPlanner,
    threads: int,
    digests: list[str] | None = None,
    only_files: Container[str] | None = None,
) -> list[Chunk]:
    """Plan one source or several, and return their chunks in the order of the sources.

    Files and frames can be mixed. If `digests` is given, each file's digest is appended to it.
    `only_files` has the names of the files to keep, if not all are wanted.
    """
    chunks: list[Chunk] = []
    for are_locations, neighbours in itertools.groupby(as_list(source), is_location):
        if are_locations:
            locations = list(cast(Iterable[Location], neighbours))
            files = list_files(locations)
            wanted = [
                found for found in files if only_files is None or found.file.name in only_files
            ]
            n_others = len(files) - len(wanted)
            for planned in plan_files(wanted, planner, threads, n_stored_files=n_others):
                chunks.extend(planned.chunks)
                if digests is not None:
                    digests.append(planned.digest)
        else:
            chunks.extend(plan_frame_chunk(frame, planner) for frame in neighbours)
    return chunks
