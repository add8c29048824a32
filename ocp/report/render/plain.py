"""A document as plain text."""

from __future__ import annotations

import textwrap
from collections.abc import Callable
from functools import partial

from ocp.expr.tree import Expression
from ocp.report.document import Document, Formulas, Inline, Link, Paragraph, Strong
from ocp.report.text import printable
from ocp.report.typeset.expressions import Statement
from ocp.report.typeset.latex import COLUMNS, INDENT, broken

GLUE = "\N{NO-BREAK SPACE}"


def plain_text(document: Document, formula_text: Callable[[Expression], str]) -> str:
    """A document of paragraphs and formulas. `formula_text` writes each expression."""
    written = partial(inline_text, formula_text=formula_text)
    lines = [" ".join(printable(document.title).split())]
    for section in document.ready_sections():
        lines += ["", section.title, "-" * len(section.title)]
        for block in section.blocks:
            if isinstance(block, Formulas):
                lines += [line for s in block.statements for line in broken(INDENT + written(s))]
            elif isinstance(block, Paragraph):
                # A formula within a sentence stays on one line.
                words = (
                    p if isinstance(p, str) else written(p).replace(" ", GLUE) for p in block.parts
                )
                text = "".join(words).strip()
                lines += textwrap.wrap(
                    text, COLUMNS, break_long_words=False, break_on_hyphens=False
                )
            else:
                raise TypeError(f"{type(block).__name__} has no place in plain text")
    return "\n".join(lines).replace(GLUE, " ") + "\n"


def inline_text(part: Inline, formula_text: Callable[[Expression], str]) -> str:
    match part:
        case str(text) | Strong(text) | Link(text):
            return text
        case Statement(left, right, relation):
            sides = inline_text(left, formula_text), relation, inline_text(right, formula_text)
            return " ".join(filter(None, sides))
    return formula_text(part)
