"""The package's errors and its warning, with helpers that word their messages.

Each kind of error has its own exit code, which the command line returns. A scheduler can tell from
that code whether to try again or to call a person.
"""

from __future__ import annotations

import difflib
import importlib
import re
import sys
import warnings
from collections.abc import Iterable
from pathlib import Path
from types import ModuleType

# A longer name loses its middle in messages. More is kept of its end, where paths differ.
_MOST_NAME_LENGTH = 80
_KEPT_AT_START = 30
_KEPT_AT_END = 47

_LEAST_SIMILARITY = 0.5  # for a name to be suggested, on difflib's scale from 0 to 1
_MOST_VALID_NAMES = 20  # that are listed when none is similar enough


class Error(Exception):
    """The base class of every error that this package raises on purpose.

    Its attribute `exit_code` is the status with which the command line exits on this error.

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
    """The data is bad, or cannot be read or written."""

    exit_code = 3


class UnreadableValueError(DataError):
    """A value in one `column` is not the number, time or boolean that the spec needs."""

    def __init__(self, message: str, column: str = "") -> None:
        super().__init__(message)
        self.column = column


class CertificateError(Error, ArithmeticError):
    """The solver did not reach the promised duality gap, so the fit is not proved optimal."""

    exit_code = 4


class RetryLaterError(Error):
    """The same call may work later.

    Another run holds a lock, a connection was lost, or an input is still being written.
    """

    exit_code = 5


class CvarAnchorWarning(UserWarning):
    """The result is valid, but there is something that you should know.

    Examples:
        To stop at any warning of this package:

        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=cas.CvarAnchorWarning):
        ...     statistics = cas.scan("taxi.toml", "test/")
    """


def warn(message: str) -> None:
    """Issue a warning that points at the user's line, however deep in the package its cause is."""
    package_folder = str(Path(__file__).parent)
    frame = sys._getframe()
    stack_level = 1
    while frame.f_back and frame.f_code.co_filename.startswith(package_folder):
        frame = frame.f_back
        stack_level += 1
    warnings.warn(message, CvarAnchorWarning, stacklevel=stack_level)


def _shorten_name(name: str) -> str:
    """Replace the middle of a very long name by dots."""
    if len(name) <= _MOST_NAME_LENGTH:
        return name
    return f"{name[:_KEPT_AT_START]}...{name[-_KEPT_AT_END:]}"


def format_list(names: Iterable[object], most: int = 8) -> str:
    """Join the first `most` names for a message and count the rest, as in "a, b and 3 more"."""
    texts = [_shorten_name(str(name)) for name in names]
    shown = ", ".join(texts[:most])
    if len(texts) > most:
        return f"{shown} and {len(texts) - most:,} more"
    return shown


def suggest_nearest(name: str, valid: Iterable[str]) -> str:
    """Return a sentence that offers the valid name closest to a wrong one, ignoring letter case.

    If no valid name is close, the sentence lists them.
    """
    valid_by_folded = {valid_name.casefold(): valid_name for valid_name in valid}
    closest = difflib.get_close_matches(
        name.casefold(), valid_by_folded, n=1, cutoff=_LEAST_SIMILARITY
    )
    if closest:
        return f"Did you mean {valid_by_folded[closest[0]]!r}?"

    listed = format_list(valid_by_folded.values(), _MOST_VALID_NAMES)
    return f"Valid names: {listed or 'none'}."


def check_choice(what: str, value: object, valid: Iterable[str]) -> None:
    """Raise `SpecError` unless the value is one of the valid names.

    `what` says in the message what was being chosen, such as "method".
    """
    valid_names = list(valid)
    if value not in valid_names:
        raise SpecError(f"Unknown {what} {value!r}. {suggest_nearest(str(value), valid_names)}")


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or raise a `SpecError` that says how to install its extra."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        advice = " ".join(advise_install(extra))
        raise SpecError(
            f"This needs {module}, which is in the {extra!r} extra. {advice}"
        ) from error


def advise_install(extra: str) -> list[str]:
    """Say how to install an extra, whether the package came from a clone, a wheel or a git URL.

    The package is not on PyPI, so the command names the extra's own requirements. Each entry of
    the result has one whole command.
    """
    from importlib import metadata  # It is slow to import, and only this advice needs it.

    in_clone = f"pip install '.[{extra}]'"
    try:
        declared = metadata.requires("cvar-anchor-scale") or []
    except metadata.PackageNotFoundError:  # It is run from a folder of source.
        declared = []
    requirements = [
        f"'{line.partition(';')[0].strip()}'"
        for line in declared
        if re.search(rf"""extra == ['"]{extra}['"]""", line)
    ]
    if not requirements:
        return [f"In a clone of the project, run: {in_clone}"]
    return [f"Run: pip install {' '.join(requirements)}", f"(or in a clone: {in_clone})"]
