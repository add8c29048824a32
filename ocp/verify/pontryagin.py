"""How far a replayed control is from Pontryagin's conditions, point by point in time.

The measure is the Hamiltonian gap, H(u) - min H. Its integral is the gain that a first-order
change of the controls predicts, so it estimates the distance to the optimal objective.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import casadi as ca
import numpy as np

from ocp.numerics.arrays import Array, Indices, Mask
from ocp.numerics.kernel import Kernel
from ocp.numerics.piecewise import Piecewise, Quadrature, crossings, with_ends
from ocp.problem.compiled import CompiledSystem
from ocp.problem.hamiltonian import STEEP, Hamiltonian
from ocp.problem.strategy import Strategy
from ocp.simulation.replay import includes_paths
from ocp.simulation.trajectory import Multipliers, Trajectory
from ocp.verify.paths import constrained_gap, dependent, tangents

# A control this near a bound, as a share of its size, is kept off it only by the barrier.
AT_BOUND = 1e-6
# A minimiser of H this far from the control, as a share of its size, may be in another minimum.
JUMP = 0.2
# Points in each piece at which ∂H/∂u is searched for a short arc. One that falls between them gains
# less than 1e-8 of what ∂H/∂u varies by over the piece.
FINE_POINTS = 401
# Between stops this close, as a share of the horizon, no optimiser has chosen the controls.
SLIVER = 1e-6


def _time_derivative(compiled: CompiledSystem) -> Kernel:
    s = compiled.symbols
    return compiled.kernel([s.x, s.u, s.t, s.factors], [ca.jacobian(s.hamiltonian, s.t)])


def newton_step(gradient: Array, curvature: Array, down: Array, up: Array) -> tuple[Array, Array]:
    """The move between `down` and `up`, and its predicted reduction of H.

    Where H does not curve upward, the move goes as far downhill as it may.
    """
    move = np.clip(-gradient / np.maximum(curvature, 1e-300), down, up)
    return move, -move * (gradient + np.maximum(curvature, 0) * move / 2)


@dataclass(frozen=True, eq=False)
class Conditions:
    """Pontryagin's conditions at the quadrature points of the costates' pieces.

    Arrays have the shape (pieces, points, ...). `costates` may carry the outcomes' after its own.
    """

    strategy: Strategy
    trajectory: Trajectory
    costates: Piecewise
    multipliers: Multipliers

    @cached_property
    def points(self) -> Quadrature:
        return Quadrature(self.costates.breaks, self.costates.coefficients.shape[1] - 1)

    def resolved(self) -> Conditions:
        """The same, with pieces cut where a control should leave the bound at which it rests.

        Such an arc may be far shorter than the distance between two points. ∂H/∂u is a smooth
        function within a piece, so its polynomial shows where the sign is wrong.
        """
        strategy, breaks = self.strategy, self.points.breaks
        at_bound = self.at_bound & strategy.timed
        if not at_bound.any():
            return self
        inward = np.where(-self._room[0] < self._room[1], self.gradient, -self.gradient)
        inward = np.where(at_bound[:, None] & np.isfinite(inward), inward, 1.0)
        cuts = crossings(
            self.points.through(inward), np.zeros((1, len(strategy.free))), FINE_POINTS
        )
        k = self.costates.piece(cuts)
        apart = np.minimum(cuts - breaks[k], breaks[k + 1] - cuts) > 1e-6 * np.diff(breaks)[k]
        if not apart.any():
            return self
        return replace(self, costates=self.costates.split(np.union1d(breaks, cuts[apart])))

    @cached_property
    def at_bound(self) -> Mask:
        """Where each control stays at one bound: (pieces, controls)."""
        (down, up), near = self._room, AT_BOUND * self.sizes
        return np.asarray((down > -near).all(axis=1) | (up < near).all(axis=1))

    @cached_property
    def u(self) -> Array:
        return np.clip(
            self.points(self.trajectory.controls), self.strategy.lower, self.strategy.upper
        )

    @cached_property
    def sizes(self) -> Array:
        return self.strategy.sizes(np.abs(self.u).max(axis=(0, 1)))

    @cached_property
    def hamiltonians(self) -> list[Hamiltonian]:
        """One for each functional of Trajectory.weights that `costates` covers."""
        points, n = self.points, self.strategy.problem.states
        x, costates = points(self.trajectory.states), points(self.costates)
        weights, densities = (
            self.trajectory.weights(self.multipliers),
            points(self.multipliers.paths),
        )
        return [
            Hamiltonian.along(
                self.strategy,
                x,
                points.times,
                costates[..., i * n : (i + 1) * n],
                weights[i, n:-1],
                densities * share,
            )
            for i, share in enumerate(
                includes_paths(len(self.trajectory.outcomes), costates.shape[-1] // n)
            )
        ]

    @cached_property
    def _at_controls(self) -> tuple[Array, Array, Array, Array]:
        return self.hamiltonians[0](self.u)

    @property
    def gradient(self) -> Array:
        return self._at_controls[1]

    @property
    def curvature(self) -> Array:
        return self._at_controls[2]

    @cached_property
    def _regular(self) -> tuple[Array, Array]:
        if not self.strategy.regular.any():
            return self.u, np.zeros(self.u.shape[:2])
        return self.hamiltonians[0].minimum(self.u, self.strategy.regular)

    @property
    def preferred(self) -> Array:
        """The controls, with the regular ones moved to the Hamiltonian's minimum."""
        return self._regular[0]

    @cached_property
    def minimiser(self) -> Array:
        """The minimiser of H for each regular control, if it had no bounds."""
        return self.hamiltonians[0].unclipped(self.u)

    @property
    def regular_gap(self) -> Array:
        return self._regular[1]

    @cached_property
    def _room(self) -> tuple[Array, Array]:
        """The largest moves down and up. An unbounded control may move by its own size."""
        strategy = self.strategy
        down = np.maximum(strategy.lower - self.u, -self.sizes)
        return down, np.minimum(strategy.upper - self.u, self.sizes)

    @cached_property
    def singular(self) -> Mask:
        """Where each linear control lies between its bounds: (pieces, controls)."""
        return ~self.at_bound & self.strategy.linear

    @cached_property
    def singular_gap(self) -> Array:
        """The singular controls' part of the gap. It is of first order in their error."""
        down, up = self._room
        gains = -np.minimum(self.gradient * down, self.gradient * up)
        return np.asarray((gains * self.singular[:, None, :]).sum(axis=-1))

    def jumps(self, one: Array, other: Array) -> Mask:
        """Which controls lie in different minima of H, between these two values."""
        wells = self.strategy.regular & ~self.strategy.problem.compiled.quadratic
        return np.asarray((np.abs(one - other) > JUMP * self.sizes) & wells)

    @cached_property
    def jump_gap(self) -> Array:
        """The gap where H is least far from the control, with a ridge between the two."""
        far = self.jumps(self.preferred, self.u).any(axis=-1)
        if far.any():
            far &= (
                self.hamiltonians[0](0.9 * self.u + 0.1 * self.preferred)[0] > self._at_controls[0]
            )
        return np.where(far, self.regular_gap, 0.0)

    @cached_property
    def gap(self) -> Array:
        """H(u) - min H over controls that may change at any time, less the singular part."""
        strategy = self.strategy
        if not strategy.linear.any():
            return self.regular_gap
        whole = self.hamiltonians[0].minimum(self.u, strategy.timed)[1]
        return np.maximum(whole - self.singular_gap, self.regular_gap)

    @cached_property
    def bound_gap(self) -> Array:
        """The part of the gap that comes from controls at a bound, each moved alone."""
        move, gains = newton_step(self.gradient, self.curvature, *self._room)
        chosen = (self.at_bound & self.strategy.timed)[:, None, :]
        return np.asarray(np.where(chosen & (move != 0), gains, 0.0).sum(axis=-1))

    @cached_property
    def boundary_gap(self) -> Array:
        """The gap of the controls at a bound, while another control holds a state constraint.

        The multiplier is known only in the mean, which makes the costates ripple. That other
        control's ∂H/∂u should be zero, so it measures the ripple, and only more than that counts.
        """
        moving = ~self.at_bound & self.strategy.timed
        ripple = (np.abs(self.gradient) * self.sizes * moving[:, None]).max(axis=(1, 2))[:, None]
        return np.asarray(
            np.maximum(self.bound_gap - ripple, 0.0) * moving.any(axis=1, keepdims=True)
        )

    def mixed_gap(self, pieces: Mask) -> tuple[Array, Array]:
        """`constrained_gap` on the chosen `pieces`, and zeros on the others."""
        gap, slopes, (down, up) = np.zeros(self.u.shape[:2]), np.zeros(self.u.shape), self._room
        if pieces.any() and self.strategy.timed.any():
            gap[pieces], slopes[pieces] = constrained_gap(
                self.strategy,
                (self.hamiltonians[0].x[pieces], self.u[pieces], self.points.times[pieces]),
                (self.gradient[pieces], self.curvature[pieces]),
                self.points(self.multipliers.paths)[pieces],
                (down[pieces], up[pieces]),
            )
        return gap, slopes

    def restrict_states(self, active: Mask) -> Mask:
        """Where the `active` constraints (pieces, constraints) amount to one on the states."""
        if not (active & self.strategy.mixed).any():
            return np.asarray(active.any(axis=1))
        middle = self.points.count // 2
        point = (each[:, middle] for each in (self.hamiltonians[0].x, self.u, self.points.times))
        return dependent(tangents(self.strategy, *point)[1], active, self.sizes)

    def mean_gap(self, groups: Indices, count: int) -> Array:
        """For groups of pieces, the gain from moving each control toward a bound throughout.

        Where a path constraint binds, its multiplier is a measure and is known only on average,
        so this weaker condition is the one that can be checked.
        """
        gains = np.zeros((2, count, len(self.sizes)))
        for side, room in zip(gains, self._room, strict=True):
            np.add.at(side, groups, -self.points.pieces(self.gradient * room))
        return np.asarray(np.maximum(gains.max(axis=0), 0.0) * self.strategy.timed)

    @cached_property
    def held_gap(self) -> Array:
        """For each piece, its share of the gain from changing held controls a period at a time."""
        strategy, points = self.strategy, self.points
        widths, gap = np.diff(points.breaks), np.zeros(len(points.breaks) - 1)
        first, second, _ = self.pulse_derivatives
        for i in np.flatnonzero(strategy.held & ~strategy.timing).tolist():
            period = strategy.periods(i, points.middles)
            gradient, curvature = (
                np.bincount(period, points.pieces(along[..., i]) + jumps[:, i])[period].astype(
                    float
                )
                for along, jumps in ((self.gradient, first), (self.curvature, second))
            )
            if strategy.decisions[i]:  # most of its curvature acts through the states
                curvature = np.maximum(curvature, 0.0)
            down, up = (room[:, 0, i] for room in self._room)
            newton = np.where(curvature > 0, newton_step(gradient, curvature, down, up)[0], 0.0)
            moves = np.array([down, up, newton])
            if not strategy.problem.compiled.quadratic[i]:  # the parabola is only good near by
                moves[:2] *= 1e-2
            gain = -(gradient * moves + curvature * moves**2 / 2).min(axis=0)
            gap += np.maximum(gain, 0.0) * widths / np.bincount(period, widths)[period]
        return gap

    @cached_property
    def pulse_derivatives(self) -> tuple[Array, Array, Array]:
        """Of Σ λ⁺·J over the pulses: the first and second in each decision, counted in the piece
        that follows, and the first in the time of each event."""
        run, pulses, n = self.trajectory, self.strategy.problem.pulses, self.strategy.problem.states
        first, second = np.zeros((2, len(self.points.middles), len(self.strategy.free)))
        timed = np.zeros(len(pulses))
        for k, jumps in run.jumps.items():
            last, piece = k == len(run.states.breaks) - 1, self.costates.piece(run.states.breaks[k])
            after = (
                run.weights(self.multipliers)[0] if last else self.costates(run.states.breaks[k])
            )
            for jump, costates in zip(jumps, pulses.backward(jumps, after[:n])[1:], strict=True):
                derivatives = pulses.adjoint(jump, costates)
                gradient, curvature = (
                    np.nan_to_num(a, posinf=STEEP, neginf=-STEEP) for a in derivatives
                )
                np.add.at(first[piece], jump.event.columns, gradient[n:-1])
                np.add.at(second[piece], jump.event.columns, curvature[:-1])
                timed[jump.number] = gradient[-1]
        return first, second, timed

    @cached_property
    def _explicit(self) -> Array:
        """∂H/∂t."""
        at, kernel = self.hamiltonians[0], self.strategy.problem.kernel(_time_derivative)
        return kernel(at.x, self.u, at.t, at.factors)[0][..., 0]

    @cached_property
    def conserved(self) -> Array:
        """Each piece's mean of H − ∫ ∂H/∂t dt. At an optimum, it changes only at the stops."""
        points, explicit = self.points, self._explicit
        since = points.times[..., 0] - points.breaks[:-1, None]
        means = points.pieces(self._at_controls[0] + since * explicit) / np.diff(points.breaks)
        return np.asarray(means - np.cumsum(points.pieces(explicit)))

    @cached_property
    def stretching(self) -> tuple[Array, Array]:
        """0, the strategy's stops and T; and the Lagrangian's derivative in each of those times.

        The controls between two stops are stretched with them, which gives H before a stop less
        H after it. Each is taken from its mean, so that a constraint's multiplier counts in full.
        """
        run, points = self.trajectory, self.points
        stops = with_ends(self.strategy.stops(run.controls), run.horizon)
        explicit = self._explicit
        k, t, lengths = stops.searchsorted(points.middles) - 1, points.times[..., 0], np.diff(stops)
        value = self._at_controls[0]
        if (slivers := lengths[k, None] < SLIVER * run.horizon).any():
            value = value - slivers * (self.gap + self.singular_gap)
        before, after = (
            np.bincount(k, points.pieces(value + (t - end[k, None]) * explicit)) / lengths
            for end in (stops[:-1], stops[1:])
        )
        return stops, np.append(0.0, before) - np.append(after, 0.0)

    @property
    def horizon_derivative(self) -> float:
        return float(self.stretching[1][-1] + self.trajectory.weights(self.multipliers)[0, -1])

    @cached_property
    def horizon_gap(self) -> float:
        """The relative gain per relative change of a free horizon, where it may change that way."""
        trajectory, horizon = self.trajectory, self.trajectory.problem.horizon
        if not horizon.free:
            return 0.0
        bound = horizon.min if self.horizon_derivative > 0 else horizon.max
        room = min(abs(bound - trajectory.horizon) * 1e3, trajectory.horizon)
        return abs(self.horizon_derivative) * room / trajectory.objective_size
