"""Local descent from one coarse schedule, and the test of whether two share a basin."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import compress

import numpy as np

from ocp.numerics.arrays import Array, Mask
from ocp.numerics.lbfgsb import lbfgsb
from ocp.solvers.search.grid import EXACT
from ocp.solvers.search.shooting import Penalty, Shot

# Each stage's trust radius, as a share of a control's size, and its iterations. The first steps
# are short, so that the descent does not leap out of the basin in which it starts.
STAGES = ((0.1, 3), (0.15, 3), (0.3, 4), (math.inf, 100))
# Gradient steps that a batch of starts take together. Their trust radius begins as the first
# stage's, and grows by this factor while the merit falls as the gradient predicts.
SHORT_STEPS = 10
WIDER = 1.5
# A descent has converged when this many evaluations in a row gain less than GAIN, relatively.
PATIENCE = 8
GAIN = 3e-5
# It is given up if this many times that gain would not take it to the best merit so far.
HOPE = 100.0
# A constrained descent that is nearly feasible is given up this far behind the best, relatively.
BEHIND = 0.1
# One with pinned variables is given up this far behind, however infeasible.
LOST = 7e-3
# The augmented Lagrangian's updates, each of which makes the penalty stiffer unless the violation
# has fallen by this factor, up to a stiffness beyond which a coarse grid only makes descent slow.
UPDATES = 8
STIFFER = 4.0
STIFFEST = 2e4
# The stiffnesses that follow where decisions alone meet a path constraint, while they may win.
PEAK_STIFFNESSES = (3e2, 3e3, 3e4, 3e5)
# The relative violation at which the updates stop, and the one that still counts as feasible.
MET = 3e-3
FEASIBLE = 1.5e-2
# Where a barrier is looked for, as shares of the way from the worse schedule to the better.
BETWEEN = (0.5, 0.25, 0.1, 0.03)
# A barrier lower than this share of the merit may be the integrator's noise.
NOISE = 3e-5

# A descent has only crept if a gradient step still promises this share of the merit.
STEEP = 1e-2


class _Stop(Exception):
    """Ends L-BFGS-B from inside its objective."""


def first_steps(
    starts: Sequence[Shot], overdue: Callable[[], bool], pinned: Mask | bool = False
) -> list[tuple[Shot, bool]]:
    """Where a few projected gradient steps take each start, and whether it is stationary there.

    The steps have the lengths of Barzilai and Borwein, and leave the horizon and any `pinned`
    variables as they are. Taken for all starts at once they cost little, and on an easy problem
    they bring each close to a minimum.
    """
    shots, shooting, grid = list(starts), starts[0].shooting, starts[0].grid
    v, gradients = np.array([each.v for each in shots]), shooting.gradients(shots)[0]
    metric = np.append(grid.weights[:-1], np.inf) if grid.free_horizon else grid.weights
    lengths = 1 / np.array([each.size for each in shots])
    radii, stationary = np.full(len(shots), STAGES[0][0]), np.zeros(len(shots), bool)
    for _ in range(SHORT_STEPS):
        radius = np.where(pinned, 0.0, radii[:, None])
        steps = np.clip(-lengths[:, None] * gradients / metric, -radius, radius)
        steps = np.clip(v + steps, *grid.bounds) - v
        predicted = -(gradients * steps).sum(axis=1)
        stationary |= predicted < GAIN * np.array([each.size for each in shots])
        moving = np.flatnonzero(~stationary)
        if not len(moving) or overdue():
            break
        trials = shooting.each(grid, (v + steps)[moving], [shots[k].penalty for k in moving])
        gains = np.array([shots[k].merit for k in moving]) - [each.merit for each in trials]
        longest = np.abs(steps[moving]).max(axis=1)
        good = np.maximum(radii[moving], WIDER * longest)
        kept = [gains > predicted[moving] / 2, gains > 0]
        radii[moving] = np.select(kept, [good, radii[moving]], longest / 4)
        if len(moved := moving[gains > 0]):
            trials = list(compress(trials, gains > 0))
            new, taken = shooting.gradients(trials)[0], steps[moved]
            curvature = (taken * (new - gradients[moved])).sum(axis=1)
            spectral = (taken**2 @ grid.weights) / np.where(curvature > 0, curvature, 1.0)
            lengths[moved] = np.where(curvature > 0, spectral, 4 * lengths[moved])
            v[moved], gradients[moved] = v[moved] + taken, new
            for k, trial in zip(moved, trials, strict=True):
                shots[k] = trial
    stationary &= (np.abs(steps).max(axis=1) < radii / 2) & (not grid.free_horizon)
    return list(zip(shots, stationary.tolist(), strict=True))


def descend(
    shot: Shot,
    stop: Callable[[Shot], bool],
    *,
    near: bool = False,
    record: float = math.inf,
    pinned: Mask | bool = False,
) -> Shot:
    """The local minimum below `shot`, or the first schedule on the way at which `stop` is true.

    A start that is `near` its minimum needs no short first steps. A descent that is too slow
    ever to reach the `record`, the best merit so far, ends early. `pinned` variables stay as they
    are until the constraints are nearly met.
    """
    if shot.grid.free_horizon and not near:
        # Until the controls have done their part, a shorter horizon is the easy way downhill.
        shot = _minimise(shot, np.append(np.full(len(shot.v) - 1, np.inf), 0.0), 20, stop, record)
    for radius, iterations in STAGES[-1 if near else 0 :]:
        shot = _minimise(shot, np.where(pinned, 0.0, radius), iterations, stop, record)
    roughness, (radius, iterations) = shot.grid.roughness, STAGES[-1]

    def minimum(under: Penalty) -> Shot:
        reach = np.where(pinned & (shot.violation > 3 * FEASIBLE), 0.0, radius)
        return _minimise(_under(shot, under), reach, iterations, stop, record)

    # A multiplier for each piece holds a constraint only on average there. That lets a narrow
    # peak through, and decisions make such peaks.
    for stiffness in PEAK_STIFFNESSES if not len(shot.grid.varying) else ():
        behind = shot.merit > record + EXACT * BEHIND * shot.size
        if behind or not shot.multipliers[1].any() or stop(shot):
            break
        if stiffness > shot.penalty.stiffness:
            shot = minimum(Penalty(shot.penalty.unit, stiffness, *shot.multipliers))
    for _ in range(UPDATES if shot.shooting.problem.constrained else 0):
        behind = shot.merit > record + roughness * BEHIND * shot.size
        # Meeting the constraints only raises the merit, and a choice of pauses is one of many.
        lost = np.any(pinned) and shot.merit > record + LOST * shot.size
        if lost or shot.violation < (3 * FEASIBLE if behind else roughness * MET) or stop(shot):
            break
        before, (terminal, paths) = shot, shot.multipliers
        shot = minimum(updated := replace(shot.penalty, terminal=terminal, paths=paths))
        if shot.violation > before.violation / STIFFER:
            stiffness = min(STIFFER * updated.stiffness, max(STIFFEST, updated.stiffness))
            shot = minimum(replace(updated, stiffness=stiffness))
    if shot.objective - shot.merit > roughness * FEASIBLE * shot.size and shot.violation < FEASIBLE:
        # The updates inflate the price of a flat cost, so that a little slack earns a false gain.
        again = minimum(replace(shot.penalty, terminal=0 * shot.penalty.terminal))
        return again if again.violation < roughness * MET else shot
    return shot


def on_finer_grid(shot: Shot) -> Shot:
    """The same schedule, with more freedom where it varies."""
    grid = shot.grid.refined(shot.v, shot.penalty.paths)
    parents = np.searchsorted(shot.grid.breaks, grid.middles) - 1
    v = (
        grid.gather(shot.v[shot.grid.index[parents]] * grid.widths[:, None], 0.0, 0.0)
        / grid.weights
    )
    v[grid.decisions.start :] = shot.v[shot.grid.decisions.start :]
    v = np.clip(v, *grid.bounds)
    finer = shot.shooting(grid, v, replace(shot.penalty, paths=shot.penalty.paths[parents]))
    return finer if math.isfinite(finer.merit) else shot


def _under(shot: Shot, penalty: Penalty) -> Shot:
    again = shot.shooting(shot.grid, shot.v, penalty)
    return again if math.isfinite(again.merit) else shot


def _minimise(
    first: Shot, radius: float | Array, iterations: int, stop: Callable[[Shot], bool], record: float
) -> Shot:
    """L-BFGS-B within `radius` of `first`. It works in the L² norm of the controls."""
    if stop(first):
        return first
    grid, size, best = first.grid, first.size, first
    scale, merits = grid.norm, [math.inf] * PATIENCE
    start = first.v * scale

    def evaluate(w: Array) -> tuple[float, Array]:
        nonlocal best
        same = w.tobytes() == start.tobytes()
        this = first if same else first.shooting(grid, w / scale, first.penalty)
        if this.merit < best.merit:
            best = this
            if stop(best):
                raise _Stop
        merits.append(best.merit)
        gain = merits[-1 - PATIENCE] - best.merit
        if (
            gain < max(grid.roughness * GAIN * best.size, (best.merit - record) / HOPE)
            and this is best
        ):
            raise _Stop
        if not math.isfinite(this.merit):  # a high plateau makes the line search step back
            return best.merit / size + 1.0, np.zeros(len(w))
        return this.merit / size, this.gradient / (scale * size)

    box = np.clip([first.v - radius, first.v + radius], *grid.bounds) * scale
    options = {"maxcor": 15, "ftol": 1e-9, "gtol": 1e-7, "maxiter": iterations, "maxls": 12}
    with suppress(_Stop):
        lbfgsb(evaluate, start, box[0], box[1], **options)
    return best


def distance(one: Shot, other: Shot) -> float:
    """How far apart two schedules on one grid are, as a share of the effort in them."""
    count, (a, b) = one.grid.decisions.stop, (one.weighted, other.weighted)
    change = a - b
    apart = math.sqrt(change @ change) / (math.sqrt(max(a @ a, b @ b)) + 1e-2)
    return apart + (abs(one.v.item(-1) - other.v.item(-1)) if len(one.v) > count else 0.0)


def leads_to(worse: Shot, better: Shot) -> bool:
    """Whether the straight line from one schedule to the other never climbs above its start."""
    shooting, grid, penalty = better.shooting, better.grid, better.penalty
    height = _under(worse, penalty).merit if shooting.problem.constrained else worse.merit
    height = max(height, better.merit) + NOISE * better.size
    line = worse.v + np.outer(BETWEEN, better.v - worse.v)
    # A barrier mostly shows at the first point.
    parts = (shooting.each(grid, v, [penalty] * len(v)) for v in (line[:1], line[1:]))
    return all(each.merit <= height for shots in parts for each in shots)


def is_steep(shot: Shot) -> bool:
    """Whether a gradient step still promises much, so that `shot` is no minimum."""
    gradient, grid = shot.gradient / shot.size, shot.grid
    step = np.clip(shot.v - gradient / grid.weights, *grid.bounds) - shot.v
    return bool(-gradient @ step > STEEP)
