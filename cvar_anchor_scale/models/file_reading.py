"""Reads a model file of this or any earlier release (docs/formats.md).

A file may have been edited or cut short, and a model with a changed coefficient would predict
wrongly without any sign. So a file is refused if a value has the wrong type (`file_schema`), if its
parts disagree (`file_consistency`), or if it is not as it was written (`file_checksums`). The
checks and the parsers below raise a `ValueError` that names the key, and `read_model_file` turns
that into a `DataError`.
"""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.errors import DataError, SpecError, check_choice, warn
from cvar_anchor_scale.models.arguments import check_number
from cvar_anchor_scale.models.file_checksums import find_changed_key, has_checksums
from cvar_anchor_scale.models.file_consistency import (
    check_distinct,
    check_known,
    check_levels,
    check_magnitudes,
    check_order,
    check_training,
    warn_of_lost_rare_levels,
)
from cvar_anchor_scale.models.file_explanations import (
    ExplanationFormat,
    parse_mean_residuals,
    parse_residual_quantiles,
)
from cvar_anchor_scale.models.file_schema import check_representable, check_schema
from cvar_anchor_scale.models.file_writing import FORMAT_VERSION
from cvar_anchor_scale.models.grid import build_grid
from cvar_anchor_scale.models.methods import METHODS
from cvar_anchor_scale.models.packed_arrays import unpack_doubles
from cvar_anchor_scale.models.record import (
    Leaders,
    ModelRecord,
    ReferenceFit,
    StandardErrors,
    TailDetail,
    Training,
)
from cvar_anchor_scale.models.setting import Setting, as_setting, encode_setting
from cvar_anchor_scale.models.tail_weights import unpack_weights
from cvar_anchor_scale.spec.order import depends_on_order, reorder_spec
from cvar_anchor_scale.spec.readings import decode_readings
from cvar_anchor_scale.spec.spec import Spec
from cvar_anchor_scale.statistics.layout import Layout
from cvar_anchor_scale.storage.files import Location, locate, read_bytes

_MOST_BYTES = 2_000_000_000
_MOST_TAIL_WEIGHT = 1 + 1e-6  # Rounding can leave a weight a little above 1.


class ModelFile(NamedTuple):
    """What a model file holds.

    Attributes:
        models: Its models. The file of a selection has just the chosen one.
        candidates: Every setting of a selection, refitted. It is empty for any other file.
        document: The whole parsed JSON, from which a selection reads its own keys.
    """

    models: list[ModelRecord]
    candidates: list[ModelRecord]
    document: dict[str, Any]


class _DamagedSpecError(DataError, SpecError):
    """A model file's spec is not valid.

    That is damage to the file, and has its exit code. It is also a `SpecError`, since callers
    may catch that for a bad spec wherever it stands.
    """


class _Environments(NamedTuple):
    """All training environments, which a file lists once if its tail weights are packed."""

    names: list[str]
    index_of: dict[str, int]
    shares: Floats


def read_model_file(location: Location) -> ModelFile:
    """Read and check a file of models or of a selection."""
    file_name = locate(location).name
    document = _parse_document(file_name, read_bytes(location, most=_MOST_BYTES))
    changed_key = find_changed_key(document)
    reasons = [] if changed_key is None else [f"{changed_key} is not as it was written"]

    # A changed file is parsed all the same, since that can say more exactly what is wrong.
    error_type = DataError
    try:
        model_file = _parse_content(file_name, document)
        if not reasons:
            return model_file
    except ValueError as error:
        reasons.append(str(error).removesuffix("."))
        if isinstance(error, _DamagedSpecError):
            error_type = _DamagedSpecError
    raise error_type(
        f"{file_name} is a damaged model file: {'; '.join(reasons)}. Restore it, or fit it again."
    )


def _parse_document(file_name: str, data: bytes) -> dict[str, Any]:
    """Parse the JSON, and refuse a format that this release does not know."""
    try:
        document: dict[str, Any] = json.loads(data)
        version = document["format_version"]
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise DataError(
            f"{file_name} is not a model file, or is cut short: it is not JSON with the key "
            "format_version. Make one with `cvar-anchor fit -o`."
        ) from error

    if type(version) is int and version > FORMAT_VERSION:
        raise DataError(
            f"{file_name} has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade cvar-anchor-scale."
        )
    return document


