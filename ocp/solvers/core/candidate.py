"""A method's answer before it is verified, which is also the start of the next attempt."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ocp.solvers.core.course import Course, Multipliers, positive
from ocp.solvers.core.mesh import Mesh
from ocp.solvers.core.piecewise import Array, Piecewise

# A state far below its peak may still seed an outbreak. It is followed down to this share of the
# peak, and further while a change of its own size moves the objective by this share.
STATE_FLOOR = 1e-4
LEVERAGE = 1e-3


@dataclass(frozen=True, eq=False)
class Candidate:
    """`course` holds the controls with the method's own states and integrals.

    `trouble` says why the optimiser stopped short, and is empty if it converged.
    """

    course: Course
    costates: Piecewise | None
    multipliers: Multipliers
    mesh: Mesh | None = None
    trouble: str = ""
    restrained: bool = False  # a switch or the horizon would have moved further

    @cached_property
    def floors(self) -> Array:
        """The size down to which each state is followed in proportion to itself."""
        peaks = positive(self.course.peaks[: self.course.problem.states])
        if self.costates is None:
            return STATE_FLOOR * peaks
        leverage = self.costates.peaks() * peaks / self.course.objective_size
        return np.asarray(peaks * np.clip(LEVERAGE / np.fmax(leverage, 1e-9), 1e-30, STATE_FLOOR))

    def stretched(self, end: float) -> Candidate:
        """The same shapes over another horizon."""
        course = self.course
        if end == course.horizon:
            return self
        ends = course.end.copy()
        ends[-1] = end
        controls, states = course.controls.stretched(end), course.states.stretched(end)
        return Candidate(
            replace(course, controls=controls, states=states, end=ends),
            self.costates and self.costates.stretched(end),
            Multipliers(self.multipliers.targets, self.multipliers.paths.stretched(end)),
        )
