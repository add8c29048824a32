"""Tables and whole documents in LaTeX. They need pdflatex and amsmath alone."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

from ocp.expr.tree import Expression, to_text
from ocp.report import real_names
from ocp.report.columns import Printed, parts_of
from ocp.report.document import Block, Document, Formulas, Inline, Link, Paragraph, Strong
from ocp.report.typeset import boxes
from ocp.report.typeset.expressions import inline
from ocp.report.typeset.latex import display_latex, inline_latex, latex_text
from ocp.report.typeset.notation import Notation

NUMBER_CELL = re.compile(r"([-+]?\d+\.?\d*)(?:e(-?\d+))?")
# Widths are in points. These three are just within those of the article class, on A4 or letter.
ONE_COLUMN, ONE_COLUMN_PAGE, BOTH_COLUMNS = 218, 342, 450
FONT = 8
GAP = 6  # between columns
NARROWEST, ROOMY = 48, 160  # that text is wrapped to if it must be, and by choice
SHORT_HEADING = 40  # a longer one may wrap
WIDEST_FORMULA = 160  # a wider one is given as it was typed, which can wrap
BOLD = 1.17  # how much wider bold type is
MOST_LINES = 40  # that fit a page under a caption
MOST_WAITING = 8  # floats; LaTeX fails if too many wait to be placed
NEXT_LINE = r"\\[-2pt]"
_WIDTHS = {
    0.36: " .,:;'ilfj",
    0.42: "()[]rstI",
    0.48: "cez",
    0.54: "0123456789ago/",
    0.6: "bdhknpquvxyJS",
    0.79: "wABCEFLPRTZ",
    1.1: "MW…—™‰",
}
_EMS = {character: width for width, characters in _WIDTHS.items() for character in characters}
# A line may break after spaces, after a plus sign, and within a very long word.
_PIECE = re.compile(r"[^\s+]{1,24}\+?\s*|\+\s*|\s+")

_PREAMBLE = r"""\documentclass[a4paper]{article}
\usepackage{amsmath}
\allowdisplaybreaks
\addtolength{\textwidth}{6em}
\addtolength{\oddsidemargin}{-3em}
\setlength{\parindent}{0pt}
\setlength{\parskip}{1ex}
\raggedright
\begin{document}"""


def latex_document(document: Document, closing: str = "") -> str:
    """A document of paragraphs and formulas, which compiles as it is. `closing` is LaTeX."""
    assert document.notation is not None
    lines = [_PREAMBLE, rf"{{\Large\bfseries {latex_text(document.title)}\par}}"]
    for section in document.ready_sections():
        lines += ["", rf"\subsection*{{{latex_text(section.title)}}}"]
        lines.append(latex_blocks(section.blocks, document.notation).rstrip())
    if closing:
        lines += ["", closing]
    return "\n".join([*lines, "", r"\end{document}", ""])


def latex_blocks(blocks: Iterable[Block], notation: Notation) -> str:
    """Paragraphs and formulas, for \\input into a document that has amsmath."""
    lines = []
    for before, block in pairwise([None, *blocks]):
        if isinstance(block, Formulas):
            lines.append(display_latex(block.statements, notation))
        elif isinstance(block, Paragraph):
            parts = (_latex_inline(part, notation) for part in block.parts)
            lines.append("\n" * isinstance(before, Paragraph) + "".join(parts).strip())
        else:
            raise TypeError(f"{type(block).__name__} has no place in a LaTeX document")
    return "\n".join(lines) + "\n"


def _latex_inline(part: Inline, notation: Notation | None) -> str:
    if isinstance(part, Strong | Link):
        part = part.text
    if isinstance(part, str):
        return " ".join(map(latex_text, part.split(" ")))  # keeps the spaces at its ends
    assert notation is not None
    return inline_latex(part, notation)


def latex_table(table: Printed, caption: str, label: str, notation: Notation | None = None) -> str:
    """A table for \\input, which needs no package. Formulas are typeset if there is a `notation`.

    One too wide for a column of a two-column article spans both. One too wide or too long for the
    page continues in further floats.
    """
    columns = [
        _TexColumn.of(cells, side, notation, table.bold if index == 0 else ())
        for index, (side, *cells) in enumerate(
            zip(table.align, table.header, *table.rows, strict=True)
        )
    ]
    floats = [each for group in _side_by_side(columns) for each in _floats(group)]
    parts = (_latex_inline(part, notation) for part in _parts(caption, notation))
    opening = rf"\caption{{{''.join(parts).strip()}}}\label{{tab:{label}}}"
    # One kind of float for all, since LaTeX keeps only those of a kind in order.
    kind = "table*" if max(width for width, _ in floats) > ONE_COLUMN else "table"
    lines = []
    for index, (_, tabular) in enumerate(floats):
        lines += [
            *[r"\clearpage"] * (index % MOST_WAITING == 0 < index),
            rf"\begin{{{kind}}}[htbp]",
            r"\centering\setlength{\belowcaptionskip}{4pt}",
            r"\addtocounter{table}{-1}\caption[]{(continued)}" if index else opening,
            rf"\fontsize{{{FONT}}}{{{FONT + 3}}}\selectfont",
            rf"\setlength{{\tabcolsep}}{{{GAP / 2:g}pt}}",
            rf"\makebox[\linewidth]{{{tabular}}}",  # centred, even on a narrower page
            rf"\end{{{kind}}}",
        ]
    return "\n".join(lines) + "\n"


class _Word(NamedTuple):
    """LaTeX that a line cannot break within, with any space after it, and its width."""

    latex: str
    width: float


class _TexColumn(NamedTuple):
    side: str
    heading: list[_Word]
    cells: list[list[_Word]]
    bold: Collection[int]
    natural: float  # its width if no cell wraps
    least: float  # and if text does

    @classmethod
    def of(
        cls, texts: Sequence[str], side: str, notation: Notation | None, bold: Collection[int]
    ) -> _TexColumn:
        heading = _words(texts[0], notation)
        cells = [(side == "r" and _number(each)) or _words(each, notation) for each in texts[1:]]
        for row in bold:
            cells[row] = [word._replace(width=BOLD * word.width) for word in cells[row]]
        longest = max((word.width for each in (heading, *cells) for word in each), default=0.0)
        natural = max(longest, *map(_width, cells), _heading_width(heading))
        least = natural if side == "r" else max(longest, min(natural, NARROWEST))
        return cls(side, heading, cells, bold, natural, least)

    def cell(self, row: int, wraps: bool) -> str:
        latex = _latex(self.cells[row])
        latex = rf"{{\bfseries\boldmath {latex}}}" if row in self.bold else latex
        return rf"\raggedright {latex}" if wraps else latex

    def title(self, width: float) -> str:
        lines = [_latex(line) for line in _lines(self.heading, width)]
        if len(lines) == 1:
            return lines[0]
        return (
            rf"\begin{{tabular}}[b]{{@{{}}{self.side}@{{}}}}{NEXT_LINE.join(lines)}\end{{tabular}}"
        )


def _heading_width(heading: Sequence[_Word]) -> float:
    whole = _width(heading)
    return whole if whole <= SHORT_HEADING else min(whole / 2, NARROWEST)


def _side_by_side(columns: Sequence[_TexColumn]) -> list[list[_TexColumn]]:
    """Groups of columns that fit the page, each of which begins with the first column."""
    groups = [list(columns[:2])]
    for column in columns[2:]:
        if _span(each.least for each in (*groups[-1], column)) > BOTH_COLUMNS:
            groups.append([columns[0]])
        groups[-1].append(column)
    if len(groups) > 1 and len(groups[-1]) == 2 and len(groups[-2]) > 4:  # no column stands alone
        groups[-1].insert(1, groups[-2].pop())
    return groups


def _floats(columns: Sequence[_TexColumn]) -> Iterator[tuple[float, str]]:
    """The width and the tabular of each page of rows."""
    widths = _widths(columns)
    wraps = [width < each.natural for each, width in zip(columns, widths, strict=True)]
    laid = list(zip(columns, widths, wraps, strict=True))
    formats = "".join(f"p{{{width:.0f}pt}}" if wrap else each.side for each, width, wrap in laid)
    header = " & ".join(each.title(width) for each, width, _ in laid)
    end = r" \tabularnewline" if wraps[-1] else r" \\"  # \raggedright takes over \\
    pages: list[list[str]] = [[]]
    height = 0
    for row in range(len(columns[0].cells)):
        lines = max(len(_lines(each.cells[row], width)) for each, width, _ in laid)
        if (height := height + lines) > MOST_LINES and pages[-1]:
            pages.append([])
            height = lines
        if any(each.cells[row] for each in columns[1:] or columns):
            pages[-1].append(" & ".join(each.cell(row, wrap) for each, _, wrap in laid) + end)
    for rows in filter(None, pages):
        top = [rf"\begin{{tabular}}{{@{{}}{formats}@{{}}}}", r"\hline", header + r" \\ \hline"]
        yield _span(widths), "\n".join([*top, *rows, r"\hline", r"\end{tabular}"])


def _widths(columns: Sequence[_TexColumn]) -> list[float]:
    """Each column's width. The widest text wraps, to fit a one-column page if it can."""

    def within(widest: int) -> list[float]:
        return [max(each.least, min(each.natural, widest)) for each in columns]

    room = ONE_COLUMN_PAGE if _span(within(ROOMY)) <= ONE_COLUMN_PAGE else BOTH_COLUMNS
    trials = map(within, range(BOTH_COLUMNS, 0, -4))
    return next((widths for widths in trials if _span(widths) <= room), within(0))


