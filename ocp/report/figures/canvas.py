"""Empty figures to draw on, the user's own axes, and finished figures as files."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from ocp.common.arguments import wrong_type
from ocp.report.figures.style import DPI, FONT, WIDTH, rendered, styled

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def new_figure(height: float) -> Figure:
    """An empty figure of the house width, which pyplot knows nothing of."""
    from ocp.report.figures.notebook_figure import NotebookFigure

    figure = NotebookFigure(figsize=(WIDTH, height))
    figure.set_layout_engine("none")
    return figure


def panels(
    count: int = 1, *, columns: int = 3, height: float = 1.9, extra: float = 0.6, **shared: Any
) -> tuple[Figure, list[Axes]]:
    """A figure with `count` panels in rows `height` inches tall, and `extra` inches for a legend.

    `shared` takes sharex and sharey.
    """
    rows = math.ceil(count / columns)
    columns = math.ceil(count / rows)  # four panels make a square, not three and one
    figure = new_figure(rows * height + extra)
    figure.set_layout_engine("constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **shared).flat)
    for index in range(count, len(axes)):
        axes[index].remove()
        axes[index - columns].tick_params(labelbottom=True)
    return figure, axes[:count]


@styled()
def with_ticks(figure: Figure) -> Figure:
    """Make the ticks now. Matplotlib leaves them to the first draw, under the user's style."""
    for axes in figure.axes:
        axes.xaxis.get_major_ticks()
        axes.yaxis.get_major_ticks()
    return figure


@styled()
def figure_files(figure: Figure, stem: str) -> dict[str, bytes]:
    """The contents of `stem`.png and `stem`.pdf. The figure's layout is then fixed."""
    if engine := figure.get_layout_engine():  # with one, each save would draw the figure twice
        engine.execute(figure)
        figure.set_layout_engine(None)
    return {
        f"{stem}.png": rendered(figure, "png", dpi=DPI, pil_kwargs={"compress_level": 3}),
        f"{stem}.pdf": rendered(figure, "pdf", metadata={"CreationDate": None}),
    }


def undrawn_letters(figure: Figure) -> set[str]:
    """The letters in the figure that its font lacks."""
    from matplotlib.font_manager import findfont, get_font
    from matplotlib.text import Text

    font = get_font(findfont(FONT))
    used = set().union(*(text.get_text() for text in figure.findobj(Text)))
    return {each for each in used if each.isprintable() and not font.get_char_index(ord(each))}


@contextmanager
def borrowed(axes: Any) -> Iterator[None]:
    """Check that these are axes. The text that is added to them meanwhile stays text."""
    from matplotlib.axes import Axes

    if not isinstance(axes, Axes):
        raise wrong_type("ax", "one Matplotlib Axes", axes)

    def texts() -> dict[Any, str]:
        legend = axes.get_legend()
        labels = [axes.title, axes.xaxis.label, axes.yaxis.label, *axes.texts]
        return {
            each: each.get_text() for each in (*labels, *(legend.get_texts() if legend else ()))
        }

    before, theirs = texts(), axes.get_legend_handles_labels()[1]
    yield
    for text, words in texts().items():
        if before.get(text) != words and words not in theirs:
            text.set(parse_math=False, usetex=False)
