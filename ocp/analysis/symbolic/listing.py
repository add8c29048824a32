"""A derivation as it is printed: one formula for a family, and then the members that differ."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

from ocp.analysis.symbolic.derivation import ControlLaw, DerivationData, projected
from ocp.analysis.symbolic.indexed import ByFamily
from ocp.analysis.symbolic.lagrangian import difference
from ocp.analysis.symbolic.spelling import (
    Entry,
    Members,
    Sides,
    Speller,
    identical,
    indexed,
    members_of,
    with_slices,
)
from ocp.analysis.symbolic.written import WrittenModel, WrittenPulse, bounds, stand_for
from ocp.common.provenance import entry_name
from ocp.errors import InputError
from ocp.expr.tree import INDEX, SUM, TIME, Call, Expression, Name, calls, replaced
from ocp.model.groups import Axis, Key, member_name
from ocp.system.parts import Constraint

# The names that a two-sided limit gives to its halves.
_HALVES = ("_min", "_max")

_NONE = Name("#none")  # in place of a formula that a control's law lacks


class Listing:
    def __init__(self, derivation: DerivationData) -> None:
        self.derivation, self.model = derivation, derivation.restated
        self.totals = Totals(derivation)
        self.speller = self.totals.speller
        self.written = WrittenModel(self.speller)

    @cached_property
    def _families(self) -> ByFamily:
        gaps = [
            (each.constraint.path, each.multiplier, difference(c.left, c.right))
            for each in self.totals.constraints
            for c in [each.constraint]
        ]
        once = [(Key(""), self.totals.objective), *((k, g) for path, k, g in gaps if not path)]
        paths = [(key, gap) for path, key, gap in gaps if path]
        return ByFamily(self.derivation, self.written, once, paths)

    def _together(
        self,
        own: Mapping[str, Sides],
        keys: Iterable[Key],
        derive: Callable[[Key], Sides],
        outer: Members | None = None,
    ) -> list[Entry]:
        def propose(key: Key) -> Sides | None:
            try:
                sides = derive(key)
            except (InputError, ArithmeticError):
                return None  # it is too long, or has no value beyond the ends of a group
            return sides if key.free or outer or any(calls(each, SUM) for each in sides) else None

        keys = keys if self.model.grouping.groups else ()
        return self.speller.together(own, keys if outer else with_slices(keys), propose, outer)

    def _formulas(
        self,
        own: Mapping[str, Expression],
        keys: Iterable[Key],
        derive: Callable[[Key], Expression],
        outer: Members | None = None,
    ) -> list[Entry]:
        sides = {name: (each,) for name, each in own.items()}
        return self._together(sides, keys, lambda key: (derive(key),), outer)

    @cached_property
    def hamiltonian(self) -> Expression:
        own = self.derivation.hamiltonian
        if not self.model.grouping.groups:
            return own
        rates = {Call("rate", (Name(x),)): each for x, each in self.model.equations.items()}
        try:
            general = self._families.hamiltonian()
            holds = identical(replaced(self.speller.spelt(general, {}), rates), own)
        except (InputError, ArithmeticError):
            return own
        return general if holds else own

    @cached_property
    def adjoints(self) -> list[Entry]:
        own, keys = self.derivation.adjoints, self.written.keys("equations")
        return self._formulas(own, keys, lambda key: self._families.adjoint(key.expression()))

    @cached_property
    def transversality(self) -> list[Entry]:
        own, keys = self.derivation.transversality, self.written.keys("equations")
        return self._formulas(own, keys, lambda key: self._families.terminal(key.expression()))

    @cached_property
    def decisions(self) -> list[Entry]:
        """All but the values of the pulses' controls, whose conditions go with the pulses."""
        rounds = self.model.grouping.pulsed_values
        own = {name: each for name, each in self.derivation.decisions.items() if name not in rounds}
        keys = [*self.written.keys("controls"), *(key for key in self.totals.peaks if key.free)]
        return self._formulas(own, keys, lambda key: self._families.decision(key))

    @cached_property
    def controls(self) -> list[tuple[Entry, ControlLaw]]:
        """The law of each control that varies in time."""
        laws = {u: law for u, law in self.derivation.controls.items() if law.kind != "constant"}
        own = {
            name: (
                Name(f"#{law.kind} {self.model.controls[name].step} {law.curvature is None}"),
                law.gradient,
                *(each or _NONE for each in (*law.bounds, law.stationary, law.curvature)),
            )
            for name, law in laws.items()
        }
        entries = []
        for entry in self._together(
            own, self.written.keys("controls"), lambda k: self._law(k, own)
        ):
            gradient = entry.sides[1]
            low, high, stationary, curvature = (None if e == _NONE else e for e in entry.sides[2:])
            formula = stationary and projected(stationary, (low, high))
            kind = laws[entry.members[0]].kind
            entries.append(
                (entry, ControlLaw(kind, gradient, (low, high), stationary, formula, curvature))
            )
        return entries

    def _law(self, key: Key, own: Mapping[str, Sides]) -> Sides:
        """A family's control law, proposed for the members of the commonest kind."""
        families, u, members = self._families, key.expression(), members_of(key, {})
        ((kind, _),) = Counter(own[name][0] for name in members).most_common(1)
        alike = [name for name in members if own[name][0] == kind]
        *_, stationary, curvature = typical = own[alike[0]]
        limits = []
        for place, suffix in enumerate(("_min", "_max"), 2):
            bound = self.speller.generalised(typical[place], members[alike[0]])
            shared = all(self.speller.agrees((bound,), members[n], (own[n][place],)) for n in alike)
            limits.append(bound if shared else Key(key.stem + suffix, key.axes).expression())
        gradient = families.control_gradient(u)
        if stationary != _NONE:
            quadratic = families.quadratic(gradient, u)
            stationary = quadratic.stationary if quadratic else _NONE
            if quadratic and curvature != _NONE:
                curvature = families.tidy.tree(quadratic.curvature)
        return kind, families.tidy.collected(gradient), *limits, stationary, curvature

    @cached_property
    def pulses(self) -> list[ListedPulse]:
        shown = []
        for pulse in self.written.pulses:
            listed = self._pulse(pulse)
            if all(self._holds(listed, name) for name in list(pulse.members)[1:]):
                shown.append(listed)
            else:
                shown += [self._pulse(self.written.alone(name)) for name in pulse.members]
        return shown

    def _jumps(self, pulse: str, keys: Iterable[Key], outer: Members) -> dict[str, Expression]:
        """The costates before a pulse: those that jump, and those of the members of `keys`."""
        jumps = self.derivation.jumps[pulse].costates
        shown = {*jumps, *(name for key in keys for name in members_of(key, outer))}
        return {
            state: jumps.get(state, Call("after", (Name(costate),)))
            for state, costate in self.derivation.costates.items()
            if state in shown
        }

    def _pulse(self, pulse: WrittenPulse) -> ListedPulse:
        """As derived for the first of its members."""
        name, outer = next(iter(pulse.members.items()))
        own = self.derivation.jumps[name]
        impulse = cache(lambda: self._families.impulse(pulse))

        def jump(key: Key) -> Expression:
            return self._families.jump(impulse(), key.expression())

        def size(key: Key) -> Expression:
            return self._families.size(impulse(), key.expression())

        keys = [*self.written.keys("equations"), *(each.key for each in pulse.changes)]
        entries = self._formulas(self._jumps(name, keys, outer), keys, jump, outer)
        jumping = [each for each in entries if not own.costates.keys().isdisjoint(each.members)]
        covered = {member for each in jumping for member in members_of(each.key, outer)}
        costates = [each for each in entries if covered.intersection(each.members)]
        controls = [*self.written.keys("controls"), *(Key(u) for u in own.sizes)]
        sizes = self._formulas(own.sizes, controls, size, outer)
        timed = {TIME: own.delay} if own.delay else {}
        delays = self._formulas(
            timed, [Key(TIME)], lambda _: self._families.delay(impulse()), outer
        )
        return ListedPulse(pulse, costates, sizes, delays[0].sides[0] if delays else None)

    def _holds(self, listed: ListedPulse, name: str) -> bool:
        outer, own = listed.pulse.members[name], self.derivation.jumps[name]
        jumps = self._jumps(name, (each.key for each in listed.costates), outer)
        return self.speller.agrees((listed.delay or _NONE,), outer, (own.delay or _NONE,)) and all(
            stand_for(self.speller, entries, outer, {k: (v,) for k, v in formulas.items()})
            for entries, formulas in ((listed.costates, jumps), (listed.sizes, own.sizes))
        )


