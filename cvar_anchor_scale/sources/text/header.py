"""Finds a text file's separator and header line."""

from __future__ import annotations

import csv
import io
import itertools
import re
from dataclasses import dataclass

from cvar_anchor_scale.sources.text.quoting import RecordError
from cvar_anchor_scale.spec.entries import CsvOptions
from cvar_anchor_scale.spec.plan import ReadPlanner
from cvar_anchor_scale.spec.resolve import fold_name

_DELIMITERS = ",;\t|"
_MOST_LINES_ABOVE = 100


@dataclass(frozen=True)
class Header:
    """The column names, and where the rows begin."""

    names: tuple[str, ...]
    delimiter: str
    lines: int  # up to and including the header
    is_given: bool = False  # by [csv] columns


def cells_of(record: str, delimiter: str) -> list[str]:
    """The cells of one record whose quoting is regular."""
    try:
        return next(csv.reader(io.StringIO(record, newline=""), delimiter=delimiter), [])
    except csv.Error:
        return record.split(delimiter)


def _header_at(lines: list[str], start: int, delimiter: str, options: CsvOptions) -> Header:
    quote = '"' if options.quote is None else options.quote
    reader = csv.reader(
        lines[start:],
        delimiter=delimiter,
        skipinitialspace=delimiter != " ",
        quotechar=quote or None,
        quoting=csv.QUOTE_MINIMAL if quote else csv.QUOTE_NONE,
        escapechar=options.escape or None,
    )
    try:
        names = tuple(name.strip() for name in next(reader))
    except csv.Error:
        names = ()
    return Header(names, delimiter, start + reader.line_num)


def _given(candidates: list[Header], start: int, names: tuple[str, ...]) -> Header:
    """The header of a file that has none: the spec's names, and the separator that gives as many cells."""
    fitting = min(
        candidates, key=lambda own: (len(own.names) < len(names), abs(len(own.names) - len(names)))
    )
    return Header(names, fitting.delimiter, start, is_given=True)


def find_header(head: str, planner: ReadPlanner, *, first_line_only: bool) -> Header | None:
    """The first line that has the spec's columns, or else the one with most. None for a file without text.

    The spec says which columns to expect, so neither line nor separator has to be guessed from the shape of the rows.
    """
    options = planner.spec.csv
    skip = options.skip or 0
    lines = list(itertools.islice(io.StringIO(head, newline=""), skip + 2 * _MOST_LINES_ABOVE))
    if not "".join(lines).strip():
        return None
    declared = re.match(r'"?sep=([!#-~\t])"?[,;\t|]*\s*$', lines[0], re.IGNORECASE)
    delimiters = options.delimiter or (declared[1] if declared else _DELIMITERS)
    starts = [
        i
        for i in range(max(skip, bool(declared)), min(len(lines), skip + _MOST_LINES_ABOVE))
        if lines[i].strip()
    ]
    if not starts:
        raise RecordError(0, "there is no header line. Check [csv] skip.")

    def score(header: Header) -> tuple[int, int]:
        return len(planner.names.intersection(map(fold_name, header.names))), sum(
            map(bool, header.names)
        )

    best = None
    for start in (
        starts[:1] if first_line_only or options.skip is not None or options.columns else starts
    ):
        candidates = [_header_at(lines, start, delimiter, options) for delimiter in delimiters]
        found = max(candidates, key=score)
        if planner.is_served_by(found.names):
            return found
        if options.columns:
            return _given(candidates, start, options.columns)
        # A later line must be clearly better, or a row that happens to spell a column's name could win.
        if (
            best is None
            or score(found)[0] > score(best)[0]
            or (score(found) > score(best) and score(best)[1] <= 1)
        ):
            best = found
    return best


def has_row_names(header: Header, line: str, rows: list[str]) -> bool:
    """Whether rows are as R's write.table leaves them, each with a name in front that the header lacks."""
    cells = [cells_of(row, header.delimiter) for row in rows]
    if not line.startswith('"') or {len(own) for own in cells} != {len(header.names) + 1}:
        return False
    if not all(row.startswith('"') for row in rows) or len({own[0] for own in cells}) < len(rows):
        return False
    if any(own[-1].strip() for own in cells):
        return True
    # Otherwise the rows could also end in a separator. But R quotes its row numbers, and no other number.
    bare_number = rf"{re.escape(header.delimiter)}-?[\d.]+{re.escape(header.delimiter)}"
    return all(own[0].isdigit() for own in cells) and any(
        re.search(bare_number, row) for row in rows
    )
