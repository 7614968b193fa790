"""The entries of a spec's tables, each checked on its own."""

from __future__ import annotations

import codecs
import itertools
import math
import string
import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, fields, replace
from numbers import Real
from typing import Any

from cvar_anchor_scale.errors import SpecError, check_choice
from cvar_anchor_scale.spec import expression
from cvar_anchor_scale.spec.toml import check_table, check_texts

MOST_NUMERIC = 2_000
MOST_CATEGORICALS = 100
MOST_KNOTS = 200


@dataclass(frozen=True)
class Numeric:
    """A number that is held within `clip`, or for which `missing` stands in."""

    of: str
    clip: tuple[float, float] | None = None
    missing: float | None = None


@dataclass(frozen=True)
class Spline(Numeric):
    """B-splines of `of`, which are constant beyond the outer knots."""

    knots: tuple[float, ...] = ()
    degree: int = 3

    def names(self, name: str) -> list[str]:
        """The basis functions' names. They sum to 1, so the first gets no coefficient."""
        return [f"{name}[{i}]" for i in range(len(self.knots) + self.degree - 1)]


@dataclass(frozen=True)
class Periodic:
    """Sines and cosines of `of`."""

    of: str
    period: float
    harmonics: int = 1

    def names(self, name: str) -> list[str]:
        """The coefficients' names, in order."""
        return [
            f"{name}_{wave}{k}" for k in range(1, self.harmonics + 1) for wave in ("sin", "cos")
        ]


@dataclass(frozen=True)
class Categorical:
    """One coefficient for each level of `of` but the baseline."""

    of: str
    baseline: str | float | bool | None = None
    missing: str | None = None
    min_rows: int | None = None
    unseen: str | None = None


@dataclass(frozen=True)
class Anchor:
    """A numeric or categorical anchor."""

    of: str
    categorical: bool = False


@dataclass(frozen=True)
class Declaration:
    """What `[columns]` says of a column: its type, and what to do where a file lacks it."""

    type: str | None = None
    absent: str | None = None


@dataclass(frozen=True)
class CsvOptions:
    """Settings for text that override detection."""

    delimiter: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    skip: int | None = None
    date_format: tuple[str, ...] | None = None
    null: tuple[str, ...] | None = None
    columns: tuple[str, ...] | None = None
    quote: str | None = None
    escape: str | None = None


def _entry(
    kind: type[Any], value: object, where: str, required: Sequence[str] = ("of",)
) -> dict[str, Any]:
    if isinstance(value, kind):
        value = asdict(value)
    entry = check_table(
        {"of": value} if isinstance(value, str) else value,
        where,
        (f.name for f in fields(kind)),
        required,
    )
    if "of" in entry:
        expression.check(entry["of"], where)
    return entry


def _rising(values: Any, where: str, expected: str, counts: range) -> tuple[float, ...]:
    listed = (
        list(values) if isinstance(values, Iterable) and not isinstance(values, str | dict) else []
    )
    is_numeric = all(isinstance(own, Real) and not isinstance(own, bool) for own in listed)
    if (
        len(listed) not in counts
        or not is_numeric
        or not all(a < b for a, b in itertools.pairwise(listed))
    ):
        raise SpecError(f"{where} must be {expected}, not {values!r}.")
    return tuple(map(float, listed))


def _bounded(entry: dict[str, Any], where: str) -> dict[str, Any]:
    """An entry with its `clip` and `missing` checked."""
    if entry.get("clip") is not None:
        # JSON has no infinity, so an open end is kept as the largest double.
        ends = _rising(
            entry["clip"],
            f"{where}: clip",
            "a lower and a higher bound, such as [0, 6]",
            range(2, 3),
        )
        entry["clip"] = tuple(
            min(max(end, -sys.float_info.max), sys.float_info.max) for end in ends
        )
    if (missing := entry.get("missing")) is not None:
        if isinstance(missing, bool) or not isinstance(missing, Real) or not math.isfinite(missing):
            raise SpecError(
                f"{where}: missing must be the number that stands in for a missing value, not {missing!r}."
            )
        entry["missing"] = float(missing)
    return entry


def read_numeric(value: object, where: str) -> str | Numeric:
    if not isinstance(value, Mapping | Numeric):
        return expression.check(value, where)
    term = Numeric(**_bounded(_entry(Numeric, value, where), where))
    return term.of if term == Numeric(term.of) else term


def read_spline(value: object, where: str) -> Spline:
    entry = _bounded(_entry(Spline, value, where, ("of", "knots")), where)
    expected = f"2 to {MOST_KNOTS} finite numbers in rising order, the outer two included"
    knots = entry["knots"] = _rising(
        entry["knots"], f"{where}: knots", expected, range(2, MOST_KNOTS + 1)
    )
    if not math.isfinite(knots[-1] - knots[0]):
        raise SpecError(f"{where}: knots must be {expected}, not {list(knots)}.")
    term = Spline(**entry)
    if type(term.degree) is not int or not 1 <= term.degree <= 3:
        raise SpecError(f"{where}: degree must be 1, 2 or 3, not {term.degree!r}.")
    return term


