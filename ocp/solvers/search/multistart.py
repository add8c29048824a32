"""A seeded multistart, which spends more where it finds more basins.

1. Simulate a pool of schedules, cluster them by where the states go, and descend from the best
   of each cluster. Choosing by the objective alone would miss thresholds, since every cheap
   schedule then leads back to doing nothing.
2. Keep one schedule for each basin: two share one if no barrier lies between them.
3. While there are several basins or waves, go on from new pools and from variations on the best.
4. Descend again on finer grids in the basins that could hold the best optimum.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import compress, islice

import numpy as np

from ocp.numerics.arrays import Array, nonzero
from ocp.numerics.piecewise import Piecewise
from ocp.problem.strategy import Strategy
from ocp.problem.trajectory import Multipliers
from ocp.solvers.search.descent import (
    FEASIBLE,
    descend,
    distance,
    first_steps,
    leads_to,
    on_finer_grid,
    size_of,
)
from ocp.solvers.search.features import features_of, waves
from ocp.solvers.search.scaling import prepare
from ocp.solvers.search.schedules import Schedules
from ocp.solvers.search.shooting import Penalty, Shot

FIRST_STARTS = 8
# The size of an unbounded control is the least effort that matters, and a better optimum may need
# far more. So further starts come from a pool that reaches this many times as far.
FAR_STARTS = 4
FAR = 10.0
# Schedules that are simulated at once, between two looks at the clock.
BATCH = 32
STARTS_PER_BASIN = 20
# The search ends this many starts, or this much work, after the last that improved on the best.
# Work is in CasADi operations, and this takes a few seconds.
FRUITLESS_STARTS = 160
WORK = 9e8
# So many minima this near the best, relatively, suggest that there are more. Each new one then
# prolongs the search as an improvement does, up to this much work.
MANY_TIES = 4
TIE = 0.01
MOST_WORK = 6 * WORK
# Each later start is chosen among this many schedules. A descent costs a hundred simulations.
SCREENED = 20
# Pairs of controls that are exchanged, and how much worse, relatively, that may at first be.
MOST_EXCHANGES = 45
PROMISING = 0.3
# The controls, cheapest to lose first, without which a constrained search also starts.
OMISSIONS = 2
# Scans of the pulses' times, and the dips of each that are descended from.
MOST_SCANS = 4
DIPS = 3
# Trajectories are told apart mainly by their states, and by the other features with this weight.
MINOR_WEIGHT = 0.3
# The first penalty: a constraint that is missed by its own size costs 15 times the objective.
STIFFNESS = 30.0
# A descent this near a known minimum, with no barrier between them, would only find it again.
NEAR = 0.15
# The first grid can cost a short campaign this share of its objective. That, and how many, decides
# which basins are refined.
COARSENESS = 0.1
CONTENDERS = 8
REFINEMENTS = 2
# The least relative error that a refined schedule's merit is taken to have.
LEAST_ERROR = 2e-3


@dataclass(frozen=True, eq=False)
class Basin:
    """The best coarse schedule in a basin. Its optimum may be better by about `error`."""

    controls: Piecewise
    multipliers: Multipliers
    objective: float
    error: float
    feasible: bool

    @classmethod
    def of(cls, shot: Shot, error: float) -> Basin:
        controls, (terminal, paths) = shot.grid.controls(shot.v), shot.multipliers
        unit, shooting, breaks = shot.penalty.unit, shot.shooting, controls.breaks
        densities = Piecewise(breaks, (unit * paths / shooting.path_sizes / breaks[-1])[:, None])
        multipliers = Multipliers(unit * terminal / shooting.terminal_sizes, densities)
        return cls(controls, multipliers, shot.merit, error, shot.violation < FEASIBLE)


class Multistart:
    """One search. `overdue` says when time has run out; otherwise only the seed decides."""

    def __init__(self, strategy: Strategy, seed: int, overdue: Callable[[], bool]) -> None:
        self._shooting, self._grid = prepare(strategy)
        self._random = np.random.default_rng(seed)
        self._schedules = Schedules(self._grid, self._random)
        self._clock, self.interrupted = overdue, False
        self._penalty = Penalty.first(self._grid, 1.0, STIFFNESS)
        self._minima: list[Shot] = []
        self._visited: list[Array] = []  # where the states of earlier starts and minima went
        self._last_gain = 0, 0.0  # the starts and the work when the best last improved
        self._last_tie = 0, 0.0  # and when a minimum near the best was last found
        self._exchanged: tuple[Shot | None, list[Shot]] = None, []
        self.starts = 0

    def run(self, starts: int | None, given: Sequence[Piecewise] = ()) -> list[Basin]:
        """The basins found from the `given` schedules and `starts` in all, best first."""
        schedules, strategy = self._schedules, self._grid.strategy
        pool = schedules.constants() if starts == 1 else schedules.pool()
        shots, most = self._calibrated(self._simulated(pool)), starts or math.inf
        first = self._visit(self._simulated(map(self._grid.fit, given)))
        certain = max(len(first), FIRST_STARTS / 2)
        first += self._visit(self._diverse(shots, int(min(most - len(first), FIRST_STARTS))))
        if len(first) < most and np.isinf(strategy.upper - strategy.lower).any():
            shots = self._simulated(Schedules(self._grid, self._random, FAR).pool())
            first += self._visit(self._diverse(shots, int(min(most - len(first), FAR_STARTS))))
        for shot, near in first_steps(first, self._overdue) if first else ():
            if starts or self.starts < certain or self._shooting.work < WORK:
                self._descend(shot, near=near)
        if starts is None:
            self._retime(schedules.busy())
            self._concentrate()
        while self._minima and self._continues(starts):
            if chosen := self._next_start():
                self._descend(*self._visit([chosen]))
            else:
                self.starts += 1
        return self._basins()

    def _retime(self, busy: Array) -> None:
        """Scan the time of each pulse, and descend from the best dips along the way.

        A pulse that comes at a poor time shrinks to nothing, and then its time has no gradient. So
        the first scan is of the `busy` schedule, and the later ones of each new best minimum.
        """
        scanned: list[Array] = []
        while len(scanned) < MOST_SCANS and not any(busy is each for each in scanned):
            scanned.append(busy)
            for shots in map(self._simulated, self._schedules.retimings(busy)):
                merits = np.array([math.inf, *map(_merit, shots), math.inf])
                dips = merits[1:-1] < np.minimum(merits[:-2], merits[2:])
                for shot in self._visit(sorted(compress(shots, dips), key=_merit)[:DIPS]):
                    self._descend(shot)
            busy = self._minima[0].v if self._minima else busy

    def _concentrate(self) -> None:
        """Where controls may share a limit, descend from the best minimum with one left out.

        Spreading a stock and concentrating it can be optima with only a low barrier between them.
        """
        if not (self._minima and self._shooting.problem.constrained):
            return
        best = self._minima[0]
        pools = islice(self._schedules.omissions(best.v), MOST_EXCHANGES)
        tried = (self._shooting.each(self._grid, v, [best.penalty] * len(v)) for v in pools)
        shots = _promising([min(each, key=_merit) for each in tried], best)
        for shot in self._visit([s for s in shots if distance(s, best) > NEAR][:OMISSIONS]):
            self._descend(shot)

    def _overdue(self) -> bool:
        self.interrupted = self._clock()
        return self.interrupted

    def _continues(self, starts: int | None) -> bool:
        if self._overdue() or starts is not None:
            return not self._overdue() and self.starts < (starts or 0)
        # Each further wave is a chance of another optimum, which lets it pass or holds it off.
        count, (start, work) = len(self._minima) + waves(self._minima[0]) - 1, self._last_gain
        if count == 1 and self._minima[0].violation < FEASIBLE:
            return False
        wanted = min(STARTS_PER_BASIN * count, start + FRUITLESS_STARTS)
        allowed = WORK + min(work, WORK)
        if self._ties() >= MANY_TIES:
            allowed = max(allowed, min(WORK + self._last_tie[1], MOST_WORK))
        return self.starts < wanted and self._shooting.work < allowed

    @property
    def unfinished(self) -> bool:
        """Whether it has many minima near the best, and found one in its last third of starts."""
        return self._ties() >= MANY_TIES and 3 * self._last_tie[0] > 2 * self.starts

    def _ties(self) -> int:
        """How many minima are near the best, which counts too."""
        feasible = [each for each in self._minima if each.violation < FEASIBLE]
        return sum(each.merit < feasible[0].merit + TIE * size_of(feasible[0]) for each in feasible)

    def _simulated(self, pool: Iterable[Array]) -> list[Shot]:
        shots: list[Shot] = []
        rows = iter(pool)
        while not (shots and self._overdue()) and (batch := list(islice(rows, BATCH))):
            found = self._shooting.each(self._grid, np.array(batch), [self._penalty] * len(batch))
            shots += [each for each in found if math.isfinite(each.merit)]
        return shots

    def _calibrated(self, shots: list[Shot]) -> list[Shot]:
        """The same schedules, under a penalty in units of the objective of the more feasible."""
        if not shots:
            return shots
        ranked = sorted(shots, key=lambda each: (each.merit - each.objective, each.objective))
        sizes = [abs(each.objective) for each in ranked[: len(ranked) // 4 + 1]]
        unit = float(np.median(sizes)) or max(abs(each.objective) for each in shots) or 1.0
        self._penalty = replace(self._penalty, unit=unit)
        return [replace(each, penalty=self._penalty) for each in shots]

    def _distances(self, shots: list[Shot]) -> Callable[[int], Array]:
        """How far each of `shots` is from the k-th of the places visited, followed by the shots."""
        features = np.array([*self._visited, *features_of(shots)])
        # Each state, and each control, counts in proportion to its range among the schedules.
        features = features / nonzero(np.ptp(features, axis=(0, 1)))
        features[..., self._shooting.problem.states :] *= MINOR_WEIGHT
        own = features[len(self._visited) :]
        return lambda k: np.square(own - features[k]).sum(axis=(1, 2))

    def _diverse(self, shots: list[Shot], count: int) -> list[Shot]:
        """The best schedule of each of `count` clusters, whose centres are far from one another
        and from earlier starts."""
        if not shots or count < 1:
            return []
        shots, known = sorted(shots, key=_merit), len(self._visited)
        apart = self._distances(shots)
        distances = [apart(k) for k in range(known)]
        for _ in range(count):
            farthest = int(np.min(distances, axis=0).argmax()) if distances else 0
            distances.append(apart(known + farthest))
        clusters = np.argmin(distances, axis=0)
        firsts = [np.flatnonzero(clusters == k)[:1] for k in range(known, known + count)]
        return [shots[k] for k in np.sort(np.concatenate(firsts))]

    def _next_start(self) -> Shot | None:
        """An exchange of two controls in the best minimum, or a change of its effort around one
        wave, if one is promising and untried.

        Otherwise the best of the newer schedules in a small pool. In turn, the pool is random,
        varies one of the better minima, and varies the best.
        """
        schedules, minima = self._schedules, self._minima
        if self._exchanged[0] is not minima[0]:
            pairs = map(self._simulated, islice(schedules.exchanges(minima[0].v), MOST_EXCHANGES))
            shots = [min(each, key=_merit) for each in pairs if each]
            shots += self._simulated(schedules.by_wave(minima[0].v, waves(minima[0])))
            self._exchanged = minima[0], _promising(shots, minima[0])
        if self._exchanged[1] and self.starts % 2:
            return self._exchanged[1].pop(0)
        turn = self.starts % 3
        pool = [] if turn else list(schedules.random(SCREENED))
        parent = minima[
            int(self._random.integers(min(len(minima), CONTENDERS))) if turn == 1 else 0
        ]
        others = [each.v for each in minima[:CONTENDERS] if each is not parent]
        while len(pool) < SCREENED:
            pool.append(parent.v)
            for _ in range(self._random.integers(1, 4)):
                pool[-1] = schedules.variation(pool[-1], others)
        if not (shots := self._simulated(pool)):
            return None
        apart = self._distances(shots)
        novelty = np.min([apart(k) for k in range(len(self._visited))], axis=0)
        new = novelty >= np.quantile(novelty, self._random.uniform(0.5, 0.9))
        return min(compress(shots, new), key=_merit)

    def _visit(self, starts: list[Shot]) -> list[Shot]:
        """Note where these starts go, and give each a penalty that suits it."""
        self._visited += list(features_of(starts)) if starts else []
        if not self._shooting.problem.constrained:
            return starts
        # Breaking the constraints outright must not be a way to save a start's whole cost.
        units = (max(each.penalty.unit, abs(each.objective)) for each in starts)
        return [
            replace(each, penalty=replace(each.penalty, unit=unit))
            for each, unit in zip(starts, units, strict=True)
        ]

    def _descend(self, start: Shot, *, near: bool = False) -> None:
        if self._minima and self._overdue():
            return
        self.starts += 1
        tested: dict[Shot, float] = {}
        # The first descent is always finished, since it sets the record.
        arrived, allowed = False, self._shooting.work + (WORK / 6 if self._minima else math.inf)

        def stop(shot: Shot) -> bool:
            nonlocal arrived
            for known in self._minima[:CONTENDERS] if not arrived else ():
                apart = distance(shot, known)
                if apart < tested.get(known, NEAR) and known.violation < FEASIBLE:
                    tested[known] = apart / 2
                    arrived = self._above(shot, known) and leads_to(shot, known)
                    if arrived:
                        break
            return arrived or self._overdue() or self._shooting.work > allowed

        best = next((each for each in self._minima if each.violation < FEASIBLE), None)
        found = descend(start, stop, near=near, record=best.merit if best else math.inf)
        if not arrived:
            self._visited.append(features_of([found])[0])
            ties = self._ties()
            self._record(found)
            if self._ties() > ties:
                self._last_tie = self.starts, self._shooting.work
            if best is None or self._minima[0].merit < best.merit - LEAST_ERROR * size_of(best):
                self._last_gain = self._last_tie = self.starts, self._shooting.work

    def _above(self, shot: Shot, known: Shot) -> bool:
        if self._shooting.problem.constrained:
            shot = self._shooting(self._grid, shot.v, known.penalty)
        return shot.merit >= known.merit

    def _record(self, found: Shot) -> None:
        """Keep `found` unless it leads to a better minimum, and drop those that lead to it."""
        nearest = sorted(self._minima, key=lambda each: distance(found, each))[:CONTENDERS]
        if any(_order(each) <= _order(found) and leads_to(found, each) for each in nearest):
            return
        merged = [
            each for each in nearest if _order(found) < _order(each) and leads_to(each, found)
        ]
        self._minima = sorted([found, *(m for m in self._minima if m not in merged)], key=_order)

    def _basins(self) -> list[Basin]:
        """Infeasible minima count only if there is no other."""
        minima = [each for each in self._minima if each.violation < FEASIBLE] or self._minima[:2]
        errors = {each: COARSENESS * size_of(each) for each in minima}
        for _ in range(REFINEMENTS):
            best = min((each.merit for each in minima), default=math.inf)
            rivals = [each for each in minima if each.merit - errors[each] < best][:CONTENDERS]
            for old in rivals if len(rivals) > 1 else ():
                new = descend(on_finer_grid(old), lambda _: self._overdue(), near=True)
                errors[new] = 2 * abs(old.merit - new.merit) + LEAST_ERROR * size_of(new)
                minima[minima.index(old)] = new
            minima.sort(key=_order)
        return [Basin.of(each, errors[each]) for each in minima]


def _merit(shot: Shot) -> float:
    return shot.merit


def _promising(shots: list[Shot], best: Shot) -> list[Shot]:
    """Those that are not much worse than `best`, best first."""
    limit = best.merit + PROMISING * size_of(best)
    return sorted((each for each in shots if each.merit < limit), key=_merit)


def _order(shot: Shot) -> tuple[float, float]:
    return shot.violation if shot.violation >= FEASIBLE else 0.0, shot.merit
