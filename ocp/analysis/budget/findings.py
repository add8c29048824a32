"""A budget curve, in sentences and tables."""

from __future__ import annotations

import math
from collections.abc import Callable

from ocp.analysis.budget.result import BudgetData, BudgetPoint, Shortfall
from ocp.analysis.icer.present import column_format, ratio_text
from ocp.analysis.ranking.findings import first_warnings, label, problems
from ocp.analysis.ranking.verdicts import money, price
from ocp.analysis.single.findings import search_summary
from ocp.report.columns import Column, Table, Where
from ocp.report.labels import in_sentence
from ocp.report.text import number, percent, some


def findings(curve: BudgetData) -> list[str]:
    study = curve.study
    solved = [each for each in curve.budgets if each.status == "optimal"]
    if not solved:
        return ["No budget was solved."]
    sentences = []
    judged = {each.name: each for each in curve.strategies if each.status == "optimal"}
    if study.best in judged:
        sentences.append(_verdict(curve, judged[study.best], "has the best objective"))
    worst = max(judged.values(), key=lambda each: each.forgone, default=None)
    if worst and worst.forgone > 0 and worst.name != study.best:
        sentences.append(_verdict(curve, worst, "falls furthest short"))
    priced = [each for each in solved if math.isfinite(each.shadow_price)]
    ample = [each for each in priced if math.isnan(each.icer)]
    capped = [each for each in priced if each.limits]
    told = [*priced[:1], *(ample[:1] or priced[-1:])]
    if not any(each.limits for each in told):
        told += capped[:1]
    sentences += [
        _margin(curve, name, each) for name, each in labelled(curve).items() if each in told
    ]
    if any(len(each.solution.search.local_optima) > 1 for each in solved):
        optimal = {n: b.solution for n, b in labelled(curve).items() if b.status == "optimal"}
        sentences.append(search_summary(optimal, "budget"))
    return sentences


def _margin(curve: BudgetData, amount: str, point: BudgetPoint) -> str:
    margin = "more money buys nothing"
    if math.isfinite(point.icer):
        cost = price(curve.model, curve.basis, ratio_text(point.icer, point.icer_error))
        margin = f"the marginal cost is {cost}"
    burden = column_format([each.burden for each in curve.budgets])(point.burden)
    spent, outcome = money(curve.model, curve.basis, amount), _outcome(curve)
    sentence = f"A budget of {spent} brings {outcome} to {burden}; there, {margin}."
    if not point.limits:
        return sentence
    names = some([f'"{name}"' for name in point.limits])
    binds = f"limits {names} bind" if len(point.limits) > 1 else f"limit {names} binds"
    return f"{sentence} The model's own {binds}{' too' * point.binding}."


def _verdict(curve: BudgetData, each: Shortfall, role: str) -> str:
    burden, cost = _shortfall_formats(curve)
    own, best, spent = burden(each.burden), burden(each.best), cost(each.cost)
    spent = money(curve.model, curve.basis, spent)
    start = f'"{label(curve.study, each.name)}" {role}, with {_outcome(curve)} at {own}'
    if each.forgone > 0:
        return f"{start}. The same cost, {spent}, could bring it to {best}."
    tie = f": {best} is the same, within numerical error" * (best != own)
    return f"{start}. No better use of its cost, {spent}, was found{tie}."


def _outcome(curve: BudgetData) -> str:
    return in_sentence(curve.model, curve.basis.outcome)


def _shortfall_formats(curve: BudgetData) -> tuple[Callable[[float], str], Callable[[float], str]]:
    """The formats of the strategies' burdens and of their costs."""
    burdens = [each.burden for each in curve.strategies]
    # Digits that would only tell a burden from a best that it ties with are not shown.
    burdens += [each.best for each in curve.strategies if each.forgone]
    return column_format(burdens), column_format([each.cost for each in curve.strategies])


