"""What every method starts from and returns, and the choice between two answers."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from ocp.numerics.integrate import DivergedError
from ocp.numerics.mesh import Mesh
from ocp.numerics.piecewise import Piecewise
from ocp.problem.strategy import Strategy, clipped
from ocp.simulation.replay import START_RTOL, replay
from ocp.simulation.trajectory import Multipliers
from ocp.solvers.collocation.curvature import least_curvature
from ocp.verify.candidate import Candidate
from ocp.verify.estimate import ErrorEstimate
from ocp.verify.tolerances import LOOSEST, Score


@dataclass(frozen=True, eq=False)
class Start:
    """A replayed schedule, and the objective that the search says it may lead to."""

    estimate: ErrorEstimate
    bound: Score


@dataclass(frozen=True, eq=False)
class Result:
    """The best answer, if there is any, why it got no further, and the answer from every start."""

    estimate: ErrorEstimate | None
    reason: str = ""
    answers: tuple[ErrorEstimate, ...] = ()


def starting_point(
    strategy: Strategy, controls: Piecewise, multipliers: Multipliers | None = None
) -> ErrorEstimate:
    """A replayed schedule, as the answer to beat. It is never verified.

    A schedule with no `multipliers` comes from elsewhere, and may pass the strategy's bounds.
    Raises DivergedError if its states cannot be integrated.
    """
    if multipliers is None:
        controls = clipped(controls, strategy.lower, strategy.upper)
        multipliers = Multipliers.zero(strategy.problem, controls.breaks[-1])
    run = replay(strategy.problem, controls, START_RTOL, quick=True)
    if not math.isfinite(run.objective):
        raise DivergedError.near(run.horizon)
    failure = "no optimiser has converged from this schedule"
    candidate = Candidate(run, None, multipliers, Mesh.of(controls.breaks, 1), failure)
    return ErrorEstimate.of(strategy, candidate, LOOSEST / 100)


def with_curvature(
    estimate: ErrorEstimate, mesh: Mesh | None = None
) -> tuple[ErrorEstimate, ErrorEstimate | None]:
    """The estimate with its least curvature and, at a saddle, a start some way beyond it.

    An answer that does not come from collocation needs a `mesh` to be measured on.
    """
    strategy, residuals = estimate.strategy, estimate.residuals
    answer = estimate.candidate if mesh is None else residuals.warm_start()
    curvature, beyond = least_curvature(strategy, answer, mesh or answer.mesh)
    measured = replace(estimate, curvature=curvature)
    if beyond is None:
        return measured, None
    multipliers = residuals.multipliers.stretched(beyond.breaks[-1])
    return measured, starting_point(strategy, beyond, multipliers)


def better(one: ErrorEstimate, other: ErrorEstimate, tol: float) -> ErrorEstimate:
    """An answer that refutes the other; else the more accurate; else `other`, the later one.

    Trains of releases differ by less than their errors, so between those the objective decides.
    """
    first, second = (max(each.achieved(tol), tol) for each in (one, other))
    if max(first, second) < math.inf and max(one.train_error, other.train_error) > tol:
        return min(other, one, key=lambda each: each.as_rival.value)
    if first == second == math.inf:
        if one.as_rival.beats(other.as_rival) or other.as_rival.beats(one.as_rival):
            return min(one, other, key=lambda each: each.as_rival.value)
        first, second = (
            each.measured_error + each.residuals.feasibility.violation for each in (one, other)
        )
    accurate, rival = (one, other) if first < second else (other, one)
    return rival if rival.as_rival.beats(accurate.as_answer(tol)) else accurate
