"""A seeded search for the best plan of whole numbers. It proves nothing.

1. Relax the whole numbers, and find a few local optima. If the plans are few, try them all.
2. From a rounding of one, go to the best neighbour until none is better. A neighbour is one move
   away, or two, or any number that a knapsack problem combines.
3. In turn, do that again from a new start, and look around the best plan not yet looked around,
   until the search has long gained nothing.
"""

from __future__ import annotations

import heapq
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import count, islice

import numpy as np

from ocp.numerics.arrays import Array, Indices
from ocp.numerics.piecewise import Piecewise
from ocp.passes.pipeline import Pipeline
from ocp.solvers.discrete.choices import Choices, distinct
from ocp.solvers.discrete.screening import Neighbourhood, cost
from ocp.solvers.discrete.trials import Descents, Simulations, Trial, trials_for
from ocp.solvers.search.landscape import Landscape
from ocp.solvers.search.multistart import COARSENESS
from ocp.system.parts import Selection
from ocp.system.system import System
from ocp.system.whole import chosen_whole, relaxed

# The descents of the relaxed problem.
RELAXED_STARTS = 3
# Around one plan, so many moves are simulated, and so many pairs of moves.
MOVED, PAIRED = 64, 48
# The search ends when it has looked around so many plans, and so many more for each variable,
# without a gain.
PATIENCE, PATIENCE_EACH = 16, 2.0
# A smaller share of the objective is no gain.
LEAST_GAIN = 1e-6
# The most plans that are handed on, and the share of their pieces in which two must differ if
# their switches are yet to move.
MOST_PLANS = 6
DIFFERENT = 0.1


@dataclass(frozen=True, eq=False)
class Shortlist:
    """The `schedules` that may be the best, likeliest first, out of so many plans `tried`.

    If none is feasible, they are the closest. It is `unfinished` if time ran out on a search that
    was still gaining.
    """

    schedules: list[Piecewise]
    tried: int
    unfinished: bool


def good_schedules(
    system: System,
    selection: Selection,
    given: Sequence[Piecewise],
    starts: int | None,
    seed: int,
    overdue: Callable[[], bool],
    share: float = 1.0,
    leeway: float = 5e-7,
) -> Shortlist:
    """The best schedules that the search finds, unverified. The `given` ones are among its starts.

    With no number of `starts`, it spends that `share` of its usual work. A constraint may be broken
    by `leeway`.
    """
    form = Pipeline(relaxed(system), selection)
    whole = {name: system.controls[name] for name in chosen_whole(system, selection)}
    land = Landscape(form.strategy, seed, overdue)
    search = _Search(land, Choices(land.grid, whole, land.random), leeway)
    search.run([form.forward(each) for each in given], starts, share)
    unfinished = land.interrupted and 2 * search.work_at_gain > land.work
    timed = any(u.switches_freely and k not in selection.efforts for k, u in whole.items())
    schedules = [form.back(land.grid.controls(each.v)) for each in search.contenders(timed)]
    return Shortlist(schedules, len(search.trials.known), unfinished)


