"""Schedules to start from: campaigns, random ones, and variations on the best so far."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import combinations, product

import numpy as np

from ocp.numerics.arrays import Array, Indices, Mask, nonzero
from ocp.problem.strategy import horizons
from ocp.solvers.search.grid import Grid

RANDOM_SCHEDULES = 48
# Opening campaigns have these shares of full effort, and last these shares of the horizon.
LEVELS = (1.0, 0.6, 0.35, 0.15)
LENGTHS = (1.0, 0.5, 0.25, 0.125, 0.06, 0.03, 0.01)
# The length of a closing campaign, and the most controls that are tried in one.
CLOSING = 0.011
CLOSING_CONTROLS = 8
# The times at which a pulse is tried, across its range.
TIMINGS = 37
# The most steps in a random schedule.
MOST_STEPS = 12
# Factors on the efforts of two controls that are exchanged, or of those that replace another.
BOOSTS = np.array([1.0, 1.1, 1.3, 1.7])


class Schedules:
    """Draws the variables of schedules on `grid`, a row for each.

    An effort runs from -1, a control's least value, through 0, its off value, to 1, its greatest.
    Where a control has no such bound, it is taken to lie `reach` times its size away. `efforts`
    are those of the varying controls on each piece, and `levels` those of the decisions.
    """

    def __init__(self, grid: Grid, random: np.random.Generator, reach: float = 1.0) -> None:
        self.grid, self._random = grid, random
        self._horizons = horizons(grid.strategy)
        self._up = np.minimum(grid.strategy.upper - grid.off, reach * grid.sizes)
        self._down = np.minimum(grid.off - grid.strategy.lower, reach * grid.sizes)
        self._timing = grid.strategy.timing[grid.decided]

    def pool(self) -> Array:
        """Schedules of every kind, from which to choose the first starts."""
        return np.vstack([self.constants(), self._campaigns(), self.random(RANDOM_SCHEDULES)])

    def constants(self) -> Array:
        """No effort, and a few levels of it, for each horizon."""
        efforts, ends = np.array(list(product((0.0, *self._levels()), self._horizons))).T
        constant = efforts[:, None, None] * np.ones((len(self.grid.widths), 1))
        return self._variables(constant, efforts[:, None], ends)

    def steady(self, efforts: Array) -> Array:
        """For each row of `efforts`, which has one for each varying control, those throughout."""
        held = efforts[:, None].repeat(len(self.grid.widths), axis=1)
        return self._variables(held, 0.0, self._horizons[-1])

    def _campaigns(self) -> Array:
        """Each control alone in full just before the end, and all together from the start."""
        grid, middles = self.grid, self.grid.middles[:, None]
        alone = np.eye(len(grid.varying))[grid.strategy.timed[grid.varying]][:CLOSING_CONTROLS]
        closing = self._variables((middles > 1 - CLOSING) * alone[:, None], 0.0, self._horizons[-1])
        openings = [e * (middles < length) for e, length in product(self._levels(), LENGTHS[1:])]
        efforts = np.reshape(openings, (-1, *middles.shape))
        ends = self._some_horizons(len(efforts))
        return np.vstack([closing, self._variables(efforts, grid.widths @ efforts, ends)])

    def random(self, count: int) -> Array:
        """Windows or steps, drawn separately for each control, and some share of the rounds."""
        grid, random = self.grid, self._random
        efforts = np.zeros((count, *grid.index.shape))
        levels = self._decisions(np.tile(grid.decided, (count, 1)))
        if len(grid.decided) > 1:
            levels *= self._timing | (
                random.random(levels.shape) < random.uniform(0.1, 1.5, (count, 1))
            )
        if len(grid.varying):
            efforts = self._shapes(np.tile(grid.varying, (count, 1, 1)))
        return self._variables(efforts, levels, self._some_horizons(count))

    def variation(self, v: Array, others: Sequence[Array]) -> Array:
        """`v` with a window of effort or a pause added, a window of time taken from another
        schedule, its timing changed, or decisions drawn again."""
        grid, random = self.grid, self._random
        count, everything = len(grid.varying), np.arange(len(grid.varying) + len(grid.decided))
        if not len(everything):
            return np.asarray(self.random(1)[0])
        efforts, levels, end = self._efforts(v)
        window, kind = self._windows(10 ** random.uniform(-1.7, -0.3, 1))[:, 0], random.uniform()
        drawn = random.choice(everything, 1) if random.uniform() < 0.7 else everything
        chosen = drawn[drawn < count]
        if not len(chosen):
            levels[drawn - count] = self._decisions(grid.decided[drawn - count])
        elif kind < 0.2:
            delay = random.normal(0, 10 ** random.uniform(-1.5, -0.5))
            shifted = efforts[np.searchsorted(grid.breaks[1:-1], grid.middles + delay)]
            efforts[:, chosen] = shifted[:, chosen] * random.uniform(1, 1.2)
        elif kind < 0.4 and others:
            other = self._efforts(others[int(random.integers(len(others)))])[0]
            part = np.ix_(
                window if random.uniform() < 0.5 else grid.middles > random.uniform(), chosen
            )
            efforts[part] = other[part]
        elif kind < 0.55:
            efforts[np.ix_(window, chosen)] = 0
        else:
            efforts[np.ix_(window, chosen)] = self._some_levels(grid.varying[chosen], least=0.2)
        end *= np.exp(random.normal(0, 0.2) * grid.free_horizon)
        return self._variables(efforts, levels, end)

    def exchanges(self, v: Array) -> Iterator[Array]:
        """For each pair of controls, or of dates, `v` with the two exchanged, as when districts
        take turns. A little more effort may be needed to cross the same thresholds."""
        efforts, levels, end = self._efforts(v)
        for pair in map(list, combinations(range(efforts.shape[1]), 2)):
            exchanged = np.repeat(efforts[None], len(BOOSTS), axis=0)
            exchanged[..., pair] = efforts[:, pair[::-1]] * BOOSTS[:, None, None]
            yield self._variables(exchanged, levels, end)
        for pair in map(list, combinations(np.flatnonzero(self._timing).tolist(), 2)):
            exchanged = levels.copy()
            exchanged[pair] = levels[pair[::-1]]
            yield self._variables(efforts[None], exchanged, end)

    def omissions(self, v: Array) -> Iterator[Array]:
        """For each varying control in use, `v` without it and with more of the others, as when
        one district is given up so that the rest cross their thresholds."""
        efforts, levels, end = self._efforts(v)
        used, boosted = efforts.any(axis=0), np.where(self._timing, 1.0, BOOSTS[:, None]) * levels
        for i in np.flatnonzero(used) if used.sum() + levels[~self._timing].any() > 1 else ():
            varied = efforts * BOOSTS[:, None, None]
            varied[..., i] = 0
            yield self._variables(varied, boosted, end)

    def by_wave(self, v: Array, waves: int) -> Iterator[Array]:
        """`v` with no effort, and with full effort, in each of some windows a wave long."""
        efforts, levels, end = self._efforts(v)
        for centre in np.arange(1, 2 * waves - 1) / (2 * waves) if efforts.size else ():
            window = np.abs(self.grid.middles - centre)[:, None] < 0.5 / waves
            for level in (0.0, 1.0):
                yield self._variables(np.where(window, level, efforts), levels, end)

    def joinings(self, v: Array) -> Iterator[Array]:
        """For each pause in a control, `v` with the campaign after it moved up to the one before,
        and with the one before moved back. All the controls move together."""
        efforts, levels, end = self._efforts(v)
        breaks, t = self.grid.breaks, self.grid.middles
        for own in np.abs(efforts).T:
            edges = breaks[np.flatnonzero(np.diff(own > own.max() / 2, prepend=0, append=0))]
            for k in range(0, len(edges) - 2, 2):
                for a, b, c in (edges[k + 1 : k + 4], edges[k : k + 3]):
                    source = np.where((t > a) & (t < c), a + (t - a + b - a) % (c - a), t)
                    moved = efforts[np.searchsorted(breaks[1:-1], source)]
                    yield self._variables(moved, levels, end)

    def retimings(self, v: Array) -> Iterator[Array]:
        """For each decision that sets the time of a pulse, `v` with it at even steps.

        A pulse at a poor time shrinks to nothing, so the controls that are off get some effort.
        """
        grid, (efforts, levels, end) = self.grid, self._efforts(v)
        efforts[:, np.abs(efforts).max(axis=0) < LEVELS[-1]] = LEVELS[1]
        bounded = np.isfinite(grid.strategy.lower[grid.decided])  # which a peak's height is not
        idle = (np.abs(levels) < LEVELS[-1]) & ~self._timing & bounded
        plans = [v, self._variables(efforts, np.where(idle, LEVELS[1], levels), end)]
        for k in (grid.decisions.start + np.flatnonzero(self._timing)).tolist():
            for plan in plans[np.allclose(v, plans[1]) :]:
                varied = np.tile(plan, (TIMINGS, 1))
                varied[:, k] = np.linspace(grid.bounds[0, k], grid.bounds[1, k], TIMINGS)
                yield varied

    def _efforts(self, v: Array) -> tuple[Array, Array, float]:
        """The efforts, the levels and the horizon."""
        grid = self.grid
        end = math.exp(v[-1]) if grid.free_horizon else self._horizons[0]
        efforts, levels = (
            own * grid.sizes[k] / nonzero(self._rooms(own, k))
            for own, k in ((v[grid.index], grid.varying), (v[grid.decisions], grid.decided))
        )
        return efforts, levels, end

    def _rooms(self, signs: Array | float, controls: Indices) -> Array:
        """How far each of the `controls` can go from its off value, to the side of its sign."""
        return np.where(np.greater(signs, 0), self._up[controls], self._down[controls])

    def _levels(self) -> list[float]:
        sides = [(1.0, self._up), (-1.0, self._down)]
        return [sign * level for sign, room in sides if room.any() for level in LEVELS]

    def _some_horizons(self, count: int) -> Array:
        return np.take(self._horizons, self._random.integers(len(self._horizons), size=count))

    def _some_levels(self, controls: Indices, least: float = 0.05) -> Array:
        """An effort for each entry of `controls`, even in its logarithm and often full."""
        side, size = self._random.random((2, *controls.shape))
        down = side * (self._up + self._down)[controls] > self._up[controls]
        return np.asarray(np.where(down, -1, 1) * np.minimum(least * (2 / least) ** size, 1.0))

    def _decisions(self, controls: Indices) -> Array:
        """Any time is as likely as another. A size is often at a bound."""
        margin = np.where(self.grid.strategy.timing[controls], 0.0, 0.2)
        share = np.clip(self._random.uniform(-margin, 1 + margin), 0, 1)
        up, down = self._up[controls], self._down[controls]
        change = share * (up + down) - down
        return np.asarray(change / nonzero(np.where(change > 0, up, down)))

    def _windows(self, lengths: Array) -> Mask:
        """The pieces, on the last axis but one, that a window of each length covers.

        A window may overhang, so that the horizon's ends are covered as often as the rest.
        """
        starts = self._random.random(lengths.shape) - lengths / 2
        middles = self.grid.middles[:, None]
        return np.asarray((middles >= starts) & (middles < starts + lengths))

    def _shapes(self, controls: Indices) -> Array:
        """For each entry of `controls` (schedules, 1, controls), efforts on each piece: an opening
        campaign, up to three windows, up to twelve steps or, beside other controls, none."""
        random, middles, shape = self._random, self.grid.middles[:, None], controls.shape
        opening = (middles < 10 ** random.uniform(-1.7, 0.1, shape)) * self._some_levels(controls)

        windows, count = np.zeros(opening.shape), random.integers(1, 4, shape)
        for k in range(3):
            covered = self._windows(10 ** random.uniform(-1.5, -0.3, shape)) & (k < count)
            windows = np.where(covered, self._some_levels(controls), windows)

        levels = self._some_levels(controls.repeat(MOST_STEPS, axis=1))
        levels *= random.random(levels.shape) < 0.7
        step, count = np.zeros(opening.shape, np.intp), random.integers(1, MOST_STEPS, shape)
        for k in range(MOST_STEPS - 1):
            step += middles > np.where(k < count, random.random(shape), np.inf)
        steps = np.take_along_axis(levels, step, axis=1)

        kind, alone = random.random(shape), self.grid.strategy.free.sum() == 1
        return np.select([kind < 0.3, kind < 0.6, (kind < 0.85) | alone], [opening, windows, steps])

    def _variables(self, efforts: Array, levels: Array | float, end: Array | float) -> Array:
        grid = self.grid
        changes = efforts * self._rooms(efforts, grid.varying)
        v = grid.variables(changes, levels * self._rooms(levels, grid.decided), end)
        return np.asarray(v.clip(*grid.bounds))
