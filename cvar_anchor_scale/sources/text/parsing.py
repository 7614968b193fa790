"""Splits a segment into Arrow columns of strings, for `file`.

Arrow's CSV parser does the splitting, but gives no types. It needs every record to be a row with
the same number of fields, as it is in most segments. Any other segment is first mended in Python,
record by record, which is much slower.
"""

from __future__ import annotations

from contextlib import suppress

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv

from cvar_anchor_scale.errors import warn
from cvar_anchor_scale.sources.text.dialect import Dialect
from cvar_anchor_scale.sources.text.encoding import convert_to_utf8
from cvar_anchor_scale.sources.text.fields import trim_and_nullify
from cvar_anchor_scale.sources.text.records import RecordError, count_lines, split_fields

_SPARE_BYTES = 1024  # Arrow is told to expect this much more, so that it takes a segment whole.
_MOST_ERROR_CHARACTERS = 100


def parse_segment(segment: bytes, dialect: Dialect, column_indices: list[int]) -> pa.Table:
    """Return some columns of a segment's rows as strings, with null for an empty field.

    `column_indices` are indices into the header's names. The table has a row for each record that
    `dialect.find_rows` yields. A segment that cannot be parsed raises RecordError.
    """
    field_indices = column_indices
    if dialect.has_row_names:
        field_indices = [index + 1 for index in column_indices]

    table = _parse_if_tidy(segment, dialect, field_indices)
    if table is not None:
        return table

    # Mending drops lines, so a fault in the encoding must be found first to get its line right.
    _ensure_utf8(segment, dialect)
    mended = _ensure_utf8(_mend_rows(segment, dialect), dialect)
    try:
        return _parse_with_arrow(mended, dialect, len(dialect.field_names), field_indices)
    except pa.ArrowInvalid as error:
        reason = str(error)[:_MOST_ERROR_CHARACTERS]
        raise RecordError(0, f"the rows from here on cannot be parsed ({reason}).") from None


def _parse_if_tidy(segment: bytes, dialect: Dialect, field_indices: list[int]) -> pa.Table | None:
    """Parse a segment as it stands, or return None if it may need mending.

    Its rows may have more fields than the header, as when each ends in a delimiter, if they all
    have as many as the file's first row and the extra ones are blank.
    """
    n_expected_fields = len(dialect.field_names)
    n_fields = dialect.n_first_row_fields
    if n_fields < n_expected_fields:
        return None
    if dialect.repeated_header and dialect.repeated_header in segment:
        return None

    extra_indices = range(n_expected_fields, n_fields)
    with suppress(pa.ArrowInvalid):
        text = _ensure_utf8(segment, dialect)
        table = _parse_with_arrow(text, dialect, n_fields, [*field_indices, *extra_indices])
        extra_columns = table.columns[len(field_indices) :]
        if not _has_blank_row(table) and all(map(_is_blank, extra_columns)):
            return table.select(range(len(field_indices)))
    return None


def _parse_with_arrow(
    text: bytes, dialect: Dialect, n_fields: int, field_indices: list[int]
) -> pa.Table:
    """Return some fields of UTF-8 text. Arrow raises an error unless each record has `n_fields`."""
    names = [str(index) for index in range(n_fields)]
    wanted_names = [names[index] for index in field_indices]
    return arrow_csv.read_csv(
        pa.BufferReader(text or b"\n"),  # Arrow refuses empty text.
        arrow_csv.ReadOptions(
            use_threads=False, block_size=len(text) + _SPARE_BYTES, column_names=names
        ),
        arrow_csv.ParseOptions(delimiter=dialect.header.delimiter, newlines_in_values=b'"' in text),
        arrow_csv.ConvertOptions(
            check_utf8=False,
            column_types=dict.fromkeys(wanted_names, pa.string()),
            include_columns=wanted_names,
            null_values=[""],
            strings_can_be_null=True,
        ),
    )


def _has_blank_row(table: pa.Table) -> bool:
    """Whether some row is blank in all these columns. Only its other fields tell if it is a row."""
    is_blank_so_far = None
    for column in table.columns:
        is_blank = pc.or_kleene(column.is_null(), pc.ascii_is_space(column))
        if is_blank_so_far is None:
            is_blank_so_far = is_blank
        else:
            is_blank_so_far = pc.and_(is_blank_so_far, is_blank)
        if not pc.any(is_blank_so_far).as_py():
            return False
    return True


def _is_blank(column: pa.ChunkedArray) -> bool:
    """Whether every field of a column is empty or holds only spaces."""
    return bool(trim_and_nullify(column, [""]).null_count == len(column))


def _ensure_utf8(text: bytes, dialect: Dialect) -> bytes:
    """Return the text in UTF-8, with a warning if that takes a guess at its encoding."""
    if dialect.encoding:  # It was converted as it was read.
        return text
    converted = convert_to_utf8(text)
    if converted is not text:
        warn(
            f"{dialect.file_name} is not UTF-8, so it is read as Windows-1252. "
            "If it is not, set [csv] encoding."
        )
    return converted


def _mend_rows(segment: bytes, dialect: Dialect) -> bytes:
    """Return the segment's rows alone, each with as many fields as the header calls for.

    A row may have extra fields at its end if they are blank, and may lack fields at its end if
    they have no name. Any other row of the wrong length raises RecordError.
    """
    names = dialect.field_names
    delimiter = dialect.quoting.delimiter
    lines = []
    for start, record in dialect.find_rows(segment):
        # Without quotes, counting the delimiters is enough, and is faster than splitting.
        if b'"' not in record and record.count(delimiter) + 1 == len(names):
            lines.append(record + b"\n")
            continue

        fields = split_fields(record.decode("latin-1"), dialect.header.delimiter)
        missing_names = names[len(fields) :]
        extra_fields = fields[len(names) :]
        if any(missing_names) or "".join(extra_fields).strip():
            problem = _describe_wrong_length(len(fields), dialect)
            raise RecordError(count_lines(segment[:start]), problem)

        if extra_fields:
            lines.append(record.rsplit(delimiter, len(extra_fields))[0] + b"\n")
        else:
            lines.append(record + delimiter * len(missing_names) + b"\n")
    return b"".join(lines)


def _describe_wrong_length(n_fields: int, dialect: Dialect) -> str:
    """Return the message for a row that has too few or too many fields."""
    names = dialect.field_names
    if n_fields < len(names):
        fault = f"nothing for column {names[n_fields]!r}"
    else:
        fault = f"more after column {names[-1]!r}"

    advice = "Mend the row, or check [csv] delimiter, quote, escape and skip."
    if n_fields == dialect.n_first_row_fields == len(names) + 1:
        advice += (
            " If each row begins with row names, as R writes them, give [csv] columns and skip = 1."
        )
    return f"the row has {n_fields} cells where {len(names)} are expected, with {fault}. {advice}"
