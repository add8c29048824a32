"""The figures that a file asks for, the solves behind their values, and a paper's claims."""

import json
import math
import re
from dataclasses import replace

import numpy as np
import pytest

import ocp
from ocp.analysis.ranking import figures
from ocp.analysis.ranking.present import results_text
from ocp.common.frozen import FrozenMap
from ocp.model.template import new_file_text
from ocp.report.document import Chart

# With x' = -b(u + v), the costate is 1 - t, and u = v = b(1 - t)/2 where they are in use.
MODEL = ocp.loads("""
horizon = 1
minimize = "integral(x + u^2 + v^2)"
[parameters]
b = 1
[initial]
x = 2
[controls]
u = {}
v = {}
[equations]
x = "-b*(u + v)"
[strategies]
A = ["u"]
B = ["u", "v"]
[comparisons."Two rates"]
strategies = ["none", "A"]
show = ["x", "u", "costate_x"]
values = { b = [0.5, 2], x = 3 }
log = ["x"]
limits = { x = [1, 10], t = [0, 0.5] }
columns = 2
width = 127
caption = "Mine."
[comparisons.Panels]
strategies = [["none", "A"], ["none", "B"]]
show = ["x", ["u", "v"]]
[claims."A halves x"]
verdict = "Not reproduced"
finding = "It ends at 1.75"
[departures."No value for b"]
instead = "1"
""")


@pytest.fixture(scope="module")
def study():
    return ocp.run(MODEL, jobs=1, sweep=False, starts=1)


def charts(study):
    return [each for each in next(figures.sections(study)).blocks if isinstance(each, Chart)]


def keys(figure):
    return [each.get_text() for each in figure.legends[0].get_texts()]


def test_each_value_is_solved_afresh_and_drawn_as_asked(study):
    chart = charts(study)[0]
    figure = chart.draw()
    x, u, costate = figure.axes
    for b, line in zip((0.5, 2), u.lines, strict=True):
        times, values = line.get_data()
        assert values == pytest.approx(b * (1 - times) / 2, abs=2e-4)
        assert study.variants[f"A, b = {b}, x = 3"].objective == pytest.approx(3 - b**2 / 12)
    assert len(costate.lines) == len(x.lines) == 4
    assert all(np.allclose(line.get_xydata().sum(axis=1), 1) for line in costate.lines)
    assert (x.get_yscale(), x.get_ylim(), x.get_xlim()) == ("log", (1, 10), (0, 0.5))
    assert (u.get_yscale(), costate.get_ylabel()) == ("linear", r"$\lambda_x$")
    assert (figure.get_figwidth(), x.get_gridspec().ncols) == (5, 2)
    assert keys(figure) == [f"{s}, $b$ = {b}" for s in ("no control", "A") for b in (0.5, 2)]
    assert chart.caption == "Mine. Solved with x = 3."


def test_inner_lists_make_the_panels(study):
    figure = charts(study)[1].draw()
    assert [len(each.lines) for each in figure.axes] == [2, 2, 2, 2]
    ends = [each.lines[1].get_ydata()[-1] for each in figure.axes[:2]]
    assert ends == pytest.approx([2 - 1 / 4, 2 - 1 / 2])
    assert figure.axes[0].get_ylim() == figure.axes[1].get_ylim()
    assert [each.get_title() for each in figure.axes[2:]] == ["A", "B"]


def test_an_unverified_variant_is_not_drawn_and_fails_the_run(study):
    name = "A, b = 2, x = 3"
    failed = replace(study.variants[name], status="failed", achieved_tol=None, message="Why.")
    spoilt = replace(study, variants=FrozenMap({**study.variants, name: failed}))
    chart = charts(spoilt)[0]
    assert len(chart.draw().axes[1].lines) == 1
    assert f'for lack of a verified solution: "{name}"' in chart.caption
    assert study.verified and not spoilt.verified
    assert name in "".join(spoilt._ending(None).warnings)


def test_saved_results_rebuild_the_figures(study, tmp_path):
    (tmp_path / "results.json").write_text(results_text(study))
    again = ocp.load_results(tmp_path)
    before, after = (charts(each)[0].draw().axes for each in (study, again))
    for one, other in zip(before, after, strict=True):
        for a, b in zip(one.lines, other.lines, strict=True):
            assert np.array_equal(a.get_xydata(), b.get_xydata())
    assert json.loads(results_text(again))["variants"][0]["name"] == "none, b = 0.5, x = 3"


