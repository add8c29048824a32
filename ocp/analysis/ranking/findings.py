"""What a study found, in sentences. The terminal, the report and the notebook share them."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence

from ocp.analysis.ranking.result import NO_CONTROL, StrategyResult, StudyData
from ocp.analysis.ranking.verdicts import (
    best_objective,
    horizon_findings,
    most_effective,
    quoted_name,
    untested_horizon,
    verdicts,
)
from ocp.analysis.single.findings import runner_up_finding, search_summary
from ocp.expr.tree import to_text
from ocp.problem.answer import usable
from ocp.report.labels import described, in_sentence, marked, unit, with_unit
from ocp.report.text import listed, number, percent, some
from ocp.report.timing import all_given, is_effort, some_given, spells
from ocp.results.solution import Simulation, Solution
from ocp.system.parts import CONSTANT

MOST_FEATURED = 5  # lines that one panel can show beside no control
MOST_WARNINGS = 2
# A difference in the objective counts once it is this many times the two error estimates.
CLEAR = 10
CLOSE = 0.01  # of the objective: a runner-up so near could win after a small change
_NUMBER = re.compile(r"(?<!\w)\d[\d.]*(?:e[-+]?\d+)?")


def featured(study: StudyData) -> list[str]:
    """The solved strategies that a reader should see first, from the cheapest up."""
    solved = list(usable_solutions(study))
    first = [study.recommended, study.best, *study.frontier[-1:], *(study.frontier or solved)]
    names = [name for name in dict.fromkeys(first) if name and study[name].controls][:MOST_FEATURED]
    order = [rank.name for rank in study.ranking.by_cost()] if study.ranking else []
    return sorted(names, key=[*order, *solved].index)


def usable_solutions(study: StudyData) -> dict[str, Solution]:
    """The optimal solutions, and those verified to a looser tolerance."""
    return {name: each for name, each in study.solutions.items() if usable(each)}


def label(study: StudyData, name: str) -> str:
    """A strategy's name in a table or a figure, marked if its numbers are inaccurate."""
    solution = study.solutions[name]
    return marked(name, solution) if usable(solution) else name


def verified_simulations(study: StudyData) -> dict[str, Simulation]:
    """The usable solutions, and the simulation with no control even if it is infeasible."""
    uncontrolled = {NO_CONTROL: study.uncontrolled} if study.uncontrolled else {}
    return uncontrolled | usable_solutions(study)


def findings(study: StudyData) -> list[str]:
    """What a reader acts on: the choice, and a second policy that is nearly as good."""
    return [*verdicts(study), *_runner_up(study, close=True)] or ["No strategy was solved."]


def further_findings(study: StudyData) -> list[str]:
    """What the page says under the ranking, and --verbose adds."""
    gains = [sentence for gain, sentence in gains_from_varying(study) if gain >= 0]
    ranked = [*most_effective(study), *best_objective(study)] if study.ranking else []
    return [*ranked, *_runner_up(study, close=False), *gains]


def _runner_up(study: StudyData, *, close: bool) -> list[str]:
    """A sentence on the leader's second policy, if it has one that is `close`, or that is not."""
    if study.leader is None or (other := study[study.leader].solution.runner_up) is None:
        return []
    leader = study[study.leader]
    near = math.isclose(other.objective, leader.objective, rel_tol=CLOSE)
    return [runner_up_finding(leader.solution, quoted_name(leader))] * (near == close)


def lead_timing(study: StudyData) -> str:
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
        return f"Under {quoted_name(lead)}, at full effort: {'; '.join(parts)}."
    bounded = all(is_effort(model.controls[name]) for name in lead.controls)
    return f"Under {quoted_name(lead)}, no intervention reaches full effort." if bounded else ""


def problems(study: StudyData) -> list[str]:
    """The strategies left out of the ranking, and why, and those ranked although inaccurate."""
    infeasible = [quoted_name(s) for s in study.strategies if s.status == "infeasible"]
    left_out = f"Left out because the constraints could not be met: {some(infeasible)}."
    return [*[left_out] * bool(infeasible), *unverified(study)]


def unverified(study: StudyData) -> list[str]:
    """A sentence on the strategies that failed, and one on those that are inaccurate."""

    def why(group: Sequence[StrategyResult]) -> str:
        lead = f"For {quoted_name(group[0])}: " * (len(group) > 1)
        return f"{lead}{group[0].solution.message}"

    sentences = []
    short = [s for s in study.strategies if s.status not in ("optimal", "infeasible")]
    if failed := [s for s in short if not usable(s.solution)]:
        names = some([f"{quoted_name(s)} ({s.status})" for s in failed], 3)
        sentences.append(
            f"Not verified, and left out: {names}. The ranking could change. {why(failed)}"
        )
    if loose := [s for s in short if usable(s.solution)]:
        names = some(
            [f"{quoted_name(s)} (to {number(s.solution.achieved_tol, 2)})" for s in loose], 3
        )
        sentences.append(
            f"Marked inaccurate, because verified only to a looser tolerance than "
            f"{number(study.tol)}: {names}. The ranking allows for that. {why(loose)}"
        )
    return sentences


