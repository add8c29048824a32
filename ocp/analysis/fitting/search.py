"""The search for the best fit: descents from many starts, until several agree on it.

The first guess may be far off, where the likelihood is level: the epidemic never starts, or is over
before the first row. So some starts lie where the model's rates suit the length of the data, and
the way from a start is found by comparing shapes and totals, which still have a slope there.

No random point would suit every one of many blocks at once. So the starts vary the shared unknowns,
and each block has the same search again for its local ones.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from itertools import cycle, islice
from operator import itemgetter

import numpy as np

from ocp.analysis.fitting.blocks import likelihood_of
from ocp.analysis.fitting.likelihood import (
    FINE,
    GAP_SHARE,
    ROUGH,
    ROUGH_GAIN,
    Block,
    Likelihood,
    Minimum,
    Quadratic,
    covariance,
    descend,
    minimise,
    polish,
)
from ocp.analysis.fitting.unknowns import WIDEST, Unknown, unknowns_of
from ocp.model.model import Model
from ocp.numerics.arrays import Array, Indices

# Random points lie within the first of these factors of a centre. Wide ones reach the bounds in
# [fit] or, where there is none, the second factor.
SCATTER, WIDE = 30.0, 1e4
# A rate that the data can show, times their length. With SCATTER, it spans 0.3 to 300.
TYPICAL_RATE = 10.0
# The share of the values that are moved to such a rate. The others stay near their guesses.
MOVED = 0.8
# The weight of the logarithm of a total: to be 1000 times off is as bad as a poor shape.
TOTAL_WEIGHT = 0.03
# A descent on shapes and totals ends when it gains less than this share of what is left.
SHAPE_GAIN = 0.02
# The step of a scan along one coordinate: a factor of 3.
SCAN_STEP = 1.1
# The distances, in standard errors, at which a better point is sought past a kink.
PAST_KINKS = (-2.0, -1.0, 1.0, 2.0)
# Random points of each kind that are screened for each unknown.
SCREENED = 20
# By default, starts are tried until this share has reached the best fit, within these counts.
# Where several maxima show, another may be hidden.
AGREEING, FEWEST_STARTS, MOST_STARTS = 0.75, 12, 40
# After this many, one start in three is near the leading fit, and one near typical values.
FIRST_STARTS = 6
# If no second start has led to the best fit, this many of the next best are finished.
RUNNERS_UP = 3
# Fits whose log-likelihoods are closer than this count as the same.
SAME_FIT = 0.01
# A value is loose if its coordinate's standard error is above this: a factor of 3.
LOOSE = 1.1
# A fit is poor if successive residuals are correlated by this many standard errors.
PATTERN = 2.0
# Starts near the best fit lie within these factors of it, in turn.
HOPS = (3.0, 10.0, 1.5)
# The scale of a value that may be 0 or negative is set again if it is off by more than this
# factor, at most this many times.
OFF_SCALE, MOST_RESCALINGS = 30.0, 3
# The blocks are searched again while that betters the fit, at most this many times.
MOST_ROUNDS = 5


def search(model: Model, count: int | None, seed: int) -> Search:
    """The finished search, in coordinates that suit the size of each estimate."""
    unknowns = unknowns_of(model)
    for _ in range(1 + MOST_RESCALINGS):
        finished = Search(likelihood_of(model, unknowns), count, seed)
        if not (unknowns := _rescaled(finished.likelihood, finished.best.z)):
            break
    return finished


class Search:
    """`minima` has the end of each start's descent. `count` fixes the number of starts.

    `others` are the fits that differ from the best in one block, where a start of its own ended.
    """

    def __init__(self, likelihood: Likelihood, count: int | None, seed: int) -> None:
        self.likelihood, self._count = likelihood, count
        self._random = np.random.default_rng(seed)
        self.minima: list[Minimum] = []
        self._polished: set[int] = set()
        self.others: list[Minimum] = []
        self._blocks = [each for each in likelihood.blocks if each.local.any()]
        self._searches: dict[Block, Search] = {}
        starts = (count or MOST_STARTS) if likelihood.shared.any() else 1
        for start in islice(self._starts(), starts):
            self._descend(start)
            if count is None and self._is_settled():
                break
        if count is None:
            self._cross_kinks()
        while (leader := self._ranked()[0]) not in self._polished:
            self._polish(leader)
        self.best = self.minima[leader]
        self._search_blocks()
        searched = self.best.cost
        self._confirm()
        if count and self.best.cost < math.inf:
            self._scan_best()
        if self.best.cost < searched - SAME_FIT:
            self._search_blocks()

    @property
    def agreement(self) -> tuple[int, int]:
        """The starts, and how many led to the best fit, in the search where the fewest did."""
        counts = [(len(self.minima), self.reached)] if self.likelihood.shared.any() else []
        for block, own in self._searches.items():
            # The shared values may have moved a little since, so it is compared at the old ones.
            there = own.likelihood.cost(self.best.z[block.local_places], FINE)
            counts.append((len(own.minima), own._times_reached(min(there, own.best.cost))))
        return min(counts, key=itemgetter(1))

    @property
    def reached(self) -> int:
        """The number of starts that led to the best fit."""
        return self._times_reached(self.best.cost)

    def improve(self, z: Array) -> None:
        """Go on from a point that beats the best fit, and see whether starts lead there too."""
        self.best = min(self.best, polish(self.likelihood, z), key=lambda each: each.cost)
        self._search_blocks()
        self._confirm()

    def _search_blocks(self) -> None:
        """Search each block at the best shared values, until no block has a better fit."""
        for _ in range(MOST_ROUNDS if self._blocks else 0):
            before, z = self.best, self.best.z.copy()
            for block in self._blocks:
                seed = int(self._random.integers(2**32))
                self._searches[block] = own = Search(block.given(z), self._count, seed)
                if own.best.cost < own.likelihood.cost(z[block.local_places], FINE) - ROUGH_GAIN:
                    z[block.local_places] = own.best.z
            if np.array_equal(z, before.z):
                break
            self.best = min(before, polish(self.likelihood, z), key=lambda each: each.cost)
            # The starts that had led to the old fit lead on to this one.
            same = before.cost + SAME_FIT
            self.minima = [self.best if each.cost <= same else each for each in self.minima]
            if not (self.best.cost < before.cost - SAME_FIT and self.likelihood.shared.any()):
                break
        self.others = []
        for block, own in self._searches.items():
            for each in own.minima:
                z = self.best.z.copy()
                z[block.local_places] = each.z
                if np.abs(each.z - own.best.z).max() > SAME_FIT:
                    self.others.append(Minimum(z, self.best.cost + each.cost - own.best.cost))

    def _with_better_blocks(self, z: Array) -> Array:
        """z, but for the blocks that do better from the leading fit, or from typical values."""
        z, leaders = z.copy(), [self.minima[k].z for k in self._ranked()[:1]] if self.minima else []
        for block in self._blocks:
            own, places = block.given(z), block.local_places
            least = own.cost(z[places], ROUGH)
            for start in (shaped(own, self._typical[places]), *(each[places] for each in leaders)):
                minimum = descend(own, start, ROUGH, partial(_gain, least))
                if minimum.cost < least - SAME_FIT:
                    z[places], least = minimum.z, minimum.cost
        return z

    @cached_property
    def _typical(self) -> Array:
        return typical_values(self.likelihood)

    def _starts(self) -> Iterator[Array]:
        """The guess, typical values, and the best random points, with two other kinds later."""
        likelihood = self.likelihood
        yield screened(likelihood, likelihood.guess)[2]
        widest = max(each.likelihood.fitted for each in likelihood.blocks)
        count, typical = max(SCREENED * widest, self._count or MOST_STARTS), self._typical
        yield shaped(likelihood, typical)
        points = scattered(likelihood, typical, count, self._random)
        points[:, ~likelihood.shared] = self.minima[self._ranked()[0]].z[~likelihood.shared]
        nearby = self._near_leader(typical)
        for start in self._best_of(points):
            yield start
            if len(self.minima) >= FIRST_STARTS:
                yield next(nearby)
                # The best points may all lie in one wide basin, so this one is not screened.
                yield shaped(likelihood, self._hop(typical, HOPS[0]))

    def _best_of(self, points: Array) -> Iterator[Array]:
        """In turn: the best left by shape, once that is fitted, and the best left by cost."""
        left = [screened(self.likelihood, z) for z in points]
        left = [each for each in left if each[0] < math.inf]
        for by_shape in islice(cycle((True, False)), len(left)):
            costs = list(map(itemgetter(by_shape), left))
            z = left.pop(int(np.argmin(costs)))[2]
            yield shaped(self.likelihood, z) if by_shape else z

    def _near_leader(self, typical: Array) -> Iterator[Array]:
        """A scan of each loose value of the leading fit, then random points about that fit."""
        scanned = math.inf
        for factor in cycle(HOPS):
            leader = self.minima[self._ranked()[0]]
            if leader.cost < scanned - 1:
                scanned = leader.cost
                # One loose value may have no effect until another is of a sensible size.
                loose, reset = self._loose(leader), leader.z.copy()
                reset[loose] = typical[loose]
                bases = (leader.z, reset)[: len(loose)]
                for index in loose:
                    scans = [scan(self.likelihood, z, index, self._random) for z in bases]
                    yield from islice(self._best_of(np.vstack(scans)), 2)
            yield shaped(self.likelihood, self._hop(leader.z, factor))

    def _cross_kinks(self) -> None:
        """Start on each side of the leading fit in the time of each jump, while that gains."""
        least = math.inf
        while (leader := self.minima[self._ranked()[0]]).cost < least - SAME_FIT:
            least = leader.cost
            for index in filter(self.likelihood.shared.item, self.likelihood.predictions.timing):
                if here := self.likelihood.quadratic(leader.z, ROUGH):
                    for start in past_kinks(leader.z, index, covariance(here.information)):
                        self._descend(start)

    def _scan_best(self) -> None:
        """Scan each loose value, so that few starts do not pass off a level stretch as the fit."""
        for index in self._loose(self.best):
            points = scan(self.likelihood, self.best.z, index, self._random)
            for start in islice(self._best_of(points), 1):
                minimum = descend(self.likelihood, start, ROUGH, lambda _: ROUGH_GAIN)
                if minimum.cost < self.best.cost - SAME_FIT:
                    self.improve(minimum.z)

    def _hop(self, z: Array, factor: float) -> Array:
        return around(self.likelihood, z[None], factor, self._random).ravel()

    def _descend(self, start: Array) -> None:
        least = min((each.cost for each in self.minima), default=math.inf)
        minimum = descend(self.likelihood, start, ROUGH, partial(_gain, least))
        # Shared values must not be judged by a block that has stuck.
        if self._blocks and self._count != 1 and not abs(minimum.cost - least) < SAME_FIT:
            z = self._with_better_blocks(minimum.z)
            if not np.array_equal(z, minimum.z):
                minimum = descend(self.likelihood, z, ROUGH, partial(_gain, least))
        self.minima.append(minimum)

    def _polish(self, index: int) -> None:
        self.minima[index] = polish(self.likelihood, self.minima[index].z)
        self._polished.add(index)

    def _ranked(self) -> list[int]:
        """Of equally good fits the earliest leads, so that a tie goes to the first guess."""
        costs = [each.cost for each in self.minima]
        tie = min(costs) + ROUGH_GAIN
        return sorted(range(len(costs)), key=lambda i: max(costs[i], tie))

    def _times_reached(self, cost: float) -> int:
        return sum(each.cost < cost + SAME_FIT for each in self.minima)

    def _is_settled(self) -> bool:
        """Whether enough starts agree. That says little where the likelihood is level or poor."""
        leader = self.minima[self._ranked()[0]]
        count = len(self.minima)
        if count < FEWEST_STARTS or self._times_reached(leader.cost) < AGREEING * count:
            return False
        if len(self._loose(leader)):
            return False
        residuals = []
        for block in self.likelihood.blocks:
            if not (here := block.likelihood.quadratic(leader.z[block.places], ROUGH)):
                return False
            residuals.append(here.residuals[: -len(block.likelihood.series)])
        r = np.concatenate(residuals)
        return bool(r[1:] @ r[:-1] * math.sqrt(len(r)) <= PATTERN * max(float(r @ r), len(r)))

    def _loose(self, minimum: Minimum) -> Indices:
        """The shared entries of [fit] that the data hardly determine there, or are on a bound."""
        own = np.flatnonzero(self.likelihood.shared[: self.likelihood.fitted])
        if not (here := self.likelihood.quadratic(minimum.z, ROUGH)):
            return own
        loose = np.diag(covariance(here.information)) > LOOSE**2
        return own[(loose | self.likelihood.on_bound(minimum.z))[own]]

    def _confirm(self) -> None:
        """If only one start has led to the best fit, finish the next best, then try near it."""
        if self.best.cost == math.inf or not self.likelihood.shared.any():
            return
        unfinished = [i for i in self._ranked() if i not in self._polished][:RUNNERS_UP]
        hops = [] if self._count else [factor**0.5 for factor in 3 * HOPS]
        while self.reached < 2 and (unfinished or hops):
            if not unfinished:
                hop = self._hop(self.best.z, hops.pop())
                self._descend(shaped(self.likelihood, hop) if len(hops) % 2 else hop)
            index = unfinished.pop(0) if unfinished else len(self.minima) - 1
            self._polish(index)
            if self.minima[index].cost < self.best.cost:
                self.best = self.minima[index]


def _gain(least: float, cost: float) -> float:
    """The gain at which a descent ends, which is more if it is far above the `least` cost."""
    return max(ROUGH_GAIN, GAP_SHARE * (cost - least))


def scattered(
    likelihood: Likelihood, typical: Array, count: int, random: np.random.Generator
) -> Array:
    """Three Latin hypercubes of `count` points: near the guess, near `typical`, and wide."""
    guess = likelihood.guess
    centres = np.where(random.random((count, len(guess))) < MOVED, typical, guess)
    bounds = np.array([each.bounds for each in likelihood.unknowns]).T
    wide = np.where(np.isfinite(bounds), bounds, guess + np.log([[1 / WIDE], [WIDE]]))
    return np.vstack(
        [
            around(likelihood, np.tile(guess, (count, 1)), SCATTER, random),
            around(likelihood, centres, SCATTER, random),
            wide[0] + _hypercube(centres.shape, random) * (wide[1] - wide[0]),
        ]
    )


def around(
    likelihood: Likelihood, centres: Array, factor: float, random: np.random.Generator
) -> Array:
    """For each row of `centres`, a point within the bounds and within `factor` of it."""
    reach = np.full(centres.shape, math.log(factor))
    for i, each in enumerate(likelihood.unknowns):
        if each.scale:  # near 0 its coordinate is the value itself, and not the logarithm
            size = np.abs(centres[:, i])
            reach[:, i] = np.where(size > 0, np.minimum(reach[:, i], factor * size), reach[:, i])
    low, high = (np.clip(centres + r, likelihood.lower, likelihood.upper) for r in (-reach, reach))
    return np.asarray(low + _hypercube(centres.shape, random) * (high - low))


def _hypercube(shape: tuple[int, ...], random: np.random.Generator) -> Array:
    strata = random.permuted(np.tile(np.arange(shape[0]), (shape[1], 1)), axis=1).T
    return np.asarray((strata + random.random(shape)) / shape[0])


def typical_values(likelihood: Likelihood) -> Array:
    """The guess, with each value that sets a rate or a time moved to suit the data's length.

    A shared value is the median of those that suit its blocks.
    """
    suited: list[list[float]] = [[] for _ in likelihood.unknowns]
    for block in likelihood.blocks:
        for place, value in zip(block.places, _typical_of(block.likelihood), strict=True):
            suited[place].append(value)
    return np.array([np.median(own or z) for own, z in zip(suited, likelihood.guess, strict=True)])


def _typical_of(likelihood: Likelihood) -> Array:
    if not likelihood.fitted:
        return likelihood.guess
    sensitivities = likelihood.predictions.rate_sensitivities()
    z, end = likelihood.guess.copy(), likelihood.predictions.end

    def log_rate(i: int, value: float) -> float:
        """The logarithm of the rate's derivative in the logarithm of the value."""
        unknown, point = likelihood.unknowns[i], z.copy()
        point[i] = unknown.coordinate(value)
        return float(np.log(sensitivities(point)[i] * abs(value) / unknown.slope(point[i])))

    # A rate may be a product of unknowns, so each is set in turn, twice over.
    for i in 2 * list(range(likelihood.fitted)):
        unknown = likelihood.unknowns[i]
        value = float(unknown.value(z[i])) or unknown.scale
        here = log_rate(i, value)
        power = log_rate(i, math.e * value) - here
        if here == -math.inf:  # it changes no rate smoothly, as the day of a lockdown does not
            value = end / 2
        elif 0.5 < abs(power) < 3.5:
            value *= float(np.exp((math.log(TYPICAL_RATE / end) - here) / power))
        else:
            continue
        z[i] = np.clip(unknown.coordinate(value), likelihood.lower[i], likelihood.upper[i])
    return z


