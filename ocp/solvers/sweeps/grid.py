"""The textbook sweep's three passes over an even grid, in compiled loops, and its stability.

The states go forward and the costates backward by RK4, with averages of neighbours at the
midpoints. The third pass finds the controls that minimise H.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp.expr.tree import evaluate
from ocp.numerics.arrays import Array, positive
from ocp.numerics.kernel import Kernel, Loop, Symbolic, column, symbols
from ocp.numerics.piecewise import APART, Piecewise, Quadrature
from ocp.problem.compiled import CompiledSystem
from ocp.problem.hamiltonian import Hamiltonian
from ocp.problem.problem import Problem
from ocp.problem.strategy import Strategy
from ocp.problem.symbolic import CASADI
from ocp.simulation.replay import time_features
from ocp.solvers.sweeps.settings import Printed

# A sweep makes at least this many passes, which decides whether compiling pays.
PASSES = 5
# RK4 is stable in the left half of a disc of this radius, in step × eigenvalue.
STABLE = 2.6
# Later iterates may be stiffer than those that were measured.
MARGIN = 1.25
# A count of steps is tried, up to this size. Its states must stay within this share of their peaks.
TRIED_STEPS = 100_000
STRAY = 0.05
# A replay halves its steps until the totals change by this share, unless that takes more values.
SETTLED = 3e-8
MOST_HALVINGS = 4
MOST_VALUES = 4_000_000


class Grid:
    """The passes for one strategy. They work on a table with a row for each of `times`.

    Its columns are the time, the controls `u`, the states `x`, the integrals and the `costates`.
    """

    def __init__(self, strategy: Strategy, steps: int, printed: Printed) -> None:
        self.strategy, self.problem = strategy, (problem := strategy.problem)
        self.times = np.linspace(0, problem.horizon.max, steps + 1)
        self._formulas, self._in_use = replace(printed, in_use=()), printed.in_use
        self.u = slice(1, 1 + len(problem.off))
        self.x = slice(self.u.stop, self.u.stop + problem.states)
        first = self.x.stop + problem.integrals
        self.costates = slice(first, first + problem.states)

    def table(self, controls: Array) -> Array:
        """A table that has only the times and these controls."""
        table = np.zeros((len(self.times), self.costates.stop))
        table[:, 0], table[:, self.u] = self.times, controls
        return table

    def forward(self, table: Array) -> float:
        """The objective to minimise, once the states under the table's controls are filled in."""
        _integrate(
            self.problem, table[:, : self.u.stop], table[:, self.u.stop : self.costates.start]
        )
        return float(self.problem.evaluate_ends(self._end(table))[0][0])

    def backward(self, table: Array) -> None:
        """Fill in the costates."""
        loops, constants = self._loops, self._constants(table)
        drivers, costates = table[::-1, : self.x.stop], table[::-1, self.costates]
        costates[0] = loops.final(constants)[0]
        loops.backward.compiled(PASSES * len(table))
        loops.backward(costates[:-1], drivers[:-1], drivers[1:], constants, costates[1:])

    def characterised(self, table: Array) -> Array:
        """The controls that minimise H, or that the printed formulas give, within their bounds."""
        strategy, compiled = self.strategy, self.problem.compiled
        best = table[:, self.u]
        closed = compiled.quadratic[strategy.free].all() and not compiled.coupled
        if not closed:
            weights = self.problem.evaluate_ends(self._end(table))[1][0, self.problem.states : -1]
            x, t, costates = table[:, self.x], table[:, :1], table[:, self.costates]
            hamiltonian = Hamiltonian.along(strategy, x, t, costates, weights, table[:, :0])
            best = hamiltonian.minimum(best.copy(), strategy.free)[0]
        fixed = np.concatenate([strategy.lower, strategy.upper, [closed]])
        result, update = np.empty(best.shape), self._loops.update
        update.compiled(PASSES * len(table))
        update(table, best, self._constants(table), fixed, result)
        return result

    @property
    def _loops(self) -> _Loops:
        return self.problem.compiled.kept(_loops, self._formulas)

    def _end(self, table: Array) -> Array:
        return np.append(table[-1, self.x.start : self.costates.start], table[-1, 0])

    def _constants(self, table: Array) -> Array:
        return np.concatenate([self.problem.parameters, self._end(table), self._in_use])


