import csv
import json
import math

import pytest

from ocp.analysis.single.run import solve
from ocp.model.loading import loads

SIS = """
title = "[bold]SIS[/bold]"
horizon = 1
minimize = "integral(I + w*u^2)"
[parameters]
beta = { value = 0.5, label = "$contact$ rate" }
gamma = 0.2
w = 0.05
[initial]
I = 0.1
[controls]
u = "distancing"
[equations]
I = "(1 - u)*beta*I*(1 - I) - gamma*I"
[new_infections]
I = "(1 - u)*beta*I*(1 - I)"
"""


@pytest.fixture
def ocp(tmp_path, cli):
    def run(command, *options, text=SIS, status=0):
        (tmp_path / "sis.toml").write_text(text)
        out, error = cli([command, tmp_path / "sis.toml", *options], status)
        return out if "--json" in options else out + error

    return run


def test_r0_with_a_constant_control_and_files(ocp, tmp_path):
    options = ["--control", "u=0.2", "--set", "gamma=0.1", "--out", str(tmp_path / "out")]
    text = ocp("r0", "--no-solve", *options)
    assert "[bold]SIS[/bold]" in text
    assert "R0 = 4 with u = 0.2" in text
    assert "= (1 - u)*beta/gamma" in text
    assert json.loads((tmp_path / "out/r0.json").read_text())["endemic"] == {
        "I": pytest.approx(0.75)
    }
    rows = csv.DictReader((tmp_path / "out/sensitivity.csv").read_text().splitlines())
    indices = {row["parameter"]: float(row["r0_index"]) for row in rows}
    assert indices == pytest.approx({"beta": 1, "gamma": -1, "w": 0, "u": -0.2 / 0.8})
    assert (tmp_path / "out/sensitivity.pdf").read_bytes().startswith(b"%PDF")
    assert (tmp_path / "out/sensitivity.png").read_bytes().startswith(b"\x89PNG")


def test_the_objectives_sensitivity_matches_differences_of_solves(ocp):
    document = ocp("r0", "--json")
    up, down = (solve(loads(SIS).with_values(beta=b)).objective for b in (0.505, 0.495))
    assert document["objective_sensitivity"]["beta"] == pytest.approx((up - down) / 0.01, rel=1e-3)
    index = math.log(up / down) / math.log(0.505 / 0.495)
    assert document["objective_indices"]["beta"] == pytest.approx(index, rel=1e-3)


def test_r0_survives_a_failed_solve_and_exits_with_1(ocp):
    text = SIS + '[constraints]\nend = "final(I) <= 0.01"'
    assert ocp("r0", "--json", "--no-solve", text=text)["r0"] == pytest.approx(2.5)
    document = ocp("r0", "--json", text=text, status=1)
    assert document["r0"] == pytest.approx(2.5)
    assert document["objective_sensitivity"] is None
    assert "solve failed" in document["notes"][-1]


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("u", "NAME=VALUE"),
        ("u=0,5", "must be a number"),
        ("v=1", "unknown control"),
        ("u=nan", "from 0 to 1"),
    ],
)
def test_bad_controls(ocp, value, message):
    assert message in ocp("r0", "--control", value, status=2)


def test_derive_in_each_form(ocp, tmp_path):
    assert "u* = min(1, max(0, costate_I*beta*I*(1 - I)/(2*w)))" in ocp("derive")
    assert ocp("derive", "--json")["transversality"] == {"I": "0"}
    latex = ocp("derive", "--format", "latex")
    ocp("derive", "--out", str(tmp_path / "out"))
    assert latex.startswith(r"\documentclass")
    assert (tmp_path / "out/derivation.tex").read_text() == latex
