"""The typeset forms of conditions, pulses, decisions and the run-in."""

import re
from pathlib import Path
from xml.etree import ElementTree

import pytest
from latex_runs import needs_pdflatex, pdflatex

import ocp
from ocp.analysis.single.statement import model_formulas, value_table
from ocp.analysis.symbolic.present import derivation_latex
from ocp.expr.parser import parse
from ocp.model.loading import from_dict
from ocp.report.document import Formulas, Heading
from ocp.report.typeset.latex import inline_latex
from ocp.report.typeset.mathml import inline_mathml
from ocp.report.typeset.notation import Notation

PROGRAMME = Path(__file__).parents[1] / "symbolic" / "programme.toml"
NOTATION = Notation(ocp.loads("[initial]\nx = 1\n[equations]\nx = '-x'"))


def shown(formula, notation=NOTATION):
    return "".join(ElementTree.fromstring(inline_mathml(formula, notation)).itertext())


def statement(model):
    """The text under each heading."""
    sections, notation = {}, Notation(model)
    for block in model_formulas(model):
        if isinstance(block, Heading):
            lines = sections[block.text] = []
        elif isinstance(block, Formulas):
            lines += [shown(each, notation) for each in block.statements]
        else:
            lines.append(
                "".join(p if isinstance(p, str) else shown(p, notation) for p in block.parts)
            )
    return sections


@pytest.mark.parametrize(
    ("formula", "text"),
    [
        ("if(t < 1, a, if(t <= 2, b, c))", "{aift<1bift≤2cotherwise"),
        ("if(t == 1, a, b)*x", "{aift=1botherwise}x"),
        ("if(1 < t <= 2, a, b)", "{aif1<t≤2botherwise"),
        ("if(1 < t and t > c, a, b)", "{aif1<tandt>cbotherwise"),
        ("if((t < 1 or t > 2) and c >= 0, a, b)", "{aif(t<1ort>2)andc≥0botherwise"),
        ("if(mod(t - c, 7) < 5, a, b)", "{aif(t−c)mod7<5botherwise"),
        ("2*mod(t, 2*c)^2", "2(tmod(2c))2"),
        ("peak(x + c)/2", "maxt(x+c)2"),
    ],
)
def test_each_form(formula, text):
    assert shown(parse(formula)) == text


def test_cases_in_latex():
    latex = inline_latex(parse("if(t < 60, 0, b)"), NOTATION)
    assert latex.startswith(r"$\left\{\begin{array}")
    assert re.search(r"0 & .*if.*t < 60 \\\\ .*b & .*otherwise", latex)


def test_a_programme_is_stated_by_families():
    sections = statement(ocp.load(PROGRAMME))
    assert sections["Pulses"][1:3] == [
        "The pulse smc (chemoprevention) comes at t=first and first+20:",
        "Iage,district+=Iage,district−(1−0.9coverage)",
    ]
    assert len(sections["Pulses"]) == 7
    assert (
        "t=2+lagdistrict and then every 11.5. Its members come 6, 5 and 5" in sections["Pulses"][4]
    )
    assert sections["Start"] == ["Sage,district(0)=Nage(1−netsdistrict2)"]
    assert sections["Bounds on the controls"] == [
        "0≤vage≤{0ift<100.05otherwise",
        "0≤netsdistrict≤1",
        "5≤first≤15",
        "0≤coverage≤1",
        "0≤spraydistrict≤1",
        "One value for the whole horizon is chosen for netsdistrict and first.",
        "A value at each time of its pulse is chosen for coverage and spraydistrict.",
    ]


@pytest.mark.parametrize(
    ("run_in", "start", "length"),
    [(30, "x(-30)", "30"), ("equilibrium", "x(start)", "to equilibrium")],
)
def test_the_run_in_and_a_series_in_steps_are_stated(run_in, start, length):
    rain = {"times": [0, 1], "values": [1, 2], "steps": True, "period": 2}
    document = {"horizon": 5, "run_in": run_in, "parameters": {"rain": rain}, "initial": {"x": 1}}
    model = from_dict(document | {"equations": {"x": "rain - x"}})
    values = {row[0]: row[1] for row in value_table(model).printed().rows}
    assert (values[start], values["run-in"]) == ("1", length)
    assert values["rain"] == "time series in steps, period 2"
    assert "without control" in statement(model)["Start"][0]


@needs_pdflatex
def test_the_latex_compiles_within_the_margins(tmp_path):
    wide = " + ".join(f"{i}*spent^{i}" for i in range(1, 14))
    model = ocp.load(PROGRAMME).with_entries(
        {
            "equations": {"spent": f"if(t < 5, {wide}, 0)"},
            "constraints": {"beds[district]": "peak(I[old, district]) <= 1"},
            "pulses": {r"$%\x{": {"at": ["first", "2*first"], "spent": "spent^2", "label": "<b>&"}},
        }
    )
    (tmp_path / "all.tex").write_text(derivation_latex(ocp.derive(model)), encoding="ascii")
    assert not re.findall(r"Overfull \\hbox.*", pdflatex(tmp_path))
