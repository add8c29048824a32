"""The fit and its limits do not depend on the first guess, or on how the bounds are written."""

import numpy as np
import pytest
from scipy import optimize, stats

import ocp
from benchmarks.fitting import fault
from benchmarks.independent.fits import Problem
from ocp.analysis.fitting.findings import cautions, findings
from ocp.analysis.fitting.likelihood import ROUGH, Likelihood

T, ILL = np.arange(1.0, 5), np.array([17, 26, 46, 73])


def crowd(noise="normal", guess=1e-3, **bounds):
    """A billion people, so I = 10 exp((1e9 β − 0.5) t). Most guesses infect them all at once."""
    return ocp.load(
        {
            "parameters": {"beta": guess},
            "initial": {"S": 1e9, "I": 10},
            "equations": {"S": "-beta*S*I", "I": "beta*S*I - 0.5*I"},
            "data": {"ill": {"times": T, "values": ILL, "value": "I", "noise": noise}},
            "fit": {"beta": bounds},
        }
    )


def best_of_crowd(noise):
    def cost(rate):
        m = 10 * np.exp((rate - 0.5) * T)
        if noise == "normal":
            return -stats.norm.logpdf(ILL, m, np.sqrt(np.mean((ILL - m) ** 2))).sum()
        if noise == "lognormal":
            return -stats.lognorm.logpdf(ILL, np.sqrt(np.mean(np.log(ILL / m) ** 2)), 0, m).sum()
        return -stats.poisson.logpmf(ILL, m).sum()  # which is the best negative binomial too

    best = optimize.minimize_scalar(cost, (0.99, 1.01))
    return best.x / 1e9, -best.fun


@pytest.mark.parametrize(
    ("noise", "guess", "bounds"),
    [
        *((n, 1e-3, {"min": 0, "max": 0.1}) for n in ("lognormal", "poisson", "negative_binomial")),
        ("normal", 1e-3, {"min": 0, "max": 0.1}),
        ("normal", 0.3, {}),
        ("normal", 1e-20, {}),
        pytest.param("normal", 0, {"min": 0, "max": 1}, marks=pytest.mark.slow),
        pytest.param("normal", 0, {}, marks=pytest.mark.slow),
        pytest.param("poisson", -0.5, {"min": -1}, marks=pytest.mark.slow),
    ],
)
def test_a_guess_far_from_the_fit_does_not_matter(noise, guess, bounds):
    fit, (beta, log_likelihood) = ocp.fit(crowd(noise, guess, **bounds)), best_of_crowd(noise)
    assert fit.verified
    assert fit.log_likelihood == pytest.approx(log_likelihood, abs=1e-4)
    assert fit.estimates["beta"].value == pytest.approx(beta, rel=1e-6, abs=0)
    assert fit.estimates["beta"].identifiable
    assert cautions(fit) == []


def test_one_start_on_a_level_stretch_is_not_verified():
    fit = ocp.fit(crowd(min=0, max=0.1), starts=1)
    assert not fit.verified
    assert fit.log_likelihood == pytest.approx(best_of_crowd("normal")[1], abs=1e-4)


def test_a_stiff_step_does_not_damp_an_explosive_epidemic():
    likelihood = Likelihood(crowd(guess=0.1))
    (predicted,) = likelihood.predictions(likelihood.guess, ROUGH)
    assert predicted[:, 0] == pytest.approx(1e9 * np.exp(-0.5 * T), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "index"), [(0, 0), (0, 12), (1, 6), (2, 69), (3, 31), (4, 118)])
def test_generated_fits_are_scipys(seed, index):
    problem = Problem(seed, index)
    fit = ocp.fit(problem.document)
    assert fit.verified
    with np.errstate(all="ignore"):
        assert fault(problem, fit) == ""


def test_a_fit_that_no_start_reproduces_is_not_verified():
    """The rate has a local maximum at b = 1, where the one start stays."""
    times = np.arange(1.0, 13)
    values = 400 * np.exp(-0.2 * times) * np.random.default_rng(0).lognormal(0, 0.1, 12)
    model = {
        "parameters": {"b": 1},
        "initial": {"x": 400},
        "equations": {"x": "-(0.196 - 0.05*(b - 1)^2 + 0.15*max(b - 1.1, 0)^2)*x"},
        "data": {"y": {"times": times, "values": values, "value": "x", "noise": "lognormal"}},
        "fit": {"b": {"min": 0.5}},
    }
    fit = ocp.fit(model, starts=1)
    assert (fit.evidence.reached, fit.verified) == (0, False)
    assert cautions(fit)[0].startswith("Not verified: no start led to this fit")
    assert "confirms" not in " ".join(findings(fit))
    again = ocp.fit(fit.model)
    assert again.verified
    assert again.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-6)


