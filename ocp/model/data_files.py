"""Put the tables that groups, time series, families, observations and draws name in their place."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from ocp.common.provenance import Origins, entry_name
from ocp.common.suggest import quoted
from ocp.errors import InputError
from ocp.model import draws, observations, series, table_keys
from ocp.model.documents import Document
from ocp.model.entries import check_keys, located
from ocp.model.families import key_in, read_groups
from ocp.model.groups import Key, dimensions_of, member_texts
from ocp.model.intervals import names_totals
from ocp.model.schema import DESCRIPTIVE
from ocp.model.table_keys import (
    FILE_KEYS,
    MISSING,
    TIME_KEYS,
    VALUE_KEYS,
    named_table,
    scale_refusal,
    stored_time,
)
from ocp.tables.filters import find_column, rows_where
from ocp.tables.headings import bracketed, denominator, is_rescaled
from ocp.tables.layout import POSITION, Request
from ocp.tables.members import Places
from ocp.tables.names import loose
from ocp.tables.selection import Selection, select
from ocp.tables.table import TOTAL, Table
from ocp.tables.time_columns import Clock, differs, singular, stated_unit

_SERIES_KEYS = ("period", "steps", "gaps")
# The tables whose entries may name a file: the keys that say how to read it, and those that stay.
_WITH_FILES = {
    "parameters": ((*VALUE_KEYS, *TIME_KEYS), (*_SERIES_KEYS, *DESCRIPTIVE)),
    "initial": (VALUE_KEYS, DESCRIPTIVE),
    "data": ((*VALUE_KEYS, *TIME_KEYS), observations.KEYS),
    "uncertainty": (("column", "by", "missing"), ()),
}


def inline_files(
    document: Document,
    folder: Path,
    origins: Origins,
    base: Document,
    warn: Callable[[str], None] | None = None,
) -> None:
    """Replace each `{ file = ... }` by what it names, so that the document stands alone.

    `base` is the document that this one builds on. `warn` is given for a fit of version 0.1.0,
    which must open: it is told of each refusal, and the table is read as that version read it.
    """
    time_unit, start = (document.get(key, base.get(key)) for key in ("time_unit", "start_date"))
    with located(origins, "start_date"):
        clock = Clock(singular(str(time_unit or "")), series.calendar(start, time_unit))
    for name, entry in _file_entries(document, "groups"):
        with located(origins, entry_name("groups", name)):
            document["groups"][name] = _members(name, entry, folder)
    given = {**base.get("groups", {}), **document.get("groups", {})}
    given = {name: each for name, each in given.items() if each is not False}
    groups, texts = read_groups(given, origins), member_texts(given)
    tables: dict[str, Table] = {}  # several entries often read one file

    def inlined(section: str, name: str, entry: Mapping[str, Any]) -> dict[str, Any]:
        file_keys, kept_keys = _WITH_FILES[section]
        with located(origins, entry_name(section, name)):
            check_keys(entry, (*FILE_KEYS, *file_keys, *kept_keys))
            source = repr([entry.get(key) for key in FILE_KEYS if key != "where"])
            table = tables[source] = tables.get(source) or named_table(entry, folder)
            if warn:
                table = table.with_rows(row._replace(hidden=False) for row in table.rows)
            with _offering_encoding(table):
                if section == "uncertainty":
                    known = draws.declared((base, document), groups, texts)
                    return {"draws": draws.read_draws(table, entry, known)}
                read = _read(table, section, key_in(section, name, groups), entry, clock, texts)
        if section == "parameters" and "times" in read and "gaps" not in entry and not warn:
            read["gaps"] = series.CHECKED
        return {key: entry[key] for key in kept_keys if key in entry} | read

    for section in _WITH_FILES:
        for name, entry in _file_entries(document, section):
            try:
                document[section][name] = inlined(section, name, entry)
            except InputError as error:
                if warn is None:
                    raise
                if section == "data":  # which only a new fit would use
                    del document[section][name]
                else:
                    document[section][name] = _as_guessed(partial(inlined, section, name), entry)
                warn(str(error))


def _as_guessed(
    read: Callable[[Mapping[str, Any]], dict[str, Any]], entry: Mapping[str, Any]
) -> dict[str, Any]:
    """What `read` gives once the entry has the keys that say what version 0.1.0 assumed."""
    assumed = {"missing": [], "scale": 1.0}
    for more in ({}, {"by": POSITION}, {"decimal": "."}, {"decimal": ","}):
        with suppress(InputError):
            return read({**assumed, **more, **entry})
    return read(entry)


def _file_entries(document: Document, section: str) -> list[tuple[str, dict[str, Any]]]:
    entries = document.get(section, {}).items()
    return [(name, each) for name, each in entries if isinstance(each, dict) and "file" in each]


@contextmanager
def _offering_encoding(table: Table) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if table.guess and not str(error).isascii():
            advice = 'If its letters look wrong, give its encoding, like encoding = "cp1250".'
            raise InputError(f"{error} {advice}") from None
        raise


def _members(group: str, entry: Mapping[str, Any], folder: Path) -> list[str]:
    """The distinct names in a column, in the order in which they come."""
    check_keys(entry, (*FILE_KEYS, "column"))
    (wanted, *others) = table_keys.columns(entry, "column") or (group,)
    if others:
        raise InputError("a group's members come from one column. Name that alone.")
    table = named_table(entry, folder, wanted if isinstance(wanted, str) else group)
    with _offering_encoding(table):
        if "column" not in entry and table.find(group) is None:
            raise InputError(f'say which column of {table.origin} has the names: column = "...".')
        column = find_column(table, wanted)
        table, _ = rows_where(table, table_keys.where(entry))
        table.check_visible()
        names: dict[str, str] = {}
        for name in dict.fromkeys(text.replace("’", "'") for text in table.texts(column)):
            if name and not TOTAL.fullmatch(name) and names.setdefault(loose(name), name) != name:
                raise InputError(
                    f"{table.origin}: {quoted(names[loose(name)])} and {quoted(name)} differ only "
                    "in case, accents or punctuation. If they are one member, spell it one way. "
                    "If two, rename one."
                )
    if not names:
        raise InputError(f"{table.origin}: {table.label(column)} is empty. Name another.")
    return list(names.values())


def _read(
    table: Table,
    section: str,
    key: Key,
    entry: Mapping[str, Any],
    clock: Clock,
    texts: Mapping[str, str],
) -> dict[str, Any]:
    """The keys that take the place of the file: a `value`, or `times` and `values`."""
    timed: bool | None = section == "data" or any(k in entry for k in (*TIME_KEYS, *_SERIES_KEYS))
    if section == "parameters" and not timed:
        timed = None
    request = table_keys.request(entry, key.stem, dimensions_of(key, texts), clock, timed)
    tested = entry.get("out_of")
    if isinstance(tested, str):
        request = replace(request, other=tested)
    selection = select(table, request)
    read = _kept_of_headings(selection, section, entry, clock)
    values = selection.values
    if not selection.timed:
        return read | {"value": _by_member(key, selection, lambda at: values[at][0.0])}
    rows = [tuple(each) for each in values.values()]
    spelt = {time: stored_time(time) for time in set().union(*rows)}
    read["times"] = [spelt[time] for time in rows[0]]
    if rows.count(rows[0]) < len(rows):
        read["times"] = _by_member(key, selection, lambda at: [spelt[time] for time in values[at]])
    read["values"] = _series(key, selection, selection)
    if isinstance(tested, str):
        read["out_of"] = _series(key, selection, _tested(table, request, tested))
    if "incidence" in entry and selection.time_heading:
        read["time_heading"] = selection.time_heading
    return read


def _kept_of_headings(
    selection: Selection, section: str, entry: Mapping[str, Any], clock: Clock
) -> dict[str, Any]:
    """What the entry keeps of the table's headings, for checks that need the model's formulas."""
    said, result = selection.headings, {}
    if "incidence" in entry and (totals := next(filter(names_totals, said), "")):
        result["count_heading"] = totals
    if "scale" in entry:
        return result
    if rescaled := next(filter(is_rescaled, said), ""):
        if section == "initial":
            raise InputError(scale_refusal(rescaled, "an initial value is not converted"))
        result["heading"] = rescaled
    if section == "parameters" and "unit" not in entry and said:
        per = denominator(said[0])
        for unit in (*bracketed(said[0]), *[f"per {per}"] * bool(per)):
            if differs(stated_unit(unit), clock.unit):
                return result | {"unit": unit}
    return result


def _tested(table: Table, request: Request, column: str) -> Selection:
    return select(table, replace(request, column=column, other=request.column, scale=1.0))


def _series(key: Key, selection: Selection, source: Selection) -> Any:
    """The values of `source`, at the times of `selection`."""

    def values(at: Places) -> list[float | str]:
        numbers = map(source.values[at].get, selection.values[at])
        return [MISSING if number is None else number for number in numbers]

    return _by_member(key, selection, values)


def _by_member(key: Key, selection: Selection, value: Callable[[Places], Any]) -> Any:
    """Each member's value: by name if the table named them, since a scenario may change a group."""
    free = [index for index, axis in enumerate(key.axes) if axis.group]
    if set(free) & set(selection.named):
        names = ("_".join(key.axes[i].members[at[i]] for i in free) for at in selection.values)
        return dict(zip(names, map(value, selection.values), strict=True))

    def nested(at: Places) -> Any:
        if len(at) == len(key.axes):
            return value(at)
        axis = key.axes[len(at)]
        if selection.timed or not axis.group:  # then one series is for all
            return nested((*at, 0))
        return [nested((*at, place)) for place in range(len(axis.members))]

    return nested(())
