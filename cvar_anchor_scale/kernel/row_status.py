"""Sorts a strip's rows by their status, and counts those that are not used."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from cvar_anchor_scale.kernel.declarations import Indices, Integers
from cvar_anchor_scale.kernel.interpreter import STRIP, Interpreter, find_output
from cvar_anchor_scale.kernel.outputs import FIRST_VALUE_OUTPUT, STATUS_OUTPUT, RowFormat

# A row's status. It is NaN for a row that is dropped, because it lacks a value.
FILTERED = 0.0
USED = 1.0
WEIGHTLESS = 2.0
NEGATIVE_WEIGHT = 3.0

# The entries of `Triage.counts`. From N_LACKING on, each name has the dropped rows that lack it.
N_FILTERED, N_DROPPED, N_WEIGHTLESS, N_NEGATIVE, N_LACKING = range(5)


class Triage(NamedTuple):
    """Which rows of the present strip are used, and the counts of all others so far."""

    used_rows: Indices  # (STRIP,)
    unused_rows: Indices  # (STRIP,)
    counts: Integers  # (N_LACKING + n_names,)
    name_indices: Integers  # (n_values,): the name that each row value is counted under
    n_values: int


def start_triage(row_format: RowFormat) -> Triage:
    """Return a triage that has counted nothing yet."""
    index_of_name = {name: index for index, name in enumerate(row_format.names)}
    name_indices = [index_of_name[value.name] for value in row_format.values]
    return Triage(
        used_rows=np.zeros(STRIP, np.uint32),
        unused_rows=np.zeros(STRIP, np.uint32),
        counts=np.zeros(N_LACKING + len(row_format.names), np.int64),
        name_indices=np.array(name_indices, np.int64),
        n_values=len(name_indices),
    )


def list_used_rows(interpreter: Interpreter, triage: Triage, n_rows: int) -> int:
    """List a strip's used rows and its others, both in order. Return how many are used."""
    status = find_output(interpreter, STATUS_OUTPUT)
    n_used = 0
    for row in range(n_rows):
        # The row goes into both lists, and stays in one. A branch would be mispredicted.
        triage.used_rows[n_used] = row
        triage.unused_rows[row - n_used] = row
        n_used += status[row] == USED
    return n_used


def count_unused_rows(interpreter: Interpreter, triage: Triage, n_unused: int) -> None:
    """Count the rows that `list_used_rows` has set aside."""
    status = find_output(interpreter, STATUS_OUTPUT)
    for index in range(n_unused):
        row = triage.unused_rows[index]
        triage.counts[N_FILTERED] += status[row] == FILTERED
        triage.counts[N_WEIGHTLESS] += status[row] == WEIGHTLESS
        triage.counts[N_NEGATIVE] += status[row] == NEGATIVE_WEIGHT
        if math.isnan(status[row]):
            triage.counts[N_DROPPED] += 1
            _count_lacking_values(interpreter, triage, row)


def _count_lacking_values(interpreter: Interpreter, triage: Triage, row: int) -> None:
    # The keys of a crossed environment stand together under one name, and count only once.
    last_counted = -1
    for index in range(triage.n_values):
        value = find_output(interpreter, FIRST_VALUE_OUTPUT + index)[row]
        name_index = triage.name_indices[index]
        if name_index != last_counted and not abs(value) < math.inf:
            triage.counts[N_LACKING + name_index] += 1
            last_counted = name_index
