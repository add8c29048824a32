"""Solve, verify and refine, until the evidence is good enough or a cap is reached."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ocp.solvers.collocation.refine import (
    first_mesh,
    guarding,
    halved,
    probing,
    refined,
    unpinned,
)
from ocp.solvers.collocation.settle import settle
from ocp.solvers.collocation.transcription import Approach
from ocp.solvers.core.candidate import Candidate
from ocp.solvers.core.integrate import DivergedError
from ocp.solvers.starts.descent import Pass
from ocp.solvers.starts.valleys import DEPTHS, GAIN, closer, salvaged
from ocp.solvers.task import Outcome, Task
from ocp.solvers.verification.assessment import GAP_SAFETY, Assessment

MAX_ROUNDS = 30
# Rounds without halving the error after which refinement is given up.
PATIENCE = 8
# Rounds of little progress after which the optimiser is taken to profit from the mesh's errors.
MAX_STALLS = 3
# Times that IPOPT may fail, or be misled by the mesh, before a start is given up.
MAX_SETBACKS = len(DEPTHS) - 1
# Rounds spent on the outcomes alone, once the objective is accurate.
OUTCOME_ROUNDS = 3
# A transcription whose objective is this far from its replay's describes some other problem.
MISLED = 0.02
# An answer this accurate is a better start than any sweep could give.
NEARLY = 1e-4
# IPOPT's first barrier parameter where it is still to be found which constraints bind.
WIDE_BARRIER = 1e-2
# After a setback, controls move at most this share of their size in one solve.
REACH = 0.25
INFEASIBLE = ("Infeasible_Problem_Detected", "Not_Enough_Degrees_Of_Freedom")


class Refinement:
    """The course of one start: each round solves on `mesh` from `guess`, and chooses the next."""

    def __init__(self, task: Task, start: Pass | Candidate, setbacks: int = MAX_SETBACKS) -> None:
        self.task, self.start, self._allowed = task, start, setbacks
        self.best: Assessment | None = None
        self._setbacks = self._outcome_rounds = self._idle = self._stalls = 0
        self._warnings: list[Candidate] = []  # what really happened where a mesh misled IPOPT
        self._begin()

    @property
    def _cold(self) -> bool:
        """Whether to doubt the multipliers that a penalty gave, before doubting the start."""
        return self.task.strategy.problem.constrained and self._setbacks == 1

    def _begin(self) -> None:
        problem, setbacks, start = self.task.strategy.problem, self._setbacks, self.start
        self._guess = start.candidate if isinstance(start, Pass) else start
        self._approach = Approach(stretch=problem.horizon.free, guarded=setbacks > 0)
        if self._guess.mesh is not None and not setbacks:
            self._mesh, self._approach = self._guess.mesh, Approach(close=True)
        else:
            guesses = [self._guess, *self._warnings]
            self._mesh = first_mesh(self.task.strategy, guesses, 1.5**setbacks)
        if setbacks:
            self._mesh = guarding(self._mesh)
        if self._cold:
            self._guess = replace(self._guess, costates=None)
        if self._guess.costates is None or (problem.constrained and not setbacks):
            self._approach = replace(self._approach, barrier=WIDE_BARRIER)
        if setbacks > 1 and isinstance(start, Pass):
            self._approach = replace(self._approach, reach=REACH / setbacks)
        self._previous: Assessment | None = None

    def run(self, futile: Callable[[Assessment], bool]) -> Outcome:
        """Refine until verified. `futile` spots an answer that another start has beaten."""
        task, latest = self.task, None
        for _ in range(MAX_ROUNDS):
            if cap := task.exhausted(self._mesh):
                return Outcome(self.best or latest, cap)
            candidate = settle(task, self._mesh, self._guess, self._approach)
            assessment, fault = self._assess(candidate)
            latest = assessment or latest

            if fault or assessment is None:
                if candidate.trouble == "Diverging_Iterates" and self.best is None:
                    return Outcome(None, fault, unbounded=True)
                self._setbacks += 1
                if self._doubts_feasibility(candidate, latest):
                    return Outcome(self.best or latest, fault, infeasible=True)
                if self._setbacks > self._allowed:
                    return Outcome(self.best or latest, fault)
                if assessment and np.isfinite(assessment.measured_error):
                    self._warnings = [assessment.restart()]
                self._recover(candidate)
            elif self._accept(assessment) or futile(assessment):
                return Outcome(self.best)
            elif self._idle > PATIENCE:
                return Outcome(self.best, "finer meshes no longer helped")
            else:
                self._advance(assessment)
        return Outcome(self.best or latest, f"{MAX_ROUNDS} rounds were not enough")

    def _doubts_feasibility(self, candidate: Candidate, latest: Assessment | None) -> bool:
        """Whether to ask if the constraints can be met at all, before trying any harder."""
        if self.task.feasible or not self.task.strategy.problem.constrained:
            return False
        return candidate.trouble in INFEASIBLE or (latest is None and self._setbacks > 1)

    def _assess(self, candidate: Candidate) -> tuple[Assessment | None, str]:
        """The candidate's assessment, and what is wrong with it as a step toward the optimum."""
        task, start = self.task, self.start
        assert candidate.mesh is not None
        if candidate.trouble:
            return None, f"IPOPT stopped with {candidate.trouble}"
        try:
            assessment = Assessment(task.strategy, candidate, candidate.mesh, task.tolerances)
            apart = max(assessment.replay_gap, assessment.feasibility.targets.max(initial=0) / 10)
            if not (apart < MISLED and np.isfinite(assessment.measured_error)):
                return assessment, "the transcription and its replay disagree"
        except DivergedError as error:
            return None, f"under the controls found, {error}"
        if isinstance(start, Pass) and not task.strategy.problem.constrained:
            lost = (assessment.course.objective - start.objective) / start.size
            if lost > GAIN and not self._approach.guarded:
                return assessment, "the transcription and its replay disagree"
            if lost > 3 * (assessment.measured_error + assessment.weak_gap.sum()) + 30 * start.rtol:
                return None, "IPOPT left a better start for a poorer local minimum"
        return assessment, ""

    def _recover(self, failed: Candidate) -> None:
        """After a setback: a closer start, a finer mesh, and shorter steps."""
        if self.best and self.best.rank < NEARLY:
            if self._setbacks % 2 == 0:
                self._mesh = replace(halved(self.best.mesh, slice(None)), pins=None)
            self._guess, self._previous = self.best.candidate, None
            self._approach = Approach(
                WIDE_BARRIER**2, REACH / self._setbacks, guarded=self._approach.guarded
            )
            return
        if isinstance(self.start, Pass):
            self.start = salvaged(self.start, failed.course.controls)
            self.start = self.start if self._cold else closer(self.start, self._setbacks)
        self._begin()

    def _accept(self, assessment: Assessment) -> bool:
        """Keep the best answer so far, and say whether it is the last that is needed."""
        if self._approach.frozen and self._previous:
            self._previous.confirm(assessment)
            assessment.confirm(self._previous)
            assessment = self._previous if self._previous.verified else assessment
        best = self.best
        improved = best is None or assessment.rank < best.rank / 2 or self._approach.frozen
        if best and assessment.feasibility.violation <= self.task.tolerances.constraints:
            gain = (best.lagrangian - assessment.lagrangian) / best.course.objective_size
            improved |= gain > self.task.tolerances.objective
        self._idle = 0 if improved else self._idle + 1
        if (
            best is None
            or assessment.verified
            or (assessment.rank < best.rank and not best.verified)
        ):
            self.best = best = assessment
        return best.verified and (bool(best.weak.any()) or self._outcomes_done(best))

    def _outcomes_done(self, assessment: Assessment) -> bool:
        within = assessment.outcome_errors <= self.task.outcome_limits(assessment)
        return bool(within.all()) or self._outcome_rounds >= OUTCOME_ROUNDS

    def _advance(self, assessment: Assessment) -> None:
        """Choose the next mesh and guess."""
        task, limit = self.task, self.task.tolerances.objective
        error, previous = assessment.measured_error, self._previous
        accurate = error < 0.6 * limit and _only_unconfirmed(assessment)
        probe = accurate and bool(assessment.weak.any()) and self._outcomes_done(assessment)
        self._outcome_rounds += accurate or assessment.verified
        stalled = previous is not None and error > max(previous.measured_error / 3, limit / 2)
        self._stalls += stalled
        guarded, misplaced = self._approach.guarded, _misplaced(assessment)
        if probe:
            self._mesh = probing(assessment)
        elif misplaced and self._mesh.pins is not None:
            self._mesh = unpinned(assessment)
        else:
            # If arcs that were just found are misplaced, the states' errors are to blame.
            limits = task.outcome_limits(assessment)
            self._mesh = refined(assessment, limits, stalled=stalled or misplaced, guarded=guarded)
        constrained = task.strategy.problem.constrained
        if self._stalls >= MAX_STALLS and not constrained and task.strategy.regular.any():
            self._mesh, guarded = guarding(self._mesh), True
        self._previous = assessment
        # A replay is feasible on any mesh, unless it misses a constraint.
        self._guess = assessment.candidate if constrained else assessment.restart()
        self._approach = replace(self._approach.again(), close=True, frozen=probe, guarded=guarded)


def _only_unconfirmed(assessment: Assessment) -> bool:
    """Whether every failed check is one that a probe may settle."""
    open_checks, pins = {"error_estimate"}, assessment.mesh.pins
    if pins is not None and pins[assessment.bound, : len(assessment.strategy.free)].any():
        open_checks.add("pontryagin")  # a pinned control leaves a constraint's multiplier open
    return set(assessment.evidence.failed_checks) <= open_checks


def _misplaced(assessment: Assessment) -> bool:
    """Whether the largest error is that a linear control is pinned to the wrong bound."""
    if assessment.mesh.pins is None:
        return False
    others = max(
        assessment.tolerances.objective / 4, 10 * assessment.replay_gap, assessment.path_gain
    )
    return GAP_SAFETY * assessment.misplaced_gap > others
