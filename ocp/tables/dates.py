"""Dates and periods as people write them, and the calendar that turns them into a model's times.

A period is a week, a month, a quarter or a year. DHIS2's codes for them are read too.
"""

from __future__ import annotations

import math
import re
from calendar import monthrange
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from functools import cache
from typing import NamedTuple

from epiweeks import Week

from ocp.expr.tokens import DASHES
from ocp.tables.names import unaccented

_LANGUAGES = ("en", "fr", "es", "pt")
_YEAR, _ANY_YEAR, _NAME = r"(?P<y>\d{4})", r"(?P<y>\d{4}|\d\d)", r"(?P<m>[a-z]{3,10})\.?"
_MONTH, _DAY = r"(?P<m>\d\d?)", r"(?P<d>\d\d?)(?:st|nd|rd|th|er|o)?"
# A zone is skipped, since rows are dated by the clock of the place that reports them.
_CLOCK = (
    r"(?:(?:,? |t)(?P<h>\d\d?):(?P<min>\d\d)(?::(?P<s>\d\d)(?:\.\d+)?)?"
    r"(?: ?(?P<half>[ap])\.? ?m\.?)?(?:z| [a-z]{3,4})?(?: ?[-+]\d\d(?::?\d\d)?)?|z)?"
)
_EITHER_ORDER = re.compile(rf"{_DAY}[-/.]{_MONTH}[-/.]{_ANY_YEAR}{_CLOCK}", re.ASCII)
_FORMS = [
    re.compile(form, re.ASCII)
    for form in (
        rf"{_YEAR}[-/.]{_MONTH}[-/.]{_DAY}{_CLOCK}",
        rf"{_DAY}\.?[-/ ]?{_NAME},?[-/ ]?{_ANY_YEAR}{_CLOCK}",
        rf"{_NAME}[-/ ]{_DAY},?[-/ ]{_YEAR}{_CLOCK}",
        rf"{_YEAR}[-/ ]{_NAME}[-/ ]{_DAY}{_CLOCK}",
        rf"{_YEAR}(?:[-/_]| ?m){_MONTH}",
        rf"{_MONTH}[-/]{_YEAR}",
        rf"{_NAME},?[-/_ ]?{_YEAR}",
        rf"{_YEAR}[-/_ ]{_NAME}",
    )
]
# What programs write. It is read at once.
_ISO = re.compile(r"[1-8]\d{3}-\d\d-\d\d(?:[ T](?!24)\d\d:\d\d(?::\d\d)?)?", re.ASCII)
_WEEKDAY = re.compile(r"([a-z]{3,9})(?:-feira)?\.?,? (.*\d\W.*\d)")
YEARS = range(1000, 9000)  # well inside what datetime can hold
_LONGEST = 60  # characters; longer than any date with its time of day
_FIRST_OF_1900S = 69  # POSIX's rule for a year of two digits: 68 is 2068, and 69 is 1969
EXCEL_EPOCH = datetime(1899, 12, 30)
# Excel's day numbers from 1954 to 2118. No model counts its own time from so high.
_EXCEL_DAYS = (20_000, 80_000)
_FIXED_UNITS = {"hour": timedelta(hours=1), "day": timedelta(days=1), "week": timedelta(weeks=1)}
_MONTHS_IN = {"month": 1, "year": 12}
TIME_UNITS = (*_FIXED_UNITS, *_MONTHS_IN)

DAY, WEEK = timedelta(days=1), timedelta(weeks=1)
_WEEK = r"(?P<first>sun|wed|thu|sat|bi)?(?:w|wk|week|ew|se|sem|semaine|semana|s(?=\d\d))[-_. ]?"
_WEEKS = (
    re.compile(rf"(?P<y>\d{{4}})[-_/, ]*{_WEEK}(?P<n>\d\d?)"),
    re.compile(rf"{_WEEK}(?P<n>\d\d?)[-_/, ]+(?P<y>\d{{4}})"),
)
_PARTS = (
    re.compile(r"(?P<y>\d{4})[-_/ ]?(?P<part>[qtsh])(?P<n>\d)"),
    re.compile(r"(?P<part>[qth])(?P<n>\d)[-_/, ]+(?P<y>\d{4})"),
    re.compile(r"(?P<y>\d{4})(?P<n>0\d)(?P<part>b)"),
)
_MONTHS_BY_LETTER = {"b": 2, "q": 3, "t": 3, "s": 6, "h": 6}
_FINANCIAL_YEAR = re.compile(r"(\d{4})(April|July|Oct)")
_DATE = r"(\d{4}-\d\d-\d\d)"
_RANGE = re.compile(rf"(?:w(?:eek)? ?\d+ )?{_DATE}(?:/| - | to ){_DATE}")
# Jan-24, which could be a day of January too.
SHORT_MONTH = re.compile(r"([a-z]{3,10})\.?[-/' ]+(\d\d)")


