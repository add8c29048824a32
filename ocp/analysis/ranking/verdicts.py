"""Which of a study's strategies to choose, and how its outcomes are worded and rounded."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from functools import partial

from ocp.analysis.icer.present import close_rival, column_format, recommendation
from ocp.analysis.ranking.result import NO_CONTROL, Basis, StrategyResult, StudyData, outcome_error
from ocp.model.model import Model
from ocp.problem.answer import usable
from ocp.report.labels import duration, in_sentence, interventions, marked, strategy_name, unit
from ocp.report.text import listed, number, percent, singular, some

OBJECTIVE_DIGITS = 8
PEOPLE = ("people", "persons", "individuals", "humans", "patients", "children")
NOISE = 1e-10  # of an outcome's largest value under any strategy


def verdicts(study: StudyData) -> list[str]:
    """What to choose and what it achieves, and any better schedule; or else the best objective."""
    if study.ranking is None:
        return best_objective(study)
    return [*_choice(study), *_better_schedule(study)]


def horizon_matters(study: StudyData) -> bool:
    """Whether the choice is another over twice the horizon."""
    return study.longer_horizon is not None and study.longer_horizon.changes


def effect_name(model: Model, basis: Basis) -> str:
    return f"{in_sentence(model, basis.outcome)} {'gained' if basis.gain else 'averted'}"


def per_effect(model: Model, basis: Basis) -> str:
    """Such as "per death averted". What cannot be counted is "per unit of burden averted"."""
    label, measure = in_sentence(model, basis.outcome), unit(model, basis.outcome)
    counted, each = singular(label), singular(measure)
    if counted and (
        not measure or measure.casefold() in (*PEOPLE, "cases") or (each and measure in label)
    ):
        subject = counted
    elif each and measure.casefold() not in PEOPLE:
        subject = (
            each
            if label == basis.outcome or each in ("DALY", "QALY", "case")
            else f"{each} of {label}"
        )
    elif counted and measure.removesuffix("s") in ("thousand", "million"):
        subject = f"{measure.removesuffix('s')} {label}"
    else:
        subject = f"unit of {label}"
    return f"per {subject} {'gained' if basis.gain else 'averted'}"


def price(model: Model, basis: Basis, amount: str) -> str:
    """Such as "160 dollars per DALY averted"."""
    return f"{money(model, basis, amount)} {per_effect(model, basis)}"


def horizon_findings(study: StudyData, where: str = "") -> list[str]:
    """Both choices and the reason, if twice the horizon changes the choice.

    `where` follows the subject, as in "the choice at the nominal values".
    """
    longer, basis = study.longer_horizon, study.basis
    if longer is None or longer.study is None or basis is None or not longer.changes:
        return []
    studies = {duration(study.model, longer.horizon / 2): study}
    studies[duration(study.model, longer.horizon)] = longer.study

    def both(choice: Callable[[StudyData], str]) -> str:
        return ", but ".join(f"{choice(each)} over {period}" for period, each in studies.items())

    def leader(each: StudyData) -> str:
        return _named(each, each.leader or NO_CONTROL)

    def frontier(each: StudyData) -> str:
        return listed([quoted_name(each[name]) for name in each.frontier])

    if basis.wtp is not None:
        wtp = price(study.model, basis, number(basis.wtp, 6))
        both_choices = (
            f"At a willingness to pay of {wtp}, the choice{where} depends on the horizon: it is "
            f"{both(leader)}."
        )
    elif longer.study.frontier != study.frontier:
        both_choices = f"The frontier{where} depends on the horizon: it is {both(frontier)}."
    else:
        both_choices = f"The best objective{where} is that of {both(leader)}."
    return [f"{both_choices} {_lapse(study)} Set the horizon to the period that you plan for."]


def untested_horizon(study: StudyData) -> list[str]:
    """A caution, if the leader lapses and the ranking could not be made over twice the horizon."""
    longer = study.longer_horizon
    if longer is None or longer.study is not None:
        return []
    period = duration(study.model, longer.horizon)
    return [f"{_lapse(study)} The ranking could not be tested over {period}. {longer.reason}"]


def _lapse(study: StudyData) -> str:
    return (
        f"Under {quoted_name(study[study.leader or NO_CONTROL])}, effort falls off near the end, "
        "and what follows the horizon is not counted."
    )


def outcome_format(study: StudyData, outcome: str | None) -> Callable[[float | None], str]:
    """The table's format for an outcome or, given None, for the effect."""
    distinct = [each for each in study.strategies if each.dominance not in (None, "tied")]
    values = (each.solution.outcomes[outcome] if outcome else each.averted for each in distinct)
    return column_format([each for each in values if each is not None])


