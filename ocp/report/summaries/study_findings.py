"""What a study found, in sentences. The terminal, the report and the notebook share them."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence

from ocp.analysis.ranking.study import NO_CONTROL, Basis, StrategyResult, Study
from ocp.analysis.ranking.sweeps import relative_gap
from ocp.expr.printer import to_text
from ocp.problem.solution import Simulation, Solution, usable
from ocp.report.summaries.labels import (
    described,
    in_sentence,
    interventions,
    marked,
    price,
    strategy_name,
    unit,
    with_unit,
)
from ocp.report.summaries.search import runner_up_finding, search_summary
from ocp.report.summaries.timing import all_given, is_effort, some_given, spells
from ocp.report.text import listed, number, percent, some

MOST_FEATURED = 5  # lines that one panel can show beside no control


def featured(study: Study) -> list[str]:
    """The solved strategies that a reader should see first, from the cheapest up."""
    solved = list(usable_solutions(study))
    first = [study.recommended, study.best, *study.frontier[-1:], *(study.frontier or solved)]
    names = [name for name in dict.fromkeys(first) if name and study[name].controls][:MOST_FEATURED]
    order = [rank.name for rank in study.ranking.by_cost()] if study.ranking else []
    return sorted(names, key=[*order, *solved].index)


def leading(study: Study) -> str | None:
    """The strategy that is shown in detail where there is room for one."""
    return study.recommended or study.best


def usable_solutions(study: Study) -> dict[str, Solution]:
    """The optimal solutions, and those verified to a looser tolerance."""
    return {name: each for name, each in study.solutions.items() if usable(each)}


def label(study: Study, name: str) -> str:
    """A strategy's name in a table or a figure, marked if its numbers are inaccurate."""
    solution = study.solutions[name]
    return marked(name, solution) if usable(solution) else name


def verified_simulations(study: Study) -> dict[str, Simulation]:
    """The usable solutions, and the simulation with no control even if it is infeasible."""
    uncontrolled = {NO_CONTROL: study.uncontrolled} if study.uncontrolled else {}
    return uncontrolled | usable_solutions(study)


def findings(study: Study) -> list[str]:
    """The answer first, then the rest in falling order of interest."""
    found = [*_ranking(study), *_better_schedule(study), *_objective(study)]
    if (name := leading(study)) and study.solutions[name].runner_up:
        found.append(runner_up_finding(study.solutions[name], _quoted(study[name])))
    return found or ["No strategy was solved."]


def lead_timing(study: Study) -> str:
    """When the controls run at full effort, in the strategy that the findings open with."""
    names = (study.recommended, *study.frontier, study.best)
    lead = next((study[name] for name in names if name and study[name].controls), None)
    if lead is None:
        return ""
    model = study.model
    parts = [
        f"{described(model, name) or name} {when}"
        for name in lead.controls
        if is_effort(model.controls[name]) and (when := spells(lead.solution, name, "max"))
    ]
    if parts:
        return f"Under {_quoted(lead)}, at full effort: {'; '.join(parts)}."
    bounded = all(is_effort(model.controls[name]) for name in lead.controls)
    return f"Under {_quoted(lead)}, no intervention reaches full effort." if bounded else ""


def problems(study: Study) -> list[str]:
    """The strategies left out of the ranking, and why, and those ranked although inaccurate."""
    found = []
    infeasible = [_quoted(s) for s in study.strategies if s.status == "infeasible"]
    if infeasible:
        found.append(f"Left out because the constraints could not be met: {some(infeasible)}.")
    failed = [s for s in study.strategies if s.status != "infeasible" and not usable(s.solution)]
    if failed:
        names = some([_quoted(s) for s in failed])
        found.append(f"Not verified, and left out: {names}. The ranking could change with them.")
    inaccurate = [
        f"{_quoted(s)} (to {number(s.solution.achieved_tol, 2)})"
        for s in study.strategies
        if s.status == "inaccurate" and usable(s.solution)
    ]
    if inaccurate:
        found.append(
            f"Marked inaccurate, because verified only to a looser tolerance than "
            f"{number(study.tol)}: {some(inaccurate)}. The ranking allows for the larger errors."
        )
    return found


