"""A block's best replies to prices on the shared limits: the columns of the master problem."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from ocp.numerics.arrays import Array, Mask
from ocp.numerics.piecewise import Piecewise
from ocp.solvers.blocks.simulator import PricedBlock, priced, priced_blocks
from ocp.solvers.blocks.work import Chunk
from ocp.solvers.discrete.search import good_schedules
from ocp.solvers.search.descent import FEASIBLE, MET, descend
from ocp.solvers.search.landscape import STIFFNESS
from ocp.solvers.search.multistart import multistart
from ocp.solvers.search.shooting import Penalty, Shot

# The tolerance of each step. Plans that differ by 1e-5 must come in the right order.
RTOL = 1e-6
# The relative excess of a block's own constraint that passes, where nothing real can mend it.
EXACTLY = 1e-7
# The most changes of one listed value that follow one another in a descent.
MOST_CHANGES = 50
# The share of its usual work that the search among whole numbers gets for each start.
WORK_OF_A_START = 3e-3
# The descents in a search from other blocks' replies, and from one reply with a decision reversed.
MOST_OFFERS = 4
MOST_REVERSED = 12
# A decision is reversed to a bound that is this share of its range away, and again after this gain.
FAR = 0.2
GAIN = 1e-5


@dataclass(frozen=True, eq=False)
class Shape:
    """A block's variables: their `bounds`, and which are `whole`. It is `finite` if they are all
    that it can choose, and it has no path constraint; and `stepped` if a whole one is a period's.

    `own` has the lower limits, the upper limits and the sizes of its terminal constraints.
    """

    bounds: Array
    whole: Mask
    finite: bool
    stepped: bool
    own: Array


@dataclass(frozen=True, eq=False)
class Reply:
    """The variables `v` of a schedule, its `totals` as a PricedBlock has them, and whether it is
    `feasible` for the block. The `penalty` holds the multipliers of the block's constraints."""

    v: Array
    totals: Array
    feasible: bool
    penalty: Penalty

    def priced(self, prices: Array) -> float:
        return float(self.totals[0] + self.totals[1 : 1 + len(prices)] @ prices)


def shapes(chunk: Chunk, given: Mapping[int, None]) -> list[Shape]:
    """The Shape of each block."""
    blocks, results = priced_blocks(chunk), []
    for block in map(blocks.__getitem__, given):
        limits, finite = block.problem.terminal, not block.strategy.timed.any()
        own = np.array([limits.lower, limits.upper, block.shooting.terminal_sizes])
        finite, stepped = (
            finite and not block.problem.paths,
            block.whole[: block.grid.decisions.start],
        )
        results.append(Shape(block.grid.bounds, block.whole, finite, bool(stepped.any()), own))
    return results


def first_replies(chunk: Chunk, given: Mapping[int, Sequence[Piecewise]]) -> list[list[Reply]]:
    """No effort, the most, half of that, and the `given` schedules, as they stand."""
    blocks, replies = priced_blocks(chunk), []
    for place, schedules in given.items():
        block = blocks[place]
        low, high = np.clip(block.grid.bounds, -1, 1)
        fitted = (block.grid.fit(block.form.forward(each)) for each in schedules)
        starts = [block.rounded(v) for v in (0 * low, low, high, (low + high) / 2, *fitted)]
        descent = _Descent(block, np.zeros(block.part.limits))
        replies.append(descent.as_they_are([v for v in starts if block.keeps_rules(v)]))
    return replies


def local_replies(
    chunk: Chunk, given: Mapping[int, tuple[Array, Sequence[Reply], bool]]
) -> list[list[Reply]]:
    """The minima at the prices below the replies given, with their listed values free or held."""
    blocks, replies = priced_blocks(chunk), []
    for place, (prices, starts, changing) in given.items():
        descent = _Descent(blocks[place], prices)
        reached = [each for start in starts if (each := descent.real(start.v, start.penalty))]
        replies.append([descent.whole(each)[0] for each in reached] if changing else reached)
    return replies


