"""Whether a finished pass is good enough to use."""

from __future__ import annotations

from cvar_anchor_scale.errors import DataError, SpecError, format_list, warn
from cvar_anchor_scale.spec.spellings import warn_of_padding
from cvar_anchor_scale.statistics.aggregates import Aggregates
from cvar_anchor_scale.statistics.outliers import warn_of_outliers
from cvar_anchor_scale.statistics.statistics import Statistics

_TOTALS = frozenset(
    {"Total", "TOTAL", "total", "Totals", "Grand Total", "Grand total", "Sum", "Summe", "Gesamt"}
)


def check_share(max_dropped: float | None) -> None:
    """Refuse a limit on dropped rows that is not a share."""
    if max_dropped is not None and not (
        isinstance(max_dropped, int | float) and 0 <= max_dropped <= 1
    ):
        raise SpecError(f"max_dropped is a share from 0 to 1, such as 0.1, not {max_dropped!r}.")


def accepted(aggregates: Aggregates, max_dropped: float | None) -> Statistics:
    """The statistics, unless they are empty or too many rows were dropped."""
    statistics, rows = Statistics(aggregates), aggregates.rows
    causes = format_list(f"{name} ({count:,})" for name, count in statistics.dropped_by.items())
    if not rows["read"]:
        raise DataError(
            "The input has no rows. Check that the source is the right one and is not empty."
        )
    if rows["filtered"] == rows["read"]:
        raise DataError(
            f"All {rows['read']:,} rows were filtered out by where = {aggregates.spec.where!r}. Check it."
        )
    if not aggregates.environments:
        reason = (
            f"{rows['dropped']:,} dropped for missing values in {causes}"
            if causes
            else "the rest have weight 0"
        )
        raise DataError(
            f"No row is left of {rows['read']:,}: {rows['filtered']:,} were filtered, and {reason}."
        )
    share = rows["dropped"] / (rows["read"] - rows["filtered"])
    summary = f"{share:.1%} of the rows that pass the filter were dropped for missing or infinite values in {causes}"
    if max_dropped is not None and share > max_dropped:
        raise DataError(
            f"{summary}. The limit is {100 * max_dropped:g}%; fill them with coalesce(), or raise it."
        )
    if max_dropped is None and share > 0.5:
        warn(f"{summary}.")
    for names in aggregates.names_by_key():
        warn_of_padding(names)
    warn_of_outliers(aggregates)
    if totals := _TOTALS.intersection(aggregates.environments):
        warn(
            f"There is an environment named {min(totals)!r}. If it is a row of totals, leave it out with `where`."
        )
    return statistics
