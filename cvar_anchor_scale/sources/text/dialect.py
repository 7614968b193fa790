"""Works out how a text file is written: its header, its quoting and the shape of its rows.

`file` calls `detect_dialect` on the file's beginning, which tells enough to cut segments. It then
calls `learn_row_shape` on the first segment, which adds what `parsing` needs.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

from cvar_anchor_scale.errors import warn
from cvar_anchor_scale.sources.text.encoding import convert_to_utf8
from cvar_anchor_scale.sources.text.header import Header, find_header
from cvar_anchor_scale.sources.text.quoting import Quoting
from cvar_anchor_scale.sources.text.records import (
    RecordError,
    find_line_start,
    find_record_ends,
    split_fields,
)
from cvar_anchor_scale.spec.plan import ReadPlanner

_N_SAMPLE_ROWS = 200


@dataclass(frozen=True)
class Dialect:
    """How one text file is written."""

    file_name: str
    encoding: str | None  # None means UTF-8 or Windows-1252, which is judged for each segment.
    header: Header
    quoting: Quoting
    header_line: bytes  # With regular quoting. It is empty if the file has no header line.
    has_row_names: bool = False  # Each row begins with a field that the header lacks, as R writes.
    n_first_row_fields: int = 0

    @property
    def field_names(self) -> tuple[str, ...]:
        """The name of each field that a row should have. That of R's row names is empty."""
        return ("", *self.header.names) if self.has_row_names else self.header.names

    @property
    def repeated_header(self) -> bytes:
        """The text by which the header is known further down, where files were joined."""
        return self.header_line.strip(b'"')

    def find_rows(self, segment: bytes) -> Iterator[tuple[int, bytes]]:
        """Yield the offset and the text, without its line end, of each record that is a row.

        Blank lines, records of empty fields and repeats of the header are not rows.
        """
        filler = b' \t\r\n"' + self.quoting.delimiter
        repeated_header = self.repeated_header
        for start, end in itertools.pairwise([0, *find_record_ends(segment).tolist()]):
            record = segment[start:end].rstrip(b"\r\n")
            if record.strip(filler) and record.strip(b'"') != repeated_header:
                yield start, record


def detect_dialect(
    file_name: str,
    head: bytes,
    planner: ReadPlanner,
    *,
    encoding: str | None,
    may_end_mid_line: bool,
    first_line_only: bool,
) -> Dialect | None:
    """Return the dialect of a file that begins with `head`, or None if it has no text.

    `encoding` is the one that `head` has been converted from, if any. With `first_line_only`, the
    header is not searched for below the first line.
    """
    whole_lines = head[: find_line_start(head, len(head))] if may_end_mid_line else head
    if not encoding:
        with suppress(RecordError):  # Parsing the rows meets the fault again, and gives its line.
            whole_lines = convert_to_utf8(whole_lines)
    text = whole_lines.decode(errors="replace")
    header = find_header(text, planner, first_line_only=first_line_only)
    if header is None:
        return None

    options = planner.spec.csv
    quoting = Quoting(
        file_name=file_name,
        delimiter=header.delimiter.encode(),
        quote=None if options.quote is None else options.quote.encode(),
        escape=None if options.escape is None else options.escape.encode(),
    )
    return Dialect(
        file_name=file_name,
        encoding=encoding,
        header=header,
        quoting=quoting,
        header_line=_extract_header_line(head, header, quoting),
    )


def _extract_header_line(head: bytes, header: Header, quoting: Quoting) -> bytes:
    """Return the header's last line as it would stand in a segment, without its line end."""
    if header.is_from_spec:
        return b""
    line = head.splitlines()[header.n_lines - 1] + b"\n"
    with suppress(RecordError):
        line = quoting.make_regular(line, is_last=True).text
    return line.rstrip(b"\n")


def learn_row_shape(dialect: Dialect, first_segment: bytes) -> Dialect:
    """Return the dialect with how many fields the first row has, and whether rows have names."""
    # Latin-1 decodes any bytes, and only delimiters, quotes and digits matter here.
    first_rows = itertools.islice(dialect.find_rows(first_segment), _N_SAMPLE_ROWS)
    records = [record.decode("latin-1") for _, record in first_rows]
    if not records:
        return dialect

    has_row_names = _has_row_names(dialect, records)
    if has_row_names:
        warn(
            f"Each row of {dialect.file_name} has one cell more than the header, "
            "taken for R's row names."
        )
    first_row = split_fields(records[0], dialect.header.delimiter)
    return replace(dialect, has_row_names=has_row_names, n_first_row_fields=len(first_row))


def _has_row_names(dialect: Dialect, records: list[str]) -> bool:
    """Whether each record begins with a name that the header lacks, as R's write.table leaves it.

    R quotes the header and the row names, and no two rows have the same name::

        "fare","zone"
        "1",12.5,"Bern"
        "2",7.25,"Chur"
    """
    is_header_quoted = dialect.header_line.startswith(b'"')
    if not is_header_quoted or not all(record.startswith('"') for record in records):
        return False

    header = dialect.header
    rows = [split_fields(record, header.delimiter) for record in records]
    if any(len(fields) != len(header.names) + 1 for fields in rows):
        return False
    row_names = {fields[0] for fields in rows}
    if len(row_names) < len(rows):
        return False
    if any(fields[-1].strip() for fields in rows):
        return True

    # The last field is always empty, so the rows could just as well end in a delimiter. But R
    # quotes its row numbers, and no other number.
    delimiter = re.escape(header.delimiter)
    unquoted_number = rf"{delimiter}-?[\d.]+{delimiter}"  # ,12.5,
    has_row_numbers = all(name.isdigit() for name in row_names)
    return has_row_numbers and any(re.search(unquoted_number, record) for record in records)
