"""The controls of every method of a check, over one another."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from ocp.analysis.checking.findings import LABELS
from ocp.analysis.checking.result import CheckData
from ocp.errors import OcpError
from ocp.model.model import Model
from ocp.numerics.arrays import Array
from ocp.numerics.piecewise import Piecewise, spread
from ocp.report.figures import marks, members, style
from ocp.report.figures.canvas import panels
from ocp.report.figures.trajectories import MOST_MEMBERS, columns_for
from ocp.report.figures.words import Labels, joined, wrapped
from ocp.report.labels import as_written, in_time

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


# Curves that agree hide each other, so the first is broad and pale, and the rest are dashed.
LOOKS: dict[str, dict[str, Any]] = {
    "collocation": {"color": style.PALE, "linewidth": 4.5, "solid_capstyle": "butt"},
    "sweep": {"color": style.STRATEGY_COLOURS[0], "linestyle": style.DASHES[1]},
    "pyomo": {"color": style.INK, "linestyle": style.DASHES[3]},
    "textbook": {"color": style.STRATEGY_COLOURS[2], "linewidth": 0.8},
    "schedule": {"color": style.STRATEGY_COLOURS[1], "linewidth": 1.5},
}
SHADE: dict[str, Any] = {"color": style.STRATEGY_COLOURS[1], "alpha": 0.12, "linewidth": 0}


def _drawn(controls: Piecewise) -> tuple[Array, Array]:
    local = np.linspace(-1, 1, 2 if controls.coefficients.shape[1] <= 2 else 25)
    times = spread(controls.breaks, local).ravel()
    return times, controls.on(controls.breaks, local).reshape(len(times), -1)


def curves(check: CheckData) -> dict[str, tuple[Array, Array]]:
    """The times and controls of each answer that has any."""
    drawn = {k: _drawn(s.trajectory.controls) for k, s in check.methods.items() if s.trajectory}
    if check.schedule:
        drawn["schedule"] = _drawn(check.schedule.schedule)
    elif check.textbook and check.textbook.status == "converged":
        drawn["textbook"] = check.textbook.times, check.textbook.values
    return drawn if check.controls else {}


def _drawable(check: CheckData) -> dict[str, tuple[Array, Array]]:
    if not (drawn := curves(check)):
        raise OcpError("This check has no controls to draw.")
    return drawn


def _names(check: CheckData) -> list[str]:
    """Constant controls are drawn only if there is nothing else."""
    return in_time(check.model, check.controls) or list(check.controls)


def _points(model: Model, name: str, times: Array, values: Array) -> tuple[Array, Array]:
    if name in model.controls:
        return times, values[:, list(model.controls).index(name)]
    first = dict(zip(model.controls, values[0].tolist(), strict=True))
    return marks.pulse_points(model, name, first, times[-1])


def _label(check: CheckData, method: str) -> str:
    unverified = method in check.methods and check.methods[method].status != "optimal"
    return LABELS.get(method, method) + " (not verified)" * unverified


def draw_overlay(axes: Axes, check: CheckData) -> None:
    """Every control in one panel: a colour for each, and dashes for each method."""
    answers, model, labels = _drawable(check), check.model, Labels(check.model)
    for place, (dashes, (method, answer)) in enumerate(
        zip(style.DASHES, answers.items(), strict=False)
    ):
        for index, name in enumerate(_names(check)):
            label = labels.before(name, f", {_label(check, method)}", 60, 1)
            look: dict[str, Any] = {"color": f"C{index}", "linestyle": dashes, "label": label}
            marks.draw(
                axes, model, name, _points(model, name, *answer), look, (place, len(answers))
            )
    axes.set_xlabel(style.time_axis(model, axes))
    axes.legend()


@style.styled()
def overlay(check: CheckData) -> Figure:
    """A panel for each control, or for a large family a heat map of each method's.

    Times at which a schedule violates the conditions are shaded.
    """
    model, labels, drawn = check.model, Labels(check.model), _drawable(check)
    families = model.grouping.together(as_written(model, check.controls))
    large = {family: names for family, names in families.items() if len(names) > MOST_MEMBERS}
    alone = [name for family, names in families.items() if family not in large for name in names]
    count = len(alone) + len(large) * len(drawn)
    columns = min(columns_for(count), 2 if large else 4)
    height = max(
        [2.8 if count == 1 else 2.0, *(members.height(len(n)) + 0.9 for n in large.values())]
    )
    figure, axes = panels(count, columns=columns, height=height, extra=0.8)
    keys: dict[str, Any] = {}
    for panel, name in zip(axes, alone, strict=False):
        keys |= _draw_control(panel, check, drawn, name)
        panel.set_title(wrapped(labels.description(name), 100 // columns - 4))
        panel.set_ylabel(labels.axis(name))
    for panel, (family, method) in zip(axes[len(alone) :], product(large, drawn), strict=True):
        times, values = drawn[method]
        even = (np.arange(members.TIMES) + 0.5) / members.TIMES * times[-1]
        levels = {
            u: np.interp(even, times, own) for u, own in zip(model.controls, values.T, strict=True)
        }
        members.draw_controls(panel, labels, large[family], levels, times[-1], labels.axis(family))
        words = wrapped(labels.description(family), 40, 1)
        panel.set_title(joined(_label(check, method), words, by="\n"))
    figure.suptitle(f"{wrapped(model.title, 70, 1)} (check: {check.verdict})")
    style.legend_below(figure, keys)
    return figure


def _draw_control(
    axes: Axes, check: CheckData, drawn: Mapping[str, tuple[Array, Array]], name: str
) -> dict[str, Any]:
    """Draw every method's values of one control, and return the legend's keys."""
    model = check.model
    keys: dict[str, Any] = {}
    for place, (method, answer) in enumerate(drawn.items()):
        points = _points(model, name, *answer)
        marks.draw(axes, model, name, points, LOOKS[method], (place, len(drawn)))
        keys[_label(check, method)] = LOOKS[method]
    audit = check.schedule.controls.get(name) if check.schedule else None
    for span in audit.spans if audit else ():
        keys["violates Pontryagin's conditions"] = axes.axvspan(span.start, span.end, **SHADE)
    axes.set_xlim(0, max(times[-1] for times, _ in drawn.values()))
    axes.locator_params(nbins=5)
    axes.set_xlabel(style.time_axis(model, axes))
    marks.frame_control(axes, model, [name])
    return keys
