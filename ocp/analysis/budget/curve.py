"""The least burden that each budget can buy.

For each budget B: minimise burden over all the controls, subject to cost ≤ B and the model's own
constraints. The multiplier of the budget is the slope of the curve.
"""

from __future__ import annotations

import math
import os
import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Integral, Real
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ocp.analysis.ranking.strategies import Progress, solve_study
from ocp.analysis.ranking.study import NO_CONTROL, Basis, Study, choose_basis
from ocp.analysis.workers import Crash, Workers
from ocp.errors import InputError
from ocp.model.expressions import TOTALS, calls
from ocp.model.layout import entry_name
from ocp.model.model import Model
from ocp.model.parser import to_text
from ocp.solvers.solution import Solution
from ocp.solvers.solve import TOLERANCES, attempt

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# How far the budgets run past the dearest strategy, as a share of the strategies' range of costs.
BEYOND = 0.25
MOST_BUDGETS = 1000  # far more than a figure can show
# Another schedule refutes an optimum only if it is better by this many tolerances, since both
# carry an error, and a budget is met to a tolerance.
REFUTING = 4
# An outcome is minimised with no cost in the objective, which is far worse conditioned than a
# strategy. So budgets get this multiple of the tolerance.
LOOSER = 100
# Spending a whole budget counts as this share of the uncontrolled outcome. That leaves a binding
# budget's answer as it is, and makes the answer unique where more money would buy nothing.
THRIFT = 1e-5


@dataclass(frozen=True)
class Purchase:
    """The best that one budget can buy. Unless the status is optimal, the numbers are NaN.

    `cost` is what is spent, `burden` the outcome that it leaves (or reaches, for a gain), and
    `averted` the effect against no control. `shadow_price` is the change of `burden` for each unit
    added to the budget, and `icer` the cost of one more unit of effect.
    """

    budget: float
    solution: Solution = field(repr=False)
    cost: float = math.nan
    burden: float = math.nan
    averted: float = math.nan
    binding: bool = False
    shadow_price: float = math.nan
    icer: float = math.nan

    @property
    def status(self) -> str:
        return self.solution.status


@dataclass(frozen=True)
class Shortfall:
    """A strategy against the `best` burden that its cost could buy. `forgone` is the difference.

    `status` is that of the budget's solve: unless it is optimal, those two are NaN.
    """

    name: str
    cost: float
    burden: float
    averted: float
    status: str
    best: float
    forgone: float


@dataclass(frozen=True, eq=False, kw_only=True)
class BudgetCurve:
    """The result of `budget`: the `budgets` in rising order, and the `strategies` by cost."""

    study: Study = field(repr=False)
    basis: Basis
    budgets: tuple[Purchase, ...] = field(repr=False)
    strategies: tuple[Shortfall, ...] = field(repr=False)
    seconds: float

    @property
    def model(self) -> Model:
        return self.study.model

    @property
    def verified(self) -> bool:
        """Whether each budget and strategy is optimal or infeasible, and some of each optimal."""
        statuses = {each.status for each in self.budgets}
        return self.study.verified and statuses - {"infeasible"} == {"optimal"}

    def save(self, directory: str | os.PathLike[str], *, jobs: int | None = None) -> Path:
        """Write the report, results, tables and figures. Returns the path of budget.html."""
        from ocp.report.budget import save_budget

        return save_budget(self, directory, jobs)

    def plot(self) -> Figure:
        """The curve under the strategies' points, and what each of them forgoes."""
        from ocp.report.budget import main_figure

        return main_figure(self)

    def _repr_html_(self) -> str:
        from ocp.report.budget import notebook_html

        return notebook_html(self)


def budget(
    model: Model,
    *,
    budgets: Iterable[float] | None = None,
    points: int = 10,
    jobs: int | None = None,
    tol: float = 1e-8,
    cost: str | None = None,
    burden: str | None = None,
    gain: str | None = None,
    progress: Progress | None = None,
) -> BudgetCurve:
    """The least `burden`, or the most `gain`, for each limit on `cost`. Failures are not raised.

    The limits are `budgets`, or else `points` of them across the strategies' costs. Each
    strategy's own cost is one more. The other options are as in `run`.
    """
    started = time.perf_counter()
    basis = choose_basis(model, cost or "cost", burden, gain, None)
    assert basis is not None
    asked = _checked(model, basis, budgets, points)
    with Workers(jobs) as workers:
        study = solve_study(model, workers, basis, sweep=False, tol=tol)
        own = _own_budgets(study)
        limits = sorted({*(asked or _spaced(study, points)), *own.values()})
        solutions = _solve(study, basis, limits, workers, progress)
    bought = {limit: _purchase(study, basis, limit, solutions[limit]) for limit in limits}
    return BudgetCurve(
        study=study,
        basis=basis,
        budgets=tuple(bought.values()),
        strategies=tuple(_shortfall(study, basis, n, bought[limit]) for n, limit in own.items()),
        seconds=time.perf_counter() - started,
    )


