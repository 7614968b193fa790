"""Finds a text file's header line and its delimiter, for `dialect`.

The spec says which columns to expect, so neither has to be guessed from the shape of the rows.
Each line near the top is split at each likely delimiter until those columns appear.
"""

from __future__ import annotations

import csv
import io
import itertools
import re
from dataclasses import dataclass
from typing import NamedTuple

from cvar_anchor_scale.sources.text.records import RecordError
from cvar_anchor_scale.spec.entries import CsvOptions
from cvar_anchor_scale.spec.plan import ReadPlanner
from cvar_anchor_scale.spec.resolve import fold_name

_LIKELY_DELIMITERS = ",;\t|"
_MOST_LINES_ABOVE = 100

# The first line by which a file tells Excel its delimiter, such as: sep=;
_SEP_LINE = re.compile(
    r"""
    "? sep=
    (?P<delimiter> [!#-~\t] )   # a tab, or any visible ASCII character but the quote
    "?
    [,;\t|]* \s* $              # a spreadsheet may have padded the line with empty fields
    """,
    re.IGNORECASE | re.VERBOSE,
)


@dataclass(frozen=True)
class Header:
    """A file's column names, and where its rows begin."""

    names: tuple[str, ...]
    delimiter: str
    n_lines: int  # The lines above the rows, those of the header included.
    is_from_spec: bool = False  # The file has no header line, and [csv] columns gives the names.


class _Score(NamedTuple):
    """How much a line looks like the header. Scores compare by their first count, then the next."""

    n_spec_columns: int
    n_names: int


def find_header(head: str, planner: ReadPlanner, *, first_line_only: bool) -> Header | None:
    """Return the first line that has the spec's columns, or None for a file without text.

    If no line has them all, the result is the line with most. Planning then fails on it, and can
    say which columns are missing.
    """
    options = planner.spec.csv
    n_skipped = options.skip or 0
    # More lines are kept than are searched, because a quoted name can hold line breaks.
    n_lines = n_skipped + 2 * _MOST_LINES_ABOVE
    lines = list(itertools.islice(io.StringIO(head, newline=""), n_lines))
    if not "".join(lines).strip():
        return None

    delimiters = options.delimiter or _LIKELY_DELIMITERS
    search_start = n_skipped
    if sep_line := _SEP_LINE.match(lines[0]):
        delimiters = options.delimiter or sep_line["delimiter"]
        search_start = max(n_skipped, 1)

    search_end = min(len(lines), n_skipped + _MOST_LINES_ABOVE)
    line_indices = [index for index in range(search_start, search_end) if lines[index].strip()]
    if not line_indices:
        raise RecordError(0, "there is no header line. Check [csv] skip.")
    if first_line_only or options.skip is not None or options.columns:
        line_indices = line_indices[:1]

    best = None
    for index in line_indices:
        candidates = [_read_header(lines, index, delimiter, options) for delimiter in delimiters]
        header = max(candidates, key=lambda candidate: _score(candidate, planner))
        if planner.is_served_by(header.names):
            return header
        if options.columns:
            delimiter = _choose_delimiter(candidates, n_columns=len(options.columns))
            return Header(
                names=options.columns, delimiter=delimiter, n_lines=index, is_from_spec=True
            )
        if best is None or _is_clearly_better(_score(header, planner), _score(best, planner)):
            best = header
    return best


def _read_header(lines: list[str], index: int, delimiter: str, options: CsvOptions) -> Header:
    """Return the header that the file has if it begins at `lines[index]`, with that delimiter."""
    quote = '"' if options.quote is None else options.quote
    reader = csv.reader(
        lines[index:],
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
    return Header(names=names, delimiter=delimiter, n_lines=index + reader.line_num)


def _score(header: Header, planner: ReadPlanner) -> _Score:
    """Count the names in a header that the spec uses, and those that are not empty."""
    spec_columns = planner.mentioned_names.intersection(map(fold_name, header.names))
    n_names = len(header.names) - header.names.count("")
    return _Score(n_spec_columns=len(spec_columns), n_names=n_names)


def _is_clearly_better(later: _Score, earlier: _Score) -> bool:
    """Whether a later line should replace an earlier one as the likeliest header.

    Being a little better is not enough, or a row that happens to spell a column's name could win.
    So more names count only against a line that has one at most, such as a title.
    """
    if later.n_spec_columns > earlier.n_spec_columns:
        return True
    return later > earlier and earlier.n_names <= 1


def _choose_delimiter(candidates: list[Header], *, n_columns: int) -> str:
    """Return the delimiter that splits a line most nearly into `n_columns` fields.

    Any that gives too many fields is better than one that gives too few.
    """

    def measure_misfit(candidate: Header) -> tuple[bool, int]:
        n_fields = len(candidate.names)
        return n_fields < n_columns, abs(n_fields - n_columns)

    return min(candidates, key=measure_misfit).delimiter
