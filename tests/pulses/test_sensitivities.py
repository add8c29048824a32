"""Derivatives of the optimal objective, against closed forms and optima that are solved again."""

import math
from types import SimpleNamespace

import pytest

import ocp
from ocp.analysis.envelope import objective_sensitivity, sensitivity_of_optimum
from ocp.analysis.reproduction.present import Reproduction

BASE = {"horizon": 3, "initial": {"x": 1}, "parameters": {"a": 0.8, "b": 1.3}}
TIME = {"constant": True, "max": 3}
CASES = {
    "run-in": {
        "run_in": "b",
        "minimize": "integral(x^2 + u^2)",
        "equations": {"x": "a - x/2 - u"},
    },
    "pulse": {
        "minimize": "integral(x) + final(y)",
        "initial": {"x": 1, "y": 0},
        "equations": {"x": "x/3", "y": 0},
        "pulses": {"p": {"at": "b", "x": "x*(1 - a*u)", "y": "y + 4*t*u^2"}},
    },
    "chosen time": {
        "minimize": "integral(x) + b*z",
        "controls": {"z": TIME},
        "equations": {"x": 2},
        "pulses": {"p": {"at": "z + a/4", "x": "x*(1 - a)"}},
    },
    "jump": {"minimize": "integral(x + 2*u^2)", "equations": {"x": "if(t < b, 1, a - u)"}},
    "decision": {
        "minimize": "final(x) + b*z^2",
        "initial": {"x": "exp(-a*z)"},
        "controls": {"z": TIME},
        "equations": {"x": "x/3"},
    },
    "bound": {
        "minimize": "integral(x + u^2)",
        "controls": {"u": {"max": "if(t < b, 0, a*t/4)"}},
        "equations": {"x": "-u"},
    },
    "held": {
        "minimize": "integral(x + u^2)",
        "controls": {"u": {"max": "a", "step": "b"}},
        "equations": {"x": "-u"},
    },
    "peak": {"minimize": "peak(x) + 2*integral(u^2)", "equations": {"x": "if(t < b, a - u, -1)"}},
    "effort": {
        "minimize": "integral(x + v^2)",
        "controls": {"u": "", "v": ""},
        "equations": {"x": "-x*(u + v)"},
        "strategies": {"s": {"u": "if(t < b, 0, a)", "v": "constant"}},
    },
}


@pytest.mark.parametrize(
    "case", [pytest.param(k, marks=[pytest.mark.slow] * (k in ("peak", "held"))) for k in CASES]
)
def test_they_agree_with_optima_at_other_values(case):
    model = ocp.load(BASE | {"controls": {"u": ""}} | CASES[case])

    def solved(**values):
        used = "s" if model.strategies else None
        return ocp.solve(model.with_values(**values), used, starts=1)

    expected = {
        name: (solved(**{name: p + 1e-3}).objective - solved(**{name: p - 1e-3}).objective) / 2e-3
        for name, p in model.parameters.items()
    }
    assert objective_sensitivity(solved()) == pytest.approx(expected, rel=1e-5)


def test_there_is_none_where_a_pulse_meets_a_jump():
    entries = {
        "minimize": "integral(x + u^2)",
        "parameters": {"a": 2, "b": 1, "c": 0, "idle": 4},
        "controls": {"u": ""},
        "equations": {"x": "if(t < b, 0, a) + abs(c)"},
        "pulses": {"p": {"at": 1, "x": 0}},
    }
    found = sensitivity_of_optimum(ocp.load(BASE | entries), tol=1e-8)
    expected = {"a": 2, "b": math.nan, "c": math.nan, "idle": 0}
    assert dict(found.derivatives) == pytest.approx(expected, nan_ok=True)
    stub = SimpleNamespace(solve_failure="", objective=found)
    assert "no derivative in b, c." in Reproduction.objective_notes(stub)[0]
