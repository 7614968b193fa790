"""Decides how each reference to a column of strings is read.

The order of authority is `[columns]`, then the source's own type, and only for untyped text its use
and content. So a typed string stays text wherever text will do, and is parsed only where the
expression needs a number or a time.

The decision goes from a tree's root down. Each operation has a *need* of each operand, and at a
column the need becomes a `Use`. In `hour(t) + x`, `t` is read as a time and `x` as a number.

Two more words describe what is left to decide. A column is *open* if it is stored as text or its
type is not known. A value is *pliable* if its type depends on what is needed of it: that is an open
column, unless it is declared as something other than text, or a choice among such columns.

`plan` marks its trees here, before `rules` types them.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Literal, TypeAlias, cast

from cvar_anchor_scale.expr import tree, types
from cvar_anchor_scale.expr.keys import literal_name
from cvar_anchor_scale.expr.memo import Memo
from cvar_anchor_scale.expr.rules import TypeRules, bind_call
from cvar_anchor_scale.expr.tree import Input, Node, Use
from cvar_anchor_scale.expr.types import Type

Need: TypeAlias = Literal[
    # Each of these means what the `Use` of that name does.
    "number",
    "boolean",
    "time",
    "number or null",
    "time or null",
    "name",
    "text",
    "content",
    # These two leave the type open.
    "equality",  # to be told apart from others of its kind, or from null
    "order",  # to be sorted among others of its kind
]

# The uses for which text is parsed, with the type that each gives.
PARSED_TYPE_BY_USE: Mapping[str, Type] = {
    "number": types.DOUBLE,
    "number or null": types.DOUBLE,
    "boolean": types.BOOLEAN,
    "time": types.TIMESTAMP,
    "time or null": types.TIMESTAMP,
}

# Values of any type can meet these needs.
_VAGUE_NEEDS = ("equality", "order", "content")

_NEED_BY_KIND: Mapping[str, Need] = {
    "number": "number",
    "time": "time",
    "boolean": "boolean",
    "text": "name",
}
_TRY_CAST_NEED_BY_KIND: Mapping[str, Need] = {"number": "number or null", "time": "time or null"}

# Operations that need the same of every operand, wherever they stand.
_NEED_BY_OP: Mapping[str, Need] = {
    **dict.fromkeys(("and", "or", "not"), "boolean"),
    **dict.fromkeys(("mul", "div", "intdiv", "mod", "neg", "abs", "power", "ln"), "number"),
    **dict.fromkeys(("date_part", "date_diff", "date_trunc"), "time"),
    **dict.fromkeys(("dpipe", "concat", "concat_ws"), "text"),
    "is_null": "equality",
}

# The types that are tried, in this order, for the operands of any other function.
_NEED_BY_TRIAL_TYPE: Mapping[Type, Need] = {
    types.TEXT: "text",
    types.DOUBLE: "number",
    types.TIMESTAMP: "time",
    types.INTEGER: "number",
}
# Trying every mixture of those for n operands takes 4ⁿ questions to DuckDB.
_MOST_MIXED_OPERANDS = 3

_DATE_LITERAL = re.compile(r"\d{4}-\d\d-\d\d.*")
_TIME_LITERAL = re.compile(rf"{_DATE_LITERAL.pattern}|\d\d:\d\d.*")
_NUMBER_LITERAL = re.compile(r"-?\d*\.?\d+")


def expected_type(source_input: Input, stored: Type) -> Type:
    """Return an input's type, as far as its use and its column's stored type can tell."""
    if source_input.use in ("name", "text"):
        return types.TEXT
    if source_input.use == "content":
        return types.UNKNOWN
    return PARSED_TYPE_BY_USE.get(source_input.use, stored)


def find_inputs_beside_dates(trees: Sequence[Node]) -> frozenset[Input]:
    """Return the inputs that some marked trees compare with a literal that spells a date."""
    inputs = set()
    for node in tree.walk(*trees):
        if node.op not in (*tree.COMPARISONS, "same", "in"):
            continue
        strings = [operand.detail for operand in node.operands if operand.op == "string"]
        if not any(map(_DATE_LITERAL.fullmatch, strings)):
            continue
        # A choice, such as coalesce(), hands its operands on as they are.
        compared = list(node.operands)
        while compared:
            operand = compared.pop()
            if operand.input:
                inputs.add(operand.input)
            elif operand.op in tree.CHOICES:
                compared += [operand.operands[i] for i in tree.list_result_indices(operand)]
    return frozenset(inputs)


class TextTypeInference:
    """Marks the columns of trees with their uses.

    Each argument is a function of a column's name.

    Args:
        stored_type: Gives the column's type in the source.
        declared_kind: Gives the kind that `[columns]` declares for it, if any.
        use_elsewhere: Gives its use if some expression of the spec needs it as a number, a time or
            a boolean.
    """

    def __init__(
        self,
        stored_type: Callable[[str], Type],
        declared_kind: Callable[[str], str | None],
        use_elsewhere: Callable[[str], Use | None],
    ) -> None:
        self._stored_type = stored_type
        self._declared_kind = declared_kind
        self._use_elsewhere = use_elsewhere

        def type_of(source_input: Input) -> Type:
            return expected_type(source_input, stored_type(source_input.column))

        self._rules = TypeRules(type_of)
        self._marked = Memo[Node]()
        self._pliable = Memo[bool]()

    def mark(self, node: Node, need: Need) -> Node:
        """Return the tree with a use for each column, given what is needed of its result."""
        columns = (source_input.column for source_input in node.inputs)
        if not any(self._is_open(column) or self._declared_kind(column) for column in columns):
            return node
        marked = self._marked.get((node, need), lambda: self._mark_node(node, need))
        return marked.with_label(node.label)

    def _mark_node(self, node: Node, need: Need) -> Node:
        if node.input:
            return self._mark_column(node.input.column, need)
        if node.op in (*tree.COMPARISONS, "same", "in"):
            return self._mark_comparison(node)
        needs = self._infer_operand_needs(node, need)
        pairs = zip(node.operands, needs, strict=True)
        return node.with_operands([self.mark(operand, its_need) for operand, its_need in pairs])

    # Columns

    def _mark_column(self, column: str, need: Need) -> Node:
        declared_kind = self._declared_kind(column)
        # Even text that is declared as such is parsed where it has to be, as in ln(x).
        must_parse_text = (
            declared_kind == "text" and need in PARSED_TYPE_BY_USE and self._is_open(column)
        )
        if not declared_kind or must_parse_text:
            return tree.column(column, self._choose_use(column, need))

        # `rules` replaces this node with a conversion, or names the column in an error.
        reference = tree.column(column, self._choose_declared_use(column, declared_kind, need))
        return Node("declared", template=column, operands=(reference,), detail=declared_kind)

    def _choose_use(self, column: str, need: Need) -> Use:
        """Choose how to read a column on which `[columns]` has no say."""
        if need in _VAGUE_NEEDS:
            use_elsewhere = self._use_elsewhere(column)
            if use_elsewhere:
                return use_elsewhere

        stored_type = self._stored_type(column)
        if need == "equality" or need == "name":
            return "name" if stored_type == types.UNTYPED else "stored"
        if need == "order":
            return "content" if stored_type == types.UNTYPED else "stored"
        if need == "text":
            return "stored" if stored_type == types.TEXT else "text"
        return need

    def _choose_declared_use(self, column: str, declared_kind: str, need: Need) -> Use:
        """Choose how to read a column so that it can have its declared kind."""
        if not self._is_open(column):
            return "stored"
        if declared_kind == "text" and self._stored_type(column) == types.TEXT:
            return "stored"
        if need == f"{declared_kind} or null":
            return cast(Use, need)
        return cast(Use, declared_kind)

    # What is known of a value

    def _is_open(self, column: str) -> bool:
        return self._stored_type(column).kind in ("text", "unknown")

    def _is_pliable(self, node: Node) -> bool:
        """Whether the node's type depends on what is needed of it."""
        if node.input:
            column = node.input.column
            return self._is_open(column) and self._declared_kind(column) in (None, "text")
        if node.op in tree.CHOICES:
            return self._pliable.get(node, lambda: self._is_pliable_choice(node))
        return False

    def _is_pliable_choice(self, choice: Node) -> bool:
        results = [choice.operands[index] for index in tree.list_result_indices(choice)]
        values = _drop_untyped_literals(results)
        return bool(values) and all(map(self._is_pliable, values))

    def _infer_type_alone(self, node: Node) -> Type:
        """Find the type of an operand when nothing in particular is needed of it."""
        need: Need = "order" if self._is_pliable(node) else "content"
        return self._rules.type_tree(self.mark(node, need)).type

    # Comparisons and choices

    def _mark_comparison(self, node: Node) -> Node:
        is_equality = node.op in ("eq", "ne", "same", "in")
        need = self._infer_common_need(node.operands, "equality" if is_equality else "order")
        operands = [self.mark(operand, need) for operand in node.operands]

        if any(map(_is_read_by_name, operands)):
            # A field that spells 250.10 is named 250.1, so the literal '250.10' has to be too.
            for index, operand in enumerate(operands):
                if operand.op == "string":
                    operands[index] = tree.string(literal_name(operand.detail))
        return node.with_operands(operands)

    def _infer_choice_needs(self, choice: Node, need: Need) -> list[Need]:
        """Pass a choice's need on to its results. The tests of a CASE are booleans."""
        if choice.op in ("least", "greatest") and need not in PARSED_TYPE_BY_USE:
            need = "order"
        result_indices = tree.list_result_indices(choice)
        results = [choice.operands[index] for index in result_indices]
        result_need = self._infer_common_need(results, need)

        needs: list[Need] = ["boolean"] * len(choice.operands)
        for index in result_indices:
            needs[index] = result_need
        return needs

    def _infer_common_need(self, operands: Sequence[Node], default: Need) -> Need:
        """Find what is needed of values that are compared or chosen between.

        One of them may settle it for all: in `x > 0`, `x` is a number. Otherwise `default` holds.
        """
        values = _drop_untyped_literals(operands)
        strings = [operand.detail for operand in operands if operand.op == "string"]

        all_kinds = set()
        fixed_kinds = set()
        for value in values:
            kind = self._infer_type_alone(value).kind
            all_kinds.add(kind)
            if not self._is_pliable(value):
                fixed_kinds.add(kind)

        # A pliable value has one of these kinds if it is so used elsewhere in the spec. That counts
        # only where it is merely compared or sorted, and not with a string.
        is_plain_comparison = default in ("equality", "order") and not strings
        deciding_kinds = all_kinds if is_plain_comparison else fixed_kinds
        for kind in ("time", "number", "boolean"):
            if kind in deciding_kinds:
                return _NEED_BY_KIND[kind]

        if default in _VAGUE_NEEDS and (strings or "text" in fixed_kinds):
            return self._infer_need_beside_text(values, strings, default)
        return default

    def _infer_need_beside_text(
        self, values: Sequence[Node], strings: Sequence[str], default: Need
    ) -> Need:
        """Make a vague need precise, for values that meet text or the literals `strings`."""
        columns = {source_input.column for value in values for source_input in value.inputs}
        are_typed_strings = all(self._stored_type(column) == types.TEXT for column in columns)

        # In `t < '2020-01-31'` or `x < '10'`, the column may well hold what the literal spells.
        if strings and all(map(_TIME_LITERAL.fullmatch, strings)):
            return "equality" if default == "equality" and are_typed_strings else "content"
        spell_numbers = strings and all(map(_NUMBER_LITERAL.fullmatch, strings))
        if spell_numbers and default != "equality" and not are_typed_strings:
            return "content"

        if default == "order" or any(map(self._declared_kind, columns)):
            return "text"
        return "name"

    # Other operations

    def _infer_operand_needs(self, node: Node, need: Need) -> list[Need]:
        """Find what an operation needs of each operand, given the `need` of its result."""
        if node.op in tree.CHOICES:
            return self._infer_choice_needs(node, need)

        if node.op in ("add", "sub"):
            operand_need = self._infer_sum_need(node, need)
        elif node.op == "cast":
            operand_need = _NEED_BY_KIND.get(node.detail, "text")
        elif node.op == "try_cast":
            operand_need = _TRY_CAST_NEED_BY_KIND.get(node.detail, "text")
        elif node.op == "try":
            operand_need = need
        elif node.op in _NEED_BY_OP:
            operand_need = _NEED_BY_OP[node.op]
        else:
            return self._infer_call_needs(node)
        return [operand_need] * len(node.operands)

    def _infer_sum_need(self, node: Node, need: Need) -> Need:
        """Find what a sum or a difference needs of its operands.

        Numbers, times and intervals can all be added, so the other operand and the result have to
        tell.
        """
        left, right = (
            types.UNKNOWN if self._is_pliable(operand) else self._infer_type_alone(operand)
            for operand in node.operands
        )
        if types.INTERVAL in (left, right):
            return "time"
        if node.op == "sub" and right.kind == "time":
            return "time"
        if node.op == "sub" and need == "time" and right.kind != "number":
            return "time"
        # The difference of two dates is a number too, so a difference needs more evidence.
        if need == "number" and (node.op == "add" or "number" in (left.kind, right.kind)):
            return "number"
        return "content"

    def _infer_call_needs(self, call: Node) -> list[Need]:
        """Find what any other function needs of its operands, from DuckDB's own signatures."""
        needs: list[Need] = ["content"] * len(call.operands)
        pliable_indices = [
            index for index, operand in enumerate(call.operands) if self._is_pliable(operand)
        ]
        if not pliable_indices:
            return needs

        typed_operands = [
            self._rules.type_tree(self.mark(operand, "content")) for operand in call.operands
        ]

        def is_accepted(trial_types: Sequence[Type]) -> bool:
            operands = list(typed_operands)
            for index, trial_type in zip(pliable_indices, trial_types, strict=True):
                operands[index] = replace(tree.column(""), type=trial_type)
            return bind_call(call.with_operands(operands)).type != types.INVALID

        pliable_needs = _try_signatures(is_accepted, n_operands=len(pliable_indices))
        for index, need in zip(pliable_indices, pliable_needs, strict=True):
            needs[index] = need
        return needs


