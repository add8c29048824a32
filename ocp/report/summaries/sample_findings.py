"""What an uncertainty analysis found, in sentences and tables."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import partial
from itertools import groupby

from ocp.analysis.uncertainty.result import Spread, Uncertainty
from ocp.analysis.uncertainty.statistics import Correlation, Interval, interval
from ocp.problem.solution import usable
from ocp.report.document import TextTable
from ocp.report.summaries.labels import described, effect_name, named, price, strategy_name, unit
from ocp.report.summaries.ranking import choice_ranges
from ocp.report.summaries.sample_drivers import (
    driver_cautions,
    information_findings,
    r0_findings,
    ranged,
    strongest,
)
from ocp.report.summaries.study_findings import MOST_FEATURED
from ocp.report.text import listed, number, percent, some

MOST_FAILURES = 20  # rows of the table; the CSV file has them all


def featured(result: Uncertainty) -> list[Spread]:
    """The strategies with controls that a reader should see, the most important first."""
    expected, nominal = result.expected, result.nominal
    first = [expected.recommended if expected else None, nominal.best]
    first += reversed(expected.frontier) if expected else nominal.solutions
    spreads = (result[name] for name in dict.fromkeys(first) if name)
    return [each for each in spreads if each.controls and each.solved][:MOST_FEATURED]


def findings(result: Uncertainty) -> list[str]:
    found = [*_choice(result), *information_findings(result)]
    for each in featured(result)[:1]:
        found += _profile(result, each)
    found = found or ["No strategy with controls was solved in any sample."]
    return [*found, *r0_findings(result)]


def _choice(result: Uncertainty) -> list[str]:
    basis, expected, point = result.basis, result.expected, result.at_wtp
    if basis is None or expected is None:
        return []
    model = result.model
    per_unit, name_of = f"per unit of {effect_name(model, basis)}", partial(strategy_name, model)
    if point and point.best:
        worth = f"{number(point.evpi)} in units of cost" if point.evpi else "nothing"
        return [
            f"At a willingness to pay of {price(model, basis, number(point.threshold, 6))}, choose "
            f"{name_of(point.best)}: it has the greatest expected net benefit, and is the best in "
            f"{percent(point.probability[point.best])} of the samples.",
            f"Knowing the uncertain values before choosing would be worth {worth} (the EVPI).",
        ]
    ranges = [f"{name_of(name)} ({when})" for name, when in choice_ranges(expected).items()]
    found = [f"On expected values, choose by the willingness to pay {per_unit}: {listed(ranges)}."]
    if len(ranges) == 1:
        only = name_of(expected.frontier[0])
        found = [f"On expected values, choose {only} at any willingness to pay."]
    elif len(ranges) > MOST_FEATURED:
        found = [
            f"On expected values, the frontier is {listed([*map(name_of, expected.frontier)])}."
        ]
    peak = result._informed
    if peak is None or not any(each.evpi for each in result.acceptability):
        return [*found, "No sample would have chosen otherwise."]
    return [
        *found,
        f"At a willingness to pay of {number(peak.threshold)}, knowing the uncertain values before "
        f"choosing would be worth {number(peak.evpi)} in units of cost (the EVPI).",
    ]


def _profile(result: Uncertainty, each: Spread) -> list[str]:
    subject = strategy_name(result.model, each.name)
    found = [f"In 95% of the samples, the objective of {subject} is {ranged(each.objective)}"]
    if (basis := result.basis) and each.averted.count:
        found[0] += f", its {basis.cost} {ranged(each.outcomes[basis.cost])}"
        found[0] += f" and the {effect_name(result.model, basis)} {ranged(each.averted)}"
    found[0] += "."
    if name := strongest(each.prcc["objective"]):
        found.append(
            f"That objective follows {named(result.model, name)} most closely, with a "
            f"partial rank correlation of {each.prcc['objective'][name].coefficient:.2f}."
        )
    if (regret := each.relative_regret).mean == 0:
        found.append("Keeping its nominal schedule loses nothing, to within the tolerance.")
    elif regret.count:
        found.append(
            f"Keeping its nominal schedule loses a median {percent(regret.median)} of the "
            f"objective, and {percent(regret.high)} at the 97.5th percentile."
        )
    if each.breaks:
        found.append(f"Its nominal schedule breaks a limit in {each.breaks} of the samples.")
    return found


def cautions(result: Uncertainty) -> list[str]:
    """What was left out, and what that does to the results."""
    found, total = [], result.samples
    if result.failed:
        found.append(
            f"{result.failed} of {total} samples failed, in one strategy or more. A strategy's "
            "intervals rest on the samples in which it was verified, so they are biased if the "
            "failures gather at some values."
        )
    if inaccurate := [f"{s.name} ({s.inaccurate})" for s in result.strategies if s.inaccurate]:
        loosest = max(r.achieved_tol or 0.0 for s in result.draws for r in s.results.values())
        found.append(
            f"Inaccurate in this many samples: {some(inaccurate)}. These count as failed, but each "
            f"is verified to {number(loosest, 2)} or better, and so is used with its error."
        )
    never = [each.name for each in result.strategies if not each.solved and not each.infeasible]
    if never and len(never) < len(result.strategies):
        found.append(f"Verified in no sample, and left out of the choice: {some(never)}.")
    if result.basis and result.compared < total:
        found.append(
            f"The choice of strategy rests on {result.compared} of {total} samples. The others "
            f"could move a probability by up to {percent(1 - result.compared / total)}."
        )
    if blocked := [f"{s.name} ({s.infeasible})" for s in result.strategies if s.infeasible]:
        found.append(
            "Infeasible in this many samples, and so never the choice on expected values: "
            f"{some(blocked)}."
        )
    unsolved = [
        s for s in result.nominal.strategies if s.status != "infeasible" and not usable(s.solution)
    ]
    if unsolved:
        names = some([each.name for each in unsolved])
        found.append(f"Not verified at the nominal values, so without a regret: {names}.")
    for each in featured(result)[:1]:
        warnings = result.nominal.solutions[each.name].warnings
        found += [f"Under {each.name}, at the nominal values: {warning}" for warning in warnings]
    for name in result.model.uncertainty:
        negative = sum(sample.values[name] < 0 for sample in result.draws)
        given = result.model.uncertainty[name].arguments
        if negative and _nominal(result, name) > 0 and "min" not in given:
            found.append(
                f"{name} is negative in {negative} of {total} samples. If it cannot be, add "
                "min = 0 to its distribution."
            )
    return [*found, *driver_cautions(result), *result.nominal.notes]


def _nominal(result: Uncertainty, name: str) -> float:
    return {**result.model.parameters, **result.model.initial}[name]


def choice_table(result: Uncertainty) -> TextTable:
    """The ranges of willingness to pay in which each strategy is the choice."""
    rows = []
    ranges = choice_ranges(result.expected) if result.expected else {}
    for best, group in groupby(result.acceptability, key=lambda each: each.best):
        if best is not None:
            points = list(group)
            shares = [each.probability[best] for each in points]
            low, high = percent(min(shares)), percent(max(shares))
            evpi = number(points[0].evpi)
            rows.append([ranges[best], best, low if low == high else f"{low} to {high}", evpi])
    chosen = result.expected and result.expected.recommended
    header = ["If a unit of effect is worth", "Choose", "Best in samples", "EVPI at lower end"]
    return TextTable(header, rows, "llrr", [i for i, row in enumerate(rows) if row[1] == chosen])


def interval_table(result: Uncertainty, *, brief: bool = False) -> TextTable:
    """Each strategy's means and middle 95%. `brief` fits 80 columns."""
    basis, point = result.basis, result.at_wtp
    rows = []
    for each in result.strategies:
        cost = each.outcomes[basis.cost] if basis else Interval(0)
        cells = [
            text
            for spread in (each.objective, cost, each.averted)
            for text in (number(spread.mean), ranged(spread, 3))
        ]
        if brief and basis:
            cells[:2] = "", ""
        share = percent(point.probability[each.name]) if point and each.solved else ""
        solved = (
            str(each.optimal) if any(s.optimal < result.samples for s in result.strategies) else ""
        )
        counts = ["", ""] if brief else [solved, str(each.inaccurate or "")]
        rows.append([each.name, *cells, share, *counts])
    effect = "Gained" if basis and basis.gain else "Averted"
    header = ["Strategy", "Objective", "95% of objectives", "Cost", "95% of costs"]
    header += [effect, "95% of effects", "Best in", "Optimal in", "Inaccurate in"]
    frontier = result.expected.frontier if result.expected else ()
    bold = [index for index, each in enumerate(result.strategies) if each.name in frontier]
    return TextTable(header, rows, "l" + "r" * 9, bold).without()


