"""A model's entries with their families kept together, each checked against the spelt-out model."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from ocp.analysis.symbolic.spelling import (
    Entry,
    Members,
    Sides,
    Speller,
    as_subscripts,
    members_of,
    narrowed,
)
from ocp.errors import InputError
from ocp.expr.parser import parse
from ocp.expr.tokens import normal_name
from ocp.expr.tree import INDEX, Call, Expression, Name, Number
from ocp.model.families import PULSE_KEYS, key_in
from ocp.model.groups import Axis, Key
from ocp.model.model import Model
from ocp.model.screening import with_times
from ocp.system.parts import Control


@dataclass(frozen=True)
class WrittenPulse:
    """A pulse, or a family of them. `members` has each one's name and indices."""

    key: Key
    members: Mapping[str, Members]
    times: Sides
    changes: list[Entry]

    @property
    def period(self) -> Expression | None:
        """The time between repeats, if it is given by `every`."""
        match self.times:
            case (first, Call("+", (_, Call("*", (_, period)))), *_):
                steps = (Call("*", (Number(float(k)), period)) for k in range(1, len(self.times)))
                if self.times[1:] == tuple(Call("+", (first, each)) for each in steps):
                    return period
        return None


def bounds(control: Control) -> tuple[Expression, Expression]:
    """The formulas of its least and greatest values, which may vary in time or be infinite."""
    given = {**control.formulas, **control.varying}
    return given.get("min", Number(control.min)), given.get("max", Number(control.max))


def is_finite(bound: Expression) -> bool:
    return not (isinstance(bound, Number) and math.isinf(bound.value))


class WrittenModel:
    def __init__(self, speller: Speller) -> None:
        self.speller, self.model = speller, speller.model
        document = self.model.to_dict() if self.model.grouping.groups else {}
        self._document = with_times(document, self.model._origins, self.model.calendar)

    def keys(self, table: str) -> list[Key]:
        return [self._key(table, text) for text in self._document.get(table, ())]

    def _key(self, table: str, text: str) -> Key:
        """The key with its subscripts, even if it is written as `S_child`."""
        key = key_in(table, text, self.model.grouping.groups)
        if key.axes or table == "pulses":
            return key
        stem, subscripts = self.speller.parts(Name(key.stem))
        return Key(stem, tuple(Axis((label,)) for label, _ in subscripts))

    def _formulas(self, table: Mapping[str, Any]) -> dict[Key, Expression]:
        """Those entries that are one formula, and not a list of them."""
        formulas = {}
        for text, entry in table.items():
            value = entry.get("value") if isinstance(entry, dict) else entry
            if isinstance(value, str | float):
                with suppress(InputError):  # such as inf
                    formulas[self._key("", normal_name(text))] = parse(str(value), subscripts=True)
        return formulas

    def _entries(
        self,
        own: Mapping[str, Expression],
        given: Mapping[Key, Expression],
        outer: Members | None = None,
    ) -> list[Entry]:
        sides = {name: (each,) for name, each in own.items()}
        return self.speller.together(sides, given, lambda k: (self._whole(given[k]),), outer)

    def table(self, own: Mapping[str, Expression], *tables: str) -> list[Entry]:
        """The formulas `own`, as the `tables` of the file have them."""
        given = {k: v for table in tables for k, v in self._document.get(table, {}).items()}
        return self._entries(own, self._formulas(given)) if own else []

    @cached_property
    def _of_pulses(self) -> dict[str, tuple[Key, Expression]]:
        """The definitions that use a pulse's control. The model writes them out in its pulses."""
        given = self._formulas(self._document.get("definitions", {}))
        return {
            key.stem: (key, given[key])
            for key in sorted(given, key=lambda key: key.size)
            if self.speller.own.isdisjoint(key.members())
        }

    def _whole(self, formula: Expression) -> Expression:
        if isinstance(formula, Call) and formula.function != INDEX:
            return Call(formula.function, tuple(map(self._whole, formula.arguments)))
        if isinstance(formula, Number):
            return formula
        stem, subscripts = self.speller.parts(formula)
        key, definition = self._of_pulses.get(stem, (None, formula))
        if key is None or len(key.free) != len(subscripts):
            return self.speller.bound(formula, {})
        indices = {axis.index: each for axis, each in zip(key.free, subscripts, strict=True)}
        return self._whole(self.speller.bound(definition, indices))

    @cached_property
    def pulses(self) -> list[WrittenPulse]:
        by_name: dict[str, WrittenPulse] = {}
        for key in self.keys("pulses"):
            members = members_of(key, {})
            if key.free and by_name.keys().isdisjoint(members):
                longest = max(members, key=lambda name: len(self.model.pulses[name].times))
                own, outer = self.model.pulses[longest], members[longest]
                times = tuple(self.speller.generalised(each, outer) for each in own.times)
                changes = self._entries(own.changes, self._changes(key), outer)
                pulse = WrittenPulse(key, members, times, changes)
                if all(self._holds(pulse, name) for name in members):
                    by_name |= dict.fromkeys(members, pulse)
        listed = [by_name.get(name) or self.alone(name) for name in self.model.pulses]
        return list({id(each): each for each in listed}.values())

    def alone(self, name: str) -> WrittenPulse:
        """One pulse, apart from any family that it is in."""
        given: dict[Key, Expression] = {}
        for key in self.keys("pulses"):
            if (outer := members_of(key, {}).get(name)) is not None:
                given |= {
                    narrowed(state, outer): self.speller.bound(each, as_subscripts(outer))
                    for state, each in self._changes(key).items()
                }
        own = self.model.pulses[name]
        return WrittenPulse(Key(name), {name: {}}, own.times, self._entries(own.changes, given))

    def _changes(self, pulse: Key) -> dict[Key, Expression]:
        entries = dict(zip(self.keys("pulses"), self._document["pulses"].values(), strict=True))
        return self._formulas({k: v for k, v in entries[pulse].items() if k not in PULSE_KEYS})

    def _holds(self, written: WrittenPulse, name: str) -> bool:
        """Whether `written` stands for this pulse. Those that repeat may differ in their count."""
        pulse, outer = self.model.pulses[name], written.members[name]
        changes = {state: (each,) for state, each in pulse.changes.items()}
        times = written.times[: len(pulse.times)] if written.period else written.times
        timed = self.speller.agrees(times, outer, pulse.times)
        return timed and stand_for(self.speller, written.changes, outer, changes)

    def named(self, controls: Iterable[str]) -> list[Entry]:
        """The fewest keys that name just these `controls`."""
        return self.by_pattern(dict.fromkeys(controls, ()), "controls")

    def by_pattern(self, own: Mapping[str, Sides], table: str) -> list[Entry]:
        """`own`, with the members of a key together where they differ only in their subscripts."""

        def propose(key: Key) -> Sides:
            # The last member, since an exception is most often the first.
            name, indices = list(members_of(key, {}).items())[-1]
            return tuple(self.speller.generalised(each, indices) for each in own[name])

        return self.speller.together(own, self.keys(table), propose)


def stand_for(
    speller: Speller, entries: list[Entry], outer: Members, own: Mapping[str, Sides]
) -> bool:
    """Whether `entries`, at the `outer` indices, are just the formulas `own`."""
    spelt = {
        name: (entry.sides, indices)
        for entry in sorted(entries, key=lambda entry: -entry.key.size)
        for name, indices in members_of(entry.key, outer).items()
    }
    return spelt.keys() == own.keys() and all(speller.agrees(*spelt[n], own[n]) for n in own)


def written_model(model: Model) -> WrittenModel:
    return WrittenModel(Speller(model))
