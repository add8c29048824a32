"""Where the path constraints are active, what their residuals are worth, and their gap in H."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import casadi as ca
import numpy as np

from ocp.numerics.arrays import Array, Mask, nonzero
from ocp.numerics.kernel import Kernel
from ocp.numerics.mesh import Mesh, bernstein
from ocp.problem.compiled import CompiledSystem
from ocp.problem.strategy import Strategy
from ocp.simulation.feasibility import Feasibility
from ocp.simulation.trajectory import Trajectory
from ocp.verify.candidate import Candidate

# A constraint is active in an interval that holds this share of its largest interval's multiplier,
# as a density, unless that is no more than the trace which IPOPT's barrier leaves.
ACTIVE = 1e-6
# Parts of the horizon in each of which a multiplier must have the right sign.
WINDOWS = 256
# Begins the name of the decision that stands for a peak, and of the constraint that bounds it.
HEIGHT = "height of "
# Constraints are evaluated this share of an interval inside it, as they may jump at its ends.
INSIDE = 1e-9
# A relative loss that no tolerance can see.
NEGLIGIBLE = 1e-13

BISECTIONS = 56
# A control can relieve a constraint if it may move that way by this share of its room.
RELIEF = 1e-2
# Passes over the constraints, when there are several.
PASSES = 3


def multiplier_masses(candidate: Candidate) -> Array:
    """Each path multiplier's integral over each interval: (intervals, constraints).

    It is the objective's relative gain for a relative excess of the constraint there.
    """
    mesh, own = candidate.mesh, candidate.trajectory
    masses = np.add.reduceat(mesh.masses(candidate.multipliers.paths), mesh.first)
    return np.asarray(masses * own.path_sizes / own.objective_size)


def active_constraints(candidate: Candidate, tol: float) -> Mask:
    """Where each path constraint is active: (intervals, constraints)."""
    mesh, masses = candidate.mesh, np.abs(multiplier_masses(candidate))
    least = ACTIVE * masses.sum(axis=0) * mesh.widths[:, None] / mesh.horizon
    return np.asarray(masses > np.maximum(least, 1e-3 * tol))


@dataclass(frozen=True, eq=False)
class PathErrors:
    """Arrays have a row for each mesh interval. Excesses and errors are relative."""

    candidate: Candidate
    replayed: Feasibility

    @property
    def _mesh(self) -> Mesh:
        return self.candidate.mesh

    @cached_property
    def _masses(self) -> Array:
        return multiplier_masses(self.candidate)

    def _largest(self, feasibility: Feasibility) -> Array:
        largest = np.full(self._masses.shape, -np.inf)
        where = self._mesh.locate(feasibility.times.mean(axis=1))
        np.maximum.at(largest, where, feasibility.paths.max(axis=1))
        return np.where(largest > -np.inf, largest, 0.0)

    def _priced(self, excess: Array) -> Array:
        masses = np.abs(self._masses)
        return np.asarray((masses * np.where(masses > 0, excess, 0.0)).sum(axis=1))

    @cached_property
    def excess(self) -> Array:
        """Each constraint's largest excess on the method's own states, which do not drift."""
        own, breaks = self.candidate.trajectory, self.replayed.trajectory.states.breaks
        if not self._masses.size:
            return self._masses
        return self._largest(Feasibility(replace(own, states=own.states.split(breaks))))

    @cached_property
    def complementarity(self) -> Array:
        """What each interval gains by breaking a constraint, or loses by keeping clear of it.

        The loss is ∫ μ |h| dt. A polynomial density μ oscillates about a point mass, so it is
        replaced by point masses at even times, its moments against the Bernstein polynomials.
        At a touch point, those are the moments of one point mass, which then takes their place.
        """
        mesh, own, loss = self._mesh, self.candidate.trajectory, np.zeros(len(self._mesh))
        if not self._masses.size:
            return loss
        masses = mesh.masses(self.candidate.multipliers.paths) / own.objective_size
        for rule, intervals, nodes in mesh.groups():
            count = nodes.shape[1]
            moments = bernstein(count - 1, (rule.points + 1) / 2) @ masses[nodes]
            starts, widths = mesh.breaks[intervals, None], mesh.widths[intervals, None]
            even = np.linspace(0, 1, count)
            values = _paths(own, starts + widths * np.clip(even, INSIDE, 1 - INSIDE))
            mass = moments.sum(axis=1)
            centre = np.clip(even @ moments / np.where(mass, mass, 1.0), INSIDE, 1 - INSIDE)
            point = mass * bernstein(count - 1, centre.ravel()).reshape(count, *mass.shape)
            # Only a constraint with next to no multiplier is spared a look at its own centre.
            k, i = np.nonzero(np.abs(moments * values).sum(axis=1) > NEGLIGIBLE)
            touched = _paths(own, starts[k, 0] + widths[k, 0] * centre[k, i])[np.arange(len(k)), i]
            rest = np.abs((moments - point.swapaxes(0, 1)) * values).sum(axis=1)
            losses = np.abs(moments * values).sum(axis=1)
            losses[k, i] = np.minimum(losses[k, i], np.abs(mass[k, i] * touched) + rest[k, i])
            loss[intervals] = losses.sum(axis=1)
        broken = np.maximum(self.excess, 0)
        understated = broken / nonzero(broken.sum(axis=0)) @ self._understated(self.excess)
        gain = np.maximum(self._priced(broken), understated)
        return np.asarray(np.nan_to_num(loss, nan=np.inf) + gain)

    def _understated(self, excess: Array) -> Array:
        """What each peak gains by passing its height. That is its whole price wherever it does so,
        however small the multiplier is there."""
        names = self.candidate.trajectory.problem.paths.names
        peaks = np.array([name.startswith(HEIGHT) for name in names], bool)
        worst = np.where(peaks, excess.max(axis=0, initial=0.0), 0.0)
        return np.asarray(np.abs(self._masses.sum(axis=0)) * worst)

    @cached_property
    def drift(self) -> float:
        """What the replay gains by drifting from the method's states, less what it loses so."""
        replayed = self._largest(self.replayed)
        higher = (self._understated(replayed) - self._understated(self.excess)).sum()
        return max(abs(float(self._priced(replayed - self.excess).sum())), float(higher))

    @cached_property
    def gain(self) -> float:
        """The most that the replay can have gained by breaking the constraints."""
        return float(self._priced(np.maximum(self._largest(self.replayed), 0.0)).sum())

    @cached_property
    def wrong_sign(self) -> Array:
        """The multipliers that pull toward a limit, where it could only push away."""
        mesh, limits = self._mesh, self.candidate.trajectory.problem.paths
        # Multipliers oscillate on very short intervals, so they are summed over windows first.
        windows = (mesh.middles / mesh.horizon * WINDOWS).astype(int)
        net = np.zeros((WINDOWS, len(limits)))
        np.add.at(net, windows, self._masses)
        wrong = np.where(net > 0, np.isinf(limits.upper), np.isinf(limits.lower)) * np.abs(net)
        return np.asarray(wrong.sum(axis=1)[windows] / np.bincount(windows)[windows])


