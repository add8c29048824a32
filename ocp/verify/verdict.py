"""From an error estimate to an `Answer`: its status, what failed and what to try."""

from __future__ import annotations

import math
from itertools import compress

import numpy as np

from ocp.problem.answer import Answer, Curves
from ocp.simulation.troughs import artefacts
from ocp.verify.arcs import arcs
from ocp.verify.estimate import ErrorEstimate
from ocp.verify.paths import HEIGHT
from ocp.verify.smoothing import smooth_costates
from ocp.verify.tolerances import LOOSEST, Tolerances

# The controls that a message lists.
MOST_NAMED = 4


def solution(
    estimate: ErrorEstimate, tol: float, controls: tuple[str, ...], method: str, reason: str = ""
) -> Answer:
    """`reason` says why refinement stopped. It is only reported if a check failed."""
    run, mesh, problem = estimate.trajectory, estimate.residuals.mesh, estimate.strategy.problem
    system, achieved, message = problem.system, estimate.achieved(tol), ""
    if not estimate.meets(tol):
        stopped = f" Refinement stopped because {reason}." if reason else ""
        failed = "; ".join(complaints(estimate, tol))
        advice = _advice(estimate, tol, reason)
        message = f"Not verified to {tol:g}: {failed}.{stopped} {advice}"
    names = list(system.controls)
    leeway = Tolerances(max(tol, achieved) if math.isfinite(achieved) else tol).constraints
    return Answer(
        maximize=system.maximize,
        controls=controls,
        method=method,
        status="inaccurate" if message else "optimal",
        message=message,
        objective=problem.sign * run.objective,
        error_estimate=estimate.error if math.isfinite(estimate.error) else math.nan,
        achieved_tol=achieved if math.isfinite(achieved) else None,
        horizon=run.horizon,
        outcomes=dict(zip(system.outcomes, run.outcomes.tolist(), strict=True)),
        outcome_errors=dict(zip(system.outcomes, estimate.outcome_errors.tolist(), strict=True)),
        constraints=estimate.residuals.feasibility.reports(leeway, estimate.residuals.multipliers),
        arcs={names[i]: each for i, each in arcs(estimate.residuals).items()},
        evidence=estimate.evidence(tol),
        trajectory=curves(estimate),
        mesh=(tuple(mesh.breaks.tolist()), tuple(mesh.degrees.tolist())),
        warnings=artefacts(estimate.strategy, run) if math.isfinite(achieved) else (),
    )


def curves(estimate: ErrorEstimate) -> Curves:
    run, problem = estimate.trajectory, estimate.strategy.problem
    costates, densities = estimate.residuals.costates, None
    if len(problem.paths):
        costates = smooth_costates(run, costates, estimate.residuals.multipliers.paths)
        densities = estimate.residuals.multipliers.paths.scaled(problem.sign)
    return Curves(run.controls, run.true_states, costates.scaled(problem.sign), densities)


def complaints(estimate: ErrorEstimate, tol: float) -> list[str]:
    """A phrase for each check that fails at `tol`."""
    evidence = estimate.evidence(tol)
    reports = estimate.residuals.feasibility.reports(Tolerances(tol).constraints)
    broken = ", ".join(f'"{name}"' for name, each in reports.items() if not each.satisfied)
    timed = (
        "a pulse's time"
        if estimate.residuals.timing.gap > estimate.residuals.conditions.horizon_gap
        else "the horizon"
    )
    said = {
        "replay": f"the replay's objective differs by {evidence.replay_gap:.1e}",
        "constraints": f"the replay breaks {broken} by {evidence.constraint_violation:.1e}",
        "pontryagin": f"Pontryagin's conditions are missed by {evidence.pontryagin_gap:.1e}",
        "transversality": f"{timed} is off its optimum by {evidence.transversality_gap:.1e}",
        "negativity": f"{evidence.most_negative_state} falls to {evidence.most_negative:.1e} "
        "of its peak",
        "second_order": "it is a saddle, so a nearby schedule does better",
        "convergence": estimate.candidate.failure,
        "error_estimate": f"the error estimate is {estimate.error:.1e}"
        if math.isfinite(estimate.error)
        else "no finer mesh confirmed the arcs along a constraint",
    }
    return [said[check] for check in evidence.failed_checks]


def _advice(estimate: ErrorEstimate, tol: float, reason: str) -> str:
    """What to try, for the likeliest cause."""
    if math.isfinite(achieved := estimate.achieved(tol)):
        return f"It is verified to {achieved:g}: use --tol {achieved:g} if those digits will do."
    strategy, failed = estimate.strategy, estimate.failed_checks(LOOSEST)
    names = compress(strategy.problem.system.controls, np.isinf(strategy.upper - strategy.lower))
    if "time limit" in reason:
        return "Allow more time with --time-limit."
    if "largest size" in reason:
        return "Shorten the horizon, or use fewer rounds, periods or groups."
    if unbounded := [name for name in names if not name.startswith(HEIGHT)]:
        listed = ", ".join(unbounded[:MOST_NAMED]) + " and the others" * (
            len(unbounded) > MOST_NAMED
        )
        return f"Check that the problem has an optimum: give {listed} a min and a max, or a cost."
    if "constraints" in failed:
        return "The constraints may leave almost no choice: loosen one a little."
    if "negativity" in failed:
        state = estimate.residuals.most_negative[1]
        return f"Check that no flow takes more from {state} than it holds."
    return "Try another --seed, or a shorter horizon, over which errors grow less."
