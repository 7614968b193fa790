"""A random sample of rows that several threads add to, in which small groups are not lost.

Each row draws a *lot*, a random number from 0 to 1, and stays if that is below its *chance*. Most
rows share one chance, which is just large enough for the wanted number of them. A row of a small
group has a larger one. A *group* is an environment, a value of a column that has few values, or
the rows in which a column is filled or is empty. Each row of the sample then stands for 1 / chance
rows of the source, which is its weight.

Chances only ever fall as more rows are seen. So rows can be let go at any time, and the sample
does not depend on the order in which batches arrive.
"""

from __future__ import annotations

import threading
from collections import Counter
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cvar_anchor_scale.arrays import Floats, Ints, Mask
from cvar_anchor_scale.arrow_buffers import numbers_to_arrow
from cvar_anchor_scale.expr.types import is_arrow_text
from cvar_anchor_scale.sources.arrays import decode_column, encode_distinct, extract_codes

MOST_WATCHED_ENVIRONMENTS = 5_000
_MOST_WATCHED_VALUES = 256  # of one column
_ROWS_PER_GROUP = (2, 20)  # the least and the most, which a table with few columns gets
_SLACK = 0.5  # Rows are let go whenever this share of the wanted number has been added.


class _Watch(NamedTuple):
    """One way to divide rows into groups: by "environment", or by a column's "values" or "gaps"."""

    what: str
    column: str = ""


_BY_ENVIRONMENT = _Watch("environment")


class _Groups(NamedTuple):
    """Some rows' groups, as `names[codes]`."""

    codes: Ints
    names: Sequence[Hashable]


@dataclass(frozen=True)
class Offer:
    """Some rows, with what decides whether they stay.

    Attributes:
        origin: What must be equal for rows to share a table, besides the types of their columns.
        rows: The columns, as the source has them.
        environments: The name of each row's environment. It may be null once there are too many.
        lots: Each row's lot, or infinity for a row that is of no use.
        read_chances: For each row, the chance that its batch had to be read. Its lot is below that.
    """

    origin: Hashable
    rows: pa.RecordBatch
    environments: pa.Array
    lots: Floats
    read_chances: Floats

    def take(self, is_kept: Mask) -> Offer:
        """Return some of the rows, decoded."""
        indices = np.flatnonzero(is_kept)
        rows = self.rows.take(numbers_to_arrow(indices))
        columns = {name: decode_column(rows, name) for name in rows.schema.names}
        return replace(
            self,
            rows=pa.record_batch(columns),
            environments=self.environments.take(numbers_to_arrow(indices)).cast(pa.string()),
            lots=self.lots[indices],
            read_chances=self.read_chances[indices],
        )


