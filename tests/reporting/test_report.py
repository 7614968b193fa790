"""The report is safe to open, takes any fit, and lays out well in a browser."""

import html
import os
import re
import shutil
import xml.etree.ElementTree as ET
from html.parser import HTMLParser

import numpy as np
import pytest

import cvar_anchor_scale as cas
from cvar_anchor_scale import plots
from tests.additive import PAIRS, additive_rows, additive_spec
from tests.support import TAXI, public, rows, spec

# Names that HTML, Matplotlib's mathematics, a spreadsheet, a font or a layout could stumble over.
HOSTILE = [
    "<script>alert(1)</script>",
    "$x^2$",
    "$\\oops{$",
    "=1+1",
    "東京",
    "a very long name " * 9,
]


def scan_hostile_names(seed):
    frame = rows(seed, count=900, environments=len(HOSTILE))
    frame["env"] = np.array(HOSTILE)[frame.env]
    frame["kind"] = frame.kind.replace({"v": "w$x^2$", "w": "x<script>"})
    return cas.scan(spec(), frame)


class TagCollector(HTMLParser):
    """Lists the names of a page's tags, and the addresses that they refer to."""

    def __init__(self, page):
        super().__init__()
        self.names = []
        self.addresses = []
        self.feed(page)

    def handle_starttag(self, tag, attributes):
        self.names.append(tag)
        for name, value in attributes:
            if name.endswith(("href", "src")):
                self.addresses.append(value)


@pytest.fixture(scope="module")
def train():
    return scan_hostile_names(seed=0)


@pytest.fixture(scope="module")
def holdout():
    return scan_hostile_names(seed=1)


@pytest.fixture(scope="module")
def selection(train):
    return cas.select(train, gamma=[2, 5], alpha=[1, 0.99], bootstrap=5)


@pytest.fixture(scope="module")
def page(selection, train, holdout, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    cas.report(selection, holdout, path, train=train)
    return path.read_text()


def test_the_page_has_every_figure_inline(page):
    assert TagCollector(page).names.count("svg") == 9


def test_the_page_runs_nothing_and_loads_nothing(page):
    tags = TagCollector(page)
    assert not {"script", "img", "iframe"} & set(tags.names)
    for address in tags.addresses:
        assert address.startswith(("#", "data:"))


def test_names_stay_text_in_the_figures(page):
    texts = set()
    for figure in re.findall(r"(?s)<svg.*?</svg>", page):
        texts.update(ET.fromstring(figure).itertext())
    assert {"$x^2$", "$\\oops{$", "kind=w$x^2$", "kind=x<script>"} <= texts


def test_names_are_escaped_in_the_page(page):
    assert html.escape(HOSTILE[0]) in page


def test_the_page_gives_the_tail_risk_on_the_holdout(page, selection, holdout):
    tail_risk = selection.model.evaluate(holdout).tail_risk
    assert f"the tail risk, is {tail_risk:.4g}" in page


FITS = {
    "least squares": {"gamma": 1, "alpha": 1},
    "the ends of gamma": {"gamma": [0, "inf"]},
    "group-dro": {"method": "group-dro"},
    "kl-anchor": {"method": "kl-anchor", "gamma": 2, "radius": [0.1, 1]},
    "debiased-anchor": {"method": "debiased-anchor", "gamma": 1},
}


@pytest.mark.slow
@pytest.mark.parametrize("case", FITS)
def test_any_fit_can_be_reported(tmp_path, case):
    statistics = cas.scan(spec(), rows())
    path = tmp_path / "report.html"
    cas.report(cas.fit_grid(statistics, **FITS[case]), statistics, path)
    assert "share inputs with the training data" in path.read_text()


@pytest.fixture(scope="module")
def evaluations():
    statistics = cas.scan(spec(), rows())
    return cas.fit_grid(statistics, gamma=[1, 2, 4], alpha=0.5).evaluate(statistics)


def test_the_trade_off_draws_tail_risk_against_mean_risk(evaluations):
    line = plots.trade_off(evaluations).axes[0].lines[0]
    points = [(evaluation.mean_risk, evaluation.tail_risk) for evaluation in evaluations]
    np.testing.assert_allclose(line.get_xydata(), points)


def test_ranked_risks_are_drawn_from_the_worst_down(evaluations):
    line = plots.ranked_risks(evaluations[:1]).axes[0].lines[0]
    # The line is a staircase, whose first point only starts the first step.
    heights = line.get_ydata()[1:]
    np.testing.assert_allclose(heights, sorted(evaluations[0].risks, reverse=True))


OPEN_ALL_DETAILS = "document.querySelectorAll('details').forEach(part => part.open = true)"

# Each comparison of edges allows one pixel for rounding.
LIST_LAYOUT_FAULTS = """() => {
  const sticksOut = (box, frame) =>
    box.left < frame.left - 1 || box.right > frame.right + 1 ||
    box.top < frame.top - 1 || box.bottom > frame.bottom + 1;
  const overlap = (a, b) =>
    a.left < b.right - 1 && b.left < a.right - 1 && a.top < b.bottom - 1 && b.top < a.bottom - 1;

  const faults = [];
  if (document.documentElement.scrollWidth > innerWidth) faults.push('the page scrolls sideways');
  for (const table of document.querySelectorAll('.table')) {
    if (table.scrollWidth > table.clientWidth + 1)
      faults.push('a table is cut: ' + table.innerText.slice(0, 40));
  }
  for (const svg of document.querySelectorAll('svg')) {
    const frame = svg.getBoundingClientRect();
    const texts = [...svg.querySelectorAll('text')];
    const labels = texts.map(text => [text.textContent, text.getBoundingClientRect()]);
    labels.forEach(([name, box], index) => {
      if (sticksOut(box, frame)) faults.push('clipped: ' + name);
      for (const [otherName, otherBox] of labels.slice(index + 1)) {
        if (overlap(box, otherBox)) faults.push(`overlap: ${name} and ${otherName}`);
      }
    });
  }
  return faults;
}"""

# These keep the browser from making requests of its own.
QUIET_FLAGS = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
]


