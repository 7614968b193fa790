"""The sums that a peer computes for the taxi spec, and the way from them to an objective."""

import itertools

import numpy as np

GAMMA = 4
# The logarithms of the fare (y), distance (d) and time (t), their products, the passengers (p),
# and two harmonics of the hour.
DENSE = ["y", "d", "t", "dd", "tt", "dt", "p", "s1", "c1", "s2", "c2"]
# Each categorical's levels, without its baseline.
KEYS = {"weekday": range(1, 7), "rate": (2, 3, 4, 5, 6, 99), "payment": range(2, 5)}
DUMMIES = [(key, level) for key, levels in KEYS.items() for level in levels]


def format_sums(names):
    """Return SQL for the upper triangle of the Gram matrix of (1, names), row by row."""
    sums = ["count(*)"]
    sums += [f"sum({name})" for name in names]
    for left, right in itertools.combinations_with_replacement(names, 2):
        sums.append(f"sum({left} * {right})")
    return ", ".join(sums)


def unpack_triangles(triangles, size):
    """Return symmetric matrices, with shape (n, size, size), from n rows of upper triangles."""
    grams = np.zeros((len(triangles), size, size))
    rows, columns = np.triu_indices(size)
    grams[:, rows, columns] = grams[:, columns, rows] = triangles
    return grams


def add_up_groups(zones, dummies, grams):
    """Return each zone's Gram matrix of (1, dense, dummies).

    A group is a zone with one level of each categorical. Each argument has an entry for each
    group: its zone, its dummies, and its Gram matrix of (1, dense).
    """
    n_groups, size, _ = grams.shape
    full_size = size + dummies.shape[1]
    # Within a group each dummy is a multiple of the constant, so this map appends the dummies.
    lift = np.zeros((n_groups, full_size, size))
    lift[:, :size] = np.eye(size)
    lift[:, size:, 0] = dummies

    distinct_zones, zone_index = np.unique(zones, return_inverse=True)
    totals = np.zeros((len(distinct_zones), full_size, full_size))
    np.add.at(totals, zone_index, lift @ grams @ lift.transpose(0, 2, 1))
    return totals


def compute_anchor_objective(grams):
    """Return the least objective of anchor regression, from each zone's Gram of (1, y, x)."""
    grams = np.asarray(grams, float)
    counts = grams[:, 0, 0]
    sums = grams[:, 0]
    between_zones = (sums.T / counts) @ sums
    moments = (grams.sum(axis=0) + (GAMMA - 1) * between_zones) / counts.sum()

    y = 1
    x = [0, *range(2, len(moments))]
    coefficients = np.linalg.lstsq(moments[np.ix_(x, x)], moments[x, y])[0]
    return moments[y, y] - moments[y, x] @ coefficients


def compute_grouped_objective(groups):
    """Return that objective from rows of a zone, the keys and the triangle of (1, dense)."""
    groups = np.asarray(groups, float)
    first_sum = 1 + len(KEYS)
    keys = dict(zip(KEYS, groups[:, 1:first_sum].T, strict=True))
    dummies = np.column_stack([keys[key] == level for key, level in DUMMIES])
    grams = unpack_triangles(groups[:, first_sum:], 1 + len(DENSE))
    return compute_anchor_objective(add_up_groups(groups[:, 0], dummies, grams))
