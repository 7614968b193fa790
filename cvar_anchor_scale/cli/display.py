"""Results on stdout."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from cvar_anchor_scale.errors import format_list


def document(content: object) -> None:
    """One strict JSON document."""
    from cvar_anchor_scale.storage.documents import format_json

    print(format_json(content), end="")


def paragraph(text: str) -> None:
    """Wrapped text."""
    from cvar_anchor_scale.terminal import wrap_text

    print(wrap_text(text))


def table(heads: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """A table within 80 columns."""
    from cvar_anchor_scale.terminal import format_table

    print(format_table(heads, rows))


def summary(info: Mapping[str, Any]) -> None:
    """The row accounting of statistics."""
    paragraph(
        "Rows: {read:,} read = {filtered:,} filtered + {dropped:,} dropped + {used:,} used".format(
            **info["rows"]
        )
    )
    if info["dropped_by"]:
        paragraph(
            "Dropped rows lack: "
            + ", ".join(f"{name} ({count:,})" for name, count in info["dropped_by"].items())
        )
    for name, snapshot in info["snapshots"].items():
        paragraph(f"Snapshot {snapshot} of {name}")
    partitions = f", {len(info['partitions']):,} partitions" if info["partitions"] else ""
    print(
        f"{info['environments']:,} environments{partitions}, "
        f"{len(info['features']):,} features{', pooled' * info['pooled']}"
    )


def details(info: Mapping[str, Any]) -> None:
    """The names and ranges in statistics."""
    for title, key, most in (
        ("Features", "features", 200),
        ("Partitions", "partitions", 40),
        ("Inputs", "inputs", 5),
    ):
        if info[key]:
            paragraph(f"{title}: {format_list(info[key], most)}")
    known = [(name, *span) for name, span in info["ranges"].items() if span]
    if known:
        print()
        table(("column", "least", "greatest"), known[:200])
    else:
        paragraph(
            "These statistics do not hold the columns' ranges. Scan the rows again to get them."
        )


def risks(evaluations: Sequence[Any], labels: Sequence[str] | None = None) -> None:
    """A row for each evaluation."""
    labels = labels or [own.label for own in evaluations]
    heads = ("model", "mean risk", f"tail risk ({evaluations[0].tail:g})", "worst risk")
    table(
        heads,
        (
            (label, own.mean_risk, own.tail_risk, own.worst_risk)
            for label, own in zip(labels, evaluations, strict=True)
        ),
    )


def preview(inputs: Mapping[str, Sequence[Mapping[str, Any]]]) -> None:
    """What a pass would read and reuse, for each of its purposes."""
    from cvar_anchor_scale.resources import format_size

    rows = (
        (own["name"], part, own["chunks_read"], own["chunks_reused"])
        for part in inputs
        for own in inputs[part]
    )
    table(("input", "for", "chunks to read", "chunks to reuse"), rows)
    if billed := [
        own["bytes_billed"] for part in inputs.values() for own in part if "bytes_billed" in own
    ]:
        print(f"At most {format_size(sum(billed))} ({sum(billed):,} bytes) would be billed.")