def neighbours(chunk: Chunk, given: Mapping[int, tuple[Array, Reply]]) -> list[list[Reply]]:
    """The schedules that differ from a reply in one listed value, with the real ones optimised."""
    blocks = priced_blocks(chunk)
    return [_Descent(blocks[k], prices).beside(own, True) for k, (prices, own) in given.items()]


def searched_replies(
    chunk: Chunk, given: Mapping[int, tuple[Array, Reply, Sequence[Array], int, int]]
) -> list[list[Reply]]:
    """The minima at the prices that a search finds, with so many starts and a seed.

    It also starts from the best reply so far, and from the variables that other blocks offer.
    """
    blocks, replies = priced_blocks(chunk), []
    for place, (prices, best, offers, starts, seed) in given.items():
        block = blocks[place]
        descent, points = _Descent(block, prices), _searched(block, prices, best, starts, seed)
        points += descent.most_hopeful([block.rounded(each) for each in offers], MOST_OFFERS, best)
        points = [v for v in map(block.rounded, [*points, 0 * best.v]) if block.keeps_rules(v)]
        distinct = {each.tobytes(): each for each in points}.values()
        reached = [each for v in distinct if (each := descent.real(v, best.penalty))]
        if block.whole.any() and reached:
            reached = [descent.whole(each)[0] for each in reached]
            reached += descent.whole(min(reached, key=descent.rank), thoroughly=True)
        replies.append(reached + descent.reversed(min([best, *reached], key=descent.rank)))
    return replies


def _searched(
    block: PricedBlock, prices: Array, best: Reply, starts: int, seed: int
) -> list[Array]:
    """The variables of the minima that the search for one coupled system finds."""
    grid, form, start = block.grid, block.form, block.schedule(best.v)
    if not block.whole.any():
        basins = multistart(block.at(prices), [start], starts, seed, lambda: False)
        return [grid.fit(each.controls) for each in basins.ranked]
    system, selection = priced(block.part, prices), block.part.selection
    given, share = [form.back(start)], starts * WORK_OF_A_START
    shortlist = good_schedules(system, selection, given, None, seed, lambda: False, share)
    return [best.v, *(grid.fit(form.forward(each)) for each in shortlist.schedules)]


def schedules(chunk: Chunk, given: Mapping[int, Array]) -> list[Piecewise]:
    """Each block's controls for these variables."""
    blocks = priced_blocks(chunk)
    return [blocks[k].form.back(blocks[k].schedule(v)) for k, v in given.items()]


