"""`init` and `Spec.suggest`: a spec with a term for each candidate that suits one."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.arrow_buffers import numbers_to_arrow
from cvar_anchor_scale.errors import format_list, warn
from cvar_anchor_scale.learning import advice, entries
from cvar_anchor_scale.learning.candidates import Candidate
from cvar_anchor_scale.learning.entries import Entry, UnsuitableError, to_floats
from cvar_anchor_scale.learning.knots import choose_knot_count, round_apart
from cvar_anchor_scale.learning.options import LearnOptions
from cvar_anchor_scale.learning.proposal import Proposer
from cvar_anchor_scale.learning.source import make_spec_check, sample_source
from cvar_anchor_scale.scanning.request import Request
from cvar_anchor_scale.scanning.row_sample import RowSample
from cvar_anchor_scale.scanning.sampling import make_rereadable
from cvar_anchor_scale.spec.resolve import collect_mentioned_names, fold_name, write_column
from cvar_anchor_scale.spec.spec import Spec
from cvar_anchor_scale.spec.writing import format_toml

_MOST_SPLINE_COLUMNS = 1_200  # With very many numbers, each gets fewer knots.
_LEAST_KNOTS = 3
_TWIN_DAYS = 1 / 12  # Two times that mostly lie so close have the same calendar parts.
_TWIN_SHARE = 0.9
_LEAST_DAYS_FOR_MONTHS = 500

_TABLE_NOTES = {
    "[numeric]": "Straight lines. `missing` stands in for a missing value, and a `clip` holds "
    "values within its bounds.",
    "[spline]": "Curves through these knots, constant beyond the outer two. degree = 3 makes them "
    "smooth.",
    "[categorical]": "One effect for each level. Levels with fewer than min_rows rows share one.",
    "[interaction]": "Pairs of the terms above.",
    "[columns]": "Some files lack these columns, which count as missing there.",
}

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Suggestion:
    """A spec with the comments of its file.

    Attributes:
        spec: The spec.
        notes: A comment for some terms by name, and under "" one for the whole.
        left_out: The reason for each column or candidate that is not a term.
        kept_terms: The terms that the user asked for, which validation may not drop.
        time_columns: The columns that are read as times, whose terms have other names.
    """

    spec: Spec
    notes: Mapping[str, str] = field(default_factory=dict)
    left_out: Mapping[str, str] = field(default_factory=dict)
    kept_terms: frozenset[str] = frozenset()
    time_columns: Sequence[str] = ()

    def to_toml(self) -> str:
        """Return the spec's file."""
        closing = [f"Left out: {name}, as {reason}." for name, reason in self.left_out.items()]
        return format_toml(self.spec.to_dict(), {**_TABLE_NOTES, **self.notes}, closing)


def suggest(request: Request, **options: Any) -> Suggestion:
    """Sample a source and suggest a spec. The options are the fields of `LearnOptions`."""
    with make_rereadable(request) as rereadable:
        return suggest_from(start_proposing(rereadable, LearnOptions(**options)))


def start_proposing(request: Request, options: LearnOptions) -> Proposer:
    """Draw the sample for some options."""
    sample = sample_source(request, options.request_sample())
    return Proposer(sample, options, make_spec_check(request))


