"""Progress, warnings and errors, which go to standard error, and JSON, which does not."""

from __future__ import annotations

import math
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass
from itertools import count
from typing import TYPE_CHECKING

from ocp.report.text import json_text, number, printable

if TYPE_CHECKING:
    from rich.console import Console

    from ocp.problem.answer import Round

LOG_INTERVAL = 5.0  # seconds between lines of progress, where there is no terminal for a bar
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


def _console() -> Console:
    from rich.console import Console

    return Console(stderr=True, markup=False, highlight=False, emoji=False)


def warn(text: str) -> None:
    _console().print(printable(f"Warning: {text}"), style="yellow", soft_wrap=True)


def complain(text: str) -> None:
    _console().print(printable(f"Error: {text}"), style="red", soft_wrap=True)


def print_json(document: object) -> None:
    """Print strict JSON. A number that is not finite becomes null."""
    print(json_text(document))


@contextmanager
def progress(task: str) -> Iterator[Callable[[int, int], None]]:
    """Show that long work is under way. Yields `update(done, total)`, which need not be called.

    A terminal gets a bar, and a log a line now and then. Whatever a solver prints meanwhile
    goes to standard error, so that --json stays clean.
    """
    with _activity(task) as report:
        yield lambda done, total: report(f"{done / max(total, 1):.0%}", done, total)


@contextmanager
def rounds(task: str) -> Iterator[Callable[[Round], None]]:
    """As `progress`, for one solve. Yields what to call with each of its rounds."""
    numbers = count(1)

    def update(latest: Round) -> None:
        best = f", best objective {number(latest.best, 8)}" if math.isfinite(latest.best) else ""
        report(f"round {next(numbers)}{best}", 0, None)

    with _activity(task) as report:
        yield update


@contextmanager
def _activity(task: str) -> Iterator[_Report]:
    console = _console()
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
