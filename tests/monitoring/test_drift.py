"""Drift against computations on the rows."""

import duckdb
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.interpolate import BSpline

import cvar_anchor_scale as cas
from cvar_anchor_scale.monitoring.distances import Normal, compare_normals
from tests.support import ROOT, public, rows

KNOTS = [-3.0, -1.0, 0.0, 2.0, 4.0]
SPEC = cas.Spec(
    target="y",
    environment="env",
    weight="w",
    partition="month",
    numeric={"b": {"of": "b", "missing": 7}, "code": "code"},
    spline={"a": {"of": "a", "knots": KNOTS, "missing": 3.5}},
    periodic={"hour": {"of": "hour", "period": 24, "harmonics": 2}},
    categorical={"kind": {"of": "kind", "missing": "level", "min_rows": 10}},
    interaction={"a_by_kind": ["a", "kind"]},
)

pytestmark = pytest.mark.filterwarnings("ignore::cvar_anchor_scale.CvarAnchorWarning")


def draw(seed, missing_share, hours):
    """Draw rows whose `hour` lies round `hours`, and in which some features have gaps."""
    rng = np.random.default_rng(seed)
    frame = rows(seed, 1200).assign(hour=rng.normal(hours, 5, 1200), w=rng.uniform(1, 3, 1200))
    for column in ("a", "b", "kind"):
        frame[column] = frame[column].mask(rng.random(len(frame)) < missing_share)
    return frame


@pytest.fixture(scope="module")
def old():
    frame = draw(0, missing_share=0.05, hours=9)
    frame.loc[:6, "kind"] = ["rare"] * 4 + ["rarer"] * 3
    return frame


@pytest.fixture(scope="module")
def new():
    frame = draw(1, missing_share=0.2, hours=15)
    frame["kind"] = frame.kind.replace("w", "W")
    frame.loc[:30, "kind"] = "rare"
    return frame


@pytest.fixture(scope="module")
def model(old, tmp_path_factory):
    """A model that has been through its file, and so lacks its statistics."""
    path = tmp_path_factory.mktemp("drift") / "model.json"
    cas.fit(cas.scan(SPEC, old), gamma=2, smooth=0.01).save(path)
    return cas.Model.load(path)


@pytest.fixture(scope="module", params=["rows", "statistics", "pooled", "warehouse"])
def form(request):
    """The form in which `drift` gets the new rows."""
    return request.param


@pytest.fixture(scope="module")
def moved(form, model, new):
    if form == "rows":
        return cas.drift(model, new)
    if form == "warehouse":
        connection = duckdb.connect()
        connection.execute("CREATE TABLE t AS FROM new")
        return cas.drift(model, connection, table="t")
    return cas.drift(model, cas.scan(SPEC, new, pooled=form == "pooled"))


def find(moved, name):
    (feature,) = (feature for feature in moved.features if feature["name"] == name)
    return feature


def average(frame, values):
    """Return the weighted mean of a value for each row. That of a mask is its rows' share."""
    return np.average(values, weights=frame.w)


def integrate_normals(old, new):
    """Return half the integral of the two densities' distance, with the missing values' share."""
    steps = np.linspace(-9, 9, 40_001)  # in standard deviations
    grid = np.union1d(old.mean + old.deviation * steps, new.mean + new.deviation * steps)
    old_density = (1 - old.missing) * stats.norm.pdf(grid, old.mean, old.deviation)
    new_density = (1 - new.missing) * stats.norm.pdf(grid, new.mean, new.deviation)
    area = np.trapezoid(np.abs(old_density - new_density), grid)
    return (area + abs(old.missing - new.missing)) / 2


def fit_normal(frame, column):
    present = frame[frame[column].notna()]
    mean = average(present, present[column])
    deviation = np.sqrt(average(present, (present[column] - mean) ** 2))
    missing = average(frame, frame[column].isna())
    return Normal(mean=mean, deviation=deviation, missing=missing)


def compute_level_shares(frame):
    """Return each kind's share of the weight. That of missing values is under "?"."""
    return frame.groupby(frame.kind.fillna("?")).w.sum() / frame.w.sum()


def test_a_key_is_compared_over_its_levels(moved, old, new):
    changes = compute_level_shares(old).sub(compute_level_shares(new), fill_value=0)
    assert find(moved, "kind")["drift"] == pytest.approx(changes.abs().sum() / 2)


def test_a_key_has_the_shares_of_new_vanished_and_missing_levels(moved, old, new):
    before = compute_level_shares(old)
    after = compute_level_shares(new)
    feature = find(moved, "kind")
    assert feature["new_levels"] == pytest.approx({"W": after["W"]})
    assert feature["vanished_levels"] == pytest.approx({"w": before["w"], "rarer": before["rarer"]})
    assert feature["missing"] == pytest.approx({"training": before["?"], "new": after["?"]})


def test_a_spline_is_compared_over_its_basis(moved, old, new):
    def list_shares(frame):
        present = frame[frame.a.notna()]
        basis = BSpline.design_matrix(present.a.clip(-3, 4), np.pad(KNOTS, 3, mode="edge"), 3)
        basis_shares = present.w.to_numpy() @ basis / frame.w.sum()
        return np.append(basis_shares, average(frame, frame.a.isna()))

    distance = np.abs(list_shares(old) - list_shares(new)).sum() / 2
    assert find(moved, "a")["drift"] == pytest.approx(distance)


