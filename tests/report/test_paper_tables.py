"""A study's tables in a two-column article, and how little its terminal says."""

import random
import re
from dataclasses import replace

import pytest
from latex_runs import needs_pdflatex, pdflatex

import ocp
from ocp.analysis.ranking.findings import first_warnings
from ocp.analysis.ranking.result import Basis
from ocp.analysis.ranking.verdicts import per_effect, price
from ocp.report.columns import Printed, Where
from ocp.report.render.html import page_html
from ocp.report.render.terminal import print_document
from ocp.report.render.tex import latex_table
from ocp.report.timing import timing

MODEL = r"""
title = "Nets & drugs, 50% of $_#"
time_unit = "day"
horizon = 20
minimize = "integral(I_h + u1^2 + 3*xi2^2 + idle)"
initial = { I_h = 0.3 }
parameters = { beta_h = { value = 0.4, label = "beta_h, or \\alpha" }, gamma = "1/5" }
equations = { I_h = "beta_h*(1 - u1)*I_h*(1 - I_h) - (gamma + xi2)*I_h" }
new_infections = { I_h = "beta_h*(1 - u1)*I_h*(1 - I_h)" }
strategies = { A = ["u1"], B = ["xi2"], "u1+xi2" = ["u1", "xi2"], gamma = ["idle"] }
[controls]
u1 = { label = "nets", max = 1 }
xi2 = { label = "drugs", max = 1 }
idle = { max = 1 }
[outcomes]
cost = { value = "integral(u1^2 + 9*xi2^2 + idle)", unit = "$" }
burden = { value = "integral(I_h)", label = "days of illness" }
"""
SINGULAR = """
time_unit = "day"
horizon = 100
minimize = "integral(I^2 + 0.2*u)"
initial = { I = 0.7 }
controls = { u = { max = 0.6 } }
equations = { I = "0.3*I*(1 - I) - (0.05 + u)*I" }
"""


@pytest.fixture(scope="module")
def study():
    study = ocp.run(ocp.loads(MODEL), jobs=1, starts=1, sweep=False)
    study.__dict__["longer_horizon"] = None  # spares a second study
    return study


def latex_of(result):
    files = result._files(result._as_document().at(Where.PAGE))
    return {name: text for name, text in files.items() if name.endswith(".tex")}


def test_symbols_are_typeset_and_words_are_not(study):
    files = latex_of(study)
    strategies, parameters = files["tables/strategies.tex"], files["tables/parameters.tex"]
    assert r"\label{tab:strategies}" in strategies
    assert r"$u_{1}$, nets; $\xi_{2}$, drugs" in strategies
    assert re.search(r"\bB\}? & (\\raggedright )?\$\\xi_\{2\}\$ &", strategies)
    assert "\ngamma & " in strategies
    assert r"$\beta_{h}$ & $0.4$" in parameters
    assert r"beta\_h, or {\textbackslash}alpha" in parameters


def test_the_increments_divide_to_the_icer(study):
    steps = [each for each in study.to_dict()["strategies"] if each["icer"]]
    assert steps
    for each in steps:
        before = study[each["against"][0]].solution.outcomes
        assert each["incremental_cost"] == pytest.approx(each["outcomes"]["cost"] - before["cost"])
        assert each["incremental_cost"] / each["incremental_effect"] == each["icer"]
    assert tuple(study.to_dict()["eliminations"][-1]["icers"]) == study.frontier


@needs_pdflatex
def test_every_table_fits_a_two_column_article(study, tmp_path):
    draw = random.Random(0)
    ranking = ocp.rank([(f"Strategy {k}", draw.random(), draw.random()) for k in range(20)])
    r0 = latex_of(ocp.r0(study.model))
    assert r"R_{0} &= \frac{\beta_{h}}{\gamma}" in r0["r0.tex"]
    tables = [*latex_of(study).values(), *r0.values(), *latex_of(ranking).values()]

    def cell(side):
        if side == "r":
            return f"{draw.gauss(0, 1):.4f}e{draw.randint(-20, 20)}"
        letters = draw.choice(["abcdefghijklmnopqrstuvwxyz    ", "MW%&_ ", "mw", "ABCDGHNOQé+ "])
        return "".join(draw.choices(letters, k=draw.choice([3, 12, 90])))

    for k in range(12):
        sides = "l" + "".join(draw.choices("lrr", k=k))
        header, *rows = ([cell(s if row else "l") for s in sides] for row in range(1 + 6 * k + 2))
        tables.append(latex_table(Printed(header, rows, sides, [0]), "Random", f"random-{k}"))
    # Without the box that centres it, a table that is too wide is reported.
    body = "\\clearpage\n".join(tables).replace(r"\makebox[\linewidth]", r"\mbox")
    (tmp_path / "all.tex").write_text(
        r"\documentclass[twocolumn,a4paper]{article}\usepackage{amsmath}"
        rf"\begin{{document}}{body}\end{{document}}"
    )
    pdflatex(tmp_path)
    log = (tmp_path / "all.log").read_text(errors="replace")
    assert re.findall(r"(?:Overfull|Float too large).*\n.*", log) == []


