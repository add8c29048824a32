"""How the data lie about the fitted curves: their scatter, odd residuals, and 95% bands.

Where the noise has no spread to estimate, excess scatter would make the limits too narrow. So it
is measured, and the likelihood is divided by it (quasi-likelihood; Wedderburn 1974).
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import stats
from scipy.special import ndtr

from ocp.analysis.fitting import noise
from ocp.analysis.fitting.blocks import places_of, submodels_of
from ocp.analysis.fitting.likelihood import FINE, Likelihood
from ocp.analysis.fitting.predictions import Predictions
from ocp.analysis.fitting.result import FitData, FittedSeries
from ocp.model.observations import Observations
from ocp.numerics.arrays import Array
from ocp.simulation.derivatives import Steppers, nearest

# The significance level of each test. It is strict, so that correct noise is seldom doubted.
# Blocks share it equally (Bonferroni), or else one of many districts would usually fail by chance.
SIGNIFICANT = 1e-3
# Simulated counts, which give the moments of the statistic: in all, and the fewest for each row.
SIMULATED, FEWEST_SIMULATED = 200_000, 20
# Times at which a curve is drawn, draws that are simulated, and noisy observations of them.
TIMES, CURVES, OBSERVATIONS = 120, 200, 4000
QUANTILES = (0.025, 0.975)
ADVICE = {"poisson": "Use negative_binomial", "binomial": "Allow for clusters among those tested"}


def dispersions(likelihood: Likelihood, best: Array) -> dict[str, float]:
    """For each series that scatters too widely, its variance over that of its noise."""
    predicted = likelihood.predictions(best, FINE)
    assert predicted is not None
    spreads = likelihood.predictions.spreads(best)[0]
    estimated = {each.series for each in likelihood.unknowns}
    # The share of the degrees of freedom that the unknowns leave.
    left = 1 - len(likelihood.unknowns) / sum(len(rows.y) for rows in likelihood.series)
    level = SIGNIFICANT / len(likelihood.blocks)
    ratios = {
        name: dispersion(rows, m[rows.known, 0], float(spread), left, level)
        for name, rows, m, spread in zip(
            likelihood.model.data, likelihood.series, predicted, spreads, strict=True
        )
        if name not in estimated
    }
    return {name: ratio for name, ratio in ratios.items() if ratio > 1}


def dispersion(
    rows: noise.Rows, m: Array, spread: float, left: float, level: float = SIGNIFICANT
) -> float:
    """Pearson's statistic over its expected value, or 1 if chance could explain the excess.

    `left` is the degrees of freedom for each row.
    """
    freedom = left * len(m)
    if freedom <= 0:
        return 1.0
    if rows.noise in ("normal", "lognormal"):
        residuals = noise.terms(rows, m, spread).residuals
        statistic = float(residuals @ residuals)
        return statistic / freedom if stats.chi2.sf(statistic, freedom) < level else 1.0
    # The half gives each row its most efficient weight, so that one case where hardly any was
    # expected does not decide the result.
    mean, variance = rows.size * m, noise.variance(rows, m, spread)
    weights = 1 / (variance + 0.5)
    statistic, expected = float(weights @ (rows.y - mean) ** 2), left * float(weights @ variance)
    if not statistic > expected > 0:
        return 1.0
    # With small counts it is far from chi-squared. Pearson's type III matches three of its moments.
    random = np.random.default_rng(0)  # the limits must not depend on the seed of the search
    means = np.tile(m, (max(SIMULATED // len(m), FEWEST_SIMULATED), 1))
    counts = noise.simulated(rows.noise, means, np.full_like(means, spread), rows.size, random)
    excesses = weights * ((counts - mean) ** 2 - variance)
    second, third = (left * float((excesses**n).mean(axis=0).sum()) for n in (2, 3))
    chance = stats.pearson3.sf(statistic, max(third, 0) / second**1.5, expected, second**0.5)
    return statistic / expected if chance < level else 1.0


@dataclass(frozen=True, eq=False)
class Bands:
    """Pointwise 95% limits, as two rows: of the curve, and of an observation.

    Without draws there are none of the `curve`, and those of `observations` are of noise alone.
    """

    times: Array
    best: Array
    curve: Array | None
    observation_times: Array
    observations: Array


def bands(fit: FitData, wanted: Collection[str] | None = None) -> dict[str, Bands]:
    """The bands of each series, or at least of those `wanted`."""
    models, limits = submodels_of(fit.original), dict[str, Bands]()
    random, points = np.random.default_rng(fit.seed), np.vstack([fit._best, fit._sample.z[:CURVES]])
    steppers: Steppers | None = {} if len(models) > 1 else None
    for model, places in zip(models, places_of(models, fit._unknowns), strict=True):
        if wanted is None or any(name in wanted for name in model.data):
            data = {name: _dense(series) for name, series in model.data.items()}
            predictions = Predictions(model, [fit._unknowns[k] for k in places], data, steppers)
            limits |= _bands_of(fit, data, predictions, points[:, places], random)
    return {name: limits[name] for name in fit.original.data if name in limits}


def _bands_of(
    fit: FitData,
    data: Mapping[str, Observations],
    predictions: Predictions,
    points: Array,
    random: np.random.Generator,
) -> dict[str, Bands]:
    with np.errstate(all="ignore"):
        runs = [(m, predictions.spreads(z)[0]) for z in points if (m := predictions(z, FINE))]
    limits = {}
    for i, (name, series) in enumerate(data.items()):
        curves, times = np.array([m[i][:, 0] for m, _ in runs]), np.array(series.times)
        spreads = np.array([[each[i]] for _, each in runs])
        shown = times > (0 if series.incidence else -1)
        noisy, sizes = shown, np.ones(shown.sum())
        if series.noise == "binomial":  # whose noise is known only where people were tested
            tested = noise.known_rows(original := fit.original.data[name])
            noisy, sizes = np.isin(times, np.array(original.times)[tested.known]), tested.size
        rows = np.arange(OBSERVATIONS) % len(runs)
        means = curves[rows][:, noisy]
        observations = noise.simulated(series.noise, means, spreads[rows], sizes, random) / sizes
        if name not in (each.series for each in fit._unknowns):
            observations = _widened(series.noise, observations, means, fit.dispersion)
        limits[name] = Bands(
            times[shown],
            curves[0, shown],
            np.quantile(curves[1:, shown], QUANTILES, axis=0) if len(runs) > 1 else None,
            times[noisy],
            np.quantile(observations, QUANTILES, axis=0),
        )
    return limits


def _widened(kind: str, observations: Array, means: Array, dispersion: float) -> Array:
    """The observations with `dispersion` times their variance, within their possible range."""
    if kind == "lognormal":
        return np.asarray(means * (observations / np.where(means > 0, means, 1)) ** dispersion**0.5)
    wider: Array = means + dispersion**0.5 * (observations - means)
    return wider if kind == "normal" else np.clip(wider, 0, 1 if kind == "binomial" else np.inf)


def _dense(series: Observations) -> Observations:
    """The series at many more times, unless it counts by its own intervals."""
    if series.incidence or not series.times[-1]:
        return series
    even, own = np.linspace(0, series.times[-1], TIMES), np.array(series.times)
    apart = np.abs(even - own[nearest(own, even)]) > 0.1 * even[1]
    return replace(series, times=tuple(np.union1d(even[apart], own).tolist()))


def notes(
    likelihood: Likelihood, fitted: Mapping[str, FittedSeries], dispersions: Mapping[str, float]
) -> Iterator[str]:
    """The findings about each series. `dispersions` has those that scatter too widely."""
    model, level = likelihood.model, SIGNIFICANT / len(likelihood.blocks)
    for name, each in fitted.items():
        columns = np.array([each.times, each.observed, each.predicted, each.residuals])
        t, y, m, residuals = columns[:, np.isfinite(each.residuals)]
        ratio = dispersions.get(name, 1.0)
        if name in dispersions:
            advice = ADVICE.get(model.data[name].noise, "Estimate its spread")
            widened = ", so the intervals and draws are widened by that factor"
            yield (
                f"{name}: the data scatter {math.sqrt(ratio):.3g} times as widely as the noise "
                f"allows{widened * (ratio == max(dispersions.values()))}. "
                f"{advice}, or improve the model."
            )
        residuals /= math.sqrt(ratio)
        worst = int(np.abs(residuals).argmax())
        if 2 * len(y) * ndtr(-abs(residuals[worst])) < level:
            yield (
                f"{name}: the observation at t = {t[worst]:g} is {y[worst]:g}, far from the "
                f"model's {m[worst]:.3g}. Check it: one such value can decide the fit."
            )
        # Residuals far smaller than the noise, as in a long run of zeros, have no real pattern.
        correlation = float(residuals[1:] @ residuals[:-1] / max(residuals @ residuals, len(y)))
        if ndtr(-correlation * math.sqrt(len(y))) < level:
            yield (
                f"{name}: successive residuals are correlated ({correlation:.2f}). The model "
                "misses a pattern in the data: improve it before you rely on the intervals."
            )
