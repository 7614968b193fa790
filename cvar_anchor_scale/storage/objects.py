"""Objects in S3 and Google Cloud Storage."""

from __future__ import annotations

import functools
import hashlib
import os
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from typing import Any, TypeVar
from urllib.parse import parse_qsl, unquote, urlsplit

from cvar_anchor_scale.errors import check_choice
from cvar_anchor_scale.storage.local import without_hidden
from cvar_anchor_scale.storage.remote import proxy_for, ranged_file, retrying
from cvar_anchor_scale.storage.table_formats import refuse_tables

T = TypeVar("T")
_regions: dict[str, str] = {}  # of the buckets that are not where the settings say
SCHEMES = ("s3", "gs", "gcs")
_PARTS = re.compile(r"(\w+)://(?:([^/:]*):([^@]*)@)?([^/]*)(.*?)(?:\?(\w+=.*))?", re.DOTALL)


def _s3_endpoint() -> str | None:
    return os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL")


@functools.lru_cache(maxsize=16)
def _connect(
    scheme: str, key: str | None, secret: str | None, bucket: str, query: str, _settings: object
) -> Any:
    from pyarrow import fs

    options: dict[str, Any] = dict(parse_qsl(query))
    for name in options:
        check_choice(
            "URI option",
            name,
            ("endpoint_override", "scheme", "anonymous", "region")[: 3 + (scheme == "s3")],
        )
    options["anonymous"] = options.get("anonymous", "").lower() in ("1", "true")
    if scheme != "s3":
        from datetime import timedelta

        return fs.GcsFileSystem(retry_time_limit=timedelta(seconds=5), **options)
    if endpoint := _s3_endpoint():
        options.setdefault("endpoint_override", endpoint)
    if "region" not in options:
        region = os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION")
        options["region"] = region or (
            "us-east-1" if "endpoint_override" in options else fs.resolve_s3_region(bucket)
        )
    options["region"] = _regions.get(bucket, options["region"])
    server = options.get("endpoint_override") or f"s3.{options['region']}.amazonaws.com"
    server = urlsplit(server if "://" in server else f"{options.get('scheme', 'https')}://{server}")
    if proxy := proxy_for(server.scheme, server.hostname or ""):
        options["proxy_options"] = proxy
    if key and secret:
        options.update(access_key=unquote(key), secret_key=unquote(secret))
    once = fs.AwsStandardS3RetryStrategy(max_attempts=1)  # `retrying` is the one place that retries
    return fs.S3FileSystem(retry_strategy=once, connect_timeout=10, request_timeout=60, **options)


