"""Finds the candidates of a sample that can be computed, with their values.

The user comes first, then the source's types, then the content (`columns`). A column that the user
did not name never stops the work: if no reading of it succeeds, it is left out with the reason.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import pyarrow as pa

from cvar_anchor_scale.checks import check_texts
from cvar_anchor_scale.errors import DataError, SpecError, suggest_nearest, warn
from cvar_anchor_scale.learning.candidates import (
    Candidate,
    for_expression,
    for_whole_column,
    list_for_columns,
    rename_apart,
)
from cvar_anchor_scale.learning.columns import Reading, list_readings
from cvar_anchor_scale.learning.formula import FormulaTerm, TermKind, read_formula
from cvar_anchor_scale.learning.options import LearnOptions
from cvar_anchor_scale.scanning.row_sample import RowSample
from cvar_anchor_scale.spec.resolve import (
    Resolver,
    collect_mentioned_names,
    fold_name,
    list_row_values,
    write_column,
)
from cvar_anchor_scale.spec.spec import Spec
from cvar_anchor_scale.terms.categorical import MOST_CATEGORICALS

_MOST_CANDIDATES = 500
_PANDAS_INDEX = re.compile(r"__index_level_\d+__|__null_dask_index__")
_ROLE_NAMES = {"target": "the target", "environment": "the environment", "weight": "the weight"}


class Proposer:
    """Proposes candidates for one sample, and remembers which readings have failed.

    Args:
        sample: The rows.
        options: What the user has said.
        check_spec: Raises a `SpecError` if the source could not compute a spec's values, as a
            warehouse may not.

    Attributes:
        base_spec: The spec without any terms.
        left_out: The reason for each column that gives no candidate.
        formula_pairs: The terms that a formula lets interact.
    """

    def __init__(
        self, sample: RowSample, options: LearnOptions, check_spec: Callable[[Spec], object]
    ) -> None:
        self.sample = sample
        self.options = options
        self.base_spec = options.build_base_spec()
        self.left_out: dict[str, str] = {}
        self.formula_pairs: list[tuple[FormulaTerm, FormulaTerm]] = []
        self._check_spec = check_spec
        self._readings: dict[str, list[Reading]] = {}
        self._named_columns: set[str] = set()
        self._optional_columns = [
            name for name in sample.column_names if not sample.get_column(name).is_everywhere
        ]

    def list_columns_read(self, role: str) -> list[str]:
        """List the columns that the target, the environment or the weight reads."""
        resolver = Resolver(self.base_spec, self.sample.column_names)
        values = [value for value in list_row_values(self.base_spec) if value.role == role]
        inputs = [needed for value in values for needed in resolver.build_tree(value).inputs]
        return sorted({needed.column for needed in inputs})

    def build_spec(self, tables: dict[str, dict[str, object]]) -> Spec:
        """Add terms to the base spec, and declare those of their columns that some files lack."""
        document = self.base_spec.to_dict() | tables
        mentioned = collect_mentioned_names(Spec.from_dict(document))
        optional = [name for name in self._optional_columns if fold_name(name) in mentioned]
        return Spec.from_dict(
            document | {"columns": {name: {"absent": "null"} for name in optional}}
        )

    def propose(self) -> dict[Candidate, pa.Array]:
        """Return each candidate with its values in the sample."""
        while True:
            candidates = rename_apart(self._list_candidates(), self.sample.column_names)
            _check_count(candidates)
            values: dict[Candidate, pa.Array] = {}
            failures = self._compute_or_blame(candidates, values)
            if not failures:
                return values

            # One bad time spoils its gaps to other times too, and those are not to blame.
            alone = {key: error for key, error in failures.items() if len(key.columns) < 2}
            errors = {key.columns: error for key, error in (alone or failures).items()}
            for columns, error in errors.items():
                if not columns or not self.give_up_reading(columns[-1], str(error)):
                    raise error

    def give_up_reading(self, column: str, problem: str) -> bool:
        """Go on to a column's next reading. Return False if the problem has to stop the work."""
        readings = self._readings.get(column)
        if not readings:
            return False
        failed, *later = readings
        if column in self._named_columns:
            # It would be a guess to take numbers or dates that cannot be read for labels.
            if failed.kind != "labels":
                later = [reading for reading in later if reading.kind != "labels"]
            if not later:
                return False

        self._readings[column] = later
        if not later:
            self.left_out[column] = f"it cannot be read ({problem.rstrip('.')})"
            warn(f"{column} is left out. {problem}")
        elif later[0].kind == "labels" and failed.kind != "labels":
            warn(f"{column} is taken for labels, as it cannot be read otherwise. {problem}")
        return True

    def compute(self, candidates: Sequence[Candidate]) -> list[pa.Array]:
        """Compute some candidates on the sample."""
        numbers = {value.name: value.sql for value in candidates if not value.is_key}
        keys = {value.name: value.sql for value in candidates if value.is_key}
        spec = self.build_spec({"numeric": {**numbers}, "categorical": {**keys}})
        self._check_spec(spec)
        arrays = {
            value.name: array for value, array in self.sample.compute(spec).items() if value.term
        }
        return [arrays[candidate.name] for candidate in candidates]

    def _compute_or_blame(
        self, candidates: Sequence[Candidate], values: dict[Candidate, pa.Array]
    ) -> dict[Candidate, Exception]:
        """Add the values of candidates to `values`, and return the error of each that has one."""
        try:
            values.update(zip(candidates, self.compute(candidates), strict=True))
        except (DataError, SpecError) as error:
            if len(candidates) == 1:
                self.compute([])  # This raises the error again if it is that of the base spec.
                return {candidates[0]: error}
            if not candidates:
                raise
            middle = len(candidates) // 2
            failures = self._compute_or_blame(candidates[:middle], values)
            return failures | self._compute_or_blame(candidates[middle:], values)
        return {}

    # Which columns and expressions are candidates

    def _list_candidates(self) -> list[Candidate]:
        options = self.options
        if options.formula:
            return self._list_for_formula(options.formula)

        labels = [
            self._for_text(text, "categorical")
            for text in check_texts(options.categorical, "categorical")
        ]
        expressions = []
        if options.features is None or not options.environment:
            columns = self._list_free_columns()
        else:
            texts = check_texts(options.features, "features")
            columns = [column for column in map(self._find_column, texts) if column]
            expressions = [self._for_text(text) for text in texts if not self._find_column(text)]
            self._named_columns.update(columns)

        label_texts = {label.sql for label in labels}
        columns = [name for name in columns if write_column(name) not in label_texts]
        readings = {name: reading for name in columns if (reading := self._get_reading(name))}
        expressions = [value for value in expressions if value.sql not in label_texts]
        return [*list_for_columns(readings, self._named_columns), *expressions, *labels]

    def _list_for_formula(self, formula_text: str) -> list[Candidate]:
        named_terms = read_formula(formula_text, other_columns=[]).terms
        has_dot = self.options.request_sample().candidates is None
        formula = read_formula(formula_text, self._list_free_columns() if has_dot else [])
        self.formula_pairs = formula.pairs

        candidates = []
        for term in formula.terms:
            column = self._find_column(term.sql)
            is_named = term in named_terms
            if column is None or term.kind == "categorical":
                candidate = self._for_text(term.sql, term.kind)
            else:
                if is_named:
                    self._named_columns.add(column)
                reading = self._get_reading(column)
                if reading is None:
                    continue
                if term.kind and reading.kind == "labels":  # The formula says it is a number.
                    reading = Reading("number", term.sql)
                candidate = for_whole_column(column, reading)
                kind = term.kind or candidate.kind or "numeric"
                candidate = replace(candidate, kind=kind, is_named=is_named)
            if term.power > 1:
                candidate = replace(candidate, name=f"{candidate.name}_{term.power}")
            candidates.append(replace(candidate, formula_term=term))
        return candidates

    def _for_text(self, text: str, kind: TermKind | None = None) -> Candidate:
        """Return the candidate for a user's expression, or for a column as it stands."""
        column = self._find_column(text)
        if column:
            return Candidate(name=column, sql=write_column(column), kind=kind, is_named=True)
        if text.isidentifier():
            nearest = suggest_nearest(text, self.sample.column_names)
            raise SpecError(f"{text!r} is not a column. {nearest}")
        return for_expression(text, kind)

    def _find_column(self, text: str) -> str | None:
        """Return the column that a text names, with or without quotes."""
        names = self.sample.column_names
        by_spelling = {fold_name(name): name for name in names}
        by_spelling |= {write_column(name): name for name in names}
        by_spelling |= {name: name for name in names}
        return by_spelling.get(text) or by_spelling.get(fold_name(text))

    def _list_free_columns(self) -> list[str]:
        """List the columns that could be terms, and note why the others cannot."""
        for role, role_name in _ROLE_NAMES.items():
            self.left_out |= dict.fromkeys(self.list_columns_read(role), f"{role_name} reads it")
        for header in self.sample.headers:
            for position, name in enumerate(header, 1):
                if not name.strip():
                    self.left_out[f"column {position}"] = "it has no name"
            for name in _list_repeats(header):
                self.left_out[name] = "several columns have this name"

        names = [name for name in self.sample.column_names if name.strip()]
        for name in filter(_PANDAS_INDEX.fullmatch, names):
            self.left_out[name] = "it is the index that pandas saved with the frame"
        return [name for name in names if name not in self.left_out]

    def _get_reading(self, column: str) -> Reading | None:
        """Return a column's present reading, or None if it has to be left out."""
        if column not in self._readings:
            column_sample = self.sample.get_column(column)
            self._readings[column] = list_readings(write_column(column), column_sample)
            if not self._readings[column]:
                problem = "holds lists, records or bytes, and not numbers, text or times"
                if column in self._named_columns:
                    raise SpecError(f"{column} {problem}. Give an expression that picks a value.")
                self.left_out[column] = f"it {problem}"
        return next(iter(self._readings[column]), None)


def _list_repeats(names: Iterable[str]) -> list[str]:
    return [name for name, count in Counter(names).items() if count > 1 and name.strip()]


def _check_count(candidates: Sequence[Candidate]) -> None:
    n_keys = sum(candidate.is_key for candidate in candidates)
    if len(candidates) > _MOST_CANDIDATES or n_keys > MOST_CATEGORICALS:
        raise SpecError(
            f"There are {len(candidates):,} candidate terms, {n_keys:,} of them with labels. The "
            f"limits are {_MOST_CANDIDATES} and {MOST_CATEGORICALS}. Choose some with features."
        )
