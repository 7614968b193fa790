"""The one rule for which rows are used: those that pass the filter and have every value, and all of them finite."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.arrow_buffers import numbers_to_arrow, numbers_to_numpy, texts_to_arrow
from cvar_anchor_scale.expressions.batches import registers_of
from cvar_anchor_scale.expressions.program import Program, Wanted
from cvar_anchor_scale.expressions.tokens import KeyEncoder
from cvar_anchor_scale.kernel import interpreter
from cvar_anchor_scale.kernel.accumulator import padded
from cvar_anchor_scale.spec.features import Features, Product
from cvar_anchor_scale.spec.plan import ReadPlan
from cvar_anchor_scale.spec.resolve import list_row_values
from cvar_anchor_scale.spec.row_values import Role, RowValue
from cvar_anchor_scale.spec.spec import Spec
from cvar_anchor_scale.statistics import anchor_rows
from cvar_anchor_scale.statistics.layout import Layout

# An output is one of a term's own values, a product of such, the offset in the block of that name, or padding.
_Output: TypeAlias = tuple[RowValue, int] | list[tuple[str, int]] | str | None


class RowRule:
    """The outputs of a scan's program, as the kernel takes them. The last one says what becomes of each row."""

    def __init__(self, spec: Spec) -> None:
        self._spec, self._features, own = spec, Features.of(spec), list_row_values(spec)
        features, by_name = self._features, {term.name: term for term in own}

        def of_roles(*roles: Role) -> list[_Output]:
            return [(term, 0) for term in own if term.role in roles]

        def of_product(product: Product) -> _Output:
            return (by_name[product[0][0]], product[0][1]) if len(product) == 1 else list(product)

        def padding(outputs: list[_Output]) -> list[_Output]:
            return [*outputs, *[None] * (padded(len(outputs)) - len(outputs))]

        dense = [
            of_product(product)
            for name in features.dense_terms
            for product in features.products(name)
        ]
        self._outputs = padding(dense + of_roles("target", "anchor"))
        for piece in features.nonzero_runs(with_marginals=False):
            self._outputs += padding(list(map(list, piece.values)))
        self._outputs += (
            padding([own for own in features.sparse_terms if own not in features.marginals])
            + of_roles("categorical", "anchor_key")
            + [None] * len(features.crosses)
        )
        self._outputs += of_roles("partition", "environment") + of_roles("weight")
        self._outputs += of_roles("spline")  # only to count the rows that lack them
        self._terms = [output[0] if isinstance(output, tuple) else None for output in self._outputs]
        self.lacked = list(dict.fromkeys(term.name for term in self._terms if term))
        place = {name: i for i, name in enumerate(self.lacked)}
        self.places = [*(place[term.name] if term else -1 for term in self._terms), -1]

    def _register(
        self, output: _Output, program: Program, columns: Mapping[RowValue, list[int]]
    ) -> int:
        if isinstance(output, tuple):
            return columns[output[0]][output[1]]
        named = {term.name: own for term, own in columns.items()} if output else {}
        if isinstance(output, list):
            return functools.reduce(
                functools.partial(program.apply, "mul"), (named[name][i] for name, i in output)
            )
        strides = self._features.strides(output).items() if output else ()
        offsets = [
            named[name][-1]
            if by == 1
            else program.apply("mul", named[name][-1], program.constant(by))
            for name, by in strides
        ]
        return functools.reduce(
            functools.partial(program.apply, "add"), offsets or [program.constant(0)]
        )

    def outputs(self, plan: ReadPlan, program: Program) -> list[int]:
        """Ask a program for them."""
        columns = {
            term: registers_of(program, self._spec, term, node) for term, node in plan.values
        }
        return [
            *(self._register(own, program, columns) for own in self._outputs),
            self.status(plan, program, columns),
        ]

    def status(
        self, plan: ReadPlan, program: Program, columns: Mapping[RowValue, list[int]]
    ) -> int:
        """The register that says what becomes of each row, given those of each term."""
        apply, constant = program.apply, program.constant
        status = constant(interpreter.USED)
        for weight in (own[0] for term, own in columns.items() if term.role == "weight"):
            status = apply(
                "case", apply("eq", weight, constant(0)), constant(interpreter.WEIGHTLESS), status
            )
            status = apply(
                "case", apply("lt", weight, constant(0)), constant(interpreter.NEGATIVE), status
            )
        values = [own[-1] for own in columns.values()]
        for first, second in zip(values[::2], [*values[1::2], values[-1]], strict=False):
            status = apply("if_finite", status, first, second)
        if plan.where:
            status = apply(
                "case", program.value(Wanted(plan.where[1])), status, constant(interpreter.FILTERED)
            )
        return status

    def _of(self, results: Floats, role: Role) -> list[Floats]:
        return [
            row
            for term, row in zip(self._terms, results, strict=False)
            if term and term.role == role
        ]

    def least_weight(self, results: Floats) -> float:
        """The lowest weight among rows that have every value."""
        return float(self._of(results, "weight")[0][results[-1] == interpreter.NEGATIVE].min())

    def anchor_table(self, results: Floats, tokens: KeyEncoder) -> Any:
        """The used rows' anchors, in the form of `statistics.anchor_rows`."""
        used = results[-1] == interpreter.USED

        def names(role: Role) -> list[Any]:
            encoded = (
                pc.dictionary_encode(numbers_to_arrow(own[used])) for own in self._of(results, role)
            )
            return [
                texts_to_arrow(tokens.names(numbers_to_numpy(own.dictionary))).take(own.indices)
                for own in encoded
            ]

        count = int(used.sum())
        partition = names("partition") or [pa.repeat(texts_to_arrow([""])[0], count)]
        numeric = [numbers_to_arrow(own[used] + 0.0) for own in self._of(results, "anchor")]
        weights = numbers_to_arrow(
            self._of(results, "weight")[0][used] if self._spec.weight else np.ones(count)
        )
        columns = [*partition, *numeric, *names("anchor_key"), weights]
        return pa.table(columns, names=anchor_rows.column_names(Layout.of(self._spec)))
