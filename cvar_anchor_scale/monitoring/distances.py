"""Total variation distances: the share of rows that must change to turn one mix into another.

Each is 0 for equal distributions, and 1 for those that have no value in common.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from cvar_anchor_scale.arrays import Floats

_N_WAVE_POINTS = 16_384
# Two constants that differ by less than this, relatively, differ only by rounding.
_ROUNDING = 1e-12


class Normal(NamedTuple):
    """A number that is missing in some share of the rows, and normal in the others."""

    mean: float
    deviation: float
    missing: float = 0.0


def compare_shares(old: Floats, new: Floats) -> float:
    """Return the distance between two lists of shares, each of which sums to 1."""
    return min(float(np.abs(old - new).sum()) / 2, 1.0)


def compare_normals(old: Normal, new: Normal) -> float:
    """Return the distance between two numbers, with missing values as one more value."""
    if not (old.deviation and new.deviation):
        return _compare_with_constant(old, new)

    # Between the points where the two densities cross, one of them is the greater throughout.
    edges = [-math.inf, *_find_crossings(old, new), math.inf]
    return compare_shares(_split_at(old, edges), _split_at(new, edges))


def _compare_with_constant(old: Normal, new: Normal) -> float:
    """Compare two numbers of which at least one is constant, or is always missing."""
    are_constant = old.deviation == new.deviation == 0
    shared = min(old.missing, new.missing)
    if are_constant and math.isclose(old.mean, new.mean, rel_tol=_ROUNDING):
        shared += 1 - max(old.missing, new.missing)
    return 1 - shared


def _find_crossings(old: Normal, new: Normal) -> list[float]:
    """Return the values at which the densities are equal, in rising order."""
    # In the old standard units z, let the new mean be d and its deviation s, and let r be the new
    # share of present values over the old. Equal logarithms of the densities then mean
    #     (s² − 1) z² + 2 d z − d² + 2 s² ln(r / s) = 0.
    d = (new.mean - old.mean) / old.deviation
    s = new.deviation / old.deviation
    r = (1 - new.missing) / (1 - old.missing)
    a = s * s - 1
    c = 2 * s * s * math.log(r / s) - d * d
    discriminant = d * d - a * c
    if discriminant <= 0:
        return []

    # This form of the roots loses no digits when a is next to zero.
    q = -(d + math.copysign(math.sqrt(discriminant), d))
    roots = [c / q, q / a] if a else [c / q]
    return sorted(old.mean + old.deviation * z for z in roots)


def _split_at(number: Normal, edges: list[float]) -> Floats:
    """Return the share of the rows between each two edges, and last that of missing values."""
    scale = number.deviation * math.sqrt(2)
    erfs = np.array([math.erf((edge - number.mean) / scale) for edge in edges])
    below = (1 + erfs) / 2
    return np.append(np.diff(below) * (1 - number.missing), number.missing)


def compare_waves(old: Floats, new: Floats) -> float:
    """Return the distance between two numbers that go round, as far as their waves resolve it.

    The arguments are the means of the sine and then the cosine of each harmonic.
    """
    # Those means are the Fourier coefficients of the density. Fejér's weights make their sum a
    # density again: that of the number, blurred as a spline's basis blurs it.
    sines, cosines = (new - old).reshape(-1, 2).T
    n_harmonics = len(sines)
    weights = 1 - np.arange(1, n_harmonics + 1) / (n_harmonics + 1)
    spectrum = np.concatenate([[0], weights * (cosines - 1j * sines)])
    return float(np.abs(np.fft.irfft(spectrum, _N_WAVE_POINTS)).sum()) / 2
