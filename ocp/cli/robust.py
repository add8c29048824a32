"""`ocp robust`: one schedule for all draws."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ocp.cli import options, output, terminal

if TYPE_CHECKING:
    from ocp.analysis.robust.result import Robust


def robust(
    source: options.Source,
    controls: options.Controls = None,
    samples: Annotated[int, typer.Option(metavar="N", help="Draws to optimise for.")] = 20,
    test_samples: Annotated[
        int, typer.Option(metavar="N", help="Fresh draws to test the schedule on. 0 for no test.")
    ] = 100,
    seed: Annotated[int, typer.Option(metavar="S", help="The seed of the draws.")] = 0,
    changes: options.Set = None,
    out: Annotated[Path | None, options.out_by_default("robust")] = None,
    no_report: options.NoReport = False,
    tol: options.Tol = options.DEFAULT_TOL,
    starts: options.Starts = None,
    time_limit: options.TimeLimit = None,
    jobs: options.Jobs = None,
    scheduler: options.Scheduler = None,
    verbose: options.Verbose = False,
    json: options.Json = False,
) -> None:
    """Find one schedule for all draws of the uncertain values.

    Solves are saved as they finish, and the same command resumes an interrupted run.
    """
    output.refuse_both(out, no_report)
    model = options.load_model(source, changes)

    from ocp.analysis.robust.findings import robust_fields
    from ocp.analysis.robust.present import check_directory
    from ocp.analysis.robust.result import Robust
    from ocp.analysis.robust.run import robust as analyse
    from ocp.results.solution import SolveError

    out = output.chosen_directory(out, model.name, "robust", json or no_report)
    run = output.LongRun.begin(out, lambda out: check_directory(out, model))
    with terminal.progress(f"Solving {samples} draws together, then testing") as update:
        try:
            result = analyse(
                model,
                controls,
                samples=samples,
                test_samples=test_samples,
                seed=seed,
                checkpoint=run.checkpoint,
                scheduler=scheduler,
                jobs=jobs,
                progress=update,
                tol=tol,
                starts=starts,
                time_limit=time_limit,
            )
        except SolveError as error:
            assert isinstance(error.solution, Robust)
            result = error.solution
    run.finish(
        result, jobs, robust_fields(result) if json else None, lambda: _show(result, verbose)
    )
    run.tidy(result.checkpoint)
    if result.status != "optimal":
        terminal.complain(f"{result.status}: {result.message}")
        raise typer.Exit(1)


def _show(result: Robust, verbose: bool) -> None:
    from ocp.analysis.robust import findings
    from ocp.analysis.single.present import constraint_table
    from ocp.problem.answer import usable

    terminal.say(result.model.title, style="bold")
    for sentence in (*findings.findings(result), *findings.cautions(result)):
        if sentence != result.message:  # which ends the output, as an error
            terminal.say(sentence)
    if usable(result):
        output.show_controls(result)
        terminal.show(constraint_table({"": result}))
        terminal.show(findings.comparison_table(result))
    if verbose:
        output.show_history(result, "The solver's rounds")
