"""The safeguarded sweep and Pyomo, which each turn a start into a candidate for the verifier."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

from ocp.numerics.integrate import DivergedError
from ocp.problem.answer import Round
from ocp.solvers.answers import Result, Start, better, starting_point, with_curvature
from ocp.solvers.collocation.adaptation import first_mesh
from ocp.solvers.collocation.path_limits import around_touch_points
from ocp.solvers.runs import Outcome
from ocp.solvers.sweeps.safeguarded import sweep
from ocp.solvers.task import Task
from ocp.verify.estimate import ErrorEstimate
from ocp.verify.tolerances import LOOSEST

# Pyomo's meshes: collocation's own, and then finer ones.
PYOMO_MESHES = 3


def by_sweep(task: Task, starts: Sequence[Start]) -> Result:
    """The best of the sweeps from those `starts` that could win."""
    tol, answers = task.settings.tol, list[ErrorEstimate]()
    best, passes = starts[0].estimate, task.settings.passes
    for number, start in enumerate(starts, start=1):
        # Once the passes are spent, only a start that refutes the answer gets any more.
        spared = passes <= 0 and not start.estimate.as_rival.beats(best.as_answer(tol))
        if answers and (spared or best.as_rival.beats(start.bound)):
            continue
        estimate, passes = start.estimate, task.settings.passes
        with suppress(DivergedError):
            # The curvature, which says how small the gap must be, is known only after a first try.
            for _ in range(2):
                flatness = estimate.flatness
                candidate = sweep(task, estimate.candidate, tol / (1.5 * flatness), passes)
                estimate = ErrorEstimate.of(task.strategy, candidate, tol)
                passes -= candidate.iterations
                if estimate.meets(LOOSEST):
                    mesh = first_mesh(task.strategy, estimate.residuals.warm_start(), nodal=True)
                    estimate = with_curvature(estimate, mesh)[0]
                best = better(best, estimate, tol)
                task.record(history_row(number, "sweep", estimate, best, tol))
                if estimate.meets(tol) or estimate.flatness <= flatness or passes <= 0:
                    break
        answers.append(estimate)
    return Result(best, "the sweep converges too slowly here", tuple(answers))


def by_pyomo(task: Task, borrowed: Result) -> Result:
    """Pyomo's optimum on the mesh of collocation's answer, halved where that does not verify."""
    from ocp.solvers.pyomo.dae import collocate

    if (last := borrowed.estimate) is None:
        return Result(None, f"{borrowed.reason}, so Pyomo had no start")
    tol, mesh, guess = task.settings.tol, last.candidate.mesh, last.candidate
    if guess.failure:
        guess = last.residuals.warm_start()
        mesh = first_mesh(task.strategy, guess, nodal=False)
    elif len(task.strategy.problem.paths):
        mesh = around_touch_points(task.strategy, guess, tol)
    start = starting_point(task.strategy, last.trajectory.controls, guess.multipliers)
    best, reason = start, "finer meshes no longer helped"
    for count in range(PYOMO_MESHES):
        candidate = collocate(task, mesh, guess, tol)
        if candidate.failure:
            reason = task.exhausted(mesh) or candidate.failure
            break
        try:
            estimate = ErrorEstimate.of(task.strategy, candidate, tol)
            estimate = estimate.after_halving(last) if count else estimate
            estimate = with_curvature(estimate)[0] if estimate.meets(LOOSEST) else estimate
            best = better(best, estimate, tol)
        except DivergedError as error:
            reason = f"under the controls found, {error}"
            break
        task.record(history_row(1, "Pyomo", estimate, best, tol))
        if estimate.meets(tol):
            break
        last, guess = estimate, candidate
        mesh = candidate.mesh.halved(last.residuals.degenerate | (last.measured_error > tol / 2))
    return Result(None if best is start else best, reason, borrowed.answers)


def history_row(
    number: int, solver: str, estimate: ErrorEstimate, best: ErrorEstimate, tol: float
) -> Round:
    """The row of the history for a solve outside the driver's loop."""
    candidate, sign = estimate.candidate, estimate.strategy.problem.sign
    return Round(
        number,
        len(candidate.mesh),
        len(candidate.mesh.times),
        solver,
        candidate.iterations,
        sign * estimate.trajectory.objective,
        estimate.error,
        sign * best.trajectory.objective,
        outcome=(Outcome.MET if estimate.meets(tol) else Outcome.IMPROVED).value,
        tolerance=candidate.tolerance,
    )
