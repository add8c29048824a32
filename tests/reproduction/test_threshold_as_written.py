"""Whatever is called R0 is 1 where a trace of infection just persists, or there is no R0."""

import json
import math
import re

import numpy as np
import pytest
from small_models import compartments

import ocp
from ocp.analysis.reproduction.summaries import findings, formula_lines, headline
from ocp.analysis.reproduction.threshold import basic_number
from ocp.cli import execute

NEW = "beta*(1 - u)*S*I/N"


def sir(**changes):
    model = compartments(
        {"S": "0.01*(N - S) - new", "I": "new - gamma*I"},
        {"I": "new"},
        {"beta": 0.3, "gamma": 0.15, "N": 1000, "a": 0.5, "T": 365},
        {"S": "N - I", "I": 1},
        definitions={"new": NEW},
        controls={"u": "distancing"},
    )
    return model.with_entries({"horizon": 730} | changes)


def forced(factor, **changes):
    return sir(definitions={"new": f"{NEW}*({factor})"}, **changes)


@pytest.mark.parametrize(
    ("factor", "mean"),
    [
        ("1 - a*cos(2*pi*t/T)", 1),
        ("sin(pi*(t - 20)/T)^2", 0.5),
        ("(1 - a*cos(2*pi*t/T))*(1 + a*sin(4*pi*t/T))", 1),
        ("if(mod(t, 7) < 5, 1, 0.3)", 0.8),
        ("(1 - a*cos(2*pi*t/364))*if(mod(t, 7) < 5, 1, 0.3)", 0.8),
        ("if(100.3 < mod(t, T) < 100.4, 365, 0.4)", 0.4 + 364.6 * 0.1 / 365),
        ("1 + 0*t", 1),
        ("1 + u*exp(-t)", 1),
        ("if(t < 0, 3, 1)", 1),
    ],
)
def test_seasons_count_without_being_asked_for(factor, mean):
    assert basic_number(forced(factor)) == pytest.approx(2 * mean, rel=1e-7)


def test_a_series_with_a_period_counts_and_one_without_leaves_no_r0():
    steps = {"times": [0, 4], "values": [0.1, 0.35], "steps": True}
    assert basic_number(sir(parameters={"beta": steps | {"period": 10}})) == pytest.approx(5 / 3)
    assert math.isnan(ocp.r0(sir(parameters={"beta": steps})).r0)


def rounds(**pulse):
    return sir(pulses={"mda": pulse | {"I": "0.2*I"}})


@pytest.mark.parametrize(
    ("pulse", "gap"),
    [
        ({"every": 90}, 90),
        ({"every": 90, "first": 90}, 90),
        ({"every": "T/2", "first": 20}, 182.5),
        ({"at": [200, 230, 260, 565, 595, 625]}, 365 / 3),
    ],
)
def test_repeated_pulses_count(pulse, gap):
    assert basic_number(rounds(**pulse)) == pytest.approx(0.3 / (0.15 + math.log(5) / gap))


@pytest.mark.parametrize(
    "model",
    [
        lambda: forced("if(t < 30, 0.2, 1)"),
        lambda: forced("exp(-t/50)"),
        lambda: forced("(1 - a*cos(2*pi*t/T))*if(400 < t < 430, 0.2, 1)"),
        lambda: forced("2 + cos(t) + cos(2*pi*t/T)"),
        lambda: rounds(at=[30]),
        lambda: rounds(every=30, last=200),
        lambda: rounds(every=30, first=400),
        lambda: rounds(at=[0, 100, 250, 700]),
        lambda: sir(disease_free={"S": "0.4*N"}),
    ],
)
def test_no_threshold_has_a_reason_whose_advice_works(model):
    result = ocp.r0(model())
    assert (result.to_dict()["r0"], headline(result)) == (None, "R0 is not defined.")
    assert "--time 0" in result.notes[0]
    with pytest.raises(ocp.InputError, match=re.escape(result.notes[0])):
        basic_number(model())
    assert ocp.r0(model(), time=0).r0 > 0


def test_pulses_may_remove_all_the_infected_or_be_their_only_way_out():
    assert ocp.r0(sir(pulses={"mda": {"every": 90, "I": 0}})).r0 == 0
    culled = rounds(every=90).with_values(gamma=0, beta=0.03)
    assert ocp.r0(culled).r0 == pytest.approx(0.03 * 90 / math.log(5))


