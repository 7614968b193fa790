"""`[interaction]`: the product of two other terms, which are its *factors*.

Its cell is the pair of its factors' cells, and its monomials are the products of theirs. So it
needs no basis of its own. Its columns are the grid of the factors' columns, in which those of the
second factor vary fastest.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

from cvar_anchor_scale.arrays import Floats, Ints
from cvar_anchor_scale.checks import check_texts
from cvar_anchor_scale.errors import SpecError
from cvar_anchor_scale.terms.term import Factor

MOST_INTERACTION_COLUMNS = 20_000


def read_interaction(value: object, where: str) -> tuple[str, ...]:
    """Check an entry. Whether its two terms exist is for the whole spec to say."""
    names = check_texts(value, where)
    if len(names) != 2 or names[0] == names[1]:
        raise SpecError(
            f'{where} must name two different terms, such as ["distance", "rate_code"].'
        )
    return names


def arrange_factors(name: str, factors: Sequence[Factor]) -> tuple[Factor, ...]:
    """Put the factors of the interaction with this name in order, and check its size."""
    n_columns = math.prod(len(factor.columns) or 1 for factor in factors)
    if n_columns > MOST_INTERACTION_COLUMNS:
        raise SpecError(
            f"[interaction] {name} has more than {MOST_INTERACTION_COLUMNS:,} columns. "
            "Use fewer knots."
        )
    return tuple(sorted(factors, key=lambda factor: factor.term.rank))


def name_columns(factors: Sequence[Factor]) -> list[str]:
    """Name the columns of one factor, or of two. With a key, each level has all of these."""
    columns_by_factor = [factor.columns for factor in factors if not factor.term.is_key]
    return [":".join(parts) for parts in itertools.product(*columns_by_factor)]


def build_penalty(
    factors: Sequence[Factor], positions: Ints, variances: Sequence[Floats]
) -> Floats:
    """Return the matrix of how much an interaction varies along both of its factors at once.

    `positions` has shape (2, n_slopes), and says where in the grid of columns each slope lies.
    `variances` has an array for each factor, as `Term.build_variation` takes it.
    """
    # Let the matrices A and B measure how much an effect varies along the first and the second
    # factor. For the table T of the interaction's coefficients, the penalty is
    #     Σ T_ij T_kl A_ik B_jl,
    # whose matrix is the Kronecker product of A and B. So the entry for two columns is that of A at
    # their first positions, times that of B at their second positions. For a spline or a
    # categorical, a constant does not vary. Whatever part of T the main effects could absorb
    # therefore costs nothing.
    first, second = (
        factor.term.build_variation(len(variances[axis]), positions[axis], variances[axis])
        for axis, factor in enumerate(factors)
    )
    return first * second
