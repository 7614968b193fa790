"""What object storage and HTTP share: ranged reads with bounded retries."""

from __future__ import annotations

import io
import logging
import time
from collections.abc import Callable
from typing import Any, TypeVar

from cvar_anchor_scale.errors import DataError, RetryLaterError
from cvar_anchor_scale.storage.secrets import redact, scrub

T = TypeVar("T")

ATTEMPTS = 5
_FIRST_PAUSE_SECONDS = 0.2
_LONGEST_PAUSE_SECONDS = 120
_REFUSALS = (
    "ACCESS_DENIED",
    "NO_SUCH_",
    "INVALID_ACCESS_KEY",
    "SIGNATURE_DOES",
    "PERMISSION_DENIED",
    "NOT_FOUND",
)


class Busy(ConnectionError):
    """A passing fault, after which the server wants so many seconds of peace."""

    def __init__(self, message: str, seconds: float) -> None:
        super().__init__(message)
        self.seconds = seconds


def proxy_for(scheme: str, host: str) -> str | None:
    """The proxy that the environment names for a server."""
    import urllib.request

    proxy = None if urllib.request.proxy_bypass(host) else urllib.request.getproxies().get(scheme)
    return proxy if not proxy or "://" in proxy else f"http://{proxy}"


def retrying(uri: str, action: Callable[[], T]) -> T:
    """Run a network action again after passing faults. A refusal is final."""
    for attempt in range(ATTEMPTS):
        try:
            return action()
        except OSError as error:
            reason, asked = scrub(error, uri), error.seconds if isinstance(error, Busy) else 0
            if isinstance(error, FileNotFoundError | PermissionError) or any(
                word in reason for word in _REFUSALS
            ):
                raise DataError(
                    f"{redact(uri)}: {reason}. Check the address and your credentials."
                ) from None
        if asked > _LONGEST_PAUSE_SECONDS:
            raise RetryLaterError(
                f"{redact(uri)}: {reason}. The server asks for a pause of {asked:,.0f} seconds."
            )
        if attempt + 1 < ATTEMPTS:
            logging.getLogger(__name__).info("Trying %s again after: %s", redact(uri), reason)
            time.sleep(max(_FIRST_PAUSE_SECONDS * 2**attempt, asked))
    raise RetryLaterError(f"{redact(uri)}: gave up after {ATTEMPTS} attempts: {reason}")


class _RangedFile(io.RawIOBase):
    def __init__(self, uri: str, size: int, fetch: Callable[[int, int], bytes]) -> None:
        self._uri, self._size, self._fetch, self._position = uri, size, fetch, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def read(self, size: int = -1) -> bytes:
        left = self._size - self._position
        count = left if size < 0 else min(size, left)

        def whole_range() -> bytes:
            data = self._fetch(self._position, count)
            if len(data) != count:
                raise ConnectionError(f"received {len(data)} of {count} bytes")
            return data

        data = retrying(self._uri, whole_range) if count > 0 else b""
        self._position += len(data)
        return data


def ranged_file(uri: str, size: int, fetch: Callable[[int, int], bytes]) -> Any:
    """A seekable Arrow file over `fetch(start, count)`."""
    import pyarrow as pa

    return pa.PythonFile(_RangedFile(uri, size, fetch), mode="r")
