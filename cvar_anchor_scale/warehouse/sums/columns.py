"""The columns of the pass's result, which `rollup` writes and `result` reads (docs/formats.md).

Users export a result by hand, so three columns guard against mistakes: `spec` ties it to its spec,
`result_rows` says how many rows it has, and `canary` comes back changed if numbers are rounded.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cvar_anchor_scale.errors import DataError, SpecError
from cvar_anchor_scale.spec.spec import Spec
from cvar_anchor_scale.statistics.cell_plan import PARTITION, STRATUM, Key
from cvar_anchor_scale.warehouse.row_columns import PARTITION_COLUMN, RowColumns
from cvar_anchor_scale.warehouse.sums.plan import SumsPlan

RESULT_VERSION = 2  # `released_result` reads version 1.
GUARD_NUMBERS = ("result_rows", "canary")
SIDES = ("left", "right")

_CANARY = 1 / 3
_CANARY_TOLERANCE = 1e-15  # 15 digits pass


def digest_spec(spec: Spec, version: int = RESULT_VERSION) -> str:
    """Return the text that ties a result to its spec, and to the version of its columns."""
    document = {key: value for key, value in spec.to_dict().items() if key != "csv"}
    return "spec" + hashlib.sha256(json.dumps([version, document]).encode()).hexdigest()[:12]


def check_guards(columns: Mapping[str, Sequence[Any]], digest: str, source: str) -> None:
    """Refuse a result that is for another spec, is not whole, or is rounded."""
    if set(columns["spec"]) - {digest}:
        raise SpecError(
            f"{source} is the result for another spec. Run the query that `cvar-anchor sql` "
            "prints for this one."
        )
    stated_sizes = np.array(columns["result_rows"], float)
    if (stated_sizes != len(stated_sizes)).any():
        raise DataError(
            f"{source} has {len(stated_sizes):,} rows, but the query gave "
            f"{stated_sizes.max():,.0f}. Export all of one result, once."
        )
    if not (np.abs(np.array(columns["canary"], float) - _CANARY) <= _CANARY_TOLERANCE).all():
        raise DataError(
            f"{source} has rounded numbers. Export it as Parquet, or with at least 15 digits."
        )


def name_sums(plan: SumsPlan) -> list[str]:
    """Name the column of each of a plan's sums."""
    return [f"product_{left}_{right}" for left, right in plan.sums]


def list_number_columns(plan: SumsPlan, row_columns: RowColumns) -> list[str]:
    """List the result's columns of numbers, apart from the guards."""
    names = ["status", "left_part", "right_part", "left_cell", "right_cell", "row_count"]
    names += [f"absent_{column}" for column in row_columns.optional_columns]
    if row_columns.spec.weight:
        names.append("square_weight")
    for slot in range(plan.n_dense_slots):
        names += [f"shift_{slot}", f"low_{slot}", f"high_{slot}"]
    return [*names, *name_sums(plan)]


def list_key_columns(key: Key, row_columns: RowColumns) -> list[str]:
    """List the columns that a key has to itself. Cells have none, since they share two."""
    if key == STRATUM:
        return row_columns.environment_columns  # Every row has its partition in any case.
    if key == PARTITION:
        return [PARTITION_COLUMN]
    return [f"level_{key.number}"] if key.kind == "level" else []
