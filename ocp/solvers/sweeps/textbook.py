"""The forward-backward sweep as papers run it, and the cause when it fails.

Repeat: integrate the states forward and the costates backward, minimise H at each time, and mix
that with the old controls. Stop when no control, state or costate changes by more than the
tolerance, in the sum of its absolute values (Lenhart and Workman's test). Nothing here is verified.
"""

from __future__ import annotations

import math
import time
from collections import deque
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from ocp.errors import InputError
from ocp.expr.tree import Call, Expression, Name, minus, substitute
from ocp.numerics.arrays import Array, nonzero
from ocp.numerics.integrate import DivergedError
from ocp.numerics.piecewise import Piecewise
from ocp.passes.bounds import Shares
from ocp.passes.pipeline import Pipeline
from ocp.problem.answer import Curves, Totals
from ocp.problem.problem import Problem
from ocp.problem.strategy import Strategy
from ocp.simulation.replay import ROUGH, replay
from ocp.solvers.sweeps.grid import SETTLED, STABLE, Grid, fastest_rate, replayed, stable_steps
from ocp.solvers.sweeps.safeguarded import NO_JUMPS
from ocp.solvers.sweeps.settings import (
    MOST_CHOSEN_STEPS,
    USUAL_DAMPING,
    USUAL_ITERATIONS,
    USUAL_STEPS,
    Formula,
    Printed,
    SweepSettings,
)
from ocp.system.parts import Selection
from ocp.system.system import System
from ocp.system.whole import chosen_whole, relaxed

Status: TypeAlias = Literal["converged", "diverged", "cycling", "unfinished", "not_applicable"]

# The relative test never passes for a control that halves its way to zero, so a variable counts
# as at least this share of the largest that it has been.
VANISHED = 1e-6
# A cycle: the controls come back, within so many iterations, to this share of one step's length.
LONGEST_CYCLE = 8
RETURNED = 1e-3
# Unless its iterations are given, a sweep that oscillates is given up after so many that bring no
# update a tenth shorter than the shortest before.
PATIENCE = 24
# When it oscillates, the sweep is tried again with updates this much shorter.
SHORTER = (2.5, 5, 25)
# A replay that is further than this from the sweep's own objective suggests unstable steps.
SUSPECT = 1e-4
NO_LISTS = "it moves each control by a little, so it cannot keep to a list of values"


@dataclass(frozen=True, eq=False, kw_only=True)
class TextbookSweep(Totals):
    """Where the sweep ended. The trajectory has its last controls, and their states and costates.

    Only if it converged has it an `objective`, which is its own figure by RK4, and the `outcomes`
    and `replayed_objective` of an accurate simulation. If it oscillates, `damped` is the same sweep
    with a heavier damping that converges.
    """

    status: Status
    reason: str = ""
    iterations: int = 0
    steps: int = 0
    damping: float = math.nan
    replayed_objective: float = field(default=math.nan, repr=False)
    # The controls' `values` have a row for each of the `times`.
    times: Array = field(default_factory=lambda: np.zeros(0), repr=False)
    values: Array = field(default_factory=lambda: np.zeros((0, 0)), repr=False)
    damped: TextbookSweep | None = field(default=None, repr=False)
    seconds: float = field(default=0.0, repr=False)


class _Ending(NamedTuple):
    """`table` is the grid's, for the last controls. `objective` has the sign that is minimised."""

    status: Status
    iterations: int
    damping: float
    grid: Grid
    table: Array
    objective: float

    @property
    def controls(self) -> Array:
        return self.table[:, self.grid.u]


class _Stiffness(NamedTuple):
    rate: float
    steps: int  # that RK4 needs


def sweep(
    system: System, selection: Selection, settings: SweepSettings, *, explain: bool = True
) -> TextbookSweep:
    """What the papers' sweep reaches. To `explain` a failure may take further sweeps."""
    system.check_objective()
    check_start(system, settings)
    began, whole, system = time.time(), chosen_whole(system, selection), relaxed(system)
    reason = NO_LISTS if whole else "the model is too large to sweep as one" * system.too_large
    if reason := reason or _obstacle((form := _form(system, selection)).strategy):
        return TextbookSweep(status="not_applicable", reason=f"The sweep does not apply: {reason}.")
    with np.errstate(all="ignore"):
        sweeper = _Sweeper(
            system, form, replace(settings, printed=_in_shares(settings.printed, form))
        )
        ending, result, stiffness = sweeper.stable(explain)
        result = replace(result, seconds=time.time() - began)
        return sweeper.explained(ending, result, stiffness) if explain else result


