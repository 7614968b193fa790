"""Gives every node its type, and writes into the tree where a spec differs from plain DuckDB.

Types are DuckDB's own, asked of its binder one operation at a time. To *bind* a node is to get its
type in that way. Our own rules (docs/spec.md) become nodes, so every engine gets them from the
tree. Left alone, ln(-1) is NaN in DuckDB, NULL in Spark and an error in PostgreSQL.

The rules add three operations, beside casts:

- "guard" gives null outside a function's domain. So `ln(x)` becomes `ln(guard(x))`.
- "defined" gives null for NaN.
- "name" gives the text by which a number is known as a key.

`plan` types its trees here, and `uses` asks for the types of operands.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

from cvar_anchor_scale.errors import DataError
from cvar_anchor_scale.expr import tree, types
from cvar_anchor_scale.expr.memo import Memo
from cvar_anchor_scale.expr.tree import Input, Node, cast, operation
from cvar_anchor_scale.expr.types import Type

# The template of each domain's guard, which gives its first operand or null. All engines read
# this SQL.
_GUARDS = {
    "positive": "CASE WHEN {0} > 0 THEN {0} END",
    "not negative": "CASE WHEN {0} >= 0 THEN {0} END",
    "not zero": "NULLIF({0}, 0)",
    "a sine": "CASE WHEN ABS({0}) <= 1 THEN {0} END",
    "a base": "CASE WHEN {0} > 0 AND {0} <> 1 THEN {0} END",
    "a power's base": (
        "CASE WHEN {0} > 0 OR ({0} = 0 AND {1} >= 0) OR ({0} < 0 AND {1} = FLOOR({1})) THEN {0} END"
    ),
}
# For each operation, the domains of its operands by their index.
_DOMAINS = {
    "ln": {0: "positive"},
    "log2": {0: "positive"},
    "log10": {0: "positive"},
    "log": {0: "a base", 1: "positive"},
    "sqrt": {0: "not negative"},
    "asin": {0: "a sine"},
    "acos": {0: "a sine"},
    "div": {1: "not zero"},
    "intdiv": {1: "not zero"},
    "mod": {1: "not zero"},
}

# These keep exact numbers exact, and pass NaN on, so that their operands need no check for it.
_POLYNOMIAL_OPS = {"add", "sub", "mul", "neg", "abs"}
# In these, a change in an operand's last digit cannot make the result jump.
_CONTINUOUS_OPS = {
    *_POLYNOMIAL_OPS,
    *("div", "power", "sqrt", "exp"),
    *("ln", "log", "log2", "log10"),
    *("sin", "cos", "tan", "asin", "acos"),
}
_ARITHMETIC_OPS = _CONTINUOUS_OPS | {"intdiv", "mod", "round", "trunc", "floor", "ceil", "sign"}
# These never give NaN, once their operands are guarded and free of it.
_OPS_WITHOUT_NAN = {
    *("column", "number", "defined", "guard", "date_part"),
    *("ln", "log2", "log10", "sqrt", "floor", "ceil"),
    *tree.CHOICES,
}
_CASTS = ("cast", "try_cast")

# Beyond these limits, a product of exact numbers is computed in doubles. Two 64-bit integers just
# fit in 38 digits.
_MOST_PRODUCT_SCALE = 18
_MOST_EXACT_FACTORS = 2


class TypeRules:
    """Types trees whose columns have their uses. `type_of` gives the type of an input."""

    def __init__(self, type_of: Callable[[Input], Type]) -> None:
        self._type_of = type_of
        self._typed = Memo[Node]()

    def type_as_number(self, node: Node) -> Node:
        """Type a feature, target or weight, which gives a double.

        The result may be NaN, which counts as missing there just as null does.
        """
        typed = self.type_tree(node, is_continuous=True)
        return cast(typed, types.DOUBLE).with_label(node.label)

    def type_as_condition(self, node: Node) -> Node:
        """Type a filter, which gives a boolean."""
        return cast(_replace_nan(self.type_tree(node)), types.BOOLEAN)

    def type_tree(self, node: Node, *, is_continuous: bool = False) -> Node:
        """Return the tree with a type on every node, and with our rules written in.

        `is_continuous` says that the value only goes on into continuous arithmetic, for which a
        float32 is widened first. Wherever it is compared or rounded it stays a float32, so that a
        stored 0.3 equals 0.3.
        """
        typed = self._typed.get((node, is_continuous), lambda: self._type_node(node, is_continuous))
        # Equal nodes share one result, whatever their labels.
        return typed.with_label(node.label) if node.label else typed

    def _type_node(self, node: Node, is_continuous: bool) -> Node:
        if node.input:
            return _type_column(node, self._type_of(node.input), is_continuous)
        if node.op in ("string", "null"):
            return node  # these are typed from the start
        if tree.is_literal(node):
            return _bind(node)
        if node.op == "declared":
            is_number = node.detail == "number"
            column = self.type_tree(node.operands[0], is_continuous=is_continuous and is_number)
            return _convert_as_declared(column, name=node.template, declared_kind=node.detail)

        node = node.with_operands(self._type_operands(node, is_continuous))
        if node.op in (*tree.COMPARISONS, "same", "in", *tree.CHOICES):
            return _type_comparison_or_choice(node)
        if node.op == "is_null":
            return replace(node, type=types.BOOLEAN)
        if node.op in ("and", "or", "not"):
            truths = tuple(cast(operand, types.BOOLEAN) for operand in node.operands)
            return replace(node, operands=truths, type=types.BOOLEAN)

        kinds = {operand.type.kind for operand in node.operands}
        if node.op in _ARITHMETIC_OPS and kinds.isdisjoint(("time", "other")):
            return _type_arithmetic(node, is_continuous)
        return _type_call(node)

    def _type_operands(self, node: Node, is_continuous: bool) -> list[Node]:
        """Type a node's operands, and make null of any NaN that the node would not pass on."""
        continuous_indices: Sequence[int] = ()
        if is_continuous and node.op in tree.CHOICES:
            continuous_indices = tree.list_result_indices(node)
        elif is_continuous and node.op in _CONTINUOUS_OPS:
            continuous_indices = range(len(node.operands))

        operands = []
        for index, operand in enumerate(node.operands):
            typed = self.type_tree(operand, is_continuous=index in continuous_indices)
            operands.append(typed if node.op in _POLYNOMIAL_OPS else _replace_nan(typed))
        return operands


