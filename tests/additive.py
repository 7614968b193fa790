"""Specs with every kind of term, and their designs built from the rows with SciPy."""

import itertools

import numpy as np
from scipy.interpolate import BSpline

from tests.support import rows, spec

KNOTS = {"s": ([-2, -0.5, 0.1, 1, 2.5], 3), "t": ([-1, 0, 1], 1), "q": ([-1.5, 0, 0.5, 2], 2)}
TERMS = {
    "numeric": {"n": {"of": "c", "clip": [-1, 1.5], "missing": 0.25}, "m": "d + 10"},
    "periodic": {"p": {"of": "h", "period": 24, "harmonics": 3}, "r": {"of": "3 * d", "period": 5}},
    "spline": {
        name: {"of": of, "knots": KNOTS[name][0], "degree": KNOTS[name][1]}
        | ({"missing": -1} if of == "e" else {})
        for name, of in zip(KNOTS, "abe", strict=True)
    },
    "categorical": {"kind": "kind", "code": {"of": "code", "missing": "level"}},
}
PAIRS = [
    *itertools.combinations(["s", "n", "kind", "p"], 2),
    ("s", "t"),
    ("q", "code"),
    ("n", "m"),
    ("r", "p"),
    ("kind", "code"),
]


def additive_spec(pairs, **changes):
    return spec(**TERMS | {"interaction": {f"{a}_{b}": [a, b] for a, b in pairs}} | changes)


def additive_rows(seed=0, count=1500):
    """Rows with nulls, and with values beyond the knots and on them."""
    frame, random = rows(seed, count), np.random.default_rng(seed + 100)
    frame = frame.assign(
        **{name: random.normal(size=count) for name in "cde"}, h=random.integers(0, 24, count)
    )
    frame = frame.assign(a=frame.a.round(1) / 2, b=(frame.b / 2).round(1))
    frame["y"] += np.sin(frame.a) * (frame.kind == "u") + frame.c * frame.b
    for name in ("a", "c", "e", "code"):
        frame[name] = frame[name].mask(random.random(count) < 0.08)
    return frame


def factors(frame):
    """Each term's columns, with baselines and for the levels that the rows above have."""

    def splines(name, x):
        knots, degree = KNOTS[name]
        padded = [knots[0]] * degree + knots + [knots[-1]] * degree
        return BSpline.design_matrix(
            np.clip(x, knots[0], knots[-1]).to_numpy(float), padded, degree
        ).toarray()

    def waves(x, period, harmonics):
        return np.column_stack(
            [
                f(2 * np.pi * k * x / period)
                for k in range(1, harmonics + 1)
                for f in (np.sin, np.cos)
            ]
        )

    return {
        "n": frame.c.clip(-1, 1.5).fillna(0.25).to_numpy()[:, None],
        "m": frame.d.to_numpy()[:, None] + 10,
        "marks": np.column_stack([frame.c.isna(), frame.e.isna()]),
        "p": waves(frame.h, 24, 3),
        "r": waves(3 * frame.d, 5, 1),
        "s": splines("s", frame.a),
        "t": splines("t", frame.b),
        "q": splines("q", frame.e.fillna(-1)),
        "kind": np.column_stack([frame.kind == level for level in "uvw"]),
        "code": np.column_stack(
            [*(frame.code == level for level in range(1, 5)), frame.code.isna()]
        ),
    }


def design_blocks(frame, pairs):
    """The columns of each term and pair that get a coefficient."""
    own = {
        name: columns[:, name in (*KNOTS, "kind", "code") :].astype(float)
        for name, columns in factors(frame).items()
    }
    return own | {
        (a, b): (own[a][:, :, None] * own[b][:, None]).reshape(len(frame), -1) for a, b in pairs
    }
