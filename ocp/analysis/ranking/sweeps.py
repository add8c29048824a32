"""What the forward-backward sweeps make of a strategy, beside its verified solution."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from ocp.analysis.rivals import Rival, solved_rival
from ocp.analysis.single.run import solve_with, textbook_sweep
from ocp.errors import NotApplicableError
from ocp.model.model import Model
from ocp.numerics.piecewise import Piecewise
from ocp.parallel.runner import Crash
from ocp.solvers.settings import Settings

# A cross-check should cost less than the solve that it checks, so the safeguarded sweep aims at
# this accuracy, in at most so many passes.
TOL = 1e-6
PASSES = 24


@dataclass(frozen=True)
class TextbookResult:
    """The status of the papers' sweep: converged, diverged, cycling, not_applicable or failed."""

    status: str
    objective: float = math.nan
    reason: str = ""
    iterations: int = 0


@dataclass(frozen=True)
class SweepResult:
    """The safeguarded sweep's result: a Solution's status, or not_applicable."""

    status: str
    textbook: TextbookResult
    objective: float = math.nan
    error_estimate: float = math.nan
    reason: str = ""
    seconds: float = 0.0


def run_sweeps(
    model: Model, controls: tuple[str, ...], start: Piecewise | None, settings: Settings
) -> tuple[SweepResult, list[Rival]]:
    """The results of both sweeps, and the safeguarded one's schedule if it is verified.

    That one need not repeat the search: `start` is fitted to the search's coarse grid, and so only
    says which basin is the best.
    """
    plain = textbook_sweep(model, controls)
    textbook = TextbookResult(plain.status, plain.objective, plain.reason, plain.iterations)
    settings = replace(settings, method="sweep", tol=max(settings.tol, TOL), passes=PASSES)
    given = [start] if start else []
    try:
        swept = solve_with(settings.local(given) if given else settings, model, controls, given)
    except NotApplicableError as error:
        return SweepResult("not_applicable", textbook, reason=str(error)), []
    result = SweepResult(
        swept.status, textbook, swept.objective, swept.error_estimate, swept.message, swept.seconds
    )
    return result, [solved_rival("the sweep", swept)] if swept.achieved_tol else []


def crashed_sweeps(crash: Crash) -> SweepResult:
    textbook = TextbookResult("failed", reason=crash.message)
    return SweepResult("failed", textbook, reason=crash.message)


def relative_gap(objective: float, optimum: float) -> float:
    """|objective − optimum| as a share of the optimum, or as it is when the optimum is 0."""
    return abs(objective - optimum) / (abs(optimum) or 1.0)
