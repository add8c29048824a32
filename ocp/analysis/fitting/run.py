"""Fit a model to its data by maximum likelihood.

1. Descend from the first guess and from seeded random points, and polish the best minimum.
2. Profile each unknown, allowing for any excess scatter. A profile that finds a better fit
   restarts from it.
3. Profile R0 too, and take standard errors from the observed information.
4. Replay the fitted model with an independent integrator.

What a model needs before it can be fitted. Other commands ignore its data.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from ocp.analysis.fitting import diagnostics, noise
from ocp.analysis.fitting.diagnostics import dispersions
from ocp.analysis.fitting.likelihood import FINEST, Likelihood, Minimum, covariance
from ocp.analysis.fitting.predictions import all_names, moving_jumps, replayed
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
    unknowns_of,
    values_at,
)
from ocp.common.arguments import as_count
from ocp.common.frozen import FrozenMap
from ocp.common.provenance import entry_name
from ocp.common.suggest import listed
from ocp.errors import OcpError
from ocp.expr.tree import Expression
from ocp.model.entries import located
from ocp.model.loading import ModelLike, as_model, from_dict
from ocp.model.model import Model
from ocp.model.observations import COUNTS, SPREADS, count_observations
from ocp.model.series import COVERAGE_SLACK, check_coverage, earliest_time
from ocp.numerics.arrays import Array
from ocp.numerics.integrate import DIVERGENCE_ADVICE, DivergedError
from ocp.system.parts import Horizon

# By this share, rounding may take a proportion past 0 or 1, or a count from a whole number.
LEEWAY = 1e-8


def check_fittable(model: Model) -> None:
    if not model.data:
        state = next(iter(model.equations))
        raise model.error(
            "[data]",
            "there are no observations. Add the table, with a line like "
            f'cases = {{ file = "cases.csv", value = "{state}", noise = "poisson" }}.',
        )
    if not model.fit:
        name = next(iter({**model.parameters, **model.initial}))
        raise model.error(
            "[fit]", f"nothing is to be estimated. Add the table, with a line like {name} = {{}}."
        )
    if model._stored:  # it opened without today's checks, but a new fit must pass them
        from_dict(model.to_dict())
    _check_rows(model)
    _check_times(model)
    _check_continuous(model)
    unknowns = [each.name for each in unknowns_of(model)]
    count = count_observations(model.data)
    if len(unknowns) > count:
        raise model.error(
            "[fit]",
            f"there are more unknowns than observations: {len(unknowns)} ({listed(unknowns)}) "
            f"against {count}. Estimate fewer values, or add data.",
        )


def check_possible(likelihood: Likelihood, predicted: Sequence[Array]) -> None:
    """Refuse a best fit under which an observation cannot happen, and so has no likelihood."""
    model = likelihood.model
    for name, rows, column in zip(model.data, likelihood.series, predicted, strict=True):
        if rows.noise == "normal":
            continue
        times, m = np.array(model.data[name].times)[rows.known], column[rows.known]
        impossible = (m < rows.floor) & (rows.y > 0)
        advice = "Check the formula and the initial values, or write NA for that row."
        if rows.noise == "binomial":
            impossible |= (1 - m < rows.floor) & (rows.y < rows.size)
            if (outside := (m < -LEEWAY) | (m > 1 + LEEWAY)).any():
                impossible = outside
                advice = "The value must be a proportion: divide by the population, or bound it."
        for row in np.flatnonzero(impossible):
            raise model.error(
                entry_name("data", name),
                f"the best fit gives {m[row]:.3g} at t = {times[row]:g}, so {rows.noise} noise "
                f"cannot give the {rows.y[row]:g} observed. {advice}",
            )


def _check_rows(model: Model) -> None:
    for name, series in model.data.items():
        if series.refusal:
            raise model.error(entry_name("data", name), series.refusal)
        for time, value in zip(series.times, series.values, strict=True):
            if series.noise in COUNTS and value and abs(value - round(value)) > LEEWAY * value:
                raise model.error(
                    entry_name("data", name),
                    f"the value at t = {time:g} is {value:g}, but {series.noise} noise is for "
                    "whole counts. Give the counts or, for rates, shares and averages, use noise = "
                    '"normal" or "lognormal".',
                )


def _check_times(model: Model) -> None:
    ends = {f"the end of the series {name}": each.end for name, each in model.series.items()}
    if model.horizon:
        ends = {"the horizon": model.horizon.max}  # which every series covers
    for name, series in model.data.items():
        for what, end in ends.items():
            if series.times[-1] > end * (1 + COVERAGE_SLACK):
                raise model.error(
                    entry_name("data", name),
                    f"the last row, at t = {series.times[-1]:g}, is beyond {what}, {end:g}. "
                    "Lengthen it, or remove the late rows.",
                )
    if not any(series.times[-1] for series in model.data.values()):
        raise model.error("[data]", "every row is at t = 0. Add later observations.")
    start = earliest_time(model.run_in)
    for name, each in model.series.items():  # without a horizon, loading has not checked them
        with located(model._origins, entry_name("parameters", name)):
            check_coverage(each, start, model.horizon or Horizon(0.0, 0.0))


def _check_continuous(model: Model) -> None:
    """Refuse an unknown in which the likelihood has jumps, since no gradient can find its value."""

    def refuse(formulas: Iterable[Expression], cause: str, advice: str = "") -> None:
        for name in sorted(all_names(model, formulas) & set(model.fit)):
            raise model.error(
                entry_name("fit", name),
                f"it sets {cause}. Remove it from [fit], and compare fits with --set {name}=... "
                f"by their log-likelihoods.{advice}",
            )

    for name, pulse in model.pulses.items():
        refuse(
            pulse.times,
            f"the time of the pulse {name}, so the likelihood jumps as that passes an observation",
            " Or write the pulse as a short, high rate with if(...), whose time can be fitted.",
        )
    for name, series in model.data.items():
        if not series.incidence:
            cause = f"a jump in the value of [data] {name}, so the likelihood changes only in steps"
            refuse(moving_jumps(model, [series.formula]), cause)
    counted = (series.formula for series in model.data.values())
    for jump in moving_jumps(model, [*model.equations.values(), *counted]):
        for name in all_names(model, [jump]) & set(model.series):
            if model.series[name].steps:
                cause = (
                    f"a condition on the steps of {name}, so the likelihood changes in steps too"
                )
                refuse([jump], cause)
    refuse(filter(None, [model.run_in_formula]), "the length of the run-in, which must be fixed")
    for name in set(model.fit) & set(model.initial_decisions):
        raise model.error(
            entry_name("fit", name),
            "its initial value uses a control, and an estimate would replace that formula. "
            "Put a parameter in the formula, and fit that.",
        )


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
        return _fit(model, search(model, starts, seed), seed, progress or (lambda *_: None))


def _fit(model: Model, searched: Search, seed: int, progress: Callable[[int, int], None]) -> Fit:
    plain, unknowns = searched.likelihood, searched.likelihood.unknowns
    if searched.best.cost == math.inf:
        problem = "the model has no finite predictions or derivatives from any start."
        raise model.error("[fit]", f"{problem} Try other first guesses. {DIVERGENCE_ADVICE}")

    for restarts in range(MOST_RESTARTS + 1):
        best = searched.best
        scattered = dispersions(plain, best.z)
        likelihood = plain.widened(max(scattered.values(), default=1.0))
        profiler = Profiler(likelihood, best.z, searched.minima, restart=restarts < MOST_RESTARTS)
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
        evidence=FitEvidence(len(searched.minima), searched.reached, restarts, converged, *replay),
        _notes=(*diagnostics.notes(model, series, scattered), *notes),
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
            quantities.append(reproduction_number(model, unknowns, profiler.best))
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
    try:
        again = replayed(fitted)
    except DivergedError:
        return math.nan, False
    terms = likelihood.terms(again, likelihood.predictions.spreads(best.z)[0])
    cost, first = sum(each.cost for each in terms), np.concatenate(predicted)
    same = np.allclose(np.concatenate(again), first, rtol=REPLAY_PREDICTIONS, atol=0)
    return -cost, abs(cost - best.cost) <= REPLAY_LOG_LIKELIHOOD or same
