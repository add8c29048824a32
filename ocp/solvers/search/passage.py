"""One integration of a coarse schedule through its pulses, and the way back for its gradient."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from ocp.numerics.arrays import Array
from ocp.numerics.piecewise import INSET, with_stops
from ocp.numerics.runge_kutta import Stepper, Steps
from ocp.problem.problem import Problem
from ocp.problem.pulses import Jump


def has_events(problem: Problem) -> bool:
    """Whether an integration must stop at times that its grid does not know."""
    return bool(problem.pulses or (problem.horizon.free and len(problem.jumps)))


class Passage:
    """Time is a share of the horizon. `drivers` has a row (u, T, ...) for each piece of `breaks`.

    The integration stops at each pulse and, if the horizon is free, where the equations jump.
    """

    def __init__(
        self, problem: Problem, stepper: Stepper, breaks: Array, drivers: Array, constants: Array
    ) -> None:
        self._problem, self._stepper, self._constants = problem, stepper, constants
        count, self._pieces = len(problem.off), len(drivers)
        self._z, self._end = drivers[0, :count], float(drivers[0, count])
        jumps = problem.jumps[problem.jumps < self._end] if problem.horizon.free else ()
        times = np.append(problem.pulses.times(self._z), jumps)
        self._breaks = finer = with_stops(breaks, times / self._end)
        middles = (finer[1:] + finer[:-1]) / 2
        self._owners = breaks.searchsorted(middles) - 1
        self._due = problem.pulses.by_break(self._z, finer * self._end)
        self._switches = set(middles.searchsorted(np.divide(jumps, self._end)).tolist())
        self._drivers = drivers[self._owners]
        self._cuts = sorted({0, *self._due, *self._switches, len(middles)})
        self._parts: list[Steps] = []
        self._jumps: dict[int, list[Jump]] = {}

    def forward(self, y: Array, rtol: float, floors: Array, most: int) -> Steps | None:
        """All the steps, numbered by the pieces that were given. None if it diverges."""
        for a, b in pairwise(self._cuts):
            span = self._breaks[a : b + 1], self._drivers[a:b]
            part = self._stepper.forward(
                self._jump(a, y), *span, self._constants, rtol, floors, most
            )
            if part is None:
                return None
            self._parts.append(part)
            y = part.last
        rows = [
            (each.values, each.times, each.lengths, self._owners[a + each.pieces])
            for a, each in zip(self._cuts, self._parts, strict=False)
        ]
        values, times, lengths, pieces = map(np.concatenate, zip(*rows, strict=True))
        last = self._jump(self._cuts[-1], y)
        return Steps(values, times, lengths, pieces, last) if np.isfinite(last).all() else None

    def _jump(self, k: int, y: Array) -> Array:
        if k not in self._due:
            return y
        n = self._problem.states
        self._jumps[k] = self._problem.pulses.apply(self._due[k], y[:n], self._z)
        return np.append(self._jumps[k][-1].after, y[n:])

    def backward(self, seed: Array) -> tuple[Array, Array, float]:
        """The gradient of seed · (the last y): in each piece's driver; in the decisions, through
        pulses; and in T, as events shift."""
        pulses, n, end = self._problem.pulses, self._problem.states, self._end
        drivers, decisions = np.zeros(self._drivers.shape), np.zeros(len(self._z))
        delays, horizon = np.zeros(len(pulses)), 0.0
        moving = np.asarray(pulses.setting.any(axis=1) | self._problem.horizon.free)
        for place, k in reversed(list(enumerate(self._cuts))):
            share = self._breaks[k]
            if k in self._switches and 0 < k < len(drivers):
                y = self._parts[place].values[0]
                before, after = (self._hamiltonian(k, y[:n], seed, side) for side in (-1, 1))
                horizon -= (before - after) * share / end
            for jump in reversed(self._jumps.get(k, ())):
                gradient = pulses.adjoint(jump, seed[:n])[0]
                later, seed = seed, np.append(gradient[:n], seed[n:])
                np.add.at(decisions, jump.event.columns, gradient[n:-1])
                if moving[jump.number]:
                    side = 1 if k < len(drivers) else -1
                    delay = self._hamiltonian(k, jump.before, seed, side)
                    delay -= self._hamiltonian(k, jump.after, later, side)
                    delays[jump.number] = delay / end + gradient[-1]
                    horizon -= delay * share / end
            if place:
                a = self._cuts[place - 1]
                part = [self._parts[place - 1]], self._drivers[None, a:k]
                (drivers[a:k],), (seed,) = self._stepper.backward(
                    *part, self._constants, seed[None]
                )
        if delays.any():
            decisions += delays @ pulses.time_gradients(self._z)
        if len(drivers) > self._pieces:
            drivers = np.add.reduceat(drivers, self._owners.searchsorted(np.arange(self._pieces)))
        return drivers, decisions, horizon

    def _hamiltonian(self, k: int, x: Array, costates: Array, side: int) -> float:
        """H just before or after the k-th break, under the driver that follows it."""
        y, time = np.append(x, np.zeros(len(costates) - len(x))), self._breaks[k] + side * INSET
        driver = self._drivers[min(k, len(self._drivers) - 1)]
        return float(costates @ self._stepper.rate(y, np.array([time]), driver, self._constants)[0])