# Binding


def _bind(node: Node) -> Node:
    """Give a node the type that DuckDB finds for it. Its operands must have theirs."""
    operand_sql = []
    operand_types = []
    for index, operand in enumerate(node.operands):
        if operand.inputs:
            operand_sql.append(f"a{index}")
            operand_types.append(operand.type)
        else:
            # A constant stands in the SQL itself, because it may be the name of a struct's field or
            # take the type of what it meets. Its column is never read, so any type will do.
            operand_sql.append(tree.to_duckdb_sql(operand))
            operand_types.append(types.BOOLEAN)
    sql = node.template.format(*operand_sql)
    return replace(node, type=types.result_type(sql, tuple(operand_types)))


def bind_call(node: Node) -> Node:
    """Bind a function's call, narrowing the integers that we have widened if it wants that.

    We read every integer as a BIGINT and compute in HUGEINT, but `round(x, n)` wants an INTEGER.
    """
    if node.op not in _CASTS:
        node = _cast_operands(node, [types.HUGEINT], to=types.BIGINT)
    bound = _bind(node)
    if bound.type != types.INVALID:
        return bound

    narrowed = _bind(_cast_operands(node, [types.BIGINT, types.BOOLEAN], to=types.INTEGER))
    return narrowed if narrowed.type != types.INVALID else bound


def _cast_operands(node: Node, from_types: Sequence[Type], to: Type) -> Node:
    """Cast those of a node's operands that have one of `from_types`."""
    return node.with_operands(
        cast(operand, to) if operand.type in from_types else operand for operand in node.operands
    )


# The nodes that our rules add


def _guard(node: Node, domain: str, *others: Node) -> Node:
    """Make a value null outside a domain. `others` are further values that the domain involves."""
    if domain == "not zero" and node.op == "number" and float(node.detail) != 0:
        return node
    return Node("guard", _GUARDS[domain], operands=(node, *others), detail=domain, type=node.type)


def _replace_nan(node: Node) -> Node:
    """Make a value null where it is NaN, which inf - inf and many functions can give."""
    if not _may_be_nan(node):
        return node
    template = f"NULLIF({{0}}, CAST('NaN' AS {node.type.name}))"
    return Node("defined", template, operands=(node,), type=node.type)


def _may_be_nan(node: Node) -> bool:
    """Whether a value can be NaN. A column cannot, since its NaN is read as null."""
    # Go down through the operations that give NaN only if one particular operand is NaN. An exact
    # number is finite, so it takes no part in inf - inf or inf / inf. It does in 0 * inf.
    while node.type.is_float and node.op not in _OPS_WITHOUT_NAN:
        is_numeric_cast = node.op == "cast" and node.operands[0].type.kind != "text"
        if node.op in ("neg", "abs") or is_numeric_cast:
            node = node.operands[0]
        elif node.op in ("add", "sub", "div"):
            left, right = node.operands
            if not (left.type.is_exact or right.type.is_exact):
                return True
            node = left if right.type.is_exact else right
        else:
            return True
    return False


