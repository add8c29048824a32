"""A budget curve as its document, files and figures. Only a verified budget is drawn as solved."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ocp.analysis.budget import findings
from ocp.analysis.budget.result import BudgetData
from ocp.analysis.ranking.findings import meaning
from ocp.analysis.ranking.result import NO_CONTROL
from ocp.analysis.ranking.verdicts import effect_name
from ocp.analysis.single.decisions import decision_tables
from ocp.analysis.single.present import OF_A_SOLVE, evidence_table, stacked_tables
from ocp.analysis.single.shared import Paged, chart_section, trajectory_files
from ocp.common.frozen import FrozenMap
from ocp.display import Ending, Files, Tables
from ocp.errors import OcpError
from ocp.numerics.arrays import Array
from ocp.report.columns import Column, Where
from ocp.report.document import Block, Details, Document, Section, aside, only
from ocp.report.figures import marks, style
from ocp.report.figures.canvas import panels
from ocp.report.figures.style import COLOURS, GREY, INK, styled, wrapped
from ocp.report.figures.trajectories import MOST_PANELS
from ocp.report.labels import as_written, in_time, marked, titled, unit, with_unit
from ocp.report.text import number

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_BARS = 32
CROWDED = 0.05  # marks nearer than this share of the panel share a label
WIDE = 30  # values that span more than this factor go on a logarithmic axis
COMMAND = "budget"


@dataclass(frozen=True, eq=False)
class BudgetCurve(BudgetData, Paged):
    """The result of `budget`. Its figure is the curve, and what each strategy forgoes."""

    _command = COMMAND
    _page = "budget.html"
    _anchors = ("curve", "prices", "controls", "evidence")
    _csv = FrozenMap({"budgets.csv": "budgets"})

    def _versions(self) -> Mapping[str, str]:
        return self.study.versions

    def _fields(self) -> Mapping[str, Any]:
        budgets = zip(findings.budget_table(self).records(), self.budgets, strict=True)
        return {
            "title": self.model.title,
            "verified": self.verified,
            "basis": self.basis,
            "budgets": [{**bought, **each.solution._fields()} for bought, each in budgets],
            "strategies": findings.shortfall_table(self).records(),
            "notes": findings.cautions(self),
            "tol": self.study.tol,
            "seconds": self.seconds,
        }

    def _tables(self) -> Tables:
        bought = {each.budget: each.solution for each in self.budgets}
        return {
            "budgets": partial(findings.budget_table, self),
            "strategies": partial(findings.shortfall_table, self),
            **stacked_tables(Column("budget"), bought, OF_A_SOLVE),
        }

    def _as_document(self) -> Document:
        solved = sum(each.status == "optimal" for each in self.budgets)
        return self._paged(
            f"The {'most' if self.basis.gain else 'least'} {self.basis.outcome} that each budget "
            f"can buy. {solved} of {len(self.budgets)} budgets are verified optimal.",
            findings=findings.findings(self),
            cautions=findings.cautions(self),
            sections=_sections(self),
        )

    def _data_files(self) -> Files:
        solved = {
            f"budgets/{amount}.csv": each.solution
            for amount, each in findings.labelled(self).items()
            if each.status == "optimal"
        }
        return {**super()._data_files(), **trajectory_files(solved)}

    def _ending(self, directory: Path | None) -> Ending:
        warnings = [
            f"Budget {number(each.budget, 6)} ({each.status}): {each.solution.message}"
            for each in self.budgets
            if each.status != "optimal"
        ]
        return Ending(self.verified, warnings)

    def _figure(self) -> Figure:
        if not _any_solved(self):
            raise OcpError("No budget was solved, so there is nothing to draw.")
        return plot_curve(self)

    def _draw(self, axes: Axes) -> None:
        draw_curve(axes, self)
        axes.legend()


def _any_solved(curve: BudgetData) -> bool:
    return any(each.status == "optimal" for each in curve.budgets)


def _sections(curve: BudgetData) -> list[Section]:
    section = partial(chart_section, COMMAND)
    outcome, shortfalls = curve.basis.outcome, findings.shortfall_table(curve)
    comparison = section(
        "curve",
        "What each strategy leaves on the table",
        partial(plot_curve, curve),
        "Left: each dot on the curve is a verified optimum, and the line between dots is only "
        "a guide. Right: each strategy's distance from the curve, at its own cost.",
        shortfalls,
        aside(
            "A strategy optimises the objective with some of the controls. The curve optimises "
            f"{outcome} alone with all of them free to vary, and may be worse in all else that "
            "the objective weighs. Achieved is the strategy's effect, as a share of the best at "
            "its cost."
        ),
        *map(aside, meaning(curve.study)[:2]),
    )
    prices = section(
        "prices",
        "What each budget buys",
        partial(plot_prices, curve),
        "The cost of one more unit of effect. A little more budget pays where this is below "
        "the willingness to pay, unless one of the model's own limits stops it being spent.",
        findings.budget_table(curve),
        aside(
            f"The shadow price is the change in {outcome} for each unit added to the budget, "
            "from the constraint's multiplier. The marginal cost is its inverse."
        ),
    )
    controls = section(
        "controls",
        "The controls",
        partial(plot_controls, curve),
        "The optimal controls under each verified budget that is spent in full. With money to "
        "spare many schedules may do equally well, so one is drawn only if no budget binds."
        + " A stem is the size of a pulse. Those at one time stand side by side."
        * bool(curve.model.grouping.pulsed),
    )
    sections = [comparison, prices, controls]
    if not _any_solved(curve):  # there is nothing to draw
        sections = [replace(each, content=each.blocks[1:]) for each in sections]
        sections = sections if shortfalls.rows else sections[1:]
    decisions = Section(
        "decisions", "Who gets what, and when", partial(_decisions, curve), "Decisions"
    )
    return [*sections, *only(Where.PAGE, decisions, _evidence(curve))]


def _decisions(curve: BudgetData) -> list[Block]:
    """Each verified budget's decisions and pulses. Only the first starts unfolded."""
    blocks: list[Block] = []
    for label, each in findings.labelled(curve).items():
        if each.status == "optimal" and (tables := decision_tables(each.solution)):
            spare = "" if each.binding else ", with money to spare"
            blocks.append(Details(f"A budget of {label}{spare}", tables, open=not blocks))
    return blocks


