"""Specs with every kind of term, rows for them, and their designs built with NumPy and SciPy.

The designs use nothing of the package, so a fit on them with CVXPY is an independent answer. A new
kind of term needs an entry in `TERMS` and its columns in `_build_factors`.
"""

import itertools

import numpy as np
from scipy.interpolate import BSpline

from tests.support import rows, spec

# Each spline's knots and degree.
KNOTS = {
    "s": ([-2, -0.5, 0.1, 1, 2.5], 3),
    "t": ([-1, 0, 1], 1),
    "q": ([-1.5, 0, 0.5, 2], 2),
}


def _describe_spline(name, **options):
    knots, degree = KNOTS[name]
    return {"knots": knots, "degree": degree, **options}


TERMS = {
    "numeric": {
        "n": {"of": "c", "clip": [-1, 1.5], "missing": 0.25},
        "m": "d + 10",
    },
    "periodic": {
        "p": {"of": "h", "period": 24, "harmonics": 3},
        "r": {"of": "3 * d", "period": 5},
    },
    "spline": {
        "s": _describe_spline("s", of="a"),
        "t": _describe_spline("t", of="b"),
        "q": _describe_spline("q", of="e", missing=-1),
    },
    "categorical": {
        "kind": "kind",
        "code": {"of": "code", "missing": "level"},
    },
}

# Interactions of each kind of term with each other kind, and with its own kind.
PAIRS = [
    *itertools.combinations(["s", "n", "kind", "p"], 2),
    ("s", "t"),
    ("q", "code"),
    ("n", "m"),
    ("r", "p"),
    ("kind", "code"),
]


def additive_spec(pairs, **changes):
    """Return a spec of all `TERMS`, in which the pair ("s", "t") is the interaction "s_t"."""
    interactions = {f"{left}_{right}": [left, right] for left, right in pairs}
    keys = TERMS | {"interaction": interactions} | changes
    return spec(**keys)


def additive_rows(seed=0, count=1500):
    """Draw rows for `additive_spec`, with nulls, and with values beyond the knots and on them."""
    frame = rows(seed, count)
    rng = np.random.default_rng(seed + 100)
    for name in ("c", "d", "e"):
        frame[name] = rng.normal(size=count)
    frame["h"] = rng.integers(0, 24, count)

    # Rounding puts some values exactly on a knot.
    frame["a"] = frame.a.round(1) / 2
    frame["b"] = (frame.b / 2).round(1)
    frame["y"] += np.sin(frame.a).where(frame.kind == "u", 0) + frame.c * frame.b

    for name in ("a", "c", "e", "code"):
        frame[name] = frame[name].mask(rng.random(count) < 0.08)
    return frame


def _build_spline(name, values):
    """Return a spline's whole basis, which is constant beyond the outer knots."""
    knots, degree = KNOTS[name]
    clipped = np.clip(values, knots[0], knots[-1]).to_numpy(float)
    padded_knots = np.pad(knots, degree, mode="edge")
    return BSpline.design_matrix(clipped, padded_knots, degree).toarray()


def _build_waves(values, period, n_harmonics):
    """Return the sine and the cosine of each harmonic in turn."""
    columns = []
    for harmonic in range(1, n_harmonics + 1):
        angle = 2 * np.pi * harmonic * values / period
        columns += [np.sin(angle), np.cos(angle)]
    return np.column_stack(columns)


def _build_factors(frame):
    """Return all columns of each of `TERMS`, for the levels that `additive_rows` has.

    "marks" are the indicators of a missing value, for the two terms that fill one in.
    """
    code_dummies = [frame.code == level for level in range(1, 5)]
    return {
        "n": frame.c.clip(-1, 1.5).fillna(0.25).to_numpy()[:, None],
        "m": frame.d.to_numpy()[:, None] + 10,
        "marks": np.column_stack([frame.c.isna(), frame.e.isna()]),
        "p": _build_waves(frame.h, period=24, n_harmonics=3),
        "r": _build_waves(3 * frame.d, period=5, n_harmonics=1),
        "s": _build_spline("s", frame.a),
        "t": _build_spline("t", frame.b),
        "q": _build_spline("q", frame.e.fillna(-1)),
        "kind": np.column_stack([frame.kind == level for level in "uvw"]),
        "code": np.column_stack([*code_dummies, frame.code.isna()]),
    }


def design_blocks(frame, pairs):
    """Return the design's block for each factor and each pair, of shape (n_rows, n_features)."""
    blocks = {}
    for name, columns in _build_factors(frame).items():
        # These columns sum to 1, as the intercept does, so the first gets no coefficient.
        if name in TERMS["spline"] or name in TERMS["categorical"]:
            columns = columns[:, 1:]
        blocks[name] = columns.astype(float)

    for left, right in pairs:
        products = blocks[left][:, :, None] * blocks[right][:, None, :]
        blocks[left, right] = products.reshape(len(frame), -1)
    return blocks
