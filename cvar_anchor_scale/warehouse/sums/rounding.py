"""Clears what rounding leaves in moments whose rows were all shifted by the same values.

The kernel moves each stratum's shift to that stratum's own mean. SQL has one shift for all rows, so
a column that is constant within a stratum is left with a trace of variance there.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.errors import DataError, warn
from cvar_anchor_scale.statistics.moments import Moments

_ROUNDING = 1e-13  # A sum of doubles is taken to be exact to this share of its terms.
_MOST_CANCELLATION = 1e7  # Past this ratio of squares to variance, the user is warned.


def settle_shift(shifts: Floats) -> Floats:
    """Return the one shift that all rows of a result state, given shape (n_rows, n_columns)."""
    if (shifts != shifts[0]).any():
        raise DataError(
            "The engine computed the shift more than once. Copy the rows to a table and scan that."
        )
    return np.asarray(shifts[0])


def clear_rounding(moments: Moments, shift: Floats, dense_names: Sequence[str]) -> None:
    """Make constant columns exactly constant, in place, and warn of those with few exact digits.

    `moments` are centred already, and `shift` has shape (n_dense,).
    """
    offsets = moments.mean - shift  # (n_strata, n_dense)
    within = moments.scatter.diagonal(axis1=1, axis2=2)  # (n_grams, n_dense)
    squares = within.copy()  # Σ w (z - shift)², which is what the engine summed
    np.add.at(squares, moments.gram_index, moments.weight[:, None] * offsets**2)

    total_weight = moments.weight.sum()
    total_squares = squares.sum(axis=0)
    variation = total_squares - (moments.weight @ offsets) ** 2 / total_weight
    is_constant = total_squares <= total_weight * (_ROUNDING * shift) ** 2
    is_constant |= moments.low.min(axis=0) == moments.high.max(axis=0)
    is_poor = (total_squares > _MOST_CANCELLATION * variation) & ~is_constant
    if is_poor.any():
        warn(
            f"The first rows are far from the others in {dense_names[is_poor.argmax()]}, so its "
            "variance has few exact digits. Filter its outliers."
        )

    varies = (within > _ROUNDING * squares) & ~is_constant
    moments.mean[:, is_constant] = moments.mean[0, is_constant]
    moments.scatter[...] *= varies[:, :, None] & varies[:, None, :]
    for level_sum in moments.level_sum:
        level_sum *= varies[:, None, :]
