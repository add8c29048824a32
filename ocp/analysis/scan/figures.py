"""The figures of a scan. A point at which a strategy is not verified shows no choice."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise, product
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from ocp.analysis.ranges import Range
from ocp.analysis.scan import findings
from ocp.analysis.scan.result import Choice, ScanData, chosen, frontier
from ocp.analysis.scan.studies import Place
from ocp.numerics.arrays import Array
from ocp.problem.answer import usable
from ocp.report.figures import style
from ocp.report.figures.canvas import constrain, grid, new_figure, panels
from ocp.report.figures.style import GREY, INK, PALE, styled
from ocp.report.figures.words import Labels, wrapped
from ocp.report.labels import with_unit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# A choice, and the points of a stretch of a cell's edge, or of a polygon, over which it holds.
Region: TypeAlias = tuple[Choice, list[Place]]
# The pull of each crossing on a junction, beside 1 for its boundary's line. It only breaks ties.
PULL = 1e-4
HATCHES = ("", "///", "...", "\\\\\\", "xxx", "---", "|||", "ooo")  # tell regions apart in grey


@styled()
def plot_scan(scan: ScanData) -> Figure:
    if len(scan.ranges) == 2:
        figure, (axes,) = panels(height=4.2, extra=0.5)
        draw_scan(axes, scan)
    else:
        rows = _rows(scan)
        heights = (2.6, 0.2 * len(rows) + 0.35)
        figure = new_figure(sum(heights) + 1.0)
        constrain(figure)
        axes, below = grid(figure, 2, 1, sharex=True, height_ratios=heights)
        draw_scan(axes, scan)
        _draw_rows(below, scan, rows)
        axes.set_xlabel("")
    style.legend_below(figure, style.keys_of(axes))
    return figure


def draw_scan(axes: Axes, scan: ScanData) -> None:
    """The map of two ranges, or each strategy's net benefit or objective over one."""
    (_draw_map if len(scan.ranges) == 2 else _draw_curves)(axes, scan)


def _leaders(scan: ScanData) -> list[str]:
    """The strategies that are chosen somewhere."""
    names = (chosen(each.study) for each in scan.solved if each.decided)
    return [name for name in dict.fromkeys(names) if name]


def _rows(scan: ScanData) -> list[str]:
    efficient = (name for each in scan.solved if each.decided for name in each.frontier)
    shown = list(dict.fromkeys([*_leaders(scan), *efficient]))
    return [name for name in scan.points[0].study.solutions if name in shown]


def _label(labels: Labels, name: str) -> str:
    # Matplotlib leaves out of a legend any label that begins with an underscore.
    return " " * name.startswith("_") + labels.strategy(name, 30)


def _axis(axes: Axes, which: str, scan: ScanData, span: Range) -> None:
    from matplotlib.ticker import AutoLocator, LogLocator

    if span.log:
        style.log_axis(axes, which)
        if (ratio := span.high / span.low) < 1e3:  # too few powers of ten to mark the axis
            axis = axes.xaxis if which == "x" else axes.yaxis
            axis.set_major_locator(LogLocator(subs=(1, 2, 5)) if ratio >= 10 else AutoLocator())
    label = Labels(scan.model).titled(span.name, 90 if which == "x" else 60, 1, unit=True)
    axes.set(**{f"{which}label": label, f"{which}lim": (span.low, span.high)})


