"""Is a derivation done by hand right? Values at random points decide; algebra names the terms."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import sympy

from ocp.analysis.checking.adjoint_file import read_claims
from ocp.analysis.checking.claims import MARKS, Claims, Condition, as_read
from ocp.analysis.checking.sweeping import Costs, SweepCost
from ocp.analysis.checking.trial_points import HALF, TrialPoints, apart, control_faults, nowhere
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
from ocp.analysis.symbolic.derivation import ControlLaw, DerivationData, derivation_of, formula_text
from ocp.analysis.symbolic.tidy import Tidy
from ocp.analysis.symbolic.written import bounds
from ocp.common.frozen import FrozenMap
from ocp.errors import InputError
from ocp.expr.tree import TIME, Call, Expression, Name, calls, names_used
from ocp.model.model import Model
from ocp.numerics.arrays import Array

MOST_TOTALS = 4  # tried in turn as the one held constant; each costs a derivation
DEPENDENT = 1e-9  # relative remainder below which a term is a sum of earlier ones
LARGEST_DENOMINATOR = 10**6  # of a coefficient recovered from floating point


@dataclass(frozen=True, kw_only=True)
class Mistake:
    """One wrong formula. To mend it, add the `missing` terms and remove the `extra` ones.

    `flipped` terms have the wrong sign in the file, and are shown as they should be.
    """

    exact: str
    missing: tuple[str, ...] = ()
    extra: tuple[str, ...] = ()
    flipped: tuple[str, ...] = ()
    note: str = ""


@dataclass(frozen=True, kw_only=True)
class AdjointAudit:
    """For each state, and each control that the file gives, its mistake or None.

    The formulas of a pulse have names such as "I at campaign". `conditions` has the file's other
    formulas by their left sides, such as "H" and "final(costate_I)".
    """

    adjoints: Mapping[str, Mistake | None]
    controls: Mapping[str, Mistake | None]
    conditions: Mapping[str, Mistake | None]
    unchecked_controls: tuple[str, ...]
    notes: tuple[str, ...]
    costs: Costs | None = None  # which `check` adds

    @property
    def sweep(self) -> SweepCost | None:
        """The textbook sweep with the file's formulas."""
        return self.costs.sweep if self.costs else None

    @property
    def wrong_adjoints(self) -> list[str]:
        return [name for name, mistake in self.adjoints.items() if mistake]

    @property
    def wrong_controls(self) -> list[str]:
        return [name for name, mistake in self.controls.items() if mistake]

    @property
    def wrong_conditions(self) -> list[str]:
        return [name for name, mistake in self.conditions.items() if mistake]

    @property
    def verdict(self) -> Literal["pass", "fail"]:
        wrong = self.wrong_adjoints or self.wrong_controls or self.wrong_conditions
        return "fail" if wrong else "pass"

    def to_dict(self) -> dict[str, Any]:
        def described(table: Mapping[str, Mistake | None]) -> dict[str, Any]:
            return {
                name: {k: v if isinstance(v, str) else list(v) for k, v in vars(mistake).items()}
                for name, mistake in table.items()
                if mistake
            }

        return {
            "verdict": self.verdict,
            "wrong_adjoints": self.wrong_adjoints,
            "wrong_controls": self.wrong_controls,
            "wrong_conditions": self.wrong_conditions,
            "adjoint_mistakes": described(self.adjoints),
            "control_mistakes": described(self.controls),
            "condition_mistakes": described(self.conditions),
            "unchecked_controls": list(self.unchecked_controls),
            "notes": list(self.notes),
        }


