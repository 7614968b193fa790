"""Cuts the text of a file into segments, which threads can then parse independently.

A segment is a run of whole records. Its quoting is regular (see `quoting`), and it ends in a line
end. `file` cuts the segments in order, because only the quotes above a line break tell whether it
ends a record.
"""

from __future__ import annotations

import codecs
from collections.abc import Iterator

from cvar_anchor_scale.sources.text.compression import Read
from cvar_anchor_scale.sources.text.quoting import Quoting
from cvar_anchor_scale.sources.text.records import RecordError

MOST_RECORD_BYTES = 16_000_000
_DOS_END_MARK = b"\x1a"


def cut_segments(read: Read, quoting: Quoting, *, start: bytes, n_bytes: int) -> Iterator[bytes]:
    """Yield the segments of a text, of which `start` has been read already and `read` has the rest.

    The first segment holds the whole records in `start`. Each later one has about `n_bytes`.
    """
    pending = start
    is_last = False
    while True:
        pending = _drop_byte_order_marks(pending)
        segment = quoting.make_regular(_keep_whole_lines(pending), is_last=is_last)
        if segment.text:
            yield segment.text
        if is_last:
            return

        pending = pending[segment.n_bytes_used :]
        if len(pending) > MOST_RECORD_BYTES:
            raise RecordError(
                0, f"a quote is never closed, or a row is longer than {MOST_RECORD_BYTES:,} bytes."
            )

        more = read(n_bytes)
        if more:
            pending += more
        else:
            pending = _end_last_line(pending)
            is_last = True


def _drop_byte_order_marks(text: bytes) -> bytes:
    """Remove the mark from the start of any line. Each of several joined files can have one."""
    mark = codecs.BOM_UTF8
    if mark[:1] not in text:  # A search for one byte is much faster than one for several.
        return text
    return text.removeprefix(mark).replace(b"\n" + mark, b"\n")


def _keep_whole_lines(text: bytes) -> bytes:
    """Return the text up to its last LF or, if it has none, up to its last CR."""
    last_line_end = text.rfind(b"\n")
    if last_line_end < 0:
        # A CR in the very last byte does not count, as it may be the first half of a CRLF.
        last_line_end = text.rfind(b"\r", 0, -1)
    return text[: last_line_end + 1]


def _end_last_line(text: bytes) -> bytes:
    """Return what is left at the end of a file so that it ends in LF, unless it is empty."""
    text = text.removesuffix(_DOS_END_MARK)
    if text and not text.endswith(b"\n"):
        return text + b"\n"
    return text
