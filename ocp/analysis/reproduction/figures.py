"""Bifurcation diagrams, contours of R0, R0 through the seasons, and sensitivity indices."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ocp.analysis.reproduction.summaries import infected_states, is_bistable, moving
from ocp.model.model import Model
from ocp.numerics.arrays import Array
from ocp.report.figures import style
from ocp.report.figures.canvas import panels
from ocp.report.figures.style import (
    COLOURS,
    GREY,
    INK,
    Looks,
    label_rows,
    legend_below,
    styled,
    wrapped,
)
from ocp.report.figures.words import R0, Labels, joined
from ocp.report.text import number

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from ocp.analysis.reproduction.result import ReproductionData

MOST_STATES = 11  # panels beside that of R0, which fill a page
MOST_CURVES = 5  # through a season
WIDE = 30  # R0 that spans more than this factor gets contours at ratios, not at steps
FLAT = 1e-6  # a relative range below this is numerical error
STABILITY: Looks = {
    "stable": {"color": COLOURS[0]},
    "unstable": {"color": COLOURS[1], "linestyle": (0, (4, 2))},
}
MARKS = {"forward": "o", "backward": "s", "fold": "D", "hopf": "^", "branch point": "v"}
DOT: dict[str, Any] = {"linestyle": "", "color": INK, "markersize": 4.5, "clip_on": False}
GUIDE: dict[str, Any] = {"color": GREY, "linewidth": 0.7, "linestyle": ":"}
MOST_BARS = 30  # fills a page; the table holds the rest
INDEX_WIDTH = 64  # characters in a line of a bar's label
BAR_INCHES = (0.2, 0.32)  # for labels of one line, and of two


def _label(result: ReproductionData, name: str, width: int) -> str:
    return Labels(result.model).titled(name, width, unit=True)


def _present(result: ReproductionData, index: int) -> float:
    """The model's own value of a varied name. A family may have none."""
    known = {**result.model.parameters, **result.model.initial, **result.controls}
    values = {known.get(name, math.nan) for name in result.varied[index].members}
    return values.pop() if len(values) == 1 else math.nan


def _axis(axes: Axes, result: ReproductionData, index: int, width: int) -> None:
    varied, which = result.varied[index], "xy"[index]
    if varied.log:
        style.log_axis(axes, which)
    ends, label = (varied.low, varied.high), _label(result, varied.name, width)
    axes.set(**{f"{which}lim": ends, f"{which}label": label})


def _curve(result: ReproductionData) -> tuple[Array, Array]:
    """The varied value and R0, at the points and wherever else R0 is known."""
    name = result.varied[0].name
    known = {each.values[name]: each.r0 for each in result.points}
    known |= {each[name]: 1.0 for each in result.thresholds}
    values, numbers = np.array(sorted(known.items())).T
    return values, numbers


def follows_r0(result: ReproductionData) -> bool:
    """Whether R0 runs one way over the range, so that it can be a diagram's axis."""
    steps = np.diff([each.r0 for each in result.points])
    return bool(result.branches) and bool((steps > 0).all() or (steps < 0).all())


def draw_curve(axes: Axes, result: ReproductionData, width: int = 70) -> None:
    axes.plot(*_curve(result), color=INK)
    axes.axhline(1, **GUIDE)
    axes.set_ylabel(R0)
    axes.set_ylim(0, None)
    _axis(axes, result, 0, width)


def draw_branches(
    axes: Axes, result: ReproductionData, state: str, across: Callable[[Any], Any] = np.asarray
) -> Looks:
    """The equilibria of `state`, against `across` of the varied value. Gives the keys."""
    keys: Looks = {}

    def line(label: str, xs: Any, ys: Any, look: dict[str, Any]) -> None:
        axes.plot(across(xs), ys, label=None if label in keys else label, **look)
        keys[label] = look

    values, numbers = _curve(result)
    name = result.varied[0].name
    importing = [each.values[name] for each in result.points if not each.disease_free]
    disease_free = ~np.isin(values, importing) & any(each.disease_free for each in result.points)
    for stability, side in (("stable", numbers <= 1), ("unstable", numbers >= 1)):
        if (side & disease_free).sum() > 1:
            line(stability, values, np.where(side & disease_free, 0, np.nan), STABILITY[stability])
    for branch in result.branches:
        line(branch.stability, branch.values, branch.states[state], STABILITY[branch.stability])
    neutral = [
        (p.values[name], e) for p in result.points for e in p.endemic if e.stability == "neutral"
    ]
    if neutral:
        look = {**DOT, "color": GREY, "marker": "."}
        line("neutral", [v for v, _ in neutral], [e.states[state] for _, e in neutral], look)
    for each in result.bifurcations:
        look = {**DOT, "marker": MARKS[each.kind], "markerfacecolor": "white"}
        line(each.kind.replace("hopf", "Hopf"), [each.value], [each.states[state]], look)
    axes.set_ylabel(_label(result, state, 28))
    return keys


