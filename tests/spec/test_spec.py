import copy
import dataclasses
import json
import pickle

import duckdb
import numpy as np
import pandas as pd
import pytest

import cvar_anchor_scale as cas
from tests.support import SPEC_TEXT, TAXI, rows, spec


def mean_of(frame, **keys):
    table = (
        cas.scan(cas.Spec(**{"target": "1", "environment": "1"} | keys), frame)
        .to_arrow()
        .to_pylist()[0]
    )
    return {name.removeprefix("mean_"): value for name, value in table.items()}


@pytest.mark.parametrize(
    "text",
    [
        "(SELECT 1)", "a + (SELECT max(a) FROM t)", "a IN (SELECT 1)", "EXISTS (FROM t)", "SELECT 1", "sum(a)",
        "a - avg(a)", "fsum(a)", "geomean(a)", "list(a)", "row_number() OVER ()", "lag(a) OVER ()", "1; DROP TABLE t",
        "1); COPY t TO 'f'; --", "read_csv('f')", "read_text('f')", "a FROM read_text('f')", "unnest([1, 2])",
        "COLUMNS(*)", "*", "random()", "now()", "current_date", "nextval('s')", "current_setting('threads')",
        "getenv('HOME')", "?", "ln(a", "1 UNION SELECT 2", "pg_get_viewdef(1)", "", 3,
    ],
)  # fmt: skip
def test_only_scalar_expressions_load(text):
    with pytest.raises(cas.SpecError, match=r"\[numeric\] f must be"):
        spec(numeric={"f": text})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SPEC_TEXT.replace("target", "tagret"), "'tagret'.*Did you mean 'target'"),
        (SPEC_TEXT + '[periodic]\nh = {of = "a", perod = 2}', "Did you mean 'period'"),
        (SPEC_TEXT + '[periodic]\nh = {of = "a", period = 0}', "positive number"),
        (SPEC_TEXT + '[define]\na = "1"', "'a' is given twice"),
        (SPEC_TEXT + '[anchors]\nz = "a"', "not both"),
        (SPEC_TEXT + '[csv]\ndecimal = ";"', "decimal must be"),
        (SPEC_TEXT + '[csv]\nencoding = "klingon"', "unknown"),
        ('target = "y"', "environment"),
        ('environment = "y"', "needs the key 'target'"),
        ("target = ", "not valid TOML"),
    ],
)
def test_a_wrong_spec_names_the_file_and_the_fix(tmp_path, text, message):
    (tmp_path / "s.toml").write_text(text)
    with pytest.raises(cas.SpecError, match=f"s.toml.*{message}"):
        cas.Spec.load(tmp_path / "s.toml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_spec_from_a_windows_editor(tmp_path, encoding):
    (tmp_path / "s.toml").write_bytes(SPEC_TEXT.replace("\n", "\r\n").encode(encoding))
    assert cas.Spec.load(tmp_path / "s.toml") == spec()


def test_a_spec_survives_its_dict():
    full = spec(
        environment=["env", "month"],
        weight="w",
        categorical={"kind": {"of": "kind", "baseline": 0}},
        csv={"null": [], "skip": 0},
    )
    for own in (
        full,
        cas.Spec.load(TAXI),
        spec(environment=None, anchors={"u": "a", "v": {"of": "b", "categorical": True}}),
    ):
        assert cas.Spec.from_dict(own.to_dict()) == own


@pytest.mark.parametrize(
    ("numeric", "message"),
    [
        ({"f": "ln(monht)"}, "'monht'.*Did you mean 'month'"),
        ({"f": "lnn(a)"}, "f = 'lnn\\(a\\)'.*lnn"),
        ({"f": "g + 1", "g": "a"}, "Move 'g' up"),
        ({"f": "a +"}, "neither a valid SQL expression nor a column"),
        ({"f": "DATE '2020-01-01'"}, "use epoch"),
    ],
)
def test_a_wrong_name_gets_the_nearest_right_one(numeric, message):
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
    assert mean_of({name: [4.0], "a": [1], "b": [1]}, numeric={"f": name})["f"] == 4


def test_what_each_name_means():
    found = mean_of(
        {"x": [np.e**2, 0.5], "Other": [3, 3]},
        where="x > 1",
        aliases={"z": ["absent", "other"]},
        define={"d": "z + 1"},
        numeric={"x": "ln(x)", "square": "x * x", "raw": "x", "f": "d * 2"},
    )
    assert [found[name] for name in ("rows", "x", "square", "raw", "f")] == pytest.approx(
        [1, 2, 4, np.e**2, 8]
    )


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
def test_an_expression_means_what_it_does_in_duckdb(text):
    frame = pd.DataFrame(
        {
            "n": [8, 5],
            "x": [2.5, -1.26],
            "s": ["ab", "12"],
            "t": pd.to_datetime(["2020-12-27 23:10", "2020-03-01 04:00"]),
        }
    )
    expected = (
        duckdb.connect().from_df(frame).aggregate(f"avg(({text}\n)::DOUBLE)").fetchall()[0][0]
    )
    assert mean_of(frame, numeric={"f": text})["f"] == pytest.approx(expected, rel=1e-14)


def test_undefined_arithmetic_is_missing_everywhere():
    frame = {"x": [4.0, 0.0, -1.0, np.nan]}
    assert mean_of(frame, where="ln(x) > -5")["rows"] == 1
    assert mean_of(frame, where="x > -5")["rows"] == 3
    assert mean_of(frame, numeric={"f": "exp(ln(x))"})["rows"] == 1
    assert mean_of(frame, numeric={"f": "coalesce(1 / x, 9)"})["f"] == (0.25 + 9 - 1 + 9) / 4
    assert mean_of({"x": [7.0]}, numeric={"f": "x // 2"})["f"] == 3


def test_a_value_may_fail_on_rows_that_the_filter_removes():
    frame = {"n": np.tile([3, 2**62], 400_000)}
    found = mean_of(frame, where="n < 10", numeric={"f": "(n * n)::INT"})
    assert (found["rows"], found["f"]) == (400_000, 9)
    with pytest.raises(cas.DataError, match=r"f = '\(n \* n\)::INT'.*out of range"):
        mean_of(frame, numeric={"f": "(n * n)::INT"})


def test_integer_arithmetic_neither_overflows_nor_rounds():
    frame = {"n": [4_000_000_001], "big": [2**62 + 1]}
    numeric = {
        "square": "n * n",
        "rest": "n * n % 10",
        "fifth": "n * n * n * n * n",
        "gap": "(big + big) - 2 * (big - 1)",
    }
    found = mean_of(frame, numeric=numeric)
    assert [found[name] for name in numeric] == pytest.approx(
        [4_000_000_001**2, 1, 4_000_000_001**5, 2], rel=1e-15
    )


def test_a_sum_of_many_columns():
    frame = {f"x{i}": [1.0] for i in range(600)}
    assert mean_of(frame, numeric={"f": " + ".join(frame)})["f"] == 600


def test_names_that_double_at_each_step_are_refused_quickly():
    define = {"d0": "a"} | {f"d{i + 1}": f"d{i} + d{i}" for i in range(40)}
    with pytest.raises(cas.SpecError, match="terms once its names are written out"):
        cas.scan(spec(define=define, numeric={"f": "d40"}), rows())


@pytest.mark.parametrize(
    "change",
    [
        lambda table: table.__setitem__("b", "x"),
        lambda table: table.__delitem__("a"),
        lambda table: table.__ior__({"b": "x"}),
        lambda table: table.update(b="x"),
        lambda table: table.setdefault("b", "x"),
        lambda table: table.pop("a"),
        lambda table: table.popitem(),
        lambda table: table.clear(),
    ],
)
def test_the_tables_of_a_spec_cannot_be_changed(change):
    original = cas.Spec(target="y", environment="env", numeric={"a": "a"})
    for frozen in (original, copy.deepcopy(original), pickle.loads(pickle.dumps(original))):
        with pytest.raises(TypeError, match="cannot be changed"):
            change(frozen.numeric)
        assert frozen.numeric == {"a": "a"}


def test_the_tables_of_a_spec_still_serve_as_dicts():
    frozen = cas.Spec(target="y", environment="env", numeric={"a": "a"})
    assert json.dumps(frozen.numeric) == '{"a": "a"}'
    wider = dataclasses.replace(frozen, numeric=frozen.numeric | {"b": "b"})
    assert wider.numeric_names() == ["a", "b"]
