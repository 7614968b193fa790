"""Reads a column of strings as numbers, booleans or times."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from typing import Any, Literal

import pyarrow as pa
import pyarrow.compute as pc

from cvar_anchor_scale.sources.text import dates, numbers
from cvar_anchor_scale.sources.text.fields import (
    Conventions,
    FieldError,
    blanked,
    first_where,
    matching,
    only,
)
from cvar_anchor_scale.spec.tree import Use
from cvar_anchor_scale.tables import arrow_numbers

_BOOLEAN, _TRUTH = "(?i:true|false)", "(?i:true|t|yes|y)"
_ANY_BOOLEAN = f"{_TRUTH}|(?i:false|f|no|n)"
_SAMPLE_VALUES = 2_000


@dataclass(frozen=True)
class StringReader:
    """What is known so far about one column of strings, for one use."""

    use: Use
    conventions: Conventions
    kind: Literal["number", "time", "boolean", "text"] | None = None
    decimal: str | None = None
    currency: str | None = None
    orders: frozenset[str] = dates.ORDERS
    doubt: str | None = None  # why the values so far cannot be read safely

    @property
    def settled(self) -> bool:
        """Whether more values could change how this column is read."""
        return self.use == "text" or (
            self.kind is not None and self.doubt is None and not dates.is_open(self.orders)
        )

    def _usable(self, strings: Any) -> Any:
        """Trimmed strings, which are null where they are missing or where TRY_CAST is to give null."""
        values = blanked(strings, self.conventions.missing)
        if self.use not in ("time", "time or null") and self.kind in (None, "number"):
            values = numbers.without_currency(values, self.currency or numbers.currency_in(values))
        if self.use == "number or null":
            pattern = (
                _BOOLEAN
                if self.kind == "boolean"
                else numbers.PATTERNS.get(self.decimal or "", numbers.ANY_NUMBER)
            )
            return only(values, matching(values, pattern if self.kind else f"{pattern}|{_BOOLEAN}"))
        if self.use == "time or null" and dates.cast_iso(values) is None:
            return only(values, dates.are_dates(values, self.conventions.options.date_format or ()))
        return values

    def learn(self, strings: Any) -> StringReader:
        """This reader, after more of the column."""
        if self.settled or not len(values := self._usable(pc.unique(strings)).drop_null()):
            return self
        known = (
            self
            if self.kind
            else replace(self, kind=self._kind_of(values.slice(0, _SAMPLE_VALUES)))
        )
        options = self.conventions.options
        if known.kind == "number":
            known = replace(
                known,
                currency=known.currency or numbers.currency_in(blanked(pc.unique(strings), ())),
            )
            decimal = (
                options.decimal or numbers.decimal_mark(values) or self.conventions.file_decimal
            )
            try:
                numbers.parse_numbers(
                    values, decimal, point_is_default=self.conventions.point_is_default
                )
            except FieldError as error:
                return replace(
                    known,
                    decimal=decimal,
                    doubt=error.problem if "thousands" in error.problem else None,
                )
            return replace(known, decimal=decimal, doubt=known.doubt if decimal is None else None)
        if known.kind == "time" and not options.date_format:
            orders, doubt = dates.narrowed(self.orders, known.doubt, values)
            return replace(known, orders=orders, doubt=doubt)
        return known

    def _kind_of(self, values: Any) -> Literal["number", "time", "boolean", "text"]:
        def share(pattern: str) -> float:
            return float(pc.mean(matching(values, pattern)).as_py())

        if self.use in ("time", "time or null"):
            return "time"
        if share(_BOOLEAN if self.use == "content" else _ANY_BOOLEAN) == 1:
            return "boolean"
        if self.use != "content":
            return "number"
        # A column is what most of its cells are, and an odd cell is then an error.
        if (formats := self.conventions.options.date_format) and pc.all(
            dates.are_dates(values[:20], formats)
        ).as_py():
            return "time"
        return (
            "number"
            if share(numbers.ANY_NUMBER) >= 0.5
            else "time"
            if share(dates.SHAPE) >= 0.5
            else "text"
        )

    def read(self, strings: Any) -> Any:
        """The column with its type."""
        if self.use == "text":
            return blanked(strings, self.conventions.missing_in_text)
        known = self.learn(strings) if self.kind is None or self.doubt else self
        if known.doubt:
            raise FieldError.quoted_in(strings, known.doubt)
        if known.kind == "time":
            return known._read_dates(strings)
        if known.kind == "number":
            return known._without_sentinels(known._read_numbers(strings))
        if known.kind == "boolean":
            values = known._usable(strings)
            if (row := first_where(pc.invert(matching(values, _ANY_BOOLEAN)))) is not None:
                raise FieldError(row, f"{values[row].as_py()[:80]!r} is neither true nor false.")
            return matching(values, _TRUTH)
        return (
            blanked(strings, self.conventions.missing_in_text)
            if known.kind
            else pa.nulls(len(strings))
        )

    def _read_numbers(self, strings: Any) -> Any:
        conventions = self.conventions
        if not conventions.options.null and (plain := numbers.cast_plain(strings)) is not None:
            point = self.decimal == "." or (self.decimal is None and conventions.point_is_default)
            hexadecimal = pa.types.is_integer(plain.type) and re.search(
                b"[xX]", strings.buffers()[2] or b""
            )
            if not hexadecimal and (point or pa.types.is_integer(plain.type)):
                return plain
        return numbers.parse_numbers(
            self._usable(strings), self.decimal, point_is_default=conventions.point_is_default
        )

    def _without_sentinels(self, values: Any) -> Any:
        """A number that stands for a missing value does so however it is spelled."""
        if not len(
            sentinels := numbers.sentinels(self.conventions.options.null or (), self.decimal or ".")
        ):
            return values
        return only(
            values,
            pc.invert(pc.is_in(values.cast(pa.float64(), safe=False), arrow_numbers(sentinels))),
        )

    def _read_dates(self, strings: Any) -> Any:
        options = self.conventions.options
        if (
            not (options.null or options.date_format)
            and (plain := dates.cast_iso(strings)) is not None
        ):
            return plain
        values = self._usable(strings)
        if len(self.orders) > 1 and not options.date_format:
            # Every value so far read the same in each order. This batch must do so too, or settle the order itself.
            orders, row = dates.possible_orders(values)
            if row is not None:
                raise FieldError(row, dates.ambiguous(values[row].as_py()))
            return dates.parse_dates(values, min(orders))
        return dates.parse_dates(values, min(self.orders), options.date_format or ())
