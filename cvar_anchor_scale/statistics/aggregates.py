"""Moments with their names: everything that statistics hold, as one plain record."""

from __future__ import annotations

import functools
import hashlib
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from cvar_anchor_scale.arrays import Ints
from cvar_anchor_scale.spec.features import Features
from cvar_anchor_scale.spec.keys import split_crossed_escaped
from cvar_anchor_scale.spec.spec import Spec
from cvar_anchor_scale.statistics.layout import Layout
from cvar_anchor_scale.statistics.moments import Moments
from cvar_anchor_scale.statistics.row_counts import RowCounts, scan_digest

SNAPSHOT_MARK = "snapshot:"  # begins the digest of an input that is a table


@dataclass(frozen=True, eq=False)
class Aggregates:
    """Stratum i is (partitions[i], environments[i]); a key that the spec lacks is "". No stratum is there twice."""

    spec: Spec
    layout: Layout
    partitions: list[str]
    environments: list[str]
    moments: Moments
    pooled: bool
    filtered: int = 0
    dropped: int = 0
    weightless: int = 0  # used rows of weight zero, which are in no stratum
    dropped_by: Mapping[str, int] = field(default_factory=dict)
    inputs: tuple[tuple[str, str], ...] = ()  # the name and content digest of each source
    anchor_rows: Any = (
        None  # an Arrow table of the distinct anchor rows, while they fit their budget
    )
    scan_counts: tuple[
        RowCounts, ...
    ] = ()  # of the scans behind a subset or a merge; empty for one whole scan

    @property
    def features(self) -> Features:
        """The structure of the spec's terms."""
        return Features.of(self.spec)

    @classmethod
    def empty(cls, spec: Spec, *, pooled: bool) -> Aggregates:
        """The statistics of no rows."""
        layout = Layout.of(spec)
        return cls(spec, layout, [], [], zero_moments(spec, layout, np.zeros(0, np.int64)), pooled)

    def strata(self) -> set[tuple[str, str]]:
        """Each stratum's partition and environment."""
        return set(zip(self.partitions, self.environments, strict=True))

    def stratum_hashes(self) -> list[int]:
        """A number for each stratum's names."""
        names = zip(self.partitions, self.environments, strict=True)
        return [
            zlib.crc32(f"{partition}|{environment}".encode(errors="replace"))
            for partition, environment in names
        ]

    def scans(self) -> tuple[RowCounts, ...]:
        """The account of each scan that these rows come from."""
        if self.scan_counts:
            return self.scan_counts
        read, used = self.rows["read"], self.rows["used"]
        return (
            RowCounts(
                scan_digest(self.inputs),
                read,
                self.dropped,
                used,
                self.weightless,
                dict(self.dropped_by),
            ),
        )

    def row_summary(self) -> dict[str, Any]:
        """What models and reports keep of the rows."""
        return {
            "rows": self.rows,
            "dropped_by": dict(self.dropped_by),
            "environments": len(set(self.environments)),
        }

    def names_by_key(self) -> list[list[str]]:
        """The names of each key: the partitions, each part of the environments, and the levels of each categorical."""
        parts = [self.environments]
        if len(self.spec.environment) > 1:
            parts = [
                list(set(own))
                for own in zip(*map(split_crossed_escaped, set(self.environments)), strict=True)
            ]
        plain = len(self.layout.levels) - len(self.layout.crosses)
        return [self.partitions, *parts, *map(list, self.layout.levels[:plain])]

    def spreads(self) -> dict[str, float]:
        """The standard deviation of each numeric feature and dummy over all rows."""
        spreads = np.sqrt(self.moments.total_variances()).tolist()
        return {name: spreads[i] for name, i in self.layout.feature_columns().items()}

    @functools.cached_property
    def weighted_rows(self) -> int:
        """How many rows are in the strata."""
        return int(self.moments.rows.sum())

    @property
    def rows(self) -> dict[str, int]:
        """Where every row went."""
        used = self.weighted_rows + self.weightless
        read = self.filtered + self.dropped + used
        return {"read": read, "filtered": self.filtered, "dropped": self.dropped, "used": used}


def zero_moments(spec: Spec, layout: Layout, slot: Ints) -> Moments:
    """Arrays of a layout's shape, to add into."""
    return Moments.zeros(
        slot,
        layout.n_dense,
        layout.sizes(),
        weighted=spec.weight is not None,
        blocks=len(layout.sparse_terms),
    )


def with_content_digest(aggregates: Aggregates, name: str) -> Aggregates:
    """Statistics of a source that is not a file, with a digest by which a second scan of its rows is recognised."""
    moments = aggregates.moments
    if not aggregates.environments:
        return aggregates
    share = moments.weight / moments.weight.sum()
    summary = [*(share @ moments.mean), *moments.scatter.diagonal(axis1=1, axis2=2).sum(axis=0)]
    # Cutting digits hides the rounding that differs between runs. Large columns, such as times, need more of them.
    text = repr(
        (aggregates.rows, aggregates.partitions, aggregates.environments, aggregates.layout.levels)
    )
    text += " ".join(f"{value:.11g}" if abs(value) > 1e6 else f"{value:.8g}" for value in summary)
    digest = hashlib.sha256(text.encode() + moments.rows.tobytes()).hexdigest()[:32]
    return replace(aggregates, inputs=((name, f"rows:{digest}"),))
