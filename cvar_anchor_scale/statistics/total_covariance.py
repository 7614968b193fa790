"""Covariances over all rows, whatever their environments, for a few columns at a time.

A fit takes the covariance within environments, of all columns at once. The importance of a term
needs the plain covariance, of that term's columns alone. In the notation of `moments`, let m̄ and x̄
be the means over all rows, and W their weight. Summing over the strata s gives

    W Cov(z, z)     = Σ S + Σ W_s (m_s − m̄)(m_s − m̄)'
    W Cov(x_i, z)   = Σ B_i + Σ a_is (m_s − m̄)'
    W Cov(x_i, x_j) = Σ P_ij − W x̄_i x̄_j'.
"""

from __future__ import annotations

import numpy as np

from cvar_anchor_scale.arrays import Floats, Ints
from cvar_anchor_scale.statistics.moments import Moments

_DENSE = -1  # This stands for the dense columns among the indices of the column groups.


class TotalCovariance:
    """The covariances of some moments' expanded columns.

    Each array of columns that a method takes must be all dense, or all of one column group.

    Attributes:
        means: The mean of every expanded column, with shape (n_expanded,).
    """

    def __init__(self, moments: Moments) -> None:
        self._moments = moments
        self._total_weight = float(moments.weight.sum())
        self._starts = [columns.start for columns in moments.group_slices]
        self._blocks: dict[tuple[int, int], Floats] = {}

        sums = [moments.weight @ moments.mean]
        sums += [weight.sum(axis=0) for weight in moments.level_weight]
        self.means: Floats = np.concatenate(sums) / self._total_weight

    def take(self, left: Ints, right: Ints) -> Floats:
        """Return the covariances of some columns with others, with shape (n_left, n_right)."""
        left_group, left_indices = self._find_group(left)
        right_group, right_indices = self._find_group(right)
        if left_group > right_group:
            return self.take(right, left).T
        if self._is_key_with_itself(left_group, right_group):
            is_same = left[:, None] == right
            return np.asarray((is_same - self.means[right]) * self.means[left, None])

        if (left_group, right_group) not in self._blocks:
            self._blocks[left_group, right_group] = self._compute_block(left_group, right_group)
        block = self._blocks[left_group, right_group]
        return np.asarray(block[np.ix_(left_indices, right_indices)])

    def multiply(self, left: Ints, right: Ints, coefficients: Floats) -> Floats:
        """Return `take(left, right) @ coefficients`, which has shape (n_left, n_models).

        If both sides are of one key, they must have all its levels.
        """
        left_group, _ = self._find_group(left)
        right_group, _ = self._find_group(right)
        if self._is_key_with_itself(left_group, right_group):
            # A key may have too many levels for a square matrix.
            shares = self.means[left]
            return np.asarray(shares[:, None] * (coefficients - shares @ coefficients))
        return np.asarray(self.take(left, right) @ coefficients)

    def _is_key_with_itself(self, left_group: int, right_group: int) -> bool:
        return left_group == right_group and 0 <= left_group < self._moments.n_keys

    def _find_group(self, columns: Ints) -> tuple[int, Ints]:
        """Return the group of some columns, and their indices within it."""
        if columns[0] < self._moments.n_dense:
            return _DENSE, columns
        group = int(np.searchsorted(self._starts, columns[0], side="right")) - 1
        return group, columns - self._starts[group]

    def _compute_block(self, left_group: int, right_group: int) -> Floats:
        """Return the covariances of one whole group with the same or a later one."""
        moments = self._moments
        if left_group != _DENSE:
            products = moments.weight_by_pair[left_group, right_group].sum(axis=0)
            left_means = self.means[moments.group_slices[left_group]]
            right_means = self.means[moments.group_slices[right_group]]
            return np.asarray(products / self._total_weight - np.outer(left_means, right_means))

        mean_shifts = moments.mean - self.means[: moments.n_dense]  # (n_strata, n_dense)
        if right_group == _DENSE:
            within = moments.scatter.sum(axis=0)
            between = (mean_shifts.T * moments.weight) @ mean_shifts
        else:
            within = moments.level_sum[right_group].sum(axis=0).T
            between = mean_shifts.T @ moments.level_weight[right_group]
        return np.asarray((within + between) / self._total_weight)
