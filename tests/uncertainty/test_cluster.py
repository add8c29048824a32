import json
import operator
import os
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from functools import partial

import pytest

import ocp
from ocp.parallel import cluster
from ocp.parallel.cluster import Cluster
from ocp.parallel.runner import Crash

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@pytest.fixture
def dask(tmp_path):
    """Starts a scheduler and workers, as processes on loopback: (address, scheduler, workers)."""
    distributed = pytest.importorskip("distributed")
    with ExitStack() as stack:

        def launch(role, *arguments):
            command = [sys.executable, "-m", f"distributed.cli.dask_{role}", *LOOPBACK, *arguments]
            process = stack.enter_context(subprocess.Popen(command, cwd=tmp_path))
            stack.callback(process.kill)
            return process

        def start(count):
            card = tmp_path / "scheduler.json"
            scheduler = launch("scheduler", "--port", "0", "--scheduler-file", card)
            own = ["--scheduler-file", card, "--no-nanny", "--local-directory", tmp_path]
            workers = [launch("worker", *own, "--nthreads", "1") for _ in range(count)]
            while not (card.exists() and card.read_text().endswith("}")):
                assert scheduler.poll() is None
                time.sleep(0.05)
            address = json.loads(card.read_text())["address"]
            if count:
                with distributed.Client(address, set_as_default=False) as client:
                    client.wait_for_workers(count, timeout=60)
            return address, scheduler, workers

        yield start


@pytest.mark.slow
def test_a_worker_killed_in_mid_run_changes_nothing(dask, lever):
    address, _, workers = dask(2)

    def kill_one(done, _):
        if done == 3:
            workers[0].kill()

    found = ocp.uncertainty(lever, samples=12, scheduler=address, progress=kill_one)
    assert [worker.poll() is None for worker in workers] == [False, True]
    assert found.failed == 0
    assert found.draws == ocp.uncertainty(lever, samples=12, jobs=1).draws

    with Cluster(address) as remote:
        tasks = [partial(os._exit, 3), partial(operator.neg, 1)]
        assert dict(remote.stream(tasks)) == {
            0: Crash("The worker process died (exit status 3)."),
            1: -1,
        }
        with pytest.raises(ocp.InputError, match="no strategy"):
            list(remote.stream([partial(ocp.rank, [])]))
        with pytest.MonkeyPatch.context() as patch, pytest.raises(ocp.InputError, match="the same"):
            patch.setattr(cluster, "_versions", lambda: "ocp 0.0")
            list(remote.stream(tasks))


def test_a_cluster_with_no_workers_or_a_lost_scheduler_does_not_hang(dask, monkeypatch):
    address, scheduler, _ = dask(0)
    monkeypatch.setattr(cluster, "CONNECT", 2)
    with Cluster(address) as remote:
        with monkeypatch.context() as patch, pytest.raises(ocp.OcpError, match="no workers"):
            patch.setattr(cluster, "PATIENCE", 0.2)
            list(remote.stream([os.getpid]))
        scheduler.kill()
        with pytest.raises(ocp.OcpError, match="same command to resume"):
            list(remote.stream([os.getpid]))


def test_an_address_with_no_scheduler_is_bad_input(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(cluster, "CONNECT", 0.2)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))  # held, and not listening
        for address in (f"tcp://127.0.0.1:{ours.getsockname()[1]}", "tcp://127.0.0.1:x", " "):
            with pytest.raises(ocp.InputError, match="Cannot reach the Dask scheduler"):
                Cluster(address)


def test_without_dask_the_option_says_what_to_install(lever, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(ocp.InputError, match=r"epi-ocp\[dask\]"):
        ocp.uncertainty(lever, scheduler="unused")


@pytest.mark.slow
def test_scans_and_robust_schedules_match_the_local_ones(dask, lever):
    address, _, _ = dask(1)
    found = []
    for where in ({"scheduler": address}, {"jobs": 1}):
        scan = ocp.scan(lever, "w=5:7", points=2, wtp=3, starts=1, **where)
        plan = ocp.robust(lever, samples=2, test_samples=2, starts=1, **where)
        found.append((scan.changes, plan.out_of_sample.evpi))
    assert found[0] == found[1]
    assert found[0][0][0].value == pytest.approx(6, rel=1e-3)
