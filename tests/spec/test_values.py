"""What the names and the expressions in a spec evaluate to."""

import duckdb
import numpy as np
import pandas as pd
import pytest

import cvar_anchor_scale as cas
from tests.support import SPEC_TEXT, quiet, rows, spec


def scan_means(source, **keys):
    """Scan all rows as one environment. Return each term's mean by name, and the count "rows"."""
    statistics = cas.scan(cas.Spec(target="1", environment="1", **keys), source)
    (record,) = statistics.to_arrow().to_pylist()
    return {name.removeprefix("mean_"): value for name, value in record.items()}


def compute_mean(text, source):
    """Return an expression's mean over the rows in which it has a value."""
    return scan_means(source, numeric={"f": text})["f"]


# Names


@pytest.mark.parametrize(
    ("numeric", "message"),
    [
        pytest.param({"f": "ln(monht)"}, "'monht'.*Did you mean 'month'", id="unknown column"),
        pytest.param({"f": "lnn(a)"}, r"f = 'lnn\(a\)'.*lnn", id="unknown function"),
        pytest.param({"f": "g + 1", "g": "a"}, "Move 'g' up", id="used before it is defined"),
        pytest.param({"f": "a +"}, "neither a valid SQL expression nor a column", id="unfinished"),
        pytest.param({"f": "DATE '2020-01-01'"}, "use epoch", id="not a number"),
    ],
)
def test_a_wrong_expression_is_refused_with_advice(numeric, message):
    with pytest.raises(cas.SpecError, match=message):
        cas.scan(spec(numeric=numeric), rows())


@pytest.mark.parametrize(
    "name",
    [
        "Trip Distance",
        "a-b",
        "price (usd)",
        "order",
        "driver's tip",
        'say "x"',
        "x.1",
        "2019",
        "größe",
    ],
)
def test_a_value_that_is_a_columns_name_is_that_column(name):
    # With a and b there, "a-b" would be valid as an expression too.
    assert compute_mean(name, {name: [4.0], "a": [1], "b": [1]}) == 4


@pytest.fixture(scope="module")
def means_with_reused_names():
    """The result of a spec in which x is both a column and the term that is its logarithm."""
    return scan_means(
        {"x": [np.e**2, 0.5], "Other": [3, 3]},
        where="x > 1",
        aliases={"z": ["absent", "other"]},
        define={"d": "z + 1"},
        numeric={"x": "ln(x)", "square": "x * x", "raw": "x", "f": "d * 2"},
    )


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        pytest.param("rows", 1, id="the filter keeps the first row"),
        pytest.param("x", 2, id="a term reads the column of its name"),
        pytest.param("square", 4, id="a later expression reads the term"),
        pytest.param("raw", np.e**2, id="a bare name is the column"),
        pytest.param("f", 8, id="a definition reads an alias in any letter case"),
    ],
)
def test_a_name_is_resolved_by_where_it_stands(means_with_reused_names, name, expected):
    assert means_with_reused_names[name] == pytest.approx(expected)


def test_names_that_double_at_each_step_are_refused_quickly():
    define = {"d0": "a"}
    for i in range(40):
        define[f"d{i + 1}"] = f"d{i} + d{i}"
    with pytest.raises(cas.SpecError, match="terms once its names are written out"):
        cas.scan(spec(define=define, numeric={"f": "d40"}), rows())


# Expressions


@pytest.fixture(scope="module")
def two_rows():
    return pd.DataFrame(
        {
            "n": [8, 5],
            "x": [2.5, -1.26],
            "s": ["ab", "12"],
            "t": pd.to_datetime(["2020-12-27 23:10", "2020-03-01 04:00"]),
        }
    )


@pytest.fixture(scope="module")
def connection():
    with duckdb.connect() as connection:
        yield connection


