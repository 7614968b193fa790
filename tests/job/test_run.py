"""What a run publishes, and what is left when it is refused, fails or is stopped."""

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
from tests.cli.folders import run_in, write_usual_files
from tests.support import COMMAND, assert_same, process, rows, spec

# This goes into job/job.toml. Its paths are relative to that file, and not to the working folder.
JOB = """\
spec = "../spec.toml"
store = "store"
output = "out"
[train]
sources = ["${DATA}/*.parquet"]
[holdout]
sources = ["../rows.csv"]
"""

N_USED_ROWS = 1140  # Of two files of 600 rows, 5% are dropped.


def write_job(more="", *, top=""):
    Path("job/job.toml").write_text(top + JOB + more)


def set_up_job(monkeypatch):
    """Write the folder `job`, with the plain job and two files of rows."""
    monkeypatch.setenv("DATA", "data")
    os.makedirs("job/data")
    for seed in (1, 2):
        frame = rows(seed)
        frame.loc[:29, "a"] = None
        frame.to_parquet(f"job/data/{seed}.parquet")
    write_job()


@pytest.fixture
def job(cli, monkeypatch):
    set_up_job(monkeypatch)


@pytest.fixture(scope="module")
def full_run_and_folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    write_usual_files(folder)
    with pytest.MonkeyPatch.context() as monkeypatch:
        monkeypatch.chdir(folder)
        set_up_job(monkeypatch)
        write_job("[fit]\ngamma = [1, inf]\n[select]\nfolds = 3", top="report = true\n")
        return run_in(folder, "run job/job.toml --json --log-json"), folder


@pytest.fixture
def full_run(full_run_and_folder, monkeypatch):
    """The outcome of a run that selects and reports. Tests work in its folder, and only read."""
    outcome, folder = full_run_and_folder
    monkeypatch.chdir(folder)
    return outcome


def read_published_files():
    return {path.name: path.read_bytes() for path in Path("job/out/current").iterdir()}


def test_a_run_publishes_one_whole_set(full_run):
    assert sorted(read_published_files()) == [
        "evaluation.json",
        "holdout.parquet",
        "manifest.json",
        "models.json",
        "report.html",
        "train.parquet",
    ]


def test_a_run_prints_its_manifest(full_run):
    assert json.loads(read_published_files()["manifest.json"]) == full_run.json


def test_the_manifest_has_the_digest_of_every_other_file(full_run):
    files = read_published_files()
    del files["manifest.json"]
    digests = {name: hashlib.sha256(content).hexdigest() for name, content in files.items()}
    listed = {name: entry["sha256"] for name, entry in full_run.json["files"].items()}
    assert listed == digests


def test_the_manifest_has_the_rows_the_certificate_and_the_versions(full_run):
    manifest = full_run.json
    assert manifest["train"]["rows"]["used"] == N_USED_ROWS
    assert manifest["models"][0]["gap"] <= 1e-9
    assert "duckdb" in manifest["versions"]


def test_the_published_statistics_are_those_of_a_scan(full_run):
    published = cas.Statistics.load("job/out/current/train.parquet")
    assert_same(published, cas.scan(spec(), "job/data"))


def test_the_published_evaluation_is_that_of_select(full_run):
    selection = cas.select(cas.scan(spec(), "job/data"), gamma=[1, "inf"], folds=3)
    expected = selection.model.evaluate(cas.scan(spec(), "rows.csv"))
    evaluation = json.loads(read_published_files()["evaluation.json"])
    assert evaluation["results"][0]["tail_risk"] == pytest.approx(expected.tail_risk)


def test_the_log_has_each_step_that_the_manifest_times(full_run):
    events = [json.loads(line) for line in full_run.err.splitlines()]
    steps = [event["step"] for event in events if event["event"] == "step_finished"]
    assert steps == list(full_run.json["seconds"])


def preview_chunks(cli):
    """Return for each file how many chunks a run would read, and how many it would reuse."""
    inputs = cli("run job/job.toml --dry-run --json").json["train"]["inputs"]
    return [(report["chunks_read"], report["chunks_reused"]) for report in inputs]


def test_a_dry_run_changes_nothing(cli, job):
    assert preview_chunks(cli) == [(1, 0), (1, 0)]
    assert sorted(os.listdir("job")) == ["data", "job.toml"]


