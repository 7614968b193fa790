"""`[periodic]`: sines and cosines of a number that goes round, such as the hour of the day."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from cvar_anchor_scale.arrays import Floats, Ints
from cvar_anchor_scale.checks import is_whole_number
from cvar_anchor_scale.errors import SpecError
from cvar_anchor_scale.terms.basis import Basis
from cvar_anchor_scale.terms.formula import X
from cvar_anchor_scale.terms.term import (
    MOST_DENSE_COLUMNS,
    N_PLOT_POINTS,
    Signature,
    Term,
    read_options,
)

_MOST_HARMONICS = MOST_DENSE_COLUMNS // 2  # Each has a sine and a cosine.
_WAVE_VARIANCE = 0.5  # The variance of a sine or a cosine over its period.


@dataclass(frozen=True)
class Periodic(Term):
    """Sines and cosines of the expression `of`, at the first few multiples of one frequency."""

    keyword: ClassVar[str] = "periodic"
    rank: ClassVar[int] = 2

    period: float
    harmonics: int = 1

    @classmethod
    def read(cls, value: object, where: str) -> Self:
        """Check an entry."""
        periodic = cls(**read_options(cls, value, where, required=("of", "period")))
        period = periodic.period
        is_number = isinstance(period, int | float) and not isinstance(period, bool)
        if not is_number or not 0 < period < math.inf:
            raise SpecError(f"{where}: period must be a positive number, not {period!r}.")
        if not is_whole_number(periodic.harmonics, least=1, most=_MOST_HARMONICS):
            raise SpecError(
                f"{where}: harmonics must be a whole number from 1 to {_MOST_HARMONICS}."
            )
        return periodic

    def signature(self) -> Signature:
        """Return the period. Statistics with more harmonics have a model's waves too."""
        return (("period", self.period),)

    def merge_signature(self) -> Signature:
        """Return the number of harmonics."""
        return (("harmonics", self.harmonics),)

    def build_basis(self) -> Basis:
        """Return the sine and then the cosine of each harmonic."""
        waves = []
        for harmonic in range(1, self.harmonics + 1):
            waves.append(X.wave(self.period, harmonic, is_cosine=False))
            waves.append(X.wave(self.period, harmonic, is_cosine=True))
        return Basis.of_columns(waves)

    def names(self, name: str) -> list[str]:
        """Name the waves in order: hour_sin1, hour_cos1, hour_sin2, and so on."""
        names = []
        for harmonic in range(1, self.harmonics + 1):
            names += [f"{name}_sin{harmonic}", f"{name}_cos{harmonic}"]
        return names

    def build_variation(self, n_columns: int, positions: Ints, variances: Floats) -> Floats:
        """Weigh each wave by its variance over a whole period, and not over the rows."""
        return super().build_variation(n_columns, positions, np.full(n_columns, _WAVE_VARIANCE))

    def lay_out_points(self, usual_range: Sequence[float] | None) -> Floats:
        """Draw one period."""
        return np.linspace(0, self.period, N_PLOT_POINTS)
