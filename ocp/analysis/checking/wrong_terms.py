"""The terms by which a written formula differs from the exact one."""

from __future__ import annotations

from collections.abc import Collection, Mapping

import numpy as np
import sympy

from ocp.analysis.checking.trial_points import HALF, TrialPoints
from ocp.analysis.symbolic.algebra import (
    Calculus,
    Formula,
    Terms,
    added,
    formula,
    scaled,
    symbol,
    terms,
)
from ocp.analysis.symbolic.derivation import DerivationData, formula_text
from ocp.analysis.symbolic.tidy import Tidy
from ocp.expr.tree import Expression

DEPENDENT = 1e-9  # relative remainder below which a term is a sum of earlier ones
LARGEST_DENOMINATOR = 10**6  # of a coefficient recovered from floating point


class TermNamer:
    def __init__(
        self,
        derivation: DerivationData,
        definitions: Mapping[str, Expression],
        points: TrialPoints,
        zero: Collection[str],
    ) -> None:
        model, self._points = derivation.restated, points
        self._calculus = Calculus(model, definitions)
        self._tidy = Tidy(model, [*derivation.costates.values(), *derivation.multipliers.values()])
        self._zero = dict.fromkeys(zero, sympy.S.Zero)
        states = set(map(symbol, model.equations))
        # Totals such as N_h keep their names. Flows and rates are written out.
        self.totals: dict[Formula, Formula] = {}
        for name, total in self._calculus.definitions.items():
            if total.is_Add and set(total.args) <= states | set(self.totals.values()):
                self.totals[total] = name

    def _terms(self, expression: Expression) -> Terms:
        kept = set(self.totals.values())
        total = self._calculus.inlined(formula(expression, self._zero), lambda n: n not in kept)
        return terms(total.xreplace(self.totals))

    def compare(self, written: Expression, exact: Expression) -> dict[str, tuple[str, ...]]:
        """The `missing`, `extra` and `flipped` terms. A flipped one is shown as it should be."""
        right = self._terms(exact)
        excess = self._folded(added([self._terms(written), scaled(right, -1)]), right)
        wrong: dict[str, Terms] = {"missing": {}, "extra": {}, "flipped": {}}
        for product, surplus in excess.items():
            due = right.get(product, 0)
            if surplus == -2 * due:
                wrong["flipped"][product] = due
            elif due * surplus < 0 and abs(surplus) <= abs(due):
                wrong["missing"][product] = -surplus
            else:
                wrong["extra"][product] = surplus
        return {
            kind: tuple(map(formula_text, self._tidy.grouped(each))) for kind, each in wrong.items()
        }

    def _folded(self, excess: Terms, right: Terms) -> Terms:
        """`excess` less what cancels in value though not in form, as (N - S)/N and (I + R)/N do."""
        if len(excess) >= HALF:
            return excess
        products = sorted(excess, key=lambda product: product not in right)
        columns = np.array([self._points(self._tidy.tree(p))[0, :HALF] for p in products]).T
        columns = columns[np.isfinite(columns).all(axis=1)] if products else columns
        if len(columns) <= len(products):
            return excess
        columns /= abs(columns).max(axis=1, keepdims=True) + np.finfo(float).tiny
        norms = np.linalg.norm(columns, axis=0) + np.finfo(float).tiny
        columns /= norms
        basis: list[int] = []
        parts = []
        for index, product in enumerate(products):
            shares = np.linalg.lstsq(columns[:, basis], columns[:, index], rcond=None)[0]
            if np.linalg.norm(columns[:, basis] @ shares - columns[:, index]) > DEPENDENT:
                basis.append(index)
                parts.append({product: excess[product]})
                continue
            for other, share in zip(basis, shares, strict=True):
                ratio = sympy.Rational(share * norms[index] / norms[other])
                ratio = ratio.limit_denominator(LARGEST_DENOMINATOR)
                parts.append({products[other]: ratio * excess[product]})
        return added(parts)
