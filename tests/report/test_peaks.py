"""Figures and tables show a trajectory's true peak, and do not magnify a control that is off."""

import math

import numpy as np
import pytest
from matplotlib.figure import Figure

import ocp


def outbreak(speed, horizon):
    return ocp.load(
        {
            "horizon": horizon,
            "parameters": {"beta": 2.4 * speed, "gamma": 0.4 * speed},
            "initial": {"S": 9990, "I": 10},
            "definitions": {"new": "beta*S*I/10000"},
            "equations": {"S": "-new", "I": "new - gamma*I"},
        }
    )


@pytest.mark.parametrize(("speed", "horizon"), [(1, 730), (10, 3650), (100, 36500), (0.1, 100)])
def test_the_peak_of_an_outbreak_is_drawn_and_tabulated(speed, horizon):
    # I + S - c log S is constant, and I is greatest at S = c.
    c = 10000 / 6
    susceptible = np.linspace(c, 9990, 100_001)
    infected = 10000 - susceptible + c * np.log(susceptible / 9990)
    peaks = {"I": infected[0], "new": (2.4e-4 * speed * susceptible * infected).max()}

    simulation = ocp.simulate(outbreak(speed, horizon))
    columns = simulation.to_arrays()
    assert np.all(np.diff(columns["t"]) > 0)
    for name, peak in peaks.items():
        (line,) = simulation.plot(name, ax=Figure().subplots()).axes[0].lines
        assert line.get_ydata().max() == pytest.approx(peak, rel=2e-6)
        assert columns[name].max() == pytest.approx(peak, rel=2e-6)


ROUNDS = {
    "horizon": 10,
    "minimize": "integral(I + u + v)",
    "initial": {"I": 0.1},
    "controls": {"cover": {"max": 0.8}, "u": {"max": 500}, "v": {"max": math.inf}},
    "equations": {"I": "-(u + v)*I"},
    "pulses": {"round": {"at": [2, 6], "I": "(1 - cover)*I"}},
}


@pytest.mark.parametrize(("name", "top"), [("cover", 0.8), ("u", 500), ("v", 1)])
@pytest.mark.parametrize("share", [0, 1e-9])
def test_a_control_that_is_off_is_drawn_on_its_whole_range(name, top, share):
    simulation = ocp.simulate(ROUNDS, {name: share * top})
    for figure in (simulation.plot(name), simulation.plot(name, ax=Figure().subplots())):
        assert figure.axes[0].get_ylim() == pytest.approx((-0.05 * top, 1.05 * top))


def test_a_control_s_axis_spans_its_bounds_or_else_its_values():
    figure = ocp.simulate(ROUNDS, {"cover": 1e-3, "u": 2, "v": 3}).plot(["cover", "u", "v"])
    for axes, top in zip(figure.axes, (0.8, 500, 3), strict=True):
        assert axes.get_ylim() == pytest.approx((-0.05 * top, 1.05 * top))


def test_a_state_that_only_noise_feeds_is_drawn_as_zero():
    entries = {"horizon": 1, "initial": {"covered": 0}, "equations": {"covered": "u + 1e-10"}}
    solution = ocp.solve({**entries, "minimize": "integral(u)", "controls": {"u": {}}}, starts=1)
    assert solution.state("covered")(1) > 0
    assert not solution.plot("covered").axes[0].lines[0].get_ydata().any()
