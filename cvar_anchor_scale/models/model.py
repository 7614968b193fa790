"""`Model`, the public face of a `ModelRecord`.

Each method unwraps the model with `as_record` and hands the record to the module that does the
work. Public functions elsewhere do the same, and wrap their results with `as_model`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import TYPE_CHECKING, Any

from cvar_anchor_scale.arrays import Floats
from cvar_anchor_scale.models.bands import with_bands
from cvar_anchor_scale.models.decomposition import Decomposition
from cvar_anchor_scale.models.effects import Effects
from cvar_anchor_scale.models.evaluation import Evaluation, compute_residuals, evaluate_residuals
from cvar_anchor_scale.models.file_reading import read_model_file
from cvar_anchor_scale.models.file_writing import write_model_file
from cvar_anchor_scale.models.grid import find_by_setting
from cvar_anchor_scale.models.notebook import format_html_terms
from cvar_anchor_scale.models.parts import require_decomposition
from cvar_anchor_scale.models.record import (
    Bands,
    FitResult,
    MeanResiduals,
    ModelRecord,
    ResidualQuantiles,
    StandardErrors,
    TailDetail,
    Training,
)
from cvar_anchor_scale.models.refitting import with_statistics
from cvar_anchor_scale.models.setting import as_setting
from cvar_anchor_scale.models.standard_errors import with_cheap_errors
from cvar_anchor_scale.models.summary import format_summary
from cvar_anchor_scale.scanning.request import as_rows
from cvar_anchor_scale.spec.spec import Spec
from cvar_anchor_scale.statistics.statistics import Statistics, as_aggregates
from cvar_anchor_scale.storage.files import Location
from cvar_anchor_scale.tabular import Tabular

if TYPE_CHECKING:
    import pyarrow as pa

    from cvar_anchor_scale.models.predictor import ModelPredictor


@dataclass(frozen=True, eq=False, repr=False)
class Model(FitResult, Tabular):
    """A linear model with its certificate. It comes from `fit`, a grid or a file.

    Two models are equal if they have the same setting, intercept, coefficients and spec.

    Attributes:
        method: The name of the objective, such as "cvar-anchor".
        gamma: How much it counted that whole environments are predicted too high or too low.
        alpha: The share of the rows, from the environments that are off most, that the fit guards.
            Those environments are its *tail*.
        ridge: How strongly the standardised coefficients were pulled toward zero.
        l1_ratio: The share of that pull which was a lasso.
        radius: How far "chi2-anchor" or "kl-anchor" could reweight the environments. It is None for
            the other methods.
        smooth: How strongly splines were kept from bending, and interactions pulled toward zero.
        intercept_mode: How the intercept was fitted: "joint", "centered" or "none".
        intercept: The constant term.
        coefficients: The coefficient of each feature by name, in the features' own units.
        objective: The minimum that the fit reached. At γ = inf it is the penalty alone.
        gap: How far above the true minimum the objective can be, relative to it. It is None for a
            local optimum, which has no certificate.
        penalty: The worst-case mean that γ multiplies, such as the CVaR of the squared mean
            residuals. For "v-rex" and "quantile-risk" it is what they add to or make of the risks:
            their variance over the risk of least squares, and their quantile.
        threshold: The least loss of an environment in the tail, such as its squared mean residual.
            It is None for a method without a tail.
        noise_share: The share of the penalty that sampling noise alone would give. It is None
            unless the fit has a tail of environments' mean residuals.
        r_squared: The share of the target's variance that the model explains on the training
            rows. It is None in files of the first release.

    Examples:
        >>> model = cas.fit(cas.Statistics.load("train.parquet"), gamma=2, alpha=0.1)
        >>> model.label, len(model.coefficients)
        ('CVaR anchor γ=2 α=0.1', 24)
    """

    # These are the other fields of a `ModelRecord`. Holding a whole record instead would keep a
    # second copy of the public fields, which `dataclasses.replace` would leave out of date.
    _training: Training
    _tail: TailDetail
    _standard_errors: StandardErrors | None
    _decomposition: Decomposition | None = None
    _bands: Bands | None = None
    _residual_quantiles: ResidualQuantiles | None = None
    _mean_residuals: MeanResiduals | None = None

    @property
    def spec(self) -> Spec:
        """The spec that the model was fitted with."""
        return self._training.spec

    @property
    def tail_weights(self) -> dict[str, float]:
        """The worst-case weight q of each environment that has any.

        The weights sum to 1, and they certify the fit (docs/method.md).
        """
        return self._tail.weights_by_name

    @property
    def importances(self) -> dict[str, float]:
        """How much each term matters, with the largest first.

        A term's importance is the standard deviation of its column in `explain`, over the training
        rows with their weights. It is in the units of the target.

        Raises:
            SpecError: The model's file is from a release that did not keep them.

        Examples:
            >>> next(iter(cas.Model.load("chosen.json").importances))
            'log_duration'
        """
        return require_decomposition(as_record(self)).rank_parts()

    @classmethod
    def load(
        cls,
        path: Location,
        *,
        gamma: float | None = None,
        alpha: float | None = None,
        ridge: float | None = None,
        radius: float | None = None,
        smooth: float | None = None,
    ) -> Model:
        """Read one model from a file. If the file has several, give enough to single one out.

        Args:
            path: The model file, as a path or URI.
            gamma: Only a model with this γ, which is how much the shifts of whole environments
                count.
            alpha: Only a model with this α, which is the share of the rows that it guards.
            ridge: Only a model whose coefficients were pulled toward zero this strongly.
            radius: Only a model of "chi2-anchor" or "kl-anchor" that could reweight the
                environments this far.
            smooth: Only a model whose splines and interactions were smoothed this strongly.

        Returns:
            The model.

        Raises:
            DataError: The file is missing, damaged or of a later format.
            SpecError: No model matches, or several do.

        Examples:
            >>> cas.Model.load("models.json", gamma=4, alpha=0.1).gamma
            4.0
        """
        records = read_model_file(path).models
        record = find_by_setting(
            records, gamma=gamma, alpha=alpha, ridge=ridge, radius=radius, smooth=smooth
        )
        return as_model(record)

    def save(self, path: Location) -> None:
        """Write a model file that holds this one model.

        Args:
            path: Where to write it, as a path or URI.

        Raises:
            DataError: It cannot be written. An earlier file then stays as it was.

        Examples:
            >>> cas.Model.load("models.json", gamma=4, alpha=0.1).save("one.json")
        """
        write_model_file(path, with_cheap_errors([as_record_with_bands(self)]))

    def evaluate(
        self,
        statistics: object,
        *,
        tail: float = 0.1,
        table: str | None = None,
        query: str | None = None,
        dialect: str | None = None,
        fetch: bool = False,
        max_bytes_billed: str | int | None = None,
    ) -> Evaluation:
        """Find the exact risk in each environment of other rows.

        Args:
            statistics: The statistics of those rows, or the rows themselves as files or a frame.
            tail: The share of the rows, from the worst environments, that the tail risk is over.
            table: A table in a warehouse, as SQL names it. The first argument is then the
                warehouse, as a connection or its URI.
            query: A SELECT in the warehouse's own dialect, in place of `table`.
            dialect: The warehouse's dialect, where the connection does not show it.
            fetch: Stream the needed columns out of the warehouse. By default the residuals are
                summed there, and only sums by environment leave it.
            max_bytes_billed: On BigQuery, refuse to be billed for more, such as "100GB".

        Returns:
            The mean, tail and worst risk, and the risk in each environment.

        Raises:
            SpecError: The statistics are pooled, or lack the model's target or features.

        Examples:
            >>> evaluation = cas.Model.load("chosen.json").evaluate("test/")
            >>> evaluation.mean_risk < evaluation.tail_risk < evaluation.worst_risk
            True
        """
        records = [as_record(self)]
        data = as_rows(
            statistics,
            table=table,
            query=query,
            dialect=dialect,
            max_bytes_billed=max_bytes_billed,
            fetch=fetch,
        )
        residuals = compute_residuals(records, data)
        return evaluate_residuals(records, residuals, tail)[0]

    def predict(
        self,
        source: object,
        *,
        original_scale: bool = False,
        table: str | None = None,
        query: str | None = None,
        dialect: str | None = None,
        max_bytes_billed: str | int | None = None,
    ) -> Floats:
        """Predict the target for every row. The spec's `where` is not applied.

        Args:
            source: The rows, as files or a frame. They need only the columns of the features. One
                row may be a dict of scalars or a pandas Series, and several a list of those.
            original_scale: Undo the target's logarithm or root, so that a model of ln(fare)
                predicts a fare. That is a typical fare, and a little below the mean.
            table: A table in a warehouse, as SQL names it. The first argument is then the
                warehouse, as a connection or its URI.
            query: A SELECT in the warehouse's own dialect, in place of `table`.
            dialect: The warehouse's dialect, where the connection does not show it.
            max_bytes_billed: On BigQuery, refuse to be billed for more, such as "100GB".

        Returns:
            An array with one number for each row, in order. It is NaN where a feature is missing.
            A warehouse's rows have no order, unless a query gives them one.

        Raises:
            SpecError: The source lacks a column, or `original_scale` cannot undo the target.
            DataError: The source cannot be read.

        Examples:
            >>> cas.Model.load("chosen.json").predict("test/", original_scale=True).shape
            (300000,)
        """
        rows = as_rows(
            source, table=table, query=query, dialect=dialect, max_bytes_billed=max_bytes_billed
        )
        return self._predictor.predict(rows, original_scale=original_scale)

    def predict_interval(
        self,
        source: object,
        level: float = 0.9,
        *,
        original_scale: bool = False,
        table: str | None = None,
        query: str | None = None,
        dialect: str | None = None,
        max_bytes_billed: str | int | None = None,
    ) -> tuple[Floats, Floats]:
        """Give each row an interval that is likely to hold its target.

        The intervals come from the errors on rows that validation held out, so they allow for
        environments that training never saw. The model that `learn` or `select` chooses has them.

        Args:
            source: The rows, as files or a frame. They need only the columns of the features. One
                row may be a dict of scalars or a pandas Series, and several a list of those.
            level: The share of rows whose target is to lie in the interval. It holds on average
                over environments, and not in each one.
            original_scale: Undo the target's logarithm or root, at both ends.
            table: A table in a warehouse, as SQL names it. The first argument is then the
                warehouse, as a connection or its URI.
            query: A SELECT in the warehouse's own dialect, in place of `table`.
            dialect: The warehouse's dialect, where the connection does not show it.
            max_bytes_billed: On BigQuery, refuse to be billed for more, such as "100GB".

        Returns:
            The lower ends and the upper ends. Both are NaN where a feature is missing.

        Raises:
            SpecError: The model has no held-out errors, or too few for this level.
            DataError: The source cannot be read.

        Examples:
            >>> lower, upper = cas.Model.load("chosen.json").predict_interval("test/", level=0.8)
            >>> bool(lower[0] < upper[0])
            True
        """
        rows = as_rows(
            source, table=table, query=query, dialect=dialect, max_bytes_billed=max_bytes_billed
        )
        return self._predictor.predict_interval(rows, level, original_scale=original_scale)

    def explain(
        self,
        source: object,
        *,
        table: str | None = None,
        query: str | None = None,
        dialect: str | None = None,
        max_bytes_billed: str | int | None = None,
    ) -> pa.Table:
        """Split each row's prediction into a baseline and one part for each term.

        The baseline is the mean prediction over the training rows, on which each part has the mean
        zero. An interaction's part is what its two terms do not explain.

        Args:
            source: The rows, as files or a frame. They need only the columns of the features. One
                row may be a dict of scalars or a pandas Series, and several a list of those.
            table: A table in a warehouse, as SQL names it. The first argument is then the
                warehouse, as a connection or its URI.
            query: A SELECT in the warehouse's own dialect, in place of `table`.
            dialect: The warehouse's dialect, where the connection does not show it.
            max_bytes_billed: On BigQuery, refuse to be billed for more, such as "100GB".

        Returns:
            A PyArrow table with the column `baseline`, and then the terms in order of importance.
            A row's columns add up to its prediction. A part is null where its input is missing.

        Raises:
            SpecError: The source lacks a column, or the model's file is from a release that did
                not keep the parts.
            DataError: The source cannot be read.

        Examples:
            >>> cas.Model.load("chosen.json").explain("test/").column_names[:2]
            ['baseline', 'log_duration']
        """
        rows = as_rows(
            source, table=table, query=query, dialect=dialect, max_bytes_billed=max_bytes_billed
        )
        return self._predictor.explain(rows)

    def predict_to(
        self,
        source: object,
        path: Location,
        *,
        keep: Sequence[str] = (),
        explain: bool = False,
        interval: float | None = None,
        original_scale: bool = False,
        table: str | None = None,
        query: str | None = None,
        dialect: str | None = None,
        max_bytes_billed: str | int | None = None,
    ) -> int:
        """Stream predictions to a file, in bounded memory.

        Args:
            source: The rows, as files or a frame.
            path: The .parquet or .csv file to write.
            keep: Columns of the source to copy beside the column `prediction`.
            explain: Add the column `baseline` and one for each term, which add up to the
                prediction. A term whose name is taken gets "_part" after it.
            interval: Add the columns `lower` and `upper`, between which the target lies in this
                share of the rows, such as 0.9.
            original_scale: Undo the target's logarithm or root in `prediction`, `lower` and
                `upper`. The baseline and the terms stay on the scale on which they add up.
            table: A table in a warehouse, as SQL names it. The first argument is then the
                warehouse, as a connection or its URI.
            query: A SELECT in the warehouse's own dialect, in place of `table`.
            dialect: The warehouse's dialect, where the connection does not show it.
            max_bytes_billed: On BigQuery, refuse to be billed for more, such as "100GB".

        Returns:
            The number of rows that were written.

        Raises:
            SpecError: The source lacks a column, or `path` is one of its files.
            DataError: A file cannot be read or written.

        Examples:
            >>> model = cas.Model.load("chosen.json")
            >>> model.predict_to("test/", "scored.parquet", keep=["PULocationID"])
            300000
        """
        rows = as_rows(
            source, table=table, query=query, dialect=dialect, max_bytes_billed=max_bytes_billed
        )
        return self._predictor.write(
            rows, path, keep, explain=explain, level=interval, original_scale=original_scale
        )

    def summary(self, statistics: Statistics | None = None) -> str:
        """Describe the model in a screen of text.

        Args:
            statistics: The statistics that it was fitted on, for any standard errors or
                importances that its file lacks.

        Returns:
            The terms in order of importance, the coefficients that say much alone, and the fit.

        Examples:
            >>> "log_distance" in cas.Model.load("chosen.json").summary()
            True
        """
        record = as_record(self)
        if statistics is not None:
            record = with_statistics(record, as_aggregates(statistics))
        return format_summary(record)

    def to_sql(
        self,
        dialect: str | None = None,
        *,
        columns: Sequence[str] | None = None,
        table: str | None = None,
        query: str | None = None,
        ref: str | None = None,
        keep: Sequence[str] = (),
        connect: object = None,
        original_scale: bool = False,
    ) -> str:
        """Write the prediction as SQL.

        Args:
            dialect: The warehouse's dialect, such as "snowflake". A connection usually shows it.
            columns: The table's column names, to settle aliases and letter case.
            table: The table to score, as SQL names it.
            query: A SELECT in that dialect, in place of `table`.
            ref: The name of a dbt model, in place of `table`. The result is then a dbt model too.
            keep: Columns of the table to select beside `prediction`.
            connect: The warehouse, as a connection or its URI. It is asked for the names and types
                of the table's columns, which make the SQL shorter. No row is read.
            original_scale: Undo the target's logarithm or root, so that a model of ln(fare)
                predicts a fare.

        Returns:
            With `table`, `query` or `ref`, a whole SELECT with the column `prediction`. Without
            them, one scalar expression, which is longer and slower for a model with splines.

        Raises:
            SpecError: One of the spec's expressions has no translation, or the SQL would pass the
                engine's limits.

        Examples:
            >>> model = cas.Model.load("chosen.json")
            >>> "trip_distance" in model.to_sql("snowflake", table="trips", keep=["trip_id"])
            True
        """
        from cvar_anchor_scale.prediction.sql.export import ExportRequest, export_model

        request = ExportRequest(
            dialect=dialect,
            columns=columns,
            table=table,
            query=query,
            ref=ref,
            keep=keep,
            connect=connect,
            original_scale=original_scale,
        )
        return export_model(Effects([as_record(self)]), self.label, request)

    def to_arrow(self) -> pa.Table:
        """List the coefficients.

        Returns:
            A PyArrow table with a row for the intercept and for each coefficient.

        Examples:
            >>> cas.Model.load("chosen.json").to_arrow().column_names
            ['feature', 'coefficient']
        """
        import pyarrow as pa

        return pa.table(
            {
                "feature": ["(intercept)", *self.coefficients],
                "coefficient": [self.intercept, *self.coefficients.values()],
            }
        )

    @cached_property
    def _predictor(self) -> ModelPredictor:
        # This import loads Numba and the readers, which a fit does without.
        from cvar_anchor_scale.models.predictor import ModelPredictor

        return ModelPredictor(as_record(self))

    @cached_property
    def _record_with_bands(self) -> ModelRecord:
        return with_bands(as_record(self))

    def _format_html(self) -> str:
        return format_html_terms(as_record(self))

    def __getstate__(self) -> dict[str, object]:
        # What is cached can be made again, and the predictor has compiled code.
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Model):
            return NotImplemented
        ours = (as_setting(self), self.intercept, self.coefficients, self.spec)
        theirs = (as_setting(other), other.intercept, other.coefficients, other.spec)
        return ours == theirs

    def __hash__(self) -> int:
        return hash((as_setting(self), self.intercept))

    def __repr__(self) -> str:
        certificate = "local optimum, no certificate" if self.gap is None else f"gap {self.gap:.0e}"
        return (
            f"<Model: {self.label}, {len(self.coefficients):,} coefficients, "
            f"objective {self.objective:.6g}, {certificate}>"
        )


_PUBLIC_FIELDS = tuple(field.name for field in fields(FitResult))


def as_record(model: Model) -> ModelRecord:
    """Unwrap a user's model, for the code inside the package. No array or dict is copied."""
    return ModelRecord(
        **_get_public_fields(model),
        training=model._training,
        tail=model._tail,
        standard_errors=model._standard_errors,
        decomposition=model._decomposition,
        bands=model._bands,
        residual_quantiles=model._residual_quantiles,
        mean_residuals=model._mean_residuals,
    )


def as_record_with_bands(model: Model) -> ModelRecord:
    """Unwrap a user's model with any bands that it can have. They are computed only once."""
    return model._record_with_bands


def as_model(record: ModelRecord) -> Model:
    """Wrap a record, to hand it to a user. This is the reverse of `as_record`."""
    return Model(
        **_get_public_fields(record),
        _training=record.training,
        _tail=record.tail,
        _standard_errors=record.standard_errors,
        _decomposition=record.decomposition,
        _bands=record.bands,
        _residual_quantiles=record.residual_quantiles,
        _mean_residuals=record.mean_residuals,
    )


def _get_public_fields(result: FitResult) -> dict[str, Any]:
    """Return the fields that a model and its record have in common, by name."""
    return {name: getattr(result, name) for name in _PUBLIC_FIELDS}
