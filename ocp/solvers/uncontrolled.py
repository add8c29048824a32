"""A strategy that leaves nothing to choose."""

from __future__ import annotations

import numpy as np

from ocp.solvers.candidate import Candidate
from ocp.solvers.course import Multipliers
from ocp.solvers.mesh import Mesh
from ocp.solvers.piecewise import Piecewise
from ocp.solvers.replay import replay
from ocp.solvers.task import Task
from ocp.solvers.verify import Assessment


def uncontrolled(task: Task) -> Assessment:
    """One integration, judged by a second at a finer tolerance."""
    strategy, problem = task.strategy, task.strategy.problem
    end = problem.horizon.max
    controls = Piecewise.constant(end, strategy.lower)
    course = replay(problem, controls, 3 * task.tolerances.integration)
    candidate = Candidate(course, None, Multipliers.zero(problem, end))
    return Assessment(strategy, candidate, Mesh.of(np.array([0.0, end]), 1), task.tolerances)
