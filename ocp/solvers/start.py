"""Starting points: true trajectories of the model, improved by sweeps from several guesses."""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from ocp.solvers.descent import Grid, Pass, deepen, descend
from ocp.solvers.integrate import DivergedError
from ocp.solvers.penalty import Penalty
from ocp.solvers.piecewise import Array, Piecewise
from ocp.solvers.problem import Strategy
from ocp.solvers.replay import ROUGH

# Straight pieces of the first controls: enough to tell one kind of policy from another.
PIECES = 6
# The relative gain at which a start is close enough for Newton's method on most problems.
GAIN = 1e-3
PASSES = 25
# Controls this close, as a root mean square share of their range, are in the same valley.
SAME = 0.1
# A start that is this much worse than the best, relatively, after descending is a poorer valley.
HOPELESS = 0.05
# Penalty weights, in turn: a mild one finds the valley, a stiff one nears the constraints.
WEIGHTS = (30.0, 1000.0)


def _shapes(strategy: Strategy, end: float) -> list[Piecewise]:
    """Controls to start from: constant at each end of the range, off, and in the middle.

    Unless the problem is of the plain kind, acting early and acting late are tried too.
    """
    problem, lower, upper = strategy.problem, strategy.lower, strategy.upper
    off = np.clip(problem.off, lower, upper)
    reach = np.where(np.isfinite(upper - lower), np.inf, _reach(strategy, off, end))
    low = np.where(np.isfinite(lower), lower, off - reach)
    high = np.where(np.isfinite(upper), upper, off + reach)
    levels = [high, off, low, (low + high) / 2]
    lines = [(u, u) for k, u in enumerate(levels) if not any((u == o).all() for o in levels[:k])]
    if problem.constrained or strategy.linear.any() or np.isfinite(reach).any():
        lines += [(high, low), (low, high)]
    return [Piecewise.lines(np.array([0.0, end]), np.array(line)) for line in lines]


def _reach(strategy: Strategy, off: Array, end: float) -> Array:
    """A scale for unbounded controls: what the costates without control ask for, or else 1."""
    reach = np.maximum(np.abs(off), 1.0)
    if np.isinf(strategy.upper - strategy.lower).any():
        with suppress(DivergedError):
            asked = _passes(strategy, [Piecewise.constant(end, off)])[0].update()
            # An unstable model asks for absurd amounts.
            reach = np.where((asked > 0) & (asked < 1e6 * reach), asked, reach)
    return reach


def _horizons(strategy: Strategy) -> list[float]:
    """The horizon or, where it is free, a short, a middling and the longest one."""
    horizon = strategy.problem.horizon
    if not horizon.free:
        return [horizon.max]
    longest = horizon.max if math.isfinite(horizon.max) else max(100 * horizon.min, 100.0)
    shortest = max(horizon.min, 1e-3 * longest)
    return [longest * (shortest / longest) ** power for power in (0.4, 0.8, 0.0)]


def distance(strategy: Strategy, one: Piecewise, other: Piecewise) -> float:
    """How far apart two schedules are: in the control, or the horizon, that differs most."""
    shares = (np.arange(48) + 0.5) / 48
    a, b = one(shares * one.breaks[-1]), other(shares * other.breaks[-1])
    sizes = strategy.sizes(np.maximum(np.abs(a), np.abs(b)).max(axis=0))
    apart = np.sqrt((((a - b) / sizes) ** 2).mean(axis=0)).max(initial=0.0)
    return float(max(apart, abs(math.log(one.breaks[-1] / other.breaks[-1]))))


def _passes(strategy: Strategy, schedules: list[Piecewise]) -> list[Pass]:
    """A pass under each schedule that the equations survive, with no penalty yet."""
    problem, found, failure = strategy.problem, [], None
    none = Penalty(np.zeros(len(problem.targets)), np.zeros(len(problem.paths)))
    for schedule in schedules:
        grid = Grid.under(strategy, schedule, PIECES)
        try:
            found.append(Pass(grid, grid.fit(schedule), ROUGH, none))
        except DivergedError as error:
            failure = failure or error
    if not found and failure:
        raise failure
    return found


def starts(strategy: Strategy, given: Piecewise | None = None) -> list[Pass]:
    """A start in each promising valley that descents from constant controls find, best first."""
    schedules = [each for end in _horizons(strategy) for each in _shapes(strategy, end)]
    firsts = _passes(strategy, schedules + ([] if given is None else [given]))
    penalties = [firsts[0].penalty]
    if strategy.problem.constrained:
        size = float(np.median([each.size for each in firsts]))
        typical = sorted(firsts, key=lambda each: each.course.magnitudes.sum())[len(firsts) // 2]
        penalties = [Penalty.scaled(typical.course, size, weight) for weight in WEIGHTS]
    for penalty in penalties:
        firsts = _valleys(firsts, penalty)
    firsts = [
        each for k, each in enumerate(firsts) if not any(_same_valley(o, each) for o in firsts[:k])
    ]
    best = firsts[0]
    free = strategy.problem.horizon.free
    margin = math.inf if free else HOPELESS * best.size
    return [
        each
        for each in firsts
        if each.objective - each.gap.sum() * each.size <= best.objective + margin
    ]


def _same_valley(better: Pass, other: Pass) -> bool:
    """Whether no ridge lies between two starts, as when they differ in a control of no weight."""
    if better.course.horizon != other.course.horizon:
        return False
    try:
        grid = max(better.grid, other.grid, key=lambda each: len(each.times))
        values = (grid.fit(better.course.controls) + grid.fit(other.course.controls)) / 2
        middle = Pass(grid, values, better.rtol, better.penalty, better.candidate)
    except DivergedError:
        return False
    ridge = middle.objective - (better.objective + other.objective) / 2
    return ridge < 3 * better.rtol * better.size


def _valleys(firsts: list[Pass], penalty: Penalty) -> list[Pass]:
    """Where the descents from `firsts` end. One that nears an earlier end stops there."""
    strategy, found = firsts[0].grid.strategy, []

    def known(this: Pass) -> bool:
        return any(
            distance(strategy, this.course.controls, other.course.controls) < SAME
            and other.objective <= this.objective + GAIN * other.size
            for other in found
        )

    failure = None
    for first in sorted(firsts, key=lambda each: each.objective):
        try:
            if first.penalty is not penalty:
                first = Pass(first.grid, first.values, first.rtol, penalty)
            if not known(last := descend(first, gain=GAIN, passes=PASSES, arrived=known)):
                here = last.course.controls
                found = [o for o in found if distance(strategy, here, o.course.controls) >= SAME]
                found.append(last)
        except DivergedError as error:
            failure = error
    if not found and failure:
        raise failure
    return sorted(found, key=lambda each: each.objective)


def closer(start: Pass, depth: int) -> Pass:
    """The start brought nearer to its optimum: thirty times nearer for each step of `depth`."""
    with suppress(DivergedError):
        return deepen(start, gain=GAIN / 30**depth, levels=3 + depth, passes=PASSES, pieces=150)
    return start
