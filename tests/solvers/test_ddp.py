"""Differential dynamic programming, its Riccati recursion, and the errors of brief releases."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import lsq_linear
from small_models import one_state

import ocp
from ocp.analysis.single.run import attempt
from ocp.numerics.mesh import Mesh
from ocp.numerics.native import native
from ocp.numerics.piecewise import Piecewise
from ocp.numerics.riccati import Policy, eliminate
from ocp.solvers import driver
from ocp.solvers.collocation.curvature import least_curvature
from ocp.solvers.collocation.solve import collocate
from ocp.solvers.collocation.transcription import Trust
from ocp.solvers.ddp.descent import descend
from ocp.solvers.optima import replayed, search
from ocp.verify.estimate import ErrorEstimate

STUDIES = Path(__file__).parent / "studies"


@pytest.mark.parametrize("interpreted", ["", "1"])
@pytest.mark.parametrize("seed", range(20))
def test_a_stage_steps_to_the_minimum_within_its_bounds(monkeypatch, seed, interpreted):
    monkeypatch.setenv("OCP_NO_JIT", interpreted)
    random = np.random.default_rng(seed)
    root, target = random.normal(size=(4, 3)), random.normal(size=4)
    room = random.uniform(0, 0.5, (2, 3)) * [[-1], [1]]
    matrix, slope = np.pad(root.T @ root, (1, 0)), np.append(0, -root.T @ target)
    policy = Policy.blank(1, 1, 3)
    assert native(eliminate)(policy, 0, slope, matrix, room, np.eye(3), 0.0, -np.inf)
    assert policy.steps[0] == pytest.approx(lsq_linear(root, target, room, "bvls").x, abs=1e-9)


def test_as_plain_python_it_takes_the_same_steps(task_for, guess_on, monkeypatch):
    """Python checks every index, which machine code does not. The start is far and concave."""
    model = ocp.loads("""
        horizon = 2
        minimize = "integral(I + 0.1*u^2 + 0.2*v^2) + integral(u*I)^2"
        initial = { S = 0.9, I = 0.1 }
        controls = { u = {}, idle = { max = 0 }, v = {} }
        equations = { S = "-3*(1 - u)*S*I - idle*S", I = "3*(1 - u)*S*I - (1 + v)*I" }
    """)
    task, mesh = task_for(model), Mesh(np.array([0, 0.5, 1.2, 2]), np.array([3, 7, 4]))
    guess, answers = guess_on(task, mesh), []
    for interpreted in ("", "1"):
        monkeypatch.setenv("OCP_NO_JIT", interpreted)
        answer = descend(task, mesh, guess, 1e-6)
        answers.append((answer.trajectory.objective, answer.iterations, answer.failure))
    assert answers[0] == answers[1]
    assert answers[0][0] < 0.7 * guess.trajectory.objective


@pytest.mark.parametrize("nodal", [False, True])
@pytest.mark.parametrize("limit", [{}, {"stock": "integral(u^2) <= 0.1"}])
def test_it_solves_the_same_program_as_ipopt(task_for, guess_on, nodal, limit):
    model = one_state("integral(x^2 + u^2)^2 + final(x^4)", (-0.5, 9), start=1)
    task = task_for(model.with_entries({"constraints": limit}))
    mesh = Mesh(np.array([0, 0.2, 0.5, 1]), np.array([5, 4, 7]), nodal=nodal)
    expected = collocate(task, mesh, guess_on(task, mesh), Trust(), 1e-11)
    near = guess_on(task, mesh, expected.trajectory.controls.scaled(0.9995 if nodal else 0.99))
    own = descend(task, mesh, replace(near, multipliers=expected.multipliers), 1e-9)
    assert (own.solver, own.failure) == ("DDP", "")
    assert own.trajectory.objective == pytest.approx(expected.trajectory.objective, rel=1e-9)
    assert own.costates(0.3) == pytest.approx(expected.costates(0.3), rel=1e-5)


@pytest.mark.parametrize(("weight", "least"), [(0, 1), (0.6, 0.4), (0.98, 0.02), (1.3, -0.3)])
def test_the_least_curvature_has_its_closed_form(task_for, guess_on, weight, least):
    """Over 2 ∫ δu², the second variation 2 ∫ δu² − 2 w (∫ δu)² is at least 1 − w."""
    task = task_for(one_state(f"1 + integral(u^2) + final(x^4 - {weight}*x^2)"))
    mesh = Mesh.of(np.linspace(0, 1, 5), 6)
    assert least_curvature(task.strategy, guess_on(task, mesh), mesh)[0] == least


def test_where_ipopts_answer_replays_worse_the_other_is_kept(task_for, watched):
    def wrecked(_, point):
        variables = point.variables * np.where(point.variables < 0, 0.99, 1)  # the controls
        return replace(
            point, variables=variables, multipliers=point.multipliers * 0.99, iterations=1
        )

    task = watched(task_for(one_state("integral(x^2 + u^2)", start=1), starts=1), wrecked)
    best = driver.optimise(task, replayed(task, search(task, []))).estimate
    assert best.trajectory.objective == pytest.approx(math.tanh(1), rel=1e-8)
    last = task.history[-1]
    assert (last.outcome, last.note) == (
        "worse",
        "IPOPT's answer replays worse than the best, which is kept",
    )


def test_a_steady_effort_that_a_train_would_beat_is_not_verified(task_for, guess_on):
    """u = 0.9 is stationary, but y resonates at a frequency of 200, far above the mesh's."""
    model = ocp.loads("""
        horizon = 1
        minimize = "1 + integral((u - 0.9)^2 - 3*y^2)"
        initial = { x = 0, y = 0 }
        controls.u = {}
        equations = { x = "200*y", y = "200*(u - 0.9 - x - y)" }
    """)
    task, mesh = task_for(model), Mesh.of(np.linspace(0, 1, 3), 5)
    steady = ErrorEstimate.of(
        task.strategy, guess_on(task, mesh, Piecewise.constant(1, [0.9])), 1e-8
    )
    times = np.linspace(0, 1, 2001)
    gain = 1 - ocp.simulate(model, {"u": 0.9 + 0.1 * np.sin(200 * times)}).objective
    assert steady.measured_error < 1e-8 and gain > 5e-3
    assert steady.error > gain


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "best"), [("hiv-tb-deep-trough", 8850.605177), ("dengue-large-mesh", 8457222.802)]
)
def test_deep_troughs_are_solved(name, best):
    """The values are from IPOPT alone, given minutes, and from a separate program for DDP."""
    assert ocp.solve(STUDIES / f"{name}.toml").objective == pytest.approx(best, rel=1e-8)


