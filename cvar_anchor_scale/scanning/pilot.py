"""Guesses from one batch how many values each key will have, so that sums by cell can be planned.

The first rows alone would mislead. Files are often sorted by time, so they have one weekday and a
few hours, and rare levels come late. So the keys are also computed on made-up rows, which go
through each column's whole dictionary and through several years. A wrong guess costs only time.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np
import pyarrow as pa

from cvar_anchor_scale.arrays import Floats, Ints
from cvar_anchor_scale.arrow_buffers import numbers_to_arrow, numbers_to_numpy, replace_values
from cvar_anchor_scale.errors import Error
from cvar_anchor_scale.expressions.row_rule import make_row_evaluator
from cvar_anchor_scale.kernel.cells.choice import KeySizes
from cvar_anchor_scale.kernel.outputs import STATUS_OUTPUT, RowFormat
from cvar_anchor_scale.kernel.row_status import USED
from cvar_anchor_scale.sources.arrays import make_dictionary_array
from cvar_anchor_scale.sources.chunk import Chunk
from cvar_anchor_scale.statistics.cell_plan import PARTITION, STRATUM, Key

_N_ROWS = 4_096
_TIME_STEP = (7 * 3600 + 13 * 60 + 17) * 10**6  # in microseconds; it meets every hour and minute
_MOST_CYCLIC_VALUES = 64  # A function of time with more, such as the date, does not come round.
_MOST_TABULATED_VALUES = 64  # of one input


def guess_key_sizes(row_format: RowFormat, chunk: Chunk, batch: pa.RecordBatch) -> KeySizes:
    """Return how many values to expect of every key that a plan could have."""
    evaluator = make_row_evaluator()
    step = max(len(batch) // _N_ROWS, 1)
    sample = batch.take(numbers_to_arrow(np.arange(0, len(batch), step)))
    results = evaluator.compute(chunk, sample)
    used_results = results[:, results[STATUS_OUTPUT] == USED]

    # Each row of made-up results counts for itself, whatever its other values are.
    by_dictionary = by_time = used_results
    with suppress(Error):  # An expression may fail on values that no real row combines.
        swept = _sweep_dictionaries(sample)
        by_dictionary = evaluator.compute(chunk, swept)
        by_time = evaluator.compute(chunk, _sweep_times(swept))

    def guess_size(outputs: Sequence[int], *, sweep_times: bool = True) -> int:
        counts = [1, _estimate_combinations(used_results[list(outputs)])]
        for output in outputs:
            counts.append(len(_tally_combinations(by_dictionary[[output]])))
            n_over_time = len(_tally_combinations(by_time[[output]]))
            if sweep_times and n_over_time <= _MOST_CYCLIC_VALUES:
                counts.append(n_over_time)
        return max(counts)

    sizes = {
        STRATUM: guess_size(row_format.find_outputs("partition", "environment")),
        PARTITION: guess_size(row_format.find_outputs("partition"), sweep_times=False),
    }
    for index, output in enumerate(row_format.find_outputs("categorical", "anchor_key")):
        sizes[Key("level", index)] = guess_size([output])
    tabulations = _list_tabulations(row_format, guess_size)
    return KeySizes(fixed=tuple(sizes.items()), tabulations=tuple(tabulations))


def _list_tabulations(
    row_format: RowFormat, guess_size: Callable[[Sequence[int]], int]
) -> list[tuple[tuple[int, ...], int]]:
    """List the choices of factors to tabulate that are worth a plan, each with its size."""
    features = row_format.features
    outputs = {}
    bits_per_column = {}
    for index, factor in enumerate(features.factors):
        if factor.name in features.dense_terms:
            outputs[index] = row_format.find_term_output(factor.name)
            n_values = guess_size([outputs[index]])
            if n_values <= _MOST_TABULATED_VALUES:
                bits_per_column[index] = math.ceil(math.log2(n_values) / len(factor.columns))

    # Tabulating pays most where few values stand for many columns. Take ever more in that order.
    tabulations: list[tuple[tuple[int, ...], int]] = [((), 1)]
    for most_bits in sorted(set(bits_per_column.values())):
        chosen = tuple(index for index, bits in bits_per_column.items() if bits <= most_bits)
        tabulations.append((chosen, guess_size([outputs[index] for index in chosen])))
    return tabulations


def _tally_combinations(values: Floats) -> Ints:
    """Count how often each distinct finite column occurs in an array of shape (n_keys, n_rows)."""
    finite = values[:, np.isfinite(values).all(axis=0)]
    if len(finite) == 1:
        return np.unique(finite, return_counts=True)[1]
    # NumPy's own way along an axis is far slower.
    counts = Counter(map(bytes, np.ascontiguousarray(finite.T)))
    return np.array(list(counts.values()), np.int64)


def _estimate_combinations(sample: Floats) -> int:
    """Estimate how many combinations there are in all rows, from a sample (n_keys, n_rows)."""
    # Many that were seen just once mean many more that were not seen (Chao's estimator, 1984).
    counts = _tally_combinations(sample)
    n_once = int((counts == 1).sum())
    n_twice = int((counts == 2).sum())
    return len(counts) + n_once * (n_once - 1) // (2 * (n_twice + 1))


def _sweep_dictionaries(batch: pa.RecordBatch) -> pa.RecordBatch:
    """Make each column that has codes go through its dictionary."""
    columns = []
    for column in batch.columns:
        if pa.types.is_dictionary(column.type):
            codes = np.arange(len(column), dtype=np.uint32) % len(column.dictionary)
            column = make_dictionary_array(codes, column.dictionary)
        columns.append(column)
    return pa.record_batch(columns, schema=batch.schema)


def _sweep_times(batch: pa.RecordBatch) -> pa.RecordBatch:
    """Move each row's times further on than those of the row before."""
    columns = []
    for column in batch.columns:
        if pa.types.is_timestamp(column.type):
            times = numbers_to_numpy(column) + _TIME_STEP * np.arange(len(column))
            column = replace_values(column, times, column.type)
        columns.append(column)
    return pa.record_batch(columns, schema=batch.schema)
