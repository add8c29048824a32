"""Profile-likelihood intervals (Venzon and Moolgavkar 1988; Raue and others 2009).

The profile of a quantity is the least cost at each of its values. The 95% interval is where the
root of twice its rise, the signed root deviance, stays below 1.96. The profile is followed outward
from the best fit by continuation. The quantity is held near each target by a quadratic penalty:
the minimum then lies exactly on the profile, at the value that it reaches.

The profile of a block's local value acts on the other blocks only through the shared values. So
those blocks are replaced by an Expansion, as long as one lies near enough to the point.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter, methodcaller
from typing import TypeAlias

import numpy as np
from scipy.special import ndtri

from ocp.analysis.fitting.blocks import Expansion, of_block
from ocp.analysis.fitting.likelihood import (
    FINE,
    GAP_SHARE,
    ON_BOUND,
    Block,
    Gain,
    Likelihood,
    Minimum,
    Objective,
    Quadratic,
    covariance,
    minimise_kinked,
)
from ocp.analysis.fitting.result import Estimate, Profile, Rival
from ocp.analysis.fitting.search import past_kinks
from ocp.analysis.fitting.unknowns import Quantity
from ocp.common.frozen import FrozenMap
from ocp.numerics.arrays import Array

CRITICAL = float(ndtri(0.975))
# A point this near to CRITICAL gives the limit, by a last secant step.
NEAR = 2e-3
# The rise of the root that each step aims at, and the longest step in the coordinate.
RISE, LONGEST_STEP = 0.66, 1.0
# The width of the penalty, as a share of the first step.
PENALTY_WIDTH = 0.05
# A descent ends at this gain in log-likelihood, which moves a limit by 1e-5 standard errors.
GAIN = 1e-5
# A limit is open if it is not within this factor of the estimate, of the first guess, or of the
# end of the level stretch on which the estimate lies.
FARTHEST = 100.0
# Points tried on each side. A limit takes about five, and a flat profile about fifteen.
MOST_POINTS = 80
# A rise in log-likelihood that is no rounding error, and so restarts the fit.
BETTER = 1e-3
# To see whether a limit is owed to another value's bound, the bounds are moved out by the first
# of these factors, and the quantity by up to the second.
RELAXED, BEYOND = 10.0, 1.5
# A level stretch ends where the cost has risen by this much.
LEVEL = 0.05
# A quantity may be taken as linear while that errs by less than this share of the penalty's width.
LINEAR = 0.05
# Along an open profile, another value moves with this one if it changes by at least this power.
LEAST_POWER = 0.2
# A profile is flat where it stays within this share of the fall that would close it.
FLAT = 0.5


@dataclass(frozen=True, eq=False)
class ProfilePoint:
    """A point of a profile. `value` is the quantity's coordinate, which was drawn to `target`."""

    z: Array
    target: float
    value: float
    cost: float


@dataclass(frozen=True, eq=False)
class Side:
    """A profile from the best fit to its `limit`, which is None if it is open.

    `stopped_by` names the unknowns whose bounds closed it, where the data did not. `rival` is a
    separate fit beyond its end, which the data do not rule out.
    """

    points: list[ProfilePoint]
    limit: float | None = None
    stopped_by: tuple[str, ...] = ()
    rival: Minimum | None = None


class BetterFit(Exception):
    """A profile has found a higher likelihood than the fit's, at `z`."""

    def __init__(self, z: Array) -> None:
        self.z = z


