"""A system's course without control, with its derivatives in the values that set its inputs.

Each Runge–Kutta step is differentiated with its length held fixed (internal numerical
differentiation), so the derivatives are exactly those of the computed solution. At a pulse
x⁺ = J(x⁻, v), so ∂x⁺ = J_x ∂x⁻ + J_v. Where the rates jump from f⁻ to f⁺ at a time τ(v), the states
are continuous, and ∂x⁺ = ∂x⁻ + (f⁻ − f⁺) ∂τ.

An array `y` has a row of values, and may have a row of their derivatives for each variable.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import TypeAlias

import casadi as ca
import numpy as np

from ocp.expr.tree import Expression
from ocp.numerics.arrays import Array, Indices
from ocp.numerics.kernel import Kernel, Symbolic, column, symbols
from ocp.numerics.piecewise import APART, INSET, with_stops
from ocp.numerics.runge_kutta import Method, Stepper, dormand_prince, rosenbrock
from ocp.problem.compiled import compile_system, dependence, jump_sides, kinks_and_jumps
from ocp.problem.problem import problem_of
from ocp.problem.pulses import CompiledPulses
from ocp.problem.run_in import PIECES, after_run_in, run_in_breaks, steady_time
from ocp.simulation.replay import stops
from ocp.system.system import System

# What becomes of `y` at one time.
Change: TypeAlias = Callable[[Array], Array]
# The steppers that have been compiled, by their rate, their method and the rows of `y`.
Steppers: TypeAlias = dict[tuple[str, Method, int], Stepper]

# A state keeps its relative accuracy down to this share of its initial value or, if that is 0,
# of the least initial value that is not.
DEPTH = 1e-6
# On the way to equilibrium an infection is followed this much deeper, since it may return.
TROUGH = 1e-24
# At a tolerance of 1e-6: ample steps for one epidemic wave, and the most for any solution.
USUAL_STEPS, MOST_STEPS = 250, 15_000
# About how many explicit steps cost as much as one implicit step.
IMPLICIT_COST = 4


@dataclass(frozen=True, eq=False)
class Inputs:
    """A system's parameters, its controls when off and its initial states, in some `variables`."""

    variables: Symbolic
    parameters: Symbolic
    controls: Symbolic
    initial: Symbolic


@dataclass(frozen=True, eq=False)
class Alike:
    """Lets systems that differ only in the `values` of some `constants` share their `steppers`.

    `inputs` are in terms of those constants too.
    """

    inputs: Inputs
    constants: Symbolic
    values: Array
    steppers: Steppers