def without_noise(study: StudyData, name: str, outcome: str | None) -> float | None:
    """A verified strategy's outcome or, given None, its effect. It is 0 if it may be only error.

    A control that is off stops just short of its bound, which no error estimate counts.
    """
    solution, idle = study.solutions[name], study.solutions[NO_CONTROL]
    if not usable(solution) or (outcome is None and study[name].averted is None):
        return None
    if outcome is None and study.basis:
        outcome, value = study.basis.outcome, study[name].averted or 0.0
        error = outcome_error(idle, outcome) if usable(idle) else 0.0
    else:
        assert outcome is not None
        value, error = solution.outcomes[outcome], 0.0
    sizes = (abs(each.outcomes[outcome]) for each in study.solutions.values() if usable(each))
    error += outcome_error(solution, outcome) + NOISE * max(filter(math.isfinite, sizes), default=0)
    return 0.0 if abs(value) <= error else value


def quoted_name(strategy: StrategyResult) -> str:
    """The name, in quotes if it is in the user's own words."""
    return strategy_name(strategy.solution.model, strategy.name)


def _named(study: StudyData, name: str) -> str:
    """The name, with its controls and whether it is inaccurate in brackets."""
    strategy = study[name]
    remarks = [_controls_named(study, strategy), "inaccurate" * (strategy.status == "inaccurate")]
    brackets = "; ".join(filter(None, remarks))
    return f"{quoted_name(strategy)} ({brackets})" if brackets else quoted_name(strategy)


def _controls_named(study: StudyData, strategy: StrategyResult) -> str:
    if quoted_name(strategy) != strategy.name:  # a name in the user's own words needs no list
        return ""
    labels = interventions(study.model, strategy.controls)
    if len(strategy.controls) == len(study.model.controls) and len(labels) > 2:
        return "every control"
    return "" if labels == strategy.name.split("+") else some(labels, 3)


def money(model: Model, basis: Basis, amount: str) -> str:
    """`amount`, which may be a range, with its unit: "5 to 8 dollars", or "$5 to $8"."""
    currency = unit(model, basis.cost)
    if re.fullmatch(r"[A-Z]{0,2}[$£€¥₹₦]", currency):
        return re.sub(r"(?<![\w.])(?<!e-)(?=\d)", currency, amount)
    return f"{amount} {currency}".rstrip()


def _achieves(study: StudyData, basis: Basis, name: str) -> str:
    """Its effect and its cost, both against no control, so that they divide to its ACER."""
    model, idle, averted = study.model, study.uncontrolled, without_noise(study, name, None)
    total, outcome = (without_noise(study, name, each) for each in (basis.cost, basis.outcome))
    subject = in_sentence(model, basis.outcome)
    cost = f"at a cost of {money(model, basis, number(total, 5))}"
    if averted is None or idle is None or averted <= 0:
        return f"leaves {subject} at {number(outcome, 5)} {cost}"
    if total is not None and abs(idle.outcomes[basis.cost]) > 0:
        extra = total - idle.outcomes[basis.cost]
        amount = money(model, basis, number(abs(extra), 5))
        cost = f"for {amount} {'less' if extra < 0 else 'more'} than no control"
    whole = idle.outcomes[basis.outcome]
    share = f" ({percent(averted / whole)})" if whole > 0 else ""
    return f"{'raises' if basis.gain else 'cuts'} {subject} by {number(averted, 5)}{share} {cost}"


