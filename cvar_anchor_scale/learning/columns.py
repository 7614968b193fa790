"""Says what a column holds, and by which expression it is read.

A type that the source gives comes before what the values look like. So a pandas category is labels,
and so are typed strings such as "1" and "2" as long as they repeat. Only text without a type, or
text that could not serve as labels, is judged by its content.

A sample may miss an odd value. So a column has a list of *readings*, and if one fails the next is
taken: a column of numbers is first read strictly, and then with other values counted as missing.
"""

from __future__ import annotations

import re
from collections import Counter
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cvar_anchor_scale.arrays import Ints, Mask
from cvar_anchor_scale.errors import format_list
from cvar_anchor_scale.expr import engine, types
from cvar_anchor_scale.expr.keys import MISSING
from cvar_anchor_scale.expr.tree import quote_text
from cvar_anchor_scale.learning.entries import can_be_levels
from cvar_anchor_scale.scanning.row_sample import ColumnSample
from cvar_anchor_scale.sources.text import dates, numbers
from cvar_anchor_scale.sources.text.fields import is_full_match, trim_and_nullify

Kind: TypeAlias = Literal["number", "labels", "time", "clock"]

# A *mark* is a value such as "?" or "unknown" among numbers or times.
_MOST_MARKS = 5
_MOST_ODD_SHARE = 0.02  # Values in so few rows are marks, however many kinds there are.
_LEAST_NUMBERS = 10  # With fewer distinct ones, "1", "2" and "3 or more" do better as labels.
_N_CHECKED_DATES = 500

_UNIT = re.compile(r"[-+]?[\d.,]*\d(\D{1,12})")  # 20.5%, 36 months
_PLAIN_NUMBER = r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?"
_CODE = r"0\d+"  # 007
_SURE_DATE = r".*(\d{4}|[/:A-Za-z]).*"  # 1.2.2010 or 1/2/10, but not the version 1.2.10
_DURATION_SHAPE = r"-?\d.*[:A-Za-z].*|-?P[\dT].*"  # 25:21:00, 2 days 03:00:00, 1h 30m, PT5M

# Spellings of times that the readers of text do not know.
_TIME_FORMATS: tuple[tuple[Kind, str, str], ...] = (
    ("time", r"\d{8}T\d{6}", "%Y%m%dT%H%M%S"),
    ("clock", r"\d\d?:\d\d [AaPp][Mm]", "%I:%M %p"),
    ("clock", r"\d\d?:\d\d:\d\d [AaPp][Mm]", "%I:%M:%S %p"),
)


class Reading(NamedTuple):
    """One way to read a column, and what a user should be told of it."""

    kind: Kind
    sql: str
    note: str = ""


class _Texts(NamedTuple):
    """A column's distinct strings in sorted order, without missing ones, and the rows of each."""

    values: pa.Array
    counts: Ints

    def match(self, pattern: str) -> Mask:
        """Return which values match a pattern from start to end."""
        return _to_mask(is_full_match(self.values, pattern))

    def are_others_marks(self, fits: Mask) -> bool:
        """Whether some values fit a kind, and the others are few enough to be marks among them."""
        if fits.all():
            return True
        if self.counts[~fits].sum() <= _MOST_ODD_SHARE * self.counts.sum():
            return True
        if (~fits).sum() > _MOST_MARKS or not fits.any():
            return False
        are_signs = not self.match(r".*\w.*")[~fits].any()  # such as ? or -
        return are_signs or fits.sum() >= _LEAST_NUMBERS

    def describe_marks(self, fits: Mask) -> str:
        """Write the note that the values which do not fit count as missing."""
        if fits.all():
            return ""
        marks = self.values.filter(pa.array(~fits)).to_pylist()
        return f"These values count as missing: {format_list(map(repr, marks), _MOST_MARKS)}."


def list_readings(sql: str, column: ColumnSample) -> list[Reading]:
    """List the ways to read a column, the best first. There are none for lists, maps or bytes.

    `sql` is the column's name as an expression.
    """
    arrays = [array for array in column.arrays if array.null_count < len(array)]
    strings = [array for array in arrays if array.type == pa.string()]
    others = [_read_by_type(sql, array.type) for array in arrays if array.type != pa.string()]
    if None in others:
        return []

    as_labels = [Reading("labels", sql)]
    if column.is_category and all(map(can_be_levels, arrays)):
        return as_labels
    if not column.is_typed:
        as_labels.append(Reading("labels", f"trim({sql})"))  # This is never taken for a date.

    texts = _count_texts(strings)
    typed_readings = {reading for reading in others if reading}
    if len(texts.values) == 0:
        if len(typed_readings) > 1:
            return as_labels
        return list(typed_readings) or [Reading("number", sql), *_read_leniently("number", sql)]

    by_content = _read_by_content(sql, texts)
    if typed_readings:  # Other files give the column a type, which the text has to agree with.
        kinds = {reading.kind for reading in [*typed_readings, *by_content[:1]]}
        return by_content if by_content and len(kinds) == 1 else as_labels
    if column.is_typed and texts.match(r"-?\d+").all() and all(map(can_be_levels, strings)):
        return as_labels
    return by_content + as_labels


def _read_by_type(sql: str, data_type: pa.DataType) -> Reading | None:
    if pa.types.is_duration(data_type) or pa.types.is_interval(data_type):
        return _read_duration(sql)
    if pa.types.is_time(data_type):
        return Reading("clock", sql)
    if getattr(data_type, "extension_name", "") == "arrow.uuid":
        return Reading("labels", sql)
    kinds: dict[str, Kind] = {"number": "number", "boolean": "labels", "time": "time"}
    kind = kinds.get(types.from_arrow(data_type).kind)
    return Reading(kind, sql) if kind else None


