"""The model file: one strict JSON document (docs/formats.md)."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.errors import DataError, SpecError, check_choice, warn
from cvar_anchor_scale.models import tail_weights
from cvar_anchor_scale.models.grid import METHODS, Setting, grid, number, setting_dict
from cvar_anchor_scale.models.record import (
    M,
    ModelRecord,
    StandardErrors,
    TailDetail,
    Training,
    assemble,
    stored_errors,
    tail_leaders,
    tail_of,
    tail_size,
    training_of,
    with_errors,
)
from cvar_anchor_scale.spec.features import Features
from cvar_anchor_scale.spec.keys import OTHER_LEVEL
from cvar_anchor_scale.spec.meaning import depends_on_order, reorder_spec, spec_order
from cvar_anchor_scale.spec.spec import Spec
from cvar_anchor_scale.statistics.layout import Layout
from cvar_anchor_scale.storage.files import Location, locate, read_bytes

FORMAT_VERSION = 2
_FIRST_KEYS = {
    "target", "environment", "where", "weight", "partition", "aliases", "define", "numeric", "periodic", "categorical",
    "anchors", "csv", "csv.delimiter", "csv.encoding", "csv.decimal", "csv.skip", "csv.date_format", "csv.null",
    "entry.of", "entry.baseline",
}  # fmt: skip
_BY_TERM = ("rare", "shares", "ranges")
_MOST_LISTED = 1_000  # environments, up to which every model lists its tail weights by name
_Environments: TypeAlias = tuple[
    list[str], dict[str, int], Any
]  # names, their places, and their shares


def entry(model: ModelRecord) -> dict[str, Any]:
    """One model, without its tail."""
    names = (
        "intercept",
        "coefficients",
        "objective",
        "gap",
        "penalty",
        "threshold",
        "noise_share",
        "r_squared",
    )
    errors = {"standard_errors": vars(own)} if (own := stored_errors(model)) else {}
    return setting_dict(model) | {name: getattr(model, name) for name in names} | errors


def _with_tail(model: ModelRecord, shares: Floats | None) -> dict[str, Any]:
    tail = tail_of(model)
    if shares is None:
        return entry(model) | {"tail_weights": model.tail_weights, "tail": tail_leaders(model)}
    packed = tail_weights.packed(tail.inside, tail.weights, shares, model.alpha)
    return entry(model) | {"packed_tail_weights": packed, "tail": tail_leaders(model)}


def _has_first_keys(spec: Spec) -> bool:
    """Whether a reader of version 1 knows all that the spec says. A file gets the lowest version that can hold it."""
    keys = spec.to_dict()
    entries = [
        own
        for table in ("numeric", "categorical")
        for own in keys.get(table, {}).values()
        if isinstance(own, dict)
    ]
    inner = [
        *(f"csv.{key}" for key in keys.get("csv", ())),
        *(f"entry.{key}" for own in entries for key in own),
    ]
    return _FIRST_KEYS.issuperset([*keys, *inner])


def document(models: Sequence[ModelRecord], *, compact: bool = False) -> dict[str, Any]:
    """The file's content for models of one fit. With `compact`, many weights on many environments are packed."""
    training, tail = training_of(models[0]), tail_of(models[0])
    layout, (intercept, coefficients) = training.layout, training.least_squares
    many = len(tail.names) > _MOST_LISTED and sum(map(tail_size, models)) > 2 * len(tail.names)
    shares = tail.shares if compact and many else None
    content = {
        "format_version": 1
        if shares is None and _has_first_keys(training.spec)
        else FORMAT_VERSION,
        "spec": training.spec.to_dict(),
        "order": spec_order(training.spec),
        "levels": {
            name: list(levels) for name, levels in zip(layout.key_names, layout.levels, strict=True)
        },
        "training": {
            **training.row_summary,
            "digests": list(training.digests),
            "strata": list(training.strata),
        },
        "least_squares": {
            "intercept": intercept,
            "coefficients": coefficients,
            "smooth": training.least_squares_smooth,
        },
        "models": [_with_tail(model, shares) for model in models],
    }
    further = {
        "blocks": [own.name for own in layout.sparse_terms],
        **{key: getattr(training, key) for key in _BY_TERM},
    }
    content |= {key: own for key, own in further.items() if own}
    if shares is not None:
        content["environments"] = {
            "names": list(tail.names),
            "shares": tail_weights.packed_shares(shares),
        }
    return content


