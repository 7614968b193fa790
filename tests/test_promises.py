"""Released files keep opening, and released names keep working.

The fixtures are files that a release wrote, so they are never written again.
"""

import dataclasses
import inspect
import shutil
from typing import NamedTuple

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

V1 = ROOT / "tests/fixtures/v1"
V2 = ROOT / "tests/fixtures/v2"
ROWS = V1 / "rows.csv"  # The files of both formats were made from these.


class Versions(NamedTuple):
    """What a released file holds, and the same thing computed from the rows."""

    stored: cas.Statistics | cas.Selection
    fresh: cas.Statistics | cas.Selection


def load_and_scan_again(path):
    stored = cas.Statistics.load(path)
    fresh = cas.scan(stored.spec, ROWS, pooled=stored.pooled)
    return Versions(stored=stored, fresh=fresh)


def assert_same_predictions(stored, fresh, source):
    assert stored.predict(source) == pytest.approx(fresh.predict(source), abs=1e-6, nan_ok=True)


# Format 1


@pytest.fixture(scope="module", params=["full", "pooled", "anchors"])
def statistics_v1(request):
    return load_and_scan_again(V1 / f"{request.param}.parquet")


def assert_same_as_far_as_format_1_knows(stored, fresh):
    # It has no ranges, and its squared weights are known only if every weight is 1.
    is_unweighted = stored.spec.weight is None
    assert_same(stored, fresh, compare_ranges=False, compare_square_weight=is_unweighted)


def test_statistics_of_format_1_equal_a_new_scan(statistics_v1):
    assert_same_as_far_as_format_1_knows(statistics_v1.stored, statistics_v1.fresh)


def test_statistics_of_format_1_report_no_ranges(statistics_v1):
    ranges = statistics_v1.stored.info()["ranges"]
    assert set(ranges.values()) == {None}


def test_statistics_of_format_1_merge_with_new_ones(statistics_v1):
    stored, fresh = statistics_v1
    merged = stored.merge(fresh, allow_repeats=True)
    assert_same_as_far_as_format_1_knows(merged, fresh.merge(fresh, allow_repeats=True))


def test_statistics_of_format_1_give_the_same_fit(statistics_v1):
    stored, fresh = statistics_v1
    expected = cas.fit(fresh, alpha=0.5).objective
    assert cas.fit(stored, alpha=0.5).objective == pytest.approx(expected, rel=1e-9)


def test_a_selection_of_format_1_keeps_its_scores_and_intervals():
    features = cas.Statistics.load(V1 / "full.parquet").features
    selection = cas.Selection.load(V1 / "selection.json")
    assert len(selection.scores) == 2
    assert len(selection.coefficient_intervals) == len(features) + 1  # with the intercept


def test_models_of_format_1_predict_as_new_fits_do():
    statistics = cas.Statistics.load(V1 / "full.parquet")
    grid = cas.ModelGrid.load(V1 / "models.json")
    selection = cas.Selection.load(V1 / "selection.json")
    for stored in (*grid, selection.model, *selection.candidates):
        fresh = cas.fit(statistics, gamma=stored.gamma, alpha=stored.alpha)
        assert_same_predictions(stored, fresh, ROWS)


def test_the_entries_of_a_store_of_format_1_add_up_to_a_new_scan():
    first, second = map(cas.Statistics.load, (V1 / "store/v1").iterdir())
    merged = first.merge(second, allow_repeats=True)
    assert_same(merged, cas.scan(spec(partition="month"), ROWS), compare_ranges=False)


def test_a_store_of_format_1_does_not_answer_for_a_table_of_the_same_name(tmp_path):
    """Nothing in its entries says which database they came from."""
    store = shutil.copytree(V1 / "store", tmp_path / "store")
    other_rows = pd.read_csv(ROWS).assign(y=0.0)
    connection = duckdb.connect()
    connection.register("t", other_rows)

    by_month = spec(partition="month")
    with_store = cas.scan(by_month, connection, table="t", store=store)
    assert_same(with_store, cas.scan(by_month, other_rows))


def test_a_file_has_the_key_that_a_store_of_format_1_gave_it():
    file = LocalFile("x", "/no-such-folder/year=2019/x.parquet")
    reduction = Reduction(spec(partition="month"), False, 1, 1)
    released_key = (V1 / "file-key.txt").read_text().strip()
    assert fingerprint_file(reduction, FileVersion(file, 10, "1-2")) == released_key


# Format 2


@pytest.fixture(scope="module", params=["terms", "pooled", "anchors"])
def statistics_v2(request):
    return load_and_scan_again(V2 / f"{request.param}.parquet")


def test_statistics_of_format_2_equal_a_new_scan(statistics_v2):
    assert_same(statistics_v2.stored, statistics_v2.fresh)


def test_statistics_of_format_2_report_their_ranges(statistics_v2):
    stored_ranges = statistics_v2.stored.info()["ranges"]
    fresh_ranges = statistics_v2.fresh.info()["ranges"]
    assert stored_ranges["a"] == pytest.approx(fresh_ranges["a"])


