"""Lists the data files of one snapshot of a Delta Lake table, for `lakehouse`.

The library `deltalake` reads the table's log. The rows themselves are read by `parquet`.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from cvar_anchor_scale.errors import DataError, format_list, import_extra
from cvar_anchor_scale.sources.table_access import DataFile, format_root, translate_s3_settings
from cvar_anchor_scale.sources.table_view import TableColumn, TableView
from cvar_anchor_scale.storage.files import File
from cvar_anchor_scale.storage.secrets import redact

if TYPE_CHECKING:
    from deltalake import DeltaTable

_S3_OPTION_NAMES = {
    "key": "aws_access_key_id",
    "secret": "aws_secret_access_key",
    "endpoint": "aws_endpoint_url",
    "region": "aws_region",
}
# A table lists the features that a reader must understand in order to get the right rows.
_KNOWN_FEATURES = {
    "columnMapping",
    "deletionVectors",
    "timestampNtz",
    "v2Checkpoint",
    "vacuumProtocolCheck",
    "typeWidening",
}


def _open_table(root: File, snapshot: int | None) -> DeltaTable:
    """Load a table's log up to a snapshot, or up to the latest."""
    options = translate_s3_settings(root, _S3_OPTION_NAMES)
    if options.get("aws_endpoint_url", "").startswith("http:"):
        options["aws_allow_http"] = "true"
    deltalake = import_extra("deltalake", "lakehouse")
    return deltalake.DeltaTable(format_root(root), snapshot, options or None)


def _check_features(table_name: str, features: set[str]) -> None:
    """Refuse a table that needs more of its readers than we do."""
    # The variant features concern only the columns of that type.
    unknown = sorted(name for name in features - _KNOWN_FEATURES if not name.startswith("variant"))
    if unknown:
        raise DataError(
            f"{table_name} uses the Delta features {format_list(unknown)}, which we cannot read."
        )


def _list_columns(table: DeltaTable) -> tuple[TableColumn, ...]:
    """Return a table's columns. With *column mapping*, files have them under other names."""
    is_mapped = table.metadata().configuration.get("delta.columnMapping.mode", "none") != "none"
    schema = table.schema()
    columns = []
    for field, arrow_field in zip(schema.fields, pa.schema(schema.to_arrow()), strict=True):
        if is_mapped:
            stored_name = field.metadata["delta.columnMapping.physicalName"]
            column_id = int(field.metadata["delta.columnMapping.id"])
        else:
            stored_name = field.name
            column_id = None
        column = TableColumn(
            name=field.name, stored_names=(stored_name,), id=column_id, type=arrow_field.type
        )
        columns.append(column)
    return tuple(columns)


def _read_deleted_rows(table: DeltaTable) -> dict[str, bytes]:
    """Return the deleted rows of each file that has some, by its URI and as a view holds them.

    A *deletion vector* marks rows as deleted while their file stays as it is.
    """
    deleted_rows = {}
    for batch in pa.RecordBatchReader.from_stream(table.deletion_vectors()):
        paths = batch["filepath"].to_pylist()
        for path, selection in zip(paths, batch["selection_vector"], strict=True):
            is_kept = selection.values.to_numpy(zero_copy_only=False)
            deleted_rows[unquote(path)] = np.flatnonzero(~is_kept).astype(np.int64).tobytes()
    return deleted_rows


def _find_partition_fields(
    table: DeltaTable, columns: Sequence[TableColumn], action_fields: list[str]
) -> dict[str, str]:
    """Map each partition column to the field of the add actions that has its values.

    The library names that field after either the column's name or its stored name.
    """
    stored_names = {column.name: column.stored_names[0] for column in columns}
    partition_fields = {}
    for name in table.metadata().partition_columns:
        if f"partition.{name}" in action_fields:
            partition_fields[name] = f"partition.{name}"
        else:
            partition_fields[name] = f"partition.{stored_names[name]}"
    return partition_fields


def list_delta_files(root: File, snapshot: int | None) -> Iterator[DataFile]:
    """Yield the data files of a snapshot, or of the latest one if that is None."""
    table = _open_table(root, snapshot)
    features = set(table.protocol().reader_features or ())
    _check_features(root.name, features)
    columns = _list_columns(table)
    deleted_rows = _read_deleted_rows(table) if "deletionVectors" in features else {}

    # An add action is the entry of the log that put a file into the table.
    actions = pa.table(table.get_add_actions(flatten=True))
    partition_fields = _find_partition_fields(table, columns, actions.column_names)
    folder = table.table_uri.rstrip("/") + "/"
    for action in actions.select(["path", *partition_fields.values()]).to_pylist():
        is_absolute = re.match(r"\w+:/", action["path"])
        path = unquote(action["path"] if is_absolute else folder + action["path"])
        view = TableView(
            table=root.name,
            snapshot=table.version(),
            columns=columns,
            partition=tuple((name, action[field]) for name, field in partition_fields.items()),
            deleted=deleted_rows.pop(path, b""),
        )
        yield DataFile(path=path, view=view)

    # If a path were spelt in two ways, then deleted rows would be read without anyone noticing.
    if deleted_rows:
        raise DataError(
            f"{root.name} has a deletion vector that matches none of its files: "
            f"{redact(min(deleted_rows))}."
        )
