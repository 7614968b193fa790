"""Streams tables to Parquet or CSV."""

from __future__ import annotations

import os
from collections.abc import Iterable
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv
import pyarrow.parquet as pq

from cvar_anchor_scale.errors import DataError, SpecError
from cvar_anchor_scale.storage.files import Location, check_writable, locate, replacing

_CSV_ENDINGS = {".csv": None, ".csv.gz": "gzip", ".csv.zst": "zstd"}
_ROW_GROUP_ROWS = 1 << 19


def check_table_output(location: Location) -> None:
    """Refuse a name that does not tell the format, and an output that cannot be written."""
    file = locate(location)
    if not file.path.lower().endswith((".parquet", *_CSV_ENDINGS)):
        raise SpecError(f"{file.name} must end in .parquet, {', '.join(_CSV_ENDINGS)}.")
    check_writable(location)


def _inert(strings: Any) -> Any:
    """Text that a spreadsheet would run as a formula, behind the apostrophe that keeps it text."""
    formula = pc.match_substring_regex(strings, r"^[\t\r]|^\s*[-=+@]")
    if not pc.any(formula).as_py():
        return strings
    formula = pc.and_not(
        formula, pc.match_substring_regex(strings, r"^\s*[-+][\d.,]+([eE][-+]?\d+)?\s*$")
    )
    return pc.if_else(
        formula, pc.replace_substring_regex(strings, "^", "'", max_replacements=1), strings
    )


def _for_csv(table: Any) -> Any:
    columns = [
        _inert(c.cast(pa.string())) if c.type in (pa.string(), pa.binary()) else c
        for c in table.columns
    ]
    return pa.table(columns, names=_inert(pa.array(table.column_names, pa.string())).to_pylist())


def write_tables(location: Location, schema: Any, tables: Iterable[Any]) -> int:
    """Write all the tables as one file, or leave the earlier file. Returns the number of rows."""

    check_table_output(location)
    name, rows = os.path.basename(locate(location).path).lower(), 0
    with replacing(location) as temporary:
        if name.endswith(".parquet"):
            repeating = [field.name for field in schema if not pa.types.is_floating(field.type)]
            with (
                pa.OSFile(temporary, "wb") as stream,
                pq.ParquetWriter(stream, schema, use_dictionary=repeating) as writer,
            ):
                pending: list[Any] = []
                for table in tables:
                    pending.append(table)
                    rows += len(table)
                    if sum(map(len, pending)) >= _ROW_GROUP_ROWS:
                        writer.write_table(pa.concat_tables(pending))
                        pending = []
                if pending:
                    writer.write_table(pa.concat_tables(pending))
            return rows
        if nested := [field.name for field in schema if pa.types.is_nested(field.type)]:
            raise DataError(f"CSV cannot hold the nested column {nested[0]!r}. Write Parquet.")
        codec = next(codec for ending, codec in _CSV_ENDINGS.items() if name.endswith(ending))
        # A missing value that is alone on its line would be a blank line, which readers skip.
        options = arrow_csv.WriteOptions(null_string="NaN" if len(schema) == 1 else "")
        with (
            pa.output_stream(temporary, codec) as stream,
            arrow_csv.CSVWriter(
                stream, _for_csv(schema.empty_table()).schema, write_options=options
            ) as writer,
        ):
            for table in tables:
                writer.write_table(_for_csv(table))
                rows += len(table)
    return rows
