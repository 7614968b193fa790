"""Reads a model file of this or any earlier release (docs/formats.md).

A file may have been edited or cut short, and a model with a missing coefficient would predict
wrongly without any sign. So whatever no fit could have written is refused. The parsers below raise
a `ValueError` that says what is wrong, or simply fail on a missing key or a wrong type, and
`read_model_file` turns either into a `DataError`.
"""

from __future__ import annotations

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.errors import DataError, SpecError, check_choice, warn
from cvar_anchor_scale.expr.keys import OTHER_LEVEL
from cvar_anchor_scale.models.arguments import check_number
from cvar_anchor_scale.models.file_writing import FORMAT_VERSION
from cvar_anchor_scale.models.grid import build_grid
from cvar_anchor_scale.models.record import (
    Leaders,
    ModelRecord,
    ReferenceFit,
    StandardErrors,
    TailDetail,
    Training,
)
from cvar_anchor_scale.models.setting import METHODS, Setting, encode_setting
from cvar_anchor_scale.models.tail_weights import unpack_shares, unpack_weights
from cvar_anchor_scale.spec.features import Features
from cvar_anchor_scale.spec.order import depends_on_order, reorder_spec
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


class _Environments(NamedTuple):
    """All training environments, which a file lists once if its tail weights are packed."""

    names: list[str]
    index_of: dict[str, int]
    shares: Floats


def read_model_file(location: Location) -> ModelFile:
    """Read and check a file of models or of a selection."""
    file_name = locate(location).name
    document = _parse_document(file_name, read_bytes(location, most=_MOST_BYTES))
    spec = _parse_spec(file_name, document)

    try:
        spec = _restore_order(file_name, spec, document)
        training = _parse_training(spec, document)
        environments = _parse_environments(document)
        models = _parse_models(document.get("models", ()), training, environments)
        candidates = _parse_models(document.get("candidates", ()), training, environments)
        if not models:
            raise ValueError("it has no models")
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        reason = f"it lacks the key {error}" if isinstance(error, KeyError) else error
        raise DataError(f"{file_name} is a damaged model file: {reason}. Fit it again.") from error
    return ModelFile(models=models, candidates=candidates, document=document)


def _parse_document(file_name: str, data: bytes) -> dict[str, Any]:
    """Parse the JSON, and refuse a format that this release does not know."""
    try:
        document: dict[str, Any] = json.loads(data)
        version = document["format_version"]
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise DataError(
            f"{file_name} is not a model file, or is cut short. Make one with `cvar-anchor fit -o`."
        ) from error

    if version not in range(1, FORMAT_VERSION + 1):
        raise DataError(
            f"{file_name} has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade cvar-anchor-scale."
        )
    return document


def _parse_spec(file_name: str, document: Mapping[str, Any]) -> Spec:
    """Build the spec, whose expressions are checked as those of any other spec are."""
    try:
        return Spec.from_dict(document["spec"])
    except SpecError as error:
        raise SpecError(f"{file_name} has a bad spec: {error}") from error
    except KeyError as error:
        raise DataError(f"{file_name} has a bad spec: {error}") from error


def _restore_order(file_name: str, spec: Spec, document: Mapping[str, Any]) -> Spec:
    """Put the spec's entries in their original order, which a tool that sorts JSON keys loses."""
    if "order" in document:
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
    row_summary = dict(document["training"])
    feature_columns = {
        name: column
        for name, column in layout.feature_columns().items()
        if name in least_squares["coefficients"]
    }
    _check_coefficient_counts(spec, layout, set(feature_columns.values()))

    rare_levels = dict(document.get("rare", {}))
    column_means = dict(document.get("shares", {}))
    usual_ranges = dict(document.get("ranges", {}))
    _check_levels(spec, layout, rare_levels, column_means)

    reference = ReferenceFit(
        intercept=_parse_finite(least_squares["intercept"]),
        coefficients=_parse_coefficients(least_squares["coefficients"], list(feature_columns)),
        smooth=_parse_finite(least_squares.get("smooth", 0)),
    )
    for name, means in column_means.items():
        column_means[name] = [_parse_finite(mean) for mean in means]
    digests = row_summary.pop("digests")
    stratum_hashes = row_summary.pop("strata", [])
    return Training(
        spec=spec,
        layout=layout,
        row_summary=row_summary,
        digests=digests,
        stratum_hashes=stratum_hashes,
        least_squares=reference,
        rare_levels=rare_levels,
        column_means=column_means,
        usual_ranges=usual_ranges,
    )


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
    key_levels = [tuple(map(str, levels[name])) for name in layout.key_names]
    return replace(layout, levels=tuple(key_levels))


