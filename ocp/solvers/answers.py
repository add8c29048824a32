"""Schedules as answers: making one from a start, and choosing between two."""

from __future__ import annotations

import math

from ocp.numerics.integrate import DivergedError
from ocp.numerics.mesh import Mesh
from ocp.numerics.piecewise import Piecewise
from ocp.problem.replay import START_RTOL, replay
from ocp.problem.saturation import clipped
from ocp.problem.strategy import Strategy
from ocp.problem.trajectory import Multipliers
from ocp.verify.candidate import Candidate
from ocp.verify.estimate import ErrorEstimate
from ocp.verify.tolerances import LOOSEST, Tolerances


def starting_point(
    strategy: Strategy, controls: Piecewise, multipliers: Multipliers
) -> ErrorEstimate:
    """A replayed schedule from which refinement can begin."""
    return with_costates(replayed(strategy, controls, multipliers))


def replayed(strategy: Strategy, controls: Piecewise, multipliers: Multipliers) -> ErrorEstimate:
    """A schedule as the answer to beat. It is never verified, since IPOPT has not converged.

    Raises DivergedError if its states cannot be integrated.
    """
    run = replay(strategy.problem, controls, START_RTOL, quick=True)
    if not math.isfinite(run.objective):
        raise DivergedError.near(run.horizon)
    failure = "IPOPT has not converged from this schedule"
    candidate = Candidate(run, None, multipliers, Mesh.of(controls.breaks, 1), failure)
    return ErrorEstimate(strategy, candidate, Tolerances(LOOSEST / 100))


def from_elsewhere(strategy: Strategy, schedule: Piecewise) -> ErrorEstimate:
    """`replayed`, for a schedule that has no multipliers and may pass the strategy's bounds."""
    controls = clipped(schedule, strategy.lower, strategy.upper)
    return replayed(strategy, controls, Multipliers.zero(strategy.problem, controls.breaks[-1]))


def with_costates(start: ErrorEstimate) -> ErrorEstimate:
    """The same, once its costates are integrated. Raises DivergedError if they cannot be."""
    _ = start.costates
    return start


def better(one: ErrorEstimate, other: ErrorEstimate, tol: float) -> ErrorEstimate:
    """An answer that refutes the other; else the more accurate; else `other`, the later one."""
    first, second = (max(each.achieved(tol), tol) for each in (one, other))
    if first == second == math.inf:
        first, second = (each.measured_error + each.feasibility.violation for each in (one, other))
    accurate, rival = (one, other) if first < second else (other, one)
    return rival if rival.as_rival.beats(accurate.as_answer(tol)) else accurate
