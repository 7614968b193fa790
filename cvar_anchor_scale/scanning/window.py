"""Which partitions a rolling job trains on, and which it holds out.

Partitions are taken in the order of their names. Real tables have a few rows whose date is years
off, and each makes a partition. Such *strays* must pass neither for the latest month nor for one of
twelve, so a partition with next to no rows is never counted.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cvar_anchor_scale.errors import DataError, SpecError, format_list
from cvar_anchor_scale.expr.keys import natural_order

_STRAY_SHARE = 0.01  # of a typical partition's rows
_NUMBER = re.compile(r"-?\d+(\.\d+)?")
_YEAR_LAST = re.compile(r"\D*(\d{1,2}\D+){1,2}\d{4}(\D|$)")


class Choice(NamedTuple):
    """The names of some partitions, with the earliest first.

    Attributes:
        training: Those to train on, with any strays between them.
        holdout: Those to hold out, with any strays between them.
        strays: All that were not counted.
        skipped: The strays after the last of the others, which are in neither part.
    """

    training: list[str]
    holdout: list[str]
    strays: frozenset[str]
    skipped: list[str]


@dataclass(frozen=True)
class Window:
    """The keys `last` and `min_rows` of a job.

    Attributes:
        n_training: How many partitions to train on, or None for all before the holdout.
        n_holdout: How many of the latest partitions to hold out.
        least_holdout_rows: The holdout takes further partitions until it has so many rows.
    """

    n_training: int | None = None
    n_holdout: int = 0
    least_holdout_rows: int = 0

    def choose(self, sizes: Mapping[str, int]) -> Choice:
        """Choose among partitions, given the rows of each."""
        names = order_partitions(sizes)
        strays = find_strays(sizes)
        counted = [name for name in names if name not in strays]
        if not names or not (self.n_training or self.n_holdout):
            return Choice(training=names, holdout=[], strays=strays, skipped=[])

        n_left = len(counted) - self.n_holdout
        if n_left < 1:
            raise DataError(
                f"The holdout takes the latest {self.n_holdout} of the partitions, and so leaves "
                f"none to train on: there is only {format_list(counted)}. Add rows, or give the "
                "spec a finer `partition`."
            )
        n_held_out_rows = sum(sizes[name] for name in counted[n_left:])
        while n_left > 1 and n_held_out_rows < self.least_holdout_rows:
            n_left -= 1
            n_held_out_rows += sizes[counted[n_left]]

        first = 0
        if self.n_training:
            n_too_old = max(n_left - self.n_training, 0)
            first = names.index(counted[n_too_old])
        split = names.index(counted[n_left - 1]) + 1
        end = names.index(counted[-1]) + 1
        return Choice(
            training=names[first:split],
            holdout=names[split:end],
            strays=strays,
            skipped=names[end:],
        )


def find_strays(sizes: Mapping[str, int] | Mapping[str, float]) -> frozenset[str]:
    """Return the partitions with under 1% of the rows of a typical one."""
    if len(sizes) < 2:
        return frozenset()
    # The typical partition is that of the median row, since strays can be most of the partitions.
    # The largest counts only as the second, lest a load of all history make strays of the rest.
    ranked = np.sort(np.array(list(sizes.values()), float))
    ranked[-1] = ranked[-2]
    typical = ranked[np.searchsorted(np.cumsum(ranked), ranked.sum() / 2)]
    return frozenset(name for name, size in sizes.items() if size < _STRAY_SHARE * typical)


def order_partitions(names: Collection[str]) -> list[str]:
    """Sort numbers by value, and other names by the numbers in them: "2019-9" before "2019-10".

    Names that do not show which is the latest, such as "Jan" or "03/2019", are refused.
    """
    if len(names) < 2 or all(map(_NUMBER.fullmatch, names)):
        return natural_order(names)

    keys = {name: tuple(map(int, re.findall(r"\d+", name))) for name in names}
    are_distinct = all(keys.values()) and len(set(keys.values())) == len(keys)
    if not are_distinct or any(map(_YEAR_LAST.match, names)):
        raise SpecError(
            "The names of the partitions do not show which is the latest: "
            f"{format_list(natural_order(names), 4)}. Give the spec a `partition` that is a number "
            "or a date, such as date_trunc('month', pickup_time)."
        )
    return sorted(names, key=keys.__getitem__)
