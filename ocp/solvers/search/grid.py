"""Coarse schedules: piecewise-constant controls and a horizon, as one vector of variables."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ocp.numerics.arrays import Array, Indices, nonzero
from ocp.numerics.piecewise import Piecewise, chebyshev_points, inside, spread, with_ends
from ocp.problem.features import time_features
from ocp.problem.strategy import Strategy

# Even pieces of a control: about five for each of ten seasons.
PIECES = 48
# Up to this many times, a piece is halved if it holds over FAST of the states' changes. So are the
# first and the last piece, since a campaign at either end is often short.
HALVINGS = 3
FAST = 0.04
# A refined grid cuts the pieces beside which a control changes by this share of its size.
VARIATION = 0.03


@dataclass(frozen=True, eq=False)
class Grid:
    """Controls may jump at `cuts`, which are shares of the horizon; a held one, between periods.

    A variable is a control's distance from its off value, in units of its entry of `sizes`. With a
    free horizon, the last variable is the horizon's logarithm, and no control is held.
    """

    strategy: Strategy
    sizes: Array
    cuts: Array

    @classmethod
    def first(cls, strategy: Strategy, sizes: Array) -> Grid:
        opening = 0.5 ** np.arange(1, HALVINGS + 1) / PIECES
        cuts = np.sort(np.concatenate([np.arange(1, PIECES) / PIECES, opening, 1 - opening]))
        problem = strategy.problem
        # Where the equations or the states jump, the best controls do too.
        jumps = np.append(problem.jumps, strategy.fixed_pulse_times)
        jumps = np.unique(jumps) / problem.horizon.max
        if len(jumps) <= PIECES and not problem.horizon.free:
            cuts = inside(np.append(cuts, jumps), 1.0)
        return cls(strategy, sizes, cuts)

    @property
    def free_horizon(self) -> bool:
        return self.strategy.problem.horizon.free

    @cached_property
    def breaks(self) -> Array:
        """Where the integration stops: at jumps of the controls, and at features in time."""
        problem, stops = self.strategy.problem, [self.cuts]
        if not self.free_horizon:
            end = problem.horizon.max
            stops += [self.strategy.breakpoints(end) / end, problem.kept(time_features) / end]
        return with_ends(inside(np.concatenate(stops), 1.0), 1.0)

    @cached_property
    def widths(self) -> Array:
        return np.diff(self.breaks)

    @cached_property
    def middles(self) -> Array:
        return self.breaks[:-1] + self.widths / 2

    @cached_property
    def free(self) -> Indices:
        return np.flatnonzero(self.strategy.free)

    @cached_property
    def off(self) -> Array:
        strategy = self.strategy
        return np.asarray(np.clip(strategy.problem.off, strategy.lower, strategy.upper))

    @cached_property
    def index(self) -> Indices:
        """The variable that gives each free control on each piece: (pieces, free controls)."""
        strategy, count = self.strategy, 0
        index = np.zeros((len(self.widths), len(self.free)), np.intp)
        for own, i in zip(index.T, self.free.tolist(), strict=True):
            groups = np.searchsorted(self.cuts, self.middles)
            if strategy.held[i] and not self.free_horizon:
                groups = strategy.periods(i, self.middles * strategy.problem.horizon.max)
            elif strategy.held[i] and strategy.steps[i] >= strategy.problem.horizon.max:
                groups = 0 * groups
            own[:] = count + np.unique(groups, return_inverse=True)[1]
            count = own[-1] + 1
        return index

    @cached_property
    def weights(self) -> Array:
        """Each variable's share of the horizon."""
        return self.gather(np.broadcast_to(self.widths[:, None], self.index.shape), 1.0)

    @cached_property
    def bounds(self) -> Array:
        strategy, shape = self.strategy, (len(self.widths), len(self.off))
        ends = horizons(strategy)[0], strategy.problem.horizon.max
        return np.array(
            [
                self.variables(np.broadcast_to(bound, shape), end)
                for bound, end in zip((strategy.lower, strategy.upper), ends, strict=True)
            ]
        )

    @cached_property
    def _firsts(self) -> Indices:
        """Where each variable first comes, among the pieces of one free control after another."""
        return np.flatnonzero(np.diff(self.index.T.ravel(), prepend=-1))

    def gather(self, values: Array, horizon: Array | float) -> Array:
        """Sums of `values` (..., pieces, free controls) by variable, then the horizon's entry."""
        rows = values.swapaxes(-1, -2).reshape(*values.shape[:-2], self.index.size)
        sums = np.empty((*rows.shape[:-1], len(self._firsts) + self.free_horizon))
        sums[..., : len(self._firsts)] = np.add.reduceat(rows, self._firsts, axis=-1)
        if self.free_horizon:
            sums[..., -1] = horizon
        return sums

    def variables(self, u: Array, end: Array | float) -> Array:
        """The variables that come nearest to controls `u` (..., pieces, controls)."""
        scaled = ((u - self.off) / self.sizes)[..., self.free] * self.widths[:, None]
        return self.gather(scaled, np.log(end)) / self.weights

    def values(self, v: Array) -> tuple[Array, Array]:
        """The controls on each piece, and the horizon, of one schedule or of a row of them."""
        strategy, horizon = self.strategy, self.strategy.problem.horizon
        u = np.empty((*v.shape[:-1], len(self.widths), len(self.off)))
        u[:] = self.off
        u[..., self.free] += v[..., self.index] * self.sizes[self.free]
        end = np.full(v.shape[:-1], horizon.max)
        if self.free_horizon:
            end = np.clip(np.exp(np.minimum(v[..., -1], 700)), horizon.min, horizon.max)
        return np.minimum(np.maximum(u, strategy.lower), strategy.upper), end

    def controls(self, v: Array) -> Piecewise:
        u, end = self.values(v)
        return Piecewise(self.breaks * end, u[:, None, :])

    def fit(self, controls: Piecewise) -> Array:
        """The variables of the schedule that has the same mean as `controls` on each piece."""
        end = float(controls.breaks[-1])
        u = controls(end * spread(self.breaks, chebyshev_points(9)[1:-1])).mean(axis=1)
        return np.clip(self.variables(u, end), *self.bounds)

    def following(self, trajectories: Sequence[Callable[[Array], Array]]) -> Grid:
        """The grid with more cuts where states, given as functions of time, change the fastest."""
        cuts = self.cuts
        for _ in range(HALVINGS):
            edges = with_ends(cuts, 1.0)
            states = np.array([each(edges) for each in trajectories])
            changes = np.abs(np.diff(states, axis=1)) / nonzero(np.ptp(states, axis=1))[:, None]
            shares = changes.mean(axis=(0, 2))
            fast = shares > FAST * shares.sum()
            cuts = np.union1d(cuts, (edges[:-1] + edges[1:])[fast] / 2)
        return replace(self, cuts=cuts)

    def refined(self, v: Array) -> Grid:
        """The grid with the pieces halved beside which the schedule `v` changes much."""
        edges = with_ends(self.cuts, 1.0)
        middles = (edges[:-1] + edges[1:]) / 2
        u = v[self.index[np.searchsorted(self.breaks, middles) - 1]]
        jumps = np.abs(np.diff(u, axis=0)) > VARIATION * np.abs(u).max(axis=0)
        beside = np.convolve(jumps.any(axis=1), [1, 1]) > 0
        return replace(self, cuts=np.union1d(self.cuts, middles[beside]))


def horizons(strategy: Strategy) -> list[float]:
    """The horizon or, where it is free, some from the whole of its range, in rising order."""
    horizon = strategy.problem.horizon
    if not horizon.free:
        return [horizon.max]
    longest = horizon.max if math.isfinite(horizon.max) else max(1e3 * horizon.min, 1e3)
    shortest = max(horizon.min, 1e-4 * longest)
    ends = np.union1d(np.geomspace(shortest, longest, 9), np.linspace(shortest, longest, 9))
    return [float(end) for end in ends]
