"""Files behind http:// and https:// addresses, which can be read but not listed or written.

If the server honours requests for byte ranges, only the ranges that are read are fetched. Otherwise
the whole file is downloaded to a temporary file first. `remote` does the retrying.
"""

from __future__ import annotations

import functools
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import IO, TYPE_CHECKING, Any, NamedTuple
from urllib.parse import unquote, urlsplit

from cvar_anchor_scale.storage.records import Stamp
from cvar_anchor_scale.storage.remote import (
    CONNECT_TIMEOUT_SECONDS,
    READ_TIMEOUT_SECONDS,
    ServerBusyError,
    append_digest,
    find_proxy,
    open_ranged_file,
    run_with_retries,
)
from cvar_anchor_scale.storage.secrets import redact
from cvar_anchor_scale.storage.signed_urls import parse_unsigned_parameters

if TYPE_CHECKING:
    import pyarrow as pa
    import urllib3

WEB_SCHEMES = ("http", "https")

_MOST_CONNECTIONS = 32  # that are kept open to one server
_MOST_REDIRECTS = 5
_DOWNLOAD_STEP_BYTES = 2**20

_FIRST_CLIENT_ERROR = 400
_FIRST_SERVER_ERROR = 500
# "Partial Content" and "Range Not Satisfiable" are the answers of a server that honours ranges. The
# second comes for an empty file, which does not have even a first byte.
_RANGE_STATUSES = (206, 416)
# "Request Timeout" and "Too Many Requests" are the only client errors that may pass.
_BUSY_STATUSES = (408, 429)


@dataclass(frozen=True)
class WebFile:
    """One URL, which may carry a login or a signed query."""

    uri: str = field(repr=False)

    @property
    def name(self) -> str:
        """The URL without secrets."""
        return redact(self.uri)

    @property
    def path(self) -> str:
        """The URL's path, without the server and the query."""
        return urlsplit(self.uri).path

    @property
    def address(self) -> str:
        """The name, with a digest of all else that could select the file.

        That is the user, and the query except for its signature.
        """
        url = urlsplit(self.uri)
        selectors: list[object] = list(parse_unsigned_parameters(url.query))
        if url.username:
            selectors.append(url.username)
        return append_digest(self.name, repr(selectors)) if selectors else self.name

    def read_stamp(self) -> Stamp:
        """Return the size, and as the version the ETag or else the modification time, if any."""
        probe = run_with_retries(self.uri, lambda: _probe(self.uri))
        return Stamp(size=probe.size, version=probe.version)

    def open(self, size: int) -> pa.NativeFile:
        """Open a seekable Arrow file of `size` bytes."""
        probe = run_with_retries(self.uri, lambda: _probe(self.uri))
        if probe.has_ranges:
            return open_ranged_file(self.uri, size, functools.partial(_fetch_range, self.uri))

        # Without a version, an earlier copy may be out of date. A new object is in no cache's key.
        copy = _download_once(self.uri, size, probe.version or object())

        def read_copy(start: int, n_bytes: int) -> bytes:
            # Threads share the copy, and `pread` has no position that they could move.
            return os.pread(copy.fileno(), n_bytes, start)

        return open_ranged_file(self.uri, size, read_copy)


class _Probe(NamedTuple):
    """What a first request shows about a file and its server."""

    size: int
    version: str | None
    has_ranges: bool


def _probe(uri: str) -> _Probe:
    """Find a file's size and version, and whether it can be read by ranges."""
    # Ask for one byte by GET. Signed URLs refuse HEAD, and the status shows whether ranges work.
    with _get(uri, byte_range="0-0") as response:
        headers = response.headers
        version = headers.get("ETag") or headers.get("Last-Modified")
        if response.status in _RANGE_STATUSES:
            response.read()  # so that the connection can be used again
            # The header is like "bytes 0-0/1234", with "*" at its end if the size is unknown.
            size_text = headers.get("Content-Range", "/0").rpartition("/")[2]
            if size_text.isdigit():
                return _Probe(size=int(size_text), version=version, has_ranges=True)
        elif "Content-Length" in headers and "Content-Encoding" not in headers:
            return _Probe(size=int(headers["Content-Length"]), version=version, has_ranges=False)

    # The server does not know the size in advance, so the bytes must be counted.
    with _get(uri) as response:
        size = sum(len(data) for data in response.stream(_DOWNLOAD_STEP_BYTES))
    return _Probe(size=size, version=version, has_ranges=False)


