"""Tells a user when rows are unlike those of training, although each gets a prediction.

Prediction and all routes of evaluation count such rows in their own ways, and report them here.
"""

from __future__ import annotations

from collections.abc import Mapping

from cvar_anchor_scale.errors import format_list, warn
from cvar_anchor_scale.spec.spec import Spec

# Missing values get a warning if, at twice training's odds, so many would come this seldom.
_ODDS_RATIO = 2
_MOST_CHANCE = 0.01


def describe_unseen(spec: Spec, unseen_rows: Mapping[str, int], most: int = 8) -> list[str]:
    """Return a sentence for the unseen levels that got the baseline, and one for the average.

    `unseen_rows` counts rows under labels such as "kind=new". Each sentence names `most` of them.
    """
    averaged = tuple(f"{name}=" for name, term in spec.categorical.items() if term.unseen)
    levels_by_outcome: dict[str, list[str]] = {"count as the baseline": [], "get the average": []}
    for label, n_rows in unseen_rows.items():
        outcome = "get the average" if label.startswith(averaged) else "count as the baseline"
        levels_by_outcome[outcome].append(f"{label} ({n_rows:,} rows)")
    return [
        f"Levels that training never saw {outcome}: {format_list(_take_turns(levels), most)}."
        for outcome, levels in levels_by_outcome.items()
        if levels
    ]


def _take_turns(labels: list[str]) -> list[str]:
    """Put each key's first level before any key's second, so that a short list names every key."""
    n_listed: dict[str, int] = {}
    turns = {}
    for label in labels:
        key, _, _ = label.partition("=")
        turns[label] = n_listed[key] = n_listed.get(key, 0) + 1
    return sorted(labels, key=turns.__getitem__)


def warn_of_unseen(spec: Spec, unseen_rows: Mapping[str, int]) -> None:
    """Say which levels training never saw, if there are any, and what they got."""
    if unseen_rows:
        warn(" ".join(describe_unseen(spec, unseen_rows)))


def warn_of_missing(
    missing_rows: Mapping[str, int], n_rows: int, trained_shares: Mapping[str, float]
) -> None:
    """Name the terms whose value is missing far more often than in training.

    `missing_rows` says how many of `n_rows` lack each term's value, and were kept all the same.
    """
    terms = [
        f"{name} ({n_missing:,} of {n_rows:,} rows, {100 * trained_shares[name]:.2g}% in training)"
        for name, n_missing in missing_rows.items()
        if name in trained_shares and _is_unusual(n_missing, n_rows, trained_shares[name])
    ]
    if terms:
        warn(
            f"Values are missing far more often than in training: {format_list(terms)}. Those rows "
            "get the term's stand-in, or its level for missing values. Check the source's columns."
        )


def _is_unusual(n_missing: int, n_rows: int, trained_share: float) -> bool:
    """Whether so many missing values are beyond both chance and a mild drift."""
    if n_missing <= trained_share * n_rows:
        return False
    from scipy.special import betainc  # This takes long to load, and is seldom needed.

    raised = _ODDS_RATIO * trained_share
    tolerated_share = raised / (raised + 1 - trained_share)
    # For a binomial count X of n trials with the chance p, P(X ≥ k) = I_p(k, n - k + 1).
    return bool(betainc(n_missing, n_rows - n_missing + 1, tolerated_share) < _MOST_CHANCE)
