"""Fits of independent districts, against regression, separate fits and the coupled treatment."""

import numpy as np
import pytest
from scipy import optimize, stats

import ocp
from ocp.analysis.fitting.blocks import likelihood_of, submodels_of
from ocp.analysis.fitting.diagnostics import bands
from ocp.analysis.fitting.likelihood import FINEST, Likelihood
from ocp.analysis.fitting.run import concluded
from ocp.analysis.fitting.search import Search

T = np.array([0.5, 1, 2, 3.5, 4, 6, 7, 9, 10, 12])
RATES = np.array([0.1, 0.2, 0.103, 0.3, 0.25])
NAMES = ["p", "q", "r", "s", "v"]
LOGS = np.log(400) - np.outer(RATES, T) + np.random.default_rng(0).normal(0, 0.1, (5, len(T)))
CHI2 = stats.chi2.ppf(0.95, 1)


def districts(names=NAMES, spread="sd", **changes):
    """x = x0 exp(−a t) in each district, whose R0 is 1/(1 + a). All share x0 and the sd."""
    entry = {"times": T, "noise": "lognormal"} | ({"sd": spread} if spread else {})
    data = {
        f"y_{d}": {**entry, "values": np.exp(LOGS[NAMES.index(d)]), "value": f"x[{d}]"}
        for d in names
    }
    base = {
        "horizon": 12,
        "groups": {"d": names},
        "parameters": {"a[d]": 2, "x0": 40, "sd": 1, "b": 1},
        "initial": {"x[d]": "x0", "total": 0},
        "controls": {"u": "removal everywhere"},
        "equations": {"x[d]": "b*x[d] - (a[d] + b + u)*x[d]", "total": "sum(j in d, x[j])"},
        "data": data,
        "fit": {"a[d]": {}, "x0": {}, "sd": {}},
    }
    return ocp.load(base).with_entries(changes)


def limits(fit):
    return np.array([[e.value, e.se, e.low, e.high] for e in fit.estimates.values()], float)


@pytest.fixture(scope="module")
def regression():
    design = np.column_stack([np.kron(np.eye(5), -T[:, None]), np.ones(LOGS.size)])
    best, (squares,), *_ = np.linalg.lstsq(design, LOGS.ravel())
    unit = np.linalg.inv(design.T @ design)
    return ocp.fit(districts(new_infections={"x[d]": "b*x[d]"})), best, squares, unit, design


def test_a_shared_control_and_a_national_counter_link_no_districts():
    assert [list(each.equations) for each in submodels_of(districts())] == [
        [f"x_{d}"] for d in NAMES
    ]


@pytest.mark.parametrize(
    "changes",
    [
        {"equations": {"x[d]": "-(a[d] + b*u)*x[d] + 0.01*sum(j in d, x[j])"}},
        {"data": {"all": {"times": [1], "values": [2e3], "value": "total", "noise": "poisson"}}},
    ],
    ids=["travel", "national data"],
)
def test_what_couples_the_districts_makes_one_block(changes):
    assert len(submodels_of(districts(**changes))) == 1


def test_estimates_and_limits_are_those_of_the_regression(regression):
    fit, best, squares, unit, _ = regression
    half = np.sqrt(np.diag(unit) * squares * np.expm1(CHI2 / LOGS.size))
    table = limits(fit)[:6]
    table[5] = np.log(table[5])
    assert fit.verified
    assert table[:, 0] == pytest.approx(best, rel=1e-6)
    assert table[:5, 1] == pytest.approx(np.sqrt(np.diag(unit) * squares / LOGS.size)[:5], rel=1e-4)
    assert (table[:, 2:].T - best) / half == pytest.approx(np.outer([-1, 1], [1] * 6), abs=1e-3)


def test_the_limits_of_r0_allow_for_a_close_second_district(regression):
    fit, best, squares, _, design = regression

    def excess(least):
        lower = [least] * 5 + [-np.inf]
        cost = optimize.lsq_linear(design, LOGS.ravel(), (lower, np.inf), "bvls").cost
        return LOGS.size * np.log(2 * cost / squares) - CHI2

    highest = optimize.brentq(excess, best.min(), 0.15)
    lowest = min(fit.estimates[f"a_{d}"].low for d in NAMES)
    assert highest < min(fit.estimates[f"a_{d}"].high for d in NAMES) - 1e-4
    assert 1 / np.array([fit.r0.low, fit.r0.value, fit.r0.high]) - 1 == pytest.approx(
        [highest, best.min(), lowest], abs=2e-5
    )


