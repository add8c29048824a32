"""Formulas and users' words in LaTeX, and the breaking of source lines that grow too long."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable
from functools import cache

from pylatexenc.latexencode import unicode_to_latex

from ocp.expr.functions import FUNCTIONS
from ocp.expr.tree import Expression
from ocp.report.typeset.boxes import (
    Atom,
    Box,
    Cases,
    Fence,
    Fraction,
    Root,
    Row,
    Script,
    break_lines,
    width,
)
from ocp.report.typeset.expressions import Statement, inline, sides
from ocp.report.typeset.notation import GREEK, Notation

# What pdflatex sets with no package. pylatexenc's commands for the rest need other fonts.
_SETTABLE = re.compile(
    "(?![«»¸ÐÞðþĄąĐđĘęĮįŉŊŋŲų])[ -~¡-žΑ-ΡΣ-ώϑϕϖϱϵ‐–—‘’“”†‡•…‰′″⁰⁴-⁹⁺⁻₀-₉€₦₩₱™←↑→↓↔∂∆∑−√∞≈≠≤≥]"
)
# These would join the command or mark before them, and | would come out as a dash.
_PROTECTED = {"[": "{[}", "*": "{*}", "`": "{`}", "|": "$|$"}


def latex_text(text: str) -> str:
    """`text` for pdflatex with no package. A letter that it cannot set shows as its code point."""
    return "".join(map(_latex_character, unicodedata.normalize("NFC", " ".join(text.split()))))


def unset_letters(latex: str) -> set[str]:
    """The letters that `latex_text` gave as code points."""
    return {
        chr(int(code, 16)) for code in re.findall(r"\{\[\}U\+((?:10|[\dA-F])?[\dA-F]{4})\]", latex)
    }


@cache
def _latex_character(character: str) -> str:
    if _SETTABLE.fullmatch(character):
        return _PROTECTED.get(character) or str(unicode_to_latex(character))
    plain = unicodedata.normalize("NFKC", character)
    if plain != character:
        return "".join(map(_latex_character, plain))
    return f"{{[}}U+{ord(character):04X}]"


COLUMNS = 96
INDENT = "  "


def broken(line: str) -> list[str]:
    """A long line, broken before the outermost + or - that fits."""
    lines: list[str] = []
    depth = 0
    while len(line) > COLUMNS:
        cuts: list[tuple[int, int]] = []  # the depth and place of each sign
        level = depth
        for index, character in enumerate(line):
            if index > COLUMNS and cuts:
                break
            level += (character == "(") - (character == ")")
            sign = line[index : index + 3] in (" + ", " - ") and line[:index].strip()
            if sign and line.count("[", 0, index) == line.count("]", 0, index):  # no subscript
                cuts.append((level, index))
        if not cuts:
            break
        depth, index = min(cuts, key=lambda cut: (cut[0], -cut[1]))
        lines.append(line[:index])
        line = INDENT * (3 + min(depth, 4)) + line[index + 1 :]
    return [*lines, line]


WIDEST_LEFT = 6.0  # em; a longer left side, as of a constraint, is not aligned on its relation
_MATH = {
    **{letter: f"\\{name}" for name, letter in GREEK.items()},
    "−": "-",
    "×": r"\times",
    "⋅": r"\cdot",
    "≤": r"\le",
    "≥": r"\ge",
    "∗": "*",
    "∫": r"\int",
    "∑": r"\sum",
    "∈": r"\in",
    "∂": r"\partial",
    "∞": r"\infty",
    "ℋ": r"\mathcal{H}",
    "{": r"\{",
    "}": r"\}",
}
_COMMANDS = {name: function.latex for name, function in FUNCTIONS.items() if function.latex}


def inline_latex(formula: Expression | Statement, notation: Notation) -> str:
    return f"${_row(inline(formula, notation))}$"


def display_latex(statements: Iterable[Statement], notation: Notation) -> str:
    """The statements one under another, aligned on their relations."""
    lines = []
    for statement in statements:
        left, right = sides(statement, notation)
        if width(left) > WIDEST_LEFT:
            left, right = (), (*left, *right)
        first, *rest = map(_row, break_lines(right))
        lines += [f"  {_row(left)} &{first}", *(rf"    &\quad {{}}{line}" for line in rest)]
    return "\\begin{align*}\n" + " \\\\\n".join(lines) + "\n\\end{align*}"


def _row(row: Row) -> str:
    text = ""
    for piece in filter(None, map(_box, row)):
        # A space ends a command's name, and sets operators apart for whoever edits the source.
        apart = piece[0].isalnum() and text[-1:].isalpha() and "\\" in text
        text += f" {piece}" if apart else piece
    return text.strip()


def _box(box: Box) -> str:
    match box:
        case Atom("indent"):
            return r"\qquad{}"
        case Atom("space"):
            return r"\,"
        case Atom("operator", text):
            return f" {_MATH.get(text, text)} "
        case Atom("connective", text):
            return rf"\;\mathrm{{{text}}}\;"
        case Atom("sign", "′"):
            return r"\prime"
        case Atom("word", text) if text in _COMMANDS:
            return _COMMANDS[text]
        case Atom("word", text) if text.isascii() and text.isalnum():
            return rf"\mathrm{{{text}}}"
        case Atom(kind, text) if kind != "word" and (text in _MATH or text.isascii()):
            return _MATH.get(text, text)
        case Atom(_, text):
            return rf"\textnormal{{{latex_text(text)}}}"
        case Fence(text, opening, tall, outer):
            size = r"\bigg" if tall else r"\big" if outer else ""
            size += ("l" if opening else "r") if size else ""
            if text == "|":
                return size + (r"\lvert " if opening else r"\rvert ")
            return size + _MATH.get(text, text)
        case Fraction(top, bottom):
            return rf"\frac{{{_row(top)}}}{{{_row(bottom)}}}"
        case Root(content):
            return rf"\sqrt{{{_row(content)}}}"
        case Cases(rows, closed):
            # The {} keeps a bracket that starts a row from being read as an option of \\.
            body = r" \\ {}".join(f"{_row(value)} & {_row(condition)}" for value, condition in rows)
            end = r"\}" if closed else "."
            return rf"\left\{{\begin{{array}}{{@{{}}ll@{{}}}} {body} \end{{array}}\right{end}"
        case Script(base, below, above):
            # Braces keep scripts off scripts, and keep a name such as min_x from being an operator.
            bare = isinstance(base, Fence) or (
                isinstance(base, Atom) and base.text not in _COMMANDS
            )
            text = _box(base).rstrip() if bare else f"{{{_box(base)}}}"
            for mark, script in (("_", below), ("^", above)):
                text += f"{mark}{{{_row(script)}}}" if script else ""
            return text
    return ""
