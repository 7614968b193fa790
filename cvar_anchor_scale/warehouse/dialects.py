"""What differs between engines, beyond what SQLGlot knows. In the templates, {x} is SQL."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from sqlglot import exp

from cvar_anchor_scale.errors import check_choice
from cvar_anchor_scale.expr.types import Type
from cvar_anchor_scale.warehouse.fragments import Sql, joined, sql

UNDEFINED = "'nan', '-nan', 'inf', '-inf', 'infinity', '-infinity'"
_DECIMAL_MOD = "MOD(CAST({x} AS DECIMAL(38, 12)), CAST({y} AS DECIMAL(38, 12)))"


@dataclass(frozen=True)
class Dialect:
    """One engine."""

    name: str  # also SQLGlot's
    double: str
    integer: str
    text: str
    without_nan: str  # a double, with NULL for NaN
    is_float: str  # whether a value's type is a floating-point one
    is_text: str  # whether it is text
    seconds: str  # since 1970 in UTC, of a date or timestamp, whatever the session's time zone is
    date: str  # from whole days since 1970
    is_float32: str = ""  # empty where the engine has no such type, or cannot tell
    float32: str = "REAL"
    decimal: str = "DECIMAL({precision}, {scale})"
    double_of_text: str = "CAST({x} AS {double})"
    seconds_of_text: str = ""  # by default `seconds` of a cast to TIMESTAMP
    remainder: str = "({x} % {y})"  # with the sign of x, for integers and doubles
    functions: Mapping[str, str] = field(default_factory=dict)  # where the usual name will not do
    stores_ctes: bool = False  # whether a CTE that is read twice is computed whole and stored
    fence: str = (
        ""  # a column that keeps a subquery's expressions from being copied into the query above
    )
    is_zero: str = "{x} = 0"  # of a whole number that is not negative
    settings: str = ""
    bills_by_bytes: bool = False  # for each reference to a table, whatever its LIMIT
    most_columns: int = 0  # of a SELECT; 0 is no limit that a spec could reach
    most_letters: int = 0  # of a query

    def quoted(self, name: str) -> str:
        """An identifier."""
        if self.name in ("clickhouse", "bigquery"):  # both read backslash escapes in names
            mark = '"' if self.name == "clickhouse" else "`"
            return mark + name.replace("\\", "\\\\").replace(mark, f"\\{mark}") + mark
        return exp.to_identifier(name, quoted=True).sql(self.name)

    def literal(self, text: str) -> str:
        """A string."""
        if (
            self.name == "postgres" and "\\" in text
        ):  # means the same whatever standard_conforming_strings is
            return "E'" + text.replace("\\", "\\\\").replace("'", "''") + "'"
        if self.name == "spark" and "${" in text:  # Spark expands variables even inside quotes
            return "CONCAT(" + ", '$', ".join(map(self.literal, text.split("$"))) + ")"
        return exp.Literal.string(text).sql(self.name)

    def call(self, name: str, *arguments: Sql | str) -> Sql:
        """A function that has one name nearly everywhere."""
        return sql(self.functions.get(name, name + "({x})"), x=joined(", ", arguments))

    def as_double(self, x: Sql) -> Sql:
        """A cast to double."""
        return sql("CAST({} AS {})", x, self.double)

    def as_float32(self, x: Sql) -> Sql:
        """A double, rounded to the nearest float32."""
        return self.as_double(sql("CAST({} AS {})", x, self.float32))

    def as_decimal(self, x: Sql, precision: int, scale: int) -> Sql:
        """A cast to an exact number."""
        return sql("CAST({} AS {})", x, self.decimal.format(precision=precision, scale=scale))

    def as_text(self, x: Sql) -> Sql:
        """A cast to text."""
        return sql("CAST({} AS {})", x, self.text)

    def as_time(self, x: Sql, to: Type) -> Sql:
        """A cast to one of DuckDB's kinds of timestamp."""
        return sql(
            "CAST({} AS {})", x, exp.DataType.build(to.name, dialect="duckdb").sql(self.name)
        )

    def defined(self, x: Sql) -> Sql:
        """A double, with NULL for NaN."""
        return sql(self.without_nan, x=x)

    def in_byte_order(self, x: Sql) -> Sql:
        """Text that sorts by code point, whatever the database's language is."""
        return sql('({} COLLATE "C")', x) if self.name == "postgres" else x

    def is_undefined(self, x: Sql, spellings: str = "'nan', '-nan'") -> Sql:
        """Whether a value of unknown type is a floating-point NaN, or another of the spellings."""
        return sql(
            "({} AND LOWER({}) IN ({}))", sql(self.is_float, x=x), self.as_text(x), spellings
        )


