"""`ocp scan`: the study over one or two values."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ocp.cli import options, output, terminal

if TYPE_CHECKING:
    from ocp.analysis.scan.result import Scan

SHOWN_FAILURES = 5


def scan(
    source: options.Source,
    vary: Annotated[
        list[str],
        typer.Option(
            metavar="NAME=LOW:HIGH[:log]",
            help="A parameter, initial value, horizon or run_in to vary. Give a second for a map.",
        ),
    ],
    points: Annotated[
        int | None,
        typer.Option(metavar="N", help="Values along each range. Default: 9, or 5 for a map."),
    ] = None,
    changes: options.Set = None,
    out: Annotated[Path | None, options.out_by_default("scan")] = None,
    no_report: options.NoReport = False,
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
    scheduler: options.Scheduler = None,
    json: options.Json = False,
) -> None:
    """Find the values at which the best strategy changes.

    Studies are saved as they finish, and the same command resumes an interrupted scan.
    """
    output.refuse_both(out, no_report)
    model = options.load_model(source, changes)

    from ocp.analysis.scan.findings import scan_fields
    from ocp.analysis.scan.present import check_directory
    from ocp.analysis.scan.run import scan as analyse

    out = output.chosen_directory(out, model.name, "scan", json or no_report)
    run = output.LongRun.begin(out, lambda out: check_directory(out, model))
    with terminal.progress("Solving the studies") as update:
        result = analyse(
            model,
            vary,
            points=points,
            wtp=wtp,
            cost=cost,
            burden=burden,
            gain=gain,
            checkpoint=run.checkpoint,
            scheduler=scheduler,
            jobs=jobs,
            progress=update,
            tol=tol,
            seed=seed,
            starts=starts,
            time_limit=time_limit,
        )
    run.finish(result, jobs, scan_fields(result) if json else None, lambda: _show(result))
    run.tidy(result.checkpoint)
    if not result.verified:
        raise typer.Exit(1)


def _show(result: Scan) -> None:
    from ocp.analysis.scan import findings

    terminal.say(result.model.title, style="bold")
    terminal.show(findings.point_table(result))
    terminal.show(findings.change_table(result).without("Between"))
    terminal.show(findings.frontier_table(result).without("Between", "The frontier above"))
    terminal.say()
    for sentence in (*findings.findings(result), *findings.cautions(result)):
        terminal.say(sentence)
    terminal.show(findings.failure_table(result, SHOWN_FAILURES))
    terminal.say(f"\n{findings.verification(result)}")
