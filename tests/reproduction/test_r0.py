import json
import math
import pickle

import numpy as np
import pytest
from small_models import compartments

from ocp.analysis.reproduction.run import r0
from ocp.errors import InputError, NotApplicableError
from ocp.expr.parser import parse
from ocp.expr.tree import evaluate
from ocp.model.loading import from_dict, load


def sir(**changes):
    equations = {"S": "-beta*S*I/N", "I": "beta*S*I/N - gamma*I", "R": "gamma*I"}
    parameters = {"beta": 0.5, "gamma": 0.2, "N": 1000}
    closed = compartments(equations, {"I": "beta*S*I/N"}, parameters, {"S": "N - 10", "I": 10})
    return closed.with_entries(changes)


def strains(beta2):
    return compartments(
        {
            "S": "mu - beta1*S*I1 - beta2*S*I2 - mu*S",
            "I1": "beta1*S*I1 - (gamma + mu)*I1",
            "I2": "beta2*S*I2 - (gamma + mu)*I2",
        },
        {"I1": "beta1*S*I1", "I2": "beta2*S*I2"},
        {"beta1": 0.6, "beta2": beta2, "gamma": 0.19, "mu": 0.01},
        {"S": 0.9, "I1": 0.01, "I2": 0.02},
    )


def differenced(source, name, **options):
    value, step = source.parameters[name], 1e-4
    up, down = (r0(source.with_values(**{name: value * (1 + s)}), **options) for s in (step, -step))
    return math.log(up.r0 / down.r0) / math.log((1 + step) / (1 - step))


def formula_value(source, result):
    values = {**source.parameters, **result.controls, **result.disease_free}
    return evaluate(parse(result.to_dict()["formula"]), values)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("knowlesi-resistance", 11.74604393),
        ("knowlesi-travellers", 2954.085679),
        ("infective-immigrants", 0.03139175759),
        ("drug-resistance", 0.4705786202),
        ("seir-sei", 3.763639778),
    ],
)
def test_the_five_models(name, expected):
    result = r0(load(name))
    assert result.r0 == pytest.approx(expected, rel=1e-9)
    assert result.disease_free_stability == ("unstable" if expected > 1 else "stable")
    assert max(abs(np.linalg.eigvals(result.next_generation))) == pytest.approx(expected)
    document = json.loads(json.dumps(pickle.loads(pickle.dumps(result)).to_dict(), allow_nan=False))
    if name != "drug-resistance":  # the root of a quartic
        assert formula_value(load(name), result) == pytest.approx(document["r0"], rel=1e-12)


def test_the_knowlesi_strains_and_the_indices_of_table_3():
    source = load("knowlesi-resistance")
    resistant, sensitive = r0(source).strains
    assert resistant.states == ("I_hr", "I_vr", "I_mr")
    assert sensitive.r0 == pytest.approx(0.9256383, rel=1e-7)
    result = r0(load("knowlesi-resistance-sensitivity"))
    assert result.r0 == pytest.approx(44.73642862, rel=1e-9)
    printed = {
        "c_r": 1,
        "mu_v": -1,
        "mu_m": -0.7245,
        "beta_vr": 0.5,
        "Lambda_v": 0.5,
        "beta_mr": 0.4830,
        "Lambda_m": 0.4812,
        "mu_mr": -0.2415,
        "mu_h": -0.01715,
        "beta_hr": 0.01701,
        "mu_hr": -0.01688,
        "pi_h": 0.01486,
        "Lambda_h": 0.002151,
        "pi_m": 0.001828,
    }
    assert {k: float(f"{v:.4g}") for k, v in result.sensitivity.items() if v} == printed


def test_the_travellers_endemic_equilibrium_has_its_closed_form():
    source = load("knowlesi-travellers")
    p = source.parameters
    removal = p["mu_H"] + p["mu_0"]
    susceptible = p["mu_M"] * removal / (p["beta_1"] * p["Lambda_H"])
    infected = p["Lambda_M"] / p["mu_M"] - susceptible
    (endemic,) = r0(source).endemic
    expected = {"S_M": susceptible, "I_M": infected, "I_H": p["Lambda_H"] * infected / removal}
    assert dict(endemic.states) == pytest.approx(expected, rel=1e-11, abs=0)
    assert endemic.stability == "stable"


def test_indices_under_constant_controls_match_differences():
    source, controls = load("seir-sei"), {"u1": 0.4, "u2": 0.7, "u4": 0.2}
    result = r0(source, controls=controls)
    assert result.disease_free["S_v"] == pytest.approx(500 / (0.0714 + 0.1 * 0.2 + 0.05 * 0.4))
    assert formula_value(source, result) == pytest.approx(result.r0)
    for name in ("mu_h", "d2"):
        expected = differenced(source, name, controls=controls)
        assert result.sensitivity[name] == pytest.approx(expected, rel=1e-6)


