"""The entries of a spec's tables, such as one line of `[spline]`, each checked on its own.

Every kind of entry has a frozen record and a `read_...` function. That takes what the user wrote
(a string, a table, or the record itself) and `where`, the entry's place in the spec for messages.
`to_plain` is the way back. docs/spec.md and docs/terms.md describe the keys for users.
"""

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

from cvar_anchor_scale.checks import check_table, check_texts
from cvar_anchor_scale.errors import SpecError, check_choice
from cvar_anchor_scale.expr import expression

MOST_NUMERIC = 2_000
MOST_CATEGORICALS = 100
MOST_KNOTS = 200
_MOST_HARMONICS = MOST_NUMERIC // 2  # Each has a sine and a cosine.
_DELIMITERS = tuple(chr(code) for code in range(1, 127) if chr(code) not in '"\r\n')


@dataclass(frozen=True)
class Numeric:
    """A straight line in the expression `of`."""

    of: str
    clip: tuple[float, float] | None = None  # the bounds within which the value is held
    missing: float | None = None  # what stands in for a missing value, so that the row is kept


@dataclass(frozen=True)
class Spline(Numeric):
    """A curve in the expression `of`, made of B-splines. It is flat beyond the outer knots."""

    knots: tuple[float, ...] = ()
    degree: int = 3

    def names(self, name: str) -> list[str]:
        """Name the basis functions. They sum to 1, so the first gets no coefficient."""
        n_functions = len(self.knots) + self.degree - 1
        return [f"{name}[{index}]" for index in range(n_functions)]


@dataclass(frozen=True)
class Periodic:
    """Sines and cosines of the expression `of`, at the first few multiples of one frequency."""

    of: str
    period: float
    harmonics: int = 1

    def names(self, name: str) -> list[str]:
        """Name the waves in order: hour_sin1, hour_cos1, hour_sin2, and so on."""
        names = []
        for harmonic in range(1, self.harmonics + 1):
            names += [f"{name}_sin{harmonic}", f"{name}_cos{harmonic}"]
        return names


@dataclass(frozen=True)
class Categorical:
    """One effect for each level of the expression `of`."""

    of: str
    baseline: str | float | bool | None = None  # the level that gets no coefficient
    missing: str | None = None  # "level" makes a missing value a level of its own
    min_rows: int | None = None  # levels with fewer rows are pooled into one
    unseen: str | None = None  # "average" gives a new level the mean effect, not the baseline's


@dataclass(frozen=True)
class Anchor:
    """A variable that causes shifts, as a number or by its levels."""

    of: str
    categorical: bool = False


@dataclass(frozen=True)
class Declaration:
    """What `[columns]` says of a column: its type, and what to do where a file lacks it."""

    type: str | None = None
    absent: str | None = None


@dataclass(frozen=True)
class CsvOptions:
    """Settings for text files. Each that is not None overrides what would be detected."""

    delimiter: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    skip: int | None = None
    date_format: tuple[str, ...] | None = None
    null: tuple[str, ...] | None = None
    columns: tuple[str, ...] | None = None
    quote: str | None = None
    escape: str | None = None


def read_numeric(value: object, where: str) -> str | Numeric:
    """Check an entry of `[numeric]`. One without options stays a plain expression."""
    if not isinstance(value, Mapping | Numeric):
        return expression.check(value, where)
    options = _read_options(Numeric, value, where)
    _check_clip_and_missing(options, where)
    numeric = Numeric(**options)
    has_options = numeric != Numeric(numeric.of)
    return numeric if has_options else numeric.of


def read_spline(value: object, where: str) -> Spline:
    """Check an entry of `[spline]`."""
    options = _read_options(Spline, value, where, required=("of", "knots"))
    _check_clip_and_missing(options, where)

    expected = f"2 to {MOST_KNOTS} finite numbers in rising order, the outer two included"
    knots = _read_rising(options["knots"], f"{where}: knots", expected, most=MOST_KNOTS)
    if not math.isfinite(knots[-1] - knots[0]):
        raise SpecError(f"{where}: knots must be {expected}, not {list(knots)}.")
    options["knots"] = knots

    spline = Spline(**options)
    if not _is_whole_number(spline.degree, least=1, most=3):
        raise SpecError(f"{where}: degree must be 1, 2 or 3, not {spline.degree!r}.")
    return spline


