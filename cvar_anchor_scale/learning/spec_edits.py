"""Small changes to a spec, each of which gives a new one."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from cvar_anchor_scale.spec.document import list_term_tables
from cvar_anchor_scale.spec.features import Features
from cvar_anchor_scale.spec.resolve import collect_mentioned_names, fold_name
from cvar_anchor_scale.spec.spec import Spec


def set_keys(spec: Spec, **keys: object) -> Spec:
    """Replace some of a spec's keys or tables."""
    return Spec.from_dict(spec.to_dict() | keys)


def keep_terms(spec: Spec, names: Collection[str]) -> Spec:
    """Keep only some terms and interactions."""
    document = spec.to_dict()
    for table in (*list_term_tables(), "interaction"):
        entries = document.get(table, {})
        document[table] = {name: entry for name, entry in entries.items() if name in names}
    return Spec.from_dict(document)


def drop_unused_declarations(spec: Spec) -> Spec:
    """Take the columns that a spec does not read out of its `[columns]`."""
    mentioned = collect_mentioned_names(spec)
    declared = spec.to_dict().get("columns", {})
    columns = {name: entry for name, entry in declared.items() if fold_name(name) in mentioned}
    return set_keys(spec, columns=columns)


def set_options(spec: Spec, options_by_term: Mapping[str, Mapping[str, Any]]) -> Spec:
    """Change some options of some terms."""
    document = spec.to_dict()
    for table in list_term_tables():
        for name, entry in document.get(table, {}).items():
            if name in options_by_term:
                options = entry if isinstance(entry, dict) else {"of": entry}
                document[table][name] = {**options, **options_by_term[name]}
    return Spec.from_dict(document)


def add_pairs(spec: Spec, pairs: Sequence[Sequence[str]]) -> Spec:
    """Add an interaction for each pair of terms, named like miles_by_rate."""
    interactions: dict[str, Sequence[str]] = dict(spec.interaction)
    taken = {*Features.of(spec).terms, *spec.define}
    for first, second in pairs:
        name = f"{first}_by_{second}"
        while name in taken:
            name += "_"
        taken.add(name)
        interactions[name] = [first, second]
    return set_keys(spec, interaction=interactions)
