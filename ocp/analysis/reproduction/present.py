"""R0 as its JSON, document and files, and the overview that a study's page has."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

import ocp
from ocp.analysis.reproduction import figures, summaries
from ocp.analysis.reproduction.abbreviation import abbreviated
from ocp.analysis.reproduction.figures import draw_indices, plot_indices
from ocp.analysis.reproduction.result import ReproductionData
from ocp.analysis.reproduction.summaries import (
    R0,
    equilibrium_remarks,
    equilibrium_table,
    headline,
    held_controls,
    moving,
    objective_table,
    sensitivity_table,
    strain_names,
    time_clause,
)
from ocp.analysis.single.shared import footer, subtitle
from ocp.analysis.single.statement import in_words
from ocp.display import Ending, Files, Result, Tables
from ocp.errors import OcpError
from ocp.expr.tree import Name, names, to_text
from ocp.model.model import Model
from ocp.report.columns import Column, Table, Where, record, typeset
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
    Verbatim,
    aside,
    caution,
    only,
    paragraph,
)
from ocp.report.labels import described
from ocp.report.render.files import chart_names, table_files, table_names
from ocp.report.render.tex import latex_blocks
from ocp.report.text import json_text, number
from ocp.report.typeset.expressions import Statement
from ocp.report.typeset.notation import Notation

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

TABLES = (
    *("sensitivity", "equilibria", "strains", "points"),
    *("thresholds", "branches", "bifurcations", "season"),
)
PRINTED = ("equilibria", "sensitivity", "objective", "range", "bifurcations")
CHARTS = ("sensitivity", "objective-sensitivity", "diagram", "diagram-by-r0", "contours", "season")
INDEX_MEANING = "An index is the percentage change in R₀ for a rise of 1%."
POINT = (
    *map(Column, ("values", "r0")),
    Column("endemic_equilibria", value="endemic", meaning="Those found at these values."),
    Column("note", value=lambda point: point.note or None, meaning="Why there is no R0."),
)
OBJECTIVE = (
    Column("objective", meaning="The optimal objective."),
    Column(
        "objective_sensitivity", value="derivatives", meaning="Its derivative in each parameter."
    ),
    Column(
        "objective_indices",
        value="indices",
        meaning="Its percentage change for a rise of 1% in each.",
    ),
)
MOST_INDICES = 12  # in a study's page; `ocp r0` lists them all


@dataclass(frozen=True, eq=False)
class Reproduction(ReproductionData, Result):
    """The result of `r0`. Its figure is the diagram, contours or seasons, or else the indices."""

    _command = "r0"
    _page = "r0.html"

    def _fields(self) -> Mapping[str, Any]:
        model, first = self._explicit or self.model, next(iter(self.endemic), None)
        texts = [None if each is None else to_text(each) for each in self.formulas]
        formula = None
        if texts and all(texts):
            formula = texts[0] if len(texts) == 1 else f"max({', '.join(map(str, texts))})"
        fields = {
            "r0": self.r0,
            "formula": formula,
            "no_formula": self.no_formula or None,
            "controls": self.controls,
            "disease_free": self.disease_free or None,
            "disease_free_stability": self.disease_free_stability,
            "strains": [vars(s) | {"formula": t} for s, t in zip(self.strains, texts, strict=True)],
            "sensitivity": self.sensitivity,
            "infected": [x for x in model.equations if x in model.new_infections],
            "next_generation": self.next_generation,
            "endemic": first and first.states,
            "endemic_stability": first and first.stability,
            "endemic_equilibria": self.endemic,
            "notes": [*self.notes, *self.objective_notes()],
        }
        if self.season:
            fields["season"] = {k: each for k, each in vars(self.season).items() if k != "pulses"}
        if self.varied:
            fields["points"] = Table(POINT, self.points).records()
            fields |= {k: getattr(self, k) for k in ("thresholds", "branches", "bifurcations")}
        if self.objective or self.solve_failure:
            fields |= record(OBJECTIVE, self.objective)
        return fields

    def _tables(self) -> Tables:
        return summaries.data_tables(self)

    def _as_document(self) -> Document:
        model, formulas = self.model, "\n".join(summaries.formula_lines(self))
        return Document(
            title=model.title,
            topic="R0",
            subtitle=subtitle(model, "By the next-generation method, for one generation."),
            findings=[
                paragraph(headline(self), where=Where.TERMINAL),
                formulas and Verbatim(formulas, where=Where.TERMINAL),
                self.no_formula and paragraph(self.no_formula, where=Where.TERMINAL),
                paragraph(headline(self).rstrip(".") + ".", where=Where.PAGE),
                *summaries.findings(self),
                *(paragraph(note, where=Where.TERMINAL) for note in self.notes),
                *only(Where.PAGE, *map(caution, self.notes)),
            ],
            cautions=self.objective_notes(),
            sections=list(_sections(self)),
            footer=footer(model, {"ocp": ocp.__version__}, "r0.json and the CSV files"),
            notation=Notation(model),
        )

    def _files(self, page: Document) -> Files:
        tables = {f"{name}.csv": make().csv() for name, make in self._tables().items()}
        return {"r0.json": json_text(self._fields()), **tables, **_latex_files(self, page)}

    @classmethod
    def _file_names(cls, model: Model) -> Iterable[str]:
        return [
            *(cls._page, "r0.json", "r0.tex", *(f"{name}.csv" for name in TABLES)),
            *table_names(f"tables/r0-{name}" for name in PRINTED),
            *chart_names(CHARTS),
        ]

    def _ending(self, directory: Path | None) -> Ending:
        return Ending(not self.solve_failure, self.objective_notes())

    def _figure(self) -> Figure:
        for section in _threshold_sections(self):
            if isinstance(chart := section.blocks[0], Chart):
                return chart.draw()
        return plot_indices(*_indices_of(self))

    def _draw(self, axes: Axes) -> None:
        if len(self.varied) == 2:
            figures.draw_contours(axes, self)
        elif self.branches:
            figures.draw_diagram(axes, self)
            axes.legend()
        elif self.varied:
            figures.draw_curve(axes, self)
        elif self.season:
            figures.draw_season(axes, self)
            axes.legend()
        else:
            draw_indices(axes, *_indices_of(self))


def _latex_files(result: ReproductionData, page: Document) -> dict[str, str]:
    """R0's formula, and the tables rounded for print."""
    model, notation = result.model, page.notation
    assert notation is not None
    held = held_controls(result) or "no control" * bool(model.controls)
    at = f"{f' with {held}' * bool(held)}{time_clause(result)}: {model.title}."
    value = typeset(R0, f" = {number(result.r0)}")
    index = "An index is the percentage change for a rise of 1% in the parameter."
    tables = {
        "equilibria": (equilibrium_table(result, None), typeset("Equilibria", at)),
        "sensitivity": (
            sensitivity_table(result),
            typeset("Normalised forward sensitivity indices of ", value, f"{at} {index}"),
        ),
    }
    if result.objective:
        caption = typeset(f"Sensitivity of the optimal objective: {model.title}. {index}")
        tables["objective"] = objective_table(model, result.objective), caption
    if result.varied:
        tables["range"] = summaries.range_table(result), typeset(R0, " over the range", at)
    if result.bifurcations:
        tables["bifurcations"] = summaries.bifurcation_table(result), typeset("Bifurcations", at)
    files: dict[str, str] = {}
    for name, (table, caption) in tables.items():
        files |= table_files(f"tables/r0-{name}", table, caption, notation)
    if not math.isnan(result.r0):
        files["r0.tex"] = latex_blocks(_numbers(result), notation)
    return files


