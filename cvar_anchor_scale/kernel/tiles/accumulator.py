"""The accumulator that sums by Gram tiles."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.kernel.accumulator import DONE, GAVE_UP, Accumulator
from cvar_anchor_scale.kernel.interpreter import STRIP, Interpreter
from cvar_anchor_scale.kernel.keys import Keys, NaturalOrder
from cvar_anchor_scale.kernel.outputs import RowFormat, pad_outputs, pad_width
from cvar_anchor_scale.kernel.tiles.driver import (
    MUST_FLUSH,
    N_COMPUTED,
    N_WAITING,
    PROGRESS_WORDS,
    Driver,
    add_rows_by_tiles,
)
from cvar_anchor_scale.kernel.tiles.records import WIDE_ROW, RowBuffer, allocate_buffer
from cvar_anchor_scale.kernel.tiles.runs import describe_extras, list_runs
from cvar_anchor_scale.kernel.tiles.state import Sizes, State
from cvar_anchor_scale.statistics.layout import Layout
from cvar_anchor_scale.statistics.moments import Moments
from cvar_anchor_scale.statistics.reduction import Reduction

_BUFFER_NUMBERS = 3 << 14  # 400 kB, which stays in a core's own cache
_MOST_BUFFER_NUMBERS = 6 << 20

_NOTHING = np.zeros(0, np.int64)
_IDLE_INTERPRETER = Interpreter(
    steps=_NOTHING,
    n_steps=0,
    sources=_NOTHING,
    registers=np.zeros(0),
    outputs=_NOTHING,
    n_outputs=0,
    generated=0,
)


class TileAccumulator(Accumulator):
    """Collects used rows in a buffer, and adds that to the sums whenever it is full."""

    def __init__(self, reduction: Reduction, row_format: RowFormat) -> None:
        super().__init__(reduction, row_format, Keys(reduction, row_format, number_crosses=True))
        self._width = pad_width(self._layout.n_dense)
        extras = describe_extras(self._layout, row_format)
        self.extra_outputs = pad_outputs(row_format.describe_dense_columns()) + extras
        self._n_extras = len(extras)

        runs = list_runs(self._layout, row_format.features)
        self._state = State(self._layout, runs, is_weighted=bool(reduction.spec.weight))
        self._buffer = self._allocate_buffer(0)
        self._driver = Driver(
            triage=self._triage,
            numbering=self._keys.tables.numbering,
            n_placed=self._n_placed,
            first_dense_output=row_format.n_outputs,
            weight_output=row_format.weight_output,
            progress=np.zeros(PROGRESS_WORDS, np.int64),
        )
        self._make_room()

    @property
    def n_numbers(self) -> int:
        """How many numbers the sums hold."""
        return self._state.n_numbers

    def add(self, interpreter: Interpreter, n_rows: int) -> int:
        """Add a batch. Return how many of its rows that was: fewer if the interpreter gave up."""
        self._resize_buffer(n_rows)
        n_done = self._run(interpreter, n_rows, must_flush=False)
        self.n_rows += n_done
        return n_done

    def _run(self, interpreter: Interpreter, n_rows: int, *, must_flush: bool) -> int:
        progress = self._driver.progress
        progress[N_COMPUTED] = 0
        progress[MUST_FLUSH] = must_flush
        while True:
            sums = self._state.as_sums()
            buffer = self._buffer._replace(cursors=self._state.cursors)
            outcome = add_rows_by_tiles(interpreter, self._driver, sums, buffer, n_rows)
            if outcome in (DONE, GAVE_UP):
                return int(progress[N_COMPUTED])
            self._make_room()

    def _flush(self) -> None:
        """Add the rows that wait in the buffer."""
        if self._driver.progress[N_WAITING]:
            self._run(_IDLE_INTERPRETER, 0, must_flush=True)

    def _allocate_buffer(self, capacity: int) -> RowBuffer:
        n_keys = self._keys.n_level_keys
        return allocate_buffer(capacity, width=self._width, n_keys=n_keys, n_extras=self._n_extras)

    def _resize_buffer(self, n_more_rows: int) -> None:
        """Enlarge the buffer if it is well below the size that suits the sums by now."""
        used = self._state.used
        numbers_per_row = self._width + self._n_extras
        capacity = _BUFFER_NUMBERS // numbers_per_row

        # A buffer should stay in the cache. But large Gram matrices cost more to fetch than it
        # does, so if there are many of those, each should get a fair number of rows at a time.
        sparse_sizes = self._layout.group_sizes(used.n_levels)[self._keys.n_level_keys :]
        n_columns = self._width + sum(sparse_sizes)
        if n_columns > WIDE_ROW:
            capacity = max(capacity, 2 * n_columns * used.n_grams)

        most_rows = min(_MOST_BUFFER_NUMBERS // numbers_per_row, self.n_rows + n_more_rows)
        capacity = min(capacity, most_rows) + STRIP
        if capacity > 1.25 * self._buffer.capacity:
            self._flush()
            self._buffer = self._allocate_buffer(capacity)

    def _make_room(self) -> None:
        keys = self._keys
        counts = keys.tables.count_values()
        self._check_size(counts)

        n_known_strata = self._state.used.n_strata
        n_strata = keys.count_strata(counts)
        n_levels = tuple(counts[: keys.n_level_keys].tolist())
        self._state.grow(
            Sizes(n_strata=n_strata, n_grams=keys.count_grams(counts), n_levels=n_levels)
        )
        new_strata = np.arange(n_known_strata, n_strata)
        self._state.gram_index[new_strata] = keys.find_gram_codes(new_strata)
        keys.tables.make_room()
        self._n_placed[:] = counts

    def _finish_sums(self) -> Mapping[int, Floats]:
        self._flush()
        self._buffer = self._allocate_buffer(0)  # Its memory is needed now.
        return {}

    def _build_moments(self, layout: Layout, order: NaturalOrder) -> Moments:
        return self._state.take_moments(order)
