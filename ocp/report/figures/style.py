"""How every figure looks: its style, axes, legends, and the lines of a family's members.

To add one, decorate a function with `@styled()`, start it with `canvas.panels`, and put it in
a Chart.
"""

from __future__ import annotations

import io
import math
import textwrap
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import datetime
from typing import TYPE_CHECKING, Any, TypeAlias

from ocp.model.model import Model
from ocp.report.labels import described, subscripts, titled
from ocp.report.real_names import shown
from ocp.report.text import number, printable
from ocp.tables.dates import YEARS, Calendar

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

# Matplotlib's properties of a line, by name or by label in a legend.
Looks: TypeAlias = dict[str, dict[str, Any]]
# Okabe and Ito's colours, which stay distinct under colour blindness. Their yellow is too faint.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DASHES = ("-", (0, (5, 1.5)), (0, (5, 1.5, 1, 1.5)), (0, (1.2, 1.2)), (0, (8, 2)))
FONT = "DejaVu Sans"  # ships with Matplotlib, and has Greek and Cyrillic
INK = "#222222"
GREY = "#808080"
WIDTH = 7.2  # inches: a journal's full text width
DPI = 300  # the least that journals ask for
SCREEN_DPI = 110  # fills a notebook's cell
_STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # a $ in a user's label is a dollar sign
    "text.usetex": False,
    "text.hinting": "none",  # or text is laid out at one width, and saved at another
    "axes.formatter.use_mathtext": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 6),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#555555",
    "axes.linewidth": 0.6,
    "axes.titlesize": 8.5,
    "axes.titlelocation": "left",
    "axes.axisbelow": True,
    "font.family": FONT,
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
THIN = 0.7  # points: the width of lines that have one colour between them
MOST_KEYS = 24  # a longer legend would crowd the panels out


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


def line_style(index: int) -> dict[str, Any]:
    """A colour and a dash pattern, so that lines can be told apart in grey too."""
    return {"color": COLOURS[index % len(COLOURS)], "linestyle": DASHES[index % len(DASHES)]}


def wrapped(text: str, width: int, lines: int = 2) -> str:
    """A user's words, cut to fit a figure."""
    rows = textwrap.wrap(printable(shown(text)), width)
    if len(rows) > lines:
        rows[lines - 1] = rows[lines - 1][: width - 1] + "…"
    return "\n".join(rows[:lines])


def legend_label(model: Model, name: str) -> str:
    return ": ".join(filter(None, [shown(name), wrapped(described(model, name), 36, 1)]))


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
    axes.set_yticks(range(len(labels)), labels, parse_math=False, usetex=False)
    axes.set_ylim(max(len(labels), least) - 0.4, -0.6)


def log_axis(axes: Axes, which: str) -> None:
    """Make the "x" or "y" axis logarithmic. Matplotlib's own tick labels would need $...$."""
    from matplotlib.ticker import FuncFormatter, NullLocator

    from ocp.report.figures.ticks import RoundLogLocator

    axes.set(**{f"{which}scale": "log"})
    axis = axes.xaxis if which == "x" else axes.yaxis
    axis.set_major_locator(RoundLogLocator())
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(FuncFormatter(lambda value, _: number(value)))


@styled()
def rendered(figure: Figure, kind: str, **settings: Any) -> bytes:
    """The figure as a file of this kind, such as "png"."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, facecolor="white", **settings)
    return buffer.getvalue()


def screen_png(figure: Figure) -> bytes:
    return rendered(figure, "png", dpi=SCREEN_DPI)


def legend_below(figure: Figure, looks: Mapping[str, Mapping[str, Any]]) -> None:
    """A legend with a key for each label, in as few rows as fit."""
    labels = [wrapped(label, 56, 1) for label in looks]
    keys = [line(**look) for look in looks.values()]
    # 108 characters fit the figure's width, and a key with a short label takes 15 of them.
    across = max(1, 108 // max(max(map(len, labels)) + 7, 15))
    columns = math.ceil(len(labels) / math.ceil(len(labels) / across))
    figure.legend(keys, labels, loc="outside lower center", ncols=columns)


def family_title(model: Model, heading: str, names: Sequence[str]) -> str:
    """The title of a panel that shows `names`: one name, or members of the family `heading`."""
    family = model.grouping.family_of(names[0])
    if len(names) == 1 or family is None:
        return titled(model, names[0])
    return f"{heading}: {family.label}" if family.label else heading


def member_looks(model: Model, panels: Iterable[Sequence[str]]) -> tuple[Looks, Looks]:
    """A look for each name that shares its panel, and the legend's keys.

    A member looks the same in every panel.
    """
    members: dict[str, dict[str, str]] = {}
    for names in panels:
        if len(names) > 1 and (family := model.grouping.family_of(names[0])):
            axes = [axis.group for axis in family.key.axes]  # a matrix has one group twice
            groups = [f"{group} {axes[:i].count(group)}" for i, group in enumerate(axes)]
            members |= {n: dict(zip(groups, subscripts(family, n), strict=True)) for n in names}
    return _crossed(members) or _in_order({n: ", ".join(m.values()) for n, m in members.items()})


def _crossed(members: Mapping[str, Mapping[str, str]]) -> tuple[Looks, Looks] | None:
    """With two small groups, the larger one sets the colour and the other the dashes."""
    groups: dict[str, dict[str, None]] = {}
    for member in members.values():
        for group, word in member.items():
            groups.setdefault(group, {})[word] = None
    if len(groups) != 2:
        return None
    dashed, coloured = sorted(groups, key=lambda group: len(groups[group]))
    apart = groups[dashed].keys().isdisjoint(groups[coloured])
    if not apart or len(groups[dashed]) > len(DASHES) or len(groups[coloured]) >= len(COLOURS):
        return None
    keys: Looks = {word: {"color": c} for word, c in zip(groups[coloured], COLOURS, strict=False)}
    keys |= {word: {"linestyle": d} for word, d in zip(groups[dashed], DASHES, strict=False)}
    plain = {"color": INK, "linewidth": 1.1}
    looks = {
        name: plain | {key: value for word in member.values() for key, value in keys[word].items()}
        for name, member in members.items()
    }
    return looks, {word: plain | look for word, look in keys.items()}


def _in_order(words: Mapping[str, str]) -> tuple[Looks, Looks]:
    """Many members are shaded in their order, and very many have a key for each run of them."""
    from matplotlib import colormaps

    members = list(dict.fromkeys(words.values()))
    run = -(-len(members) // MOST_KEYS) or 1
    looks, keys = {}, {}
    for index, member in enumerate(members):
        first = index - index % run
        ends = dict.fromkeys([members[first], members[first : first + run][-1]])
        # Viridis keeps its order in grey. Its yellow end is too faint for a thin line.
        shade = {"color": colormaps["viridis"](0.9 * first / len(members)), "linewidth": 1.0}
        looks[member] = shade if len(members) > len(COLOURS) else line_style(index)
        keys[" to ".join(ends)] = looks[member]
    return {name: looks[member] for name, member in words.items()}, keys
