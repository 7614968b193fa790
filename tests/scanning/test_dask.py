"""A real scheduler with two worker processes, on loopback."""

import logging
import os
import signal
import sys
import threading

import dask.dataframe as dd
import distributed
import pytest

import cvar_anchor_scale as cas
from tests.support import assert_matches_rows, assert_same, free_port, listening, rows, spec


@pytest.fixture(scope="module")
def client():
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, silence_logs=logging.CRITICAL, **options
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as own,
    ):
        yield own


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    folder = tmp_path_factory.mktemp("data")
    for i in range(40):
        rows(i).to_csv(folder / f"{i}.csv") if i % 4 == 0 else rows(i).to_parquet(
            folder / f"{i}.parquet"
        )
    return folder


def test_a_cluster_equals_the_local_scan(client, data, tmp_path):
    expected = cas.scan(spec(), data)
    assert_same(cas.scan(spec(), data, dask=client), expected)
    assert_same(
        cas.scan(spec(), data, dask=client.scheduler.address, store=tmp_path, progress=True),
        expected,
    )
    assert len(os.listdir(tmp_path / "v1")) == 40
    assert_same(
        cas.scan(spec(), data, dask="tcp://127.0.0.1:9", store=tmp_path), expected
    )  # nothing is left to do

    frame = dd.from_pandas(rows().assign(unused=1j), npartitions=11)
    for scheduler in (client, None):
        assert_same(cas.scan(spec(), frame, dask=scheduler), cas.scan(spec(), rows()))

    (tmp_path / "bad.csv").write_text(
        "y,a,b,env,kind\n" + "1,2,3,4,u\n" * 50_000 + "1,oops,3,4,u\n"
    )
    with pytest.raises(cas.DataError, match="line 50002, column 'a'"):
        cas.scan(spec(), [data, tmp_path / "bad.csv"], dask=client)


def test_a_worker_killed_during_the_scan(client, data):
    victim, pid = next(iter(client.run(os.getpid).items()))
    killed = threading.Event()

    class Killer(distributed.SchedulerPlugin):
        def transition(self, key, start, finish, *args, **kwargs):
            if finish == "memory" and kwargs.get("worker") == victim and not killed.is_set():
                killed.set()
                os.kill(pid, signal.SIGKILL)

    client.cluster.scheduler.add_plugin(Killer())
    assert_same(cas.scan(spec(), data, dask=client), cas.scan(spec(), data))
    assert killed.is_set()


def test_dask_local_from_the_command_line(cli):
    outcome = cli("scan spec.toml rows.csv -o s.parquet --dask local --threads 2")
    assert (outcome.code, outcome.err) == (0, "")
    assert_same(cas.Statistics.load("s.parquet"), cas.scan(spec(), rows()))


def test_an_adaptive_cluster_without_workers(tmp_path):
    rows().to_parquet(tmp_path / "rows.parquet")
    settings = {
        "processes": False,
        "host": "127.0.0.1",
        "protocol": "tcp",
        "dashboard_address": "127.0.0.1:0",
    }
    with (
        distributed.LocalCluster(n_workers=0, **settings) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        cluster.adapt(minimum=0, maximum=1, interval="50ms")
        assert_matches_rows(cas.scan(spec(), tmp_path, dask=client), rows())


@pytest.mark.engines
def test_a_scheduler_without_the_package(tmp_path):
    rows().to_parquet(tmp_path / "rows.parquet")
    code = "import sys; sys.modules['cvar_anchor_scale'] = None; from distributed.cli.dask_scheduler import main; main()"
    options = (
        "--host",
        "127.0.0.1",
        "--port",
        port := free_port(),
        "--dashboard-address",
        "127.0.0.1:0",
    )
    with (
        listening(port, sys.executable, "-c", code, *options),
        pytest.raises(cas.SpecError, match="Install this version"),
    ):
        cas.scan(spec(), tmp_path, dask=f"tcp://127.0.0.1:{port}")