def _read_duration(sql: str, note: str = "") -> Reading:
    # With the cast, one expression serves a typed column and its text in a CSV file.
    return Reading("number", f"epoch(TRY_CAST({sql} AS INTERVAL))", f"In seconds. {note}".strip())


def _read_leniently(kind: Kind, sql: str, note: str = "") -> list[Reading]:
    """Read a column so that whatever is not of its kind is missing."""
    sql_type = "DOUBLE" if kind == "number" else "TIMESTAMP"
    note = note or f"Values that are not {kind}s count as missing."
    return [Reading(kind, f"TRY_CAST({sql} AS {sql_type})", note)]


def _count_texts(strings: list[pa.Array]) -> _Texts:
    joined = pa.chunked_array(strings, pa.string()).combine_chunks()
    counted = pc.value_counts(trim_and_nullify(joined, MISSING).drop_null())
    order = pc.sort_indices(counted.field("values"))
    counts = counted.field("counts").take(order).to_numpy()
    return _Texts(values=counted.field("values").take(order), counts=counts)


def _to_mask(mask: pa.Array) -> Mask:
    return np.asarray(mask.to_numpy(zero_copy_only=False), np.bool_)


def _read_by_content(sql: str, texts: _Texts) -> list[Reading]:
    """List the readings of text as something other than labels."""
    if texts.match(_CODE).any():
        return []
    for read in (_read_numbers, _read_numbers_with_unit, _read_times, _read_durations):
        if readings := read(sql, texts):
            return readings
    return []


def _read_numbers(sql: str, texts: _Texts) -> list[Reading]:
    amounts = numbers.strip_currency(texts.values, numbers.find_currency(texts.values))
    fits = _to_mask(is_full_match(amounts, numbers.ANY_NUMBER))
    if not texts.are_others_marks(fits):
        return []

    # Plain numbers can do without our reader of text, and then every warehouse reads them alike.
    is_plain = texts.match(_PLAIN_NUMBER)[fits].all()
    has_point = numbers.detect_decimal_mark(amounts) == "." or not texts.match(r".*\d\..*").any()
    text = f"trim({sql})" if is_plain and has_point else sql
    lenient = _read_leniently("number", text, texts.describe_marks(fits))
    return [Reading("number", sql), *lenient] if fits.all() else lenient


def _read_numbers_with_unit(sql: str, texts: _Texts) -> list[Reading]:
    """Read numbers that all end in one unit, such as % or kg, as they are written."""
    step = max(1, len(texts.values) // _N_CHECKED_DATES)
    matches = map(_UNIT.fullmatch, texts.values[::step].to_pylist())
    units = Counter(match[1].strip() for match in matches if match)
    if not units:
        return []
    ((unit, _),) = units.most_common(1)

    replacements = {unit: ""}
    amounts = pc.utf8_trim_whitespace(pc.replace_substring(texts.values, unit, ""))
    if numbers.detect_decimal_mark(amounts) == ",":
        replacements |= {".": "", ",": "."}
    elif pc.any(pc.match_substring(amounts, ",")).as_py():
        replacements |= {",": ""}

    values = texts.values
    for old, new in replacements.items():
        values = pc.replace_substring(values, old, new)
        sql = f"replace({sql}, {quote_text(old)}, {quote_text(new)})"
    fits = _to_mask(is_full_match(pc.utf8_trim_whitespace(values), _PLAIN_NUMBER))
    if not texts.are_others_marks(fits) or (unit != "%" and fits.sum() < _LEAST_NUMBERS):
        return []
    return _read_leniently("number", sql, f"In {unit}. {texts.describe_marks(fits)}".strip())


def _read_times(sql: str, texts: _Texts) -> list[Reading]:
    for kind, pattern, time_format in _TIME_FORMATS:
        fits = texts.match(pattern)
        if texts.are_others_marks(fits):
            note = texts.describe_marks(fits)
            lenient = Reading(kind, f"try_strptime({sql}, '{time_format}')", note)
            strict = Reading(kind, f"strptime({sql}, '{time_format}')")
            return [strict, lenient] if fits.all() else [lenient]

    fits = texts.match(dates.DATE_OR_CLOCK) & texts.match(_SURE_DATE)
    if not texts.are_others_marks(fits):
        return []
    shaped = texts.values.filter(pa.array(fits))
    some = shaped[:: max(1, len(shaped) // _N_CHECKED_DATES)]
    is_real = _to_mask(dates.is_date_or_clock(some, ()))
    if texts.match(dates.CLOCK)[fits].all():
        # A clock past 24:00, or with marks, is read as a duration, which gives the same curve.
        if fits.all() and is_real.all():
            return [Reading("clock", sql), _read_duration(sql)]
        return []
    if is_real.mean() < 0.5:
        return []
    lenient_readings = _read_leniently("time", sql, texts.describe_marks(fits))
    return [Reading("time", sql), *lenient_readings] if fits.all() else lenient_readings


def _read_durations(sql: str, texts: _Texts) -> list[Reading]:
    fits = texts.match(_DURATION_SHAPE)
    if not texts.are_others_marks(fits):
        return []
    query = "SELECT TRY_CAST(v AS INTERVAL) IS NOT NULL FROM rows"
    fits = fits & _to_mask(engine.run_query(query, pa.table({"v": texts.values})).column(0))
    is_clear = fits.sum() >= _LEAST_NUMBERS or texts.match(".*:.*")[fits].all()
    if not texts.are_others_marks(fits) or not is_clear:
        return []
    return [_read_duration(sql, texts.describe_marks(fits))]
