"""R0 at many values, from one compilation and without reading the model again."""

import math
import re

import numpy as np
import pytest
from scipy.integrate import quad
from small_models import compartments

import ocp
from ocp.analysis.reproduction.threshold import basic_number, threshold
from ocp.analysis.values import at_samples, with_numbers
from ocp.expr.parser import parse
from ocp.expr.tree import evaluate

NEW = "beta*S*I/N"
SIRS = compartments(
    {"S": f"mu*N + w*R - {NEW} - mu*S", "I": f"{NEW} - (g + mu)*I", "R": "g*I - (mu + w)*R"},
    {"I": NEW},
    {"r": 2, "days": 5, "g": "1/days", "beta": "r*g", "mu": 1e-3, "w": 0.01, "N": 1000},
    {"S": "N - 10", "I": 10},
)


@pytest.mark.parametrize("seed", range(3))
def test_other_values_share_one_compilation_and_follow_their_formulas(seed):
    r, days, size = np.random.default_rng(seed).uniform([1, 2, 100], [5, 20, 1e6]).tolist()
    quick = with_numbers(SIRS, values := {"r": r, "days": days, "N": size})
    read = SIRS.with_values(**values)
    assert quick.equations is SIRS.equations
    assert (quick.parameters, quick.initial) == (read.parameters, read.initial)
    assert basic_number(quick) == pytest.approx(r / (1 + 1e-3 * days), rel=1e-12)
    flows = [threshold(each, {}).system.flows for each in (SIRS, quick, read)]
    assert flows[0] is flows[1] is flows[2]


@pytest.mark.parametrize("values", [{"days": 0.0}, {"N": 0.0}, {"N": 5.0}])
def test_values_that_the_model_refuses_are_refused_in_its_words(values):
    with pytest.raises(ocp.InputError) as read:
        SIRS.with_values(**values)
    with pytest.raises(ocp.InputError) as quick:
        with_numbers(SIRS, values)
    assert str(quick.value) == str(read.value)


@pytest.mark.parametrize(
    "entries",
    [
        {"horizon": "10*days"},
        {"horizon": {"min": 1, "max": "10*days"}},
        {"horizon": 50, "pulses": {"p": {"every": "days", "I": "I/2"}}},
        {"controls": {"u": {"max": "g"}}, "equations": {"R": "g*I - (mu + u)*R"}},
    ],
)
def test_a_value_that_sets_more_than_numbers_has_the_model_read_again(entries):
    model = SIRS.with_entries(entries)
    assert with_numbers(model, {"days": 7.0}) == model.with_values(days=7.0)


def test_a_value_of_zero_drops_its_term_at_that_point_alone():
    """sqrt(I) has no slope at I = 0."""
    model = SIRS.with_entries(
        {"parameters": {"c": 0}, "equations": {"I": f"{NEW} - (g + mu)*I - c*sqrt(I)"}}
    )
    assert basic_number(model) == pytest.approx(2 / 1.005)
    with pytest.raises(ocp.InputError, match="no derivative"):
        basic_number(with_numbers(model, {"c": 0.1}))


def test_a_term_that_a_zero_switches_off_leaves_a_counter():
    assert SIRS.system.counters() == SIRS.system.counters({"w": 0.0}) == set()
    assert SIRS.system.counters({"w": 0.0, "mu": 0.0}) == {"R"}


def test_births_in_a_few_hours_of_the_year_are_not_stepped_over():
    """With one infected state R0 = beta mean(S)/g, and mean(S) = mean(births)/mu."""
    births = "exp(-(mod(t, 365) - 100.3)^2/0.02)"
    model = compartments(
        {"S": f"{births} - mu*S - beta*S*I", "I": "beta*S*I - g*I"},
        {"I": "beta*S*I"},
        {"beta": 3, "g": 0.1, "mu": 0.01},
        {"S": 0, "I": 0.001},
    )
    mean = quad(lambda t: math.exp(-(t**2) / 0.02), -5, 5, points=[0])[0] / 365
    assert basic_number(model) == pytest.approx(3 * mean / 0.01 / 0.1, rel=1e-6)


def test_prey_and_predators_settle_through_hundreds_of_cycles():
    """Without infection the prey rest at m/a."""
    model = compartments(
        {"X": "2*X*(1 - X/50) - a*X*P - b*X*I", "I": "b*X*I - g*I", "P": "a*X*P - m*P"},
        {"I": "b*X*I"},
        {"a": 0.5, "m": 0.15, "b": 0.8, "g": 0.2},
        {"X": 1, "I": 0.01, "P": 1},
    )
    assert basic_number(model) == pytest.approx(0.8 * 0.15 / 0.5 / 0.2, rel=1e-10)