class Profiler:
    """Follows profiles from the `best` fit. With `restart`, it may raise BetterFit.

    A profile sees only its own basin, so each limit is checked against the other `minima`.
    `lowest` is the least cost that it has met.
    """

    def __init__(
        self, likelihood: Likelihood, best: Array, minima: Sequence[Minimum], *, restart: bool
    ) -> None:
        centre = likelihood.quadratic(best, FINE)
        assert centre is not None
        self.likelihood, self.best, self.restart = likelihood, best, restart
        self.least, self.covariance = centre.cost, covariance(centre.information)
        highest = self.least + CRITICAL**2 / 2
        # The search's costs are rough, so those that matter are taken again.
        again = (
            Minimum(each.z, likelihood.cost(each.z, FINE))
            for each in minima
            if each.cost / likelihood.dispersion < highest
        )
        self._plausible = [each for each in again if each.cost < highest]
        self._owners = {
            k: block for block in likelihood.blocks for k in block.local_places.tolist()
        }
        # A bound of 0 is a value's sign, and is never relaxed.
        self._relaxable = np.array([(each.min, each.max) for each in likelihood.unknowns]).T != 0
        # Those made so far, by the slack in the bounds.
        self._expansions = {
            0.0: [Expansion(likelihood, best, *self._bounds(0))] if self._owners else []
        }
        level = np.flatnonzero(np.diag(centre.information) < 2 * LEVEL).tolist()
        self._edges = [(i, z) for i in level for sign in (-1, 1) for z in self._edge(i, sign)]
        self.lowest = min([self.least, *(each.cost for each in self._plausible)])

    def _edge(self, index: int, sign: int) -> Iterator[Array]:
        """The last point, if any, at which the cost is level as this coordinate alone moves.

        A value that has gone to 0 or infinity has no slope by which a descent could bring it back.
        """
        z, step = self.best, sign * np.eye(1, len(self.best), index)[0]
        low, high = self.likelihood.lower[index], self.likelihood.upper[index]
        while low < (z + step)[index] < high:
            cost = self.likelihood.cost(z + step, FINE)
            if cost > self.least + LEVEL:
                if cost < math.inf:
                    yield z
                return
            z = z + step

    def root(self, point: ProfilePoint) -> float:
        return math.sqrt(2 * max(point.cost - self.least, 0.0))

    def side(self, quantity: Quantity, sign: int) -> Side:
        """The profile below the estimate for `sign` −1, or above it for +1."""
        if quantity.parts and sign > 0:
            return self._highest(quantity)
        side = self._follow(quantity, sign)
        for other in self._plausible:
            if self.restart and other.cost < self.least - BETTER:
                raise BetterFit(other.z)
            if side.limit is not None and sign * (quantity.at(other.z) - side.limit) > 0:
                return Side(side.points, rival=other)
        return side

    def _highest(self, quantity: Quantity) -> Side:
        """The upper side of the largest of some parts: that of the one that goes furthest."""
        sides, value = [self.side(each, +1) for each in quantity.parts], quantity.at(self.best)
        side = max(sides, key=lambda each: math.inf if each.limit is None else each.limit)
        above = (each for each in side.points if each.value > value)
        return replace(side, points=[ProfilePoint(self.best, value, value, self.least), *above])

    def _block_of(self, quantity: Quantity) -> Block | None:
        """The one block whose local values the quantity depends on, if there is just one."""
        if quantity.parts or not self._owners:
            return None
        owners = {
            self._owners.get(k) for k in np.flatnonzero(quantity.gradient(self.best)).tolist()
        }
        owners.discard(None)
        return owners.pop() if len(owners) == 1 else None

    def _follow(self, quantity: Quantity, sign: int) -> Side:
        unknown, value, gradient = quantity.unknown, *_linearised(quantity, self.best)
        points = [ProfilePoint(self.best, value, value, self.least)]
        variance = float(gradient @ self.covariance @ gradient)
        if not variance > 0:
            return Side(points)
        tangent = self.covariance @ gradient / variance
        step = min(RISE * math.sqrt(variance), LONGEST_STEP / 4)
        width = PENALTY_WIDTH * step
        edges = (float(quantity.at(z)) for _, z in self._edges)
        anchors = np.array([value, unknown.coordinate(unknown.guess), *edges])
        farthest = float(np.nanmax(sign * anchors)) + math.log(FARTHEST)
        end = min(farthest, sign * unknown.search_range[sign > 0])
        for _ in range(MOST_POINTS):
            last = points[-1]
            if (step := min(step, end - sign * last.target)) < NEAR * width * PENALTY_WIDTH:
                break
            start = last.z + sign * step * tangent
            point = self._point(quantity, last.target + sign * step, width, start)
            if self.root(point) > CRITICAL - NEAR:
                point = min([point, *self._retried(quantity, point, width)], key=attrgetter("cost"))
            self.lowest = min(self.lowest, point.cost)
            if self.restart and point.cost < self.least - BETTER:
                raise BetterFit(point.z)
            root, rise = self.root(point), self.root(point) - self.root(last)
            if root > CRITICAL + NEAR:
                # Always go on from inside, so that one failed descent cannot close the interval.
                step *= max((CRITICAL - self.root(last)) / rise, 0.25)
                continue
            points.append(point)
            if root > CRITICAL - NEAR:
                if stopped_by := self._bounds_that_close(quantity, point, width):
                    return Side(points, None, stopped_by)
                slope = (point.value - last.value) / rise
                return Side(points, point.value + (CRITICAL - root) * slope)
            tangent = (point.z - last.z) / (sign * step)
            wanted = min(RISE, CRITICAL - root)
            step = min(step * wanted / max(rise, wanted / 2), LONGEST_STEP)
        return Side(points)

    def _retried(
        self, quantity: Quantity, point: ProfilePoint, width: float
    ) -> Iterator[ProfilePoint]:
        """The point again, from starts that a descent could not have reached.

        A value on its level stretch starts at the edge. The time of a jump starts beyond the kinks
        that the nearest observations make.
        """
        starts = [
            (index, np.where(np.arange(len(edge)) == index, edge, point.z))
            for index, edge in self._edges
            if (point.z - edge)[index] * (self.best - edge)[index] > 0
        ]
        for index in self.likelihood.predictions.timing:
            starts += [(index, z) for z in past_kinks(point.z, index, self.covariance)]
        block = self._block_of(quantity)
        for index, start in starts:
            elsewhere = block and self._owners.get(index, block) is not block
            if not elsewhere and self.likelihood.unknowns[index] != quantity.unknown:
                yield self._point(quantity, point.target, width, start)

    def _point(
        self, quantity: Quantity, target: float, width: float, start: Array, slack: float = 0.0
    ) -> ProfilePoint:
        """The minimum of cost + ((quantity − target) / width)² / 2, within the bounds ± `slack`.

        Of a quantity's parts, the largest is drawn to the target, and so is any that is above it.
        """
        start, parts = np.clip(start, *self._bounds(slack)), quantity.parts or (quantity,)

        def values(z: Array) -> Array:
            return np.array([each.at(z) for each in parts], dtype=float)

        def exact(z: Array) -> tuple[Array, Array]:
            return values(z), np.array([each.gradient(z) for each in parts])

        first, gradients = exact(start)

        def linear(z: Array) -> tuple[Array, Array]:
            return first + gradients @ (z - start), gradients

        def gain(cost: float) -> float:
            return max(GAIN, GAP_SHARE * abs(cost - self.least - CRITICAL**2 / 2))

        def penalty(at: Array, slopes: Array) -> Quadratic:
            drawn = (at > target) | (at == at.max())
            misses = drawn * (at - target) / width
            return Quadratic(float(misses @ misses) / 2, misses, drawn[:, None] * slopes / width)

        def minimum_with(held: Callable[[Array], tuple[Array, Array]], start: Array) -> Minimum:
            block = self._block_of(quantity)
            return self._minimum(lambda z: penalty(*held(z)), start, slack, gain, block)

        # R0 is dear to compute, so it is first taken as linear.
        minimum = minimum_with(linear, start)
        held = linear(minimum.z)[0]
        if not np.abs(values(minimum.z) - held).max() < LINEAR * width:
            near = abs(quantity.at(minimum.z) - target) < abs(first.max() - target)
            minimum = minimum_with(exact, minimum.z if near else start)
            held = values(minimum.z)
        reached, cost = float(quantity.at(minimum.z)), minimum.cost - penalty(held, gradients).cost
        return ProfilePoint(
            minimum.z, target, reached, cost if math.isfinite(cost + reached) else math.inf
        )

    def _bounds(self, slack: float) -> tuple[Array, Array]:
        below, above = slack * self._relaxable
        return self.likelihood.lower - below, self.likelihood.upper + above

    def _minimum(
        self, penalty: Objective, start: Array, slack: float, gain: Gain, block: Block | None
    ) -> Minimum:
        """The minimum of the cost plus a penalty, which may be on the values of one `block`."""
        likelihood, timing = self.likelihood, self.likelihood.predictions.timing
        bounds, expansions = self._bounds(slack), self._expansions.setdefault(slack, [])
        # No quadratic follows a kink, as there is in the time of a jump.
        if timing and likelihood.shared.any():
            block = None
        tried: list[Expansion] = []
        while block and expansions:
            nearest = min(expansions, key=methodcaller("distance", start))
            if tried and (nearest in tried or nearest.distance(start) > 1):
                break
            terms = partial(_added, [penalty, partial(of_block, block), nearest.beside(block)])
            among = np.union1d(np.flatnonzero(likelihood.shared), block.places)
            minimum = minimise_kinked(terms, start, *bounds, gain, timing, among)
            start = nearest.at(minimum.z)
            start[block.places] = minimum.z[block.places]
            if nearest.distance(start) <= 1:
                return replace(minimum, z=start)
            tried.append(nearest)
        whole = partial(_added, [penalty, partial(likelihood.quadratic, rtol=FINE)])
        minimum = minimise_kinked(whole, start, *bounds, gain, timing)
        if block and minimum.cost < math.inf:
            own, local = partial(of_block, block), block.local_places
            released = minimise_kinked(own, minimum.z, *bounds, lambda _: GAIN, timing, local)
            expansions.append(Expansion(likelihood, released.z, *bounds))
        return minimum

    def _bounds_that_close(
        self, quantity: Quantity, limit: ProfilePoint, width: float
    ) -> tuple[str, ...]:
        """The unknowns on a bound at `limit`, if with wider bounds the profile would stay low."""
        likelihood, slack = self.likelihood, math.log(RELAXED)
        pairs = zip(likelihood.unknowns, likelihood.on_bound(limit.z), strict=True)
        names = tuple(each.name for each, on_bound in pairs if on_bound and not each.series)
        if not names or quantity.unknown.series:
            return ()
        estimate = float(quantity.at(self.best))
        further = float(np.clip(limit.value - estimate, -math.log(BEYOND), math.log(BEYOND)))
        centre = self._point(quantity, estimate, width, self.best, slack)
        beyond = self._point(quantity, limit.value + further, width, limit.z, slack)
        return names if beyond.cost - min(centre.cost, self.least) < CRITICAL**2 / 2 else ()


