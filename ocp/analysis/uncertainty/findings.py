"""What an uncertainty analysis found, in sentences and tables.

Which uncertain values matter, to the choice (EVPPI) and to R0, in sentences and tables.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import partial
from itertools import groupby

from ocp.analysis.icer.present import choice_ranges, close_rival, ratio_text
from ocp.analysis.ranking.findings import MOST_FEATURED, first_warnings
from ocp.analysis.ranking.verdicts import (
    effect_name,
    horizon_findings,
    horizon_matters,
    price,
    untested_horizon,
)
from ocp.analysis.uncertainty.information import LEAST_SAMPLES, Information
from ocp.analysis.uncertainty.result import Spread, Uncertainty
from ocp.analysis.uncertainty.statistics import (
    LEAST_FOR_PERCENTILES,
    Acceptability,
    Correlation,
    Interval,
    interval,
)
from ocp.model.draws import Column
from ocp.problem.answer import usable
from ocp.report.document import TextTable
from ocp.report.labels import described, named, strategy_name, unit
from ocp.report.text import listed, number, percent, some

SIGNIFICANT = 0.05  # the customary level
STANDARD_ERRORS = 2  # an estimate nearer to zero than this many could be chance


def ranged(spread: Interval, digits: int = 4) -> str:
    """Its ends, or the one value if they agree or there is one sample."""
    low, high = number(spread.low, digits), number(spread.high, digits)
    return number(spread.median, digits) if low == high else f"{low} to {high}"


def has_percentiles(count: int) -> bool:
    return count >= LEAST_FOR_PERCENTILES


def coverage(count: int) -> str:
    """What an interval of that many samples holds, for a sentence."""
    if has_percentiles(count):
        return f"95% of the {count} samples"
    return f"the {count} samples" if count > 1 else "the one sample"


def spread_name(count: int) -> str:
    """What an interval of that many samples is, for a caption or a key."""
    return "middle 95%" if has_percentiles(count) else "range"


def strongest(prcc: Mapping[str, Correlation]) -> str | None:
    """The name with the largest correlation that is not chance, if there is a choice of names."""
    significant = [name for name, each in prcc.items() if each.p_value < SIGNIFICANT]
    largest = max(significant, key=lambda name: abs(prcc[name].coefficient), default=None)
    return largest if len(prcc) > 1 else None


def by_worth(result: Uncertainty) -> dict[str, Information]:
    """The EVPPIs, the largest first. There are none to show if information is worth nothing."""
    point = result._informed
    pairs = point.evppi.items() if point and point.evpi else ()
    known = [(name, each) for name, each in pairs if not math.isnan(each.value)]
    return dict(sorted(known, key=lambda pair: -pair[1].value))


def information_findings(result: Uncertainty) -> list[str]:
    worth = by_worth(result)
    if len(worth) < 2:
        return []
    name, first = next(iter(worth.items()))
    if first.value <= STANDARD_ERRORS * first.se:
        return ["These samples do not show which single value is most worth measuring (EVPPI)."]
    return [
        f"The largest EVPPI is that of {named(result.model, name)}: knowing it alone would be "
        f"worth {number(first.value, 3)}, with a standard error of {number(first.se, 2)}."
    ]


def information_table(result: Uncertainty) -> TextTable:
    evpi = result._informed.evpi if result._informed else math.nan
    rows = [
        [
            name,
            described(result.model, name),
            number(each.value, 3),
            number(each.se, 2),
            f"{each.value / evpi:.0%}",
        ]
        for name, each in by_worth(result).items()
    ]
    header = ["Name", "Meaning", "EVPPI", "Standard error", "Share of EVPI"]
    return TextTable(header, rows, "llrrr").without()


def r0_findings(result: Uncertainty) -> list[str]:
    if (r0 := result.r0) is None:
        return []
    found = (
        f"With no control, R0 has the median {number(r0.median)}, and is {ranged(r0)} in "
        f"{coverage(r0.count)}. It is above 1 in {percent(r0.above_one)} of them."
    )
    if name := strongest(r0.prcc):
        found += (
            f" It follows {named(result.model, name)} most closely, with a partial rank "
            f"correlation of {r0.prcc[name].coefficient:.2f}."
        )
    return [found]


def driver_cautions(result: Uncertainty) -> list[str]:
    found, point = [], result._informed
    if point and point.evpi and result.compared < LEAST_SAMPLES:
        found.append(f"The EVPPI needs at least {LEAST_SAMPLES} samples, so none is given.")
    if by_worth(result) and any(each.infeasible and each.solved for each in result.strategies):
        found.append(
            "The EVPPI counts only strategies that are feasible in every sample. It leaves out "
            "the worth of learning that another is feasible, which the EVPI includes."
        )
    if reasons := [each.no_r0 for each in result.draws if each.no_r0]:
        where = f" in {len(reasons)} of {result.samples} samples" if result.r0 else ""
        found.append(f"There is no R0{where}. {reasons[0]}")
    return found


MOST_FAILURES = 20  # rows of the table; the CSV file has them all
MOST_LIMITS = 3  # named in one sentence
DIGITS = 3  # of the ends of an interval


def featured(result: Uncertainty) -> list[Spread]:
    """The strategies with controls that a reader should see, the most important first."""
    expected, nominal = result.expected, result.nominal
    first = [expected.recommended if expected else None, nominal.best]
    first += reversed(expected.frontier) if expected else nominal.solutions
    spreads = (result[name] for name in dict.fromkeys(first) if name)
    return [each for each in spreads if each.controls and each.solved][:MOST_FEATURED]


def findings(result: Uncertainty) -> list[str]:
    horizons = horizon_findings(result.nominal, " at the nominal values")
    found = [*_choice(result), *horizons, *information_findings(result)]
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
    settled, rival = not horizon_matters(result.nominal), close_rival(expected)
    if point and point.best:
        worth = f"{number(point.evpi)} in units of cost" if point.evpi else "nothing"
        wtp, best = price(model, basis, number(point.threshold, 6)), name_of(point.best)
        verdict = f"choose {best}: it" if settled else f"over this horizon, {best}"
        close = rival and f" Within the error of these samples, {name_of(rival)} is as good."
        return [
            f"At a willingness to pay of {wtp}, {verdict} has the greatest expected net benefit, "
            f"and is the best in {percent(point.probability[point.best])} of the samples"
            f"{' compared' * (result.compared < result.samples)}.{close or ''}",
            f"Knowing the uncertain values before choosing would be worth {worth} (the EVPI).",
        ]
    ranges = [f"{name_of(name)} ({when})" for name, when in choice_ranges(expected).items()]
    verdict = (
        "On expected values, choose" if settled else "Over this horizon, expected values favour"
    )
    found = [f"{verdict} {listed(ranges)}, by the willingness to pay {per_unit}."]
    if len(ranges) == 1:
        found = [f"{verdict} {name_of(expected.frontier[0])} at any willingness to pay."]
    elif len(ranges) > MOST_FEATURED:
        found = [
            f"On expected values, the frontier is {listed([*map(name_of, expected.frontier)])}."
        ]
    peak = result._informed
    if peak is None or not any(each.evpi for each in result.acceptability):
        return [*found, "No sample would have chosen otherwise."]
    return [
        *found,
        f"At a willingness to pay of {threshold_text(result, peak)}, knowing the uncertain values "
        f"before choosing would be worth {number(peak.evpi)} in units of cost (the EVPI).",
    ]


def threshold_text(result: Uncertainty, point: Acceptability) -> str:
    """The willingness to pay at a point. If that is an ICER, it has the digits of the table."""
    steps = result.expected.strategies if result.expected and point is not result.at_wtp else ()
    error = next((each.icer_error for each in steps if each.icer == point.threshold), None)
    return number(point.threshold, 6) if error is None else ratio_text(point.threshold, error)


def _profile(result: Uncertainty, each: Spread) -> list[str]:
    subject = strategy_name(result.model, each.name)
    parts = [f"the objective of {subject} is {ranged(each.objective, DIGITS)}"]
    if (basis := result.basis) and each.averted.count:
        parts.append(f"its {basis.cost} {ranged(each.outcomes[basis.cost], DIGITS)}")
        parts.append(f"the {effect_name(result.model, basis)} {ranged(each.averted, DIGITS)}")
    found = [f"In {coverage(each.solved)}, {listed(parts)}."]
    if name := strongest(each.prcc["objective"]):
        found.append(
            f"That objective follows {named(result.model, name)} most closely, with a "
            f"partial rank correlation of {each.prcc['objective'][name].coefficient:.2f}."
        )
    return [*found, *_breaks(each), *_regret(each)]


def _breaks(each: Spread) -> list[str]:
    if not each.breaks:
        return []
    sentence = f"Its nominal schedule breaks a limit in {each.breaks} of the {each.solved} samples"
    return [f"{sentence}: it misses {_excess(each)}." if each.excess else f"{sentence}."]


def _excess(each: Spread) -> str:
    """Such as '"funds" in 9, by 120 to 3400'. The limit most often broken is first."""
    limits = sorted(each.excess.items(), key=lambda pair: -pair[1].count)
    parts = [f'"{name}" in {by.count}, by {ranged(by, DIGITS)}' for name, by in limits]
    more = len(parts) - MOST_LIMITS
    shown = [*parts[:MOST_LIMITS], f"{more} more"] if more > 1 else parts
    return "; ".join(shown)


def _regret(each: Spread) -> list[str]:
    regret = each.relative_regret
    if not regret.count:
        return []
    if regret.mean == 0:
        loss = "nothing, to within the tolerance"
    elif regret.count == 1:
        loss = f"{percent(regret.median)} of the objective"
    else:
        worst = percent(regret.high)
        tail = f"{worst} at the 97.5th percentile"
        loss = f"a median {percent(regret.median)} of the objective, and "
        loss += tail if has_percentiles(regret.count) else f"at most {worst}"
    if each.breaks:
        others = f"{regret.count} others" if regret.count > 1 else "one other"
        return [f"In the {others}, keeping that schedule loses {loss}."]
    return [f"Keeping its nominal schedule loses {loss}."]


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
    shown = {
        f"Under {each.name}, at the nominal values": result.nominal.solutions[each.name]
        for each in featured(result)[:1]
    }
    found += [*untested_horizon(result.nominal), *first_warnings(shown)]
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
    title = "Best over this horizon" if horizon_matters(result.nominal) else "Choose"
    header = ["If a unit of effect is worth", title, "Best in samples", "EVPI at lower end"]
    return TextTable(header, rows, "llrr", [i for i, row in enumerate(rows) if row[1] == chosen])


def _ends(result: Uncertainty, spread: Interval) -> str:
    """A cell under `_heading`. It says so if its own samples are too few for percentiles."""
    if spread.count < 2:
        return "one sample" * spread.count
    few = has_percentiles(result.samples) and not has_percentiles(spread.count)
    return ranged(spread, DIGITS) + f" (all {spread.count})" * few


def _heading(result: Uncertainty, plural: str) -> str:
    return f"{'95%' if has_percentiles(result.samples) else 'Range'} of {plural}"


def interval_table(result: Uncertainty, *, brief: bool = False) -> TextTable:
    """Each strategy's means and intervals. `brief` fits 80 columns."""
    basis, point = result.basis, result.at_wtp
    rows = []
    for each in result.strategies:
        cost = each.outcomes[basis.cost] if basis else Interval(0)
        cells = [
            text
            for spread in (each.objective, cost, each.averted)
            for text in (number(spread.mean), _ends(result, spread))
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
    heading = partial(_heading, result)
    header = ["Strategy", "Objective", heading("objectives"), "Cost", heading("costs")]
    header += [effect, heading("effects"), "Best in", "Optimal in", "Inaccurate in"]
    frontier = result.expected.frontier if result.expected else ()
    bold = [index for index, each in enumerate(result.strategies) if each.name in frontier]
    return TextTable(header, rows, "l" + "r" * 9, bold).without()


def regret_table(result: Uncertainty) -> TextTable:
    rows = [
        [
            each.name,
            number(each.regret.mean),
            _ends(result, each.regret),
            "" if math.isnan(share := each.relative_regret.median) else percent(share),
            _high_share(result, each.relative_regret),
            str(each.breaks or ""),
            _excess(each),
        ]
        for each in result.strategies
        if each.controls and (each.regret.count or each.breaks)
    ]
    high = "97.5th percentile" if has_percentiles(result.samples) else "Greatest share"
    header = ["Strategy", "Mean regret", _heading(result, "regrets"), "Median share", high]
    return TextTable([*header, "Breaks a limit in", "Misses"], rows, "lrrrrrl").without()


def _high_share(result: Uncertainty, regret: Interval) -> str:
    comparable = has_percentiles(regret.count) == has_percentiles(result.samples)
    return percent(regret.high) if comparable and not math.isnan(regret.high) else ""


def independence(result: Uncertainty) -> str:
    """Which of the uncertain values are drawn together."""
    tables: dict[str, list[str]] = {}
    for name, each in result.model.uncertainty.items():
        if isinstance(each, Column):
            tables.setdefault(each.table, []).append(name)
    joint = [names for names in tables.values() if len(names) > 1]
    sentences = [f"{some(names)} are drawn together, as whole rows of a table." for names in joint]
    if sum(map(len, joint)) < len(result.model.uncertainty):
        sentences.append(f"Each {'other ' * bool(joint)}value is drawn independently.")
    return " ".join(sentences)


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
        drawn = ranged(interval([sample.values[name] for sample in result.draws]), DIGITS)
        stated = f"{distribution.family}: {arguments}"
        nominal = number(_nominal(result, name), 6)
        rows.append([name, nominal, stated, drawn, unit(model, name), described(model, name)])
    header = ["Name", "Nominal", "Distribution", _heading(result, "draws"), "Unit", "Meaning"]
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
