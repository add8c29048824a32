"""The constraints along a replay, and the refusal of limits that hold only for an instant."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ocp.common.provenance import entry_name
from ocp.expr.tree import JUMPS, Call, Expression, Number, calls, names_used, walk
from ocp.numerics.arrays import Array, positive
from ocp.numerics.kernel import Kernel
from ocp.numerics.piecewise import argmax, chebyshev_points, fit_matrix, within
from ocp.problem.answer import Answer, ConstraintReport
from ocp.problem.compiled import CompiledSystem
from ocp.problem.problem import Problem, problem_of
from ocp.simulation.trajectory import Multipliers, Trajectory
from ocp.system.system import System

# Points in each piece at which path constraints are checked: three for each term of its series.
CHECK_POINTS = 41
# A constraint this close to its limit, relatively, counts as binding.
BINDING = 1e-6
# Between the points, a constraint cannot reach its limit from further than NEAR, nor rise notably
# in a piece where it varies by less than LEVEL.
NEAR = 1e-2
LEVEL = 1e-10


@dataclass(frozen=True, eq=False)
class Feasibility:
    """Excesses are relative to each constraint's size, and negative where there is slack."""

    trajectory: Trajectory

    @cached_property
    def times(self) -> Array:
        return within(self.trajectory.states.breaks, chebyshev_points(CHECK_POINTS))

    @cached_property
    def paths(self) -> Array:
        """Shape (pieces, points, constraints)."""
        trajectory, problem = self.trajectory, self.trajectory.problem
        if not len(problem.paths):
            return np.zeros((*self.times.shape, 0))
        breaks, grid = trajectory.states.breaks, chebyshev_points(CHECK_POINTS)
        x, u = trajectory.states.on(breaks, grid), trajectory.controls.on(breaks, grid)
        values = problem.rates(x, u, self.times[..., None])[2]
        excess = np.nan_to_num(self._excess(values), nan=np.inf)
        # A peak near the limit is located exactly, and takes the place of the nearest point.
        highest, top = excess.argmax(axis=1), excess.max(axis=1)
        k, i = np.nonzero((np.abs(top) < NEAR) & (top > excess[:, [0, -1]].min(axis=1) + LEVEL))
        if len(k):
            local = argmax(excess[k, :, i] @ fit_matrix(CHECK_POINTS).T)
            times = self.times[k, 0] + np.ptp(self.times[k], axis=1) * (local + 1) / 2
            x, u = trajectory.states(times), trajectory.controls(times)
            peaks = self._excess(problem.rates(x, u, times[:, None])[2])[np.arange(len(k)), i]
            excess[k, highest[k, i], i] = np.fmax(top[k, i], peaks)
        return excess

    def _excess(self, values: Array) -> Array:
        return self.trajectory.problem.paths.excess(values) / self.trajectory.path_sizes

    @cached_property
    def _after_last_pulse(self) -> Array:
        """The excess of each path constraint after any pulse at the horizon, and else -inf."""
        trajectory, problem = self.trajectory, self.trajectory.problem
        if not len(problem.paths) or len(trajectory.states.breaks) - 1 not in trajectory.jumps:
            return np.full(len(problem.paths), -np.inf)
        x, u = trajectory.end[: problem.states], trajectory.controls.ends[-1]
        values = problem.rates(x, u, self.times[-1, -1:])[2]
        # A limit on a control has no meaning for an instant.
        varies = problem.compiled.path_controls[:, np.isfinite(problem.steps)].any(axis=1)
        return np.where(varies, -np.inf, self._excess(values))

    @cached_property
    def terminal(self) -> Array:
        trajectory = self.trajectory
        excess = trajectory.problem.terminal.excess(trajectory.terminal) / trajectory.terminal_sizes
        return np.nan_to_num(excess, nan=np.inf)

    @cached_property
    def violation(self) -> float:
        return float(max(self.paths.max(initial=0.0), self.terminal.max(initial=0.0)))

    @cached_property
    def excess(self) -> Array:
        """The greatest of each terminal constraint, and then of each path constraint."""
        paths = np.fmax(self.paths.max(axis=(0, 1)), self._after_last_pulse)
        return np.append(self.terminal, paths)

    def reports(
        self, tolerance: float, multipliers: Multipliers | None = None
    ) -> dict[str, ConstraintReport]:
        trajectory, problem = self.trajectory, self.trajectory.problem
        names = (*problem.terminal.names, *problem.paths.names)
        excess = self.excess
        sizes = np.append(trajectory.terminal_sizes, trajectory.path_sizes)
        prices = np.full(len(names), math.nan)
        if multipliers is not None:
            prices = -problem.sign * np.append(multipliers.terminal, multipliers.paths.integral())
        by_name = {}
        for i, name in enumerate(names):
            binding, path = bool(excess[i] > -max(BINDING, tolerance)), i - len(problem.terminal)
            by_name[name] = ConstraintReport(
                slack=float(-excess[i] * sizes[i]),
                satisfied=bool(excess[i] <= tolerance),
                binding=binding,
                shadow_price=float(prices[i] if binding or multipliers is None else 0.0),
                active=self._spans(path, tolerance) if path >= 0 else (),
            )
        return {name: by_name[name] for name in problem.system.constraints}

    def _spans(self, path: int, tolerance: float) -> tuple[tuple[float, float], ...]:
        """When a path constraint is broken or, if it never is, when it binds."""
        excess = np.append(self.paths[..., path], self._after_last_pulse[path])
        times = np.append(self.times, self.trajectory.horizon)
        active = excess > (tolerance if excess.max() > tolerance else -max(BINDING, tolerance))
        times[0] = 0.0  # the points lie just inside their pieces
        edges = np.flatnonzero(np.diff(active, prepend=False, append=False))
        return tuple(zip(times[edges[::2]].tolist(), times[edges[1::2] - 1].tolist(), strict=True))


