"""The pass over all rows, which also chooses the smoothing that suits so many.

The penalty stands for what is believed before any row is seen, so more rows call for less of it.
How much less depends on whether the noise is that of rows or of whole environments. So the pass
keeps a Gram matrix for each fold of environments, as a partition, and the smoothing is validated
on those. Afterwards the folds are merged.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow.compute as pc

from cvar_anchor_scale.expr.tree import quote_text
from cvar_anchor_scale.learning.entries import encode_levels
from cvar_anchor_scale.learning.fold_grams import FoldGrams, find_nearest_smooth
from cvar_anchor_scale.learning.folds import LEAST_GROWTH, N_FOLDS, FoldedSample, deal_into_folds
from cvar_anchor_scale.learning.spec_edits import set_keys
from cvar_anchor_scale.scanning.acceptance import validate_scan
from cvar_anchor_scale.scanning.api import build_reduction, run_pass
from cvar_anchor_scale.scanning.request import Request
from cvar_anchor_scale.spec.resolve import fold_name, write_column
from cvar_anchor_scale.spec.spec import Spec
from cvar_anchor_scale.statistics.aggregates import Aggregates
from cvar_anchor_scale.statistics.merging import merge_partitions

_MOST_FOLDED_KEYS = 300  # The rows of any other environment are only trained on.
_MOST_KEY_LENGTH = 100
_MOST_VALIDATED_COLUMNS = 3_000


class PassSettings(NamedTuple):
    """Where the pass over all rows runs, and whether it shows a bar. `scan` takes these too."""

    threads: int | None = None
    dask: Any = None
    progress: bool = False


def scan_and_smooth(
    request: Request,
    spec: Spec,
    sample: FoldedSample,
    sample_smooth: float,
    settings: PassSettings,
    *,
    pooled: bool,
) -> tuple[Aggregates, float]:
    """Return a spec's statistics, and the smoothing for them, given that for the sample."""

    def scan(scanned_spec: Spec) -> Aggregates:
        reduction = build_reduction(
            scanned_spec, pooled=pooled, threads=settings.threads, memory=None
        )
        return run_pass(
            request, reduction, store=None, dask=settings.dask, progress=settings.progress
        ).aggregates

    fold_sql = None
    if sample.is_source_larger and sample_smooth and not spec.partition:
        fold_sql = _write_folds(spec, sample)
    by_fold = scan(set_keys(spec, partition=fold_sql) if fold_sql else spec)

    aggregates = _merge_folds(by_fold, spec) if fold_sql else by_fold
    validate_scan(aggregates, max_dropped=None)

    growth = aggregates.n_rows_in_strata / len(sample.y)
    if growth < LEAST_GROWTH or not sample_smooth:
        return aggregates, sample_smooth
    # Independent rows would call for this. It stands where there are no folds to say otherwise.
    smooth = find_nearest_smooth(sample_smooth / growth)
    fold_names = set(map(str, range(N_FOLDS))).intersection(by_fold.partitions)
    if fold_sql and len(fold_names) > 1 and by_fold.layout.n_expanded <= _MOST_VALIDATED_COLUMNS:
        smooth, _ = FoldGrams(by_fold, held_out=fold_names).choose_smooth(smooth)
    return aggregates, smooth


def _write_folds(spec: Spec, sample: FoldedSample) -> str | None:
    """Write an expression for a row's fold, from the environment's key with most values.

    The values are listed, since engines have no hash function in common.
    """
    value_counts = [pc.count_distinct(key).as_py() for key in sample.environment_keys]
    index = int(np.argmax(value_counts))
    key = sample.environment_keys[index]
    names = pc.unique(key).to_pylist()
    if len(names) < N_FOLDS:
        return None
    sizes = np.bincount(encode_levels(key), sample.weights).astype(float)
    folds = deal_into_folds(sizes, np.random.default_rng(0))

    text = spec.environment[index]
    is_column = fold_name(text) in map(fold_name, sample.column_names)
    key_sql = write_column(text) if is_column else text
    largest = np.argsort(-sizes, kind="stable")[:_MOST_FOLDED_KEYS]
    listed = [code for code in largest if len(names[code]) <= _MOST_KEY_LENGTH]
    arms = []
    for fold in range(N_FOLDS):
        literals = [quote_text(names[code]) for code in listed if folds[code] == fold]
        if literals:
            arms.append(f"WHEN CAST({key_sql} AS VARCHAR) IN ({', '.join(literals)}) THEN {fold}")
    return f"CASE {' '.join(arms)} ELSE {N_FOLDS} END" if arms else None


def _merge_folds(by_fold: Aggregates, spec: Spec) -> Aggregates:
    """Return the statistics that a scan of the spec itself would have given."""
    merged = merge_partitions(by_fold)
    return replace(merged, spec=spec, partitions=[""] * len(merged.partitions), scan_counts=())
