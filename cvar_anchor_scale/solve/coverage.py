"""Finds how far the robustness set must be scaled to hold a shift, for `models.robustness`.

Let m_e be the training shifts. The set at γ holds a shift δ if δδ' ≼ γ Σ q_e m_e m_e' for some
allowed q. For one q, that means (δ'v)² ≤ γ Σ q_e (m_e'v)² in every direction v. Scale v so that
δ'v = 1, and take the most favourable q. The smallest γ then has

    1/γ  =  max_q min_v Σ q_e (m_e'v)²  =  min_v max_q Σ q_e (m_e'v)²,

where the second step is the minimax theorem. The right side is the least penalty on the hyperplane
δ'v = 1, which is the solver's own problem with no base.
"""

from __future__ import annotations

import math

import numpy as np

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.errors import CertificateError
from cvar_anchor_scale.solve.adversaries import Adversary
from cvar_anchor_scale.solve.core import solve
from cvar_anchor_scale.solve.losses import Squares
from cvar_anchor_scale.solve.problem import PROMISED_GAP, Problem

# In a direction with a smaller relative singular value, no training environment has moved.
_SMALLEST_SINGULAR_VALUE = 1e-8
# No γ covers a shift that has more than this share of its length in such directions.
_MOST_UNSEEN_SHARE = 1e-7
# A shift that even the ellipsoid covers at a smaller γ is 0 but for rounding, and has no direction.
_NEGLIGIBLE_GAMMA = 1e-24


def find_covering_gammas(seen: Floats, adversary: Adversary, shifts: Floats) -> Floats:
    """Return for each shift the smallest γ whose robustness set holds it, with shape (n_shifts,).

    `seen` holds the training shifts, with shape (n_environments, n_columns), and `shifts` the new
    ones, with shape (n_shifts, n_columns). The columns must have about unit scale. The result is
    infinite for a shift in a direction in which no training environment moved.
    """
    # Whiten the training shifts, so that Σ w_e m_e m_e' is the identity in their directions.
    weighted = seen * np.sqrt(adversary.weights)[:, None]
    _, singular_values, vectors = np.linalg.svd(weighted, full_matrices=False)
    scale = max(float(singular_values.max(initial=0)), 1.0)
    has_moved = singular_values > _SMALLEST_SINGULAR_VALUE * scale
    directions = vectors[has_moved].T
    spreads = singular_values[has_moved]
    losses = Squares(seen @ directions / spreads)

    gammas = []
    for shift in shifts:
        coordinates = shift @ directions
        unseen_length = np.linalg.norm(shift - directions @ coordinates)
        length = float(np.linalg.norm(shift))
        if unseen_length > _MOST_UNSEEN_SHARE * max(length, 1.0):
            gammas.append(math.inf)
        else:
            gammas.append(_cover_whitened_shift(losses, adversary, coordinates / spreads))
    return np.array(gammas)


def _cover_whitened_shift(losses: Squares, adversary: Adversary, shift: Floats) -> float:
    """Return the smallest γ that covers one shift δ, in whitened coordinates."""
    # With q = w the set is anchor regression's ellipsoid, which whitening has made a sphere.
    ellipsoid_gamma = float(shift @ shift)
    if adversary.is_mean or ellipsoid_gamma < _NEGLIGIBLE_GAMMA:
        return ellipsoid_gamma

    # Take an orthonormal basis whose last column is ±δ/|δ|. Its points (x, 1) are then the
    # hyperplane δ'v = ±|δ|, on which the least penalty is |δ|²/γ.
    rotation, _ = np.linalg.qr(shift[:, None], mode="complete")
    basis = rotation[:, ::-1]
    problem = Problem(
        base=np.zeros((len(shift), len(shift))),
        losses=losses.substitute(basis),
        adversary=adversary,
        gamma=1.0,
        floor=1e-12,
    )
    solution = solve(problem)
    if not solution.gap <= PROMISED_GAP:  # also if it is NaN
        raise CertificateError(
            f"The γ that covers a shift was not certified (gap {solution.gap:.1e})."
        )
    return ellipsoid_gamma / solution.objective
