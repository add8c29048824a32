"""A robust schedule and its test on fresh draws, in sentences and tables."""

from __future__ import annotations

from dataclasses import replace

from ocp.analysis.robust.out_of_sample import (
    NOMINAL,
    PERFECT,
    ROBUST,
    Mean,
    OutOfSample,
    Performance,
)
from ocp.analysis.robust.result import RobustData
from ocp.analysis.single.findings import headline, holding_cost, search_findings
from ocp.problem.answer import usable
from ocp.report.columns import Column, Table, by_place, digits, keyed
from ocp.report.text import listed, number, percent

LABELS = {ROBUST: "Robust", NOMINAL: "Nominal", PERFECT: "Perfect knowledge"}


def performances(test: OutOfSample) -> dict[str, Performance]:
    named = {ROBUST: test.robust, NOMINAL: test.nominal, PERFECT: test.perfect}
    return {name: each for name, each in named.items() if each}


def findings(result: RobustData) -> list[str]:
    sentences = [headline(result)]
    if usable(result):
        held = ", and each constraint holds in every one" * bool(result.constraints)
        sentences[0] += f" That is the mean over {_draws(result.samples)} under one schedule{held}."
    if (test := result.out_of_sample) is not None:
        sentences += [*_comparison(test), *_breaks(test)]
    return [*sentences, *search_findings(result), *filter(None, [holding_cost(result)])]


def _draws(count: int, kind: str = "") -> str:
    return f"{count} {kind}draw{'s' * (count != 1)}"


def _estimate(mean: Mean, sign: int = 1) -> str:
    error = f" (standard error {se})" if (se := number(mean.se, 2)) else ""
    return f"{number(sign * mean.mean, 3)}{error}"


def _comparison(test: OutOfSample) -> list[str]:
    if not test.compared:
        return []
    sentence = (
        f"On {_draws(test.compared, 'fresh ')} its mean objective is "
        f"{number(test.robust.objective.mean, 6)}"
    )
    if test.gain is not None and test.gain.mean == 0:
        sentence += ", which is the nominal schedule's too, to within the tolerance"
    elif test.gain is not None:
        way, sign = ("better", 1) if test.gain.mean >= 0 else ("worse", -1)
        sentence += f", which is {way} than the nominal schedule's by {_estimate(test.gain, sign)}"
        if abs(test.gain.mean) < 2 * test.gain.se:
            sentence += ": too little to tell them apart"
    worth = f"Knowing the values beforehand would improve it by {_estimate(test.evpi)}."
    if test.evpi.mean < 0 < test.robust.any_broken:
        worth = (
            f"It beats perfect knowledge, by {_estimate(test.evpi, -1)}, only by breaking "
            "constraints."
        )
    elif test.evpi.mean <= 0:
        worth = "Knowing the values beforehand would not improve it, to within the tolerance."
    return [f"{sentence}.", worth]


def _breaks(test: OutOfSample) -> list[str]:
    if not test.tested or not any(each.broken for each in performances(test).values()):
        return []

    def count(each: Performance) -> int:
        return round(each.any_broken * test.tested)

    if not any(map(count, performances(test).values())):
        return [f"No schedule breaks a constraint in the {_draws(test.tested)} tested."]
    sentence = (
        f"It breaks a constraint in {count(test.robust)} of {_draws(test.tested)} tested "
        f"({percent(test.robust.any_broken)})"
    )
    if test.nominal:
        sentence += f", and the nominal schedule in {count(test.nominal)}"
        sentence += f" ({percent(test.nominal.any_broken)})"
    return [f"{sentence}.{' More --samples make that rarer.' * bool(count(test.robust))}"]


def cautions(result: RobustData) -> list[str]:
    sentences = [result.message] if result.status != "optimal" and result.message else []
    if result.status == "infeasible" and usable(result.nominal):
        sentences.append(
            "The constraints can be met at the nominal values, but no one schedule was found that "
            "meets them in every draw. Relax them, or narrow [uncertainty]."
        )
    sentences += result.warnings
    if result.no_fresh_draws:
        sentences.append(
            "There is no test, since the schedule was optimised for every draw that [uncertainty] "
            "allows. To keep some back for one, use fewer --samples."
        )
    if (test := result.out_of_sample) is None:
        return sentences
    if test.nominal is None:
        sentences.append(f"There is no nominal schedule to compare: it is {result.nominal.status}.")
    if reasons := [each.message for each in test.trials if not each.results]:
        sentences.append(
            f"{_draws(len(reasons), 'fresh ')} could not be tested. For one: {reasons[0]}"
        )
    gaps = [
        f"{LABELS[name].lower()} {status} in {count}"
        for name, each in performances(test).items()
        for status, count in each.unsolved.items()
    ]
    if gaps:
        sentences.append(
            f"The means leave out {test.tested - test.compared} of {_draws(test.tested)}, which "
            f"lack a result: {listed(gaps)}."
        )
    return sentences


def comparison_table(result: RobustData) -> Table:
    """The schedules side by side on the fresh draws."""
    test = result.out_of_sample
    shown = performances(test) if test and test.tested else {}

    def mean(outcome: str) -> Column:
        return Column(
            "",
            f"Mean {outcome}",
            lambda each: each.outcomes[outcome],
            digits(5),
            meaning="Over the fresh draws.",
        )

    def breaks(limit: str) -> Column:
        return Column(
            "",
            f"Breaks {limit}",
            lambda each: each.broken.get(limit, 0.0),
            percent,
            meaning="The share of fresh draws in which it is broken.",
        )

    columns = [
        Column("", "Mean objective", "objective.mean", digits(6), meaning="Over the fresh draws."),
        Column("", "Its standard error", "objective.se", digits(2), meaning="That of the mean."),
        Column("", "Worst objective", "worst", digits(6), meaning="In any fresh draw."),
        *map(mean, result.model.outcomes),
        *map(breaks, dict.fromkeys(name for each in shown.values() for name in each.broken)),
    ]
    schedule = Column("", "Out of sample", format=LABELS.__getitem__)
    return replace(keyed(schedule, columns, shown.items()), transposed=True)


def draw_table(result: RobustData) -> Table:
    """A row for each draw that the schedule was optimised for."""
    model = result.model
    keys = ["draw", *model.uncertainty, "objective", *model.outcomes]
    runs = result.draws if len(result.draws) == result.samples else ()
    rows = [
        [
            *(k + 1, *result.values[k].values(), run.objective, *run.outcomes.values()),
            *(each.slack for each in run.constraints.values()),
        ]
        for k, run in enumerate(runs)
    ]
    return Table(by_place(*keys, *(f"slack_{name}" for name in model.constraints)), rows)


def trial_table(result: RobustData) -> Table:
    """A row for each schedule in each fresh draw."""
    model, test = result.model, result.out_of_sample
    keys = ["draw", *model.uncertainty, "schedule", "status", "objective", *model.outcomes]
    rows = [
        [
            *(k + 1, *trial.values.values(), name, each.status, each.objective),
            *(each.outcomes.get(outcome) for outcome in model.outcomes),
            "; ".join(each.broken),
        ]
        for k, trial in enumerate(test.trials if test else ())
        for name, each in trial.results.items()
    ]
    return Table(by_place(*keys, "broken"), rows)
