import html
import os
import shutil
import xml.etree.ElementTree as ET
from html.parser import HTMLParser

import numpy as np
import pytest

import cvar_anchor_scale as cas
from cvar_anchor_scale import plots
from tests.additive import PAIRS, additive_rows, additive_spec
from tests.support import TAXI, public, rows, spec

HOSTILE = [
    "<script>alert(1)</script>",
    "$x^2$",
    "$\\oops{$",
    "=1+1",
    "東京",
    "a very long name " * 9,
]


def hostile(seed):
    frame = rows(seed, 900, 6)
    return cas.scan(
        spec(),
        frame.assign(env=np.array(HOSTILE)[frame.env]).replace(
            {"kind": {"v": "w$x^2$", "w": "x<script>"}}
        ),
    )


def tags_of(page):
    found = []
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, attributes: found.append((tag, dict(attributes)))
    parser.feed(page)
    return found


def test_the_page_is_self_contained_and_names_stay_text(tmp_path):
    train, test = hostile(0), hostile(1)
    selection = cas.select(train, gamma=[2, 5], alpha=[1, 0.99], bootstrap=5)
    cas.report(selection, test, tmp_path / "r.html", train=train)
    page = (tmp_path / "r.html").read_text()
    tags = tags_of(page)
    assert [tag for tag, _ in tags].count("svg") == 9
    assert not [tag for tag, _ in tags if tag in ("script", "img", "iframe")]
    assert not [
        value
        for _, own in tags
        for name, value in own.items()
        if name.endswith(("href", "src")) and not value.startswith(("#", "data:"))
    ]
    drawn = {
        text
        for part in page.split("<svg")[1:]
        for text in ET.fromstring("<svg" + part.partition("</svg>")[0] + "</svg>").itertext()
    }
    assert {"$x^2$", "$\\oops{$", "kind=w$x^2$", "kind=x<script>"} <= drawn
    assert html.escape(HOSTILE[0]) in page
    assert f"the tail risk, is {selection.model.evaluate(test).tail_risk:.4g}" in page


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"gamma": 1, "alpha": 1},
        {"gamma": [0, "inf"]},
        {"method": "group-dro"},
        {"method": "kl-anchor", "gamma": 2, "radius": [0.1, 1]},
        {"method": "debiased-anchor", "gamma": 1},
    ],
)
def test_any_fit_can_be_reported(tmp_path, settings):
    statistics = cas.scan(spec(), rows())
    cas.report(cas.fit_grid(statistics, **settings), statistics, tmp_path / "r.html")
    assert "share inputs with the training data" in (tmp_path / "r.html").read_text()


def test_the_plots_draw_the_evaluations():
    statistics = cas.scan(spec(), rows())
    evaluations = cas.fit_grid(statistics, gamma=[1, 2, 4], alpha=0.5).evaluate(statistics)
    np.testing.assert_allclose(
        plots.trade_off(evaluations).axes[0].lines[0].get_xydata(),
        [(e.mean_risk, e.tail_risk) for e in evaluations],
    )
    np.testing.assert_allclose(
        plots.ranked_risks(evaluations[:1]).axes[0].lines[0].get_ydata()[1:],
        np.sort(evaluations[0].risks)[::-1],
    )


FAULTS = """() => {
  const faults = document.documentElement.scrollWidth > innerWidth ? ['the page scrolls sideways'] : [];
  for (const table of document.querySelectorAll('.table'))
    if (table.scrollWidth > table.clientWidth + 1) faults.push('a table is cut: ' + table.innerText.slice(0, 40));
  for (const svg of document.querySelectorAll('svg')) {
    const frame = svg.getBoundingClientRect();
    const labels = [...svg.querySelectorAll('text')].map(text => [text.textContent, text.getBoundingClientRect()]);
    labels.forEach(([name, a], i) => {
      if (a.left < frame.left - 1 || a.right > frame.right + 1 || a.top < frame.top - 1 || a.bottom > frame.bottom + 1)
        faults.push('clipped: ' + name);
      for (const [other, b] of labels.slice(i + 1))
        if (a.left < b.right - 1 && b.left < a.right - 1 && a.top < b.bottom - 1 && b.top < a.bottom - 1)
          faults.push(`overlap: ${name} and ${other}`);
    });
  }
  return faults;
}"""


@pytest.mark.engines
@pytest.mark.parametrize("case", ["yellow", "hostile", "many", "additive"])
def test_in_a_browser(tmp_path, case):
    """Set REPORT_SCREENSHOTS to a folder to look at the pages."""
    from playwright.sync_api import sync_playwright

    if case == "yellow":
        train, test = (cas.scan(TAXI, public(f"yellow/*{year}-*")) for year in (2019, 2020))
    elif case == "additive":
        train, test = (cas.scan(additive_spec(PAIRS), additive_rows(seed)) for seed in (0, 1))
    else:
        train, test = (
            hostile(seed) if case == "hostile" else cas.scan(spec(), rows(seed, 100_000, 10_000))
            for seed in (0, 1)
        )
    settings = {"gamma": 2, "smooth": 0.01} if case == "additive" else {"bootstrap": 20}
    selection = cas.select(train, **settings)
    cas.report(selection, test, tmp_path / "r.html", train=train)
    assert (tmp_path / "r.html").stat().st_size < 300_000 + 25_000 * len(selection.importances)
    with sync_playwright() as playwright:
        quiet = [
            "--disable-background-networking",
            "--disable-component-update",
            "--disable-sync",
            "--disable-quic",
        ]
        browser = playwright.chromium.launch(
            executable_path=shutil.which("chromium") or shutil.which("google-chrome"), args=quiet
        )
        for width in (1280, 375):
            page, events = browser.new_page(viewport={"width": width, "height": 800}), []
            for event in ("request", "console", "pageerror", "dialog"):
                page.on(event, lambda own, seen=events: seen.append(getattr(own, "url", own)))
            page.goto((tmp_path / "r.html").as_uri())
            if folder := os.environ.get("REPORT_SCREENSHOTS"):
                page.screenshot(path=f"{folder}/{case}-{width}.png", full_page=True)
            page.evaluate("document.querySelectorAll('details').forEach(own => own.open = true)")
            assert (page.evaluate(FAULTS), events) == ([], [(tmp_path / "r.html").as_uri()])
        browser.close()
