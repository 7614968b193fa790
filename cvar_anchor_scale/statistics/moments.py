"""Counts, means and centred second moments by index, and the covariances that follow from them.

The kernel and the warehouse fill a `Moments`, `combining` merges several, and fits and evaluations
take their covariances from one. Names are kept outside, in `Aggregates`.

A row has a weight w, a vector z of dense columns, and a vector x_i for each column group i. For a
key, x_i holds the dummies of its levels. For a sparse term (`spec.features`) it holds the row's
values in the term's columns, which count as levels here. A stratum's rows are reduced to:

    weight        W    = Σ w
    mean          m    = Σ w z / W
    scatter       S    = Σ w (z − m)(z − m)'
    level_weight  a_i  = Σ w x_i
    level_sum     B_i  = Σ w x_i (z − m)'
    pair_weight   P_ij = Σ w x_i x_j'

A row has only one level of a key, so a key's P_ii is diag(a_i) and is not stored. With d dense
columns and L levels that takes d² + Ld numbers in place of (d + L)². A row can touch several
columns of a sparse term, so such a term is also paired with itself.

Each stratum has its own W, m and a_i. Its S, B_i and P_ij are added to one Gram matrix: its own
or, in pooled statistics, its partition's. Either way, a row is centred on its own stratum's mean.

The *expanded* columns are z and then each x_i. As x_i has the mean a_i / W, and Σ w (z − m) = 0,
their covariances within a stratum are:

    (1)  W Cov(z, z)     = S
    (2)  W Cov(x_i, z)   = Σ w (x_i − a_i / W)(z − m)'          = B_i
    (3)  W Cov(x_i, x_j) = Σ w (x_i − a_i / W)(x_j − a_j / W)'  = P_ij − a_i a_j' / W
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cvar_anchor_scale.arrays import Floats, Ints
from cvar_anchor_scale.statistics.expansion import consecutive_slices, expand_second_moments

_NUMBERS_PER_SLICE = 1 << 20  # 8 MiB
_ROUNDING = 1e-12  # an effective size this close to the count of rows, relatively, is that count


def list_group_pairs(n_groups: int, n_sparse_terms: int = 0) -> list[tuple[int, int]]:
    """List the pairs of column groups in the order of `Moments.pair_weight`.

    The sparse terms are the last groups. Two keys and one sparse term give (0, 1), (0, 2), (1, 2)
    and (2, 2).
    """
    different_groups = list(itertools.combinations(range(n_groups), 2))
    sparse_terms = range(n_groups - n_sparse_terms, n_groups)
    return different_groups + [(term, term) for term in sparse_terms]


def row_slices(n_rows: int, numbers_per_row: int) -> Iterator[slice]:
    """Cut an array's rows into slices that are small enough to make temporary copies of."""
    step = max(1, _NUMBERS_PER_SLICE // max(numbers_per_row, 1))
    return (slice(start, start + step) for start in range(0, n_rows, step))


@dataclass(frozen=True, eq=False)
class Moments:
    """The sums of `n_strata` strata and `n_grams` Gram matrices, as the module defines them.

    A tuple has one array for each column group, or pair of groups, and `n_levels` is the size of
    that group. The keys come first, and the last `n_sparse_terms` groups are sparse terms.

    `square_weight`, `low` and `high` are NaN where they are not known, as in files of format 1.
    """

    # For each stratum.
    rows: Ints  # (n_strata,)
    weight: Floats  # (n_strata,), always positive
    square_weight: Floats  # (n_strata,): Σ w²
    mean: Floats  # (n_strata, n_dense)
    level_weight: tuple[Floats, ...]  # (n_strata, n_levels)
    level_rows: tuple[Floats, ...]  # (n_strata, n_levels); only for keys, and only with row weights
    gram_index: Ints  # (n_strata,): the Gram matrix that the stratum adds to

    # For each Gram matrix.
    scatter: Floats  # (n_grams, n_dense, n_dense)
    low: Floats  # (n_grams, n_dense): the least value
    high: Floats  # (n_grams, n_dense): the greatest value
    level_sum: tuple[Floats, ...]  # (n_grams, n_levels, n_dense)
    pair_weight: tuple[Floats, ...]  # (n_grams, n_levels of i, n_levels of j)

    n_sparse_terms: int = 0

    @classmethod
    def zeros(
        cls,
        gram_index: Ints,
        n_dense: int,
        group_sizes: Sequence[int],
        *,
        weighted: bool,
        n_sparse_terms: int = 0,
    ) -> Moments:
        """Return arrays to add into, with a stratum for each entry of `gram_index`."""
        n_strata = len(gram_index)
        n_grams = int(gram_index.max(initial=-1)) + 1
        n_keys = len(group_sizes) - n_sparse_terms
        counted_sizes = group_sizes[:n_keys] if weighted else []
        pairs = list_group_pairs(len(group_sizes), n_sparse_terms)
        return cls(
            rows=np.zeros(n_strata, np.int64),
            weight=np.zeros(n_strata),
            square_weight=np.zeros(n_strata),
            mean=np.zeros((n_strata, n_dense)),
            level_weight=tuple(np.zeros((n_strata, size)) for size in group_sizes),
            level_rows=tuple(np.zeros((n_strata, size)) for size in counted_sizes),
            gram_index=gram_index,
            scatter=np.zeros((n_grams, n_dense, n_dense)),
            low=np.full((n_grams, n_dense), np.inf),
            high=np.full((n_grams, n_dense), -np.inf),
            level_sum=tuple(np.zeros((n_grams, size, n_dense)) for size in group_sizes),
            pair_weight=tuple(
                np.zeros((n_grams, group_sizes[i], group_sizes[j])) for i, j in pairs
            ),
            n_sparse_terms=n_sparse_terms,
        )

    @property
    def n_dense(self) -> int:
        """The number of dense columns."""
        return int(self.mean.shape[1])

    @property
    def n_keys(self) -> int:
        """The number of column groups that are keys, and not sparse terms."""
        return len(self.level_weight) - self.n_sparse_terms

    @property
    def largest_block_size(self) -> int:
        """How many numbers the largest stored block of one Gram matrix has."""
        return max(array[:1].size for array in (self.scatter, *self.level_sum, *self.pair_weight))

    @property
    def group_pairs(self) -> list[tuple[int, int]]:
        """The two column groups of each array in `pair_weight`."""
        return list_group_pairs(len(self.level_weight), self.n_sparse_terms)

    @property
    def weight_by_pair(self) -> dict[tuple[int, int], Floats]:
        """The arrays of `pair_weight`, under their two column groups."""
        return dict(zip(self.group_pairs, self.pair_weight, strict=True))

    @property
    def level_counts(self) -> tuple[Floats, ...]:
        """For each key, the rows of each stratum and level, with shape (n_strata, n_levels)."""
        # Without row weights, a level's weight is its count of rows.
        return self.level_rows or self.level_weight[: self.n_keys]

    @property
    def group_slices(self) -> list[slice]:
        """Where each column group stands among the expanded columns."""
        return consecutive_slices(self.n_dense, [weight.shape[1] for weight in self.level_weight])

    def take_strata(self, strata: Ints) -> Moments:
        """Keep the strata with these indices. Those of one Gram matrix must stay or go together."""
        grams, gram_index = np.unique(self.gram_index[strata], return_inverse=True)
        return Moments(
            rows=self.rows[strata],
            weight=self.weight[strata],
            square_weight=self.square_weight[strata],
            mean=self.mean[strata],
            level_weight=tuple(array[strata] for array in self.level_weight),
            level_rows=tuple(array[strata] for array in self.level_rows),
            gram_index=gram_index,
            scatter=self.scatter[grams],
            low=self.low[grams],
            high=self.high[grams],
            level_sum=tuple(array[grams] for array in self.level_sum),
            pair_weight=tuple(array[grams] for array in self.pair_weight),
            n_sparse_terms=self.n_sparse_terms,
        )

    def take_columns(
        self, dense: Sequence[int], groups: Sequence[int], levels: Sequence[Ints]
    ) -> Moments:
        """Keep some dense columns, column groups and levels, by index and in the given order.

        `levels[k]` has the levels to keep of group `groups[k]`. Sparse terms must come last.
        """
        level_weight = []
        level_rows = []
        level_sum = []
        for group, kept in zip(groups, levels, strict=True):
            level_weight.append(self.level_weight[group][:, kept])
            level_sum.append(self.level_sum[group][:, kept[:, None], dense])
            if group < len(self.level_rows):
                level_rows.append(self.level_rows[group][:, kept])

        n_sparse_terms = sum(group >= self.n_keys for group in groups)
        # The order of the groups may change, so each block is also needed the other way round.
        blocks = self.weight_by_pair
        blocks |= {(j, i): block.swapaxes(1, 2) for (i, j), block in blocks.items()}
        pair_weight = []
        for i, j in list_group_pairs(len(groups), n_sparse_terms):
            block = blocks[groups[i], groups[j]]
            pair_weight.append(block[:, levels[i][:, None], levels[j]])

        return replace(
            self,
            mean=self.mean[:, dense],
            low=self.low[:, dense],
            high=self.high[:, dense],
            level_weight=tuple(level_weight),
            level_rows=tuple(level_rows),
            scatter=self.scatter[:, np.array(dense)[:, None], dense],
            level_sum=tuple(level_sum),
            pair_weight=tuple(pair_weight),
            n_sparse_terms=n_sparse_terms,
        )

    def effective_rows(self) -> Floats:
        """Return each stratum's effective size (Σ w)² / Σ w², with shape (n_strata,).

        So many rows of equal weight would give the stratum's mean the same noise. Where Σ w² is
        not known, the result is the count of rows, which the effective size cannot exceed.
        """
        with np.errstate(all="ignore"):
            effective = self.weight / self.square_weight * self.weight
        is_fewer = effective < self.rows * (1 - _ROUNDING)  # false for NaN
        return np.where(is_fewer, np.maximum(effective, 1), self.rows)

    def means(self) -> Floats:
        """Return each stratum's mean of the expanded columns, with shape (n_strata, n_expanded)."""
        level_means = [weight / self.weight[:, None] for weight in self.level_weight]
        return np.hstack([self.mean, *level_means])

    def covariances(self) -> Floats:
        """Return each unpooled stratum's covariance: (n_strata, n_expanded, n_expanded)."""
        matrices = expand_second_moments(
            scatter=self.scatter,
            level_weight=self.level_weight,
            level_sum=self.level_sum,
            pair_weight=self.weight_by_pair,
        )
        # Blocks (1) and (2) are complete. Those of (3) still lack their − a a' / W.
        if self.level_weight:
            levels = slice(self.n_dense, None)
            level_weight = np.hstack(self.level_weight)  # (n_strata, n_expanded − n_dense)
            level_means = level_weight / self.weight[:, None]
            matrices[:, levels, levels] -= level_weight[:, :, None] * level_means[:, None, :]
        matrices /= self.weight[:, None, None]
        return matrices

    def within_covariance(
        self, repeats: Floats | None = None, *, without: int | None = None
    ) -> Floats:
        """Return the weighted average of the strata's covariances: (n_expanded, n_expanded).

        Args:
            repeats: How often each stratum counts, with shape (n_strata,). Only for unpooled
                statistics.
            without: The index of a key whose levels get rows in the result but no columns, as
                there may be too many for a square.
        """
        # If stratum s counts r_s times, the average is Σ r_s W_s Cov_s / Σ r_s W_s. By (1) to (3)
        # its numerator needs S, B and P only as sums over strata, which pooled statistics have too.
        # The rest is − Σ r_s a_s a_s' / W_s, and every stratum keeps its own a_s and W_s.
        stratum_repeats = np.ones(len(self.weight)) if repeats is None else repeats
        gram_repeats = np.ones(len(self.scatter)) if repeats is None else repeats
        matrix = expand_second_moments(
            scatter=np.tensordot(gram_repeats, self.scatter, 1),
            level_weight=[stratum_repeats @ weight for weight in self.level_weight],
            level_sum=[np.tensordot(gram_repeats, sums, 1) for sums in self.level_sum],
            pair_weight={
                pair: np.tensordot(gram_repeats, block, 1)
                for pair, block in self.weight_by_pair.items()
            },
            without=without,
        )

        kept = [weight for group, weight in enumerate(self.level_weight) if group != without]
        if kept:
            levels = slice(self.n_dense, None)
            repeated_weight = np.hstack(self.level_weight) * stratum_repeats[:, None]
            kept_means = np.hstack(kept) / self.weight[:, None]  # (n_strata, n_kept_levels)
            matrix[levels, levels] -= repeated_weight.T @ kept_means
        matrix /= float(stratum_repeats @ self.weight)
        return matrix

    def total_variances(self) -> Floats:
        """Return the variance of each expanded column over all rows, with shape (n_expanded,)."""
        dense = slice(self.n_dense)
        total_weight = self.weight.sum()
        stratum_means = self.means()  # (n_strata, n_expanded)
        mean = self.weight @ stratum_means / total_weight  # (n_expanded,)

        # A dummy with mean p has the variance p (1 − p). The other columns are overwritten below.
        variances = mean * (1 - mean)

        # A dense column's sum of squares is that within the strata plus that between their means.
        within = self.scatter.diagonal(axis1=1, axis2=2).sum(axis=0)
        between = self.weight @ (stratum_means - mean)[:, dense] ** 2
        variances[dense] = (within + between) / total_weight

        # A sparse term's column has E x² − (E x)², and the diagonal of P_ii is Σ w x².
        group_slices = self.group_slices
        for (i, j), block in self.weight_by_pair.items():
            if i == j:
                columns = group_slices[i]
                squares = block.diagonal(axis1=1, axis2=2).sum(axis=0)
                variances[columns] = squares / total_weight - mean[columns] ** 2

        nonnegative: Floats = np.maximum(variances, 0)
        return nonnegative

    def covariances_with(self, direction: Floats) -> Floats:
        """Return `covariances() @ direction`, without forming the matrices.

        That is each expanded column's covariance with one linear combination of the columns, in
        each unpooled stratum. `direction` has shape (n_expanded,), and the result has shape
        (n_strata, n_expanded).
        """
        # Write the combination as y = z'u + Σ_i x_i'v_i, and let t = Σ_i a_i'v_i. By (1) to (3),
        #     W Cov(z, y)   = S u + Σ_i B_i' v_i
        #     W Cov(x_i, y) = B_i u + Σ_j P_ij v_j − a_i t / W.
        u = direction[: self.n_dense]  # (n_dense,)
        v = [direction[columns] for columns in self.group_slices]  # each (n_levels,)
        t = np.zeros(len(self.weight))  # (n_strata,)
        for i, level_weight in enumerate(self.level_weight):
            t += level_weight @ v[i]
        level_mean = (t / self.weight)[:, None]  # (n_strata, 1)

        with_dense = self.scatter @ u  # (n_strata, n_dense)
        with_groups = []  # each (n_strata, n_levels)
        for i, level_weight in enumerate(self.level_weight):
            with_dense += v[i] @ self.level_sum[i]
            # A key's P_ii v_i is a_i times v_i, entry by entry. A sparse term's is among the pairs.
            diagonal = v[i] if i < self.n_keys else 0.0
            with_groups.append(self.level_sum[i] @ u + level_weight * (diagonal - level_mean))

        for (i, j), block in self.weight_by_pair.items():
            with_groups[i] += block @ v[j]
            if i < j:  # the block also stands for P_ji = P_ij'
                with_groups[j] += v[i] @ block
        return np.asarray(np.hstack([with_dense, *with_groups]) / self.weight[:, None])

    def variances(self, directions: Floats) -> Floats:
        """Return the variance of linear combinations of the columns, in each unpooled stratum.

        `directions` has shape (n_expanded, n_directions), with the coefficients of one combination
        in each column. The result has shape (n_strata, n_directions).
        """
        n_directions = directions.shape[1]
        variances = np.empty((len(self.weight), n_directions))
        for some in row_slices(n_directions, self.largest_block_size):
            variances[:, some] = self._centred_squares(directions[:, some]) / self.weight[:, None]
        return np.maximum(variances, 0)

    def _centred_squares(self, directions: Floats) -> Floats:
        """Return W times the result of `variances`, for directions few enough to take at once."""
        # Write a combination as y = z'u + Σ_i x_i'v_i, and let t = Σ_i a_i'v_i. By (1) to (3),
        #     W Var(y) = u'S u + 2 Σ_i v_i'B_i u + Σ_i Σ_j v_i'P_ij v_j − t² / W.
        u = directions[: self.n_dense]  # (n_dense, n_directions)
        v = [directions[columns] for columns in self.group_slices]  # each (n_levels, n_directions)

        squares = _bilinear_forms(self.scatter, u, u)  # (n_strata, n_directions)
        t = np.zeros_like(squares)
        for i, level_weight in enumerate(self.level_weight):
            squares += 2 * _bilinear_forms(self.level_sum[i], v[i], u)
            if i < self.n_keys:  # P_ii = diag(a_i)
                squares += level_weight @ v[i] ** 2
            t += level_weight @ v[i]

        for (i, j), block in self.weight_by_pair.items():
            n_occurrences = 2 if i < j else 1  # the block also stands for P_ji = P_ij'
            squares += n_occurrences * _bilinear_forms(block, v[i], v[j])
        return squares - t**2 / self.weight[:, None]


def _bilinear_forms(matrices: Floats, left: Floats, right: Floats) -> Floats:
    """Return `left[:, k] @ matrices[s] @ right[:, k]` for every s and k.

    The shapes are (n_strata, n_left, n_right), (n_left, n_directions) and (n_right, n_directions),
    and the result's is (n_strata, n_directions).
    """
    # l'M r is the inner product of M with l r', so one matrix product serves all strata.
    outer_products = (left[:, None, :] * right[None, :, :]).reshape(-1, left.shape[1])
    return matrices.reshape(len(matrices), -1) @ outer_products
