"""Rows that come as Python objects: a dict of scalars, a pandas Series, or a list of those.

`frames` reads them as one frame, and `row_reader` reads a single one without Arrow. Both begin with
`unwrap_scalar`, so they agree on what each value is. pandas is never imported: if the caller has
not done so, then no object can be one of its.
"""

from __future__ import annotations

import datetime
import functools
import math
import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa

from cvar_anchor_scale.expr.keys import key_text

_SCALAR_CLASSES = (
    float,
    int,
    str,
    bytes,
    type(None),
    np.generic,
    Decimal,
    datetime.date,
    datetime.time,
    datetime.timedelta,
)


def as_single_row(source: object) -> Mapping[str, object] | None:
    """Return a dict of scalars or a pandas Series as one row, and None for any other source.

    One scalar makes a dict a row, since a dict of columns has none. Its other values may be
    anything, such as the nested parts of a JSON request.
    """
    if isinstance(source, Mapping):
        return source if any(map(_is_scalar, source.values())) else None
    if _is_series(source):
        return _convert_series(source)
    return None


def is_list_of_rows(source: object) -> bool:
    """Whether a source is a list of rows, and not of frames such as dicts of columns."""
    if not isinstance(source, list):
        return False
    # A row that lacks every value has no scalar to be known by, so the others speak for it.
    has_row = False
    for item in source:
        if not has_row or not isinstance(item, Mapping):
            is_row = as_single_row(item) is not None
            if not is_row and not isinstance(item, Mapping):
                return False
            has_row = has_row or is_row
    return has_row


def _is_series(source: object) -> bool:
    pandas = sys.modules.get("pandas")
    return isinstance(source, getattr(pandas, "Series", ()))


def _is_pandas_null(value: object) -> bool:
    pandas = sys.modules.get("pandas")
    return value is getattr(pandas, "NA", None) or value is getattr(pandas, "NaT", None)


def _is_scalar(value: object) -> bool:
    return isinstance(value, _SCALAR_CLASSES) or _is_pandas_null(value)


def _convert_series(series: Any) -> dict[str, object] | None:
    """Return a Series' values by their labels, or None if a label repeats, as in a column."""
    row = dict(zip(map(str, series.index.tolist()), series.to_numpy(), strict=True))
    return row if len(row) == len(series) else None


def unwrap_scalar(value: object) -> object:
    """Return a scalar in one of Python's own classes, and None for any kind of missing value.

    A time with a zone comes in UTC. A float32 stays one, as the key 0.1 is not 0.10000000149.
    Whatever is not understood is returned as it is.
    """
    if isinstance(value, float):
        return None if math.isnan(value) else float(value)
    if type(value) is int or type(value) is str:
        return value
    if value is None or _is_pandas_null(value):
        return None
    if isinstance(value, np.generic):
        return _unwrap_numpy(value)
    if isinstance(value, datetime.datetime):
        # This drops a pandas Timestamp's nanoseconds.
        time = datetime.datetime.combine(value.date(), value.timetz())
        return time.astimezone(datetime.UTC) if time.tzinfo else time
    if isinstance(value, Decimal) and not value.is_finite():
        return None if value.is_nan() else float(value)
    return value


def _unwrap_numpy(value: np.generic) -> object:
    if isinstance(value, np.datetime64 | np.timedelta64):
        unit, _ = np.datetime_data(value.dtype)
        is_date = isinstance(value, np.datetime64) and unit == "D"
        in_python = (value if is_date else value.astype(f"{value.dtype.kind}8[us]")).item()
        # NumPy gives a bare count for a time that Python cannot hold.
        return value if isinstance(in_python, int) else in_python
    if isinstance(value, np.floating):
        if np.isnan(value):
            return None
        return np.float32(value) if value.itemsize <= 4 else float(value)
    return value.item()


@dataclass(frozen=True)
class ScalarRows:
    """Some rows as a frame. It has a column for each key of any row, and absent means missing."""

    rows: Sequence[Mapping[Any, object]]

    @classmethod
    def of(cls, source: Any) -> ScalarRows | None:
        """Return one row or a list of them as a frame, and None for any other source."""
        if is_list_of_rows(source):
            return cls([as_single_row(item) or item for item in source])
        row = as_single_row(source)
        return None if row is None else cls([row])

    @property
    def names(self) -> list[str]:
        """The names of the columns, in the order of first appearance."""
        return list(self._find_keys())

    def select(self, needed: list[str]) -> pa.Table:
        """Convert the needed columns. The others are never looked at."""
        key_by_name = self._find_keys()
        columns = []
        for name in needed:
            key = key_by_name[name]
            values = [unwrap_scalar(row.get(key)) for row in self.rows]
            columns.append(_build_column(values))
        return pa.table(columns, names=needed)

    def _find_keys(self) -> dict[str, object]:
        """Return the key of each column by its name. A key need not be a string."""
        keys = dict.fromkeys(key for row in self.rows for key in row)
        return {str(key): key for key in keys}


def _build_column(values: list[Any]) -> pa.Array:
    """Return unwrapped scalars as an Arrow array, in a type that holds all of them."""
    # Left to itself, Arrow goes by the first value. After a date, it would cut times to their days.
    classes = set(map(type, values)) - {type(None)}
    with suppress(pa.ArrowException, OverflowError):
        if len(classes) <= 1 or classes == {int, float}:
            return pa.array(values)
        if classes == {datetime.date, datetime.datetime}:
            return pa.array(_convert_present(values, _widen_date))
        if classes == {int, Decimal}:
            return pa.array(_convert_present(values, Decimal))
        if classes <= {int, float, np.float32, Decimal}:
            return pa.array(_convert_present(values, _read_as_printed))

    # Other mixtures have no Arrow type, so each value is written as a key would be.
    texts = _convert_present(values, functools.partial(key_text, verbatim=True))
    return pa.array(texts, pa.string())


def _convert_present(values: list[Any], convert: Callable[[Any], object]) -> list[object]:
    """Convert each value that is not None."""
    return [None if value is None else convert(value) for value in values]


def _read_as_printed(number: object) -> float:
    """Return a double by way of text, so that the float32 0.1 is not 0.10000000149."""
    return float(str(number))


def _widen_date(value: datetime.date) -> datetime.date:
    if type(value) is datetime.date:
        return datetime.datetime.combine(value, datetime.time())
    return value
