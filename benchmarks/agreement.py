"""Checks that two ways give the same answer, without which their times say nothing."""

import json

import cvar_anchor_scale as cas
from benchmarks.peer_sums import GAMMA
from benchmarks.processes import OUTPUT


def check_agreement(ours, theirs, tolerance=1e-8):
    """Return the relative difference of two answers, or raise if it is above the tolerance."""
    difference = abs(theirs / ours - 1)
    if not difference <= tolerance:  # NaN fails too
        raise AssertionError(f"the answers differ: {ours} against {theirs}")
    return difference


def compute_objective(statistics):
    """Return the objective of anchor regression, which is what the peers compute."""
    return cas.fit(statistics, gamma=GAMMA, alpha=1).objective


def compute_last_objective():
    """Return that objective for the statistics of the last `run_scan`."""
    return compute_objective(cas.Statistics.load(OUTPUT))


def check_peer(objective, peer_run):
    """Check that a process of `benchmarks.peers` printed our objective."""
    check_agreement(objective, json.loads(peer_run.stdout))


def check_same_statistics(first, second):
    """Check two scans by their fits. These are smoothed, as the specs with splines need."""
    first_model = cas.fit(first, gamma=GAMMA, alpha=1, smooth=1e-5)
    second_model = cas.fit(second, gamma=GAMMA, alpha=1, smooth=1e-5)
    check_agreement(first_model.objective, second_model.objective)
