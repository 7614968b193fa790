"""Writes the model file, which is one strict JSON document (docs/formats.md).

`Model` and `ModelGrid` save through this module, and a `Selection` adds its own keys to the
document. `file_reading` is the reverse. The keys are part of the format, and some of them are
older than the names in the code.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from cvar_anchor_scale.models.file_checksums import add_checksums
from cvar_anchor_scale.models.file_explanations import ExplanationFormat
from cvar_anchor_scale.models.mean_residuals import with_mean_residuals
from cvar_anchor_scale.models.packed_arrays import pack_doubles
from cvar_anchor_scale.models.record import ModelRecord, Training
from cvar_anchor_scale.models.setting import encode_setting
from cvar_anchor_scale.models.tail_weights import pack_weights
from cvar_anchor_scale.spec.order import spec_order
from cvar_anchor_scale.spec.readings import encode_readings
from cvar_anchor_scale.spec.spec import Spec
from cvar_anchor_scale.storage.documents import format_json
from cvar_anchor_scale.storage.files import Location, write_text

FORMAT_VERSION = 2

# What a reader of format 1 knows of a spec: its keys, those of its [csv] table, and those of an
# entry in [numeric] or [categorical].
_FORMAT_1_SPEC_KEYS = {
    "target",
    "environment",
    "where",
    "weight",
    "partition",
    "aliases",
    "define",
    "numeric",
    "periodic",
    "categorical",
    "anchors",
    "csv",
}
_FORMAT_1_CSV_KEYS = {"delimiter", "encoding", "decimal", "skip", "date_format", "null"}
_FORMAT_1_ENTRY_KEYS = {"of", "baseline"}

# Up to this many environments, every model lists its tail weights by name.
_MOST_LISTED_ENVIRONMENTS = 1_000


def write_model_file(location: Location, records: Sequence[ModelRecord]) -> None:
    """Write some models of one grid to a file."""
    write_text(location, format_json(build_document(records, may_pack=True)))


def build_document(records: Sequence[ModelRecord], *, may_pack: bool = False) -> dict[str, Any]:
    """Return the content of the file for some models of one grid.

    With `may_pack`, many tail weights on many environments are packed, and not listed by name.
    A caller that adds a key of the format must call `add_checksums` again.
    """
    training = records[0].training
    layout = training.layout
    # The shares of the environments that the weights are packed against, if they are packed.
    shares = records[0].tail.shares if may_pack and _has_many_weights(records) else None

    entries = encode_models(records)
    explanations = ExplanationFormat(training)
    for entry, record in zip(entries, records, strict=True):
        if record.bands:
            entry["bands"] = explanations.encode_bands(record.bands)
        if len(records) == 1:
            mean_residuals = with_mean_residuals(record).mean_residuals
            if mean_residuals:
                entry["mean_residuals"] = mean_residuals._asdict()
        tail = record.tail
        if shares is None:
            entry["tail_weights"] = tail.weights_by_name
        else:
            packed = pack_weights(tail.indices, tail.weights, shares, record.alpha)
            entry["packed_tail_weights"] = packed
        entry["tail"] = tail.list_leaders()

    reference = training.least_squares
    least_squares: dict[str, object] = {
        "intercept": reference.intercept,
        "coefficients": reference.coefficients,
        "smooth": reference.smooth,
    }
    if reference.decomposition:
        least_squares["parts"] = explanations.encode_parts(reference.decomposition)

    # A file gets the lowest version that can hold it, so that older releases can read it.
    is_format_1 = shares is None and _is_spec_of_format_1(training.spec)
    document = {
        "format_version": 1 if is_format_1 else FORMAT_VERSION,
        "spec": training.spec.to_dict(),
        "order": spec_order(training.spec),
        "levels": dict(zip(layout.key_names, map(list, layout.levels), strict=True)),
        "training": {
            **training.row_summary,
            "digests": list(training.digests),
            "strata": list(training.stratum_hashes),
            **_encode_habits(training),
        },
        "least_squares": least_squares,
        "models": entries,
        **_encode_term_details(training),
    }
    if shares is not None:
        names = list(records[0].tail.environments)
        document["environments"] = {"names": names, "shares": pack_doubles(shares)}
    return add_checksums(document)


def encode_models(records: Sequence[ModelRecord]) -> list[dict[str, object]]:
    """Return entries without tails and bands, which is how a selection lists its candidates."""
    explanations = ExplanationFormat(records[0].training)
    return [_encode_model(record, explanations) for record in records]


def _encode_model(record: ModelRecord, explanations: ExplanationFormat) -> dict[str, object]:
    entry = encode_setting(record) | {
        "intercept": record.intercept,
        "coefficients": record.coefficients,
        "objective": record.objective,
        "gap": record.gap,
        "penalty": record.penalty,
        "threshold": record.threshold,
        "noise_share": record.noise_share,
        "r_squared": record.r_squared,
    }
    errors = record.standard_errors
    if errors is not None:
        entry["standard_errors"] = {"method": errors.method, "values": errors.values}
    if record.decomposition:
        entry["parts"] = explanations.encode_parts(record.decomposition)
    if record.residual_quantiles:
        entry["residual_quantiles"] = record.residual_quantiles._asdict()
    return entry


def _encode_habits(training: Training) -> dict[str, object]:
    """Return what new rows are compared with. Empty keys are left out."""
    habits: dict[str, object] = {}
    if training.readings:
        habits["readings"] = encode_readings(training.readings)
    if training.missing_shares:
        habits["missing_shares"] = dict(training.missing_shares)
    if training.target_mean is not None:
        habits["target_mean"] = training.target_mean
    if training.two_valued:
        habits["two_valued"] = list(training.two_valued)
    if training.dense_means:
        habits["means"] = dict(training.dense_means)
        habits["deviations"] = dict(training.dense_deviations)
    if training.target_deviation is not None:
        habits["target_deviation"] = training.target_deviation
    if training.rare_shares:
        habits["rare_shares"] = dict(training.rare_shares)
    return habits


def _encode_term_details(training: Training) -> dict[str, object]:
    """Return the keys that only some kinds of term need. Empty ones are left out."""
    details = {
        "blocks": [term.name for term in training.layout.sparse_terms],
        "rare": training.rare_levels,
        "shares": training.column_means,
        "ranges": training.usual_ranges,
    }
    return {key: value for key, value in details.items() if value}


def _has_many_weights(records: Sequence[ModelRecord]) -> bool:
    """Whether packing pays, although it must list the name and share of every environment once."""
    n_environments = len(records[0].tail.environments)
    if n_environments <= _MOST_LISTED_ENVIRONMENTS:
        return False
    n_weights = sum(record.tail.size for record in records)
    return n_weights > 2 * n_environments


def _is_spec_of_format_1(spec: Spec) -> bool:
    """Whether a reader of format 1 knows all that the spec says."""
    content = spec.to_dict()
    entry_keys: set[str] = set()
    for table in ("numeric", "categorical"):
        for entry in content.get(table, {}).values():
            if isinstance(entry, dict):  # Any other entry is just an expression.
                entry_keys.update(entry)

    return (
        _FORMAT_1_SPEC_KEYS.issuperset(content)
        and _FORMAT_1_CSV_KEYS.issuperset(content.get("csv", ()))
        and _FORMAT_1_ENTRY_KEYS.issuperset(entry_keys)
    )
