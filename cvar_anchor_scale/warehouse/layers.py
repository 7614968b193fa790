"""Names values that are used more than once, and stacks the SELECTs that compute each of them once."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping

from cvar_anchor_scale.warehouse.dialect import Dialect
from cvar_anchor_scale.warehouse.fragments import Sql

SOURCE = "cas_source"


def select(columns: Mapping[str, str] | Iterable[str], source: str, *clauses: str) -> str:
    """A SELECT with a line for each column. In a mapping the keys are the columns' names."""
    items = (
        [sql if sql == name else f"{sql} AS {name}" for name, sql in columns.items()]
        if isinstance(columns, Mapping)
        else columns
    )
    return "\n".join(["SELECT\n  " + ",\n  ".join(items), f"FROM {source}", *filter(None, clauses)])


def bracketed(query: str, name: str) -> str:
    """A query as something to select from."""
    return f"(\n{query}\n) AS {name}"


class Layers:
    """Collects shared values. Each reads the source's columns, or values that were shared before it."""

    def __init__(self, dialect: Dialect) -> None:
        self._dialect = dialect
        self._names: dict[Sql, str] = {}
        self._values: dict[str, Sql] = {}
        self._depth: dict[str, int] = {}
        self.widest = 0  # of the SELECTs so far

    def _named(self, value: Sql, name: str, depth: int) -> Sql:
        self._values[name], self._depth[name] = value, depth
        return Sql(name, frozenset([name]))

    def column(self, column: str) -> Sql:
        """A column of the source. It is renamed in the first step, so that no name of the user's meets one of ours."""
        value = Sql(f"{SOURCE}.{self._dialect.quoted(column)}")
        count = sum(depth == 0 for depth in self._depth.values())
        return self._named(value, self._names.setdefault(value, f"cas_in_{count}"), 0)

    def share(self, value: Sql, label: str = "") -> Sql:
        """A name that stands for the value, or the value itself if repeating it costs less than a layer."""
        if value.operations <= 1:
            return value
        suffix = re.sub(r"[^a-z0-9]+", "_", label.lower())[:30].strip("_")
        name = self._names.setdefault(value, f"cas_{len(self._names)}{suffix and '_'}{suffix}")
        return self._named(
            value, name, 1 + max(map(self._depth.__getitem__, value.reads), default=0)
        )

    def stack(self, outputs: Mapping[str, Sql], source: str, condition: Sql | None) -> str:
        """Nested SELECTs, of which the outermost has the outputs."""
        wanted, needed = dict(outputs), set(condition.reads if condition else ())
        selects: list[dict[str, Sql]] = []
        for depth in range(max(self._depth.values(), default=0), -1, -1):
            selects.append(wanted)
            needed = needed.union(*(value.reads for value in wanted.values()))
            wanted = {
                name: value if self._depth[name] == depth else Sql(name, frozenset([name]))
                for name, value in self._values.items()
                if name in needed
            }
            needed = set()
        selects.append(wanted)
        body, self.widest = "", max(self.widest, *(len(own) + 1 for own in selects))
        for step, own in enumerate(reversed(selects)):
            last = step + 1 == len(selects)
            fence = (
                {"cas_fence": self._dialect.fence}
                if self._dialect.fence and step and not last
                else {}
            )
            columns = {name: value.text for name, value in own.items()} or {"cas_none": "1"}
            body = select(
                columns | fence, source, f"WHERE {condition.text}" if last and condition else ""
            )
            source = bracketed(body, f"cas_step_{step}")
        return body
