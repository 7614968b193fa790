"""JSON documents, as files and commands give them."""

import json
from contextlib import suppress

import orjson


def dumps(document: object) -> str:
    """Strict JSON in ASCII, with every digit. orjson is ten times as fast, but cannot escape other letters."""
    with suppress(orjson.JSONEncodeError, UnicodeDecodeError):
        return orjson.dumps(
            document, option=orjson.OPT_INDENT_2 | orjson.OPT_APPEND_NEWLINE
        ).decode("ascii")
    return json.dumps(document, indent=2, allow_nan=False) + "\n"
