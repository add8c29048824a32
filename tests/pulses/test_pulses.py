"""Pulses, against closed forms and against SciPy's optimisers round its own integrator."""

import math
from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import minimize, minimize_scalar

import ocp
from ocp.analysis.single.run import attempt
from ocp.numerics.piecewise import Piecewise
from ocp.problem.problem import problem_of
from ocp.problem.strategy import Strategy
from ocp.simulation.trajectory import Multipliers
from ocp.solvers.answers import starting_point
from ocp.solvers.search.preparation import prepare
from ocp.solvers.search.shooting import Penalty

SEASON = "0.3*(1 + 0.6*cos(2*pi*(t - 70)/120))"
STEPS = "if(mod(t, 120) > 40 and mod(t, 120) < 90, 0.45, 0.05)"


def model(at, beta=SEASON, **entries):
    times = {k: {"constant": True, "min": 0, "max": 100} for k in "ab" if k in str(at)}
    return ocp.load(
        {
            "horizon": 200,
            "minimize": "integral(I) + final(spent)",
            "initial": {"S": 0.6, "I": 0.002, "spent": 0},
            "controls": {"cover": "coverage", **times},
            "definitions": {"beta": beta},
            "equations": {
                "S": "0.01*(1 - S - I) - beta*S*I",
                "I": "beta*S*I - 0.1*I + 1e-4",
                "spent": 0,
            },
            "pulses": {"round": {"at": at, "S": "S*(1 - cover)", "spent": "spent + 5*cover^2"}},
        }
    ).with_entries(entries)


def by_scipy(times, covers, steps=False):
    """The integral of I, and what is spent."""

    def rate(t, y, middle):
        beta = 0.3 * (1 + 0.6 * math.cos(2 * math.pi * (t - 70) / 120))
        new = ((0.45 if 40 < middle % 120 < 90 else 0.05) if steps else beta) * y[0] * y[1]
        return 0.01 * (1 - y[0] - y[1]) - new, new - 0.1 * y[1] + 1e-4, y[1]

    y = np.array([0.6, 0.002, 0.0])
    for a, b in pairwise(sorted({0, 40, 90, 160, 200, *times})):
        y[0] *= math.prod(1 - c for t, c in zip(times, covers, strict=True) if t == a)
        y = solve_ivp(rate, (a, b), y, "DOP853", rtol=1e-11, atol=1e-14, args=[(a + b) / 2]).y[
            :, -1
        ]
    return y[2], 5 * sum(c * c for c in covers)


def least(function, start, bounds, **options):
    options |= {"options": {"ftol": 1e-12}, "bounds": bounds}
    return minimize(function, start, method="SLSQP", **options)


def test_sizes_at_given_times():
    times = [0, 50, 140]
    best = least(lambda c: sum(by_scipy(times, c)), [0.3] * 3, [(0, 1)] * 3)
    found = ocp.solve(model(times))
    assert found.objective == pytest.approx(best.fun, rel=1e-7)
    assert found.decisions["cover"] == pytest.approx(best.x, abs=1e-4)
    assert found.pulses == {"round": times}


