"""The rows that an aggregate query returned: their keys by name, and where the table's rows went.

The results of the pass, of its released forms and of the residuals all have these columns:
`status`, `missing` and `row_count`, and some of the keys in `RowColumns`.
"""

from __future__ import annotations

import datetime
import functools
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cvar_anchor_scale.arrays import Floats, Ints, Mask
from cvar_anchor_scale.errors import DataError
from cvar_anchor_scale.expr.keys import MISSING_LEVEL, cross_names, key_text, rank_names
from cvar_anchor_scale.spec.row_values import RowValue
from cvar_anchor_scale.warehouse.row_columns import PARTITION_COLUMN, RowColumns, Status
from cvar_anchor_scale.warehouse.translation import KeyKind

_EPOCH = datetime.datetime(1970, 1, 1)


def name_keys(values: Iterable[Any], kind: KeyKind, key: RowValue) -> list[str]:
    """Name the values that a query returned for a key. NULL gets the name ""."""

    def name(value: Any) -> str:
        if value is None:
            return ""
        if kind == "time":
            return key_text(_EPOCH + datetime.timedelta(seconds=float(value)))
        if kind == "number":
            return key_text(float(value))
        if kind == "float32":
            return key_text(np.float32(value))
        return key_text(value, verbatim=key.verbatim)

    name_once = functools.lru_cache(maxsize=None, typed=True)(name)
    names = []
    for value in values:
        can_be_cached = isinstance(value, Hashable)  # A driver may give a list or a bytearray.
        names.append(name_once(value) if can_be_cached else name(value))
    return names


class UnusedRows(NamedTuple):
    """The rows that are in no sum. The fields are those of the same names in `Aggregates`."""

    filtered: int
    dropped: int
    weightless: int
    dropped_by: Mapping[str, int]


class IndexedStrata(NamedTuple):
    """The strata of a result, in order of partition.

    Attributes:
        partitions: Each stratum's partition, with shape (n_strata,).
        environments: Each stratum's environment.
        gram_index: The Gram matrix that each stratum adds to.
        stratum_by_row: Each row's stratum, with shape (n_rows,). It is -1 in a row without one.
        gram_by_row: Each row's Gram matrix.
    """

    partitions: list[str]
    environments: list[str]
    gram_index: Ints
    stratum_by_row: Ints
    gram_by_row: Ints


@dataclass(frozen=True, eq=False)
class ResultRows:
    """Some rows of a result.

    Attributes:
        row_columns: What the query called the spec's values.
        names: The column `missing`, and those of keys, as names. NULL is "".
        numbers: The columns of numbers. NULL is NaN.
    """

    row_columns: RowColumns
    names: Mapping[str, NDArray[np.object_]]
    numbers: Mapping[str, Floats]

    @classmethod
    def read(
        cls,
        columns: Mapping[str, Sequence[Any]],
        row_columns: RowColumns,
        key_kinds: Mapping[str, KeyKind],
        number_columns: Iterable[str],
    ) -> ResultRows:
        """Take the keys that `key_kinds` has, and some numbers, from a result's columns."""
        numbers = {name: np.array(columns[name], float) for name in number_columns}
        names = {"missing": np.array([text or "" for text in columns["missing"]], object)}
        for column, kind in key_kinds.items():
            key = row_columns.keys[column]
            names[column] = np.array(name_keys(columns[column], kind, key), object)
            if f"absent_{column}" in numbers:
                names[column][numbers[f"absent_{column}"] == 1] = MISSING_LEVEL
        return cls(row_columns=row_columns, names=names, numbers=numbers)

    def __len__(self) -> int:
        return len(self.names["missing"])

    def take(self, rows: Mask | Ints) -> ResultRows:
        """Return some of the rows."""
        names = {column: values[rows] for column, values in self.names.items()}
        numbers = {column: values[rows] for column, values in self.numbers.items()}
        return replace(self, names=names, numbers=numbers)

    def take_status(self, status: Status) -> ResultRows:
        """Return the rows that stand for those of the table with this status."""
        return self.take(self.numbers["status"] == status)

    def count_unused(self) -> UnusedRows:
        """Count the table's rows that are in no sum, and refuse any with a negative weight."""
        statuses = self.numbers["status"]
        row_counts = self.numbers["row_count"]
        n_rows = {status: int(row_counts[statuses == status].sum()) for status in Status}
        if n_rows[Status.NEGATIVE_WEIGHT]:
            raise DataError(
                f"{n_rows[Status.NEGATIVE_WEIGHT]:,} rows have a negative weight. "
                "Leave them out with `where`."
            )

        values = [*self.row_columns.numbers, *self.row_columns.keys.values()]
        dropped = self.take_status(Status.DROPPED)
        dropped_by = Counter[str]()
        for letters, count in zip(
            dropped.names["missing"], dropped.numbers["row_count"], strict=True
        ):
            if len(letters or "") != len(values):
                raise DataError(
                    f"The result has {letters!r} in its column `missing`, which the query does "
                    "not write. Export it again, unchanged."
                )
            # The keys of a crossed environment share a name, under which a row counts only once.
            lacking = [
                value.name for value, letter in zip(values, letters, strict=True) if letter == "y"
            ]
            dropped_by.update(dict.fromkeys(lacking, int(count)))
        return UnusedRows(
            filtered=n_rows[Status.FILTERED],
            dropped=n_rows[Status.DROPPED],
            weightless=n_rows[Status.WEIGHTLESS],
            dropped_by=dict(dropped_by),
        )

    def name_environments(self) -> list[str]:
        """Name each row's environment. A spec with anchors has just one, which is named ""."""
        keys = [self.names[column] for column in self.row_columns.environment_columns]
        if not keys:
            return [""] * len(self)
        return [cross_names(parts) for parts in zip(*keys, strict=True)]

    def index_strata(self, has_stratum: Mask, *, pooled: bool) -> IndexedStrata:
        """Number the strata of the rows that have one. All rows must have their partition."""
        partition_names, (partitions,) = rank_names(
            [list(self.names.get(PARTITION_COLUMN, [""] * len(self)))]
        )
        environment_names, (environments,) = rank_names([self.name_environments()])
        pairs = partitions * len(environment_names) + environments
        distinct_pairs = np.unique(pairs[has_stratum])
        stratum_by_row = np.where(has_stratum, np.searchsorted(distinct_pairs, pairs), -1)

        partition_codes, environment_codes = np.divmod(distinct_pairs, len(environment_names))
        return IndexedStrata(
            partitions=[partition_names[code] for code in partition_codes],
            environments=[environment_names[code] for code in environment_codes],
            gram_index=partition_codes if pooled else np.arange(len(distinct_pairs)),
            stratum_by_row=stratum_by_row,
            gram_by_row=partitions if pooled else stratum_by_row,
        )


def index_names(names: Sequence[str], has_name: Mask) -> tuple[tuple[str, ...], Ints]:
    """Return the distinct names of the rows that have one, and each row's index there, or -1."""
    index_of: dict[str, int] = {}
    indices = np.full(len(has_name), -1)
    named_rows = np.flatnonzero(has_name).tolist()
    indices[named_rows] = [index_of.setdefault(names[row], len(index_of)) for row in named_rows]
    return tuple(index_of), indices


def check_finite(sums: Floats) -> Floats:
    """Return sums that a result must have, unless some are NULL or have overflowed."""
    if not np.isfinite(sums).all():
        raise explain_bad_sums()
    return sums


def explain_bad_sums() -> DataError:
    """Return the error for a result that lacks some of its sums."""
    return DataError(
        "The result has sums that are missing or too large. Rescale the largest feature."
    )
