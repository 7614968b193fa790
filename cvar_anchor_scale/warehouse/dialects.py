"""The `Dialect` of each engine."""

from __future__ import annotations

from dataclasses import replace

from cvar_anchor_scale.errors import check_choice
from cvar_anchor_scale.warehouse.dialect import Binding, Dialect

_DECIMAL_MOD = "MOD(CAST({x} AS DECIMAL(38, 12)), CAST({y} AS DECIMAL(38, 12)))"
_POSTGRES_TYPES = {
    16: "bool", 18: "char", 19: "text", 20: "int8", 21: "int2", 23: "int4", 25: "text",
    700: "float4", 701: "float8", 1042: "char", 1043: "varchar", 1082: "date", 1083: "time",
    1114: "timestamp", 1184: "timestamptz", 1700: "numeric", 2950: "uuid",
}  # fmt: skip
_SNOWFLAKE_TYPES = {
    0: "numeric", 1: "double", 2: "text", 3: "date", 4: "timestamp", 6: "timestamptz",
    7: "timestamptz", 8: "timestamp", 12: "time", 13: "bool",
}  # fmt: skip

# Regular expressions for a timestamp's text. The first finds an offset or a zone after the clock.
# Without one, a cast to a zoned type would take the session's zone. With one, a cast to a plain
# type would drop it.
_ZONE = "':[0-9.]+ ?([-+][0-9]|Z|UTC|GMT)'"
_BEYOND_MICROSECONDS = "'([.][0-9]{{6}})[0-9]+'"


def _respell_java_fraction(text_type: str) -> str:
    """Return `text_of_fraction` for an engine that writes 1.5E0, 1.0E-4 or 1.23456785E7."""
    # Twenty places hold the 17 digits of any double from 0.0001 up.
    decimal = "TRY_CAST({x} AS DECIMAL(38, 20))"
    plain = f"REGEXP_REPLACE(CAST({decimal} AS {text_type}), '0+$', '')"
    scientific = "REPLACE(REPLACE(LOWER({x}), '.0e', 'e'), 'infinity', 'inf')"
    scientific = f"REGEXP_REPLACE({scientific}, 'e-([0-9])$', 'e-0$1')"
    scientific = f"REGEXP_REPLACE({scientific}, 'e([0-9])', 'e+$1')"
    return f"CASE WHEN ABS({decimal}) >= 0.0001 THEN {plain} ELSE {scientific} END"


def _respell_clickhouse_fraction() -> str:
    """Return `text_of_fraction` for ClickHouse, which writes 0.00001 and 1.5e-7."""
    replacements = {
        "^(-?)0[.]00000([1-9])([0-9]*)$": r"\\1\\2.\\3e-06",
        "^(-?)0[.]0000([1-9])([0-9]*)$": r"\\1\\2.\\3e-05",
        "[.]e": "e",
        "e-([0-9])$": r"e-0\\1",
        "e([0-9])": r"e+\\1",
    }
    template = "{x}"
    for pattern, replacement in replacements.items():
        template = f"replaceRegexpOne({template}, '{pattern}', '{replacement}')"
    return template


