"""The tables of a study, and its JSON."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from operator import attrgetter
from typing import Any

from ocp.analysis.icer.present import (
    RATIO_ERRORS,
    choice_ranges,
    in_ranked_order,
    net_benefit_column,
    place_text,
    ratio_column,
)
from ocp.analysis.ranking.findings import has_freedom, label, usable_solutions
from ocp.analysis.ranking.result import (
    LongerHorizon,
    StrategyResult,
    StudyData,
    has_free_horizon,
    outcome_error,
)
from ocp.analysis.ranking.solving import relative_gap
from ocp.analysis.ranking.verdicts import OBJECTIVE_DIGITS, outcome_format
from ocp.analysis.single.present import simulation_fields
from ocp.model.model import Model
from ocp.problem.answer import usable
from ocp.report.columns import Column, Table, Where, by_place, digits, record
from ocp.report.labels import interventions, marked, status_text
from ocp.report.text import number, percent
from ocp.results.solution import Solution

MOST_OUTCOMES = 4  # printed when nothing is ranked; the rest are in strategies.csv
NARROW = Where.TERMINAL | Where.PRINT
NET_BENEFIT_OPTIMUM = (
    *map(Column, ("status", "cost", "effect", "net_benefit", "advantage")),
    *(Column(key, value=f"solution.{key}") for key in ("message", "arcs")),
)
LONGER_HORIZON = (
    *map(Column, ("horizon", "changes", "reason")),
    *(Column(key, value=f"study.{key}") for key in ("frontier", "recommended", "best")),
)


def strategy_table(study: StudyData) -> Table:
    """Every strategy, in the study's order. One that is not verified has no numbers in the CSV.

    The terminal and LaTeX get fewer columns, so that they fit.
    """
    placed = [
        _effect_column(study),
        replace(
            ratio_column("acer", padded=True), where=~NARROW if study.recommended else Where.ALWAYS
        ),
        Column("dominance"),
        ratio_column("icer", padded=True),
        net_benefit_column(padded=True),
        Column("against", where=Where.JSON, meaning="The strategies that decided its place."),
        *RATIO_ERRORS,
        Column("sweep", where=Where.JSON),
        Column("sweep_status", value="sweep.status", where=Where.CSV),
        Column("sweep_objective", value="sweep.objective", where=Where.CSV),
        Column("textbook_status", value="sweep.textbook.status", where=Where.CSV),
        Column("textbook_objective", value="sweep.textbook.objective", where=Where.CSV),
        Column("achieved_tol", value="solution.achieved_tol", where=Where.CSV),
    ]
    horizon = "Horizon" * has_free_horizon(study.model)
    own = [
        Column("name", "Strategy"),
        Column("controls", value=_controls, where=Where.CSV),
        Column("status", where=Where.CSV),
        _solved(
            "objective", "Objective", attrgetter("objective"), digits(OBJECTIVE_DIGITS, padded=True)
        ),
        _solved("error_estimate", "", attrgetter("error_estimate")),
        _solved("horizon", horizon, attrgetter("horizon"), digits(5, padded=True)),
    ]
    columns = [
        *own,
        *_outcome_columns(study, {each.key for each in (*own, *placed) if each.where & Where.CSV}),
        *placed,
        Column("efforts", value=_efforts, where=Where.CSV),
        Column(
            "efficiency",
            "Efficiency (%)",
            partial(_efficiency, study),
            lambda value: percent(value / 100).removesuffix("%"),
            where=~Where.TERMINAL,
            meaning="The percentage of the burden with no control that is averted.",
        ),
        Column(
            "iar",
            "IAR",
            partial(_iar, study),
            digits(4, padded=True),
            where=~Where.TERMINAL,
            meaning="Infection averted ratio: the burden averted for each recovery.",
        ),
        Column(
            "", "Ranking" if study.ranking else "Status", partial(_place, study, True), where=NARROW
        ),
        Column(
            "",
            "Ranking" if study.ranking else "Status",
            partial(_place, study, False),
            where=Where.HTML,
        ),
    ]
    leaders = study.frontier or [study.best]
    return Table(
        columns, study.strategies, stressed=lambda s: s.name in leaders, anchor="strategies"
    )


def ranked_table(study: StudyData) -> Table:
    """`strategy_table` for a reader: the frontier, the rest by cost, then those left out.

    With no ranking, the order is that of the objectives.
    """
    if study.ranking:
        order = [rank.name for rank in in_ranked_order(study.ranking)]
    else:
        sign, solved = -1 if study.model.maximize else 1, usable_solutions(study)
        order = sorted(solved, key=lambda name: sign * solved[name].objective)
    rows = [study[name] for name in dict.fromkeys([*order, *study.solutions])]
    return replace(strategy_table(study), rows=rows)


def _solved(
    key: str, heading: str, value: Callable[[Solution], Any], format: Callable[[Any], str] = number
) -> Column:
    """A number of the solution, if that is verified. The JSON has the solution's own fields."""

    def verified(strategy: StrategyResult) -> Any:
        return value(strategy.solution) if usable(strategy.solution) else None

    return Column(key, heading, verified, format, where=~Where.JSON)


