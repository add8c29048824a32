"""From an expression to a row of boxes, with no more brackets than it needs.

Besides the model's functions it knows those of derivations: `sign(x)`, `step(x)`, `rate(x)` for
dx/dt, `partial(H, u)`, `optimal(u)` for u*, `period(x)` for the integral over one period, and
`before`, `after`, `initial` and `at`, as in `ocp/analysis/symbolic/marks.py`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

from ocp.expr.tree import (
    COMPARISONS,
    INDEX,
    POINT,
    SPENT,
    SUM,
    TIME,
    Call,
    Expression,
    Name,
    Number,
    integral_between,
    subscript_parts,
)
from ocp.report.typeset.boxes import (
    SPACE,
    WIDEST_BOX,
    Atom,
    Break,
    Cases,
    Fraction,
    Root,
    Row,
    Script,
    cases,
    condition_row,
    fenced,
    relation_sign,
    width,
)
from ocp.report.typeset.notation import Notation, subscript

DOT = Atom("operator", "⋅")
MINUS = Atom("operator", "−")
SHORT = 4.0  # em; a first argument this short, as in min{1, x}, is not followed by a line break


@dataclass(frozen=True)
class Statement:
    """An equation or inequality. `left` may be a word, such as "minimize", with no relation."""

    left: Expression | str
    right: Expression | Statement
    relation: str = "="


def sides(statement: Statement, notation: Notation) -> tuple[Row, Row]:
    """The left side, and the relation with all that follows it."""
    left, right = statement.left, statement.right
    first = (Atom("word", left), SPACE) if isinstance(left, str) else layout(left, notation)
    sign = (relation_sign(statement.relation),) if statement.relation else ()
    return first, (*sign, *inline(right, notation))


def inline(formula: Expression | Statement, notation: Notation) -> Row:
    if not isinstance(formula, Statement):
        row = layout(formula, notation)
        return (
            (replace(row[0], closed=False),) if isinstance(row[0], Cases) and not row[1:] else row
        )
    left, right = sides(formula, notation)
    return (*left, Break(), *right)


def layout(expression: Expression, notation: Notation) -> Row:
    if isinstance(expression, Number):
        return _number(expression.value)
    if isinstance(expression, Name):
        return (notation.symbol(expression.name),)
    function, arguments = expression.function, expression.arguments
    if function == INDEX:
        (family, _), *subscripts = map(subscript_parts, arguments)
        return (notation.member(family, subscripts),)
    if function == SUM:
        index, group = (subscript(subscript_parts(each)[0]) for each in arguments[:2])
        sigma = Script(Atom("sign", "∑"), (*index, Atom("sign", "∈"), *group))
        return (sigma, *_factor(arguments[2], layout(arguments[2], notation)))
    if function == "if":
        return cases(expression, partial(layout, notation=notation))
    if function in (*COMPARISONS, "and", "or"):
        return condition_row(expression, partial(layout, notation=notation))
    if function == POINT:
        time, subject = (layout(each, notation) for each in arguments)
        return (*subject, *fenced(time))
    if function == "integral" and len(arguments) > 1:
        return layout(integral_between(*arguments), notation)
    if function == SPENT:
        costs, *rows = (layout(each, notation) for each in arguments)
        rows.insert(
            0, (Atom("word", arguments[0].name),) if isinstance(arguments[0], Name) else costs
        )
        return (Atom("word", SPENT), *fenced(_with_commas(rows)))
    if function == "at":
        return _at_pulse(expression, notation)
    rows = [layout(argument, notation) for argument in arguments]
    first = arguments[0]
    match function:
        case "+":
            return _sum(arguments, rows)
        case "neg":
            return (Atom("sign", "−"), *_factor(first, rows[0]))
        case "*":
            return _product(arguments, rows)
        case "/":
            if max(map(width, rows)) <= WIDEST_BOX:
                if _is_negative(rows[0]) and not _is_sum(first):
                    return (rows[0][0], Fraction(rows[0][1:], rows[1]))
                return (Fraction(*rows),)
            top = fenced(rows[0]) if _is_sum(first) or _ends_in_sum(first) else rows[0]
            if width(rows[1]) > WIDEST_BOX:
                return (*top, Break(), Atom("sign", "/"), *fenced(rows[1]))
            sign = top[:1] if _is_negative(top) else ()
            inverse = Fraction((Atom("number", "1"),), rows[1])
            return (*sign, inverse, _times(top[len(sign) :]), *top[len(sign) :])
        case "^":
            simple = _is_symbol(first) or (isinstance(first, Number) and len(rows[0]) == 1)
            simple = simple or (isinstance(first, Call) and first.function in ("mod", "if"))
            return _raised(rows[0] if simple else fenced(rows[0]), _exponent(arguments[1], rows[1]))
        case "sqrt":
            if width(rows[0]) <= WIDEST_BOX:
                return (Root(rows[0]),)
            return _raised(fenced(rows[0]), (Atom("number", "1/2"),))
        case "abs":
            return fenced(rows[0], "||")
        case "min" | "max":
            return (Atom("word", function), *fenced(_with_commas(rows), "{}"))
        case "step":
            condition = (*rows[0], relation_sign(">"), Atom("number", "0"))
            return (Atom("word", "1"), *fenced(condition, "[]"))
        case "mod":
            dividend, period = (
                fenced(row) if isinstance(each, Call) and not _is_symbol(each) else row
                for each, row in zip(arguments, rows, strict=True)
            )
            return fenced((*dividend, Atom("connective", "mod"), *period))
        case "peak":
            return (Script(Atom("word", "max"), (Atom("letter", TIME),)), *fenced(rows[0]))
        case "before" | "after":
            side = Atom("sign", "−" if function == "before" else "+")
            return _raised(rows[0] if _is_symbol(first) else fenced(rows[0]), (side,))
        case "initial":
            return (*rows[0], *fenced((Atom("number", "0"),)))
        case "integral" | "period" | "final" | "rate" | "partial" | "optimal":
            return _calculus(expression, rows, notation)
    return (Atom("word", "sgn" if function == "sign" else function), *fenced(rows[0]))


def _with_commas(rows: Sequence[Row]) -> Row:
    listed = rows[0]
    for row in rows[1:]:
        gap = (SPACE, Break()) if width(listed) > SHORT else (SPACE,)
        listed += (Atom("sign", ","), *gap, *row)
    return listed


def _at_pulse(call: Call, notation: Notation) -> Row:
    """A sum over the times of a pulse, or the value at one of them."""
    pulse, *number, term = call.arguments
    (stem, _), *subscripts = map(subscript_parts, getattr(pulse, "arguments", (pulse,)))
    label: Row = (Atom("word", stem),)
    for part in (
        *(subscript(word) for word, _ in subscripts),
        *(layout(k, notation) for k in number),
    ):
        label += (Atom("sign", ","), *part)
    *inside, closing = fenced(layout(term, notation), "[]")
    if number:
        return (*inside, Script(closing, label))
    return (Script(Atom("sign", "∑"), label), *inside, closing)


def _calculus(call: Call, rows: list[Row], notation: Notation) -> Row:
    first, time, end = call.arguments[0], Atom("letter", TIME), notation.final_time
    d = Atom("letter", "d")
    match call.function:
        case "rate":
            return (Fraction((d, *rows[0]), (d, time)),)
        case "partial":
            return (Fraction(*((Atom("sign", "∂"), *row) for row in rows)),)
        case "optimal":
            return _raised(rows[0], (Atom("sign", "∗"),))
        case "final":
            if _is_symbol(first):
                return (end,) if first == Name(TIME) else (*rows[0], *fenced((end,)))
            *inside, closing = fenced(rows[0], "[]")
            return (*inside, Script(closing, (time, Atom("sign", "="), end)))
    sign = Atom("sign", "∫")
    if call.function == "period":
        limits = Script(sign, (Atom("word", "period"),))
    else:
        limits = Script(sign, (Atom("number", "0"),), (end,))
    return (limits, *_factor(first, rows[0]), SPACE, d, time)


def _number(value: float) -> Row:
    if value < 0:
        return (Atom("sign", "−"), *_number(-value))
    if math.isinf(value):
        return (Atom("sign", "∞"),)
    digits, _, exponent = f"{value:.15g}".partition("e")
    if not exponent:
        return (Atom("number", digits),)
    power = Script(Atom("number", "10"), (), _number(int(exponent)))
    return (power,) if digits == "1" else (Atom("number", digits), Atom("operator", "×"), power)


def _is_negative(row: Row) -> bool:
    return row[0] == Atom("sign", "−")


def _is_symbol(expression: Expression) -> bool:
    if isinstance(expression, Call):
        return expression.function == INDEX
    return isinstance(expression, Name)


def _ends_in_sum(expression: Expression) -> bool:
    """Whether it ends in a ∑, which would seem to take in a factor that followed."""
    if isinstance(expression, Call) and expression.function in ("neg", "*"):
        return _ends_in_sum(expression.arguments[-1])
    return isinstance(expression, Call) and expression.function == SUM


def _is_sum(expression: Expression) -> bool:
    return isinstance(expression, Call) and expression.function == "+"


def _factor(expression: Expression, row: Row) -> Row:
    return fenced(row) if _is_sum(expression) or _is_negative(row) else row


def _sum(terms: tuple[Expression, ...], rows: list[Row]) -> Row:
    total = rows[0]
    for term, row in zip(terms[1:], rows[1:], strict=True):
        if _is_sum(term):
            row = fenced(row)
        signed = (MINUS, *row[1:]) if _is_negative(row) else (Atom("operator", "+"), *row)
        total += signed if total == (Atom("number", "1"),) else (Break(), *signed)  # as in 1 - u
    return total


def _product(factors: tuple[Expression, ...], rows: list[Row]) -> Row:
    pairs = zip(factors[:-1], rows, strict=False)
    rows = [*(fenced(row) if _ends_in_sum(factor) else row for factor, row in pairs), rows[-1]]
    product = fenced(rows[0]) if _is_sum(factors[0]) else rows[0]
    for factor, row in zip(factors[1:], rows[1:], strict=True):
        row = _factor(factor, row)
        times = DOT if Atom("sign", "/") in product else _times(row)  # a/b c would read as a/(bc)
        product += (Break(product=True), times, *row)
    return product


def _times(row: Row) -> Atom:
    """What comes before a factor. Side by side, 2 and 3 would read as 23."""
    lead = row[0].base if isinstance(row[0], Script) else row[0]
    lead = lead.top[0] if isinstance(lead, Fraction) else lead
    return DOT if isinstance(lead, Atom) and lead.kind == "number" else SPACE


def _exponent(expression: Expression, row: Row) -> Row:
    """A simple fraction is written with a slash, which stays legible when small."""
    match expression, row:
        case Call("/", (Number() | Name(), Number() | Name())), (Fraction(top, bottom),):
            return (*top, Atom("sign", "/"), *bottom)
    return row


def _raised(base: Row, exponent: Row) -> Row:
    last = base[-1]
    if isinstance(last, Script) and not last.above:
        return (*base[:-1], Script(last.base, last.below, exponent))
    if isinstance(last, Script):
        return _raised(fenced(base), exponent)
    return (*base[:-1], Script(last, (), exponent))