@pytest.mark.parametrize(
    "text",
    [
        "floor(log2(n))",
        "log(n) + log10(n)",
        "-n // 3",
        "-n % 3",
        "n / 4",
        "2 ** n",
        "-x ** 2",
        "greatest(x, NULL, 1)",
        "round(x, 1)",
        "x::INT",
        "n & 3",
        "CASE s WHEN 'ab' THEN 1 ELSE 0 END",
        "length(concat(s, NULL))",
        "s ILIKE 'A%'",
        "date_diff('week', t, TIMESTAMP '2021-01-04')",
        "date_part('dow', t)",
        "isodow(t)",
        "epoch(date_trunc('month', t))",
        "strftime(t, '%j')::INT",
        "n NOT IN (1, 8)",
        "[1, 2, 3][n % 3 + 1]",
        "x BETWEEN 0 AND 3",
        "try_cast(s AS INT) IS NULL",
        "hour(t + INTERVAL 90 MINUTE)",
        "x -- a comment",
        "list_sum(list_transform([1, 2], lambda v: v * x))",
        "s LIKE 'a!%' ESCAPE '!'",
        "length(s[1:1] || '{0}')",
        "{'a': x}.a",
        "hour(t + INTERVAL (n) HOUR)",
        "x IS NOT TRUE",
        "length(substr(s, n - 4))",
        "nullif(n, 8) IS NULL",
    ],
)
def test_an_expression_means_what_it_does_in_duckdb(text, two_rows, connection):
    mean_sql = f"avg(({text}\n)::DOUBLE)"  # The line break ends a comment.
    ((expected,),) = connection.from_df(two_rows).aggregate(mean_sql).fetchall()
    assert compute_mean(text, two_rows) == pytest.approx(expected, rel=1e-14)


HAZARDS = {"x": [4.0, 0.0, -1.0, np.nan]}


@pytest.mark.parametrize(
    ("keys", "n_rows"),
    [
        pytest.param({"where": "ln(x) > -5"}, 1, id="logarithm in a filter"),
        pytest.param({"where": "x > -5"}, 3, id="NaN in a filter"),
        pytest.param({"numeric": {"f": "exp(ln(x))"}}, 1, id="logarithm within a term"),
    ],
)
def test_a_row_with_undefined_arithmetic_is_left_out(keys, n_rows):
    assert scan_means(HAZARDS, **keys)["rows"] == n_rows


def test_coalesce_fills_in_for_undefined_arithmetic():
    assert compute_mean("coalesce(1 / x, 9)", HAZARDS) == (0.25 + 9 - 1 + 9) / 4


def test_integer_division_of_a_double_drops_the_fraction():
    assert compute_mean("x // 2", {"x": [7.0]}) == 3


@pytest.fixture(scope="module")
def small_and_huge():
    return {"n": np.tile([3, 2**62], 400_000)}


def test_a_value_may_fail_on_rows_that_the_filter_removes(small_and_huge):
    means = scan_means(small_and_huge, where="n < 10", numeric={"f": "(n * n)::INT"})
    assert means["rows"] == 400_000
    assert means["f"] == 9


def test_a_value_that_fails_on_a_kept_row_is_named(small_and_huge):
    with pytest.raises(cas.DataError, match=r"f = '\(n \* n\)::INT'.*out of range"):
        compute_mean("(n * n)::INT", small_and_huge)


def test_integer_arithmetic_neither_overflows_nor_rounds():
    n = 4_000_000_001
    means = scan_means(
        {"n": [n], "big": [2**62 + 1]},
        numeric={
            "square": "n * n",
            "rest": "n * n % 10",
            "fifth": "n * n * n * n * n",
            "gap": "(big + big) - 2 * (big - 1)",
        },
    )
    assert means["square"] == pytest.approx(n**2, rel=1e-15)
    assert means["rest"] == pytest.approx(1, rel=1e-15)
    assert means["fifth"] == pytest.approx(n**5, rel=1e-15)
    assert means["gap"] == pytest.approx(2, rel=1e-15)


def test_hundreds_of_columns_can_be_summed():
    ones = {f"x{i}": [1.0] for i in range(600)}
    assert compute_mean(" + ".join(ones), ones) == 600


def test_log_is_said_to_have_base_ten_once(cli, tmp_path):
    text = SPEC_TEXT.replace('"a"', '"log(a + 99)"').replace('"b"', '"LOG(b + 99)"')
    (tmp_path / "spec.toml").write_text(text)
    messages = cli("scan spec.toml rows.csv -o s.parquet").err + cli("fit s.parquet").err
    assert messages.count("base 10") == 1
    assert "a, b. Write ln(x) for the natural logarithm, or log10(x)" in messages


def test_a_logarithm_that_states_its_base_gets_no_warning():
    numeric = {"log_a": "log10(a + 99) + log(2, b + 99) + log(10, b + 99)"}
    with quiet():
        cas.scan(spec(numeric=numeric), rows())
