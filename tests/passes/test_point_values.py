"""Values at given times, such as x(2). Every expected value is a closed form."""

import math
import re

import pytest
import sympy

import ocp
from ocp.expr.tree import to_text

# x = exp(-t) without control.
DECAY = {
    "horizon": "T",
    "parameters": {"T": 4, "p": 0.25, "k": 2},
    "initial": {"x": 1},
    "controls": {"u": {}, "z": {"constant": True, "min": 0.5, "max": 3}},
    "definitions": {"y": "t*x^2", "flow": "u*x", "beta": "k*x", "fixed": "2*k", "day": "1 - p"},
    "equations": {"x": "-(1 + u)*x"},
}
# To reach x = 1 at the time s costs 1/s, with u = 1/s until then.
RISE = {
    "horizon": 3,
    "minimize": "integral(u^2)",
    "initial": {"x": 0},
    "controls": {"u": {"max": 10}},
    "equations": {"x": "u"},
}
HALVED = {"pulses": {"cull": {"at": [0, 2, 4], "x": "x/2"}}}
FREE = {"horizon": {"min": 3, "max": 4}}


@pytest.mark.parametrize(
    ("formula", "changes", "expected"),
    [
        ("x(2)", {}, math.exp(-2)),
        ("x(T/2)/x(1)", {}, math.exp(-1)),
        ("x(T - 1) + y(1.5)", {}, 2.5 * math.exp(-3)),
        ("x(day)", {}, math.exp(-0.75)),
        ("x(z)", {}, math.exp(-0.5)),
        ("x(0)", {}, 1),
        ("x(T) + x(4)", {}, 2 * math.exp(-4)),
        ("x(2)", HALVED, math.exp(-2) / 4),
        ("x(0)", HALVED, 1),
        ("x(4)/final(x)", HALVED, 1),
        ("x(0) + x(1)", {"run_in": 1}, math.exp(-1) + math.exp(-2)),
        ("x(0)", {"initial": {"x": "3*z"}}, 1.5),
        ("x(3)", FREE, math.exp(-3)),
        ("x(2027-01-03)", {"time_unit": "day", "start_date": "2027-01-01"}, math.exp(-2)),
        ("x(1)", {"pulses": {"t = 1": {"at": 2, "x": 0}}}, math.exp(-1)),
        ("x(300)", {"horizon": 400}, math.exp(-300)),
    ],
)
def test_a_value_is_read_at_its_time(formula, changes, expected):
    run = ocp.simulate(DECAY | changes | {"outcomes": {"seen": formula}})
    assert run.outcomes["seen"] == pytest.approx(expected, rel=1e-7, abs=0)
    assert run.trajectory.states.coefficients.shape[2] == 1
    assert list(run.pulses) == list(changes.get("pulses", ()))


def test_a_family_has_a_value_for_each_member():
    model = {
        "horizon": 3,
        "groups": {"age": ["child", "adult"], "round": 2},
        "parameters": {"k[age]": [1, 2]},
        "initial": {"I[age]": 1},
        "equations": {"I[age]": "-k[age]*I[age]"},
        "outcomes": {
            "seen[round]": {"value": "I[child](round)", "label": "survey"},
            "next[age]": "I[age + 1](1)",
            "all": "sum(a in age, I[a](k[a]))",
        },
    }
    powers = {"seen_1": [1], "seen_2": [2], "next_child": [2], "next_adult": [], "all": [1, 4]}
    expected = {name: sum(math.exp(-k) for k in each) for name, each in powers.items()}
    assert ocp.simulate(model).outcomes == pytest.approx(expected)


def test_sympy_writes_it_as_a_call():
    model = ocp.load(DECAY | {"outcomes": {"seen": sympy.Function("x")(2)}})
    assert to_text(model.outcomes["seen"]) == "x(2)"


