"""`drift` and its result: how new rows differ from a model's training rows (docs/drift.md)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any

from cvar_anchor_scale.models.effects import Effects
from cvar_anchor_scale.models.model import Model, as_record
from cvar_anchor_scale.models.model_grid import ModelGrid
from cvar_anchor_scale.models.record import ModelRecord
from cvar_anchor_scale.models.refitting import rebuild_design
from cvar_anchor_scale.models.residuals import check_comparable
from cvar_anchor_scale.models.training import build_training
from cvar_anchor_scale.monitoring.environments import EnvironmentDrift, rank_environments
from cvar_anchor_scale.monitoring.features import (
    BeyondKnots,
    FeatureComparer,
    FeatureDrift,
    list_features,
)
from cvar_anchor_scale.scanning.request import as_rows
from cvar_anchor_scale.selection.result import Selection
from cvar_anchor_scale.spec.readings import describe_changes, warn_of_changes
from cvar_anchor_scale.statistics.aggregates import Aggregates
from cvar_anchor_scale.statistics.statistics import Statistics, as_aggregates
from cvar_anchor_scale.tabular import Tabular

if TYPE_CHECKING:
    import pyarrow as pa


@dataclass(frozen=True, eq=False, repr=False)
class Drift(Tabular):
    """How some new rows differ from those that a model was trained on.

    A feature's *drift* is the share of the new rows that would have to change for it to look as it
    did in training. It is 0 if nothing has moved, and 1 if the two have no value in common.

    Attributes:
        rows: How many new rows were used.
        features: A dict for each feature, with the largest drift first. Its keys are `name`,
            `drift` and the details that docs/commands.md lists, such as `new_levels`.
        target: Such a dict for the target, or None if the model's file is too old to compare it.
        environments: A dict for each of the 20 environments whose mean residual moved most.
        not_compared: The features of which the model's file is too old to know enough.

    Examples:
        >>> moved = cas.drift(cas.Model.load("chosen.json"), "test/")
        >>> 0 <= moved.features[0]["drift"] <= 1
        True
    """

    rows: int
    features: list[FeatureDrift]
    target: FeatureDrift | None
    environments: list[EnvironmentDrift]
    not_compared: list[str]

    def to_dict(self) -> dict[str, Any]:
        """Give the attributes as plain values.

        Returns:
            What `cvar-anchor drift --json` prints.

        Examples:
            >>> cas.drift(cas.Model.load("chosen.json"), "test.parquet").to_dict()["rows"]
            295569
        """
        return asdict(self)

    def to_arrow(self) -> pa.Table:
        """List the features.

        Returns:
            A PyArrow table with each feature's drift, and the share of the rows that lack it.

        Examples:
            >>> cas.drift(cas.Model.load("chosen.json"), "test.parquet").to_arrow().column_names
            ['name', 'drift', 'training_missing', 'new_missing']
        """
        import pyarrow as pa

        features = self.features
        return pa.table(
            {
                "name": [feature["name"] for feature in features],
                "drift": [feature["drift"] for feature in features],
                "training_missing": [feature["missing"]["training"] for feature in features],
                "new_missing": [feature["missing"]["new"] for feature in features],
            }
        )

    def __repr__(self) -> str:
        text = f"<Drift of {len(self.features):,} features in {self.rows:,} rows"
        if self.features:
            text += f": at most {self.features[0]['drift']:.3f}, in {self.features[0]['name']}"
        return f"{text}>"


def drift(
    model: Model | ModelGrid | Selection,
    source: Any,
    *,
    train: Statistics | None = None,
    table: str | None = None,
    query: str | None = None,
    dialect: str | None = None,
    fetch: bool = False,
    max_bytes_billed: str | int | None = None,
) -> Drift:
    """Measure how new rows differ from those that a model was trained on.

    Args:
        model: The model, selection or grid whose training rows the new ones are compared with. Of a
            grid, the first model gives the mean residuals.
        source: The new rows, as files or a frame, or their statistics, which may be pooled.
        train: The training statistics. They give what a model's file lacks if an earlier release
            wrote it, or if it holds several models.
        table: A table in a warehouse, as SQL names it. `source` is then the warehouse, as a
            connection or its URI.
        query: A SELECT in the warehouse's own dialect, in place of `table`.
        dialect: The warehouse's dialect, where the connection does not show it.
        fetch: Stream the needed columns out of the warehouse, and sum them here.
        max_bytes_billed: On BigQuery, refuse to be billed for more, such as "100GB".

    Returns:
        Each feature's drift, and the environments whose mean residual moved most.

    Raises:
        SpecError: The source lacks a column, or the statistics lack one of the model's terms.
        DataError: The source cannot be read, or none of its rows can be used.

    Examples:
        >>> moved = cas.drift(cas.Model.load("chosen.json"), "test/")
        >>> len(moved.features), moved.not_compared
        (10, [])
    """
    if isinstance(model, Selection):
        model = model.model
    record = as_record(model[0] if isinstance(model, ModelGrid) else model)
    if train is not None:
        record = _with_training(record, as_aggregates(train))
    if isinstance(source, Statistics):
        return measure_drift(record, as_aggregates(source))

    # This import loads Numba and the readers, which statistics do without.
    from cvar_anchor_scale.monitoring.new_rows import reduce_source

    rows = as_rows(
        source,
        table=table,
        query=query,
        dialect=dialect,
        fetch=fetch,
        max_bytes_billed=max_bytes_billed,
    )
    new = reduce_source(record, rows)
    warn_of_changes(describe_changes(record.training.readings, new.aggregates.readings))
    return measure_drift(record, new.aggregates, new.beyond_knots)


def _with_training(record: ModelRecord, aggregates: Aggregates) -> ModelRecord:
    """Return a model that knows all of its training, as it did when it was fitted."""
    known = record.training
    training = build_training(aggregates, rebuild_design(record, aggregates), known.least_squares)
    return replace(record, training=replace(training, row_summary=known.row_summary))


def measure_drift(
    record: ModelRecord, new: Aggregates, beyond_knots: Mapping[str, BeyondKnots] | None = None
) -> Drift:
    """Compare statistics with a model's training. `beyond_knots` has any exact counts."""
    check_comparable(record.spec, record.training.layout, new)
    effects = Effects([record])
    comparer = FeatureComparer(record, effects, new)

    features = []
    not_compared = []
    for factor in list_features(record):
        found = comparer.compare(factor)
        if found is None:
            not_compared.append(factor.name)
            continue
        if beyond_knots and factor.name in beyond_knots:
            found["beyond_knots"] = beyond_knots[factor.name]
        features.append(found)

    return Drift(
        rows=new.rows["used"],
        # Features that differ only by rounding stay in the order of the spec.
        features=sorted(features, key=lambda feature: -round(feature["drift"], 12)),
        target=comparer.compare_target(),
        environments=rank_environments(record, effects, new),
        not_compared=not_compared,
    )
