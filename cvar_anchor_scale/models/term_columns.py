"""Where a term's columns lie among the expanded columns of some statistics, and in its own table.

A term's table (see `Effects`) has an axis for each factor. The statistics have one flat list of
columns, and may lack some of the table's entries: the pairs of levels that never occur, and the
dense columns that a fit on a subset of features left out.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cvar_anchor_scale.arrays import Ints
from cvar_anchor_scale.spec.features import Features
from cvar_anchor_scale.statistics.layout import Layout, index_cross_levels
from cvar_anchor_scale.terms.term import Factor


class TermColumns(NamedTuple):
    """Some columns of a term.

    Attributes:
        factors: The term's one or two factors.
        shape: The number of levels or columns of each factor.
        columns: The expanded columns, with shape (n_columns,).
        positions: Each column's index along each factor, with shape (n_factors, n_columns).
    """

    factors: Sequence[Factor]
    shape: Sequence[int]
    columns: Ints
    positions: Ints


def compute_table_shape(layout: Layout, factors: Sequence[Factor]) -> list[int]:
    """Return how many levels or columns each factor of a term has."""
    levels = layout.feature_levels()  # A categorical has these, and no columns of its own.
    return [len(factor.columns or levels[factor.name]) for factor in factors]


def locate_columns(features: Features, layout: Layout, name: str) -> TermColumns:
    """Return all the columns that a layout has of a term, those of baselines included."""
    factors = features.terms[name]
    shape = compute_table_shape(layout, factors)

    if name in layout.group_columns:
        columns = np.array(layout.group_columns[name], np.int64)
        entries = np.arange(len(columns))
    else:
        column_of = layout.numeric_columns
        names = features.columns(name)
        entries = np.flatnonzero([column in column_of for column in names])
        columns = np.array([column_of[names[entry]] for entry in entries], np.int64)

    if name in features.crosses:
        positions = index_cross_levels(layout, name)
    else:
        positions = np.array(np.unravel_index(entries, shape))
    return TermColumns(factors=factors, shape=shape, columns=columns, positions=positions)
