"""The constraints along a replay, between the collocation points too.

The refusal of a limit that holds only for an instant, which no mesh or replay would see.

The refusal of a run in which a population, or the number of new infections, goes negative.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ocp.expr.tree import JUMPS, Call, Expression, Number, calls, walk
from ocp.model.model import Model
from ocp.model.populations import IF_SIGNED, new_infections, populations, refusal
from ocp.model.schema import entry_name
from ocp.model.scope import names_used
from ocp.model.usage import dynamic_formulas
from ocp.numerics.arrays import Array, positive
from ocp.numerics.kernel import Kernel, column
from ocp.numerics.piecewise import argmax, chebyshev_points, fit_matrix, within
from ocp.problem.compiled import CompiledModel, compile_model
from ocp.problem.problem import Problem, problem_of
from ocp.problem.sampling import end_states
from ocp.problem.solution import ConstraintReport, Simulation
from ocp.problem.trajectory import Multipliers, Trajectory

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
        found = {}
        for i, name in enumerate(names):
            binding, path = bool(excess[i] > -max(BINDING, tolerance)), i - len(problem.terminal)
            found[name] = ConstraintReport(
                slack=float(-excess[i] * sizes[i]),
                satisfied=bool(excess[i] <= tolerance),
                binding=binding,
                shadow_price=float(prices[i] if binding or multipliers is None else 0.0),
                active=self._spans(path, tolerance) if path >= 0 else (),
            )
        return {name: found[name] for name in problem.model.constraints}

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


def check_instants(model: Model) -> None:
    """Refuse a path constraint or a peak that is tighter at one time than on both sides of it."""
    for entry, formula, sign in _limited(model):
        used = names_used([formula], model.definitions)
        parts = [formula, *(each for name, each in model.definitions.items() if name in used)]
        stepped = any(each.steps for name, each in model.series.items() if name in used)
        # What a control that varies freely does for an instant has no effect.
        lasting = [*model.equations, *(u for u, each in model.controls.items() if each.constant)]
        if used.isdisjoint(lasting) or not (stepped or any(calls(e, *JUMPS) for e in parts)):
            continue
        problem = problem_of(model)
        written = [n.value for each in parts for n in walk(each) if isinstance(n, Number)]
        written += [value for name, value in model.parameters.items() if name in used]
        if (time := _instant(problem, formula, sign, written)) is not None:
            state = next(name for name in lasting if name in used)
            raise model.error(entry, _advice(model, state, time))


def check_last_pulse(optimum: Simulation) -> None:
    """Refuse an optimum that a pulse at the horizon takes past a path constraint."""
    for name, report in optimum.constraints.items():
        if not report.satisfied and report.active == ((optimum.horizon, optimum.horizon),):
            raise optimum.model.error(
                entry_name("constraints", name),
                "a pulse at the horizon breaks it, at an instant when it cannot be enforced. Add "
                'the same limit on the final value, like "final(I) <= 0.1".',
            )


def _limited(model: Model) -> list[tuple[str, Expression, int]]:
    """Each formula that is held down (1), up (-1) or both (0) at all times, with its entry."""
    signs = {"<=": 1, ">=": -1, "==": 0}
    limits: list[tuple[str, Expression, int]] = [
        (
            entry_name("constraints", name),
            Call("+", (each.left, Call("neg", (each.right,)))),
            signs[each.relation],
        )
        for name, each in model.constraints.items()
        if each.path
    ]
    formulas = dynamic_formulas(model)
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


def _value(compiled: CompiledModel, formula: Expression) -> Kernel:
    s = compiled.symbols
    return compiled.kernel([s.t, s.x, s.u], [s.exactly(formula)])


def _advice(model: Model, state: str, time: float) -> str:
    cause = f"it applies only for an instant, at t = {time:.10g}, and so cannot be enforced."
    if model.horizon and math.isclose(time, model.horizon.max, rel_tol=BESIDE):
        return (
            f'{cause} Write a limit at the horizon like "final({state}) <= ...". If none is meant '
            f"there, let the limit before it hold until t = {time:.10g} inclusive."
        )
    return (
        f"{cause} Record the value in a new state, say seen, with initial value 0 and equation "
        f'"0": add [pulses.survey] with at = {time:.10g} and seen = "{state}", and write the limit '
        'like "final(seen) <= ...". Or let it hold for a span of time.'
    )


# A population may fall this share of its peak below zero, as it does under a rounded schedule.
LEEWAY = 1e-4
# Less than this share of the largest state is the integrator's noise.
NOISE = 1e-11
POINTS = 17


def check_populations(run: Simulation, tol: float = 0.0) -> None:
    """Raise NegativePopulationError if the run, which is accurate to `tol`, is impossible."""
    if run.trajectory is None:
        return
    curves, local = run.trajectory, chebyshev_points(POINTS)
    breaks = curves.states.breaks
    times = np.append(within(breaks, local), run.horizon)
    states = np.vstack([*curves.states.on(breaks, local), end_states(run)[1]])
    controls = curves.controls.components(compile_model(run.model).continuous)
    check_states(run.model, times, states, controls(times), tol)


def check_states(
    model: Model, times: Array, states: Array, controls: Array | None = None, tol: float = 0.0
) -> None:
    """The same for rows of `states` and continuous `controls`, off by default, at `times`."""
    names, peaks = list(model.equations), np.abs(states).max(axis=0)
    allowed = np.maximum(max(LEEWAY, 10 * tol) * peaks, NOISE * peaks.max())
    shown = np.where(times < 1e-9 * times[-1], 0.0, times)  # the first may lie just inside a piece
    below = states < -allowed
    if below.any():
        counted = populations(model)
        below &= np.array([name in counted for name in names])
    for row, index in np.argwhere(below)[:1]:
        name = names[index]
        raise refusal(
            model,
            entry_name("equations", name),
            f"the population {name} is negative by t = {shown[row]:.4g}, and falls to "
            f"{states[:, index].min():.4g}. Check the signs, and make each outflow proportional to "
            f'{name}; or, to optimise, add the constraint "{name} >= 0". {IF_SIGNED}',
        )
    if not (inflows := new_infections(model)):
        return
    if controls is None:
        controls = np.array([each.off for each in model.controls.values()], dtype=float)
        controls = controls[compile_model(model).continuous]
    kernel = compile_model(model).kept(_values, tuple(inflows.values()))
    at_values = kernel.at(np.array(list(model.parameters.values()), dtype=float))
    # A population that is within its leeway counts as empty, and so reverses no flow.
    slight = (states < 0) & (states.min(axis=0) >= -allowed)
    flows = at_values(np.where(slight, 0.0, states), controls, times[:, None])[0]
    reversed_flows = np.fmin(flows, 0)
    totals = np.diff(times) @ (reversed_flows[1:] + reversed_flows[:-1]) / 2
    for name, total, flow in zip(inflows, totals, reversed_flows.T, strict=True):
        if total < -allowed[names.index(name)]:
            raise refusal(
                model,
                entry_name("new_infections" if model.new_infections else "equations", name),
                f"new infections into {name} are negative: {flow.min():.4g} at t = "
                f"{shown[flow.argmin()]:.4g}. Check that no rate is negative, and that no efficacy "
                "or sum of efforts is above 1.",
            )


def _values(compiled: CompiledModel, formulas: tuple[Expression, ...]) -> Kernel:
    return compiled.between_pulses([column([compiled.symbols.exactly(each) for each in formulas])])
