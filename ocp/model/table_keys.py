"""The keys of an entry that say how its table is read, or that list its times and values."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from datetime import datetime
from functools import lru_cache
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

from ocp.common.suggest import listed, quoted
from ocp.errors import InputError
from ocp.model.entries import text
from ocp.tables.dates import Calendar, Period, instant, month_number, next_month
from ocp.tables.filters import Column, Window, listed_times
from ocp.tables.headings import stated_factor
from ocp.tables.layout import Request
from ocp.tables.members import Dimension
from ocp.tables.rows import Cell
from ocp.tables.selection import COMBINE
from ocp.tables.table import Table, open_table
from ocp.tables.time_columns import NEEDS_START, Clock
from ocp.tables.times import DATE_ORDERS, TIMES_ARE, Time, TimeRules

FILE_KEYS = ("file", "sheet", "decimal", "encoding", "where")
VALUE_KEYS = ("column", "by", "combine", "missing", "scale")
TIME_KEYS = ("time", "times_are", "date_order", "from", "to")

MISSING = "NA"  # as a document holds it, since TOML has no null
KEYS = ("times", "values", "times_are", "date_order")
_MISSING = re.compile(r"|#?n/?a|nan", re.IGNORECASE)


def named_table(entry: Mapping[str, Any], folder: Path, names: str = "") -> Table:
    """The table in the entry's file. `names` heads a column of text, if that is all it needs."""
    path = folder / text(entry["file"], "file").replace("\\", "/")
    if path.exists() and not path.is_file():  # a device or a pipe could block for ever
        raise InputError(f"{path} is not a file. Name a CSV or .xlsx file.")
    given = {key: text(entry[key], key) for key in ("sheet", "decimal", "encoding") if key in entry}
    return open_table(path, **given, option="{} = {}", names=names)


def request(
    entry: Mapping[str, Any],
    name: str,
    dimensions: tuple[Dimension, ...],
    clock: Clock,
    timed: bool | None,
) -> Request:
    start, end = (_cell(entry[key], key) if key in entry else None for key in ("from", "to"))
    return Request(
        name,
        time_rules(entry, clock),
        dimensions,
        timed,
        column=_cell(entry["column"], "column") if "column" in entry else None,
        time=columns(entry, "time"),
        by=columns(entry, "by"),
        where=where(entry),
        combine=choice(entry, "combine", COMBINE),
        window=Window(start, end),
        missing=missing(entry),
        scale=_scale(entry),
    )


def time_rules(entry: Mapping[str, Any], clock: Clock) -> TimeRules:
    return TimeRules(
        clock,
        choice(entry, "times_are", TIMES_ARE),
        choice(entry, "date_order", DATE_ORDERS),
        choice(entry, "dated_by", ("start", "end")),
        counts="incidence" in entry,
    )


def choice(entry: Mapping[str, Any], key: str, options: Sequence[str]) -> str:
    """Which of `options` the entry gives for `key`, or "" if it lacks the key."""
    if key not in entry:
        return ""
    given = re.sub("[-_ ]+", " ", text(entry[key], key).lower())
    for option in options:
        if given in (option, option.removesuffix("s")):
            return option
    raise InputError(
        f"{key} cannot be {quoted(given)}. Choose from {listed(map(quoted, options))}."
    )


def columns(entry: Mapping[str, Any], key: str) -> tuple[Column, ...]:
    return _cells(entry.get(key, []), key)


def missing(entry: Mapping[str, Any]) -> tuple[Cell, ...] | None:
    return _cells(entry["missing"], "missing") if "missing" in entry else None


def where(entry: Mapping[str, Any]) -> dict[str, Sequence[Cell]]:
    given = entry.get("where", {})
    if not isinstance(given, dict) or [] in given.values():
        raise InputError('write where like { district = "North", age = ["0-4", "5-14"] }.')
    return {column: _cells(wanted, "where") for column, wanted in given.items()}


def _cells(value: Any, key: str) -> tuple[Cell, ...]:
    return tuple(_cell(each, key) for each in (value if isinstance(value, list) else [value]))


