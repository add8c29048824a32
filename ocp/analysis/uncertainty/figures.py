"""The figures of an uncertainty analysis."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ocp.analysis.ranking.result import Basis
from ocp.analysis.ranking.verdicts import effect_name, per_effect
from ocp.analysis.uncertainty.findings import (
    SIGNIFICANT,
    STANDARD_ERRORS,
    by_worth,
    featured,
    spread_name,
)
from ocp.analysis.uncertainty.result import Spread, UncertaintyData, effect
from ocp.analysis.uncertainty.sample import SHARES
from ocp.analysis.uncertainty.statistics import Correlation
from ocp.model.model import Model
from ocp.problem.answer import usable
from ocp.report.figures import marks, members, style
from ocp.report.figures.canvas import panels
from ocp.report.figures.marks import frame_control, points
from ocp.report.figures.style import (
    GREY,
    INK,
    MARKERS,
    Looks,
    label_rows,
    legend_below,
    styled,
    wrapped,
)
from ocp.report.figures.trajectories import MOST_MEMBERS, MOST_PANELS, columns_for
from ocp.report.figures.words import R0, Labels, joined
from ocp.report.labels import as_written, with_unit
from ocp.report.text import number

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_ROWS = 32  # in a figure with a row for each parameter
# Bars that span more than this factor go on a logarithmic axis.
WIDE = 100
ROW_INCHES = 0.24


def _contenders(result: UncertaintyData) -> list[str]:
    """The strategies most often the best, one for each colour, in the study's order."""
    curves = result.acceptability
    peaks = {n: max(each.probability[n] for each in curves) for n in curves[0].probability}
    frontier = result.expected.frontier if result.expected else ()
    first = sorted(filter(peaks.get, peaks), key=lambda name: (name not in frontier, -peaks[name]))
    return [name for name in peaks if name in first[: len(style.STRATEGY_COLOURS)]]


def _keys(result: UncertaintyData, looks: Looks) -> Looks:
    """The legend's keys for these strategies."""
    labels = Labels(result.model)
    return {labels.strategy(name, 26): look for name, look in looks.items()}


@styled()
def plot_choice(result: UncertaintyData) -> Figure:
    """The acceptability curves over the expected value of perfect information."""
    from matplotlib.ticker import PercentFormatter

    assert result.basis is not None
    curves = [each for each in result.acceptability if each.threshold > 0]
    thresholds = [each.threshold for each in curves]
    figure, (top, bottom) = panels(
        2, columns=1, height=2.0, extra=0.9, sharex=True, height_ratios=(5, 3)
    )
    looks = style.strategy_looks(_contenders(result))
    keys = _keys(result, looks)
    for name, look in looks.items():
        top.plot(thresholds, [each.probability[name] for each in curves], **look)
    rest = [1 - sum(each.probability[name] for name in looks) for each in curves]
    if max(rest) > 0.5 / result.compared:
        keys["all others"] = {"color": GREY, "linewidth": 0.7}
        top.plot(thresholds, rest, **keys["all others"])
    if result.expected:
        look = {"color": GREY, "linewidth": 7, "alpha": 0.2, "solid_capstyle": "butt"}
        for name in result.expected.frontier:
            shares = [p.probability[name] if p.best == name else math.nan for p in curves]
            top.plot(thresholds, shares, zorder=1, **look)
        keys["best on average (CEAF)"] = look
        bottom.plot(thresholds, [each.evpi for each in curves], color=INK)
    else:
        message = "Not defined: no strategy is feasible in every sample"
        bottom.text(0.5, 0.5, message, ha="center", transform=bottom.transAxes)
    if result.basis.wtp:
        keys["willingness to pay"] = {"color": INK, "linewidth": 0.7, "linestyle": ":"}
        for axes in (top, bottom):
            axes.axvline(result.basis.wtp, **keys["willingness to pay"])
    top.set(ylim=(-0.03, 1.03), ylabel="Samples in which it is best (CEAC)")
    top.yaxis.set_major_formatter(PercentFormatter(1.0))
    bottom.set_ylabel(wrapped(with_unit("EVPI", result.model, result.basis.cost), 24))
    bottom.set_xlabel(_threshold_label(result.model, result.basis))
    bottom.set(xlim=(thresholds[0], thresholds[-1]), ylim=(0, None))
    style.log_axis(bottom, "x")
    legend_below(figure, keys)
    return figure


