"""The optimum of the transcription on one mesh, its free times included."""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np

from ocp.numerics.arrays import Array
from ocp.numerics.ipopt import PrimalDual, centred
from ocp.numerics.mesh import Mesh
from ocp.problem.strategy import Strategy
from ocp.solvers.collocation.jumps import Obstacles
from ocp.solvers.collocation.transcription import OBJECTIVE_SIZE, Transcription, Trust
from ocp.solvers.task import Task
from ocp.verify.candidate import Candidate
from ocp.verify.paths import multiplier_masses
from ocp.verify.tolerances import Tolerances

# The barrier keeps each variable off its bounds, and over thousands of them that adds up.
LOOSEST_NLP = 1e-9
# IPOPT ends with a barrier of a tenth of its tolerance, which then costs a tenth of this share.
BARRIER_SHARE = 0.3
# With a looser tolerance than this, the barrier would hide which bounds are active.
LOOSEST_SMOOTH = 1e-6
# For an answer more accurate than this, the barrier's share leaves nothing to loosen.
ROUGH_TOL = 1e-7
# A path constraint is loosened by as much as gains this share of the tolerance, so that IPOPT has
# an interior even where the constraints leave none, as with m >= 1 and final(m) == 1.
LOOSENING = 0.02
# A terminal limit is tightened by this many times the last drift, up to this share of its size.
MARGIN = 10.0
WIDEST = 1e-2
# Solves on one mesh while controls, switches or the horizon stop at the trust region's edge.
MAX_MOVES = 8
# IPOPT's iterations from another method's optimum. It needs more only if it is leaving that.
CONFIRMING = 12
# An arc that is still shrinking at this share of the horizon is not there.
COLLAPSED = 1e-5


def collocate(task: Task, mesh: Mesh, guess: Candidate, trust: Trust, tol: float) -> Candidate:
    """The optimum from `guess`, solved again for as long as the trust region holds it back."""
    strategy, obstacles = task.strategy, Obstacles(task.strategy)
    candidate = _solve(task, mesh, guess, trust, tol)
    trust = replace(trust, barrier=min(trust.barrier, Trust.barrier), stretch=False)
    for _ in range(MAX_MOVES):
        if candidate.failure:
            break
        guess = obstacles.passed(guess, candidate)
        mesh = _without_collapsed_arcs(guess.mesh) if candidate.limited else guess.mesh
        mesh = _aligned(strategy, mesh, guess, candidate.limited)
        if mesh is candidate.mesh and (
            not candidate.limited or candidate.iterations > trust.iterations
        ):
            break
        further = _solve(task, mesh, guess, trust, tol)
        if further.failure and mesh is candidate.mesh:
            break
        candidate = replace(further, iterations=candidate.iterations + further.iterations)
    return candidate


def confirmed(task: Task, answer: Candidate, tol: float) -> Candidate:
    """IPOPT's optimum of the program that another method has solved.

    If IPOPT finds `answer` optimal as it stands, its trajectory is returned unchanged.
    """
    transcription = Transcription(task.strategy, answer.mesh, answer, Trust())
    # The objective's error is of second order in the gradient's. So small a barrier moves nothing.
    options = {"tol": 1e-2 * math.sqrt(tol), "mu_init": 1e-5 * tol, "max_iter": CONFIRMING}
    point = task.ipopt(transcription.program, transcription.point(), options, task.overdue)
    if point.converged and not point.iterations:
        return replace(answer, solver="IPOPT", iterations=0, tolerance=point.tolerance)
    return transcription.read(point)


def transcribed(
    strategy: Strategy, mesh: Mesh, guess: Candidate, trust: Trust, tol: float
) -> Transcription:
    """The program that `collocate` solves first."""
    leeway, margin = _leeway(guess, tol), _margin(guess, trust, tol)
    return Transcription(strategy, mesh, guess.stretched(mesh.horizon), trust, leeway, margin)


