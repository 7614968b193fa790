"""Writes JSON in one way for model files, manifests and the output of `--json`."""

import json

import orjson


def format_json(document: object) -> str:
    """Return a document as indented, strict JSON in ASCII, with every digit of its numbers."""
    # orjson is ten times as fast as the standard library, but cannot escape letters outside ASCII.
    try:
        encoded = orjson.dumps(document, option=orjson.OPT_INDENT_2 | orjson.OPT_APPEND_NEWLINE)
        return encoded.decode("ascii")
    except (orjson.JSONEncodeError, UnicodeDecodeError):
        return json.dumps(document, indent=2, allow_nan=False) + "\n"
