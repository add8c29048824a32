"""The forward-backward sweep as papers run it, and the cause when it fails.

From the off controls, repeat: integrate the states forward and the costates backward by RK4 on an
even grid, with averages of neighbours at the midpoints; minimise H at each time; and mix that with
the old controls. Stop when no control, state or costate changes by more than the tolerance, in
the sum of its absolute values (Lenhart and Workman's test). Nothing here is verified.
"""

from __future__ import annotations

import math
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Literal, TypeAlias

import casadi as ca
import numpy as np

from ocp.errors import InputError
from ocp.numerics.arrays import Array, positive
from ocp.numerics.integrate import DivergedError
from ocp.numerics.kernel import Kernel, Loop, Symbolic, column, symbols
from ocp.numerics.piecewise import Piecewise, Quadrature
from ocp.passes.pipeline import Pipeline
from ocp.problem.compiled import CompiledSystem, dependence
from ocp.problem.hamiltonian import Hamiltonian
from ocp.problem.problem import Problem
from ocp.problem.strategy import Strategy
from ocp.simulation.replay import ROUGH, replay
from ocp.solvers.sweeps.safeguarded import NO_JUMPS
from ocp.system.parts import Selection
from ocp.system.system import System

# A pass holds every step in memory, and a sweep of this many takes minutes.
MAX_STEPS = 1_000_000
# A sweep makes at least this many passes.
PASSES = 5
# RK4 is stable in the left half of a disc of this radius, in step × eigenvalue.
STABLE = 2.6
# Later iterates may be stiffer than those that were measured.
MARGIN = 1.25
# A stated count is tried, up to this size. Its states must stay within this share of their peaks.
TRIED_STEPS = 100_000
STRAY = 0.05

Status: TypeAlias = Literal["converged", "diverged", "cycling", "unfinished", "not_applicable"]

# The relative test never passes for a control that halves its way to zero, so a variable counts
# as at least this share of the largest that it has been.
VANISHED = 1e-6
# A cycle: the controls come back, within so many iterations, to this share of one step's length.
LONGEST_CYCLE = 8
RETURNED = 1e-3
# When it oscillates, the sweep is tried again with steps this much shorter.
SHORTER = (2.5, 5, 25)


@dataclass(frozen=True, eq=False)
class TextbookSweep:
    """`objective` is the sweep's own figure, and NaN unless it converged.

    `values` holds the last controls, a row for each of `times` and a column for each of the
    model's controls.
    """

    status: Status
    objective: float = math.nan
    iterations: int = 0
    reason: str = ""
    times: Array = field(default_factory=lambda: np.zeros(0), repr=False)
    values: Array = field(default_factory=lambda: np.zeros((0, 0)), repr=False)
    seconds: float = field(default=0.0, repr=False)


@dataclass(frozen=True, kw_only=True)
class SweepSettings:
    """`damping` is the share of the old controls that each update keeps."""

    steps: int = 1000
    damping: float = 0.5
    tolerance: float = 1e-6
    max_iterations: int = 200

    def __post_init__(self) -> None:
        if not isinstance(self.steps, int | np.integer) or not 1 <= self.steps <= MAX_STEPS:
            raise InputError(f"The sweep's steps must be a whole number from 1 to {MAX_STEPS}.")
        if not 0 <= self.damping < 1:
            raise InputError(
                "The sweep's damping is the share of the old controls that an update keeps, "
                "so it must be at least 0 and less than 1."
            )
        if not 0 < self.tolerance < 1:
            raise InputError("The sweep's tolerance must lie between 0 and 1, as 1e-3 does.")
        if not isinstance(self.max_iterations, int | np.integer) or self.max_iterations < 1:
            raise InputError("The sweep's iterations must be a whole number, at least 1.")


