"""The functions of the formula language, in one table, and the arithmetics that evaluate them.

The parser, every arithmetic, the symbolic derivatives and the typesetters read FUNCTIONS. So a
smooth function that math, NumPy, CasADi and Pyomo all know by one name is added by one row.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any, TypeAlias

# What each operator and function does to one kind of number. "number" converts a constant.
Arithmetic: TypeAlias = Mapping[str, Callable[..., Any]]

# A quotient this share short of a whole number is one: 0.3/0.1 is 2.9999999999999996.
_ROUNDING = 1e-15

_OPERATORS: Arithmetic = {
    "number": float,
    "+": operator.add,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "neg": operator.neg,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "and": lambda a, b: a and b,
    "or": lambda a, b: a or b,
    "if": lambda condition, a, b: a if condition else b,
}


@dataclass(frozen=True)
class Function:
    """`gradient(f, *arguments)` gives the partial derivatives, in the arithmetic `f`."""

    gradient: Callable[..., tuple[Any, ...]]
    latex: str = ""  # LaTeX's command for it, if there is one
    variadic: bool = False  # it takes two or more arguments, folded in pairs; the rest take one
    internal: bool = False  # it arises only in derivatives, and a model file cannot call it


FUNCTIONS: Mapping[str, Function] = {
    "exp": Function(lambda f, x: (f["exp"](x),), r"\exp"),
    "log": Function(lambda f, x: (1 / x,), r"\log"),
    "sqrt": Function(lambda f, x: (1 / (2 * f["sqrt"](x)),)),
    "sin": Function(lambda f, x: (f["cos"](x),), r"\sin"),
    "cos": Function(lambda f, x: (-f["sin"](x),), r"\cos"),
    "tan": Function(lambda f, x: (1 + f["tan"](x) ** 2,), r"\tan"),
    "tanh": Function(lambda f, x: (1 - f["tanh"](x) ** 2,), r"\tanh"),
    # These have kinks, which the solver smooths: see ocp/problem/symbolic.py.
    "abs": Function(lambda f, x: (f["sign"](x),)),
    "min": Function(lambda f, x, y: (f["step"](y - x), f["step"](x - y)), r"\min", variadic=True),
    "max": Function(lambda f, x, y: (f["step"](x - y), f["step"](y - x)), r"\max", variadic=True),
    "sign": Function(lambda f, x: (0,), internal=True),
    "step": Function(lambda f, x: (0,), internal=True),  # Heaviside's: 1 where x > 0
}
PUBLIC = tuple(name for name, function in FUNCTIONS.items() if not function.internal)


def arithmetic_from(library: ModuleType, own: Arithmetic) -> Arithmetic:
    """Python's operators and the library's functions, with `own` for what it names otherwise."""
    named = {name: getattr(library, name) for name in PUBLIC if name not in own}
    arithmetic = {**_OPERATORS, **named, **own}

    def mod(a: Any, b: Any) -> Any:
        return a - b * library.floor(a / b + _ROUNDING * arithmetic["abs"](a / b))

    return {"mod": mod, **arithmetic}


# math.pow raises where ** would return a complex number.
FLOATS = arithmetic_from(math, {"^": math.pow, "abs": abs, "min": min, "max": max})
