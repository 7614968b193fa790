"""Puts the models of two trainings into one set of tables, so that one pass can test them all.

The two must have the same terms. Their levels may differ, and so may the knots of a spline of
degree 1, since such a curve stays the same when it is given further knots.
"""

from __future__ import annotations

import numpy as np

from cvar_anchor_scale.arrays import Floats, Ints
from cvar_anchor_scale.errors import SpecError
from cvar_anchor_scale.prediction.effect_tables import EffectTables
from cvar_anchor_scale.spec.features import Features
from cvar_anchor_scale.spec.spec import Spec


def join_effects(first: EffectTables, second: EffectTables) -> EffectTables | None:
    """Return the first models followed by the second, or None if they differ in more than that."""
    if first.tables.keys() != second.tables.keys() or first.readings != second.readings:
        return None
    try:
        spec = _add_knots(first.spec, second.spec)
        if spec != _add_knots(second.spec, first.spec):
            return None
    except SpecError:  # So many knots pass one of a spec's limits.
        return None

    level_indices = {}
    first_entries = {}
    second_entries = {}
    for name in first.level_indices:
        levels = list(first.level_indices[name] | second.level_indices[name])
        # Levels that share an entry in both, as rare ones do, go on sharing one.
        pairs = np.array([first.index_levels(name, levels), second.index_levels(name, levels)])
        distinct_pairs, indices = np.unique(pairs, axis=1, return_inverse=True)
        level_indices[name] = dict(zip(levels, indices.ravel().tolist(), strict=True))
        # The entry for unseen levels is the last.
        first_entries[name] = np.append(distinct_pairs[0], -1)
        second_entries[name] = np.append(distinct_pairs[1], -1)

    tables = {}
    for name in first.tables:
        first_table = _convert_table(first, name, first_entries, spec)
        second_table = _convert_table(second, name, second_entries, spec)
        tables[name] = np.concatenate([first_table, second_table], axis=-1)
    return EffectTables(
        spec=spec,
        intercepts=np.concatenate([first.intercepts, second.intercepts]),
        tables=tables,
        level_indices=level_indices,
        readings=first.readings,
        missing_shares=first.missing_shares,
    )


def _add_knots(spec: Spec, other: Spec) -> Spec:
    """Give a spec's straight splines the other's knots too."""
    document = spec.to_dict()
    for name, spline in spec.spline.items():
        if spline.degree == 1 and name in other.spline:
            knots = sorted({*spline.knots, *other.spline[name].knots})
            document["spline"][name]["knots"] = knots
    return Spec.from_dict(document)


def _convert_table(
    effects: EffectTables, name: str, entries: dict[str, Ints], spec: Spec
) -> Floats:
    """Return a term's table with these entries for each key, and with the knots of `spec`."""
    table = effects.tables[name]
    for axis, factor in enumerate(Features.of(effects.spec).terms[name]):
        if factor.term.is_key:
            table = table.take(entries[factor.name], axis)
        elif factor.name in spec.spline and spec.spline[factor.name].degree == 1:
            # The coefficients of a straight spline are its values at its knots.
            at_knots = factor.term.basis.evaluate(np.array(spec.spline[factor.name].knots))
            table = np.moveaxis(np.tensordot(at_knots, table, (1, axis)), 0, axis)
    return table
