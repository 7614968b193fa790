"""Turns the aggregate query's result into statistics."""

from __future__ import annotations

import datetime
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cvar_anchor_scale.arrays import Floats, Ints, Mask
from cvar_anchor_scale.errors import DataError, SpecError, warn
from cvar_anchor_scale.expr.keys import MISSING_LEVEL, cross_names, key_text
from cvar_anchor_scale.spec.row_values import RowValue
from cvar_anchor_scale.statistics import limits
from cvar_anchor_scale.statistics.aggregates import Aggregates
from cvar_anchor_scale.statistics.merging import merge
from cvar_anchor_scale.statistics.moments import Moments
from cvar_anchor_scale.warehouse.block_sums import with_blocks
from cvar_anchor_scale.warehouse.shape import CANARY, Shape, Status
from cvar_anchor_scale.warehouse.translation import KeyKind


def key_name(value: Any, kind: KeyKind, term: RowValue | None) -> str:
    """The name of a key as the query returned it. A computed time comes back as seconds."""
    if value is None:
        return ""
    if kind == "time":
        return key_text(datetime.datetime(1970, 1, 1) + datetime.timedelta(seconds=float(value)))
    if kind in ("number", "float32"):
        return key_text(float(value) if kind == "number" else np.float32(value))
    return key_text(value, verbatim=bool(term and term.verbatim))


