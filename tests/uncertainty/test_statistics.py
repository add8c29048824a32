import math
import statistics

import numpy as np
import pytest
from scipy import stats

from ocp.analysis.icer.increments import CostEffect
from ocp.analysis.uncertainty.statistics import acceptability, interval, partial_rank_correlations


def test_an_interval_agrees_with_the_standard_library():
    values = np.random.default_rng(0).gamma(2, size=77).tolist()
    found = interval([*values, math.nan])
    cuts = statistics.quantiles(values, n=40, method="inclusive")
    assert found.count == 77
    assert (found.low, found.median, found.high) == pytest.approx((cuts[0], cuts[19], cuts[38]))
    assert (found.mean, found.sd) == pytest.approx(
        (statistics.fmean(values), statistics.stdev(values))
    )


@pytest.mark.parametrize("seed", range(5))
def test_partial_rank_correlations_agree_with_the_inverse_of_spearmans_matrix(seed):
    rng = np.random.default_rng(seed)
    x = rng.random((4, 40))
    y = np.exp(3 * x[0]) - 9 * x[1] ** 2 + x[2] + rng.normal(size=40)
    inverse = np.linalg.inv(stats.spearmanr(np.vstack([x, y]), axis=1).statistic)
    exact = -inverse[4, :4] / np.sqrt(inverse[4, 4] * inverse.diagonal()[:4])
    found = partial_rank_correlations(dict(zip("abcd", x, strict=True)), y).values()
    assert [each.coefficient for each in found] == pytest.approx(exact)
    # Where there is no effect, r² follows a beta distribution.
    assert [each.p_value for each in found] == pytest.approx(stats.beta.sf(exact**2, 0.5, 35 / 2))


def test_no_correlation_is_claimed_from_noise_constants_or_too_few_samples():
    a, b = np.random.default_rng(0).random((2, 20))
    found = partial_rank_correlations({"a": a, "b": b, "fixed": np.ones(20)}, -(a**3))
    assert (found["a"].coefficient, found["b"].coefficient) == (pytest.approx(-1), 0)
    assert math.isnan(found["fixed"].coefficient)
    assert math.isnan(partial_rank_correlations({"a": a}, 1 + 1e-9 * a, 1e-8)["a"].coefficient)
    assert math.isnan(partial_rank_correlations({"a": a[:3], "b": b[:3]}, a[:3])["a"].coefficient)


@pytest.mark.parametrize("seed", range(5))
def test_acceptability_and_evpi_agree_with_their_definitions(seed):
    rng = np.random.default_rng(seed)
    costs, effects = rng.normal([[[0, 2, 5, 9]], [[0, 2, 3, 3.5]]], size=(2, 60, 4))
    samples = [
        {name: CostEffect(name, c, e) for name, c, e in zip("ABCD", cost, effect, strict=True)}
        for cost, effect in zip(costs, effects, strict=True)
    ]
    curves = acceptability(samples, "ABCD", 1.2345)
    assert {0, 1.2345} < {each.threshold for each in curves}
    for each in curves:
        net = each.threshold * effects - costs
        wins = np.bincount(net.argmax(axis=1), minlength=4) / 60
        assert list(each.probability.values()) == pytest.approx(wins)
        assert each.evpi == pytest.approx(net.max(axis=1).mean() - net.mean(axis=0).max())
        assert net.mean(axis=0)["ABCD".index(each.best)] == pytest.approx(net.mean(axis=0).max())


def test_noise_does_not_split_a_tie():
    samples = [
        {
            "big": CostEffect("big", 1 + a, 1 + b, 1e-6, 1e-6, size=2),
            "small": CostEffect("small", 1, 1, 1e-6, 1e-6, size=1),
        }
        for a, b in np.random.default_rng(0).normal(scale=1e-8, size=(20, 2))
    ]
    for each in acceptability(samples, ["big", "small"]):
        assert (each.probability["small"], each.best, each.evpi) == (1, "small", 0)


def test_a_strategy_that_may_be_infeasible_is_not_chosen_blind():
    safe, bold = CostEffect("safe", 5, 1), CostEffect("bold", 1, 1)
    first = acceptability([{"safe": safe, "bold": bold}, {"safe": safe}], ["safe", "bold"])[0]
    assert (first.probability["bold"], first.best, first.evpi) == (0.5, "safe", 2)
    first = acceptability([{"bold": bold}, {"safe": safe}], ["safe", "bold"])[0]
    assert first.best is None
    assert math.isnan(first.evpi)
