"""A ranking's figures: the cost-effectiveness plane, with close-ups of crowds, and bar charts."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from functools import partial
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from ocp.analysis.icer.result import Rank, RankingData
from ocp.model.model import Model
from ocp.numerics.arrays import Array
from ocp.report.figures import style
from ocp.report.figures.canvas import as_panels, letter, new_figure, panels
from ocp.report.figures.style import GREY, INK, PALE, styled
from ocp.report.figures.words import Labels, printed_length, wrapped
from ocp.report.text import number

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

Label = list[tuple[str, bool]]  # each row's text, and whether it is on the frontier

MARKS: dict[str, dict[str, Any]] = {
    "dominated": {"marker": "x", "color": GREY, "markersize": 4.5},
    "extendedly_dominated": {"marker": "^", "color": INK, "markerfacecolor": "none"},
    "frontier": {"marker": "o", "color": INK, "markersize": 5.5},
}
HEIGHT = 4.5  # inches
CROWDED = 0.06  # points nearer than this share of a panel have no room for their labels
COINCIDENT = 0.008  # and nearer than this, their marks overlap and share one label
ZOOM = 3  # the least magnification that is worth a close-up
MOST_LABELS = 32  # in a fuller panel only the frontier is named
FONT_SIZE, LEADING = 8.5, 10.0  # points
QUIET = "#666666"  # the names of strategies that are off the frontier
GAPS = (5, 9, 16, 26, 40)  # points, from a mark to its label
DIRECTIONS = (0, 180, 90, 270, 45, 135, 315, 225)  # degrees, the most readable first


@styled()
def plot_plane(
    ranking: RankingData,
    effect: str = "Effect",
    cost: str = "Cost",
    *,
    inaccurate: Collection[str] = (),
    model: Model | None = None,
) -> Figure:
    """Cost against effect, with the frontier and the names, which are typeset if `model` has them.

    The `inaccurate` get a star.
    """
    names = _names(ranking, inaccurate, model)
    points = [each for each in ranking.by_cost() if each.dominance != "tied"]
    crowds = _close_ups(points)
    figure = new_figure(HEIGHT)
    # Panels are placed by hand, since labels are fitted to their size before anything is drawn.
    frames = [(0.105, 0.17, 0.44 if crowds else 0.87, 0.78)]
    frames += {
        0: [],
        1: [(0.65, 0.17, 0.33, 0.78)],
        2: [(0.65, 0.65, 0.33, 0.3), (0.65, 0.17, 0.33, 0.3)],
    }[len(crowds)]
    lettered = {f"({letter(index)})": crowd for index, crowd in enumerate(crowds, 1)}
    every = as_panels([figure.add_axes(frame) for frame in frames])
    for axes, (close_up, shown) in zip(every, [("", points), *lettered.items()], strict=True):
        inner = {k: crowd for k, crowd in lettered.items() if set(crowd) < set(shown)}
        inner = {k: c for k, c in inner.items() if not any(set(c) < set(o) for o in inner.values())}
        _panel(axes, ranking, names, shown, inner, shown[0] if close_up else None)
        if close_up:
            axes.set_title(f"Close-up, from {names[shown[0].name]}")
            axes.set(xlabel="Extra effect", ylabel="Extra cost")
            axes.locator_params(nbins=4)
        else:
            axes.set(xlabel=wrapped(effect, 62, 1), ylabel=wrapped(cost, 62, 1))
    figure.legend(*_keys(ranking, inaccurate), loc="lower center", ncols=4)
    return figure


def draw_plane(
    axes: Axes,
    ranking: RankingData,
    effect: str = "Effect",
    cost: str = "Cost",
    *,
    inaccurate: Collection[str] = (),
    model: Model | None = None,
) -> None:
    """As `plot_plane`, in one panel with no close-ups."""
    points = [each for each in ranking.by_cost() if each.dominance != "tied"]
    _panel(axes, ranking, _names(ranking, inaccurate, model), points, {}, None)
    axes.set(xlabel=wrapped(effect, 62, 1), ylabel=wrapped(cost, 62, 1))
    axes.legend(*_keys(ranking, inaccurate), loc="upper left")


@styled()
def plot_bars(
    on_frontier: Mapping[str, bool], quantities: Mapping[str, Sequence[float | None]], model: Model
) -> Figure:
    """A panel for each quantity, with a bar for each strategy that has it."""
    from matplotlib.patches import Patch

    from ocp.report.figures.ticks import tick_text

    height = 0.17 * max(len(on_frontier), 3)
    figure, axes = panels(len(quantities), height=height, extra=1.05, sharey=True)
    colours = [INK if each else PALE for each in on_frontier.values()]
    for panel, (label, values) in zip(axes, quantities.items(), strict=True):
        lengths = np.nan_to_num(np.array(values, dtype=float))
        panel.barh(range(len(values)), lengths, 0.7, color=colours)
        for row, (value, length) in enumerate(zip(values, lengths, strict=True)):
            text = "n/a" if value is None else tick_text(float(number(value, 3)), digits=3)
            panel.text(max(length, 0), row, f" {text}", size=7.5, va="center", in_layout=False)
        low, high = lengths.min(initial=0), lengths.max(initial=0)
        panel.set_xlim(low, high + 0.3 * (high - low or 1))  # room for the longest bar's number
        panel.locator_params(axis="x", nbins=3)
        panel.yaxis.set_visible(panel is axes[0])
        panel.set_xlabel(wrapped(label, 32, 3))
    labels = Labels(model)
    style.label_rows(axes[0], [labels.strategy(name, 24) for name in on_frontier])
    places = {"on the frontier": INK, "off the frontier": PALE}
    keys = {place: Patch(color=colour) for place, colour in places.items() if colour in colours}
    style.legend_below(figure, keys)
    return figure


def _names(
    ranking: RankingData, inaccurate: Collection[str], model: Model | None
) -> dict[str, str]:
    typeset = Labels(model).strategy if model else partial(wrapped, lines=1)
    return {p.name: typeset(p.name, 22) + "*" * (p.name in inaccurate) for p in ranking.strategies}


def _keys(ranking: RankingData, inaccurate: Collection[str]) -> tuple[list[Line2D], list[str]]:
    points = ranking.strategies
    kinds = [kind for kind in reversed(MARKS) if any(p.dominance == kind for p in points)]
    keys = [style.line(linestyle="-" if k == "frontier" else "", **MARKS[k]) for k in kinds]
    meanings = [kind.replace("_", " ") for kind in kinds]
    if any(p.name in inaccurate for p in points):
        keys.append(style.line(linestyle=""))
        meanings.append("* inaccurate")
    return keys, meanings


def _coordinates(points: Sequence[Rank]) -> Array:
    return np.array([(p.effect, p.cost) for p in points], dtype=float)


def _groups(points: Sequence[Rank], spots: Array, step: float) -> list[list[Rank]]:
    """The points that chain together in steps shorter than `step`."""
    labels = np.arange(len(points))
    for spot in spots:
        near = labels[np.hypot(*(spots - spot).T) < step]
        labels[np.isin(labels, near)] = near.min()
    return [
        [points[int(i)] for i in np.flatnonzero(labels == label)] for label in np.unique(labels)
    ]


def _close_ups(points: list[Rank]) -> list[list[Rank]]:
    """The two crowds most worth a panel: those that hide the most of the frontier."""

    def on_frontier(crowd: list[Rank]) -> int:
        return sum(p.dominance == "frontier" for p in crowd)

    def crowds_in(shown: list[Rank]) -> list[list[Rank]]:
        spots = _coordinates(shown)
        extent = np.ptp(spots, axis=0)
        spots /= np.where(extent > 0, extent, 1)
        crowds = [g for g in _groups(shown, spots, CROWDED) if len(g) > 2]
        # Two points have room for their labels unless their marks touch.
        pairs = [g for g in _groups(shown, spots, 2 * COINCIDENT) if on_frontier(g) == len(g) == 2]
        crowds += [pair for pair in pairs if not any(pair[0] in crowd for crowd in crowds)]
        return [c for c in crowds if np.any(ZOOM * np.ptp(_coordinates(c), axis=0) < extent)]

    chosen: list[list[Rank]] = []
    waiting = crowds_in(points)
    while waiting and len(chosen) < 2:
        waiting.sort(key=lambda crowd: (on_frontier(crowd), len(crowd)))
        chosen.append(waiting.pop())
        waiting += [crowd for crowd in crowds_in(chosen[-1]) if on_frontier(crowd)]
    return chosen


def _panel(
    axes: Axes,
    ranking: RankingData,
    names: dict[str, str],
    shown: list[Rank],
    crowds: dict[str, list[Rank]],
    origin: Rank | None,
) -> None:
    from matplotlib.patches import Rectangle

    shift = _coordinates([origin])[0] if origin else np.zeros(2)
    values = _coordinates(shown) - shift
    if len(values) == 1:  # show a lone point together with the origin, for scale
        values = np.vstack([values, [0.0, 0.0]])
    extent = np.ptp(values, axis=0)
    extent = np.where(extent > 0, extent, np.maximum(np.abs(values[0]), 1.0))
    margin = np.array([0.2, 0.18] if origin else [0.07, 0.07]) * extent
    low, high = values.min(axis=0) - margin, values.max(axis=0) + margin
    size = np.array(axes.bbox.size) / axes.figure.dpi * 72  # the panel, in points

    def placed(points: Sequence[Rank]) -> Array:
        return np.asarray((_coordinates(points) - shift - low) / (high - low) * size)

    frontier = [ranking[name] for name in ranking.frontier]
    axes.plot(*(_coordinates(frontier) - shift).T, color=INK, linewidth=1.1)
    for kind, mark in MARKS.items():
        if members := [p for p in shown if p.dominance == kind]:
            axes.plot(*(_coordinates(members) - shift).T, linestyle="", **mark)
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    axes.grid(visible=True)

    labels: list[tuple[Label, Array, Array]] = []
    for close_up, crowd in crowds.items():
        spots = placed(crowd)
        corner, far = spots.min(axis=0) - 6, spots.max(axis=0) + 6
        width, height = (far - corner) / size
        box = Rectangle(tuple(corner / size), width, height, fill=False, edgecolor=INK, lw=0.6)
        axes.add_artist(box).set_transform(axes.transAxes)
        rows = [(f"{len(crowd)} strategies:", False), (f"close-up {close_up}", False)]
        labels.append((rows, (corner + far) / 2, (far - corner) / 2 - 2))
    loose = [p for p in shown if not any(p in crowd for crowd in crowds.values())]
    loose = [p for p in loose if len(loose) <= MOST_LABELS or p.dominance == "frontier"]
    if loose:
        for group in _groups(loose, placed(loose) / size, COINCIDENT):
            group.sort(key=lambda p: p.dominance != "frontier")
            labels.append((_rows(ranking, names, group), placed(group[:1])[0], np.zeros(2)))
    line = placed(frontier)
    xs = np.linspace(max(line[0, 0], 0), min(line[-1, 0], size[0]), 60)
    ys = np.linspace(max(line[0, 1], 0), min(line[-1, 1], size[1]), 60)
    along = [xs, np.interp(ys, line[:, 1], line[:, 0])], [np.interp(xs, *line.T), ys]
    _label(axes, labels, placed(shown), np.array(along).reshape(2, -1).T, size)


def _rows(ranking: RankingData, names: dict[str, str], group: list[Rank]) -> Label:
    rows: Label = []
    for point in group:
        chosen = " (recommended)" if point.name == ranking.recommended else ""
        rows.append((names[point.name] + chosen, point.dominance == "frontier"))
        twins = (p for p in ranking.strategies if p.dominance == "tied" and point.name in p.against)
        rows += [(f"= {names[twin.name]}", False) for twin in twins]
    return rows if len(rows) <= 4 else [*rows[:3], (f"and {len(rows) - 3} more", False)]


def _label(
    axes: Axes, labels: list[tuple[Label, Array, Array]], marks: Array, line: Array, size: Array
) -> None:
    """Put each label, the frontier's first, at the nearest place where it covers the least.

    A label comes with the centre and the half-size of what it names.
    """
    taken = np.hstack([marks - 4, marks + 4])  # boxes, as (left, bottom, right, top) in points
    # A row for each place that a label may take: its gap in points, and its direction.
    gaps, degrees = np.array(list(product(GAPS, DIRECTIONS))).T
    ways = np.column_stack([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))])
    for rows, middle, extent in sorted(labels, key=lambda label: not label[0][0][1]):
        letters = max(0.56 * printed_length(text) for text, _ in rows)
        half = np.array([FONT_SIZE * letters, LEADING * len(rows)]) / 2
        spots = middle + np.round(ways) * extent
        centres = spots + gaps[:, None] * ways + np.round(ways) * half
        near, far = centres[:, None] - half, centres[:, None] + half
        overlap = np.minimum(far, taken[:, 2:]) - np.maximum(near, taken[:, :2])
        covered = np.maximum(overlap, 0).prod(axis=2).sum(axis=1)
        outside = (np.maximum(-near, 0) + np.maximum(far - size, 0)).sum(axis=(1, 2))
        crossed = ((near < line) & (line < far)).all(axis=2).any(axis=1)
        # A label as near to another mark as to its own would be misread without a line to it.
        rivals = marks[np.any(np.abs(marks - middle) > extent + 7, axis=1)]
        distances = np.linalg.norm(np.clip(rivals, near, far) - rivals, axis=2)
        misread = (distances < gaps[:, None] + 2).any(axis=1)
        best = np.argmin(3 * covered + 40 * outside + 25 * crossed + 12 * misread + gaps)
        gap, towards, spot, centre = gaps[best], ways[best], spots[best], centres[best]
        taken = np.vstack([taken, [*(centre - half), *(centre + half)]])
        side = round(towards[0])
        for index, (text, stressed) in enumerate(rows):
            axes.text(
                (centre[0] - side * half[0]) / size[0],
                (centre[1] + half[1] - (index + 0.5) * LEADING) / size[1],
                text,
                size=FONT_SIZE,
                color=axes.xaxis.label.get_color() if stressed else QUIET,
                parse_math=True,
                usetex=False,
                ha=("right", "center", "left")[side + 1],
                va="center",
                transform=axes.transAxes,
            )
        if gap > 9 or misread[best]:
            ends = np.array([spot + 3 * towards, spot + gap * towards]) / size
            axes.add_artist(
                style.line(*ends.T, color=GREY, linewidth=0.5, transform=axes.transAxes)
            )