MASS = "b*S*I"
FAMILIES = {
    "vaccinated": compartments(
        {"S": f"m - {MASS} - (m + v)*S", "I": f"{MASS} - (g + m)*I", "V": "v*S - m*V"},
        {"I": MASS},
        {"b": 1, "g": 0.2, "m": 0.01, "v": 0.01},
        {"S": 0.9, "I": 0.1},
    ),
    "closed": compartments(
        {"S": f"m*R - {MASS} - v*S", "I": f"{MASS} - g*I", "R": "g*I + v*S - m*R"},
        {"I": MASS},
        {"b": 1, "g": 0.2, "m": 0.01, "v": 0.01},
        {"S": "1 - I", "I": 0.1},
    ),
    "logistic": compartments(
        {"S": f"m*S*(1 - S) - v*S - {MASS}", "I": f"{MASS} - g*I"},
        {"I": MASS},
        {"b": 1, "g": 0.2, "m": 0.01, "v": 0.01},
        {"S": 0.5, "I": 0.1},
    ),
    "two rests": compartments(
        {"S": f"m*S*(1 - S)*(S - 10*v) - {MASS}", "I": f"{MASS} - g*I"},
        {"I": MASS},
        {"b": 1, "g": 0.2, "m": 0.01, "v": 0.01},
        {"S": 0.05, "I": 0.1},
    ),
    "growing": compartments(
        {"S": f"0.01 + (m - v)*S - {MASS}", "I": f"{MASS} - (g - 0.1)*I"},
        {"I": MASS},
        {"b": 1, "g": 0.2, "m": 0.01, "v": 0.01},
        {"S": 0.5, "I": 0.1},
    ),
    "remainder": compartments(
        {"S": f"m - {MASS} - m*S", "I": f"{MASS} + v*(1 - S - I) - (g + m)*I"},
        {"I": MASS},
        {"b": 1, "g": 0.2, "m": 0.01, "v": 0.01},
        {"S": 0.5, "I": 0.1},
    ),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_a_batch_gives_each_sample_what_it_gets_alone(name):
    model, random = FAMILIES[name], np.random.default_rng(0)
    nominal = {**model.parameters, "I": 0.1}
    samples = {k: each * 4 ** random.uniform(-1, 1, 12) for k, each in nominal.items()}
    samples["v"][:2] = 0.0
    groups = list(at_samples(lambda values: basic_number(with_numbers(model, values)), samples))
    assert sorted(np.concatenate([rows for rows, _ in groups])) == list(range(12))
    assert len(groups) < 8
    for rows, numbers in groups:
        for place, row in enumerate(rows):
            alone = model.with_values(**{k: each[row] for k, each in samples.items()})
            if isinstance(numbers, ocp.OcpError):
                with pytest.raises(type(numbers), match=re.escape(str(numbers))):
                    basic_number(alone)
            else:
                assert np.ravel(numbers)[place] == pytest.approx(basic_number(alone), rel=1e-9)


def test_samples_of_a_logistic_population_have_the_closed_form():
    b, g, m, v = (
        np.random.default_rng(1).uniform([1, 0.1, 0.01, 0], [2, 0.3, 0.1, 0.009], (300, 4)).T
    )
    numbers = basic_number(with_numbers(FAMILIES["logistic"], {"b": b, "g": g, "m": m, "v": v}))
    assert numbers == pytest.approx(b * (1 - v / m) / g, rel=1e-11)


def test_a_held_control_has_an_index():
    equations = {"H": "a*(1 - u)*V*(1 - H) - g*H", "V": "b*H*(1 - V) - m*V"}
    model = {
        "parameters": {"a": 0.3, "b": 0.2, "g": 0.05, "m": 0.1},
        "initial": {"H": 0.01, "V": 0.01},
        "controls": {"u": "nets"},
        "equations": equations,
        "new_infections": {"H": "a*(1 - u)*V*(1 - H)", "V": "b*H*(1 - V)"},
    }
    assert ocp.r0(model, controls={"u": 0.4}).sensitivity["u"] == pytest.approx(-1 / 3)
    assert "u" not in ocp.r0(model).sensitivity
    # A season in the removal of V alone leaves R0 proportional to sqrt(1 - u).
    equations["V"] = "b*H*(1 - V) - m*(1 + 0.5*cos(t/5))*V"
    seasonal = ocp.r0(model, controls={"u": 0.4})
    assert seasonal.sensitivity["u"] == pytest.approx(-1 / 3, rel=1e-4)
    assert "rates change" in seasonal.to_dict()["no_formula"]


@pytest.mark.parametrize(("stages", "has_formula"), [(6, True), (9, False)])
def test_stages_that_loop_have_a_formula_or_a_reason(stages, has_formula):
    new = "b*(" + " + ".join(f"I{k}" for k in range(stages)) + ")"
    equations = {f"I{k}": f"g{k - 1}*I{k - 1} - (g{k} + m)*I{k}" for k in range(1, stages)}
    equations["I0"] = f"{new} + g{stages - 1}*I{stages - 1} - (g0 + m)*I0"
    rates = {"b": 0.3, "m": 0.1} | {f"g{k}": 0.1 * (k + 1) for k in range(stages)}
    infected = dict.fromkeys(equations, 0) | {"I0": new}
    fields = ocp.r0(compartments(equations, infected, rates, {"I0": 1})).to_dict()
    assert fields["r0"] == pytest.approx(3)
    if has_formula:
        assert evaluate(parse(fields["formula"]), rates) == pytest.approx(3)
    else:
        assert (fields["formula"], "more than 8" in fields["no_formula"]) == (None, True)
