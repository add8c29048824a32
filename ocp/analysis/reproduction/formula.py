"""A strain's number as a formula, where one is short enough to read, and else the reason for none.

Only small blocks are tried, and nothing is multiplied out beyond them, so the time is bounded.
A formula is returned only if its value matches the number.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import permutations

import numpy as np
import sympy

from ocp.analysis.reproduction.abbreviation import LONGEST, abbreviated, tree_size
from ocp.analysis.symbolic.algebra import Calculus, Formula, added, formula, summed, symbol, terms
from ocp.analysis.symbolic.tidy import Tidy, factored
from ocp.analysis.values import following
from ocp.errors import InputError
from ocp.expr.functions import FLOATS
from ocp.expr.tree import TIME, Expression, evaluate, walk
from ocp.model.model import Model

MOST_STATES = 40  # in the model, and
MOST_INFECTED = 8  # in one strain: beyond these the formula is never short
MOST_TERMS = 60  # in the determinant of V, where transfers loop, as in relapse
LONGEST_ABBREVIATED = 200  # once the sums that recur have names
AGREEMENT = 1e-9  # relative, between a formula and the number
TOO_LONG = "it would be too long to read"


def formulas(
    model: Model,
    strains: Sequence[tuple[tuple[str, ...], float]],
    time: float,
    controls: Mapping[str, float],
    disease_free: Mapping[str, float],
) -> tuple[Expression | str, ...]:
    """The formula of each strain, which is given by its states and its number, or why it has none.

    A reason follows the word "because".
    """
    if not strains or len(model.equations) > MOST_STATES:
        return (f"the model has more than {MOST_STATES} states",) * len(strains)
    try:
        writer = _Writer(model, time, controls, disease_free)
        return tuple(writer.strain(states, number) for states, number in strains)
    except InputError:  # too large to write out
        return (TOO_LONG,) * len(strains)


class _Writer:
    def __init__(
        self,
        model: Model,
        time: float,
        controls: Mapping[str, float],
        disease_free: Mapping[str, float],
    ) -> None:
        self.model = model
        self.calculus, self.tidy = Calculus(model), Tidy(model)
        table = model.disease_free.items()
        fixed = {k: evaluate(each, model.parameters) for k, each in table if k in model.parameters}
        self.values = following(model, {**controls, **fixed}, FLOATS)
        self.values |= {TIME: time, **{name: each.at(time) for name, each in model.series.items()}}
        self.values |= {**model.initial, **dict.fromkeys(model.new_infections, 0.0), **disease_free}
        # Whatever is zero drops out: infected states, controls that are off, absent inflows.
        self.zeros = {
            symbol(k): sympy.S.Zero for k, v in self.values.items() if not v and k != TIME
        }
        self.populations = self._populations()

    def _at_rest(self, total: Formula) -> Formula:
        return self.calculus.inlined(total, lambda _: True).xreplace(self.zeros)

    def _populations(self) -> dict[Formula, Formula]:
        """The disease-free states that follow, one by one, from a linear or logistic equation."""
        model = self.model
        solved: dict[Formula, Formula] = {}
        states = {symbol(name) for name in model.equations}
        pending = [name for name in model.equations if symbol(name) not in self.zeros]
        for name in pending * 2:  # a second pass, for a state that needs a later one
            x = symbol(name)
            if x in solved or name in model.disease_free:
                continue
            rate = self._at_rest(formula(model.equations[name])).xreplace(solved)
            if rate.free_symbols & states != {x}:
                continue
            for linear in (rate, _tidied(sympy.Add(*(t / x for t in sympy.Add.make_args(rate))))):
                slope = linear.diff(x)
                if slope != 0 and x not in slope.free_symbols:
                    value = _tidied(linear.xreplace({x: 0})) / _tidied(-slope)
                    if self._agrees(self.tidy.tree(value), self.values[name]):
                        solved[x] = value
                        break
        return solved

    def strain(self, states: tuple[str, ...], number: float) -> Expression | str:
        if len(states) > MOST_INFECTED:
            return f"more than {MOST_INFECTED} infected states feed each other"
        new = [formula(self.model.new_infections[name]) for name in states]
        rates = [formula(self.model.equations[name]) for name in states]
        gains, changes = (
            sympy.Matrix(
                [
                    [self._at_rest(self.calculus.derivative(f, symbol(x))) for x in states]
                    for f in side
                ]
            )
            for side in (new, rates)
        )
        losses = (gains - changes).applyfunc(lambda entry: _tidied(summed(terms(entry))))
        gains = gains.applyfunc(_tidied)
        short = sympy.count_ops([*gains, *losses]) <= 2 * LONGEST
        if (matrix := _next_generation(gains, losses) if short else None) is None:
            return TOO_LONG
        if (radius := _spectral_radius(matrix)) is None:
            return f"it is the largest root of a polynomial of degree {matrix.rows}"
        trees = [self.tidy.tree(_tidied(e)) for e in (radius.xreplace(self.populations), radius)]
        readable = [each for each in trees if tree_size(each) <= LONGEST] or [
            each
            for each in trees
            if tree_size(abbreviated(each, self.model)[0]) <= LONGEST_ABBREVIATED
        ]
        reason = "the rates have a kink or a switch that one formula does not follow"
        agreeing = (each for each in readable if self._agrees(each, number))
        return next(agreeing, reason) if readable else TOO_LONG

    def _agrees(self, tree: Expression, number: float) -> bool:
        if any(getattr(node, "function", "") in ("step", "sign") for node in walk(tree)):
            return False
        try:
            return math.isclose(evaluate(tree, self.values), number, rel_tol=AGREEMENT)
        except (ArithmeticError, ValueError):
            return False


def _next_generation(gains: Formula, losses: Formula) -> Formula | None:
    """F V⁻¹ among the states that receive new infections."""
    size = losses.rows
    feeds = np.array([[i != j and losses[i, j] != 0 for j in range(size)] for i in range(size)])
    entry = [i for i in range(size) if any(each != 0 for each in gains.row(i))]
    if not np.linalg.matrix_power(feeds, size).any():
        # Progression runs one way: add up the paths, stage by stage.
        stay = sympy.diag(*(1 / losses[i, i] for i in range(size)))
        onward = sympy.Matrix(size, size, lambda i, j: -losses[i, j] if feeds[i, j] else 0)
        inverse = paths = stay
        for _ in range(size - 1):
            paths = stay * onward * paths
            inverse = inverse + paths
        return (gains * inverse).extract(entry, entry)
    # Cramer's rule, with a symbol for each rate. One between states is positive.
    signs = 2 * np.eye(size, dtype=int) - 1
    blank = sympy.Matrix(size, size, lambda i, j: sympy.Dummy() if losses[i, j] != 0 else 0)
    written = {
        blank[i, j]: signs[i, j] * losses[i, j] for i, j in np.ndindex(size, size) if blank[i, j]
    }
    blank = blank.multiply_elementwise(sympy.Matrix(signs))
    routes = (feeds | np.eye(size, dtype=bool))[range(size), list(permutations(range(size)))]
    if routes.all(axis=1).sum() > MOST_TERMS:
        return None
    determinant = _nested(blank.det(method="laplace"))

    def inverse_entry(i: int, j: int) -> Formula:
        wanted = j in entry and any(each != 0 for each in gains.col(i))
        return _nested(blank.cofactor(j, i, method="laplace")) / determinant if wanted else 0

    return (gains * sympy.Matrix(size, size, inverse_entry).xreplace(written)).extract(entry, entry)


def _nested(polynomial: Formula) -> Formula:
    """The polynomial in factors, each with its commonest symbols taken out of its terms in turn."""

    def gathered(total: Formula) -> Formula:
        if not total.is_Add:
            return total
        uses = Counter(x for term in total.args for x in sympy.ordered(term.free_symbols))
        common, times = uses.most_common(1)[0]
        rest, having = total.as_independent(common, as_Add=True)
        return (
            common * gathered(sympy.expand(having / common)) + gathered(rest)
            if times > 1
            else total
        )

    return sympy.Mul(*map(gathered, sympy.Mul.make_args(sympy.factor(polynomial))))


def _spectral_radius(matrix: Formula) -> Formula | None:
    """For one type, two types, or one type that infects, and is infected by, all the others."""
    size = matrix.rows
    trace = matrix.trace()
    pairs = [(i, j) for i in range(size) for j in range(i)]
    crossed = sympy.Add(*(matrix[i, j] * matrix[j, i] for i, j in pairs))
    linked = [{i, j} for i, j in pairs if matrix[i, j] != 0 or matrix[j, i] != 0]
    if size == 1 or _rank_one(matrix):
        return trace
    if trace == 0 and linked and set.intersection(*linked):
        return sympy.sqrt(crossed)
    if size == 2:
        return (trace + sympy.sqrt((matrix[0, 0] - matrix[1, 1]) ** 2 + 4 * crossed)) / 2
    return None


def _rank_one(matrix: Formula) -> bool:
    """Whether new infections are shared out in fixed proportions, tried at arbitrary values."""
    names = sorted(matrix.free_symbols, key=str)
    values = dict(zip(names, np.random.default_rng(0).uniform(0.1, 0.9, len(names)), strict=True))
    try:
        numbers = np.array(matrix.xreplace(values), dtype=float)
    except TypeError:  # it holds a function
        return False
    return bool(np.isfinite(numbers).all() and np.linalg.matrix_rank(numbers, rtol=AGREEMENT) == 1)


def _tidied(total: Formula) -> Formula:
    """`total` with like terms cancelled and common factors taken out, from the inside outward."""
    if total.is_Add:
        return sympy.Mul(*factored(added({_tidied(term): sympy.S.One} for term in total.args)))
    return total.func(*map(_tidied, total.args)) if total.args else total
