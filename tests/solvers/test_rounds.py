"""The search among rounds and members, its verdict when time runs out, and what cannot move it."""

import math
from dataclasses import replace
from itertools import count, product
from pathlib import Path

import numpy as np
import pytest
from small_models import one_state

import ocp
from ocp.analysis.ranking.solving import second_look
from ocp.analysis.rivals import Referee
from ocp.analysis.single.run import attempt
from ocp.numerics.piecewise import Piecewise
from ocp.problem.problem import problem_of
from ocp.problem.strategy import Strategy
from ocp.simulation.replay import replay
from ocp.solvers import optima
from ocp.solvers.search.landscape import Landscape
from ocp.solvers.search.multistart import multistart
from ocp.solvers.search.rounds import MOVES
from ocp.solvers.settings import Settings
from ocp.solvers.task import Task

CORPUS = Path(__file__).parents[2] / "benchmarks" / "corpus"


def strategy_of(model):
    return Strategy.of(problem_of(model.system), model.controls)


def landscape(model):
    return Landscape(strategy_of(model), 0, lambda: False)


def knapsack(values, prices, budget):
    """Two rounds for each district. A round costs its price in full as soon as it is held."""
    pulses = {
        f"round{k}": {
            "at": [1, 2],
            "gain": f"gain + u{k}*({first}*(2 - t) + {second}*(t - 1))",
            "spent": f"spent + {price}*(1 - exp(-40*u{k}))",
        }
        for k, ((first, second), price) in enumerate(zip(values, prices, strict=True))
    }
    return ocp.load(
        {
            "horizon": 3,
            "maximize": "final(gain)",
            "initial": {"gain": 0, "spent": 0},
            "controls": {f"u{k}": {} for k in range(len(prices))},
            "equations": {"gain": "0", "spent": "0"},
            "pulses": pulses,
            "constraints": {"budget": f"final(spent) <= {budget}"},
        }
    )


@pytest.mark.parametrize("seed", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in (1, 2))])
def test_the_best_of_every_choice_of_districts_and_rounds_is_found(seed):
    random = np.random.default_rng(seed)
    prices = random.integers(2, 9, 6)
    values, budget = prices[:, None] * random.uniform(1, 1.5, (6, 2)).round(2), prices.sum() - 3
    held = np.array(list(product((0, 1), repeat=12)))
    best = (held @ values.ravel())[held @ prices.repeat(2) <= budget].max()
    model = knapsack(values, prices, budget + 1e-3)
    basins = multistart(strategy_of(model), [], 40, seed, lambda: False)
    assert -basins.ranked[0].objective == pytest.approx(best, rel=2e-3)


@pytest.mark.parametrize(
    ("name", "best"),
    [
        ("sia-setup-cost", 4.755664006),
        pytest.param("ppr-rounds-cap", 3.815748754, marks=pytest.mark.slow),
    ],
)
def test_the_rounds_worth_their_set_up_cost_are_found(name, best):
    assert ocp.solve(CORPUS / f"{name}.toml", starts=30).objective == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("move", MOVES)
def test_every_move_changes_the_rounds_and_keeps_to_the_bounds(move):
    models = (ocp.load(CORPUS / "sia-setup-cost.toml"), knapsack([(1, 2)] * 3, [1] * 3, 2))
    changes = 0
    for land in map(landscape, models):
        v = 0.8 * (np.arange(len(land.grid.weights)) % 3 == 0)
        moved = land.rounds.moved(v, move, 20)
        assert ((moved >= 0) & (moved <= 1)).all()
        changes += sum(land.rounds.choice(each) != land.rounds.choice(v) for each in moved[:, 0])
    assert changes >= 2


CROSSING = """
    horizon = 4
    minimize = "integral(x^2 + u^2) + final(x)"
    initial.x = 1
    equations.x = "0.3*x*cos(t) - u"
    [controls]
    u = {}
    a = { constant = true, max = 5 }
    b = { constant = true, max = 5 }
    c = {}
    [pulses]
    scale = { at = ["a", "b"], x = "x*(1 - c)" }
    add = { at = [0, 2, 4], x = "sqrt(x^2 + 1)" }
"""


def test_a_batch_with_pulses_in_any_order_agrees_with_the_replay():
    """The dates lie on other pulses, on both ends and past the horizon."""
    land = landscape(ocp.loads(CROSSING))
    dates = [(1, 3), (3, 1), (2, 2), (0, 4), (4.5, 0.7)]
    schedules = [Piecewise.constant(4, [0.2, a, b, 0.3, 0.6]) for a, b in dates]
    v = np.array([land.grid.fit(each) for each in schedules])
    shots = land.shooting.each(land.grid, v, [land.penalty] * len(v))
    expected = [replay(land.shooting.problem, each, 1e-9).objective for each in schedules]
    assert [each.objective for each in shots] == pytest.approx(expected, rel=1e-6)
    together = land.shooting.gradients(shots)[0]
    assert together == pytest.approx(np.array([each.gradient for each in shots]), rel=1e-12)


