"""Joint draws of the unknowns, by sampling-importance-resampling (Rubin 1988).

The target is the likelihood, with a prior that is flat in the coordinates between their bounds.
Proposals come from a multivariate t distribution. It starts as the normal approximation at the
best fit, and pilot samples adapt it to the target.

The weights of many blocks together would fall on one proposal. So where blocks have local unknowns,
each block's proposals are accepted or rejected apart, and so are those of the shared unknowns
(Metropolis–Hastings within Gibbs sampling, with independent proposals; Tierney 1994).
"""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from ocp.analysis.fitting.likelihood import FINE, ROUGH, Likelihood, covariance
from ocp.numerics.arrays import Array, Indices, Mask

# The draws returned, and the proposals in each pilot and in the final sample. At the EFFICIENT
# share, the final sample has more effective points than there are draws.
ROWS, PILOT, PROPOSALS = 500, 400, 1600
# Tails this heavy cover those of a likelihood from a dozen observations.
DEGREES_OF_FREEDOM = 6
# The pilots end once the effective sample size is this share of the proposals.
EFFICIENT, MOST_PILOTS = 0.4, 8
# With a smaller effective sample size, the draws would not even give a 95% interval.
LEAST_EFFECTIVE = 100
# Where a standard error is below this, a rough integration's error would distort the weights.
PRECISE = 1e-4
# A chain gives every second sweep as a draw. Its pilot has this many sweeps. If the draws are worth
# too few, it goes on for this many times as long.
THINNING, PILOT_SWEEPS, LONGER = 2, 100, 4


@dataclass(frozen=True, eq=False)
class Draws:
    """A row of coordinates for each draw, and the effective size of the weighted sample."""

    z: Array
    effective: float


def draw(likelihood: Likelihood, best: Array, held: Collection[str], seed: int) -> Draws:
    """The unknowns named in `held` stay at their estimates."""
    random, centre = np.random.default_rng(seed), likelihood.quadratic(best, FINE)
    assert centre is not None
    free = np.array([each.name not in held for each in likelihood.unknowns])
    # The bounds inform as much as a normal prior with the variance of a uniform one.
    information = centre.information + np.diag(12 / (likelihood.upper - likelihood.lower) ** 2)
    mean, scatter = best[free], covariance(information, free)[np.ix_(free, free)]
    rtol = ROUGH if np.linalg.eigvalsh(scatter)[0] > PRECISE**2 else FINE

    if not likelihood.shared.all():
        return _Chain(likelihood, best, information, free, rtol, random).draws()

    def weighted(count: int) -> tuple[Array, Array]:
        unit = _unit_t(count, len(mean), random)
        z = np.tile(best, (count, 1))
        z[:, free] = mean + unit @ np.linalg.cholesky(scatter).T
        allowed = ((z >= likelihood.lower) & (z <= likelihood.upper))[:, free].all(axis=1)
        logs = _rarity(unit)
        logs[allowed] -= [likelihood.cost(each, rtol) for each in z[allowed]]
        logs[~allowed] = -np.inf
        weights = np.exp(logs - logs.max())
        return z, weights / weights.sum()

    for _ in range(MOST_PILOTS):
        z, weights = weighted(PILOT)
        if not (effective := _effective(weights)) or effective > EFFICIENT * PILOT:
            break
        # A pilot with few effective points moves the proposal only a little.
        trust = effective / (effective + 2 * len(mean))
        centred = z[:, free] - weights @ z[:, free]
        mean = mean + trust * (weights @ z[:, free] - mean)
        scatter = scatter + trust * (centred.T * weights @ centred - scatter)
    z, weights = weighted(PROPOSALS)
    if (effective := _effective(weights)) < LEAST_EFFECTIVE:
        return Draws(z[:0], effective)
    # Systematic resampling repeats a proposal only if it weighs more than one row.
    chosen = np.searchsorted(np.cumsum(weights), (np.arange(ROWS) + random.random()) / ROWS)
    return Draws(z[chosen], effective)


def _unit_t(count: int, size: int, random: np.random.Generator) -> Array:
    """Rows from the standard multivariate t distribution."""
    unit = random.standard_normal((count, size))
    return unit / np.sqrt(random.chisquare(DEGREES_OF_FREEDOM, (count, 1)) / DEGREES_OF_FREEDOM)


def _rarity(unit: Array) -> Array:
    """Minus the logarithm of that distribution's density at each row, but for a constant."""
    logs = np.log1p((unit**2).sum(axis=-1) / DEGREES_OF_FREEDOM)
    return np.asarray(logs * ((DEGREES_OF_FREEDOM + unit.shape[-1]) / 2))


