"""Reading someone's adjoint equations and control formulas: TOML, or the text of `ocp derive`.

In that text, whatever holds mathematics is a statement to audit, is as `ocp derive` prints it, or
is refused.
"""

from __future__ import annotations

import math
import os
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from ocp.analysis.checking.claims import (
    ClaimReader,
    Claims,
    Condition,
    as_read,
    located_at,
    unknown,
)
from ocp.analysis.symbolic.derivation import DerivationData, hamiltonian_name
from ocp.analysis.symbolic.marks import HAMILTONIAN
from ocp.analysis.symbolic.present import derivation_text
from ocp.analysis.symbolic.spelling import members_of
from ocp.analysis.symbolic.written import WrittenModel, bounds
from ocp.common.limits import MAX_MODEL_BYTES
from ocp.common.provenance import Origins
from ocp.common.suggest import did_you_mean, quoted
from ocp.errors import InputError
from ocp.expr.tokens import normal_name
from ocp.expr.tree import Expression, Name
from ocp.model.documents import parse_toml
from ocp.model.entries import located
from ocp.model.groups import key_or_caption, read_key
from ocp.tables.decoding import decode, read_bytes

_KEY = r"(\w+(?:\[[\w, ]+\])?)"
_LEFT_SIDES = {
    "adjoint": r"d\(?(costate_\w+(?:\[[\w, ]+\])?)\)?/dt",
    "rate": rf"d\(?{_KEY}\)?/dt",
    "final": rf"final\({_KEY}\)",
    "jump": rf"before\({_KEY}\)",
    "control": rf"{_KEY}\*",
    "gradient": rf"dH\w*/d{_KEY}",
    "delay": r"d(?:J|Objective\w*)/d\((time)\)",
    "derivative": rf"d(?:J|Objective\w*)/d{_KEY}",
    "definition": _KEY,
}
# A formula within a sentence is followed by a full stop.
_FORMULAS = {
    kind: re.compile(rf"\s*{left}\s*=(?!=|.*\.(?:\s|$))(.*)") for kind, left in _LEFT_SIDES.items()
}
_BANG_BANG = re.compile(rf"Where\s+it\s+is\s+(positive|negative),\s+{_KEY}\*\s*=(.*?)\.(?!\S)")
_MATHEMATICS = re.compile(r"[=<>≤≥*^+]|\s[-−]\s|^\s*[-−/]\s*\w|costate_|/d\w")
_SENTENCE_END = re.compile(r"(?<=[.:])\s+")
_COMMENT = re.compile(r"#.*")
_CONTINUED = re.compile(r"\s*(?:[+*/^)]|-(?!--))")
TABLES = ("adjoints", "controls", "definitions", "pulses")
TEXTS = ("title", "source")


def read_claims(path: str | os.PathLike[str], derivation: DerivationData) -> Claims:
    """The claims of an adjoints file in TOML, or of the text that `ocp derive` prints."""
    model, origin = derivation.model, str(path)
    text, _ = decode(read_bytes(Path(path), MAX_MODEL_BYTES), origin)
    if is_listing(text):
        return ListingReader(derivation, origin).claims(text)
    document = parse_toml(text, origin)
    _check_tables(document, origin)
    reader = ClaimReader(derivation, origin)
    definitions = reader.table("definitions", document.get("definitions", {}))
    adjoints = reader.table("adjoints", document["adjoints"])
    controls = reader.table("controls", document.get("controls", {}))
    pulses: dict[str, dict[str, Expression]] = {}
    for key, entries in document.get("pulses", {}).items():
        with located_at(origin, "pulses", key):
            members = members_of(key_or_caption(key, model.grouping.groups), {})
            for name in members:
                if name not in reader.pulses:
                    unknown("pulse", name, reader.pulses)
            if not isinstance(entries, dict):
                raise InputError("write it as a table of its own, like [pulses.campaign].")
        for name, outer in members.items():
            given = reader.table(f"pulses.{key}", entries, reader.pulses[name], outer)
            pulses[name] = pulses.get(name, {}) | given
    return Claims(adjoints, controls, definitions, pulses)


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


@dataclass(frozen=True)
class Statement:
    """`kind` names its left side, `key` is the name there, and `pulse` the last one mentioned."""

    kind: str
    key: str
    formula: str
    line: int
    pulse: str | None = None


def is_listing(text: str) -> bool:
    adjoints = any(map(_FORMULAS["adjoint"].match, text.splitlines()))
    return adjoints and not re.search(r"^\s*\[adjoints", text, re.MULTILINE)


