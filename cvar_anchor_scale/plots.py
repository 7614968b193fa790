"""The report's figures, one function for each. Every function returns a Matplotlib `Figure`.

Drawing them needs the `report` extra.
"""

from cvar_anchor_scale.reporting.risk_figures import ranked_risks, trade_off
from cvar_anchor_scale.reporting.shift_figures import (
    coefficient_paths,
    shift_coverage,
    tail_environments,
)
from cvar_anchor_scale.reporting.term_figures import term_effect

__all__ = [
    "coefficient_paths",
    "ranked_risks",
    "shift_coverage",
    "tail_environments",
    "term_effect",
    "trade_off",
]
