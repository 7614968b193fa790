"""Works out from a column's values whether its dates have the day, the month or the year first.

The readers in `strings` and `key_names` start with all of `dates.ORDERS`, and narrow them as they
see values. 13/04/2020 leaves only "dmy". 03/04/2020 leaves "dmy" and "mdy", which read it
differently, so it raises a doubt. 01/01/2019 leaves the same two, but with no doubt so far.
"""

from __future__ import annotations

from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from cvar_anchor_scale.sources.text.dates import ORDERS, infer_date_format, parse_dates
from cvar_anchor_scale.sources.text.fields import FieldError, find_first


class PossibleOrders(NamedTuple):
    """The orders that fit some dates best, and the first row that they read differently, if any."""

    orders: frozenset[str]
    ambiguous_row: int | None


class NarrowedOrders(NamedTuple):
    """The orders that a column can still have, and the message if it matters which is right."""

    orders: frozenset[str]
    doubt: str | None


def find_possible_orders(values: pa.Array) -> PossibleOrders:
    """Return the orders that read furthest into some trimmed strings before they fail."""
    dates_by_order = {}
    n_rows_read = {}
    for order in sorted(ORDERS):
        try:
            dates_by_order[order] = parse_dates(values, order)
            n_rows_read[order] = len(values)
        except FieldError as error:
            n_rows_read[order] = error.row

    most_rows_read = max(n_rows_read.values())
    best_orders = [order for order, n_rows in n_rows_read.items() if n_rows == most_rows_read]
    if not dates_by_order:  # Every order fails, so the best are compared as far as they reach.
        readable = values.slice(0, most_rows_read)
        dates_by_order = {order: parse_dates(readable, order) for order in best_orders}

    first_reading, *other_readings = dates_by_order.values()
    differences = [find_first(pc.not_equal(first_reading, other)) for other in other_readings]
    ambiguous_row = min((row for row in differences if row is not None), default=None)
    return PossibleOrders(orders=frozenset(best_orders), ambiguous_row=ambiguous_row)


def narrow_orders(orders: frozenset[str], doubt: str | None, values: pa.Array) -> NarrowedOrders:
    """Return the orders that are left after more of a column's values, and any doubt.

    Values that fit none of the `orders` so far rule out none. They fail later, when they are read.
    """
    possible = find_possible_orders(values)
    orders = (orders & possible.orders) or orders
    if len(orders) == 1:
        return NarrowedOrders(orders=orders, doubt=None)

    if doubt is None and possible.ambiguous_row is not None:
        doubt = describe_ambiguity(values[possible.ambiguous_row].as_py())
    return NarrowedOrders(orders=orders, doubt=doubt)


def is_open(orders: frozenset[str]) -> bool:
    """Whether dates have been seen that need an order and leave it open, as 01/01/2019 does."""
    return 1 < len(orders) < len(ORDERS)


def describe_ambiguity(text: str) -> str:
    """Return the message for a date that could be read in two ways."""
    day_first = infer_date_format(text, "dmy") or "%d/%m/%Y"
    month_first = infer_date_format(text, "mdy") or "%m/%d/%Y"
    return (
        f"{text!r} could be read with the day, month or year first, and no other value settles it. "
        f'Set date_format in the spec\'s [csv] table, such as "{day_first}" or "{month_first}".'
    )
