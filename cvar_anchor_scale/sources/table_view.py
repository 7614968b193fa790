"""How one data file of a Delta Lake or Iceberg table shows in that table.

Such a table is a set of Parquet files with metadata, and it can change without rewriting them. It
may have renamed a column, added one or deleted rows. It also keeps the values of its partition
columns in the metadata. `delta` and `iceberg` record all that in a view of each file, and `parquet`
applies it.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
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
        id: The number that stays with it when it is renamed, if the table finds columns by it.
        type: Its type in the table.
        default: Its value in files from before it was added.
    """

    name: str
    stored_names: tuple[str, ...]
    id: int | None
    type: pa.DataType
    default: object = None


@dataclass(frozen=True)
class NestedColumn(TableColumn):
    """A struct, a list or a map. Its `children` follow the fields of its Arrow type.

    So a list has one child, its element, and a map has one, the struct of its key and value.
    """

    children: tuple[TableColumn, ...] = ()

    @classmethod
    def from_column(cls, column: TableColumn, children: Iterable[TableColumn]) -> NestedColumn:
        """Return a column with the fields inside it."""
        return cls(
            name=column.name,
            stored_names=column.stored_names,
            id=column.id,
            type=column.type,
            default=column.default,
            children=tuple(children),
        )


def _match_fields(
    columns: Iterable[TableColumn], file_fields: Iterable[pa.Field]
) -> dict[str, str]:
    """Map the name of each column that is among a file's fields to the name of its field.

    If both have an ID, then only that counts. Otherwise the column's stored names do.
    """
    ids_by_name: dict[str, int | None] = {}
    for file_field in file_fields:
        field_id = (file_field.metadata or {}).get(_FIELD_ID_KEY)
        ids_by_name[file_field.name] = None if field_id is None else int(field_id)
    names_by_id = {field_id: name for name, field_id in ids_by_name.items() if field_id is not None}

    stored_names = {}
    for column in columns:
        if column.id in names_by_id:
            stored_names[column.name] = names_by_id[column.id]
            continue
        for name in column.stored_names:
            if name in ids_by_name and (column.id is None or ids_by_name[name] is None):
                stored_names[column.name] = name
                break
    return stored_names


def _conform_struct(array: pa.StructArray, children: Sequence[TableColumn]) -> pa.StructArray:
    """Return a file's structs with the table's fields. Those that the file lacks are constant."""
    stored_names = _match_fields(children, array.type)
    values = []
    for child in children:
        if child.name in stored_names:
            values.append(_conform(array.field(stored_names[child.name]), child))
        else:
            values.append(pa.repeat(pa.scalar(child.default, child.type), len(array)))
    names = [child.name for child in children]
    return pa.StructArray.from_arrays(values, names=names, mask=array.is_null())


def _conform(array: pa.Array, column: TableColumn) -> pa.Array:
    """Return a file's values with the fields inside them as the table has them, at any depth."""
    if not isinstance(column, NestedColumn):
        return array
    if pa.types.is_struct(array.type):
        return _conform_struct(array, column.children)

    # The parts of a list or a map go by position, since each writer has its own names for them.
    element = column.children[0]
    if pa.types.is_map(array.type) and isinstance(element, NestedColumn):
        key_column, value_column = element.children
        keys = _conform(array.keys, key_column)
        values = _conform(array.items, value_column)
        arrow_type = pa.map_(keys.type, values.type)
        elements = pa.StructArray.from_arrays([keys, values], fields=list(arrow_type.field(0).type))
    elif isinstance(array, pa.ListArray | pa.LargeListArray | pa.FixedSizeListArray):
        elements = _conform(array.values, element)
        element_field = array.type.value_field.with_type(elements.type)
        if isinstance(array, pa.LargeListArray):
            arrow_type = pa.large_list(element_field)
        else:
            arrow_type = pa.list_(element_field, getattr(array.type, "list_size", -1))
    else:
        return array

    buffers = array.buffers()[: arrow_type.num_buffers]  # the nulls and offsets stay as they are
    return pa.Array.from_buffers(
        arrow_type, len(array), buffers, offset=array.offset, children=[elements]
    )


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

    def lacks_needed_ids(self, file_schema: pa.Schema) -> bool:
        """Whether the table finds its columns by ID alone, and the file has no IDs."""
        if any(column.stored_names for column in self.columns):
            return False
        return not any(_FIELD_ID_KEY in (file_field.metadata or {}) for file_field in file_schema)

    def find_stored_names(self, file_schema: pa.Schema) -> dict[str, str]:
        """Map the name of each column that is read from the file to its name in the file."""
        partition_values = dict(self.partition)
        columns = [column for column in self.columns if column.name not in partition_values]
        return _match_fields(columns, file_schema)

    def conform_inner_fields(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        """Return a batch with the table's fields inside its nested columns.

        A table can rename, add and drop those just like columns. The batch's columns must already
        have the table's names.
        """
        for column in self.columns:
            if isinstance(column, NestedColumn) and column.name in batch.schema.names:
                index = batch.schema.get_field_index(column.name)
                batch = batch.set_column(index, column.name, _conform(batch[index], column))
        return batch

    def conform_schema(self, schema: pa.Schema) -> pa.Schema:
        """Return the schema that `conform_inner_fields` gives to batches of this one."""
        if not any(isinstance(column, NestedColumn) for column in self.columns):
            return schema
        no_rows = [pa.nulls(0, arrow_type) for arrow_type in schema.types]
        return self.conform_inner_fields(pa.RecordBatch.from_arrays(no_rows, schema=schema)).schema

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
