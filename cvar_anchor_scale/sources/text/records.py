"""Cuts the bytes of a text file into blocks of whole records, and finds their encoding."""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from cvar_anchor_scale.arrays import Ints
from cvar_anchor_scale.sources.text.compression import Read
from cvar_anchor_scale.sources.text.quoting import Quoting, RecordError, count_lines

MOST_RECORD_BYTES = 16_000_000
_QUOTE, _LF, _CR = b'"\n\r'


def wide_encoding(head: bytes) -> str | None:
    """UTF-16 or UTF-32, if the first bytes show it."""
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    head = head[:2000]
    for encoding, high, low in (
        ("utf-16-le", head[1::2], head[::2]),
        ("utf-16-be", head[::2], head[1::2]),
    ):
        if high.count(0) > len(high) / 2 and low.count(0) <= len(low) / 20:
            return encoding
    return None


def transcoding(read: Read, encoding: str) -> Read:
    """A reader of UTF-8 over a reader of another encoding."""
    decoder = codecs.getincrementaldecoder(encoding)()

    def read_utf8(count: int) -> bytes:
        while True:
            data = read(count)
            try:
                text = decoder.decode(data, final=not data)
            except UnicodeError as error:
                raise RecordError(
                    0, f"the text from here on is not {encoding} ({error}). Set [csv] encoding."
                ) from None
            if text or not data:
                return text.encode()

    return read_utf8


def as_utf8(block: bytes) -> bytes:
    """A block in UTF-8, taking it as Windows-1252 if it is not. Each block is judged alone, so a late é is fine."""
    if block.isascii():
        return block
    try:
        block.decode()
    except UnicodeDecodeError as error:
        # Accented letters in UTF-8 next to invalid bytes mean damage or two encodings, not Windows-1252.
        if not re.search(rb"[\xc3\xc5][\x80-\xbf]|\xe2[\x80\x82][\x80-\xbf]", block):
            with suppress(UnicodeDecodeError):
                return block.decode("cp1252").encode()
        problem = "the text is neither UTF-8 nor Windows-1252. Set [csv] encoding."
        raise RecordError(count_lines(block[: error.start]), problem) from None
    return block


def record_ends(block: bytes) -> Ints:
    """The offset after each line end that is not inside quotes, in a block whose quoting is regular."""
    data = np.frombuffer(block, np.uint8)
    is_end = data == _LF
    if b"\r" in block:
        is_end |= (data == _CR) & ~np.append(is_end[1:], False)
    ends = np.flatnonzero(is_end)
    if b'"' in block:
        ends = ends[np.searchsorted(np.flatnonzero(data == _QUOTE), ends) % 2 == 0]
    return ends + 1


def blocks(read: Read, quoting: Quoting, start: bytes, size: int) -> Iterator[bytes]:
    """Blocks of whole records with regular quoting, each ending in a line end. `start` has been read already."""
    pending, ended = start, False
    while True:
        if codecs.BOM_UTF8[:1] in pending:  # each of several joined files can begin with the mark
            pending = pending.removeprefix(codecs.BOM_UTF8).replace(b"\n" + codecs.BOM_UTF8, b"\n")
        lines = pending[: pending.rfind(b"\n") + 1 or pending.rfind(b"\r", 0, -1) + 1]
        block, taken = quoting.regular(lines, is_last=ended)
        if block:
            yield block
        if ended:
            return
        if len(pending := pending[taken:]) > MOST_RECORD_BYTES:
            raise RecordError(
                0, f"a quote is never closed, or a row is longer than {MOST_RECORD_BYTES:,} bytes."
            )
        if ended := not (data := read(size)):
            pending = pending.removesuffix(b"\x1a")  # the end mark of DOS
        pending += b"\n" if ended and pending and not pending.endswith(b"\n") else data
