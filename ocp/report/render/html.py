"""A document as one offline page, or as a notebook's view. The templates escape every value."""

from __future__ import annotations

import base64
from collections.abc import Mapping
from functools import cache

import jinja2

from ocp.report import real_names
from ocp.report.columns import Typeset, Where
from ocp.report.document import Block, Chart, Document
from ocp.report.figures.style import screen_png
from ocp.report.text import number, printable
from ocp.report.typeset.mathml import display_mathml, inline_mathml


def page_html(document: Document, pictures: Mapping[str, bytes]) -> str:
    """`pictures` has the PNG of each chart that was drawn, by the chart's stem."""
    document = document.at(Where.PAGE)

    def shown(block: Block) -> bool:
        return not isinstance(block, Chart) or block.stem in pictures

    sections = [each for each in document.ready_sections() if any(map(shown, each.blocks))]
    return _render("page.html", document=document, sections=sections, pictures=_encoded(pictures))


def notebook_html(document: Document) -> str:
    """The parts of the document that a notebook shows."""
    document = document.at(Where.NOTEBOOK)
    pictures = {chart.stem: screen_png(chart.draw()) for chart in document.charts()}
    return _render("notebook.html", document=document, pictures=_encoded(pictures))


def _encoded(pictures: Mapping[str, bytes]) -> dict[str, str]:
    return {stem: base64.b64encode(png).decode() for stem, png in pictures.items()}


def _render(template: str, **values: object) -> str:
    return printable(_environment().get_template(template).render(values))


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("ocp.report.render"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: real_names.shown(value) if type(value) in (str, Typeset) else value,
    )
    environment.filters.update(
        number=number, display_mathml=display_mathml, inline_mathml=inline_mathml
    )
    environment.tests["a"] = lambda value, kind: type(value).__name__ == kind
    return environment
