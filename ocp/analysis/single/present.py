"""A solution or a simulation as its tables, JSON, document, files and figure."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby
from operator import itemgetter
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ocp.analysis.single.decisions import MOST_MEMBERS, MOST_NAMED, decision_tables
from ocp.analysis.single.findings import headline, holding_cost, search_findings
from ocp.analysis.single.plan import (
    PLAN_FILES,
    broken_limits,
    money_table,
    plan_files,
    plan_records,
    plan_table,
)
from ocp.common.arguments import wrong_type
from ocp.common.provenance import entry_name
from ocp.common.suggest import quoted, suggestion
from ocp.display import Files, Tables
from ocp.errors import InputError
from ocp.model.model import Model
from ocp.numerics.arrays import Array
from ocp.problem.answer import Arc, ConstraintReport, usable
from ocp.report.columns import (
    Column,
    Table,
    Where,
    by_place,
    columns_of,
    digits,
    keyed,
    record,
    stacked,
)
from ocp.report.document import Block, Chart, Document, Section, only, paragraph, untitled
from ocp.report.figures.trajectories import draw_curves, plot_solution
from ocp.report.labels import described, unit
from ocp.report.text import csv_numbers, json_text, listed, number, some
from ocp.report.timing import dated_span, timetable
from ocp.results.plan import PlanRow, has_plan, plan_of
from ocp.results.sampling import duals, end_states, trajectory_table
from ocp.results.solution import Simulation, Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

NOISE = 1e-12  # of a state's peak: the integrator's tolerance
OUTCOME = Column("outcome", "Outcome", meaning="Its name under [outcomes].")
STRATEGY = Column("strategy", "Strategy", meaning="The strategy's name.")
ROUND = (
    Column("start", "Optimum", meaning="Which candidate optimum was being refined, from 1."),
    Column("intervals", "Intervals", meaning="The intervals of the mesh."),
    Column("nodes", "Nodes", meaning="The nodes of the mesh."),
    Column("solver", "Solver", meaning="What solved the problem on that mesh."),
    Column("iterations", "Iterations", meaning="The steps that it took."),
    Column(
        "objective", "Objective", format=digits(10, padded=True), meaning="The round's objective."
    ),
    Column(
        "error_estimate",
        "Error",
        format=lambda e: number(e, 1) * math.isfinite(e),
        meaning="Its relative error.",
    ),
    Column("best", meaning="The best objective so far."),
    Column("note", meaning="Why the round's answer was set aside, if it was."),
    Column("outcome", meaning="How the round ended."),
    Column("tolerance", meaning="IPOPT's tolerance, if it solved the round."),
)
OPTIMUM = (
    Column("objective", meaning="Its objective."),
    Column("refined", meaning="Whether it was verified."),
)
EVIDENCE = {
    "error_estimate": "The objective's error, within the optimum that was found.",
    "replay_gap": "Between the solver's objective and that of an independent replay.",
    "pontryagin_gap": "How far the controls are from the necessary conditions, with costates "
    "integrated apart from the solver.",
    "transversality_gap": "The same for the final time.",
    "constraint_violation": "The most by which the replay breaks a constraint.",
    "most_negative": "The furthest that a state falls below zero.",
    "most_negative_state": "That state's name.",
    "failed_checks": "The checks that it did not pass.",
    "second_order": "The objective's, along the changes that the bounds and constraints allow. A "
    "clearly negative one marks a saddle, not an optimum.",
    "achieved_tol": "The tightest tolerance at which every check passed.",
}


def document(run: Simulation) -> Document:
    findings, cautions = [headline(run)], []
    sections = [Section("", "", partial(_summary, run), where=Where.SUMMARY)]
    if run.trajectory is not None:
        sections.append(untitled(Chart(run._command, partial(plot_solution, run))))
    if isinstance(run, Solution):
        findings += [*search_findings(run), holding_cost(run)]
        cautions = [*filter(None, [run.message * (run.status != "optimal")]), *run.warnings]
        sections.append(history_section(run, "The solver's rounds"))
    else:
        findings.append(broken_limits(run))
    return Document(title=run.model.title, findings=findings, cautions=cautions, sections=sections)


def _summary(run: Simulation) -> Iterator[Block]:
    yield from (outcome_summary(run), constraint_table(run), money_table(run), *schedule(run))
    if not isinstance(run, Solution):
        yield state_table(run)
        return
    yield from only(Where.VERBOSE, evidence_list(run))
    if run.runner_up:
        draw, title = partial(plot_solution, run, title=""), "The best policy and the runner-up"
        yield Chart("runner-up", draw, title, where=Where.NOTEBOOK)


def schedule(run: Simulation) -> list[Block]:
    """When a solution's controls run, and any decisions and pulses."""
    timelines = timetable({"": run}, run.horizon) if isinstance(run, Solution) else []
    # Without its thumbnails, a family's timelines only repeat the table of pulses.
    grouping = run.model.grouping
    families = grouping.together(grouping.pulsed).items()
    repeated = {k for stem, own in families if len(own) > MOST_NAMED for k in (stem, *own)}
    printed = [
        replace(each, strategies={"": lines})
        for each in timelines
        if (lines := [line for line in each.strategies[""] if line.control not in repeated])
    ]
    return [
        *only(~Where.TERMINAL, *timelines),
        *only(Where.TERMINAL, *printed),
        *decision_tables(run),
    ]