@dataclass(frozen=True)
class Multiplied:
    """A constraint, or a family of them, with its multiplier. `members` are their names."""

    multiplier: Key
    constraint: Constraint
    members: tuple[str, ...]


class Totals:
    """`speller` knows each name that a formula for a family may use, such as costate_S[age]."""

    def __init__(self, derivation: DerivationData) -> None:
        self._derivation, self._model = derivation, derivation.restated
        self._speller = Speller(self._model)
        self._levels: dict[Call, Expression] = {}
        self.peaks = {Key(name): each for name, each in derivation.peaks.items()}
        for written in self._model.grouping.written.values():
            for call in (call for side in written.sides for call in calls(side, "peak")):
                self._name_peak(call)
        written_objective = self._model.grouping.written.get(self._model.sense)
        assert self._model.objective is not None
        self.objective = self._model.objective
        if written_objective:
            objective = replaced(written_objective.sides[0], self._levels)
            if self._speller.agrees((objective,), {}, (self.objective,)):
                self.objective = objective
        self.constraints = self._constraints()
        self.speller = Speller(self._model, dict(self._names()))

    def _name_peak(self, call: Call) -> None:
        """peak(I[age]) is the family peak_I[age], if every member has its peak."""
        (argument,), speller = call.arguments, self._speller
        for name, own in self._derivation.peaks.items():
            if speller.agrees((argument,), {}, (own,)):
                self._levels[call] = Name(name)
                if Key(name) in self.peaks:
                    self.peaks[Key(name)] = speller.bound(argument, {})
                return
        if not (isinstance(argument, Call) and argument.function == INDEX):
            return
        stem, subscripts = speller.parts(argument)
        family, peaks = self._model.grouping.families.get(stem), self._derivation.peaks
        if family is None or len(family.key.axes) != len(subscripts):
            return
        pairs = zip(family.key.axes, subscripts, strict=True)
        axes = tuple(
            Axis((word,)) if speller.is_member(word) else axis for axis, (word, _) in pairs
        )
        if all(peaks.get(f"peak_{each}") == Name(each) for each in Key(stem, axes).members()):
            key = Key(f"peak_{stem}", axes)
            self._levels[call] = indexed(key.stem, subscripts)
            self.peaks = {k: v for k, v in self.peaks.items() if k.stem not in key.members()}
            self.peaks[key] = Key(stem, axes).expression()

    def _proposals(self) -> Iterator[tuple[Key, str, dict[str, Any]]]:
        """Each key, the suffix of its members' names, and its sides."""
        written = self._model.grouping.written
        for name in self._model.constraints:
            for suffix in ("", *_HALVES):
                entry = written.get(entry_name("constraints", name.removesuffix(suffix)))
                if entry and name.endswith(suffix) and len(entry.sides) == 2 + bool(suffix):
                    left, right, *last = (replaced(each, self._levels) for each in entry.sides)
                    if last:
                        first = (entry.relations[0] == "<=") == (suffix == "_min")
                        left, right = right, left if first else last[0]
                    yield entry.key, suffix, {"left": left, "right": right}
        for key, argument in self.peaks.items():
            yield key, "", {"left": argument, "right": key.expression()}

    def _constraints(self) -> list[Multiplied]:
        own, multipliers = self._model.constraints, self._derivation.multipliers
        by_name = {name: Multiplied(Key(multipliers[name]), own[name], (name,)) for name in own}
        proposals = {(key, suffix): sides for key, suffix, sides in self._proposals()}
        for (key, suffix), sides in proposals.items():
            members = {name + suffix: at for name, at in members_of(key, {}).items()}
            if not members.keys() <= own.keys():
                continue
            first, *_ = members
            general = replace(own[first], **sides)
            multiplier = Key(f"multiplier_{key.stem}{suffix}", key.axes)
            taken = any(each.multiplier == multiplier for each in by_name.values())
            if all(
                (own[name].relation, own[name].path) == (general.relation, general.path)
                and self._speller.agrees(_sides(general), at, _sides(own[name]))
                for name, at in members.items()
            ):
                if not key.free:
                    by_name[first] = replace(by_name[first], constraint=general)
                elif not taken:
                    by_name |= dict.fromkeys(
                        members, Multiplied(multiplier, general, tuple(members))
                    )
        return list(dict.fromkeys(by_name.values()))

    def _names(self) -> Iterator[tuple[str, Expression]]:
        derivation, model = self._derivation, self._model
        for state, costate in derivation.costates.items():
            yield f"costate_{state}", Name(costate)
        for each in self.constraints:
            for name, member in zip(each.multiplier.members(), each.members, strict=True):
                yield name, Name(derivation.multipliers[member])
        for stem, family in model.grouping.families.items():
            for name in family.members.keys() & model.controls.keys():
                for suffix, bound in zip(_HALVES, bounds(model.controls[name]), strict=True):
                    alias = member_name(stem + suffix, family.members[name])
                    if alias not in self._speller.declared:
                        yield alias, bound


def _sides(constraint: Constraint) -> tuple[Expression, Expression]:
    return constraint.left, constraint.right


@dataclass(frozen=True)
class ListedPulse:
    pulse: WrittenPulse
    costates: list[Entry]
    sizes: list[Entry]
    delay: Expression | None
