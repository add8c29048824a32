"""The safeguarded forward-backward sweep, which only accepts a lower objective.

Controls are straight lines between the times of a grid. Each pass integrates the states forward
and the costates backward with step control, and averages ∂H/∂u around each time. Divided by
∂²H/∂u², that is the sweep's classical update. A quasi-Newton method (L-BFGS-B) accelerates it
and shortens any step that does not descend. Every iterate is a true trajectory of the system.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ocp.errors import NotApplicableError
from ocp.numerics.arrays import Array, Indices
from ocp.numerics.integrate import DivergedError
from ocp.numerics.lbfgsb import lbfgsb
from ocp.numerics.mesh import Mesh
from ocp.numerics.piecewise import Piecewise, inside, with_ends, with_stops
from ocp.problem.strategy import Strategy
from ocp.simulation.replay import ROUGH, costates, replay, sizes_that_matter
from ocp.simulation.trajectory import Multipliers, Trajectory
from ocp.solvers.task import Task
from ocp.verify.candidate import Candidate
from ocp.verify.pontryagin import Conditions

# The most parts into which one refinement cuts a piece.
MOST_PARTS = 8

# The first grid is the coarsest that loses no more than this share of the start's objective.
COARSENING = 0.01
# Grids that are tried, passes on each, and straight pieces after which no grid is refined.
MAX_LEVELS = 16
MAX_PASSES = 40
MAX_PIECES = 1500
# A grid is too coarse if the gap is this many times what an update on it could gain.
COARSE = 1.5
# The passes on one grid aim to cut the gap by this factor. The grid is made to allow far more, so
# that it may serve twice.
AMBITION = 1e4
GRID_AMBITION = 1e6
NO_JUMPS = "a sweep has no step for the jumps that {} needs"


def sweep(task: Task, start: Candidate, gain: float, most: int) -> Candidate:
    """The controls from finer and finer grids, once the relative Hamiltonian gap is below `gain`.

    It makes at `most` so many passes.
    """
    current, passes = _first(task.strategy, start), 0
    for _ in range(MAX_LEVELS):
        gap, predicted = current.gap.sum(), current.predicted_reduction
        if max(gap, predicted) <= gain or passes >= most or task.overdue():
            break
        coarse = gap > COARSE * predicted and len(current.gap) < MAX_PIECES
        grid = current.finer(max(gain, gap / GRID_AMBITION)) if coarse else current.grid
        aim = max(gain / 4, gap / AMBITION)
        first = current.on(grid, min(ROUGH, aim / 25))
        current, made = descend(first, gain=aim, passes=min(MAX_PASSES, most - passes))
        passes += max(made, 1)
    if current.rtol > gain:  # a start that was optimal already has only been integrated roughly
        current = current.on(current.grid, gain / 100)
    return replace(current.candidate, iterations=passes)


def obstacle(strategy: Strategy) -> str:
    """Why no sweep can solve this strategy, or nothing if one can."""
    problem = strategy.problem
    linear = [
        name for name, each in zip(problem.system.controls, strategy.linear, strict=True) if each
    ]
    if problem.system.stated_constraints:
        return "a sweep cannot enforce constraints"
    if problem.horizon.free:
        return "a sweep needs a fixed horizon"
    if problem.constrained:
        return "a sweep cannot lower a peak"
    if problem.pulses:
        return NO_JUMPS.format(problem.system.cause_of_jumps)
    if linear:
        return f"{', '.join(linear)} enters linearly, so ∂H/∂u = 0 gives no formula to update it by"
    return ""


def check_applies(strategy: Strategy) -> None:
    if reason := obstacle(strategy):
        raise NotApplicableError(f"The sweep does not apply: {reason}. Use collocation.")


def _first(strategy: Strategy, start: Candidate) -> Iterate:
    """The start as straight lines: an earlier sweep's own, or else as few as will do."""
    run = start.trajectory
    limit = run.objective + COARSENING * run.objective_size
    for stride in (12, 4, 1) if start.failure else (1,):
        grid = LineGrid.through(strategy, run.controls.breaks[::stride])
        first = Iterate.of(grid, grid.fit(run.controls), ROUGH)
        if first.objective <= limit:
            break
    return first


