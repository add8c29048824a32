"""`ocp solve` and `ocp simulate`: one trajectory of the model."""

from __future__ import annotations

from enum import StrEnum
from itertools import count
from typing import TYPE_CHECKING, Annotated

import typer

from ocp.cli import options, output, terminal

if TYPE_CHECKING:
    from ocp.results.solution import Simulation, Solution


class Method(StrEnum):
    collocation = "collocation"
    sweep = "sweep"
    pyomo = "pyomo"


def solve(
    source: options.Source,
    controls: options.Controls = None,
    method: Annotated[Method, typer.Option(help="How to solve.")] = Method.collocation,
    nlp_solver: options.NlpSolver = options.IpoptBuild.casadi,
    ipopt_option: options.IpoptOption = None,
    changes: options.Set = None,
    out: options.Out = None,
    tol: options.Tol = options.DEFAULT_TOL,
    starts: options.Starts = None,
    seed: options.Seed = 0,
    time_limit: options.TimeLimit = None,
    verbose: options.Verbose = False,
    json: options.Json = False,
) -> None:
    """Solve one strategy, and verify it."""
    model = options.load_model(source, changes)
    used = model.select_controls(controls)
    settings = options.ipopt_options(ipopt_option)

    from ocp.analysis.ranking.stored import solution_fields
    from ocp.analysis.single import present
    from ocp.analysis.single.present import round_status
    from ocp.analysis.single.run import attempt

    if out is not None:
        present.check_directory(out, present.SOLUTION, model)
    rounds = count(1)
    with terminal.status("Solving") as update:
        solution = attempt(
            model,
            used,
            method=method.value,
            tol=tol,
            starts=starts,
            seed=seed,
            time_limit=time_limit,
            nlp_solver=nlp_solver.value,
            ipopt_options=settings or None,
            progress=lambda latest: update(round_status(next(rounds), latest)),
        )
    show = None if json else lambda: _show_solution(solution, verbose)
    output.write_then_show(out, lambda: present.document(solution), show)
    if json:
        terminal.print_json(solution_fields(solution))
    for warning in solution.warnings:
        terminal.warn(warning)
    if solution.status != "optimal":
        terminal.complain(f"{solution.status}: {solution.message}")
        raise typer.Exit(1)


def simulate(
    source: options.Source,
    controls_file: options.ControlsFile = None,
    changes: options.Set = None,
    out: options.Out = None,
    json: options.Json = False,
) -> None:
    """Run the model with no control, or a given schedule."""
    model = options.load_model(source, changes)

    from ocp.analysis.ranking.stored import simulation_fields
    from ocp.analysis.single import present
    from ocp.analysis.single.run import simulate as integrate

    if out is not None:
        present.check_directory(out, present.SIMULATION, model._also_reading(controls_file))
    with terminal.progress("Simulating"):
        simulation = integrate(model, controls_file)
    show = None if json else lambda: _show_simulation(simulation)
    output.write_then_show(out, lambda: present.document(simulation), show)
    if json:
        terminal.print_json(simulation_fields(simulation))


def _show_solution(solution: Solution, verbose: bool) -> None:
    from ocp.analysis.single.present import evidence_list, holding_cost, search_findings

    _show(solution, *search_findings(solution))
    if held := holding_cost(solution):
        terminal.say(f"\n{held}")
    terminal.show(evidence_list(solution))
    if verbose:
        output.show_history(solution, "The solver's rounds")


def _show_simulation(simulation: Simulation) -> None:
    from ocp.analysis.single.present import state_table

    _show(simulation)
    terminal.show(state_table(simulation))


def _show(result: Simulation, *findings: str) -> None:
    from ocp.analysis.single import present

    terminal.say(result.model.title, style="bold")
    for sentence in (present.headline(result), *findings):
        terminal.say(sentence)
    terminal.show(present.outcome_table(result))
    terminal.show(present.constraint_table({"": result}))
    output.show_controls(result)
