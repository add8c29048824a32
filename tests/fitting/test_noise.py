"""Binomial observations, excess scatter, and observations that the noise cannot give."""

import numpy as np
import pytest
from scipy import optimize, stats

import ocp
from ocp.analysis.fitting import noise
from ocp.analysis.fitting.diagnostics import bands, dispersion
from ocp.analysis.fitting.likelihood import FINEST, Likelihood

CHI2 = stats.chi2.ppf(0.95, 1)
AGES = np.array([1, 3, 6, 10, 20, 40.0])
POSITIVE, TESTED = np.array([0, 19, 26, 41, 33, 25]), np.array([12, 50, 48, 52, 35, 25])


def survey(value="P", **entry):
    """The catalytic model: the share ever infected is 1 − exp(−φ age)."""
    rows = {"times": AGES, "values": POSITIVE, "out_of": TESTED, "noise": "binomial"}
    return {
        "parameters": {"phi": 30},
        "initial": {"P": 0},
        "equations": {"P": "phi*(1 - P)"},
        "data": {"sera": rows | {"value": value} | entry},
        "fit": {"phi": {}},
    }


def test_a_survey_has_the_binomial_estimate_limits_draws_and_bands():
    def log_likelihood(phi):
        return stats.binom.logpmf(POSITIVE, TESTED, -np.expm1(-np.outer(phi, AGES))).sum(axis=1)

    best = optimize.minimize_scalar(lambda phi: -log_likelihood(phi)[0], (0.1, 0.2))
    limits = [
        optimize.brentq(lambda phi: log_likelihood(phi)[0] + best.fun + CHI2 / 2, best.x, end)
        for end in (0.05, 0.5)
    ]
    fit = ocp.fit(survey())
    phi, shares = fit.estimates["phi"], -np.expm1(-best.x * AGES)
    assert fit.verified and fit.notes == ()
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-6)
    assert [phi.value, phi.low, phi.high] == pytest.approx([best.x, *limits], rel=1e-4)
    assert fit.series["sera"].predicted == pytest.approx(TESTED * shares, rel=1e-5)

    grid = np.geomspace(0.05, 0.5, 2000)
    posterior = np.cumsum(np.exp(log_likelihood(grid)))
    assert (
        stats.kstest(
            fit.draws["phi"], lambda x: np.interp(x, grid, posterior / posterior[-1])
        ).statistic
        < 0.07
    )
    band = bands(fit)["sera"]
    assert band.observation_times.tolist() == AGES.tolist()
    alone = stats.binom.ppf([[0.025], [0.975]], TESTED, shares) / TESTED
    assert band.observations == pytest.approx(alone, abs=0.09)


def test_the_binomial_gradient_is_exact_with_gaps_and_with_none_or_all_positive():
    entry = {"values": [0, "NA", 0, 41, 33, 25], "out_of": [12, "NA", 0, 52, 35, 25]}
    likelihood, z = Likelihood(ocp.load(survey(**entry))), np.log([0.2])
    rise = likelihood.cost(z + 1e-5, FINEST) - likelihood.cost(z - 1e-5, FINEST)
    assert likelihood.quadratic(z, FINEST).gradient == pytest.approx([rise / 2e-5], rel=1e-5)


def constant(values, kind="poisson", **entry):
    rows = {"times": np.arange(1, len(values) + 1), "values": values, "noise": kind, "value": "x"}
    return {
        "initial": {"x": 10},
        "equations": {"x": "0"},
        "data": {"y": rows | entry},
        "fit": {"x": {}},
    }


@pytest.mark.parametrize(("kind", "entry"), [("poisson", {}), ("normal", {"sd": 10})])
def test_excess_scatter_widens_the_limits_and_draws_to_those_of_a_mean(kind, entry):
    counts = np.random.default_rng(0).negative_binomial(10, 10 / 510, 60)
    fit = ocp.fit(constant(counts, kind, **entry), starts=1)
    x, error = fit.estimates["x"], stats.sem(counts)
    assert [x.value, x.se] == pytest.approx([counts.mean(), error], rel=1e-4)
    assert x.high - x.low == pytest.approx(2 * np.sqrt(CHI2) * error, rel=1e-3)
    assert fit.draws["x"].std() == pytest.approx(error, rel=0.1)
    assert max(fit.profiles["x"].log_likelihoods) == pytest.approx(fit.log_likelihood)
    assert f"scatter {np.sqrt(fit.dispersion):.3g} times as widely" in fit.notes[0]
    low, high = bands(fit)["y"].observations[:, 0]
    assert high - low == pytest.approx(3.92 * counts.std(), rel=0.1)


@pytest.mark.parametrize(("mean", "rows"), [(1.5, 365), (1.5, 1095), (0.05, 365), (40, 20)])
def test_true_poisson_counts_are_seldom_doubted_and_scattered_ones_are(mean, rows):
    def ratio(y):
        series = noise.Rows("poisson", np.ones(rows, bool), y, np.ones(rows))
        return dispersion(series, np.full(rows, y.mean()), 1.0, 1 - 1 / rows)

    random = np.random.default_rng(0)
    assert sum(ratio(y) > 1 for y in random.poisson(mean, (20, rows))) == 0
    scattered = random.negative_binomial(mean / 5, 1 / 6, rows)
    assert ratio(scattered) == pytest.approx(scattered.var(ddof=1) / scattered.mean())


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (constant([3, 2.5, 4]), "at t = 2 is 2.5, but poisson noise is for whole counts"),
        (constant([3, 2, 4], value="x*(t - 1)"), "gives 0 at t = 1, so poisson noise cannot give"),
        (survey("100*P + 2"), "must be a proportion"),
    ],
)
def test_observations_that_the_noise_cannot_give_are_refused(model, cause):
    with pytest.raises(ocp.InputError, match=cause):
        ocp.fit(model, starts=1)


def test_the_advice_of_those_refusals_works():
    assert ocp.fit(constant([3, 2.5, 5], "normal")).model.initial["x"] == pytest.approx(3.5)
    assert ocp.fit(constant(["NA", 2, 4], value="x*(t - 1)")).model.initial["x"] == pytest.approx(2)
