import hashlib
import json
import os
import resource
import signal
import subprocess
import time
from pathlib import Path

import pytest

import cvar_anchor_scale as cas
from tests.support import COMMAND, assert_same, process, rows, spec

JOB = """spec = "../spec.toml"
store = "store"
output = "out"
[train]
sources = ["${DATA}/*.parquet"]
[holdout]
sources = ["../rows.csv"]
"""


@pytest.fixture
def job(cli, tmp_path, monkeypatch):
    """Writes job/job.toml, whose paths are relative to it and not to the working folder."""
    (tmp_path / "job/data").mkdir(parents=True)
    monkeypatch.setenv("DATA", "data")
    for i in (1, 2):
        rows(i).assign(a=lambda frame: frame.a.where(frame.index >= 30)).to_parquet(
            f"job/data/{i}.parquet"
        )

    def write(more="", top=""):
        Path("job/job.toml").write_text(top + JOB + more)

    write()
    return write


def published():
    return {path.name: path.read_bytes() for path in Path("job/out/current").iterdir()}


def test_a_run_publishes_one_whole_set(cli, job):
    job("[fit]\ngamma = [1, inf]\n[select]\nfolds = 3", top="report = true\n")
    outcome = cli("run job/job.toml --json --log-json")
    manifest, files = outcome.json, published()
    assert json.loads(files.pop("manifest.json")) == manifest
    assert {name: own["sha256"] for name, own in manifest["files"].items()} == {
        n: hashlib.sha256(d).hexdigest() for n, d in files.items()
    }
    assert sorted(files) == [
        "evaluation.json",
        "holdout.parquet",
        "models.json",
        "report.html",
        "train.parquet",
    ]
    assert (
        manifest["train"]["rows"]["used"],
        manifest["models"][0]["gap"] <= 1e-9,
        "duckdb" in manifest["versions"],
    ) == (1140, True, True)
    train = cas.scan(spec(), "job/data")
    assert_same(cas.Statistics.load("job/out/current/train.parquet"), train)
    risk = (
        cas.select(train, gamma=[1, "inf"], folds=3)
        .model.evaluate(cas.scan(spec(), "rows.csv"))
        .tail_risk
    )
    assert json.loads(files["evaluation.json"])["results"][0]["tail_risk"] == pytest.approx(risk)
    events = [json.loads(line) for line in outcome.err.splitlines()]
    assert [e["step"] for e in events if e["event"] == "step_finished"] == list(manifest["seconds"])


def test_a_dry_run_changes_nothing(cli, job):
    def plan():
        return [
            (own["chunks_read"], own["chunks_reused"])
            for own in cli("run job/job.toml --dry-run --json").json["train"]["inputs"]
        ]

    assert plan() == [(1, 0), (1, 0)]
    assert sorted(os.listdir("job")) == ["data", "job.toml"]
    cli("run job/job.toml")
    rows(3).to_parquet("job/data/3.parquet")
    assert plan() == [(0, 1), (0, 1), (1, 0)]


def test_old_runs_and_stale_entries_go(cli, job):
    job("[scan]\nprune = true", top="keep_runs = 2\n")
    for i in range(3):
        rows(5 + i).to_parquet("job/data/1.parquet")
        newest = cli("run job/job.toml --json").json["run"]
    assert (
        len(os.listdir("job/out/runs")),
        len(os.listdir("job/store/v1")),
        Path("job/out/current").resolve().name,
    ) == (2, 3, newest)


@pytest.mark.parametrize("gate", ["max_dropped = 0.04", "min_rows = 1141", "max_tail_risk = 0.5"])
def test_a_failed_gate_keeps_the_last_good_model(cli, job, gate):
    job("[gates]\nmax_dropped = 0.05\nmin_rows = 1140\nmax_tail_risk = 500")
    assert cli("run job/job.toml").code == 0
    before = published()
    job(f"[gates]\n{gate}")
    outcome = cli("run job/job.toml --log-json")
    assert (outcome.code, json.loads(outcome.err.splitlines()[-1])["exit_code"]) == (3, 3)
    assert (published(), len(os.listdir("job/out/runs"))) == (before, 1)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("[gates]\nmin_row = 1", "Did you mean 'min_rows'"),
        ("[fit]\nalpha = [2]", "alpha must be"),
        ("[fit]\nfeatures = ['c']", "Unknown feature"),
        ("[select]\nby = 'tial'", "Did you mean 'tail'"),
        ("[scan]\nmemory = '${UNSET}'", "UNSET is not set"),
        ("[scan]\npooled = true\n[select]", "Pooled"),
        ("table = 't'", "either sources alone"),
    ],
)
def test_a_wrong_job_is_refused_before_anything_is_read(cli, job, more, message):
    job(more)
    outcome = cli("run job/job.toml")
    assert (outcome.code, message in outcome.err, os.path.exists("job/store")) == (2, True, False)


def test_writes_that_fail_leave_the_earlier_outputs(cli, job):
    """A limit on file sizes makes writes fail partway, as a full disk does."""
    cli("run job/job.toml")
    cli("scan spec.toml rows.csv -o s.parquet")
    before, statistics = published(), Path("s.parquet").read_bytes()

    def small_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))

    for arguments in ("run job/job.toml", "scan spec.toml job/data -o s.parquet"):
        done = process(*arguments.split(), preexec_fn=small_disk)
        assert (done.returncode, "Cannot write" in done.stderr, "Traceback" in done.stderr) == (
            3,
            True,
            False,
        ), done.stderr
    Path("job/out/.staging").touch()  # a file where the run's folder must go
    assert cli("run job/job.toml").code == 3
    assert (published(), Path("s.parquet").read_bytes(), list(Path().rglob("*.tmp"))) == (
        before,
        statistics,
        [],
    )


@pytest.mark.slow
@pytest.mark.parametrize(("number", "code"), [(signal.SIGTERM, 143), (signal.SIGINT, 130)])
def test_a_signal_stops_the_run_cleanly(cli, job, number, code):
    cli("run job/job.toml")
    before, data = published(), Path("job/data/1.parquet").read_bytes()
    for i in range(3, 400):
        Path(f"job/data/{i}.parquet").write_bytes(data)
    with subprocess.Popen(
        [*COMMAND, "run", "job/job.toml"],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as run:
        while len(os.listdir("job/store/v1")) < 8 and run.poll() is None:
            time.sleep(0.005)
        run.send_signal(number)
        said = run.communicate(timeout=60)[1]
    assert (run.returncode, "Traceback" in said, published()) == (code, False, before)
    assert len(os.listdir("job/store/v1")) < 400
    assert not [*Path("job").rglob("*.tmp"), *Path("job/out").glob(".staging")]
