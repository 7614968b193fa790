"""Compiles a spec to one aggregate query, which scans the table once (docs/warehouse.md).

Rows are grouped by every key, so no dummy is ever multiplied. Those groups are then rolled up to each categorical
and each pair of them, which keeps the result as small as the statistics however many combinations there are.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

from sqlglot import exp

from cvar_anchor_scale.errors import SpecError
from cvar_anchor_scale.expr.tree import walk
from cvar_anchor_scale.expr.types import Type
from cvar_anchor_scale.spec.features import Features
from cvar_anchor_scale.spec.plan import ReadPlanner
from cvar_anchor_scale.spec.spec import Spec
from cvar_anchor_scale.warehouse.columns import Columns, typed_plan
from cvar_anchor_scale.warehouse.dialect import UNDEFINED, Dialect
from cvar_anchor_scale.warehouse.formulas import FormulaWriter
from cvar_anchor_scale.warehouse.fragments import Sql, is_finite, joined, number_literal, sql
from cvar_anchor_scale.warehouse.layers import SOURCE, Layers, bracketed, select
from cvar_anchor_scale.warehouse.rollup import ENDS, final, rolled
from cvar_anchor_scale.warehouse.shape import Shape, Status
from cvar_anchor_scale.warehouse.translation import KeyKind, Translator

_SAMPLE_ROWS = 1_000


def _constants(rows: Sequence[Sequence[int]], names: Sequence[str]) -> str:
    first = ", ".join(f"{value} AS {name}" for value, name in zip(rows[0], names, strict=True))
    return "\nUNION ALL ".join(
        [f"SELECT {first}", *(f"SELECT {', '.join(map(str, row))}" for row in rows[1:])]
    )


def _case(selector: str, arms: Mapping[int, str]) -> str:
    return f"CASE {selector} {' '.join(f'WHEN {key} THEN {own}' for key, own in arms.items())} ELSE 0 END"


class Compiler:
    """The SQL for one spec, dialect and set of columns. Anything that cannot be translated is refused on creation."""

    def __init__(
        self,
        spec: Spec,
        dialect: Dialect,
        columns: Sequence[str] | None,
        stored: Mapping[str, Type] | None = None,
        source: str = "The table",
    ) -> None:
        self.shape, self._dialect, self._layers = Shape(spec), dialect, Layers(dialect)
        plan = typed_plan(ReadPlanner(spec), source, columns, stored or {})
        share = self._layers.share
        translator = Translator(
            dialect, Columns(dialect, stored or {}, spec.csv, self._layers.column), share
        )
        trees = dict(plan.values)
        self.changes_case = any(
            node.op in ("lower", "upper", "ilike") for node in walk(*plan.trees)
        )
        self._kept = plan.where and translator.value(plan.where[1], "boolean", plan.where[0].name)
        self._numbers = {
            t: share(translator.value(trees[t], "number", t.name), t.name)
            for t in self.shape.numbers
        }
        self._features = Features.of(spec)
        values: dict[str, list[Sql]] = {}  # each factor's nonzero columns
        cells: dict[str, Sql] = {}
        for value, x in self._numbers.items():
            if value.term:
                writer = FormulaWriter(dialect, x, share)
                values[value.name], cell = writer.write_basis(value.term.basis)
                if cell:
                    cells[value.name] = cell
        products = [
            own for name in self._features.dense_terms for own in self._features.products(name)
        ]
        self._dense = [
            values[own[0][0]][own[0][1]]
            if len(own) == 1
            else sql("({}) * ({})", *(values[name][i] for name, i in own))
            for own in products
        ]
        self._dense += [
            value for term, value in self._numbers.items() if term.role in ("target", "anchor")
        ]
        self._names = {own[0]: f"cas_x{i}" for i, own in enumerate(products) if len(own) == 1}
        self._splines: dict[str, Sql] = {}
        for k, name in enumerate(cells):
            for i, column in [*enumerate(values[name]), (-1, cells[name])]:
                self._names[name, i] = f"cas_b{k}_{i}" if i >= 0 else f"cas_span{k}"
                self._splines[self._names[name, i]] = column
        self._weight = next(
            (value for term, value in self._numbers.items() if term.role == "weight"), None
        )
        keys = {
            name: translator.key(trees[term], term.name) for name, term in self.shape.keys.items()
        }
        self._keys = {name: value for name, (value, _) in keys.items()}
        self.key_kinds: dict[str, KeyKind] = {name: kind for name, (_, kind) in keys.items()}

    def _stack(self, outputs: dict[str, Sql], table: str, condition: Sql | None = None) -> str:
        return self._layers.stack(outputs, f"{table} AS {SOURCE}", condition)

    def partitions(self, table: str) -> str:
        """A query for each partition's value and number of rows, which reads only the partition's columns."""
        rows = bracketed(self._stack({"cas_part": self._keys["part_0"]}, table), "cas_rows")
        return select({"part_0": "cas_part", "row_count": "COUNT(*)"}, rows, "GROUP BY cas_part")

    def random_rows(self, table: str, count: int) -> str:
        """A query for each number and key, in the order of the shape, of so many rows that have a target."""
        outputs = {f"cas_n{i}": own for i, own in enumerate(self._numbers.values())}
        outputs |= {f"cas_{name}": own for name, own in self._keys.items()}
        target = is_finite(
            next(own for term, own in self._numbers.items() if term.role == "target")
        )
        condition = sql("({}) AND {}", self._kept, target) if self._kept else target
        rows = bracketed(self._stack(outputs, table, condition), "cas_rows")
        return select(
            list(outputs),
            rows,
            f"ORDER BY {exp.Rand().sql(self._dialect.sqlglot_name)} LIMIT {count}",
        )

    def among(self, values: Sequence[Any]) -> Sql:
        """A condition for the rows of some partitions, given by values that `partitions` returned."""
        key, dialect = self._keys["part_0"], self._dialect
        defined = [
            value
            for value in values
            if value is not None and not (isinstance(value, float) and not math.isfinite(value))
        ]
        literals = [
            dialect.literal(v)
            if isinstance(v, str)
            else number_literal(v)
            if isinstance(v, float)
            else exp.convert(v).sql(dialect.sqlglot_name)
            if isinstance(v, int) or dialect.name in ("trino", "spark")
            else dialect.literal(str(v))
            for v in defined
        ]
        if self.key_kinds["part_0"] == "float32":
            literals = [dialect.as_float32(Sql(own)).text for own in literals]
        tests = [sql("{} IN ({})", key, ", ".join(literals))] if literals else []
        if len(defined) < len(values):
            tests += [sql("{} IS NULL", key), dialect.is_undefined(key, UNDEFINED)]
        return joined(" OR ", tests)

    def _rows(self) -> dict[str, Sql]:
        """For each row: its status, which numbers it lacks, its keys and its values."""
        complete = joined(" AND ", map(is_finite, dict.fromkeys(self._numbers.values())))
        status = Sql(str(Status.USED.value))
        if self._weight:
            by_weight = "CASE WHEN {0} > 0 THEN {1} WHEN {0} = 0 THEN {2} ELSE {3} END"
            status = sql(
                by_weight,
                self._weight,
                status,
                Status.WEIGHTLESS.value,
                Status.NEGATIVE_WEIGHT.value,
            )
        status = sql("CASE WHEN {} THEN {} ELSE {} END", complete, status, Status.DROPPED.value)
        if self._kept:
            status = sql(
                "CASE WHEN {} THEN {} ELSE {} END", self._kept, status, Status.FILTERED.value
            )
        status = self._layers.share(status, "status")

        def only_if(test: str, own: Status, value: Sql) -> Sql:
            return sql("CASE WHEN {} {} {} THEN {} END", status, test, own.value, value)

        flags = (
            sql("CASE WHEN {} THEN 'n' ELSE 'y' END", is_finite(value))
            for value in self._numbers.values()
        )
        columns = {
            "cas_status": status,
            "cas_missing": only_if("=", Status.DROPPED, joined(" || ", flags)),
        }
        for name, key in self._keys.items():
            columns[f"cas_{name}"] = (
                key if name == "part_0" else only_if("<>", Status.FILTERED, key)
            )
        if self._weight:
            columns["cas_w"] = only_if("=", Status.USED, self._weight)
        values = {f"cas_x{i}": value for i, value in enumerate(self._dense)} | self._splines
        return columns | {name: only_if("=", Status.USED, value) for name, value in values.items()}

    def _by_block(
        self, dense: Sequence[str], selector: str, i: int, *, with_pieces: bool = False
    ) -> str:
        """The i-th column of the part that `selector` names."""
        shape = self.shape
        if shape.parts == 1:
            return dense[i]
        arms = dict(enumerate(dense[i :: shape.side]))
        for part, piece in enumerate(shape.pieces if with_pieces else (), shape.blocks):
            if i < len(piece.values):
                arms[part] = " * ".join(self._names[own] for own in piece.values[i])
        return _case(selector, arms) if arms else self._dialect.as_double(Sql("0")).text

    def _offset(self, selector: str) -> str:
        """A row's offset in the block of the piece that `selector` names."""
        arms = {}
        for part, piece in enumerate(self.shape.pieces, self.shape.blocks):
            strides = self._features.strides(piece.term).items()
            arms[part] = (
                " + ".join(f"{stride} * {self._names[name, -1]}" for name, stride in strides) or "0"
            )
        return _case(selector, arms)

    def _tiles(self) -> str:
        """A row for each tile, from two short lists."""
        firsts = [
            (left, i - left) for i, (left, right) in enumerate(self.shape.tiles) if left == right
        ]
        lefts = bracketed(_constants(firsts, ("cas_left", "cas_before")), "cas_lefts")
        rights = bracketed(
            _constants([(right,) for right, _ in firsts], ("cas_right",)), "cas_rights"
        )
        columns = ["cas_before + cas_right AS cas_tile", "cas_left", "cas_right"]
        return bracketed(
            select(columns, f"{lefts} CROSS JOIN {rights}", "WHERE cas_left <= cas_right"),
            "cas_tiles",
        )

    def _sample(self, rows: str) -> str:
        """The mean of the first usable rows, by which all rows are shifted."""
        used = self._dialect.is_zero.format(x="cas_status")
        sample = bracketed(f"SELECT * FROM {rows} WHERE {used} LIMIT {_SAMPLE_ROWS}", "cas_sample")
        return select(
            {f"cas_s{i}": f"COALESCE(AVG(cas_x{i}), 0)" for i in range(len(self._dense))}, sample
        )

    def shift(self, table: str, condition: Sql | None) -> str:
        """A query for the shift alone. Given it as constants, PostgreSQL's workers also share the sums."""
        return self._sample(bracketed(self._stack(self._rows(), table, condition), "cas_rows"))

    def _by_tile(self, shift: Sequence[str], source: str) -> tuple[dict[str, str], list[str], str]:
        """The columns of each row and tile, those of them that rows are grouped by, and where they come from."""
        shape = self.shape
        sides = range(self.shape.side)
        raw = [f"cas_x{i}" for i in range(len(self._dense))]
        groups = ["cas_status", "cas_missing", *(f"cas_{name}" for name in self._keys)]
        if shape.parts > 1:
            source += f" CROSS JOIN {self._tiles()}"
            groups += ["cas_tile", "cas_left", "cas_right"]
        centred = [f"{x} - {own}" for x, own in zip(raw, shift, strict=True)] if shift else raw
        columns = {name: name for name in (*groups, *(["cas_w"] if self._weight else []))}
        for letter, side in (("u", "cas_left"), ("v", "cas_right"))[: 1 + (shape.parts > 1)]:
            columns |= {
                f"cas_{letter}{i}": self._by_block(centred, side, i, with_pieces=True)
                for i in sides
            }
        offsets = {
            f"cas_{side}_at": self._offset(f"cas_{side}")
            for side in ("left", "right")
            if shape.pieces
        }
        columns |= offsets | {f"cas_r{i}": self._by_block(raw, "cas_left", i) for i in sides}
        return columns, [*groups, *offsets], source

    def _counts(self, groups: Sequence[str]) -> dict[str, str]:
        """A group's keys, and what it holds whatever the shift is."""
        sums = {name: name for name in groups} | {
            "cas_n": "COUNT(*)",
            "cas_t": "SUM(cas_w)" if self._weight else "COUNT(*)",
        }
        sums |= {
            f"cas_{end}{i}": f"{own}(cas_r{i})"
            for end, own in ENDS.items()
            for i in range(self.shape.side)
        }
        return sums | ({"cas_q": "SUM(cas_w * cas_w)"} if self._weight else {})

    def _shifted_first(self, values: str, known_shift: Sequence[float]) -> list[tuple[str, str]]:
        """The steps up to `cas_groups`, with the shift known or from the table's first rows."""
        shape, dialect, sides = self.shape, self._dialect, range(self.shape.side)
        # Some engines store a CTE that is read twice, so for them the rows' SELECT is written out twice.
        source = bracketed(values, "cas_rows") if dialect.stores_ctes else "cas_rows"
        steps = [] if dialect.stores_ctes else [("cas_rows", values)]
        if not (
            shift := [dialect.as_double(Sql(number_literal(value))).text for value in known_shift]
        ):
            steps.append(("cas_shift", self._sample(source)))
            # PostgreSQL runs a join with that sample on one core, but hands scalar subqueries to its workers.
            shift = [
                f"(SELECT cas_s{i} FROM cas_shift)" if dialect.fence else f"cas_s{i}"
                for i in range(len(self._dense))
            ]
            source += "" if dialect.fence else " CROSS JOIN cas_shift"
        columns, groups, source = self._by_tile(shift, source)
        shifts = {f"cas_o{i}": self._by_block(shift, "cas_left", i) for i in sides}
        columns |= {"cas_fence": dialect.fence} if dialect.fence else shifts
        weighted = "cas_w * " if self._weight else ""
        right = "cas_v" if shape.parts > 1 else "cas_u"
        sums = self._counts(groups) | {f"cas_a{i}": f"SUM({weighted}cas_u{i})" for i in sides}
        sums |= {
            f"cas_m{i}": shifts[f"cas_o{i}"] if dialect.fence else f"MIN(cas_o{i})" for i in sides
        }
        sums |= {
            f"cas_p{i}_{j}": f"SUM({weighted}cas_u{i} * {right}{j})" for i, j in shape.products
        }
        return [
            *steps,
            (
                "cas_groups",
                select(
                    sums,
                    bracketed(select(columns, source), "cas_centred"),
                    f"GROUP BY {', '.join(groups)}",
                ),
            ),
        ]

    def _shifted_after(self, values: str) -> list[tuple[str, str]]:
        """The same from one reference to the table. The engine's covariances need no shift, so it is taken from the
        groups' means afterwards, and Σ w (u - s)(v - t) = n cov(w (u - s), v) + (mean of v - t) Σ w (u - s).
        """
        shape, sides = self.shape, range(self.shape.side)
        columns, groups, source = self._by_tile((), "cas_rows")
        right = "v" if shape.parts > 1 else "u"
        weighted = "cas_w * " if self._weight else ""
        counts = self._counts(groups)
        names = [f"{letter}{i}" for letter in dict.fromkeys(("u", right)) for i in sides]
        moments = counts | {f"cas_mean_{own}": f"AVG(cas_{own})" for own in names}
        moments |= {f"cas_with_{own}": f"COVAR_POP(cas_w, cas_{own})" for own in names if weighted}
        moments |= {
            f"cas_c{i}_{j}": f"COVAR_POP({weighted}cas_u{i}, cas_{right}{j})"
            for i, j in shape.products
        }
        overall = []
        for i in range(len(self._dense)):
            mean = f"cas_mean_u{i % shape.side}"
            rows = f"CASE WHEN {mean} IS NOT NULL{f' AND cas_left = {i // shape.side}' * (shape.parts > 1)} THEN cas_n END"
            overall.append(f"SUM({rows} * {mean}) OVER () / SUM({rows}) OVER () AS cas_s{i}")
        shift = [f"cas_s{i}" for i in range(len(self._dense))]
        s, t = ([f"cas_{side[0]}s{i}" for i in sides] for side in ("left", "right"))
        by_side = (
            f"{self._by_block(shift, f'cas_{side}', i)} AS cas_{side[0]}s{i}"
            for side in ("left", "right")
            for i in sides
        )
        shifted = bracketed(select(["cas_moments.*", *overall], "cas_moments"), "cas_overall")
        shifted = bracketed(select(["cas_overall.*", *by_side], shifted), "cas_shifted")
        totals = [
            f"(cas_t * (cas_mean_u{i} - {s[i]}){f' + cas_n * cas_with_u{i}' * bool(weighted)})"
            for i in sides
        ]
        sums = (
            {name: name for name in counts}
            | {f"cas_m{i}": s[i] for i in sides}
            | {f"cas_a{i}": totals[i] for i in sides}
        )
        for i, j in shape.products:
            covariance = f"cas_c{i}_{j}" + (f" - {s[i]} * cas_with_{right}{j}" if weighted else "")
            sums[f"cas_p{i}_{j}"] = (
                f"cas_n * ({covariance}) + {totals[i]} * (cas_mean_{right}{j} - {t[j]})"
            )
        return [
            ("cas_rows", values),
            (
                "cas_moments",
                select(
                    moments,
                    bracketed(select(columns, source), "cas_tiled"),
                    f"GROUP BY {', '.join(groups)}",
                ),
            ),
            ("cas_groups", select(sums, shifted)),
        ]

    def aggregate(
        self,
        table: str,
        condition: Sql | None = None,
        most_rows: int | None = None,
        known_shift: Sequence[float] = (),
        *,
        pooled: bool = False,
    ) -> str:
        """The query. `table` is SQL for a table or a bracketed query, and `condition` comes from `among`."""
        shape = self.shape
        dialect = self._dialect
        values = self._stack(self._rows(), table, condition)
        steps = (
            self._shifted_after(values)
            if dialect.bills_by_bytes
            else self._shifted_first(values, known_shift)
        )
        groupings = [(i, *(*own, -1, -1)[:2]) for i, own in enumerate(shape.groupings)]
        steps.append(
            ("cas_groupings", _constants(groupings, ("cas_grouping", "cas_first", "cas_second")))
        )
        steps.append(("cas_rolled", rolled(shape, dialect, pooled)))
        head = "WITH " + ",\n".join(f"{name} AS (\n{body}\n)" for name, body in steps)
        text = "\n".join(
            filter(
                None,
                [
                    head,
                    final(shape, dialect),
                    f"LIMIT {most_rows}" if most_rows else "",
                    dialect.settings,
                ],
            )
        )
        for count, most, unit in (
            (self._layers.widest, dialect.most_columns, "columns"),
            (len(text), dialect.most_bytes, "letters"),
        ):
            if most and count > most:
                raise SpecError(
                    f"The query for this spec needs {count:,} {unit}, and {dialect.name} allows {most:,}. "
                    "Use fewer terms or knots, or export the table to Parquet and scan that."
                )
        return text