def audit_adjoints(model: Model, path: str | os.PathLike[str]) -> AdjointAudit:
    """The audit of the formulas in a file, against the exact ones.

    A formula must hold for all values of the parameters, not only for those of the model.
    """
    derivation = derivation_of(model)
    claims = read_claims(path, derivation)
    checked = [u for u in derivation.controls if u in claims.controls]
    with np.errstate(all="ignore"):  # some points lie outside a formula's domain
        judge = Judge(derivation, claims)
        adjoints = {state: judge.adjoint(state) for state in model.equations}
        controls = {name: judge.control(name) for name in checked}
        for pulse, given in claims.pulses.items():
            for name, mistake in judge.pulse(pulse, given).items():
                (adjoints if name in model.equations else controls)[f"{name} at {pulse}"] = mistake
        conditions = {}
        for each in claims.conditions:
            if each.control and each.control not in controls:
                controls[each.control] = judge.condition(each)
            else:
                conditions[each.name] = judge.condition(each)
    unsized = {
        value
        for name, pulse in model.pulses.items()
        for control, values in pulse.members.items()
        if control not in claims.pulses.get(name, ())
        for value in values
    }
    rounds = model.grouping.pulsed_values
    notes = []
    jumping = [
        n
        for n, each in derivation.jumps.items()
        if each.costates and derivation.restated.pulses[n].times
    ]
    if omitted := [name for name in jumping if name not in claims.pulses]:
        notes.append(f"The file does not give the costates' jumps at {', '.join(omitted)}.")
    verified = {*controls, *(rounds - unsized)}
    if judge.left_out:
        notes.append(
            "The file uses no multiplier, so it is checked as for slack constraints. `ocp derive`"
            f" shows the terms in {', '.join(judge.left_out)}."
        )
    if held := [name for name in checked if model.controls[name].step is not None]:
        notes.append(
            f"The formulas of {', '.join(held)} are checked as if not held. A held control meets"
            " that condition only on average over each period."
        )
    return AdjointAudit(
        adjoints=FrozenMap(adjoints),
        controls=FrozenMap(controls),
        conditions=FrozenMap(conditions),
        unchecked_controls=tuple(name for name in model.controls if name not in verified),
        notes=tuple(notes),
    )