def test_a_given_period_must_hold_to_the_horizon():
    with pytest.raises(ocp.InputError, match="do not repeat after 7"):
        ocp.r0(forced("if(mod(t, 7) < 5 and t < 500, 1, 0.3)"), period=7)


def test_a_series_whose_years_differ_needs_one_chosen():
    model = sir(parameters={"beta": {"times": [0, 365, 730], "values": [0.1, 0.1, 0.5]}})
    with pytest.raises(ocp.InputError, match="does not repeat after 365"):
        ocp.r0(model, period=365)
    assert ocp.r0(model, period=365, time=365).r0 == pytest.approx(2)


def test_a_range_with_no_r0_is_refused():
    with pytest.raises(ocp.InputError, match="not defined at any point"):
        ocp.r0(forced("exp(-t/50)"), vary="gamma=0.1:0.2", points=2, jobs=1)


MEASLES = """
horizon = 40
parameters = { m = 0.02, beta = 1800, g = 100, p = 0.5, T = 2 }
initial = { S = 0.055, I = 0.0002 }
equations = { S = "m - (beta*I + m)*S", I = "beta*S*I - (m + g)*I" }
pulses = { round = { every = "T", S = "(1 - p)*S" } }
new_infections = { I = "beta*S*I" }
"""


def measles(period):
    gained = -math.expm1(-0.02 * period)
    return 1800 / 100.02 * (1 - gained / (1 + gained) / (0.02 * period))


@pytest.mark.parametrize(
    "period",
    [
        ["--period", "T"],
        *(pytest.param(p, marks=pytest.mark.slow) for p in ([], ["--period", "2"])),
    ],
)
def test_the_period_follows_the_range(period, tmp_path, capfd):
    (tmp_path / "m.toml").write_text(MEASLES)
    options = ["--vary", "T=1:4", "--points", "3", "--jobs", "1", "--json", *period]
    assert execute(["r0", str(tmp_path / "m.toml"), *options]) == 0
    fields = json.loads(capfd.readouterr().out)
    assert [each["r0"] for each in fields["points"]] == pytest.approx([*map(measles, (1, 2.5, 4))])
    assert measles(fields["thresholds"][0]["T"]) == pytest.approx(1)
    assert fields["sensitivity"]["T"] is None


def test_a_sentence_on_a_range_stops_where_r0_does():
    result = ocp.r0(sir(), vary={"gamma": (-0.2, 0.2)}, points=5)
    assert findings(result) == ["For gamma from 0.1 to 0.2, R0 runs from 1.5 to 3."]
    assert "not defined at 3 of the 5 points" in result.notes[0]


def test_a_control_that_brings_in_pulses_leaves_the_range_without_equilibria():
    model = sir(controls={"cover": "coverage"}, pulses={"mda": {"every": 9, "I": "(1 - cover)*I"}})
    result = ocp.r0(model.with_values(horizon=27), vary={"cover": (0, 0.9)}, points=2, jobs=1)
    assert result.thresholds == ({"cover": pytest.approx(1 - math.exp(-0.15 * 9))},)
    assert (result.branches, result.points[0].endemic) == ((), ())


def scaled(size, unit, **equations):
    """A closed population of `size`, whose infected are counted out of `unit`."""
    new = f"0.3*S/{size}*I"
    equations = {"S": f"-{new}*{size}/{unit}", "I": f"{new} - 0.1*I"} | equations
    return compartments(equations, {"I": new}, {}, {"S": 0.99 * size, "I": 0.01 * unit})


@pytest.mark.parametrize(("size", "unit"), [(1, 1e5), (1, 100), (5000, 1e5), (1e6, 1e6)])
def test_the_infected_go_back_in_the_units_of_the_susceptible(size, unit):
    assert basic_number(scaled(size, unit)) == pytest.approx(3)


@pytest.mark.parametrize(("size", "unit"), [(1e6, 1e5), (1000, 1)])
def test_a_loss_that_no_state_gains_is_refused_and_the_advice_works(size, unit):
    with pytest.raises(ocp.InputError, match="other units") as refusal:
        basic_number(scaled(size, unit))
    value = float(re.search(r"Add S = (\S+)", str(refusal.value))[1])
    mended = scaled(size, unit).with_entries({"disease_free": {"S": value}})
    assert basic_number(mended) == pytest.approx(3)


