"""`ocp icer`: rank anyone's table."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from ocp.cli import options, terminal
from ocp.report.output import OutputDirectory
from ocp.report.text import number


def icer(
    table: Annotated[
        Path,
        typer.Argument(metavar="TABLE", help="A CSV or .xlsx table of strategy, cost, effect."),
    ],
    cost: Annotated[str | None, typer.Option(metavar="COLUMN", help="The column of costs.")] = None,
    effect: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="The column of effects: more is better.")
    ] = None,
    burden: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="Or a column in which less is better.")
    ] = None,
    wtp: options.Wtp = None,
    out: options.Out = None,
    json: options.Json = False,
) -> None:
    """Rank any table of strategy, cost and effect."""
    from ocp.analysis.ranking.icer_table import icer as rank_table
    from ocp.report.formats import latex_table
    from ocp.report.ranking import ranking_csv, ranking_table

    ranking = rank_table(table, cost=cost, effect=effect, burden=burden, wtp=wtp)
    if out is not None:
        from ocp.report.plane import plot_plane
        from ocp.report.style import figure_files

        label = f"{burden} averted" if burden else effect or "Effect"
        files: dict[str, str | bytes] = {
            "ranking.csv": ranking_csv(ranking),
            "ranking.tex": latex_table(ranking_table(ranking), "Cost-effectiveness ranking"),
            **figure_files(plot_plane(ranking, label, cost or "Cost"), "plane"),
        }
        OutputDirectory(out, "icer").write(files)
    if json:
        terminal.print_json(ranking)
        return
    terminal.show(ranking_table(ranking))
    if ranking.recommended is not None:
        terminal.say(
            f"\nAt a willingness to pay of {number(wtp, 6)}, choose {ranking.recommended}."
        )
    if out is not None:
        terminal.say(f"\nWrote {', '.join(files)} in {out}", wrap=False)
