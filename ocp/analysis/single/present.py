"""What `ocp solve` and `ocp simulate` write, and how their results look in a notebook.

A solution or a simulation, in sentences and tables.

What the search for an optimum found, and how the solve went round by round.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import partial

import numpy as np

from ocp.analysis.ranking.stored import simulation_fields, solution_fields
from ocp.analysis.single.decisions import decision_tables
from ocp.model.model import Model
from ocp.numerics.arrays import Array
from ocp.problem.answer import LocalOptimum, Round, usable
from ocp.report.document import Block, Chart, Document, TextTable, untitled
from ocp.report.figures.trajectories import plot_solution
from ocp.report.labels import described, named, unit
from ocp.report.render.directory import OutputDirectory
from ocp.report.render.files import Directory, chart_names
from ocp.report.text import csv_numbers, json_text, number, percent, some
from ocp.report.timing import all_given, dated_span, timetable, timing
from ocp.results.sampling import end_states, trajectory_table
from ocp.results.solution import Simulation, Solution

# Averages or horizons closer than this share are not what tells two policies apart.
ALIKE = 0.1
TIED = 1e-4  # a runner-up is solved too loosely for a smaller share of the objective to count
SAMPLES = 1000  # times at which two policies are compared


def search_findings(solution: Solution) -> list[str]:
    """The starts, the best local optima, and the runner-up if it is another policy."""
    starts, optima = solution.search.starts, solution.search.local_optima
    if not starts or not optima:
        return []
    if starts == 1:
        return ["There was one start only, so no other local optimum was looked for."]
    if len(optima) == 1:
        return [f"{starts} starts found one local optimum."]
    # The list may leave some out, so its length is no count of them.
    listed = (
        f"{starts} starts found several local optima. The best have objectives of "
        f"{some([_objective(each) for each in optima])}."
    )
    return list(filter(None, [listed, runner_up_finding(solution)]))


def runner_up_finding(solution: Solution, name: str = "") -> str:
    """The second policy, or "" if there is none. `name` is that of the strategy."""
    other = solution.runner_up
    if other is None:
        return ""
    optimum = next(each for each in solution.search.local_optima[1:] if each.trajectory)
    loss, size = abs(other.objective - solution.objective), abs(solution.objective)
    opening = f"Under {name}, a" if name else "A"
    margin = ""
    if size:
        margin = f", or {percent(loss / size)} worse" if loss > TIED * size else ", almost the same"
    return (
        f"{opening} different policy is the runner-up: its objective is {_objective(optimum)}"
        f"{margin}. {_contrast(solution, other)}"
    ).rstrip()


def _objective(optimum: LocalOptimum) -> str:
    if optimum.refined:
        return number(optimum.objective, 5)
    return f"about {number(optimum.objective, 3)}"


def _contrast(best: Solution, other: Simulation) -> str:
    """What most sets the runner-up apart: its horizon, or one control's level or timing."""
    if not math.isclose(best.horizon, other.horizon, rel_tol=ALIKE):
        return f"Its horizon is {number(other.horizon)}, against the best's {number(best.horizon)}."
    shares = (np.arange(SAMPLES) + 0.5) / SAMPLES
    curves: dict[str, Array] = {
        name: np.array([each.control(name)(shares * each.horizon) for each in (other, best)])
        for name in best.controls
    }

    def distance(name: str) -> float:
        control, both = best.model.controls[name], curves[name]
        width = control.max - control.min
        size = width if math.isfinite(width) else np.ptp(both)
        return float(np.abs(both[0] - both[1]).mean() / size) if size else 0.0

    if not curves:
        return ""
    name = max(curves, key=distance)
    subject = named(best.model, name)
    theirs, ours = curves[name].mean(axis=1).tolist()
    if math.isclose(theirs, ours, rel_tol=ALIKE):
        widest = int(np.ptp(curves[name], axis=0).argmax())
        theirs, ours = curves[name][:, widest].tolist()
        time = number(shares[widest] * best.horizon, 3)
        how = f"the timing of {subject}, which at t = {time} is"
    else:
        how = f"{subject}, which averages"
    return f"It differs most in {how} {number(theirs, 3)} against the best's {number(ours, 3)}."


