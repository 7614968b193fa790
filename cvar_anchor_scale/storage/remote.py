"""What object storage and HTTP share: retries, proxies, and files that are read range by range.

A reader of Parquet needs only the footer and a few columns, so a remote file fetches just the byte
ranges that are asked for. Each request is retried by itself, and a dropped connection costs one
range and not the whole file.
"""

from __future__ import annotations

import hashlib
import io
import logging
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeAlias, TypeVar

from cvar_anchor_scale.errors import DataError, RetryLaterError
from cvar_anchor_scale.storage.secrets import redact, scrub

if TYPE_CHECKING:
    import pyarrow as pa

Result = TypeVar("Result")

# A function that takes an offset and a number of bytes, and returns those bytes of a file.
FetchRange: TypeAlias = Callable[[int, int], bytes]

CONNECT_TIMEOUT_SECONDS = 10
READ_TIMEOUT_SECONDS = 60

_MOST_ATTEMPTS = 5
_FIRST_PAUSE_SECONDS = 0.2  # each later pause is twice as long as the one before
_LONGEST_PAUSE_SECONDS = 120  # if a server asks for more, the run ends and may be tried later

# Arrow reports these answers of S3 and Google as a plain `OSError`. Asking again would not help.
_REFUSAL_CODES = (
    "ACCESS_DENIED",
    "NO_SUCH_",
    "INVALID_ACCESS_KEY",
    "SIGNATURE_DOES",
    "PERMISSION_DENIED",
    "NOT_FOUND",
)

_DIGEST_LENGTH = 12  # in hexadecimal digits


class ServerBusyError(ConnectionError):
    """A fault that may pass, after which the server asks for a pause of `pause_seconds`."""

    def __init__(self, message: str, pause_seconds: float) -> None:
        super().__init__(message)
        self.pause_seconds = pause_seconds


def append_digest(name: str, detail: str) -> str:
    """Make a file's address from its name and a detail that identifies it but may be secret."""
    digest = hashlib.sha256(detail.encode()).hexdigest()
    return f"{name}#{digest[:_DIGEST_LENGTH]}"


def find_proxy(scheme: str, host: str) -> str | None:
    """Return the URL of the proxy that the environment names for a server, if there is one."""
    import urllib.request

    if urllib.request.proxy_bypass(host):
        return None
    proxy = urllib.request.getproxies().get(scheme)
    if proxy and "://" not in proxy:
        return f"http://{proxy}"
    return proxy


def _is_refusal(error: OSError, reason: str) -> bool:
    """Whether an error, whose message is `reason`, says that a file is missing or forbidden."""
    if isinstance(error, FileNotFoundError | PermissionError):
        return True
    return any(code in reason for code in _REFUSAL_CODES)


def run_with_retries(uri: str, action: Callable[[], Result]) -> Result:
    """Return the result of a network action, which is tried again if it raises an `OSError`.

    A refusal is final, and raises `DataError`. If the attempts run out, or the server asks for too
    long a pause, this raises `RetryLaterError`. No message holds the secrets of `uri`.
    """
    # Our errors are not chained to the library's, whose message may hold those secrets.
    for attempt in range(_MOST_ATTEMPTS):
        try:
            return action()
        except OSError as error:
            reason = scrub(error, uri)
            if _is_refusal(error, reason):
                raise DataError(
                    f"{redact(uri)}: {reason}. Check the address and your credentials."
                ) from None
            asked_pause = error.pause_seconds if isinstance(error, ServerBusyError) else 0

        if asked_pause > _LONGEST_PAUSE_SECONDS:
            raise RetryLaterError(
                f"{redact(uri)}: {reason}. "
                f"The server asks for a pause of {asked_pause:,.0f} seconds."
            )
        if attempt + 1 < _MOST_ATTEMPTS:
            logging.getLogger(__name__).info("Trying %s again after: %s", redact(uri), reason)
            time.sleep(max(_FIRST_PAUSE_SECONDS * 2**attempt, asked_pause))

    raise RetryLaterError(f"{redact(uri)}: gave up after {_MOST_ATTEMPTS} attempts: {reason}")


class _RangedFile(io.RawIOBase):
    """A read-only Python file in which every read fetches one range, with retries."""

    def __init__(self, uri: str, size: int, fetch_range: FetchRange) -> None:
        self._uri = uri
        self._size = size
        self._fetch_range = fetch_range
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        origins = {io.SEEK_SET: 0, io.SEEK_CUR: self._position, io.SEEK_END: self._size}
        self._position = origins[whence] + offset
        return self._position

    def read(self, size: int = -1) -> bytes:
        n_bytes_left = self._size - self._position
        n_bytes = n_bytes_left if size < 0 else min(size, n_bytes_left)
        if n_bytes <= 0:
            return b""

        data = run_with_retries(self._uri, lambda: self._fetch_exactly(n_bytes))
        self._position += n_bytes
        return data

    def _fetch_exactly(self, n_bytes: int) -> bytes:
        """Fetch the next bytes. An answer of any other length counts as a dropped connection."""
        data = self._fetch_range(self._position, n_bytes)
        if len(data) != n_bytes:
            raise ConnectionError(f"received {len(data)} of {n_bytes} bytes")
        return data


def open_ranged_file(uri: str, size: int, fetch_range: FetchRange) -> pa.NativeFile:
    """Open a seekable Arrow file of `size` bytes that reads through `fetch_range`."""
    import pyarrow as pa

    return pa.PythonFile(_RangedFile(uri, size, fetch_range), mode="r")
