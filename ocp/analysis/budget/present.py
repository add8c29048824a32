"""A budget curve as its document and files."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ocp.analysis.budget import findings
from ocp.analysis.budget.figures import (
    draw_curve,
    plot_controls,
    plot_curve,
    plot_prices,
)
from ocp.analysis.budget.result import BudgetData
from ocp.analysis.ranking.findings import meaning
from ocp.analysis.single.decisions import decision_tables
from ocp.analysis.single.plan import money_table
from ocp.analysis.single.present import OF_A_SOLVE, evidence_table, stacked_tables
from ocp.analysis.single.shared import Paged, chart_section, trajectory_files
from ocp.common.frozen import FrozenMap
from ocp.display import Ending, Files, Tables
from ocp.errors import OcpError
from ocp.report.columns import Column, Where
from ocp.report.document import Block, Details, Document, Section, aside, only
from ocp.report.text import number

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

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
            **stacked_tables(
                Column("budget", meaning="The limit on the cost."), bought, OF_A_SOLVE
            ),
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
        "What each strategy forgoes",
        partial(plot_curve, curve),
        "(a) Each dot on the curve is a verified optimum, and the line between dots is only "
        "a guide. (b) Each strategy's distance from the curve, at its own cost.",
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
        "The optimal controls under verified budgets from across those that are spent in full. "
        "With money to spare many schedules may do equally well, so one is drawn only if no "
        "budget binds." + " A stem is the size of a pulse." * bool(curve.model.grouping.pulsed),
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
            whole = aside(f"The whole plan is in budgets/{label}.xlsx.")
            parts: list[Block] = [*tables, money_table(each.solution), whole]
            blocks.append(Details(f"A budget of {label}{spare}", parts, open=not blocks))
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
    table = evidence_table(
        solutions, Column("", "Budget", align="r", meaning="The limit on the cost.")
    )
    return Section("evidence", "Evidence", [table, *map(aside, notes)], folded=True)
