"""`Statistics`, the public face of what a scan gives.

It wraps an `Aggregates`, checks what users pass to it, and leaves the work to the other modules of
this package.
"""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from cvar_anchor_scale.arrays import Mask
from cvar_anchor_scale.errors import SpecError
from cvar_anchor_scale.expr.keys import find_key_name, natural_order
from cvar_anchor_scale.spec.spec import Spec
from cvar_anchor_scale.spec.spellings import warn_of_twin_names
from cvar_anchor_scale.statistics import coding, file, merging
from cvar_anchor_scale.statistics.aggregates import SNAPSHOT_MARK, Aggregates, require_full
from cvar_anchor_scale.statistics.outliers import find_ranges
from cvar_anchor_scale.statistics.subsetting import match_strata, select_features, select_strata
from cvar_anchor_scale.storage.files import Location, locate
from cvar_anchor_scale.tabular import Tabular

if TYPE_CHECKING:
    import pyarrow as pa


class Statistics(Tabular):
    """The counts, means and covariances of each group of rows, which are all that a fit needs.

    A group is one of the spec's environments, within one partition if the spec has a `partition`.
    Statistics can be saved, merged and cut into subsets without reading a row again. `scan` makes
    them, and `Statistics.load` reads them from a file.

    Examples:
        >>> statistics = cas.scan("taxi.toml", "test/")
        >>> len(statistics.environments), statistics.features[:2]
        (262, ['log_distance', 'log_duration'])
    """

    def __init__(self, aggregates: Aggregates) -> None:
        self._aggregates = aggregates

    @classmethod
    def load(cls, path: Location) -> Statistics:
        """Read a statistics file of this or any earlier release.

        Args:
            path: The path or URI of a file that `save` or `cvar-anchor scan` wrote.

        Returns:
            The statistics in the file.

        Raises:
            DataError: The file is missing, damaged, of a later format or not one of statistics.

        Examples:
            >>> cas.Statistics.load("train.parquet").rows["read"]
            900000
        """
        return cls(file.read(path))

    def save(self, path: Location) -> None:
        """Write a statistics file.

        Args:
            path: The path or URI to write to. A file that is already there is replaced.

        Raises:
            DataError: The file cannot be written. An earlier file then stays as it was.

        Examples:
            >>> cas.scan("taxi.toml", "test/").save("april.parquet")
        """
        file.write(self._aggregates, path)

    @property
    def spec(self) -> Spec:
        """The spec that was scanned."""
        return self._aggregates.spec

    @property
    def rows(self) -> dict[str, int]:
        """The counts `read`, `filtered`, `dropped` and `used`. The first is the sum of the rest."""
        return self._aggregates.rows

    @property
    def dropped_by(self) -> dict[str, int]:
        """For each value, the dropped rows that lacked it, most first. A row can lack several."""
        counts = self._aggregates.dropped_by
        names = sorted(counts, key=lambda name: (-counts[name], name))
        return {name: counts[name] for name in names}

    @property
    def environments(self) -> list[str]:
        """The environments' names: numbers by value, then text."""
        return natural_order(set(self._aggregates.environments))

    @property
    def partitions(self) -> list[str]:
        """The partitions' names. The list is empty if the spec has no partition."""
        return natural_order(set(self._aggregates.partitions)) if self.spec.partition else []

    @property
    def features(self) -> list[str]:
        """The names of the coefficients that a fit would have."""
        rare = coding.find_rare_levels(self._aggregates)
        aggregates = coding.pool_rare_levels(self._aggregates, rare)
        baseline_levels = coding.choose_baselines(aggregates)
        return list(coding.find_coefficient_columns(aggregates, baseline_levels))

    @property
    def pooled(self) -> bool:
        """Whether a partition's environments share one table of covariances, to save memory."""
        return self._aggregates.pooled

    def info(self) -> dict[str, Any]:
        """Describe the rows, features and inputs.

        Returns:
            A dict of plain values, as `cvar-anchor info --json` prints it. It has the counts of
            rows, the number of environments, the names of the features, partitions and levels, each
            column's least and greatest value, what was read, and the spec.

        Examples:
            >>> cas.Statistics.load("train.parquet").info()["environments"]
            262
        """
        aggregates = self._aggregates
        levels = {name: list(names) for name, names in aggregates.layout.feature_levels().items()}

        ranges = {}
        for name, ends in find_ranges(aggregates).items():
            ranges[name] = None if ends is None else list(ends)

        snapshots = {}
        for name, digest in aggregates.inputs:
            if digest.startswith(SNAPSHOT_MARK):
                snapshots[name] = int(digest.split(":")[1])

        return {
            "rows": self.rows,
            "dropped_by": self.dropped_by,
            "environments": len(set(aggregates.environments)),
            "features": self.features,
            "partitions": self.partitions,
            "levels": levels,
            "ranges": ranges,
            "pooled": self.pooled,
            "inputs": [name for name, _ in aggregates.inputs],
            "snapshots": snapshots,
            "spec": self.spec.to_dict(),
        }

    def subset(
        self,
        *,
        environments: Iterable[object] | None = None,
        partitions: Iterable[object] | None = None,
        features: Iterable[str] | None = None,
    ) -> Statistics:
        """Keep some environments, partitions or features, without reading a row.

        Args:
            environments: The environments to keep, by name or by value, such as "7" or 7. An
                environment of several keys can be given as a tuple. Default: all.
            partitions: The partitions to keep, such as some months, by name or by value.
                Default: all.
            features: The terms to keep, by their names in the spec. An interaction brings its two
                terms. The rows stay those that the whole spec used. Default: all.

        Returns:
            The statistics of what is kept. Rows that are left out count as filtered.

        Raises:
            SpecError: A name is unknown, no row is left, or environments are chosen from pooled
                statistics.

        Examples:
            >>> statistics = cas.Statistics.load("train.parquet")
            >>> statistics.subset(environments=[1, 2], features=["log_distance"]).environments
            ['1', '2']
        """
        aggregates = self._aggregates
        is_kept = np.ones(len(aggregates.environments), np.bool_)
        if environments is not None:
            require_full(aggregates, "A subset of environments")
            is_kept &= _match_keys(aggregates.environments, environments, "environment")
        if partitions is not None:
            if not self.spec.partition:
                raise SpecError(
                    "These statistics have no partitions. "
                    "Add `partition` to the spec and scan again."
                )
            is_kept &= _match_keys(aggregates.partitions, partitions, "partition")

        if not is_kept.any():
            raise SpecError("The subset has no rows. Choose other environments or partitions.")
        if not is_kept.all():
            aggregates = select_strata(aggregates, np.flatnonzero(is_kept))

        if features is not None:
            names = [features] if isinstance(features, str) else features
            aggregates = select_features(aggregates, names)
        return Statistics(aggregates)

    def merge(self, *others: Statistics, allow_repeats: bool = False) -> Statistics:
        """Add up statistics of one spec, as if their rows were scanned together. `a + b` works too.

        Args:
            *others: Statistics of further rows, such as those of later months.
            allow_repeats: Whether to accept an input that two of them have read, whose rows then
                count twice.

        Returns:
            The statistics of all rows together, pooled if any part is.

        Raises:
            SpecError: The specs differ, or the same rows would count twice.

        Examples:
            >>> train = cas.Statistics.load("train.parquet")
            >>> train.merge(cas.Statistics.load("test.parquet")).rows["read"]
            1200000
        """
        return merge_checked([self, *others], allow_repeats=allow_repeats)

    def __add__(self, other: Statistics) -> Statistics:
        return self.merge(other) if isinstance(other, Statistics) else NotImplemented

    def __radd__(self, other: int) -> Statistics:
        return self if other == 0 else NotImplemented  # lets sum() start

    def to_arrow(self) -> pa.Table:
        """Tabulate the size and the means of each environment.

        Returns:
            A PyArrow table with a row for each partition and environment, which gives its count of
            rows, its weight, and the means of the target and of each feature.

        Examples:
            >>> cas.Statistics.load("train.parquet").to_arrow().column_names[:3]
            ['environment', 'rows', 'weight']
        """
        import pyarrow as pa

        aggregates = self._aggregates
        layout = aggregates.layout
        means = aggregates.moments.means()  # (n_strata, n_expanded)

        columns: dict[str, object] = {}
        if self.spec.partition:
            columns["partition"] = aggregates.partitions
        columns["environment"] = aggregates.environments
        columns["rows"] = aggregates.moments.rows
        columns["weight"] = aggregates.moments.weight
        columns["target_mean"] = means[:, layout.target_column]
        for name, index in layout.feature_columns().items():
            columns[f"mean_{name}"] = means[:, index]
        return pa.table(columns)

    def __repr__(self) -> str:
        rows = self.rows
        n_environments = len(set(self._aggregates.environments))
        pooled = ", pooled" if self.pooled else ""
        return (
            f"<Statistics: {rows['used']:,} of {rows['read']:,} rows used, "
            f"{n_environments:,} environments, {len(self.features):,} features{pooled}>"
        )


