"""Infections that fall by many orders of magnitude and return."""

import math

import numpy as np
import pytest
from scipy.linalg import expm

import ocp
from ocp.numerics import integrate
from ocp.numerics.piecewise import Piecewise
from ocp.problem.problem import problem_of
from ocp.simulation.replay import costates, replay
from ocp.simulation.trajectory import Multipliers
from ocp.simulation.troughs import FEW_LIFTS


def model(equations, initial, horizon=100, **more):
    return ocp.load({"horizon": horizon, "initial": initial, "equations": equations, **more})


@pytest.mark.parametrize("depth", [250, 600, 5000])
def test_a_population_returns_from_any_depth(depth):
    """log I = depth ((t/50 - 1)^2 - 1)."""
    run = ocp.simulate(model({"I": f"{depth}*(t - 50)/1250*I"}, {"I": 1}))
    assert run.state("I")(100) == pytest.approx(1, rel=1e-7)
    assert run.state("I")(50) == pytest.approx(math.exp(-depth), rel=1e-6, abs=1e-320)


def test_one_that_does_not_return_is_not_brought_back_by_rounding():
    run = ocp.simulate(model({"I": "if(t < 60, -30, 25)*I"}, {"I": 1}))
    assert run.state("I")(100) == 0


def test_two_strains_with_empty_latent_stages_return_from_different_depths():
    """Without transmission, each strain falls at its slower rate. It then grows at a known one."""
    equations, initial, rates = {"R": "I1 + 3*I2 - 20*R"}, {"R": 0}, {"1": (1, 2.8), "2": (3, 11)}
    for k, (gamma, beta) in rates.items():
        equations[f"E{k}"] = f"if(t < 1 or t > 601, {beta}, 0)*I{k} - 9*E{k}"
        equations[f"I{k}"] = f"9*E{k} - {gamma}*I{k}"
        initial |= {f"E{k}": 0, f"I{k}": 1}
    run = ocp.simulate(model(equations, initial, horizon=1001))
    for k, (gamma, beta) in rates.items():
        on, off = (np.array([[-9, b], [9, -gamma]]) for b in (beta, 0))
        y, logarithm = np.array([0.0, 1]), 0.0
        for matrix in [on, *[off] * 600, *[on] * 400]:
            y = expm(matrix) @ y
            y, logarithm = y / y[1], logarithm + math.log(y[1])
        assert math.log(run.state(f"I{k}")(1001)) == pytest.approx(logarithm, abs=1e-6)


def test_imported_cases_end_a_trough():
    run = ocp.simulate(model({"I": "if(t < 90, 0, 40) - 20*I"}, {"I": 1}))
    assert run.state("I")(100) == pytest.approx(2, rel=1e-9)


def test_the_costate_times_the_state_stays_constant_through_a_trough():
    """The equation is linear, so I(T) changes in proportion to I at any time."""
    deep = model({"I": "(t - 50)*I"}, {"I": 1}, minimize="final(I)")
    run = replay(problem_of(deep.system), Piecewise.constant(100, []), 1e-11)
    times = np.linspace(1, 99, 30)
    adjoint = costates(run, Multipliers.zero(run.problem, 100), 1e-10)
    assert run.lifts
    assert adjoint(times) * run.states(times) == pytest.approx(1, rel=1e-5)


def test_the_integrators_failure_is_not_blamed_on_the_equations(monkeypatch):
    monkeypatch.setattr(
        integrate, "lsoda", lambda _, y, times, **__: np.full((len(times), len(y)), np.nan)
    )
    with pytest.raises(ocp.OcpError, match="integrator stopped near t = 0") as caught:
        ocp.simulate(model({"I": "-I"}, {"I": 1}))
    assert "division by zero" not in str(caught.value)


@pytest.mark.parametrize("rate", ["x^2", "-sqrt(x) - 1", "1/(2 - t)^2", "exp(x)", "30*x"])
def test_equations_that_do_fail_are_blamed(rate):
    with pytest.raises(ocp.OcpError, match="equations overflow or become undefined"):
        ocp.simulate(model({"x": rate}, {"x": 1}))


def test_one_that_dies_out_is_not_followed_further():
    outbreak = model({"S": "-240*S*I", "I": "240*S*I - 40*I"}, {"S": 0.99, "I": 0.01}, 36500)
    run = replay(problem_of(outbreak.system), Piecewise.constant(36500, np.zeros(0)), 1e-8)
    assert len(run.lifts) == FEW_LIFTS
