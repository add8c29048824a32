"""A model with constant controls and time held still: its trajectories and its equilibria.

A model's equations in CasADi, symbolic in the states and in a change of each parameter.
"""

from __future__ import annotations

import copy
import math
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, Literal, TypeAlias

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from ocp.common.frozen import FrozenMap
from ocp.expr.tree import (
    TIME,
    Call,
    Expression,
    Name,
    Number,
    evaluate,
    names,
    names_used,
    written_out,
)
from ocp.model.model import Model
from ocp.numerics.arrays import Array, Mask
from ocp.numerics.kernel import Kernel, Symbolic, column, symbols
from ocp.problem.compiled import dependence
from ocp.problem.run_in import feeding_back
from ocp.problem.symbolic import CASADI


class Equations:
    """dx/dt = f(x), with each parameter multiplied by 1 + its entry in `change`.

    `given` has a number or a symbol for `t` and for each time series, and may have one for any
    control or parameter. The other controls are off. With `disease_free`, the parameters take
    their values from the table of that name.
    """

    def __init__(self, model: Model, given: Mapping[str, Symbolic], *, disease_free: bool) -> None:
        self.model = model
        self.names = list(model.equations)
        self.parameters = [*model.parameters, *model.series]
        self.x = symbols("x", len(self.names))
        self.change = symbols("change", len(self.parameters))
        self._values = self._parameter_values(given, model.disease_free if disease_free else {})
        self._values[TIME] = ca.SX(given[TIME])
        self._values |= {name: self.x[i] for i, name in enumerate(self.names)}
        for name, control in model.controls.items():
            off = control.formulas.get("off", Number(control.off))
            self._values[name] = ca.SX(given[name]) if name in given else self.of(off)
        for name, definition in model.definitions.items():
            self._values[name] = self.of(definition)
        self.f = column([self.of(each) for each in model.equations.values()])
        self.infected = np.array([name in model.new_infections for name in self.names])
        self.active = feeding_back(dependence(self.f, self.x), self.infected)  # not counters
        self._magnitudes: dict[str, Symbolic] = {}
        self._parts: dict[str, tuple[Symbolic, Symbolic]] = {}

    def _parameter_values(
        self, given: Mapping[str, Symbolic], fixed: Mapping[str, Expression]
    ) -> dict[str, Any]:
        factor = {name: 1 + self.change[i] for i, name in enumerate(self.parameters)}
        values: dict[str, Any] = {name: factor[name] * given[name] for name in self.model.series}

        def own(name: str, formula: Expression) -> Symbolic:
            value = given[name] if name in given else evaluate(formula, values, CASADI)
            return factor[name] * value

        formulas = self.model.parameter_formulas
        for name, formula in formulas.items():
            values[name] = own(name, formula)
        replaced = {
            name: evaluate(formula, values, CASADI)
            * (1 if name in names(formula) else factor[name])
            for name, formula in fixed.items()
            if name in factor
        }
        values |= replaced
        for name, formula in formulas.items():
            if replaced and name not in replaced:
                values[name] = own(name, formula)
        return values

    def of(self, expression: Expression) -> Symbolic:
        return evaluate(expression, self._values, CASADI)

    def of_at(self, expression: Expression, time: float) -> Symbolic:
        """As `of`, but with `t` and each time series at `time`."""
        values = self._values | {TIME: ca.SX(time)}
        for name, series in self.model.series.items():
            values[name] = (1 + self.change[self.parameters.index(name)]) * series.at(time)
        return evaluate(written_out(expression, self.model.definitions), values, CASADI)

    def constants(self) -> dict[str, float]:
        """The value of each parameter and control. None of them may be a symbol."""
        named = [*self.model.parameters, *self.model.controls]
        values = ca.evalf(self.nominal(column([self._values[name] for name in named])))
        return dict(zip(named, values.full().ravel().tolist(), strict=True))

    def parameters_in(self, expression: Symbolic) -> Mask:
        """The parameters that occur in `expression`, even if only in a condition."""
        return np.array(ca.which_depends(expression, self.change, 1, False), dtype=bool)

    def nominal(self, expression: Symbolic) -> Symbolic:
        """`expression` with no parameter changed."""
        return ca.substitute(expression, self.change, ca.SX.zeros(self.change.shape))

    @cached_property
    def new(self) -> Symbolic:
        """The new infections that enter each state."""
        return column([self.of(self.model.new_infections.get(n, Number(0))) for n in self.names])

    @cached_property
    def new_jacobian(self) -> Symbolic:
        return ca.jacobian(self.new, self.x)

    @cached_property
    def gross(self) -> tuple[Symbolic, Symbolic]:
        """The infected states' rates and their Jacobian, with every term counted as positive.

        They are the scale by which a real flow is told from the rounding error of a cancellation.
        """
        equations = [self.model.equations[name] for name in self.chosen(self.infected)]
        terms = [[self.of(term) for _, term in signed_terms(each)] for each in equations]
        flat = column([term for row in terms for term in row])
        adding = ca.diagcat(*(ca.DM.ones(1, len(row)) for row in terms))
        jacobian = adding @ ca.fabs(ca.jacobian(flat, self.x))
        return column(list(map(self.magnitude, equations))), jacobian

    def magnitude(self, expression: Expression) -> Symbolic:
        """The value if no term cancelled another. The rounding error is in proportion to it."""
        match expression:
            case Call("+" | "neg", terms):
                return sum(map(self.magnitude, terms))
            case Call("*", factors):
                return math.prod(map(self.magnitude, factors))
            case Call("/", (above, below)):
                return self.magnitude(above) / ca.fabs(self.of(below))
            case Name(name) if name in self.model.definitions:
                if name not in self._magnitudes:
                    self._magnitudes[name] = self.magnitude(self.model.definitions[name])
                return self._magnitudes[name]
        return ca.fabs(self.of(expression))

    def in_and_out(self, expression: Expression) -> tuple[Symbolic, Symbolic]:
        """The sums of the positive and of the negative terms, once states are out of brackets.

        A bracket without states, such as (1 - u), is one factor, unless only states multiply it.
        """
        match expression:
            case Name(name) if name in self.model.definitions and self._has_state(expression):
                if name not in self._parts:
                    self._parts[name] = self.in_and_out(self.model.definitions[name])
                return self._parts[name]
            case Call("neg", (term,)):
                return self.in_and_out(term)[::-1]
            case Call("+", terms):
                gains, losses = zip(*map(self.in_and_out, terms), strict=True)
                return sum(gains), sum(losses)
            case Call("*", factors):
                lone = (
                    sum(not isinstance(f, Name) or f.name not in self.names for f in factors) == 1
                )
                parts = (
                    self.in_and_out(each)
                    if lone or self._has_state(each)
                    else _signed(self.of(each))
                    for each in factors
                )
                return reduce(_times, parts)
            case Call("/", (above, below)):
                return _times(self.in_and_out(above), _signed(1 / self.of(below)))
            case Call("if", (condition, first, second)):
                holds, a, b = self.of(condition), self.in_and_out(first), self.in_and_out(second)
                return ca.if_else(holds, a[0], b[0]), ca.if_else(holds, a[1], b[1])
        return _signed(self.of(expression))

    def _has_state(self, expression: Expression) -> bool:
        return not self._of_states.isdisjoint(names(expression))

    @cached_property
    def _of_states(self) -> set[str]:
        """The states, and the definitions that use them."""
        dependent = set(self.names)
        for name, definition in self.model.definitions.items():
            if dependent.intersection(names(definition)):
                dependent.add(name)
        return dependent

    def chosen(self, mask: Mask) -> tuple[str, ...]:
        return tuple(name for name, each in zip(self.names, mask, strict=True) if each)