def scan(likelihood: Likelihood, z: Array, index: int, random: np.random.Generator) -> Array:
    """Copies of z, with one coordinate stepped across as much of its range as could matter."""
    low = max(likelihood.lower[index], likelihood.guess[index] - math.log(WIDEST))
    high = min(likelihood.upper[index], likelihood.guess[index] + math.log(WIDEST))
    step = min(SCAN_STEP, (high - low) / 10)
    values = np.arange(low + step * random.random(), high, step)
    points = np.tile(z, (len(values), 1))
    points[:, index] = values
    return points


def past_kinks(z: Array, index: int, covariance: Array) -> Array:
    """Points on both sides of z in the time of a jump, with the other values moved to suit.

    The likelihood has a kink where that time passes a row, and may have a maximum on each side.
    """
    step = covariance[index] / math.sqrt(covariance[index, index])
    return z + np.outer(PAST_KINKS, step)


def screened(likelihood: Likelihood, z: Array) -> tuple[float, float, Array]:
    """The point's cost, its cost in shapes and totals, and the point with suitable spreads.

    Each unknown sd is set to that of the errors, and each k to its guess.
    """
    own = likelihood.fitted
    z = np.append(z[:own], likelihood.guess[own:])
    predicted, spreads = likelihood.predictions(z, ROUGH), likelihood.predictions.spreads(z)[0]
    if predicted is None or not (spreads > 0).all():
        return math.inf, math.inf, z
    means = [m[:, 0] for m in predicted]
    terms = dict(zip(likelihood.model.data, likelihood.terms(means, spreads), strict=True))
    for i, each in enumerate(likelihood.unknowns):
        if each.name.endswith(".sd"):
            z[i] += np.log(np.mean(terms[each.series].residuals ** 2)) / 2
    z = np.clip(np.nan_to_num(z), likelihood.lower, likelihood.upper)
    cost = sum(each.cost for each in likelihood.terms(means, likelihood.predictions.spreads(z)[0]))
    shapes = _shapes(likelihood, predicted)
    return cost if math.isfinite(cost) else math.inf, shapes.cost if shapes else math.inf, z