def _draw_curves(axes: Axes, scan: ScanData) -> None:
    span, leaders, points = scan.ranges[0], _leaders(scan), scan.solved
    xs, priced, others = [each.values[span.name] for each in points], findings.priced(scan), False
    looks, labels = style.strategy_looks(leaders), Labels(scan.model)
    for name in dict.fromkeys([*leaders, *points[0].study.solutions]):
        results = [each.study[name] for each in points]
        values = [
            (s.net_benefit if priced else s.objective) if usable(s.solution) else None
            for s in results
        ]
        look: dict[str, Any] = {"color": PALE, "linewidth": 0.7, "zorder": 1}
        if name in leaders:
            look = looks[name] | {"label": _label(labels, name)}
        elif not others:
            look["label"], others = "other strategies", True
        axes.plot(xs, [math.nan if each is None else each for each in values], **look)
    for each in scan.changes:
        if each.located:
            axes.axvline(each.value, color=GREY, linewidth=0.6)
    if (own := findings.own_values(scan)[0]) is not None:
        axes.axvline(own, color=INK, linewidth=0.8, linestyle=":", label="the model's value")
    if unknown := [x for x, each in zip(xs, points, strict=True) if not each.decided]:
        where = axes.get_xaxis_transform()
        look = {"color": INK, "transform": where, "clip_on": False, "label": "not verified"}
        axes.plot(unknown, [0.0] * len(unknown), "x", **look)
    cost = scan.basis.cost if scan.basis else ""
    axes.set_ylabel(
        wrapped(with_unit("Net benefit", scan.model, cost), 40) if priced else "Objective"
    )
    _axis(axes, "x", scan, span)


def _draw_rows(axes: Axes, scan: ScanData, rows: list[str]) -> None:
    """A row for each strategy: a bar where it is chosen, and dots where it is on the frontier."""
    span, colours = scan.ranges[0], style.strategy_colours(_leaders(scan))
    for start, end, choice in findings.stretches(scan):
        if isinstance(choice, str) and choice in rows:
            colour = colours.get(choice, INK)
            axes.barh(rows.index(choice), end - start, 0.7, start, color=colour, alpha=0.55)
    for start, end, names in (
        findings.stretches(scan, frontier) if scan.frontier_changes is not None else ()
    ):
        axes.hlines(
            [rows.index(n) for n in names or () if n in rows], start, end, INK, linewidth=0.9
        )
    for point in (each for each in scan.points if each.decided):
        heights = [rows.index(name) for name in point.frontier if name in rows]
        xs = [point.values[span.name]] * len(heights)
        axes.plot(xs, heights, "o", color=INK, markersize=2.6, clip_on=False)
    labels = Labels(scan.model)
    style.label_rows(axes, [labels.strategy(name, 22) for name in rows])
    axes.set_title(
        f"Bars: the {findings.choice_name(scan)}" + ". Dots: on the frontier" * bool(scan.basis)
    )
    axes.grid(visible=True, axis="y")
    _axis(axes, "x", scan, span)


def _draw_map(axes: Axes, scan: ScanData) -> None:
    from matplotlib.colors import to_rgb

    leaders, drawn = _leaders(scan), set[Choice]()
    colours, labels = style.strategy_colours(leaders), Labels(scan.model)
    tiles = list(regions(scan))
    # A choice that was met only at a point has a key too.
    tiles += [(name, [(math.nan, math.nan)]) for name in leaders]
    for choice, polygon in tiles:
        place = leaders.index(choice) if isinstance(choice, str) else 0
        pale = tuple(0.45 + 0.55 * each for each in to_rgb(colours.get(str(choice), INK)))
        axes.fill(
            *zip(*polygon, strict=True),
            facecolor=pale,
            edgecolor="white",
            linewidth=0,
            antialiased=False,
            hatch=HATCHES[place % len(HATCHES)],
            label=None if choice in drawn else _label(labels, findings.choice_text(choice)),
        )
        drawn.add(choice)
    marks = {
        "solved": ([p.values for p in scan.points if p.decided], ".", 3.5),
        "change located": ([each.values for each in scan.changes if each.located], "+", 4.5),
        "not verified": ([p.values for p in scan.solved if not p.decided], "x", 5),
    }
    own = findings.own_values(scan)
    places = {n: ([list(v.values()) for v in each], m, s) for n, (each, m, s) in marks.items()}
    if own[0] is not None and own[1] is not None:
        places["the model's values"] = ([[own[0], own[1]]], "*", 9)
    for label, (spots, marker, size) in places.items():
        if spots:
            look: dict[str, Any] = {"markersize": size, "markeredgewidth": 0.7, "clip_on": False}
            axes.plot(*zip(*spots, strict=True), marker, color=INK, label=label, **look)
    axes.set_title(f"The {findings.choice_name(scan)}", pad=8)
    for which, span in zip("xy", scan.ranges, strict=True):
        _axis(axes, which, scan, span)


