"""Panels with a row for each name: a heat map of many curves, and the dots of decisions."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ocp.model.model import Model
from ocp.numerics.arrays import Array
from ocp.report.figures import marks, style
from ocp.report.figures.style import Look
from ocp.report.figures.words import Labels, joined
from ocp.report.text import number
from ocp.report.timing import decided, pulse_times
from ocp.results.sampling import duals, trajectory_table
from ocp.results.solution import Simulation
from ocp.tables.dates import written

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_NAMED = 64  # rows; more are put in order of size, and only some are named
SAMPLED_NAMES = 16
ROW = 0.088  # inches for a row's name, in the smallest print that journals take
TIMES = 600  # columns of a heat map: one for each dot of a printed panel
MOST_ROUNDS_NAMED = 3


class Cells(NamedTuple):
    """A row of `values` for each name. The columns are `rounds`, or else spread over `horizon`."""

    values: Array
    horizon: float
    rounds: Sequence[float] = ()


class Scale(NamedTuple):
    """Shades from white at the first of `ends` to a deep `colour`, and the colour bar's label."""

    colour: str
    ends: tuple[float, float]
    label: str
    log: bool = False


def height(count: int) -> float:
    """The inches that so many rows need."""
    return ROW * count if count <= MOST_NAMED else 2.6


def cells(simulation: Simulation, names: Sequence[str]) -> Cells:
    """The values of `names` through time, or at each round if they are pulses' controls."""
    model, end = simulation.model, simulation.horizon
    if names[0] not in model.grouping.pulsed:
        defined = any(name in model.definitions or name in model.series for name in names)
        times = (np.arange(TIMES) + 0.5) / TIMES * end
        columns = trajectory_table(simulation, times, definitions=defined)
        if not columns.keys() >= set(names):
            columns |= {name: path(times)[:, 0] for name, path in duals(simulation).items()}
        return Cells(np.array([marks.without_trace(simulation, n, columns[n]) for n in names]), end)
    sizes = decided(simulation)
    rounds = [pulse_times(model, name, sizes, end) for name in names]
    values = np.full((len(names), max(1, *map(len, rounds))), np.nan)
    for row, own in zip(values, rounds, strict=True):
        row[: len(own)] = [sizes[each] for each in sorted(own, key=own.__getitem__)]
    first, *others = (sorted(own.values()) for own in rounds)
    shared = first and all(each == first for each in others)
    return Cells(values, end, first if shared else [math.nan] * values.shape[1])


def row_order(values: Array) -> list[int]:
    """The model's order or, if the rows are too many to name, that of their means."""
    if len(values) <= MOST_NAMED:
        return list(range(len(values)))
    return list(np.argsort(-np.nan_to_num(values).mean(axis=1), kind="stable"))


def name_rows(axes: Axes, names: Sequence[str], kind: str) -> None:
    """Name the rows with typeset `names`. If they are too many, the label says of what `kind`."""
    count = len(names)
    named, label = range(count), ""
    if count > MOST_NAMED:
        named = named[:: math.ceil(count / SAMPLED_NAMES)]
        label = f"By {kind}: all {count}, in order of size"
    axes.set_yticks(named, [names[row] for row in named], size=8 if len(named) <= 8 else 6.5)
    axes.set(ylim=(count - 0.5, -0.5), ylabel=label)
    axes.tick_params(axis="y", length=2 * (count > MOST_NAMED), pad=2)


