"""Figures of controls and states over time."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from ocp.model.model import Model
from ocp.model.sections import NO_CONTROL
from ocp.numerics.arrays import Array
from ocp.problem.answer import usable
from ocp.report.figures import marks, style
from ocp.report.figures.canvas import panels
from ocp.report.figures.style import (
    THIN,
    family_title,
    legend_label,
    line_style,
    member_looks,
    styled,
    time_axis,
    wrapped,
)
from ocp.report.labels import in_time, unit, with_unit
from ocp.report.text import number
from ocp.results.solution import Simulation, Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


MOST_PANELS = 16  # more would be too small to read at a page's width
# When one curve stays below this share of another's peak, a linear axis shows it as zero.
FLAT = 1e-2
# Decades that a logarithmic axis spans at most. The integrator is not accurate over more.
DECADES = 9


@styled()
def plot_solution(
    simulation: Simulation, names: Sequence[str] = (), *, title: str | None = None
) -> Figure:
    """A panel for each of `names`, by default the controls in use and the states."""
    model = simulation.model
    used = simulation.controls if isinstance(simulation, Solution) else model.controls
    title = _title(simulation) if title is None else title
    return plot_trajectories(with_runner_up(simulation), names or [*used, *model.equations], title)


def _title(simulation: Simulation) -> str:
    if not isinstance(simulation, Solution) or simulation.status == "optimal":
        return simulation.model.title
    status = f"Not verified ({simulation.status})"
    if usable(simulation):
        status = f"Inaccurate (verified to {number(simulation.achieved_tol, 2)})"
    return f"{status}: {simulation.model.title}".rstrip(": ")


def with_runner_up(simulation: Simulation) -> dict[str, Simulation]:
    other = simulation.runner_up if isinstance(simulation, Solution) else None
    if other is None:
        return {"": simulation}
    pairs = ("best", simulation), ("runner-up", other)
    return {f"{rank} (objective {number(each.objective, 5)})": each for rank, each in pairs}


@styled()
def plot_trajectories(
    simulations: Mapping[str, Simulation], names: Sequence[str], title: str = ""
) -> Figure:
    """A panel for each state, definition or control in `names`, with a line per simulation.

    A family shares a panel, unless simulations are compared and each member can have its own.
    Constant controls are drawn only if there is nothing else.
    """
    model = next(iter(simulations.values())).model
    names = in_time(model, names) or names
    compared = len(simulations) > 1
    families = model.grouping.together(names)
    if compared and len(names) <= MOST_PANELS:
        families = {name: (name,) for members in families.values() for name in members}
    shown = dict(list(families.items())[:MOST_PANELS])
    if len(shown) < len(families):
        title = f"{wrapped(title, 60, 1)} (the first {len(shown)} of {len(families)})".strip()
    members, keys = member_looks(model, () if compared else shown.values())
    looks = _looks(simulations)
    legend = keys or (looks if any(simulations) else {})
    legend = legend | marks.bound_key(model, (name for each in shown.values() for name in each))
    columns = columns_for(len(shown))
    figure, axes = panels(
        len(shown),
        columns=columns,
        height={1: 3.0, 2: 2.4}.get(len(shown), 1.75),
        extra=0.3 + 0.2 * math.ceil(max(len(legend), 1) / 4) + 0.3 * bool(title),
    )
    width = {1: 100, 2: 48, 4: 48}.get(len(shown), {3: 27, 4: 18}[columns])
    for panel, (heading, drawn) in zip(axes, shown.items(), strict=True):
        curves, pairs = [], list(product(simulations.items(), drawn))
        for index, ((label, simulation), name) in enumerate(pairs):
            look = members[name] if name in members else looks[label]
            if members and name not in members:
                look = {"color": style.INK}
            elif compared and len(drawn) > 1:
                look = look | {"linewidth": THIN}
            times, values = marks.points(simulation, name)
            curves.append(values)
            marks.draw(panel, model, name, (times, values), look, (index, len(pairs)))
            marks.draw_bounds(panel, simulation, name)
        name = drawn[0]
        panel.set_title(wrapped(family_title(model, heading, drawn), width, 3), size=8)
        panel.set_xmargin(0.02)
        panel.locator_params(nbins=4)
        if marks.is_control(model, name):
            marks.frame_control(panel, model, drawn)
        logarithmic = not marks.is_control(model, name) and _fit_magnitudes(panel, curves)
        measure = ", ".join(filter(None, [unit(model, name), "log scale" * logarithmic]))
        panel.set_ylabel(wrapped(measure, 26), size=7.5)
    label_time(axes, model)
    if title:
        figure.suptitle(wrapped(title, 90))
    if legend:
        style.legend_below(figure, legend)
    return figure


@styled()
def plot_controls(solutions: Mapping[str, Solution]) -> Figure:
    """A panel for each strategy, with a line for each of its controls."""
    model = next(iter(solutions.values())).model
    timed = {label: in_time(model, each.controls) for label, each in solutions.items()}
    curves = {(k, name): marks.points(solutions[k], name) for k in timed for name in timed[k]}
    every = in_time(model, model.controls)
    used = [name for name in every if any(name == each for _, each in curves)]
    if not used:
        return plot_trajectories(solutions, list(model.equations))
    peaks = {
        name: max(np.abs(c[1]).max(initial=0) for (_, n), c in curves.items() if n == name)
        for name in used
    }
    peaks |= {n: 0.0 for n in used if marks.is_noise(model, n, np.array([0.0, peaks[n]]))}
    # Controls share an axis only if they share bounds and a unit.
    alike = len({(*_range(model, name), unit(model, name)) for name in used}) == 1
    # With more controls than colours, each family has one colour, unless it is the only one.
    keyed = {name: (name,) for name in used} if len(used) <= len(style.COLOURS) else None
    families: Mapping[str, tuple[str, ...]] = keyed or model.grouping.together(used)
    members, member_keys = member_looks(model, families.values() if len(families) == 1 else ())
    peaks = {name: max(peaks[n] for n in each) for each in families.values() for name in each}
    figure, axes = panels(
        len(solutions),
        columns=4,
        height={1: 2.8, 2: 2.2}.get(len(solutions), 1.6 if len(solutions) <= 8 else 1.3),
        extra=0.4 + 0.18 * max(math.ceil(len(families) / 2), 3 * bool(members)),
        sharex=True,
        sharey=True,
    )
    order = list(every if keyed else model.grouping.together(every))
    looks = {name: line_style(order.index(key)) for key, each in families.items() for name in each}
    looks |= members
    crowded = {name for each in families.values() if len(each) > 1 for name in each}
    for panel, (label, solution) in zip(axes, solutions.items(), strict=True):
        # Controls often share a bound, so each line is thinner than the one beneath it.
        widths = np.linspace(1.2, min(0.7 + 0.5 * len(timed[label]), 2.6), len(timed[label]))
        for name, width in zip(timed[label], widths[::-1], strict=True):
            (times, values), scale = curves[label, name], 1.0 if alike else peaks[name] or math.inf
            look: dict[str, Any] = {"linewidth": THIN if name in crowded else width} | looks[name]
            beside = [n for n in timed[label] if np.array_equal(curves[label, n][0], times)]
            place = beside.index(name), len(beside)
            marks.draw(panel, model, name, (times, values / scale), look, place)
            if alike:  # a share of the peak says nothing of the bound
                marks.draw_bounds(panel, solution, name)
        panel.set_xmargin(0.02)
        panel.set_title(wrapped(label, 22 if len(solutions) > 2 else 48))
    if not any(peaks.values()):
        marks.frame_control(axes[0], model, used)
    axes[0].locator_params(axis="x", nbins=4)
    axes[0].locator_params(axis="y", nbins=2, steps=[1, 2, 5, 10], min_n_ticks=3)
    label_time(axes, model)
    figure.supylabel(
        wrapped(with_unit("Control", model, used[0]), 40, 1) if alike else "Share of the peak"
    )
    keys = {}
    for heading, (name, *others) in families.items():
        key = style.legend_label(model, name)
        if others:
            key = wrapped(family_title(model, heading, (name, *others)), 40, 1)
        if not alike:
            key = with_unit(f"{key}, peak {peaks[name]:.3g}", model, name)
        keys[key] = looks[name]
    style.legend_below(figure, (member_keys or keys) | marks.bound_key(model, used * alike))
    return figure


def columns_for(count: int) -> int:
    """Three panels to a row, or four if that saves a row."""
    return 4 if count in (7, 8) or count > 9 else 3


def _range(model: Model, name: str) -> tuple[float, float]:
    controls = [model.controls[each] for each in model.grouping.pulsed.get(name, (name,))]
    return min(each.min for each in controls), max(each.max for each in controls)


def _looks(simulations: Mapping[str, Simulation]) -> dict[str, dict[str, Any]]:
    """The strategy with no control is always grey."""
    idle = {"color": style.GREY, "linewidth": 2.2, "alpha": 0.7}
    count = iter(range(len(simulations)))
    return {
        label: idle if label == NO_CONTROL else line_style(next(count)) for label in simulations
    }


def _fit_magnitudes(axes: Axes, curves: Sequence[Array]) -> bool:
    """Make the axis logarithmic if a linear one would flatten a curve, and say whether it did."""
    values = np.concatenate(curves)
    if not np.all(np.isfinite(values)):
        return False
    top, least_peak = values.max(), min(curve.max() for curve in curves)
    floor = top * 10.0**-DECADES
    if not floor < least_peak < FLAT * top or values.min() < -floor:
        return False
    axes.set_ylim(max(values[values > 0].min(), floor, least_peak * FLAT**2) / 2, top * 2)
    style.log_axis(axes, "y")
    return True


def label_time(axes: Sequence[Axes], model: Model) -> None:
    """Mark every time axis, and label that of the lowest panel in each column."""
    spec = axes[0].get_subplotspec()
    columns = spec.get_gridspec().ncols if spec else 1
    label = style.time_axis(model, *axes)
    for lowest in axes[-columns:]:
        lowest.set_xlabel(label)


def draw_curves(axes: Axes, simulation: Simulation, names: Sequence[str]) -> None:
    """A line for each state, definition or control. The runner-up's are dotted."""
    (_, best), *others = with_runner_up(simulation).items()
    model = best.model
    names = in_time(model, names) or names
    alone = not axes.has_data()  # or the limits are the user's to choose
    for index, name in enumerate(names):
        look, place = {"label": legend_label(model, name)}, (index, len(names))
        colour = marks.draw(axes, model, name, marks.points(best, name), look, place)
        marks.draw_bounds(axes, best, name)
        for _, other in others:
            look = {"label": f"{name}, runner-up", "linestyle": ":", "color": colour}
            marks.draw(axes, model, name, marks.points(other, name), look, place)
    if alone and all(marks.is_control(model, name) for name in names):
        marks.frame_control(axes, model, names)
    axes.set_xlabel(time_axis(simulation.model, axes))
    axes.legend()
