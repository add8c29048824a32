import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from functools import partial

import pytest

import ocp
from ocp.analysis.uncertainty import run as analysis
from ocp.analysis.uncertainty.run import Checkpoint

posix = pytest.mark.skipif(os.name != "posix", reason="sends signals")


@pytest.fixture
def run(lever, tmp_path):
    def run(model=lever, **options):
        return ocp.uncertainty(model, **{"samples": 3, "jobs": 1, "checkpoint": tmp_path} | options)

    return run


def test_a_write_cut_short_at_any_byte_loses_that_sample_alone(run, tmp_path):
    whole = run()
    checkpoint = Checkpoint(tmp_path / "cut", "a run")
    profiles = analysis.SHARES[None]
    checkpoint.add(0, (whole.draws[0], profiles))
    first = checkpoint.path.stat().st_size
    checkpoint.add(1, (whole.draws[1], profiles))
    content = checkpoint.path.read_bytes()
    for cut in range(first, len(content), 7):
        checkpoint.path.write_bytes(content[:cut])
        checkpoint.add(2, (whole.draws[2], profiles))
        assert [(i, s) for i, (s, _) in checkpoint.read()] == [(i, whole.draws[i]) for i in (0, 2)]


def test_a_damaged_sample_is_solved_again_and_the_rest_are_not(run):
    whole = run()
    whole.checkpoint.write_bytes(whole.checkpoint.read_bytes().replace(b'"index":1', b'"index":2'))
    again = run()
    assert (whole.resumed, again.resumed, run(wtp=2).resumed) == (0, 2, 3)
    assert again.draws == whole.draws
    assert again["u"].bands == whole["u"].bands


def test_no_change_is_mixed_with_old_samples(run, lever, monkeypatch):
    run = partial(run, samples=1)
    old = run().checkpoint
    changes = [{"seed": 1}, {"samples": 2}, {"tol": 1e-7}, {"model": lever.with_values(k=1.1)}]
    changes += [{"starts": 1}, {"time_limit": 50}]
    assert [run(**change).resumed for change in changes] == [0] * 6
    monkeypatch.setattr(ocp, "__version__", "9.9")
    new = run()
    assert new.resumed == 0
    new.checkpoint.write_bytes(old.read_bytes())  # nor does a file's name vouch for its content
    assert run().resumed == 0


def test_a_crash_is_tried_again_and_never_saved(run, monkeypatch):
    solve, crashes = analysis.solve_sample, iter([True, True, False, False, True])

    def crashing(*arguments):
        if next(crashes, False):
            raise MemoryError("out of memory")
        return solve(*arguments)

    monkeypatch.setattr(analysis, "solve_sample", crashing)
    first = run()
    assert [each.failed for each in first.draws] == [False, True, False]
    assert "out of memory" in first.draws[1].results["u"].message
    second = run()
    assert (second.resumed, second.failed) == (2, 0)


@posix
def test_an_interrupt_that_a_solver_swallows_is_not_saved_as_a_failure(run, monkeypatch, ctrl_c):
    def swallowing(model, nominal, values, settings):
        with suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
        return analysis.unsolved(nominal, values, "failed", "stopped")

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(analysis, "solve_sample", swallowing)
        run()
    assert run().resumed == 0


@pytest.fixture(scope="module")
def uninterrupted(lever):
    return ocp.uncertainty(lever, samples=16, jobs=1)


@posix
@pytest.mark.parametrize(
    ("how", "status"), [("SIGINT", 130), pytest.param("SIGKILL", -9, marks=pytest.mark.slow)]
)
def test_the_same_command_resumes(folder, cli, capfd, uninterrupted, how, status):
    line = ["uncertainty", "lever.toml", "--samples", "16", "--jobs", "1", "--json"]
    with subprocess.Popen(
        [sys.executable, "-m", "ocp", *line],
        preexec_fn=partial(signal.signal, signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while not any(path.read_bytes().count(b"\n") > 2 for path in folder.rglob("*.samples")):
            assert process.poll() is None
            time.sleep(0.005)
        process.send_signal(getattr(signal, how))
        assert process.wait(60) == status
    assert ("the same command resumes" in capfd.readouterr().err) == (how == "SIGINT")
    found, _ = cli(line)
    assert 2 <= found["resumed"] < 16
    assert [each["evpi"] for each in found["acceptability"]] == [
        each.evpi for each in uninterrupted.acceptability
    ]
