"""What a pass reduces rows to."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from cvar_anchor_scale.errors import SpecError
from cvar_anchor_scale.spec.spec import Spec
from cvar_anchor_scale.statistics import limits


@dataclass(frozen=True)
class Reduction:
    """What to reduce rows to, and within how much memory."""

    spec: Spec
    pooled: bool
    threads: int  # that share the budget
    budget: int
    needs_anchor_rows: str = (
        ""  # what is to follow, if that cannot do without the distinct anchor rows
    )

    def check_anchor_rows(self, rows: Any) -> None:
        """Stop as soon as the anchor rows have been given up, if they will be needed."""
        if rows is None and self.needs_anchor_rows:
            raise SpecError(
                f"{self.needs_anchor_rows} needs the anchors' distribution, which is kept for up to "
                f"{limits.MOST_ANCHOR_ROWS:,} distinct rows, and there are more. Round the anchors, use alpha = 1, "
                "or use [fit] with cvar-anchor and no l1_ratio, which reads the rows again."
            )
