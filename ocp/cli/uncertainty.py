"""`ocp uncertainty`: the ranking under parameter uncertainty."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ocp.cli import options, output, terminal
from ocp.report.text import file_stems

if TYPE_CHECKING:
    from ocp.analysis.uncertainty.result import Uncertainty

SHOWN_FAILURES = 5


def uncertainty(
    source: options.Source,
    samples: Annotated[int, typer.Option(metavar="N", help="How many samples to draw.")] = 200,
    seed: Annotated[int, typer.Option(metavar="S", help="The seed of the draws.")] = 0,
    changes: options.Set = None,
    out: Annotated[Path | None, options.out_by_default("uncertainty")] = None,
    no_report: options.NoReport = False,
    cost: options.Cost = None,
    burden: options.Burden = None,
    gain: options.Gain = None,
    _effect: options.Effect = None,
    wtp: options.Wtp = None,
    tol: options.Tol = options.DEFAULT_TOL,
    starts: options.Starts = None,
    time_limit: options.TimeLimit = None,
    jobs: options.Jobs = None,
    scheduler: options.Scheduler = None,
    json: options.Json = False,
) -> None:
    """Rank the strategies under parameter uncertainty: PSA, with CEAC, CEAF, EVPI and EVPPI.

    Samples are saved as they finish, and the same command resumes an interrupted run.
    """
    output.refuse_both(out, no_report)
    model = options.load_model(source, changes)

    from ocp.analysis.uncertainty.present import check_directory, uncertainty_fields
    from ocp.analysis.uncertainty.run import uncertainty as analyse

    name = file_stems([model.name])[0].removesuffix("-uncertainty")
    out = output.chosen_directory(out, name, "uncertainty", json or no_report)
    run = output.LongRun.begin(out, lambda out: check_directory(out, model), "samples")
    with terminal.progress(f"Solving {samples} samples") as update:
        result = analyse(
            model,
            samples=samples,
            seed=seed,
            jobs=jobs,
            scheduler=scheduler,
            checkpoint=run.checkpoint,
            tol=tol,
            starts=starts,
            time_limit=time_limit,
            cost=cost,
            burden=burden,
            gain=gain,
            wtp=wtp,
            progress=update,
        )
        _ = result.nominal.longer_horizon  # solved here, under the progress bar
    run.finish(result, jobs, uncertainty_fields(result) if json else None, lambda: _show(result))
    run.tidy(result.checkpoint)
    if not result.verified:
        raise typer.Exit(1)


def _show(result: Uncertainty) -> None:
    from ocp.analysis.uncertainty import findings
    from ocp.analysis.uncertainty.findings import information_table

    terminal.say(result.model.title, style="bold")
    terminal.show(findings.interval_table(result, brief=True))
    terminal.show(findings.choice_table(result))
    terminal.show(information_table(result).without("Meaning"))
    terminal.say()
    for sentence in (*findings.findings(result), *findings.cautions(result)):
        terminal.say(sentence)
    terminal.show(findings.failure_table(result, SHOWN_FAILURES))
    resumed = f", {result.resumed} of them from an earlier run" if result.resumed else ""
    count = f"{result.samples} sample{'s' * (result.samples > 1)}"
    terminal.say(f"\n{count} (seed {result.seed}){resumed}; {result.failed} failed.")
