"""Text, tables and JSON on stdout, and what several commands say of the rows that they read."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cvar_anchor_scale.statistics.statistics import Statistics


def print_document(content: object) -> None:
    """Print one strict JSON document."""
    from cvar_anchor_scale.storage.documents import format_json

    print(format_json(content), end="")


def print_paragraph(text: str) -> None:
    """Print text, wrapped to 80 columns."""
    from cvar_anchor_scale.terminal import wrap_text

    print(wrap_text(text))


def print_section(text: str) -> None:
    """Print a blank line and then a paragraph."""
    print()
    print_paragraph(text)


def print_table(heads: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a blank line and then a table within 80 columns."""
    from cvar_anchor_scale.terminal import format_table

    print()
    print(format_table(heads, rows))


def format_count(count: int, noun: str) -> str:
    """Return "1 row" or "1,200 rows"."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def print_statistics(statistics: Statistics) -> None:
    """Say what statistics are for, and which rows they hold."""
    from cvar_anchor_scale.spec.wording import name_environments

    info = statistics.info()
    spec = statistics.spec
    extent = format_count(info["rows"]["used"], "row")
    if not spec.anchors:
        extent += f" in {name_environments(spec, info['environments'])}"
    if info["partitions"]:
        extent += f", split into {format_count(len(info['partitions']), 'partition')}"
    features = format_count(len(info["features"]), "feature")
    print_paragraph(f"These statistics sum up {extent}, to predict {spec.target} from {features}.")
    print_row_counts(info)
    if info["pooled"]:
        print_paragraph(
            "They are pooled: the groups share one table of covariances. That is enough for "
            "`fit`, but not to evaluate on or to cross-validate."
        )


def print_row_counts(info: Mapping[str, Any]) -> None:
    """Say what became of the rows that were read. `info` is that of some statistics."""
    rows = info["rows"]
    losses = []
    if rows["filtered"]:
        losses.append(f"{rows['filtered']:,} filtered out")
    if rows["dropped"]:
        losses.append(f"{rows['dropped']:,} dropped for a missing or undefined value")

    if losses:
        text = f"Rows: {rows['read']:,} read, {', '.join(losses)}, {rows['used']:,} used."
    else:
        text = "Every row that was read is used."
    if info["dropped_by"]:
        counts = [f"{name} ({count:,})" for name, count in info["dropped_by"].items()]
        text += f" The dropped rows lack: {', '.join(counts)}."
    print_paragraph(text)

    for name, snapshot in info["snapshots"].items():
        print_paragraph(f"Snapshot {snapshot} of {name} was read.")


def print_preview(inputs: Mapping[str, Sequence[Mapping[str, Any]]]) -> None:
    """Print what a pass would read and reuse. `inputs` has the inputs of each of its purposes."""
    from cvar_anchor_scale.resources import format_size
    from cvar_anchor_scale.terminal import format_table

    rows = []
    bills = []
    for purpose, reports in inputs.items():
        for report in reports:
            rows.append((report["name"], purpose, report["chunks_read"], report["chunks_reused"]))
            if "bytes_billed" in report:
                bills.append(report["bytes_billed"])

    print(format_table(("input", "for", "chunks to read", "chunks to reuse"), rows))
    if bills:
        print(f"At most {format_size(sum(bills))} ({sum(bills):,} bytes) would be billed.")