def _match_keys(names: Sequence[str], keys: object, what: str) -> Mask:
    """Return which strata have one of a user's keys, given as one value or as several."""
    if isinstance(keys, str) or not isinstance(keys, Iterable):
        keys = [keys]
    present = set(names)
    wanted = [find_key_name(key, present) for key in keys]
    return match_strata(names, wanted, what)


def as_aggregates(statistics: Statistics) -> Aggregates:
    """Return the record inside a user's `Statistics`, and refuse any other kind of argument.

    This is the one place where a user's `Statistics` is unwrapped, and it is for public entry
    points only. They call it on their arguments, and the code below them takes `Aggregates`.
    """
    if not isinstance(statistics, Statistics):
        raise SpecError(
            f"Expected Statistics, not {type(statistics).__name__}. "
            "Use scan() or Statistics.load()."
        )
    return statistics._aggregates


def merge_checked(
    parts: Sequence[Statistics | Location], *, allow_repeats: bool = False
) -> Statistics:
    """Merge a user's statistics and statistics files, after checking that they belong together."""
    loaded = []
    names = []  # what the messages call each part
    for number, part in enumerate(parts, start=1):
        if isinstance(part, str | os.PathLike):
            loaded.append(file.read(part))
            names.append(locate(part).name)
        else:
            loaded.append(as_aggregates(part))
            names.append(f"operand {number}")
    if len(loaded) == 1:
        return Statistics(loaded[0])

    merging.check_mergeable(loaded, names, allow_repeats=allow_repeats)
    merged = merging.recount_rows(merging.merge(loaded), loaded)
    for key, key_names in zip(merged.describe_keys(), merged.names_by_key(), strict=False):
        warn_of_twin_names(key, key_names)
    return Statistics(merged)
