"""Keeps the rows of `--holdout-where` out of training, and lets the models be tested on them."""

from __future__ import annotations

from dataclasses import replace

from cvar_anchor_scale.models.model import as_record
from cvar_anchor_scale.models.model_grid import as_grid
from cvar_anchor_scale.selection.result import Selection


def exclude_holdout(where: str | None, holdout_where: str | None) -> str | None:
    """Return the filter of the training rows."""
    if not holdout_where:
        return where
    return _join(where, f"NOT coalesce({holdout_where}, false)")


def select_holdout(where: str | None, holdout_where: str) -> str:
    """Return the filter of the rows that are held out."""
    return _join(where, f"({holdout_where})")


def _join(where: str | None, condition: str) -> str:
    return f"({where}) AND {condition}" if where else condition


def remember_filter(selection: Selection, where: str | None) -> Selection:
    """Have models evaluate rows with the user's filter, and not with that of their training."""
    training = as_record(selection.model).training
    row_summary = {**training.row_summary, "where_for_evaluation": where}
    training = replace(training, row_summary=row_summary)
    records = [replace(as_record(model), training=training) for model in selection.candidates]
    candidates = as_grid(records)
    chosen = candidates[selection.candidates.index(selection.model)]
    return replace(selection, model=chosen, candidates=candidates)