def statements(text: str, printed: str, pulses: Iterable[str], origin: str) -> list[Statement]:
    """The statements in `text`. `printed` is the model's own listing, with these `pulses`."""
    text = "\n".join(text.splitlines())
    titles = sorted(pulses, key=len, reverse=True)
    mentions = {
        text.count("\n", 0, each.start()) + 1: next(
            (title for title in titles if re.match(_loosely(title) + r"(?!\w)", each[1])), None
        )
        for each in re.finditer(r"(?:The\s+pulse|At(?=\s+t\s+=))\s+(?=(.*\n?.*))", text)
    }
    remarks = list(_remarks(printed))
    for remark in sorted(remarks, key=len, reverse=True):
        text = re.sub(rf"(?<!\S){_loosely(remark)}(?=\s*$|(?<=[.:,])\s)", _blank, text, flags=re.M)
    text = _COMMENT.sub("", re.sub(r"(?m)^Necessary conditions:.*", "", text))
    read = [
        Statement(each[1], each[2], each[3], text.count("\n", 0, each.start()) + 1)
        for each in _BANG_BANG.finditer(text)
    ]
    for number, line, formula in _lines(_BANG_BANG.sub(_blank, text)):
        if formula:
            pulse = mentions.get(max((n for n in mentions if n <= number), default=0))
            read.append(Statement(*formula, number, pulse))
        elif _MATHEMATICS.search(line):
            close = get_close_matches(line.strip(), remarks, 1)
            advice = (
                f"`ocp derive` prints {close[0]!r}. Restore that,"
                if close
                else ("Write it as `ocp derive` would,")
            )
            raise InputError(
                f"{origin}, line {number}: {quoted(line.strip())} cannot be checked. {advice} or"
                " put # before it to leave it out."
            )
    return read


def _loosely(words: str) -> str:
    """A pattern for `words`, however they are spaced or broken over lines."""
    return r"\s+".join(map(re.escape, words.split()))


def _blank(match: re.Match[str]) -> str:
    return "\n" * match[0].count("\n")


def _formula(line: str) -> tuple[str, str, str] | None:
    matches = ((kind, pattern.fullmatch(line)) for kind, pattern in _FORMULAS.items())
    return next(((kind, each[1], each[2]) for kind, each in matches if each), None)


def _lines(text: str) -> Iterator[tuple[int, str, tuple[str, str, str] | None]]:
    """Each line with its number and, if it is a formula, the kind, key and whole right side."""
    lines, index = text.split("\n"), 0
    while index < len(lines):
        number, line = index + 1, lines[index]
        index += 1
        is_formula = _formula(line) is not None
        while is_formula and index < len(lines) and _goes_on(line, lines[index]):
            line, index = f"{line} {lines[index].strip()}", index + 1
        yield number, line, _formula(line)


def _goes_on(line: str, following: str) -> bool:
    unfinished = line.rstrip().endswith(tuple("=+-*/^,")) or line.count("(") > line.count(")")
    return bool(_CONTINUED.match(following)) or (unfinished and not _formula(following))


def _remarks(printed: str) -> Iterator[str]:
    """The sentences and constraints of a listing that hold mathematics, but are no statements."""
    body = re.sub(r"(?m)^.*\n-+$", "", printed.partition("\n")[2])
    for block in re.findall(r"(?m)^ +\S.*(?:\n +[-+] .*)*|^\S.*(?:\n\S.*)*", body):
        line = " ".join(block.split())
        if not block.startswith(" "):
            yield from filter(_MATHEMATICS.search, _SENTENCE_END.split(line))
        elif not _formula(line):
            yield line


