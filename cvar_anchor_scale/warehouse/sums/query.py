"""Writes the pass for one spec and table as a single statement, which scans the table once."""

from __future__ import annotations

from collections.abc import Sequence

from cvar_anchor_scale.spec.spec import Spec
from cvar_anchor_scale.warehouse.layers import Layers
from cvar_anchor_scale.warehouse.row_columns import RowColumns
from cvar_anchor_scale.warehouse.row_sql import RowSql, TableSchema
from cvar_anchor_scale.warehouse.statements import as_subquery, finish_statement, write_with
from cvar_anchor_scale.warehouse.sums import cells, rollup
from cvar_anchor_scale.warehouse.sums.calendar_keys import CalendarKeys
from cvar_anchor_scale.warehouse.sums.packing import plan_sums
from cvar_anchor_scale.warehouse.sums.pairs import choose_pairs
from cvar_anchor_scale.warehouse.sums.slots import write_row_columns

_ADVICE = (
    "Use fewer terms or knots, or scan with --fetch, which streams the columns and sums them here."
)


class PassQuery:
    """The statement of a pass. Anything that cannot be translated is refused on creation.

    In the methods, `table` is the SQL of a table or of a query in brackets.

    Attributes:
        plan: What it sums.
        row_columns: What it calls the spec's values.
        rows: Those values as SQL.
        key_kinds: What the engine returns for each column of a key.
    """

    def __init__(self, spec: Spec, schema: TableSchema, *, pooled: bool) -> None:
        self._dialect = schema.dialect
        self._layers = Layers(schema.dialect)
        self.rows = RowSql.in_layers(spec, schema, self._layers)
        self.plan = plan_sums(spec, pooled=pooled)
        self.row_columns = RowColumns(spec)

        self._keys = {name: self.rows.keys[key] for name, key in self.row_columns.keys.items()}
        self.key_kinds = {name: key.kind for name, key in self._keys.items()}
        self._calendar = CalendarKeys(self.plan, self.rows)
        self._outputs = write_row_columns(self.plan, self.rows, self._layers, self._calendar.keys)

    def write_shift(self, table: str) -> str:
        """Write a query for the shift of each dense column, which `write` can then be given."""
        rows = as_subquery(self._layers.nest(self._outputs, table), "cas_rows")
        query = cells.write_shift_query(self.plan, self._dialect, rows)
        return self._finish(query)

    def write(
        self, table: str, *, most_rows: int | None = None, known_shifts: Sequence[float] = ()
    ) -> str:
        """Write the statement. With `most_rows`, no more of its result than that is sent."""
        plan = self.plan
        dialect = self._dialect
        rows_select = self._layers.nest(self._outputs, table)
        self._finish(rows_select)  # If even this is too large, say so before the longer work.

        if dialect.bills_by_bytes:
            steps = cells.shift_after_summing(plan, self.row_columns, dialect, rows_select)
        else:
            calendar = self._calendar
            *steps, summing = cells.sum_after_shifting(
                calendar.smaller_plan,
                self.row_columns,
                dialect,
                rows_select,
                known_shifts,
                list(calendar.keys),
            )
            steps += calendar.expand(summing)
        pairs = choose_pairs(plan)
        steps.append(rollup.write_pairs_step(plan, pairs, self.row_columns, self._keys, dialect))

        text = write_with(steps, rollup.write_result_select(plan, pairs, self.row_columns, dialect))
        if most_rows:
            text += f"\nLIMIT {most_rows}"
        return self._finish(text)

    def _finish(self, text: str) -> str:
        n_columns = self._layers.n_columns
        return finish_statement(text, self._dialect, n_columns=n_columns, advice=_ADVICE)
