"""Translates a typed tree from DuckDB's meaning to an engine's SQL.

A number is a double in which NaN is NULL, but for arithmetic on integers and decimals, which stays
exact. A time is its seconds since 1970, cut to whole microseconds. Only what is listed in this
package is translated: a function that would merely pass through, and might mean something else
there, is refused by name. DuckDB itself takes any.

`translator` picks the module that writes a node, by the `forms.Form` that is wanted of it:

- `leaves`: constants and columns
- `numbers`: arithmetic and casts, with the functions of `mathematics`
- `times`: times and their parts, with the arithmetic of `calendar`
- `conditions`: comparisons and logic
- `text`: functions of text

`text_times` reads times from text, and `number_names` spells numbers as text.
"""

from cvar_anchor_scale.warehouse.translation.translator import KeyKind, Translator

__all__ = ["KeyKind", "Translator"]