def _cell(value: Any, key: str) -> Cell:
    if isinstance(value, bool):
        return str(value)
    return value if isinstance(value, float) else text(value, key)


def _scale(entry: Mapping[str, Any]) -> float:
    scale = entry.get("scale", 1.0)
    if not isinstance(scale, float) or not 0 < scale < math.inf:
        raise InputError("scale must be a number above 0, such as 0.01 for percentages.")
    return scale


class Times(NamedTuple):
    """When each row starts and ends, in the model's time: both alike unless it is a period.

    `dates` has the same as dates, if the rows are dated.
    """

    starts: tuple[float, ...]
    ends: tuple[float, ...]
    dates: tuple[Period, ...] = ()

    def name(self, row: int) -> str:
        """A row as messages name it."""
        return self.dates[row].text if self.dates else f"t = {self.starts[row]:g}"


def stored_time(time: Time) -> float | str:
    """A time as a document holds it. A date stays one, since a scenario may move t = 0."""
    return time.text if isinstance(time, Period) else time


def read_rows(entry: Mapping[str, Any], clock: Clock) -> tuple[Times, list[float | None]]:
    """The entry's times, which must increase, and its values, with None for a missing one."""
    times, values = entry.get("times"), entry.get("values")
    if not (isinstance(times, list) and isinstance(values, list) and len(times) == len(values)):
        raise InputError("it needs a file, or lists times and values of equal length.")
    # Version 0.1.0 stored a date that had no quotes in a list of its own.
    cells = tuple(each[0] if isinstance(each, list) and len(each) == 1 else each for each in times)
    if not cells or not all(isinstance(each, float | str) for each in cells):
        raise InputError("times must be finite numbers, or dates. Remove the other entries.")
    return _times(cells, time_rules(entry, clock), "period" in entry), numbers(values, "values")


def numbers(given: list[Any], key: str) -> list[float | None]:
    for each in given:
        if not (isinstance(each, float) or each is None or _MISSING.fullmatch(str(each))):
            raise InputError(f'{key} are finite numbers, with "{MISSING}" for a missing one.')
    return [each if isinstance(each, float) else None for each in given]


@lru_cache(maxsize=64)  # the members of a family share their times, and each change reads them anew
def _times(cells: tuple[Cell, ...], rules: TimeRules, repeats: bool) -> Times:
    plain = not rules.times_are and all(isinstance(cell, float) for cell in cells)
    read = list(cells) if plain else listed_times(cells, rules, "times")
    if elapsed := tuple(time for time in read if isinstance(time, float)):
        times = Times(elapsed, elapsed)
    elif (calendar := rules.clock.calendar) is None:
        raise InputError(f"its times are dates. {NEEDS_START}")
    else:
        dates = [time for time in read if isinstance(time, Period)]
        if not dates and not repeats:
            raise InputError("its months have no year. Add the years, or a period if they repeat.")
        dates = dates or _months_from(calendar, [month_number(str(name)) or 0 for name in read])
        starts, ends = (tuple(map(calendar.time, side)) for side in zip(*dates, strict=True))
        times = Times(starts, ends, tuple(dates))
    for row, (earlier, later) in enumerate(pairwise(times.starts)):
        if later <= earlier:
            first, second = (times.name(r).removeprefix("t = ") for r in (row, row + 1))
            raise InputError(
                f"times must increase, but {second} follows {first}. "
                "Sort the rows and give each time once."
            )
    return times


def _months_from(calendar: Calendar, months: list[int]) -> list[Period]:
    """The first days of up to a year of months, which may run past December."""
    first = datetime(calendar.start.year, months[0], 1)
    return [instant(next_month(first, (month - months[0]) % 12)) for month in months]


def scale_refusal(heading: str, cause: str = "no formula converts them") -> str:
    factor = stated_factor(heading)
    if factor == 1:
        return (
            f"{quoted(heading)} says that the values are transformed, and {cause}. Undo that in "
            "the table or a formula, or add scale = 1 to take them as written."
        )
    return (
        f"{quoted(heading)} says that the values stand for {factor:g} times as much, and {cause}. "
        f"Add scale = {factor:g} to convert them, or scale = 1 to take them as written."
    )