def _signed(value: Symbolic) -> tuple[Symbolic, Symbolic]:
    return ca.if_else(value >= 0, value, 0), ca.if_else(value < 0, -value, 0)


def _times(a: tuple[Symbolic, Symbolic], b: tuple[Symbolic, Symbolic]) -> tuple[Symbolic, Symbolic]:
    return a[0] * b[0] + a[1] * b[1], a[0] * b[1] + a[1] * b[0]


def held_at(model: Model, time: float) -> dict[str, float]:
    """The values of `t` and of each time series."""
    return {TIME: time, **{name: series.at(time) for name, series in model.series.items()}}


def signed_terms(
    expression: Expression, definitions: Mapping[str, Expression] | None = None, sign: int = 1
) -> Iterator[tuple[int, Expression]]:
    """The terms of a sum, each with its sign. Brackets are opened, and so are the `definitions`."""
    match expression:
        case Call("+", terms):
            for term in terms:
                yield from signed_terms(term, definitions, sign)
        case Call("neg", (term,)):
            yield from signed_terms(term, definitions, -sign)
        case Name(name) if definitions and name in definitions:
            yield from signed_terms(definitions[name], definitions, sign)
        case _:
            yield sign, expression


def time_dependence(model: Model, states: Iterable[str]) -> list[str]:
    """Those of `t` and the time series that the equations of `states` use."""
    used = names_used((model.equations[name] for name in states), model.definitions)
    return [name for name in (TIME, *model.series) if name in used]


