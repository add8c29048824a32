"""Empty figures to draw on, the user's own axes, and finished figures as files."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from string import ascii_lowercase
from typing import TYPE_CHECKING, Any

from ocp.common.arguments import wrong_type
from ocp.report.figures.style import (
    DPI,
    LETTER,
    LINE,
    WIDTH,
    Looks,
    legend_below,
    legend_columns,
    rendered,
    styled,
)
from ocp.report.figures.words import lacking, printed_length, wrapped

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure


PAGE = 8.4  # inches: the height of a journal's page, less a legend and a caption


def new_figure(height: float, width: float = WIDTH) -> Figure:
    """An empty figure, in inches, which pyplot knows nothing of."""
    from ocp.report.figures.notebook_figure import NotebookFigure

    figure = NotebookFigure(figsize=(width, height))
    figure.set_layout_engine("none")
    return figure


def panels(
    count: int = 1, *, columns: int = 3, height: float = 1.9, extra: float = 0.6, **shared: Any
) -> tuple[Figure, list[Axes]]:
    """A figure of `count` lettered panels, in rows `height` inches tall, with `extra` for a legend.

    `shared` takes sharex and sharey.
    """
    rows = math.ceil(count / columns)
    figure = new_figure(rows * height + extra)
    constrain(figure)
    # Four panels make a square, not three and one.
    return figure, grid(figure, count, math.ceil(count / rows), **shared)


def constrain(figure: Figure) -> None:
    """Have Matplotlib lay the figure out, with room at the left for a panel's letter."""
    figure.set_layout_engine("constrained", rect=(0.012, 0, 0.988, 1))


def grid(figure: Figure, count: int, columns: int, **options: Any) -> list[Axes]:
    """`count` panels added to `figure` row by row. `options` are those of `Figure.subplots`."""
    axes = list(figure.subplots(math.ceil(count / columns), columns, squeeze=False, **options).flat)
    for index in range(count, len(axes)):
        axes[index].remove()
        axes[max(index - columns, 0)].tick_params(labelbottom=True)
    return as_panels(axes[:count])


def as_panels(axes: Sequence[Axes]) -> list[Axes]:
    """These axes with the house's numbers on their ticks and, if they are several, with letters."""
    from ocp.report.figures.ticks import Numbers

    for index, each in enumerate(axes):
        each.xaxis.set_major_formatter(Numbers())
        each.yaxis.set_major_formatter(Numbers())
        for text in (each.title, each.xaxis.label, each.yaxis.label):
            text.set_linespacing(1.1)  # the font's own leaves room for tall formulas
        if len(axes) > 1:
            each.set_title(f"({letter(index)})   ", loc="left", ha="right")
    return list(axes)


