"""One name in one panel: a line in time, or for a pulse's control a stem at each of its times."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ocp.model.model import Model
from ocp.numerics.arrays import Array
from ocp.report.figures import style
from ocp.report.timing import decided, pulse_times
from ocp.results.sampling import bounds_at, curve
from ocp.results.solution import Simulation, Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BOUND: dict[str, Any] = {"color": "#c4c4c4", "linewidth": 3.2, "solid_capstyle": "butt"}
STEM_GAP = 2.4  # points between stems at the same time
STEMS_WIDTH = 11.0  # points that the stems at one time may take up together
# The share of a control's range by which an interior-point method may stop short of a bound.
NOISE = 1e-6
# A state that starts at 0 and stays below this was fed by that noise alone.
TRACE = 1e-8
HEAD = 2.2  # points across the dot at a stem's top


def is_control(model: Model, name: str) -> bool:
    return name in model.controls or name in model.grouping.pulsed


def points(simulation: Simulation, name: str) -> tuple[Array, Array]:
    """The times and values to draw."""
    if name in simulation.model.grouping.pulsed:
        return pulse_points(simulation.model, name, decided(simulation), simulation.horizon)
    times, values = curve(simulation, name)
    unfed = simulation.model.initial.get(name) == 0 and np.abs(values).max() < TRACE
    return times, np.zeros_like(values) if unfed and isinstance(simulation, Solution) else values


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

    Stems stand side by side at one time, and `place` says that these are the i-th of n.
    """
    from matplotlib.transforms import ScaledTranslation

    if name not in model.grouping.pulsed:
        return axes.plot(*drawn, **look)[0].get_color()
    (times, values), (index, count) = drawn, place
    offset = (index - (count - 1) / 2) * min(STEM_GAP, STEMS_WIDTH / count)
    shift = axes.transData + ScaledTranslation(offset / 72, 0, axes.figure.dpi_scale_trans)
    (key,) = axes.plot([], [], **{**look, "marker": "o", "markersize": HEAD})
    dashes = look.get("linestyle", "-")
    stems = np.column_stack([0 * values, values, np.nan * values]).ravel()
    shared = {"color": key.get_color(), "transform": shift, "clip_on": False, "in_layout": False}
    axes.add_artist(style.line(times.repeat(3), stems, linewidth=1.0, linestyle=dashes, **shared))
    axes.add_artist(style.line(times, values, linestyle="", marker="o", markersize=HEAD, **shared))
    assert model.horizon is not None
    axes.update_datalim([(0, 0), (model.horizon.min, 0), *zip(times, values, strict=True)])
    axes.autoscale_view()
    return key.get_color()


def draw_bounds(axes: Axes, simulation: Simulation, name: str) -> None:
    """Draw those of a control's bounds that vary in time."""
    control = simulation.model.controls.get(name)
    for key in control.varying if control else ():
        times, _ = curve(simulation, name)
        values = bounds_at(simulation.model, name, times)[int(key == "max")]
        axes.plot(times, values, zorder=1, **BOUND)


def is_noise(model: Model, name: str, values: Array) -> bool:
    """Whether these values of a control differ from its being off by the solver's noise alone."""
    off, low, high = _levels(model, name)
    return bool(np.all(np.abs(values - off) <= NOISE * (high - low)))


def frame_control(axes: Axes, model: Model, names: Sequence[str]) -> None:
    """Widen the y axis of controls that are off or constant, whose noise would fill the panel."""
    low, high = axes.get_ylim()
    sharing = (each for each in axes.get_shared_y_axes().get_siblings(axes) if each.has_data())
    drawn = np.array([each.dataLim.intervaly for each in sharing])
    if all(is_noise(model, name, drawn) for name in names):
        _, lows, highs = zip(*(_levels(model, name) for name in names), strict=True)
        margin = 0.05 * (max(highs) - min(lows))
        axes.set_ylim(min(lows) - margin, max(highs) + margin)
    elif high - low < (least := 0.01 * max(abs(low), abs(high))):
        axes.set_ylim(low - least, high + least)


def _levels(model: Model, name: str) -> tuple[float, float, float]:
    """A control's value when off, and its range, which ends 1 from there if it has no bound."""
    control = model.controls[model.grouping.pulsed.get(name, (name,))[0]]
    low = control.min if np.isfinite(control.min) else control.off - 1
    high = control.max if np.isfinite(control.max) else control.off + 1
    return control.off, low, high if high > low else low + 1


def bound_key(model: Model, names: Iterable[str]) -> dict[str, dict[str, Any]]:
    """A key for the legend, if `draw_bounds` draws anything for these names."""
    varying = any(model.controls[name].varying for name in names if name in model.controls)
    return {"bound": BOUND} if varying else {}
