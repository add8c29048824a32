"""The papers' sweep: its answers, and its account of its failures."""

import math
import re
from pathlib import Path

import numpy as np
import pytest
from reference_values import TABLES

import ocp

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
        found = ocp.sweep(model, [] if label == "none" else label.split("+"))
        assert found.status == "converged"
        assert found.objective == pytest.approx(objective, rel=1e-5)


@pytest.mark.parametrize(("sense", "sign"), [("minimize", ""), ("maximize", "-")])
def test_matches_the_riccati_solution(sense, sign):
    found = ocp.sweep(regulator(sense=sense, sign=sign), tolerance=1e-9)
    assert found.objective == pytest.approx(float(f"{sign}1") * math.tanh(1), rel=1e-9)
    assert found.values[:, 0] == pytest.approx(-np.sinh(1 - found.times) / math.cosh(1), abs=1e-6)


def test_one_iteration_is_the_papers_update():
    # With u = 0, x = 1 and the costate is 2(1 - t), so H is least at u = t - 1.
    found = ocp.sweep(regulator(), steps=10, damping=0.75, iterations=1)
    assert found.status == "unfinished"
    assert found.times == pytest.approx(np.linspace(0, 1, 11))
    assert found.values[:, 0] == pytest.approx(0.25 * (found.times - 1))


def test_a_terminal_cost_and_a_cost_that_is_not_quadratic():
    # exp(u) = 2 throughout.
    model = regulator().with_entries({"minimize": "integral(exp(u)) - 2*final(x)"})
    assert ocp.sweep(model).objective == pytest.approx(-2 * math.log(2), rel=1e-9)


