"""The outcome of a comparison in plain sentences, for the report and the command line."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

from cvar_anchor_scale.models.methods import METHODS
from cvar_anchor_scale.models.model import Model, as_record
from cvar_anchor_scale.models.refitting import FEW_ENVIRONMENTS
from cvar_anchor_scale.models.setting import Setting, is_least_squares
from cvar_anchor_scale.selection.caution import LEAST_UNITS
from cvar_anchor_scale.selection.uncertainty import Interval
from cvar_anchor_scale.spec.spec import Spec
from cvar_anchor_scale.spec.wording import name_environments, name_tail

# A smaller relative difference would be shown as 0.0%.
_LEAST_DIFFERENCE = 5e-4
_SAME = "about the same"


class Outcome(Protocol):
    """What a verdict needs to know of a `Selection`, whose module imports this one."""

    @property
    def model(self) -> Model: ...
    @property
    def rule(self) -> Mapping[str, Any]: ...
    @property
    def scores(self) -> Sequence[Mapping[str, Any]]: ...
    @property
    def least_squares(self) -> Mapping[str, float]: ...
    @property
    def tail_risk_difference(self) -> Interval: ...


def in_full(selection: Outcome) -> str:
    """Return a paragraph that says what the chosen model gains, and how it was chosen."""
    model = selection.model
    if is_least_squares(model) and not model.ridge:
        return f"The chosen model is {name_setting(model)}. {describe_rule(selection)}"

    score = get_chosen_score(selection)
    reference = selection.least_squares
    tail = name_tail(model.spec, selection.rule["tail"])
    in_tail = compare_with_least_squares(score["tail_risk"], reference["tail_risk"])
    overall = compare_risks(score["mean_risk"], reference["mean_risk"])
    sentences = [
        f"In {tail}, this model's mean squared error is {in_tail}.",
        f"Over all rows it is {overall}.",
        f"Both were measured on {name_validation_rows(selection)}.",
        _describe_selection_noise(selection),
        describe_rule(selection),
    ]
    if len(selection.scores) > 1:
        sentences.append("The best of many tends to look a little better than it is.")
    sentences.append(_describe_setting(model))
    return " ".join(sentences)


def in_brief(selection: Outcome) -> str:
    """Return the verdict in a few words, such as "no gain over least squares"."""
    difference = selection.tail_risk_difference
    if is_least_squares(selection.model) and not difference.estimate:
        return "no gain over least squares"

    tail_risk = get_chosen_score(selection)["tail_risk"]
    change = compare_risks(tail_risk, selection.least_squares["tail_risk"])
    comparison = f"tail risk {change} against least squares"
    n_environments = _count_validation_environments(selection)
    if n_environments is not None and n_environments < FEW_ENVIRONMENTS:
        return f"{comparison}, too few groups to tell"
    if difference.high is None or difference.high >= 0:
        return f"{comparison}, may be noise"
    if n_environments is None:
        return comparison
    return f"{comparison}, beyond noise"


def describe_rule(selection: Outcome) -> str:
    """Return a sentence or two that say by which rule the model was chosen."""
    rule = selection.rule
    n_settings = len(selection.scores)
    if n_settings == 1:
        return "It was the only setting tried."

    opening = f"Of the {n_settings:,} settings tried"
    if rule["allowance"] is not None:
        opening = (
            f"Of the {n_settings:,} settings tried, those whose error over all rows was within "
            f"{100 * rule['allowance']:g}% of the best were kept. Of those"
        )
    # A rule that was read from a file may lack this key.
    if rule.get("cautious"):
        return _describe_cautious_rule(selection, opening)
    return f"{opening}, it had the lowest validation error {_name_criterion(selection)}."


def describe_noise(difference: Interval, spec: Spec, n_environments: int) -> str:
    """Return a sentence or two on whether a difference in tail risk is more than noise.

    Args:
        difference: A model's tail risk less that of least squares, with its 95% interval.
        spec: The spec whose key names the environments.
        n_environments: The number of environments that were resampled for the interval.
    """
    groups = name_environments(spec, n_environments)
    if difference.low is None or difference.high is None or n_environments == 1:
        return f"With only {groups}, a gain cannot be told from noise."

    interval = _describe_interval(difference, f"the {groups}")
    if n_environments < FEW_ENVIRONMENTS:
        return (
            f"{interval}. With fewer than {FEW_ENVIRONMENTS} groups such an interval is too "
            "narrow, so the difference may be noise."
        )
    if difference.high < 0:
        return f"{interval}, so the gain is unlikely to be noise."
    if difference.low > 0:
        return f"{interval}, so least squares does better there."
    return f"{interval}, so it may be noise."


def compare_risks(risk: float, reference: float) -> str:
    """Return how one risk stands to another, such as "7.9% lower"."""
    if reference <= 0:
        # Nothing can be given as a percentage of a perfect fit's risk.
        return _SAME if risk <= 0 else "higher"

    relative_difference = abs(risk / reference - 1)
    if relative_difference < _LEAST_DIFFERENCE:
        return _SAME
    direction = "lower" if risk < reference else "higher"
    return f"{relative_difference:.1%} {direction}"


def compare_with_least_squares(risk: float, reference: float) -> str:
    """Return the end of a sentence on a risk, such as "7.9% lower than that of least squares"."""
    comparison = compare_risks(risk, reference)
    link = "as" if comparison == _SAME else "than"
    return f"{comparison} {link} that of least squares"


def get_chosen_score(selection: Outcome) -> Mapping[str, Any]:
    """Return the validation risks of the chosen setting."""
    return next(score for score in selection.scores if score["chosen"])


def name_setting(setting: Setting) -> str:
    """Return a setting's label, except that least squares with a ridge gets no γ or α."""
    if is_least_squares(setting):
        return setting.label.replace("anchor γ=1 α=1", "least squares")
    return setting.label


