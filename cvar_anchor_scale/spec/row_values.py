"""Lists the expressions of a spec that are computed for every row, and what each is for.

This module only reads the spec's entries. `resolve` completes the list with what takes a look
inside the expressions, and gives each row value its tree.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import Literal, TypeAlias

from cvar_anchor_scale.spec.document import SpecDocument
from cvar_anchor_scale.spec.features import Features
from cvar_anchor_scale.terms.categorical import Categorical
from cvar_anchor_scale.terms.term import Term

Role: TypeAlias = Literal[
    "where",
    "feature",  # the input of a term that is not a key
    "target",
    "anchor",  # a numeric anchor
    "weight",
    "categorical",  # the input of a term that is a key
    "anchor_key",  # a categorical anchor
    "partition",
    "environment",
]
# Values with these roles name groups. The filter is a boolean, and all others are numbers.
KEY_ROLES = ("categorical", "anchor_key", "partition", "environment")


@dataclass(frozen=True)
class RowValue:
    """One expression that is computed for every row.

    Attributes:
        role: What the value is for.
        name: What messages call it, and what rows that are dropped for it are counted under.
        text: The expression as the spec has it.
        verbatim: Whether it is a key that reads a column which is declared as text. The names of
            such a key stay letter for letter.
        term: The term whose input it is, if it is one.
    """

    role: Role
    name: str
    text: str
    verbatim: bool = False
    term: Term | None = None

    @property
    def has_missing_level(self) -> bool:
        """Whether it is a key whose missing values are a level, so that their rows are kept."""
        return isinstance(self.term, Categorical) and self.term.missing is not None


def collect_row_values(spec: SpecDocument, only: Collection[str] | None = None) -> list[RowValue]:
    """List a spec's row values: the filter, the numbers and then the keys. None is `verbatim` yet.

    With `only`, the list has just the inputs of the terms with those names.
    """
    numbers = []
    categoricals = []
    for factor in Features.of(spec).factors:
        term = factor.term
        if term.is_key:
            categoricals.append(RowValue("categorical", name=factor.name, text=term.of, term=term))
        else:
            numbers.append(RowValue("feature", name=factor.name, text=term.of, term=term))
    if only is not None:
        return [value for value in numbers + categoricals if value.name in only]

    term_names = {value.name for value in numbers + categoricals}

    def collect_setting(role: Role, *texts: str | None) -> list[RowValue]:
        # A term may be called "weight" too, and the two must not share a count of dropped rows.
        name = f"{role} (spec key)" if role in term_names else role
        return [RowValue(role=role, name=name, text=text) for text in texts if text]

    numeric_anchors = []
    categorical_anchors = []
    for anchor_name, anchor in spec.anchors.items():
        name = f"anchor {anchor_name}"
        if anchor.categorical:
            categorical_anchors.append(RowValue(role="anchor_key", name=name, text=anchor.of))
        else:
            numeric_anchors.append(RowValue(role="anchor", name=name, text=anchor.of))

    return [
        *collect_setting("where", spec.where),
        *numbers,
        *collect_setting("target", spec.target),
        *numeric_anchors,
        *collect_setting("weight", spec.weight),
        *categoricals,
        *categorical_anchors,
        *collect_setting("partition", spec.partition),
        *collect_setting("environment", *spec.environment),
    ]
