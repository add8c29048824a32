"""The loop at the heart of collocation: solve on a mesh, estimate the error, refine the mesh."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from weakref import WeakSet

import numpy as np

from ocp.numerics.arrays import Array
from ocp.numerics.integrate import DivergedError
from ocp.numerics.ipopt import MOST_ITERATIONS
from ocp.numerics.mesh import Mesh
from ocp.problem.solution import Round
from ocp.solvers.answers import better, starting_point
from ocp.solvers.collocation.adaptation import adapted, confirming
from ocp.solvers.collocation.curvature import least_curvature
from ocp.solvers.collocation.needles import with_needles
from ocp.solvers.collocation.retiming import released
from ocp.solvers.collocation.solve import collocate
from ocp.solvers.collocation.transcription import OBJECTIVE_SIZE, Trust
from ocp.solvers.optima import same
from ocp.solvers.task import Task, solver_name
from ocp.verify.candidate import Candidate
from ocp.verify.estimate import ErrorEstimate
from ocp.verify.rivals import Score
from ocp.verify.tolerances import LOOSEST, Tolerances

Solver = Callable[[Task, Mesh, Candidate, Trust, float], Candidate]

# The first accuracy that is aimed at. It is enough to rank strategies and to tell optima apart.
FIRST_TOL = 1e-4
MAX_ROUNDS = 14
# Refinement has stalled if the error has not halved in this many rounds, or with this many times
# the nodes. Nodal controls and arc sequences, which have a fallback, get fewer rounds.
PATIENCE = 3
GROWTH = 5
# Rounds spent on the outcomes alone, once the objective is accurate.
OUTCOME_ROUNDS = 3
# With nodal controls such a round takes a few iterations. If it needs more than this, the objective
# is too flat to fix the outcomes any better, and IPOPT would only wander.
OUTCOME_ITERATIONS = 15
# A transcription whose objective is this far from its replay's describes some other problem.
MISLED = 0.02
# After the first restart, controls move at most this share of their size in one solve.
RADIUS = 0.25
# The relative error that a start from the search is taken to have, for IPOPT's first barrier.
START_ERROR = 1e-2
# From a smaller barrier, IPOPT takes very many iterations to move a control off a bound.
LEAST_BARRIER = 1e-8
# The error that the first barrier causes, over the guess's own, at each restart. Too large a one
# leaves the basin, and too small a one cannot change which bounds are active.
BARRIERS = (0.1, 0.01, 100.0, 1e-3, 1e4)
# An objective whose flatness is above this may be flat in the date of a campaign.
FLAT = 50.0
# Sliding couples all the intervals, which makes a larger mesh slow to factorise.
MOST_SLIDING = 120
# A round that has begun gets this many iterations, however little work is left.
FEWEST_ITERATIONS = 30
# A curvature this far above zero stays so while rounds close in on one optimum.
FIRMLY_CURVED = 0.1


@dataclass
class _Stall:
    """Counts the rounds since the errors last halved."""

    patience: int
    least: float = math.inf
    nodes: float = math.inf
    idle: int = 0

    def reached(self, shortfall: float, mesh: Mesh, *, progress: bool) -> bool:
        if progress or shortfall < self.least / 2:
            self.least, self.nodes, self.idle = shortfall, len(mesh.times), 0
        else:
            self.idle += 1
        return self.idle > self.patience or len(mesh.times) > GROWTH * self.nodes


class Rounds:
    """The rounds from one start. `best` is the best answer so far, and `reason` says why the last
    call to `converge` failed. No round begins that would take the work beyond `allowed`."""

    def __init__(self, task: Task, start: ErrorEstimate, number: int = 1) -> None:
        self.task, self.best, self.number = task, start, number
        self.reason, self.restarts, self.allowed = "", 0, math.inf
        self.hopeless: Callable[[ErrorEstimate], bool] = lambda _: False
        # What a restart should know: where a saddle leads, and what a mesh that misled IPOPT hid.
        self.beyond_saddle: ErrorEstimate | None = None
        self.misleading: list[Candidate] = []
        self._claims: list[Score] = []
        self._examined: WeakSet[ErrorEstimate] = WeakSet()

    def converge(
        self, mesh: Mesh, origin: ErrorEstimate, tol: float, solve: Solver = collocate
    ) -> ErrorEstimate | None:
        """Rounds from `origin` until `tol` is met, or the start has lost. None on failure."""
        previous, guess, trust = origin, _guess(origin), self._trust(mesh, origin)
        halved, stall, extra = origin.meets(tol), _Stall(PATIENCE - mesh.nodal), 0
        if mesh.arcs is not None:  # the right arc sequence pays off at once
            stall = _Stall(1, math.inf if halved else 4 * origin.shortfall(tol))
        for _ in range(MAX_ROUNDS):
            if reason := self.exhausted(mesh):
                return self._failed(reason)
            candidate = solve(self.task, mesh, guess, trust, tol)
            estimate, fault = self._estimate(candidate, tol, previous, halved)
            self._record(candidate, estimate, fault)
            if estimate is None or fault:
                return self._failed(fault)

            limits, held_back = (
                self.task.outcome_limits(estimate, tol),
                estimate.exceeds_estimate_of(previous),
            )
            extra += estimate.meets(tol)
            if self.hopeless(self.best) or (
                estimate.meets(tol) and self._done(estimate, previous, limits, tol, extra)
            ):
                return estimate
            confirmable = self._ready_to_halve(estimate, tol)
            progress = held_back or extra > 0 or (confirmable and not halved)
            if stall.reached(estimate.shortfall(tol), mesh, progress=progress):
                break

            mesh = adapted(
                estimate, tol, limits, stalled=stall.idle > 0 and estimate.measured_error > tol
            )
            if estimate.meets(tol) and len(mesh.times) == len(estimate.mesh.times):
                return estimate
            if halved := confirmable:
                mesh = confirming(estimate, mesh)
            mesh, guess = with_needles(mesh, _guess(estimate), estimate)
            mesh, guess = released(mesh, guess, estimate)
            trust = self._trust(mesh, estimate, slide=held_back, accurate=estimate.meets(tol))
            previous = estimate
        return self._failed("finer meshes no longer helped")

    def exhausted(self, mesh: Mesh) -> str:
        """Which limit forbids a round on `mesh`, if any."""
        spent = self.task.work + self.task.expected_work(mesh) > self.allowed
        return self.task.exhausted(mesh) or ("further digits would take too long" if spent else "")

    def examine(self, estimate: ErrorEstimate, mesh: Mesh | None = None) -> ErrorEstimate | None:
        """Measure an answer's curvature, once. At a saddle, returns a start some way beyond it.

        An answer that does not come from collocation needs a `mesh` to be measured on.
        """
        if estimate in self._examined:
            return None
        self._examined.add(estimate)
        strategy = self.task.strategy
        answer = estimate.candidate if mesh is None else estimate.warm_start()
        mesh, solved = mesh or estimate.mesh, self.task.latest.pop(answer, None)
        estimate.curvature, beyond = least_curvature(strategy, answer, mesh, solved)
        if beyond:
            with suppress(DivergedError):
                return starting_point(
                    strategy, beyond, estimate.multipliers.stretched(beyond.breaks[-1])
                )
        return None

    def _failed(self, reason: str) -> ErrorEstimate | None:
        self.reason = reason
        return None

    def _done(
        self,
        estimate: ErrorEstimate,
        previous: ErrorEstimate,
        limits: Array,
        tol: float,
        rounds: int,
    ) -> bool:
        """Whether an answer whose objective is accurate needs no more rounds for its outcomes."""
        final = tol <= self.task.settings.tol and not estimate.degenerate.any()

        def excess(each: ErrorEstimate) -> float:
            return float((each.outcome_errors / limits).max(initial=0.0))

        if not final or rounds > OUTCOME_ROUNDS or (now := excess(estimate)) <= 1:
            return True
        return rounds > 1 and now > excess(previous) / 2

    def _ready_to_halve(self, estimate: ErrorEstimate, tol: float) -> bool:
        """Halving is costly, so it waits until it could verify a tolerance that is still open."""
        due = tol if self.best.meets(FIRST_TOL) else max(tol, FIRST_TOL)
        return bool(estimate.degenerate.any()) and estimate.measured_error < 3 * due

    def _trust(
        self, mesh: Mesh, previous: ErrorEstimate, *, slide: bool = False, accurate: bool = False
    ) -> Trust:
        """After an `accurate` answer, a round serves only the outcomes."""
        problem = self.task.strategy.problem
        cold, error = bool(previous.candidate.failure), START_ERROR
        if not cold:
            error = min(previous.measured_error + previous.singular_gap.sum(), error)
        error = min(error * BARRIERS[min(self.restarts, len(BARRIERS) - 1)], START_ERROR / 10)
        barrier = OBJECTIVE_SIZE * error / len(mesh.times)
        flat = not cold and previous.flatness > FLAT
        affordable = self.task.iterations(mesh, self.allowed - self.task.work)
        iterations = int(np.clip(affordable, FEWEST_ITERATIONS, MOST_ITERATIONS))
        if accurate and mesh.nodal and mesh.arcs is None:
            iterations = OUTCOME_ITERATIONS
        return Trust(
            barrier=max(barrier, LEAST_BARRIER),
            radius=RADIUS / self.restarts if self.restarts else math.inf,
            stretch=cold and problem.horizon.free and not (len(problem.jumps) or problem.pulses),
            slide=slide or (flat and not mesh.nodal and len(mesh) < MOST_SLIDING),
            iterations=iterations,
            drift=previous.drift,
            close=not cold,
        )

    def _estimate(
        self, candidate: Candidate, tol: float, previous: ErrorEstimate, halved: bool
    ) -> tuple[ErrorEstimate | None, str]:
        """The candidate's error, and the reason to restart if there is one. Updates `best`."""
        task = self.task
        if candidate.failure:
            self._keep_progress(candidate)
            return None, task.exhausted(candidate.mesh) or candidate.failure
        try:
            estimate = ErrorEstimate(task.strategy, candidate, Tolerances(tol))
            apart = max(estimate.replay_gap, estimate.feasibility.terminal.max(initial=0) / 10)
            if not (estimate.measured_error < math.inf and apart < MISLED):
                self.misleading = [estimate.warm_start()]
                return estimate, "the transcription and its replay disagree"
        except DivergedError as error:
            return None, f"under the controls found, {error}"
        if halved:
            estimate.confirm(previous)
        # The curvature changes little between rounds, so only a doubtful one is measured again.
        estimate.curvature = previous.curvature if previous.curvature >= 0 else math.nan
        if self.best.as_rival.beats(estimate.as_answer(tol)):
            return estimate, "IPOPT left a better start for a poorer local optimum"
        first = math.isnan(estimate.curvature) and estimate.meets(FIRST_TOL)
        last = estimate.meets(tol) and not (
            estimate.curvature > FIRMLY_CURVED and same(previous, estimate)
        )
        self.beyond_saddle = self.examine(estimate) if first or last else None
        if estimate.meets(tol):
            self._examined.add(estimate)
        if self.beyond_saddle:  # the rounds before were closing in on the same point
            self.best.curvature = estimate.curvature
        if estimate.meets(LOOSEST):
            self._claims.append(estimate.as_answer(task.settings.tol))
        self.best = better(self.best, estimate, task.settings.tol)
        if self.best is estimate and estimate.error == math.inf:
            estimate.inherit(self._claims)  # it may have refuted the last answer, but not all
        if self.best.meets(FIRST_TOL):
            self.allowed = min(self.allowed, task.work + task.tightening_work)
        return estimate, "IPOPT ended on a saddle" if self.beyond_saddle else ""

    def _keep_progress(self, candidate: Candidate) -> None:
        """Where IPOPT stopped short may still be a better start than any so far."""
        controls, wanted = candidate.trajectory.controls, not self.best.meets(LOOSEST)
        if wanted and np.isfinite(controls.coefficients).all() and not self.task.overdue():
            with suppress(DivergedError):
                found = starting_point(self.task.strategy, controls, candidate.multipliers)
                if found.as_rival.beats(self.best.as_rival):
                    self.best = found

    def _record(self, candidate: Candidate, estimate: ErrorEstimate | None, note: str) -> None:
        mesh, sign = candidate.mesh, self.task.strategy.problem.sign
        objective = error = math.nan
        if estimate:
            objective = sign * estimate.trajectory.objective
            error = estimate.error if estimate.error < math.inf else estimate.measured_error
        self.task.record(
            Round(
                start=self.number,
                intervals=len(mesh),
                nodes=len(mesh.times),
                solver=solver_name(mesh),
                iterations=candidate.iterations,
                objective=objective,
                error_estimate=error,
                best=sign * self.best.trajectory.objective,
                note=note,
            )
        )


def _guess(estimate: ErrorEstimate) -> Candidate:
    """A replay obeys the equations on any mesh, but it may miss a constraint."""
    own = estimate.strategy.problem.constrained and not estimate.candidate.failure
    return estimate.candidate if own else estimate.warm_start()
