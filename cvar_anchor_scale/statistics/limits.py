"""Refuses statistics that would not fit, before the memory is taken."""

from __future__ import annotations

from collections.abc import Sequence

from cvar_anchor_scale.errors import SpecError
from cvar_anchor_scale.resources import format_size, usable_memory
from cvar_anchor_scale.statistics.layout import Layout
from cvar_anchor_scale.statistics.moments import level_pairs

MOST_LEVELS = 25_000  # so that a categorical of 20,000 leaves room for the other terms
MOST_STRATA = 20_000_000
MOST_ANCHOR_ROWS = 250_000
_NAME_BYTES = 250  # a stratum's name and its place in the look-up tables


def default_budget() -> int:
    """Bytes that statistics may take, leaving room for the readers and for whatever else runs."""
    return int(0.6 * usable_memory())


def size_of(strata: int, slots: int, layout: Layout, sizes: Sequence[int]) -> int:
    """Bytes of one copy of the statistics, whose keys and blocks have so many columns."""
    dense = layout.n_dense
    pairs = sum(sizes[i] * sizes[j] for i, j in level_pairs(len(sizes), len(layout.sparse_terms)))
    return strata * (_NAME_BYTES + 8 * (dense + sum(sizes))) + slots * 8 * (
        dense * (dense + 2 + sum(sizes)) + pairs
    )


def check_size(
    strata: int, slots: int, layout: Layout, levels: Sequence[int], *, copies: float, budget: int
) -> None:
    """Refuse too many levels or environments, saying what to change. `levels` has a count for each key."""
    sizes = dict(zip(layout.group_names, layout.sizes(levels), strict=True))
    needed = copies * size_of(strata, slots, layout, list(sizes.values()))
    largest = max(sizes, key=sizes.__getitem__, default="")
    kind = "categorical" if largest in layout.categoricals else "term"
    unit = "levels" if largest in layout.key_names else "columns"
    if sum(sizes.values()) > MOST_LEVELS:
        raise SpecError(
            f"The {kind} {largest!r} has {sizes[largest]:,} {unit} so far; the limit is {MOST_LEVELS:,} in all. "
            f"A dense fit would need {format_size(needed + 8 * sum(sizes.values()) ** 2)} of memory. "
            "If it has an ID, remove that or use a coarser key; --pooled does not lift this limit."
        )
    if needed > budget or strata > MOST_STRATA:
        detail = f" and {sizes[largest]:,} {unit} of {largest!r}" if sizes else ""
        limit = (
            f"{MOST_STRATA:,} environments"
            if needed <= budget
            else f"{format_size(budget)} (--memory)"
        )
        pooled = ". Or use --pooled, which keeps one Gram matrix for all environments; evaluate and report then take rows."
        raise SpecError(
            f"{strata:,} environments{detail} so far would need about {format_size(needed)} of memory; the limit "
            f"is {limit}. Fewer --threads need less. If a key is an ID, use a coarser key"
            + (pooled if slots == strata else ".")
        )


def check_matrices(what: str, numbers: float, advice: str) -> None:
    """Refuse dense work on statistics that would not fit in memory."""
    if 8 * numbers > 1e8 and 8 * numbers > (budget := default_budget()):
        raise SpecError(
            f"{what} needs about {format_size(8 * numbers)} of memory; the limit is {format_size(budget)}. {advice}"
        )
