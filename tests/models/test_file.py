"""Model files: what they refuse, and their size."""

import json

import pytest

import cvar_anchor_scale as cas
from tests.support import rows, spec


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda d: d["models"][0]["coefficients"].pop("a"), "a model lacks the coefficient 'a'"),
        (lambda d: d["models"][1]["coefficients"].update({"kind=u": 1.0}), "'kind=u' is not in"),
        (
            lambda d: d["least_squares"]["coefficients"].pop("kind=v"),
            "1 coefficients where 2 are needed",
        ),
        (lambda d: d["models"][0].update(alpha=7), "alpha must be"),
        (lambda d: d["models"][0].update(ridge=-1), "ridge must be"),
        (lambda d: d["models"][0].update(radius=2), "cannot have radius"),
        (lambda d: d["models"][0]["tail_weights"].update({"0": -1}), "not between 0 and 1"),
    ],
)
def test_an_edit_that_no_fit_could_give_is_refused(tmp_path, edit, message):
    document = cas.fit_grid(cas.scan(spec(), rows())).to_dict()
    edit(document)
    (tmp_path / "m.json").write_text(json.dumps(document))
    with pytest.raises(cas.DataError, match=f"m.json is a damaged model file.*{message}"):
        cas.ModelGrid.load(tmp_path / "m.json")


@pytest.mark.parametrize("method", ["cvar-anchor", "group-cvar", "kl-anchor"])
def test_weights_on_many_environments_are_packed_and_come_back_exactly(tmp_path, method):
    statistics = cas.scan(spec(), rows(0, 10_000, 3_000))
    grid = cas.fit_grid(
        statistics, gamma=[1, 2], alpha=[1, 0.9, 0.5], method=method, radius=[0.1, 1]
    )
    grid.save(tmp_path / "m.json")
    cas.ModelGrid.load(tmp_path / "m.json").save(tmp_path / "again.json")
    assert cas.ModelGrid.load(tmp_path / "again.json").to_dict() == grid.to_dict()
    entries = json.loads((tmp_path / "m.json").read_text())["models"]
    bytes_each = max(len(json.dumps(own["packed_tail_weights"])) for own in entries) / 3_000
    assert bytes_each < (
        0.4 if method == "cvar-anchor" else 12
    )  # the other methods weigh gradually


def test_predict_says_how_many_predictions_are_null_and_why():
    model, frame = cas.fit(cas.scan(spec(), rows())), rows()
    frame.loc[:9, "a"], frame.loc[5:24, "kind"] = float("inf"), None
    with pytest.warns(
        cas.CvarAnchorWarning, match=r"25 of 600 predictions are null.* kind \(20\), a \(10\)"
    ):
        model.predict(frame)
