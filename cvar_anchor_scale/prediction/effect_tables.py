"""Some models as a table of coefficients for each term, which is all it takes to apply them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from cvar_anchor_scale.arrays import Floats, Ints
from cvar_anchor_scale.errors import SpecError
from cvar_anchor_scale.spec.features import Features
from cvar_anchor_scale.spec.readings import DATE_ORDER, Readings, find_answer, identify_column
from cvar_anchor_scale.spec.spec import Spec

PREDICTION_COLUMN = "prediction"


class PartTables(NamedTuple):
    """One part of some models (see `models.decomposition`): a constant plus what some terms add.

    Attributes:
        tables: The table of each of those terms, in the form that `EffectTables` has it.
        constants: The constants, with shape (n_models,).
    """

    tables: Mapping[str, Floats]
    constants: Floats


@dataclass(eq=False)
class EffectTables:
    """The coefficients of some models with the same terms, arranged by term.

    A term's table has an axis for each of its factors, and a last one for the models. The axis of a
    categorical has its training levels, and then one more entry for any unseen level. So for two
    models, a categorical of 3 levels times a spline of 6 basis functions has the shape (4, 6, 2).

    Attributes:
        spec: The models' spec.
        intercepts: Their intercepts, with shape (n_models,).
        tables: The table of each term that they have, by the term's name.
        level_indices: For each categorical, the index on its axis of each level that training saw.
            Rare levels all have the index of the pooled level.
        readings: How training read its columns of text.
        missing_shares: Training's share of missing values in each term that keeps such rows.
    """

    spec: Spec
    intercepts: Floats
    tables: dict[str, Floats]
    level_indices: dict[str, dict[str, int]]
    readings: Readings = frozenset()
    missing_shares: Mapping[str, float] = field(default_factory=dict)
    _other_spellings: dict[str, dict[str, int]] = field(default_factory=dict, init=False)

    def with_tables(self, intercepts: Floats, tables: dict[str, Floats]) -> EffectTables:
        """Return other coefficients for the same terms and levels."""
        return EffectTables(
            spec=self.spec,
            intercepts=intercepts,
            tables=tables,
            level_indices=self.level_indices,
            readings=self.readings,
            missing_shares=self.missing_shares,
        )

    def index_other_spellings(self, name: str) -> dict[str, int]:
        """Return the index of each name that a categorical's levels have under another type."""
        if name not in self._other_spellings:
            # This loads the readers of text, which most evaluations on statistics do without.
            from cvar_anchor_scale.prediction.level_spellings import index_other_spellings

            column = identify_column(self.spec, self.spec.categorical[name].of.strip('"'))
            order = find_answer(self.readings, DATE_ORDER, column)
            self._other_spellings[name] = index_other_spellings(self.level_indices[name], order)
        return self._other_spellings[name]

    def _find_level(self, name: str, level: str) -> int | None:
        """Return where a level stands on a categorical's axis, or None if training never saw it."""
        index = self.level_indices[name].get(level)
        if index is None:
            return self.index_other_spellings(name).get(level)
        return index

    def index_levels(self, name: str, levels: Iterable[str]) -> Ints:
        """Return where some levels, seen or unseen, stand on a categorical's axis."""
        indices = [self._find_level(name, level) for level in levels]
        unseen_index = len(self.tables[name]) - 1
        return np.array([unseen_index if index is None else index for index in indices], np.int64)

    def is_unseen(self, name: str, level: str) -> bool:
        """Whether the models read a categorical, and training never saw this level of it."""
        return name in self.level_indices and self._find_level(name, level) is None

    def is_looked_up(self, name: str) -> bool:
        """Whether a row has only some of a term's coefficients, as with a key or a spline."""
        return name not in Features.of(self.spec).dense_terms


def list_kept(keep: Iterable[str]) -> list[str]:
    """List, each once, the columns that a user wants copied beside the prediction."""
    names = [keep] if isinstance(keep, str) else list(dict.fromkeys(keep))
    if PREDICTION_COLUMN in names:
        raise SpecError(
            f"The column {PREDICTION_COLUMN!r} cannot be kept, as the output has one of that name."
        )
    return names