class Readings(NamedTuple):
    """A cell's date if days come before months, and if months come first; None if impossible."""

    day_first: datetime | None
    month_first: datetime | None
    month: bool = False  # the cell names a whole month


def plain_date(text: str) -> str:
    """`text` in lower case, without accents, typographic dashes or the "de" of "8 de enero"."""
    return re.sub(" (?:del?|of) ", " ", re.sub(f"[{DASHES}]", "-", unaccented(text).lower()))


def read_date(cell: str | float) -> Readings | None:
    """The cell's readings, if it has the form of a date. A month stands for its first day."""
    if isinstance(cell, str) and _ISO.fullmatch(cell):
        with suppress(ValueError):  # a date that does not exist is read below, as such
            return Readings(date := datetime.fromisoformat(cell), date)
    if not isinstance(cell, str) or len(cell) > _LONGEST or not re.search(r"\d\d", cell):
        return None
    text = plain_date(cell)
    if readings := _readings(text):
        return readings
    weekday = _WEEKDAY.fullmatch(text)
    return _readings(weekday[2]) if weekday and weekday[1] in _weekdays() else None


def _readings(text: str) -> Readings | None:
    if match := _EITHER_ORDER.fullmatch(text):
        parts = match.groupdict()
        return Readings(_date(parts), _date(parts | {"d": parts["m"], "m": parts["d"]}))
    for form in _FORMS:
        if (match := form.fullmatch(text)) and (match["m"].isdigit() or month_number(match["m"])):
            date = _date(match.groupdict())
            return Readings(date, date, "d" not in form.groupindex)
    return None


def month_number(name: str) -> int | None:
    """The month, from 1, that `name` spells in English, French, Spanish or Portuguese."""
    word = name.removesuffix(".")
    return _month_numbers().get(unaccented(word).lower()) if word[:3].isalpha() else None


@cache
def _month_numbers() -> dict[str, int]:
    from babel.dates import get_month_names

    numbers = {}
    for language in _LANGUAGES:
        short = get_month_names("abbreviated", locale=language)
        for number, name in get_month_names("wide", locale=language).items():
            for spelling in (name, short[number], short[number][:3]):
                numbers[unaccented(spelling).lower().removesuffix(".")] = number
    del numbers["jui"]  # juin or juillet
    return numbers


@cache
def _weekdays() -> set[str]:
    from babel.dates import get_day_names

    names = (n for each in _LANGUAGES for n in get_day_names("wide", locale=each).values())
    words = [unaccented(name).lower().removesuffix("-feira") for name in names]
    return {word[:length] for word in words for length in (3, 4, 5, None)}


def full_year(digits: str) -> int:
    year = int(digits)
    return year if len(digits) > 2 else year + (1900 if year >= _FIRST_OF_1900S else 2000)


def _date(parts: dict[str, str]) -> datetime | None:
    year = full_year(parts["y"])
    if year not in YEARS:
        return None
    hour, minute, second = (int(parts.get(key) or 0) for key in ("h", "min", "s"))
    if half := parts.get("half"):
        hour = hour % 12 + 12 * (half == "p")
    month = month_number(parts["m"]) or int(parts["m"])
    try:
        return datetime(year, month, int(parts.get("d", 1)), hour, minute, second)
    except ValueError:
        return None


def numbered_date(number: float, epoch: datetime = EXCEL_EPOCH) -> datetime | None:
    """The date that Excel keeps as 45322, or that a database writes as 20240131."""
    if _EXCEL_DAYS[0] <= number <= _EXCEL_DAYS[1]:
        return epoch + timedelta(seconds=round(number * 86_400))
    digits = re.fullmatch(r"(?P<y>(19|20)\d\d)(?P<m>\d\d)(?P<d>\d\d)", f"{number:.15g}")
    return _date(digits.groupdict()) if digits else None


def next_month(date: datetime, count: int = 1) -> datetime:
    """The first day of the month that comes `count` after that of `date`."""
    years, month = divmod(date.month - 1 + count, 12)
    return datetime(date.year + years, month + 1, 1)


def iso(date: datetime) -> str:
    return date.isoformat().removesuffix("T00:00:00")


def written(date: datetime) -> str:
    """The date in the form "31 Jan 2024", whatever the locale."""
    from babel.dates import format_date

    return format_date(date, "d MMM y", locale="en")


