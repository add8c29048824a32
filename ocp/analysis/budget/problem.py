"""One budget as an optimal-control problem, how its answers compare, and its marginal cost.

For a budget B: minimise burden over all the controls, subject to cost ≤ B and the model's own
constraints. The multiplier of the budget is the slope of the curve.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ocp.analysis.ranking.present import Study
from ocp.analysis.ranking.result import Basis
from ocp.analysis.rivals import Referee, Rival, Solve, solve_each, verified_schedule
from ocp.common.frozen import FrozenMap
from ocp.expr.tree import to_text
from ocp.model.model import Model
from ocp.numerics.piecewise import Piecewise
from ocp.parallel.runner import Progress, Runner
from ocp.problem.answer import Answer, Bound
from ocp.results.solution import Solution
from ocp.verify.tolerances import LOOSEST, Score, Tolerances

# An outcome is minimised with no cost in the objective, which is far worse conditioned than a
# strategy. So budgets get this multiple of the tolerance.
LOOSER = 100
# Spending a whole budget counts as this share of the strategies' largest effect. That leaves a
# binding budget's answer as it is, and makes the answer unique where more money would buy nothing.
REGULARISATION = 1e-5
# A smaller share of the cheapest strategy's cost is lost in that cost's own error.
LEAST_ROOM = 1e-6
# A slope changes, relatively, by up to this many times as much as the budget does.
CURVATURE = 3.0
# Against far tighter solves, a slope's relative error was below the outcome's. This is the margin.
SAFETY = 10.0


class BudgetProblem(Referee):
    """What the budgets of one study share. `constraint` is the name under which each is added."""

    def __init__(self, study: Study, basis: Basis, runner: Runner | None = None) -> None:
        super().__init__(replace(study.settings, tol=min(LOOSER * study.tol, LOOSEST)), runner)
        self.study, self.basis = study, basis
        self.sign = -1 if basis.gain else 1
        self.idle = study.uncontrolled.outcomes[basis.outcome] if study.uncontrolled else math.nan
        self.constraint = "budget"
        while any(each.startswith(self.constraint) for each in study.model.constraints):
            self.constraint = f"overall {self.constraint}"
        ranked = study.ranking.strategies if study.ranking else ()
        self._offset = self.idle if math.isfinite(self.idle) else 0.0
        self._cheapest = study.ranking[study.frontier[0]].cost if study.ranking else 0.0
        # Where every strategy is tied with no control, only the outcome itself gives a scale.
        effects = [abs(each.effect) for each in ranked if each.dominance != "tied"]
        self._regularisation = REGULARISATION * (max(effects, default=0.0) or abs(self._offset))

    def solved(
        self,
        starts: Mapping[float, Sequence[Piecewise]],
        local: bool = False,
        progress: Progress | None = None,
    ) -> dict[float, Solution]:
        """Each budget's solution, from its `starts` and, unless `local`, from a search."""
        used, settings = self.study.model.select_controls(None), self.settings
        solves = {
            limit: Solve(
                settings.local(given) if local else settings, self.posed(limit), used, given
            )
            for limit, given in starts.items()
        }
        solutions = solve_each(self.runner, solves, progress)
        return {limit: self.restated(each, limit) for limit, each in solutions.items()}

    def solved_from(
        self, answers: object, starts: Mapping[Any, Sequence[Piecewise]], local: bool
    ) -> dict[Any, Solution]:
        return self.solved(starts, local)

    def stated(self, limit: float) -> Model:
        """The model with the outcome as its objective, and the cost limited."""
        return self._model("{outcome}", f"{{cost}} <= {limit!r}", {})

    def posed(self, limit: float) -> Model:
        """What the solver is given: the stated problem with a small price on spending.

        The uncontrolled outcome is added as a constant, so that an outcome near zero is judged on
        its scale. What every strategy spends is taken off the cost and the limit, so that the rest
        is judged on its own. These numbers are parameters, so that all budgets compile as one.
        """
        name = "budget"
        while f"{name}_" in str(self.study.model.to_dict()):
            name += "_"
        fixed, spent = self._fixed(limit), f"(({{cost}}) - {name}_fixed)"
        values = {"limit": limit - fixed, "fixed": fixed, "price": self.sign * self._price(limit)}
        posed = self._model(
            f"({{outcome}}) + ({self._offset!r}) + {name}_price*{spent}",
            f"{spent} <= {name}_limit",
            {f"{name}_{role}": value for role, value in values.items()},
        )
        # A message about the constraint quotes its text.
        written = replace(
            posed.constraints[self.constraint], text=f"{self.basis.cost} <= {limit:.10g}"
        )
        return replace(
            posed, constraints=FrozenMap({**posed.constraints, self.constraint: written})
        )

    def restated(self, solution: Solution, limit: float) -> Solution:
        """A solution of the posed problem as one of the stated problem."""
        solution = replace(solution, model=self.stated(limit))
        if not solution.outcomes:
            return solution
        outcome, price = self.basis.outcome, self._price(limit)
        value, reports = solution.outcomes[outcome], dict(solution.constraints)
        own = reports[self.constraint]
        if own.binding:
            reports[self.constraint] = replace(
                own, shadow_price=own.shadow_price - self.sign * price
            )
        # The money left unspent would have bought less than its price.
        unbought = price * max(own.slack, 0.0)
        solved = solution.error_estimate * abs(solution.objective)
        error = float(np.maximum(solved, solution.outcome_errors.get(outcome, 0.0))) + unbought
        # These lose the constant, and the price on what this answer spends.
        added, search = solution.objective - value, solution.search
        optima = tuple(
            replace(each, objective=each.objective - added) for each in search.local_optima
        )
        history = [
            replace(r, objective=r.objective - added, best=r.best - added) for r in solution.history
        ]
        bound = solution.bound
        if bound:  # a plan within the budget pays the price on at most all of its room
            least = bound.value - self._offset - self.sign * price * self.room(limit)
            bound = Bound(least, abs(value - least) / (abs(value) or 1.0))
        return replace(
            solution,
            bound=bound,
            search=replace(search, local_optima=optima),
            history=tuple(history),
            objective=value,
            error_estimate=error / (abs(value) or 1.0),
            outcome_errors={**solution.outcome_errors, outcome: error},
            continuous_objective=solution.continuous_objective - added,
            constraints=reports,
        )

    def harm(self, solution: Answer) -> float:
        """The outcome, signed so that less is better."""
        return self.sign * solution.outcomes[self.basis.outcome]

    def counts(self, answer: Answer) -> bool:
        """Whether it is optimal. A budget's tolerance is loose already, so no looser will do."""
        return answer.status == "optimal"

    def score(self, answer: Answer) -> Score:
        """The harm, with an error for the tolerances and for the price on spending."""
        size = max(abs(self._offset), abs(self.harm(answer)))
        return Score(self.harm(answer), 2 * self.settings.tol * size + self._regularisation / 2)

    def differ(self, one: Solution, other: Solution) -> bool:
        """Whether either has the better outcome by more than their errors."""
        return self.score(one).beats(self.score(other)) or self.score(other).beats(self.score(one))

    def rival(self, plan: Solution) -> Rival:
        """An optimal strategy or budget, as a rival to the budgets that afford it."""
        cost, outcome = plan.outcomes[self.basis.cost], plan.outcomes[self.basis.outcome]
        name = f"a schedule that costs {cost:.10g}"
        return Rival(name, verified_schedule(plan), outcome, self.score(plan).error)

    def room(self, limit: float) -> float:
        """The money that the budget leaves to choice, beyond the cheapest strategy's cost."""
        return abs(limit - self._fixed(limit))

    def own_limits(self, solution: Solution) -> tuple[str, ...]:
        """The names of the model's own constraints that bind."""
        reports = solution.constraints.items()
        return tuple(name for name, each in reports if each.binding and name != self.constraint)

    def _fixed(self, limit: float) -> float:
        """The cheapest strategy's cost, if the budget leaves a clear amount beyond that."""
        return self._cheapest if limit - self._cheapest > LEAST_ROOM * abs(self._cheapest) else 0.0

    def _price(self, limit: float) -> float:
        return self._regularisation / room if (room := self.room(limit)) else 0.0

    def _model(self, objective: str, constraint: str, parameters: dict[str, float]) -> Model:
        model, basis = self.study.model, self.basis
        outcome, cost = (to_text(model.outcomes[name]) for name in (basis.outcome, basis.cost))
        sense = "maximize" if basis.gain else "minimize"
        return model.with_entries(
            {
                sense: objective.format(outcome=outcome, cost=cost),
                "constraints": {self.constraint: constraint.format(cost=cost)},
                "parameters": parameters,
            }
        )


