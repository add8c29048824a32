"""A run's plan as tables, as plan.csv and as a workbook."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import date
from functools import partial
from itertools import pairwise
from operator import itemgetter
from typing import Any

import numpy as np

from ocp.analysis.single.findings import headline
from ocp.display import Files
from ocp.model.model import Model
from ocp.numerics.arrays import Array
from ocp.report.columns import Column, Table, by_place, digits
from ocp.report.document import Deferred
from ocp.report.labels import described, unit
from ocp.report.render.workbook import Grouped, Sheet, workbook
from ocp.report.text import number, some
from ocp.report.timing import dated_span
from ocp.results.plan import Plan, PlanRow, is_planned, plan_of
from ocp.results.solution import Simulation, Solution
from ocp.schedules.plans import SHEET, allowed_amounts

PLAN_FILES = ("plan.csv", "plan.xlsx")
TOTAL, NO_MEMBER = "Total", "(no one member)"
MOST_PRINTED_YEARS = 6  # beyond which the terminal has only the totals
HOW_TO_EDIT = (
    "Change the shaded amounts on the sheet Plan, and save. Keep every row: off is written as 0. "
    "Rows may be sorted and filtered."
)
HOW_TO_COST = (
    "Nothing in this workbook is recalculated. For the costs, outcomes and limits of an edited "
    "plan, run: ocp simulate MODEL --controls-file plan.xlsx --out NEW-FOLDER"
)
COST = (
    "What the row's amount adds to the money spent, at the plan's own course of the disease. "
    "Where controls share a cost, each has what it adds to those above it. A row with no amount is "
    "money that is due to no one control. The column adds up to all that is spent."
)


def plan_table(run: Simulation) -> Table:
    """A row for each control, member and time. The workbook has more columns than the data."""
    plan, model = plan_of(run), run.model
    rows = list(zip(plan.rows, plan.rules, strict=True)) if plan else []
    labels = (
        plan.labels if plan and any(plan.labels[k.control] != k.control for k, _ in rows) else {}
    )
    columns = [
        Column("control", "control", meaning="The control's name in the model, or its family's."),
        Column("", "intervention", lambda row: labels.get(row.control)),
        Column("member", "member", meaning="Where, or for whom."),
        Column(
            "time",
            "time",
            meaning="The time of the round, or that from which the amount holds, in the model's "
            f"unit{f' ({model.time_unit})' * bool(model.time_unit)}. A decision has 0.",
        ),
        Column("", "date", partial(_date, model)),
        Column("amount", "amount", meaning="The control's value."),
        Column("cost", "cost", format=_money_format(plan), meaning=COST),
    ]
    allowed = Column("", "allowed", lambda row: row[1] and allowed_amounts(row[1]))
    return Table([*(each.via(itemgetter(0)) for each in columns), allowed], rows)


def plan_records(run: Simulation) -> list[dict[str, Any]] | None:
    """The JSON's `plan`."""
    return plan_table(run).records() if is_planned(run) else None


def plan_files(run: Simulation) -> Files:
    if not is_planned(run):
        return {}
    return {PLAN_FILES[0]: plan_table(run).csv(), **workbook_file(PLAN_FILES[1], run)}


def workbook_file(name: str, run: Simulation) -> Files:
    """The workbook under this name, if the run has a plan."""
    if not is_planned(run):
        return {}
    return {name: Deferred(f"The file {name}", partial(_workbook, run))}


def money_table(run: Simulation) -> Table:
    """What each intervention costs in each year, for a reader. It has no row if nothing does."""
    if (plan := plan_of(run)) is None or not any(each.any() for each in plan.money.values()):
        return Table([], [])
    table = _by_intervention(run.model, plan)
    wide = len(plan.edges) - 1 > MOST_PRINTED_YEARS
    return Table([table.columns[0], table.columns[-1]], table.rows) if wide else table


def broken_limits(run: Simulation) -> str:
    """A sentence on the constraints that the run breaks, or "" if the model has none."""
    broken = [
        f"{name} by {number(-each.slack)}"
        for name, each in run.constraints.items()
        if not each.satisfied
    ]
    if broken:
        return f"It breaks {some(broken)}."
    return "It keeps to every constraint." if run.constraints else ""


def _date(model: Model, row: PlanRow) -> date | None:
    if model.calendar is None or row.time is None:
        return None
    try:
        day = model.calendar.date(row.time).date()
    except (OverflowError, ValueError):  # beyond the year 9999
        return None
    return day if day.year > 1900 else None  # Excel has no earlier ones


def _money_format(plan: Plan | None) -> Callable[[float], str]:
    """Whole units for large sums, and more digits for small ones."""
    total = sum(np.abs(each).sum() for each in plan.money.values()) if plan else 0.0
    return Grouped() if total >= 1e4 else Grouped(2) if total >= 100 else digits(5)


def _year_names(model: Model, edges: Array) -> list[str]:
    count = len(edges) - 1
    if model.calendar is None:
        return [f"Year {k + 1}" for k in range(count)]
    start = model.calendar.start
    years = range(start.year, start.year + count)
    if (start.month, start.day) == (1, 1):
        return list(map(str, years))
    return [f"{year}/{(year + 1) % 100:02}" for year in years]


def _money(
    plan: Plan, keys: Sequence[str], headings: Sequence[str], rows: Mapping[tuple[str, ...], Array]
) -> Table:
    """`rows` of money under the `headings`, with totals across and down. `keys` head the names."""
    shown = headings if len(headings) > 1 else ()
    last = (TOTAL, *[""] * (len(keys) - 1))
    lines = [
        [*names, *own[: len(shown)].tolist(), math.fsum(own)]
        for names, own in [*rows.items(), (last, np.sum([*rows.values()], axis=0))]
    ]
    sums = (Column("", each, format=_money_format(plan)) for each in (*shown, TOTAL))
    columns = by_place(*(Column(each.lower(), each) for each in keys), *sums)
    return Table(columns, lines, stressed=lambda row: row is lines[-1])


