"""Further passes over the anchors' rows, for fits that need more of them than statistics keep.

With continuous anchors and α < 1, the tail depends on how the anchors are distributed. Statistics
keep the distinct anchor rows only up to a limit. Beyond it the user gives the scanned rows again,
and the solver streams over a temporary copy of their anchors (docs/variants.md).
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.errors import DataError, SpecError
from cvar_anchor_scale.models.design import Design
from cvar_anchor_scale.models.setting import Setting
from cvar_anchor_scale.models.whitened_design import needs_streaming
from cvar_anchor_scale.solve.cutting import AnchorPass
from cvar_anchor_scale.statistics.aggregates import Aggregates

_MOMENT_TOLERANCE = 1e-6


@contextmanager
def open_anchor_pass(
    aggregates: Aggregates, design: Design, settings: Sequence[Setting], source: object
) -> Iterator[AnchorPass | None]:
    """Give a function that streams the source's anchors, or None without a source or a need.

    Each call of that function is one pass. It yields batches of rows (u, 1) of whitened anchors,
    with shape (n_rows, rank + 1), and their weights, which sum to 1 over the pass.
    """
    if source is None:
        yield None
        return
    projection = design.projection
    if projection is None:
        raise SpecError(
            "source is only for a spec with [anchors]. "
            "Environments are fitted from statistics alone."
        )
    if not any(needs_streaming(design, setting) for setting in settings):
        yield None
        return

    from cvar_anchor_scale.scanning.spill import spill_anchors

    total_weight = float(aggregates.moments.weight.sum())
    with spill_anchors(aggregates, source) as read_tables:

        def anchor_pass() -> Iterator[tuple[Floats, Floats]]:
            for table in read_tables():
                anchors, weights = projection.whiten_rows(table)
                yield np.column_stack([anchors, np.ones(len(anchors))]), weights / total_weight

        _check_same_anchors(anchor_pass, projection.rank)
        yield anchor_pass


def _check_same_anchors(anchor_pass: AnchorPass, rank: int) -> None:
    """Refuse a source whose anchors are not those that were scanned.

    Whitening gives the scanned anchors u a mean of zero and the identity as covariance. So the
    second moment of (u, 1) is the identity, which other rows would hardly match.
    """
    second_moment = np.zeros((rank + 1, rank + 1))
    for rows, weights in anchor_pass():
        second_moment += (rows.T * weights) @ rows

    if np.abs(second_moment - np.eye(rank + 1)).max() > _MOMENT_TOLERANCE:
        raise DataError(
            "The source's anchors are not those in the statistics. Give the rows that were scanned."
        )