def _sections(result: ReproductionData) -> Iterator[Section]:
    model, full = result.model, ~Where.NOTEBOOK
    yield Section("", "", partial(overview, result), where=Where.NOTEBOOK)
    yield from _threshold_sections(result)
    blocks: list[Block] = [*only(Where.PAGE, *_numbers(result)), equilibrium_table(result)]
    blocks += [aside(each, where=full) for each in equilibrium_remarks(result)]
    yield Section("r0", "R₀ and the equilibria", blocks, "Equilibria", where=full)
    blocks = _bars(CHARTS[0], model, result.sensitivity, _r0_text(result))
    if (table := sensitivity_table(result)).rows:
        rest = " Every other parameter has index 0." * (len(table.rows) < len(result.sensitivity))
        blocks += [table, aside(INDEX_MEANING, rest, where=full)]
    yield Section("sensitivity", "What R₀ depends on", blocks, "Sensitivity", where=full)
    if (objective := result.objective) and (table := objective_table(model, objective)).rows:
        blocks = [*_bars(CHARTS[1], model, objective.indices, "the optimal objective"), table]
        title = f"Sensitivity of the optimal objective, J = {number(objective.objective, 8)}"
        yield Section("objective", title, blocks, "Objective", where=full)


def _indices_of(result: ReproductionData) -> tuple[Model, Mapping[str, float], str]:
    """What the chart of R0's sensitivity is drawn from."""
    if not moving(result.sensitivity):
        raise OcpError("R0 has no sensitivity indices here, so there is nothing to draw.")
    return result.model, result.sensitivity, _r0_text(result)


