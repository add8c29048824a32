"""Budgets beside the model's own limits, and beside strategies that could follow their plans."""

import math
from dataclasses import replace

import pytest

import ocp
from ocp.analysis.budget.findings import budget_table, findings
from ocp.analysis.budget.run import budget_curve
from ocp.analysis.ranking.result import Basis
from ocp.analysis.ranking.run import solve_study
from ocp.parallel.runner import Runner
from ocp.solvers.settings import Settings
from ocp.solvers.solve import optimum

# A budget B averts 5 √(2B), at a marginal cost of √(2B)/5. The model's own funds stop that at 8.
FUNDED = """
horizon = 1
minimize = "final(x)"
initial = { x = 100 }
controls = { u = { max = 6 }, v = { max = 8 } }
equations = { x = "-3*u - 4*v" }
constraints = { funds = "integral(u^2 + v^2)/2 <= 8" }
outcomes = { cost = "integral(u^2 + v^2)/2", burden = "final(x)" }
strategies = { all = ["u", "v"] }
"""


@pytest.mark.parametrize(
    "funds", ["integral(u^2 + v^2)/2 <= 8", "integral(50*u^2 + 50*v^2) <= 800"]
)
def test_a_budget_equal_to_the_models_own_has_one_marginal_cost(funds):
    model = ocp.loads(FUNDED).with_entries({"constraints": {"funds": funds}})
    curve = ocp.budget(model, budgets=[2, 8, 10], jobs=1, starts=1)
    below, equal, above = curve.budgets  # the strategy's own cost is no further budget
    for each in (below, equal):
        assert abs(each.icer - math.sqrt(2 * each.budget) / 5) <= each.icer_error < 2e-3
    assert math.isnan(above.icer)
    assert [each.limits for each in curve.budgets] == [(), ("funds",), ("funds",)]
    assert [row[-1] for row in budget_table(curve).printed().rows] == ["", "funds", "funds"]
    assert 'buys nothing. The model\'s own limit "funds" binds.' in " ".join(findings(curve))


def narrowed(system, most):
    return replace(
        system, controls={**system.controls, "v": replace(system.controls["v"], max=most)}
    )


def curve_by(solver, model, budgets, **options):
    study = solve_study(
        model, Runner(), Settings(solver=solver, **options), Basis("cost", "burden")
    )
    return budget_curve(study, budgets, Runner())


def test_a_strategy_takes_up_the_better_plan_of_a_budget():
    def stuck(settings, system, used, given):
        free = given or "budget_limit" in system.parameters
        return optimum(settings, system if free else narrowed(system, 1), used, given)

    curve = curve_by(stuck, ocp.loads(FUNDED), [2.0], starts=1)
    assert curve.verified
    assert curve.study["all"].objective == pytest.approx(80)
    assert (curve.strategies[0].burden, curve.strategies[0].forgone) == (pytest.approx(80), 0)


@pytest.mark.parametrize("cost", ["1e6 + integral(u^2 + v^2)/2", "integral(2e6 + u^2 + v^2)/2"])
def test_a_fixed_cost_changes_nothing_but_the_total(cost):
    model = ocp.loads(FUNDED).with_entries({"outcomes": {"cost": cost}})
    bought = ocp.budget(model, budgets=[1e6 + 2], jobs=1, starts=1).budgets[0]
    assert (bought.burden, bought.icer) == pytest.approx((90, 0.4), rel=1e-4)


def test_a_strategy_that_stays_worse_than_the_plan_of_a_budget_is_not_optimal():
    def stuck(settings, system, used, given):
        free = "budget_limit" in system.parameters
        return optimum(settings, system if free else narrowed(system, 1), used, given)

    curve = curve_by(stuck, ocp.loads(FUNDED), [7.0], starts=1)
    assert (curve.study["all"].status, curve.verified) == ("inaccurate", False)
    assert "the schedule of a budget" in curve.study["all"].solution.message


def test_a_budget_takes_up_the_better_plan_of_its_neighbour():
    # The poor answer at 2 is beaten by no schedule that this budget can afford.
    def stuck(settings, system, used, given):
        poor = system.parameters.get("budget_limit") == 2 and not given
        local = replace(settings, starts=1)
        return optimum(local, narrowed(system, 0.1) if poor else system, used, given)

    model = ocp.loads(FUNDED).with_entries({"controls": {"u": {"constant": True}}})
    assert curve_by(stuck, model, [2.0]).budgets[0].burden == pytest.approx(90)
