"""Parses the text of one expression, and refuses anything but a deterministic scalar expression.

Specs travel inside model files, so they are treated as untrusted. The user's text is never
executed: engines only see SQL that is generated from the checked tree.

A spec checks each of its texts here when it is built. The result of parsing is SQLGlot's tree,
which is called *syntax* to tell it from our own tree. `lowering` turns the one into the other.
"""

from __future__ import annotations

import functools
import re
from contextlib import nullcontext
from dataclasses import dataclass

import sqlglot
from sqlglot import exp

from cvar_anchor_scale.errors import SpecError
from cvar_anchor_scale.expr.host import extra_frames, quiet_sqlglot

MOST_CHARACTERS = 50_000

# Reasons for a refusal. Each completes the sentence "The text has ...".
_SUBQUERY = "a subquery"
_AGGREGATE = "an aggregate"
_TABLE_FUNCTION = "a table function"
_SECOND_STATEMENT = "a second statement"
_VARYING_FUNCTION = "a function whose result varies between runs"
_SEARCHING_PATH = "a JSON path that searches, by a filter, a list or two dots"

_FORBIDDEN_SYNTAX: dict[str, tuple[type[exp.Expr], ...]] = {
    _SUBQUERY: (exp.Query, exp.Subquery, exp.Table, exp.Exists, exp.Values),
    "a window function": (exp.Window,),
    _AGGREGATE: (exp.AggFunc,),
    _TABLE_FUNCTION: (exp.Unnest, exp.Explode, exp.ReadCSV, exp.ReadParquet, exp.GenerateSeries),
    "a column pattern": (exp.Star, exp.Columns, exp.PositionalColumn),
    "a parameter": (exp.Placeholder, exp.Parameter),
}
_VARYING_FUNCTION_NAME = re.compile(
    r"current_?\w+|get_?(current\w+|env|variable)|now|today|rand|uuid|localtime\w*"
    r"|\w+_timestamp_tz|transaction_timestamp"
)

# SQLGlot writes SQL by recursion. Python's usual limit has room for syntax up to this depth.
_SHALLOW_DEPTH = 50
_FRAMES_PER_LEVEL = 12


@dataclass(frozen=True)
class _Refusal:
    """Why a text is not allowed, such as "a subquery", and what to write instead."""

    reason: str
    advice: str = "If this is a column's name, put it in SQL double quotes."


def check(text: object, where: str) -> str:
    """Return the text if it is one scalar expression or could be a column's name.

    Anything else raises `SpecError`. `where` names the spec's key for the message.
    """
    if not isinstance(text, str) or not text.strip():
        raise SpecError(
            f"{where} must be a SQL expression or a column's name in quotes, not {text!r}."
        )
    if len(text) > MOST_CHARACTERS:
        raise SpecError(f"{where} has {len(text):,} characters; the limit is {MOST_CHARACTERS:,}.")

    outcome = _parse_or_refuse(text)
    if isinstance(outcome, _Refusal):
        raise SpecError(
            f"{where} must be one scalar expression, but {text[:200]!r} has {outcome.reason}. "
            f"{outcome.advice}"
        )
    return text


def parse(text: str) -> exp.Expr | None:
    """Return the syntax of a text that has been checked. It is a copy, which the caller may change.

    The result is None for text that can only be a column's name, such as `Trip Distance`.
    """
    syntax = _parse_or_refuse(text)
    assert not isinstance(syntax, _Refusal)
    return None if syntax is None else syntax.copy()


def is_bare_name(name: str) -> bool:
    """Whether SQL takes a name for a column's without quotes, as it does not `order` or `a b`."""
    if not (name.isidentifier() and name.isascii()):
        return False
    # Some words are names when they stand alone, and keywords inside an expression.
    syntax = _parse_or_refuse(f"f({name}) + {name} - 1")
    return isinstance(syntax, exp.Expr) and len(list(syntax.find_all(exp.Column))) == 2


def is_duckdb_function(name: str) -> bool:
    """Whether DuckDB has a function of this name, which is in lower case."""
    return name in _judge_duckdb_functions()


def write_sql(syntax: exp.Expr) -> str:
    """Write syntax of any depth as DuckDB's SQL."""
    depth = measure_depth(syntax)
    room = extra_frames(_FRAMES_PER_LEVEL * depth) if depth > _SHALLOW_DEPTH else nullcontext()
    with quiet_sqlglot(), room:
        return syntax.sql("duckdb", normalize_functions="upper")


def measure_depth(syntax: exp.Expr) -> int:
    """Count the levels of syntax from its root to its deepest leaf."""
    depth = 0
    level = [syntax]
    while level:
        depth += 1
        level = [child for parent in level for child in parent.iter_expressions()]
    return depth


def function_name(call: exp.Func) -> str:
    """Return the name by which a user would know a function, in lower case."""
    # SQLGlot calls a function anonymous if it has no class for it.
    name = call.name if isinstance(call, exp.Anonymous) else call.sql_name()
    return name.lower()


