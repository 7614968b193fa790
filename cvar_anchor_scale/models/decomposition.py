"""Splits a fitted function into one *part* for each term, in a way that no baseline affects.

A term's coefficients do not say what it contributes. With another baseline, a constant moves from
a categorical into the intercept, and a whole curve moves from an interaction into a spline. So the
parts are fixed by two rules, over the training rows (Hooker 2007):

1. Every part has the mean zero.
2. An interaction's part is what its two terms cannot explain. Its regression on their columns is
   *transferred* to them, and it keeps the residual.

A term's mark of missing values belongs to that term's part. This module finds the transfers, the
means and the importances from the training statistics. `parts` turns them into tables.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cvar_anchor_scale.arrays import Floats, Ints
from cvar_anchor_scale.models.term_columns import TermColumns, locate_columns
from cvar_anchor_scale.spec.features import Features
from cvar_anchor_scale.spec.spec import Spec
from cvar_anchor_scale.statistics.aggregates import Aggregates
from cvar_anchor_scale.statistics.layout import Layout, list_present_terms
from cvar_anchor_scale.statistics.total_covariance import TotalCovariance

# Of columns with unit variance, a combination with less variance than this is rounding.
_LEAST_VARIANCE = 1e-11


@dataclass(frozen=True, eq=False)
class Decomposition:
    """How some models' functions split into parts. Every array's last axis is for the models.

    Attributes:
        names: The names of the parts.
        means: What is taken off each part to give it the mean zero, with shape (n_parts, n_models).
        importances: The standard deviation of each part, with shape (n_parts, n_models).
        transfers: For each interaction and each factor that it hands something to, the
            coefficients of that factor's columns or levels, with shape (n_columns, n_models).
    """

    names: Sequence[str]
    means: Floats
    importances: Floats
    transfers: Mapping[tuple[str, str], Floats]

    def take_model(self, index: int) -> Decomposition:
        """Return the decomposition of one of the models."""
        model = slice(index, index + 1)
        return Decomposition(
            names=self.names,
            means=self.means[:, model],
            importances=self.importances[:, model],
            transfers={key: values[:, model] for key, values in self.transfers.items()},
        )

    def rank_parts(self) -> dict[str, float]:
        """Return the first model's importances by name, with the largest first."""
        importances = self.importances[:, 0]
        order = np.argsort(-importances, kind="stable")
        return {self.names[index]: float(importances[index]) for index in order}


def list_parts(spec: Spec, layout: Layout) -> dict[str, list[str]]:
    """Return the terms whose columns each part reads, with the part's own term first.

    For example, if `miles` keeps rows with missing values and interacts with `day`:

        {"miles": ["miles", "miles_missing"],
         "day": ["day"],
         "miles_by_day": ["miles_by_day", "miles", "miles_missing", "day"]}
    """
    features = Features.of(spec)
    present = list_present_terms(spec, layout)
    parts: dict[str, list[str]] = {}
    # A spline stands after its mark among the columns, and has to come before it here.
    for name in sorted(present, key=lambda name: name in features.flags):
        if name not in spec.interaction:
            parts.setdefault(features.factor(name).entry_name, []).append(name)

    for name in present:
        if name in spec.interaction:
            owners = dict.fromkeys(factor.entry_name for factor in features.terms[name])
            parts[name] = [name, *(term for owner in owners for term in parts.get(owner, ()))]
    return parts


def decompose(aggregates: Aggregates, models: Sequence[Mapping[str, float]]) -> Decomposition:
    """Split models, given by their coefficients, over the rows of the statistics that they fit.

    The statistics must be those of a `Design`, whose rare levels are pooled.
    """
    layout = aggregates.layout
    features = aggregates.features
    covariance = TotalCovariance(aggregates.moments)
    parts = list_parts(aggregates.spec, layout)
    terms = {
        name: locate_columns(features, layout, name)
        for name in list_present_terms(aggregates.spec, layout)
    }
    expanded = layout.spread_coefficients(models)

    # These are the coefficients of each term's columns, to which the transfers are added.
    coefficients = {name: expanded[term.columns] for name, term in terms.items()}
    pieces_by_part = {}
    transfers = {}
    for name in aggregates.spec.interaction:
        if name not in parts:
            continue
        interaction = _Piece(terms[name].columns, coefficients[name])
        receivers = {receiver: terms[receiver] for receiver in parts[name][1:]}
        handed_over = _regress_interaction(covariance, terms[name], interaction, receivers)

        pieces_by_part[name] = [interaction]
        for receiver, values in handed_over.items():
            coefficients[receiver] = coefficients[receiver] + values
            pieces_by_part[name].append(_Piece(terms[receiver].columns, -values))
            transfers[name, receiver] = _fill_table(terms[receiver], values)

    means = np.zeros((len(parts), len(models)))
    variances = np.zeros((len(parts), len(models)))
    for index, (name, term_names) in enumerate(parts.items()):
        pieces = pieces_by_part.get(name)
        if pieces is None:
            pieces = [_Piece(terms[term].columns, coefficients[term]) for term in term_names]
        for piece in pieces:
            means[index] += covariance.means[piece.columns] @ piece.coefficients
        for left, right in itertools.product(pieces, repeat=2):
            with_right = covariance.multiply(left.columns, *right)
            variances[index] += (left.coefficients * with_right).sum(axis=0)

    return Decomposition(
        names=list(parts),
        means=means,
        importances=np.sqrt(np.maximum(variances, 0)),  # Rounding can take a zero below zero.
        transfers=transfers,
    )


