"""Brings any writer's quoting to that of RFC 4180, so that the rest of the reader knows only one kind.

Afterwards a cell is either free of quotes, or wrapped in them with each inner one doubled. No line is added or lost.
"""

from __future__ import annotations

import re
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvar_anchor_scale.errors import warn

_QUOTE, _LF, _CR, _BACKSLASH = b'"\n\r\\'
_NUMBER = re.compile(rb"\s*[-+]?[\d.,]*\d\s*")
_LINE_END = re.compile(rb"\r\n|\r|\n")


class RecordError(Exception):
    """The text is broken, below so many line ends of the text at hand."""

    def __init__(self, lines: int, problem: str) -> None:
        super().__init__(problem)
        self.lines, self.problem = lines, problem


def count_lines(text: bytes) -> int:
    """How many line ends there are, of any kind."""
    return text.count(b"\n") + (text.count(b"\r") - text.count(b"\r\n") if b"\r" in text else 0)


def _wrapped(cell: bytes) -> bytes:
    return b'"' + cell.replace(b'"', b'""') + b'"'


def _line_start(text: bytes, at: int) -> int:
    newline = text.rfind(b"\n", 0, at)
    return max(newline, text.rfind(b"\r", newline + 1, at)) + 1


@dataclass(frozen=True)
class Quoting:
    """One file's quoting. `quote` and `escape` are the spec's settings, and None leaves them to be worked out."""

    name: str
    delimiter: bytes
    quote: bytes | None
    escape: bytes | None

    def regular(self, text: bytes, *, is_last: bool) -> tuple[bytes, int]:
        """The whole records among some whole lines, rewritten, and how many bytes of the text they were."""
        if not any(mark and mark in text for mark in (b'"', self.quote, self.escape)):
            return text, len(text)
        if (end := self._regular_until(text, is_last)) is not None:
            return text[:end], end
        if self.escape is None and b'\\"' in text:
            for escape in (b"", b"\\"):  # a cell that ends in a backslash is tried first
                with suppress(RecordError):
                    return self._rewritten(text, escape, is_last, allow_strays=False)
        # Between tabs and pipes, writers seldom quote, so a quote that pairs with none is just a letter.
        return self._rewritten(
            text,
            self.escape or b"",
            is_last,
            allow_strays=self.delimiter in b"\t|" and not self.quote,
        )

    def _regular_until(self, text: bytes, is_last: bool) -> int | None:
        """Where the last whole record ends, if the text needs no change. This is the usual case, and vectorised."""
        if self.quote not in (None, b'"') or (self.escape and self.escape in text):
            return None
        data = np.frombuffer(
            text, np.uint8
        )  # its last byte ends a line, and also stands before the first
        quotes = np.flatnonzero(data == _QUOTE)
        is_edge = np.zeros(256, np.bool_)
        is_edge[[self.delimiter[0], _LF, _CR, _QUOTE]] = True
        if not (is_edge[data[quotes[::2] - 1]].all() and is_edge[data[quotes[1::2] + 1]].all()):
            return None
        ends = np.flatnonzero((data == _LF) | (data == _CR) if b"\r" in text else data == _LF)
        before = np.searchsorted(quotes, ends)
        if len(quotes) % 2 and (is_last or (data[quotes - 1] == _BACKSLASH).any()):
            return None
        bounds = [*quotes.tolist(), len(text) - 1] if (before % 2).any() else []
        if any(
            self._swallows_rows(text, *bounds[i - 1 : i + 1])
            for i in np.unique(before[before % 2 == 1]).tolist()
        ):
            return None
        return int(ends[before % 2 == 0].max(initial=-1)) + 1

    def _swallows_rows(self, text: bytes, opening: int, closing: int) -> bool:
        """Whether the lines that two quotes would join are each a row, with cells and numbers where the first has."""
        if (
            self.quote
            or self.delimiter not in text[opening:closing]
            or not (end := _LINE_END.search(text, closing))
        ):
            return False
        shapes = {
            tuple(
                bool(_NUMBER.fullmatch(cell)) if cell else None
                for cell in line.split(self.delimiter)
            )
            for line in _LINE_END.split(text[_line_start(text, opening) : end.start()])
            if line
        }
        spans_lines = _LINE_END.search(text, opening, closing) is not None
        is_numeric = (
            True in column and False not in column for column in zip(*shapes, strict=False)
        )
        return spans_lines and len(set(map(len, shapes))) == 1 and any(is_numeric)

    @cached_property
    def _separators(self) -> bytes:
        return re.escape(self.delimiter) + rb"\r\n"

    def _unescaped(self, cell: bytes, escape: bytes) -> bytes:
        if not escape or escape not in cell:
            return cell
        if (
            not self.escape
        ):  # a guess holds for one block only, so it must not change what other blocks leave alone
            return re.sub(rb'\\(")|(\\\\)', rb"\1\2", cell)
        return re.sub(
            re.escape(escape) + rb"([^0-9A-Za-z])", rb"\1", cell
        )  # \N still marks a missing value

    def _rewritten(
        self, text: bytes, escape: bytes, is_last: bool, *, allow_strays: bool
    ) -> tuple[bytes, int]:
        """Rewrite each cell that has a quote or an escape in it."""
        quote, apart = b'"' if self.quote is None else self.quote, self._separators
        q, e = re.escape(quote), re.escape(escape)
        pair, spaces = (e + b".|" if escape else b""), b"" if self.delimiter == b" " else b" *"
        special = re.compile(b'["' + q + re.escape(self.escape or b"") + b"]")
        opening = re.compile(
            spaces + b"%b((?:%b[^%b%b]++|%b%b)*+)" % (q, pair, q, e, q, q) if quote else b"(?!)",
            re.S,
        )
        closing = re.compile(q + spaces + b"(?=[" + apart + b"])")
        bare = re.compile(b"(?:%b[^%b])*+" % (pair if self.escape else b"", apart), re.S)
        parts: list[bytes] = []
        done = record = whole = (
            0  # where the text is rewritten to; where the open record begins, and its first part
        )
        while found := special.search(text, done):
            if (line := _line_start(text[done : found.start()], found.start() - done)) > 0:
                parts.append(text[done : done + line])
                done, record, whole = done + line, done + line, len(parts)
            start = max(done, text.rfind(self.delimiter, done, found.start()) + 1)
            parts.append(text[done:start])
            if quoted := opening.match(text, start):
                closed = closing.match(text, quoted.end())
                if self._swallows_rows(
                    text, quoted.start(1), min(quoted.end(), len(text) - 1)
                ) and (closed or allow_strays):
                    warn(
                        f"{self.name} has a quote that would join several whole rows into one cell, so it is taken "
                        'for a letter. Set [csv] quote = "" if no cell is quoted, or quote = \'"\' to join them.'
                    )
                elif closed:
                    parts.append(
                        _wrapped(self._unescaped(quoted[1].replace(2 * quote, quote), escape))
                    )
                    done = closed.end()
                    continue
                elif quoted.end() == len(text) and not is_last:
                    return b"".join(parts[:whole]), record
                elif not allow_strays:
                    raise RecordError(count_lines(text[:start]), _broken(quoted.end() == len(text)))
            cell = bare.match(text, start)
            assert cell
            if (done := cell.end()) == len(text):  # the last line end is escaped
                if is_last:
                    raise RecordError(count_lines(text[:start]), "the file ends in an escape.")
                return b"".join(parts[:whole]), record
            parts.append(_wrapped(self._unescaped(cell[0], self.escape or b"")))
        return b"".join([*parts, text[done:]]), len(text)


def _broken(at_end: bool) -> str:
    problem = "a quote is never closed" if at_end else "a quoted cell does not end at a separator"
    return f'{problem}. A quote inside a quoted cell is written "". For other habits set [csv] escape, or quote = "".'
