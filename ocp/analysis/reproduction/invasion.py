"""Whether a few infections can invade: from a model to its disease-free state and its strains.

A compartment may have no equation, being the population less the other states. If R = N - S - I
relapses or transmits, it is an infected state, and the next-generation matrix must have a row for
it. The exact change of variables S = N - I - R gives it one.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from graphlib import TopologicalSorter
from itertools import count
from typing import Any, TypeAlias

import numpy as np

from ocp.analysis.reproduction.autonomous import TRACE, Autonomous
from ocp.analysis.reproduction.disease_free import (
    DiseaseFree,
    check_listed,
    depleted,
    disease_free,
    imported,
    seeded_slopes,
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
from ocp.numerics.batches import set_apart, side_by_side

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

    `state`, F, V and the strains are in the states of `system`, and `x` in those written.
    """

    written: Autonomous
    system: Autonomous
    state: DiseaseFree
    gains: Array
    losses: Array
    blocks: list[StrainBlock]
    x: Array

    @property
    def number(self) -> Any:
        """R0, or an array of its samples."""
        numbers = side_by_side([each.number for each in self.blocks], self.system.shape)
        largest = numbers.max(axis=-1, initial=0.0)
        return largest if self.system.shape else float(largest)

    @property
    def matrix(self) -> Array:
        return np.asarray(np.linalg.solve(self.losses.mT, self.gains.mT).mT, dtype=float)

    @cached_property
    def strains(self) -> list[StrainBlock]:
        """The largest number first."""
        numbers = side_by_side([each.number for each in self.blocks], self.system.shape)
        return [self.blocks[i] for i in self.system.agreed(np.argsort(-numbers, stable=True))]

    def start(self) -> dict[str, Any]:
        values = self.x.T if self.written.shape else self.x.tolist()
        return dict(zip(self.written.names, values, strict=True))

    def held_off_rest(self) -> tuple[str, ...]:
        """The states that would move if [disease_free] did not hold them."""
        written = self.written
        return written.chosen(written.agreed(written.active & ~written.at_rest(self.x)))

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
        actual = self.actual
        return self.x if actual.agreed(actual.at_rest(self.x)[..., actual.active].all(-1)) else None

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
    for name, value in zip(written.names, x.T, strict=True):
        if name not in model.disease_free or name in system.names:
            continue
        differs = ~np.isclose(written.values[FIXED + name], value, rtol=TRACE, atol=0)
        set_apart(differs, written.shape)
        if differs.any():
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
    slopes = system.kept(seeded_slopes)[1][..., system.infected, :] * system.kept(depleted)
    # Spillover to S/N falls with any other susceptible state in N, but it rises with S.
    spared = ~(slopes > 0).any(axis=-1, keepdims=True)
    return system.chosen(system.agreed(((slopes < 0) & spared).any(axis=-2)))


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
    start = np.fmax(0.0, evaluate(_sum(remainder.terms), values, IEEE))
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