def _finite(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
        raise ValueError(f"{value!r} is not a finite number")
    return float(value)


def _coefficients(values: Mapping[str, Any], names: Sequence[str]) -> dict[str, float]:
    if unknown := set(values).difference(names):
        raise ValueError(
            f"the coefficient {min(unknown)!r} is not in its spec, or not in every model"
        )
    if lacking := set(names).difference(values):
        raise ValueError(f"a model lacks the coefficient {min(lacking)!r}")
    return {name: _finite(values[name]) for name in names}


def _layout(spec: Spec, content: Mapping[str, Any]) -> Layout:
    """The columns of the terms that the models have."""
    whole = Layout.of(spec)
    levels = content["levels"]
    present = content["least_squares"]["coefficients"]
    layout = Layout(
        numeric=tuple(name for name in whole.numeric if name in present),
        anchors=(),
        categoricals=tuple(name for name in whole.categoricals if name in levels),
        anchor_keys=(),
        levels=(),
        crosses=tuple(own for own in whole.crosses if own.name in levels),
        sparse_terms=tuple(
            own for own in whole.sparse_terms if own.name in content.get("blocks", ())
        ),
    )
    return replace(layout, levels=tuple(tuple(map(str, levels[name])) for name in layout.key_names))


def _training(spec: Spec, content: Mapping[str, Any]) -> Training:
    """Every model must have the coefficients of least squares, which lack one column of each factor."""
    layout = _layout(spec, content)
    plain = content["least_squares"]
    summary = dict(content["training"])
    columns = {
        name: i for name, i in layout.feature_columns().items() if name in plain["coefficients"]
    }
    levels, present = layout.feature_levels(), set(columns.values())
    for name in (*layout.categoricals, *(own.name for own in layout.sparse_terms)):
        factors = Features.of(spec).terms[name]
        needed = math.prod(
            len(own.columns or levels[own.name]) - (own.kind in ("categorical", "spline"))
            for own in factors
        )
        if (found := len(present.intersection(layout.spans[name]))) != needed:
            raise ValueError(f"{name!r} has {found} coefficients where {needed} are needed")
    rare, shares, ranges = (dict(content.get(key, {})) for key in _BY_TERM)
    for name, own in levels.items():
        if (spec.categorical[name].unseen and len(shares[name]) != len(own)) or (name in rare) > (
            OTHER_LEVEL in own
        ):
            raise ValueError(f"the shares or rare levels of {name!r} do not match its levels")
    fitted = _finite(plain["intercept"]), _coefficients(plain["coefficients"], list(columns))
    shares = {name: list(map(_finite, own)) for name, own in shares.items()}
    digests = summary.pop("digests")
    strata = summary.pop("strata", [])
    smooth = _finite(plain.get("smooth", 0))
    return Training(spec, layout, summary, digests, fitted, smooth, rare, shares, ranges, strata)


def _setting(values: Mapping[str, Any]) -> Setting:
    """The setting, if it is one that a fit could have had."""
    check_choice("method", method := values["method"], METHODS)
    values = {"smooth": 0.0, **values}
    given = {
        name: number(name, values[name])
        for name in (*METHODS[method], "ridge", "l1_ratio", "smooth")
    }
    (setting,) = grid((1, 1), method=method, intercept=values["intercept_mode"], **given)
    if wrong := [name for name, value in setting_dict(setting).items() if value != values[name]]:
        raise ValueError(f"{method} cannot have {wrong[0]} = {values[wrong[0]]!r}")
    return setting


def _tail(
    values: Mapping[str, Any], alpha: float, environments: _Environments | None
) -> TailDetail:
    if environments and "packed_tail_weights" in values:
        names, place, shares = environments
        inside, weights = tail_weights.unpacked(values["packed_tail_weights"], shares, alpha)
    else:
        listed = values.get("tail_weights", {})
        names, place, shares = list(listed), {name: i for i, name in enumerate(listed)}, None
        inside, weights = np.arange(len(listed)), np.array(list(listed.values()), float)
    if not ((weights >= 0) & (weights <= 1 + 1e-6)).all():
        raise ValueError("its tail weights are not between 0 and 1")
    leaders = [
        (place[e["environment"]], int(e["rows"]), _finite(e["mean_residual"]))
        for e in values.get("tail", ())
    ]
    return TailDetail(names, inside, weights, leaders, shares)


def _model(
    kind: type[M], values: Mapping[str, Any], training: Training, environments: _Environments | None
) -> M:
    setting = _setting(values)
    figures: dict[str, Any] = {
        name: _finite(values[name]) for name in ("intercept", "objective", "penalty")
    }
    for name in ("gap", "threshold", "noise_share"):
        figures[name] = None if values[name] is None else _finite(values[name])
    figures["r_squared"] = None if values.get("r_squared") is None else _finite(values["r_squared"])
    figures["coefficients"] = _coefficients(values["coefficients"], list(training.least_squares[1]))
    model = assemble(
        kind, training, _tail(values, setting.alpha, environments), **vars(setting), **figures
    )
    if not (errors := values.get("standard_errors")):
        return model
    return with_errors(
        model,
        StandardErrors(
            str(errors["method"]), {name: _finite(own) for name, own in errors["values"].items()}
        ),
    )


def _environments(content: Mapping[str, Any]) -> _Environments | None:
    if "environments" not in content:
        return None
    names = list(map(str, content["environments"]["names"]))
    shares = tail_weights.unpacked_shares(content["environments"]["shares"], len(names))
    return names, {name: i for i, name in enumerate(names)}, shares


def _in_stored_order(name: str, spec: Spec, content: Mapping[str, Any]) -> Spec:
    if "order" in content:
        return reorder_spec(spec, content["order"])
    # The first release kept the order only as that of its keys, which were never written sorted.
    if list(content) == sorted(content) and depends_on_order(spec):
        warn(
            f"{name} was saved again with sorted keys, and its features refer to each other by order, so they may "
            "now mean something else. Use the original file, or fit again."
        )
    return spec


def read(location: Location, kind: type[M]) -> tuple[list[M], list[M], dict[str, Any]]:
    """A file's models, the candidates of a selection if it is one, and the whole document."""
    name, data = locate(location).name, read_bytes(location, most=2_000_000_000)
    try:
        content = json.loads(data)
        version = content["format_version"]
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise DataError(
            f"{name} is not a model file, or is cut short. Make one with `cvar-anchor fit -o`."
        ) from error
    if version not in range(1, FORMAT_VERSION + 1):
        raise DataError(
            f"{name} has format version {version}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade cvar-anchor-scale."
        )
    try:
        spec = Spec.from_dict(content["spec"])
    except (SpecError, KeyError) as error:
        raise (SpecError if isinstance(error, SpecError) else DataError)(
            f"{name} has a bad spec: {error}"
        ) from error
    try:
        training = _training(_in_stored_order(name, spec, content), content)
        environments = _environments(content)
        models, candidates = (
            [_model(kind, values, training, environments) for values in content.get(key, ())]
            for key in ("models", "candidates")
        )
        if not models:
            raise ValueError("it has no models")
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        reason = f"it lacks the key {error}" if isinstance(error, KeyError) else error
        raise DataError(f"{name} is a damaged model file: {reason}. Fit it again.") from error
    return models, candidates, content
