"""R0 with pulses, against closed forms."""

import math

import pytest

import ocp
from ocp.analysis.reproduction.summaries import held_controls

BETA, GAMMA, MU, PERIOD = 0.6, 0.2, 0.01, 50


def sir(pulse, **entries):
    document = {
        "horizon": 200,
        "parameters": {"beta": BETA, "gamma": GAMMA, "mu": MU, "p": 0.4, "day": 10},
        "initial": {"S": 0.99, "I": 0.01, "spent": 0},
        "controls": {"cover": "coverage"},
        "equations": {"S": "mu*(1 - S) - beta*S*I", "I": "beta*S*I - gamma*I", "spent": 0},
        "pulses": {"round": {"every": PERIOD, "first": "day", "spent": "spent + cover"} | pulse},
        "new_infections": {"I": "beta*S*I"},
    }
    return ocp.load(document | entries)


def vaccinated(p):
    """The mean of S over the cycle sets the threshold."""
    fade = math.exp(-MU * PERIOD)
    return BETA / GAMMA * (1 - p / (1 - (1 - p) * fade) * (1 - fade) / (MU * PERIOD))


@pytest.mark.parametrize("day", [0, 10])
def test_pulse_vaccination(day):
    found = ocp.r0(sir({"S": "S*(1 - p)"}).with_values(day=day), period=PERIOD, jobs=1)
    assert found.r0 == pytest.approx(vaccinated(0.4), rel=1e-7)
    slope = (vaccinated(0.4 + 1e-6) - vaccinated(0.4 - 1e-6)) / 2e-6
    assert found.sensitivity["p"] == pytest.approx(slope * 0.4 / found.r0, rel=1e-4)
    assert found.sensitivity["day"] == pytest.approx(math.nan if day else 0, nan_ok=True)


def test_mass_treatment_adds_to_the_rate_of_recovery():
    model, cleared = sir({"I": "I*(1 - p*cover)"}), -math.log(1 - 0.4 * 0.9) / PERIOD
    found = ocp.r0(model, controls={"cover": 0.9}, period=2 * PERIOD, jobs=1)
    assert held_controls(found) == "cover = 0.9"
    assert found.r0 == pytest.approx(BETA / (GAMMA + cleared), rel=1e-7)
    assert found.sensitivity["p"] == pytest.approx(-0.36 / 0.64 / PERIOD / (GAMMA + cleared), 1e-4)


def test_repeated_pulses_count_unless_a_time_is_given():
    model = sir({"S": "S*(1 - cover)"})
    assert (ocp.r0(model).r0, ocp.r0(model).notes) == (pytest.approx(3), ())
    assert ocp.r0(model, controls={"cover": 0.5}).r0 == pytest.approx(vaccinated(0.5), rel=1e-7)
    frozen = ocp.r0(model, controls={"cover": 0.5}, time=0)
    assert frozen.r0 == pytest.approx(3)
    assert "not the threshold" in frozen.notes[0]


def test_a_pulse_that_brings_infection_leaves_no_threshold():
    found = ocp.r0(sir({"I": "I + 0.001"}), period=PERIOD, jobs=1)
    assert "from outside" in found.notes[0]


@pytest.mark.parametrize(
    ("pulse", "period", "message"),
    [
        ({"S": "S/2"}, 70, "does not repeat after 70"),
        ({"S": "S/(2 + t)"}, 50, "not in the same way"),
        ({"S": "S/2"}, 250, "horizon=250"),
        ({"S": "S/(2 + spent)"}, 50, "running total"),
    ],
)
def test_pulses_that_do_not_repeat_are_refused(pulse, period, message):
    with pytest.raises(ocp.InputError, match=message):
        ocp.r0(sir(pulse), period=period, jobs=1)


def test_a_decision_in_the_initial_state_of_a_closed_population():
    model = sir(
        {},
        pulses={},
        initial={"S": "0.99*(1 - z)", "I": 0.01, "R": "0.99*z"},
        controls={"z": {"constant": True}},
        equations={"S": "-beta*S*I", "I": "beta*S*I - gamma*I", "R": "gamma*I"},
    )
    assert ocp.r0(model, controls={"z": 0.5}).r0 == pytest.approx(3 * 0.505)


def with_latency(pulse):
    equations = {
        "S": "mu*(1 - S) - beta*S*I*(1 + 0.5*sin(2*pi*t/50))",
        "E": "beta*S*I*(1 + 0.5*sin(2*pi*t/50)) - E/9",
        "I": "E/9 - gamma*I",
        "J": "-J",
        "spent": 0,
    }
    return sir(
        pulse,
        equations=equations,
        initial={"S": 0.99, "E": 0, "I": 0.01, "J": 0, "spent": 0},
        new_infections={"E": "beta*S*I*(1 + 0.5*sin(2*pi*t/50))", "I": 0, "J": 0},
    )


def test_a_few_infections_just_persist_at_the_threshold():
    model = with_latency({"S": "S*(1 - p)", "I": "0.1*I", "E": "0.7*E"})
    number = ocp.r0(model, period=PERIOD, jobs=1).r0
    critical = model.with_values(beta=BETA / number, I=1e-9, horizon=1500)
    before, after = ocp.simulate(critical).state("I")([1450, 1500])
    assert after / before == pytest.approx(1, abs=1e-5)


def test_a_pulse_may_not_open_a_route_of_its_own():
    with pytest.raises(ocp.InputError, match="route that no equation has"):
        ocp.r0(with_latency({"I": "I/2", "J": "J + I/2"}), period=PERIOD, jobs=1)