class Derivatives:
    """The states at `times`, which run from 0 to the horizon, and the integrals of `counted`.

    `rates` is f in (x, variables, t). `timing` lists the variables that move a jump in the rates.
    """

    def __init__(
        self,
        system: System,
        inputs: Inputs,
        counted: Sequence[Expression],
        times: Array,
        alike: Alike | None = None,
    ) -> None:
        problem, v = problem_of(system), inputs.variables
        varied = dict(zip(system.parameters, dependence(inputs.parameters, v), strict=True))
        fixed = {k: each for k, each in problem.compiled.structural.items() if not varied[k].any()}
        self._system, self._inputs, self._compiled = system, inputs, compile_system(system, fixed)
        self.x, self.t = x, t = self._compiled.symbols.x, self._compiled.symbols.t
        self.rates, g = self._in_variables(self._compiled.symbols.dynamics), self.of(counted)
        self._start = Kernel([v], [ca.horzcat(inputs.initial, ca.jacobian(inputs.initial, v))])
        alike, s = alike or Alike(inputs, column([]), np.zeros(0), {}), self._compiled.symbols
        rates, counts = (
            self._in_variables(each, alike.inputs)
            for each in (s.dynamics, column([*map(s.exactly, counted)]))
        )
        self._steps = _Steps(x, t, rates, counts, alike)

        self._breaks = with_stops(times, stops(problem, problem.off))
        self._first = -system.run_in if system.run_in < math.inf else 0.0
        if system.run_in == math.inf:
            steady = ca.substitute(rates, t, ca.SX(steady_time(system)))
            # Explicit steps would hover round the equilibrium, at the edge of their stability.
            self._settling = _Steps(x, t, steady, column([]), alike, stiff=True)
        elif system.run_in:
            pieces = PIECES if ca.depends_on(self.rates, t) else 1
            self._early = run_in_breaks(problem.compiled, problem.parameters, system.run_in, pieces)

        pulses = self._compiled.kept(CompiledPulses)
        # A control is off at every time of its pulse, so one event of each kind stands for all.
        kinds = {event.kind: number for number, event in enumerate(pulses.events)}
        maps = {kind: self._jump(pulses.after(number)) for kind, number in kinds.items()}
        self._pulses = [
            (float(self._breaks[k]), jump)
            for k, due in problem.pulses.by_break(problem.off, self._breaks).items()
            for number, _ in due
            if (jump := maps[pulses.events[number].kind])
        ]

        every = self._in_variables(column([_switch(*each) for each in jump_sides(self._compiled)]))
        uses = dependence(every, column([t, v]))
        moving = np.flatnonzero(uses[:, 0] & uses[:, 1:].any(axis=1)).tolist()
        self.timing: list[int] = np.flatnonzero(uses[moving, 1:].any(axis=0)).tolist()
        if self.timing:
            switches = column([every[k] for k in moving])
            slopes = [ca.jacobian(switches, t), ca.jacobian(switches, v).T]
            self._switches = Kernel([t, v], [switches, *slopes])
            self._parameters = Kernel([v], [inputs.parameters])
            self._rates = Kernel([t, x, v], [column([self.rates, g])])

    def of(self, formulas: Sequence[Expression]) -> Symbolic:
        """The `formulas` in (x, variables, t)."""
        return self._in_variables(column([*map(self._compiled.symbols.exactly, formulas)]))

    def _in_variables(self, expression: Symbolic, inputs: Inputs | None = None) -> Symbolic:
        s, inputs = self._compiled.symbols, inputs or self._inputs
        given = column([inputs.parameters, inputs.controls])
        return ca.substitute(expression, column([s.p, s.u]), given)

    def _jump(self, after: Symbolic) -> Kernel | None:
        """J and its Jacobian, or None if the pulse changes nothing with the controls off."""
        after, point = self._in_variables(after), [self.x, self._inputs.variables]
        if ca.is_equal(after, self.x):
            return None
        return Kernel([*point, self.t], [after, ca.jacobian(after, column(point))])

    def __call__(
        self, v: Array, rtol: float, count_floors: Array, *, derivatives: bool
    ) -> tuple[Array, Array] | None:
        """Breaks that include the `times`, and `y` just after each. None if there is no solution.

        `y` holds the states, then the integrals over the piece before. Those have relative
        accuracy down to `count_floors`.
        """
        n, rows = self.x.numel(), 1 + len(v) * derivatives
        y = np.zeros((rows, n + len(count_floors)))
        y[:, :n] = self._start(v)[0].reshape(-1, n)[:rows]
        if not np.isfinite(y).all():
            return None
        sizes = np.abs(y[0, :n])
        floors = DEPTH * np.maximum(sizes, sizes[sizes > 0].min(initial=1.0))
        floors, shifts = np.append(floors, count_floors), self._moving_jumps(v)
        if self._system.run_in:
            if (start := self._after_run_in(y, v, shifts, rtol, floors)) is None:
                return None
            y[:, :n] = start
        changes = [(time, shift) for time, shift in shifts if time >= 0]
        breaks = _with_changes(self._breaks, changes)
        changes += [(time, partial(_pulsed, jump, n, time, v)) for time, jump in self._pulses]
        path = self._steps(y, v, breaks, changes, rtol, floors)
        return None if path is None else (breaks, path)

    def _after_run_in(
        self, y: Array, v: Array, shifts: list[tuple[float, Change]], rtol: float, floors: Array
    ) -> Array | None:
        n, early = self.x.numel(), [(time, shift) for time, shift in shifts if time < 0]

        def advance(x: Array, length: float, error: Array) -> Array | None:
            if self._first:
                breaks = _with_changes(self._early + self._first, early)
                path = self._steps(np.hstack([x, y[:, n:]]), v, breaks, early, rtol, floors)
            else:
                path = self._settling(x, v, np.array([0.0, length]), [], rtol, error / rtol)
            return None if path is None else path[-1, :, :n]

        usual = rtol * floors[:n]
        errors = [usual] if self._first else [np.where(y[0, :n] > 0, TROUGH, 1.0) * usual, usual]
        return after_run_in(self._system, self._compiled.counters, advance, y[:, :n], errors, rtol)

    def _moving_jumps(self, v: Array) -> list[tuple[float, Change]]:
        """Each time τ at which a switch g crosses zero, with the change for ∂τ = −g_v / g_t."""
        if not self.timing:
            return []
        first, end = self._first, self._breaks[-1]
        apart, inset = APART * (end - first), INSET * (end - first)
        times = np.sort(kinks_and_jumps(self._compiled, self._parameters(v)[0], first, end)[1])
        times = times[np.diff(times, prepend=first) > apart]
        values, slopes, gradients = self._switches(times[:, None], v)

        def shifted(row: int, which: int, y: Array) -> Array:
            if len(y) == 1:
                return y
            delay = -gradients[row].reshape(-1, len(v))[which] / slopes[row, which]
            sides = times[row] + np.array([[-inset], [inset]])
            before, after = self._rates(sides, y[0, : self.x.numel()], v)[0]
            return np.vstack([y[:1], y[1:] + np.outer(delay, before - after)])

        # A switch also changes sign where a remainder in it wraps round, but is not zero there.
        crossing = np.abs(values) < apart * np.abs(slopes)
        rows = np.flatnonzero(crossing.any(axis=1)).tolist()
        return [(float(times[k]), partial(shifted, k, int(crossing[k].argmax()))) for k in rows]


