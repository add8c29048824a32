"""Whether two formulas are equal as algebra, without SymPy."""

from __future__ import annotations

import decimal
import math
import random
from decimal import Decimal
from functools import lru_cache

from ocp.expr.tree import Expression, Name, Number, evaluate, names

# With 60 digits, values that share 40 are equal but for rounding, however small a term is.
DIGITS = 60
SAME = Decimal("1e-40")
NOTHING = Decimal("1e-55")
# These give 0 when their last argument is 0, and so must the functions that stand for them.
_LINEAR = ("integral", "final", "initial", "before", "after", "at")


def identical(a: Expression, b: Expression) -> bool:
    """Whether two formulas are equal as algebra: by their values at one random point.

    Each name is free, and each function is replaced by an arbitrary smooth one, so that no branch
    of an `if` or a `max` goes unseen.
    """
    if a == b:
        return True
    with decimal.localcontext(decimal.Context(prec=DIGITS)):
        x, y = _value(a), _value(b)
        return x == y or abs(x - y) <= max(SAME * min(abs(x), abs(y)), NOTHING)


@lru_cache(maxsize=4096)
def _arbitrary(name: str) -> Decimal:
    return Decimal(random.Random(name).uniform(0.5, 1.5))


def _value(node: Expression) -> Decimal:
    if isinstance(node, Number):
        return Decimal(repr(node.value))
    if isinstance(node, Name):
        return _arbitrary(node.name)
    if node.function == "if" and not names(node.arguments[0]):
        return _value(node.arguments[1 if evaluate(node.arguments[0], {}) else 2])
    x, *rest = values = list(map(_value, node.arguments))
    match node.function:
        case "+":
            return sum(rest, x)
        case "*":
            return math.prod(rest, start=x)
        case "neg":
            return -x
        case "/":
            return x / rest[0]
        case "^":
            return (x if rest[0] == rest[0].to_integral_value() else abs(x)) ** rest[0]
        case "sqrt":
            return abs(x).sqrt()
        case "if":
            return x * rest[0] + (1 - x) * rest[1]
    result = _arbitrary(f"{node.function}()")
    for value in values:
        result = 1 / (result + (value + result) ** 2) + result / 2
    return result * values[-1] if node.function in _LINEAR else result
