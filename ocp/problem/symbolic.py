"""A system's formulas as CasADi expressions.

Newton's method would cycle at the kinks of abs, min and max. A kink in time alone is a breakpoint
of the mesh. One that depends on the states or controls is treated in the transcription only. Where
the optimum is pushed toward it, |a| becomes a slack variable z with z ≥ a and z ≥ −a, so that a
trajectory can slide along it. Elsewhere it is rounded, over a width that shrinks with the interval.
"""

from __future__ import annotations

from collections.abc import Mapping

import casadi as ca
import numpy as np

from ocp.expr.functions import Arithmetic, arithmetic_from
from ocp.expr.tree import (
    POINT,
    SPENT,
    TIME,
    Call,
    Expression,
    Name,
    Number,
    calls,
    evaluate,
    names_used,
    replaced,
)
from ocp.numerics.kernel import Symbolic, column, symbols
from ocp.numerics.machine_code import lookup
from ocp.system.parts import Series
from ocp.system.system import System

CASADI = arithmetic_from(
    ca,
    {
        "number": ca.SX,
        "abs": ca.fabs,
        "min": ca.fmin,
        "max": ca.fmax,
        "and": ca.logic_and,
        "or": ca.logic_or,
        "if": ca.if_else,
    },
)


def interpolated(series: Series, t: Symbolic) -> Symbolic:
    times, values = np.array(series.times), np.array(series.values)
    if series.steps:
        return lookup(times, values[:, None], t)
    slopes = np.diff(values) / np.diff(times)
    row = lookup(times, np.column_stack([times, values, np.append(slopes, slopes[-1])]), t)
    return row[1] + row[2] * (t - row[0])


class Symbols:
    """A system as CasADi expressions.

    The `dynamics` f, the `integrands` g and the path constraints h are in (x, u, p, t). The
    `objective`, the `terminal` constraints and the `outcomes` are in (x, q, p, t) at the final
    time, where q = ∫ g dt. A constraint is written as `left - right`.

    The `hamiltonian` is H = λ·f + w·g + μ·h. Its `factors` are the costates λ, the derivatives w
    of a functional with respect to q, and the densities μ of the path constraints' multipliers.

    A decision z in a total stands for its mean, ∫ z dt / T. So does a peak, whose entry of q is
    listed in `peaks`: a Trajectory puts the greatest value in place of the mean. A value at a given
    time is NaN, since it takes a pass to record it.

    Each parameter is an entry of the symbol p, unless `parameters` gives an expression for it.
    """

    def __init__(
        self,
        system: System,
        parameters: Mapping[str, Symbolic] | None = None,
        *,
        arithmetic: Arithmetic = CASADI,
    ) -> None:
        system.check_small("states")
        self._arithmetic = arithmetic
        self.x = symbols("x", len(system.equations))
        self.u = symbols("u", len(system.controls))
        self.t = symbols("t")
        self.p = symbols("p", len(system.parameters))
        self.values = {name: self.p[i] for i, name in enumerate(system.parameters)}
        self.values |= {name: ca.SX(value) for name, value in (parameters or {}).items()}
        self.values[TIME] = self.t
        self.values |= {name: self.x[i] for i, name in enumerate(system.equations)}
        self.values |= {name: self.u[i] for i, name in enumerate(system.controls)}
        for name, series in system.series.items():
            self.values[name] = interpolated(series, self.t)
        for name, definition in system.definitions.items():
            self.values[name] = self.of(definition)

        paths = [each for each in system.constraints.values() if each.path]
        terminal = [each for each in system.constraints.values() if not each.path]
        totals = system.totals()
        integrals = list(dict.fromkeys(c for each in totals for c in calls(each, "integral")))
        peaks = list(dict.fromkeys(c for each in totals for c in calls(each, "peak")))
        # These have no value until a pass has restated them.
        unstated = [call for each in totals for call in calls(each, POINT, SPENT)]
        outside = dict.fromkeys([*integrals, *peaks, *unstated], Number(1.0))
        used = names_used((replaced(each, outside) for each in totals), system.definitions)
        means = {z: Call("integral", (Name(z),)) for z in system.controls if z in used}
        integrals = list(dict.fromkeys([*integrals, *means.values(), *peaks]))
        self.peaks = {each: integrals.index(each) for each in peaks}
        self.q = symbols("q", len(integrals))
        self._totals: dict[Call, Symbolic] = {c: self.q[i] for i, c in enumerate(integrals)}
        self._totals |= {c: self._totals[c] / self.t for c in peaks}
        self._totals |= dict.fromkeys(unstated, ca.SX(np.nan))
        self._decisions = column([self.values[z] for z in means])
        self._means = column([self._totals[c] for c in means.values()]) / self.t
        self._totals |= {
            c: self.of(c.arguments[0]) for each in totals for c in calls(each, "final")
        }

        self.dynamics = column([self.of(each) for each in system.equations.values()])
        self.integrands = column([self.of(each.arguments[0]) for each in integrals])
        self.paths = column([self.of(each.left) - self.of(each.right) for each in paths])
        self.objective = ca.SX(0) if system.objective is None else self.total(system.objective)
        self.terminal = column(
            [self.total(each.left) - self.total(each.right) for each in terminal]
        )
        self.outcomes = column([self.total(each) for each in system.outcomes.values()])
        self.terms = column([self.dynamics, self.integrands, self.paths])
        self.factors = symbols("factors", self.terms.numel())
        self.hamiltonian = ca.dot(self.factors, self.terms)

    def of(self, expression: Expression) -> Symbolic:
        return evaluate(expression, self.values, self._arithmetic)

    def total(self, expression: Expression) -> Symbolic:
        value = evaluate(expression, self.values, self._arithmetic, self._totals)
        return ca.substitute(value, self._decisions, self._means) if self._means.numel() else value

    def exactly(self, expression: Expression) -> Symbolic:
        """`of`, for a formula that is not integrated, so that its kinks need no treatment."""
        return evaluate(expression, self.values, CASADI)


