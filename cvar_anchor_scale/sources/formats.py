"""Recognises files that are neither Parquet nor delimited text, so that a message can name them.

Most formats begin with a few fixed bytes, their *signature*. `discovery` and the package `text`
pass the *head* of a file here, which is its first few thousand bytes.
"""

from __future__ import annotations

import os
import re

from cvar_anchor_scale.errors import DataError

# The header of a text file can begin with any letters, such as ORC. So these signatures count only
# in a file that is not text.
_BINARY_SIGNATURES = {
    rb"PK\x03\x04": "an Excel or OpenDocument spreadsheet, or a zip archive",
    rb"\xd0\xcf\x11\xe0": "an Excel spreadsheet",
    rb"ARROW1": "an Arrow (Feather) file",
    rb"ORC": "an ORC file",
    rb"Obj\x01": "an Avro file",
    rb"SQLite format": "a SQLite database",
    rb"\xfd7zXZ": "an xz archive",
    rb"\x89HDF": "an HDF5 file",
    rb"PARE": "encrypted Parquet",
    rb"PAR1": "Parquet inside a compressed file",
    rb".{257}ustar": "a tar archive",
}
_TEXT_SIGNATURES = {
    rb"%PDF-": "a PDF document",
    rb"version https://git-lfs": "a Git LFS pointer, without its data",
    rb'\s*(\[\s*)?\{\s*["}]|\[\s*\n': "JSON",
    rb"<\?xml": "XML",
    rb"(?i:<!doctype|<html)": "an HTML page",
}
_SIDE_FILE_NAME = re.compile(
    r"""
      (readme|licen[cs]e|notice|changelog|_|~\$).*    # ~$ begins Office's lock files
    | .*(manifest|metadata|schema)(\.\w+)?
    | thumbs\.db | desktop\.ini
    | .*\.(md|rst|toml|ya?ml|log|py|sh|r|sql|ipynb|html|pdf|png|jpe?g|md5|sha\d+)
    """,
    re.IGNORECASE | re.VERBOSE,
)
_BINARY_SAMPLE_BYTES = 4096


class NotRowsError(DataError):
    """The file is not a table, or not one that has any of the spec's columns."""


def is_binary(head: bytes) -> bool:
    """Whether a file's head has control bytes that text does not have.

    Text in UTF-16 or UTF-32 does have them, and so counts as binary.
    """
    return re.search(rb"[\x00-\x06]", head[:_BINARY_SAMPLE_BYTES]) is not None


def refuse_other_formats(name: str, head: bytes) -> None:
    """Raise an error that says what a file is, if it has the signature of an unsupported format."""
    # DuckDB's signature follows a checksum, and precedes a version number that has zero bytes.
    if re.match(rb"(?s).{8}DUCK", head) and b"\0" in head[:20]:
        raise NotRowsError(f"{name} is a DuckDB database. Use --connect {name} --table NAME.")

    signatures = _TEXT_SIGNATURES
    if is_binary(head):
        signatures = _TEXT_SIGNATURES | _BINARY_SIGNATURES
    for signature, description in signatures.items():
        if re.match(signature, head, re.DOTALL):
            raise NotRowsError(
                f"{name} is {description}, which is not supported. "
                "Export or unpack it to CSV or Parquet."
            )


def has_side_file_name(path: str) -> bool:
    """Whether a file is named like those that lie beside data, such as README.md or _SUCCESS.

    The name only raises a doubt. Whether the file is left out depends on its content.
    """
    return _SIDE_FILE_NAME.fullmatch(os.path.basename(path)) is not None