def test_vectors_that_bite_a_closed_population_are_no_change_of_units():
    new = {"I": "0.4*S*V/(S + I + R)", "V": "0.1*(1 - V)*I/(S + I + R)"}
    equations = {"S": f"-{new['I']}", "I": f"{new['I']} - 0.1*I", "R": "0.1*I"}
    model = compartments(
        equations | {"V": f"{new['V']} - 0.1*V"}, new, {}, {"S": 0.9, "I": 0.1, "V": 0.1}
    )
    assert basic_number(model) == pytest.approx(2)


def test_those_who_never_transmit_are_no_change_of_units():
    model = scaled(1, 1, S="-0.9*S*I", R="0.6*S*I + 0.1*I", cases="0.9*S*I")
    assert basic_number(model) == pytest.approx(3)


@pytest.mark.parametrize(
    ("listed", "changes"),
    [
        ("beta*S*I", {}),
        ("beta*S*I/N", {}),
        ("2*new", {}),
        ("new", {"equations": {"I": "new*(1 - a*cos(2*pi*t/T)) - gamma*I"}}),
        ("beta*I", {"equations": {"I": "I*(a*beta*(1 - I) - gamma)"}}),
    ],
)
def test_new_infections_that_the_equation_lacks_are_refused(listed, changes):
    with pytest.raises(ocp.InputError, match=r"\[new_infections\] I: counts more"):
        ocp.r0(sir(new_infections={"I": listed}, **changes), controls={"u": 0.2})


@pytest.mark.parametrize("listed", ["0.6*new", "new/N"])
def test_new_infections_that_are_listed_in_part_are_refused(listed):
    with pytest.raises(ocp.InputError, match=r"\[new_infections\] I: counts fewer"):
        ocp.r0(sir(new_infections={"I": listed}))


@pytest.mark.parametrize(
    "equation",
    [
        "I*(beta*S/N - gamma)",
        "(beta - gamma)*I",
        "(beta/gamma - 1)*gamma*I",
        "(beta - 0.1)*I - 0.05*I",
        "beta*I - beta*(N - S)*I/N - gamma*I",
        "(beta*S*I - gamma*N*I)/N",
        "new - gamma*N*I/(S + I)",
    ],
)
def test_an_equation_may_be_written_in_any_way(equation):
    model = sir(equations={"I": equation}, new_infections={"I": "beta*S*I/N"})
    assert basic_number(model) == pytest.approx(2)


def test_districts_have_their_names():
    model = ocp.loads("""
        groups = { age = ["u5", "o5"], district = ["lake", "hill"] }
        parameters = { "b[district]" = [0.1, 0.2] }
        initial = { "I[age, district]" = 0.1, "Z[district]" = 0 }
        [equations]
        "I[age, district]" = "b[district]*Z[district] - 0.1*I[age, district]"
        "Z[district]" = "sum(a in age, I[a, district]) - 2*Z[district]"
        [new_infections]
        "I[age, district]" = "b[district]*Z[district]"
        "Z[district]" = 0
    """)
    result = ocp.r0(model)
    assert [each["name"] for each in result.to_dict()["strains"]] == ["hill", "lake"]
    assert {"hill: 2", "lake: 1"} <= set(formula_lines(result))
    assert "lake_index" in result.to_arrays("sensitivity")
    assert "Strain" not in result._repr_html_()


def test_the_library_gives_what_the_command_gives(tmp_path, capfd):
    (tmp_path / "m.toml").write_text(
        'horizon = 5\nminimize = "integral(I + u^2)"\nparameters = { b = 2 }\n'
        "initial = { I = 0.1 }\n"
        'controls = { u = "treatment" }\nequations = { I = "b*I*(1 - I) - (1 + u)*I" }\n'
        'new_infections = { I = "b*I*(1 - I)" }'
    )
    assert execute(["r0", str(tmp_path / "m.toml"), "--json"]) == 0
    fields = ocp.r0(tmp_path / "m.toml", solve=True).to_dict()
    assert json.loads(capfd.readouterr().out) == fields
    assert fields["objective_indices"]["b"] > 0


