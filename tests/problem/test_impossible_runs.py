"""Negative populations, counters in a run-in, and limits that hold for an instant."""

import math

import pytest

import ocp
from ocp.errors import NegativePopulationError
from ocp.model.states import populations


def model(equations, initial, **entries):
    starts = dict(zip(equations, initial, strict=True))
    return ocp.load({"horizon": 40, "equations": equations, "initial": starts} | entries)


def sir(initial=(0.99, 0.01, 0), parameters=None, **changes):
    rates = {"S": "-b*S*I - u", "I": "b*S*I - I/4", "R": "I/4 + u"}
    entries = {"controls": {"u": {"max": 0.1}}, "parameters": parameters or {"b": 0.5}}
    return model(rates, initial, **entries, **changes)


@pytest.mark.parametrize(
    ("equations", "expected"),
    [
        ({"S": "-S*I", "I": "S*I - I", "R": "I", "net": "I - 1", "z": "sin(t) - z + I/3"}, "SIR"),
        ({"x": "-x*y - x/2", "y": "x*y - y", "v": "x/2 - v", "w": "1 - y"}, "xyv"),
        ({"S": "-S*I", "I": "S*I - I", "B": "3*I - B", "m": "I/2 - 1 - m", "k": "2*m - k"}, "SIB"),
        ({"x": "x*(1 - x/10) - 1"}, "x"),
        ({"x": "v", "v": "-x"}, ""),
        ({"x": "y - x", "y": "x - y"}, ""),
        ({"x": "10*(y - x)", "y": "x*(28 - z) - y", "z": "x*y - 3*z"}, ""),
        ({"I": "V - I", "V": "-I"}, ""),
    ],
)
def test_which_states_are_populations(equations, expected):
    assert populations(model(equations, [1] * len(equations))) == set(expected)


def test_a_run_in_which_a_population_goes_negative_is_refused():
    with pytest.raises(NegativePopulationError, match=r"\[equations\] S: the population S"):
        ocp.simulate(sir(), {"u": 0.1})
    assert ocp.simulate(sir(), {"u": 0.001}).state("S")(40) > 0
    with pytest.raises(NegativePopulationError, match="population S"):
        ocp.simulate(sir(pulses={"doses": {"at": 40, "S": "S - 1"}}))


def test_an_optimum_with_a_negative_population_is_refused_until_it_is_constrained():
    greedy = sir(minimize="integral(u^2) + final(S)", horizon=20)
    with pytest.raises(NegativePopulationError, match='add the constraint "S >= 0"'):
        ocp.solve(greedy, starts=1, tol=1e-3)
    mended = greedy.with_entries({"constraints": {"floor": "S >= 0"}})
    assert ocp.solve(mended, starts=1, tol=1e-3).state("S")(20) == pytest.approx(0, abs=1e-2)


def test_a_negative_start_is_refused_unless_the_state_is_signed():
    with pytest.raises(NegativePopulationError, match="S starts negative"):
        sir().with_values(S=-1)
    assert sir((0.9, 0.1, "1 - S - I")).initial["R"] == pytest.approx(0, abs=1e-15)
    signed = sir((0.99, 0.01, {"value": -1, "unit": "signed"}))
    assert ocp.simulate(signed).state("R")(0) == pytest.approx(-1)


@pytest.mark.parametrize("declared", [{}, {"I": "b*S*I"}])
def test_negative_new_infections_are_refused(declared):
    with pytest.raises(NegativePopulationError, match="new infections into I are negative"):
        ocp.simulate(sir(parameters={"b": "0.3*(1 - 1.1)"}, new_infections=declared))


# I stays at 0.5, so that there are 0.01 new infections in each unit of time.
SIS = {"I": "0.04*(1 - I)*I - 0.02*I"}


@pytest.mark.parametrize("run_in", [400, "equilibrium"])
def test_running_totals_count_from_the_end_of_the_run_in(run_in):
    rates = SIS | {"C": "0.04*(1 - I)*I", "area": "C", "paid": "3*I"}
    run = ocp.simulate(model(rates, (0.5, 0, 0, 7), run_in=run_in))
    finals = [run.state(name)(40) for name in ("C", "area", "paid")]
    assert finals == pytest.approx([0.4, 8, 67])


def test_a_compartment_keeps_its_people():
    rates = {"I": "-I/10", "R": "0.9*I/10", "D": "0.1*I/10"}
    run = ocp.simulate(model(rates, (1, 0, 0), run_in=10, outcomes={"o": "final(R)"}))
    assert run.outcomes["o"] == pytest.approx(0.9 * (1 - math.exp(-5)))
    assert run.state("D")(0) == pytest.approx(0.1 * (1 - math.exp(-1)))