class TimeGrid:
    """Panels whose margins follow from the lengths of their labels.

    A study draws a great many such panels, and Matplotlib's constrained layout would double their
    cost. `heights` has, row by row, the inches that each panel needs for names down its side. Only
    if there are such names does Matplotlib measure them.
    """

    def __init__(self, heights: Sequence[Sequence[float]], width: float) -> None:
        self._columns = columns = max(map(len, heights))
        self._measured = any(map(any, heights))
        # Panels have a pleasing shape, unless so many rows of them would overrun a page.
        plain = max(min(0.55 * width / columns, 2.6, PAGE / len(heights) - 0.65), 1.0)
        self._rows = [max(plain, *row) for row in heights]
        self.figure = figure = new_figure(sum(self._rows), width)
        cells = figure.add_gridspec(len(heights), columns, height_ratios=self._rows)
        places = ((i, j) for i, row in enumerate(heights) for j in range(len(row)))
        self.axes = as_panels([figure.add_subplot(cells[place]) for place in places])
        # How many characters fit in a panel's title, and along its y axis.
        room = width / columns - (1.1 if self._measured else 0.65)
        self.characters = max(int(room / LETTER), 10), int(plain / LETTER) + 3

    def clear(self) -> None:
        """Remove the curves and the legend. `Axes.clear` would throw the ticks away too."""
        self.figure.legends.clear()
        for axes in self.axes:
            for artist in (*axes.lines, *axes.collections, *axes.texts):
                artist.remove()
            axes.relim()
            axes.autoscale()

    def finished(self, title: str, keys: Looks) -> Figure:
        """The figure, with its title and legend, at the size that they and the labels need."""
        from matplotlib.transforms import ScaledTranslation

        figure, width = self.figure, self.figure.get_figwidth()
        title = wrapped(title, int(0.8 * width / LETTER))
        if title:
            figure.suptitle(title)
        legend_below(figure, keys)
        legend_rows = math.ceil(len(keys) / legend_columns(list(keys), width))
        above = 0.1 + LINE * max(1, *(_lines(each.get_title()) for each in self.axes))
        below, head, foot = 0.4, 0.2 * _lines(title), 0.19 * legend_rows + 0.1 * bool(keys)
        height = sum(self._rows) + len(self._rows) * (above + below) + head + foot
        figure.set_figheight(height)
        if self._measured:
            constrain(figure)
            return figure
        ticks = 0.1 + 0.06 * max(_longest_tick(each.yaxis) for each in self.axes)
        left = 0.08 + ticks + LINE * max(_lines(each.get_ylabel()) for each in self.axes)
        across = (width - 0.05 - 0.1 * self._columns) / self._columns - left
        beside = ScaledTranslation(-ticks - 0.02, 0, figure.dpi_scale_trans)
        under = ScaledTranslation(0, -0.23, figure.dpi_scale_trans)
        for each in self.axes:
            each.yaxis.set_label_coords(0, 0.5, each.transAxes + beside)
            each.xaxis.set_label_coords(0.5, 0, each.transAxes + under)
        if title:
            figure.suptitle(title, y=1 - 0.05 / height)
        figure.subplots_adjust(
            left=left / width,
            right=1 - 0.15 / width,
            bottom=(foot + below) / height,
            top=1 - (head + above) / height,
            wspace=(left + 0.1) / max(across, 0.1),
            hspace=(above + below) / self._rows[0],
        )
        return figure


def _lines(text: str) -> int:
    return len(text.splitlines())


def _longest_tick(axis: Axis) -> int:
    """The characters in the longest label, found without making the ticks."""
    low, high = sorted(axis.get_view_interval())
    values = [each for each in axis.get_majorticklocs() if low <= each <= high]
    return max(map(printed_length, axis.get_major_formatter().format_ticks(values)), default=0)


def letter(index: int) -> str:
    """The letter of a panel: a to z, then aa, ab and so on."""
    turn, place = divmod(index, len(ascii_lowercase))
    return (letter(turn - 1) if turn else "") + ascii_lowercase[place]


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
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    # The layout then shares the PNG's renderer, which measures each text only once.
    FigureCanvasAgg(figure)
    figure.set_dpi(DPI)
    _fix_layout(figure)
    png = rendered(figure, "png", dpi=DPI, pil_kwargs={"compress_level": 2})
    return {f"{stem}.png": png, f"{stem}.pdf": pdf_of(lambda: figure)}


@styled()
def pdf_of(draw: Callable[[], Figure]) -> bytes:
    """The figure that `draw` gives, as a PDF."""
    _fix_layout(figure := draw())
    return rendered(figure, "pdf", metadata={"CreationDate": None})


def _fix_layout(figure: Figure) -> None:
    if engine := figure.get_layout_engine():  # with one, each save would draw the figure twice
        engine.execute(figure)
        figure.set_layout_engine(None)


def undrawn_letters(figure: Figure) -> set[str]:
    """The letters in the figure that its fonts lack."""
    from matplotlib.text import Text

    return lacking("".join(text.get_text() for text in figure.findobj(Text)))


@contextmanager
def borrowed(axes: Any) -> Iterator[None]:
    """Check that these are axes. Text that is added meanwhile is never sent to LaTeX."""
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
            text.set(parse_math=True, usetex=False)
