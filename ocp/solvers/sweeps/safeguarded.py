"""The safeguarded forward-backward sweep."""

from __future__ import annotations

import math
from contextlib import suppress

from ocp.errors import NotApplicableError
from ocp.numerics.integrate import DivergedError
from ocp.problem.replay import ROUGH
from ocp.problem.solution import Round
from ocp.problem.strategy import Strategy
from ocp.solvers.answers import better
from ocp.solvers.collocation.monitor import first_mesh
from ocp.solvers.refinement import Refinement
from ocp.solvers.sweeps.descent import Iterate, LineGrid, descend
from ocp.verify.estimate import GAP_SAFETY, ErrorEstimate
from ocp.verify.tolerances import Tolerances

# The first grid is the coarsest that loses no more than this share of the start's objective.
COARSENING = 0.01
# Grids that are tried, passes on each, and straight pieces after which no grid is refined.
MAX_LEVELS = 16
MAX_PASSES = 40
MAX_PIECES = 1500
# A grid is too coarse if the gap is this many times what an update on it could gain.
COARSE = 1.5
# The passes on one grid aim to cut the gap by this factor. The grid is made to allow far more, so
# that it may serve twice.
AMBITION = 1e4
GRID_AMBITION = 1e6
NO_JUMPS = "a sweep has no step for the jumps that pulses and decided initial values make"


def obstacle(strategy: Strategy) -> str:
    """Why no sweep can solve this strategy, or nothing if one can."""
    problem = strategy.problem
    linear = [
        name for name, each in zip(problem.model.controls, strategy.linear, strict=True) if each
    ]
    if problem.constrained:
        return "a sweep cannot enforce constraints"
    if problem.horizon.free:
        return "a sweep needs a fixed horizon"
    if problem.pulses:
        return NO_JUMPS
    if linear:
        return f"{', '.join(linear)} enters linearly, so ∂H/∂u = 0 gives no formula to update it by"
    return ""


def check_applies(strategy: Strategy) -> None:
    if reason := obstacle(strategy):
        raise NotApplicableError(f"The sweep does not apply: {reason}. Use collocation.")


class Sweep(Refinement):
    """Descends from one start on finer and finer grids, until the Hamiltonian gap is small."""

    def run(self, goal: float, budget: float = math.inf) -> None:
        # The sweep is a second opinion on the best optimum, and spends nothing on the others.
        if self.best.meets(goal) or self.hopeless(self.best) or budget < math.inf:
            return
        strategy, flatness = self.task.strategy, GAP_SAFETY
        current, self.reason = self._first(), "the sweep converges too slowly here"
        with suppress(DivergedError):
            # The curvature, which says how small the gap must be, is known only after a first try.
            for _ in range(2):
                current = self._descended(current, goal / (1.5 * flatness))
                estimate = ErrorEstimate(strategy, current.candidate, Tolerances(goal))
                self.examine(estimate, first_mesh(strategy, [estimate.warm_start()], nodal=True))
                self.best = better(self.best, estimate, self.task.settings.tol)
                if estimate.meets(goal) or estimate.flatness <= flatness:
                    break
                flatness = estimate.flatness

    def _descended(self, current: Iterate, gain: float) -> Iterate:
        """The first iterate whose Hamiltonian gap is below `gain`, or the last that is tried."""
        for _ in range(MAX_LEVELS):
            gap, predicted = current.gap.sum(), current.predicted_reduction
            if max(gap, predicted) <= gain or self.task.overdue():
                break
            coarse = gap > COARSE * predicted and len(current.gap) < MAX_PIECES
            grid = current.finer(max(gain, gap / GRID_AMBITION)) if coarse else current.grid
            aim = max(gain / 4, gap / AMBITION)
            start = current.on(grid, min(ROUGH, aim / 25))
            current, passes = descend(start, gain=aim, passes=MAX_PASSES)
            self._note(current, passes)
        # A start that was optimal already has only been integrated roughly.
        return current if current.rtol <= gain else current.on(current.grid, gain / 100)

    def _first(self) -> Iterate:
        """The best answer so far as straight lines, on as few as will do."""
        start = self.best.trajectory
        limit = start.objective + COARSENING * start.objective_size
        for stride in (12, 4, 1) if self.best.candidate.failure else (1,):
            grid = LineGrid.through(self.task.strategy, start.controls.breaks[::stride])
            found = Iterate.of(grid, grid.fit(start.controls), ROUGH)
            if found.objective <= limit:
                break
        return found

    def _note(self, current: Iterate, passes: int) -> None:
        pieces, objective = len(current.gap), self.task.strategy.problem.sign * current.objective
        error = GAP_SAFETY * float(current.gap.sum())
        self.task.record(
            Round(self.number, pieces, pieces + 1, "sweep", passes, objective, error, objective)
        )
