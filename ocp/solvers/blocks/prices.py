"""Prices on the shared limits, by column generation (Dantzig and Wolfe), and plans to start from.

The master problem mixes each block's replies, and its multipliers are the next prices. A reply is
only the best that a search found, so nothing here bounds the optimum.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np

from ocp.numerics.arrays import Array, Indices, Mask
from ocp.numerics.piecewise import Piecewise
from ocp.solvers.blocks import replies
from ocp.solvers.blocks.conflicts import no_plan, no_reply
from ocp.solvers.blocks.master import FIRST_NODES, Master, Mixture
from ocp.solvers.blocks.replies import Reply, Shape
from ocp.solvers.blocks.simulator import CHUNK
from ocp.solvers.blocks.work import StoppedError, Work

# Prices have settled when new replies could gain only this share of the objective.
SETTLED = 1e-5
MOST_ROUNDS = 60
# The starts of each block's search: at least so many, and so many among all the blocks.
FEWEST_STARTS = 8
STARTS = 120
# The replies of other blocks that it tries.
OFFERS = 40
# The searches, each at the prices that the last one's replies led to, while they gain this share.
MOST_SEARCHES = 4
GAIN = 2e-5
# Replies to prices that are this many times as high give the master room to fill a limit.
SPREAD = (0.5, 0.8, 1.25, 2.0)
# The shares by which the limits are widened, for plans of one reply from each block.
LEEWAYS = (0.0, 0.01, 0.03)
# The times that whole numbers are chosen anew, among the replies that the last choice led to.
MOST_CHOICES = 6
NODES = 2000
# A limit that the best mixture passes by this share cannot be met.
UNMET = 1e-6
# Replies are far apart if what they pay differs by this share.
DISTANT = 0.05


@dataclass(frozen=True, eq=False)
class Plan:
    """A Reply for each block, which may be a mean of several, and the prices that they suit.

    The blocks that are `mixed` are those with several, which are far apart in the `distant` ones.
    """

    replies: Sequence[Reply]
    prices: Array
    objective: float
    mixed: Sequence[int]
    distant: Sequence[int]


class Pool:
    """Every reply that each block has made."""

    def __init__(self, work: Work, given: Sequence[Piecewise]) -> None:
        self.work, self._numbers = work, range(len(work.parts))
        self.shapes: list[Shape] = [
            *work.each(replies.shapes, dict.fromkeys(self._numbers), CHUNK).values()
        ]
        self.replies: list[dict[bytes, Reply]] = [{} for _ in self._numbers]
        self.lowest = -math.inf  # the objective of the best mixture
        self.starts, self._zero = 0, np.zeros(len(work.blocks.split.limits))
        own = [work.blocks.schedules(each) for each in given]
        first = {k: [each[k] for each in own] for k in self._numbers}
        self._add(work.each(replies.first_replies, first, CHUNK))
        if empty := [k for k in self._numbers if not self.replies[k]]:
            raise no_reply(work.parts[empty[0]], None)
        self.respond(self._zero, self._lacking())
        self._search(self._zero, self._lacking())
        for k in self._lacking()[:1]:
            closest = min(self.replies[k].values(), key=lambda each: self._excess(k, each).max())
            raise no_reply(work.parts[k], self._excess(k, closest))

    @cached_property
    def has_whole(self) -> bool:
        return any(each.whole.any() for each in self.shapes)

    @cached_property
    def has_real(self) -> bool:
        return any(not each.whole.all() for each in self.shapes)

    def plans(self) -> Iterator[Plan]:
        """Plans to start from, the most hopeful first. Raises StoppedError if there is none."""
        mixture = self._settled()
        for _ in range(MOST_SEARCHES if self.work.settings.starts != 1 else 0):
            before = mixture.objective + mixture.penalty
            self._search(mixture.prices, self._numbers)
            mixture = self._settled()
            if before - mixture.objective - mixture.penalty <= GAIN * self.master()[0].size:
                break
        master, columns = self.master()
        if mixture.excess.max(initial=0.0) > UNMET:
            raise no_plan(self.work, master, None, self._binding(columns, mixture))
        self.lowest = mixture.objective
        if self.has_whole:
            yield from self._whole_plans(mixture.prices)
        else:
            yield from self._real_plans(master, columns, mixture)

    def learns_from(self, replies: Sequence[Reply]) -> bool:
        """Add a reply for each block, and say whether the best mixture is clearly the better."""
        self._add({k: [each] for k, each in enumerate(replies)})
        master = self.master()[0]
        return bool(master.mixture().objective < self.lowest - 10 * GAIN * master.size)

    def master(self, held: Sequence[Reply] | None = None) -> tuple[Master, list[Reply]]:
        """The master problem and its columns: those with the listed values of `held`, if given."""
        columns, owners, groups = list[Reply](), list[int](), dict[tuple[int, bytes], int]()
        labels = []
        for k, (shape, own) in enumerate(zip(self.shapes, self.replies, strict=True)):
            wanted = held and held[k].v[shape.whole].tobytes()
            for reply in own.values():
                package = reply.v[shape.whole].tobytes()
                if reply.feasible and wanted in (None, package):
                    columns.append(reply)
                    owners.append(k)
                    labels.append(groups.setdefault((k, package), len(groups)))
        split, count = self.work.blocks.split, len(self._zero)
        totals = np.array([each.totals[: 1 + count] for each in columns])
        master = Master(
            np.array(owners),
            totals[:, 0],
            totals[:, 1:],
            split.limits,
            self.work.sign * split.constant,
            np.array(labels) if self.has_whole and self.has_real else None,
        )
        return master, columns

    def respond(
        self, prices: Array, blocks: Sequence[int], held: Sequence[Reply] | None = None
    ) -> dict[int, list[Reply]]:
        """The blocks' local replies to the prices, each from its best so far, or from `held`."""
        asked = {
            k: (prices, [held[k] if held else self._best(k, prices)], not held) for k in blocks
        }
        return self._add(self.work.each(replies.local_replies, asked, CHUNK))

    def _settled(self, held: Sequence[Reply] | None = None) -> Mixture:
        """The best mixture, once local replies no longer improve it.

        The master's prices swing widely, so each round's lie halfway from the best so far.
        """
        centre, direct = None, False
        for _ in range(MOST_ROUNDS):
            master, columns = self.master(held)
            mixture = master.mixture()
            height = mixture.objective + mixture.penalty
            gap = math.inf if centre is None else (height - master.reduced(centre)[1]) / master.size
            self.work.record("prices", mixture.objective, gap, len(columns))
            if gap <= SETTLED or self.work.seconds_left <= 0:
                break
            prices = mixture.prices if centre is None or direct else (centre + mixture.prices) / 2
            own = held and [columns[k] for k in master.cheapest(prices).tolist()]
            self.respond(prices, self._numbers, own)
            after = self.master(held)[0]
            direct = height - after.reduced(mixture.prices)[1] <= SETTLED * master.size
            if centre is None or after.reduced(prices)[1] > after.reduced(centre)[1]:
                centre = prices
        return self.master(held)[0].mixture()

    def _search(self, prices: Array, blocks: Sequence[int]) -> None:
        settings = self.work.settings
        starts = settings.starts or max(FEWEST_STARTS, STARTS // len(self._numbers))
        if self.work.seconds_left > 0:
            seed = settings.seed + 1000 * self.starts
            best, offers = (
                [self._best(k, prices) for k in self._numbers],
                self._offers(prices, seed),
            )
            asked = {k: (prices, best[k], offers[k], starts, seed) for k in blocks}
            self._add(self.work.each(replies.searched_replies, asked, CHUNK))
            self.starts += starts * len(blocks)

    def _offers(self, prices: Array, seed: int) -> list[list[Array]]:
        """For each block, some distinct best replies of the blocks that are like it."""
        kinds = [
            (p.block.kind, len(s.whole)) for p, s in zip(self.work.parts, self.shapes, strict=True)
        ]
        distinct: dict[tuple[int, int], dict[bytes, Array]] = {kind: {} for kind in kinds}
        for k in np.random.default_rng(seed).permutation(len(kinds)).tolist():
            v = self._best(k, prices).v
            distinct[kinds[k]].setdefault(np.rint(4 * v).astype(int).tobytes(), v)
        return [[*islice(distinct[kind].values(), OFFERS)] for kind in kinds]

    def _real_plans(self, master: Master, columns: list[Reply], mixture: Mixture) -> Iterator[Plan]:
        """The mixture; then with each mixed block held to one of its replies; then with all."""
        yield (plan := _plan(master, columns, mixture.weights, mixture.prices))
        for k in np.flatnonzero(np.isin(master.owners, plan.mixed) & (mixture.weights > 0)):
            kept = (master.owners != master.owners[k]) | (np.arange(len(columns)) == k)
            held = master.only(kept).mixture()
            if held.excess.max(initial=0.0) <= UNMET:
                yield _plan(master, columns, _widened(held.weights, kept), held.prices)
        for factor in SPREAD if plan.mixed else ():
            self.respond(factor * mixture.prices, self._numbers)
        master, columns = self.master()
        # Newton's method makes up for a plan that passes the limits a little.
        for share in LEEWAYS if plan.mixed else ():
            wider = [replace(k, amount=k.amount + share * abs(k.amount)) for k in master.limits]
            choice = replace(master, limits=wider).choice(GAIN, self.work.seconds_left, FIRST_NODES)
            if choice.weights is not None:
                yield _plan(master, columns, choice.weights, mixture.prices)

    def exchanges(self, best: Plan) -> Iterator[Plan]:
        """The plan with one block changed to another of its minima, the most hopeful first.

        A reply's reduced cost is the least that it adds to the best mixture's objective.
        """
        master, columns = self.master()
        prices = master.mixture().prices
        reduced, lowest = master.reduced(prices)
        tried = [[each.v] for each in best.replies]
        for k in np.argsort(reduced)[: np.sum(reduced < best.objective - lowest)].tolist():
            block, reply = master.owners[k], columns[k]
            if np.abs(reply.v - tried[block]).max(axis=1, initial=0.0).min() > replies.FAR * 2:
                tried[block].append(reply.v)
                changed = [reply if i == block else each for i, each in enumerate(best.replies)]
                yield replace(best, replies=changed)

    def _whole_plans(self, prices: Array) -> list[Plan]:
        """The choices of whole numbers that the master makes, as replies near them are added."""
        for factor in SPREAD if prices.any() else ():
            self.respond(factor * prices, self._numbers)
        plans: dict[bytes, Plan] = {}
        for _ in range(MOST_CHOICES):
            master, columns = self.master()
            gap = self.work.settings.gap / 10
            if (weights := master.choice(gap, self.work.seconds_left, NODES).weights) is None:
                break
            plan = _plan(master, columns, weights, prices)
            chosen = zip(plan.replies, self.shapes, strict=True)
            key = b"".join(np.round(reply.v[shape.whole], 9).tobytes() for reply, shape in chosen)
            if key in plans or (plans and self.work.seconds_left <= 0):
                break
            held = [columns[k] for k in _heaviest(master, weights).tolist()]
            if self.has_real:
                mixture = self._settled(held)
                plan = _plan(*self.master(held), mixture.weights, mixture.prices)
            plans[key] = plan
            self.work.record("HiGHS", plan.objective, math.nan, len(columns))
            asked = {k: (plan.prices, reply) for k, reply in enumerate(plan.replies)}
            self._add(self.work.each(replies.neighbours, asked, CHUNK))
        if not plans:
            raise StoppedError("failed", "No plan in whole numbers was found within the limits.")
        return sorted(plans.values(), key=lambda each: each.objective)

    def _add(self, new: dict[int, list[Reply]]) -> dict[int, list[Reply]]:
        for k, own in new.items():
            self.replies[k] |= {each.v.tobytes(): each for each in own}
        return new

    def _best(self, block: int, prices: Array) -> Reply:
        own = self.replies[block].values()
        return min(own, key=lambda each: (not each.feasible, each.priced(prices)))

    def _lacking(self) -> list[int]:
        """The blocks that have no feasible reply."""
        return [
            k for k, own in enumerate(self.replies) if not any(r.feasible for r in own.values())
        ]

    def _excess(self, block: int, reply: Reply) -> Array:
        """The relative excess of each terminal constraint of a block, and then a zero."""
        (lower, upper, sizes), own = self.shapes[block].own, reply.totals[1 + len(self._zero) :]
        return np.append(np.maximum(lower - own, own - upper) / sizes, 0.0)

    def _binding(self, columns: Sequence[Reply], mixture: Mixture) -> list[str]:
        """The blocks' own constraints that have a multiplier in the mixture's replies."""
        owners, names = self.master()[0].owners, list[str]()
        for k in np.flatnonzero(mixture.weights > 0).tolist():
            part, penalty = self.work.parts[owners[k]], columns[k].penalty
            for path, active in (
                (False, penalty.terminal != 0),
                (True, np.abs(penalty.paths).sum(axis=0) > 0),
            ):
                own = (name for name, each in part.system.constraints.items() if each.path == path)
                names += [
                    part.block.names[n] for n, binds in zip(own, active, strict=False) if binds
                ]
        return list(dict.fromkeys(names))


def _widened(weights: Array, kept: Mask) -> Array:
    whole = np.zeros(len(kept))
    whole[kept] = weights
    return whole


def _heaviest(master: Master, weights: Array) -> Indices:
    """Each block's column of the greatest weight."""
    return np.lexsort((-weights, master.owners))[master.firsts]


def _plan(master: Master, columns: Sequence[Reply], weights: Array, prices: Array) -> Plan:
    """The plan in which each block has the weighted mean of its columns."""
    used: Mapping[int, list[int]] = {k: [] for k in range(len(master.firsts))}
    for k in np.flatnonzero(weights > 1e-9).tolist():
        used[master.owners[k]].append(k)
    means = []
    for own, heaviest in zip(used.values(), _heaviest(master, weights).tolist(), strict=True):
        shares, first = weights[own] / weights[own].sum(), columns[heaviest]
        v = first.v + shares @ [columns[k].v - first.v for k in own]
        means.append(Reply(v, shares @ [columns[k].totals for k in own], True, first.penalty))
    mixed = [block for block, own in used.items() if len(own) > 1]
    usage = {block: master.usage[used[block]] @ prices for block in mixed}
    distant = [block for block, own in usage.items() if np.ptp(own) > DISTANT * np.abs(own).max()]
    return Plan(means, prices, float(master.constant + master.costs @ weights), mixed, distant)