@dataclass(frozen=True)
class Calendar:
    """The date of t = 0, and the unit of t.

    Months and years are those of the calendar, so each anniversary of the start is a whole number.
    """

    start: datetime
    unit: str

    def time(self, date: datetime) -> float:
        if self.unit in _FIXED_UNITS:
            return (date - self.start) / _FIXED_UNITS[self.unit]
        months = 12 * (date.year - self.start.year) + date.month - self.start.month
        whole = months // _MONTHS_IN[self.unit]
        whole -= self._anniversary(whole) > date
        before, after = self._anniversary(whole), self._anniversary(whole + 1)
        return whole + (date - before) / (after - before)

    def date(self, time: float) -> datetime:
        """The date at `time`, to the nearest second."""
        if self.unit in _FIXED_UNITS:
            before, elapsed = self.start, time * _FIXED_UNITS[self.unit]
        else:
            whole = math.floor(time)
            before = self._anniversary(whole)
            elapsed = (time - whole) * (self._anniversary(whole + 1) - before)
        return before + timedelta(seconds=round(elapsed.total_seconds()))

    def _anniversary(self, count: int) -> datetime:
        years, month = divmod(self.start.month - 1 + count * _MONTHS_IN[self.unit], 12)
        year = self.start.year + years
        day = min(self.start.day, monthrange(year, month + 1)[1])
        return self.start.replace(year=year, month=month + 1, day=day)


class Period(NamedTuple):
    """From `start` up to `end`, which it does not include. An instant has both the same."""

    start: datetime
    end: datetime

    @property
    def text(self) -> str:
        """A spelling that is read back as this period, whatever heading it stands under."""
        if self.start == self.end:
            return iso(self.start)
        if self == months(self.start):
            return f"{self.start:%Y-%m}"
        return f"{iso(self.start)}/{iso(self.end - DAY)}"


def instant(moment: datetime) -> Period:
    return Period(moment, moment)


def months(moment: datetime, count: int = 1) -> Period:
    """The month of `moment`, and those after it up to `count` in all."""
    return Period(next_month(moment, 0), next_month(moment, count))


def year(number: int) -> Period:
    return months(datetime(number, 1, 1), 12)


def week(year: int, number: int, *, sunday: bool) -> Period:
    """An ISO week, or one of MMWR's if `sunday`. It is a ValueError if the year has none such."""
    first = Week(year, number).startdate() if sunday else date.fromisocalendar(year, number, 1)
    start = datetime(first.year, first.month, first.day)
    return Period(start, start + WEEK)


def week_of(moment: datetime, *, sunday: bool) -> Period:
    year, number = Week.fromdate(moment.date(), "cdc" if sunday else "iso").weektuple()
    return week(year, number, sunday=sunday)


def read_period(cell: str, *, sunday: bool = False) -> Period | None:
    """The period that `cell` spells, if it is more than a date or a month.

    It is a ValueError if the cell has the form of a period that does not exist, such as 2024Q5.
    """
    text = plain_date(cell)
    if dates := _RANGE.fullmatch(text):
        first, last = map(datetime.fromisoformat, dates.groups())
        if last < first or last.year not in YEARS:
            raise ValueError(cell)
        return Period(first, last + DAY)
    if financial := _FINANCIAL_YEAR.fullmatch(cell):
        return months(datetime(int(financial[1]), month_number(financial[2]) or 0, 1), 12)
    for form in (*_WEEKS, *_PARTS):
        if (match := form.fullmatch(text)) and int(match["y"]) in YEARS:
            number, of = int(match["n"]), int(match["y"])
            if form in _WEEKS:
                return _coded_week(of, number, match["first"] or ("sun" if sunday else ""))
            length = _MONTHS_BY_LETTER[match["part"]]
            return months(datetime(of, (number - 1) * length + 1, 1), length)
    return None


def _coded_week(year: int, number: int, first: str) -> Period:
    """A week that starts on the day `first`, or a pair of ISO weeks if that is "bi"."""
    if first in ("", "sun"):
        return week(year, number, sunday=bool(first))
    if first == "bi":
        start = week(year, 2 * number - 1, sunday=False).start
        return Period(start, min(start + 2 * WEEK, week(year + 1, 1, sunday=False).start))
    if not 1 <= number <= 53:
        raise ValueError(number)
    fourth = datetime(year, 1, 4)  # as in ISO's, the first week is the one that holds this day
    back = (fourth.weekday() - {"wed": 2, "thu": 3, "sat": 5}[first]) % 7
    start = fourth - back * DAY + (number - 1) * WEEK
    return Period(start, start + WEEK)


def short_month(cell: str) -> Period | None:
    """The month that "Jan-24" is, if its number is a year."""
    match = SHORT_MONTH.fullmatch(plain_date(cell))
    month = match and month_number(match[1])
    return months(datetime(full_year(match[2]), month, 1)) if match and month else None


def is_time(cell: str | float) -> bool:
    """Whether a cell has the form of a date or a period. A bare number does not."""
    if not isinstance(cell, str) or cell.isdigit() or not re.search(r"\d\d", cell):
        return False
    try:
        return bool(read_date(cell) or short_month(cell) or read_period(cell))
    except ValueError:
        return True
