"""Habits from papers, LaTeX and MATLAB get advice that fits them."""

import re

import pytest

from ocp.errors import InputError
from ocp.model.loading import loads

MODEL = """
[parameters]
γ = 0.2
Λ = 1
λ = 2
[initial]
I = 1
[controls]
u = "treatment"
[equations]
I = "Λ - (γ + λ + u)*I"
"""


@pytest.mark.parametrize(
    ("old", "new", "advice"),
    [
        ("(γ", "(gamma", 'Did you mean "γ"?'),
        ("+ λ", "+ lambda", 'Did you mean "λ"?'),
        ('"Λ', '"Lambda', 'Did you mean "Λ"?'),
        ("+ u", r"+ \nu", "Write LaTeX as a plain formula"),
        ("(γ", r"(\beta_h", "Write LaTeX as a plain formula"),
        ("*I", "*I(t - 5)", "chain of stages"),
        ("*I", "*delay(I, 5)", "delays are not supported"),
        ("*I", "*D^α(I)", "fractional derivatives are not supported"),
        ("*I", "*D^0.9 I", "fractional derivatives are not supported"),
        ("I = 1", "D^α I = 1", "Fractional derivatives are not supported"),
        (
            "*I",
            "*if(I > 1, 1, 0)",
            'a condition on a state, "I", is not supported. For a switch on',
        ),
        ("*I", "*(I > 1)", "For a switch on a state, use min and max"),
        ("*I", "*(t mod 365)", "Write it like mod(t, 365)"),
        ("*I", "*I(0)", "put I0 in [parameters]"),
        ("*I", "*sum(I)", "sum(b in age, I[b])"),
        ("*I", "*I[child]", "[groups]"),
        ("*I", "*erf(I)", "unknown function erf"),
        ("*I", "*γ(1 - I)", 'Is a "*" missing? Write γ*(...)'),
        ("*I", "*I(T)", "write final(I)"),
        ("I = 1", "I(0) = 1", "after its state alone: I = ..."),
        ("0.2", "1/5", 'in quotes: γ = "1/5"'),
        ("0.2", "20%", "as a fraction"),
        ("0.2", "0.2; % recovery", "start a comment with #"),
    ],
)
def test_advice(old, new, advice):
    with pytest.raises(InputError, match=re.escape(advice)):
        loads(MODEL.replace(old, new, 1))


@pytest.mark.parametrize("typed", [r'"$\beta$"', r'"$\\beta$"', r"'$\beta$'"])
def test_latex_in_a_title_stays_as_typed(typed):
    assert loads(f"title = {typed}{MODEL}").title == r"$\beta$"


@pytest.mark.parametrize("call", ["erf(x)", "if(t < 1, 0)", "mod(t)", "sum(x)", "x(0)"])
def test_what_is_not_supported_is_not_taken_for_a_product(call):
    with pytest.raises(InputError) as caught:
        loads(f'[initial]\nx = 1\n[equations]\nx = "{call}"')
    assert "*" not in str(caught.value)


@pytest.mark.parametrize("name", ["if", "sum", "mod", "peak", "in", "sinh"])
def test_a_new_function_leaves_its_name_free(name):
    model = loads(f'[parameters]\n{name} = 2\n[initial]\nx = "3*{name}"\n[equations]\nx = 0')
    assert model.initial["x"] == 6