def descend(first: Iterate, *, gain: float, passes: int) -> tuple[Iterate, int]:
    """The best iterate on the same grid, once it predicts less than `gain`; and the passes made."""
    if first.predicted_reduction < gain:
        return first, 0
    grid, size, best, count = first.grid, first.size, first, 0
    units = np.sqrt(size / first.curvature)
    start = first.values / units

    def evaluate(v: Array) -> tuple[float, Array]:
        nonlocal best, count
        if count > passes:
            raise _Done
        count += 1
        try:
            values = np.clip(v * units, *grid.bounds)
            same = np.array_equal(v, start)
            this = first if same else Iterate.of(grid, values, first.rtol, best.candidate)
            gradient = this.gradient
        except DivergedError:  # a high plateau makes the line search step back
            return best.objective / size + 10.0, np.zeros(len(v))
        if this.objective <= best.objective:
            best = this
            if best.predicted_reduction < gain:
                raise _Done
        return this.objective / size, gradient * units / size

    options = {"maxcor": 30, "ftol": gain * 1e-3, "gtol": 0.0, "maxls": 12}
    lower, upper = grid.bounds / units
    with suppress(_Done):
        lbfgsb(evaluate, start, lower, upper, **options)
    return best, count


@dataclass(frozen=True, eq=False)
class LineGrid:
    """Controls as straight lines between `times`; a held control is flat over each period.

    They are continuous, except where the equations jump.
    """

    strategy: Strategy
    times: Array

    @classmethod
    def through(cls, strategy: Strategy, times: Array) -> LineGrid:
        end = strategy.problem.horizon.max
        times = np.append(
            times, strategy.breakpoints(end) if strategy.held.any() else strategy.problem.jumps
        )
        return cls(strategy, with_ends(inside(times, end), end))

    @cached_property
    def index(self) -> Indices:
        """Which variable gives each control at each end of each piece: (pieces, 2, controls)."""
        strategy, pieces = self.strategy, len(self.times) - 1
        index, count = np.zeros((pieces, 2, len(strategy.free)), np.intp), 0
        middles = (self.times[:-1, None] + self.times[1:, None]) / 2
        jumps = strategy.problem.jumps.searchsorted(middles)
        for i, free in enumerate(strategy.free):
            own = (np.arange(pieces)[:, None] + jumps + np.arange(2)) * free
            if strategy.held[i]:
                own = strategy.periods(i, middles)
            index[..., i] = count + own
            count += own.max() + 1
        return index

    @cached_property
    def control(self) -> Indices:
        """Each variable's control."""
        counts = np.diff(self.index[-1, 1], prepend=-1)
        return np.repeat(np.arange(len(counts)), counts)

    @cached_property
    def bounds(self) -> Array:
        return np.array([self.strategy.lower[self.control], self.strategy.upper[self.control]])

    def controls(self, values: Array) -> Piecewise:
        left, right = values[self.index[:, 0]], values[self.index[:, 1]]
        return Piecewise(self.times, np.stack([(left + right) / 2, (right - left) / 2], axis=1))

    def fit(self, controls: Piecewise) -> Array:
        ends = np.stack([self.times[:-1], self.times[1:]], axis=1)
        sampled = controls(ends, controls.piece(ends.mean(axis=1))[:, None].repeat(2, axis=1))
        index = self.index.ravel()
        return np.clip(np.bincount(index, sampled.ravel()) / np.bincount(index), *self.bounds)


