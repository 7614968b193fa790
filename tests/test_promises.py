"""Released files keep opening, and released names keep working. The fixtures are never written again."""

import dataclasses
import inspect
import shutil

import duckdb
import numpy as np
import pandas as pd
import pytest

import cvar_anchor_scale as cas
from cvar_anchor_scale import plots, sklearn
from cvar_anchor_scale.cli.main import cli
from cvar_anchor_scale.scanning.survey import fingerprint_file
from cvar_anchor_scale.sources.chunk import FileVersion
from cvar_anchor_scale.statistics.reduction import Reduction
from cvar_anchor_scale.storage.local import LocalFile
from tests.support import ROOT, assert_same, spec

V1, V2 = ROOT / "tests/fixtures/v1", ROOT / "tests/fixtures/v2"


@pytest.mark.parametrize("name", ["full", "pooled", "anchors"])
def test_statistics_of_format_1(name):
    stored = cas.Statistics.load(V1 / f"{name}.parquet")
    fresh = cas.scan(stored.spec, V1 / "rows.csv", pooled=stored.pooled)
    # Format 1 has no ranges, and its squared weights are known only if every weight is 1.
    known = {"compare_ranges": False, "compare_square_weight": stored.spec.weight is None}
    assert_same(stored, fresh, **known)
    assert set(stored.info()["ranges"].values()) == {None}
    merged = stored.merge(fresh, allow_repeats=True)
    assert_same(merged, fresh.merge(fresh, allow_repeats=True), **known)
    assert cas.fit(stored, alpha=0.5).objective == pytest.approx(
        cas.fit(fresh, alpha=0.5).objective, rel=1e-9
    )


def test_models_and_selections_of_format_1():
    statistics, selection = (
        cas.Statistics.load(V1 / "full.parquet"),
        cas.Selection.load(V1 / "selection.json"),
    )
    assert (len(selection.scores), len(selection.coefficient_intervals)) == (
        2,
        len(statistics.features) + 1,
    )
    for stored in (*cas.ModelGrid.load(V1 / "models.json"), selection.model, *selection.candidates):
        fresh = cas.fit(statistics, gamma=stored.gamma, alpha=stored.alpha)
        assert stored.predict(V1 / "rows.csv") == pytest.approx(
            fresh.predict(V1 / "rows.csv"), abs=1e-6, nan_ok=True
        )


def test_a_store_of_format_1(tmp_path):
    """Its entries open, but nothing says which database they came from, so they do not answer for this table."""
    shutil.copytree(V1 / "store", tmp_path / "store")
    connection, own = duckdb.connect(), spec(partition="month")
    entries = [cas.Statistics.load(path) for path in (tmp_path / "store/v1").iterdir()]
    merged = entries[0].merge(entries[1], allow_repeats=True)
    assert_same(merged, cas.scan(own, V1 / "rows.csv"), compare_ranges=False)
    connection.register("t", other := pd.read_csv(V1 / "rows.csv").assign(y=0.0))
    assert_same(
        cas.scan(own, connection, table="t", store=tmp_path / "store"), cas.scan(own, other)
    )
    snapshot = FileVersion(LocalFile("x", "/no-such-folder/year=2019/x.parquet"), 10, "1-2")
    assert (
        fingerprint_file(Reduction(own, False, 1, 1), snapshot)
        == (V1 / "file-key.txt").read_text().strip()
    )


@pytest.mark.parametrize("name", ["terms", "pooled", "anchors"])
def test_statistics_of_format_2(name):
    stored = cas.Statistics.load(V2 / f"{name}.parquet")
    fresh = cas.scan(stored.spec, V1 / "rows.csv", pooled=stored.pooled)
    assert_same(stored, fresh)
    assert stored.info()["ranges"]["a"] == pytest.approx(fresh.info()["ranges"]["a"])
    assert stored.merge(fresh, allow_repeats=True).rows["used"] == 2 * fresh.rows["used"]


def test_a_selection_of_format_2():
    statistics, selection = (
        cas.Statistics.load(V2 / "terms.parquet"),
        cas.Selection.load(V2 / "selection.json"),
    )
    new = pd.read_csv(V1 / "rows.csv").replace({"kind": {"u": "unseen"}})
    for stored in (selection.model, *selection.candidates):
        fresh = cas.fit(statistics, gamma=stored.gamma, alpha=stored.alpha, smooth=stored.smooth)
        assert stored.predict(new) == pytest.approx(fresh.predict(new), abs=1e-6, nan_ok=True)
    assert "clustered by environment" in selection.summary()


def test_parts_bands_and_intervals_of_format_2():
    stored = cas.Selection.load(V2 / "explained.json")
    source = V1 / "rows.csv"
    fresh = cas.select(cas.scan(stored.model.spec, source), gamma=1, alpha=1, folds=3)
    assert stored.importances == pytest.approx(fresh.importances)
    np.testing.assert_allclose(stored.predict_interval(source), fresh.predict_interval(source))
    pd.testing.assert_frame_equal(*(found.explain(source).to_pandas() for found in (stored, fresh)))
    bands = [
        plots.term_effect(found.model, "b").axes[0].collections[0] for found in (stored, fresh)
    ]
    np.testing.assert_allclose(*(band.get_paths()[0].vertices for band in bands))


def test_packed_tail_weights_of_format_2():
    place = np.arange(1001)
    statistics = cas.scan({"target": "y", "environment": "env"}, {"y": np.sin(place), "env": place})
    for stored in cas.ModelGrid.load(V2 / "packed.json"):
        assert stored.tail_weights == pytest.approx(
            cas.fit(statistics, alpha=stored.alpha).tail_weights, abs=1e-9
        )


def public_surface():
    def described(name, own):
        yield name
        if inspect.isfunction(own) or inspect.ismethod(own) or name.endswith(("Spec", "Regressor")):
            yield from (
                f"{name}({parameter})"
                for parameter in inspect.signature(own).parameters
                if parameter != "self"
            )

    for module in (cas, plots, sklearn):
        for name in module.__all__:
            own, full = (
                getattr(module, name),
                f"{module.__name__}.{name}".removeprefix("cvar_anchor_scale."),
            )
            yield from described(full, own)
            if inspect.isclass(own) and not issubclass(own, Exception):
                members = {
                    member
                    for base in own.__mro__
                    if base.__module__.startswith("cvar_")
                    for member in vars(base)
                }
                members |= (
                    {field.name for field in dataclasses.fields(own)}
                    if dataclasses.is_dataclass(own)
                    else set()
                )
                for member in members - {
                    "set_fit_request",
                    "set_partial_fit_request",
                    "set_score_request",
                }:
                    yield from (
                        ()
                        if member.startswith("_")
                        else described(f"{full}.{member}", getattr(own, member, None))
                    )
    for name, command in cli.commands.items():
        yield from (
            f"cvar-anchor {name} {flag}" for parameter in command.params for flag in parameter.opts
        )


def test_the_public_surface_is_the_listed_one():
    """A name that is gone breaks users. A new one is kept for good, so it is added to the list on purpose."""
    assert (
        sorted(set(public_surface()))
        == (ROOT / "tests/fixtures/public.txt").read_text().splitlines()
    )
