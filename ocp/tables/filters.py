"""Pick a table's columns by heading, and its rows by their cells or by a window of times."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import TypeAlias

from ocp.common.suggest import quoted, suggestion
from ocp.errors import InputError
from ocp.tables import dates
from ocp.tables.dates import DAY, Period
from ocp.tables.names import Names
from ocp.tables.numerals import read_numeral
from ocp.tables.rows import Cell, as_text, make_row
from ocp.tables.table import NO_DELIMITER, Table
from ocp.tables.time_columns import CALENDAR_YEARS, NEEDS_START
from ocp.tables.times import Time, TimeRules, row_times

Column: TypeAlias = str | float  # a heading, or a number from 1

_SLACK = 1e-9


def find_column(table: Table, wanted: Column) -> int:
    """The column with this heading, or this number counting from 1."""
    if isinstance(wanted, float) and wanted in range(1, table.width + 1):
        return int(wanted) - 1
    if isinstance(wanted, float) and as_text(wanted) not in (table.header or ()):
        raise InputError(f"give a column's heading in quotes, or its number, 1 to {table.width}.")
    if table.header is None:
        raise InputError(
            f"{table.origin} has no header row, so no column {quoted(wanted)}. "
            "Add one, or give the column's number."
        )
    column = table.find(as_text(wanted))
    if column is None:
        advice = suggestion(as_text(wanted), table.header)
        raise InputError(f"{table.origin} has no column {quoted(wanted)}.{advice}")
    return column


def rows_where(
    table: Table, where: Mapping[str, Sequence[Cell]] | Mapping[float, Sequence[Cell]]
) -> tuple[Table, set[int]]:
    """The rows that have one of the given cells in each given column; and those columns."""
    columns = set()
    for name, wanted in where.items():
        numbered = isinstance(name, str) and name.isdecimal() and table.find(name) is None
        columns.add(column := find_column(table, float(name) if numbered else name))
        texts = table.texts(column)
        if texts[0] and 2 * texts.count("") >= len(texts) and "" not in wanted:
            raise table.error(
                table.row_with(column, ""),
                column,
                "the cell is empty, so it is not clear whether the one above holds for this row "
                "too. Fill in the column.",
            )
        kept: set[str] = set()
        labels = list(dict.fromkeys(texts))
        for cell in wanted:
            if not (same := _matching(labels, cell)):
                among = " among those kept" * (len(columns) > 1)
                text = as_text(cell)
                raise InputError(
                    f"{table.origin}: no row{among} has {quoted(text)} in {table.label(column)}."
                    + suggestion(text, labels[:1000])
                )
            kept.update(same)
        table = table.with_rows(
            r for r, text in zip(table.rows, texts, strict=True) if text in kept
        )
    return table, columns


def _matching(labels: list[str], wanted: Cell) -> list[str]:
    if isinstance(wanted, float):
        numerals = ((label, read_numeral(label)) for label in labels)
        return [label for label, each in numerals if each and wanted in (each.point, each.comma)]
    if wanted in labels and len(wanted) < 3:  # A and a may be two things, unlike Léo and LEO
        return [wanted]
    names = Names([[wanted]])
    return [label for label in labels if names.find(label) is not None]


def listed_times(cells: Sequence[Cell], rules: TimeRules, origin: str) -> list[Time]:
    """Times that stand in an entry, read as a column of them would be."""
    rows = tuple(make_row(line, [cell]) for line, cell in enumerate(cells, 1))
    return row_times(Table(origin, ("",), rows, NO_DELIMITER), [0], rules)


@dataclass(frozen=True)
class Window:
    """The keys `from` and `to`: each a time, a date or a period. Both are included."""

    start: Cell | None = None
    end: Cell | None = None

    def sides(self, times: Collection[Time], rules: TimeRules) -> dict[Time, int]:
        """For each time, -1 if any of it is before the window, 1 if after, and else 0."""
        if self == Window():
            return dict.fromkeys(times, 0)
        dated = any(isinstance(time, Period) for time in times)
        low, high = -math.inf, math.inf
        if self.start is not None:
            low = self._span(self._bound("from", self.start, rules, dated=dated), rules)[0]
        last = high
        if self.end is not None:
            bound = self._bound("to", self.end, rules, dated=dated)
            last = high = self._span(bound, rules)[1]
            if isinstance(bound, Period):
                end = bound.end
                if bound.start == end and end.time() == datetime.min.time():
                    end += DAY  # the whole of that day
                high = self._span(dates.instant(end), rules)[0]
                inside = end - timedelta(seconds=end > bound.start)
                last = self._span(dates.instant(inside), rules)[0]
        spans = {time: self._span(time, rules) for time in times}
        return {
            time: -1 if start < low - _SLACK else int(start > last + _SLACK or end > high + _SLACK)
            for time, (start, end) in spans.items()
        }

    def _bound(self, key: str, bound: Cell, rules: TimeRules, *, dated: bool) -> Time:
        text = as_text(bound)
        if text.isdecimal() and int(text) in CALENDAR_YEARS and rules.clock.calendar:
            if isinstance(bound, str) or (dated and rules.clock.unit not in ("hour", "day")):
                return dates.year(int(text))
            if dated:
                date = rules.clock.calendar.date(bound)
                raise InputError(
                    f'{key} = {text} could be a year or a time. Write "{text}" in quotes for the '
                    f"year, or {date:%Y-%m-%d} for that time."
                )
        if isinstance(bound, float) and not (dated and bound > 1e5):
            return bound
        # A date in a bound is that day, though the table's dates may stand for their months.
        kept = "" if text.count("-") > 1 else rules.times_are
        return listed_times([bound], TimeRules(rules.clock, kept, rules.date_order), key)[0]

    def _span(self, time: Time, rules: TimeRules) -> tuple[float, float]:
        if isinstance(time, float):
            return time, time
        if isinstance(time, str):
            raise InputError("from and to need times with a year. Add it, or leave them out.")
        if (calendar := rules.clock.calendar) is None:
            raise InputError(f"its times are dates. {NEEDS_START}")
        return calendar.time(time.start), calendar.time(time.end)

    def empty(self, origin: str, times: Sequence[Time]) -> InputError:
        """The refusal of a window that holds none of `times`."""
        first, last = (
            t.text if isinstance(t, Period) else as_text(t) for t in (min(times), max(times))
        )
        return InputError(
            f"{origin} has no row between from and to: its rows run from {first} to {last}. "
            "Correct them, or leave them out."
        )
