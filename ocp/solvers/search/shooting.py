"""Single shooting: the merit of a coarse schedule, and its gradient.

Constraints enter by the augmented Lagrangian. For a constraint c with multiplier λ and stiffness
ρ, the merit adds (ρ/2) e(c + λ/ρ)² − λ²/(2ρ) to the objective, where e is the excess over the
limit. A path constraint adds the mean of that over time, with a multiplier for each piece.
Each c is the inverse hyperbolic sine of the constraint over its size, so that a limit which is
missed a thousandfold still gives a useful gradient.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from ocp.numerics.arrays import Array, Indices
from ocp.numerics.kernel import Symbolic, column, symbols
from ocp.numerics.piecewise import APART
from ocp.numerics.runge_kutta import Jumps, Method, Stepper, Steps
from ocp.problem.compiled import CompiledSystem, dependence
from ocp.problem.problem import Problem
from ocp.problem.pulses import CompiledPulses
from ocp.solvers.search.grid import Grid

# The tolerance of each step. The objective comes out about ten times more accurate.
RTOL = 1e-4
# What Python adds to one simulation, and to one gradient with its step, in CasADi operations.
OVERHEAD = 30_000


@dataclass(frozen=True, eq=False)
class Penalty:
    """The augmented Lagrangian's state. Its stiffness and multipliers are in units of `unit`."""

    unit: float
    stiffness: float
    terminal: Array
    paths: Array  # (pieces, constraints)

    @classmethod
    def first(cls, grid: Grid, unit: float, stiffness: float) -> Penalty:
        problem = grid.strategy.problem
        paths = np.zeros((len(grid.widths), len(problem.paths)))
        return cls(unit, stiffness, np.zeros(len(problem.terminal)), paths)


