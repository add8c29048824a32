from xml.etree import ElementTree

import pytest
from small_models import AWKWARD, one_control

from ocp.analysis.single.statement import model_formulas
from ocp.model.loading import loads
from ocp.report.document import Formulas
from ocp.report.typeset.mathml import display_mathml
from ocp.report.typeset.notation import Notation


def model_mathml(model):
    parts = (
        display_mathml(block.statements, Notation(model))
        if isinstance(block, Formulas)
        else f"<h3>{block.text}</h3>"
        for block in model_formulas(model)
    )
    return f"<div>{''.join(parts)}</div>"


def test_mathml_is_well_formed_and_holds_no_markup_of_the_user():
    root = ElementTree.fromstring(model_mathml(loads(AWKWARD)))
    allowed = {"div", "h3", "span", "math", "mrow", "mi", "mn", "mo", "mspace", "mfrac", "msqrt"}
    assert {element.tag for element in root.iter()} <= allowed | {"msub", "msup", "msubsup"}
    assert "<i>beds & $%_{:" in root.itertext()


@pytest.mark.parametrize(
    ("rate", "shown"),
    [
        ("u - (x - 1)", "u−(x−1)"),
        ("-(x + u)*2", "−(x+u)⋅2"),
        ("u*-x", "u(−x)"),
        ("(-x)^2 + u", "(−x)2+u"),
        ("1.5e-7*u", "1.5×10−7u"),
    ],
)
def test_typeset_formulas_keep_the_brackets_that_matter(rate, shown):
    root = ElementTree.fromstring(
        model_mathml(one_control("final(x)", rate, {"min": -1, "max": 1}))
    )
    assert f"dxdt={shown}Bounds" in "".join(root.itertext())
