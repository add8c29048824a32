"""What each check allows, and the one test of whether a rival beats an answer."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from ocp.problem.answer import Answer, AnyAnswer

# The replay must be a thousand times more accurate than the answer, in double precision.
TIGHTEST = 1e-11
LOOSEST = 1e-2
# A least curvature this little below zero is rounding error.
CURVATURE_NOISE = 1e-12


@dataclass(frozen=True)
class Tolerances:
    objective: float

    @property
    def integration(self) -> float:
        """An unstable model magnifies the replay's errors, so it is never rough."""
        return min(self.objective * 1e-3, 1e-10)

    @property
    def first_order(self) -> float:
        """For gradients and outcomes, whose errors are the square root of the objective's."""
        return 0.3 * math.sqrt(self.objective)

    @property
    def constraints(self) -> float:
        return min(50 * self.objective, 1e-4)

    @property
    def negativity(self) -> float:
        return max(100 * self.objective, 1e-6)


@dataclass(frozen=True)
class Score:
    """A feasible schedule's objective, with the sign that is minimised, and its absolute error."""

    value: float
    error: float

    @classmethod
    def of(cls, solution: Answer, tol: float = 0.0) -> Score:
        """Its error is its own estimate, but at least `tol`, which is all that it claims."""
        share = solution.error_estimate if solution.error_estimate > tol else tol
        error = share * abs(solution.objective) + 4 * math.ulp(solution.objective)
        return cls(-solution.objective if solution.maximize else solution.objective, error)

    def beats(self, other: Score) -> bool:
        """Whether this is the better by more than the two errors can explain."""
        return other.value - self.value > self.error + other.error


def refuted(answer: AnyAnswer, rival: str, objective: float) -> AnyAnswer:
    """`answer`, withdrawn because the schedule called `rival` is feasible and has `objective`."""
    if answer.status == "infeasible":
        message = f"No feasible controls were found, although {rival} meets the constraints."
        return replace(answer, status="failed", message=message)
    message = (
        f"Its objective, {answer.objective:.10g}, is worse than that of {rival}, "
        f"{objective:.10g}. This is at best a local optimum."
    )
    return withdrawn(answer, "rival", message)


def withdrawn(answer: AnyAnswer, check: str, message: str) -> AnyAnswer:
    """`answer`, with a failed `check` that no looser tolerance would pass."""
    evidence = answer.evidence
    return replace(
        answer,
        status="inaccurate",
        achieved_tol=None,
        message=message,
        evidence=evidence and replace(evidence, failed_checks=(*evidence.failed_checks, check)),
    )
