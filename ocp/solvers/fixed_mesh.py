"""The optimum on a mesh that the user chose, verified to whatever accuracy it has."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ocp.errors import InputError
from ocp.numerics.integrate import DivergedError
from ocp.numerics.mesh import Mesh
from ocp.numerics.piecewise import APART, Piecewise, with_stops
from ocp.problem.answer import Answer
from ocp.problem.problem import Problem
from ocp.problem.strategy import Strategy
from ocp.solvers.answers import Result, Start, with_curvature
from ocp.solvers.collocation.solve import collocate
from ocp.solvers.collocation.transcription import Trust
from ocp.solvers.optima import DIFFERENT, separation
from ocp.solvers.plan import Plan, trust
from ocp.solvers.runs import Attempt, Run
from ocp.solvers.second_opinions import history_row
from ocp.solvers.settings import Settings
from ocp.solvers.task import MAX_NODES, MAX_VARIABLES, Task
from ocp.verify.estimate import ErrorEstimate
from ocp.verify.tolerances import LOOSEST, refuted, withdrawn
from ocp.verify.verdict import complaints

DEGREE = 3
# No other mesh can follow a failure, so IPOPT gets more iterations than in a round of refinement.
ITERATIONS = 1000


def check_mesh(settings: Settings, problem: Problem) -> None:
    """Raises InputError if the mesh passes the problem's horizon, or is too large to solve."""
    if (mesh := settings.mesh) is None:
        return
    end, listed = problem.horizon.max, isinstance(mesh, tuple)
    if isinstance(mesh, tuple) and mesh[-1] > end * (1 + APART):
        raise InputError(f"The mesh has the time {mesh[-1]:g}, beyond the horizon, {end:g}.")
    count = len(mesh) - 1 if isinstance(mesh, tuple) else mesh
    degree = settings.degree or DEGREE
    most = min(MAX_NODES, MAX_VARIABLES // (problem.states + len(problem.off))) // degree
    if count > most:
        raise InputError(
            f"The mesh has {count} intervals. At degree {degree}, this model can have {most}: "
            f"{'list fewer times' if listed else 'use fewer'}."
        )


def mesh_for(settings: Settings, strategy: Strategy, guess: Piecewise) -> Mesh:
    """The user's mesh, with a break wherever the equations or a held control jump.

    With a free horizon, its last time stands for the final time, which starts as that of `guess`.
    """
    assert settings.mesh is not None
    end, stops, degree = guess.breaks[-1], strategy.stops(guess), settings.degree or DEGREE
    if isinstance(settings.mesh, tuple):
        times = np.array(settings.mesh)
        times *= end / times[-1] if strategy.problem.horizon.free else 1.0
        mesh = Mesh.of(with_stops(with_stops(np.array([0.0, end]), stops), times), degree)
    else:
        mesh = Mesh.of(np.linspace(0, end, settings.mesh + 1), degree).through(stops, np.zeros(0))
    return replace(mesh, nodal=bool(strategy.regular.any()))


def first_round(task: Task, start: ErrorEstimate) -> tuple[Plan, Trust]:
    """The mesh, the guess and IPOPT's limits for a solve from a replayed schedule."""
    mesh = mesh_for(task.settings, task.strategy, start.trajectory.controls)
    attempt = Attempt(task.settings.tol, fast=False)
    planned = Plan(attempt, mesh, start.residuals.warm_start(), halves=False)
    limits = trust(Run(start, start, start.as_rival), planned)
    return planned, replace(limits, iterations=ITERATIONS)


def on_fixed_mesh(task: Task, starts: Sequence[Start]) -> Result:
    """The best optimum on the mesh, from one solve in each basin that could win."""
    answers, tried, reason = list[ErrorEstimate](), list[Piecewise](), ""
    ranked = sorted(starts, key=lambda each: each.estimate.as_rival.value)
    for start in ranked:
        schedule = start.estimate.trajectory.controls
        beaten = any(each.as_rival.beats(start.bound) for each in answers)
        solved = any(separation(task.strategy, schedule, each) < DIFFERENT for each in tried)
        if beaten or solved:
            continue
        try:
            planned, limits = first_round(task, start.estimate)
            candidate = collocate(task, planned.mesh, planned.guess, limits, task.settings.tol)
            if candidate.failure:
                reason = task.exhausted(candidate.mesh) or candidate.failure
                continue
            answers.append(
                verified(task, ErrorEstimate.of(task.strategy, candidate, task.settings.tol))
            )
        except DivergedError as error:
            reason = f"under the controls found, {error}"
            continue
        tried += [schedule, candidate.trajectory.controls]
        best = min(answers, key=lambda each: each.as_rival.value)
        task.record(
            history_row(len(answers), "IPOPT, fixed mesh", answers[-1], best, task.settings.tol)
        )
    if not answers:
        return Result(None, f"on this mesh {reason}. Use more intervals, or another guess")
    return Result(best, answers=(*answers, *(each.estimate for each in starts)))


def verified(task: Task, estimate: ErrorEstimate) -> ErrorEstimate:
    """`estimate`, with the checks that take more than a replay.

    Only a solve on halved intervals shows the error of singular and boundary arcs. Its answer
    serves for nothing else. Raises DivergedError if the controls cannot be replayed.
    """
    tol, candidate = task.settings.tol, estimate.candidate
    degenerate = estimate.residuals.degenerate
    if degenerate.any() and estimate.measured_error < LOOSEST and not estimate.meets(tol):
        finer = collocate(task, candidate.mesh.halved(degenerate), candidate, Trust(), tol)
        with suppress(DivergedError):
            if not finer.failure:
                estimate = estimate.after_halving(ErrorEstimate.of(task.strategy, finer, tol))
    return with_curvature(estimate)[0] if estimate.meets(LOOSEST) else estimate


def judged(answer: Answer, result: Result, tol: float) -> Answer:
    """`answer`, with a message about its mesh, and no claim that another schedule refutes."""
    estimate = result.estimate
    assert estimate is not None
    answer, mesh = replace(answer, fixed_mesh=True), estimate.candidate.mesh
    where = f"On this mesh (intervals: {len(mesh)}, degree: {mesh.degrees.max()})"
    if answer.achieved_tol is None:
        failed = "; ".join(complaints(estimate, LOOSEST))
        message = f"{where} it is not verified even to {LOOSEST:g}: {failed}. Use more intervals."
        return withdrawn(replace(answer, error_estimate=math.nan), "mesh", message)
    for rival in result.answers:
        # A start has no multipliers to price what it gains by breaking a constraint.
        feasible = rival.residuals.feasibility.violation <= answer.achieved_tol / 100
        if feasible and rival.as_rival.beats(estimate.as_answer(answer.achieved_tol)):
            objective = estimate.strategy.problem.sign * rival.trajectory.objective
            return refuted(replace(answer, error_estimate=math.nan), "another schedule", objective)
    if answer.status == "optimal":
        return answer
    message = (
        f"{where} it is verified to {answer.achieved_tol:g}. "
        f"For {tol:g}, use more intervals or a higher degree."
    )
    return replace(answer, message=message)