_DUCKDB = Dialect(
    name="duckdb",
    sqlglot_name="duckdb",
    double="DOUBLE",
    integer="BIGINT",
    text="VARCHAR",
    without_nan="NULLIF({x}, CAST('NaN' AS DOUBLE))",
    is_float="TYPEOF({x}) IN ('FLOAT', 'DOUBLE')",
    is_float32="TYPEOF({x}) = 'FLOAT'",
    is_text="(TYPEOF({x}) = 'VARCHAR' OR TYPEOF({x}) LIKE 'ENUM%')",
    double_of_text=r"{cast}(CASE WHEN {x} SIMILAR TO '-?[1-9]\d?\d?(,\d\d\d)+\.\d*' "
    "THEN REPLACE({x}, ',', '') ELSE {x} END AS DOUBLE)",
    misspells_floats=True,
    regex_match="REGEXP_MATCHES({x}, {pattern})",
    seconds="EPOCH({x})",
    seconds_of_text="CASE WHEN REGEXP_MATCHES({x}, ':[0-9.]+ *[-+A-Za-z]') "
    "THEN EPOCH({cast}({x} AS TIMESTAMPTZ)) ELSE EPOCH({cast}({x} AS TIMESTAMP)) END",
    seconds_of_clock="EPOCH({x})",
    # EPOCH and casts from text cut nanoseconds, but all other casts and functions round them.
    # The planner knows TYPEOF, so this costs nothing for other types.
    without_nanoseconds="CASE TYPEOF({x}) WHEN 'TIMESTAMP_NS' "
    "THEN CAST_TO_TYPE(MAKE_TIMESTAMP(EPOCH_US(CAST({x} AS TIMESTAMP_NS))), {x}) "
    "WHEN 'TIMESTAMPTZ_NS' THEN CAST_TO_TYPE(CAST(CAST({x} AS VARCHAR) AS TIMESTAMPTZ), {x}) "
    "ELSE {x} END",
    time_of_any="CAST(CAST({x} AS VARCHAR) AS TIMESTAMP)",
    date="(DATE '1970-01-01' + CAST({x} AS INTEGER))",
    stores_ctes=True,
    runs_duckdb_sql=True,
    is_float_narrow=True,
    random_order="HASH(ROW_NUMBER() OVER (), {seed})",
    binding=Binding("LIST_TRANSFORM([[{values}]], LAMBDA cas_v: {body})[1]", "cas_v[{position}]"),
)

_POSTGRES = Dialect(
    name="postgres",
    sqlglot_name="postgres",
    double="DOUBLE PRECISION",
    integer="BIGINT",
    text="TEXT",
    without_nan="NULLIF({x}, 'NaN')",
    is_float="PG_TYPEOF({x}) IN ('real', 'double precision', 'numeric')",
    is_float32="PG_TYPEOF({x}) = CAST('real' AS REGTYPE)",
    is_text="PG_TYPEOF({x}) NOT IN ('smallint', 'integer', 'bigint', 'real', "
    "'double precision', 'numeric', 'date', 'timestamp', 'timestamptz')",
    decimal="NUMERIC",
    regex_match="({x} ~ {pattern})",
    seconds="DATE_PART('epoch', {x})",
    seconds_of_text="CASE WHEN {x} ~ " + _ZONE + " "
    "THEN DATE_PART('epoch', CAST({x} AS TIMESTAMPTZ)) "
    "ELSE DATE_PART('epoch', CAST({x} AS TIMESTAMP)) END",
    seconds_of_clock="DATE_PART('epoch', {x})",
    six_places="REGEXP_REPLACE({x}, '(?<=[.][0-9]{{6}})[0-9]+', '')",
    date="(DATE '1970-01-01' + CAST({x} AS INTEGER))",
    remainder="MOD(CAST({x} AS NUMERIC), CAST({y} AS NUMERIC))",
    stores_ctes=True,
    # A volatile function stops the copying, as OFFSET 0 does, but still allows parallel workers.
    # It never runs.
    fence="CASE WHEN FALSE THEN CLOCK_TIMESTAMP() END",
    # That would have a CTE stored. A function that returns rows stops the copying too.
    cte_fence="GENERATE_SERIES(1, 1)",
    most_columns=1_664,
    fold_name=str.lower,
    backslash_prefix="E",
    type_names=_POSTGRES_TYPES,
    byte_order='({x} COLLATE "C")',
    locale_query="SELECT datctype FROM pg_database WHERE datname = CURRENT_DATABASE()",
    in_time_zone="TIMEZONE({zone}, {x})",
    avoids_joins=True,
    # Unlike SETSEED, this leaves the session as it was.
    random_order="HASHINT8EXTENDED(ROW_NUMBER() OVER (), {seed})",
    binding=Binding(
        "(SELECT {body} FROM (SELECT ARRAY[{values}] AS cas_v OFFSET 0) AS cas_values)",
        "cas_v[{position}]",
    ),
)