def history_section(solution: Solution, title: str) -> Section:
    """What --verbose adds: a row for each round, and the notes that are too long for a column."""
    rounds = list(enumerate(solution.history, start=1))
    several = any(each.start > 1 for each in solution.history)
    columns = [each for each in ROUND if several or each.key != "start"]
    notes = [f"Round {n}: {each.note.removesuffix('.')}." for n, each in rounds if each.note]
    blocks: list[Block] = [keyed(Column("", "Round"), columns, rounds), *map(paragraph, notes)]
    return Section("", title, blocks, where=Where.VERBOSE)


def simulation_fields(run: Simulation) -> dict[str, Any]:
    own = ("objective", "horizon", "outcomes", "decisions", "pulses")
    constraints = dict(zip(run.constraints, _all_constraints(run).records(), strict=True))
    return {name: getattr(run, name) for name in own} | {"constraints": constraints}


def fields(run: Simulation) -> dict[str, Any]:
    """What `ocp solve` or `ocp simulate` prints with --json."""
    plan = plan_records(run)
    if not isinstance(run, Solution):
        return simulation_fields(run) | {"plan": plan}
    opening = ("status", "message", "method", "controls", "efforts")
    accuracy = ("error_estimate", "outcome_errors", "achieved_tol", "warnings")
    rest = ("switches", "arcs", "continuous_objective", "seconds")
    optima = Table(OPTIMUM, run.search.local_optima).records()
    return {
        **{name: getattr(run, name) for name in opening},
        **simulation_fields(run),
        "plan": plan,
        **{name: getattr(run, name) for name in (*accuracy, *rest)},
        "bound": run.bound and {"value": run.bound.value, "gap": run.bound.gap},
        "evidence": run.evidence and record(_evidence_columns(run.model), run),
        "search": {"starts": run.search.starts, "local_optima": optima},
        "history": Table(ROUND, run.history).records(),
    }


def files(run: Simulation) -> Files:
    trajectory = {} if run.trajectory is None else {"trajectory.csv": trajectory_csv(run)}
    return {f"{run._command}.json": json_text(fields(run)), **plan_files(run), **trajectory}


def file_names(command: str, model: Model) -> list[str]:
    own = (f"{command}.{kind}" for kind in ("json", "png", "pdf"))
    return [*PLAN_FILES * has_plan(model), "trajectory.csv", *own]