@pytest.mark.slow
def test_a_train_of_releases_is_named_as_the_cause():
    solution = attempt(STUDIES / "cholera-cheap-controls.toml")
    assert (solution.status, "train of brief releases" in solution.message) == ("inaccurate", True)
    assert solution.objective <= 395678.85 and solution.achieved_tol <= 1e-4


def test_a_release_at_the_end_does_not_move_the_horizon():
    model, used = STUDIES / "late-release.toml", ["spray", "vaccine"]
    found, other = (
        ocp.solve(model, used, method=each, tol=1e-7) for each in ("sweep", "collocation")
    )
    assert ocp.solve(model, used).horizon == 36
    assert other.objective == pytest.approx(found.objective, rel=2e-7)


def test_an_answer_over_another_horizon_is_not_verified(task_for, guess_on):
    task = task_for(one_state("1 + integral(u^2)"))
    for end in (1.0, 0.7):
        answer = guess_on(task, Mesh.of(np.array([0, end]), 5))
        assert ErrorEstimate.of(task.strategy, answer, 1e-6).meets(1e-6) == (end == 1)


@pytest.mark.slow
def test_a_loose_tolerance_does_not_leave_a_wave_at_a_poorer_date():
    model = ocp.load(STUDIES / "many-waves.toml")
    loose = ocp.solve(model, "treat+chlorine", tol=1e-4)
    assert loose.objective == pytest.approx(ocp.solve(model, "treat+chlorine").objective, rel=1e-4)