def sweep(system: System, selection: Selection, settings: SweepSettings) -> TextbookSweep:
    """What the papers' sweep reaches, with the cause if it does not converge."""
    system.check_objective()
    began, form = time.time(), Pipeline(replace(system, outcomes={}), selection)
    strategy = form.strategy
    if reason := _obstacle(strategy):
        return TextbookSweep("not_applicable", reason=f"The sweep does not apply: {reason}.")
    with np.errstate(all="ignore"):
        result = _iterate(strategy, settings)
        result = replace(result, seconds=time.time() - began)
        reason = _cause(strategy, settings, result)
    return replace(result, reason=reason, values=form.levels(result.times, result.values))


def _obstacle(strategy: Strategy) -> str:
    problem = strategy.problem
    if problem.system.stated_constraints:
        return "it cannot enforce constraints"
    if problem.horizon.free:
        return "it needs a fixed horizon"
    if problem.constrained:
        return "it cannot lower a peak"
    if problem.pulses:
        return NO_JUMPS.format(problem.system.cause_of_jumps)
    if (strategy.free & strategy.decisions).any():
        return "it updates each time on its own, so it cannot keep a control constant"
    if strategy.held.any():
        return "it updates each time on its own, so it cannot hold a control for a period"
    if (strategy.linear & ~np.isfinite(strategy.upper - strategy.lower)).any():
        return "an unbounded control enters linearly, so the Hamiltonian has no minimum"
    return ""


def _iterate(strategy: Strategy, settings: SweepSettings) -> TextbookSweep:
    problem = strategy.problem
    passes = Passes(problem, settings.steps)
    times = passes.times
    u = np.tile(np.clip(problem.off, strategy.lower, strategy.upper), (len(times), 1))
    no_paths, earlier = np.zeros((len(times), 0)), deque([u], LONGEST_CYCLE + 1)
    old = largest = np.zeros(1)
    for count in range(1, settings.max_iterations + 1):
        x, objective, gradient = passes.forward(u)
        if not np.isfinite(objective) or not np.isfinite(x).all():
            return TextbookSweep("diverged", math.nan, count, "", times, u)
        if not strategy.free.any():
            return TextbookSweep("converged", problem.sign * objective, count, "", times, u)
        costates, weights = passes.backward(u, x, gradient), gradient[problem.states : -1]
        if not np.isfinite(costates).all():
            return TextbookSweep("diverged", math.nan, count, "", times, u)
        hamiltonian = Hamiltonian.along(strategy, x, times[:, None], costates, weights, no_paths)
        u = u + (1 - settings.damping) * (_characterised(hamiltonian, u) - u)

        new = np.ascontiguousarray(np.vstack([u.T, x.T, costates.T]))
        sizes = np.abs(new).sum(axis=1)
        largest = np.maximum(largest, sizes)
        allowed = settings.tolerance * np.maximum(sizes, VANISHED * largest)
        if (np.abs(new - old).sum(axis=1) <= allowed).all():
            objective = problem.sign * passes.forward(u)[1]
            return TextbookSweep("converged", objective, count, "", times, u)
        old = new
        step, *longer = [np.abs(u - each).sum() for each in reversed(earlier)]
        if min(longer, default=math.inf) < RETURNED * step:
            return TextbookSweep("cycling", math.nan, count, "", times, u)
        earlier.append(u)
    # Steps that mostly cancel are an oscillation; steps that add up are only slow.
    travelled = np.abs(np.diff(np.array(earlier), axis=0)).sum()
    circling = np.abs(earlier[-1] - earlier[0]).sum() < travelled / 2
    return TextbookSweep("cycling" if circling else "unfinished", math.nan, count, "", times, u)


def _characterised(hamiltonian: Hamiltonian, u: Array) -> Array:
    """The controls that minimise H: the papers' max(min(...)) formula, where there is one."""
    strategy, problem = hamiltonian.strategy, hamiltonian.strategy.problem
    free = strategy.free
    if problem.compiled.quadratic[free].all() and not problem.compiled.coupled:
        _, slope, curvature, _ = hamiltonian(u)
        # By rows of controls, since NumPy is slow along a short last axis.
        slope, curvature = slope.T[free], curvature.T[free]
        if (curvature > 0).all():
            bounds, best = (strategy.lower[free, None], strategy.upper[free, None]), u.copy()
            best.T[free] = np.clip(u.T[free] - slope / curvature, *bounds)
            return best
    return hamiltonian.minimum(u, free)[0]