class _Chain:
    """A Markov chain that moves the shared unknowns, and then each block's local ones.

    Its state is `offsets`: the shared values less their estimates, and the local values less those
    that go with the shared ones. In the normal approximation these groups are independent.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        best: Array,
        information: Array,
        free: Mask,
        rtol: float,
        random: np.random.Generator,
    ) -> None:
        self._likelihood, self._best, self._rtol, self._random = likelihood, best, rtol, random
        self._blocks, self._shared = likelihood.blocks, np.flatnonzero(likelihood.shared & free)
        self._free, shared = free, self._shared
        # Each group's places, the blocks that it acts on, and its proposal's mean and scatter.
        self._groups: list[tuple[Indices, list[int], Array, Array]] = []
        self._slopes = np.zeros((len(best), len(shared)))
        for k, block in enumerate(self._blocks):
            if len(own := block.local_places[free[block.local_places]]):
                scatter = covariance(information[np.ix_(own, own)])
                self._slopes[own] = -scatter @ information[np.ix_(own, shared)]
                self._groups.append((own, [k], np.zeros(len(own)), scatter))
        if len(shared):
            marginal = information[np.ix_(shared, shared)] + information[shared] @ self._slopes
            every = list(range(len(self._blocks)))
            self._groups.append((shared, every, np.zeros(len(shared)), covariance(marginal)))
        self._offsets = np.zeros(len(best))
        self._costs = np.array([self._cost(k, self._offsets) for k in range(len(self._blocks))])

    def draws(self) -> Draws:
        pilot = self._sweeps(PILOT_SWEEPS)
        for k, (places, blocks, mean, scatter) in enumerate(self._groups):
            own = pilot[:, places]
            # A pilot with few effective points moves the proposal only a little.
            effective = _effective_in_chain(own)
            trust = effective / (effective + 2 * len(places) * DEGREES_OF_FREEDOM)
            mean = mean + trust * (own.mean(axis=0) - mean)
            self._groups[k] = places, blocks, mean, scatter + trust * (np.cov(own.T) - scatter)
        for thinning in (THINNING, THINNING * LONGER):
            offsets = self._sweeps(ROWS * thinning)[::thinning]
            z = self._best + offsets + offsets[:, self._shared] @ self._slopes.T
            if (effective := _effective_in_chain(z[:, self._free])) >= LEAST_EFFECTIVE:
                return Draws(self._random.permutation(z), effective)
        return Draws(z[:0], effective)

    def _cost(self, k: int, offsets: Array) -> float:
        own, places = self._blocks[k].likelihood, self._blocks[k].places
        z = self._best[places] + offsets[places] + self._slopes[places] @ offsets[self._shared]
        outside = (z < own.lower) | (z > own.upper)
        return math.inf if (outside & self._free[places]).any() else own.cost(z, self._rtol)

    def _sweeps(self, count: int) -> Array:
        """The offsets after each of so many sweeps."""
        moves, offsets, rows = [], self._offsets, np.empty((count, len(self._best)))
        for places, blocks, mean, scatter in self._groups:
            root, unit = np.linalg.cholesky(scatter), _unit_t(count, len(places), self._random)
            # The last is the rarity of the chain's present point.
            rarities = _rarity(np.vstack([unit, np.linalg.solve(root, offsets[places] - mean)]))
            leeways = self._random.exponential(size=count)
            moves.append((places, blocks, mean + unit @ root.T, rarities, leeways))
        lower, upper = self._likelihood.lower - self._best, self._likelihood.upper - self._best
        for sweep in range(count):
            for places, blocks, proposals, rarities, leeways in moves:
                old, offsets[places] = offsets[places], proposals[sweep]
                moved = offsets[self._shared]
                if ((moved >= lower[self._shared]) & (moved <= upper[self._shared])).all():
                    costs = np.array([self._cost(k, offsets) for k in blocks])
                    rise = (costs - self._costs[blocks]).sum() - rarities[sweep] + rarities[-1]
                    if rise < leeways[sweep]:
                        self._costs[blocks], rarities[-1] = costs, rarities[sweep]
                        continue
                offsets[places] = old
            rows[sweep] = offsets
        return rows


def _effective_in_chain(rows: Array) -> float:
    """The least effective sample size of any column, by its first positive autocorrelations."""
    count, centred = len(rows), rows - rows.mean(axis=0)
    if not np.ptp(rows, axis=0).all():
        return 0.0
    sums = np.fft.irfft(np.abs(np.fft.rfft(centred, 2 * count, axis=0)) ** 2, axis=0)[:count]
    pairs = sums[: count // 2 * 2].reshape(count // 2, 2, -1).sum(axis=1) / sums[0]
    times = 2 * (pairs * np.logical_and.accumulate(pairs > 0)).sum(axis=0) - 1  # Geyer (1992)
    return count / max(float(times.max()), 1.0)


def _effective(weights: Array) -> float:
    """Kish's effective sample size, or 0 if no proposal has any weight."""
    return float(np.nan_to_num(1 / (weights @ weights)))
