"""What `delta` and `iceberg` share: how to point their libraries at a table, and what they list.

A table's *root* is the location that the user gave for it, which is usually its folder.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

from cvar_anchor_scale.sources.table_view import TableView
from cvar_anchor_scale.storage.files import File
from cvar_anchor_scale.storage.objects import ObjectFile


class DataFile(NamedTuple):
    """One Parquet file of a snapshot, with its local path or remote URI, free of escapes."""

    path: str
    view: TableView


def format_root(root: File) -> str:
    """Return a root as the libraries take it: a path, or a URI without secrets or settings."""
    if isinstance(root, ObjectFile):
        return root.name.replace("gcs://", "gs://")
    return root.path


def translate_s3_settings(root: File, option_names: Mapping[str, str]) -> dict[str, str]:
    """Return the settings of a root on S3 as a library's options. Other roots have none.

    `option_names` gives the library's names for "key", "secret", "endpoint" and "region".
    """
    if not isinstance(root, ObjectFile) or not root.name.startswith("s3"):
        return {}
    return {option_names[setting]: value for setting, value in root.get_credentials().items()}
