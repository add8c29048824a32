"""The heights that stand for peaks."""

import pytest

import ocp


def test_the_logarithm_of_a_peak_is_lowered():
    """x still grows, so it peaks at the end, and u is as high as it may be."""
    model = {
        "horizon": 2,
        "minimize": "log(peak(x)) + integral(u^2/2)",
        "initial": {"x": 1},
        "controls": {"u": {"max": "t/4"}},
        "equations": {"x": "(1 - u)*x"},
        "constraints": {"staff": "u <= 0.375"},
    }
    best = ocp.solve(model, starts=1, tol=1e-4)
    assert best.objective == pytest.approx(2 - 15 / 32 + 9 / 128, rel=1e-4)
    assert best.history[0].outcome != "nlp_failed"