def test_full_protection_gives_zero():
    result = r0(load("seir-sei"), controls={"u1": 1})
    assert result.r0 == 0
    assert not result.endemic
    assert set(result.to_dict()["sensitivity"].values()) == {None}


@pytest.mark.parametrize("seed", range(12))
def test_seirs_with_random_rates_and_sizes(seed):
    random = np.random.default_rng(seed)
    sigma, gamma, mu, omega = 10 ** random.uniform([-1.5, -1.5, -5, -5], [1, 0.5, -2, -1])
    number, size = 10 ** random.uniform([-0.5, -2], [1.5, 9])
    beta = number * (sigma + mu) * (gamma + mu) / sigma
    rates = {"beta": beta, "sigma": sigma, "gamma": gamma, "mu": mu, "omega": omega}
    source = compartments(
        {
            "S": "births - new + omega*R - mu*S",
            "E": "new - (sigma + mu)*E",
            "I": "sigma*E - (gamma + mu)*I",
            "R": "gamma*I - (omega + mu)*R",
            "cases": "new",
        },
        {"E": "new", "I": 0},
        {name: float(value) for name, value in (rates | {"births": mu * size}).items()},
        {"S": float(size / 3), "I": float(size / 1e5)},
        definitions={"new": "beta*S*I/(S + E + I + R)"},
    )
    result = r0(source)
    assert result.r0 == pytest.approx(number, rel=1e-10)
    assert result.disease_free["S"] == pytest.approx(size, rel=1e-10)
    assert result.sensitivity["gamma"] == pytest.approx(-gamma / (gamma + mu), rel=1e-9)
    assert [e.states["S"] for e in result.endemic] == pytest.approx(
        [size / number] * (number > 1).item()
    )
    assert all("cases" not in e.states for e in result.endemic)


def test_a_closed_population_is_wholly_susceptible():
    result = r0(sir())
    assert result.r0 == pytest.approx(2.5, rel=1e-12)
    assert dict(result.disease_free) == {"S": 1000, "I": 0, "R": 0}
    assert dict(result.sensitivity) == pytest.approx({"beta": 1, "gamma": -1, "N": 0})
    assert not result.endemic
    assert not result.notes


def test_those_who_start_immune_in_a_closed_population_are_mentioned():
    result = r0(sir(initial={"S": 590, "R": 400}))
    assert result.r0 == pytest.approx(1.5)
    assert "who start in R" in result.notes[0]
    assert r0(sir(initial={"S": 590, "R": 400}, disease_free={"S": "N"})).r0 == pytest.approx(2.5)


def test_the_file_can_choose_the_disease_free_state():
    result = r0(sir(disease_free={"S": "0.6*N"}))
    assert result.r0 == pytest.approx(1.5)
    assert result.sensitivity["N"] == 0
    assert not result.notes


def test_a_closed_population_with_waning_keeps_its_size_when_endemic():
    waning = {"S": "0.01*R - beta*S*I/N", "R": "gamma*I - 0.01*R"}
    (endemic,) = r0(sir(equations=waning)).endemic
    assert dict(endemic.states) == pytest.approx({"S": 400, "I": 600 / 21, "R": 12000 / 21})
    assert endemic.stability == "stable"


def test_where_a_closed_population_ends_can_depend_on_the_path():
    source = sir(
        parameters={"a": 0.1, "b": 0.3},
        initial={"V": 0},
        equations={
            "S": "-beta*S*I/N - (a + b)*S",
            "V": "a*S - beta*V*I/N",
            "I": "beta*(S + V)*I/N - gamma*I",
            "R": "gamma*I + b*S",
        },
        new_infections={"I": "beta*(S + V)*I/N"},
        disease_free={"R": 0},
    )
    result = r0(source)
    assert result.r0 == pytest.approx(2.5 * 0.25, rel=1e-7)
    assert result.sensitivity["a"] == pytest.approx(0.75, rel=1e-5)


def test_births_that_balance_deaths():
    def balanced(incidence):
        return compartments(
            {"S": f"b*N - {incidence} - mu*S", "I": f"{incidence} - (g + mu)*I", "R": "g*I - mu*R"},
            {"I": incidence},
            {"beta": 0.5, "g": 0.08, "b": 0.02, "mu": 0.02},
            {"S": 0.9, "I": 0.1},
            definitions={"N": "S + I + R"},
        )

    frequency, density = r0(balanced("beta*S*I/N")), r0(balanced("beta*S*I"))
    assert frequency.r0 == density.r0 == pytest.approx(5)
    assert frequency.sensitivity["mu"] == pytest.approx(-0.2)
    assert frequency.endemic[0].states["S"] == pytest.approx(0.2)
    assert math.isnan(density.sensitivity["b"])
    assert density.sensitivity["g"] == pytest.approx(-0.8)


