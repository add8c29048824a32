"""Whether a few infections can invade: from a model to its disease-free state and its strains.

A compartment may have no equation, being the population less the other states. If R = N - S - I
relapses or transmits, it is an infected state, and the next-generation matrix must have a row for
it. The exact change of variables S = N - I - R gives it one.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from graphlib import TopologicalSorter
from itertools import count
from typing import TypeAlias

import numpy as np

from ocp.analysis.reproduction.autonomous import TRACE, Autonomous
from ocp.analysis.reproduction.disease_free import (
    DiseaseFree,
    check_listed,
    depleted,
    disease_free,
    imported,
)
from ocp.analysis.reproduction.equations import FIXED
from ocp.analysis.reproduction.next_generation import StrainBlock, next_generation
from ocp.analysis.values import IEEE
from ocp.common.frozen import FrozenMap
from ocp.errors import NotApplicableError
from ocp.expr.tree import Call, Expression, Name, Number, evaluate, names, names_used, walk
from ocp.model.model import Model
from ocp.model.states import signed_terms
from ocp.numerics.arrays import Array, Mask

SignedTerms: TypeAlias = tuple[tuple[int, Expression], ...]


class NoThresholdError(NotApplicableError):
    """The model is sound, but no number is its threshold. The message says why."""


class ImportedError(NoThresholdError):
    """Infection enters from outside, so there is no disease-free state."""

    @classmethod
    def into(cls, states: Iterable[str]) -> ImportedError:
        return cls(
            f"Infection enters {', '.join(states)} from outside, so there is no disease-free"
            " equilibrium. For R0 without that inflow, set its parameter to 0 under"
            " [disease_free]."
        )


@dataclass(frozen=True, eq=False)
class Invasion:
    """`system` is the one `written`, with a state for any infected compartment that had none.

    `state`, `matrix` and `strains` are in the states of `system`, and `x` in those written.
    """

    written: Autonomous
    system: Autonomous
    state: DiseaseFree
    matrix: Array
    strains: list[StrainBlock]
    x: Array

    @property
    def number(self) -> float:
        return self.strains[0].number if self.strains else 0.0

    def start(self) -> dict[str, float]:
        return dict(zip(self.written.names, self.x.tolist(), strict=True))

    def held_off_rest(self) -> tuple[str, ...]:
        """The states that would move if [disease_free] did not hold them."""
        return self.written.chosen(self.written.active & ~self.written.at_rest(self.x))

    @cached_property
    def actual(self) -> Autonomous:
        """The model as written, with none of the parameters of [disease_free]."""
        own, model = self.written, self.written.model
        if model.disease_free.keys().isdisjoint(model.parameters):
            return own
        return Autonomous(model, own.controls, own.time, disease_free=False)

    @property
    def equilibrium(self) -> Array | None:
        """`x`, if the `actual` model rests there too."""
        return self.x if self.actual.at_rest(self.x)[self.actual.active].all() else None

    def reached(self) -> list[Mask]:
        """For each strain, the written states that it infects."""
        return [np.isin(self.written.names, self.system.chosen(s.reaches)) for s in self.strains]


def prepared(written: Autonomous) -> Autonomous:
    """The system whose infected states make the next-generation matrix. Raises ImportedError."""
    system = made_explicit(written)
    if arriving := system.chosen(imported(system)):
        raise ImportedError.into(arriving)
    check_listed(system)
    return system


def invasion(model: Model, controls: Mapping[str, float], time: float) -> Invasion:
    """The invasion at rates frozen as at `time`. Raises an InputError if R0 is not defined."""
    written = Autonomous(model, controls, time, disease_free=True)
    system = prepared(written)
    state = disease_free(system)
    x = system.named(state.x, written.names)
    for name, value in zip(written.names, x, strict=True):
        exchanged = name in model.disease_free and name not in system.names
        if exchanged and not math.isclose(written.values[FIXED + name], value, rel_tol=TRACE):
            problem = f"the rest of the population is infected unless {name} = {value:g}."
            raise model.error(f"[disease_free] {name}", f"{problem} Leave this entry out.")
    return Invasion(written, system, state, *next_generation(system, state.x), x)


@dataclass(frozen=True)
class Remainder:
    """The compartment `name`, which is the sum of `terms`, and takes the place of `susceptible`."""

    name: str
    terms: SignedTerms
    susceptible: str


def made_explicit(system: Autonomous) -> Autonomous:
    """The same system with a state for each infected remainder, or `system` if it has none."""
    while stand_ins := _stand_ins(system):
        for remainder in _remainders(system.model, stand_ins):
            other = system.of_model(_exchanged(system, remainder))
            # One that fills while nobody is infected, as by vaccination, is no stage of infection.
            if remainder.name not in other.chosen(imported(other)):
                system = other
                break
        else:
            raise system.model.error(
                "[new_infections]",
                f"infection arises without any infected state, at a rate that grows as"
                f" {stand_ins[0]} falls. If those who have left {stand_ins[0]} can relapse or"
                " transmit, give them an equation of their own and list them here.",
            )
    return system


def _stand_ins(system: Autonomous) -> tuple[str, ...]:
    """The susceptible states whose loss gives rise to infection, with nobody else infected."""
    slopes = system.jacobian(np.where(system.infected, 0.0, system.seeded))[system.infected]
    slopes = slopes * system.kept(depleted)
    # Spillover to S/N falls with any other susceptible state in N, but it rises with S.
    spared = ~(slopes > 0).any(axis=1)
    return system.chosen(np.asarray((slopes[spared] < 0).any(axis=0)))


def _remainders(model: Model, stand_ins: tuple[str, ...]) -> Iterator[Remainder]:
    """The sums of states and constants in the infected equations that subtract a stand-in."""
    equations = [model.equations[name] for name in model.new_infections]
    used = names_used(equations, model.definitions)
    defined = {name: each for name, each in model.definitions.items() if name in used}
    taken = {*model.equations, *model.definitions, *model.parameters, *model.controls}
    spare = next(n for k in count(1) if (n := f"rest{k if k > 1 else ''}") not in taken | used)
    inline = (node for each in (*equations, *defined.values()) for node in walk(each))
    constants = {*model.parameters, "pi"}
    for name, formula in (*defined.items(), *((spare, node) for node in inline)):
        terms = tuple(signed_terms(formula, model.definitions))
        states = [t.name for _, t in terms if isinstance(t, Name) and t.name in model.equations]
        constant = sum(constants.issuperset(names(term)) for _, term in terms)
        linear = len(set(states)) + constant == len(terms)
        if linear and any(sign > 0 for sign, _ in terms) and model.new_infections.keys() & states:
            yield from (Remainder(name, terms, s) for s in stand_ins if (-1, Name(s)) in terms)


def _exchanged(system: Autonomous, remainder: Remainder) -> Model:
    """The model in the new variables. It serves the analysis only: its document is the old one."""
    model, name, old = system.model, remainder.name, remainder.susceptible
    wanted = Counter(remainder.terms)

    def renamed(formula: Expression) -> Expression:
        if not isinstance(formula, Call):
            return formula
        if Counter(signed_terms(formula, model.definitions)) == wanted:
            return Name(name)
        return Call(formula.function, tuple(map(renamed, formula.arguments)))

    equations = {state: renamed(each) for state, each in model.equations.items()}
    equations[name] = _sum(
        tuple(
            (sign, equations[term.name])
            for sign, term in remainder.terms
            if isinstance(term, Name) and term.name in model.equations
        )
    )
    del equations[old]
    definitions = {n: renamed(each) for n, each in model.definitions.items() if n != name}
    others = (each for each in remainder.terms if each != (-1, Name(old)))
    definitions[old] = _sum((*others, (-1, Name(name))))
    order = TopologicalSorter({n: names(each) for n, each in definitions.items()}).static_order()
    values = {**system.values, **model.initial}
    start = max(0.0, float(evaluate(_sum(remainder.terms), values, IEEE)))
    new = {state: renamed(each) for state, each in model.new_infections.items()}
    return replace(
        model,
        equations=FrozenMap(equations),
        definitions=FrozenMap({n: definitions[n] for n in order if n in definitions}),
        initial=FrozenMap({n: model.initial.get(n, start) for n in equations}),
        initial_formulas=FrozenMap(
            {n: model.initial_formulas.get(n, Number(start)) for n in equations}
        ),
        new_infections=FrozenMap({**new, name: Number(0)}),
    )


def _sum(terms: SignedTerms) -> Expression:
    return Call("+", tuple(each if sign > 0 else Call("neg", (each,)) for sign, each in terms))
