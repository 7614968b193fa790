"""Recognises a compressed file by its first bytes, and reads the text inside it.

`sources.discovery` asks for each file's codec, and `file` reads through `open_decompressed`. The
aim is to read every stream that the usual command-line tools would. Arrow's own readers stop at
padding, empty members and long windows, so they are used only for lz4.
"""

from __future__ import annotations

import re
import sys
import zlib
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import pyarrow as pa

Read: TypeAlias = Callable[[int], bytes]
"""A function that reads about as many bytes as it is asked for, and gives none at the end."""

# A bzip2 stream has "BZh" and its level, then the mark of either its first data or its end.
_BZ2_DATA_MARK = rb"1AY&SY"
_BZ2_END_MARK = rb"\x17rE8P\x90"
_MAGIC_BY_CODEC = {
    "gzip": rb"\x1f\x8b",
    "zstd": rb"\x28\xb5\x2f\xfd",
    "bz2": rb"BZh[1-9](%b|%b)" % (_BZ2_DATA_MARK, _BZ2_END_MARK),  # BZh91AY&SY
    "lz4": rb"\x04\x22\x4d\x18",
    "old lz4": rb"\x02\x21\x4c\x18",
}
_MOST_MAGIC_BYTES = 10

# A skippable frame holds notes and no data. zstd and lz4 both allow one, and pzstd begins with one.
# It has a word of magic, a word that gives the length of the notes, and then the notes.
_SKIPPABLE_FRAME_MAGIC = rb"[\x50-\x5f]\x2a\x4d\x18"
_WORD_BYTES = 4

_BUFFER_BYTES = 1 << 17
_OLD_LZ4_PART_BYTES = 8 << 20  # The old lz4 format compresses 8 MB of text at a time.


class _Decompressor(NamedTuple):
    """A library's function that reads a stream, and the error that it raises at damage."""

    read: Read
    damage_error: type[Exception]


def detect_compression(head: bytes) -> str | None:
    """Return the codec of a file that begins with `head`, or None if it is not compressed."""
    start = _skip_frames_of_notes(head)
    for codec, magic in _MAGIC_BY_CODEC.items():
        if re.match(magic, head[start : start + _MOST_MAGIC_BYTES]):
            return codec

    # The notes can run past the end of `head`, and zstd is then the likelier codec.
    return "zstd" if start > 0 else None


def _skip_frames_of_notes(head: bytes) -> int:
    """Return the offset after any skippable frames that a file begins with."""
    start = 0
    while re.match(_SKIPPABLE_FRAME_MAGIC, head[start : start + _WORD_BYTES]):
        notes_start = start + 2 * _WORD_BYTES
        n_note_bytes = int.from_bytes(head[start + _WORD_BYTES : notes_start], "little")
        start = notes_start + n_note_bytes
    return start


def open_decompressed(raw: pa.NativeFile, codec: str | None) -> Read:
    """Return a function that reads a file's text, and raises OSError if the stream is damaged."""
    if codec is None:
        return raw.read  # type: ignore[no-any-return]
    decompressor = _open_decompressor(pa.BufferedInputStream(raw, _BUFFER_BYTES), codec)

    def read_checked(n_bytes: int) -> bytes:
        try:
            return decompressor.read(n_bytes)
        except EOFError:
            raise OSError(f"its {codec} stream is truncated") from None
        except decompressor.damage_error as error:
            raise OSError(f"its {codec} stream is damaged ({error})") from None

    return read_checked


def _open_decompressor(stream: pa.NativeFile, codec: str) -> _Decompressor:
    """Open a stream with the library for its codec, which is imported only when it is needed."""
    if codec == "gzip":
        import gzip

        gzip_file = gzip.GzipFile(fileobj=stream, mode="rb")
        return _Decompressor(read=gzip_file.read, damage_error=zlib.error)

    if codec == "bz2":
        import bz2

        return _Decompressor(read=bz2.BZ2File(stream).read, damage_error=OSError)

    if codec == "zstd":
        if sys.version_info >= (3, 14):
            from compression import zstd
        else:
            from backports import zstd

        # `zstd --long` can write a longer window than a reader accepts by default.
        window_limit = zstd.DecompressionParameter.window_log_max
        _, longest_window = window_limit.bounds()
        zstd_file = zstd.ZstdFile(stream, options={window_limit: longest_window})
        return _Decompressor(read=zstd_file.read, damage_error=zstd.ZstdError)

    if codec == "lz4":
        lz4_stream = pa.CompressedInputStream(stream, codec)
        return _Decompressor(read=lz4_stream.read, damage_error=OSError)

    parts = _decompress_old_lz4(stream)
    return _Decompressor(read=lambda _n_bytes: next(parts, b""), damage_error=OSError)


def _decompress_old_lz4(stream: pa.NativeFile) -> Iterator[bytes]:
    """Yield the text of a stream in lz4's legacy format, one compressed part at a time.

    Each part follows a word that gives its length. The magic word stands before the first part,
    and again wherever two files were joined.
    """
    import cramjam

    while word := stream.read(_WORD_BYTES):
        if re.match(_MAGIC_BY_CODEC["old lz4"], word):
            continue

        n_compressed_bytes = int.from_bytes(word, "little")
        if n_compressed_bytes > 2 * _OLD_LZ4_PART_BYTES:
            raise EOFError
        compressed = stream.read(n_compressed_bytes)
        if len(compressed) < n_compressed_bytes:
            raise EOFError

        text = bytearray(_OLD_LZ4_PART_BYTES)
        try:
            n_text_bytes = cramjam.lz4.decompress_block_into(compressed, text, len(text))
        except cramjam.DecompressionError as error:
            raise OSError(f"its lz4 stream is damaged ({error})") from None
        yield bytes(text[:n_text_bytes])
