"""The figures of a budget curve. Only a verified budget is drawn as solved."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ocp.analysis.budget.result import BudgetData
from ocp.analysis.ranking.result import NO_CONTROL
from ocp.analysis.ranking.verdicts import per_effect
from ocp.numerics.arrays import Array
from ocp.report.figures import style
from ocp.report.figures.canvas import panels
from ocp.report.figures.style import GREY, INK, styled, wrapped
from ocp.report.figures.trajectories import Panel, Run, by_family, plot_panels
from ocp.report.figures.words import Labels, joined
from ocp.report.labels import marked, unit, with_unit
from ocp.report.text import number

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


# Budgets whose controls are drawn: if each control has a panel, and if a family shares one.
MOST_BUDGETS, MOST_FOR_FAMILIES = 5, 3
CROWDED = 0.05  # marks nearer than this share of the panel share a label
WIDE = 30  # values that span more than this factor go on a logarithmic axis


def _budget_axis(axes: Axes, curve: BudgetData) -> None:
    """Label the axis, and mark on it the budgets that have no verified solution."""
    kinds: dict[str, list[float]] = {"infeasible": [], "not verified": []}
    for each in curve.budgets:
        if each.status != "optimal":
            kinds["infeasible" if each.status == "infeasible" else "not verified"].append(
                each.budget
            )
    for (kind, limits), marker in zip(kinds.items(), "x^", strict=True):
        if limits:
            axes.plot(
                limits,
                np.zeros(len(limits)),
                marker,
                color=INK,
                markerfacecolor="white",
                markersize=5,
                label=f"budget {kind}",
                transform=axes.get_xaxis_transform(),
                clip_on=False,
                zorder=5,
            )
            axes.update_datalim([(limit, 1.0) for limit in limits], updatey=False)
    axes.set_xlabel(wrapped(with_unit("Budget", curve.model, curve.basis.cost), 50, 1))
    axes.locator_params(axis="x", nbins=6)
    axes.grid(visible=True)


@styled()
def plot_curve(curve: BudgetData) -> Figure:
    """The curve with the strategies' points, beside a bar for what each strategy forgoes."""
    basis, study = curve.basis, curve.study
    shown = curve.strategies
    figure, axes = panels(
        2 if shown else 1,
        height=max(3.2, 0.17 * len(shown)),
        width_ratios=(2.3, 1) if shown else None,
    )
    plane = axes[0]
    spots = draw_curve(plane, curve)
    style.legend_below(figure, style.keys_of(plane))
    if shown:
        _number_points(plane, spots.tolist())
        bars = axes[1]
        bars.barh(range(len(shown)), np.nan_to_num([s.forgone for s in shown]), color=GREY)
        for row, each in enumerate(shown):
            note = number(each.forgone, 3) if each.status == "optimal" else "not verified"
            end = (max(each.forgone, 0) if each.status == "optimal" else 0, row)
            bars.annotate(note, end, (2, 0), textcoords="offset points", size=7.5, va="center")
        labels = Labels(curve.model)
        names = [
            joined(
                labels.strategy(marked(each.name, study.solutions[each.name]), 32), f"  [{row + 1}]"
            )
            for row, each in enumerate(shown)
        ]
        style.label_rows(bars, names, least=6)
        bars.margins(x=0.3)
        bars.locator_params(axis="x", nbins=2)
        bars.set_xlabel(wrapped(with_unit("Forgone", curve.model, basis.outcome), 22))
    return figure


