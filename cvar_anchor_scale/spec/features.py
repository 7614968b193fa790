"""The columns that a spec's terms stand for, and which few of them a row touches.

A term has one *factor*, or two if it is an interaction. Its columns are stored in one of three
ways, which the statistics, the kernel and the SQL all follow:

- *Dense*: numbers, waves and their products, which every row has.
- *Keys*: a categorical or a cross of two, of whose levels a row has exactly one.
- *Sparse terms*: anything with a spline, and a categorical times numbers. A row has values in only
  a few neighbouring columns, its *nonzero runs*.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

from cvar_anchor_scale.errors import SpecError, check_choice
from cvar_anchor_scale.spec.document import SpecDocument
from cvar_anchor_scale.spec.entries import Categorical, Numeric, Periodic, Spline

MOST_RUN_LENGTH = 4  # what the kernel adds with one vector instruction
MOST_INTERACTION_COLUMNS = 20_000

# The order of an interaction's two factors. A key comes first, so that each level's columns stand
# together, and a spline last, so that a row's nonzero values are neighbours.
_FACTOR_ORDER = ("categorical", "numeric", "periodic", "spline")

Product: TypeAlias = tuple[tuple[str, int], ...]
"""A product of factors' values. Each is a factor's name and an index among its nonzero values."""


@dataclass(frozen=True)
class Factor:
    """A term that is not an interaction."""

    name: str
    kind: str  # the spec's table that it stands in
    columns: tuple[str, ...]  # none for a categorical, whose levels are found in the pass
    n_nonzero: int  # how many of those columns one row has a value in


@dataclass(frozen=True)
class NonzeroRun:
    """A row's values in neighbouring columns of a sparse term."""

    term: str
    start: int  # how many columns after the row's offset in the term they begin
    values: tuple[Product, ...]