class Reservoir:
    """About `n_rows` rows at random, and some more for the small groups among `n_columns`."""

    def __init__(self, n_rows: int, n_columns: int) -> None:
        self._n_rows = n_rows
        self._rows_per_group = float(np.clip(n_rows / (50 * n_columns), *_ROWS_PER_GROUP))
        self._lock = threading.Lock()
        self._offers: list[Offer] = []
        self._n_rows_added = 0  # since rows were last let go
        self._common_chance = 1.0
        self._group_sizes: dict[_Watch, Counter[Hashable]] = {}  # estimated for the whole source
        self._abandoned: set[_Watch] = set()  # for having too many groups

    @property
    def needs_environments(self) -> bool:
        """Whether offers must name their rows' environments."""
        return _BY_ENVIRONMENT not in self._abandoned

    def add(self, offer: Offer) -> None:
        """Count the groups of one batch, and keep those of its rows that may stay."""
        is_usable = np.isfinite(offer.lots)
        row_weights = is_usable / offer.read_chances
        groups_by_watch = dict(self._find_groups(offer))
        for watch, groups in groups_by_watch.items():
            sizes = np.bincount(groups.codes, row_weights, minlength=len(groups.names))
            self._count(watch, groups.names, sizes.astype(float))
        self._count_filled(offer, groups_by_watch, float(row_weights.sum()))

        kept = offer.take(offer.lots < self._compute_chances(offer, groups_by_watch))
        with self._lock:
            self._offers.append(kept)
            self._n_rows_added += len(kept.lots)
            if self._n_rows_added > _SLACK * self._n_rows:
                self._let_go()

    def finish(self) -> list[tuple[Offer, Floats]]:
        """Return the sample's rows, with the weight of each."""
        self._let_go()
        weighted = []
        for offer in self._offers:
            chances = self._compute_chances(offer, dict(self._find_groups(offer)))
            weighted.append((offer, 1 / np.minimum(chances, offer.read_chances)))
        return weighted

    def _find_groups(self, offer: Offer) -> Iterator[tuple[_Watch, _Groups]]:
        """Divide rows in each way that is still watched. A column without gaps is passed over."""
        if self.needs_environments:
            environments = pa.record_batch({"name": offer.environments})
            yield _BY_ENVIRONMENT, _group_by_value(environments, "name")

        for column, array in zip(offer.rows.schema.names, offer.rows.columns, strict=True):
            if array.null_count or pa.types.is_dictionary(array.type):
                is_null = pc.is_null(array).to_numpy(zero_copy_only=False)
                if is_null.any():
                    yield _Watch("gaps", column), _Groups(is_null.view(np.uint8), [False, True])
            watch = _Watch("values", column)
            if watch not in self._abandoned and _may_hold_labels(array.type):
                yield watch, _group_by_value(offer.rows, column)

    def _count(self, watch: _Watch, names: Sequence[Hashable], sizes: Floats) -> None:
        most = MOST_WATCHED_ENVIRONMENTS if watch == _BY_ENVIRONMENT else _MOST_WATCHED_VALUES
        present = np.flatnonzero(sizes)[: most + 1].tolist()
        with self._lock:
            known_sizes = self._group_sizes.setdefault(watch, Counter())
            for code in present:
                known_sizes[names[code]] += sizes[code]
            if len(known_sizes) > most:
                self._abandoned.add(watch)

    def _count_filled(self, offer: Offer, counted: Mapping[_Watch, _Groups], size: float) -> None:
        """Count all rows as filled in the columns that have no gaps in this batch."""
        for column in offer.rows.schema.names:
            if _Watch("gaps", column) not in counted:
                self._count(_Watch("gaps", column), [False], np.array([size]))

    def _compute_chances(self, offer: Offer, groups_by_watch: Mapping[_Watch, _Groups]) -> Floats:
        """Return each row's chance, by what is known so far."""
        least_chance = self._common_chance
        for column in offer.rows.schema.names:
            if _Watch("gaps", column) not in groups_by_watch:  # Then all these rows are filled.
                (chance,) = self._look_up_chances(_Watch("gaps", column), [False])
                least_chance = max(least_chance, chance)

        chances = np.full(len(offer.lots), least_chance)
        for watch, groups in groups_by_watch.items():
            if watch not in self._abandoned:
                group_chances = self._look_up_chances(watch, groups.names)
                if group_chances.max(initial=0) > least_chance:
                    np.maximum(chances, group_chances[groups.codes], out=chances)
        return chances

    def _look_up_chances(self, watch: _Watch, names: Sequence[Hashable]) -> Floats:
        """Return the chance of each group. One in which no usable row has been seen gets none."""
        known_sizes = self._group_sizes.get(watch, Counter())
        sizes = np.array([known_sizes.get(name, np.inf) for name in names], float)
        return np.asarray(self._rows_per_group / sizes)

    def _let_go(self) -> None:
        """Lower the common chance to fit the wanted rows, and drop those that it leaves out."""
        offers = _join_alike(self._offers)
        lots = np.concatenate([np.zeros(0), *(offer.lots for offer in offers)])
        if len(lots) > self._n_rows:
            first_left_out = float(np.partition(lots, self._n_rows)[self._n_rows])
            self._common_chance = min(self._common_chance, first_left_out)

        self._offers = []
        self._n_rows_added = 0
        for offer in offers:
            is_kept = offer.lots < self._compute_chances(offer, dict(self._find_groups(offer)))
            if is_kept.any():
                self._offers.append(offer.take(is_kept))


def _may_hold_labels(data_type: pa.DataType) -> bool:
    if pa.types.is_dictionary(data_type):
        data_type = data_type.value_type
    is_number = pa.types.is_integer(data_type) or data_type in (pa.float32(), pa.float64())
    return bool(is_number or pa.types.is_boolean(data_type) or is_arrow_text(data_type))


def _group_by_value(rows: pa.RecordBatch, column: str) -> _Groups:
    coded = extract_codes(rows, column) or encode_distinct(decode_column(rows, column))
    # NaN equals nothing, so it could not be looked up.
    names = [None if name != name else name for name in coded.values.to_pylist()]
    return _Groups(codes=coded.codes, names=names)


def _join_alike(offers: Sequence[Offer]) -> list[Offer]:
    """Join the offers that have the same origin and the same columns."""
    offers_by_kind: dict[Hashable, list[Offer]] = {}
    for offer in offers:
        offers_by_kind.setdefault((offer.origin, offer.rows.schema), []).append(offer)
    return [
        Offer(
            origin=alike[0].origin,
            rows=pa.concat_batches([offer.rows for offer in alike]),
            environments=pa.concat_arrays([offer.environments for offer in alike]),
            lots=np.concatenate([offer.lots for offer in alike]),
            read_chances=np.concatenate([offer.read_chances for offer in alike]),
        )
        for alike in offers_by_kind.values()
    ]
