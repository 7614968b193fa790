"""Continuous anchors as environments: each row of anchors stands for the mean of (x, y) projected on it."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.solve.whitening import root
from cvar_anchor_scale.statistics.aggregates import Aggregates
from cvar_anchor_scale.statistics.layout import Layout
from cvar_anchor_scale.tables import arrow_texts, numpy_numbers


@dataclass(frozen=True, eq=False)
class Projection:
    """The linear projection of z on the anchors is `centre + u @ loadings`, for the whitened anchors u."""

    layout: Layout
    centre: Floats
    loadings: Floats  # (k, p + 1)
    residual_covariance: Floats
    anchor_mean: Floats
    whitener: Floats  # (expanded anchors, k)

    @classmethod
    def of(cls, aggregates: Aggregates, columns: list[int]) -> Projection:
        """From the statistics of one stratum, for the expanded columns z."""
        covariance, mean = aggregates.moments.within_covariance(), aggregates.moments.means()[0]
        anchors = aggregates.layout.anchor_columns()
        own = covariance[np.ix_(anchors, anchors)]
        spread = np.sqrt(np.maximum(own.diagonal(), 0))
        spread = np.where(spread > 4e-16 * np.abs(mean[anchors]), spread, np.inf)
        values, vectors = np.linalg.eigh(own / np.outer(spread, spread))
        whitener = vectors[:, values > 1e-12] / np.sqrt(values[values > 1e-12]) / spread[:, None]
        loadings = whitener.T @ covariance[np.ix_(anchors, columns)]
        total = covariance[np.ix_(columns, columns)]
        factor = root(total - loadings.T @ loadings, 10 * total.diagonal())
        return cls(
            aggregates.layout, mean[columns], loadings, factor.T @ factor, mean[anchors], whitener
        )

    def stand_ins(self) -> Floats:
        """Equally weighted points with the projection's mean and covariance, which is all that α = 1 needs."""
        arms = np.sqrt(len(self.loadings)) * self.loadings
        return self.centre + np.vstack([arms, -arms]) if len(arms) else self.centre[None]

    def whitened(self, rows: Any) -> tuple[Floats, Floats]:
        """u and the weights for a table of `statistics.anchor_rows`."""
        import pyarrow.compute as pc

        def values(name: str) -> Any:
            column = rows[name]
            return column.combine_chunks() if hasattr(column, "chunks") else column

        layout, count = self.layout, len(self.layout.anchors)
        numeric = np.array(
            [numpy_numbers(values(f"numeric {name}")) for name in layout.anchors]
        ).reshape(count, len(rows))
        u = (numeric.T - self.anchor_mean[:count]) @ self.whitener[:count] - self.anchor_mean[
            count:
        ] @ self.whitener[count:]
        levels = layout.levels[len(layout.categoricals) :]
        for name, own, start in zip(
            layout.anchor_keys,
            levels,
            itertools.accumulate(map(len, levels), initial=count),
            strict=False,
        ):
            u += self.whitener[
                start
                + numpy_numbers(pc.index_in(values(f"key {name}"), value_set=arrow_texts(own)))
            ]
        return u, numpy_numbers(values("weight"))
