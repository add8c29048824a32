"""Refusals of a model that can be built, but would not compute what its author meant.

Above all, a scenario's entries must take effect: its names are used, and its values not drawn.
"""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from ocp.common.provenance import Origins, entry_name
from ocp.common.suggest import did_you_mean, quoted
from ocp.errors import InputError
from ocp.expr.tokens import NAME, normal_name
from ocp.model.documents import Document
from ocp.model.draws import Column, is_table
from ocp.model.families import read_groups
from ocp.model.groups import read_key
from ocp.model.schema import DESCRIPTIVE, INTERCHANGEABLE, Place, with_formulas
from ocp.model.screening import slips
from ocp.model.sections import FIXED
from ocp.model.specification import Specification
from ocp.model.states import check_counters, check_initial
from ocp.model.units import check_headings, check_units


def check_meaning(model: Specification) -> None:
    """Make every such check that needs no more than the model itself."""
    check_units(model)
    check_headings(model)
    check_values(model)
    _check_columns(model)


def check_values(model: Specification) -> None:
    """Make those checks whose answer may change with a parameter, an initial value or `run_in`."""
    check_initial(model)
    check_counters(model)


def unused(model: Specification, added: Iterable[tuple[str, str]]) -> list[tuple[str, str]]:
    """Those of the tables and keys whose names nothing uses. A family may have spare members."""
    groups, families = model.grouping.groups, model.grouping.families.values()
    used = model.used | {axis.group for family in families for axis in family.key.axes}
    return [(t, key) for t, key in added if used.isdisjoint(read_key(key, groups).members())]


def check_used(model: Specification, added: Iterable[tuple[str, str]]) -> None:
    """Refuse a name that a scenario adds and nothing uses: it is usually a misspelt override."""
    for table, key in unused(model, added):
        used, stem = model.used, key.partition("[")[0]
        known = [*model.parameters, *model.series, *model.controls, *model.definitions]
        known = [name for name in (*known, *model.initial) if name in used]
        known = [*model.grouping.groups.keys() - {key}] if table == "groups" else known
        close = did_you_mean(stem, [*known, *model.grouping.families.keys() - {stem}])
        shown = " To draw it, show it in [comparisons]." * (table == "definitions")
        raise model.error(
            entry_name(table, key),
            f"it replaces nothing, and no formula uses it.{close or ' Use or remove it.'}{shown}",
        )


def _check_columns(model: Specification) -> None:
    """A table of draws may have columns of its own, but not a near miss of a name that is fixed."""
    tables = {e.table: e.unused for e in model.uncertainty.values() if isinstance(e, Column)}
    fixed = [name for name in (*model.parameters, *model.initial) if name not in model.uncertainty]
    for table, columns in tables.items():
        for column, name in slips(columns, fixed):
            raise model.error(
                entry_name("uncertainty", table),
                f"the column {quoted(column)} names nothing in the model, so {name} would not be "
                f"drawn. Head it {name}, or remove it.",
            )


def added_names(merged: Document, base: Document, changes: Document) -> list[tuple[str, str]]:
    """The table and key of each parameter, definition or control that replaces nothing.

    A new group is among them unless an entry names it.
    """
    groups = [key for key in changes.get("groups", ()) if key not in base.get("groups", ())]
    text = (
        str({table: each for table, each in merged.items() if table != "groups"}) if groups else ""
    )
    words = set(NAME.findall(text))
    idle = [("groups", key) for key in groups if key not in words]
    given = [(t, key) for t in INTERCHANGEABLE for key in changes.get(t, ()) if key in merged[t]]
    new = [(table, key) for table, key in given if key not in base.get(table, ())]
    if not new:
        return idle
    old = _stems(merged, (key for table in INTERCHANGEABLE for key in base.get(table, ())))
    return idle + [(t, key) for t, key in new if old.keys().isdisjoint(_stems(merged, [key]))]


