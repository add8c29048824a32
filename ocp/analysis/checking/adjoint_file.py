"""Reading someone's adjoint equations and control formulas."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ocp.analysis.symbolic.derivation import Derivation
from ocp.analysis.symbolic.spelling import Members, members_of
from ocp.analysis.symbolic.totals import Totals
from ocp.common.limits import MAX_MODEL_BYTES
from ocp.common.suggest import did_you_mean, printable, quoted, suggestion
from ocp.errors import InputError
from ocp.expr.advice import knowing
from ocp.expr.parser import parse
from ocp.expr.tokens import is_name, normal_name
from ocp.expr.tree import TIME, TOTALS, Expression, calls, names
from ocp.model.documents import parse_toml
from ocp.model.entries import formula, located
from ocp.model.groups import key_or_caption, read_key
from ocp.model.parts import Pulse
from ocp.model.schema import Origins, entry_name
from ocp.tables.decoding import decode, read_bytes

TABLES = ("adjoints", "controls", "definitions", "pulses")
TEXTS = ("title", "source")
# The lines of `ocp derive`. A control within a sentence is followed by a full stop.
_KEY = r"\w+(?:\[[\w, ]+\])?"
_LISTED = {
    "adjoints": re.compile(rf"^ *d\(?(costate_{_KEY})\)?/dt *=(.*)$", re.MULTILINE),
    "controls": re.compile(rf"^ *({_KEY})\* *=(?!.*\.(?: |$))(.*)$", re.MULTILINE),
    "gradients": re.compile(rf"^ *dH\w*/d({_KEY}) *=(.*)$", re.MULTILINE),
}
_CONTINUATION = re.compile(r"\n +(?=[-+] )")
# At a pulse a costate is the one after and a state the one before, whether marked so or not.
_SIDES = re.compile(r"\bafter\((costate_[^()]+)\)|\bbefore\((?!costate_)([^()]+)\)")


@dataclass(frozen=True)
class Claims:
    """The formulas of one file. `definitions` are its own abbreviations, in order of use."""

    adjoints: Mapping[str, Expression]
    controls: Mapping[str, Expression]
    definitions: Mapping[str, Expression]
    pulses: Mapping[str, Mapping[str, Expression]]


def read_claims(path: str | os.PathLike[str], derivation: Derivation) -> Claims:
    """An adjoints file in TOML, or the text that `ocp derive` prints."""
    model, origin = derivation.model, str(path)
    text, _ = decode(read_bytes(Path(path), MAX_MODEL_BYTES), origin)
    if _LISTED["adjoints"].search(text) and not re.search(r"^\s*\[adjoints", text, re.MULTILINE):
        document = _listing(text, derivation, origin)
    else:
        document = parse_toml(text, origin)
    _check_tables(document, origin)

    reader = _Reader(derivation, origin)
    definitions = reader.table("definitions", document.get("definitions", {}))
    adjoints = reader.table("adjoints", document["adjoints"])
    controls = reader.table("controls", document.get("controls", {}))
    pulses: dict[str, dict[str, Expression]] = {}
    for key, entries in document.get("pulses", {}).items():
        with _located(origin, "pulses", key):
            members = members_of(key_or_caption(key, model.grouping.groups), {})
            for name in members:
                if name not in model.pulses:
                    _unknown("pulse", name, model.pulses)
            if not isinstance(entries, dict):
                raise InputError("write it as a table of its own, like [pulses.campaign].")
        for name, outer in members.items():
            given = reader.table(f"pulses.{key}", entries, model.pulses[name], outer)
            pulses[name] = pulses.get(name, {}) | given
    return Claims(adjoints, controls, definitions, pulses)


def _located(origin: str, table: str, key: str) -> AbstractContextManager[None]:
    return located(Origins(origin), entry_name(printable(table), key))


class _Reader:
    def __init__(self, derivation: Derivation, origin: str) -> None:
        self.derivation, self.origin, self.model = derivation, origin, derivation.model
        self.speller, model = Totals(derivation).speller, derivation.restated
        self.known = {TIME, "pi", *model.parameters, *model.series, *model.equations}
        self.known |= {*model.controls, *model.definitions, *derivation.weights}
        self.known |= {*derivation.costates.values(), *derivation.multipliers.values()}
        self.states = {costate: state for state, costate in derivation.costates.items()}
        self.states |= {state: state for state in model.equations}

    def table(
        self,
        table: str,
        entries: Mapping[str, Any],
        pulse: Pulse | None = None,
        outer: Members | None = None,
    ) -> dict[str, Expression]:
        """As in a model, a key may name a family, and a narrower key overrides it."""
        given: dict[str, tuple[int, str, Members]] = {}
        for text in entries:
            with _located(self.origin, table, text):
                key = read_key(normal_name(text.strip()), self.model.grouping.groups)
                for member, indices in members_of(key, outer or {}).items():
                    name = self._name(table, member, pulse)
                    size = given[name][0] if name in given else math.inf
                    if key.size == size:
                        raise InputError("it is given twice. Remove one.")
                    if key.size < size:
                        given[name] = key.size, text, indices
        found = {}
        for name, (_, text, indices) in given.items():
            if entries[text] is not None:
                with _located(self.origin, table, text):
                    found[name] = self._formula(entries[text], indices, pulse)
            if table == "definitions":
                self.known.add(name)
                self.speller.declare(name)
        return found

    def _name(self, table: str, name: str, pulse: Pulse | None) -> str:
        model = self.model
        if pulse and name in pulse.members:
            return name
        if pulse:
            known = (*model.equations, *pulse.members)
            return self.states.get(name) or _unknown("state or control of the pulse", name, known)
        if table == "adjoints":
            return self.states.get(name) or _unknown("state", name, model.equations)
        if table == "controls" and name in model.grouping.pulsed:
            raise InputError("it belongs to a pulse. Give its derivative under [pulses.NAME].")
        if table == "controls" and name not in model.controls:
            _unknown("control", name, model.controls)
        taken = name in self.known or name in model.grouping.pulsed
        if table == "definitions" and (taken or not is_name(name)):
            raise InputError("this name is taken, or is no name. Choose another.")
        return name

    def _formula(self, value: Any, indices: Members, pulse: Pulse | None) -> Expression:
        known = self.known | set(pulse.members if pulse else ())
        if pulse and isinstance(value, str):
            value = _SIDES.sub(r"(\1\2)", value)
        with knowing(known):
            if self.model.grouping.groups and isinstance(value, str):
                claim = self.speller.spelt(parse(value, subscripts=True), indices)
            else:
                claim = formula(str(value) if type(value) in (int, float) else value)
        return _checked(claim, known, self.derivation)


def _listing(text: str, derivation: Derivation, origin: str) -> dict[str, Any]:
    joined = _CONTINUATION.sub(" ", text)
    found = {}
    for table, pattern in _LISTED.items():
        entries = pattern.findall(joined)
        found[table] = dict(entries)
        if len(found[table]) < len(entries):
            raise InputError(f"{origin}: one of the {table} is given twice. Remove one.")
    laws, groups = derivation.controls, derivation.model.grouping.groups
    gradients: dict[str, str | None] = {}
    for key, gradient in found["gradients"].items():
        with _located(origin, "controls", key):
            members = read_key(key, groups).members()
        # Only a switching function is a claim. None keeps a family's formula off this member.
        linear = any(u in laws and laws[u].kind == "linear" for u in members)
        if members.keys() <= laws.keys():
            gradients[key] = gradient if linear else None
    return {"adjoints": found["adjoints"], "controls": gradients | found["controls"]}


def _check_tables(document: Mapping[str, Any], origin: str) -> None:
    for key, value in document.items():
        if key in TABLES and not isinstance(value, dict):
            raise InputError(f"{origin}, {key}: write it as a table, under the heading [{key}].")
        if key not in (*TABLES, *TEXTS):
            advice = did_you_mean(key, TABLES) or " Put the equations under [adjoints]."
            raise InputError(f"{origin}: unknown table or key {quoted(key)}.{advice}")
    if not document.get("adjoints"):
        raise InputError(
            f"{origin}: there are no [adjoints]. Under that heading, give each state the time"
            ' derivative of its costate: S = "(costate_S - costate_I)*beta*I".'
        )


def _unknown(kind: str, name: str, known: Iterable[str]) -> str:
    raise InputError(f"unknown {kind} {quoted(name)}.{suggestion(name, known)}")


def _checked(expression: Expression, known: set[str], derivation: Derivation) -> Expression:
    for total in calls(expression, *TOTALS):
        raise InputError(
            f"{total.function}(...) has no value at a single time. `ocp derive` shows the names"
            " that stand for such constants."
        )
    for name in names(expression):
        if name not in known:
            example = next(iter(derivation.costates.values()))
            advice = did_you_mean(name, sorted(known)) or (
                f" Use the model's names, costates such as {example}, and names given earlier"
                " under [definitions]."
            )
            raise InputError(f"unknown name {quoted(name)}.{advice}")
    return expression
