"""The sweeps of a study for its reader: the finding, both rankings, and the evidence."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from operator import attrgetter

from ocp.analysis.checking.sweeping import WORSE, Cause, excess_text
from ocp.analysis.icer.present import in_ranked_order, place_text, ratio_text
from ocp.analysis.icer.result import RankingData
from ocp.analysis.ranking import figures
from ocp.analysis.ranking.findings import has_freedom, optimised
from ocp.analysis.ranking.result import StrategyResult, StudyData
from ocp.analysis.ranking.sweeps import (
    ICER_OFF,
    SweepRanking,
    objective_excess,
    other_choices,
    relative_gap,
    same_choice,
)
from ocp.analysis.ranking.tables import name_column
from ocp.analysis.ranking.verdicts import quoted_name
from ocp.report.columns import Column, Table, Where, digits
from ocp.report.document import Block, Details, Glossary, aside, paragraph
from ocp.report.labels import status_text
from ocp.report.text import listed, number, percent, some
from ocp.solvers.sweeps.settings import USUAL_DAMPING

MOST_OPEN_REASONS = 3  # a longer list starts folded
MOST_BRIEF_ROWS = 3  # of the rankings side by side, in the terminal
MOST_NAMED = 3  # strategies for each cause, in the finding
# What the sweep did on a strategy, by the cause of its disagreement.
DID = {
    Cause.STOPPED_EARLY: "stopped early on",
    Cause.FEW_STEPS: "took too few steps on",
    Cause.NO_CONVERGENCE: "did not converge on",
    Cause.POORER_OPTIMUM: "reached a poorer local optimum on",
    Cause.OTHER_OPTIMUM: "reached another optimum on",
    Cause.WRONG_FORMULAS: "was misled by its formulas on",
    Cause.NOT_APPLICABLE: "does not apply to",
    Cause.UNVERIFIED: "has no verified optimum to match on",
}
ENDED = {
    "not_applicable": "does not apply to",
    "optimal": "was verified on",
    "inaccurate": "stopped short on",
    "infeasible": "found no feasible controls on",
    "cycling": "cycled on",
    "unfinished": "ran out of iterations on",
}
FINISHED = ("optimal", "inaccurate", "converged")


def finding(study: StudyData) -> str:
    """Whether a reader of the textbook sweep would choose the same strategy, and if not why."""
    compared = study.sweep_ranking
    if compared is None:
        return "" if _swept(study) or not study.sweeps else _outcomes(study)[0]
    damping = max((r.damping for r in compared.results.values() if r.damping >= 0), default=0.0)
    raised = study.settings.sweep.damping is None and damping > USUAL_DAMPING
    reader = f"A reader of the textbook sweep{f', damped by up to {damping:g},' * raised}"
    if compared.agrees:
        alike = "ranking agrees" if study.ranking else "objectives agree"
        return f"{reader} would choose the same strategy: its {alike}."
    culprits: dict[str, dict[str, None]] = {}
    for result in compared.results.values():
        if not result.agrees:
            culprits.setdefault(result.cause, {})[quoted_name(study[result.culprit])] = None
    causes = [f"{DID[Cause(why)]} {some(list(who), MOST_NAMED)}" for why, who in culprits.items()]
    why = ", and ".join(filter(None, ["; ".join(causes[:-1]), causes[-1]]))
    if other := _other_choice(study, compared):
        return f"{reader} would {other}: it {why}."
    return f"{reader} would choose the same strategy, although it {why}."


def _other_choice(study: StudyData, compared: SweepRanking) -> str:
    """What the sweep's reader would choose instead, or nothing if it is the same."""

    def instead(ours: str, theirs: str) -> str:
        return f"choose {quoted_name(study[theirs])} instead of {quoted_name(study[ours])}"

    verified, swept = study.ranking, compared.ranking
    sign = -1 if study.model.maximize else 1
    objectives = {
        n: sign * r.objective for n, r in compared.results.items() if r.status in FINISHED
    }
    if not objectives or study.best is None or (verified and not swept):
        return "have no result to choose by"
    if verified is None or swept is None:
        best = min(objectives, key=objectives.__getitem__)
        tied = relative_gap(study[best].objective, study[study.best].objective) <= 10 * study.tol
        return "" if tied else instead(study.best, best)
    if verified.recommended and swept.recommended:
        pair = verified.recommended, swept.recommended
        return "" if same_choice(verified, *pair) else instead(*pair)
    if not (choices := list(other_choices(verified, swept))):
        return ""
    low, high, ours, theirs = max(choices, key=lambda c: c.high / c.low if c.low else math.inf)
    errors = {each.icer: each.icer_error for each in verified.strategies}
    first, last = (ratio_text(each, errors.get(each)) for each in (low, high))
    where = f"from {first} to {last}" if low else f"below {last}"
    if math.isinf(high):
        where = f"above {first}" if low else "of any size"
    others = ", among other ranges" * (len(choices) > 1)
    return f"{instead(ours, theirs)} at a willingness to pay {where}{others}"


