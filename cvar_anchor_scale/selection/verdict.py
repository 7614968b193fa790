"""The outcome of a comparison in plain sentences, for the report and the command line."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

from cvar_anchor_scale.models.setting import Setting, is_least_squares
from cvar_anchor_scale.selection.uncertainty import Interval

_VALIDATIONS = {
    "environments": "cross-validation over environments",
    "holdout": "the holdout",
    "partitions": "leaving out one partition at a time",
    "rolling": "rolling forward over partitions",
}


class Outcome(Protocol):
    """What a verdict needs to know of a `Selection`."""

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


def compared(risk: float, reference: float) -> str:
    """How one risk stands to another, such as "7.9% lower"."""
    if reference <= 0 or abs(risk / reference - 1) < 5e-4:
        return "about the same" if reference > 0 or risk <= 0 else "higher"
    return f"{abs(risk / reference - 1):.1%} {'lower' if risk < reference else 'higher'}"


def on_noise(difference: Interval) -> str:
    """Whether a difference in tail risk is more than noise."""
    if difference.low is None or difference.high is None:
        return "With one environment, noise cannot be told from a gain."
    span = (
        "Resampling environments puts the difference in tail risk between "
        f"{difference.low:+.3g} and {difference.high:+.3g} (95%)"
    )
    if difference.high < 0:
        return f"{span}, so the gain is unlikely to be noise."
    return (
        f"{span}, so least squares does better here."
        if difference.low > 0
        else f"{span}, so it may be noise."
    )


def how_chosen(selection: Outcome) -> str:
    """The rule behind a selection."""
    rule = selection.rule
    if rule.get("cautious"):
        by = f"in {rule['by']} risk beyond noise, by {_VALIDATIONS[rule['validation']]}"
        if is_least_squares(selection.model):
            return f"Of {len(selection.scores):,} settings none beat it {by}."
        return f"Of {len(selection.scores):,} settings it is the simplest near the best that beats least squares {by}."
    within = (
        ""
        if rule["allowance"] is None
        else f", among those within {100 * rule['allowance']:g}% of the best mean risk"
    )
    return (
        f"Of {len(selection.scores):,} settings it had the lowest {rule['by']} risk "
        f"by {_VALIDATIONS[rule['validation']]}{within}."
    )


def _against_least_squares(selection: Outcome, risk: str) -> str:
    return compared(
        next(own for own in selection.scores if own["chosen"])[risk], selection.least_squares[risk]
    )


def in_brief(selection: Outcome) -> str:
    """The verdict in a few words."""
    difference = selection.tail_risk_difference
    if is_least_squares(selection.model) and not difference.estimate:
        return "no gain from γ and α"
    noise = (
        "beyond noise" if difference.high is not None and difference.high < 0 else "may be noise"
    )
    return (
        f"tail risk {_against_least_squares(selection, 'tail_risk')} against least squares, {noise}"
    )


def in_full(selection: Outcome) -> str:
    """What was chosen, how, and what it gains."""
    text = f"Chosen: {selection.model.label}. {how_chosen(selection)}"
    if is_least_squares(selection.model) and not selection.model.ridge:
        return text
    tail, mean = (_against_least_squares(selection, risk) for risk in ("tail_risk", "mean_risk"))
    return (
        f"{text} Against least squares its tail risk there is {tail} and its mean risk {mean}. "
        f"{on_noise(selection.tail_risk_difference)} The best of many looks a little better than it is."
    )
