"""Functions take what the commands take, and more; a wrong type is an InputError."""

import math

import numpy as np
import pandas as pd
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st

import ocp
from ocp.schedules.forms import approximate


def test_a_model_may_be_a_name_a_path_or_a_dictionary(tmp_path, sis):
    assert ocp.r0("seir-sei").r0 == ocp.r0(ocp.load("seir-sei")).r0
    assert ocp.r0(sis.to_dict()).r0 == pytest.approx(3)
    path = tmp_path / "decay.toml"
    path.write_text('horizon = 1\n[initial]\nx = 1\n[equations]\nx = "-x"')
    assert ocp.simulate(path).state("x")(1) == pytest.approx(math.exp(-1))


@pytest.mark.parametrize(
    ("text", "used"),
    [("b+a", "ab"), ("a, b", "ab"), ("b", "b"), ("Only $x^$", "a"), ("none", "")],
)
def test_a_strategy_is_named_as_in_a_command(levers, text, used):
    assert levers.select_controls(text) == tuple(used)


def test_a_study_finds_a_strategy_by_its_controls(results):
    study = results["study"]
    assert (
        study["b+a"].name == study[["a", "b"]].name == results["uncertainty"]["a+b"].name == "Both"
    )
    assert ocp.solve(study.model, "a+b").objective == pytest.approx(7.5)
    with pytest.raises(KeyError, match="The study has"):
        study["b"]


@pytest.mark.parametrize(
    ("schedule", "removed"),
    [
        ({"a": 0.5}, 2),
        ({"a": [0, 1], "b": np.float64(0.25)}, 2 + 2),
        ({"t": [0, 1, 1, 4], "b": [1, 1, 0, 0], "a": 1}, 2 + 4),
        ({"a": lambda t: math.sin(t) ** 2}, 2 - math.sin(8) / 4),
        ({"a": lambda t: t < math.e, "b": lambda t: float(1 <= t < math.e)}, 3 * math.e - 2),
        ({"a": lambda t: abs(t - 1.234) / 3}, (1.234**2 + 2.766**2) / 6),
        ({"a": lambda t: math.sqrt(t) / 2}, 8 / 3),
        (pd.DataFrame({"time": [0, 4], "a": [0, 1], "b": [0, 0]}), 2),
        (pd.DataFrame({"a": [0, 1], "b": [0, 0]}, index=pd.Index([0, 4], name="t")), 2),
    ],
)
def test_the_forms_of_a_schedule(levers, schedule, removed):
    assert ocp.simulate(levers, schedule).outcomes["burden"] == pytest.approx(
        10 - removed, abs=1e-8
    )


def test_a_solution_is_a_schedule_for_another_model(levers, results, tmp_path):
    solution = results["solution"]
    solution.to_frame().to_csv(tmp_path / "u.csv", index=False)
    for same in (solution, solution.to_arrays(), solution.to_frame(), tmp_path / "u.csv"):
        assert ocp.simulate(levers, same).objective == pytest.approx(7.5)
    shorter = ocp.simulate(levers.with_values(horizon=2), solution)
    assert shorter.outcomes["burden"] == pytest.approx(10 - 2.5, rel=1e-6)
    with pytest.raises(ocp.InputError, match="does not cover the horizon"):
        ocp.simulate(levers.with_values(horizon=5), solution)
    with pytest.raises(ocp.InputError, match="above its upper bound"):
        ocp.simulate(levers.with_entries({"controls": {"b": {"max": 0.1}}}), solution)


def test_the_last_time_sets_a_free_horizon(levers):
    free = levers.with_entries({"horizon": {"min": 1, "max": 6}})
    assert ocp.simulate(free, {"a": 1}).horizon == 6
    assert ocp.simulate(free, {"t": [0, 3], "a": lambda t: 1}).horizon == 3


@settings(max_examples=10, derandomize=True, deadline=None)
@given(st.lists(st.integers(1, 499), max_size=6, unique=True), st.floats(1e-3, 1e4))
def test_a_piece_ends_at_each_jump_of_a_function(marks, end):
    jumps = np.array(marks) / 500 * end
    curve = approximate(lambda t: float((t > jumps).sum()), end)
    assert curve.integral()[0] == pytest.approx((end - jumps).sum(), abs=1e-8 * end)
    assert len(curve.breaks) <= 203 + len(jumps)