def _r0_text(result: ReproductionData) -> str:
    return f"R₀ = {number(result.r0)}"


def _bars(stem: str, model: Model, indices: Mapping[str, float], subject: str) -> list[Block]:
    if not moving(indices):
        return []
    return [
        Chart(stem, partial(plot_indices, model, indices, subject), f"Sensitivity of {subject}")
    ]


def _threshold_sections(result: ReproductionData) -> Iterator[Section]:
    """The sections on the varied values and on the season."""

    def chart(
        stem: str, plot: Callable[[ReproductionData], Figure], title: str, caption: str
    ) -> Chart:
        return Chart(stem, partial(plot, result), title, caption, where=Where.HTML)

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


def overview(result: ReproductionData) -> list[Block]:
    """R0, its equilibria and its largest indices, for a notebook or a study's page."""
    remarks = [aside(s, where=Where.HTML) for s in (*result.notes, *equilibrium_remarks(result))]
    undefined = [paragraph("The command ocp r0 finds no R₀ for this model.")] * math.isnan(
        result.r0
    )
    columns = list(_columns(result))
    return [*undefined, *_numbers(result), *remarks, *([Columns(columns)] if columns else [])]


def _numbers(result: ReproductionData) -> Iterator[Block]:
    if not math.isnan(result.r0):
        held = held_controls(result)
        yield paragraph(
            f"With {held or 'no control'}, ",
            Strong(f"R₀ = {number(result.r0, 6)}"),
            time_clause(result),
            ": in a disease-free population, a few infections would ",
            "spread." if result.r0 > 1 else "die out.",
        )
    several = len(result.strains) > 1
    rows = zip(strain_names(result), result.strains, result.formulas, strict=True)
    for name, strain, formula in islice(rows, summaries.MOST_STRAINS):
        if several:
            states = [] if strain.name else [" (", *in_words(map(Name, strain.states)), ")"]
            yield paragraph(name, *states, f" has the number {number(strain.r0, 6)}.")
        if formula is not None:
            short, sums = abbreviated(formula, result.model)
            named = Statement("", short, "") if several else Statement(Name("R_0"), short)
            yield Formulas([named, *(Statement(Name(k), each) for k, each in sums.items())])
    yield from map(paragraph, summaries.other_strains(result))
    if result.no_formula:
        yield aside(result.no_formula, where=Where.HTML)
    used = {name for formula in result.formulas if formula for name in names(formula)}
    if not used.isdisjoint(result.model.equations):
        yield aside("In a formula, a state stands for its disease-free value.", where=Where.HTML)


def _columns(result: ReproductionData) -> Iterator[list[Block]]:
    indices = result.sensitivity
    if largest := moving(indices)[:MOST_INDICES]:
        rows = [(name, described(result.model, name), indices[name]) for name in largest]
        yield [
            Heading("What R₀ depends on most"),
            BarTable(("Parameter", "Index"), rows),
            aside(INDEX_MEANING),
        ]
    if (equilibria := equilibrium_table(result)).rows:
        yield [Heading("Equilibria"), equilibria.as_text()]