def read_periodic(value: object, where: str) -> Periodic:
    """Check an entry of `[periodic]`."""
    periodic = Periodic(**_read_options(Periodic, value, where, required=("of", "period")))
    period = periodic.period
    if isinstance(period, bool) or not isinstance(period, int | float) or not 0 < period < math.inf:
        raise SpecError(f"{where}: period must be a positive number, not {period!r}.")
    if not _is_whole_number(periodic.harmonics, least=1, most=_MOST_HARMONICS):
        raise SpecError(f"{where}: harmonics must be a whole number from 1 to {_MOST_HARMONICS}.")
    return periodic


def read_categorical(value: object, where: str) -> Categorical:
    """Check an entry of `[categorical]`."""
    options = _read_options(Categorical, value, where)
    if not isinstance(options.get("baseline"), str | int | float | None):
        options["baseline"] = str(options["baseline"])  # TOML reads 2019-01-01 as a date.
    categorical = Categorical(**options)

    if categorical.missing not in (None, "level"):
        raise SpecError(
            f'{where}: missing must be "level", not {categorical.missing!r}. '
            "For another value use coalesce()."
        )
    if categorical.min_rows is not None and not _is_whole_number(categorical.min_rows, least=1):
        raise SpecError(
            f"{where}: min_rows must be a whole number from 1 up, not {categorical.min_rows!r}."
        )
    if categorical.unseen is not None:
        check_choice(f"unseen in {where}:", categorical.unseen, ("baseline", "average"))
    if categorical.unseen == "baseline":
        # This is the default. Spelling it out must not make the spec a different one.
        return replace(categorical, unseen=None)
    return categorical


def read_interaction(value: object, where: str) -> tuple[str, ...]:
    """Check an entry of `[interaction]`. Whether its terms exist is checked by `Features`."""
    names = check_texts(value, where)
    if len(names) != 2 or names[0] == names[1]:
        raise SpecError(
            f'{where} must name two different terms, such as ["distance", "rate_code"].'
        )
    return names


def read_anchor(value: object, where: str) -> Anchor:
    """Check an entry of `[anchors]`."""
    anchor = Anchor(**_read_options(Anchor, value, where))
    if not isinstance(anchor.categorical, bool):
        raise SpecError(f"{where}: categorical must be true or false.")
    return anchor


def read_declaration(value: object, where: str) -> Declaration:
    """Check an entry of `[columns]`. A plain string is the column's type."""
    if isinstance(value, str):
        value = {"type": value}
    declaration = Declaration(**_read_options(Declaration, value, where, required=()))
    if declaration.type is not None:
        check_choice(f"type in {where}:", declaration.type, ("text", "number", "time", "boolean"))
    if declaration.absent not in (None, "null"):
        raise SpecError(
            f'{where}: absent must be "null", not {declaration.absent!r}. '
            "Fill it in with coalesce()."
        )
    return declaration


def read_csv(value: object) -> CsvOptions:
    """Check the table `[csv]`."""
    options = _read_options(CsvOptions, value, "[csv]", required=())
    for key in ("date_format", "null", "columns"):
        if options.get(key) is not None:
            options[key] = check_texts(options[key], f"[csv] {key}")
    if options.get("delimiter") in ("\\t", "tab"):
        options["delimiter"] = "\t"
    csv = CsvOptions(**options)

    _check_csv_marks(csv)
    quote = '"' if csv.quote is None else csv.quote
    if csv.escape == quote:
        csv = replace(csv, escape="")  # A doubled quote is always read as one.

    if csv.columns == ():
        raise SpecError("[csv] columns must name the columns of files without a header, in order.")
    if csv.decimal not in (None, ".", ","):
        raise SpecError(f'[csv] decimal must be "." or ",", not {csv.decimal!r}.')
    if csv.skip is not None and not _is_whole_number(csv.skip, least=0):
        raise SpecError(
            f"[csv] skip must be the number of lines above the header, not {csv.skip!r}."
        )
    if csv.encoding is not None:
        _check_encoding(csv.encoding)
    return csv