def _added(terms: Sequence[Objective], z: Array) -> Quadratic | None:
    """The sum of the terms at z, or None as soon as one has no value."""
    known: list[Quadratic] = []
    for term in terms:
        if (here := term(z)) is None or not math.isfinite(here.cost + here.jacobian.sum()):
            return None
        known.insert(0, here)
    residuals = np.concatenate([each.residuals for each in known])
    jacobian = np.vstack([each.jacobian for each in known])
    return Quadratic(sum(each.cost for each in known), residuals, jacobian)


def _linearised(quantity: Quantity, z: Array) -> tuple[float, Array]:
    return float(quantity.at(z)), quantity.gradient(z)


Sides: TypeAlias = tuple[Side, Side]


def estimate_of(quantity: Quantity, sides: Sides, covariance: Array) -> Estimate:
    unknown, best = quantity.unknown, sides[0].points[0]
    value, gradient = float(unknown.value(best.value)), quantity.gradient(best.z)
    if not gradient.any():  # R0, where it involves no unknown
        return Estimate(value, 0.0, value, value, identifiable=True)
    low, high = (None if s.limit is None else float(unknown.value(s.limit)) for s in sides)
    identifiable = low is not None and high is not None
    se = unknown.slope(best.value) * math.sqrt(abs(float(gradient @ covariance @ gradient)))
    on_bound = min(abs(best.value - end) for end in unknown.search_range) < ON_BOUND
    return Estimate(value, se if identifiable else None, low, high, identifiable, on_bound)


