"""Ways into the solver's stages, below the public functions."""

from itertools import count

import pytest

from ocp.numerics.ipopt import Ipopt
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
def watched_ipopt():
    """An IPOPT whose answers pass through `change(number, point)`, numbered from 0."""

    def build(change):
        numbers = count()

        class Watched(Ipopt):
            def __call__(self, *arguments):
                return change(next(numbers), super().__call__(*arguments))

        return Watched()

    return build
