"""Keeps a few rows of a residual pass, for a report to draw and to say how large a usual error is.

Each row draws a lot, and those with the lowest are kept. The lots are seeded by the rows' targets,
so the sample does not depend on which thread met which batch.
"""

from __future__ import annotations

import zlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cvar_anchor_scale.arrays import Floats

_MOST_ROWS = 20_000
_MOST_NUMBERS = 2_000_000  # A grid of many models keeps fewer rows.
_N_SEEDING_ROWS = 1_000


class ResidualSample(NamedTuple):
    """Random rows: `targets` and `weights` of shape (n_rows,), and (n_rows, n_models) residuals."""

    targets: Floats
    weights: Floats
    residuals: Floats


class ResidualSampler:
    """One thread's rows with the lowest lots.

    Attributes:
        rows: A lot, a target, a weight and each model's residual for each row.
    """

    def __init__(self, n_models: int) -> None:
        self._capacity = max(min(_MOST_ROWS, _MOST_NUMBERS // n_models), 1)
        self._highest_lot = 1.0
        self.rows: Floats = np.zeros((0, 3 + n_models))

    def add(self, targets: Floats, residuals: Floats, weights: Floats) -> None:
        """Offer some rows."""
        seed = zlib.crc32(targets[:_N_SEEDING_ROWS].tobytes())
        lots = np.random.default_rng(seed).random(len(targets))
        drawn = np.flatnonzero(lots < self._highest_lot)
        self.keep(np.column_stack([lots[drawn], targets[drawn], weights[drawn], residuals[drawn]]))

    def keep(self, rows: Floats) -> None:
        """Take rows that have their lots. Sorting waits until there are twice too many."""
        self.rows = np.vstack([self.rows, rows])
        if len(self.rows) > 2 * self._capacity:
            self.trim()

    def trim(self) -> None:
        """Sort the rows, and drop those for which there is no room."""
        self.rows = self.rows[np.argsort(self.rows[:, 0], kind="stable")[: self._capacity]]
        if len(self.rows) == self._capacity:
            self._highest_lot = float(self.rows[-1, 0])


def merge_samplers(samplers: Sequence[ResidualSampler]) -> ResidualSample:
    """Return the rows with the lowest lots of all, in random order."""
    merged, *others = samplers
    for other in others:
        merged.keep(other.rows)
    merged.trim()
    return ResidualSample(
        targets=merged.rows[:, 1], weights=merged.rows[:, 2], residuals=merged.rows[:, 3:]
    )
