import csv
import json
import re
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import cvar_anchor_scale as cas
from tests.support import by_environment, cvar, residuals, rows, spec

RICH = spec(categorical={"kind": "kind", "code": "code"}, partition="month")


def test_evaluation_equals_the_rows():
    model = cas.fit(cas.scan(RICH, rows()), gamma=3, alpha=0.2)
    new = rows(1, 900, 20).replace({"kind": {"u": "new"}})
    with pytest.warns(
        cas.CvarAnchorWarning, match=rf"kind=new \({(new.kind == 'new').sum()} rows\)"
    ):
        found = model.evaluate(cas.scan(RICH, new), tail=0.13)
    means, shares = by_environment(residuals(model, new), new.env)
    risks, table = by_environment(residuals(model, new) ** 2, new.env)[0], found.to_pandas()
    np.testing.assert_allclose(
        table[["squared_mean", "variance", "risk"]].T,
        [means**2, risks - means**2, risks],
        rtol=1e-10,
    )
    assert (found.mean_risk, found.tail_risk, found.worst_risk) == pytest.approx(
        (shares @ risks, cvar(risks, shares, 0.13), risks.max()), rel=1e-12
    )


def test_unseen_levels_are_counted_in_rows_not_weight():
    model, new = cas.fit(cas.scan(spec(), rows())), rows(count=7).assign(kind="new")
    with pytest.warns(cas.CvarAnchorWarning, match=r"\(7 rows\)"):
        model.evaluate(cas.scan(spec(weight="0.25"), new))


def test_evaluation_needs_the_same_features_but_not_the_same_environments():
    model = cas.fit(cas.scan(spec(), rows()))
    assert (
        len(model.evaluate(cas.scan(spec(environment="month", where="a > 0"), rows())).environments)
        == 4
    )
    for statistics, message in (
        (cas.scan(spec(numeric={"a": "2 * a", "b": "b"}), rows()), "a is a in the model but 2 . a"),
        (cas.scan(spec(target="-y"), rows()), "The target"),
        (cas.scan(spec(), rows()).subset(features=["a", "kind"]), "lack b"),
        (cas.scan(spec(), rows()).subset(features=["a", "b"]), "kind is"),
        (cas.scan(spec(), rows(), pooled=True), "without --pooled"),
    ):
        with pytest.raises(cas.SpecError, match=message):
            model.evaluate(statistics)


def test_pooled_statistics_and_feature_subsets_give_the_same_fit():
    full, pooled = (cas.scan(RICH, rows(), pooled=pooled) for pooled in (False, True))
    assert cas.fit(pooled, gamma=5).coefficients == pytest.approx(
        cas.fit(full, gamma=5).coefficients, rel=1e-9
    )
    small = cas.fit(full, features=["b", "kind"])
    assert small.coefficients == pytest.approx(
        cas.fit(cas.scan(spec(numeric={"b": "b"}), rows())).coefficients, rel=1e-9
    )
    np.testing.assert_allclose(
        small.predict(rows()[["b", "kind"]]), rows().y - residuals(small, rows())
    )


@pytest.mark.parametrize("convert", [lambda frame: frame, pl.from_pandas, pa.Table.from_pandas])
def test_predictions_need_no_target_and_ignore_the_filter(convert):
    model = cas.fit(
        cas.scan(spec(where="a > 0", periodic={"m": {"of": "month", "period": 12}}), rows())
    )
    new = rows(1).assign(
        m_sin1=lambda f: np.sin(f.month * np.pi / 6), m_cos1=lambda f: np.cos(f.month * np.pi / 6)
    )
    new.loc[0, "a"], new.loc[1, "b"], new.loc[2, "kind"], new.loc[3, "kind"] = (
        np.nan,
        np.inf,
        None,
        "unseen",
    )
    expected = (new.y - residuals(model, new)).to_numpy(copy=True)
    expected[:3] = np.nan
    with pytest.warns(cas.CvarAnchorWarning, match=r"kind=unseen \(1 rows\)"):
        np.testing.assert_allclose(
            model.predict(convert(new[["a", "b", "kind", "month"]])), expected, atol=1e-12
        )
    assert model.predict(convert(new[:0])).shape == (0,)


def test_predicting_files_keeps_order_and_columns(tmp_path):
    model = cas.fit(cas.scan(spec(numeric={"a": "a * 1", "b": "b"}), rows()))
    frame = rows(2, 700_000).rename_axis("id").reset_index()
    frame.loc[5, "a"] = np.nan
    frame[:300_001].astype({"id": "int32"}).to_parquet(
        tmp_path / "b.parquet", row_group_size=70_000
    )
    frame[300_001:].to_parquet(tmp_path / "a.parquet")
    assert model.predict_to(
        [tmp_path / "b.parquet", tmp_path / "a.parquet"],
        tmp_path / "out.parquet",
        keep=["id", "kind"],
    ) == len(frame)
    out = pq.read_table(tmp_path / "out.parquet")
    assert (out.column_names, out["prediction"].null_count) == (["id", "kind", "prediction"], 1)
    assert (out["id"].to_numpy() == frame.id).all()
    np.testing.assert_allclose(
        out["prediction"].to_numpy(), frame.y - residuals(model, frame), atol=1e-12
    )


