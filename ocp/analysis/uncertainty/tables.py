"""The tables of an uncertainty analysis: those that are printed, then those of every digit."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import count, groupby
from operator import itemgetter
from typing import Any

from ocp.analysis.icer.present import choice_ranges
from ocp.analysis.ranking.verdicts import horizon_matters
from ocp.analysis.single.present import STRATEGY, label_column, unit_column
from ocp.analysis.uncertainty.findings import DIGITS, by_worth, excess_text, has_percentiles, ranged
from ocp.analysis.uncertainty.result import Spread, UncertaintyData, effect
from ocp.analysis.uncertainty.sample import SHARES, Sample
from ocp.analysis.uncertainty.statistics import (
    Acceptability,
    Correlation,
    Interval,
    interval,
    outcome_keys,
)
from ocp.model.model import Model
from ocp.numerics.arrays import Array
from ocp.report.columns import (
    Column,
    Table,
    Where,
    by_place,
    columns_of,
    digits,
    keyed,
    record,
    stacked,
    symbol,
    typeset,
)
from ocp.report.document import only
from ocp.report.text import number, percent, some

SAMPLE = Column("sample", "Sample", meaning="The sample's number, from 1.")
CORRELATION = ("quantity", "name", "prcc", "p_value")
LEAST_P = 0.001  # that is printed


def choice_table(result: UncertaintyData) -> Table:
    """The ranges of willingness to pay in which each strategy is the choice."""
    ranges = choice_ranges(result.expected) if result.expected else {}
    runs = groupby(result.acceptability, key=lambda each: each.best)
    rows = [list(points) for best, points in runs if best is not None]

    def shares(points: Sequence[Acceptability]) -> str:
        won = [each.probability[each.best] for each in points if each.best]
        return " to ".join(dict.fromkeys(map(percent, (min(won), max(won)))))

    title = "Best over this horizon" if horizon_matters(result.nominal) else "Choose"
    columns = [
        Column("", "If a unit of effect is worth", lambda points: ranges[points[0].best]),
        Column("", title, lambda points: points[0].best),
        Column("", "Best in samples", shares, align="r"),
        Column("", "EVPI at lower end", lambda points: points[0].evpi),
    ]
    chosen = result.expected and result.expected.recommended
    return Table(columns, rows, stressed=lambda points: points[0].best == chosen)


def information_table(result: UncertaintyData) -> Table:
    evpi = result._informed.evpi if result._informed else math.nan
    columns = [
        Column("", "EVPPI", "value", digits(3)),
        Column("", "Standard error", "se", digits(2)),
        Column("", "Share of EVPI", lambda each: each.value / evpi, "{:.0%}".format),
    ]
    table = keyed(Column("", "Name", format=symbol), columns, by_worth(result).items())
    name, *numbers = table.columns
    meaning = label_column(result.model, ~Where.TERMINAL).via(itemgetter(0))
    return replace(table, columns=[name, meaning, *numbers])


def interval_table(result: UncertaintyData) -> Table:
    """Each strategy's means and intervals. The terminal gets those that fit 80 characters."""
    basis, point = result.basis, result.at_wtp
    incomplete = any(each.optimal < result.samples for each in result.strategies)

    def best_in(each: Spread) -> float | None:
        return point.probability[each.name] if point and each.solved else None

    objective = _spread(result, "Objective", "objectives", lambda each: each.objective)
    cost = _spread(result, "Cost", "costs", lambda e: e.outcomes[basis.cost]) if basis else []
    gained = "Gained" if basis and basis.gain else "Averted"
    counts = [
        Column("", "Optimal in" * incomplete, "optimal"),
        Column("", "Inaccurate in", lambda each: each.inaccurate or None),
    ]
    columns = [
        Column("", "Strategy", "name"),
        *only(~Where.TERMINAL if basis else Where.ALWAYS, *objective),
        *cost,
        *_spread(result, gained, "effects", lambda each: each.averted),
        Column("", "Best in", best_in, percent),
        *only(~Where.TERMINAL, *counts),
    ]
    frontier = result.expected.frontier if result.expected else ()
    return Table(columns, result.strategies, stressed=lambda each: each.name in frontier)


