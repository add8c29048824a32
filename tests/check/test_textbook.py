"""The papers' sweep: its answers, and its account of its failures."""

import math
import re
from pathlib import Path

import numpy as np
import pytest
from reference_values import TABLES

import ocp
from ocp.analysis.single.run import textbook_sweep

ROOT = Path(__file__).parents[2]
REGULATOR = """
horizon = {horizon}
{sense} = "{sign}integral(x^2 + u^2)"
[initial]
x = 1
[controls]
u = {{ min = {low}, max = {high} }}
[equations]
x = "{rate}"
"""


def regulator(horizon=1, sense="minimize", sign="", low="-inf", high="inf", rate="u"):
    return ocp.loads(REGULATOR.format(**locals()))


def reference(name):
    return {controls: float(row["objective"]) for controls, row in TABLES[name].items()}


@pytest.mark.parametrize("name", ["seir-sei", "infective-immigrants", "drug-resistance"])
def test_matches_the_reference(name):
    model, rows = ocp.load(name), list(reference(name).items())
    for label, objective in [*rows[::6], rows[-1]]:
        found = textbook_sweep(model, [] if label == "none" else label.split("+"))
        assert found.status == "converged"
        assert found.objective == pytest.approx(objective, rel=1e-5)


@pytest.mark.parametrize(("sense", "sign"), [("minimize", ""), ("maximize", "-")])
def test_matches_the_riccati_solution(sense, sign):
    found = textbook_sweep(regulator(sense=sense, sign=sign), tolerance=1e-9)
    assert found.objective == pytest.approx(float(f"{sign}1") * math.tanh(1), rel=1e-9)
    assert found.values[:, 0] == pytest.approx(-np.sinh(1 - found.times) / math.cosh(1), abs=1e-6)


def test_one_iteration_is_the_papers_update():
    # With u = 0, x = 1 and the costate is 2(1 - t), so H is least at u = t - 1.
    found = textbook_sweep(regulator(), steps=10, damping=0.75, max_iterations=1)
    assert found.status == "unfinished"
    assert found.times == pytest.approx(np.linspace(0, 1, 11))
    assert found.values[:, 0] == pytest.approx(0.25 * (found.times - 1))


def test_a_terminal_cost_and_a_cost_that_is_not_quadratic():
    # exp(u) = 2 throughout.
    model = regulator().with_entries({"minimize": "integral(exp(u)) - 2*final(x)"})
    assert textbook_sweep(model).objective == pytest.approx(-2 * math.log(2), rel=1e-9)


def test_the_stated_step_count_is_stable_and_not_wasteful():
    model = ocp.load("knowlesi-travellers")
    found = textbook_sweep(model)
    assert (found.status, math.isnan(found.objective)) == ("diverged", True)
    steps = int(re.search(r"Stiffness.*about (\d+) steps", found.reason)[1])
    objective = textbook_sweep(model, steps=steps).objective
    assert objective == pytest.approx(reference("knowlesi-travellers")["u1+u2+u3"], rel=1e-5)
    assert textbook_sweep(model, steps=steps // 2).status == "diverged"


def test_stated_step_counts_hold_for_random_stiffness():
    for rate in 10 ** np.random.default_rng(5).uniform(2.6, 3.8, 4):
        model = regulator(low=-1, high=1, rate=f"u - {rate}*(x - cos(t))")
        steps = int(re.search(r"about (\d+) steps", textbook_sweep(model, steps=100).reason)[1])
        assert rate / 2.785 < steps < rate / 1.5  # RK4's limit on the real axis is 2.785
        assert textbook_sweep(model, steps=steps).status == "converged"


@pytest.mark.parametrize("bound", ["1", "inf"])
def test_the_suggested_damping_converges(bound):
    model = regulator(horizon=4, low=f"-{bound}", high=bound)
    found = textbook_sweep(model, steps=200)
    assert found.status == "cycling"
    damping = float(re.search(r"Oscillation.*damping ([\d.]+) it converges", found.reason)[1])
    again = textbook_sweep(model, steps=200, damping=damping)
    assert again.objective == pytest.approx(math.tanh(4), rel=1e-5)


def test_a_singular_arc_is_blamed_on_the_linear_control():
    found = textbook_sweep(ocp.load(ROOT / "examples/problems/fishing.toml"))
    assert found.status == "cycling"
    assert "w enters linearly" in found.reason


def test_a_pure_bang_bang_control_converges():
    # The switching function is 0.5 - (1 - t): u = 1 until t = 0.5.
    model = regulator(low=0, high=1).with_entries({"minimize": "integral(u/2 - x)"})
    assert textbook_sweep(model).objective == pytest.approx(-1.125, abs=1e-5)


def test_equations_that_blow_up_are_not_called_stiff():
    found = textbook_sweep(regulator(horizon=2, low=-1, high=1, rate="x^2 + u"))
    assert found.status == "diverged"
    assert "not finite under the off controls" in found.reason


@pytest.mark.parametrize(
    ("entries", "cause"),
    [
        ({"constraints": {"end": "final(x) <= 0.5"}}, "constraints"),
        ({"horizon": {"min": 1, "max": 2}}, "fixed horizon"),
        ({"controls": {"u": {"step": 0.5}}}, "hold a control"),
        ({"minimize": "integral(x^2)"}, "unbounded control enters linearly"),
    ],
)
def test_does_not_apply(entries, cause):
    found = textbook_sweep(regulator().with_entries(entries))
    assert found.status == "not_applicable"
    assert "does not apply" in found.reason
    assert cause in found.reason


@pytest.mark.parametrize(
    "bad", [{"steps": 0}, {"steps": 2.5}, {"damping": 1}, {"tolerance": math.nan}]
)
def test_bad_settings(bad):
    with pytest.raises(ocp.InputError, match=next(iter(bad))):
        textbook_sweep(regulator(), **bad)