def printed(result, capsys, place=Where.BRIEF):
    print_document(result._as_document(), place)
    return capsys.readouterr().out


def test_the_terminal_has_one_headline_and_verbose_the_rest(study, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    brief, verbose = (printed(study, capsys, place) for place in (Where.BRIEF, Where.VERBOSE))
    words = " ".join(brief.split())
    assert re.search(r"pay of \$\S+ to \$\S+ per day of illness averted, choose A \(nets\)", words)
    assert len(brief.splitlines()) <= 20
    for rest in ("The best objective", "The most effective", "The controls of", "Pontryagin gap"):
        assert rest in verbose
        assert rest not in brief


def test_noise_is_shown_as_zero(study, capsys):
    idle = study.solutions["gamma"]
    outcomes = {"cost": 3e-14, "burden": idle.outcomes["burden"] * (1 - 1e-13)}
    noisy = replace(study, solutions={**study.solutions, "gamma": replace(idle, outcomes=outcomes)})
    noisy.__dict__["longer_horizon"] = None
    assert noisy["gamma"].averted != 0
    (row,) = (line.split() for line in printed(noisy, capsys).splitlines() if "gamma" in line)
    assert row[3:5] == ["0", "0"]


def test_a_caution_appears_once_and_the_evidence_is_folded(study):
    warned = {
        name: replace(each, warnings=(f"I_h falls by {k + 9} orders of magnitude.",))
        for k, (name, each) in enumerate(study.solutions.items())
    }
    assert first_warnings(warned) == ["none, and 4 more: I_h falls by 9 orders of magnitude."]
    same = {name: replace(each, warnings=("I_h returns.",)) for name, each in warned.items()}
    study = replace(study, solutions=same)
    study.__dict__["longer_horizon"] = None
    page = page_html(study._as_document(), {})
    assert page.count("I_h returns.") == 1
    assert '<section id="evidence">\n<details>' in page


@pytest.mark.parametrize(
    ("label", "unit", "words"),
    [
        ("new human infections", "cases", "new human infection"),
        ("deaths among children", "people", "death among children"),
        ("discounted DALYs", "", "discounted DALY"),
        ("ill health", "DALYs", "DALY"),
        ("hospital occupancy", "bed-days", "bed-day of hospital occupancy"),
        ("infections", "thousands", "thousand infections"),
        ("infections", "fraction", "unit of infections"),
        ("cases per 1000", "", "unit of cases per 1000"),
        ("measles", "", "unit of measles"),
        ("", "person-years", "person-year"),
        ("", "", "unit of burden"),
    ],
)
def test_an_effect_is_counted_as_a_person_would(label, unit, words):
    burden = {"value": "final(I)", "label": label, "unit": unit}
    cost = {"value": "integral(u)", "unit": "US$"}
    model = ocp.loads(SINGULAR).with_entries({"outcomes": {"cost": cost, "burden": burden}})
    basis = Basis("cost", "burden")
    assert per_effect(model, basis) == f"per {words} averted"
    assert price(model, basis, "1.5e-3 to 20").startswith("US$1.5e-3 to US$20 per")


def test_a_singular_arc_is_named_and_a_boundary_arc_is_not():
    # On the arc 2 I = 0.2 × 0.3, so I = 0.03 and u = 0.3 × 0.97 − 0.05.
    model = ocp.loads(SINGULAR)
    words = timing(ocp.solve(model, starts=1, tol=1e-6), "u")
    assert re.search(r"singular arc from day 7\.7\d* to 90\.9\d*, at 0\.241;", words)
    curved = model.with_entries({"minimize": "integral(I^2 + 0.2*u*(1 + u))"})
    assert "singular" not in timing(ocp.solve(curved, starts=1, tol=1e-6), "u")
    held = model.with_entries({"constraints": {"floor": "I >= 0.1"}})
    assert "singular" not in timing(ocp.solve(held, starts=1, tol=1e-6), "u")
