"""`values`, `max_switches`, `min_duration` and limits on a pulse's controls, as they are read."""

from itertools import product

import numpy as np
import pytest

import ocp
from ocp.system.parts import Control
from ocp.system.whole import sequences

BASE = {
    "horizon": 10,
    "minimize": "final(x)",
    "initial": {"x": 1},
    "equations": {"x": "-w*x"},
}
PULSED = BASE | {
    "equations": {"x": 0},
    "controls": {"a": {"values": [0, 0.5]}, "b": {"values": [0, 0.75]}},
    "pulses": {"p": {"at": [2, 4], "x": "x*(1 - a)"}, "q": {"every": 4, "x": "x*(1 - b)"}},
}
ON = {"values": [0, 1]}


def with_w(**keys):
    return ocp.load(BASE | {"controls": {"w": keys}})


@pytest.mark.parametrize(
    ("keys", "words", "advised"),
    [
        (ON, "without end", {"step": 7}),
        (ON, "without end", {"max_switches": 2}),
        (ON | {"min_duration": 2}, "without end", {"max_switches": 2}),
        ({"values": [1], "step": 1}, "two numbers or more", ON),
        ({"values": 1, "step": 1}, "two numbers or more", ON),
        ({"values": [0, 1, 1], "step": 1}, "lists 1 twice", ON),
        ({"values": [0, "x"], "step": 1}, "is a state", ON),
        ({"values": [0, float("inf")], "step": 1}, "finite", ON),
        ({"values": [False, True], "step": 1}, "Write a number", ON),
        ({"values": list(range(101)), "step": 1}, "limit of 100", {"values": False}),
        ({"max_switches": 2}, "List them", ON),
        ({"min_duration": 2, "step": 1}, "List them", ON),
        (ON | {"max_switches": 1.5}, "whole number from 1", {"max_switches": 2}),
        (ON | {"max_switches": 0}, "whole number from 1", {"max_switches": 1}),
        (ON | {"max_switches": 51}, "limit of 50", {"step": 0.1}),
        (ON | {"step": 1, "min_duration": -1}, "above 0", {"min_duration": False}),
        (ON | {"constant": True, "max_switches": 1}, "never switches", {"constant": False}),
        (ON | {"step": 1, "max": 0.5}, "Write max = 1", {"max": 1}),
        (ON | {"step": 1, "off": 0.5}, "not one of its values", {"values": [0, 0.5, 1]}),
        (ON | {"step": 1, "max": "t/10"}, '"w <= t/10"', {"max": False}),
    ],
)
def test_a_bad_entry_is_refused_with_advice_that_works(keys, words, advised):
    with pytest.raises(ocp.InputError, match=r"\[controls\] w") as refusal:
        with_w(**keys)
    assert words in str(refusal.value)
    with_w(**keys | advised)


def test_values_follow_parameters_and_members():
    model = ocp.load(
        BASE
        | {
            "groups": {"g": ["a", "b"]},
            "parameters": {"top[g]": [0.5, 0.7], "most": 2},
            "controls": {
                "w": {"values": [2, -3, 1], "max_switches": "most"},
                "u[g]": {"values": [0, "top[g]"], "constant": True},
                "v[g]": {"values": [[0, 1], [0, 2, 4]], "step": 1},
            },
            "equations": {"x": "-x*(w + sum(k in g, u[k] + v[k]))"},
        }
    ).with_values(top_b=0.9, most=3)
    values = [each.values for each in model.controls.values()]
    assert values == [(-3, 1, 2), (0, 0.5), (0, 0.9), (0, 1), (0, 2, 4)]
    assert (model.controls["w"].off, model.controls["w"].max_switches) == (1, 3)


@pytest.mark.parametrize(
    ("effort", "words"),
    [
        (0.5, "not one of its values, 0, 1"),
        ("if(t < 2 or t > 6, 1, 0)", "3 times, counting the start"),
        ("if(t > 2 and t < 3, 1, 0)", "min_duration = 2"),
    ],
)
def test_a_given_effort_keeps_to_the_rules(effort, words):
    model = with_w(**ON, max_switches=2, min_duration=2)
    with pytest.raises(ocp.InputError, match=words):
        model.with_entries({"strategies": {"s": {"w": effort}}})
    given = model.with_entries({"strategies": {"s": {"w": "if(t > 2 and t < 4, 1, 0)"}}})
    assert ocp.solve(given, "s").objective == pytest.approx(np.exp(-2))


