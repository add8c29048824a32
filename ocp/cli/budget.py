"""`ocp budget`: the least burden that each budget can buy."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ocp.cli import options, output, terminal
from ocp.report.text import number

if TYPE_CHECKING:
    from ocp.analysis.budget.result import BudgetCurve


def budget(
    source: options.Source,
    budgets: Annotated[
        list[float] | None,
        typer.Option("--budget", metavar="COST", help="A budget to solve for. Repeatable."),
    ] = None,
    points: Annotated[
        int,
        typer.Option(metavar="N", help="Without --budget: how many, across the strategies' costs."),
    ] = 10,
    changes: options.Set = None,
    out: Annotated[Path | None, options.out_by_default("budget")] = None,
    no_report: options.NoReport = False,
    cost: options.Cost = None,
    burden: options.Burden = None,
    gain: options.Gain = None,
    _effect: options.Effect = None,
    tol: options.Tol = options.DEFAULT_TOL,
    starts: options.Starts = None,
    seed: options.Seed = 0,
    time_limit: options.TimeLimit = None,
    jobs: options.Jobs = None,
    json: options.Json = False,
) -> None:
    """Find the least burden that each budget can buy."""
    output.refuse_both(out, no_report)
    model = options.load_model(source, changes)

    from ocp.analysis.budget.findings import budget_fields
    from ocp.analysis.budget.present import check_directory
    from ocp.analysis.budget.run import budget as analyse

    out = output.chosen_directory(out, model.name, "budget", json or no_report)
    if out is not None:
        check_directory(out, model)
    with terminal.progress("Solving the budgets") as update:
        curve = analyse(
            model,
            budgets=budgets,
            points=points,
            jobs=jobs,
            tol=tol,
            starts=starts,
            seed=seed,
            time_limit=time_limit,
            cost=cost,
            burden=burden,
            gain=gain,
            progress=update,
        )
    report = output.save_then_show(
        out, lambda out, _: curve.save(out, jobs=jobs), None if json else lambda: _show(curve)
    )
    for each in curve.budgets:
        if each.status != "optimal":
            terminal.warn(
                f"Budget {number(each.budget, 6)} ({each.status}): {each.solution.message}"
            )
    output.conclude(report, budget_fields(curve) if json else None)
    if not curve.verified:
        raise typer.Exit(1)


def _show(curve: BudgetCurve) -> None:
    from ocp.analysis.budget import findings

    terminal.say(curve.model.title, style="bold")
    terminal.show(findings.budget_table(curve))
    terminal.show(findings.shortfall_table(curve))
    terminal.say()
    for sentence in (*findings.findings(curve), *findings.cautions(curve)):
        terminal.say(sentence)
