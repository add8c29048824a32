"""One compilation serves every value of the parameters."""

import math

import casadi as ca
import pytest

import ocp
from ocp.problem.problem import problem_of

MODEL = ocp.loads("""
horizon = 1
minimize = "integral(a*x^2 + (1 - c)*u^k)"
parameters = { a = 4, c = 0.5, k = 2, x0 = 1, top = 9 }
initial.x = "x0"
controls.u = { min = "-top", max = "top" }
equations.x = "u"
""")


def test_other_values_compile_nothing_and_give_their_own_optimum(monkeypatch):
    ocp.solve(MODEL)
    function = ca.Function

    def numeric_only(name, inputs, *rest):
        assert not any(isinstance(each, ca.SX) for each in inputs), f"{name} was compiled"
        return function(name, inputs, *rest)

    monkeypatch.setattr(ca, "Function", numeric_only)
    for a, c, x0, end in [(9, 0.2, 2, 1), (0.3, -3, -1, 2.5)]:
        found = ocp.solve(MODEL.with_values(a=a, c=c, x0=x0, horizon=end, top=20))
        exact = x0**2 * math.sqrt(a * (1 - c)) * math.tanh(end * math.sqrt(a / (1 - c)))
        assert found.objective == pytest.approx(exact, rel=1e-8)


def test_models_that_share_a_compilation_keep_their_own_values():
    one, other = problem_of(MODEL.system), problem_of(MODEL.with_values(a=7).system)
    assert one.compiled is other.compiled
    point = one.initial, one.off, one.initial
    assert [each.rates(*point)[1][0] for each in (one, other, one)] == [4, 7, 4]


@pytest.mark.parametrize(("values", "linear"), [({}, False), ({"c": 1}, True), ({"k": 1}, True)])
def test_a_value_that_changes_the_form_of_the_problem_is_seen(values, linear):
    assert problem_of(MODEL.with_values(**values).system).linear.tolist() == [linear]
