"""Reads a column of strings as numbers, booleans or times.

The `Converter` of `sources.columns` has a `StringReader` for each such input. It first calls
`learn` on one batch after another until the reader is settled, and then `read` on every batch.
Readers are immutable, so threads can share them. Keys have a reader of their own, in `key_names`.
"""

from __future__ import annotations

import re
from dataclasses import dataclass, field, replace
from typing import Literal, TypeAlias

import pyarrow as pa
import pyarrow.compute as pc

from cvar_anchor_scale.arrow_buffers import numbers_to_arrow
from cvar_anchor_scale.expr.tree import Use
from cvar_anchor_scale.sources.text import date_order, dates, numbers
from cvar_anchor_scale.sources.text.fields import (
    TRUE_OR_FALSE,
    Conventions,
    DoubtError,
    FieldError,
    find_first,
    is_full_match,
    null_unless,
    quote_field,
    trim_and_nullify,
)
from cvar_anchor_scale.spec.readings import DATE_ORDER, DECIMAL
from cvar_anchor_scale.spec.spellings import Spellings

_Kind: TypeAlias = Literal["number", "time", "boolean", "text"]

_ANY_TRUE = "(?i:true|t|yes|y)"
_ANY_FALSE = "(?i:false|f|no|n)"
_ANY_BOOLEAN = f"{_ANY_TRUE}|{_ANY_FALSE}"
_TIME_USES = ("time", "time or null")
# Text that begins as an ISO date does, such as 2020-01, sorts rightly among dates.
_SORTS_AS_DATE = r"\d{4}-\d\d(?:-.*)?"

_N_SAMPLE_VALUES = 2_000  # This many distinct values decide a column's kind.
_N_FORMAT_SAMPLE_VALUES = 20  # This many are tried in the spec's date formats.


