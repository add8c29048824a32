"""The loop from starts to the best verified answer. docs/method.md gives the mathematics.

    optimise:  while some run could still win, replace the most hopeful by step(run)
    step:      plan a mesh, solve on it, assess the answer, and advance the run

plan.py chooses each round, and runs.py holds the state and the rule that advances it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

from ocp.numerics.integrate import DivergedError
from ocp.problem.answer import Round
from ocp.solvers.answers import Result, Start, better, with_curvature
from ocp.solvers.collocation.solve import collocate, confirmed
from ocp.solvers.ddp.descent import NAME, descend, slid
from ocp.solvers.ddp.steps import applies
from ocp.solvers.optima import same
from ocp.solvers.plan import ROUGH, Plan, level, plan, trust
from ocp.solvers.runs import Assessment, Outcome, Run, advance
from ocp.solvers.task import Task
from ocp.verify.candidate import Candidate
from ocp.verify.estimate import ErrorEstimate
from ocp.verify.tolerances import LOOSEST

# A run ends once more attempts than this have failed.
MOST_FAILURES = 4
# An attempt has stalled if its errors have not halved in this many rounds. A fast form, which has
# the safe one behind it, gets one fewer.
PATIENCE = 3
# A transcription whose objective is this far from its replay's describes some other problem.
DISAGREEMENT = 0.02
# Runs that cannot win are solved roughly, for the list of local optima, until the solve has used
# this share of its allowance of work.
LISTING_SHARE = 0.05


def optimise(task: Task, starts: Sequence[Start]) -> Result:
    """The best local optimum that the `starts` lead to."""
    runs = [Run(each.estimate, each.estimate, each.bound) for each in starts]
    while chosen := _next(task, runs):
        number, goal = chosen
        runs[number], row = step(task, runs[number], goal)
        if row:
            task.record(replace(row, start=number + 1))
    leader = _leader(runs, task.settings.tol)
    return Result(leader.best, leader.reason, tuple(each.best for each in runs))


def _leader(runs: Sequence[Run], tol: float) -> Run:
    return reduce(lambda a, b: a if better(b.best, a.best, tol) is a.best else b, runs)


def _next(task: Task, runs: Sequence[Run]) -> tuple[int, float] | None:
    """Which run takes the next step, and toward what accuracy.

    Every run that could win is solved roughly. Then the most hopeful is solved to the tolerance,
    and the others as far as the work allows. Last, and roughly, come those that have lost.
    """
    tol, work = task.settings.tol, sum(each.work for each in runs)
    contenders = [run for run in runs if _could_win(run, runs, tol)]
    rough = [run for run in contenders if not run.best.meets(ROUGH)]
    hopeful = sorted(contenders, key=lambda run: run.hope(tol).value)
    lost = [run for run in runs if run.bound.error and not run.best.meets(ROUGH)]
    for queue, goal in (
        (rough if len(contenders) > 1 else [], max(tol, ROUGH)),
        (hopeful if work < task.allowance else hopeful[:1], tol),
        (lost if work < LISTING_SHARE * task.allowance else [], max(tol, ROUGH)),
    ):
        for run in queue:
            if not run.ended:
                return runs.index(run), goal
    return None


def _could_win(run: Run, runs: Sequence[Run], tol: float) -> bool:
    """False if another run has beaten its hope, or has reached its optimum more accurately."""
    hope, achieved = run.hope(tol), run.best.achieved(tol)
    return not any(
        other.best.as_rival.beats(hope)
        or (
            other.best.achieved(tol) < achieved < math.inf
            and other.failures <= MOST_FAILURES
            and not run.best.as_rival.beats(other.hope(tol))
            and same(other.best, run.best)
        )
        for other in runs
        if other is not run
    )


def step(task: Task, run: Run, goal: float) -> tuple[Run, Round | None]:
    """The run after one more round, and that round's row of the history. Nothing is changed."""
    try:
        planned = plan(task, run, goal) if run.failures <= MOST_FAILURES else None
    except DivergedError as error:  # in the costates of a start
        return replace(run, ended=True, reason=str(error)), None
    if planned is None:
        return replace(run, ended=True), None
    attempt, mesh, tol = planned.attempt, planned.mesh, task.settings.tol
    if limit := _limit(task, run, planned, goal):
        return replace(run, ended=True, reason=limit), None
    if attempt.fast:
        run = replace(run, fast_tried=level(run, tol))
    candidate = _solve(task, run, planned)
    assessment = assess(task, run, planned, candidate)
    work = run.work + task.work(len(mesh.times), candidate)
    run = advance(replace(run, work=work), attempt, assessment, tol)
    return run, _row(run, candidate, assessment)


def _solve(task: Task, run: Run, planned: Plan) -> Candidate:
    """The round's answer: DDP's where it applies, and IPOPT's elsewhere and for the last round."""
    mesh, aim, last = planned.mesh, planned.attempt.aim, run.last.candidate
    if mesh is last.mesh:
        return confirmed(task, last, aim)
    if applies(task.strategy, mesh, run.last.trajectory):
        if run.attempt and run.last.meets(ROUGH):
            releases = run.last.residuals.releases
            if releases.dates_error > max(3 * run.last.measured_error, aim / 2):
                return slid(task, last, releases.movable, aim)
        candidate = descend(task, mesh, planned.guess, aim)
        if planned.attempt.fast or not candidate.failure:
            return candidate
    return collocate(task, mesh, planned.guess, trust(run, planned), aim)


