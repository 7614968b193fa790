"""`Statistics`, the public face of what a scan gives."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from cvar_anchor_scale.errors import SpecError
from cvar_anchor_scale.spec.keys import find_key_name, natural_order
from cvar_anchor_scale.spec.spec import Spec
from cvar_anchor_scale.spec.spellings import warn_of_padding
from cvar_anchor_scale.statistics import algebra, coding, file
from cvar_anchor_scale.statistics.aggregates import SNAPSHOT_MARK, Aggregates
from cvar_anchor_scale.statistics.outliers import ranges
from cvar_anchor_scale.storage.files import Location, locate
from cvar_anchor_scale.tables import Tabular


def _labels(keys: object, names: Iterable[str]) -> list[str]:
    given = keys if isinstance(keys, Iterable) and not isinstance(keys, str) else [keys]
    present = set(names)
    return [find_key_name(key, present) for key in given]


class Statistics(Tabular):
    """Counts, means and centred Gram matrices for each partition and environment. Made by `scan` or `load`.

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
            path: A path or URI.

        Returns:
            The statistics.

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
            path: A path or URI.

        Raises:
            DataError: It cannot be written. An earlier file then stays as it was.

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
        """The counts `read`, `filtered`, `dropped` and `used`; the first is the sum of the others."""
        return self._aggregates.rows

    @property
    def dropped_by(self) -> dict[str, int]:
        """For each value, the dropped rows that lacked it. A row can lack several."""
        return dict(
            sorted(self._aggregates.dropped_by.items(), key=lambda item: (-item[1], item[0]))
        )

    @property
    def environments(self) -> list[str]:
        """The environments' names."""
        return natural_order(set(self._aggregates.environments))

    @property
    def partitions(self) -> list[str]:
        """The partitions' names, if the spec has a partition."""
        return natural_order(set(self._aggregates.partitions)) if self.spec.partition else []

    @property
    def features(self) -> list[str]:
        """The names of the coefficients that a fit would have."""
        aggregates = coding.with_rare_pooled(self._aggregates, coding.rare_levels(self._aggregates))
        return list(coding.coefficient_columns(aggregates, coding.baselines(aggregates)))

    @property
    def pooled(self) -> bool:
        """Whether one Gram matrix stands for all environments of a partition."""
        return self._aggregates.pooled

    def info(self) -> dict[str, Any]:
        """Describe the rows, features and inputs.

        Returns:
            What `cvar-anchor info --json` prints.

        Examples:
            >>> cas.Statistics.load("train.parquet").info()["environments"]
            262
        """
        return {
            "rows": self.rows,
            "dropped_by": self.dropped_by,
            "environments": len(set(self._aggregates.environments)),
            "features": self.features,
            "partitions": self.partitions,
            "levels": {
                name: list(levels)
                for name, levels in self._aggregates.layout.feature_levels().items()
            },
            "ranges": {
                name: span and list(span) for name, span in ranges(self._aggregates).items()
            },
            "pooled": self.pooled,
            "inputs": [name for name, _ in self._aggregates.inputs],
            "snapshots": {
                name: int(own.split(":")[1])
                for name, own in self._aggregates.inputs
                if own.startswith(SNAPSHOT_MARK)
            },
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
            environments: Their names or values. Default: all.
            partitions: Likewise.
            features: Their names in the spec. The rows stay those that the whole spec used.

        Returns:
            Their statistics. Rows that are left out count as filtered.

        Raises:
            SpecError: A name is unknown, no row is left, or environments are chosen from pooled statistics.

        Examples:
            >>> cas.Statistics.load("train.parquet").subset(environments=[1, 2], features=["log_distance"]).environments
            ['1', '2']
        """
        aggregates = self._aggregates
        keep = np.ones(len(aggregates.environments), np.bool_)
        if environments is not None:
            require_full(aggregates, "A subset of environments")
            keep &= algebra.among(
                aggregates.environments,
                _labels(environments, aggregates.environments),
                "environment",
            )
        if partitions is not None:
            if not self.spec.partition:
                raise SpecError(
                    "These statistics have no partitions. Add `partition` to the spec and scan again."
                )
            keep &= algebra.among(
                aggregates.partitions, _labels(partitions, aggregates.partitions), "partition"
            )
        if not keep.any():
            raise SpecError("The subset has no rows. Choose other environments or partitions.")
        if not keep.all():
            aggregates = algebra.with_strata(aggregates, np.flatnonzero(keep))
        if features is not None:
            aggregates = algebra.with_features(
                aggregates, [features] if isinstance(features, str) else features
            )
        return Statistics(aggregates)

    def merge(self, *others: Statistics, allow_repeats: bool = False) -> Statistics:
        """Add up statistics of one spec. `a + b` does the same.

        Args:
            *others: The further statistics.
            allow_repeats: Accept an input that two of them have read.

        Returns:
            The statistics of all rows together, pooled if any part is.

        Raises:
            SpecError: The specs differ, or the same rows would count twice.

        Examples:
            >>> cas.Statistics.load("train.parquet").merge(cas.Statistics.load("test.parquet")).rows["read"]
            1200000
        """
        return merge_checked([self, *others], allow_repeats=allow_repeats)

    def __add__(self, other: Statistics) -> Statistics:
        return self.merge(other) if isinstance(other, Statistics) else NotImplemented

    def __radd__(self, other: int) -> Statistics:
        return self if other == 0 else NotImplemented  # lets sum() start

    def to_arrow(self) -> Any:
        """List the environments.

        Returns:
            A PyArrow table with a row for each partition and environment: its rows, weight and means.

        Examples:
            >>> cas.Statistics.load("train.parquet").to_arrow().column_names[:3]
            ['environment', 'rows', 'weight']
        """
        import pyarrow as pa

        aggregates = self._aggregates
        means, layout = aggregates.moments.means(), aggregates.layout
        columns: dict[str, Any] = (
            {"partition": aggregates.partitions} if self.spec.partition else {}
        )
        columns |= {
            "environment": aggregates.environments,
            "rows": aggregates.moments.rows,
            "weight": aggregates.moments.weight,
        }
        columns["target_mean"] = means[:, layout.target_column]
        return pa.table(
            columns | {f"mean_{name}": means[:, i] for name, i in layout.feature_columns().items()}
        )

    def __repr__(self) -> str:
        rows, count = self.rows, len(set(self._aggregates.environments))
        return (
            f"<Statistics: {rows['used']:,} of {rows['read']:,} rows used, {count:,} environments, "
            f"{len(self.features):,} features{', pooled' if self.pooled else ''}>"
        )


def as_aggregates(statistics: Statistics) -> Aggregates:
    """What statistics hold, for the rest of the package."""
    if not isinstance(statistics, Statistics):
        raise SpecError(
            f"Expected Statistics, not {type(statistics).__name__}. Use scan() or Statistics.load()."
        )
    return statistics._aggregates


def require_full(aggregates: Aggregates, what: str) -> None:
    """Refuse pooled statistics for work that needs each environment's Gram matrix."""
    if aggregates.pooled:
        raise SpecError(
            f"{what} needs each environment's Gram matrix. Scan these rows again without --pooled."
        )


def merge_checked(
    parts: Sequence[Statistics | Location], *, allow_repeats: bool = False
) -> Statistics:
    """Merge statistics and statistics files, after checking that they belong together."""
    loaded = [
        as_aggregates(part) if isinstance(part, Statistics) else file.read(part) for part in parts
    ]
    if len(loaded) == 1:
        return Statistics(loaded[0])
    names = [
        f"operand {i}" if isinstance(part, Statistics) else locate(part).name
        for i, part in enumerate(parts, 1)
    ]
    algebra.check_mergeable(loaded, names, allow_repeats=allow_repeats)
    whole = algebra.recounted(algebra.merge(loaded), loaded)
    for own in whole.names_by_key():
        warn_of_padding(own)
    return Statistics(whole)
