"""Lists the data files of one snapshot of a Delta Lake table, for `lakehouse`.

The library `deltalake` reads the table's log. The rows themselves are read by `parquet`.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import TYPE_CHECKING
from urllib.parse import unquote, urlsplit

import numpy as np
import pyarrow as pa

from cvar_anchor_scale.errors import DataError, format_list, import_extra
from cvar_anchor_scale.sources.table_access import DataFile, format_root, translate_s3_settings
from cvar_anchor_scale.sources.table_view import NestedColumn, TableColumn, TableView
from cvar_anchor_scale.storage.file_uris import convert_file_uri, is_file_uri
from cvar_anchor_scale.storage.files import File
from cvar_anchor_scale.storage.local import LocalFile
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
_PHYSICAL_NAME_KEY = b"delta.columnMapping.physicalName"
_COLUMN_ID_KEY = b"delta.columnMapping.id"


def _open_table(root: File, snapshot: int | None) -> DeltaTable:
    """Load a table's log up to a snapshot, or up to the latest."""
    # The library would decode the escape, and read the log of another folder.
    if isinstance(root, LocalFile) and unquote(root.address) != root.address:
        raise DataError(
            f"The path of the Delta Lake table {root.address} has a percent escape, which "
            "deltalake cannot open. Rename the folder that has the %."
        )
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


def _find_mapping_mode(table: DeltaTable) -> str:
    """Return how a table finds its columns in files: "none", "name" or "id".

    With *column mapping*, each column has a physical name and an ID, which outlast renaming. The
    mode says which of the two counts. Without it, files have the table's own names.
    """
    protocol = table.protocol()
    features = protocol.reader_features or ()
    if protocol.min_reader_version != 2 and "columnMapping" not in features:
        return "none"  # the property has no effect under such a protocol
    return str(table.metadata().configuration.get("delta.columnMapping.mode", "none")).lower()


def _describe_column(field: pa.Field, mapping_mode: str) -> TableColumn:
    """Return a column, or a field inside one, with only the key by which the mode finds it."""
    metadata = field.metadata or {}
    stored_names: tuple[str, ...] = (field.name,)
    column_id = None
    # The parts of a list or a map have neither key.
    if mapping_mode == "name" and _PHYSICAL_NAME_KEY in metadata:
        stored_names = (metadata[_PHYSICAL_NAME_KEY].decode(),)
    elif mapping_mode == "id" and _COLUMN_ID_KEY in metadata:
        stored_names = ()
        column_id = int(metadata[_COLUMN_ID_KEY])

    column = TableColumn(name=field.name, stored_names=stored_names, id=column_id, type=field.type)
    children = [
        _describe_column(field.type.field(index), mapping_mode)
        for index in range(field.type.num_fields)
    ]
    return NestedColumn.from_column(column, children) if children else column


def _decode_uri(uri: str) -> str:
    """Return a URI of the log without its percent escapes, and as a path if it is local."""
    if is_file_uri(uri):
        return convert_file_uri(uri, is_escaped=True)
    return unquote(uri)


def _resolve_data_path(table_uri: str, logged_path: str) -> str:
    """Return where a data file is. The log gives a URI, or a path from the table or the root."""
    if re.match(r"\w+:/", logged_path):
        return _decode_uri(logged_path)
    if logged_path.startswith("/"):
        parts = urlsplit(table_uri)
        return _decode_uri(f"{parts.scheme}://{parts.netloc}{logged_path}")
    return _decode_uri(f"{table_uri.rstrip('/')}/{logged_path}")


def _read_deleted_rows(table: DeltaTable) -> dict[str, bytes]:
    """Return the deleted rows of each file that has some, by its path and as a view holds them.

    A *deletion vector* marks rows as deleted while their file stays as it is.
    """
    deleted_rows = {}
    for batch in pa.RecordBatchReader.from_stream(table.deletion_vectors()):
        paths = batch["filepath"].to_pylist()
        for path, selection in zip(paths, batch["selection_vector"], strict=True):
            is_kept = selection.values.to_numpy(zero_copy_only=False)
            deleted_rows[_decode_uri(path)] = np.flatnonzero(~is_kept).astype(np.int64).tobytes()
    return deleted_rows


def list_delta_files(root: File, snapshot: int | None) -> Iterator[DataFile]:
    """Yield the data files of a snapshot, or of the latest one if that is None."""
    table = _open_table(root, snapshot)
    features = set(table.protocol().reader_features or ())
    _check_features(root.name, features)
    mapping_mode = _find_mapping_mode(table)
    schema = pa.schema(table.schema().to_arrow())
    columns = tuple(_describe_column(field, mapping_mode) for field in schema)
    deleted_rows = _read_deleted_rows(table) if "deletionVectors" in features else {}

    # An add action is the entry of the log that put a file into the table. The library cannot
    # flatten these if only some have a deletion vector, as its required parts would be null.
    actions = pa.table(table.get_add_actions(flatten=False))
    partition_names = table.metadata().partition_columns
    needed_fields = ["path", "partition"] if partition_names else ["path"]
    for action in actions.select(needed_fields).to_pylist():
        path = _resolve_data_path(table.table_uri, action["path"])
        view = TableView(
            table=root.name,
            snapshot=table.version(),
            columns=columns,
            partition=tuple((name, action["partition"][name]) for name in partition_names),
            deleted=deleted_rows.pop(path, b""),
        )
        yield DataFile(path=path, view=view)

    # If a path were spelt in two ways, then deleted rows would be read without anyone noticing.
    if deleted_rows:
        raise DataError(
            f"{root.name} has a deletion vector that matches none of its files: "
            f"{redact(min(deleted_rows))}."
        )