@pytest.mark.parametrize(("latest", "ordered"), [(5, True), (6, False)])
def test_only_interchangeable_dates_are_put_in_order(latest, ordered):
    land = landscape(ocp.loads(CROSSING.replace("max = 5 }\n    c", f"max = {latest} }}\n    c")))
    (shot,) = land.simulated([land.grid.fit(Piecewise.constant(4, [0.2, 3, 1, 0.3, 0.6]))])
    expected = [0.2, 1, 3, 0.6, 0.3] if ordered else [0.2, 3, 1, 0.3, 0.6]
    assert land.grid.controls(shot.v).first == pytest.approx(expected)


def test_the_work_of_a_gradient_is_in_proportion_to_the_rounds():
    def work(rounds):
        model = ocp.loads(f"""
            horizon = {rounds}
            minimize = "integral(x)"
            initial.x = 1
            controls.c = {{}}
            equations.x = "0.1*(1 - x)"
            pulses.round = {{ every = 1, x = "x*(1 - c)" }}
        """)
        land = landscape(model)
        before = land.work
        assert (land.simulated([0.1 * land.grid.bounds[1]])[0].gradient[:-1] < 0).all()
        return land.work - before

    assert work(400) < 4 * work(100)


WELLS = "final((x^2 - 1)^2 + 0.3*x) + integral(0.05*u^2)"


def test_a_constant_in_the_objective_changes_nothing_in_the_search():
    plain, raised = (
        multistart(strategy_of(one_state(f"{WELLS} + {k}")), [], None, 0, lambda: False)
        for k in (1, 1000)
    )
    assert (raised.starts, len(raised.ranked)) == (plain.starts, len(plain.ranked)) == (40, 2)
    for one, other in zip(plain.ranked, raised.ranked, strict=True):
        assert other.objective - 999 == pytest.approx(one.objective, abs=1e-6)
        assert other.error == pytest.approx(one.error, rel=1e-2)


def test_a_search_that_time_ends_while_it_gains_is_not_optimal(monkeypatch):
    """The clock is a count of the looks at it, and only the search runs short."""
    model, looks = one_state(f"{WELLS} + 1"), count()

    def overdue(task, share=1.0):
        return share == optima.SEARCH_SHARE and next(looks) > 30 * task.settings.time_limit

    monkeypatch.setattr(Task, "overdue", overdue)
    cut = attempt(model, time_limit=1, tol=1e-2)
    assert (cut.status, cut.achieved_tol) == ("inaccurate", None)
    assert cut.evidence.failed_checks == ("search",)
    advised = float(cut.message.removesuffix(".").split("--time-limit ")[1])
    assert attempt(model, time_limit=advised).status == "optimal"


@pytest.mark.parametrize("side", [1, -1])
def test_a_loose_tolerance_does_not_choose_the_poorer_of_two_close_optima(side):
    model = one_state(f"final((x^2 - 1)^2 + {side}*0.002*x) + integral(0.05*u^2) + 1")
    assert side * ocp.solve(model, tol=1e-2, starts=8).control("u")(0.5) < 0


def test_starts_that_stall_on_a_flat_objective_are_not_optima():
    """Early effort breaks even to second order, and loses at the third."""
    model = ocp.loads("""
        horizon = 10
        maximize = "integral(F - 5*u)"
        initial.F = 1
        controls.u = { max = 0.2 }
        equations.F = "u*F - 0.1*F^2"
    """)
    (only,) = ocp.solve(model, starts=16).search.local_optima
    assert only.objective == pytest.approx(10 * math.log(2), rel=1e-8)


def test_a_larger_strategy_that_leaves_a_control_unused_challenges_the_smaller():
    model = ocp.loads(f"""
        horizon = 1
        minimize = "{WELLS} + 1 + integral(5*w)"
        initial.x = 0
        controls = {{ u = {{ min = -2, max = 2 }}, w = {{}} }}
        equations.x = "u - 0.01*w"
    """)
    both = ocp.solve(model, starts=8)
    right = replace(both.trajectory, controls=Piecewise.constant(1, [1.0, 0.0]))
    poor = attempt(model, ["u"], starts=1, start=replace(both, trajectory=right))
    assert poor.objective > both.objective + 0.5
    again = second_look(Referee(Settings(starts=1)), {("u",): poor, ("u", "w"): both})
    assert again["u",].objective == pytest.approx(both.objective, rel=1e-7)


def test_an_infection_that_can_be_held_just_below_its_threshold_starts_from_there():
    """I grows at 2 (1 - u) - 1 for a long time, so that the best effort is near 1/2."""
    model = ocp.loads("""
        horizon = 2000
        minimize = "integral(1e4*I + u^2)"
        initial.I = 1e-4
        controls.u = {}
        equations.I = "(2*(1 - u)*(1 - I) - 1)*I"
    """)
    best = multistart(strategy_of(model), [], None, 0, lambda: False).ranked[0]
    steady = (ocp.simulate(model, Piecewise.constant(2000, [u])) for u in (0.505, 0.51, 0.52, 0.53))
    assert best.objective < 1.01 * min(each.objective for each in steady)
