"""Conditions in time, steps, a run-in, pulses and decisions: closed forms, and bad input."""

import math

import numpy as np
import pytest

import ocp

BASE = ocp.loads("""
horizon = 10
minimize = "integral(x + u^2)"
[parameters]
a = 0.1
[initial]
x = 1
y = 0
[controls]
u = {}
c = {}
z = { constant = true, max = 5 }
[equations]
x = "-a*x - u*x"
y = "0"
[pulses.p]
at = [2, 4]
x = "x*(1 - c)"
""")


def pulse(**entry):
    return {"pulses": {"q": {"y": "y + 1", **entry}}}


def rate(formula, **series):
    rows = {"r": {"times": [0, 5], "values": [1, 2], **series}} if series else {}
    return {"equations": {"y": formula}, "parameters": rows}


def control(**entry):
    return {"controls": {"u": entry}}


def outcome(formula):
    return {"outcomes": {"o": formula}}


def strategy(**efforts):
    return {"strategies": {"s": efforts}}


def final_y(changes, schedule=None):
    return ocp.simulate(BASE.with_entries(changes | outcome("final(y)")), schedule).outcomes["o"]


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        (rate("if(1 < t < 2.5 or t >= 9, 2, 0)"), 5),
        (rate("if(t > 5.0002 and t < 5.0004, 1000, 0)"), 0.2),
        (rate("if(t < 5, 1, log(t - 4))"), 6 * math.log(6)),
        (rate("mod(t, 3)"), 14),
        (rate("if(a > 1, 1/0, 1)"), 10),
        (rate("r", steps=True), 15),
        (rate("r", steps=True, period=7), 12),
        (rate("if(r == 2, 1, 0)", steps=True), 5),
        (rate("if(mod(t, 4) < 1, 1, 0)") | {"run_in": 7.5}, 3),
        (rate("2 - y") | {"run_in": "equilibrium"}, 2),
        (rate("1") | {"run_in": "equilibrium"}, 10),
        (pulse(at=[0, 10, 20]), 2),
        (pulse(every=2.5), 4),
        (pulse(every=0.1, first=0.3, last=0.6), 4),
        (pulse(every=2, first="z", last="z + 4"), 3),
        (pulse(at=3, x="0", y="x"), math.exp(-0.3)),
    ],
)
def test_closed_forms(changes, expected):
    assert final_y(changes) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("seed", range(5))
def test_random_pulses_multiply_up(seed):
    random = np.random.default_rng(seed)
    times, sizes, z = random.uniform(0, 10, 6), random.uniform(0, 1, 6), random.uniform(0, 5)
    changes = {"pulses": {"p": {"at": times}}, "initial": {"x": "1 + z"}} | outcome("peak(x)")
    found = ocp.simulate(BASE.with_entries(changes), {"c": sizes, "z": z})
    assert found.state("x")(10) == pytest.approx((1 + z) * np.prod(1 - sizes) / math.e, rel=1e-9)
    assert found.outcomes["o"] == pytest.approx(1 + z)
    assert found.decisions == {"c": pytest.approx(list(sizes)), "z": z}
    assert found.pulses == {"p": pytest.approx(list(times))}


def test_pulses_at_one_time_come_in_order_and_share_a_value():
    changes = {"pulses": {"q": {"at": [4, 6], "y": "y + c*x"}}}
    assert BASE.with_entries(changes).grouping.pulsed["c"] == ("c_1", "c_2", "c_3")
    assert final_y(changes, {"c": [0, 0.5, 0]}) == pytest.approx(0.25 * math.exp(-0.4))


def test_a_pulse_takes_its_bounds_from_its_time():
    controls = BASE.with_entries({"controls": {"c": {"max": "t/5"}}}).controls
    assert [controls["c_1"].max, controls["c_2"].max] == [0.4, 0.8]