# An instant is compared with the times this share of the horizon before and after it.
BESIDE = 1e-7
# A formula has jumped if it differs there by JUMP of its size within NEARBY of the horizon.
NEARBY = 1e-2
JUMP = 1e-4
# Random states at which the formula is compared.
TRIALS = 8


def check_instants(system: System) -> None:
    """Refuse a path constraint or a peak that is tighter at one time than on both sides of it."""
    for entry, formula, sign in _limited(system):
        used = names_used([formula], system.definitions)
        parts = [formula, *(each for name, each in system.definitions.items() if name in used)]
        stepped = any(each.steps for name, each in system.series.items() if name in used)
        # What a control that varies freely does for an instant has no effect.
        lasting = [*system.equations, *(u for u, each in system.controls.items() if each.constant)]
        if used.isdisjoint(lasting) or not (stepped or any(calls(e, *JUMPS) for e in parts)):
            continue
        problem = problem_of(system)
        written = [n.value for each in parts for n in walk(each) if isinstance(n, Number)]
        written += [value for name, value in system.parameters.items() if name in used]
        if (time := _instant(problem, formula, sign, written)) is not None:
            state = next(name for name in lasting if name in used)
            raise system.error(entry, _advice(system, state, time))


def check_last_pulse(system: System, optimum: Answer) -> None:
    """Refuse an optimum that a pulse at the horizon takes past a path constraint."""
    for name, report in optimum.constraints.items():
        if not report.satisfied and report.active == ((optimum.horizon, optimum.horizon),):
            raise system.error(
                entry_name("constraints", name),
                "a pulse at the horizon breaks it, at an instant when it cannot be enforced. Add "
                'the same limit on the final value, like "final(I) <= 0.1".',
            )


def _limited(system: System) -> list[tuple[str, Expression, int]]:
    """Each formula that is held down (1), up (-1) or both (0) at all times, with its entry."""
    signs = {"<=": 1, ">=": -1, "==": 0}
    limits: list[tuple[str, Expression, int]] = [
        (
            entry_name("constraints", name),
            Call("+", (each.left, Call("neg", (each.right,)))),
            signs[each.relation],
        )
        for name, each in system.constraints.items()
        if each.path
    ]
    formulas = system.formulas()
    return limits + [(e, c.arguments[0], 1) for e, each in formulas for c in calls(each, "peak")]


def _instant(
    problem: Problem, formula: Expression, sign: int, written: list[float]
) -> float | None:
    """The first time at which the limit is tighter than just before and just after."""
    end = problem.horizon.max
    if end == math.inf:
        return None
    # A jump is located to the last bit, and the instant may be the number on either side of it.
    kinks = problem.kinks
    times = np.concatenate([[0, end], written, kinks, np.nextafter(kinks, 0)])
    times = np.unique(times[(times >= 0) & (times <= end)])
    shifts = end * np.array([[0], [-BESIDE], [BESIDE], [-NEARBY], [NEARBY]])
    around = times + np.where(np.abs(times + shifts - end / 2) > end / 2, -shifts, shifts)
    random, kernel = np.random.default_rng(0), problem.kernel(_value, formula)
    low, high = np.clip([problem.lower, problem.upper], -1e3, 1e3)
    tighter = np.zeros(len(times), bool)
    for scale in np.geomspace(1e-3, 1e4, TRIALS):
        x = scale * positive(np.abs(problem.initial)) * random.uniform(0.5, 1, problem.states)
        values: Array = kernel(around[..., None], x, random.uniform(low, high))[0][..., 0]
        now, before, after, *_ = sign * values if sign else np.abs(values)
        tighter |= now - np.maximum(before, after) > JUMP * np.abs(values).max(axis=0)
    return float(times[tighter][0]) if tighter.any() else None


def _value(compiled: CompiledSystem, formula: Expression) -> Kernel:
    s = compiled.symbols
    return compiled.kernel([s.t, s.x, s.u], [s.exactly(formula)])


def _advice(system: System, state: str, time: float) -> str:
    cause = f"it applies only for an instant, at t = {time:.10g}, and so cannot be enforced."
    if system.horizon and math.isclose(time, system.horizon.max, rel_tol=BESIDE):
        return (
            f'{cause} Write a limit at the horizon like "final({state}) <= ...". If none is meant '
            f"there, let the limit before it hold until t = {time:.10g} inclusive."
        )
    if state not in system.equations:  # a decision has the same value at all times
        return f'{cause} Write it like "{state} <= ...", or let it hold for a span of time.'
    return (
        f'{cause} Write it like "{state}({time:.10g}) <= ...", or let it hold for a span of time.'
    )
