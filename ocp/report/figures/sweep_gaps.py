"""How close the forward-backward sweeps come to collocation."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ocp.report.figures import style
from ocp.report.figures.canvas import panels
from ocp.report.figures.style import legend_below, styled, wrapped

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@styled()
def plot_sweep_gaps(gaps: Mapping[str, tuple[float | str, float | str]], tol: float) -> Figure:
    """For each strategy, the safeguarded and textbook sweeps' relative gaps, or their statuses."""
    figure, (axes,) = panels(height=0.17 * len(gaps), extra=1.05)
    floor = float(np.finfo(float).eps)
    numbers = [gap for pair in gaps.values() for gap in pair if not isinstance(gap, str)]
    looks: dict[str, dict[str, Any]] = {
        "safeguarded sweep": {"marker": "o", "color": style.COLOURS[0], "markersize": 4},
        "textbook sweep": {"marker": "s", "color": style.COLOURS[1], "markerfacecolor": "none"},
    }
    for side, look in enumerate(looks.values()):
        look["linestyle"] = ""
        values = [math.nan if isinstance(gap := p[side], str) else gap for p in gaps.values()]
        axes.plot(np.maximum(values, floor), range(len(gaps)), **look)
    for row, pair in enumerate(gaps.values()):
        sweeps = zip(("safeguarded", "textbook"), pair, strict=True)
        if note := ", ".join(f"{kind}: {gap}" for kind, gap in sweeps if isinstance(gap, str)):
            axes.text(1.01, row, note, size=7, va="center", transform=axes.get_yaxis_transform())
    looks["tolerance"] = {"color": style.GREY, "linestyle": "--", "linewidth": 0.8}
    axes.axvline(tol, **looks["tolerance"])
    style.log_axis(axes, "x")
    axes.set_xlim(max(min(tol, *numbers), floor) / 10, max(tol, *numbers) * 10)
    style.label_rows(axes, [wrapped(name, 24, 1) for name in gaps])
    axes.set_xlabel("Relative gap to collocation's objective")
    axes.grid(visible=True, axis="y")
    legend_below(figure, looks)
    return figure