@pytest.mark.parametrize(
    ("levels", "words"),
    [
        ([0, 0, 0.5, 0.5, 0, 0, 0, 0, 0, 0], "is 0.5 at t = 2"),
        ([1, 1, 0, 0, 1, 1, 1, 1, 1, 1], "switches 3 times"),
        ([0, 1, 0, 0, 0, 0, 0, 0, 0, 0], "at t = 1 and again at 2"),
    ],
)
@pytest.mark.parametrize("step", [1, False])
def test_a_schedule_keeps_to_the_rules(levels, words, step, tmp_path):
    model, path = with_w(**ON, step=step, max_switches=2, min_duration=2), tmp_path / "plan.csv"
    path.write_text("t,w\n" + "".join(f"{t},{w}\n" for t, w in enumerate(levels)))
    with pytest.raises(ocp.InputError, match=words):
        ocp.simulate(model, path)
    # The first spell off and the last spell may be short.
    path.write_text("t,w\n0,0\n1,1\n9,0\n")
    assert ocp.simulate(model, path).objective == pytest.approx(np.exp(-8))


def test_an_audit_faults_a_schedule_that_breaks_a_rule_and_is_not_beaten_by_it():
    model = with_w(**ON, step=1, max_switches=1).with_entries({"minimize": "integral((w - 0.6)^2)"})
    checked = ocp.check(model, controls_file={"w": 0.6})
    assert "not one of its values" in checked.faults[0]
    best = checked.methods["collocation"]
    assert (best.status, best.objective) == ("optimal", pytest.approx(1.6))


def test_a_limit_on_pulses_holds_at_each_of_their_times():
    model = ocp.load(PULSED | {"constraints": {"one": "a + b <= t/4"}})
    reports = ocp.simulate(model, {"a": [0.5, 0.5], "b": [0, 0.75, 0.75]}).constraints
    slacks = {model.constraints[k].text.split()[-1]: each.slack for k, each in reports.items()}
    assert slacks == pytest.approx({"0": 0, "2": 0, "4": -0.25, "8": 1.25})
    assert ocp.solve(model).decisions == {"a": [0.5, 0], "b": [0, 0.75, 0.75]}


def test_it_limits_real_and_constant_efforts_too():
    entries = {
        "controls": {"a": {}, "b": {}},
        "constraints": {"most": "a <= 1/t"},
        "strategies": {"free": ["a"], "steady": {"a": "constant"}},
    }
    model = ocp.load(PULSED | entries)
    assert ocp.solve(model, "free").decisions["a"] == pytest.approx([1 / 2, 1 / 4])
    assert ocp.solve(model, "steady").decisions["a"] == pytest.approx([1 / 4, 1 / 4])


def test_a_limit_that_needs_a_state_is_refused_with_advice_that_works():
    with pytest.raises(ocp.InputError, match="let the pulse set it to the amount"):
        ocp.load(PULSED | {"constraints": {"stock": "a*x <= 0.2"}})
    advised = {
        "initial": {"doses": 0},
        "equations": {"doses": 0},
        "pulses": {"p": {"at": [2, 5], "doses": "a*x"}, "q": {"at": 4}},
        "constraints": {"stock": "doses <= 0.2"},
    }
    assert ocp.solve(ocp.load(PULSED).with_entries(advised)).decisions["a"] == [0, 0.5]


@pytest.mark.parametrize(
    ("entries", "words"),
    [
        ({"controls": {"a": {"max_switches": 1}}}, "remove its max_switches"),
        ({"pulses": {"q": {"at": 3}}, "constraints": {"one": "a + b <= 1"}}, "never come at the"),
    ],
)
def test_what_means_nothing_for_a_pulse_is_refused(entries, words):
    with pytest.raises(ocp.InputError, match=words):
        ocp.load(PULSED).with_entries(entries)


@pytest.mark.parametrize(("most", "least"), [(None, 0), (2, 0), (None, 0.6), (3, 0.5)])
def test_the_listed_rows_are_those_that_keep_to_the_rules(most, least):
    rules = {"values": (0.0, 1.0, 2.0), "max_switches": most, "min_duration": least}
    control, expected = Control("", 0, 2, 0, 0.2, {}, **rules), []
    for row in product(control.values, repeat=6):
        switches = np.flatnonzero(np.diff(row, prepend=0))
        expected += [row] * (
            len(switches) <= (most or 6) and all(np.diff(switches) >= 3 * (least > 0))
        )
    assert sequences(control, 6, len(expected)) == expected
    assert sequences(control, 6, len(expected) - 1) is None
