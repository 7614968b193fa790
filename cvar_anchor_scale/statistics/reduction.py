"""The settings of a pass that decide what its rows are reduced to.

A scan or a job makes one `Reduction`, and hands it to whatever runs the pass: threads, Dask or a
warehouse.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from cvar_anchor_scale.errors import SpecError
from cvar_anchor_scale.spec.readings import Readings
from cvar_anchor_scale.spec.spec import Spec
from cvar_anchor_scale.statistics import limits

if TYPE_CHECKING:
    import pyarrow as pa


@dataclass(frozen=True)
class Reduction:
    """What to reduce rows to, and within how much memory."""

    spec: Spec
    pooled: bool
    n_threads: int  # how many threads share the budget
    budget: int  # the bytes that the statistics may take
    # The name of a later step that cannot do without the distinct anchor rows, or "" for none.
    anchor_rows_needed_by: str = ""
    # How a model's training read text, if the pass is to evaluate it. Such a pass has no store.
    trained: Readings = frozenset()

    def check_anchor_rows(self, anchor_rows: pa.Table | None) -> None:
        """Stop as soon as the anchor rows have been given up, if they will be needed."""
        if anchor_rows is None and self.anchor_rows_needed_by:
            raise SpecError(
                f"{self.anchor_rows_needed_by} needs the anchors' distribution, which is kept for "
                f"up to {limits.MOST_ANCHOR_ROWS:,} distinct rows, and there are more. Round the "
                "anchors, use alpha = 1, or use [fit] with cvar-anchor and no l1_ratio, which "
                "reads the rows again."
            )