def without_draws(merged: Document, changes: Document) -> Document:
    """`merged`, less the inherited distributions that would undo the values set by `changes`.

    A distribution that is written in terms of the value follows it, and stays.
    """
    inherited = merged.get("uncertainty", {}).keys() - changes.get("uncertainty", {}).keys()
    keys = [
        key
        for table in (*INTERCHANGEABLE, "initial")
        for key, value in changes.get(table, {}).items()
        if not (isinstance(value, dict) and set(value) <= set(DESCRIPTIVE))
    ]
    if not (inherited and keys):
        return merged
    uses = _Uses(merged)
    entries = dict(merged["uncertainty"])
    drawn = {name for key, entry in entries.items() for name in _drawn(merged, key, entry)}
    fixed = set(_stems(merged, keys))
    # A value that acts only through drawn ones, as R0 may through beta, fixes those.
    for name in fixed - drawn:
        fixed |= uses.only_through(name, drawn)
    members = {key: _drawn(merged, key, entry) for key, entry in entries.items()}
    # A member's entry overrides its family's, and a new entry an inherited one.
    order = sorted(entries, key=lambda key: (key not in inherited, -len(members[key])))
    owners = {name: key for key in order for name in members[key]}
    undone = {
        name
        for name in fixed & owners.keys()
        if owners[name] in inherited
        and uses.behind(Place("uncertainty", owners[name])).isdisjoint({name, uses.stems.get(name)})
    }
    for key in (each for each in order if undone.intersection(members[each])):
        left = {name for name in members[key] if name in uses.stems} - undone
        if not left:
            del entries[key]
        elif is_table(entries[key]):
            draws = entries[key]["draws"].items()
            kept = {name: each for name, each in draws if normal_name(name) not in undone}
            entries[key] = entries[key] | {"draws": kept}
    for key, entry in list(entries.items()):
        if not is_table(entry):
            entries |= {n: {"distribution": FIXED} for n in members[key] if n in undone}
    return merged | {"uncertainty": entries}


def _stems(document: Document, keys: Iterable[str]) -> dict[str, str]:
    """Each name that `keys` stand for, with its family's name or else its own."""
    stems: dict[str, str] = {}
    with suppress(InputError):  # which building the model reports, with its entry
        groups = read_groups(document.get("groups", {}), Origins(""))
        for key in (read_key(text, groups) for text in keys):
            stems |= dict.fromkeys(key.members(), key.stem)
    return stems


def _drawn(document: Document, key: str, entry: Any) -> list[str]:
    if is_table(entry):
        return [normal_name(name) for name in entry["draws"]]
    return list(_stems(document, [key]))


class _Uses:
    """The words in each entry's formulas, from a document that may not yet be a whole model."""

    def __init__(self, document: Document) -> None:
        self._words: dict[Place, set[str]] = {}
        with_formulas(document, Origins(""), self._note)
        keys = [(t, key) for t in ("parameters", "initial") for key in document.get(t, ())]
        self._values = {Place(table, key): _stems(document, [key]) for table, key in keys}
        pairs = [pair for each in self._values.values() for pair in each.items()]
        # A member with an entry of its own, such as k_a, still belongs to its family.
        self.stems = dict(sorted(pairs, key=lambda pair: pair[0] != pair[1]))

    def _note(self, value: Any, place: Place) -> Any:
        if isinstance(value, str):
            words = self._words.setdefault(place._replace(key=""), set())
            words.update(map(normal_name, NAME.findall(value)))
        return value

    def behind(self, place: Place) -> set[str]:
        """The words in an entry, and in the parameters and initial values that it uses."""
        words, size = set(self._words.get(place, ())), -1
        while size < (size := len(words)):
            for other, names in self._values.items():
                if other in self._words and not words.isdisjoint({*names, *names.values()}):
                    words |= self._words[other]
        return words

    def only_through(self, name: str, drawn: set[str]) -> set[str]:
        """The `drawn` values that are formulas of `name`, if it has no other effect."""
        reached, seen, pending = set[str](), {name}, [name]
        while pending:
            current = pending.pop()
            for place, words in self._words.items():
                if words.isdisjoint((current, self.stems.get(current, current))):
                    continue
                if place.table != "parameters":
                    return set()
                names = self._values[place].keys()
                reached |= names & drawn
                pending += names - drawn - seen
                seen |= names
        return reached