def _limit(task: Task, run: Run, planned: Plan, goal: float) -> str:
    """Which limit forbids the round, if any."""
    work = run.work + task.work(len(planned.mesh.times), run.last.candidate)
    tol, best = task.settings.tol, run.best
    if best.meets(ROUGH) and best.train_error > tol and (best.resolves_train or run.failures > 1):
        return "the optimum is a train of brief releases of a control, with many close rivals"
    # The first digits are limited by failures alone, unless they only inform a report or come from
    # DDP, whose rounds always gain a little.
    optional = best.meets(ROUGH) or task.share < 1 or run.last.candidate.solver == NAME
    # The run that is to give the answer gets twice the work for its first two digits.
    needed = goal <= tol and task.share == 1 and not best.meets(LOOSEST)
    if optional and work > task.allowance * (1 + needed):
        return "further digits would take too long"
    return task.exhausted(planned.mesh)


def assess(task: Task, run: Run, planned: Plan, candidate: Candidate) -> Assessment:
    """The outcome of a round, from a replay of its answer."""
    attempt, tol = planned.attempt, task.settings.tol
    if candidate.failure:
        return Assessment(
            Outcome.NLP_FAILED, note=task.exhausted(candidate.mesh) or candidate.failure
        )
    if candidate.trajectory is run.last.candidate.trajectory:
        return Assessment(Outcome.MET, run.last)
    estimate = ErrorEstimate.of(task.strategy, candidate, attempt.aim)
    try:
        missed = estimate.residuals.feasibility.terminal.max(initial=0) / 10
        apart = max(estimate.residuals.replay_gap, missed)
        if not (apart < DISAGREEMENT and estimate.measured_error < math.inf):
            note = "the transcription and its replay disagree"
            return Assessment(Outcome.REPLAY_DISAGREES, note=note)
        if planned.halves:
            estimate = estimate.after_halving(run.last)
        # A fast form that loses digits is exploiting the mesh, or has misread the arcs. On the best
        # answer's own mesh, nothing is left to refine.
        misfit = attempt.fast and estimate.measured_error > max(100 * run.best.error, attempt.aim)
        again = candidate.mesh is run.best.candidate.mesh and not estimate.meets(attempt.aim)
        if misfit or again or run.best.as_rival.beats(estimate.as_answer(attempt.aim)):
            note = f"{candidate.solver}'s answer replays worse than the best, which is kept"
            return Assessment(Outcome.WORSE, estimate, note)
        if estimate.error == math.inf and run.best.meets(LOOSEST):
            estimate = estimate.inheriting(run.best.as_answer(tol))
        if estimate.meets(LOOSEST) and better(run.best, estimate, tol) is estimate:
            estimate, beyond = with_curvature(estimate)
            if beyond:
                return Assessment(Outcome.SADDLE, estimate, "it ended on a saddle", beyond)
    except DivergedError as error:
        return Assessment(Outcome.REPLAY_DISAGREES, note=f"under the controls found, {error}")

    if estimate.meets(attempt.aim):
        unsettled = attempt.aim <= tol and _outcomes_improve(task, estimate, run.last)
        return Assessment(Outcome.IMPROVED if unsettled else Outcome.MET, estimate)
    shortfalls = (*attempt.shortfalls, estimate.shortfall(attempt.aim))
    wait = PATIENCE - attempt.fast
    idle = min(shortfalls[-wait:]) > min(shortfalls[:-wait], default=math.inf) / 2
    if idle and not estimate.exceeds_estimate_of(run.last):
        return Assessment(Outcome.STALLED, estimate, "finer meshes no longer helped")
    return Assessment(Outcome.IMPROVED, estimate)


def _outcomes_improve(task: Task, estimate: ErrorEstimate, last: ErrorEstimate) -> bool:
    """Whether an answer with an accurate objective deserves another round for its outcomes."""
    tol = task.settings.tol
    limits = task.outcome_limits(estimate, tol)
    excess = (estimate.outcome_errors / limits).max(initial=0.0)
    if excess <= 1 or estimate.residuals.degenerate.any():
        return False
    return not last.meets(tol) or bool(excess < (last.outcome_errors / limits).max() / 2)


def _row(run: Run, candidate: Candidate, assessment: Assessment) -> Round:
    mesh, estimate, sign = candidate.mesh, assessment.estimate, candidate.trajectory.problem.sign
    form = "switching times" if mesh.arcs is not None else "nodal" if mesh.nodal else "low degree"
    objective = error = math.nan
    if estimate:
        objective = sign * estimate.trajectory.objective
        error = estimate.error if estimate.error < math.inf else estimate.measured_error
    return Round(
        start=1,
        intervals=len(mesh),
        nodes=len(mesh.times),
        solver=f"{candidate.solver}, {form}",
        iterations=candidate.iterations,
        objective=objective,
        error_estimate=error,
        best=sign * run.best.trajectory.objective,
        note=assessment.note,
        outcome=assessment.outcome.value,
        tolerance=candidate.tolerance,
    )