def test_the_stated_step_count_is_stable_and_not_wasteful():
    model = ocp.load("knowlesi-travellers")
    found = ocp.sweep(model, steps=1000)
    assert (found.status, math.isnan(found.objective)) == ("diverged", True)
    steps = int(re.search(r"Stiffness.*about (\d+) steps", found.reason)[1])
    objective = ocp.sweep(model, steps=steps).objective
    assert objective == pytest.approx(reference("knowlesi-travellers")["u1+u2+u3"], rel=1e-5)
    assert ocp.sweep(model, steps=steps // 2).status == "diverged"


def test_stated_step_counts_hold_for_random_stiffness():
    for rate in 10 ** np.random.default_rng(5).uniform(2.6, 3.8, 4):
        model = regulator(low=-1, high=1, rate=f"u - {rate}*(x - cos(t))")
        steps = int(re.search(r"about (\d+) steps", ocp.sweep(model, steps=100).reason)[1])
        assert rate / 2.785 < steps < rate / 1.5  # RK4's limit on the real axis is 2.785
        assert ocp.sweep(model, steps=steps).status == "converged"


@pytest.mark.parametrize("bound", ["1", "inf"])
def test_the_suggested_damping_converges(bound):
    model = regulator(horizon=4, low=f"-{bound}", high=bound)
    found = ocp.sweep(model, steps=200)
    assert found.status == "cycling"
    damping = float(re.search(r"Oscillation.*damping ([\d.]+) it converges", found.reason)[1])
    again = ocp.sweep(model, steps=200, damping=damping)
    assert again.objective == pytest.approx(math.tanh(4), rel=1e-5)


def test_a_singular_arc_is_blamed_on_the_linear_control():
    found = ocp.sweep(ocp.load(ROOT / "examples/problems/fishing.toml"))
    assert found.status == "cycling"
    assert "w enters linearly" in found.reason


def test_a_pure_bang_bang_control_converges():
    # The switching function is 0.5 - (1 - t): u = 1 until t = 0.5.
    model = regulator(low=0, high=1).with_entries({"minimize": "integral(u/2 - x)"})
    assert ocp.sweep(model).objective == pytest.approx(-1.125, abs=1e-5)


def test_equations_that_blow_up_are_not_called_stiff():
    found = ocp.sweep(regulator(horizon=2, low=-1, high=1, rate="x^2 + u"))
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
    found = ocp.sweep(regulator().with_entries(entries))
    assert found.status == "not_applicable"
    assert "does not apply" in found.reason
    assert cause in found.reason


@pytest.mark.parametrize(
    "bad",
    [
        {"start": 5.0j},
        {"iterations": 0},
        {"steps": 0},
        {"steps": 2.5},
        {"damping": 1},
        {"tolerance": math.nan},
    ],
)
def test_bad_settings(bad):
    with pytest.raises(ocp.InputError, match=next(iter(bad))):
        ocp.sweep(regulator(), **bad)


RESERVOIR = """
horizon = 100
minimize = "integral(I + 50*u^2)"
initial = { S = 1000, I = 10, B = 100 }
controls = { u = "chlorination" }
[equations]
S = "20 - 0.00001*B*S - 0.02*S"
I = "0.00001*B*S - 0.2*I"
B = "0.25*B*(1 - B/2e7) + I - u*B"
"""


def test_another_start_avoids_the_stiffness():
    model = ocp.loads(RESERVOIR)
    assert "needs about 9700 steps" in ocp.sweep(model, steps=1000, damping=0.9).reason
    swept = ocp.sweep(model, damping=0.9, start=0.5)
    assert (swept.status, swept.steps) == ("converged", 1000)
    assert swept.objective == pytest.approx(ocp.solve(model, starts=1).objective, rel=1e-7)


def test_it_takes_the_steps_that_it_needs_up_to_a_limit():
    stiff = ocp.sweep(regulator(low=-1, high=1, rate="u - 5000*(x - cos(t))"))
    assert stiff.status == "converged"
    assert 5000 / 2.785 < stiff.steps < 5000 / 1.5
    stiffer = ocp.sweep(regulator(low=-1, high=1, rate="u - 1e6*x"))
    assert (stiffer.status, stiffer.steps) == ("diverged", 1000)
    assert "it takes at most 20000" in stiffer.reason


@pytest.mark.parametrize(
    "entries",
    [
        {"outcomes": {"top": "peak(x - x^2)", "early": "x(0.3)"}},
        {"outcomes": {"top": "peak(x - x^2)"}},
        {"equations": {"x": "u + if(t > 0.333, 1, 0)"}, "outcomes": {"end": "final(x)"}},
    ],
)
def test_outcomes_are_replayed_whatever_they_hold(entries):
    model = regulator(low=-1, high=1).with_entries(entries)
    swept = ocp.sweep(model, steps=20)
    assert swept.outcomes == pytest.approx(dict(ocp.simulate(model, swept).outcomes), rel=1e-7)


@pytest.mark.parametrize(
    "entries",
    [
        {"minimize": "integral(x^2)^2 + integral(u^2) + final(x)^2"},  # with a weight
        {"minimize": "integral(exp(u) - u + x^2)"},  # with no formula for u
        {"minimize": "integral(u/2 - x)"},  # with a switching function
    ],
)
def test_the_text_of_derive_sweeps_as_the_exact_formulas_do(tmp_path, entries):
    model = regulator(low=-1, high=1).with_entries(entries)
    (path := tmp_path / "derived.txt").write_text(ocp.derive(model).to_text(), encoding="utf-8")
    exact, printed = (ocp.sweep(model, steps=51, damping=0.7, adjoints=a) for a in (None, path))
    assert printed.status == "converged"
    assert printed.values == pytest.approx(exact.values, abs=1e-4)


def test_a_wrong_transversality_condition_is_swept(tmp_path):
    # With a final costate of 0, it finds the optimum of the problem with no final cost.
    model = regulator().with_entries({"minimize": "integral(x^2 + u^2) + final(x)"})
    text = ocp.derive(model).to_text().replace("final(costate_x) = 1", "final(costate_x) = 0")
    (path := tmp_path / "derived.txt").write_text(text, encoding="utf-8")
    cost = ocp.check(model, adjoints=path).adjoints.costs.mistakes["final(costate_x)"]
    assert cost.objective == pytest.approx(math.tanh(1) + 1 / math.cosh(1), rel=1e-5)


@pytest.mark.parametrize("formula", ["0.5 + costate_x", "if(0.5 + costate_x < 0, 1, 0)"])
def test_a_linear_control_is_given_by_its_switching_function_or_its_value(tmp_path, formula):
    model = regulator(low=0, high=1).with_entries({"minimize": "integral(u/2 - x)"})
    (path := tmp_path / "a.toml").write_text(f'[adjoints]\nx = "1"\n[controls]\nu = "{formula}"')
    assert ocp.sweep(model, adjoints=path).objective == pytest.approx(-1.125, abs=1e-5)


def test_a_file_that_lacks_an_adjoint_is_audited_but_not_swept(tmp_path):
    (path := tmp_path / "a.toml").write_text('[adjoints]\nS = "0"')
    with pytest.raises(ocp.InputError, match=r"a\.toml.*none for I, B"):
        ocp.sweep(ocp.loads(RESERVOIR), adjoints=path)
    assert ocp.check(ocp.loads(RESERVOIR), adjoints=path).adjoints.sweep.status == "not_applicable"


def test_the_result_of_any_ending_shows_and_saves(tmp_path):
    limited = regulator().with_entries({"constraints": {"end": "final(x) <= 0.5"}})
    for swept in (ocp.sweep(limited), ocp.sweep(regulator(), steps=10)):
        assert swept.to_dict()["status"] == swept.status
        assert "textbook sweep" in swept._repr_html_()
        assert (swept.save(tmp_path / swept.status, jobs=1) / "sweep.json").is_file()