@dataclass(frozen=True, eq=False)
class Result:
    """The result's columns. Nulls are "" among the names and 0 among the sums."""

    shape: Shape
    names: Mapping[str, Any]
    numbers: Mapping[str, Floats]

    @classmethod
    def of(
        cls,
        shape: Shape,
        columns: Mapping[str, Sequence[Any]],
        kinds: Mapping[str, KeyKind],
        source: str,
    ) -> Result:
        """Check that the columns are the whole, unrounded result for this spec."""
        names = {
            name: np.array(
                [key_name(v, kinds.get(name, "own"), shape.keys.get(name)) for v in columns[name]],
                object,
            )
            for name in shape.text_columns
        }
        raw = {name: np.array(columns[name], float) for name in shape.number_columns}
        later = {name: raw.pop(name) for name in shape.later_columns}
        later = {
            name: values if len(values) else np.full(len(raw["status"]), np.nan)
            for name, values in later.items()
        }
        for name in shape.optional_keys:
            names[name][raw[f"absent_{name}"] == 1] = MISSING_LEVEL
        for i, members in shape.crossed.items():
            if len(members) > 1:
                pairs = zip(*(names[f"level_{own}"] for own in members), strict=True)
                names[f"level_{i}"] = np.array(list(map(cross_names, pairs)), object)
        if set(names["spec"]) - {shape.digest}:
            raise SpecError(
                f"{source} is the result for another spec. Run the query that `cvar-anchor sql` prints for this one."
            )
        if (raw["result_rows"] != len(names["spec"])).any():
            raise DataError(
                f"{source} has {len(names['spec']):,} rows, "
                f"but the query gave {raw['result_rows'].max():,.0f}. Export all of one result, once."
            )
        if (np.abs(raw["canary"] - CANARY) > 1e-15).any():
            raise DataError(
                f"{source} has rounded numbers. Export it as Parquet, or with at least 15 digits."
            )
        needed = (raw["status"] == Status.USED) & (raw["grouping_id"] == 0)
        if not all(np.isfinite(values[needed]).all() for values in raw.values()):
            raise DataError(
                f"{source} has sums that are missing or too large. Rescale the largest feature."
            )
        return cls(
            shape, names, {name: np.nan_to_num(values) for name, values in raw.items()} | later
        )

    def take(self, rows: Mask) -> Result:
        """Some rows."""
        names, numbers = (
            {name: values[rows] for name, values in own.items()}
            for own in (self.names, self.numbers)
        )
        return Result(self.shape, names, numbers)

    def _stacked(self, prefix: str) -> Floats:
        return np.column_stack([self.numbers[f"{prefix}_{i}"] for i in range(self.shape.side)])

    def aggregates(self, *, pooled: bool, budget: int) -> Aggregates:
        """The statistics."""
        shape, status, counts = self.shape, self.numbers["status"], self.numbers["row_count"]
        if (status == Status.NEGATIVE_WEIGHT).any():
            raise DataError(
                f"{counts[status == Status.NEGATIVE_WEIGHT].sum():,.0f} rows have a negative weight. "
                "Leave them out with `where`."
            )
        flags, dropped_by = [*shape.numbers, *shape.keys.values()], Counter[str]()
        for pattern, count in zip(
            self.names["missing"][status == Status.DROPPED],
            counts[status == Status.DROPPED],
            strict=True,
        ):
            dropped_by.update(
                {
                    term.name: int(count)
                    for term, flag in zip(flags, pattern, strict=True)
                    if flag == "y"
                }
            )
        filtered, dropped, weightless = (
            int(counts[status == own].sum())
            for own in (Status.FILTERED, Status.DROPPED, Status.WEIGHTLESS)
        )
        aggregates = Aggregates.empty(shape.spec, pooled=pooled)
        if (is_used := status == Status.USED).any():
            is_dense = np.array([right < shape.blocks for _, right in shape.tiles])[
                self.numbers["tile_id"].astype(int)
            ]
            aggregates, shift = self.take(is_used & is_dense)._dense(budget)
            aggregates = merge([aggregates], pooled=pooled, budget=budget)
            if shape.pieces:
                own = self.take(is_used & ~is_dense)
                aggregates = with_blocks(
                    aggregates, shape, own.names, own.numbers, own._strata(), shift, budget
                )
        return replace(
            aggregates,
            filtered=filtered,
            dropped=dropped,
            weightless=weightless,
            dropped_by=dict(dropped_by),
        )

    def _strata(self) -> list[tuple[str, str]]:
        """Each row's partition and environment."""
        keys = [self.names[name] for name in self.shape.keys if name.startswith("env")]
        count = len(self.names["spec"])
        environments = map(cross_names, zip(*keys, strict=True)) if keys else [""] * count
        return list(zip(self.names.get("part_0", [""] * count), environments, strict=True))

    def _dense(self, budget: int) -> tuple[Aggregates, Floats]:
        """The statistics without any blocks, and the shift that the sums are about."""
        shape, layout = self.shape, replace(self.shape.layout, sparse_terms=())
        strata: dict[tuple[str, str], int] = {}
        stratum = np.array([strata.setdefault(own, len(strata)) for own in self._strata()])
        grouping, levels, codes = self.numbers["grouping_id"].astype(int), [], []
        for i in range(len(layout.levels)):
            known = {
                name: j
                for j, name in enumerate(dict.fromkeys(self.names[f"level_{i}"][grouping == i + 1]))
            }
            levels.append(tuple(known))
            codes.append(np.array([known.get(name, 0) for name in self.names[f"level_{i}"]]))
        sizes = list(map(len, levels))
        limits.check_size(len(strata), len(strata), layout, sizes, copies=3, budget=budget)
        raw = Moments.zeros(
            np.arange(len(strata)),
            shape.side * shape.blocks,
            sizes,
            weighted=bool(shape.spec.weight),
        )
        shift = self._fill(raw, stratum, codes)
        moments = _centred(raw, shift, layout.dense_names)
        moments = moments.take_columns(
            list(range(layout.n_dense)), range(len(levels)), [np.arange(len(own)) for own in levels]
        )
        partitions, names = zip(*strata, strict=True)
        layout = replace(layout, levels=tuple(levels))
        return Aggregates(shape.spec, layout, [*partitions], [*names], moments, False), shift[
            : layout.n_dense
        ]

    def _fill(self, raw: Moments, stratum: Ints, codes: Sequence[Ints]) -> Floats:
        """Add up the sums about the shift, with the first moments in `raw.mean`. Returns the shift."""
        shape, numbers = self.shape, self.numbers
        grouping = numbers["grouping_id"]
        sums = self._stacked("sum")
        shifts = self._stacked("shift")
        shift, first = np.zeros(raw.mean.shape[1]), numbers["tile_id"] == 0
        for tile, (a, b) in enumerate(shape.tiles):
            if b >= shape.blocks:
                continue
            own, left = numbers["tile_id"] == tile, slice(a * shape.side, (a + 1) * shape.side)
            whole = own & (grouping == 0)
            for i, j in shape.products:
                if (row := left.start + i) <= (column := b * shape.side + j):
                    np.add.at(
                        raw.scatter[:, row, column],
                        stratum[whole],
                        numbers[f"product_{i}_{j}"][whole],
                    )
                    raw.scatter[:, column, row] = raw.scatter[:, row, column]
            if a == b:
                shift[left] = shifts[whole][0]
                if (shifts[whole] != shift[left]).any():
                    raise DataError(
                        "The engine computed the shift more than once. Copy the rows to a table and scan that."
                    )
                np.add.at(raw.mean[:, left], stratum[whole], sums[whole])
                with np.errstate(invalid="ignore"):  # they are NaN in a result of format 1
                    np.minimum.at(raw.low[:, left], stratum[whole], self._stacked("low")[whole])
                    np.maximum.at(raw.high[:, left], stratum[whole], self._stacked("high")[whole])
                for i, (level_sum, code) in enumerate(zip(raw.level_sum, codes, strict=True)):
                    rows = own & (grouping == i + 1)
                    np.add.at(level_sum[:, :, left], (stratum[rows], code[rows]), sums[rows])
        whole = first & (grouping == 0)
        np.add.at(
            raw.square_weight,
            stratum[whole],
            numbers.get("square_weight", numbers["weight"])[whole],
        )
        weights = [raw.weight, *raw.level_weight, *raw.pair_weight]
        counts: list[Any] = [raw.rows, *raw.level_rows]
        for targets, values in (
            (weights, numbers["weight"]),
            (counts, numbers["row_count"].astype(np.int64)),
        ):
            for i, (target, members) in enumerate(zip(targets, shape.groupings, strict=False)):
                rows = first & (grouping == i)
                np.add.at(
                    target,
                    (stratum[rows], *(codes[member][rows] for member in members)),
                    values[rows],
                )
        return shift