class _Search:
    def __init__(self, land: Landscape, choices: Choices, leeway: float) -> None:
        self._land, self._choices = land, choices
        self._pool = land.calibrated(land.schedules.pool())
        self.trials = trials_for(land, choices, leeway)
        self._best: Trial | None = None
        self._explored: set[bytes] = set()
        # The plans to look around, best first, and how many of those known have joined them.
        self._queue: list[tuple[tuple[float, float], bytes]] = []
        self._queued = self._looks = self._looks_at_gain = 0
        self.work_at_gain = 0.0

    def run(self, given: Sequence[Piecewise], starts: int | None, share: float) -> None:
        land, choices = self._land, self._choices
        everything = choices.everything(self.trials.few)
        origins = [self._origin(land.grid.fit(each)) for each in given]
        if not origins or (starts or np.inf) > len(origins):
            origins += self._relaxed(needed=everything is None or isinstance(self.trials, Descents))
        if everything is not None:
            self.trials.attempt(everything, origins[0], every=True)
            self.work_at_gain = land.work
            return
        for origin in origins:
            self._improve(origin.plan, origin)
        patience = share * (PATIENCE + PATIENCE_EACH * len(choices))
        for turn in count(len(origins)) if starts is None else range(len(origins), starts):
            idle = self._looks - self._looks_at_gain > patience
            spent = land.work - self.work_at_gain > share * self.trials.allowances * land.allowance
            if land.overdue() or (starts is None and (idle or spent)):
                break
            self._improve(*self._start(turn, origins[turn % len(origins)]))
            if (runner_up := self._unexplored()) is not None:
                self._improve(runner_up.plan, runner_up)

    def _origin(self, v: Array) -> Trial:
        """A schedule that need not be whole, with its rounding. It has not been tried."""
        return Trial(self._choices.rounded(v), v, np.inf, np.inf)

    def _relaxed(self, *, needed: bool) -> list[Trial]:
        """The origins that the relaxed problem's local optima give, or else no effort."""
        land = self._land
        for shot in land.diverse(self._pool, RELAXED_STARTS * needed):
            land.descend(*land.visit([shot]))
        minima = [each.v for each in land.minima] or [land.schedules.constants()[0]]
        return [self._origin(v) for v in minima]

    def _start(self, turn: int, origin: Trial) -> tuple[Indices, Trial]:
        """A new plan, and where its real variables come from.

        In turn it is another rounding of the `origin`, the best plan after a few moves, and the
        rounding of a random schedule.
        """
        choices, random = self._choices, self._land.random
        if turn % 3 == 0 or self._best is None:
            return choices.rounded(origin.v, 1.0), origin
        if turn % 3 == 2:
            origin = self._origin(self._land.schedules.random(1)[0])
            return choices.rounded(origin.v, 1.0), origin
        plan = self._best.plan
        for _ in range(random.integers(2, 5)):
            moved = choices.moved(plan)
            moved = moved[choices.allowed(moved)]
            plan = moved[random.integers(len(moved))] if len(moved) else plan
        return plan, self._best

    def _improve(self, plan: Indices, origin: Trial) -> None:
        """Go from `plan` to better neighbours, until there is none or the way is a known one."""
        self._looks += 1
        trial = next(iter(self.trials.attempt(plan[None], origin)), None)
        while trial is not None and trial.plan.tobytes() not in self._explored:
            self._note(trial)
            if self._land.overdue():
                return
            self._explored.add(trial.plan.tobytes())
            self._looks += 1
            best = min(self._neighbours(trial), key=lambda each: each.rank, default=trial)
            trial = best if best.rank < trial.rank else None

    def _note(self, trial: Trial) -> None:
        best = self._best
        if best is None or trial.rank < best.rank:
            if best is None or best.violation or trial.value < best.value - LEAST_GAIN:
                self._looks_at_gain, self.work_at_gain = self._looks, self._land.work
            self._best = trial

    def _neighbours(self, parent: Trial) -> list[Trial]:
        """The trials of the likeliest plans near the parent's."""
        choices, trials, random = self._choices, self.trials, self._land.random
        simulate = partial(trials.simulated, parent=trials.aimed(parent))
        near = Neighbourhood.of(choices, parent.plan, simulate, trials.unit)
        singles = near.singles[choices.patient(near.singles)]
        moves = np.vstack([singles, choices.moved(parent.plan)])
        changes = near.changes(moves)
        # A long move is poorly predicted, so some are simulated whatever the prediction.
        rows = len(singles) + np.flatnonzero(choices.allowed(moves[len(singles) :]))
        rows = rows[cost(near.totals + changes[rows]).argsort(kind="stable")]
        rows = np.append(rows[: MOVED // 2], random.permutation(rows[MOVED // 2 :])[: MOVED // 2])
        if len(rows):
            changes[rows] = simulate(moves[rows])[1] - near.totals
        rows = np.append(np.arange(len(singles)), rows)
        rows = rows[cost(near.totals + changes[rows]).argsort(kind="stable")]
        joined = distinct(near.pairs(moves, changes, 4 * PAIRED, random))
        joined = joined[choices.allowed(joined)][:PAIRED]
        proposed = [moves[rows[:MOVED]], joined]
        if parent is self._best and self._land.shooting.problem.constrained:
            alone = slice(len(singles))
            proposed += [
                near.combination(singles, changes[alone], most) for most in (4, len(choices))
            ]
        plans = np.vstack(proposed)
        plans = distinct(plans[choices.allowed(plans)])
        plans = plans[cost(near.totals + near.changes(plans)).argsort(kind="stable")]
        return trials.attempt(plans, parent)

    def _unexplored(self) -> Trial | None:
        """The best plan that has not been looked around."""
        known = self.trials.known
        for key, trial in islice(known.items(), self._queued, None):
            heapq.heappush(self._queue, (trial.rank, key))
        self._queued = len(known)
        while self._queue:
            if (key := heapq.heappop(self._queue)[1]) not in self._explored:
                return known[key]
        return None

    def contenders(self, timed: bool) -> list[Trial]:
        """The best trial, and those that may turn out better once they are solved in full."""
        ranked = self.trials.ranked()
        if not ranked or (isinstance(self.trials, Simulations) and not timed):
            return ranked[:1]
        chosen, doubt = ranked[:1], COARSENESS if timed else self.trials.doubt
        for trial in ranked[1:]:
            beaten = trial.violation or trial.value > ranked[0].value + doubt
            if len(chosen) == MOST_PLANS or (beaten and len(chosen) > 1):
                break
            if not timed or all((trial.plan != k.plan).mean() > DIFFERENT for k in chosen):
                chosen += [] if beaten else [trial]
        return chosen
