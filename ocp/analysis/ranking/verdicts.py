"""Which of a study's strategies to choose, in sentences whose numbers are those of its table."""

from __future__ import annotations

import math
from collections.abc import Callable

from ocp.analysis.icer.present import close_rival, column_format, ratio_text
from ocp.analysis.ranking.result import NO_CONTROL, Basis, StrategyResult, StudyData, outcome_error
from ocp.model.model import Model
from ocp.problem.answer import usable
from ocp.report.labels import in_sentence, interventions, strategy_name, unit
from ocp.report.text import listed, number, percent, some

OBJECTIVE_DIGITS = 8
NOISE = 1e-10  # of an outcome's largest value under any strategy


def verdicts(study: StudyData) -> list[str]:
    """The choice, the ends of the frontier, a better schedule, and the best objective."""
    opening = [*_choice(study), *_frontier(study)]
    if study.recommended is None:
        opening += horizon_findings(study)
    return [*opening, *_better_schedule(study), *_objective(study)]


def horizon_matters(study: StudyData) -> bool:
    """Whether the choice is another over twice the horizon."""
    return study.longer_horizon is not None and study.longer_horizon.changes


def effect_name(model: Model, basis: Basis) -> str:
    return f"{in_sentence(model, basis.outcome)} {'gained' if basis.gain else 'averted'}"


def price(model: Model, basis: Basis, amount: str) -> str:
    """Such as "160 dollars per unit of DALYs averted"."""
    cost = f"{amount} {unit(model, basis.cost)}".rstrip()
    return f"{cost} per unit of {effect_name(model, basis)}"


def duration(model: Model, length: float) -> str:
    """Such as "100 days", or "a horizon of 100" in a model with no time unit."""
    word = model.time_unit.removesuffix("s")
    if len(word) <= 2 or not word.isalpha():
        return f"a horizon of {number(length, 6)} {model.time_unit}".rstrip()
    return f"{number(length, 6)} {word}{'s' * (length != 1)}"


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
    return "" if labels == strategy.name.split("+") else listed(labels)


def _money(study: StudyData, basis: Basis, amount: str) -> str:
    return f"{amount} {unit(study.model, basis.cost)}".rstrip()


def _achieves(study: StudyData, basis: Basis, name: str) -> str:
    """Its effect and its cost, both against no control, so that they divide to its ACER."""
    strategy, idle = study[name], study.uncontrolled
    total, outcome = (strategy.solution.outcomes[each] for each in (basis.cost, basis.outcome))
    cost = f"at a cost of {_money(study, basis, outcome_format(study, basis.cost)(total))}"
    if strategy.averted is None or idle is None or strategy.averted <= 0:
        return f"leaves {basis.outcome} at {outcome_format(study, basis.outcome)(outcome)} {cost}"
    if abs(idle.outcomes[basis.cost]) > 0:
        extra = total - idle.outcomes[basis.cost]
        amount = _money(study, basis, number(abs(extra), 5))
        cost = f"for {amount} {'less' if extra < 0 else 'more'} than no control"
    whole = idle.outcomes[basis.outcome]
    share = f" ({percent(strategy.averted / whole)})" if whole > 0 else ""
    subject, effect = (
        in_sentence(study.model, basis.outcome),
        outcome_format(study, None)(strategy.averted),
    )
    return f"{'raises' if basis.gain else 'cuts'} {subject} by {effect}{share} {cost}"


def _choice(study: StudyData) -> list[str]:
    basis, ranking, choice = study.basis, study.ranking, study.recommended
    if basis is None or ranking is None or choice is None:
        return []
    if horizon_matters(study):
        return horizon_findings(study)
    wtp = price(study.model, basis, number(basis.wtp, 6))
    why = f": it {_achieves(study, basis, choice)}" if study[choice].controls else ""
    sentence = f"At a willingness to pay of {wtp}, choose {_named(study, choice)}{why}."
    if rival := close_rival(ranking):
        sentence += f" Within numerical error, {quoted_name(study[rival])} is as good."
    if (longer := study.longer_horizon) and longer.study:
        sentence += f" The choice is the same over {duration(study.model, longer.horizon)}."
    return [sentence]


def _frontier(study: StudyData) -> list[str]:
    basis, ranking, frontier = study.basis, study.ranking, study.frontier
    if basis is None or ranking is None:
        return []

    def ratio(name: str) -> str:
        return price(study.model, basis, ratio_text(ranking[name].icer, ranking[name].icer_error))

    first, last = frontier[0], frontier[-1]
    if len(frontier) == 1:
        if len(ranking.strategies) == 1:
            return [f"The only strategy ranked is {_named(study, first)}."]
        return [f"No strategy is cheaper or more effective than {_named(study, first)}."]
    if study[first].controls:
        achieves = _achieves(study, basis, first)
        opening = f"The cheapest strategy is {_named(study, first)}: it {achieves}."
    elif (first := frontier[1]) == study.recommended and not horizon_matters(study):
        opening = f"That choice also has the lowest ICER: {ratio(first)}."
    else:
        opening = (
            f"The lowest ICER is that of {_named(study, first)}: "
            f"it {_achieves(study, basis, first)}, or {ratio(first)}."
        )
    if last == first:
        return [opening]
    step = ranking[last]
    return [
        opening,
        f"The most effective is {_named(study, last)}: it {_achieves(study, basis, last)}. "
        f"The step to it from {quoted_name(study[frontier[-2]])} "
        f"{'gains' if basis.gain else 'averts'} {number(step.incremental_effect, 5)} more for "
        f"{_money(study, basis, number(step.incremental_cost, 5))}, or {ratio(last)}.",
    ]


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
    spent, options = _money(study, basis, cost), [f"--budget {cost}"]
    options += [f"--cost {basis.cost}"] * (basis.cost != "cost")
    if basis.gain or basis.outcome != "burden":
        options.append(f"--{'gain' if basis.gain else 'burden'} {basis.outcome}")
    return [
        f"A schedule chosen for net benefit beats every ranked strategy: it reaches "
        f"{ours}, against {theirs}, at a cost of {spent}. The strategies optimise the objective "
        f"instead. `ocp budget` with {' '.join(options)} gives that schedule."
    ]


def _objective(study: StudyData) -> list[str]:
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