def test_claims_follow_the_figures_and_hold_for_their_own_model_only(study):
    _, claims, departures, *_ = figures.sections(study)
    assert claims.blocks[0].entries == [("A halves x", "Not reproduced. It ends at 1.75.")]
    assert departures.blocks[0].entries == [("No value for b", "Here: 1.")]
    for changed in (MODEL.with_values(b=2), MODEL.with_entries({"minimize": "integral(x + u*v)"})):
        assert (changed.claims, changed.departures) == ({}, {})
    assert MODEL.with_entries({"title": "Mine"}).claims == MODEL.claims
    assert ocp.loads(new_file_text("copy", MODEL), name=MODEL.name) == MODEL


def test_a_horizon_may_change_the_rounds_of_a_pulse():
    figure = {"strategies": "C", "show": "c", "values": {"horizon": [0.6, 1]}}
    model = MODEL.with_entries(
        {
            "controls": {"c": {}},
            "pulses": {"p": {"every": 0.4, "first": 0.1, "x": "x - c"}},
            "strategies": {"C": {"c": 0.5}},
            "comparisons": {"F": figure},
        }
    )
    (axes,) = charts(ocp.run(model, jobs=1, sweep=False, starts=1))[0].draw().axes
    assert [line.get_xdata()[-1] for line in axes.lines] == pytest.approx([0.5, 0.9])


def with_figure(**entries):
    return MODEL.with_entries(
        {"comparisons": {"F": {"strategies": ["A"], "show": ["x"], **entries}}}
    )


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        ({"show": ["costate_u"]}, '"costate_u" is not a state, control, definition or costate'),
        ({"show": ["x", []]}, "a list of names is empty"),
        ({"show": [["x", ["u"]]]}, "expected a list of names"),
        ({"strategies": ["A", ["B"]]}, "both names and lists"),
        ({"values": {"bb": [1, 2]}}, 'Did you mean "b"'),
        ({"values": {"u": [0, 1]}}, "not a parameter, a state or horizon"),
        ({"values": {"b": []}}, "must be numbers or formulas"),
        ({"values": {"b": [1, 1]}}, "one value twice"),
        ({"values": {"b": [1, 2, 3, 4], "x": [1, 2, 3, 4]}}, "16 curves"),
        ({"values": [1, 2]}, "values is a list"),
        ({"log": ["u"]}, '"u" is not in show'),
        ({"log": "x", "limits": {"x": [0, 1]}}, "limits above 0"),
        ({"limits": {"x": [1, 0]}}, "two rising numbers"),
        ({"limits": {"x": [0, math.inf]}}, "two rising numbers"),
        ({"show": [["u", "v"]], "limits": {"u": [0, 1], "v": [0, 2]}}, "several limits"),
        ({"columns": 2.5}, "whole number"),
        ({"columns": True}, "whole number"),
        ({"columns": 3, "width": 84}, "need a width of 90 mm"),
        ({"width": 7}, "millimetres"),
        ({"colums": 2}, 'Did you mean "columns"'),
    ],
)
def test_a_bad_figure_is_refused(entries, message):
    with pytest.raises(ocp.InputError, match=rf"\[comparisons\] F: .*{re.escape(message)}"):
        with_figure(**entries)


def test_a_value_that_the_model_cannot_take_is_refused():
    with pytest.raises(ocp.InputError, match=r"\[comparisons\] F: with horizon = -1: .*above 0"):
        ocp.run(with_figure(values={"horizon": [1, -1]}), jobs=1)


@pytest.mark.parametrize(
    ("name", "panels"),
    [
        ("seir-sei", [5] * 10),
        ("infective-immigrants", [5, 3] * 4),
        ("drug-resistance", [3, 3, 3, 3, 3, 1]),
        ("knowlesi-travellers", [2, 1, 3]),
        ("knowlesi-resistance", [3, 2, 2, 3]),
    ],
)
def test_each_paper_has_its_panels_claims_and_departures(name, panels):
    model = ocp.load(f"{name}-paper")
    assert [len(each.panels) * len(each.overlays) for each in model.comparisons] == panels
    assert model.claims and model.departures