class Judge:
    """Gives each formula of `claims` its mistake, or None if it equals the exact one."""

    def __init__(self, derivation: DerivationData, claims: Claims) -> None:
        self.derivation, self.claims, self.model = derivation, claims, derivation.model
        self._written = written = (
            *claims.adjoints.values(),
            *(each for pulse in claims.pulses.values() for each in pulse.values()),
            *claims.controls.values(),
            *claims.definitions.values(),
            *(each.written for each in claims.conditions),
        )
        exact = (
            *derivation.adjoints.values(),
            *(derivation.controls[u].gradient for u in claims.controls),
            *(each.exact for each in claims.conditions),
        )
        multipliers = derivation.multipliers.values()
        self.left_out: list[str] = []
        if not names_used(written, {}).intersection(multipliers):
            self.left_out = [name for name in multipliers if name in names_used(exact, {})]
        self.points = self._points(())
        self.namer = TermNamer(derivation, claims.definitions, self.points, self.left_out)

    def _points(self, fixed: Collection[str]) -> TrialPoints:
        return TrialPoints(
            self.derivation,
            self.claims.definitions,
            fixed=fixed,
            zero=self.left_out,
            claims=self._written,
        )

    def adjoint(self, state: str) -> Mistake | None:
        exact, written = self.derivation.adjoints[state], self.claims.adjoints.get(state)
        if written is None:
            return Mistake(exact=formula_text(exact), note="The file gives no equation for it.")
        if not np.isfinite(self.points(exact)).any():
            raise self.model.error(
                f"[equations] {state}",
                "its adjoint has no value at any random point tried, so it cannot be audited."
                " Compare it with `ocp derive` by eye.",
            )

        def faults(points: TrialPoints) -> Array:
            return apart(points(written), points(exact))

        if nowhere(faults(self.points)):
            return None
        note = self._by_coincidence(faults)
        for name, other in self._with_constant_totals.items():
            if nowhere(apart(self.points(written), self.points(other.adjoints[state]))):
                note = f"It treats {name} as a constant."
        return Mistake(exact=formula_text(exact), note=note, **self._terms(written, exact))

    def pulse(self, name: str, given: Mapping[str, Expression]) -> dict[str, Mistake | None]:
        """The mistake in each formula of a pulse. A costate left out is taken not to jump."""
        conditions, costates = self.derivation.jumps[name], self.derivation.costates
        exact = {**conditions.costates, **{u: f for u, f in conditions.sizes.items() if u in given}}
        mistakes: dict[str, Mistake | None] = {}
        for key in dict.fromkeys((*exact, *given)):
            right = as_read(exact[key], self.derivation) if key in exact else Name(costates[key])
            if key not in given:
                note = "It jumps, but the file gives no formula for it."
                mistakes[key] = Mistake(exact=formula_text(right), note=note)
            else:
                mistakes[key] = self._compared(given[key], right, self.points)
        return mistakes

    def condition(self, condition: Condition) -> Mistake | None:
        points = self._at_file_values if condition.bound else self.points
        return self._compared(condition.written, condition.exact, points)

    def _compared(
        self, written: Expression, exact: Expression, points: TrialPoints
    ) -> Mistake | None:
        def faults(points: TrialPoints) -> Array:
            return apart(points(written), points(exact))

        if written == exact or nowhere(faults(points)):
            return None
        if isinstance(exact, Name):
            exact = self.model.definitions.get(exact.name, exact)
        terms = {} if calls(Call("+", (written, exact)), *MARKS) else self._terms(written, exact)
        return Mistake(exact=formula_text(exact), note=self._by_coincidence(faults), **terms)

    def control(self, name: str) -> Mistake | None:
        law, written = self.derivation.controls[name], self.claims.controls[name]
        if law.kind == "absent":  # any value is optimal
            return None

        def faults(points: TrialPoints) -> Array:
            return control_faults(self.derivation, name, written, points)

        # A bound may be written as its number or as its parameter.
        formulas = {**self.model.parameter_formulas, **self.model.definitions}
        fixed = names_used(bounds(self.model.controls[name]), formulas)
        if nowhere(faults(self._points(fixed))):
            return None
        note = self._by_coincidence(faults)
        if law.formula is None or law.stationary is None:
            return self._without_formula(law, written, note)
        inner = self._unprojected(written)
        if nowhere(apart(self.points(inner), self.points(law.stationary))):
            control = self.model.controls[name]
            low, high = (
                formula_text(control.varying[key]) if key in control.varying else f"{value:g}"
                for key, value in (("min", control.min), ("max", control.max))
            )
            note = f"The projection is wrong: the bounds are {low} and {high}."
            return Mistake(exact=formula_text(law.formula), note=note)
        return Mistake(
            exact=formula_text(law.formula), note=note, **self._terms(inner, law.stationary)
        )

    def _without_formula(self, law: ControlLaw, written: Expression, note: str) -> Mistake:
        exact = formula_text(law.gradient)
        if law.kind == "linear":
            note = note or "H is linear in this control: give the switching function dH/du."
            return Mistake(exact=exact, note=note, **self._terms(written, law.gradient))
        sense = "maximise" if self.model.maximize else "minimise"
        return Mistake(
            exact=exact, note=note or f"It does not {sense} H. The exact formula shown is dH/du."
        )

    def _by_coincidence(self, faults: Callable[[TrialPoints], Array]) -> str:
        if nowhere(faults(self._at_file_values)):
            return "It holds at the model's parameter values, but not at others."
        return ""

    def _terms(self, written: Expression, exact: Expression) -> dict[str, tuple[str, ...]]:
        try:
            return self.namer.compare(written, exact)
        except InputError:  # it divides by zero, or is too large to write out
            return {}

    def _unprojected(self, expression: Expression) -> Expression:
        definitions = {**self.model.definitions, **self.claims.definitions}
        while isinstance(expression, Call) and expression.function in ("min", "max"):
            given = {TIME, *self.model.parameters, *self.model.series, *definitions}
            varying = [e for e in expression.arguments if names_used([e], definitions) - given]
            if len(varying) != 1:
                break
            expression = varying[0]
        return expression

    @cached_property
    def _at_file_values(self) -> TrialPoints:
        return self._points(self.model.parameters)

    @cached_property
    def _with_constant_totals(self) -> dict[str, DerivationData]:
        """The derivations that make the commonest slip: holding a total such as N constant."""
        definitions = self.model.definitions
        totals = [name.name for name in self.namer.totals.values() if name.name in definitions]
        choices = [[name] for name in totals[:MOST_TOTALS]]
        return {
            " and ".join(held): derivation_of(
                dataclasses.replace(
                    self.model, definitions={k: v for k, v in definitions.items() if k not in held}
                )
            )
            for held in ([totals] if 1 < len(totals) <= MOST_TOTALS else []) + choices
        }


class TermNamer:
    """Names the terms by which a written formula differs from the exact one."""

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