_ALL = (
    Dialect(
        "duckdb", "DOUBLE", "BIGINT", "VARCHAR",
        without_nan="NULLIF({x}, CAST('NaN' AS DOUBLE))",
        is_float="TYPEOF({x}) IN ('FLOAT', 'DOUBLE')",
        is_float32="TYPEOF({x}) = 'FLOAT'",
        is_text="(TYPEOF({x}) = 'VARCHAR' OR TYPEOF({x}) LIKE 'ENUM%')",
        double_of_text=r"{cast}(CASE WHEN {x} SIMILAR TO '-?[1-9]\d?\d?(,\d\d\d)+\.\d*' "
        "THEN REPLACE({x}, ',', '') ELSE {x} END AS DOUBLE)",
        seconds_of_text="EPOCH({cast}({x} AS TIMESTAMPTZ))",  # types are known only in a live scan, which is in UTC
        seconds="EPOCH({x})",
        date="(DATE '1970-01-01' + CAST({x} AS INTEGER))",
        stores_ctes=True,
    ),
    Dialect(
        "postgres", "DOUBLE PRECISION", "BIGINT", "TEXT",
        without_nan="NULLIF({x}, 'NaN')",
        is_float="PG_TYPEOF({x}) IN ('real', 'double precision', 'numeric')",
        is_float32="PG_TYPEOF({x}) = CAST('real' AS REGTYPE)",
        is_text="PG_TYPEOF({x}) NOT IN ('smallint', 'integer', 'bigint', 'real', 'double precision', 'numeric', "
        "'date', 'timestamp', 'timestamptz')",
        decimal="NUMERIC",
        seconds_of_text="CASE WHEN {x} ~ ':[0-9.]+ ?([-+][0-9]|Z|UTC|GMT)' THEN DATE_PART('epoch', "
        "CAST({x} AS TIMESTAMPTZ)) ELSE DATE_PART('epoch', CAST({x} AS TIMESTAMP)) END",
        seconds="DATE_PART('epoch', {x})",
        date="(DATE '1970-01-01' + CAST({x} AS INTEGER))",
        remainder="MOD(CAST({x} AS NUMERIC), CAST({y} AS NUMERIC))",
        stores_ctes=True,
        # A volatile function stops the copying, as OFFSET 0 does, but still allows parallel workers. It never runs.
        fence="CASE WHEN FALSE THEN CLOCK_TIMESTAMP() END",
        most_columns=1_664,
    ),
    Dialect(
        "clickhouse", "Nullable(Float64)", "Nullable(Int64)", "Nullable(String)",
        without_nan="CASE WHEN NOT isNaN({x}) THEN {x} END",
        is_float="toTypeName({x}) LIKE '%Float%'",
        is_float32="toTypeName({x}) LIKE '%Float32%'",
        is_text="match(toTypeName({x}), 'String|Enum')",
        float32="Nullable(Float32)",
        decimal="Nullable(Decimal(76, {scale}))",
        seconds_of_text="(toUnixTimestamp64Micro(parseDateTime64BestEffort({x}, 6, 'UTC')) / 1e6)",
        seconds="(toUnixTimestamp64Micro(toDateTime64({x}, 6, 'UTC')) / 1e6)",
        date="addDays(toDate32('1970-01-01'), CAST({x} AS Nullable(Int32)))",
        # Some builds compute log and exp to nine digits only, and the plain string functions count bytes.
        functions={
            "LN": "(log2({x}) * 0.6931471805599453)", "EXP": "pow(e(), {x})", "LOWER": "lowerUTF8({x})",
            "UPPER": "upperUTF8({x})", "SUBSTR": "substringUTF8({x})", "LENGTH": "lengthUTF8({x})",
        },
        settings="SETTINGS max_ast_elements = 1000000, max_expanded_ast_elements = 10000000",
        most_letters=262_144,  # max_query_size, which a query cannot raise for itself
    ),
    Dialect(
        "spark", "DOUBLE", "BIGINT", "STRING",
        without_nan="NANVL({x}, NULL)",
        is_float="TYPEOF({x}) IN ('float', 'double')",
        is_float32="TYPEOF({x}) = 'float'",
        is_text="TYPEOF({x}) RLIKE 'string|char'",
        seconds_of_text="(CASE WHEN {x} RLIKE ':[0-9.]+ ?([-+][0-9]|Z|UTC|GMT)' THEN UNIX_MICROS(CAST({x} AS "
        "TIMESTAMP)) ELSE TIMESTAMPDIFF(MICROSECOND, TIMESTAMP_NTZ '1970-01-01 00:00:00', CAST({x} AS TIMESTAMP_NTZ)) "
        "END / 1e6)",
        seconds="(CASE WHEN TYPEOF({x}) = 'timestamp' THEN UNIX_MICROS(CAST({x} AS TIMESTAMP)) ELSE "
        "TIMESTAMPDIFF(MICROSECOND, TIMESTAMP_NTZ '1970-01-01 00:00:00', CAST({x} AS TIMESTAMP_NTZ)) END / 1e6)",
        date="DATE_FROM_UNIX_DATE(CAST({x} AS INT))",
        # From a plain filter Spark infers constraints, twice as many for each feature. It leaves a random one alone.
        is_zero="{x} + RAND() < 1",
        functions={"FLOOR": "CAST(FLOOR({x}) AS DOUBLE)", "CEIL": "CAST(CEIL({x}) AS DOUBLE)"},
    ),
    Dialect(
        "bigquery", "FLOAT64", "INT64", "STRING",
        without_nan="CASE WHEN NOT IS_NAN({x}) THEN {x} END",
        is_float="TYPEOF({x}) = 'FLOAT64'",
        is_text="TYPEOF({x}) = 'STRING'",
        float32="FLOAT64",
        decimal="BIGNUMERIC",
        seconds="(UNIX_MICROS(CAST({x} AS TIMESTAMP)) / 1e6)",
        date="DATE_FROM_UNIX_DATE(CAST({x} AS INT64))",
        # These give NULL for NaN and on overflow, where the plain ones end the query.
        remainder="SAFE.MOD(SAFE_CAST({x} AS BIGNUMERIC), SAFE_CAST({y} AS BIGNUMERIC))",
        functions={
            "add": "SAFE_ADD({x})", "sub": "SAFE_SUBTRACT({x})", "mul": "SAFE_MULTIPLY({x})", "div": "SAFE_DIVIDE({x})",
            "POWER": "SAFE.POWER({x})",
        },
        bills_by_bytes=True,
        most_columns=10_000,
        most_letters=1_024_000,
    ),
    Dialect(
        "snowflake", "DOUBLE", "BIGINT", "VARCHAR",
        without_nan="NULLIF({x}, CAST('NaN' AS DOUBLE))",
        is_float="TYPEOF(TO_VARIANT({x})) = 'DOUBLE'",
        is_text="TYPEOF(TO_VARIANT({x})) = 'VARCHAR'",
        seconds="(DATE_PART(EPOCH_SECOND, {x}) "
        "+ CAST(DATE_PART(NANOSECOND, CAST({x} AS TIMESTAMP_NTZ)) AS DOUBLE) / 1e9)",
        date="DATEADD(DAY, CAST({x} AS INTEGER), DATE '1970-01-01')",
    ),
    Dialect(
        "redshift", "DOUBLE PRECISION", "BIGINT", "VARCHAR(65535)",
        without_nan="NULLIF({x}, CAST('NaN' AS DOUBLE PRECISION))",
        is_float="TRUE",  # Redshift cannot tell a value's type, so text that spells NaN counts as one
        is_text="CAST({x} AS VARCHAR) !~ '^(-?(0|[1-9][0-9]*)([.][0-9]+)?(e[-+][0-9]+)?|[0-9]{{4}}-[-0-9 :+]+)$'",
        seconds="CAST(DATE_PART(EPOCH, {x}) AS DOUBLE PRECISION)",
        date="DATEADD(DAY, CAST({x} AS INTEGER), DATE '1970-01-01')",
        remainder=_DECIMAL_MOD,
        functions={"SUBSTR": "SUBSTRING({x})"},
        most_columns=1_600,
        most_letters=16_000_000,
    ),
    Dialect(
        "trino", "DOUBLE", "BIGINT", "VARCHAR",
        without_nan="CASE WHEN NOT IS_NAN({x}) THEN {x} END",
        is_float="TYPEOF({x}) IN ('real', 'double')",
        is_float32="TYPEOF({x}) = 'real'",
        is_text="TYPEOF({x}) LIKE '%char%'",
        seconds="CASE WHEN TYPEOF({x}) LIKE '%with time zone' THEN TO_UNIXTIME({x}) "
        "ELSE TO_UNIXTIME(WITH_TIMEZONE(CAST({x} AS TIMESTAMP(6)), 'UTC')) END",
        date="DATE_ADD('day', CAST({x} AS BIGINT), DATE '1970-01-01')",
        most_letters=1_000_000,
        bills_by_bytes=True,  # as Athena
    ),
)  # fmt: skip
DIALECTS = {dialect.name: dialect for dialect in _ALL}


def dialect_named(name: str) -> Dialect:
    """The dialect that a user names."""
    name = str(name).lower().replace("postgresql", "postgres").replace("databricks", "spark")
    check_choice("dialect", name, DIALECTS)
    return DIALECTS[name]
