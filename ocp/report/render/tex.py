"""Tables and whole documents in LaTeX. They need pdflatex and amsmath alone."""

from __future__ import annotations

import re
from itertools import pairwise

from ocp.report.columns import Printed
from ocp.report.document import Document, Formulas, Inline, Link, Paragraph, Strong
from ocp.report.typeset.latex import display_latex, inline_latex, latex_text
from ocp.report.typeset.notation import Notation

NUMBER_CELL = re.compile(r"(-?[\d.]+)(?:e(-?\d+))?")
LATEX_ROWS = 32  # rows that fit a page, even if a third of them wrap
LATEX_CELL = 30  # characters; a longer cell wraps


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
        for before, block in pairwise([None, *section.blocks]):
            if isinstance(block, Formulas):
                lines.append(display_latex(block.statements, document.notation))
            elif isinstance(block, Paragraph):
                parts = (_latex_inline(part, document.notation) for part in block.parts)
                lines.append("\n" * isinstance(before, Paragraph) + "".join(parts).strip())
            else:
                raise TypeError(f"{type(block).__name__} has no place in a LaTeX document")
    if closing:
        lines += ["", closing]
    return "\n".join([*lines, "", r"\end{document}", ""])


def _latex_inline(part: Inline, notation: Notation) -> str:
    if isinstance(part, Strong | Link):
        part = part.text
    if isinstance(part, str):
        return " ".join(map(latex_text, part.split(" ")))  # keeps the spaces at its ends
    return inline_latex(part, notation)


def latex_table(table: Printed, caption: str) -> str:
    """A table for \\input, which needs no package. A long one continues in further floats."""
    header = list(map(_latex_heading, table.header, table.align))
    rows = [list(map(_latex_cell, row, table.align)) for row in table.rows]
    for index in table.bold:
        rows[index][0] = rf"\textbf{{{rows[index][0]}}}"
    lines = []
    for start in range(0, len(rows), LATEX_ROWS):
        lines += [
            r"\begin{table}[htbp]",
            r"\centering\footnotesize",
            r"\setlength{\tabcolsep}{4pt}\setlength{\belowcaptionskip}{4pt}",
            r"\renewcommand{\arraystretch}{1.15}",
            rf"\caption{{{latex_text(caption)}{' (continued)' if start else ''}}}",
            rf"\makebox[\linewidth]{{\begin{{tabular}}{{{table.align}}}",
            r"\hline",
            " & ".join(header) + r" \\ \hline",
            *(" & ".join(row) + r" \\" for row in rows[start : start + LATEX_ROWS]),
            r"\hline",
            r"\end{tabular}}",
            r"\end{table}",
            # LaTeX fails if too many floats wait to be placed.
            *([r"\clearpage"] if start + LATEX_ROWS < len(rows) else []),
        ]
    return "\n".join(lines) + "\n"


def _latex_heading(title: str, side: str) -> str:
    first, _, rest = title.partition(" ")
    if not rest:
        return latex_text(title)
    return rf"\shortstack[{side}]{{\strut {latex_text(first)}\\[-3pt]\strut {latex_text(rest)}}}"


def _latex_cell(cell: str, side: str) -> str:
    if len(cell) > LATEX_CELL:
        return rf"\parbox[t]{{0.36\linewidth}}{{\raggedright {latex_text(cell)}\strut}}"
    match = NUMBER_CELL.fullmatch(cell) if side == "r" else None
    if match is None:
        return latex_text(cell)
    return rf"${match[1]}\times10^{{{match[2]}}}$" if match[2] else f"${match[1]}$"
