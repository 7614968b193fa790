"""One pass over files and frames: what is reused, what is read, and by whom."""

from __future__ import annotations

import functools
import hashlib
import logging
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import Any

from cvar_anchor_scale.errors import SpecError, format_list, warn
from cvar_anchor_scale.progress import progress_bar
from cvar_anchor_scale.scanning import cluster, local
from cvar_anchor_scale.scanning.store import Store, fingerprint
from cvar_anchor_scale.sources.chunk import Chunk, FileVersion
from cvar_anchor_scale.sources.discovery import (
    is_location,
    list_files,
    plan_files,
    retry_with_whole_files,
)
from cvar_anchor_scale.sources.frames import identify_library, plan_frame_chunk
from cvar_anchor_scale.sources.parquet import CHUNK_ROWS
from cvar_anchor_scale.spec.plan import ReadPlanner
from cvar_anchor_scale.statistics.aggregates import SNAPSHOT_MARK, Aggregates, with_content_digest
from cvar_anchor_scale.statistics.merging import RunningMerge, merge_pass_parts
from cvar_anchor_scale.statistics.reduction import Reduction

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Task:
    chunk: Chunk
    source: tuple[str, str]
    entry: tuple[str, int, int] | None  # its place in the store, unless the file has no version


@dataclass
class Survey:
    """The work that a pass over files has to do."""

    inputs: list[dict[str, Any]] = field(
        default_factory=list
    )  # for each input: its name, chunks read and reused
    sources: list[tuple[str, str]] = field(default_factory=list)
    tables: dict[str, str] = field(
        default_factory=dict
    )  # with a digest that says which snapshot was read
    tasks: list[_Task] = field(default_factory=list)


def file_key(reduction: Reduction, snapshot: FileVersion) -> str | None:
    """The file's fingerprint in the store, or None if nothing would show that it has changed."""
    identity = (
        snapshot.file.address,
        snapshot.find_hive_columns([]),
        snapshot.size,
        snapshot.version,
        CHUNK_ROWS,
    )
    view = (
        [repr(own.columns), repr(own.partition), hashlib.sha256(own.deleted).hexdigest()]
        if (own := snapshot.view)
        else []
    )
    return fingerprint(reduction, *identity, *view) if snapshot.version else None


def survey(
    locations: Sequence[Any],
    reduction: Reduction,
    store: Store | None,
    planner: ReadPlanner,
    reuse: Callable[[Aggregates], None],
) -> Survey:
    """List and plan the files, handing what the store has to `reuse`. A file that is stored whole is not opened."""
    result, unfinished = Survey(), []
    keys: dict[FileVersion, str | None] = {}
    stored: dict[FileVersion, set[int]] = {}
    digests: dict[FileVersion, str] = {}
    counts: dict[FileVersion, int] = {}
    snapshots = list_files(locations)
    for snapshot in snapshots:
        key = keys[snapshot] = (
            file_key(reduction, store.versions.lasting(snapshot)) if store else None
        )
        stored[snapshot] = set()
        counts[snapshot] = store.chunk_count(key) if store and key else 0
        for i in range(counts[snapshot]):
            if store and key and (aggregates := store.get(key, i, counts[snapshot])):
                stored[snapshot].add(i)
                digests[snapshot] = aggregates.inputs[0][1]
                reuse(aggregates)
        if not counts[snapshot] or len(stored[snapshot]) < counts[snapshot]:
            unfinished.append(snapshot)
    others = len(snapshots) - len(unfinished)
    for file in plan_files(unfinished, planner, reduction.n_threads, n_stored_files=others):
        snapshot, key = file.file_version, keys[file.file_version]
        digests[snapshot], counts[snapshot] = file.digest, len(file.chunks)
        result.tasks += [
            _Task(
                chunk,
                (snapshot.file.name, file.digest),
                (key, i, len(file.chunks)) if key else None,
            )
            for i, chunk in enumerate(file.chunks)
            if i not in stored[snapshot]
        ]
    for snapshot in snapshots:
        name, reused = snapshot.file.name, len(stored[snapshot])
        result.sources += [(name, digests[snapshot])] if counts[snapshot] else []
        entry = {"name": name, "bytes": snapshot.size, "version": snapshot.version}
        if view := snapshot.view:
            entry |= {"table": view.table, "snapshot": view.snapshot}
            result.tables[view.table] = f"{SNAPSHOT_MARK}{view.snapshot}:{view.table}"
        result.inputs.append(
            entry | {"chunks_read": counts[snapshot] - reused, "chunks_reused": reused}
        )
    return result


