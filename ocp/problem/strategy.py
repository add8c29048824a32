"""The controls that one solve may use: their bounds, and how each enters the Hamiltonian."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ocp.numerics.arrays import Array, Indices, Mask
from ocp.numerics.mesh import Mesh
from ocp.numerics.piecewise import APART, Piecewise, crossings, inside, with_ends, with_stops
from ocp.problem.problem import Problem

# A crossing nearer than this share of the horizon to a break is taken to be at the break.
NEAR = 1e-12
# What IPOPT's barrier leaves between a control and its bound, as a share of its range. Kept, it
# would make a factor such as 1 − u rounding noise, which an integrator cannot follow.
BARRIER = 1e-10


@dataclass(frozen=True, eq=False)
class Strategy:
    """A problem with bounds for each control. One that is left out is fixed at its off value."""

    problem: Problem
    lower: Array
    upper: Array
    steps: Array

    @classmethod
    def of(cls, problem: Problem, controls: Sequence[str]) -> Strategy:
        problem.system.check_steps(controls)
        if controls:
            problem.system.check_small("controls", "amounts")
        used = np.array([name in controls for name in problem.system.controls], bool)
        lower = np.where(used, problem.lower, problem.off)
        upper = np.where(used, problem.upper, problem.off)
        return cls(problem, lower, upper, np.where(lower < upper, problem.steps, 0.0))

    @cached_property
    def free(self) -> Mask:
        return self.lower < self.upper

    @cached_property
    def held(self) -> Mask:
        return self.steps > 0

    @cached_property
    def decisions(self) -> Mask:
        """Controls that take one value for the whole horizon, or one for each round."""
        return np.isinf(self.steps)

    @cached_property
    def varying(self) -> Mask:
        """Controls that may change in time, whether freely or from period to period."""
        return self.free & ~self.decisions

    @cached_property
    def timing(self) -> Mask:
        """Decisions that set the time of a pulse."""
        return np.asarray(self.problem.pulses.setting.any(axis=0) & self.free)

    @cached_property
    def moving(self) -> Mask:
        """The events whose time is to be optimised."""
        return np.asarray((self.problem.pulses.setting & self.free).any(axis=1))

    @cached_property
    def linear(self) -> Mask:
        """Controls that may switch at any time and enter linearly: bang-bang or singular."""
        return self.free & ~self.held & self.problem.linear

    @cached_property
    def regular(self) -> Mask:
        """Controls that follow from the states and costates by minimising the Hamiltonian."""
        return self.free & ~self.held & ~self.problem.linear

    @cached_property
    def timed(self) -> Mask:
        """Controls that may change at any time."""
        return self.free & ~self.held

    @cached_property
    def mixed(self) -> Mask:
        """The path constraints that contain such a control. The others are state constraints."""
        return np.asarray((self.problem.compiled.path_controls & self.timed).any(axis=1))

    @cached_property
    def dependent(self) -> Mask:
        """One control for each path constraint that is an equation, whose value follows from it."""
        paths, chosen = self.problem.paths, np.zeros(len(self.free), bool)
        for contained in self.problem.compiled.path_controls[paths.lower == paths.upper]:
            chosen[np.flatnonzero(contained & self.timed & ~chosen)[-1:]] = True
        return chosen

    def periods(self, control: int, times: Array) -> Indices:
        """Which of a held control's periods each time lies in."""
        if control in self.problem.pulses.held:
            return self.problem.pulses.held[control].searchsorted(times, side="right")
        return np.asarray(np.floor(times / self.steps[control]).astype(np.intp))

    @property
    def fixed_pulse_times(self) -> Array:
        """The times of the pulses that cannot move."""
        return self.problem.pulses.times(np.clip(0, self.lower, self.upper))[~self.moving]

    def breakpoints(self, end: float) -> Array:
        """The times before `end` that every mesh must contain."""
        periods = [np.arange(0, end, step) for step in set(self.steps[self.held]) - {np.inf}]
        return inside(np.concatenate([self.problem.kinks, *periods, self.fixed_pulse_times]), end)

    def stops(self, controls: Piecewise) -> Array:
        """The breakpoints, and the times that `controls` give to the pulses that can move."""
        end, times = controls.breaks[-1], self.problem.pulses.times(controls.first)
        fixed = with_ends(self.breakpoints(end), end)
        return with_stops(fixed, times[self.moving])[1:-1]

    def pinned(self, controls: Piecewise, also: Mask | bool = False) -> Strategy:
        """The same, with each decision fixed that alone holds a pulse on a breakpoint or an end.

        The objective may have a kink there, so the optimum of either side can lie on it. Of the
        other decisions that set a time, those in `also` are fixed too.
        """
        if not self.moving.any():
            return self
        pulses, end, z = self.problem.pulses, controls.breaks[-1], controls.first
        fixed = with_ends(self.breakpoints(end), end)
        met = np.abs(pulses.times(z)[:, None] - fixed).min(axis=1) <= APART * end
        setting = pulses.setting & self.free
        held = setting[met & (setting.sum(axis=1) == 1)].any(axis=0) | (also & self.timing)
        if not held.any():
            return self
        lower, upper = (np.where(held, z, each) for each in (self.lower, self.upper))
        return replace(self, lower=lower, upper=upper, steps=np.where(held, 0, self.steps)).pinned(
            controls
        )

    def sizes(self, peaks: Array) -> Array:
        """A unit for each control: its range, or where that is unbounded its largest value."""
        width = self.upper - self.lower
        return np.where(np.isfinite(width) & self.free, width, np.where(peaks > 0, peaks, 1.0))


