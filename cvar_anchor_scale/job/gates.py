"""The gates: what a run must meet to be published.

`max_dropped` and `min_rows` stop a run as soon as its rows are read. The others are checked
together once the holdout has judged the models, so that one report shows all that failed.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, NamedTuple

from cvar_anchor_scale.checks import check_table, is_number
from cvar_anchor_scale.errors import DataError, SpecError
from cvar_anchor_scale.models.arguments import check_number, check_whole_number
from cvar_anchor_scale.monitoring.features import FeatureDrift
from cvar_anchor_scale.monitoring.wording import format_share, list_changes, name_with_columns
from cvar_anchor_scale.scanning.acceptance import check_max_dropped
from cvar_anchor_scale.spec.features import Features
from cvar_anchor_scale.spec.spec import Spec

if TYPE_CHECKING:
    from cvar_anchor_scale.job.judging import Judgement

_NEEDING_HOLDOUT = (
    "max_tail_risk",
    "max_worsening",
    "max_drift",
    "max_drift_of",
    "max_target_drift",
)
_ROUNDING = 1e-9  # The same rows can give figures that differ by so much.


@dataclass(frozen=True)
class Gates:
    """The keys of [gates]. One that is None lets every run pass."""

    max_dropped: float | None = None
    min_rows: int | None = None
    max_tail_risk: float | None = None
    max_worsening: float | None = None
    max_drift: float | None = None
    max_drift_of: Mapping[str, float] | None = None
    max_target_drift: float | None = None

    def list_needing_holdout(self) -> list[str]:
        """Name the gates that are set and are measured on the holdout."""
        return [name for name in _NEEDING_HOLDOUT if getattr(self, name) is not None]


class FailedGate(NamedTuple):
    """A gate that a run did not pass, as the manifest has it.

    Attributes:
        gate: Its key.
        name: The feature or the model that failed it.
        value: What was measured.
        limit: The most that the gate allows.
        message: All that in a sentence.
    """

    gate: str
    name: str
    value: float
    limit: float
    message: str


def read_gates(value: object, spec: Spec) -> Gates:
    """Check the table [gates]."""
    entries = check_table(value, "[gates]", [field.name for field in fields(Gates)])
    check_max_dropped(entries.get("max_dropped"))
    check_whole_number("min_rows", entries.get("min_rows", 0), 0, 2**63)
    for key in entries.keys() & {"max_tail_risk", "max_worsening"}:
        entries[key] = check_number(key, entries[key])
    for key in entries.keys() & {"max_drift", "max_target_drift"}:
        _check_drift_limit(key, entries[key])

    features = Features.of(spec)
    names = [factor.name for factor in features.factors if factor.name not in features.flags]
    for name, limit in check_table(entries.get("max_drift_of"), "max_drift_of", names).items():
        _check_drift_limit(f"max_drift_of {name}", limit)
    return Gates(**entries)


def _check_drift_limit(key: str, limit: float) -> None:
    if not is_number(limit) or not 0 <= limit <= 1:
        raise SpecError(f"{key} must be a share from 0 to 1, such as 0.25, not {limit!r}.")


def check_min_rows(gates: Gates, n_used: int) -> None:
    """Stop a run that has too few training rows."""
    if gates.min_rows and n_used < gates.min_rows:
        raise DataError(
            f"Gate min_rows failed: {n_used:,} rows were used, below {gates.min_rows:,}. "
            "Nothing was published."
        )


def list_failed_gates(gates: Gates, judgement: Judgement) -> list[FailedGate]:
    """Check the gates that are measured on the holdout. Drift comes first, as the likely cause."""
    return [
        *_check_drift(gates, judgement),
        *_check_worsening(gates, judgement),
        *_check_tail_risk(gates, judgement),
    ]


def _check_drift(gates: Gates, judgement: Judgement) -> Iterator[FailedGate]:
    own_limits = gates.max_drift_of or {}
    for feature in judgement.drift.features:
        if feature["name"] in own_limits:
            yield from _check_feature("max_drift_of", feature, own_limits[feature["name"]])
        elif not feature["follows_partition"]:
            yield from _check_feature("max_drift", feature, gates.max_drift)
    if judgement.drift.target:
        yield from _check_feature(
            "max_target_drift", judgement.drift.target, gates.max_target_drift
        )


def _check_feature(gate: str, feature: FeatureDrift, limit: float | None) -> Iterator[FailedGate]:
    # Drift is among the used rows. Those that were dropped for lack of the feature have moved too.
    more_dropped = feature["dropped"]["new"] - feature["dropped"]["training"]
    drift = max(feature["drift"], more_dropped)
    if limit is None or drift <= limit + _ROUNDING:
        return
    message = f"{name_with_columns(feature)} has a drift of {drift:.3g}, above {limit:g}"
    if changes := list_changes(feature):
        message += f" ({'; '.join(changes)})"
    yield _fail(gate, feature["name"], value=drift, limit=limit, reason=message)


def _check_worsening(gates: Gates, judgement: Judgement) -> Iterator[FailedGate]:
    limit = gates.max_worsening
    if limit is None or not judgement.pairs:
        return
    worst = max(judgement.pairs, key=lambda pair: pair.worsening)
    if worst.worsening > limit + _ROUNDING:
        reason = (
            f"the new model's tail risk on the holdout is {worst.new.tail_risk:.4g}, and that of "
            f"the published one {worst.published.tail_risk:.4g}. That is "
            f"{format_share(worst.worsening)} worse, and the limit is {100 * limit:g}%"
        )
        yield _fail(
            "max_worsening", worst.new.label, value=worst.worsening, limit=limit, reason=reason
        )


def _check_tail_risk(gates: Gates, judgement: Judgement) -> Iterator[FailedGate]:
    limit = gates.max_tail_risk
    worst = max(judgement.evaluations, key=lambda evaluation: evaluation.tail_risk)
    if limit is not None and worst.tail_risk > limit:
        reason = f"{worst.label} has {worst.tail_risk:.6g} on the holdout, above {limit:g}"
        yield _fail("max_tail_risk", worst.label, value=worst.tail_risk, limit=limit, reason=reason)


def _fail(gate: str, name: str, *, value: float, limit: float, reason: str) -> FailedGate:
    message = f"Gate {gate} failed: {reason}."
    return FailedGate(gate=gate, name=name, value=value, limit=limit, message=message)