Stability: TypeAlias = Literal["stable", "unstable", "neutral"]

# A rate this far below the fastest is rounding error. Real models span about seven decades.
NEGLIGIBLE_RATE = 1e-12
EMPTY = 1e-13  # a state this far below its usual size is zero
TRACE = 1e-6  # of a state's usual size: a first few individuals
NEWTON_STEPS = 40  # several times what it takes from any start that converges
CONVERGED = 1e-9  # relative; one more Newton step from here reaches rounding error
DEEPEST_FALL = 0.02  # a Newton step leaves this share of a population, so that it stays positive

# A failure of LSODA shows in its status. The filter is set once, since catching warnings around
# each step is not safe in threads.
warnings.filterwarnings("ignore", "lsoda: ", module=r"scipy\.integrate\._ivp\.lsoda")


@dataclass(frozen=True)
class Equilibrium:
    """States at rest. `growth_rate` is the largest real part of the Jacobian's eigenvalues,
    leaving out disturbances that would change a conserved total."""

    states: Mapping[str, float]
    stability: Stability
    growth_rate: float


class Autonomous(Equations):
    """The equations with `controls` at the levels given, and rates at their values at `time`."""

    def __init__(
        self, model: Model, controls: Mapping[str, float], time: float, *, disease_free: bool
    ) -> None:
        super().__init__(model, {**held_at(model, time), **controls}, disease_free=disease_free)
        self.controls, self.time, self._disease_free = controls, time, disease_free
        starts = {**model.initial_formulas, **model.initial_decisions}
        self.initial = column([self.of(starts[name]) for name in self.names])
        jacobian = ca.jacobian(self.f, self.x)
        self._rates = Kernel([self.x], [self.nominal(self.f)])
        self._jacobian = Kernel([self.x], [self.nominal(jacobian).T])

        start = np.array(list(model.initial.values()))
        self.scale: Array = np.where(start != 0, abs(start), abs(start).max() or 1.0)
        self.seeded: Array = np.where(start != 0, start, TRACE * self.scale)
        # The infection sets the time scale: other states may start far from rest, and very fast.
        turnover = np.diag(self.at(self.seeded, self.gross[1])[0][:, self.infected])
        self.fastest = float(np.nan_to_num(turnover, posinf=0).max()) or 1.0

    def of_model(self, model: Model) -> Autonomous:
        """Another model, held in the same way."""
        return Autonomous(model, self.controls, self.time, disease_free=self._disease_free)

    def at(self, x: Array, *expressions: Symbolic, change: Array | float = 0.0) -> list[Array]:
        """The values of matrices that are needed only once or twice."""
        function = ca.Function("at", [self.x, self.change], list(expressions))
        return [each.full() for each in function.call([x, change])]

    def rates(self, x: Array) -> Array:
        return self._rates(x)[0]

    def jacobian(self, x: Array) -> Array:
        return self._jacobian(x)[0].reshape(len(x), len(x))

    def turnover(self, x: Array) -> float:
        """The fastest rate at which a state turns over at `x`. It does not depend on units."""
        diagonal = np.nan_to_num(np.diag(self.jacobian(x)), posinf=0, neginf=0)
        return max(float(abs(diagonal).max()), self.fastest)

    def changed(self, change: Array) -> Autonomous:
        """The same system with each parameter multiplied by 1 + its `change`."""
        f = ca.substitute(self.f, self.change, ca.SX(change))
        return self.using(Kernel([self.x], [f]), Kernel([self.x], [ca.jacobian(f, self.x).T]))

    def using(self, rates: Kernel, jacobian: Kernel) -> Autonomous:
        """The same states under other rates. `jacobian` gives its matrix row by row."""
        other = copy.copy(self)
        other._rates, other._jacobian = rates, jacobian
        return other

    def follow(
        self, start: Array, free: Mask, *, rtol: float, steps: int
    ) -> Iterator[tuple[float, Array]]:
        """The times and states of a trajectory on which only the `free` states move."""
        from scipy.integrate import LSODA

        yield 0.0, start
        # In a deep trough an infected state can dip below zero, and would then grow downward.
        floor = np.where(self.infected, 0.0, -np.inf)
        solver = LSODA(
            lambda _, x: np.where(free, self.rates(np.maximum(x, floor)), 0.0),
            0.0,
            start,
            1 / (NEGLIGIBLE_RATE * self.fastest),
            rtol=rtol,
            atol=rtol * TRACE * self.scale.min(),
            jac=lambda _, x: np.where(np.outer(free, free), self.jacobian(x), 0.0),
        )
        for _ in range(steps):
            with suppress(UserWarning):  # raised only where the user has made warnings errors
                solver.step()
            if solver.status != "running" or not np.isfinite(solver.y).all():
                return
            yield solver.t, solver.y.copy()

    def newton(
        self, x: Array, free: Mask, conserved: Array, totals: Array, present: Mask | None = None
    ) -> Array | None:
        """The point near `x` where the `free` states rest and `conserved @ x == totals`.

        For the states `present` it solves f/x = 0, which cannot end at zero.
        """
        x = x.copy()
        per_head = np.zeros(free.sum(), dtype=bool) if present is None else present[free]
        for _ in range(NEWTON_STEPS):
            y, f, jacobian = x[free], self.rates(x)[free], self.jacobian(x)[np.ix_(free, free)]
            jacobian[per_head, per_head] -= f[per_head] / y[per_head]
            size = np.where(per_head, y, abs(y) + TRACE * self.scale[free])
            matrix = np.vstack([jacobian, conserved[:, free]]) * size
            norms = abs(matrix).sum(axis=1) + np.finfo(float).tiny
            norms[: len(y)] += TRACE * self.fastest * size  # a row of rounding errors stays small
            matrix, residual = matrix / norms[:, None], np.r_[f, conserved @ x - totals] / norms
            if not (np.isfinite(matrix).all() and np.isfinite(residual).all()):
                return None
            step = -np.linalg.lstsq(matrix, residual, rcond=NEGLIGIBLE_RATE)[0]
            moved = y + step * size
            x[free] = np.where(y >= 0, np.maximum(moved, DEEPEST_FALL * y), moved)
            if abs(step).max(initial=0.0) < CONVERGED:
                x[free & (abs(x) < EMPTY * self.scale)] = 0.0
                return x if self.at_rest(x)[free].all() else None
        return None

    def at_rest(self, x: Array) -> Mask:
        """For each state, whether its inflow and outflow cancel."""
        flows = np.nan_to_num(abs(self.jacobian(x))) @ abs(x)
        return abs(self.rates(x)) <= CONVERGED * flows + EMPTY * self.fastest * abs(x)

    @cached_property
    def conserved(self) -> Array:
        """Rows c with c @ f(x) = 0 for every x: the totals of closed populations."""
        count = len(self.names)
        # Over many decades, so that no flow is lost at every point beside a far greater one.
        shares = TRACE ** np.random.default_rng(0).random((4 * count + 16, count))
        shares[::2] **= 1 / 6  # and half of them within one decade of the usual sizes
        sizes = self.nominal(column(list(map(self.magnitude, self.model.equations.values()))))
        found = Kernel([self.x], [self.nominal(self.f), sizes])(self.scale * shares)
        rates, gross = (each[:, self.active] for each in found)
        usable = np.isfinite(rates + gross).all(axis=1) & gross.any(axis=1)
        if usable.sum() <= rates.shape[1]:
            return np.zeros((0, count))
        norms = np.linalg.norm(gross[usable], axis=0)
        norms[norms == 0] = 1.0
        # Scaled so that rounding errors are of one size throughout.
        rates = rates[usable] / norms / (gross[usable] / norms).max(axis=1, keepdims=True)
        _, singular, directions = np.linalg.svd(rates, full_matrices=False)
        null = directions[singular < NEGLIGIBLE_RATE]
        rows = np.zeros((len(null), count))
        rows[:, self.active] = null / norms
        return rows

    def eigenvalues(self, x: Array, moving: Mask | None = None) -> NDArray[Any]:
        """Those of disturbances that keep the conserved totals, or of the `moving` states alone."""
        free = self.active if moving is None else moving
        scale = np.where(abs(x) > EMPTY * self.scale, abs(x), self.scale)[free]
        jacobian, scale = balanced(self.jacobian(x)[np.ix_(free, free)], scale, self.turnover(x))
        if moving is None and len(self.conserved):
            basis = np.linalg.svd(self.conserved[:, free] * scale)[2][len(self.conserved) :]
            jacobian = basis @ jacobian @ basis.T
        return np.linalg.eigvals(jacobian) if jacobian.size else np.zeros(1)

    def equilibrium(self, x: Array, *, shown: Mask, moving: Mask | None = None) -> Equilibrium:
        """`x` with its stability; with `moving`, to disturbances of those states alone."""
        eigenvalues = self.eigenvalues(x, moving)
        growth = float(eigenvalues.real.max())
        if abs(growth) <= NEGLIGIBLE_RATE * max(self.turnover(x), abs(eigenvalues).max()):
            growth = 0.0
        x = np.where(abs(x) < EMPTY * self.scale, 0.0, x)
        states = {name: float(x[i]) for i, name in enumerate(self.names) if shown[i]}
        stability: Stability = "neutral" if growth == 0 else "stable" if growth < 0 else "unstable"
        return Equilibrium(FrozenMap(states), stability, growth)


def balanced(jacobian: Array, scale: Array, rate: float) -> tuple[Array, Array]:
    """The Jacobian in units near `scale` in which no entry dwarfs its rates, and those units.

    For s above the spectral radius of |J|, the units d = (I - |J|/s)⁻¹ scale have |J| d < s d.
    """
    jacobian = np.nan_to_num(jacobian, posinf=0, neginf=0) * scale / scale[:, None]
    bound = 2 * max(rate, abs(np.linalg.eigvals(abs(jacobian))).max(initial=0.0))
    widening = np.linalg.solve(np.eye(len(scale)) - abs(jacobian) / bound, np.ones(len(scale)))
    widening = np.maximum(widening, 1.0)
    return jacobian * widening / widening[:, None], scale * widening