def check_start(system: System, settings: SweepSettings) -> None:
    """Refuse a first value that no control can take."""
    start, controls = settings.start, system.controls.values()
    if start is not None and not any(u.limits[0] <= start <= u.limits[1] for u in controls):
        raise InputError(
            f"The sweep's start is the controls' first value, and {start:g} lies outside the "
            "bounds of every control."
        )


def _form(system: System, selection: Selection) -> Pipeline:
    """What is swept. An outcome such as I(30) takes a pulse, so it is left to the replay."""
    form = Pipeline(system, selection)
    return Pipeline(replace(system, outcomes={}), selection) if form.system.pulses else form


def _obstacle(strategy: Strategy) -> str:
    problem = strategy.problem
    if problem.system.stated_constraints:
        return "it cannot enforce constraints"
    if problem.horizon.free:
        return "it needs a fixed horizon"
    if problem.constrained:
        return "it cannot lower a peak"
    if problem.pulses:
        return NO_JUMPS
    if (strategy.free & strategy.decisions).any():
        return "it updates each time on its own, so it cannot keep a control constant"
    if strategy.held.any():
        return "it updates each time on its own, so it cannot hold a control for a period"
    if (strategy.linear & ~np.isfinite(strategy.upper - strategy.lower)).any():
        return "an unbounded control enters linearly, so the Hamiltonian has no minimum"
    return ""


def _in_shares(printed: Printed, form: Pipeline) -> Printed:
    """The formulas for the system in which a control with varying bounds is a + b v."""
    ranges = {k: r for p in form.passes if isinstance(p, Shares) for k, r in p.ranges.items()}
    controls = {k: Call("+", (a, Call("*", (b, Name(k))))) for k, (a, b) in ranges.items()}

    def pairs(given: tuple[tuple[str, Expression], ...]) -> tuple[tuple[str, Expression], ...]:
        return tuple((name, substitute(each, controls)) for name, each in given)

    def rewritten(formula: Formula) -> Formula:
        written = substitute(formula.expression, controls)
        if formula.name in ranges:
            a, b = ranges[formula.name]
            share = formula.kind == "control"
            written = Call("/", (minus(written, a), b)) if share else Call("*", (written, b))
        return formula._replace(expression=written)

    return replace(
        printed,
        formulas=tuple(map(rewritten, printed.formulas)),
        weights=pairs(printed.weights),
        definitions=pairs(printed.definitions),
    )


