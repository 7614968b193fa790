"""Names values that are used more than once, and stacks the SELECTs that compute each just once.

A SELECT cannot use its own columns. So a value that reads another goes into the next *layer*, and
each layer passes on the names that later ones still need.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from cvar_anchor_scale.warehouse.dialect import Dialect
from cvar_anchor_scale.warehouse.fragments import Sql
from cvar_anchor_scale.warehouse.statements import Step, as_subquery, write_select, write_with

SOURCE = "cas_source"  # what statements call the user's table

_LONGEST_LABEL = 40


class _Named(NamedTuple):
    value: Sql
    layer: int


class Layers:
    """Collects shared values. Each reads the source's columns, or values that were shared earlier.

    Attributes:
        n_columns: How many columns the widest SELECT so far has.
    """

    def __init__(self, dialect: Dialect, reserved_names: Iterable[str] = ()) -> None:
        self._dialect = dialect
        self._reserved_names = {name.lower() for name in reserved_names}
        self._name_of: dict[Sql, str] = {}
        self._named: dict[str, _Named] = {}
        self._comments: dict[str, str] = {}
        self.n_columns = 0

    def column(self, column: str) -> Sql:
        """Refer to a column of the source.

        The first layer renames it, so that no name of the user's can meet one of ours.
        """
        value = Sql(f"{SOURCE}.{self._dialect.quoted(column)}")
        return self._add(value, ["in"], column, layer=0)

    def share(self, value: Sql, label: str = "") -> Sql:
        """Return a name for a value, or the value itself if repeating it costs less than that."""
        if value.operations <= 1:
            return value
        layer = 1 + max((self._named[name].layer for name in value.reads), default=0)
        # A term is often named as its column is. The column is then v_miles, and the term x_miles.
        return self._add(value, ["v", "x"], label, layer=layer)

    def explain(self, shared: Sql, comment: str) -> None:
        """Put a comment above the column that computes a value, if it got one."""
        if shared.text in self._named:
            self._comments.setdefault(shared.text, comment)

    def _add(self, value: Sql, prefixes: Sequence[str], label: str, *, layer: int) -> Sql:
        if value not in self._name_of:
            name = self._choose_name(prefixes, label)
            self._name_of[value] = name
            self._named[name] = _Named(value=value, layer=layer)
        return _refer_to(self._name_of[value])

    def _choose_name(self, prefixes: Sequence[str], label: str) -> str:
        words = re.sub(r"[^a-z0-9]+", "_", label.lower())[:_LONGEST_LABEL].strip("_")
        stems = [f"{prefix}_{words or len(self._named)}" for prefix in prefixes]
        names = itertools.chain(stems, (f"{stems[0]}_{number}" for number in itertools.count(2)))
        return next(
            name for name in names if name not in self._named and name not in self._reserved_names
        )

    def nest(self, outputs: Mapping[str, Sql], table: str, condition: Sql | None = None) -> str:
        """Write a SELECT of some outputs from a table, with each layer as a subquery of the next.

        This suits a part of a larger statement, and lets PostgreSQL run all layers in parallel.
        """
        source = f"{table} AS {SOURCE}"
        for index, columns in enumerate(self._list_layers(outputs, condition, self._dialect.fence)):
            source = as_subquery(write_select(columns, source), f"cas_step_{index}")
        return write_select(_to_texts(outputs), source, _write_where(condition))

    def list_in_order(self, outputs: Mapping[str, Sql], table: str) -> str:
        """Write a SELECT of some outputs for people, with each layer as a commented WITH step."""
        source = f"{table} AS {SOURCE}"
        comments = dict(self._comments)
        steps = []
        for index, columns in enumerate(self._list_layers(outputs, None, self._dialect.cte_fence)):
            # A name is explained only in the first layer that has it.
            new_comments = {name: comments.pop(name) for name in columns if name in comments}
            select = write_select(columns, source, comments=new_comments)
            source = f"cas_step_{index}"
            steps.append(Step(name=source, select=select))
        return write_with(steps, write_select(_to_texts(outputs), source))

    def _list_layers(
        self, outputs: Mapping[str, Sql], condition: Sql | None, fence: str
    ) -> list[dict[str, str]]:
        """Return the columns of each layer below the outputs, from the source upward."""
        needed = _collect_reads([*outputs.values(), *filter(None, [condition])])
        top_layer = max((self._named[name].layer for name in needed), default=0)

        layers = []
        for layer in range(top_layer, -1, -1):
            values = {
                name: named.value if named.layer == layer else _refer_to(name)
                for name, named in self._named.items()
                if name in needed
            }
            needed = _collect_reads(values.values())
            columns = _to_texts(values) or {"cas_none": "1"}
            if fence and layer:
                columns["cas_fence"] = fence
            layers.append(columns)
        self.n_columns = max(self.n_columns, len(outputs), *map(len, layers))
        return layers[::-1]


def _refer_to(name: str) -> Sql:
    return Sql(name, reads=frozenset([name]))


def _collect_reads(values: Iterable[Sql]) -> set[str]:
    return {name for value in values for name in value.reads}


def _to_texts(values: Mapping[str, Sql]) -> dict[str, str]:
    return {name: value.text for name, value in values.items()}


def _write_where(condition: Sql | None) -> str:
    return f"WHERE {condition.text}" if condition else ""
