"""Moments with their names: everything that statistics hold, as one plain record.

A pass produces `Aggregates`, and fits, evaluations and files take them. Users see them only inside
a `Statistics`.
"""

from __future__ import annotations

import functools
import hashlib
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from cvar_anchor_scale.arrays import Ints
from cvar_anchor_scale.errors import SpecError
from cvar_anchor_scale.expr.keys import MISSING_LEVEL, split_crossed_escaped
from cvar_anchor_scale.spec.features import Features
from cvar_anchor_scale.spec.readings import Readings
from cvar_anchor_scale.spec.spec import Spec
from cvar_anchor_scale.statistics.layout import Layout
from cvar_anchor_scale.statistics.moments import Moments
from cvar_anchor_scale.statistics.row_counts import RowCounts, StratumNames, digest_scan

if TYPE_CHECKING:
    import pyarrow as pa

# Begins the digest of an input that is a Delta or Iceberg table: "snapshot:<number>:<table>".
SNAPSHOT_MARK = "snapshot:"

_DIGEST_LENGTH = 32
_LARGE_VALUE = 1e6


@dataclass(frozen=True, eq=False)
class Aggregates:
    """Moments, with the names of their strata and columns and with where the rows went.

    Stratum i is `(partitions[i], environments[i])`, and no stratum is there twice. Where the spec
    has no partition or no environment, that name is "".
    """

    spec: Spec
    layout: Layout
    partitions: list[str]  # (n_strata,)
    environments: list[str]  # (n_strata,)
    moments: Moments
    pooled: bool

    filtered: int = 0  # rows that the spec's `where` or a subset left out
    dropped: int = 0  # rows that lacked a value
    weightless: int = 0  # used rows of weight zero, which are in no stratum
    # For each value, the dropped rows that lacked it.
    dropped_by: Mapping[str, int] = field(default_factory=dict)
    # The name and the content digest of each source.
    inputs: tuple[tuple[str, str], ...] = ()
    # The distinct anchor rows, while they fit their budget. See the module `anchor_rows`.
    anchor_rows: pa.Table | None = None
    # The row counts of the scans behind a subset or a merge. Empty for one whole scan.
    scan_counts: tuple[RowCounts, ...] = ()
    # Every way in which a source read a column of text.
    readings: Readings = frozenset()

    @classmethod
    def empty(cls, spec: Spec, *, pooled: bool) -> Aggregates:
        """Return the statistics of no rows."""
        layout = Layout.of(spec)
        return cls(
            spec=spec,
            layout=layout,
            partitions=[],
            environments=[],
            moments=allocate_moments(spec, layout, gram_index=np.zeros(0, np.int64)),
            pooled=pooled,
        )

    @property
    def features(self) -> Features:
        """The structure of the spec's terms."""
        return Features.of(self.spec)

    @functools.cached_property
    def n_rows_in_strata(self) -> int:
        """The number of used rows that have a positive weight."""
        return int(self.moments.rows.sum())

    @property
    def rows(self) -> dict[str, int]:
        """The counts `read`, `filtered`, `dropped` and `used`. The first is the sum of the rest."""
        n_used = self.n_rows_in_strata + self.weightless
        n_read = self.filtered + self.dropped + n_used
        return {"read": n_read, "filtered": self.filtered, "dropped": self.dropped, "used": n_used}

    def strata(self) -> StratumNames:
        """Return each stratum's partition and environment."""
        return set(zip(self.partitions, self.environments, strict=True))

    def stratum_hashes(self) -> list[int]:
        """Return a number for each stratum's names, by which a model knows its training strata."""
        return [
            zlib.crc32(f"{partition}|{environment}".encode(errors="replace"))
            for partition, environment in zip(self.partitions, self.environments, strict=True)
        ]

    def list_scans(self) -> tuple[RowCounts, ...]:
        """Return the row counts of each scan that these rows come from, even if there is one."""
        if self.scan_counts:
            return self.scan_counts
        whole_scan = RowCounts(
            scan=digest_scan(self.inputs),
            read=self.rows["read"],
            dropped=self.dropped,
            used=self.rows["used"],
            weightless=self.weightless,
            dropped_by=dict(self.dropped_by),
        )
        return (whole_scan,)

    def row_summary(self) -> dict[str, Any]:
        """Return what models and reports keep of the rows, as it stands in their JSON."""
        return {
            "rows": self.rows,
            "dropped_by": dict(self.dropped_by),
            "environments": len(set(self.environments)),
        }

    def names_by_key(self) -> list[list[str]]:
        """Return a list of names for each key, so that their spellings can be compared.

        The keys are the partition, each part of the environment, and each categorical feature or
        anchor. A name may be in its list more than once.
        """
        names = [self.partitions]

        if len(self.spec.environment) > 1:
            split_environments = map(split_crossed_escaped, set(self.environments))
            for part_names in zip(*split_environments, strict=True):
                names.append(list(set(part_names)))
        else:
            names.append(self.environments)

        names.extend(list(levels) for levels in self.layout.levels[: self.layout.n_plain_keys])
        return names

    def describe_keys(self) -> list[str]:
        """Return what messages call each key of `names_by_key`: its expression, if it has one."""
        spec = self.spec
        texts = [spec.partition or "partition", *(spec.environment or ["environment"])]
        for name in self.layout.key_names[: self.layout.n_plain_keys]:
            texts.append(spec.categorical[name].of if name in spec.categorical else name)
        return texts

    def measure_missing_shares(self) -> dict[str, float]:
        """Return the share of missing values in each term that has a stand-in or a level for them.

        A stand-in's share is of the weight, since only the mean of its flag is known.
        """
        moments = self.moments
        shares = {}
        for column, name in enumerate(self.layout.numeric):
            if name in self.features.flags:
                share = moments.weight @ moments.mean[:, column] / moments.weight.sum()
                shares[self.features.flags[name]] = float(np.clip(share, 0, 1))

        # The categorical features are the first of the keys.
        for key, (name, levels) in enumerate(self.layout.feature_levels().items()):
            if self.spec.categorical[name].missing and MISSING_LEVEL in levels:
                n_missing = moments.level_counts[key][:, levels.index(MISSING_LEVEL)].sum()
                shares[name] = float(n_missing / self.n_rows_in_strata)
        return shares

    def spreads(self) -> dict[str, float]:
        """Return the standard deviation of each feature over all rows, dummies included."""
        deviations = np.sqrt(self.moments.total_variances()).tolist()
        return {name: deviations[i] for name, i in self.layout.feature_columns().items()}


