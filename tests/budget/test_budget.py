import csv
import math
from dataclasses import replace

import numpy as np
import pytest

import ocp
from ocp.analysis.budget.problem import BudgetProblem
from ocp.analysis.budget.run import budget_curve
from ocp.analysis.ranking.result import Basis
from ocp.analysis.ranking.run import solve_study
from ocp.parallel.runner import Runner
from ocp.problem.compiled import compile_system
from ocp.solvers.settings import Settings
from ocp.solvers.solve import optimum

# By Cauchy and Schwarz, a budget B averts at most 5 √(2B), until the bounds are met.
LEVERS = """
title = "<script>alert(1)</script> $x^$"
horizon = 1
minimize = "final(x) + integral(u^2 + v^2)/2"
[initial]
x = 100
[controls]
u = { max = 6 }
v = { max = 8 }
[equations]
x = "-3*u - 4*v"
[outcomes]
cost = "integral(u^2 + v^2)/2"
burden = "final(x)"
health = "-final(x)"
"""
ALONE = {"strategies": {"u": ["u"]}}


@pytest.fixture(scope="module")
def levers():
    return ocp.loads(LEVERS)


@pytest.fixture(scope="module")
def curve(levers):
    return ocp.budget(levers, points=2, jobs=1)


def test_the_curve_and_its_slope_follow_the_closed_form(curve):
    assert curve.verified
    assert len(curve.budgets) == 5
    for each in curve.budgets:
        root = math.sqrt(2 * each.budget)
        assert (each.burden, each.averted) == pytest.approx((100 - 5 * root, 5 * root), rel=1e-6)
        assert (each.shadow_price, each.icer) == pytest.approx((-5 / root, root / 5), rel=1e-4)
        assert abs(each.icer - root / 5) <= each.icer_error
        assert each.binding


def test_what_each_strategy_leaves_on_the_table(curve):
    # u alone averts 9 at a cost of 4.5, which could avert 15. Both together are the optimum.
    assert [each.name for each in curve.strategies] == ["u", "v", "u+v"]
    assert [each.forgone for each in curve.strategies] == [pytest.approx(6), pytest.approx(4), 0]


def test_all_budgets_share_one_compilation(curve):
    problem = BudgetProblem(curve.study, curve.basis)
    assert compile_system(problem.posed(1.0).system) is compile_system(problem.posed(2.0).system)


@pytest.mark.slow
def test_results_do_not_depend_on_the_workers(curve, levers):
    other = ocp.budget(levers, points=2, jobs=2)
    assert other.strategies == curve.strategies
    assert [each.burden for each in other.budgets] == [each.burden for each in curve.budgets]


def test_a_gain_is_maximised_and_a_large_budget_is_slack(levers):
    curve = ocp.budget(levers.with_entries(ALONE), budgets=[80, 2], gain="health", jobs=1)
    small, large = curve.budgets[0], curve.budgets[-1]
    assert (small.burden, small.shadow_price) == pytest.approx((-90, 2.5), rel=1e-5)
    assert (large.cost, large.averted) == pytest.approx((50, 50), rel=1e-5)
    assert (large.binding, large.shadow_price) == (False, 0)
    assert curve.strategies[0].forgone == pytest.approx(6)


def test_a_budget_of_nothing_buys_nothing_and_has_no_price(levers):
    empty = ocp.budget(levers.with_entries(ALONE), budgets=[0], jobs=1).budgets[0]
    assert (empty.status, empty.burden, empty.averted) == ("optimal", pytest.approx(100), 0)
    assert math.isnan(empty.shadow_price)


def test_the_models_own_budget_is_kept(levers):
    model = levers.with_entries(ALONE | {"constraints": {"budget": "integral(v) <= 2"}})
    last = ocp.budget(model, budgets=[10], jobs=1).budgets[-1]
    assert last.burden == pytest.approx(100 - 3 * 4 - 4 * 2, rel=1e-6)
    assert last.shadow_price == pytest.approx(-3 / 4, rel=1e-4)


def test_a_budget_that_cannot_be_met_is_infeasible(levers):
    model = levers.with_entries(
        ALONE | {"constraints": {"goal": "final(x) <= 90"}}
    )  # which costs 2
    curve = ocp.budget(model, budgets=[1, 3], jobs=1)
    assert [each.status for each in curve.budgets[:2]] == ["infeasible", "optimal"]
    assert curve.verified