def _outcome_columns(study: StudyData, taken: set[str]) -> Iterator[Column]:
    """Each outcome and its error as data, with keys that are not `taken`, and those to print."""
    for suffix, value in (("", _outcome), ("_error", outcome_error)):
        for name in study.model.outcomes:
            key = name + suffix
            while key in taken:
                key = f"outcome_{key}"
            taken.add(key)
            yield _solved(key, "", partial(value, outcome=name))

    def printed(name: str, format: Callable[[Any], str]) -> Column:
        heading = name.capitalize() if name in ("cost", "burden") else name
        return _solved("", heading, partial(_outcome, outcome=name), format)

    if (basis := study.basis) and study.ranking:
        yield printed(basis.cost, outcome_format(study, basis.cost))
        yield replace(
            printed(basis.outcome, outcome_format(study, basis.outcome)), where=Where.HTML
        )
    else:
        names = list(study.model.outcomes)[:MOST_OUTCOMES]
        yield from (printed(name, digits(6, padded=True)) for name in names)


def _outcome(solution: Solution, outcome: str) -> float | None:
    return solution.outcomes.get(outcome)


def _effect_column(study: StudyData) -> Column:
    heading = "Gained" if study.basis and study.basis.gain else "Averted"
    meaning = "The effect: how much of the outcome it averts, or adds, against no control."
    return Column("averted", heading, format=outcome_format(study, None), meaning=meaning)


def _efficiency(study: StudyData, strategy: StrategyResult) -> float | None:
    basis, idle = study.basis, study.uncontrolled
    if basis is None or basis.gain or idle is None or strategy.averted is None:
        return None
    burden = idle.outcomes[basis.outcome]
    return 100 * strategy.averted / burden if burden > 0 else None


def _iar(study: StudyData, strategy: StrategyResult) -> float | None:
    """None unless the outcome `recovered` is positive by more than its error."""
    if study.basis is None or study.basis.gain or strategy.averted is None:
        return None
    recovered = strategy.solution.outcomes.get("recovered", 0.0)
    known = recovered > 0 and recovered > outcome_error(strategy.solution, "recovered")
    return strategy.averted / recovered if known else None


def _place(study: StudyData, brief: bool, strategy: StrategyResult) -> str:
    solution = strategy.solution
    if study.ranking is None or not usable(solution):
        return strategy.status
    if strategy.dominance is None:
        return marked("not ranked", solution)
    return marked(place_text(study.ranking[strategy.name], brief=brief), solution)


def _controls(strategy: StrategyResult) -> str:
    return "+".join(_by_control(strategy.solution.model, dict.fromkeys(strategy.controls, "")))


def _efforts(strategy: StrategyResult) -> str:
    efforts = _by_control(strategy.solution.model, strategy.solution.efforts)
    return "; ".join(f"{name} = {effort}" for name, effort in efforts.items())


def _by_control(model: Model, entries: Mapping[str, str]) -> dict[str, str]:
    """`entries`, with a pulse's control once in place of its values, if those are all alike."""
    merged = {}
    for name, entry in entries.items():
        owner = model.grouping.owner(name)
        alike = all(entries.get(z) == entry for z in model.grouping.pulsed.get(owner, ()))
        merged[owner if alike else name] = entry
    return merged


def choice_table(study: StudyData, title: str = "Choose") -> Table:
    """The willingness to pay at which each strategy is the choice. `title` heads the names."""
    assert study.ranking is not None

    def used(name: str) -> str:
        return ", ".join(interventions(study.model, study[name].controls)) or "no control"

    columns = [
        Column("", "Willingness to pay", choice_ranges(study.ranking).get),
        Column("", title, partial(label, study)),
        Column("", "Interventions", used),
    ]
    return Table(columns, study.frontier, stressed=lambda name: name == study.recommended)


def sweep_table(study: StudyData) -> Table:
    def optimum(strategy: StrategyResult) -> float:
        return strategy.objective if strategy.status == "optimal" else math.nan

    def compared(kind: str, path: str) -> list[Column]:
        def gap(strategy: StrategyResult) -> float | None:
            sweep = attrgetter(path)(strategy)
            finished = sweep.status in ("optimal", "inaccurate", "converged")
            return relative_gap(sweep.objective, optimum(strategy)) if finished else None

        status = Column("", f"{kind} sweep", f"{path}.status", status_text)
        return [status, Column("", f"{kind} gap", gap, digits(1))]

    columns = [
        Column("", "Strategy", "name"),
        Column("", "Collocation objective", optimum, digits(10, padded=True)),
        *compared("Safeguarded", "sweep"),
        *compared("Textbook", "sweep.textbook"),
        Column("", "Iterations", lambda each: each.sweep.textbook.iterations or None),
    ]
    return Table(columns, [each for each in study.strategies if each.sweep and has_freedom(each)])


def parameter_table(model: Model) -> Table:
    kinds = {"parameter": model.stated_parameters, "initial": model.initial}
    rows = [(name, kind, value) for kind, each in kinds.items() for name, value in each.items()]
    return Table(by_place("name", "kind", "value"), rows)


def study_fields(study: StudyData) -> dict[str, Any]:
    """What `ocp run --json` prints."""
    strategies = zip(strategy_table(study).records(), study.solutions.values(), strict=True)
    optimum = study.net_benefit_optimum
    return {
        "title": study.model.title,
        **{name: getattr(study, name) for name in ("verified", "basis", "frontier", "recommended")},
        "net_benefit_optimum": optimum and record(NET_BENEFIT_OPTIMUM, optimum),
        "best": study.best,
        "longer_horizon": longer_horizon_fields(study.longer_horizon),
        "notes": study.notes,
        "uncontrolled": study.uncontrolled and simulation_fields(study.uncontrolled),
        "strategies": [{**placed, **solution._fields()} for placed, solution in strategies],
        "tol": study.tol,
        "seconds": study.seconds,
    }


def longer_horizon_fields(longer: LongerHorizon | None) -> dict[str, Any] | None:
    return record(LONGER_HORIZON, longer) if longer else None
