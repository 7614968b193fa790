"""Assembles the blocks in which second moments are stored into one matrix.

`Moments` calls this for its covariance matrices, and its module defines the blocks. With a key
(group 0) and a sparse term (group 1), the matrix over the expanded columns is:

                dense           group 0                 group 1
    dense       scatter         level_sum[0]'           level_sum[1]'
    group 0     level_sum[0]    diag(level_weight[0])   pair_weight[0, 1]
    group 1     level_sum[1]    pair_weight[0, 1]'      pair_weight[1, 1]
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from cvar_anchor_scale.arrays import Floats


def consecutive_slices(start: int, sizes: Sequence[int]) -> list[slice]:
    """Return adjoining slices of the given sizes: from 3, sizes 2 and 4 give 3:5 and 5:9."""
    slices = []
    for size in sizes:
        slices.append(slice(start, start + size))
        start += size
    return slices


def expand_second_moments(
    *,
    scatter: Floats,
    level_weight: Sequence[Floats],
    level_sum: Sequence[Floats],
    pair_weight: Mapping[tuple[int, int], Floats],
    without: int | None = None,
) -> Floats:
    """Return the matrix of the blocks. Those between column groups are not yet centred.

    The arrays may share leading axes, written "...", which give a stack of matrices.

    Args:
        scatter: Shape (..., n_dense, n_dense).
        level_weight: For each column group, shape (..., n_levels).
        level_sum: For each column group, shape (..., n_levels, n_dense).
        pair_weight: For each pair of groups (i, j), shape (..., n_levels of i, n_levels of j).
        without: The index of a key whose levels get rows in the matrix, but no columns.

    Returns:
        Shape (..., n_expanded, n_expanded), less the columns of `without`.
    """
    n_dense = scatter.shape[-1]
    sizes = [weight.shape[-1] for weight in level_weight]
    column_sizes = [0 if group == without else size for group, size in enumerate(sizes)]
    dense = slice(n_dense)
    rows = consecutive_slices(n_dense, sizes)
    columns = consecutive_slices(n_dense, column_sizes)

    stack_shape = scatter.shape[:-2]
    matrix = np.zeros((*stack_shape, n_dense + sum(sizes), n_dense + sum(column_sizes)))
    matrix[..., dense, dense] = scatter

    for group, sums in enumerate(level_sum):
        matrix[..., rows[group], dense] = sums
        if group == without:
            continue
        matrix[..., dense, columns[group]] = sums.swapaxes(-1, -2)
        # This diagonal is right for a key. A sparse term's pair with itself overwrites it below.
        diagonal_rows = np.arange(rows[group].start, rows[group].stop)
        diagonal_columns = np.arange(columns[group].start, columns[group].stop)
        matrix[..., diagonal_rows, diagonal_columns] = level_weight[group]

    for (i, j), block in pair_weight.items():
        if j != without:
            matrix[..., rows[i], columns[j]] = block
        if i != without:
            matrix[..., rows[j], columns[i]] = block.swapaxes(-1, -2)
    return matrix
