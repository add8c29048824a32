"""The keys of a model file, which of their values are formulas, and how a scenario merges in."""

from __future__ import annotations

import math
import numbers
import sys
from collections.abc import Callable, Iterable, Mapping
from datetime import date
from typing import Any, NamedTuple

from ocp.common.limits import MAX_ENTRIES, MAX_OTHER_ENTRIES
from ocp.common.provenance import Origins, entry_name
from ocp.common.suggest import closest, listed, printable, quoted
from ocp.errors import InputError
from ocp.expr.tokens import normal_name
from ocp.model.documents import Document
from ocp.model.groups import identity

TEXTS = ("title", "source", "time_unit")
SENSES = ("minimize", "maximize")
KEYS = ("model", *TEXTS, "start_date", "horizon", "run_in", *SENSES)
# Text about a paper, which holds only for the model of the file that has it.
REMARKS = ("claims", "departures")
# These say what the report shows, and hold no formulas of the model.
_REPORTED = ("comparisons", *REMARKS)
TABLES = (
    "groups",
    "parameters",
    "initial",
    "controls",
    "definitions",
    "equations",
    "pulses",
    "costs",
    "constraints",
    "outcomes",
    "new_infections",
    "disease_free",
    "strategies",
    "data",
    "fit",
    "uncertainty",
    *_REPORTED,
)
DESCRIPTIVE = ("label", "unit", "assumed", "heading")
# A scenario may move a name between these, such as a constant rate that becomes seasonal.
INTERCHANGEABLE = ("parameters", "definitions", "controls")
# The keys of these tables are shown as text and never used in formulas, so they stay as typed.
CAPTIONED = ("pulses", "constraints", "outcomes", "strategies", "data", *_REPORTED)
_SYNONYMS = {
    "objective": "minimize",
    "states": "initial",
    "initial_conditions": "initial",
    "dynamics": "equations",
    "odes": "equations",
    "constants": "parameters",
    "params": "parameters",
    "name": "title",
    "T": "horizon",
    "tf": "horizon",
    "final_time": "horizon",
    "burn_in": "run_in",
    "events": "pulses",
    "impulses": "pulses",
}

_FORMULA_KEYS = ("value", "min", "max", "off", "step", "incidence", "sd", "k")
WHOLE_KEYS = ("values", "max_switches", "min_duration")


def after_merge(origins: Origins, file: str, base: Document, overrides: Document) -> Origins:
    """The `origins` of `base` once `overrides`, read from `file`, are merged into it."""
    replaced = set(_entries(overrides))
    kept = (entry for entry in _entries(base) if entry not in replaced)
    return Origins(file, {entry: origins.inherited.get(entry, origins.file) for entry in kept})


def _entries(document: Document) -> Iterable[str]:
    for key, value in document.items():
        yield from (entry_name(key, name) for name in value) if key in TABLES else (key,)


def normalise(document: Mapping[str, Any], origins: Origins) -> Document:
    """A JSON-safe copy, with its keys checked and its names in one spelling."""
    result: Document = {}
    for written, value in document.items():
        key = {"minimise": "minimize", "maximise": "maximize"}.get(written, written)
        if key in result:
            raise origins.error(key, "it is given twice, in two spellings. Keep one.")
        if key in TABLES:
            result[key] = _table(key, value, origins)
        elif key in KEYS:
            result[key] = _entry(key, value, origins)
        else:
            match = _SYNONYMS.get(key) or closest(str(key), (*KEYS, *TABLES))
            is_table = isinstance(value, Mapping)
            advice = (
                f"Did you mean {f'[{match}]' if match in TABLES else quoted(match)}?"
                if match
                else f"The tables are {listed(TABLES)}."
                if is_table
                else f"Put it under a heading such as [parameters]; the top takes {listed(KEYS)}."
            )
            entry = f"[{printable(key)}]" if is_table else printable(key)
            raise origins.error(entry, f"unknown {'table' if is_table else 'key'}. {advice}")
    if all(sense in result for sense in SENSES):
        raise origins.error("maximize", "the file also has minimize. Keep one of them.")
    return result


def _table(table: str, entries: object, origins: Origins) -> Document:
    if not isinstance(entries, Mapping):
        raise origins.error(
            table, f"this must be a table. Write [{table}] on a line, then name = value lines."
        )
    limit = MAX_ENTRIES.get(table, MAX_OTHER_ENTRIES)
    if len(entries) > limit:
        raise origins.error(
            f"[{table}]", f"{len(entries):,} entries are over the limit of {limit:,}. Use fewer."
        )
    result: Document = {}
    for written, value in entries.items():
        name = _name(written) if table in CAPTIONED else normal_name(_name(written))
        entry = entry_name(table, name)
        if name in result:
            raise origins.error(entry, "duplicate name, in two look-alike spellings. Rename one.")
        result[name] = _entry(entry, value, origins)
    return result


def _is_sympy(value: object) -> bool:
    sympy = sys.modules.get("sympy")  # slow to load, and loaded already if this is one of its own
    return sympy is not None and isinstance(value, sympy.Basic)


def _name(key: object) -> str:
    if _is_sympy(key):
        from ocp.expr.from_sympy import name_of

        return name_of(key)
    return str(key).strip()


def _entry(entry: str, value: Any, origins: Origins) -> Any:
    try:
        return plain_value(value)
    except InputError as error:
        raise origins.error(entry, str(error)) from None


