"""The conditions on the times of pulses.

Moving a pulse changes the Lagrangian at the rate H⁻ − H⁺ + λ⁺·∂J/∂t. Where a pulse meets a
breakpoint, an end of the horizon or another pulse, that rate differs on the two sides. There the
schedule is replayed with the pulse just to each side.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ocp.numerics.arrays import Array
from ocp.numerics.integrate import DivergedError
from ocp.simulation.replay import costates, replay
from ocp.simulation.trajectory import Trajectory
from ocp.verify.pontryagin import AT_BOUND, Conditions

# As shares of the horizon: times this close have met, and a pulse is moved this far to one side.
MET = 5e-9
ASIDE = 2e-8
# A relative change of the Lagrangian over so short a move is a jump, as when two pulses swap.
JUMP = 1e-6
RTOL = 1e-11


@dataclass(frozen=True, eq=False)
class Timing:
    """Moves are of the decisions that set times, in units of their ranges."""

    conditions: Conditions

    @cached_property
    def _units(self) -> Array:
        """The change of the controls for each such move: (decisions, controls)."""
        return np.asarray(np.diag(self.conditions.sizes)[self.conditions.strategy.timing])

    @cached_property
    def _times(self) -> tuple[Array, Array]:
        """Each event's time as a share of the horizon, and its gradient."""
        run = self.conditions.trajectory
        pulses, z = run.problem.pulses, run.controls.first
        return pulses.times(z) / run.horizon, pulses.time_gradients(z) @ self._units.T / run.horizon

    @cached_property
    def gradient(self) -> Array:
        """The Lagrangian's, relative to the objective. Pulses at one time must move together."""
        conditions, run = self.conditions, self.conditions.trajectory
        (stops, rates), (sizes, _, timed) = conditions.stretching, conditions.pulse_derivatives
        timed = timed.copy()
        for k, due in run.problem.pulses.by_break(run.controls.first, stops).items():
            if 0 < k < len(stops) - 1:
                timed[[number for number, _ in due]] += rates[k] / len(due)
        direct = conditions.points.pieces(conditions.gradient).sum(axis=0) + sizes.sum(axis=0)
        total = self._units @ direct + run.horizon * timed @ self._times[1]
        return np.asarray(total / run.objective_size)

    @cached_property
    def _meetings(self) -> Array:
        """The gradient of the distance between each two things that have met, one a row."""
        strategy, end = self.conditions.strategy, self.conditions.trajectory.horizon
        (times, gradients), fixed = self._times, np.append([0, 1], strategy.breakpoints(end) / end)
        rows = [gradients[np.abs(times[:, None] - fixed).min(axis=1) < MET]]
        order = np.argsort(times)
        together = (np.diff(times[order]) < MET) & (np.abs(times[order][1:] - 0.5) < 0.5)
        rows = [*rows, np.diff(gradients[order], axis=0)[together]]
        distinct = np.unique(np.vstack(rows), axis=0)
        return np.asarray(distinct[np.abs(distinct).max(axis=1) > 1e-12])

    @cached_property
    def _room(self) -> Array:
        """How far each decision may move down, and up."""
        strategy, z = self.conditions.strategy, self.conditions.trajectory.controls.first
        room = np.array([z - strategy.lower, strategy.upper - z]) / self.conditions.sizes
        return np.asarray(room[:, strategy.timing])

    @cached_property
    def _active(self) -> Array:
        at_bound = self._room.min(axis=0) < AT_BOUND
        return np.vstack([self._meetings, np.eye(len(at_bound))[at_bound]])

    def _departures(self) -> Iterator[Array]:
        """The moves within the bounds that each part one meeting, or leave one bound."""
        moves = np.linalg.pinv(self._active).T
        moves = np.vstack([moves, -moves])
        moves *= np.where(moves < 0, *(self._room >= AT_BOUND))
        lengths = np.abs(moves).max(axis=1, keepdims=True)
        kept = lengths[:, 0] > 1e-9
        yield from np.unique((moves[kept] / lengths[kept]).round(12), axis=0)

    def _loss(self, move: Array) -> float:
        """The relative gain for a whole such move, at its first rate."""
        if not (np.abs(self._meetings @ move) > 1e-9).any():
            return -float(self.gradient @ move)
        own, step = self.conditions, ASIDE / np.abs(self._times[1] @ move).max()
        with suppress(DivergedError):
            here, run = (self._replay(each * move) for each in (0.0, step))
            adjoints = costates(run, own.multipliers, 10 * RTOL)
            rate = Timing(Conditions(own.strategy, run, adjoints, own.multipliers)).gradient @ move
            priced = float(own.multipliers.terminal @ (run.terminal - here.terminal))
            jump = (run.objective - here.objective + priced) / run.objective_size - rate * step
            return -math.copysign(math.sqrt(abs(jump)), jump) if abs(jump) > JUMP else -float(rate)
        return 0.0

    def _replay(self, move: Array) -> Trajectory:
        run = self.conditions.trajectory
        return replay(run.problem, run.controls.shifted(move @ self._units), RTOL)

    @cached_property
    def departure(self) -> tuple[float, Array]:
        """The best way to part a meeting or leave a bound: its gain, and the controls' change."""
        options = [(self._loss(move), move @ self._units) for move in self._departures()]
        return max(options, key=lambda each: each[0], default=(0.0, np.zeros(0)))

    @cached_property
    def gap(self) -> float:
        """The relative gain for a move across the whole range, at the steepest feasible rate."""
        if not self.conditions.strategy.timing.any():
            return 0.0
        active, gradient = self._active, self.gradient
        free = gradient - np.linalg.pinv(active) @ (active @ gradient)
        return max(float(np.linalg.norm(free)), self.departure[0])
