"""The example project in sql/dbt, and dbt models of any other spec, under a real dbt."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import duckdb
import numpy as np
import pyarrow.parquet as pq
import pytest

import cvar_anchor_scale as cas
from cvar_anchor_scale.demo.trips import synthetic_trips
from tests.support import ROOT, assert_same, rows, spec

PROJECT = ROOT / "sql/dbt"
KEPT = ["tpep_pickup_datetime", "PULocationID"]


def run_script(script, folder):
    """Run shell commands, with `cvar-anchor` and `dbt` on the PATH."""
    programs = [Path(sys.executable).parent, ROOT / ".venv-dbt/bin", os.environ["PATH"]]
    variables = {"PATH": os.pathsep.join(map(str, programs)), "DO_NOT_TRACK": "1"}
    done = subprocess.run(
        ["sh", "-ec", script],
        cwd=folder,
        env=os.environ | variables,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr


def read_predictions(folder):
    with duckdb.connect(folder / "fares.duckdb") as connection:
        return connection.table("fare_predictions").to_arrow_table()


def test_the_examples_sums_are_current():
    """`make sql` writes them again."""
    sums = cas.sql(PROJECT / "fare.toml", dialect="duckdb", ref="trips", pooled=True)
    assert sums == (PROJECT / "models/fare_sums.sql").read_text()


def test_the_examples_predictions_are_current():
    """`make sql` writes them again."""
    predictions = cas.Model.load(PROJECT / "fare.json").to_sql("duckdb", ref="trips", keep=KEPT)
    assert predictions + "\n" == (PROJECT / "models/fare_predictions.sql").read_text()


def test_a_ref_must_be_a_name():
    with pytest.raises(cas.SpecError, match="name of a dbt model"):
        cas.sql(spec(), dialect="duckdb", ref="x') }} DROP")


@pytest.mark.engines
def test_the_examples_commands_train_and_score(tmp_path):
    folder = shutil.copytree(PROJECT, tmp_path / "dbt")
    trips = synthetic_trips(5_000, "2019-02", 1)
    pq.write_table(trips, folder / "trips.parquet")
    (script,) = re.findall(r"(?s)```sh\n(.*?)```", (folder / "README.md").read_text())
    run_script(script, folder)

    local = cas.scan(folder / "fare.toml", trips, pooled=True)
    assert_same(cas.Statistics.load(folder / "statistics.parquet"), local, 1e-9)
    scored = read_predictions(folder)
    assert scored.select(KEPT).to_pydict() == trips.select(KEPT).to_pydict()
    expected = cas.Model.load(folder / "fare.json").predict(trips)
    np.testing.assert_allclose(scored["prediction"], expected, atol=1e-10)


@pytest.mark.engines
def test_text_that_looks_like_jinja_stays_text(tmp_path):
    folder = shutil.copytree(PROJECT, tmp_path / "dbt")
    levels = {"u": "{{ 1 + 1 }}", "v": "{% raw %}{{{", "w": "{# */ #}"}
    frame = rows().replace({"kind": levels})
    frame.to_parquet(folder / "trips.parquet")
    model = cas.fit(cas.scan(spec(), frame))
    (folder / "models/fare_predictions.sql").write_text(model.to_sql("duckdb", ref="trips"))
    run_script("dbt run --select +fare_predictions", folder)

    scored = read_predictions(folder)
    np.testing.assert_allclose(scored["prediction"], model.predict(frame), atol=1e-10)