def clipped(controls: Piecewise, lower: Array, upper: Array) -> Piecewise:
    """The controls within bounds: pieces are cut at each crossing, and are constant beyond it."""
    near, breaks = NEAR * controls.breaks[-1], controls.breaks
    cuts = np.sort(crossings(controls, np.array([lower, upper])))
    k = controls.piece(cuts)
    apart = np.minimum(cuts - breaks[k], breaks[k + 1] - cuts) > near
    cuts = cuts[apart & (np.diff(cuts, prepend=0.0) > near)]
    whole = controls.split(np.sort(np.concatenate([breaks, cuts])))
    # Two points, as a polynomial may touch a bound at one.
    middle = whole.on(whole.breaks, np.array([-0.31, 0.43])).mean(axis=1)
    series = whole.coefficients * ((middle > lower) & (middle < upper))[:, None, :]
    series[:, 0] = np.where(middle <= lower, lower, np.where(middle >= upper, upper, series[:, 0]))
    if series.shape[1] > 1:  # a crossing too near a break to be cut leaves that end just beyond
        ends = Piecewise(whole.breaks, series).on(whole.breaks, np.array([-1.0, 1.0]))
        left, right = (np.clip(ends, lower, upper) - ends).swapaxes(0, 1)
        series[:, 0] += (right + left) / 2
        series[:, 1] += (right - left) / 2
    return Piecewise(whole.breaks, series)


def from_nodes(strategy: Strategy, mesh: Mesh, values: Array) -> Piecewise:
    """Controls within bounds, from values at the nodes that may lie beyond them."""
    series = mesh.interpolate(values).coefficients
    first = values[mesh.first]
    same = np.logical_and.reduceat(values == first[mesh.interval], mesh.first)
    constant = np.where(same, first, np.nan)
    # Values far beyond a bound may interpolate badly, and need not be interpolated at all.
    margin = (
        BARRIER * np.nan_to_num(strategy.upper - strategy.lower, posinf=0) * ~strategy.decisions
    )
    for bound, beyond in (
        (strategy.lower, values <= strategy.lower + margin),
        (strategy.upper, values >= strategy.upper - margin),
    ):
        throughout = np.logical_and.reduceat(beyond, mesh.first)
        throughout[1:] &= beyond[mesh.first[1:] - 1]
        constant = np.where(throughout, bound, constant)
    flat = ~np.isnan(constant)
    series = series * ~flat[:, None, :]
    series[:, 0] = np.where(flat, constant, series[:, 0])
    return clipped(Piecewise(mesh.breaks, series), strategy.lower, strategy.upper)


def horizons(strategy: Strategy) -> list[float]:
    """The horizon or, where it is free, some from the whole of its range, in rising order."""
    horizon = strategy.problem.horizon
    if not horizon.free:
        return [horizon.max]
    longest = horizon.max if math.isfinite(horizon.max) else max(1e3 * horizon.min, 1e3)
    shortest = max(horizon.min, 1e-4 * longest)
    ends = np.union1d(np.geomspace(shortest, longest, 9), np.linspace(shortest, longest, 9))
    return [float(end) for end in ends]