def _solve(task: Task, mesh: Mesh, guess: Candidate, trust: Trust, tol: float) -> Candidate:
    strategy = task.strategy
    transcription = transcribed(strategy, mesh, guess, trust, tol)
    program, start = transcription.program, transcription.point()
    if isinstance(start, PrimalDual):
        start = centred(program, start, trust.barrier)
    tolerance = _tolerance(strategy, mesh, guess, tol)
    options = {"mu_init": trust.barrier, "tol": tolerance, "max_iter": trust.iterations}
    return transcription.read(task.ipopt(program, start, options, task.overdue))


def _tolerance(strategy: Strategy, mesh: Mesh, guess: Candidate, tol: float) -> float:
    """IPOPT's tolerance, which is looser for a rough answer that needs no arcs or prices.

    On a nearly flat objective, IPOPT would otherwise wander long after its gains have stopped.
    """
    tight = max(min(tol / 100, LOOSEST_NLP), 1e-12)
    run, problem = guess.trajectory, strategy.problem
    near = (problem.terminal.excess(run.terminal) > -WIDEST * run.terminal_sizes).any()
    if tol < ROUGH_TOL or near or len(problem.paths) or (strategy.free & ~strategy.regular).any():
        return tight
    bounds = len(mesh.times) * max(int(strategy.free.sum()), 1)
    return float(np.clip(BARRIER_SHARE * tol * OBJECTIVE_SIZE / bounds, tight, LOOSEST_SMOOTH))


def _leeway(guess: Candidate, tol: float) -> Array:
    """How far each path constraint may be exceeded, relatively."""
    prices = np.abs(multiplier_masses(guess)).sum(axis=0)
    affordable = LOOSENING * tol / np.maximum(prices, 1e-9)
    return np.asarray(np.minimum(affordable, Tolerances(tol).constraints / 5))


def _margin(guess: Candidate, trust: Trust, tol: float) -> Array:
    """How far inside each terminal limit to aim, so that a replay which drifts still meets it.

    Beyond a threshold, a final state magnifies every error, but a margin then costs very little.
    """
    run, limits = guess.trajectory, guess.trajectory.problem.terminal
    prices = np.abs(guess.multipliers.terminal) * run.terminal_sizes / run.objective_size
    affordable = LOOSENING * tol / np.maximum(prices, 1e-30)
    needed = MARGIN * trust.drift * (trust.drift > Tolerances(tol).constraints / MARGIN)
    return np.where(
        limits.lower < limits.upper, np.minimum(np.minimum(needed, affordable), WIDEST), 0.0
    )


def _without_collapsed_arcs(mesh: Mesh) -> Mesh:
    edges = np.concatenate([[0], mesh.switches, [len(mesh)]])
    kept = np.ones(len(mesh) + 1, bool)
    for first, last in pairwise(edges):
        if mesh.breaks[last] - mesh.breaks[first] < COLLAPSED * mesh.horizon:
            kept[first + 1 : last + 1] = False
            kept[first] &= last < len(mesh)
    kept[[0, -1]] = True
    return mesh if kept.all() else mesh.with_breaks(mesh.breaks[kept])


def _aligned(strategy: Strategy, mesh: Mesh, guess: Candidate, limited: bool) -> Mesh:
    """After the horizon or a switch has moved, the mesh with its breaks back on the stops."""
    end, horizon, controls = mesh.horizon, strategy.problem.horizon, guess.trajectory.controls
    if not (horizon.free or strategy.problem.pulses) or not len(stops := strategy.stops(controls)):
        return mesh
    if horizon.free and limited and end - stops[-1] < 0.02 * np.diff(stops, prepend=0.0)[-1]:
        # The horizon has shrunk to the last breakpoint, so let it pass.
        end = max(stops[-1] * (1 - 1e-6), horizon.min)
        mesh = mesh.with_breaks(np.append(mesh.breaks[mesh.breaks < end * (1 - 1e-4)], end))
        return mesh.through(stops[stops < end], np.zeros(0))
    if np.abs(mesh.breaks[mesh.nearest(stops)] - stops).max() < 2e-10 * end:
        return mesh
    return mesh.through(stops, np.zeros(0))
