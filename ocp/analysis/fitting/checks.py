"""What a model and its data need in order to be fitted. Other commands ignore the data."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from ocp.analysis.fitting.likelihood import Likelihood
from ocp.analysis.fitting.unknowns import unknowns_of
from ocp.common.provenance import entry_name
from ocp.common.suggest import listed
from ocp.expr.tree import JUMPS, TIME, Call, Expression, calls, names_used
from ocp.model.entries import located
from ocp.model.loading import from_dict
from ocp.model.model import Model
from ocp.model.observations import COUNTS, count_observations
from ocp.model.series import COVERAGE_SLACK, check_coverage, earliest_time
from ocp.numerics.arrays import Array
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
    model.system.check_known_horizon("a fit", *(each.formula for each in model.data.values()))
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
        for name in sorted(_names_behind(model, formulas) & set(model.fit)):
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
            refuse(_moving_jumps(model, [series.formula]), cause)
    counted = (series.formula for series in model.data.values())
    for jump in _moving_jumps(model, [*model.equations.values(), *counted]):
        for name in _names_behind(model, [jump]) & set(model.series):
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


def _names_behind(model: Model, formulas: Iterable[Expression]) -> set[str]:
    """The names that `formulas` use, directly or through definitions and parameters."""
    follow = {k: each for k, each in model.parameter_formulas.items() if k not in model.fit}
    return names_used(formulas, {**follow, **model.definitions})


def _moving_jumps(model: Model, formulas: list[Expression]) -> list[Call]:
    """The conditions and remainders in `formulas` whose times depend on an unknown."""
    used = names_used(formulas, model.definitions)
    formulas = formulas + [each for name, each in model.definitions.items() if name in used]
    uses = {c: _names_behind(model, [c]) for each in formulas for c in calls(each, *JUMPS)}
    return [c for c, its in uses.items() if its & set(model.fit) and its & {TIME, *model.series}]
