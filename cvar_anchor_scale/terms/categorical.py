"""`[categorical]`: one effect for each level of a key.

Its cell is the level itself, and it has no local values. Which levels there are shows only in the
pass, and `statistics.coding` applies the options for baselines and rare levels after it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from cvar_anchor_scale.arrays import Floats, Ints
from cvar_anchor_scale.checks import is_whole_number
from cvar_anchor_scale.errors import SpecError, check_choice
from cvar_anchor_scale.terms.term import Signature, Term, read_options

MOST_CATEGORICALS = 100

# Levels differ more than neighbouring knots do, so they are penalised less. This was set once, on
# the data sets of the benchmark that `learn` was tuned on.
_LEVEL_WEIGHT = 0.25


@dataclass(frozen=True)
class Categorical(Term):
    """One effect for each level of the expression `of`."""

    keyword: ClassVar[str] = "categorical"
    rank: ClassVar[int] = 0  # so that in an interaction, each level's columns stand together
    is_key: ClassVar[bool] = True

    baseline: str | float | bool | None = None  # the level that gets no coefficient
    missing: str | None = None  # "level" makes a missing value a level of its own
    min_rows: int | None = None  # levels with fewer rows are pooled into one
    unseen: str | None = None  # "average" gives a new level the mean effect, not the baseline's

    @classmethod
    def read(cls, value: object, where: str) -> Self:
        """Check an entry."""
        options = read_options(cls, value, where)
        if not isinstance(options.get("baseline"), str | int | float | None):
            options["baseline"] = str(options["baseline"])  # TOML reads 2019-01-01 as a date.
        categorical = cls(**options)

        if categorical.missing not in (None, "level"):
            raise SpecError(
                f'{where}: missing must be "level", not {categorical.missing!r}. '
                "For another value use coalesce()."
            )
        min_rows = categorical.min_rows
        if min_rows is not None and not is_whole_number(min_rows, least=1):
            raise SpecError(
                f"{where}: min_rows must be a whole number from 1 up, not {min_rows!r}."
            )
        if categorical.unseen is not None:
            check_choice(f"unseen in {where}:", categorical.unseen, ("baseline", "average"))
        if categorical.unseen == "baseline":
            # This is the default. Spelling it out must not make the spec a different one.
            return replace(categorical, unseen=None)
        return categorical

    def signature(self) -> Signature:
        """Say whether missing values are a level. The other options change no sum."""
        return (("a level for", "missing"),) if self.missing else ()

    def merge_signature(self) -> Signature:
        """Return the options that are set, since the merged statistics can have only one spec."""
        options = {"baseline": self.baseline, "min_rows": self.min_rows, "unseen": self.unseen}
        return tuple((option, value) for option, value in options.items() if value is not None)

    def build_variation(self, n_columns: int, positions: Ints, variances: Floats) -> Floats:
        """Measure the squared distances of the levels' effects from their mean."""
        # For n levels, the matrix of that is I - 11'/n.
        is_same = positions[:, None] == positions
        return np.asarray(_LEVEL_WEIGHT * (is_same - 1 / n_columns), float)
