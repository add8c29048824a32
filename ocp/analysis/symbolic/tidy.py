"""From SymPy back to expression trees, arranged as a paper would print them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import sympy

from ocp.analysis.symbolic.algebra import Formula, Terms, added, summed, symbol
from ocp.expr.tree import TIME, Call, Expression, Name, Number, joined, operands
from ocp.model.model import Model

ONE = sympy.S.One
# The order of factors in a product. A complement is a factor such as 1 - u.
WEIGHT, COMPLEMENT, PARAMETER, CONTROL, VARIABLE = range(5)
EXACT_INTEGER = 2**53  # a float holds whole numbers up to here


class Tidy:
    """`weights` are the costates and multipliers; `aliases` are trees that stand for symbols."""

    def __init__(
        self,
        model: Model,
        weights: Iterable[str] = (),
        aliases: Mapping[Formula, Expression] | None = None,
    ) -> None:
        self._model, self._aliases = model, dict(aliases or {})
        kinds = {
            WEIGHT: list(weights),
            PARAMETER: [*model.parameters, *model.series],
            CONTROL: [*model.controls, *model.grouping.pulsed],
            VARIABLE: [*model.definitions, TIME, *model.equations],
        }
        self._rank = {
            symbol(name): (kind, index)
            for kind, names in kinds.items()
            for index, name in enumerate(names)
        }
        self._weights = set(map(symbol, kinds[WEIGHT]))
        self._sums: set[Formula] = set()

    def add_alias(self, alias: Formula, tree: Expression, like: str, *, last: bool) -> None:
        """Let `alias` stand for `tree`, placed as the name `like` is, or `last` of that kind."""
        kind, index = self._rank.get(symbol(like), (VARIABLE if last else PARAMETER, -1))
        self._aliases[alias], self._rank[alias] = tree, (kind, len(self._rank) if last else index)
        if kind == WEIGHT:
            self._weights.add(alias)
        if last:
            self._sums.add(alias)

    def tree(self, total: Formula) -> Expression:
        if total.is_Add or total.is_Mul or total.is_Number or total.is_Pow:
            return self.sum(_top_terms(total))
        if total.is_Symbol:
            return self._aliases.get(total, Name(total.name))
        if not total.is_Function:
            raise self._model.error(
                "[equations]",
                "a formula divides by zero, or takes a root of a negative number, whatever the"
                " values. Look for terms that cancel.",
            )
        function = getattr(total, "function", type(total).__name__)
        return Call(function, tuple(map(self.tree, total.args)))

    def sum(self, each: Terms) -> Expression:
        """The terms in the model's order, except that a positive one leads."""
        ordered = sorted(each, key=self._order)
        if any(product.free_symbols & self._weights for product in each):
            ordered.sort(key=lambda product: product == 1)
        signed = [self._product(each[product], product) for product in ordered]
        return signed_sum(sorted(signed, key=lambda term: term[0]))

    def grouped(self, each: Terms) -> list[Expression]:
        """One term for each combination of costates: (costate_S - costate_I)*beta*I."""
        return [signed_sum([self._product(c, p)]) for p, c in self._groups(each).items()]

    def collected(self, each: Terms) -> Expression:
        return signed_sum([self._product(c, p) for p, c in self._groups(each).items()])

    def quotient(self, each: Terms, divisor: Formula) -> Expression:
        """The grouped terms over `divisor`, with one fraction for each denominator."""
        fractions: dict[Formula, Terms] = {}
        for product, coefficient in self._groups(each).items():
            fractions.setdefault(sympy.fraction(product)[1], {})[product] = coefficient
        number, divisor = factored(_top_terms(divisor))
        parts = [factored(fraction) for fraction in fractions.values()]
        return signed_sum([self._product(c / number, p / divisor) for c, p in parts])

    def _groups(self, each: Terms) -> Terms:
        by_factor: dict[Formula, Terms] = {}
        for product, coefficient in each.items():
            weight = next((f for f in sympy.Mul.make_args(product) if f in self._weights), ONE)
            by_factor.setdefault(product / weight, {})[weight] = coefficient
        by_combination: dict[Formula, Terms] = {}
        for factor, weights in (
            pair for whole in by_factor.items() for pair in self._apart(*whole)
        ):
            lead = weights[min(weights, key=lambda weight: (weight == 1, self._order(weight)))]
            combination = summed({weight: c / lead for weight, c in weights.items()})
            by_combination.setdefault(combination, {})[factor] = lead
        groups = []
        # The running cost leads, then differences of costates, then single ones.
        for combination in sorted(
            by_combination, key=lambda c: (c != 1, not c.is_Add, self._order(c))
        ):
            number, factor = factored(by_combination[combination])
            groups.append({combination * factor: number})
        return added(groups)

    def _apart(self, factor: Formula, weights: Terms) -> list[tuple[Formula, Terms]]:
        """Sums stand alone, and 1 + 0.01*costate is not written as 0.01*(100 + costate)."""
        unlike = factor == 1 and len({abs(each) for each in weights.values()}) > 1
        if unlike or not self._sums.isdisjoint(weights):
            return [(factor, {weight: each}) for weight, each in weights.items()]
        return [(factor, weights)]

    def _order(self, total: Formula) -> tuple[Any, ...]:
        ranks = sorted(self._rank.get(name, (PARAMETER, -1)) for name in total.free_symbols)
        leading = [rank for rank in ranks if rank[0] in (WEIGHT, VARIABLE)]
        return leading, ranks, sorted(name.name for name in total.free_symbols), len(total.args)

    def _place(self, factor: Formula) -> tuple[Any, ...]:
        order = self._order(factor)
        kinds = [kind for kind, _ in order[1]] or [-1]
        if WEIGHT in kinds:
            return (WEIGHT if max(kinds) == WEIGHT else VARIABLE + 1), False, order
        if factor.is_Add and factor.as_coeff_Add()[0] and max(kinds) == CONTROL:
            return COMPLEMENT, False, order
        return max(kinds), not factor.as_base_exp()[0].is_Symbol, order

    def _product(self, coefficient: Formula, product: Formula) -> tuple[bool, Expression]:
        """Whether the term is negative, and the term without that sign."""
        powers = [f.as_base_exp() for f in sorted(sympy.Mul.make_args(product), key=self._place)]
        for index, (base, exponent) in enumerate(powers):
            if base.is_Add and exponent.is_Integer and self._backwards(base):
                powers[index], coefficient = (-base, exponent), coefficient * (-1) ** exponent
        for index, (base, exponent) in enumerate(powers):
            if coefficient < 0 and exponent == 1 and self._is_difference(base):
                powers[index], coefficient = (-base, exponent), -coefficient
        top, bottom = _number(abs(coefficient))
        for base, exponent in powers:
            if exponent.is_Number and exponent < 0:
                bottom.append(self._power(base, -exponent))
            elif base != 1:
                top.append(self._power(base, exponent))
        result = joined("*", top) if top else Number(1.0)
        if bottom:
            result = Call("/", (result, joined("*", bottom)))
        return bool(coefficient < 0), result

    def _is_difference(self, total: Formula) -> bool:
        """Whether the sum is made of differences of costates, and so can take in a minus sign."""
        if not (total.is_Add and total.free_symbols & self._weights):
            return False
        each = _top_terms(total)
        if len({bool(coefficient < 0) for coefficient in each.values()}) > 1:
            return True
        return any(map(self._is_difference, sympy.Mul.make_args(min(each, key=self._order))))

    def _backwards(self, total: Formula) -> bool:
        """Whether the sum reads better negated: u - 1, or -a - b."""
        each = _top_terms(total)
        if ONE in each and len(each) == 2 and not total.free_symbols & self._weights:
            return bool(each[ONE] < 0)
        return all(coefficient < 0 for coefficient in each.values())

    def _power(self, base: Formula, exponent: Formula) -> Expression:
        if exponent == sympy.S.Half:
            return Call("sqrt", (self.tree(base),))
        tree = self.tree(base)
        return tree if exponent == 1 else Call("^", (tree, self.tree(exponent)))


