"""Translates a typed tree from DuckDB's meaning to an engine's SQL.

A number is a double in which NaN is NULL, but for arithmetic on integers and decimals, which stays exact. A time is
its seconds since 1970. Only what is listed here is translated: a function that would merely pass through, and might
mean something else there, is refused by name. DuckDB itself takes any.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Literal, TypeAlias

from cvar_anchor_scale.errors import SpecError
from cvar_anchor_scale.expr import engine, tree, types
from cvar_anchor_scale.expr.memo import Memo
from cvar_anchor_scale.expr.tree import Node
from cvar_anchor_scale.warehouse import functions
from cvar_anchor_scale.warehouse.calendar import FIXED_UNITS, Calendar
from cvar_anchor_scale.warehouse.columns import Columns
from cvar_anchor_scale.warehouse.dialect import Dialect
from cvar_anchor_scale.warehouse.fragments import Sql, is_finite, joined, number_literal, sql

Form: TypeAlias = Literal[
    "number",  # a double
    "exact",  # an integer or a decimal
    "time",  # seconds since 1970, as a double
    "boolean",
    "text",
    "own",  # whatever type the engine has for it
]
KeyKind: TypeAlias = Literal["number", "float32", "time", "text", "own"]

_ARITHMETIC = {"add": "+", "sub": "-", "mul": "*", "div": "/"}
_KEEP_EXACT = ("add", "sub", "mul", "neg", "abs", "mod", "guard", "cast", *tree.CHOICES)


def _natural_form(node: Node) -> Form:
    forms: dict[str, Form] = {
        "number": "number",
        "time": "time",
        "boolean": "boolean",
        "text": "text",
    }
    return forms.get(node.type.kind, "own")


def _doubles_will_do(root: Node) -> bool:
    """Whether an exact number is whole and small, as hours and counts of days are."""
    unchecked = [root]
    while unchecked:
        node = unchecked.pop()
        if node.type.scale or node.input:
            return False
        if node.op == "number" and abs(int(node.detail)) >= 2**31:
            return False
        if node.op in (*_KEEP_EXACT, "intdiv"):
            passed_on = list(node.operands)
            if node.op in tree.CHOICES:
                passed_on = [node.operands[index] for index in tree.list_result_indices(node)]
            unchecked.extend(operand for operand in reversed(passed_on) if operand.type.is_exact)
    return True


class Translator:
    """`share(sql, label)` gives SQL that stands for a value that is used more than once."""

    def __init__(
        self, dialect: Dialect, columns: Columns, share: Callable[[Sql, str], Sql]
    ) -> None:
        self._dialect, self._columns, self._share_as = dialect, columns, share
        self._calendar = Calendar(dialect, self._share)
        self._done = Memo[Sql]()
        self._unknown_widths = Memo[bool]()
        self._owner = ""

    def value(self, node: Node, form: Form, owner: str) -> Sql:
        """SQL for a whole value of the spec."""
        self._owner = owner
        found = self._as(node, form)
        return self._dialect.as_double(found) if form == "number" and not node.inputs else found

    def key(self, node: Node, owner: str) -> tuple[Sql, KeyKind]:
        """SQL for a key, and what the engine will return. Columns keep their type, so no digit of an ID is lost."""
        self._owner, form = owner, _natural_form(node)
        kind: KeyKind = "float32" if node.type == types.FLOAT else "own"
        if form == "boolean":
            return sql(
                "CASE WHEN {0} THEN 'true' WHEN NOT {0} THEN 'false' END", self._as(node, form)
            ), "text"
        if node.input and not self._columns.is_parsed(node.input):
            return self._columns.named(node.input.column), kind
        if form == "time":
            return self.value(node, form, owner), "time"
        if self._dialect.runs_duckdb_sql:
            return self._native(node), kind
        if node.type.is_exact and not _doubles_will_do(node):
            return self._as(node, "exact"), kind
        if node.op in tree.CHOICES and self._has_unknown_width(node):
            return self._as(node, "own"), kind
        if (
            node.op == "cast"
            and node.type == types.BIGINT
            and self._has_unknown_width(node.operands[0])
        ):
            raise self._refusal(node, "Use the column itself: 1 and 1.0 are one key already")
        if form == "number" and kind == "own":
            kind = "number"
        return self.value(node, form, owner), "text" if form == "text" else kind

    def _has_unknown_width(self, node: Node) -> bool:
        """Whether a number may be a 64-bit ID, as it comes unchanged from a column whose type is not known."""
        if node.input:
            return self._columns.stored(node.input) == types.UNKNOWN
        if node.op not in tree.CHOICES:
            return False
        results = [
            node.operands[i] for i in tree.list_result_indices(node) if node.operands[i].inputs
        ]
        return self._unknown_widths.get(
            node, lambda: bool(results) and all(map(self._has_unknown_width, results))
        )

    def _share(self, fragment: Sql) -> Sql:
        return self._share_as(fragment, "")

    def _refusal(
        self, node: Node, advice: str = "Compute it in a view or with --query, and name that column"
    ) -> SpecError:
        where = f"{self._owner}: {node.op} in {tree.to_duckdb_sql(node)[:200]}"
        if node.type == types.INVALID and self._dialect.runs_duckdb_sql:
            kinds = ", ".join(own.type.name for own in node.operands)
            return SpecError(
                f"{where} is not defined for {kinds or 'its arguments'}. Check its name and arguments."
            )
        return SpecError(f"{where} cannot be translated to {self._dialect.name}. {advice}.")

    def _as(self, node: Node, form: Form) -> Sql:
        """The node as SQL that can stand as an operand without further brackets."""
        # The memo may start a node again. That is harmless, since equal values share one name.
        fragment = self._done.get((node, form), lambda: self._translated(node, form))
        return self._share_as(fragment, node.label) if node.label else fragment

    def _translated(self, node: Node, form: Form) -> Sql:
        if node.type == types.INVALID or any(own.type == types.INVALID for own in node.operands):
            if self._dialect.runs_duckdb_sql and any(map(self._has_unknown_width, tree.walk(node))):
                return self._wrapped(self._native(node), form)  # the table's real types may do
            raise self._refusal(next(own for own in tree.walk(node) if own.type == types.INVALID))
        if not node.inputs:
            return self._folded(node, form)
        if node.input:
            return self._column(node, form)
        if node.op in tree.CHOICES and form == "number" and node.type.is_exact:
            return self._choice(node, form)
        if node.op in tree.CHOICES and (
            form in (_natural_form(node), "exact", "own") or node.type == types.UNKNOWN
        ):
            return self._choice(node, form)
        form = _natural_form(node) if form == "own" else form
        found = None
        if form == "exact":
            found = self._exact(node)
        elif form == _natural_form(node) and form != "own":
            found = {
                "number": self._number,
                "boolean": self._condition,
                "time": self._time,
                "text": self._text,
            }[form](node)
        if found:
            return found
        if not self._dialect.runs_duckdb_sql:
            raise self._refusal(node)
        return self._wrapped(self._native(node), form)

    def _folded(self, node: Node, form: Form) -> Sql:
        """A constant, with the value that DuckDB gives it."""
        dialect, text = self._dialect, tree.to_duckdb_sql(node)
        form = _natural_form(node) if form == "own" and not node.type.is_exact else form
        asked = {
            "number": "CAST({} AS DOUBLE)",
            "time": "EPOCH({})",
            "boolean": "CAST({} AS BOOLEAN)",
        }
        try:
            value = (
                None
                if node.op == "null"
                else engine.compute_constant(asked.get(form, "CAST({} AS VARCHAR)").format(text))
            )
        except engine.QueryError as error:
            raise SpecError(
                f"{self._owner}: cannot compute {text[:200]}: {str(error).splitlines()[0]}"
            ) from None
        if value is None or value != value:
            return dialect.as_double(Sql("NULL")) if form in ("number", "time") else Sql("NULL")
        if form in ("number", "time"):
            if not math.isfinite(value):
                return dialect.as_double(Sql("'Infinity'" if value > 0 else "'-Infinity'"))
            return Sql(
                str(int(value))
                if value.is_integer() and 0 <= value < 2**31
                else number_literal(value)
            )
        if form == "exact" and node.type.scale:
            return dialect.as_decimal(
                Sql(f"'{value}'"), 38 if len(value) > 18 else 18, node.type.scale
            )
        if node.type.is_exact and form != "text":
            return Sql(f"({value})" if str(value).startswith("-") else str(value).upper())
        return Sql(str(value).upper() if form == "boolean" else dialect.literal(value))

    def _wrapped(self, own: Sql, form: Form) -> Sql:
        if form == "number":
            return self._dialect.defined(self._dialect.as_double(own))
        return sql(self._dialect.seconds, x=own) if form == "time" else own

    def _column(self, node: Node, form: Form) -> Sql:
        assert node.input
        needed, dialect = node.input, self._dialect
        own, stored = self._columns.named(needed.column), self._columns.stored(needed)
        form = _natural_form(node) if form == "own" and self._columns.is_parsed(needed) else form
        if self._columns.is_parsed(needed) and form in ("number", "time", "boolean"):
            if needed.use.endswith("or null") and not dialect.runs_duckdb_sql:
                raise self._refusal(tree.operation("try_cast", node))
            return self._share_as(self._columns.parsed(needed, form), needed.column)
        if form == "number" and stored.is_exact:
            return self._share_as(dialect.as_double(own), needed.column)
        if form in ("number", "time"):
            if needed.use.endswith("or null") and not dialect.runs_duckdb_sql:
                raise self._refusal(tree.operation("try_cast", node))
            if needed.use.endswith("or null"):
                own = sql("TRY_CAST({} AS {})", own, node.type.name)
            return self._share_as(self._wrapped(own, form), needed.column)
        if form == "text":
            return dialect.as_text(own)
        if form == "own" and (
            stored.is_float or (stored == types.UNKNOWN and node.type != types.BOOLEAN)
        ):
            return self._share_as(
                sql("CASE WHEN NOT {} THEN {} END", dialect.is_undefined(own), own), needed.column
            )
        return own

    def _native(self, node: Node) -> Sql:
        """DuckDB's own SQL, for what is not translated."""
        columns = {}
        for own in tree.walk(node):
            if needed := own.input:
                column = self._as(own, "own")
                if self._columns.is_parsed(needed) and own.type.kind == "time":
                    column = sql("MAKE_TIMESTAMP(CAST({} * 1e6 AS BIGINT))", column)
                elif own.type in (types.BIGINT, types.TEXT):
                    column = sql("CAST({} AS {})", column, own.type.name)
                elif own.type.name in ("DOUBLE[]", "FLOAT[]"):
                    column = sql(
                        "LIST_TRANSFORM({}, LAMBDA v: CASE WHEN NOT ISNAN(v) THEN v END)", column
                    )
                columns[needed] = column
        reads = joined("", columns.values()).reads
        return Sql(tree.to_duckdb_sql(node, lambda needed: columns[needed].text), reads, node.size)

    def _choice(self, node: Node, form: Form) -> Sql:
        results = tree.list_result_indices(node)
        parts = [
            self._as(own, form if i in results else "boolean")
            for i, own in enumerate(node.operands)
        ]
        if form == "exact":  # ClickHouse finds no common type for integers and decimals
            parts = [
                self._decimal(own, node) if i in results else own for i, own in enumerate(parts)
            ]
        if node.op in ("least", "greatest"):  # DuckDB skips NULLs, and most engines do not
            parts = [
                self._share(self._dialect.in_byte_order(own) if form == "text" else own)
                for own in parts
            ]
            parts = [
                sql("COALESCE({})", joined(", ", [*parts[i:], *parts[:i]]))
                for i in range(len(parts))
            ]
        found = sql(node.template, *parts) if len(parts) > 1 else self._as(node.operands[0], form)
        only_constants = not any(node.operands[i].inputs for i in results)
        return (
            self._dialect.as_double(found)
            if form in ("number", "time") and only_constants
            else found
        )

    def _decimal(self, fragment: Sql, node: Node) -> Sql:
        return self._dialect.as_decimal(fragment, 38, node.type.scale or 0)

    def _exact(self, node: Node) -> Sql | None:
        """An integer or decimal, in the engine's own exact numbers."""
        first = node.operands[0]
        if node.op == "cast" and first.type.is_exact and first.type.scale == node.type.scale:
            return self._as(first, "exact")
        if _doubles_will_do(node) or not all(own.type.is_exact for own in node.operands):
            return self._decimal(self._as(node, "number"), node)
        operands = [self._decimal(self._as(own, "exact"), own) for own in node.operands]
        if node.op in ("add", "sub", "mul", "neg", "abs", "guard"):
            return sql(node.template, *operands)
        if node.op in ("mod", "intdiv"):
            x, y = map(self._share, operands)
            rest = sql(self._dialect.remainder, x=x, y=y)
            return (
                rest if node.op == "mod" else self._decimal(sql("({} - {}) / {}", x, rest, y), node)
            )
        return functions.rounded_exactly(node, self._share(operands[0]), self._dialect)

    def _number(self, node: Node) -> Sql | None:
        dialect, op, operands = self._dialect, node.op, node.operands
        if op in ("cast", "try_cast"):
            return self._cast(node)
        if op in ("date_part", "date_diff") or (op == "sub" and operands[0].type.kind == "time"):
            return self._date_part(node)
        exact = node.type.is_exact and all(own.type.is_exact for own in operands) and op != "sign"
        if exact and not _doubles_will_do(node):
            return (found := self._exact(node)) and dialect.as_double(found)
        if op == "length" and operands[0].type == types.TEXT:
            return dialect.as_double(dialect.call("LENGTH", self._as(operands[0], "text")))
        if any(own.type.kind not in ("number", "unknown", "null") for own in operands):
            return None
        found = self._mathematics(node, [self._operand(own, node) for own in operands])
        rounds = node.type == types.FLOAT and op in (*_ARITHMETIC, "round")
        return found and (dialect.as_float32(found) if rounds else found)

    def _operand(self, node: Node, parent: Node) -> Sql:
        """An operand of arithmetic. With float32, DuckDB first makes the other operand a float32 too."""
        if parent.type == types.FLOAT and parent.op in (*_ARITHMETIC, "mod"):
            node = tree.cast(node, types.FLOAT)
        if parent.op == "mod" and self._has_unknown_width(node) and node.input:
            return self._columns.named(node.input.column)
        return self._as(node, "number")

    def _mathematics(self, node: Node, operands: list[Sql]) -> Sql | None:
        dialect, op = self._dialect, node.op
        if op in _ARITHMETIC and op in dialect.functions:
            return dialect.call(op, *operands)
        if op in _ARITHMETIC or op == "neg":
            return sql(node.template, *operands, operations=1 + (op == "div"))
        if op == "try":
            return operands[0]
        if op == "defined":
            return dialect.defined(self._share(operands[0]))
        if op == "guard":
            return sql(
                node.template,
                *(operands if node.detail == "not zero" else map(self._share, operands)),
            )
        if op in ("mod", "intdiv"):
            x, y = map(self._share, operands)
            rest = sql(dialect.remainder, x=x, y=y)
            found = self._wrapped(
                rest if op == "mod" else sql("({} - {}) / {}", x, rest, y), "number"
            )
            return sql("CASE WHEN {} THEN {} END", is_finite(dialect.as_double(x)), found)
        doubles = [
            own if given.inputs else dialect.as_double(own)
            for own, given in zip(operands, node.operands, strict=True)
        ]
        return functions.mathematics(node, doubles, dialect, self._share)

    def _cast(self, node: Node) -> Sql | None:
        dialect, (own,) = self._dialect, node.operands
        if own.type == types.BOOLEAN:
            truth = self._share(self._as(own, "boolean"))
            return dialect.as_double(sql("CASE WHEN {0} THEN 1 WHEN NOT {0} THEN 0 END", truth))
        if own.type == types.TEXT:
            plain = node.op == "cast" and node.type == types.DOUBLE
            return self._wrapped(self._as(own, "text"), "number") if plain else None
        if own.type.kind not in ("number", "unknown") or (
            node.op == "try_cast" and node.type.is_exact
        ):
            return None
        x = self._as(own, "number")
        if node.type == types.FLOAT:
            return dialect.as_float32(x)
        if node.type == types.DOUBLE or (
            own.type.is_exact and (own.type.scale or 0) <= (node.type.scale or 0)
        ):
            return x
        if node.type.scale:
            return None
        if (
            own.type.is_exact
        ):  # DuckDB rounds a decimal's halves away from zero, and a double's to even
            return functions.mathematics(tree.operation("round", own), [x], dialect, self._share)
        x = self._share(x)
        up = self._share(dialect.call("FLOOR", sql("{} + 0.5", x)))
        return sql(
            "CASE WHEN {0} - {1} = 0.5 THEN 2 * {2} ELSE {0} END",
            up,
            x,
            dialect.call("FLOOR", sql("{} / 2", up)),
        )

    def _date_part(self, node: Node) -> Sql | None:
        span = node.operands[0]
        if node.detail == "epoch" and span.op == "sub" and span.type == types.INTERVAL:
            node = span
        if any(own.type.kind != "time" and own.op != "string" for own in node.operands):
            return None
        times = [
            self._as(own if own.inputs else tree.cast(own, types.TIMESTAMP), "time")
            for own in node.operands
        ]
        if node.op == "sub":
            return sql("({} - {})" if node is span else "(({} - {}) / 86400)", *times, operations=1)
        if node.op == "date_diff":
            return self._calendar.difference(node.detail, *times)
        return self._calendar.part(node.detail, times[0])

    def _time(self, node: Node) -> Sql | None:
        dialect, op, first, last = self._dialect, node.op, node.operands[0], node.operands[-1]
        if op == "date_trunc":
            return self._calendar.truncated(node.detail, self._as(first, "time"))
        if op == "cast" and node.type in (types.DATE, types.TIMESTAMP, types.INSTANT):
            if (
                first.input
                and self._columns.stored(first.input) == types.UNKNOWN
                and node.type != types.DATE
            ):
                return self._wrapped(
                    dialect.as_time(self._columns.named(first.input.column), node.type), "time"
                )
            if first.type.kind != "time":
                return None
            seconds = self._as(first, "time")
            return self._calendar.truncated("day", seconds) if node.type == types.DATE else seconds
        if op == "unix_to_time" and node.type == types.INSTANT and len(node.operands) == 1:
            return self._as(first, "number")
        if op in ("add", "sub") and first.type.kind == "time":
            if last.op == "interval" and last.detail in FIXED_UNITS and not last.inputs:
                return sql(node.template, self._as(first, "time"), self._folded(last, "time"))
            if last.type.kind == "number":
                return sql(
                    node.template,
                    self._as(first, "time"),
                    sql("{} * 86400e0", self._as(last, "number")),
                )
        if op == "timezone" and dialect.in_time_zone and first.op == "string" and last.input:
            if self._columns.is_parsed(last.input):
                return None
            column = self._columns.named(last.input.column)
            return self._wrapped(
                sql(dialect.in_time_zone, zone=dialect.literal(first.detail), x=column), "time"
            )
        return None

    def _condition(self, node: Node) -> Sql | None:
        dialect, op, first, last = self._dialect, node.op, node.operands[0], node.operands[-1]
        if op in ("and", "or", "not"):
            return sql(node.template, *(self._as(own, "boolean") for own in node.operands))
        if op == "cast" and first.type.kind in ("number", "unknown"):
            return sql("({} <> 0)", self._as(first, "number"))
        if op == "is_null":
            return sql(
                node.template, self._as(first, "own" if first.input else _natural_form(first))
            )
        if op in ("isfinite", "is_nan", "is_inf") and first.type.kind != "time":
            x = self._share(self._as(first, "number"))
            return sql(
                {"isfinite": "({1})", "is_nan": "({0} <> {0})", "is_inf": "(NOT {1})"}[op],
                x,
                is_finite(x),
            )
        if op in ("like", "ilike", "starts_with") and last.op == "string":
            return functions.match(op, self._as(first, "text"), last.detail, dialect)
        return self._comparison(node) if op in (*tree.COMPARISONS, "same", "in") else None

    def _compared_form(self, operands: tuple[Node, ...]) -> Form:
        values = [own for own in operands if own.op != "null"]
        if all(own.type.is_exact for own in values):
            return "number" if all(map(_doubles_will_do, values)) else "exact"
        if any(
            own.op == "number" and own.type.scale == 0 and abs(int(own.detail)) >= 2**53
            for own in values
        ):
            return "own"
        forms = {_natural_form(own) for own in values if own.op != "string"}
        return next(
            (form for form in ("time", "number", "boolean", "text") if form in forms), "own"
        )

    def _compared(self, node: Node, form: Form, first: Node) -> Sql:
        """A value that `first` is compared with. Where that may be a float32, so may the literal have to be."""
        found = self._as(node, form)
        if (
            form == "number"
            and node.op == "number"
            and node.type.scale
            and first.input
            and self._has_unknown_width(first)
        ):
            narrow = self._as(tree.cast(node, types.FLOAT), form)
            if narrow != found and self._dialect.is_float32:
                test = sql(self._dialect.is_float32, x=self._columns.named(first.input.column))
                return sql("CASE WHEN {} THEN {} ELSE {} END", test, narrow, found)
        return found

    def _comparison(self, node: Node) -> Sql:
        op, form = node.op, self._compared_form(node.operands)
        first = self._compared(node.operands[0], form, node.operands[-1])
        others = [self._compared(own, form, node.operands[0]) for own in node.operands[1:]]
        if op in tree.COMPARISONS:
            ordered = form == "text" and op not in ("eq", "ne")
            return sql(
                node.template, self._dialect.in_byte_order(first) if ordered else first, others[0]
            )
        first = self._share(first)
        if op == "same":
            return sql(
                "COALESCE({0} = {1}, {0} IS NULL AND {1} IS NULL)", first, self._share(others[0])
            )
        if all(own.op in ("number", "string") for own in node.operands[1:]) and not any(
            own.operations for own in others
        ):
            return sql(
                "CASE WHEN {0} IS NOT NULL THEN {0} IN ({1}) END", first, joined(", ", others)
            )  # for ClickHouse
        return sql("({})", joined(" OR ", (sql("{} = {}", first, own) for own in others)))

    def _text(self, node: Node) -> Sql | None:
        dialect, op, first = self._dialect, node.op, node.operands[0]
        if op == "time_to_str" and first.type.kind == "time" and node.operands[-1].op == "string":
            return self._calendar.formatted(node.operands[-1].detail, self._as(first, "time"))
        if op in ("cast", "name") and not dialect.runs_duckdb_sql:
            if first.type == types.BOOLEAN:
                return sql(
                    "CASE WHEN {0} THEN 'true' WHEN NOT {0} THEN 'false' END",
                    self._as(first, "boolean"),
                )
            if first.type.scale == 0:
                return dialect.as_text(self._as(first, "exact"))
            if op == "name" and first.type.kind == "number":
                return functions.number_name(
                    self._share(self._as(first, "number")), first.type, dialect
                )
            if first.type.kind == "number":
                raise self._refusal(
                    node, "Engines spell numbers differently; list the keys to cross them"
                )
        return functions.text(node, self._text_of, dialect)

    def _text_of(self, node: Node) -> Sql:
        return self._as(
            node if node.type.kind in ("text", "null") else tree.cast(node, types.TEXT), "text"
        )
