"""Setting up a search from a few constant schedules: its integrator, its sizes and its grid."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ocp.numerics.arrays import Array, nonzero, positive
from ocp.numerics.integrate import DivergedError
from ocp.numerics.runge_kutta import dormand_prince, rosenbrock
from ocp.problem.strategy import Strategy, horizons
from ocp.simulation.replay import ROUGH, replay
from ocp.simulation.troughs import population_floors
from ocp.solvers.search.grid import Grid
from ocp.solvers.search.shooting import Penalty, Shooting, Shot

# Integrals, and states that are not populations, keep their relative accuracy down to this share
# of their least peak in the trials.
FLOOR = 1e-2
# Explicit steps in one simulation above which the implicit method is tried too.
STIFF_STEPS = 500
# Steps that a trial simulation may take, and how many times as many the search's may.
TRIAL_STEPS = 20_000
STEP_ALLOWANCE = 10
# The magnitudes that are tried for an unbounded control. Its size is the first that changes the
# objective or a terminal constraint by this share.
MAGNITUDES = 10.0 ** np.arange(-6, 9)
EFFECT = 0.5


def prepare(strategy: Strategy) -> tuple[Shooting, Grid]:
    """A simulator that suits the strategy, and the first grid."""
    problem = strategy.problem
    shallow = 1e-8 * positive(np.abs(problem.initial))
    unknown = np.full(len(problem.compiled.used_integrals), np.inf)
    floors = np.append(population_floors(problem, shallow), unknown)
    sizes = nonzero(problem.terminal.stated), nonzero(problem.paths.stated)
    shooting = Shooting(problem, dormand_prince, floors, *sizes, most=10 * STIFF_STEPS)
    grid = Grid.first(strategy, strategy.sizes(np.zeros(len(problem.off))))
    grid = replace(grid, sizes=_control_sizes(shooting, grid))

    trials = _trials(shooting, grid)
    if _most_steps(trials) > STIFF_STEPS + len(grid.widths) + len(problem.pulses):
        implicit = replace(shooting, method=rosenbrock, most=TRIAL_STEPS, work=0.0)
        others = _trials(implicit, grid)
        if (-len(_finite(others)), implicit.work) < (-len(_finite(trials)), shooting.work):
            shooting, trials = implicit, others
    trials = _finite(trials)
    if not trials:
        shooting.floors = np.append(shallow, unknown)
        return shooting, grid

    runs = (np.vstack([each.steps.values, each.steps.last]) for each in trials if each.steps)
    peaks = np.array([np.abs(values[:, :-1]).max(axis=0) for values in runs])
    least = np.where(peaks > 0, peaks, np.inf).min(axis=0)
    measured = np.isfinite(least)
    measured[: problem.states] &= floors[: problem.states] == shallow
    shooting.floors = np.where(measured, FLOOR * least, floors)
    shooting.most = STEP_ALLOWANCE * _most_steps(trials) + STIFF_STEPS
    if problem.constrained:
        with suppress(DivergedError):
            typical = replay(problem, grid.controls(trials[0].v), ROUGH)
            shooting.terminal_sizes, shooting.path_sizes = (
                typical.terminal_sizes,
                typical.path_sizes,
            )
            missed = np.median([np.abs(each.totals[1:]) for each in trials], axis=0)
            smaller = (
                (problem.terminal.stated == 0) & (missed > 0) & (missed < typical.terminal_sizes)
            )
            shooting.terminal_sizes = np.where(smaller, missed, typical.terminal_sizes)
    return shooting, grid.following([each.states for each in trials])


def _constants(shooting: Shooting, grid: Grid, levels: ArrayLike) -> list[Shot]:
    """A simulation under each row of constant controls."""
    ends = horizons(grid.strategy)
    v = grid.constant(np.array(levels, float), ends[len(ends) // 2])
    unpenalised = Penalty.first(grid, 1.0, 1e-100)
    return shooting.each(grid, np.clip(v, *grid.bounds), [unpenalised] * len(v))


def _trials(shooting: Shooting, grid: Grid) -> list[Shot]:
    """Some effort, none, and the most in each direction."""
    low = np.maximum(grid.strategy.lower, grid.off - grid.sizes)
    high = np.minimum(grid.strategy.upper, grid.off + grid.sizes)
    levels = [0.7 * grid.off + 0.3 * high, grid.off, high, low]
    return _constants(shooting, grid, list(dict.fromkeys(map(tuple, levels))))


def _finite(shots: list[Shot]) -> list[Shot]:
    return [each for each in shots if each.steps]


def _most_steps(shots: list[Shot]) -> int:
    return max(len(each.steps.times) if each.steps else TRIAL_STEPS for each in shots)


def _control_sizes(shooting: Shooting, grid: Grid) -> Array:
    """Each control's range or, where that is unbounded, the least effort that matters."""
    strategy, sizes = grid.strategy, grid.sizes.copy()
    unbounded = np.flatnonzero(np.isinf(strategy.upper - strategy.lower))
    if not len(unbounded):
        return sizes
    shot = _constants(shooting, grid, [grid.off])[0]
    idle, scales = (
        shot.totals,
        np.append(shot.scale or abs(shot.objective), np.abs(shot.totals[1:])),
    )
    for i in unbounded.tolist():
        direction = np.eye(len(sizes))[i] * (1 if np.isinf(strategy.upper[i]) else -1)
        for size in MAGNITUDES:
            both = _constants(shooting, grid, [grid.off + s * size * direction for s in (1, -1)])
            totals = [each.totals for each in both]
            changed = (np.abs(totals - idle) > EFFECT * scales) & (scales != 0)
            if np.where(np.isfinite(idle), changed, np.isfinite(totals)).any():
                sizes[i] = size
                break
    return sizes
