"""R0 at many values, from one compilation and without reading the model again."""

import math

import numpy as np
import pytest
from scipy.integrate import quad
from small_models import compartments

import ocp
from ocp.analysis.reproduction.threshold import basic_number, threshold
from ocp.analysis.values import with_numbers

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