def read_periodic(value: object, where: str) -> Periodic:
    term = Periodic(**_entry(Periodic, value, where, ("of", "period")))
    if (
        isinstance(term.period, bool)
        or not isinstance(term.period, int | float)
        or not 0 < term.period < math.inf
    ):
        raise SpecError(f"{where}: period must be a positive number, not {term.period!r}.")
    if type(term.harmonics) is not int or not 1 <= term.harmonics <= MOST_NUMERIC // 2:
        raise SpecError(f"{where}: harmonics must be a whole number from 1 to {MOST_NUMERIC // 2}.")
    return term


def read_categorical(value: object, where: str) -> Categorical:
    entry = _entry(Categorical, value, where)
    if not isinstance(entry.get("baseline"), str | int | float | None):
        entry["baseline"] = str(entry["baseline"])  # a TOML date
    term = Categorical(**entry)
    if term.missing not in (None, "level"):
        raise SpecError(
            f'{where}: missing must be "level", not {term.missing!r}. For another value use coalesce().'
        )
    if term.min_rows is not None and (type(term.min_rows) is not int or term.min_rows < 1):
        raise SpecError(
            f"{where}: min_rows must be a whole number from 1 up, not {term.min_rows!r}."
        )
    if term.unseen is not None:
        check_choice(f"unseen in {where}:", term.unseen, ("baseline", "average"))
    return replace(term, unseen=None) if term.unseen == "baseline" else term


def read_interaction(value: object, where: str) -> tuple[str, ...]:
    if len(names := check_texts(value, where)) != 2 or names[0] == names[1]:
        raise SpecError(
            f'{where} must name two different terms, such as ["distance", "rate_code"].'
        )
    return names


def read_anchor(value: object, where: str) -> Anchor:
    anchor = Anchor(**_entry(Anchor, value, where))
    if not isinstance(anchor.categorical, bool):
        raise SpecError(f"{where}: categorical must be true or false.")
    return anchor


def read_declaration(value: object, where: str) -> Declaration:
    declaration = Declaration(
        **_entry(Declaration, {"type": value} if isinstance(value, str) else value, where, ())
    )
    if declaration.type is not None:
        check_choice(f"type in {where}:", declaration.type, ("text", "number", "time", "boolean"))
    if declaration.absent not in (None, "null"):
        raise SpecError(
            f'{where}: absent must be "null", not {declaration.absent!r}. Fill it in with coalesce().'
        )
    return declaration


def read_csv(value: object) -> CsvOptions:
    entry = _entry(CsvOptions, value, "[csv]", ())
    for key in ("date_format", "null", "columns"):
        if entry.get(key) is not None:
            entry[key] = check_texts(entry[key], f"[csv] {key}")
    if entry.get("delimiter") in ("\\t", "tab"):
        entry["delimiter"] = "\t"
    options = CsvOptions(**entry)
    if options.delimiter not in (
        None,
        *(chr(code) for code in range(1, 127) if chr(code) not in '"\r\n'),
    ):
        raise SpecError(
            f'[csv] delimiter must be one ASCII character, such as ";", not {options.delimiter!r}.'
        )
    for key, mark in (("quote", options.quote), ("escape", options.escape)):
        if mark is not None and (
            mark not in ("", *string.punctuation) or mark == options.delimiter
        ):
            raise SpecError(
                f'[csv] {key} must be one punctuation mark, or "" for none, not {mark!r}.'
            )
    if options.escape == ('"' if options.quote is None else options.quote):
        options = replace(options, escape="")  # a doubled quote is always read as one
    if options.columns == ():
        raise SpecError("[csv] columns must name the columns of files without a header, in order.")
    if options.decimal not in (None, ".", ","):
        raise SpecError(f'[csv] decimal must be "." or ",", not {options.decimal!r}.')
    if options.skip is not None and (type(options.skip) is not int or options.skip < 0):
        raise SpecError(
            f"[csv] skip must be the number of lines above the header, not {options.skip!r}."
        )
    if options.encoding is not None:
        try:
            "a".encode(codecs.lookup(options.encoding).name)
        except (LookupError, TypeError):
            raise SpecError(
                f'[csv] encoding {options.encoding!r} is unknown. Try "utf-8" or "cp1252".'
            ) from None
    return options


def plain(value: Any) -> Any:
    """A part of the spec as TOML would hold it, without defaults."""
    if isinstance(value, Numeric | Periodic | Categorical | Anchor | Declaration | CsvOptions):
        entry = {
            f.name: plain(getattr(value, f.name))
            for f in fields(value)
            if getattr(value, f.name) is not None
        }
        if isinstance(value, Anchor) and not value.categorical:
            return value.of
        return entry.popitem()[1] if list(entry) in (["of"], ["type"]) else entry
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    return list(value) if isinstance(value, tuple) else value
