"""Progress notes, warnings and errors on stderr, as text or as JSON lines."""

from __future__ import annotations

import contextlib
import datetime
import json
import logging
import os
import sys
import warnings
from collections.abc import Iterator

from cvar_anchor_scale.errors import CvarAnchorWarning
from cvar_anchor_scale.storage.secrets import redact

log = logging.getLogger("cvar_anchor_scale")

# Dask's client, and the libraries that run its event loop.
_DASK_LOGGERS = ("distributed", "tornado", "asyncio")


class _StderrHandler(logging.Handler):
    def __init__(self, *, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def emit(self, record: logging.LogRecord) -> None:
        line = _format_json_line(record) if self._as_json else _format_text(record)
        try:
            print(line, file=sys.stderr, flush=True)
        except (OSError, ValueError):
            # Nobody is listening any more, which is no reason to lose the work.
            sys.stderr = open(os.devnull, "w")  # noqa: SIM115


def _format_json_line(record: logging.LogRecord) -> str:
    time = datetime.datetime.fromtimestamp(record.created, datetime.UTC)
    entry = {
        "time": time.isoformat(timespec="milliseconds"),
        "level": record.levelname.lower(),
        "event": "message",
        "message": redact(record.getMessage()),
    }
    return json.dumps(entry | getattr(record, "fields", {}))


def _format_text(record: logging.LogRecord) -> str:
    from cvar_anchor_scale.terminal import escape_unprintable, wrap_text

    message = redact(record.getMessage())
    if record.levelno == logging.INFO:
        return wrap_text(message)

    message = f"{record.levelname.capitalize()}: {message}"
    if sys.stderr.isatty():
        return wrap_text(message)
    # In a log or a pipe a warning or error stays one line, so that it can be searched for.
    return escape_unprintable(message)


def reopen_closed_streams() -> None:
    """Put the null device where a scheduler has closed a standard stream.

    Otherwise the next file to be opened would take the stream's number, and get its output.
    """
    for descriptor, name in enumerate(("stdin", "stdout", "stderr")):
        if getattr(sys, name) is None:
            os.dup2(os.open(os.devnull, os.O_RDWR), descriptor)
            mode = "r" if name == "stdin" else "w"
            setattr(sys, name, open(descriptor, mode, closefd=False))  # noqa: SIM115


def start(*, as_json: bool) -> None:
    """Send the package's log and all warnings to stderr. Each warning is shown once."""
    log.handlers = [_StderrHandler(as_json=as_json)]
    log.propagate = False
    log.setLevel(logging.INFO)
    shown: set[str] = set()

    def show_warning(message: object, *_details: object, **_more: object) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            log.warning("%s", message)

    warnings.showwarning = show_warning
    warnings.simplefilter("always", CvarAnchorWarning)


def take_over_library_logs(*, as_json: bool) -> None:
    """Hide Dask's log, and write other libraries' warnings in the form of ours.

    Dask logs tracebacks for failures that it also raises, and those we put in our own words. This
    lasts as long as the process, so it is only for one that exists to run the command. It must
    come before Dask is imported, which adds its own handlers unless the root logger has one.
    """
    handler = _StderrHandler(as_json=as_json)
    handler.setLevel(logging.WARNING)
    handler.addFilter(_is_worth_showing)
    logging.getLogger().addHandler(handler)


def _is_worth_showing(record: logging.LogRecord) -> bool:
    library = record.name.partition(".")[0]
    if library in _DASK_LOGGERS:
        return False

    # A library with a handler of its own has shown the record already, or wants to be silent.
    logger = logging.getLogger(record.name)
    while logger.parent is not None:
        if logger.handlers:
            return False
        logger = logger.parent
    return True


@contextlib.contextmanager
def silence_notes() -> Iterator[None]:
    """Hide progress notes and warnings for a while. Errors are still shown."""
    level = log.level
    log.setLevel(logging.ERROR)  # Warnings go through the log too.
    try:
        yield
    finally:
        log.setLevel(level)
