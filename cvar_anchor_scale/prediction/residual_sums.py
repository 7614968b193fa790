"""Running sums of residuals by environment, and their merge into means and variances.

In a `residual_pass`, each thread adds its rows to a `ResidualCollector` of its own, and
`merge_collectors` joins those at the end. No raw sum of squares is ever formed, since a large
mean residual would then cost the variance its digits.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cvar_anchor_scale.arrays import Floats, Ints
from cvar_anchor_scale.expr.keys import rank_names
from cvar_anchor_scale.prediction.residual_sample import (
    ResidualSample,
    ResidualSampler,
    merge_samplers,
)


class Grouping(NamedTuple):
    """Some rows, grouped by environment.

    Attributes:
        order: The rows' indices, sorted by environment, with shape (n_rows,).
        names: The environments' names, in that order.
        counts: How many rows each has, with shape (n_environments,).
    """

    order: Ints
    names: list[str]
    counts: Ints


class ResidualCollector:
    """What one thread keeps of its rows: their sums by environment, and a sample of them."""

    def __init__(self, n_models: int) -> None:
        self.sums = _ResidualSums(n_models + 1)  # The target is summed too, after the residuals.
        self.sampler = ResidualSampler(n_models)

    def add(self, grouping: Grouping, targets: Floats, residuals: Floats, weights: Floats) -> None:
        """Add some rows. `residuals` has shape (n_rows, n_models), and the others (n_rows,)."""
        order, names, counts = grouping
        with_targets = np.column_stack([residuals, targets])
        self.sums.add(names, counts, with_targets[order], weights[order])
        self.sampler.add(targets, residuals, weights)


class _ResidualSums:
    """One thread's sums, for residuals r with weights w.

    Each environment and model has an *origin* c, which is the first residual that was added there.
    The arrays have a row for each environment, and spare rows to grow into.

    Attributes:
        index_of: The row of each environment, by its name.
        rows: The counts of rows, with shape (capacity,).
        weights: Σw, with shape (capacity, 1).
        origins: c, with shape (capacity, n_models).
        sums: Σw(r - c), with shape (capacity, n_models).
        squares: Σw(r - c)², with shape (capacity, n_models).
    """

    def __init__(self, n_models: int) -> None:
        self.index_of: dict[str, int] = {}
        self.rows: Ints = np.zeros(0, np.int64)
        self.weights: Floats = np.zeros((0, 1))
        self.origins: Floats = np.zeros((0, n_models))
        self.sums: Floats = np.zeros((0, n_models))
        self.squares: Floats = np.zeros((0, n_models))

    def add(self, names: Sequence[str], counts: Ints, residuals: Floats, weights: Floats) -> None:
        """Add rows that are sorted by environment.

        The first `counts[0]` rows belong to `names[0]`, and so on, and no name is there twice.
        `residuals` has shape (n_rows, n_models), and `weights` has shape (n_rows,).
        """
        n_known = len(self.index_of)
        indices = np.array([self.index_of.setdefault(name, len(self.index_of)) for name in names])
        if len(self.index_of) > len(self.rows):
            self._grow(len(self.index_of))  # This at least doubles the room.

        starts = np.cumsum(counts) - counts
        is_new = indices >= n_known
        self.origins[indices[is_new]] = residuals[starts[is_new]]

        centred = residuals - np.repeat(self.origins[indices], counts, axis=0)
        row_weights = weights[:, None]
        self.rows[indices] += counts
        self.weights[indices] += np.add.reduceat(row_weights, starts)
        self.sums[indices] += np.add.reduceat(row_weights * centred, starts)
        self.squares[indices] += np.add.reduceat(row_weights * centred**2, starts)

    def _grow(self, n_more: int) -> None:
        """Make room for so many more environments."""
        padding = ((0, n_more), (0, 0))
        self.rows = np.pad(self.rows, (0, n_more))
        self.weights = np.pad(self.weights, padding)
        self.origins = np.pad(self.origins, padding)
        self.sums = np.pad(self.sums, padding)
        self.squares = np.pad(self.squares, padding)


class ResidualMoments(NamedTuple):
    """The merged sums of all threads. The fields are those of the same names in `Residuals`.

    In the result of a pass, `means` and `variances` have one more row, which is the target's own.
    """

    environments: list[str]
    rows: Ints
    weights: Floats
    means: Floats
    variances: Floats


class ResidualPass(NamedTuple):
    """What a pass has found.

    Attributes:
        moments: The residuals in each environment.
        row_counts: How many rows were "read", "filtered", "dropped" and "used".
        dropped_by: How many of the dropped rows lack each value.
        unseen_rows: How many rows have each level that training never saw.
        missing_rows: How many used rows lack the value of each term that keeps such rows.
        reading_changes: How text was read otherwise than in training.
        sample: Some of the used rows, if they were read here and not summed in a warehouse.
    """

    moments: ResidualMoments
    row_counts: Mapping[str, int]
    dropped_by: Mapping[str, int]
    unseen_rows: Mapping[str, int]
    missing_rows: Mapping[str, int]
    reading_changes: Sequence[str] = ()
    sample: ResidualSample | None = None


def merge_collectors(
    collectors: Sequence[ResidualCollector],
) -> tuple[ResidualMoments, ResidualSample]:
    """Return the moments and the sample of the rows of one or more collectors."""
    moments = _merge_sums([collector.sums for collector in collectors])
    return moments, merge_samplers([collector.sampler for collector in collectors])


def _merge_sums(parts: Sequence[_ResidualSums]) -> ResidualMoments:
    """Merge the threads' sums, with the environments in natural order."""
    n_models = parts[0].sums.shape[1]
    names, indices_by_part = rank_names([list(part.index_of) for part in parts])
    rows = np.zeros(len(names), np.int64)
    weights = np.zeros((len(names), 1))
    means = np.zeros((len(names), n_models))
    scatter = np.zeros((len(names), n_models))  # Σw(r - mean)²

    # A part with the weight W, and the sums S₁ = Σw(r - c) and S₂ = Σw(r - c)², has
    #     the mean  m = c + S₁ / W    and the scatter  M = S₂ - S₁² / W.
    # That difference loses few digits, because c is itself a residual and so lies near m.
    # Merging it into a total with the weight W₀, the mean m₀ and the scatter M₀ gives, with
    # d = m - m₀ and s = W / (W₀ + W),
    #     the mean  m₀ + d s          and the scatter  M₀ + M + d² W₀ s.
    # The last term is the scatter of the two means round the new one, W₀ (ds)² + W (d - ds)²
    # (Chan, Golub and LeVeque 1983). An empty total has W₀ = 0 and s = 1, and needs no care.
    for part, indices in zip(parts, indices_by_part, strict=True):
        filled = slice(len(indices))
        part_weights = part.weights[filled]
        part_means = part.origins[filled] + part.sums[filled] / part_weights
        part_scatter = part.squares[filled] - part.sums[filled] ** 2 / part_weights

        difference = part_means - means[indices]
        share = part_weights / (part_weights + weights[indices])
        scatter[indices] += part_scatter + difference**2 * weights[indices] * share
        means[indices] += difference * share
        weights[indices] += part_weights
        rows[indices] += part.rows[filled]

    variances = np.maximum(scatter / weights, 0)  # Rounding can take a zero below zero.
    return ResidualMoments(
        environments=names, rows=rows, weights=weights[:, 0], means=means.T, variances=variances.T
    )
