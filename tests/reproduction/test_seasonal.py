import json
import math
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.optimize import brentq
from small_models import compartments

import ocp
from ocp.analysis.reproduction.seasonal import Seasonal
from ocp.cli import execute

CORPUS = Path(__file__).parents[2] / "benchmarks/corpus"


def threshold(source, period, time=0.0):
    """R0 without its indices, which take most of the time."""
    with np.errstate(all="ignore"):
        return Seasonal(source, {}, time, period).number


@pytest.fixture(scope="module")
def sir():
    """With one infected state, the threshold is the mean of F over the mean of V."""
    equations = {"S": "-beta*S*I/1000", "I": "beta*S*I/1000 - g*I", "R": "g*I"}
    parameters = {"b": 0.5, "g": 0.2, "T": 365, "beta": "b*(1 - cos(2*pi*t/T))"}
    return compartments(equations, {"I": "beta*S*I/1000"}, parameters, {"S": 990, "I": 10})


def test_malaria_has_the_threshold_of_its_source():
    # Rp_u0 in analysis_A_B.json of github.com/Kibrom-1/malaria-tigray-optimal-control.
    source = ocp.load(CORPUS / "malaria-capacity.toml")
    assert threshold(source, 365) == pytest.approx(1.3021476048, rel=1e-8)


def test_one_infected_state_follows_the_average_rates(sir):
    result = ocp.r0(sir, period=365)  # nobody can be infected at t = 0
    assert (result.r0, result.season.averaged) == pytest.approx((2.5, 2.5), rel=1e-9)
    assert (min(result.season.frozen), max(result.season.frozen)) == pytest.approx((0, 5), rel=1e-4)
    assert dict(result.disease_free) == pytest.approx({"S": 1000, "I": 0})
    indices = {"b": 1, "g": -1, "T": math.nan}
    assert dict(result.sensitivity) == pytest.approx(indices, rel=1e-6, nan_ok=True)
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["season"]["period"] == 365


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_a_short_sharp_season_against_two_exponentials(seed):
    b, s, g, length = np.random.default_rng(seed).uniform([1, 0.05, 0.05, 20], [3, 1, 0.5, 200])
    new = f"if(mod(t - 100, 365) < {length}, {b}, 0)*I"
    source = compartments(
        {"E": f"{new} - {s}*E", "I": f"{s}*E - {g}*I"}, {"E": new, "I": 0}, {}, {"I": 1}
    )

    def growth(number):
        wet, dry = (np.array([[-s, rate / number], [s, -g]]) for rate in (b, 0))
        return math.log(
            max(abs(np.linalg.eigvals(expm(wet * length) @ expm(dry * (365 - length)))))
        )

    mean = b * length / 365 / g
    assert threshold(source, 365) == pytest.approx(brentq(growth, mean / 12, 3 * mean), rel=1e-7)


@pytest.fixture(scope="module")
def vectors():
    """Logistic vectors that start extinct, and cannot breed at t = 0."""
    new = {"H": "a*(1 - H)*V", "V": "a*M*H"}
    equations = {
        "H": f"{new['H']} - 0.1*H",
        "M": f"r*(1 - cos(2*pi*t/50))*(M + V)*(1 - (M + V)/4) - {new['V']} - 0.1*M",
        "V": f"{new['V']} - 0.1*V",
    }
    return compartments(equations, new, {"a": 0.2, "r": 0.3}, {"H": 0.01})


def test_at_the_threshold_a_few_infections_neither_grow_nor_fade(vectors):
    a = 0.2 / threshold(vectors, 50)

    def rates(t, y):
        h, m, v = y
        births = 0.3 * (1 - math.cos(2 * math.pi * t / 50)) * m * (1 - m / 4)
        return [a * v - 0.1 * h, births - 0.1 * m, a * m * h - 0.1 * v]

    hosts = solve_ivp(rates, (0, 300), [1, 2, 1], "DOP853", [250, 300], rtol=1e-11, atol=1e-13).y[0]
    assert hosts[1] / hosts[0] == pytest.approx(1, rel=1e-7)


@pytest.mark.slow
def test_the_threshold_ignores_the_start_and_the_indices_match_differences(vectors):
    result = ocp.r0(vectors, period=50)
    assert threshold(vectors, 100, time=17.0) == pytest.approx(result.r0, rel=1e-8)
    up, down = (threshold(vectors.with_values(r=0.3 * math.exp(s)), 50) for s in (1e-3, -1e-3))
    indices = {"a": 1, "r": math.log(up / down) / 2e-3}
    assert dict(result.sensitivity) == pytest.approx(indices, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["tuberculosis-linear", "chikungunya", "cholera-two-patch"])
