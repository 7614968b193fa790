"""Lists the data files of one snapshot of an Iceberg table, for `lakehouse`.

The library `pyiceberg` reads the table's metadata. The rows themselves are read by `parquet`.

Each change to a table writes a new metadata file, and a *catalogue* is a service that knows the
current one. So a table can be named in three ways: as iceberg://catalogue/namespace/table, by a
metadata file, or by its folder.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

from cvar_anchor_scale.errors import DataError, import_extra
from cvar_anchor_scale.sources.table_access import DataFile, format_root, translate_s3_settings
from cvar_anchor_scale.sources.table_view import TableColumn, TableView
from cvar_anchor_scale.storage.files import File
from cvar_anchor_scale.storage.objects import ObjectFile
from cvar_anchor_scale.storage.secrets import redact

if TYPE_CHECKING:
    from pyiceberg.io import FileIO
    from pyiceberg.table import DataScan, FileScanTask, Table

CATALOGUE_PREFIX = "iceberg://"

_METADATA_SUFFIX = r"\.metadata\.json(\.gz)?$"
_NUMBERED_METADATA = rf"v?(\d+)\b.*{_METADATA_SUFFIX}"  # v3.metadata.json, 00003-ab.metadata.json
_VERSION_HINT = "version-hint.text"
_S3_OPTION_NAMES = {
    "key": "s3.access-key-id",
    "secret": "s3.secret-access-key",
    "endpoint": "s3.endpoint",
    "region": "s3.region",
}


def is_metadata_file(path: str) -> bool:
    """Whether a path is named like one of an Iceberg table's metadata files."""
    return re.search(_METADATA_SUFFIX, path) is not None


def _list_metadata_folder(root: File) -> list[str]:
    """Return the names of the files in a table's folder of metadata."""
    from pyarrow import fs

    filesystem = root.connect() if isinstance(root, ObjectFile) else fs.LocalFileSystem()
    entries = filesystem.get_file_info(fs.FileSelector(f"{root.path}/metadata"))
    return [entry.base_name for entry in entries]


def _find_current_metadata(root: File, file_io: FileIO) -> str:
    """Return the metadata file that the version hint names, or else the highest in version.

    The hint is a small file that holds a version's number or a metadata file's name.
    """
    folder = f"{format_root(root)}/metadata"
    names = _list_metadata_folder(root)
    versions = {}
    for name in names:
        if match := re.match(_NUMBERED_METADATA, name):
            versions[name] = int(match[1])

    if _VERSION_HINT in names:
        with file_io.new_input(f"{folder}/{_VERSION_HINT}").open() as stream:
            hint = stream.read().decode().strip()
        current_version = int(hint) if hint.isdigit() else None
    else:
        hint = ""
        current_version = max(versions.values(), default=None)

    candidates = {name for name, version in versions.items() if version == current_version}
    candidates |= {hint, f"{hint}.metadata.json"}.intersection(names)
    if len(candidates) != 1:
        raise DataError(
            f"Cannot tell which metadata of {root.name} is current. "
            "Name its .metadata.json file, or its catalogue."
        )
    return f"{folder}/{candidates.pop()}"


def _open_in_catalogue(location: str) -> Table:
    """Load iceberg://catalogue/namespace/table. Without a catalogue's name, the default is used."""
    catalogue_name, _, table_name = location.removeprefix(CATALOGUE_PREFIX).partition("/")
    catalogue = import_extra("pyiceberg.catalog", "lakehouse").load_catalog(catalogue_name or None)
    return catalogue.load_table(table_name.replace("/", "."))


def _open_at_root(root: File) -> Table:
    """Load a table from its folder, or from one of its metadata files."""
    options = translate_s3_settings(root, _S3_OPTION_NAMES)
    path = format_root(root)
    if not is_metadata_file(path):
        file_io = import_extra("pyiceberg.io", "lakehouse").load_file_io(options, path)
        path = _find_current_metadata(root, file_io)
    return import_extra("pyiceberg.table", "lakehouse").StaticTable.from_metadata(path, options)


def _list_columns(table: Table, scan: DataScan) -> tuple[TableColumn, ...]:
    """Return the columns that a table has in the scanned snapshot."""
    to_arrow_type = import_extra("pyiceberg.io.pyarrow", "lakehouse").schema_to_pyarrow
    # The name mapping gives the names that a column has in files without IDs.
    stored_names = {entry.field_id: tuple(entry.names) for entry in table.name_mapping() or ()}
    return tuple(
        TableColumn(
            name=field.name,
            stored_names=stored_names.get(field.field_id, (field.name,)),
            id=field.field_id,
            type=to_arrow_type(field.field_type),
            default=field.initial_default,
        )
        for field in scan.projection().fields
    )


def _check_readable(table_name: str, task: FileScanTask) -> None:
    """Refuse a data file that is not Parquet, or from which other files delete rows."""
    if task.delete_files:
        raise DataError(
            f"{table_name} has Iceberg delete files (merge-on-read), which we do not apply. "
            "Compact the table first."
        )
    file_format = task.file.file_format.name
    if file_format != "PARQUET":
        raise DataError(
            f"{table_name} has {file_format} data files, and we read only Parquet ones."
        )


def _find_partition_values(
    table: Table, task: FileScanTask, names_by_id: Mapping[int | None, str]
) -> tuple[tuple[str, object], ...]:
    """Return the name and the value of each column that the partition makes constant in a file.

    A partition by a transform of a column, such as its month, does not give the column's value.
    """
    partition_fields = table.specs()[task.file.spec_id].fields
    values = []
    for index, field in enumerate(partition_fields):
        if str(field.transform) == "identity" and field.source_id in names_by_id:
            values.append((names_by_id[field.source_id], task.file.partition[index]))
    return tuple(values)


def list_iceberg_files(
    location: str, root: File | None, snapshot: int | None
) -> Iterator[DataFile]:
    """Yield the data files of a snapshot, or of the current one if that is None.

    `root` is None if the location names a table in a catalogue.
    """
    if root is None:
        table = _open_in_catalogue(location)
        table_name = redact(location)
    else:
        table = _open_at_root(root)
        table_name = root.name

    scan = table.scan(snapshot_id=snapshot)
    columns = _list_columns(table, scan)
    names_by_id = {column.id: column.name for column in columns}
    for task in scan.plan_files():
        _check_readable(table_name, task)
        view = TableView(
            table=table_name,
            snapshot=scan.snapshot().snapshot_id,  # an empty table has none, but no files either
            columns=columns,
            partition=_find_partition_values(table, task, names_by_id),
        )
        yield DataFile(path=task.file.file_path, view=view)