def test_csv_output_holds_no_formula_and_loses_no_row(tmp_path):
    model, names = cas.fit(cas.scan(spec(), rows())), ["=1+1", "@x", "-5", "-a", "007"]
    frame = rows(count=5).assign(**{"=name": names, "a": [np.nan, 1, 1, 1, 1]})
    model.predict_to(frame, tmp_path / "out.csv", keep="=name")
    with open(tmp_path / "out.csv") as stream:
        assert [row[0] for row in csv.reader(stream)] == [
            "'=name",
            "'=1+1",
            "'@x",
            "-5",
            "'-a",
            "007",
        ]
    model.predict_to(frame, tmp_path / "alone.csv.gz")
    assert pd.read_csv(tmp_path / "alone.csv.gz").prediction.isna().tolist() == [
        True,
        False,
        False,
        False,
        False,
    ]


def test_models_survive_their_file(tmp_path):
    grid = cas.fit_grid(cas.scan(RICH, rows()), gamma=[0, 2, np.inf], alpha=[1, 0.25])
    grid.save(tmp_path / "m.json")
    loaded = cas.ModelGrid.load(tmp_path / "m.json")
    assert (list(loaded), loaded.to_dict()) == (list(grid), grid.to_dict())
    assert json.loads((tmp_path / "m.json").read_text())["models"][-1]["gamma"] == "inf"
    assert (
        cas.Model.load(tmp_path / "m.json", gamma=2, alpha=0.25).tail_weights
        == grid[3].tail_weights
    )
    with pytest.raises(cas.SpecError, match="2 models match"):
        cas.Model.load(tmp_path / "m.json", gamma=2)


@pytest.mark.parametrize(
    ("edit", "error", "message"),
    [
        (lambda d: d.update(format_version=3), cas.DataError, "Upgrade"),
        (
            lambda d: d["spec"]["numeric"].update(a="(FROM read_text('secret'))"),
            cas.SpecError,
            "scalar expression",
        ),
        (
            lambda d: d["models"][0]["coefficients"].update(a="1); DROP"),
            cas.DataError,
            "not a finite number",
        ),
        (lambda d: d["models"][0]["coefficients"].update(z=1), cas.DataError, "not in its spec"),
        (lambda d: d["models"][0].pop("intercept"), cas.DataError, "lacks the key 'intercept'"),
        (lambda d: d.clear(), cas.DataError, "not a model file"),
    ],
)
def test_a_wrong_model_file(tmp_path, edit, error, message):
    document = cas.fit_grid(cas.scan(spec(), rows())).to_dict()
    edit(document)
    (tmp_path / "m.json").write_text(json.dumps(document))
    with pytest.raises(error, match=f"m.json.*{message}"):
        cas.ModelGrid.load(tmp_path / "m.json")


def test_notebook_displays_and_tables():
    statistics = cas.scan(spec(), rows().replace({"kind": {"v": "<b>"}}))
    grid = cas.fit_grid(statistics)
    n_rows_by_result = {
        statistics: 12,
        grid: 6,
        grid[0].evaluate(statistics): 12,
        cas.coverage(statistics, statistics, alpha=1): 12,
    }
    for result, n_rows in n_rows_by_result.items():
        assert len(result.to_pandas()) == len(result.to_arrow()) == n_rows
        assert result._repr_html_().count("<tr>") == 1 + n_rows
        assert "<b>" not in result._repr_html_()
        assert len(repr(result)) < 160


def test_a_notebook_lists_the_terms_by_importance():
    selection = cas.select(cas.scan(spec(), rows()), gamma=1)
    for result in (selection, selection.model):
        assert len(result.to_pandas()) == 5
        first_cells = re.findall("<tr><td>(.*?)</td>", result._repr_html_())
        assert first_cells[:3] == list(selection.importances)


def test_a_tail_of_noise_is_warned_of():
    noise = rows(0, 2000, 200).assign(y=np.random.default_rng(0).normal(size=2000))
    with pytest.warns(cas.CvarAnchorWarning, match="sampling noise"):
        cas.fit(cas.scan(spec(), noise))
    with warnings.catch_warnings(action="error"):
        cas.fit(cas.scan(spec(), noise.assign(y=noise.y + noise.env % 5)))


def test_the_debiased_fit_is_a_local_optimum_and_says_so():
    frame = rows(3, 600, 40)
    with pytest.warns(cas.CvarAnchorWarning, match="local optimum"):
        model = cas.fit(cas.scan(spec(), frame), method="debiased-anchor", gamma=3, alpha=0.25)

    def objective(residual):
        means, shares = by_environment(residual, frame.env)
        variances = by_environment(residual**2, frame.env)[0] - means**2
        return shares @ variances + 3 * cvar(means**2 - variances / 14, shares, 0.25)

    best = residuals(model, frame)
    assert model.gap is None
    assert objective(best) == pytest.approx(model.objective, rel=1e-8)
    for step in np.random.default_rng(0).normal(0, 1e-3, (100, 3)):
        assert objective(
            best + step[0] + step[1] * frame.a + step[2] * frame.b
        ) >= model.objective * (1 - 1e-8)