def draw_curve(plane: Axes, curve: BudgetData) -> Array:
    """The curve and the strategies' points. Returns the cost and burden of each point."""
    basis, study = curve.basis, curve.study
    limits, burdens = np.array([(each.budget, each.burden) for each in curve.budgets]).T
    best = f"{'most' if basis.gain else 'least'} for the budget"
    plane.plot(limits, burdens, "o-", color=INK, markersize=3, linewidth=1.1, label=best)
    spots = np.array([(each.cost, each.burden) for each in curve.strategies]).reshape(-1, 2)
    if curve.strategies:
        bests = [each.best for each in curve.strategies]
        plane.vlines(spots[:, 0], spots[:, 1], bests, color=GREY, linewidth=0.5)
        plane.plot(
            *spots.T, "D", color=INK, markerfacecolor="white", markersize=3.5, label="strategy"
        )
    if (idle := study.solutions[NO_CONTROL]).status == "optimal":
        place = idle.outcomes[basis.cost], idle.outcomes[basis.outcome]
        plane.plot(*place, "s", color=GREY, markersize=4.5, label="no control")
    _budget_axis(plane, curve)
    plane.set_ylabel(wrapped(with_unit(basis.outcome, curve.model, basis.outcome), 50, 1))
    return spots


def _number_points(axes: Axes, spots: Sequence[Sequence[float]]) -> None:
    """Number the points from 1. Those that crowd together are listed in one label."""
    axes.margins(x=0.06, y=0.1)
    size = np.array([np.ptp(axes.get_xlim()), np.ptp(axes.get_ylim())])
    groups: list[list[int]] = []
    for index, spot in enumerate(np.array(spots)):
        near = (g for g in groups if np.hypot(*((spot - spots[g[-1]]) / size)) < CROWDED)
        if (group := next(near, None)) is None:
            groups.append([index])
        else:
            group.append(index)
    for group in groups:
        runs = np.split(np.array(group) + 1, np.flatnonzero(np.diff(group) > 1) + 1)
        label = ", ".join(f"{run[0]}–{run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs)
        members = np.array([spots[index] for index in group])
        place = (members[:, 0].mean(), members[:, 1].max())
        axes.annotate(label, place, (0, 4), textcoords="offset points", ha="center", size=8)


@styled()
def plot_prices(curve: BudgetData) -> Figure:
    """The marginal cost of effect against the budget."""
    figure, (axes,) = panels(height=2.4)
    limits, prices = np.array([(each.budget, each.icer) for each in curve.budgets]).T
    axes.plot(limits, prices, "o-", color=INK, markersize=3, label="marginal cost")
    known = prices[np.isfinite(prices)]
    if wide := bool(len(known) and known.max() > WIDE * known.min()):
        style.log_axis(axes, "y")
    if slack := [b.budget for b in curve.budgets if b.status == "optimal" and not b.binding]:
        label = "more would buy nothing"
        axes.axvspan(min(slack), max(slack), facecolor="#eeeeee", edgecolor=GREY, label=label)
    _budget_axis(axes, curve)
    axes.set_ylabel(
        wrapped(f"Cost {per_effect(curve.model, curve.basis)}" + ", log scale" * wide, 36)
    )
    style.legend_below(figure, style.keys_of(axes))
    return figure


@styled()
def plot_controls(curve: BudgetData) -> Figure:
    """A panel for each control or family, under a few verified budgets that are spent in full."""
    from matplotlib import colormaps

    model = curve.model
    solved = [each for each in curve.budgets if each.status == "optimal"]
    solved = [each for each in solved if each.binding] or solved[:1]
    families = by_family(model, model.controls)
    largest = max(map(len, families))
    count = min(len(solved), MOST_BUDGETS if largest == 1 else MOST_FOR_FAMILIES)
    runs = []
    for index, place in enumerate(np.linspace(0, len(solved) - 1, count).round().astype(int)):
        # Viridis keeps its order in grey. Its yellow end is too faint for a thin line.
        look = style.line_style(index) | {"color": colormaps["viridis"](0.8 * index / count)}
        label = f"budget {number(solved[place].budget)} {unit(model, curve.basis.cost)}"
        runs.append(Run(wrapped(label, 40, 1), solved[place].solution, look))
    # The colour and the title of a lone run's panels are its controls', so the figure names it.
    return plot_panels(
        [Panel(names, runs) for names in families], runs[0].label if count == 1 else ""
    )
