"""What the readers of fields share: a source's conventions, their errors, and helpers on arrays.

The readers are those of `strings` and `key_names`, with `numbers` and `dates` under them. They all
work on Arrow arrays of strings. A *mask* is an array of booleans that is as long as the strings.
It is usually null where the string is null, and that counts as false.

A pattern for Arrow is in the syntax of RE2, which has no verbose form. So the longer patterns in
those modules are built from named parts.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import pyarrow as pa
import pyarrow.compute as pc

from cvar_anchor_scale.arrow_buffers import texts_to_arrow
from cvar_anchor_scale.expr.keys import MISSING, MISSING_IN_TEXT
from cvar_anchor_scale.spec.entries import CsvOptions
from cvar_anchor_scale.spec.readings import (
    DATE_ORDER,
    DECIMAL,
    NA,
    SEPARATOR,
    Readings,
    find_answer,
)

TRUE_OR_FALSE = "(?i:true|false)"
_MOST_QUOTED_CHARACTERS = 80


class FieldError(Exception):
    """A field cannot be read.

    `row` is the field's index in the array at hand. The converter fills in `column`, and the source
    that catches the error knows the file and the line.
    """

    def __init__(self, row: int, problem: str) -> None:
        super().__init__(problem)
        self.row = row
        self.problem = problem
        self.column = ""


class DoubtError(FieldError):
    """A field could be read in two ways, and nothing says which is right."""

    @classmethod
    def locate(cls, strings: pa.Array, doubt: str) -> DoubtError:
        """Return the error for a doubt, at the first field that its message begins by quoting.

        A doubt is found among a column's distinct values, so it has no row of its own. If none of
        these strings is the one that it quotes, the error is at row 0.
        """
        for row, text in enumerate(strings.to_pylist()):
            if text and doubt.startswith(repr(text.strip())):
                return cls(row, doubt)
        return cls(0, doubt)


class SampleMisled(Exception):
    """A field far down a file changes how the fields above it must be read.

    `sources.discovery` catches this and starts the pass again, with readers that learn from whole
    files.
    """


@dataclass(frozen=True)
class Conventions:
    """How one source spells its values."""

    options: CsvOptions
    point_is_default: bool = True  # Whether 1.234 has a decimal point if nothing says otherwise.
    file_decimal: str | None = None  # The decimal mark that the file's other columns prove.
    is_comma_separated: bool = False  # Whether it is a file with commas between its columns.

    # How a model's training read the column at hand. These settle only what the source does not.
    trained_order: str | None = None
    trained_decimal: str | None = None
    trained_na: str | None = None

    def recall_training(self, trained: Readings, column: str, *, is_key: bool) -> Conventions:
        """Return the conventions for one column, with how a model's training read it."""
        decimal = find_answer(trained, DECIMAL, column)
        if decimal is None and not is_key:  # It may have had only whole numbers.
            decimal = find_answer(trained, DECIMAL)

        # If training had both marks side by side, other columns tell nothing about this one.
        has_mixed_marks = decimal is not None and find_answer(trained, DECIMAL) is None

        # After a decimal comma in training, 1.234 is above a thousand. But a change to commas
        # between the columns shows that another program wrote the file.
        has_new_commas = self.is_comma_separated and not find_answer(trained, SEPARATOR)
        point_is_default = self.point_is_default and (decimal != "," or has_new_commas)
        return replace(
            self,
            point_is_default=point_is_default,
            file_decimal=None if has_mixed_marks else self.file_decimal,
            trained_order=find_answer(trained, DATE_ORDER, column),
            trained_decimal=decimal,
            trained_na=find_answer(trained, NA, column),
        )

    @property
    def missing(self) -> tuple[str, ...]:
        """The spellings of a missing number or time, such as the empty field and NA."""
        return (*MISSING, *self.missing_in_spec)

    @property
    def missing_in_text(self) -> tuple[str, ...]:
        """The spellings of missing text. There are fewer, because NA may be a name."""
        return (*MISSING_IN_TEXT, *self.missing_in_spec)

    @property
    def missing_in_spec(self) -> tuple[str, ...]:
        """The spellings of a missing value that [csv] null adds."""
        return self.options.null or ()

    @property
    def date_formats(self) -> tuple[str, ...]:
        """The strptime formats that [csv] date_format gives, if any."""
        return self.options.date_format or ()


def trim_and_nullify(strings: pa.Array, missing_spellings: Sequence[str]) -> pa.Array:
    """Return strings without the spaces round them, and null where they spell a missing value."""
    trimmed = pc.utf8_trim_whitespace(strings)
    is_missing = pc.is_in(trimmed, value_set=texts_to_arrow(missing_spellings))
    if not pc.any(is_missing).as_py():
        return trimmed
    return pc.if_else(is_missing, _make_null(trimmed.type), trimmed)


def is_full_match(strings: pa.Array, pattern: str) -> pa.Array:
    """Return a mask of the strings that match a pattern from their start to their end."""
    return pc.match_substring_regex(strings, f"^(?:{pattern})$")


def null_unless(values: pa.Array, mask: pa.Array) -> pa.Array:
    """Return the values, with null wherever the mask is not true."""
    return pc.if_else(mask, values, _make_null(values.type))


def _make_null(data_type: pa.DataType) -> pa.Scalar:
    return pa.nulls(1, data_type)[0]


def find_first(mask: pa.Array) -> int | None:
    """Return the index of a mask's first true value, or None if it has none."""
    indices = pc.indices_nonzero(mask)
    return int(indices[0].as_py()) if len(indices) else None


def quote_field(strings: pa.Array, row: int) -> str:
    """Return one field in quotes for a message, cut short if it is long."""
    return repr(strings[row].as_py()[:_MOST_QUOTED_CHARACTERS])
