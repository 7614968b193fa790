"""Finds the encoding of a text file, and turns its text into UTF-8.

There are two ways. An encoding that is known from the start, because the spec names it or the
first bytes show UTF-16 or UTF-32, is converted as `file` reads it. Any other file is in UTF-8 or
Windows-1252. Those agree on delimiters, quotes and line ends, so the file can be cut into segments
first, and `parsing` then judges each segment alone. A first é far down a file thus does no harm.
"""

from __future__ import annotations

import codecs
import re
from contextlib import suppress

from cvar_anchor_scale.sources.text.compression import Read
from cvar_anchor_scale.sources.text.records import RecordError, count_lines

_SAMPLE_BYTES = 2000

_COMMON_UTF8_CHARACTER = re.compile(
    rb"""
      [\xc3\xc5] [\x80-\xbf]        # an accented letter, such as e acute (C3 A9)
    | \xe2 [\x80\x82] [\x80-\xbf]   # a curly quote, a dash or the euro sign (E2 82 AC)
    """,
    re.VERBOSE,
)


def detect_wide_encoding(head: bytes) -> str | None:
    """Return the name of UTF-16 or UTF-32 if a file's first bytes show one of them, else None."""
    # UTF-32 comes first, as its little-endian byte order mark begins with that of UTF-16.
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"

    even_bytes = head[0:_SAMPLE_BYTES:2]
    odd_bytes = head[1:_SAMPLE_BYTES:2]
    if _is_utf16(high_bytes=odd_bytes, low_bytes=even_bytes):
        return "utf-16-le"
    if _is_utf16(high_bytes=even_bytes, low_bytes=odd_bytes):
        return "utf-16-be"
    return None


def _is_utf16(*, high_bytes: bytes, low_bytes: bytes) -> bool:
    """Whether pairs of bytes look like UTF-16, where ASCII characters have a high byte of zero."""
    is_mostly_ascii = high_bytes.count(0) > len(high_bytes) / 2
    return is_mostly_ascii and low_bytes.count(0) <= len(low_bytes) / 20


def open_transcoded(read: Read, encoding: str) -> Read:
    """Return a function that reads UTF-8, given one that reads text in another encoding."""
    decoder = codecs.getincrementaldecoder(encoding)()

    def read_utf8(n_bytes: int) -> bytes:
        # Part of one character decodes to nothing, which the caller would take for the end.
        while True:
            data = read(n_bytes)
            try:
                text = decoder.decode(data, final=not data)
            except UnicodeError as error:
                problem = f"the text from here on is not {encoding} ({error}). Set [csv] encoding."
                raise RecordError(0, problem) from None
            if text or not data:
                return text.encode()

    return read_utf8


def convert_to_utf8(text: bytes) -> bytes:
    """Return `text` itself if it is UTF-8, and otherwise a copy converted from Windows-1252."""
    if text.isascii():
        return text
    try:
        text.decode()
    except UnicodeDecodeError as error:
        # Characters in UTF-8 next to invalid bytes mean damage or two encodings, not Windows-1252.
        if not _COMMON_UTF8_CHARACTER.search(text):
            with suppress(UnicodeDecodeError):
                return text.decode("cp1252").encode()
        problem = "the text is neither UTF-8 nor Windows-1252. Set [csv] encoding."
        raise RecordError(count_lines(text[: error.start]), problem) from None
    return text
