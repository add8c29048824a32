"""What `ocp r0` writes, and the section on R0 in a study's page."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import ocp
from ocp.analysis.reproduction import figures, summaries
from ocp.analysis.reproduction.figures import draw_indices, plot_indices
from ocp.analysis.reproduction.summaries import (
    equilibria_data,
    equilibrium_remarks,
    equilibrium_table,
    headline,
    held_controls,
    moving,
    objective_table,
    sensitivity_data,
    sensitivity_table,
    states_of,
    strain_names,
    time_clause,
)
from ocp.analysis.single.shared import subtitle
from ocp.errors import OcpError
from ocp.expr.tree import Name
from ocp.model.model import Model
from ocp.report.document import (
    BarTable,
    Block,
    Chart,
    Columns,
    Document,
    Formulas,
    Heading,
    Section,
    Strong,
    aside,
    caution,
    paragraph,
    untitled,
)
from ocp.report.labels import described
from ocp.report.render.directory import OutputDirectory
from ocp.report.render.files import Directory, chart_names
from ocp.report.text import csv_text, json_text, number
from ocp.report.typeset.expressions import Statement
from ocp.report.typeset.notation import Notation

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from ocp.analysis.reproduction.run import Reproduction

COMMAND = "r0"
PAGE = "r0.html"
TABLES = ("sensitivity", "equilibria", *summaries.TABLES)
CHARTS = ("sensitivity", "objective-sensitivity", "diagram", "diagram-by-r0", "contours", "season")
MOST_INDICES = 12  # in a study's page; `ocp r0` lists them all


def check_directory(directory: Directory, model: Model) -> None:
    names = [PAGE, "r0.json", *(f"{name}.csv" for name in TABLES), *chart_names(CHARTS)]
    OutputDirectory(directory, COMMAND, model).check(names)


def summary(result: Reproduction) -> Document:
    return Document(
        command=COMMAND,
        title=result.model.title,
        findings=summaries.findings(result),
        sections=[*untitled(*_blocks(result)), *_threshold_sections(result)],
        notation=Notation(result.model),
    )


def main_figure(result: Reproduction) -> Figure:
    for section in _threshold_sections(result):
        if isinstance(chart := section.blocks[0], Chart):
            return chart.draw()
    return plot_indices(*_indices_of(result))


def draw_main(axes: Axes, result: Reproduction) -> None:
    if len(result.varied) == 2:
        figures.draw_contours(axes, result)
    elif result.branches:
        figures.draw_diagram(axes, result)
        axes.legend()
    elif result.varied:
        figures.draw_curve(axes, result)
    elif result.season:
        figures.draw_season(axes, result)
        axes.legend()
    else:
        draw_indices(axes, *_indices_of(result))


def _indices_of(result: Reproduction) -> tuple[Model, Mapping[str, float], str]:
    """What the chart of R0's sensitivity is drawn from."""
    if not moving(result.sensitivity):
        raise OcpError("R0 has no sensitivity indices here, so there is nothing to draw.")
    return result.model, result.sensitivity, _subject(result)


def _subject(result: Reproduction) -> str:
    return f"R₀ = {number(result.r0)}"


def document(result: Reproduction) -> Document:
    model, objective = result.model, result.objective
    tables = {
        "sensitivity": sensitivity_data(result),
        "equilibria": equilibria_data(result),
        **{name: summaries.TABLES[name](result) for name in summaries.table_names(result)},
    }
    equilibria = [*_numbers(result), *_equilibria(result), *map(aside, equilibrium_remarks(result))]
    indices = [
        *_bars(CHARTS[0], model, result.sensitivity, _subject(result)),
        sensitivity_table(result),
    ]
    sections = list(_threshold_sections(result))
    if equilibria:
        sections.append(Section("r0", "R₀ and the equilibria", equilibria, "Equilibria"))
    if result.strains:
        sections.append(Section("sensitivity", "What R₀ depends on", indices, "Sensitivity"))
    if objective:
        bars = _bars(CHARTS[1], model, objective.indices, "the optimal objective")
        blocks = [*bars, objective_table(model, objective)]
        sections.append(Section("objective", "What the optimum depends on", blocks, "Objective"))
    return replace(
        summary(result),
        subject=model,
        page=PAGE,
        topic="R0",
        subtitle=subtitle(model, "By the next-generation method, for one generation."),
        findings=[headline(result).rstrip(".") + ".", *summaries.findings(result)],
        cautions=[*result.notes, *result.objective_notes()],
        sections=sections,
        footer=(
            f"Made with ocp {ocp.__version__}. Model fingerprint {model.fingerprint[:12]}. "
            "Every digit is in r0.json and the CSV files, written with this page."
        ),
        files={
            "r0.json": json_text(result.to_dict()),
            **{f"{n}.csv": csv_text(*t) for n, t in tables.items()},
        },
    )


