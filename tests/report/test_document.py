"""The document model, through each renderer."""

import subprocess
import sys
from dataclasses import replace
from functools import partial
from html import escape
from operator import truediv
from typing import get_args

import pytest
from matplotlib.figure import Figure

import ocp
from ocp.expr.parser import parse
from ocp.expr.tree import to_text
from ocp.report import document as model
from ocp.report.columns import Column, Table, Where
from ocp.report.document import Chart, Deferred, Document, Section, paragraph
from ocp.report.render.files import write
from ocp.report.render.html import notebook_html, page_html
from ocp.report.render.plain import plain_text
from ocp.report.render.tex import latex_document
from ocp.report.typeset.expressions import Statement
from ocp.report.typeset.notation import Notation

TEXT = "<script>&50%"
NOTATION = Notation(ocp.loads("[initial]\nx = 1\n[equations]\nx = '-x'"))
BLOCKS = [
    paragraph(TEXT, model.Strong(TEXT), model.Link(TEXT, "a"), parse("x^2")),
    model.Heading(TEXT),
    model.Verbatim(TEXT),
    model.Formulas([Statement(TEXT, parse("x/2"))]),
    Table([Column("", TEXT, str)], [TEXT]),
    Chart("figure", partial(Figure, (1, 1)), TEXT, TEXT, where=Where.HTML),
    model.Timetable({TEXT: [model.Timeline(TEXT, TEXT, TEXT, "0,0 9,9", 100, 9, ())]}, 1.0, TEXT),
    model.BarTable((TEXT, TEXT), [(TEXT, TEXT, -2.0)]),
    model.Glossary([(TEXT, TEXT)]),
    model.Details(TEXT, [paragraph(TEXT)]),
    model.Columns([[paragraph(TEXT)]]),
]


def holding(*blocks):
    return Document(command="test", sections=[Section("a", "Part", blocks)], notation=NOTATION)


def test_the_examples_cover_every_kind_of_block():
    assert tuple(map(type, BLOCKS)) == get_args(model.Block)


@pytest.mark.parametrize("block", BLOCKS, ids=lambda block: type(block).__name__)
def test_a_block_shows_a_users_text_as_text(block):
    page, view = page_html(holding(block), {"figure": b"png"}), notebook_html(holding(block))
    assert escape(TEXT) in page
    assert escape(TEXT) in view
    assert "<script>" not in page + view


def test_a_paragraph_gains_no_spaces_between_its_parts():
    parts = "a", model.Strong("b"), model.Link("c", "a"), "d"
    assert '<p>a<b>b</b><a href="#a">c</a>d</p>' in notebook_html(holding(paragraph(*parts)))


def test_a_section_with_nothing_to_show_is_left_out():
    empty = holding(Table([Column("name", "Name")], []), Chart("figure", pytest.fail))
    assert "Part" not in page_html(empty, {})
    assert page_html(empty, {"figure": b"png"}).count("Part") == 2  # in the menu too


def test_text_and_latex_come_from_one_document():
    formulas = model.Formulas([Statement(parse("x"), parse("x/2"), "<=")])
    document = replace(holding(paragraph("Take 5% of ", parse("x"), "."), formulas), title="A & B")
    assert plain_text(document, to_text) == "A & B\n\nPart\n----\nTake 5% of x.\n  x <= x/2\n"
    latex = latex_document(document)
    for expected in (r"A \& B", r"Take 5\% of $x$.", r"x &\le \frac{x}{2}"):
        assert expected in latex


FRAGILE = Document(
    command="test",
    subject=ocp.rank([("A", 0, 0)]),
    page="page.html",
    sections=[
        Deferred("The good part", partial(Section, "good", "Made later", [paragraph("Here.")])),
        Deferred("The bad part", partial(truediv, 1, 0)),
    ],
    files={"now.txt": "", "later.txt": Deferred("A file", partial(str, 42))},
)


def test_a_part_that_fails_costs_only_itself(tmp_path):
    with pytest.warns(RuntimeWarning, match="The bad part could not"):
        assert write(FRAGILE, tmp_path) == ["now.txt", "later.txt", "page.html"]
    assert (tmp_path / "later.txt").read_text() == "42"
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "Made later" in page
    assert "The bad part could not be made" in page


def test_the_slow_libraries_load_on_first_use():
    code = (
        "import sys, ocp.analysis.ranking.run, ocp.analysis.checking.run;"
        "assert not {'matplotlib', 'sympy', 'pandas', 'pyomo'} & set(sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True)
    assert done.returncode == 0, done.stderr
