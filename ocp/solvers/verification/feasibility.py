"""The constraints along a replay, between the collocation points too."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ocp.solvers.core.course import Course, Multipliers
from ocp.solvers.core.piecewise import Array, chebyshev_points, spread
from ocp.solvers.solution import ConstraintReport

# Points in each piece at which path constraints are checked: three for each term of its series.
CHECK_POINTS = 41
# A constraint this close to its limit, relatively, counts as binding.
BINDING = 1e-6


@dataclass(frozen=True, eq=False)
class Feasibility:
    """Excesses are relative to each constraint's size, and negative where there is slack."""

    course: Course

    @cached_property
    def times(self) -> Array:
        return spread(self.course.states.breaks, chebyshev_points(CHECK_POINTS))

    @cached_property
    def paths(self) -> Array:
        """Shape (pieces, points, constraints)."""
        course, problem = self.course, self.course.problem
        if not len(problem.paths):
            return np.zeros((*self.times.shape, 0))
        breaks, grid = course.states.breaks, chebyshev_points(CHECK_POINTS)
        x, u = course.states.on(breaks, grid), course.controls.on(breaks, grid)
        values = problem.rates(x, u, self.times[..., None])[2]
        return np.nan_to_num(problem.paths.excess(values) / course.path_sizes, nan=np.inf)

    @cached_property
    def targets(self) -> Array:
        course = self.course
        excess = course.problem.targets.excess(course.targets) / course.target_sizes
        return np.nan_to_num(excess, nan=np.inf)

    @cached_property
    def violation(self) -> float:
        return float(max(self.paths.max(initial=0.0), self.targets.max(initial=0.0)))

    def reports(
        self, tolerance: float, multipliers: Multipliers | None = None
    ) -> dict[str, ConstraintReport]:
        course, problem = self.course, self.course.problem
        names = (*problem.targets.names, *problem.paths.names)
        excess = np.append(self.targets, self.paths.max(axis=(0, 1)))
        sizes = np.append(course.target_sizes, course.path_sizes)
        prices = np.full(len(names), math.nan)
        if multipliers is not None:
            prices = -problem.sign * np.append(multipliers.targets, multipliers.paths.integral())
        found = {}
        for i, name in enumerate(names):
            binding, path = bool(excess[i] > -max(BINDING, tolerance)), i - len(problem.targets)
            found[name] = ConstraintReport(
                slack=float(-excess[i] * sizes[i]),
                satisfied=bool(excess[i] <= tolerance),
                binding=binding,
                shadow_price=float(prices[i] if binding or multipliers is None else 0.0),
                active=self._spans(path, tolerance) if path >= 0 else (),
            )
        return {name: found[name] for name in problem.model.constraints}

    def _spans(self, path: int, tolerance: float) -> tuple[tuple[float, float], ...]:
        """When a path constraint is broken or, if it never is, when it binds."""
        excess, times = self.paths[..., path].ravel(), self.times.ravel()
        active = excess > (tolerance if excess.max() > tolerance else -max(BINDING, tolerance))
        edges = np.flatnonzero(np.diff(active, prepend=False, append=False))
        return tuple(zip(times[edges[::2]].tolist(), times[edges[1::2] - 1].tolist(), strict=True))