def regret_table(result: Uncertainty) -> TextTable:
    rows = [
        [
            each.name,
            number(each.regret.mean),
            ranged(each.regret, 3),
            *(
                "" if math.isnan(share) else percent(share)
                for share in (each.relative_regret.median, each.relative_regret.high)
            ),
            str(each.breaks or ""),
        ]
        for each in result.strategies
        if each.controls and (each.regret.count or each.breaks)
    ]
    header = ["Strategy", "Mean regret", "95% of regrets", "Median share", "97.5th percentile"]
    return TextTable([*header, "Breaks a limit in"], rows, "lrrrrr").without()


def prcc_table(result: Uncertainty, prcc: Mapping[str, Mapping[str, Correlation]]) -> TextTable:
    rows = []
    for name in result.model.uncertainty:
        found = [by_name[name] for by_name in prcc.values()]
        cells = [(_fixed(c.coefficient), number(c.p_value, 2)) for c in found]
        rows.append([name, described(result.model, name), *(t for pair in cells for t in pair)])
    titles = [title for each in prcc for title in (each.capitalize(), f"p, {each}")]
    return TextTable(["Name", "Meaning", *titles], rows, "ll" + "r" * len(titles)).without()


def _fixed(value: float) -> str:
    return "" if math.isnan(value) else f"{round(value, 2) + 0.0:.2f}"