@dataclass(eq=False)
class Shooting:
    """How one problem is simulated, and the `work` that has gone into that.

    `floors` are the sizes below which the states and integrals need no relative accuracy. A
    simulation that needs more than `most` steps counts as having diverged. `spread` is how much
    the objective varies among all kinds of schedule.
    """

    problem: Problem
    method: Method
    floors: Array
    terminal_sizes: Array
    path_sizes: Array
    most: int
    work: float = 0.0
    spread: float = math.inf
    rtol: float = RTOL

    @cached_property
    def stepper(self) -> Stepper:
        events = bool(self._events)
        return self.problem.compiled.kept(
            _stepper, self.method, events, events and self._events.moving
        )

    @cached_property
    def _events(self) -> Events:
        return Events(self.problem)

    @cached_property
    def _driving(self) -> Indices:
        return self.problem.compiled.kept(_driving)

    @cached_property
    def _integrated(self) -> list[int]:
        """Which of (x(T), q, T) the stepper follows."""
        n = self.problem.states
        return [*range(n), *(n + k for k in self.problem.compiled.used_integrals)]

    def _constants(self, penalty: Penalty) -> Array:
        limits = [self.path_sizes, self.problem.paths.lower, self.problem.paths.upper]
        return np.concatenate([self.problem.parameters, *limits, [penalty.stiffness]])

    def _varying(self, grid: Grid) -> tuple[Indices, Indices]:
        """Which of the grid's varying controls are in the driver, and where."""
        if (key := grid.varying.tobytes()) not in self._columns:
            self._columns[key] = np.intersect1d(grid.varying, self._driving, return_indices=True)[
                1:
            ]
        return self._columns[key]

    @cached_property
    def _columns(self) -> dict[bytes, tuple[Indices, Indices]]:
        return {}

    def multipliers(self, penalty: Penalty, values: Array) -> Array:
        """The next estimates of the terminal multipliers, where the constraints have `values`."""
        limits = self.problem.terminal
        shifted = np.arcsinh(values / self.terminal_sizes) + penalty.terminal / penalty.stiffness
        return penalty.stiffness * (
            shifted - np.minimum(np.maximum(shifted, limits.lower), limits.upper)
        )

    def __call__(self, grid: Grid, v: Array, penalty: Penalty) -> Shot:
        return self.each(grid, v[None], [penalty])[0]

    def each(self, grid: Grid, v: Array, penalties: Sequence[Penalty]) -> list[Shot]:
        """A simulation of each row of `v`. Their penalties may differ only in their units."""
        problem, stepper, (u, z, ends) = self.problem, self.stepper, grid.values(v)
        count, paths, constants = (
            len(self._driving),
            penalties[0].paths,
            self._constants(penalties[0]),
        )
        drivers = np.empty((*u.shape[:2], count + 1 + paths.shape[1]))
        drivers[..., :count], drivers[..., count + 1 :] = z[:, None, self._driving], paths
        drivers[..., count] = ends[:, None]
        varying, columns = self._varying(grid)
        drivers[..., columns] = u[..., varying]
        floors, before = np.concatenate([self.floors, [1.0]]), stepper.work
        start = np.concatenate([problem.initial, np.zeros(len(floors) - problem.states)])
        breaks = grid.breaks
        passages: Sequence[Passage | None] = [None] * len(v)
        if self._events:
            breaks, drivers, passages = self._events.inserted(breaks, drivers, z, ends)
        accuracy = self.rtol, floors, self.most + drivers.shape[1]
        steps = stepper.forward_each(start, breaks, drivers, constants, *accuracy)
        self.work += len(v) * OVERHEAD + stepper.work - before

        finals = np.zeros((len(v), problem.states + problem.integrals + 1))
        finals[:, self._integrated] = [(each.last if each else start)[:-1] for each in steps]
        finals[:, -1], decisive = ends, 1 + len(problem.terminal)
        totals, gradients = (each[:, :decisive] for each in problem.evaluate_ends(finals))
        totals[[each is None for each in steps]] = np.inf
        finals[:, -1] *= grid.free_horizon
        terms = np.abs(gradients[:, 0] * finals).sum(axis=1).tolist()
        parts = zip(v, penalties, steps, totals, gradients, terms, drivers, passages, strict=True)
        return [Shot(self, grid, *each) for each in parts]

    def gradients(self, shots: Sequence[Shot]) -> tuple[Array, Array]:
        """Each merit's gradient in the variables, and in each piece's path multipliers.

        The shots share a grid and a stiffness, and none has diverged.
        """
        grid, stepper, count = shots[0].grid, self.stepper, len(self._driving)
        weights, before = np.array([each.weights for each in shots]), stepper.work
        seeds = weights[:, [*self._integrated, -1]]
        seeds[:, -1] = [each.penalty.unit for each in shots]
        drivers = np.array([each.drivers for each in shots])
        steps, constants = [s.steps for s in shots if s.steps], self._constants(shots[0].penalty)
        pulled, ends = stepper.backward(steps, drivers, constants, seeds)[0], drivers[:, 0, count]
        decisions, delays = np.zeros((len(shots), len(grid.off))), np.zeros(len(shots))
        if self._events:
            passages = [each.passage for each in shots if each.passage]
            pulled, decisions, delays = self._events.pulled_back(passages, drivers, pulled, ends)
        self.work += 2 * len(shots) * OVERHEAD + stepper.work - before

        totals, (varying, columns) = pulled.sum(axis=1), self._varying(grid)
        decisions[:, self._driving] += totals[:, :count]
        in_pieces = np.zeros((len(shots), *grid.index.shape))
        in_pieces[..., varying] = pulled[..., columns]
        gradients = grid.gather(
            in_pieces * grid.sizes[grid.varying],
            (decisions * grid.sizes)[:, grid.decided],
            ends * (totals[:, count] + delays + weights[:, -1]),
        )
        # A gradient may be infinite, as that of sqrt(u) is at 0.
        for k in np.flatnonzero(~np.isfinite(gradients).all(axis=1)).tolist():
            row = gradients[k]
            largest = np.abs(row[np.isfinite(row)]).max(initial=shots[k].size)
            gradients[k] = np.nan_to_num(row, posinf=largest, neginf=-largest)
        return gradients, pulled[..., count + 1 :]