def draw_heat_map(axes: Axes, model: Model, shown: Cells, scale: Scale) -> None:
    """Draw the cells, with a colour bar. The caller names the rows."""
    from matplotlib.colors import LinearSegmentedColormap, LogNorm, Normalize, to_rgb

    from ocp.report.figures.ticks import Numbers

    colour, ends, label, log = scale
    deep: Any = tuple(0.45 * each for each in to_rgb(colour))
    shades = LinearSegmentedColormap.from_list("", [(0, "white"), (0.7, colour), (1, deep)])
    rows, columns = shown.values.shape
    left, right = (0.5, columns + 0.5) if shown.rounds else (0, shown.horizon)
    image = axes.imshow(
        shown.values,
        cmap=shades,
        norm=LogNorm(*ends) if log else Normalize(*ends),
        aspect="auto",
        interpolation="none",
        extent=(left, right, rows - 0.5, -0.5),
    )
    axes.spines[:].set_visible(True)
    bar = axes.figure.colorbar(image, cax=axes.inset_axes((1.03, 0, 0.045, 1)), label=label)
    if not log:
        bar.formatter = Numbers()
        bar.ax.locator_params(axis="y", nbins=4)
    if shown.rounds:
        _name_rounds(axes, model, shown.rounds)
    else:
        axes.locator_params(axis="x", nbins=3)
        axes.set_xlabel(style.time_axis(model, axes))


def draw_controls(
    axes: Axes,
    labels: Labels,
    names: Sequence[str],
    levels: Mapping[str, Array],
    end: float,
    label: str,
) -> None:
    """Draw a heat map of a family of controls, whose `levels` are at even times up to `end`."""
    model = labels.model
    decisions = marks.is_decision(model, names[0])
    if decisions or names[0] in model.grouping.pulsed:
        rounds = [model.grouping.pulsed.get(name, (name,)) for name in names]
        values = np.full((len(names), max(map(len, rounds))), np.nan)
        for row, own in zip(values, rounds, strict=True):
            row[: len(own)] = [levels[each][0] if each in levels else np.nan for each in own]
        shown = Cells(values, end, [math.nan] * values.shape[1])
    else:
        shown = Cells(np.array([levels[name] for name in names]), end)
    order, colour = row_order(shown.values), marks.control_look(model, names[0])["color"]
    scale = Scale(colour, marks.control_range(model, names, shown.values), label)
    draw_heat_map(axes, model, shown._replace(values=shown.values[order]), scale)
    name_rows(axes, [labels.member(names[row], 26) for row in order], "member")
    if decisions:
        axes.set(xticks=[], xlabel="Decision")


def _name_rounds(axes: Axes, model: Model, times: Sequence[float]) -> None:
    """Name the columns by their times, or by their numbers if the rows differ in those."""
    named = range(0, len(times), math.ceil(len(times) / MOST_ROUNDS_NAMED))
    if math.isnan(times[0]):
        texts, label = [str(k + 1) for k in named], "Round"
    elif model.calendar:
        dates = (written(model.calendar.date(times[k])) for k in named)
        texts, label = ["\n".join(each.rsplit(" ", 1)) for each in dates], "Date of the round"
    else:
        texts = [number(times[k]) for k in named]
        label = joined(style.time_axis(model, axes), "of the round", by=" ")
    axes.set_xticks([k + 1 for k in named], texts, size=7.5, linespacing=1.1)
    axes.set_xlabel(label)
    if len(times) <= MOST_NAMED:
        edges = np.arange(1.5, len(times))
        axes.vlines(edges, 0, 1, "white", linewidth=0.8, transform=axes.get_xaxis_transform())


def draw_decisions(
    axes: Axes, labels: Labels, names: Sequence[str], runs: Sequence[tuple[Simulation, Look]]
) -> list[int]:
    """Mark each run's value of each decision, on an axis that spans the bounds.

    Returns the order of the rows.
    """
    values = np.array(
        [[decided_by[n] for n in names] for decided_by in (decided(s) for s, _ in runs)]
    )
    order = row_order(values.T)
    for index, (row, (_, look)) in enumerate(zip(values, runs, strict=True)):
        heights = np.arange(len(names)) + 0.5 * ((index + 0.5) / len(runs) - 0.5)
        size = 4.5 if len(names) <= MOST_NAMED else 1.2
        dots: Look = {"linestyle": "", "markevery": None, "markersize": size}
        axes.plot(row[order], heights, **look | dots)
    axes.set_xlim(marks.with_margin(*marks.control_range(labels.model, names, values)))
    axes.locator_params(axis="x", nbins=3)
    axes.grid(visible=True, axis="y")
    return order
