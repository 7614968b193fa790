"""Some models as a table of coefficients for each term, which is all it takes to apply them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from cvar_anchor_scale.arrays import Floats, Ints
from cvar_anchor_scale.errors import SpecError, format_list, warn
from cvar_anchor_scale.spec.features import Features
from cvar_anchor_scale.spec.spec import Spec

PREDICTION_COLUMN = "prediction"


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
    """

    spec: Spec
    intercepts: Floats
    tables: dict[str, Floats]
    level_indices: dict[str, dict[str, int]]

    def index_levels(self, name: str, levels: Iterable[str]) -> Ints:
        """Return where some levels, seen or unseen, stand on a categorical's axis."""
        indices = self.level_indices[name]
        unseen_index = len(self.tables[name]) - 1
        return np.array([indices.get(level, unseen_index) for level in levels], np.int64)

    def is_taken_for_baseline(self, name: str, level: str) -> bool:
        """Whether training never saw a level, and the spec does not say what it then gets."""
        return self.warns_of_unseen(name) and level not in self.level_indices[name]

    def warns_of_unseen(self, name: str) -> bool:
        """Whether the models read a categorical, and take its unseen levels for the baseline."""
        return name in self.level_indices and not self.spec.categorical[name].unseen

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


def format_unseen(unseen_rows: Mapping[str, int]) -> list[str]:
    """Describe each level that was taken for the baseline, as in "kind=new (7 rows)"."""
    return [f"{level} ({n_rows:,} rows)" for level, n_rows in unseen_rows.items()]


def warn_of_unseen(unseen_rows: Mapping[str, int]) -> None:
    """Say which levels were taken for the baseline, if any were."""
    if unseen_rows:
        levels = format_list(format_unseen(unseen_rows))
        warn(f"Levels that training never saw count as the baseline: {levels}.")
