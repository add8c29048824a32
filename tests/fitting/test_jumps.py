"""Fits with jumps, pulses and a run-in, against SciPy and closed forms."""

from itertools import pairwise

import numpy as np
import pytest
from scipy import integrate, optimize

import ocp
from ocp.analysis.fitting.likelihood import FINEST, Likelihood

T = np.arange(5.0, 101, 5)
NOISE = np.random.default_rng(1).normal(0, 0.003, len(T))


def sis(values=T, entry=None, fit=("beta", "cut"), **changes):
    """A conserved population, with a running total that never settles."""
    entry = entry or {"value": "I"}
    base = {
        "horizon": 100,
        "parameters": {"beta": 0.35, "gamma": 0.1, "cut": 0.4, "day": 40},
        "initial": {"S": 0.99, "I": 0.01, "total": 0},
        "definitions": {"contact": "1", "new": "beta*contact*S*I"},
        "equations": {"S": "gamma*I - new", "I": "new - gamma*I", "total": "new"},
        "data": {"y": {"times": T, "values": values, "noise": "normal", "sd": 0.003, **entry}},
        "fit": {name: {} for name in fit},
    }
    return ocp.load(base).with_entries(changes)


def by_scipy(rate, stops=(), *, start=0.01, first=0.0, pulses=None):
    """I and the new infections since t = 0, at T. `rate(t)` is constant between the stops."""
    y, found = np.array([start, 0.0]), {}
    for a, b in pairwise(sorted({first, 0.0, *T, *(t for t in stops if first < t < 100)})):
        beta = rate((a + b) / 2)
        y = integrate.solve_ivp(
            lambda _, y, beta=beta: beta * y[0] * (1 - y[0]) - np.array([0.1 * y[0], 0]),
            (a, b),
            y,
            "DOP853",
            rtol=1e-12,
            atol=1e-14,
        ).y[:, -1]
        found[b] = y = y * [(pulses or {}).get(b, 1), b > 0]
    return np.array([found[t] for t in T]).T


def lockdown(beta, cut, day):
    return by_scipy(lambda t: beta * (1 - cut * (t > day)), [day])[0]


def seasons(beta, cut, day):
    stops = [30 * k + shift for k in range(-3, 4) for shift in (0, day / 3)]
    counts = by_scipy(lambda t: beta * (1 - cut * (t % 30 < day / 3)), stops, first=-70.0)[1]
    return np.diff(counts, prepend=0)


def period(beta, cut, day):
    stops = [k * day + shift for k in range(4) for shift in (0, 11)]
    return by_scipy(lambda t: beta * (1 - cut * (t % day < 11)), stops)[0]


def steps(beta, cut):
    return by_scipy(lambda t: beta * (1 - cut * (0, 1, 0.5)[int(t > 20) + int(t > 52.5)]), [52.5])[
        0
    ]


def campaigns(beta, cut):
    kept, start = dict.fromkeys([20, 47.5, 100], 1 - cut), (1 - 0.1 / beta) * (1 - cut)
    return by_scipy(lambda _: beta, kept, start=start, pulses=kept)[0]


CAMPAIGN = {"at": [0, 20, 47.5, 100], "I": "I*(1 - cut - cover)", "S": "S + I*(cut + cover)"}
THREE = ("beta", "cut", "day")
CASES = {
    lockdown: {"fit": THREE, "definitions": {"contact": "if(t < day, 1, 1 - cut)"}},
    seasons: {
        "fit": THREE,
        "run_in": 70,
        "entry": {"incidence": "new"},
        "definitions": {"contact": "if(mod(t, 30) < day/3, 1 - cut, 1)"},
    },
    period: {"fit": THREE, "definitions": {"contact": "if(mod(t, day) < 11, 1 - cut, 1)"}},
    steps: {
        "parameters": {"level": {"times": [0, 20, 52.5], "values": [0, 1, 0.5], "steps": True}},
        "definitions": {"contact": "1 - cut*level"},
    },
    campaigns: {"run_in": "equilibrium", "controls": {"cover": {}}, "pulses": {"mda": CAMPAIGN}},
}


