"""The time of each row of a table: a number, a date or a period."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from itertools import pairwise
from statistics import median
from typing import TypeAlias

from ocp.common.suggest import quoted
from ocp.errors import InputError
from ocp.tables import dates as periods
from ocp.tables.dates import (
    DAY,
    YEARS,
    Calendar,
    Period,
    Readings,
    instant,
    month_number,
    numbered_date,
    read_date,
    written,
)
from ocp.tables.numerals import read_numeral
from ocp.tables.rows import ShownMonth, as_text
from ocp.tables.table import EMPTY_CELL, Table
from ocp.tables.time_columns import (
    CALENDAR_YEARS,
    COUNTED,
    NEEDS_START,
    Clock,
    converted,
    differs,
    holds_dates,
    names_dates,
    spaced,
    stated_end,
    stated_unit,
)

# The model's own time; a date or period; or the name of a month, where the year is not given.
Time: TypeAlias = float | Period | str

TIMES_ARE = ("days", "weeks", "sunday weeks", "months", "years")
DATE_ORDERS = ("day first", "month first")
# A year and the number of one of its weeks or months.
_YEAR_AND_NUMBER = (
    re.compile(r"(?P<y>(?:1[89]|2[01])\d\d)(?:[-/_ ]|(?=\d\d))(?P<n>\d\d?)"),
    re.compile(r"(?P<n>\d\d?)[-/](?P<y>\d{4})"),
)
_POINTED = re.compile(r"(?P<y>\d{4})\.(?P<n>\d\d)")


@dataclass(frozen=True)
class TimeRules:
    """What the model and the entry say of the times. A text is "" unless the entry gives it.

    `counts` says that each value is a total over an interval, and not the level at an instant.
    """

    clock: Clock
    times_are: str = ""
    date_order: str = ""
    dated_by: str = ""
    counts: bool = False


def read_times(table: Table, column: int, calendar: Calendar | None) -> list[float]:
    """The model's time at each row of a schedule. A period stands for its start."""
    if calendar is None and not holds_dates(table, column, calendar):
        return table.numbers(column)
    clock = Clock(calendar.unit if calendar else "", calendar)
    times = []
    for row, time in zip(table.rows, row_times(table, [column], TimeRules(clock)), strict=True):
        if isinstance(time, float):
            times.append(time)
        elif isinstance(time, Period) and calendar:
            times.append(calendar.time(time.start))
        else:
            advice = "Add its year." if calendar else NEEDS_START
            raise table.error(row, column, f"{quoted(row.cell(column))} is a date. {advice}")
    return times


def row_times(table: Table, columns: Sequence[int], rules: TimeRules) -> list[Time]:
    """Each row's time, from one column, or from the year's and those that follow it."""
    reader = _Reader(table, columns[-1], rules)
    if len(columns) == 1:
        texts = table.texts(columns[0])
        times = reader.read(list(dict.fromkeys(texts)))
        return [times[text] for text in texts]
    parts = list(zip(*map(table.texts, columns), strict=True))
    joined = {each: reader.joined(each, columns) for each in dict.fromkeys(parts)}
    return [joined[each] for each in parts]


def _all_matches(form: re.Pattern[str], texts: list[str]) -> list[re.Match[str]]:
    """Each text's match, if every one has this form."""
    return list(filter(None, map(form.fullmatch, texts))) if all(map(form.fullmatch, texts)) else []


