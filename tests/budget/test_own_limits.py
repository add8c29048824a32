"""Budgets beside the model's own limits, and beside strategies that could follow their plans."""

import math
from dataclasses import replace

import pytest

import ocp
from ocp.analysis.budget import run
from ocp.analysis.budget.findings import budget_table, findings
from ocp.analysis.ranking import solving
from ocp.analysis.single.run import attempt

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
    assert [row[-2] for row in budget_table(curve).rows] == ["", "funds", "funds"]
    assert 'buys nothing. The model\'s own limit "funds" binds.' in " ".join(findings(curve))


def test_a_strategy_takes_up_the_better_plan_of_a_budget(monkeypatch):
    def stuck(model, controls, **options):
        narrow = model.with_entries({"controls": {"v": {"max": 1}}})
        return replace(ocp.solve(narrow, controls, starts=1) if controls else idle, model=model)

    model = ocp.loads(FUNDED)
    idle = ocp.solve(model, [])
    monkeypatch.setattr(solving, "attempt", stuck)
    curve = ocp.budget(model, budgets=[2], jobs=1, starts=1)
    assert curve.verified
    assert curve.study["all"].objective == pytest.approx(80)
    assert (curve.strategies[0].burden, curve.strategies[0].forgone) == (pytest.approx(80), 0)


@pytest.mark.parametrize("cost", ["1e6 + integral(u^2 + v^2)/2", "integral(2e6 + u^2 + v^2)/2"])
def test_a_fixed_cost_changes_nothing_but_the_total(cost):
    model = ocp.loads(FUNDED).with_entries({"outcomes": {"cost": cost}})
    bought = ocp.budget(model, budgets=[1e6 + 2], jobs=1, starts=1).budgets[0]
    assert (bought.burden, bought.icer) == pytest.approx((90, 0.4), rel=1e-4)


def test_a_budget_takes_up_the_better_plan_of_its_neighbour(monkeypatch):
    # The poor answer at 2 is beaten by no schedule that this budget can afford.
    def stuck(model, **options):
        narrow = {"controls": {"v": {"max": 0.1}}} if model.parameters["budget_limit"] == 2 else {}
        if options["starts"] == 1:  # from a neighbour's plan
            return attempt(model, **options)
        return replace(ocp.solve(model.with_entries(narrow), starts=1), model=model)

    monkeypatch.setattr(run, "attempt", stuck)
    model = ocp.loads(FUNDED).with_entries({"controls": {"u": {"constant": True}}})
    assert ocp.budget(model, budgets=[2], jobs=1).budgets[0].burden == pytest.approx(90)