@dataclass(frozen=True)
class StringReader:
    """What is known so far about one column of strings, for one use.

    The *use* is what the spec asks of the column, and the *kind* is what it turns out to hold. For
    example, a column that is used as a number can hold booleans.
    """

    column: str
    use: Use
    conventions: Conventions
    # This is shared by all files, and gives each column's warning once.
    spellings: Spellings = field(compare=False)
    is_beside_date: bool = False  # Whether the spec compares it with a literal date.

    # The rest is learnt from the values.
    kind: _Kind | None = None  # None until a value has been seen.
    decimal: str | None = None  # The decimal mark, once it is known.
    has_marks: bool = False  # Whether any number has a point or a comma.
    currency: str | None = None  # The first currency sign that was seen.
    orders: frozenset[str] = dates.ORDERS  # The orders of day, month and year that can still hold.
    doubt: str | None = None  # Why the values so far cannot be read safely.

    @property
    def is_settled(self) -> bool:
        """Whether enough values have been seen to know how the column is read."""
        if self.use == "text":
            return True
        return self.kind is not None and self.doubt is None and not date_order.is_open(self.orders)

    def list_answers(self, *, only_if_needed: bool) -> dict[str, str]:
        """Return what the values have settled, by the questions of `spec.readings`.

        Whole numbers have the decimal mark of their file, but do not need it.
        """
        if self.doubt:
            return {}
        if self.kind == "time" and len(self.orders) == 1:
            return {DATE_ORDER: min(self.orders)}
        if self.has_marks:
            return {DECIMAL: self.decimal or "."}
        if self.decimal and not only_if_needed:
            return {DECIMAL: self.decimal}
        return {}

    def follow_training(self) -> StringReader:
        """Return this reader with what is still open settled as a model's training had it."""
        order = self.conventions.trained_order
        decimal = self.conventions.trained_decimal
        if self.kind == "time" and order in self.orders and date_order.is_open(self.orders):
            return replace(self, orders=frozenset({order}), doubt=None)
        if self.kind == "number" and self.doubt and decimal:
            return replace(self, decimal=decimal, doubt=None)
        return self

    def learn(self, strings: pa.Array) -> StringReader:
        """Return this reader as it is after seeing more of the column."""
        if self.is_settled:
            return self
        distinct = pc.unique(strings)
        values = self._clean(distinct).drop_null()
        if len(values) == 0:
            return self

        kind = self.kind or self._detect_kind(values.slice(0, _N_SAMPLE_VALUES))
        reader = replace(self, kind=kind)
        if kind == "text" and self.is_beside_date and _measure_share(values, _SORTS_AS_DATE) < 0.5:
            self.spellings.note_text_beside_date(self.column, values[0].as_py())
        if kind == "number":
            # Cleaning has removed any currency sign from `values`.
            currency = self.currency or numbers.find_currency(trim_and_nullify(distinct, ()))
            has_marks = self.has_marks or numbers.has_marks(values)
            reader = replace(reader, currency=currency, has_marks=has_marks)
            return reader._learn_decimal_mark(values)
        if kind == "time" and not self.conventions.date_formats:
            narrowed = date_order.narrow_orders(self.orders, self.doubt, values)
            return replace(reader, orders=narrowed.orders, doubt=narrowed.doubt)
        return reader

    def _clean(self, strings: pa.Array) -> pa.Array:
        """Return strings without spaces round them or currency signs, and null where missing.

        Under TRY_CAST, whose uses end in "or null", a string that cannot be read is null too.
        """
        values = trim_and_nullify(strings, self.conventions.missing)
        # Only where a time is expected is 20141013 a date, and not a number.
        expects_time = self.use in _TIME_USES or (self.use == "content" and self.is_beside_date)
        if expects_time and self.kind in (None, "time") and not self.conventions.date_formats:
            values = dates.expand_compact(values)

        may_hold_numbers = self.use not in _TIME_USES and self.kind in (None, "number")
        if may_hold_numbers:
            values = numbers.strip_currency(values, self.currency or numbers.find_currency(values))

        if self.use == "number or null":
            return null_unless(values, is_full_match(values, self._castable_pattern))
        if self.use == "time or null" and dates.cast_iso(values) is None:
            return null_unless(
                values, dates.is_date_or_clock(values, self.conventions.date_formats)
            )
        return values

    @property
    def _castable_pattern(self) -> str:
        """The pattern of the strings that TRY_CAST reads as numbers, given what is known so far."""
        if self.kind == "boolean":
            return TRUE_OR_FALSE
        number = numbers.NUMBER_BY_MARK[self.decimal] if self.decimal else numbers.ANY_NUMBER
        if self.kind is None:
            return f"{number}|{TRUE_OR_FALSE}"
        return number

    def _detect_kind(self, values: pa.Array) -> _Kind:
        """Return what the column holds, given some of its distinct values after cleaning."""
        if self.use in _TIME_USES:
            return "time"
        if self.use != "content":
            return "boolean" if _measure_share(values, _ANY_BOOLEAN) == 1 else "number"

        # The spec leaves the kind to the values. Letters such as y and n may then well be text.
        if _measure_share(values, TRUE_OR_FALSE) == 1:
            return "boolean"
        formats = self.conventions.date_formats
        if (
            formats
            and pc.all(dates.is_date_or_clock(values[:_N_FORMAT_SAMPLE_VALUES], formats)).as_py()
        ):
            return "time"

        # A column is what most of its values are, and an odd field is then an error.
        if _measure_share(values, numbers.ANY_NUMBER) >= 0.5:
            return "number"
        if _measure_share(values, dates.DATE_OR_CLOCK) >= 0.5:
            return "time"
        return "text"

    def _learn_decimal_mark(self, values: pa.Array) -> StringReader:
        """Return this reader with the decimal mark of some cleaned values, or a doubt about it."""
        conventions = self.conventions
        decimal = (
            conventions.options.decimal
            or numbers.detect_decimal_mark(values)
            or conventions.file_decimal
        )
        try:
            numbers.parse_numbers(values, decimal, point_is_default=conventions.point_is_default)
        except DoubtError as error:
            doubt = error.problem  # Later values can resolve it.
        except FieldError:
            doubt = None  # Any other error is left for `read`, which has rows.
        else:
            doubt = self.doubt if decimal is None else None
        return replace(self, decimal=decimal, doubt=doubt)

    def read(self, strings: pa.Array) -> pa.Array:
        """Return one batch of the column with its type, or raise FieldError at a bad field."""
        if self.use == "text":
            return trim_and_nullify(strings, self.conventions.missing_in_text)

        # If the samples left a question open, this batch may answer it for itself.
        reader = self
        if self.kind is None or self.doubt:
            reader = self.learn(strings).follow_training()
        if reader.doubt:
            raise DoubtError.locate(strings, reader.doubt)

        if reader.kind == "time":
            return reader._read_dates(strings)
        if reader.kind == "number":
            return reader._nullify_sentinels(reader._read_numbers(strings))
        if reader.kind == "boolean":
            return reader._read_booleans(strings)
        if reader.kind == "text":
            return trim_and_nullify(strings, self.conventions.missing_in_text)
        return pa.nulls(len(strings))  # No value has been seen, here or in the samples.

    def _read_booleans(self, strings: pa.Array) -> pa.Array:
        """Return strings such as true, N and Yes as booleans."""
        values = self._clean(strings)
        row = find_first(pc.invert(is_full_match(values, _ANY_BOOLEAN)))
        if row is not None:
            raise FieldError(row, f"{quote_field(values, row)} is neither true nor false.")
        return is_full_match(values, _ANY_TRUE)

    def _read_numbers(self, strings: pa.Array) -> pa.Array:
        """Return strings as int64 or float64, by Arrow's own cast where that is safe."""
        if not self.conventions.missing_in_spec:
            plain_numbers = numbers.cast_plain(strings)
            if plain_numbers is not None and self._is_cast_right(strings, plain_numbers.type):
                return plain_numbers

        values = self._clean(strings)
        point_is_default = self.conventions.point_is_default
        try:
            return numbers.parse_numbers(values, self.decimal, point_is_default=point_is_default)
        except DoubtError:  # The samples had only whole numbers.
            decimal = self.conventions.trained_decimal
            if decimal is None:
                raise
            return numbers.parse_numbers(values, decimal, point_is_default=point_is_default)

    def _is_cast_right(self, strings: pa.Array, cast_type: pa.DataType) -> bool:
        """Whether Arrow, having cast the strings to this type, has read them as our rules do."""
        if pa.types.is_integer(cast_type):
            # Arrow reads 0x1F as hexadecimal. One search covers the characters of all the strings.
            characters = strings.buffers()[2] or b""
            return re.search(b"[xX]", characters) is None

        # Arrow takes the point in 1.234 for a decimal mark.
        if self.decimal is None:
            return self.conventions.point_is_default
        return self.decimal == "."

    def _nullify_sentinels(self, values: pa.Array) -> pa.Array:
        """Return numbers with null for any that [csv] null lists, so -999 also covers -999.0."""
        sentinels = numbers.parse_sentinels(self.conventions.missing_in_spec, self.decimal or ".")
        if len(sentinels) == 0:
            return values
        is_sentinel = pc.is_in(values.cast(pa.float64(), safe=False), numbers_to_arrow(sentinels))
        return null_unless(values, pc.invert(is_sentinel))

    def _read_dates(self, strings: pa.Array) -> pa.Array:
        """Return strings as dates, times of day or timestamps."""
        formats = self.conventions.date_formats
        if not formats and not self.conventions.missing_in_spec:
            iso_dates = dates.cast_iso(strings)
            if iso_dates is not None:
                return iso_dates

        values = self._clean(strings)
        times = dates.parse_dates(values, self._choose_order(values), formats)
        if doubtful := dates.find_doubtful_century(values, times):
            self.spellings.note_doubtful_century(self.column, *doubtful)
        return times

    def _choose_order(self, values: pa.Array) -> str:
        """Return the order of day, month and year in which to read a batch's cleaned values."""
        if self.conventions.date_formats or len(self.orders) == 1:
            return min(self.orders)

        # Every value so far read the same in each order. This batch must do so too, or else settle
        # the order itself.
        possible = date_order.find_possible_orders(values)
        row = possible.ambiguous_row
        if row is None:
            return min(possible.orders)
        if self.conventions.trained_order in possible.orders:
            return self.conventions.trained_order
        raise DoubtError(row, date_order.describe_ambiguity(values[row].as_py()))


def _measure_share(values: pa.Array, pattern: str) -> float:
    """Return the share of the values that match a pattern whole, from 0 to 1."""
    return float(pc.mean(is_full_match(values, pattern)).as_py())