def draw_main(axes: Axes, result: UncertaintyData) -> None:
    """The acceptability curves in one panel, or each objective's interval if nothing is ranked."""
    curves = [each for each in result.acceptability if each.threshold > 0]
    labels = Labels(result.model)
    if result.basis is None or not curves:
        spreads = [each.objective for each in result.strategies]
        low, median, high = np.array([(each.low, each.median, each.high) for each in spreads]).T
        axes.errorbar(median, range(len(spreads)), xerr=[median - low, high - median], fmt="o")
        label_rows(axes, [labels.strategy(each.name, 22) for each in result.strategies])
        axes.set_xlabel(f"Objective: median and {spread_name(result.samples)}")
        return
    thresholds = [each.threshold for each in curves]
    for name in _contenders(result):
        axes.plot(
            thresholds, [p.probability[name] for p in curves], label=labels.strategy(name, 26)
        )
    axes.set(
        xlabel=_threshold_label(result.model, result.basis), ylabel="Share of samples won (CEAC)"
    )
    style.log_axis(axes, "x")
    axes.legend()


def _threshold_label(model: Model, basis: Basis) -> str:
    return wrapped(f"Willingness to pay {per_effect(model, basis)}", 90, 1)


@styled()
def plot_plane(result: UncertaintyData) -> Figure:
    """The cost and effect of the leading strategies in each sample."""
    basis, model = result.basis, result.model
    assert basis is not None
    figure, (axes,) = panels(height=3.6)
    names, looks = _contenders(result), Looks()
    colours = style.strategy_colours(names)
    look: dict[str, Any]
    for index, name in enumerate(names):
        look = {"color": colours[name], "marker": MARKERS[index], "linestyle": "", "markersize": 3}
        costs = [s.results[name].outcomes.get(basis.cost, math.nan) for s in result.draws]
        effects = [effect(sample, name, basis) for sample in result.draws]
        axes.plot(effects, costs, alpha=0.5, markeredgewidth=0, **look)
        looks[name] = look
    keys = _keys(result, looks)
    if result.expected and all(sample.uncontrolled for sample in result.draws if not sample.failed):
        means = [result.expected[name] for name in result.expected.frontier]
        look = {"color": INK, "marker": "o", "markerfacecolor": "white", "linewidth": 0.9}
        axes.plot([p.effect for p in means], [p.cost for p in means], markersize=4, **look)
        keys["frontier of the means"] = look
    axes.set_xlabel(wrapped(with_unit(effect_name(model, basis), model, basis.outcome), 80, 1))
    axes.set_ylabel(wrapped(with_unit(basis.cost, model, basis.cost), 50, 1))
    axes.grid(visible=True)
    legend_below(figure, keys)
    return figure


@styled()
def plot_intervals(result: UncertaintyData) -> Figure:
    """A row for each strategy: its objective, and its cost and effect if there are such."""
    basis, model = result.basis, result.model
    shown = [each for each in result.strategies if each.solved]
    nominal = [result.nominal[each.name] for each in shown]
    columns = {
        "objective": [(s.objective, n.objective) for s, n in zip(shown, nominal, strict=True)]
    }
    if basis:
        columns[with_unit(basis.cost, model, basis.cost) + " "] = [
            (s.outcomes[basis.cost], n.solution.outcomes.get(basis.cost, math.nan))
            for s, n in zip(shown, nominal, strict=True)
        ]
        columns[with_unit(effect_name(model, basis), model, basis.outcome)] = [
            (s.averted, math.nan if n.averted is None else n.averted)
            for s, n in zip(shown, nominal, strict=True)
        ]
    figure, axes = panels(len(columns), height=0.2 * len(shown), extra=0.8, sharey=True)
    rows = np.arange(len(shown))
    verified = np.array([usable(each.solution) for each in nominal])
    for panel, (label, pairs) in zip(axes, columns.items(), strict=True):
        low, median, high, own = np.array([(s.low, s.median, s.high, n) for s, n in pairs]).T
        panel.hlines(rows, low, high, color=GREY, linewidth=1.6)
        panel.plot(median, rows, "o", color=GREY, markersize=4)
        panel.plot(own[verified], rows[verified], "x", color=INK, markersize=4.5)
        wide = bool(0 < WIDE * low.min() < high.max())
        panel.set_xlabel(wrapped(label.strip() + ", log scale" * wide, 36))
        panel.locator_params(axis="x", nbins=3)
        panel.grid(visible=True, axis="y")
        if wide:
            style.log_axis(panel, "x")
    labels = Labels(model)
    label_rows(axes[0], [labels.strategy(each.name, 22) for each in shown])
    return figure


