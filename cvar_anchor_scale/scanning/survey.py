"""Finds out what a pass over files has to do: which chunks the store has, and which are to be read.

`passes` then reads those chunks. A dry run stops after the survey, and shows its reports.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from cvar_anchor_scale.scanning.request import InputReport
from cvar_anchor_scale.scanning.store import EntryId, Store, fingerprint_input
from cvar_anchor_scale.sources.chunk import Chunk, FileVersion
from cvar_anchor_scale.sources.discovery import list_files, plan_files
from cvar_anchor_scale.sources.parquet import CHUNK_ROWS
from cvar_anchor_scale.spec.plan import ReadPlanner
from cvar_anchor_scale.statistics.aggregates import SNAPSHOT_MARK, Aggregates
from cvar_anchor_scale.statistics.reduction import Reduction
from cvar_anchor_scale.storage.files import Location


class ChunkTask(NamedTuple):
    """A chunk that has to be read."""

    chunk: Chunk
    file_digest: tuple[str, str]  # the name and the digest of its file
    entry: EntryId | None  # None if there is no store, or the file has no version


@dataclass(frozen=True)
class Survey:
    """The work of a pass over files.

    Attributes:
        tasks: The chunks that the store cannot supply.
        reports: For each file, how many chunks are read and how many reused.
        file_digests: The name and the digest of each file that has any chunks.
        table_digests: For each Delta Lake or Iceberg table, a digest that names the snapshot.
    """

    tasks: list[ChunkTask]
    reports: list[InputReport]
    file_digests: list[tuple[str, str]]
    table_digests: dict[str, str]


@dataclass
class _FileState:
    """What is known of one file so far: first from the store, then from the file itself."""

    file_version: FileVersion
    fingerprint: str | None = None
    digest: str = ""
    n_chunks: int = 0
    reused_chunks: set[int] = field(default_factory=set)

    @property
    def is_stored_whole(self) -> bool:
        return self.n_chunks > 0 and len(self.reused_chunks) == self.n_chunks

    @property
    def named_digest(self) -> tuple[str, str]:
        return self.file_version.file.name, self.digest


def survey_files(
    locations: Sequence[Location],
    reduction: Reduction,
    *,
    store: Store | None,
    planner: ReadPlanner,
    reuse: Callable[[Aggregates], None],
) -> Survey:
    """List the files, and plan the chunks that have to be read.

    The statistics of each stored chunk are handed to `reuse` at once, so that they need not all be
    in memory together. A file that is stored whole is not planned.
    """
    states = {file_version: _FileState(file_version) for file_version in list_files(locations)}
    if store:
        for state in states.values():
            _load_stored_chunks(state, store, reduction, reuse)

    unfinished = [state.file_version for state in states.values() if not state.is_stored_whole]
    planned_files = plan_files(
        unfinished, planner, reduction.n_threads, n_stored_files=len(states) - len(unfinished)
    )
    tasks = []
    for planned in planned_files:
        state = states[planned.file_version]
        state.digest = planned.digest
        state.n_chunks = len(planned.chunks)
        tasks.extend(_list_tasks(state, planned.chunks))

    views = [file_version.view for file_version in states if file_version.view]
    return Survey(
        tasks=tasks,
        reports=[_report_file(state) for state in states.values()],
        file_digests=[state.named_digest for state in states.values() if state.n_chunks],
        table_digests={
            view.table: f"{SNAPSHOT_MARK}{view.snapshot}:{view.table}" for view in views
        },
    )


def fingerprint_file(reduction: Reduction, file_version: FileVersion) -> str | None:
    """Return a file's fingerprint in the store, or None if nothing would show that it has changed.

    The parts and their order are fixed, since another fingerprint would orphan every store.
    """
    if not file_version.version:
        return None

    identity: list[object] = [
        file_version.file.address,
        file_version.find_hive_columns([]),
        file_version.size,
        file_version.version,
        CHUNK_ROWS,
    ]
    view = file_version.view
    if view:
        # A table can rename columns and delete rows without touching the file.
        deleted_rows_digest = hashlib.sha256(view.deleted).hexdigest()
        identity.extend([repr(view.columns), repr(view.partition), deleted_rows_digest])
    return fingerprint_input(reduction, *identity)


def _load_stored_chunks(
    state: _FileState, store: Store, reduction: Reduction, reuse: Callable[[Aggregates], None]
) -> None:
    """Hand a file's stored chunks to `reuse`, and note in `state` what they tell of the file."""
    content_version = store.versions.stamp_by_content(state.file_version)
    state.fingerprint = fingerprint_file(reduction, content_version)
    if state.fingerprint is None:
        return

    state.n_chunks = store.count_chunks(state.fingerprint)
    for index in range(state.n_chunks):
        entry = EntryId(state.fingerprint, chunk_index=index, n_chunks=state.n_chunks)
        aggregates = store.get(entry)
        if aggregates is not None:
            state.reused_chunks.add(index)
            _file_name, state.digest = aggregates.inputs[0]
            # The entry has the name by which the file went when it was read.
            reuse(replace(aggregates, inputs=(state.named_digest,)))


def _list_tasks(state: _FileState, chunks: Sequence[Chunk]) -> list[ChunkTask]:
    """Make a task for each of a file's chunks that was not reused."""
    tasks = []
    for index, chunk in enumerate(chunks):
        if index in state.reused_chunks:
            continue
        entry = None
        if state.fingerprint:
            entry = EntryId(state.fingerprint, chunk_index=index, n_chunks=len(chunks))
        tasks.append(ChunkTask(chunk=chunk, file_digest=state.named_digest, entry=entry))
    return tasks


def _report_file(state: _FileState) -> InputReport:
    file_version = state.file_version
    report: InputReport = {
        "name": file_version.file.name,
        "bytes": file_version.size,
        "version": file_version.version,
    }
    if file_version.view:
        report["table"] = file_version.view.table
        report["snapshot"] = file_version.view.snapshot
    report["chunks_read"] = state.n_chunks - len(state.reused_chunks)
    report["chunks_reused"] = len(state.reused_chunks)
    return report
