"""From an assessment to the Solution that users see, with what failed and what to try."""

from __future__ import annotations

import numpy as np

from ocp.solvers.solution import Solution, Status, Trajectory
from ocp.solvers.verification.arcs import arcs
from ocp.solvers.verification.assessment import Assessment


def _complaints(assessment: Assessment) -> list[str]:
    evidence, limit = assessment.evidence, assessment.tolerances
    reports = assessment.feasibility.reports(limit.constraints)
    broken = ", ".join(f'"{name}"' for name, each in reports.items() if not each.satisfied)
    said = {
        "replay": f"the replay's objective differs by {evidence.replay_gap:.1e}",
        "constraints": f"the replay breaks {broken} by {evidence.constraint_violation:.1e}",
        "pontryagin": f"Pontryagin's conditions are missed by {evidence.pontryagin_gap:.1e}",
        "transversality": f"the horizon is off its optimum by {evidence.transversality_gap:.1e}",
        "negativity": f"{evidence.most_negative_state} falls to {evidence.most_negative:.1e} "
        "of its peak",
        "error_estimate": f"the error estimate is {assessment.error:.1e}"
        if np.isfinite(assessment.error)
        else "no finer mesh confirmed the singular or constrained arcs",
    }
    return [said[check] for check in evidence.failed_checks]


def _advice(assessment: Assessment) -> str:
    reached = assessment.rank
    if reached < 1e-3:
        looser = 10 ** np.ceil(np.log10(max(3 * reached, 3 * assessment.tolerances.objective)))
        return f"Try --tol {looser:.0e} if fewer digits will do."
    return (
        "Check that the problem has an optimum: bound every control, and give each a cost. "
        "A shorter horizon, or smooth terms in place of abs, min and max, may also help."
    )


def solution(
    assessment: Assessment, controls: tuple[str, ...], method: str, reason: str = ""
) -> Solution:
    """`reason` says why refinement stopped. It is only reported if a check failed."""
    course, mesh, problem = assessment.course, assessment.mesh, assessment.strategy.problem
    model, sign, given = problem.model, problem.sign, assessment.multipliers
    status: Status = "optimal"
    message = ""
    if not assessment.verified:
        status = "inaccurate"
        stopped = f" Refinement stopped because {reason}." if reason else ""
        message = (
            f"Not verified to {assessment.tolerances.objective:g}: "
            f"{'; '.join(_complaints(assessment))}.{stopped} {_advice(assessment)}"
        )
    names = list(model.controls)
    return Solution(
        model=model,
        controls=controls,
        method=method,
        status=status,
        message=message,
        objective=sign * course.objective,
        error_estimate=assessment.error if np.isfinite(assessment.error) else np.nan,
        horizon=course.horizon,
        outcomes=dict(zip(model.outcomes, course.outcomes.tolist(), strict=True)),
        outcome_errors=dict(zip(model.outcomes, assessment.outcome_errors.tolist(), strict=True)),
        constraints=assessment.feasibility.reports(assessment.tolerances.constraints, given),
        arcs={names[i]: each for i, each in arcs(assessment).items()},
        evidence=assessment.evidence,
        trajectory=Trajectory(
            course.controls,
            course.states,
            assessment.costates.scaled(sign),
            given.paths.scaled(sign) if len(problem.paths) else None,
        ),
        mesh=(tuple(mesh.breaks.tolist()), tuple(mesh.degrees.tolist())),
    )
