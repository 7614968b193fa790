"""Splits statistics into training and validation parts, without looking at a row."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cvar_anchor_scale.errors import SpecError, check_choice, warn
from cvar_anchor_scale.models.arguments import check_seed, check_whole_number
from cvar_anchor_scale.models.residuals import ComputeResiduals
from cvar_anchor_scale.spec.spec import Spec
from cvar_anchor_scale.statistics.aggregates import Aggregates, require_full
from cvar_anchor_scale.statistics.limits import default_budget
from cvar_anchor_scale.statistics.merging import merge, merge_partitions
from cvar_anchor_scale.statistics.subsetting import select_strata, split_by_partition

VALIDATIONS = ("environments", "holdout", "partitions", "rolling")
_MOST_PARTITIONS_SHOWN = 12


@dataclass(frozen=True, eq=False)
class Split:
    """One fold of a validation.

    Attributes:
        train: The statistics to fit on.
        test: The statistics to score on, or a function that reads a holdout's rows.
        held_out: The names of the environments or partitions in `test`. A holdout has none.
    """

    train: Aggregates
    test: Aggregates | ComputeResiduals
    held_out: list[str]


def check_validation(spec: Spec, validation: str) -> None:
    """Refuse a kind of validation that no statistics of this spec could serve."""
    check_choice("validation", validation, VALIDATIONS)
    if validation == "environments" and spec.anchors:
        raise SpecError(
            "A spec with [anchors] has no environments to fold. "
            "Validate by holdout or by partitions."
        )
    if validation in ("partitions", "rolling") and not spec.partition:
        raise SpecError(
            f"Validation by {validation!r} needs two or more partitions. "
            "Set `partition` in the spec."
        )


def make_splits(
    aggregates: Aggregates,
    validation: str,
    holdout: Aggregates | ComputeResiduals | None,
    n_folds: int,
    seed: int,
) -> Iterator[Split]:
    """Return the folds of a validation. They are made one at a time, as each may be large.

    Args:
        aggregates: The training statistics.
        validation: What to hold out, which is one of `VALIDATIONS`.
        holdout: What to test on for validation by "holdout", and None for any other.
        n_folds: The number of folds for validation by "environments".
        seed: The seed with which the environments are dealt into those folds.
    """
    check_validation(aggregates.spec, validation)
    if (validation == "holdout") != (holdout is not None):
        raise SpecError("Give holdout statistics if and only if validation is 'holdout'.")

    if holdout is not None:
        if isinstance(holdout, Aggregates):
            _warn_of_shared_rows(aggregates, holdout)
        return iter([Split(train=aggregates, test=holdout, held_out=[])])

    require_full(aggregates, "Cross-validation")
    if validation == "environments":
        return _split_environments(aggregates, n_folds, seed)
    return _split_partitions(aggregates, validation)


def _warn_of_shared_rows(train: Aggregates, holdout: Aggregates) -> None:
    train_digests = {digest for _, digest in train.inputs}
    holdout_digests = {digest for _, digest in holdout.inputs}
    if train_digests.isdisjoint(holdout_digests):
        return
    # Subsets of one scan have the same inputs, but share rows only if they share a stratum too.
    if not train.strata().isdisjoint(holdout.strata()):
        warn("The holdout shares rows with the training statistics, so its scores are too good.")


def _split_environments(aggregates: Aggregates, n_folds: int, seed: int) -> Iterator[Split]:
    """Deal the environments into folds at random, and hold out each fold in turn."""
    # With the partitions merged, each stratum is a whole environment.
    aggregates = merge_partitions(aggregates)
    n_environments = len(aggregates.environments)
    if n_environments < check_whole_number("folds", n_folds, 2):
        raise SpecError(
            f"{n_folds} folds need at least {n_folds} environments, "
            f"and there are {n_environments}. Lower folds."
        )

    rng = np.random.default_rng(check_seed(seed))
    fold_of_environment = rng.permutation(n_environments) % n_folds

    def hold_out(fold: int) -> Split:
        is_held_out = fold_of_environment == fold
        test = select_strata(aggregates, np.flatnonzero(is_held_out))
        train = select_strata(aggregates, np.flatnonzero(~is_held_out))
        return Split(train=train, test=test, held_out=test.environments)

    # A generator would put off the checks above too, until the first fold is asked for.
    return map(hold_out, range(n_folds))


def _split_partitions(aggregates: Aggregates, validation: str) -> Iterator[Split]:
    """Hold out each partition in turn, and train on the others or, if rolling, the earlier ones."""
    part_by_name = split_by_partition(aggregates)
    names = list(part_by_name)
    if len(names) < 2:
        raise SpecError(
            f"Validation by {validation!r} needs two or more partitions, and there is one."
        )

    parts = [_forget_origin(part) for part in part_by_name.values()]
    budget = default_budget()
    if validation == "rolling":
        _warn_of_doubtful_order(names)
        trains = _merge_earlier_parts(parts, None, budget)
    else:
        trains = _merge_other_parts(parts, budget)

    # When rolling, the first partition has nothing before it to train on.
    return (
        Split(train=train, test=test, held_out=[name])
        for name, test, train in zip(names, parts, trains, strict=True)
        if train is not None
    )


def _warn_of_doubtful_order(names: Sequence[str]) -> None:
    """Warn unless every partition's name starts like a number or a date."""
    initials = [name.lstrip("-")[:1] for name in names]
    if not all(initial.isdigit() for initial in initials):
        shown = ", ".join(names[:_MOST_PARTITIONS_SHOWN])
        warn(f"Rolling validation takes the partitions in this order: {shown}. Is it that of time?")


