"""The columns that a spec's terms stand for, and which few of them a row touches.

A term has one *factor*, or two if it is an interaction. Its columns are stored in one of three ways:

- *Dense*: numbers, waves and their products, which every row has.
- *Keys*: a categorical or a cross of two, of whose levels a row has one.
- *Blocks*: anything with a spline, and a categorical times numbers. A row has a few neighbouring values, its *pieces*.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

from cvar_anchor_scale.errors import SpecError, check_choice
from cvar_anchor_scale.spec.entries import Categorical, Numeric, Periodic, Spline

MOST_RUN_LENGTH = 4
MOST_INTERACTION_COLUMNS = 20_000

Product: TypeAlias = tuple[tuple[str, int], ...]
"""A value that is the product of some terms' values, each given by its name and its place among the row's own."""


@dataclass(frozen=True)
class Factor:
    """A term that is not an interaction. A row has `lanes` values of it."""

    name: str
    kind: str  # the spec's table
    columns: tuple[str, ...]  # none for a categorical, whose levels are found in the pass
    n_nonzero: int


@dataclass(frozen=True)
class NonzeroRun:
    """Values for neighbouring columns of a block. They begin `start` columns after the row's offset in the block."""

    term: str
    start: int
    values: tuple[Product, ...]


class TermTables(Protocol):
    """The tables of a `Spec` that hold its terms."""

    @property
    def numeric(self) -> Mapping[str, str | Numeric]: ...
    @property
    def periodic(self) -> Mapping[str, Periodic]: ...
    @property
    def spline(self) -> Mapping[str, Spline]: ...
    @property
    def categorical(self) -> Mapping[str, Categorical]: ...
    @property
    def interaction(self) -> Mapping[str, tuple[str, ...]]: ...


class Features:
    """The structure of one spec's features."""

    def __init__(
        self,
        numeric: Mapping[str, str | Numeric],
        periodic: Mapping[str, Periodic],
        spline: Mapping[str, Spline],
        categorical: Mapping[str, Categorical],
        interaction: Mapping[str, tuple[str, ...]],
    ) -> None:
        self.flags = {
            f"{name}_missing": name
            for name, term in (*numeric.items(), *spline.items())
            if isinstance(term, Numeric) and term.missing is not None
        }
        # In this order a block's key comes first, and its last factor has the longest runs of values.
        singles = [
            *(Factor(name, "categorical", (), 0) for name in categorical),
            *(Factor(name, "numeric", (name,), 1) for name in (*numeric, *self.flags)),
            *(
                Factor(name, "periodic", tuple(own.names(name)), 2 * own.harmonics)
                for name, own in periodic.items()
            ),
            *(
                Factor(name, "spline", tuple(own.names(name)), own.degree + 1)
                for name, own in spline.items()
            ),
        ]
        self.terms: dict[str, tuple[Factor, ...]] = {own.name: (own,) for own in singles}
        for name, pair in interaction.items():
            for own in pair:
                check_choice(
                    f"term in [interaction] {name}:", own, (single.name for single in singles)
                )
            factors = tuple(
                sorted((self.terms[own][0] for own in pair), key=lambda own: _KINDS.index(own.kind))
            )
            if twin := next(
                (other for other, own in self.terms.items() if {*own} == {*factors}), None
            ):
                raise SpecError(
                    f"[interaction] {twin} and {name} are of the same two terms. Remove one."
                )
            if math.prod(len(own.columns) or 1 for own in factors) > MOST_INTERACTION_COLUMNS:
                raise SpecError(
                    f"[interaction] {name} has more than {MOST_INTERACTION_COLUMNS:,} columns. Use fewer knots."
                )
            self.terms[name] = factors
        kinds = {name: {own.kind for own in factors} for name, factors in self.terms.items()}
        self.dense_terms = [name for name, own in kinds.items() if own <= {"numeric", "periodic"}]
        self.crosses = [name for name in interaction if kinds[name] == {"categorical"}]
        self.sparse_terms = [
            name
            for name, own in kinds.items()
            if "spline" in own or ("categorical" in own and len(own) > 1)
        ]
        # Levels and basis functions sum to 1, so a spline's sums follow from those of such an interaction.
        self.marginals = {
            own.name: name
            for name in interaction
            if kinds[name] <= {"spline", "categorical"}
            for own in self.terms[name]
            if own.kind == "spline"
        }
        self.dense = [column for name in self.dense_terms for column in self.columns(name)]

    @staticmethod
    def of(spec: TermTables) -> Features:
        """Return the features of a spec. Specs with the same terms share one object."""
        tables = (spec.numeric, spec.periodic, spec.spline, spec.categorical, spec.interaction)
        return _build_features(*(tuple(table.items()) for table in tables))

    def keys(self, name: str) -> list[str]:
        """The categoricals among a term's factors."""
        return [own.name for own in self.terms[name] if own.kind == "categorical"]

    def _valued(self, name: str) -> list[Factor]:
        return [own for own in self.terms[name] if own.kind != "categorical"]

    def columns(self, name: str) -> list[str]:
        """The names of a term's columns, for each level if it has a key."""
        return [
            ":".join(own)
            for own in itertools.product(*(factor.columns for factor in self._valued(name)))
        ]

    def products(self, name: str) -> list[Product]:
        """A row's values of a term."""
        lanes = ([(own.name, i) for i in range(own.n_nonzero)] for own in self._valued(name))
        return list(itertools.product(*lanes))

    def strides(self, name: str) -> dict[str, int]:
        """A row's offset in a block is the sum of each spline's span times its stride."""
        *outer, last = self._valued(name)
        strides = [*((own, len(last.columns)) for own in outer), (last, 1)]
        return {own.name: stride for own, stride in strides if own.kind == "spline"}

    def nonzero_runs(self, *, with_marginals: bool = True) -> list[NonzeroRun]:
        """The pieces of every block, in order."""
        found = []
        for name in (
            own for own in self.sparse_terms if with_marginals or own not in self.marginals
        ):
            last, values = self._valued(name)[-1], self.products(name)
            for i, j in itertools.product(
                range(len(values) // last.n_nonzero), range(0, last.n_nonzero, MOST_RUN_LENGTH)
            ):
                run = values[i * last.n_nonzero : (i + 1) * last.n_nonzero]
                found.append(
                    NonzeroRun(name, i * len(last.columns) + j, tuple(run[j : j + MOST_RUN_LENGTH]))
                )
        return found

    def with_parents(self, names: Iterable[str]) -> set[str]:
        """Some names, with the two terms of each interaction among them."""
        return {
            own
            for name in names
            for own in (name, *(factor.name for factor in self.terms.get(name, ())))
        }


@functools.lru_cache(maxsize=64)
def _build_features(*tables: tuple[tuple[str, Any], ...]) -> Features:
    return Features(*map(dict, tables))


_KINDS = ("categorical", "numeric", "periodic", "spline")