def _parse_content(file_name: str, document: dict[str, Any]) -> ModelFile:
    """Check all but the checksums of a document, and build its models."""
    version = document["format_version"]
    if isinstance(version, bool) or version not in range(1, FORMAT_VERSION + 1):
        raise ValueError("format_version is not the number of a version")
    spec = _parse_spec(document)
    check_schema(document)
    spec = _restore_order(file_name, spec, document)

    training = _parse_training(spec, document)
    check_training(training)
    training = _add_reference_parts(training, document["least_squares"])
    environments = _parse_environments(document)
    models = _parse_models(document, "models", training, environments)
    candidates = _parse_models(document, "candidates", training, environments)
    if not models:
        raise ValueError("it has no models")
    if candidates or "selection" in document:
        _check_chosen(models, candidates)

    # A fit could just possibly fail these checks, so checksums overrule them.
    if not has_checksums(document):
        warn_of_lost_rare_levels(training)
        check_magnitudes("models", models)
        if candidates:
            check_magnitudes("candidates", candidates)
    return ModelFile(models=models, candidates=candidates, document=document)


def _parse_spec(document: Mapping[str, Any]) -> Spec:
    """Build the spec, whose expressions are checked as those of any other spec are."""
    if "spec" not in document:
        raise ValueError("it lacks the key 'spec'")
    try:
        spec = Spec.from_dict(document["spec"])
        check_representable(spec.to_dict(), "spec")
    except (ValueError, TypeError, OverflowError, RecursionError) as error:
        raise _DamagedSpecError(f"it has a bad spec: {error}") from error
    return spec


def _restore_order(file_name: str, spec: Spec, document: Mapping[str, Any]) -> Spec:
    """Put the spec's entries in their original order, which a tool that sorts JSON keys loses."""
    if "order" in document:
        check_order(spec, document["order"])
        return reorder_spec(spec, document["order"])

    # The first release kept the order only as that of its keys, which were never written sorted.
    has_sorted_keys = list(document) == sorted(document)
    if has_sorted_keys and depends_on_order(spec):
        warn(
            f"{file_name} was saved again with sorted keys, and its features refer to each other "
            "by order, so they may now mean something else. Use the original file, or fit again."
        )
    return spec


def _parse_training(spec: Spec, document: Mapping[str, Any]) -> Training:
    """Parse what the file's models have in common.

    The file does not list the features. They are those for which least squares has a coefficient,
    and every model must have the same ones.
    """
    layout = _parse_layout(spec, document)
    least_squares = document["least_squares"]
    coefficients = least_squares["coefficients"]
    features = [name for name in layout.feature_columns() if name in coefficients]
    try:
        reference = ReferenceFit(
            intercept=float(least_squares["intercept"]),
            coefficients=_parse_coefficients(coefficients, features),
            smooth=float(least_squares.get("smooth", 0)),
        )
    except ValueError as error:
        raise ValueError(f"in least_squares, {error}") from error

    row_summary = dict(document["training"])
    digests = row_summary.pop("digests")
    stratum_hashes = row_summary.pop("strata", [])
    readings = decode_readings(row_summary.pop("readings", {}))
    missing_shares = row_summary.pop("missing_shares", {})
    target_mean = _parse_optional(row_summary.pop("target_mean", None))
    two_valued = row_summary.pop("two_valued", ())
    dense_means = row_summary.pop("means", {})
    dense_deviations = row_summary.pop("deviations", {})
    target_deviation = _parse_optional(row_summary.pop("target_deviation", None))
    rare_shares = _parse_number_lists(row_summary.pop("rare_shares", {}))
    return Training(
        spec=spec,
        layout=layout,
        row_summary=row_summary,
        digests=digests,
        stratum_hashes=stratum_hashes,
        least_squares=reference,
        rare_levels=document.get("rare", {}),
        column_means=_parse_number_lists(document.get("shares", {})),
        usual_ranges=_parse_number_lists(document.get("ranges", {})),
        readings=readings,
        missing_shares={name: float(share) for name, share in missing_shares.items()},
        target_mean=target_mean,
        two_valued=two_valued,
        dense_means=dense_means,
        dense_deviations=dense_deviations,
        target_deviation=target_deviation,
        rare_shares=rare_shares,
    )