def _bars(stem: str, model: Model, indices: Mapping[str, float], subject: str) -> list[Block]:
    if not moving(indices):
        return []
    return [
        Chart(stem, partial(plot_indices, model, indices, subject), f"Sensitivity of {subject}")
    ]


def _threshold_sections(result: Reproduction) -> Iterator[Section]:
    """The sections on the varied values and on the season."""

    def chart(stem: str, plot: Callable[[Reproduction], Figure], title: str, caption: str) -> Chart:
        return Chart(stem, partial(plot, result), title, caption)

    blocks: list[Block]
    if len(result.varied) == 2:
        title = "Contours of R₀"
        caption = "R₀ is below 1 where the map is blue. The lines are interpolated between points."
        blocks = [chart("contours", figures.plot_contours, title, caption)]
        yield Section("contours", title, [*blocks, summaries.range_table(result)], "Contours")
    elif result.varied:
        title, caption = "R₀ over the range", "The dotted line is R₀ = 1."
        if result.branches:
            title = "Bifurcation diagram"
            caption = "R₀, and the level of each infected state at each equilibrium."
        blocks = [chart("diagram", figures.plot_diagram, title, caption)]
        blocks.append(summaries.bifurcation_table(result))
        if figures.follows_r0(result):
            caption = "The same equilibria, with R₀ on the horizontal axis."
            blocks.append(chart("diagram-by-r0", figures.plot_against_r0, "Against R₀", caption))
        yield Section("diagram", title, [*blocks, summaries.range_table(result)], "Diagram")
    if result.season:
        title = "Through the seasons"
        caption = (
            "A few infections grow from one period to the next if the seasonal threshold is above "
            "1. The other numbers are for comparison."
        )
        yield Section(
            "season", title, [chart("season", figures.plot_season, title, caption)], "Seasons"
        )


def r0_section(model: Model) -> Section:
    """R0, its equilibria and its largest sensitivity indices, or why they are not given."""
    from ocp.analysis.reproduction.run import r0  # slow to load, and only a worker needs it

    blocks: list[Block]
    try:
        found = r0(model)
    except OcpError as error:
        blocks = [caution(str(error))]
    else:
        blocks = _blocks(found)
    return Section("r0", "The basic reproduction number", blocks, "R₀")


def _blocks(found: Reproduction) -> list[Block]:
    remarks = map(aside, [*found.notes, *equilibrium_remarks(found)])
    undefined = [paragraph("The command ocp r0 finds no R₀ for this model.")] * math.isnan(found.r0)
    columns = list(_columns(found))
    return [*undefined, *_numbers(found), *remarks, *([Columns(columns)] if columns else [])]


def _numbers(found: Reproduction) -> Iterator[Block]:
    if not math.isnan(found.r0):
        held = held_controls(found)
        yield paragraph(
            f"With {held or 'no control'}, ",
            Strong(f"R₀ = {number(found.r0, 6)}"),
            time_clause(found),
            ": in a disease-free population, a few infections would ",
            "spread." if found.r0 > 1 else "die out.",
        )
    several = len(found.strains) > 1
    rows = zip(strain_names(found), found.strains, found.formulas, strict=True)
    for name, strain, formula in rows:
        if several:
            yield paragraph(f"{name}{states_of(strain)} has the number {number(strain.r0, 6)}.")
        if formula is not None:
            named = Statement("", formula, "") if several else Statement(Name("R_0"), formula)
            yield Formulas([named])
    if any(found.formulas):
        yield aside("In a formula, a state stands for its disease-free value.")


def _columns(found: Reproduction) -> Iterator[list[Block]]:
    indices = found.sensitivity
    names = moving(indices)[:MOST_INDICES]
    if names:
        rows = [(name, described(found.model, name), indices[name]) for name in names]
        yield [
            Heading("What R₀ depends on most"),
            BarTable(("Parameter", "Index"), rows),
            aside("An index is the percentage change in R₀ for a rise of 1%."),
        ]
    if equilibria := _equilibria(found):
        yield [Heading("Equilibria"), *equilibria]


def _equilibria(found: Reproduction) -> list[Block]:
    table = equilibrium_table(found)
    return [table] if len(table.header) > 1 else []