def _paths(trajectory: Trajectory, times: Array) -> Array:
    x, u = trajectory.states(times), trajectory.controls(times)
    return trajectory.problem.rates(x, u, times[..., None])[2]


def _control_jacobian(compiled: CompiledSystem) -> Kernel:
    s = compiled.symbols
    return compiled.kernel([s.x, s.u, s.t], [s.paths, ca.jacobian(s.paths, s.u).T])


def tangents(strategy: Strategy, x: Array, u: Array, t: Array) -> tuple[Array, Array]:
    """The path constraints, and their gradients in the controls that may change at any time."""
    values, entries = strategy.problem.kernel(_control_jacobian)(x, u, t)
    return values, entries.reshape(*values.shape, -1) * strategy.timed


def dependent(jacobians: Array, active: Mask, sizes: Array) -> Mask:
    """Where the `active` rows of `jacobians` are linearly dependent, as for z >= x and z >= -x.

    Together such constraints restrict the states alone, and act as a state constraint does.
    """
    rows = np.nan_to_num(jacobians * sizes) * active[..., None]
    rows = rows / np.maximum(np.linalg.norm(rows, axis=-1, keepdims=True), 1e-300)
    return np.asarray(np.linalg.matrix_rank(rows, tol=1e-8) < active.sum(axis=-1))


def constrained_gap(
    strategy: Strategy,
    point: tuple[Array, Array, Array],
    derivatives: tuple[Array, Array],
    densities: Array,
    room: tuple[Array, Array],
) -> tuple[Array, Array]:
    """The Hamiltonian gap at each `point` (x, u, t), under constraints on the controls themselves.

    H is replaced by its parabola in each control, and the constraints by their tangents. For any
    multipliers μ of the right sign, the least value of H + μ·h over the controls' bounds is below
    the constrained minimum of H. The μ that makes it greatest is found by bisection, so the gap
    does not depend on how well the method resolved its own μ. Second comes what that μ, in place
    of the method's, adds to ∂H/∂u.

    `derivatives` are the first and second of H in each control, with the method's `densities` of
    the multipliers included. `room` is how far each control may move down and up.
    """
    limits, (values, jacobians) = strategy.problem.paths, tangents(strategy, *point)
    gradient, curvature = derivatives[0], np.maximum(derivatives[1], 1e-300)
    down, up = (each * strategy.timed for each in room)
    values, multipliers = np.clip(values, limits.lower, limits.upper), densities * strategy.mixed

    def best_move(gradient: Array) -> Array:
        return np.asarray(np.clip(-gradient / curvature, down, up))

    mixed = np.flatnonzero(strategy.mixed).tolist()
    for i in mixed * (PASSES if len(mixed) > 1 else 1):
        row = jacobians[..., i, :]
        others = gradient - multipliers[..., i, None] * row
        # Beyond this multiplier, every control is at a bound.
        most = (np.abs(others) + curvature * (up - down)) / np.where(row != 0, np.abs(row), np.inf)
        low = -2 * most.max(axis=-1) * np.isfinite(limits.lower[i])
        high = 2 * most.max(axis=-1) * np.isfinite(limits.upper[i])
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            excess = values[..., i] + (row * best_move(others + middle[..., None] * row)).sum(
                axis=-1
            )
            low, high = np.where(excess > 0, middle, low), np.where(excess > 0, high, middle)
        multipliers[..., i] = middle
        gradient = others + middle[..., None] * row
    move = best_move(gradient)
    least = (gradient * move + curvature * move**2 / 2).sum(axis=-1)
    gap = np.maximum(-least - (multipliers * values).sum(axis=-1), 0.0)
    # Where no control can relieve a constraint, its multiplier may truly be a point mass.
    whole = strategy.problem.kernel(_control_jacobian)(*point)[1].reshape(jacobians.shape)
    outward = jacobians * np.where(np.isinf(limits.upper), -1.0, 1.0)[:, None]
    widths = (up - down)[..., None, :]
    relief = np.where(outward > 0, -down[..., None, :], up[..., None, :]) > RELIEF * widths
    relieved = (relief & (jacobians != 0) & strategy.regular).any(axis=-1)
    return gap, (((multipliers - densities) * relieved)[..., None] * whole).sum(axis=-2)
