"""Tiny sources made from columns, and ways to see what a scan makes of each of their rows.

Every source has a column `id` that counts its rows from 0. With `id` as the environment, each row
is a stratum, whose mean target is that row's value.
"""

import pandas as pd
import pyarrow as pa

import cvar_anchor_scale as cas


def make_table(**columns):
    """Return an Arrow table, whose columns have types."""
    table = pa.table(columns)
    return table.add_column(0, "id", pa.array(range(len(table))))


def write_csv(folder, name="t.csv", **columns):
    """Write a text file, whose columns have no types, and return its path."""
    pd.DataFrame(columns).rename_axis("id").to_csv(folder / name)
    return folder / name


def scan(source, **keys):
    """Scan with these keys as the spec. The target and the environment are constant by default."""
    return cas.scan({"target": "1", "environment": "1"} | keys, source)


def filter_ids(source, where, **keys):
    """Return the `id` of each row that passes a filter."""
    statistics = scan(source, where=where, environment="id", **keys)
    return [int(name) for name in statistics.environments]


def compute(source, expression, **keys):
    """Return an expression's value in each row where it has one."""
    statistics = scan(source, target=expression, environment="id", **keys)
    return statistics.to_arrow()["target_mean"].to_pylist()
