"""The search among whole numbers, on problems with too many plans to list."""

import math

import numpy as np
import pytest
from pytest import approx

import ocp
from benchmarks.whole import BEST_FISHING, fishing, run_generated

# x(20) is the integral of w sin(t), so each period's worth has a closed form.
WAVE = {
    "horizon": 20,
    "maximize": "final(x)",
    "initial": {"x": 100},
    "equations": {"x": "w*sin(t)"},
}
WORTH = -np.diff(np.cos(np.arange(21)))


def wave(entries=(), **keys):
    return ocp.load(WAVE | {"controls": {"w": {"values": [0, 1], **keys}}} | dict(entries))


@pytest.mark.parametrize(
    ("rules", "best"),
    [
        pytest.param(*case, marks=[pytest.mark.slow] * (k != 1))
        for k, case in enumerate(BEST_FISHING)
    ],
    ids=str,
)
def test_fishing(rules, best):
    answer = ocp.solve(model := fishing(rules))
    assert answer.objective == approx(best, abs=1e-7)
    assert ocp.simulate(model, answer).objective == approx(best, abs=1e-7)
    assert (answer.bound is None) == ("no proof" in answer.message)


@pytest.mark.slow
@pytest.mark.parametrize("search", [False, True])
def test_generated_programmes_agree_with_an_enumeration(search):
    assert run_generated(1, range(7, 10), search) == 0


def test_a_budget_buys_the_best_periods():
    answer = ocp.solve(wave({"constraints": {"days": "integral(w) <= 5"}}, step=1))
    assert answer.objective == approx(100 + np.sort(WORTH)[-5:].sum())
    assert answer.bound is None
    assert math.isnan(answer.constraints["days"].shadow_price)


def test_money_left_over_is_not_said_to_buy_nothing():
    outcomes = {"cost": "integral(w)", "burden": "200 - final(x)"}
    model = wave({"horizon": 3, "outcomes": outcomes}, step=1)
    point = ocp.budget(model, budgets=[1.5], jobs=1).budgets[0]
    assert (point.cost, point.averted) == approx((1, WORTH[1]))
    assert math.isnan(point.shadow_price)


def test_a_peak_is_lowered():
    entries = {"equations": {"x": "1 - w"}, "maximize": "-peak(x) - integral(w*t)/7"}
    # A day of w lowers the peak by 1, and costs less than that in the first seven days.
    assert ocp.solve(wave(entries, step=1)).objective == approx(-113 - 3.5)


def test_each_round_is_held_only_if_it_is_worth_its_fixed_cost():
    """Round k gains a cover - cover²/2 - 1/2, which at best is (a² - 1)/2, for a = 2 sin(k)."""
    model = ocp.load(
        WAVE
        | {
            "horizon": 10,
            "controls": {"go": {"values": [0, 1]}, "cover": {"max": 2}},
            "equations": {"x": 0},
            "pulses": {"p": {"every": 1, "x": "x + go*(2*sin(t)*cover - 0.5) - cover^2/2"}},
        }
    )
    gains = np.maximum(np.maximum(2 * np.sin(np.arange(10)), 0) ** 2 - 1, 0) / 2
    answer = ocp.solve(model)
    assert answer.objective == approx(100 + gains.sum())
    assert answer.decisions["go"] == list(gains > 0)


@pytest.mark.parametrize(
    ("keys", "gain", "switches"),
    [
        ({"max_switches": 3}, 3 - math.cos(8), [math.pi, 2 * math.pi]),
        ({"max_switches": 2, "min_duration": 4}, 1 - math.cos(4), [4]),
        ({"max_switches": 2, "values": [1, 2], "off": 0}, 3 - math.cos(8), [math.pi]),
    ],
)
def test_switches_move_to_their_best_times(keys, gain, switches):
    answer = ocp.solve(model := wave({"horizon": 8}, **keys), starts=1)
    assert ocp.simulate(model, answer).objective == approx(100 + gain)
    assert answer.switches["w"] == approx(switches, abs=1e-3)


def test_limits_that_no_plan_meets_are_named():
    limits = {"days": "integral(w) <= 2", "goal": "final(x) >= 103"}
    with pytest.raises(ocp.SolveError, match=r'"goal" .* cannot be met') as error:
        ocp.solve(wave({"constraints": limits}, step=1))
    assert error.value.solution.status == "infeasible"


def test_a_search_that_time_cuts_short_is_not_optimal():
    with pytest.raises(ocp.SolveError, match="time limit"):
        ocp.solve(wave(step=0.5), time_limit=1e-3)


@pytest.mark.parametrize(
    ("model", "keywords", "words"),
    [
        (wave(step=0.001), {}, "20,000 whole numbers"),
        (wave({"horizon": {"min": 1, "max": 9}}, step=1), {}, "fix the horizon"),
        (wave(step=0.5), {"mesh": 10}, "list of values"),
        (wave(step=0.5), {"method": "sweep"}, "list of values"),
    ],
)
def test_what_the_search_cannot_do_is_refused(model, keywords, words):
    with pytest.raises(ocp.InputError, match=words):
        ocp.solve(model, **keywords)
