"""Names the keys in untyped text, so that they are those of the same table stored with types.

A cell's name follows from the cell and its file's dialect alone. Whether `NA` is a name or a missing value follows
from the whole column. Both are first judged from the file's beginning, and a later cell that would have changed the
judgement raises `SampleMisled`, upon which the pass starts again.
"""

from __future__ import annotations

import re
from dataclasses import dataclass, field, replace
from decimal import Decimal
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from cvar_anchor_scale.sources.text import dates, numbers
from cvar_anchor_scale.sources.text.fields import (
    Conventions,
    FieldError,
    SampleMisled,
    blanked,
    matching,
    only,
)
from cvar_anchor_scale.spec.keys import key_text
from cvar_anchor_scale.spec.spellings import Spellings
from cvar_anchor_scale.tables import arrow_texts

_BOOLEAN = "(?i:true|false)"
_UNDEFINED = "[-+−]?(?i:inf|infinity|nan)"
_CODE = r"\d+|[-+]?0\d.*|\d+[eE]\d+"  # 007 and 12E3 stay as they are; programs write 1.2e+04
_ONLY_NA = (
    "'NA' could be a name or a missing value, as the column holds nothing else. In the spec's [csv] table, set "
    'null = ["NA"] if it is missing. If it is a name, set null = [] or declare the column "text" under [columns].'
)


def _number_name(text: str, decimal: str) -> str:
    """The key that a number would be if the file had stored it with a type."""
    number = Decimal(re.sub(rf"[^-\w{decimal}]", "", text.replace("−", "-")).replace(",", "."))
    return key_text(number) if abs(number.adjusted()) < 300 else text


