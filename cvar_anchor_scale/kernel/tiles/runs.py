"""Adds the few values that a row has in each sparse term, so that a wide model costs little more.

Those values are the term's *nonzero runs* (`spec.features`). In the buffer, a row's *extras* are
four values for each run, padded with zeros, and then the row's offset in each sparse term.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvar_anchor_scale.kernel.declarations import Doubles, Indices, Integers
from cvar_anchor_scale.kernel.outputs import Output, Part, RowFormat, pad_outputs, pad_width
from cvar_anchor_scale.kernel.simd import at
from cvar_anchor_scale.kernel.tiles.vector_steps import add_outer
from cvar_anchor_scale.spec.features import MOST_RUN_LENGTH, Features
from cvar_anchor_scale.statistics.layout import Layout

# The words of a run.
(
    TERM,  # the index of its sparse term
    START,  # its first column, counted from the row's offset in the term
    LENGTH,
    KEY,  # the index of the term's key, or -1
    COLUMNS_PER_LEVEL,
    N_PARTNERS,  # how many runs it is multiplied with: all up to the end of its own term
    RUN_WORDS,
) = range(7)
OVERHANG = MOST_RUN_LENGTH - 1  # The zeros that pad a short run are added past its end.


class Runs(NamedTuple):
    """The runs of all sparse terms."""

    n_runs: int
    n_extras: int  # how many a row has, with padding
    words: Integers  # (n_runs, RUN_WORDS)
    first_columns: Integers  # (n_runs,), scratch: where one row's runs start among all groups
    dense_offsets: Integers  # 0, 4, 8, ...: where the vectors of the dense columns start
    scaled: Doubles  # (4,), scratch: one run's values times the row's weight


class Triangle(NamedTuple):
    """How one Gram matrix's products among the column groups are laid out.

    Each column has a row of products with the columns of all groups before its own. For a sparse
    term the row goes on to the end of its own group, and an overhang.
    """

    n_keys: int
    column_starts: Integers  # (n_groups + 1,): where each group's columns begin
    row_starts: Integers  # (n_groups + 1,): where each group's rows begin


def list_runs(layout: Layout, features: Features) -> Runs:
    """Describe the runs of a layout's sparse terms, as compiled code takes them."""
    runs = features.nonzero_runs(with_marginals=False)
    index_of_term = {term.name: index for index, term in enumerate(layout.sparse_terms)}
    term_indices = np.array([index_of_term[run.term] for run in runs], np.int64)

    words = np.zeros((len(runs), RUN_WORDS), np.int64)
    for run, term_index, run_words in zip(runs, term_indices, words, strict=True):
        term = layout.sparse_terms[term_index]
        key = layout.key_index(term)
        run_words[TERM] = term_index
        run_words[START] = run.start
        run_words[LENGTH] = len(run.values)
        run_words[KEY] = -1 if key is None else key
        run_words[COLUMNS_PER_LEVEL] = len(term.columns)
        run_words[N_PARTNERS] = (term_indices <= term_index).sum()
    return Runs(
        n_runs=len(runs),
        n_extras=MOST_RUN_LENGTH * len(runs) + pad_width(len(layout.sparse_terms)),
        words=words,
        first_columns=np.zeros(len(runs), np.int64),
        dense_offsets=np.arange(0, layout.n_dense, 4),
        scaled=np.zeros(MOST_RUN_LENGTH),
    )


def describe_extras(layout: Layout, row_format: RowFormat) -> list[Output]:
    """Describe an output for each of a row's extras."""
    features = row_format.features
    outputs = []
    for run in features.nonzero_runs(with_marginals=False):
        outputs += pad_outputs(map(row_format.describe_product, run.values))

    offsets: list[Output] = []
    for term in layout.sparse_terms:
        summands = []
        for name, stride in features.strides(term.name).items():
            cell = features.factor(name).term.basis.cell
            assert cell
            formula = cell if stride == 1 else cell * stride
            summands.append([Part(row_format.find_term_output(name), formula)])
        offsets.append(summands)
    return outputs + pad_outputs(offsets)


def locate_runs(
    runs: Runs, triangle: Triangle, extras: Doubles, codes: Indices, code_stride: int
) -> None:
    """Fill in `first_columns` for one row, whose code of key k is `codes[k * code_stride]`."""
    offsets = at(extras, MOST_RUN_LENGTH * runs.n_runs)
    for index in range(runs.n_runs):
        run = at(runs.words, index * RUN_WORDS)
        column = triangle.column_starts[triangle.n_keys + run[TERM]]
        column += int(offsets[run[TERM]]) + run[START]
        if run[KEY] >= 0:
            column += codes[run[KEY] * code_stride] * run[COLUMNS_PER_LEVEL]
        runs.first_columns[index] = column


def add_run_pairs(
    runs: Runs,
    index: int,
    triangle: Triangle,
    pairs: Doubles,
    extras: Doubles,
    codes: Indices,
    code_stride: int,
) -> None:
    """Add the products of one located run, which is in `scaled`, with the keys and its partners."""
    run = at(runs.words, index * RUN_WORDS)
    group = triangle.n_keys + run[TERM]
    pitch = triangle.column_starts[group + 1] + OVERHANG
    column_in_group = runs.first_columns[index] - triangle.column_starts[group]
    rows = at(pairs, triangle.row_starts[group] + column_in_group * pitch)
    add_outer(rows, pitch, runs.scaled, run[LENGTH], extras, runs.first_columns, run[N_PARTNERS])

    for key in range(triangle.n_keys):
        column = at(rows, triangle.column_starts[key] + codes[key * code_stride])
        # This is written out, because a loop so short costs more than its work.
        column[0] += runs.scaled[0]
        if run[LENGTH] > 1:
            column[pitch] += runs.scaled[1]
        if run[LENGTH] > 2:
            column[2 * pitch] += runs.scaled[2]
        if run[LENGTH] > 3:
            column[3 * pitch] += runs.scaled[3]
