"""Walks a grid of settings in the order that is fastest, and insists on a certificate for each.

Settings with the same penalties share one whitening. Among those, each fit starts from the solution
of a neighbour, whose tail is usually almost the same. `pipeline` and the bootstrap both solve here.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cvar_anchor_scale.errors import CertificateError
from cvar_anchor_scale.models.design import Design
from cvar_anchor_scale.models.setting import Setting
from cvar_anchor_scale.models.whitened_design import (
    Optimum,
    WhitenedDesign,
    can_use_span,
    needs_streaming,
)
from cvar_anchor_scale.solve.cutting import AnchorPass
from cvar_anchor_scale.solve.problem import PROMISED_GAP
from cvar_anchor_scale.solve.whitening import Whitening


class SolvedSetting(NamedTuple):
    """One setting's certified optimum, with the coordinates in which it was found."""

    setting_index: int
    optimum: Optimum
    whitening: Whitening


def solve_grid(
    design: Design,
    settings: Sequence[Setting],
    anchor_pass: AnchorPass | None = None,
    *,
    is_rough: bool = False,
) -> Iterator[SolvedSetting]:
    """Yield the optimum of each setting, not in their order, or raise a `CertificateError`.

    `anchor_pass` is for the settings that need more anchor rows than the statistics keep. With
    `is_rough` the optima are only near ones, and their gaps are not checked.
    """
    for group in _group_by_whitening(design, settings):
        current = next(iter(group.values()))  # This is the setting that an error will name.
        try:
            whitened = WhitenedDesign(design, list(group.values()), is_rough=is_rough)
            streamed = _solve_streamed_settings(whitened, group, anchor_pass)

            start = None
            for index in _order_for_warm_starts(group):
                current = group[index]
                if index in streamed:
                    optimum = streamed[index]
                    start = None
                else:
                    optimum, start = whitened.solve(current, start)
                if not is_rough:
                    _check_certified(current, optimum)
                yield SolvedSetting(index, optimum, whitened.whitening)
        except np.linalg.LinAlgError as error:
            raise _build_certificate_error(current, str(error)) from error


def _group_by_whitening(design: Design, settings: Sequence[Setting]) -> list[dict[int, Setting]]:
    """Return the groups of settings that can share their coordinates, each by its index."""
    groups: dict[tuple[object, ...], dict[int, Setting]] = defaultdict(dict)
    for index, setting in enumerate(settings):
        key = (
            setting.ridge,
            setting.l1_ratio,
            setting.intercept_mode,
            setting.smooth,
            can_use_span(design, setting),
        )
        groups[key][index] = setting
    return list(groups.values())


def _solve_streamed_settings(
    whitened: WhitenedDesign, group: Mapping[int, Setting], anchor_pass: AnchorPass | None
) -> dict[int, Optimum]:
    """Solve those of a group's settings that need passes over the anchors, all in the same ones."""
    indices = [index for index in group if needs_streaming(whitened.design, group[index])]
    if not indices:
        return {}
    optima = whitened.solve_streamed([group[index] for index in indices], anchor_pass)
    return dict(zip(indices, optima, strict=True))


def _order_for_warm_starts(group: Mapping[int, Setting]) -> list[int]:
    """Return the settings' indices in an order in which each is next to the one before.

    The walk goes up and down along γ, for one α or radius after another. For example, (γ, α) goes
    (1, 1), (4, 1), (4, 0.1), (1, 0.1).
    """
    lines: dict[tuple[float, float], list[int]] = defaultdict(list)
    for index, setting in group.items():
        lines[-setting.alpha, setting.radius or 0].append(index)

    order = []
    is_downward = False
    for line in sorted(lines):
        order += sorted(lines[line], key=lambda index: group[index].gamma, reverse=is_downward)
        is_downward = not is_downward
    return order


def _check_certified(setting: Setting, optimum: Optimum) -> None:
    """Refuse an optimum whose gap is too large or NaN, or whose slopes are not finite."""
    if not (optimum.gap <= PROMISED_GAP and np.isfinite(optimum.slopes).all()):
        reason = f"its duality gap is {optimum.gap:.1e}, above {PROMISED_GAP:.0e}"
        raise _build_certificate_error(setting, reason)


def _build_certificate_error(setting: Setting, reason: str) -> CertificateError:
    """Return the error for a fit that failed, with what a user can do about it."""
    return CertificateError(
        f"The fit of {setting.label} could not be certified: {reason}. "
        "Add a small ridge, use a less extreme gamma, or use gamma = inf for the limit."
    )