def _check_coefficient_counts(spec: Spec, layout: Layout, columns: set[int]) -> None:
    """Check that each categorical and sparse term has as many coefficients as a fit gives it.

    `columns` are the expanded columns that have a coefficient. A categorical lacks its baseline,
    and a spline its first basis function. So a spline of 6 functions times a categorical of 3
    levels needs 5 × 2 coefficients.
    """
    levels = layout.feature_levels()
    terms = Features.of(spec).terms
    sparse_names = [term.name for term in layout.sparse_terms]
    for name in (*layout.categoricals, *sparse_names):
        n_needed = 1
        for factor in terms[name]:
            n_columns = len(factor.columns or levels[factor.name])
            if factor.kind in ("categorical", "spline"):
                n_columns -= 1
            n_needed *= n_columns

        n_present = len(columns.intersection(layout.group_columns[name]))
        if n_present != n_needed:
            raise ValueError(f"{name!r} has {n_present} coefficients where {n_needed} are needed")


def _check_levels(
    spec: Spec, layout: Layout, rare_levels: Mapping[str, Any], column_means: Mapping[str, Any]
) -> None:
    """Check that the file has what it takes to predict for unseen levels and for rare ones."""
    for name, levels in layout.feature_levels().items():
        lacks_shares = spec.categorical[name].unseen and len(column_means[name]) != len(levels)
        lacks_pooled_level = name in rare_levels and OTHER_LEVEL not in levels
        if lacks_shares or lacks_pooled_level:
            raise ValueError(f"the shares or rare levels of {name!r} do not match its levels")


def _parse_environments(document: Mapping[str, Any]) -> _Environments | None:
    """Parse the list of all environments, if the file has one."""
    if "environments" not in document:
        return None
    names = [str(name) for name in document["environments"]["names"]]
    return _Environments(
        names=names,
        index_of={name: index for index, name in enumerate(names)},
        shares=unpack_shares(document["environments"]["shares"], len(names)),
    )


def _parse_models(
    entries: Sequence[Mapping[str, Any]], training: Training, environments: _Environments | None
) -> list[ModelRecord]:
    """Parse the entries under `models` or under `candidates`."""
    features = list(training.least_squares.coefficients)
    records = []
    for entry in entries:
        setting = _parse_setting(entry)
        record = ModelRecord(
            **vars(setting),
            intercept=_parse_finite(entry["intercept"]),
            objective=_parse_finite(entry["objective"]),
            penalty=_parse_finite(entry["penalty"]),
            gap=_parse_optional(entry["gap"]),
            threshold=_parse_optional(entry["threshold"]),
            noise_share=_parse_optional(entry["noise_share"]),
            r_squared=_parse_optional(entry.get("r_squared")),  # The first release lacks it.
            coefficients=_parse_coefficients(entry["coefficients"], features),
            training=training,
            tail=_parse_tail(entry, setting.alpha, environments),
            standard_errors=_parse_standard_errors(entry),
        )
        records.append(record)
    return records


def _parse_setting(entry: Mapping[str, Any]) -> Setting:
    """Return a model's setting, if it is one that a fit could have had."""
    method = entry["method"]
    check_choice("method", method, METHODS)
    entry = {"smooth": 0.0, **entry}  # The first release lacks it.

    # Build the setting as `fit` would, from only the arguments that the method takes.
    names = (*METHODS[method], "ridge", "l1_ratio", "smooth")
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
    if environments is not None and "packed_tail_weights" in entry:
        names = environments.names
        index_of = environments.index_of
        shares = environments.shares
        indices, weights = unpack_weights(entry["packed_tail_weights"], shares, alpha)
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
    leaders = Leaders(
        indices=[index_of[leader["environment"]] for leader in listed],
        rows=[int(leader["rows"]) for leader in listed],
        mean_residuals=[_parse_finite(leader["mean_residual"]) for leader in listed],
    )
    return TailDetail(
        environments=names, indices=indices, weights=weights, leaders=leaders, shares=shares
    )


def _parse_standard_errors(entry: Mapping[str, Any]) -> StandardErrors | None:
    """Parse a model's standard errors, if it has any."""
    errors = entry.get("standard_errors")
    if not errors:
        return None
    return StandardErrors(
        method=str(errors["method"]),
        values={name: _parse_finite(value) for name, value in errors["values"].items()},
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
    return {name: _parse_finite(values[name]) for name in features}


def _parse_finite(value: object) -> float:
    """Return a JSON number as a float. Python's parser lets NaN and Infinity through."""
    if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
        raise ValueError(f"{value!r} is not a finite number")
    return float(value)


def _parse_optional(value: object) -> float | None:
    """Return a JSON number as a float, and null as None."""
    return None if value is None else _parse_finite(value)
