"""The tables of a study."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import partial

from ocp.analysis.icer.present import choice_ranges, in_ranked_order, place_text, ratio_text
from ocp.analysis.ranking.findings import has_freedom
from ocp.analysis.ranking.result import StrategyResult, Study, outcome_error
from ocp.analysis.ranking.sweeps import relative_gap
from ocp.analysis.ranking.verdicts import OBJECTIVE_DIGITS, column
from ocp.model.model import Model
from ocp.problem.answer import usable
from ocp.report.document import TextTable
from ocp.report.labels import interventions, marked
from ocp.report.text import Data, number

_padded = partial(number, padded=True)


def strategy_table(study: Study, *, brief: bool = False) -> TextTable:
    """Every strategy: the frontier first, the rest by cost, then those left out.

    `brief` fits 80 columns: it does not say by whom a strategy is dominated.
    """
    basis = study.basis
    if basis is None or study.ranking is None:
        return _unranked_table(study)
    ranked = [study[rank.name] for rank in in_ranked_order(study.ranking)]
    cost, outcome, effect = (column(study, each) for each in (basis.cost, basis.outcome, None))
    rows = [
        [
            s.name,
            _padded(s.objective, OBJECTIVE_DIGITS),
            cost(s.solution.outcomes[basis.cost]),
            outcome(s.solution.outcomes[basis.outcome]),
            effect(s.averted),
            ratio_text(s.acer, s.acer_error, padded=True),
            ratio_text(s.icer, s.icer_error, padded=True),
            _padded(s.net_benefit, 6),
            marked(place_text(study.ranking[s.name], brief=brief), s.solution),
        ]
        for s in ranked
    ]
    rows += [[s.name, *[""] * 7, _left_out(s)] for s in study.strategies if s.dominance is None]
    header = ["Strategy", "Objective", _title(basis.cost), _title(basis.outcome)]
    header += ["Gained" if basis.gain else "Averted", "ACER", "ICER", "Net benefit", "Ranking"]
    table = TextTable(header, rows, "lrrrrrrrl", range(len(study.frontier)))
    if not brief:
        return table.without()
    return table.without(header[3], *(["ACER"] if basis.wtp is not None else []))


def _title(outcome: str) -> str:
    return outcome.capitalize() if outcome in ("cost", "burden") else outcome


def _final_time(strategy: StrategyResult) -> str:
    horizon = strategy.solution.model.horizon
    return _padded(strategy.solution.horizon, 5) if horizon and horizon.free else ""


def _left_out(strategy: StrategyResult) -> str:
    return marked("not ranked", strategy.solution) if usable(strategy.solution) else strategy.status


def _unranked_table(study: Study) -> TextTable:
    sign = -1 if study.model.maximize else 1
    solved = [s for s in study.strategies if usable(s.solution)]
    solved.sort(key=lambda s: sign * s.objective)
    outcomes = list(study.model.outcomes)[:4]  # the rest are in strategies.csv
    rows = [
        [
            s.name,
            _padded(s.objective, OBJECTIVE_DIGITS),
            _final_time(s),
            *(_padded(s.solution.outcomes[name], 6) for name in outcomes),
            s.status,
        ]
        for s in solved
    ]
    blank = [""] * (2 + len(outcomes))
    rows += [[s.name, *blank, s.status] for s in study.strategies if not usable(s.solution)]
    bold = [index for index, s in enumerate(solved) if s.name == study.best]
    header = ["Strategy", "Objective", "Horizon", *map(_title, outcomes), "Status"]
    return TextTable(header, rows, "l" + "r" * len(blank) + "l", bold).without()


def choice_table(study: Study, title: str = "Choose") -> TextTable:
    """The willingness to pay at which each strategy is the choice. `title` heads the names."""
    assert study.ranking is not None
    rows = [
        [
            choice,
            marked(name, study.solutions[name]),
            ", ".join(interventions(study.model, study[name].controls)) or "no control",
        ]
        for name, choice in choice_ranges(study.ranking).items()
    ]
    bold = [index for index, name in enumerate(study.frontier) if name == study.recommended]
    return TextTable(["Willingness to pay", title, "Interventions"], rows, "lll", bold)


def sweep_table(study: Study) -> TextTable:
    rows = []
    for s in study.strategies:
        if s.sweep is None or not has_freedom(s):
            continue
        best = s.objective if s.status == "optimal" else math.nan
        row = [s.name, _padded(best, 10)]
        for sweep in (s.sweep, s.sweep.textbook):
            finished = sweep.status in ("optimal", "inaccurate", "converged")
            gap = number(relative_gap(sweep.objective, best), 1) if finished else ""
            row += [sweep.status.replace("not_applicable", "does not apply"), gap]
        rows.append([*row, str(s.sweep.textbook.iterations or "")])
    header = ["Strategy", "Collocation objective", "Safeguarded sweep", "Safeguarded gap"]
    header += ["Textbook sweep", "Textbook gap", "Iterations"]
    return TextTable(header, rows, "lrlrlrr").without()


def strategies_data(study: Study) -> Data:
    """One row a strategy. One that is verified to no tolerance has no objective or outcomes."""
    records = [_record(study, strategy) for strategy in study.strategies]
    return Data(list(records[0]), [list(record.values()) for record in records])


def _record(study: Study, s: StrategyResult) -> dict[str, object]:
    solution, solved = s.solution, usable(s.solution)
    controls = "+".join(_by_control(study.model, dict.fromkeys(s.controls, "")))
    head: dict[str, object] = {"name": s.name, "controls": controls, "status": s.status}
    for name in ("objective", "error_estimate", "horizon"):
        head[name] = getattr(solution, name) if solved else None
    tail = {n: getattr(s, n) for n in ("averted", "acer", "dominance", "icer", "net_benefit")}
    for name, sweep in (("sweep", s.sweep), ("textbook", s.sweep and s.sweep.textbook)):
        tail[f"{name}_status"] = sweep and sweep.status
        tail[f"{name}_objective"] = sweep and sweep.objective
    tail["achieved_tol"] = solution.achieved_tol
    errors = {name: outcome_error(solution, name) for name in solution.outcomes}
    for suffix, values in (("", solution.outcomes), ("_error", errors)):
        for name in study.model.outcomes:
            heading = name + suffix
            while heading in head or heading in tail:
                heading = f"outcome_{heading}"
            head[heading] = values.get(name) if solved else None
    heading = "efforts"
    while heading in head:  # an outcome of that name keeps its column
        heading = f"strategy_{heading}"
    efforts = _by_control(study.model, solution.efforts)
    return head | tail | {heading: "; ".join(f"{u} = {effort}" for u, effort in efforts.items())}


def _by_control(model: Model, entries: Mapping[str, str]) -> dict[str, str]:
    """`entries`, with a pulse's control once in place of its values, if those are all alike."""
    found = {}
    for name, entry in entries.items():
        owner = model.grouping.owner(name)
        alike = all(entries.get(z) == entry for z in model.grouping.pulsed.get(owner, ()))
        found[owner if alike else name] = entry
    return found
