"""A model in a screen of text: its fit, terms, coefficients and tail.

`Model.summary` and `Selection.summary` return this text. The command line and the report share its
choice of which coefficients to show, and its measure of how much each term matters.
"""

from __future__ import annotations

from collections.abc import Sequence

from cvar_anchor_scale.models.effects import Effects
from cvar_anchor_scale.models.record import ModelRecord, TailDetail
from cvar_anchor_scale.models.refitting import FEW_ENVIRONMENTS
from cvar_anchor_scale.models.standard_errors import (
    MOST_COEFFICIENTS_WITH_ERRORS,
    with_standard_errors,
)
from cvar_anchor_scale.spec.features import Features
from cvar_anchor_scale.terminal import format_table, wrap_text

_MOST_COEFFICIENTS = 40
_MOST_TERMS = 60
_MOST_LEADERS = 5


def format_summary(record: ModelRecord, verdict: Sequence[str] = ()) -> str:
    """Return the summary of a model. `verdict` has any paragraphs on how it was chosen."""
    record = with_standard_errors(record)
    shown = choose_shown_coefficients(record)
    sections = [
        wrap_text(_describe_fit(record)),
        *map(wrap_text, verdict),
        _format_terms(record),
        _format_coefficients(record, shown),
        wrap_text(_describe_coefficients(record, shown)),
        *_format_tail(record.tail),
    ]
    return "\n\n".join(sections)


def group_coefficients_by_term(record: ModelRecord) -> dict[str, list[str]]:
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


def choose_shown_coefficients(record: ModelRecord) -> list[str]:
    """Return the names of the coefficients that a screen has room for, in the model's order.

    If there are too many, whole terms are taken from the smallest up. Splines and terms that
    interact are then left out, since one of their coefficients says little by itself.
    """
    if len(record.coefficients) <= _MOST_COEFFICIENTS:
        return list(record.coefficients)

    spec = record.spec
    features = Features.of(spec)
    entangled = {*features.sparse_terms, *features.with_parents(spec.interaction)}
    groups = group_coefficients_by_term(record)
    plain_groups = [names for term, names in groups.items() if term not in entangled]

    shown: list[str] = []
    for names in sorted(plain_groups, key=len):
        if len(shown) + len(names) <= _MOST_COEFFICIENTS:
            shown.extend(names)
    return [name for name in record.coefficients if name in shown]


def compute_term_ranges(record: ModelRecord) -> dict[str, float]:
    """Return how far each factor can move a prediction, within the usual range of its values.

    Its interactions count with their average. Marks of missing values have no range, and neither
    have the numbers of a file that does not say where their values lie.
    """
    spec = record.spec
    usual_ranges = record.training.usual_ranges
    features = Features.of(spec)
    effects = Effects([record])

    ranges = {}
    for name in effects.tables:
        if name in spec.interaction:
            continue
        coefficients = effects.compute_mean_effect(name)[:, 0]
        reach = features.factor(name).term.measure_reach(coefficients, usual_ranges.get(name))
        if reach is not None:
            ranges[name] = reach
    return ranges


def _describe_fit(record: ModelRecord) -> str:
    """Return the opening paragraph: what was fitted on which rows, and how well."""
    row_summary = record.training.row_summary
    if record.gap is None:
        certificate = "a local optimum without a certificate"
    else:
        certificate = f"certified to a gap of {record.gap:.0e}"

    text = (
        f"{record.spec.target}: {record.label}, on {row_summary['rows']['used']:,} rows in "
        f"{row_summary['environments']:,} environments. "
        f"The objective is {record.objective:.6g}, {certificate}."
    )
    if record.r_squared is not None:
        text += f" R² on these rows is {record.r_squared:.4f}."
    return text


def _format_terms(record: ModelRecord) -> str:
    """Return the table of terms."""
    terms = Features.of(record.spec).terms
    ranges = compute_term_ranges(record)
    rows = []
    for name, coefficient_names in group_coefficients_by_term(record).items():
        factors = terms[name]
        kind = "interaction" if len(factors) > 1 else factors[0].term.keyword
        rows.append((name, kind, len(coefficient_names), _round_to_three_digits(ranges.get(name))))

    text = format_table(("term", "kind", "coefficients", "range of effect"), rows[:_MOST_TERMS])
    if len(rows) > _MOST_TERMS:
        text += f"\n... and {len(rows) - _MOST_TERMS:,} more terms"
    return text


def _format_coefficients(record: ModelRecord, shown: Sequence[str]) -> str:
    """Return the table of the intercept and the shown coefficients, with any standard errors."""
    estimates = {"(intercept)": record.intercept}
    for name in shown:
        estimates[name] = record.coefficients[name]
    if record.standard_errors is None:
        return format_table(("coefficient", "estimate"), estimates.items())

    errors = record.standard_errors.values
    rows = [
        (name, estimate, _round_to_three_digits(errors.get(name)))
        for name, estimate in estimates.items()
    ]
    return format_table(("coefficient", "estimate", "standard error"), rows)


def _describe_coefficients(record: ModelRecord, shown: Sequence[str]) -> str:
    """Return the notes under the table of coefficients."""
    notes = []
    n_hidden = len(record.coefficients) - len(shown)
    if n_hidden:
        notes.append(f"The model has {n_hidden:,} more coefficients.")

    if record.standard_errors is None:
        notes.append(
            "Standard errors need the training statistics (--train), with a Gram matrix for each "
            f"of several environments, and at most {MOST_COEFFICIENTS_WITH_ERRORS:,} coefficients."
        )
    else:
        notes.append(f"Standard errors are {record.standard_errors.method}.")
        if record.training.row_summary["environments"] < FEW_ENVIRONMENTS:
            notes.append("With so few environments they are too small.")
    return " ".join(notes)


def _format_tail(tail: TailDetail) -> list[str]:
    """Return a sentence and a table on the tail's leaders, or nothing if it has none."""
    leaders = tail.list_leaders()[:_MOST_LEADERS]
    if not leaders:
        return []
    sentence = f"{tail.size:,} environments have weight in the tail. These add most to the penalty:"
    rows = [
        (leader["environment"], leader["rows"], leader["mean_residual"], leader["weight"])
        for leader in leaders
    ]
    return [
        wrap_text(sentence),
        format_table(("environment", "rows", "mean residual", "weight"), rows),
    ]


def _round_to_three_digits(value: float | None) -> float | None:
    """Round a figure that is only a guide. None, which a table leaves blank, stays None."""
    return None if value is None else float(f"{value:.3g}")
