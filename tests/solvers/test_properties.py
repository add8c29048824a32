"""What must hold whatever the model: units, seeded random problems, and several local optima."""

import re
from dataclasses import replace

import numpy as np
import pytest
from optima import optimum
from scipy.integrate import solve_ivp
from scipy.optimize import minimize_scalar

import ocp
from ocp.analysis.single.run import attempt
from ocp.numerics.piecewise import Piecewise
from ocp.solvers import driver

MODELS = ["seir-sei", "infective-immigrants", "knowlesi-travellers", "drug-resistance"]


def converted(model, people=1.0, time=1.0):
    """The same problem, with `people` new units to a person and `time` to a day."""
    document = model.to_dict()
    states = re.compile(rf"\b({'|'.join(model.equations)})\b")

    def old(entry):
        text = entry["value"] if isinstance(entry, dict) else entry
        return states.sub(rf"(\1/{people})", text)

    return model.with_entries(
        {
            "horizon": model.horizon.max * time,
            "minimize": f"{people}*{old(document['minimize'])}",
            "initial": {name: value * people for name, value in model.initial.items()},
            "definitions": {k: old(v) for k, v in document["definitions"].items()},
            "equations": {
                k: f"({old(v)})*{people / time}" for k, v in document["equations"].items()
            },
        }
    )


@pytest.mark.parametrize(("people", "time"), [(1e6, 1), (1e-6, 1), (1, 1 / 365), (1e6, 86400)])
@pytest.mark.parametrize("name", MODELS)
def test_units_do_not_matter(name, people, time):
    model = ocp.load(name)
    usual, other = optimum(name), ocp.solve(converted(model, people, time))
    assert other.objective == pytest.approx(usual.objective * people * time, rel=1e-8)
    times = np.linspace(0, usual.horizon, 101)
    for control in model.controls:
        assert other.control(control)(times * time) == pytest.approx(
            usual.control(control)(times), abs=1e-3
        )


def test_units_do_not_matter_on_an_explosive_model():
    found = ocp.solve(converted(ocp.load("knowlesi-resistance"), 1e6, 1 / 365), ["u2"])
    assert found.objective == pytest.approx(313.72219543 * 1e6 / 365, rel=1e-8)


@pytest.mark.parametrize("seed", range(12))
def test_random_regulators_match_the_riccati_equation(seed):
    random = np.random.default_rng(seed)
    n, m, end = random.integers(1, 5), random.integers(1, 3), random.uniform(0.5, 3)
    a, b = random.normal(size=(n, n)) - np.eye(n), random.normal(size=(n, m))
    x0, q, r = random.normal(size=n), 10 ** random.uniform(-1, 1, n), 10 ** random.uniform(-2, 1, m)

    def terms(factors, name, power=""):
        return " + ".join(f"({each})*{name}{i}{power}" for i, each in enumerate(factors))

    lines = [
        f"horizon = {end}",
        f'minimize = "integral({terms(q, "x", "^2")} + {terms(r, "u", "^2")})"',
    ]
    lines += ["[initial]", *(f"x{i} = {each}" for i, each in enumerate(x0))]
    lines += ["[controls]", *(f"u{i} = {{ min = -inf, max = inf }}" for i in range(m))]
    lines += [
        "[equations]",
        *(f'x{i} = "{terms(a[i], "x")} + {terms(b[i], "u")}"' for i in range(n)),
    ]

    def riccati(_, flat):
        p = flat.reshape(n, n)
        return (a.T @ p + p @ a - p @ (b / r) @ b.T @ p + np.diag(q)).ravel()

    p = solve_ivp(riccati, (0, end), np.zeros(n * n), "DOP853", rtol=1e-13, atol=1e-14).y[:, -1]
    found = ocp.solve(ocp.loads("\n".join(lines)))
    assert abs(found.objective / (x0 @ p.reshape(n, n) @ x0) - 1) <= found.error_estimate


@pytest.mark.parametrize("start", [-0.6, 0.0, 0.3, 0.9])
def test_the_deeper_of_two_wells_is_found(start):
    model = ocp.loads(f"""
        horizon = 1
        minimize = "final((x^2 - 1)^2 + 0.3*x) + integral(0.05*u^2)"
        initial.x = {start}
        controls.u = {{ min = -3, max = 3 }}
        equations.x = "u"
    """)
    best = minimize_scalar(
        lambda x: (x**2 - 1) ** 2 + 0.3 * x + 0.05 * (x - start) ** 2, (-1.5, -1, -0.5), tol=1e-12
    )
    assert ocp.solve(model).objective == pytest.approx(best.fun, rel=1e-8)


