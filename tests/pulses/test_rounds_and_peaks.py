"""Long programmes, pulses whose times meet, and peaks that touch a limit."""

import math

import numpy as np
import pytest

import ocp
from ocp.analysis.single.run import attempt
from ocp.passes.rounds import HeldRounds
from ocp.problem.problem import problem_of
from ocp.problem.strategy import Strategy
from ocp.results.sampling import trajectory_table


def doses(count, control=None, **entries):
    """Each dose c at time t costs c², and gains c (1 − e^(−(T − t)/20)) by the end."""
    document = {
        "horizon": count,
        "minimize": "final(spent) - integral(x)/20",
        "initial": {"x": 0, "spent": 0},
        "controls": {"c": control or {"max": 0.3}},
        "equations": {"x": "-x/20", "spent": 0},
        "pulses": {"dose": {"every": 1, "x": "x + c", "spent": "spent + c^2"}},
    }
    return ocp.load(document | entries)


def gains(count):
    return 1 - np.exp(-(count - np.arange(count)) / 20)


@pytest.mark.parametrize("count", [40, pytest.param(1000, marks=pytest.mark.slow)])
def test_each_round_has_its_own_amount(count):
    found, best = ocp.solve(doses(count), starts=1), np.minimum(gains(count) / 2, 0.3)
    assert found.decisions["c"] == pytest.approx(best, abs=1e-5)
    assert found.objective == pytest.approx(best @ (best - gains(count)), rel=1e-8)


def test_rounds_with_other_bounds_and_a_budget():
    model = doses(60, {"max": "if(t < 30, 0.1, 1)"}, constraints={"budget": "final(spent) <= 1"})
    found = ocp.solve(model, starts=1)
    later = gains(60)[30:] * math.sqrt(0.7) / np.linalg.norm(gains(60)[30:])
    assert found.decisions["c"] == pytest.approx([*[0.1] * 30, *later], abs=1e-5)


def test_the_solver_has_one_column_however_many_rounds_there_are():
    model = doses(200)
    held = HeldRounds(Strategy.of(problem_of(model.system), list(model.controls)))
    assert len(held.strategy.free) == 1


def test_a_long_programme_is_one_column_that_reads_back(tmp_path):
    model, amounts, path = doses(101), np.linspace(0, 0.3, 101), tmp_path / "rounds.csv"
    table = trajectory_table(run := ocp.simulate(model, {"c": amounts}))
    assert list(table) == ["t", "x", "spent", "c"]

    def read(column):
        np.savetxt(path, np.c_[table["t"], column], delimiter=",", header="t,c", comments="")
        return ocp.simulate(model, path)

    assert read(table["c"]).objective == pytest.approx(run.objective, rel=1e-9)
    with pytest.raises(ocp.InputError, match="between two pulses"):
        read(table["t"] / 1000)


@pytest.mark.parametrize("apart", [0.0, 0.004, -0.004])
def test_two_times_may_meet_or_all_but_meet(apart):
    model = ocp.loads(f"""
        horizon = 10
        minimize = "final(x)"
        initial.x = 1
        controls.a = {{ constant = true, min = 1, max = 9 }}
        controls.b = {{ constant = true, min = 1, max = 9 }}
        equations.x = "0"
        pulses.first = {{ at = "a", x = "x + (t - 4.3)^2" }}
        pulses.second = {{ at = "b", x = "x + (t - 4.3 - {apart})^2" }}
    """)
    times = ocp.solve(model).decisions
    assert (times["a"], times["b"]) == pytest.approx((4.3, 4.3 + apart), abs=1e-5)


