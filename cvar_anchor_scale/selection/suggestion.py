"""`init` and `Spec.suggest`: a spec from a sample of the source (docs/learn.md)."""

from __future__ import annotations

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cvar_anchor_scale.arrow_buffers import numbers_to_numpy
from cvar_anchor_scale.checks import check_texts
from cvar_anchor_scale.errors import SpecError, format_list, suggest_nearest, warn
from cvar_anchor_scale.models.arguments import check_whole_number
from cvar_anchor_scale.scanning.api import build_reduction, preview_pass
from cvar_anchor_scale.scanning.request import InputReport, Request
from cvar_anchor_scale.scanning.sampling import (
    choose_sample_size,
    make_rereadable,
    sample_columns,
    sample_row_values,
)
from cvar_anchor_scale.selection import profiles
from cvar_anchor_scale.selection.candidates import (
    Candidate,
    from_columns,
    is_named_like_a_code,
    kind_of,
)
from cvar_anchor_scale.selection.formula import column_sql, parse_formula
from cvar_anchor_scale.selection.profiles import Unsuitable
from cvar_anchor_scale.spec.resolve import Resolver, fold_name, list_row_values
from cvar_anchor_scale.spec.row_values import RowValue
from cvar_anchor_scale.spec.spec import Spec
from cvar_anchor_scale.spec.writing import format_toml
from cvar_anchor_scale.terms.categorical import MOST_CATEGORICALS

__all__ = ["Request", "Suggestion", "Wish", "suggested"]

_GIVES_AWAY = 0.97  # of the target's variance
_MOST_CANDIDATES = 500
_TABLE_NOTES = {
    "[numeric]": "Straight lines. Values are held within `clip`, and `missing` stands in for a missing one.",
    "[spline]": "Curves through these knots, constant beyond the outer two. degree = 3 makes them smooth.",
    "[categorical]": "One effect for each level. Levels with fewer than min_rows rows share one.",
    "[interaction]": "Pairs of the terms above.",
}


@dataclass(frozen=True)
class Wish:
    """What a user says of the model."""

    target: str | None
    environment: str | Sequence[str] | None
    formula: str | None = None
    features: Sequence[str] | None = None
    categorical: Sequence[str] = ()
    where: str | None = None


@dataclass(frozen=True)
class Suggestion:
    """A spec with its comments, and the sample of each of its terms' values."""

    spec: Spec
    sample: dict[RowValue, Any]
    notes: dict[str, str] = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict)

    def toml(self) -> str:
        """The spec's file."""
        closing = [f"Left out: {name}, as {reason}." for name, reason in self.left_out.items()]
        return format_toml(self.spec.to_dict(), _TABLE_NOTES | self.notes, closing)


def _read_by(spec: Spec, columns: Sequence[str], *roles: str) -> set[str]:
    resolver = Resolver(spec, columns)
    return {
        needed.column
        for term in list_row_values(spec)
        if term.role in roles
        for needed in resolver.build_tree(term).inputs
    }


def _name_for(text: str) -> str:
    return re.sub(r"\W+", "_", text).strip("_").lower() or "term"


def _candidates(
    wish: Wish, base: Spec, kinds: dict[str, str], left_out: dict[str, str]
) -> list[Candidate]:
    columns = {fold_name(name): name for name in kinds} | {column_sql(name): name for name in kinds}

    def column_of(text: str) -> str | None:
        return text if text in kinds else columns.get(text) or columns.get(fold_name(text))

    def of_text(text: str, kind: str | None) -> Candidate:
        if name := column_of(text):
            kind = kind or ("numeric" if kinds[name] == "number" else "categorical")
        elif text.isidentifier():
            raise SpecError(f"{text!r} is not a column. {suggest_nearest(text, kinds)}")
        return Candidate(
            name or _name_for(text), column_sql(name) if name else text, kind == "categorical", kind
        )

    if wish.formula:
        return [of_text(own.text, own.kind) for own in parse_formula(wish.formula)[1]]
    forced = [of_text(own, "categorical") for own in check_texts(wish.categorical, "categorical")]
    taken, others = _read_by(base, list(kinds), "target", "environment"), []
    wanted = {name: kind for name, kind in kinds.items() if name not in taken}
    if wish.features is not None:
        listed = check_texts(wish.features, "features")
        wanted = {name: kinds[name] for name in map(column_of, listed) if name}
        others = [
            replace(of_text(own, "numeric"), kind=None) for own in listed if not column_of(own)
        ]
    reasons = {
        "empty": "it has no values in the rows looked at",
        "other": "it is not a number, text or time",
    }
    left_out |= {name: reasons[kind] for name, kind in wanted.items() if kind in reasons}
    found = from_columns(
        {name: kind for name, kind in wanted.items() if name not in {own.name for own in forced}}
    )
    return [
        *found,
        *(own for own in others if own.text not in {own.text for own in forced}),
        *forced,
    ]


