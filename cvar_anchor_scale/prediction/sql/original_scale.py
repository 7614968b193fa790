"""Writes the steps of `prediction.original_scale` as SQL."""

from __future__ import annotations

from cvar_anchor_scale.prediction.original_scale import MOST_EXPONENT, OriginalScale
from cvar_anchor_scale.warehouse.dialect import Dialect
from cvar_anchor_scale.warehouse.fragments import Sql, number_literal, sql


def write_original_scale(dialect: Dialect, scale: OriginalScale, value: Sql) -> Sql:
    """Take a double that is not NULL back to the original scale.

    The value is a model's whole sum, so no step may write it twice. That is why bounds are set with
    GREATEST and LEAST, which in some engines would turn NULL into a number.
    """

    def write_double(number: float) -> Sql:
        return dialect.as_double(Sql(number_literal(number)))

    for op, number in scale.steps:
        if op == "plus":
            value = sql("({}) + {}", value, write_double(number))
        elif op == "times":
            value = sql("({}) * {}", value, write_double(number))
        elif op == "exp":
            not_too_low = dialect.call("GREATEST", value, write_double(-MOST_EXPONENT))
            value = dialect.call(
                "EXP", dialect.call("LEAST", not_too_low, write_double(MOST_EXPONENT))
            )
        elif op == "power":
            not_negative = dialect.call("GREATEST", value, write_double(0))
            value = dialect.call("POWER", not_negative, write_double(number))
        else:
            value = dialect.call("POWER", value, write_double(3))
    return value
