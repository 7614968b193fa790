"""What queries and their results call a spec's keys, and how they say what became of a row.

Results of released queries use these names and numbers too, so none of them may change.
"""

from __future__ import annotations

from collections import Counter
from enum import IntEnum

from cvar_anchor_scale.spec.resolve import list_row_values
from cvar_anchor_scale.spec.row_values import RowValue
from cvar_anchor_scale.spec.spec import Spec

PARTITION_COLUMN = "part_0"

_PREFIX_BY_ROLE = {
    "categorical": "level",
    "anchor_key": "level",
    "partition": "part",
    "environment": "env",
}


class Status(IntEnum):
    """What became of a row."""

    USED = 0
    FILTERED = 1
    DROPPED = 2
    WEIGHTLESS = 3
    NEGATIVE_WEIGHT = 4


class RowColumns:
    """A spec's row values, as the columns of a query.

    For dropped rows, a result's column `missing` has a letter for each number and then each key:
    "y" if the rows lack it, and "n" if not.

    Attributes:
        spec: The spec.
        numbers: The values that must be finite.
        keys: The keys by their columns' names: level_0, level_1, ..., part_0, env_0, and so on.
        environment_columns: The names of those that make up the environment.
        optional_columns: The names of those whose missing values are a level. The further column
            `absent_<name>` marks that level, since a CSV file may not tell NULL from empty text.
    """

    def __init__(self, spec: Spec) -> None:
        self.spec = spec
        self.numbers: list[RowValue] = []
        self.keys: dict[str, RowValue] = {}
        n_by_prefix = Counter[str]()
        for value in list_row_values(spec):
            if prefix := _PREFIX_BY_ROLE.get(value.role):
                self.keys[f"{prefix}_{n_by_prefix[prefix]}"] = value
                n_by_prefix[prefix] += 1
            elif value.role != "where":
                self.numbers.append(value)

        keys = self.keys.items()
        self.environment_columns = [name for name, key in keys if key.role == "environment"]
        self.optional_columns = [name for name, key in keys if key.has_missing_level]