def _unique(candidates: Sequence[Candidate], columns: Sequence[str]) -> list[Candidate]:
    """Names that differ, and that hide no column from a later term."""
    found, taken, names = [], set[str](), set(map(fold_name, columns))
    for own in candidates:
        name = re.sub(r"[=\[\]:]", "_", own.name)
        while {
            fold_name(name),
            fold_name(f"{name}_missing"),
            fold_name(name).removesuffix("_missing"),
        } & taken or (fold_name(name) in names and own.text != column_sql(name)):
            name += "_"
        taken.add(fold_name(name))
        found.append(replace(own, name=name))
    return found


def _entry(candidate: Candidate, array: Any, is_whole: bool) -> tuple[str, dict[str, Any]]:
    if candidate.is_key:
        return "categorical", profiles.categorical_entry(array, is_wanted=bool(candidate.kind))
    x = numbers_to_numpy(array.fill_null(np.nan))
    if candidate.column and not candidate.part:
        is_code = is_named_like_a_code(candidate.column)
        if profiles.looks_like_a_row_number(x, is_code, is_whole):
            raise Unsuitable("it is like an ID, with values that seldom repeat")
        if is_code and (x == np.round(x))[np.isfinite(x)].all():
            return "categorical", profiles.categorical_entry(
                pc.if_else(pc.is_finite(array), array, None), is_wanted=False
            )
    return profiles.number_entry(x, candidate.kind)


def _idle_time_parts(candidates: Sequence[Candidate], values: dict[str, Any]) -> dict[str, str]:
    """The calendar parts that say nothing of their own, by name, with the reason."""
    days = {
        own.column: numbers_to_numpy(values[own.name].fill_null(np.nan))
        for own in candidates
        if own.part == "days"
    }
    idle, columns = {}, list(days)
    for own in (own for own in candidates if own.part and own.column in days):
        x = days[own.column]
        earlier = (
            other
            for other in columns[: columns.index(own.column)]
            if np.mean(np.abs(days[other] - x) < 1 / 12) > 0.9
        )
        if twin := next(earlier, None):
            idle[own.name] = f"it is nearly that of {twin}"
        elif (
            own.part == "month"
            and np.isfinite(x).any()
            and np.subtract(*np.nanquantile(x, [0.99, 0.01])) < 500
        ):
            idle[own.name] = "too few months come round again"
    return idle


def _leaks(values: dict[str, Any], y: Any, totals: Sequence[Any]) -> dict[str, str]:
    """Warn of values that all but give the target away, and return a note for each."""
    numbers = {
        name: numbers_to_numpy(own.fill_null(np.nan))
        for name, own in values.items()
        if own.type == pa.float64()
    }
    shares = {
        name: profiles.explained_alone(numbers.get(name, own), numbers_to_numpy(y))
        for name, own in values.items()
    }
    notes = {
        name: f"{name} alone explains {share:.1%} of the target"
        for name, share in shares.items()
        if share > _GIVES_AWAY
    }
    for total in totals if not notes else ():
        names = profiles.summands(numbers, numbers_to_numpy(total.fill_null(np.nan)))
        notes |= dict.fromkeys(
            names, f"The target follows from a weighted sum of {format_list(names)}"
        )
    notes = {
        name: f"{own}, which all but gives it away. Leave out what is not known when you predict."
        for name, own in notes.items()
    }
    for note in dict.fromkeys(notes.values()):
        warn(note)
    return notes


def _base(wish: Wish) -> Spec:
    if bool(wish.target) == bool(wish.formula) or not wish.environment:
        raise SpecError("Give an environment, and either a target or a formula.")
    if wish.formula and (wish.features is not None or wish.categorical):
        raise SpecError("A formula names its own terms. Leave out features and categorical.")
    return Spec(
        target=wish.target or parse_formula(wish.formula or "")[0],
        environment=wish.environment,
        where=wish.where,
    )


