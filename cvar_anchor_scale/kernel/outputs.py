"""Which of a program's outputs is which, in every pass over rows.

The first output is each row's status. Then each row value of the spec has one, which is not finite
if the row lacks that value. Any further outputs are up to whoever reads them, who describes each
as an `Output`. `expressions.row_rule` makes the program.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple, TypeAlias

from cvar_anchor_scale.spec.features import Features, Product
from cvar_anchor_scale.spec.resolve import list_row_values
from cvar_anchor_scale.spec.row_values import Role
from cvar_anchor_scale.spec.spec import Spec
from cvar_anchor_scale.terms.formula import Formula, X

STATUS_OUTPUT = 0
FIRST_VALUE_OUTPUT = 1


class Part(NamedTuple):
    """A formula whose `X` is one row value, given by the index of its output."""

    value_output: int
    formula: Formula


Output: TypeAlias = Sequence[Sequence[Part]]
"""A sum of products of parts."""

ZERO: Output = ()


class RowFormat:
    """The outputs of a spec's row values. With `only`, there are just the inputs of those terms.

    Attributes:
        values: The row values without the filter, in the order of their outputs.
        names: Their distinct names, under which the rows that lack them are counted.
        n_outputs: How many outputs there are, before any further ones.
    """

    def __init__(self, spec: Spec, only: Collection[str] | None = None) -> None:
        self.spec = spec
        self.features = Features.of(spec)
        self.values = [value for value in list_row_values(spec, only) if value.role != "where"]
        self.names = list(dict.fromkeys(value.name for value in self.values))
        self.n_outputs = FIRST_VALUE_OUTPUT + len(self.values)
        self._output_of_term = {
            value.name: output
            for output, value in enumerate(self.values, FIRST_VALUE_OUTPUT)
            if value.term
        }

    def find_outputs(self, *roles: Role) -> list[int]:
        """List the outputs of the row values that have one of these roles.

        Such an output holds a number as it is, and a key as its token. Only the input of a term
        with cells gives way to its cell.
        """
        numbered = enumerate(self.values, FIRST_VALUE_OUTPUT)
        return [output for output, value in numbered if value.role in roles]

    @property
    def weight_output(self) -> int:
        """The output of the weight, or -1 if the spec has none."""
        outputs = self.find_outputs("weight")
        return outputs[0] if outputs else -1

    def find_term_output(self, name: str) -> int:
        """Return the output of a term's input."""
        return self._output_of_term[name]

    def describe_formula(self, name: str, formula: Formula) -> Output:
        """Describe the output that is a formula of one term's input."""
        return [[Part(self.find_term_output(name), formula)]]

    def describe_product(self, product: Product) -> Output:
        """Describe the output that is a row's value in one of a term's columns."""
        parts = []
        for name, index in product:
            formula = self.features.factor(name).term.basis.nonzero_values[index]
            parts.append(Part(self.find_term_output(name), formula))
        return [parts]

    def describe_dense_columns(self) -> list[Output]:
        """Describe an output for each dense column."""
        outputs: list[Output] = []
        for name in self.features.dense_terms:
            outputs += map(self.describe_product, self.features.products(name))
        for value_output in self.find_outputs("target", "anchor"):
            outputs.append([[Part(value_output, X)]])
        return outputs


def pad_width(n_columns: int) -> int:
    """Round up to a multiple of four, which is how many doubles the kernel adds at once."""
    return -(-n_columns // 4) * 4


def pad_outputs(outputs: Iterable[Output]) -> list[Output]:
    """Add zeros to some outputs, up to a multiple of four."""
    listed = list(outputs)
    return listed + [ZERO] * (pad_width(len(listed)) - len(listed))
