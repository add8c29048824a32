"""What every figure promises: typeset names, users' words as typed, and nothing left out."""

import random
from itertools import combinations

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_hex
from matplotlib.mathtext import MathTextParser
from matplotlib.text import Text

import ocp
from ocp.analysis.ranking import figures
from ocp.report.figures import style
from ocp.report.figures.canvas import letter, pdf_of
from ocp.report.figures.words import Labels, wrapped


def decay(names, **entries):
    states = {"initial": dict.fromkeys(names, 1), "equations": {x: f"-{x}" for x in names}}
    return ocp.load({"horizon": 1, **states, **entries})


@pytest.mark.parametrize(
    ("name", "symbol"),
    [
        ("I_hA", "$I_{hA}$"),
        ("xi1", r"$\xi_1$"),
        ("Lambda", r"$\Lambda$"),
        ("B_low", r"$B_{\mathrm{low}}$"),
        ("infected", "infected"),
        ("больные", "больные"),
    ],
)
def test_names_are_typeset(name, symbol):
    assert Labels(decay([name])).symbol(name) == symbol


def test_costates_keep_one_letter_that_the_model_does_not_use():
    for names, letter_used in ((["x", "y"], "lambda"), (["x", "y", "lambda_h"], "psi")):
        labels = Labels(decay(names))
        symbols = [labels.symbol(f"costate_{x}") for x in "xyx"]
        assert symbols == [rf"$\{letter_used}_{x}$" for x in "xyx"]


@style.styled()
def test_words_stay_words_beside_a_symbol():
    """Each character that a user types is one glyph, whatever stands beside it."""
    generator, labels, parser = random.Random(0), Labels(decay(["x"])), MathTextParser("path")
    for _ in range(40):
        words = "".join(generator.choices("$$\\\\{}_^%a", k=generator.randint(1, 8)))
        glyphs = parser.parse(labels.before("x", words, 30)).glyphs
        assert "".join(chr(each[2]) for each in glyphs[1:]) == words
        assert Text()._preprocess_math(wrapped(wrapped(words, 30), 30)) == (words, False)


def test_panels_are_lettered_labelled_linear_and_clear_of_each_other():
    sizes = {"a": 1e-7, "b": 1, "c": 123456, "d": 3e12, "e": -0.002}
    label = "a rather long description of this state"
    initial = {x: {"value": v, "label": label, "unit": "people"} for x, v in sizes.items()}
    figure = ocp.simulate(decay(sizes, initial=initial, time_unit="day")).plot()
    assert [each.get_title("left").strip() for each in figure.axes] == [f"({x})" for x in sizes]
    assert [each.get_ylabel() for each in figure.axes] == [f"${x}$ (people)" for x in sizes]
    assert {(a.get_xlabel(), a.get_yscale()) for a in figure.axes} == {("Time (day)", "linear")}
    with style.styled():
        renderer = FigureCanvasAgg(figure).get_renderer()
        boxes = [each.get_tightbbox(renderer) for each in figure.axes]
    assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))
    assert all(figure.bbox.contains(*box.p0) and figure.bbox.contains(*box.p1) for box in boxes)
    assert [letter(each) for each in (25, 26, 701, 702)] == ["z", "aa", "zz", "aaa"]


@pytest.mark.parametrize(("count", "named"), [(6, 6), (60, 60), (300, 16)])
def test_a_heat_map_has_every_member(count, named):
    model = decay([], groups={"d": count}, initial={"x[d]": "d"}, equations={"x[d]": 0})
    (axes,) = ocp.simulate(model).plot().axes
    rows = axes.images[0].get_array()[:, 0]
    assert sorted(rows) == pytest.approx(range(1, count + 1))
    names = [each.get_text() for each in axes.get_yticklabels()]
    assert names == [f"d {rows[int(row)]:g}" for row in axes.get_yticks()]
    assert len(names) == named


def test_no_control_is_dropped_however_many_stand_alone():
    controls = {f"u{k}": {} for k in range(30)}
    simulation = ocp.simulate(decay(["x"], controls=controls), dict.fromkeys(controls, 0.5))
    heat, _ = simulation.plot().axes
    assert heat.images[0].get_array().shape[0] == len(heat.get_yticklabels()) == 30


def test_lines_differ_in_grey():
    looks = [style.line_style(index) for index in range(40)]
    assert len({(each["linestyle"], each.get("marker")) for each in looks}) == len(looks)


@pytest.fixture(scope="module")
def study():
    """Nine strategies with given efforts, whose cost and effect have closed forms."""
    model = decay(
        ["x"],
        minimize="integral(x)",
        controls={"u": {}, "v": {"max": 0.9}},
        equations={"x": "-u - v"},
        outcomes={"cost": "integral(u^2 + v^2)", "burden": "final(x)"},
        strategies={f"S{k}": {"u": k / 10, "v": 0.1} for k in range(1, 10)},
    )
    return ocp.run(model, jobs=1, sweep=False, starts=1)


def test_every_strategy_has_its_figure_in_the_page_or_beside_it(study):
    sections = {each.anchor: each for each in figures.sections(study)}
    shown = [f"{each.stem}.pdf" for each in sections["strategies"].blocks[:-1]]
    beside = figures.files(study)
    assert sorted([*shown, *beside]) == [f"figures/strategy-S{k}.pdf" for k in range(1, 10)]
    assert next(iter(beside.values())).make().startswith(b"%PDF")
    x, controls = figures.strategy_charts(study)["S3"].draw().axes
    assert [line.get_ydata()[-1] for line in x.lines] == pytest.approx([1, 0.6])
    assert [line.get_ydata()[0] for line in controls.lines] == pytest.approx([0.3, 0.1])


def test_a_recycled_figure_keeps_nothing_of_the_last(study):
    charts = figures.strategy_charts(study)
    first, between, again = (pdf_of(charts[name].draw) for name in ("S1", "S9", "S1"))
    assert first == again != between
    x, _ = charts["S1"].draw().axes
    assert (len(x.lines), len(x.figure.legends)) == (2, 1)
    assert x.get_ylim() == pytest.approx((0.79, 1.01))


def test_a_colour_means_one_thing(study):
    meanings = {}
    charts = [figures.states(study), *figures.controls(study), figures.strategy_charts(study)["S9"]]
    for chart in charts:
        (legend,) = chart.draw().legends
        for line, text in zip(legend.get_lines(), legend.get_texts(), strict=True):
            assert meanings.setdefault(to_hex(line.get_color()), text.get_text()) == text.get_text()
    assert len(set(meanings.values())) == len(meanings) == 8


def test_the_bars_are_the_effect_the_cost_and_their_ratio(study):
    u = np.arange(1, 10) / 10
    effect, cost = u + 0.1, u**2 + 0.01
    panels = figures.bars(study).draw().axes
    for axes, expected in zip(panels, (effect, cost, cost / effect), strict=True):
        assert [bar.get_width() for bar in axes.patches] == pytest.approx(expected)
