"""How one data file of a Delta Lake or Iceberg table shows in that table.

Such a table is a set of Parquet files with metadata, and it can change without rewriting them. It
may have renamed a column, added one or deleted rows. It also keeps the values of its partition
columns in the metadata. `delta` and `iceberg` record all that in a view of each file, and `parquet`
applies it.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from cvar_anchor_scale.arrow_buffers import numbers_to_arrow

_FIELD_ID_KEY = b"PARQUET:field_id"


# The repr of this class is part of a file's fingerprint in the store. Renaming the class or a
# field, or changing the fields' order, would make every store read its tables again.
@dataclass(frozen=True)
class TableColumn:
    """One column of a table.

    Attributes:
        name: Its name in the table.
        stored_names: The names that it may have in a file.
        id: The number that stays with it when it is renamed, if the table has such numbers.
        type: Its type in the table.
        default: Its value in files from before it was added.
    """

    name: str
    stored_names: tuple[str, ...]
    id: int | None
    type: pa.DataType
    default: object = None


@dataclass(frozen=True)
class TableView:
    """What a table says about one of its files.

    Attributes:
        table: The table's name.
        snapshot: The version of the table that is read.
        columns: All columns of the table.
        partition: The name of each partition column, with its value in this file.
        deleted: The indices of the file's deleted rows, as the bytes of a sorted int64 array.
            Unlike an array, bytes can be hashed and compared.
    """

    table: str = field(compare=False)
    snapshot: int = field(compare=False)
    columns: tuple[TableColumn, ...]
    partition: tuple[tuple[str, object], ...]
    deleted: bytes = field(default=b"", repr=False)

    def find_stored_names(self, file_schema: pa.Schema) -> dict[str, str]:
        """Map the name of each column that is read from the file to its name in the file.

        A column is found by its ID if both it and the file have IDs, and otherwise by name.
        """
        names_by_id = {
            int(file_field.metadata[_FIELD_ID_KEY]): file_field.name
            for file_field in file_schema
            if _FIELD_ID_KEY in (file_field.metadata or {})
        }
        file_names = set(file_schema.names)
        partition_values = dict(self.partition)

        stored_names = {}
        for column in self.columns:
            if column.name in partition_values:
                continue
            if names_by_id and column.id is not None:
                stored_name = names_by_id.get(column.id)
            else:
                matches = (name for name in column.stored_names if name in file_names)
                stored_name = next(matches, None)
            if stored_name is not None:
                stored_names[column.name] = stored_name
        return stored_names

    def make_constants(self, read_from_file: Collection[str]) -> dict[str, pa.Array]:
        """Return an array of one value for each column that is not read from the file.

        That is the partition's value if there is one, and otherwise the column's default.
        """
        partition_values = dict(self.partition)
        constants = {}
        for column in self.columns:
            if column.name not in read_from_file:
                value = partition_values.get(column.name, column.default)
                constants[column.name] = pa.array([value], column.type)
        return constants

    def drop_deleted_rows(self, batch: pa.RecordBatch, first_row: int) -> pa.RecordBatch:
        """Return a batch without its deleted rows. It begins at the file's row `first_row`."""
        deleted_rows = np.frombuffer(self.deleted, np.int64)
        start, stop = np.searchsorted(deleted_rows, [first_row, first_row + len(batch)])
        if start == stop:
            return batch
        kept_rows = np.delete(np.arange(len(batch)), deleted_rows[start:stop] - first_row)
        return batch.take(numbers_to_arrow(kept_rows))
