"""Lists the live data files of one snapshot of a Delta Lake or Iceberg table (the `lakehouse` extra)."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from cvar_anchor_scale.errors import (
    DataError,
    Error,
    RetryLaterError,
    SpecError,
    format_list,
    require,
)
from cvar_anchor_scale.sources.table_view import TableColumn, TableView
from cvar_anchor_scale.storage.files import File, Location, find, locate
from cvar_anchor_scale.storage.objects import ObjectFile
from cvar_anchor_scale.storage.secrets import redact, scrub
from cvar_anchor_scale.storage.table_formats import InTable

_Listed: TypeAlias = Iterator[tuple[str, TableView]]
_METADATA = r"\.metadata\.json(\.gz)?$"
_KNOWN_FEATURES = {
    "columnMapping",
    "deletionVectors",
    "timestampNtz",
    "v2Checkpoint",
    "vacuumProtocolCheck",
    "typeWidening",
}


@dataclass(frozen=True)
class AtSnapshot(os.PathLike[str]):
    """A table's location, with the version or snapshot to read."""

    location: str
    snapshot: int

    def __fspath__(self) -> str:
        return self.location


def _settings(root: File | None, names: dict[str, str]) -> dict[str, str]:
    given = root.credentials() if isinstance(root, ObjectFile) else {}
    return (
        {names[key]: value for key, value in given.items()}
        if root and root.name.startswith("s3")
        else {}
    )


def _plain(root: File) -> str:
    return root.name.replace("gcs://", "gs://") if isinstance(root, ObjectFile) else root.path


def _delta(root: File, snapshot: int | None) -> _Listed:
    names = {
        "key": "aws_access_key_id",
        "secret": "aws_secret_access_key",
        "endpoint": "aws_endpoint_url",
        "region": "aws_region",
    }
    options = _settings(root, names)
    options |= (
        {"aws_allow_http": "true"}
        if options.get("aws_endpoint_url", "").startswith("http:")
        else {}
    )
    table = require("deltalake", "lakehouse").DeltaTable(_plain(root), snapshot, options or None)
    features = set(table.protocol().reader_features or ())
    if unknown := {own for own in features - _KNOWN_FEATURES if not own.startswith("variant")}:
        raise DataError(
            f"{root.name} uses the Delta features {format_list(sorted(unknown))}, which we cannot read."
        )
    is_mapped = table.metadata().configuration.get("delta.columnMapping.mode", "none") != "none"
    columns = []
    for own, arrow in zip(table.schema().fields, pa.schema(table.schema().to_arrow()), strict=True):
        stored = own.metadata["delta.columnMapping.physicalName"] if is_mapped else own.name
        columns.append(
            TableColumn(
                own.name,
                (stored,),
                int(own.metadata["delta.columnMapping.id"]) if is_mapped else None,
                arrow.type,
            )
        )
    deleted, base = {}, table.table_uri.rstrip("/") + "/"
    for batch in (
        pa.RecordBatchReader.from_stream(table.deletion_vectors())
        if "deletionVectors" in features
        else ()
    ):
        for path, kept in zip(
            batch["filepath"].to_pylist(), batch["selection_vector"], strict=True
        ):
            deleted[unquote(path)] = (
                np.flatnonzero(~kept.values.to_numpy(False)).astype(np.int64).tobytes()
            )
    actions = pa.table(table.get_add_actions(flatten=True))
    parts = table.metadata().partition_columns
    keys = {
        own.name: own.name
        if f"partition.{own.name}" in actions.column_names
        else own.stored_names[0]
        for own in columns
    }
    for action in actions.select(
        ["path", *(f"partition.{keys[name]}" for name in parts)]
    ).to_pylist():
        path = unquote(
            action["path"] if re.match(r"\w+:/", action["path"]) else base + action["path"]
        )
        partition = tuple((name, action[f"partition.{keys[name]}"]) for name in parts)
        yield (
            path,
            TableView(
                root.name, table.version(), tuple(columns), partition, deleted.pop(path, b"")
            ),
        )
    if deleted:
        raise DataError(
            f"{root.name} has a deletion vector that matches none of its files: {redact(min(deleted))}."
        )