def _choice(study: StudyData) -> list[str]:
    """The headline. Without a willingness to pay, a sentence on the other choices follows it."""
    basis, ranking, longer = study.basis, study.ranking, study.longer_horizon
    assert basis is not None and ranking is not None
    if study.recommended and horizon_matters(study):
        return horizon_findings(study)

    def lead(name: str) -> str:
        why = f": it {_achieves(study, basis, name)}" if study[name].controls else ""
        return _named(study, name) + why

    def brief(name: str) -> str:
        return marked(quoted_name(study[name]), study[name].solution)

    priced = partial(price, study.model, basis)
    headline, *others = recommendation(ranking, priced, brief, lead)
    if longer and longer.changes:
        headline = f"Over {duration(study.model, longer.horizon / 2)}, a{headline[1:]}"
    if rival := close_rival(ranking):
        others.append(f"Within numerical error, {quoted_name(study[rival])} is as good.")
    if study.recommended and longer and longer.study:
        others.append(f"The choice is the same over {duration(study.model, longer.horizon)}.")
    return [headline, *[" ".join(others)] * bool(others)]


def most_effective(study: StudyData) -> list[str]:
    """What the far end of the frontier achieves, unless the headline is about that strategy."""
    spending = [name for name in study.frontier if study[name].controls]
    if study.basis is None or not spending or spending[-1] == (study.recommended or spending[0]):
        return []
    achieves = _achieves(study, study.basis, spending[-1])
    return [f"The most effective is {_named(study, spending[-1])}: it {achieves}."]


def _better_schedule(study: StudyData) -> list[str]:
    optimum, basis, choice = study.net_benefit_optimum, study.basis, study.recommended
    if optimum is None or basis is None or choice is None or optimum.advantage <= 0:
        return []
    if math.isnan(optimum.advantage):
        return [
            "Whether a schedule chosen for net benefit would do better is not known: "
            f"that solve ended as {optimum.status}."
        ]
    # Enough digits to show the difference.
    digits = max(5, 2 + int(math.log10(1 + abs(optimum.net_benefit) / optimum.advantage)))
    ours, theirs = (number(each.net_benefit, digits) for each in (optimum, study[choice]))
    cost = number(optimum.cost, 6)
    spent, options = money(study.model, basis, cost), [f"--budget {cost}"]
    options += [f"--cost {basis.cost}"] * (basis.cost != "cost")
    if basis.gain or basis.outcome != "burden":
        options.append(f"--{'gain' if basis.gain else 'burden'} {basis.outcome}")
    return [
        f"A schedule optimised for net benefit, not for the objective, reaches {ours}, "
        f"against {theirs}, at a cost of {spent}. `ocp budget` with {' '.join(options)} gives it."
    ]


def best_objective(study: StudyData) -> list[str]:
    """The best objective, or the tie if the table shows a better one than `study.best` has."""
    if study.best is None:
        return []
    sign = -1 if study.model.maximize else 1
    shown = {
        name: number(each.objective, OBJECTIVE_DIGITS)
        for name, each in study.solutions.items()
        if usable(each)
    }
    own = shown[study.best]
    sentence = f"The best objective, {own}, is that of {_named(study, study.best)}"
    if better := [name for name, text in shown.items() if sign * float(text) < sign * float(own)]:
        tied = some([f"{quoted_name(study[n])} at {shown[n]}" for n in (study.best, *better)])
        sentence = f"Within numerical error, {tied} tie for the best objective"
    if study[study.best].controls and NO_CONTROL in shown:
        sentence += f"; with no control it is {shown[NO_CONTROL]}"
    return [f"{sentence}."]
