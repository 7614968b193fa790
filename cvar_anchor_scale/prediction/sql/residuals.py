"""Computes models' residuals inside a warehouse, so that only sums by environment leave it.

The rows are those that a scan would use. Each model is scored as its exported SELECT would be.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.errors import RetryLaterError
from cvar_anchor_scale.expr.keys import MISSING_LEVEL, rank_names
from cvar_anchor_scale.prediction.effect_tables import EffectTables
from cvar_anchor_scale.prediction.residual_sums import ResidualMoments, ResidualPass
from cvar_anchor_scale.prediction.sql.terms import TermWriter
from cvar_anchor_scale.scanning.warehouse_table import WarehouseTable
from cvar_anchor_scale.spec.features import Features
from cvar_anchor_scale.spec.spec import Spec
from cvar_anchor_scale.warehouse.fragments import Sql, is_finite, sql
from cvar_anchor_scale.warehouse.layers import Layers
from cvar_anchor_scale.warehouse.result_rows import ResultRows, check_finite, name_keys
from cvar_anchor_scale.warehouse.row_columns import RowColumns, Status
from cvar_anchor_scale.warehouse.row_sql import KeySql, RowSql, TableSchema, only_for
from cvar_anchor_scale.warehouse.statements import (
    TooLargeError,
    as_subquery,
    finish_statement,
    write_select,
)
from cvar_anchor_scale.warehouse.translation import KeyKind

# Planning a longer statement takes some engines longer than scanning the table once more.
_MOST_BYTES = 500_000
_ADVICE = "Use --fetch, which streams the columns and evaluates them here."


class _ResidualQuery(NamedTuple):
    """A statement with a row for each status, environment and combination of unseen levels.

    A key whose unseen levels get the average is expected to have many. So the rows are not grouped
    by those, and only the first and the last are named.

    Attributes:
        text: Its SQL.
        models: The indices of the models that it has the columns `sum_<i>` and `square_<i>` of.
        key_kinds: What the engine returns for each column of a key.
        unseen_columns: The columns of those keys whose unseen levels count as the baseline. Each is
            NULL unless the level is unseen, which the column `unseen_<name>` marks.
        averaged_columns: The columns of the other keys. Each has the first unseen level, and
            `last_<name>` the last. `unseen_<name>` counts their rows, and `void_<name>` the rows
            that lack the key where training never did.
        missing_terms: For each column that counts the kept rows which lack a value, their term.
    """

    text: str
    models: Sequence[int]
    key_kinds: dict[str, KeyKind]
    unseen_columns: list[str]
    averaged_columns: list[str]
    missing_terms: dict[str, str]


def query_residuals(
    effects: EffectTables, spec: Spec, table: WarehouseTable, *, typical_target: float
) -> ResidualPass:
    """Sum the residuals of each model, and then the target.

    The target is summed as the residual of one more model, which predicts `typical_target`. Its
    squares then keep their digits, however far from zero it lies.
    """
    padded_tables = {
        name: np.concatenate([values, np.zeros_like(values[..., :1])], axis=-1)
        for name, values in effects.tables.items()
    }
    with_constant = effects.with_tables(
        np.append(effects.intercepts, typical_target), padded_tables
    )
    found = _query_models(with_constant, spec, table)
    found.moments.means[-1] += typical_target
    return found


def _query_models(effects: EffectTables, spec: Spec, table: WarehouseTable) -> ResidualPass:
    """Sum the residuals of each model, in as few statements as the engine's limits allow."""
    all_models = range(len(effects.intercepts))
    queries = _write_queries(effects, spec, table.schema, table.sql, all_models)
    first, *others = [_run_query(query, spec, table) for query in queries]
    if not others:
        return first

    for other in others:
        is_alike = other.moments.environments == first.moments.environments
        if not is_alike or not np.array_equal(other.moments.rows, first.moments.rows):
            raise RetryLaterError(f"{table.name} changed while the models were being evaluated.")
    parts = [found.moments for found in (first, *others)]
    moments = first.moments._replace(
        means=np.vstack([part.means for part in parts]),
        variances=np.vstack([part.variances for part in parts]),
    )
    return first._replace(moments=moments)


