"""Read the data files that time series, families, observations and tables of draws name."""

from __future__ import annotations

from pathlib import Path
from typing import Any, NamedTuple

from ocp.common.suggest import listed, quoted, suggestion
from ocp.errors import InputError
from ocp.model import observations, times
from ocp.model.documents import Document
from ocp.model.draws import read_draws
from ocp.model.entries import check_keys, located, series, text
from ocp.model.families import key_in, read_groups
from ocp.model.family_tables import member_column, read_matrix, read_vector
from ocp.model.groups import Key, Labels, member_name
from ocp.model.schema import DESCRIPTIVE, Origins, entry_name
from ocp.tables.dates import Calendar, month_number
from ocp.tables.table import Table, read_table
from ocp.tables.times import check_time_unit, chosen_time, holds_dates, stored_times, unit_headings

FILE_KEYS = ("file", "column", "time", "sheet", "decimal")
# The tables whose entries may name a file: the keys that say how to read it, and the others.
_WITH_FILES = {
    "parameters": (FILE_KEYS, ("period", "steps", *DESCRIPTIVE)),
    "initial": (("file", "column", "sheet", "decimal"), DESCRIPTIVE),
    "data": (FILE_KEYS, observations.KEYS),
    "uncertainty": (("file", "sheet", "decimal"), ()),
}


class _Clock(NamedTuple):
    unit: str
    calendar: Calendar | None


def inline_files(
    document: Document, folder: Path, origins: Origins, base: Document
) -> tuple[str, ...]:
    """Replace each `{ file = ... }` by the numbers that it names, so the document stands alone.

    `base` is the document that this one builds on. Returns the warnings from reading the files.
    """
    time_unit, start = (document.get(key, base.get(key)) for key in ("time_unit", "start_date"))
    with located(origins, "start_date"):
        clock = _Clock(str(time_unit or ""), times.calendar(start, time_unit))
    given = {**base.get("groups", {}), **document.get("groups", {})}
    groups = read_groups({name: each for name, each in given.items() if each is not False}, origins)
    notes = []
    for section, (file_keys, kept_keys) in _WITH_FILES.items():
        for name, entry in document.get(section, {}).items():
            if not (isinstance(entry, dict) and "file" in entry):
                continue
            with located(origins, entry_name(section, name)):
                key = key_in(section, name, groups)
                if section == "initial" and not key.free:
                    raise InputError("only a family's values can come from a file. Give a number.")
                check_keys(entry, (*file_keys, *kept_keys))
                table = _open(entry, folder)
                if section == "uncertainty":
                    data: dict[str, Any] = {"draws": read_draws(table)}
                elif (
                    key.free and section != "data" and not {"time", "period", "steps"} & set(entry)
                ):
                    data = {"value": _read_constants(table, key, entry)}
                else:
                    data = _read(table, key, entry, clock, observed=section == "data")
            document[section][name] = data | {k: entry[k] for k in kept_keys if k in entry}
            notes += table.notes
    return tuple(dict.fromkeys(notes))


def _open(entry: dict[str, Any], folder: Path) -> Table:
    path = folder / text(entry["file"], "file").replace("\\", "/")
    if path.exists() and not path.is_file():  # a device or a pipe could block for ever
        raise InputError(f"{path} is not a file. Name a CSV or .xlsx file.")
    given = {key: text(entry[key], key) for key in ("sheet", "decimal") if key in entry}
    return read_table(path, **given, option="{} = {}")


def _read_constants(table: Table, key: Key, entry: dict[str, Any]) -> list[Any]:
    if len(key.free) == 1:
        return read_vector(
            table, key, _column(table, entry["column"]) if "column" in entry else None
        )
    if len(key.free) > 2 or "column" in entry:
        raise InputError(
            "a table gives a column for one group, or a whole matrix for two. For more, give "
            'each matrix an entry, like "C[age, age, 1]".'
        )
    return read_matrix(table, key)


def _read(
    table: Table, key: Key, entry: dict[str, Any], clock: _Clock, *, observed: bool
) -> dict[str, Any]:
    """The times, and a series of values: for each member, if a family names no one column."""
    time = _column(table, entry["time"]) if "time" in entry else _time_column(table, clock)
    when = stored_times(table, time, clock.calendar)

    def read(labels: Labels) -> list[Any]:
        if len(labels) < len(key.axes):
            axis = key.axes[len(labels)]
            if "column" in entry or not axis.group:
                return read((*labels, axis.members[0]))
            return [read((*labels, member)) for member in axis.members]
        name = member_name(key.stem, labels)
        if key.free and "column" not in entry:
            column = member_column(table, name, labels)
        else:
            column = _value_column(table, name, entry, time)
        if column == time:
            raise InputError(
                f"{table.origin} has no time column beside the values. Add one, headed t or time."
            )
        values = observations.observed_values(table, column) if observed else table.numbers(column)
        # Scaling these would change the meaning of stored models, whose formulas may do it already.
        table.warn_if_rescaled(column)
        table.log_columns({"t": time, name: column})
        if not observed and not isinstance(when[0], str):  # the rest are checked with their entry
            try:
                series({"times": when, "values": values})
            except InputError as error:
                raise InputError(f"{table.origin}: {error}") from None
        return values

    return {"times": when, "values": read(())}


def _value_column(table: Table, name: str, entry: dict[str, Any], time: int) -> int:
    if "column" in entry:
        return _column(table, entry["column"])
    others = [index for index in range(table.width) if index != time]
    column = others[0] if len(others) == 1 else table.find(name)
    if column is None:
        raise InputError(
            f'{table.origin} has {len(others)} columns beside time. Say which with column = "...".'
        )
    return column


def _column(table: Table, wanted: Any) -> int:
    """The column with this heading, or this number counting from 1."""
    if isinstance(wanted, float) and wanted in range(1, table.width + 1):
        return int(wanted) - 1
    if not isinstance(wanted, str):
        raise InputError(f"give a column's heading in quotes, or its number, 1 to {table.width}.")
    if table.header is None:
        raise InputError(
            f"{table.origin} has no header row, so no column {quoted(wanted)}. "
            "Add one, or give the column's number."
        )
    column = table.find(wanted)
    if column is None:
        advice = suggestion(wanted, table.header)
        raise InputError(f"{table.origin} has no column {quoted(wanted)}.{advice}")
    return column


def _time_column(table: Table, clock: _Clock) -> int:
    if table.header is None:
        return 0
    headed = table.find("t", "time")
    counted = table.find(*unit_headings(clock.unit)) if headed is None else None
    column = chosen_time(table, headed, counted, clock.calendar)
    if column is None and table.width > 2:
        raise InputError(
            f"{table.origin} has no column headed t or time. "
            f'Say which of {listed(table.header)} holds the times, with time = "...".'
        )
    column = column or 0
    if not holds_dates(table, column, clock.calendar) and not month_number(table.texts(column)[0]):
        check_time_unit(table, column, clock.unit)
    return column
