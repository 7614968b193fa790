"""The user's table or query as SQL that can only be read from."""

from __future__ import annotations

import re
from collections.abc import Callable
from contextlib import suppress

import sqlglot
from sqlglot import TokenType, exp

from cvar_anchor_scale.errors import SpecError
from cvar_anchor_scale.expr.host import quiet_sqlglot
from cvar_anchor_scale.warehouse.dialect import Dialect

_PART = r'"(?:[^"]|"")+"|`[^`]+`|[^."`]+'
_STARTS = (
    TokenType.SELECT,
    TokenType.WITH,
    TokenType.FROM,
    TokenType.L_PAREN,
    TokenType.VALUES,
    TokenType.TABLE,
)


def _table_spellings(name: str, dialect: Dialect) -> list[str]:
    """The name by SQL's rules for letter case, and then as it was typed."""
    parts = (
        re.findall(_PART, name) if re.fullmatch(rf"(?:{_PART})(?:\.(?:{_PART}))*", name) else None
    )
    if parts is None:
        return [dialect.quoted(name)]

    def spelled(change: Callable[[str], str]) -> str:
        plain = (
            p[1:-1].replace('""', '"')
            if p[0] in '"`'
            else change(p)
            if re.fullmatch(r"\w+", p)
            else p
            for p in parts
        )
        return ".".join(map(dialect.quoted, plain))

    return list(dict.fromkeys([spelled(dialect.fold_name), spelled(str)]))


def _subquery(query: str, dialect: Dialect) -> str:
    try:
        tokens = sqlglot.tokenize(query, dialect.sqlglot_name)
    except sqlglot.errors.TokenError as error:
        raise SpecError("The query has a quote or comment that is never closed.") from error
    while tokens and tokens[-1].token_type == TokenType.SEMICOLON:
        query = query[: tokens.pop().start]
    depth, sound = 0, bool(tokens) and tokens[0].token_type in _STARTS
    for token in tokens:
        depth += (token.token_type == TokenType.L_PAREN) - (token.token_type == TokenType.R_PAREN)
        sound = sound and depth >= 0 and token.token_type != TokenType.SEMICOLON
    # A ParseError may be syntax that only the engine knows; no engine lets a subquery write.
    with quiet_sqlglot(), suppress(sqlglot.errors.ParseError):
        writes = (exp.Insert, exp.Update, exp.Delete, exp.Merge, exp.Into)
        sound = sound and not sqlglot.parse_one(query, read=dialect.sqlglot_name).find(*writes)
    if depth or not sound:
        raise SpecError("The query must be one SELECT statement.")
    return f"(\n{query.strip()}\n)"


def spellings(table: str | None, query: str | None, dialect: Dialect) -> list[str]:
    """SQL for the rows, the likeliest reading first."""
    if bool(table) == bool(query):
        raise SpecError("Give either a table or a query.")
    return _table_spellings(table, dialect) if table else [_subquery(query or "", dialect)]
