"""What a section returns: text for the manual, and bookkeeping that is only printed."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Target:
    """A measured value and the one limit, `at_least` or `at_most`, that we set for it."""

    name: str
    value: float
    at_least: float | None = None
    at_most: float | None = None

    def format_cells(self):
        if self.at_least is not None:
            limit = f"≥ {self.at_least:,}"
            is_met = self.value >= self.at_least
        else:
            limit = f"≤ {self.at_most:,}"
            is_met = self.value <= self.at_most
        value = f"{self.value:,.0f}" if self.value >= 100 else f"{self.value:.3g}"
        return self.name, value, limit, "met" if is_met else "**missed**"


@dataclass(frozen=True)
class Result:
    """The outcome of a section. Only `page` is written to docs/, and only if it is not empty."""

    page: str = ""
    notes: str = ""  # such as a comparison with an earlier release
    targets: Sequence[Target] = ()

    def format_for_terminal(self):
        parts = [self.page, self.notes]
        if self.targets:
            rows = [target.format_cells() for target in self.targets]
            parts.append(format_table(["Measure", "Result", "Target", ""], rows))
        return "\n\n".join(filter(None, parts))


NO_SAMPLES = Result(notes="Skipped: this needs the public samples. Set CVAR_ANCHOR_DATA.")


def format_table(heads, rows):
    """Return a Markdown table."""
    lines = []
    for cells in (heads, ["---"] * len(heads), *rows):
        lines.append("| " + " | ".join(map(str, cells)) + " |")
    return "\n".join(lines)


def format_run(run):
    """Return the cells for a process's seconds and its peak megabytes."""
    return f"{run.seconds:.1f}", f"{run.megabytes:,.0f}"


def format_runs(head, runs):
    """Return a table of seconds and peak megabytes, from runs by their label."""
    rows = [(label, *format_run(run)) for label, run in runs.items()]
    return format_table([head, "Seconds", "Peak MB"], rows)


def format_risks(evaluation):
    return f"{evaluation.mean_risk:.4f} / {evaluation.tail_risk:.4f}"
