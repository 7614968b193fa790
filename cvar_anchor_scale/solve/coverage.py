"""How far the robustness set must be scaled to hold a shift."""

from __future__ import annotations

import math

import numpy as np

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.errors import CertificateError
from cvar_anchor_scale.solve.adversaries import Adversary
from cvar_anchor_scale.solve.core import solve
from cvar_anchor_scale.solve.losses import Squares
from cvar_anchor_scale.solve.problem import PROMISED_GAP, Problem


def covering_gammas(seen: Floats, adversary: Adversary, shifts: Floats) -> Floats:
    """For each shift δ, the smallest γ with δδ' ≼ γ Σ q_e m_e m_e' for an allowed q. Columns have unit scale.

    By the minimax theorem 1/γ is the least penalty over the directions v with δ'v = 1.
    """
    _, singular, vectors = np.linalg.svd(
        seen * np.sqrt(adversary.weights)[:, None], full_matrices=False
    )
    spanned = singular > 1e-8 * max(float(singular.max(initial=0)), 1.0)
    span, singular = vectors[spanned].T, singular[spanned]
    terms, gammas = Squares(seen @ span / singular), []
    for shift in shifts:
        target = shift @ span / singular
        ellipsoid = float(target @ target)
        if np.linalg.norm(shift - span @ (shift @ span)) > 1e-7 * max(
            float(np.linalg.norm(shift)), 1.0
        ):
            gammas.append(math.inf)
        elif adversary.is_mean or ellipsoid < 1e-24:
            gammas.append(ellipsoid)
        else:
            basis = np.linalg.qr(target[:, None], mode="complete")[0][:, ::-1]
            solution = solve(
                Problem(np.zeros((len(target),) * 2), terms.through(basis), adversary, 1.0, 1e-12)
            )
            if not solution.gap <= PROMISED_GAP:
                raise CertificateError(
                    f"The γ that covers a shift was not certified (gap {solution.gap:.1e})."
                )
            gammas.append(ellipsoid / solution.objective)
    return np.array(gammas)