def cautions(study: Study) -> list[str]:
    """The problems, the leading strategy's warnings, and which other strategies have any."""
    found, lead = problems(study), leading(study)
    warned = {name: s.warnings for name, s in usable_solutions(study).items() if s.warnings}
    if lead in warned:
        found += [f"Under {_quoted(study[lead])}: {each}" for each in warned.pop(lead)]
    if warned:
        names = some([_quoted(study[name]) for name in warned])
        found.append(
            f"The optimum may rest on an artefact of the model, or on an unfinished search, under "
            f"{names}. The report's evidence and `ocp solve` give each warning."
        )
    return found


def meaning(study: Study) -> list[str]:
    """What cost and effect mean in this study."""
    basis, model = study.basis, study.model
    if basis is None:
        return []

    def defined(name: str) -> str:
        words = with_unit(described(model, name), model, name).strip()
        formula = f"the outcome {name} = {to_text(model.outcomes[name])}"
        return f"{words}, {formula}" if described(model, name) else f"{formula} {words}".strip()

    given = any(some_given(each) for each in study.solutions.values())
    subject = "The controls that a strategy leaves free" if given else "Each strategy's controls"
    return [
        f"Cost is {defined(basis.cost)}. It is money only if the model's prices are. "
        "A cost made of the objective's weights is not money, and ratios built on it compare "
        "strategies within this model only.",
        f"Effect is the {'rise' if basis.gain else 'fall'}, against no control, in "
        f"{defined(basis.outcome)}.",
        f"{subject} are optimal for the objective, not for these two outcomes, so "
        f"adding a control can leave {basis.outcome} worse.",
    ]


def verified_count(results: Sequence[StrategyResult], noun: str) -> str:
    """Such as "3 of 4 strategies are verified optimal". Given efforts are never called optimal."""
    verified = [each for each in results if each.status == "optimal"]
    count = f"{len(verified)} of {len(results)} {noun} verified"
    if given := sum(all_given(each.solution) for each in verified):
        return f"{count}: {len(verified) - given} as optimal, and {given} simulated as given"
    return f"{count} optimal"


def verification(study: Study) -> str:
    errors = [s.solution.error_estimate for s in study.strategies if s.status == "optimal"]
    sentence = verified_count(study.strategies, "strategies are")
    worst = max(filter(math.isfinite, errors), default=0.0)
    if worst:
        sentence += f" (relative errors up to about {number(worst, 1)}, within each optimum)"
    return f"{sentence}. {search_summary(usable_solutions(study))}".rstrip()


def swept(study: Study) -> bool:
    """Whether either sweep applies to any strategy with something to optimise."""
    sweeps = (s.sweep for s in study.strategies if s.sweep and has_freedom(s))
    return any({each.status, each.textbook.status} != {"not_applicable"} for each in sweeps)


def sweep_summary(study: Study) -> list[str]:
    """How each of the two sweeps compares with the verified optima."""
    solved = [(s.sweep, s.objective) for s in study.strategies if s.sweep and optimised(s)]
    if solved and not swept(study):
        return ["The forward-backward sweeps do not apply to this problem."]
    results = {
        "safeguarded": [(sweep.status, sweep.objective, best) for sweep, best in solved],
        "textbook": [(w.textbook.status, w.textbook.objective, best) for w, best in solved],
    }
    words = {
        "not_applicable": "does not apply to",
        "optimal": "was verified on",
        "inaccurate": "was inaccurate on",
        "infeasible": "found no feasible controls on",
        "cycling": "cycled on",
        "unfinished": "ran out of iterations on",
    }
    sentences = []
    for kind, rows in results.items():
        parts = []
        for status, count in Counter(row[0] for row in rows).most_common():
            part = f"{words.get(status, f'{status} on')} {count} of {len(rows)}"
            if status in ("optimal", "converged"):
                gap = max(relative_gap(own, best) for s, own, best in rows if s == status)
                part += f" (objectives within {number(gap, 1)} of collocation's)"
            parts.append(part)
        if parts:
            sentences.append(f"The {kind} sweep {listed(parts)}.")
    return sentences


def sweep_reasons(study: Study) -> dict[str, list[str]]:
    """Each reason for which a sweep fell short, and the strategies that it concerns."""
    reasons: dict[str, list[str]] = {}
    for name, sweep in study.sweeps.items():
        for kind, each in (("Safeguarded", sweep), ("Textbook", sweep.textbook)):
            short = each.reason and each.status not in ("optimal", "converged")
            if short and has_freedom(study[name]):
                reasons.setdefault(f"{kind} sweep: {each.reason}", []).append(name)
    return reasons


