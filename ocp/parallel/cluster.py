"""A runner whose tasks go to a Dask cluster.

Each thread of a Dask worker hands its task to a process of its own. CasADi and MUMPS are not safe
in threads, and the task then runs as it would locally, with one BLAS thread.
"""

from __future__ import annotations

import logging
import pickle
import queue
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from itertools import islice
from typing import Any

from ocp.common.provenance import versions
from ocp.common.suggest import quoted
from ocp.errors import InputError, OcpError
from ocp.parallel.runner import Crash, Finished, Result, Runner
from ocp.parallel.workers import Workers

# Seconds to wait for the scheduler to answer, and for a cluster with no workers to get one.
CONNECT = 10
PATIENCE = 120.0
# Seconds between looks for finished tasks, and between counts of the workers.
POLL, RECOUNT = 0.02, 1.0
# Tasks on the cluster for each of its threads: one running and one queued.
AHEAD = 2

_idle: queue.SimpleQueue[Workers] = queue.SimpleQueue()  # on a Dask worker
_LOST = object()  # in place of a result that Dask must compute again


def runner_for(jobs: int | None, scheduler: str | None) -> Runner:
    """The cluster at `scheduler` if there is one, and else `jobs` local processes."""
    return Workers(jobs) if scheduler is None else Cluster(scheduler)


class Cluster(Runner):
    """The workers of the scheduler at `address`. Dask gives a lost worker's tasks to another."""

    def __init__(self, address: str) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise InputError(
                '--scheduler needs Dask. Install it with: pip install "epi-ocp[dask]"'
            ) from None
        self._name = f"the Dask scheduler at {quoted(address)}"
        try:
            if not address.strip():  # Dask would start a cluster of its own
                raise ValueError("the address is empty")
            self._client = Client(address, timeout=CONNECT, set_as_default=False)
        except (OSError, ValueError, RuntimeError, TypeError, AssertionError) as error:
            raise InputError(
                f"Cannot reach {self._name}: {str(error).rstrip('.')}. "
                "Give the address that `dask scheduler` prints, such as tcp://127.0.0.1:8786."
            ) from None

    def __exit__(self, *_: object) -> None:
        with suppress(Exception):  # the scheduler may be gone
            if self._client.status == "running":
                self._client.run(_release, on_error="ignore", callback_timeout=1)
        log = logging.getLogger("distributed.client")
        was, log.disabled = log.disabled, True  # it would log a traceback for the reconnection
        try:
            with suppress(Exception):
                self._client.close(timeout=1)
        finally:
            log.disabled = was

    def stream(self, tasks: Iterable[Callable[[], Result]]) -> Finished[Result]:
        waiting = enumerate(tasks)
        busy: dict[Any, int] = {}
        threads, counted, last_seen = 0, -RECOUNT, time.monotonic()
        while True:
            if (now := time.monotonic()) > counted + RECOUNT:
                threads, counted = sum(self._call(self._client.nthreads).values()), now
                last_seen = now if threads else last_seen
            if now > last_seen + PATIENCE:
                raise OcpError(
                    f"For {PATIENCE:g} s, {self._name} has had no workers. "
                    "Start some with `dask worker ADDRESS`, and run the same command to resume."
                )
            for index, task in islice(waiting, max(0, AHEAD * max(threads, 1) - len(busy))):
                arguments = pickle.dumps(task), _versions()
                busy[self._call(self._client.submit, _run, *arguments, pure=False)] = index
            if not busy:
                return
            done = [future for future in busy if future.done()]
            for future in done:
                if (result := self._call(_fetched, future)) is not _LOST:
                    yield busy.pop(future), result
            if not done:
                time.sleep(POLL)

    def _call(self, call: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        try:
            if self._client.status != "running":
                raise ConnectionError("it closed the connection")
            return call(*arguments, **options)
        except OcpError:
            raise
        except Exception as error:
            raise OcpError(
                f"Could not work with {self._name} ({type(error).__name__}: {error}). It and its "
                "workers must be running, with ocp installed. Run the same command to resume."
            ) from None


def _fetched(future: Any) -> Any:
    from distributed import KilledWorker

    try:
        return pickle.loads(future.result(timeout=CONNECT))
    except TimeoutError:  # its worker died holding the result, and Dask will compute it again
        return _LOST
    except KilledWorker:
        return Crash("Each Dask worker that took this task died.")


def _versions() -> str:
    return ", ".join(f"{name} {each}" for name, each in versions().items() if name != "python")


def _run(task: bytes, expected: str) -> bytes:
    if expected != _versions():
        raise InputError(
            f"A Dask worker has {_versions()}, and this machine has {expected}. "
            "Install the same on all, so that their samples are alike."
        )
    try:
        workers = _idle.get_nowait()
    except queue.Empty:
        workers = Workers(2)  # starts one process for one task, where Workers(1) starts none
    try:
        ((_, result),) = workers.stream([pickle.loads(task)])
        return pickle.dumps(result)
    finally:
        _idle.put(workers)


def _release() -> None:
    """End the idle processes on a Dask worker."""
    with suppress(queue.Empty):
        while True:
            _idle.get_nowait().__exit__()
