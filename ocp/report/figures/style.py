"""How every figure looks: its style, colours, axes and legend.

To add a figure, decorate a function with `@styled()`, start it with `canvas.panels`, take its text
from `words`, and put it in a Chart.

Within a report a colour means one thing. Controls and strategies have a palette each, and all else
is black or grey. Whatever differs in colour differs in its dashes, marker or hatching too.
"""

from __future__ import annotations

import io
import math
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import datetime
from typing import TYPE_CHECKING, Any, TypeAlias

from ocp.model.model import Model
from ocp.model.sections import NO_CONTROL
from ocp.report.figures.words import FONTS, Typeset, printed_length
from ocp.report.figures.words import wrapped as wrapped
from ocp.tables.dates import YEARS, Calendar

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

# Matplotlib's properties of a line.
Look: TypeAlias = dict[str, Any]
Looks: TypeAlias = dict[str, Look]
# For controls: Okabe and Ito's, which stay distinct under colour blindness, less the faint yellow.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
# For strategies: darker than those, and than the grey of no control.
STRATEGY_COLOURS = ("#332288", "#A50F3C", "#6B7A00", "#9B30B0", "#00565B", "#7A4410", "#56708F")
DASHES = ("-", (0, (5, 1.5)), (0, (5, 1.5, 1, 1.5)), (0, (1.2, 1.2)), (0, (8, 2)))
MARKERS = "os^DvP<X>ph*"
INK = "#222222"
GREY = "#808080"
PALE = "#c4c4c4"
UNCONTROLLED: Look = {"color": "#a8a8a8", "linewidth": 2.4, "zorder": 1.9}
WIDTH = 7.2  # inches: a journal's full text width
DPI = 300  # the least that journals ask for
SCREEN_DPI = 110  # fills a notebook's cell
LETTER = 0.056  # inches: the mean width of a character of a label
LINE = 0.145  # inches: the height of a line of one
_STYLE: dict[Any, Any] = {
    "text.usetex": False,
    "text.hinting": "none",  # or text is laid out at one width, and saved at another
    "axes.formatter.use_mathtext": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-99, 99),  # `ticks.Numbers` gives each tick its own power of ten
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#555555",
    "axes.linewidth": 0.6,
    "axes.titlesize": 9,
    "axes.titley": 1.0,  # or each drawing measures the ticks to place the title
    "axes.axisbelow": True,
    "font.family": FONTS,
    "font.size": 9,
    "mathtext.fontset": "stix",
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
    "figure.labelsize": 9,
    "figure.titlesize": 11,
    "grid.color": "#e6e6e6",
    "grid.linewidth": 0.5,
    "legend.frameon": False,
    "legend.handlelength": 2.8,
    "lines.linewidth": 1.4,
    "xtick.labelsize": 8.5,
    "ytick.labelsize": 8.5,
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
    "savefig.bbox": None,
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
}


