"""`ModelGrid`: the models of one call of `fit_grid`, which are saved and evaluated together."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, overload

from cvar_anchor_scale.errors import SpecError, format_list
from cvar_anchor_scale.models.evaluation import Evaluation, compute_residuals, evaluate_residuals
from cvar_anchor_scale.models.file_reading import read_model_file
from cvar_anchor_scale.models.file_writing import build_document, write_model_file
from cvar_anchor_scale.models.grid import find_by_setting
from cvar_anchor_scale.models.model import Model, as_model, as_record
from cvar_anchor_scale.models.record import ModelRecord
from cvar_anchor_scale.models.standard_errors import with_cheap_errors
from cvar_anchor_scale.scanning.request import as_rows
from cvar_anchor_scale.storage.files import Location
from cvar_anchor_scale.tabular import Tabular

if TYPE_CHECKING:
    import pyarrow as pa

# The fields of a model with which the table of `ModelGrid.to_arrow` begins.
_TABLE_FIELDS = (
    "method",
    "gamma",
    "alpha",
    "ridge",
    "l1_ratio",
    "radius",
    "objective",
    "gap",
    "intercept",
)


class ModelGrid(Sequence[Model], Tabular):
    """Models that were fitted together, as a sequence.

    Args:
        models: The models to hold, in order. They must come from one call of `fit_grid`, or from
            one file.

    Raises:
        SpecError: There are none, or they come from different calls.

    Examples:
        >>> grid = cas.fit_grid(cas.Statistics.load("train.parquet"), gamma=[1, 4], alpha=0.1)
        >>> [model.gamma for model in grid]
        [1.0, 4.0]
    """

    def __init__(self, models: Sequence[Model]) -> None:
        self._models = tuple(models)
        self._records = [as_record(model) for model in self._models]

        trainings = {record.training for record in self._records}  # They compare by identity.
        if len(trainings) != 1:
            raise SpecError(
                "A grid needs at least one model, and all from the same call of fit_grid."
            )

    @classmethod
    def load(cls, path: Location) -> ModelGrid:
        """Read a model file.

        Args:
            path: The model file, as a path or URI.

        Returns:
            Its models.

        Raises:
            DataError: The file is missing, damaged or of a later format.

        Examples:
            >>> len(cas.ModelGrid.load("models.json"))
            45
        """
        return cls([as_model(record) for record in read_model_file(path).models])

    def save(self, path: Location) -> None:
        """Write a model file that holds every model.

        Args:
            path: Where to write it, as a path or URI.

        Raises:
            DataError: It cannot be written. An earlier file then stays as it was.

        Examples:
            >>> cas.fit_grid(cas.Statistics.load("train.parquet")).save("six.json")
        """
        write_model_file(path, self._records_with_errors)

    def to_dict(self) -> dict[str, Any]:
        """Give the grid as plain values.

        Returns:
            What a model file holds (docs/formats.md), with every model's `tail_weights` by name.

        Examples:
            >>> len(cas.ModelGrid.load("models.json").to_dict()["models"])
            45
        """
        return build_document(self._records_with_errors)

    @cached_property
    def _records_with_errors(self) -> list[ModelRecord]:
        """The records as a file holds them. `cvar-anchor fit -o ... --json` asks twice."""
        return with_cheap_errors(self._records)

    def get(
        self,
        *,
        gamma: float | None = None,
        alpha: float | None = None,
        ridge: float | None = None,
        radius: float | None = None,
        smooth: float | None = None,
    ) -> Model:
        """Find a model by its setting. Give as many values as it takes to single one out.

        Args:
            gamma: Only a model with this γ, which is how much the shifts of whole environments
                count.
            alpha: Only a model with this α, which is the share of the rows that it guards.
            ridge: Only a model whose coefficients were pulled toward zero this strongly.
            radius: Only a model of "chi2-anchor" or "kl-anchor" that could reweight the
                environments this far.
            smooth: Only a model whose splines and interactions were smoothed this strongly.

        Returns:
            That model.

        Raises:
            SpecError: No model matches, or several do.

        Examples:
            >>> cas.ModelGrid.load("models.json").get(gamma=1, alpha=1).label
            'least squares'
        """
        return find_by_setting(
            self._models, gamma=gamma, alpha=alpha, ridge=ridge, radius=radius, smooth=smooth
        )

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
    ) -> list[Evaluation]:
        """Find every model's exact risk in each environment of other rows.

        Args:
            statistics: The statistics of those rows, or the rows themselves as files or a frame.
                Rows are read once for all the models.
            tail: The share of the rows, from the worst environments, that the tail risk is over.
            table: A table in a warehouse, as SQL names it. The first argument is then the
                warehouse, as a connection or its URI.
            query: A SELECT in the warehouse's own dialect, in place of `table`.
            dialect: The warehouse's dialect, where the connection does not show it.
            fetch: Stream the needed columns out of the warehouse. By default the residuals are
                summed there, and only sums by environment leave it.
            max_bytes_billed: On BigQuery, refuse to be billed for more, such as "100GB".

        Returns:
            An evaluation for each model, in order.

        Raises:
            SpecError: The statistics are pooled, or lack the models' target or features.

        Examples:
            >>> grid = cas.ModelGrid.load("models.json")
            >>> evaluations = grid.evaluate(cas.Statistics.load("test.parquet"))
            >>> min(evaluations, key=lambda evaluation: evaluation.tail_risk).alpha < 1
            True
        """
        data = as_rows(
            statistics,
            table=table,
            query=query,
            dialect=dialect,
            max_bytes_billed=max_bytes_billed,
            fetch=fetch,
        )
        residuals = compute_residuals(self._records, data)
        return evaluate_residuals(self._records, residuals, tail)

    def to_arrow(self) -> pa.Table:
        """List the settings and their fits.

        Returns:
            A PyArrow table with a row for each model. A coefficient whose name is taken by another
            column gets the prefix "coefficient_".

        Examples:
            >>> cas.ModelGrid.load("models.json").to_arrow().column_names[:3]
            ['method', 'gamma', 'alpha']
        """
        import pyarrow as pa

        field_names = list(_TABLE_FIELDS)
        if any(model.smooth for model in self):
            field_names.append("smooth")

        columns = {}
        for name in field_names:
            columns[name] = [getattr(model, name) for model in self]
        for feature in self[0].coefficients:
            column_name = f"coefficient_{feature}" if feature in field_names else feature
            columns[column_name] = [model.coefficients[feature] for model in self]
        return pa.table(columns)

    @overload
    def __getitem__(self, index: int) -> Model: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[Model]: ...
    def __getitem__(self, index: int | slice) -> Model | Sequence[Model]:
        return self._models[index]

    def __len__(self) -> int:
        return len(self._models)

    def __repr__(self) -> str:
        labels = format_list((model.label for model in self), 4)
        return f"<ModelGrid of {len(self):,} models: {labels}>"


def as_grid(records: Sequence[ModelRecord]) -> ModelGrid:
    """Wrap the records of one grid, to hand them to a user."""
    return ModelGrid([as_model(record) for record in records])