CASES = [59, 73, 101, 67, 311, 897, 1018, 733, 1329, 1126, 521, 403, 167, 276, 77, 30, 40, 27, 4, 3]


def two_routes(parameters, fitted):
    """Infection by contact and through water, with R0 = 4 (bi + bw) × 0.999."""
    cases = {"times": np.arange(7, 141, 7), "values": CASES, "noise": "negative_binomial"}
    return {
        "parameters": parameters,
        "initial": {"S": 9990, "I": 10, "W": 0},
        "definitions": {"new": "(bi*I + bw*W)*S/1e4"},
        "equations": {"S": "-new", "I": "new - 0.25*I", "W": "0.1*(I - W)"},
        "new_infections": {"I": "new", "W": 0},
        "data": {"cases": cases | {"incidence": "new"}},
        "fit": fitted,
    }


@pytest.mark.slow
@pytest.mark.parametrize(("guess", "bounds"), [(0.2, {}), (0, {"min": 0})])
def test_r0_has_limits_where_one_of_its_routes_may_be_absent(guess, bounds):
    """They are those of the same model with R0 for a parameter."""
    r0 = ocp.fit(two_routes({"bi": 0.2, "bw": guess}, {"bi": {}, "bw": bounds})).r0
    assert [r0.low, r0.high] == pytest.approx([1.3445, 2.622], rel=2e-4)


def test_a_limit_allows_for_a_value_that_the_best_fit_puts_at_zero():
    """With x = a t + b t², the limits of a are those of least squares with b held above 0."""
    t, sd = np.arange(1.0, 9), 1.0
    y = 2 * t - 0.01 * t**2

    def squares(a):
        b = max((y - a * t) @ t**2 / (t**2 @ t**2), 0)
        return ((y - a * t - b * t**2) ** 2).sum() / sd**2

    best = y @ t / (t @ t)
    low = optimize.brentq(lambda a: squares(a) - squares(best) - stats.chi2.ppf(0.95, 1), 0, best)
    model = {
        "parameters": {"a": 1, "b": 1e-9},
        "initial": {"x": 0},
        "equations": {"x": "a + 2*b*t"},
        "data": {"y": {"times": t, "values": y, "value": "x", "noise": "normal", "sd": sd}},
        "fit": {"a": {}, "b": {}},
    }
    fit = ocp.fit(model)
    assert fit.estimates["a"].low == pytest.approx(low, rel=1e-4)
    assert fit.estimates["b"].high is not None


def seasons(rate):
    """Few are infected, so I = 100 exp(∫(β(t) − 1))."""
    t = np.arange(3.0, 25, 3)
    values = 100 * np.exp(0.1 * t - 0.55 * 6 / np.pi * np.sin(np.pi * t / 6))
    return {
        "parameters": {"beta": 1.3},
        "initial": {"S": 1, "I": 100},
        "definitions": {"new": f"{rate}*S*I"},
        "equations": {"S": "0", "I": "new - I"},
        "new_infections": {"I": "new"},
        "data": {"y": {"times": t, "values": values.round(), "value": "I", "noise": "poisson"}},
        "fit": {"beta": {}},
    }


def test_r0_is_the_seasonal_threshold_or_is_withheld():
    fit = ocp.fit(seasons("beta*(1 - 0.5*cos(pi*t/6))"), starts=1)
    assert fit.r0.value == pytest.approx(fit.estimates["beta"].value, rel=1e-6)
    assert fit.r0.value == pytest.approx(1.1, rel=1e-3)
    fit = ocp.fit(seasons("beta*exp(-t/100)"), starts=1)
    assert fit.r0 is None
    assert any(note.startswith("There is no R0. ") for note in fit.notes)


@pytest.mark.parametrize("run_in", [30, "equilibrium"])
def test_a_running_total_counts_from_the_end_of_the_run_in(run_in):
    t = np.arange(1.0, 6)
    y = {"times": t, "values": 0.7 * t, "value": "cases", "noise": "normal", "sd": 0.1}
    model = {
        "horizon": 5,
        "run_in": run_in,
        "parameters": {"a": 3},
        "initial": {"x": 1, "cases": 0},
        "equations": {"x": "a - 2*x", "cases": "x"},
        "data": {"y": y},
        "fit": {"a": {}},
    }
    fit = ocp.fit(model, starts=1)
    assert fit.verified
    assert fit.estimates["a"].value == pytest.approx(1.4, rel=1e-6)
    assert fit.estimates["a"].se == pytest.approx(0.2 / np.sqrt(t @ t), rel=1e-4)