def _current_metadata(root: File, io: Any) -> str:
    """The file that the version hint names, or else the one with the highest version."""
    from pyarrow import fs

    system = root.filesystem() if isinstance(root, ObjectFile) else fs.LocalFileSystem()
    names = [
        own.base_name for own in system.get_file_info(fs.FileSelector(f"{root.path}/metadata"))
    ]
    versions = {
        name: int(match[1])
        for name in names
        if (match := re.match(rf"v?(\d+)\b.*{_METADATA}", name))
    }
    wanted, hint = max(versions.values(), default=None), ""
    if "version-hint.text" in names:
        with io.new_input(f"{_plain(root)}/metadata/version-hint.text").open() as stream:
            hint = stream.read().decode().strip()
        wanted = int(hint) if hint.isdigit() else None
    found = [
        name
        for name in names
        if (versions.get(name, -1) == wanted or name in (hint, f"{hint}.metadata.json"))
    ]
    if len(found) != 1:
        raise DataError(
            f"Cannot tell which metadata of {root.name} is current. Name its .metadata.json file, or its catalogue."
        )
    return f"{_plain(root)}/metadata/{found[0]}"


def _iceberg_table(location: str, root: File | None) -> Any:
    if root is None:
        catalogue, _, name = location.removeprefix("iceberg://").partition("/")
        return (
            require("pyiceberg.catalog", "lakehouse")
            .load_catalog(catalogue or None)
            .load_table(name.replace("/", "."))
        )
    names = {
        "key": "s3.access-key-id",
        "secret": "s3.secret-access-key",
        "endpoint": "s3.endpoint",
        "region": "s3.region",
    }
    properties, path = _settings(root, names), _plain(root)
    if not re.search(_METADATA, path):
        path = _current_metadata(
            root, require("pyiceberg.io", "lakehouse").load_file_io(properties, path)
        )
    return require("pyiceberg.table", "lakehouse").StaticTable.from_metadata(path, properties)


def _iceberg(location: str, root: File | None, snapshot: int | None) -> _Listed:
    table, name = _iceberg_table(location, root), root.name if root else redact(location)
    scan = table.scan(snapshot_id=snapshot)
    to_arrow = require("pyiceberg.io.pyarrow", "lakehouse").schema_to_pyarrow
    mapped = {own.field_id: tuple(own.names) for own in table.name_mapping() or ()}
    columns = tuple(
        TableColumn(
            own.name,
            mapped.get(own.field_id, (own.name,)),
            own.field_id,
            to_arrow(own.field_type),
            own.initial_default,
        )
        for own in scan.projection().fields
    )
    names = {own.id: own.name for own in columns}
    for task in scan.plan_files():
        if task.delete_files:
            raise DataError(
                f"{name} has Iceberg delete files (merge-on-read), which we do not apply. Compact the table first."
            )
        if task.file.file_format.name != "PARQUET":
            raise DataError(
                f"{name} has {task.file.file_format.name} data files, and we read only Parquet ones."
            )
        fields = enumerate(table.specs()[task.file.spec_id].fields)
        partition = tuple(
            (names[own.source_id], task.file.partition[i])
            for i, own in fields
            if str(own.transform) == "identity" and own.source_id in names
        )
        yield task.file.file_path, TableView(name, scan.snapshot().snapshot_id, columns, partition)


def _data_file(path: str, root: File | None) -> File:
    file = locate(re.sub(r"^file:/+", "/", re.sub(r"^s3[an]:", "s3:", path)))
    if isinstance(file, ObjectFile) and isinstance(
        root, ObjectFile
    ):  # with the settings of the table's own URI
        return ObjectFile(root.uri.replace(root.path, file.path, 1), file.path)
    return file


def found_in(location: Location) -> list[tuple[File, bool, TableView | None]] | None:
    """As `storage.files.find`, with each file's view if the location is a table. None is for no file at all."""
    text = os.fspath(location)
    snapshot = location.snapshot if isinstance(location, AtSnapshot) else None
    root, kind = None if text.startswith("iceberg://") else locate(text), "an Iceberg"
    if root is None or re.search(_METADATA, root.path):
        listed = _iceberg(text, root, snapshot)
    else:
        try:
            files = find(text)
        except InTable as table:
            if (
                "Hudi" in table.kind
                or locate(table.root).address.partition("#")[0] != root.address.partition("#")[0]
            ):
                raise
            kind = table.kind
            listed = (
                _delta(root, snapshot) if "Delta" in table.kind else _iceberg(text, root, snapshot)
            )
        else:
            if snapshot is not None:
                raise SpecError(
                    f"{root.name} is not a Delta Lake or Iceberg table, so it has no snapshots."
                )
            return [(file, came_along, None) for file, came_along in files] or None
    try:
        return [(_data_file(path, root), False, view) for path, view in listed]
    except (Error, MemoryError):
        raise
    except Exception as error:
        reason = " ".join(scrub(error, text).split())[:400]
        is_passing = re.search(
            r"(?i)connection (refused|reset|error)|timed out|\b50[0234]\b|slow ?down", reason
        )
        raise (RetryLaterError if is_passing else DataError)(
            f"{redact(text)} is {kind} table that cannot be read: {reason}"
        ) from None