def plan_rows(run: Simulation) -> list[PlanRow] | None:
    plan = plan_of(run)
    return None if plan is None else list(plan.rows)


def tables(run: Simulation) -> Tables:
    makers = OF_A_RUN | OF_A_SOLVE if isinstance(run, Solution) else OF_A_RUN
    makers = makers | {"plan": plan_table} if has_plan(run.model) else makers
    return {name: partial(make, run) for name, make in {"trajectory": _path, **makers}.items()}


def stacked_tables(
    key: Column, solutions: Mapping[Any, Solution], makers: Mapping[str, Callable[[Any], Table]]
) -> Tables:
    """The tables of `makers` for all the solutions together, with the column `key` first."""

    def together(make: Callable[[Any], Table]) -> Table:
        return stacked(key, {name: make(each) for name, each in solutions.items()})

    return {name: partial(together, make) for name, make in makers.items()}


def trajectory_arrays(run: Simulation, times: ArrayLike | None) -> dict[str, Array]:
    return trajectory_table(run, times, definitions=True)


def _path(run: Simulation) -> Table:
    columns = trajectory_arrays(run, None)
    return Table(by_place(*columns), list(zip(*columns.values(), strict=True)))


def trajectory_csv(simulation: Simulation) -> str:
    columns = trajectory_table(simulation)
    return csv_numbers(columns, zip(*(each.tolist() for each in columns.values()), strict=True))


def outcome_table(run: Simulation) -> Table:
    errors = run.outcome_errors if isinstance(run, Solution) and usable(run) else {}

    def text(row: tuple[str, float]) -> str:
        name, value = row
        return "0" if abs(value) <= errors.get(name, 0.0) else number(value, 8)

    value = Column("value", "Value", cell=text, meaning="The outcome's value.")
    about = (each.via(itemgetter(0)) for each in (unit_column(run.model), label_column(run.model)))
    return Table([*by_place(OUTCOME, value), *about], list(run.outcomes.items()))


def outcome_summary(run: Simulation) -> Table:
    """The outcomes, with the range of a large family in place of its members."""
    table, model = outcome_table(run), run.model
    rows: list[list[str]] = []
    for stem, members in _families(model, "outcomes", run.outcomes):
        texts = [
            [each.text((k, run.outcomes[k])) for each in table.columns]
            for k in members[:MOST_MEMBERS]
        ]
        if len(members) > MOST_MEMBERS:
            values = _range([run.outcomes[each] for each in members])
            texts = [[f"{stem} (each of {len(members)})", values, texts[0][2], ""]]
        rows += texts
    columns = (Column("", c.heading, align="r" if c.key == "value" else "l") for c in table.columns)
    return Table(by_place(*columns), rows)


def _families(model: Model, table: str, names: Iterable[str]) -> list[tuple[str, list[str]]]:
    """These entries of one of the model's tables, in runs of one family, each after its stem."""
    written, stems = model.grouping.written, dict[str, str]()
    for name in names:
        # A constraint may have become several: one for each time of a pulse, or for each side.
        forms = (name, name.rpartition("_")[0], name.rsplit("_", 2)[0])
        entries = filter(None, (written.get(entry_name(table, each)) for each in forms))
        stems[name] = next((each.key.stem for each in entries), name)
    return [(stem, list(members)) for stem, members in groupby(stems, stems.__getitem__)]


def _range(values: Sequence[float]) -> str:
    return " to ".join(dict.fromkeys(number(each) for each in (min(values), max(values))))


def unit_column(model: Model) -> Column:
    """The unit of the name that is the row."""
    return Column("", "Unit", partial(unit, model), meaning="Its unit.")


def label_column(model: Model, where: Where = Where.ALWAYS) -> Column:
    """The label of the name that is the row."""
    return Column("", "Meaning", partial(described, model), where=where, meaning="Its label.")