def factored(each: Terms) -> tuple[Formula, Formula]:
    """A number and a product whose value is the sum, with the common factors taken out."""
    if len(each) <= 1:
        product, coefficient = next(iter(each.items()), (ONE, sympy.S.Zero))
        return coefficient, product
    powers = [product.as_powers_dict() for product in each]
    common = sympy.Mul(
        *(
            base ** min(power[base] for power in powers)
            for base in powers[0]
            if all(base in power and power[base].is_Rational for power in powers)
        )
    )
    sizes = {abs(coefficient) for coefficient in each.values()}
    number = sizes.pop() if len(sizes) == 1 else ONE
    if all(coefficient < 0 for coefficient in each.values()):
        number = -number
    rest = summed({product / common: c / number for product, c in each.items()})
    extra, product = sympy.Mul(common, rest).as_coeff_Mul()
    return number * extra, product


def _top_terms(total: Formula) -> Terms:
    return added({term: ONE} for term in sympy.Add.make_args(total))


def _number(value: Formula) -> tuple[list[Expression], list[Expression]]:
    """The factors above and below the line: 1/2 and 2/3 are fractions, and 0.4 a decimal."""
    if value.is_Rational and max(value.p, value.q) < EXACT_INTEGER:
        decimal = value.q > 2 and sympy.Rational(repr(float(value))) == value
        if not decimal:
            top, bottom = ([Number(float(n))] if n != 1 else [] for n in (value.p, value.q))
            return [*top], [*bottom]
    return [Number(float(value))], []


def signed_sum(signed: list[tuple[bool, Expression]]) -> Expression:
    parts: list[Expression] = []
    for negative, term in signed:
        for part in operands(term, "+"):
            minus, part = unsigned(part)
            parts.append(_negated(part, leading=not parts) if minus != negative else part)
    return joined("+", parts) if parts else Number(0.0)


def unsigned(term: Expression) -> tuple[bool, Expression]:
    """Whether `term` begins with a minus sign, and `term` without it."""
    if isinstance(term, Call) and term.function == "neg":
        return True, term.arguments[0]
    if isinstance(term, Call) and term.function in ("*", "/"):
        minus, first = unsigned(term.arguments[0])
        return minus, Call(term.function, (first, *term.arguments[1:]))
    return False, term


def _negated(term: Expression, *, leading: bool) -> Expression:
    """Minus `term`. At the start of a sum the sign goes on the first factor: -a*b, not -(a*b)."""
    if leading and isinstance(term, Call) and term.function in ("*", "/"):
        return Call(term.function, (_negated(term.arguments[0], leading=True), *term.arguments[1:]))
    return Call("neg", (term,))
