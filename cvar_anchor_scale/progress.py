"""A progress bar on stderr, which shows the rate and the time left.

Code that does long work knows nothing of the bar. It is handed an `Advance` function, and calls it
with the number of rows or fits that it has just finished.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeAlias

Advance: TypeAlias = Callable[[int], None]

_BAR_WIDTH = 12  # in characters


def ignore_progress(_n_finished: int) -> None:
    """Do nothing. This is the `Advance` function for work that nobody watches."""


@contextmanager
def progress_bar(
    total: int | None, *, shown: bool, label: str = "Scanning", unit: str = "rows"
) -> Iterator[Advance]:
    """Show a bar while the body runs, and yield the function that advances it.

    `total` is the amount of work, counted in `unit`, or None if it is unknown. For the rows of text
    files it is an estimate. Unless `shown` is true, nothing is drawn and Rich is not imported.
    """
    if not shown:
        yield ignore_progress
        return

    from rich import progress
    from rich.console import Console
    from rich.text import Text

    class RateColumn(progress.ProgressColumn):
        """The work done and its rate, as in "1,200 rows, 300 rows/s"."""

        def render(self, task: progress.Task) -> Text:
            return Text(f"{task.completed:,.0f} {unit}, {task.speed or 0:,.0f} {unit}/s")

    bar = progress.Progress(
        label,
        progress.BarColumn(_BAR_WIDTH),
        RateColumn(),
        progress.TimeRemainingColumn(),
        "left",
        console=Console(stderr=True),
        transient=True,
        refresh_per_second=4,
    )
    with bar:
        task_id = bar.add_task("", total=total)
        yield lambda n_finished: bar.advance(task_id, n_finished)