def plain_value(value: Any) -> Any:
    if isinstance(value, str | bool) or value is None:
        return value
    if isinstance(value, date):
        return str(value)
    if getattr(getattr(value, "dtype", None), "kind", "") in ("M", "m"):  # else, nanoseconds
        return plain_value(value.astype(f"{value.dtype.kind}8[s]").tolist())
    if isinstance(value, numbers.Real):
        try:
            number = float(value)
        except OverflowError:
            return "inf"
        return number if math.isfinite(number) else str(number)
    if _is_sympy(value):
        from ocp.expr.from_sympy import formula_of

        return formula_of(value)
    if isinstance(value, Mapping):
        return {str(key): plain_value(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        return plain_value(value.tolist())
    if isinstance(value, list | tuple):
        return [plain_value(item) for item in value]
    return [str(value)]  # in a list, so that it cannot pass for a formula


def merge(base: Document, overrides: Document, origins: Origins) -> Document:
    """`base` with the entries of `overrides` replaced, added or (where `false`) removed."""
    merged = _respelt(base, overrides)
    if any(sense in overrides for sense in SENSES):
        merged = {key: value for key, value in merged.items() if key not in SENSES}
    if not set(overrides) <= {"model", "title", "source", *_REPORTED}:
        merged = {key: value for key, value in merged.items() if key not in REMARKS}
    if "strategies" in overrides:
        # A new [strategies] table replaces the old one whole, with the figures that refer to it.
        merged["strategies"], merged["comparisons"] = {}, {}
    for key, value in overrides.items():
        if key not in TABLES:
            merged[key] = override(key, merged.get(key), value)
            if key == "run_in" and value is False:
                del merged[key]
            continue
        table = merged.setdefault(key, {})
        for name, item in value.items():
            if item is False:
                if table.pop(name, None) is None:
                    raise origins.error(
                        entry_name(key, name),
                        "false removes an inherited entry, but there is none. Delete the line.",
                    )
                continue
            table[name] = override(key, table.get(name), item)
            if key in INTERCHANGEABLE:
                for other in INTERCHANGEABLE:
                    if name not in overrides.get(other, {}):
                        merged.get(other, {}).pop(name, None)
    return merged


def _respelt(base: Document, overrides: Document) -> Document:
    """A copy of `base`, with each key spelt as `overrides` has it: I_child for I[child]."""
    groups = {*base.get("groups", ()), *overrides.get("groups", ())}
    copy = dict(base)
    for table in set(base) & set(TABLES):
        rivals = INTERCHANGEABLE if table in INTERCHANGEABLE else (table,)
        keys = (key for each in rivals for key in overrides.get(each, ()))
        spelling = {identity(key, groups): key for key in keys} if groups else {}
        copy[table] = {
            spelling.get(identity(key, groups), key) if spelling else key: value
            for key, value in base[table].items()
        }
    return copy


def override(table: str, old: Any, new: Any) -> Any:
    """What an entry becomes when a scenario, or a member of a family, gives it anew."""
    if old is None:
        return new
    if table == "controls" and isinstance(new, str | dict):
        before, after = ({"label": each} if isinstance(each, str) else each for each in (old, new))
        return {**before, **after} if isinstance(before, dict) else new
    if table == "pulses" and isinstance(old, dict) and isinstance(new, dict):
        stale = ("every", "first", "last") if "at" in new else ("at",) if "every" in new else ()
        merged = {key: each for key, each in old.items() if key not in stale} | new
        return {key: each for key, each in merged.items() if each is not False}
    if table not in ("parameters", "initial", "outcomes", "horizon"):
        return new
    before, after = (each if isinstance(each, dict) else {"value": each} for each in (old, new))
    if set(after) <= set(DESCRIPTIVE):
        return {**before, **after}
    # A new value inherits the label and the unit, but not `assumed`.
    kept = {key: before[key] for key in ("label", "unit") if key in before}
    return {**kept, **after} if kept else new


class Place(NamedTuple):
    """A table or a key at the top; the entry's name in a table; and its key within braces."""

    table: str
    name: str = ""
    key: str = ""

    @property
    def entry(self) -> str:
        return entry_name(self.table, self.name) if self.table in TABLES else self.table

    @property
    def is_time(self) -> bool:
        timed = self.table == "pulses" and self.key in ("at", "first", "last")
        return timed or self.table == "horizon"


def with_formulas(
    document: Document, origins: Origins, change: Callable[[Any, Place], Any]
) -> Document:
    """A copy of a normalised document, with `change` made to each formula and each lone number."""

    def changed(value: Any, place: Place) -> Any:
        if isinstance(value, list):
            return [changed(each, place) for each in value]
        if isinstance(value, dict) and not place.key:
            return {
                key: changed(each, place._replace(key=key))
                if _holds_formula(place.table, value, key)
                else each
                for key, each in value.items()
            }
        if not isinstance(value, str | float):
            return value
        if place.table in ("controls", "strategies") and not place.key:  # a label, or names
            return value
        try:
            return change(value, place)
        except InputError as error:
            raise origins.error(place.entry, str(error)) from None

    copy = dict(document)
    for key, value in document.items():
        if key in ("horizon", "run_in", *SENSES):
            copy[key] = changed(value, Place(key))
        elif key in TABLES and key not in ("groups", *_REPORTED):
            copy[key] = {name: changed(each, Place(key, name)) for name, each in value.items()}
    return copy


def _holds_formula(table: str, entry: dict[str, Any], key: str) -> bool:
    if table == "uncertainty":
        return "distribution" in entry and key != "distribution"
    if table == "controls" and key in WHOLE_KEYS:
        return True
    return key != "label" if table in ("pulses", "strategies") else key in _FORMULA_KEYS
