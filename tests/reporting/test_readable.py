"""What a reader who is new to the method sees in the report and its figures."""

import re

import numpy as np
import pandas as pd
import pytest

import cvar_anchor_scale as cas
from cvar_anchor_scale import plots
from tests.support import ROOT, rows, spec

SPEC = cas.Spec(
    target="ln(fare)",
    environment="zone",
    spline={
        "miles": {"of": "miles", "knots": [0, 0.5, 1, 2, 4, 10, 60], "degree": 1},
        # The knots span 2019, in days since 1970.
        "day": {"of": "epoch(time) / 86400", "knots": [17897, 18100, 18261], "degree": 1},
    },
    categorical={"weekday": "isodow(time)", "named": "monthname(time)"},
    interaction={"both": ["miles", "weekday"]},
)


@pytest.fixture(scope="module")
def trips():
    rng = np.random.default_rng(0)
    seconds = rng.integers(365 * 86400, size=2000)
    frame = pd.DataFrame(
        {
            "zone": rng.integers(40, size=2000),
            "miles": rng.lognormal(0.3, 1, 2000),
            "time": pd.Timestamp("2019-01-01") + pd.to_timedelta(seconds, "s"),
        }
    )
    noise = rng.normal(0, np.where(frame.zone == 17, 1, 0.1))  # Zone 17 is the worst group.
    return frame.assign(fare=(3 + 2.5 * frame.miles) * np.exp(noise))


@pytest.fixture(scope="module")
def model(trips):
    return cas.fit(cas.scan(SPEC, trips), gamma=1, alpha=1, smooth=1e-5)


@pytest.fixture(scope="module")
def page(model, trips, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    cas.report(model, trips, path)
    return path.read_text()


def read_words(page):
    """Return a page's text, that of its figures included."""
    return " ".join(re.sub(r"(?s)<style.*?</style>|<[^>]*>", " ", page).split())


def list_labels(axis):
    return [label.get_text() for label in axis.get_ticklabels()]


def test_the_first_screen_gives_the_error_in_the_targets_own_units(page, model, trips):
    errors = np.abs(np.exp(model.predict(trips)) - trips.fare)
    shown = re.search(r"Error in fare ±(\S+)", read_words(page))[1]
    assert float(shown) == pytest.approx(errors.median(), rel=0.01)


def test_the_first_screen_names_the_worst_group(page):
    assert "Where it does worst zone Rows Typical error On average 17 " in read_words(page)


def test_a_report_on_least_squares_has_no_jargon(page):
    assert not re.findall("(?i)penalty|environment|γ|α", read_words(page))


def test_each_term_has_a_titled_figure_in_order_of_importance(page, model):
    titles = re.findall(r"<text[^>]*font-weight: 700[^>]*>([^<]*)</text>", page)
    assert titles == list(model.importances)


def test_a_curve_is_the_part_that_explain_gives(model, trips):
    miles, effects = plots.term_effect(model, "miles").axes[0].lines[0].get_data()
    explained = model.explain(trips.head(len(miles)).assign(miles=miles))
    np.testing.assert_allclose(effects, explained["miles"], atol=1e-12)


def test_the_curve_of_a_level_includes_both_terms(model, trips):
    miles, effects = plots.term_effect(model, "both").axes[0].lines[1].get_data()
    tuesdays = trips.head(len(miles)).assign(miles=miles, time=pd.Timestamp("2019-01-01"))
    parts = model.explain(tuesdays).to_pandas()[["miles", "weekday", "both"]].sum(axis=1)
    is_drawn = np.isfinite(effects)
    assert is_drawn.mean() > 0.5
    np.testing.assert_allclose(effects[is_drawn], parts[is_drawn], atol=1e-12)


def test_a_trend_has_dates_on_its_axis(model):
    axis = plots.term_effect(model, "day").axes[0].xaxis
    day_by_label = dict(zip(list_labels(axis), axis.get_ticklocs(), strict=True))
    assert day_by_label["Jul 2019"] == np.datetime64("2019-07-01").astype(int)


@pytest.mark.parametrize(("term", "names"), [("weekday", "Mon Tue Wed"), ("named", "Jan Feb Mar")])
def test_days_and_months_have_names_in_the_calendars_order(model, term, names):
    first_labels = list_labels(plots.term_effect(model, term).axes[0].yaxis)[:3]
    abbreviations = [label[:3] for label in first_labels]
    assert abbreviations == names.split()


def test_a_skewed_input_is_stretched_where_its_rows_are(model, trips):
    axes = plots.term_effect(model, "miles").axes[0]
    to_frame = axes.transData + axes.transAxes.inverted()
    position, _ = to_frame.transform((trips.miles.median(), 0))
    assert 0.3 < position < 0.7


@pytest.mark.parametrize(("gamma", "is_drawn"), [(1, False), (1.01, False), (100, True)])
def test_least_squares_is_drawn_only_where_it_differs(gamma, is_drawn):
    model = cas.fit(cas.scan(spec(), rows()), gamma=gamma, alpha=1)
    legend = plots.term_effect(model, "a").legends[0]
    labels = [text.get_text() for text in legend.get_texts()]
    assert ("least squares" in labels) == is_drawn


@pytest.mark.parametrize("name", ["v1/selection.json", "v2/selection.json"])
def test_a_released_file_still_has_its_terms_drawn(tmp_path, name):
    model = cas.Model.load(ROOT / "tests/fixtures" / name)
    cas.report(model, ROOT / "tests/fixtures/v1/rows.csv", tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert page.count('<figure id="term-') >= len(model.spec.numeric) + len(model.spec.categorical)
    assert "--train" in page