def draw_diagram(axes: Axes, result: ReproductionData) -> None:
    draw_branches(axes, result, infected_states(result)[0])
    _axis(axes, result, 0, 70)


@styled()
def plot_diagram(result: ReproductionData) -> Figure:
    """R0 over the range, and the equilibria of each infected state."""
    endemic = result.branches or any(each.endemic for each in result.points)
    states = infected_states(result)[:MOST_STATES] if endemic else []
    figure, axes = panels(1 + len(states), height=2.1 if len(states) > 2 else 2.6, extra=0.4)
    width = 36 if states else 70
    draw_curve(axes[0], result, width)
    keys: Looks = {}
    for panel, state in zip(axes[1:], states, strict=True):
        keys |= draw_branches(panel, result, state)
        _axis(panel, result, 0, width)
    varied, present = result.varied[0], _present(result, 0)
    if varied.low < present < varied.high:
        keys["present value"] = {"color": GREY, "linewidth": 0.6}
        for panel in axes:
            panel.axvline(present, zorder=0, **keys["present value"])
    if keys:
        legend_below(figure, keys)
    return figure


@styled()
def plot_against_r0(result: ReproductionData) -> Figure:
    """The diagram as papers print it. Between the points, R0 is interpolated."""
    from scipy.interpolate import PchipInterpolator

    varied, states = result.varied[0], infected_states(result)[:MOST_STATES]
    known = dict(zip(*_curve(result), strict=True))
    known |= {each.value: each.r0 for each in result.bifurcations if not math.isnan(each.r0)}
    shares = {round(varied.share(value), 6): r0 for value, r0 in sorted(known.items())}
    r0_at = PchipInterpolator(list(shares), list(shares.values()))
    figure, axes = panels(len(states), height=2.1 if len(states) > 3 else 2.6, extra=0.4)
    keys: Looks = {}
    for panel, state in zip(axes, states, strict=True):
        keys |= draw_branches(panel, result, state, lambda xs: r0_at([*map(varied.share, xs)]))
        panel.set_xlabel(f"{R0}, as {Labels(result.model).symbol(varied.name)} varies")
    legend_below(figure, keys)
    return figure


def _levels(low: float, high: float) -> list[float]:
    from matplotlib.ticker import MaxNLocator

    if high > WIDE * max(low, 1.0) or high > WIDE * low > 0:
        powers = range(
            math.floor(math.log10(max(low, 1e-6 * high))), math.ceil(math.log10(high)) + 1
        )
        multiples = (1, 2, 5) if len(powers) <= 5 else (1,)
        levels = [0.0, *(m * 10.0**p for p in powers for m in multiples)]
    else:
        levels = [round(each, 12) for each in MaxNLocator(10).tick_values(low, high)]
    return sorted({*levels, *([1.0] if low < 1 < high else [])})


def draw_contours(axes: Axes, result: ReproductionData) -> Looks:
    """Blue below 1 and orange above, deeper with the distance from 1. Gives the keys."""
    from matplotlib.colors import to_rgba

    count = math.isqrt(len(result.points))
    xs, ys = (each.grid(count) for each in result.varied)
    numbers = np.ma.masked_invalid(
        np.reshape([each.r0 for each in result.points], (count, count)).T
    )
    for index in (0, 1):
        _axis(axes, result, index, 70 - 20 * index)
    keys: Looks = {}
    if not numbers.count() or numbers.max() - numbers.min() <= FLAT * numbers.max():
        words = (
            f"{R0} = {number(numbers.max())} throughout"
            if numbers.count()
            else f"{R0} is not defined"
        )
        axes.text(0.5, 0.5, words, ha="center", transform=axes.transAxes)
        return keys
    levels = _levels(numbers.min(), numbers.max())
    below = sum(each <= 1 for each in levels[1:])
    above = len(levels) - 1 - below
    colours = [to_rgba(COLOURS[0], 0.15 + 0.45 * k / below) for k in reversed(range(below))]
    colours += [to_rgba(COLOURS[1], 0.12 + 0.5 * k / above) for k in range(above)]
    axes.contourf(xs, ys, numbers, levels, colors=colours)
    inner = [each for each in levels if numbers.min() < each < numbers.max()]
    widths = [1.6 if each == 1 else 0.5 for each in inner]
    lines = axes.contour(xs, ys, numbers, inner, colors=INK, linewidths=widths)
    axes.clabel(lines, fmt=number, fontsize=8)

    def dots(label: str, points: list[list[float]], **look: Any) -> None:
        if points:
            keys[label] = DOT | look
            axes.plot(*np.transpose(points), label=label, **keys[label])

    if 1 in inner:
        keys[joined(R0, " = 1")] = {"color": INK, "linewidth": 1.6}
    bistable = [list(each.values.values()) for each in result.points if is_bistable(each)]
    dots("infection can persist below 1", bistable, marker=".", markersize=2)
    present = [_present(result, index) for index in (0, 1)]
    inside = all(r.low <= value <= r.high for r, value in zip(result.varied, present, strict=True))
    dots("present values", [present] * inside, marker="o", markerfacecolor="white", zorder=4)
    return keys