def cautions(study: StudyData) -> list[str]:
    """The problems, what the horizon does to the ranking, and the solves' warnings."""
    solved = usable_solutions(study)
    order = dict.fromkeys(filter(None, [study.leader, *study.frontier, *solved]))
    warned = first_warnings({f"Under {quoted_name(study[n])}": solved[n] for n in order})
    horizon = [] if study.recommended else horizon_findings(study)  # or else it is the headline
    losses = [sentence for gain, sentence in gains_from_varying(study) if gain < 0]
    return [*problems(study), *horizon, *untested_horizon(study), *losses[:1], *warned]


def first_warnings(solutions: Mapping[str, Solution]) -> list[str]:
    """Each kind of warning once, after the key of the first solution that has it.

    Warnings that differ only in their numbers are of one kind. Past a few, the rest are counted.
    """
    kinds: dict[str, list[tuple[str, str]]] = {}
    for place, solution in solutions.items():
        for warning in solution.warnings:
            kinds.setdefault(_NUMBER.sub("", warning), []).append((place, warning))
    sentences = [
        f"{place}{f', and {len(others)} more' if others else ''}: {warning}"
        for (place, warning), *others in kinds.values()
    ]
    if more := sum(map(len, list(kinds.values())[MOST_WARNINGS:])):
        sentences[MOST_WARNINGS:] = [f"The JSON has {more} more warning{'s' * (more > 1)}."]
    return sentences


def meaning(study: StudyData) -> list[str]:
    """What cost and effect mean in this study."""
    basis, model = study.basis, study.model
    if basis is None or study.ranking is None:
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


def verification(study: StudyData) -> str:
    errors = [s.solution.error_estimate for s in study.strategies if s.status == "optimal"]
    sentence = verified_count(study.strategies, "strategies are")
    worst = max(filter(math.isfinite, errors), default=0.0)
    if worst:
        sentence += f", with relative errors up to about {number(worst, 1)}"
    if count := sum(each.status == "infeasible" for each in study.strategies):
        sentence += f"; {count} {'is' if count == 1 else 'are'} infeasible"
    return f"{sentence}. {search_summary(usable_solutions(study))}".rstrip()


def has_freedom(strategy: StrategyResult) -> bool:
    return bool(strategy.controls) and not all_given(strategy.solution)


def optimised(strategy: StrategyResult) -> bool:
    return strategy.status == "optimal" and has_freedom(strategy)


def gains_from_varying(study: StudyData) -> list[tuple[float, str]]:
    """A gain and a sentence for each pair that differ only in holding some efforts constant."""
    solved = usable_solutions(study)
    return [
        _gain(study, free, constant)
        for constant, held in solved.items()
        if CONSTANT in held.efforts.values()
        for free, other in solved.items()
        if _frees(other, held)
    ]


def _frees(free: Solution, held: Solution) -> bool:
    given = {name: effort for name, effort in held.efforts.items() if effort != CONSTANT}
    return free.controls == held.controls and dict(free.efforts) == given != dict(held.efforts)


def _gain(study: StudyData, free: str, constant: str) -> tuple[float, str]:
    ours, theirs = study.solutions[free], study.solutions[constant]
    gain = (theirs.objective - ours.objective) * (-1 if study.model.maximize else 1)
    error = sum(
        max(each.error_estimate, study.tol) * abs(each.objective) for each in (ours, theirs)
    )
    varying, best = f'Varying the effort ("{free}")', f'the best constant effort ("{constant}")'
    if abs(gain) <= CLEAR * error:
        return 0.0, f"{varying} gains nothing measurable over {best}."
    if gain < 0:
        return gain, f'{varying} does worse than {best}, so "{free}" is at a local optimum only.'
    share = f" ({percent(gain / abs(theirs.objective))})" if theirs.objective else ""
    sentence = f"{varying} improves the objective by {number(gain)}{share} over {best}"
    changes = [
        f"{in_sentence(study.model, name)} from {number(theirs.outcomes[name])} to "
        f"{number(ours.outcomes[name])} {unit(study.model, name)}".rstrip()
        for name in ((study.basis.cost, study.basis.outcome) if study.basis else ())
    ]
    return gain, f"{sentence}: it takes {listed(changes)}." if changes else f"{sentence}."