def shaped(likelihood: Likelihood, start: Array) -> Array:
    """The point that a descent on shapes and totals reaches from `start`."""
    own = likelihood.fitted

    if not own:
        return screened(likelihood, start)[2]

    def shapes(block: Likelihood, z: Array) -> Quadratic | None:
        if not any(rows.y.any() for rows in block.series):  # as in a district without cases
            return Quadratic(0.0, np.zeros(1), np.zeros((1, block.fitted)))
        return _shapes(block, block.predictions(z, ROUGH, derivatives=True))

    def objective(values: Array) -> Quadratic | None:
        here = likelihood.summed(shapes, np.append(values, start[own:]))
        return here and replace(here, jacobian=here.jacobian[:, :own])

    bounds = likelihood.lower[:own], likelihood.upper[:own]
    reached = minimise(objective, start[:own], *bounds, partial(np.multiply, SHAPE_GAIN))
    return screened(likelihood, reached.z)[2]


def _shapes(likelihood: Likelihood, predicted: list[Array] | None) -> Quadratic | None:
    """Half the squared errors in each series' log total, and in its running shares of that."""
    if predicted is None:
        return None
    blocks = []
    for rows, columns in zip(likelihood.series, predicted, strict=True):
        # The first column has the predictions, and any others their derivatives.
        m, total = columns[rows.known] * rows.size[:, None], np.abs(rows.y).sum()
        if not total:
            continue
        totals = np.sign(m[:, 0]) @ m
        logs = np.append(np.log(totals[0] / total), totals[1:] / totals[0])
        shares = np.cumsum(m, axis=0) / totals[0]
        shares[:, 1:] -= np.outer(shares[:, 0], logs[1:])
        shares[:, 0] -= np.cumsum(rows.y) / total
        blocks += [TOTAL_WEIGHT * logs[None], shares / math.sqrt(len(m))]
    if not blocks or not np.isfinite(errors := np.vstack(blocks)).all():
        return None
    return Quadratic(float(errors[:, 0] @ errors[:, 0]) / 2, errors[:, 0], errors[:, 1:])


def _rescaled(likelihood: Likelihood, best: Array) -> tuple[Unknown, ...]:
    """The unknowns with the estimates for guesses, if any has a scale far from its size."""
    if not any(each.scale for each in likelihood.unknowns):
        return ()
    if not (here := likelihood.quadratic(best, FINE)):
        return ()
    errors, unknowns, off = np.sqrt(np.diag(covariance(here.information))), [], False
    for each, z, error in zip(likelihood.unknowns, best, errors, strict=True):
        value = float(each.value(z))
        size = math.hypot(value, each.slope(z) * error)
        if each.scale and not 1 / OFF_SCALE < size / each.scale < OFF_SCALE:
            off, each = True, replace(each, scale=size)
        unknowns.append(each if each.series else replace(each, guess=value))
    return tuple(unknowns) if off else ()
