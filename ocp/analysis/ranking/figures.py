"""A study's figures: which it gets, what each caption says, and the plots that only it has."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ocp.analysis.icer.figures import plot_bars, plot_plane
from ocp.analysis.ranking import comparisons
from ocp.analysis.ranking.findings import (
    featured,
    label,
    optimised,
    usable_solutions,
    verified_simulations,
)
from ocp.analysis.ranking.result import NO_CONTROL, StudyData
from ocp.analysis.ranking.sweeps import SweepResult, TextbookResult, relative_gap
from ocp.analysis.ranking.verdicts import effect_name, per_effect, without_noise
from ocp.model.model import Model
from ocp.report.columns import Where
from ocp.report.document import Block, Chart, Deferred, Section, aside
from ocp.report.figures import style
from ocp.report.figures.canvas import panels, pdf_of
from ocp.report.figures.style import Looks, legend_below, styled
from ocp.report.figures.trajectories import (
    Panel,
    Run,
    by_family,
    control_sets,
    plot_panels,
    plot_solution,
    plot_trajectories,
)
from ocp.report.figures.words import Labels
from ocp.report.labels import interventions, unit
from ocp.report.text import file_stems
from ocp.results.solution import Simulation, Solution

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_PANELS = 18  # in one figure of the controls, which must fit a page
# With more panels of states than this, a strategy's figure has only the infected ones or, if the
# model names none, all but the running totals.
FEW_STATES = 5
# With more strategies than this, only the featured ones' figures are in the page. The others are
# drawn as PDF alone, at half the cost.
MOST_IN_PAGE = 8
MOST_RUNNERS_UP = 4  # each takes a figure of its own


def stems(model: Model, strategies: Iterable[str]) -> list[str]:
    """The stem of every chart that a study of `model` may have."""
    names = list(strategies)
    fixed = [f"figures/{name}" for name in ("plane", "bars", "states", "sweep")]
    own = [*_stems("strategy", names).items(), *_stems("runner-up", names).items()]
    fewest = max(MOST_PANELS // len(model.grouping.together(model.controls)), 1)  # in one figure
    parts = math.ceil((len(names) - 1) / fewest)
    fixed += [*map(_controls_stem, range(parts)), *comparisons.stems(model)]
    return [*fixed, *(stem for name, stem in own if name != NO_CONTROL)]


def _stems(kind: str, strategies: Iterable[str]) -> dict[str, str]:
    names = list(strategies)
    return {n: f"figures/{kind}-{stem}" for n, stem in zip(names, file_stems(names), strict=True)}


def _controls_stem(part: int) -> str:
    return f"figures/controls-{part + 1}" if part else "figures/controls"


def sections(study: StudyData) -> Iterator[Section]:
    """The page's figures: those that the file asks for, the whole study's, and each strategy's."""
    yield from comparisons.sections(study, colours(study))
    yield Section("figures", "Figures", partial(_overview, study), where=Where.PAGE)
    each = partial(_each_strategy, study)
    yield Section("strategies", "Each strategy", each, "Strategies", where=Where.PAGE)


def _overview(study: StudyData) -> list[Chart]:
    return list(filter(None, [plane(study), bars(study), *controls(study), states(study)]))


def main_chart(study: StudyData) -> Chart | None:
    """The plane, or else the controls, or else the states."""
    return plane(study) or next(controls(study), None) or states(study)


def colours(study: StudyData) -> dict[str, str]:
    """Each strategy's colour throughout the report, by its name and by its label.

    The strategies that share a panel with others are the first to get one.
    """
    overlays = (each for comparison in study.model.comparisons for each in comparison.overlays)
    shared = (name for each in overlays if len(set(each) - {NO_CONTROL}) > 1 for name in each)
    by_name = style.strategy_colours([*featured(study), *shared, *study.solutions])
    return by_name | {label(study, name): by_name[name] for name in study.solutions}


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
    draw = partial(
        plot_plane,
        study.ranking,
        *plane_labels(study),
        inaccurate=inaccurate(study),
        model=study.model,
    )
    return Chart("figures/plane", draw, "The cost-effectiveness plane", caption)


