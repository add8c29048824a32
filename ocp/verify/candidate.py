"""A method's answer before it is verified, which is also the warm start of the next round."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ocp.numerics.arrays import Array, positive
from ocp.numerics.integrate import DEEPEST
from ocp.numerics.mesh import Mesh
from ocp.numerics.piecewise import Piecewise
from ocp.simulation.trajectory import Multipliers, Trajectory

# A state far below its peak may still seed an outbreak. It is followed down to STATE_FLOOR of the
# peak, and further while a change of its own size moves the objective by LEVERAGE, relatively.
STATE_FLOOR = 1e-4
LEVERAGE = 1e-3


@dataclass(frozen=True, eq=False)
class Candidate:
    """`trajectory` holds the controls with the method's own states and integrals.

    `failure` says why the optimiser did not converge, and is empty if it did.
    """

    trajectory: Trajectory
    costates: Piecewise | None
    multipliers: Multipliers
    mesh: Mesh
    failure: str = ""
    iterations: int = 0
    limited: bool = False  # a control, a switch or the horizon stopped at its trust region's edge
    solver: str = "IPOPT"
    tolerance: float = math.nan  # IPOPT's, if it was the solver

    @cached_property
    def floors(self) -> Array:
        """The size down to which each state is followed in proportion to itself."""
        run = self.trajectory
        peaks = positive(np.maximum(run.peaks[: run.problem.states], _reach(run)))
        if self.costates is None:
            return STATE_FLOOR * peaks
        leverage = self.costates.peaks() * peaks / self.trajectory.objective_size
        return np.asarray(peaks * np.clip(LEVERAGE / np.fmax(leverage, 1e-9), DEEPEST, STATE_FLOOR))

    def stretched(self, end: float) -> Candidate:
        """The same shapes over another horizon."""
        old = self.trajectory
        if end == old.horizon:
            return self
        controls, states = old.controls.stretched(end), old.states.stretched(end)
        return Candidate(
            replace(old, controls=controls, states=states, end=np.append(old.end[:-1], end)),
            self.costates and self.costates.stretched(end),
            self.multipliers.stretched(end),
            replace(self.mesh, breaks=self.mesh.breaks / old.horizon * end),
        )


def _reach(run: Trajectory) -> Array:
    """How far a pulse could move each state, which may be next to nothing while it is unused."""
    problem, z = run.problem, run.controls.first
    reach = np.zeros(problem.states)
    for jump in (jump for jumps in run.jumps.values() for jump in jumps):
        trial = np.where(np.isfinite(problem.upper), (z + problem.upper) / 2, z)
        after = problem.pulses.apply([(jump.number, jump.time)], jump.before, trial)[0].after
        reach = np.fmax(reach, np.nan_to_num(np.abs(after - jump.after), posinf=0))
    return reach