@pytest.mark.parametrize("rival", CASES)
def test_predictions_and_derivatives_are_scipys(rival):
    likelihood = Likelihood(sis(**CASES[rival]))
    z = likelihood.guess + np.random.default_rng(0).uniform(-0.1, 0.1, len(likelihood.guess))
    (found,) = likelihood.predictions(z, FINEST, derivatives=True)
    assert found[:, 0] == pytest.approx(rival(*np.exp(z)), rel=1e-9)
    for step, derivative in zip(1e-5 * np.eye(len(z)), found[:, 1:].T, strict=True):
        difference = rival(*np.exp(z + step)) - rival(*np.exp(z - step))
        assert derivative == pytest.approx(difference / 2e-5, rel=1e-6, abs=1e-7)


@pytest.mark.parametrize(
    ("rival", "truth"), [(lockdown, (0.3, 0.5, 42.3)), (campaigns, (0.3, 0.5))]
)
def test_the_fit_is_scipys(rival, truth):
    data = rival(*truth) + NOISE
    fit = ocp.fit(sis(data, **CASES[rival]), starts=1)
    theirs = optimize.least_squares(lambda p: rival(*p) - data, truth, xtol=1e-12, ftol=1e-12)
    assert fit.verified
    assert [each.value for each in fit.estimates.values()] == pytest.approx(theirs.x, rel=1e-6)
    errors = 0.003 * np.sqrt(np.diag(np.linalg.inv(theirs.jac.T @ theirs.jac)))
    assert [each.se for each in fit.estimates.values()] == pytest.approx(errors, rel=0.02)


def test_an_equilibrium_follows_the_initial_values_of_a_conserved_population():
    """I = N − γ/β. The running total keeps its initial value, and then grows by γI."""
    model = sis(fit=("beta", "S"), entry={"value": "I + total"}, run_in="equilibrium")
    likelihood = Likelihood(model)
    (found,) = likelihood.predictions(likelihood.guess, FINEST, derivatives=True)
    expected = np.outer(1 + 0.1 * T, [1 - 0.1 / 0.35, 0.1 / 0.35, 0.99])
    assert found == pytest.approx(expected, rel=1e-8)


def test_an_equilibrium_is_reached_through_a_deep_trough():
    """Measles falls below 1e-20 after its first wave, then settles at I = μ(R0 − 1)/β."""
    equations = {"S": "mu - new - mu*S", "I": "new - (gamma + mu)*I"}
    model = sis(fit=["beta"], parameters={"beta": 1.5, "mu": 5e-5}, equations=equations)
    likelihood = Likelihood(model.with_values(run_in="equilibrium"))
    (found,) = likelihood.predictions(likelihood.guess, 1e-8, derivatives=True)
    assert found[0] == pytest.approx([5e-5 * (1 / 0.10005 - 1 / 1.5), 5e-5 / 1.5], rel=1e-6)


LEVEL = {"level": {"times": [0, 20], "values": [0, 1], "steps": True}}


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"pulses": {"mda": {"at": "later", "I": "I/2"}}}, "the time of the pulse mda"),
        ({"entry": {"value": "if(t < day, I, I/2)"}}, "a jump in the value"),
        ({"definitions": {"contact": "if(level < day, 1, 2)"}}, "a condition on the steps"),
        ({"run_in": "later - 41"}, "the length of the run-in"),
    ],
)
def test_an_unknown_in_which_the_likelihood_jumps_is_refused(changes, cause):
    added = {"later": "day + 1", **LEVEL}
    used = {name: value for name, value in added.items() if name in str(changes)}
    model = sis(fit=THREE, parameters=used, **changes)
    with pytest.raises(ocp.InputError, match=rf"\[fit\] day: it sets {cause}"):
        ocp.fit(model)


def test_a_decision_in_an_initial_value_follows_an_unknown_that_sets_it_off():
    """Without control, I starts at cut/40."""
    controls = {"seed": {"constant": True, "off": "cut/40"}}
    likelihood = Likelihood(sis(controls=controls, initial={"S": "1 - seed", "I": "seed"}))
    z = likelihood.guess + 0.2
    beta, cut = np.exp(z)
    (predicted,) = likelihood.predictions(z, FINEST)
    assert predicted[:, 0] == pytest.approx(by_scipy(lambda _: beta, start=cut / 40)[0], rel=1e-9)
