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


@pytest.fixture(autouse=True)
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
    steps = np.eye(3)[np.digitize(frame.a, [-1, 1.5])]
    held = frame.b.clip(-2, 2)
    others = [held, held**2, *(frame.kind == level for level in frame.kind.unique())]
    design = np.hstack([steps * np.asarray(other, float)[:, None] for other in others])
    return design @ np.linalg.lstsq(design, frame.y)[0]


def test_it_is_fitted_saved_and_applied(tmp_path):
    frame = rows()
    make_spec().save(tmp_path / "spec.toml")
    cas.scan(tmp_path / "spec.toml", frame).save(tmp_path / "statistics.parquet")
    statistics = cas.Statistics.load(tmp_path / "statistics.parquet")
    cas.fit(statistics, gamma=1, alpha=1).save(tmp_path / "model.json")
    model = cas.Model.load(tmp_path / "model.json")

    expected = predict_by_least_squares(frame)
    exported = duckdb.connect().from_df(frame).project(f"{model.to_sql('duckdb')} AS p").df().p
    np.testing.assert_allclose(model.predict(frame), expected, atol=1e-9)
    np.testing.assert_allclose(exported, expected, atol=1e-9)
    for data in (frame, statistics):
        assert model.evaluate(data).mean_risk == pytest.approx(np.mean((frame.y - expected) ** 2))


def test_every_engine_gives_the_same_statistics(monkeypatch):
    frame = rows()
    frame.loc[:5, "a"] = np.nan
    frame.loc[6:9, "b"] = np.inf
    by_tiles = cas.scan(make_spec(), frame)
    assert by_tiles.dropped_by == {"steps": 6, "bend": 4}

    warehouse = duckdb.connect()
    warehouse.from_df(frame).create("trips")
    assert_same(cas.scan(make_spec(), warehouse, table="trips"), by_tiles)
    monkeypatch.setattr(reducer, "LARGE_SCAN_ROWS", 0)
    assert_same(cas.scan(make_spec(), frame), by_tiles)


def test_it_is_penalised_summarised_and_drawn():
    statistics = cas.scan(make_spec(), rows())
    model = cas.fit(statistics, gamma=1, alpha=1, smooth=1e9)
    assert abs(model.coefficients["steps[1]:kind=v"]) < 1e-6
    assert "stairs" in model.summary()
    assert plots.term_effect(model, "steps").axes[0].lines


def test_its_options_are_part_of_its_meaning():
    model = cas.fit(cas.scan(make_spec(), rows()))
    with pytest.raises(
        cas.SpecError, match="with start -1 and stop 1.5 in the model but .* stop 2"
    ):
        model.evaluate(cas.scan(make_spec(stop=2), rows()))