def search_summary(solutions: Mapping[str, Solution], kind: str = "strategy") -> str:
    """The starts and local optima of several solves, each a `kind`, or "" if none searched."""
    searches = {name: s.search for name, s in solutions.items() if s.search.local_optima}
    counts = [each.starts for each in searches.values() if each.starts]
    if not counts:
        return ""
    if max(counts) == 1:
        return f"Each {kind} had one start only, so no other local optimum was looked for."
    starts = " to ".join(map(str, sorted({min(counts), max(counts)})))
    several = [name for name, each in searches.items() if len(each.local_optima) > 1]
    if not several:
        return f"For each {kind}, {starts} starts found one local optimum."
    return (
        f"Each {kind} had {starts} starts. They found several local optima for {some(several)}, "
        "and the best of each is reported."
    )


def history_table(solution: Solution) -> TextTable:
    """A row for each round. `round_notes` has the notes, which are too long for a column."""
    several = any(each.start > 1 for each in solution.history)
    rows = [
        [
            str(index),
            str(each.start) if several else "",
            str(each.intervals),
            str(each.nodes),
            each.solver,
            str(each.iterations),
            number(each.objective, 10, padded=True),
            number(each.error_estimate, 1) if math.isfinite(each.error_estimate) else "",
        ]
        for index, each in enumerate(solution.history, start=1)
    ]
    header = ["Round", "Optimum", "Intervals", "Nodes", "Solver", "Iterations", "Objective"]
    return TextTable([*header, "Error"], rows, "rrrrlrrr").without()


def round_notes(solution: Solution) -> list[str]:
    """A sentence for each round that has a note."""
    return [
        f"Round {index}: {each.note.removesuffix('.')}."
        for index, each in enumerate(solution.history, start=1)
        if each.note
    ]


def round_status(count: int, latest: Round) -> str:
    """Where a solve stands after `count` rounds."""
    best = f", best objective {number(latest.best, 8)}" if math.isfinite(latest.best) else ""
    return f"round {count}{best}"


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


# Each is the stem of the files, and the name under which an output directory records them.
SOLUTION, SIMULATION = "solution", "simulation"


def check_directory(directory: Directory, stem: str, model: Model) -> None:
    names = ["trajectory.csv", f"{stem}.json", *chart_names([stem])]
    OutputDirectory(directory, stem, model).check(names)


def summary(result: Simulation) -> Document:
    model, findings, cautions = result.model, [headline(result)], []
    blocks: list[Block] = [
        *decision_tables(result),
        outcome_table(result),
        constraint_table({"": result}),
    ]
    if isinstance(result, Solution):
        findings += filter(None, [*search_findings(result), holding_cost(result)])
        if result.status != "optimal" and result.message:
            cautions.append(result.message)
        cautions += result.warnings
        blocks[:0] = timetable({"": result}, result.horizon)
        if result.runner_up:
            title = "The best policy and the runner-up"
            blocks.append(Chart(SOLUTION, partial(plot_solution, result, title=""), title))
    return Document(
        command=_stem(result),
        title=model.title,
        findings=findings,
        cautions=cautions,
        sections=untitled(*blocks),
    )


def document(result: Simulation) -> Document:
    stem = _stem(result)
    fields = solution_fields(result) if isinstance(result, Solution) else simulation_fields(result)
    files, charts = {f"{stem}.json": json_text(fields)}, []
    if result.trajectory is not None:
        files["trajectory.csv"] = trajectory_csv(result)
        charts.append(Chart(stem, partial(plot_solution, result)))
    return Document(command=stem, subject=result.model, sections=untitled(*charts), files=files)


def _stem(result: Simulation) -> str:
    return SOLUTION if isinstance(result, Solution) else SIMULATION