_CLICKHOUSE = Dialect(
    name="clickhouse",
    sqlglot_name="clickhouse",
    double="Nullable(Float64)",
    integer="Nullable(Int64)",
    text="Nullable(String)",
    without_nan="CASE WHEN NOT isNaN({x}) THEN {x} END",
    is_float="toTypeName({x}) LIKE '%Float%'",
    is_float32="toTypeName({x}) LIKE '%Float32%'",
    is_text="match(toTypeName({x}), 'String|Enum')",
    float32="Nullable(Float32)",
    decimal="Nullable(Decimal(76, {scale}))",
    seconds_of_text="(toUnixTimestamp64Micro(parseDateTime64BestEffort({x}, 6, 'UTC')) / 1e6)",
    # Before 1970 the conversion rounds nanoseconds up, and a microsecond is taken back. The cast
    # lets the comparison compile for text too.
    seconds="((toUnixTimestamp64Micro(toDateTime64({x}, 6, 'UTC')) "
    "- (toTypeName({x}) LIKE '%DateTime64%' "
    "AND accurateCast(toDateTime64({x}, 6, 'UTC'), toTypeName({x})) > {x})) / 1e6)",
    text_of_fraction=_respell_clickhouse_fraction(),
    misspells_floats=True,
    regex_match="match({x}, {pattern})",
    time_casts={"TIMESTAMP": "{x}", "TIMESTAMP WITH TIME ZONE": "{x}"},  # `seconds` takes any
    date="addDays(toDate32('1970-01-01'), CAST({x} AS Nullable(Int32)))",
    # Some builds compute log and exp to nine digits only. The plain string functions count bytes.
    functions={
        "LN": "(log2({x}) * 0.6931471805599453)",
        "EXP": "pow(e(), {x})",
        "LOWER": "lowerUTF8({x})",
        "UPPER": "upperUTF8({x})",
        "SUBSTR": "substringUTF8({x})",
        "LENGTH": "lengthUTF8({x})",
    },
    settings="SETTINGS max_ast_elements = 1000000, max_expanded_ast_elements = 10000000",
    most_bytes=262_144,  # max_query_size, which a query cannot raise for itself
    settings_from_bytes=100_000,  # A user with readonly=1 may change no setting.
    escaping_quote='"',
    time_of_any="{x}",
    random_order="cityHash64(rowNumberInAllBlocks(), {seed})",
    binding=Binding("arrayMap(cas_v -> {body}, [[{values}]])[1]", "cas_v[{position}]"),
)

# The end of a CASE that has asked whether {x} has a zone.
_SPARK_MICROSECONDS = (
    "THEN UNIX_MICROS(CAST({x} AS TIMESTAMP)) ELSE TIMESTAMPDIFF(MICROSECOND, "
    "TIMESTAMP_NTZ '1970-01-01 00:00:00', CAST({x} AS TIMESTAMP_NTZ)) END"
)

_SPARK = Dialect(
    name="spark",
    sqlglot_name="spark",
    double="DOUBLE",
    integer="BIGINT",
    text="STRING",
    without_nan="NANVL({x}, NULL)",
    is_float="TYPEOF({x}) IN ('float', 'double')",
    is_float32="TYPEOF({x}) = 'float'",
    is_text="TYPEOF({x}) RLIKE 'string|char'",
    text_of_fraction=_respell_java_fraction("STRING"),
    misspells_floats=True,
    regex_match="({x} RLIKE {pattern})",
    seconds="(CASE WHEN TYPEOF({x}) = 'timestamp' " + _SPARK_MICROSECONDS + " / 1e6)",
    seconds_of_text="(CASE WHEN {x} RLIKE " + _ZONE + " " + _SPARK_MICROSECONDS + " / 1e6)",
    date="DATE_FROM_UNIX_DATE(CAST({x} AS INT))",
    # From a plain filter Spark infers constraints, twice as many for each feature. It leaves a
    # random one alone.
    is_zero="{x} + RAND() < 1",
    functions={"FLOOR": "CAST(FLOOR({x}) AS DOUBLE)", "CEIL": "CAST(CEIL({x}) AS DOUBLE)"},
    expands_variables=True,
    needs_typed_literals=True,
    is_float_narrow=True,
    random_order="RAND({seed})",
    binding=Binding("TRANSFORM(ARRAY(ARRAY({values})), cas_v -> {body})[0]", "cas_v[{offset}]"),
)

