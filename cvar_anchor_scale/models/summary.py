"""A model in a screen of text: what it predicts, its terms by importance, and how it was fitted.

`Model.summary` and `Selection.summary` return this text. The command line and the report share its
list of terms, and its choice of which coefficients to show.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from cvar_anchor_scale.models.decomposition import list_parts
from cvar_anchor_scale.models.parts import build_parts, describe_kind
from cvar_anchor_scale.models.profiles import measure_reach
from cvar_anchor_scale.models.record import ModelRecord
from cvar_anchor_scale.models.refitting import FEW_ENVIRONMENTS, explain_no_refits
from cvar_anchor_scale.models.setting import is_least_squares
from cvar_anchor_scale.models.standard_errors import with_standard_errors
from cvar_anchor_scale.spec.features import Features
from cvar_anchor_scale.spec.wording import name_environment_key, name_environments
from cvar_anchor_scale.terminal import format_table, wrap_text

_MOST_COEFFICIENTS = 40
_MOST_TERMS = 60
_MOST_LEADERS = 5

IMPORTANCE_NOTE = (
    "A term's importance is the standard deviation of what it adds to the prediction, over the "
    "training rows."
)
PART_RANGE_NOTE = (
    "Its range is the distance from the least that it adds to the most. An interaction adds only "
    "what its two terms do not."
)
_LACKS_IMPORTANCES = (
    "This file is from an earlier release, and lacks the terms' importances. To see them, give the "
    "model's statistics with --train."
)


class TermEntry(NamedTuple):
    """One line in a table of terms. A file of an earlier release gives neither figure."""

    term: str
    kind: str
    importance: float | None
    range: float | None


def list_terms(record: ModelRecord) -> list[TermEntry]:
    """List a model's terms, with the most important first."""
    if record.decomposition is None:
        names = list_parts(record.spec, record.training.layout)
        return [TermEntry(name, describe_kind(record, name), None, None) for name in names]

    importances = record.decomposition.rank_parts()
    entries = []
    for name, part in build_parts(record).items():
        is_pair = name in record.spec.interaction
        entry = TermEntry(
            term=name,
            kind=describe_kind(record, name),
            importance=importances[name],
            range=None if is_pair else measure_reach(record.training, name, part),
        )
        entries.append(entry)
    return entries


def format_summary(record: ModelRecord, verdict: Sequence[str] = ()) -> str:
    """Return the summary of a model. `verdict` has any paragraphs on how it was chosen."""
    sections = [
        wrap_text(describe_training(record)),
        *_format_terms(record),
        *_format_coefficients(record),
        *map(wrap_text, verdict),
        *_format_tail(record),
        wrap_text(describe_certificate(record)),
    ]
    return "\n\n".join(sections)


def format_terms(entries: Sequence[TermEntry], most: int) -> str:
    """Return the table of the first `most` terms."""
    rows = [
        (term, kind, _round_to_three_digits(importance), _round_to_three_digits(reach))
        for term, kind, importance, reach in entries[:most]
    ]
    text = format_table(TermEntry._fields, rows)
    if len(entries) > most:
        text += f"\n... and {len(entries) - most:,} more terms"
    return text


def choose_shown_coefficients(record: ModelRecord) -> list[str]:
    """Return the names of the coefficients that a screen has room for, in the model's order.

    If there are too many, whole terms are taken from the smallest up. Splines and terms that
    interact are then left out, since one of their coefficients says little by itself.
    """
    if len(record.coefficients) <= _MOST_COEFFICIENTS:
        return list(record.coefficients)

    features = Features.of(record.spec)
    entangled = {*features.sparse_terms, *features.with_parents(record.spec.interaction)}
    groups = _group_coefficients_by_term(record)
    plain_groups = [names for term, names in groups.items() if term not in entangled]

    shown: list[str] = []
    for names in sorted(plain_groups, key=len):
        if len(shown) + len(names) <= _MOST_COEFFICIENTS:
            shown.extend(names)
    return [name for name in record.coefficients if name in shown]


def describe_training(record: ModelRecord) -> str:
    """Return the opening paragraph: what is predicted, from which rows, and how well."""
    spec = record.spec
    row_summary = record.training.row_summary
    text = (
        f"The model predicts {spec.target}. It was fitted on {row_summary['rows']['used']:,} rows"
    )
    if not spec.anchors:
        text += f" in {name_environments(spec, row_summary['environments'])}"
    if record.r_squared is not None:
        text += f", and R² on those is {record.r_squared:.4f}"
    return f"{text}."