@styled()
def plot_failures(result: UncertaintyData) -> Figure:
    """Each uncertain value in each sample, with the failed samples marked."""
    names = list(result.model.uncertainty)[:MOST_PANELS]
    figure, axes = panels(len(names), columns=4, height=1.6, extra=0.4, sharey=True)
    failed = np.array([sample.failed for sample in result.draws])
    numbers = np.arange(1, len(failed) + 1)
    solved_look: dict[str, Any] = {"color": GREY, "marker": ".", "markersize": 3, "linestyle": ""}
    failed_look: dict[str, Any] = {
        "color": INK,
        "marker": "x",
        "markersize": 4,
        "linestyle": "",
    }
    labels = Labels(result.model)
    for panel, name in zip(axes, names, strict=True):
        values = np.array([sample.values[name] for sample in result.draws])
        panel.plot(values[~failed], numbers[~failed], **solved_look)
        panel.plot(values[failed], numbers[failed], **failed_look)
        panel.set_xlabel(labels.axis(name, 24))
        panel.locator_params(axis="x", nbins=3)
    axes[0].locator_params(axis="y", integer=True, nbins=4)
    figure.supylabel("Sample")
    legend_below(figure, {"solved": solved_look, "failed": failed_look})
    return figure


@styled()
def plot_bands(result: UncertaintyData) -> Figure:
    """A panel for each control of the featured strategies, or a heat map for a large family."""
    model, labels = result.model, Labels(result.model)
    cells: list[tuple[Spread, str, tuple[str, ...]]] = []
    for each in featured(result):
        for family, names in model.grouping.together(as_written(model, each.bands)).items():
            many = len(names) > MOST_MEMBERS
            cells += [(each, family, names)] if many else [(each, u, (u,)) for u in names]
    rows = max(members.height(len(names)) for _, _, names in cells) + 0.9
    columns = min(columns_for(len(cells)), 3 if any(names[1:] for _, _, names in cells) else 4)
    height = max(rows, 1.8 if len(cells) > 2 else 2.4)
    figure, axes = panels(len(cells), columns=columns, height=height, extra=0.1)
    ends = {r.horizon for s in result.draws for r in s.results.values() if usable(r)}
    fixed, width = len(ends) == 1, 90 // columns
    end = ends.pop() if fixed else 1.0
    for panel, (each, control, names) in zip(axes, cells, strict=True):
        colour = marks.control_look(model, names[0])["color"]
        timed = names[0] not in model.grouping.pulsed and not marks.is_decision(model, names[0])
        if len(names) > 1:
            medians = {name: np.array(band.median) for name, band in each.bands.items()}
            label = labels.before(control, ", median", 24)
            members.draw_controls(panel, labels, names, medians, end, label)
        else:
            if timed:
                _draw_band(panel, result, each, control, colour, end)
            else:
                _draw_values(panel, result, each, control, colour)
            frame_control(panel, model, [control])
            panel.set_ylabel(labels.axis(control, 20))
            panel.locator_params(axis="y", nbins=3)
        if timed:
            panel.set_xlabel(style.time_axis(model, panel) if fixed else "Share of the horizon")
        words = wrapped(labels.description(control), width, 1)
        panel.set_title(joined(labels.strategy(each.name, width), words, by="\n"))
    return figure


def _draw_band(
    panel: Axes, result: UncertaintyData, spread: Spread, control: str, colour: str, end: float
) -> None:
    band, nominal = spread.bands[control], result.nominal.solutions[spread.name]
    panel.update_datalim([(0, result.model.controls[control].off)])  # or noise would fill the axis
    panel.fill_between(SHARES * end, band.low, band.high, color=colour, alpha=0.25, lw=0)
    panel.plot(SHARES * end, band.median, color=colour)
    if usable(nominal):
        times, values = points(nominal, control)
        panel.plot(times * end / nominal.horizon, values, "--", color=INK, linewidth=0.8)
    panel.set_xlim(0, end)
    panel.locator_params(axis="x", nbins=3)


