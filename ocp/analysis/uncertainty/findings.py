"""What an uncertainty analysis found, in sentences."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import partial

from ocp.analysis.icer.present import choice_ranges, close_rival, ratio_text
from ocp.analysis.ranking.findings import MOST_FEATURED, first_warnings
from ocp.analysis.ranking.verdicts import (
    effect_name,
    horizon_findings,
    horizon_matters,
    money,
    per_effect,
    price,
    untested_horizon,
)
from ocp.analysis.uncertainty.information import LEAST_SAMPLES, Information
from ocp.analysis.uncertainty.result import Spread, UncertaintyData
from ocp.analysis.uncertainty.statistics import (
    LEAST_FOR_PERCENTILES,
    Acceptability,
    Correlation,
    Interval,
)
from ocp.model.draws import Column
from ocp.model.model import Model
from ocp.problem.answer import usable
from ocp.report.labels import named, strategy_name
from ocp.report.text import listed, number, percent, some

SIGNIFICANT = 0.05  # the customary level
STANDARD_ERRORS = 2  # an estimate nearer to zero than this many could be chance
MOST_LIMITS = 3  # named in one sentence
DIGITS = 3  # of the ends of an interval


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


def by_worth(result: UncertaintyData) -> dict[str, Information]:
    """The EVPPIs, the largest first. There are none to show if information is worth nothing."""
    point = result._informed
    pairs = point.evppi.items() if point and point.evpi else ()
    known = [(name, each) for name, each in pairs if not math.isnan(each.value)]
    return dict(sorted(known, key=lambda pair: -pair[1].value))


def information_findings(result: UncertaintyData) -> list[str]:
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


def r0_findings(result: UncertaintyData) -> list[str]:
    if (r0 := result.r0) is None:
        return []
    sentence = (
        f"With no control, R0 has the median {number(r0.median)}, and is {ranged(r0)} in "
        f"{coverage(r0.count)}. It is above 1 in {percent(r0.above_one)} of them."
    )
    if name := strongest(r0.prcc):
        sentence += (
            f" It follows {named(result.model, name)} most closely, with a partial rank "
            f"correlation of {r0.prcc[name].coefficient:.2f}."
        )
    return [sentence]


def driver_cautions(result: UncertaintyData) -> list[str]:
    sentences, point = [], result._informed
    if point and point.evpi and result.compared < LEAST_SAMPLES:
        sentences.append(f"The EVPPI needs at least {LEAST_SAMPLES} samples, so none is given.")
    if by_worth(result) and any(each.infeasible and each.solved for each in result.strategies):
        sentences.append(
            "The EVPPI counts only strategies that are feasible in every sample. It leaves out "
            "the worth of learning that another is feasible, which the EVPI includes."
        )
    if reasons := [each.no_r0 for each in result.draws if each.no_r0]:
        where = f" in {len(reasons)} of {result.samples} samples" if result.r0 else ""
        sentences.append(f"There is no R0{where}. {reasons[0]}")
    return sentences


def featured(result: UncertaintyData) -> list[Spread]:
    """The strategies with controls that a reader should see, the most important first."""
    expected, nominal = result.expected, result.nominal
    first = [expected.recommended if expected else None, nominal.best]
    first += reversed(expected.frontier) if expected else nominal.solutions
    spreads = (result[name] for name in dict.fromkeys(first) if name)
    return [each for each in spreads if each.controls and each.solved][:MOST_FEATURED]


def findings(result: UncertaintyData) -> list[str]:
    horizons = horizon_findings(result.nominal, " at the nominal values")
    sentences = [*_choice(result), *horizons, *information_findings(result)]
    for each in featured(result)[:1]:
        sentences += _profile(result, each)
    sentences = sentences or ["No strategy with controls was solved in any sample."]
    return [*sentences, *r0_findings(result)]


def _choice(result: UncertaintyData) -> list[str]:
    basis, expected, point = result.basis, result.expected, result.at_wtp
    if basis is None or expected is None:
        return []
    model = result.model
    per_unit, name_of = per_effect(model, basis), partial(strategy_name, model)
    settled, rival = not horizon_matters(result.nominal), close_rival(expected)
    if point and point.best:
        worth = money(model, basis, number(point.evpi)) if point.evpi else "nothing"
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
    sentences = [f"{verdict} {listed(ranges)}, by the willingness to pay {per_unit}."]
    if len(ranges) == 1:
        sentences = [f"{verdict} {name_of(expected.frontier[0])} at any willingness to pay."]
    elif len(ranges) > MOST_FEATURED:
        sentences = [
            f"On expected values, the frontier is {listed([*map(name_of, expected.frontier)])}."
        ]
    peak = result._informed
    if peak is None or not any(each.evpi for each in result.acceptability):
        return [*sentences, "No sample would have chosen otherwise."]
    return [
        *sentences,
        f"At a willingness to pay of {threshold_text(result, peak)}, knowing the uncertain values "
        f"before choosing would be worth {money(model, basis, number(peak.evpi))} (the EVPI).",
    ]


def threshold_text(result: UncertaintyData, point: Acceptability) -> str:
    """The willingness to pay at a point. If that is an ICER, it has the digits of the table."""
    steps = result.expected.strategies if result.expected and point is not result.at_wtp else ()
    error = next((each.icer_error for each in steps if each.icer == point.threshold), None)
    return number(point.threshold, 6) if error is None else ratio_text(point.threshold, error)


def _profile(result: UncertaintyData, each: Spread) -> list[str]:
    subject = strategy_name(result.model, each.name)
    parts = [f"the objective of {subject} is {ranged(each.objective, DIGITS)}"]
    if (basis := result.basis) and each.averted.count:
        parts.append(f"its {basis.cost} {ranged(each.outcomes[basis.cost], DIGITS)}")
        parts.append(f"the {effect_name(result.model, basis)} {ranged(each.averted, DIGITS)}")
    sentences = [f"In {coverage(each.solved)}, {listed(parts)}."]
    if name := strongest(each.prcc["objective"]):
        sentences.append(
            f"That objective follows {named(result.model, name)} most closely, with a "
            f"partial rank correlation of {each.prcc['objective'][name].coefficient:.2f}."
        )
    return [*sentences, *_breaks(each), *_regret(each)]


def _breaks(each: Spread) -> list[str]:
    if not each.breaks:
        return []
    sentence = f"Its nominal schedule breaks a limit in {each.breaks} of the {each.solved} samples"
    return [f"{sentence}: it misses {excess_text(each)}." if each.excess else f"{sentence}."]


def excess_text(each: Spread) -> str:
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


def cautions(result: UncertaintyData) -> list[str]:
    """What was left out, and what that does to the results."""
    sentences, total = [], result.samples
    if result.failed:
        sentences.append(
            f"{result.failed} of {total} samples failed, in one strategy or more. A strategy's "
            "intervals rest on the samples in which it was verified, so they are biased if the "
            "failures gather at some values."
        )
    if inaccurate := [f"{s.name} ({s.inaccurate})" for s in result.strategies if s.inaccurate]:
        loosest = max(r.achieved_tol or 0.0 for s in result.draws for r in s.results.values())
        sentences.append(
            f"Inaccurate in this many samples: {some(inaccurate)}. These count as failed, but each "
            f"is verified to {number(loosest, 2)} or better, and so is used with its error."
        )
    never = [each.name for each in result.strategies if not each.solved and not each.infeasible]
    if never and len(never) < len(result.strategies):
        sentences.append(f"Verified in no sample, and left out of the choice: {some(never)}.")
    if result.basis and result.compared < total:
        sentences.append(
            f"The choice of strategy rests on {result.compared} of {total} samples. The others "
            f"could move a probability by up to {percent(1 - result.compared / total)}."
        )
    if blocked := [f"{s.name} ({s.infeasible})" for s in result.strategies if s.infeasible]:
        sentences.append(
            "Infeasible in this many samples, and so never the choice on expected values: "
            f"{some(blocked)}."
        )
    unsolved = [
        s for s in result.nominal.strategies if s.status != "infeasible" and not usable(s.solution)
    ]
    if unsolved:
        names = some([each.name for each in unsolved])
        sentences.append(f"Not verified at the nominal values, so without a regret: {names}.")
    shown = {
        f"Under {each.name}, at the nominal values": result.nominal.solutions[each.name]
        for each in featured(result)[:1]
    }
    sentences += [*untested_horizon(result.nominal), *first_warnings(shown)]
    return [*sentences, *driver_cautions(result), *result.nominal.notes]


def independence(model: Model) -> str:
    """Which of the uncertain values are drawn together."""
    tables: dict[str, list[str]] = {}
    for name, each in model.uncertainty.items():
        if isinstance(each, Column):
            tables.setdefault(each.table, []).append(name)
    joint = [names for names in tables.values() if len(names) > 1]
    sentences = [f"{some(names)} are drawn together, as whole rows of a table." for names in joint]
    if sum(map(len, joint)) < len(model.uncertainty):
        sentences.append(f"Each {'other ' * bool(joint)}value is drawn independently.")
    return " ".join(sentences)