@styled()
def plot_contours(result: ReproductionData) -> Figure:
    figure, (axes,) = panels(height=4.2)
    axes.set_title(R0)
    if keys := draw_contours(axes, result):
        legend_below(figure, keys)
    return figure


def draw_season(axes: Axes, result: ReproductionData) -> None:
    season = result.season
    assert season is not None
    axes.plot(season.times, season.frozen, color=GREY, label="all frozen at that time")
    axes.axhline(result.r0, color=INK, label=f"seasonal threshold, {number(result.r0, 5)}")
    label = f"average rates, {number(season.averaged, 5)}"
    axes.axhline(season.averaged, label=label, linewidth=0.9, color=INK, linestyle=style.DASHES[1])
    axes.axhline(1, **GUIDE)
    axes.set(xlim=(season.times[0], season.times[-1]), ylabel=R0)
    axes.set_xlabel(style.time_axis(result.model, axes))


@styled()
def plot_season(result: ReproductionData) -> Figure:
    """R0 through one period, over the disease-free populations that vary."""
    season = result.season
    assert season is not None
    curves = {name: np.array(values) for name, values in season.states.items()}
    varying = [name for name, x in curves.items() if x.mean() > 0 and np.ptp(x) > FLAT * x.mean()]
    figure, axes = panels(1 + bool(varying), columns=1, height=2.1, sharex=True)
    draw_season(axes[0], result)
    if varying:
        for index, name in enumerate(varying[:MOST_CURVES]):
            label, look = Labels(result.model).titled(name, 40, 1), style.line_style(index)
            axes[1].plot(season.times, curves[name] / curves[name].mean(), label=label, **look)
        axes[1].set(xlabel=axes[0].get_xlabel(), ylabel="Disease-free size, over its mean")
        axes[0].set_xlabel("")
    legend_below(figure, style.keys_of(axes[0]) | style.keys_of(axes[-1]))
    return figure


@styled()
def plot_indices(model: Model, indices: Mapping[str, float], subject: str) -> Figure:
    """A bar for each parameter that moves `subject`, the largest at the top."""
    bars = min(max(len(moving(indices)), 3), MOST_BARS)
    labels = Labels(model)
    tall = any("\n" in labels.titled(name, INDEX_WIDTH) for name in moving(indices)[:MOST_BARS])
    figure, (axes,) = panels(height=BAR_INCHES[tall] * bars, extra=0.9)
    draw_indices(axes, model, indices, subject)
    return figure


def draw_indices(axes: Axes, model: Model, indices: Mapping[str, float], subject: str) -> None:
    names = moving(indices)
    shown = names[:MOST_BARS]
    values = [indices[name] for name in shown]
    bars = axes.barh(range(len(shown)), values, height=0.7, color=GREY)
    axes.bar_label(
        bars, ["+" * (v > 0) + number(v, 3).replace("-", "−") for v in values], padding=3, size=8
    )
    labels = Labels(model)
    label_rows(axes, [labels.titled(name, INDEX_WIDTH) for name in shown])
    limit = 1.35 * max(map(abs, values), default=1.0)  # room for the longest bar's label
    axes.set_xlim(-limit, limit)
    axes.axvline(0, color=INK, linewidth=0.6)
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)
    axes.grid(axis="x")
    axes.set_axisbelow(True)
    axes.set_xlabel("Change (%) for a 1% rise in the parameter")
    part = f": the largest {len(shown)} of {len(names)}" if len(shown) < len(names) else ""
    axes.set_title(wrapped(f"Sensitivity of {subject}{part}", 80, 1).replace("R₀", R0))