def test_a_total_of_what_may_be_either_is_refused_with_advice_that_works():
    def deaths(rate="I/10", start=0):
        rates = {"I": "-I/10", "D": rate}
        return ocp.simulate(model(rates, (1, start), run_in=10, outcomes={"o": "final(D)"}))

    with pytest.raises(ocp.InputError, match="D would include what it gathers"):
        deaths()
    assert deaths("I/10*if(t < 0, 0, 1)").outcomes["o"] == pytest.approx(
        math.exp(-1) - math.exp(-5)
    )
    kept = deaths(start={"value": 0, "label": "compartment"})
    assert kept.outcomes["o"] == pytest.approx(1 - math.exp(-5))


TREATED = model(
    {"I": "0.25*I*(1 - I) - (0.1 + u)*I"}, [0.2], controls={"u": {}}, minimize="integral(u^2)"
)


def limited(limit, **entries):
    return TREATED.with_entries({"constraints": {"target": limit}, **entries})


@pytest.mark.parametrize(
    ("limit", "time"),
    [
        ("I <= if(t >= 40, 0.06, 1)", 40),
        ("I <= if(t < 10, 1e9, if(t < 40, 1, 0.06))", 40),
        ("I >= if(t/8 >= 5, 0.9, 0)", 40),
        ("peak(if(t >= 40, I, 0)) <= 0.06", 40),
        ("I <= if(20 <= t <= 20, 0.06, 1)", 20),
        ("I <= if((t - 20)^2 <= 0, 0.06, 1)", 20),
        ("I <= if(mod(t + 3, 10) > 0, 1, 0.06)", 7),
    ],
)
def test_a_limit_for_an_instant_is_refused(limit, time):
    for command in (ocp.simulate, ocp.solve, ocp.check):
        with pytest.raises(ocp.InputError, match=f"only for an instant, at t = {time},"):
            command(limited(limit))


def test_so_is_the_last_row_of_a_series():
    cap = {"times": [0, 40], "values": [1, 0.06], "steps": True}
    with pytest.raises(ocp.InputError, match="only for an instant"):
        ocp.simulate(limited("I <= cap", parameters={"cap": cap}))


@pytest.mark.parametrize(
    ("limit", "met"),
    [
        ("I <= if(t >= 39, 0.06, 1)", False),
        ("I <= if(abs(t - 20.3) < 0.001, 0.06, 1)", False),
        ("I <= if(t > 40, 0.06, 1)", True),
        ("I <= if(t >= 40, 1, 0.9)", True),
        ("u <= if(t >= 40, 0, 1)", True),
    ],
)
def test_other_limits_in_time_are_checked(limit, met):
    assert ocp.simulate(limited(limit)).constraints["target"].satisfied == met


@pytest.mark.slow
def test_the_advised_limits_are_enforced():
    assert ocp.solve(limited("final(I) <= 0.06")).objective == pytest.approx(0.813772, abs=1e-6)
    with pytest.raises(ocp.InputError, match=r'like "I\(30\) <= \.\.\."'):
        ocp.solve(limited("I <= if(30 <= t <= 30, 0.06, 1)"))
    assert ocp.solve(limited("I(30) <= 0.06")).objective == pytest.approx(0.746794, abs=1e-6)


def test_a_pulse_at_the_horizon_cannot_slip_past_a_path_constraint():
    late = limited("I <= 0.7", pulses={"p": {"at": 40, "I": "I + 0.3"}})
    assert not ocp.simulate(late).constraints["target"].satisfied
    with pytest.raises(ocp.InputError, match="a pulse at the horizon breaks it"):
        ocp.solve(late, starts=1, tol=1e-3)
    mended = late.with_entries({"constraints": {"last": "final(I) <= 0.7"}})
    assert ocp.solve(mended, starts=1, tol=1e-3).state("I")(40) == pytest.approx(0.4, abs=1e-2)


def test_a_pulse_may_take_another_state_below_zero():
    pulse = {"p": {"at": "1 + (z - 5)^2", "x": -1}}
    decision = {"z": {"constant": True, "max": 10}}
    stated = model({"x": 0}, [0], controls=decision, pulses=pulse, horizon=10)
    best = ocp.solve(stated.with_entries({"minimize": "integral(x*(t - 4))"}), tol=1e-6)
    assert (best.objective, best.pulses["p"][0]) == pytest.approx((-18, 4), abs=1e-3)