def differing(study: StudyData, *, brief: bool) -> Iterator[Block]:
    """The strategies on which the two rankings differ. If `brief`, a few show without --verbose."""
    table = side_by_side(study)
    rows = [each for each in table.rows if not each.sweep.textbook.agrees]
    yield replace(table, rows=rows, where=Where.VERBOSE | Where.NOTEBOOK)
    if brief:
        yield replace(table, rows=rows[:MOST_BRIEF_ROWS], where=Where.BRIEF)
        if (more := len(rows) - MOST_BRIEF_ROWS) > 0:
            yield aside(f"It differs on {more} more, which --verbose lists.", where=Where.BRIEF)


def side_by_side(study: StudyData) -> Table:
    """Both frontiers, then the other strategies that differ. It is empty if none does."""
    compared = study.sweep_ranking
    if compared is None or compared.agrees:
        return Table([], [])
    results, frontiers = compared.results, (*study.frontier, *compared.frontier)
    ranked = [each.name for each in in_ranked_order(study.ranking)] if study.ranking else []
    shown = [
        name
        for name in dict.fromkeys([*filter(frontiers.__contains__, ranked), *ranked, *results])
        if name in frontiers or not results[name].agrees
    ]

    def place(ranking: RankingData | None) -> Callable[[StrategyResult], str]:
        places = {each.name: each for each in ranking.strategies} if ranking else {}

        def text(strategy: StrategyResult) -> str:
            if (own := places.get(strategy.name)) is None:
                return "no result" * bool(places)
            if own.icer is not None:
                return ratio_text(own.icer, own.icer_error * (ranking is study.ranking))
            return "cheapest" if own.dominance == "frontier" else place_text(own, brief=True)

        return text

    def why(strategy: StrategyResult) -> str:
        result = results[strategy.name]
        return result.cause + f" on {result.culprit}" * (result.culprit not in ("", strategy.name))

    columns = [
        name_column(study.model),
        Column(
            "",
            "Verified ICER",
            place(study.ranking),
            align="r",
            meaning="Its place in the study's ranking.",
        ),
        Column(
            "",
            "Sweep's ICER",
            place(compared.ranking),
            align="r",
            meaning="Its place in the textbook sweep's ranking.",
        ),
        Column(
            "",
            "Excess",
            lambda s: objective_excess(results[s.name], s.solution),
            excess_text,
            meaning="How much worse the objective of the sweep's controls is.",
        ),
        Column("", "Why it differs", why, meaning="The cause of the difference."),
    ]
    return Table(columns, [study[name] for name in shown], anchor="sweep-ranking")


