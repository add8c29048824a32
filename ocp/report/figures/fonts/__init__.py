"""The letters in a figure, and the font files that set them.

Matplotlib takes as long to cut DejaVu Sans down for a PDF as to draw the figure. The two files here
are that font, from Matplotlib's own copy, already cut down to Latin-1, Greek and a few signs:

    fonttools subset DejaVuSans.ttf --legacy-kern --no-hinting --glyph-names --notdef-outline
        --unicodes=20-7e,a0-ff,391-3c9,2013-2026,2080-2089,2212,2264,2265
        --drop-tables+=GPOS,GSUB,GDEF,MATH,FFTM --name-IDs=0,1,2,3,4,5,6,14
"""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from ocp.report.figures.style import FONT

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from matplotlib.text import Text

SMALL_FONTS: dict[object, Path] = {
    "normal": Path(__file__).with_name("DejaVuSans.ttf"),
    "bold": Path(__file__).with_name("DejaVuSans-Bold.ttf"),
}


def use_small_fonts(figure: Figure) -> None:
    """Set a drawn figure's text in the small files, if they have all its letters."""
    texts = _texts(figure)
    if _missing(texts, str(SMALL_FONTS["normal"])):
        return
    for text in texts:
        if text.get_fontstyle() == "normal" and (file := SMALL_FONTS.get(text.get_fontweight())):
            text.get_fontproperties().set_file(file)


def undrawn_letters(figure: Figure) -> set[str]:
    """The letters in the figure that the whole font lacks."""
    from matplotlib.font_manager import findfont

    return _missing(_texts(figure), findfont(FONT))


def _texts(figure: Figure) -> list[Text]:
    from matplotlib.text import Text

    return figure.findobj(Text)


def _missing(texts: Iterable[Text], font_file: str) -> set[str]:
    from matplotlib.font_manager import get_font

    font = get_font(font_file)
    used = set().union(*(text.get_text() for text in texts))
    return {each for each in used if each.isprintable() and not font.get_char_index(ord(each))}
