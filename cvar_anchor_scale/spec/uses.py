"""Decides how each reference to a column of strings is read.

The order of authority is `[columns]`, then the source's own type, and only for untyped text its use and content. So a
typed string stays text wherever text will do, and is parsed only where the expression needs a number or a time.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Literal, TypeAlias, cast

from cvar_anchor_scale.spec import tree, types
from cvar_anchor_scale.spec.keys import literal_name
from cvar_anchor_scale.spec.rules import TypeRules, bound_call
from cvar_anchor_scale.spec.tree import Input, Node, Use
from cvar_anchor_scale.spec.types import Type

Need: TypeAlias = Literal[
    "number", "boolean", "time", "number or null", "time or null", "name", "text", "content",
    "equality",  # to be told apart from others of its kind, or from null
    "order",  # to be sorted among others of its kind
]  # fmt: skip

PARSED: Mapping[str, Type] = {
    "number": types.DOUBLE,
    "number or null": types.DOUBLE,
    "boolean": types.BOOLEAN,
    "time": types.TIMESTAMP,
    "time or null": types.TIMESTAMP,
}
_NEED_OF_KIND: Mapping[str, Need] = {
    "number": "number",
    "time": "time",
    "boolean": "boolean",
    "text": "name",
}
_CANDIDATES: Mapping[Type, Need] = {
    types.TEXT: "text",
    types.DOUBLE: "number",
    types.TIMESTAMP: "time",
    types.INTEGER: "number",
}
_DATE_LITERAL = re.compile(r"\d{4}-\d\d-\d\d.*|\d\d:\d\d.*")


def expected_type(needed: Input, stored: Type) -> Type:
    """An input's type, as far as that is known without its values."""
    if needed.use in ("name", "text"):
        return types.TEXT
    return PARSED.get(needed.use) or (types.UNKNOWN if needed.use == "content" else stored)


def _declared_use(declared: str, stored: Type, need: Need) -> Use:
    if stored.kind not in ("text", "unknown") or (stored == types.TEXT and declared == "text"):
        return "stored"
    return cast(Use, need if need == f"{declared} or null" else declared)