@dataclass(frozen=True)
class _Sweeper:
    """The sweeps of one strategy of `system`, which `form` has rewritten."""

    system: System
    form: Pipeline
    settings: SweepSettings

    def stable(self, explain: bool) -> tuple[_Ending, TextbookSweep, _Stiffness | None]:
        """The sweep with the given steps or else with enough, and its stiffness if they are few."""
        given, damping = self.settings.steps, self.settings.damping
        steps = given or USUAL_STEPS
        while True:
            ending = self._iterated(steps, USUAL_DAMPING if damping is None else damping)
            result = self._result(ending)
            gap = abs(result.objective - result.replayed_objective)
            if gap <= SUSPECT * abs(result.objective) or (given and not explain):
                return ending, result, None
            stiffness = self._stiffness(ending)
            if given or stiffness is None or not steps < stiffness.steps <= MOST_CHOSEN_STEPS:
                return ending, result, stiffness
            steps = stiffness.steps

    def explained(
        self, ending: _Ending, result: TextbookSweep, stiffness: _Stiffness | None
    ) -> TextbookSweep:
        """`result`, with the reason why it did not converge."""
        strategy, count = ending.grid.strategy, ending.iterations
        names = zip(strategy.problem.system.controls, strategy.linear, strict=True)
        linear = [name for name, each in names if each]
        if ending.status == "converged":
            return result
        if ending.status == "unfinished":
            reason = (
                f"It was still moving steadily after {count} iteration{'s' * (count != 1)}. "
                "Allow more, or use less damping."
            )
        elif stiffness:
            reason = (
                f"Stiffness: rates reach {stiffness.rate:.3g} per "
                f"{self.system.time_unit or 'unit of time'}, too fast for RK4 with {result.steps} "
                f"steps. It needs about {stiffness.steps} steps to be stable."
            )
            unasked = f" Unless they are given, it takes at most {MOST_CHOSEN_STEPS}."
            reason += unasked * (self.settings.steps is None)
        elif ending.status == "diverged" and count == 1:
            start = "off" if self.settings.start is None else "first"
            reason = (
                f"The states or costates are not finite under the {start} controls, where the "
                "sweep starts. Look for growth without limit, a division by zero, or a root or "
                "logarithm of zero or less."
            )
        elif linear:
            reason = (
                f"{', '.join(linear)} enter{'s' * (len(linear) == 1)} linearly, so each update "
                "jumps from bound to bound. That cannot settle on a singular arc, and may hop "
                "round a switch."
            )
        else:
            return self._damped(result)
        return replace(result, reason=reason)

    def _damped(self, result: TextbookSweep) -> TextbookSweep:
        """A sweep that oscillates, with what heavier damping does."""
        cause, damped = "Oscillation: each update overshoots the one before.", None
        for factor in SHORTER:
            damping = 1 - float(f"{(1 - result.damping) / factor:.1g}")
            again = self._iterated(result.steps, damping)
            cure = f"Damping of up to {damping:g} does not cure it."
            if again.status == "converged":
                cure = f"With damping {damping:g} it converges in {again.iterations} iterations."
                damped = self._result(again)
            if again.status == "unfinished":
                cure = (
                    f"With damping {damping:g} it moves steadily, but has not settled after "
                    f"{again.iterations} iterations."
                )
            if again.status in ("converged", "unfinished"):
                break
        return replace(result, reason=f"{cause} {cure}", damped=damped)

    def _first(self, times: Array) -> Array:
        """The controls from which the sweep starts."""
        strategy, start = self.form.strategy, self.settings.start
        levels = np.tile(strategy.problem.off, (len(times), 1))
        if start is not None:
            a, b = (self.form.levels(times, np.full(levels.shape, v)) for v in (0.0, 1.0))
            levels = (start - a) / nonzero(b - a)  # a share of the range, where the bounds vary
        return np.asarray(np.clip(levels, strategy.lower, strategy.upper))

    def _iterated(self, steps: int, damping: float) -> _Ending:
        grid = Grid(self.form.strategy, steps, self.settings.printed)
        status, count, controls = _iterate(grid, self._first(grid.times), damping, self.settings)
        table = grid.table(controls)
        objective = grid.forward(table)
        grid.backward(table)
        return _Ending(status, count, damping, grid, table, objective)

    def _result(self, ending: _Ending) -> TextbookSweep:
        form, grid, table = self.form, ending.grid, ending.table
        times, sign = grid.times, grid.problem.sign
        parts = (ending.controls, table[:, grid.x], sign * table[:, grid.costates])
        curves = Curves(*(Piecewise.lines(times, each) for each in parts))
        for each in reversed(form.passes):
            curves = each.curves(curves)
        result = TextbookSweep(
            status=ending.status,
            iterations=ending.iterations,
            steps=len(times) - 1,
            damping=ending.damping,
            horizon=float(times[-1]),
            trajectory=curves,
            times=times,
            values=form.levels(times, ending.controls),
        )
        if ending.status != "converged":
            return result
        objective, outcomes = self._replay(ending, curves.controls)
        return replace(
            result,
            objective=sign * ending.objective,
            replayed_objective=sign * objective,
            outcomes=outcomes,
        )

    def _replay(self, ending: _Ending, controls: Piecewise) -> tuple[float, Mapping[str, float]]:
        """The true objective to minimise, and the outcomes."""
        grid, names = ending.grid, self.system.outcomes
        whole = self.form.source is self.system
        totals = replayed(grid.problem, grid.times, ending.controls) if whole else None
        if totals is None:
            totals = np.full(1 + len(names), math.nan)
            with suppress(DivergedError):
                stated = Pipeline(self.system)
                run = replay(stated.problem, stated.forward(controls), SETTLED / 10, quick=True)
                totals = np.append(run.objective, run.outcomes)
        return float(totals[0]), dict(zip(names, totals[1:].tolist(), strict=True))

    def _stiffness(self, ending: _Ending) -> _Stiffness | None:
        """The fastest rate and the steps that it needs, if the sweep's are too few.

        Rates are measured along accurate trajectories: under the sweep's last controls and its
        first, and under those at the upper bounds, which later iterates may approach.
        """
        grid, strategy = ending.grid, ending.grid.strategy
        some = np.unique(np.linspace(0, len(grid.times) - 1, 101).astype(int))
        times, problem = grid.times[some], grid.problem
        measured = [
            each
            for controls in (ending.controls[some], self._first(times))
            for each in _rate(problem, times, controls)
        ]
        # The sweep may never have gone near the upper bounds, so they alone prove nothing.
        if max((rate for rate, *_ in measured), default=0.0) * grid.times[1] <= STABLE:
            return None
        if np.isfinite(strategy.upper).all():
            measured += _rate(problem, times, strategy.upper[None])
        fastest = max(measured, key=lambda each: each[0])
        return _Stiffness(fastest[0], stable_steps(strategy, *fastest))


