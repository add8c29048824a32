"""Several starts under refinement at once. Work on one stops as soon as another has beaten it."""

from __future__ import annotations

import math
from contextlib import suppress
from functools import reduce

from ocp.numerics.integrate import DivergedError
from ocp.numerics.piecewise import Piecewise
from ocp.solvers.answers import better, from_elsewhere, starting_point, with_costates
from ocp.solvers.optima import same
from ocp.solvers.refinement import Refinement
from ocp.solvers.search.multistart import Basin
from ocp.solvers.task import Task
from ocp.verify.estimate import ErrorEstimate
from ocp.verify.rivals import Score
from ocp.verify.tolerances import LOOSEST

# A start that has lost is refined only this far, which is enough to report it.
LOSER_TOL = 1e-3
# The least work that a start is allowed once another has a verified answer: about two seconds.
LEAST_WORK = 4e5
# Rivals get no more once the whole solve has done this many times the work allowed for digits.
RIVALS_WORK = 1.2


class Race:
    def __init__(self, task: Task, method: type[Refinement]) -> None:
        self._task, self._method, self._tol = task, method, task.settings.tol
        self._finished: list[Refinement] = []
        self.entries: dict[Basin | Piecewise, Refinement] = {}

    def leader(self) -> Refinement:
        answers = [each.best for each in self.entries.values()]
        best = reduce(lambda first, later: better(later, first, self._tol), answers)
        return next(each for each in self.entries.values() if each.best is best)

    def beats(self, score: Score) -> bool:
        return any(each.best.as_rival.beats(score) for each in self.entries.values())

    def could_win(self, basin: Basin, first: Basin) -> bool:
        """Refinement may gain as much in this basin as it has in the `first`, or more."""
        gained = first.objective - self.leader().best.lagrangian if self.entries else 0.0
        return not self.beats(Score(basin.objective, basin.error + max(gained, 0.0)))

    def enter(self, basin: Basin, goal: float, budget: float | None = None) -> None:
        if basin not in self.entries and not (self.entries and self._task.overdue()):
            with suppress(DivergedError):
                start = starting_point(self._task.strategy, basin.controls, basin.multipliers)
                self._entry(basin, start).run(goal, self._budget() if budget is None else budget)

    def challenge(self, schedule: Piecewise) -> None:
        """Refine a schedule from elsewhere, if it beats the leader or the leader is unverified."""
        with suppress(DivergedError):
            start = from_elsewhere(self._task.strategy, schedule)
            best = self.leader().best if self.entries else start
            if not best.meets(LOOSEST) or start.as_rival.beats(best.as_answer(self._tol)):
                self._entry(schedule, with_costates(start)).run(self._tol)

    def finish(self) -> None:
        """Refine to the tolerance each distinct answer that could still be the best."""
        for each in sorted(self.entries.values(), key=lambda each: each.best.as_rival.value):
            known = any(same(each.best, other.best) for other in self._finished)
            if not (known or self.beats(each.best.as_answer(self._tol))):
                # One at the leader's optimum stands in for the leader, which is then passed over.
                leads = same(each.best, self.leader().best)
                each.run(self._tol, math.inf if leads else self._budget())
                self._finished.append(each)

    def _entry(self, key: Basin | Piecewise, start: ErrorEstimate) -> Refinement:
        entry = self._method(self._task, start, len(self.entries) + 1)
        entry.hopeless = lambda best: (
            best.meets(LOSER_TOL) and self.beats(best.as_answer(self._tol))
        )
        # Where nodal controls have misled IPOPT in one basin, they will in the next.
        failed = any(each.failed_finishes for each in self.entries.values())
        entry.failed_finishes = int(failed and not self._task.strategy.linear.any())
        self.entries[key] = entry
        return entry

    def _budget(self) -> float:
        """Once there is a verified answer, a rival may at most double the work so far."""
        verified = any(each.best.meets(LOOSEST) for each in self.entries.values())
        left = RIVALS_WORK * self._task.tightening_work - self._task.work
        return min(max(self._task.work, LEAST_WORK), left) if verified else math.inf