@pytest.mark.parametrize("steps", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_sizes_and_a_time(steps):
    def total(v):
        return sum(by_scipy([100 * v[0], 100 * v[0] + 95], v[1:], steps))

    start = min(([a, 0.4, 0.4] for a in np.linspace(0.03, 0.97, 12)), key=total)
    best = least(total, start, [(0, 1)] * 3)
    found = ocp.solve(model(["a", "a + 95"], STEPS if steps else SEASON))
    assert found.objective == pytest.approx(best.fun, rel=1e-7)
    assert found.decisions["a"] == pytest.approx(100 * best.x[0], abs=0.05)


@pytest.mark.slow
def test_two_free_times_under_a_budget():
    def burden(v):
        return by_scipy(100 * v[:2], v[2:])[0]

    limit = {"type": "ineq", "fun": lambda v: 1 - 5 * v[2:] @ v[2:]}
    starts = [[a, b, 0.3, 0.3] for a in (0.1, 0.4) for b in (0.5, 0.95)]
    best = min(least(burden, v, [(0, 1)] * 4, constraints=limit).fun for v in starts)
    stated = {"minimize": "integral(I)", "constraints": {"budget": "final(spent) <= 1"}}
    assert ocp.solve(model(["a", "b"], **stated)).objective == pytest.approx(best, rel=1e-7)


def test_the_costates_jump_with_the_states():
    found = ocp.solve(model([50]))
    before, after = found.costate("S")([50 - 1e-9, 50])
    assert before == pytest.approx(after * (1 - found.decisions["cover"][0]), rel=1e-7)
    # The condition on the size: λ_S⁺ S⁻ = 10 cover.
    saving = after * found.state("S")(50 - 1e-9)
    assert saving == pytest.approx(10 * found.decisions["cover"][0], rel=1e-6)


def growth(rate, at="a", **entries):
    """x' = rate, which one pulse sets back to 0."""
    document = {
        "horizon": 10,
        "minimize": "integral(x)",
        "initial": {"x": 0},
        "controls": {"a": {"constant": True, "min": 0, "max": 10}},
        "equations": {"x": rate},
        "pulses": {"reset": {"at": at, "x": 0}},
    }
    return ocp.load(document | entries)


def test_a_time_that_lies_on_a_jump_of_the_equations():
    found = ocp.solve(growth("if(t < 3, 1, 0)"))
    assert (found.decisions["a"], found.objective) == pytest.approx((3, 4.5), rel=1e-9)


def test_a_time_passes_the_rows_of_a_series():
    rows = {"times": np.arange(0, 10.05, 0.1), "values": np.arange(0, 10.05, 0.1)}
    stated = growth("r", parameters={"r": rows})
    start = ocp.simulate(stated, {"a": 6.0})
    found = attempt(stated, starts=1, start=start)
    best = 20 / 3  # which makes the saving, a²(10 − a)/2, greatest
    assert found.status == "optimal"
    assert found.objective == pytest.approx(1000 / 6 - best**2 * (10 - best) / 2, rel=1e-8)


def test_pulses_at_both_ends_of_the_horizon():
    stated = growth(1, at=[0, 10], minimize="integral(x) + 100*final(x)", initial={"x": 7})
    assert ocp.simulate(stated).objective == pytest.approx(50)
    assert ocp.solve(stated.with_entries({"pulses": {"reset": {"at": "a"}}})).objective == (
        pytest.approx(120, rel=1e-9)
    )


def test_a_time_without_effect_is_no_obstacle():
    found = ocp.solve(model(["a"]), ["a"])
    assert found.objective == pytest.approx(by_scipy([], [])[0], rel=1e-8)


def test_a_decision_in_an_initial_value_and_a_total():
    stated = ocp.load(
        {
            "horizon": 1,
            "minimize": "final(x) + 3*z^2",
            "initial": {"x": "exp(-z)"},
            "controls": {"z": {"constant": True}},
            "equations": {"x": "x"},
        }
    )
    best = minimize_scalar(lambda z: math.exp(1 - z) + 3 * z * z, (0, 1), tol=1e-12)
    found = ocp.solve(stated)
    assert found.objective == pytest.approx(best.fun, rel=1e-8)
    assert found.state("x")(0) == pytest.approx(math.exp(-best.x), rel=1e-6)


@pytest.mark.parametrize(
    ("rate", "time", "expected"),
    [
        ("1", 4.0, 2 * 10 / 26),  # J = a²/2 + (10 − a)²/2
        ("1", 5.0, 0.0),
        ("if(t < 3, 1, 0)", 3.0, 0.0),
        ("if(t < 3, 1, 2)", 3.0, 11 * 10 / 53.5),  # only a later time gains
        ("if(t < 8, 1, 0)", 8.0, 6 * 10 / 32),  # only an earlier one does
    ],
)
def test_the_verifier_measures_the_slope_in_a_time(rate, time, expected):
    problem = problem_of(growth(rate).system)
    schedule = Piecewise.constant(10, np.array([time]))
    found = starting_point(Strategy.of(problem, ["a"]), schedule, Multipliers.zero(problem, 10))
    assert found.residuals.transversality_gap == pytest.approx(expected, abs=1e-4)


def test_the_verifier_sees_a_wrong_size():
    stated = model([50])
    problem, best = problem_of(stated.system), ocp.solve(stated)
    schedule = Piecewise.constant(200, np.array(best.decisions["cover"]) + 0.01)
    found = starting_point(
        Strategy.of(problem, best.controls), schedule, Multipliers.zero(problem, 200)
    )
    assert "pontryagin" in found.failed_checks(1e-6)


@pytest.mark.parametrize("horizon", [200, {"min": 150, "max": 250}])
@pytest.mark.parametrize("seed", range(2))
def test_the_gradient_of_the_search_agrees_with_differences(seed, horizon):
    stated = model(["a", "b + 30", 140], STEPS, horizon=horizon)
    shooting, grid = prepare(Strategy.of(problem_of(stated.system), stated.controls))
    low, high = grid.bounds
    v = low + (high - low) * np.random.default_rng(seed).uniform(0.2, 0.8, len(low))
    penalty = Penalty.first(grid, 1.0, 1.0)
    merits = [
        [shooting(grid, v + s * d, penalty).merit for s in (-1e-3, 1e-3)] for d in np.eye(len(v))
    ]
    expected = np.diff(merits)[:, 0] / 2e-3
    assert shooting(grid, v, penalty).gradient == pytest.approx(expected, rel=0.02, abs=0.02)


@pytest.mark.parametrize("method", ["sweep", "pyomo"])
def test_the_other_methods_say_why_they_cannot(method):
    with pytest.raises(ocp.NotApplicableError, match="jump"):
        ocp.solve(model([50]), method=method)
