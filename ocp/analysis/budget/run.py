"""Choosing the budgets, solving each, and setting the strategies against them."""

from __future__ import annotations

import math
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from numbers import Integral, Real

import numpy as np

from ocp.analysis.budget.present import BudgetCurve
from ocp.analysis.budget.problem import BudgetProblem, slope_error, with_own_slopes
from ocp.analysis.budget.result import BudgetPoint, Shortfall
from ocp.analysis.ranking.present import Study
from ocp.analysis.ranking.result import (
    NO_CONTROL,
    Basis,
    choose_basis,
    has_free_horizon,
    one_period,
)
from ocp.analysis.ranking.run import solve_study
from ocp.analysis.ranking.solving import can_copy, second_look
from ocp.analysis.rivals import Referee, Rival, simulated_rivals
from ocp.analysis.transfer import carried_out
from ocp.common.frozen import FrozenMap
from ocp.common.provenance import entry_name
from ocp.errors import InputError
from ocp.expr.tree import TOTALS, calls
from ocp.model.loading import ModelLike, as_model
from ocp.model.model import Model
from ocp.numerics.piecewise import Piecewise
from ocp.parallel.runner import Progress, Runner, part_of
from ocp.parallel.workers import Workers
from ocp.problem.answer import usable
from ocp.results.solution import Solution, selection_of
from ocp.solvers.settings import Settings

# How far the budgets run past the dearest strategy, as a share of the strategies' range of costs.
BEYOND = 0.25
MOST_BUDGETS = 1000  # far more than a figure can show
MOST_ROUNDS = 4  # in which the strategies and the budgets trade schedules
# Costs this close, as a share of the money beyond the cheapest strategy's, are one budget. The
# difference buys less than the tolerance on a budget's outcome.
SAME_BUDGET = 1e-6


def budget(
    model: ModelLike,
    *,
    budgets: Iterable[float] | None = None,
    points: int = 10,
    jobs: int | None = None,
    tol: float = 1e-8,
    cost: str | None = None,
    burden: str | None = None,
    gain: str | None = None,
    progress: Progress | None = None,
    starts: int | None = None,
    seed: int = 0,
    time_limit: float | None = None,
    gap: float = 1e-4,
) -> BudgetCurve:
    """The least `burden`, or the most `gain`, for each limit on `cost`. Failures are not raised.

    The limits are `budgets`, or else `points` of them across the strategies' costs. Each
    strategy's own cost is one more. The other options are as in `run`.
    """
    model = as_model(model)
    basis = choose_basis(model, cost or "cost", burden, gain, None)
    assert basis is not None
    asked = _checked(model, basis, budgets, points)
    settings = Settings(tol=tol, starts=starts, seed=seed, time_limit=time_limit, gap=gap)
    with Workers(jobs) as workers:
        study = solve_study(model, workers, settings, basis)
        return budget_curve(study, asked or _spaced(study, points), workers, progress)


def budget_curve(
    study: Study, chosen: Sequence[float], runner: Runner, progress: Progress | None = None
) -> BudgetCurve:
    """The curve through the `chosen` budgets and the costs of the study's strategies."""
    assert study.basis is not None
    started = time.perf_counter() - study.seconds
    problem = BudgetProblem(study, study.basis, runner)
    solutions: dict[float, Solution] = {}
    # A strategy that a budget's plan improves has another cost, and so another budget.
    for rounds_left in reversed(range(MOST_ROUNDS)):
        own = _own_budgets(problem, chosen)
        limits = sorted({*chosen, *own.values()})
        solutions = _solve(problem, limits, solutions, progress)
        problem.study = _with_better_plans(study, list(solutions.values()), runner, not rounds_left)
        if problem.study is study:
            break
        study = problem.study
    solutions = with_own_slopes(problem, solutions)
    bought = {limit: _budget_point(problem, limit, solutions[limit]) for limit in limits}
    ranked = {name: limit for name, limit in own.items() if usable(study.solutions[name])}
    return BudgetCurve(
        study=study,
        basis=problem.basis,
        budgets=tuple(bought.values()),
        strategies=tuple(_shortfall(problem, n, bought[limit]) for n, limit in ranked.items()),
        seconds=time.perf_counter() - started,
    )


def _checked(
    model: Model, basis: Basis, budgets: Iterable[float] | None, points: int
) -> list[float]:
    if basis.cost == basis.outcome:
        raise InputError(f'"{basis.cost}" is both the cost and the outcome. Name two outcomes.')
    if has_free_horizon(model):
        raise model.error("horizon", f"budgets cannot be compared: {one_period(model)}")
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


def _own_budgets(problem: BudgetProblem, chosen: Sequence[float]) -> dict[str, float]:
    """The cost of each ranked strategy, from the cheapest up, or a budget that is as good as equal.

    No control has none while it is the cheapest, nor has a strategy tied with it: there is nothing
    to spend, and the multiplier of such a budget may be infinite.
    """
    study = problem.study
    if study.ranking is None:
        return {}
    own: dict[str, float] = {}
    for each in study.ranking.by_cost():
        leader = study.ranking[each.against[0]] if each.dominance == "tied" else each
        if study[leader.name].controls or leader.name != study.frontier[0]:
            near = (
                b for b in (*chosen, *own.values()) if abs(b - leader.cost) <= _reach(problem, b)
            )
            own[each.name] = next(near, leader.cost)
    return own


