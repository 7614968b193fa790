r"""Rewrites any writer's quoting as that of RFC 4180, so that later steps know only one kind.

That kind is called *regular* here: a field is either free of quotes, or wrapped in them with each
inner quote doubled. `segments` has every segment made regular as it is cut. For example::

    "a \"big\" one"    becomes    "a ""big"" one"
    5" nails           becomes    "5"" nails"

No line is added or lost, so the lines of the rewritten text can be counted for an error message.
"""

from __future__ import annotations

import re
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cvar_anchor_scale.errors import warn
from cvar_anchor_scale.sources.text.records import (
    CR,
    LF,
    LINE_END,
    QUOTE,
    RecordError,
    count_lines,
    find_line_start,
)

_BACKSLASH = ord("\\")
_NUMBER = re.compile(rb"\s*[-+]?[\d.,]*\d\s*")  # Roughly a number, such as -1,234.5
_MATCHES_NOTHING = rb"(?!)"
_QUOTING_ADVICE = (
    'A quote inside a quoted cell is written "". For other habits set [csv] escape, or quote = "".'
)


class RegularText(NamedTuple):
    """Whole records with regular quoting, and how many bytes they were before any rewriting."""

    text: bytes
    n_bytes_used: int


@dataclass(frozen=True)
class Quoting:
    """How one file quotes its fields.

    `quote` and `escape` are the spec's [csv] settings. Empty bytes say that the file has no such
    character, and None leaves it to be worked out from the text.
    """

    file_name: str
    delimiter: bytes
    quote: bytes | None
    escape: bytes | None

    def make_regular(self, text: bytes, *, is_last: bool) -> RegularText:
        """Return the whole records among some whole lines, with regular quoting.

        The lines may end inside a quoted field. That record is then left for the next call, unless
        `is_last` says that no more text follows.
        """
        special_characters = (b'"', self.quote, self.escape)
        if not any(character and character in text for character in special_characters):
            return RegularText(text=text, n_bytes_used=len(text))

        end = self._find_end_if_regular(text, is_last=is_last)
        if end is not None:
            return RegularText(text=text[:end], n_bytes_used=end)

        # \" is an escaped quote, or the end of a field such as "C:\". The latter is tried first.
        if self.escape is None and b'\\"' in text:
            for guessed_escape in (b"", b"\\"):
                with suppress(RecordError):
                    rewriter = _Rewriter(self, guessed_escape, allow_strays=False, is_last=is_last)
                    return rewriter.rewrite(text)

        # Writers seldom quote between tabs and pipes, so there an unpaired quote is just a letter.
        allow_strays = self.delimiter in b"\t|" and not self.quote
        rewriter = _Rewriter(self, self.escape or b"", allow_strays=allow_strays, is_last=is_last)
        return rewriter.rewrite(text)

    def _find_end_if_regular(self, text: bytes, *, is_last: bool) -> int | None:
        """Return the offset after the last whole record, or None if the text may need rewriting.

        Most files are regular already, so this check is vectorised.
        """
        if self.quote not in (None, b'"'):
            return None
        if self.escape and self.escape in text:
            return None

        # In regular text the quotes open and close by turns. A doubled one closes and opens again.
        # So each has, on its outer side, the edge of a field or another quote.
        data = np.frombuffer(text, np.uint8)
        quotes = np.flatnonzero(data == QUOTE)
        is_edge = np.zeros(256, np.bool_)
        is_edge[[self.delimiter[0], LF, CR, QUOTE]] = True
        # A quote at offset 0 looks back to index -1. That is right, as the last byte ends a line.
        before_opening = data[quotes[::2] - 1]
        after_closing = data[quotes[1::2] + 1]
        if not (is_edge[before_opening].all() and is_edge[after_closing].all()):
            return None

        # An open field is fine if more text follows, unless \" may have upset the count.
        is_left_open = len(quotes) % 2 == 1
        if is_left_open and (is_last or (data[quotes - 1] == _BACKSLASH).any()):
            return None

        is_line_end = data == LF
        if b"\r" in text:
            is_line_end |= data == CR
        line_ends = np.flatnonzero(is_line_end)
        n_quotes_before = np.searchsorted(quotes, line_ends)
        is_quoted = n_quotes_before % 2 == 1

        if is_quoted.any():
            # The end of the text stands in for the closing quote of a field that is left open.
            offsets = [*quotes.tolist(), len(text) - 1]
            for closing_index in np.unique(n_quotes_before[is_quoted]).tolist():
                if self.is_joining_rows(text, offsets[closing_index - 1], offsets[closing_index]):
                    return None

        return int(line_ends[~is_quoted].max(initial=-1)) + 1

    def is_joining_rows(self, text: bytes, opening: int, closing: int) -> bool:
        """Whether the quotes at two offsets would join lines that are really rows of their own.

        The lines are taken for rows if they have equally many fields, and some column holds only
        numbers and empty fields. These two are rows, and not one record with a long second field::

            1,"Nord,2.5
            2,Sud",3.5

        If the spec names the quote, it is always believed.
        """
        if self.quote or self.delimiter not in text[opening:closing]:
            return False
        if not LINE_END.search(text, opening, closing):
            return False
        last_line_end = LINE_END.search(text, closing)
        if not last_line_end:
            return False

        lines = LINE_END.split(text[find_line_start(text, opening) : last_line_end.start()])
        rows = [line.split(self.delimiter) for line in lines if line]
        if len({len(fields) for fields in rows}) != 1:
            return False
        return any(_is_column_of_numbers(column) for column in zip(*rows, strict=True))