@pytest.mark.parametrize(
    ("formula", "changes", "advice"),
    [
        ("beta(1 - u)", {}, 'Is a "*" missing? Write beta*(...)'),
        ("beta(1 - z)", {}, 'Is a "*" missing? Write beta*(...)'),
        ("x(1 - p)", {}, "give the time a name in [definitions]"),
        ("x(p + k)", {}, "Write x*(...)"),
        ("integral(beta(1 - p))", {}, "Write beta*(...)"),
        ("k(2)", {}, "Write k*(...)"),
        ("fixed(2)", {}, "Write fixed*(...)"),
        ("x(t)", {}, 'Write x without "(t)"'),
        ("integral(x(t - 5))", {}, "delays are not supported"),
        ("x(t - 5)", {}, "delays are not supported"),
        ("x(tf)", {}, "write final(x)"),
        ("x(dya)", {}, 'Did you mean "day"'),
        ("ln(final(x))", {}, "Write log(x)"),
        ("pow(final(x), 2)", {}, "Write x^y"),
        ("erf(2)", {}, "unknown function erf"),
        ("D^p(x)", {}, "fractional derivatives"),
        ("integral(x/x(0))", {}, "put x0 in [parameters]"),
        ("integral(x/x(2))", {}, "outside integral(...)"),
        ("x(2)", {"equations": {"x": "-x(2)"}}, "let a pulse copy it"),
        ("if(x(2) > 1, 0, 1)", {}, "a condition on x(2)"),
        ("u(2)", {}, 'depends on the control "u"'),
        ("flow(2)", {}, 'depends on the control "u"'),
        ("x(5)", {}, "after the horizon of 4. Change the time, or raise the horizon to 5."),
        ("x(3.5)", FREE, "raise the horizon's min to 3.5"),
        ("x(2*z)", {}, "can come at t = 6"),
        ("x(-1)", {"run_in": 2}, "values begin at t = 0"),
        ("x(z)", {"controls": {"u": {}, "z": {"constant": True, "max": "inf"}}}, "finite min"),
        ("+".join(f"x({k / 250})" for k in range(1000)), {}, "limit of 1,000"),
    ],
    ids=lambda value: str(value)[:20],
)
@pytest.mark.parametrize("table", ["outcomes", "constraints"])
def test_what_is_no_such_value_is_refused(table, formula, changes, advice):
    entry = formula + " <= 1" * (table == "constraints")
    with pytest.raises(ocp.InputError, match=re.escape(advice)):
        ocp.load(DECAY | changes | {table: {"seen": entry}})


def test_a_time_in_another_unit_is_refused():
    days = {"time_unit": "day", "parameters": DECAY["parameters"] | {"w": {"value": 0.5}}}
    days["parameters"]["w"]["unit"] = "weeks"
    with pytest.raises(ocp.InputError, match=r"Write \(7\*w\)"):
        ocp.load(DECAY | days | {"outcomes": {"seen": "x(w)"}})
    ocp.load(DECAY | days | {"outcomes": {"seen": "x(7*w)"}})


def test_a_limit_at_a_time_is_met_and_priced():
    best = ocp.solve(RISE | {"constraints": {"survey": "x(2) >= 1"}}, starts=1)
    assert best.objective == pytest.approx(1 / 2)
    assert best.constraints["survey"].shadow_price == pytest.approx(1, rel=1e-5)
    assert best.control("u")([1, 2.5]) == pytest.approx([0.5, 0], abs=1e-4)
    assert best.costate("x")([1, 2.5]) == pytest.approx([-1, 0], abs=1e-5)
    assert list(best.to_frame().filter(like="x")) == ["x", "costate_x"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "limit", "objective"),
    [
        ({"minimize": "integral(u^2) + z"}, "x(z) >= 1", 2),
        ({"minimize": "integral(u^2) + z/100"}, "x(z) >= 1", 1 / 3 + 0.03),  # z is the horizon
        ({"minimize": "integral(u^2) + (final(t) - 3)^2"}, "x(2) >= 1", 0.5),
        ({"minimize": "integral(u^2) + final(t)"}, "x(2) >= 1", 2.5),  # and so is 2
        ({"minimize": "integral(u^2) + (x(1) - 1)^2"}, "x(0) <= 1", 0.5),
        ({"pulses": {"cull": {"at": 2, "x": "x/2"}}}, "x(2) >= 1", 2),
    ],
)
def test_the_time_may_be_chosen_or_shared(changes, limit, objective):
    model = RISE | changes | {"constraints": {"survey": limit}}
    if "z" in limit:
        model["controls"] = RISE["controls"] | {"z": {"constant": True, "min": 0.2, "max": 3}}
    if "final(t)" in model["minimize"]:
        model["horizon"] = {"min": 2, "max": 5}
    assert ocp.solve(model, starts=2).objective == pytest.approx(objective, rel=1e-7)


def test_the_costate_jumps_by_the_derivative_of_the_objective():
    model = DECAY | {"minimize": "integral(u^2) + y(2)^2 + 3*x(z)", "outcomes": {"seen": "x(1)"}}
    derived = ocp.derive(model).to_dict()
    assert not derived["pulses"]
    assert derived["given_times"] == {
        "t = 2": {"costates": {"x": "4*y(2)*t*before(x) + after(costate_x)"}, "delay": None},
        "t = z": {"costates": {"x": "3 + after(costate_x)"}, "delay": "before(H) - after(H)"},
    }
