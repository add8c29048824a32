"""`ocp icer`: rank anyone's table."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ocp.cli import options, output, terminal

if TYPE_CHECKING:
    from ocp.analysis.icer.ranking import Ranking
    from ocp.report.document import Document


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
    do_nothing: Annotated[
        bool, typer.Option("--do-nothing", help="Add a row with no cost and no effect.")
    ] = False,
    sheet: Annotated[
        str | None, typer.Option(metavar="NAME", help="The sheet of a workbook.")
    ] = None,
    decimal: Annotated[
        str | None, typer.Option(metavar="MARK", help='The decimal mark: "." or ",".')
    ] = None,
    encoding: Annotated[
        str | None, typer.Option(metavar="NAME", help="The file's encoding, such as cp1250.")
    ] = None,
    out: options.Out = None,
    json: options.Json = False,
) -> None:
    """Rank any table of strategy, cost and effect."""
    from ocp.analysis.icer.run import rank_table

    ranking = rank_table(
        table,
        cost=cost,
        effect=effect,
        burden=burden,
        wtp=wtp,
        do_nothing=do_nothing,
        sheet=sheet,
        decimal=decimal,
        encoding=encoding,
    )
    for note in ranking.notes:
        terminal.warn(note)
    output.write_then_show(
        out, lambda: _document(ranking), None if json else lambda: _show(ranking)
    )
    if json:
        terminal.print_json(ranking)


def _document(ranking: Ranking) -> Document:
    from ocp.analysis.icer.present import document  # slow to load, and only --out needs it

    return document(ranking)


def _show(ranking: Ranking) -> None:
    from ocp.analysis.icer import present

    for line in present.columns_text(ranking):
        terminal.say(line)
    terminal.show(present.ranking_table(ranking).without(*present.INCREMENTS))
    terminal.show(present.increments_table(ranking))
    if choice := present.recommendation(ranking):
        terminal.say(f"\n{choice}")
