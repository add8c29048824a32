"""Each check fails on the fault that it is there for."""

import os
import signal
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from optima import optimum

import ocp
from ocp.analysis.envelope import objective_sensitivity
from ocp.numerics.ipopt import Ipopt
from ocp.numerics.mesh import Mesh
from ocp.numerics.piecewise import Piecewise
from ocp.problem.problem import problem_of
from ocp.problem.strategy import Strategy
from ocp.simulation.replay import replay
from ocp.simulation.trajectory import Multipliers
from ocp.simulation.troughs import most_negative
from ocp.solvers import task
from ocp.solvers.collocation.solve import collocate
from ocp.solvers.collocation.transcription import Transcription, Trust
from ocp.verify.candidate import Candidate
from ocp.verify.estimate import ErrorEstimate

EXAMPLES = Path(__file__).parents[2] / "examples"


def whole(model):
    return Strategy.of(problem_of(model.system), list(model.controls))


def judged(model, controls, terminal=()):
    """The evidence for a schedule that is offered with its own accurate trajectory."""
    strategy = whole(model)
    trajectory = replay(strategy.problem, controls, 1e-12)
    multipliers = Multipliers.zero(strategy.problem, trajectory.horizon)
    multipliers = replace(multipliers, terminal=np.array(terminal))
    candidate = Candidate(trajectory, None, multipliers, Mesh.of(controls.breaks, 1))
    return ErrorEstimate.of(strategy, candidate, 1e-8)


def test_a_coarse_mesh_fails_the_replay_although_ipopt_succeeds(task_for, guess_on):
    task = task_for(ocp.load("drug-resistance"), ipopt_options={"max_iter": 300})
    mesh = replace(Mesh.of(np.linspace(0, 100, 4), 3), nodal=True)
    guess = guess_on(task, mesh, Piecewise.constant(100, np.full(4, 0.9)))
    found = collocate(task, mesh, guess, Trust(), 1e-8)
    assert not found.failure
    assert "replay" in ErrorEstimate.of(task.strategy, found, 1e-8).failed_checks(1e-8)


@pytest.mark.parametrize("factor", [0.9, 0.99, 0.999])
def test_a_control_slightly_off_fails_pontryagin_by_about_its_loss(factor):
    best = optimum("seir-sei")
    estimate = judged(best.model, best.trajectory.controls.scaled(factor))
    loss = estimate.trajectory.objective / best.objective - 1
    assert "pontryagin" in estimate.failed_checks(1e-8)
    assert loss <= estimate.error <= 10 * loss


def test_a_late_switch_fails_pontryagin():
    model, s = ocp.load(EXAMPLES / "exact" / "reinvestment.toml"), np.pi - 1 + 1e-3
    controls = Piecewise.lines(np.array([0, s, s, np.pi]), np.array([[1.0], [1], [0], [0]]))
    assert "pontryagin" in judged(model, controls).failed_checks(1e-8)


def test_a_stationary_control_that_is_not_the_least_fails_pontryagin():
    model = ocp.loads("""
        horizon = 1
        minimize = "integral(1 + u^2*(u - 0.5)*(u - 1))"
        initial.x = 0
        controls.u = "effort"
        equations.x = "u"
    """)
    assert "pontryagin" in judged(model, Piecewise.constant(1, [0.0])).failed_checks(1e-8)


def test_a_wrong_horizon_and_a_broken_constraint_fail():
    model = ocp.loads("""
        horizon = { min = 0.1, max = 9 }
        minimize = "final(t) + integral(u^2)"
        initial.x = 0
        controls.u = { max = 5 }
        equations.x = "u"
        constraints.there = "final(x) == 1"
    """)
    assert judged(model, Piecewise.constant(1, [1.0]), [-2.0]).meets(1e-8)
    slow = judged(model, Piecewise.constant(1.25, [0.8]), [-1.6])
    assert slow.failed_checks(1e-8)[0] == "transversality"
    assert "constraints" in judged(model, Piecewise.constant(1, [0.999]), [-2.0]).failed_checks(
        1e-8
    )


def test_only_compartments_count_as_negative():
    model = ocp.loads("""
        horizon = 1
        initial = { I = 1, x = 0 }
        equations = { I = "-I", x = "-1" }
    """)
    trajectory = replay(problem_of(model.system), Piecewise.constant(1, []), 1e-8)
    assert most_negative(trajectory) == (0, None)
    flipped = replace(trajectory, states=trajectory.states.scaled(-1))
    assert most_negative(flipped) == (-1, "I")


def test_a_cap_gives_an_unverified_answer_that_says_what_failed(monkeypatch):
    monkeypatch.setattr(task, "MAX_NODES", 95)
    with pytest.raises(
        ocp.SolveError, match=r"Not verified.*estimate.*largest size.*--tol"
    ) as caught:
        ocp.solve(ocp.load("knowlesi-resistance"), ["u2"])
    assert caught.value.solution.status == "inaccurate"
    assert caught.value.solution.objective == pytest.approx(313.72219543, rel=1e-3)


