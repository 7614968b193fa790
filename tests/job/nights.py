"""Monthly synthetic trips with a trend, and what the tests of rolling jobs do with them."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import cvar_anchor_scale as cas

FIRST_MONTH = np.datetime64("2023-01")
RISE_PER_MONTH = 0.05

SPEC = """\
target = "y"
environment = "zone"
partition = "date_trunc('month', t)"
[spline]
miles = { of = "miles", missing = 2, knots = [0, 1, 2, 4, 9], degree = 1 }
days = { of = "epoch(t) / 86400", knots = [0, 1, 2, 3], degree = 1 }
[categorical]
pay = { of = "pay", missing = "level" }
[interaction]
miles_by_days = ["miles", "days"]
days_by_pay = ["days", "pay"]
"""


def name_month(index):
    """Return the name of a month's partition. Months count from 0."""
    return f"{FIRST_MONTH + index}-01"


def draw_month(index, count=1500, seed=0):
    """Draw a month of trips in 15 zones. The target `y` rises steadily with the time `t`."""
    rng = np.random.default_rng([index, seed])
    start, end = (FIRST_MONTH + np.array([index, index + 1])).astype("datetime64[s]")
    elapsed = rng.random(count)
    zone = rng.integers(15, size=count)
    miles = rng.lognormal(0.6, 0.7, count)
    pay = rng.choice(["card", "cash", "app"], count, p=[0.5, 0.3, 0.2])
    y = np.log1p(miles) + 0.2 * (pay == "card") + RISE_PER_MONTH * (index + elapsed)
    y += 0.05 * np.sin(zone) + rng.normal(0, 0.1, count)
    t = start + (elapsed * (end - start).astype(int)).astype("timedelta64[s]")
    return pd.DataFrame({"t": t, "zone": zone, "miles": miles, "pay": pay, "y": y})


def write_month(index, frame=None):
    """Write a month's file into the folder `rows`, and return its rows."""
    frame = draw_month(index) if frame is None else frame
    Path("rows").mkdir(exist_ok=True)
    frame.to_parquet(f"rows/{index:02d}.parquet")
    return frame


def write_job(*, train="last = 3\ntrend = 'days'", holdout="last = 1", more="", top="", spec=SPEC):
    """Write spec.toml and job.toml. Unless `train` names a source, that is the folder `rows`."""
    source = "" if "connect" in train else "sources = ['rows']"
    holdout_table = f"[holdout]\n{holdout}" if holdout else ""
    Path("spec.toml").write_text(spec)
    Path("job.toml").write_text(
        f"spec = 'spec.toml'\nstore = 'store'\noutput = 'out'\n{top}\n"
        f"[train]\n{source}\n{train}\n{holdout_table}\n"
        f"[fit]\ngamma = 2\nalpha = 0.3\nsmooth = 0.001\n{more}"
    )


def load_current(output="out"):
    return cas.Model.load(f"{output}/current/models.json")


def load_rejected(output="out"):
    """Return the manifest of the latest run that failed a gate."""
    folder = max(Path(output, "rejected").iterdir())
    return json.loads((folder / "manifest.json").read_text())


def count_chunks_read(manifest):
    return sum(report["chunks_read"] for report in manifest["train"]["inputs"])


def assert_fitted_on(model, frames):
    """Assert that a model predicts as one that is fitted from scratch on these rows."""
    window = pd.concat(frames)
    setting = {"gamma": model.gamma, "alpha": model.alpha, "smooth": model.smooth}
    again = cas.fit(cas.scan(model.spec, window), **setting)
    np.testing.assert_allclose(model.objective, again.objective, rtol=1e-9)
    np.testing.assert_allclose(model.predict(window), again.predict(window), atol=1e-7)


def compute_mean_risk(model, frame):
    return float(np.mean((frame.y - model.predict(frame)) ** 2))
