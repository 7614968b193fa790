"""Recognises compressed text by its first bytes, and reads every stream that the usual tools would."""

from __future__ import annotations

import re
import sys
import zlib
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import pyarrow as pa

Read: TypeAlias = Callable[[int], bytes]

_MAGIC = {
    "gzip": rb"\x1f\x8b",
    "zstd": rb"\x28\xb5\x2f\xfd",
    "bz2": rb"BZh[1-9](1AY&SY|\x17rE8P\x90)",
    "lz4": rb"\x04\x22\x4d\x18",
    "old lz4": rb"\x02\x21\x4c\x18",
}
_SKIPPABLE = rb"[\x50-\x5f]\x2a\x4d\x18"  # a frame of notes, which zstd and lz4 both allow and pzstd begins with
_BUFFER_BYTES = 1 << 17
_OLD_LZ4_BLOCK = 8 << 20


def compression_of(head: bytes) -> str | None:
    """The codec that a file begins with, if any."""
    start = 0
    while re.match(_SKIPPABLE, head[start : start + 4]):
        start += 8 + int.from_bytes(head[start + 4 : start + 8], "little")
    found = next(
        (codec for codec, magic in _MAGIC.items() if re.match(magic, head[start : start + 10])),
        None,
    )
    return found or ("zstd" if start else None)


def _old_lz4_blocks(stream: Any) -> Iterator[bytes]:
    import cramjam

    while word := stream.read(4):
        if not re.match(_MAGIC["old lz4"], word):
            size, out = int.from_bytes(word, "little"), bytearray(_OLD_LZ4_BLOCK)
            if size > 2 * _OLD_LZ4_BLOCK or len(block := stream.read(size)) < size:
                raise EOFError
            try:
                yield bytes(out[: cramjam.lz4.decompress_block_into(block, out, len(out))])
            except cramjam.DecompressionError as error:
                raise OSError(f"its lz4 stream is damaged ({error})") from None


def _opened(stream: Any, codec: str) -> tuple[Read, type[Exception]]:
    """A reader, and its own kind of error. Arrow's readers stop at padding, empty members and long windows."""
    if codec == "gzip":
        import gzip

        return gzip.GzipFile(fileobj=stream, mode="rb").read, zlib.error
    if codec == "bz2":
        import bz2

        return bz2.BZ2File(stream).read, OSError
    if codec == "zstd":
        if sys.version_info >= (3, 14):
            from compression import zstd
        else:
            from backports import zstd
        window = zstd.DecompressionParameter.window_log_max
        return zstd.ZstdFile(stream, options={window: window.bounds()[1]}).read, zstd.ZstdError
    if codec == "lz4":
        return pa.CompressedInputStream(stream, codec).read, OSError
    blocks = _old_lz4_blocks(stream)
    return lambda _count: next(blocks, b""), OSError


def decompressing(raw: Any, codec: str | None) -> Read:
    """A function that reads about so many bytes of text, and raises OSError if the stream is damaged."""
    if codec is None:
        return raw.read  # type: ignore[no-any-return]
    read, damaged = _opened(pa.BufferedInputStream(raw, _BUFFER_BYTES), codec)

    def read_checked(count: int) -> bytes:
        try:
            return read(count)
        except EOFError:
            raise OSError(f"its {codec} stream is truncated") from None
        except damaged as error:
            raise OSError(f"its {codec} stream is damaged ({error})") from None

    return read_checked