@dataclass(frozen=True)
class NameReader:
    """What is known so far about one column of keys."""

    column: str
    conventions: Conventions
    spellings: Spellings = field(compare=False)
    is_folder: bool = (
        False  # one Hive folder shows too little to tell a date's order, or that NA is missing
    )
    reads_all: bool = False  # whether to learn from the whole file
    has_values: bool = False
    has_words: bool = False
    has_na: bool = False
    marks: frozenset[str] = frozenset()  # the decimal marks that some cell proves
    number_doubt: str | None = None
    orders: frozenset[str] = dates.ORDERS
    date_doubt: str | None = None

    @property
    def _decimal(self) -> str | None:
        proven = "." if "." in self.marks else "," if self.marks else None
        return self.conventions.options.decimal or proven or self.conventions.file_decimal

    @property
    def _doubt(self) -> str | None:
        if not self.has_values and self.has_na and self.conventions.options.null is None:
            return _ONLY_NA
        return self.date_doubt or (None if self._decimal else self.number_doubt)

    @property
    def settled(self) -> bool:
        """Whether the values so far are enough to start with."""
        return self.has_values and not (self.reads_all or self._doubt or dates.is_open(self.orders))

    def _are_dates(self, values: Any) -> Any:
        """Codes such as the version 1.2.10 could be dates too, so a date needs a full year, a slash or a clock."""
        formats = self.conventions.options.date_format or ()
        likely = values if formats else only(values, matching(values, r".*(\d{4}|[/:]).*"))
        return dates.are_dates(
            pa.nulls(len(values), pa.string()) if self.is_folder else likely, formats
        )

    def _words(self, values: Any) -> Any:
        others = values.filter(pc.invert(matching(values, f"{numbers.ANY_NUMBER}|{_BOOLEAN}")))
        return others.filter(pc.invert(self._are_dates(others)))

    def learn(self, strings: Any) -> NameReader:
        """This reader, after more of the column."""
        distinct = blanked(pc.unique(strings), self.conventions.missing_in_text).drop_null()
        values = blanked(distinct, self.conventions.missing).drop_null()
        has_na = self.has_na or bool(pc.any(matching(distinct, "NA")).as_py())
        known = replace(self, has_na=has_na, has_values=self.has_values or bool(len(values)))
        if not len(values := values.filter(pc.invert(pc.ascii_is_decimal(values)))):
            return known
        known = replace(
            known,
            has_words=known.has_words or bool(len(self._words(values))),
            marks=known.marks | numbers.proven_marks(values),
            number_doubt=known.number_doubt
            or numbers.doubt_about(values, self.conventions.point_is_default),
        )
        if not self.conventions.options.date_format and len(
            days := values.filter(self._are_dates(values))
        ):
            orders, doubt = dates.narrowed(known.orders, known.date_doubt, days)
            known = replace(known, orders=orders, date_doubt=doubt)
        return known

    def read(self, strings: Any) -> Any:
        """Each cell's name."""
        known = self.learn(strings)
        if self.is_folder:
            known = replace(known, has_values=True, has_words=True)
        elif self.reads_all:
            known = self
        elif known._judgement() != self._judgement():
            raise SampleMisled
        if (
            known._doubt and not known.has_words
        ):  # among words, what is in doubt stays as it is written
            raise FieldError.quoted_in(strings, known._doubt)
        return known._names(strings)

    def _judgement(self) -> object:
        return self.has_words, self._decimal or ".", self.orders, self._doubt is None

    def _names(self, cells: Any) -> Any:
        conventions = self.conventions
        names = blanked(cells, conventions.missing_in_text)
        if not conventions.options.null and pc.all(pc.ascii_is_decimal(names), min_count=0).as_py():
            return names
        usual = only(blanked(names, conventions.missing), pc.invert(matching(names, _UNDEFINED)))
        is_text = self.has_words or not (self.has_values or conventions.options.null is None)
        if usual.null_count > names.null_count:
            self.spellings.note(
                self.column,
                "name" if is_text else "missing",
                names.filter(usual.is_null()).drop_null()[0].as_py(),
            )
        if self.has_words and len(words := self._words(usual.drop_null()[:100])):
            self.spellings.note(self.column, "word", words[0].as_py())
        names = names if is_text else usual
        names = pc.if_else(matching(names, _BOOLEAN), pc.utf8_lower(names), names)
        return self._with_numbers_named(self._with_dates_named(names))

    def _with_dates_named(self, names: Any) -> Any:
        if self.date_doubt or not pc.any(days := self._are_dates(names)).as_py():
            return names
        formats = self.conventions.options.date_format or ()
        clocks = pc.and_(days, matching(names, dates.CLOCK).fill_null(False))
        for chosen in (clocks, pc.and_not(days, clocks)):
            if pc.any(chosen).as_py():
                parsed = dates.parse_dates(only(names, chosen), min(self.orders), formats).filter(
                    chosen
                )
                parsed = (
                    parsed.cast(pa.timestamp("us")) if getattr(parsed.type, "tz", None) else parsed
                )
                names = pc.replace_with_mask(
                    names, chosen, arrow_texts(list(map(str, parsed.to_pylist())))
                )
        return names

    def _with_numbers_named(self, names: Any) -> Any:
        decimal = self._decimal or "."
        odd = pc.and_not(
            matching(names, numbers.PATTERNS[decimal]), matching(names, f"{_CODE}|{_UNDEFINED}")
        )
        if self.number_doubt and not self._decimal:
            odd = pc.and_not(
                odd, matching(names, numbers.DOUBTFUL[self.conventions.point_is_default])
            )
        spelled = names.filter(odd := odd.fill_null(False)).to_pylist()
        named = arrow_texts([_number_name(text, decimal) for text in spelled])
        plain = names.filter(
            pc.is_in(names, value_set=named)
        ).to_pylist()  # such as 250 beside 250.0
        self.spellings.note_numbers(
            self.column, zip(spelled, named.to_pylist(), strict=True), plain
        )
        names = pc.replace_with_mask(names, odd, named)
        if len(sentinels := numbers.sentinels(self.conventions.options.null or (), decimal)):
            return only(
                names,
                pc.invert(pc.is_in(names, value_set=arrow_texts(list(map(key_text, sentinels))))),
            )
        return names
