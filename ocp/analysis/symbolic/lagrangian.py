"""The necessary conditions, as derivatives of the parts of the Lagrangian.

    H = running cost + costates · equations + multipliers · constraints
    d(costate)/dt = -dH/d(state),  costate(T) = d(terminal part)/d(state)

At a pulse x⁺ = F(x⁻, z, t) that comes at the time τ(z), with G = costates⁺ · F:

    costates⁻ = dG/dx,  dJ/dτ = H⁻ - H⁺ + dG/dt
    dJ/dz = ∫ dH/dz dt + d(totals)/dz + costates(0) · dx(0)/dz + Σ (dG/dz + dJ/dτ dτ/dz)

A value g at a given time, such as I(30), is a pulse that changes no state, with G = dJ/dg × g.

Here J is the objective with its constraints added by their multipliers, and z is a decision. The
subclasses differentiate: `ByMember` the spelt-out model, and `indexed.ByFamily` its families.
Importing this module loads SymPy.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import sympy

from ocp.analysis.symbolic.algebra import (
    Calculus,
    Formula,
    Terms,
    added,
    formula,
    fresh_name,
    scaled,
    summed,
    symbol,
    terms,
)
from ocp.analysis.symbolic.marks import HAMILTONIAN, costate_of, marked, of_states, with_families
from ocp.analysis.symbolic.tidy import Tidy, factored, signed_sum, unsigned
from ocp.expr.tokens import is_name, normal_name
from ocp.expr.tree import (
    POINT,
    SUM,
    TIME,
    TOTALS,
    Call,
    Expression,
    Name,
    Number,
    calls,
    evaluate,
    operands,
)
from ocp.model.groups import Axis, Key
from ocp.model.model import Model

ZERO, ONE = Number(0.0), Number(1.0)


@dataclass(frozen=True, eq=False)
class Part:
    """`weight` times `formula`, summed over `ranges`. Only the formula is differentiated."""

    weight: Formula
    formula: Expression
    ranges: tuple[Axis, ...] = ()


@dataclass(frozen=True, eq=False)
class Impulse:
    """A pulse, or a family of them. `jumps` add up to costates⁺ · (x⁺ - x⁻)."""

    key: Key
    times: Sequence[Part]
    jumps: Sequence[Part]


@dataclass(frozen=True)
class Quadratic:
    """H as a quadratic in one control: its stationary point, and its second derivative."""

    stationary: Expression
    curvature: Formula


class Lagrangian(ABC):
    """`running` adds up to H. In `totals`, each integral and final value counts as a constant."""

    model: Model
    tidy: Tidy
    costates: Mapping[str, str]
    slopes: Mapping[str, str]
    running: list[Part]
    final: list[Part]
    totals: list[Part]
    initial: list[Part]
    impulses: list[Impulse]

    @abstractmethod
    def symbol(self, name: Expression) -> Formula: ...

    @abstractmethod
    def gradient(self, parts: Iterable[Part], variable: Expression, sign: int = 1) -> Terms: ...

    @abstractmethod
    def control_gradient(self, control: Expression) -> Terms:
        """dH/du, with the definitions that hold the control written out."""

    def derivative(self, parts: Iterable[Part], variable: Expression, sign: int = 1) -> Expression:
        return self.tidy.collected(self.gradient(parts, variable, sign))

    def sum_of(self, parts: Iterable[Part]) -> Expression:
        """The sum of the parts, with each formula as the file has it."""
        signed = []
        for part in parts:
            minus, factor = unsigned(self.tidy.tree(part.weight))
            other, rest = unsigned(part.formula)
            term = Call("*", (*operands(factor, "*"), *operands(rest, "*")))
            signed.append(
                (minus != other, summed_over(part.ranges, rest if factor == ONE else term))
            )
        return signed_sum(signed)

    def adjoint(self, state: Expression) -> Expression:
        return self.derivative(self.running, state, -1)

    def terminal(self, variable: Expression, sign: int = 1) -> Expression:
        return marked(self.derivative(self.final, variable, sign), "final", self._varying)

    def quadratic(self, gradient: Terms, control: Expression) -> Quadratic | None:
        """None unless `gradient` is a straight line in the control, with a slope."""
        u, written = self.symbol(control), summed(gradient)
        functions = (each for each in written.atoms(sympy.Function) if u in each.free_symbols)
        if any(getattr(each, "function", "") != "if" for each in functions):
            return None
        curvature = sympy.Mul(*factored(terms(written.diff(u))))
        if curvature == 0 or u in curvature.free_symbols:
            return None
        rest = terms(written.xreplace({u: sympy.S.Zero}))
        return Quadratic(self.tidy.quotient(scaled(rest, -1), curvature), curvature)

    def jump(self, impulse: Impulse, state: Expression) -> Expression:
        """The state's costate just before the pulse."""
        after = {self.symbol(costate_of(state, self.costates)): sympy.S.One}
        change = self.gradient(impulse.jumps, state)
        return self._at_pulse(self.tidy.collected(added([after, change])))

    def size(self, impulse: Impulse, control: Expression) -> Expression:
        """What the pulse, at one of its times, adds to dJ/d(control)."""
        return self._at_pulse(self.derivative(impulse.jumps, control))

    def delay(self, impulse: Impulse) -> Expression:
        """dJ/dτ, at one of the pulse's times."""
        before, after = (Call(side, (HAMILTONIAN,)) for side in ("before", "after"))
        return total([before, Call("neg", (after,)), self.size(impulse, Name(TIME))])

    def decision(self, key: Key) -> Expression:
        """dJ/dz."""
        z = key.expression()
        running = self.derivative(self.running, z)
        parts = [
            self.derivative(self.totals, z),
            self.terminal(z),
            ZERO if running == ZERO else _applied("integral", running),
            marked(self.derivative(self.initial, z), "initial", self._costates),
        ]
        for impulse in self.impulses:
            others = [axis for axis in impulse.key.free if axis not in key.free]
            parts += [summed_over(others, each) for each in self._through_pulse(impulse, z)]
        return total(parts)

    def _through_pulse(self, impulse: Impulse, z: Expression) -> list[Expression]:
        pulse, size = impulse.key.expression(), self.size(impulse, z)
        sizes: list[Expression] = (
            [] if size == ZERO or not impulse.times else [Call("at", (pulse, size))]
        )
        shifts = [self.derivative([time], z) for time in impulse.times]
        if set(shifts) <= {ZERO}:
            return sizes
        delay = self.delay(impulse)
        if len(set(shifts)) == 1:
            return [*sizes, _times(shifts[0], Call("at", (pulse, delay)))]
        return sizes + [
            _times(shift, Call("at", (pulse, Number(float(round_)), delay)))
            for round_, shift in enumerate(shifts, 1)
            if shift != ZERO
        ]

    def _at_pulse(self, formula: Expression) -> Expression:
        return marked(marked(formula, "before", self._jumping), "after", self._costates)

    @cached_property
    def _varying(self) -> Collection[str]:
        model = self.model
        tables = (model.equations, model.definitions, model.series, self.slopes.values(), (TIME,))
        return with_families(model, (name for table in tables for name in table))

    @cached_property
    def _jumping(self) -> Collection[str]:
        return with_families(self.model, of_states(self.model))

    @cached_property
    def _costates(self) -> Collection[str]:
        states = with_families(self.model, self.model.equations)
        return {self.costates.get(name, f"costate_{name}") for name in states}