@contextmanager
def styled() -> Iterator[None]:
    """The house style, as a context or a decorator. The user's own style has no part in it."""
    import matplotlib.style
    from cycler import cycler

    settings: Any = _STYLE | {"axes.prop_cycle": cycler(color=list(COLOURS))}
    with matplotlib.style.context(["default", settings]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # one warning lists them all
        yield


def line(xs: Any = (), ys: Any = (), **look: Any) -> Line2D:
    """A line that belongs to no axes yet. With no points, it is a key for a legend."""
    from matplotlib.lines import Line2D

    return Line2D(xs, ys, **look)


def line_style(index: int, colours: Sequence[str] = COLOURS) -> Look:
    """A colour and dashes that tell the `index`-th line apart, in grey too.

    Once the dashes run out it has a marker as well, and once the colours do it is black.
    """
    look: Look = {"linestyle": DASHES[index % len(DASHES)]}
    look["color"] = colours[index] if index < len(colours) else INK
    return look | (marker(index - len(DASHES)) if index >= len(DASHES) else {})


def marker(index: int) -> Look:
    """Hollow markers along a line, staggered so that those of equal lines stay in sight."""
    return {
        "marker": MARKERS[index % len(MARKERS)],
        "markevery": (0.02 + 0.037 * (index % 5), 0.185),
        "markersize": 3.6,
        "markerfacecolor": "white",
        "markeredgewidth": 0.8,
    }


def strategy_colours(names: Iterable[str]) -> dict[str, str]:
    """A colour for each strategy, to keep throughout a report. Give the leading ones first."""
    active = [name for name in dict.fromkeys(names) if name != NO_CONTROL]
    coloured = dict.fromkeys(active, INK) | dict(zip(active, STRATEGY_COLOURS, strict=False))
    return {NO_CONTROL: UNCONTROLLED["color"], **coloured}


def strategy_looks(names: Iterable[str], colours: Mapping[str, str] | None = None) -> Looks:
    """The lines of strategies that share a figure, in their `colours` if the report has those."""
    names = list(names)
    colours = colours or strategy_colours(names)
    active = [name for name in names if name != NO_CONTROL]
    looks = {n: line_style(k) | {"color": colours.get(n, INK)} for k, n in enumerate(active)}
    return {name: looks.get(name, UNCONTROLLED) for name in names}


def time_axis(model: Model, *panels: Axes) -> str:
    """Mark the x axes with dates if the model has a calendar. Returns the label for them."""
    if model.calendar and all(_has_dates(model.calendar, axes) for axes in panels):
        from ocp.report.figures.ticks import DateLabels, Dates

        for axes in panels:
            axes.xaxis.set_major_locator(dates := Dates(model.calendar))
            axes.xaxis.set_major_formatter(DateLabels(dates))
        return "Date"
    return wrapped(f"Time ({model.time_unit})" if model.time_unit else "Time", 60, 1)


def _has_dates(calendar: Calendar, axes: Axes) -> bool:
    """Whether the axis lies well within the years that a date can have."""
    first, last = (calendar.time(datetime(year, 1, 1)) for year in (YEARS.start, YEARS.stop))
    return all(first <= end <= last for end in axes.get_xlim())


def label_rows(axes: Axes, labels: Sequence[str], least: int = 1) -> None:
    """Name the rows 0, 1, ... from the top down, and leave room for at least `least` of them."""
    texts = [wrapped(label, 40, 1) for label in labels]
    axes.set_yticks(range(len(labels)), texts, parse_math=True, usetex=False)
    axes.set_ylim(max(len(labels), least) - 0.4, -0.6)


def log_axis(axes: Axes, which: str) -> None:
    """Make the "x" or "y" axis logarithmic, with enough ticks to read it."""
    from matplotlib.ticker import NullLocator

    from ocp.report.figures.ticks import RoundLogLocator, tick_text

    axes.set(**{f"{which}scale": "log"})
    axis = axes.xaxis if which == "x" else axes.yaxis
    axis.set_major_locator(RoundLogLocator())
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(lambda value, _: tick_text(value))


@styled()
def rendered(figure: Figure, kind: str, **settings: Any) -> bytes:
    """The figure as a file of this kind, such as "png"."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, facecolor="white", **settings)
    return buffer.getvalue()


def screen_png(figure: Figure) -> bytes:
    return rendered(figure, "png", dpi=SCREEN_DPI)


def legend_columns(labels: Sequence[str], width: float = WIDTH) -> int:
    """The columns that give a legend `width` inches wide the fewest rows."""
    lengths = [LETTER * printed_length(label) + 0.65 for label in labels]  # with its key
    for rows in range(1, len(labels)):
        if sum(max(lengths[k : k + rows]) for k in range(0, len(labels), rows)) <= width:
            return math.ceil(len(labels) / rows)
    return 1


def legend_below(figure: Figure, keys: Mapping[str, Any]) -> None:
    """A legend with a key for each label: the look of a line, or any artist."""
    labels = [wrapped(label, 56, 1) for label in keys]
    handles = [
        line(**{**key, "markevery": None}) if isinstance(key, Mapping) else key
        for key in keys.values()
    ]
    columns = legend_columns(labels, figure.get_figwidth())
    if labels:
        figure.legend(handles, labels, loc="outside lower center", ncols=columns)


def keys_of(axes: Axes) -> dict[str, Any]:
    """The labelled artists of a panel, as keys for `legend_below`."""
    handles, labels = axes.get_legend_handles_labels()
    return dict(zip(map(Typeset, labels), handles, strict=True))
