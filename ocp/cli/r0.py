"""`ocp r0`: R0, equilibria and sensitivities; bifurcations, contours and seasons."""

from __future__ import annotations

from contextlib import nullcontext
from functools import partial
from typing import TYPE_CHECKING, Annotated

import typer

from ocp.cli import options, output, terminal
from ocp.errors import InputError
from ocp.report.text import number

if TYPE_CHECKING:
    from ocp.analysis.envelope import ObjectiveSensitivity
    from ocp.analysis.reproduction.run import Reproduction
    from ocp.model.model import Model


def r0(
    context: typer.Context,
    source: options.Source,
    control: Annotated[
        list[str] | None,
        typer.Option(
            "--control",
            "--controls",
            metavar="NAME=VALUE",
            help="Hold a control at a constant value. Repeatable. The others are off.",
        ),
    ] = None,
    time: Annotated[
        float | None,
        typer.Option("--time", help="Freeze the rates at this time, and leave out the pulses."),
    ] = None,
    period: Annotated[
        str | None,
        typer.Option(
            metavar="T",
            help="The number or parameter after which rates repeat, if no formula shows it.",
        ),
    ] = None,
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=LOW:HIGH[:log]",
            help="Once for a bifurcation diagram, twice for contours of R0. May name a control.",
        ),
    ] = None,
    points: Annotated[
        int | None, typer.Option(metavar="N", help="How many values of each range to take.")
    ] = None,
    solve: Annotated[
        bool,
        typer.Option(
            "--solve/--no-solve",
            help="Solve with all controls, for the sensitivity of the optimal objective. With "
            "--vary or --period, only if asked.",
        ),
    ] = True,
    changes: options.Set = None,
    out: options.Out = None,
    tol: options.Tol = options.DEFAULT_TOL,
    jobs: options.Jobs = None,
    scheduler: options.Scheduler = None,
    json: options.Json = False,
) -> None:
    """Find R0, its sensitivities and the equilibria; draw bifurcation diagrams and contours.

    With --vary, points are saved as they finish, and the same command resumes an interrupted run.
    """
    model = options.load_model(source, changes)
    held = _held(control)

    from ocp.analysis.reproduction import present
    from ocp.analysis.reproduction.run import has_optimum, with_objective
    from ocp.analysis.reproduction.run import r0 as analyse

    check = partial(present.check_directory, model=model)
    run = output.LongRun.begin(out, check) if vary else output.LongRun(out, None)
    if not vary and out is not None:
        check(out)
    long = bool(vary) or period is not None
    with terminal.progress("Finding R0") if long else nullcontext() as update:
        result = analyse(
            model,
            controls=held,
            time=time,
            period=period,
            vary=vary or None,
            points=points,
            tol=tol,
            jobs=jobs,
            scheduler=scheduler,
            checkpoint=run.checkpoint,
            progress=update,
        )
    early = not json and out is None  # with no files to write first, R0 need not wait for the solve
    if early:
        _show(result)
    given = context.get_parameter_source("solve")
    solve = solve and (not long or (given is not None and given.name == "COMMANDLINE"))
    if solve and has_optimum(model):
        with terminal.progress("Solving (--no-solve skips this)"):
            result = with_objective(result, tol)
    for note in result.objective_notes():
        terminal.warn(note)

    def show() -> None:
        if not early:
            _show(result)
        if result.objective is not None:
            _show_objective(model, result.objective)

    output.write_then_show(out, lambda: present.document(result), None if json else show)
    if json:
        terminal.print_json(result.to_dict())
    run.tidy(result.checkpoint)
    if result.solve_failure:
        raise typer.Exit(1)


def _held(texts: list[str] | None) -> dict[str, float]:
    held = {}
    for text in texts or ():
        # Commas separate controls only if each part names one: 0,5 is not two values.
        parts = text.split(",") if all("=" in part for part in text.split(",")) else [text]
        for name, value in options.assignments("--control", parts).items():
            try:
                held[name] = float(value)
            except ValueError:
                raise InputError(
                    f'--control "{text}": the value must be a number, as in {name}=0.5.'
                ) from None
    return held


def _show(result: Reproduction) -> None:
    from ocp.analysis.reproduction import summaries

    terminal.say(result.model.title, style="bold")
    terminal.say(summaries.headline(result))
    for line in summaries.formula_lines(result):
        terminal.say(line, wrap=False)
    for note in result.notes:
        terminal.say(f"\n{note}")
    if result.steady or result.season:
        terminal.heading("Equilibria")
        terminal.print_table(summaries.equilibrium_table(result))
    for remark in summaries.equilibrium_remarks(result):
        terminal.say(remark)
    table = summaries.sensitivity_table(result)
    if table.rows:
        terminal.heading("Sensitivity of R0: its change in %, for a 1% rise in a parameter")
        terminal.print_table(table)
        if len(table.rows) < len(result.sensitivity):
            terminal.say("Every other parameter has index 0.")
    if findings := summaries.findings(result):
        terminal.heading("Over the range" if result.varied else "Through the seasons")
        for sentence in findings:
            terminal.say(sentence)
    if result.varied:
        terminal.show(summaries.bifurcation_table(result))
        terminal.show(summaries.range_table(result))
    if result.resumed:
        terminal.say(f"\n{result.resumed} points and thresholds are from an earlier run.")


def _show_objective(model: Model, objective: ObjectiveSensitivity) -> None:
    from ocp.analysis.reproduction.summaries import objective_table

    table = objective_table(model, objective)
    if table.rows:
        terminal.heading(
            f"Sensitivity of the optimal objective, J = {number(objective.objective, 8)}"
        )
        terminal.print_table(table)