def _list_candidate_texts(wish: Wish) -> list[str] | None:
    """List the columns and expressions that may make terms. None stands for every column."""
    if wish.formula:
        return [term.text for term in parse_formula(wish.formula)[1]]
    if wish.features is None:
        return None
    return [*check_texts(wish.features, "features"), *check_texts(wish.categorical, "categorical")]


def bring_rows_here(
    request: Request, spec: Spec, candidates: Sequence[str] | None, seed: int
) -> Request:
    """Return a request for files or frames: the same one, or one for a warehouse's sample."""
    if not request.in_warehouse:
        return request
    from cvar_anchor_scale.scanning.warehouse_sampling import SampleRequest, fetch_sample

    return Request(fetch_sample(request, SampleRequest(spec, candidates, seed)))


def preview_reading(request: Request, wish: Wish, spec: Spec | None) -> list[InputReport]:
    """Report what one reading of all candidate columns would take, and be billed for."""
    candidates = _list_candidate_texts(wish) if spec is None else ()
    spec = _base(wish) if spec is None else spec
    if not request.in_warehouse:
        reduction = build_reduction(spec, pooled=True, threads=None, memory=None)
        return preview_pass(request, reduction, store=None)
    from cvar_anchor_scale.scanning.warehouse_sampling import SampleRequest, preview_sample

    return [preview_sample(request, SampleRequest(spec, candidates, seed=0))]


def suggested(request: Request, wish: Wish, seed: int) -> Suggestion:
    """A spec with a term for each value that suits one."""
    base, left_out = _base(wish), dict[str, str]()
    seed = check_whole_number("seed", seed, 0, 2**63)
    with make_rereadable(request) as request:
        request = bring_rows_here(request, base, _list_candidate_texts(wish), seed)
        kinds = {name: kind_of(arrays) for name, arrays in sample_columns(request, base).items()}
        candidates = _unique(_candidates(wish, base, kinds, left_out), list(kinds))
        if (
            len(candidates) > _MOST_CANDIDATES
            or sum(own.is_key for own in candidates) > MOST_CATEGORICALS
        ):
            raise SpecError(
                f"There are {len(candidates):,} candidate terms; the limits are {_MOST_CANDIDATES}, of which "
                f"{MOST_CATEGORICALS} text. Choose some with features."
            )
        totals = [
            column_sql(name)
            for name in sorted(_read_by(base, list(kinds), "target"))
            if kinds[name] == "number"
        ]
        numeric = {
            f"probe {i}": own
            for i, own in enumerate([*(own.text for own in candidates if not own.is_key), *totals])
        }
        keys = {f"probe key {i}": own.text for i, own in enumerate(candidates) if own.is_key}
        probe = Spec(**base.to_dict(), numeric=numeric, categorical=keys)
        count = choose_sample_size(len(candidates))
        sample = sample_row_values(request, probe, count, seed)
    by_text = {
        (term.text, term.role == "categorical"): own
        for term, own in sample.items()
        if term.name.startswith("probe ")
    }
    values = {own.name: by_text[own.text, own.is_key] for own in candidates}
    y = next(own for term, own in sample.items() if term.role == "target")
    document, idle = base.to_dict(), _idle_time_parts(candidates, values)
    for own in candidates:
        try:
            if own.name in idle:
                raise Unsuitable(idle[own.name])
            table, entry = _entry(own, values[own.name], len(y) < count)
            document.setdefault(table, {})[own.name] = {"of": own.text} | entry
        except Unsuitable as reason:
            left_out[own.name] = str(reason)
            del values[own.name]
    if wish.formula:
        _, singles, pairs = parse_formula(wish.formula)
        names = {single: own.name for single, own in zip(singles, candidates, strict=True)}
        kept = [
            [names[own] for own in pair]
            for pair in pairs
            if all(names[own] in values for own in pair)
        ]
        document["interaction"] = {"_by_".join(pair): pair for pair in kept}
    spec = Spec.from_dict(document)
    notes = _leaks(values, y, [by_text[own, False] for own in totals])
    notes[""] = f"Suggested from {len(y):,} sampled rows. Edit it as you like."
    if left_out:
        logging.getLogger(__name__).info(
            "Left out, for the reasons in the spec: %s.", format_list(left_out, 12)
        )
    kept_values = {term: own for term, own in sample.items() if not term.name.startswith("probe ")}
    kept_values |= {
        term: values[term.name]
        for term in list_row_values(spec)
        if term.name in values and term.role != "target"
    }
    return Suggestion(spec, kept_values, notes, left_out)