# Each has equations, new infections and pulses. The infected start at a trace, and `b` scales F.
SEASON = "(1 + a*cos(2*pi*t/T + 1))"
SIR = {"S": "m*(1 - S) - b*S*I", "I": "b*S*I - g*I"}
SEIR = {"S": "m*(1 - S) - f", "E": "f - s*E", "I": "s*E - g*I"}
VECTOR = {"I": "b*(1 - I)*V - g*I", "V": "b*M*I - s*V"}
BITES = {"I": "b*(1 - I)*V", "V": "b*M*I"}
SHAPES = {
    "seasonal": (
        {k: v.replace("f", f"b*{SEASON}*S*I") for k, v in SEIR.items()},
        {"E": f"b*{SEASON}*S*I", "I": 0},
        {},
    ),
    "vaccination": (SIR, {"I": "b*S*I"}, {"S": "(1 - a)*S"}),
    "treatment": (
        {k: v.replace("f", "b*S*I") for k, v in SEIR.items()},
        {"E": "b*S*I", "I": 0},
        {"I": "(1 - a)*I"},
    ),
    "vectors": (VECTOR | {"M": "s*(2 - M)"}, BITES, {}),
    "rains": (VECTOR | {"M": f"s*(2*{SEASON} - M)"}, BITES, {}),
    "spraying": (
        VECTOR | {"M": f"s*(2*{SEASON} - M)"},
        BITES,
        {"M": "(1 - a)*M", "V": "(1 - a)*V"},
    ),
    "strains": (
        {"S": "m*(1 - S) - b*S*(I + J)", "I": "b*S*I - g*I", "J": f"b*S*J - s*{SEASON}*J"},
        {"I": "b*S*I", "J": "b*S*J"},
        {"I": "(1 - a)*I"},
    ),
    "patches": (
        {
            "I": f"b*{SEASON}*(1 - I)*I - g*I + m*(J - I)",
            "J": f"b*(2 - {SEASON})*(1 - J)*J - s*J + m*(I - J)",
        },
        {"I": f"b*{SEASON}*(1 - I)*I", "J": f"b*(2 - {SEASON})*(1 - J)*J"},
        {},
    ),
    "head counts": (
        {"S": "m*(4e6 - S) - b*S*I/4e6", "I": "b*S*I/4e6 - g*I"},
        {"I": "b*S*I/4e6"},
        {"S": "(1 - a)*S"},
    ),
    "per 100,000": (
        {"S": f"-b*{SEASON}*S*I/1e5", "I": f"b*{SEASON}*S*I - g*I"},
        {"I": f"b*{SEASON}*S*I"},
        {},
    ),
    "water": (
        {"S": "m*(1 - S) - b*S*W", "I": "b*S*W - g*I", "W": f"3*I - s*{SEASON}*W"},
        {"I": "b*S*W", "W": 0},
        {"W": "(1 - a)*W"},
    ),
    "school terms": (
        {k: v.replace("f", "b*if(mod(t, T) < a*T, 1, 0.2)*S*I") for k, v in SEIR.items()},
        {"E": "b*if(mod(t, T) < a*T, 1, 0.2)*S*I", "I": 0},
        {},
    ),
}


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
@pytest.mark.parametrize("shape", SHAPES)
def test_a_trace_of_infection_grows_just_when_r0_is_above_1(shape, seed):
    equations, new, pulse = SHAPES[shape]
    random = np.random.default_rng([seed, list(SHAPES).index(shape)])
    values = random.uniform([0.2, 0.1, 0.1, 0.05, 20], [0.9, 0.4, 0.4, 0.1, 40]).tolist()
    parameters = {"b": 0.3, **dict(zip("agsmT", values, strict=True))}
    initial = {name: 1e-20 if name in new else 1 for name in equations}
    entries = {"horizon": "12*T", "pulses": {"round": {"every": "T"} | pulse} if pulse else {}}
    model = compartments(equations, new, parameters, initial).with_entries(entries)
    number = basic_number(model)
    for side in (0.998, 1.002):
        run = ocp.simulate(model.with_values(b=0.3 * side / number))
        times = parameters["T"] * np.array([10.5, 11.5])
        growth = max(np.divide(*run.state(name)(times)[::-1]) for name in new)
        assert (growth > 1) == (side > 1)
