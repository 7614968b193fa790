"""Writes a stream of Arrow tables, such as predictions, as one Parquet or CSV file.

The file's ending chooses the format. Tables are written as they arrive, so the whole output never
has to fit in memory.
"""

from __future__ import annotations

from collections.abc import Iterable

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv
import pyarrow.parquet as pq

from cvar_anchor_scale.errors import DataError, SpecError
from cvar_anchor_scale.storage.files import Location, check_writable, locate, replace_atomically

_PARQUET_ENDING = ".parquet"
_COMPRESSION_BY_CSV_ENDING = {".csv": None, ".csv.gz": "gzip", ".csv.zst": "zstd"}

# Small tables are collected until they make a Parquet row group of at least this many rows.
_ROW_GROUP_ROWS = 2**19

# A spreadsheet runs a field that starts like this as a formula, unless it is just a signed number.
_FORMULA_START = r"^[\t\r]|^\s*[-=+@]"
_SIGNED_NUMBER = r"^\s*[-+][\d.,]+([eE][-+]?\d+)?\s*$"


def check_table_output(location: Location) -> None:
    """Refuse an output whose name does not tell its format, or that cannot be written."""
    _find_ending(location)
    check_writable(location)


def write_tables(location: Location, schema: pa.Schema, tables: Iterable[pa.Table]) -> int:
    """Write tables of one schema as one file, and return the number of rows.

    If anything fails on the way, any earlier file at the location is unchanged.
    """
    ending = _find_ending(location)
    with replace_atomically(location) as temporary_path:
        if ending == _PARQUET_ENDING:
            return _write_parquet(temporary_path, schema, tables)
        return _write_csv(temporary_path, schema, tables, _COMPRESSION_BY_CSV_ENDING[ending])


def _find_ending(location: Location) -> str:
    """Return the ending that tells an output's format, in lower case, or raise `SpecError`."""
    file = locate(location)
    endings = [_PARQUET_ENDING, *_COMPRESSION_BY_CSV_ENDING]
    for ending in endings:
        if file.path.lower().endswith(ending):
            return ending
    raise SpecError(f"{file.name} must end in {', '.join(endings)}.")


def _write_parquet(path: str, schema: pa.Schema, tables: Iterable[pa.Table]) -> int:
    """Write tables to a local Parquet file, and return the number of rows."""
    # A dictionary pays only where values repeat, which floats seldom do.
    dictionary_columns = [field.name for field in schema if not pa.types.is_floating(field.type)]

    n_rows = 0
    with (
        pa.OSFile(path, "wb") as stream,
        pq.ParquetWriter(stream, schema, use_dictionary=dictionary_columns) as writer,
    ):
        pending: list[pa.Table] = []
        for table in tables:
            pending.append(table)
            n_rows += len(table)
            if sum(map(len, pending)) >= _ROW_GROUP_ROWS:
                writer.write_table(pa.concat_tables(pending))
                pending = []
        if pending:
            writer.write_table(pa.concat_tables(pending))
    return n_rows


def _write_csv(
    path: str, schema: pa.Schema, tables: Iterable[pa.Table], compression: str | None
) -> int:
    """Write tables to a local CSV file, and return the number of rows."""
    for field in schema:
        if pa.types.is_nested(field.type):
            raise DataError(f"CSV cannot hold the nested column {field.name!r}. Write Parquet.")

    # A missing value that is alone on its line would be a blank line, which readers skip.
    options = arrow_csv.WriteOptions(null_string="NaN" if len(schema) == 1 else "")
    csv_schema = _prepare_for_csv(schema.empty_table()).schema

    n_rows = 0
    with (
        pa.output_stream(path, compression) as stream,
        arrow_csv.CSVWriter(stream, csv_schema, write_options=options) as writer,
    ):
        for table in tables:
            writer.write_table(_prepare_for_csv(table))
            n_rows += len(table)
    return n_rows


def _prepare_for_csv(table: pa.Table) -> pa.Table:
    """Return a table with its bytes as text, and with formulas escaped in text and column names."""
    columns = []
    for column in table.columns:
        if column.type in (pa.string(), pa.large_string(), pa.binary(), pa.large_binary()):
            columns.append(_escape_formulas(column.cast(pa.string())))
        else:
            columns.append(column)

    names = _escape_formulas(pa.array(table.column_names, pa.string()))
    return pa.table(columns, names=names.to_pylist())


def _escape_formulas(strings: pa.Array | pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
    """Put an apostrophe before each string that a spreadsheet would run, which keeps it text.

    For example, "=A1" becomes "'=A1", and "-1.5" stays as it is.
    """
    starts_like_formula = pc.match_substring_regex(strings, _FORMULA_START)
    if not pc.any(starts_like_formula).as_py():
        return strings

    is_number = pc.match_substring_regex(strings, _SIGNED_NUMBER)
    is_formula = pc.and_not(starts_like_formula, is_number)
    escaped = pc.replace_substring_regex(strings, "^", "'", max_replacements=1)
    return pc.if_else(is_formula, escaped, strings)