def to_plain(value: object) -> Any:
    """Return a part of a spec as TOML would hold it, in its shortest form."""
    if isinstance(value, Mapping):
        return {name: to_plain(entry) for name, entry in value.items()}
    if isinstance(value, tuple):
        return list(value)
    if isinstance(value, Anchor) and not value.categorical:
        return value.of
    if not isinstance(value, Numeric | Periodic | Categorical | Anchor | Declaration | CsvOptions):
        return value

    options = {key: to_plain(option) for key, option in vars(value).items() if option is not None}
    for main_key in ("of", "type"):
        if list(options) == [main_key]:
            return options[main_key]
    return options


def _read_options(
    record_type: type[Any], value: object, where: str, required: Sequence[str] = ("of",)
) -> dict[str, Any]:
    """Return an entry as a dict with only the keys of its record. A plain string is its `of`."""
    if isinstance(value, record_type):
        value = asdict(value)
    elif isinstance(value, str):
        value = {"of": value}
    known_keys = [field.name for field in fields(record_type)]
    options = check_table(value, where, known_keys, required)
    if "of" in options:
        expression.check(options["of"], where)
    return options


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _is_whole_number(value: object, *, least: int, most: float = math.inf) -> bool:
    return type(value) is int and least <= value <= most


def _read_rising(values: object, where: str, expected: str, *, most: int) -> tuple[float, ...]:
    """Return from two to `most` numbers, which must rise strictly."""
    numbers = []
    if isinstance(values, Iterable) and not isinstance(values, str | dict):
        numbers = list(values)
    is_valid = (
        2 <= len(numbers) <= most
        and all(map(_is_number, numbers))
        and all(lower < higher for lower, higher in itertools.pairwise(numbers))
    )
    if not is_valid:
        raise SpecError(f"{where} must be {expected}, not {values!r}.")
    return tuple(map(float, numbers))


def _check_clip_and_missing(options: dict[str, Any], where: str) -> None:
    """Check the options that numbers and splines share, and turn them into floats in place."""
    if options.get("clip") is not None:
        expected = "a lower and a higher bound, such as [0, 6]"
        low, high = _read_rising(options["clip"], f"{where}: clip", expected, most=2)
        # JSON has no infinity, so an open end is kept as the largest double.
        options["clip"] = (max(low, -sys.float_info.max), min(high, sys.float_info.max))

    missing = options.get("missing")
    if missing is not None:
        if not _is_number(missing) or not math.isfinite(missing):
            raise SpecError(
                f"{where}: missing must be the number that stands in for a missing value, "
                f"not {missing!r}."
            )
        options["missing"] = float(missing)


def _check_csv_marks(csv: CsvOptions) -> None:
    if csv.delimiter is not None and csv.delimiter not in _DELIMITERS:
        raise SpecError(
            f'[csv] delimiter must be one ASCII character, such as ";", not {csv.delimiter!r}.'
        )
    for key, mark in (("quote", csv.quote), ("escape", csv.escape)):
        if mark is None:
            continue
        if mark not in ("", *string.punctuation) or mark == csv.delimiter:
            raise SpecError(
                f'[csv] {key} must be one punctuation mark, or "" for none, not {mark!r}.'
            )


def _check_encoding(encoding: str) -> None:
    try:
        # Python also knows codecs that are not for text, such as "hex". Those fail here.
        "a".encode(codecs.lookup(encoding).name)
    except (LookupError, TypeError):
        raise SpecError(
            f'[csv] encoding {encoding!r} is unknown. Try "utf-8" or "cp1252".'
        ) from None
