"""`Context`: what the functions that write one kind of node need from the translator."""

from __future__ import annotations

from collections.abc import Callable

from cvar_anchor_scale.errors import SpecError
from cvar_anchor_scale.expr import tree, types
from cvar_anchor_scale.expr.memo import Memo
from cvar_anchor_scale.expr.tree import Node
from cvar_anchor_scale.warehouse.columns import FETCH_ADVICE, Columns
from cvar_anchor_scale.warehouse.dialect import Dialect
from cvar_anchor_scale.warehouse.fragments import ShareAs, Sql
from cvar_anchor_scale.warehouse.translation.forms import Form, list_results

_USUAL_ADVICE = (
    "Compute it in a view or with --query, and name that column. "
    f"{FETCH_ADVICE}, where any function works."
)
_MOST_QUOTED_CHARACTERS = 200


def quote_node(node: Node) -> str:
    """Write the beginning of an expression, for a message."""
    return tree.to_duckdb_sql(node)[:_MOST_QUOTED_CHARACTERS]


class Context:
    """The state of one translation.

    Attributes:
        dialect: The SQL to write.
        columns: The table's columns.
        owner: The spec's name for the value that is being written, for messages.
    """

    def __init__(
        self,
        dialect: Dialect,
        columns: Columns,
        share: ShareAs,
        translate: Callable[[Context, Node, Form], Sql],
    ) -> None:
        self.dialect = dialect
        self.columns = columns
        self.owner = ""
        self._share = share
        self._translate = translate
        self._written = Memo[Sql]()
        self._unknown_widths = Memo[bool]()

    def write(self, node: Node, form: Form) -> Sql:
        """Write a node as SQL that can stand as an operand without further brackets."""
        # The memo may start a node again. That is harmless, since equal values share one name.
        fragment = self._written.get((node, form), lambda: self._translate(self, node, form))
        return self.share(fragment, node.label) if node.label else fragment

    def share(self, fragment: Sql, label: str = "") -> Sql:
        """Return SQL that stands for a value which is used more than once."""
        return self._share(fragment, label)

    def has_unknown_width(self, node: Node) -> bool:
        """Whether a value comes unchanged from columns of unknown type, and may be a 64-bit ID."""
        if node.input:
            return self.columns.stored(node.input) == types.UNKNOWN
        if node.op not in tree.CHOICES:
            return False
        results = [result for result in list_results(node) if result.inputs]
        if not results:
            return False
        return self._unknown_widths.get(node, lambda: all(map(self.has_unknown_width, results)))

    def make_refusal(self, node: Node, advice: str = _USUAL_ADVICE) -> SpecError:
        """Build the error for a node that cannot be written."""
        where = f"{self.owner}: {node.op} in {quote_node(node)}"
        if node.type == types.INVALID and self.dialect.runs_duckdb_sql:
            type_names = ", ".join(operand.type.name for operand in node.operands)
            return SpecError(
                f"{where} is not defined for {type_names or 'its arguments'}. "
                "Check its name and arguments."
            )
        return SpecError(f"{where} cannot be translated to {self.dialect.name}. {advice}")
