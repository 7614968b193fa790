"""What can go wrong, by exit code, and the helpers that word it."""

from __future__ import annotations

import difflib
import importlib
import sys
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any


class Error(Exception):
    """Base of every error that this package raises on purpose.

    Examples:
        >>> try:
        ...     cas.Statistics.load("nowhere.parquet")
        ... except cas.Error as error:
        ...     print(type(error).__name__, error.exit_code)
        DataError 3
    """

    exit_code = 1


class SpecError(Error, ValueError):
    """The call or the spec is wrong."""

    exit_code = 2


class DataError(Error, ValueError):
    """The data is bad or cannot be read or written."""

    exit_code = 3


class CertificateError(Error, ArithmeticError):
    """A solve did not reach the promised duality gap."""

    exit_code = 4


class RetryLaterError(Error):
    """A lock is held, a connection was lost or an input is being written."""

    exit_code = 5


class CvarAnchorWarning(UserWarning):
    """The result is valid, but there is something that you should know.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=cas.CvarAnchorWarning):  # stop at any warning
        ...     statistics = cas.scan("taxi.toml", "test/")
    """


def warn(message: str) -> None:
    """Warn at the caller's line, however deep in the package the cause was found."""
    frame, level = sys._getframe(), 1
    package = str(Path(__file__).parent)
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, CvarAnchorWarning, stacklevel=level)


def format_list(names: Iterable[object], most: int = 8) -> str:
    """The first few names, for a message."""
    words = [word if len(word) <= 80 else f"{word[:30]}...{word[-47:]}" for word in map(str, names)]
    return ", ".join(words[:most]) + (
        f" and {len(words) - most:,} more" if len(words) > most else ""
    )


def suggest_nearest(name: str, valid: Iterable[str]) -> str:
    """A sentence that offers the valid name closest to a wrong one."""
    by_folded = {word.casefold(): word for word in valid}
    if close := difflib.get_close_matches(name.casefold(), by_folded, n=1, cutoff=0.5):
        return f"Did you mean {by_folded[close[0]]!r}?"
    return f"Valid names: {format_list(by_folded.values(), 20) or 'none'}."


def check_choice(what: str, value: object, valid: Iterable[str]) -> None:
    """Refuse a value that is not one of the valid names."""
    names = list(valid)
    if value not in names:
        raise SpecError(f"Unknown {what} {value!r}. {suggest_nearest(str(value), names)}")


def require(module: str, extra: str) -> Any:
    """Import a module that belongs to an extra, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise SpecError(
            f"This needs {module}, which is in the {extra!r} extra: pip install 'cvar-anchor-scale[{extra}]' "
            f"(in a clone: pip install '.[{extra}]')."
        ) from error
