"""`Dialect`: all that differs between engines' SQL, beyond what SQLGlot knows.

No module that writes SQL for a spec asks for an engine's name. It asks the dialect for a template
or a fact, and `dialects` has those of each engine. Only `connections`, `identity` and the drivers
go by the name. In a template, a name in braces such as {x} stands for SQL.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from sqlglot import exp

from cvar_anchor_scale.expr.types import Type
from cvar_anchor_scale.warehouse.fragments import Sql, joined, sql

UNDEFINED = "'nan', '-nan', 'inf', '-inf', 'infinity', '-infinity'"
"""How engines spell a floating-point value that is not finite, in lower case."""


class Binding(NamedTuple):
    """How a single expression computes some doubles once, and then uses each of them many times.

    Attributes:
        template: The whole expression, given the list of {values} and the {body} that uses them.
        reference: How the body names a value, given its {position} from 1 or its {offset} from 0.
    """

    template: str
    reference: str


@dataclass(frozen=True, kw_only=True)
class Dialect:
    """One engine's SQL. The defaults are what most engines do."""

    name: str  # as users give it
    sqlglot_name: str

    # Names and literals
    fold_name: Callable[[str], str] = str  # what becomes of a name that is not quoted
    escaping_quote: str = ""  # the quote of a name, if backslashes are escapes inside it
    backslash_prefix: str = ""  # marks a string whose backslashes are escapes, as in E'\\'
    expands_variables: bool = False  # whether ${x} is replaced, even inside quotes
    needs_typed_literals: bool = False  # whether a date or decimal cannot be compared with text

    # Types
    double: str
    integer: str
    text: str
    float32: str = "REAL"
    decimal: str = "DECIMAL({precision}, {scale})"
    # The types' names by the numbers that drivers give for them, where drivers give numbers.
    type_names: Mapping[int, str] = field(default_factory=dict)
    is_float_narrow: bool = False  # whether the type FLOAT has 32 bits, and not 64
    are_integers_decimals: bool = False  # whether an integer is described as NUMERIC(38, 0)

    # Tests of the type of a value {x}, for SQL that is written without knowing the table
    is_float: str
    is_text: str
    is_float32: str = ""  # empty where the engine has no such type, or cannot tell

    # Numbers and text
    runs_duckdb_sql: bool = False  # whether whatever is not translated can pass through
    without_nan: str  # a double, with NULL for NaN
    double_of_text: str = "CAST({x} AS {double})"
    # Respells the engine's text {x} of a fraction as DuckDB has it: 1.5, 0.0001, 1e-05.
    text_of_fraction: str = "{x}"
    misspells_floats: bool = False  # whether a cast gives text unlike a key's, such as 7.0 for 7
    regex_match: str  # whether text {x} matches a {pattern} that is anchored at both ends
    remainder: str = "({x} % {y})"  # with the sign of x, for integers and doubles
    byte_order: str = "{x}"  # text that sorts by code point, whatever the database's language
    functions: Mapping[str, str] = field(default_factory=dict)  # where the usual name will not do
    locale_query: str = ""  # asks for the locale, where that decides which letters have a case

    # Times
    # The seconds since 1970 in UTC of a date or timestamp, whatever the session's time zone is.
    # They are rounded down to a microsecond, so that 23:59:59.999999999 stays in its day.
    seconds: str
    seconds_of_text: str = ""  # by default `seconds` of a cast to TIMESTAMP
    seconds_of_clock: str = ""  # since midnight, of a TIME; by default its text is parsed
    # Cuts the seconds in a timestamp's text to six places, if the engine rounds or refuses more.
    six_places: str = "{x}"
    # Rounds a timestamp down to a microsecond and keeps its type, if the engine can say that.
    without_nanoseconds: str = "{x}"
    # Casts of {x} to DuckDB's kinds of timestamp, by name, where SQLGlot's would round the time.
    time_casts: Mapping[str, str] = field(default_factory=dict)
    time_of_any: str = "CAST({x} AS TIMESTAMP)"  # lets `seconds` compile, whatever the type of x
    date: str  # from whole days since 1970
    in_time_zone: str = ""  # the wall-clock time of {x} in a {zone}; empty if not translated

    # How statements are planned
    stores_ctes: bool = False  # whether a CTE that is read twice is computed whole and stored
    # A column that keeps a subquery's expressions from being copied into the query above.
    fence: str = ""
    cte_fence: str = ""  # such a column for a CTE, which does not make the engine store its rows
    # Whether parallel workers can share a scalar subquery or a constant, but not a join.
    avoids_joins: bool = False
    is_zero: str = "{x} = 0"  # as a filter, of a whole number that is not negative
    bills_by_bytes: bool = False  # for each reference to a table, whatever its LIMIT
    random_order: str = "RAND()"  # a number for each row; the same again for a {seed}, if it can be
    binding: Binding | None = None

    # Limits. 0 is no limit that a spec could reach.
    most_columns: int = 0  # of a SELECT
    most_bytes: int = 0  # of a statement's text
    most_expression_bytes: int = 0  # of one expression, if the engine gives up on it sooner
    # A last clause that lifts further limits, which statements longer than so many bytes may meet.
    settings: str = ""
    settings_from_bytes: int = 0

    def quoted(self, name: str) -> str:
        """Write an identifier."""
        if quote := self.escaping_quote:
            return quote + name.replace("\\", "\\\\").replace(quote, f"\\{quote}") + quote
        return exp.to_identifier(name, quoted=True).sql(self.sqlglot_name)

    def literal(self, text: str) -> str:
        """Write a string."""
        if self.backslash_prefix and "\\" in text:
            # This means the same whatever the server's setting for backslashes is.
            escaped = text.replace("\\", "\\\\").replace("'", "''")
            return f"{self.backslash_prefix}'{escaped}'"
        if self.expands_variables and "${" in text:
            parts = map(self.literal, text.split("$"))
            return "CONCAT(" + ", '$', ".join(parts) + ")"
        return exp.Literal.string(text).sql(self.sqlglot_name)

    def call(self, name: str, *arguments: Sql | str) -> Sql:
        """Call a function that has one name nearly everywhere."""
        return sql(self.functions.get(name, name + "({x})"), x=joined(", ", arguments))

    def as_double(self, x: Sql) -> Sql:
        """Cast to a double."""
        return sql("CAST({} AS {})", x, self.double)

    def as_float32(self, x: Sql) -> Sql:
        """Round a double to the nearest float32. It stays a double."""
        return self.as_double(sql("CAST({} AS {})", x, self.float32))

    def as_decimal(self, x: Sql, precision: int, scale: int) -> Sql:
        """Cast to an exact number."""
        return sql("CAST({} AS {})", x, self.decimal.format(precision=precision, scale=scale))

    def as_text(self, x: Sql) -> Sql:
        """Cast to text."""
        return sql("CAST({} AS {})", x, self.text)

    def as_time(self, x: Sql, to: Type) -> Sql:
        """Cast to one of DuckDB's kinds of timestamp."""
        if to.name in self.time_casts:
            return sql(self.time_casts[to.name], x=x)
        type_name = exp.DataType.build(to.name, dialect="duckdb").sql(self.sqlglot_name)
        return sql("CAST({} AS {})", x, type_name)

    def in_microseconds(self, x: Sql) -> Sql:
        """Drop a timestamp's nanoseconds, where the engine can. Other values stay as they are."""
        return sql(self.without_nanoseconds, x=x, operations=0)

    def is_full_match(self, x: Sql, pattern: str) -> Sql:
        """Test whether all of a text matches a regular expression."""
        return sql(self.regex_match, x=x, pattern=self.literal(f"^({pattern})$"))

    def defined(self, x: Sql) -> Sql:
        """Replace NaN in a double by NULL."""
        return sql(self.without_nan, x=x)

    def in_byte_order(self, x: Sql) -> Sql:
        """Make text sort by code point."""
        return sql(self.byte_order, x=x, operations=0)

    def is_undefined(self, x: Sql, spellings: str = "'nan', '-nan'") -> Sql:
        """Test whether a value of unknown type is a floating-point NaN, or another such value."""
        is_float = sql(self.is_float, x=x)
        return sql("({} AND LOWER({}) IN ({}))", is_float, self.as_text(x), spellings)
