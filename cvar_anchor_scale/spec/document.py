"""The fields of a spec, apart from what can be done with it.

`Spec` adds checking, files and equality to this record. Equality needs the modules that resolve a
spec's names, and those need only the fields, so they take a `SpecDocument` and form no cycle.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NoReturn, TypeVar

from cvar_anchor_scale.spec.entries import (
    Anchor,
    Categorical,
    CsvOptions,
    Declaration,
    Numeric,
    Periodic,
    Spline,
)

Entry = TypeVar("Entry")


class FrozenTable(dict[str, Entry]):
    """One table of a spec, such as `[numeric]`, which cannot be changed.

    Statistics, models and caches all hold on to a spec, so a change in place would silently part
    them from it. This is a dict, and not a `MappingProxyType`, so that it can still be pickled,
    written as JSON and combined with `|`.
    """

    def _refuse_change(self, *_arguments: object, **_keywords: object) -> NoReturn:
        raise TypeError(
            "A Spec cannot be changed. Edit the result of to_dict(), and give it to "
            "Spec.from_dict()."
        )

    __setitem__ = __delitem__ = __ior__ = _refuse_change
    clear = pop = popitem = setdefault = update = _refuse_change

    def __reduce__(self) -> tuple[type[FrozenTable[Entry]], tuple[dict[str, Entry]]]:
        # By default a dict is unpickled by setting one item after another.
        return FrozenTable, (dict(self),)


@dataclass(frozen=True, init=False, repr=False, eq=False)
class SpecDocument:
    """The checked keys and tables of a spec, in the order in which files list them.

    `Spec` says what each one is for.
    """

    target: str
    environment: tuple[str, ...]
    where: str | None
    weight: str | None
    partition: str | None
    aliases: Mapping[str, tuple[str, ...]]
    define: Mapping[str, str]
    numeric: Mapping[str, str | Numeric]
    periodic: Mapping[str, Periodic]
    spline: Mapping[str, Spline]
    categorical: Mapping[str, Categorical]
    interaction: Mapping[str, tuple[str, ...]]
    anchors: Mapping[str, Anchor]
    csv: CsvOptions
    columns: Mapping[str, Declaration]
