"""The table of errors on other rows, which `evaluate` and `learn` show."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from cvar_anchor_scale.cli import display
from cvar_anchor_scale.cli.model_display import format_r_squared

if TYPE_CHECKING:
    from cvar_anchor_scale.models.evaluation import ConstantModel, Evaluation
    from cvar_anchor_scale.models.record import ModelRecord
    from cvar_anchor_scale.models.residuals import Residuals
    from cvar_anchor_scale.spec.spec import Spec

RISK_HEADS = ("mean\nrisk", "tail\nrisk", "worst\nrisk")


class Comparison(NamedTuple):
    """Some models of one grid and their two yardsticks, all evaluated on the same rows."""

    records: Sequence[ModelRecord]
    residuals: Residuals
    evaluations: Sequence[Evaluation]  # one for each record
    least_squares: Evaluation
    constant: ConstantModel


def define_risks(spec: Spec, tail: float) -> str:
    """Return the sentences that say what the three risks are."""
    from cvar_anchor_scale.spec.wording import name_tail

    return (
        "A risk is a mean squared error. The mean risk is over all rows, the tail risk over "
        f"{name_tail(spec, tail)}, and the worst risk in the single worst group."
    )


def print_comparison(comparison: Comparison, opening: str) -> None:
    """Print the models' errors with a legend. `opening` is followed by the count of rows."""
    from cvar_anchor_scale.models.record import with_least_squares

    display.print_paragraph(_describe_outcome(comparison, opening))

    entries: list[Evaluation | ConstantModel] = list(comparison.evaluations)
    if len(with_least_squares(comparison.records)) > len(comparison.records):
        entries.append(comparison.least_squares)
    entries.append(comparison.constant)
    rows = [
        (
            entry.label,
            f"{entry.rmse:.4g}",
            format_r_squared(entry.r_squared),
            entry.mean_risk,
            entry.tail_risk,
            entry.worst_risk,
        )
        for entry in entries
    ]
    display.print_table(("model", "RMSE", "R²", *RISK_HEADS), rows)

    risks = define_risks(comparison.residuals.spec, comparison.least_squares.tail)
    display.print_section(
        "RMSE is the size of a typical error, and R² the share of the variance that is explained. "
        f"{risks} The constant predicts one number for every row, so any useful model beats it."
    )


def _describe_outcome(comparison: Comparison, opening: str) -> str:
    from cvar_anchor_scale.models.residuals import has_training_rows
    from cvar_anchor_scale.models.setting import as_setting
    from cvar_anchor_scale.selection import verdict
    from cvar_anchor_scale.spec.wording import name_environments, name_tail

    residuals = comparison.residuals
    extent = display.format_count(int(residuals.rows.sum()), "row")
    if not residuals.spec.anchors:
        extent += f" in {name_environments(residuals.spec, len(residuals.environments))}"
    sentences = [f"{opening} {extent}."]

    # Naming the best of several on these same rows would flatter it. That is for `select`.
    evaluation = comparison.evaluations[0]
    reference = comparison.least_squares
    if len(comparison.evaluations) == 1 and as_setting(evaluation) != as_setting(reference):
        tail = name_tail(residuals.spec, evaluation.tail)
        in_tail = verdict.compare_with_least_squares(evaluation.tail_risk, reference.tail_risk)
        overall = verdict.compare_risks(evaluation.mean_risk, reference.mean_risk)
        sentences.append(f"In {tail}, its mean squared error here is {in_tail}.")
        sentences.append(f"Over all rows it is {overall}.")

    if has_training_rows(residuals, comparison.records[0]):
        sentences.append("The training read these rows too, so new rows may have larger errors.")
    return " ".join(sentences)
