"""Smooth functions of the environments' risks that are not convex, for `descent` to minimise.

The risks R are in the solver's units, in which the least mean risk, with any ridge and smoothing,
is 1. A criterion gives its value with two derivatives. J stands for the matrix of the risks' own
derivatives in some coordinates, with shape (n_losses, n_free).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from cvar_anchor_scale.arrays import Floats

# The bandwidth that is best for a normal density is this times σ m^(-1/5), for m values.
_BANDWIDTH_FACTOR = 1.06
# Where all risks are equal, σ has a kink. This much spread is always added, which rounds it off.
_LEAST_SPREAD = 1e-6
_REACH = 40  # So many bandwidths from every risk, no share is left that a double can hold.


class Expansion(NamedTuple):
    """A criterion near some risks.

    Attributes:
        value: Its value.
        gradient: Its derivative in each risk, with shape (n_losses,).
        curve: Takes J, and returns J'HJ for its matrix H of second derivatives.
        penalty: The figure that a model reports as its penalty.
    """

    value: float
    gradient: Floats
    curve: Callable[[Floats], Floats]
    penalty: float


class Criterion(Protocol):
    """A function of the risks, each of shape (n_losses,)."""

    def expand(self, risks: Floats) -> Expansion:
        """Return the value and the derivatives at these risks."""


def _expand_variance(risks: Floats, weights: Floats) -> Expansion:
    """Expand the weighted variance of the risks."""
    distances = risks - weights @ risks
    variance = float(weights @ distances**2)

    def curve(jacobian: Floats) -> Floats:
        centred = jacobian - weights @ jacobian
        return np.asarray(2 * (centred.T * weights) @ centred)

    return Expansion(
        value=variance, gradient=2 * weights * distances, curve=curve, penalty=variance
    )


@dataclass(frozen=True, eq=False)
class MeanAndVariance:
    """The mean risk plus γ times the variance of the risks (Krueger and others, 2021)."""

    weights: Floats
    gamma: float

    def expand(self, risks: Floats) -> Expansion:
        """Return the value and the derivatives at these risks."""
        variance = _expand_variance(risks, self.weights)
        return Expansion(
            value=float(self.weights @ risks) + self.gamma * variance.value,
            gradient=self.weights + self.gamma * variance.gradient,
            curve=lambda jacobian: self.gamma * variance.curve(jacobian),
            penalty=variance.value,
        )


@dataclass(frozen=True, eq=False)
class SmoothedQuantile:
    """The 1 − α quantile of a kernel density estimate of the risks (Eastwood and others, 2022).

    Each risk is spread as a normal distribution whose standard deviation is the bandwidth h. The
    quantile Q then solves Σ w_e Φ((R_e − Q) / h) = α.
    """

    weights: Floats
    alpha: float

    def expand(self, risks: Floats) -> Expansion:
        """Return the value and the derivatives at these risks."""
        bandwidth = self._expand_bandwidth(risks)
        h = bandwidth.value
        quantile = self._find_quantile(risks, h)

        # Let z_e = (Q − R_e) / h, and let p_e be proportional to w_e φ(z_e), with a sum of 1. The
        # equation stays true only if Σ p dz = 0 and Σ p (d²z − z dz²) = 0. As Q = R_e + z_e h,
        #     dQ  = Σ p dR + (Σ p z) dh,
        #     d²Q = Σ p d²R + (Σ p z) d²h + h Σ p z dz².
        z = (quantile - risks) / h
        squares = z**2
        p = self.weights * np.exp((squares.min() - squares) / 2)  # Not all of them can underflow.
        p /= p.sum()
        mean_z = float(p @ z)
        gradient = p + mean_z * bandwidth.gradient

        def curve(jacobian: Floats) -> Floats:
            dz = (gradient @ jacobian - jacobian - np.outer(z, bandwidth.gradient @ jacobian)) / h
            through_z = h * (dz.T * (p * z)) @ dz
            through_bandwidth = mean_z * bandwidth.curve(jacobian)
            return np.asarray(through_z + through_bandwidth)

        return Expansion(value=quantile, gradient=gradient, curve=curve, penalty=quantile)

    def _expand_bandwidth(self, risks: Floats) -> Expansion:
        """Expand h. With unequal weights, m is the effective number of environments."""
        n_effective = 1 / float(self.weights @ self.weights)
        unbiasing = n_effective / (n_effective - 1) if n_effective > 1 else 0.0
        factor = _BANDWIDTH_FACTOR * n_effective**-0.2
        variance = _expand_variance(risks, self.weights)
        spread = float(np.sqrt(unbiasing * variance.value + _LEAST_SPREAD**2))
        spread_gradient = unbiasing * variance.gradient / (2 * spread)

        def curve(jacobian: Floats) -> Floats:
            slope = spread_gradient @ jacobian
            of_square = unbiasing * variance.curve(jacobian)
            return np.asarray(factor * (of_square / 2 - np.outer(slope, slope)) / spread)

        h = factor * spread
        return Expansion(value=h, gradient=factor * spread_gradient, curve=curve, penalty=h)

    def _find_quantile(self, risks: Floats, h: float) -> float:
        # SciPy takes long to load, and most fits do without it.
        from scipy.optimize import brentq
        from scipy.special import ndtr

        # Counted in bandwidths from the mean, the root keeps its digits however small h is.
        mean = float(self.weights @ risks)
        scaled = (risks - mean) / h

        def compute_excess(position: float) -> float:
            return float(self.weights @ ndtr(scaled - position)) - self.alpha

        root = brentq(compute_excess, scaled.min() - _REACH, scaled.max() + _REACH, xtol=1e-15)
        return mean + h * float(root)
