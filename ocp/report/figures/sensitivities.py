"""The chart of sensitivity indices."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

from ocp.model.model import Model
from ocp.report.figures.canvas import panels
from ocp.report.figures.style import COLOURS, INK, label_rows, styled, wrapped
from ocp.report.summaries.labels import described
from ocp.report.summaries.reproduction import moving
from ocp.report.text import number

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_BARS = 30  # fills a page; the table holds the rest
BAR_INCHES = (0.2, 0.3)  # for labels of one line, and of two


def _label(model: Model, parameter: str) -> str:
    words, name = wrapped(described(model, parameter), 40), wrapped(parameter, 24, 1)
    return f"{words} ({name})" if words else name


@styled()
def plot_indices(model: Model, indices: Mapping[str, float], subject: str) -> Figure:
    """A bar for each parameter that moves `subject`, the largest at the top."""
    bars = min(max(len(moving(indices)), 3), MOST_BARS)
    tall = any("\n" in _label(model, name) for name in moving(indices)[:MOST_BARS])
    figure, (axes,) = panels(height=BAR_INCHES[tall] * bars, extra=0.9)
    draw_indices(axes, model, indices, subject)
    return figure


def draw_indices(axes: Axes, model: Model, indices: Mapping[str, float], subject: str) -> None:
    names = moving(indices)
    shown = names[:MOST_BARS]
    values = [indices[name] for name in shown]
    colours = [COLOURS[1] if value > 0 else COLOURS[0] for value in values]
    bars = axes.barh(range(len(shown)), values, height=0.7, color=colours)
    axes.bar_label(
        bars, ["+" * (v > 0) + number(v, 3).replace("-", "−") for v in values], padding=3, size=7
    )
    label_rows(axes, [_label(model, name) for name in shown])
    limit = 1.35 * max(map(abs, values), default=1.0)  # room for the longest bar's label
    axes.set_xlim(-limit, limit)
    axes.axvline(0, color=INK, linewidth=0.6)
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)
    axes.grid(axis="x")
    axes.set_axisbelow(True)
    axes.set_xlabel("Change (%) for a 1% rise in the parameter")
    part = f": the largest {len(shown)} of {len(names)}" if len(shown) < len(names) else ""
    axes.set_title(f"Sensitivity of {subject}{part}")
