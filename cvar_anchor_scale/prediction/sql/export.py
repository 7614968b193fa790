"""One model as SQL for users to keep: a whole SELECT, or a single expression."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from cvar_anchor_scale.errors import SpecError
from cvar_anchor_scale.prediction.effect_tables import PREDICTION_COLUMN, EffectTables, list_kept
from cvar_anchor_scale.prediction.original_scale import OriginalScale, require_original_scale
from cvar_anchor_scale.prediction.sql.terms import TermWriter
from cvar_anchor_scale.scanning.request import Request
from cvar_anchor_scale.spec.features import Features
from cvar_anchor_scale.spec.resolve import Resolver, fold_name
from cvar_anchor_scale.warehouse.dbt import write_for_relation
from cvar_anchor_scale.warehouse.dialects import dialect_named
from cvar_anchor_scale.warehouse.fragments import Sql, is_finite, joined, sql, write_again
from cvar_anchor_scale.warehouse.layers import Layers
from cvar_anchor_scale.warehouse.row_sql import RowSql, TableSchema, warn_of_aliases
from cvar_anchor_scale.warehouse.statements import finish_statement, write_comment

_LINE_BREAK = "\n  "

# Up to this length an expression is plain arithmetic and CASE, which can stand anywhere, such as in
# a generated column. A longer one names its inputs by a lambda or a subquery, if the engine can.
_LONGEST_PLAIN_EXPRESSION = 20_000


@dataclass(frozen=True)
class ExportRequest:
    """What to export a model for. The fields are the arguments of `Model.to_sql`."""

    dialect: str | None
    columns: Sequence[str] | None
    table: str | None
    query: str | None
    ref: str | None
    keep: Sequence[str]
    connect: object
    original_scale: bool


class _Exported(NamedTuple):
    """The model, with a `label` that describes its fit, and any way back to the original scale."""

    effects: EffectTables
    label: str
    scale: OriginalScale | None


def export_model(effects: EffectTables, label: str, request: ExportRequest) -> str:
    """Write a SELECT if the request names what to select from, and otherwise an expression."""
    keep = list_kept(request.keep)
    scale = require_original_scale(effects.spec) if request.original_scale else None
    model = _Exported(effects=effects, label=label, scale=scale)
    if request.connect is not None:
        return _export_for_connection(model, request, keep)
    if request.dialect is None:
        raise SpecError("Give a dialect, or connect to the warehouse with a table or a query.")

    columns = request.columns
    if columns is not None:
        known_names = set(map(fold_name, columns))
        columns = [*columns, *(name for name in keep if fold_name(name) not in known_names)]
    schema = TableSchema(dialect=dialect_named(request.dialect), columns=columns)
    warn_of_aliases(effects.spec, schema)

    if not (request.table or request.query or request.ref):
        if keep:
            raise SpecError("keep is for a whole SELECT, which needs a table, a query or ref.")
        return _write_expression(model, schema)
    return write_for_relation(
        lambda table: _write_select(model, schema, table, keep),
        schema.dialect,
        table=request.table,
        query=request.query,
        ref=request.ref,
    )


def _export_for_connection(model: _Exported, request: ExportRequest, keep: Sequence[str]) -> str:
    from cvar_anchor_scale.scanning.warehouse_table import open_table

    if request.columns is not None or request.ref or not (request.table or request.query):
        raise SpecError("With connect, give a table or a query, and neither columns nor ref.")
    rows = Request(request.connect, request.table, request.query, request.dialect)
    with open_table(rows) as table:
        return _write_select(model, table.schema, table.sql, keep)


def _write_select(model: _Exported, schema: TableSchema, table: str, keep: Sequence[str]) -> str:
    """Write a SELECT of some kept columns and the prediction."""
    effects, label, scale = model
    dialect = schema.dialect
    resolver = Resolver(effects.spec, schema.columns)
    kept_columns = [resolver.find_kept_column(name) for name in keep]
    layers = Layers(dialect, reserved_names=kept_columns)
    outputs = {dialect.quoted(column): layers.column(column) for column in kept_columns}

    rows = RowSql.in_layers(effects.spec, schema, layers, only=list(effects.tables))
    writer = TermWriter(effects, rows, layers.share, layers.share, _LINE_BREAK)
    terms = {
        name: layers.share(writer.write_term(name, model=0), f"{name}_effect")
        for name in writer.list_terms(model=0)
    }
    # Testing the terms also keeps a planner from merging them all into one huge expression.
    tests = [is_finite(term) for term in terms.values()]
    outputs[PREDICTION_COLUMN] = writer.write_prediction(0, list(terms.values()), tests, scale)
    _explain(layers, effects, rows, writer, terms)

    predicted = scale.name if scale else effects.spec.target
    heading = [
        f"Predicts {predicted}. Written by `cvar-anchor export` for {dialect.name}.",
        f"The model is {label}.",
        "The steps compute each input once, and look up the effect of each term.",
        "The prediction is a constant plus those effects. It is NULL where an input is missing.",
    ]
    if scale and scale.steps:
        heading.append(f"That sum predicts {effects.spec.target}, which the last step undoes.")
    text = "\n".join([*map(write_comment, heading), layers.list_in_order(outputs, table)])
    advice = "Use fewer terms, knots or levels, or score with `predict --connect`."
    return finish_statement(text, dialect, n_columns=layers.n_columns, advice=advice)


def _explain(
    layers: Layers, effects: EffectTables, rows: RowSql, writer: TermWriter, terms: dict[str, Sql]
) -> None:
    """Comment on the columns that stand for inputs, levels, weights and terms."""
    features = Features.of(effects.spec)
    for value, number in rows.numbers.items():
        if value.name in features.flags:
            layers.explain(number, f"1 where {features.flags[value.name]} is missing, or else 0.")
        else:
            layers.explain(number, f"The input of {value.name}, from {value.text}")
    for name, index in writer.indices.items():
        unseen_index = len(effects.tables[name]) - 1
        comment = f"The number of the level of {name}. One that training never saw gets "
        layers.explain(index, f"{comment}{unseen_index}.")
    for name, weights in writer.weights.items():
        for first, weight in enumerate(weights):
            step = len(weights)
            numbers = f"{first}, {first + step}, {first + 2 * step}"
            comment = f"The weight of the nearest of the coefficients {numbers}, ... along {name}."
            layers.explain(weight, comment)
    for name, term in terms.items():
        factor_names = [factor.name for factor in features.terms[name]]
        if len(factor_names) == 1:
            layers.explain(term, f"The effect of {name}.")
        else:
            layers.explain(term, f"The further effect of {' and '.join(factor_names)} together.")


def _write_expression(model: _Exported, schema: TableSchema) -> str:
    """Write the prediction as one expression in the table's columns."""
    effects = model.effects
    dialect = schema.dialect

    def name_column(column: str) -> Sql:
        return Sql(dialect.quoted(column))

    rows = RowSql(effects.spec, schema, name_column, write_again, only=list(effects.tables))
    expression = _add_terms(TermWriter(effects, rows, write_again, share_input=None), model.scale)
    if len(expression.text) > _LONGEST_PLAIN_EXPRESSION and dialect.binding:
        expression = _bind_inputs(model, rows)

    n_bytes = len(expression.text.encode())
    most_bytes = dialect.most_expression_bytes or dialect.most_bytes
    if most_bytes and n_bytes > most_bytes:
        raise SpecError(
            f"As one expression this model needs {n_bytes:,} bytes, and {dialect.name} takes "
            f"about {most_bytes:,}. Export it with --table, as a SELECT that computes each input "
            "once."
        )
    return expression.text


def _add_terms(writer: TermWriter, scale: OriginalScale | None) -> Sql:
    terms = [
        sql("\n  ({})", writer.write_term(name, model=0)) for name in writer.list_terms(model=0)
    ]
    return sql("({})", writer.write_prediction(0, terms, scale=scale))


def _bind_inputs(model: _Exported, rows: RowSql) -> Sql:
    """Write the expression so that it computes the inputs and levels once, into an array."""
    binding = rows.dialect.binding
    assert binding
    offsets: dict[Sql, int] = {}

    def bind(value: Sql, _label: str) -> Sql:
        offset = offsets.setdefault(value, len(offsets))
        return Sql(binding.reference.format(offset=offset, position=offset + 1))

    body = _add_terms(TermWriter(model.effects, rows, write_again, share_input=bind), model.scale)
    values = joined(",\n  ", map(rows.dialect.as_double, offsets))
    return sql(binding.template, values=values, body=body)
