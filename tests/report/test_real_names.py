"""Members are shown by their real names, as text."""

import json
from pathlib import Path

import pytest

import ocp
from ocp.report import real_names

MODEL = """
horizon = 20
groups.district = ["N'Dorola", "A & <b>$x$"]
parameters."beta[district]" = [0.4, 0.3]
initial."I[district]" = 0.01
equations."I[district]" = "beta[district]*I[district]*(1 - I[district]) - 0.2*I[district]"
new_infections."I[district]" = "beta[district]*I[district]*(1 - I[district])"
"""
TEXTS = {"N_Dorola": "N'Dorola", "under5": "<5", "Léo": "Léo", "Dori": ""}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("I_h_under5_Dori and I_h_Dori", "I_h[<5, Dori] and I_h_Dori"),
        ("I_Léo", "I[Léo]"),
        ("net_N_Dorola_2, beds_N_Dorola_max.", "net[N'Dorola, 2], beds[N'Dorola]_max."),
        ("Try --set m_N_Dorola=2, or see I_N_Dorola.csv", None),
    ],
)
def test_names_within_a_sentence(text, expected):
    with real_names.showing(TEXTS):
        assert real_names.shown(text) == (expected or text)
    assert real_names.shown(text) == text


def test_a_command_shows_them_and_its_data_keep_the_names_of_formulas(cli):
    Path("m.toml").write_text(MODEL)
    printed = cli("r0 m.toml --out r0")[0]
    assert "N'Dorola: 2" in printed
    assert "beta[A & <b>$x$]" in printed
    page = Path("r0/r0.html").read_text(encoding="utf-8")
    assert "beta[A &amp; &lt;b&gt;$x$]" in page
    assert "<b>$x$" not in page
    assert "N_Dorola" not in page
    assert "beta_N_Dorola" in json.loads(Path("r0/r0.json").read_text())["sensitivity"]
    assert real_names.in_use() == {}


def test_a_figure_shows_them():
    figure = ocp.simulate(ocp.loads(MODEL)).plot()
    keys = [text.get_text() for text in figure.legends[0].get_texts()]
    assert keys == ["N'Dorola", r"A & <b>\$x\$"]  # as Matplotlib spells a plain $
