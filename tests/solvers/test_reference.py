"""Every strategy of the five models, with default settings, against our prototype's values."""

import numpy as np
import pytest
from reference_values import TABLES

import ocp
from ocp.analysis.single.run import attempt

UPPER_BOUNDS = {("knowlesi-resistance", "u3"), ("knowlesi-resistance", "u1+u3")}


def case(name, *more):
    return pytest.param(name, *more, marks=[pytest.mark.slow] * (name == "knowlesi-resistance"))


@pytest.mark.parametrize(("name", "strategy"), [case(n, s) for n in TABLES for s in TABLES[n]])
def test_collocation_matches(name, strategy):
    row, bound = TABLES[name][strategy], (name, strategy) in UPPER_BOUNDS
    found = attempt(ocp.load(name), [] if strategy == "none" else strategy.split("+"))
    assert found.status == "optimal", found.message
    assert found.objective == pytest.approx(float(row["objective"]), rel=2e-5 if bound else 1e-7)
    assert found.objective < float(row["objective"]) * (1 + 1e-8)
    assert found.outcomes["cost"] == pytest.approx(float(row["cost"]), rel=3e-3 if bound else 3e-4)
    floor = 2e-6 * float(TABLES[name]["none"]["burden"])
    assert found.outcomes["burden"] == pytest.approx(float(row["burden"]), rel=3e-4, abs=floor)
    assert found.error_estimate <= 1e-8
    assert found.evidence.most_negative > -1e-9
    times = np.linspace(0, found.horizon, 2001)
    for control in found.model.controls:
        values = found.trajectory.controls(times)[:, list(found.model.controls).index(control)]
        assert values.min() >= -1e-9
        assert values.max() <= 1 + 1e-9


@pytest.mark.parametrize("name", [case(name) for name in TABLES])
def test_the_safeguarded_sweep_matches_with_all_controls(name):
    expected = float(list(TABLES[name].values())[-1]["objective"])
    found = ocp.solve(ocp.load(name), method="sweep")
    assert found.objective == pytest.approx(expected, rel=1e-7)
