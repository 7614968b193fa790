"""What loads as a spec, how a wrong one is refused, and that a loaded one cannot be changed."""

import copy
import dataclasses
import json
import operator
import pickle

import pytest

import cvar_anchor_scale as cas
from tests.support import SPEC_TEXT, TAXI, rows, spec

QUERIES = [
    "(SELECT 1)",
    "a + (SELECT max(a) FROM t)",
    "a IN (SELECT 1)",
    "EXISTS (FROM t)",
    "SELECT 1",
    "1 UNION SELECT 2",
    "1; DROP TABLE t",
    "1); COPY t TO 'f'; --",
]
ACROSS_ROWS = [
    "sum(a)",
    "a - avg(a)",
    "fsum(a)",
    "geomean(a)",
    "list(a)",
    "row_number() OVER ()",
    "lag(a) OVER ()",
]
MANY_VALUES = [
    "read_csv('f')",
    "read_text('f')",
    "a FROM read_text('f')",
    "unnest([1, 2])",
    "COLUMNS(*)",
    "*",
]
NOT_FROM_THE_ROW = [
    "random()",
    "now()",
    "current_date",
    "nextval('s')",
    "current_setting('threads')",
    "getenv('HOME')",
    "pg_get_viewdef(1)",
    "?",
]
MALFORMED = ["ln(a", "", 3]


@pytest.mark.parametrize("text", QUERIES + ACROSS_ROWS + MANY_VALUES + NOT_FROM_THE_ROW + MALFORMED)
def test_only_scalar_expressions_load(text):
    with pytest.raises(cas.SpecError, match=r"\[numeric\] f must be"):
        spec(numeric={"f": text})


# Each mistake's file, and what the message says after the file's name.
WRONG_FILES = {
    "misspelt key": (SPEC_TEXT.replace("target", "tagret"), "'tagret'.*Did you mean 'target'"),
    "misspelt option": (
        SPEC_TEXT + '[periodic]\nh = {of = "a", perod = 2}',
        "Did you mean 'period'",
    ),
    "zero period": (SPEC_TEXT + '[periodic]\nh = {of = "a", period = 0}', "positive number"),
    "repeated name": (SPEC_TEXT + '[define]\na = "1"', "'a' is given twice"),
    "anchors and environment": (SPEC_TEXT + '[anchors]\nz = "a"', "not both"),
    "decimal mark": (SPEC_TEXT + '[csv]\ndecimal = ";"', "decimal must be"),
    "encoding": (SPEC_TEXT + '[csv]\nencoding = "klingon"', "unknown"),
    "no environment": ('target = "y"', "environment"),
    "no target": ('environment = "y"', "needs the key 'target'"),
    "not TOML": ("target = ", "not valid TOML"),
}


@pytest.mark.parametrize(("text", "message"), WRONG_FILES.values(), ids=WRONG_FILES)
def test_a_wrong_spec_names_the_file_and_the_fix(tmp_path, text, message):
    (tmp_path / "s.toml").write_text(text)
    with pytest.raises(cas.SpecError, match=f"s.toml.*{message}"):
        cas.Spec.load(tmp_path / "s.toml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_spec_from_a_windows_editor_loads(tmp_path, encoding):
    (tmp_path / "s.toml").write_bytes(SPEC_TEXT.replace("\n", "\r\n").encode(encoding))
    assert cas.Spec.load(tmp_path / "s.toml") == spec()


# Specs as dicts


@pytest.mark.parametrize(
    "changes",
    [
        pytest.param(
            {
                "environment": ["env", "month"],
                "weight": "w",
                "categorical": {"kind": {"of": "kind", "baseline": 0}},
                "csv": {"null": [], "skip": 0},
            },
            id="options that are zero or empty",
        ),
        pytest.param(
            {"environment": None, "anchors": {"u": "a", "v": {"of": "b", "categorical": True}}},
            id="anchors",
        ),
    ],
)
def test_a_spec_survives_its_dict(changes):
    original = spec(**changes)
    assert cas.Spec.from_dict(original.to_dict()) == original


def test_the_taxi_spec_survives_its_dict():
    original = cas.Spec.load(TAXI)
    assert cas.Spec.from_dict(original.to_dict()) == original


def test_scan_takes_a_dict_for_a_spec():
    assert cas.scan(spec().to_dict(), rows()).spec == spec()


def test_sql_takes_a_dict_for_a_spec():
    expected = cas.sql(spec(), table="t", dialect="duckdb")
    assert cas.sql(spec().to_dict(), table="t", dialect="duckdb") == expected


def test_a_list_is_no_spec():
    with pytest.raises(cas.SpecError, match="not a list"):
        cas.scan(["y"], rows())


# The tables of a spec


@pytest.fixture(scope="module")
def small_spec():
    return cas.Spec(target="y", environment="env", numeric={"a": "a"})


CHANGES = {
    "set": lambda table: operator.setitem(table, "b", "x"),
    "del": lambda table: operator.delitem(table, "a"),
    "|=": lambda table: operator.ior(table, {"b": "x"}),
    "update": lambda table: table.update(b="x"),
    "setdefault": lambda table: table.setdefault("b", "x"),
    "pop": lambda table: table.pop("a"),
    "popitem": lambda table: table.popitem(),
    "clear": lambda table: table.clear(),
}
COPIES = {
    "original": lambda original: original,
    "deep copy": copy.deepcopy,
    "unpickled": lambda original: pickle.loads(pickle.dumps(original)),
}


@pytest.mark.parametrize("make_copy", COPIES.values(), ids=COPIES)
@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_the_tables_of_a_spec_cannot_be_changed(small_spec, change, make_copy):
    frozen = make_copy(small_spec)
    with pytest.raises(TypeError, match="cannot be changed"):
        change(frozen.numeric)
    assert frozen.numeric == {"a": "a"}


def test_a_table_is_written_as_json_like_a_dict(small_spec):
    assert json.dumps(small_spec.numeric) == '{"a": "a"}'


def test_a_table_can_be_extended_into_a_new_spec(small_spec):
    wider = dataclasses.replace(small_spec, numeric=small_spec.numeric | {"b": "b"})
    assert wider.numeric_names() == ["a", "b"]
