"""The risks of a grid's settings in environments that they were not fitted on."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from cvar_anchor_scale.arrays import Floats, Ints
from cvar_anchor_scale.models.evaluation import (
    Evaluation,
    evaluate_on_aggregates,
    evaluate_residuals,
)
from cvar_anchor_scale.models.pipeline import fit_settings
from cvar_anchor_scale.models.setting import Setting, least_squares_setting
from cvar_anchor_scale.progress import Advance
from cvar_anchor_scale.selection.validation import Split


@dataclass(frozen=True, eq=False)
class HeldOut:
    """Every model's risk in the test environments of every fold.

    The models are the settings in their order, followed by those of `list_references`. A test is
    one environment in one fold. When partitions are held out, an environment can have several.

    Attributes:
        risks: The mean squared errors, with shape (n_models, n_tests).
        mean_residuals: The mean residuals, with shape (n_models, n_tests).
        weights: The weight of each test's rows, with shape (n_tests,).
        units: The number of each test's environment, with shape (n_tests,). Environments are
            numbered in the order of their names, and are the units that get resampled.
        by_fold: `by_fold[model][fold]` has the model's mean, tail and worst risk in that fold.
        names: For each fold, the names of the environments or partitions that it holds out.
    """

    risks: Floats
    mean_residuals: Floats
    weights: Floats
    units: Ints
    by_fold: list[list[dict[str, float]]]
    names: list[list[str]]

    @property
    def n_units(self) -> int:
        """The number of distinct environments that were tested."""
        return int(self.units.max()) + 1

    @classmethod
    def from_folds(cls, folds: Iterable[tuple[Sequence[Evaluation], list[str]]]) -> HeldOut:
        """Gather the risks of several folds.

        Args:
            folds: For each fold, an evaluation of every model and the names of what it holds out.
        """
        risks = []
        mean_residuals = []
        weights = []
        environments: list[str] = []
        summaries = []
        names = []
        for evaluations, held_out_names in folds:
            risks.append(np.array([evaluation.risks for evaluation in evaluations]))
            mean_residuals.append(
                np.array([evaluation.mean_residuals for evaluation in evaluations])
            )
            # All of a fold's models are tested on the same environments.
            weights.append(evaluations[0].weights)
            environments.extend(evaluations[0].environments)
            summaries.append([_get_risks(evaluation) for evaluation in evaluations])
            names.append(held_out_names)

        summaries_by_model = zip(*summaries, strict=True)
        return cls(
            risks=np.hstack(risks),
            mean_residuals=np.hstack(mean_residuals),
            weights=np.concatenate(weights),
            units=_number_by_name(environments),
            by_fold=[list(model_summaries) for model_summaries in summaries_by_model],
            names=names,
        )


def list_references(settings: Sequence[Setting]) -> list[Setting]:
    """Return least squares with each of the settings' values of `smooth`, as they first occur."""
    intercept_mode = settings[0].intercept_mode
    smooths = dict.fromkeys(setting.smooth for setting in settings)
    return [least_squares_setting(intercept_mode, smooth) for smooth in smooths]


def evaluate_splits(
    splits: Iterable[Split],
    settings: Sequence[Setting],
    tail: float,
    *,
    quiet: bool,
    advance: Advance,
) -> Iterator[tuple[list[Evaluation], list[str]]]:
    """Fit and test the settings and their references, and yield what `HeldOut.from_folds` takes.

    Args:
        splits: The folds, each with its training and test statistics.
        settings: The grid, without its references.
        tail: The share of rows in the tail risk.
        quiet: Whether to give no warnings about the test statistics. The fits never give any.
        advance: It is called after each fit.
    """
    with_references = [*settings, *list_references(settings)]
    for split in splits:
        records = fit_settings(split.train, with_references, quiet=True, advance=advance)
        if callable(split.test):
            evaluations = evaluate_residuals(records, split.test(records), tail, quiet=quiet)
        else:
            evaluations = evaluate_on_aggregates(records, split.test, tail, quiet=quiet)
        yield evaluations, split.held_out


def _get_risks(evaluation: Evaluation) -> dict[str, float]:
    return {
        "mean_risk": evaluation.mean_risk,
        "tail_risk": evaluation.tail_risk,
        "worst_risk": evaluation.worst_risk,
    }


def _number_by_name(environments: Sequence[str]) -> Ints:
    """Return each name's rank among the distinct names: b, a, b gives 1, 0, 1.

    Numbering them in the order in which they come would make the seeded draws depend on the folds.
    """
    rank_of = {name: rank for rank, name in enumerate(sorted(set(environments)))}
    return np.array([rank_of[name] for name in environments], np.int64)
