"""Inputs are never overwritten, and a run survives what schedulers do to it."""

import os
import shlex
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import duckdb
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import cvar_anchor_scale as cas
from cvar_anchor_scale.statistics import limits
from tests.cli.folders import Snapshot, run_in, write_usual_files
from tests.support import COMMAND, SPEC_TEXT, rows, spec

# A spec with a continuous anchor in place of environments.
ANCHORS = SPEC_TEXT.replace('environment = "env"', 'partition = "month"') + '[anchors]\nz = "a"\n'

# This stops in the middle of a write, says so with an empty line, and waits.
STALLED_WRITER = """
from cvar_anchor_scale.storage.files import replace_atomically
with replace_atomically("x"):
    print(flush=True)
    input()
"""


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    write_usual_files(folder)
    (folder / "data").mkdir()
    rows().to_parquet(folder / "data/rows.parquet")
    (folder / "link.parquet").symlink_to("data/rows.parquet")
    with duckdb.connect(folder / "w.duckdb") as connection:
        connection.read_csv(folder / "rows.csv").create("t")
    run_in(folder, "scan spec.toml data -o s.parquet")
    run_in(folder, "scan spec.toml rows.csv -o h.parquet")
    run_in(folder, "fit s.parquet -o m.json")
    return Snapshot(folder)


@pytest.fixture
def among_inputs(cli, inputs, monkeypatch):
    """Work in a folder with every kind of input: rows, a link, a database, statistics, models."""
    inputs.enter(monkeypatch)


def read_all_files():
    return {path: path.read_bytes() for path in Path().rglob("*.*")}


@pytest.mark.parametrize(
    "command",
    [
        "fit s.parquet --source data/rows.parquet -o data/rows.parquet",
        "fit s.parquet --source data/*.parquet -o link.parquet",
        "select s.parquet --holdout h.parquet -o ./h.parquet",
        "report m.json h.parquet --train s.parquet -o s.parquet",
        "evaluate m.json h.parquet --environments h.parquet",
        "predict m.json file://{folder}/data -o data/rows.parquet",
        "scan spec.toml rows.csv -o spec.toml",
        "scan spec.toml --connect duckdb://w.duckdb --table t -o w.duckdb",
        "import spec.toml rows.csv -o rows.csv",
    ],
)
def test_no_command_writes_over_one_of_its_inputs(cli, among_inputs, command):
    before = read_all_files()
    assert "is also an input" in cli(command.format(folder=os.getcwd())).err
    assert read_all_files() == before


def test_predict_to_does_not_write_over_its_input(among_inputs):
    before = read_all_files()
    model = cas.ModelGrid.load("m.json")[0]
    with pytest.raises(cas.SpecError, match="is also an input"):
        model.predict_to("data", "data/rows.parquet")
    assert read_all_files() == before


def test_merge_may_add_to_one_of_its_inputs(cli, among_inputs):
    merged = cli("merge s.parquet h.parquet -o s.parquet --json").json
    assert merged["rows"]["read"] == 1200


def write_job(*, spec_text=SPEC_TEXT, train='sources = "rows.csv"', more=""):
    Path("spec.toml").write_text(spec_text)
    Path("job.toml").write_text(f'spec = "spec.toml"\noutput = "out"\n[train]\n{train}\n{more}')


def test_a_job_does_not_read_from_where_it_deletes(cli):
    os.makedirs("out/runs/old")
    rows().to_csv("out/runs/old/rows.csv")
    write_job(train='sources = "out/runs/*/*.csv"')
    assert "where old runs are deleted" in cli("run job.toml").err


@pytest.mark.parametrize(
    ("spec_text", "more", "message"),
    [
        pytest.param(ANCHORS, "[select]", "no environments to fold", id="folds of anchors"),
        pytest.param(
            ANCHORS,
            '[fit]\nmethod = "group-cvar"',
            "group-cvar needs each environment's Gram matrix",
            id="groups of anchors",
        ),
        pytest.param(
            SPEC_TEXT,
            '[fit]\nmethod = "group-dro"\n[scan]\npooled = true',
            "pooled statistics do not keep it",
            id="groups of pooled statistics",
        ),
        pytest.param(
            SPEC_TEXT,
            '[select]\nvalidation = "rolling"',
            "Set `partition`",
            id="rolling without partitions",
        ),
        pytest.param(
            ANCHORS, "[fit]\nalpha = 0.5", "a warehouse does not give", id="a tail of anchors"
        ),
    ],
)
def test_a_job_that_cannot_work_stops_before_it_connects(cli, spec_text, more, message):
    write_job(spec_text=spec_text, train='connect = "absent.duckdb"\ntable = "t"', more=more)
    outcome = cli("run job.toml")
    assert outcome.code == 2, outcome.err
    assert message in outcome.err


def test_a_job_with_an_absent_holdout_stops_before_its_first_step(cli):
    write_job(more='[holdout]\nsources = "absent"')
    assert "Starting" not in cli("run job.toml").err


@pytest.fixture
def small_anchor_budget(monkeypatch):
    """Let statistics keep the anchors of 100 rows, where rows.csv alone has 600."""
    monkeypatch.setattr(limits, "MOST_ANCHOR_ROWS", 100)


def test_a_job_stops_as_soon_as_the_anchors_are_past_their_budget(cli, small_anchor_budget):
    rows(count=9000).to_parquet("many.parquet")
    # A job that read on to the last line of the second file would fail in another way.
    good_lines = "1,2,3,4,u\n" * 20_001
    Path("z.csv").write_text(f"y,a,b,month,kind\n{good_lines}oops,2,3,4,u\n")
    write_job(
        spec_text=ANCHORS,
        train='sources = ["many.parquet", "z.csv"]',
        more='[scan]\nthreads = 1\n[select]\nvalidation = "partitions"',
    )
    outcome = cli("run job.toml")
    assert outcome.code == 2, outcome.err
    assert "[select] with CVaR anchor" in outcome.err


def test_a_job_that_only_fits_may_pass_the_budget_of_anchors(cli, small_anchor_budget):
    write_job(spec_text=ANCHORS, more="[fit]\nalpha = 0.5\ngamma = 2")
    assert cli("run job.toml").code == 0


@pytest.mark.parametrize(
    "redirection",
    ["2>&-", "2>/dev/full", "2>&1 >/dev/null | true"],
    ids=["closed", "full", "a broken pipe"],
)
def test_a_run_publishes_without_stderr(cli, redirection):
    write_job()
    line = f"{shlex.join(COMMAND)} run job.toml {redirection}"
    done = subprocess.run(["bash", "-o", "pipefail", "-c", line])
    assert done.returncode == 0
    assert len(cas.ModelGrid.load("out/current/models.json")) == 6  # the default grid


def list_temporary_files():
    return list(Path().glob(".cvar-anchor-*"))


def test_a_killed_runs_temporary_file_is_cleared_and_a_live_one_is_not(cli):
    with subprocess.Popen(
        [sys.executable, "-c", STALLED_WRITER], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as writer:
        writer.stdout.readline()
        cli("scan spec.toml rows.csv -o s.parquet")
        assert len(list_temporary_files()) == 1
        writer.kill()

    cli("scan spec.toml rows.csv -o s.parquet")
    assert not list_temporary_files()


def test_concurrent_fits_leave_blas_as_it_was():
    statistics = cas.scan(spec(), rows())
    with threadpool_limits(2, "blas"):
        before = threadpool_info()
        with ThreadPoolExecutor(max_workers=4) as pool:
            list(pool.map(cas.fit, [statistics] * 40))
        assert threadpool_info() == before
