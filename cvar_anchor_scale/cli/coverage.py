"""The command that says which new shifts a fit's guarantee covers."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import click

import cvar_anchor_scale as cas
from cvar_anchor_scale.cli import display, options
from cvar_anchor_scale.errors import format_list

_MOST_ROWS = 20
_MOST_TERMS = 12


class _Need(NamedTuple):
    """The least γ that covers one new environment."""

    environment: str
    n_rows: int
    gamma: float


@options.command()
@click.argument("train")
@click.argument("new")
@click.option("--gamma", default=1.0, help="Count the groups that a fit with this gamma covers.")
@click.option("--alpha", default=0.1, help="The fit's alpha: the share of the rows that it guards.")
@options.intercept
@options.names("--features", "Test only the shifts in these terms of the spec, and in the target.")
@options.as_json
def coverage(
    train: str,
    new: str,
    gamma: float,
    alpha: float,
    intercept: str,
    features: list[str] | None,
    as_json: bool,
) -> None:
    """Find how large a gamma the shifts in new rows call for.

    A group's shift is how far its means of the features and the target lie from those of training.
    A fit limits its error under shifts up to a size that gamma sets, and those are covered. TRAIN
    and NEW are statistics that `scan` wrote with the same spec.
    """
    from cvar_anchor_scale.models.arguments import check_number

    check_number("gamma", gamma)
    training = cas.Statistics.load(train)
    if features is not None:
        training = training.subset(features=features)
    new_statistics = cas.Statistics.load(new)
    found = cas.coverage(training, new_statistics, alpha=alpha, intercept=intercept)

    needs = list(map(_Need, found.environments, found.rows.tolist(), found.gammas.tolist()))
    needs.sort(key=lambda need: -need.gamma)
    if as_json:
        _print_document(found, needs, gamma)
        return
    _print_needs(found, needs, gamma, new_statistics.spec)
    beyond_reach = [need.environment for need in needs if need.gamma == math.inf]
    if beyond_reach:
        _explain_infinity(beyond_reach, training, new_statistics.spec)


def _print_document(found: cas.Coverage, needs: Sequence[_Need], gamma: float) -> None:
    from cvar_anchor_scale.models.setting import encode_infinity

    covered = set(found.covered(gamma))
    entries = [
        {
            "environment": need.environment,
            "rows": need.n_rows,
            "gamma": encode_infinity(need.gamma),
            "covered": need.environment in covered,
        }
        for need in needs
    ]
    document = {"gamma": encode_infinity(gamma), "alpha": found.alpha, "environments": entries}
    display.print_document(document)


def _print_needs(found: cas.Coverage, needs: Sequence[_Need], gamma: float, spec: cas.Spec) -> None:
    from cvar_anchor_scale.spec.wording import name_environment_key, name_environments

    display.print_paragraph(
        "A group's shift is how far its means of the features and the target lie from those of "
        "training. A fit limits its error under shifts up to a size that γ sets, and those are "
        f"covered. A fit with γ={gamma:g} and α={found.alpha:g} covers "
        f"{len(found.covered(gamma)):,} of the {name_environments(spec, len(needs))} in the new "
        "rows."
    )
    finite = [need for need in needs if need.gamma < math.inf]
    if not finite:
        return
    if len(finite) > _MOST_ROWS:
        median = finite[len(finite) // 2].gamma
        display.print_section(
            f"Of the {len(finite):,} that some γ covers, half need no more than about "
            f"γ={median:.3g}, and those below need the most. In a small group, chance alone can "
            "make the shift large."
        )
    display.print_table((name_environment_key(spec), "rows", "γ needed"), finite[:_MOST_ROWS])


def _explain_infinity(names: Sequence[str], training: cas.Statistics, spec: cas.Spec) -> None:
    """Say why no γ covers the named environments, and what can be tested instead."""
    from cvar_anchor_scale.spec.features import Features
    from cvar_anchor_scale.spec.wording import name_environments
    from cvar_anchor_scale.statistics.layout import list_present_terms
    from cvar_anchor_scale.statistics.statistics import as_aggregates

    reason = (
        f"For {name_environments(spec, len(names))} ({format_list(names)}), no γ is large enough. "
        "Such a group is shifted in a direction in which no training group shifted, and γ only "
        "scales the shifts that training saw."
    )
    n_features = len(training.features)
    n_training_groups = len(set(training.environments))
    # With the target there are n_features + 1 directions, and each group spans at most one.
    if n_features >= n_training_groups and not training.spec.anchors:
        reason += (
            f" That is bound to happen here: {name_environments(training.spec, n_training_groups)} "
            f"cannot shift in every direction of {display.format_count(n_features, 'feature')} "
            "and the target."
        )
    display.print_section(f"{reason} It does not mean that a model predicts badly there.")

    present = list_present_terms(training.spec, as_aggregates(training).layout)
    # The marks of missing values are terms too, but the user did not write them.
    flags = Features.of(training.spec).flags
    terms = [name for name in present if name not in flags]
    display.print_section(
        "To test fewer directions, name a term or two with --features. The terms are "
        f"{format_list(terms, _MOST_TERMS)}. Or use `report`, which shows a weaker test: whether "
        "the limit holds for one fitted model."
    )