@pytest.mark.parametrize("vectors", [{"S_v": 5}, {"S_v": 1e6}, {"I_v": 5}, {}])
def test_logistic_vectors_settle_at_their_capacity(vectors):
    source = compartments(
        {
            "I_h": "b*(H - I_h)*I_v/H - g*I_h",
            "S_v": "r*(S_v + I_v)*(1 - (S_v + I_v)/K) - b*S_v*I_h/H - m*S_v",
            "I_v": "b*S_v*I_h/H - m*I_v",
        },
        {"I_h": "b*(H - I_h)*I_v/H", "I_v": "b*S_v*I_h/H"},
        {"b": 0.2, "g": 0.1, "m": 0.1, "r": 0.4, "K": 4000, "H": 1000},
        {"I_h": 1} | vectors,
    )
    result = r0(source)
    assert result.disease_free["S_v"] == pytest.approx(3000)
    assert result.r0 == pytest.approx(math.sqrt(12))
    assert result.sensitivity["r"] == pytest.approx(0.5 * 0.1 / 0.3)
    assert "S_v" not in result.to_dict()["formula"]
    assert result.endemic[0].states["I_h"] == pytest.approx(1000 * 11 / 14)


def test_the_stronger_strain_excludes_the_weaker():
    result = r0(strains(0.4))
    assert [s.r0 for s in result.strains] == pytest.approx([3, 2])
    found = [(e.stability, e.states["S"], e.states["I2"] > 0) for e in result.endemic]
    assert found == [
        ("stable", pytest.approx(1 / 3), False),
        ("unstable", pytest.approx(0.5), True),
    ]


def test_tied_strains_have_no_index_for_what_parts_them():
    result = r0(strains(0.6))
    indices = result.to_dict()["sensitivity"]
    assert indices["beta1"] is None
    assert indices["gamma"] == pytest.approx(-0.95)
    assert result.strains[0].sensitivity["beta1"] + result.strains[1].sensitivity[
        "beta1"
    ] == pytest.approx(1)
    assert {e.stability for e in result.endemic} == {"neutral"}
    assert len(result.endemic) <= 3


def test_a_backward_bifurcation_shows_both_branches():
    source = compartments(
        {"I": "beta*(1 + k*I)*(1 - I)*I - I"},
        {"I": "beta*(1 + k*I)*(1 - I)*I"},
        {"beta": 0.8, "k": 5},
        {"I": 0.001},
    )
    result = r0(source)
    low, high = sorted(np.roots([-4, 3.2, -0.2]))
    found = [(e.stability, e.states["I"]) for e in result.endemic]
    assert result.disease_free_stability == "stable"
    assert found == [("stable", pytest.approx(high)), ("unstable", pytest.approx(low))]


def test_reinfection_keeps_tuberculosis_endemic_below_the_threshold():
    source = compartments(
        {
            "S": "births - force*S - mu*S",
            "E": "force*(S + T) - (p*force + mu + k)*E",
            "I": "(p*force + k)*E - (mu + r)*I",
            "T": "r*I - force*T - mu*T",
        },
        {"E": "force*(S + T)", "I": 0},
        {"births": 400, "beta": 7.4, "mu": 0.016, "k": 0.005, "p": 0.4, "r": 2},
        {"S": 25000, "I": 1},
        definitions={"force": "beta*I/(S + E + I + T)"},
    )
    # With x = I/N, E/N is (mu + r) x/(p beta x + k), and the balance of E is quadratic in x.
    x = np.polynomial.Polynomial([0, 1])
    onset = 0.4 * 7.4 * x + 0.005
    roots = (7.4 * ((1 - x) * onset - 2.016 * x) - 2.016 * (onset + 0.016)).roots()
    result = r0(source)
    assert result.r0 < 1
    assert [e.stability for e in result.endemic] == ["stable", "unstable"]
    assert [e.states["I"] for e in result.endemic] == pytest.approx(25000 * roots[::-1])


@pytest.mark.parametrize("shedding", [0.1, 10])
def test_a_pathogen_in_the_water_is_not_returned_to_the_people(shedding):
    source = compartments(
        {"S": "-b*B*S", "E": "b*B*S - s*E", "I": "s*E - g*I", "B": "xi*I - d*B"},
        {"E": "b*B*S", "I": 0, "B": 0},
        {"b": 1e-5, "s": 0.5, "g": 0.2, "xi": shedding, "d": 0.03},
        {"S": 980, "E": 15, "I": 5, "B": 1e5},
    )
    assert r0(source).disease_free["S"] == pytest.approx(1000)