class TextTypeInference:
    """Marks the columns of trees with their uses.

    `stored` gives a column's type in the source and `declared` its kind in `[columns]`. `elsewhere` says whether
    other expressions of the spec need it as a number or a time.
    """

    def __init__(
        self,
        stored: Callable[[str], Type],
        declared: Callable[[str], str | None],
        elsewhere: Callable[[str], Use | None],
    ) -> None:
        self._stored, self._declared, self._elsewhere = stored, declared, elsewhere
        self._rules = TypeRules(lambda needed: expected_type(needed, stored(needed.column)))
        self._done: dict[tuple[Node, Need], Node] = {}

    def marked(self, node: Node, need: Need) -> Node:
        """The tree, with a use for each column, for a result that is needed in this way."""
        if not any(
            self._is_open(needed.column) or self._declared(needed.column) for needed in node.inputs
        ):
            return node
        if (node, need) not in self._done:
            self._done[node, need] = (
                self._column(node, need)
                if node.input
                else node.with_operands(self._operands(node, need))
            )
        return replace(self._done[node, need], label=node.label)

    def _is_open(self, column: str) -> bool:
        return self._stored(column).kind in ("text", "unknown")

    def _column(self, node: Node, need: Need) -> Node:
        assert node.input
        name = node.input.column
        stored, declared = self._stored(name), self._declared(name)
        if declared and not (declared == "text" and need in PARSED and self._is_open(name)):
            return Node(
                "declared",
                name,
                (tree.column(name, _declared_use(declared, stored, need)),),
                declared,
            )
        if need in ("equality", "order", "content") and (known := self._elsewhere(name)):
            return tree.column(name, known)
        if need in ("equality", "name"):
            return tree.column(name, "name" if stored == types.UNTYPED else "stored")
        if need == "order":
            return tree.column(name, "content" if stored == types.UNTYPED else "stored")
        if need == "text":
            return tree.column(name, "stored" if stored == types.TEXT else "text")
        return tree.column(name, cast(Use, need))

    def _is_pliable(self, node: Node) -> bool:
        """Whether what the node gives depends on what is asked of it."""
        if node.input:
            return self._is_open(node.input.column) and self._declared(node.input.column) in (
                None,
                "text",
            )
        if node.op not in tree.CHOICES:
            return False
        results = [node.operands[i] for i in tree.result_places(node)]
        pliable = list(map(self._is_pliable, results))
        return any(pliable) and all(
            own or r.op in ("null", "string") for own, r in zip(pliable, results, strict=True)
        )

    def _type_alone(self, node: Node) -> Type:
        """The type of an operand when nothing is asked of it."""
        return self._rules.typed(
            self.marked(node, "order" if self._is_pliable(node) else "content")
        ).type

    def _operands(self, node: Node, need: Need) -> list[Node]:
        op, operands = node.op, node.operands
        if op in tree.CHOICES:
            places = tree.result_places(node)
            plain = "order" if op in ("least", "greatest") and need not in PARSED else need
            common = self._common_need([operands[i] for i in places], plain)
            return [
                self.marked(own, common if i in places else "boolean")
                for i, own in enumerate(operands)
            ]
        if op in (*tree.COMPARISONS, "same", "in"):
            common = self._common_need(
                operands, "equality" if op in ("eq", "ne", "same", "in") else "order"
            )
            marked = [self.marked(own, common) for own in operands]
            if any(
                needed.use == "name"
                for own in marked
                if own.op in ("column", *tree.CHOICES)
                for needed in own.inputs
            ):
                return [
                    tree.string(literal_name(own.detail)) if own.op == "string" else own
                    for own in marked
                ]
            return marked
        return [
            self.marked(own, own_need)
            for own, own_need in zip(operands, self._needs(node, need), strict=True)
        ]

    def _common_need(self, operands: Iterable[Node], plain: Need) -> Need:
        """What is needed of values that are compared or chosen between. `plain` holds if none of them has a say."""
        values = [own for own in operands if own.op not in ("string", "null")]
        literals = [own.detail for own in operands if own.op == "string"]
        kinds = {self._type_alone(own).kind for own in values}
        for kind in ("time", "number", "boolean"):
            fixed = any(
                not self._is_pliable(own) and self._type_alone(own).kind == kind for own in values
            )
            if fixed or (kind in kinds and not literals and plain in ("equality", "order")):
                return _NEED_OF_KIND[kind]
        if plain not in ("equality", "order", "content"):
            return plain
        untyped = any(
            self._stored(needed.column) != types.TEXT for own in values for needed in own.inputs
        )
        if literals and all(map(_DATE_LITERAL.fullmatch, literals)):
            return "content" if untyped or plain != "equality" else plain
        if (
            plain != "equality"
            and literals
            and all(re.fullmatch(r"-?\d*\.?\d+", own) for own in literals)
            and untyped
        ):
            return "content"
        if literals or any(
            not self._is_pliable(own) and self._type_alone(own).kind == "text" for own in values
        ):
            declared = any(self._declared(needed.column) for own in values for needed in own.inputs)
            return "text" if plain == "order" or declared else "name"
        return plain

    def _needs(self, node: Node, need: Need) -> list[Need]:
        op, count = node.op, len(node.operands)
        if op in ("add", "sub"):
            return self._needs_of_sum(node, need)
        if op in ("cast", "try_cast"):
            own = _NEED_OF_KIND.get(node.detail, "text")
            if op == "try_cast":
                return [{"number": "number or null", "time": "time or null"}.get(own, "text")]  # type: ignore[list-item]
            return [own]
        fixed: dict[str, Need] = {
            **dict.fromkeys(("and", "or", "not"), "boolean"),
            **dict.fromkeys(("mul", "div", "intdiv", "mod", "neg", "abs", "power", "ln"), "number"),
            **dict.fromkeys(("date_part", "date_diff", "date_trunc"), "time"),
            **dict.fromkeys(("dpipe", "concat", "concat_ws"), "text"),
            "is_null": "equality",
            "try": need,
        }
        return [fixed[op]] * count if op in fixed else self._needs_of_call(node)

    def _needs_of_sum(self, node: Node, need: Need) -> list[Need]:
        """Numbers, times and spans can all be added, so the other operand and the result have to tell."""
        left, right = (
            None if self._is_pliable(own) else self._type_alone(own) for own in node.operands
        )
        kinds = [own and own.kind for own in (left, right)]
        if types.INTERVAL in (left, right):
            return ["time", "time"]
        if node.op == "sub" and (kinds[1] == "time" or (need == "time" and kinds[1] != "number")):
            return ["time", "time"]
        if need == "number" and (node.op == "add" or "number" in kinds):
            return ["number", "number"]
        return ["content", "content"]

    def _needs_of_call(self, node: Node) -> list[Need]:
        """DuckDB's own signatures say what a function takes."""
        places = [i for i, own in enumerate(node.operands) if self._is_pliable(own)]
        needs: list[Need] = [
            "order" if i in places else "content" for i in range(len(node.operands))
        ]
        if not places:
            return needs
        typed = [self._rules.typed(self.marked(own, "content")) for own in node.operands]

        def takes(chosen: Iterable[Type]) -> bool:
            for i, own in zip(places, chosen, strict=True):
                typed[i] = replace(tree.column(""), type=own)
            return bound_call(node.with_operands(typed)).type != types.INVALID

        alike = [own for own in _CANDIDATES if takes([own] * len(places))]
        if len({_CANDIDATES[own] for own in alike}) > 1:
            found: Iterable[Need] = ["order" if types.TEXT in alike else "content"] * len(places)
        else:
            mixed = itertools.product(_CANDIDATES, repeat=len(places)) if len(places) <= 3 else ()
            chosen = tuple(alike[:1] * len(places)) or next(
                (own for own in mixed if takes(own)), ()
            )
            found = [_CANDIDATES[own] for own in chosen]
        for i, own_need in zip(places, found, strict=False):
            needs[i] = own_need
        return needs