def test_a_pulse_after_the_horizon_has_no_effect():
    assert final_y(pulse(at=20)) == 0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (pulse(), "q: it has no times"),
        (pulse(at=[]), "q: at is empty"),
        (pulse(at=True), "q: found true or false"),
        (pulse(at="x"), 'q: "x" is a state'),
        (pulse(at="u"), "give the control constant = true"),
        (pulse(at=-1), "pulses begin at t = 0"),
        (pulse(at=[1, 1]), "listed twice"),
        (pulse(at="2024-01-01"), "start_date"),
        (pulse(at=1, every=2), "both at and every"),
        (pulse(at=1, first=1), "first and last go with every"),
        (pulse(every=0), "a period above 0"),
        (pulse(every=1e-320), "over the limit of 2,000"),
        (pulse(every=2, first=5, last=1), "last comes before first"),
        (pulse(every=2, first="z", last=6), "would depend on a control"),
        (pulse(at=1, X="1"), 'Did you mean "x"'),
        (pulse(at=1, y="u"), "u is used by a pulse"),
        (pulse(at=1, y="integral(x)"), "for y, integral"),
        (pulse(at="z") | {"controls": {"z": {"max": "inf"}}}, "a finite min and max"),
        (pulse(at="z", y="c") | {"controls": {"c": {"max": "t"}}}, "its time is optimised"),
        ({"pulses": {"q": 3}}, "a table of its own"),
        ({"pulses": {"q": {"at": 1}}}, "it changes no state"),
        ({"parameters": {"c_1": 1}}, "c_1 is also a parameter"),
        ({"controls": {"c": {"step": 1}}}, "remove its step"),
        (rate("if(x < 1, 1, 0)"), "a condition on a state"),
        (rate("if(t < z, 1, 0)"), 'a pulse with at = "z"'),
        (rate("if(t, 1, 0)"), "compares nothing"),
        (rate("if(t < 1, 1)"), "a condition and two values"),
        (rate("if(t == 1, 1, 0)"), "only for an instant"),
        (rate("mod(x, 1)"), "of a state"),
        (rate("mod(t, 0)"), "division by zero"),
        (rate("mod(t, 1e-5)"), "repeats 1,000,000 times"),
        (rate("mod(t, 1)") | {"run_in": 9000}, "repeats 9,000 times"),
        (rate("peak(x)"), "no value at a single time"),
        (rate("r", steps="yes"), "true or false"),
        (rate("r", steps=True) | {"run_in": 5}, "Add a row for t = -5"),
        (control(constant="yes"), "true or false"),
        (control(constant=True, max="t"), "no bound that varies in time"),
        (control(max="x"), "only on time and parameters"),
        (control(max="5 - t"), "crossed bounds at t = 5.01"),
        ({"run_in": -1}, "from 0 up"),
        ({"run_in": "steady"}, 'or "equilibrium"'),
        ({"run_in": 5, "initial": {"x": "z"}}, "before the run-in"),
        ({"run_in": "equilibrium"} | rate("1 + y"), "does not settle"),
        ({"run_in": "equilibrium"} | rate("sin(t) - y"), "rates change with time"),
        ({"initial": {"x": "u"}}, "constant = true"),
        (outcome("peak(peak(x))"), "cannot be nested"),
        (outcome("integral(c)"), "under [costs]"),
        (outcome("if(final(x) > 1, 1, 0)"), "a condition on final"),
        (strategy(u=2), "outside its bounds of 0 to 1"),
        (strategy(u="t/5"), "at t = 5.01, outside its bounds"),
        (strategy(u="best"), '"optimal" or "constant"'),
        (strategy(c=[1, 0, 1]), "has 2 values, but 3 are given"),
        (strategy(c="t/10"), "a number for each of its times"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(ocp.InputError) as raised:
        ocp.simulate(BASE.with_entries(changes))
    assert message in str(raised.value)


def test_bounds_that_cross_only_briefly_are_refused():
    with pytest.raises(ocp.InputError, match=r"crossed bounds at t = 5\.001"):
        BASE.with_entries(
            {"controls": {"u": {"min": "if(5.001 < t < 5.002, 1, 0)", "max": "t/10"}}}
        )
