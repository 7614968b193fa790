"""Tells what a file is from its bytes."""

from __future__ import annotations

import os
import re

from cvar_anchor_scale.errors import DataError

# A header of a text file can begin with any letters, so these count only in a file that is not text.
_BINARY = {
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
_TEXT = {
    rb"%PDF-": "a PDF document",
    rb"version https://git-lfs": "a Git LFS pointer, without its data",
    rb'\s*(\[\s*)?\{\s*["}]|\[\s*\n': "JSON",
    rb"<\?xml": "XML",
    rb"(?i:<!doctype|<html)": "an HTML page",
}
_SIDE_NAME = re.compile(
    r"(?i)(readme|licen[cs]e|notice|changelog|_|~\$).*|.*(manifest|metadata|schema)(\.\w+)?|thumbs\.db|desktop\.ini"
    r"|.*\.(md|rst|toml|ya?ml|log|py|sh|r|sql|ipynb|html|pdf|png|jpe?g|md5|sha\d+)"
)


class NotRows(DataError):
    """The file is not a table, or not one that has any of the spec's columns."""


def is_binary(head: bytes) -> bool:
    """Whether a file's beginning has bytes that no text in one byte a letter has."""
    return re.search(rb"[\x00-\x06]", head[:4096]) is not None


def refuse_other_formats(name: str, head: bytes) -> None:
    """Name what a file is, if it begins as a format does that is not read."""
    if re.match(rb"(?s).{8}DUCK", head) and b"\0" in head[:20]:
        raise NotRows(f"{name} is a DuckDB database. Use --connect {name} --table NAME.")
    for magic, kind in (_TEXT | _BINARY if is_binary(head) else _TEXT).items():
        if re.match(magic, head, re.DOTALL):
            raise NotRows(
                f"{name} is {kind}, which is not supported. Export or unpack it to CSV or Parquet."
            )


def may_be_side_file(path: str) -> bool:
    """Whether a name is one that exports and people give to files beside the data. Its content then decides."""
    return _SIDE_NAME.fullmatch(os.path.basename(path)) is not None
