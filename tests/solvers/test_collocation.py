"""The order of convergence, mesh refinement and structure detection, each on its own."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from small_models import one_state

import ocp
from ocp.numerics.mesh import Mesh
from ocp.numerics.piecewise import Piecewise
from ocp.solvers.collocation.adaptation import adapted
from ocp.solvers.collocation.solve import collocate
from ocp.solvers.collocation.structure import with_arcs
from ocp.solvers.collocation.transcription import Trust
from ocp.verify.estimate import ErrorEstimate

EXACT = Path(__file__).parents[2] / "examples" / "exact"


@pytest.fixture
def solved_on(guess_on):
    def solve(task, mesh):
        mesh = replace(mesh, nodal=True)
        found = collocate(task, mesh, guess_on(task, mesh), Trust(), 1e-10)
        assert not found.failure
        return found

    return solve


@pytest.mark.parametrize("degree", [2, 3, 4])
def test_the_objective_converges_at_twice_the_degree_less_one(task_for, solved_on, degree):
    task = task_for(one_state("integral(x^2 + u^2)", (-9, 9), horizon=1, start=1))
    errors = [
        solved_on(task, Mesh.of(np.linspace(0, 1, count + 1), degree)).trajectory.objective
        - math.tanh(1)
        for count in (2, 4)
    ]
    assert math.log2(errors[0] / errors[1]) == pytest.approx(2 * degree - 1, abs=0.35)


def refinement_of(solved_on, task, mesh):
    estimate = ErrorEstimate.of(task.strategy, solved_on(task, mesh), 1e-8)
    limits = np.full(len(task.strategy.problem.system.outcomes), np.inf)
    return adapted(estimate, 1e-8, limits, stalled=False)


def test_refinement_spends_nodes_on_a_boundary_layer_and_nowhere_else(task_for, solved_on):
    """The optimum is x = exp(-t), which is below 1e-8 from t = 20 on."""
    task = task_for(one_state("integral(x^2 + u^2)", (-9, 9), horizon=40, start=1))
    finer = refinement_of(solved_on, task, Mesh.of(np.linspace(0, 40, 11), 3))
    assert (finer.times <= 4).sum() >= 6
    assert (finer.times > 20 + 1e-9).sum() == 15


def test_refinement_puts_a_break_where_a_control_leaves_its_bound(task_for, solved_on):
    task = task_for(ocp.load(EXACT / "saturating.toml"))
    finer = refinement_of(
        solved_on, task, Mesh.of(np.linspace(0, task.strategy.problem.horizon.max, 5), 5)
    )
    assert np.abs(finer.breaks - (math.sqrt(5) - 1)).min() < 1e-3


@pytest.mark.parametrize(
    ("values", "kinds", "switches"),
    [
        ([1, 1, 1, 0.25, 0, 0, 0, 0, 0, 0, 0, 0], [1, -1], [3.25]),
        ([0, 0, 0, 0, 0.5, 0, 0, 0, 0, 0, 0, 0], [-1, 1, -1], [4.25, 4.75]),
        ([0, 0, 0, *[0.4] * 9], [-1, 0], [3]),
    ],
    ids=["a switch", "a short pulse", "a singular arc"],
)
def test_structure_detection_keeps_the_effort_of_a_relaxed_control(
    task_for, values, kinds, switches
):
    task = task_for(one_state("integral(x^2)", (0, 1), horizon=12, start=1))
    mesh = Mesh.of(np.arange(13.0), 3)
    relaxed = Piecewise(mesh.breaks, np.array(values, float)[:, None, None])
    found = with_arcs(task.strategy, mesh, relaxed)
    assert found.arcs[np.append(0, found.switches), 0].tolist() == kinds
    assert found.breaks[found.switches] == pytest.approx(switches)
