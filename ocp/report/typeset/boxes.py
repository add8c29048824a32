"""The pieces of a typeset formula, its cases and its line breaks. LaTeX and MathML share them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, TypeAlias

from ocp.expr.tree import COMPARISONS, Call, Expression


@dataclass(frozen=True)
class Atom:
    """A `letter` is set in italics, a `word` upright; a `sign` has no space around it.

    A `connective` is a word between formulas, such as "and".
    """

    kind: Literal["letter", "word", "number", "operator", "connective", "sign", "space", "indent"]
    text: str = ""


@dataclass(frozen=True)
class Fence:
    """One bracket. It stands alone, so that a line can break between a pair."""

    text: str
    opening: bool
    tall: bool = False
    outer: bool = False  # it holds other brackets


@dataclass(frozen=True)
class Fraction:
    top: Row
    bottom: Row


@dataclass(frozen=True)
class Script:
    base: Box
    below: Row = ()
    above: Row = ()


@dataclass(frozen=True)
class Root:
    content: Row


@dataclass(frozen=True)
class Cases:
    """Values one under another, each beside its condition. One within a formula is `closed`."""

    rows: tuple[tuple[Row, Row], ...]
    closed: bool = True


@dataclass(frozen=True)
class Break:
    """A place where a line may end. One between factors is continued with a times sign."""

    product: bool = False


Box: TypeAlias = Atom | Fence | Fraction | Script | Root | Cases | Break
Row: TypeAlias = tuple[Box, ...]

# Widths are in em. With its left side, a line this long fits the text of a journal page.
LINE_WIDTH = 32.0
SCRIPT_SIZE = 0.75  # TeX's subscripts, with the space that follows them
# Breaking inside one more bracket is as bad as leaving this much of a line empty.
DEPTH_PENALTY = 20.0
RELATIONS = {"<=": "≤", ">=": "≥", "==": "=", "=": "=", "<": "<", ">": ">"}
# A fraction or a root cannot be broken over lines, so a wider one is written on the line.
WIDEST_BOX = LINE_WIDTH - 8.0
SPACE = Atom("space")


def fenced(row: Row, pair: str = "()") -> Row:
    size = is_tall(row), any(isinstance(box, Fence) for box in row)
    return (Fence(pair[0], True, *size), *row, Fence(pair[1], False, *size))


def relation_sign(text: str) -> Atom:
    return Atom("operator", RELATIONS[text])


def width(row: Row) -> float:
    """An estimate, on the generous side, of the width of `row` in Computer Modern."""
    return sum(map(_width, row))


def _width(box: Box) -> float:
    match box:
        case Atom("operator"):
            return 1.3
        case Atom("indent"):
            return 2.0
        case Atom("space"):
            return 0.2
        case Atom("connective", text):
            return 0.55 * len(text) + 0.7
        case Atom(_, text):
            # A character that pdflatex cannot set is spelt out as its code point, which is wide.
            return sum(
                4.0 if ord(c) > 0x2300 else 0.8 if c in "mw" or c.isupper() else 0.55 for c in text
            )
        case Fence():
            return 0.75 if box.tall else 0.4
        case Fraction(top, bottom):
            return max(width(top), width(bottom)) + 0.3
        case Script(base, below, above):
            return _width(base) + SCRIPT_SIZE * max(width(below), width(above))
        case Root(content):
            return width(content) + 1.0
        case Cases(rows):
            return sum(max(map(width, column)) for column in zip(*rows, strict=True)) + 3.0
    return 0.0


def is_tall(row: Row) -> bool:
    return any(
        isinstance(box, Fraction | Cases)
        or (isinstance(box, Root) and is_tall(box.content))
        or (isinstance(box, Script) and box.base in (Atom("sign", "∫"), Atom("sign", "∑")))
        for box in row
    )


def break_lines(row: Row, limit: float = LINE_WIDTH) -> list[Row]:
    """Fill lines in turn, ending each at the outermost break that leaves it fairly full."""
    lines: list[Row] = []
    start, depth = 0, 0
    while True:
        lead: Row = (Atom("indent"),) if depth else ()
        if lines:
            times = row[start] == Break(product=True)
            lead += (Atom("operator", "×"),) if times else ()
            start += 1 + times  # past the break, and the sign that × replaces
        cut = _best_break(row, start, depth, limit - width(lead))
        if cut is None:
            return [*lines, lead + row[start:]]
        lines.append(lead + row[start : cut[0]])
        start, depth = cut


def _best_break(row: Row, start: int, depth: int, limit: float) -> tuple[int, int] | None:
    """The index and bracket depth at which to end the line; None if the rest is one line."""
    best, best_score, used, inside = None, 0.0, 0.0, depth > 0
    for index in range(start, len(row)):
        box = row[index]
        if isinstance(box, Break) and used > 0:
            if inside and depth == 0 and not box.product:
                return index, depth  # the term after a broken bracket starts a line
            score = used - DEPTH_PENALTY * (depth + 1.5 * box.product)
            if best is None or score >= best_score:
                best, best_score = (index, depth), score
        fence = box.base if isinstance(box, Script) else box
        if isinstance(fence, Fence):
            depth += 1 if fence.opening else -1
        used += _width(box)
        if used > limit and best is not None:
            return best
    return None


Layout: TypeAlias = Callable[[Expression], Row]  # sets any other formula


def cases(choice: Call, layout: Layout) -> Row:
    """A chain of `if`s is one list of cases. It cannot be broken, so a wide one is in line."""
    rows = []
    last: Expression = choice
    while isinstance(last, Call) and last.function == "if":
        condition, value, last = last.arguments
        rows.append((layout(value), layout(condition)))
    otherwise = (layout(last), (Atom("connective", "otherwise"),))
    listed = [*((value, (Atom("connective", "if"), *test)) for value, test in rows), otherwise]
    if width((box := Cases(tuple(listed)),)) <= WIDEST_BOX:
        return (box,)
    line = tuple(
        b for value, test in listed for b in (Atom("sign", ";"), SPACE, Break(), *value, *test)
    )
    return fenced(line[3:], "{}")


def condition_row(condition: Call, layout: Layout) -> Row:
    """`a < t and t < b` is set as a < t < b."""
    if condition.function in COMPARISONS:
        left, right = (_compared(each, layout) for each in condition.arguments)
        return (*left, relation_sign(condition.function), *right)
    row: Row = ()
    previous: Call | None = None
    for test in condition.arguments:
        assert isinstance(test, Call)
        if condition.function == "and" and previous and _continues(previous, test):
            row += (relation_sign(test.function), *_compared(test.arguments[1], layout))
        else:
            part = condition_row(test, layout)
            row += (Break(), Atom("connective", condition.function)) if row else ()
            row += part if test.function in COMPARISONS else fenced(part)
        previous = test
    return row


def _continues(first: Call, second: Call) -> bool:
    same_way = first.function[0] == second.function[0] and first.function in COMPARISONS
    return same_way and first.arguments[1] == second.arguments[0]


def _compared(side: Expression, layout: Layout) -> Row:
    row = layout(side)
    return row[1:-1] if isinstance(side, Call) and side.function == "mod" else row
