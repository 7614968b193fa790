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


def build_rough_parts(record: ModelRecord) -> dict[str, PartTables]:
    """Return a model's parts or, if its file lacks them, ones that are good enough to draw."""
    if record.decomposition is not None:
        return build_parts(record)
    return tabulate_parts([record], _guess_decomposition(record))


def _guess_decomposition(record: ModelRecord) -> Decomposition:
    """Split a model as if its factors were independent, from the means that old files have."""
    training = record.training
    features = Features.of(training.spec)
    tables = Effects([record]).tables
    parts = list_parts(training.spec, training.layout)

    def find_means(name: str) -> Floats:
        """Return a factor's mean columns, with a zero for the unseen level of a key."""
        means = np.zeros(len(tables[name]))
        middle = float(np.mean(training.usual_ranges.get(name, 0)))
        known = training.column_means.get(name) or [middle]
        means[: len(known)] = known
        return means

    part_means = {name: np.zeros(1) for name in parts}
    transfers = {}
    for name in tables:
        factors = features.terms[name]
        if len(factors) == 1:
            part_means[factors[0].entry_name] += find_means(name) @ tables[name]
            continue
        for axis, factor in enumerate(factors):
            averaged = np.tensordot(find_means(factors[1 - axis].name), tables[name], (0, 1 - axis))
            transfers[name, factor.name] = averaged[:-1] if factor.term.is_key else averaged
            # Both factors get the interaction's mean, which it has only once.
            mean = find_means(factor.name) @ averaged
            part_means[factor.entry_name] += mean
            part_means[name] -= mean / 2

    means = np.array(list(part_means.values())).reshape(len(parts), 1)
    unknown = np.full(means.shape, np.nan)
    return Decomposition(names=list(parts), means=means, importances=unknown, transfers=transfers)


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
