"""Lists the expressions of a spec that are computed for every row, and what each is for.

This module only reads the spec's entries. `resolve` completes the list with what takes a look
inside the expressions, and gives each row value its tree.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import Literal, TypeAlias

from cvar_anchor_scale.spec.document import SpecDocument
from cvar_anchor_scale.spec.entries import Numeric
from cvar_anchor_scale.spec.features import Features

Role: TypeAlias = Literal[
    "where",
    "numeric",
    "periodic",
    "spline",
    "target",
    "anchor",  # a numeric anchor
    "weight",
    "categorical",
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
    """

    role: Role
    name: str
    text: str
    verbatim: bool = False


def get_numeric_entry(spec: SpecDocument, name: str) -> Numeric:
    """Return an entry of `[spline]` or `[numeric]`, as a record even if the spec has only text."""
    entry = spec.spline.get(name) or spec.numeric[name]
    return Numeric(entry) if isinstance(entry, str) else entry


def collect_row_values(spec: SpecDocument, only: Collection[str] | None = None) -> list[RowValue]:
    """List a spec's row values: the filter, the numbers and then the keys. None is `verbatim` yet.

    With `only`, the list has just the inputs of the terms with those names.
    """
    numbers = _collect_numeric_inputs(spec)
    categoricals = [
        RowValue(role="categorical", name=name, text=entry.of)
        for name, entry in spec.categorical.items()
    ]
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


def _collect_numeric_inputs(spec: SpecDocument) -> list[RowValue]:
    """List the inputs of the terms that are computed from a number."""
    values = []
    for name in spec.numeric:
        values.append(RowValue(role="numeric", name=name, text=get_numeric_entry(spec, name).of))
    # A flag is the feature that is 1 where another's value is missing.
    for flag, name in Features.of(spec).flags.items():
        values.append(RowValue(role="numeric", name=flag, text=get_numeric_entry(spec, name).of))
    for name, periodic in spec.periodic.items():
        values.append(RowValue(role="periodic", name=name, text=periodic.of))
    for name, spline in spec.spline.items():
        values.append(RowValue(role="spline", name=name, text=spline.of))
    return values