def _to_key_name(node: Node) -> Node:
    """Turn a value into the text of its key, which for a number is "7" both for 7 and for 7.0."""
    if node.type.kind != "number" or node.type.scale == 0:
        return cast(node, types.TEXT)
    fraction = "{0}" if node.type.is_float else "CAST({0} AS DOUBLE)"
    template = (
        "CASE WHEN {0} = TRUNC({0}) AND ABS({0}) < 1e38 THEN CAST(CAST({0} AS HUGEINT) AS VARCHAR) "
        f"ELSE CAST({fraction} AS VARCHAR) END"
    )
    return Node("name", template, operands=(node,), type=types.TEXT)


# Columns


def _type_column(column: Node, input_type: Type, is_continuous: bool) -> Node:
    if input_type == types.NULL:
        return tree.NULL
    typed = replace(column, type=input_type)
    if is_continuous and input_type == types.FLOAT:
        return cast(typed, types.DOUBLE)
    return typed


def _convert_as_declared(column: Node, name: str, declared_kind: str) -> Node:
    """Convert a typed column to the kind that `[columns]` declares, or refuse it."""
    kind = column.type.kind
    if kind in (declared_kind, "null"):
        return column
    if declared_kind == "time" and column.type.name == "TIME":
        return column
    if declared_kind == "text":
        return _to_key_name(column)
    if declared_kind == "boolean" and kind == "number":
        return cast(column, types.BOOLEAN)
    if declared_kind == "number" and kind == "boolean":
        return cast(column, types.BIGINT)

    message = (
        f"[columns] declares {name!r} as {declared_kind}, but it is stored as {column.type.name}."
    )
    if declared_kind == "time" and kind == "number":
        message += " Use to_timestamp() for seconds since 1970."
    raise DataError(message)


# Comparisons and choices


def _type_comparison_or_choice(node: Node) -> Node:
    """Type the node, and write out the conversions that DuckDB would make between its values."""
    is_choice = node.op in tree.CHOICES
    value_indices = tree.list_result_indices(node) if is_choice else range(len(node.operands))

    values = [node.operands[index] for index in value_indices]
    values = _reconcile_with_text(values, is_choice)
    common_type = _find_common_type(values)
    values = [_convert_to_common_type(value, common_type) for value in values]

    value_by_index = dict(zip(value_indices, values, strict=True))
    operands = []
    for index, operand in enumerate(node.operands):
        if index in value_by_index:
            operands.append(value_by_index[index])
        else:
            operands.append(cast(operand, types.BOOLEAN))  # the test of a CASE
    return replace(node, operands=tuple(operands), type=common_type if is_choice else types.BOOLEAN)


def _reconcile_with_text(values: list[Node], is_choice: bool) -> list[Node]:
    """Settle whether values are numbers or text, where both occur among them.

    In `zip = '10001'` the literal becomes a number, but in `zip = 'none'` the number becomes text.
    """
    has_word = any(value.op == "string" and not _is_number(value.detail) for value in values)
    kinds = {value.type.kind for value in values if value.op != "string"}

    if "number" in kinds:
        if has_word or (is_choice and "text" in kinds):
            return [_name_if_number(value) for value in values]
        return [_parse_if_string(value) for value in values]
    if is_choice and has_word and kinds - {"null"} == {"boolean"}:
        return [cast(value, types.TEXT) for value in values]
    return values


def _is_number(text: str) -> bool:
    """Whether text spells a finite number. Python's `1_000` does not count."""
    try:
        return abs(float(text)) < 1e308 and "_" not in text
    except ValueError:
        return False


def _name_if_number(value: Node) -> Node:
    return _to_key_name(value) if value.type.kind == "number" else value


def _parse_if_string(value: Node) -> Node:
    return _bind(tree.number(value.detail.strip())) if value.op == "string" else value


def _find_common_type(values: Sequence[Node]) -> Type:
    """Find the type to which DuckDB would convert all of the values, as it does for COALESCE."""
    known = [value for value in values if value.type != types.UNKNOWN]
    if not known:
        return types.UNKNOWN
    if len(known) < len(values) and all(value.op in ("string", "null") for value in known):
        return types.UNKNOWN  # the engine reads a literal as the other value's type
    return _bind(operation("coalesce", *known)).type