@pytest.mark.parametrize("method", ["collocation", "pyomo"])
def test_a_decision_whose_outbreak_touches_a_cap(method):
    """The peak of an SIR outbreak is 1 − (1 + log(R S₀))/R, which is the cap at R = 2."""
    model = ocp.loads(f"""
        horizon = 100
        minimize = "u"
        initial = {{ S = 0.99, I = 0.01 }}
        controls.u = {{ constant = true, max = 0.9 }}
        equations = {{ S = "-0.6*(1 - u)*S*I", I = "0.6*(1 - u)*S*I - 0.2*I" }}
        constraints.cap = "I <= {1 - (1 + math.log(2 * 0.99)) / 2}"
    """)
    assert ocp.solve(model, method=method).objective == pytest.approx(1 / 3, rel=1e-8)


def test_the_lowest_peak_with_two_closures():
    model = ocp.loads("""
        horizon = 300
        minimize = "peak(I)"
        initial = { S = 0.9995, E = 0.0003, I = 0.0002, L = 0 }
        controls.a = { constant = true, min = 30, max = 50 }
        controls.gap = { constant = true, min = 1, max = 20 }
        definitions.new = "0.42*(1 - 0.65*L)*S*I"
        equations = { S = "-new", E = "new - E/3", I = "E/3 - I/6", L = "0" }
        pulses.close = { at = ["a", "a + 21 + gap"], L = "1" }
        pulses.open = { at = ["a + 21", "a + 42 + gap"], L = "0" }
    """)
    found = ocp.solve(model, starts=1)
    highest = ocp.simulate(model, found).state("I")(np.linspace(0, 300, 600_001)).max()
    assert found.objective == pytest.approx(highest, rel=1e-8)
    assert found.objective <= 0.04690485


@pytest.mark.parametrize(
    ("control", "advice"), [({"max": 0.3}, "another --seed"), ({"max": "inf"}, "give c_1, c_2")]
)
def test_only_unbounded_controls_are_to_be_bounded(control, advice):
    model = doses(2, control, minimize="final(spent + exp(-x))")
    assert advice in attempt(model, starts=1, ipopt_options={"max_iter": 0}).message


def test_the_stated_error_of_a_peak_covers_its_true_error():
    document = {
        "horizon": 150,
        "minimize": "integral(I^2 + 0.01*u^2)",
        "initial": {"S": 0.99, "E": 0.005, "I": 0.005},
        "definitions": {"new": "0.5*(1 - u)*S*I"},
        "equations": {"S": "-new", "E": "new - E/4", "I": "E/4 - I/5"},
        "outcomes": {"cases": "peak(I)", "incidence": "peak(new)", "effort": "peak(u)"},
    }
    for control, tol in (({"max": 0.7}, 1e-8), ({"max": 0.7, "constant": True}, 1e-4)):
        model = ocp.load(document | {"controls": {"u": control}})
        rough, exact = (ocp.solve(model, tol=each, starts=1) for each in (tol, 1e-10))
        for name, error in rough.outcome_errors.items():
            assert abs(rough.outcomes[name] - exact.outcomes[name]) <= error


def test_a_held_control_may_level_a_constraint():
    """Prevalence rises to the cap, and u = 1/2 then keeps it there."""
    model = ocp.loads("""
        horizon = 300
        minimize = "integral(u^2)"
        initial.I = 0.01
        controls.u = { step = 5 }
        equations.I = "0.5*(1 - u)*I*(1 - I) - 0.2*I"
        constraints.cap = "I <= 0.2"
    """)
    assert ocp.solve(model, starts=1).control("u")([100, 200]) == pytest.approx(0.5, abs=1e-5)


@pytest.mark.slow
def test_a_second_wave_touches_the_cap_after_a_boundary_arc():
    model = ocp.loads("""
        horizon = 240
        minimize = "integral(u)"
        initial = { S = 0.998, E = 0.002, I = 0 }
        controls.u = { max = 0.75 }
        definitions.new = "0.6*(1 - u)*S*I"
        equations = { S = "-new", E = "new - 0.25*E", I = "0.25*E - 0.25*I" }
        constraints.wards = "I <= 0.025"
    """)
    assert ocp.solve(model).objective == pytest.approx(27.12606, abs=5e-6)
