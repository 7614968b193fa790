"""Which keys a model file has, and the type of each value (docs/formats.md).

`file_reading` checks a document against this before it parses anything, so that its parsers and
all later code can trust the types. Whether the values agree with each other is a question for
`file_consistency`. Keys that are not listed are ignored, so that later releases can add some.
"""

from __future__ import annotations

import math
import reprlib
import sys
from collections.abc import Callable, Collection, Mapping
from typing import NoReturn, TypeAlias

from cvar_anchor_scale.spec.readings import ANSWERS

Check: TypeAlias = Callable[[object, str], None]
"""Takes a value and its path, such as "models[0].gap". Raises `ValueError` if the value is bad."""


def _refuse(value: object, path: str, wanted: str) -> NoReturn:
    raise ValueError(f"{path} is {reprlib.repr(value)}, which is not {wanted}")


def _is_finite(value: object) -> bool:
    """Whether a double can hold a value. Python's parser allows NaN and integers of any size."""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return False
    return abs(value) <= sys.float_info.max


def check_finite(value: object, path: str) -> None:
    """Check a finite number."""
    if not _is_finite(value):
        _refuse(value, path, "a finite number")


def check_flag(value: object, path: str) -> None:
    """Check a boolean."""
    if not isinstance(value, bool):
        _refuse(value, path, "true or false")


def check_text(value: object, path: str) -> None:
    """Check a string. JSON can spell half of a surrogate pair, which nothing could print."""
    if not isinstance(value, str):
        _refuse(value, path, "text")
    try:
        value.encode()
    except UnicodeEncodeError:
        _refuse(value, path, "valid Unicode")


def _check_count(value: object, path: str) -> None:
    """Check a number of rows or environments. A tool may have written 1000 as 1e3."""
    is_count = isinstance(value, int | float) and 0 <= value < 2**63 and value % 1 == 0
    if isinstance(value, bool) or not is_count:
        _refuse(value, path, "a count")


def _check_share(value: object, path: str) -> None:
    """Check a share of some rows."""
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value <= 1:
        _refuse(value, path, "a share from 0 to 1")


def _check_gamma(value: object, path: str) -> None:
    """Check a value of γ, which alone may be infinite."""
    if value != "inf":
        check_finite(value, path)


def check_representable(value: object, path: str) -> None:
    """Check, in a value of any shape, that each integer fits a double and each string is valid."""
    if isinstance(value, dict):
        expect_table(check_representable)(value, path)
    elif isinstance(value, list):
        expect_list(check_representable)(value, path)
    elif isinstance(value, str):
        check_text(value, path)
    elif type(value) is int:
        check_finite(value, path)


def expect_one_of(choices: Collection[str]) -> Check:
    """Return the check of a string that must be one of a few."""

    def check(value: object, path: str) -> None:
        if not isinstance(value, str) or value not in choices:
            _refuse(value, path, f"one of {', '.join(choices)}")

    return check


def expect_null_or(check_value: Check) -> Check:
    """Return a check that also allows null."""

    def check(value: object, path: str) -> None:
        if value is not None:
            check_value(value, path)

    return check


def expect_list(check_member: Check) -> Check:
    """Return the check of a list whose members are all alike."""

    def check(value: object, path: str) -> None:
        if not isinstance(value, list):
            _refuse(value, path, "a list")
        for index, member in enumerate(value):
            check_member(member, f"{path}[{index}]")

    return check


def expect_table(check_member: Check) -> Check:
    """Return the check of an object whose keys are the user's names and whose values are alike."""

    def check(value: object, path: str) -> None:
        if not isinstance(value, dict):
            _refuse(value, path, "an object")
        check_text("".join(value), f"a key of {path}")
        for name, member in value.items():
            # Most of a large file is coefficients, which are spared the building of a path.
            if check_member is check_finite and type(member) is float and math.isfinite(member):
                continue
            check_member(member, f"{path}[{name!r}]")

    return check


def expect_record(
    required: Mapping[str, Check], optional: Mapping[str, Check] | None = None
) -> Check:
    """Return the check of an object with fixed keys. The path of the whole document is empty."""
    checks = {**required, **(optional or {})}

    def check(value: object, path: str) -> None:
        if not isinstance(value, dict):
            _refuse(value, path, "an object")
        for key, check_member in checks.items():
            if key in value:
                check_member(value[key], f"{path}.{key}" if path else key)
            elif key in required:
                raise ValueError(f"{path or 'it'} lacks the key {key!r}")

    return check