def _cause(strategy: Strategy, settings: SweepSettings, result: TextbookSweep) -> str:
    if result.status == "converged":
        return ""
    if result.status == "unfinished":
        return (
            f"It was still moving steadily after {result.iterations} iterations. "
            "Allow more, or use less damping."
        )
    if stiff := stiffness(strategy, result.times, result.values):
        return stiff
    if result.status == "diverged" and result.iterations == 1:
        return (
            "The states or costates are not finite under the off controls, where the sweep "
            "starts. Look for growth without limit, a division by zero, or a root or logarithm "
            "of zero or less."
        )
    names = strategy.problem.system.controls
    if linear := [name for name, each in zip(names, strategy.linear, strict=True) if each]:
        return (
            f"{', '.join(linear)} enter{'s' * (len(linear) == 1)} linearly, so each update jumps "
            "from bound to bound. That cannot settle on a singular arc, and may hop round a switch."
        )
    cause = "Oscillation: each update overshoots the one before."
    for factor in SHORTER:
        damping = 1 - float(f"{(1 - settings.damping) / factor:.1g}")
        again = _iterate(strategy, replace(settings, damping=damping))
        if again.status == "converged":
            return (
                f"{cause} With damping {damping:g} it converges in {again.iterations} iterations."
            )
        if again.status == "unfinished":
            return (
                f"{cause} With damping {damping:g} it moves steadily, but has not settled after "
                f"{again.iterations} iterations."
            )
    return f"{cause} Damping of up to {damping:g} does not cure it."


def stiffness(strategy: Strategy, times: Array, last: Array) -> str:
    """How many steps RK4 needs, if `times` are too few; else nothing.

    Rates are measured along accurate trajectories: under the sweep's `last` controls, then under
    the off controls and those at the upper bounds, which later iterates lie between.
    """
    problem, end, steps = strategy.problem, times[-1], len(times) - 1
    some = np.unique(np.linspace(0, steps, 101).astype(int))
    schedules = [Piecewise.lines(times[some], last[some]), Piecewise.constant(end, problem.off)]
    if np.isfinite(strategy.upper).all():
        schedules.append(Piecewise.constant(end, strategy.upper))
    trajectories = []
    for controls in schedules:
        with suppress(DivergedError):
            trajectories.append((controls, replay(problem, controls, ROUGH / 10).states))
    rates = [_fastest(problem, *trajectory) for trajectory in trajectories]
    # The sweep may never have gone near the upper bounds, so they alone prove nothing.
    if max(rates[:2], default=0.0) * end / steps <= STABLE:
        return ""
    rate = max(rates)
    needed = _rounded_up(MARGIN * rate * end / STABLE)
    while needed <= TRIED_STEPS:
        if _follows(Passes(problem, needed), *trajectories[int(np.argmax(rates))]):
            break
        needed *= 2
    unit = problem.system.time_unit or "unit of time"
    return (
        f"Stiffness: rates reach {rate:.3g} per {unit}, too fast for RK4 with {steps} steps. "
        f"It needs about {needed} steps to be stable."
    )


def _rk4(
    rate: Callable[[Symbolic, Symbolic], Symbolic], y: Symbolic, a: Symbolic, b: Symbolic
) -> Symbolic:
    """One step, with the rate's other arguments going from `a` to `b`. Their last is the time."""
    h, middle = b[-1] - a[-1], (a + b) / 2
    k1 = rate(y, a)
    k2 = rate(y + h / 2 * k1, middle)
    k3 = rate(y + h / 2 * k2, middle)
    k4 = rate(y + h * k3, b)
    return y + h / 6 * (k1 + 2 * (k2 + k3) + k4)


