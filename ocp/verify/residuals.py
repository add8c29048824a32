"""A replay of an answer, and how far it is from the optimality conditions in each mesh interval.

Nothing of the method's own is believed but its controls and its multipliers. Knowing the intervals
that cause each error tells the method where to refine.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ocp.numerics.arrays import Array, Indices, Mask
from ocp.numerics.mesh import Mesh
from ocp.numerics.piecewise import Piecewise
from ocp.problem.strategy import Strategy
from ocp.simulation.feasibility import Feasibility
from ocp.simulation.replay import FINEST, START_RTOL, costates, replay, sizes_that_matter
from ocp.simulation.trajectory import Multipliers, Trajectory
from ocp.simulation.troughs import most_negative
from ocp.verify.candidate import Candidate
from ocp.verify.paths import PathErrors, active_constraints
from ocp.verify.pontryagin import Conditions
from ocp.verify.releases import Releases
from ocp.verify.timing import Timing
from ocp.verify.tolerances import Tolerances

# A subgradient whose mean is smaller than this, not ±1, shows that its kink is touched.
ON_KINK = 0.999


@dataclass(frozen=True, eq=False)
class Residuals:
    """Arrays have an entry for each mesh interval, and are relative to the objective's size.

    `tolerances` set the accuracy of the replay. Each quantity is computed when it is first asked
    for, and raises DivergedError then if the states or costates cannot be integrated.
    """

    strategy: Strategy
    candidate: Candidate
    tolerances: Tolerances

    @property
    def mesh(self) -> Mesh:
        return self.candidate.mesh

    @property
    def rtol(self) -> float:
        return START_RTOL if self.candidate.failure else self.tolerances.integration

    @cached_property
    def sizes(self) -> Array | None:
        """The size below which each state's error is absolute, if the candidate's costates say."""
        candidate = self.candidate
        if candidate.failure:
            return None
        return sizes_that_matter(candidate.trajectory, candidate.costates)

    @cached_property
    def trajectory(self) -> Trajectory:
        candidate, own = self.candidate, self.candidate.trajectory
        if candidate.failure and candidate.costates is None:  # a start, which is a replay already
            return own
        run = replay(self.strategy.problem, own.controls, self.rtol, self.sizes)
        if not candidate.failure and (_drift(own, run) > self.tolerances.constraints).any():
            # Near a threshold, the final state can magnify the integrator's error a millionfold.
            return replay(self.strategy.problem, own.controls, FINEST, self.sizes)
        return run

    @cached_property
    def feasibility(self) -> Feasibility:
        return Feasibility(self.trajectory)

    @cached_property
    def paths(self) -> PathErrors:
        return PathErrors(self.candidate, self.feasibility)

    @property
    def drift(self) -> Array:
        """How far the replay's terminal constraints are from the method's own, relatively."""
        return _drift(self.candidate.trajectory, self.trajectory)

    @property
    def multipliers(self) -> Multipliers:
        return self.candidate.multipliers

    @cached_property
    def conditions(self) -> Conditions:
        # The gap is of second order in the costates' error only where H curves enough.
        curved = self.mesh.nodal and not (self.strategy.free & self.strategy.problem.linear).any()
        rtol = self.rtol * (100 if curved or self.candidate.failure else 3)
        adjoints = costates(self.trajectory, self.multipliers, rtol, outcomes=True)
        return Conditions(self.strategy, self.trajectory, adjoints, self.multipliers).resolved()

    @cached_property
    def timing(self) -> Timing:
        return Timing(self.conditions)

    @cached_property
    def releases(self) -> Releases:
        return Releases(self.conditions, self.mesh)

    @cached_property
    def transversality_gap(self) -> float:
        """How far a free horizon, and the times of pulses, are from stationary."""
        return max(self.conditions.horizon_gap, self.timing.gap)

    @cached_property
    def costates(self) -> Piecewise:
        if self.candidate.failure:  # a start seldom needs its conditions
            return costates(self.trajectory, self.multipliers, 100 * self.rtol, quick=True)
        return self.conditions.costates.components(slice(self.strategy.problem.states))

    def warm_start(self) -> Candidate:
        """The replay as a guess: unlike the candidate, it obeys the equations on any mesh."""
        return Candidate(self.trajectory, self.costates, self.multipliers, self.mesh)

    @cached_property
    def _intervals(self) -> Indices:
        return self.mesh.locate(self.conditions.points.middles)

    def gather(self, pieces: Array) -> Array:
        """Sums, by mesh interval, of a value for each piece of the replay."""
        return np.bincount(self._intervals, pieces, len(self.mesh)).astype(float)

    def integral(self, density: Array) -> Array:
        """A density's integral over each interval, relative to the objective."""
        return self.gather(self.conditions.points.pieces(density)) / self.trajectory.objective_size

    @cached_property
    def active(self) -> Mask:
        """Where each path constraint is active: (intervals, constraints)."""
        return active_constraints(self.candidate, self.tolerances.objective)

    @cached_property
    def constrained(self) -> Mask:
        return np.asarray(self.active.any(axis=1) | self.sliding)

    @cached_property
    def sliding(self) -> Mask:
        """The intervals in which the states slide along a kink, as they do along a constraint."""
        kinks = self.multipliers.kinks
        if kinks is None:
            return np.zeros(len(self.mesh), bool)
        given, subgradients = np.split(self.mesh.sample(kinks), 2, axis=1)
        means = np.add.reduceat(subgradients * self.mesh.weights[:, None], self.mesh.first)
        return np.asarray(((given[self.mesh.first] > 0.5) & (np.abs(means) < ON_KINK)).any(axis=1))

    @cached_property
    def boundary(self) -> Mask:
        """The intervals on boundary arcs of state constraints."""
        pieces = self.conditions.restrict_states(self.active[self._intervals])
        held = (self.gather(pieces.astype(float)) > 0) | self.sliding
        return held & self.strategy.timed.any()

    @cached_property
    def within_boundary(self) -> Mask:
        """The intervals of boundary arcs, but for those near a junction. There the costates jump,
        and the mesh smears that."""
        return np.asarray(np.convolve(self.boundary, np.ones(5))[2:-2] == 5)

    @cached_property
    def singular(self) -> Mask:
        """The intervals in which a linear control is between its bounds, and no constraint is."""
        pieces = np.sum(self.conditions.singular, axis=1, dtype=float)
        return ((self.gather(pieces) > 0) | self.chattering) & ~self.constrained

    @cached_property
    def chattering(self) -> Mask:
        """The intervals in which H is least in another of its minima. The optimum may alternate
        between the two, which is a singular arc of the relaxed problem."""
        return (self.integral(self.conditions.jump_gap) > 0) & ~self.constrained

    @cached_property
    def degenerate(self) -> Mask:
        """The intervals whose error only halving can show.

        Within a boundary arc, one control follows from the constraint alone, and complementarity
        measures its error. That leaves the arc's ends, arcs with a control to spare, and kinks.
        """
        moving = (~self.conditions.at_bound & self.strategy.timed).sum(axis=1)
        spare = self.gather((moving > 1).astype(float)) > 0
        return (self.boundary & (spare | self.sliding | ~self.within_boundary)) | self.singular

    @cached_property
    def gap(self) -> Array:
        """Each interval's Hamiltonian gap, but for that of singular and boundary controls."""
        conditions = self.conditions
        gap = np.where(self.constrained, 0.0, self.integral(conditions.gap - conditions.jump_gap))
        gap += self.integral(self._mixed[0])
        if self.boundary.any():
            gap += np.where(self.within_boundary, self.integral(conditions.boundary_gap), 0.0)
            gap += self.misplaced_gap
        return np.asarray(gap + self.gather(conditions.held_gap) / self.trajectory.objective_size)

    @cached_property
    def _mixed(self) -> tuple[Array, Array]:
        return self.conditions.mixed_gap((self.constrained & ~self.boundary)[self._intervals])

    @cached_property
    def _decision_gap(self) -> Array:
        """How far the decisions are from stationary under the multipliers that the gap has used.

        A spike in the method's own multiplier, at a break, can hold a peak's height off its best.
        """
        total, strategy = np.zeros(len(self.mesh)), self.strategy
        for i in np.flatnonzero(strategy.free & strategy.decisions).tolist():
            parts = self.integral(self._mixed[1][..., i]) * self.conditions.sizes[i]
            total += abs(parts.sum()) * np.abs(parts) / (np.abs(parts).sum() or 1.0)
        return total

    @cached_property
    def curved_gap(self) -> Array:
        """The part of the gap that is of second order in the controls' error."""
        conditions = self.conditions
        near = (np.abs(conditions.preferred - conditions.u) < 1e-2 * conditions.sizes).all(axis=-1)
        return np.where(self.constrained, 0.0, self.integral(conditions.regular_gap * near))

    @cached_property
    def misplaced_gap(self) -> Array:
        """On boundary arcs, the gain from moving a control off its bound for a whole interval."""
        conditions, count = self.conditions, len(self.mesh)
        if not self.boundary.any():
            return np.zeros(count)
        at_bound = np.ones((count, conditions.u.shape[-1]), bool)
        np.logical_and.at(at_bound, self._intervals, conditions.at_bound)
        gains = (conditions.mean_gap(self._intervals, count) * at_bound).sum(axis=1)
        return np.asarray(self.boundary * gains / self.trajectory.objective_size)

    @cached_property
    def singular_gap(self) -> Array:
        conditions = self.conditions
        return np.where(
            self.singular, self.integral(conditions.singular_gap + conditions.jump_gap), 0.0
        )

    @cached_property
    def multiplier_gap(self) -> Array:
        """How far the path multipliers are from making the controls stationary, in the mean."""
        if not self.constrained.any():
            return np.zeros(len(self.mesh))
        mean = self.conditions.mean_gap(self._intervals, len(self.mesh)).sum(axis=1)
        gap = mean / self.trajectory.objective_size + self.paths.wrong_sign + self._decision_gap
        return np.where(self.constrained, gap, 0.0)

    @cached_property
    def outcome_shifts(self) -> Array:
        """How much each outcome would move in each interval under the minimiser of H."""
        conditions = self.conditions
        shifts = np.zeros((len(self.trajectory.outcomes), len(self.mesh)))
        for row, hamiltonian in zip(shifts, conditions.hamiltonians[1:], strict=False):
            change = hamiltonian(conditions.preferred)[0] - hamiltonian(conditions.u)[0]
            row[:] = self.gather(conditions.points.pieces(change)) * ~self.constrained
        return shifts

    @cached_property
    def first_order_gap(self) -> float:
        return float(self.singular_gap.sum() + self.multiplier_gap.sum())

    @cached_property
    def replay_gap(self) -> float:
        own = self.candidate.trajectory.objective
        horizon, end = self.strategy.problem.horizon, self.trajectory.horizon
        if not np.isclose(end, np.clip(end, horizon.min, horizon.max), rtol=1e-12, atol=0):
            return np.inf  # the answer is to another problem
        return abs(own - self.trajectory.objective) / self.trajectory.objective_size

    @cached_property
    def lagrangian(self) -> float:
        """The objective, corrected to first order for what the constraints miss."""
        run = self.trajectory
        terminal = self.multipliers.terminal @ run.terminal
        return float(run.objective + terminal + self.paths.gain * run.objective_size)

    @cached_property
    def most_negative(self) -> tuple[float, str | None]:
        return most_negative(self.trajectory)


def _drift(own: Trajectory, run: Trajectory) -> Array:
    return np.asarray(np.abs(run.terminal - own.terminal) / own.terminal_sizes)