_NAMES = expect_list(check_text)
_NUMBERS = expect_list(check_finite)
_NUMBERS_BY_NAME = expect_table(check_finite)
FINITE_OR_NULL = expect_null_or(check_finite)

SETTING_KEYS: Mapping[str, Check] = {
    "method": check_text,
    "gamma": _check_gamma,
    "alpha": check_finite,
    "ridge": check_finite,
    "l1_ratio": check_finite,
    "radius": FINITE_OR_NULL,
    "intercept_mode": check_text,
}

_LEADER = expect_record(
    required={"environment": check_text, "rows": _check_count, "mean_residual": check_finite}
)

_PARTS = expect_record(
    required={
        "importances": _NUMBERS_BY_NAME,
        "means": _NUMBERS_BY_NAME,
        "transfers": expect_table(expect_table(_NUMBERS)),
    }
)

_BANDS = expect_record(
    required={
        "n_moves": _check_count,
        "moves": check_text,
        "groups": check_text,
        "takes_rows_as_independent": check_flag,
    }
)

_RESIDUAL_QUANTILES = expect_record(
    required={"probabilities": _NUMBERS, "values": _NUMBERS, "of_new_environments": check_flag}
)

_MEAN_RESIDUALS = expect_record(
    required={"environments": _NAMES, "rows": expect_list(_check_count), "means": _NUMBERS}
)

_MODEL = expect_record(
    required={
        **SETTING_KEYS,
        "intercept": check_finite,
        "coefficients": _NUMBERS_BY_NAME,
        "objective": check_finite,
        "penalty": check_finite,
        "gap": FINITE_OR_NULL,
        "threshold": FINITE_OR_NULL,
        "noise_share": FINITE_OR_NULL,
    },
    # The first release lacks the first three, and a candidate has no tail.
    optional={
        "smooth": check_finite,
        "r_squared": FINITE_OR_NULL,
        "standard_errors": expect_record({"method": check_text, "values": _NUMBERS_BY_NAME}),
        "parts": _PARTS,
        "bands": _BANDS,
        "residual_quantiles": _RESIDUAL_QUANTILES,
        "mean_residuals": _MEAN_RESIDUALS,
        "tail": expect_list(_LEADER),
        "tail_weights": _NUMBERS_BY_NAME,
        "packed_tail_weights": expect_record(
            dict.fromkeys(("full", "partial", "weights"), check_text)
        ),
    },
)

_COLUMN_READINGS = expect_record(
    required={},
    optional={
        question: expect_list(expect_one_of(answers)) for question, answers in ANSWERS.items()
    },
)

_TRAINING = expect_record(
    required={
        "rows": expect_record(dict.fromkeys(("read", "filtered", "dropped", "used"), _check_count)),
        "dropped_by": expect_table(_check_count),
        "environments": _check_count,
        "digests": _NAMES,
    },
    optional={
        "strata": _NUMBERS,
        "where_for_evaluation": expect_null_or(check_text),
        "readings": expect_table(_COLUMN_READINGS),
        "missing_shares": expect_table(_check_share),
        "target_mean": check_finite,
        "two_valued": _NAMES,
        "means": _NUMBERS_BY_NAME,
        "deviations": _NUMBERS_BY_NAME,
        "target_deviation": check_finite,
        "rare_shares": expect_table(expect_list(_check_share)),
    },
)

_DOCUMENT = expect_record(
    required={
        "levels": expect_table(_NAMES),
        "training": _TRAINING,
        "least_squares": expect_record(
            required={"intercept": check_finite, "coefficients": _NUMBERS_BY_NAME},
            optional={"smooth": check_finite, "parts": _PARTS},
        ),
        "models": expect_list(_MODEL),
    },
    optional={
        "order": expect_table(_NAMES),
        "blocks": _NAMES,
        "rare": expect_table(_NAMES),
        "shares": expect_table(_NUMBERS),
        "ranges": expect_table(_NUMBERS),
        "environments": expect_record({"names": _NAMES, "shares": check_text}),
        "candidates": expect_list(_MODEL),
    },
)


def check_schema(document: Mapping[str, object]) -> None:
    """Raise a `ValueError` that names a missing key or a wrong type. `Spec` checks the spec."""
    _DOCUMENT(document, "")
