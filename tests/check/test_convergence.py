"""Observed orders against theory, on the regulator whose optimum is tanh(T)."""

import math
from pathlib import Path

import pytest

import ocp

REGULATOR = """
horizon = 2
minimize = "integral(x^2 + u^2)"
initial = { x = 1 }
controls = { u = { min = -inf, max = inf } }
equations = { x = "u" }
outcomes = { cost = "integral(u^2)" }
"""


@pytest.fixture(scope="module")
def check():
    return ocp.check(ocp.loads(REGULATOR), convergence=True, sweep_damping=0.8)


def test_the_orders_are_those_of_theory(check):
    # Controls of degree d - 1 are O(h^d) off, and the sweep's straight lines O(h²). A sweep that
    # stops is off by O(tolerance). At an optimum the objective's error is the square of each.
    orders = check.convergence.orders
    assert orders.collocation == pytest.approx({1: 2, 2: 4, 3: 6}, abs=0.25)
    assert orders.sweep == pytest.approx(4, abs=0.25)
    assert orders.stopping == pytest.approx(2, abs=0.25)


def test_the_errors_are_those_against_the_closed_form(check):
    model, errors = check.model, check.convergence

    def error(result):
        return pytest.approx(abs(result.objective / math.tanh(2) - 1), rel=1e-3, abs=2e-11)

    for each in errors.collocation[::6]:
        solution = ocp.solve(model, mesh=each.intervals, degree=each.degree, tol=1e-10)
        assert each.error == error(solution)
    for each in errors.sweep:
        assert each.error == error(ocp.sweep(model, steps=each.steps, damping=0.8, tolerance=1e-10))
    for each in errors.stopping:
        assert each.error == error(ocp.sweep(model, damping=0.8, tolerance=each.tolerance))


def test_the_json_the_tables_and_the_figure(check):
    fields = check.to_dict()["convergence"]
    assert {"intervals", "degree", "error"} < set(fields["collocation"][0])
    assert [each["steps"] for each in fields["sweep"]][:3] == [10, 20, 40]
    assert fields["stopping"][2]["tolerance"] == 1e-3
    assert list(fields["orders"]["collocation"]) == ["1", "2", "3"]
    assert check.to_arrays("sweep")["error"].tolist() == [e["error"] for e in fields["sweep"]]
    labels = [axes.get_xlabel() for axes in check.plot().axes]
    assert labels == ["Intervals", "RK4 steps", "Stopping tolerance"]


@pytest.mark.slow
def test_where_no_sweep_applies_the_command_draws_collocation_alone(cli):
    Path("held.toml").write_text(REGULATOR + 'constraints = { end = "final(x) <= 0.1" }')
    printed, _ = cli("check held.toml --convergence")
    assert "collocation, degree 3" in printed
    assert "steps 10" not in printed
    assert Path("held-check/convergence.pdf").is_file()
