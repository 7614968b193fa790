"""Parses one value of a spec, and refuses anything but a deterministic scalar expression.

Specs travel inside model files, so they are treated as untrusted. The user's text is never executed: engines only
see SQL generated from the checked tree.
"""

from __future__ import annotations

import functools
import logging
import re

import sqlglot
from sqlglot import exp

from cvar_anchor_scale.errors import SpecError

MOST_CHARACTERS = 50_000

_FORBIDDEN: tuple[tuple[tuple[type[exp.Expr], ...], str], ...] = (
    ((exp.Query, exp.Subquery, exp.Table, exp.Exists, exp.Values), "a subquery"),
    ((exp.Window,), "a window function"),
    ((exp.AggFunc,), "an aggregate"),
    (
        (exp.Unnest, exp.Explode, exp.ReadCSV, exp.ReadParquet, exp.GenerateSeries),
        "a table function",
    ),
    ((exp.Star, exp.Columns, exp.PositionalColumn), "a column pattern"),
    ((exp.Placeholder, exp.Parameter), "a parameter"),
)
_UNSTABLE = re.compile(
    r"current_?\w+|get_?(current\w+|env|variable)|now|today|rand|uuid|localtime\w*|\w+_timestamp_tz"
)

logging.getLogger("sqlglot").setLevel(logging.ERROR)


def function_name(node: exp.Func) -> str:
    """The name by which a user would know a function."""
    return (node.name if isinstance(node, exp.Anonymous) else node.sql_name()).lower()


@functools.cache
def _catalogue() -> dict[str, str | None]:
    """For each of DuckDB's functions, why it is refused, or None."""
    import duckdb

    with duckdb.connect(config={"threads": 1}) as connection:
        rows = connection.sql(
            "SELECT function_name, function_type, stability, macro_definition FROM duckdb_functions()"
        ).fetchall()
    reasons: dict[str, str | None] = {
        name: "an aggregate" if kind in ("aggregate", "window") else "a table function"
        for name, kind, *_ in rows
    }
    for name, kind, stability, _ in rows:
        if kind in ("scalar", "macro"):
            reasons[name] = (
                "a function whose result varies between runs" if stability == "VOLATILE" else None
            )
    for name, kind, _, body in rows:
        if kind == "macro" and re.search(r"(?i)\bselect\b", body or ""):
            reasons[name] = "a subquery"
        elif kind == "macro":
            reasons[name] = next(
                filter(None, map(reasons.get, re.findall(r"(\w+)\(", body or ""))), None
            )
    return reasons


def _objection(node: exp.Expr) -> str | None:
    for kinds, reason in _FORBIDDEN:
        if isinstance(node, kinds):
            return reason
    if isinstance(node, exp.Func):
        name = function_name(node)
        if _UNSTABLE.fullmatch(name) or name == "transaction_timestamp":
            return "a function whose result varies between runs"
        if isinstance(node, exp.Anonymous):
            return _catalogue().get(name)
    return None


@functools.lru_cache(maxsize=8192)
def _parse(text: str) -> exp.Expr | str | None:
    """The tree, or why it is refused, or None for text that can only be a column's name."""
    try:
        statements = [
            tree for tree in sqlglot.parse(f"SELECT {text}\n", read="duckdb") if tree is not None
        ]
    except RecursionError:
        return "too many nested brackets"
    except (sqlglot.errors.SqlglotError, ValueError, IndexError, AttributeError, TypeError):
        if ";" in text:
            return "a second statement"
        if text.count("(") != text.count(")"):
            return "an unbalanced bracket"
        return "a subquery" if re.search(r"(?is)\bselect\b.*\bfrom\b|^\s*select\s", text) else None
    if len(statements) != 1:
        return "a second statement"
    select = statements[0]
    if not isinstance(select, exp.Select):
        return "a subquery"
    for item in select.expressions:
        for node in item.walk():
            if reason := _objection(node):
                return f"{reason} ({node.sql('duckdb')[:60]})"
    clauses = {key for key, value in select.args.items() if value}
    if (
        clauses != {"expressions"}
        or len(select.expressions) != 1
        or isinstance(select.expressions[0], exp.Alias)
    ):
        return (
            "a subquery"
            if "from_" in clauses and re.search(r"(?is)\bfrom\b.*[('\"]", text)
            else None
        )
    tree: exp.Expr = select.expressions[0]
    for node in tree.walk():
        node.comments = None
    return tree


def check(text: object, where: str) -> str:
    """The text, if it is one scalar expression or could be a column's name."""
    if not isinstance(text, str) or not text.strip():
        raise SpecError(
            f"{where} must be a SQL expression or a column's name in quotes, not {text!r}."
        )
    if len(text) > MOST_CHARACTERS:
        raise SpecError(f"{where} has {len(text):,} characters; the limit is {MOST_CHARACTERS:,}.")
    if isinstance(reason := _parse(text), str):
        raise SpecError(
            f"{where} must be one scalar expression, but {text[:200]!r} has {reason}. "
            "If this is a column's name, put it in SQL double quotes."
        )
    return text


def parse(text: str) -> exp.Expr | None:
    """A fresh tree of checked text, or None if the text can only be a column's name."""
    tree = _parse(text)
    assert not isinstance(tree, str)
    return None if tree is None else tree.copy()