def input_table(result: Uncertainty) -> TextTable:
    model, rows = result.model, []
    for name, distribution in model.uncertainty.items():
        arguments = ", ".join(f"{k} {number(v, 6)}" for k, v in distribution.arguments.items())
        drawn = ranged(interval([sample.values[name] for sample in result.draws]), 3)
        stated = f"{distribution.family}: {arguments}"
        nominal = number(_nominal(result, name), 6)
        rows.append([name, nominal, stated, drawn, unit(model, name), described(model, name)])
    header = ["Name", "Nominal", "Distribution", "95% of draws", "Unit", "Meaning"]
    return TextTable(header, rows, "lrlrll").without()


def failure_table(result: Uncertainty, most: int = MOST_FAILURES) -> TextTable:
    """The first failed samples, each with the reason of its first failure."""
    rows: list[list[str]] = []
    for index, sample in enumerate(result.draws, start=1):
        if sample.failed and len(rows) < most:
            lost = {n: r for n, r in sample.results.items() if r.status != "optimal"}
            lost = {n: r for n, r in lost.items() if r.status != "infeasible"} or lost
            first = next(iter(lost.values()))
            values = ", ".join(f"{name} = {number(v)}" for name, v in sample.values.items())
            names = "all" if len(lost) == len(sample.results) else some(list(lost))
            rows.append([str(index), values, names, f"{first.status}: {first.message}"])
    return TextTable(["Sample", "Values", "Strategies", "Why"], rows, "rlll")
