"""A letter that a file cannot show is named in a warning."""

import warnings
from functools import partial

import pytest
from latex_runs import needs_pdflatex, pdflatex
from matplotlib.figure import Figure

from ocp import rank
from ocp.report.document import Chart, Document, untitled
from ocp.report.render.files import write
from ocp.report.typeset.latex import latex_text


def titled(text):
    figure = Figure(figsize=(1, 1))
    figure.suptitle(text)
    return figure


def cautions(text, directory):
    document = Document(
        command="run",
        subject=rank([("A", 0, 0)]),
        sections=[untitled(Chart("chart", partial(titled, text)))],
        files={"table.tex": latex_text(text), "table.csv": text},
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        write(document, directory)
    assert (directory / "table.csv").read_text(encoding="utf-8-sig") == text
    return [str(each.message) for each in caught if each.category is RuntimeWarning]


def test_both_losses_are_named(tmp_path):
    figures, latex = cautions("nets 疫苗", tmp_path)
    assert "font lacks the letters 疫 苗," in figures
    assert "pdflatex cannot set the letters 疫 苗," in latex


def test_cyrillic_is_lost_in_latex_alone(tmp_path):
    (latex,) = cautions("да", tmp_path)
    assert "pdflatex cannot set the letters а д," in latex


@pytest.mark.parametrize("text", ["Côte d'Ivoire", "β ≤ 2 × γ", "two\nlines"])
def test_latin_and_greek_lose_nothing(text, tmp_path):
    assert cautions(text, tmp_path) == []


@pytest.mark.slow
@needs_pdflatex
def test_every_character_compiles_with_no_package(tmp_path):
    codes = [*range(0x530), *range(0x1E00, 0x2300), 0x75AB, 0x1F99F]
    texts = [latex_text(f"a{chr(code)}b") for code in codes]
    rows = "\n".join(rf"{text}\\{text}\par" for text in texts)
    (tmp_path / "all.tex").write_text(
        rf"\documentclass{{article}}\begin{{document}}{rows}\end{{document}}", encoding="ascii"
    )
    pdflatex(tmp_path)
    assert "Missing character" not in (tmp_path / "all.log").read_text(errors="replace")