def regions(scan: ScanData) -> Iterator[Region]:
    """Polygons that tile the cells. A cell with a corner or a change in doubt is left out."""
    points = {tuple(each.values.values()): each for each in scan.points}
    xs, ys = (sorted(set(column)) for column in zip(*points, strict=True))
    changes = [(tuple(each.values.values()), each) for each in scan.changes]
    for (x0, x1), (y0, y1) in product(pairwise(xs), pairwise(ys)):
        corners: list[Place] = [(x0, y0), (x1, y0), (x1, y1), (x0, y1), (x0, y0)]
        known = all(points[each].decided for each in corners)
        arcs: list[Region] = [(chosen(points[corners[0]].study), [corners[0]])]
        for start, end in pairwise(corners):
            axis, rising = int(start[0] == end[0]), start < end
            low, high = sorted((start[axis], end[axis]))
            crossed = [
                (place, each)
                for place, each in changes
                if each.name == scan.ranges[axis].name
                and place[1 - axis] == start[1 - axis]
                and low <= each.low < high
            ]
            for place, each in crossed if rising else crossed[::-1]:
                known &= each.located
                arcs[-1][1].append(place)
                arcs.append((each.after if rising else each.before, [place]))
            arcs[-1][1].append(end)
        if known:
            first, *middle = arcs
            if middle:  # the walk ends in the arc with which it began
                first = (first[0], middle.pop()[1] + first[1])
            yield from _polygons(scan, [first, *middle])


def _polygons(scan: ScanData, arcs: Sequence[Region]) -> Iterator[Region]:
    """An arc between two of one choice is cut off by a chord. Three or more meet at a point."""
    arcs = list(arcs)
    while len(arcs) > 2:
        ears = [k for k in range(len(arcs)) if arcs[k - 2][0] == arcs[k][0]]
        if not ears:
            middle = _junction(scan, arcs)
            arcs = [(choice, [*points, middle]) for choice, points in arcs]
            break
        before, ear, after, *rest = (arcs[(ears[0] - 2 + k) % len(arcs)] for k in range(len(arcs)))
        yield ear
        arcs = [(before[0], before[1] + after[1]), *rest]
    yield from arcs


def _junction(scan: ScanData, arcs: Sequence[Region]) -> Place:
    """The point of the cell nearest to each boundary, continued from its crossing before."""

    def shares(place: Iterable[float]) -> Array:
        return np.array([span.share(each) for span, each in zip(scan.ranges, place, strict=True)])

    matrix, vector = np.zeros((2, 2)), np.zeros(2)
    for k, (choice, (start, *_)) in enumerate(arcs):
        here, pair, weight = shares(start), {choice, arcs[k - 1][0]}, PULL * np.eye(2)
        alike = (c for c in scan.changes if c.located and {c.before, c.after} == pair)
        steps = [step for c in alike if (step := shares(c.values.values()) - here).any()]
        if steps:
            step = min(steps, key=lambda each: each @ each)
            weight += np.eye(2) - np.outer(step, step) / (step @ step)
        matrix, vector = matrix + weight, vector + weight @ here
    edge = np.array([shares(place) for _, points in arcs for place in points])
    best = np.clip(np.linalg.solve(matrix, vector), edge.min(axis=0), edge.max(axis=0))
    return tuple(span.at(float(each)) for span, each in zip(scan.ranges, best, strict=True))