def state_table(run: Simulation) -> Table:
    model = run.model
    first, last = end_states(run)
    assert run.trajectory is not None
    last = np.where(np.abs(last) <= NOISE * run.trajectory.states.peaks(), 0.0, last)
    ends = [dict(zip(model.equations, each.tolist(), strict=True)) for each in (first, last)]
    rows = []
    for stem, members in _families(model, "equations", model.equations):
        if len(members) > MOST_MEMBERS:
            ranges = (_range([values[x] for x in members]) for values in ends)
            family = model.grouping.families.get(stem)
            rows.append([f"{stem} (each of {len(members)})", *ranges, family and family.label])
        else:
            rows += [[x, *(number(v[x], 6) for v in ends), described(model, x)] for x in members]
    columns = by_place(
        Column("", "State"),
        Column("", "After the run-in" if model.run_in else "Initial", align="r"),
        Column("", "Final", align="r"),
        Column("", "Meaning"),
    )
    return Table(columns, rows)


def constraint_table(run: Simulation) -> Table:
    """The constraints. Of a large family, it has the few with the least slack, and a count."""
    table, reports = _all_constraints(run), run.constraints
    rows: list[tuple[str, ConstraintReport | None]] = []
    for stem, members in _families(run.model, "constraints", reports):
        if len(members) <= MOST_MEMBERS:
            rows += [(name, reports[name]) for name in members]
            continue
        members.sort(key=lambda name: (reports[name].satisfied, reports[name].slack))
        states = Counter(_state_word(reports[name]) for name in members[MOST_NAMED:])
        rest = listed([f"{count} more {state}" for state, count in states.items()])
        rows += [
            *((name, reports[name]) for name in members[:MOST_NAMED]),
            (f"{stem}: {rest}", None),
        ]

    def cell(column: Column, row: tuple[str, ConstraintReport | None]) -> str:
        return column.text(row) if row[1] else row[0] * (column.key == "constraint")

    def value(column: Column, row: tuple[str, ConstraintReport | None]) -> object:
        return row[1] and column.of(row)

    columns = [replace(c, value=partial(value, c), cell=partial(cell, c)) for c in table.columns]
    return Table(columns, rows)


def _state_word(report: ConstraintReport) -> str:
    return "broken" if not report.satisfied else "binding" if report.binding else "slack"


def _all_constraints(run: Simulation) -> Table:
    def written(name: str) -> str:
        return f"{name}: {run.model.constraints[name].text}"

    def state(report: ConstraintReport) -> str:
        word = _state_word(report)
        spans = [dated_span(run.model, *times) for times in report.active]
        return f"{word} at t = {some(spans)}" if spans else word

    columns = [
        Column("", "State", state, meaning="Whether it is broken, binding or slack, and when."),
        Column(
            "slack",
            "Slack",
            cell=lambda c: "" if c.binding and c.satisfied else number(c.slack),
            meaning="The least distance to the limit. It is negative if that is broken.",
        ),
        Column("satisfied", meaning="Whether it holds."),
        Column("binding", meaning="Whether it is at its limit."),
        Column(
            "shadow_price",
            "Shadow price",
            cell=lambda c: number(c.shadow_price, 5) * bool(c.binding),
            meaning="The change in the optimal objective for a unit added to the right-hand side.",
        ),
        Column("active", where=Where.JSON, meaning="When it binds, or is broken."),
    ]
    name = Column(
        "constraint", "Constraint", format=written, where=~Where.JSON, meaning="Its name."
    )
    return keyed(name, columns, run.constraints.items())