def _span(widths: Iterable[float]) -> float:
    return sum(width + GAP for width in widths) - GAP


def _lines(words: Sequence[_Word], width: float) -> list[list[_Word]]:
    lines: list[list[_Word]] = [[]]
    for word in words:
        if lines[-1] and _width([*lines[-1], word]) > width:
            lines.append([])
        lines[-1].append(word)
    return lines


def _width(words: Iterable[_Word]) -> float:
    return sum(word.width for word in words)


def _latex(words: Sequence[_Word]) -> str:
    breaks = (word.latex + r"\allowbreak{}" * (not word.latex.endswith(" ")) for word in words[:-1])
    return "".join([*breaks, *(word.latex for word in words[-1:])]).strip()


def _parts(text: str, notation: Notation | None) -> list[str | Expression]:
    """Its formulas, and its words with the real names of members."""
    parts = parts_of(text) if notation else (text,)
    return [real_names.shown(each) if isinstance(each, str) else each for each in parts]


def _words(text: str, notation: Notation | None) -> list[_Word]:
    words: list[_Word] = []
    may_break = True
    for part in _parts(text, notation):
        if notation and not isinstance(part, str):
            width = FONT * boxes.width(inline(part, notation))
            if width <= WIDEST_FORMULA:
                words.append(_Word(inline_latex(part, notation), width))
                may_break = False
                continue
        for piece in _PIECE.findall(part if isinstance(part, str) else to_text(part)):
            word = _Word(latex_text(piece) + " " * piece[-1].isspace(), _text_width(piece))
            if not may_break:  # a comma or a bracket stays with its symbol
                before = words.pop()
                word = _Word(before.latex + word.latex, before.width + word.width)
            words.append(word)
            may_break = True
    return words


def _number(cell: str) -> list[_Word]:
    """The cell as mathematics, or nothing if it is not a number."""
    if not (match := NUMBER_CELL.fullmatch(cell)):
        return []
    if not match[2]:
        return [_Word(f"${match[1]}$", _text_width(cell))]
    return [_Word(rf"${match[1]}\times10^{{{match[2]}}}$", _text_width(cell + "×10"))]


def _text_width(text: str) -> float:
    """An estimate, on the generous side, of its width in Computer Modern."""

    def em(character: str) -> float:
        return 5.0 if "U+" in latex_text(character) else _EMS.get(character, 0.89)

    return FONT * sum(map(em, text))
