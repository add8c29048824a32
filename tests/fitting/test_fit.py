"""Fits of models with closed forms, against linear regression and SciPy's distributions."""

from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, stats

import ocp
from ocp.analysis.fitting.findings import about_draws, cautions, estimate_table
from ocp.analysis.fitting.likelihood import FINEST, Likelihood
from ocp.analysis.fitting.predictions import Predictions
from ocp.analysis.fitting.run import concluded
from ocp.analysis.fitting.scenario import files
from ocp.analysis.fitting.search import Search

T = np.array([0.5, 1, 2, 3.5, 4, 6, 7, 9, 10, 12, 13, 15])
X = 400 * np.exp(-0.2 * T)
NOISY = X * np.random.default_rng(0).lognormal(0, 0.1, len(T))
CHI2 = stats.chi2.ppf(0.95, 1)


def decay(values=NOISY, entry=None, **changes):
    """x = x(0) exp(−a t), from guesses that are ten times off."""
    entry = entry or {"value": "x", "noise": "lognormal"}
    base = {
        "horizon": 15,
        "parameters": {"a": 2, "b": 1},
        "initial": {"x": 40},
        "equations": {"x": "-a*x"},
        "data": {"y": {"times": T, "values": values, **entry}},
        "fit": {"a": {}, "x": {}},
    }
    return ocp.load(base).with_entries(changes)


@pytest.fixture(scope="module")
def regression():
    """With lognormal noise, the fit is the regression of log y on t. Here R0 = b/(a + b)."""
    model = decay(
        equations={"x": "b*x - (a + b + u)*x"},
        new_infections={"x": "b*x"},
        controls={"u": "removal"},
        minimize="integral(x + 100*u^2)",
        outcomes={"cost": "integral(u)", "burden": "integral(x)"},
        uncertainty={"a": {"distribution": "uniform", "min": 1, "max": 2}},
    )
    return ocp.fit(model), stats.linregress(T, np.log(NOISY))


def test_estimates_errors_and_limits_are_those_of_the_regression(regression):
    fit, line = regression
    n, a = len(T), fit.estimates["a"]
    logs = line.intercept + line.slope * T
    sd = np.std(np.log(NOISY) - logs)
    half = line.stderr * np.sqrt((n - 2) * np.expm1(CHI2 / n))
    assert fit.verified
    assert fit.log_likelihood == pytest.approx(
        stats.lognorm.logpdf(NOISY, sd, scale=np.exp(logs)).sum(), abs=1e-7
    )
    assert fit.aic == 6 - 2 * fit.log_likelihood
    assert [a.value, fit.model.initial["x"], fit.estimates["y.sd"].value] == pytest.approx(
        [-line.slope, np.exp(line.intercept), sd], rel=1e-6
    )
    assert a.se == pytest.approx(line.stderr * np.sqrt((n - 2) / n), rel=1e-4)
    assert [a.low, a.high] == pytest.approx([-line.slope - half, -line.slope + half], rel=1e-4)
    assert [fit.r0.low, fit.r0.high] == pytest.approx([1 / (1 + a.high), 1 / (1 + a.low)], rel=1e-5)
    assert fit.correlations["a"]["x"] == pytest.approx(T.mean() / np.sqrt((T**2).mean()), abs=1e-4)
    assert cautions(fit) == []


def test_the_tables_hold_the_regression(regression):
    fit, line = regression
    estimates = fit.to_frame().set_index("name")
    assert list(estimates.index) == ["a", "x", "y.sd", "R0"]
    assert estimates.loc["a", "value"] == pytest.approx(-line.slope, rel=1e-6)
    assert estimates.loc["R0", "value"] == pytest.approx(1 / (1 - line.slope), rel=1e-6)
    predicted = fit.to_arrays("residuals")["predicted"]
    assert np.log(predicted) == pytest.approx(line.intercept + line.slope * T, rel=1e-6)
    peaks = fit.to_frame("profiles").groupby("name")["log_likelihood"].max()
    assert peaks.to_dict() == pytest.approx(dict.fromkeys(estimates.index, fit.log_likelihood))
    assert len(fit.to_frame("correlations")) == len(fit.correlations) ** 2
    assert list(fit.to_frame("draws")) == ["a", "x"]