def test_statistics_of_format_2_merge_with_new_ones(statistics_v2):
    stored, fresh = statistics_v2
    merged = stored.merge(fresh, allow_repeats=True)
    assert merged.rows["used"] == 2 * fresh.rows["used"]


def test_models_of_format_2_predict_as_new_fits_do_even_for_an_unseen_level():
    statistics = cas.Statistics.load(V2 / "terms.parquet")
    selection = cas.Selection.load(V2 / "selection.json")
    new_rows = pd.read_csv(ROWS).replace({"kind": {"u": "unseen"}})
    for stored in (selection.model, *selection.candidates):
        fresh = cas.fit(statistics, gamma=stored.gamma, alpha=stored.alpha, smooth=stored.smooth)
        assert_same_predictions(stored, fresh, new_rows)


def test_a_selection_of_format_2_says_how_its_errors_were_clustered():
    assert "clustered by environment" in cas.Selection.load(V2 / "selection.json").summary()


@pytest.fixture(scope="module")
def explained():
    """A selection whose file has importances, prediction intervals, parts and bands."""
    stored = cas.Selection.load(V2 / "explained.json")
    fresh = cas.select(cas.scan(stored.model.spec, ROWS), gamma=1, alpha=1, folds=3)
    return Versions(stored=stored, fresh=fresh)


def test_a_selection_of_format_2_keeps_its_importances(explained):
    assert explained.stored.importances == pytest.approx(explained.fresh.importances)


def test_a_selection_of_format_2_keeps_its_prediction_intervals(explained):
    stored, fresh = explained
    np.testing.assert_allclose(stored.predict_interval(ROWS), fresh.predict_interval(ROWS))


def test_a_selection_of_format_2_splits_predictions_into_the_same_parts(explained):
    stored_parts = explained.stored.explain(ROWS).to_pandas()
    fresh_parts = explained.fresh.explain(ROWS).to_pandas()
    pd.testing.assert_frame_equal(stored_parts, fresh_parts)


def trace_band(selection, term):
    """Return the corners of the band that is drawn around a term's effect."""
    figure = plots.term_effect(selection.model, term)
    band = figure.axes[0].collections[0]
    return band.get_paths()[0].vertices


def test_a_selection_of_format_2_keeps_its_bands(explained):
    np.testing.assert_allclose(trace_band(explained.stored, "b"), trace_band(explained.fresh, "b"))


def test_packed_tail_weights_of_format_2_equal_those_of_a_new_fit():
    env = np.arange(1001)  # enough environments for a file to pack their weights
    statistics = cas.scan({"target": "y", "environment": "env"}, {"y": np.sin(env), "env": env})
    for stored in cas.ModelGrid.load(V2 / "packed.json"):
        fresh = cas.fit(statistics, alpha=stored.alpha)
        assert stored.tail_weights == pytest.approx(fresh.tail_weights, abs=1e-9)


# Names

# scikit-learn puts these into our classes, so they are its promise and not ours.
ROUTING_METHODS = {"set_fit_request", "set_partial_fit_request", "set_score_request"}


def list_name_and_parameters(name, value):
    """Yield a name, and then "name(parameter)" for each parameter that is promised with it."""
    yield name
    is_built_by_users = name.endswith(("Spec", "Regressor"))
    if inspect.isfunction(value) or inspect.ismethod(value) or is_built_by_users:
        for parameter in inspect.signature(value).parameters:
            if parameter != "self":
                yield f"{name}({parameter})"


def find_public_members(public_class):
    """Return the names that a class has from this package, and not from another's base class."""
    members = set()
    for base in public_class.__mro__:
        if base.__module__.startswith("cvar_"):
            members.update(vars(base))
    if dataclasses.is_dataclass(public_class):
        members.update(field.name for field in dataclasses.fields(public_class))
    return {member for member in members - ROUTING_METHODS if not member.startswith("_")}


def list_python_names(module):
    for name in module.__all__:
        value = getattr(module, name)
        full_name = f"{module.__name__}.{name}".removeprefix("cvar_anchor_scale.")
        yield from list_name_and_parameters(full_name, value)
        if inspect.isclass(value) and not issubclass(value, Exception):
            for member in find_public_members(value):
                attribute = getattr(value, member, None)  # A dataclass's field may have none.
                yield from list_name_and_parameters(f"{full_name}.{member}", attribute)


def list_command_flags():
    for name, command in cli.commands.items():
        for parameter in command.params:
            for flag in parameter.opts:
                yield f"cvar-anchor {name} {flag}"


def test_the_public_surface_is_the_listed_one():
    """A name that is gone breaks users. A new one is kept for good, so it is listed on purpose."""
    surface = set(list_command_flags())
    for module in (cas, plots, sklearn):
        surface.update(list_python_names(module))
    listed = (ROOT / "tests/fixtures/public.txt").read_text().splitlines()
    assert sorted(surface) == listed