def _add_reference_parts(training: Training, entry: Mapping[str, Any]) -> Training:
    """Parse the parts of least squares, which takes a training that has been checked."""
    try:
        decomposition = ExplanationFormat(training).parse_parts(entry)
    except ValueError as error:
        raise ValueError(f"in least_squares, {error}") from error
    least_squares = training.least_squares._replace(decomposition=decomposition)
    return replace(training, least_squares=least_squares)


def _parse_layout(spec: Spec, document: Mapping[str, Any]) -> Layout:
    """Return the columns of the terms that the models have, which may be fewer than the spec's."""
    whole = Layout.of(spec)
    levels = document["levels"]
    coefficients = document["least_squares"]["coefficients"]
    sparse_names = document.get("blocks", ())
    layout = Layout(
        numeric=tuple(name for name in whole.numeric if name in coefficients),
        anchors=(),
        categoricals=tuple(name for name in whole.categoricals if name in levels),
        anchor_keys=(),
        levels=(),
        crosses=tuple(cross for cross in whole.crosses if cross.name in levels),
        sparse_terms=tuple(term for term in whole.sparse_terms if term.name in sparse_names),
    )
    check_known("levels", levels, layout.key_names)
    check_known("blocks", sparse_names, [term.name for term in whole.sparse_terms])

    layout = replace(layout, levels=tuple(tuple(levels[name]) for name in layout.key_names))
    check_levels(layout)
    return layout


def _parse_environments(document: Mapping[str, Any]) -> _Environments | None:
    """Parse the list of all environments, if the file has one."""
    if "environments" not in document:
        return None
    names = document["environments"]["names"]
    check_distinct("environments.names", names)
    try:
        shares = unpack_doubles(document["environments"]["shares"], (len(names),))
    except ValueError as error:
        raise ValueError("environments.shares is not a share for each of its names") from error
    if not ((shares >= 0) & (shares <= _MOST_TAIL_WEIGHT)).all():
        raise ValueError("environments.shares are not between 0 and 1")
    return _Environments(
        names=names, index_of={name: index for index, name in enumerate(names)}, shares=shares
    )


def _parse_models(
    document: Mapping[str, Any], key: str, training: Training, environments: _Environments | None
) -> list[ModelRecord]:
    """Parse the entries under the key `models` or `candidates`."""
    explanations = ExplanationFormat(training)
    records = []
    for index, entry in enumerate(document.get(key, ())):
        try:
            records.append(_parse_model(entry, training, environments, explanations))
        except ValueError as error:
            raise ValueError(f"in {key}[{index}], {error}") from error
    return records


def _parse_model(
    entry: Mapping[str, Any],
    training: Training,
    environments: _Environments | None,
    explanations: ExplanationFormat,
) -> ModelRecord:
    """Parse one model, which must have the same features as least squares."""
    features = list(training.least_squares.coefficients)
    setting = _parse_setting(entry)
    return ModelRecord(
        **vars(setting),
        intercept=float(entry["intercept"]),
        objective=float(entry["objective"]),
        penalty=float(entry["penalty"]),
        gap=_parse_optional(entry["gap"]),
        threshold=_parse_optional(entry["threshold"]),
        noise_share=_parse_optional(entry["noise_share"]),
        r_squared=_parse_optional(entry.get("r_squared")),  # The first release lacks it.
        coefficients=_parse_coefficients(entry["coefficients"], features),
        training=training,
        tail=_parse_tail(entry, setting.alpha, environments),
        standard_errors=_parse_standard_errors(entry, features),
        decomposition=explanations.parse_parts(entry),
        bands=explanations.parse_bands(entry),
        residual_quantiles=parse_residual_quantiles(entry),
        mean_residuals=parse_mean_residuals(entry),
    )


