"""Where a table keeps its times, and the unit of time that their heading names."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import dataclass

from ocp.common.suggest import quoted
from ocp.errors import InputError
from ocp.tables.dates import (
    TIME_UNITS,
    Calendar,
    Period,
    instant,
    is_time,
    month_number,
    numbered_date,
)
from ocp.tables.names import unaccented
from ocp.tables.numerals import read_numeral
from ocp.tables.table import Table

NEEDS_START = "Add the date of t = 0 at the top of the model, like start_date = 2024-01-01."
_SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86_400}
_SECONDS |= {"week": 7 * 86_400, "fortnight": 14 * 86_400}
_MONTHS = {"month": 1, "quarter": 3, "year": 12}
# For each unit, the shortest first: what names it within a word, and what does so as a whole word.
_SPELLINGS = {
    "second": ("seconds", "second|secs?"),
    "minute": ("minute", "mins?"),
    "hour": ("hour", "h|hrs?|heures?|horas?"),
    "day": ("day", "d|dy|doy|jours?|dias?"),
    "week": ("(?<!bi)week|semaine|semana", "wks?|ew"),
    "fortnight": ("biweek|fortnight", "quinzaine"),
    "month": ("month", "mo|mths?|mois|mes|meses"),
    "quarter": ("quarter|trimestre", "qtr"),
    "year": ("year|annee", "y|yrs?|ans|anos?"),
}
_WEEKDAYS = re.compile("(?:sun|mon|tues|wednes|thurs|fri|satur)day")
_STARTS = r"start\w*|begin\w*|commenc\w*|from|first|debut|inicio|wc|w c|week of$|semaine du"
_ENDS = r"end|ends|ended|ending|enddate|weekending|to|last|fin|fim|w e"
# Years that no model would count its own time in.
CALENDAR_YEARS = range(1800, 2200)
# A time with its unit, as in "Week 3".
COUNTED = re.compile(r"(day|week|wk|w|month|semaine|semana)[-_. ]?(\d+)", re.IGNORECASE)
_SAMPLE = 50
# The parts of a date that may have a column each, and how many of each a year has.
_MOST = {"day": 366, "week": 53, "month": 12, "quarter": 4}
_PARTS = (*_MOST, "year")
_FILLERS = re.compile(r"\b(?:epi\w*?|mmwr|iso|cdc|calendar|report\w*|no|num\w*|of(?: year)?)\b")


@dataclass(frozen=True)
class Clock:
    """A model's unit of time, in the singular, and its calendar if it has a start_date."""

    unit: str
    calendar: Calendar | None


def singular(time_unit: str) -> str:
    return time_unit.strip().lower().removesuffix("s")


def unit_headings(time_unit: str) -> list[str]:
    """The units that may head a time column, the model's own first."""
    units = (singular(time_unit), *TIME_UNITS, "biweek", "fortnight", "quarter")
    return [word for each in units if each for word in (each, f"{each}s")]


def spaced(heading: str) -> str:
    """The words of a heading, in lower case: "week start" for WeekStart and for week_start."""
    text = re.sub("(?<=[a-z])(?=[A-Z])", " ", unaccented(heading)).lower()
    return " ".join(re.findall("[a-z]+", text))


def stated_unit(heading: str) -> str:
    """The shortest unit that a heading names, so "week" for year_week. Or "" if it names none."""
    text = re.sub(r"\bbi week", "biweek", _WEEKDAYS.sub("", spaced(heading)))
    for unit, (part, word) in _SPELLINGS.items():
        if re.search(rf"{part}|\b(?:{word})\b", text):
            return unit
    return ""


def stated_end(heading: str) -> str:
    """Which end of its interval a heading says that a row is dated by: "start", "end" or ""."""
    text = re.sub(r"\b(?:since|from|after) .+|time to .+", "", spaced(heading))
    if re.search(rf"\b(?:week|month|period|date)?(?:{_STARTS})\b", text):
        return "start"
    return "end" if re.search(rf"\b(?:{_ENDS})\b", text) else ""


def differs(unit: str, model_unit: str) -> bool:
    """Whether both are known units of time, and are not the same."""
    return bool(unit) and stated_unit(model_unit) not in ("", unit)


def converted(numbers: list[float], unit: str, clock: Clock) -> list[float] | list[Period]:
    """Times since t = 0, counted in `unit`, as the model's times; or as dates, if it takes them."""
    own = stated_unit(clock.unit)
    for sizes in (_SECONDS, _MONTHS):
        if unit in sizes and own in sizes:
            return [number * sizes[unit] / sizes[own] for number in numbers]
    if clock.calendar is None:
        raise InputError(
            f"its times are in {unit}s and the model's in {own}s, and only a calendar says how "
            f"many of one make the other. {NEEDS_START}"
        )
    base, size = ("month", _MONTHS[unit]) if unit in _MONTHS else ("day", _SECONDS[unit] / 86_400)
    calendar = Calendar(clock.calendar.start, base)
    try:
        return [instant(calendar.date(number * size)) for number in numbers]
    except (OverflowError, ValueError):
        raise InputError(f"its times are too large to be {unit}s since t = 0.") from None


def names_dates(heading: str) -> bool:
    """Whether a heading says that its numbers, such as 45322, are dates."""
    return bool(re.search(r"date|fecha|\bdata\b|period", spaced(heading)) or stated_end(heading))