def _is_column_of_numbers(fields: tuple[bytes, ...]) -> bool:
    """Whether some fields are not empty, and all of those are numbers."""
    return any(fields) and all(_NUMBER.fullmatch(field) for field in fields if field)


class _FieldPatterns(NamedTuple):
    """The regular expressions that take fields apart, for one delimiter, quote and escape."""

    special: re.Pattern[bytes]  # A character for whose sake its field must be rewritten.
    quoted: re.Pattern[bytes]  # An opening quote and the content after it, which is group 1.
    closing: re.Pattern[bytes]  # A closing quote that is the end of its field.
    bare: re.Pattern[bytes]  # A whole field, in which any quote is just a letter.


def _compile_patterns(
    *, delimiter: bytes, quote: bytes, escape: bytes, is_escape_guessed: bool
) -> _FieldPatterns:
    """Build the patterns for one way of quoting. `quote` and `escape` may be empty."""
    quote_pattern = re.escape(quote)
    escape_pattern = re.escape(escape)
    field_ends = re.escape(delimiter) + rb"\r\n"
    padding = b"" if delimiter == b" " else b" *"
    escaped_character = escape_pattern + b"."  # \"

    # The content of a quoted field, such as: say ""hi"" or \"bye\"
    # The repeats are possessive (++ and *+), so that a long field is never searched twice.
    quoted_parts = [escaped_character] if escape else []
    quoted_parts.append(b"[^%b%b]++" % (quote_pattern, escape_pattern))
    quoted_parts.append(2 * quote_pattern)
    content = b"(?:%b)*+" % b"|".join(quoted_parts)
    quoted = b"%b%b(%b)" % (padding, quote_pattern, content) if quote else _MATCHES_NOTHING

    # A field without quotes round it, such as: 5" nails\, loose
    # Only an escape that the spec names counts there.
    bare_part = b"[^%b]" % field_ends
    special_characters = b'"' + quote_pattern
    if escape and not is_escape_guessed:
        bare_part = escaped_character + b"|" + bare_part
        special_characters += escape_pattern

    return _FieldPatterns(
        special=re.compile(b"[%b]" % special_characters),
        quoted=re.compile(quoted, re.DOTALL),
        closing=re.compile(b"%b%b(?=[%b])" % (quote_pattern, padding, field_ends)),
        bare=re.compile(b"(?:%b)*+" % bare_part, re.DOTALL),
    )


