"""Continuous anchors as environments (docs/variants.md).

Let z be the features followed by the target. With discrete environments, a fit penalises the
residual at each environment's mean of z. With continuous anchors, the linear projection of z on a
row's anchors takes the place of that mean, and what the projection leaves over takes the place of
the variation within environments. `Design` holds the projection, so the solver sees no difference.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.arrow_buffers import numbers_to_numpy, texts_to_arrow
from cvar_anchor_scale.solve.whitening import factorise_covariance, is_varying
from cvar_anchor_scale.statistics.aggregates import Aggregates
from cvar_anchor_scale.statistics.layout import Layout

if TYPE_CHECKING:
    import pyarrow as pa

# A smaller eigenvalue of the anchors' correlation matrix belongs to collinear anchors.
_LEAST_EIGENVALUE = 1e-12
# `factorise_covariance` drops what is only rounding beside a column's total variance. A difference
# of covariances holds more rounding than one does, so the totals are made this much larger.
_ROUNDING_MARGIN = 10


@dataclass(frozen=True, eq=False)
class Projection:
    """The linear projection of z on the anchors.

    The expanded anchors a are the numeric ones, then a dummy for each level of each categorical
    one. A row has the whitened anchors `u = (a - anchor_mean) @ whitener`, and its projection is
    `centre + u @ loadings`. There are `rank` whitened anchors, fewer than `n_anchors` if some
    anchors are collinear, as a full set of dummies always is.

    Attributes:
        layout: The names of the anchors and of their levels.
        centre: The mean of z, with shape (n_features + 1,).
        loadings: The covariance of u with z, with shape (rank, n_features + 1).
        residual_covariance: The covariance of z less its projection, which is square in z.
        anchor_mean: The mean of a, with shape (n_anchors,).
        whitener: The map from centred anchors to u, with shape (n_anchors, rank).
    """

    layout: Layout
    centre: Floats
    loadings: Floats
    residual_covariance: Floats
    anchor_mean: Floats
    whitener: Floats

    @classmethod
    def of(cls, aggregates: Aggregates, columns: list[int]) -> Projection:
        """Return the projection from statistics of one stratum, with z at these columns."""
        covariance = aggregates.moments.within_covariance()
        mean = aggregates.moments.means()[0]
        anchors = aggregates.layout.anchor_columns()
        whitener = _compute_whitener(covariance[np.ix_(anchors, anchors)], mean[anchors])

        # The regression of z on u has the coefficients Cov(u)⁻¹ Cov(u, z), and Cov(u) = I. So with
        # W the whitener, the loadings are
        #     L = Cov(u, z) = W' Cov(a, z).
        # The projection uL has the covariance L'L. What it leaves over is uncorrelated with it,
        # and therefore has the covariance Cov(z) - L'L.
        loadings = whitener.T @ covariance[np.ix_(anchors, columns)]
        total = covariance[np.ix_(columns, columns)]

        # Where the anchors explain a column fully, that difference is rounding and can even be
        # negative. Going through a root makes such directions exactly flat.
        factor = factorise_covariance(
            total - loadings.T @ loadings, _ROUNDING_MARGIN * total.diagonal()
        )
        return cls(
            layout=aggregates.layout,
            centre=mean[columns],
            loadings=loadings,
            residual_covariance=factor.T @ factor,
            anchor_mean=mean[anchors],
            whitener=whitener,
        )

    @property
    def rank(self) -> int:
        """The number of whitened anchors."""
        return len(self.loadings)

    def build_stand_ins(self) -> Floats:
        """Return equally weighted points that have the projection's mean and covariance.

        With α = 1 the penalty is a mean of squares, which depends on nothing else, so these points
        can stand in for all the rows. The shape is (2 * rank, n_features + 1), or one row if no
        anchor varies.
        """
        if self.rank == 0:
            return self.centre[None]
        # With k the rank and L_j the rows of the loadings, the 2k points centre ± √k L_j have the
        # covariance (1 / 2k) Σ_j 2k L_j'L_j = L'L.
        offsets = np.sqrt(self.rank) * self.loadings
        stand_ins: Floats = self.centre + np.vstack([offsets, -offsets])
        return stand_ins

    def whiten_rows(self, table: pa.Table | pa.RecordBatch) -> tuple[Floats, Floats]:
        """Return the whitened anchors u and the weights of a table of `statistics.anchor_rows`.

        Their shapes are (n_rows, rank) and (n_rows,).
        """
        import pyarrow.compute as pc

        layout = self.layout
        n_numeric = len(layout.anchors)
        numeric = np.empty((n_numeric, len(table)))
        for index, name in enumerate(layout.anchors):
            numeric[index] = numbers_to_numpy(_get_array(table, f"numeric {name}"))

        # The dummies are never formed. Their share of (a - mean) W is the whitener's row for the
        # level that a row has, less a constant, which is their means times the whitener.
        centred = numeric.T - self.anchor_mean[:n_numeric]
        dummy_offset = self.anchor_mean[n_numeric:] @ self.whitener[n_numeric:]
        whitened = centred @ self.whitener[:n_numeric] - dummy_offset

        first_dummy = n_numeric
        anchor_levels = layout.levels[len(layout.categoricals) :]
        for name, levels in zip(layout.anchor_keys, anchor_levels, strict=False):
            codes = pc.index_in(_get_array(table, f"key {name}"), value_set=texts_to_arrow(levels))
            whitened += self.whitener[first_dummy + numbers_to_numpy(codes)]
            first_dummy += len(levels)
        return whitened, numbers_to_numpy(_get_array(table, "weight"))


def _compute_whitener(covariance: Floats, mean: Floats) -> Floats:
    """Return a matrix W for which W' covariance W is the identity, with shape (n_anchors, rank)."""
    # An infinite spread gives a constant anchor a row of zeros, in the correlations and in W.
    variances = covariance.diagonal()
    spread = np.sqrt(np.where(is_varying(variances, mean), variances, np.inf))

    # With S the diagonal matrix of spreads, the correlation matrix is S⁻¹ covariance S⁻¹ = VΛV'.
    # Then W = S⁻¹ V Λ^(-1/2), over the eigenvalues that are not zero. Taking correlations first
    # keeps the anchors' units from deciding which those are.
    eigenvalues, eigenvectors = np.linalg.eigh(covariance / np.outer(spread, spread))
    is_kept = eigenvalues > _LEAST_EIGENVALUE
    whitener: Floats = eigenvectors[:, is_kept] / np.sqrt(eigenvalues[is_kept]) / spread[:, None]
    return whitener


def _get_array(table: pa.Table | pa.RecordBatch, name: str) -> pa.Array:
    """Return a column as one array. That of a table may be in several chunks."""
    column = table[name]
    return column.combine_chunks() if hasattr(column, "chunks") else column