def holds_dates(table: Table, column: int, calendar: Calendar | None) -> bool:
    """Whether the column begins with a date. A number is one only under a heading that says so."""
    first = table.rows[0].cell(column)
    if (numeral := read_numeral(first)) is None:
        return is_time(first)
    headed = calendar is not None and re.search(r"\bdate|date\b", spaced(table.heading(column)))
    return bool(headed and numbered_date(numeral.point or numeral.comma or 0))


def chosen_time(
    table: Table,
    headed: int | None,
    counted: int | None,
    calendar: Calendar | None,
    taken: Collection[int] = (),
) -> int | None:
    """The column `headed` as time, else one of dates or the one `counted` in a unit of time.

    Dates are preferred to a count only if the model has a calendar to read them by.
    """
    dated = _date_column(table, calendar, taken)
    order = (headed, dated, counted) if calendar else (headed, counted, dated)
    return next((column for column in order if column not in (None, *taken)), None)


def _date_column(table: Table, calendar: Calendar | None, taken: Collection[int]) -> int | None:
    """The only column of dates; else the one headed "date", or the start of each row's period."""
    dated = [c for c in range(table.width) if c not in taken and holds_dates(table, c, calendar)]
    named = [column for column in dated if table.heading(column).lower() == "date"]
    starts = [column for column in dated if stated_end(table.heading(column)) == "start"]
    codes = [column for column in dated if spaced(table.heading(column)) == "periodid"]
    return next((each[0] for each in (dated, named, starts, codes) if len(each) == 1), None)


def find_time(table: Table, clock: Clock, taken: Collection[int]) -> int | None:
    """The column that its heading or its cells show to hold times, if any does."""
    headed, counted, capital = table.find("t", "time"), None, None
    if headed is not None and table.heading(headed).partition(" ")[0] == "T":  # or a temperature
        headed, capital = None, headed
    if headed is None:
        units = {c: stated_unit(table.heading(c)) for c in range(table.width) if c not in taken}
        named = [
            column for column, unit in units.items() if unit and _is_part(table.heading(column))
        ]
        shortest = (c for unit in _PARTS for c in named if units[c] == unit)
        if clock.calendar and "year" in _parts(table, taken):
            counted = next(shortest, None)
        elif (counted := table.find(*unit_headings(clock.unit), "times", "period")) is None:
            counted = named[0] if len(named) == 1 else table.find("periodid")
    column = chosen_time(table, headed, counted, clock.calendar, taken)
    return capital if column is None and capital not in taken else column


def _is_part(heading: str) -> bool:
    """Whether a heading names a unit and little else: "epi week" does, "cases per week" not."""
    words = re.sub(r"\byear (?=\w)", "", _FILLERS.sub("", spaced(heading))).split()
    return len(words) <= 1 < len(heading) and not heading.strip("<>≤≥ ")[:1].isdigit()


def _parts(table: Table, taken: Collection[int]) -> dict[str, int]:
    """The column for each part of a date, such as the year and the month."""
    parts: dict[str, int] = {}
    for column in range(table.width):
        unit = stated_unit(heading := table.heading(column))
        if unit in _PARTS and column not in taken and _is_part(heading):
            texts = set(table.texts(column)) - {""}
            texts = {counted[2] if (counted := COUNTED.fullmatch(t)) else t for t in texts}
            numbers = {int(text) for text in texts if text.isdecimal()}
            valid = CALENDAR_YEARS if unit == "year" else range(1, _MOST[unit] + 1)
            words = {t for t in texts if month_number(t) or re.fullmatch("[QT][1-4]", t)}
            if (numbers or words) and all(number in valid for number in numbers):
                parts.setdefault(unit, column)
    return parts


def with_year(table: Table, column: int, clock: Clock) -> list[int]:
    """`column`, after the columns of the year and month that it counts within, if there are any."""
    unit = stated_unit(table.heading(column))
    parts = _parts(table, ()) if clock.calendar and unit in _MOST else {}
    if "year" not in parts or parts.get(unit) != column:
        return [column]
    if unit != "day" or re.search("year|doy", spaced(table.heading(column))):
        return [parts["year"], column]
    if "month" in parts:
        return [parts["year"], parts["month"], column]
    # Within one year, a plain "day" counts from t = 0, as it does with no year beside it.
    return [parts["year"], column] if len(set(table.texts(parts["year"]))) > 1 else [column]


def times_across(table: Table, clock: Clock) -> list[int]:
    """The columns that are headed by times, if the table has a column for each time."""
    header = [re.sub(r"^X(?=\d)", "", heading) for heading in table.header or ()]  # as R heads them
    spelt = [
        c for c, h in enumerate(header) if is_time(h) or month_number(h) or COUNTED.fullmatch(h)
    ]
    if len(spelt) > 1 and (2 * len(spelt) > table.width or find_time(table, clock, spelt) is None):
        return spelt
    numbered = [column for column, heading in enumerate(header) if read_numeral(heading)]
    first = table.texts(0)[:_SAMPLE]
    named = not any(read_numeral(t) or is_time(t) or month_number(t) for t in first)
    return numbered if len(numbered) > 1 and named else []


def check_time_unit(table: Table, column: int, time_unit: str) -> None:
    """Refuse a column that names another unit than the model's."""
    if differs(unit := stated_unit(table.heading(column)), time_unit):
        own = stated_unit(time_unit)
        raise InputError(
            f"{table.origin}: {quoted(table.heading(column))} counts time in {unit}s, but the "
            f"model in {own}s. Replace it by a column t in {own}s."
        )
