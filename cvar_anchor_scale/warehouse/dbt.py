"""Writes a statement for a table that we do not connect to, or as a dbt model.

A dbt model is a Jinja template, which names the model that it reads by `ref`.
"""

from __future__ import annotations

import re
import uuid
from collections.abc import Callable

from cvar_anchor_scale.errors import SpecError
from cvar_anchor_scale.warehouse.dialect import Dialect
from cvar_anchor_scale.warehouse.relation import spellings

_JINJA_OPENER = re.compile(r"\{(?=[{%#])")


def write_for_relation(
    write_statement: Callable[[str], str],
    dialect: Dialect,
    *,
    table: str | None,
    query: str | None,
    ref: str | None,
) -> str:
    """Call a function that writes a statement, given the SQL of a table, query or dbt model."""
    if sum(map(bool, (table, query, ref))) != 1:
        raise SpecError("Give either a table or a query, or ref for a dbt model.")
    if ref:
        return _write_dbt_model(write_statement, ref)
    # There is no connection on which to try the table's other spellings.
    return write_statement(spellings(table, query, dialect)[0])


def _write_dbt_model(write_statement: Callable[[str], str], ref: str) -> str:
    if not isinstance(ref, str) or not re.fullmatch(r"[\w.-]+", ref):
        raise SpecError(f"ref is the name of a dbt model, such as 'stg_trips', not {ref!r}.")
    # A level or a column may be named "{{ x }}", which Jinja must print and not run. The table is
    # put in only afterwards, in place of a word that no user's text can have.
    placeholder = f"table_{uuid.uuid4().hex}"
    template = _JINJA_OPENER.sub("{{ '{' }}", write_statement(placeholder))
    return template.replace(placeholder, f"{{{{ ref('{ref}') }}}}")
