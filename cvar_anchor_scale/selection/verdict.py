"""The outcome of a comparison in plain sentences, for the report and the command line."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

from cvar_anchor_scale.models.setting import Setting, is_least_squares
from cvar_anchor_scale.selection.uncertainty import Interval

_VALIDATION_PHRASES = {
    "environments": "cross-validation over environments",
    "holdout": "the holdout",
    "partitions": "leaving out one partition at a time",
    "rolling": "rolling forward over partitions",
}
# A smaller relative difference would be shown as 0.0%.
_LEAST_DIFFERENCE = 5e-4


class Outcome(Protocol):
    """What a verdict needs to know of a `Selection`, whose module imports this one."""

    @property
    def model(self) -> Setting: ...
    @property
    def rule(self) -> Mapping[str, Any]: ...
    @property
    def scores(self) -> Sequence[Mapping[str, Any]]: ...
    @property
    def least_squares(self) -> Mapping[str, float]: ...
    @property
    def tail_risk_difference(self) -> Interval: ...


def in_full(selection: Outcome) -> str:
    """Return a paragraph that says what was chosen, how, and what it gains."""
    model = selection.model
    choice = f"Chosen: {model.label}. {describe_rule(selection)}"
    if is_least_squares(model) and not model.ridge:
        return choice

    tail = _compare_with_least_squares(selection, "tail_risk")
    mean = _compare_with_least_squares(selection, "mean_risk")
    sentences = [
        choice,
        f"Against least squares its tail risk there is {tail} and its mean risk {mean}.",
        describe_noise(selection.tail_risk_difference),
        "The best of many looks a little better than it is.",
    ]
    return " ".join(sentences)


def in_brief(selection: Outcome) -> str:
    """Return the verdict in a few words, such as "no gain from γ and α"."""
    difference = selection.tail_risk_difference
    if is_least_squares(selection.model) and not difference.estimate:
        return "no gain from γ and α"

    tail = _compare_with_least_squares(selection, "tail_risk")
    is_clear_gain = difference.high is not None and difference.high < 0
    noise = "beyond noise" if is_clear_gain else "may be noise"
    return f"tail risk {tail} against least squares, {noise}"


def describe_rule(selection: Outcome) -> str:
    """Return a sentence that says by which rule the model was chosen."""
    rule = selection.rule
    opening = f"Of {len(selection.scores):,} settings"
    criterion = f"{rule['by']} risk"
    validation = _VALIDATION_PHRASES[rule["validation"]]

    # A rule that was read from a file may lack this key.
    if rule.get("cautious"):
        test = f"in {criterion} beyond noise, by {validation}"
        if is_least_squares(selection.model):
            return f"{opening} none beat it {test}."
        return f"{opening} it is the simplest near the best that beats least squares {test}."

    sentence = f"{opening} it had the lowest {criterion} by {validation}"
    if rule["allowance"] is not None:
        percent = 100 * rule["allowance"]
        sentence += f", among those within {percent:g}% of the best mean risk"
    return f"{sentence}."


def describe_noise(difference: Interval) -> str:
    """Return a sentence that says whether a difference in tail risk is more than noise."""
    if difference.low is None or difference.high is None:
        return "With one environment, noise cannot be told from a gain."

    if difference.high < 0:
        conclusion = "the gain is unlikely to be noise"
    elif difference.low > 0:
        conclusion = "least squares does better here"
    else:
        conclusion = "it may be noise"
    return (
        "Resampling environments puts the difference in tail risk between "
        f"{difference.low:+.3g} and {difference.high:+.3g} (95%), so {conclusion}."
    )


def compare_risks(risk: float, reference: float) -> str:
    """Return how one risk stands to another, such as "7.9% lower"."""
    if reference <= 0:
        # Nothing can be given as a percentage of a perfect fit's risk.
        return "about the same" if risk <= 0 else "higher"

    relative_difference = abs(risk / reference - 1)
    if relative_difference < _LEAST_DIFFERENCE:
        return "about the same"
    direction = "lower" if risk < reference else "higher"
    return f"{relative_difference:.1%} {direction}"


def _compare_with_least_squares(selection: Outcome, risk_name: str) -> str:
    chosen_score = next(score for score in selection.scores if score["chosen"])
    return compare_risks(chosen_score[risk_name], selection.least_squares[risk_name])