def _step(y: Symbolic, driver: Symbolic, p: Symbolic, rate: Symbolic) -> Loop:
    a, b = symbols("a", driver.numel()), symbols("b", driver.numel())
    function = ca.Function("rate", [y, driver, p], [rate])
    new = _rk4(lambda y, driver: function(y, driver, p), y, a, b)
    return Loop(ca.Function("step", [y, a, b, p], [ca.densify(new)], {"cse": True}))


def _steps(compiled: CompiledSystem) -> tuple[Loop, Loop]:
    """A step of the states and the objective's integrals, and one of the costates."""
    s, n = compiled.symbols, compiled.symbols.x.numel()
    used = ca.DM(dependence(s.objective, s.q).ravel().tolist())
    costates, weights = s.factors[:n], s.factors[n : n + s.q.numel(), 0]
    factors = column([costates, used * weights, ca.SX.zeros(s.paths.numel())])
    hamiltonian = ca.substitute(s.hamiltonian, s.factors, factors)
    adjoint = column([-ca.gradient(hamiltonian, s.x), ca.SX.zeros(s.q.numel())])
    rates = column([s.dynamics, used * s.integrands])
    return (
        _step(column([s.x, s.q]), column([s.u, s.t]), s.p, rates),
        _step(column([costates, weights]), column([s.x, s.u, s.t]), s.p, adjoint),
    )


class Passes:
    """RK4 on an even grid. Arrays have a row for each of `times`."""

    def __init__(self, problem: Problem, steps: int) -> None:
        self.problem, self.times = problem, np.linspace(0, problem.horizon.max, steps + 1)
        self._forward, self._backward = problem.compiled.kept(_steps)

    def _run(self, step: Loop, start: Array, *driver: Array) -> Array:
        drivers, path = np.concatenate(driver, axis=1), np.empty((len(self.times), len(start)))
        drivers, path[0] = np.ascontiguousarray(drivers), start
        step.compiled(PASSES * len(path))
        step(path[:-1], drivers[:-1], drivers[1:], self.problem.parameters, path[1:])
        return path

    def forward(self, u: Array) -> tuple[Array, float, Array]:
        """The states, the objective to minimise, and its gradient in (x(T), q, T)."""
        problem = self.problem
        start = np.append(problem.initial, np.zeros(problem.integrals))
        path = self._run(self._forward, start, u, self.times[:, None])
        totals, gradients = problem.evaluate_ends(np.append(path[-1], self.times[-1]))
        return path[:, : problem.states], float(totals[0]), gradients[0]

    def backward(self, u: Array, x: Array, gradient: Array) -> Array:
        """The costates."""
        path = self._run(self._backward, gradient[:-1], x[::-1], u[::-1], self.times[::-1, None])
        return path[::-1, : self.problem.states]


def _jacobian(compiled: CompiledSystem) -> Kernel:
    s = compiled.symbols
    return compiled.kernel([s.x, s.u, s.t], [ca.jacobian(s.dynamics, s.x)])


def _fastest(problem: Problem, controls: Piecewise, states: Piecewise) -> float:
    """The largest magnitude of an eigenvalue of ∂f/∂x along a trajectory."""
    times = Quadrature(states.breaks, 5).times.ravel()
    entries = problem.kernel(_jacobian)(states(times), controls(times), times[:, None])[0]
    matrices = entries[np.isfinite(entries).all(axis=1)].reshape(-1, problem.states, problem.states)
    return float(np.abs(np.linalg.eigvals(matrices)).max(initial=0.0))


def _follows(passes: Passes, controls: Piecewise, states: Piecewise) -> bool:
    times = passes.times
    u = controls(times)
    x, _, gradient = passes.forward(u)
    some = slice(None, None, 1 + len(times) // 2000)
    close = np.abs(x[some] - states(times[some])) <= STRAY * positive(states.peaks())
    return bool(close.all() and np.isfinite(passes.backward(u, x, gradient)).all())


def _rounded_up(count: float) -> int:
    unit = 10 ** max(int(math.log10(count)) - 1, 0)
    return int(math.ceil(count / unit) * unit)
