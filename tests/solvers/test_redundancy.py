"""Neither a constraint that restricts nothing, nor a constant, changes an answer."""

from functools import cache

import numpy as np
import pytest
from small_models import one_control

import ocp
from ocp.passes.redundant import redundant

TIMES = np.linspace(0, 60, 121)
COST = "integral(5*I + v^2)"


def sir(objective=COST, **constraints):
    document = {
        "horizon": 60,
        "minimize": objective,
        "initial": {"S": 0.97, "I": 0.03, "R": 0},
        "controls": {"v": {"max": 0.2}},
        "equations": {"S": "-0.4*S*I - v*S", "I": "0.4*S*I - 0.15*I", "R": "0.15*I + v*S"},
        "outcomes": {"doses": "integral(v*S)"},
    }
    return ocp.load(document | {"constraints": constraints})


@cache
def solved(objective=COST, **constraints):
    return ocp.solve(sir(objective, **constraints), starts=1)


def assert_same_policy(one, other):
    assert one.control("v")(TIMES) == pytest.approx(other.control("v")(TIMES), abs=2e-4)
    assert one.outcomes["doses"] == pytest.approx(other.outcomes["doses"], rel=1e-5)


@pytest.mark.parametrize(
    "text",
    [
        "S + I + R <= 1",
        "S + I + R == 1",
        "final(S + I + R) == 1",
        "peak(S + I + R) <= 1",
        "R >= 0",
        "v <= 0.2",
        "integral(v) <= 12",
    ],
)
def test_a_constraint_that_always_holds(text):
    found = solved(always=text)
    assert found.objective == pytest.approx(solved().objective, rel=1e-8)
    assert_same_policy(found, solved())
    report = found.constraints["always"]
    assert (report.satisfied, report.shadow_price) == (True, 0)


@pytest.mark.parametrize(
    ("text", "again"),
    [
        ("integral(v) <= 1", "2 >= 2*integral(v)"),
        ("integral(v) == 1", "integral(v) >= 1"),
        ("v*S <= 0.1", "v*S/(S + I + R) <= 0.1"),
        ("v <= 0.1", "1 - 2*v >= 0.8"),
    ],
)
def test_a_constraint_that_repeats_another(text, again):
    alone, both = solved(limit=text), solved(limit=text, again=again)
    assert both.objective == pytest.approx(alone.objective, rel=1e-8)
    assert both.constraints["limit"] == alone.constraints["limit"]
    assert (both.constraints["again"].satisfied, both.constraints["again"].binding) == (True, True)


def test_the_tighter_of_two_limits_is_kept():
    model = sir(loose="integral(v) <= 2", tight="integral(v) <= 1", other="integral(v) >= 0.5")
    assert redundant(model.system, model.select_controls(None)) == {"loose"}


def test_a_constraint_that_only_the_optimum_breaks_is_put_back():
    """It forbids 0.4999 < ∫ u < 0.5001, and the best u is 0.50005 without it."""
    band = {"band": "(integral(u) - 0.5)^2 >= 1e-8"}
    model = one_control("integral((u - 0.50005)^2) + final(x)", "0", constraints=band)
    assert redundant(model.system, model.select_controls(None)) == {"band"}
    assert ocp.solve(model).control("u")(0.3) == pytest.approx(0.5001, abs=1e-6)


@pytest.mark.parametrize(
    ("objective", "constant"), [(f"{COST} + 1e5", 1e5), ("integral(5*I + v^2 + 100)", 6000)]
)
def test_a_constant_in_the_objective(objective, constant):
    found = solved(objective)
    assert found.objective - constant == pytest.approx(solved().objective, rel=1e-8)
    assert_same_policy(found, solved())


@pytest.mark.parametrize(
    ("plain", "offset"),
    [
        ("integral(v^2) <= 0.1", "integral(v^2) + 1000 <= 1000.1"),
        ("integral(v^2) <= 0.1", "integral(v^2 + 10) <= 600.1"),
        ("v*S <= 0.1", "v*S + 1000 <= 1000.1"),
    ],
)
def test_a_constant_in_a_constraint(plain, offset):
    one, other = solved(limit=plain), solved(limit=offset)
    assert other.objective == pytest.approx(one.objective, rel=2e-8)
    prices = (each.constraints["limit"].shadow_price for each in (one, other))
    assert next(prices) == pytest.approx(next(prices), rel=1e-3)