@pytest.mark.parametrize(("limit", "seed"), [("inf", 0), ("inf", 1), ("inf", 9), ("10", 0)])
def test_the_stirred_tank_reaches_luus_global_optimum(limit, seed):
    """Its other local optimum, at 0.2444, is where most starts end."""
    model = ocp.loads(f"""
        horizon = 0.78
        minimize = "integral(x^2 + y^2 + 0.1*u^2)"
        initial = {{ x = 0.09, y = 0.09 }}
        controls.u = {{ min = -{limit}, max = {limit} }}
        definitions.reaction = "(y + 0.5)*exp(25*x/(x + 2))"
        equations = {{ x = "reaction - (2 + u)*(x + 0.25)", y = "0.5 - y - reaction" }}
    """)
    assert ocp.solve(model, seed=seed).objective == pytest.approx(0.1331, abs=5e-5)


def test_a_poorer_basin_is_not_called_optimal_when_the_best_one_fails(monkeypatch):
    model = ocp.loads("""
        horizon = 1
        minimize = "final((x^2 - 1)^2 + 0.01*x) + integral(0.05*u^2) + 1"
        initial.x = 0
        controls.u = { min = -3, max = 3 }
        equations.x = "u"
    """)
    best, real, faults = ocp.solve(model), driver._solve, []

    def failing_on_the_left(*arguments):
        found = real(*arguments)
        if found.trajectory.end[0] >= 0:
            return found
        faults.append(found)
        return replace(found, failure="a fault")

    monkeypatch.setattr(driver, "_solve", failing_on_the_left)
    found = attempt(model)
    assert faults
    assert (found.status, "a fault" in found.message) == ("inaccurate", True)
    assert found.objective == pytest.approx(best.objective, rel=1e-4)


def test_suppression_is_preferred_to_burning_out_when_it_is_faster():
    found = ocp.solve(ocp.load("prevalence-target"), ["u1", "u2", "u4"])
    assert found.horizon == pytest.approx(70.726, abs=0.01)  # as under constant full effort


@pytest.mark.slow
def test_suppression_is_found_where_long_steps_overshoot_it():
    """With these rates, letting the outbreak burn is a second local optimum, at 57.8."""
    model, random = ocp.load("knowlesi-resistance"), np.random.default_rng([1, 4, 5])
    values = {**model.parameters, "horizon": 100}
    model = model.with_values(**{k: v * 3 ** random.uniform(-1, 1) for k, v in values.items()})
    times = np.array([0, 3, 10, model.horizon.max])
    by_hand = Piecewise.lines(times, np.array([[0, 1, 0], [0, 1, 0], [0, 0.6, 0], [0, 0.4, 0]]))
    assert ocp.solve(model, ["u1", "u2"]).objective < ocp.simulate(model, by_hand).objective < 50


def test_a_budget_is_spent_on_suppression_when_it_affords_that():
    """No control sits on a plateau, from which no small step leads to suppression."""
    model = ocp.load("knowlesi-resistance")
    model = model.with_entries({"constraints": {"budget": "integral(effort) <= 280"}})
    assert ocp.solve(model, ["u2"], tol=1e-6).objective == pytest.approx(313.72219543, rel=1e-6)


def test_equations_that_overflow_under_every_simple_control():
    model = ocp.loads("""
        horizon = 5
        minimize = "integral(x^2 + u^2)"
        initial.x = 1
        controls.u = { min = -inf, max = inf }
        equations.x = "x^2 + u/100"
    """)
    # In the long run the cost to go is ∫ V'(x) dx, with V' from the Hamilton-Jacobi equation.
    assert 1e4 < ocp.solve(model).objective < 4e4 / 3 + 100
    assert attempt(model, []).status == "diverged"


@pytest.mark.parametrize("cost", ["u^1.5", "u^4", "exp(u)", "sqrt(u + 0.01)"])
def test_costs_that_are_not_quadratic(cost):
    """With H = cost(u) - 1.3 u at every time, the optimum is a minimum in one variable."""
    model = ocp.loads(f"""
        horizon = 1
        minimize = "integral({cost}) - 1.3*final(x) + 3"
        initial.x = 0
        controls.u = "effort"
        equations.x = "u"
    """)
    u = np.linspace(0, 1, 2_000_001)
    costs = {"u^1.5": u**1.5, "u^4": u**4, "exp(u)": np.exp(u), "sqrt(u + 0.01)": (u + 0.01) ** 0.5}
    assert ocp.solve(model).objective == pytest.approx((costs[cost] - 1.3 * u).min() + 3, rel=1e-8)


def test_an_optimum_of_zero():
    model = ocp.loads("""
        horizon = 1
        minimize = "integral((u - t/2)^2 + (x - t^2/4)^2)"
        initial.x = 0
        controls.u = "effort"
        equations.x = "u"
    """)
    assert ocp.solve(model).objective == pytest.approx(0, abs=1e-14)


def test_a_final_state_far_below_its_peak_keeps_its_digits():
    model = ocp.loads("""
        horizon = 100
        minimize = "final(I)"
        initial.I = 100
        controls.u = "effort"
        equations.I = "-(0.05 + 0.2*u - 0.2*u^2)*I"
    """)
    assert ocp.solve(model).objective == pytest.approx(100 * np.exp(-10), rel=1e-8)
