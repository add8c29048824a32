"""Choosing the budgets, solving each, and setting the strategies against them.

Trying the schedule of each budget on its neighbours, and on the strategies.
"""

from __future__ import annotations

import math
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from numbers import Integral, Real

import numpy as np

from ocp.analysis.budget.problem import BudgetProblem, slope_error, with_own_slopes
from ocp.analysis.budget.result import BudgetCurve, BudgetPoint, Shortfall
from ocp.analysis.ranking.result import (
    NO_CONTROL,
    Basis,
    Study,
    choose_basis,
    has_free_horizon,
    one_period,
)
from ocp.analysis.ranking.run import solve_study
from ocp.analysis.ranking.solving import Progress, can_copy, received
from ocp.analysis.single.run import attempt, solve_with
from ocp.analysis.transfer import broken, carried_out, is_beaten, is_rival
from ocp.common.frozen import FrozenMap
from ocp.common.provenance import entry_name
from ocp.errors import InputError
from ocp.expr.tree import TOTALS, calls
from ocp.model.loading import ModelLike, as_model
from ocp.model.model import Model
from ocp.parallel.workers import Workers
from ocp.problem.answer import Search, usable
from ocp.results.solution import Solution, selection_of
from ocp.solvers.settings import Settings
from ocp.verify.tolerances import refuted


def with_neighbours(
    problem: BudgetProblem,
    solutions: Mapping[float, Solution],
    settings: Settings,
    workers: Workers,
) -> dict[float, Solution]:
    """`solutions`, with any better optimum that an adjacent budget's schedule leads to.

    That is tried where there is a sign of several optima, or there are decisions, among which a
    search most often misses one. A better plan spreads to every budget at which it wins.
    """
    best, pairs = dict(solutions), list(pairwise(sorted(solutions)))
    several = any(len(each.search.local_optima) > 1 for each in best.values())
    decisions = any(each.constant for each in problem.study.model.controls.values())
    untried = set(best) if settings.starts != 1 and (several or decisions) else set()
    local = replace(settings, starts=1).options
    while offers := [
        (limit, best[source])
        for source, limit in (*pairs, *(pair[::-1] for pair in pairs))
        if source in untried and best[source].status == best[limit].status == "optimal"
    ]:
        tasks = (partial(attempt, problem.posed(b), start=plan, **local) for b, plan in offers)
        untried = set()
        for index, result in sorted(workers.stream(tasks), key=lambda pair: pair[0]):
            limit, own = offers[index][0], best[offers[index][0]]
            new = problem.restated(received(problem.posed(limit), own.controls, result), limit)
            if new.status == "optimal" and problem.score(new).beats(problem.score(own)):
                optima = (*new.search.local_optima[:1], *own.search.local_optima)
                best[limit] = replace(new, search=Search(own.search.starts + 1, optima))
                untried.add(limit)
    return best


def with_better_plans(study: Study, plans: Iterable[Solution]) -> Study:
    """`study` itself, unless a strategy that could follow one of the `plans` does worse than it.

    That strategy is solved again from the best such plan, and is not optimal if it still does.
    """
    optimal = [each for each in plans if each.status == "optimal"]
    solutions = {
        name: _challenged(study, own, [each for each in optimal if can_copy(own, each)])
        for name, own in study.solutions.items()
    }
    unchanged = all(each is study.solutions[name] for name, each in solutions.items())
    return study if unchanged else replace(study, solutions=FrozenMap(solutions))


