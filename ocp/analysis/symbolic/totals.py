"""A derivation's objective, constraints and peaks, with their families kept together."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from ocp.analysis.symbolic.derivation import Derivation
from ocp.analysis.symbolic.spelling import Speller, indexed, members_of
from ocp.analysis.symbolic.written import bounds
from ocp.expr.tree import INDEX, Call, Expression, Name, calls, replaced
from ocp.model.groups import Axis, Key, member_name
from ocp.model.parts import Constraint
from ocp.model.schema import entry_name

# The names that a two-sided limit gives to its halves.
_HALVES = ("_min", "_max")


@dataclass(frozen=True)
class Multiplied:
    """A constraint, or a family of them, with its multiplier. `members` are their names."""

    multiplier: Key
    constraint: Constraint
    members: tuple[str, ...]


class Totals:
    """`speller` knows each name that a formula for a family may use, such as costate_S[age]."""

    def __init__(self, derivation: Derivation) -> None:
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
        found = {name: Multiplied(Key(multipliers[name]), own[name], (name,)) for name in own}
        proposals = {(key, suffix): sides for key, suffix, sides in self._proposals()}
        for (key, suffix), sides in proposals.items():
            members = {name + suffix: at for name, at in members_of(key, {}).items()}
            if not members.keys() <= own.keys():
                continue
            first, *_ = members
            general = replace(own[first], **sides)
            multiplier = Key(f"multiplier_{key.stem}{suffix}", key.axes)
            taken = any(each.multiplier == multiplier for each in found.values())
            if all(
                (own[name].relation, own[name].path) == (general.relation, general.path)
                and self._speller.agrees(_sides(general), at, _sides(own[name]))
                for name, at in members.items()
            ):
                if not key.free:
                    found[first] = replace(found[first], constraint=general)
                elif not taken:
                    found |= dict.fromkeys(members, Multiplied(multiplier, general, tuple(members)))
        return list(dict.fromkeys(found.values()))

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
