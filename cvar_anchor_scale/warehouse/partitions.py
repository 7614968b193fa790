"""SQL that lists a table's partitions, and that picks some of them, for a scan with a store."""

from __future__ import annotations

import math
from collections.abc import Sequence

from sqlglot import exp

from cvar_anchor_scale.spec.row_values import RowValue
from cvar_anchor_scale.spec.spec import Spec
from cvar_anchor_scale.warehouse.dialect import Dialect
from cvar_anchor_scale.warehouse.fragments import Sql, joined, number_literal, sql, write_again
from cvar_anchor_scale.warehouse.layers import SOURCE
from cvar_anchor_scale.warehouse.row_sql import RowSql, TableSchema
from cvar_anchor_scale.warehouse.statements import as_subquery, write_select


class PartitionSql:
    """The queries about one table's partitions. They read only the partition's own columns.

    Attributes:
        row_value: The spec's partition.
        key: Its SQL.
    """

    def __init__(self, spec: Spec, schema: TableSchema) -> None:
        self._dialect = schema.dialect
        # Only the partition is translated, since fetched rows may need any other function.
        bare_keys = ("partition", "aliases", "define", "columns", "csv")
        document = {key: value for key, value in spec.to_dict().items() if key in bare_keys}
        bare_spec = Spec.from_dict(document | {"target": "1", "environment": "1"})
        rows = RowSql(bare_spec, schema, self._name_column, write_again)

        self.row_value: RowValue = next(value for value in rows.keys if value.role == "partition")
        self.key = rows.keys[self.row_value]

    def _name_column(self, column: str) -> Sql:
        return Sql(f"{SOURCE}.{self._dialect.quoted(column)}")

    def write_listing(self, table: str) -> str:
        """Write a query for each partition's value and its count of rows."""
        rows = write_select({"cas_part": self.key.value.text}, f"{table} AS {SOURCE}")
        columns = {"part_0": "cas_part", "row_count": "COUNT(*)"}
        return write_select(columns, as_subquery(rows, "cas_rows"), "GROUP BY cas_part")

    def write_condition(self, values: Sequence[object]) -> str:
        """Write a condition on the source for some values that the listing returned.

        None stands for the rows that lack a partition.
        """
        literals = [_write_literal(value, self._dialect) for value in values if value is not None]
        if self.key.kind == "float32":
            literals = list(map(self._dialect.as_float32, literals))

        tests = [sql("{} IN ({})", self.key.value, joined(", ", literals))] if literals else []
        if len(literals) < len(values):
            tests.append(sql("NOT COALESCE({}, FALSE)", self.key.test_presence(self._dialect)))
        return joined(" OR ", tests).text


def _write_literal(value: object, dialect: Dialect) -> Sql:
    if isinstance(value, float) and math.isfinite(value):
        return Sql(number_literal(value))
    if isinstance(value, int) or (dialect.needs_typed_literals and not isinstance(value, str)):
        return Sql(exp.convert(value).sql(dialect.sqlglot_name))
    return Sql(dialect.literal(str(value)))  # The engine casts it to the key's type.
