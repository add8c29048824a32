"""The figures of a scan. A point at which a strategy is not verified shows no choice."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

from ocp.analysis.ranges import Range
from ocp.analysis.scan.line import Choice
from ocp.analysis.scan.result import Scan, chosen, frontier
from ocp.problem.solution import usable
from ocp.report.figures import style
from ocp.report.figures.canvas import new_figure, panels
from ocp.report.figures.regions import regions
from ocp.report.figures.style import COLOURS, GREY, INK, styled, wrapped
from ocp.report.summaries import scan_findings as words
from ocp.report.summaries.labels import titled, with_unit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_ROWS = 24
HATCHES = ("", "///", "...", "xxx")  # for a map with more strategies than there are colours
FAINT = "#c8c8c8"


@styled()
def plot_scan(scan: Scan) -> Figure:
    if len(scan.ranges) == 2:
        figure, (axes,) = panels(height=4.2, extra=0.5)
        draw_scan(axes, scan)
    else:
        rows = _rows(scan)
        heights = (2.6, 0.2 * len(rows) + 0.35)
        figure = new_figure(sum(heights) + 1.0)
        figure.set_layout_engine("constrained")
        axes, below = figure.subplots(2, sharex=True, height_ratios=heights)
        draw_scan(axes, scan)
        _draw_rows(below, scan, rows)
        axes.set_xlabel("")
    keys, labels = axes.get_legend_handles_labels()
    widths = [len(label) + 9 for label in labels]  # in characters, of which 110 fit across
    columns = len(labels) if sum(widths) <= 110 else 110 // max(widths)
    figure.legend(keys, labels, loc="outside lower center", ncols=max(columns, 1))
    return figure


def draw_scan(axes: Axes, scan: Scan) -> None:
    """The map of two ranges, or each strategy's net benefit or objective over one."""
    (_draw_map if len(scan.ranges) == 2 else _draw_curves)(axes, scan)


def _leaders(scan: Scan) -> list[str]:
    """The strategies that are chosen somewhere."""
    names = (chosen(each.study) for each in scan.solved if each.decided)
    return [name for name in dict.fromkeys(names) if name]


def _rows(scan: Scan) -> list[str]:
    efficient = (name for each in scan.solved if each.decided for name in each.frontier)
    shown = list(dict.fromkeys([*_leaders(scan), *efficient]))[:MOST_ROWS]
    return [name for name in scan.points[0].study.solutions if name in shown]


def _label(name: str) -> str:
    # Matplotlib leaves out of a legend any label that begins with an underscore.
    return " " * name.startswith("_") + wrapped(name, 30, 1)


def _axis(axes: Axes, which: str, scan: Scan, span: Range) -> None:
    from matplotlib.ticker import AutoLocator, LogLocator

    text = titled(scan.model, span.name)
    if span.log:
        style.log_axis(axes, which)
        if (ratio := span.high / span.low) < 1e3:  # too few powers of ten to mark the axis
            axis = axes.xaxis if which == "x" else axes.yaxis
            axis.set_major_locator(LogLocator(subs=(1, 2, 5)) if ratio >= 10 else AutoLocator())
    label = wrapped(with_unit(text, scan.model, span.name), 90 if which == "x" else 60, 1)
    axes.set(**{f"{which}label": label, f"{which}lim": (span.low, span.high)})


