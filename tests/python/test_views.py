"""Results as tables, in the user's own figures, and in a notebook."""

import io
import json
import os
import pickle
import subprocess
import sys
from pathlib import Path

import matplotlib.style
import nbclient
import nbformat
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

import ocp

ROOT = Path(__file__).parents[2]
OF_A_SOLVE = ["arcs", "evidence", "local_optima", "history"]
TABLES = {
    "solution": ["trajectory", "outcomes", "constraints", *OF_A_SOLVE],
    "simulation": ["trajectory", "outcomes", "constraints"],
    "study": ["strategies", "outcomes", "constraints", *OF_A_SOLVE, "eliminations", "parameters"],
    "ranking": ["strategies"],
    "budget": ["budgets", "strategies", *OF_A_SOLVE],
    "uncertainty": [
        "samples",
        "intervals",
        "draws",
        "acceptability",
        "bands",
        "prcc",
        "evppi",
        "r0",
    ],
    "check": ["methods", "differences", "violations"],
    "r0": ["sensitivity", "equilibria"],
}


@pytest.mark.parametrize("kind", TABLES)
def test_every_table_comes_as_arrays_and_as_a_dataframe(results, kind):
    result = results[kind]
    assert result.to_frame().equals(result.to_frame(TABLES[kind][0]))
    assert len(result.to_frame())
    for name in TABLES[kind]:
        assert list(result.to_frame(name)) == list(result.to_arrays(name))
        assert f"`{name}`" in (ROOT / "docs/api.md").read_text(encoding="utf-8")
    with pytest.raises(ocp.InputError, match=f"Choose from {', '.join(TABLES[kind])}."):
        result.to_arrays("?")


@pytest.mark.parametrize("kind", TABLES)
def test_every_result_gives_its_json_also_after_pickling(results, kind):
    fields = pickle.loads(pickle.dumps(results[kind])).to_dict()
    assert json.loads(json.dumps(fields, allow_nan=False)) == results[kind].to_dict()


def test_the_tables_have_the_right_numbers(results):
    trajectory = results["solution"].to_arrays(times=[0, 2])
    assert list(trajectory) == ["t", "x", "a", "b", "costate_x", "effort"]
    assert trajectory["x"] == pytest.approx([10, 7.5])
    assert trajectory["effort"] == pytest.approx([0.625, 0.625], rel=1e-6)
    strategies = results["study"].to_arrays()
    assert strategies["icer"] == pytest.approx([np.nan, 0.5, 0.5], nan_ok=True, rel=1e-5)
    assert results["r0"].to_frame().set_index("parameter").r0_index["gamma"] == pytest.approx(
        -2 / 3
    )
    assert list(results["solution"].to_arrays("arcs")["kind"]) == ["interior"] * 2
    assert list(results["check"].to_arrays("violations")["control"]) == ["b"]
    with pytest.raises(ocp.InputError, match="between 0 and the horizon"):
        results["solution"].to_arrays(times=[5])


def test_pandas_is_optional(results, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    assert len(results["study"].to_arrays()["name"]) == 3
    with pytest.raises(ocp.OcpError, match="pip install pandas"):
        results["study"].to_frame()


@pytest.mark.parametrize("kind", TABLES)
def test_plot_draws_in_the_axes_given(results, kind):
    figure = Figure(figsize=(4, 2), dpi=50)
    left, right = figure.subplots(1, 2)
    assert results[kind].plot(ax=right) is figure
    FigureCanvasAgg(figure).draw()  # the $x^$ of the model's labels would not parse as mathematics
    assert (figure.axes, left.has_data(), right.has_data()) == ([left, right], False, True)


def test_plot_takes_names(results):
    axes = Figure().subplots()
    results["solution"].plot("effort", ax=axes)
    assert axes.lines[0].get_ydata() == pytest.approx(0.625, rel=1e-6)
    assert len(results["solution"].plot(["x", "effort"]).axes) == 2


def test_a_figure_can_be_shown(results, monkeypatch):
    shown = []
    pyplot.switch_backend("agg")
    monkeypatch.setattr(pyplot, "show", lambda: shown.append(pyplot.gcf()))
    figure = results["ranking"].plot()
    figure.show()
    pyplot.close(figure)
    assert shown == [figure]


def test_the_users_style_has_no_part_in_a_figure(results):
    def pixels():
        figure, saved = results["simulation"].plot("x"), io.BytesIO()
        canvas = FigureCanvasAgg(figure)
        canvas.draw()  # as a window would
        drawn = bytes(canvas.buffer_rgba())
        figure.savefig(saved, format="raw")
        return drawn, saved.getvalue()

    with matplotlib.style.context(["ggplot", "dark_background", {"savefig.facecolor": "black"}]):
        dark = pixels()
    assert dark == pixels()


def test_a_notebooks_backend_costs_the_command_no_figure(tmp_path):
    (tmp_path / "table.csv").write_text("strategy,cost,effect\nA,0,0\nB,1,1\n")
    command = [sys.executable, "-m", "ocp", "icer", "table.csv", "--out", "out"]
    environment = os.environ | {"MPLBACKEND": "one-that-only-the-notebook-has"}
    subprocess.run(command, cwd=tmp_path, env=environment, check=True)
    assert (tmp_path / "out/plane.png").is_file()


def test_every_result_displays_in_a_notebook(results, levers, sis, tmp_path):
    (tmp_path / "wrong.toml").write_text('[adjoints]\nx = "1"')
    expected = [
        (results["check"], "Pontryagin&#39;s conditions are violated for b"),
        (ocp.check(levers, adjoints=tmp_path / "wrong.toml"), "<pre>Adjoint of x is wrong"),
        (results["r0"], "With u = 0.5, <b>R₀ = 2</b>"),
        (results["study"]["Both"], "Ranking: frontier, effect 5, ICER 0.5"),
        (ocp.derive(sis), "<math"),
        (sis, "<math"),
        *((each, "<table") for each in results.values()),
    ]
    for result, text in expected:
        assert text in result._repr_html_()


def test_the_example_notebook_runs_in_a_kernel(tmp_path):
    notebook = nbformat.read(ROOT / "examples/tour.ipynb", as_version=4)
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [each for cell in notebook.cells for each in cell.get("outputs", ())]
    assert [each.text for each in outputs if each.get("name") == "stderr"] == []
    shown = [each.data for each in outputs if "data" in each]
    assert sum("image/png" in each for each in shown) == 3
    assert all({"image/png", "text/html"} & set(each) for each in shown)
    assert "R₀ = 4<" in shown[-1]["text/html"]
