"""Every row of the table of functions, through everything that reads the table."""

import re
from pathlib import Path

import casadi as ca
import numpy as np
import pytest

import ocp
from ocp.analysis.checking.trial_points import NUMPY
from ocp.analysis.symbolic.present import derivation_latex
from ocp.expr.functions import FUNCTIONS, PUBLIC
from ocp.expr.parser import parse
from ocp.expr.tree import evaluate, to_text
from ocp.problem.symbolic import CASADI
from ocp.report.typeset.mathml import inline_mathml
from ocp.report.typeset.notation import Notation

# Inside the domain of the usual functions, away from kinks, and on both sides of x = y.
POINTS = [{"x": 0.3, "y": 0.8}, {"x": 0.7, "y": 0.2}]
STEP = 1e-5  # of a central difference, whose error is then about 1e-10


def call(name):
    return f"{name}(x, y)" if FUNCTIONS[name].variadic else f"{name}(x)"


def difference_quotient(function, point, variable):
    ends = [function({**point, variable: point[variable] + step}) for step in (STEP, -STEP)]
    return (ends[0] - ends[1]) / (2 * STEP)


def model_with(formula):
    return ocp.loads(
        'horizon = 1\nminimize = "integral(u^2)"\n[initial]\nx = 0.3\ny = 0.8\n[controls]\nu = ""\n'
        f'[equations]\nx = "{formula}"\ny = "u"'
    )


@pytest.mark.parametrize("name", PUBLIC)
def test_a_function_is_parsed_printed_and_documented(name):
    assert to_text(parse(call(name))) == call(name)
    wrong = f"{name}(x)" if FUNCTIONS[name].variadic else f"{name}(x, y)"
    with pytest.raises(ocp.InputError, match="argument"):
        parse(wrong)
    manual = (Path(__file__).parents[2] / "docs/format.md").read_text(encoding="utf-8")
    assert name in re.findall(r"\w+", re.search(r"^\| Functions .*", manual, re.MULTILINE)[0])


@pytest.mark.parametrize("name", sorted(FUNCTIONS.keys() - PUBLIC))
def test_a_model_file_cannot_call_an_internal_function(name):
    with pytest.raises(ocp.InputError, match="unknown function"):
        parse(call(name))


@pytest.mark.parametrize("point", POINTS)
@pytest.mark.parametrize("name", PUBLIC)
def test_numpy_and_casadi_agree_with_floats(name, point):
    tree = parse(call(name))
    expected = pytest.approx(evaluate(tree, point), rel=1e-14)
    assert evaluate(tree, {k: np.full(3, v) for k, v in point.items()}, NUMPY)[1] == expected
    symbols = {k: ca.SX.sym(k) for k in point}
    compiled = ca.Function("f", list(symbols.values()), [evaluate(tree, symbols, CASADI)])
    assert float(compiled(*point.values())) == expected


@pytest.mark.parametrize("point", POINTS)
@pytest.mark.parametrize("name", PUBLIC)
def test_pyomo_agrees_with_floats(name, point):
    pyo = pytest.importorskip("pyomo.environ")
    from ocp.solvers.pyomo.equations import PYOMO

    tree, block = parse(call(name)), pyo.ConcreteModel()
    block.values_ = pyo.Var(list(point), initialize=point)
    for values in (point, {k: block.values_[k] for k in point}):
        found = pyo.value(evaluate(tree, values, PYOMO))
        assert found == pytest.approx(evaluate(tree, point), rel=1e-14)


@pytest.mark.parametrize("point", POINTS)
@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_gradient_matches_finite_differences(name, point):
    variables = "xy" if FUNCTIONS[name].variadic else "x"
    expected = [
        difference_quotient(lambda at: NUMPY[name](*map(at.get, variables)), point, variable)
        for variable in variables
    ]
    found = FUNCTIONS[name].gradient(NUMPY, *map(point.get, variables))
    assert found == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("name", PUBLIC)
def test_the_derived_adjoints_match_finite_differences(name):
    tree, derivation = parse(call(name)), ocp.derive(model_with(call(name)))
    # With these costates H is u^2 + the function, so each adjoint is minus a partial derivative.
    costates = {derivation.costates["x"]: 1.0, derivation.costates["y"]: 0.0}
    for point in POINTS:
        for state, adjoint in derivation.adjoints.items():
            expected = -difference_quotient(lambda at: evaluate(tree, at), point, state)
            assert evaluate(adjoint, point | costates, NUMPY) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("name", PUBLIC)
def test_a_function_is_typeset(name):
    model = model_with(call(name))
    own_notation = {"sqrt": (r"\sqrt{x}", "<msqrt>"), "abs": (r"\lvert x\rvert", ">|</mo>")}
    by_name = FUNCTIONS[name].latex or rf"\mathrm{{{name}}}", f">{name}</mi>"
    in_latex, in_mathml = own_notation.get(name, by_name)
    assert in_latex in derivation_latex(ocp.derive(model))
    assert in_mathml in inline_mathml(model.equations["x"], Notation(model))
