"""Splits statistics into training and validation parts, without looking at a row."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cvar_anchor_scale.errors import SpecError, check_choice, warn
from cvar_anchor_scale.models.arguments import check_whole_number
from cvar_anchor_scale.spec.spec import Spec
from cvar_anchor_scale.statistics.aggregates import Aggregates, require_full
from cvar_anchor_scale.statistics.limits import default_budget
from cvar_anchor_scale.statistics.merging import merge, merge_partitions
from cvar_anchor_scale.statistics.subsetting import select_strata, split_by_partition

VALIDATIONS = ("environments", "holdout", "partitions", "rolling")


@dataclass(frozen=True, eq=False)
class Split:
    """One fold, with the names of the environments or partitions that it holds out."""

    train: Aggregates
    test: Aggregates
    held_out: list[str]


def check_validation(spec: Spec, validation: str) -> None:
    """Refuse a kind of validation that no statistics of this spec could serve."""
    check_choice("validation", validation, VALIDATIONS)
    if validation == "environments" and spec.anchors:
        raise SpecError(
            "A spec with [anchors] has no environments to fold. Validate by holdout or by partitions."
        )
    if validation in ("partitions", "rolling") and not spec.partition:
        raise SpecError(
            f"Validation by {validation!r} needs two or more partitions. Set `partition` in the spec."
        )


def _folds(aggregates: Aggregates, folds: int, seed: int) -> Iterator[Split]:
    aggregates = merge_partitions(aggregates)
    if (count := len(aggregates.environments)) < check_whole_number("folds", folds, 2):
        raise SpecError(
            f"{folds} folds need at least {folds} environments, and there are {count}. Lower folds."
        )
    fold = (
        np.random.default_rng(check_whole_number("seed", seed, 0, 2**63)).permutation(count) % folds
    )
    for k in range(folds):
        test = select_strata(aggregates, np.flatnonzero(fold == k))
        yield Split(select_strata(aggregates, np.flatnonzero(fold != k)), test, test.environments)


def _running_totals(
    parts: Sequence[Aggregates], start: Aggregates | None, budget: int
) -> Iterator[Aggregates | None]:
    """For each part, `start` merged with all the parts before it."""
    for part in parts[:-1]:
        yield start
        start = part if start is None else merge([start, part], budget=budget)
    yield start


def _all_others(parts: Sequence[Aggregates], budget: int) -> Iterator[Aggregates | None]:
    """For each part, all the others merged: those before it with those after it.

    Subtracting the part from the total would cost the digits that it dominates. Keeping every total from the end would
    double the memory, so only every √n-th is kept, and those between are made again.
    """
    step, backwards = max(1, int(len(parts) ** 0.5)), parts[::-1]
    after = enumerate(_running_totals(backwards, None, budget))
    kept = [(i, total) for i, total in after if i % step == 0]
    before = _running_totals(parts, None, budget)
    for i, start in reversed(kept):
        for later in reversed(list(_running_totals(backwards[i : i + step], start, budget))):
            sides = [side for side in (next(before), later) if side]
            yield merge(sides, budget=budget) if len(sides) > 1 else sides[0]


def _by_partitions(aggregates: Aggregates, validation: str) -> Iterator[Split]:
    named = split_by_partition(aggregates)
    if len(named) < 2:
        raise SpecError(
            f"Validation by {validation!r} needs two or more partitions, and there is one."
        )
    if validation == "rolling" and not all(name.lstrip("-")[:1].isdigit() for name in named):
        warn(
            f"Rolling validation takes the partitions in this order: {', '.join([*named][:12])}. Is it that of time?"
        )
    parts = [
        replace(part, partitions=[""] * len(part.partitions), inputs=(), scan_counts=())
        for part in named.values()
    ]
    budget = default_budget()
    trains = (
        _running_totals(parts, None, budget)
        if validation == "rolling"
        else _all_others(parts, budget)
    )
    return (
        Split(train, test, [name])
        for name, test, train in zip(named, parts, trains, strict=True)
        if train
    )


def splits(
    aggregates: Aggregates, validation: str, holdout: Aggregates | None, folds: int, seed: int
) -> Iterator[Split]:
    """The folds of a kind of validation, made one at a time."""
    check_validation(aggregates.spec, validation)
    if (validation == "holdout") != (holdout is not None):
        raise SpecError("Give holdout statistics if and only if validation is 'holdout'.")
    if holdout is not None:
        same_inputs = {digest for _, digest in aggregates.inputs} & {
            digest for _, digest in holdout.inputs
        }
        if same_inputs and not aggregates.strata().isdisjoint(holdout.strata()):
            warn(
                "The holdout shares rows with the training statistics, so its scores are too good."
            )
        return iter([Split(aggregates, holdout, [])])
    require_full(aggregates, "Cross-validation")
    return (
        _folds(aggregates, folds, seed)
        if validation == "environments"
        else _by_partitions(aggregates, validation)
    )
