"""The columns that a spec's terms stand for, and which few of them a row touches.

A term has one *factor*, or two if it is an interaction. Its columns are stored in one of three
ways, which the statistics, the kernel and the SQL all follow:

- *Dense*: numbers, waves and their products, which every row has.
- *Keys*: a categorical or a cross of two, of whose levels a row has exactly one.
- *Sparse terms*: anything with cells, such as a spline, and a categorical times numbers. A row has
  values in only a few neighbouring columns, its *nonzero runs*.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TypeAlias

from cvar_anchor_scale.errors import SpecError, check_choice
from cvar_anchor_scale.spec.document import SpecDocument, collect_terms
from cvar_anchor_scale.terms.interaction import arrange_factors, name_columns
from cvar_anchor_scale.terms.term import Factor, Term

MOST_RUN_LENGTH = 4  # what the kernel adds with one vector instruction

Product: TypeAlias = tuple[tuple[str, int], ...]
"""A product of factors' values. Each is a factor's name and an index among its nonzero values."""


@dataclass(frozen=True)
class NonzeroRun:
    """A row's values in neighbouring columns of a sparse term."""

    term: str
    start: int  # how many columns after the row's offset in the term they begin
    values: tuple[Product, ...]


class Features:
    """The structure of one spec's terms.

    Attributes:
        factors: The terms that are not interactions, in the order of their columns.
        flags: For each 0/1 column that marks missing values, the term that it marks.
        terms: The factors of every term, flags included.
        dense_terms: The terms that are stored as dense columns.
        dense: The names of those columns.
        crosses: The interactions of two categoricals.
        sparse_terms: The terms of whose columns a row touches only a few.
        marginals: For each factor whose sums follow from those of an interaction, that interaction.
    """

    def __init__(
        self,
        entries: Iterable[tuple[str, Term]],
        interactions: Iterable[tuple[str, tuple[str, ...]]],
    ) -> None:
        self.factors = _list_factors(entries)
        self.flags = {
            factor.name: factor.entry_name
            for factor in self.factors
            if factor.name != factor.entry_name
        }
        self.terms: dict[str, tuple[Factor, ...]] = {
            factor.name: (factor,) for factor in self.factors
        }
        factor_names = list(self.terms)
        for name, pair in interactions:
            for factor_name in pair:
                check_choice(f"term in [interaction] {name}:", factor_name, factor_names)
            self._add_interaction(name, pair)

        self.dense_terms: list[str] = []
        self.crosses: list[str] = []
        self.sparse_terms: list[str] = []
        for name, factors in self.terms.items():
            if not any(factor.term.is_key or factor.term.has_cells for factor in factors):
                self.dense_terms.append(name)
            elif self.number_factors(name):
                self.sparse_terms.append(name)
            elif len(factors) == 2:
                self.crosses.append(name)
        self.dense = [column for name in self.dense_terms for column in self.columns(name)]

        # A row's dummies sum to 1, and so do a spline's basis functions. Adding up an interaction's
        # columns over such a factor therefore gives the columns of the other factor.
        self.marginals: dict[str, str] = {}
        for name, factors in self.terms.items():
            if len(factors) == 2 and all(factor.term.sums_to_one for factor in factors):
                for factor in self.number_factors(name):
                    self.marginals[factor.name] = name

    @staticmethod
    def of(spec: SpecDocument) -> Features:
        """Return the features of a spec. Specs with the same terms share one object."""
        return _build_features(tuple(collect_terms(spec)), tuple(spec.interaction.items()))

    def _add_interaction(self, name: str, pair: tuple[str, ...]) -> None:
        factors = [self.factor(factor_name) for factor_name in pair]
        for other_name, other_factors in self.terms.items():
            if set(other_factors) == set(factors):
                raise SpecError(
                    f"[interaction] {other_name} and {name} are of the same two terms. Remove one."
                )
        self.terms[name] = arrange_factors(name, factors)

    def factor(self, name: str) -> Factor:
        """Return the term with this name, which is not an interaction."""
        return self.terms[name][0]

    def number_factors(self, name: str) -> list[Factor]:
        """List those of a term's factors that are not keys, and so have a basis."""
        return [factor for factor in self.terms[name] if not factor.term.is_key]

    def keys(self, name: str) -> list[str]:
        """List the categoricals among a term's factors."""
        return [factor.name for factor in self.terms[name] if factor.term.is_key]

    def columns(self, name: str) -> list[str]:
        """Name a term's columns. A term with a key has these once for each level."""
        return name_columns(self.terms[name])

    def products(self, name: str) -> list[Product]:
        """List one row's nonzero values of a term, with the last factor varying fastest."""
        factor_values = []
        for factor in self.number_factors(name):
            indices = range(factor.term.basis.n_nonzero)
            factor_values.append([(factor.name, index) for index in indices])
        return list(itertools.product(*factor_values))

    def strides(self, name: str) -> dict[str, int]:
        """Say how many columns a row's offset in a sparse term moves for each cell of a factor."""
        *outer_factors, last_factor = self.number_factors(name)
        strides = {}
        for factor in outer_factors:
            if factor.term.has_cells:
                strides[factor.name] = len(last_factor.columns)
        if last_factor.term.has_cells:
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
            last_factor = self.number_factors(name)[-1]
            n_neighbours = last_factor.term.basis.n_nonzero
            products = self.products(name)
            for outer_index, first in enumerate(range(0, len(products), n_neighbours)):
                neighbours = products[first : first + n_neighbours]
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


def _list_factors(entries: Iterable[tuple[str, Term]]) -> list[Factor]:
    """List the entries' terms and their companions, by the rank of their kinds."""
    factors = []
    companions = []
    for name, term in entries:
        factors.append(Factor(name=name, term=term, entry_name=name))
        for companion_name, companion in term.list_companions(name).items():
            companions.append(Factor(name=companion_name, term=companion, entry_name=name))
    return sorted(factors + companions, key=lambda factor: factor.term.rank)


_build_features = functools.lru_cache(maxsize=64)(Features)