def cautions(curve: BudgetData) -> list[str]:
    sentences = []
    unmet = [each for each in curve.budgets if each.status == "infeasible"]
    failed = [each for each in curve.budgets if each.status not in ("optimal", "infeasible")]
    for group, words in ((failed, "Not verified, and not drawn as solved"), (unmet, "Infeasible")):
        if group:
            limits = some([number(each.budget, 6) for each in group])
            sentences.append(f"{words}: the budget{'s' * (len(group) > 1)} {limits}.")
    solutions = {f"At a budget of {name}": each.solution for name, each in labelled(curve).items()}
    return [*sentences, *problems(curve.study), *first_warnings(solutions)]


def budget_table(curve: BudgetData) -> Table:
    amounts = {each.budget: amount for amount, each in labelled(curve).items()}
    outcome, effect = _titles(curve)

    def shadow_price(each: BudgetPoint) -> str:
        return ratio_text(each.shadow_price, abs(each.shadow_price) * each.icer_error / each.icer)

    columns = [
        Column("budget", "Budget", format=amounts.__getitem__, meaning="The limit on the cost."),
        Column("status", meaning="How its solve ended: optimal only if verified."),
        Column(
            "cost",
            "Spent",
            cell=lambda each: "" if each.binding else number(each.cost, 6),
            meaning="The cost of its best schedule.",
        ),
        Column(
            "burden",
            outcome,
            format=column_format([each.burden for each in curve.budgets]),
            meaning="The best value of the outcome that it can buy.",
        ),
        Column(
            "averted",
            effect,
            format=column_format([each.averted for each in curve.budgets]),
            meaning="The effect, against no control.",
        ),
        Column("binding", meaning="Whether it is spent in full."),
        Column(
            "shadow_price",
            "Shadow price",
            cell=shadow_price,
            meaning="The change in the outcome for each unit added to the budget.",
        ),
        Column(
            "icer",
            "Marginal cost",
            cell=lambda each: ratio_text(each.icer, each.icer_error),
            meaning="The cost of one more unit of effect.",
        ),
        Column("icer_error", where=Where.JSON, meaning="The marginal cost's absolute error."),
        Column(
            "limits",
            "Also binds",
            format=lambda names: some(names, 2),
            where=~Where.CSV,
            meaning="The model's own constraints that bind too.",
        ),
        Column(
            "",
            "Status" * any(b.status != "optimal" for b in curve.budgets),
            "status",
            meaning="How its solve ended: optimal only if verified.",
        ),
    ]
    return Table(columns, curve.budgets)


def shortfall_table(curve: BudgetData) -> Table:
    burden, cost = _shortfall_formats(curve)

    def best(each: Shortfall) -> str:
        return burden(each.best) if each.status == "optimal" else "not verified"

    def achieved(each: Shortfall) -> float | None:
        possible = each.averted + each.forgone
        return each.averted / possible if possible > 0 else None

    columns = [
        Column(
            "name",
            "Strategy",
            format=lambda name: label(curve.study, name),
            meaning="The strategy's name.",
        ),
        Column("cost", "Cost", format=cost, meaning="Its cost."),
        Column("burden", _titles(curve)[0], format=burden, meaning="Its value of the outcome."),
        Column("averted", meaning="Its effect, against no control."),
        Column("status", meaning="That of the solve with its cost for a budget."),
        Column(
            "best",
            "Best at that cost",
            cell=best,
            meaning="The best value of the outcome that its cost can buy.",
        ),
        Column("forgone", "Forgone", meaning="The further effect that its cost could buy."),
        Column(
            "",
            "Achieved",
            achieved,
            percent,
            meaning="Its effect, as a share of the best at its cost.",
        ),
    ]
    return Table(columns, curve.strategies)


def _titles(curve: BudgetData) -> tuple[str, str]:
    name = curve.basis.outcome
    return "Burden" if name == "burden" else name, "Gained" if curve.basis.gain else "Averted"


def labelled(curve: BudgetData) -> dict[str, BudgetPoint]:
    """Each budget by its amount, written with enough digits to tell it from the others."""
    limits = [each.budget for each in curve.budgets]
    digits = next(d for d in range(6, 18) if len({number(b, d) for b in limits}) == len(limits))
    return {number(each.budget, digits): each for each in curve.budgets}