def _forget_origin(part: Aggregates) -> Aggregates:
    """Drop a partition's name and inputs, so that merging gives one stratum per environment."""
    unnamed = [""] * len(part.partitions)
    return replace(part, partitions=unnamed, inputs=(), scan_counts=())


def _merge_earlier_parts(
    parts: Sequence[Aggregates], start: Aggregates | None, budget: int
) -> Iterator[Aggregates | None]:
    """Yield, for each part, `start` merged with all the parts before it. None stands for no rows.

    For the parts a, b, c and no start, that is None, a, a + b.
    """
    total = start
    for part in parts[:-1]:
        yield total
        total = part if total is None else merge([total, part], budget=budget)
    yield total


def _merge_later_parts(parts: Sequence[Aggregates], budget: int) -> Iterator[Aggregates | None]:
    """Yield, for each part, all the parts after it merged. For a, b, c that is c + b, c, None.

    These totals grow from the end, but are wanted from the start. Keeping them all would double
    the memory, so only every √n-th is kept, and those between are made again.
    """
    backwards = parts[::-1]
    step = max(1, int(len(parts) ** 0.5))
    checkpoints = []
    for index, total in enumerate(_merge_earlier_parts(backwards, None, budget)):
        if index % step == 0:
            checkpoints.append((index, total))

    for index, checkpoint in reversed(checkpoints):
        stretch = backwards[index : index + step]
        # The list has no name, so that it is freed before the next one is made.
        yield from reversed(list(_merge_earlier_parts(stretch, checkpoint, budget)))


def _merge_other_parts(parts: Sequence[Aggregates], budget: int) -> Iterator[Aggregates | None]:
    """Yield, for each part, all the others merged: those before it with those after it.

    Subtracting the part from the total would be simpler, but would cost the digits that the part
    dominates.
    """
    earlier_totals = _merge_earlier_parts(parts, None, budget)
    for later in _merge_later_parts(parts, budget):
        earlier = next(earlier_totals)
        if earlier is None:
            yield later
        elif later is None:
            yield earlier
        else:
            yield merge([earlier, later], budget=budget)
