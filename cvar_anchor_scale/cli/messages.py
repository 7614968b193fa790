"""Progress notes, warnings and errors on stderr, as text or as JSON lines."""

from __future__ import annotations

import datetime
import json
import logging
import os
import sys
import warnings

from cvar_anchor_scale.errors import CvarAnchorWarning
from cvar_anchor_scale.storage.secrets import redact

log = logging.getLogger("cvar_anchor_scale")


class _Handler(logging.Handler):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def emit(self, record: logging.LogRecord) -> None:
        message, level = redact(record.getMessage()), record.levelname.lower()
        if self._as_json:
            time = datetime.datetime.fromtimestamp(record.created, datetime.UTC).isoformat(
                timespec="milliseconds"
            )
            line = json.dumps(
                {"time": time, "level": level, "event": "message", "message": message}
                | getattr(record, "fields", {})
            )
        else:
            from cvar_anchor_scale.terminal import escape_unprintable, wrap_text

            # In a log or a pipe a warning or error stays one line, so that it can be searched for.
            shown = wrap_text if level == "info" or sys.stderr.isatty() else escape_unprintable
            line = shown(message if level == "info" else f"{level.capitalize()}: {message}")
        try:
            print(line, file=sys.stderr, flush=True)
        except (
            OSError,
            ValueError,
        ):  # nobody is listening any more, which is no reason to lose the work
            sys.stderr = open(os.devnull, "w")  # noqa: SIM115


def reopen_closed_streams() -> None:
    """Put the null device where a scheduler has closed a stream, or the next file opened would take its number."""
    for number, name in enumerate(("stdin", "stdout", "stderr")):
        if getattr(sys, name) is None:
            os.dup2(os.open(os.devnull, os.O_RDWR), number)
            setattr(sys, name, open(number, "w" if number else "r", closefd=False))  # noqa: SIM115


def start(*, as_json: bool) -> None:
    """Send the package's log and all warnings to stderr."""
    log.handlers, log.propagate = [_Handler(as_json)], False
    log.setLevel(logging.INFO)
    said: set[str] = set()

    def show(message: object, *_details: object, **_more: object) -> None:
        if str(message) not in said:
            said.add(str(message))
            log.warning("%s", message)

    warnings.showwarning = show
    warnings.simplefilter("always", CvarAnchorWarning)