def bars(study: StudyData) -> Chart | None:
    """Each ranked strategy's effect, cost and ACER, from the least effective up."""
    ranking = study.ranking
    ranked = [each for each in study.strategies if each.averted is not None]
    if ranking is None or not any(each.controls for each in ranked):
        return None
    ranked = [each for each in ranked if each.controls or ranking[each.name].cost]
    ranked.sort(key=lambda each: ranking[each.name].effect)
    assert study.basis is not None
    effect, cost = plane_labels(study)
    names, model, basis = [each.name for each in ranked], study.model, study.basis
    ratio = f"{unit(model, basis.cost) or 'cost'} {per_effect(model, basis)}"
    quantities: dict[str, list[float | None]] = {
        effect: [without_noise(study, name, None) for name in names],
        cost: [without_noise(study, name, basis.cost) for name in names],
        f"ACER ({ratio})": [each.acer for each in ranked],
    }
    on_frontier = {label(study, each.name): each.name in study.frontier for each in ranked}
    caption = "The ACER is the cost beyond that of no control, for each unit of effect."
    draw = partial(plot_bars, on_frontier, quantities, study.model)
    return Chart("figures/bars", draw, "Effect, cost and ACER", caption)


def _with_controls(study: StudyData) -> dict[str, Solution]:
    return {name: each for name, each in usable_solutions(study).items() if each.controls}


def controls(study: StudyData) -> Iterator[Chart]:
    """Every solved strategy's controls, in as many figures as it takes."""
    model, solutions = study.model, _with_controls(study)
    if not solutions:
        return
    given = any(each.efforts for each in solutions.values())
    title = "The controls" if given else "The optimal controls"
    caption = "Each axis spans its controls' bounds."
    if model.grouping.pulsed:
        caption += " A stem is the size of a pulse."
    parts, room = list[dict[str, Solution]](), 0
    for name, each in solutions.items():
        if (needed := len(control_sets(model, each.controls))) > room:
            parts.append({})
            room = MOST_PANELS
        parts[-1][label(study, name)] = each
        room -= needed
    for index, shown in enumerate(parts):
        heading = f"{title}, {index + 1} of {len(parts)}" if len(parts) > 1 else title
        yield Chart(_controls_stem(index), partial(plot_controls, shown), heading, caption)


@styled()
def plot_controls(solutions: Mapping[str, Solution]) -> Figure:
    """For each strategy in turn, a panel for each set of its controls that can share one."""
    model = next(iter(solutions.values())).model
    return plot_panels(
        [
            Panel(names, [Run("", each, {})], name)
            for name, each in solutions.items()
            for names in control_sets(model, each.controls)
        ]
    )


def strategy_charts(study: StudyData) -> dict[str, Chart]:
    """The usual figure of each solved strategy: states with and without it, and its controls."""
    model, stem, palette = study.model, _stems("strategy", study.solutions), colours(study)
    states = list(model.equations)
    if len(model.grouping.together(states)) > FEW_STATES:
        totals = model.system.running_totals
        states = (
            [x for x in states if x in model.new_infections]
            or [x for x in states if x not in totals]
            or states
        )
    charts = {}
    for name, solution in _with_controls(study).items():
        runs = _simulations(study, [NO_CONTROL, name])
        title = label(study, name)
        if not name.endswith(means := ", ".join(interventions(model, solution.controls))):
            title += f": {means}"
        draw = partial(plot_strategy, runs, states, palette)
        charts[name] = Chart(stem[name], draw, title)
    return charts