def test_relapse_has_a_formula():
    source = sir(
        parameters={"rho": 0.05, "mu": 0.01},
        equations={"I": "beta*S*I/N - gamma*I + rho*R", "R": "gamma*I - (rho + mu)*R"},
        new_infections={"R": 0},
    )
    result = r0(source)
    assert [result.r0, formula_value(source, result)] == pytest.approx([0.5 * 0.06 / 0.002] * 2)


def test_a_guard_against_negative_numbers_does_not_halve_the_slope():
    guarded = "beta*S*max(I, 0)/N"
    source = sir(equations={"I": f"{guarded} - gamma*I"}, new_infections={"I": guarded})
    assert r0(source).r0 == pytest.approx(2.5)


def test_a_hundred_states():
    count, equations, new = 25, {}, {}
    for i in range(count):
        new |= {f"E{i}": f"beta*S{i}*(I{i} + 0.1*I{(i + 1) % count})/1000", f"I{i}": 0}
        equations |= {
            f"S{i}": f"mu*1000 - {new[f'E{i}']} - mu*S{i}",
            f"E{i}": f"{new[f'E{i}']} - (0.24 + mu)*E{i}",
            f"I{i}": f"0.24*E{i} - (0.19 + mu)*I{i}",
            f"R{i}": f"0.19*I{i} - mu*R{i}",
        }
    initial = {f"S{i}": 900 for i in range(count)} | {"I0": 1}
    result = r0(compartments(equations, new, {"beta": 0.5, "mu": 0.01}, initial))
    assert result.r0 == pytest.approx(0.55 * 0.96 / 0.2)
    assert result.endemic[0].states["S17"] == pytest.approx(1000 / result.r0)
    assert result.formulas == (None,)


def test_infected_immigration_leaves_no_disease_free_state():
    document = load("infective-immigrants").to_dict()
    del document["disease_free"]
    result = r0(from_dict(document))
    assert result.to_dict()["r0"] is None
    assert "no disease-free equilibrium" in result.notes[0]
    assert result.endemic == r0(load("infective-immigrants")).endemic
    assert result.endemic[0].states["I_h"] > 0.7 * 0.033 / (0.000016 + 0.0035 + 0.00009)


def test_spillover_to_the_susceptible_leaves_none_either():
    result = r0(sir(equations={"S": "-beta*S*I/N - S/1e4", "I": "beta*S*I/N + S/1e4 - gamma*I"}))
    assert math.isnan(result.r0)
    assert "no disease-free equilibrium" in result.notes[0]


def test_rates_that_vary_are_held_at_the_time_asked_for():
    source = sir(parameters={"beta": "0.5*(1 + 0.2*sin(2*pi*t/360))"})
    result = r0(source, time=90)
    assert result.r0 == pytest.approx(3)
    assert "t = 90" in result.notes[0]


def test_a_time_series_is_read_at_that_time(tmp_path):
    (tmp_path / "rain.csv").write_text("t,beta\n0,0.2\n10,0.6\n")
    source = sir(parameters={"beta": {"file": str(tmp_path / "rain.csv"), "column": "beta"}})
    result = r0(source, time=5)
    assert (result.r0, result.sensitivity["beta"]) == pytest.approx((2, 1))
    with pytest.raises(InputError, match="no value at t = 11"):
        r0(source, time=11)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"equations": {"I": "beta*S*I/N - gamma*I + 0.1*R"}}, "R can cause infection"),
        (
            {"equations": {"I": "beta*S*I/N - I + R", "R": "I - 2*R"}, "initial": {"R": 5}},
            "R can cause",
        ),
        ({"equations": {"I": "beta*S*I/N"}}, "I never empties"),
        ({"new_infections": {"I": "-beta*S*I/N"}}, "is negative"),
        ({"equations": {"S": "0.01*S - beta*S*I/N"}}, "do not settle"),
        ({"equations": {"S": "1 - beta*S*I/N"}}, "do not settle"),
        ({"new_infections": {"I": "sqrt(I)"}}, "no derivative"),
    ],
)
def test_what_has_no_r0_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        r0(sir(**changes))


def test_bad_requests():
    with pytest.raises(InputError, match='unknown control "u9"'):
        r0(load("seir-sei"), controls={"u9": 0.5})
    with pytest.raises(InputError, match="from 0 to 1"):
        r0(load("seir-sei"), controls={"u1": 2})
    with pytest.raises(NotApplicableError, match="new_infections"):
        r0(from_dict({"initial": {"x": 1}, "equations": {"x": "-x"}}))
