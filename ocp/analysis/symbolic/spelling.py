"""Formulas with subscripts and sums, and the test of whether one stands for a member's own.

A formula for a family is only ever a proposal. It is spelt out for each member, as a model file's
would be, and is shown for just those members whose own formula it equals. That needs no SymPy.
"""

from __future__ import annotations

import decimal
import math
import random
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from decimal import Decimal
from functools import lru_cache
from typing import TypeAlias

from ocp.errors import InputError
from ocp.expr.tree import (
    INDEX,
    POINT,
    SUM,
    Call,
    Expression,
    Name,
    Number,
    evaluate,
    names,
    subscript_parts,
    substitute,
)
from ocp.model.groups import Axis, Key, member_name
from ocp.model.model import Model
from ocp.model.subscripts import Bound, Expander

# With 60 digits, values that share 40 are equal but for rounding, however small a term is.
DIGITS = 60
SAME = Decimal("1e-40")
NOTHING = Decimal("1e-55")
# These give 0 when their last argument is 0, and so must the functions that stand for them.
_LINEAR = ("integral", "final", "initial", "before", "after", "at", POINT)

Subscript: TypeAlias = tuple[str, int]  # an index or a member, and a shift
Members: TypeAlias = Mapping[str, Bound]  # the member that each index stands for
Sides: TypeAlias = tuple[Expression, ...]

_BEYOND = Number(0.0)  # a member beyond the ends of its group, or any multiple of one


@dataclass(frozen=True)
class Entry:
    """The formulas of a family, or of one name. They hold for `members`."""

    key: Key
    sides: Sides
    members: tuple[str, ...] = ()


def indexed(stem: str, subscripts: Iterable[Subscript]) -> Expression:
    trees = [Call("+", (Name(w), Number(float(k)))) if k else Name(w) for w, k in subscripts]
    return Call(INDEX, (Name(stem), *trees)) if trees else Name(stem)


def members_of(key: Key, outer: Members) -> dict[str, Members]:
    """Each member of `key` that agrees with the `outer` indices, with all its indices."""
    members: dict[str, Members] = {}
    for name, labels in key.members().items():
        pairs = zip(key.axes, labels, strict=True)
        own = {axis.index: Bound(axis.group, label) for axis, label in pairs if axis.group}
        if all(outer.get(index, bound) == bound for index, bound in own.items()):
            members[name] = {**outer, **own}
    return members


def narrowed(key: Key, outer: Members) -> Key:
    """`key` with a member in place of each of the `outer` indices."""
    axes = (Axis((outer[a.index].member,)) if a.index in outer else a for a in key.axes)
    return Key(key.stem, tuple(axes))


def with_slices(keys: Iterable[Key]) -> Iterator[Key]:
    """Each key and, for one such as S[age, district], S[child, district] and the like."""
    for key in keys:
        yield key
        for axis in key.free if len(key.free) > 1 else ():
            yield from (narrowed(key, {axis.index: Bound(axis.group, m)}) for m in axis.members)


def as_subscripts(indices: Members) -> dict[str, Subscript]:
    return {index: (each.member, 0) for index, each in indices.items()}


