"""`ocp fit`: estimate a model's values from data."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ocp.cli import options, output, terminal

if TYPE_CHECKING:
    from ocp.analysis.fitting.result import Fit


def fit(
    source: options.Source,
    changes: options.Set = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Write the report, fitted.toml and draws.csv here."),
    ] = None,
    starts: Annotated[
        int | None,
        typer.Option(
            min=1,
            metavar="N",
            help="First guesses to try; 1 is the file's alone. Default: 12 or more.",
        ),
    ] = None,
    seed: Annotated[
        int, typer.Option(min=0, metavar="N", help="The seed of the starts and the draws.")
    ] = 0,
    json: options.Json = False,
) -> None:
    """Estimate parameters and initial values from data."""
    model = options.load_model(source, changes)

    from ocp.analysis.fitting.findings import SCENARIO, about_draws
    from ocp.analysis.fitting.present import check_directory
    from ocp.analysis.fitting.run import fit as estimate

    if out is not None:
        check_directory(out, model)
    with terminal.progress("Fitting") as update:
        result = estimate(model, starts=starts, seed=seed, progress=update)
    report = output.save_then_show(
        out, lambda out, _: result.save(out), None if json else lambda: _show(result)
    )
    for caution in result.notes:
        terminal.warn(caution)
    if out is not None and not result.draws:
        terminal.warn(about_draws(result))
    output.conclude(report, result.to_dict() if json else None)
    if not json and out is None:
        terminal.say(
            f"\nAdd --out DIR for the report, and for {SCENARIO} to use in other commands."
        )
    elif not json and out is not None:
        terminal.say(f"The fitted model: {out / SCENARIO}", wrap=False)
    if not result.verified:
        raise typer.Exit(1)


def _show(result: Fit) -> None:
    from ocp.analysis.fitting import findings

    terminal.say(result.model.title, style="bold")
    terminal.show(findings.estimate_table(result).without("Unit", "Meaning"))
    terminal.say()
    for sentence in findings.findings(result):
        terminal.say(sentence)