def difference(left: Expression, right: Expression) -> Expression:
    if right == ZERO:
        return left
    return Call("+", (*operands(left, "+"), Call("neg", (right,))))


def total(parts: Iterable[Expression]) -> Expression:
    return signed_sum([(False, each) for each in parts if each != ZERO])


def summed_over(ranges: Sequence[Axis], term: Expression) -> Expression:
    for axis in reversed(ranges):
        term = Call(SUM, (Name(axis.index), Name(axis.group), term))
    return term


def _applied(function: str, argument: Expression) -> Expression:
    minus, rest = unsigned(argument)
    return signed_sum([(minus, Call(function, (rest,)))])


def _times(factor: Expression, other: Expression) -> Expression:
    minus, rest = unsigned(factor)
    return signed_sum([(minus, other if rest == ONE else Call("*", (*operands(rest, "*"), other)))])


class ByMember(Lagrangian):
    """`model` has an objective, and no peak in it or in its constraints.

    `points` has the values at given times that belong to each of its pulses.
    """

    def __init__(self, model: Model, points: Mapping[str, Sequence[Call]]) -> None:
        assert model.objective is not None
        self.model, self.calculus = model, Calculus(model)
        self.slopes = self.calculus.slopes
        self.costates = {x: fresh_name(model, f"costate_{x}") for x in model.equations}
        self.multipliers = {
            name: fresh_name(model, f"multiplier_{normal_name(name) if is_name(name) else index}")
            for index, name in enumerate(model.constraints, 1)
        }
        self.gaps = {
            name: Part(symbol(self.multipliers[name]), difference(each.left, each.right))
            for name, each in model.constraints.items()
        }
        paths = [self.gaps[name] for name, each in model.constraints.items() if each.path]
        self.totals = [Part(sympy.S.One, model.objective)]
        self.totals += [each for each in self.gaps.values() if each not in paths]
        distinct = dict.fromkeys(
            call for each in self.totals for call in calls(each.formula, *TOTALS)
        )
        self._totals = {call: symbol(f"#{index}") for index, call in enumerate(distinct)}
        weights = [*self.costates.values(), *self.multipliers.values()]
        self.tidy = Tidy(model, weights, {name: call for call, name in self._totals.items()})
        self._prepared: dict[Part, tuple[Formula, set[Formula]]] = {}

        self.weights: dict[str, Expression] = {}
        self.running, self.final = [], []
        self._at_points: dict[Call, list[Part]] = defaultdict(list)
        for part in self.totals:
            self._split(part)
        self.running += [*self._with_costates(model.equations.items()), *paths]
        self.initial = self._with_costates(model.initial_decisions.items())
        self.impulses = [
            Impulse(
                Key(name),
                [Part(sympy.S.One, time) for time in pulse.times],
                self._with_costates((x, difference(f, Name(x))) for x, f in pulse.changes.items())
                + [part for call in points.get(name, ()) for part in self._at_points[call]],
            )
            for name, pulse in model.pulses.items()
        ]

    def _with_costates(self, formulas: Iterable[tuple[str, Expression]]) -> list[Part]:
        return [Part(symbol(self.costates[state]), each) for state, each in formulas]

    def _split(self, part: Part) -> None:
        """Add its integrals to H, its final values to the terminal part, and the rest to jumps."""
        unknown = {*self._totals.values(), *map(symbol, self.model.controls)}
        for call in calls(part.formula, *TOTALS):
            weight = self._formula(part)[0].diff(self._totals[call])
            if call.function == "integral" and self.calculus.depends_on(weight) & unknown:
                name = fresh_name(self.model, f"weight_{len(self.weights) + 1}")
                self.weights[name], weight = self.tidy.tree(weight), symbol(name)
            parts = {"integral": self.running, "final": self.final, POINT: self._at_points[call]}
            parts[call.function].append(Part(part.weight * weight, call.arguments[-1]))

    def _formula(self, part: Part) -> tuple[Formula, set[Formula]]:
        """In SymPy, with the names that it depends on."""
        if part not in self._prepared:
            total = formula(part.formula, self._totals)
            self._prepared[part] = total, self.calculus.depends_on(total)
        return self._prepared[part]

    def symbol(self, name: Expression) -> Formula:
        return formula(name)

    def gradient(self, parts: Iterable[Part], variable: Expression, sign: int = 1) -> Terms:
        name = self.symbol(variable)
        return added(
            scaled(terms(self.calculus.derivative(total, name)), sign * part.weight)
            for part in parts
            for total, used in [self._formula(part)]
            if name in used
        )

    def control_gradient(self, control: Expression) -> Terms:
        u, calculus = self.symbol(control), self.calculus
        gradient = summed(self.gradient(self.running, control))
        return terms(calculus.inlined(gradient, lambda name: u in calculus.depends_on(name)))

    def constant(self, total: Formula) -> float | None:
        """The value of a formula of constant parameters alone."""
        try:
            return float(evaluate(self.tidy.tree(total), self.model.parameters))
        except (LookupError, ArithmeticError, ValueError):
            return None
