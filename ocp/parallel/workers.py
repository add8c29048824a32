"""A runner whose tasks go to worker processes, each run by loky.

A crash breaks a loky executor and fails every task in it. So each process has an executor of its
own and one task at a time: the task that crashed is known, and no other is disturbed.
"""

from __future__ import annotations

import multiprocessing
import os
import pickle
import re
import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from functools import partial
from importlib import import_module
from itertools import islice
from typing import Any

from ocp.errors import InputError
from ocp.parallel.runner import Crash, Finished, Result, Runner, attempted

ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
_ENVIRONMENT = ONE_THREAD | {
    # A crash is reported in one line, unless the user asks for its traceback.
    "PYTHONFAULTHANDLER": os.environ.get("PYTHONFAULTHANDLER", ""),
    # loky would take the memory of a large solve for a leak, and restart the process.
    "LOKY_MAX_MEMORY_LEAK_SIZE": "1e18",
    # The other cores have workers already, so a task that has tasks of its own runs them itself.
    "LOKY_MAX_CPU_COUNT": "1",
}
# For loky's resource trackers too, which take this process's environment.
_INHERITED = {
    # A user's random.py in the working directory must not be imported in place of Python's.
    "PYTHONSAFEPATH": "1",
    # If this process is killed, a tracker removes its semaphores. It need not list them.
    "PYTHONWARNINGS": "ignore:resource_tracker",
}
# Seconds in one wait for a result. On Windows, Ctrl-C cannot break an endless wait.
POLL = 0.2
# The processes that start before the tasks are known. A job with more tasks starts the rest.
MOST_EARLY = 4
_starting = threading.Lock()
# The idle processes, within `keeping_processes`.
SPARE: ContextVar[list[WorkerProcess]] = ContextVar("spare")


class Workers(Runner):
    """Up to `jobs` processes, started as needed and ended with the `with` block.

    With one job, tasks run in this process. The default is the usable cores. The caller's script
    is not imported again, so it needs no `__main__` guard.
    """

    def __init__(self, jobs: int | None = None) -> None:
        if jobs is not None and (not isinstance(jobs, int) or jobs < 1):
            raise InputError(f"jobs must be a whole number, 1 or more, not {jobs!r}.")
        self.jobs = jobs or _usable_cores()
        self._idle = SPARE.get([])

    def __exit__(self, *_: object) -> None:
        while self._idle and self._idle is not SPARE.get(None):
            self._idle.pop().stop()

    @property
    def running(self) -> bool:
        """Whether a task would find a process that has started already."""
        return bool(self._idle)

    def stream(self, tasks: Iterable[Callable[[], Result]]) -> Finished[Result]:
        """Tasks are drawn only as workers fall free."""
        if self.jobs == 1:
            yield from super().stream(tasks)
            return
        waiting = enumerate(tasks)
        busy: dict[Future[bytes], tuple[int, WorkerProcess]] = {}

        def fill() -> None:
            for index, task in islice(waiting, self.jobs - len(busy)):
                future, worker = self._submit(pickle.dumps(task))
                busy[future] = index, worker

        try:
            fill()
            while busy:
                for future in wait(busy, POLL, FIRST_COMPLETED).done:
                    index, worker = busy.pop(future)
                    result = self._collect(future, worker)
                    fill()
                    yield index, result
        finally:
            for _, worker in busy.values():
                worker.stop()

    def _submit(self, task: bytes) -> tuple[Future[bytes], WorkerProcess]:
        while self._idle:
            worker = self._idle.pop()
            try:
                return worker.submit(task), worker
            except BrokenExecutor:  # it died while idle, which is not this task's fault
                worker.stop()
        worker = WorkerProcess()
        return worker.submit(task), worker

    def _collect(self, future: Future[bytes], worker: WorkerProcess) -> Any:
        if isinstance(error := future.exception(), BrokenExecutor):
            worker.stop()
            return Crash(_cause_of_death(error))
        self._idle.append(worker)
        if isinstance(error, InputError):
            raise error from None
        return Crash(f"{type(error).__name__}: {error}") if error else pickle.loads(future.result())