_Measured: TypeAlias = list[tuple[float, Piecewise, Piecewise]]


def _rate(problem: Problem, times: Array, controls: Array) -> _Measured:
    """The fastest rate under these controls, with them and their states, unless those diverge."""
    if (controls == controls[0]).all():  # the strategies of a study share such schedules
        return problem.kept(_steady_rate, tuple(controls[0].tolist()))
    return _rate_under(problem, Piecewise.lines(times, controls))


def _steady_rate(problem: Problem, levels: tuple[float, ...]) -> _Measured:
    return _rate_under(problem, Piecewise.constant(problem.horizon.max, np.array(levels)))


def _rate_under(problem: Problem, controls: Piecewise) -> _Measured:
    with suppress(DivergedError):
        states = replay(problem, controls, ROUGH / 10, quick=True).states
        return [(fastest_rate(problem, controls, states), controls, states)]
    return []


def _iterate(
    grid: Grid, u: Array, damping: float, settings: SweepSettings
) -> tuple[Status, int, Array]:
    """How the sweep from the controls `u` ends, in which iteration, and with which controls."""
    table, old, ones = grid.table(u), grid.table(u), np.ones(len(u))
    paths = np.r_[grid.x, grid.costates]
    largest = {"controls": np.zeros(u.shape[1]), "paths": np.zeros(len(paths))}

    def settled(kind: str, sizes: Array, changes: Array) -> bool:
        largest[kind] = np.maximum(largest[kind], sizes)
        allowed = settings.tolerance * np.maximum(sizes, VANISHED * largest[kind])
        return bool((changes <= allowed).all())

    earlier, shortest, improved = deque([u], LONGEST_CYCLE + 1), math.inf, 0
    for count in range(1, (settings.iterations or USUAL_ITERATIONS) + 1):
        table, old = old, table
        table[:, grid.u] = u
        if not math.isfinite(grid.forward(table) + table[-1, grid.x].sum()):
            return "diverged", count, u
        if not grid.strategy.free.any():
            return "converged", count, u
        grid.backward(table)
        if not math.isfinite(table[0, grid.costates].sum()):
            return "diverged", count, u
        update = (1 - damping) * (grid.characterised(table) - u)
        u, moves = u + update, ones @ np.abs(update)

        # The states and costates are many. Until the controls settle, only their sizes matter.
        if (still := settled("controls", ones @ np.abs(u), moves)) or count <= LONGEST_CYCLE:
            sizes, changes = ((ones @ np.abs(each))[paths] for each in (table, table - old))
            if settled("paths", sizes, changes) and still:
                return "converged", count, u
        step = moves.sum()
        if step < 0.9 * shortest:
            shortest, improved = step, count
        elif any(np.abs(u - each).sum() < RETURNED * step for each in earlier):
            return "cycling", count, u
        earlier.append(u)
        if not settings.iterations and count - improved >= PATIENCE and _circling(earlier):
            return "cycling", count, u
    return "cycling" if _circling(earlier) else "unfinished", count, u


def _circling(iterates: deque[Array]) -> bool:
    """Whether the updates mostly cancel. Those that add up are only slow."""
    travelled = np.abs(np.diff(np.array(iterates), axis=0)).sum()
    return bool(np.abs(iterates[-1] - iterates[0]).sum() < travelled / 2)
