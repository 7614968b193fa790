"""The store keeps each chunk's statistics, so that a later scan reads only what has changed."""

import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import cvar_anchor_scale as cas
from cvar_anchor_scale.job.config import load_job
from cvar_anchor_scale.job.runner import run
from cvar_anchor_scale.scanning import local, survey
from cvar_anchor_scale.scanning.reducer import Reducer
from cvar_anchor_scale.sources import parquet
from tests.support import ROOT, SPEC_TEXT, assert_same, rows, spec

FILES = ["0.parquet", "1.parquet", "2.parquet"]
ONE_ROW = "y,a,b,env,kind\n1,2,3,4,u\n"


def list_entries(store):
    """Return the paths of everything among a store's entries, whether finished or not."""
    return sorted((store / "v1").iterdir())


def rewrite_unnoticeably(path, text):
    """Give a file other text of the same length, and put back its time of modification."""
    before = path.stat()
    time.sleep(0.02)  # The time of the last change of status moves only every few milliseconds.
    path.write_text(text)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert path.stat().st_size == before.st_size


@pytest.fixture
def data(tmp_path):
    """A folder with `FILES`, each of which has six row groups."""
    folder = tmp_path / "data"
    folder.mkdir()
    for seed, name in enumerate(FILES):
        rows(seed).to_parquet(folder / name, row_group_size=100)
    return folder


@pytest.fixture
def store(tmp_path):
    return tmp_path / "store"


@pytest.fixture
def rescan(data, store, monkeypatch):
    """A function that scans `data` through `store`, and names the file of each chunk that it read.

    It also asserts that the statistics are those of a scan without a store.
    """
    chunks_read = []
    reduce_chunks = local.reduce_chunks

    def record_and_reduce(chunks, *arguments):
        chunks_read.extend(chunks)
        return reduce_chunks(chunks, *arguments)

    monkeypatch.setattr(local, "reduce_chunks", record_and_reduce)

    def scan_and_list(scan_spec=None, **options):
        scan_spec = scan_spec or spec()
        chunks_read.clear()
        statistics = cas.scan(scan_spec, data, store=store, **options)
        names = sorted(os.path.basename(chunk.name) for chunk in chunks_read)

        expected = cas.scan(scan_spec, data, pooled=statistics.pooled)
        assert_same(statistics, expected)
        assert statistics.info() == expected.info()
        return names

    return scan_and_list


# What is read again


def test_a_rerun_reads_only_what_is_new(rescan, data):
    assert rescan() == FILES
    assert rescan() == []
    (data / "3.csv").write_text(ONE_ROW)
    (data / "0.parquet").unlink()
    assert rescan() == ["3.csv"]


def test_pruning_removes_the_entries_of_deleted_and_changed_files(rescan, data, store):
    (data / "3.csv").write_text(ONE_ROW)
    rescan()
    (data / "0.parquet").unlink()
    rewrite_unnoticeably(data / "3.csv", ONE_ROW.replace("1", "9"))
    assert rescan() == ["3.csv"]
    assert len(list_entries(store)) == 5

    assert rescan(prune=True) == []
    assert len(list_entries(store)) == 3


def test_a_change_of_mode_keeps_the_store_and_a_hidden_edit_does_not(rescan, data):
    text_file = data / "3.csv"
    rows().round(1).to_csv(text_file)
    assert rescan() == [*FILES, "3.csv"]

    for path in data.iterdir():
        path.chmod(0o664)
    assert rescan() == []

    rewrite_unnoticeably(text_file, text_file.read_text().replace("1.5", "2.5"))
    assert rescan() == ["3.csv"]


def test_another_spec_neither_reuses_nor_replaces_entries(rescan):
    rescan()
    assert rescan(spec(where="a > 0")) == FILES
    assert rescan(spec(csv={"null": ["1"]})) == FILES
    assert rescan(pooled=True) == FILES
    assert rescan() == []


