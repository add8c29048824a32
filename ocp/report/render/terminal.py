"""A document in the terminal. No string is read as markup, and none can move the cursor."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table as Grid

from ocp.expr.tree import to_text
from ocp.report.columns import Column, Printed, Table, Where
from ocp.report.document import (
    Block,
    Details,
    Document,
    Glossary,
    Heading,
    Paragraph,
    Timetable,
    Verbatim,
    caution,
)
from ocp.report.real_names import shown
from ocp.report.render.plain import inline_text
from ocp.report.text import printable

COLUMN_GAP = 2  # characters between the columns of a table
TIMELINE = (Column("control", "Control"), Column("label", "Meaning"), Column("text", "When"))


def print_document(document: Document, place: Where = Where.BRIEF) -> None:
    """Print the title, the findings, the cautions, and the sections that show in `place`."""
    document = document.at(place)
    if document.title:
        say(document.title, style="bold")
    for block in (*document.opening(), *map(caution, document.cautions)):
        _print(block)
    started = bool(document.title or document.findings or document.cautions)
    for section in document.ready_sections():
        _print_apart([*[Heading(section.title)] * bool(section.title), *section.blocks], started)
        started = True


def say(text: str = "", *, style: str = "", wrap: bool = True) -> None:
    """Print a paragraph. Leave paths and formulas unwrapped, so that they can be copied."""
    _console().print(printable(shown(text) if wrap else text), style=style, soft_wrap=not wrap)


def _console() -> Console:
    return Console(markup=False, highlight=False, emoji=False)


def _print_apart(blocks: Iterable[Block], gap: bool = False) -> None:
    """Print blocks with a blank line after each but a heading."""
    for block in blocks:
        if gap:
            say()
        _print(block)
        gap = not isinstance(block, Heading)


def _print(block: Block) -> None:
    match block:
        case Paragraph(parts, kind):
            text = "".join(inline_text(each, to_text) for each in parts)
            say(text, style="yellow" if kind == "caution" else "")
        case Heading(text):
            say(text, style="bold")
        case Verbatim(text):
            say(text, wrap=False)
        case Table():
            _print_table(block.printed())
        case Timetable(strategies):
            _print_apart(Table(TIMELINE, lines) for lines in strategies.values())
        case Glossary(entries):
            for term, meaning in entries:
                say(f"{term}: {meaning}")
        case Details(summary, blocks):
            _print_apart([Heading(summary), *blocks])
        case _:
            raise TypeError(f"{type(block).__name__} has no place in the terminal")


def _print_table(table: Printed) -> None:
    """Right-aligned columns hold numbers and are never cut. The others wrap to fit."""
    titles, *rows = (
        [printable(shown(cell)) for cell in row] for row in (table.header, *table.rows)
    )
    rights = [side == "r" for side in table.align]
    grid = Grid(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
    console = _console()
    widths = _widths([titles, *rows], rights, console.width)
    for title, right, width in zip(titles, rights, widths, strict=True):
        grid.add_column(
            title,
            justify="right" if right else "left",
            no_wrap=right,
            overflow="fold",
            max_width=width,
        )
    for index, row in enumerate(rows):
        grid.add_row(*row, style="bold" if index in table.bold else None)
    console.print(grid)


def _widths(
    rows: Sequence[Sequence[str]], whole: Sequence[bool], room: int
) -> Sequence[int | None]:
    """Widths at which the columns fit with no word broken, and those that are `whole` on one line.

    They are None if the table fits as it is, or cannot fit so. Rich narrows the widest column
    without regard to its words.
    """
    columns = list(zip(*rows, strict=True))
    widths = [max(map(cell_len, column)) for column in columns]
    least = [
        width if unbroken else max(map(cell_len, " ".join(column).split()), default=0)
        for column, width, unbroken in zip(columns, widths, whole, strict=True)
    ]
    room -= COLUMN_GAP * (len(whole) - 1)
    if not sum(least) <= room < sum(widths):
        return [None] * len(whole)
    for _ in range(sum(widths) - room):
        spare = (index for index, width in enumerate(widths) if width > least[index])
        widths[max(spare, key=widths.__getitem__)] -= 1
    return widths