def _evidence(curve: BudgetData) -> Section:
    notes = [
        "Each budget is solved, replayed and checked as a strategy is. Errors and gaps are "
        "relative, and hold within the optimum that was found.",
        *(
            f"Budget {label} ({each.status}): {each.solution.message}"
            for label, each in findings.labelled(curve).items()
            if each.status != "optimal"
        ),
        *(
            f"Budget {label}: {warning}"
            for label, each in findings.labelled(curve).items()
            for warning in each.solution.warnings
        ),
    ]
    solutions = {name: each.solution for name, each in findings.labelled(curve).items()}
    table = evidence_table(solutions, Column("", "Budget", align="r"))
    return Section("evidence", "Evidence", [table, *map(aside, notes)])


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
    shown = curve.strategies[:MOST_BARS]
    figure, axes = panels(
        2 if shown else 1,
        height=max(3.2, 0.17 * len(shown)),
        width_ratios=(2.3, 1) if shown else None,
    )
    plane = axes[0]
    spots = draw_curve(plane, curve)
    figure.legend(*plane.get_legend_handles_labels(), loc="outside lower center", ncols=5)
    if shown:
        _number_points(plane, spots[:MOST_BARS].tolist())
        bars = axes[1]
        bars.barh(range(len(shown)), np.nan_to_num([s.forgone for s in shown]), color=COLOURS[1])
        for row, each in enumerate(shown):
            note = number(each.forgone, 3) if each.status == "optimal" else "not verified"
            end = (max(each.forgone, 0) if each.status == "optimal" else 0, row)
            bars.annotate(note, end, (2, 0), textcoords="offset points", size=6.5, va="center")
        names = [
            f"{marked(wrapped(each.name, 20, 1), study.solutions[each.name])}  [{row + 1}]"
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
    plane.plot(limits, burdens, "o-", color=COLOURS[0], markersize=3, linewidth=1.1, label=best)
    spots = np.array([(each.cost, each.burden) for each in curve.strategies]).reshape(-1, 2)
    if curve.strategies:
        bests = [each.best for each in curve.strategies]
        plane.vlines(spots[:, 0], spots[:, 1], bests, color=GREY, linewidth=0.5)
        plane.plot(*spots.T, "D", color=COLOURS[1], markersize=3.5, label="strategy")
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
        axes.annotate(label, place, (0, 4), textcoords="offset points", ha="center", size=7)


@styled()
def plot_prices(curve: BudgetData) -> Figure:
    """The marginal cost of effect against the budget."""
    figure, (axes,) = panels(height=2.4)
    limits, prices = np.array([(each.budget, each.icer) for each in curve.budgets]).T
    axes.plot(limits, prices, "o-", color=COLOURS[0], markersize=3, label="marginal cost")
    known = prices[np.isfinite(prices)]
    if len(known) and known.max() > WIDE * known.min():
        style.log_axis(axes, "y")
    if slack := [b.budget for b in curve.budgets if b.status == "optimal" and not b.binding]:
        label = "more would buy nothing"
        axes.axvspan(min(slack), max(slack), facecolor="#eeeeee", edgecolor=GREY, label=label)
    _budget_axis(axes, curve)
    axes.set_ylabel(wrapped(f"Cost per unit of {effect_name(curve.model, curve.basis)}", 36))
    figure.legend(loc="outside lower center", ncols=4)
    return figure


@styled()
def plot_controls(curve: BudgetData) -> Figure:
    """A panel for each control, with a line for each verified budget that is spent in full.

    A constant control is drawn against the budget.
    """
    from matplotlib import colormaps
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import ListedColormap, Normalize

    model = curve.model
    solved = [each for each in curve.budgets if each.status == "optimal"]
    solved = [each for each in solved if each.binding] or solved[:1]
    timed = in_time(model, model.controls)
    names = list(dict.fromkeys([*timed, *as_written(model, model.controls)]))[:MOST_PANELS]
    figure, axes = panels(len(names), height=2.6 if len(names) == 1 else 1.9, extra=0.3)
    # Viridis keeps its order in grey. Its yellow end is too faint for a thin line.
    colours = ListedColormap(colormaps["viridis"](np.linspace(0, 0.85, 256)))
    scale = ScalarMappable(Normalize(solved[0].budget, solved[-1].budget), colours)
    label = wrapped(with_unit("Budget", model, curve.basis.cost), 36, 1)
    figure.colorbar(scale, ax=axes, label=label, aspect=30)
    for panel, name in zip(axes, names, strict=True):
        off = model.controls[model.grouping.members(name, model.controls)[0]].off
        panel.update_datalim([(0, off)])  # or noise would fill the axis
        points = [marks.points(each.solution, name) for each in solved]
        # Stems at optimised times must stand where those are.
        beside = all(np.array_equal(times, points[0][0]) for times, _ in points)
        for index, (each, drawn) in enumerate(zip(solved, points, strict=True)):
            look: dict[str, Any] = {"color": scale.to_rgba(np.array([each.budget]))[0]}
            place = (index, len(solved)) if beside else (0, 1)
            if name in timed:
                marks.draw(panel, model, name, drawn, look | {"linewidth": 0.9}, place)
            else:
                panel.plot(each.budget, drawn[1][0], "o", markersize=3, **look)
        marks.frame_control(panel, model, [name])
        panel.locator_params(nbins=4)
        if name in timed:
            panel.set_xlim(0, max(each.solution.horizon for each in solved))
        panel.set_xlabel(style.time_axis(model, panel) if name in timed else label)
        title = titled(model, name)
        panel.set_title(wrapped(title, 26 if len(names) in (3, 5) or len(names) > 5 else 42))
        panel.set_ylabel(wrapped(unit(model, name), 26))
    return figure
