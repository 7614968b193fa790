"""The fields of a spec, apart from what can be done with it.

`Spec` adds checking, files and equality to this record. Equality needs the modules that resolve a
spec's names, and those need only the fields, so they take a `SpecDocument` and form no cycle.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NoReturn, TypeVar

from cvar_anchor_scale.spec.entries import Anchor, CsvOptions, Declaration
from cvar_anchor_scale.terms.categorical import Categorical
from cvar_anchor_scale.terms.numeric import Numeric
from cvar_anchor_scale.terms.periodic import Periodic
from cvar_anchor_scale.terms.spline import Spline
from cvar_anchor_scale.terms.term import Term

TERM_KINDS: list[type[Term]] = [Numeric, Periodic, Spline, Categorical]
"""The kinds of term, in the order in which files list their tables."""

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


def list_term_tables() -> list[str]:
    """List the keywords of the tables whose entries are factors, such as "spline"."""
    return [kind.keyword for kind in TERM_KINDS]


def list_keys() -> list[str]:
    """List the keys and tables that a spec can have, in the order in which files list them."""
    settings = ["target", "environment", "where", "weight", "partition", "aliases", "define"]
    return [*settings, *list_term_tables(), "interaction", "anchors", "csv", "columns"]


def collect_terms(spec: SpecDocument) -> list[tuple[str, Term]]:
    """List the name and the term of each entry in those tables."""
    terms = []
    for kind in TERM_KINDS:
        for name, entry in getattr(spec, kind.keyword).items():
            terms.append((name, kind(of=entry) if isinstance(entry, str) else entry))
    return terms
