"""What the two ways of adding up rows share: the counts, the keys, and the way to statistics.

An accumulator keeps running sums, which grow as strata and levels turn up. Its compiled loop
allocates nothing. Where that needs more room it returns, and Python enlarges the arrays and calls
it again.

Both kinds subtract a *shift* from each row's dense columns before they multiply anything. Each
stratum has its own, which moves to the stratum's mean whenever its weight has grown 16-fold. So the
sums never hold more than about 16 times the centred scatter, and at most four bits are lost,
whatever the offset or the order of the rows.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from cvar_anchor_scale.arrays import Floats, Ints
from cvar_anchor_scale.errors import DataError
from cvar_anchor_scale.kernel import row_status
from cvar_anchor_scale.kernel.interpreter import Interpreter
from cvar_anchor_scale.kernel.keys import Keys, NameTokens, NaturalOrder
from cvar_anchor_scale.kernel.outputs import Output, RowFormat
from cvar_anchor_scale.statistics import limits
from cvar_anchor_scale.statistics.aggregates import Aggregates
from cvar_anchor_scale.statistics.layout import Layout
from cvar_anchor_scale.statistics.marginals import add_marginals, remove_marginals
from cvar_anchor_scale.statistics.moments import Moments
from cvar_anchor_scale.statistics.reduction import Reduction

SHIFT_GROWTH = 16.0

# Why a compiled loop has returned.
DONE, NEEDS_ROOM, GAVE_UP = range(3)

# Rounding errors grow with the length of a sum, so once one has this many rows, a pass starts anew.
_MOST_ROWS = 8_000_000
_ROWS_PER_NUMBER = 10  # or after so many for each number in the sums, so that merging stays cheap
_NUMBERS_PER_STRATUM = 50  # what naming a stratum costs, in merged numbers


class Accumulator(ABC):
    """Adds up the rows of batches, and gives their statistics once.

    Attributes:
        extra_outputs: What the program must compute, after the outputs of the `RowFormat`.
        n_rows: How many rows have been taken, used or not.
    """

    extra_outputs: list[Output]

    def __init__(self, reduction: Reduction, row_format: RowFormat, keys: Keys) -> None:
        self.n_rows = 0
        self._reduction = reduction
        self._format = row_format
        self._full_layout = Layout.of(reduction.spec)
        self._layout = remove_marginals(self._full_layout, row_format.features)
        self._triage = row_status.start_triage(row_format)
        self._keys = keys
        # For each hash table, how many of its values have a place in the sums.
        self._n_placed = self._keys.tables.count_values()

    @abstractmethod
    def add(self, interpreter: Interpreter, n_rows: int) -> int:
        """Add a batch. Return how many of its rows that was: fewer if the interpreter gave up."""

    @property
    @abstractmethod
    def n_numbers(self) -> int:
        """How many numbers the sums hold."""

    @abstractmethod
    def _finish_sums(self) -> Mapping[int, Floats]:
        """Add any rows that wait, and return the pairs of each cross that was not numbered."""

    @abstractmethod
    def _build_moments(self, layout: Layout, order: NaturalOrder) -> Moments:
        """Return the centred moments, in natural order. This may use up the sums."""

    @property
    def n_key_values(self) -> int:
        """How many distinct values the keys of the used rows have had."""
        return int(self._n_placed.sum())

    @property
    def has_negative_weight(self) -> bool:
        """Whether a row that would be used has a negative weight."""
        return bool(self._triage.counts[row_status.N_NEGATIVE])

    @property
    def is_due(self) -> bool:
        """Whether it is time to take the result, and to go on with new sums."""
        if self.n_rows <= _MOST_ROWS or self._estimate_longest_sum() <= _MOST_ROWS:
            return False
        n_strata = self._keys.count_strata(self._n_placed)
        return self.n_rows > _ROWS_PER_NUMBER * (self.n_numbers + _NUMBERS_PER_STRATUM * n_strata)

    def _estimate_longest_sum(self) -> float:
        """Return about how many rows have gone into any one of the sums, at most."""
        return self.n_rows

    def _estimate_numbers(self, counts: Ints) -> int:
        """Estimate the numbers in the statistics, given how many values each table has."""
        layout = self._full_layout
        group_sizes = layout.group_sizes(counts[: self._keys.n_level_keys].tolist())
        n_strata = self._keys.count_strata(counts)
        n_grams = self._keys.count_grams(counts)
        return limits.estimate_bytes(n_strata, n_grams, layout, group_sizes) // 8

    def _check_size(self, counts: Ints) -> None:
        """Refuse statistics that would be too large, given how many values each table has."""
        # Every thread may meet every stratum. Each holds spare room, and a copy while it grows.
        limits.check_size(
            self._keys.count_strata(counts),
            self._keys.count_grams(counts),
            self._full_layout,
            counts[: self._keys.n_level_keys].tolist(),
            copies=2 * self._reduction.n_threads + 1,
            budget=self._reduction.budget,
        )

    def finish(self, name_tokens: NameTokens) -> Aggregates:
        """Return the statistics of all rows. Nothing can be added after that."""
        cross_pairs = self._finish_sums()
        counts = self._triage.counts.tolist()
        n_unused = sum(counts[: row_status.N_LACKING])
        if self.n_rows > n_unused:
            order = self._keys.put_in_order(self._n_placed, name_tokens, cross_pairs)
            aggregates = self._build_aggregates(order)
        else:
            aggregates = Aggregates.empty(self._reduction.spec, pooled=self._reduction.pooled)

        n_lacking = zip(self._format.names, counts[row_status.N_LACKING :], strict=True)
        return replace(
            aggregates,
            filtered=counts[row_status.N_FILTERED],
            dropped=counts[row_status.N_DROPPED],
            weightless=counts[row_status.N_WEIGHTLESS],
            dropped_by={name: n_rows for name, n_rows in n_lacking if n_rows},
        )

    def _build_aggregates(self, order: NaturalOrder) -> Aggregates:
        layout = replace(self._layout, levels=order.levels)
        with np.errstate(all="ignore"):  # An overflow is reported below.
            moments = self._build_moments(layout, order)
        _check_squares(layout, moments)
        layout, moments = add_marginals(
            layout, moments, self._format.features, self._full_layout.sparse_terms
        )
        return Aggregates(
            spec=self._reduction.spec,
            layout=layout,
            partitions=order.partitions,
            environments=order.environments,
            moments=moments,
            pooled=self._reduction.pooled,
        )


def _check_squares(layout: Layout, moments: Moments) -> None:
    """Refuse sums that have overflowed, and name the first column or term that caused it."""
    dense_squares = moments.scatter.diagonal(axis1=1, axis2=2).T  # (n_dense, n_grams)
    squares = dict(zip(layout.dense_names, dense_squares, strict=True))
    for term in layout.sparse_terms:
        group = layout.group_names.index(term.name)
        squares[term.name] = moments.weight_by_pair[group, group]
    for name, sums in squares.items():
        if not np.isfinite(sums).all():
            raise DataError(
                f"The values of {name} are too large to square. "
                "Rescale it, or filter them with `where`."
            )