@pytest.mark.slow
def test_draws_and_bands_follow_the_regression_posterior(regression):
    fit, best, squares, unit, _ = regression
    draws = np.array([*fit.draws.values()])[:6]
    draws[5] = np.log(draws[5])
    freedom = LOGS.size - 6
    errors = np.sqrt(np.diag(unit) * squares / freedom)
    for own, centre, error in zip(draws, best, errors, strict=True):
        assert stats.kstest(own, stats.t(freedom, centre, error).cdf).statistic < 0.09
    scale = np.sqrt(np.diag(unit))
    assert np.corrcoef(draws) == pytest.approx(unit / np.outer(scale, scale), abs=0.12)
    (band,) = bands(fit, ["y_s"]).values()
    weights = np.array([0, 0, 0, -12, 0, 1])
    half = 2 * np.sqrt(weights @ unit @ weights * squares / freedom)
    assert np.log(band.curve[:, -1]) - weights @ best == pytest.approx([-half, half], rel=0.25)


def test_districts_that_share_nothing_are_fitted_as_they_are_alone():
    changes = {"spread": "", "fit": {"x0": False, "sd": False, "x[d]": {}}}
    together = ocp.fit(districts(NAMES[:4], **changes), starts=2)
    alone = [ocp.fit(districts([d], **changes), starts=2) for d in NAMES[:4]]
    assert together.verified
    assert together.log_likelihood == pytest.approx(sum(each.log_likelihood for each in alone))
    table = dict(zip(together.estimates, limits(together), strict=True))
    for each in alone:
        assert np.array([*map(table.get, each.estimates)]) == pytest.approx(limits(each), rel=1e-4)


def test_the_blocks_add_up_to_the_coupled_likelihood():
    """With a run-in, a pulse, a moving jump, counts, and a district that has no unknown."""
    counts = {"times": T[:3], "values": [9, 12, 20], "incidence": "x[q]/20", "noise": "poisson"}
    model = districts(
        spread=0.1,
        run_in=1,
        parameters={"a[d]": 0.2, "day": 5, "size[d]": [1, 2, 3, 4, 5], "c[d]": "size[d]*a[d]"},
        equations={"x[d]": "-(c[d] + u)*x[d]*if(t < day, b, 0.5)", "x_v": "-x_v/4"},
        initial={"x_v": 400},
        pulses={"cull": {"at": [3], "x[d]": "x[d]/(1 + size[d])"}},
        data={"counts": counts},
        fit={"a[d]": False, "sd": False, "day": {}} | {f"a_{d}": {} for d in NAMES[:4]},
    )
    parted, whole = likelihood_of(model), Likelihood(model)
    ours, theirs = (each.quadratic(whole.guess, FINEST) for each in (parted, whole))
    assert len(parted.blocks) == 5
    assert parted.predictions.timing == whole.predictions.timing
    assert [ours.cost, *ours.gradient] == pytest.approx([theirs.cost, *theirs.gradient], rel=1e-8)
    assert ours.information == pytest.approx(theirs.information, rel=1e-7, abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"fit": {"a[d]": {"min": 0.15}}},
        {"equations": {"x[d]": "-(a[d]*b + u)*x[d]"}, "fit": {"b": {"min": 0.5, "max": 2}}},
        {"equations": {"x[d]": "-(a[d] + u)*x[d]^b"}, "fit": {"b": {"max": 2}}},
    ],
    ids=["on a bound", "a ridge", "curved"],
)
def test_the_coupled_treatment_gives_the_same_fit(changes):
    model = districts(NAMES[:4], **changes).with_values(a=0.2, x0=300)
    parted = ocp.fit(model, starts=1)
    with np.errstate(all="ignore"):
        whole = concluded(Search(Likelihood(model), 1, 0), 0, lambda *_: None)
    assert parted.verified
    assert parted.log_likelihood == pytest.approx(whole.log_likelihood, abs=1e-6)
    assert limits(parted)[:, 2:] == pytest.approx(limits(whole)[:, 2:], rel=3e-4, nan_ok=True)


@pytest.mark.slow
def test_each_district_escapes_its_own_local_maximum():
    """Every frequency has several maxima, and so no one start suits all the districts."""
    truth, times = np.array([0.4, 1.3, 0.8, 1.7, 0.6]), np.linspace(0.4, 12, 30)
    y = 3 * np.sin(np.outer(truth, times)) + np.random.default_rng(1).normal(0, 0.3, (5, 30))
    data = {
        f"y_{d}": {"times": times, "values": own, "value": f"x[{d}]", "noise": "normal", "sd": "sd"}
        for d, own in zip(NAMES, y, strict=True)
    }
    model = districts(
        initial={"x[d]": 0},
        equations={"x[d]": "x0*a[d]*cos(a[d]*t) + u*b"},
        data=data,
        fit={"a[d]": {"min": 0.2, "max": 2}},
    )
    fit = ocp.fit(model.with_values(a=1, x0=1))
    assert fit.verified
    assert limits(fit)[:6, 0] == pytest.approx([*truth, 3], rel=0.03)
