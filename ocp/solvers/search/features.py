"""Where the states of a coarse schedule go: what tells starts apart, and how many waves it has.

What a few constant schedules show of a problem: its stiffness, and the sizes of things.

Problems in which full effort sends a population down by many orders, from which it may return.

Their best schedules can lie beside a cliff, where the infection comes back, and L-BFGS-B only
creeps along that. The search then leaves the descent to differential dynamic programming.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ocp.numerics.arrays import Array, nonzero, positive
from ocp.numerics.integrate import DivergedError
from ocp.numerics.mesh import Mesh
from ocp.numerics.runge_kutta import dormand_prince, rosenbrock
from ocp.problem.strategy import Strategy, horizons
from ocp.simulation.replay import ROUGH, replay
from ocp.simulation.troughs import population_floors
from ocp.solvers.ddp.steps import applies
from ocp.solvers.search.grid import Grid
from ocp.solvers.search.schedules import Schedules
from ocp.solvers.search.shooting import Penalty, Shooting, Shot

# A wave rises and falls by at least this much in its logarithm. No more than so many count.
WAVE = 0.3
MOST_WAVES = 8
# The ends of the windows in which trajectories are compared, as shares of the horizon.
SHARES = np.array([0.02, 0.05, *np.linspace(0.1, 1, 19)])


def waves(shot: Shot) -> int:
    """How often a state turns from rising to falling, for the one that does so most."""
    assert shot.steps is not None
    x = np.abs(shot.steps.values[shot.steps.lengths > 0, : shot.shooting.problem.states])
    changes = np.diff(np.log(x + 1e-12 * x.max(axis=0) + 1e-300), axis=0).T
    # A run is a stretch in which one state only rises or only falls.
    turns = np.ones(changes.shape, bool)
    turns[:, 1:] = (changes[:, 1:] > 0) != (changes[:, :-1] > 0)
    runs = np.add.reduceat(changes.ravel(), np.flatnonzero(turns))
    large = np.abs(runs) > WAVE
    rising, states = runs[large] > 0, turns.nonzero()[0][large]
    peaks = rising[:-1] & ~rising[1:] & (states[:-1] == states[1:])
    return min(int(np.bincount(states[1:][peaks]).max(initial=1)), MOST_WAVES)


def features_of(shots: Sequence[Shot]) -> Array:
    """Where each schedule on one grid goes: (schedules, windows of time, components).

    The components are the states' means, which show each outbreak; their logarithms, which show
    the troughs between; the controls; and the horizon.
    """
    grid, n = shots[0].grid, shots[0].shooting.problem.states
    steps = [each.steps for each in shots if each.steps]
    # A window is a run of the grid's pieces, and has at least one.
    ends = np.unique(grid.middles.searchsorted(SHARES).clip(1))
    x = np.concatenate([each.values for each in steps])[:, :n]
    after, lasts = np.roll(x, -1, axis=0), np.cumsum([len(each.times) for each in steps]) - 1
    after[lasts] = [each.last[:n] for each in steps]
    areas = (x + after) * np.concatenate([each.lengths for each in steps])[:, None] / 2
    times = np.concatenate([each.times + 2 * k for k, each in enumerate(steps)])
    firsts = np.append(0, ends[:-1])
    starts = times.searchsorted(2 * np.arange(len(steps))[:, None] + grid.breaks[firsts])
    totals = np.add.reduceat(areas, starts.ravel()).reshape(*starts.shape, n)
    means = totals / (grid.breaks[ends] - grid.breaks[firsts])[:, None]
    sizes = np.abs(means)
    logarithms = np.log(sizes + 1e-30 * sizes.max(axis=1, keepdims=True) + 1e-300)
    u, z, horizon = grid.values(np.array([each.v for each in shots]))
    fixed = np.column_stack([z[:, grid.decided], np.log(horizon)])[:, None].repeat(
        len(ends), axis=1
    )
    return np.concatenate([means, logarithms, u[:, ends - 1], fixed], axis=-1)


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


# A trough is deep if a state falls to this share of its earlier peak.
DEEP = 1e-12
# A descent has only crept if a gradient step still promises this share of the merit.
STEEP = 1e-2
# The logits of the constant efforts that are tried first, for one control after another.
LOGITS = np.array([7.0, 4.5, 2.2, 1.0, 0.0, -1.0, -3.0])
# The pattern search's first and last steps in a logit, and the most that it takes.
FIRST_STEP, LAST_STEP, MOST_STEPS = 1.5, 0.02, 15


def has_trough(shooting: Shooting, schedules: Schedules, penalty: Penalty) -> bool:
    """Whether full effort leads into a deep trough, on a problem that DDP can finish."""
    grid = schedules.grid
    if not applies(grid.strategy, Mesh.of(grid.breaks, 1)):
        return False
    steps = shooting(grid, schedules.steady(np.ones((1, len(grid.varying))))[0], penalty).steps
    x = steps.values[:, : shooting.problem.states] if steps else np.zeros(1)
    return bool(((x >= 0) & (x < DEEP * np.maximum.accumulate(x))).any())


def is_steep(shot: Shot) -> bool:
    gradient, grid = shot.gradient / shot.size, shot.grid
    step = np.clip(shot.v - gradient / grid.weights, *grid.bounds) - shot.v
    return bool(-gradient @ step > STEEP)


def steady_starts(shooting: Shooting, schedules: Schedules, penalty: Penalty, work: float) -> Array:
    """The best constant effort that about so much `work` finds, and all but full effort.

    The first goes no deeper into a trough than it must, and the second holds every infection
    down. The pattern search is in each effort's logit, since what matters may be how little of a
    flow is left.
    """
    from scipy.special import expit

    axes, allowed = np.eye(len(schedules.grid.varying)), shooting.work + work

    def best_of(trials: Array) -> tuple[Shot, Array]:
        v = schedules.steady(expit(trials))
        shots = shooting.each(schedules.grid, v, [penalty] * len(v))
        k = int(np.argmin([each.merit for each in shots]))
        return shots[k], trials[k]

    logits, step = np.full(len(axes), LOGITS[0]), FIRST_STEP
    for axis in axes:
        best, logits = best_of(np.where(axis, LOGITS[:, None], logits))
    for _ in range(MOST_STEPS):
        if step < LAST_STEP or shooting.work > allowed:
            break
        trial, moved = best_of(logits + step * np.vstack([axes, -axes]))
        if trial.merit < best.merit - 1e-3 * best.size:
            best, logits = trial, moved
        else:
            step /= 3
    return np.vstack([best.v, schedules.steady(expit(np.full((1, len(axes)), LOGITS[0])))])