@dataclass(eq=False)
class Shot:
    """One simulation of the schedule `v`. Its merit is infinite if it diverged.

    `totals` are the objective and the terminal constraints, and `jacobian` their gradients in
    (x(T), q, T). `terms` adds up the sizes of the objective's terms, of which a constant is none.
    """

    shooting: Shooting
    grid: Grid
    v: Array
    penalty: Penalty
    steps: Steps | None
    totals: Array
    jacobian: Array
    terms: float
    drivers: Array
    passage: Passage | None

    @property
    def objective(self) -> float:
        return float(self.totals[0])

    @cached_property
    def _terminal_multipliers(self) -> Array:
        return self.shooting.multipliers(self.penalty, self.totals[1:])

    @cached_property
    def merit(self) -> float:
        if self.steps is None:
            return math.inf
        penalty, merit = self.penalty, self.objective
        if self.shooting.problem.constrained:
            new, old = self._terminal_multipliers, penalty.terminal
            terminal = (new @ new - old @ old) / (2 * penalty.stiffness)
            merit += penalty.unit * float(terminal + self.steps.last[-1])
        return merit if math.isfinite(merit) else math.inf

    @cached_property
    def weighted(self) -> Array:
        """The controls' variables, with the controls' L² norm."""
        return (self.v * self.grid.norm)[: self.grid.decisions.stop]

    @property
    def scale(self) -> float:
        """The objective's size, which no constant in it moves."""
        return min(self.terms, self.shooting.spread) if self.terms > 0 else 0.0

    @cached_property
    def size(self) -> float:
        """What changes of the merit are relative to."""
        return max(self.scale + max(self.merit - self.objective, 0.0), 1e-3 * self.penalty.unit)

    @property
    def weights(self) -> Array:
        """The merit's gradient in (x(T), q, T)."""
        if len(self.totals) == 1:
            return np.asarray(self.jacobian[0])
        sizes = np.hypot(self.totals[1:], self.shooting.terminal_sizes)
        factors = self.penalty.unit * self._terminal_multipliers / sizes
        return np.asarray(self.jacobian[0] + factors @ self.jacobian[1:])

    @cached_property
    def _gradients(self) -> tuple[Array, Array]:
        (in_variables,), (in_multipliers,) = self.shooting.gradients([self])
        return in_variables, in_multipliers

    @property
    def gradient(self) -> Array:
        return self._gradients[0]

    @cached_property
    def multipliers(self) -> tuple[Array, Array]:
        """The next estimates of the terminal and path multipliers, as a Penalty holds them."""
        penalty = self.penalty
        if not penalty.paths.size:
            return self._terminal_multipliers, penalty.paths
        # The merit's derivative in a piece's multiplier is its constraint's mean excess there.
        excess = self._gradients[1] / self.grid.widths[:, None]
        return self._terminal_multipliers, penalty.paths + penalty.stiffness * excess / penalty.unit

    @cached_property
    def violation(self) -> float:
        """The largest relative excess of a constraint, or slack of one that has a multiplier."""
        if not self.shooting.problem.constrained:
            return 0.0
        penalty, (terminal, paths) = self.penalty, self.multipliers
        changes = np.append(terminal - penalty.terminal, paths - penalty.paths)
        return float(np.abs(changes).max(initial=0.0) / penalty.stiffness)

    def states(self, shares: Array) -> Array:
        """The states at the steps nearest after these shares of the horizon."""
        assert self.steps is not None
        values = np.vstack([self.steps.values, self.steps.last])
        return values[np.searchsorted(self.steps.times, shares), : self.shooting.problem.states]


def _driving(compiled: CompiledSystem) -> Indices:
    """The controls that act between pulses."""
    s = compiled.symbols
    terms = column([s.dynamics, s.integrands, s.paths])
    return np.flatnonzero(dependence(terms, s.u).any(axis=0))


def _stepper(compiled: CompiledSystem, method: Method, events: bool, moving: bool) -> Stepper:
    """The states, the integrals that matter and the paths' penalty, in time over the horizon."""
    s, count = compiled.symbols, compiled.symbols.paths.numel()
    share, end, stiffness = symbols("share"), symbols("end"), symbols("stiffness")
    multipliers, sizes, lower, upper = (symbols(name, count) for name in "msab")
    shifted = ca.asinh(s.paths / sizes) + multipliers / stiffness
    excess = shifted - ca.fmin(ca.fmax(shifted, lower), upper)
    penalty = (stiffness * ca.sumsqr(excess) - ca.sumsqr(multipliers) / stiffness) / 2
    integrands = column([s.integrands[k] for k in compiled.used_integrals])
    rate = ca.substitute(column([end * s.dynamics, end * integrands, penalty]), s.t, share * end)
    y = column([s.x, symbols("q", integrands.numel()), symbols("penalty")])
    constants = column([s.p, sizes, lower, upper, stiffness])
    driver = column([*(s.u[i] for i in compiled.kept(_driving).tolist()), end, multipliers])
    if not events:
        return Stepper(method, y, driver, share, constants, rate)
    own, afters = pulse_maps(compiled)
    jumps = Jumps([column([each, y[s.x.numel() :]]) for each in afters], moving)
    return Stepper(method, y, column([driver, own]), share, constants, rate, jumps=jumps)


def pulse_maps(compiled: CompiledSystem) -> tuple[Symbolic, list[Symbolic]]:
    """The entries that an event adds to a driver, and the states after each kind of pulse.

    The entries are its decisions, its time and its kind.
    """
    maps, x = compiled.kept(CompiledPulses).maps, compiled.symbols.x
    counts = [each.inputs.numel() - x.numel() - 1 for each in maps]
    own, time = symbols("own", max(counts, default=0)), symbols("time")
    afters = [
        ca.substitute(each.after, each.inputs, column([x, own[:count, :], time]))
        for each, count in zip(maps, counts, strict=True)
    ]
    return column([own, time, symbols("kind")]), afters