class _Piece(NamedTuple):
    """Some expanded columns of one term, with coefficients of shape (n_columns, n_models)."""

    columns: Ints
    coefficients: Floats


def _fill_table(term: TermColumns, values: Floats) -> Floats:
    """Return a factor's coefficients with a zero for each column that the statistics lack."""
    table = np.zeros((term.shape[0], values.shape[1]))
    table[term.positions[0]] = values
    return table


def _regress_interaction(
    covariance: TotalCovariance,
    term: TermColumns,
    interaction: _Piece,
    receivers: Mapping[str, TermColumns],
) -> dict[str, Floats]:
    """Return the coefficients of an interaction's regression on the columns of some factors."""
    # The rows do not fix the coefficient of a column that is zero in all of them, such as a knot
    # beyond the data. The interaction's average over its other factor does, and no baseline
    # affects it. So the regression starts from those averages, and fits only what they leave.
    start = {
        name: _average_over_other(covariance, term, interaction, name, receivers)
        for name in receivers
    }
    covariances = {}
    for name, receiver in receivers.items():
        covariances[name] = covariance.multiply(receiver.columns, *interaction)
        for other_name, other in receivers.items():
            covariances[name] -= covariance.multiply(
                receiver.columns, other.columns, start[other_name]
            )

    corrections = _solve_normal_equations(covariance, receivers, covariances)
    return {name: start[name] + corrections[name] for name in receivers}


def _average_over_other(
    covariance: TotalCovariance,
    term: TermColumns,
    interaction: _Piece,
    name: str,
    receivers: Mapping[str, TermColumns],
) -> Floats:
    """Average an interaction over one factor, to get coefficients of the one named `name`."""
    receiver = receivers[name]
    table = np.zeros((receiver.shape[0], interaction.coefficients.shape[1]))
    factor_names = [factor.name for factor in term.factors]
    if name in factor_names and set(factor_names) <= set(receivers):
        axis = factor_names.index(name)
        other = receivers[factor_names[1 - axis]]
        other_means = _fill_table(other, covariance.means[other.columns, None])
        weighted = interaction.coefficients * other_means[term.positions[1 - axis]]
        np.add.at(table, term.positions[axis], weighted)
    return np.asarray(table[receiver.positions[0]])


def _solve_normal_equations(
    covariance: TotalCovariance,
    regressors: Mapping[str, TermColumns],
    covariances: Mapping[str, Floats],
) -> dict[str, Floats]:
    """Return the coefficients of some factors, given their columns' covariances with a response."""
    # A key's own block is diagonal, but for its mean, and may be huge. So the largest key K is
    # eliminated first. With D its levels' shares, R the other columns and c the covariances:
    #     (C_RR − C_RK D⁻¹ C_KR) b_R = c_R − C_RK D⁻¹ c_K,        b_K = D⁻¹ (c_K − C_KR b_R).
    keys = [name for name, term in regressors.items() if term.factors[0].term.is_key]
    key = max(keys, key=lambda name: regressors[name].shape[0], default=None)
    others = {name: term.columns for name, term in regressors.items() if name != key}
    if not others:
        return {
            name: covariances[name] / covariance.means[regressors[name].columns, None]
            for name in regressors
        }

    def take_with_others(left: Ints) -> Floats:
        return np.hstack([covariance.take(left, right) for right in others.values()])

    matrix = np.vstack([take_with_others(left) for left in others.values()])
    variances = matrix.diagonal().copy()
    right_side = np.vstack([covariances[name] for name in others])
    if key is not None:
        key_columns = regressors[key].columns
        shares = covariance.means[key_columns, None]
        with_key = take_with_others(key_columns)
        matrix = matrix - with_key.T @ (with_key / shares)
        right_side = right_side - with_key.T @ (covariances[key] / shares)

    inverse_root = invert_square_root(matrix, variances)
    solution = inverse_root @ (inverse_root.T @ right_side)
    ends = np.cumsum([len(columns) for columns in others.values()])
    coefficients = dict(zip(others, np.split(solution, ends[:-1]), strict=True))
    if key is not None:
        coefficients[key] = (covariances[key] - with_key @ solution) / shares
    return coefficients


def invert_square_root(matrix: Floats, variances: Floats) -> Floats:
    """Return R, of shape (n, rank), such that RR' inverts a covariance where it is not singular.

    The `variances` of its columns are the units in which a direction counts as flat, so that the
    features' own units do not matter.
    """
    scale = np.sqrt(np.where(variances > 0, variances, 1))
    eigenvalues, eigenvectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    is_kept = eigenvalues > _LEAST_VARIANCE
    return np.asarray(eigenvectors[:, is_kept] / np.sqrt(eigenvalues[is_kept]) / scale[:, None])
