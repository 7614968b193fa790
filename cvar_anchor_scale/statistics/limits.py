"""Refuses statistics, and work on them, that would not fit in memory, before it is taken.

A pass checks here whenever it meets new strata or levels, and a merge or a fit before it allocates
its arrays. Each refusal says what the user can change.
"""

from __future__ import annotations

from collections.abc import Sequence

from cvar_anchor_scale.errors import SpecError
from cvar_anchor_scale.resources import format_size, usable_memory
from cvar_anchor_scale.statistics.layout import Layout
from cvar_anchor_scale.statistics.moments import list_group_pairs

MOST_LEVELS = 25_000  # in all groups, so that a categorical of 20,000 leaves room for other terms
MOST_STRATA = 20_000_000
MOST_ANCHOR_ROWS = 250_000

_NUMBER_BYTES = 8
_NAME_BYTES = 250  # a stratum's name and its entries in the look-up tables
_BUDGET_SHARE = 0.6  # of the usable memory; the rest is for the readers and whatever else runs
_MOST_UNCHECKED_BYTES = 1e8


def default_budget() -> int:
    """Return the bytes that statistics may take, unless the user sets another limit."""
    return int(_BUDGET_SHARE * usable_memory())


def estimate_unpooled_bytes(n_strata: int, layout: Layout) -> int:
    """Estimate the bytes of statistics in which each stratum has a Gram matrix of its own."""
    return estimate_bytes(n_strata, n_strata, layout, layout.group_sizes())


def estimate_bytes(n_strata: int, n_grams: int, layout: Layout, group_sizes: Sequence[int]) -> int:
    """Estimate the bytes of one copy of statistics whose column groups have the given sizes."""
    n_dense = layout.n_dense
    n_levels = sum(group_sizes)
    pairs = list_group_pairs(len(group_sizes), len(layout.sparse_terms))
    n_pair_weights = sum(group_sizes[i] * group_sizes[j] for i, j in pairs)

    # A stratum has `mean` and `level_weight`.
    stratum_bytes = _NAME_BYTES + _NUMBER_BYTES * (n_dense + n_levels)
    # A Gram matrix has `scatter`, `low` and `high`, `level_sum` and `pair_weight`.
    gram_bytes = _NUMBER_BYTES * (n_dense * (n_dense + 2 + n_levels) + n_pair_weights)
    return n_strata * stratum_bytes + n_grams * gram_bytes


def check_size(
    n_strata: int,
    n_grams: int,
    layout: Layout,
    n_levels: Sequence[int],
    *,
    copies: float,
    budget: int,
) -> None:
    """Refuse statistics with too many levels or environments.

    Args:
        n_strata: The number of strata.
        n_grams: The number of Gram matrices, which is smaller if the statistics are pooled.
        layout: The columns. Its own levels are ignored.
        n_levels: The number of levels of each key.
        copies: How many copies of the statistics the caller holds at once.
        budget: The bytes that all copies together may take.
    """
    sizes = dict(zip(layout.group_names, layout.group_sizes(n_levels), strict=True))
    needed = copies * estimate_bytes(n_strata, n_grams, layout, list(sizes.values()))
    n_columns = sum(sizes.values())

    # Both messages point to the largest column group, as the likely cause.
    largest = max(sizes, key=sizes.__getitem__, default="")
    kind = "categorical" if largest in layout.categoricals else "term"
    unit = "levels" if largest in layout.key_names else "columns"

    if n_columns > MOST_LEVELS:
        needed_for_fit = needed + _NUMBER_BYTES * n_columns**2
        raise SpecError(
            f"The {kind} {largest!r} has {sizes[largest]:,} {unit} so far; the limit is "
            f"{MOST_LEVELS:,} in all. A dense fit would need {format_size(needed_for_fit)} of "
            "memory. If it has an ID, remove that or use a coarser key; --pooled does not lift "
            "this limit."
        )

    if needed > budget:
        limit = f"{format_size(budget)} (--memory)"
    elif n_strata > MOST_STRATA:
        limit = f"{MOST_STRATA:,} environments"
    else:
        return
    detail = f" and {sizes[largest]:,} {unit} of {largest!r}" if sizes else ""
    message = (
        f"{n_strata:,} environments{detail} so far would need about {format_size(needed)} of "
        f"memory; the limit is {limit}. Fewer --threads need less. If a key is an ID, use a "
        "coarser key."
    )
    if n_grams == n_strata:
        message += (
            " Or use --pooled, which keeps one Gram matrix for all environments; evaluate and "
            "report then take rows."
        )
    raise SpecError(message)


def check_matrix_memory(what: str, n_numbers: float, advice: str) -> None:
    """Refuse work on statistics whose dense matrices, of `n_numbers` in all, would not fit.

    The message begins with `what`, such as "A fit", and ends with `advice`.
    """
    needed = _NUMBER_BYTES * n_numbers
    if needed <= _MOST_UNCHECKED_BYTES:
        return
    budget = default_budget()
    if needed > budget:
        raise SpecError(
            f"{what} needs about {format_size(needed)} of memory; the limit is "
            f"{format_size(budget)}. {advice}"
        )