@dataclass(frozen=True)
class ObjectFile:
    """One object. `uri` carries the connection settings, which may be secret; `path` is bucket/key."""

    uri: str = field(repr=False)
    path: str

    @classmethod
    def at(cls, uri: str) -> ObjectFile:
        """The object that a URI names."""
        parts = _PARTS.fullmatch(uri)
        assert parts
        return cls(uri, (parts[4] + parts[5]).rstrip("/"))

    @property
    def name(self) -> str:
        """The URI without secrets."""
        return f"{self.uri.partition(':')[0]}://{self.path}"

    @property
    def address(self) -> str:
        """The name, with a digest of the server's if that is not the usual one: two may have buckets of one name."""
        parts = _PARTS.fullmatch(self.uri)
        assert parts
        endpoint = dict(parse_qsl(parts[6] or "")).get("endpoint_override") or (
            parts[1] == "s3" and _s3_endpoint()
        )
        return self.name + (
            f"#{hashlib.sha256(endpoint.encode()).hexdigest()[:12]}" if endpoint else ""
        )

    def filesystem(self) -> Any:
        """The Arrow file system that holds the object."""
        parts = _PARTS.fullmatch(self.uri)
        assert parts
        settings = tuple(
            own for own in os.environ.items() if re.match(r"(?i)AWS_|GOOGLE_|\w+_proxy$", own[0])
        )
        return _connect(
            parts[1],
            parts[2],
            parts[3],
            parts[4],
            parts[6] or "",
            (settings, _regions.get(parts[4])),
        )

    def asking(self, action: Callable[[Any], T]) -> T:
        """Do something with the file system, with retries, and in the bucket's own region if S3 names another."""

        def attempt() -> T:
            try:
                return action(self.filesystem())
            except OSError as error:
                if not (named := re.search(r"bucket is located in '([\w-]+)'", str(error))):
                    raise
                _regions[self.path.partition("/")[0]] = named[1]
                return action(self.filesystem())

        return retrying(self.uri, attempt)

    def credentials(self) -> dict[str, str]:
        """The key, secret, endpoint and region that the URI or the environment gives, for other libraries."""
        parts = _PARTS.fullmatch(self.uri)
        assert parts
        options = dict(parse_qsl(parts[6] or ""))
        endpoint = options.get("endpoint_override") or (
            _s3_endpoint() if parts[1] == "s3" else None
        )
        found = {
            "key": parts[2] and unquote(parts[2]),
            "secret": parts[3] and unquote(parts[3]),
            "endpoint": endpoint
            and (
                endpoint if "://" in endpoint else f"{options.get('scheme', 'https')}://{endpoint}"
            ),
            "region": self.filesystem().region if parts[1] == "s3" else None,
        }
        return {name: value for name, value in found.items() if value}

    def stamp(self) -> tuple[int, str | None]:
        """The size, and the object's ETag or generation."""

        def head(system: Any) -> tuple[int, str | None]:
            with system.open_input_file(self.path) as file:
                metadata = file.metadata()
                version = (
                    metadata.get("ETag")
                    or metadata.get("generation")
                    or metadata.get("Last-Modified")
                )
                return file.size(), version.decode() if version else None

        return self.asking(head)

    def open(self, size: int) -> Any:
        """A seekable Arrow file that fetches only the ranges read."""
        file = self.asking(lambda system: system.open_input_file(self.path))
        return ranged_file(self.uri, size, lambda start, count: file.read_at(count, start))

    def upload(self, local_path: str) -> None:
        """Replace the object. Readers see the old one until the upload is complete."""
        from pyarrow import fs

        local = fs.LocalFileSystem()
        self.asking(
            lambda system: fs.copy_files(
                local_path, self.path, source_filesystem=local, destination_filesystem=system
            )
        )


def _matches(pattern: list[str], parts: list[str]) -> bool:
    """Whether the pattern matches the path or a folder above it."""
    if not pattern:
        return True
    if pattern[0] == "**":
        return any(_matches(pattern[1:], parts[skip:]) for skip in range(len(parts) + 1))
    return (
        bool(parts)
        and (parts[0] == pattern[0] or fnmatchcase(parts[0], pattern[0]))
        and (_matches(pattern[1:], parts[1:]))
    )


def _refuse_tables(root: ObjectFile, found: list[str], listed: str, below: list[str]) -> None:
    """Refuse objects of a table format. `below` are all the paths under the prefix `listed`."""
    from pyarrow import fs

    names: dict[str, list[str]] = {}
    for path in below:
        while "/" in path:
            path, _, name = path.rpartition("/")
            names.setdefault(path, []).append(name)

    def names_in(folder: str) -> list[str] | None:
        if listed and folder.startswith(f"{listed}/"):
            return names.get(folder)
        try:
            infos = root.filesystem().get_file_info(fs.FileSelector(folder, allow_not_found=True))
        except OSError:  # a user may be allowed to read a prefix and not to list what is above it
            return None
        return [info.base_name for info in infos] or None

    refuse_tables(
        (path.rpartition("/")[0] for path in found), names_in, root.name.removesuffix(root.path)
    )


def find_objects(uri: str) -> list[tuple[ObjectFile, bool]]:
    """The objects that a key, prefix or glob names, each with whether a prefix or a glob brought it in."""
    from pyarrow import fs

    root = ObjectFile.at(uri)
    if root.asking(lambda system: system.get_file_info(root.path)).is_file:
        _refuse_tables(root, [root.path], "", [])
        return [(root, False)]
    parts = root.path.split("/")
    fixed = next((i for i, part in enumerate(parts) if re.search(r"[*?\[]", part)), len(parts))
    selector = fs.FileSelector(
        prefix := "/".join(parts[:fixed]), recursive=True, allow_not_found=True
    )
    paths = sorted(
        info.path
        for info in root.asking(lambda system: system.get_file_info(selector))
        if info.is_file
    )
    matched = [path for path in paths if _matches(parts[fixed:], path.split("/")[fixed:])]
    _refuse_tables(root, matched, prefix, paths)
    return [(ObjectFile(uri, path), True) for path in without_hidden(matched, len(prefix) + 1)]
