"""Inputs are never overwritten, and a run survives what schedulers do to it."""

import os
import subprocess
import sys
import threading
from pathlib import Path

import duckdb
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import cvar_anchor_scale as cas
from cvar_anchor_scale.statistics import limits
from tests.support import COMMAND, SPEC_TEXT, rows, spec

ANCHORS = SPEC_TEXT.replace('environment = "env"', 'partition = "month"') + '[anchors]\nz = "a"\n'


def test_no_command_writes_over_one_of_its_inputs(cli):
    os.mkdir("data")
    rows().to_parquet("data/rows.parquet")
    os.symlink("data/rows.parquet", "link.parquet")
    with duckdb.connect("w.duckdb") as connection:
        connection.execute("CREATE TABLE t AS FROM 'rows.csv'")
    for line in (
        "scan spec.toml data -o s.parquet",
        "scan spec.toml rows.csv -o h.parquet",
        "fit s.parquet -o m.json",
    ):
        assert cli(line).code == 0
    before = {path: path.read_bytes() for path in Path().rglob("*.*")}
    for line in (
        "fit s.parquet --source data/rows.parquet -o data/rows.parquet",
        "fit s.parquet --source data/*.parquet -o link.parquet",
        "select s.parquet --holdout h.parquet -o ./h.parquet",
        "report m.json h.parquet --train s.parquet -o s.parquet",
        "evaluate m.json h.parquet --environments h.parquet",
        f"predict m.json file://{os.getcwd()}/data -o data/rows.parquet",
        "scan spec.toml rows.csv -o spec.toml",
        "scan spec.toml --connect duckdb://w.duckdb --table t -o w.duckdb",
        "import spec.toml rows.csv -o rows.csv",
    ):
        assert "is also an input" in cli(line).err, line
    with pytest.raises(cas.SpecError, match="is also an input"):
        cas.ModelGrid.load("m.json")[0].predict_to("data", "data/rows.parquet")
    assert before == {path: path.read_bytes() for path in Path().rglob("*.*")}
    assert cli("merge s.parquet h.parquet -o s.parquet --json").json["rows"]["read"] == 1200


def job(cli, more, own=SPEC_TEXT, train='sources = "rows.csv"'):
    Path("spec.toml").write_text(own)
    Path("job.toml").write_text(f'spec = "spec.toml"\noutput = "out"\n[train]\n{train}\n{more}')
    return cli("run job.toml")


def test_a_job_does_not_read_from_where_it_deletes(cli):
    os.makedirs("out/runs/old")
    rows().to_csv("out/runs/old/rows.csv")
    assert "where old runs are deleted" in job(cli, "", train='sources = "out/runs/*/*.csv"').err


@pytest.mark.parametrize(
    ("own", "more", "message"),
    [
        (ANCHORS, "[select]", "no environments to fold"),
        (
            ANCHORS,
            '[fit]\nmethod = "group-cvar"',
            "group-cvar needs each environment's Gram matrix",
        ),
        (
            SPEC_TEXT,
            '[fit]\nmethod = "group-dro"\n[scan]\npooled = true',
            "pooled statistics do not keep it",
        ),
        (SPEC_TEXT, '[select]\nvalidation = "rolling"', "Set `partition`"),
        (ANCHORS, "[fit]\nalpha = 0.5", "a warehouse does not give"),
    ],
)
def test_a_job_that_cannot_work_stops_before_it_connects(cli, own, more, message):
    outcome = job(cli, more, own, 'connect = "absent.duckdb"\ntable = "t"')
    assert (outcome.code, message in outcome.err) == (2, True), outcome.err


def test_a_job_stops_as_soon_as_the_anchors_are_past_their_budget(cli, monkeypatch):
    monkeypatch.setattr(limits, "MOST_ANCHOR_ROWS", 100)
    rows(0, 9000).to_parquet("many.parquet")
    Path("z.csv").write_text(
        "y,a,b,month,kind\n1,2,3,4,u\n" + "1,2,3,4,u\n" * 20_000 + "oops,2,3,4,u\n"
    )
    more = '[scan]\nthreads = 1\n[select]\nvalidation = "partitions"'
    outcome = job(cli, more, ANCHORS, 'sources = ["many.parquet", "z.csv"]')
    assert (outcome.code, "[select] with CVaR anchor" in outcome.err) == (2, True), outcome.err
    assert job(cli, "[fit]\nalpha = 0.5\ngamma = 2", ANCHORS).code == 0
    assert "Starting" not in job(cli, '[holdout]\nsources = "absent"').err


@pytest.mark.parametrize("redirection", ["2>&-", "2>/dev/full", "2>&1 >/dev/null | true"])
def test_a_run_publishes_without_stderr(cli, redirection):
    Path("job.toml").write_text('spec = "spec.toml"\noutput = "out"\n[train]\nsources = "rows.csv"')
    done = subprocess.run(
        ["bash", "-o", "pipefail", "-c", f"{' '.join(COMMAND)} run job.toml {redirection}"]
    )
    assert (done.returncode, len(cas.ModelGrid.load("out/current/models.json"))) == (0, 6)


def test_a_killed_runs_temporary_file_is_cleared_and_a_live_one_is_not(cli):
    code = "from cvar_anchor_scale.storage.files import replace_atomically\nwith replace_atomically('x'): print(flush=True); input()"
    with subprocess.Popen(
        [sys.executable, "-c", code], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as other:
        other.stdout.readline()
        cli("scan spec.toml rows.csv -o s.parquet")
        assert len(list(Path().glob(".cvar-anchor-*"))) == 1
        other.kill()
    cli("scan spec.toml rows.csv -o s.parquet")
    assert not list(Path().glob(".cvar-anchor-*"))


def test_concurrent_fits_leave_blas_as_it_was():
    statistics = cas.scan(spec(), rows())
    with threadpool_limits(2, "blas"):
        before = threadpool_info()
        threads = [
            threading.Thread(target=lambda: [cas.fit(statistics) for _ in range(10)])
            for _ in range(4)
        ]
        for step in ("start", "join"):
            for thread in threads:
                getattr(thread, step)()
        assert threadpool_info() == before
