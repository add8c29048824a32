"""How every figure looks, and how it is saved.

Decorate a function that draws with `@styled()`, start it with `panels`, and hand the result of
`figure_files` to an OutputDirectory. Importing this module loads matplotlib.
"""

from __future__ import annotations

import io
import math
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
from cycler import cycler
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from ocp.model.model import Model
from ocp.report.text import number, printable

# Okabe and Ito's colours, which stay distinct under colour blindness. Their yellow is too faint.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DASHES = ("-", (0, (5, 1.5)), (0, (5, 1.5, 1, 1.5)), (0, (1.2, 1.2)), (0, (8, 2)))
INK = "#222222"
GREY = "#808080"
WIDTH = 7.2  # inches: a journal's full text width
DPI = 300  # the least that journals ask for

_STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # a $ in a user's label is a dollar sign
    "text.usetex": False,
    "axes.formatter.use_mathtext": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 6),
    "axes.prop_cycle": cycler(color=list(COLOURS)),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#555555",
    "axes.linewidth": 0.6,
    "axes.titlesize": 8.5,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,  # a fixed place spares a search at every draw
    "axes.axisbelow": True,
    "font.family": "DejaVu Sans",  # ships with matplotlib, and has Greek
    "font.size": 8,
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
    "figure.labelsize": 8.5,
    "figure.titlesize": 10,
    "grid.color": "#e6e6e6",
    "grid.linewidth": 0.5,
    "legend.frameon": False,
    "legend.handlelength": 2.8,
    "lines.linewidth": 1.4,
    "xtick.labelsize": 7.5,
    "ytick.labelsize": 7.5,
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
    "savefig.bbox": None,
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
}


class _Figure(Figure):
    """A figure that shows in a notebook without pyplot."""

    def _repr_png_(self) -> bytes:
        return _rendered(self, "png", dpi=110)


@contextmanager
def styled() -> Iterator[None]:
    """The house style, as a context or a decorator. The user's own settings are left alone."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def new_figure(height: float) -> Figure:
    """An empty figure of the house width, which pyplot knows nothing of."""
    figure = _Figure(figsize=(WIDTH, height))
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


def line_style(index: int) -> dict[str, Any]:
    """A colour and a dash pattern, so that lines can be told apart in grey too."""
    return {"color": COLOURS[index % len(COLOURS)], "linestyle": DASHES[index % len(DASHES)]}


def wrapped(text: str, width: int, lines: int = 2) -> str:
    """A user's words, cut to fit a figure."""
    rows = textwrap.wrap(printable(text), width)
    if len(rows) > lines:
        rows[lines - 1] = rows[lines - 1][: width - 1] + "…"
    return "\n".join(rows[:lines])


def time_label(model: Model) -> str:
    return wrapped(f"Time ({model.time_unit})" if model.time_unit else "Time", 60, 1)


def log_axis(axes: Axes, which: str) -> None:
    """Make the "x" or "y" axis logarithmic. Matplotlib's own tick labels would need $...$."""
    axes.set(**{f"{which}scale": "log"})
    axis = axes.xaxis if which == "x" else axes.yaxis
    axis.set_major_locator(LogLocator(numticks=7))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(FuncFormatter(lambda value, _: number(value)))


def figure_files(figure: Figure, stem: str) -> dict[str, bytes]:
    """The contents of `stem`.png and `stem`.pdf."""
    _freeze_layout(figure)
    png = _rendered(figure, "png", dpi=DPI, metadata={"Software": None})
    pdf = _rendered(figure, "pdf", metadata={"CreationDate": None})
    return {f"{stem}.png": png, f"{stem}.pdf": pdf}


@styled()
def _freeze_layout(figure: Figure) -> None:
    """Lay out once. With any engine left, even "none", each save draws the figure twice."""
    if (engine := figure.get_layout_engine()) is not None:
        engine.execute(figure)
    figure.set_layout_engine(None)


@styled()
def _rendered(figure: Figure, kind: str, **settings: Any) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, facecolor="white", **settings)
    return buffer.getvalue()
