"""A seeded multistart, which spends more where it finds more basins.

1. Descend from the given schedules, and from a diverse pool.
2. Descend from what each proposer makes of the best minimum, and again after each gain. While there
   are several basins or waves, random starts take turns with these, until the work is spent.
3. Descend again on finer grids in the basins that could hold the best optimum.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from ocp.numerics.piecewise import Piecewise
from ocp.problem.strategy import Strategy
from ocp.simulation.trajectory import Multipliers
from ocp.solvers.search.descent import FEASIBLE, descend, distance, first_steps, on_finer_grid
from ocp.solvers.search.landscape import (
    CONTENDERS,
    CREEPING,
    NEAR,
    TIE,
    UNDER_PATHS,
    WORK,
    Landscape,
    order,
)
from ocp.solvers.search.proposers import proposals, random_start, steady_starts
from ocp.solvers.search.rounds import SAME_DATE
from ocp.solvers.search.shooting import Shot

FIRST_STARTS = 8
STARTS_PER_BASIN = 20
# The search ends this many starts, or its allowance of work, after its last gain.
FRUITLESS_STARTS = 160
# So many minima that tie with the best suggest that there are more. Each new one then
# renews the work, as a gain does, until so many allowances are spent.
MANY_TIES = 4
RENEWALS = 5
# The first grid can cost a short campaign this share of its objective. That decides which basins
# are refined, and how often.
COARSENESS = 0.1
REFINEMENTS = 2
# The share of its merit that a descent which only crept may have left to gain.
UNCONVERGED = 0.99
# Such descents are no sign of separate basins, so only the best few are followed up.
CREPT = 2
# The best few minima that a finer grid has lost are followed up too.
UNCONFIRMED = 3
# The least relative error that a refined schedule's merit is taken to have. Less is no gain.
LEAST_ERROR = 2e-3


@dataclass(frozen=True, eq=False)
class Basin:
    """The best coarse schedule in a basin. Its optimum may be better by about `error`."""

    controls: Piecewise
    multipliers: Multipliers
    objective: float
    error: float
    feasible: bool
    converged: bool

    @classmethod
    def of(cls, shot: Shot, error: float, *, converged: bool) -> Basin:
        controls, (terminal, paths) = shot.grid.controls(shot.v), shot.multipliers
        unit, shooting, breaks = shot.penalty.unit, shot.shooting, controls.breaks
        densities = Piecewise(breaks, (unit * paths / shooting.path_sizes / breaks[-1])[:, None])
        multipliers = Multipliers(unit * terminal / shooting.terminal_sizes, densities)
        return cls(controls, multipliers, shot.merit, error, shot.violation < FEASIBLE, converged)


@dataclass(frozen=True, eq=False)
class Basins:
    """The basins of a search, `ranked` with the best first, and the number of its starts."""

    ranked: list[Basin]
    starts: int
    unfinished: bool = False  # time ran out, and the last gain came in the second half of the work


def multistart(
    strategy: Strategy,
    given: Sequence[Piecewise],
    starts: int | None,
    seed: int,
    overdue: Callable[[], bool],
) -> Basins:
    """The basins below the `given` schedules and others, from so many `starts` in all.

    With no number of starts, it makes as many as the problem needs. `overdue` says when time has
    run out; otherwise only the seed decides.
    """
    land = Landscape(strategy, seed, overdue)
    count = _first_descents(land, given, starts)
    patience = _Patience(land)
    count = _further_descents(land, patience, count, starts)
    unfinished = land.interrupted and starts != 1 and 2 * patience.work_at_gain > land.work
    return Basins(_refined(land), count, unfinished)


def _first_descents(land: Landscape, given: Sequence[Piecewise], starts: int | None) -> int:
    """The number of descents made from the `given` schedules and from a diverse pool."""
    most = starts or math.inf
    pool = land.calibrated(land.schedules.constants() if starts == 1 else land.schedules.pool())
    first = land.visit(land.simulated(map(land.grid.fit, given)))
    certain = max(len(first), FIRST_STARTS / 2)
    first += land.visit(land.diverse(pool, int(min(most - len(first), FIRST_STARTS))))
    count, allowed = 0, land.work + (CREEPING * WORK if land.has_cliffs else math.inf)
    for shot, near in (
        first_steps(first, lambda: land.overdue() or land.work > allowed) if first else ()
    ):
        if starts or count < certain or land.work < land.allowance:
            count += 1
            land.descend(shot, near=near)
    if count < most and any(map(land.crept, land.minima)):
        steady = steady_starts(land.shooting, land.schedules, land.penalty, CREEPING * WORK)
        for shot in land.simulated(steady)[: int(min(most - count, 2))]:
            count += 1
            land.descend(*land.visit([shot]))
    return count


def _further_descents(land: Landscape, patience: _Patience, count: int, starts: int | None) -> int:
    """The `count` of descents, with those from proposals and random starts added."""
    proposed: Iterator[Shot | None] = iter(())
    parent: Shot | None = None  # the minimum from which the proposals come
    while land.minima and count < (starts or math.inf):
        gained = patience.renewed_by_gain(count)
        if gained or parent is None or distance(land.minima[0], parent) > NEAR:
            parent, proposed = land.minima[0], proposals(land)
        if land.overdue() or (patience.spent(count) and not starts):
            break
        exploring = starts or (count < STARTS_PER_BASIN * land.chances and not land.settled)
        start = next(proposed, None) if count % 2 or not exploring else None
        if not (start or exploring):
            break
        start, ties = start or random_start(land, count), _ties(land)
        count += 1
        if start:
            land.descend(*land.visit([start]), pinned=land.pauses(start.v))
        if _ties(land) > max(ties, MANY_TIES - 1):
            patience.renew_for_tie()
    return count


class _Patience:
    """The starts and the work that a search may still spend without a gain."""

    def __init__(self, land: Landscape) -> None:
        self._land, self._last_start = land, 0
        self._record: Shot | None = None
        self.work_at_gain = self._work_at_renewal = land.work

    def renewed_by_gain(self, count: int) -> bool:
        """Whether the best minimum, after `count` starts, clearly beats the last gain's."""
        best = self._land.minima[0]
        if gained := self._record is None or _gains(best, self._record):
            starts = FRUITLESS_STARTS * (UNDER_PATHS if self._land.rounds.paced else 1)
            self._record, self._last_start = best, count + int(starts)
            self.work_at_gain = self._work_at_renewal = self._land.work
        return gained

    def renew_for_tie(self) -> None:
        latest = min(self._land.work, RENEWALS * self._land.allowance)
        self._work_at_renewal = max(self._work_at_renewal, latest)

    def spent(self, count: int) -> bool:
        land = self._land
        return land.work > self._work_at_renewal + land.allowance or count >= self._last_start


