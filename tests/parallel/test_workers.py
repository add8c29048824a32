import math
import multiprocessing
import os
import signal
import subprocess
import sys
import time
from functools import partial

import psutil
import pytest

import ocp
from ocp.parallel.runner import Crash
from ocp.parallel.workers import Workers, keeping_processes, preload

posix = pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")


@pytest.mark.parametrize("jobs", [1, 3])
def test_each_result_comes_by_its_key_in_the_order_of_the_tasks(jobs):
    with Workers(jobs) as workers:
        results = workers.map({-n: partial(math.factorial, n) for n in range(20)})
    assert list(results.items()) == [(-n, math.factorial(n)) for n in range(20)]


def test_a_crash_costs_only_its_own_task():
    tasks = [partial(abs, -1), partial(os._exit, 3), partial(math.sqrt, -1), partial(abs, -4)] * 2
    with Workers(2) as workers:
        results = dict(workers.stream(tasks))
    assert [results[index] for index in (0, 3, 4, 7)] == [1, 4, 1, 4]
    status = "" if sys.platform == "win32" else " (exit status 3)"
    assert results[1] == results[5] == Crash(f"The worker process died{status}.")
    assert results[2].message.startswith("ValueError")


@pytest.mark.parametrize("jobs", [1, 2])
def test_bad_input_is_raised_and_the_pool_lives_on(jobs):
    with Workers(jobs) as workers:
        with pytest.raises(ocp.InputError, match="no strategy"):
            list(workers.stream([partial(ocp.rank, []), partial(time.sleep, 600)]))
        assert list(workers.stream([partial(abs, -2)])) == [(0, 2)]


def test_tasks_are_drawn_only_as_workers_fall_free():
    drawn = []
    tasks = (drawn.append(n) or partial(abs, n) for n in range(50))
    with Workers(2) as workers:
        for done, _ in enumerate(workers.stream(tasks), start=1):
            assert len(drawn) <= done + 2


def test_a_worker_has_one_blas_thread_no_workers_of_its_own_and_may_print(monkeypatch, capfd):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "8")
    tasks = [partial(os.write, 1, b"noise\n"), partial(os.getenv, "OPENBLAS_NUM_THREADS")]
    tasks.append(
        partial(eval, "__import__('ocp.parallel.workers').parallel.workers.Workers().jobs")
    )
    with Workers(2) as workers:
        assert dict(workers.stream(tasks)) == {0: 6, 1: "1", 2: 1}
    assert capfd.readouterr() == ("", "noise\n")


def test_a_crash_does_not_disturb_a_running_task(tmp_path):
    log = tmp_path / "log"
    slow = f"import time; print(1, file=open({str(log)!r}, 'a'), flush=True); time.sleep(1)"
    with Workers(2) as workers:
        results = dict(workers.stream([partial(exec, slow, {}), *[partial(os._exit, 1)] * 2]))
    assert [type(results[index]) for index in range(3)] == [type(None), Crash, Crash]
    assert log.read_text() == "1\n"


def test_a_worker_that_died_while_idle_costs_no_task():
    with Workers(2) as workers:
        ((_, pid),) = workers.stream([os.getpid])
        psutil.Process(pid).kill()
        assert ended([pid], reaped=True)
        time.sleep(0.3)  # loky reaps the process a moment before it marks the executor broken
        assert list(workers.stream([partial(abs, -2)])) == [(0, 2)]


def test_an_interrupt_ends_workers_that_are_busy_or_still_starting():
    def interrupt(*_):
        raise KeyboardInterrupt

    with Workers(2) as workers:
        pid = workers.map({0: os.getpid})[0]
        large = partial(exec, "import time; time.sleep(600)", {"data": bytes(10**6)})
        with pytest.raises(KeyboardInterrupt):
            workers.map({0: os.getpid, 1: large, 2: large}, interrupt)
    assert ended([pid])


def process_ids():
    with Workers(2) as workers:
        return set(dict(workers.stream([os.getpid] * 2)).values())


