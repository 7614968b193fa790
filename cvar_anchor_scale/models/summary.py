"""A model in a screen of text: its fit, terms, coefficients and tail."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cvar_anchor_scale.models.effects import Effects
from cvar_anchor_scale.models.record import (
    ModelRecord,
    StandardErrors,
    stored_errors,
    tail_leaders,
    tail_size,
    term_names,
    training_of,
)
from cvar_anchor_scale.models.refitting import FEW_ENVIRONMENTS, standard_errors
from cvar_anchor_scale.spec.features import Features
from cvar_anchor_scale.tables import text_table, wrapped

MOST_COEFFICIENTS = 40
_MOST_TERMS = 60


def errors_of(model: ModelRecord) -> StandardErrors | None:
    """The model's standard errors, if its file had them or its statistics are at hand."""
    return stored_errors(model) or standard_errors(model, training_of(model).statistics)


def coefficients_by_term(model: ModelRecord) -> dict[str, list[str]]:
    """The names of each term's coefficients."""
    layout, features = training_of(model).layout, Features.of(model.spec)
    names = {i: name for name, i in layout.feature_columns().items()}
    columns = {
        term: [names[i] for i in layout.spans[term]]
        if term in layout.spans
        else features.columns(term)
        for term in term_names(model)
        if term not in features.flags
        or model.coefficients[term]  # or else the value was never missing
    }
    return {
        term: [name for name in own if name in model.coefficients] for term, own in columns.items()
    }


def shown_coefficients(model: ModelRecord) -> list[str]:
    """The coefficients that a screen has room for. Of too many, those of small, plain terms say most on their own."""
    if len(model.coefficients) <= MOST_COEFFICIENTS:
        return list(model.coefficients)
    entangled = {
        *model.spec.spline,
        *Features.of(model.spec).with_parents(model.spec.interaction),
    }
    plain = (own for term, own in coefficients_by_term(model).items() if term not in entangled)
    shown: list[str] = []
    for own in sorted(plain, key=len):
        shown += own * (len(shown) + len(own) <= MOST_COEFFICIENTS)
    return [name for name in model.coefficients if name in shown]


def term_ranges(model: ModelRecord) -> dict[str, float]:
    """How far each term that is not an interaction can move a prediction, within the usual range of its values."""
    training, effects, found = training_of(model), Effects([model]), {}
    for name in (own for own in effects.tables if own not in model.spec.interaction):
        table = effects.averaged(name)
        if name in model.spec.periodic:
            found[name] = 2 * float(np.linalg.norm(table))
        elif name in training.ranges:
            found[name] = abs(float(table[0, 0] * np.ptp(training.ranges[name])))
        elif name not in model.spec.numeric and name not in Features.of(model.spec).flags:
            found[name] = float(np.ptp(table))
    return found


def _terms(model: ModelRecord) -> str:
    factors, ranges = Features.of(model.spec).terms, term_ranges(model)
    rows = [
        (
            name,
            "interaction" if len(factors[name]) > 1 else factors[name][0].kind,
            len(own),
            float(f"{ranges[name]:.3g}") if name in ranges else None,
        )
        for name, own in coefficients_by_term(model).items()
    ]
    more = f"\n... and {len(rows) - _MOST_TERMS:,} more terms" if len(rows) > _MOST_TERMS else ""
    return (
        text_table(("term", "kind", "coefficients", "range of effect"), rows[:_MOST_TERMS]) + more
    )


def _coefficients(model: ModelRecord, errors: StandardErrors | None) -> list[str]:
    shown, known = shown_coefficients(model), errors.values if errors else {}
    values = {"(intercept)": model.intercept} | {name: model.coefficients[name] for name in shown}
    rows = [
        (name, value, float(f"{known[name]:.3g}") if name in known else None)[: 2 + bool(errors)]
        for name, value in values.items()
    ]
    notes = (
        [f"The model has {len(model.coefficients) - len(shown):,} more coefficients."]
        if len(shown) < len(model.coefficients)
        else []
    )
    if errors:
        notes.append(f"Standard errors are {errors.method}.")
        if training_of(model).row_summary["environments"] < FEW_ENVIRONMENTS:
            notes.append("With so few environments they are too small.")
    else:
        notes.append(
            "Standard errors need the training statistics (--train), with a Gram matrix for each of several "
            "environments, and at most 2,000 coefficients."
        )
    return [
        text_table(("coefficient", "estimate", "standard error")[: 2 + bool(errors)], rows),
        wrapped(" ".join(notes)),
    ]


def summary_text(model: ModelRecord, verdict: Sequence[str] = ()) -> str:
    """The text, with any paragraphs on how the model was chosen."""
    account = training_of(model).row_summary
    fit = (
        "a local optimum without a certificate"
        if model.gap is None
        else f"certified to a gap of {model.gap:.0e}"
    )
    head = (
        f"{model.spec.target}: {model.label}, on {account['rows']['used']:,} rows in {account['environments']:,} "
        f"environments. The objective is {model.objective:.6g}, {fit}."
    )
    head += "" if model.r_squared is None else f" R² on these rows is {model.r_squared:.4f}."
    parts = [
        wrapped(head),
        *map(wrapped, verdict),
        _terms(model),
        *_coefficients(model, errors_of(model)),
    ]
    if leaders := tail_leaders(model)[:5]:
        rows = [
            (own["environment"], own["rows"], own["mean_residual"], own["weight"])
            for own in leaders
        ]
        parts.append(
            wrapped(
                f"{tail_size(model):,} environments have weight in the tail. These add most to the penalty:"
            )
        )
        parts.append(text_table(("environment", "rows", "mean residual", "weight"), rows))
    return "\n\n".join(parts)