def _thrift(idle: float, limit: float) -> float:
    return THRIFT * abs(idle / limit) if limit and math.isfinite(idle) else 0.0


def _budgeted(study: Study, basis: Basis, limit: float) -> Model:
    """The model with the outcome as its objective, and the cost limited.

    The uncontrolled outcome is added as a constant, so that an outcome near zero is judged on
    its scale.
    """
    model, idle = study.model, _idle(study, basis)
    outcome, cost = (to_text(model.outcomes[name]) for name in (basis.outcome, basis.cost))
    price = _thrift(idle, limit) * (-1 if basis.gain else 1)
    objective = f"({outcome}) + ({float(np.nan_to_num(idle))!r}) + ({price!r})*({cost})"
    return model.with_entries(
        {
            "maximize" if basis.gain else "minimize": objective,
            "constraints": {_name(model): f"{cost} <= {limit!r}"},
        }
    )


def _restated(solution: Solution, study: Study, basis: Basis, limit: float) -> Solution:
    """The solution with the plain outcome as its objective, and that outcome's shadow price."""
    if not solution.outcomes:
        return solution
    reports, name = dict(solution.constraints), _name(study.model)
    if reports[name].binding:
        price = _thrift(_idle(study, basis), limit) * (-1 if basis.gain else 1)
        reports[name] = replace(reports[name], shadow_price=reports[name].shadow_price - price)
    return replace(solution, objective=solution.outcomes[basis.outcome], constraints=reports)


def _name(model: Model) -> str:
    """A name for the budget that none of the model's own constraints has."""
    name = "budget"
    while any(each.startswith(name) for each in model.constraints):
        name = f"overall {name}"
    return name


def _checked(
    model: Model, basis: Basis, budgets: Iterable[float] | None, points: int
) -> list[float]:
    if basis.cost == basis.outcome:
        raise InputError(f'"{basis.cost}" is both the cost and the outcome. Name two outcomes.')
    for name in (basis.cost, basis.outcome):
        if not calls(model.outcomes[name], *TOTALS):
            problem = "no control can change it. Write it with integral(...) or final(...)."
            raise model.error(entry_name("outcomes", name), problem)
    asked = [] if budgets is None else [budgets] if isinstance(budgets, Real) else list(budgets)
    for each in asked:
        if not isinstance(each, Real) or not math.isfinite(each):
            raise InputError(f"A budget must be a finite number, not {each!r}.")
    count = len(asked) or points
    if not isinstance(count, Integral) or not 1 <= count <= MOST_BUDGETS:
        raise InputError(f"The number of budgets must be from 1 to {MOST_BUDGETS}, not {count}.")
    return [float(each) for each in asked]


def _own_budgets(study: Study) -> dict[str, float]:
    """The cost of each ranked strategy, from the cheapest up. Tied ones share a budget.

    No control has none while it is the cheapest, nor has a strategy tied with it: there is nothing
    to spend, and the multiplier of such a budget may be infinite.
    """
    if study.ranking is None:
        return {}
    own = {}
    for each in study.ranking.by_cost():
        leader = study.ranking[each.against[0]] if each.dominance == "tied" else each
        if study[leader.name].controls or leader.name != study.frontier[0]:
            own[each.name] = leader.cost
    return own


def _spaced(study: Study, points: int) -> list[float]:
    """Budgets across the strategies' costs, closer at the low end where the curve bends most."""
    ranked = study.ranking.strategies if study.ranking else ()
    costs = [each.cost for each in ranked if each.dominance != "tied"] or [0.0]
    span = max(costs) - min(costs) or abs(costs[0])
    if not span:
        raise study.model.error(
            "[outcomes]",
            "no verified strategy spends anything, so there is no range of costs to take the "
            "budgets from. Give them with --budget.",
        )
    limits = min(costs) + (1 + BEYOND) * span * (np.arange(1, points + 1) / points) ** 2
    # Rounded for the reader, to a fraction of the smallest step.
    places = 1 - math.floor(math.log10(limits[0] - min(costs)))
    return [round(limit, places) for limit in limits.tolist()]