def test_draws_follow_the_regression_posterior(regression):
    fit, line = regression
    a, x = fit.draws.values()
    posterior = stats.t(len(T) - 2, -line.slope, line.stderr)
    assert stats.kstest(a, posterior.cdf).statistic < 0.07
    assert np.corrcoef(a, np.log(x))[0, 1] == pytest.approx(fit.correlations["a"]["x"], abs=0.05)


def test_the_saved_fit_goes_into_an_uncertainty_analysis(regression, tmp_path):
    fit, _ = regression
    for name, text in files(fit).items():
        (tmp_path / name).write_text(text)
    model = ocp.load(tmp_path / "fitted.toml")
    assert (model.parameters, model.initial) == (fit.model.parameters, fit.model.initial)
    result = ocp.uncertainty(model, samples=2, jobs=1, starts=1, tol=1e-4)
    rows = set(zip(*fit.draws.values(), strict=True))
    assert result.failed == 0
    assert all((each.values["a"], each.values["x"]) in rows for each in result.draws)


@pytest.mark.parametrize("noise", ["poisson", "negative_binomial"])
def test_counts_with_a_gap_and_zeros_match_a_direct_maximisation(noise):
    counts = np.array([70, 25, 80, np.nan, 9, 31, 4, 0, 3, 0, 1, 0])

    def cost(z):
        m, k = -np.diff(np.exp(z[1] - np.exp(z[0]) * np.append(0, T))), np.exp(z[-1])
        law = stats.poisson(m) if noise == "poisson" else stats.nbinom(k, k / (k + m))
        return -np.nansum(law.logpmf(counts))

    fit = ocp.fit(decay(counts, {"incidence": "a*x", "noise": noise}), starts=1)
    found = np.log([each.value for each in fit.estimates.values()])
    direct = optimize.minimize(cost, found + 0.1, jac="3-point")
    assert fit.verified
    assert fit.log_likelihood == pytest.approx(-direct.fun, abs=1e-6)
    assert found == pytest.approx(direct.x, abs=1e-4)
    assert ("Use negative_binomial" in " ".join(fit.notes)) == (noise == "poisson")


@pytest.mark.parametrize("rate", [3, 1e5], ids=["explicit", "stiff"])
def test_the_gradient_is_exact_for_several_series(rate):
    counts = {"times": T[1::2], "values": [90, 70, 51, 40, 0, 9], "noise": "negative_binomial"}
    model = decay(
        parameters={"c": "a*b", "s": 20},
        initial={"w": "10*b"},
        equations={"w": f"{rate}*(x - w) + c*sin(t)"},
        data={
            "w": {"times": T, "values": NOISY, "value": "b*w", "noise": "normal", "sd": "2*s"},
            "counts": {**counts, "incidence": "c*w"},
        },
        fit={"b": {"min": -5}, "s": {}},
    )
    likelihood = Likelihood(model.with_values(a=0.25, x=300))
    z, steps = likelihood.guess, 1e-5 * np.eye(len(likelihood.guess))
    rises = [likelihood.cost(z + h, FINEST) - likelihood.cost(z - h, FINEST) for h in steps]
    assert likelihood.quadratic(z, FINEST).gradient == pytest.approx(np.array(rises) / 2e-5, 1e-4)


@pytest.mark.parametrize("bounds", [{}, {"min": 0.5, "max": 1}])
def test_a_product_is_determined_but_not_its_factors(regression, bounds):
    fit = ocp.fit(decay(entry={"value": "b*x", "noise": "lognormal"}, fit={"b": bounds}), starts=1)
    for name in "bx":
        each = fit.estimates[name]
        assert (each.identifiable, each.se, each.low, each.high) == (False, None, None, None)
    assert fit.estimates["a"].low == pytest.approx(regression[0].estimates["a"].low, rel=1e-4)
    assert "As it rises, b falls in proportion" in cautions(fit)[0]
    assert [row[3] for row in estimate_table(fit).printed().rows].count("not determined") == 2
    if bounds:
        assert np.quantile(np.log2(fit.draws["b"]), [0.1, 0.9]) == pytest.approx(
            [-0.9, -0.1], abs=0.06
        )
    else:
        assert "nothing confines x and b" in about_draws(fit)


