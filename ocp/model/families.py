"""Spell a document's families out, so that the rest of the program sees only plain names."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, TypeAlias

from ocp.common.frozen import FrozenMap
from ocp.common.limits import (
    MAX_ENTRIES,
    MAX_EXPANDED_TERMS,
    MAX_EXPRESSION_CHARACTERS,
    MAX_OTHER_ENTRIES,
)
from ocp.common.provenance import Origins, entry_name
from ocp.common.suggest import quoted
from ocp.errors import InputError
from ocp.expr.advice import knowing
from ocp.expr.parser import parse, parse_relation
from ocp.expr.tokens import normal_name
from ocp.expr.tree import Expression, to_text
from ocp.model import intervals, table_keys
from ocp.model.documents import Document
from ocp.model.entries import infinity, located
from ocp.model.groups import (
    Family,
    Grouping,
    Groups,
    Key,
    Labels,
    Written,
    for_member,
    key_or_caption,
    member_name,
    member_texts,
    read_group,
    read_key,
)
from ocp.model.schema import CAPTIONED, INTERCHANGEABLE, SENSES, override
from ocp.model.subscripts import TOO_MANY_TERMS, Bound, Expander, Indices

_Sides: TypeAlias = tuple[Expression, ...]

_DECLARING = (*INTERCHANGEABLE, "equations", "costs")
_OTHERS = ("initial", "constraints", "outcomes", "new_infections", "disease_free")
# A member overrides its family within each of these sets of tables.
_NAMESPACES = (
    INTERCHANGEABLE,
    *(
        (table,)
        for table in ("equations", "costs", *_OTHERS, "pulses", "data", "fit", "uncertainty")
    ),
)
_TYPESET = ("equations", "definitions", "parameters", "constraints")
PULSE_KEYS = ("label", "at", "every", "first", "last")
_NOT_FORMULAS = (
    *("label", "unit", "heading", "distribution", "noise", "draws", "period"),
    *(*table_keys.KEYS, *intervals.KEYS, "out_of"),
)


def read_groups(table: Mapping[str, Any], origins: Origins) -> Groups:
    groups = {}
    for name, value in table.items():
        with located(origins, entry_name("groups", name)):
            groups[name] = read_group(name, value, table)
    return FrozenMap(groups)


def key_in(table: str, text: str, groups: Groups) -> Key:
    return (key_or_caption if table in CAPTIONED else read_key)(text, groups)


@dataclass(frozen=True, eq=False)
class _Entry:
    table: str
    text: str
    key: Key
    value: Any
    texts: Mapping[str, str]

    @property
    def name(self) -> str:
        return entry_name(self.table, self.text)

    @cached_property
    def members(self) -> dict[str, Labels]:
        return self.key.members()

    def indices(self, member: str) -> Indices:
        pairs = zip(self.key.axes, self.members[member], strict=True)
        bound: dict[str, Bound | None] = {}
        for axis, label in pairs:
            if axis.group:
                bound[axis.index] = None if axis.index in bound else Bound(axis.group, label)
        return bound

    def value_for(self, member: str) -> Any:
        """Its value, with each list replaced by the member's element."""
        pairs = zip(self.key.axes, self.members[member], strict=True)
        labels = tuple(label for axis, label in pairs if axis.group)
        if not labels or self.table == "pulses":  # whose lists are of times
            return self.value
        if not isinstance(self.value, dict):
            value = for_member(self.value, self.key.free, labels)
            if self.table != "controls" or not isinstance(self.value, str):
                return value
        entry = self.value if isinstance(self.value, dict) else {"label": self.value}
        result = {}
        for name, item in entry.items():
            if name == "label" and item and isinstance(item, str):
                result[name] = f"{item} ({', '.join(self.texts.get(m, m) for m in labels)})"
            elif name == "times" and not isinstance(item, dict):
                result[name] = item
            elif name in ("values", "out_of") and not isinstance(item, dict):
                result[name] = _series_for(item, self.key, labels)
            else:
                result[name] = for_member(item, self.key.free, labels)
        return result

    @property
    def label(self) -> str:
        given = self.value.get("label") if isinstance(self.value, dict) else None
        given = self.value if self.table == "controls" and given is None else given
        return given if isinstance(given, str) else ""


