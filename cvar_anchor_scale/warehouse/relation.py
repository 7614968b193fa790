"""Writes the user's table or query as SQL that can only be read from.

A table's name can be meant in more than one letter case. `spellings` lists the readings, and
`Warehouse.find_relation` tries them in turn.
"""

from __future__ import annotations

import functools
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass

import sqlglot
from sqlglot import TokenType, exp

from cvar_anchor_scale.errors import SpecError
from cvar_anchor_scale.expr.host import quiet_sqlglot
from cvar_anchor_scale.expr.types import Type
from cvar_anchor_scale.warehouse.dialect import Dialect

_NAME_PART = r'"(?:[^"]|"")+"|`[^`]+`|[^."`]+'
_DOTTED_NAME = rf"(?:{_NAME_PART})(?:\.(?:{_NAME_PART}))*"
_QUERY_STARTS = (
    TokenType.SELECT,
    TokenType.WITH,
    TokenType.FROM,
    TokenType.L_PAREN,
    TokenType.VALUES,
    TokenType.TABLE,
)
_WRITES = (exp.Insert, exp.Update, exp.Delete, exp.Merge, exp.Into)

# Engines without a dialect whose names go in backticks: SQLGlot's name, by a word in the driver's.
# MySQL takes "name" for a string. So does SQLite, if no column is called that.
_BACKTICK_ENGINES = {
    "sqlite": "sqlite",
    "mysql": "mysql",
    "mariadb": "mysql",
    "singlestore": "mysql",
    "hive": "hive",
    "impala": "hive",
}


@dataclass(frozen=True, kw_only=True)
class Relation:
    """A table or query that a warehouse has accepted.

    Attributes:
        sql: The text that stands for it after FROM. A query still needs an alias.
        name: What messages call it.
        columns: Its columns' names, or None if the driver gives none for an empty result.
        types: Its columns' types, which are unknown where the driver does not describe them.
    """

    sql: str
    name: str
    columns: list[str] | None
    types: Mapping[str, Type]


@dataclass(frozen=True, kw_only=True)
class Naming:
    """The little that must be known of an engine's SQL to select columns from a table.

    Attributes:
        quote: Writes an identifier.
        case_changes: What a name without quotes may stand for, the likeliest first.
        sqlglot_name: The dialect in which SQLGlot checks a query.
    """

    quote: Callable[[str], str]
    case_changes: tuple[Callable[[str], str], ...]
    sqlglot_name: str

    @classmethod
    def of_dialect(cls, dialect: Dialect) -> Naming:
        """Follow a dialect's rule for letter case, and then take a name as it was typed."""
        return cls(
            quote=dialect.quoted,
            case_changes=(dialect.fold_name, str),
            sqlglot_name=dialect.sqlglot_name,
        )

    @classmethod
    def of_driver(cls, driver: str) -> Naming:
        """Go by a driver's name. Unless that says otherwise, quotes are the standard's."""
        engine = next((name for word, name in _BACKTICK_ENGINES.items() if word in driver), "")
        return cls(
            quote=functools.partial(_enclose, mark="`" if engine else '"'),
            case_changes=(str, str.upper, str.lower),
            sqlglot_name=engine,
        )


def _enclose(name: str, mark: str) -> str:
    return mark + name.replace(mark, mark + mark) + mark


def _read_name_part(part: str, change_case: Callable[[str], str]) -> str:
    """Return the identifier that one part of a dotted name stands for."""
    if part[0] in '"`':
        return part[1:-1].replace('""', '"')
    is_plain_word = re.fullmatch(r"\w+", part)
    return change_case(part) if is_plain_word else part


def _spell_table(name: str, naming: Naming) -> list[str]:
    if not re.fullmatch(_DOTTED_NAME, name):
        return [naming.quote(name)]
    parts = re.findall(_NAME_PART, name)
    readings = [
        ".".join(naming.quote(_read_name_part(part, change_case)) for part in parts)
        for change_case in naming.case_changes
    ]
    return list(dict.fromkeys(readings))


def _is_one_query(token_types: list[TokenType]) -> bool:
    """Whether tokens start as a query does, and cannot break out of parentheses around them."""
    if not token_types or token_types[0] not in _QUERY_STARTS:
        return False
    depth = 0
    for token_type in token_types:
        if token_type == TokenType.L_PAREN:
            depth += 1
        elif token_type == TokenType.R_PAREN:
            depth -= 1
        if depth < 0 or token_type == TokenType.SEMICOLON:
            return False
    return depth == 0


def _is_writing(query: str, sqlglot_name: str) -> bool:
    # A ParseError may be syntax that only the engine knows, and no engine lets a subquery write.
    with quiet_sqlglot(), suppress(sqlglot.errors.ParseError):
        return sqlglot.parse_one(query, read=sqlglot_name).find(*_WRITES) is not None
    return False


def _spell_query(query: str, sqlglot_name: str) -> str:
    try:
        tokens = sqlglot.tokenize(query, sqlglot_name)
    except sqlglot.errors.TokenError as error:
        raise SpecError("The query has a quote or comment that is never closed.") from error
    while tokens and tokens[-1].token_type == TokenType.SEMICOLON:
        query = query[: tokens.pop().start]

    token_types = [token.token_type for token in tokens]
    if not _is_one_query(token_types) or _is_writing(query, sqlglot_name):
        raise SpecError("The query must be one SELECT statement.")
    return f"(\n{query.strip()}\n)"  # The line break ends a last comment.


def spellings(table: str | None, query: str | None, dialect: Dialect | Naming) -> list[str]:
    """Return the SQL that may stand for the rows after FROM, the likeliest reading first."""
    if bool(table) == bool(query):
        raise SpecError("Give either a table or a query.")
    naming = dialect if isinstance(dialect, Naming) else Naming.of_dialect(dialect)
    if table:
        return _spell_table(table, naming)
    return [_spell_query(query or "", naming.sqlglot_name)]
