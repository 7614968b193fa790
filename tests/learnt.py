"""The two specs that `learn` wrote for real tables, with synthetic rows that run in any clone."""

import numpy as np
import pyarrow as pa

import cvar_anchor_scale as cas
from cvar_anchor_scale.demo.trips import synthetic_trips
from tests.support import ROOT

NAMES = ("taxi", "houses")


def load_learnt_spec(name):
    """Return the spec of the taxi trips or of the house sales."""
    return cas.Spec.load(ROOT / f"benchmarks/specs/learnt/{name}.toml")


def draw_learnt_rows(name, n_rows):
    """Return an Arrow table for one of those specs, with an `id` and some missing values."""
    rng = np.random.default_rng(0)
    columns = _draw_trips(n_rows) if name == "taxi" else _draw_sales(n_rows, rng)
    for column, values in columns.items():
        columns[column] = pa.array(values, mask=rng.random(n_rows) < 0.02)
    return pa.table(columns | {"id": np.arange(n_rows)})


def _draw_trips(n_rows):
    trips = synthetic_trips(n_rows, "2019-01", 0).to_pandas()
    trips["PULocationID"] %= 7
    return {name: trips[name].to_numpy() for name in trips.select_dtypes(["number", "datetime"])}


def _draw_sales(n_rows, rng):
    """Draw each input on its knots, between them and beyond them."""
    columns = {
        "price": rng.lognormal(13, 0.5, n_rows),
        "zipcode": rng.integers(98001, 98006, n_rows),
        "waterfront": rng.integers(2, size=n_rows),
    }
    for spline in load_learnt_spec("houses").spline.values():
        steps = rng.normal(0, np.diff(spline.knots).min(), n_rows) * rng.integers(2, size=n_rows)
        columns[spline.of] = rng.choice(spline.knots, n_rows) + steps
    return columns