def with_own_slopes(
    problem: BudgetProblem, solutions: Mapping[float, Solution]
) -> dict[float, Solution]:
    """`solutions`, with the shadow prices of a slightly smaller budget wherever those differ.

    Where one of the model's own limits binds at the same total, the two share their multiplier in
    any proportion, and the curve has a kink. Just below it the budget binds alone.
    """
    lower = {
        limit: limit - _step(problem) * problem.room(limit)
        for limit, each in solutions.items()
        if _may_share(problem, each)
    }
    plans = {less: solutions[limit].trajectory for limit, less in lower.items()}
    smaller = problem.solved({b: [each.controls] for b, each in plans.items() if each}, local=True)
    repriced = dict(solutions)
    for limit, less in lower.items():
        own, below = solutions[limit], smaller[less]
        prices = {
            name: below.constraints[name].shadow_price if below.status == "optimal" else math.nan
            for name in own.constraints
        }
        slope = own.constraints[problem.constraint].shadow_price
        if not math.isclose(slope, prices[problem.constraint], rel_tol=CURVATURE * _step(problem)):
            reports = {n: replace(r, shadow_price=prices[n]) for n, r in own.constraints.items()}
            repriced[limit] = replace(own, constraints=reports)
    return repriced


def slope_error(problem: BudgetProblem, limit: float, solution: Solution) -> float:
    """The relative error of the budget's shadow price.

    It follows the outcome's error, as a share of what the whole budget would buy at this price.
    """
    worth = abs(solution.constraints[problem.constraint].shadow_price) * problem.room(limit)
    if not worth > 0:
        return math.nan
    own = SAFETY * solution.outcome_errors[problem.basis.outcome] / worth
    return own + CURVATURE * _step(problem) * _may_share(problem, solution)


def _step(problem: BudgetProblem) -> float:
    """The share by which a budget is lowered: beyond the tolerance on constraints."""
    return 2 * Tolerances(problem.settings.tol).constraints


def _may_share(problem: BudgetProblem, solution: Solution) -> bool:
    """Whether the budget binds together with a limit on a total, which has no times `active`."""
    reports = solution.constraints
    return (
        solution.status == "optimal"
        and reports[problem.constraint].binding
        and any(not reports[name].active for name in problem.own_limits(solution))
    )
