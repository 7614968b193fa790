"""Connects to a bucket in S3 or Google Cloud Storage, for the files in `objects`.

The settings come from the URI first, and from the usual environment variables otherwise. A full URI
looks like this, where the login and the query are optional:

    s3://ACCESS_KEY:SECRET_KEY@bucket/folder/file.parquet?endpoint_override=host:9000&scheme=http
"""

from __future__ import annotations

import functools
import os
import re
from dataclasses import dataclass, field
from typing import TYPE_CHECKING
from urllib.parse import parse_qsl, unquote, urlsplit

from cvar_anchor_scale.errors import check_choice
from cvar_anchor_scale.storage.remote import (
    CONNECT_TIMEOUT_SECONDS,
    READ_TIMEOUT_SECONDS,
    find_proxy,
)

if TYPE_CHECKING:
    from pyarrow import fs

OBJECT_SCHEMES = ("s3", "gs", "gcs")

# `urlsplit` would not do: a secret key may hold a slash, and a glob may hold a question mark.
_OBJECT_URI = re.compile(
    r"""
    (?P<scheme> \w+ ) ://
    (?: (?P<access_key> [^/:]* ) : (?P<secret_key> [^@]* ) @ )?
    (?P<bucket> [^/]* )
    (?P<path_in_bucket> .*? )
    (?: \? (?P<query> \w+=.* ) )?
    """,
    re.VERBOSE | re.DOTALL,
)
_GCS_OPTIONS = ("endpoint_override", "scheme", "anonymous")
_S3_OPTIONS = (*_GCS_OPTIONS, "region")
_CONNECTION_VARIABLE = re.compile(r"AWS_|GOOGLE_|\w+_proxy$", re.IGNORECASE)

_CUSTOM_SERVER_REGION = "us-east-1"  # for a server other than Amazon's, if no region is set
_GCS_RETRY_SECONDS = 5

# By bucket name, the regions of the buckets that S3 has said are not where the settings put them.
_corrected_regions: dict[str, str] = {}


@dataclass(frozen=True)
class Bucket:
    """A bucket with the settings for reaching it, as a URI gives them."""

    scheme: str
    name: str
    access_key: str = field(repr=False)  # "" if the URI has no login
    secret_key: str = field(repr=False)
    query: str = field(repr=False)

    @property
    def is_s3(self) -> bool:
        """Whether the bucket is reached by S3's protocol, and not by Google's."""
        return self.scheme == "s3"

    @property
    def options(self) -> dict[str, str]:
        """The settings in the URI's query."""
        return dict(parse_qsl(self.query))

    @property
    def endpoint(self) -> str | None:
        """The server as the user gave it, or None for Amazon's or Google's own."""
        endpoint = self.options.get("endpoint_override")
        if not endpoint and self.is_s3:
            endpoint = os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL")
        return endpoint or None

    def make_url(self, server: str) -> str:
        """Put https://, or the scheme in the options, before a server's name that has none."""
        if "://" in server:
            return server
        return f"{self.options.get('scheme', 'https')}://{server}"

    def connect(self) -> fs.FileSystem:
        """Return an Arrow file system for the bucket. It is reused until a setting changes."""
        variables = tuple(
            (name, value) for name, value in os.environ.items() if _CONNECTION_VARIABLE.match(name)
        )
        return _connect(self, _corrected_regions.get(self.name), variables)


def parse_object_uri(uri: str) -> tuple[Bucket, str]:
    """Split a URI into its bucket and its path. The path of "s3://data/2019/" is "data/2019"."""
    parts = _OBJECT_URI.fullmatch(uri)
    assert parts, "the pattern matches any text that starts with a scheme"
    bucket = Bucket(
        scheme=parts["scheme"],
        name=parts["bucket"],
        access_key=unquote(parts["access_key"] or ""),
        secret_key=unquote(parts["secret_key"] or ""),
        query=parts["query"] or "",
    )
    path = parts["bucket"] + parts["path_in_bucket"]
    return bucket, path.rstrip("/")


def correct_region(bucket_name: str, region: str) -> None:
    """Make later connections to a bucket use this region, whatever the settings say."""
    _corrected_regions[bucket_name] = region


@functools.lru_cache(maxsize=16)
def _connect(bucket: Bucket, corrected_region: str | None, _variables: object) -> fs.FileSystem:
    """Make a file system. The environment's `_variables` serve only as part of the cache's key."""
    for name in bucket.options:
        check_choice("URI option", name, _S3_OPTIONS if bucket.is_s3 else _GCS_OPTIONS)

    arguments: dict[str, object] = dict(bucket.options)
    arguments["anonymous"] = bucket.options.get("anonymous", "").lower() in ("1", "true")
    if bucket.is_s3:
        return _connect_to_s3(bucket, arguments, region=corrected_region or _find_region(bucket))
    return _connect_to_gcs(arguments)


def _connect_to_gcs(arguments: dict[str, object]) -> fs.GcsFileSystem:
    """Make a file system for Google Cloud Storage, from the URI's options as Arrow's arguments."""
    from datetime import timedelta

    from pyarrow import fs

    return fs.GcsFileSystem(retry_time_limit=timedelta(seconds=_GCS_RETRY_SECONDS), **arguments)


def _connect_to_s3(bucket: Bucket, arguments: dict[str, object], region: str) -> fs.S3FileSystem:
    """Make a file system for S3. `arguments` has the URI's options, and the rest is added here."""
    from pyarrow import fs

    arguments = arguments | {"region": region}
    if bucket.endpoint:
        arguments["endpoint_override"] = bucket.endpoint
    if bucket.access_key and bucket.secret_key:
        arguments["access_key"] = bucket.access_key
        arguments["secret_key"] = bucket.secret_key

    server = urlsplit(bucket.make_url(bucket.endpoint or f"s3.{region}.amazonaws.com"))
    proxy = find_proxy(server.scheme, server.hostname or "")
    if proxy:
        arguments["proxy_options"] = proxy

    return fs.S3FileSystem(
        # Arrow must not retry, because `remote.run_with_retries` does.
        retry_strategy=fs.AwsStandardS3RetryStrategy(max_attempts=1),
        connect_timeout=CONNECT_TIMEOUT_SECONDS,
        request_timeout=READ_TIMEOUT_SECONDS,
        **arguments,
    )


def _find_region(bucket: Bucket) -> str:
    """Return the region that the URI or the environment sets. Failing that, ask Amazon."""
    from pyarrow import fs

    region = (
        bucket.options.get("region")
        or os.environ.get("AWS_REGION")
        or os.environ.get("AWS_DEFAULT_REGION")
    )
    if region:
        return region
    if bucket.endpoint:
        return _CUSTOM_SERVER_REGION
    return str(fs.resolve_s3_region(bucket.name))
