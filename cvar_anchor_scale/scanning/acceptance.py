"""Decides whether the statistics of a finished pass are good enough to use.

Every route to statistics ends here, so files, warehouses and imported results get the same errors
and warnings.
"""

from __future__ import annotations

from cvar_anchor_scale.errors import DataError, SpecError, format_list, warn
from cvar_anchor_scale.spec.spellings import warn_of_twin_names
from cvar_anchor_scale.statistics.aggregates import Aggregates
from cvar_anchor_scale.statistics.outliers import warn_of_outliers
from cvar_anchor_scale.statistics.statistics import Statistics

NO_ROWS_MESSAGE = "The input has no rows. Check that the source is the right one and is not empty."

_SUSPICIOUS_DROPPED_SHARE = 0.5  # More than this gets a warning, unless the user has set a limit.

# What spreadsheets call the row of totals that they put below a table.
_NAMES_OF_TOTALS = frozenset(
    {"Total", "TOTAL", "total", "Totals", "Grand Total", "Grand total", "Sum", "Summe", "Gesamt"}
)


def check_max_dropped(max_dropped: float | None) -> None:
    """Refuse a limit on dropped rows that is not a share. Call this before any row is read."""
    if max_dropped is None:
        return
    if not isinstance(max_dropped, int | float) or not 0 <= max_dropped <= 1:
        raise SpecError(f"max_dropped is a share from 0 to 1, such as 0.1, not {max_dropped!r}.")


def validate_scan(aggregates: Aggregates, *, max_dropped: float | None) -> None:
    """Refuse statistics that are empty or lack too many rows, and warn of signs of bad data.

    `max_dropped` limits the share of dropped rows among those that pass the filter.
    """
    _check_rows_are_left(aggregates)
    _check_dropped_share(aggregates, max_dropped)
    for key, names in zip(aggregates.describe_keys(), aggregates.names_by_key(), strict=False):
        warn_of_twin_names(key, names)
    warn_of_outliers(aggregates)
    _warn_of_totals(aggregates)


def _check_rows_are_left(aggregates: Aggregates) -> None:
    """Raise an error that says where the rows went, if none was used."""
    rows = aggregates.rows
    if rows["read"] == 0:
        raise DataError(NO_ROWS_MESSAGE)
    if rows["filtered"] == rows["read"]:
        raise DataError(
            f"All {rows['read']:,} rows were filtered out by where = {aggregates.spec.where!r}. "
            "Check it."
        )
    if aggregates.environments:
        return

    causes = _format_drop_causes(aggregates)
    if causes:
        reason = f"{rows['dropped']:,} dropped for missing values in {causes}"
    else:
        reason = "the rest have weight 0"
    raise DataError(
        f"No row is left of {rows['read']:,}: {rows['filtered']:,} were filtered, and {reason}."
    )


def _check_dropped_share(aggregates: Aggregates, max_dropped: float | None) -> None:
    rows = aggregates.rows
    dropped_share = rows["dropped"] / (rows["read"] - rows["filtered"])
    summary = (
        f"{dropped_share:.1%} of the rows that pass the filter were dropped for missing or "
        f"infinite values in {_format_drop_causes(aggregates)}"
    )
    if max_dropped is None:
        if dropped_share > _SUSPICIOUS_DROPPED_SHARE:
            warn(f"{summary}.")
    elif dropped_share > max_dropped:
        raise DataError(
            f"{summary}. The limit is {100 * max_dropped:g}%; fill them with coalesce(), "
            "or raise it."
        )


def _format_drop_causes(aggregates: Aggregates) -> str:
    """List the values that dropped rows lacked, each with its count, as in "fare (1,200)"."""
    dropped_by = Statistics(aggregates).dropped_by
    return format_list(f"{name} ({count:,})" for name, count in dropped_by.items())


def _warn_of_totals(aggregates: Aggregates) -> None:
    suspects = _NAMES_OF_TOTALS.intersection(aggregates.environments)
    if suspects:
        warn(
            f"There is an environment named {min(suspects)!r}. If it is a row of totals, leave it "
            "out with `where`."
        )