def _solve(
    study: Study, basis: Basis, limits: list[float], workers: Workers, progress: Progress | None
) -> dict[float, Solution]:
    """Solve each budget from the solver's own starts, since the strategies aim at something else.

    A budget can copy any schedule that it affords. So one that fails, or does worse than such a
    schedule, is solved again from the best of them, and is not optimal if it still does worse.
    """
    models = {limit: _budgeted(study, basis, limit) for limit in limits}
    always_on = {n for n, c in study.model.controls.items() if not c.min <= c.off <= c.max}
    known = [s for s in study.solutions.values() if always_on <= set(s.controls)]
    found: dict[float, Solution] = {}
    tol = min(LOOSER * study.tol, TOLERANCES[1])

    def rival(limit: float) -> Solution | None:
        others = [*known, *(found[each] for each in limits if each in found and each != limit)]
        afforded = (s for s in others if s.status == "optimal" and s.outcomes[basis.cost] <= limit)
        return min(afforded, key=lambda s: _harm(s, basis), default=None)

    def solved(starts: Mapping[float, Solution | None]) -> Iterable[tuple[float, Solution]]:
        tasks = [partial(attempt, models[b], tol=tol, start=s) for b, s in starts.items()]
        for index, result in workers.stream(tasks):
            limit = list(starts)[index]
            if isinstance(result, Crash):
                result = Solution(
                    model=models[limit],
                    controls=tuple(study.model.controls),
                    method="collocation",
                    status="failed",
                    message=result.message,
                )
            yield limit, _restated(replace(result, model=models[limit]), study, basis, limit)

    for limit, solution in solved(dict.fromkeys(limits)):
        found[limit] = solution
        if progress:
            progress(len(found), len(limits))
    again = {
        limit: start
        for limit in limits
        if (start := rival(limit)) is not None
        and _judged(found[limit], start, basis, study).status != "optimal"
    }
    found |= {limit: s for limit, s in solved(again) if s.status == "optimal"}
    return {limit: _judged(found[limit], rival(limit), basis, study) for limit in limits}


def _harm(solution: Solution, basis: Basis) -> float:
    return solution.outcomes[basis.outcome] * (-1 if basis.gain else 1)


def _idle(study: Study, basis: Basis) -> float:
    return study.uncontrolled.outcomes[basis.outcome] if study.uncontrolled else math.nan


def _noise(solution: Solution, other: Solution, basis: Basis, study: Study) -> float:
    """The least difference of outcome that shows one of two schedules to be the better."""
    sizes = [_harm(solution, basis), _harm(other, basis), _idle(study, basis)]
    return (REFUTING * LOOSER * study.tol + THRIFT) * float(np.nanmax(np.abs(sizes)))


def _judged(solution: Solution, rival: Solution | None, basis: Basis, study: Study) -> Solution:
    if rival is None or solution.status not in ("optimal", "infeasible"):
        return solution
    other = f"a schedule that costs {rival.outcomes[basis.cost]:.10g}"
    if solution.status == "infeasible":
        message = f"No feasible controls were found, although {other} meets the constraints."
        return replace(solution, status="failed", message=message)
    if _harm(solution, basis) - _harm(rival, basis) <= _noise(solution, rival, basis, study):
        return solution
    message = (
        f"It reaches {solution.objective:.10g}, where {other} reaches "
        f"{rival.outcomes[basis.outcome]:.10g}. This is at best a local optimum."
    )
    return replace(solution, status="inaccurate", message=message)


def _purchase(study: Study, basis: Basis, limit: float, solution: Solution) -> Purchase:
    if solution.status != "optimal":
        return Purchase(limit, solution)
    report = solution.constraints[_name(study.model)]
    sign = 1 if basis.gain else -1
    averted = sign * (solution.objective - _idle(study, basis))
    if abs(averted) <= _noise(solution, solution, basis, study):
        averted = 0.0
    # With nothing to spend, every multiplier above the slope fits, so it says nothing.
    idle = study.solutions[NO_CONTROL]
    empty = study.frontier[:1] == (NO_CONTROL,) and limit <= idle.outcomes[basis.cost]
    price = math.nan if empty and not averted else report.shadow_price
    slope = sign * price
    return Purchase(
        limit,
        solution,
        cost=solution.outcomes[basis.cost],
        burden=solution.objective,
        averted=averted,
        binding=report.binding,
        shadow_price=price,
        icer=1 / slope if slope > 0 else math.nan,
    )


def _shortfall(study: Study, basis: Basis, name: str, bought: Purchase) -> Shortfall:
    strategy, forgone = study[name], math.nan
    own = strategy.solution
    if bought.status == "optimal":
        forgone = _harm(own, basis) - _harm(bought.solution, basis)
        forgone = forgone if abs(forgone) > _noise(own, bought.solution, basis, study) else 0.0
    return Shortfall(
        name,
        own.outcomes[basis.cost],
        own.outcomes[basis.outcome],
        math.nan if strategy.averted is None else strategy.averted,
        bought.status,
        bought.burden,
        forgone,
    )
