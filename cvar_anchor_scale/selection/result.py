"""`Selection`: the chosen model, and how it was chosen."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.errors import DataError
from cvar_anchor_scale.models.evaluation import Evaluation
from cvar_anchor_scale.models.file_checksums import add_checksums
from cvar_anchor_scale.models.file_reading import read_model_file
from cvar_anchor_scale.models.file_writing import build_document, encode_models
from cvar_anchor_scale.models.model import Model, as_model, as_record, as_record_with_bands
from cvar_anchor_scale.models.model_grid import ModelGrid, as_grid
from cvar_anchor_scale.models.notebook import format_html_terms
from cvar_anchor_scale.models.record import ModelRecord
from cvar_anchor_scale.models.standard_errors import with_standard_errors
from cvar_anchor_scale.models.summary import format_summary
from cvar_anchor_scale.selection import verdict
from cvar_anchor_scale.selection.file_checks import check_selection
from cvar_anchor_scale.selection.uncertainty import Interval
from cvar_anchor_scale.storage.documents import format_json
from cvar_anchor_scale.storage.files import Location, locate, write_text
from cvar_anchor_scale.tabular import Tabular, format_html_paragraph

if TYPE_CHECKING:
    import pyarrow as pa

# The columns of `to_arrow` that are copied from a score as they are.
_SCORE_COLUMNS = (
    "alpha",
    "ridge",
    "radius",
    "mean_risk",
    "tail_risk",
    "worst_risk",
    "pareto",
    "chosen",
)


@dataclass(frozen=True, repr=False)
class Selection(Tabular):
    """The outcome of `select` or `learn`.

    Attributes:
        model: The chosen setting, refitted on all the training statistics.
        candidates: Every setting of the grid, refitted on the same statistics.
        scores: A dictionary for each candidate. It has the setting, and `mean_risk`, `tail_risk`
            and `worst_risk` over all held-out environments. `folds` has those three for each fold.
            The flag `chosen` marks the choice, and `pareto` marks the candidates that no other
            beats in both mean and tail risk.
        rule: How the model was chosen: the arguments `by`, `allowance`, `tail`, `validation`,
            `seed` and `cautious`. `held_out` has the names of what each fold held out, and
            `environments` the number of those that were tested.
        least_squares: The held-out `mean_risk`, `tail_risk` and `worst_risk` of least squares.
        tail_risk_difference: The chosen setting's held-out tail risk minus that of least squares,
            with a 95% interval. A negative difference is a gain.
        coefficient_intervals: A 95% interval for "(intercept)" and for each coefficient. It is
            empty unless a bootstrap was asked for.

    Examples:
        >>> chosen = cas.Selection.load("chosen.json")
        >>> chosen.rule["by"], len(chosen.scores)
        ('tail', 45)
    """

    model: Model
    candidates: ModelGrid
    scores: list[dict[str, Any]]
    rule: dict[str, Any]
    least_squares: dict[str, float]
    tail_risk_difference: Interval
    coefficient_intervals: dict[str, Interval]

    @property
    def pareto(self) -> list[dict[str, Any]]:
        """The scores that no other beats in both mean and tail risk, by rising mean risk."""
        front = [score for score in self.scores if score["pareto"]]
        return sorted(front, key=lambda score: score["mean_risk"])

    @cached_property
    def _record_with_errors(self) -> ModelRecord:
        return with_standard_errors(as_record_with_bands(self.model))

    @property
    def importances(self) -> dict[str, float]:
        """How much each term of the chosen model matters, with the largest first.

        Examples:
            >>> next(iter(cas.Selection.load("chosen.json").importances))
            'log_duration'
        """
        return self.model.importances

    def predict(self, source: Any, *, original_scale: bool = False) -> Floats:
        """Predict with the chosen model.

        Args:
            source: The rows, as files or a frame. They need only the columns of the features. One
                row may be a dict of scalars or a pandas Series, and several a list of those.
            original_scale: Undo the target's logarithm or root, so that a model of ln(fare)
                predicts a fare.

        Returns:
            An array with one number for each row, in order. It is NaN where a feature is missing.

        Raises:
            SpecError: The source lacks a column, or `original_scale` cannot undo the target.
            DataError: The source cannot be read.

        Examples:
            >>> len(cas.Selection.load("chosen.json").predict("test/"))
            300000
        """
        return self.model.predict(source, original_scale=original_scale)

    def predict_interval(
        self, source: Any, level: float = 0.9, *, original_scale: bool = False
    ) -> tuple[Floats, Floats]:
        """Give each row an interval that is likely to hold its target.

        Args:
            source: The rows, as files or a frame. They need only the columns of the features. One
                row may be a dict of scalars or a pandas Series, and several a list of those.
            level: The share of rows whose target is to lie in the interval. It holds on average
                over environments, and not in each one.
            original_scale: Undo the target's logarithm or root, at both ends.

        Returns:
            The lower ends and the upper ends. Both are NaN where a feature is missing.

        Raises:
            SpecError: The model has no held-out errors, or too few for this level.
            DataError: The source cannot be read.

        Examples:
            >>> lower, upper = cas.Selection.load("chosen.json").predict_interval("test/")
            >>> len(lower)
            300000
        """
        return self.model.predict_interval(source, level, original_scale=original_scale)

    def explain(self, source: Any) -> pa.Table:
        """Split each row's prediction into a baseline and one part for each term.

        Args:
            source: The rows, as files or a frame. They need only the columns of the features. One
                row may be a dict of scalars or a pandas Series, and several a list of those.

        Returns:
            A PyArrow table with the column `baseline`, which is the mean prediction in training,
            and then the terms in order of importance. A row's columns add up to its prediction.

        Raises:
            SpecError: The source lacks a column, or the file is from a release that did not keep
                the parts.
            DataError: The source cannot be read.

        Examples:
            >>> cas.Selection.load("chosen.json").explain("test/").column_names[0]
            'baseline'
        """
        return self.model.explain(source)

    def evaluate(self, statistics: Any, *, tail: float | None = None) -> Evaluation:
        """Find the chosen model's risk, which is its mean squared error, on other rows.

        Args:
            statistics: The statistics of other rows, or the rows themselves as files or a frame.
            tail: The share of the rows, from the worst environments, that the tail risk is over.
                The default is the share by which the model was chosen.

        Returns:
            The model's risk in each environment, with its mean, tail and worst risk.

        Raises:
            SpecError: The statistics are pooled, or lack the model's target or features.

        Examples:
            >>> cas.Selection.load("chosen.json").evaluate("test/").tail
            0.1
        """
        if tail is None:
            tail = self.rule["tail"]
        return self.model.evaluate(statistics, tail=tail)

    def summary(self) -> str:
        """Describe the chosen model and how it was chosen.

        Returns:
            A screen of text: the terms by importance, the coefficients that say much alone, and
            how the model compares with least squares.

        Examples:
            >>> "least squares" in cas.Selection.load("chosen.json").summary()
            True
        """
        return format_summary(as_record(self.model), [verdict.in_full(self)])

    def to_dict(self) -> dict[str, Any]:
        """Give the selection as plain values.

        Returns:
            A model file's content with the one chosen model, and how it was chosen.

        Examples:
            >>> len(cas.Selection.load("chosen.json").to_dict()["models"])
            1
        """
        intervals = {name: vars(interval) for name, interval in self.coefficient_intervals.items()}
        details = {
            "rule": self.rule,
            "least_squares": self.least_squares,
            "tail_risk_difference": vars(self.tail_risk_difference),
            "coefficient_intervals": intervals,
        }
        # Only the chosen model goes under "models", so that `Model.load` reads the file too.
        document = build_document([self._record_with_errors])
        document["scores"] = self.scores
        document["selection"] = details
        document["candidates"] = encode_models([as_record(model) for model in self.candidates])
        return add_checksums(document)

    def save(self, path: Location) -> None:
        """Write a file that `Model.load` and `Selection.load` both read.

        Args:
            path: The path or URI to write to.

        Raises:
            DataError: It cannot be written. An earlier file then stays as it was.

        Examples:
            >>> cas.Selection.load("chosen.json").save("copy.json")
        """
        write_text(path, format_json(self.to_dict()))

    @classmethod
    def load(cls, path: Location) -> Selection:
        """Read what `save`, `cvar-anchor select` or `cvar-anchor learn` wrote.

        Args:
            path: The path or URI of the file.

        Returns:
            The selection.

        Raises:
            DataError: The file is missing or damaged, or holds only fits.

        Examples:
            >>> cas.Selection.load("learnt/model.json").rule["validation"]
            'environments'
        """
        loaded = load_models(path)
        if not isinstance(loaded, Selection):
            raise DataError(f"{locate(path).name} holds fits, not a selection. Use ModelGrid.load.")
        return loaded

    def to_arrow(self) -> pa.Table:
        """List the scores.

        Returns:
            A PyArrow table with a row for each setting.

        Examples:
            >>> cas.Selection.load("chosen.json").to_arrow()["chosen"].to_pylist().count(True)
            1
        """
        import pyarrow as pa

        is_smoothed = any(model.smooth for model in self.candidates)
        rows = []
        for score, model in zip(self.scores, self.candidates, strict=True):
            # JSON has no infinity, so a score holds an infinite γ as text.
            row = {"gamma": float(score["gamma"])}
            if is_smoothed:
                row["smooth"] = model.smooth
            for name in _SCORE_COLUMNS:
                row[name] = score[name]
            rows.append(row)
        return pa.Table.from_pylist(rows)

    def _format_html(self) -> str:
        scores = format_html_paragraph("The settings that were tried:") + super()._format_html()
        return format_html_terms(as_record(self.model)) + scores

    def __repr__(self) -> str:
        setting = verdict.name_setting(self.model)
        return (
            f"<Selection: {setting} of {len(self.scores)} settings, "
            f"by {self.rule['by']} risk on {self.rule['validation']}; {verdict.in_brief(self)}>"
        )


def replace_chosen(selection: Selection, chosen: ModelRecord) -> Selection:
    """Return a selection with another record of its chosen model, and with that one's training."""
    records = [
        replace(as_record(model), training=chosen.training) for model in selection.candidates
    ]
    index = selection.candidates.index(selection.model)
    records[index] = chosen
    candidates = as_grid(records)
    return replace(selection, model=candidates[index], candidates=candidates)


def load_models(path: Location) -> ModelGrid | Selection:
    """Read a model file, and return its selection if it has one, and otherwise its fits."""
    model_file = read_model_file(path)
    if not model_file.candidates:
        return as_grid(model_file.models)
    try:
        check_selection(model_file)
    except ValueError as error:
        reason = str(error).removesuffix(".")
        raise DataError(
            f"{locate(path).name} is a damaged selection: {reason}. Restore it, or select again."
        ) from error

    details = model_file.document["selection"]
    intervals = details["coefficient_intervals"]
    return Selection(
        model=as_model(model_file.models[0]),
        candidates=as_grid(model_file.candidates),
        scores=model_file.document["scores"],
        rule=details["rule"],
        least_squares=details["least_squares"],
        tail_risk_difference=_parse_interval(details["tail_risk_difference"]),
        coefficient_intervals={name: _parse_interval(entry) for name, entry in intervals.items()},
    )


def _parse_interval(entry: dict[str, Any]) -> Interval:
    return Interval(estimate=entry["estimate"], low=entry["low"], high=entry["high"])