def has_freedom(strategy: StrategyResult) -> bool:
    return bool(strategy.controls) and not all_given(strategy.solution)


def optimised(strategy: StrategyResult) -> bool:
    return strategy.status == "optimal" and has_freedom(strategy)


def _quoted(strategy: StrategyResult) -> str:
    """The name, in quotes if it is in the user's own words."""
    return strategy_name(strategy.solution.model, strategy.name)


def _named(study: Study, name: str) -> str:
    """The name, with its controls and whether it is inaccurate in brackets."""
    strategy = study[name]
    remarks = [_controls_named(study, strategy), "inaccurate" * (strategy.status == "inaccurate")]
    brackets = "; ".join(filter(None, remarks))
    return f"{_quoted(strategy)} ({brackets})" if brackets else _quoted(strategy)


def _controls_named(study: Study, strategy: StrategyResult) -> str:
    if _quoted(strategy) != strategy.name:  # a name in the user's own words needs no list
        return ""
    labels = interventions(study.model, strategy.controls)
    if len(strategy.controls) == len(study.model.controls) and len(labels) > 2:
        return "every control"
    return "" if labels == strategy.name.split("+") else listed(labels)


def _achieves(study: Study, basis: Basis, name: str) -> str:
    strategy = study[name]
    amount = number(strategy.solution.outcomes[basis.cost])
    cost = f"at a cost of {amount} {unit(study.model, basis.cost)}".rstrip()
    if strategy.averted is None or study.uncontrolled is None or strategy.averted <= 0:
        return (
            f"leaves {basis.outcome} at {number(strategy.solution.outcomes[basis.outcome])} {cost}"
        )
    whole = study.uncontrolled.outcomes[basis.outcome]
    amount = percent(strategy.averted / whole) if whole > 0 else number(strategy.averted)
    subject = in_sentence(study.model, basis.outcome)
    return f"{'raises' if basis.gain else 'cuts'} {subject} by {amount} {cost}"


def _ranking(study: Study) -> list[str]:
    basis, frontier = study.basis, study.frontier
    if basis is None or study.ranking is None:
        return []

    def priced(amount: float | None, digits: int = 4) -> str:
        return price(study.model, basis, number(amount, digits))

    found = []
    if (choice := study.recommended) is not None:
        why = f": it {_achieves(study, basis, choice)}" if study[choice].controls else ""
        found.append(
            f"At a willingness to pay of {priced(basis.wtp, 6)}, "
            f"choose {_named(study, choice)}{why}."
        )
    first, last = frontier[0], frontier[-1]
    if len(frontier) == 1:
        alone = len(study.ranking.strategies) == 1
        why = "it is the only strategy ranked" if alone else "no other is cheaper or more effective"
        return [*found, f"The choice is {_named(study, first)}: {why}."]
    if study[first].controls:
        found.append(
            f"The cheapest strategy is {_named(study, first)}: it {_achieves(study, basis, first)}."
        )
    else:
        first = frontier[1]
        ratio = priced(study[first].icer)
        found.append(
            f"That choice also has the lowest ICER: {ratio}."
            if first == choice
            else f"The lowest ICER is that of {_named(study, first)}: "
            f"it {_achieves(study, basis, first)}, or {ratio}."
        )
    if last != first:
        found.append(
            f"The most effective is {_named(study, last)}: it {_achieves(study, basis, last)}. "
            f"The step to it from {_quoted(study[frontier[-2]])} "
            f"costs {priced(study[last].icer)}."
        )
    return found


def _better_schedule(study: Study) -> list[str]:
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
    spent = f"{cost} {unit(study.model, basis.cost)}".rstrip()
    return [
        f"A schedule chosen for net benefit beats every ranked strategy: it reaches "
        f"{ours}, against {theirs}, at a cost of {spent}. The strategies optimise the objective "
        f"instead. `ocp budget` with --budget {cost} gives that schedule."
    ]


def _objective(study: Study) -> list[str]:
    if study.best is None:
        return []
    value = study[study.best].objective
    sentence = f"The best objective, {number(value, 8)}, is that of {_named(study, study.best)}"
    if study[study.best].controls and usable(study.solutions[NO_CONTROL]):
        sentence += f"; with no control it is {number(study[NO_CONTROL].objective, 8)}"
    return [f"{sentence}."]
