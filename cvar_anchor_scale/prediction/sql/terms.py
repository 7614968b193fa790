"""Writes a model's terms as SQL, in which each coefficient stands only once.

A spline alone is a polynomial for each stretch between its knots. Two of them would need a
polynomial for each pair of stretches, which repeats every coefficient four times or more. So an
interaction is looked up instead. A row of a straight spline lies between two neighbouring knots,
one with an even index and one with an odd one. Its effect is

    (weight of the even knot) × (its coefficient) + (weight of the odd knot) × (its coefficient),

where each coefficient is one CASE over half of the knots. A cubic spline has four such *strands*.
A key has one strand of weight 1, and each column of a dense factor is a strand to itself.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.expr.keys import MISSING_LEVEL
from cvar_anchor_scale.prediction.effect_tables import EffectTables
from cvar_anchor_scale.prediction.original_scale import OriginalScale
from cvar_anchor_scale.prediction.sql.levels import LevelMatcher, LevelValues
from cvar_anchor_scale.prediction.sql.original_scale import write_original_scale
from cvar_anchor_scale.spec.features import Features
from cvar_anchor_scale.spec.row_values import RowValue
from cvar_anchor_scale.terms.basis import Basis
from cvar_anchor_scale.terms.term import Factor
from cvar_anchor_scale.warehouse.cases import indent, split_into_runs, write_arms, write_case
from cvar_anchor_scale.warehouse.formulas import FormulaWriter
from cvar_anchor_scale.warehouse.fragments import (
    ShareAs,
    Sql,
    chain,
    is_finite,
    joined,
    number_literal,
    sql,
)
from cvar_anchor_scale.warehouse.row_sql import RowSql
from cvar_anchor_scale.warehouse.statements import write_inline_comment

_NULL = Sql("NULL")


class _Strand(NamedTuple):
    """Some of a factor's columns, of which a row has a value in just one.

    Attributes:
        weight: That value, or None for 1.
        columns: Their indices on the factor's axis of a table.
        choose: Writes the choice of the row's column among values for each, given a line break.
    """

    weight: Sql | None
    columns: Sequence[int]
    choose: Callable[[Sequence[Sql], str | None], Sql]


class TermWriter:
    """Writes the terms of some models for the rows of one table.

    Args:
        effects: The models.
        rows: The inputs of their terms.
        share: Gives the SQL for a value that is used more than once.
        share_input: The same for a factor's input or a key's index. If this is None, nothing can be
            named at all, and a key is compared with its levels wherever it is needed.
        line_break: A line break with the indentation, if the SQL is for people to read.

    Attributes:
        inputs: The input of each factor that is not a key, by the factor's name.
        indices: For each key, where the row's level stands on its axis. It is NULL if the row lacks
            the key, and that is no level. This is empty if nothing can be named.
        weights: For each spline in an interaction, the weight of each strand.
    """

    def __init__(
        self,
        effects: EffectTables,
        rows: RowSql,
        share: ShareAs,
        share_input: ShareAs | None,
        line_break: str | None = None,
    ) -> None:
        self._effects = effects
        self._features = Features.of(effects.spec)
        self._dialect = rows.dialect
        self._share = share
        self._line_break = line_break
        self._strands: dict[str, list[_Strand]] = {}
        self.weights: dict[str, list[Sql]] = {}

        self.inputs: dict[str, Sql] = {}
        for value, number in rows.numbers.items():
            if value.term and value.name in effects.tables:
                self.inputs[value.name] = share_input(number, value.name) if share_input else number

        self._key_values: dict[str, RowValue] = {}
        self._matchers: dict[str, LevelMatcher] = {}
        self.indices: dict[str, Sql] = {}
        for value, key in rows.keys.items():
            if value.term and value.name in effects.tables:
                self._key_values[value.name] = value
                self._matchers[value.name] = LevelMatcher(rows.dialect, value, key, share)
                if share_input:
                    n_entries = len(effects.tables[value.name])
                    positions = [Sql(str(position)) for position in range(n_entries)]
                    index = self._match_level(value.name, positions, line_break)
                    self.indices[value.name] = share_input(index, f"{value.name}_index")

    def list_terms(self, model: int) -> list[str]:
        """List the terms that add anything. A flag adds nothing if training had every value."""
        return [name for name, table in self._effects.tables.items() if table[..., model].any()]

    def write_term(self, name: str, model: int) -> Sql:
        """Write what one term adds to one model's prediction, in a row that has every input."""
        factors = self._features.terms[name]
        table = self._effects.tables[name][..., model]
        if len(factors) == 1 and factors[0].term.has_cells:
            writer = self._make_writer(factors[0])
            return writer.write_curve(factors[0].term.basis, table, self._line_break)

        summands = []
        for strands in itertools.product(*map(self._list_strands, factors)):
            weights = [strand.weight for strand in strands if strand.weight]
            coefficient = _look_up(strands, table, self._line_break)
            summands.append(joined(" * ", [*weights, coefficient]))
        return chain(f"{self._line_break or ' '}+ ", summands)

    def write_prediction(
        self,
        model: int,
        terms: Sequence[Sql],
        further_tests: Sequence[Sql] = (),
        scale: OriginalScale | None = None,
    ) -> Sql:
        """Write the sum of a model's intercept and terms. It is NULL where an input is missing.

        With a `scale`, the sum is taken back to that.
        """
        intercept = Sql(number_literal(self._effects.intercepts[model]))
        line_break = self._line_break or " "
        total = chain(f"{line_break}  + ", [self._dialect.as_double(intercept), *terms])
        if scale:
            total = write_original_scale(self._dialect, scale, total)

        flags = self._features.flags
        tests = [is_finite(x) for name, x in self.inputs.items() if name not in flags]
        for name, row_value in self._key_values.items():
            if row_value.has_missing_level:
                continue
            if name in self.indices:
                tests.append(sql("{} IS NOT NULL", self.indices[name]))
            else:
                tests.append(self._matchers[name].test_presence())
        tests += further_tests
        if not tests:
            return total
        is_complete = chain(f"{line_break}  AND ", dict.fromkeys(tests))
        return sql("CASE WHEN {0}{1}THEN {2}{1}END", is_complete, line_break, total)

    def _make_writer(self, factor: Factor) -> FormulaWriter:
        return FormulaWriter(self._dialect, self.inputs[factor.name], self._share, factor.name)

    def _list_strands(self, factor: Factor) -> list[_Strand]:
        if factor.name not in self._strands:
            self._strands[factor.name] = self._build_strands(factor)
        return self._strands[factor.name]

    def _build_strands(self, factor: Factor) -> list[_Strand]:
        if factor.term.is_key:
            choose = self._look_up_level if factor.name in self.indices else self._match_level
            columns = range(len(self._effects.tables[factor.name]))
            return [_Strand(None, columns, functools.partial(choose, factor.name))]

        basis = factor.term.basis
        writer = self._make_writer(factor)
        if not factor.term.has_cells:
            return [
                _Strand(weight=value, columns=[column], choose=lambda values, _: values[0])
                for column, value in enumerate(writer.write_columns(basis))
            ]

        strands = []
        weights: list[Sql] = []
        for first in range(basis.n_nonzero):
            columns = range(first, basis.n_columns, basis.n_nonzero)
            if basis.sums_to_one and first + 1 == basis.n_nonzero:
                weight = sql("({})", joined(" - ", [Sql("1"), *weights]))
            else:
                # Only one of the strand's columns is not zero in a row, so their sum is its weight.
                in_strand = np.isin(np.arange(basis.n_columns), columns).astype(float)
                weight = writer.write_curve(basis, in_strand, self._line_break)
            weights.append(self._share(weight, f"{factor.name}_w{first}"))
            choose_column = functools.partial(_choose_column, writer, basis, columns)
            strands.append(_Strand(weight=weights[-1], columns=columns, choose=choose_column))
        self.weights[factor.name] = weights
        return strands

    def _match_level(self, name: str, values: Sequence[Sql], line_break: str | None) -> Sql:
        """Choose among the values of a key's axis, by comparing the key with each level."""
        matcher = self._matchers[name]
        spellings = matcher.select_spellings(self._effects.index_other_spellings(name))
        indices = self._effects.level_indices[name] | spellings
        unseen = values[-1]
        by_level = {level: values[index] for level, index in indices.items()}
        missing = _NULL
        if self._key_values[name].has_missing_level:
            missing = by_level.get(MISSING_LEVEL, unseen)
        level_values = LevelValues(by_level=by_level, unseen=unseen, missing=missing)
        return matcher.choose(level_values, line_break)

    def _look_up_level(self, name: str, values: Sequence[Sql], line_break: str | None) -> Sql:
        """Do the same by the index that a row's level has been given."""
        index = self.indices[name]
        unseen = values[-1]
        labels = _label_indices(self._effects.level_indices[name]) if line_break else {}
        runs = split_into_runs([i for i, value in enumerate(values) if value != unseen], line_break)
        if not runs[0]:
            return unseen

        choices = []
        inner_break = indent(line_break) if len(runs) > 1 else line_break
        for run in runs:
            arms = [sql("WHEN {}{} THEN {}", i, labels.get(i, ""), values[i]) for i in run]
            choices.append(write_arms([*arms, sql("ELSE {}", unseen)], inner_break, index))
        tests = [sql("{} < {}", index, run[0]) for run in runs[1:]]
        return write_case(tests, choices, line_break)


def _choose_column(
    writer: FormulaWriter,
    basis: Basis,
    columns: Sequence[int],
    values: Sequence[Sql],
    line_break: str | None,
) -> Sql:
    """Choose among values for a strand's columns. Column c is not zero up to the cell c."""
    return writer.choose_by_cell(basis, dict(zip(columns, values, strict=True)), line_break)


def _look_up(strands: Sequence[_Strand], table: Floats, line_break: str | None) -> Sql:
    """Write a row's entry of a table, which has an axis for each of some strands."""
    if not strands:
        return Sql(number_literal(float(table)).strip("()"))  # No minus sign ever precedes it.
    first, *others = strands
    values = [_look_up(others, table[column], indent(line_break)) for column in first.columns]
    return first.choose(values, line_break)


def _label_indices(level_indices: Mapping[str, int]) -> dict[int, str]:
    """Write a comment for each index on a key's axis, with its level. Rare levels share one."""
    levels_by_index: dict[int, list[str]] = {}
    for level, index in level_indices.items():
        levels_by_index.setdefault(index, []).append(level)
    return {
        index: f" {write_inline_comment(', '.join(levels))}"
        for index, levels in levels_by_index.items()
    }
