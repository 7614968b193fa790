"""Which columns are computed for each row, besides or in place of the plain prediction."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.errors import SpecError
from cvar_anchor_scale.prediction.effect_tables import PREDICTION_COLUMN
from cvar_anchor_scale.prediction.explaining import Explanation
from cvar_anchor_scale.prediction.original_scale import OriginalScale

_INTERVAL_COLUMNS = ("lower", "upper")
BASELINE_COLUMN = "baseline"
_PART_SUFFIX = "_part"


@dataclass(frozen=True, kw_only=True)
class Outputs:
    """The prediction, then any interval, then any baseline and parts.

    Attributes:
        scale: The way to the original scale, for the prediction and its interval.
        interval: What to add to a prediction for the interval's two ends.
        explanation: The model's parts. They are always on the target's own scale.
    """

    scale: OriginalScale | None = None
    interval: tuple[float, float] | None = None
    explanation: Explanation | None = None

    def name_columns(self, kept: Sequence[str]) -> list[str]:
        """Name the outputs, which are to stand beside the `kept` columns of the source."""
        names = [PREDICTION_COLUMN]
        if self.interval:
            names += _INTERVAL_COLUMNS
        if self.explanation:
            names.append(BASELINE_COLUMN)
        for name in kept:
            if name in names:
                raise SpecError(
                    f"The column {name!r} cannot be kept, as the output has one of that name."
                )

        if self.explanation:
            names += name_parts(list(self.explanation.parts), taken=[*kept, *names])
        return names

    def finish_predictions(self, predictions: Floats) -> Floats:
        """Return predictions with any interval, on the wanted scale: (1 or 3, n_rows)."""
        offsets = np.array([0, *(self.interval or ())])
        values: Floats = predictions + offsets[:, None]
        if self.scale:
            values = self.scale.apply(values)
            values[1:] = np.sort(values[1:], axis=0)  # A negative factor swaps the two ends.
        return values


def name_parts(terms: Sequence[str], taken: Sequence[str]) -> list[str]:
    """Name a column for each term: the term's own name, or with "_part" if that is taken."""
    # Many engines take names that differ only in case for the same.
    taken_names = {name.casefold() for name in taken}
    term_names = {term.casefold() for term in terms}
    names = []
    for term in terms:
        name = term
        while name.casefold() in taken_names or (name != term and name.casefold() in term_names):
            name += _PART_SUFFIX
        taken_names.add(name.casefold())
        names.append(name)
    return names