@styled()
def plot_strategy(
    simulations: Mapping[str, Simulation], states: Sequence[str], palette: Mapping[str, str]
) -> Figure:
    """A panel for each of `states` under all the simulations, then the last one's controls.

    The figure is recycled for the next strategy's, so it must be saved at once.
    """
    looks = style.strategy_looks(simulations, palette)
    runs = [Run(name, each, looks[name]) for name, each in simulations.items()]
    solution = runs[-1].simulation
    assert isinstance(solution, Solution)
    panels = [Panel(names, runs) for names in by_family(solution.model, states)]
    sets = control_sets(solution.model, solution.controls)
    return plot_panels(panels + [Panel(names, runs[-1:]) for names in sets], recycle=True)


def _in_page(study: StudyData) -> list[str]:
    solved = list(_with_controls(study))
    return solved if len(solved) <= MOST_IN_PAGE else featured(study)


def _each_strategy(study: StudyData) -> Iterator[Block]:
    charts, shown = strategy_charts(study), _in_page(study)
    yield from (charts[name] for name in shown)
    if others := [each for name, each in charts.items() if name not in shown]:
        yield aside(
            f"Each of the other {len(others)} has its figure beside this page, such as "
            f"{others[0].stem}.pdf."
        )


def files(study: StudyData) -> dict[str, Deferred[Any]]:
    """The PDF of each strategy whose figure is not in the page."""
    shown = _in_page(study)
    return {
        f"{each.stem}.pdf": Deferred(f"The figure {each.stem}", partial(pdf_of, each.draw))
        for name, each in strategy_charts(study).items()
        if name not in shown
    }


def runners_up(study: StudyData) -> list[Chart]:
    """Each strategy whose runner-up is a different policy, the featured ones first."""
    solved = usable_solutions(study)
    names = [name for name in dict.fromkeys([*featured(study), *solved]) if solved[name].runner_up]
    stem, palette = _stems("runner-up", study.solutions), colours(study)
    return [
        Chart(
            stem[name],
            partial(plot_solution, solved[name], title="", colour=palette[name]),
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
        partial(plot_trajectories, simulations, list(study.model.equations), "", colours(study)),
        "The states" + ", with and without control" * baseline,
        "A line that seems missing lies under another.",
    )


def sweep(study: StudyData) -> Chart | None:
    def gap(name: str, sweep: SweepResult | TextbookResult) -> float | str:
        if sweep.status in ("optimal", "inaccurate", "converged") and math.isfinite(
            sweep.objective
        ):
            return relative_gap(sweep.objective, study[name].objective)
        return sweep.status.replace("_", " ")

    optimal = [name for name in _with_controls(study) if optimised(study[name])]
    sweeps = {name: study.sweeps[name] for name in optimal if name in study.sweeps}
    gaps = {name: (gap(name, sweep), gap(name, sweep.textbook)) for name, sweep in sweeps.items()}
    if all(isinstance(each, str) for pair in gaps.values() for each in pair):
        return None
    return Chart(
        "figures/sweep",
        partial(plot_sweep_gaps, gaps, study.tol, study.model),
        "How close the sweeps come",
        "The further left, the closer a sweep's objective is to the verified one.",
    )


@styled()
def plot_sweep_gaps(
    gaps: Mapping[str, tuple[float | str, float | str]], tol: float, model: Model
) -> Figure:
    """For each strategy, the safeguarded and textbook sweeps' relative gaps, or their statuses."""
    figure, (axes,) = panels(height=0.17 * len(gaps), extra=1.05)
    floor = float(np.finfo(float).eps)
    numbers = [gap for pair in gaps.values() for gap in pair if not isinstance(gap, str)]
    looks: Looks = {
        "safeguarded sweep": {"marker": "o", "color": style.INK, "markersize": 4},
        "textbook sweep": {"marker": "s", "color": style.INK, "markerfacecolor": "none"},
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
    labels = Labels(model)
    style.label_rows(axes, [labels.strategy(name, 24) for name in gaps])
    axes.set_xlabel("Relative gap to collocation's objective")
    axes.grid(visible=True, axis="y")
    legend_below(figure, looks)
    return figure