def test_two_rates_that_can_change_places_give_a_rival_fit():
    outflow = 1000 * 0.15 / 0.85 * (np.exp(-0.15 * T) - np.exp(-T))
    model = decay(
        data={"y": {"times": T, "values": np.round(outflow), "value": "b*w", "noise": "poisson"}},
        initial={"x": 1000, "w": 0},
        equations={"w": "a*x - b*w"},
        fit={"x": False, "b": {}},
    )
    fit = ocp.fit(model)
    assert fit.rival.values["a"] == pytest.approx(fit.estimates["b"].value, rel=1e-2)
    assert not fit.estimates["a"].identifiable
    assert fit.draws == {}


def test_a_profile_that_finds_a_better_fit_restarts_from_it():
    """The rate has a local maximum at b = 1, short of the data's. It rises again beyond 1.15."""
    model = decay(
        equations={"x": "-(0.197 - 0.05*(b - 1)^2 + 0.15*max(b - 1.1, 0)^2)*x"},
        initial={"x": 400},
        fit={"a": False, "x": False, "b": {"min": 0.5}},
    )
    searched = Search(Likelihood(model), 1, 0)
    searched.best = searched.minima[0]  # the end of the descent from the guess
    fit = concluded(searched, 0, lambda *_: None)
    assert fit.evidence.restarts == 1
    rate = -T @ np.log(NOISY / 400) / (T @ T)
    assert fit.series["y"].predicted == pytest.approx(400 * np.exp(-rate * T), rel=1e-5)


def test_an_estimate_on_a_bound_is_warned_of():
    fit = ocp.fit(decay(fit={"a": {"min": 0.21}}), starts=1)
    assert fit.estimates["a"].on_bound
    assert any(each.startswith("a is on a bound, at 0.21") for each in cautions(fit))


def test_a_fit_that_the_replay_contradicts_is_not_verified():
    class Careless(Predictions):
        def __call__(self, *arguments, **options):
            return [1.01 * each for each in super().__call__(*arguments, **options)]

    likelihood = Likelihood(model := decay())
    likelihood.predictions = Careless(model, likelihood.unknowns, model.data)
    fit = concluded(Search(likelihood, 1, 0), 0, lambda *_: None)
    assert not fit.verified
    assert any("an independent integrator gives" in each for each in cautions(fit))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"horizon": 2}, r"\[data\] y: .*outside the model's time"),
        ({"values": [5, 4] + [None] * 10}, r"more unknowns than observations: 3 \(a, x, y.sd\)"),
        ({"data": {"y": False}}, "there are no observations"),
        ({"fit": {"a": False, "x": False}}, "nothing is to be estimated"),
        ({"entry": {"value": "sqrt(-x)", "noise": "normal"}}, "no finite predictions"),
    ],
)
def test_what_cannot_be_fitted_is_refused(changes, message):
    with pytest.raises(ocp.InputError, match=message):
        ocp.fit(decay(**changes), starts=1)


def test_the_command_reads_dates(regression, cli):
    dates = np.datetime64("2024-02-20") + (14 * T).astype(int)
    Path("y.csv").write_text(
        "date,y\n" + "".join(f"{d},{y}\n" for d, y in zip(dates, NOISY, strict=True))
    )
    Path("decay.toml").write_text("""
        time_unit = "week"
        start_date = 2024-02-20
        parameters = { a = 1 }
        initial = { x = 40 }
        equations = { x = "-a*x/2" }
        data = { y = { file = "y.csv", value = "x", noise = "lognormal" } }
        fit = { a = {}, x = {} }
    """)
    printed, _ = cli("fit decay.toml --starts 1 --json")
    assert printed["estimates"]["a"]["value"] == pytest.approx(-regression[1].slope, rel=1e-6)
    assert printed["r0"] is None