class Features:
    """The structure of one spec's terms.

    Attributes:
        flags: For each 0/1 column that marks missing values, the term that it marks.
        terms: The factors of every term, flags included.
        dense_terms: The terms that are stored as dense columns.
        dense: The names of those columns.
        crosses: The interactions of two categoricals.
        sparse_terms: The terms of whose columns a row touches only a few.
        marginals: For each spline whose sums follow from those of an interaction, that interaction.
    """

    def __init__(
        self,
        numeric: Mapping[str, str | Numeric],
        periodic: Mapping[str, Periodic],
        spline: Mapping[str, Spline],
        categorical: Mapping[str, Categorical],
        interaction: Mapping[str, tuple[str, ...]],
    ) -> None:
        self.flags: dict[str, str] = {}
        for name, entry in (*numeric.items(), *spline.items()):
            if isinstance(entry, Numeric) and entry.missing is not None:
                self.flags[f"{name}_missing"] = name

        factors = _list_factors([*numeric, *self.flags], periodic, spline, categorical)
        self.terms: dict[str, tuple[Factor, ...]] = {factor.name: (factor,) for factor in factors}
        factor_names = list(self.terms)
        for name, pair in interaction.items():
            for factor_name in pair:
                check_choice(f"term in [interaction] {name}:", factor_name, factor_names)
            self._add_interaction(name, pair)

        self.dense_terms: list[str] = []
        self.crosses: list[str] = []
        self.sparse_terms: list[str] = []
        for name in self.terms:
            kinds = self._kinds(name)
            if kinds <= {"numeric", "periodic"}:
                self.dense_terms.append(name)
            elif kinds != {"categorical"}:
                self.sparse_terms.append(name)
            elif name in interaction:
                self.crosses.append(name)
        self.dense = [column for name in self.dense_terms for column in self.columns(name)]

        # A row's dummies sum to 1, and so do its basis functions. Adding up an interaction's
        # columns over such a factor therefore gives the columns of the other factor.
        self.marginals: dict[str, str] = {}
        for name in interaction:
            if self._kinds(name) <= {"spline", "categorical"}:
                for factor in self.terms[name]:
                    if factor.kind == "spline":
                        self.marginals[factor.name] = name

    @staticmethod
    def of(spec: SpecDocument) -> Features:
        """Return the features of a spec. Specs with the same terms share one object."""
        tables = (spec.numeric, spec.periodic, spec.spline, spec.categorical, spec.interaction)
        return _build_features(*(tuple(table.items()) for table in tables))

    def _add_interaction(self, name: str, pair: tuple[str, ...]) -> None:
        factors = [self.terms[factor_name][0] for factor_name in pair]
        factors.sort(key=lambda factor: _FACTOR_ORDER.index(factor.kind))
        for other_name, other_factors in self.terms.items():
            if set(other_factors) == set(factors):
                raise SpecError(
                    f"[interaction] {other_name} and {name} are of the same two terms. Remove one."
                )
        n_columns = math.prod(len(factor.columns) or 1 for factor in factors)
        if n_columns > MOST_INTERACTION_COLUMNS:
            raise SpecError(
                f"[interaction] {name} has more than {MOST_INTERACTION_COLUMNS:,} columns. "
                "Use fewer knots."
            )
        self.terms[name] = tuple(factors)

    def _kinds(self, name: str) -> set[str]:
        return {factor.kind for factor in self.terms[name]}

    def _numeric_factors(self, name: str) -> list[Factor]:
        return [factor for factor in self.terms[name] if factor.kind != "categorical"]

    def keys(self, name: str) -> list[str]:
        """List the categoricals among a term's factors."""
        return [factor.name for factor in self.terms[name] if factor.kind == "categorical"]

    def columns(self, name: str) -> list[str]:
        """Name a term's columns. A term with a key has these once for each level."""
        factor_columns = [factor.columns for factor in self._numeric_factors(name)]
        return [":".join(parts) for parts in itertools.product(*factor_columns)]

    def products(self, name: str) -> list[Product]:
        """List one row's nonzero values of a term, with the last factor varying fastest."""
        factor_values = []
        for factor in self._numeric_factors(name):
            factor_values.append([(factor.name, index) for index in range(factor.n_nonzero)])
        return list(itertools.product(*factor_values))

    def strides(self, name: str) -> dict[str, int]:
        """Say how many columns a row's offset in a sparse term moves for each span of a spline."""
        *outer_factors, last_factor = self._numeric_factors(name)
        strides = {}
        for factor in outer_factors:
            if factor.kind == "spline":
                strides[factor.name] = len(last_factor.columns)
        if last_factor.kind == "spline":
            strides[last_factor.name] = 1
        return strides

    def nonzero_runs(self, *, with_marginals: bool = True) -> list[NonzeroRun]:
        """List the runs of every sparse term, in order.

        For example, two cubic splines interact in four runs: each of the first spline's four
        nonzero values, times the second spline's four.
        """
        runs = []
        for name in self.sparse_terms:
            if name in self.marginals and not with_marginals:
                continue
            last_factor = self._numeric_factors(name)[-1]
            products = self.products(name)
            for outer_index, first in enumerate(range(0, len(products), last_factor.n_nonzero)):
                neighbours = products[first : first + last_factor.n_nonzero]
                first_column = outer_index * len(last_factor.columns)
                for offset in range(0, len(neighbours), MOST_RUN_LENGTH):
                    values = tuple(neighbours[offset : offset + MOST_RUN_LENGTH])
                    runs.append(NonzeroRun(term=name, start=first_column + offset, values=values))
        return runs

    def with_parents(self, names: Iterable[str]) -> set[str]:
        """Return some names, together with the two factors of each interaction among them."""
        wanted = set(names)
        for name in list(wanted):
            wanted.update(factor.name for factor in self.terms.get(name, ()))
        return wanted


def _list_factors(
    numeric_names: Iterable[str],
    periodic: Mapping[str, Periodic],
    spline: Mapping[str, Spline],
    categorical_names: Iterable[str],
) -> list[Factor]:
    factors = []
    for name in categorical_names:
        factors.append(Factor(name=name, kind="categorical", columns=(), n_nonzero=0))
    for name in numeric_names:
        factors.append(Factor(name=name, kind="numeric", columns=(name,), n_nonzero=1))
    for name, waves in periodic.items():
        columns = tuple(waves.names(name))
        factors.append(Factor(name=name, kind="periodic", columns=columns, n_nonzero=len(columns)))
    for name, curve in spline.items():
        columns = tuple(curve.names(name))
        n_nonzero = curve.degree + 1
        factors.append(Factor(name=name, kind="spline", columns=columns, n_nonzero=n_nonzero))
    return factors


@functools.lru_cache(maxsize=64)
def _build_features(*tables: tuple[tuple[str, Any], ...]) -> Features:
    return Features(*map(dict, tables))