def _challenged(study: Study, own: Solution, plans: list[Solution]) -> Solution:
    model, used, tol = study.model, selection_of(own), study.tol
    runs = (
        carried_out(model, each.trajectory.controls, used, each.achieved_tol or tol)
        for each in plans
        if each.trajectory
    )
    allowed = (run for run in runs if run and not broken(run, used))
    best = (max if model.maximize else min)(allowed, key=lambda run: run.objective, default=None)
    if best is None or best.trajectory is None or not is_beaten(own, best.objective, tol):
        return own
    again = solve_with(replace(study.settings, starts=1), model, used, [best.trajectory.controls])
    kept = again if usable(again) and is_beaten(own, again.objective, tol) else own
    # A budget's plan is solved more loosely, and may gain by straying past a limit.
    claims = usable(kept) or kept.status == "infeasible"
    if claims and is_beaten(kept, best.objective, tol) and is_rival(best, used):
        return refuted(kept, "the schedule of a budget", best.objective)
    return kept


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
) -> BudgetCurve:
    """The least `burden`, or the most `gain`, for each limit on `cost`. Failures are not raised.

    The limits are `budgets`, or else `points` of them across the strategies' costs. Each
    strategy's own cost is one more. The other options are as in `run`.
    """
    started = time.perf_counter()
    model = as_model(model)
    basis = choose_basis(model, cost or "cost", burden, gain, None)
    assert basis is not None
    asked = _checked(model, basis, budgets, points)
    with Workers(jobs) as workers:
        study = solve_study(
            model,
            workers,
            basis,
            sweep=False,
            tol=tol,
            starts=starts,
            seed=seed,
            time_limit=time_limit,
        )
        chosen, problem = asked or _spaced(study, points), BudgetProblem(study, basis)
        settings = Settings(tol=problem.tol, starts=starts, seed=seed, time_limit=time_limit)
        solutions: dict[float, Solution] = {}
        # A strategy that a budget's plan improves has another cost, and so another budget.
        for rounds_left in reversed(range(MOST_ROUNDS)):
            own = _own_budgets(problem, chosen)
            limits = sorted({*chosen, *own.values()})
            solutions = _solve(problem, settings, limits, solutions, workers, progress)
            if not rounds_left or (better := with_better_plans(study, solutions.values())) is study:
                break
            study = problem.study = better
        solutions = with_own_slopes(problem, solutions, settings, workers)
    bought = {limit: _budget_point(problem, limit, solutions[limit]) for limit in limits}
    return BudgetCurve(
        study=study,
        basis=basis,
        budgets=tuple(bought.values()),
        strategies=tuple(_shortfall(problem, n, bought[limit]) for n, limit in own.items()),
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
    settings: Settings,
    limits: list[float],
    earlier: Mapping[float, Solution],
    workers: Workers,
    progress: Progress | None,
) -> dict[float, Solution]:
    """Solve each budget from the solver's own starts, since the strategies aim at something else.

    A budget can copy any schedule that it affords. So one that fails, or does worse than such a
    schedule, is solved again from the best of them, and is not optimal if it still does worse.
    """
    study, cost = problem.study, problem.basis.cost
    models = {limit: problem.posed(limit) for limit in limits}
    free = replace(study.solutions[NO_CONTROL], controls=tuple(study.model.controls))
    known = [each for each in study.solutions.values() if can_copy(free, each)]
    found = {limit: earlier[limit] for limit in limits if limit in earlier}

    def rival(limit: float) -> Solution | None:
        others = [*known, *(found[each] for each in limits if each in found and each != limit)]
        most = limit + _reach(problem, limit)
        afforded = (s for s in others if s.status == "optimal" and s.outcomes[cost] <= most)
        return min(afforded, key=problem.harm, default=None)

    def solved(starts: Mapping[float, Solution | None]) -> Iterable[tuple[float, Solution]]:
        tasks = [
            partial(attempt, models[b], start=s, **settings.options) for b, s in starts.items()
        ]
        for index, result in workers.stream(tasks):
            limit = list(starts)[index]
            solution = received(models[limit], tuple(study.model.controls), result)
            yield limit, problem.restated(solution, limit)

    for limit, solution in solved({limit: None for limit in limits if limit not in found}):
        found[limit] = solution
        if progress:
            progress(len(found), len(limits))
    found = with_neighbours(problem, found, settings, workers)
    again = {
        limit: start
        for limit in limits
        if (start := rival(limit)) is not None
        and problem.judged(found[limit], start).status != "optimal"
    }
    found |= {limit: s for limit, s in solved(again) if s.status == "optimal"}
    return {limit: problem.judged(found[limit], rival(limit)) for limit in limits}


def _budget_point(problem: BudgetProblem, limit: float, solution: Solution) -> BudgetPoint:
    if solution.status != "optimal":
        return BudgetPoint(limit, solution)
    study, basis = problem.study, problem.basis
    report = solution.constraints[problem.constraint]
    averted = problem.sign * (problem.idle - solution.objective)
    price = report.shadow_price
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
