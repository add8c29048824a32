"""`ocp check`: the methods side by side, or an audit of a schedule or a derivation."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ocp.cli import options, output, terminal

if TYPE_CHECKING:
    from ocp.analysis.checking.run import Check


def check(
    source: options.Source,
    controls: options.Controls = None,
    controls_file: options.ControlsFile = None,
    adjoints: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Adjoint equations and control formulas to audit."),
    ] = None,
    max_excess: Annotated[
        float, typer.Option(help="The relative excess cost above which a schedule fails.")
    ] = 1e-3,
    sweep_steps: Annotated[
        int, typer.Option("--sweep-steps", "--steps", help="The textbook sweep's RK4 steps.")
    ] = 1000,
    sweep_damping: Annotated[
        float,
        typer.Option(
            "--sweep-damping", "--damping", help="The share of the old controls that it keeps."
        ),
    ] = 0.5,
    sweep_tolerance: Annotated[
        float,
        typer.Option("--sweep-tolerance", "--sweep-tol", help="The change at which it stops."),
    ] = 1e-6,
    sweep_iterations: Annotated[int, typer.Option(help="The most iterations it may take.")] = 200,
    nlp_solver: options.NlpSolver = options.IpoptBuild.casadi,
    ipopt_option: options.IpoptOption = None,
    changes: options.Set = None,
    out: options.Out = None,
    tol: options.Tol = options.DEFAULT_TOL,
    starts: options.Starts = None,
    seed: options.Seed = 0,
    time_limit: options.TimeLimit = None,
    json: options.Json = False,
) -> None:
    """Cross-check the methods, or audit a schedule or a derivation."""
    model = options.load_model(source, changes)
    used = model.select_controls(controls)
    settings = options.ipopt_options(ipopt_option)

    from ocp.analysis.checking import present
    from ocp.analysis.checking.findings import beaten, check_fields
    from ocp.analysis.checking.run import check as examine

    if out is not None:
        present.check_directory(out, model)
    with terminal.progress("Checking"):
        found = examine(
            model,
            used,
            controls_file=controls_file,
            adjoints=adjoints,
            max_excess=max_excess,
            sweep_steps=sweep_steps,
            sweep_damping=sweep_damping,
            sweep_tolerance=sweep_tolerance,
            sweep_iterations=sweep_iterations,
            tol=tol,
            starts=starts,
            seed=seed,
            time_limit=time_limit,
            nlp_solver=nlp_solver.value,
            ipopt_options=settings or None,
        )
    output.write_then_show(
        out, lambda: present.document(found), None if json else lambda: _show(found)
    )
    if json:
        if found.schedule and found.schedule.beaten:
            terminal.warn(beaten(found.schedule))
        terminal.print_json(check_fields(found))
    if found.faults:
        raise typer.Exit(1)


def _show(found: Check) -> None:
    from ocp.analysis.checking import findings

    terminal.say(found.model.title, style="bold")
    if found.adjoints:
        from ocp.analysis.checking.findings import adjoint_audit_text

        # Beside the methods, the audit shares the one verdict at the end.
        text = adjoint_audit_text(found.adjoints, verdict=not found.methods)
        terminal.say(f"\n{text}", wrap=False)
        if not found.methods:
            return
    terminal.show(findings.method_table(found))
    if (differences := findings.difference_table(found)).rows:
        terminal.say("\nThe largest difference of each control from collocation's:")
        terminal.show(differences)
    paragraphs = findings.findings(found)
    if found.schedule:
        terminal.show(findings.violation_table(found.schedule))
        paragraphs = [*findings.schedule_findings(found.schedule), *paragraphs]
    for paragraph in paragraphs:
        terminal.say(f"\n{paragraph}")
    if found.schedule and found.schedule.beaten:
        terminal.say(f"\n{findings.beaten(found.schedule)}", style="bold red")
    terminal.heading(findings.verdict(found))
    for fault in found.faults:
        terminal.say(f"- {fault}")
