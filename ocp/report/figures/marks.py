"""One name in one panel: a line in time, or for a pulse's control a stem at each of its times."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ocp.model.comparisons import COSTATE
from ocp.model.model import Model
from ocp.numerics.arrays import Array
from ocp.report.figures import style
from ocp.report.figures.style import Look
from ocp.report.timing import decided, pulse_times
from ocp.results.sampling import bounds_at, curve, duals
from ocp.results.solution import Simulation, Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BOUND: Look = {"color": style.PALE, "linewidth": 3.2, "solid_capstyle": "butt", "alpha": 0.5}
# The share of a control's range by which an interior-point method may stop short of a bound.
NOISE = 1e-6
# A state that starts at 0 and stays below this was fed by that noise alone.
TRACE = 1e-8
HEADS = (3.0, 6.0)  # points across the least and the greatest marker at a stem's top
FLAT = 1e-6  # a curve that varies by less than this share of its size is constant


def is_control(model: Model, name: str) -> bool:
    return name in model.controls or name in model.grouping.pulsed


def is_decision(model: Model, name: str) -> bool:
    """Whether `name` is one number for the whole horizon, and so has no place in time."""
    return name in model.controls and model.controls[name].constant


def is_costate(model: Model, name: str) -> bool:
    own = is_control(model, name) or name in model.definitions or name in model.equations
    return not own and name.removeprefix(COSTATE) in model.equations


def can_draw(simulation: Simulation, name: str) -> bool:
    """False for a costate or a multiplier of a run that has none."""
    model = simulation.model
    tables = (model.equations, model.definitions, model.series)
    return (
        is_control(model, name) or any(name in each for each in tables) or name in duals(simulation)
    )


def control_look(model: Model, name: str) -> Look:
    """The colour and dashes that a control, or its family, has in every figure of the model."""
    families = model.grouping.together(model.controls)
    (own,) = model.grouping.together([model.grouping.pulsed.get(name, (name,))[0]])
    index = list(families).index(own)
    stem = (
        {"marker": style.MARKERS[index % len(style.MARKERS)]}
        if name in model.grouping.pulsed
        else {}
    )
    return style.line_style(index) | stem


def points(simulation: Simulation, name: str) -> tuple[Array, Array]:
    """The times and values to draw."""
    model = simulation.model
    if name in model.grouping.pulsed:
        return pulse_points(model, name, decided(simulation), simulation.horizon)
    times, values = curve(simulation, name)
    return times, without_trace(simulation, name, values)


def without_trace(simulation: Simulation, name: str, values: Array) -> Array:
    """`values`, or zeros if they are those of a state that only the solver's noise has fed."""
    unfed = simulation.model.initial.get(name) == 0 and np.abs(values).max() < TRACE
    return np.zeros_like(values) if unfed and isinstance(simulation, Solution) else values


def pulse_points(
    model: Model, name: str, values: Mapping[str, float], horizon: float
) -> tuple[Array, Array]:
    times = pulse_times(model, name, values, horizon)
    return np.array(list(times.values())), np.array([values[z] for z in times])


def draw(
    axes: Axes,
    model: Model,
    name: str,
    drawn: tuple[Array, Array],
    look: Mapping[str, Any],
    place: tuple[int, int] = (0, 1),
) -> Any:
    """Draw the times and values of `name`, and return their colour.

    Stems stand at their own times. `place` says that these are the i-th of n sets, whose heads
    shrink in turn so that equal ones nest.
    """
    if name not in model.grouping.pulsed:
        return axes.plot(*drawn, **look)[0].get_color()
    (times, values), (index, count) = drawn, place
    size = np.linspace(HEADS[0], min(HEADS[1], HEADS[0] + 1.3 * (count - 1)), count)[-1 - index]
    heads = {"marker": "o", "markerfacecolor": "white", "markeredgewidth": 0.8, **look}
    heads |= {"linestyle": "", "markersize": size, "markevery": None, "zorder": 3}
    colour = axes.plot(times, values, **heads)[0].get_color()
    axes.vlines(times, 0, values, colour, linewidth=0.7)
    assert model.horizon is not None
    axes.update_datalim([(0, 0), (model.horizon.min, 0)])
    axes.autoscale_view()
    return colour


def draw_bounds(axes: Axes, simulation: Simulation, name: str) -> None:
    """Draw those of a control's bounds that vary in time."""
    control = simulation.model.controls.get(name)
    for key in control.varying if control else ():
        times, _ = curve(simulation, name)
        values = bounds_at(simulation.model, name, times)[int(key == "max")]
        axes.plot(times, values, zorder=1, **BOUND)


def control_range(model: Model, names: Iterable[str], drawn: Array) -> tuple[float, float]:
    """The range from these controls' lowest bound to their highest, and over the `drawn` values.

    A side with no bound ends at what is drawn, or 1 from off if that is only the solver's noise.
    """
    rounds = model.grouping.pulsed
    controls = [model.controls[z] for name in names for z in rounds.get(name, (name,))]
    bounds = np.array([(each.min, each.off, each.max) for each in controls])
    levels = np.concatenate([bounds.ravel(), np.ravel(drawn)])
    low, high = levels[np.isfinite(levels)].min(), levels[np.isfinite(levels)].max()
    if high - low <= NOISE * (1 if np.isinf(bounds).any() else abs(high)):
        return low - np.isinf(bounds[:, 0]).any(), low + 1
    return low, high


def frame_control(axes: Axes, model: Model, names: Sequence[str]) -> None:
    """Make the y axis span the bounds of the controls that it shows."""
    sharing = (each for each in axes.get_shared_y_axes().get_siblings(axes) if each.has_data())
    drawn = np.array([each.dataLim.intervaly for each in sharing])
    axes.set_ylim(with_margin(*control_range(model, names, drawn)))


def frame_curves(axes: Axes) -> None:
    """Start the y axis at 0 if the curves come near it, and widen that of constant ones.

    Rounding errors would otherwise fill the panel.
    """
    low, high = axes.dataLim.intervaly
    if 0 < low < high / 3 < np.inf or low == high == 0:
        axes.set_ylim(with_margin(0, high or 1))
    elif 0 <= high - low < FLAT * abs(high):
        axes.set_ylim(low - 0.05 * abs(high), high + 0.05 * abs(high))


def with_margin(low: float, high: float) -> tuple[float, float]:
    """Limits at which a curve that runs along `low` or `high` is clear of the frame."""
    return low - 0.05 * (high - low), high + 0.05 * (high - low)


def bound_key(model: Model, names: Iterable[str]) -> dict[str, Look]:
    """A key for the legend, if `draw_bounds` draws anything for these names."""
    varying = any(model.controls[name].varying for name in names if name in model.controls)
    return {"bound": BOUND} if varying else {}