def _gains(shot: Shot, record: Shot) -> bool:
    """Whether `shot` is clearly the better, or the first that is feasible."""
    if record.violation >= FEASIBLE:
        return shot.violation < max(FEASIBLE, record.violation / 2)
    return shot.merit < record.merit - LEAST_ERROR * record.grid.roughness * record.size


def _ties(land: Landscape) -> int:
    """How many minima are near the best, which counts too."""
    feasible = land.feasible
    return sum(each.merit < feasible[0].merit + TIE * feasible[0].size for each in feasible)


def _refined(land: Landscape) -> list[Basin]:
    """The basins, best first. Infeasible minima count only if there is no other."""
    minima = land.feasible or land.minima[:2]
    crept = [each for each in minima if land.crept(each)]
    minima, roughness = [each for each in minima if each not in crept], land.grid.roughness
    errors, refined = {each: roughness * COARSENESS * each.size for each in minima}, {}
    unconfirmed: list[Shot] = []
    for _ in range(REFINEMENTS):
        best = min((each.merit for each in minima), default=math.inf)
        rivals = [each for each in minima if each.merit - errors[each] < best][:CONTENDERS]
        for old in rivals if len(rivals) > 1 else ():
            new = descend(on_finer_grid(old), lambda _: land.overdue(), near=True)
            change = abs(old.merit - new.merit)
            errors[new] = refined[new] = 2 * change + roughness * LEAST_ERROR * new.size
            minima[minima.index(old)] = new
            if _has_left(land, old, new):
                unconfirmed.append(old)
        minima.sort(key=order)
    # The basins that were not refined are taken to gain no more than any that was.
    most = max(refined.values(), default=math.inf)
    errors = {each: min(errors[each], most) for each in (*minima, *unconfirmed[:UNCONFIRMED])}
    errors |= {each: UNCONVERGED * each.size for each in crept[:CREPT]}
    return [
        Basin.of(each, errors[each], converged=each not in crept)
        for each in sorted(errors, key=order)
    ]


def _has_left(land: Landscape, coarse: Shot, fine: Shot) -> bool:
    """Whether the descent on a finer grid ended in a poorer basin, and so says nothing of its own.

    A finer grid shows peaks that broke a constraint unseen, and their penalty can throw it far.
    """
    worse = fine.merit > coarse.merit + LEAST_ERROR * coarse.size
    decided = coarse.grid.decisions, fine.grid.decisions
    return worse and bool((abs(coarse.v[decided[0]] - fine.v[decided[1]]) > SAME_DATE).any())
