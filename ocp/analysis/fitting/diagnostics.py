"""Signs that the data are not what the likelihood takes them for."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping

import numpy as np
from scipy.special import chdtrc, ndtr

from ocp.analysis.fitting.result import FittedSeries
from ocp.model.model import Model
from ocp.model.observations import COUNTS, Observations, count_observations
from ocp.numerics.arrays import Array

# The significance level of each test. It is strict, so that a correct model seldom gets a note.
SIGNIFICANT = 1e-3
# Fewer rows than this rise throughout too often by chance.
FEWEST_ROWS = 6
# Running totals are revised now and then: so many of their changes may be falls, which may add up
# to this share of the rises.
REVISIONS = 0.2


def notes(model: Model, fitted: Mapping[str, FittedSeries], unknowns: int) -> Iterator[str]:
    total = count_observations(model.data)
    for name, series in model.data.items():
        each, known = fitted[name], np.isfinite(fitted[name].observed)
        t, y, m, r = np.array([each.times, each.observed, each.predicted, each.residuals])[:, known]
        freedom = len(y) * (1 - unknowns / total)
        for note in (*_of_data(series, y), *_of_residuals(series, t, y, m, r, freedom)):
            yield f"{name}: {note}"


def _of_data(series: Observations, y: Array) -> Iterator[str]:
    changes = np.diff(y)
    rises, falls = changes[changes > 0].sum(), -changes[changes < 0].sum()
    if len(y) >= FEWEST_ROWS and falls < REVISIONS * rises and np.mean(changes < 0) < REVISIONS:
        if series.incidence:
            yield (
                "the counts hardly ever fall, so they look like running totals. If they are, the "
                "fit is wrong: give the differences between rows instead."
            )
        elif series.noise in COUNTS:
            yield (
                "the values hardly ever fall. If they are running totals, their errors are not "
                "independent and the intervals are too narrow: fit their differences as incidence."
            )
    if series.noise in COUNTS and (y != np.round(y)).any():
        yield (
            f"some values are not whole numbers, but {series.noise} noise is for counts. "
            "For rates or shares, use normal or lognormal."
        )


def _of_residuals(
    series: Observations, t: Array, y: Array, m: Array, residuals: Array, freedom: float
) -> Iterator[str]:
    deviance, worst = float(residuals @ residuals), int(np.abs(residuals).argmax())
    spread_is_fixed = series.noise == "poisson" or series.spread is not None
    if spread_is_fixed and freedom >= 1 and chdtrc(freedom, deviance) < SIGNIFICANT:
        advice = "Use negative_binomial" if series.noise == "poisson" else "Estimate its spread"
        yield (
            f"the data scatter {math.sqrt(deviance / freedom):.2g} times as widely as the noise "
            f"allows, so the intervals are too narrow. {advice}, or improve the model."
        )
    elif 2 * len(y) * ndtr(-abs(residuals[worst])) < SIGNIFICANT:
        yield (
            f"the observation at t = {t[worst]:g} is {y[worst]:g}, far from the model's "
            f"{m[worst]:.3g}. Check it: one such value can decide the fit."
        )
    # Residuals far smaller than the noise, as in a long run of zeros, have no pattern to speak of.
    correlation = float(residuals[1:] @ residuals[:-1]) / max(deviance, len(y))
    if ndtr(-correlation * math.sqrt(len(y))) < SIGNIFICANT:
        yield (
            f"successive residuals are correlated ({correlation:.2f}). The model misses a pattern "
            "in the data, and the intervals are too narrow."
        )
