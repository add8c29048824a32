import csv
import json
import math
import os
import pickle
import re
import shutil
import subprocess
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from latex_runs import needs_pdflatex, pdflatex
from matplotlib.backends.backend_agg import FigureCanvasAgg
from reference_values import TABLES

import ocp
from ocp.analysis.icer.figures import plot_plane
from ocp.analysis.icer.increments import CostEffect
from ocp.analysis.ranking.present import results_text
from ocp.report.columns import Printed, Where
from ocp.report.document import Deferred
from ocp.report.render import files
from ocp.report.render.tex import latex_table
from ocp.report.text import csv_numbers, csv_text, number, percent
from ocp.report.timing import timing

HERE = Path(__file__).parent
TITLE = r"<script>document.title='run'</script> $\undefined{$ 100% & #1_β 疟疾"
NAMES = ["=1+1", r"../<img src=x>$\bad$ \input{x}", "[*]_~^é"]
MODEL = f"""
title = '''{TITLE}'''
source = '''{TITLE}'''
time_unit = '<i>$\\x$'
horizon = 10
minimize = "integral(20*I + effort)"
[parameters]
beta = {{ value = 0.6, label = '''{TITLE}''', assumed = true }}
gamma = 0.2
[initial]
S = 0.9
I = 0.1
[controls]
u = '''{TITLE}'''
v = "treatment"
[definitions]
new = "(1 - u)*beta*S*I"
effort = "u^2 + v^2"
[equations]
S = "gamma*I + v*I/2 - new"
I = "new - gamma*I - v*I/2"
[outcomes]
cost = "integral(effort)"
burden = "integral(new)"
[new_infections]
I = "new"
[strategies]
'{NAMES[0]}' = ["u"]
'{NAMES[1]}' = ["u", "v"]
'{NAMES[2]}' = ["u"]
[comparisons]
'$\\asked$ <b>' = {{ strategies = ["none", '{NAMES[1]}'], show = ["new", "u"] }}
"""
pytestmark = pytest.mark.filterwarnings("error:.*could not be made")


@pytest.fixture(scope="module")
def study():
    return ocp.run(ocp.loads(MODEL), jobs=1, wtp=50)


@pytest.fixture(scope="module")
def folder(study, tmp_path_factory):
    return study.save(tmp_path_factory.mktemp("report"), jobs=1).parent


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(source)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data


def test_the_page_is_one_offline_file_that_leads_with_the_finding(folder):
    page = Page((folder / "report.html").read_text(encoding="utf-8"))
    assert [attrs["id"] for tag, attrs in page.tags if tag == "section"] == [
        *("finding", "ranking", "when", "comparisons", "figures", "strategies", "evidence"),
        *("sweep", "methods", "r0", "model"),
    ]
    links = [attrs[key] for _, attrs in page.tags for key in ("src", "href") if key in attrs]
    assert all(link.startswith(("data:", "#")) for link in links)
    assert not {"script", "i"} & {tag for tag, _ in page.tags}
    for words in (TITLE, *NAMES, "R₀ = 3:", "is not money", "1 assumed value", "tied with =1+1"):
        assert words in page.text


def test_every_file_was_foreseen_by_the_early_check(study, folder):
    foreseen = study._file_names(study.model)
    written = [path.relative_to(folder).as_posix() for path in folder.rglob("[!.]*.*")]
    assert sorted(written) == sorted(name for name in foreseen if "runner-up" not in name)
    assert len(list(folder.glob("figures/*.pdf"))) == len(list(folder.glob("figures/*.png"))) == 9


def test_what_workers_make_can_be_sent_to_them_and_back(study):
    page = study._as_document().at(Where.PAGE)
    (section,) = (each for each in page.sections if isinstance(each, Deferred))
    made = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(section)).make()))
    assert made.blocks[-1].columns[-1][-1].printed().header == ["State", "Disease-free", "Endemic"]
    assert all(pickle.dumps(chart) for chart in page.charts())


def test_no_cell_is_a_formula(folder):
    for path in folder.rglob("*.csv"):
        for row in csv.reader(path.read_text(encoding="utf-8").splitlines()):
            assert not any(re.match(r"\s*([=+@]|-\D)", cell) for cell in row), path
    assert csv_text(["@a", "b"], [[" -x", -1.5]]) == "'@a,b\n' -x,-1.5\n"


@needs_pdflatex
def test_the_latex_tables_compile(folder, tmp_path):
    inputs = "".join(path.read_text() for path in folder.glob("tables/*.tex"))
    assert inputs.count(r"\label{tab:") == 5
    inputs += latex_table(
        Printed(["Name", "A number"], [["long " * 30, "-1e-9"]] * 90, "lr"), "Long", "long"
    )
    (tmp_path / "all.tex").write_text(
        rf"\documentclass{{article}}\begin{{document}}{inputs}\end{{document}}"
    )
    pdflatex(tmp_path)


PROBE = """<script>addEventListener("load", () => { document.body.dataset.probe = JSON.stringify({
  title: document.title,
  overflow: document.documentElement.scrollWidth - document.documentElement.clientWidth,
  pictures: [...document.images].map(image => image.naturalWidth),
  finding: document.querySelector("#finding").getBoundingClientRect().top,
  formula: document.querySelector("#model mfrac").getBoundingClientRect().height,
  rows: document.querySelectorAll("#strategies tbody tr").length,
})})</script>"""
CHROMIUM = next(filter(None, map(shutil.which, ["chromium", "chromium-browser"])), None)


