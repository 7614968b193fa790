"""A new kind of term takes one class and its keyword in `Spec`. This one exists only here."""

from dataclasses import dataclass
from typing import ClassVar

import duckdb
import numpy as np
import pytest

import cvar_anchor_scale as cas
from cvar_anchor_scale import plots
from cvar_anchor_scale.scanning import reducer
from cvar_anchor_scale.spec import document
from cvar_anchor_scale.spec.spec import fill_spec
from cvar_anchor_scale.terms.basis import Basis
from cvar_anchor_scale.terms.formula import X
from cvar_anchor_scale.terms.term import Term
from tests.support import assert_same, rows


@dataclass(frozen=True)
class Stairs(Term):
    """A constant effect below `start`, from there up to `stop`, and beyond."""

    keyword: ClassVar[str] = "stairs"

    start: float = 0
    stop: float = 1

    def build_basis(self):
        return Basis(
            cell=X.bucket([self.start, self.stop]),
            local_values=(),
            monomials=((),),
            weights=np.ones((3, 1, 1)),
            sums_to_one=True,
        )


@dataclass(frozen=True)
class Ramp(Term):
    """A parabola that is flat outside of [-width, width]. It has no cells."""

    keyword: ClassVar[str] = "ramp"

    width: float = 1

    def build_basis(self):
        held = X.clip(-self.width, self.width)
        return Basis.of_columns([held, held * held])


@pytest.fixture(scope="module", autouse=True)
def add_keywords():
    """Stand in for adding the two kinds to `TERM_KINDS`, and their keywords to `Spec`."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cas.Spec, "__init__", lambda spec, **keys: fill_spec(spec, keys))
        # Specs that other tests have left in caches get the empty tables from the class.
        patch.setattr(cas.Spec, "stairs", {}, raising=False)
        patch.setattr(cas.Spec, "ramp", {}, raising=False)
        document.TERM_KINDS.extend([Stairs, Ramp])
        yield
        del document.TERM_KINDS[-2:]


def make_spec(stop=1.5):
    return cas.Spec(
        target="y",
        environment="env",
        stairs={"steps": {"of": "a", "start": -1, "stop": stop}},
        ramp={"bend": {"of": "b", "width": 2}},
        categorical={"kind": "kind"},
        interaction={"steps_by_kind": ["steps", "kind"], "bend_by_steps": ["bend", "steps"]},
    )


def predict_by_least_squares(frame):
    """Fit each step its own parabola and its own effect of each level, with NumPy alone."""
    steps = np.eye(3)[np.digitize(frame.a, [-1, 1.5])]
    held = frame.b.clip(-2, 2)
    dummies = [frame.kind == level for level in frame.kind.unique()]
    within_a_step = np.column_stack([held, held**2, *dummies])
    products = steps[:, :, None] * within_a_step[:, None, :]
    design = products.reshape(len(frame), -1)
    coefficients, *_ = np.linalg.lstsq(design, frame.y)
    return design @ coefficients


@pytest.fixture(scope="module")
def statistics():
    return cas.scan(make_spec(), rows())


@pytest.fixture(scope="module")
def loaded_statistics(tmp_path_factory):
    """Statistics that come from a file, and whose spec did."""
    folder = tmp_path_factory.mktemp("statistics")
    make_spec().save(folder / "spec.toml")
    cas.scan(folder / "spec.toml", rows()).save(folder / "statistics.parquet")
    return cas.Statistics.load(folder / "statistics.parquet")


@pytest.fixture(scope="module")
def loaded_model(loaded_statistics, tmp_path_factory):
    """The least squares fit, from its file."""
    path = tmp_path_factory.mktemp("model") / "model.json"
    cas.fit(loaded_statistics, gamma=1, alpha=1).save(path)
    return cas.Model.load(path)


def test_it_is_fitted_saved_and_applied(loaded_model):
    frame = rows()
    expected = predict_by_least_squares(frame)
    np.testing.assert_allclose(loaded_model.predict(frame), expected, atol=1e-9)


def test_it_is_exported_as_sql(loaded_model):
    frame = rows()
    sql = loaded_model.to_sql("duckdb")
    exported = duckdb.connect().from_df(frame).project(f"{sql} AS prediction").df()
    np.testing.assert_allclose(exported.prediction, predict_by_least_squares(frame), atol=1e-9)


def test_it_is_evaluated_on_rows_and_on_statistics(loaded_model, loaded_statistics):
    frame = rows()
    expected = np.mean((frame.y - predict_by_least_squares(frame)) ** 2)
    assert loaded_model.evaluate(frame).mean_risk == pytest.approx(expected)
    assert loaded_model.evaluate(loaded_statistics).mean_risk == pytest.approx(expected)


@pytest.fixture(scope="module")
def rows_with_gaps():
    frame = rows()
    frame.loc[:5, "a"] = np.nan
    frame.loc[6:9, "b"] = np.inf
    return frame


@pytest.fixture(scope="module")
def by_tiles(rows_with_gaps):
    return cas.scan(make_spec(), rows_with_gaps)


def test_it_drops_the_rows_that_lack_its_input(by_tiles):
    assert by_tiles.dropped_by == {"steps": 6, "bend": 4}


def test_a_warehouse_gives_the_same_statistics(rows_with_gaps, by_tiles):
    warehouse = duckdb.connect()
    warehouse.from_df(rows_with_gaps).create("trips")
    assert_same(cas.scan(make_spec(), warehouse, table="trips"), by_tiles)


def test_a_large_scan_gives_the_same_statistics(rows_with_gaps, by_tiles, monkeypatch):
    monkeypatch.setattr(reducer, "LARGE_SCAN_ROWS", 0)
    assert_same(cas.scan(make_spec(), rows_with_gaps), by_tiles)


@pytest.fixture(scope="module")
def smoothed_model(statistics):
    return cas.fit(statistics, gamma=1, alpha=1, smooth=1e9)


def test_its_interactions_are_penalised(smoothed_model):
    assert abs(smoothed_model.coefficients["steps[1]:kind=v"]) < 1e-6


def test_it_is_named_in_the_summary(smoothed_model):
    assert "stairs" in smoothed_model.summary()


def test_it_is_drawn(smoothed_model):
    assert plots.term_effect(smoothed_model, "steps").axes[0].lines


def test_its_options_are_part_of_its_meaning(statistics):
    model = cas.fit(statistics)
    with_other_stop = cas.scan(make_spec(stop=2), rows())
    difference = "with start -1 and stop 1.5 in the model but .* stop 2"
    with pytest.raises(cas.SpecError, match=difference):
        model.evaluate(with_other_stop)
