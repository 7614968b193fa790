"""Compares specs by what they compute, and not by how they are written."""

from __future__ import annotations

import functools
from collections.abc import Mapping

from cvar_anchor_scale.errors import SpecError, format_list, warn
from cvar_anchor_scale.spec import tree
from cvar_anchor_scale.spec.features import Features
from cvar_anchor_scale.spec.keys import key_text
from cvar_anchor_scale.spec.resolve import Resolver, RowValue, fold_name, list_row_values
from cvar_anchor_scale.spec.spec import Spec

_TABLES = {
    "numeric": "[numeric] ",
    "periodic": "[periodic] ",
    "spline": "[spline] ",
    "categorical": "[categorical] ",
}


def _plain_name(needed: tree.Input) -> str:
    name = fold_name(needed.column)
    return name if name.isidentifier() and name.isascii() else tree.quoted(tree.Input(name))


def _written_out(resolver: Resolver, term: RowValue) -> str:
    sql = tree.duckdb_sql(node := resolver.tree(term), _plain_name)
    return sql[1:-1] if node.template.startswith("(") else sql


def _manner(spec: Spec, term: RowValue) -> str:
    """What a spline's or a categorical's columns depend on, beside the expression."""
    if term.role == "spline":
        return f" with degree {spec.spline[term.name].degree} and knots {list(spec.spline[term.name].knots)}"
    return (
        " with a level for missing"
        if term.role == "categorical" and bool(spec.categorical[term.name].missing)
        else ""
    )


@functools.lru_cache(maxsize=16)
def feature_meanings(spec: Spec) -> Mapping[str, str]:
    """Each feature's definition with its names written out, and the target's under the empty name."""
    resolver, found = Resolver(spec, None), {}
    for term in list_row_values(spec):
        if term.role in ("target", *_TABLES):
            period = (
                f" with period {spec.periodic[term.name].period:g}"
                if term.role == "periodic"
                else ""
            )
            found["" if term.role == "target" else term.name] = (
                _written_out(resolver, term) + period + _manner(spec, term)
            )
    return found | {
        name: " × ".join(own.name for own in Features.of(spec).terms[name])
        for name in spec.interaction
    }


def _meanings(spec: Spec) -> dict[str, object]:
    """Everything that the statistics depend on. `[csv]` and absent columns only say how files are laid out."""
    resolver, found = Resolver(spec, None), dict[str, object]()
    for term in list_row_values(spec):
        sql = _written_out(resolver, term) + _manner(spec, term)
        key = _TABLES.get(term.role, "") + term.name
        if term.role == "periodic":
            sql += f" with period {spec.periodic[term.name].period!r}".removesuffix(".0")
            sql += f" and {spec.periodic[term.name].harmonics} harmonics"
        elif term.role == "categorical":
            options = {
                name: getattr(spec.categorical[term.name], name)
                for name in ("baseline", "min_rows", "unseen")
            }
            given = ((name, value) for name, value in options.items() if value is not None)
            sql += "".join(
                f" with {name} {key_text(value, verbatim=term.verbatim)}" for name, value in given
            )
        elif term.role == "anchor_key":
            sql += " as a categorical"
        found[key] = f"{found[key]} × {sql}" if key in found else sql
    found |= {f"[interaction] {name}": feature_meanings(spec)[name] for name in spec.interaction}
    found |= {
        f"[aliases] {fold_name(name)}": list(map(fold_name, others))
        for name, others in spec.aliases.items()
    }
    return found | {
        f"[columns] {fold_name(name)}": own.type for name, own in spec.columns.items() if own.type
    }


def differences(first: Spec, second: Spec) -> list[str]:
    """Where two specs compute different things."""
    if repr(first) == repr(second):
        return []
    ours, theirs = _meanings(first), _meanings(second)
    return [
        f"{key} is {ours.get(key, 'absent')!r} against {theirs.get(key, 'absent')!r}"
        for key in ours | theirs
        if ours.get(key) != theirs.get(key)
    ]


def mean_the_same(first: Spec, second: Spec) -> bool:
    """Whether two specs give the same statistics from every source."""
    absent = [
        {fold_name(name) for name, own in spec.columns.items() if own.absent}
        for spec in (first, second)
    ]
    try:
        return first.csv == second.csv and absent[0] == absent[1] and not differences(first, second)
    except SpecError:  # too large to write out
        return False


def depends_on_order(spec: Spec) -> bool:
    """Whether the spec could mean something else with its entries in another order."""
    backwards = {table: list(reversed(names)) for table, names in spec_order(spec).items()}
    return reorder_spec(spec, backwards) != spec


def spec_order(spec: Spec) -> dict[str, list[str]]:
    """The order of the spec's entries. Files hold it as lists, since JSON tools feel free to sort keys."""
    return {
        table: list(names)
        for table in ("define", *_TABLES, "interaction", "anchors")
        if (names := getattr(spec, table))
    }


def reorder_spec(spec: Spec, order: Mapping[str, list[str]]) -> Spec:
    """The spec with its entries in the order that `spec_order` gave. Any that it does not list come last."""
    if not order or order == spec_order(spec):
        return spec
    document = spec.to_dict()
    for table, names in order.items():
        entries = document.get(table, {})
        document[table] = {name: entries[name] for name in names if name in entries} | entries
    return Spec.from_dict(document)


def warn_of_base_ten(spec: Spec) -> None:
    """Say that log(x) is not the natural logarithm, as it is in Python, R and some warehouses."""
    texts = {**spec.define, **{term.name: term.text for term in list_row_values(spec)}}
    resolver = Resolver(spec, None)
    users = [
        name
        for name, text in texts.items()
        if "log" in text.lower()
        and any(node.detail == "unsaid" for node in tree.walk(resolver.alone(text)))
    ]
    if users:
        warn(
            f"log(x) has base 10 here, as in DuckDB, and is used in {format_list(users)}. "
            "Write ln(x) for the natural logarithm, or log10(x) to be explicit."
        )
