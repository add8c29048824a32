"""What a run solves next: the form of the controls, the mesh, the guess and the trust region."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ocp.numerics.ipopt import MOST_ITERATIONS
from ocp.numerics.mesh import Mesh
from ocp.solvers.collocation.adaptation import (
    adapted,
    confirming,
    first_mesh,
    held_jumps,
    nodal_mesh,
)
from ocp.solvers.collocation.jumps import released
from ocp.solvers.collocation.structure import with_arcs, with_needles
from ocp.solvers.collocation.transcription import OBJECTIVE_SIZE, Trust
from ocp.solvers.collocation.variables import DEGREE_DROP
from ocp.solvers.ddp.steps import has_trough
from ocp.solvers.runs import Attempt, Run
from ocp.solvers.task import Task
from ocp.verify.candidate import Candidate
from ocp.verify.estimate import ErrorEstimate
from ocp.verify.tolerances import LOOSEST

# The accuracy that is enough to tell optima apart and to rank strategies.
ROUGH = 1e-4
# The accuracies that are verified in turn, on the way to the tolerance.
LEVELS = (ROUGH, 1e-6, 1e-8)
# After each failure, a first mesh has this many times the intervals, and a control may move only
# this share of its size, divided by the failures, in one solve.
FINER = 1.5
RADIUS = 0.25
# IPOPT's first barrier costs this share of the guess's error. A larger one leaves the basin, and
# below the least one IPOPT takes very many iterations to move a control off a bound.
BARRIER_SHARE = 0.1
LEAST_BARRIER = 1e-8


@dataclass(frozen=True, eq=False)
class Plan:
    """One round. It `halves` every degenerate interval of the last answer, or not."""

    attempt: Attempt
    mesh: Mesh
    guess: Candidate
    halves: bool


def level(run: Run, tol: float) -> float:
    """The loosest accuracy that the run has yet to verify, or 0 once it has verified `tol`."""
    return next((each for each in (*LEVELS, tol) if each >= tol and not run.best.meets(each)), 0.0)


def plan(task: Task, run: Run, goal: float) -> Plan | None:
    """The next round toward the accuracy `goal`, or None if the run needs no more.

    An attempt that is under way goes on. Otherwise a fast form is tried, once at each level, and
    aims straight at the goal. Failing that, the safe form aims at the next level.
    """
    last, due = run.last, level(run, task.settings.tol)
    if run.attempt:
        return _refinement(task, last, run.attempt, due)
    if due < run.fast_tried and (mesh := _fast_mesh(task, last, goal)):
        # After an accurate answer, a change of form confirms the degenerate arcs as halving does.
        return Plan(Attempt(goal, fast=True), mesh, _guess(last), last.meets(goal))
    if due:
        return Plan(Attempt(due, fast=False), _safe_mesh(task, run, due), _guess(last), False)
    return None


def _refinement(task: Task, last: ErrorEstimate, attempt: Attempt, due: float) -> Plan:
    residuals, (*earlier, latest) = last.residuals, attempt.shortfalls
    slow = latest > min(earlier, default=math.inf) / 2 and last.measured_error > attempt.aim
    mesh = adapted(last, attempt.aim, task.outcome_limits(last, attempt.aim), stalled=slow)
    # Halving is costly, so it waits until it could verify a level.
    halves = bool(residuals.degenerate.any()) and last.measured_error < 3 * max(due, attempt.aim)
    if halves:
        mesh = confirming(residuals, mesh)
    mesh, guess = with_needles(mesh, _guess(last), residuals)
    return Plan(attempt, *released(mesh, guess, residuals), halves)


def _fast_mesh(task: Task, last: ErrorEstimate, goal: float) -> Mesh | None:
    """A mesh with free switching times for linear controls, or else with nodal controls."""
    strategy, mesh, solved = task.strategy, last.candidate.mesh, last.meets(LOOSEST)
    nodal = bool(strategy.regular.any()) and not len(strategy.problem.paths)
    if strategy.linear.any():
        # A concave cost allows no singular arc, so the start shows the arcs. Otherwise only a
        # solved answer does, and even an accurate one smears its switches.
        concave = not (strategy.linear & strategy.problem.compiled.linear).any()
        if mesh.arcs is None and (solved or concave):
            mesh = (
                mesh if solved else first_mesh(strategy, last.residuals.warm_start(), nodal=False)
            )
            return with_arcs(strategy, replace(mesh, nodal=nodal), last.trajectory.controls)
    elif last.meets(goal):
        # IPOPT solves the final program.
        return mesh if last.candidate.solver != "IPOPT" else None
    elif nodal:
        if not solved:
            # In a trough, the slightest error between two nodes multiplies the infection.
            start = last.residuals.warm_start()
            return None if has_trough(start.trajectory) else nodal_mesh(strategy, start, goal)
        if mesh.nodal:
            return adapted(last, goal, task.outcome_limits(last, goal), stalled=False)
        return replace(mesh, nodal=True)
    return None


def _safe_mesh(task: Task, run: Run, aim: float) -> Mesh:
    """A mesh for controls of low degree, which cannot exploit its errors."""
    last = run.last
    if not last.meets(ROUGH):
        guess = last.residuals.warm_start()
        return first_mesh(task.strategy, guess, nodal=False, fineness=FINER**run.failures)
    mesh = adapted(last, aim / 10**run.failures, task.outcome_limits(last, aim), stalled=False)
    # A mesh that was fitted to nodal controls is too coarse for less than cubic ones.
    return Mesh(mesh.breaks, np.maximum(mesh.degrees, (DEGREE_DROP + 3) * mesh.nodal))


def _guess(estimate: ErrorEstimate) -> Candidate:
    """The replay, which obeys the equations on any mesh, unless it may miss a constraint."""
    if estimate.strategy.problem.constrained and not estimate.candidate.failure:
        return estimate.candidate
    return estimate.residuals.warm_start()


def trust(run: Run, planned: Plan) -> Trust:
    """How far IPOPT may go from the guess."""
    last, problem = run.last, run.last.strategy.problem
    cold, strategy = bool(last.candidate.failure), last.strategy
    # Where only decisions are chosen, the search has already solved the problem itself.
    error = ROUGH if strategy.decisions[strategy.free].all() and not len(problem.paths) else LOOSEST
    if not cold:
        error = min(last.measured_error + last.residuals.singular_gap.sum(), error)
    return Trust(
        barrier=max(
            OBJECTIVE_SIZE * BARRIER_SHARE * error / len(planned.mesh.times), LEAST_BARRIER
        ),
        radius=RADIUS / run.failures if run.failures else math.inf,
        stretch=cold and problem.horizon.free and not (len(problem.jumps) or problem.pulses),
        sliding=_sliding(last, planned),
        # A fast form is worth no more than half the iterations, since the safe one can follow.
        iterations=MOST_ITERATIONS // 2 if planned.attempt.fast else MOST_ITERATIONS,
        drift=last.residuals.drift,
    )


def _sliding(last: ErrorEstimate, planned: Plan) -> tuple[float, ...]:
    """The breaks that move: those that may hold a jump, in a round that is to confirm an answer,
    and two that let a campaign change its date in one step."""
    mesh, dates = planned.mesh, (0.2, 0.8) if planned.attempt.held else ()
    if not planned.halves or mesh.arcs is not None:
        return dates
    return (*(mesh.nearest(held_jumps(last.residuals)) + 0.5) / len(mesh), *dates)