class _Reader:
    """Reads the distinct cells of a column together, since one may settle what another means."""

    def __init__(self, table: Table, column: int, rules: TimeRules) -> None:
        self.table, self.column, self.rules = table, column, rules
        self.clock, self.heading = rules.clock, table.heading(column)
        self.unit = stated_unit(rules.times_are or self.heading)
        words = rules.times_are or spaced(self.heading)
        self.sunday = bool(re.search("sunday|mmwr|cdc", words))

    def error(self, text: str, problem: str) -> InputError:
        problem = f"{quoted(text)} {problem}" if text else EMPTY_CELL
        return self.table.error(self.table.row_with(self.column, text), self.column, problem)

    def read(self, texts: list[str]) -> dict[str, Time]:
        return dict(zip(texts, self._times(texts), strict=True))

    def _times(self, texts: list[str]) -> Sequence[Time]:
        if all(map(month_number, texts)):
            return texts
        forms = (*_YEAR_AND_NUMBER, *[_POINTED] * (self.unit in ("week", "month")))
        bare = read_numeral(texts[0]) and not (self.clock.calendar or self.unit)
        for form in () if bare else forms:
            if matches := _all_matches(form, texts):
                return self._weeks_or_months(texts, [(int(m["y"]), int(m["n"])) for m in matches])
        if counted := _all_matches(COUNTED, texts):
            unit = stated_unit(counted[0][1]) or "week"
            return self._elapsed([float(match[2]) for match in counted], unit)
        if 2 * sum(bool(read_numeral(text)) for text in texts[:9]) > len(texts[:9]):
            values = dict(
                zip(self.table.texts(self.column), self.table.numbers(self.column), strict=True)
            )
            return self._numbers([values[text] for text in texts])
        if all(map(periods.short_month, texts)):
            return self._short_months(texts)
        return self._as_periods(self._dates(texts))

    def joined(self, parts: tuple[str, ...], columns: Sequence[int]) -> Period:
        """The time that a year, perhaps a month, and this column give together."""
        numbers = []
        for text, column in zip(parts, columns, strict=True):
            digits = re.fullmatch(r"\D*(\d{1,4})", text)
            if not (number := month_number(text) or (digits and int(digits[1]))):
                problem = f"{quoted(text)} is no part of a date." if text else EMPTY_CELL
                raise self.table.error(self.table.row_with(column, text), column, problem)
            numbers.append(number)
        year, *month, number = numbers
        unit = "month" if month_number(parts[-1]) else self.unit
        if unit == "week":
            return self._week(parts[-1], partial(periods.week, year, number))
        try:
            if year not in YEARS:
                raise ValueError(year)
            if month:
                return instant(datetime(year, month[0], number))
            if unit == "day":
                return instant(datetime(year, 1, 1) + (number - 1) * DAY)
            length = 3 if unit == "quarter" else 1
            return periods.months(datetime(year, (number - 1) * length + 1, 1), length)
        except ValueError:
            raise self.error(parts[-1], f"is no {unit or 'month'} of {year}. Correct it.") from None

    def _numbers(self, numbers: list[float]) -> Sequence[Time]:
        calendar = self.clock.calendar
        # Excel's day numbers could be times. No time is as large as 20240131.
        if calendar and (names_dates(self.heading) or min(numbers) > 1e7):
            dates = [date for each in numbers if (date := numbered_date(each, self.table.epoch))]
            if len(dates) == len(numbers):
                return self._as_periods([instant(date) for date in dates])
        yearly = all(int(number) in CALENDAR_YEARS for number in numbers)
        whole = all(number.is_integer() for number in numbers)
        coded = whole and "period" in spaced(self.heading)
        if yearly and calendar and (coded or (self.unit or calendar.unit) == "year"):
            if whole:
                return [periods.year(int(number)) for number in numbers]
            if calendar.unit == "year":  # so that equal steps stay equal across a leap day
                first = calendar.start.year
                start = first + Calendar(datetime(first, 1, 1), "year").time(calendar.start)
                return [instant(calendar.date(number - start)) for number in numbers]
            years = (Calendar(datetime(int(number), 1, 1), "year") for number in numbers)
            return [instant(y.date(n % 1)) for y, n in zip(years, numbers, strict=True)]
        return self._elapsed(numbers, self.unit)

    def _elapsed(self, numbers: list[float], unit: str) -> Sequence[Time]:
        """Times that count `unit` from t = 0."""
        origin, calendar = self.table.origin, self.clock.calendar
        if self.rules.times_are and not stated_unit(self.clock.unit):
            raise InputError(
                f"the times of {origin} are in {unit}s, but the model's unit is not known. "
                'Give it at the top, like time_unit = "day".'
            )
        if not differs(unit, self.clock.unit):
            return numbers
        new_year = calendar is None or (calendar.start + 3 * DAY).timetuple().tm_yday <= 7
        # The count for month 1 is January's either way. Its level could be January's or February's.
        new_year &= self.rules.counts or unit != "month" or calendar is None
        if not (self.rules.times_are or new_year or min(numbers) <= 0):
            names = ", or write their names if they repeat" * (unit == "month")
            raise InputError(
                f"{origin}: {self.table.label(self.column)} counts {unit}s, and the model "
                f"{self.clock.unit}s. If it counts them from start_date, add times_are = "
                f'"{unit}s". If they are {unit}s of the year, add a column headed year{names}.'
            )
        try:
            return converted(numbers, unit, self.clock)
        except InputError as error:
            raise InputError(f"{origin}, {self.table.label(self.column)}: {error}") from None

    def _weeks_or_months(self, texts: list[str], pairs: list[tuple[int, int]]) -> list[Period]:
        """2024-01 or 202401: months, unless the heading, the entry or a 13 says weeks."""
        unit = self.unit if self.unit in ("week", "month") else ""
        seasons = all(number == (year + 1) % 100 for year, number in pairs)
        if seasons and not unit and (len(pairs) > 1 or self.unit == "year"):
            advice = "Write its first and last days, like 2023-07-01/2024-06-30."
            raise self.error(texts[0], f"seems to span two years, from a month not given. {advice}")
        if not unit and max(number for _, number in pairs) > 12:
            unit = "week"
        spans_years = len({year for year, _ in pairs}) > 1
        coded = re.search(r"period|\bpe\b", spaced(self.heading))  # DHIS2 writes a week with a W
        if not unit and texts[0].isdigit() and not (spans_years or coded):
            advice = 'Add times_are = "months", "weeks" or "sunday weeks".'
            raise self.error(texts[0], f"could be a month or a week. {advice}")
        times = []
        for text, (year, number) in zip(texts, pairs, strict=True):
            if unit == "week":
                times.append(self._week(text, partial(periods.week, year, number)))
            elif 1 <= number <= 12 and year in YEARS:
                times.append(periods.months(datetime(year, number, 1)))
            else:
                raise self.error(text, 'is no month. If it is a week, add times_are = "weeks".')
        return times

    def _week(self, text: str, read: Callable[..., Period | None]) -> Period:
        """The period that `read` gives for the kind of week that the column holds."""
        readings = {}
        for sunday in (False, True):
            try:
                readings[sunday] = read(sunday=sunday)
            except ValueError:
                readings[sunday] = None
        own, other = readings[self.sunday], readings[not self.sunday]
        key = f'times_are = "{"weeks" if self.sunday else "sunday weeks"}"'
        if own is None:
            kind = "Sunday" if self.sunday else "ISO"
            problem = f"is no {kind} week of its year. If the weeks are the other kind, add {key}."
            raise self.error(text, problem if other else "is a period that does not exist.")
        # An epidemiological week may be either kind. In most years they are a day apart.
        epidemiological = re.search(r"epi|\b(ew|se)\b", spaced(f"{self.heading} {text}"))
        unsure = epidemiological and not (self.rules.times_are or self.sunday)
        if unsure and other and abs(own.start - other.start) > DAY:
            raise self.error(
                text,
                f"starts on {written(own.start)} as an ISO week, and on {written(other.start)} as "
                f'a Sunday week. Add times_are = "weeks" or {key}.',
            )
        return own

    def _short_months(self, texts: list[str]) -> list[Period]:
        """Jan-24 is a month if the rows then follow on, or share years, as days would not."""
        months = [month for text in texts if (month := periods.short_month(text))]
        steps = [(later.start - earlier.start).days for earlier, later in pairwise(months)]
        ordered = steps and (min(steps) > 0 or max(steps) < 0) and abs(median(steps)) < 100
        years, names = ({getattr(m.start, part) for m in months} for part in ("year", "month"))
        if self.unit != "month" and not ordered and len(years) >= len(names):
            advice = 'If the rows are months, add times_are = "months". If not, add the years.'
            raise self.error(texts[0], f"could be a month, or a day with no year. {advice}")
        return months

    def _dates(self, texts: list[str]) -> list[Period]:
        readings = {text: read_date(text) for text in texts}
        first = 0 if self._day_first(readings) else 1
        times = []
        for text, reading in readings.items():
            if reading and (date := (reading.day_first, reading.month_first)[first]):
                times.append(periods.months(date) if reading.month else instant(date))
            elif reading and (reading.day_first or reading.month_first):
                order = DATE_ORDERS[first]
                problem = f"swaps the day and month of other rows, which have the {order}."
                raise self.error(text, f"{problem} Write it like 2024-01-31.")
            elif not reading and periods.is_time(text) and not periods.short_month(text):
                times.append(self._week(text, partial(periods.read_period, text)))
            else:
                raise self.error(text, "is not a date like the others. Write it like 2024-01-31.")
        return times

    def _day_first(self, readings: Mapping[str, Readings | None]) -> bool:
        """Whether the day comes before the month, which must show in some row of the table."""
        if self.rules.date_order:
            return self.rules.date_order == DATE_ORDERS[0]
        either = ((text, each) for text, each in readings.items() if each and each[0] != each[1])
        if (doubt := next(either, None)) is None:
            return True
        rows = self.table.every_row or self.table.rows
        for text in dict.fromkeys(as_text(row.cell(self.column)) for row in rows):
            if (each := read_date(text)) and (each.day_first is None) != (each.month_first is None):
                return each.month_first is None
        dates = " or ".join(written(date) for date in doubt[1][:2] if date)
        raise self.error(
            doubt[0],
            f"could be {dates}, and no other row shows which. Write the dates like 2024-01-31 or, "
            'in a model\'s entry, add date_order = "day first" or "month first".',
        )

    def _as_periods(self, times: list[Period]) -> list[Period]:
        """Dates as the weeks, months or years that hold them, where they stand for those."""
        if any(each.start != each.end for each in times):
            return times
        dates = [each.start for each in times]
        if self.rules.times_are == "days":
            return [instant(datetime(date.year, date.month, date.day)) for date in dates]
        end = self.rules.dated_by or stated_end(self.heading)
        shown = all(isinstance(cell, ShownMonth) for cell in self.table.cells(self.column))
        shown &= len({(date.year, date.month) for date in dates}) == len(dates)
        unit = self.unit or ("month" if shown else "")
        if end == "end" or unit not in ("week", "month", "year") or (end and unit == "week"):
            return times
        if unit == "week":
            whole = [periods.week_of(date, sunday=self.sunday) for date in dates]
        else:
            whole = [periods.months(d) if unit == "month" else periods.year(d.year) for d in dates]
        firsts = unit != "week" and all(p.start == d for p, d in zip(whole, dates, strict=True))
        return whole if self.rules.times_are or shown or firsts else times