def _warn_of_copies(sources: Sequence[tuple[str, str]]) -> None:
    first: dict[str, int] = {}
    places = [first.setdefault(digest, i) for i, (_, digest) in enumerate(sources)]
    if copies := [
        f"{sources[i][0]} = {sources[place][0]}" for i, place in enumerate(places) if place != i
    ]:
        warn(
            f"Some files look like copies of each other, and their rows count each time: {format_list(copies, 3)}."
        )


def scan_files(
    locations: Sequence[Any],
    reduction: Reduction,
    whole_files: bool,
    *,
    store: Store | None,
    dask: Any,
    progress: bool,
) -> tuple[Aggregates, list[dict[str, Any]]]:
    """The statistics of files, and what was done with each."""
    running = RunningMerge(reduction.budget)
    planner = ReadPlanner(reduction.spec, whole_files=whole_files)
    work = survey(locations, reduction, store, planner, running.add)
    _warn_of_copies(work.sources)
    chunks = [task.chunk for task in work.tasks]
    if store:
        reused = sum(entry["chunks_reused"] for entry in work.inputs)
        _log.info("Reading %d chunks; %d come from the store.", len(chunks), reused)
    with ExitStack() as stack:
        client = (
            stack.enter_context(cluster.connected(dask, reduction.n_threads))
            if chunks and dask
            else None
        )
        advance = stack.enter_context(
            progress_bar(sum(chunk.n_rows or 0 for chunk in chunks), shown=progress)
        )
        if chunks and store:
            each = (
                cluster.reduce_each_on(client, chunks, reduction, advance)
                if client
                else local.reduce_each(chunks, reduction, advance)
            )
            stack.callback(each.close)
            for i, aggregates in each:
                if entry := work.tasks[i].entry:
                    store.put(*entry, replace(aggregates, inputs=(work.tasks[i].source,)))
                running.add(aggregates)
        elif client:
            running.add(cluster.reduce_on(client, chunks, reduction, advance))
        elif chunks:
            running.add(local.reduce_chunks(chunks, reduction, reduction.n_threads, advance))
    aggregates = merge_pass_parts(running.parts(), reduction)
    planner.spellings.check_against(set[str]().union(*aggregates.names_by_key()))
    return replace(aggregates, inputs=(*work.tables.items(), *work.sources)), work.inputs


def scan_frame(frame: Any, reduction: Reduction, *, dask: Any, progress: bool) -> Aggregates:
    """The statistics of a frame or stream."""
    if identify_library(frame) == "dask":
        with ExitStack() as stack:
            client = (
                stack.enter_context(cluster.connected(dask, reduction.n_threads)) if dask else None
            )
            advance = stack.enter_context(progress_bar(None, shown=progress))
            return with_content_digest(
                cluster.reduce_on(client, [frame], reduction, advance), "a Dask DataFrame"
            )
    if dask:
        raise SpecError(
            f"A {type(frame).__name__} is in this process, so it is scanned here. Leave out `dask`."
        )
    chunk = plan_frame_chunk(frame, ReadPlanner(reduction.spec))
    threads = (
        reduction.n_threads
        if chunk.n_rows is None
        else min(reduction.n_threads, 1 + chunk.n_rows // 100_000)
    )
    with progress_bar(chunk.n_rows, shown=progress) as advance:
        return with_content_digest(
            local.reduce_chunks([chunk], reduction, threads, advance), f"a {chunk.name}"
        )


def scan_rows(
    sources: Sequence[Any], reduction: Reduction, *, store: Store | None, dask: Any, progress: bool
) -> tuple[Aggregates, list[dict[str, Any]]]:
    """The statistics of any mix of files and frames, and what was done with each file."""
    locations = [s for s in sources if is_location(s)]
    frames = [s for s in sources if not is_location(s)]
    if store and frames:
        raise SpecError(
            "A store needs files or a warehouse table: nothing tells whether a frame has changed."
        )
    parts: list[Aggregates] = []
    inputs: list[dict[str, Any]] = []
    if locations:
        aggregates, inputs = retry_with_whole_files(
            functools.partial(
                scan_files, locations, reduction, store=store, dask=dask, progress=progress
            )
        )
        parts.append(aggregates)
    parts += [scan_frame(frame, reduction, dask=dask, progress=progress) for frame in frames]
    return merge_pass_parts(parts, reduction), inputs
