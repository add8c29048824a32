"""Fit a model to its data by maximum likelihood.

1. Descend from the first guess and from seeded random points, and polish the best minimum.
2. Profile each unknown, allowing for any excess scatter. A profile that finds a better fit
   restarts from it.
3. Profile R0 too, and take standard errors from the observed information.
4. Replay the fitted model with an independent integrator.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ocp.analysis.fitting import diagnostics, noise
from ocp.analysis.fitting.blocks import submodels_of
from ocp.analysis.fitting.checks import check_fittable, check_possible
from ocp.analysis.fitting.diagnostics import dispersions
from ocp.analysis.fitting.likelihood import FINEST, Likelihood, Minimum, covariance
from ocp.analysis.fitting.predictions import replayed
from ocp.analysis.fitting.present import Fit
from ocp.analysis.fitting.profiles import (
    BetterFit,
    Profiler,
    Sides,
    correlations,
    estimate_of,
    profile_of,
    rival_of,
)
from ocp.analysis.fitting.result import FitEvidence, FittedSeries
from ocp.analysis.fitting.search import SAME_FIT, Search, search
from ocp.analysis.fitting.unknowns import (
    Quantity,
    coordinates,
    reproduction_number,
    values_at,
)
from ocp.common.arguments import as_count
from ocp.common.frozen import FrozenMap
from ocp.errors import OcpError
from ocp.model.loading import ModelLike, as_model
from ocp.model.model import Model
from ocp.model.observations import SPREADS
from ocp.numerics.arrays import Array
from ocp.numerics.integrate import DIVERGENCE_ADVICE, DivergedError

# Along a ridge that rises for ever, every profile finds a slightly better fit.
MOST_RESTARTS = 5
MOST_STARTS = 10_000  # that a user may ask for: far more than the default, to catch a slip
# The replay must match the log-likelihood to the first of these. Almost exact data magnify any
# error in it, so it may instead match each prediction to the second, relatively.
REPLAY_LOG_LIKELIHOOD, REPLAY_PREDICTIONS = 1e-5, 1e-7


def fit(
    model: ModelLike,
    *,
    starts: int | None = None,
    seed: int = 0,
    progress: Callable[[int, int], None] | None = None,
) -> Fit:
    """Estimate the values in [fit] from the series in [data], with every control off.

    `starts` is the number of descents: 1 is from the model's own values alone. `seed` is that of
    the other starts, and of the draws. `progress(done, total)` is called as profiles finish.
    """
    starts = None if starts is None else as_count("starts", starts, 1, MOST_STARTS)
    seed, model = as_count("seed", seed, 0), as_model(model)
    check_fittable(model)
    with np.errstate(all="ignore"):  # a search may overflow, and whatever it returns is checked
        return concluded(search(model, starts, seed), seed, progress or (lambda *_: None))


def concluded(searched: Search, seed: int, progress: Callable[[int, int], None]) -> Fit:
    """The fit that a finished search leads to, with its profiles and its replay."""
    plain = searched.likelihood
    model, unknowns = plain.model, plain.unknowns
    if searched.best.cost == math.inf:
        problem = "the model has no finite predictions or derivatives from any start."
        raise model.error("[fit]", f"{problem} Try other first guesses. {DIVERGENCE_ADVICE}")

    for restarts in range(MOST_RESTARTS + 1):
        best = searched.best
        scattered = dispersions(plain, best.z)
        likelihood = plain.widened(max(scattered.values(), default=1.0))
        minima = [*searched.minima, *searched.others]
        profiler = Profiler(likelihood, best.z, minima, restart=restarts < MOST_RESTARTS)
        try:
            profiled, r0, notes = _profiles(profiler, progress)
            break
        except BetterFit as better:
            searched.improve(better.z)

    free = ~likelihood.on_bound(best.z)
    errors = covariance(likelihood.observed_information(best.z), free)
    estimates = {q.unknown.name: estimate_of(q, sides, errors) for q, sides in profiled}
    fitted = model.with_values(**values_at(unknowns, best.z))
    predicted = [m[:, 0] for m in plain.predictions(best.z, FINEST) or ()]
    check_possible(plain, predicted)
    series = _series(plain, best.z, predicted)
    replay = _replay(plain, fitted, best, predicted)
    # Along a ridge there may be no maximum to converge to.
    ridge = not all(estimates[name].identifiable for name in model.fit)
    converged = (best.converged or ridge) and profiler.lowest > profiler.least - SAME_FIT
    return Fit(
        model=fitted,
        original=model,
        log_likelihood=-best.cost,
        dispersion=likelihood.dispersion,
        estimates=FrozenMap(estimates),
        r0=r0 and estimate_of(*r0, errors),
        correlations=correlations(estimates, errors),
        profiles=FrozenMap((q.unknown.name, profile_of(q, s, likelihood)) for q, s in profiled),
        r0_profile=r0 and profile_of(*r0, likelihood),
        rival=rival_of([sides for _, sides in (*profiled, *filter(None, [r0]))], likelihood),
        series=FrozenMap(series),
        evidence=FitEvidence(*searched.agreement, restarts, converged, *replay),
        _notes=(*diagnostics.notes(plain, series, scattered), *notes),
        seed=seed,
        _unknowns=unknowns,
        _best=best.z,
    )


def _profiles(
    profiler: Profiler, progress: Callable[[int, int], None]
) -> tuple[list[tuple[Quantity, Sides]], tuple[Quantity, Sides] | None, list[str]]:
    """The profile of each unknown, that of R0, and a note if R0 is wanted but has none."""
    model, unknowns = profiler.likelihood.model, profiler.likelihood.unknowns
    quantities, notes = coordinates(unknowns), []
    if model.new_infections:
        try:
            quantities.append(
                reproduction_number(model, unknowns, profiler.best, profiler.covariance)
            )
        except OcpError as error:
            notes.append(f"There is no R0. {error}")
    profiled = []
    for quantity in quantities:
        profiled.append((quantity, (profiler.side(quantity, -1), profiler.side(quantity, +1))))
        progress(len(profiled), len(quantities))
    r0 = profiled.pop() if len(profiled) > len(unknowns) else None
    return profiled, r0, notes


def _series(likelihood: Likelihood, best: Array, predicted: list[Array]) -> dict[str, FittedSeries]:
    spreads = likelihood.predictions.spreads(best)[0]
    terms, fitted = likelihood.terms(predicted, spreads), {}
    for i, (name, series) in enumerate(likelihood.model.data.items()):
        observed = np.array(series.values, dtype=float)
        residuals = np.full_like(observed, math.nan)
        residuals[likelihood.series[i].known] = -terms[i].residuals
        # A count at t = 0 covers no time.
        predicted[i][0] *= not (series.incidence and series.times[0] == 0)
        expected = predicted[i] * noise.sizes(series)
        y, m, r = (tuple(each.tolist()) for each in (observed, expected, residuals))
        spread = float(spreads[i]) if SPREADS[series.noise] else math.nan
        fitted[name] = FittedSeries(series.times, y, m, r, spread)
    return fitted


def _replay(
    likelihood: Likelihood, fitted: Model, best: Minimum, predicted: list[Array]
) -> tuple[float, bool]:
    """The log-likelihood by the independent integrator, and whether it agrees with the fit's."""
    by_name: dict[str, Array] = {}
    try:
        for each in submodels_of(fitted):
            by_name |= zip(each.data, replayed(each), strict=True)
    except DivergedError:
        return math.nan, False
    again = [by_name[name] for name in fitted.data]
    terms = likelihood.terms(again, likelihood.predictions.spreads(best.z)[0])
    cost, first = sum(each.cost for each in terms), np.concatenate(predicted)
    same = np.allclose(np.concatenate(again), first, rtol=REPLAY_PREDICTIONS, atol=0)
    return -cost, abs(cost - best.cost) <= REPLAY_LOG_LIKELIHOOD or same
