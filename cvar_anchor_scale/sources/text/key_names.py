"""Names the keys in untyped text, so that they are those of the same table stored with types.

For example, the fields 250.0, TRUE and 15.01.2019 get the names 250, true and 2019-01-15, as a
number, a boolean and a date in Parquet would. A *word*, which is any value that is none of those,
stays as it is written. So does a code such as 007.

A field's name follows from the field and its file's dialect alone. Whether NA is a name or a
missing value follows from the whole column: it is a name if the column has any word. Both are
first judged from the file's beginning. A later field that would have changed the judgement raises
`SampleMisled`, upon which the pass starts again.

The `Converter` of `sources.columns` has a `NameReader` for each column of keys. It calls `learn`
on one batch after another until the reader is settled, and then `read` on every batch.
"""

from __future__ import annotations

import re
from dataclasses import dataclass, field, replace
from decimal import Decimal
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from cvar_anchor_scale.arrow_buffers import texts_to_arrow
from cvar_anchor_scale.expr.keys import key_text
from cvar_anchor_scale.sources.text import date_order, dates, numbers
from cvar_anchor_scale.sources.text.fields import (
    TRUE_OR_FALSE,
    Conventions,
    DoubtError,
    SampleMisled,
    is_full_match,
    null_unless,
    trim_and_nullify,
)
from cvar_anchor_scale.spec.readings import DATE_ORDER, DECIMAL, NA
from cvar_anchor_scale.spec.spellings import Spellings

# Fields that spell a number, but may be codes and so stay as they are written.
_ONLY_DIGITS = r"\d+"  # 250, 007
_LEADING_ZERO = r"[-+]?0\d.*"  # 01.10
_BARE_EXPONENT = r"\d+[eE]\d+"  # 12E3, where a program that meant a number would write 1.2e+04
_CODE = f"{_ONLY_DIGITS}|{_LEADING_ZERO}|{_BARE_EXPONENT}"

_FULL_YEAR_SLASH_OR_COLON = r".*(\d{4}|[/:]).*"  # 1.2.2010, 1/2/10, 9:05, but not 1.2.10

_EXPONENT_LIMIT = 300  # A number from 1e300 up, or as far below 1, keeps its spelling.
_N_WORD_SAMPLE_VALUES = 100  # This many values of a batch are searched for an example of a word.

_ONLY_NA_DOUBT = (
    "'NA' could be a name or a missing value, as the column holds nothing else. "
    'In the spec\'s [csv] table, set null = ["NA"] if it is missing. '
    'If it is a name, set null = [] or declare the column "text" under [columns].'
)


class _Judgement(NamedTuple):
    """What a reader has concluded about a column. If it changes, earlier names may be wrong."""

    has_words: bool
    decimal: str
    orders: frozenset[str]
    has_doubt: bool