def _reach(problem: BudgetProblem, limit: float) -> float:
    """How far a cost may be from a budget, and count as equal to it."""
    return SAME_BUDGET * problem.room(limit)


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
    problem: BudgetProblem,
    limits: list[float],
    earlier: Mapping[float, Solution],
    progress: Progress | None,
) -> dict[float, Solution]:
    """Each budget's solution, challenged by every optimal schedule that it affords.

    A new budget has the solver's own starts, since the strategies aim at something else.
    """
    new: dict[float, list[Piecewise]] = {limit: [] for limit in limits if limit not in earlier}
    progress = part_of(progress, len(limits) - len(new), 0)
    solved = {**earlier, **problem.solved(new, progress=progress)}
    solutions = _with_neighbours(problem, {limit: solved[limit] for limit in limits})
    solutions = problem.challenged(solutions, _afforded(problem, solutions))
    afforded = _afforded(problem, solutions)  # now with the plans that were solved again
    return {limit: problem.judged(each, afforded[limit]) for limit, each in solutions.items()}


def _afforded(
    problem: BudgetProblem, solutions: Mapping[float, Solution]
) -> dict[float, list[Rival]]:
    """For each budget, the best optimal schedule, of a strategy or a budget, that costs no more."""
    study = problem.study
    free = replace(study.solutions[NO_CONTROL], controls=tuple(study.model.controls))
    strategies = [each for each in study.solutions.values() if can_copy(free, each)]
    optimal = (each for each in (*strategies, *solutions.values()) if each.status == "optimal")
    plans, cost = sorted(optimal, key=problem.harm), problem.basis.cost

    def best(most: float) -> list[Rival]:
        return next(([problem.rival(each)] for each in plans if each.outcomes[cost] <= most), [])

    return {limit: best(limit + _reach(problem, limit)) for limit in solutions}


def _with_neighbours(
    problem: BudgetProblem, solutions: dict[float, Solution]
) -> dict[float, Solution]:
    """`solutions`, with any better optimum that an adjacent budget's schedule leads to.

    That is tried where there is a sign of several optima, or there are decisions, among which a
    search most often misses one. A better plan spreads to every budget at which it wins.
    """
    pairs = list(pairwise(solutions))
    several = any(len(each.search.local_optima) > 1 for each in solutions.values())
    decisions = any(each.constant for each in problem.study.model.controls.values())
    untried = set(solutions) if problem.settings.starts != 1 and (several or decisions) else set()
    if all(each.bound for each in solutions.values()):  # which no start can improve on
        return solutions
    while untried:
        before = solutions
        for direction in (pairs, [pair[::-1] for pair in pairs]):
            starts = {
                limit: [plan.controls]
                for source, limit in direction
                if source in untried
                and before[source].status == solutions[limit].status == "optimal"
                and (plan := before[source].trajectory)
            }
            solutions = problem.improved(solutions, starts)
        untried = {limit for limit, each in solutions.items() if each is not before[limit]}
    return solutions


def _with_better_plans(
    study: Study, plans: Sequence[Solution], runner: Runner, last: bool
) -> Study:
    """`study` itself, unless a strategy that could follow one of the `plans` does worse than it.

    That strategy is solved again, or in the `last` round only withdrawn.
    """
    referee, rivals = Referee(study.settings, runner), {}
    for name, own in study.solutions.items():
        used = selection_of(own)
        runs = (
            carried_out(study.model, each.trajectory.controls, used, each.achieved_tol or study.tol)
            for each in plans
            if each.status == "optimal" and each.trajectory and can_copy(own, each)
        )
        rivals[name] = simulated_rivals("the schedule of a budget", runs, used)
    if last:
        solutions = {
            name: referee.judged(own, rivals[name]) for name, own in study.solutions.items()
        }
    else:
        solutions = referee.challenged(study.solutions, rivals, local=True)
    if all(each is study.solutions[name] for name, each in solutions.items()):
        return study
    return replace(
        study, solutions=FrozenMap(solutions if last else second_look(referee, solutions, rivals))
    )


def _budget_point(problem: BudgetProblem, limit: float, solution: Solution) -> BudgetPoint:
    if solution.status != "optimal":
        return BudgetPoint(limit, solution)
    study, basis = problem.study, problem.basis
    report = solution.constraints[problem.constraint]
    averted = problem.sign * (problem.idle - solution.objective)
    # Money that whole numbers leave unspent does not mean that more would buy nothing.
    lumpy = any(each.values for each in study.model.controls.values())
    price = math.nan if lumpy and not report.binding else report.shadow_price
    idle = study.solutions[NO_CONTROL]
    empty = study.frontier[:1] == (NO_CONTROL,) and limit <= idle.outcomes[basis.cost]
    if empty and not problem.differ(solution, idle):
        # With nothing to spend, every multiplier above the slope fits, so it says nothing.
        averted, price = 0.0, math.nan
    elif abs(averted) <= solution.outcome_errors[basis.outcome]:
        averted = 0.0
    slope = -problem.sign * price
    icer = 1 / slope if slope > 0 else math.nan
    return BudgetPoint(
        limit,
        solution,
        cost=solution.outcomes[basis.cost],
        burden=solution.objective,
        averted=averted,
        binding=report.binding,
        shadow_price=price,
        icer=icer,
        icer_error=icer * slope_error(problem, limit, solution),
        limits=problem.own_limits(solution),
    )


def _shortfall(problem: BudgetProblem, name: str, bought: BudgetPoint) -> Shortfall:
    strategy, basis, forgone = problem.study[name], problem.basis, math.nan
    own = strategy.solution
    if bought.status == "optimal":
        forgone = problem.harm(own) - problem.harm(bought.solution)
        forgone = forgone if problem.differ(own, bought.solution) else 0.0
    return Shortfall(
        name,
        own.outcomes[basis.cost],
        own.outcomes[basis.outcome],
        math.nan if strategy.averted is None else strategy.averted,
        bought.status,
        bought.burden,
        forgone,
    )