def name_validation_rows(selection: Outcome) -> str:
    """Return the rows that settings were scored on, such as "the holdout"."""
    validation = selection.rule["validation"]
    if validation == "holdout":
        return "the holdout"
    if validation == "partitions":
        return "partitions that were left out of the fit, one at a time"
    if validation == "rolling":
        return "each partition, after a fit on the earlier ones"

    # With very few environments `learn` folds the rows, and so a name is in several folds.
    names = _list_held_out(selection)
    if len(set(names)) < len(names):
        return "rows that were left out of the fit"
    return f"{name_environments(selection.model.spec)} that were left out of the fit"


def _describe_cautious_rule(selection: Outcome, opening: str) -> str:
    spec = selection.model.spec
    criterion = _name_criterion(selection)
    resamples = f"nearly every resample of the {name_environments(spec)}"
    if not is_least_squares(selection.model):
        return (
            f"{opening}, some had a lower validation error than least squares {criterion}, in "
            f"{resamples}. This is the simplest of them that did about as well as the best."
        )

    n_environments = _count_validation_environments(selection)
    if n_environments is not None and n_environments < LEAST_UNITS:
        groups = name_environments(spec, n_environments)
        return f"It was kept because, with only {groups}, no other setting can be shown to beat it."
    return f"{opening}, none had a clearly lower validation error {criterion}."


def _name_criterion(selection: Outcome) -> str:
    """Return the rows whose error decided the choice, such as "over all rows"."""
    spec = selection.model.spec
    if selection.rule["by"] == "mean":
        return "over all rows"
    if selection.rule["by"] == "worst":
        return f"in the worst one of the {name_environments(spec)}"
    return f"in {name_tail(spec, selection.rule['tail'])}"


def _describe_setting(setting: Setting) -> str:
    opening = f"The chosen setting is {name_setting(setting)}"
    meanings = METHODS[setting.method].parameters.values()
    if is_least_squares(setting) or not meanings:
        return f"{opening}."
    return f"{opening}, where {', and '.join(meanings)}."


def _describe_interval(difference: Interval, resampled: str) -> str:
    return (
        f"Resampling {resampled} puts the difference in the worst groups' error between "
        f"{difference.low:+.3g} and {difference.high:+.3g} (a 95% interval)"
    )


def _describe_selection_noise(selection: Outcome) -> str:
    difference = selection.tail_risk_difference
    spec = selection.model.spec
    n_environments = _count_validation_environments(selection)
    if n_environments is not None:
        return describe_noise(difference, spec, n_environments)

    if difference.low is None or difference.high is None:
        return describe_noise(difference, spec, 1)  # Only a single environment gives no interval.
    interval = _describe_interval(difference, f"the tested {name_environments(spec)}")
    return (
        f"{interval}. If that excludes zero, and comes from {FEW_ENVIRONMENTS} groups or more, "
        "you can rely on its sign."
    )


def _count_validation_environments(selection: Outcome) -> int | None:
    """Return how many environments were resampled, or None if a selection does not show it."""
    if "environments" in selection.rule:
        return int(selection.rule["environments"])

    # The files of earlier releases lack that key.
    validation = selection.rule["validation"]
    names = _list_held_out(selection)
    if validation == "environments" and names:
        return len(set(names))

    # A holdout has other environments than training, and rolling does not test one that is only in
    # the first partition. The training's count could overstate either.
    if validation in ("holdout", "rolling"):
        return None
    return int(as_record(selection.model).training.row_summary["environments"])


def _list_held_out(selection: Outcome) -> list[str]:
    return [name for fold in selection.rule.get("held_out", ()) for name in fold]