class Kinks:
    """An arithmetic that notes each kink's entry of `differences`, which changes sign there.

    If `general`, each kink also gets four symbols, and |a| stands for

        (1 − replaced) (|a|, rounded within width) + replaced × subgradient × a + slack.
    """

    def __init__(self, *, general: bool = False) -> None:
        self.differences: list[Symbolic] = []
        self._symbols: list[Symbolic] = []
        self._general = general
        self.arithmetic: Arithmetic = {
            **CASADI,
            "abs": lambda a: self._kink(ca.fabs(a), 0, a, 1),
            "min": lambda a, b: self._kink(ca.fmin(a, b), (a + b) / 2, a - b, -0.5),
            "max": lambda a, b: self._kink(ca.fmax(a, b), (a + b) / 2, a - b, 0.5),
        }

    @property
    def symbols(self) -> list[Symbolic]:
        """The vectors of widths, replaced, subgradients and slacks."""
        return [column([each[i] for each in self._symbols]) for i in range(4)]

    def _kink(self, exact: Symbolic, mean: Symbolic, a: Symbolic, factor: float) -> Symbolic:
        """`exact` equals mean + factor × |a|, but loses no digits to cancellation."""
        if a.is_constant():
            return exact
        self.differences.append(a)
        if not self._general:
            return exact
        self._symbols.append(symbols("kink", 4))
        width, replaced, subgradient, slack = ca.vertsplit(self._symbols[-1])
        # This quartic makes |a| twice differentiable.
        share = ca.fmin(ca.fabs(a) / width, 1)
        rounded = exact + factor * width * (1 - share) ** 3 * (3 + share) / 8
        return ca.if_else(replaced, mean + factor * subgradient * a, rounded) + factor * slack