@pytest.mark.parametrize(
    ("schedule", "message"),
    [
        ({"A": 1}, 'Did you mean "a"'),
        ({"x": 1}, "no control"),
        ({"a": 2}, "above its upper bound"),
        ({"a": lambda t: 1.5 * math.sin(t) ** 2}, "above its upper bound"),
        ({"a": "0.5"}, "must be a number, an array or a function"),
        ({"a": [0, math.nan]}, "not a finite number"),
        ({"a": lambda t: None}, "must be one number"),
        ({"a": [[0, 4], [1, 1]]}, "one row"),
        ({"a": pd.Series([0, 1, 1], index=[0, 0.1, 4])}, 'their times as "t"'),
        ({"t": [0, 4], "a": [0, 1, 1]}, "3 values"),
        ({"t": [4, 0], "a": [0, 1]}, "rising order"),
        ([0.5, 0.5], "A schedule must be"),
    ],
)
def test_a_bad_schedule_is_explained(levers, schedule, message):
    with pytest.raises(ocp.InputError, match=message):
        ocp.simulate(levers, schedule)


@pytest.mark.parametrize(
    "call",
    [
        *(
            lambda m, r, name=name: getattr(ocp, name)(3)
            for name in ("load", "loads", "simulate", "check", "derive", "r0", "uncertainty")
        ),
        lambda m, r: ocp.load_results(None),
        lambda m, r: ocp.icer([("A", 1, 2)]),
        lambda m, r: ocp.rank(3),
        lambda m, r: ocp.rank([("A", "1", 2)]),
        lambda m, r: ocp.rank(pd.DataFrame({"name": ["A"], "cost": [1], "effect": [1]})),
        lambda m, r: ocp.read_schedule(m, 3),
        lambda m, r: ocp.solve(m, 3),
        lambda m, r: ocp.check(m, adjoints=3),
        lambda m, r: ocp.check(m, max_excess="1%"),
        lambda m, r: ocp.r0("seir-sei", controls="u1"),
        lambda m, r: ocp.r0("seir-sei", controls={"u1": "full"}),
        lambda m, r: m.with_entries("w = 2"),
        lambda m, r: r["study"].rank(wtp="5"),
        lambda m, r: r["study"].rank(cost=3),
        lambda m, r: r["study"].save(None),
        lambda m, r: r["study"].plot(ax="left"),
        lambda m, r: r["solution"].plot(3),
        lambda m, r: r["solution"].state("x")("end"),
    ],
)
def test_a_wrong_type_is_an_input_error(levers, results, call):
    with pytest.raises(ocp.InputError, match="must be"):
        call(levers, results)


def test_sympy_expressions_are_formulas():
    t, rate, u = sympy.symbols("t lambda u")
    infected = sympy.Function("I")(t)
    model = ocp.load(
        {
            "horizon": sympy.pi,
            "minimize": sympy.Integral(infected + sympy.Abs(u) ** sympy.Rational(3, 2), t),
            "parameters": {rate: sympy.Float(0.1) + sympy.Float(0.2)},
            "initial": {infected: sympy.E},
            "controls": {u: {"max": sympy.oo}},
            "equations": {infected.diff(t): -sympy.Max(rate, u) * infected / sympy.sqrt(4)},
            "constraints": {"cap": infected <= 3},
        }
    )
    assert model.parameters["lambda"] == 0.1 + 0.2
    assert model.controls["u"].max == math.inf
    assert model.constraints["cap"].text == "I <= 3"
    exact = math.e * (1 - math.exp(-0.15 * math.pi)) / 0.15
    assert ocp.simulate(model).objective == pytest.approx(exact, rel=1e-9)
    assert ocp.load(model.to_dict()).fingerprint == model.fingerprint


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        (sympy.sympify("-x*I"), "imaginary unit"),
        (sympy.sympify("Integral(x, (t, 0, 1))"), "whole horizon"),
        (sympy.sympify("sinh(x)"), "sinh"),
    ],
)
def test_sympy_that_has_no_formula_names_its_entry(levers, formula, message):
    with pytest.raises(ocp.InputError, match=rf"\[equations\] x: .*{message}"):
        levers.with_entries({"equations": {"x": formula}})


def test_icer_takes_a_dataframe(results):
    frame = pd.DataFrame({"Cost (thousands)": [5, 12, 10], "QALYs": [1, 1.5, 2]}, index=list("ABC"))
    ranking = ocp.icer(frame)
    assert (ranking.frontier, ranking["C"].icer) == (("A", "C"), 5000)
    assert ocp.icer(frame, do_nothing=True).frontier[0] == "Do nothing"
    study = results["study"]
    assert ocp.icer(study.to_frame(), effect="averted").frontier == study.frontier
    frame.loc["B", "QALYs"] = math.nan
    with pytest.raises(ocp.InputError, match=r'the DataFrame, row 2, column "QALYs": .* empty'):
        ocp.icer(frame)
