"""Checks that the parts of a model file agree with each other, as those of any fit do.

The files of releases up to 0.2.0 have no checksums, so these checks are all that shows a lost level
or share in one. `file_reading` calls them after `file_schema`, which has checked the types. Each
raises a `ValueError` that names the key.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence

from cvar_anchor_scale.errors import SpecError, warn
from cvar_anchor_scale.expr import expression
from cvar_anchor_scale.expr.keys import OTHER_LEVEL, split_crossed
from cvar_anchor_scale.models.record import ModelRecord, Training
from cvar_anchor_scale.spec.features import Features
from cvar_anchor_scale.spec.order import spec_order
from cvar_anchor_scale.spec.spec import Spec
from cvar_anchor_scale.statistics.layout import Layout, list_present_terms

_ROUNDING = 1e-6  # How far a sum of shares may be from 1, or the ends of a range out of order.
_MOST_MAGNITUDE = 1e100


def check_distinct(path: str, names: Sequence[str]) -> None:
    """Check that a list has no name twice."""
    if len(set(names)) < len(names):
        ((name, _),) = Counter(names).most_common(1)
        raise ValueError(f"{path} has {name!r} twice")


def check_known(path: str, names: Iterable[str], known: Collection[str]) -> None:
    """Check that a list or table has only names that the rest of the file leads one to expect."""
    unknown = set(names).difference(known)
    if unknown:
        raise ValueError(f"{path} has {min(unknown)!r}, which does not fit the rest of the file")


def check_order(spec: Spec, order: Mapping[str, Sequence[str]]) -> None:
    """Check that `order` lists just the entries of the spec."""
    tables = spec_order(spec)
    for table_name in sorted({*tables, *order}):
        if sorted(order.get(table_name, ())) != sorted(tables.get(table_name, ())):
            raise ValueError(f"order and spec differ in the names of [{table_name}]")


def check_levels(layout: Layout) -> None:
    """Check each key's levels, and that interactions have the levels of their categoricals."""
    levels = layout.levels_by_key
    for name, key_levels in levels.items():
        if not key_levels:
            raise ValueError(f"levels[{name!r}] is empty")
        check_distinct(f"levels[{name!r}]", key_levels)

    needed = [term.key for term in layout.sparse_terms if term.key is not None]
    for cross in layout.crosses:
        needed += [cross.first, cross.second]
    for name in needed:
        if name not in levels:
            raise ValueError(f"levels lacks the key {name!r}")

    for cross in layout.crosses:
        path = f"levels[{cross.name!r}]"
        pairs = [split_crossed(level) for level in levels[cross.name]]
        if any(len(pair) != 2 for pair in pairs):
            raise ValueError(f"{path} has a level that is not a pair")
        check_known(path, (first for first, _ in pairs), levels[cross.first])
        check_known(path, (second for _, second in pairs), levels[cross.second])


def check_training(training: Training) -> None:
    """Check what the models have in common against their spec and their levels."""
    features = Features.of(training.spec)
    _check_coefficient_counts(training, features)
    _check_rare_levels(training)
    _check_shares(training, features)
    _check_ranges(training)

    if training.least_squares.smooth < 0:
        raise ValueError("least_squares.smooth is negative")
    where = training.row_summary.get("where_for_evaluation")
    if where is not None:
        try:
            expression.check(where, "training.where_for_evaluation")
        except SpecError as error:
            raise ValueError(str(error)) from error


def warn_of_lost_rare_levels(training: Training) -> None:
    """Say so if the file has a pooled level, and not the list of the levels that it stands for.

    Without that, rare levels would count as unseen. But a level of the data's own that has the
    pooled level's name looks the same, so a file without checksums cannot be refused for it.
    """
    for name, levels in training.levels.items():
        may_pool = bool(training.spec.categorical[name].min_rows)
        if may_pool and OTHER_LEVEL in levels and name not in training.rare_levels:
            warn(
                f"The model file does not say which rare levels of {name!r} were pooled in "
                f"{OTHER_LEVEL!r}. That is right if the data has a level of that name. Otherwise "
                "the file is damaged, and rare levels count as unseen."
            )