def regret_table(result: UncertaintyData) -> Table:
    high = "97.5th percentile" if has_percentiles(result.samples) else "Greatest share"
    columns = [
        Column("", "Strategy", "name"),
        *_spread(result, "Mean regret", "regrets", lambda each: each.regret),
        Column("", "Median share", "relative_regret.median", percent),
        Column("", high, "relative_regret", partial(_high_share, result)),
        Column("", "Breaks a limit in", lambda each: each.breaks or None),
        Column("", "Misses", excess_text),
    ]
    rows = [s for s in result.strategies if s.controls and (s.regret.count or s.breaks)]
    return Table(columns, rows)


def prcc_table(
    model: Model, prcc: Mapping[str, Mapping[str, Correlation]], *, brief: bool = False
) -> Table:
    """The correlations under each heading. If `brief`, it has no meanings and no p-values."""
    columns = [Column("", "Name", str, symbol), *[label_column(model)] * (not brief)]
    for heading, by_name in prcc.items():
        own = [
            Column("", heading, "coefficient", lambda r: f"{round(r, 2) + 0.0:.2f}"),
            Column("", "" if brief else typeset("p, ", heading), "p_value", _p_value),
        ]
        columns += (each.via(by_name.get) for each in own)
    return Table(columns, list(model.uncertainty))


def _p_value(p: float) -> str:
    return number(p, 2) if p >= LEAST_P else f"< {LEAST_P:g}"


def input_table(model: Model, draws: Mapping[str, Array]) -> Table:
    def stated(name: str) -> str:
        distribution = model.uncertainty[name]
        arguments = ", ".join(f"{k} {number(v, 6)}" for k, v in distribution.arguments.items())
        return f"{distribution.family}: {arguments}"

    def drawn(name: str) -> Interval:
        return interval(draws[name])

    columns = [
        Column("", "Name", str, symbol),
        Column("", "Nominal", {**model.parameters, **model.initial}.get, digits(6)),
        Column("", "Distribution", stated),
        Column(
            "",
            _heading(len(next(iter(draws.values()))), "draws"),
            drawn,
            partial(ranged, digits=DIGITS),
        ),
        unit_column(model),
        label_column(model),
    ]
    return Table(columns, list(model.uncertainty))


def failure_table(result: UncertaintyData, most: int | None = None) -> Table:
    """The first `most` failed samples. Each is printed with the reason of its first failure."""

    def unsolved(sample: Sample) -> dict[str, Any]:
        return {name: each for name, each in sample.results.items() if each.status != "optimal"}

    def lost(sample: Sample) -> dict[str, Any]:
        failed = {n: each for n, each in unsolved(sample).items() if each.status != "infeasible"}
        return failed or unsolved(sample)

    def names(sample: Sample) -> str:
        return "all" if len(lost(sample)) == len(sample.results) else some(list(lost(sample)))

    def details(sample: Sample) -> dict[str, Any]:
        kept = [Column(key) for key in ("status", "message", "achieved_tol")]
        return {name: record(kept, each) for name, each in unsolved(sample).items()}

    def assignments(values: Mapping[str, float]) -> str:
        return ", ".join(f"{name} = {number(value)}" for name, value in values.items())

    def reason(sample: Sample) -> str:
        first = next(iter(lost(sample).values()))
        return f"{first.status}: {first.message}"

    columns = [
        Column("values", "Values", format=assignments, align="l"),
        Column("strategies", "Strategies", details, cell=names, align="l"),
        Column("", "Why", reason),
    ]
    failed = [(index, each) for index, each in enumerate(result.draws, start=1) if each.failed]
    return keyed(SAMPLE, columns, failed[:most])


def _spread(
    result: UncertaintyData, mean: str, plural: str, value: Callable[[Spread], Interval]
) -> list[Column]:
    """The column of an interval's mean, headed `mean`, and that of its ends."""
    return [Column("", mean, "mean").via(value), ends_column(result.samples, plural, value)]