class _Descent:
    """The local moves of one block at given prices."""

    def __init__(self, block: PricedBlock, prices: Array) -> None:
        self._block, self._prices = block, prices
        self._shooting = replace(block.accurate(RTOL), problem=block.at(prices).problem)
        self._has_real = not block.whole.all()

    def rank(self, reply: Reply) -> tuple[float, float]:
        """Feasible replies come first, and the others by how far they are from it."""
        return 0.0 if reply.feasible else self._excess(reply.totals), reply.priced(self._prices)

    def as_they_are(self, points: Sequence[Array]) -> list[Reply]:
        """A reply for each of the points that can be simulated."""
        grid = self._block.grid
        penalties = [Penalty.first(grid, 1.0, STIFFNESS)] * len(points)
        shots = self._shooting.each(grid, np.array(points), penalties) if points else []
        return [replace(each, penalty=penalties[0]) for each in self._replies(shots)]

    def real(self, v: Array, penalty: Penalty) -> Reply | None:
        """The minimum below `v` in the real variables, from the multipliers of a `penalty`."""
        if not self._has_real:
            return next(iter(self.as_they_are([v])), None)
        grid = self._block.pinned(v)
        shot = self._shooting(grid, v, penalty)
        if self._block.problem.constrained and shot.terms > 0:
            start = Penalty(shot.terms, STIFFNESS, penalty.terminal, penalty.paths)
            shot = self._shooting(grid, v, start)
        elif shot.terms > 0:
            shot = replace(shot, penalty=replace(penalty, unit=shot.terms))
        if not math.isfinite(shot.merit):
            return None
        for reply in self._replies([descend(shot, lambda _: False, near=True)]):
            # A penalty leaves a constraint a little off its limit, which is made up for here.
            own, apart = np.split(reply.totals, [1 + len(self._prices)])
            apart = np.clip(apart / self._shooting.terminal_sizes, -MET, MET)
            own += np.abs(own) * (reply.penalty.terminal @ apart)
            return reply
        return None

    def whole(self, reply: Reply, *, thoroughly: bool = False) -> list[Reply]:
        """The reply that no change of one listed value improves, and then those changes."""
        others: list[Reply] = []
        for _ in range(MOST_CHANGES if self._block.whole.any() else 0):
            others = self.beside(reply, thoroughly)
            best = min([reply, *others], key=self.rank)
            if best is reply:
                break
            reply = min(best, self.real(best.v, reply.penalty) or best, key=self.rank)
        return [reply, *others]

    def most_hopeful(self, points: Sequence[Array], count: int, like: Reply) -> list[Array]:
        """So many of the points: the best as they are, with constraints priced as at a reply."""
        if len(points) <= count:
            return list(points)
        unit = float(np.abs(like.totals[: 1 + len(self._prices)]) @ np.abs([1, *self._prices]))
        penalties = [replace(like.penalty, unit=unit, stiffness=1.0)] * len(points)
        shots = self._shooting.each(self._block.grid, np.array(points), penalties)
        return [each.v for each in sorted(shots, key=lambda each: each.merit)[:count]]

    def reversed(self, reply: Reply) -> list[Reply]:
        """The minima from `reply` with a real control reversed, and so on from each gain.

        A cost that is concave, or that two decisions share, leaves a minimum at each bound. So
        each control goes to each bound throughout, and so does each decision alone.
        """
        minima = list[Reply]()
        for _ in range(MOST_CHANGES):
            together = list(self._reversals(reply.v, self._block.interventions))
            alone = list(self._reversals(reply.v, self._block.decisions))
            starts = self.most_hopeful(together, MOST_REVERSED, reply)
            starts += self.most_hopeful(alone, MOST_REVERSED, reply)
            distinct = {each.tobytes(): each for each in starts}.values()
            minima += [each for v in distinct if (each := self.real(v, reply.penalty))]
            best = min([reply, *minima], key=self.rank)
            least = GAIN * reply.penalty.unit * (10 if reply.penalty.terminal.any() else 1)
            if self.rank(reply)[1] - self.rank(best)[1] <= least:
                break
            reply = best
        return minima

    def _reversals(self, v: Array, groups: Sequence[Mask]) -> Iterator[Array]:
        for group, bound in product(groups, np.clip(self._block.grid.bounds, -1, 1)):
            if np.abs(bound - v)[group].max() > FAR:
                yield np.where(group, bound, v)

    def beside(self, reply: Reply, descending: bool) -> list[Reply]:
        """The replies with one listed value changed. The real ones follow if `descending`."""
        points = list(self._changes(reply.v))
        if not (descending and self._has_real):
            return self.as_they_are(points)
        return [each for v in points if (each := self.real(v, reply.penalty))]

    def _changes(self, v: Array) -> Iterator[Array]:
        for k, options in self._block.options.items():
            for option in options[np.abs(options - v[k]) > 1e-9]:
                changed = v.copy()
                changed[k] = option
                if self._block.keeps_rules(changed):
                    yield changed

    def _excess(self, totals: Array) -> float:
        own = totals[1 + len(self._prices) :]
        excess = self._block.problem.terminal.excess(own) / self._shooting.terminal_sizes
        return float(excess.max(initial=0.0))

    def _replies(self, shots: Sequence[Shot]) -> list[Reply]:
        shots = [each for each in shots if math.isfinite(each.merit)]
        paths, replies = len(self._block.problem.paths), []
        allowed = EXACTLY if not self._has_real else FEASIBLE if paths else MET
        for shot, totals in zip(shots, self._block.totals(shots)[0] if shots else (), strict=True):
            violation = shot.violation if paths else self._excess(totals)
            terminal, densities = shot.multipliers
            penalty = replace(shot.penalty, terminal=terminal, paths=densities)
            if np.isfinite(totals).all():
                replies.append(Reply(shot.v, totals, violation <= allowed, penalty))
        return replies
