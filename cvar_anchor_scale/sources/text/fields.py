"""What the readers of numbers and dates in text share."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from cvar_anchor_scale.spec.entries import CsvOptions
from cvar_anchor_scale.spec.keys import MISSING, MISSING_IN_TEXT
from cvar_anchor_scale.tables import arrow_texts


class FieldError(Exception):
    """A cell cannot be read. The source that catches this knows the file and line."""

    def __init__(self, row: int, problem: str) -> None:
        super().__init__(problem)
        self.row, self.problem, self.column = row, problem, ""

    @classmethod
    def quoted_in(cls, strings: Any, problem: str) -> FieldError:
        """The error for the first cell that the problem's text begins by quoting."""
        rows = (
            i
            for i, text in enumerate(strings.to_pylist())
            if text and problem.startswith(repr(text.strip()))
        )
        return cls(next(rows, 0), problem)


class SampleMisled(Exception):
    """A cell far down a file changes how the cells above it must be read."""


@dataclass(frozen=True)
class Conventions:
    """How one source spells its values."""

    options: CsvOptions
    point_is_default: bool = (
        True  # whether 1.234 has a decimal point unless something says otherwise
    )
    file_decimal: str | None = None  # what the file's other columns prove

    @property
    def missing(self) -> tuple[str, ...]:
        """What stands for a missing number or time."""
        return (*MISSING, *(self.options.null or ()))

    @property
    def missing_in_text(self) -> tuple[str, ...]:
        """What stands for missing text, where NA may be a name."""
        return (*MISSING_IN_TEXT, *(self.options.null or ()))


def blanked(values: Any, tokens: Sequence[str]) -> Any:
    """Strings without the spaces round them, and null where they spell a missing value."""
    values = pc.utf8_trim_whitespace(values)
    missing = pc.is_in(values, value_set=arrow_texts(tokens))
    return (
        pc.if_else(missing, pa.nulls(1, values.type)[0], values)
        if pc.any(missing).as_py()
        else values
    )


def first_where(mask: Any) -> int | None:
    """The position of the first true value."""
    found = pc.indices_nonzero(mask)
    return int(found[0].as_py()) if len(found) else None


def matching(values: Any, pattern: str) -> Any:
    """Which strings match a pattern whole."""
    return pc.match_substring_regex(values, f"^(?:{pattern})$")


def only(values: Any, mask: Any) -> Any:
    """The values, with null where the mask is not true."""
    return pc.if_else(mask, values, pa.nulls(1, values.type)[0])