@dataclass(frozen=True, eq=False)
class Iterate:
    """One forward and one backward integration, and the derivatives that they give."""

    grid: LineGrid
    values: Array
    rtol: float
    trajectory: Trajectory

    @classmethod
    def of(
        cls, grid: LineGrid, values: Array, rtol: float, near: Candidate | None = None
    ) -> Iterate:
        """The pieces that resolved the states and costates of an iterate `near` it serve again."""
        controls = driver = grid.controls(values)
        sizes = None
        if near and near.costates:
            sizes = sizes_that_matter(near.trajectory, near.costates)
            driver = controls.split(with_stops(grid.times, near.costates.breaks))
        trajectory = replay(grid.strategy.problem, driver, rtol, sizes, quick=True)
        trajectory = replace(trajectory, controls=controls)
        if not np.isfinite(trajectory.objective):
            raise DivergedError.near(trajectory.horizon)
        return cls(grid, values, rtol, trajectory)

    @property
    def objective(self) -> float:
        return self.trajectory.objective

    @cached_property
    def _multipliers(self) -> Multipliers:
        return Multipliers.zero(self.trajectory.problem, self.trajectory.horizon)

    @cached_property
    def candidate(self) -> Candidate:
        mesh = Mesh(self.grid.times, np.ones(len(self.grid.times) - 1, np.intp), nodal=True)
        adjoint = costates(
            self.trajectory, self._multipliers, min(self.rtol * 10, 1e-4), quick=True
        )
        return Candidate(self.trajectory, adjoint, self._multipliers, mesh)

    @cached_property
    def size(self) -> float:
        return self.trajectory.objective_scale

    @cached_property
    def conditions(self) -> Conditions:
        assert self.candidate.costates is not None
        strategy = self.grid.strategy
        return Conditions(strategy, self.trajectory, self.candidate.costates, self._multipliers)

    @cached_property
    def _pieces(self) -> Indices:
        return self.trajectory.controls.piece(self.conditions.points.middles)

    def _averaged(self, density: Array) -> Array:
        points, k, times = self.conditions.points, self._pieces, self.grid.times
        share = (points.times - times[k, None, None]) / np.diff(times)[k, None, None]
        ends = np.stack([points.pieces(density * (1 - share)), points.pieces(density * share)], 1)
        total = np.bincount(self.grid.index[k].ravel(), ends.ravel(), len(self.values))
        return np.where(np.isfinite(total), total, 0.0)

    @cached_property
    def gradient(self) -> Array:
        return self._averaged(self.conditions.gradient)

    @cached_property
    def curvature(self) -> Array:
        """∂²H/∂u², but at least so much that a typical step stays within a few ranges."""
        conditions = self.conditions
        strategy, u, gradient = (
            self.grid.strategy,
            conditions.u,
            np.nan_to_num(conditions.gradient, posinf=0, neginf=0),
        )
        blocked = np.where(gradient > 0, u <= strategy.lower, u >= strategy.upper)
        gradient = (np.abs(gradient) * ~blocked).mean(axis=(0, 1))
        least = 1e-12 * self.size / self.trajectory.horizon / conditions.sizes**2
        least = np.maximum(least, gradient / conditions.sizes * 0.1)
        curvature = np.abs(conditions.curvature)
        return self._averaged(np.where(np.isfinite(curvature), np.maximum(curvature, least), least))

    @cached_property
    def predicted_reduction(self) -> float:
        """The relative gain of a full update on this grid, if the costates stayed as they are."""
        step = (
            np.clip(self.values - self.gradient / self.curvature, *self.grid.bounds) - self.values
        )
        return float(-step @ (self.gradient + self.curvature * step / 2) / self.size)

    @cached_property
    def gap(self) -> Array:
        """Each piece's relative Hamiltonian gap: the gain that controls of any shape could make."""
        conditions = self.conditions
        pieces = conditions.points.pieces(conditions.gap + conditions.singular_gap)
        return (
            np.bincount(self._pieces, np.nan_to_num(pieces), len(self.grid.times) - 1) / self.size
        )

    def on(self, grid: LineGrid, rtol: float) -> Iterate:
        return Iterate.of(grid, grid.fit(self.trajectory.controls), rtol, self.candidate)

    def finer(self, gain: float) -> LineGrid:
        """The grid with the pieces cut that hold most of a gap larger than `gain`."""
        times, gap = self.grid.times, self.gap
        parts = np.clip(np.ceil((2 * gap * len(gap) / gain) ** 0.25), 1, MOST_PARTS).astype(int)
        parts[gap < 0.02 * gap.mean()] = 1
        starts = np.repeat(np.cumsum(parts) - parts, parts)
        k = np.repeat(np.arange(len(gap)), parts)
        cuts = times[k] + np.diff(times)[k] * (np.arange(len(k)) - starts) / parts[k]
        return LineGrid(self.grid.strategy, np.append(cuts, times[-1]))


class _Done(Exception):
    """Stops the optimiser from inside its objective."""
