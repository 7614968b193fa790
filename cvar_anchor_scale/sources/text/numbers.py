"""Numbers in text, with a decimal point or comma and with thousands separators."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.sources.text.fields import FieldError, first_where, matching

_SPACES = r"[ '’\x{a0}\x{202f}\x{2009}]"
_CURRENCY = "(?:[A-Z]{0,2}[$]|[€£¥₹₩₽₺₪₫₱฿])"


def _pattern(decimal: str) -> str:
    other = r"\." if decimal == "," else ","
    grouped = rf"[1-9]\d{{0,2}}(?:(?:{other}\d{{3}})+|(?:{_SPACES}\d{{3}})+)"
    if decimal == ".":
        grouped += r"|[1-9]\d?(?:,\d\d)+,\d{3}"  # lakhs and crores
    digits = rf"(?:\d+|{grouped})(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return rf"[-+−]?(?:(?:{digits})(?:[eE][-+]?\d+)?|(?i:inf|infinity|nan))"


PATTERNS = {decimal: _pattern(decimal) for decimal in ".,"}
ANY_NUMBER = "|".join(PATTERNS.values())
DOUBTFUL = {
    True: r"[-+−]?[1-9]\d{0,2},\d{3}",
    False: r"[-+−]?[1-9]\d{0,2}[.,]\d{3}",
}  # by `point_is_default`


def _proofs(values: Any) -> dict[str, int]:
    """How many values prove each mark: 2.5 proves a point and 1.234,5 a comma, but 1.234 and 12 prove nothing."""
    point, comma = (matching(values, PATTERNS[mark]) for mark in ".,")
    return {
        ".": pc.sum(pc.and_not(point, comma)).as_py() or 0,
        ",": pc.sum(pc.and_not(comma, point)).as_py() or 0,
    }


def proven_marks(values: Any) -> frozenset[str]:
    """The decimal marks that any of the values prove."""
    return frozenset(mark for mark, count in _proofs(values).items() if count)


def decimal_mark(values: Any) -> str | None:
    """The mark that most of the values prove."""
    counts = _proofs(values)
    return max(counts, key=counts.__getitem__) if any(counts.values()) else None


def doubt_about(values: Any, point_is_default: bool) -> str | None:
    """What to tell someone whose numbers could be read in two ways, if nothing settles the decimal mark."""
    if (row := first_where(matching(values, DOUBTFUL[point_is_default]))) is None:
        return None
    return (
        f"{values[row].as_py()!r} could have a decimal mark or a thousands separator. "
        'Set decimal = "." or decimal = "," in the spec\'s [csv] table.'
    )


def currency_in(values: Any) -> str | None:
    """The first currency sign among the values."""
    row = first_where(
        matching(values, rf"[-+−(]?{_CURRENCY} ?[-−(]?[\d.].*|.*\d{_SPACES}?{_CURRENCY}\)?")
    )
    found = None if row is None else re.search(_CURRENCY, values[row].as_py())
    return found[0] if found else None


def without_currency(values: Any, sign: str | None) -> Any:
    """Amounts as plain numbers: -$5, $-5, (5 €) and (5) are all -5. Any other sign stays, and is then an error."""
    if sign:
        mark = sign.replace("$", r"\$")
        values = pc.replace_substring_regex(
            values, rf"^([-+−(]?){mark}{_SPACES}?|{_SPACES}?{mark}(\)?)$", r"\1\2"
        )
    if pc.any(pc.starts_with(values, "(")).as_py():
        values = pc.replace_substring_regex(values, r"^\(([\d.].*)\)$", r"-\1")
    return values


def sentinels(spellings: Sequence[str], decimal: str) -> Floats:
    """The numbers among the spellings of a missing value, such as -999."""
    plain = (text.strip().replace(decimal, ".") for text in spellings)
    return np.array(
        [
            float(text)
            for text in plain
            if re.fullmatch(r"[-+]?(0|[1-9]\d*)(\.\d*)?([eE][-+]?\d+)?", text)
        ]
    )


def cast_plain(values: Any) -> Any:
    """Plain numbers with a decimal point, as int64 if all are whole. None if any is spelled another way."""
    # A failed cast reads on to the end and is slow, so the head is tried first.
    for kind in (pa.int64(), pa.float64()):
        with suppress(pa.ArrowInvalid):
            values.slice(0, 64).cast(kind)
            return values.cast(kind)
    return None


def parse_numbers(values: Any, decimal: str | None, *, point_is_default: bool) -> Any:
    """Numbers from trimmed strings. With no `decimal`, the values themselves must settle it."""
    decimal = decimal or decimal_mark(values)
    if decimal is None:
        if doubt := doubt_about(values, point_is_default):
            raise FieldError.quoted_in(values, doubt)
        decimal = "."
    if (row := first_where(pc.invert(matching(values, PATTERNS[decimal])))) is not None:
        text = values[row].as_py()[:80]
        if matching(values.slice(row, 1), ANY_NUMBER)[0].as_py():
            raise FieldError(
                row, f"{text!r} is not a number with the decimal mark {decimal!r} ([csv] decimal)."
            )
        raise FieldError(
            row, f"{text!r} is not a number. If it means a missing value, list it under [csv] null."
        )
    values = pc.replace_substring(values, "." if decimal == "," else ",", "")
    values = pc.replace_substring(pc.replace_substring(values, ",", "."), "−", "-")
    if (plain := cast_plain(values)) is not None:
        return plain
    return cast_plain(pc.replace_substring_regex(values, rf"{_SPACES}|^\+", ""))