@dataclass(frozen=True, eq=False)
class Passage:
    """How one schedule passes through its pieces and events, each of which ends a stretch.

    `places` are the stretches that the pieces end, and then those that the events do.
    """

    places: Indices
    z: Array  # every control, as a pulse sees it


class Events:
    """The pulses and, if the horizon is free, the times at which the equations jump."""

    def __init__(self, problem: Problem) -> None:
        self._pulses, events = problem.pulses, problem.pulses.events
        self._switches = problem.jumps if problem.horizon.free else np.zeros(0)
        self._kinds = np.array([each.kind + 1.0 for each in events] + [-1.0] * len(self._switches))
        self._set = bool(problem.pulses.setting.any())
        self.moving = self._set or problem.horizon.free
        # Unused entries stay at the first control, which their pulse does not read.
        width = max((len(each.columns) for each in events), default=0)
        self._columns = np.zeros((len(self._kinds), width), np.intp)
        for row, each in zip(self._columns, events, strict=False):
            row[: len(each.columns)] = each.columns
        self._times = np.append(problem.pulses.times(problem.off), self._switches)

    def __len__(self) -> int:
        return len(self._kinds)

    def inserted(
        self, breaks: Array, drivers: Array, z: Array, ends: Array
    ) -> tuple[Array, Array, list[Passage]]:
        """Each schedule's breaks and drivers with the events among them, and its passage.

        Events at one time follow the break there, in the order of the file.
        """
        (count, pieces, width), rows = drivers.shape, np.arange(len(drivers))[:, None]
        own = np.zeros((count, pieces + len(self), self._columns.shape[1] + 2))
        events = own[:, pieces:]
        events[..., :-2], events[..., -2] = z[:, self._columns], self._times
        if self._set:
            events[:, : len(self._pulses), -2] = self._pulses.times(z)
        shares, stops = events[..., -2] / ends[:, None], np.empty(own.shape[:2])
        events[..., -1] = self._kinds * (np.abs(shares - 0.5) <= 0.5 + APART)
        stops[:, :pieces], stops[:, pieces:] = breaks[1:], np.fmin(np.fmax(shares, 0.0), 1.0)
        order = np.rint(stops / APART).argsort(axis=1, kind="stable")
        finer = np.zeros((count, 1 + order.shape[1]))
        np.maximum.accumulate(stops[rows, order], axis=1, out=finer[:, 1:])
        ending = order < pieces
        owners = np.minimum(ending.cumsum(axis=1) - ending, pieces - 1)
        table = np.empty((*order.shape, width + own.shape[2]))
        table[..., :width], table[..., width:] = drivers[rows, owners], own[rows, order]
        return finer, table, list(map(Passage, order.argsort(axis=1), z))

    def pulled_back(
        self, passages: list[Passage], drivers: Array, gradients: Array, ends: Array
    ) -> tuple[Array, Array, Array]:
        """From the `gradients` in each stretch's driver, those in each piece's driver; in the
        controls, through pulses; and in T, as events shift."""
        places, (count, stretches, _) = np.array([each.places for each in passages]), drivers.shape
        rows, controls = np.arange(count)[:, None], len(passages[0].z)
        pieces, width = stretches - len(self), drivers.shape[2] - self._columns.shape[1] - 2
        firsts = np.zeros((count, pieces), np.intp)
        firsts[:, 1:] = places[:, : pieces - 1] + 1
        stacked = gradients.reshape(count * stretches, -1)[:, :width]
        summed = np.add.reduceat(stacked, (firsts + stretches * rows).ravel())
        own = gradients[rows, places[:, pieces:], width:]
        targets = (self._columns + controls * rows[..., None]).ravel()
        pulled = np.bincount(targets, own[..., :-2].ravel(), count * controls).astype(float)
        pulled, horizon = pulled.reshape(count, controls), np.zeros(count)
        if self.moving:
            delays = own[..., -1] / ends[:, None]
            horizon = -(delays * drivers[rows, places[:, pieces:], -2]).sum(axis=1) / ends
            if self._set:
                slopes = self._pulses.time_gradients(np.array([each.z for each in passages]))
                delays = (delays + own[..., -2])[:, None, : len(self._pulses)]
                pulled += (delays @ slopes.reshape(count, -1, controls))[:, 0]
        return summed.reshape(count, pieces, width), pulled, horizon