def _try_signatures(is_accepted: Callable[[Sequence[Type]], bool], n_operands: int) -> list[Need]:
    """Find what a function needs of its pliable operands, by trying types for them."""
    # First give all of them the same type.
    accepted_needs = {
        need
        for trial_type, need in _NEED_BY_TRIAL_TYPE.items()
        if is_accepted([trial_type] * n_operands)
    }
    if len(accepted_needs) == 1:
        return [accepted_needs.pop()] * n_operands
    if accepted_needs:
        # The function takes several kinds. If text is one, typed strings can stay as they are.
        vague_need: Need = "order" if "text" in accepted_needs else "content"
        return [vague_need] * n_operands

    if n_operands <= _MOST_MIXED_OPERANDS:
        for trial_types in itertools.product(_NEED_BY_TRIAL_TYPE, repeat=n_operands):
            if is_accepted(trial_types):
                return [_NEED_BY_TRIAL_TYPE[trial_type] for trial_type in trial_types]
    return ["order"] * n_operands


def _drop_untyped_literals(nodes: Sequence[Node]) -> list[Node]:
    """Leave out NULL and string literals, which take the type of what they meet."""
    return [node for node in nodes if node.op not in ("string", "null")]


def _is_read_by_name(node: Node) -> bool:
    """Whether a marked column, or any column within a choice, is read as the name of a key."""
    if node.op not in ("column", *tree.CHOICES):
        return False
    return any(source_input.use == "name" for source_input in node.inputs)
