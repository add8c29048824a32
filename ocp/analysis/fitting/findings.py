"""A fit in words and tables.

The files that carry a fit into other commands.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from itertools import combinations
from typing import Any

import tomli_w

from ocp.analysis.fitting.result import LEAST_EFFECTIVE, Estimate, Fit, Profile
from ocp.common.limits import MAX_MODEL_BYTES
from ocp.model.draws import Column
from ocp.model.model import Model
from ocp.model.sections import FIXED
from ocp.model.template import new_file_text
from ocp.report.document import TextTable
from ocp.report.labels import described, unit
from ocp.report.text import Data, csv_text, listed, number, some

# Estimates that are correlated this strongly are known far better together than apart.
TOGETHER = 0.95
# A value that varies as a power this near to 1 is said to move in proportion.
PROPORTIONAL = 0.1
# An estimate this near to a bound in [fit], relatively, is on that bound.
SAME = 1e-3
MOST_PAIRS = 6


def quantities(fit: Fit) -> dict[str, tuple[Estimate, Profile]]:
    """The unknowns, and R0 if the model has one."""
    found = {name: (each, fit.profiles[name]) for name, each in fit.estimates.items()}
    if fit.r0 and fit.r0_profile:
        found["R0 (next generation)" if "R0" in found else "R0"] = fit.r0, fit.r0_profile
    return found


def estimate_table(fit: Fit) -> TextTable:
    rows = [
        [
            name,
            number(each.value, 5, padded=True)
            if each.identifiable
            else f"({number(each.value, 2)})",
            number(each.se, 3, padded=True),
            _interval(each),
            unit(fit.model, name),
            _meaning(fit, name),
        ]
        for name, (each, _) in quantities(fit).items()
    ]
    header = ["Name", "Estimate", "Standard error", "95% interval", "Unit", "Meaning"]
    return TextTable(header, rows, "lrrlll").without()


def _interval(estimate: Estimate) -> str:
    low, high = number(estimate.low), number(estimate.high)
    if estimate.identifiable:
        # Limits that agree to four digits need more.
        digits = next((d for d in range(4, 10) if _distinct(estimate, d)), 4)
        return " to ".join(number(x, digits, padded=True) for x in (estimate.low, estimate.high))
    return "not determined" + f": above {low}" * bool(low) + f": below {high}" * bool(high)


def _distinct(estimate: Estimate, digits: int) -> bool:
    return len({number(each, digits) for each in (estimate.low, estimate.value, estimate.high)}) > 2


def _meaning(fit: Fit, name: str) -> str:
    series, dot, key = name.rpartition(".")
    if not dot:
        return described(fit.model, name)
    if key == "k":
        return "dispersion: the variance is m + m²/k"
    return "scatter of the " + (
        "logarithms" if fit.model.data[series].noise == "lognormal" else "data"
    )


def correlation_table(fit: Fit) -> TextTable:
    names = [name for name in fit.correlations if name in fit.model.fit]
    rows = [[a, *(f"{round(fit.correlations[a][b], 3) + 0:.3f}" for b in names)] for a in names]
    return TextTable(
        ["Correlation", *names], rows if len(names) > 1 else [], "l" + "r" * len(names)
    )


def findings(fit: Fit) -> list[str]:
    evidence = fit.evidence
    found = [
        f"Log-likelihood {fit.log_likelihood:.4f} and AIC {fit.aic:.2f}, from {fit.observations} "
        f"observations and {len(fit.estimates)} unknown{'s' * (len(fit.estimates) > 1)}."
    ]
    if fit.verified:
        source = f"{evidence.reached} of {evidence.starts} starts"
        source = source if evidence.starts > 1 else "The one start"
        found.append(f"{source} led to this fit, and an independent integrator confirms it.")
    names = [name for name in fit.correlations if name in fit.model.fit]
    pairs = [
        f"{a} with {b} ({fit.correlations[a][b]:.3f})"
        for a, b in combinations(names, 2)
        if abs(fit.correlations[a][b]) >= TOGETHER
    ]
    if pairs:
        found.append(
            f"Strongly correlated: {some(pairs, MOST_PAIRS)}. They move together, so do not "
            "combine their separate intervals."
        )
    return found


def cautions(fit: Fit) -> list[str]:
    return [*_of_evidence(fit), *fit._notes, *_of_rival(fit), *_of_estimates(fit)]


def _of_evidence(fit: Fit) -> Iterator[str]:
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


def _of_rival(fit: Fit) -> Iterator[str]:
    if fit.rival:
        values = [f"{name} = {number(value)}" for name, value in fit.rival.values.items()]
        yield (
            f"A separate fit is about as good, with a log-likelihood of "
            f"{fit.rival.log_likelihood:.4f}: {listed(values)}. The data cannot choose between "
            "the two. If you can, exclude one with min or max."
        )


def _of_estimates(fit: Fit) -> Iterator[str]:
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


def _on_bound(fit: Fit, name: str) -> str:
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


def about_draws(fit: Fit) -> str:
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


SCENARIO, DRAWS, COPY, RESIDUALS = "fitted.toml", "draws.csv", "fit-model.toml", "residuals.csv"
NAMES = (SCENARIO, DRAWS, COPY, RESIDUALS)
ENTRY = "fitted"


def residuals_data(fit: Fit) -> Data:
    rows = [
        (name, *row)
        for name, each in fit.series.items()
        for row in zip(each.times, each.observed, each.predicted, each.residuals, strict=True)
    ]
    return Data(["series", "t", "observed", "predicted", "residual"], rows)


def draws_data(fit: Fit) -> Data:
    draws = fit.draws
    return Data(list(draws), list(zip(*draws.values(), strict=True)))


def files(fit: Fit) -> dict[str, str]:
    """The text of each file. They need no other, since the copy of the model holds its tables."""
    texts = {
        SCENARIO: _scenario(fit),
        COPY: copy_of(fit.original),
        RESIDUALS: csv_text(*residuals_data(fit)),
    }
    if fit.draws:
        texts[DRAWS] = csv_text(*draws_data(fit))
    return texts


def copy_of(model: Model) -> str:
    """The model as one file. It is refused if that could not be read back."""
    text = new_file_text(model.name, model)
    if (size := len(text.encode())) > MAX_MODEL_BYTES:
        raise model.error(
            "",
            f"with its tables it takes {size / 1e6:.1f} MB, and a fit's folder can hold a model of "
            f"{MAX_MODEL_BYTES / 1e6:g} MB. Shorten its time series, or leave out --out.",
        )
    return text


def _superseded(model: Model) -> dict[str, Any]:
    """Entries of [uncertainty] that undo what the model said of its unknowns before the fit."""
    entries: dict[str, Any] = {}
    for name in model.fit:
        if isinstance(drawn := model.uncertainty.get(name), Column):
            others = {
                other: list(each.draws)
                for other, each in model.uncertainty.items()
                if isinstance(each, Column) and each.table == drawn.table and other not in model.fit
            }
            entries[drawn.table] = {"draws": others} if others else False
        elif drawn:  # which may be a family's entry, so it cannot simply be removed
            entries[name] = {"distribution": FIXED}
    return entries


def _scenario(fit: Fit) -> str:
    model = fit.original
    document: dict[str, Any] = {"model": COPY}
    for name in model.fit:
        table = "parameters" if name in model.parameters else "initial"
        document.setdefault(table, {})[name] = fit.estimates[name].value
    entries = _superseded(model)
    if fit.draws:
        entry, written = ENTRY, model.to_dict().get("uncertainty", {})
        while entries.get(entry, entry in written):
            entry += "_"
        entries[entry] = {"file": DRAWS}
    if entries:
        document["uncertainty"] = entries
    # Loading knows the fits of version 0.1.0 by their first line, so this one must differ.
    heading = [f"# The estimates of ocp fit, with a log-likelihood of {fit.log_likelihood:.6f}."]
    if not fit.verified:
        heading.append("# This fit is not verified.")
    if loose := [name for name in model.fit if not fit.estimates[name].identifiable]:
        heading.append(f"# Not determined by the data: {', '.join(loose)}.")
    return "\n".join([*heading, tomli_w.dumps(document)])
