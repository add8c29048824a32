"""A budget curve, as JSON fields, sentences and tables."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from ocp.analysis.budget.result import BudgetCurve, BudgetPoint, Shortfall
from ocp.analysis.icer.present import column_format, ratio_text
from ocp.analysis.ranking.findings import first_warnings, label, problems
from ocp.analysis.ranking.stored import solution_fields
from ocp.analysis.ranking.verdicts import price
from ocp.analysis.single.present import evidence_table, search_summary
from ocp.report.document import TextTable
from ocp.report.text import Data, number, percent, some

COLUMNS = ("budget", "status", "cost", "burden", "averted", "binding", "shadow_price", "icer")


def budget_fields(curve: BudgetCurve) -> dict[str, Any]:
    """What `ocp budget --json` prints."""
    return {
        "title": curve.model.title,
        "verified": curve.verified,
        "basis": curve.basis,
        "budgets": [
            {name: getattr(each, name) for name in (*COLUMNS, "icer_error", "limits")}
            | solution_fields(each.solution)
            for each in curve.budgets
        ],
        "strategies": curve.strategies,
        "notes": cautions(curve),
        "tol": curve.study.tol,
        "seconds": curve.seconds,
    }


def findings(curve: BudgetCurve) -> list[str]:
    study = curve.study
    solved = [each for each in curve.budgets if each.status == "optimal"]
    if not solved:
        return ["No budget was solved."]
    found = []
    judged = {each.name: each for each in curve.strategies if each.status == "optimal"}
    if study.best in judged:
        found.append(_verdict(curve, judged[study.best], "has the best objective"))
    worst = max(judged.values(), key=lambda each: each.forgone, default=None)
    if worst and worst.forgone > 0 and worst.name != study.best:
        found.append(_verdict(curve, worst, "leaves the most on the table"))
    priced = [each for each in solved if math.isfinite(each.shadow_price)]
    ample = [each for each in priced if math.isnan(each.icer)]
    capped = [each for each in priced if each.limits]
    told = [*priced[:1], *(ample[:1] or priced[-1:])]
    if not any(each.limits for each in told):
        told += capped[:1]
    found += [_margin(curve, name, each) for name, each in labelled(curve).items() if each in told]
    if any(len(each.solution.search.local_optima) > 1 for each in solved):
        optimal = {n: b.solution for n, b in labelled(curve).items() if b.status == "optimal"}
        found.append(search_summary(optimal, "budget"))
    return found


def _margin(curve: BudgetCurve, amount: str, point: BudgetPoint) -> str:
    margin = "more money buys nothing"
    if math.isfinite(point.icer):
        cost = price(curve.model, curve.basis, ratio_text(point.icer, point.icer_error))
        margin = f"the marginal cost is {cost}"
    burden = _format([each.burden for each in curve.budgets])(point.burden)
    sentence = f"A budget of {amount} brings {curve.basis.outcome} to {burden}; there, {margin}."
    if not point.limits:
        return sentence
    names = some([f'"{name}"' for name in point.limits])
    binds = f"limits {names} bind" if len(point.limits) > 1 else f"limit {names} binds"
    return f"{sentence} The model's own {binds}{' too' * point.binding}."


def _verdict(curve: BudgetCurve, each: Shortfall, role: str) -> str:
    burden, cost = _shortfall_formats(curve)
    own, best, spent = burden(each.burden), burden(each.best), cost(each.cost)
    start = f'"{label(curve.study, each.name)}" {role}, with {curve.basis.outcome} at {own}'
    if each.forgone > 0:
        return f"{start}. The same cost, {spent}, could bring it to {best}."
    tie = f": {best} is the same, within numerical error" * (best != own)
    return f"{start}. No better use of its cost, {spent}, was found{tie}."


def _shortfall_formats(curve: BudgetCurve) -> tuple[Callable[[float], str], Callable[[float], str]]:
    """The formats of the strategies' burdens and of their costs."""
    burdens = [each.burden for each in curve.strategies]
    # Digits that would only tell a burden from a best that it ties with are not shown.
    burdens += [each.best for each in curve.strategies if each.forgone]
    return _format(burdens), _format([each.cost for each in curve.strategies])


def cautions(curve: BudgetCurve) -> list[str]:
    found = []
    unmet = [each for each in curve.budgets if each.status == "infeasible"]
    failed = [each for each in curve.budgets if each.status not in ("optimal", "infeasible")]
    for group, words in ((failed, "Not verified, and not drawn as solved"), (unmet, "Infeasible")):
        if group:
            limits = some([number(each.budget, 6) for each in group])
            found.append(f"{words}: the budget{'s' * (len(group) > 1)} {limits}.")
    solutions = {f"At a budget of {name}": each.solution for name, each in labelled(curve).items()}
    return [*found, *problems(curve.study), *first_warnings(solutions)]


def budget_table(curve: BudgetCurve) -> TextTable:
    burden = _format([each.burden for each in curve.budgets])
    averted = _format([each.averted for each in curve.budgets])
    rows = [
        [
            amount,
            "" if each.binding else number(each.cost, 6),
            burden(each.burden),
            averted(each.averted),
            ratio_text(each.shadow_price, abs(each.shadow_price) * each.icer_error / each.icer),
            ratio_text(each.icer, each.icer_error),
            some(each.limits, 2),
            each.status,
        ]
        for amount, each in labelled(curve).items()
    ]
    header = ["Budget", "Spent", *_titles(curve), "Shadow price", "Marginal cost"]
    return TextTable([*header, "Also binds", "Status"], rows, "rrrrrrll").without()


def shortfall_table(curve: BudgetCurve) -> TextTable:
    burden, cost = _shortfall_formats(curve)
    rows = []
    for each in curve.strategies:
        possible = each.averted + each.forgone
        rows.append(
            [
                label(curve.study, each.name),
                cost(each.cost),
                burden(each.burden),
                burden(each.best) if each.status == "optimal" else "not verified",
                number(each.forgone),
                percent(each.averted / possible) if possible > 0 else "",
            ]
        )
    header = ["Strategy", "Cost", _titles(curve)[0], "Best at that cost", "Forgone", "Achieved"]
    return TextTable(header, rows, "lrrrrr").without()


def _format(values: list[float]) -> Callable[[float], str]:
    shown = column_format([value for value in values if math.isfinite(value)])
    return lambda value: shown(value) if math.isfinite(value) else ""


def _titles(curve: BudgetCurve) -> tuple[str, str]:
    name = curve.basis.outcome
    return "Burden" if name == "burden" else name, "Gained" if curve.basis.gain else "Averted"


def labelled(curve: BudgetCurve) -> dict[str, BudgetPoint]:
    """Each budget by its amount, written with enough digits to tell it from the others."""
    limits = [each.budget for each in curve.budgets]
    digits = next(d for d in range(6, 18) if len({number(b, d) for b in limits}) == len(limits))
    return {number(each.budget, digits): each for each in curve.budgets}


def budget_evidence_table(curve: BudgetCurve) -> TextTable:
    table = evidence_table({name: each.solution for name, each in labelled(curve).items()})
    return TextTable(["Budget", *table.header[1:]], table.rows, "r" + table.align[1:])


def budgets_data(curve: BudgetCurve) -> Data:
    return Data(COLUMNS, [[getattr(each, name) for name in COLUMNS] for each in curve.budgets])
