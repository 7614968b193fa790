"""Files behind http:// and https:// addresses."""

from __future__ import annotations

import functools
import hashlib
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import IO, Any
from urllib.parse import parse_qsl, unquote, urlsplit

from cvar_anchor_scale.storage.remote import Busy, proxy_for, ranged_file, retrying
from cvar_anchor_scale.storage.secrets import redact

SCHEMES = ("http", "https")
# The keys that prove a query to be signed by S3, Google, CloudFront or Azure, and the others that belong to such a
# signature. It changes daily, and does not change which file is meant.
_SIGNED = ("algorithm", "credential", "date", "expires", "signedheaders", "security-token")
_SIGNATURES = (
    ({"x-amz-signature"}, [f"x-amz-{key}" for key in _SIGNED]),
    ({"x-goog-signature"}, [f"x-goog-{key}" for key in _SIGNED]),
    ({"signature", "awsaccesskeyid"}, ["expires", "x-amz-security-token"]),
    ({"signature", "googleaccessid"}, ["expires"]),
    ({"signature", "key-pair-id"}, ["expires", "policy"]),
    (
        {"sig", "sv"},
        [
            "se",
            "sp",
            "sr",
            "st",
            "spr",
            "si",
            "ss",
            "srt",
            "skoid",
            "sktid",
            "skt",
            "ske",
            "sks",
            "skv",
        ],
    ),
)


@functools.cache
def _pool(proxy: str | None) -> Any:
    import urllib3

    options: dict[str, Any] = {
        "maxsize": 32,
        "timeout": urllib3.Timeout(connect=10, read=60),
        "retries": urllib3.Retry(
            total=None,
            connect=0,
            read=0,
            other=0,
            status=0,
            redirect=5,
            respect_retry_after_header=False,
        ),
    }
    if proxy and (login := urlsplit(proxy)).username:
        options["proxy_headers"] = urllib3.make_headers(
            proxy_basic_auth=f"{unquote(login.username)}:{unquote(login.password or '')}"
        )
    return urllib3.ProxyManager(proxy, **options) if proxy else urllib3.PoolManager(**options)


@contextmanager
def _get(uri: str, byte_range: str | None) -> Iterator[Any]:
    import urllib3

    parts = urlsplit(uri)
    headers = {"Accept-Encoding": "identity"} | (
        {"Range": f"bytes={byte_range}"} if byte_range else {}
    )
    if parts.username:
        headers |= urllib3.make_headers(
            basic_auth=f"{unquote(parts.username)}:{unquote(parts.password or '')}"
        )
    proxy = proxy_for(parts.scheme, parts.hostname or "")
    url = parts._replace(netloc=parts.netloc.rpartition("@")[2]).geturl()
    try:
        with _pool(proxy).request("GET", url, headers=headers, preload_content=False) as response:
            if response.status >= 400 and response.status != 416:
                message = f"HTTP {response.status} {response.reason}"
                if response.status < 500 and response.status not in (408, 429):
                    raise PermissionError(message)
                raise Busy(message, urllib3.Retry().get_retry_after(response) or 0)
            yield response
    except urllib3.exceptions.HTTPError as error:
        raise ConnectionError(str(getattr(error, "reason", None) or error)) from None


def _download(uri: str) -> IO[bytes]:
    copy = tempfile.TemporaryFile()  # noqa: SIM115 (the caller owns it)
    with _get(uri, None) as response:
        for block in response.stream(1 << 20):
            copy.write(block)
    copy.flush()
    return copy


@functools.lru_cache(maxsize=8)
def _downloaded(uri: str, _version: object) -> IO[bytes]:
    return retrying(uri, lambda: _download(uri))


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
        """The URL's path."""
        return urlsplit(self.uri).path

    @property
    def address(self) -> str:
        """The name, with a digest of all else that could select the file: the user, and the query but its signature."""
        parts = urlsplit(self.uri)
        query = parse_qsl(parts.query, keep_blank_values=True) if "=" in parts.query else []
        keys = {key.lower() for key, _ in query}
        signing = {
            key for proof, others in _SIGNATURES if keys >= proof for key in (*proof, *others)
        }
        selecting: list[object] = [item for item in query if item[0].lower() not in signing]
        selecting += [parts.username] if parts.username else []
        return self.name + (
            f"#{hashlib.sha256(repr(selecting).encode()).hexdigest()[:12]}" if selecting else ""
        )

    def _probe(self) -> tuple[int, str | None, bool]:
        # One byte by GET: signed URLs refuse HEAD, and the status shows whether ranges work.
        with _get(self.uri, "0-0") as response:
            headers = response.headers
            version = headers.get("ETag") or headers.get("Last-Modified")
            if response.status in (206, 416):
                response.read()
                if (size := headers.get("Content-Range", "/0").rpartition("/")[2]).isdigit():
                    return int(size), version, True
            elif "Content-Length" in headers and "Content-Encoding" not in headers:
                return int(headers["Content-Length"]), version, False
        with _get(self.uri, None) as response:  # the server does not know the size in advance
            return sum(map(len, response.stream(1 << 20))), version, False

    def stamp(self) -> tuple[int, str | None]:
        """The size, and the ETag or modification time if the server gives one."""
        return retrying(self.uri, self._probe)[:2]

    def open(self, size: int) -> Any:
        """A seekable Arrow file. A server without ranges is copied to a temporary file first."""
        _, version, ranges = retrying(self.uri, self._probe)
        if not ranges:
            copy = _downloaded(self.uri, (size, version or object()))
            return ranged_file(
                self.uri, size, lambda start, count: os.pread(copy.fileno(), count, start)
            )

        def fetch(start: int, count: int) -> bytes:
            with _get(self.uri, f"{start}-{start + count - 1}") as response:
                return bytes(response.read(count + 1))

        return ranged_file(self.uri, size, fetch)
