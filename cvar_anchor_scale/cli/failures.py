"""The exit code and the message for each way in which a command can fail."""

from __future__ import annotations

import re
from typing import NamedTuple

import click

from cvar_anchor_scale.errors import DataError, Error, SpecError
from cvar_anchor_scale.resources import address_space_limit, format_size

# Shells report a signal as 128 plus its number.
_INTERRUPTED = 130
BROKEN_PIPE = 141
_TERMINATED = 143
_BUG = 1

# How libraries say that they could not get address space for their code, threads or buffers.
_NO_ROOM = (
    r"(?i)failed to map|load shared object|launch worker thread|start new thread"
    r"|out ?of ?memory|bad_alloc|(cannot|could not|failed to|unable to) allocate"
    r"|resource temporarily unavailable"
)


class Terminated(KeyboardInterrupt):
    """SIGTERM, which unwinds as Ctrl-C does: drivers cancel their query, and temporary files go."""


class Failure(NamedTuple):
    """How a command ends after an error."""

    exit_code: int
    message: str


def describe_failure(error: BaseException) -> Failure:
    """Return the exit code and the one-line message for an error."""
    if interrupt := _find_interrupt(error):
        exit_code = _TERMINATED if isinstance(interrupt, Terminated) else _INTERRUPTED
        return Failure(exit_code, "Stopped. Earlier outputs are unchanged.")

    description = f"{type(error).__name__}: {error}"
    limit = address_space_limit()
    if limit and re.search(_NO_ROOM, description):
        message = (
            f"Out of memory: `ulimit -v` allows {format_size(limit)}. "
            "Raise it, or use fewer --threads."
        )
        return Failure(DataError.exit_code, message)

    if isinstance(error, Error):
        return Failure(error.exit_code, str(error))
    if isinstance(error, click.ClickException):
        return Failure(SpecError.exit_code, _describe_wrong_call(error))
    if isinstance(error, MemoryError):
        message = "Out of memory. Use --pooled, a coarser key or fewer features."
        return Failure(DataError.exit_code, message)
    if isinstance(error, OSError):
        return Failure(DataError.exit_code, str(error))
    return Failure(_BUG, f"Unexpected {description}. This is a bug; --debug shows where.")


def _find_interrupt(error: BaseException) -> KeyboardInterrupt | None:
    """Return any interrupt behind an error. Libraries wrap one in their errors."""
    cause: BaseException | None = error
    while cause is not None:
        if isinstance(cause, KeyboardInterrupt):
            return cause
        cause = cause.__cause__ or cause.__context__
    return None


def _describe_wrong_call(error: click.ClickException) -> str:
    message = error.format_message()
    context = getattr(error, "ctx", None)
    if context is None:
        return message
    if message.endswith(")") and not message.endswith("?)"):  # Click leaves out this full stop.
        message += "."
    return f"{message} See `{context.command_path} --help`."
