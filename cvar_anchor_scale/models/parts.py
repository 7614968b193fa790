"""The parts of models (see `decomposition`) as tables, from which rows and figures are computed."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.errors import SpecError
from cvar_anchor_scale.models.decomposition import Decomposition, list_parts
from cvar_anchor_scale.models.effects import Effects
from cvar_anchor_scale.models.record import ModelRecord
from cvar_anchor_scale.prediction.effect_tables import PartTables
from cvar_anchor_scale.spec.features import Features

LACKS_PARTS = (
    "This model was saved by an earlier release, which did not keep what its terms contribute. "
    "Fit it again from its statistics, which needs no rows."
)


def require_decomposition(record: ModelRecord) -> Decomposition:
    """Return a model's decomposition, or say how to get one."""
    if record.decomposition is None:
        raise SpecError(LACKS_PARTS)
    return record.decomposition


def build_parts(record: ModelRecord) -> dict[str, PartTables]:
    """Return each part of one model, with the most important first."""
    decomposition = require_decomposition(record)
    parts = tabulate_parts([record], decomposition)
    return {name: parts[name] for name in decomposition.rank_parts()}


def compute_baseline(record: ModelRecord) -> float:
    """Return what a model's parts are added to: its mean prediction over the training rows."""
    return record.intercept + float(require_decomposition(record).means.sum())


def tabulate_parts(
    records: Sequence[ModelRecord], decomposition: Decomposition
) -> dict[str, PartTables]:
    """Return each part of some models of one grid, given their decomposition."""
    training = records[0].training
    effects = Effects(records)
    own_tables = dict(effects.tables)
    handed_over: dict[str, dict[str, Floats]] = {}
    for (interaction, receiver), values in decomposition.transfers.items():
        if receiver in training.levels:
            values = np.vstack([values, _find_unseen_value(records[0], receiver, values)])
        own_tables[receiver] = own_tables[receiver] + values
        handed_over.setdefault(interaction, {})[receiver] = -values

    terms_by_part = list_parts(training.spec, training.layout)
    parts = {}
    for name, means in zip(decomposition.names, decomposition.means, strict=True):
        if name in training.spec.interaction:
            tables = {name: own_tables[name], **handed_over.get(name, {})}
        else:
            tables = {term: own_tables[term] for term in terms_by_part[name]}
        parts[name] = PartTables(tables=tables, constants=-means)
    return parts


def _find_unseen_value(record: ModelRecord, name: str, values: Floats) -> Floats:
    """Return what an unseen level gets of values by level: their average, or the baseline's."""
    training = record.training
    if training.spec.categorical[name].unseen:
        return np.asarray(training.column_means[name] @ values)
    has_coefficient = [f"{name}={level}" in record.coefficients for level in training.levels[name]]
    return np.asarray(values[has_coefficient.index(False)])


def describe_kind(record: ModelRecord, name: str) -> str:
    """Return the table of the spec that a part's term stands in, such as "spline"."""
    if name in record.spec.interaction:
        return "interaction"
    return Features.of(record.spec).factor(name).term.keyword