def _fetch_range(uri: str, start: int, n_bytes: int) -> bytes:
    """Fetch some bytes of a file, from a server that honours ranges."""
    last = start + n_bytes - 1
    with _get(uri, byte_range=f"{start}-{last}") as response:
        # If the server sends more than the range, one extra byte lets the caller notice.
        return bytes(response.read(n_bytes + 1))


@functools.lru_cache(maxsize=8)
def _download_once(uri: str, _size: int, _version: object) -> IO[bytes]:
    """Return a temporary copy of a file, which is reused until its size or version changes."""
    return run_with_retries(uri, lambda: _download(uri))


def _download(uri: str) -> IO[bytes]:
    """Copy a whole file to a temporary file, which disappears when it is closed."""
    copy = tempfile.TemporaryFile()  # noqa: SIM115 (the caller owns it)
    with _get(uri) as response:
        for data in response.stream(_DOWNLOAD_STEP_BYTES):
            copy.write(data)
    copy.flush()
    return copy


@contextmanager
def _get(uri: str, byte_range: str | None = None) -> Iterator[urllib3.BaseHTTPResponse]:
    """Send one GET request, and yield the response with its content still to be read.

    `byte_range` is like "0-99", and includes both ends. Every failure, also one while the content
    is read, becomes an `OSError`, which is what `run_with_retries` expects.
    """
    import urllib3

    url = urlsplit(uri)
    headers = {"Accept-Encoding": "identity"}  # sizes and ranges must count the file's own bytes
    if byte_range:
        headers["Range"] = f"bytes={byte_range}"
    login = _decode_login(uri)
    if login:
        headers |= urllib3.make_headers(basic_auth=login)

    proxy = find_proxy(url.scheme, url.hostname or "")
    server = url.netloc.rpartition("@")[2]
    url_without_login = url._replace(netloc=server).geturl()
    try:
        pool = _get_pool(proxy)
        response = pool.request("GET", url_without_login, headers=headers, preload_content=False)
        with response:
            _check_status(response)
            yield response
    except urllib3.exceptions.HTTPError as error:
        reason = getattr(error, "reason", None) or error
        raise ConnectionError(str(reason)) from None


def _check_status(response: urllib3.BaseHTTPResponse) -> None:
    """Raise `PermissionError` for a final refusal, or `ServerBusyError` for one that may pass."""
    import urllib3

    status = response.status
    if status < _FIRST_CLIENT_ERROR or status in _RANGE_STATUSES:
        return

    message = f"HTTP {status} {response.reason}"
    if status >= _FIRST_SERVER_ERROR or status in _BUSY_STATUSES:
        pause_seconds = urllib3.Retry().get_retry_after(response) or 0
        raise ServerBusyError(message, pause_seconds)
    raise PermissionError(message)


def _decode_login(uri: str) -> str | None:
    """Return a URL's login as "user:password" without percent escapes, or None if it has none."""
    url = urlsplit(uri)
    if not url.username:
        return None
    return f"{unquote(url.username)}:{unquote(url.password or '')}"


@functools.cache
def _get_pool(proxy: str | None) -> urllib3.PoolManager:
    """Return the process's pool of connections through one proxy, or of direct ones for None."""
    import urllib3

    # urllib3 only follows redirects. Retries and pauses are left to `run_with_retries`.
    only_redirects = urllib3.Retry(
        total=None,
        connect=0,
        read=0,
        other=0,
        status=0,
        redirect=_MOST_REDIRECTS,
        respect_retry_after_header=False,
    )
    options: dict[str, Any] = {
        "maxsize": _MOST_CONNECTIONS,
        "timeout": urllib3.Timeout(connect=CONNECT_TIMEOUT_SECONDS, read=READ_TIMEOUT_SECONDS),
        "retries": only_redirects,
    }
    if not proxy:
        return urllib3.PoolManager(**options)

    login = _decode_login(proxy)
    if login:
        options["proxy_headers"] = urllib3.make_headers(proxy_basic_auth=login)
    return urllib3.ProxyManager(proxy, **options)