def _integrate(problem: Problem, drivers: Array, path: Array) -> None:
    """Fill `path` with the states and integrals. `drivers` has the times and the controls."""
    step = problem.compiled.kept(_forward)
    path[0, : problem.states], path[0, problem.states :] = problem.initial, 0.0
    step.compiled(PASSES * len(path))
    step(path[:-1], drivers[:-1], drivers[1:], problem.parameters, path[1:])


def replayed(problem: Problem, times: Array, controls: Array) -> Array | None:
    """The totals under straight lines through `controls`, by RK4 with ever shorter steps.

    It is None if they do not settle, or include a peak. LSODA would start afresh on every line.
    """
    if problem.compiled.symbols.peaks:
        return None
    # A step of almost no length takes each jump in the equations.
    beside = problem.kept(time_features)[:, None] + APART * times[-1] * np.array([-1e-2, 1e-2])
    finer = np.union1d(times, beside)
    drivers = np.column_stack([finer, *(np.interp(finer, times, each) for each in controls.T)])
    width, last = problem.states + problem.integrals, np.full(1, np.nan)
    for _ in range(MOST_HALVINGS + 1):
        if len(drivers) * width > MOST_VALUES:
            break
        path = np.empty((len(drivers), width))
        _integrate(problem, drivers, path)
        totals = problem.evaluate_ends(np.append(path[-1], times[-1]))[0]
        if (np.abs(totals - last) <= SETTLED * np.abs(totals)).all():
            return np.asarray(totals + (totals - last) / 15)  # Richardson's, for order 4
        last, drivers = totals, drivers.repeat(2, axis=0)
        drivers = (drivers[1:] + drivers[:-1]) / 2
    return None


def fastest_rate(problem: Problem, controls: Piecewise, states: Piecewise) -> float:
    """The largest magnitude of an eigenvalue of ∂f/∂x along a trajectory."""
    times = Quadrature(states.breaks, 5).times.ravel()
    entries = problem.kernel(_jacobian)(states(times), controls(times), times[:, None])[0]
    matrices = entries[np.isfinite(entries).all(axis=1)].reshape(-1, problem.states, problem.states)
    return float(np.abs(np.linalg.eigvals(matrices)).max(initial=0.0))


def stable_steps(strategy: Strategy, rate: float, controls: Piecewise, states: Piecewise) -> int:
    """The steps with which RK4 follows a trajectory whose fastest rate is `rate`."""
    least = MARGIN * rate * strategy.problem.horizon.max / STABLE
    unit = 10 ** max(int(math.log10(least)) - 1, 0)
    steps = int(math.ceil(least / unit) * unit)
    while steps <= TRIED_STEPS and not _follows(Grid(strategy, steps, Printed()), controls, states):
        steps *= 2
    return steps