_BIGQUERY = Dialect(
    name="bigquery",
    sqlglot_name="bigquery",
    double="FLOAT64",
    integer="INT64",
    text="STRING",
    without_nan="CASE WHEN NOT IS_NAN({x}) THEN {x} END",
    is_float="TYPEOF({x}) = 'FLOAT64'",
    is_text="TYPEOF({x}) = 'STRING'",
    float32="FLOAT64",
    decimal="BIGNUMERIC",
    seconds="(UNIX_MICROS(CAST({x} AS TIMESTAMP)) / 1e6)",
    six_places="REGEXP_REPLACE({x}, " + _BEYOND_MICROSECONDS + r", r'\1')",
    regex_match="REGEXP_CONTAINS({x}, {pattern})",
    date="DATE_FROM_UNIX_DATE(CAST({x} AS INT64))",
    # These give NULL for NaN and on overflow, where the plain ones end the query.
    remainder="SAFE.MOD(SAFE_CAST({x} AS BIGNUMERIC), SAFE_CAST({y} AS BIGNUMERIC))",
    functions={
        "add": "SAFE_ADD({x})",
        "sub": "SAFE_SUBTRACT({x})",
        "mul": "SAFE_MULTIPLY({x})",
        "div": "SAFE_DIVIDE({x})",
        "POWER": "SAFE.POWER({x})",
    },
    bills_by_bytes=True,
    most_columns=10_000,
    most_bytes=1_024_000,
    escaping_quote="`",
    binding=Binding("(SELECT {body} FROM (SELECT [{values}] AS cas_v))", "cas_v[OFFSET({offset})]"),
)

# EPOCH_SECOND is the only such part that a date has. Which way it rounds before 1970 is not
# documented, so it gives only the minute, and the wall clock gives the rest. The sum is of whole
# microseconds, because a double would round 59.999999999 up.
_SNOWFLAKE_SECONDS = (
    "(CAST(60000000 * ROUND((DATE_PART(EPOCH_SECOND, {x}) "
    "- DATE_PART(SECOND, CAST({x} AS TIMESTAMP_NTZ))) / 60) "
    "+ 1000000 * DATE_PART(SECOND, CAST({x} AS TIMESTAMP_NTZ)) "
    "+ FLOOR(DATE_PART(NANOSECOND, CAST({x} AS TIMESTAMP_NTZ)) / 1000) AS DOUBLE) / 1e6)"
)

_SNOWFLAKE = Dialect(
    name="snowflake",
    sqlglot_name="snowflake",
    double="DOUBLE",
    integer="BIGINT",
    text="VARCHAR",
    without_nan="NULLIF({x}, CAST('NaN' AS DOUBLE))",
    is_float="TYPEOF(TO_VARIANT({x})) = 'DOUBLE'",
    is_text="TYPEOF(TO_VARIANT({x})) = 'VARCHAR'",
    regex_match="REGEXP_LIKE({x}, {pattern})",
    seconds=_SNOWFLAKE_SECONDS,
    seconds_of_text=(
        f"CASE WHEN REGEXP_INSTR({{x}}, {_ZONE}) > 0 "
        f"THEN {_SNOWFLAKE_SECONDS.format(x='CAST({x} AS TIMESTAMP_TZ)')} "
        f"ELSE {_SNOWFLAKE_SECONDS.format(x='CAST({x} AS TIMESTAMP_NTZ)')} END"
    ),
    # The text of a TIME follows a setting of the session, and by default has no fraction.
    seconds_of_clock="(CAST(DATEDIFF(MICROSECOND, CAST('00:00:00' AS TIME), {x}) AS DOUBLE) / 1e6)",
    date="DATEADD(DAY, CAST({x} AS INTEGER), DATE '1970-01-01')",
    fold_name=str.upper,
    type_names=_SNOWFLAKE_TYPES,
    are_integers_decimals=True,
    random_order="RANDOM({seed})",
    most_bytes=1_000_000,
)