def _draw_values(
    panel: Axes, result: UncertaintyData, spread: Spread, control: str, colour: str
) -> None:
    """An interval for a decision, or for each round of a pulse."""
    model, nominal = result.model, result.nominal.solutions[spread.name]
    members = model.grouping.pulsed.get(control, (control,))
    names = [name for name in members if name in spread.bands]
    places = np.array([members.index(name) + 1 for name in names])
    bands = [spread.bands[name] for name in names]
    low, median, high = np.array([(b.low[0], b.median[0], b.high[0]) for b in bands]).T
    panel.update_datalim([(1, model.controls[names[0]].off)])
    panel.bar(places, high - low, 0.5, low, color=colour, alpha=0.25)
    panel.use_sticky_edges = False
    panel.hlines(median, places - 0.25, places + 0.25, color=colour)
    if usable(nominal):
        levels = [nominal.control(name)(0.0) for name in names]
        panel.hlines(levels, places - 0.4, places + 0.4, INK, "--", linewidth=0.8)
    panel.set_xlim(0.3, len(members) + 0.7)
    if control in model.grouping.pulsed:
        panel.set_xticks(range(1, len(members) + 1, -(-len(members) // 8)))
        panel.set_xlabel("Round", size=8.5)
    else:
        panel.set(xticks=[], xlabel="Decision")


def strongest_first(quantities: Collection[Mapping[str, Correlation]]) -> list[str]:
    def strength(name: str) -> float:
        return float(np.nan_to_num([abs(by[name].coefficient) for by in quantities]).max())

    return sorted(next(iter(quantities)), key=strength, reverse=True)[:MOST_ROWS]


def name_rows(axes: Axes, model: Model, names: Sequence[str]) -> None:
    label_rows(axes, list(map(Labels(model).symbol, names)))


def draw_correlations(axes: Axes, correlations: Sequence[Correlation]) -> None:
    faces = [GREY if each.p_value < SIGNIFICANT else "white" for each in correlations]
    values = np.nan_to_num([each.coefficient for each in correlations])
    axes.barh(range(len(correlations)), values, height=0.6, color=faces, edgecolor=INK, lw=0.8)
    axes.axvline(0, color=INK, linewidth=0.6)
    axes.set(xlim=(-1.05, 1.05), xticks=(-1, -0.5, 0, 0.5, 1))


@styled()
def plot_prcc(result: UncertaintyData) -> Figure:
    """The partial rank correlations of the leading strategy, the strongest first."""
    first = featured(result)[0]
    names = strongest_first(first.main_prcc.values())
    figure, axes = panels(
        len(first.main_prcc), height=ROW_INCHES * len(names), extra=1.0, sharey=True
    )
    name = Labels(result.model).strategy(first.name, 18)
    for panel, (quantity, by_name) in zip(axes, first.main_prcc.items(), strict=True):
        draw_correlations(panel, [by_name[each] for each in names])
        panel.set_title(f"{wrapped(quantity.capitalize(), 18, 1)} of {name}")
    name_rows(axes[0], result.model, names)
    figure.supxlabel("Partial rank correlation")
    return figure


@styled()
def plot_evppi(result: UncertaintyData) -> Figure:
    """A bar for each name, beside the EVPI."""
    point, basis, worth = result._informed, result.basis, by_worth(result)
    assert point is not None and basis is not None
    names = list(worth)[:MOST_ROWS]
    values, errors = np.array([(worth[n].value, STANDARD_ERRORS * worth[n].se) for n in names]).T
    figure, (axes,) = panels(height=ROW_INCHES * len(names), extra=1.1)
    axes.barh(range(len(names)), values, height=0.6, color=style.PALE)
    whiskers = [np.minimum(errors, values), errors]
    axes.errorbar(values, range(len(names)), xerr=whiskers, fmt="none", color=INK, linewidth=0.8)
    look = {"color": GREY, "linestyle": "--", "linewidth": 0.9}
    axes.axvline(point.evpi, **look)  # type: ignore[arg-type]
    axes.set_xlim(0, None)
    axes.set_xlabel(wrapped(with_unit("EVPPI", result.model, basis.cost), 80, 1))
    name_rows(axes, result.model, names)
    legend_below(figure, {f"knowing every value: EVPI = {number(point.evpi)}": look})
    return figure


@styled()
def plot_r0(result: UncertaintyData) -> Figure:
    """A histogram of R0, and its partial rank correlations."""
    r0 = result.r0
    assert r0 is not None
    names = strongest_first([r0.prcc])
    figure, (left, right) = panels(2, height=max(ROW_INCHES * len(names), 1.8), extra=0.9)
    numbers = [each.r0 for each in result.draws if each.r0 is not None]
    # Rounding errors alone must not be spread over the panel.
    ends = 0.99 * min(numbers, default=0.0), 1.01 * max(numbers, default=0.0)
    left.hist(numbers, "sturges", range=ends, color=GREY, edgecolor="white", linewidth=0.5)
    left.axvspan(r0.low, r0.high, color=GREY, alpha=0.15, linewidth=0, zorder=0)
    keys = {spread_name(r0.count): {"color": GREY, "alpha": 0.15, "linewidth": 6}}
    for label, value, dashes in (("nominal", r0.nominal, "--"), (joined(R0, " = 1"), 1.0, ":")):
        if ends[0] <= value <= ends[1]:
            keys[label] = {"color": INK, "linestyle": dashes, "linewidth": 0.9}
            left.axvline(value, color=INK, linestyle=dashes, linewidth=0.9)
    left.set(xlabel=R0, ylabel="Samples")
    left.locator_params(axis="y", integer=True)
    draw_correlations(right, [r0.prcc[name] for name in names])
    name_rows(right, result.model, names)
    right.set_xlabel(f"Partial rank correlation with {R0}")
    legend_below(figure, keys)
    return figure
