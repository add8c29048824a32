"""Solve, verify and refine, until the evidence is good enough or a cap is reached."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ocp.solvers.arcs import regular_switches
from ocp.solvers.candidate import Candidate
from ocp.solvers.collocation import Approach, collocate
from ocp.solvers.descent import Pass
from ocp.solvers.integrate import DivergedError
from ocp.solvers.ipopt import Ipopt
from ocp.solvers.mesh import Mesh
from ocp.solvers.piecewise import Array, spread
from ocp.solvers.problem import Strategy
from ocp.solvers.refine import first_mesh, fixed_breaks, halved, refined
from ocp.solvers.start import closer
from ocp.solvers.switching import sharpened
from ocp.solvers.verify import GAP_SAFETY, Assessment, Tolerances

# The caps on one solve.
MAX_ROUNDS = 24
MAX_NODES = 20_000
MAX_VARIABLES = 400_000
MAX_SECONDS = 300.0
# Times that IPOPT may fail, or be misled by the mesh, before a start is given up.
MAX_SETBACKS = 4
# Rounds spent on the outcomes alone, once the objective is verified.
OUTCOME_ROUNDS = 3
# A transcription whose objective is this far from its replay's describes some other problem.
MISLED = 0.02
# Solves in which switches and the horizon may keep moving.
MAX_MOVES = 8
# IPOPT's first barrier parameter: near a solution, and where constraints are still to be found.
NEAR, FAR = 1e-6, 1e-2
# After a setback, controls move at most this share of their size in one solve.
REACH = 0.25
INFEASIBLE = ("Infeasible_Problem_Detected", "Not_Enough_Degrees_Of_Freedom")


@dataclass(frozen=True, eq=False)
class Task:
    """What one solve is asked for."""

    strategy: Strategy
    tolerances: Tolerances
    ipopt: Ipopt
    deadline: float
    outcome_floors: Array  # no outcome need be accurate relative to less than this
    feasible: bool = False  # a schedule that meets the constraints is known

    def outcome_limits(self, assessment: Assessment) -> Array:
        sizes = np.maximum(np.abs(assessment.course.outcomes), self.outcome_floors)
        return np.where(sizes > 0, self.tolerances.first_order * sizes, np.inf)

    def exhausted(self, mesh: Mesh) -> str:
        """Which cap forbids a solve on `mesh`, if any."""
        nodes, problem = int(mesh.degrees.sum()), self.strategy.problem
        if nodes > MAX_NODES or nodes * (problem.states + len(problem.off)) > MAX_VARIABLES:
            return "the mesh reached its largest size"
        return f"the limit of {MAX_SECONDS:g} s was reached" if time.time() > self.deadline else ""


@dataclass(frozen=True, eq=False)
class Outcome:
    """The best assessment, if any answer could be replayed, and why refinement stopped short."""

    assessment: Assessment | None
    reason: str = ""
    infeasible: bool = False  # as far as IPOPT could tell


def _settle(task: Task, mesh: Mesh, guess: Candidate, approach: Approach) -> Candidate:
    """Solve on `mesh`, and again while its switches or its horizon move."""
    strategy = task.strategy

    def solve(mesh: Mesh, guess: Candidate, approach: Approach) -> Candidate:
        return collocate(strategy, mesh, guess, approach, task.ipopt, task.tolerances.objective)

    near = Approach(reach=approach.reach)

    def moved(candidate: Candidate) -> Candidate:
        for _ in range(MAX_MOVES):
            assert candidate.mesh is not None
            aligned = _aligned(strategy, candidate.mesh, candidate.restrained)
            if candidate.trouble or (aligned is candidate.mesh and not candidate.restrained):
                break
            further = solve(aligned, candidate, near)
            if further.trouble and aligned is candidate.mesh:
                break
            candidate = further
        return candidate

    rough = strategy.problem.horizon.free and guess.mesh is None
    candidate = moved(solve(mesh, guess, replace(approach, stretch=rough)))
    assert candidate.mesh is not None
    if candidate.trouble or mesh.pins is not None or not strategy.linear.any():
        return candidate
    pinned = sharpened(strategy, candidate.mesh, candidate.course.controls)
    sharp = moved(solve(pinned, candidate, near))
    worse = (sharp.course.objective - candidate.course.objective) / candidate.course.objective_size
    # Blurred controls gain a little from the mesh's errors, but sharp ones should not lose much.
    return candidate if sharp.trouble or worse > 1e-4 else sharp


def _aligned(strategy: Strategy, mesh: Mesh, restrained: bool) -> Mesh:
    """After the horizon has moved, the mesh with its breaks back on the anchors."""
    end = mesh.horizon
    if not strategy.problem.horizon.free or not len(anchors := strategy.anchors(end)):
        return mesh
    if restrained and end - anchors[-1] < 0.02 * np.diff(anchors, prepend=0.0)[-1]:
        # The horizon presses on the last anchor, so let it pass.
        end = max(anchors[-1] * (1 - 1e-6), strategy.problem.horizon.min)
        mesh = mesh.with_breaks(np.append(mesh.breaks[mesh.breaks < end * (1 - 1e-4)], end))
        return mesh.through(strategy.anchors(end), np.zeros(0))
    if np.abs(mesh.breaks[mesh.locate(anchors + 2e-10 * end)] - anchors).max() < 2e-10 * end:
        return mesh
    return mesh.through(anchors, np.zeros(0))


def _next_mesh(task: Task, assessment: Assessment, stalled: bool) -> tuple[Mesh, bool]:
    """The next mesh, and whether it halves the weak intervals to see what that changes."""
    strategy, mesh, limit = task.strategy, assessment.mesh, task.tolerances
    failed = set(assessment.evidence.failed_checks)
    if failed == {"error_estimate"} and assessment.measured_error < limit.objective / 2:
        return halved(mesh, assessment.weak), True
    finer = refined(assessment, task.outcome_limits(assessment), regular_switches(assessment), stalled)
    if mesh.pins is not None and assessment.misplaced_gap * GAP_SAFETY > max(
        limit.objective / 4, 10 * assessment.replay_gap
    ):
        # Some arc is missing, so look for the arcs again, closely where the gap is.
        suspects = assessment.gap > 0.1 * assessment.gap.max()
        finer = replace(mesh.with_breaks(np.union1d(finer.breaks[np.isin(finer.breaks, mesh.breaks) | ~suspects[mesh.locate(finer.breaks)]], spread(mesh.breaks, np.linspace(-1, 1, 5))[suspects, 1:-1])), pins=None)
    return finer, False


def adapt(task: Task, start: Pass, futile: Callable[[Assessment], bool]) -> Outcome:
    """Refine from `start` until verified. `futile` spots an answer that another start has beaten."""
    strategy, constrained = task.strategy, task.strategy.problem.constrained
    guess, approach = start.candidate, Approach(FAR if constrained else NEAR)
    mesh = first_mesh(strategy, guess)
    best: Assessment | None = None
    previous: Assessment | None = None
    reason, confirming, setbacks, polishes = "", False, 0, 0
    for _ in range(MAX_ROUNDS):
        if cap := task.exhausted(mesh):
            return Outcome(best, cap)
        candidate = _settle(task, mesh, guess, approach)
        assessment, reason = _assess(task, candidate)
        import os

        if os.environ.get("DBG") and assessment:
            a = assessment
            print(
                f"round {len(a.mesh)} {len(a.mesh.times)} J={a.course.objective:.11g} own={candidate.course.objective:.11g} T={a.course.horizon:.7g} err={a.error:.1e} meas={a.measured_error:.1e} rep={a.replay_gap:.1e} gap={a.gap.sum():.1e} weak={a.weak_gap.sum():.1e}/{a.weak.sum()} path={a.path_error.sum():.1e} viol={a.feasibility.violation:.1e} out={(a.outcome_errors / task.outcome_limits(a)).max(initial=0):.1e} pins={a.mesh.pins is not None} {confirming} {reason}"
            )
        if assessment and not reason and not constrained:
            lost = (assessment.course.objective - start.objective) / start.size
            if lost > 3 * assessment.error + 30 * start.rtol:
                reason = "IPOPT left a better start for a poorer local minimum"
        if reason or not assessment:
            setbacks += 1
            if setbacks > MAX_SETBACKS or (candidate.trouble in INFEASIBLE and (setbacks > 1 or not task.feasible)):
                break
            if best and best.error < 1e-5:
                mesh = replace(halved(mesh, slice(None)), pins=None) if setbacks % 2 == 0 else mesh
                approach = Approach(1e-3 if setbacks % 2 else NEAR, REACH / setbacks)
            else:
                start = closer(start, setbacks)
                guess, previous = start.candidate, None
                mesh = first_mesh(strategy, guess, 1.5**setbacks)
                barrier = FAR if constrained and setbacks % 2 == 0 else NEAR
                approach = Approach(barrier, REACH / setbacks)
            confirming = False
            continue
        if previous and confirming:
            change = abs(assessment.lagrangian - previous.lagrangian)
            assessment.confirmed_change = change / assessment.course.objective_size
        elif previous and (mesh.pins is None) == (previous.mesh.pins is None):
            change = abs(assessment.lagrangian - previous.lagrangian)
            if change / assessment.course.objective_size <= previous.error:
                assessment.confirmed_change = previous.confirmed_change
        if (
            best is None
            or assessment.verified
            or (not best.verified and assessment.rank < best.rank)
        ):
            best = assessment
        if futile(assessment):
            break
        if best.verified:
            polishes += 1
            accurate = (best.outcome_errors <= task.outcome_limits(best)).all()
            if accurate or polishes > OUTCOME_ROUNDS:
                break
        stalled = previous is not None and assessment.measured_error > max(
            previous.measured_error / 3, task.tolerances.objective / 2
        )
        previous, approach = assessment, Approach(reach=approach.reach, close=True)
        guess = candidate if constrained else assessment.restart()
        mesh, confirming = _next_mesh(task, assessment, stalled)
    else:
        reason = f"{MAX_ROUNDS} rounds of refinement were not enough"
    return Outcome(best or assessment, reason, candidate.trouble in INFEASIBLE)


def _assess(task: Task, candidate: Candidate) -> tuple[Assessment | None, str]:
    """The candidate's assessment, and what is wrong with it as a step toward the optimum."""
    assert candidate.mesh is not None
    if candidate.trouble:
        return None, f"IPOPT stopped with {candidate.trouble}"
    try:
        assessment = Assessment(task.strategy, candidate, candidate.mesh, task.tolerances)
        apart = max(assessment.replay_gap, assessment.feasibility.targets.max(initial=0.0) / 10)
        misled = not (apart < MISLED and np.isfinite(assessment.measured_error))
    except DivergedError as error:
        return None, f"under the controls found, {error}"
    return assessment, "the transcription and its replay disagree" if misled else ""
