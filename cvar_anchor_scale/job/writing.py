"""Writes the job file that `learn` leaves, which runs as it is and holds no secret."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from cvar_anchor_scale.errors import DataError
from cvar_anchor_scale.job.calibration import USUAL_LIMIT
from cvar_anchor_scale.job.entries import escape_variables, is_plain_path
from cvar_anchor_scale.job.planning import Rolling, plan_job
from cvar_anchor_scale.learning.training import Learnt, Task
from cvar_anchor_scale.scanning.request import Request
from cvar_anchor_scale.spec.spec import Spec
from cvar_anchor_scale.spec.writing import format_toml
from cvar_anchor_scale.statistics import limits
from cvar_anchor_scale.statistics.statistics import as_aggregates
from cvar_anchor_scale.storage.files import read_bytes
from cvar_anchor_scale.storage.secrets import replace_secrets

JOB_SPEC = "job-spec.toml"

_MOST_UNPOOLED_BYTES = 30_000_000
_LEAST_MAX_DROPPED = 0.05
# A refit on one more partition moves the tail risk by some per cent either way.
_MAX_WORSENING = 0.25
_SECRET_VARIABLE = re.compile(r"PASS|PW|TOKEN|SECRET|KEY|AUTH|CRED|SAS|SIG|UR[IL]|DSN|CONN", re.I)
_DATABASE_FILE = re.compile(r"(?P<scheme>duckdb|sqlite)://(?P<path>.+)")

_OPENING = "`learn` wrote this job, and replaces it while this line is here."
_MOST_JOB_BYTES = 10_000_000
_NOTES = {
    "": f"{_OPENING} It fits the model again on the rows that are there by then, and publishes it "
    "if it passes the gates. Schedule `cvar-anchor run` with this file. Paths are relative to it.",
    "[fit]": "The setting that `learn` chose.",
    "[gates]": "A run that fails one of these is not published.",
    "trend": "The knots of this curve of time move with the window.",
    "min_rows": "While that has fewer rows than this, the one before is held out too.",
    "max_dropped": "The share of the rows that may be dropped for a missing value.",
    "max_worsening": "By what share the tail risk may be above that of the published model.",
    "max_drift": "How far a feature may move from the training rows, from 0 to 1.",
    "max_drift_of": "These features have moved more than that already, and have their own limits.",
}
_NOTE_WITHOUT_TIME = (
    "The columns that `learn` read have no time to roll by. To test each run on the latest rows, "
    "give the spec a `partition`, such as date_trunc('month', pickup_time), and add [holdout] with "
    "last = 1. The gates max_drift and max_worsening can then stop a bad night."
)


class JobFiles(NamedTuple):
    """What `learn` leaves for `run`.

    Attributes:
        job: The text of the job file.
        spec: That of `JOB_SPEC`, or None if the job uses the learnt spec as it is.
        unset_variables: The variables that stand for secrets, and that the user has yet to set.
    """

    job: str
    spec: str | None
    unset_variables: list[str]


def write_job(
    task: Task,
    learnt: Learnt,
    holdout: Sequence[str],
    folder: str,
    *,
    report: bool,
    check_spec: Callable[[Spec], object],
) -> JobFiles:
    """Write the job that refits a learnt model. Its file will lie in `folder`."""
    spec, rolling = plan_job(task, learnt, check_spec)
    has_own_spec = spec.to_dict() != learnt.suggestion.spec.to_dict()
    locations = _Locations(folder)
    pooled = _needs_pooling(learnt, rolling)
    model = learnt.selection.model

    document: dict[str, Any] = {
        "spec": JOB_SPEC if has_own_spec else "spec.toml",
        "output": "published",
        "store": "store",
        "report": report and bool(rolling or holdout or not pooled),
        "tail": task.tail,
        "train": locations.describe(task.request),
        "holdout": {},
        "scan": {"pooled": pooled, "prune": True, "dask": task.pass_settings.dask},
        "fit": {"gamma": model.gamma, "alpha": model.alpha, "smooth": model.smooth},
        "gates": {"max_dropped": _choose_max_dropped(learnt)},
    }
    notes = dict(_NOTES)
    if rolling:
        _add_rolling(document, notes, rolling)
    elif holdout:
        document["holdout"] = locations.describe(Request(holdout))
        document["gates"]["max_worsening"] = _MAX_WORSENING
    if task.request.in_warehouse and not spec.partition:  # There is nothing that a store can keep.
        document["store"] = None
        document["scan"]["prune"] = False
    if locations.unset_variables:
        notes["[train]"] = f"Secrets are not kept here. Set {', '.join(locations.unset_variables)}."

    spec_text = None
    if has_own_spec:
        note = "The spec of job.toml: that of spec.toml, for rows that keep coming."
        suggestion = learnt.suggestion
        spec_text = replace(suggestion, spec=spec, notes={**suggestion.notes, "": note}).to_toml()
    closing = [] if rolling else [_NOTE_WITHOUT_TIME]
    return JobFiles(
        job=format_toml(_drop_unset(document), notes, closing),
        spec=spec_text,
        unset_variables=locations.unset_variables,
    )


def is_users_job(location: str) -> bool:
    """Whether there is a job file that `learn` did not write. A scheduler may be running it."""
    try:
        content = read_bytes(location, most=_MOST_JOB_BYTES)
    except DataError:
        return False
    return _OPENING.encode() not in content


def _add_rolling(document: dict[str, Any], notes: dict[str, str], rolling: Rolling) -> None:
    document["train"] |= {"last": rolling.n_training, "trend": rolling.trend}
    document["holdout"] = {"last": 1, "min_rows": rolling.least_holdout_rows}
    document["gates"] |= {
        "max_worsening": _MAX_WORSENING,
        "max_drift": USUAL_LIMIT,
        "max_drift_of": rolling.limits.features,
        "max_target_drift": rolling.limits.target,
    }
    notes["[holdout]"] = (
        "Each run is tested on the latest of the spec's partitions, and trained on those before it."
    )


def _needs_pooling(learnt: Learnt, rolling: Rolling | None) -> bool:
    aggregates = as_aggregates(learnt.statistics)
    n_partitions = max(rolling.n_training or 0, rolling.n_partitions) if rolling else 0
    if aggregates.pooled or not n_partitions:
        return aggregates.pooled
    # At worst, every environment has rows in every partition.
    n_strata = min(len(aggregates.environments) * n_partitions, aggregates.n_rows_in_strata)
    layout = aggregates.layout
    n_bytes = limits.estimate_unpooled_bytes(n_strata, layout)
    return n_bytes > _MOST_UNPOOLED_BYTES


def _choose_max_dropped(learnt: Learnt) -> float:
    """Allow twice the share of the rows that learning dropped and 5% more, in whole per cent."""
    rows = learnt.statistics.rows
    share = rows["dropped"] / (rows["dropped"] + rows["used"])
    return min(math.ceil(200 * share + 100 * _LEAST_MAX_DROPPED) / 100, 1.0)


def _drop_unset(table: dict[str, Any]) -> dict[str, Any]:
    """Leave out the keys that are None or false, and the tables that are then empty."""
    kept = {}
    for key, value in table.items():
        member = _drop_unset(value) if isinstance(value, dict) else value
        if member is not None and member is not False and member != {}:
            kept[key] = member
    return kept


class _Locations:
    """Writes paths and URIs as a job file in one folder must have them.

    Attributes:
        unset_variables: The variables that stand for secrets which no variable has now.
    """

    def __init__(self, folder: str) -> None:
        self._folder = os.path.expanduser(folder) if is_plain_path(folder) else None
        self._variable_by_secret: dict[str, str] = {}
        self.unset_variables: list[str] = []

    def describe(self, request: Request) -> dict[str, object]:
        """Return the keys that name a request's rows."""
        if not request.in_warehouse:
            return {"sources": [self._write(os.fspath(source)) for source in request.source]}
        return {
            "connect": self._write(request.source),
            "table": request.table and escape_variables(request.table),
            "query": request.query and escape_variables(request.query),
            "dialect": request.dialect,
            "fetch": request.fetch,
            "max_bytes_billed": request.max_bytes_billed,
        }

    def _write(self, location: str) -> str:
        if is_plain_path(location):
            return escape_variables(self._relate(location))
        location = _make_database_absolute(location)
        hidden = replace_secrets(location, lambda _kind, _secret: "")
        if hidden != location and (variable := _find_variable(location)):
            return f"${{{variable}}}"
        return replace_secrets(escape_variables(location), self._name_variable)

    def _relate(self, path: str) -> str:
        """Keep a relative path relative, so that the job can move with its rows."""
        if os.path.isabs(os.path.expanduser(path)):
            return path
        # A job's ".." goes by the text of the path, which differs from the disk's across a link.
        is_plain = self._folder and os.path.realpath(self._folder) == os.path.abspath(self._folder)
        return os.path.relpath(path, self._folder) if is_plain else os.path.abspath(path)

    def _name_variable(self, kind: str, secret: str) -> str:
        if secret not in self._variable_by_secret:
            variable = _find_variable(secret)
            if variable is None:
                variable = f"CVAR_ANCHOR_{re.sub(r'[^A-Z0-9]', '_', kind.upper())}"
                if variable in self.unset_variables:
                    variable += f"_{len(self.unset_variables) + 1}"
                self.unset_variables.append(variable)
            self._variable_by_secret[secret] = variable
        return f"${{{self._variable_by_secret[secret]}}}"


def _find_variable(secret: str) -> str | None:
    """Return a variable that has a secret already, as when a shell has put it in the command."""
    names = [name for name, value in os.environ.items() if value == secret and name.isidentifier()]
    return min(filter(_SECRET_VARIABLE.search, names), default=None)


def _make_database_absolute(uri: str) -> str:
    """Tie the URI of a database file to that file, since a job may run from any folder.

    It tries the same two paths as the drivers' `find_database_file`. But that follows symbolic
    links, and a job must keep a link such as latest.duckdb, which may point elsewhere tomorrow.
    """
    match = _DATABASE_FILE.fullmatch(uri)
    if match:
        for path in (match["path"], match["path"].removeprefix("/")):
            if os.path.isfile(path):
                return f"{match['scheme']}:///{os.path.abspath(path)}"
    return uri
