"""What an uncertainty analysis may say from the samples that it has."""

import math

import numpy as np
import pytest
from small_models import uniform

import ocp
from ocp.analysis.uncertainty import findings
from ocp.analysis.uncertainty.statistics import interval, partial_rank_correlations
from ocp.analysis.uncertainty.tables import interval_table, regret_table

SIR = {
    "horizon": 10,
    "minimize": "integral(new + 20*u^2)",
    "parameters": {"beta": 0.3, "gamma": 0.15, "efficacy": 0},
    "initial": {"S": 999, "I": 1},
    "controls": {"u": {"max": 0.7}},
    "definitions": {"new": "beta*(1 - efficacy)*(1 - u)*S*I/1000"},
    "equations": {"S": "0.01*(1000 - S) - new", "I": "new - gamma*I"},
    "new_infections": {"I": "new"},
}
QUICK = {"jobs": 1, "starts": 1, "tol": 1e-5}


def test_percentiles_need_a_sample_in_each_tail():
    few, enough = interval(np.arange(39.0)), interval(np.arange(41.0))
    assert (few.low, few.high, enough.low, enough.high) == pytest.approx((0, 38, 1, 39))
    one = interval([3.0])
    assert (one.median, math.isnan(one.low), math.isnan(one.high)) == (3, True, True)


def test_a_schedule_that_overspends_says_by_how_much(lever):
    # The nominal schedule spends 2 on u, and only the dearest quarter of the funds allows that.
    funds = {"uncertainty": {"w": False, "idle": uniform(0.5, 2.5)}}
    model = lever.with_values(idle=3).with_entries(
        funds | {"constraints": {"funds": "integral(u) <= idle"}}
    )
    result = ocp.uncertainty(model, samples=4, jobs=1, starts=1)
    over = sorted(2 - each.values["idle"] for each in result.draws)[1:]
    excess = result["u"].excess["funds"]
    assert (excess.count, excess.low, excess.high) == pytest.approx((3, over[0], over[-1]), 1e-5)
    said = " ".join(findings.findings(result))
    assert f'misses "funds" in 3, by {over[0]:.3g} to {over[-1]:.3g}' in said
    assert "In the one other" in said
    shown = [said, *regret_table(result).printed().header, *interval_table(result).printed().header]
    assert [each for each in shown if "95%" in each or "percentile" in each] == []


def test_the_columns_of_a_table_are_not_called_independent(lever):
    rows = {"draws": {"k": [1, 2], "top": [9, 10]}}
    result = ocp.uncertainty(lever.with_entries({"uncertainty": {"fit": rows}}), samples=1, **QUICK)
    assert findings.independence(result.model) == (
        "k and top are drawn together, as whole rows of a table. "
        "Each other value is drawn independently."
    )


def test_a_row_that_is_drawn_again_is_no_further_evidence():
    x, y = np.array([1.0, 2, 3, 4, 5]), np.array([2.0, 1, 4, 3, 5])
    once = partial_rank_correlations({"x": x}, y)
    assert partial_rank_correlations({"x": np.tile(x, 40)}, np.tile(y, 40)) == once


def test_a_sample_with_negative_infections_is_invalid():
    model = ocp.load(SIR | {"uncertainty": {"efficacy": uniform(0, 2)}})
    result = ocp.uncertainty(model, samples=2, **QUICK)
    for each in result.draws:
        assert (each.results["u"].status == "invalid") == (each.values["efficacy"] > 1)
    assert result.failed == 1


def test_a_value_that_is_set_is_not_drawn():
    doubt = {"beta": uniform(0.27, 0.33), "efficacy": uniform(0, 1e-9)}
    model = ocp.load(SIR | {"uncertainty": doubt}).with_values(beta=0.2)
    assert ocp.uncertainty(model, samples=1, **QUICK).r0.median == pytest.approx(0.2 / 0.15)


def test_r0_is_the_threshold_over_the_seasons_or_is_not_given():
    def with_rate(beta):
        entries = {"parameters": {"beta": beta}, "uncertainty": {"gamma": uniform(0.14, 0.16)}}
        return ocp.uncertainty(ocp.load(SIR).with_entries(entries), samples=1, **QUICK)

    seasonal = with_rate("0.225*(1 - 0.5*cos(2*pi*t/365))")
    assert seasonal.r0.median == pytest.approx(0.225 / seasonal.draws[0].values["gamma"])
    trend = with_rate("0.3*exp(-0.01*t)")
    assert trend.r0 is None
    assert "There is no R0. " in " ".join(findings.cautions(trend))


def test_a_free_horizon_has_intervals_but_no_choice(lever):
    model = lever.with_entries({"horizon": {"min": 0.5, "max": 1}})
    result = ocp.uncertainty(model, samples=2, wtp=1, **QUICK)
    assert (result.at_wtp, result["u"].averted.count, result["u"].objective.count) == (None, 0, 2)
    assert "--set horizon=1" in " ".join(findings.cautions(result))
