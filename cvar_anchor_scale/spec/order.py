"""Keeps the order of a spec's entries through files.

Order matters, since an entry can refer to those above it. JSON tools feel free to sort keys, so
statistics and model files store the order apart, as lists.
"""

from __future__ import annotations

from collections.abc import Mapping

from cvar_anchor_scale.spec.document import list_term_tables
from cvar_anchor_scale.spec.spec import Spec


def spec_order(spec: Spec) -> dict[str, list[str]]:
    """List the names in each of a spec's tables, leaving out the empty tables."""
    table_names = ["define", *list_term_tables(), "interaction", "anchors"]
    tables = {table_name: getattr(spec, table_name) for table_name in table_names}
    return {table_name: list(table) for table_name, table in tables.items() if table}


def reorder_spec(spec: Spec, order: Mapping[str, list[str]]) -> Spec:
    """Put a spec's entries in the order that `spec_order` gave. Unlisted ones come last."""
    if not order or order == spec_order(spec):
        return spec
    document = spec.to_dict()
    for table_name, names in order.items():
        table = document.get(table_name, {})
        listed = {name: table[name] for name in names if name in table}
        document[table_name] = listed | table
    return Spec.from_dict(document)


def depends_on_order(spec: Spec) -> bool:
    """Say whether the spec could mean something else with its entries in another order."""
    backwards = {table_name: names[::-1] for table_name, names in spec_order(spec).items()}
    return reorder_spec(spec, backwards) != spec