def _series_for(values: Any, key: Key, labels: Labels) -> Any:
    """`values` is one series for all members, or holds one for each."""

    def boxed(item: Any) -> Any:  # so that a series counts as one element
        if not isinstance(item, list):
            return item
        return [boxed(each) for each in item] if item and isinstance(item[0], list) else tuple(item)

    series = for_member(boxed(values), key.free, labels)
    return list(series) if isinstance(series, tuple) else series


def _lists_values(value: Any) -> bool:
    return isinstance(value.get("value") if isinstance(value, dict) else value, list | dict)


def expand(document: Document, origins: Origins) -> tuple[Document, Origins, Grouping]:
    """The spelt-out document, origins that point back at the keys as written, and the groups."""
    keys = (text for table in (*_DECLARING, "initial") for text in document.get(table, ()))
    if not document.get("groups") and not any("[" in text for text in keys):
        return document, origins, Grouping()
    return _Expansion(document, origins).result()


class _Expansion:
    def __init__(self, document: Document, origins: Origins) -> None:
        self.document, self.origins = document, origins
        self.groups = read_groups(document.get("groups", {}), origins)
        self.texts = FrozenMap(member_texts(document.get("groups", {})))
        # For each table and spelt-out name, the entries that give it: the widest first.
        self.layers: dict[tuple[str, str], list[_Entry]] = {}
        for tables in _NAMESPACES:
            self._resolve([entry for table in tables for entry in self._entries(table)])
        self.declared = {name for table, name in self.layers if table in _DECLARING}
        self.families, keys = self._families()
        counted = {name for name in self.groups if isinstance(document["groups"][name], float)}
        self.expander = Expander(self.groups, counted, self.declared, keys)
        self.known = {*self.declared, *self.families}
        self._check_names()

    def _entries(self, table: str) -> Iterator[_Entry]:
        limit, total = MAX_ENTRIES.get(table, MAX_OTHER_ENTRIES), 0
        names: set[str] = set()
        for text, value in self.document.get(table, {}).items():
            with located(self.origins, entry_name(table, text)):
                entry = _Entry(table, text, key_in(table, text, self.groups), value, self.texts)
                names.update(entry.members)
                total += len(entry.members)
                if len(names) > limit or total > MAX_EXPANDED_TERMS:
                    raise InputError(
                        f"spelt out, [{table}] is over its limit of {limit:,} entries. "
                        "Use smaller groups."
                    )
            yield entry

    def _resolve(self, entries: list[_Entry]) -> None:
        """Give each name to the narrowest entry that has it, at the place of the widest."""
        claims: dict[str, list[_Entry]] = {}
        for entry in sorted(entries, key=lambda each: (-each.key.size, -len(each.key.free))):
            for name in entry.members:
                claims.setdefault(name, []).append(entry)
        for entry in entries:
            for name in entry.members:
                *wider, narrowest = rivals = claims[name]
                if not any(each.key.axes for each in rivals):  # a duplicate is reported later
                    self.layers[entry.table, name] = [entry]
                elif entry is rivals[0]:
                    for other in wider:
                        self._check_override(name, narrowest, other)
                    table = narrowest.table
                    self.layers[table, name] = [each for each in rivals if each.table == table]

    def _check_override(self, name: str, narrow: _Entry, wide: _Entry) -> None:
        same_family = not narrow.key.axes or narrow.members[name] == wide.members[name]
        within = narrow.members.keys() < wide.members.keys()
        if not (same_family and wide.key.free and (within or not narrow.key.free)):
            advice = "Remove or rename one of them"
            if same_family and narrow.key.free and narrow.members != wide.members:
                advice = f"Give {name} an entry of its own"
            raise self.origins.error(narrow.name, f"{wide.name} gives {name} too. {advice}.")

    def _families(self) -> tuple[dict[str, Family], dict[str, list[Key]]]:
        entries: dict[str, list[_Entry]] = {}
        for table in _DECLARING:
            for entry in self._entries(table):
                if entry.key.axes:
                    entries.setdefault(entry.key.stem, []).append(entry)
        labels = {each.key.stem: each.label for each in self._entries("initial") if each.key.free}
        families = {}
        for stem, given in entries.items():
            widest, *others = given = sorted(given, key=lambda each: -each.key.size)
            for other in others:
                if len(other.key.axes) != len(widest.key.axes):
                    raise self.origins.error(
                        other.name, f"{widest.name} has another number of subscripts. Rename one."
                    )
            members = {name: each for entry in given for name, each in entry.members.items()}
            label = widest.label if widest.key.free else ""
            families[stem] = Family(widest.key, label or labels.get(stem, ""), FrozenMap(members))
        return families, {stem: [each.key for each in given] for stem, given in entries.items()}

    def _check_names(self) -> None:
        for name in self.groups:
            if name in self.declared or name in self.families:
                raise self.origins.error(
                    entry_name("groups", name),
                    f"duplicate name: {quoted(name)} is also used for a value. Rename one of them.",
                )
        for stem, family in self.families.items():
            if all(("controls", name) in self.layers for name in (stem, *family.members)):
                raise self.origins.error(
                    entry_name("controls", stem), "a family of controls has this name. Rename one."
                )

    def result(self) -> tuple[Document, Origins, Grouping]:
        tables = {table for namespace in _NAMESPACES for table in namespace}
        flat: Document = {
            key: {} if key in tables else value for key, value in self.document.items()
        }
        sources, written = {}, {}
        shared: dict[_Entry, Written] = {}
        for (table, name), layers in self.layers.items():
            entry, spelt = layers[-1], entry_name(table, name)
            value, indices = self._merged(name, layers)
            with located(self.origins, entry.name):
                before = self.expander.terms
                flat[table][name], sides, relations = self._spelt_out(table, value, indices)
                if (self.expander.terms - before) * len(entry.members) > MAX_EXPANDED_TERMS:
                    raise InputError(TOO_MANY_TERMS)  # without waiting for the other members
            if entry.text != name:
                sources[spelt] = entry.name
            if sides and table in _TYPESET and not _lists_values(entry.value):
                if entry not in shared:
                    shared[entry] = Written(entry.key, sides, relations, self._overridden(entry))
                written[spelt] = shared[entry]
        for key in ("horizon", *SENSES):
            if key in flat:
                with located(self.origins, key):
                    flat[key], sides, _ = self._spelt_out(key, flat[key], {})
                if sides:
                    written[key] = Written(Key(key), sides, (), ())
        grouping = Grouping(
            self.groups,
            FrozenMap(self.families),
            FrozenMap(written),
            pulses=self._pulse_families,
            texts=self.texts,
        )
        return flat, self.origins.spelt_out(sources), grouping

    def _overridden(self, entry: _Entry) -> tuple[str, ...]:
        owners = ((name, self.layers.get((entry.table, name), [])) for name in entry.members)
        return tuple(name for name, layers in owners if entry not in layers[-1:])

    def _merged(self, name: str, layers: list[_Entry]) -> tuple[Any, Indices]:
        """A member's value and indices. Its entry changes its family's, as a scenario's would."""
        values = []
        indices: dict[str, Bound | None] = {}
        for entry in layers:
            with located(self.origins, entry.name):
                values.append(entry.value_for(name))
            indices.update(entry.indices(name))
        return reduce(lambda old, new: override(entry.table, old, new), values), indices

    def _pulse(self, entry: dict[str, Any], indices: Indices) -> dict[str, Any]:
        """A pulse with a key for each state. In a family of pulses, each changes its own member."""
        result = {}
        given = [
            _Entry("", k, read_key(normal_name(k), self.groups), v, {}) for k, v in entry.items()
        ]
        for each in sorted(given, key=lambda each: -each.key.size):
            if each.text == "label":
                members = ", ".join(
                    self.texts.get(b.member, b.member) for b in indices.values() if b
                )
                shown = members and isinstance(each.value, str)
                result["label"] = f"{each.value} ({members})" if shown else each.value
            elif each.text in PULSE_KEYS and isinstance(each.value, list):
                result[each.text] = [self._spelt_out("", v, indices)[0] for v in each.value]
            else:
                for name in each.members:
                    own = each.indices(name)
                    if all(indices.get(index, bound) == bound for index, bound in own.items()):
                        value = each.value_for(name)
                        result[name] = self._spelt_out("", value, {**indices, **own})[0]
        return result

    def _pulse_name(self, text: str, indices: Indices) -> str:
        """The pulse that a cost's member is paid at. Of a family of pulses, that is its own."""
        key = key_in("pulses", text, self.groups)
        if ("pulses", text) not in self.layers and text in self._pulse_families:
            key = self._pulse_families[text].key
        labels = []
        for axis in key.axes:
            own = (b.member for b in indices.values() if b and b.group == axis.group)
            bound = indices.get(axis.index)
            labels.append(
                bound.member if bound else next(own, "" if axis.group else axis.members[0])
            )
        if not all(labels):
            raise InputError(
                f"{key.stem} is a family of pulses. Give the cost the same subscripts, or name one."
            )
        return member_name(key.stem, tuple(labels))

    @cached_property
    def _pulse_families(self) -> FrozenMap[Family]:
        """Each family of pulses, by its widest entry."""
        return FrozenMap(
            (each.key.stem, Family(each.key, each.label, FrozenMap(each.members)))
            for each in sorted(self._entries("pulses"), key=lambda each: each.key.size)
            if each.key.free
        )

    def _spelt_out(self, table: str, value: Any, indices: Indices) -> tuple[Any, _Sides, Labels]:
        """The value without subscripts; and, if it has a formula, its sides and relations."""
        total = table in ("outcomes", *SENSES)
        if table == "pulses" and isinstance(value, dict):
            return self._pulse(value, indices), (), ()
        if table == "costs" and isinstance(value, dict) and isinstance(value.get("at"), str):
            rest = {key: each for key, each in value.items() if key != "at"}
            at = self._pulse_name(value["at"], indices)
            return self._spelt_out(table, rest, indices)[0] | {"at": at}, (), ()
        if isinstance(value, dict):
            parts = {
                key: self._spelt_out(table if total else "", item, indices)
                for key, item in value.items()
                if key not in _NOT_FORMULAS
            }
            spelt = value | {key: part[0] for key, part in parts.items()}
            if table == "controls" and isinstance(listed := value.get("values"), list):
                spelt["values"] = [self._spelt_out("", each, indices)[0] for each in listed]
            return spelt, parts["value"][1] if "value" in parts else (), ()
        if not isinstance(value, str) or table == "controls" or infinity(value):
            return value, (), ()
        with knowing(self.known):
            if table == "constraints":
                sides, relations = parse_relation(value, subscripts=True)
            else:
                sides, relations = [parse(value, subscripts=True, points=total)], []
        expanded = [self.expander.expand(side, indices) for side in sides]
        if expanded != sides:
            pairs = zip(("", *relations), map(to_text, expanded), strict=True)
            value = " ".join(word for pair in pairs for word in pair).strip()
            if len(value) > MAX_EXPRESSION_CHARACTERS:
                raise InputError(
                    f"spelt out, the formula is over the limit of {MAX_EXPRESSION_CHARACTERS:,} "
                    "characters. Name its inner sums in [definitions]."
                )
        return value, tuple(sides), tuple(relations)
