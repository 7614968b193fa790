"""What `learn`, `fit` and `select` all show of a model."""

from __future__ import annotations

from typing import TYPE_CHECKING

from cvar_anchor_scale.cli import display

if TYPE_CHECKING:
    from cvar_anchor_scale.models.record import ModelRecord

_MOST_TERMS = 20


def print_terms(record: ModelRecord, subject: str = "The model") -> None:
    """Print a model's terms by importance. `subject` opens the sentence above them."""
    from cvar_anchor_scale.models import summary

    entries = summary.list_terms(record)
    if not entries:
        display.print_section(f"{subject} has no terms, and predicts one number for every row.")
        return

    introduction = f"{subject} adds up these terms."
    if record.decomposition is not None:
        introduction += f" {summary.IMPORTANCE_NOTE} {summary.PART_RANGE_NOTE}"
    display.print_section(introduction)
    print()
    print(summary.format_terms(entries, _MOST_TERMS))


def format_r_squared(r_squared: float | None) -> str:
    """Return R² as a table shows it. A constant target has none, and gets a blank."""
    return "" if r_squared is None else f"{r_squared:z.4f}"