def _summed(
    plan: Plan, key: Callable[[str, str], tuple[str, ...]], place: Callable[[str, Array], Array]
) -> dict[tuple[str, ...], Array]:
    """The money for each `key` of an intervention and a member, in the columns of `place`."""
    sums: dict[tuple[str, ...], Array] = {}
    for (name, member), years in plan.money.items():
        own = key(name, member or NO_MEMBER)
        sums[own] = sums.get(own, 0.0) + place(name, years)
    return sums


def _titles(plan: Plan) -> dict[str, str]:
    """What each intervention that can cost money is called. Two with one label keep their names."""
    labels = {name: plan.labels[name] for name, _ in plan.money}
    shared = [*labels.values()]
    return {k: f"{v} ({k})" if shared.count(v) > 1 else v for k, v in labels.items()}


def _by_intervention(model: Model, plan: Plan) -> Table:
    titles = _titles(plan)
    rows = _summed(plan, lambda name, _: (titles[name],), lambda _, years: years)
    return _money(plan, ["Intervention"], _year_names(model, plan.edges), rows)


def _by_member(plan: Plan) -> Table:
    titles = _titles(plan)
    units = dict(zip(titles, np.eye(len(titles)), strict=True))
    rows = _summed(plan, lambda _, member: (member,), lambda name, own: units[name] * own.sum())
    return _money(plan, ["Member"], list(titles.values()), rows)


def _by_year(model: Model, plan: Plan) -> Table:
    titles = _titles(plan)
    rows = _summed(plan, lambda name, member: (member, titles[name]), lambda _, years: years)
    order = {member: k for k, member in enumerate(dict.fromkeys(key[0] for key in rows))}
    rows = dict(sorted(rows.items(), key=lambda each: order[each[0][0]]))
    return _money(plan, ["Member", "Intervention"], _year_names(model, plan.edges), rows)


def _figure(value: float) -> float:
    """`value` without the digits that a reader would only have to skip."""
    return float(round(value) if 1e5 <= abs(value) < math.inf else f"{value:.6g}")


def _figures(heading: str, values: Sequence[float]) -> Column:
    """A column for these values, in whole units if none of them needs decimals."""
    large = all(abs(each) >= 10 or not each for each in values)
    return Column("", heading, format=Grouped() if large else digits(6))


def _outcomes(run: Simulation) -> Table:
    model, rows = run.model, list[list[Any]]()
    errors = run.outcome_errors if isinstance(run, Solution) else {}
    if math.isfinite(run.objective):
        aim = f"to be as {'high' if model.maximize else 'low'} as possible"
        rows.append(["Objective", _figure(run.objective), "", aim])
    for name, value in run.outcomes.items():
        value = 0.0 if abs(value) <= errors.get(name, 0.0) else _figure(value)
        rows.append([name, value, unit(model, name), described(model, name)])
    value_column = _figures("Value", [row[1] for row in rows])
    columns = Column("", "Outcome"), value_column, Column("", "Unit"), Column("", "Meaning")
    return Table(by_place(*columns), rows)


def _limits(run: Simulation) -> Table:
    rows: list[list[Any]] = []
    for name, each in sorted(run.constraints.items(), key=lambda each: each[1].satisfied):
        state = "BROKEN" if not each.satisfied else "just met" if each.binding else "met"
        room = 0.0 if state == "just met" else _figure(each.slack)
        rows.append([name, state, room, run.model.constraints[name].text])
    left = _figures("Room left", [row[2] for row in rows])
    columns = Column("", "Limit"), Column("", "State"), left, Column("", "As written")
    return Table(by_place(*columns), rows, stressed=lambda row: row[1] == "BROKEN")


def _about(run: Simulation, plan: Plan) -> Iterator[tuple[str, str]]:
    model = run.model
    yield from (("Model", model.title), ("Source", model.source), ("Result", headline(run)))
    yield "Search", run.message if isinstance(run, Solution) else ""
    yield "Limits", broken_limits(run)
    yield from (("To change it", HOW_TO_EDIT), ("To cost it", HOW_TO_COST))
    if not model.costs:
        yield "Money", "The model has no [costs], so the rows are not costed."
    for column in plan_table(run).columns:
        yield f"Column {column.key}", column.meaning * (column.key != "cost" or bool(model.costs))
    if model.costs and len(plan.edges) > 2:
        for name, span in zip(_year_names(model, plan.edges), pairwise(plan.edges), strict=True):
            yield name, f"From t = {dated_span(model, *span)}."


def _workbook(run: Simulation) -> bytes:
    plan, model = plan_of(run), run.model
    assert plan is not None
    sheets = [Sheet(SHEET, plan_table(run), frozen=0, edited="amount")]
    if plan.money:
        sheets.append(Sheet("By intervention", _by_intervention(model, plan), filters=False))
    if any(member for _, member in plan.money):
        sheets.append(Sheet("By member", _by_member(plan)))
        sheets += [Sheet("By member and year", _by_year(model, plan), 2)] * (len(plan.edges) > 2)
    notes = [each for each in _about(run, plan) if each[1]]
    sheets += [
        Sheet("Outcomes", _outcomes(run), filters=False),
        Sheet("Limits", _limits(run), filters=False),
        Sheet(
            "About",
            Table(by_place(Column("", "About"), Column("", "This plan")), notes),
            0,
            filters=False,
        ),
    ]
    return workbook([each for each in sheets if each.table.rows])
