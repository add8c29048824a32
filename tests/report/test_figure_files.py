"""A figure's files, against what Matplotlib makes of the same figure."""

import io
import re
import zlib

import numpy as np
import pytest
from fontTools.ttLib import TTFont
from matplotlib.font_manager import FontProperties, findfont
from PIL import Image

from ocp.report.figures.canvas import figure_files, panels
from ocp.report.figures.fonts import SMALL_FONTS
from ocp.report.figures.style import DPI, FONT, rendered, styled


@styled()
def drawn(title="Ψ₀"):
    figure, (left, right) = panels(2)
    left.plot([0, 0.3], [-1, 17])
    left.set(title=title, xlim=(0, 0.3), xlabel="Time")
    right.plot([0, 1], [0.25, 1.5e7])
    right.invert_yaxis()
    return figure


def embedded_fonts(pdf):
    streams = re.findall(rb"/Length1 .*?stream\n(.*?)\nendstream", pdf, re.DOTALL)
    return [TTFont(io.BytesIO(zlib.decompress(each))) for each in streams]


def test_the_png_has_the_pixels_and_the_resolution_that_matplotlib_gives():
    figure = drawn()
    ours = Image.open(io.BytesIO(figure_files(figure, "a")["a.png"]))
    assert ours.info["dpi"] == pytest.approx((300, 300), abs=0.01)
    assert np.array_equal(ours, np.asarray(figure.canvas.buffer_rgba())[..., :3])
    assert ours.size == Image.open(io.BytesIO(rendered(drawn(), "png", dpi=DPI))).size


def test_every_tick_in_view_is_kept():
    def labels(figure):
        axes = (axis for each in figure.axes for axis in (each.xaxis, each.yaxis))
        return [
            [
                label.get_text()
                for tick, label in zip(axis.get_ticklocs(), axis.get_ticklabels(), strict=True)
                if min(axis.get_view_interval()) <= round(tick, 9) <= max(axis.get_view_interval())
            ]
            for axis in axes
        ]

    ours, theirs = drawn(), drawn()
    figure_files(ours, "a")
    rendered(theirs, "png", dpi=DPI)
    with styled():
        assert labels(ours) == labels(theirs)
        assert float(labels(ours)[0][-1]) == 0.3


@pytest.mark.parametrize(
    ("title", "glyph", "small"), [("Ψ₀", "Psi", True), ("Ж", "uni0416", False)]
)
def test_the_pdf_embeds_each_letter_from_the_small_font_if_it_can(title, glyph, small):
    fonts = embedded_fonts(figure_files(drawn(title), "a")["a.pdf"])
    assert any(glyph in font.getGlyphOrder() for font in fonts)
    assert {"GPOS" not in font for font in fonts} == {small}


@pytest.mark.parametrize("weight", SMALL_FONTS)
def test_the_small_fonts_have_the_same_letters_at_the_whole_font_s_widths(weight):
    def widths(file):
        with TTFont(file) as font:
            return {code: font["hmtx"][name][0] for code, name in font.getBestCmap().items()}

    small = widths(SMALL_FONTS[weight])
    assert small.keys() == widths(SMALL_FONTS["normal"]).keys()
    assert small.items() <= widths(findfont(FontProperties(family=FONT, weight=weight))).items()
