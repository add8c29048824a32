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
        ("*I", "*I(t - 5)", "A delay is not supported"),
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
