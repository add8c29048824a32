"""A quadratic penalty on broken constraints, so that a sweep can start a constrained problem."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ocp.solvers.core.course import Course, Multipliers
from ocp.solvers.core.piecewise import Array, Piecewise, chebyshev_points, spread
from ocp.solvers.core.problem import Limits, Problem

# Points in each piece at which the paths' penalty is sampled.
POINTS = 9


@dataclass(frozen=True, eq=False)
class Penalty:
    """Half the sum of stiffness × excess², with the mean over time for each path constraint."""

    targets: Array
    paths: Array

    @classmethod
    def none(cls, problem: Problem) -> Penalty:
        return cls(np.zeros(len(problem.targets)), np.zeros(len(problem.paths)))

    @classmethod
    def scaled(cls, course: Course, size: float, weight: float) -> Penalty:
        """The penalty under which an excess of each constraint's own size costs weight × size."""
        return cls(weight * size / course.target_sizes**2, weight * size / course.path_sizes**2)

    def stiffer(self, factor: float) -> Penalty:
        return Penalty(factor * self.targets, factor * self.paths)

    def __call__(self, course: Course) -> tuple[float, Multipliers]:
        """Its value, and its derivatives with respect to the constraints."""
        problem, end = course.problem, course.horizon
        over = _overshoot(problem.targets, course.targets)
        value, targets = float(self.targets @ over**2 / 2), self.targets * over
        if not len(problem.paths):
            return value, Multipliers(targets, Piecewise.constant(end, np.zeros(0)))
        breaks, local = course.states.breaks, chebyshev_points(POINTS)
        x, u = course.states.on(breaks, local), course.controls.on(breaks, local)
        over = _overshoot(problem.paths, problem.rates(x, u, spread(breaks, local)[..., None])[2])
        value += float(self.paths @ Piecewise.through(breaks, over**2).integral() / 2 / end)
        return value, Multipliers(targets, Piecewise.through(breaks, self.paths * over / end))


def _overshoot(limits: Limits, values: Array) -> Array:
    return values - np.clip(values, limits.lower, limits.upper)