def test_rows_beyond_the_knots_are_counted_or_else_bounded(moved, new, form):
    beyond = find(moved, "a")["beyond_knots"]
    counted = np.array([average(new, new.a < -3), average(new, new.a > 4)])
    found = np.array([beyond["below"], beyond["above"]])
    assert beyond["is_exact"] == (form in ("rows", "warehouse"))
    if beyond["is_exact"]:
        np.testing.assert_allclose(found, counted)
    else:
        assert (counted <= found).all()
        assert (found < counted + 0.05).all()


@pytest.mark.parametrize("column", ["b", "code", "y"])
def test_a_number_is_compared_as_a_normal_one(moved, old, new, column):
    feature = moved.target if column == "y" else find(moved, column)
    expected = integrate_normals(fit_normal(old, column), fit_normal(new, column))
    assert feature["drift"] == pytest.approx(expected, abs=1e-7)


def blur_hours(frame):
    """Return the density of `hour` at 2,000 points round the clock, by Fejér's kernel."""
    points = np.linspace(0, 2 * np.pi, 2000, endpoint=False)
    angles = frame.hour.to_numpy() * np.pi / 12
    half_gaps = np.subtract.outer(points, angles) / 2
    kernel = (np.sin(3 * half_gaps) / np.sin(half_gaps)) ** 2 / 3  # of order 3, for 2 harmonics
    return kernel @ frame.w.to_numpy() / frame.w.sum()


@pytest.fixture(scope="module")
def blurred_distance(old, new):
    return np.abs(blur_hours(old) - blur_hours(new)).mean() / 2


def test_a_periodic_term_is_compared_after_blurring_with_fejers_kernel(moved, blurred_distance):
    assert find(moved, "hour")["drift"] == pytest.approx(blurred_distance, abs=1e-5)


def test_features_come_with_the_largest_drift_first(moved):
    drifts = [feature["drift"] for feature in moved.to_dict()["features"]]
    assert len(drifts) == 5
    assert drifts == sorted(drifts, reverse=True)


def test_mean_residuals_are_those_of_the_rows(moved, model, old, new):
    def list_means(frame):
        weighted = frame.w * (frame.y - model.predict(frame))
        return weighted.groupby(frame.env).sum() / frame.w.groupby(frame.env).sum()

    found = pd.DataFrame(moved.environments).astype({"environment": int})
    found = found.sort_values("environment")
    np.testing.assert_allclose(found.mean_residual, list_means(new))
    np.testing.assert_allclose(found.training_mean_residual, list_means(old))


def test_the_training_rows_have_no_drift(model, old):
    assert cas.drift(model, old).features[0]["drift"] < 1e-9


def test_a_real_shift_outranks_the_noise_of_a_lone_row(model, old):
    shifted = old.copy()
    shifted.loc[shifted.env == 3, "y"] += 1.5
    lone = old[:1].assign(env=99)
    lone["y"] = model.predict(lone) + 2.5
    most_moved = cas.drift(model, pd.concat([shifted, lone])).environments[0]
    assert most_moved["environment"] == "3"


def test_a_number_that_is_always_missing_has_moved_all_the_way(model, old):
    feature = find(cas.drift(model, old.assign(b=np.nan)), "b")
    assert feature["drift"] == pytest.approx(1 - average(old, old.b.isna()))


@pytest.mark.parametrize(("value", "drift"), [(0.1, 0), (0.2, 1)])
def test_a_constant_has_moved_wholly_or_not_at_all(old, value, drift):
    model = cas.fit(cas.scan(SPEC, old.assign(code=0.1)))
    moved = cas.drift(model, old[:500].assign(code=value))
    assert find(moved, "code")["drift"] == drift


NORMALS = st.builds(Normal, st.floats(-5, 5), st.floats(0.1, 5), st.sampled_from([0, 0.01, 0.6]))


@given(NORMALS, NORMALS)
def test_the_distance_of_two_normals_is_that_of_integration(old, new):
    assert compare_normals(old, new) == pytest.approx(integrate_normals(old, new), abs=1e-6)


def test_a_file_of_an_earlier_release_says_what_it_cannot_compare():
    folder = ROOT / "tests/fixtures/v2/job"
    (run,) = (folder / "out/runs").iterdir()
    model = cas.Model.load(run / "models.json")
    statistics = cas.Statistics.load(run / "train.parquet")
    assert cas.drift(model, statistics).not_compared == ["a"]
    assert cas.drift(model, statistics, train=statistics).not_compared == []


def test_the_command_names_what_has_changed(cli, model, new):
    model.save("model.json")
    new.to_parquet("new.parquet")
    said = " ".join(cli("drift model.json new.parquet").out.split())
    assert "new: W (" in said
    assert "vanished: w (" in said
    assert cli("drift model.json new.parquet --json").json["rows"] == 1200


@pytest.mark.slow
def test_april_2020_stands_out_from_the_months_of_2019():
    spec = cas.Spec(
        target="ln(total_amount)",
        environment="pickup_location_id",
        spline={
            "miles": {"of": "trip_distance", "knots": [0, 1, 2, 4, 8, 20], "degree": 1},
            "minutes": {
                "of": "(epoch(dropoff_datetime) - epoch(pickup_datetime)) / 60",
                "knots": [0, 5, 10, 20, 40],
            },
        },
        categorical={"payment": {"of": "payment_type", "missing": "level"}},
    )
    paths = sorted(public("yellow").glob("*2019-*"))
    months = [cas.scan(spec, path) for path in paths]

    def find_largest(training, month):
        model = cas.fit(sum(training[1:], training[0]))
        return cas.drift(model, month).features[0]["drift"]

    usual = []
    for month in months:
        others = [other for other in months if other is not month]
        usual.append(find_largest(others, month))
    april = find_largest(months, cas.scan(spec, str(public("yellow/*2020-04*"))))
    assert april > 3 * max(usual)
