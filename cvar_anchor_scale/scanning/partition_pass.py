"""A pass that keeps each partition's statistics apart, for a job with a window or a trend.

Nothing tells which partitions a file has before it is read. So all files go through the ordinary
pass and its store, and each chunk's statistics are dealt out to the partitions afterwards. A
warehouse lists its partitions, and `warehouse_window` queries only the chosen ones.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from cvar_anchor_scale.errors import format_list, warn
from cvar_anchor_scale.scanning.request import InputReport, Request
from cvar_anchor_scale.scanning.store import EntryId, Store
from cvar_anchor_scale.scanning.window import Choice, Window
from cvar_anchor_scale.statistics.aggregates import Aggregates
from cvar_anchor_scale.statistics.merging import RunningMerge, merge_pass_parts
from cvar_anchor_scale.statistics.reduction import Reduction
from cvar_anchor_scale.statistics.subsetting import split_by_partition


@dataclass(frozen=True)
class PartitionedScan:
    """The statistics of the partitions that a window chose.

    Attributes:
        choice: Those partitions.
        training: The statistics of each that is trained on, and any that only count unused rows.
        holdout: Those of each that is held out, likewise with any that only count.
        inputs: What was read and reused.
        holdout_request: A request that reads just the rows of the holdout again.
        holdout_entries: The store's entries for the holdout, if they are trusted without a check.
    """

    choice: Choice
    training: list[Aggregates]
    holdout: list[Aggregates]
    inputs: list[InputReport]
    holdout_request: Request
    holdout_entries: Sequence[EntryId] = ()


def scan_file_window(
    request: Request,
    reduction: Reduction,
    window: Window,
    *,
    store: Store | None,
    dask: str | None,
    progress: bool,
) -> PartitionedScan:
    """Reduce some files, and keep the partitions that a window chooses."""
    # These load the readers and the kernel, which a warehouse does without.
    from cvar_anchor_scale.scanning.passes import scan_files_by_chunk
    from cvar_anchor_scale.sources.discovery import retry_with_whole_files

    def attempt(whole_files: bool) -> PartitionedScan:
        dealer = Dealer(reduction)
        survey = scan_files_by_chunk(
            request.sources,
            reduction,
            dealer.add,
            whole_files=whole_files,
            store=store,
            dask=dask,
            progress=progress,
        )
        return dealer.finish(request, window, survey.reports, survey.table_digests)

    return retry_with_whole_files(attempt)


@dataclass
class _Partition:
    """What has been dealt to one partition."""

    parts: RunningMerge
    n_rows: int = 0  # within the filter
    files: dict[str, str] = field(default_factory=dict)  # the digest of each, by name


class Dealer:
    """Deals out the statistics of chunks, each of which names its file, to their partitions."""

    def __init__(self, reduction: Reduction) -> None:
        self._reduction = reduction
        self._partitions: dict[str, _Partition] = {}
        self._unplaced: list[Aggregates] = []  # the chunks of which no row is used

    def add(self, chunk: Aggregates) -> None:
        """Take one chunk."""
        if not chunk.environments:
            self._unplaced.append(chunk)
            return
        for name, part in _split_with_counts(chunk).items():
            if name not in self._partitions:
                self._partitions[name] = _Partition(RunningMerge(self._reduction.budget))
            partition = self._partitions[name]
            partition.parts.add(part)
            partition.n_rows += part.rows["used"] + part.dropped
            partition.files.update(chunk.inputs)

    def finish(
        self,
        request: Request,
        window: Window,
        reports: list[InputReport],
        table_digests: Mapping[str, str],
    ) -> PartitionedScan:
        """Choose the partitions, and merge what each of those was dealt."""
        choice = window.choose({name: found.n_rows for name, found in self._partitions.items()})
        training = [self._merge(name, table_digests) for name in choice.training]
        holdout = [self._merge(name, table_digests) for name in choice.holdout]

        # A file whose rows were all dropped may well be tonight's. It must not pass unnoticed, with
        # an older partition as the holdout.
        lost = [chunk for chunk in self._unplaced if chunk.dropped]
        if lost and self._partitions:
            _warn_of_lost_files(lost, is_held_out=bool(holdout))
        (holdout or training).extend(lost if self._partitions else self._unplaced)

        files = {file for name in choice.holdout for file in self._partitions[name].files}
        return PartitionedScan(
            choice=choice,
            training=training,
            holdout=holdout,
            inputs=reports,
            holdout_request=replace(
                request, only_files=frozenset(files), only_partitions=frozenset(choice.holdout)
            ),
        )

    def _merge(self, name: str, table_digests: Mapping[str, str]) -> Aggregates:
        partition = self._partitions[name]
        merged = merge_pass_parts(partition.parts.parts(), self._reduction)
        return replace(merged, inputs=(*table_digests.items(), *sorted(partition.files.items())))


def _split_with_counts(chunk: Aggregates) -> dict[str, Aggregates]:
    """Split a chunk by partition, and share out its unused rows in proportion to the used ones.

    A pass counts filtered and dropped rows only for the whole chunk.
    """
    n_used: Counter[str] = Counter()
    for name, n_rows in zip(chunk.partitions, chunk.moments.rows.tolist(), strict=True):
        n_used[name] += n_rows
    ((largest, _),) = n_used.most_common(1)
    n_all_used = n_used.total()

    def share_out(count: int, name: str) -> int:
        if name != largest:
            return count * n_used[name] // n_all_used
        return count - sum(share_out(count, other) for other in n_used if other != largest)

    parts = split_by_partition(chunk) if len(n_used) > 1 else {largest: chunk}
    for name, part in parts.items():
        dropped_by = {cause: share_out(count, name) for cause, count in chunk.dropped_by.items()}
        parts[name] = replace(
            part,
            filtered=share_out(chunk.filtered, name),
            dropped=share_out(chunk.dropped, name),
            weightless=share_out(chunk.weightless, name),
            dropped_by={cause: count for cause, count in dropped_by.items() if count},
            inputs=(),
            scan_counts=(),
        )
    return parts


def _warn_of_lost_files(chunks: Sequence[Aggregates], *, is_held_out: bool) -> None:
    names = dict.fromkeys(name for chunk in chunks for name, _ in chunk.inputs)
    causes = dict.fromkeys(cause for chunk in chunks for cause in chunk.dropped_by)
    warn(
        f"In {format_list(names, 3)}, every row of a chunk was dropped for lack of "
        f"{format_list(causes)}. Nothing tells their partition, so they count as dropped from the "
        f"{'holdout' if is_held_out else 'training rows'}."
    )


def merge_window(parts: Sequence[Aggregates], reduction: Reduction) -> Aggregates:
    """Merge the partitions of training or of the holdout."""
    merged = merge_pass_parts(parts, reduction)
    merged = replace(merged, inputs=tuple(dict.fromkeys(merged.inputs)))
    # The two may share files. With these counts, a model tells them apart by their strata.
    return replace(merged, scan_counts=merged.list_scans())