def test_constant_rates_give_the_usual_number(name):
    source = ocp.load(CORPUS / f"{name}.toml")
    assert threshold(source, 3) == pytest.approx(ocp.r0(source).r0, rel=1e-7)


def test_a_time_series_is_taken_to_repeat(sir, tmp_path):
    (tmp_path / "rain.csv").write_text("t,beta\n0,0.2\n0.01,3\n0.02,0.2\n10,0.6\n")
    source = sir.with_entries({"parameters": {"beta": {"file": str(tmp_path / "rain.csv")}}})
    result = ocp.r0(source, period=10)
    assert result.r0 == pytest.approx((0.02 * 1.6 + 9.98 * 0.4) / 10 / 0.2, rel=1e-8)
    assert "taken to repeat" in result.notes[0]
    with pytest.raises(ocp.InputError, match="before one period is over"):
        ocp.r0(source, period=11)


def test_the_last_row_of_a_series_in_steps_holds_for_ever(sir):
    steps = {"times": [0, 4], "values": [0.2, 0.5], "steps": True}
    source = sir.with_entries({"parameters": {"beta": steps}})
    assert ocp.r0(source, time=7).r0 == pytest.approx(0.5 / 0.2, rel=1e-12)
    mean = (4 * 0.2 + 6 * 0.5) / 10
    assert ocp.r0(source, period=10).r0 == pytest.approx(mean / 0.2, rel=1e-8)
    with pytest.raises(ocp.InputError, match="Choose a time from 0 on"):
        ocp.r0(source, time=-1)


@pytest.mark.slow
def test_the_length_of_a_season_has_an_index(sir):
    source = sir.with_entries({"parameters": {"L": 100, "beta": "if(mod(t, T) < L, b, 0.1)"}})
    result, mean = ocp.r0(source, period=365), (0.5 * 100 + 0.1 * 265) / 365
    assert (result.r0, result.season.averaged) == pytest.approx((mean / 0.2,) * 2, rel=1e-8)
    assert result.sensitivity["L"] == pytest.approx(0.4 * 100 / 365 / mean, rel=1e-4)
    assert math.isnan(result.sensitivity["T"])


def test_a_series_of_steps_with_its_own_period(sir, tmp_path):
    (tmp_path / "rain.csv").write_text("t,beta\n0,0.2\n3,0.9\n7,0.1\n")
    beta = {"file": str(tmp_path / "rain.csv"), "period": 10, "steps": True}
    source = sir.with_entries({"horizon": 10, "parameters": {"beta": beta}})
    assert threshold(source, 20, time=1.0) == pytest.approx(0.45 / 0.2, rel=1e-8)
    assert ocp.r0(source, time=5).r0 == pytest.approx(4.5)


@pytest.mark.slow
def test_the_threshold_over_a_range(sir):
    result = ocp.r0(sir, period=365, vary="b=0.1:0.4", points=2, jobs=1)
    assert [each.r0 for each in result.points] == pytest.approx([0.5, 2])
    assert result.thresholds == ({"b": pytest.approx(0.2)},)


def test_imports_in_one_season_leave_no_threshold(sir):
    arriving = "beta*S*I/1000 - g*I + max(0, -0.9 - sin(2*pi*t/T))"
    result = ocp.r0(sir.with_entries({"equations": {"I": arriving}}), period=365)
    assert math.isnan(result.r0)
    assert "from outside" in result.notes[0]


@pytest.mark.parametrize(
    ("period", "changes", "message"),
    [
        (360, {}, "do not repeat after 360"),
        (365, {"parameters": {"g": "0.2 + t/1e5"}}, "A trend has no period"),
        (0, {}, "above 0"),
        (math.nan, {}, "above 0"),
        (1e-9, {}, "out of scale"),
        (365, {"equations": {"I": "beta*S*I/1000"}}, "never empties"),
        (365, {"parameters": {"beta": "b*(0.5 - cos(2*pi*t/T))"}}, "is negative"),
    ],
)
def test_what_has_no_threshold_is_refused(sir, period, changes, message):
    with pytest.raises(ocp.InputError, match=message):
        ocp.r0(sir.with_entries(changes), period=period)


@pytest.mark.slow
def test_the_command(tmp_path, capfd):
    assert execute(["r0", str(CORPUS / "rsv.toml"), "--period", "1", "--out", str(tmp_path)]) == 0
    assert "for rates that repeat after 1" in capfd.readouterr().out
    assert "objective" not in json.loads((tmp_path / "r0.json").read_text())
    assert (tmp_path / "season.png").exists()
    assert "Through the seasons" in (tmp_path / "r0.html").read_text()
