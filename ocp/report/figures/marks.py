"""One name in one panel: a line in time, or for a pulse's control a stem at each of its times."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ocp.errors import OcpError
from ocp.model.model import Model
from ocp.numerics.arrays import Array
from ocp.problem.sampling import bounds_at, sample
from ocp.problem.solution import Simulation
from ocp.report.figures import style
from ocp.report.summaries.timing import decided, pulse_times

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BOUND: dict[str, Any] = {"color": "#c4c4c4", "linewidth": 3.2, "solid_capstyle": "butt"}
STEM_GAP = 2.4  # points between stems at the same time
STEMS_WIDTH = 11.0  # points that the stems at one time may take up together
HEAD = 2.2  # points across the dot at a stem's top


def drawing_times(simulation: Simulation) -> Array:
    """An even grid, and both sides of each mesh point, so that jumps and fast changes show."""
    if simulation.trajectory is None:
        raise OcpError("This attempt ended before it had a trajectory.")
    breaks = np.union1d(simulation.trajectory.controls.breaks, simulation.trajectory.states.breaks)
    near = 1e-9 * simulation.horizon
    times = [np.linspace(0, simulation.horizon, 241), breaks - near, breaks + near]
    return np.unique(np.clip(np.concatenate(times), 0, simulation.horizon))


def is_control(model: Model, name: str) -> bool:
    return name in model.controls or name in model.grouping.pulsed


def points(simulation: Simulation, name: str) -> tuple[Array, Array]:
    """The times and values to draw."""
    if name in simulation.model.grouping.pulsed:
        return pulse_points(simulation.model, name, decided(simulation), simulation.horizon)
    times = drawing_times(simulation)
    return times, sample(simulation, name, times)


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
        times = drawing_times(simulation)
        values = bounds_at(simulation.model, name, times)[int(key == "max")]
        axes.plot(times, values, zorder=1, **BOUND)


def bound_key(model: Model, names: Iterable[str]) -> dict[str, dict[str, Any]]:
    """A key for the legend, if `draw_bounds` draws anything for these names."""
    varying = any(model.controls[name].varying for name in names if name in model.controls)
    return {"bound": BOUND} if varying else {}