def describe_certificate(record: ModelRecord) -> str:
    """Return the closing paragraph: the setting, and how near the fit is to its optimum."""
    text = (
        f"The fit is {record.label}, with {len(record.coefficients):,} coefficients. "
        f"Its objective is {record.objective:.6g}, "
    )
    if record.gap is None:
        return text + "which is a local optimum without a certificate."
    return f"{text}which is proved to be the least possible, to a relative gap of {record.gap:.0e}."


def _group_coefficients_by_term(record: ModelRecord) -> dict[str, list[str]]:
    """Return the names of each term's coefficients."""
    layout = record.training.layout
    features = Features.of(record.spec)
    name_of_column = {column: name for name, column in layout.feature_columns().items()}

    groups = {}
    for term in record.term_names:
        if term in features.flags and record.coefficients[term] == 0:
            continue  # This term marks missing values, and training had none.
        if term in layout.group_columns:
            names = [name_of_column[column] for column in layout.group_columns[term]]
        else:
            names = features.columns(term)
        groups[term] = [name for name in names if name in record.coefficients]
    return groups


def _format_terms(record: ModelRecord) -> list[str]:
    """Return the table of terms and its note."""
    entries = list_terms(record)
    if not entries:
        return ["It has no terms, and predicts one number for every row."]
    note = f"{IMPORTANCE_NOTE} {PART_RANGE_NOTE}" if record.decomposition else _LACKS_IMPORTANCES
    return [format_terms(entries, _MOST_TERMS), wrap_text(note)]


def _format_coefficients(record: ModelRecord) -> list[str]:
    """Return the table of the coefficients that mean something alone, and its notes."""
    shown = choose_shown_coefficients(record)
    if record.coefficients and not shown:
        note = (
            "No single coefficient says much here, as the terms are curves, interact or have many "
            "levels. `cvar-anchor report` draws each term."
        )
        return [wrap_text(note)]

    record = with_standard_errors(record)
    estimates = {"(intercept)": record.intercept}
    for name in shown:
        estimates[name] = record.coefficients[name]
    if record.standard_errors is None:
        table = format_table(("coefficient", "estimate"), estimates.items())
    else:
        errors = record.standard_errors.values
        rows = [
            (name, estimate, _round_to_three_digits(errors.get(name)))
            for name, estimate in estimates.items()
        ]
        table = format_table(("coefficient", "estimate", "standard error"), rows)

    notes = _describe_standard_errors(record, list(estimates))
    if n_hidden := len(record.coefficients) - len(shown):
        notes.insert(0, f"The model has {n_hidden:,} more coefficients.")
    return [table, wrap_text(" ".join(notes))]


def _describe_standard_errors(record: ModelRecord, names: Sequence[str]) -> list[str]:
    """Return sentences on how the standard errors of some estimates were found, or why not."""
    if record.standard_errors is None:
        reason = explain_no_refits(record) or "a refit could not be certified"
        return [f"There are no standard errors, as {reason}."]

    groups = name_environments(record.spec)
    sentences = [f"Standard errors are {record.standard_errors.method}."]
    if not set(names) <= set(record.standard_errors.values):
        sentences.append(
            f"One is left out where its level, or the baseline, occurs in too few {groups} to "
            "tell its effect from theirs."
        )
    if record.bands and record.bands.takes_rows_as_independent:
        sentences.append(
            f"The statistics are pooled, so they are too small if slopes differ between {groups}."
        )
    if record.training.row_summary["environments"] < FEW_ENVIRONMENTS:
        sentences.append(f"With so few {groups}, take them as a lower bound.")
    return sentences


def _format_tail(record: ModelRecord) -> list[str]:
    """Return a sentence and a table on the environments that the fit missed most, if it has any."""
    leaders = record.tail.list_leaders()[:_MOST_LEADERS]
    if not leaders:
        return []
    spec = record.spec
    heads = [name_environment_key(spec), "rows", "mean residual"]
    rows: list[list[object]] = [
        [leader["environment"], leader["rows"], leader["mean_residual"]] for leader in leaders
    ]
    residual_note = "A mean residual above zero says that the model predicts too little there."
    if is_least_squares(record):
        opening = f"In training, these {name_environments(spec)} were off most, for their size."
    else:
        opening = (
            f"The fit guards against the errors of {name_environments(spec, record.tail.size)}, "
            "and these count most."
        )
        heads.append("weight")
        for row, leader in zip(rows, leaders, strict=True):
            row.append(leader["weight"])
    return [wrap_text(f"{opening} {residual_note}"), format_table(heads, rows)]


def _round_to_three_digits(value: float | None) -> float | None:
    """Round a figure that is only a guide. None, which a table leaves blank, stays None."""
    return None if value is None else float(f"{value:.3g}")
