"""Coarse schedules: piecewise-constant controls and a horizon, as one vector of variables."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ocp.numerics.arrays import Array, Indices, nonzero
from ocp.numerics.piecewise import Piecewise, chebyshev_points, inside, spread, with_ends
from ocp.problem.strategy import Strategy, horizons
from ocp.simulation.replay import time_features

# Even pieces of a control: about five for each of ten seasons.
PIECES = 48
# Where nothing needs a value on each piece, they only serve to compare trajectories.
FEW_PIECES = 20
# The grid then costs a schedule nothing, and the search's tolerances are smaller by this factor.
EXACT = 0.1
# Where only a path constraint does, they keep the steps from passing over its peaks.
MANY_PIECES = 120
# Up to this many times, a piece is halved if it holds over FAST of the states' changes. So are the
# first and the last piece, since a campaign at either end is often short.
HALVINGS = 3
FAST = 0.04
# A refined grid cuts the pieces beside which a control changes by this share of its size.
VARIATION = 0.03


@dataclass(frozen=True, eq=False)
class Grid:
    """Controls may jump at `cuts`, which are shares of the horizon; a held one, between periods.

    A variable is a control's distance from its off value, in units of its entry of `sizes`. Those
    of the controls that vary in time come first, and then one for each decision. With a free
    horizon, the last variable is the horizon's logarithm, and no control is held.
    """

    strategy: Strategy
    sizes: Array
    cuts: Array

    @classmethod
    def first(cls, strategy: Strategy, sizes: Array) -> Grid:
        if not _needs_pieces(strategy):
            return cls(strategy, sizes, np.arange(1, FEW_PIECES) / FEW_PIECES)
        if strategy.decisions[strategy.free].all():
            return cls(strategy, sizes, np.arange(1, MANY_PIECES) / MANY_PIECES)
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
    def roughness(self) -> float:
        """The factor on the search's tolerances."""
        return 1.0 if _needs_pieces(self.strategy) else EXACT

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
    def varying(self) -> Indices:
        """The free controls that vary in time."""
        return np.flatnonzero(self.strategy.free & ~self.strategy.decisions)

    @cached_property
    def decided(self) -> Indices:
        """The free controls that are decisions."""
        return np.flatnonzero(self.strategy.free & self.strategy.decisions)

    @cached_property
    def decisions(self) -> slice:
        """Their variables."""
        return slice(len(self._firsts), len(self._firsts) + len(self.decided))

    @cached_property
    def off(self) -> Array:
        strategy = self.strategy
        return np.asarray(np.clip(strategy.problem.off, strategy.lower, strategy.upper))

    @cached_property
    def index(self) -> Indices:
        """The variable that gives each varying control on each piece: (pieces, varying)."""
        strategy, count = self.strategy, 0
        index = np.zeros((len(self.widths), len(self.varying)), np.intp)
        for own, i in zip(index.T, self.varying.tolist(), strict=True):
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
        return self.gather(np.broadcast_to(self.widths[:, None], self.index.shape), 1.0, 1.0)

    @cached_property
    def bounds(self) -> Array:
        strategy = self.strategy
        ends = np.array([horizons(strategy)[0], strategy.problem.horizon.max])
        return self.constant(np.array([strategy.lower, strategy.upper]), ends)

    @cached_property
    def norm(self) -> Array:
        """The factors that give the variables the L² norm of the controls."""
        return np.sqrt(self.weights)

    @cached_property
    def _firsts(self) -> Indices:
        """Where each variable first comes, among the pieces of one control after another."""
        return np.flatnonzero(np.diff(self.index.T.ravel(), prepend=-1))

    def gather(self, values: Array, decisions: Array | float, horizon: Array | float) -> Array:
        """Sums of `values` (..., pieces, varying) by variable, and then the other entries."""
        rows, own = (
            values.swapaxes(-1, -2).reshape(*values.shape[:-2], self.index.size),
            self.decisions,
        )
        sums = np.empty((*rows.shape[:-1], own.stop + self.free_horizon))
        sums[..., : own.start] = np.add.reduceat(rows, self._firsts, axis=-1)
        sums[..., own] = decisions
        if self.free_horizon:
            sums[..., -1] = horizon
        return sums

    def variables(self, changes: Array, decisions: Array, end: Array | float) -> Array:
        """The variables that come nearest to these distances from the off values: those of the
        varying controls on each piece, and those of the decisions."""
        scaled = changes / self.sizes[self.varying] * self.widths[:, None]
        return self.gather(scaled, decisions / self.sizes[self.decided], np.log(end)) / self.weights

    def constant(self, levels: Array, end: Array | float) -> Array:
        """The variables for each row of `levels`, which has a value for each control."""
        changes = levels - self.off
        held = changes[:, None, self.varying].repeat(len(self.widths), axis=1)
        return self.variables(held, changes[:, self.decided], end)

    @cached_property
    def _scales(self) -> Array:
        """For each control's variable: its off value, size, lower bound and upper bound."""
        owners = np.append(self.varying[self._firsts // len(self.widths)], self.decided)
        return np.array([self.off, self.sizes, self.strategy.lower, self.strategy.upper])[:, owners]

    def values(self, v: Array) -> tuple[Array, Array, Array]:
        """For each row of `v`: the varying controls on each piece; every control, with those off;
        and the horizon."""
        (off, sizes, lower, upper), horizon = self._scales, self.strategy.problem.horizon
        levels = np.minimum(np.maximum(off + v[:, : len(off)] * sizes, lower), upper)
        z, end = np.empty((len(v), len(self.off))), np.empty(len(v))
        z[:], end[:] = self.off, horizon.max
        z[:, self.decided] = levels[:, self.decisions]
        if self.free_horizon:
            end = np.clip(np.exp(np.minimum(v[:, -1], 700)), horizon.min, horizon.max)
        return levels[:, self.index], z, end

    def controls(self, v: Array) -> Piecewise:
        (varying,), z, (end,) = self.values(v[None])
        u = z.repeat(len(self.widths), axis=0)
        u[:, self.varying] = varying
        return Piecewise(self.breaks * end, u[:, None, :])

    def fit(self, controls: Piecewise) -> Array:
        """The variables of the schedule that has the same mean as `controls` on each piece."""
        end = float(controls.breaks[-1])
        u = controls(end * spread(self.breaks, chebyshev_points(9)[1:-1])).mean(axis=1) - self.off
        v = self.variables(u[:, self.varying], self.widths @ u[:, self.decided], end)
        return np.clip(v, *self.bounds)

    def following(self, trajectories: Sequence[Callable[[Array], Array]]) -> Grid:
        """The grid with more cuts where states, given as functions of time, change the fastest."""
        cuts = self.cuts
        for _ in range(HALVINGS if len(self.varying) else 0):
            edges = with_ends(cuts, 1.0)
            states = np.array([each(edges) for each in trajectories])
            changes = np.abs(np.diff(states, axis=1)) / nonzero(np.ptp(states, axis=1))[:, None]
            shares = changes.mean(axis=(0, 2))
            fast = shares > FAST * shares.sum()
            cuts = np.union1d(cuts, (edges[:-1] + edges[1:])[fast] / 2)
        return replace(self, cuts=cuts)

    def refined(self, v: Array, multipliers: Array) -> Grid:
        """The grid with the pieces halved beside which the schedule `v` changes much or, if it
        has only decisions, the `multipliers` of the path constraints do."""
        edges = with_ends(self.cuts, 1.0)
        middles = (edges[:-1] + edges[1:]) / 2
        u = (v[self.index] if len(self.varying) else multipliers)[
            self.breaks.searchsorted(middles) - 1
        ]
        jumps = np.abs(np.diff(u, axis=0)) > VARIATION * np.abs(u).max(axis=0)
        beside = np.convolve(jumps.any(axis=1), [1, 1]) > 0
        return replace(self, cuts=np.union1d(self.cuts, middles[beside]))


def _needs_pieces(strategy: Strategy) -> bool:
    """Whether a control, or the multiplier of a path constraint, has a value on each piece."""
    return bool((strategy.free & ~strategy.decisions).any() or len(strategy.problem.paths))
