"""A document as files: its page, charts, tables and data."""

from __future__ import annotations

import warnings
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from ocp.parallel.runner import Crash, Runner
from ocp.parallel.workers import Workers
from ocp.report import real_names
from ocp.report.columns import Table, Where
from ocp.report.document import Chart, Deferred, Document
from ocp.report.render.directory import OutputDirectory
from ocp.report.render.tex import NUMBER_CELL, latex_table
from ocp.report.text import csv_text
from ocp.report.typeset.latex import unset_letters
from ocp.report.typeset.notation import Notation

# Up to this many are drawn in this process: new workers would lose more in loading the libraries.
FEW_CHARTS = 5
MOST_LETTERS = 12  # that a warning lists


def chart_names(stems: Iterable[str]) -> list[str]:
    """The files that charts with these stems become."""
    return [f"{stem}.{kind}" for stem in stems for kind in ("png", "pdf")]


def table_names(stems: Iterable[str]) -> list[str]:
    """The files that `table_files` makes with these stems."""
    return [f"{stem}.{kind}" for stem in stems for kind in ("tex", "csv")]


def table_files(stem: str, table: Table, caption: str, notation: Notation | None) -> dict[str, str]:
    """The table rounded for print, as LaTeX and as CSV, unless it is empty.

    The last part of `stem` makes its label: tab:strategies for tables/strategies.
    """
    printed = table.printed(Where.PRINT)
    if not printed.rows:
        return {}
    header, *rows = (list(map(real_names.shown, row)) for row in (printed.header, *printed.rows))
    values = (
        [
            _value(cell) if side == "r" and NUMBER_CELL.fullmatch(cell) else cell
            for cell, side in zip(row, printed.align, strict=True)
        ]
        for row in rows
    )
    latex = latex_table(printed, caption, stem.rpartition("/")[2], notation)
    return dict(zip(table_names([stem]), (latex, csv_text(header, values)), strict=True))


def _value(number: str) -> float:
    return int(number) if number.lstrip("+-").isdecimal() else float(number)


def write(document: Document, directory: Path, jobs: int | None = 1) -> list[str]:
    """Write the document's files, its charts and its page, and return their names.

    Up to `jobs` processes make the charts and the deferred parts. One that fails is left out with a
    warning, so that it does not cost hours of solving.
    """
    assert document.subject is not None
    output = OutputDirectory(directory, document.command, document.subject)
    stems = (chart.stem for chart in document.charts())
    output.check(filter(None, [document.page, *document.files, *chart_names(stems)]))
    drawings = {chart.stem: _drawing(chart) for chart in document.charts()}
    # The slowest parts go first, so that the workers finish together.
    parts = [*document.sections, *drawings.values(), *document.files.values()]
    deferred = [part for part in parts if isinstance(part, Deferred)]
    with Workers(jobs) as workers:  # which checks `jobs`, and starts no process until it is used
        few = len(drawings) <= FEW_CHARTS and not workers.running
        made, faults = _make(deferred, Runner() if few else workers)

    def ready(part: object) -> Any:
        return made.get(part) if isinstance(part, Deferred) else part

    files = {
        n: content for n, part in document.files.items() if (content := ready(part)) is not None
    }
    pictures, undrawn = {}, set()
    for stem, drawing in drawings.items():
        if drawing in made:
            drawn, letters = made[drawing]
            files |= drawn
            undrawn |= letters
            pictures[stem] = files[f"{stem}.png"]
    for caution in letter_cautions(undrawn, files):
        warnings.warn(caution, RuntimeWarning, stacklevel=2)
    if document.page:
        from ocp.report.render.html import page_html  # most commands have no use for Jinja

        sections = list(filter(None, map(ready, document.sections)))
        whole = replace(document, sections=sections, cautions=[*document.cautions, *faults])
        files[document.page] = page_html(whole, pictures)
    output.write(files)
    return list(files)


def _drawing(chart: Chart) -> Deferred[tuple[dict[str, bytes], set[str]]]:
    return Deferred(f"The figure “{chart.title}” ({chart.stem})", partial(chart_files, chart))


def chart_files(chart: Chart) -> tuple[dict[str, bytes], set[str]]:
    """The chart's files, and the letters that it could not show."""
    from ocp.report.figures.canvas import figure_files, undrawn_letters

    figure = chart.draw()
    return figure_files(figure, chart.stem), undrawn_letters(figure)


def _make(parts: list[Deferred[Any]], runner: Runner) -> tuple[dict[Deferred[Any], Any], list[str]]:
    """What each part made, and a sentence for each that failed."""
    made, faults = {}, []
    tasks = {p: partial(real_names.made_showing, real_names.in_use(), p.make) for p in parts}
    for part, result in runner.map(tasks).items():
        if isinstance(result, Crash):
            faults.append(f"{part.name} could not be made. {result.message}")
            warnings.warn(faults[-1], RuntimeWarning, stacklevel=2)
        else:
            made[part] = result
    return made, sorted(faults)


def letter_cautions(undrawn: Collection[str], files: Mapping[str, str | bytes]) -> list[str]:
    """A warning for the figures and one for the LaTeX among `files`, where letters were lost."""
    latex = (text for name, text in files.items() if name.endswith(".tex"))
    unset = unset_letters("".join(text for text in latex if isinstance(text, str)))
    losses = (
        (undrawn, "The figures' font lacks {}, so boxes stand in their place."),
        (unset, "pdflatex cannot set {}, so the LaTeX files give code points in their place."),
    )
    return [
        f"{loss.format(_listed(letters))} To avoid that, write those names or labels in Latin or "
        "Greek letters."
        for letters, loss in losses
        if letters
    ]


def _listed(letters: Collection[str]) -> str:
    more = " and others" if len(letters) > MOST_LETTERS else ""
    return f"the letters {' '.join(sorted(letters)[:MOST_LETTERS])}{more}"
