"""Numbers in text, with a decimal point or comma, thousands separators and currency signs.

`strings` and `key_names` call this module. Its main question is which *decimal mark* a column has.
A value *proves* a mark if it is a number with that mark and not with the other. So 2.5 proves a
point and 1.234,5 a comma, but 1.234 and 12 prove nothing.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.sources.text.fields import (
    DoubtError,
    FieldError,
    find_first,
    is_full_match,
    quote_field,
)

_SIGN = "[-+−]?"  # The last of these is the typeset minus sign, U+2212.
_EXPONENT = r"(?:[eE][-+]?\d+)?"  # e-05
_INFINITY_OR_NAN = "(?i:inf|infinity|nan)"
# A space or an apostrophe between groups of digits. The codes are no-break and thin spaces.
_SPACE = r"[ '’\x{a0}\x{202f}\x{2009}]"
_LEADING_GROUP = r"[1-9]\d{0,2}"  # The 12 of 12,345,678.
_LAKHS_AND_CRORES = r"[1-9]\d?(?:,\d\d)+,\d{3}"  # 1,23,45,678

_CURRENCY = "(?:[A-Z]{0,2}[$]|[€£¥₹₩₽₺₪₫₱฿])"  # $, US$, €
_CURRENCY_THEN_AMOUNT = rf"[-+−(]?{_CURRENCY} ?[-−(]?[\d.].*"  # $5, -$5, $ -5, ($5)
_AMOUNT_THEN_CURRENCY = rf".*\d{_SPACE}?{_CURRENCY}\)?"  # 5€, (5 €)
_AMOUNT_IN_BRACKETS = r"^\(([\d.].*)\)$"  # (5), which is how accountants write -5

# A number without separators or leading zeros: -999 or 9.9e3, but not the code 007.
_PLAIN_NUMBER = rf"[-+]?(0|[1-9]\d*)(\.\d*)?{_EXPONENT}"

_N_TRIAL_VALUES = 64


def _build_number_pattern(decimal: str) -> str:
    """Return the pattern of a number with one decimal mark. The examples are for a point."""
    separator = r"\." if decimal == "," else ","
    separated_groups = rf"(?:{separator}\d{{3}})+"  # ,345,678
    spaced_groups = rf"(?:{_SPACE}\d{{3}})+"  # '345'678
    grouped = f"{_LEADING_GROUP}(?:{separated_groups}|{spaced_groups})"  # 12,345,678
    if decimal == ".":
        grouped += f"|{_LAKHS_AND_CRORES}"

    with_whole_part = rf"(?:\d+|{grouped})(?:[{decimal}]\d*)?"  # 12, 12. or 1,234.5
    fraction_only = rf"[{decimal}]\d+"  # .5
    finite = f"(?:{with_whole_part}|{fraction_only}){_EXPONENT}"
    return f"{_SIGN}(?:{finite}|{_INFINITY_OR_NAN})"


NUMBER_BY_MARK = {mark: _build_number_pattern(mark) for mark in ".,"}
ANY_NUMBER = "|".join(NUMBER_BY_MARK.values())
NOT_FINITE = _SIGN + _INFINITY_OR_NAN  # -inf, NaN


def _count_proofs(values: pa.Array) -> dict[str, int]:
    """Return how many of the values prove each decimal mark."""
    fits_point = is_full_match(values, NUMBER_BY_MARK["."])
    fits_comma = is_full_match(values, NUMBER_BY_MARK[","])
    return {
        ".": pc.sum(pc.and_not(fits_point, fits_comma)).as_py() or 0,
        ",": pc.sum(pc.and_not(fits_comma, fits_point)).as_py() or 0,
    }


def find_proven_marks(values: pa.Array) -> frozenset[str]:
    """Return the decimal marks that at least one of the values proves."""
    return frozenset(mark for mark, n_proofs in _count_proofs(values).items() if n_proofs)


def detect_decimal_mark(values: pa.Array) -> str | None:
    """Return the decimal mark that most values prove, or None if no value proves one."""
    n_proofs = _count_proofs(values)
    if not any(n_proofs.values()):
        return None
    return "." if n_proofs["."] >= n_proofs[","] else ","


def is_doubtful(values: pa.Array, *, point_is_default: bool) -> pa.Array:
    """Return a mask of the numbers that cannot be read unless the decimal mark is known.

    1,234 is such a number. So is 1.234, unless a point is the default.
    """
    mark = "," if point_is_default else "[.,]"
    return is_full_match(values, rf"{_SIGN}{_LEADING_GROUP}{mark}\d{{3}}")


def find_doubt(values: pa.Array, *, point_is_default: bool) -> str | None:
    """Return the message about the first doubtful number, for use if nothing settles the mark."""
    row = find_first(is_doubtful(values, point_is_default=point_is_default))
    if row is None:
        return None
    return (
        f"{values[row].as_py()!r} could have a decimal mark or a thousands separator. "
        'Set decimal = "." or decimal = "," in the spec\'s [csv] table.'
    )


def has_marks(values: pa.Array) -> bool:
    """Whether any value has a point or a comma, so that the decimal mark matters."""
    return bool(pc.any(pc.match_substring_regex(values, "[.,]")).as_py())


def find_currency(values: pa.Array) -> str | None:
    """Return the currency sign of the first value that is an amount of money, if any is."""
    row = find_first(is_full_match(values, f"{_CURRENCY_THEN_AMOUNT}|{_AMOUNT_THEN_CURRENCY}"))
    if row is None:
        return None
    currency = re.search(_CURRENCY, values[row].as_py())
    return currency[0] if currency else None


def strip_currency(values: pa.Array, currency: str | None) -> pa.Array:
    """Return amounts of money as plain numbers: -$5, $-5, (5 €) and (5) all become -5.

    Any other currency's sign stays, so that a column which mixes two fails to parse.
    """
    if currency:
        symbol = currency.replace("$", r"\$")
        leading = rf"^([-+−(]?){symbol}{_SPACE}?"  # The "-$" of "-$5". The group keeps the minus.
        trailing = rf"{_SPACE}?{symbol}(\)?)$"  # The " €)" of "(5 €)". The group keeps the bracket.
        values = pc.replace_substring_regex(values, f"{leading}|{trailing}", r"\1\2")
    if pc.any(pc.starts_with(values, "(")).as_py():
        values = pc.replace_substring_regex(values, _AMOUNT_IN_BRACKETS, r"-\1")
    return values


def parse_sentinels(missing_spellings: Sequence[str], decimal: str) -> Floats:
    """Return the numbers among the spellings of a missing value, such as -999, as a vector."""
    with_points = (text.strip().replace(decimal, ".") for text in missing_spellings)
    return np.array([float(text) for text in with_points if re.fullmatch(_PLAIN_NUMBER, text)])


def cast_plain(values: pa.Array) -> pa.Array | None:
    """Return plain numbers such as -1234.5 as float64, or as int64 if all are integers.

    This is the fast path. It returns None if any value is spelled in another way.
    """
    for number_type in (pa.int64(), pa.float64()):
        with suppress(pa.ArrowInvalid):
            # A cast that fails reads on to the end and is slow, so a few values are tried first.
            values.slice(0, _N_TRIAL_VALUES).cast(number_type)
            return values.cast(number_type)
    return None


def parse_numbers(values: pa.Array, decimal: str | None, *, point_is_default: bool) -> pa.Array:
    """Return trimmed strings as int64 or float64, or raise FieldError at one that is no number.

    If `decimal` is None, the values themselves must prove the mark or have no need of it.
    """
    decimal = decimal or detect_decimal_mark(values)
    if decimal is None:
        if doubt := find_doubt(values, point_is_default=point_is_default):
            raise DoubtError.locate(values, doubt)
        decimal = "."
    _check_numbers(values, decimal)

    thousands_separator = "." if decimal == "," else ","
    values = pc.replace_substring(values, thousands_separator, "")
    values = pc.replace_substring(values, ",", ".")
    values = pc.replace_substring(values, "−", "-")
    numbers = cast_plain(values)
    if numbers is not None:
        return numbers

    # Few columns have spaces or plus signs, and removing them takes a slower search.
    return cast_plain(pc.replace_substring_regex(values, rf"{_SPACE}|^\+", ""))


def _check_numbers(values: pa.Array, decimal: str) -> None:
    """Raise FieldError at the first value that is not a number with this decimal mark."""
    row = find_first(pc.invert(is_full_match(values, NUMBER_BY_MARK[decimal])))
    if row is None:
        return

    field = quote_field(values, row)
    has_other_mark = is_full_match(values.slice(row, 1), ANY_NUMBER)[0].as_py()
    if has_other_mark:
        raise FieldError(
            row, f"{field} is not a number with the decimal mark {decimal!r} ([csv] decimal)."
        )
    raise FieldError(
        row, f"{field} is not a number. If it means a missing value, list it under [csv] null."
    )
