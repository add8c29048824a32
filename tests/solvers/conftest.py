"""Ways into the solver's stages, below the public functions."""

from dataclasses import replace
from itertools import count

import pytest

from ocp.numerics.piecewise import Piecewise
from ocp.problem.problem import problem_of
from ocp.problem.strategy import Strategy
from ocp.simulation.replay import costates, replay
from ocp.simulation.trajectory import Multipliers
from ocp.solvers.settings import Settings
from ocp.solvers.task import Task
from ocp.verify.candidate import Candidate


@pytest.fixture
def task_for():
    """A task with all of a model's controls."""

    def build(model, **settings):
        return Task(
            Strategy.of(problem_of(model.system), list(model.controls)), Settings(**settings)
        )

    return build


@pytest.fixture
def guess_on():
    """The replay of some controls, or of none, as a guess for a mesh."""

    def build(task, mesh, controls=None):
        problem = task.strategy.problem
        run = replay(problem, controls or Piecewise.constant(mesh.horizon, problem.off), 1e-6)
        multipliers = Multipliers.zero(problem, mesh.horizon)
        return Candidate(run, costates(run, multipliers, 1e-5), multipliers, mesh)

    return build


@pytest.fixture
def watched():
    """The task with an IPOPT whose answers pass through `change(number, point)`, from number 0."""

    def build(task, change):
        numbers = count()

        class Watched(Settings):
            def ipopt(self, *arguments):
                return change(next(numbers), task.ipopt(*arguments))

        return replace(task, settings=Watched(starts=task.settings.starts))

    return build
