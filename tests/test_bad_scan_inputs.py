"""Odd specs, arguments and store files end in an error of ours, or do no harm."""

import json

import pytest

import cvar_anchor_scale as cas

BEYOND_DOUBLES = 10**400
PLAIN_SPEC = {"target": "y", "environment": "zone"}
ROWS = {"y": [1.0, 2.0, 4.0], "zone": [1, 1, 2], "details": ['{"x": [7, 8]}'] * 3}


@pytest.mark.parametrize(
    "text",
    ["a->'$.x[?(@)]'", "json_extract(a, '$.x[0,1]')", "(SELECT a->'$.x[?(@)]')"],
    ids=["filter", "list", "inside other refused syntax"],
)
def test_a_json_path_that_searches_is_refused_with_one_that_works(text):
    with pytest.raises(cas.SpecError, match=r"\[numeric\] size .* JSON path .* '\$\.x\[0\]'"):
        cas.Spec(**PLAIN_SPEC, numeric={"size": text})


def test_a_json_path_of_keys_and_indices_is_computed():
    spec = cas.Spec(target="y", environment="details->'$.x[0]'")
    assert cas.scan(spec, ROWS).environments == ["7"]


@pytest.mark.parametrize(
    ("table", "option", "value"),
    [
        pytest.param("periodic", "period", BEYOND_DOUBLES, id="period"),
        pytest.param("numeric", "missing", -BEYOND_DOUBLES, id="missing"),
        pytest.param("numeric", "clip", [0, BEYOND_DOUBLES], id="clip"),
        pytest.param("spline", "knots", [0, BEYOND_DOUBLES], id="knots"),
        pytest.param("categorical", "min_rows", BEYOND_DOUBLES, id="min_rows"),
    ],
)
def test_an_option_beyond_the_largest_double_is_refused_by_name(table, option, value):
    terms = {table: {"size": {"of": "x", option: value}}}
    with pytest.raises(cas.SpecError, match=rf"\[{table}\] size: {option} is too large.*1e308"):
        cas.Spec(**PLAIN_SPEC, **terms)


def test_merging_with_what_is_not_statistics_names_its_type():
    statistics = cas.scan(PLAIN_SPEC, ROWS)
    with pytest.raises(cas.SpecError, match="Expected Statistics, not list"):
        statistics.merge([statistics])


@pytest.mark.parametrize(
    "damage",
    [
        pytest.param(lambda address, stamp: {address: []}, id="empty record"),
        pytest.param(lambda address, stamp: {address: [stamp]}, id="no digest"),
        pytest.param(lambda address, stamp: {address: [stamp, 1]}, id="number as digest"),
        pytest.param(lambda address, stamp: {address: None}, id="null record"),
        pytest.param(lambda address, stamp: [[1, [stamp, "a"]]], id="list of pairs"),
    ],
)
def test_a_misshapen_versions_file_is_written_again(damage, tmp_path):
    source = tmp_path / "rows.csv"
    source.write_text("y,zone\n1,1\n2,1\n4,2\n")
    store = tmp_path / "store"
    versions_file = store / "versions.json"
    cas.scan(PLAIN_SPEC, source, store=store)
    sound_versions = json.loads(versions_file.read_text())
    ((address, (stamp, _digest)),) = sound_versions.items()
    versions_file.write_text(json.dumps(damage(address, stamp)))

    statistics = cas.scan(PLAIN_SPEC, source, store=store)

    assert statistics.rows["used"] == 3
    assert json.loads(versions_file.read_text()) == sound_versions