def check_magnitudes(key: str, records: Sequence[ModelRecord]) -> None:
    """Refuse numbers so large that risks and figures would overflow.

    `records` are the models under `key`, and there is at least one. A fit could give such numbers
    only in absurd units, so they are taken for damage unless checksums vouch for them.
    """
    training = records[0].training
    reference = training.least_squares
    numbers_by_path = {"least_squares": [reference.intercept, *reference.coefficients.values()]}
    for name, means in training.column_means.items():
        numbers_by_path[f"shares[{name!r}]"] = list(means)
    for name, ends in training.usual_ranges.items():
        numbers_by_path[f"ranges[{name!r}]"] = list(ends)
    for index, record in enumerate(records):
        numbers_by_path[f"{key}[{index}]"] = [
            record.intercept,
            *record.coefficients.values(),
            *record.tail.leaders.mean_residuals,
        ]

    for path, numbers in numbers_by_path.items():
        if max(map(abs, numbers)) > _MOST_MAGNITUDE:
            raise ValueError(f"{path} has a number beyond ±{_MOST_MAGNITUDE:g}")


def _check_coefficient_counts(training: Training, features: Features) -> None:
    """Check that each categorical and sparse term has as many coefficients as a fit gives it.

    A categorical lacks its baseline, and a spline its first basis function. So a spline of 6
    functions times a categorical of 3 levels needs 5 × 2 coefficients.
    """
    layout = training.layout
    feature_columns = layout.feature_columns()
    columns = {feature_columns[name] for name in training.least_squares.coefficients}
    levels = layout.feature_levels()
    sparse_names = [term.name for term in layout.sparse_terms]
    for name in (*layout.categoricals, *sparse_names):
        n_needed = 1
        for factor in features.terms[name]:
            n_columns = len(factor.columns or levels[factor.name])
            if factor.term.is_key or factor.term.has_cells:
                n_columns -= 1
            n_needed *= n_columns

        n_present = len(columns.intersection(layout.group_columns[name]))
        if n_present != n_needed:
            raise ValueError(
                f"in least_squares, {name!r} has {n_present} coefficients where {n_needed} are "
                "needed for its spec and levels"
            )


def _check_rare_levels(training: Training) -> None:
    """Check that rare levels have a pooled level to stand for them, and no column of their own."""
    levels = training.levels
    poolable = [name for name in levels if training.spec.categorical[name].min_rows]
    check_known("rare", training.rare_levels, poolable)
    for name, rare_levels in training.rare_levels.items():
        path = f"rare[{name!r}]"
        check_distinct(path, rare_levels)
        unpooled = set(levels[name]) - {OTHER_LEVEL}
        if not rare_levels or OTHER_LEVEL not in levels[name] or unpooled & set(rare_levels):
            raise ValueError(f"{path} does not match levels[{name!r}]")
    for name, shares in training.rare_shares.items():
        if len(shares) != len(training.rare_levels.get(name, ())) or not shares:
            raise ValueError(f"training.rare_shares[{name!r}] does not match rare")


def _check_shares(training: Training, features: Features) -> None:
    """Check the means of the terms' columns, which the first release did not write."""
    spec = training.spec
    layout = training.layout
    column_means = training.column_means

    # Unseen levels get an average over the levels, and a factor one over those it interacts with.
    needed = [name for name in layout.categoricals if spec.categorical[name].unseen]
    for name in list_present_terms(spec, layout):
        needed.extend(spec.interaction.get(name, ()))
    for name in needed:
        if name not in column_means:
            raise ValueError(f"shares lacks the key {name!r}")

    n_columns = {name: len(features.columns(name)) for name in features.dense_terms}
    n_columns |= {name: len(columns) for name, columns in layout.group_columns.items()}
    check_known("shares", column_means, n_columns)
    for name, means in column_means.items():
        path = f"shares[{name!r}]"
        if len(means) != n_columns[name]:
            raise ValueError(f"{path} has {len(means)} values where {n_columns[name]} are needed")

        # A row has one level of a key, and its basis functions of a spline sum to 1.
        is_partition = name in layout.key_names or name in spec.spline
        if is_partition and (min(means) < -_ROUNDING or abs(sum(means) - 1) > _ROUNDING):
            raise ValueError(f"{path} are not shares that sum to 1")


def _check_ranges(training: Training) -> None:
    """Check that each usual range is an interval, and belongs to a number that the models have."""
    numbers = set(training.spec.numeric).intersection(training.layout.numeric)
    check_known("ranges", training.usual_ranges, numbers)
    check_known("training.two_valued", training.two_valued, training.usual_ranges)
    for name, ends in training.usual_ranges.items():
        if len(ends) != 2:
            raise ValueError(f"ranges[{name!r}] is not two numbers")
        low, high = ends
        if low > high and not math.isclose(low, high, rel_tol=_ROUNDING, abs_tol=_ROUNDING):
            raise ValueError(f"ranges[{name!r}] ends before it begins")
