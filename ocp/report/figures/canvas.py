"""Empty figures to draw on, and finished ones as files."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

from ocp.report.figures.fonts import use_small_fonts
from ocp.report.figures.png import png_file
from ocp.report.figures.style import DPI, WIDTH, rendered, styled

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
    """The contents of `stem`.png and `stem`.pdf. The figure's layout and fonts are then fixed."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    # One renderer at one resolution serves the layout and the PNG, so text is measured once.
    canvas: Any = FigureCanvasAgg(figure)
    figure.set_dpi(DPI)
    _freeze_layout(figure)
    canvas.draw()
    png = png_file(canvas.buffer_rgba(), DPI)
    use_small_fonts(figure)
    pdf = rendered(figure, "pdf", metadata={"CreationDate": None})
    return {f"{stem}.png": png, f"{stem}.pdf": pdf}


def _freeze_layout(figure: Figure) -> None:
    """Lay out once. With any engine left, even "none", each save draws the figure twice."""
    for axes in figure.axes:
        _spare_tick_work(axes)
    if (engine := figure.get_layout_engine()) is not None:
        engine.execute(figure)
    figure.set_layout_engine(None)


def _spare_tick_work(axes: Axes) -> None:
    """Matplotlib recomputes an axis's ticks to place its label, and again to measure its spine."""
    from matplotlib.ticker import MaxNLocator

    from ocp.report.figures.ticks import InView

    for spine in axes.spines.values():
        spine.set_in_layout(False)  # the padding between panels has room for the tick marks
    for axis in (axes.xaxis, axes.yaxis):
        axis.get_view_interval()  # any autoscaling that is due needs the original locator
        if isinstance(locator := axis.get_major_locator(), MaxNLocator):
            axis.set_major_locator(InView(locator))
        if not axis.get_label_text():
            axis.set_label_coords(0.5, 0.5)
