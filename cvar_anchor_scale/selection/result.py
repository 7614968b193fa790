"""`Selection`: the chosen model, and how it was chosen."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.errors import DataError
from cvar_anchor_scale.models.evaluation import Evaluation
from cvar_anchor_scale.models.file_checksums import add_checksums
from cvar_anchor_scale.models.file_reading import read_model_file
from cvar_anchor_scale.models.file_writing import build_document, encode_model
from cvar_anchor_scale.models.model import Model, as_model, as_record
from cvar_anchor_scale.models.model_grid import ModelGrid, as_grid
from cvar_anchor_scale.models.record import ModelRecord
from cvar_anchor_scale.models.standard_errors import with_standard_errors
from cvar_anchor_scale.models.summary import format_summary
from cvar_anchor_scale.selection import verdict
from cvar_anchor_scale.selection.file_checks import check_selection
from cvar_anchor_scale.selection.uncertainty import Interval
from cvar_anchor_scale.storage.documents import format_json
from cvar_anchor_scale.storage.files import Location, locate, write_text
from cvar_anchor_scale.tabular import Tabular


@dataclass(frozen=True, repr=False)
class Selection(Tabular):
    """The outcome of `select` or `learn`.

    Attributes:
        model: The chosen setting, refitted.
        candidates: Every setting, refitted.
        scores: For each candidate its setting, `mean_risk`, `tail_risk` and `worst_risk` over all held-out
            environments, the same for each of its `folds`, and the flags `chosen` and `pareto`.
        rule: How it was chosen: `by`, `allowance`, `tail`, `validation`, and what each fold `held_out`.
        least_squares: The same three risks for least squares.
        tail_risk_difference: The chosen setting's validation tail risk minus that of least squares, at 95%.
        coefficient_intervals: At 95%, if a bootstrap was asked for.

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
        return sorted(
            (score for score in self.scores if score["pareto"]),
            key=lambda score: score["mean_risk"],
        )

    @cached_property
    def _with_errors(self) -> ModelRecord:
        return with_standard_errors(as_record(self.model))

    def predict(self, source: Any) -> Floats:
        """Predict with the chosen model.

        Args:
            source: Files or a frame.

        Returns:
            As `Model.predict`, which also says what is raised.

        Examples:
            >>> len(cas.Selection.load("chosen.json").predict("test/"))
            300000
        """
        return self.model.predict(source)

    def evaluate(self, statistics: Any, *, tail: float | None = None) -> Evaluation:
        """Evaluate the chosen model.

        Args:
            statistics: Statistics of other rows, or the rows themselves.
            tail: The share of rows in the tail risk. Default: that of the selection.

        Returns:
            As `Model.evaluate`, which also says what is raised.

        Examples:
            >>> cas.Selection.load("chosen.json").evaluate("test/").tail
            0.1
        """
        return self.model.evaluate(statistics, tail=self.rule["tail"] if tail is None else tail)

    def summary(self) -> str:
        """Describe the chosen model and how it was chosen.

        Returns:
            Its `Model.summary`, with the verdict on how it compares with least squares.

        Examples:
            >>> "least squares" in cas.Selection.load("chosen.json").summary()
            True
        """
        return format_summary(self._with_errors, [verdict.in_full(self)])

    def to_dict(self) -> dict[str, Any]:
        """Give the selection as plain values.

        Returns:
            A model file's content with the one chosen model, and how it was chosen.

        Examples:
            >>> len(cas.Selection.load("chosen.json").to_dict()["models"])
            1
        """
        document = build_document([self._with_errors]) | {
            "scores": self.scores,
            "selection": {
                "rule": self.rule,
                "least_squares": self.least_squares,
                "tail_risk_difference": vars(self.tail_risk_difference),
                "coefficient_intervals": {
                    name: vars(own) for name, own in self.coefficient_intervals.items()
                },
            },
            "candidates": [encode_model(as_record(model)) for model in self.candidates],
        }
        return add_checksums(document)

    def save(self, path: Location) -> None:
        """Write a file that `Model.load` and `Selection.load` both read.

        Args:
            path: A path or URI.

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
            path: A path or URI.

        Returns:
            The selection.

        Raises:
            DataError: The file is missing or damaged, or holds only fits.

        Examples:
            >>> cas.Selection.load("learnt/model.json").rule["validation"]
            'environments'
        """
        if not isinstance(found := load_models(path), Selection):
            raise DataError(f"{locate(path).name} holds fits, not a selection. Use ModelGrid.load.")
        return found

    def to_arrow(self) -> Any:
        """List the scores.

        Returns:
            A PyArrow table with a row for each setting.

        Examples:
            >>> cas.Selection.load("chosen.json").to_arrow()["chosen"].to_pylist().count(True)
            1
        """
        import pyarrow as pa

        names = (
            "alpha",
            "ridge",
            "radius",
            "mean_risk",
            "tail_risk",
            "worst_risk",
            "pareto",
            "chosen",
        )
        smooths = [
            {"smooth": own.smooth} if any(m.smooth for m in self.candidates) else {}
            for own in self.candidates
        ]
        return pa.Table.from_pylist(
            [
                {"gamma": float(s["gamma"])} | own | {name: s[name] for name in names}
                for s, own in zip(self.scores, smooths, strict=True)
            ]
        )

    def __repr__(self) -> str:
        return (
            f"<Selection: {self.model.label} of {len(self.scores)} settings, "
            f"by {self.rule['by']} risk on {self.rule['validation']}; {verdict.in_brief(self)}>"
        )


def load_models(path: Location) -> ModelGrid | Selection:
    """Whichever a model file holds."""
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