def scan_case(case, *, is_holdout):
    """Return the training or the holdout statistics for one of the pages that the browser opens."""
    seed = 1 if is_holdout else 0
    if case == "yellow":
        year = 2020 if is_holdout else 2019
        return cas.scan(TAXI, public(f"yellow/*{year}-*"))
    if case == "additive":
        return cas.scan(additive_spec(PAIRS), additive_rows(seed))
    if case == "hostile":
        return scan_hostile_names(seed)
    return cas.scan(spec(), rows(seed, count=100_000, environments=10_000))


def record_events(tab):
    """Return a list that gets the URL of each request, and each message, error and dialog."""
    events = []
    tab.on("request", lambda request: events.append(request.url))
    for kind in ("console", "pageerror", "dialog"):
        tab.on(kind, lambda event: events.append(event))
    return events


@pytest.mark.engines
@pytest.mark.parametrize("case", ["yellow", "hostile", "many", "additive"])
def test_a_browser_shows_a_small_page_without_faults_or_requests(tmp_path, case):
    """Set REPORT_SCREENSHOTS to a folder to look at the pages."""
    from playwright.sync_api import sync_playwright

    train = scan_case(case, is_holdout=False)
    holdout = scan_case(case, is_holdout=True)
    settings = {"gamma": 2, "smooth": 0.01} if case == "additive" else {"bootstrap": 20}
    selection = cas.select(train, **settings)
    path = tmp_path / "report.html"
    cas.report(selection, holdout, path, train=train)
    assert path.stat().st_size < 300_000 + 25_000 * len(selection.importances)

    program = shutil.which("chromium") or shutil.which("google-chrome")
    screenshots = os.environ.get("REPORT_SCREENSHOTS")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=QUIET_FLAGS)
        for width in (1280, 375):  # a laptop and a phone
            tab = browser.new_page(viewport={"width": width, "height": 800})
            events = record_events(tab)
            tab.goto(path.as_uri())
            if screenshots:
                tab.screenshot(path=f"{screenshots}/{case}-{width}.png", full_page=True)
            tab.evaluate(OPEN_ALL_DETAILS)
            assert tab.evaluate(LIST_LAYOUT_FAULTS) == []
            assert events == [path.as_uri()]
        browser.close()