@pytest.mark.skipif(not CHROMIUM, reason="needs chromium")
def test_the_page_in_a_narrow_browser(folder, tmp_path):
    copy = tmp_path / "alone.html"
    copy.write_bytes((folder / "report.html").read_bytes() + PROBE.encode())
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-sync --dump-dom"
    flags += " --disable-background-networking --disable-component-update --window-size=500,900"
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags += " --no-sandbox"  # Chromium will not start as root without it
    command = [CHROMIUM, *flags.split(), f"--user-data-dir={tmp_path / 'profile'}", copy.as_uri()]
    done = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120)
    seen = json.loads(dict(Page(done.stdout).tags)["body"]["data-probe"])
    assert seen["title"] == TITLE
    assert seen["overflow"] == 0
    assert seen["pictures"] == [2160] * 9
    assert seen["finding"] < 450
    assert seen["formula"] > 20  # stacked, so MathML was typeset
    assert seen["rows"] == 4


def test_a_figure_that_fails_loses_nothing_else(study, tmp_path, monkeypatch):
    monkeypatch.setattr(files, "chart_files", lambda chart: 1 / 0)
    with pytest.warns(RuntimeWarning, match="could not be made"):
        report = study.save(tmp_path, jobs=1)
    assert "ZeroDivisionError" in report.read_text(encoding="utf-8")
    assert ocp.load_results(tmp_path).frontier == study.frontier


def test_notebook_displays(study):
    solution = study[NAMES[1]].solution
    shown = [study._repr_html_(), study.ranking._repr_html_(), solution._repr_html_()]
    for html, words in zip(shown, [NAMES[1], NAMES[1], TITLE], strict=True):
        page = Page(html)
        assert words in page.text
        assert not {"script", "img", "html"} & {tag for tag, _ in page.tags}
    figure = solution.plot()
    assert len(figure.axes) == 4
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_results_load_back_whole(study, folder):
    loaded = ocp.load_results(folder / "results.json")
    assert results_text(loaded) == results_text(study)
    assert loaded.model == study.model
    assert loaded.ranking == study.ranking
    times = np.linspace(0, 10, 37)
    for name, before in study.solutions.items():
        after = loaded.solutions[name]
        for field in vars(before).keys() - {"model", "trajectory"}:
            np.testing.assert_equal(plain(getattr(after, field)), plain(getattr(before, field)))
        assert np.array_equal(after.control("u")(times), before.control("u")(times))
        assert np.array_equal(after.state("I")(times), before.state("I")(times))


def plain(value):
    if hasattr(value, "items"):
        return {key: plain(each) for key, each in value.items()}
    if isinstance(value, tuple):
        return tuple(map(plain, value))
    return plain(vars(value)) if hasattr(value, "__dataclass_fields__") else value


def test_a_stored_file_of_version_1_still_loads():
    # minimize x(1) + ∫u² with x' = -u and x(1) <= 1/4: u = 3/4 throughout, and none is infeasible.
    study = ocp.load_results(HERE / "results-version-1.json")
    assert [s.status for s in study.strategies] == ["infeasible", "optimal"]
    assert study["u"].objective == pytest.approx(1 / 4 + 9 / 16)
    assert study["u"].averted == pytest.approx(3 / 4)
    assert study["u"].solution.control("u")(0.3) == pytest.approx(3 / 4)
    assert study["u"].solution.constraints["end"].shadow_price == pytest.approx(-1 / 2, rel=1e-5)
    assert study.uncontrolled.state("x")(1) == pytest.approx(1)


@pytest.mark.parametrize(
    ("text", "message"),
    [("{", "damaged"), ("[]", "damaged"), ('{"format_version": 99}', "version 99"), (None, "read")],
)
def test_a_file_that_is_not_results_is_refused(tmp_path, text, message):
    if text is not None:
        (tmp_path / "results.json").write_text(text)
    with pytest.raises(ocp.InputError, match=message):
        ocp.load_results(tmp_path)


@pytest.mark.parametrize("name", TABLES)
def test_the_plane_names_every_strategy_without_overlap(name):
    rows = list(TABLES[name].values())
    idle = float(rows[0]["burden"])
    points = [CostEffect(r["controls"], float(r["cost"]), idle - float(r["burden"])) for r in rows]
    figure = plot_plane(ocp.rank([*points, replace(points[1], name="twin")]))
    renderer = FigureCanvasAgg(figure).get_renderer()
    texts = [text for axes in figure.axes for text in axes.texts]
    assert {text.get_text() for text in texts} >= {"= twin", *(p.name for p in points)}
    boxes = [text.get_window_extent(renderer).padded(-1.5) for text in texts]
    assert not any(a.overlaps(b) for index, a in enumerate(boxes) for b in boxes[:index])


def test_timing_in_words():
    text = 'horizon = 2\ntime_unit = "weeks"\nminimize = "integral((u - a*(1.5 - t))^2 + 1)"\n'
    model = ocp.loads(
        text + "[parameters]\na=1\n[initial]\nx=0\n[controls]\nu=''\n[equations]\nx='u'"
    )
    said = timing(ocp.solve(model), "u")
    assert said == "Full effort from week 0 to 0.5; off from week 1.5 to 2"
    said = timing(ocp.solve(model.with_values(a=0.5)), "u")
    assert said.startswith("Never full effort; starts at its peak, 0.75")


def test_numbers_for_readers():
    values = [-0.0, 1234567.8, 1.5e12, 2.5e-7, 0.00125, None, float("nan")]
    assert list(map(number, values)) == ["0", "1234568", "1.5e12", "2.5e-7", "0.00125", "", ""]
    assert [percent(x) for x in (0.794, 0.999985, 1)] == ["79.4%", "99.999%", "100%"]


def test_a_table_of_numbers_is_written_as_any_other():
    rows = [[0.1, -1e-300, math.nan], [math.inf, -math.inf, 1 / 3]]
    assert csv_numbers(["t", "=x", "inf"], rows) == csv_text(["t", "=x", "inf"], rows)