def suggest_from(proposer: Proposer) -> Suggestion:
    """Choose a term for each of a proposer's candidates, and warn of what a user should know."""
    values = proposer.propose()
    if not proposer.options.environment:
        raise advice.ask_for_environment(_list_possible_environments(values))

    sample = proposer.sample
    base_values = sample.compute(proposer.build_spec({}))
    (y,) = (to_floats(array) for value, array in base_values.items() if value.role == "target")
    advice.warn_of_bounded_target(proposer.base_spec.target, y)

    left_out = dict(proposer.left_out)
    idle_parts = _find_idle_time_parts(values)
    n_numbers = sum(not candidate.is_key for candidate in values)
    most_knots = max(_MOST_SPLINE_COLUMNS // max(n_numbers, 1), _LEAST_KNOTS)
    n_knots = min(choose_knot_count(len(y)), most_knots)

    tables: dict[str, dict[str, object]] = {}
    terms: dict[Candidate, pa.Array] = {}
    for candidate, array in values.items():
        if candidate in idle_parts:
            left_out[candidate.name] = idle_parts[candidate]
            continue
        candidate, array = _apply_scaling(candidate, array, sample.weights)
        try:
            entry = _choose_entry(candidate, array, sample, n_knots)
        except UnsuitableError as error:
            is_whole_column = bool(candidate.columns) and not candidate.time_part
            name = candidate.columns[0] if is_whole_column else candidate.name
            left_out[name] = str(error)
            if candidate.is_named:
                warn(f"{name} is left out, as {error}.")
            else:
                advice.warn_if_predictive(name, str(error), array, y)
            continue
        tables.setdefault(entry.table, {})[candidate.name] = {"of": candidate.sql, **entry.options}
        terms[candidate] = array

    spec = proposer.build_spec(tables | {"interaction": _name_formula_pairs(proposer, terms)})
    time_columns = [value.columns[0] for value in values if value.time_part == "days"]
    left_out |= explain_unread_times(spec, time_columns)
    base_names = collect_mentioned_names(proposer.base_spec)  # Nobody expects these as terms.
    unusual = [name for name in left_out if fold_name(name) not in base_names]
    if unusual:
        _log.info("Left out, for the reasons in the spec: %s.", format_list(unusual, 12))

    notes = {candidate.name: candidate.note for candidate in terms if candidate.note}
    arrays_by_name = {candidate.name: array for candidate, array in terms.items()}
    notes |= advice.warn_of_leaks(arrays_by_name, y, _compute_totals(proposer))
    notes[""] = f"Suggested from {len(y):,} sampled rows. Edit it as you like."
    kept_terms = frozenset(candidate.name for candidate in terms if candidate.is_named)
    return Suggestion(
        spec=spec, notes=notes, left_out=left_out, kept_terms=kept_terms, time_columns=time_columns
    )


def explain_unread_times(spec: Spec, columns: Sequence[str]) -> dict[str, str]:
    """Give a reason for each column of times that a spec no longer reads."""
    mentioned = collect_mentioned_names(spec)
    unread = [column for column in columns if fold_name(column) not in mentioned]
    return dict.fromkeys(unread, "none of its parts is a term")


def _choose_entry(candidate: Candidate, array: pa.Array, sample: RowSample, n_knots: int) -> Entry:
    """Return a candidate's term, or raise an `UnsuitableError`."""
    # That a value is constant is a guess, unless the sample has all rows.
    if not candidate.is_named or sample.is_whole:
        entries.check_varies(array)
    if candidate.is_key:
        return entries.choose_categorical(array, may_leave_out=not candidate.is_named)

    x = to_floats(array)
    is_plain_column = [candidate.sql] == list(map(write_column, candidate.columns))
    if is_plain_column:
        is_code = entries.is_named_like_a_code(candidate.columns[0]) and entries.are_whole(x)
        codes = pc.if_else(pc.is_finite(array), array, None)
        must_stay_a_number = candidate.is_named and not entries.can_be_levels(codes)
        if is_code and not candidate.formula_term and not must_stay_a_number:
            return entries.choose_categorical(codes, may_leave_out=True)
        if not candidate.is_named:
            entries.check_is_no_row_number(x, sample.n_source_rows)
    return entries.choose_number_term(x, sample.weights, candidate.kind, n_knots)


def _apply_scaling(
    candidate: Candidate, array: pa.Array, weights: Floats
) -> tuple[Candidate, pa.Array]:
    """Write a formula's center(), scale() or poly() out, with the sample's mean and deviation."""
    term = candidate.formula_term
    if term is None or (term.scaling is None and term.power == 1):
        return candidate, array

    sql = candidate.sql
    x = to_floats(array)
    is_finite = np.isfinite(x)
    if term.scaling and is_finite.sum() > 1:
        mean = np.average(x[is_finite], weights=weights[is_finite])
        variance = np.average((x[is_finite] - mean) ** 2, weights=weights[is_finite])
        n_values = int(is_finite.sum())
        deviation = float(np.sqrt(variance * n_values / (n_values - 1)))  # as R's scale() has it
        (centre,) = round_apart([mean], deviation / 1e4)
        (divisor,) = round_apart([deviation], deviation / 1e4)
        sql = f"({sql}) - ({centre!r})"
        x = x - centre
        if term.scaling == "scale" and divisor:
            sql = f"({sql}) / {divisor!r}"
            x = x / divisor
    if term.power > 1:
        sql = f"power({sql}, {term.power})"
    name = candidate.name
    if candidate.sql == write_column(name):  # The scaled value must not hide its own column.
        name += "_1"
    return replace(candidate, name=name, sql=sql), numbers_to_arrow(x**term.power)


def _find_idle_time_parts(values: Mapping[Candidate, pa.Array]) -> dict[Candidate, str]:
    """Find the parts of times that say nothing of their own, each with the reason."""
    days = {
        candidate.columns: to_floats(array)
        for candidate, array in values.items()
        if candidate.time_part == "days"
    }
    twins: dict[tuple[str, ...], str] = {}
    for index, (columns, later_days) in enumerate(days.items()):
        for (earlier_column,), earlier_days in list(days.items())[:index]:
            n_close = np.sum(np.abs(earlier_days - later_days) < _TWIN_DAYS)
            if n_close > _TWIN_SHARE * np.isfinite(later_days).sum():
                twins.setdefault(columns, earlier_column)

    reasons = {}
    for candidate, array in values.items():
        if candidate.columns in twins:
            reasons[candidate] = f"it is nearly that of {twins[candidate.columns]}"
        elif candidate.time_part and _count_distinct(array) < 2:
            reasons[candidate] = "it is constant"
        elif candidate.time_part == "month":
            first_day, last_day = np.nanquantile(days[candidate.columns], [0.01, 0.99])
            if last_day - first_day < _LEAST_DAYS_FOR_MONTHS:
                reasons[candidate] = "too few months come round again"
    return reasons


def _count_distinct(array: pa.Array) -> int:
    """Count the different values, without those that are missing or not finite."""
    if array.type == pa.float64():
        array = array.filter(pc.is_finite(array))
    return int(pc.count_distinct(array).as_py())


def _name_formula_pairs(proposer: Proposer, terms: Mapping[Candidate, object]) -> dict[str, object]:
    names = {candidate.formula_term: candidate.name for candidate in terms}
    pairs = [
        [names[first], names[second]]
        for first, second in proposer.formula_pairs
        if first in names and second in names
    ]
    return {"_by_".join(pair): pair for pair in pairs}


def _compute_totals(proposer: Proposer) -> list[Floats]:
    """Compute the columns that the target is made of, as far as they are numbers."""
    candidates = [
        Candidate(name=f"total {index}", sql=f"TRY_CAST({write_column(column)} AS DOUBLE)")
        for index, column in enumerate(proposer.list_columns_read("target"))
    ]
    spec = proposer.build_spec({"numeric": {value.name: value.sql for value in candidates}})
    arrays = proposer.sample.compute(spec)
    return [to_floats(array) for value, array in arrays.items() if value.term]


def _list_possible_environments(values: Mapping[Candidate, pa.Array]) -> dict[str, pa.Array]:
    """Return each plain column, and the day of each time, under the text that a user would give."""
    arrays = {}
    for candidate, array in values.items():
        if len(candidate.columns) != 1:
            continue
        (column,) = candidate.columns
        if candidate.time_part == "days":
            time = candidate.sql.removeprefix("epoch(").removesuffix(") / 86400")
            arrays[f"date_trunc('day', {time})"] = pc.floor(array)
        elif not candidate.time_part:
            is_label = entries.is_named_like_a_code(column) and not candidate.is_key
            arrays[column] = array.cast(pa.string()) if is_label else array
    return arrays