def ends_column(samples: int, plural: str, value: Callable[[Any], Interval]) -> Column:
    """The ends of intervals. A cell says so if its own samples are too few for percentiles."""

    def ends(spread: Interval) -> str:
        if spread.count < 2:
            return "one sample" * spread.count
        few = has_percentiles(samples) and not has_percentiles(spread.count)
        return ranged(spread, DIGITS) + f" (all {spread.count})" * few

    return Column("", _heading(samples, plural), value, ends)


def _heading(samples: int, plural: str) -> str:
    return f"{'95%' if has_percentiles(samples) else 'Range'} of {plural}"


def _high_share(result: UncertaintyData, regret: Interval) -> str:
    comparable = has_percentiles(regret.count) == has_percentiles(result.samples)
    return percent(regret.high) if comparable and not math.isnan(regret.high) else ""


def _samples(result: UncertaintyData) -> Table:
    model, basis = result.model, result.basis
    own, last = ("status", "objective", "horizon", "regret", "breaks"), ("message", "achieved_tol")
    taken = ("sample", "strategy", *own, "averted", *last)
    outcomes = outcome_keys(model.outcomes, taken).values()
    rows = [
        [index, name, *(getattr(each, column) for column in own)]
        + [each.outcomes.get(outcome) for outcome in model.outcomes]
        + [basis and effect(sample, name, basis), each.message, each.achieved_tol]
        for index, sample in enumerate(result.draws, start=1)
        for name, each in sample.results.items()
    ]
    return Table(by_place(SAMPLE, "strategy", *own, *outcomes, "averted", *last), rows)


def _intervals(result: UncertaintyData) -> Table:
    def of(each: Spread) -> Table:
        own = ("objective", "horizon", "averted", "regret", "relative_regret")
        spreads = [*((name, getattr(each, name)) for name in own), *each.outcomes.items()]
        return keyed(Column("quantity"), columns_of(Interval), spreads)

    return stacked(STRATEGY, {each.name: of(each) for each in result.strategies})


def draws_table(draws: Mapping[str, Array]) -> Table:
    rows = list(zip(count(1), *(each.tolist() for each in draws.values())))
    return Table(by_place(SAMPLE, *draws), rows)


def _acceptability(result: UncertaintyData) -> Table:
    names = next((each.probability for each in result.acceptability), ())
    rows = [[p.threshold, p.best, p.evpi, *p.probability.values()] for p in result.acceptability]
    return Table(by_place("threshold", "best", "evpi", *(f"p({name})" for name in names)), rows)


def _bands(result: UncertaintyData) -> Table:
    rows = [
        [each.name, control, round(share, 12), round(share, 12) * each.horizon.median, *values]
        for each in result.strategies
        for control, band in each.bands.items()
        for share, *values in zip(SHARES.tolist(), band.low, band.median, band.high, strict=True)
    ]
    return Table(
        by_place("strategy", "control", "share_of_horizon", "t", "low", "median", "high"), rows
    )


def _prcc(result: UncertaintyData) -> Table:
    """R0 comes under the strategy of no control."""
    r0 = {"R0": result.r0.prcc} if result.r0 else {}
    rows = [
        [each.name, quantity, name, correlation.coefficient, correlation.p_value]
        for each in result.strategies
        for quantity, by_name in {**each.prcc, **({} if each.controls else r0)}.items()
        for name, correlation in by_name.items()
    ]
    return Table(by_place("strategy", *CORRELATION), rows)


def _evppi(result: UncertaintyData) -> Table:
    rows = [
        [point.threshold, name, each.value, each.se]
        for point in result.acceptability
        for name, each in point.evppi.items()
    ]
    return Table(by_place("threshold", "name", "evppi", "se"), rows)


def _r0(result: UncertaintyData) -> Table:
    return keyed(SAMPLE, [Column("r0")], enumerate(result.draws, start=1))


DATA = {
    "samples": _samples,
    "intervals": _intervals,
    "draws": lambda result: draws_table(result._inputs),
    "acceptability": _acceptability,
    "bands": _bands,
    "prcc": _prcc,
    "evppi": _evppi,
    "r0": _r0,
}