def test_a_dry_run_knows_what_the_store_has(cli, job):
    cli("run job/job.toml")
    rows(3).to_parquet("job/data/3.parquet")
    assert preview_chunks(cli) == [(0, 1), (0, 1), (1, 0)]


def count_runs():
    return len(os.listdir("job/out/runs"))


def count_stored_chunks():
    return len(os.listdir("job/store/v1"))


def test_old_runs_and_stale_entries_go(cli, job):
    write_job("[scan]\nprune = true", top="keep_runs = 2\n")
    for seed in (5, 6, 7):
        rows(seed).to_parquet("job/data/1.parquet")
        newest = cli("run job/job.toml --json").json["run"]

    assert count_runs() == 2
    assert count_stored_chunks() == 3  # the two training files and the holdout
    assert Path("job/out/current").resolve().name == newest


@pytest.mark.parametrize(
    "gate", ["max_dropped = 0.04", f"min_rows = {N_USED_ROWS + 1}", "max_tail_risk = 0.5"]
)
def test_a_failed_gate_keeps_the_last_good_model(cli, job, gate, monkeypatch):
    # A rejected run spends seconds on its report, which test_gates.py reads.
    monkeypatch.setattr("cvar_anchor_scale.job.runner.can_report", lambda: False)
    write_job(f"[gates]\nmax_dropped = 0.05\nmin_rows = {N_USED_ROWS}\nmax_tail_risk = 500")
    assert cli("run job/job.toml").code == 0
    before = read_published_files()

    write_job(f"[gates]\n{gate}")
    outcome = cli("run job/job.toml --log-json")
    last_event = json.loads(outcome.err.splitlines()[-1])
    assert outcome.code == 3
    assert last_event["exit_code"] == 3
    assert read_published_files() == before
    assert count_runs() == 1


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
    write_job(more)
    outcome = cli("run job/job.toml")
    assert outcome.code == 2
    assert message in outcome.err
    assert not os.path.exists("job/store")


def limit_file_sizes():
    """Make writes fail partway, as a full disk does."""
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))


def assert_cannot_write(command):
    """Assert that on a full disk a command fails in plain words, and leaves no temporary file."""
    done = process(*command.split(), preexec_fn=limit_file_sizes)
    assert done.returncode == 3, done.stderr
    assert "Cannot write" in done.stderr
    assert "Traceback" not in done.stderr
    assert not list(Path().rglob("*.tmp"))


def test_a_run_on_a_full_disk_leaves_the_published_one(cli, job):
    cli("run job/job.toml")
    before = read_published_files()
    assert_cannot_write("run job/job.toml")
    assert read_published_files() == before


def test_a_scan_on_a_full_disk_leaves_the_earlier_statistics(cli, job):
    cli("scan spec.toml rows.csv -o s.parquet")
    before = Path("s.parquet").read_bytes()
    assert_cannot_write("scan spec.toml job/data -o s.parquet")
    assert Path("s.parquet").read_bytes() == before


def test_a_run_that_cannot_make_its_folder_leaves_the_published_one(cli, job):
    cli("run job/job.toml")
    before = read_published_files()
    Path("job/out/.staging").touch()  # a file where the run's folder must go

    assert cli("run job/job.toml").code == 3
    assert read_published_files() == before
    assert not list(Path().rglob("*.tmp"))


def heed_interrupts():
    """A shell starts background jobs with SIGINT ignored, and their children inherit that."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("signal_number", "code"), [(signal.SIGTERM, 143), (signal.SIGINT, 130)], ids=["TERM", "INT"]
)
def test_a_signal_stops_the_run_cleanly(cli, job, signal_number, code):
    cli("run job/job.toml")
    before = read_published_files()
    content = Path("job/data/1.parquet").read_bytes()
    for index in range(3, 400):
        Path(f"job/data/{index}.parquet").write_bytes(content)

    with subprocess.Popen(
        [*COMMAND, "run", "job/job.toml"],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=heed_interrupts,
    ) as run:
        # Wait until it is among the new files.
        while count_stored_chunks() < 8 and run.poll() is None:
            time.sleep(0.005)
        run.send_signal(signal_number)
        _, stderr = run.communicate(timeout=60)

    assert run.returncode == code
    assert "Traceback" not in stderr
    assert read_published_files() == before
    assert count_stored_chunks() < 400
    assert not list(Path("job").rglob("*.tmp"))
    assert not Path("job/out/.staging").exists()
