"""A trend: a spline of time whose knots move with the window, while the store stays valid.

The store's entries belong to a spec, knots included, so new knots would have every row read again.
The pass therefore runs another spec, in which the spline is a straight line in the days since the
start of the row's partition. Any spline of degree 1 with its knots between partitions is a straight
line within each. So a partition's statistics can be rebased to the knots of any night, exactly.
"""

from __future__ import annotations

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cvar_anchor_scale.errors import DataError, SpecError, check_choice
from cvar_anchor_scale.scanning.window import Choice
from cvar_anchor_scale.spec.meaning import feature_meanings
from cvar_anchor_scale.spec.spec import Spec
from cvar_anchor_scale.statistics.aggregates import Aggregates
from cvar_anchor_scale.statistics.rebasing import rebase_spline

_LONGEST_DAYS = {"day": 1, "week": 7, "month": 31, "quarter": 92, "year": 366}
_MONTHS = {"month": 1, "quarter": 3, "year": 12}
_TRUNCATED = re.compile(
    r"\s*date_trunc\s*\(\s*'(?P<unit>\w+)'\s*,(?P<time>.+)\)\s*", re.IGNORECASE | re.DOTALL
)
_DAYS = re.compile(r"epoch\((?P<time>.+)\) / 86400", re.DOTALL)
_EPOCH = datetime.date(1970, 1, 1)

# The last knot is at the end of the last partition only if its rows lie, on average, so far into
# it. Otherwise they say too little of the end, and every prediction would rest on that.
_LEAST_REACH = 0.25


def read_days(expression: str) -> str | None:
    """Return the time t of an expression epoch(t) / 86400, which is how `learn` writes a trend."""
    match = _DAYS.fullmatch(expression)
    return match["time"] if match else None


@dataclass(frozen=True)
class Trend:
    """The spline `name` of a spec whose partitions are the calendar's `unit` of its `time`."""

    spec: Spec
    name: str
    unit: str
    time: str

    @classmethod
    def of(cls, spec: Spec, name: str) -> Trend:
        """Return a spec's spline as a trend, or say what it would take to be one."""
        check_choice("spline in [train] trend:", name, spec.spline)
        match = _TRUNCATED.fullmatch(spec.partition or "")
        if match and match["unit"].lower() in _LONGEST_DAYS:
            trend = cls(
                spec=spec, name=name, unit=match["unit"].lower(), time=match["time"].strip()
            )
            expected = trend._replace_spline(of=f"epoch({trend.time}) / 86400", degree=1, clip=None)
            if feature_meanings(expected)[name] == feature_meanings(spec)[name]:
                return trend
        raise SpecError(
            f"For {name} to be a trend, it must be a spline of degree 1 in epoch(t) / 86400 for "
            "some time t, without a clip. The spec's partition must be date_trunc('month', t), or "
            "the same for a day, week, quarter or year."
        )

    def build_scanned_spec(self) -> Spec:
        """Return the spec of the pass, which is the same on every night."""
        has_stand_in = self.spec.spline[self.name].missing is not None
        return self._replace_spline(
            of=f"(epoch({self.time}) - epoch({self.spec.partition})) / 86400",
            knots=[0, _LONGEST_DAYS[self.unit]],
            missing=0 if has_stand_in else None,
        )

    def move_knots(self, choice: Choice, training: Sequence[Aggregates]) -> Spec:
        """Return the spec with its knots spread evenly over the partitions of training.

        There are as many as the job's spec has, unless there are fewer partitions to lie between.
        """
        parts = {part.partitions[0]: part for part in training if part.partitions}
        names = [name for name in parts if name not in choice.strays] or list(parts)
        if not names:
            return self.spec  # No row is used, which is reported next.
        edges = [self._find_span(name)[0] for name in names]
        start, end = self._find_span(names[-1])
        least_days = _LEAST_REACH * (end - start)
        if len(edges) == 1 or self._measure_mean_days(parts[names[-1]]) >= least_days:
            edges.append(end)

        n_knots = min(len(self.spec.spline[self.name].knots), len(edges))
        chosen = np.linspace(0, len(edges) - 1, n_knots).round().astype(int)
        return self._replace_spline(knots=[edges[index] for index in chosen])

    def differs_only_in_knots(self, spec: Spec) -> bool:
        """Whether a spec is that of some run of the same job."""
        if self.name not in spec.spline:
            return False
        return self._replace_spline(knots=list(spec.spline[self.name].knots)) == spec

    def can_rebase(self, parts: Sequence[Aggregates], spec: Spec) -> bool:
        """Whether a spec is the job's but for the knots, and has none within these partitions."""
        if not self.differs_only_in_knots(spec):
            return False
        knots = spec.spline[self.name].knots
        spans = [self._find_span(part.partitions[0]) for part in parts if part.partitions]
        return not any(start < knot < end for start, end in spans for knot in knots)

    def rebase(self, part: Aggregates, spec: Spec) -> Aggregates:
        """Turn the statistics of at most one partition into those of a spec that `can_rebase`."""
        start, end = self._find_span(part.partitions[0]) if part.partitions else (0, 1)
        at_start, at_end = spec.spline[self.name].basis.evaluate(np.array([start, end], float))
        # The line of the pass is as long as the longest partition, so it may go past the end.
        stretch = _LONGEST_DAYS[self.unit] / (end - start)
        matrix = np.array([at_start, at_start + stretch * (at_end - at_start)])
        return rebase_spline(part, spec, self.name, matrix)

    def _replace_spline(self, **options: object) -> Spec:
        document = self.spec.to_dict()
        document["spline"][self.name] |= options
        return Spec.from_dict(document)

    def _measure_mean_days(self, part: Aggregates) -> float:
        """Return how many days after the start of a partition its rows lie, on average."""
        group = part.layout.group_names.index(self.name)
        at_start, at_end = part.moments.level_weight[group].sum(axis=0)
        return float(_LONGEST_DAYS[self.unit] * at_end / (at_start + at_end))

    def _find_span(self, partition: str) -> tuple[int, int]:
        """Return the first day of a partition and that of the next, in days since 1970."""
        try:
            first_day = datetime.date.fromisoformat(partition)
        except ValueError:
            raise DataError(
                f"Some rows have {self.time} in {partition}, which is no date from the year 1 to "
                "9999. Leave them out with `where`."
            ) from None
        start = (first_day - _EPOCH).days
        if self.unit not in _MONTHS:
            return start, start + _LONGEST_DAYS[self.unit]
        next_month = np.datetime64(first_day, "M") + _MONTHS[self.unit]
        return start, int(next_month.astype("datetime64[D]").astype(np.int64))
