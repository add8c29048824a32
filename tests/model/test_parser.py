import contextlib
import math
import pickle

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ocp.common.limits import MAX_NESTING
from ocp.errors import InputError
from ocp.expr.parser import parse
from ocp.expr.tree import Call, Name, Number, evaluate, to_text

fuzz = settings(derandomize=True, database=None, deadline=None, max_examples=200)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-x^2", -9),
        ("2^-1", 0.5),
        ("2^3^2", 512),
        ("2**-x**2", 2**-9),
        ("12/x/2", 2),
        ("12/x*2", 8),
        ("1 - x - 2", -4),
        ("x*-2 + --1", -5),
        ("1e2 + .5 + 5. + 1E-1", 105.6),
        ("max(1, x, 2) + min(x, 1) + abs(-x)", 7),
        ("cos(pi)", -1),
        ("2*[x + {1}]", 8),
        ("lambda + del\n + I", 111),
        ("2×x − x·x", -3),
        ("−x² + x⁻¹", -9 + 1 / 3),
        ("1.5×10⁻³", 0.0015),
        ("½·x ÷ 3", 0.5),
        ("√(x\u00a0+\u20091)", 2),
        ("𝛽 ∗ µ₁", 35),
    ],
)
def test_value(text, value):
    values = {"x": 3, "lambda": 1, "del": 10, "I": 100, "β": 5, "μ1": 7}
    assert evaluate(parse(text), values) == pytest.approx(value, rel=1e-15)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("2x", r"Write 2\*x"),
        ("beta S", r"Write beta\*S"),
        ("(1 - u)(a + b)", r'"\*" is missing'),
        ("x²y", r'"\*" is missing'),
        ("beta(1 - u)", r"beta\*\("),
        ("S(t)*2", 'without "\\(t\\)"'),
        ("ln(x)", r"log\(x\)"),
        ("integal(x)", 'Did you mean "integral"'),
        ("(x + 1", "not closed"),
        ("[x + 1)", "not closed"),
        ("x + 1)", "closes nothing"),
        ("x +", "missing at the end"),
        (" ", "empty"),
        ("0,5*x", "decimal point"),
        ("x.*y", "MATLAB"),
        ("exp(1, 2)", "2 arguments"),
        ("min(1)", "one argument"),
        ("1e999", "too large"),
        ("xⁿ", "superscript"),
        ("S = -x", "right-hand side"),
        ("__import__('os')", "unexpected"),
        ("x.real", "unexpected"),
        ("(" * 5000 + "x" + ")" * 5000, "nested"),
        ("-" * 5000 + "x", "nested"),
        ("x^" * 5000 + "x", "nested"),
        ("x/" * 5000 + "x", "nested"),
        ("x+" * 600_000 + "x", "longer than"),
    ],
    ids=lambda value: value[:20],
)
def test_refusal(text, message):
    with pytest.raises(InputError, match=message):
        parse(text)


def test_long_sums_stay_shallow():
    assert evaluate(parse(" - ".join(["1"] * 5001)), {}) == -4999


def test_the_deepest_tree_allowed_survives_recursion():
    tree = parse("abs(" * MAX_NESTING + "x" + ")" * MAX_NESTING)
    assert pickle.loads(pickle.dumps(tree)) == parse(to_text(tree)) == tree
    assert evaluate(tree, {"x": -2}) == 2


def _calls(functions, children, least, most):
    arguments = st.lists(children, min_size=least, max_size=most).map(tuple)
    return st.builds(Call, st.sampled_from(functions), arguments)


trees = st.recursive(
    st.builds(Number, st.floats(0, 1e300).map(abs))
    | st.builds(Name, st.sampled_from(["x", "β_h", "lambda", "e"])),
    lambda children: (
        _calls(["+", "*", "min"], children, 2, 3)
        | _calls(["/", "^"], children, 2, 2)
        | _calls(["neg", "neg", "exp", "log"], children, 1, 1)
    ),
    max_leaves=12,
)


@fuzz
@given(trees)
def test_text_parses_back_to_the_same_tree(tree):
    assert parse(to_text(tree)) == tree


signs = st.sampled_from([" + ", " - ", " * ", " / ", " ** "])
arithmetic = st.recursive(
    st.sampled_from(["0.5", "2.0", "3.0", "1.25"]),
    lambda inner: (
        st.tuples(inner, signs, inner).map("".join)
        | inner.map("-{}".format)
        | inner.map("({})".format)
    ),
    max_leaves=8,
)


@fuzz
@given(arithmetic)
def test_precedence_is_that_of_python(text):
    tree = parse(text)
    try:
        value = evaluate(tree, {})
    except (ValueError, ArithmeticError):
        return
    assert math.isclose(value, eval(text), rel_tol=1e-12)


pieces = [*"xβ19.e+-*/^()[],<=²⁻½−×√ \n_'", "**", "exp(", "min(", "final("]


@settings(fuzz, max_examples=1000)
@given(st.lists(st.sampled_from(pieces), max_size=12).map("".join) | st.text(max_size=12))
def test_any_text_is_parsed_or_refused(text):
    tree = None
    with contextlib.suppress(InputError):
        tree = parse(text)
    assert tree is None or parse(to_text(tree)) == tree
