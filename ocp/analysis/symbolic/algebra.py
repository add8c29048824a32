"""A model's expressions in SymPy, and their derivatives with the definitions kept as names.

Importing this module loads SymPy. Expressions are built from the tree, never from text, and
every function is opaque, so that SymPy evaluates nothing that a file could make costly.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from functools import reduce
from typing import Any, TypeAlias

import sympy

from ocp.errors import InputError
from ocp.expr.functions import FUNCTIONS, Arithmetic
from ocp.expr.tree import COMPARISONS, TIME, TOTALS, Expression, Name, Number, evaluate, names
from ocp.model.model import Model

Formula: TypeAlias = Any  # a sympy.Expr
Terms: TypeAlias = dict[Formula, Formula]  # a sum: each product, with its numerical coefficient

EXACT_BITS = 256  # a power whose digits would outgrow this is taken in floating point
MOST_TERMS = 200  # a product that would multiply out to more keeps its brackets
# Operations in one derivative. Each level of definitions can double it, and nobody reads this many.
LARGEST_FORMULA = 20_000


def _partial_derivative(self: Formula, argindex: int = 1) -> Formula:
    return sympy.S.One * FUNCTIONS[self.function].gradient(_SYMPY, *self.args)[argindex - 1]


def _remainder_derivative(self: Formula, argindex: int = 1) -> Formula:
    x, period = self.args
    return sympy.S.One if argindex == 1 else (self - x) / period


def _branch_derivatives(self: Formula, variable: Formula) -> Formula:
    """A condition is on time and parameters, so away from its jump it passes through."""
    condition, *branches = self.args
    return self.func(condition, *(each.diff(variable) for each in branches))


def _opaque(name: str, **methods: Any) -> Any:
    return type(f"opaque_{name}", (sympy.Function,), {"function": name, **methods})


_SYMPY: Arithmetic = {
    **{name: _opaque(name, fdiff=_partial_derivative) for name in FUNCTIONS},
    **{name: _opaque(name) for name in (*COMPARISONS, "and", "or")},
    "mod": _opaque("mod", fdiff=_remainder_derivative),
    "if": _opaque(
        "if",
        _eval_derivative=_branch_derivatives,
        eval=classmethod(lambda _, condition, a, b: a if a == b else None),
    ),
    "sqrt": lambda x: _power(x, sympy.S.Half),  # as a power, it cancels against other powers
}


def symbol(name: str) -> Formula:
    return sympy.Symbol(name)


def formula(expression: Expression, known: Mapping[Any, Formula] | None = None) -> Formula:
    """`expression` in SymPy. `known` gives what stands for a name, or for a total."""
    known = known or {}
    if isinstance(expression, Number):
        return sympy.Rational(repr(float(expression.value)))
    if isinstance(expression, Name):
        return known.get(expression.name, symbol(expression.name))
    if expression.function in TOTALS:
        return known[expression]
    if expression.function == "if" and not names(condition := expression.arguments[0]):
        return formula(expression.arguments[1 if evaluate(condition, {}) else 2], known)
    arguments = [formula(each, known) for each in expression.arguments]
    match expression.function:
        case "+":
            return sympy.Add(*arguments)
        case "*":
            return sympy.Mul(*arguments)
        case "neg":
            return -arguments[0]
        case "/":
            return arguments[0] / arguments[1]
        case "^":
            return _power(*arguments)
        case "if" | "and" | "or":
            return _SYMPY[expression.function](*arguments)
    function = _SYMPY[expression.function]
    return function(arguments[0]) if len(arguments) == 1 else reduce(function, arguments)


def _power(base: Formula, exponent: Formula) -> Formula:
    coefficient, rest = base.as_coeff_Mul()
    if not exponent.is_Number or abs(coefficient) in (0, 1):
        return base**exponent
    if coefficient.is_Rational:
        bits = max(abs(coefficient.p), coefficient.q).bit_length()
        if bits * max(abs(exponent), 1) <= EXACT_BITS:
            return base**exponent
    try:
        size = math.pow(abs(coefficient), exponent)
    except OverflowError:
        size = math.inf
    if math.isinf(size):
        raise InputError("a power is too large a number. Numbers go up to about 1e308.")
    return sympy.Float(size) * (sympy.sign(coefficient) * rest) ** exponent


def terms(total: Formula, *, whole: bool = True) -> Terms:
    """`total` multiplied out. Factors such as 1 - u stay whole, as do denominators."""
    if total.is_Add:
        if not whole and (constant := total.as_coeff_Add()[0]):
            return {total / sympy.sign(constant): sympy.sign(constant)}
        return added(terms(each) for each in total.args)
    if not total.is_Mul:
        coefficient, product = total.as_coeff_Mul()
        return {product: coefficient} if coefficient else {}
    result: Terms = {sympy.S.One: sympy.S.One}
    for factor in total.args:
        parts = terms(factor, whole=False)
        if len(parts) > 1 and len(result) * len(parts) > MOST_TERMS:
            parts = {factor: sympy.S.One}
        result = added({a * b: i * j} for a, i in result.items() for b, j in parts.items())
    return result


def added(sums: Iterable[Terms]) -> Terms:
    total: Terms = {}
    for each in sums:
        for product, coefficient in each.items():
            number, product = product.as_coeff_Mul()
            total[product] = total.get(product, 0) + number * coefficient
    return {product: coefficient for product, coefficient in total.items() if coefficient}


def scaled(each: Terms, factor: Formula) -> Terms:
    number, rest = sympy.Mul(factor).as_coeff_Mul()
    return added({product * rest: number * coefficient} for product, coefficient in each.items())


def summed(each: Terms) -> Formula:
    return sympy.Add(*(coefficient * product for product, coefficient in each.items()))


class Calculus:
    """Derivatives through a model's definitions, by the chain rule."""

    def __init__(self, model: Model, more: Mapping[str, Expression] | None = None) -> None:
        self.model = model
        definitions = {**model.definitions, **(more or {})}
        self.definitions = {symbol(k): formula(v) for k, v in definitions.items()}
        sloping = (name for name, series in model.series.items() if not series.steps)
        self.slopes = {name: fresh_name(model, f"slope_{name}") for name in sloping}
        # For each name, all the names that it is made of, itself included.
        self._made_of = {symbol(name): {symbol(name), symbol(TIME)} for name in model.series}
        for name, definition in self.definitions.items():
            self._made_of[name] = {name} | self.depends_on(definition)
        self._derivatives: dict[Formula, dict[Formula, Formula]] = {}
        self._sizes: dict[Formula, int] = {}

    def depends_on(self, total: Formula) -> set[Formula]:
        return set().union(*(self._made_of.get(name, {name}) for name in total.free_symbols))

    def derivative(self, total: Formula, variable: Formula) -> Formula:
        if variable not in self._derivatives:
            known = self._derivatives[variable] = {variable: sympy.S.One}
            if variable.name == TIME:
                known |= {symbol(name): symbol(slope) for name, slope in self.slopes.items()}
            for name, definition in self.definitions.items():
                if variable in self._made_of[name]:
                    known[name] = self._bounded(name, self._chain(definition, known))
        return self._chain(total, self._derivatives[variable])

    def inlined(self, total: Formula, chosen: Callable[[Formula], bool]) -> Formula:
        """`total` with each `chosen` definition written out."""
        written: dict[Formula, Formula] = {}
        used = self.depends_on(total)
        for name, definition in self.definitions.items():
            if name in used and chosen(name):
                written[name] = self._bounded(name, definition.xreplace(written))
        return total.xreplace(written)

    @staticmethod
    def _chain(total: Formula, known: Mapping[Formula, Formula]) -> Formula:
        parts = (
            partial(term, name) * known[name]
            for term in sympy.Add.make_args(total)
            for name in term.free_symbols & known.keys()
        )
        return sympy.Add(*parts)

    def _bounded(self, name: Formula, result: Formula) -> Formula:
        if self._size(result) > LARGEST_FORMULA:
            raise self.model.error(
                f"[definitions] {name}",
                "is nested too deeply to write out. The solvers do not need the formulas.",
            )
        return result

    def _size(self, total: Formula) -> int:
        if total not in self._sizes:
            self._sizes[total] = 1 + sum(map(self._size, total.args))
        return self._sizes[total]


def partial(term: Formula, name: Formula) -> Formula:
    """The derivative of `term` in `name`. Only factors that hold it go to SymPy, to save time."""
    if term == name:
        return sympy.S.One
    factors = sympy.Mul.make_args(term)
    varying = sympy.Mul(*(each for each in factors if name in each.free_symbols))
    constant = (each for each in factors if name not in each.free_symbols)
    return sympy.Mul(*constant, 1 if varying == name else varying.diff(name))


def fresh_name(model: Model, name: str) -> str:
    """`name`, with underscores added until it is none of the model's."""
    tables = (model.parameters, model.series, model.equations, model.controls, model.definitions)
    while name in model.grouping.pulsed or any(name in table for table in tables):
        name += "_"
    return name
