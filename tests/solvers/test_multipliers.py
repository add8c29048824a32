"""Costates and path multipliers, as users read and draw them."""

import math

import numpy as np
import pytest
from small_models import REGULATOR

import ocp

BASE = ocp.loads(REGULATOR)
# Until it meets the floor at time τ, x = 0.8 cosh(τ − t). From then on, λ' = −2x − μ is 0.
FLOOR = BASE.with_entries({"constraints": {"far": "x <= 50", "floor": "x >= 0.8"}})
MEETS = math.acosh(1 / 0.8)


@pytest.fixture(scope="module")
def floored():
    return ocp.solve(FLOOR, tol=1e-6, starts=1)


def test_a_state_constraint(floored):
    mu, on_arc = floored.multiplier("floor"), np.linspace(0.8, 1, 30)
    assert mu(on_arc) == pytest.approx(-1.6, rel=1e-2)
    assert mu(np.linspace(0, 0.6, 30)) == pytest.approx(0, abs=1e-4)
    assert floored.costate("x")(0.2) == pytest.approx(1.6 * math.sinh(MEETS - 0.2), rel=1e-3)
    assert floored.costate("x")(np.linspace(0.75, 1, 200)) == pytest.approx(0, abs=1e-3)
    price = floored.constraints["floor"].shadow_price
    assert -mu(np.linspace(0, 1, 20001)).mean() == pytest.approx(price, rel=1e-3)
    assert price == pytest.approx(1.6 * (1 - MEETS), rel=1e-3)
    assert not floored.multiplier("far")(on_arc).any()


def test_a_point_mass_is_a_jump_of_the_costate():
    """x(1) ≥ 3 is the only value that binds, so u = 2, λ = −4, and μ has the mass −4 at t = 1."""
    model = BASE.with_entries({"minimize": "integral(u^2)", "constraints": {"end": "x >= 3*t"}})
    solution, times = ocp.solve(model, mesh=20, starts=1), np.linspace(0, 0.9, 50)
    assert solution.costate("x")(times) == pytest.approx(-4, rel=1e-5)
    assert solution.multiplier("end")(times) == pytest.approx(0, abs=1e-4)
    assert solution.multiplier("end")(np.linspace(0, 1, 20001)).mean() == pytest.approx(
        -4, rel=1e-2
    )


@pytest.mark.parametrize(
    ("objective", "limit", "factor"),
    [
        ({"minimize": "integral((u - 20)^2)"}, "u <= t", 1),
        ({"minimize": "integral((u - 20)^2)"}, "t >= u", -1),
        ({"minimize": "1000*integral((u - 20)^2)"}, "50*u <= 50*t", 20),
        ({"maximize": "-integral((u - 20)^2)"}, "u <= t", -1),
    ],
)
def test_signs_and_units(objective, limit, factor):
    """H = (u − 20)² + μ (u − t) is stationary at u = t."""
    model = BASE.with_entries({"horizon": 10, **objective, "constraints": {"cap": limit}})
    times = np.linspace(1, 9, 23)
    mu = ocp.solve(model, mesh=20, starts=1).multiplier("cap")(times)
    assert mu == pytest.approx(factor * 2 * (20 - times), rel=1e-4)


def test_figures_draw_what_the_functions_give(floored):
    panels = floored.plot(["costate_x", "multiplier_floor"]).axes
    for panel, curve in zip(
        panels, (floored.costate("x"), floored.multiplier("floor")), strict=True
    ):
        times, values = panel.lines[0].get_data()
        np.testing.assert_allclose(values, curve(times))


def test_a_familys_name_draws_the_costates_of_its_members():
    model = ocp.load(
        {
            "horizon": 1,
            "minimize": "integral(x[a] + x[b] + u^2)",
            "groups": {"site": ["a", "b"]},
            "initial": {"x[site]": 1},
            "controls": {"u": {}},
            "equations": {"x[site]": "-u*x[site]"},
        }
    )
    (panel,) = ocp.solve(model).plot("costate_x").axes
    assert (panel.get_ylabel(), len(panel.lines)) == (r"$\lambda_x$", 2)


def test_refusals(floored):
    with pytest.raises(ocp.InputError, match="The model has: far, floor"):
        floored.multiplier("flor")
    with pytest.raises(ocp.InputError, match='no "costate_x" to plot'):
        ocp.simulate(BASE).plot("costate_x")
    total = ocp.solve(BASE.with_entries({"constraints": {"end": "final(x) >= 1"}}), mesh=4)
    with pytest.raises(ocp.InputError, match="shadow_price"):
        total.multiplier("end")
