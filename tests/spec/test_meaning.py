"""Specs are equal when they mean the same, and files keep the order that the meaning depends on."""

import json
import warnings

import pytest

import cvar_anchor_scale as cas
from tests.support import ROOT, SPEC_TEXT, rows, spec

FORWARD = {"z": "ln(abs(z))", "sq": "z * z"}


def test_order_counts_only_where_it_changes_the_meaning():
    forward, backward = spec(numeric=FORWARD), spec(numeric=dict(reversed(FORWARD.items())))
    assert forward != backward
    first, second = (
        cas.scan(own, rows(i).assign(z=lambda f: f.a)) for i, own in enumerate((forward, backward))
    )
    with pytest.raises(cas.SpecError, match=r"different specs: \[numeric\] sq is"):
        first + second
    with pytest.raises(cas.SpecError, match="sq is .* in the model but"):
        cas.fit(first).evaluate(second)


@pytest.mark.parametrize(
    "changes",
    [
        {"numeric": {"b": "b", "a": "ln(a + 9)"}},
        {"numeric": {"a": "LN( (A+9) )  -- shifted", "b": '"b"'}},
        {"define": {"shifted": "a + 9", "unused": "1"}, "numeric": {"a": "ln(shifted)", "b": "b"}},
    ],
)
def test_other_words_for_the_same_spec(changes):
    plain, reworded = spec(numeric={"a": "ln(a + 9)", "b": "b"}), spec(**changes)
    assert (plain, hash(plain)) == (reworded, hash(reworded))
    assert (cas.scan(plain, rows(0)) + cas.scan(reworded, rows(1))).rows["read"] == 1200


@pytest.mark.parametrize(
    "changes",
    [
        {"where": "a > 0"},
        {"environment": ["env", "code"]},
        {"columns": {"kind": "text"}},
        {"csv": {"decimal": ","}},
    ],
)
def test_other_specs(changes):
    assert spec() != spec(**changes)


def test_a_model_file_survives_sorted_keys(tmp_path):
    frame, path = rows().assign(z=lambda f: f.a), tmp_path / "m.json"
    model = cas.fit(cas.scan(spec(numeric=FORWARD), frame))
    model.save(path)
    document = json.loads(path.read_text())
    path.write_text(json.dumps(document, sort_keys=True))
    loaded = cas.Model.load(path)
    assert (loaded, list(loaded.coefficients)) == (model, list(model.coefficients))
    assert loaded.predict(frame).tolist() == model.predict(frame).tolist()


def test_sorted_keys_in_a_file_of_format_1_are_pointed_out(tmp_path):
    document = json.loads((ROOT / "tests/fixtures/v1/models.json").read_text())
    assert "order" not in document
    document["spec"]["numeric"] |= {"a": "ln(a)", "b": "a * a"}
    (tmp_path / "m.json").write_text(json.dumps(document, sort_keys=True))
    with pytest.warns(cas.CvarAnchorWarning, match="sorted keys"):
        cas.ModelGrid.load(tmp_path / "m.json")


def test_a_dict_is_a_spec_and_a_list_is_not():
    assert cas.scan(spec().to_dict(), rows()).spec == spec()
    assert cas.sql(spec().to_dict(), table="t", dialect="duckdb") == cas.sql(
        spec(), table="t", dialect="duckdb"
    )
    with pytest.raises(cas.SpecError, match="not a list"):
        cas.scan(["y"], rows())


def test_log_is_said_to_have_base_ten_once(cli, tmp_path):
    (tmp_path / "spec.toml").write_text(
        SPEC_TEXT.replace('"a"', '"log(a + 99)"').replace('"b"', '"LOG(b + 99)"')
    )
    said = cli("scan spec.toml rows.csv -o s.parquet").err + cli("fit s.parquet").err
    assert said.count("base 10") == 1
    assert "a, b. Write ln(x) for the natural logarithm, or log10(x)" in said
    with warnings.catch_warnings():
        warnings.simplefilter("error", cas.CvarAnchorWarning)
        cas.scan(
            spec(numeric={"log_a": "log10(a + 99) + log(2, b + 99) + log(10, b + 99)"}), rows()
        )


def spec_with_interaction(**changes):
    return spec(interaction={"pair": ["a", "b"]}, **changes)


def test_specs_with_an_interaction_can_differ_in_their_filter():
    early = cas.scan(spec_with_interaction(where="month < 2"), rows())
    late = cas.scan(spec_with_interaction(where="month >= 2"), rows())
    model = cas.fit(early)
    on_rows = model.evaluate(cas.scan(spec_with_interaction(), rows().query("month >= 2")))
    assert model.evaluate(late).mean_risk == pytest.approx(on_rows.mean_risk)
    with pytest.raises(cas.SpecError, match="different specs: where is"):
        early + late


@pytest.mark.parametrize(
    ("table", "entry", "changes"),
    [
        ("periodic", {"period": 3600}, {"period": 3600.004}),
        ("periodic", {"period": 0.3}, {"period": 0.1 + 0.2}),
        ("spline", {"knots": [0, 0.3]}, {"knots": [0, 0.1 + 0.2]}),
        ("spline", {"knots": [0, 1, 2], "degree": 2}, {"knots": [0, 2], "degree": 3}),
        ("spline", {"knots": [0, 1], "missing": 0.3}, {"missing": 0.1 + 0.2}),
        ("numeric", {"clip": [0, 0.3]}, {"clip": [0, 0.1 + 0.2]}),
    ],
)
def test_options_are_compared_to_the_last_bit(table, entry, changes):
    ours = cas.scan(spec(**{table: {"t": {"of": "a", **entry}}}), rows())
    theirs = cas.scan(spec(**{table: {"t": {"of": "a", **entry, **changes}}}), rows(1))
    with pytest.raises(cas.SpecError, match="t is .* in the model but"):
        cas.fit(ours).evaluate(theirs)
    with pytest.raises(cas.SpecError, match="different specs"):
        ours + theirs


def test_a_whole_period_may_be_written_with_a_point():
    whole, with_point = (spec(periodic={"t": {"of": "a", "period": p}}) for p in (24, 24.0))
    assert whole == with_point