def section(study: StudyData) -> Iterator[Block]:
    """The page's comparison with both sweeps."""
    if sentence := finding(study):
        yield paragraph(sentence)
    if (rankings := side_by_side(study)).rows:
        yield rankings
        yield aside(
            "The excess is how much worse the objective of the sweep's controls is. A strategy "
            f"differs if its sweep did not converge, its excess is over {percent(WORSE)}, its ICER "
            f"is over {percent(ICER_OFF)} off, or its dominance is another. The cause is found by "
            "sweeping again, with a tighter tolerance and then with more steps."
        )
    if _swept(study):
        yield paragraph(" ".join(_outcomes(study)))
        yield sweep_table(study)
        yield aside(
            "The textbook sweep is the one that papers use: Runge-Kutta steps on a fixed grid, "
            "with a damped update of the controls. The safeguarded sweep controls its steps and "
            "descends on the objective. A gap is relative to collocation's objective. The study's "
            "own ranking uses collocation's results."
        )
    if reasons := _reasons(study):
        entries = Glossary([(", ".join(names), reason) for reason, names in reasons.items()])
        yield Details("Why a sweep fell short", [entries], open=len(reasons) <= MOST_OPEN_REASONS)
    yield from filter(None, [figures.sweep(study)])


def sweep_table(study: StudyData) -> Table:
    def optimum(strategy: StrategyResult) -> float:
        return strategy.objective if strategy.status == "optimal" else math.nan

    def compared(kind: str, path: str) -> list[Column]:
        def gap(strategy: StrategyResult) -> float | None:
            sweep = attrgetter(path)(strategy)
            finished = sweep.status in FINISHED
            return relative_gap(sweep.objective, optimum(strategy)) if finished else None

        status = Column(
            "", f"{kind} sweep", f"{path}.status", status_text, meaning="How that sweep ended."
        )
        return [
            status,
            Column(
                "",
                f"{kind} gap",
                gap,
                digits(1),
                meaning="Its objective's relative distance from collocation's.",
            ),
        ]

    columns = [
        name_column(study.model),
        Column(
            "",
            "Collocation objective",
            optimum,
            digits(10, padded=True),
            meaning="The verified optimum.",
        ),
        *compared("Safeguarded", "sweep"),
        *compared("Textbook", "sweep.textbook"),
        Column(
            "",
            "Iterations",
            lambda each: each.sweep.textbook.iterations or None,
            meaning="Those that the textbook sweep took.",
        ),
        Column(
            "",
            "Steps",
            lambda each: each.sweep.textbook.steps or None,
            meaning="Its Runge-Kutta steps.",
        ),
        Column("", "Damping", "sweep.textbook.damping", meaning="Its weight on the old controls."),
    ]
    return Table(columns, [each for each in study.strategies if each.sweep and has_freedom(each)])


def _swept(study: StudyData) -> bool:
    """Whether either sweep applies to any strategy with something to optimise."""
    sweeps = (s.sweep for s in study.strategies if s.sweep and has_freedom(s))
    return any({each.status, each.textbook.status} != {"not_applicable"} for each in sweeps)


def _outcomes(study: StudyData) -> list[str]:
    """How each of the two sweeps compares with the verified optima."""
    if not _swept(study):
        return ["The forward-backward sweeps do not apply to this problem."]
    solved = [(s.sweep, s.objective) for s in study.strategies if s.sweep and optimised(s)]
    results = {
        "safeguarded": [(sweep.status, sweep.objective, best) for sweep, best in solved],
        "textbook": [(w.textbook.status, w.textbook.objective, best) for w, best in solved],
    }
    sentences = []
    for kind, rows in results.items():
        parts = []
        for status, count in Counter(row[0] for row in rows).most_common():
            part = f"{ENDED.get(status, f'{status} on')} {count} of {len(rows)}"
            if status in FINISHED:
                gap = max(relative_gap(own, best) for s, own, best in rows if s == status)
                apart = (
                    f"up to {percent(gap)} from" if gap > WORSE else f"within {number(gap, 1)} of"
                )
                part += f" (objectives {apart} collocation's)"
            parts.append(part)
        if parts:
            sentences.append(f"The {kind} sweep {listed(parts)}.")
    return sentences


def _reasons(study: StudyData) -> Mapping[str, list[str]]:
    """Each reason for which a sweep fell short, and the strategies that it concerns."""
    reasons: dict[str, list[str]] = {}
    for name, sweep in study.sweeps.items():
        for kind, each in (("Safeguarded", sweep), ("Textbook", sweep.textbook)):
            short = each.reason and each.status not in ("optimal", "converged")
            if short and has_freedom(study[name]):
                reasons.setdefault(f"{kind} sweep: {each.reason}", []).append(name)
    return reasons
