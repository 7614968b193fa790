"""How one data file of a Delta Lake or Iceberg table shows in that table."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from cvar_anchor_scale.tables import arrow_numbers

FIELD_ID = b"PARQUET:field_id"


@dataclass(frozen=True)
class TableColumn:
    """A file holds it under its ID if both have one, and otherwise under its stored name."""

    name: str
    stored_names: tuple[str, ...]
    id: int | None
    type: Any  # in Arrow
    default: Any = None  # for files from before it was added


@dataclass(frozen=True)
class TableView:
    """The table's columns, the file's partition values, and its deleted rows as sorted int64."""

    table: str = field(compare=False)
    snapshot: int = field(compare=False)
    columns: tuple[TableColumn, ...]
    partition: tuple[tuple[str, Any], ...]
    deleted: bytes = field(default=b"", repr=False)

    def names_in(self, schema: Any) -> dict[str, str]:
        """The file's own name for each of the table's columns that it has."""
        ids = {
            int(own.metadata[FIELD_ID]): own.name
            for own in schema
            if FIELD_ID in (own.metadata or {})
        }
        found, constant = {}, dict(self.partition)
        for column in (own for own in self.columns if own.name not in constant):
            by_name = next((own for own in column.stored_names if own in schema.names), None)
            if (
                name := ids.get(column.id) if ids and column.id is not None else by_name
            ) is not None:
                found[column.name] = name
        return found

    def constants(self, present: dict[str, str]) -> dict[str, Any]:
        """An array of one value for each of the other columns."""
        values = {own.name: own.default for own in self.columns} | dict(self.partition)
        return {
            own.name: pa.array([values[own.name]], own.type)
            for own in self.columns
            if own.name not in present
        }

    def live(self, batch: Any, first_row: int) -> Any:
        """The rows of a batch that are not deleted."""
        deleted = np.frombuffer(self.deleted, np.int64)
        if not len(
            own := deleted[slice(*np.searchsorted(deleted, [first_row, first_row + len(batch)]))]
        ):
            return batch
        return batch.take(arrow_numbers(np.delete(np.arange(len(batch)), own - first_row)))
