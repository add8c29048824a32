import os
import signal
import subprocess
import sys
import time
from functools import partial

import pytest

import ocp
from ocp.analysis.ranking.run import solve_study
from ocp.analysis.uncertainty.distributions import draws_of
from ocp.analysis.uncertainty.run import sampled
from ocp.parallel.runner import Runner
from ocp.solvers.settings import Settings
from ocp.solvers.solve import optimum

posix = pytest.mark.skipif(os.name != "posix", reason="sends signals")


@pytest.fixture
def run(lever, tmp_path):
    def run(model=lever, **options):
        return ocp.uncertainty(model, **{"samples": 3, "jobs": 1, "checkpoint": tmp_path} | options)

    return run


def test_a_damaged_sample_is_solved_again_and_the_rest_are_not(run):
    whole = run()
    content, drawn = whole.checkpoint.read_text(), whole.draws[1].values["w"]
    whole.checkpoint.write_text(content.replace(repr(drawn), "1.0"))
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


def test_a_sample_that_crashes_has_failed(lever):
    def crashing(settings, system, used, given):
        if 5 / 3 < system.parameters["w"] < 7 / 3 and system.parameters["w"] != 2:
            raise MemoryError("out of memory")
        return optimum(settings, system, used, given)

    nominal = solve_study(lever, Runner(), Settings(solver=crashing))
    result = sampled(nominal, draws_of(lever, 3, 0), 0, Runner())
    (failed,) = [each for each in result.draws if each.failed]
    assert "out of memory" in failed.results["u"].message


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
