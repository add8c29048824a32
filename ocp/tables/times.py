"""The time column of a schedule or a time series."""

from __future__ import annotations

from datetime import datetime

from ocp.common.suggest import quoted
from ocp.errors import InputError
from ocp.tables.dates import (
    TIME_UNITS,
    Calendar,
    iso,
    month_number,
    numbered_date,
    read_date,
    written,
)
from ocp.tables.headings import words
from ocp.tables.numerals import read_numeral
from ocp.tables.table import EMPTY_CELL, Table

NEEDS_START = "Add the date of t = 0 at the top of the model, like start_date = 2024-01-01."
_OTHER_SPELLINGS = {
    "second": {"second", "seconds", "sec"},
    "minute": {"minute", "minutes", "min"},
    "hour": {"h", "hr", "hrs"},
    "day": {"d"},
    "week": {"wk", "wks"},
    "month": {"mo", "mth"},
    "year": {"y", "yr", "yrs"},
}


def singular(time_unit: str) -> str:
    return time_unit.strip().lower().removesuffix("s")


def unit_headings(time_unit: str) -> list[str]:
    """The units that may head a time column, the model's own first."""
    units = (singular(time_unit), *TIME_UNITS)
    return [word for each in units if each for word in (each, f"{each}s")]


def check_time_unit(table: Table, column: int, time_unit: str) -> None:
    """Refuse a column that names another unit than the model's.

    An abbreviation gets a note, and so does a row of units, which stored files may contradict.
    """
    unit, heading = singular(time_unit), table.heading(column)
    if unit not in TIME_UNITS:
        return
    name = table.names[column] if table.names else heading
    counted = [each for each in TIME_UNITS if each in name.lower()]
    if counted and unit not in counted:
        raise InputError(
            f"{table.origin} counts time in {counted[0]}s, but the model in {unit}s. "
            f"Add a column t in {unit}s."
        )
    hinted = [each for each in TIME_UNITS if each in heading.lower()]
    hinted += [each for each, spellings in _OTHER_SPELLINGS.items() if spellings & words(heading)]
    if hinted and unit not in hinted:
        table.note(f"{quoted(heading)} seems to count {hinted[0]}s, but was read as {unit}s.")


def chosen_time(
    table: Table, headed: int | None, counted: int | None, calendar: Calendar | None
) -> int | None:
    """The column `headed` as time, else one of dates or the one `counted` in a unit of time.

    Dates are preferred to a count only if the model has a calendar to read them by.
    """
    dated = _date_column(table, calendar)
    order = (headed, dated, counted) if calendar else (headed, counted, dated)
    return next((column for column in order if column is not None), None)


def _date_column(table: Table, calendar: Calendar | None) -> int | None:
    """The column that holds dates, if only one does, or else the one headed "date"."""
    found = [column for column in range(table.width) if holds_dates(table, column, calendar)]
    if len(found) == 1:
        return found[0]
    return next((column for column in found if table.heading(column).lower() == "date"), None)


def holds_dates(table: Table, column: int, calendar: Calendar | None) -> bool:
    """Whether the column begins with a date. A number is one only under a heading that says so."""
    first = table.rows[0].cell(column)
    if (numeral := read_numeral(first)) is None:
        return read_date(first) is not None
    headed = calendar is not None and words(table.heading(column)) & {"date", "dates"}
    return bool(headed and numbered_date(numeral.point or numeral.comma or 0))


def read_times(table: Table, column: int, calendar: Calendar | None) -> list[float]:
    """The model's time at each row, from a column of numbers or of dates."""
    if not holds_dates(table, column, calendar):
        return table.numbers(column)
    if calendar is None:
        first = table.rows[0]
        raise table.error(first, column, f"{quoted(first.cell(column))} is a date. {NEEDS_START}")
    return [calendar.time(date) for date in read_dates(table, column)]


def stored_times(table: Table, column: int, calendar: Calendar | None) -> list[float] | list[str]:
    """The column as a model file holds it. Dates stay dates, since a scenario may move t = 0."""
    texts = table.texts(column)
    if all(map(month_number, texts)):
        return texts
    if not holds_dates(table, column, calendar):
        return table.numbers(column)
    dates = read_dates(table, column)
    if all((readings := read_date(text)) and readings.month for text in texts):
        return [f"{date:%Y-%m}" for date in dates]
    return [iso(date) for date in dates]


def read_dates(table: Table, column: int) -> list[datetime]:
    """The column's dates. Whether the day or the month comes first must show in some cell."""
    if read_numeral(table.rows[0].cell(column)):
        orders = [[numbered_date(number) for number in table.numbers(column)]]
    else:
        cells = [(read_date(row.cell(column)) or (None, None))[:2] for row in table.rows]
        orders = [list(order) for order in zip(*cells, strict=True)]
    possible = [[date for date in order if date] for order in orders if all(order)]
    if not possible:
        row = table.rows[max(order.index(None) for order in orders)]
        cell = row.cell(column)
        if cell == "":
            raise table.error(row, column, EMPTY_CELL)
        problem = "swaps the day and month of the rows above"
        if not any((read_date(cell) or ())[:2]):
            problem = "is not a date like the others"
        raise table.error(row, column, f"{quoted(cell)} {problem}. Write it like 2024-01-31.")
    for row, one, other in zip(table.rows, possible[0], possible[-1], strict=True):
        if one != other:
            raise table.error(
                row,
                column,
                f"{quoted(row.cell(column))} could be {written(one)} or {written(other)}, and no "
                "other row shows which. Write the dates like 2024-01-31.",
            )
    return possible[0]
