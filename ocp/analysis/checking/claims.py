"""The formulas that an adjoints file claims, spelt out for each member of a family.

They may hold marks: values at other times, such as final(x), before(x) or integral(x).
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from typing import Any

from ocp.analysis.symbolic.derivation import DerivationData, hamiltonian_name
from ocp.analysis.symbolic.listing import Totals
from ocp.analysis.symbolic.marks import HAMILTONIAN
from ocp.analysis.symbolic.spelling import Members, members_of
from ocp.common.provenance import Origins, entry_name
from ocp.common.suggest import did_you_mean, printable, quoted, suggestion
from ocp.errors import InputError
from ocp.expr.advice import knowing
from ocp.expr.parser import check_points, parse
from ocp.expr.tokens import is_name, normal_name
from ocp.expr.tree import POINT, TIME, TOTALS, Call, Expression, Name, calls, names, substitute
from ocp.model.entries import formula, located
from ocp.model.groups import read_key
from ocp.system.parts import Pulse

MARKS = ("before", "after", "initial", "final", "integral", "at", POINT)
# The parser knows none of these, so each is passed through it as min(its tag, ...).
TAGS = {f"mark__{each}": each for each in ("before", "after", "initial", "at", "rate")}


def aliases(pulses: Iterable[str]) -> dict[str, str]:
    """The pulses whose names a formula cannot hold, each under a name that it can."""
    return {f"pulse__{k}": name for k, name in enumerate(pulses) if not is_name(name)}


def read_marked(
    text: str, derivation: DerivationData, read: Callable[[str], Expression]
) -> Expression:
    """The tree of `text`. `read` must know the TAGS, and the pulses and their aliases."""
    equations, pulses = derivation.model.equations, aliases(derivation.restated.pulses)
    for alias, name in pulses.items():
        text = text.replace(f"at({name},", f"at({alias},")
    text = re.sub(r"\b(before|after|initial|at)\(", r"min(mark__\1, ", text)
    text = re.sub(r"\bd\(([^()]+)\)/dt\b", r"min(mark__rate, \1)", text)

    def restored(node: Expression) -> Expression:
        if not isinstance(node, Call):
            return Name(pulses.get(node.name, node.name)) if isinstance(node, Name) else node
        first, *rest = arguments = tuple(map(restored, node.arguments))
        if not (isinstance(first, Name) and first.name in TAGS):
            return Call(node.function, arguments)
        match TAGS[first.name], rest:
            case "rate", [Name(state)] if state in equations:
                return equations[state]
            case "rate", _:
                raise InputError("d(...)/dt is known only for a state.")
            case ("at", [Name(pulse), _] | [Name(pulse), _, _]) if pulse in derivation.jumps:
                return Call("at", tuple(rest))
            case mark, [_] if mark != "at":
                return Call(mark, tuple(rest))
        raise InputError(f"write {TAGS[first.name]}(...) as `ocp derive` does.")

    return restored(read(text))


def as_read(formula: Expression, derivation: DerivationData, *, at_end: bool = False) -> Expression:
    """`formula` with H written out, and without the marks that go without saying.

    At a pulse a costate is the one after and a state the one before. In a condition `at_end`,
    every value is the final one.
    """
    costates = set(derivation.costates.values())

    def plain(node: Expression) -> Expression:
        if not isinstance(node, Call):
            return derivation.hamiltonian if node == HAMILTONIAN else node
        arguments = tuple(map(plain, node.arguments))
        if (
            (node.function == "final" and at_end)
            or (node.function == "before" and costates.isdisjoint(names(arguments[0])))
            or (node.function == "after" and costates.issuperset(names(arguments[0])))
        ):
            return arguments[0]
        return Call(node.function, arguments)

    return plain(formula)


@dataclass(frozen=True)
class Condition:
    """A formula that should equal the `exact` one. `control` is the one it characterises, if any.

    A `bound` may be written as its number, so it need hold only at the model's own values.
    """

    name: str
    written: Expression
    exact: Expression
    control: str | None = None
    bound: bool = False


@dataclass(frozen=True)
class Claims:
    """The formulas of one file. `definitions` are its own abbreviations, in order of use."""

    adjoints: Mapping[str, Expression]
    controls: Mapping[str, Expression]
    definitions: Mapping[str, Expression]
    pulses: Mapping[str, Mapping[str, Expression]]
    conditions: Sequence[Condition] = ()


def located_at(origin: str, table: str, key: str) -> AbstractContextManager[None]:
    return located(Origins(origin), entry_name(printable(table), key))


class ClaimReader:
    """Reads the tables of one file, whose errors name `origin`."""

    def __init__(self, derivation: DerivationData, origin: str) -> None:
        self.derivation, self.origin, self.model = derivation, origin, derivation.model
        self.speller, model = Totals(derivation).speller, derivation.restated
        self.pulses = model.pulses
        self.known = {TIME, "pi", *model.parameters, *model.series, *model.equations}
        self.known |= {*model.controls, *model.definitions, *derivation.weights}
        self.known |= {*derivation.costates.values(), *derivation.multipliers.values()}
        self.known |= set(derivation.slopes.values())
        for name in (*TAGS, *aliases(model.pulses), hamiltonian_name(self.model)):
            self.speller.declare(name)
        self.states = {costate: state for state, costate in derivation.costates.items()}
        self.states |= {state: state for state in model.equations}

    def table(
        self,
        table: str,
        entries: Mapping[str, Any],
        pulse: Pulse | None = None,
        outer: Members | None = None,
    ) -> dict[str, Expression]:
        given = {}
        members = self._members(entries, partial(self._name, table, pulse=pulse), table, outer)
        for name, (text, indices) in members.items():
            with self._at(table, text):
                given[name] = self._formula(entries[text], indices, pulse, marks=bool(pulse))
            if table == "definitions":
                self.known.add(name)
                self.speller.declare(name)
        return given

    def _at(self, table: str, key: str) -> AbstractContextManager[None]:
        return located_at(self.origin, table, key)

    def _members(
        self, keys: Iterable[str], named: Callable[[str], str], table: str, outer: Members | None
    ) -> dict[str, tuple[str, Members]]:
        """The key and indices of each name. As in a model, a narrower key overrides a family's."""
        given: dict[str, tuple[int, str, Members]] = {}
        for text in keys:
            with self._at(table, text):
                key = read_key(normal_name(text.strip()), self.model.grouping.groups)
                for member, indices in members_of(key, outer or {}).items():
                    name = named(member)
                    size = given[name][0] if name in given else math.inf
                    if key.size == size:
                        raise InputError("it is given twice. Remove one.")
                    if key.size < size:
                        given[name] = key.size, text, indices
        return {name: (text, indices) for name, (_, text, indices) in given.items()}

    def _name(self, table: str, name: str, pulse: Pulse | None) -> str:
        model = self.model
        if pulse and name in pulse.members:
            return name
        if pulse:
            known = (*model.equations, *pulse.members)
            return self.states.get(name) or unknown("state or control of the pulse", name, known)
        if table == "adjoints":
            return self.states.get(name) or unknown("state", name, model.equations)
        if table == "controls" and name in model.grouping.pulsed:
            raise InputError("it belongs to a pulse. Give its derivative under [pulses.NAME].")
        if table == "controls" and name not in model.controls:
            unknown("control", name, model.controls)
        if table == "controls" and model.controls[name].constant:
            raise InputError(
                "a decision has no formula at each time, so this cannot be checked. Remove it, or"
                " edit its condition in the text of `ocp derive` and audit that."
            )
        taken = name in self.known or name in model.grouping.pulsed
        if table == "definitions" and (taken or not is_name(name)):
            raise InputError("this name is taken, or is no name. Choose another.")
        return name

    def _formula(
        self, value: Any, indices: Members, pulse: Pulse | None, *, marks: bool, end: bool = False
    ) -> Expression:
        """The tree of a formula, which may hold `marks`. A condition at the `end` needs none."""
        known = self.known | set(pulse.members if pulse else ())
        hamiltonian = hamiltonian_name(self.model)
        if marks:
            known |= {hamiltonian, *self.pulses, *self.model.grouping.pulsed}

        def read(text: Any) -> Expression:
            with knowing(known):
                if self.model.grouping.groups and isinstance(text, str):
                    tree = self.speller.spelt(parse(text, subscripts=True, points=marks), indices)
                else:
                    tree = formula(str(text) if type(text) in (int, float) else text, points=marks)
                points = self.derivation.points.values()
                check_points(tree, lambda call: any(call in each for each in points))
                return tree

        if not (marks and isinstance(value, str)):
            return _checked(_without_totals(read(value)), known, self.derivation)
        claim = _checked(read_marked(value, self.derivation, read), known, self.derivation)
        if hamiltonian not in self.known:
            claim = substitute(claim, {hamiltonian: HAMILTONIAN})
        return as_read(claim, self.derivation, at_end=end)


def unknown(kind: str, name: str, known: Iterable[str]) -> str:
    raise InputError(f"unknown {kind} {quoted(name)}.{suggestion(name, known)}")


def _without_totals(expression: Expression) -> Expression:
    for total in calls(expression, *TOTALS):
        raise InputError(
            f"{total.function}(...) has no value at a single time. `ocp derive` shows the names"
            " that stand for such constants."
        )
    return expression


def _checked(expression: Expression, known: set[str], derivation: DerivationData) -> Expression:
    for name in names(expression):
        if name not in known:
            example = next(iter(derivation.costates.values()))
            advice = did_you_mean(name, sorted(known)) or (
                f" Use the model's names, costates such as {example}, and names given earlier"
                " under [definitions]."
            )
            raise InputError(f"unknown name {quoted(name)}.{advice}")
    return expression