def _write_queries(
    effects: EffectTables, spec: Spec, schema: TableSchema, table: str, models: Sequence[int]
) -> list[_ResidualQuery]:
    """Write one statement for some models or, if that is too large, some for each half of them."""
    try:
        query = _write_query(effects, spec, schema, table, models)
        if len(query.text) <= _MOST_BYTES or len(models) == 1:
            return [query]
    except TooLargeError:
        if len(models) == 1:
            raise
    halves = (models[: len(models) // 2], models[len(models) // 2 :])
    return [
        query for half in halves for query in _write_queries(effects, spec, schema, table, half)
    ]


class _Tally:
    """What a statement groups its rows by, and what it counts of them besides the residuals.

    The attributes that are not listed here are those of a `_ResidualQuery`.

    Attributes:
        groups: The values to group by, under the names of their columns.
        counted: Conditions. The rows that meet each are counted.
        examples: Keys where their level is unseen. The least and the greatest of each are kept.
    """

    def __init__(
        self, effects: EffectTables, spec: Spec, rows: RowSql, writer: TermWriter, status: Sql
    ) -> None:
        self._dialect = rows.dialect
        self.groups = {"status": status, "missing": rows.write_missing(status)}
        self.counted: dict[str, Sql] = {}
        self.examples: dict[str, Sql] = {}
        self.key_kinds: dict[str, KeyKind] = {}
        self.unseen_columns: list[str] = []
        self.averaged_columns: list[str] = []
        self.missing_terms: dict[str, str] = {}

        for column, value in RowColumns(spec).keys.items():
            key = rows.keys[value]
            name = value.name
            if value.role == "environment":
                self.key_kinds[column] = key.kind
                self.groups[column] = only_for(Status.USED, status, key.value)
            elif value.role == "categorical" and name in writer.indices:
                self.key_kinds[column] = key.kind
                if MISSING_LEVEL in effects.level_indices[name]:
                    is_missing = sql("NOT COALESCE({}, FALSE)", key.test_presence(self._dialect))
                    self._count_missing(f"lacking_{column}", name, is_missing)

                unseen_index = len(effects.tables[name]) - 1
                is_unseen = sql("{} = 0 AND {} = {}", status, writer.indices[name], unseen_index)
                if spec.categorical[name].unseen:
                    self._count_unseen(column, key, is_unseen)
                else:
                    self._group_by_unseen(column, key, is_unseen)

        for index, (flag, name) in enumerate(Features.of(effects.spec).flags.items()):
            if flag in writer.inputs:
                self._count_missing(f"lacking_{index}", name, sql("{} = 1", writer.inputs[flag]))

    def _count_missing(self, column: str, term: str, is_missing: Sql) -> None:
        self.counted[column] = is_missing
        self.missing_terms[column] = term

    def _count_unseen(self, column: str, key: KeySql, is_unseen: Sql) -> None:
        """Count the rows of a key whose unseen levels get the average."""
        is_present = key.test_presence(self._dialect)
        is_new = sql("{} AND {}", is_unseen, is_present)
        is_void = sql("{} AND NOT COALESCE({}, FALSE)", is_unseen, is_present)
        self.counted[f"unseen_{column}"] = is_new
        self.counted[f"void_{column}"] = is_void

        # Not every engine can take the least of booleans, or of types of its own.
        is_sortable = key.type.kind in ("number", "text")
        example = key.value if is_sortable else self._dialect.as_text(key.value)
        self.examples[column] = sql("CASE WHEN {} THEN {} END", is_new, example)
        self.averaged_columns.append(column)

    def _group_by_unseen(self, column: str, key: KeySql, is_unseen: Sql) -> None:
        """Give each unseen level its own rows, for a key whose unseen levels get the baseline."""
        is_present = key.test_presence(self._dialect)
        self.groups[column] = sql(
            "CASE WHEN {} AND {} THEN {} END", is_unseen, is_present, key.value
        )
        # The mark is 0 for a level that training saw, 1 for a new one, and 2 for a missing key.
        mark = "CASE WHEN NOT COALESCE({}, FALSE) THEN 0 WHEN {} THEN 1 ELSE 2 END"
        self.groups[f"unseen_{column}"] = sql(mark, is_unseen, is_present)
        self.unseen_columns.append(column)


def _write_query(
    effects: EffectTables, spec: Spec, schema: TableSchema, table: str, models: Sequence[int]
) -> _ResidualQuery:
    dialect = schema.dialect
    layers = Layers(dialect)
    rows = RowSql.in_layers(spec, schema, layers)
    writer = TermWriter(effects, rows, layers.share, layers.share)
    status = layers.share(rows.write_status(), "status")

    tally = _Tally(effects, spec, rows, writer, status)
    groups = tally.groups

    outputs = {f"cas_{name}": value for name, value in groups.items()}
    columns = {name: f"cas_{name}" for name in groups}
    columns["row_count"] = f"CAST(COUNT(*) AS {dialect.integer})"
    for name, condition in tally.counted.items():
        outputs[f"cas_{name}"] = sql("CASE WHEN {} THEN 1 END", condition)
        columns[name] = f"CAST(COUNT(cas_{name}) AS {dialect.integer})"
    for name, example in tally.examples.items():
        outputs[f"cas_{name}"] = example
        columns[name] = f"MIN(cas_{name})"
        columns[f"last_{name}"] = f"MAX(cas_{name})"

    weighted = ""
    if weight := rows.find_number("weight"):
        outputs["cas_w"] = only_for(Status.USED, status, weight)
        columns["weight"] = "SUM(cas_w)"
        weighted = "cas_w * "
    for model in models:
        residual = _write_residual(effects, rows, writer, layers, model)
        outputs[f"cas_r{model}"] = layers.share(only_for(Status.USED, status, residual), "residual")
        columns[f"sum_{model}"] = f"SUM({weighted}cas_r{model})"
        columns[f"square_{model}"] = f"SUM({weighted}cas_r{model} * cas_r{model})"
        columns[f"count_{model}"] = f"CAST(COUNT(cas_r{model}) AS {dialect.integer})"

    text = write_select(
        {dialect.quoted(name): column for name, column in columns.items()},
        as_subquery(layers.nest(outputs, table), "cas_rows"),
        f"GROUP BY {', '.join(f'cas_{name}' for name in groups)}",
    )
    n_columns = max(layers.n_columns, len(columns))
    return _ResidualQuery(
        text=finish_statement(text, dialect, n_columns=n_columns, advice=_ADVICE),
        models=models,
        key_kinds=tally.key_kinds,
        unseen_columns=tally.unseen_columns,
        averaged_columns=tally.averaged_columns,
        missing_terms=tally.missing_terms,
    )


def _write_residual(
    effects: EffectTables, rows: RowSql, writer: TermWriter, layers: Layers, model: int
) -> Sql:
    """Write the target less one model's prediction."""
    terms = []
    tests = []
    for name in writer.list_terms(model):
        term = writer.write_term(name, model)
        if effects.is_looked_up(name):
            # A name that is used twice keeps a planner from merging all terms into one expression.
            term = layers.share(term, "effect")
            tests.append(is_finite(term))
        terms.append(term)
    target = rows.find_number("target")
    assert target
    return sql("{} - ({})", target, writer.write_prediction(model, terms, tests))


def _run_query(query: _ResidualQuery, spec: Spec, table: WarehouseTable) -> ResidualPass:
    number_columns = ["status", "row_count", *(["weight"] if spec.weight else [])]
    number_columns += [f"unseen_{column}" for column in query.unseen_columns]
    number_columns += query.missing_terms
    for column in query.averaged_columns:
        number_columns += [f"unseen_{column}", f"void_{column}"]
    for model in query.models:
        number_columns += [f"sum_{model}", f"square_{model}", f"count_{model}"]
    columns = table.ask(query.text)
    result = ResultRows.read(columns, RowColumns(spec), query.key_kinds, number_columns)

    unused = result.count_unused()
    n_read = int(result.numbers["row_count"].sum())
    used_rows = result.take_status(Status.USED)
    unseen_rows = _count_unseen_rows(used_rows, query.unseen_columns)
    for column in query.averaged_columns:
        key = result.row_columns.keys[column]
        last_levels = name_keys(columns[f"last_{column}"], query.key_kinds[column], key)
        unseen_rows |= _count_averaged_rows(result, column, last_levels)
    return ResidualPass(
        moments=_compute_moments(used_rows, query.models),
        row_counts={
            "read": n_read,
            "filtered": unused.filtered,
            "dropped": unused.dropped,
            "used": n_read - unused.filtered - unused.dropped,
        },
        dropped_by=unused.dropped_by,
        unseen_rows=unseen_rows,
        missing_rows={
            name: int(used_rows.numbers[column].sum())
            for column, name in query.missing_terms.items()
        },
    )


def _compute_moments(rows: ResultRows, models: Sequence[int]) -> ResidualMoments:
    names, (environments,) = rank_names([rows.name_environments()])

    def add_up(column: str) -> Floats:
        return np.bincount(environments, rows.numbers[column], minlength=len(names)).astype(float)

    n_rows = add_up("row_count")
    weights = add_up("weight") if "weight" in rows.numbers else n_rows
    means = np.array([add_up(f"sum_{model}") for model in models]) / weights
    risks = np.array([add_up(f"square_{model}") for model in models]) / weights
    for index, model in enumerate(models):
        # SUM passes over the NULL of a prediction that has overflowed.
        risks[index, add_up(f"count_{model}") != n_rows] = np.inf

    # The subtraction costs the variance digits only where it is a tiny part of the risk.
    variances = np.maximum(check_finite(risks) - means**2, 0)
    return ResidualMoments(
        environments=names,
        rows=n_rows.astype(np.int64),
        weights=weights,
        means=means,
        variances=variances,
    )


def _count_unseen_rows(rows: ResultRows, unseen_columns: Sequence[str]) -> dict[str, int]:
    """Count the rows of each level that was taken for the baseline. The mark 2 means missing."""
    counts = Counter[str]()
    for column in unseen_columns:
        name = rows.row_columns.keys[column].name
        marks = rows.numbers[f"unseen_{column}"]
        for row in np.flatnonzero(marks):
            level = rows.names[column][row] if marks[row] == 1 else MISSING_LEVEL
            counts[f"{name}={level}"] += int(rows.numbers["row_count"][row])
    return dict(counts)


def _count_averaged_rows(
    rows: ResultRows, column: str, last_levels: Sequence[str]
) -> dict[str, int]:
    """Count the rows whose level of one key got the average, under the name of the first."""
    name = rows.row_columns.keys[column].name
    row_counts = rows.numbers[f"unseen_{column}"]
    levels = set()
    for row in np.flatnonzero(row_counts).tolist():
        levels |= {rows.names[column][row], last_levels[row]}

    counts = {}
    if levels:
        others = " and others" if len(levels) > 1 else ""
        counts[f"{name}={min(levels)}{others}"] = int(row_counts.sum())
    if n_missing := int(rows.numbers[f"void_{column}"].sum()):
        counts[f"{name}={MISSING_LEVEL}"] = n_missing
    return counts