def _check_chosen(models: Sequence[ModelRecord], candidates: Sequence[ModelRecord]) -> None:
    """Check that the model of a selection is one of its candidates."""
    chosen = models[0]
    for candidate in candidates:
        is_same_fit = (
            as_setting(candidate) == as_setting(chosen)
            and candidate.intercept == chosen.intercept
            and candidate.coefficients == chosen.coefficients
        )
        if is_same_fit:
            return
    raise ValueError("models[0] is not among the candidates")


def _parse_setting(entry: Mapping[str, Any]) -> Setting:
    """Return a model's setting, if it is one that a fit could have had."""
    method = entry["method"]
    check_choice("method", method, METHODS)
    entry = {"smooth": 0.0, **entry}  # The first release lacks it.

    # Build the setting as `fit` would, from only the arguments that the method takes.
    names = (*METHODS[method].parameters, "ridge", "l1_ratio", "smooth")
    arguments = {name: check_number(name, entry[name]) for name in names}
    (setting,) = build_grid((1, 1), method=method, intercept=entry["intercept_mode"], **arguments)

    # The other parameters then have their fixed values, and the file must agree with those.
    wrong = [name for name, value in encode_setting(setting).items() if value != entry[name]]
    if wrong:
        raise ValueError(f"{method} cannot have {wrong[0]} = {entry[wrong[0]]!r}")
    return setting


def _parse_tail(
    entry: Mapping[str, Any], alpha: float, environments: _Environments | None
) -> TailDetail:
    """Parse a model's tail weights, packed or listed, and its leaders. A candidate has neither."""
    if "packed_tail_weights" in entry:
        if environments is None:
            raise ValueError("packed_tail_weights needs the file's key 'environments'")
        names = environments.names
        index_of = environments.index_of
        shares = environments.shares
        try:
            indices, weights = unpack_weights(entry["packed_tail_weights"], shares, alpha)
        except ValueError as error:
            raise ValueError("packed_tail_weights cannot be unpacked") from error
    else:
        weights_by_name = entry.get("tail_weights", {})
        names = list(weights_by_name)
        index_of = {name: index for index, name in enumerate(names)}
        shares = None
        indices = np.arange(len(names))
        weights = np.array(list(weights_by_name.values()), float)

    if not ((weights >= 0) & (weights <= _MOST_TAIL_WEIGHT)).all():
        raise ValueError("its tail weights are not between 0 and 1")

    listed = entry.get("tail", ())
    leader_indices = [index_of.get(leader["environment"], -1) for leader in listed]
    if not np.isin(leader_indices, indices).all():
        raise ValueError("tail has an environment without a tail weight")
    leaders = Leaders(
        indices=leader_indices,
        rows=[int(leader["rows"]) for leader in listed],
        mean_residuals=[float(leader["mean_residual"]) for leader in listed],
    )
    return TailDetail(
        environments=names, indices=indices, weights=weights, leaders=leaders, shares=shares
    )


def _parse_standard_errors(
    entry: Mapping[str, Any], features: Sequence[str]
) -> StandardErrors | None:
    """Parse a model's standard errors, if it has any."""
    if "standard_errors" not in entry:
        return None
    errors = entry["standard_errors"]
    check_known("standard_errors", errors["values"], ["(intercept)", *features])
    return StandardErrors(
        method=errors["method"],
        values={name: float(value) for name, value in errors["values"].items()},
    )


def _parse_coefficients(values: Mapping[str, Any], features: Sequence[str]) -> dict[str, float]:
    """Return a coefficient for each of the features, in their order. There must be no others."""
    unknown = set(values).difference(features)
    if unknown:
        raise ValueError(
            f"the coefficient {min(unknown)!r} is not in its spec, or not in every model"
        )
    lacking = set(features).difference(values)
    if lacking:
        raise ValueError(f"a model lacks the coefficient {min(lacking)!r}")
    return {name: float(values[name]) for name in features}


def _parse_number_lists(table: Mapping[str, Sequence[float]]) -> dict[str, list[float]]:
    """Return lists of JSON numbers as floats. A tool may have written 1.0 as 1."""
    return {name: list(map(float, numbers)) for name, numbers in table.items()}


def _parse_optional(value: float | None) -> float | None:
    """Return a JSON number as a float, and null as None."""
    return None if value is None else float(value)
