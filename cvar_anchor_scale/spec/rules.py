"""Gives every node its type, and writes into the tree the few rules in which a spec differs from plain DuckDB.

Types are DuckDB's own, asked of its binder one operation at a time. The rules (docs/spec.md) become nodes, so every
engine gets them from the tree. Left alone, ln(-1) is NaN in DuckDB, NULL in Spark and an error in PostgreSQL.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

from cvar_anchor_scale.errors import DataError
from cvar_anchor_scale.spec import tree, types
from cvar_anchor_scale.spec.tree import Input, Node, cast, operation
from cvar_anchor_scale.spec.types import Type

# Each gives its first operand, or null outside a domain. All engines read this SQL.
GUARDS = {
    "positive": "CASE WHEN {0} > 0 THEN {0} END",
    "not negative": "CASE WHEN {0} >= 0 THEN {0} END",
    "not zero": "NULLIF({0}, 0)",
    "a sine": "CASE WHEN ABS({0}) <= 1 THEN {0} END",
    "a base": "CASE WHEN {0} > 0 AND {0} <> 1 THEN {0} END",
    "a power's base": "CASE WHEN {0} > 0 OR ({0} = 0 AND {1} >= 0) OR ({0} < 0 AND {1} = FLOOR({1})) THEN {0} END",
}
_DOMAINS = {
    "ln": {0: "positive"}, "log2": {0: "positive"}, "log10": {0: "positive"}, "log": {0: "a base", 1: "positive"},
    "sqrt": {0: "not negative"}, "asin": {0: "a sine"}, "acos": {0: "a sine"},
    "div": {1: "not zero"}, "intdiv": {1: "not zero"}, "mod": {1: "not zero"},
}  # fmt: skip
_CONTINUOUS = {
    "add", "sub", "mul", "div", "neg", "abs", "power", "sqrt", "exp", "ln", "log", "log2", "log10", "sin", "cos", "tan",
    "asin", "acos",
}  # fmt: skip
_ARITHMETIC = _CONTINUOUS | {"intdiv", "mod", "round", "trunc", "floor", "ceil", "sign"}
_PASS_NAN_ON = {"add", "sub", "mul", "neg", "abs"}
_MAKE_NO_NAN = {
    "column", "number", "defined", "guard", "date_part", "ln", "log2", "log10", "sqrt", "floor", "ceil", *tree.CHOICES,
}  # fmt: skip


def bound(node: Node) -> Node:
    """The node with the type that DuckDB gives it, for operands that have theirs."""
    # A constant stands in the SQL itself: it may be a field's name, or take the type of what it meets.
    holes = [f"a{i}" if own.inputs else tree.duckdb_sql(own) for i, own in enumerate(node.operands)]
    kinds = tuple(own.type if own.inputs else types.BOOLEAN for own in node.operands)
    return replace(node, type=types.result_type(node.template.format(*holes), kinds))


def _guarded(node: Node, domain: str, *others: Node) -> Node:
    if node.op == "number" and domain == "not zero" and float(node.detail):
        return node
    return Node("guard", GUARDS[domain], (node, *others), domain, node.type)


def _may_be_nan(node: Node) -> bool:
    if not node.type.is_float or node.op in _MAKE_NO_NAN:
        return False
    if node.op in ("neg", "abs") or (node.op == "cast" and node.operands[0].type.kind != "text"):
        return _may_be_nan(node.operands[0])
    if node.op in ("add", "sub", "div") and node.operands[1].type.is_exact:
        return _may_be_nan(node.operands[0])
    return (
        node.op not in ("add", "sub", "div")
        or not node.operands[0].type.is_exact
        or _may_be_nan(node.operands[1])
    )


def _defined(node: Node) -> Node:
    """The value with null for NaN, which inf - inf and many functions can make."""
    if not _may_be_nan(node):
        return node
    return Node(
        "defined", f"NULLIF({{0}}, CAST('NaN' AS {node.type.name}))", (node,), type=node.type
    )


def _named(node: Node) -> Node:
    """A number as the text of its key, which is the same whether it was stored as 7 or as 7.0."""
    if node.type.kind != "number" or node.type.scale == 0:
        return cast(node, types.TEXT)
    fraction = "{0}" if node.type.is_float else "CAST({0} AS DOUBLE)"
    whole = "WHEN {0} = TRUNC({0}) AND ABS({0}) < 1e38 THEN CAST(CAST({0} AS HUGEINT) AS VARCHAR)"
    return Node(
        "name", f"CASE {whole} ELSE CAST({fraction} AS VARCHAR) END", (node,), type=types.TEXT
    )


def _as_number(node: Node) -> Node:
    return cast(node, types.BIGINT) if node.type == types.BOOLEAN else node


def _is_number(text: str) -> bool:
    try:
        return abs(float(text)) < 1e308 and "_" not in text
    except ValueError:
        return False


def _factors(node: Node) -> int:
    """How many columns are multiplied together in an exact number."""
    if node.op in ("add", "sub", "mul", "neg", "abs"):
        return (sum if node.op == "mul" else max)(map(_factors, node.operands))
    return int(bool(node.inputs))


def _widened(node: Node, continuous: bool) -> Node:
    """Arithmetic on integers and decimals, in 38 digits so that it neither overflows nor rounds."""
    first, scales = node.operands[0], [own.type.scale or 0 for own in node.operands]
    if node.op == "mul" and (sum(scales) > 18 or (continuous and _factors(node) > 2)):
        return node.with_operands(cast(own, types.DOUBLE) for own in node.operands)
    wide = types.decimal(38, scales[0]) if any(scales) else types.HUGEINT
    return node.with_operands([cast(first, wide), *node.operands[1:]])


def bound_call(node: Node) -> Node:
    """A call with its type, after narrowing the integers that we have widened, where the function wants that."""
    if node.op not in ("cast", "try_cast"):
        node = node.with_operands(
            cast(own, types.BIGINT) if own.type == types.HUGEINT else own for own in node.operands
        )
    if (found := bound(node)).type != types.INVALID:
        return found
    narrowed = (
        cast(own, types.INTEGER) if own.type in (types.BIGINT, types.BOOLEAN) else own
        for own in node.operands
    )
    return again if (again := bound(node.with_operands(narrowed))).type != types.INVALID else found


def _with_names(node: Node) -> Iterator[Node]:
    """The call with numbers as text, for left(zip, 3) and its like: first the subject alone, and then all."""
    for count in (1, len(node.operands)):
        yield node.with_operands(
            _named(own)
            if i < count and own.inputs and own.type.kind in ("number", "boolean")
            else own
            for i, own in enumerate(node.operands)
        )


class TypeRules:
    """Types trees whose columns have their uses. `type_of` gives the type in which an input arrives."""

    def __init__(self, type_of: Callable[[Input], Type]) -> None:
        self._type_of = type_of
        self._done: dict[tuple[Node, bool], Node] = {}

    def number(self, node: Node) -> Node:
        """The tree of a feature, target or weight, which gives a double. NaN there is missing, as null is."""
        return replace(cast(self.typed(node, continuous=True), types.DOUBLE), label=node.label)

    def condition(self, node: Node) -> Node:
        """The tree of a filter."""
        return cast(_defined(self.typed(node)), types.BOOLEAN)

    def typed(self, node: Node, *, continuous: bool = False) -> Node:
        """The typed tree. `continuous` says that the value only goes on into smooth arithmetic, where float32 is
        widened first. Wherever it is compared or rounded it stays float32, so that a stored 0.3 equals 0.3."""
        if (node, continuous) not in self._done:
            self._done[node, continuous] = self._typed(node, continuous)
        done = self._done[node, continuous]
        return replace(done, label=node.label) if node.label else done

    def _typed(self, node: Node, continuous: bool) -> Node:
        if node.input:
            own = self._type_of(node.input)
            if own == types.NULL:
                return tree.NULL
            column = replace(node, type=own)
            return cast(column, types.DOUBLE) if continuous and own == types.FLOAT else column
        if tree.is_literal(node):
            return node if node.op in ("string", "null") else bound(node)
        if node.op == "declared":
            return self._declared(
                node,
                self.typed(node.operands[0], continuous=continuous and node.detail == "number"),
            )
        smooth = range(len(node.operands)) if node.op in _CONTINUOUS else ()
        smooth_places = tree.result_places(node) if node.op in tree.CHOICES else smooth
        operands = [
            self.typed(own, continuous=continuous and i in smooth_places)
            for i, own in enumerate(node.operands)
        ]
        node = node.with_operands(operands if node.op in _PASS_NAN_ON else map(_defined, operands))
        if node.op in (*tree.COMPARISONS, "same", "in", *tree.CHOICES):
            return self._unified(node)
        if node.op in ("and", "or", "not", "is_null"):
            truths = (
                node.operands
                if node.op == "is_null"
                else (cast(own, types.BOOLEAN) for own in node.operands)
            )
            return replace(node.with_operands(truths), type=types.BOOLEAN)
        if node.op in _ARITHMETIC and all(
            own.type.kind not in ("time", "other") for own in node.operands
        ):
            return self._arithmetic(node.with_operands(map(_as_number, node.operands)), continuous)
        return self._call(node)

    def _declared(self, node: Node, column: Node) -> Node:
        wanted, own = node.detail, column.type
        if own.kind in (wanted, "null") or (wanted == "time" and own.name == "TIME"):
            return column
        if wanted == "text":
            return _named(column)
        if {wanted, own.kind} == {"number", "boolean"}:
            return cast(column, types.BOOLEAN if wanted == "boolean" else types.BIGINT)
        advice = (
            " Use to_timestamp() for seconds since 1970."
            if (wanted, own.kind) == ("time", "number")
            else ""
        )
        raise DataError(
            f"[columns] declares {node.template!r} as {wanted}, but it is stored as {own.name}.{advice}"
        )

    def _unified(self, node: Node) -> Node:
        """A comparison or choice, with the conversions that DuckDB would make between its values written out."""
        places = tree.result_places(node) if node.op in tree.CHOICES else range(len(node.operands))
        values = [node.operands[i] for i in places]
        words = [own for own in values if own.op == "string" and not _is_number(own.detail)]
        kinds = {own.type.kind for own in values if own.op != "string"}
        if (words and "number" in kinds) or (
            {"text", "number"} <= kinds and node.op in tree.CHOICES
        ):
            values = [_named(own) if own.type.kind == "number" else own for own in values]
        elif "number" in kinds:
            values = [
                bound(tree.number(own.detail.strip())) if own.op == "string" else own
                for own in values
            ]
        elif kinds - {"null"} == {"boolean"} and words and node.op in tree.CHOICES:
            values = [cast(own, types.TEXT) for own in values]
        known = [own for own in values if own.type != types.UNKNOWN]
        common = bound(operation("coalesce", *known)).type if known else types.UNKNOWN
        if len(known) < len(values) and all(own.op in ("string", "null") for own in known):
            common = types.UNKNOWN  # the engine reads a literal as the other value's type
        if common == types.FLOAT or common.kind in ("time", "boolean"):
            values = [
                own if own.type.kind in ("time", "unknown") else cast(own, common) for own in values
            ]
        elif common.kind == "number":
            values = [_as_number(own) for own in values]
        changed = dict(zip(places, values, strict=True))
        node = node.with_operands(
            changed.get(i) or cast(own, types.BOOLEAN) for i, own in enumerate(node.operands)
        )
        return replace(node, type=common if node.op in tree.CHOICES else types.BOOLEAN)

    def _arithmetic(self, node: Node, continuous: bool) -> Node:
        if tree.NULL in node.operands:
            return tree.NULL
        node = node.with_operands(
            cast(own, types.DOUBLE) if own.type == types.TEXT else own for own in node.operands
        )
        if node.op in _PASS_NAN_ON and all(own.type.is_exact for own in node.operands):
            return bound(_widened(node, continuous))
        operands = list(node.operands)
        for place, domain in _DOMAINS.get(node.op, {}).items():
            operands[place] = _guarded(operands[place], domain)
        if node.op == "power" and not (operands[1].op == "number" and operands[1].detail.isdigit()):
            operands[0] = _guarded(operands[0], "a power's base", operands[1])
        node = bound(node.with_operands(operands))
        if node.op == "intdiv" and node.type.is_float:
            # DuckDB's 7.0 // 2 is 3.5, so a column stored as double in one file would change the answer.
            return bound(operation("trunc", _defined(bound(operation("div", *operands)))))
        return node

    def _call(self, node: Node) -> Node:
        operands = node.operands
        if node.op in ("dpipe", "concat", "concat_ws") or (
            node.op in ("cast", "try_cast") and node.detail == "text"
        ):
            node = node.with_operands(
                _named(own) if own.input and own.type.kind == "number" else own for own in operands
            )
        typed = bound_call(node)
        if typed.type == types.INVALID:
            if tree.NULL in operands:
                return tree.NULL  # a column without values has no type to choose a function by
            return next(
                (own for own in map(bound_call, _with_names(node)) if own.type != types.INVALID),
                typed,
            )
        # A time whose column is not known may be stored as text, so its cast stays.
        needless = (
            node.op in ("cast", "try_cast")
            and typed.type == typed.operands[0].type != types.TIMESTAMP
        )
        return typed.operands[0] if needless else typed