_REDSHIFT = Dialect(
    name="redshift",
    sqlglot_name="redshift",
    double="DOUBLE PRECISION",
    integer="BIGINT",
    text="VARCHAR(65535)",
    without_nan="NULLIF({x}, CAST('NaN' AS DOUBLE PRECISION))",
    is_float="TRUE",  # Redshift cannot tell a value's type, so text that spells NaN counts as one
    is_text="CAST({x} AS VARCHAR) !~ "
    "'^(-?(0|[1-9][0-9]*)([.][0-9]+)?(e[-+][0-9]+)?|[0-9]{{4}}-[-0-9 :+]+)$'",
    regex_match="({x} ~ {pattern})",
    seconds="CAST(DATE_PART(EPOCH, {x}) AS DOUBLE PRECISION)",
    seconds_of_text="CAST(CASE WHEN {x} ~ " + _ZONE + " "
    "THEN DATE_PART(EPOCH, CAST({x} AS TIMESTAMPTZ)) "
    "ELSE DATE_PART(EPOCH, CAST({x} AS TIMESTAMP)) END AS DOUBLE PRECISION)",
    six_places="REGEXP_REPLACE({x}, " + _BEYOND_MICROSECONDS + r", '\\1')",
    date="DATEADD(DAY, CAST({x} AS INTEGER), DATE '1970-01-01')",
    remainder=_DECIMAL_MOD,
    functions={"SUBSTR": "SUBSTRING({x})"},
    most_columns=1_600,
    most_bytes=16_000_000,
    fold_name=str.lower,
    type_names=_POSTGRES_TYPES,
    random_order="RANDOM()",
)

_TRINO = Dialect(
    name="trino",
    sqlglot_name="trino",
    double="DOUBLE",
    integer="BIGINT",
    text="VARCHAR",
    without_nan="CASE WHEN NOT IS_NAN({x}) THEN {x} END",
    is_float="TYPEOF({x}) IN ('real', 'double')",
    is_float32="TYPEOF({x}) = 'real'",
    is_text="TYPEOF({x}) LIKE '%char%'",
    text_of_fraction=_respell_java_fraction("VARCHAR"),
    misspells_floats=True,
    regex_match="REGEXP_LIKE({x}, {pattern})",
    # Casts round to the nearest microsecond, so one is taken back where that was upwards.
    seconds="((ROUND(1e6 * TO_UNIXTIME(IF(TYPEOF({x}) LIKE '%zone', "
    "CAST({x} AS TIMESTAMP(6) WITH TIME ZONE), WITH_TIMEZONE(CAST({x} AS TIMESTAMP(6)), 'UTC')))) "
    "- IF(CAST({x} AS TIMESTAMP(6) WITH TIME ZONE) > {x}, 1, 0)) / 1e6)",
    # The cast wants a space for the T. Text that ends without a zone is given UTC.
    seconds_of_text="(ROUND(1e6 * TO_UNIXTIME(CAST(REGEXP_REPLACE("
    "REGEXP_REPLACE({x}, '([0-9])T', '$1 '), '^([-0-9]+( +[0-9:.]+)?)$', '$1 UTC') "
    "AS TIMESTAMP(6) WITH TIME ZONE))) / 1e6)",
    six_places="REGEXP_REPLACE({x}, " + _BEYOND_MICROSECONDS + ", '$1')",
    # A plain TIMESTAMP has milliseconds.
    time_of_any="CAST({x} AS TIMESTAMP(12))",
    time_casts={
        "TIMESTAMP": "CAST({x} AS TIMESTAMP(12))",
        "TIMESTAMP WITH TIME ZONE": "CAST({x} AS TIMESTAMP(12) WITH TIME ZONE)",
    },
    date="DATE_ADD('day', CAST({x} AS BIGINT), DATE '1970-01-01')",
    most_bytes=1_000_000,
    # An expression becomes one Java method, of at most 64 kB. Those of 44,000 bytes have failed.
    most_expression_bytes=40_000,
    bills_by_bytes=True,  # as Athena
    needs_typed_literals=True,
    binding=Binding("TRANSFORM(ARRAY[ARRAY[{values}]], cas_v -> {body})[1]", "cas_v[{position}]"),
)

_ATHENA = replace(_TRINO, name="athena", most_bytes=262_144)

DIALECTS = {
    dialect.name: dialect
    for dialect in (
        _DUCKDB,
        _POSTGRES,
        _CLICKHOUSE,
        _SPARK,
        _BIGQUERY,
        _SNOWFLAKE,
        _REDSHIFT,
        _TRINO,
        _ATHENA,
    )
}


def dialect_named(name: str) -> Dialect:
    """Return the dialect that a user names, or raise `SpecError` with the nearest name."""
    name = str(name).lower().replace("postgresql", "postgres").replace("databricks", "spark")
    check_choice("dialect", name, DIALECTS)
    return DIALECTS[name]