def test_a_poor_local_optimum_is_neither_called_nor_drawn_as_solved(levers, tmp_path):
    def stuck(settings, system, used, given):
        if system.parameters.get("budget_limit") == 10:
            narrow = {**system.controls, "v": replace(system.controls["v"], max=0.1)}
            system = replace(system, controls=narrow)
        return optimum(settings, system, used, given)

    study = solve_study(levers, Runner(), Settings(solver=stuck), Basis("cost", "burden"))
    curve = budget_curve(study, [10.0], Runner())
    assert [each.status for each in curve.budgets] == ["optimal"] * 2 + ["inaccurate", "optimal"]
    assert not curve.verified
    lines = {line.get_label(): line for line in curve.plot().axes[0].lines}
    assert np.isnan(lines["least for the budget"].get_ydata()).tolist() == [0, 0, 1, 0]
    assert list(lines["budget not verified"].get_xdata()) == [10]
    page = curve.save(tmp_path, jobs=1).read_text()
    assert "Not verified, and not drawn as solved: the budget 10." in page
    assert page.count("data:image/png") == 3
    assert "<script" not in page
    row = list(csv.DictReader((tmp_path / "budgets.csv").open()))[2]
    assert (row["status"], row["burden"], row["shadow_price"]) == ("inaccurate", "", "")
    assert len(list((tmp_path / "budgets").iterdir())) == 3
    assert "Not verified" in curve._repr_html_()


@pytest.mark.slow
def test_shadow_prices_are_the_slope_on_a_published_model():
    model = ocp.load("seir-sei").with_entries({"strategies": {"nets": ["u1"]}})
    curve = ocp.budget(model, budgets=[1990, 2000, 2010], jobs=1)
    low, middle, high, _ = curve.budgets
    assert middle.shadow_price == pytest.approx((high.burden - low.burden) / 20, rel=1e-3)
    replayed = ocp.simulate(model, middle.solution.trajectory.controls).outcomes
    assert replayed == pytest.approx({"cost": 2000, "burden": middle.burden}, rel=1e-6)


@pytest.fixture
def budget(cli, tmp_path):
    (tmp_path / "levers.toml").write_text(LEVERS)
    return lambda options, status=0: cli(f"budget levers.toml --jobs 1 {options}", status)


def test_the_command(budget, tmp_path):
    with (tmp_path / "levers.toml").open("a") as file:
        file.write('[strategies]\nu = ["u"]')
    found = budget("--budget 2 --json")[0]
    assert found["budgets"][0]["burden"] == pytest.approx(90)
    assert found["strategies"][0]["forgone"] == pytest.approx(6)
    assert "60%" in budget("--points 1 --no-report")[0]  # u averts 9 of 15
    assert [path.name for path in tmp_path.iterdir()] == ["levers.toml"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--budget nan", "finite number"),
        ("--points 0", "from 1 to"),
        ("--burden cost", "both the cost and the outcome"),
        ("--gain helth", 'Did you mean "health"'),
    ],
)
def test_bad_options_are_refused(budget, options, message):
    assert message in budget(options, 2)[1]


def test_errors_and_models_are_those_of_the_plain_burden(levers):
    # A budget B leaves 100 exp(-√(2B)). The last is more than is worth spending.
    model = levers.with_entries(
        ALONE | {"equations": {"x": "-u*x"}, "controls": {"u": {"max": 50}}}
    )
    for each in ocp.budget(model, budgets=[20, 60, 200], jobs=1).budgets:
        solution, exact = each.solution, 100 * math.exp(-math.sqrt(2 * each.budget))
        assert abs(each.burden - exact) <= solution.error_estimate * solution.objective
        assert abs(each.burden - exact) <= solution.outcome_errors["burden"]
        replayed = ocp.simulate(solution.model, solution.trajectory.controls)
        assert replayed.objective == pytest.approx(solution.objective, abs=1e-5)


def test_the_continuous_optimum_of_held_controls_is_a_burden(levers):
    held = {"equations": {"x": "-u*t"}, "controls": {"u": {"step": 0.5}}}
    found = ocp.budget(levers.with_entries(ALONE | held), budgets=[2], jobs=1).budgets[-1]
    assert found.burden == pytest.approx(100 - math.sqrt(1.25))
    assert found.solution.continuous_objective == pytest.approx(100 - math.sqrt(4 / 3))


def test_a_small_effect_on_a_large_burden_is_still_bought(levers):
    model = levers.with_entries(ALONE).with_values(x=1e6)
    found = ocp.budget(model, budgets=[2], jobs=1).budgets[0]
    assert (found.cost, found.averted, found.shadow_price) == pytest.approx((2, 10, -2.5), rel=1e-2)
    assert abs(found.icer - 0.4) <= found.icer_error


def test_savings_are_spent_when_the_budget_is_next_to_nothing(levers):
    saving = {"equations": {"x": "-u"}, "outcomes": {"cost": "integral(u^2/2 - u)"}}
    found = ocp.budget(levers.with_entries(ALONE | saving), budgets=[1e-9], jobs=1).budgets[-1]
    assert (found.status, found.burden) == ("optimal", pytest.approx(98))


def test_money_that_buys_nothing_is_unspent_even_if_no_strategy_acts(levers):
    idle = {"minimize": "integral(u^2 + v^2)", "equations": {"x": "-4*u*(x - 99)"}}
    found = ocp.budget(levers.with_entries(ALONE | idle), budgets=[40], jobs=1).budgets[-1]
    assert (found.status, found.averted) == ("optimal", pytest.approx(1, rel=1e-3))
    assert found.cost < 4
