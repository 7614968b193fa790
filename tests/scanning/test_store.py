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


@pytest.fixture
def nightly(tmp_path, monkeypatch):
    """Scans data/ through the store, checks that against a plain scan, and gives the files that were read."""
    (tmp_path / "data").mkdir()
    for i in range(3):
        rows(i).to_parquet(tmp_path / f"data/{i}.parquet", row_group_size=100)
    read, reduce = [], local.reduce_chunks
    monkeypatch.setattr(
        local, "reduce_chunks", lambda chunks, *more: read.extend(chunks) or reduce(chunks, *more)
    )

    def scan(own=None, **options):
        read.clear()
        statistics = cas.scan(own or spec(), tmp_path / "data", store=tmp_path / "store", **options)
        names = sorted(os.path.basename(chunk.name) for chunk in read)
        plain = cas.scan(own or spec(), tmp_path / "data", pooled=statistics.pooled)
        assert_same(statistics, plain)
        assert statistics.info() == plain.info()
        return names

    return scan


def test_a_rerun_reads_only_what_is_new_or_changed(nightly, tmp_path):
    assert len(nightly()) == 3
    assert nightly() == []
    (tmp_path / "data/3.csv").write_text("y,a,b,env,kind\n1,2,3,4,u\n")
    (tmp_path / "data/0.parquet").unlink()
    assert nightly() == ["3.csv"]
    before = (tmp_path / "data/3.csv").stat()
    time.sleep(0.02)
    (tmp_path / "data/3.csv").write_text("y,a,b,env,kind\n9,2,3,4,u\n")
    os.utime(
        tmp_path / "data/3.csv", ns=(before.st_atime_ns, before.st_mtime_ns)
    )  # the same size and time
    assert nightly() == ["3.csv"]
    assert len(os.listdir(tmp_path / "store/v1")) == 5
    assert nightly(prune=True) == []
    assert len(os.listdir(tmp_path / "store/v1")) == 3


def test_another_spec_reuses_nothing(nightly):
    nightly()
    assert [
        len(nightly(spec(where="a > 0"))),
        len(nightly(spec(csv={"null": ["1"]}))),
        len(nightly(pooled=True)),
        len(nightly()),
    ] == [3, 3, 3, 0]


def test_damaged_and_swapped_entries_are_read_again(nightly, tmp_path, monkeypatch):
    for module in (parquet, survey):
        monkeypatch.setattr(module, "CHUNK_ROWS", 200)
    assert len(nightly()) == 9
    entries = sorted((tmp_path / "store/v1").iterdir())
    entries[0].write_bytes(entries[0].read_bytes()[:500])
    entries[4].write_bytes(entries[5].read_bytes())
    entries[8].unlink()
    with pytest.warns(cas.CvarAnchorWarning, match="damaged"):
        assert len(nightly()) == 3
    assert nightly() == []


def test_a_file_that_changes_while_it_is_read(tmp_path, monkeypatch):
    path = tmp_path / "rows.csv"
    rows().to_csv(path, index=False)
    start = Reducer.__init__

    def append_and_start(self, *arguments):
        with path.open("a") as stream:
            stream.write("1,2,3,4,u,1,1,1\n")
        start(self, *arguments)

    monkeypatch.setattr(Reducer, "__init__", append_and_start)
    with pytest.raises(cas.RetryLaterError, match=r"rows\.csv changed while it was being read"):
        cas.scan(spec(), path, store=tmp_path / "store")
    assert os.listdir(tmp_path / "store/v1") == []


def test_the_lock_dies_with_its_process(cli):
    holder = "from cvar_anchor_scale.scanning.store import Store\nwith Store('store').lock(): print(flush=True); input()"
    with subprocess.Popen(
        [sys.executable, "-c", holder], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as other:
        other.stdout.readline()
        refused = cli("scan spec.toml rows.csv -o s.parquet --store store")
        other.kill()
    assert (refused.code, "Another run is using store" in refused.err) == (5, True)
    assert cli("scan spec.toml rows.csv -o s.parquet --store store").code == 0


@pytest.mark.slow
def test_sigkill_at_twenty_seeded_moments(tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "spec.toml").write_text(SPEC_TEXT)
    for i in range(12):
        rows(i).to_parquet(tmp_path / f"data/{i}.parquet")
    unbroken, random, partial = cas.scan(spec(), tmp_path / "data"), np.random.default_rng(0), 0
    command = [sys.executable, "-m", "tests.forking"]
    with subprocess.Popen(
        command, cwd=ROOT, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as parent:
        for moment in range(20):
            job, store, output = (
                tmp_path / "job.toml",
                tmp_path / f"store{moment}",
                tmp_path / "out",
            )
            job.write_text(
                f'spec = "spec.toml"\nstore = "{store.name}"\noutput = "out"\n[train]\nsources = "data"'
            )
            print(job, file=parent.stdin, flush=True)
            child, entries, deadline = (
                int(parent.stdout.readline()),
                random.integers(0, 13),
                time.monotonic() + 60,
            )
            while len(list(store.glob("v1/*.parquet"))) < entries and time.monotonic() < deadline:
                time.sleep(0.001)
            time.sleep(random.uniform(0, 0.15 if entries == 12 else 0.01))
            os.kill(child, signal.SIGKILL)
            print(file=parent.stdin, flush=True)
            parent.stdout.readline()
            partial += 0 < len(list(store.glob("v1/*.parquet"))) < 12
            if (output / "current").exists():
                assert_same(cas.Statistics.load(output / "current/train.parquet"), unbroken)
            run(load_job(str(job)), progress=False)
            assert_same(cas.Statistics.load(output / "current/train.parquet"), unbroken)
            assert len(os.listdir(store / "v1")) == 12
        parent.stdin.close()
    assert partial >= 5


def test_a_change_of_mode_keeps_the_store_and_a_hidden_edit_does_not(nightly, tmp_path):
    rows().round(1).to_csv(path := tmp_path / "data/3.csv")
    assert len(nightly()) == 4
    for own in (tmp_path / "data").iterdir():
        own.chmod(0o664)
    assert nightly() == []
    status = path.stat()
    path.write_text(path.read_text().replace("1.5", "2.5"))
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert nightly() == ["3.csv"]