class ListingReader(ClaimReader):
    """Reads every formula in the text of `ocp derive`."""

    def __init__(self, derivation: DerivationData, origin: str) -> None:
        super().__init__(derivation, origin)
        written = WrittenModel(self.speller)
        self._pulses = {name: written.alone(name).members for name in self.pulses}
        self._pulses |= {each.key.stem: each.members for each in written.pulses if each.key.free}
        self._lines: dict[str, int] = {}

    def _at(self, table: str, key: str) -> AbstractContextManager[None]:
        return located(Origins(self.origin), f"line {self._lines[key]}")

    def _entries(self, listed: Iterable[Statement]) -> dict[str, str]:
        """The formulas by key. Errors will name their lines, until the next call."""
        entries, self._lines = {}, {}
        for each in listed:
            if each.key in entries:
                problem = f"it is given twice, also on line {self._lines[each.key]}. Remove one."
                raise Origins(self.origin).error(f"line {each.line}", problem)
            entries[each.key], self._lines[each.key] = each.formula, each.line
        return entries

    def claims(self, text: str) -> Claims:
        printed = derivation_text(self.derivation)
        kinds: defaultdict[str, list[Statement]] = defaultdict(list)
        at_pulses: defaultdict[str, list[Statement]] = defaultdict(list)
        for each in statements(text, printed, self._pulses, self.origin):
            kind = self._kind(each)
            if kind != "pulse":
                kinds[kind].append(each)
            elif title := each.pulse or (len(self._pulses) == 1 and next(iter(self._pulses))):
                at_pulses[title].append(each)
            else:
                problem = 'it belongs to no known pulse. Put "The pulse NAME:" on a line before it.'
                raise Origins(self.origin).error(f"line {each.line}", problem)
        definitions = self.table("definitions", self._entries(kinds.pop("abbreviation", ())))
        adjoints = self.table("adjoints", self._entries(kinds.pop("adjoint")))
        # A member's formula replaces its family's, whichever of the two gives dH/du.
        laws, slopes = (self._narrowest(kinds.get(kind, ())) for kind in ("control", "gradient"))
        controls = self.table("controls", self._entries(kinds.pop("control", ())))
        controls = {u: each for u, each in controls.items() if laws[u] <= slopes.get(u, math.inf)}
        overridden = {f"dH/d{u}" for u in slopes if laws.get(u, math.inf) < slopes[u]}
        conditions = [each for kind in kinds for each in self._conditions(kind, kinds[kind])]
        conditions = [each for each in conditions if each.name not in overridden]
        # Once the text treats pulses, a jump that it lacks is one that it denies.
        treated = at_pulses or re.search(r"^(Pulses|Values at given times)\s*$", text, re.MULTILINE)
        pulses: dict[str, dict[str, Expression]] = {
            name: {} for name, pulse in self.pulses.items() if treated and pulse.times
        }
        for title, listed in at_pulses.items():
            for name, outer in self._pulses[title].items():
                pulse, delay = self.pulses[name], self.derivation.jumps[name].delay
                entries = self._entries(each for each in listed if each.kind != "delay")
                pulses[name] = pulses.get(name, {}) | self.table("pulses", entries, pulse, outer)
                for key, text in self._entries(e for e in listed if e.kind == "delay").items():
                    with self._at("pulses", key):
                        if delay is None:
                            raise InputError("no decision sets the time of this pulse. Remove it.")
                        written = self._formula(text, outer, pulse, marks=True)
                    exact = as_read(delay, self.derivation)
                    conditions.append(Condition(f"dJ/d(time) at {name}", written, exact))
        return Claims(adjoints, controls, definitions, pulses, conditions)

    def _narrowest(self, listed: Iterable[Statement]) -> dict[str, int]:
        """For each name, the size of the narrowest key that gives it."""
        keys = [read_key(normal_name(each.key), self.model.grouping.groups) for each in listed]
        return {name: k.size for k in sorted(keys, key=lambda k: -k.size) for name in k.members()}

    def _kind(self, statement: Statement) -> str:
        """Its own kind, unless it belongs to a `pulse` or is the file's own `abbreviation`."""
        with located(Origins(self.origin), f"line {statement.line}"):
            members = read_key(normal_name(statement.key), self.model.grouping.groups).members()
        sized = statement.kind == "derivative" and members.keys() & self.model.grouping.pulsed
        if sized or statement.kind in ("jump", "delay"):
            return "pulse"
        known = {*self.known, hamiltonian_name(self.model)}
        new = statement.kind == "definition" and known.isdisjoint(members)
        return "abbreviation" if new else statement.kind

    def _exact(self, kind: str) -> tuple[str, Mapping[str, Expression]]:
        """The left side of a kind of statement, and the right side for each name in it."""
        derivation, model = self.derivation, self.model
        hamiltonian = hamiltonian_name(model)
        match kind:
            case "rate":
                return "d({})/dt", model.equations
            case "final":
                ends = {derivation.costates[x]: v for x, v in derivation.transversality.items()}
                free = derivation.final_hamiltonian
                return "final({})", ends | ({hamiltonian: free} if free else {})
            case "gradient":
                return "dH/d{}", {u: law.gradient for u, law in derivation.controls.items()}
            case "derivative":
                return "dJ/d{}", derivation.decisions
            case "definition":
                own = {name: Name(name) for name in self.known}
                return "{}", {**own, **derivation.weights, hamiltonian: HAMILTONIAN}
        upper = (kind == "positive") == model.maximize
        limits = {u: bounds(control)[upper] for u, control in model.controls.items()}
        return f"{{0}}* where dH/d{{0}} is {kind}", limits

    def _conditions(self, kind: str, listed: list[Statement]) -> Iterator[Condition]:
        (left, exact), entries = self._exact(kind), self._entries(listed)
        bound, end = kind in ("positive", "negative"), kind == "final"

        def named(name: str) -> str:
            return name if name in exact else unknown("name", name, exact)

        for name, (key, indices) in self._members(entries, named, kind, None).items():
            with self._at(kind, key):
                written = self._formula(entries[key], indices, None, marks=True, end=end)
            right = as_read(exact[name], self.derivation, at_end=end)
            characterised = kind in ("gradient", "derivative") and name in self.model.controls
            control = name if characterised else None
            yield Condition(left.format(name), written, right, control, bound)