def _draw_curves(axes: Axes, scan: Scan) -> None:
    span, leaders, points = scan.ranges[0], _leaders(scan), scan.solved
    xs, priced, others = [each.values[span.name] for each in points], words.priced(scan), False
    for name in dict.fromkeys([*leaders, *points[0].study.solutions]):
        results = [each.study[name] for each in points]
        values = [
            (s.net_benefit if priced else s.objective) if usable(s.solution) else None
            for s in results
        ]
        look: dict[str, Any] = {"color": FAINT, "linewidth": 0.7, "zorder": 1}
        if name in leaders:
            look = style.line_style(leaders.index(name)) | {"label": _label(name)}
        elif not others:
            look["label"], others = "other strategies", True
        axes.plot(xs, [math.nan if each is None else each for each in values], **look)
    for each in scan.changes:
        if each.located:
            axes.axvline(each.value, color=GREY, linewidth=0.6)
    if (own := words.own_values(scan)[0]) is not None:
        axes.axvline(own, color=INK, linewidth=0.8, linestyle=":", label="the model's value")
    if unknown := [x for x, each in zip(xs, points, strict=True) if not each.decided]:
        where = axes.get_xaxis_transform()
        look = {"color": INK, "transform": where, "clip_on": False, "label": "not verified"}
        axes.plot(unknown, [0.0] * len(unknown), "x", **look)
    axes.set_ylabel("Net benefit" if priced else "Objective")
    _axis(axes, "x", scan, span)


def _draw_rows(axes: Axes, scan: Scan, rows: list[str]) -> None:
    """A row for each strategy: a bar where it is chosen, and dots where it is on the frontier."""
    span, leaders = scan.ranges[0], _leaders(scan)
    for start, end, choice in words.stretches(scan):
        if isinstance(choice, str) and choice in rows:
            colour = COLOURS[leaders.index(choice) % len(COLOURS)]
            axes.barh(rows.index(choice), end - start, 0.7, start, color=colour, alpha=0.55)
    for start, end, names in (
        words.stretches(scan, frontier) if scan.frontier_changes is not None else ()
    ):
        axes.hlines(
            [rows.index(n) for n in names or () if n in rows], start, end, INK, linewidth=0.9
        )
    for point in (each for each in scan.points if each.decided):
        heights = [rows.index(name) for name in point.frontier if name in rows]
        xs = [point.values[span.name]] * len(heights)
        axes.plot(xs, heights, "o", color=INK, markersize=2.6, clip_on=False)
    style.label_rows(axes, [wrapped(name, 22, 1) for name in rows])
    axes.set_title(
        f"Bars: the {words.choice_name(scan)}" + ". Dots: on the frontier" * bool(scan.basis)
    )
    axes.grid(visible=True, axis="y")
    _axis(axes, "x", scan, span)


def _draw_map(axes: Axes, scan: Scan) -> None:
    from matplotlib.colors import to_rgb

    leaders, drawn = _leaders(scan), set[Choice]()
    tiles = list(regions(scan))
    # A choice that was met only at a point has a key too.
    tiles += [(name, [(math.nan, math.nan)]) for name in leaders]
    for choice, polygon in tiles:
        turn, place = divmod(leaders.index(choice), 6) if isinstance(choice, str) else (0, 0)
        pale = tuple(0.45 + 0.55 * each for each in to_rgb(COLOURS[place] if choice else GREY))
        axes.fill(
            *zip(*polygon, strict=True),
            facecolor=pale,
            edgecolor="white",
            linewidth=0,
            antialiased=False,
            hatch=HATCHES[turn % len(HATCHES)],
            label=None if choice in drawn else _label(words.choice_text(choice)),
        )
        drawn.add(choice)
    marks = {
        "solved": ([p.values for p in scan.points if p.decided], ".", 3.5),
        "change located": ([each.values for each in scan.changes if each.located], "+", 4.5),
        "not verified": ([p.values for p in scan.solved if not p.decided], "x", 5),
    }
    own = words.own_values(scan)
    places = {n: ([list(v.values()) for v in each], m, s) for n, (each, m, s) in marks.items()}
    if own[0] is not None and own[1] is not None:
        places["the model's values"] = ([[own[0], own[1]]], "*", 9)
    for label, (spots, marker, size) in places.items():
        if spots:
            look: dict[str, Any] = {"markersize": size, "markeredgewidth": 0.7, "clip_on": False}
            axes.plot(*zip(*spots, strict=True), marker, color=INK, label=label, **look)
    axes.set_title(f"The {words.choice_name(scan)}", pad=8)
    for which, span in zip("xy", scan.ranges, strict=True):
        _axis(axes, which, scan, span)
