"""TEMPORARY: delete this module once its importers use `arrow_buffers`, `terminal`, `tabular`."""

from cvar_anchor_scale.arrow_buffers import numbers_to_arrow as arrow_numbers  # TEMPORARY
from cvar_anchor_scale.arrow_buffers import numbers_to_numpy as numpy_numbers  # TEMPORARY
from cvar_anchor_scale.arrow_buffers import replace_values as with_values  # TEMPORARY
from cvar_anchor_scale.arrow_buffers import texts_to_arrow as arrow_texts  # TEMPORARY
from cvar_anchor_scale.arrow_buffers import unpack_validity as validity  # TEMPORARY
from cvar_anchor_scale.tabular import Tabular  # TEMPORARY
from cvar_anchor_scale.terminal import LINE_WIDTH as WIDTH  # TEMPORARY
from cvar_anchor_scale.terminal import escape_unprintable as printable  # TEMPORARY
from cvar_anchor_scale.terminal import format_table as text_table  # TEMPORARY
from cvar_anchor_scale.terminal import wrap_text as wrapped  # TEMPORARY

__all__ = [
    "WIDTH",
    "Tabular",
    "arrow_numbers",
    "arrow_texts",
    "numpy_numbers",
    "printable",
    "text_table",
    "validity",
    "with_values",
    "wrapped",
]
