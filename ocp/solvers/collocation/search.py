"""Collocation from every promising start, keeping the best answer."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

from ocp.solvers.collocation.adapt import MAX_SETBACKS, Refinement
from ocp.solvers.collocation.mild import mild_start
from ocp.solvers.core.candidate import Candidate
from ocp.solvers.core.course import Multipliers
from ocp.solvers.core.integrate import DivergedError
from ocp.solvers.core.mesh import Mesh
from ocp.solvers.core.piecewise import Piecewise
from ocp.solvers.core.replay import ROUGH, replay
from ocp.solvers.core.saturation import clipped
from ocp.solvers.starts.descent import Pass
from ocp.solvers.starts.valleys import SAME, closer, distance, standstill, starts
from ocp.solvers.task import Outcome, Task
from ocp.solvers.verification.assessment import Assessment


def _beats(one: Assessment, other: Assessment) -> bool:
    """Whether `one` is feasible and has an objective that `other`'s error cannot explain."""
    if one.feasibility.violation > one.tolerances.constraints:
        return False
    lead = (other.lagrangian - one.lagrangian) / other.course.objective_size
    return lead > other.tolerances.objective + one.path_gain


def search(task: Task, given: Piecewise | None = None) -> Outcome:
    """The best verified answer. If an unverified one is better, that one: the other is not best."""
    strategy, best = task.strategy, Outcome(None)

    def futile(this: Assessment) -> bool:
        leader = best.assessment
        if leader is None or not leader.verified:
            return False
        behind = (this.lagrangian - leader.lagrangian) / leader.course.objective_size
        doubt = 10 * this.measured_error + this.weak_gap.sum() + this.feasibility.violation
        near = distance(strategy, this.course.controls, leader.course.controls) < SAME / 5
        return behind > doubt or (near and not _beats(this, leader))

    if (only := mild_start(strategy)) is not None:
        outcome = Refinement(task, only).run(futile)
        if (
            outcome.assessment
            and outcome.assessment.verified
            and not _outdone(outcome.assessment, given)
        ):
            return outcome
    try:
        found = starts(strategy, given)
    except DivergedError:
        # Collocation needs no true trajectory to start from, and may find one that stays finite.
        best = Refinement(task, standstill(strategy)).run(futile)
        if best.assessment is None:
            raise
        return best
    for start in found:
        leader = best.assessment
        start = start if strategy.problem.constrained else closer(start, 0)
        setbacks = MAX_SETBACKS
        if leader and leader.verified:
            # A start that is still behind the leader earns no second try.
            setbacks = 0 if start.objective > leader.course.objective else MAX_SETBACKS
            near = distance(strategy, start.course.controls, leader.course.controls) < SAME / 2
            if near and (strategy.problem.constrained or start.objective > leader.course.objective):
                continue
        refinement = Refinement(task, start, setbacks)
        outcome = refinement.run(futile)
        if outcome.assessment is None or not outcome.assessment.verified:
            outcome = _at_least(task, refinement.start, outcome)
        this = outcome.assessment
        if leader is None or (this and _preferred(this, leader)):
            best = outcome if this or not best.reason else best
        if not best.assessment and (best.unbounded or (best.infeasible and not task.feasible)):
            break
    return best


def _at_least(task: Task, start: Pass | Candidate, outcome: Outcome) -> Outcome:
    """The start itself, if collocation left nothing as good. A poorer valley must not then win."""
    if not isinstance(start, Pass) or outcome.unbounded or outcome.infeasible:
        return outcome
    strategy, reached = task.strategy, outcome.assessment
    free = replace(
        start.candidate, multipliers=Multipliers.zero(strategy.problem, start.course.horizon)
    )
    with suppress(DivergedError):
        own = Assessment(strategy, free, Mesh.of(start.grid.times, 1), task.tolerances)
        feasible = own.feasibility.violation <= task.tolerances.constraints
        if feasible and (reached is None or _beats(own, reached)) and own.evidence:
            return replace(outcome, assessment=own)
    return outcome


def _outdone(found: Assessment, given: Piecewise | None) -> bool:
    """Whether the controls that were handed in do better, once within the strategy's bounds."""
    if given is None:
        return False
    strategy = found.strategy
    try:
        course = replay(strategy.problem, clipped(given, strategy.lower, strategy.upper), ROUGH)
    except DivergedError:
        return False
    return course.objective < found.course.objective - 30 * ROUGH * course.objective_size


def _preferred(this: Assessment, leader: Assessment) -> bool:
    if _beats(this, leader) or _beats(leader, this):
        return _beats(this, leader)
    return not leader.verified and (this.verified or this.rank < leader.rank)