@functools.lru_cache(maxsize=8192)
def _parse_or_refuse(text: str) -> exp.Expr | _Refusal | None:
    """Return the syntax, or why it is refused, or None if the text can only be a column's name."""
    try:
        with quiet_sqlglot():
            parsed = sqlglot.parse(f"SELECT {text}\n", read="duckdb")
    except RecursionError:
        return _Refusal("too many nested brackets")
    except (sqlglot.errors.SqlglotError, ValueError, IndexError, AttributeError, TypeError):
        return _judge_invalid_sql(text)

    statements = [statement for statement in parsed if statement is not None]
    if len(statements) != 1:
        return _Refusal(_SECOND_STATEMENT)
    select = statements[0]
    if not isinstance(select, exp.Select):
        return _Refusal(_SUBQUERY)

    # This comes first, since the other refusals quote syntax, which SQLGlot must be able to write.
    if not all(map(_can_write, select.find_all(exp.JSONPath))):
        return _Refusal(_SEARCHING_PATH, "Give a path of keys and indices, such as '$.x[0]'.")

    for selected in select.expressions:
        for part in selected.walk():
            reason = _find_objection(part)
            if reason:
                return _Refusal(f"{reason} ({write_sql(part)[:60]})")

    if not _selects_one_expression(select):
        # A name with spaces can parse as SQL: `Trip Distance` has an alias, and `miles from home`
        # a FROM clause. Only a bracket or a quote after FROM shows that a query was meant.
        if select.args.get("from_") and re.search(r"(?is)\bfrom\b.*[('\"]", text):
            return _Refusal(_SUBQUERY)
        return None

    syntax: exp.Expr = select.expressions[0]
    for part in syntax.walk():
        part.comments = None
    return syntax


def _can_write(path: exp.JSONPath) -> bool:
    """Whether SQLGlot can write a JSON path for DuckDB. It parses more kinds than it writes."""
    try:
        write_sql(path)
    except ValueError:
        return False
    return True


def _judge_invalid_sql(text: str) -> _Refusal | None:
    """Refuse text that does not parse if it looks like SQL. Otherwise it may be a column's name."""
    if ";" in text:
        return _Refusal(_SECOND_STATEMENT)
    if text.count("(") != text.count(")"):
        return _Refusal("an unbalanced bracket")
    if re.search(r"(?is)\bselect\b.*\bfrom\b|^\s*select\s", text):
        return _Refusal(_SUBQUERY)
    return None


def _selects_one_expression(select: exp.Select) -> bool:
    """Whether a SELECT has one expression without an alias, and no other clause."""
    clauses = {clause for clause, content in select.args.items() if content}
    return (
        clauses == {"expressions"}
        and len(select.expressions) == 1
        and not isinstance(select.expressions[0], exp.Alias)
    )


def _find_objection(part: exp.Expr) -> str | None:
    """Return the reason to refuse one part of the syntax, if any. Its children are not examined."""
    for reason, classes in _FORBIDDEN_SYNTAX.items():
        if isinstance(part, classes):
            return reason
    if not isinstance(part, exp.Func):
        return None

    name = function_name(part)
    if _VARYING_FUNCTION_NAME.fullmatch(name):
        return _VARYING_FUNCTION
    if isinstance(part, exp.Anonymous):
        return _judge_duckdb_functions().get(name)
    return None


@functools.cache
def _judge_duckdb_functions() -> dict[str, str | None]:
    """Map the name of each function in DuckDB's catalogue to the reason to refuse it, or None."""
    import duckdb

    with duckdb.connect(config={"threads": 1}) as connection:
        functions = connection.sql(
            "SELECT function_name, function_type, stability, macro_definition "
            "FROM duckdb_functions()"
        ).fetchall()

    # One name can stand for functions of several kinds, as `range` does. It is refused by default,
    # and the second loop allows it if any of them is scalar.
    reasons: dict[str, str | None] = {}
    for name, kind, _, _ in functions:
        reasons[name] = _AGGREGATE if kind in ("aggregate", "window") else _TABLE_FUNCTION
    for name, kind, stability, _ in functions:
        if kind in ("scalar", "macro"):
            reasons[name] = _VARYING_FUNCTION if stability == "VOLATILE" else None

    for name, kind, _, definition in functions:
        if kind == "macro":
            reasons[name] = _judge_macro(definition or "", reasons)
    return reasons


def _judge_macro(definition: str, reasons: dict[str, str | None]) -> str | None:
    """Return the reason to refuse a macro: it holds a query, or calls a refused function."""
    if re.search(r"(?i)\bselect\b", definition):
        return _SUBQUERY
    for called in re.findall(r"(\w+)\(", definition):
        if reasons.get(called):
            return reasons[called]
    return None
