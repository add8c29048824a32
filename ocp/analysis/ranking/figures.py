"""A study's figures: which it gets, what each caption says, and the plots that only it has."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from functools import partial
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from ocp.analysis.icer.figures import plot_plane
from ocp.analysis.ranking.findings import (
    featured,
    label,
    optimised,
    usable_solutions,
    verified_simulations,
)
from ocp.analysis.ranking.result import NO_CONTROL, StudyData
from ocp.analysis.ranking.sweeps import SweepResult, TextbookResult, relative_gap
from ocp.analysis.ranking.verdicts import effect_name
from ocp.model.model import Model
from ocp.report.document import Chart
from ocp.report.figures import marks, style
from ocp.report.figures.canvas import panels
from ocp.report.figures.style import family_title, legend_below, member_looks, styled, wrapped
from ocp.report.figures.trajectories import (
    label_time,
    plot_controls,
    plot_solution,
    plot_trajectories,
)
from ocp.report.labels import in_time, unit
from ocp.report.text import file_stems, listed
from ocp.results.solution import Simulation, Solution

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_ROWS, MOST_COLUMNS = 8, 5  # that fit a page
MOST_STRATEGIES = 16  # in one figure: four rows of four panels
MOST_RUNNERS_UP = 4  # each takes a figure of its own


def stems(model: Model, strategies: Iterable[str]) -> list[str]:
    """The stem of every chart that a study of `model` may have."""
    fixed = [f"figures/{name}" for name in ("plane", "controls", "states", "sweep")]
    return [*fixed, *_comparison_stems(model), *_runner_up_stems(strategies)]


def _runner_up_stems(strategies: Iterable[str]) -> list[str]:
    return [f"figures/runner-up-{stem}" for stem in file_stems(strategies)]


def _comparison_stems(model: Model) -> list[str]:
    names = file_stems(f"comparison {comparison.title}" for comparison in model.comparisons)
    return [f"figures/{name}" for name in names]


def plane_labels(study: StudyData) -> tuple[str, str]:
    basis, model = study.basis, study.model
    assert basis is not None
    effect = ", ".join(filter(None, [effect_name(model, basis), unit(model, basis.outcome)]))
    cost = [basis.cost if basis.cost != "cost" else "", unit(model, basis.cost) or "model units"]
    return f"Effect ({effect})", f"Cost ({', '.join(filter(None, cost))})"


def inaccurate(study: StudyData) -> list[str]:
    return [each.name for each in study.strategies if each.status == "inaccurate"]


def plane(study: StudyData) -> Chart | None:
    if study.ranking is None:
        return None
    caption = "Lower and further right is better. Each slope along the frontier is an ICER."
    if any(each.dominance == "tied" for each in study.strategies):
        caption += " Tied strategies share a mark, and are joined by = in its label."
    draw = partial(plot_plane, study.ranking, *plane_labels(study), inaccurate=inaccurate(study))
    return Chart("figures/plane", draw, "The cost-effectiveness plane", caption)


def _shown(study: StudyData, most: int = MOST_STRATEGIES) -> list[str]:
    """The solved strategies with controls, in their order; of too many, those that matter most."""
    solved = [name for name, each in usable_solutions(study).items() if each.controls]
    first = [name for name in (*featured(study), *study.frontier, *solved) if name in solved]
    return sorted(list(dict.fromkeys(first))[:most], key=solved.index)


def controls(study: StudyData) -> Chart | None:
    model = study.model
    timed = {n: s for n, s in usable_solutions(study).items() if in_time(model, s.controls)}
    if not timed:
        return None
    plot, most = plot_controls, MOST_STRATEGIES
    caption = "One panel for each strategy. A control keeps its colour and dashes throughout."
    if model.grouping.pulsed:
        if len(programme_columns(timed)) <= MOST_COLUMNS:
            plot, most = plot_programmes, MOST_ROWS
            caption = "One row for each strategy."
        caption += " A stem is the size of a pulse. Those at one time stand side by side."
    solutions = {label(study, name): timed[name] for name in _shown(study, most) if name in timed}
    if len(timed) > len(solutions):
        caption += " The strategies that are not drawn are in the trajectories folder."
    given = any(each.efforts for each in solutions.values())
    title = "The controls" if given else "The optimal controls"
    return (
        Chart("figures/controls", partial(plot, solutions), title, caption) if solutions else None
    )


def runners_up(study: StudyData) -> list[Chart]:
    """Each strategy whose runner-up is a different policy, the featured ones first."""
    solved = usable_solutions(study)
    names = [name for name in dict.fromkeys([*featured(study), *solved]) if solved[name].runner_up]
    stem = dict(zip(study.solutions, _runner_up_stems(study.solutions), strict=True))
    return [
        Chart(
            stem[name],
            partial(plot_solution, solved[name], title=""),
            f"{label(study, name)}: the best policy and the runner-up",
        )
        for name in names[:MOST_RUNNERS_UP]
    ]


def _simulations(study: StudyData, names: list[str]) -> dict[str, Simulation]:
    """By their labels."""
    verified = verified_simulations(study)
    return {label(study, name): verified[name] for name in names if name in verified}


def states(study: StudyData) -> Chart | None:
    simulations = _simulations(study, [NO_CONTROL, *featured(study)])
    if not simulations:
        return None
    baseline = NO_CONTROL in simulations
    return Chart(
        "figures/states",
        partial(plot_trajectories, simulations, list(study.model.equations)),
        "The states" + ", with and without control" * baseline,
        "No control is the thick grey line. " * baseline
        + "A line that seems missing lies under another.",
    )


def comparisons(study: StudyData) -> list[Chart]:
    charts = []
    model = study.model
    for stem, comparison in zip(_comparison_stems(model), model.comparisons, strict=True):
        simulations = _simulations(study, list(comparison.strategies))
        missing = [name for name in comparison.strategies if label(study, name) not in simulations]
        caption = (
            f"Not drawn, for lack of a verified solution: {listed(missing)}." if missing else ""
        )
        if simulations:
            draw = partial(plot_trajectories, simulations, comparison.show)
            charts.append(Chart(stem, draw, comparison.title, caption))
    return charts


def sweep(study: StudyData) -> Chart | None:
    def gap(name: str, sweep: SweepResult | TextbookResult) -> float | str:
        if sweep.status in ("optimal", "inaccurate", "converged") and math.isfinite(
            sweep.objective
        ):
            return relative_gap(sweep.objective, study[name].objective)
        return sweep.status.replace("_", " ")

    optimal = [name for name in _shown(study) if optimised(study[name])]
    sweeps = {name: study.sweeps[name] for name in optimal if name in study.sweeps}
    gaps = {name: (gap(name, sweep), gap(name, sweep.textbook)) for name, sweep in sweeps.items()}
    if all(isinstance(each, str) for pair in gaps.values() for each in pair):
        return None
    return Chart(
        "figures/sweep",
        partial(plot_sweep_gaps, gaps, study.tol),
        "How close the sweeps come",
        "The further left, the closer a sweep's objective is to the verified one.",
    )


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


def programme_columns(solutions: Mapping[str, Solution]) -> dict[str, tuple[str, ...]]:
    """The controls that any of them uses and that have a place in time, by family."""
    model = next(iter(solutions.values())).model
    used = (name for name in model.controls if any(name in s.controls for s in solutions.values()))
    return model.grouping.together(in_time(model, used))


@style.styled()
def plot_programmes(solutions: Mapping[str, Solution]) -> Figure:
    """A row for each strategy, and a column for each control or family."""
    model, columns = next(iter(solutions.values())).model, programme_columns(solutions)
    looks, keys = member_looks(model, columns.values())
    keys |= marks.bound_key(model, (name for each in columns.values() for name in each))
    figure, axes = panels(
        len(solutions) * len(columns),
        columns=len(columns),
        height=1.05 if len(solutions) > 2 else 1.7,
        extra=0.8 + 0.2 * -(-len(keys) // 6),
        sharex=True,
        sharey="col",
    )
    cells = product(enumerate(solutions.items()), enumerate(columns.items()))
    for panel, ((row, (strategy, solution)), (column, (heading, names))) in zip(
        axes, cells, strict=True
    ):
        used = [name for name in names if name in in_time(model, solution.controls)]
        for name in used:
            look, place = looks.get(name, {"color": style.INK}), (names.index(name), len(names))
            marks.draw(panel, model, name, marks.points(solution, name), look, place)
            marks.draw_bounds(panel, solution, name)
        if not used:
            panel.text(0.5, 0.5, "off", color=style.GREY, ha="center", transform=panel.transAxes)
        if row == 0:
            title = family_title(model, heading, names)
            panel.set_title(style.wrapped(title, 90 // len(columns), 3), size=8)
        if column == 0:
            panel.set_ylabel(style.wrapped(strategy, 16, 3))
        panel.locator_params(axis="y", nbins=3)
    for panel, names in zip(axes, columns.values(), strict=False):
        marks.frame_control(panel, model, names)
    end = max(each.horizon for each in solutions.values())
    axes[0].set_xlim(-0.02 * end, 1.02 * end)
    axes[0].locator_params(axis="x", nbins=4)
    label_time(axes, model)
    if keys:
        style.legend_below(figure, keys)
    return figure
