"""The necessary conditions, as derivatives of the parts of the Lagrangian.

    H = running cost + costates · equations + multipliers · constraints
    d(costate)/dt = -dH/d(state),  costate(T) = d(terminal part)/d(state)

At a pulse x⁺ = F(x⁻, z, t) that comes at the time τ(z), with G = costates⁺ · F:

    costates⁻ = dG/dx,  dJ/dτ = H⁻ - H⁺ + dG/dt
    dJ/dz = ∫ dH/dz dt + d(totals)/dz + costates(0) · dx(0)/dz + Σ (dG/dz + dJ/dτ dτ/dz)

Here J is the objective with its constraints added by their multipliers, and z is a decision. The
subclasses differentiate: `members.py` the spelt-out model, and `indexed.py` its families.
Importing this module loads SymPy.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import sympy

from ocp.analysis.symbolic.algebra import Formula, Terms, added, scaled, summed, terms
from ocp.analysis.symbolic.marks import HAMILTONIAN, costate_of, marked, of_states, with_families
from ocp.analysis.symbolic.tidy import Tidy, factored, signed_sum, unsigned
from ocp.expr.tree import SUM, TIME, Call, Expression, Name, Number, operands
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
        """With each formula as the file has it."""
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
        found: list[Expression] = (
            [] if size == ZERO or not impulse.times else [Call("at", (pulse, size))]
        )
        shifts = [self.derivative([time], z) for time in impulse.times]
        if set(shifts) <= {ZERO}:
            return found
        delay = self.delay(impulse)
        if len(set(shifts)) == 1:
            return [*found, _times(shifts[0], Call("at", (pulse, delay)))]
        return found + [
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