def _switch(function: str, a: Symbolic, b: Symbolic) -> Symbolic:
    """What passes smoothly through zero when a condition changes, or a remainder wraps round."""
    return a / b - ca.floor(a / b + 0.5) if function == "mod" else a - b


def _pulsed(jump: Kernel, n: int, time: float, v: Array, y: Array) -> Array:
    y = y.copy()
    y[0, :n], jacobian = jump(y[0, :n], v, np.array([time]))
    if len(y) > 1:
        jacobian = jacobian.reshape(-1, n)
        y[1:, :n] = y[1:, :n] @ jacobian[:n] + jacobian[n:]
    return y


def nearest(breaks: Array, times: Array) -> Indices:
    return np.searchsorted((breaks[1:] + breaks[:-1]) / 2, times)


def _with_changes(breaks: Array, changes: Sequence[tuple[float, Change]]) -> Array:
    """`breaks`, which may start before 0, and the time of each change."""
    if not changes:
        return breaks
    first, times = float(breaks[0]), np.array([time for time, _ in changes])
    return with_stops(breaks - first, times - first) + first


class _Steps:
    """Solves x' = f(x, v, t) through given breaks, and integrates g(x, v, t) over each piece.

    The integrals restart at each break: as differences of a running total, the small counts at
    the end of an epidemic would be lost to rounding. `stiff` rules out explicit steps.
    """

    def __init__(
        self,
        x: Symbolic,
        t: Symbolic,
        f: Symbolic,
        g: Symbolic,
        alike: Alike,
        *,
        stiff: bool = False,
    ) -> None:
        v = column([alike.inputs.variables, alike.constants])
        self._rate, self._stiff = ca.Function("rate", [x, v, t], [column([f, g])]), stiff
        self._form: str = self._rate.serialize()
        self._steppers, self._constants = alike.steppers, alike.values
        self._implicit_steps: dict[float, int] = {}

    def __call__(
        self,
        start: Array,
        v: Array,
        breaks: Array,
        changes: Sequence[tuple[float, Change]],
        rtol: float,
        floors: Array,
    ) -> Array | None:
        """`y` just after each break, or None if it overflows.

        Each change is made at the break nearest to its time. Errors are relative, down to `floors`.
        """
        v = np.append(v, self._constants)
        due: dict[int, list[Change]] = {}
        places = nearest(breaks, np.array([time for time, _ in changes])).tolist()
        for k, (_, change) in zip(places, changes, strict=True):
            due.setdefault(k, []).append(change)
        # Only the values choose the steps.
        floors = np.append(floors, np.full(start.size - len(floors), np.inf))
        usual, most = (
            int(count * (1e-6 / rtol) ** 0.2) + 3 * len(breaks) + 16 * len(due)
            for count in (USUAL_STEPS, MOST_STEPS)
        )
        # Stiffness depends on v. Explicit steps are tried first, for as long as they cost less
        # than the implicit ones last did.
        worthwhile = max(usual, IMPLICIT_COST * self._implicit_steps.get(rtol, 0))
        for method, limit in ((dormand_prince, worthwhile), (rosenbrock, most))[self._stiff :]:
            if (key := (self._form, method, len(start))) not in self._steppers:
                self._steppers[key] = self._stepper(method, len(start))
            path, taken = [_changed(start, due, 0)[None]], 0
            for first, last in pairwise(sorted({0, *due, len(breaks) - 1})):
                shares, pieces = _pieces(breaks, first, last)
                steps = self._steppers[key].forward(
                    path[-1][-1].ravel(), shares, pieces, v, rtol, floors, limit - taken
                )
                if steps is None:
                    break
                taken += len(steps.times)
                firsts = np.searchsorted(steps.pieces, np.arange(1, len(pieces)))
                y = np.vstack([steps.values[firsts], steps.last]).reshape(-1, *start.shape)
                y[-1] = _changed(y[-1], due, last)
                path.append(y)
            else:
                if method is rosenbrock:
                    self._implicit_steps[rtol] = taken
                return np.concatenate(path)
        return None

    def _stepper(self, method: Method, rows: int) -> Stepper:
        states, size = self._rate.numel_in(0), self._rate.numel_out(0)
        v, share, piece = symbols("v", self._rate.numel_in(1)), symbols("s"), symbols("piece", 4)
        begins, time, pace, length = ca.vertsplit(piece)
        whole = ca.SX.sym("y", size, rows)
        y = whole[:, 0]

        def rate(y: Symbolic, s: Symbolic) -> Symbolic:
            return length * self._rate(y[:states], v, time + pace * (s - begins))

        def step(_: object, __: Symbolic, s: Symbolic, h: Symbolic) -> tuple[Symbolic, Symbolic]:
            new, error = method(rate, y, s, h)
            if rows > 1:
                seeds = ca.vertcat(whole[:, 1:], ca.SX.eye(rows - 1))
                new = ca.horzcat(new, ca.jtimes(new, column([y, v[: rows - 1]]), seeds))
            totals = ca.vec(whole[states:, :])
            new = ca.substitute(ca.densify(new), totals, totals * (s > begins))
            return ca.vec(new), column([error, ca.SX.zeros(size * (rows - 1))])

        return Stepper(step, ca.vec(whole), piece, share, v, ca.SX.zeros(whole.numel()))


def _changed(y: Array, due: Mapping[int, list[Change]], k: int) -> Array:
    for change in due.get(k, ()):
        y = change(y)
    return y


def _pieces(breaks: Array, first: int, last: int) -> tuple[Array, Array]:
    """The breaks from `first` to `last` as shares of their span, and a row for each piece.

    A row has the piece's first share, its first time, the pace of time, and the span. Time stays
    just inside each piece, so that no step sees beyond a jump in the equations.
    """
    times, inset = breaks[first : last + 1], INSET * (breaks[-1] - breaks[0])
    span = times[-1] - times[0]
    shares, pieces = (times - times[0]) / span, np.full((last - first, 4), span)
    pieces[:, 0], pieces[:, 1] = shares[:-1], times[:-1] + inset
    pieces[:, 2] -= 2 * inset / (shares[1:] - shares[:-1])
    return shares, pieces