def _evidence_columns(model: Model) -> list[Column]:
    """For rows that are solutions. A measurement that cannot apply to `model` is not printed."""

    def measured(key: str, heading: str = "", where: Where = Where.ALWAYS) -> Column:
        return Column(
            key, heading, f"evidence.{key}", digits(1), where=where, meaning=EVIDENCE[key]
        )

    free = model.horizon is not None and model.horizon.free
    curvature = measured("second_order", "Least curvature")
    return [
        Column(
            "", "Error estimate", "error_estimate", digits(1), meaning=EVIDENCE["error_estimate"]
        ),
        measured("replay_gap", "Replay gap"),
        measured("pontryagin_gap", "Pontryagin gap"),
        measured("transversality_gap", "Transversality gap" * free),
        measured("constraint_violation", "Constraint violation" * bool(model.constraints)),
        measured("most_negative", "Most negative state"),
        measured("most_negative_state"),
        measured("failed_checks", where=Where.JSON),
        replace(curvature, format=lambda value: number(value, 1) * math.isfinite(value)),
        Column("", "Verified to", "achieved_tol", digits(2), meaning=EVIDENCE["achieved_tol"]),
    ]


def evidence_table(solutions: Mapping[Any, Solution], key: Column = STRATEGY) -> Table:
    columns = [
        Column("", "Status", "status", meaning="How its solve ended: optimal only if verified."),
        *_evidence_columns(next(iter(solutions.values())).model),
        Column(
            "",
            "Starts",
            lambda each: each.search.starts or None,
            meaning="The starting schedules that were tried.",
        ),
        Column(
            "",
            "Local optima",
            lambda each: len(each.search.local_optima) or None,
            meaning="The distinct ones that are listed.",
        ),
    ]
    return keyed(key, columns, solutions.items())


def evidence_list(solution: Solution) -> Table:
    """One solution's evidence, a measurement to a line. It has no row if nothing was measured."""
    columns = [Column("", "Evidence", lambda _: "Relative"), *_evidence_columns(solution.model)]
    return Table(columns, [solution] if solution.evidence else [], transposed=True)


def _arc_table(solution: Solution) -> Table:
    pairs = ((name, arc) for name, arcs in solution.arcs.items() for arc in arcs)
    return keyed(Column("control", meaning="The control's name."), columns_of(Arc), pairs)


OF_A_RUN: dict[str, Callable[[Any], Table]] = {
    "outcomes": outcome_table,
    "constraints": _all_constraints,
}
OF_A_SOLVE: dict[str, Callable[[Any], Table]] = {
    "arcs": _arc_table,
    "evidence": evidence_list,
    "local_optima": lambda each: Table(OPTIMUM, each.search.local_optima),
    "history": lambda each: Table(ROUND, each.history),
}


def figure(run: Simulation, names: Sequence[str]) -> Figure:
    return plot_solution(run, names)


def draw(axes: Axes, run: Simulation, names: Sequence[str] = ()) -> None:
    """Draw `names`, or else a solution's controls, or else the states."""
    used = run.controls if isinstance(run, Solution) else ()
    draw_curves(axes, run, names or used or list(run.model.equations))


def curve_names(run: Simulation, names: str | Sequence[str] | None) -> list[str]:
    """The curves that `names` stand for: a family, or a pulse's control, gives all its members."""
    if names is not None and not isinstance(names, Iterable):
        raise wrong_type("names", "a name or a list of names", names)
    model = run.model
    known = [*model.controls, *model.equations, *model.definitions, *model.series, *duals(run)]
    written, curves = [*known, *model.grouping.pulsed], []
    for name in [names] if isinstance(names, str) else [] if names is None else names:
        members = _members(model, name, known) if isinstance(name, str) else [name]
        if members[0] not in written:
            advice = suggestion(str(name), [*written, *model.grouping.together(known)])
            raise InputError(f"There is no {quoted(name)} to plot.{advice}")
        curves += members
    return curves


def _members(model: Model, name: str, known: Sequence[str]) -> list[str]:
    """The `known` names that `name` stands for, which may be a family's costates or multipliers."""
    kind, _, rest = name.partition("_")
    own = {"costate": model.equations, "multiplier": model.constraints}.get(kind)
    members = model.grouping.members(name, known)
    if own is None or members[0] in known:
        return members
    return [f"{kind}_{each}" for each in model.grouping.members(rest, own)]
