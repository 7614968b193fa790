"""Running sums that grow as environments and levels turn up."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cvar_anchor_scale.arrays import Floats, Ints
from cvar_anchor_scale.errors import DataError
from cvar_anchor_scale.expr.keys import cross_names, rank_names
from cvar_anchor_scale.kernel import driver, interpreter, numbering
from cvar_anchor_scale.kernel.driver import Keys
from cvar_anchor_scale.kernel.interpreter import STRIP, Machine, Rule
from cvar_anchor_scale.kernel.numbering import Numberings
from cvar_anchor_scale.kernel.pieces import pieces_of
from cvar_anchor_scale.kernel.state import Shape, State, new_block
from cvar_anchor_scale.kernel.sums import WIDE
from cvar_anchor_scale.spec.features import Features
from cvar_anchor_scale.statistics import limits
from cvar_anchor_scale.statistics.aggregates import Aggregates
from cvar_anchor_scale.statistics.layout import Layout
from cvar_anchor_scale.statistics.marginals import add_marginals
from cvar_anchor_scale.statistics.reduction import Reduction

_BLOCK_NUMBERS = 3 << 14  # 400 kB, which stays in a core's own cache
_MOST_BLOCK_NUMBERS = 6 << 20


def padded(dense: int) -> int:
    """The width of a row in the kernel."""
    return -(-dense // 4) * 4


class Accumulator:
    """Takes machines whose outputs are as `driver.Keys` says, and gives their rows' statistics once.

    `lacked` are the names that dropped rows are counted under, and `places` each output's place among them or -1.
    """

    def __init__(self, reduction: Reduction, lacked: list[str], places: list[int]) -> None:
        spec = reduction.spec
        self._reduction = reduction
        self._lacked = lacked
        self._features = Features.of(spec)
        self._whole = Layout.of(spec)
        self._layout = replace(
            self._whole,
            sparse_terms=tuple(
                own for own in self._whole.sparse_terms if own.name not in self._features.marginals
            ),
        )
        self._width, self._levels = padded(self._layout.n_dense), len(self._layout.levels)
        self._parts = len(spec.environment) + bool(spec.partition)
        count = self._levels + max(2 * self._parts - 1, 0)
        self._numberings = Numberings(count)
        self._pieces = pieces_of(
            self._layout, self._features.nonzero_runs(with_marginals=False), self._width
        )
        self._state = State(self._width, self._layout, self._pieces, weighted=bool(spec.weight))
        self._block = new_block(0, self._width, self._levels, self._pieces.extras)
        self._progress = np.zeros(3, np.int64)
        self._crossed = np.full((self._levels, 2), -1)
        for i, cross in enumerate(self._layout.crosses, self._levels - len(self._layout.crosses)):
            self._crossed[i] = list(map(self._layout.categoricals.index, cross[1:]))
        strips = [np.zeros(STRIP, np.uint32) for _ in range(4)]
        self._counts = np.zeros(interpreter.LACKING + len(lacked), np.int64)
        self._rule = Rule(len(places) - 1, np.array(places, np.int64), self._counts, *strips[:2])
        known, pairs = np.zeros(count, np.int64), np.zeros(STRIP, np.int64)
        self._keys = Keys(
            self._parts,
            self._crossed,
            self._numberings.words,
            count,
            known,
            strips[2],
            pairs,
            strips[3],
        )
        self.rows = 0
        self._make_room()

    @property
    def numbers(self) -> int:
        """How many numbers the sums hold."""
        return self._state.numbers

    @property
    def key_count(self) -> int:
        """How many distinct keys the used rows have had."""
        return int(self._keys.known.sum())

    @property
    def met_negative_weight(self) -> bool:
        """Whether a row that would be used has a negative weight."""
        return bool(self._counts[interpreter.NEGATIVE_ROWS])

    @property
    def is_due(self) -> bool:
        """Whether to start afresh. Rounding errors grow with the length of a sum, and merging is cheap by now."""
        return self.rows > max(8_000_000, 10 * (self.numbers + 50 * self._state.used.strata))

    def add(self, own: Machine, rows: int) -> int:
        """Add a batch. Returns how many of its rows that was, which is fewer if the machine gave up."""
        self._size_block(rows)
        done = self._run(own, rows, is_last=False)
        self.rows += done
        return done

    def _run(self, own: Machine, rows: int, *, is_last: bool) -> int:
        progress = self._progress
        progress[driver.COMPUTED], progress[driver.IS_LAST] = 0, is_last
        while True:
            block = self._block._replace(seen=self._state.seen)
            outcome = driver.accumulate(
                own, self._rule, self._keys, self._state.record(), block, rows, progress
            )
            if outcome == driver.DONE:
                return rows
            if outcome == driver.GAVE_UP:
                rows = int(progress[driver.COMPUTED])
            self._make_room()

    def _flush(self) -> None:
        """Add the rows that wait in the block."""
        if self._progress[driver.WAITING]:
            nothing = np.zeros(0, np.int64)
            self._run(Machine(nothing, 0, nothing, np.zeros(0), nothing, 0), 0, is_last=True)

    def _size_block(self, rows: int) -> None:
        """A block should stay in cache, unless wide rows of many slots would then each come alone to their sums."""
        used, numbers = self._state.used, self._width + self._pieces.extras
        columns = self._width + sum(self._layout.group_sizes(used.levels)[self._levels :])
        wanted = max(_BLOCK_NUMBERS // numbers, 2 * columns * used.slots * (columns > WIDE))
        wanted = min(wanted, _MOST_BLOCK_NUMBERS // numbers, self.rows + rows) + STRIP
        if wanted > 1.25 * self._block.capacity:
            self._flush()
            self._block = new_block(wanted, self._width, self._levels, self._pieces.extras)

    def _codes_of_parts(self, start: int, stop: int) -> list[Ints]:
        """For some strata, their code in each part's table."""
        codes: list[Ints] = [np.arange(start, stop)]
        for part in range(self._parts - 1, 0, -1):
            pairs = self._numberings.values(self._levels + self._parts + part - 1)[codes[0]]
            codes[:1] = pairs >> 32, pairs & 0xFFFFFFFF
        return codes[: self._parts]

    def _make_room(self) -> None:
        reduction = self._reduction
        state = self._state
        counts = self._numberings.words[:, numbering.COUNT].tolist()
        strata = slots = counts[-1] if self._parts else 1
        by_partition = reduction.pooled and bool(reduction.spec.partition)
        if reduction.pooled:
            slots = counts[self._levels] if by_partition else 1
        levels, before = counts[: self._levels], state.used.strata
        # Every thread may meet every environment, and each holds padding and, while it grows, a second copy.
        limits.check_size(
            strata,
            slots,
            self._whole,
            levels,
            copies=2 * reduction.n_threads + 1,
            budget=reduction.budget,
        )
        state.grow(Shape(strata, slots, tuple(levels)))
        if reduction.pooled:
            state.slot_of[before:strata] = (
                self._codes_of_parts(before, strata)[0] if by_partition else 0
            )
        else:
            state.slot_of[before:strata] = np.arange(before, strata)
        self._numberings.make_room(STRIP)
        self._keys.known[:] = counts

    def result(self, names_of: Callable[[Floats], list[str]]) -> Aggregates:
        """The statistics, in natural order. `names_of` gives the names of keys' tokens."""
        reduction, counts = self._reduction, self._counts.tolist()
        self._flush()
        self._block = new_block(
            0, self._width, self._levels, self._pieces.extras
        )  # its memory is needed now
        aggregates = Aggregates.empty(reduction.spec, pooled=reduction.pooled)
        if self.rows > sum(counts[: interpreter.LACKING]):
            aggregates = self._named(names_of)
        return replace(
            aggregates,
            filtered=counts[interpreter.FILTERED_ROWS],
            dropped=counts[interpreter.DROPPED_ROWS],
            weightless=counts[interpreter.WEIGHTLESS_ROWS],
            dropped_by={
                name: count
                for name, count in zip(self._lacked, counts[interpreter.LACKING :], strict=True)
                if count
            },
        )

    def _named(self, names_of: Callable[[Floats], list[str]]) -> Aggregates:
        spec, count = self._reduction.spec, self._state.used.strata
        names: list[list[str]] = []
        for i in range(self._levels + self._parts):
            values = self._numberings.values(i)
            if i < self._levels and self._crossed[i, 0] >= 0:
                first, second = (names[own] for own in self._crossed[i])
                names.append(
                    [
                        cross_names([first[pair >> 32], second[pair & 0xFFFFFFFF]])
                        for pair in values.tolist()
                    ]
                )
            else:
                names.append(names_of(values.view(np.float64)))
        parts = [
            [own[code] for code in codes.tolist()]
            for own, codes in zip(
                names[self._levels :], self._codes_of_parts(0, count), strict=True
            )
        ]
        partitions = parts.pop(0) if spec.partition else [""] * count
        environments = (
            parts[0]
            if len(parts) == 1
            else [*map(cross_names, zip(*parts, strict=True))] or [""] * count
        )
        strata = np.lexsort([rank_names([own])[1][0] for own in (environments, partitions)])
        slots, starts = np.unique(self._state.slot_of[strata], return_index=True)
        levels = [rank_names([own]) for own in names[: self._levels]]
        with np.errstate(all="ignore"):
            orders = [np.argsort(ranks[0]) for _, ranks in levels]
            moments = self._state.moments(
                self._layout.n_dense, strata, slots[np.argsort(starts)], orders
            )
        squares = dict(
            zip(self._layout.dense_names, moments.scatter.diagonal(axis1=1, axis2=2).T, strict=True)
        )
        squares |= zip(
            (own.name for own in reversed(self._layout.sparse_terms)),
            reversed(moments.pair_weight),
            strict=False,
        )
        if name := next(
            (name for name, own in squares.items() if not np.isfinite(own).all()), None
        ):
            raise DataError(
                f"The values of {name} are too large to square. Rescale it, or filter them with `where`."
            )
        layout = replace(self._layout, levels=tuple(tuple(own) for own, _ in levels))
        layout, moments = add_marginals(layout, moments, self._features, self._whole.sparse_terms)
        ordered = ([own[i] for i in strata.tolist()] for own in (partitions, environments))
        return Aggregates(
            spec, layout, next(ordered), next(ordered), moments, self._reduction.pooled
        )
