"""Compares specs by what they compute, and not by how they are written.

Statistics may be merged, and a model evaluated on them, only if their specs agree. A value's
*meaning* is its expression in one standard spelling, with the spec's own names written out,
followed by the options that change its columns. It is text, so that a message can show it.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping

from cvar_anchor_scale.errors import SpecError, format_list, warn
from cvar_anchor_scale.expr import tree
from cvar_anchor_scale.expr.keys import key_text
from cvar_anchor_scale.spec.document import SpecDocument
from cvar_anchor_scale.spec.features import Features
from cvar_anchor_scale.spec.resolve import Resolver, fold_name, list_row_values
from cvar_anchor_scale.spec.row_values import RowValue

_TERM_ROLES = ("numeric", "periodic", "spline", "categorical")


def mean_the_same(first: SpecDocument, second: SpecDocument) -> bool:
    """Say whether two specs give the same statistics from every source."""
    if first.csv != second.csv or _optional_columns(first) != _optional_columns(second):
        return False
    try:
        return not list_differences(first, second)
    except SpecError:  # An expression is too large to write out.
        return False


def list_differences(first: SpecDocument, second: SpecDocument) -> list[str]:
    """Describe each place where two specs compute different things."""
    if repr(first) == repr(second):
        return []
    first_meanings = _list_meanings(first)
    second_meanings = _list_meanings(second)
    descriptions = []
    for key in first_meanings | second_meanings:
        if first_meanings.get(key) != second_meanings.get(key):
            ours = first_meanings.get(key, "absent")
            theirs = second_meanings.get(key, "absent")
            descriptions.append(f"{key} is {ours!r} against {theirs!r}")
    return descriptions


@functools.lru_cache(maxsize=16)
def feature_meanings(spec: SpecDocument) -> Mapping[str, str]:
    """Return the meaning of each term, and that of the target under the empty name."""
    resolver = Resolver(spec, None)
    meanings = {}
    for value in list_row_values(spec):
        if value.role == "target":
            meanings[""] = _write_out(resolver, value)
        elif value.role == "periodic":
            period = spec.periodic[value.name].period
            meanings[value.name] = f"{_write_out(resolver, value)} with period {period:g}"
        elif value.role in _TERM_ROLES:
            meanings[value.name] = _write_out(resolver, value) + _describe_basis(spec, value)

    features = Features.of(spec)
    for name in spec.interaction:
        meanings[name] = " × ".join(factor.name for factor in features.terms[name])
    return meanings


def warn_of_base_ten(spec: SpecDocument) -> None:
    """Say that log(x) is not the natural logarithm, as it is in Python, R and some warehouses."""
    texts = dict(spec.define)
    texts.update({value.name: value.text for value in list_row_values(spec)})
    resolver = Resolver(spec, None)

    names = []
    for name, text in texts.items():
        if "log" not in text.lower():
            continue
        if any(
            node.detail == "unsaid" for node in tree.walk(resolver.build_without_inlining(text))
        ):
            names.append(name)
    if names:
        warn(
            f"log(x) has base 10 here, as in DuckDB, and is used in {format_list(names)}. "
            "Write ln(x) for the natural logarithm, or log10(x) to be explicit."
        )


def _optional_columns(spec: SpecDocument) -> set[str]:
    return {fold_name(name) for name, declaration in spec.columns.items() if declaration.absent}


def _list_meanings(spec: SpecDocument) -> dict[str, object]:
    """Return all that the statistics depend on, by its place in the spec.

    `[csv]` and absent columns are left out, as they only say how files are laid out.
    """
    resolver = Resolver(spec, None)
    meanings: dict[str, object] = {}
    for value in list_row_values(spec):
        key = f"[{value.role}] {value.name}" if value.role in _TERM_ROLES else value.name
        meaning = _write_out(resolver, value)
        meaning += _describe_basis(spec, value) + _describe_options(spec, value)
        if key in meanings:  # The environment has several keys.
            meaning = f"{meanings[key]} × {meaning}"
        meanings[key] = meaning

    for name in spec.interaction:
        meanings[f"[interaction] {name}"] = feature_meanings(spec)[name]
    for name, spellings in spec.aliases.items():
        meanings[f"[aliases] {fold_name(name)}"] = list(map(fold_name, spellings))
    for name, declaration in spec.columns.items():
        if declaration.type:
            meanings[f"[columns] {fold_name(name)}"] = declaration.type
    return meanings


def _write_out(resolver: Resolver, value: RowValue) -> str:
    """Spell a value's expression in the standard way, without its outer brackets."""
    root = resolver.build_tree(value)
    sql = tree.to_duckdb_sql(root, _spell_column)
    return sql[1:-1] if root.template.startswith("(") else sql


def _spell_column(column_input: tree.Input) -> str:
    name = fold_name(column_input.column)
    if name.isidentifier() and name.isascii():
        return name
    return tree.quote_column(tree.Input(name))


def _describe_basis(spec: SpecDocument, value: RowValue) -> str:
    """Describe what a spline's or a categorical's columns depend on, beside the expression."""
    if value.role == "spline":
        spline = spec.spline[value.name]
        return f" with degree {spline.degree} and knots {list(spline.knots)}"
    if value.role == "categorical" and spec.categorical[value.name].missing:
        return " with a level for missing"
    return ""


def _describe_options(spec: SpecDocument, value: RowValue) -> str:
    """Describe the further options in which statistics must agree before they are merged."""
    if value.role == "periodic":
        periodic = spec.periodic[value.name]
        period = repr(periodic.period).removesuffix(".0")
        return f" with period {period} and {periodic.harmonics} harmonics"
    if value.role == "anchor_key":
        return " as a categorical"

    description = ""
    if value.role == "categorical":
        for option in ("baseline", "min_rows", "unseen"):
            choice = getattr(spec.categorical[value.name], option)
            if choice is not None:
                description += f" with {option} {key_text(choice, verbatim=value.verbatim)}"
    return description
