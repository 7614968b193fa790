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
        formula: The target and terms, such as "log(y) ~ s(a) * C(b)", in place of `target` and
            `features`.
        features: The columns and expressions to use. By default, every column that the target,
            the environment and the weight do not read is considered.
        categorical: Columns whose values are labels, even where they look like numbers.
        where: A condition that the rows must meet.
        weight: How much each row counts, as a column or an expression.
        spec: A spec to take the terms from, in place of the seven arguments above.
        holdout_where: A condition for rows that are not to be trained on.
        tail: The share of rows, in the worst environments, by whose error γ and α are chosen.
        seed: The seed for the sample and the folds.
        progress: Show a progress bar on stderr.
        threads: How many threads scan the rows. Default: the cores that the process may use.
        dask: Scan on a Dask cluster: "local", a scheduler's address, or a `distributed.Client`.
        table: With a connection, the table to read.
        query: With a connection, a SELECT to read in place of a table.
        dialect: With a connection, its SQL dialect, if that is not detected.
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
