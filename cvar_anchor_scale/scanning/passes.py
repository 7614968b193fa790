"""One pass over files and frames.

All files are read together, after `survey` has taken what it can from the store. Then each frame is
read in turn. This module chooses who reads the chunks, `local` threads or a Dask `cluster`, and
merges what they return.
"""

from __future__ import annotations

import functools
import logging
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, closing, nullcontext
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from cvar_anchor_scale.errors import SpecError, format_list, warn
from cvar_anchor_scale.progress import progress_bar
from cvar_anchor_scale.scanning import cluster, local
from cvar_anchor_scale.scanning.request import InputReport, PassResult
from cvar_anchor_scale.scanning.store import Store
from cvar_anchor_scale.scanning.survey import ChunkTask, Survey, survey_files
from cvar_anchor_scale.sources.discovery import is_location, retry_with_whole_files
from cvar_anchor_scale.sources.frames import identify_library, plan_frame_chunk
from cvar_anchor_scale.spec.plan import ReadPlanner
from cvar_anchor_scale.statistics.aggregates import Aggregates, with_content_digest
from cvar_anchor_scale.statistics.merging import RunningMerge, merge_pass_parts
from cvar_anchor_scale.statistics.reduction import Reduction
from cvar_anchor_scale.storage.files import Location

if TYPE_CHECKING:
    from distributed import Client

_log = logging.getLogger(__name__)

_FRAME_ROWS_PER_THREAD = 100_000  # A frame gets one more thread for each so many rows.
_MOST_COPIES_NAMED = 3


def scan_rows(
    sources: Sequence[Any],
    reduction: Reduction,
    *,
    store: Store | None,
    dask: Client | str | None,
    progress: bool,
) -> PassResult:
    """Reduce any mix of files and frames to statistics. Only the files get reports."""
    locations = [source for source in sources if is_location(source)]
    frames = [source for source in sources if not is_location(source)]
    if store and frames:
        raise SpecError(
            "A store needs files or a warehouse table: nothing tells whether a frame has changed."
        )

    parts: list[Aggregates] = []
    reports: list[InputReport] = []
    if locations:
        attempt = functools.partial(
            _scan_files, locations, reduction, store=store, dask=dask, progress=progress
        )
        result = retry_with_whole_files(attempt)
        parts.append(result.aggregates)
        reports = result.inputs
    for frame in frames:
        parts.append(scan_frame(frame, reduction, dask=dask, progress=progress))
    return PassResult(aggregates=merge_pass_parts(parts, reduction), inputs=reports)


def scan_frame(
    frame: object, reduction: Reduction, *, dask: Client | str | None, progress: bool
) -> Aggregates:
    """Reduce a frame or a stream to statistics."""
    if identify_library(frame) == "dask":
        with (
            _connect_if_asked(dask, reduction) as client,
            progress_bar(None, shown=progress) as advance,
        ):
            aggregates = cluster.reduce_on_cluster(client, [frame], reduction, advance)
        return with_content_digest(aggregates, "a Dask DataFrame")

    if dask:
        raise SpecError(
            f"A {type(frame).__name__} is in this process, so it is scanned here. Leave out `dask`."
        )
    name = type(frame).__name__
    aggregates = reduce_frame(frame, reduction, progress=progress, name=name)
    return with_content_digest(aggregates, f"a {name}")