class _Rewriter:
    """One attempt to make text regular, field by field. This is the slow path.

    `escape` is the spec's, a guess, or empty for none. A *stray* is a quote at the start of a field
    that no quote at the end of a field closes. It is an error unless `allow_strays` is true.
    """

    def __init__(
        self, quoting: Quoting, escape: bytes, *, allow_strays: bool, is_last: bool
    ) -> None:
        self._quoting = quoting
        self._quote = b'"' if quoting.quote is None else quoting.quote
        self._escape = escape
        self._is_escape_guessed = not quoting.escape
        self._allow_strays = allow_strays
        self._is_last = is_last
        self._patterns = _compile_patterns(
            delimiter=quoting.delimiter,
            quote=self._quote,
            escape=escape,
            is_escape_guessed=self._is_escape_guessed,
        )

    def rewrite(self, text: bytes) -> RegularText:
        """Rewrite each field that has a quote or an escape in it, and copy the text between."""
        delimiter = self._quoting.delimiter
        find_special = self._patterns.special.search

        parts: list[bytes] = []
        offset = 0  # `parts` holds the text up to here.
        record_start = 0  # Where the record that is being rewritten begins in the text.
        n_parts_above = 0  # How many of the parts belong to the records above that one.
        while special := find_special(text, offset):
            plain_text = text[offset : special.start()]
            n_line_bytes = find_line_start(plain_text, len(plain_text))
            if n_line_bytes > 0:
                parts.append(plain_text[:n_line_bytes])
                offset += n_line_bytes
                record_start = offset
                n_parts_above = len(parts)

            field_start = max(offset, text.rfind(delimiter, offset, special.start()) + 1)
            parts.append(text[offset:field_start])

            field = self._read_field(text, field_start)
            if field is None:
                whole_records = b"".join(parts[:n_parts_above])
                return RegularText(text=whole_records, n_bytes_used=record_start)
            content, offset = field
            parts.append(b'"' + content.replace(b'"', b'""') + b'"')

        parts.append(text[offset:])
        return RegularText(text=b"".join(parts), n_bytes_used=len(text))

    def _read_field(self, text: bytes, start: int) -> tuple[bytes, int] | None:
        """Return the content of the field at `start` and the offset after it.

        None means that the field goes on in text that has not been read yet. The result is a plain
        tuple because this runs once for each field.
        """
        quoted = self._patterns.quoted.match(text, start)
        if not quoted:
            return self._read_bare_field(text, start)

        content_start, content_end = quoted.span(1)
        closing = self._patterns.closing.match(text, content_end)
        if closing or self._allow_strays:
            closing_offset = min(content_end, len(text) - 1)
            if self._quoting.is_joining_rows(text, content_start, closing_offset):
                warn(
                    f"{self._quoting.file_name} has a quote that would join several whole rows "
                    'into one cell, so it is taken for a letter. Set [csv] quote = "" if no cell '
                    "is quoted, or quote = '\"' to join them."
                )
                return self._read_bare_field(text, start)

        if closing:
            content = quoted[1].replace(2 * self._quote, self._quote)
            if self._escape:
                content = self._unescape(content)
            return content, closing.end()

        is_left_open = content_end == len(text)
        if is_left_open and not self._is_last:
            return None
        if self._allow_strays:
            return self._read_bare_field(text, start)

        if is_left_open:
            problem = "a quote is never closed"
        else:
            problem = "a quoted cell does not end at a separator"
        raise RecordError(count_lines(text[:start]), f"{problem}. {_QUOTING_ADVICE}")

    def _read_bare_field(self, text: bytes, start: int) -> tuple[bytes, int] | None:
        """Read a field in which any quote is just a letter. The result is as for `_read_field`."""
        field = self._patterns.bare.match(text, start)
        assert field  # The pattern also matches empty text.

        # The text ends in a line end, so a field reaches that far only if the line end is escaped.
        if field.end() == len(text):
            if self._is_last:
                raise RecordError(count_lines(text[:start]), "the file ends in an escape.")
            return None

        content = field[0] if self._is_escape_guessed else self._unescape(field[0])
        return content, field.end()

    def _unescape(self, content: bytes) -> bytes:
        """Remove the escapes from the content of a field."""
        if self._escape not in content:
            return content
        if self._is_escape_guessed:
            # A guess holds for one segment only, so it must not change what other segments leave
            # alone: \" becomes ", but \\ stays \\.
            return re.sub(rb'\\(")|(\\\\)', rb"\1\2", content)
        # An escape stays before a letter or a digit, so that \N still marks a missing value.
        return re.sub(re.escape(self._escape) + rb"([^0-9A-Za-z])", rb"\1", content)
