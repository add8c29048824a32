"""A solution or a simulation, in sentences and tables."""

from __future__ import annotations

import math
from collections.abc import Mapping

from ocp.problem.sampling import end_states, trajectory_table
from ocp.problem.solution import Simulation, Solution, usable
from ocp.report.document import TextTable
from ocp.report.summaries.labels import described, unit
from ocp.report.summaries.timing import all_given, dated_span, timing
from ocp.report.text import csv_numbers, number, percent, some


def headline(simulation: Simulation) -> str:
    """A solution's status and objective, or a simulation's objective."""
    parts = (
        [f"objective {number(simulation.objective, 10)}"]
        if math.isfinite(simulation.objective)
        else []
    )
    if isinstance(simulation, Solution) and parts and math.isfinite(simulation.error_estimate):
        within = " within this optimum" * (bool(simulation.controls) and not all_given(simulation))
        parts[0] += f" (relative error about {number(simulation.error_estimate, 1)}{within})"
    if math.isfinite(simulation.horizon):
        clock = f" ({simulation.model.time_unit})" if simulation.model.time_unit else ""
        parts.append(f"horizon {number(simulation.horizon, 7)}{clock}")
    status: str = simulation.status if isinstance(simulation, Solution) else "simulated"
    if isinstance(simulation, Solution) and status == "optimal" and all_given(simulation):
        status = "simulated as given, and verified"
    if isinstance(simulation, Solution) and status == "inaccurate" and usable(simulation):
        status += f", but verified to {number(simulation.achieved_tol, 2)}"
    return ": ".join(filter(None, [status.capitalize(), ", ".join(parts)])) + "."


def holding_cost(solution: Solution) -> str:
    """What holding the controls for whole periods costs, or "" if none is held."""
    free = solution.continuous_objective
    if not math.isfinite(free):
        return ""
    loss = abs(solution.objective - free)
    share = f" ({percent(loss / abs(free))})" if free else ""
    return (
        f"Holding the controls for whole periods costs {number(loss)}{share} "
        f"against the continuous optimum, {number(free, 8)}."
    )


def evidence_table(solutions: Mapping[str, Solution]) -> TextTable:
    rows = []
    for name, solution in solutions.items():
        e = solution.evidence
        gaps, curvature = [math.nan] * 5, math.nan
        if e is not None:
            free = solution.model.horizon is not None and solution.model.horizon.free
            gaps = [e.replay_gap, e.pontryagin_gap, e.transversality_gap if free else math.nan]
            gaps += [e.constraint_violation if solution.model.constraints else math.nan]
            gaps += [e.most_negative]
            curvature = e.second_order if math.isfinite(e.second_order) else math.nan
        rows.append(
            [
                name,
                solution.status,
                *(number(each, 1) for each in (solution.error_estimate, *gaps, curvature)),
                number(solution.achieved_tol, 2),
                str(solution.search.starts or ""),
                str(len(solution.search.local_optima) or ""),
            ]
        )
    header = ["Strategy", "Status", "Error estimate", "Replay gap", "Pontryagin gap"]
    header += ["Transversality gap", "Constraint violation", "Most negative state"]
    header += ["Least curvature", "Verified to", "Starts", "Local optima"]
    return TextTable(header, rows, "ll" + "r" * 10).without()


def evidence_list(solution: Solution) -> TextTable:
    """One solution's evidence, a measurement to a row."""
    table = evidence_table({"": solution}).without("Status", "Starts", "Local optima")
    rows = list(zip(table.header, table.rows[0], strict=True))
    return TextTable(["Evidence", "Relative"], rows, "lr")


def state_table(simulation: Simulation) -> TextTable:
    model = simulation.model
    rows = [
        [name, number(first, 6), number(last, 6), described(model, name)]
        for name, first, last in zip(model.equations, *end_states(simulation), strict=True)
    ]
    start = "After the run-in" if model.run_in else "Initial"
    return TextTable(["State", start, "Final", "Meaning"], rows, "lrrl").without()


def timing_table(solution: Solution) -> TextTable:
    """The controls that run in time. `decision_tables` has the rest."""
    model = solution.model
    names = [name for name in solution.controls if not model.controls[name].constant]
    rows = [[name, described(model, name), timing(solution, name)] for name in names]
    return TextTable(["Control", "", "When"], rows, "lll").without()


def outcome_table(simulation: Simulation) -> TextTable:
    model = simulation.model
    rows = [
        [name, number(value, 8), unit(model, name), described(model, name)]
        for name, value in simulation.outcomes.items()
    ]
    return TextTable(["Outcome", "Value", "Unit", "Meaning"], rows, "lrll").without()


def constraint_table(simulations: Mapping[str, Simulation]) -> TextTable:
    """How each constraint fares under each strategy."""
    rows = []
    for strategy, simulation in simulations.items():
        for name, report in simulation.constraints.items():
            state = "broken" if not report.satisfied else "binding" if report.binding else "slack"
            if report.active:
                spans = [dated_span(simulation.model, *times) for times in report.active]
                state += f" at t = {some(spans)}"
            slack = "" if report.binding and report.satisfied else number(report.slack)
            price = number(report.shadow_price, 5) if report.binding else ""
            text = simulation.model.constraints[name].text
            rows.append([strategy, f"{name}: {text}", state, slack, price])
    return TextTable(
        ["Strategy", "Constraint", "State", "Slack", "Shadow price"], rows, "lllrr"
    ).without()


def trajectory_csv(simulation: Simulation) -> str:
    columns = trajectory_table(simulation)
    return csv_numbers(columns, zip(*(each.tolist() for each in columns.values()), strict=True))
