"""Picks the term for one candidate from its sampled values, or says why none suits it."""

from __future__ import annotations

import re
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cvar_anchor_scale.arrays import Floats, Ints
from cvar_anchor_scale.arrow_buffers import numbers_to_numpy
from cvar_anchor_scale.learning.formula import TermKind
from cvar_anchor_scale.learning.knots import compute_quantiles, place_knots, round_apart

MOST_LEVELS = 2_000

_CODE_WORDS = {"id", "code", "zip", "zipcode", "postcode", "type", "key", "fips"}
_LEAST_REPEATED_SHARE = 0.2  # of the rows must be in levels that are not rare
_LEAST_DISTINCT_SHARE = 0.95  # of an ID's values
_LEAST_ID_VALUES = 20
_LARGEST_KNOT = 1e300
_LARGEST_IN_LINE = 1e100
_MOST_ID_SPREAD = 1.5  # A row number spans at most so many times the rows of its table.
_LIKE_AN_ID = "it is like an ID, with values that seldom repeat"


class UnsuitableError(Exception):
    """A candidate makes no term. The message completes "It is left out, as ..."."""


class Entry(NamedTuple):
    """A term's table in the spec, and its options there."""

    table: TermKind
    options: dict[str, Any]


def to_floats(array: pa.Array) -> Floats:
    """Return doubles with NaN for null."""
    return np.asarray(numbers_to_numpy(array.fill_null(np.nan)))


def encode_levels(array: pa.Array) -> Ints:
    """Number the rows' levels from 0, where missing is a level too."""
    codes = pc.dictionary_encode(array, null_encoding="encode").indices
    return numbers_to_numpy(codes).astype(np.int64)


def is_named_like_a_code(name: str) -> bool:
    """Whether a name's last word says that its numbers are labels, as in VendorID or rate_code."""
    words = re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", name)
    return bool(words) and words[-1].lower() in _CODE_WORDS


def are_whole(x: Floats) -> bool:
    """Whether all finite values are whole numbers."""
    return bool((x == np.round(x))[np.isfinite(x)].all())


def _choose_least_rows(n_rows: int) -> int:
    """Return how many rows a level needs for an effect of its own."""
    return int(np.clip(n_rows**0.5 / 5, 3, 30))


def _find_objection_to_levels(array: pa.Array) -> str | None:
    values = array.drop_null()
    counts = np.bincount(encode_levels(values))
    n_repeated = counts[counts >= _choose_least_rows(len(values))].sum()
    if n_repeated < _LEAST_REPEATED_SHARE * len(values):
        is_text = array.type == pa.string()
        has_words = is_text and pc.mean(pc.count_substring(values, " ")).as_py() >= 2
        return "it is free text" if has_words else _LIKE_AN_ID
    if len(counts) > MOST_LEVELS:
        return f"it has {len(counts):,} levels in the sample"
    return None


def can_be_levels(array: pa.Array) -> bool:
    """Whether values repeat enough, and are few enough, to make a categorical."""
    return _find_objection_to_levels(array) is None


def choose_categorical(array: pa.Array, *, may_leave_out: bool) -> Entry:
    """Return the entry for a key."""
    counts = np.bincount(encode_levels(array))
    objection = _find_objection_to_levels(array)
    if objection and may_leave_out:
        raise UnsuitableError(objection)

    options: dict[str, Any] = {"missing": "level", "unseen": "average"}
    least_rows = _choose_least_rows(len(array))
    if counts.min() < least_rows:
        options["min_rows"] = least_rows
    return Entry("categorical", options)


def check_varies(array: pa.Array) -> None:
    """Refuse a value that is the same in all rows. Being missing in some is a difference."""
    if array.type == pa.float64():
        array = pc.if_else(pc.is_finite(array), array, None)
    if array.null_count == len(array):
        raise UnsuitableError("it has no values")
    if pc.count_distinct(array, mode="all").as_py() == 1:
        raise UnsuitableError("it is constant")


def check_is_no_row_number(values: Floats, n_source_rows: float) -> None:
    """Refuse whole numbers that all but never repeat, and leave hardly a gap in the table."""
    distinct = np.unique(values[np.isfinite(values)])
    if len(distinct) < max(_LEAST_DISTINCT_SHARE * len(values), _LEAST_ID_VALUES):
        return
    if are_whole(distinct) and distinct[-1] - distinct[0] < _MOST_ID_SPREAD * n_source_rows:
        raise UnsuitableError(_LIKE_AN_ID)


def choose_number_term(
    values: Floats, weights: Floats, kind: TermKind | None, n_knots: int
) -> Entry:
    """Return a straight spline, or a line if that is asked for or there are just two values."""
    is_finite = np.isfinite(values)
    x = np.clip(values[is_finite], -_LARGEST_KNOT, _LARGEST_KNOT)
    weights = weights[is_finite]
    if len(x) == 0:
        return Entry("numeric", {"missing": 0.0})

    low, median, high = compute_quantiles(x, weights, [0.1, 0.5, 0.9])
    (stand_in,) = round_apart([median], (high - low) / 3)
    if kind == "numeric" or x.min() == x.max():
        return Entry("numeric", {"missing": stand_in})

    knots = place_knots(x, weights, n_knots)
    # A spline never squares its input, so it also takes values that would overflow in a line.
    if kind == "spline" or len(knots) > 2 or np.abs(knots).max() > _LARGEST_IN_LINE:
        return Entry("spline", {"knots": knots, "degree": 1, "missing": stand_in})
    return Entry("numeric", {"clip": knots, "missing": stand_in})
