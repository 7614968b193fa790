"""Scans on real Dask schedulers and workers, on loopback."""

import concurrent.futures
import contextlib
import importlib
import json
import logging
import os
import signal
import socket
import subprocess
import sys
import threading
import time

import dask
import dask.dataframe as dd
import distributed
import pytest

import cvar_anchor_scale as cas
from cvar_anchor_scale.scanning import cluster_results
from tests.support import (
    SPEC_TEXT,
    assert_matches_rows,
    assert_same,
    free_port,
    listening,
    rows,
    spec,
)

NO_WORKER = "The Dask cluster has no worker. Waiting up to 300 seconds for one."
LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
PATIENCE = 60  # seconds, after which a test that would hang fails


@pytest.fixture(scope="module")
def client():
    """A client of a cluster with two worker processes."""
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            silence_logs=logging.CRITICAL,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as cluster_client,
    ):
        yield cluster_client


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    """A folder of 40 files, a quarter of which are text."""
    folder = tmp_path_factory.mktemp("data")
    for seed in range(40):
        if seed % 4 == 0:
            rows(seed).to_csv(folder / f"{seed}.csv")
        else:
            rows(seed).to_parquet(folder / f"{seed}.parquet")
    return folder


@pytest.fixture(scope="module")
def expected(data):
    """The statistics of `data` from a scan without Dask."""
    return cas.scan(spec(), data)


@pytest.fixture
def dead_port():
    """A loopback port that is reserved for the test, and refuses every connection."""
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        _, port = reserved.getsockname()
        yield port


# Clusters that work


@pytest.mark.slow
def test_a_cluster_equals_the_local_scan(client, data, expected):
    assert_same(cas.scan(spec(), data, dask=client), expected)


@pytest.mark.slow
def test_a_store_that_a_cluster_filled_needs_no_cluster(
    client, data, expected, tmp_path, dead_port
):
    first = cas.scan(spec(), data, dask=client.scheduler.address, store=tmp_path, progress=True)
    assert_same(first, expected)
    assert len(os.listdir(tmp_path / "v1")) == 40

    second = cas.scan(spec(), data, dask=f"tcp://127.0.0.1:{dead_port}", store=tmp_path)
    assert_same(second, expected)


@pytest.mark.slow
@pytest.mark.parametrize("has_cluster", [True, False], ids=["on a cluster", "without one"])
def test_a_dask_frame_gives_the_statistics_of_its_rows(client, has_cluster):
    frame = dd.from_pandas(rows().assign(unused=1j), npartitions=11)  # Arrow has no complex type
    statistics = cas.scan(spec(), frame, dask=client if has_cluster else None)
    assert_same(statistics, cas.scan(spec(), rows()))


@pytest.mark.slow
def test_a_workers_error_reaches_the_caller_with_its_line(client, data, tmp_path):
    bad_file = tmp_path / "bad.csv"
    bad_file.write_text("y,a,b,env,kind\n" + "1,2,3,4,u\n" * 50_000 + "1,oops,3,4,u\n")
    with pytest.raises(cas.DataError, match="line 50002, column 'a'"):
        cas.scan(spec(), [data, bad_file], dask=client)


@pytest.mark.slow
def test_a_scan_outlives_one_of_two_workers(client, data, expected):
    process_ids = client.run(os.getpid)
    victim = next(iter(process_ids))
    killed = threading.Event()

    class Killer(distributed.SchedulerPlugin):
        """Kills the victim as soon as it holds a result."""

        def transition(self, key, start, finish, *args, **kwargs):
            if finish == "memory" and kwargs.get("worker") == victim and not killed.is_set():
                killed.set()
                os.kill(process_ids[victim], signal.SIGKILL)

    client.cluster.scheduler.add_plugin(Killer())
    assert_same(cas.scan(spec(), data, dask=client), expected)
    assert killed.is_set()


def test_the_command_starts_a_local_cluster_in_silence(cli):
    outcome = cli("scan spec.toml rows.csv -o s.parquet --dask local --threads 2")
    assert outcome.code == 0
    assert outcome.err == ""
    assert_same(cas.Statistics.load("s.parquet"), cas.scan(spec(), rows()))


