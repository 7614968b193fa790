"""How a pass read its columns of text, so that a model can read new rows in the same way.

One field often cannot show how it is to be read: 03/04/2020 may be in March. A large training file
settles that, and three new rows may not. A *reading* is one such answer for one column.

Statistics hold every reading that any of their sources had, so a merge is a union, and its order
does not matter. A question counts as settled only if it has a single answer.
"""

from __future__ import annotations

import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

from cvar_anchor_scale.errors import format_list, warn
from cvar_anchor_scale.spec.document import SpecDocument
from cvar_anchor_scale.spec.resolve import fold_name

# The questions. Files store these words and their answers, so none of them may change.
DATE_ORDER = "date_order"
DECIMAL = "decimal"
SEPARATOR = "separator"  # It is noted only for a decimal comma in a comma-separated file.
NA = "na"  # What NA is in a key.

ANSWERS: Mapping[str, tuple[str, ...]] = {
    DATE_ORDER: ("dmy", "mdy", "ymd"),
    DECIMAL: (".", ","),
    SEPARATOR: (",",),
    NA: ("name", "missing"),
}

_WORDING = {
    (DATE_ORDER, "dmy"): "the day first",
    (DATE_ORDER, "mdy"): "the month first",
    (DATE_ORDER, "ymd"): "the year first",
    (DECIMAL, "."): "a decimal point",
    (DECIMAL, ","): "a decimal comma",
}


class Reading(NamedTuple):
    """One answer for one column, such as ("sold", "date_order", "dmy")."""

    column: str  # as `identify_column` gives it
    question: str
    answer: str


Readings: TypeAlias = frozenset[Reading]


def identify_column(spec: SpecDocument, column: str) -> str:
    """Return one name for a column, whatever letter case or alias a source has for it."""
    folded = fold_name(column)
    for name, spellings in spec.aliases.items():
        if folded in map(fold_name, spellings):
            return fold_name(name)
    return folded


def find_answer(readings: Readings, question: str, column: str | None = None) -> str | None:
    """Return the answer on which a column's readings agree, if any. None asks all columns."""
    answers = _index_answers(readings).get((question, column), set())
    return min(answers) if len(answers) == 1 else None


@functools.lru_cache(maxsize=8)  # Each column of each file asks, and there may be thousands.
def _index_answers(readings: Readings) -> Mapping[tuple[str, str | None], set[str]]:
    answers: dict[tuple[str, str | None], set[str]] = {}
    for column, question, answer in readings:
        answers.setdefault((question, column), set()).add(answer)
        answers.setdefault((question, None), set()).add(answer)
    return answers


def describe_changes(trained: Readings, found: Iterable[Reading]) -> list[str]:
    """Describe each way in which new rows were read otherwise than training had settled."""
    changes = []
    for column, question, answer in sorted(set(found)):
        settled = find_answer(trained, question, column)
        if settled and settled != answer and (question, answer) in _WORDING:
            new_wording = _WORDING[question, answer]
            changes.append(f"{column!r} has {new_wording}, not {_WORDING[question, settled]}")
    return changes


def warn_of_changes(changes: Sequence[str]) -> None:
    """Give the result of `describe_changes` as one warning, unless it is empty."""
    if changes:
        warn(
            "These rows are written otherwise than those of training, and are read as they "
            f"themselves show: {format_list(changes)}. Check that the export is as you expect."
        )


def encode_readings(readings: Readings) -> dict[str, dict[str, list[str]]]:
    """Return readings as files have them, such as {"sold": {"date_order": ["dmy"]}}."""
    document: dict[str, dict[str, list[str]]] = {}
    for column, question, answer in sorted(readings):
        document.setdefault(column, {}).setdefault(question, []).append(answer)
    return document


def decode_readings(document: Mapping[str, Mapping[str, Sequence[str]]]) -> Readings:
    """Undo `encode_readings`. A question that only a later release knows is passed over."""
    return frozenset(
        Reading(column=column, question=question, answer=answer)
        for column, answers_by_question in document.items()
        for question in ANSWERS
        for answer in answers_by_question.get(question, ())
    )
