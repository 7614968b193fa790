"""A progress bar on stderr with the rate and the time left."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

Advance: TypeAlias = Callable[[int], None]


def silent(_rows: int) -> None:
    """Progress that nobody watches."""


@contextmanager
def progress_bar(
    total: int | None, *, shown: bool, label: str = "Scanning", unit: str = "rows"
) -> Iterator[Advance]:
    """A function to call with each batch's count. For the rows of text files `total` is an estimate."""
    if not shown:
        yield silent
        return
    from rich import progress
    from rich.console import Console
    from rich.text import Text

    class Rate(progress.ProgressColumn):
        def render(self, task: Any) -> Text:
            return Text(f"{task.completed:,.0f} {unit}, {task.speed or 0:,.0f} {unit}/s")

    columns = (label, progress.BarColumn(12), Rate(), progress.TimeRemainingColumn(), "left")
    with progress.Progress(
        *columns, console=Console(stderr=True), transient=True, refresh_per_second=4
    ) as bar:
        task = bar.add_task("", total=total)
        yield lambda rows: bar.advance(task, rows)
