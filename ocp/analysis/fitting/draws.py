"""Joint draws of the unknowns, by sampling-importance-resampling (Rubin 1988).

The target is the likelihood, with a prior that is flat in the coordinates between their bounds.
Proposals come from a multivariate t distribution. It starts as the normal approximation at the
best fit, and pilot samples adapt it to the target.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from ocp.analysis.fitting.likelihood import FINE, ROUGH, Likelihood, covariance
from ocp.numerics.arrays import Array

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

    def weighted(count: int) -> tuple[Array, Array]:
        unit = random.standard_normal((count, len(mean)))
        unit /= np.sqrt(random.chisquare(DEGREES_OF_FREEDOM, (count, 1)) / DEGREES_OF_FREEDOM)
        z = np.tile(best, (count, 1))
        z[:, free] = mean + unit @ np.linalg.cholesky(scatter).T
        allowed = ((z >= likelihood.lower) & (z <= likelihood.upper))[:, free].all(axis=1)
        logs = np.log1p((unit**2).sum(axis=1) / DEGREES_OF_FREEDOM)
        logs *= (DEGREES_OF_FREEDOM + len(mean)) / 2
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


def _effective(weights: Array) -> float:
    """Kish's effective sample size, or 0 if no proposal has any weight."""
    return float(np.nan_to_num(1 / (weights @ weights)))