def _centred(raw: Moments, shift: Floats, names: Sequence[str]) -> Moments:
    offset = raw.mean / raw.weight[:, None]
    scatter = raw.scatter - offset[:, :, None] * raw.mean[:, None, :]
    scatter = (scatter + scatter.swapaxes(1, 2)) / 2
    squares = raw.scatter.diagonal(axis1=1, axis2=2)
    # What is left of a column that is constant in a stratum is rounding, and must not look like variance.
    varies = scatter.diagonal(axis1=1, axis2=2) > 1e-13 * squares
    total = squares.sum(axis=0) - raw.mean.sum(axis=0) ** 2 / raw.weight.sum()
    constant = squares.sum(axis=0) <= raw.weight.sum() * (1e-13 * shift) ** 2
    if len(poor := np.flatnonzero((squares.sum(axis=0) > 1e7 * total) & ~constant)):
        warn(
            f"The first rows are far from the others in {names[poor[0]]}, "
            "so its variance has few exact digits. Filter its outliers."
        )
    offset[:, constant], varies[:, constant] = offset[0, constant], False
    level_sum = [
        (sums - weight[:, :, None] * offset[:, None, :]) * varies[:, None, :]
        for sums, weight in zip(raw.level_sum, raw.level_weight, strict=True)
    ]
    return replace(
        raw,
        mean=shift + offset,
        scatter=scatter * varies[:, :, None] * varies[:, None, :],
        level_sum=tuple(level_sum),
    )
