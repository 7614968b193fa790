"""Specs are equal when they mean the same, and files keep the order that the meaning depends on."""

import json

import pytest

import cvar_anchor_scale as cas
from tests.support import ROOT, rows, spec

# A name means the term above it, if there is one. So the first squares the logarithm, and the
# second squares the column.
LOG_FIRST = {"z": "ln(abs(z))", "sq": "z * z"}
SQUARE_FIRST = {"sq": "z * z", "z": "ln(abs(z))"}


def draw_rows_with_z(seed=0):
    frame = rows(seed)
    return frame.assign(z=frame.a)


def assert_incompatible(ours, theirs, *, merge_message, evaluate_message):
    """Assert that two statistics do not add up, and that a fit of ours refuses theirs."""
    with pytest.raises(cas.SpecError, match=merge_message):
        ours + theirs
    model = cas.fit(ours)
    with pytest.raises(cas.SpecError, match=evaluate_message):
        model.evaluate(theirs)


# The same meaning


@pytest.mark.parametrize(
    "changes",
    [
        pytest.param({"numeric": {"b": "b", "a": "ln(a + 9)"}}, id="order"),
        pytest.param({"numeric": {"a": "LN( (A+9) )  -- shifted", "b": '"b"'}}, id="spelling"),
        pytest.param(
            {
                "define": {"shifted": "a + 9", "unused": "1"},
                "numeric": {"a": "ln(shifted)", "b": "b"},
            },
            id="definitions",
        ),
    ],
)
def test_other_words_make_the_same_spec(changes):
    plain = spec(numeric={"a": "ln(a + 9)", "b": "b"})
    reworded = spec(**changes)
    assert plain == reworded
    assert hash(plain) == hash(reworded)
    merged = cas.scan(plain, rows(0)) + cas.scan(reworded, rows(1))
    assert merged.rows["read"] == 1200


def test_a_whole_period_may_be_written_with_a_point():
    whole = spec(periodic={"t": {"of": "a", "period": 24}})
    with_point = spec(periodic={"t": {"of": "a", "period": 24.0}})
    assert whole == with_point


# Another meaning


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("where", "a > 0"),
        ("environment", ["env", "code"]),
        ("columns", {"kind": "text"}),
        ("csv", {"decimal": ","}),
    ],
)
def test_a_key_besides_the_terms_makes_another_spec(key, value):
    assert spec() != spec(**{key: value})


def test_order_counts_where_it_changes_the_meaning():
    log_first = spec(numeric=LOG_FIRST)
    square_first = spec(numeric=SQUARE_FIRST)
    assert log_first != square_first
    assert_incompatible(
        cas.scan(log_first, draw_rows_with_z(0)),
        cas.scan(square_first, draw_rows_with_z(1)),
        merge_message=r"different specs: \[numeric\] sq is",
        evaluate_message="sq is .* in the model but",
    )


NEARLY_0_3 = 0.1 + 0.2  # the next double above 0.3

# A term's table, its options, and the changes that make it another term.
NEAR_MISSES = {
    "seventh digit of a period": ("periodic", {"period": 3600}, {"period": 3600.004}),
    "period": ("periodic", {"period": 0.3}, {"period": NEARLY_0_3}),
    "knot": ("spline", {"knots": [0, 0.3]}, {"knots": [0, NEARLY_0_3]}),
    "splines of one size": (
        "spline",
        {"knots": [0, 1, 2], "degree": 2},
        {"knots": [0, 2], "degree": 3},
    ),
    "missing": ("spline", {"knots": [0, 1], "missing": 0.3}, {"missing": NEARLY_0_3}),
    "clip": ("numeric", {"clip": [0, 0.3]}, {"clip": [0, NEARLY_0_3]}),
}


@pytest.mark.parametrize(("table", "options", "changes"), NEAR_MISSES.values(), ids=NEAR_MISSES)
def test_options_are_compared_to_the_last_bit(table, options, changes):
    our_entry = {"of": "a"} | options
    their_entry = our_entry | changes
    assert_incompatible(
        cas.scan(spec(**{table: {"t": our_entry}}), rows(0)),
        cas.scan(spec(**{table: {"t": their_entry}}), rows(1)),
        merge_message="different specs",
        evaluate_message="t is .* in the model but",
    )


def scan_with_interaction(frame, **changes):
    return cas.scan(spec(interaction={"pair": ["a", "b"]}, **changes), frame)


def test_a_model_with_an_interaction_is_evaluated_under_another_filter():
    model = cas.fit(scan_with_interaction(rows(), where="month < 2"))
    filtered_by_spec = scan_with_interaction(rows(), where="month >= 2")
    filtered_before = scan_with_interaction(rows().query("month >= 2"))
    expected = model.evaluate(filtered_before).mean_risk
    assert model.evaluate(filtered_by_spec).mean_risk == pytest.approx(expected)


def test_statistics_with_an_interaction_do_not_merge_under_another_filter():
    early = scan_with_interaction(rows(), where="month < 2")
    late = scan_with_interaction(rows(), where="month >= 2")
    with pytest.raises(cas.SpecError, match="different specs: where is"):
        early + late


# Files whose keys some other program has sorted


def test_a_model_file_survives_sorted_keys(tmp_path):
    frame = draw_rows_with_z()
    model = cas.fit(cas.scan(spec(numeric=LOG_FIRST), frame))
    path = tmp_path / "m.json"
    model.save(path)
    document = json.loads(path.read_text())
    path.write_text(json.dumps(document, sort_keys=True))

    loaded = cas.Model.load(path)
    assert loaded == model
    assert list(loaded.coefficients) == list(model.coefficients)
    assert loaded.predict(frame).tolist() == model.predict(frame).tolist()


def test_sorted_keys_in_a_file_of_format_1_are_pointed_out(tmp_path):
    document = json.loads((ROOT / "tests/fixtures/v1/models.json").read_text())
    assert "order" not in document
    document["spec"]["numeric"] |= {"a": "ln(a)", "b": "a * a"}  # b depends on the order.
    (tmp_path / "m.json").write_text(json.dumps(document, sort_keys=True))
    with pytest.warns(cas.CvarAnchorWarning, match="sorted keys"):
        cas.ModelGrid.load(tmp_path / "m.json")
