"""The public function `learn`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from cvar_anchor_scale.learning.full_pass import PassSettings
from cvar_anchor_scale.learning.options import LearnOptions
from cvar_anchor_scale.learning.training import Task, train
from cvar_anchor_scale.scanning.request import Request
from cvar_anchor_scale.scanning.sampling import make_rereadable
from cvar_anchor_scale.selection.result import Selection
from cvar_anchor_scale.spec.spec import Spec, as_spec
from cvar_anchor_scale.storage.files import Location


def learn(
    source: Any,
    *,
    target: str | None = None,
    environment: str | Sequence[str] | None = None,
    formula: str | None = None,
    features: Sequence[str] | None = None,
    categorical: Sequence[str] = (),
    where: str | None = None,
    weight: str | None = None,
    spec: Spec | Mapping[str, Any] | Location | None = None,
    holdout_where: str | None = None,
    tail: float = 0.1,
    seed: int = 0,
    progress: bool = False,
    threads: int | None = None,
    dask: Any = None,
    table: str | None = None,
    query: str | None = None,
    dialect: str | None = None,
    fetch: bool = False,
    max_bytes_billed: str | int | None = None,
) -> Selection:
    """Go from a raw table to a model: choose terms and settings, and fit all rows (docs/learn.md).

    Args:
        source: The rows: files, a frame, or a connection to a warehouse.
        target: The value to predict, such as "ln(fare)".
        environment: The key that groups rows which shift together, or several keys to cross.
            Without it, the error lists the columns that could serve.
        formula: The target and terms, in place of `target` and `features`. In "log(y) ~ s(a) *
            C(b)", s() is a curve, C() a categorical, and * adds their interaction.
        features: The columns and expressions to use. By default, every column that the target,
            the environment and the weight do not read is considered.
        categorical: Columns whose values are labels, even where they look like numbers.
        where: A condition in SQL, such as "fare > 0". Rows that fail it are left out.
        weight: How much each row counts, as a column or an expression.
        spec: A spec, its dict or its file, whose terms are all kept. It takes the place of the
            seven arguments above.
        holdout_where: A condition in SQL for rows to keep out of training, so that the model can be
            tested on them.
        tail: The share of the rows, from the worst environments, whose error decides how much the
            model guards against shifts.
        seed: Decides which rows are sampled, and how they are dealt into folds. The same seed gives
            the same model.
        progress: Show a progress bar on stderr.
        threads: How many threads scan the rows. Default: the cores that the process may use.
        dask: Scan on a Dask cluster: "local", a scheduler's address, or a `distributed.Client`.
        table: A table in a warehouse, as SQL names it. `source` is then the warehouse, as a
            connection or its URI.
        query: A SELECT in the warehouse's own dialect, in place of `table`.
        dialect: The warehouse's dialect, where the connection does not show it.
        fetch: Stream the needed columns out of the warehouse, and sum them here.
        max_bytes_billed: On BigQuery, the most that all queries together may be billed for.

    Returns:
        The selection. Its `model.spec` has the chosen terms.

    Raises:
        SpecError: A column is unknown, or the arguments contradict each other.
        DataError: The source cannot be read, or no row has a target.
        CertificateError: A fit was not certified.

    Examples:
        >>> formula = "log(total_amount) ~ s(trip_distance)"
        >>> chosen = cas.learn("test/", formula=formula, environment="PULocationID")
        >>> list(chosen.model.spec.spline)
        ['trip_distance']
    """
    options = LearnOptions(
        target=target,
        environment=environment,
        formula=formula,
        features=features,
        categorical=categorical,
        where=where,
        weight=weight,
        seed=seed,
    )
    given_spec = None if spec is None else as_spec(spec)
    request = Request(source, table, query, dialect, max_bytes_billed=max_bytes_billed, fetch=fetch)
    with make_rereadable(request) as rereadable:
        task = Task(
            request=rereadable,
            options=options,
            spec=given_spec,
            holdout_where=holdout_where,
            tail=tail,
            pass_settings=PassSettings(threads=threads, dask=dask, progress=progress),
        )
        return train(task).selection