def test_kept_processes_serve_the_next_workers_and_end_with_the_block():
    with keeping_processes():
        first = process_ids()
        assert process_ids() == first
        psutil.Process(min(first)).kill()
        assert ended([min(first)], reaped=True)
        time.sleep(0.3)
        second = process_ids()
        assert len(second) == 2 and second & first == {max(first)}
    assert not any(map(psutil.pid_exists, second))


def test_workers_that_start_early_have_imported_the_modules():
    loaded = partial(eval, "'colorsys' in __import__('sys').modules")
    with keeping_processes():
        preload(1, "colorsys")
        assert not Workers(2).running
        preload(2, "colorsys")
        with Workers(2) as workers:
            assert workers.map({0: loaded, 1: loaded}) == {0: True, 1: True}


def test_a_daemon_may_have_workers(monkeypatch):
    monkeypatch.setattr(multiprocessing.current_process(), "daemon", True)  # as a Dask worker is
    with Workers(2) as workers:
        assert list(workers.stream([partial(abs, -2)])) == [(0, 2)]
    assert multiprocessing.current_process().daemon


SUM = """
import functools
from ocp.parallel.workers import Workers
with Workers(2) as workers:
    print("sum", sum(n for _, n in workers.stream(functools.partial(abs, n) for n in range(5))))
"""


def run_sum(folder, **settings):
    (folder / "script.py").write_text(SUM)
    command = [sys.executable, folder / "script.py"]
    return subprocess.run(command, capture_output=True, text=True, timeout=60, **settings)


def test_a_line_printed_at_start_up_does_no_harm(tmp_path):
    (tmp_path / "sitecustomize.py").write_text("print('Welcome to the cluster', flush=True)")
    path = os.pathsep.join([str(tmp_path), *sys.path])
    done = run_sum(tmp_path, env=os.environ | {"PYTHONPATH": path})
    assert done.stdout.startswith("Welcome")
    assert ("sum 10" in done.stdout, done.stderr) == (True, "")


def test_no_module_is_imported_from_the_working_directory(tmp_path):
    (work := tmp_path / "work").mkdir()
    (work / "random.py").write_text("raise SystemExit('the wrong random.py')")
    done = run_sum(tmp_path, cwd=work)
    assert (done.stdout, done.stderr) == ("sum 10\n", "")


UNGUARDED = """
import functools, os, signal, time
from ocp.parallel.workers import Workers
signal.signal(signal.SIGINT, signal.default_int_handler)
def tasks():
    yield from [functools.partial(time.sleep, 600)] * 2
    print("started", flush=True)
try:
    with Workers(3) as workers:
        if {warm}:
            list(workers.stream([os.getpid] * 2))
        list(workers.stream(tasks()))
except KeyboardInterrupt:
    pass
"""


def ended(pids, reaped=False):
    def alive(pid):
        try:
            return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE or reaped
        except psutil.NoSuchProcess:
            return False

    deadline = time.monotonic() + 30
    while any(map(alive, pids)) and time.monotonic() < deadline:
        time.sleep(0.02)
    return not any(map(alive, pids))


@pytest.mark.parametrize("warm", [True, False], ids=["at work", "starting"])
@pytest.mark.parametrize("how", [pytest.param("Ctrl-C", marks=posix), "killed"])
def test_workers_end_with_an_unguarded_script(tmp_path, how, warm):
    script = tmp_path / "script.py"
    script.write_text(UNGUARDED.format(warm=warm))
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, script], start_new_session=True, **pipes) as parent:
        assert parent.stdout.readline().strip() == b"started"
        pids = [child.pid for child in psutil.Process(parent.pid).children(recursive=True)]
        assert len(pids) >= 2
        time.sleep(0.1 if warm else 0.03)
        if how == "killed":
            parent.kill()
        else:
            os.killpg(parent.pid, signal.SIGINT)  # as a terminal does
        assert parent.communicate(timeout=30) == (b"", b"")
    assert ended(pids)