def _follows(grid: Grid, controls: Piecewise, states: Piecewise) -> bool:
    table = grid.table(controls(grid.times))
    grid.forward(table)
    some = table[:: 1 + len(table) // 2000]
    if not (np.abs(some[:, grid.x] - states(some[:, 0])) <= STRAY * positive(states.peaks())).all():
        return False
    grid.backward(table)
    return bool(np.isfinite(table[:, grid.costates]).all())


def _jacobian(compiled: CompiledSystem) -> Kernel:
    s = compiled.symbols
    return compiled.kernel([s.x, s.u, s.t], [ca.jacobian(s.dynamics, s.x)])


def _rk4(y: Symbolic, driver: Symbolic, constants: Symbolic, rate: Symbolic) -> Loop:
    """One step of y, while the driver goes from `a` to `b`. Its first entry is the time."""
    a, b = symbols("a", driver.numel()), symbols("b", driver.numel())
    f = ca.Function("rate", [y, driver, constants], [rate])
    h, middle = b[0] - a[0], (a + b) / 2
    k1 = f(y, a, constants)
    k2 = f(y + h / 2 * k1, middle, constants)
    k3 = f(y + h / 2 * k2, middle, constants)
    k4 = f(y + h * k3, b, constants)
    return _loop([y, a, b, constants], y + h / 6 * (k1 + 2 * (k2 + k3) + k4))


def _loop(inputs: list[Symbolic], output: Symbolic) -> Loop:
    return Loop(ca.Function("step", inputs, [ca.densify(output)], {"cse": True}))


def _forward(compiled: CompiledSystem) -> Loop:
    s = compiled.symbols
    return _rk4(column([s.x, s.q]), column([s.t, s.u]), s.p, column([s.dynamics, s.integrands]))


class _Loops(NamedTuple):
    """Their constants are the parameters, (x(T), q, T), and which printed formulas are in use."""

    final: Kernel
    backward: Loop
    update: Loop


def _loops(compiled: CompiledSystem, printed: Printed) -> _Loops:
    s, n, m = compiled.symbols, compiled.symbols.x.numel(), compiled.symbols.u.numel()
    end, in_use = symbols("end", compiled.end.numel()), symbols("in_use", len(printed.formulas))
    costates, constants = symbols("costates", n), column([s.p, end, in_use])
    lower, upper, closed, best = symbols("a", m), symbols("b", m), symbols("c"), symbols("d", m)

    def at_end(total: Symbolic) -> Symbolic:
        return ca.substitute(total, compiled.end, end)

    def least(k: int, slope: Symbolic) -> Symbolic:
        """The minimiser of a quadratic in the k-th control that has this `slope`."""
        u, curvature = s.u[k], ca.jacobian(slope, s.u[k])
        chord = slope + ca.if_else(curvature < 0, curvature * ((lower[k] + upper[k]) / 2 - u), 0)
        bound = ca.if_else(chord > 0, lower[k], ca.if_else(chord < 0, upper[k], u))
        return ca.if_else(curvature > 0, u - slope / curvature, bound)

    gradient = at_end(ca.gradient(compiled.totals[0], compiled.end))
    running = (gradient[n + k] * s.integrands[k] for k in compiled.used_integrals)
    hamiltonian = ca.dot(costates, s.dynamics) + sum(running)
    slopes = ca.gradient(hamiltonian, s.u)
    targets = [
        ca.if_else(closed, least(k, slopes[k]), best[k]) if compiled.quadratic[k] else best[k]
        for k in range(m)
    ]
    rates, finals = ca.vertsplit(-ca.gradient(hamiltonian, s.x)), ca.vertsplit(gradient[:n])

    # Printed costates have the objective's sign, and these have that of what is minimised.
    sign = -1.0 if compiled.system.maximize else 1.0
    value = _reader(compiled, printed, sign * costates, at_end)
    states, controls = list(compiled.system.equations), list(compiled.system.controls)
    for number, (kind, name, expression) in enumerate(printed.formulas):
        k, written = (controls if name in controls else states).index(name), value(expression)
        if kind == "adjoint":
            entries, written = rates, sign * written
        elif kind == "final":
            entries, written = finals, sign * at_end(written)
        else:
            entries, written = targets, written if kind == "control" else least(k, sign * written)
        entries[k] = ca.if_else(in_use[number], written, entries[k])

    row, fixed = column([s.t, s.u, s.x, s.q, costates]), column([lower, upper, closed])
    return _Loops(
        Kernel([constants], [column(finals)]),
        _rk4(costates, column([s.t, s.u, s.x]), constants, column(rates)),
        _loop([row, best, constants, fixed], ca.fmin(ca.fmax(column(targets), lower), upper)),
    )


def _reader(
    compiled: CompiledSystem,
    printed: Printed,
    costates: Symbolic,
    at_end: Callable[[Symbolic], Symbolic],
) -> Callable[..., Symbolic]:
    """A function from a printed expression to its value."""
    s = compiled.symbols
    values = s.values | {name: costates[k] for k, name in enumerate(printed.costates)}
    values |= {name: at_end(s.total(total)) for name, total in printed.weights}
    values |= {name: ca.jacobian(s.values[series], s.t) for series, name in printed.slopes}
    for name, definition in printed.definitions:
        values[name] = evaluate(definition, values, CASADI)
    return lambda expression: evaluate(expression, values, CASADI)
