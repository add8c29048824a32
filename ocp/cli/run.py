"""`ocp run`: the main job."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ocp.cli import options, output, terminal

if TYPE_CHECKING:
    from ocp.analysis.ranking.result import Study


def run(
    source: options.Source,
    changes: options.Set = None,
    out: Annotated[Path | None, options.out_by_default("results")] = None,
    no_report: options.NoReport = False,
    no_sweep: Annotated[
        bool, typer.Option("--no-sweep", help="Skip the forward-backward sweeps.")
    ] = False,
    cost: options.Cost = None,
    burden: options.Burden = None,
    gain: options.Gain = None,
    _effect: options.Effect = None,
    wtp: options.Wtp = None,
    tol: options.Tol = options.DEFAULT_TOL,
    starts: options.Starts = None,
    seed: options.Seed = 0,
    time_limit: options.TimeLimit = None,
    jobs: options.Jobs = None,
    verbose: options.Verbose = False,
    json: options.Json = False,
) -> None:
    """Solve and rank every strategy, and write a report."""
    output.refuse_both(out, no_report)
    model = options.load_model(source, changes)

    from ocp.analysis.ranking import present
    from ocp.analysis.ranking.run import run as analyse
    from ocp.analysis.ranking.solving import strategies_of
    from ocp.analysis.ranking.stored import study_fields

    names = strategies_of(model)
    out = output.chosen_directory(out, model.name, "results", json or no_report)
    if out is not None:
        present.check_directory(out, model, names)
    with terminal.progress(f"Solving {len(names)} strategies") as update:
        study = analyse(
            model,
            jobs=jobs,
            sweep=not no_sweep,
            tol=tol,
            cost=cost,
            burden=burden,
            gain=gain,
            wtp=wtp,
            starts=starts,
            seed=seed,
            time_limit=time_limit,
            progress=update,
        )
        _ = study.net_benefit_optimum, study.longer_horizon  # solved here, under the progress bar
    report = output.save_then_show(
        out,
        lambda out, _: study.save(out, jobs=jobs),
        None if json else lambda: _show(study, verbose),
    )
    for each in study.strategies:
        if each.status != "optimal":
            terminal.warn(f"{each.name} ({each.status}): {each.solution.message}")
    output.conclude(report, study_fields(study) if json else None)
    if not study.verified:
        raise typer.Exit(1)


def _show(study: Study, verbose: bool) -> None:
    from ocp.analysis.ranking import findings
    from ocp.analysis.ranking.findings import fixed_efforts, gains_from_varying
    from ocp.analysis.ranking.tables import strategy_table
    from ocp.analysis.single.present import constraint_table, holding_cost

    terminal.say(study.model.title, style="bold")
    terminal.show(strategy_table(study, brief=True))
    terminal.say()
    found = [*findings.findings(study), *fixed_efforts(study), *gains_from_varying(study)]
    for sentence in (*found, *findings.cautions(study), *study.notes):
        terminal.say(sentence)
    name = study.leader
    if name is not None and study[name].controls:
        solution = study.solutions[name]
        terminal.heading(f"The controls of {findings.label(study, name)}")
        output.show_controls(solution)
        terminal.show(constraint_table({"": solution}))
        if held := holding_cost(solution):
            terminal.say(f"\n{held}")
    for name, solution in study.solutions.items() if verbose else ():
        output.show_history(solution, f"The solver's rounds for {name}")
    terminal.say()
    terminal.say(" ".join([findings.verification(study), *findings.sweep_summary(study)]))