def test_damaged_swapped_and_lost_entries_are_read_again(rescan, store, monkeypatch):
    for module in (parquet, survey):
        monkeypatch.setattr(module, "CHUNK_ROWS", 200)  # three chunks in each file
    assert len(rescan()) == 9

    entries = list_entries(store)
    entries[0].write_bytes(entries[0].read_bytes()[:500])
    entries[4].write_bytes(entries[5].read_bytes())
    entries[8].unlink()
    with pytest.warns(cas.CvarAnchorWarning, match="damaged"):
        assert len(rescan()) == 3
    assert rescan() == []


# Other processes


def test_a_file_that_changes_while_it_is_read_is_not_stored(tmp_path, store, monkeypatch):
    path = tmp_path / "rows.csv"
    rows().to_csv(path, index=False)
    start_reducer = Reducer.__init__

    def append_and_start(self, *arguments):
        with path.open("a") as stream:
            stream.write("1,2,3,4,u,1,1,1\n")
        start_reducer(self, *arguments)

    monkeypatch.setattr(Reducer, "__init__", append_and_start)
    with pytest.raises(cas.RetryLaterError, match=r"rows\.csv changed while it was being read"):
        cas.scan(spec(), path, store=store)
    assert list_entries(store) == []


HOLD_THE_LOCK = """\
from cvar_anchor_scale.scanning.store import Store

with Store("store").lock():
    print(flush=True)
    input()
"""


def test_the_lock_keeps_others_out_and_dies_with_its_process(cli):
    scan_command = "scan spec.toml rows.csv -o s.parquet --store store"
    with subprocess.Popen(
        [sys.executable, "-c", HOLD_THE_LOCK], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as holder:
        holder.stdout.readline()
        refused = cli(scan_command)
        holder.kill()
    assert refused.code == 5
    assert "Another run is using store" in refused.err
    assert cli(scan_command).code == 0


def count_finished_entries(store):
    return len(list(store.glob("v1/*.parquet")))


@pytest.fixture
def run_and_kill():
    """A function that starts a job in a new process, and kills it at a chosen moment.

    That is `delay` seconds after the store has got `n_entries`. `tests.forking` describes the lines
    that are exchanged.
    """
    command = [sys.executable, "-m", "tests.forking"]
    with subprocess.Popen(
        command, cwd=ROOT, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as launcher:

        def start_and_kill(job_file, store, *, n_entries, delay):
            print(job_file, file=launcher.stdin, flush=True)
            child_id = int(launcher.stdout.readline())
            deadline = time.monotonic() + 60
            while count_finished_entries(store) < n_entries and time.monotonic() < deadline:
                time.sleep(0.001)
            time.sleep(delay)
            os.kill(child_id, signal.SIGKILL)
            print(file=launcher.stdin, flush=True)
            launcher.stdout.readline()

        yield start_and_kill
        launcher.stdin.close()


@pytest.mark.slow
def test_a_run_that_is_killed_at_any_moment_leaves_a_sound_store_and_output(tmp_path, run_and_kill):
    n_files = 12
    (tmp_path / "spec.toml").write_text(SPEC_TEXT)
    (tmp_path / "data").mkdir()
    for seed in range(n_files):
        rows(seed).to_parquet(tmp_path / f"data/{seed}.parquet")
    expected = cas.scan(spec(), tmp_path / "data")

    job_file = tmp_path / "job.toml"
    published = tmp_path / "out/current"
    rng = np.random.default_rng(0)
    n_killed_midway = 0
    for attempt in range(20):
        store = tmp_path / f"store{attempt}"
        job_file.write_text(
            f'spec = "spec.toml"\nstore = "{store.name}"\noutput = "out"\n[train]\nsources = "data"'
        )
        n_entries = rng.integers(0, n_files + 1)
        # After the last entry, a longer delay reaches into fitting and publishing.
        longest_delay = 0.15 if n_entries == n_files else 0.01
        run_and_kill(job_file, store, n_entries=n_entries, delay=rng.uniform(0, longest_delay))
        if 0 < count_finished_entries(store) < n_files:
            n_killed_midway += 1
        if published.exists():
            assert_same(cas.Statistics.load(published / "train.parquet"), expected)

        run(load_job(str(job_file)), progress=False)
        assert_same(cas.Statistics.load(published / "train.parquet"), expected)
        assert len(list_entries(store)) == n_files
    assert n_killed_midway >= 5
