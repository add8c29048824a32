"""Expression trees: their evaluation in any arithmetic, their parts, and their text."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, TypeAlias

from ocp.common.limits import MAX_EXPRESSION_CHARACTERS
from ocp.errors import InputError
from ocp.expr.functions import FLOATS, Arithmetic

TIME = "t"
HORIZON = "horizon"
POINT = "()"  # of a time and a name: I(30), the value at that time
# Each has one value for the whole horizon. Its last argument is the formula that varies.
SPENT = "spent"  # of a cost's name, or ALL, and perhaps the start and the end of a window
ALL = "all"
TOTALS = ("integral", "final", "peak", SPENT, POINT)
COMPARISONS = ("<", "<=", ">", ">=", "==")
# Where these change, a formula jumps.
JUMPS = (*COMPARISONS, "mod")
# These two occur only in formulas as written with groups, and are never evaluated.
INDEX = "[]"  # of a family's name and its subscripts, each a name or a name plus a number
SUM = "sum"  # of an index, a group and a term

_EITHER, _BOTH, _TEST, _SUM, _PRODUCT, _SIGNED, _POWER, _ATOM = range(8)


@dataclass(frozen=True, slots=True)
class Number:
    value: float


@dataclass(frozen=True, slots=True)
class Name:
    name: str


@dataclass(frozen=True, slots=True)
class Call:
    """An operator or a function, applied to its arguments.

    `+`, `*`, `min` and `max` take two or more arguments, so a long sum stays shallow;
    `a - b` is `+(a, neg(b))`. So do `and` and `or`. `/`, `^`, `mod` and the comparisons take two,
    as does POINT. `if` takes three, as does a total over a window of time, and all others one.
    """

    function: str
    arguments: tuple[Expression, ...]


Expression: TypeAlias = Number | Name | Call


def joined(operator: str, parts: Sequence[Expression]) -> Expression:
    """`operator` applied to `parts`, or the part itself if there is only one."""
    return parts[0] if len(parts) == 1 else Call(operator, tuple(parts))


def integral_between(rate: Expression, start: Expression, end: Expression | None) -> Call:
    """The integral of `rate` from `start` to `end`, which is None for the final time."""
    tests = [Call(">=", (Name(TIME), start))] if start != Number(0.0) else []
    tests += [Call("<", (Name(TIME), end))] if end else []
    return Call(
        "integral", (Call("if", (joined("and", tests), rate, Number(0.0))) if tests else rate,)
    )


def operands(expression: Expression, operator: str) -> tuple[Expression, ...]:
    """The inverse of `joined`: the terms of a sum, or the factors of a product."""
    if isinstance(expression, Call) and expression.function == operator:
        return expression.arguments
    return (expression,)


def subscript_parts(subscript: Expression) -> tuple[str, int]:
    """The word and the shift of a subscript: ("age", -1) for `age - 1`."""
    match subscript:
        case Name(word):
            return word, 0
        case Call("+", (Name(word), Number(shift))):
            return word, int(shift)
    raise ValueError(f"not a subscript: {subscript}")


def evaluate(
    expression: Expression,
    values: Mapping[str, Any],
    arithmetic: Arithmetic = FLOATS,
    totals: Mapping[Call, Any] | None = None,
) -> Any:
    """The value of `expression`, with `totals` standing for each total, such as integral(...)."""
    if isinstance(expression, Number):
        return arithmetic["number"](expression.value)
    if isinstance(expression, Name):
        if expression.name == "pi" and "pi" not in values:
            return arithmetic["number"](math.pi)
        return values[expression.name]
    if expression.function in TOTALS:
        return (totals or {})[expression]
    if expression.function == "if":
        condition, *branches = expression.arguments
        holds = evaluate(condition, values, arithmetic, totals)
        if isinstance(holds, bool):  # the other branch need not have a value
            return evaluate(branches[not holds], values, arithmetic, totals)
        return arithmetic["if"](holds, *(evaluate(b, values, arithmetic, totals) for b in branches))
    arguments = [evaluate(each, values, arithmetic, totals) for each in expression.arguments]
    function = arithmetic[expression.function]
    return function(arguments[0]) if len(arguments) == 1 else reduce(function, arguments)


def substitute(expression: Expression, formulas: Mapping[str, Expression]) -> Expression:
    """`expression` with each name in `formulas` replaced by its formula."""
    if isinstance(expression, Call):
        arguments = (substitute(each, formulas) for each in expression.arguments)
        return Call(expression.function, tuple(arguments))
    return formulas.get(expression.name, expression) if isinstance(expression, Name) else expression


def replaced(expression: Expression, parts: Mapping[Call, Expression]) -> Expression:
    """`expression` with each call in `parts` replaced."""
    if not isinstance(expression, Call):
        return expression
    arguments = (replaced(each, parts) for each in expression.arguments)
    return parts.get(expression) or Call(expression.function, tuple(arguments))


def walk(expression: Expression) -> Iterator[Expression]:
    """Every node of the tree, parents first, left to right."""
    stack = [expression]
    while stack:
        node = stack.pop()
        yield node
        if isinstance(node, Call):
            stack.extend(reversed(node.arguments))


def names(expression: Expression) -> list[str]:
    """The names that `expression` uses, once each, in order of appearance."""
    return list(dict.fromkeys(node.name for node in walk(expression) if isinstance(node, Name)))


def calls(expression: Expression, *functions: str) -> list[Call]:
    """The calls of any of `functions`, once each, in order of appearance."""
    matches = (n for n in walk(expression) if isinstance(n, Call) and n.function in functions)
    return list(dict.fromkeys(matches))


def to_text(expression: Expression) -> str:
    """A formula that parses back to the same tree."""
    return _text(expression, _EITHER)


def _text(node: Expression, least: int) -> str:
    """The text of `node`, bracketed if it binds less tightly than `least`."""
    binding = _ATOM
    if isinstance(node, Name):
        text = node.name
    elif isinstance(node, Number):
        text = repr(float(node.value)).removesuffix(".0")
        binding = _SIGNED if text.startswith("-") else _ATOM
    else:
        first, *rest = node.arguments
        if node.function == "+":
            text, binding = _text(first, _PRODUCT) + "".join(map(_term, rest)), _SUM
        elif node.function in ("*", "/"):
            nested = node.function == "*" and isinstance(first, Call) and first.function == "*"
            factors = [_text(first, _SIGNED if nested else _PRODUCT)]
            factors += [_text(factor, _SIGNED) for factor in rest]
            text, binding = node.function.join(factors), _PRODUCT
        elif node.function in ("or", "and", *COMPARISONS):
            binding = {"or": _EITHER, "and": _BOTH}.get(node.function, _TEST)
            text = f" {node.function} ".join(_text(each, binding + 1) for each in node.arguments)
        elif node.function == "neg":
            text, binding = "-" + _text(first, _SIGNED), _SIGNED
        elif node.function == "^":
            text, binding = f"{_text(first, _ATOM)}^{_text(rest[0], _SIGNED)}", _POWER
        elif node.function == POINT:
            text = f"{_text(rest[0], _ATOM)}({to_text(first)})"
        else:
            text = f"{node.function}({', '.join(map(to_text, node.arguments))})"
    return f"({text})" if binding < least else text


def _term(node: Expression) -> str:
    if isinstance(node, Call) and node.function == "neg":
        return " - " + _text(node.arguments[0], _PRODUCT)
    return " + " + _text(node, _PRODUCT)


def names_used(formulas: Iterable[Expression], definitions: Mapping[str, Expression]) -> set[str]:
    """The names that `formulas` use, directly or through `definitions`."""
    used: set[str] = set()
    pending = list(formulas)
    while pending:
        new = set(names(pending.pop())) - used
        used |= new
        pending += [definitions[name] for name in new if name in definitions]
    return used


def written_out(expression: Expression, definitions: Mapping[str, Expression]) -> Expression:
    """`expression` with `definitions`, which follow those that they use, put in for their names."""
    used = {name for name in names_used([expression], definitions) if name in definitions}
    opened: dict[str, Expression] = {}
    sizes: dict[str, int] = {}

    def size(formula: Expression) -> int:
        return sum(sizes.get(n.name, 1) if isinstance(n, Name) else 1 for n in walk(formula))

    for name in [each for each in definitions if each in used] if used else ():
        opened[name], sizes[name] = substitute(definitions[name], opened), size(definitions[name])
    if used and size(expression) > MAX_EXPRESSION_CHARACTERS:
        raise InputError("with its definitions written out, it is too long. Simplify it.")
    return substitute(expression, opened) if used else expression


def minus(a: Expression, b: Expression) -> Expression:
    return Call("+", (a, Call("neg", (b,))))
