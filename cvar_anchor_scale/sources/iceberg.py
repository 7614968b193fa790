"""Lists the data files of one snapshot of an Iceberg table, for `lakehouse`.

The library `pyiceberg` reads the table's metadata. The rows themselves are read by `parquet`.

Each change to a table writes a new metadata file, and a *catalogue* is a service that knows the
current one. So a table can be named in three ways: as iceberg://catalogue/namespace/table, by a
metadata file, or by its folder.
"""

from __future__ import annotations

import gzip
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, cast

from cvar_anchor_scale.errors import DataError, import_extra
from cvar_anchor_scale.sources.table_access import DataFile, format_root, translate_s3_settings
from cvar_anchor_scale.sources.table_view import NestedColumn, TableColumn, TableView
from cvar_anchor_scale.storage.file_uris import convert_file_uri, is_file_uri
from cvar_anchor_scale.storage.files import File
from cvar_anchor_scale.storage.objects import ObjectFile
from cvar_anchor_scale.storage.secrets import redact

if TYPE_CHECKING:
    from pyiceberg.io import FileIO, InputFile
    from pyiceberg.table import DataScan, FileScanTask, Table
    from pyiceberg.table.name_mapping import MappedField
    from pyiceberg.types import NestedField

CATALOGUE_PREFIX = "iceberg://"

_METADATA_ENDINGS = (".metadata.json", ".metadata.json.gz", ".gz.metadata.json")
_METADATA_VERSION = r"v?(\d+)\b"  # as in v3.metadata.json and 00003-ab.metadata.json
_GZIP_SIGNATURE = b"\x1f\x8b"
_VERSION_HINT = "version-hint.text"
_S3_OPTION_NAMES = {
    "key": "s3.access-key-id",
    "secret": "s3.secret-access-key",
    "endpoint": "s3.endpoint",
    "region": "s3.region",
}


def is_metadata_file(path: str) -> bool:
    """Whether a path is named like one of an Iceberg table's metadata files."""
    return path.endswith(_METADATA_ENDINGS)


def _convert_location(location: str) -> str:
    """Return a location in the metadata as a path if it is local. Iceberg does not escape them."""
    return convert_file_uri(location, is_escaped=False) if is_file_uri(location) else location


class _PathFileIO:
    """Stands in for a table's `FileIO`, so that manifests are found by the same rule as data files.

    The library itself takes file://localhost/x for localhost/x, and file:///C:/x for /C:/x.
    """

    def __init__(self, file_io: FileIO) -> None:
        self._file_io = file_io
        self.properties = file_io.properties

    def new_input(self, location: str) -> InputFile:
        """Return a file to read."""
        return self._file_io.new_input(_convert_location(location))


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
        if is_metadata_file(name) and (match := re.match(_METADATA_VERSION, name)):
            versions[name] = int(match[1])

    if _VERSION_HINT in names:
        with file_io.new_input(f"{folder}/{_VERSION_HINT}").open() as stream:
            hint = stream.read().decode("utf-8-sig").strip()
        current_version = int(hint) if hint.isdigit() else None
    else:
        hint = ""
        current_version = max(versions.values(), default=None)

    candidates = {name for name, version in versions.items() if version == current_version}
    candidates |= {hint + ending for ending in ("", *_METADATA_ENDINGS)}.intersection(names)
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
    load_file_io = import_extra("pyiceberg.io", "lakehouse").load_file_io
    file_io = load_file_io(options, path)
    if not is_metadata_file(path):
        path = _find_current_metadata(root, file_io)

    # `StaticTable.from_metadata` would take a name that ends in .gz for a folder.
    with file_io.new_input(path).open() as stream:
        content = stream.read()
    if content.startswith(_GZIP_SIGNATURE):
        content = gzip.decompress(content)
    parser = import_extra("pyiceberg.table.metadata", "lakehouse").TableMetadataUtil
    metadata = parser.parse_raw(content.decode("utf-8-sig"))

    return import_extra("pyiceberg.table", "lakehouse").StaticTable(
        identifier=(path,),
        metadata=metadata,
        metadata_location=path,
        io=load_file_io(options | metadata.properties, path),
        catalog=import_extra("pyiceberg.catalog.noop", "lakehouse").NoopCatalog("none"),
    )


def _describe_column(field: NestedField, mapping: Sequence[MappedField] | None) -> TableColumn:
    """Return a column, or a field inside one.

    `mapping` is the level of the table's *name mapping* that holds the field. It gives the names
    that stand for each ID in files without IDs. If the table has none, the present names do.
    """
    stored_names: tuple[str, ...] = (field.name,)
    inner_mapping = None
    if mapping is not None:
        entry = next((entry for entry in mapping if entry.field_id == field.field_id), None)
        stored_names = () if entry is None else tuple(entry.names)
        inner_mapping = [] if entry is None else entry.fields

    field_type = field.field_type
    column = TableColumn(
        name=field.name,
        stored_names=stored_names,
        id=field.field_id,
        type=import_extra("pyiceberg.io.pyarrow", "lakehouse").schema_to_pyarrow(field_type),
        default=field.initial_default,
    )

    types = import_extra("pyiceberg.types", "lakehouse")
    if isinstance(field_type, types.StructType):
        children = [_describe_column(inner, inner_mapping) for inner in field_type.fields]
    elif isinstance(field_type, types.ListType):
        children = [_describe_column(field_type.element_field, inner_mapping)]
    elif isinstance(field_type, types.MapType):
        # Arrow puts a struct around the key and the value, which Iceberg does not have.
        pair = TableColumn(name="", stored_names=(), id=None, type=column.type.field(0).type)
        key = _describe_column(field_type.key_field, inner_mapping)
        value = _describe_column(field_type.value_field, inner_mapping)
        children = [NestedColumn.from_column(pair, [key, value])]
    else:
        return column
    return NestedColumn.from_column(column, children)


def _list_columns(table: Table, scan: DataScan) -> tuple[TableColumn, ...]:
    """Return the columns that a table has in the scanned snapshot."""
    name_mapping = table.name_mapping()
    mapping = None if name_mapping is None else list(name_mapping)
    return tuple(_describe_column(field, mapping) for field in scan.projection().fields)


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

    table.io = cast("FileIO", _PathFileIO(table.io))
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
        yield DataFile(path=_convert_location(task.file.file_path), view=view)