class WorkerProcess:
    """A fresh interpreter that ends when it is stopped, or when this process ends."""

    def __init__(self) -> None:
        from loky import ProcessPoolExecutor  # here, so that one job does not pay for the import

        # Nothing is sent on this pipe. The worker sees it close, however this process ends.
        self._pipe = multiprocessing.Pipe(duplex=False)
        with _start_up():
            self._executor = ProcessPoolExecutor(
                1, initializer=_initialise, initargs=self._pipe[:1], env=_ENVIRONMENT
            )
        self._running = False

    def submit(self, task: bytes) -> Future[bytes]:
        """The pickled task's pickled result, to come. Raises BrokenExecutor if the process died."""
        with nullcontext() if self._running else _start_up():  # the first task starts it
            future: Future[bytes] = self._executor.submit(_run, task)
        self._running = True
        return future

    def stop(self) -> None:
        self._executor.shutdown(kill_workers=True)
        for end in self._pipe:
            end.close()


@contextmanager
def keeping_processes() -> Iterator[None]:
    """Within this block, Workers that end leave their idle processes to the next.

    A new process takes about a second to load the libraries.
    """
    with Workers(1) as owner:
        token = SPARE.set(owner._idle)
        try:
            yield
        finally:
            SPARE.reset(token)


def preload(jobs: int | None, *modules: str) -> None:
    """Within `keeping_processes`, have workers import `modules` while this process goes on."""
    if (spare := SPARE.get(None)) is None or (count := Workers(jobs).jobs) == 1:
        return
    spare += [WorkerProcess() for _ in range(len(spare), min(count, MOST_EARLY))]
    for worker in spare:
        with suppress(BrokenExecutor):  # the next task replaces it
            worker.submit(pickle.dumps(partial(_import, modules)))


def _import(modules: Iterable[str]) -> None:
    for name in modules:
        import_module(name)


def _usable_cores() -> int:
    """The cores that this process may use, within a container's quota too."""
    from loky import cpu_count

    return int(cpu_count())


def _cause_of_death(error: BaseException) -> str:
    """A sentence for the error that loky gives a task whose process died."""
    status = re.search(r"\{\w+\((-?\d+)\)\}", str(error))  # as {SIGKILL(-9)}; absent on Windows
    if status is None:
        return "The worker process died."
    code = int(status[1])
    how = signal.strsignal(-code) if code < 0 else f"exit status {code}"
    return f"The worker process died ({how})."


@contextmanager
def _start_up() -> Iterator[None]:
    """Change, for a moment, the settings of this process that a new one inherits."""
    with _starting, ExitStack() as undo:
        for name, value in _INHERITED.items():
            if name not in os.environ:
                os.environ[name] = value
                undo.callback(os.environ.pop, name)
        # A daemon, such as a Dask worker, may not have children lest they outlive it. Ours cannot.
        if (current := multiprocessing.current_process()).daemon:
            current.daemon = False
            undo.callback(setattr, current, "daemon", True)
        # Ctrl-C reaches every process of the terminal, and one still starting would print a
        # traceback. The resource trackers are started first, because that unblocks the signal.
        if sys.platform != "win32":
            from multiprocessing import resource_tracker

            from loky.backend import resource_tracker as loky_tracker

            resource_tracker.ensure_running()
            loky_tracker.ensure_running()
            mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
            undo.callback(signal.pthread_sigmask, signal.SIG_SETMASK, mask)
        yield


def _initialise(parent: Any) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent handles Ctrl-C, and stops us
    with suppress(OSError):
        os.dup2(2, 1)  # a solver's printing must not mix with the parent's JSON

    def end_with_parent() -> None:
        with suppress(EOFError, OSError):
            parent.recv_bytes()
        os._exit(0)

    threading.Thread(target=end_with_parent, daemon=True).start()


def _run(task: bytes) -> bytes:
    """The pickled result. Unpickled here, a task that cannot be imported is an ordinary crash."""
    result = attempted(lambda: pickle.loads(task)())
    sys.stdout.flush()
    return pickle.dumps(result)
