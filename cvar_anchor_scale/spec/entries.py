"""The entries of a spec that are not terms: anchors, declared columns and `[csv]`.

Each has a frozen record and a `read_...` function. That takes what the user wrote (a string, a
table, or the record itself) and `where`, the entry's place in the spec for messages. `to_plain` is
the way back, also for terms. docs/spec.md describes the keys for users.
"""

from __future__ import annotations

import codecs
import string
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

from cvar_anchor_scale.checks import check_texts, is_whole_number
from cvar_anchor_scale.errors import SpecError, check_choice
from cvar_anchor_scale.terms.term import Term, read_options

_DELIMITERS = tuple(chr(code) for code in range(1, 127) if chr(code) not in '"\r\n')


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


def read_anchor(value: object, where: str) -> Anchor:
    """Check an entry of `[anchors]`."""
    anchor = Anchor(**read_options(Anchor, value, where))
    if not isinstance(anchor.categorical, bool):
        raise SpecError(f"{where}: categorical must be true or false.")
    return anchor


def read_declaration(value: object, where: str) -> Declaration:
    """Check an entry of `[columns]`. A plain string is the column's type."""
    if isinstance(value, str):
        value = {"type": value}
    declaration = Declaration(**read_options(Declaration, value, where, required=()))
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
    options = read_options(CsvOptions, value, "[csv]", required=())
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
    if csv.skip is not None and not is_whole_number(csv.skip, least=0):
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
    if not isinstance(value, Term | Anchor | Declaration | CsvOptions):
        return value

    options = {key: to_plain(option) for key, option in asdict(value).items() if option is not None}
    for main_key in ("of", "type"):
        if list(options) == [main_key]:
            return options[main_key]
    return options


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
