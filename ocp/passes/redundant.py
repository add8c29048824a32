"""Constraints that restrict nothing are left out of the solve, and checked on its answer.

One that holds with equality whatever the controls do, or that repeats another, has no unique
multiplier. That hides errors from the verifier, and leaves IPOPT a singular program. A few trial
schedules show which constraints seem redundant. The trial need not be right: an optimum that meets
the constraints which were left out is an optimum with them too, and otherwise they are put back.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ocp.numerics.arrays import Array, Mask, nonzero
from ocp.numerics.integrate import DivergedError
from ocp.numerics.piecewise import Piecewise
from ocp.passes.pipeline import RTOL, Pipeline, replay_stated
from ocp.passes.rewriting import with_curves
from ocp.problem.answer import Answer, Curves
from ocp.problem.problem import WIDE, Limits
from ocp.problem.strategy import Strategy, horizons
from ocp.simulation.feasibility import Feasibility
from ocp.simulation.replay import START_RTOL
from ocp.simulation.trajectory import Trajectory
from ocp.system.parts import Selection
from ocp.system.system import System
from ocp.verify.tolerances import Tolerances

# The trials are the least effort, the most, and this many random schedules of so many pieces.
RANDOM_TRIALS = 4
PIECES = 12
# A relative excess that is only the trial's error.
NOISE = 1e-6
# Two constraints are multiples of each other if their correlation is this close to ±1.
COLLINEAR = 1e-12


def without_redundant(
    solve: Callable[[System], Answer], system: System, selection: Selection, tol: float
) -> Answer:
    """The solution of `system`, from `solve` on one with only the constraints that matter."""
    omitted = redundant(system, selection)
    while omitted:
        kept = {name: each for name, each in system.constraints.items() if name not in omitted}
        answer = solve(replace(system, constraints=kept))
        if answer.trajectory is None:
            return solve(system) if answer.status == "diverged" else answer
        try:
            answer = _with_reports(system, answer, tol)
        except DivergedError:
            break
        broken = {name for name, each in answer.constraints.items() if not each.satisfied}
        if not broken or broken - omitted:
            return answer
        omitted -= broken
    return solve(system)


def redundant(system: System, selection: Selection) -> set[str]:
    """The constraints that no trial schedule breaks, and those that another one implies."""
    if not system.constraints:
        return set()
    problem, form = Pipeline(system).problem, Pipeline(system, selection)
    strategy, own = form.strategy, len(system.controls)
    if not (strategy.free.any() or problem.horizon.free):
        return set()
    names = np.array([*problem.terminal.names, *problem.paths.names])
    worst, runs = np.full(len(names), -np.inf), []
    bounded = np.isfinite((strategy.upper - strategy.lower)[:own]).all()
    for schedule in _trials(strategy):
        with suppress(DivergedError):
            runs.append(run := replay_stated(system, form.back(schedule), START_RTOL))
            worst = np.maximum(worst, Feasibility(run).excess)
        if (worst > NOISE).all() and max(len(problem.terminal), len(problem.paths)) == 1:
            return set()
    if len(runs) < RANDOM_TRIALS:
        return set()
    # Without bounds, a limit that no trial came near may be all that gives the problem an optimum.
    held = (worst <= NOISE) & ((bounded and math.isfinite(problem.horizon.max)) | (worst > -NOISE))
    terminal, paths = np.split(held, [len(problem.terminal)])
    sizes = runs[0].terminal_sizes, runs[0].path_sizes
    terminal = _implied(problem.terminal, np.array([e.terminal for e in runs]) / sizes[0], terminal)
    paths = _implied(problem.paths, np.vstack([_path_values(e) for e in runs]) / sizes[1], paths)
    return set(names[np.append(terminal, paths)].tolist()) & system.constraints.keys()


def _trials(strategy: Strategy) -> Iterator[Piecewise]:
    random, ends = np.random.default_rng(0), horizons(strategy)
    low = np.where(
        np.isfinite(strategy.lower), strategy.lower, np.minimum(strategy.upper, 0) - WIDE
    )
    high = np.where(np.isfinite(strategy.upper), strategy.upper, np.maximum(low, 0) + WIDE)
    yield from (Piecewise.constant(ends[-1], each) for each in (low, high))
    for _ in range(RANDOM_TRIALS):
        shares = np.clip(random.uniform(-0.3, 1.3, (PIECES, 1, len(low))), 0, 1)
        shares = np.where(strategy.decisions, random.uniform(size=len(low)), shares)
        yield Piecewise(
            np.linspace(0, random.choice(ends), PIECES + 1), low + (high - low) * shares
        )


def _path_values(run: Trajectory) -> Array:
    times = (np.arange(4 * PIECES) + 0.5) / (4 * PIECES) * run.horizon
    return run.problem.rates(run.states(times), run.controls(times), times[:, None])[2]


def _implied(limits: Limits, values: Array, omitted: Mask) -> Mask:
    """`omitted`, and each constraint whose `values` are a linear function of a kept one's, and
    within its limits wherever that one is. Of two that are the same, the first is kept."""
    omitted, means, spreads = omitted.copy(), values.mean(axis=0), values.std(axis=0)
    scores = (values - means) / nonzero(spreads)
    correlations = scores.T @ scores / len(values)
    for i, j in np.argwhere(np.abs(correlations) > 1 - COLLINEAR)[::-1].tolist():
        if i != j and not omitted[j]:
            slope = correlations[i, j] * spreads[i] / spreads[j]
            reached = means[i] + slope * (np.array([limits.lower[j], limits.upper[j]]) - means[j])
            within = (reached >= limits.lower[i] - NOISE**2) & (
                reached <= limits.upper[i] + NOISE**2
            )
            omitted[i] |= within.all()
    return omitted


def _with_reports(system: System, answer: Answer, tol: float) -> Answer:
    """The answer with all the system's constraints. Those that were left out cost nothing."""
    assert answer.trajectory is not None
    leeway = 2 * Tolerances(max(tol, answer.achieved_tol or tol)).constraints
    reports = Feasibility(replay_stated(system, answer.trajectory.controls, RTOL)).reports(leeway)
    paths = [name for name, each in system.constraints.items() if each.path]
    kept = np.array([name in answer.constraints for name in paths], bool)

    def widened(curves: Curves) -> Curves:
        own = curves.multipliers or Piecewise.constant(curves.states.breaks[-1], np.zeros(0))
        series = own.coefficients @ np.eye(len(kept))[kept]
        return replace(curves, multipliers=Piecewise(own.breaks, series))

    constraints = {
        name: answer.constraints.get(name, replace(reports[name], shadow_price=0.0))
        for name in system.constraints
    }
    answer = replace(answer, constraints=constraints)
    return answer if kept.all() else with_curves(answer, widened)