def test_an_adaptive_cluster_may_start_without_workers(tmp_path):
    rows().to_parquet(tmp_path / "rows.parquet")
    with (
        distributed.LocalCluster(
            n_workers=0,
            processes=False,
            host="127.0.0.1",
            protocol="tcp",
            dashboard_address="127.0.0.1:0",
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        cluster.adapt(minimum=0, maximum=1, interval="50ms")
        assert_matches_rows(cas.scan(spec(), tmp_path, dask=client), rows())


SCHEDULER_WITHOUT_THE_PACKAGE = """\
import sys

sys.modules["cvar_anchor_scale"] = None  # which makes its import fail
from distributed.cli.dask_scheduler import main

main()
"""


@pytest.mark.engines
def test_a_scheduler_without_the_package_gets_advice(tmp_path):
    rows().to_parquet(tmp_path / "rows.parquet")
    port = free_port()
    command = [sys.executable, "-c", SCHEDULER_WITHOUT_THE_PACKAGE]
    command += ["--host", "127.0.0.1", "--port", port, "--dashboard-address", "127.0.0.1:0"]
    with listening(port, *command), pytest.raises(cas.SpecError, match="Install this version"):
        cas.scan(spec(), tmp_path, dask=f"tcp://127.0.0.1:{port}")


# Clusters that fail. Their schedulers and workers are processes, so that they can be killed.


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.05)


class Cluster:
    """A `dask scheduler` with a client, which starts without workers."""

    def __init__(self, stack):
        self._stack = stack
        port = str(free_port())
        self.address = f"tcp://127.0.0.1:{port}"
        self.scheduler = self._start("dask", "scheduler", "--port", port, *LOOPBACK)
        client = distributed.Client(self.address, set_as_default=False, timeout=PATIENCE)
        self.client = stack.enter_context(client)

    def _start(self, *arguments, stderr=subprocess.DEVNULL):
        command = [sys.executable, "-m", *map(str, arguments)]
        process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=stderr, text=True)
        self._stack.enter_context(process)
        self._stack.callback(process.kill)
        return process

    def add_worker(self):
        self._start("dask", "worker", self.address, "--no-nanny", "--nthreads", 1, *LOOPBACK)
        self.client.wait_for_workers(1, timeout=PATIENCE)

    def start_command(self, *arguments):
        return self._start("cvar_anchor_scale", *arguments, stderr=subprocess.PIPE)

    def start_scan(self, source, **options):
        """Scan on another thread, which ends with the client if the test fails."""
        executor = concurrent.futures.ThreadPoolExecutor(1)
        self._stack.callback(executor.shutdown, wait=False)
        return executor.submit(cas.scan, spec(), source, dask=self.client, **options)

    def load_package_on_scheduler(self):
        """Have the scheduler import what the tasks need. Until that is done it answers nobody."""

        def load():
            importlib.import_module("cvar_anchor_scale.scanning.cluster")

        self.client.run_on_scheduler(load)

    def wait_for_tasks(self):
        def count_tasks(dask_scheduler):
            return len(dask_scheduler.tasks)

        wait_until(lambda: self.client.run_on_scheduler(count_tasks))

    def kill_workers_at(self, task_name, state):
        """Make the present workers die when a task of that name reaches that state."""

        def install(dask_worker):
            class Killer(distributed.WorkerPlugin):
                def transition(self, key, start, finish, **kwargs):
                    if str(key).startswith(task_name) and finish == state:
                        os.kill(os.getpid(), signal.SIGKILL)

            dask_worker.plugins["killer"] = Killer()

        self.client.run(install)

    def kill_workers_when_asked_for_a_result(self):
        def install(dask_worker):
            dask_worker.handlers["get_data"] = lambda **_: os.kill(os.getpid(), signal.SIGKILL)

        self.client.run(install)


@pytest.fixture
def cluster():
    with contextlib.ExitStack() as stack:
        yield Cluster(stack)


@pytest.fixture
def log(caplog, monkeypatch):
    """The package's log, which an earlier command in this process may have cut off from pytest."""
    monkeypatch.setattr(logging.getLogger("cvar_anchor_scale"), "propagate", True)
    return caplog


@pytest.fixture
def short_limit(monkeypatch):
    """Make a scan wait three seconds for a worker or the scheduler, and not five minutes."""
    monkeypatch.setattr(cluster_results, "_WAIT_SECONDS", 3)


@pytest.fixture
def spec_file(tmp_path):
    (tmp_path / "spec.toml").write_text(SPEC_TEXT)
    return tmp_path / "spec.toml"


@pytest.fixture
def job_file(cluster, data, spec_file):
    path = spec_file.with_name("job.toml")
    path.write_text(
        f'spec = "spec.toml"\noutput = "published"\nstore = "store"\n'
        f'[train]\nsources = ["{data}"]\n[scan]\ndask = "{cluster.address}"\n'
    )
    return path


@pytest.mark.slow
def test_a_busy_worker_is_not_reported(client, data, log):
    naps = [client.submit(time.sleep, 5, workers=[name], pure=False) for name in client.nthreads()]
    log.set_level(logging.INFO, "cvar_anchor_scale")
    cas.scan(spec(), data / "1.parquet", dask=client)
    client.gather(naps)
    assert "Dask" not in log.text


