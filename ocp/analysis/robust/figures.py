"""The figures of a robust schedule."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ocp.analysis.robust.findings import performances
from ocp.analysis.robust.out_of_sample import NOMINAL, PERFECT, ROBUST
from ocp.analysis.robust.result import RobustData
from ocp.problem.answer import usable
from ocp.report.figures import style
from ocp.report.figures.canvas import panels
from ocp.report.figures.style import INK, styled, wrapped
from ocp.report.figures.trajectories import (
    MOST_PANELS,
    Panel,
    Run,
    by_family,
    plot_panels,
    plot_trajectories,
)
from ocp.results.solution import Simulation

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


MOST_BARS = 12  # constraints, the most often broken first


SCHEDULES = style.strategy_colours([ROBUST, NOMINAL])


def plot_schedules(result: RobustData, names: Sequence[str] = ()) -> Figure:
    """The robust schedule beside the nominal one: their controls, or else `names`."""
    shown: dict[str, Simulation] = {ROBUST: result}
    if usable(result.nominal):
        shown[NOMINAL] = result.nominal
    if result.runner_up:
        shown["robust, runner-up"] = result.runner_up
    title = "" if result.status == "optimal" else f"Not verified to the tolerance ({result.status})"
    return plot_trajectories(
        shown, names or result.controls or list(result.model.equations), title, SCHEDULES
    )


@styled()
def plot_draws(result: RobustData) -> Figure:
    """Each state under the robust schedule, with a line for each draw if each state has a panel."""
    model = result.model
    nominal = Run("the nominal values", result, {"color": INK, "linewidth": 1.2})
    if len(model.equations) > MOST_PANELS:
        families = by_family(model, model.equations)
        return plot_panels([Panel(names, [nominal]) for names in families])
    look = {"color": SCHEDULES[ROBUST], "linewidth": 0.5, "alpha": 0.45}
    runs = [*(Run("a draw", each, look) for each in result.draws), nominal]
    return plot_panels([Panel((name,), runs) for name in model.equations])


@styled()
def plot_test(result: RobustData) -> Figure:
    """Each schedule's regret over the fresh draws, beside how often it breaks each constraint."""
    test, sign = result.out_of_sample, -1 if result.model.maximize else 1
    assert test is not None
    shown = {name: each for name, each in performances(test).items() if name != PERFECT}
    limits = list(dict.fromkeys(name for each in shown.values() for name in each.broken))
    figure, axes = panels(2 if limits else 1, height=2.6)
    looks = style.strategy_looks(shown, SCHEDULES)
    tested = [each.results for each in test.trials if each.results]
    for name, look in looks.items():
        regrets = np.array([sign * (r[name].objective - r[PERFECT].objective) for r in tested])
        if len(regrets := regrets[np.isfinite(regrets)]):
            axes[0].ecdf(regrets, **look)
    axes[0].set_xlabel("Objective lost against perfect knowledge")
    axes[0].set_ylabel("Share of draws that lose no more")
    axes[0].locator_params(axis="x", nbins=5)
    axes[0].grid(visible=True)
    if limits:
        limits.sort(key=lambda name: -test.robust.broken.get(name, 0.0))
        shares = {
            n: [each.broken.get(c, 0.0) for c in limits[:MOST_BARS]] for n, each in shown.items()
        }
        _draw_breaks(axes[1], limits[:MOST_BARS], shares)
    style.legend_below(figure, looks)
    return figure


def _draw_breaks(axes: Axes, limits: Sequence[str], shares: dict[str, list[float]]) -> None:
    for k, (name, each) in enumerate(shares.items()):
        rows = np.arange(len(limits)) + 0.36 * (k - (len(shares) - 1) / 2)
        bars = axes.barh(rows, 100 * np.array(each), 0.33, color=SCHEDULES[name])
        axes.bar_label(bars, [f"{100 * share:.3g} ({name})" for share in each], padding=2, size=7.5)
    axes.set_yticks(range(len(limits)), [wrapped(name, 18) for name in limits])
    axes.set_ylim(max(len(limits), 3) - 0.5, -0.5)
    axes.set(xlim=(0, 135), xticks=range(0, 101, 25))
    axes.set_xlabel("Draws in which it is broken (%)")