def profile_of(quantity: Quantity, sides: Sides, likelihood: Likelihood) -> Profile:
    unknowns = likelihood.unknowns
    points = [*sides[0].points[:0:-1], *sides[1].points]
    moves_with = {}
    if any(side.limit is None and not side.rival for side in sides):
        highest = sides[0].points[0].cost + FLAT * CRITICAL**2 / 2
        first, *_, last = 2 * [point for point in points if point.cost < highest]
        powers = np.nan_to_num((last.z - first.z) / (last.value - first.value), posinf=0, neginf=0)
        moves_with = {
            each.name: float(power)
            for each, power in zip(unknowns, powers, strict=True)
            if abs(power) >= LEAST_POWER and each != quantity.unknown and not each.series
        }
    return Profile(
        values=tuple(float(quantity.unknown.value(point.value)) for point in points),
        log_likelihoods=tuple(-point.cost * likelihood.dispersion for point in points),
        moves_with=FrozenMap(moves_with),
        stopped_by=tuple(dict.fromkeys(name for side in sides for name in side.stopped_by)),
        confined=all(
            side.limit is not None or side.stopped_by or math.isfinite(bound)
            for side, bound in zip(sides, quantity.unknown.bounds, strict=True)
        ),
    )


def rival_of(profiles: Sequence[Sides], likelihood: Likelihood) -> Rival | None:
    """The best of the separate fits that opened a limit."""
    rivals = [side.rival for sides in profiles for side in sides if side.rival]
    if not rivals:
        return None
    best = min(rivals, key=lambda each: each.cost)
    pairs = zip(likelihood.unknowns, best.z, strict=True)
    values = FrozenMap((u.name, float(u.value(z))) for u, z in pairs)
    return Rival(-best.cost * likelihood.dispersion, values)


def correlations(
    estimates: Mapping[str, Estimate], covariance: Array
) -> Mapping[str, Mapping[str, float]]:
    """The correlation of each pair of identifiable estimates."""
    kept = {name: i for i, (name, each) in enumerate(estimates.items()) if each.identifiable}
    errors = np.sqrt(np.diag(covariance))
    matrix = np.clip(np.nan_to_num(covariance / np.outer(errors, errors)), -1, 1)
    return FrozenMap(
        (a, FrozenMap((b, float(matrix[i, j])) for b, j in kept.items())) for a, i in kept.items()
    )