class Speller:
    """Spells formulas out. `more` has names beyond the model's, with what each stands for."""

    def __init__(self, model: Model, more: Mapping[str, Expression] | None = None) -> None:
        self.model, self._more = model, dict(more or {})
        grouping = model.grouping
        tables = (model.parameters, model.series, model.equations, model.controls)
        self.own = {name for table in (*tables, model.definitions) for name in table}
        self.own |= set(grouping.pulsed)
        self.declared = {*self.own, *model.pulses, *self._more}
        self._keys = {stem: [family.key] for stem, family in grouping.families.items()}
        self._group_of = {m: members for members in grouping.groups.values() for m in members}
        self._subscripts = {
            name: (stem, tuple((label, 0) for label in labels))
            for stem, family in grouping.families.items()
            for name, labels in family.members.items()
        }

    def declare(self, name: str) -> None:
        """Add a name that stands for itself."""
        self.declared.add(name)
        self._more.pop(name, None)

    def is_member(self, word: str) -> bool:
        return word in self._group_of

    def parts(self, symbol: Expression) -> tuple[str, tuple[Subscript, ...]]:
        """The stem and subscripts of `S[age]`, of `S_child` or of a plain name."""
        if isinstance(symbol, Name):
            return self._subscripts.get(symbol.name, (symbol.name, ()))
        assert isinstance(symbol, Call)
        (stem, _), *subscripts = map(subscript_parts, symbol.arguments)
        return stem, tuple(subscripts)

    def spelt(self, formula: Expression, indices: Members) -> Expression:
        expander = Expander(self.model.grouping.groups, set(), self.declared, self._keys)
        return substitute(expander.expand(formula, indices), self._more)

    def bound(self, formula: Expression, indices: Mapping[str, Subscript]) -> Expression:
        """`formula` with other indices, or members, in place of `indices`. Its sums stay."""
        if isinstance(formula, Name) and formula.name in indices.keys() - self.own:
            word, shift = indices[formula.name]
            value = Number(float(word)) if word.isdecimal() else Name(word)
            return Call("+", (value, Number(float(shift)))) if shift else value
        if not isinstance(formula, Call):
            return formula
        if formula.function == INDEX:
            stem, subscripts = self.parts(formula)
            moved = [self.shifted(indices.get(w, (w, 0)), shift) for w, shift in subscripts]
            if not all(word for word, _ in moved):
                return _BEYOND
            if all(self.is_member(word) for word, _ in moved):
                return Name(member_name(stem, tuple(word for word, _ in moved)))
            return indexed(stem, moved)
        if formula.function == SUM:
            index, group, term = formula.arguments
            inner = {word: each for word, each in indices.items() if Name(word) != index}
            return Call(SUM, (index, group, self.bound(term, inner)))
        parts = tuple(self.bound(each, indices) for each in formula.arguments)
        factors = {"*": parts, "/": parts[:1], "neg": parts}.get(formula.function, ())
        return _BEYOND if any(e is _BEYOND for e in factors) else Call(formula.function, parts)

    def shifted(self, subscript: Subscript, shift: int) -> Subscript:
        """A member moves along its group, and is "" beyond the ends."""
        word, shift = subscript[0], subscript[1] + shift
        if not self.is_member(word):
            return word, shift
        members = self._group_of[word]
        place = members.index(word) + shift
        return members[place] if 0 <= place < len(members) else "", 0

    def generalised(self, formula: Expression, indices: Members) -> Expression:
        """A guess at the family's formula, from that of the member at `indices`."""
        general = {}
        for name in names(formula):
            stem, subscripts = self.parts(Name(name))
            if subscripts:
                axes = self.model.grouping.families[stem].key.axes
                words = [
                    next((i for i, each in indices.items() if each == (axis.group, label)), label)
                    for axis, (label, _) in zip(axes, subscripts, strict=True)
                ]
                general[name] = self.bound(indexed(stem, ((word, 0) for word in words)), {})
        return substitute(formula, general)

    def agrees(self, general: Sides, indices: Members, own: Sides) -> bool:
        """Whether the formulas are the member's `own`, whatever values their names have."""
        try:
            spelt = [self.spelt(each, indices) for each in general]
            return len(spelt) == len(own) and all(map(identical, spelt, own))
        except (InputError, ArithmeticError):  # as for a member that a family lacks
            return False

    def together(
        self,
        own: Mapping[str, Sides],
        keys: Iterable[Key],
        propose: Callable[[Key], Sides | None],
        outer: Members | None = None,
    ) -> list[Entry]:
        """`own`, with one entry for all the members of a key for which its proposal holds.

        The other members follow it. As in a file, a narrower entry replaces a wider one.
        """
        owners: dict[str, Entry | None] = dict.fromkeys(own)
        places = {name: place for place, name in enumerate(own)}
        entries: list[tuple[int, Entry]] = []
        spans: list[set[str]] = []
        for key in sorted(dict.fromkeys(keys), key=lambda key: -key.size):
            members = members_of(key, outer or {})
            enough, span = min(2, len(members)), set(members)
            nested = all(span < each or span.isdisjoint(each) for each in spans)
            if not (span and span <= own.keys() and nested):
                continue
            left = {name for name in members if not owners[name]}
            if len(left) < enough or (sides := propose(key)) is None:
                continue
            held = [name for name, at in members.items() if self.agrees(sides, at, own[name])]
            if len(left.intersection(held)) >= enough:
                entry = Entry(key, sides, tuple(held))
                owners |= dict.fromkeys(members) | dict.fromkeys(held, entry)
                entries.append((min(places[name] for name in members), entry))
                spans.append(span)
        entries += [(places[n], Entry(Key(n), own[n], (n,))) for n in own if not owners[n]]
        return [entry for _, entry in sorted(entries, key=lambda pair: pair[0])]


def identical(a: Expression, b: Expression) -> bool:
    """Whether two formulas are equal as algebra: by their values at one random point.

    Each name is free, and each function is replaced by an arbitrary smooth one, so that no branch
    of an `if` or a `max` goes unseen.
    """
    if a == b:
        return True
    with decimal.localcontext(decimal.Context(prec=DIGITS)):
        x, y = _value(a), _value(b)
        return x == y or abs(x - y) <= max(SAME * min(abs(x), abs(y)), NOTHING)


@lru_cache(maxsize=4096)
def _arbitrary(name: str) -> Decimal:
    return Decimal(random.Random(name).uniform(0.5, 1.5))


def _value(node: Expression) -> Decimal:
    if isinstance(node, Number):
        return Decimal(repr(node.value))
    if isinstance(node, Name):
        return _arbitrary(node.name)
    if node.function == "if" and not names(node.arguments[0]):
        return _value(node.arguments[1 if evaluate(node.arguments[0], {}) else 2])
    x, *rest = values = list(map(_value, node.arguments))
    match node.function:
        case "+":
            return sum(rest, x)
        case "*":
            return math.prod(rest, start=x)
        case "neg":
            return -x
        case "/":
            return x / rest[0]
        case "^":
            return (x if rest[0] == rest[0].to_integral_value() else abs(x)) ** rest[0]
        case "sqrt":
            return abs(x).sqrt()
        case "if":
            return x * rest[0] + (1 - x) * rest[1]
    result = _arbitrary(f"{node.function}()")
    for value in values:
        result = 1 / (result + (value + result) ** 2) + result / 2
    return result * values[-1] if node.function in _LINEAR else result
