"""The distribution of an observation y about the model's prediction m, with a spread s.

normal              mean m, standard deviation s
lognormal           median m, and log y has standard deviation s
poisson             mean m
negative_binomial   mean m, variance m + m²/s
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from ocp.numerics.arrays import Array

# Added to a prediction that must be positive, as a share of the least positive observation. It
# keeps the likelihood finite where a poor guess lets the epidemic die out.
FLOOR = 1e-10
# Nearer than this, relatively, y and m cancel in the deviance, so its limit at y = m is used.
CLOSE = 1e-4
# NumPy draws no Poisson count from a mean much above this.
MOST_COUNT = 1e18


class SeriesCost(NamedTuple):
    """A series' negative log-likelihood, and a quadratic model of it.

    The gradient in each m is `residuals` × `slopes`, and the curvature is about `slopes`².
    """

    cost: float
    residuals: Array  # signed roots of the deviance, positive where m > y
    slopes: Array  # their derivatives in m
    spread_gradient: float = 0.0  # in log s
    spread_curvature: float = 1.0


def terms(noise: str, y: Array, m: Array, s: float) -> SeriesCost:
    if noise == "normal":
        return _normal(m - y, np.ones_like(m), s, 0.0)
    m = np.maximum(m, 0) + FLOOR * y[y > 0].min(initial=1.0)
    if noise == "lognormal":
        return _normal(np.log(m / y), 1 / m, s, float(np.log(y).sum()))
    return _poisson(y, m) if noise == "poisson" else _negative_binomial(y, m, s)


def _normal(errors: Array, slopes: Array, sd: float, log_jacobian: float) -> SeriesCost:
    residuals, count = errors / sd, len(errors)
    squares = float(residuals @ residuals)
    cost = squares / 2 + count * math.log(sd * math.sqrt(2 * math.pi)) + log_jacobian
    # With this curvature one step reaches the best sd. There it is the exact one, 2 × count.
    curvature = 2 * count * special.exprel(math.log(squares / count + FLOOR))
    return SeriesCost(cost, residuals, slopes / sd, count - squares, curvature)


def _poisson(y: Array, m: Array) -> SeriesCost:
    cost = m - y * np.log(m) + special.gammaln(y + 1)
    deviance = 2 * (m - y - special.xlogy(y, m / np.where(y > 0, y, 1)))
    return SeriesCost(float(cost.sum()), *_deviance_residuals(y, m, deviance, m))


def _negative_binomial(y: Array, m: Array, k: float) -> SeriesCost:
    log_odds, excess = np.log1p(m / k), (y - m) / (k + m)
    cost = np.log(y + k) + special.betaln(y + 1, k) + k * log_odds + y * np.log1p(k / m)
    deviance = 2 * (special.xlogy(y, y / m) - (y + k) * np.log1p(excess))
    first = special.digamma(k) - special.digamma(y + k) + log_odds + excess
    second = special.zeta(2, k) - special.zeta(2, y + k) - (m / k + excess) / (k + m)
    gradient = k * float(first.sum())
    # The cost is not convex in log k. This curvature is positive, and limits a step to 1.
    curvature = max(gradient + k * k * float(second.sum()), abs(gradient), FLOOR)
    residuals = _deviance_residuals(y, m, deviance, m + m * m / k)
    return SeriesCost(float(cost.sum()), *residuals, gradient, curvature)


def _deviance_residuals(
    y: Array, m: Array, deviance: Array, variance: Array
) -> tuple[Array, Array]:
    """The residuals and their slopes. Their product is the gradient, (m − y) / variance."""
    gap = np.abs(m - y)
    distinct = (gap > CLOSE * m) & (deviance > 0)
    slopes = np.where(distinct, gap / variance / np.sqrt(np.abs(deviance)), variance**-0.5)
    return (m - y) / variance / slopes, slopes


def simulated(noise: str, m: Array, s: Array, random: np.random.Generator) -> Array:
    """Random observations about each row of predictions `m`, whose spread is that row of `s`.

    A row shares its random numbers where it can, so that quantiles across rows are smooth curves.
    """
    if noise == "normal":
        return np.asarray(m + random.normal(0, s))
    m = np.maximum(m, 0)
    if noise == "lognormal":
        return np.asarray(m * random.lognormal(0, s))
    rates = m if noise == "poisson" else m * random.gamma(s, 1 / s)
    return np.asarray(random.poisson(np.minimum(rates, MOST_COUNT)), dtype=float)