def reduce_frame(frame: object, reduction: Reduction, *, progress: bool, name: str) -> Aggregates:
    """Reduce a frame or a stream in this process. Messages call it "the" and its `name`."""
    chunk = plan_frame_chunk(frame, ReadPlanner(reduction.spec, trained=reduction.trained), name)
    n_threads = reduction.n_threads
    if chunk.n_rows is not None:
        n_threads = min(n_threads, 1 + chunk.n_rows // _FRAME_ROWS_PER_THREAD)
    with progress_bar(chunk.n_rows, shown=progress) as advance:
        return local.reduce_chunks([chunk], reduction, n_threads, advance)


def _scan_files(
    locations: Sequence[Location],
    reduction: Reduction,
    whole_files: bool,
    *,
    store: Store | None,
    dask: Client | str | None,
    progress: bool,
) -> PassResult:
    """Make one attempt at the files. `retry_with_whole_files` explains `whole_files`."""
    total = RunningMerge(reduction.budget)
    survey = scan_files_by_chunk(
        locations,
        reduction,
        total.add,
        whole_files=whole_files,
        store=store,
        dask=dask,
        progress=progress,
        may_merge=store is None,
    )
    aggregates = merge_pass_parts(total.parts(), reduction)
    digests = (*survey.table_digests.items(), *survey.file_digests)
    return PassResult(aggregates=replace(aggregates, inputs=digests), inputs=survey.reports)


def scan_files_by_chunk(
    locations: Sequence[Location],
    reduction: Reduction,
    add_part: Callable[[Aggregates], None],
    *,
    whole_files: bool,
    store: Store | None,
    dask: Client | str | None,
    progress: bool,
    may_merge: bool = False,
) -> Survey:
    """Hand the statistics of each chunk to `add_part`, with its file as their input.

    With `may_merge`, the chunks are merged where they are read, which a store rules out.
    """
    level_names: set[str] = set()

    def take_part(aggregates: Aggregates) -> None:
        level_names.update(*aggregates.names_by_key())
        add_part(aggregates)

    planner = ReadPlanner(reduction.spec, whole_files=whole_files, trained=reduction.trained)
    survey = survey_files(locations, reduction, store=store, planner=planner, reuse=take_part)
    _warn_of_copies(survey.file_digests)
    if store:
        n_reused = sum(report["chunks_reused"] for report in survey.reports)
        _log.info("Chunks of rows: %d to read, and %d in the store.", len(survey.tasks), n_reused)

    _run_tasks(
        survey.tasks,
        reduction,
        take_part,
        store=store,
        dask=dask,
        progress=progress,
        may_merge=may_merge,
    )
    planner.spellings.check_against(level_names)
    return survey


def _run_tasks(
    tasks: Sequence[ChunkTask],
    reduction: Reduction,
    add_part: Callable[[Aggregates], None],
    *,
    store: Store | None,
    dask: Client | str | None,
    progress: bool,
    may_merge: bool,
) -> None:
    """Read the tasks' chunks, and hand their statistics to `add_part`, in one part or many."""
    chunks = [task.chunk for task in tasks]
    n_rows = local.count_expected_rows(chunks)
    with (
        _connect_if_asked(dask if chunks else None, reduction) as client,
        progress_bar(n_rows, shown=progress) as advance,
    ):
        if not chunks:
            return
        if may_merge:
            if client:
                add_part(cluster.reduce_on_cluster(client, chunks, reduction, advance))
            else:
                add_part(local.reduce_chunks(chunks, reduction, reduction.n_threads, advance))
            return

        if client:
            finished = cluster.reduce_each_on_cluster(client, chunks, reduction, advance)
        else:
            finished = local.reduce_each(chunks, reduction, advance)
        # Each chunk is stored as soon as it is done, so that a killed run loses little.
        with closing(finished):
            for index, aggregates in finished:
                task = tasks[index]
                part = replace(aggregates, inputs=(task.file_digest,))
                if store and task.entry is not None:
                    store.put(task.entry, part)
                add_part(part)


def _connect_if_asked(
    dask: Client | str | None, reduction: Reduction
) -> AbstractContextManager[Client | None]:
    return cluster.connect(dask, reduction.n_threads) if dask else nullcontext()


def _warn_of_copies(file_digests: Sequence[tuple[str, str]]) -> None:
    first_name_of: dict[str, str] = {}
    copies = []
    for name, digest in file_digests:
        if digest in first_name_of:
            copies.append(f"{name} = {first_name_of[digest]}")
        else:
            first_name_of[digest] = name
    if copies:
        warn(
            "Some files look like copies of each other, and their rows count each time: "
            f"{format_list(copies, _MOST_COPIES_NAMED)}."
        )
