"""Printing. Results go to standard output; progress, warnings and errors to standard error.

Every string is shown as it is: none is read as markup, and none can move the cursor.
"""

from __future__ import annotations

import os
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass
from typing import TYPE_CHECKING

from ocp.report.text import json_text, printable, shown

if TYPE_CHECKING:
    from rich.console import Console

    from ocp.report.document import TextTable

LOG_INTERVAL = 5.0  # seconds between lines of progress, where there is no terminal for a bar
COLUMN_GAP = 2  # characters between the columns of a table
# Takes the words to show, the work done, and the whole work if that is known.
_Report = Callable[[str, int, int | None], None]


@dataclass
class Interruption:
    """What is said after Ctrl-C. A command that can be resumed sets the advice."""

    advice: str = ""

    @property
    def message(self) -> str:
        return f"Interrupted. {self.advice}".rstrip()


INTERRUPTION = Interruption()


def _console(*, stderr: bool = False) -> Console:
    from rich.console import Console

    return Console(stderr=stderr, markup=False, highlight=False, emoji=False)


def say(text: str = "", *, style: str = "", wrap: bool = True) -> None:
    """Print a paragraph. Leave paths and formulas unwrapped, so that they can be copied."""
    _console().print(printable(shown(text) if wrap else text), style=style, soft_wrap=not wrap)


def heading(text: str) -> None:
    say()
    say(text, style="bold")


def warn(text: str) -> None:
    _console(stderr=True).print(printable(f"Warning: {text}"), style="yellow", soft_wrap=True)


def complain(text: str) -> None:
    _console(stderr=True).print(printable(f"Error: {text}"), style="red", soft_wrap=True)


def print_json(document: object) -> None:
    """Print strict JSON. A number that is not finite becomes null."""
    print(json_text(document))


def print_table(table: TextTable) -> None:
    """Print a table, unless it is empty.

    Right-aligned columns hold numbers and are never cut. The others wrap to fit.
    """
    from rich import box
    from rich.table import Table as Grid

    if not table.rows:
        return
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
    from rich.cells import cell_len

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


def show(table: TextTable) -> None:
    """Print a table after a blank line, unless it is empty."""
    if table.rows:
        say()
        print_table(table)


@contextmanager
def progress(task: str) -> Iterator[Callable[[int, int], None]]:
    """Show that long work is under way. Yields `update(done, total)`, which need not be called.

    A terminal gets a bar, and a log a line now and then. Whatever a solver prints meanwhile
    goes to standard error, so that --json stays clean.
    """
    with _activity(task) as report:
        yield lambda done, total: report(f"{done / max(total, 1):.0%}", done, total)


@contextmanager
def status(task: str) -> Iterator[Callable[[str], None]]:
    """As `progress`, for work of unknown length. Yields `update(text)`, to say where it stands."""
    with _activity(task) as report:
        yield lambda text: report(printable(text), 0, None)


@contextmanager
def _activity(task: str) -> Iterator[_Report]:
    console = _console(stderr=True)
    task = printable(task)
    with _stdout_to_stderr():
        if not console.is_terminal:
            yield _logger(task)
            return
        from rich import progress as bars

        columns = (
            bars.TextColumn("{task.description}", markup=False),
            bars.BarColumn(),
            bars.TextColumn("{task.fields[text]}", markup=False),
            bars.TimeElapsedColumn(),
        )
        with bars.Progress(*columns, console=console, transient=True, refresh_per_second=4) as bar:
            row = bar.add_task(task, total=None, text="")
            yield lambda text, done, total: bar.update(row, completed=done, total=total, text=text)


def _logger(task: str) -> _Report:
    print(f"{task}...", file=sys.stderr, flush=True)
    last = time.monotonic()

    def update(text: str, done: int, total: int | None) -> None:
        nonlocal last
        if time.monotonic() - last > LOG_INTERVAL:
            last = time.monotonic()
            print(f"{task}: {text}", file=sys.stderr, flush=True)

    return update


@contextmanager
def _stdout_to_stderr() -> Iterator[None]:
    sys.stdout.flush()
    kept = os.dup(1)
    os.dup2(2, 1)  # native code writes to the descriptor
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        if os.name == "posix":  # what C code has buffered would otherwise land after the JSON
            import ctypes

            ctypes.CDLL(None).fflush(None)
        os.dup2(kept, 1)
        os.close(kept)
