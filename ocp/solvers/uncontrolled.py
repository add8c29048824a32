"""A strategy that leaves nothing to choose."""

from __future__ import annotations

import numpy as np

from ocp.solvers.core.candidate import Candidate
from ocp.solvers.core.course import Multipliers
from ocp.solvers.core.mesh import Mesh
from ocp.solvers.core.piecewise import Piecewise
from ocp.solvers.core.replay import replay
from ocp.solvers.task import Task
from ocp.solvers.verification.assessment import Assessment


def uncontrolled(task: Task) -> Assessment:
    """One integration, judged by a second at a finer tolerance."""
    strategy, problem = task.strategy, task.strategy.problem
    end = problem.horizon.max
    controls = Piecewise.constant(end, strategy.lower)
    course = replay(problem, controls, 3 * task.tolerances.integration)
    candidate = Candidate(course, None, Multipliers.zero(problem, end))
    return Assessment(strategy, candidate, Mesh.of(np.array([0.0, end]), 1), task.tolerances)
