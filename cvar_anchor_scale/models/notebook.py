"""What a notebook shows of a model or a selection: its terms by importance."""

from __future__ import annotations

from cvar_anchor_scale.models.record import ModelRecord
from cvar_anchor_scale.models.summary import (
    IMPORTANCE_NOTE,
    TermEntry,
    describe_training,
    list_terms,
)
from cvar_anchor_scale.tabular import format_html_paragraph, format_html_table


def format_html_terms(record: ModelRecord) -> str:
    """Return a sentence on a model and the table of its terms, as HTML."""
    import pyarrow as pa

    entries = list_terms(record)
    columns = {name: [getattr(entry, name) for entry in entries] for name in TermEntry._fields}
    opening = format_html_paragraph(f"{describe_training(record)} {IMPORTANCE_NOTE}")
    return opening + format_html_table(pa.table(columns))