def allocate_moments(spec: Spec, layout: Layout, gram_index: Ints) -> Moments:
    """Return moments of a layout's shape to add into. `gram_index` has shape (n_strata,)."""
    return Moments.zeros(
        gram_index,
        layout.n_dense,
        layout.group_sizes(),
        weighted=spec.weight is not None,
        n_sparse_terms=len(layout.sparse_terms),
    )


def require_full(aggregates: Aggregates, what: str) -> None:
    """Refuse pooled statistics for the work `what`, which needs each environment's Gram matrix."""
    if aggregates.pooled:
        raise SpecError(
            f"{what} needs each environment's Gram matrix. Scan these rows again without --pooled."
        )


def with_content_digest(aggregates: Aggregates, name: str) -> Aggregates:
    """Record a source that is not a file as the one input, with a digest of its statistics.

    A frame or a table has no bytes to digest. Its counts, names, means and sums of squares stand in
    for them, so that a merge recognises a second scan of the same rows.
    """
    if not aggregates.environments:
        return aggregates

    moments = aggregates.moments
    shares = moments.weight / moments.weight.sum()  # (n_strata,)
    means = shares @ moments.mean  # (n_dense,)
    squares = moments.scatter.diagonal(axis1=1, axis2=2).sum(axis=0)  # (n_dense,)

    # Digests are compared with those in saved files, so this text must stay exactly as it is.
    counts_and_names = (
        aggregates.rows,
        aggregates.partitions,
        aggregates.environments,
        aggregates.layout.levels,
    )
    text = repr(counts_and_names) + " ".join(map(_format_for_digest, [*means, *squares]))
    digest = hashlib.sha256(text.encode() + moments.rows.tobytes()).hexdigest()[:_DIGEST_LENGTH]
    return replace(aggregates, inputs=((name, f"rows:{digest}"),))


def _format_for_digest(value: float) -> str:
    """Write a number without its last digits, whose rounding differs between runs."""
    # Large columns, such as times, need more digits to be told apart.
    n_digits = 11 if abs(value) > _LARGE_VALUE else 8
    return f"{value:.{n_digits}g}"