@pytest.mark.parametrize("switching", [False, True])
def test_the_programs_derivatives_match_differences(switching):
    """With every kind of variable: held and singular controls, switch times and the horizon."""
    model = ocp.loads("""
        horizon = { min = 1, max = 3 }
        minimize = "final(x*y*t) + integral(u^2*x + v*sin(t))*integral(y + w^2) + integral(x*u)"
        initial = { x = 1, y = 0.5 }
        controls = { u = "regular", v = "linear", w = { step = 1 } }
        equations = { x = "-x*y*u + v*w", y = "x*v - t*y*u^2" }
        constraints = { path = "x*v + u*t <= 2", end = "integral(v*y) + final(x^2) <= 4" }
    """)
    strategy, random = whole(model), np.random.default_rng(0)
    arcs = np.array([[0, -1, 0], [0, 0, 0], [0, 0, 0], [0, 1, 0]]) if switching else None
    mesh = Mesh(np.array([0, 0.4, 1, 1.5, 1.9]), np.array([3, 5, 4, 3]), arcs, nodal=switching)
    trajectory = replay(strategy.problem, Piecewise.constant(1.9, [0.3, 0.4, 0.5]), 1e-6)
    guess = Candidate(trajectory, None, Multipliers.zero(strategy.problem, 1.9), mesh)
    transcription = Transcription(strategy, mesh, guess, Trust())
    program, v = transcription.program, transcription.start
    y = random.normal(size=1 + len(program.limits[0]))

    def jacobian(v):
        gradient, entries = program.derivatives(v)
        matrix = np.zeros((len(y) - 1, len(v)))
        matrix[program.jacobian_pattern] = entries
        return np.vstack([gradient, matrix])

    def differences(function):
        return np.array([function(v + h) - function(v - h) for h in 1e-6 * np.eye(len(v))]).T / 2e-6

    assert jacobian(v) == pytest.approx(differences(program.values), abs=1e-6)
    hessian = np.zeros((len(v), len(v)))
    hessian[program.hessian_pattern] = program.hessian(v, y)
    assert hessian == pytest.approx(np.triu(differences(lambda v: y @ jacobian(v))), abs=1e-6)


@pytest.fixture
def seir_program(task_for, guess_on):
    model = ocp.load("seir-sei")
    task, mesh = task_for(model), replace(Mesh.of(np.linspace(0, 20, 7), 5), nodal=True)
    guess = guess_on(task, mesh, optimum("seir-sei", starts=1).trajectory.controls.scaled(0.97))
    transcription = Transcription(task.strategy, mesh, guess, Trust())
    return transcription.program, transcription.point()


@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")
def test_ctrl_c_inside_ipopt_stops_it_at_once(seir_program, monkeypatch, capfd, ctrl_c):
    program, start = seir_program
    hessian, calls = program.hessian, []

    def interrupted(*arguments):
        calls.append(1)
        os.kill(os.getpid(), signal.SIGINT)
        return hessian(*arguments)

    monkeypatch.setattr(program, "hessian", interrupted)
    with pytest.raises(KeyboardInterrupt):
        Ipopt()(program, start, {"tol": 1e-12})
    assert len(calls) == 1
    assert capfd.readouterr() == ("", "")


def test_sensitivities_match_closed_forms():
    """The optimum is w (b - a)² / T with T = 2 s, plus an active bound c times T."""
    model = ocp.loads("""
        horizon = "2*s"
        minimize = "integral(w*u^2 + v)"
        parameters = { w = 3, a = 1, b = "2*half", half = 2.5, s = 1, c = 0.25 }
        initial.x = "a"
        controls = { u = { max = 9 }, v = { min = "c", max = 1 } }
        equations.x = "u"
        constraints.there = "final(x) >= b"
    """)
    expected = {"w": 8, "a": -12, "b": 12, "half": 24, "s": -23.5, "c": 2}
    assert objective_sensitivity(ocp.solve(model)) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    "name",
    [
        "seir-sei",
        pytest.param("net-budget", marks=pytest.mark.slow),
        str(EXAMPLES / "exact" / "touching.toml"),
    ],
)
def test_sensitivities_match_differences_of_solves(name):
    model = ocp.load(name)
    found = objective_sensitivity(optimum(name))
    for parameter, value in list(model.parameters.items())[-1::-9]:
        up, down = (ocp.solve(model.with_values(**{parameter: value * k})) for k in (1.005, 0.995))
        slope = (up.objective - down.objective) / (0.01 * value)
        assert found[parameter] == pytest.approx(slope, rel=1e-3, abs=1e-6 * up.objective / value)
