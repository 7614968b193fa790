"""Lines and records in the bytes of a text file, and the error for text that is broken.

These are shared by every step that comes before the text is in Arrow columns. A line ends in LF,
CRLF or CR, and one file may mix them. A record ends at a line end that is not inside quotes.
"""

from __future__ import annotations

import csv
import io
import re

import numpy as np

from cvar_anchor_scale.arrays import Ints

LINE_END = re.compile(rb"\r\n|\r|\n")

# The values of single bytes, for searches with NumPy.
QUOTE = ord('"')
LF = ord("\n")
CR = ord("\r")


class RecordError(Exception):
    """Some text is broken, so that it cannot be decoded or split into records and fields.

    `n_lines_above` counts the lines above the fault within the text at hand, which is usually one
    segment. `file` catches the error and adds the lines above that segment.
    """

    def __init__(self, n_lines_above: int, problem: str) -> None:
        super().__init__(problem)
        self.n_lines_above = n_lines_above
        self.problem = problem


def count_lines(text: bytes) -> int:
    """Return the number of line ends of any kind."""
    n_lines = text.count(b"\n")
    if b"\r" in text:
        n_lines += text.count(b"\r") - text.count(b"\r\n")
    return n_lines


def find_line_start(text: bytes, offset: int) -> int:
    """Return the offset just after the last line end before `offset`, or 0 if there is none."""
    last_lf = text.rfind(b"\n", 0, offset)
    last_cr = text.rfind(b"\r", last_lf + 1, offset)
    return max(last_lf, last_cr) + 1


def find_record_ends(segment: bytes) -> Ints:
    """Return the offset just after each record of a segment, with shape (n_records,)."""
    data = np.frombuffer(segment, np.uint8)
    is_line_end = data == LF
    if b"\r" in segment:
        is_before_lf = np.append(is_line_end[1:], False)
        is_line_end |= (data == CR) & ~is_before_lf
    ends = np.flatnonzero(is_line_end)

    # A segment's quoting is regular, so a byte is inside quotes if an odd number come before it.
    if b'"' in segment:
        n_quotes_before = np.searchsorted(np.flatnonzero(data == QUOTE), ends)
        ends = ends[n_quotes_before % 2 == 0]
    return ends + 1


def split_fields(record: str, delimiter: str) -> list[str]:
    """Return the fields of one record whose quoting is regular, without their quotes."""
    try:
        return next(csv.reader(io.StringIO(record, newline=""), delimiter=delimiter), [])
    except csv.Error:
        return record.split(delimiter)
