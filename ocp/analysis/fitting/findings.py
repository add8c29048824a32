"""A fit in sentences and tables."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import combinations
from operator import itemgetter

from ocp.analysis.fitting.draws import LEAST_EFFECTIVE
from ocp.analysis.fitting.result import Estimate, FitData, Profile
from ocp.analysis.single.present import unit_column
from ocp.expr.tree import to_text
from ocp.model.observations import Observations
from ocp.report.columns import Column, Table, Where, by_place, digits, keyed, symbol
from ocp.report.document import only
from ocp.report.labels import described
from ocp.report.text import listed, number, some

# Estimates that are correlated this strongly are known far better together than apart.
TOGETHER = 0.95
# A value that varies as a power this near to 1 is said to move in proportion.
PROPORTIONAL = 0.1
# An estimate this near to a bound in [fit], relatively, is on that bound.
SAME = 1e-3
MOST_PAIRS = 6
MOST_CORRELATED = 30  # in the matrix on the page; the JSON has them all


def quantities(fit: FitData) -> dict[str, tuple[Estimate, Profile]]:
    """The unknowns, and R0 if the model has one."""
    known = {name: (each, fit.profiles[name]) for name, each in fit.estimates.items()}
    if fit.r0 and fit.r0_profile:
        known["R0 (next generation)" if "R0" in known else "R0"] = fit.r0, fit.r0_profile
    return known


def _name(name: str) -> str:
    """A name that LaTeX typesets, unless it is such as cases.k."""
    return symbol(name) if name.isidentifier() else name


def estimate_table(fit: FitData) -> Table:
    table = keyed(
        Column("name", "Name", format=_name, meaning="What was estimated."),
        ESTIMATE,
        ((n, e) for n, (e, _) in quantities(fit).items()),
    )
    about = (
        unit_column(fit.model),
        Column("", "Meaning", partial(_meaning, fit), meaning="Its label."),
    )
    wide = only(~Where.TERMINAL, *(each.via(itemgetter(0)) for each in about))
    return replace(table, columns=[*table.columns, *wide])


def _value(estimate: Estimate) -> str:
    """One that the data do not determine is rough, and in brackets."""
    value = estimate.value
    return number(value, 5, padded=True) if estimate.identifiable else f"({number(value, 2)})"


def _interval(estimate: Estimate) -> str:
    low, high = number(estimate.low), number(estimate.high)
    if estimate.identifiable:
        # Limits that agree to four digits need more.
        count = next((d for d in range(4, 10) if _distinct(estimate, d)), 4)
        return " to ".join(number(x, count, padded=True) for x in (estimate.low, estimate.high))
    return "not determined" + f": above {low}" * bool(low) + f": below {high}" * bool(high)


def _distinct(estimate: Estimate, count: int) -> bool:
    return len({number(each, count) for each in (estimate.low, estimate.value, estimate.high)}) > 2


def _meaning(fit: FitData, name: str) -> str:
    series, dot, key = name.rpartition(".")
    if not dot:
        return described(fit.model, name)
    if key == "k":
        return "dispersion: the variance is m + m²/k"
    return "scatter of the " + (
        "logarithms" if fit.model.data[series].noise == "lognormal" else "data"
    )


ESTIMATE = (
    Column("value", "Estimate", cell=_value, meaning="The maximum-likelihood estimate."),
    Column("se", "Standard error", format=digits(3, padded=True), meaning="Its standard error."),
    Column("", "95% interval", _interval, meaning="From the profile likelihood."),
    *map(Column, ("low", "high", "identifiable", "on_bound")),
)


def correlation_table(fit: FitData) -> Table:
    names = [name for name in fit.correlations if name in fit.model.fit]
    columns = [
        Column(
            "",
            _name(name),
            itemgetter(name),
            lambda r: f"{round(r, 3) + 0:.3f}",
            meaning="The correlation of the two estimates.",
        )
        for name in names
    ]
    rows = [(name, fit.correlations[name]) for name in names if 1 < len(names) <= MOST_CORRELATED]
    return keyed(Column("", "Correlation", format=_name), columns, rows)


def series_table(fit: FitData) -> Table:
    def compared(each: Observations) -> str:
        return to_text(each.formula) + ", summed since the row before" * each.incidence

    columns = [
        Column("", "Series", "label", meaning="The series under [data]."),
        Column("", "Compared with", compared, meaning="The model's formula for it."),
        Column(
            "",
            "Noise",
            lambda each: each.noise.replace("_", " "),
            meaning="The distribution of its errors.",
        ),
        Column(
            "",
            "Observations",
            lambda each: len(each.values) - each.values.count(None),
            meaning="How many were fitted.",
        ),
        Column(
            "",
            "Missing",
            lambda each: each.values.count(None) or None,
            meaning="How many cells were empty.",
        ),
    ]
    return Table(columns, list(fit.model.data.values()))


def profile_table(fit: FitData) -> Table:
    rows = [
        (name, *point)
        for name, (_, each) in quantities(fit).items()
        for point in zip(each.values, each.log_likelihoods, strict=True)
    ]
    return Table(by_place("name", "value", "log_likelihood"), rows)


def pair_table(fit: FitData) -> Table:
    rows = [(name, *pair) for name, row in fit.correlations.items() for pair in row.items()]
    return Table(by_place("name", "other", "correlation"), rows)


def residual_table(fit: FitData) -> Table:
    rows = [
        (name, *row)
        for name, each in fit.series.items()
        for row in zip(each.times, each.observed, each.predicted, each.residuals, strict=True)
    ]
    return Table(by_place("series", "t", "observed", "predicted", "residual"), rows)


def draw_table(fit: FitData) -> Table:
    draws = fit.draws
    return Table(by_place(*draws), list(zip(*draws.values(), strict=True)))


def findings(fit: FitData) -> list[str]:
    evidence = fit.evidence
    sentences = [
        f"Log-likelihood {fit.log_likelihood:.4f} and AIC {fit.aic:.2f}, from {fit.observations} "
        f"observations and {len(fit.estimates)} unknown{'s' * (len(fit.estimates) > 1)}."
    ]
    if fit.verified:
        source = f"{evidence.reached} of {evidence.starts} starts"
        source = source if evidence.starts > 1 else "The one start"
        sentences.append(f"{source} led to this fit, and an independent integrator confirms it.")
    names = [name for name in fit.correlations if name in fit.model.fit]
    pairs = [
        f"{a} with {b} ({fit.correlations[a][b]:.3f})"
        for a, b in combinations(names, 2)
        if abs(fit.correlations[a][b]) >= TOGETHER
    ]
    if pairs:
        sentences.append(
            f"Strongly correlated: {some(pairs, MOST_PAIRS)}. They move together, so do not "
            "combine their separate intervals."
        )
    return sentences


def cautions(fit: FitData) -> list[str]:
    return [*_of_evidence(fit), *fit._notes, *_of_rival(fit), *_of_estimates(fit)]


def _of_evidence(fit: FitData) -> Iterator[str]:
    evidence = fit.evidence
    if not evidence.converged:
        yield (
            "Not verified: the optimiser stopped before it converged. Start again from these "
            "estimates, or estimate fewer values."
        )
    if not evidence.replay_agrees:
        again = number(evidence.replayed_log_likelihood, 10) or "none"
        yield (
            f"Not verified: an independent integrator gives a log-likelihood of {again}, not "
            f"{number(fit.log_likelihood, 10)}. The model may be too sensitive to fit."
        )
    if not evidence.reproduced:
        yield (
            f"Not verified: {'only one' if evidence.reached else 'no'} start led to this fit, so "
            "a better one may exist. Try more with --starts, or start from these estimates."
        )


def _of_rival(fit: FitData) -> Iterator[str]:
    if fit.rival:
        values = [f"{name} = {number(value)}" for name, value in fit.rival.values.items()]
        yield (
            f"A separate fit is about as good, with a log-likelihood of "
            f"{fit.rival.log_likelihood:.4f}: {listed(values)}. The data cannot choose between "
            "the two. If you can, exclude one with min or max."
        )


def _of_estimates(fit: FitData) -> Iterator[str]:
    for name, (estimate, profile) in quantities(fit).items():
        if name.endswith(".k") and estimate.high is None:
            continue  # the counts may be Poisson, which the other intervals allow for
        if name.endswith(".sd") and estimate.on_bound:
            yield f"{name} is next to 0: the fit is exact, so the intervals mean little."
        elif not estimate.identifiable:
            yield _undetermined(name, estimate, profile)
        if estimate.on_bound and name in fit.model.fit:
            yield _on_bound(fit, name)
    if loose := [name for name in fit.model.fit if not fit.estimates[name].identifiable]:
        which = "one of" if len(loose) > 1 else "the value of"
        yield (
            f"An estimate in brackets is one of many that fit. Take {which} {some(loose)} from "
            "another source and remove it from [fit], or add data of another kind."
        )


def _undetermined(name: str, estimate: Estimate, profile: Profile) -> str:
    low = number(profile.values[0] if estimate.low is None else estimate.low)
    high = number(profile.values[-1] if estimate.high is None else estimate.high)
    text = f"The data do not determine {name}: values from {low} to {high} all fit"
    text += ", and so may others." if low != high else "."
    if profile.moves_with:
        text += f" As it rises, {_movements(profile.moves_with)}."
    if profile.stopped_by:
        text += f" That range ends only because of the bounds on {listed(profile.stopped_by)}."
    return text


def _movements(powers: Mapping[str, float]) -> str:
    return some(
        [
            f"{name} {'rises' if power > 0 else 'falls'}"
            + " in proportion" * (abs(abs(power) - 1) < PROPORTIONAL)
            for name, power in powers.items()
        ]
    )


def _on_bound(fit: FitData, name: str) -> str:
    value, given = fit.estimates[name].value, fit.model.fit[name]
    guess = {**fit.original.parameters, **fit.original.initial}[name]
    ends = [end for end in (given.min, given.max) if end is not None]
    if not any(math.isclose(value, end, rel_tol=SAME, abs_tol=SAME * (guess == 0)) for end in ends):
        return (
            f"{name} is on a bound of the search, at {number(value, 3)}: the data would take it to "
            f"{'0' if abs(value) < max(abs(guess), 1) else 'infinity'}."
        )
    return (
        f"{name} is on a bound, at {number(value, 3)}: the data would take it "
        "further. The other intervals depend on that bound. Widen it, or check the model."
    )


def about_draws(fit: FitData) -> str:
    """How the draws were made, or why there are none. This makes them."""
    if fit.rival:
        return "There are no draws: they would cover only one of the separate fits."
    if fit._unbounded:
        return (
            f"There are no draws, because nothing confines {some(fit._unbounded)}. Fix a value, or "
            "give each a plausible min (above 0, for a positive value) and max."
        )
    effective = f"an effective sample size of {fit._sample.effective:.0f}"
    if not fit.draws:
        return (
            f"There are no draws: the likelihood is far from normal, and left {effective}, where "
            f"{LEAST_EFFECTIVE} is needed. Estimate fewer values, or bring a posterior sample."
        )
    loose = [name for name in fit.draws if not fit.estimates[name].identifiable]
    return f"There are {len(fit._sample.z)} joint draws, with {effective}." + (
        f" Those of {some(loose)} reflect your bounds as much as the data." if loose else ""
    )