@pytest.mark.slow
def test_a_worker_that_comes_after_the_warning_does_the_scan(cluster, data, expected, log):
    scan = cluster.start_scan(data)
    wait_until(lambda: NO_WORKER in log.messages)
    cluster.add_worker()
    assert_same(scan.result(PATIENCE), expected)


@pytest.mark.slow
@pytest.mark.parametrize("moment", ["reading", "reading for a store", "merging", "sending"])
def test_a_scan_outlives_its_last_worker(cluster, data, expected, log, tmp_path, moment):
    cluster.add_worker()
    if moment == "sending":
        cluster.kill_workers_when_asked_for_a_result()
    elif moment == "merging":
        cluster.kill_workers_at("_merge_parts", "executing")
    else:
        cluster.kill_workers_at("_reduce_chunk", "memory")
    store = tmp_path if moment == "reading for a store" else None

    scan = cluster.start_scan(data, store=store)
    wait_until(lambda: NO_WORKER in log.messages)
    cluster.add_worker()
    assert_same(scan.result(PATIENCE), expected)


@pytest.mark.slow
def test_the_scan_gives_up_when_no_worker_comes_back(cluster, data, short_limit):
    cluster.load_package_on_scheduler()  # or that silence could use up the short limit
    cluster.add_worker()
    cluster.kill_workers_at("_merge_parts", "executing")
    with pytest.raises(cas.RetryLaterError, match="No worker is left.*Start one"):
        cluster.start_scan(data).result(PATIENCE)


@pytest.mark.slow
def test_the_scan_gives_up_on_a_frozen_scheduler(cluster, data, short_limit):
    scan = cluster.start_scan(data)
    cluster.wait_for_tasks()
    cluster.scheduler.send_signal(signal.SIGSTOP)
    with pytest.raises(cas.RetryLaterError, match="scheduler was lost"):
        scan.result(PATIENCE)
    cluster.scheduler.send_signal(signal.SIGCONT)


@pytest.mark.slow
@pytest.mark.parametrize("ending", [signal.SIGKILL, signal.SIGTERM], ids=["kill", "term"])
def test_a_lost_scheduler_gives_one_message(cluster, data, spec_file, tmp_path, ending):
    command = cluster.start_command(
        "scan", spec_file, data, "-o", tmp_path / "s.parquet", "--dask", cluster.address
    )
    cluster.wait_for_tasks()
    cluster.scheduler.send_signal(ending)
    _, stderr = command.communicate(timeout=PATIENCE)
    # On a slow machine the warning has time to come first.
    lines = [line for line in stderr.splitlines() if line != f"Warning: {NO_WORKER}"]
    assert command.returncode == 5
    assert lines == [f"Error: {cluster_results.SCHEDULER_LOST}"]


@pytest.mark.slow
def test_a_failing_cluster_is_logged_as_json(cluster, job_file):
    command = cluster.start_command("run", job_file, "--log-json")
    problems = []
    for line in command.stderr:
        entry = json.loads(line)
        if entry["level"] != "info":
            problems.append((entry["level"], entry["message"]))
        if entry["level"] == "warning":
            cluster.scheduler.kill()
    assert problems == [("warning", NO_WORKER), ("error", cluster_results.SCHEDULER_LOST)]


@pytest.mark.slow
def test_a_callers_client_still_logs_its_lost_scheduler(cluster, data, caplog, monkeypatch):
    logger = logging.getLogger("distributed.client")
    monkeypatch.setattr(logger, "handlers", [caplog.handler])
    caplog.set_level(logging.INFO, logger.name)
    scan = cluster.start_scan(data)
    cluster.wait_for_tasks()
    cluster.scheduler.kill()
    assert isinstance(scan.exception(PATIENCE), cas.RetryLaterError)
    assert "Client report stream closed to scheduler" in caplog.messages


def test_a_scheduler_that_cannot_be_reached_gives_one_message(cli, dead_port):
    address = f"tcp://127.0.0.1:{dead_port}"
    with dask.config.set({"distributed.comm.timeouts.connect": "200ms"}):
        outcome = cli(f"scan spec.toml rows.csv -o s.parquet --dask {address}")
    assert outcome.code == 5
    (line,) = outcome.err.splitlines()
    assert line.startswith("Error: Cannot reach the Dask scheduler")


@pytest.mark.parametrize(
    "address",
    [
        "tcp://me:hunter2@127.0.0.1:{port}",
        "me:hunter2@127.0.0.1:{port}",
        "tcp://127.0.0.1:{port}?key=hunter2",
        "hunter2@127.0.0.1",
    ],
)
def test_a_secret_in_an_address_is_not_shown(cli, address, dead_port):
    address = address.format(port=dead_port)
    outcome = cli(f"--debug scan spec.toml rows.csv -o s.parquet --dask {address}")
    assert outcome.code == 2
    assert "hunter2" not in outcome.err
