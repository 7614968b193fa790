"""Exact, certified CVaR anchor regression on data too big for memory.

The names in `__all__` are the public interface, with the modules `plots` and `sklearn`. They are
imported on first use, which keeps the command line quick. The examples in their docstrings follow
`import cvar_anchor_scale as cas`, in the folder that `cvar-anchor demo` leaves.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from cvar_anchor_scale.errors import (
    CertificateError,
    CvarAnchorWarning,
    DataError,
    Error,
    RetryLaterError,
    SpecError,
)
from cvar_anchor_scale.version import __version__

if TYPE_CHECKING:
    from cvar_anchor_scale.learning.api import learn
    from cvar_anchor_scale.models.evaluation import Evaluation
    from cvar_anchor_scale.models.fitting import fit, fit_grid
    from cvar_anchor_scale.models.model import Model
    from cvar_anchor_scale.models.model_grid import ModelGrid
    from cvar_anchor_scale.models.robustness import Coverage, Shift, coverage, worst_case_shift
    from cvar_anchor_scale.monitoring.drift import Drift, drift
    from cvar_anchor_scale.reporting.page import report
    from cvar_anchor_scale.scanning.api import scan
    from cvar_anchor_scale.scanning.offline import import_result, sql
    from cvar_anchor_scale.selection.choice import select
    from cvar_anchor_scale.selection.result import Selection
    from cvar_anchor_scale.selection.uncertainty import Interval, Uncertainty, bootstrap
    from cvar_anchor_scale.spec.spec import Spec
    from cvar_anchor_scale.statistics.statistics import Statistics

# The module that defines each public name.
_HOMES = {
    "learning.api": ("learn",),
    "models.evaluation": ("Evaluation",),
    "models.fitting": ("fit", "fit_grid"),
    "models.model": ("Model",),
    "models.model_grid": ("ModelGrid",),
    "models.robustness": ("Coverage", "Shift", "coverage", "worst_case_shift"),
    "monitoring.drift": ("Drift", "drift"),
    "selection.choice": ("select",),
    "selection.result": ("Selection",),
    "selection.uncertainty": ("Interval", "Uncertainty", "bootstrap"),
    "reporting.page": ("report",),
    "scanning.api": ("scan",),
    "scanning.offline": ("import_result", "sql"),
    "spec.spec": ("Spec",),
    "statistics.statistics": ("Statistics",),
}

__all__ = [
    "CertificateError",
    "Coverage",
    "CvarAnchorWarning",
    "DataError",
    "Drift",
    "Error",
    "Evaluation",
    "Interval",
    "Model",
    "ModelGrid",
    "RetryLaterError",
    "Selection",
    "Shift",
    "Spec",
    "SpecError",
    "Statistics",
    "Uncertainty",
    "__version__",
    "bootstrap",
    "coverage",
    "drift",
    "fit",
    "fit_grid",
    "import_result",
    "learn",
    "report",
    "scan",
    "select",
    "sql",
    "worst_case_shift",
]


def __dir__() -> list[str]:
    return list(__all__)


if not TYPE_CHECKING:  # so that type checkers still catch a misspelt name

    def __getattr__(name: str) -> Any:
        for module, names in _HOMES.items():
            if name in names:
                return getattr(importlib.import_module(f"{__name__}.{module}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
