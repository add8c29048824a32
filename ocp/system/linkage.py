"""Which states and controls of a system act on one another, and each group's part of a formula.

A sum keeps its terms apart, and so does a factor, a divisor or a condition that depends on time
alone. Anything else links the states and controls in it. A counter that gathers a sum links
nothing: each group has its own part of it.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import TypeAlias

from ocp.expr.tree import POINT, Call, Expression, Name, Number, joined, minus, names, names_used
from ocp.system.parts import Constraint
from ocp.system.system import System, counters_among, share_of_limits

# A formula as a sum, with a term for each group by its number.
Parts: TypeAlias = dict[int, Expression]
# In place of a group: for a term that uses no state or control, and for the group that takes such
# terms where they must be integrated.
FREE, COMMON = -1, -2
ZERO = Number(0.0)


def holds_once(system: System, constraint: Constraint) -> bool:
    """Whether the constraint is on totals, or on decisions alone."""
    if not constraint.path:
        return True
    used = names_used([constraint.left, constraint.right], system.definitions)
    lasting = (system.parameters, system.definitions, ("pi",))
    return all(
        system.controls[name].constant if name in system.controls else False
        for name in used
        if not any(name in each for each in lasting)
    )


def _linear_in(call: Call, varies: list[bool]) -> bool:
    """Whether the call is linear in those of its arguments that vary."""
    match call.function:
        case "+" | "neg" | "integral" | "final":
            return True
        case "*":
            return sum(varies) <= 1
        case "/":
            return not varies[1]
    return call.function in ("if", POINT) and not varies[0]


class Linkage:
    """The smallest groups such that only sums in the objective and the constraints span several.

    `groups` has the number of the group of each state and control, but for the `shared` counters.
    Those have the parts of their rate, of their initial formula, and of their jump at each pulse.
    """

    def __init__(self, system: System) -> None:
        self._system = system
        self._changes: dict[str, list[Expression]] = {x: [f] for x, f in system.equations.items()}
        for table in (system.initial_decisions, *(p.changes for p in system.pulses.values())):
            for state, formula in table.items():
                self._changes[state].append(formula)
        self._varying = {*system.equations, *system.controls, *system.rounds}
        self._uses = {name: names(each) for name, each in system.definitions.items()}
        for name, used in self._uses.items():
            if not self._varying.isdisjoint(used):
                self._varying.add(name)
        self._parents: dict[str, str] = {}
        # For each definition and counter that nothing has linked yet, a name from each term.
        self._sums: dict[str, list[str]] = {}
        self._link_all()

        numbers: dict[str, int] = {}
        own = (name for name in (*system.equations, *system.controls) if name not in self._sums)
        self.groups = {name: numbers.setdefault(self._root(name), len(numbers)) for name in own}
        self._named: dict[str, Parts | None] = {
            name: {group: Name(name)} for name, group in self.groups.items()
        }
        for name, members in system.rounds.items():
            self._named[name] = {self.groups[members[0]]: Name(name)} if members else {}
        self.definitions: dict[str, Parts] = {}
        self.shared: dict[str, list[int]] = {}
        self._place_counters([name for name in system.equations if name in self._sums])

    def parts(self, formula: Expression) -> Parts | None:
        """The formula as a sum over groups, or None if it is no such sum."""
        if isinstance(formula, Number):
            return {FREE: formula} if formula.value else {}
        if isinstance(formula, Name):
            return self._named.get(formula.name, {FREE: formula})
        inner = [parts for each in formula.arguments if (parts := self.parts(each)) is not None]
        if len(inner) < len(formula.arguments):
            return None
        groups = set[int]().union(*inner) - {FREE}
        if len(groups) <= 1:
            return {next(iter(groups), FREE): formula}
        varies = [not each.keys() <= {FREE} for each in inner]
        if not _linear_in(formula, varies):
            return None
        if formula.function == "+":
            terms = defaultdict(list)
            for each in inner:
                for group, term in each.items():
                    terms[group].append(term)
            return {group: joined("+", each) for group, each in terms.items()}
        if formula.function == "if":
            varies = [False, True, True]
        arguments = list(zip(formula.arguments, inner, varies, strict=True))
        return {
            group: Call(
                formula.function,
                tuple(parts.get(group, ZERO) if split else a for a, parts, split in arguments),
            )
            for group in dict.fromkeys(g for _, parts, split in arguments if split for g in parts)
        }

    def integrated_parts(self, formula: Expression) -> Parts:
        """The parts of a sum over groups, with any free term given to the COMMON group."""
        parts = self.parts(formula)
        assert parts is not None
        return with_common(parts)

    def _link_all(self) -> None:
        system, counters = self._system, self._counters()
        whole = [[name, *members] for name, members in system.rounds.items()]
        for pulse in system.pulses.values():
            if setting := self._varying_in(pulse.times):
                whole.append([*setting, *pulse.changes])
        decisive = [*filter(None, [system.objective])]
        for each in system.constraints.values():
            if holds_once(system, each):
                decisive.append(minus(each.left, each.right))
            else:
                whole.append(self._varying_in([each.left, each.right]))
        for state, formulas in self._changes.items():
            if state in counters:
                self._sums[state] = [n for each in formulas for n in self._terms(each, whole)]
            else:
                whole.append([state, *self._varying_in(formulas)])
        pending = [name for each in decisive for name in self._terms(each, whole)]
        pending += [name for each in (*self._sums.values(), *whole) for name in each]
        while pending:  # a definition that only outcomes use links nothing
            name = pending.pop()
            if name in system.definitions and name not in self._sums:
                self._sums[name] = self._terms(system.definitions[name], whole)
                pending += [each for each in self._uses[name] if each in self._varying]
        for linked in whole:  # which grows as sums are linked to their terms
            for name in linked:
                self._parents[self._root(name)] = self._root(linked[0])
                if name in self._sums:
                    whole.append([name, *self._sums.pop(name)])

    def _counters(self) -> set[str]:
        """The states that act on nothing. A pulse may add to one, but its rate cannot use it."""
        uses = dict(self._uses)
        for state, (rate, *jumps) in self._changes.items():
            jumping = (name for each in jumps for name in names(each) if name != state)
            uses[state] = [*names(rate), *jumping]
        uses = {name: [each for each in used if each in uses] for name, used in uses.items()}
        return counters_among(uses) & self._changes.keys()

    def _varying_in(self, formulas: Iterable[Expression]) -> list[str]:
        return [name for each in formulas for name in names(each) if name in self._varying]

    def _terms(self, formula: Expression, whole: list[list[str]]) -> list[str]:
        """The varying names of a formula. Those that it links are added to `whole`."""
        if not isinstance(formula, Call):
            return self._varying_in([formula])
        inner = [self._terms(each, whole) for each in formula.arguments]
        used = [name for each in inner for name in each]
        if used and not _linear_in(formula, [bool(each) for each in inner]):
            whole.append(used)
            return used[:1]
        return used

    def _root(self, name: str) -> str:
        parents = self._parents
        while (parent := parents.get(name, name)) != name:
            parents[name] = name = parents.get(parent, parent)
        return name

    def _place_counters(self, counters: list[str]) -> None:
        """Find the groups that feed each counter, which may feed one another in any order."""
        homes: dict[str, list[int]] = {name: [] for name in counters}
        while True:
            self._named |= {x: dict.fromkeys(each, Name(x)) for x, each in homes.items()}
            for name, formula in self._system.definitions.items():
                if name in self._varying:
                    self._define(name, self.parts(formula))
            latest = {x: sorted({*homes[x], *self._feeding(x)}) for x in counters}
            if latest == homes:
                break
            homes = latest
        self.shared = {x: each for x, each in homes.items() if len(each) > 1}
        self.groups |= {x: each[0] for x, each in homes.items() if len(each) == 1}

    def _define(self, name: str, parts: Parts | None) -> None:
        if parts is not None:
            self.definitions[name] = parts = with_common(parts)
        self._named[name] = parts and dict.fromkeys(parts, Name(name))

    def _feeding(self, counter: str) -> Iterator[int]:
        parts = [self.parts(each) or {} for each in self._changes[counter]]
        groups = set[int]().union(*parts)
        yield from groups - {FREE}
        own = FREE in groups or self._system.initial[counter]
        inputs = set(self._varying_in(self._changes[counter])) - {counter}
        if not inputs or (own and len(groups - {FREE}) > 1):
            yield COMMON


def largest_group(system: System) -> dict[str, int]:
    """The `sizes` of the group that is nearest to the limits on one coupled system."""
    groups, members = Linkage(system).groups, defaultdict[int, set[str]](set)
    for name, group in groups.items():
        members[group].add(name)
    for name, own in system.rounds.items():
        members[groups[own[0]] if own else COMMON].add(name)
    return max((system.sizes(each) for each in members.values()), key=share_of_limits)


def with_common(parts: Parts) -> Parts:
    """The parts, with the FREE one added to that of the COMMON group."""
    if FREE not in parts:
        return parts
    terms = [parts[each] for each in (COMMON, FREE) if each in parts]
    return {k: each for k, each in parts.items() if k != FREE} | {COMMON: joined("+", terms)}