def _convert_to_common_type(value: Node, common_type: Type) -> Node:
    """Write out a conversion that engines would not all make in the same way by themselves."""
    if common_type == types.FLOAT or common_type.kind in ("time", "boolean"):
        return value if value.type.kind in ("time", "unknown") else cast(value, common_type)
    if common_type.kind == "number" and value.type == types.BOOLEAN:
        return cast(value, types.BIGINT)
    return value


# Arithmetic


def _type_arithmetic(node: Node, is_continuous: bool) -> Node:
    """Type arithmetic, in which a boolean is 0 or 1 and text is read as a double."""
    if tree.NULL in node.operands:
        return tree.NULL
    node = _cast_operands(node, [types.BOOLEAN], to=types.BIGINT)
    node = _cast_operands(node, [types.TEXT], to=types.DOUBLE)
    if node.op in _POLYNOMIAL_OPS and all(operand.type.is_exact for operand in node.operands):
        return _bind(_widen_exact_arithmetic(node, is_continuous))

    operands = _guard_operands(node)
    bound = _bind(node.with_operands(operands))
    if bound.op == "intdiv" and bound.type.is_float:
        # DuckDB's 7.0 // 2 is 3.5, so a column that one file stores as a double would change the
        # answer.
        quotient = _bind(operation("div", *operands))
        return _bind(operation("trunc", _replace_nan(quotient)))
    return bound


def _guard_operands(node: Node) -> list[Node]:
    """Return the node's operands, each made null where the operation is not defined for it."""
    operands = list(node.operands)
    for index, domain in _DOMAINS.get(node.op, {}).items():
        operands[index] = _guard(operands[index], domain)
    if node.op == "power":
        base, exponent = operands
        is_natural_number = exponent.op == "number" and exponent.detail.isdigit()
        if not is_natural_number:
            operands[0] = _guard(base, "a power's base", exponent)
    return operands


def _widen_exact_arithmetic(node: Node, is_continuous: bool) -> Node:
    """Compute with integers and decimals in 38 digits, so as neither to overflow nor to round."""
    scales = [operand.type.scale or 0 for operand in node.operands]
    if node.op == "mul":
        has_too_many_places = sum(scales) > _MOST_PRODUCT_SCALE
        if has_too_many_places or (is_continuous and _count_factors(node) > _MOST_EXACT_FACTORS):
            return node.with_operands(cast(operand, types.DOUBLE) for operand in node.operands)

    # It is enough to widen one operand, since DuckDB widens the other to match.
    first, *others = node.operands
    wide_type = types.decimal(types.MOST_DIGITS, scales[0]) if any(scales) else types.HUGEINT
    return node.with_operands([cast(first, wide_type), *others])


def _count_factors(root: Node) -> int:
    """Count the columns that are multiplied together in an exact number: 2 in `a * (b + 1) * 3`."""
    n_factors: dict[Node, int] = {}
    for node in tree.walk(root):
        operand_counts = [n_factors[operand] for operand in node.operands]
        if node.op == "mul":
            n_factors[node] = sum(operand_counts)
        elif node.op in _POLYNOMIAL_OPS:
            n_factors[node] = max(operand_counts)
        else:
            n_factors[node] = 1 if node.inputs else 0
    return n_factors[root]


# Other calls


def _type_call(node: Node) -> Node:
    """Type a cast or any other call. A function of text takes a number by its key's name."""
    is_cast = node.op in _CASTS
    if node.op in ("dpipe", "concat", "concat_ws") or (is_cast and node.detail == "text"):
        node = node.with_operands(
            _name_if_number(operand) if operand.input else operand for operand in node.operands
        )

    bound = bind_call(node)
    if bound.type == types.INVALID:
        if tree.NULL in node.operands:
            return tree.NULL  # a column without values has no type to choose a function by
        return _bind_with_key_names(node) or bound

    # A cast to the type that a value has already is dropped, unless that is TIMESTAMP. A time whose
    # column is not known may be stored as text, so its cast has to stay.
    if is_cast and bound.type == bound.operands[0].type and bound.type != types.TIMESTAMP:
        return bound.operands[0]
    return bound


def _bind_with_key_names(node: Node) -> Node | None:
    """Bind a call with its numbers and booleans as text, for `left(zip, 3)` and its like.

    The first try converts only the first operand, and the second all. Constants stay as they are.
    """
    for n_converted in (1, len(node.operands)):
        operands = list(node.operands)
        for index, operand in enumerate(node.operands[:n_converted]):
            if operand.inputs and operand.type.kind in ("number", "boolean"):
                operands[index] = _to_key_name(operand)
        bound = bind_call(node.with_operands(operands))
        if bound.type != types.INVALID:
            return bound
    return None
