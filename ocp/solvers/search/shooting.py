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

from ocp.numerics.arrays import Array
from ocp.numerics.kernel import column, symbols
from ocp.numerics.runge_kutta import Method, Stepper, Steps
from ocp.problem.compiled import CompiledModel
from ocp.problem.problem import Problem
from ocp.solvers.search.grid import Grid
from ocp.solvers.search.passage import Passage, has_events

# The tolerance of each step. The objective comes out about ten times more accurate.
RTOL = 1e-4
# What Python adds to one simulation, and to one gradient with its step, in CasADi operations.
OVERHEAD = 30_000


def _stepper(compiled: CompiledModel, method: Method) -> Stepper:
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
    return Stepper(method, y, column([s.u, end, multipliers]), share, constants, rate)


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
    simulation that needs more than `most` steps counts as having diverged.
    """

    problem: Problem
    method: Method
    floors: Array
    terminal_sizes: Array
    path_sizes: Array
    most: int
    work: float = 0.0

    @cached_property
    def stepper(self) -> Stepper:
        return self.problem.compiled.kept(_stepper, self.method)

    @property
    def overhead(self) -> float:
        return OVERHEAD * (1 + len(self.problem.pulses) / 2)

    @cached_property
    def _integrated(self) -> list[int]:
        """Which of (x(T), q, T) the stepper follows."""
        n = self.problem.states
        return [*range(n), *(n + k for k in self.problem.compiled.used_integrals)]

    def _constants(self, penalty: Penalty) -> Array:
        limits = [self.path_sizes, self.problem.paths.lower, self.problem.paths.upper]
        return np.concatenate([self.problem.parameters, *limits, [penalty.stiffness]])

    def __call__(self, grid: Grid, v: Array, penalty: Penalty) -> Shot:
        return self.each(grid, v[None], [penalty])[0]

    def each(self, grid: Grid, v: Array, penalties: Sequence[Penalty]) -> list[Shot]:
        """A simulation of each row of `v`. Their penalties may differ only in their units."""
        problem, stepper, (u, ends) = self.problem, self.stepper, grid.values(v)
        count, paths, constants = len(grid.off), penalties[0].paths, self._constants(penalties[0])
        drivers = np.empty((*u.shape[:2], count + 1 + paths.shape[1]))
        drivers[..., :count], drivers[..., count + 1 :] = u, paths
        drivers[..., count] = ends[:, None]
        floors, before = np.concatenate([self.floors, [1.0]]), stepper.work
        start = np.concatenate([problem.initial, np.zeros(len(floors) - problem.states)])
        accuracy = RTOL, floors, self.most + len(grid.widths)
        passages: Sequence[Passage | None] = [None] * len(v)
        if has_events(problem):
            passages = own = [Passage(problem, stepper, grid.breaks, d, constants) for d in drivers]
            steps = [each.forward(start, *accuracy) for each in own]
        else:
            steps = stepper.forward_each(start, grid.breaks, drivers, constants, *accuracy)
        self.work += len(v) * self.overhead + stepper.work - before

        finals = np.zeros((len(v), problem.states + problem.integrals + 1))
        finals[:, self._integrated] = [(each.last if each else start)[:-1] for each in steps]
        finals[:, -1], decisive = ends, 1 + len(problem.terminal)
        totals, gradients = (each[:, :decisive] for each in problem.evaluate_ends(finals))
        totals[[each is None for each in steps]] = np.inf
        parts = zip(v, penalties, steps, totals, gradients, drivers, passages, strict=True)
        return [Shot(self, grid, *each) for each in parts]

    def gradients(self, shots: Sequence[Shot]) -> tuple[Array, Array]:
        """Each merit's gradient in the variables, and in each piece's path multipliers.

        The shots share a grid and a stiffness, and none has diverged.
        """
        grid, stepper, count = shots[0].grid, self.stepper, len(self.problem.off)
        weights, before = np.array([each.weights for each in shots]), stepper.work
        seeds = weights[:, [*self._integrated, -1]]
        seeds[:, -1] = [each.penalty.unit for each in shots]
        drivers = np.array([each.drivers for each in shots])
        if has_events(self.problem):
            pairs = zip(shots, seeds, strict=True)
            found = [each.passage.backward(seed) for each, seed in pairs if each.passage]
            pulled, decisions, delays = map(np.array, zip(*found, strict=True))
        else:
            steps, constants = (
                [s.steps for s in shots if s.steps],
                self._constants(shots[0].penalty),
            )
            pulled = stepper.backward(steps, drivers, constants, seeds)[0]
            decisions, delays = np.zeros((len(shots), count)), np.zeros(len(shots))
        self.work += 2 * len(shots) * self.overhead + stepper.work - before

        pulled[:, 0, :count] += decisions
        stretching = drivers[:, 0, count] * (
            pulled[..., count].sum(axis=1) + delays + weights[:, -1]
        )
        gradients = grid.gather(pulled[..., grid.free] * grid.sizes[grid.free], stretching)
        for k in np.flatnonzero(
            ~np.isfinite(gradients).all(axis=1)
        ).tolist():  # as for sqrt(u) at 0
            row = gradients[k]
            largest = np.abs(row[np.isfinite(row)]).max(initial=abs(shots[k].merit))
            gradients[k] = np.nan_to_num(row, posinf=largest, neginf=-largest)
        return gradients, pulled[..., count + 1 :]


@dataclass(eq=False)
class Shot:
    """One simulation of the schedule `v`. Its merit is infinite if it diverged.

    `totals` are the objective and the terminal constraints, and `jacobian` their gradients in
    (x(T), q, T).
    """

    shooting: Shooting
    grid: Grid
    v: Array
    penalty: Penalty
    steps: Steps | None
    totals: Array
    jacobian: Array
    drivers: Array
    passage: Passage | None

    @property
    def objective(self) -> float:
        return float(self.totals[0])

    @cached_property
    def _terminal_multipliers(self) -> Array:
        penalty, limits = self.penalty, self.shooting.problem.terminal
        values = np.arcsinh(self.totals[1:] / self.shooting.terminal_sizes)
        shifted = values + penalty.terminal / penalty.stiffness
        return penalty.stiffness * (shifted - np.clip(shifted, limits.lower, limits.upper))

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
