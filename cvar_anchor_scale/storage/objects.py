"""Objects in S3 and Google Cloud Storage, as files that can be read and replaced.

`buckets` makes the connection, `remote` does the retrying, and `object_listing` finds the objects
under a prefix.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, TypeVar

from cvar_anchor_scale.storage.buckets import Bucket, correct_region, parse_object_uri
from cvar_anchor_scale.storage.records import Stamp
from cvar_anchor_scale.storage.remote import append_digest, open_ranged_file, run_with_retries

if TYPE_CHECKING:
    import pyarrow as pa
    from pyarrow import fs

Result = TypeVar("Result")

_WRONG_REGION_MESSAGE = re.compile(r"bucket is located in '(?P<region>[\w-]+)'")


@dataclass(frozen=True)
class ObjectFile:
    """One object.

    `uri` gives the settings for the connection, which may be secret. It need not name this object:
    all the objects that a glob finds share the glob's URI. `path` is the bucket, a slash and the
    object's key.
    """

    uri: str = field(repr=False)
    path: str

    @classmethod
    def from_uri(cls, uri: str) -> ObjectFile:
        """Return the object that a URI names."""
        _, path = parse_object_uri(uri)
        return cls(uri=uri, path=path)

    @property
    def _bucket(self) -> Bucket:
        """The bucket and the settings that the URI gives."""
        bucket, _ = parse_object_uri(self.uri)
        return bucket

    @property
    def name(self) -> str:
        """The object's URI, without secrets."""
        scheme = self.uri.partition(":")[0]
        return f"{scheme}://{self.path}"

    @property
    def address(self) -> str:
        """The name, with a digest of the server if that is not the usual one.

        Two servers may have buckets of the same name.
        """
        endpoint = self._bucket.endpoint
        return append_digest(self.name, endpoint) if endpoint else self.name

    def connect(self) -> fs.FileSystem:
        """Return the Arrow file system that holds the object."""
        return self._bucket.connect()

    def request(self, action: Callable[[fs.FileSystem], Result]) -> Result:
        """Call `action` with the file system, and again after faults that may pass.

        If S3 answers that the bucket is in another region, that region is used from then on.
        """

        def attempt() -> Result:
            try:
                return action(self.connect())
            except OSError as error:
                redirect = _WRONG_REGION_MESSAGE.search(str(error))
                if not redirect:
                    raise
                bucket_name = self.path.partition("/")[0]
                correct_region(bucket_name, redirect["region"])
                return action(self.connect())

        return run_with_retries(self.uri, attempt)

    def get_credentials(self) -> dict[str, str]:
        """Return the settings with which another library can reach the same bucket.

        The result has those of "key", "secret", "endpoint" and "region" that are known. The first
        two come from the URI, and the others may also come from the environment.
        """
        bucket = self._bucket
        settings = {"key": bucket.access_key, "secret": bucket.secret_key}
        if bucket.endpoint:
            settings["endpoint"] = bucket.make_url(bucket.endpoint)
        if bucket.is_s3:
            settings["region"] = self.connect().region
        return {name: value for name, value in settings.items() if value}

    def read_stamp(self) -> Stamp:
        """Return the size, and as the version S3's ETag, Google's generation or else a time."""

        def read_metadata(filesystem: fs.FileSystem) -> Stamp:
            with filesystem.open_input_file(self.path) as stream:
                metadata = stream.metadata()
                version = (
                    metadata.get("ETag")
                    or metadata.get("generation")
                    or metadata.get("Last-Modified")
                )
                return Stamp(size=stream.size(), version=version.decode() if version else None)

        return self.request(read_metadata)

    def open(self, size: int) -> pa.NativeFile:
        """Open a seekable Arrow file of `size` bytes, which fetches only the ranges read."""
        stream = self.request(lambda filesystem: filesystem.open_input_file(self.path))

        def fetch_range(start: int, n_bytes: int) -> bytes:
            data: bytes = stream.read_at(n_bytes, start)
            return data

        return open_ranged_file(self.uri, size, fetch_range)

    def upload(self, local_path: str) -> None:
        """Replace the object by a local file. Readers see the old one until that is complete."""
        from pyarrow import fs

        def copy_to(filesystem: fs.FileSystem) -> None:
            fs.copy_files(
                local_path,
                self.path,
                source_filesystem=fs.LocalFileSystem(),
                destination_filesystem=filesystem,
            )

        self.request(copy_to)