@dataclass(frozen=True)
class NameReader:
    """What is known so far about one column of keys."""

    column: str
    conventions: Conventions
    # This is shared by all files, and warns of keys that could be read in two ways.
    spellings: Spellings = field(compare=False)
    # Whether the column is a Hive folder's one value. That shows too little to tell a date's
    # order, or that NA is missing.
    is_folder: bool = False
    # Whether to learn from the whole file before any of it is named.
    learns_whole_file: bool = False

    # The rest is learnt from the values.
    has_values: bool = False  # Some field is neither empty nor a spelling such as NA.
    has_words: bool = False
    has_na: bool = False
    proven_marks: frozenset[str] = frozenset()  # The decimal marks that some field proves.
    number_doubt: str | None = None  # It counts only while no decimal mark is known.
    orders: frozenset[str] = dates.ORDERS  # The orders of day, month and year that can still hold.
    date_doubt: str | None = None

    @property
    def is_settled(self) -> bool:
        """Whether the values so far are enough to start the pass with."""
        if self.learns_whole_file or not self.has_values:
            return False
        return self._doubt is None and not date_order.is_open(self.orders)

    @property
    def _decimal(self) -> str | None:
        """The decimal mark, if the spec, this column or the file's other columns give one."""
        if self.conventions.options.decimal:
            return self.conventions.options.decimal
        if "." in self.proven_marks:
            return "."
        if "," in self.proven_marks:
            return ","
        return self.conventions.file_decimal

    @property
    def _doubt(self) -> str | None:
        """Why the values so far cannot be named safely, if they cannot."""
        if self.has_na and not self.has_values and self.conventions.options.null is None:
            return _ONLY_NA_DOUBT
        if self.date_doubt:
            return self.date_doubt
        return None if self._decimal else self.number_doubt

    @property
    def _judgement(self) -> _Judgement:
        return _Judgement(
            has_words=self.has_words,
            decimal=self._decimal or ".",
            orders=self.orders,
            has_doubt=self._doubt is not None,
        )

    @property
    def _is_na_a_name(self) -> bool:
        """Whether NA, and the other usual spellings of a missing number, are names here.

        They are among words. They also are if the column holds nothing else, and the spec has a
        list of what is missing that leaves them out.
        """
        if self.has_words:
            return True
        return not self.has_values and self.conventions.options.null is not None

    def list_answers(self, *, only_if_needed: bool) -> dict[str, str]:
        """Return what the values have settled, by the questions of `spec.readings`.

        Words and whole numbers have the decimal mark of their file, but do not need it.
        """
        answers = {}
        if self.has_values:
            answers[NA] = "name" if self.has_words else "missing"
        if len(self.orders) == 1:
            answers[DATE_ORDER] = min(self.orders)
        needs_decimal = bool(self.proven_marks or self.number_doubt)
        if self._decimal and (needs_decimal or not only_if_needed):
            answers[DECIMAL] = self._decimal
        return answers

    def _follow_training(self) -> NameReader:
        """Return this reader with what is still open settled as a model's training had it."""
        conventions = self.conventions
        reader = self
        if conventions.trained_na == "name":
            reader = replace(reader, has_values=True, has_words=True)
        elif conventions.trained_na == "missing":
            reader = replace(reader, has_values=True)

        order = conventions.trained_order
        if order in self.orders and date_order.is_open(self.orders):
            reader = replace(reader, orders=frozenset({order}), date_doubt=None)
        if conventions.trained_decimal and self.number_doubt and not self._decimal:
            reader = replace(reader, proven_marks=frozenset({conventions.trained_decimal}))
        return reader

    def learn(self, strings: pa.Array) -> NameReader:
        """Return this reader as it is after seeing more of the column."""
        conventions = self.conventions
        distinct = trim_and_nullify(pc.unique(strings), conventions.missing_in_text).drop_null()
        values = trim_and_nullify(distinct, conventions.missing).drop_null()
        reader = replace(
            self,
            has_na=self.has_na or bool(pc.any(is_full_match(distinct, "NA")).as_py()),
            has_values=self.has_values or len(values) > 0,
        )

        # Many keys are plain digits, which show nothing more.
        values = values.filter(pc.invert(pc.ascii_is_decimal(values)))
        if len(values) == 0:
            return reader

        number_doubt = self.number_doubt or numbers.find_doubt(
            values, point_is_default=conventions.point_is_default
        )
        reader = replace(
            reader,
            has_words=self.has_words or len(self._select_words(values)) > 0,
            proven_marks=self.proven_marks | numbers.find_proven_marks(values),
            number_doubt=number_doubt,
        )
        return reader._learn_date_order(values)

    def _learn_date_order(self, values: pa.Array) -> NameReader:
        """Return this reader with the orders that any dates among the values leave possible."""
        if self.conventions.date_formats:
            return self
        date_values = values.filter(self._is_date(values))
        if len(date_values) == 0:
            return self
        narrowed = date_order.narrow_orders(self.orders, self.date_doubt, date_values)
        return replace(self, orders=narrowed.orders, date_doubt=narrowed.doubt)

    def _is_date(self, values: pa.Array) -> pa.Array:
        """Return a mask of the values that are named as dates or times of day.

        Codes such as the version 1.2.10 could be dates too. So unless the spec gives formats, a
        date needs a full year, a slash or a clock. A folder's value is never taken for a date.
        """
        formats = self.conventions.date_formats
        if self.is_folder:
            candidates = pa.nulls(len(values), pa.string())
        elif formats:
            candidates = values
        else:
            candidates = null_unless(values, is_full_match(values, _FULL_YEAR_SLASH_OR_COLON))
        return dates.is_date_or_clock(candidates, formats)

    def _select_words(self, values: pa.Array) -> pa.Array:
        """Return the values that are not numbers, booleans or dates."""
        is_number_or_boolean = is_full_match(values, f"{numbers.ANY_NUMBER}|{TRUE_OR_FALSE}")
        others = values.filter(pc.invert(is_number_or_boolean))
        return others.filter(pc.invert(self._is_date(others)))

    def read(self, strings: pa.Array) -> pa.Array:
        """Return the name of each field, or null where it is missing.

        This raises SampleMisled if these fields change the judgement of the column, and FieldError
        if a doubt remains.
        """
        reader = self.learn(strings)
        if self.is_folder:
            reader = replace(reader, has_values=True, has_words=True)
        elif self.learns_whole_file:
            reader = self
        elif reader._judgement != self._judgement:
            raise SampleMisled
        reader = reader._follow_training()

        # Among words, a field that is in doubt simply stays as it is written.
        if reader._doubt and not reader.has_words:
            raise DoubtError.locate(strings, reader._doubt)
        return reader._name_fields(strings)

    def _name_fields(self, strings: pa.Array) -> pa.Array:
        """Return the name of each field, by what this reader knows."""
        conventions = self.conventions
        names = trim_and_nullify(strings, conventions.missing_in_text)
        has_only_digits = pc.all(pc.ascii_is_decimal(names), min_count=0).as_py()
        if has_only_digits and not conventions.missing_in_spec:
            return names

        # These are the names if NA, NULL, inf and their like are missing, as among numbers.
        is_finite = pc.invert(is_full_match(names, numbers.NOT_FINITE))
        names_without_na = null_unless(trim_and_nullify(names, conventions.missing), is_finite)
        self._note_examples(names, names_without_na)
        if not self._is_na_a_name:
            names = names_without_na

        names = pc.if_else(is_full_match(names, TRUE_OR_FALSE), pc.utf8_lower(names), names)
        names = self._rename_dates(names)
        names = self._rename_numbers(names)
        return self._nullify_sentinels(names)

    def _note_examples(self, names: pa.Array, names_without_na: pa.Array) -> None:
        """Tell `spellings` of an NA and of a word, so that it can compare batches and files."""
        if names_without_na.null_count > names.null_count:
            na_spellings = names.filter(names_without_na.is_null()).drop_null()
            meaning = "name" if self._is_na_a_name else "missing"
            self.spellings.note(self.column, meaning, na_spellings[0].as_py())

        if self.has_words:
            words = self._select_words(names_without_na.drop_null()[:_N_WORD_SAMPLE_VALUES])
            if len(words) > 0:
                self.spellings.note(self.column, "word", words[0].as_py())

    def _rename_dates(self, names: pa.Array) -> pa.Array:
        """Return the names with dates and times of day in ISO form, and offsets turned to UTC."""
        if self.date_doubt:
            return names
        is_date = self._is_date(names)
        if not pc.any(is_date).as_py():
            return names

        # Times of day are parsed apart from dates, as together they would all become timestamps.
        is_clock = pc.and_(is_date, is_full_match(names, dates.CLOCK).fill_null(False))
        for mask in (is_clock, pc.and_not(is_date, is_clock)):
            if pc.any(mask).as_py():
                names = pc.replace_with_mask(names, mask, self._name_dates(names, mask))
        return names

    def _name_dates(self, values: pa.Array, mask: pa.Array) -> pa.Array:
        """Return one name for each value that the mask selects, all of which are dates."""
        # The other values are made null and not dropped, so that an error has the right row.
        selected = null_unless(values, mask)
        times = dates.parse_dates(selected, min(self.orders), self.conventions.date_formats)
        if doubtful := dates.find_doubtful_century(selected, times):
            self.spellings.note_doubtful_century(self.column, *doubtful)
        times = times.filter(mask)
        if getattr(times.type, "tz", None):
            times = times.cast(pa.timestamp("us"))
        return texts_to_arrow([str(time) for time in times.to_pylist()])

    def _rename_numbers(self, names: pa.Array) -> pa.Array:
        """Return the names with each number spelled in one way, so that 1,250.0 becomes 1250."""
        decimal = self._decimal or "."
        is_number = is_full_match(names, numbers.NUMBER_BY_MARK[decimal])
        is_renamed = pc.and_not(is_number, is_full_match(names, f"{_CODE}|{numbers.NOT_FINITE}"))
        if self.number_doubt and not self._decimal:
            point_is_default = self.conventions.point_is_default
            is_doubtful = numbers.is_doubtful(names, point_is_default=point_is_default)
            is_renamed = pc.and_not(is_renamed, is_doubtful)
        is_renamed = is_renamed.fill_null(False)

        written = names.filter(is_renamed).to_pylist()
        new_names = [_name_number(text, decimal) for text in written]
        new_name_array = texts_to_arrow(new_names)

        # A new name may stand in the column already, such as 250 beside 250.0.
        already_present = names.filter(pc.is_in(names, value_set=new_name_array)).to_pylist()
        renamings = zip(written, new_names, strict=True)
        self.spellings.note_numbers(self.column, renamings, already_present)
        return pc.replace_with_mask(names, is_renamed, new_name_array)

    def _nullify_sentinels(self, names: pa.Array) -> pa.Array:
        """Return the names with null for any number that [csv] null lists, such as -999."""
        sentinels = numbers.parse_sentinels(self.conventions.missing_in_spec, self._decimal or ".")
        if len(sentinels) == 0:
            return names
        sentinel_names = texts_to_arrow([key_text(sentinel) for sentinel in sentinels])
        return null_unless(names, pc.invert(pc.is_in(names, value_set=sentinel_names)))


def _name_number(text: str, decimal: str) -> str:
    """Return the name that a number would have if the file had stored it with a type."""
    # All but minus signs, digits, the exponent's letter and the decimal mark is dropped.
    bare_text = re.sub(rf"[^-\w{decimal}]", "", text.replace("−", "-"))
    number = Decimal(bare_text.replace(",", "."))
    if abs(number.adjusted()) >= _EXPONENT_LIMIT:
        return text
    return key_text(number)
