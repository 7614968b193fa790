"""Keeps the rows of `--holdout-where` out of training, and lets the models be tested on them."""

from __future__ import annotations

from dataclasses import replace

from cvar_anchor_scale.models.model import as_record
from cvar_anchor_scale.selection.result import Selection, replace_chosen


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
    chosen = as_record(selection.model)
    row_summary = {**chosen.training.row_summary, "where_for_evaluation": where}
    training = replace(chosen.training, row_summary=row_summary)
    return replace_chosen(selection, replace(chosen, training=training))
