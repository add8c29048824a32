"""The one way from a table to values: select rows, find their members and times, combine, order."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from heapq import nlargest, nsmallest
from itertools import product

from ocp.common.suggest import listed, quoted
from ocp.errors import InputError
from ocp.tables.dates import Period, month_number
from ocp.tables.filters import Window
from ocp.tables.layout import Layout, Request
from ocp.tables.members import Places, holds_text
from ocp.tables.numerals import PLAIN, read_numeral
from ocp.tables.rows import Cell, as_text, is_missing
from ocp.tables.table import TOTAL, Table
from ocp.tables.time_columns import stated_unit
from ocp.tables.times import Time, row_times

COMBINE = ("sum", "mean")
_ALL = re.compile(rf"{TOTAL.pattern}|all( \w+)?|both( sexes)?|overall|national", re.IGNORECASE)
# Fewer dates than this in the fullest period are weeks, which do not add up to months.
_FEWEST_DATES = 7
# What weather services and surveys write for a missing value.
_CODE = re.compile(r"-9{2,}(\.9+)?|-8{3,}(\.8+)?|9{3,}(\.9+)?|-32768")
# A code is at least this many times as large as any true value of its sign.
_NEGATIVE_CODE, _POSITIVE_CODE = 2, 10
_FEWEST_OTHERS = 3


@dataclass(frozen=True)
class Selection:
    """Each member's values by time, in order. A constant has the one time 0, and a gap is None.

    `named` lists the dimensions that went by name. `headings` holds what the table says of the
    values, and `time_heading` of the times.
    """

    values: dict[Places, dict[Time, float | None]]
    timed: bool
    named: tuple[int, ...]
    headings: list[str]
    time_heading: str


def select(table: Table, request: Request) -> Selection:
    """The values that `request` asks for. Whatever the table leaves in doubt is an InputError."""
    layout = Layout(table, request)
    times, before = _times(layout) if layout.time else ([0.0] * len(layout.keys), {})
    table, columns = layout.table, list(layout.columns.values())
    table.check_visible()
    values = _values(layout, times, before)
    headings = [table.heading(column) for column in columns if not table.in_percent(column)]
    if headings:
        headings += [*layout.chosen, *table.captions]
    taken = {"t": layout.time[-1]} if layout.time else {}
    table.log_columns(taken | {request.name: columns[0]})
    time_heading = table.heading(layout.time[-1]) if layout.time else ""
    return Selection(values, bool(layout.time), layout.named, headings, time_heading)


def _times(layout: Layout) -> tuple[list[Time], dict[Places, Time]]:
    """The times of the rows in the window, and where each member's first count there starts."""
    rules, window = layout.request.rules, layout.request.window
    times = row_times(layout.table, layout.time, rules)
    sides = window.sides(set(times), rules)
    before: dict[Places, Time] = {}
    if rules.counts and window.start is not None:
        for key, time in zip(layout.keys, times, strict=True):
            if sides[time] < 0 and not (isinstance(time, Period) and time.end > time.start):
                before[key] = max(before.get(key, time), time)
    layout.keep([sides[time] == 0 for time in times])
    if not layout.keys:
        raise window.empty(layout.table.origin, times)
    return [time for time in times if sides[time] == 0], before


def _values(
    layout: Layout, times: list[Time], before: Mapping[Places, Time]
) -> dict[Places, dict[Time, float | None]]:
    request, table, dimensions = layout.request, layout.table, layout.dimensions
    rows: dict[Places, dict[Time, int]] = {}
    repeats: dict[int, list[int]] = {}  # for the first row of a member and time, all of them
    for number, (key, time) in enumerate(zip(layout.keys, times, strict=True)):
        if (first := rows.setdefault(key, {}).setdefault(time, number)) != number:
            repeats.setdefault(first, [first]).append(number)
    _check_repeats(layout, list(repeats.values()))
    partial = _partial_periods(layout, rows, repeats)
    read, reader = {}, optional_numbers if layout.time else required_numbers
    for column in set(layout.columns.values()):
        values = read[column] = list(reader(table, column, request.scale, request.missing))
        for first, numbers in repeats.items():
            values[first] = _combined([values[number] for number in numbers], request.combine)
        for first in partial:
            values[first] = None
    order = _ordered(list(dict.fromkeys(times)))
    result = {}
    for places in product(*(range(len(each.members)) for each in dimensions)):
        if (key := tuple(places[index] for index in layout.down)) not in rows:
            names = (dimensions[index].texts[places[index]] for index in layout.down)
            within = " between from and to" * (request.window != Window())
            raise InputError(f"{table.origin} has no row for {listed(names)}{within}. Add one.")
        values = read[layout.columns[tuple(places[index] for index in layout.headed)]]
        own = {time: values[rows[key][time]] for time in sorted(rows[key], key=order.__getitem__)}
        result[places] = {before[key]: None, **own} if key in before else own
    return result


def _partial_periods(
    layout: Layout, rows: Mapping[Places, Mapping[Time, int]], repeats: Mapping[int, list[int]]
) -> list[int]:
    """Where dates are summed by week or month: the first row of each period cut short at an end."""
    if len(layout.time) != 1 or layout.request.combine != "sum" or not repeats:
        return []
    cells = layout.table.cells(layout.time[0])
    dates = {first: len({cells[number] for number in each}) for first, each in repeats.items()}
    if (fullest := max(dates.values())) == 1 or not layout.request.rules.times_are:
        return []
    partial = []
    for own in rows.values():
        for time in {min(own), max(own)}:
            if isinstance(time, Period) and time.end > time.start:
                if fullest < _FEWEST_DATES:
                    raise InputError(
                        f"{layout.table.origin}: its rows are not daily, so their sums would not "
                        f"be whole {layout.request.rules.times_are}. Leave times_are out."
                    )
                if dates.get(own[time], 1) < min(fullest, (time.end - time.start).days):
                    partial.append(own[time])
    return partial


def _check_repeats(layout: Layout, repeats: list[list[int]]) -> None:
    """Refuse rows of one member and time that are not to be combined, or hold their total."""
    table, values = layout.table, set(layout.columns.values())
    others = [c for c in range(table.width) if c not in (*values, *layout.time)] if repeats else []
    others.sort(key=lambda column: not holds_text(table, column))
    if repeats and not layout.request.combine:
        one, other = (table.rows[number] for number in repeats[0][:2])
        apart = [column for column in others if one.cell(column) != other.cell(column)]
        advice = 'Remove one, or add combine = "sum" or "mean".'
        if apart:
            heading = table.heading(apart[0]) or str(apart[0] + 1)
            key = heading if re.fullmatch(r"[A-Za-z0-9_-]+", heading) else f'"{heading}"'
            advice = (
                f"They differ in {table.label(apart[0])}. Keep one kind, like where = {{ {key} "
                f'= "{as_text(one.cell(apart[0]))}" }}, or add combine = "sum" or "mean".'
            )
            if not layout.time and layout.free and stated_unit(heading):
                advice += f" For a time series, add time = {quoted(heading)}."
        keyed = (c for c in (*layout.down.values(), *layout.time) if c >= 0)
        same = [f"{table.heading(c)} {quoted(as_text(one.cell(c)))}".strip() for c in keyed]
        raise InputError(
            f"{table.origin}: {table.place(one)} and {table.place(other)} are both for "
            f"{', '.join(same) or layout.request.name}. {advice}"
        )
    for column in others:
        texts = table.texts(column)
        wholes = {text for text in set(texts) if _ALL.fullmatch(text)}
        for numbers in repeats if wholes else ():
            kinds = {texts[number] for number in numbers}
            if kinds & wholes and len(kinds) > 1:
                whole = min(kinds & wholes)
                raise table.error(
                    table.row_with(column, whole),
                    column,
                    f"{quoted(whole)} would be combined with its own parts. "
                    "Keep it, or them, with where.",
                )


def _combined(values: list[float | None], how: str) -> float | None:
    """The mean of those known; or the sum, which is not known unless all are."""
    known = [value for value in values if value is not None]
    if how == "sum":
        return math.fsum(known) if len(known) == len(values) else None
    return math.fsum(known) / len(known) if known else None


def _ordered(times: list[Time]) -> dict[Time, int]:
    """Each time's rank. Months without a year run on from the first."""
    if isinstance(first := times[0], str):
        start = month_number(first) or 0
        return {time: ((month_number(str(time)) or 0) - start) % 12 for time in times}
    return {time: rank for rank, time in enumerate(sorted(times))}


def optional_numbers(
    table: Table, column: int, scale: float, missing: Collection[Cell] | None
) -> list[float | None]:
    """The column's values, with None for a cell that is blank, NA or one of the codes `missing`.

    If no codes are given, a number that looks like one is refused.
    """
    cells = table.cells(column)
    codes = {as_text(code) for code in missing or ()}
    numbers = {numeral.point for code in missing or () if (numeral := read_numeral(code))}
    absent = set()
    for cell in dict.fromkeys(cells):
        if not codes and (isinstance(cell, float) or PLAIN.fullmatch(cell)):
            continue
        numeral = read_numeral(cell)
        values = {numeral.point, numeral.comma} - {None} if numeral else set()
        if is_missing(cell) or as_text(cell) in codes or values & numbers:
            absent.add(cell)
        elif numeral is None and not (text := str(cell)).startswith("=") and len(text) < 20:
            raise table.error(
                table.rows[cells.index(cell)],
                column,
                f"{quoted(cell)} is not a finite number. Write one, or NA. To leave out all such "
                f"cells, add missing = {quoted(cell)}.",
            )
    known = table
    if absent:
        known = table.with_rows(
            r for r, c in zip(table.rows, cells, strict=True) if c not in absent
        )
    written = known.numbers(column)
    if missing is None:
        _check_no_code(known, column, written, "add missing = {:g}")
    read = iter(written if scale == 1 else known.numbers(column, scale))
    return [None if cell in absent else next(read) for cell in cells]


def required_numbers(
    table: Table, column: int, scale: float, missing: Collection[Cell] | None
) -> list[float]:
    """The column's values, of which none may be missing."""
    if missing is None:
        _check_no_code(table, column, table.numbers(column), "give the true one")
    elif None in (given := optional_numbers(table, column, scale, missing)):
        raise table.error(table.rows[given.index(None)], column, "the value is missing. Give one.")
    return table.numbers(column, scale)


def _check_no_code(table: Table, column: int, values: Sequence[float], advice: str) -> None:
    """Refuse a number such as -999 that stands far from the rest of its column."""
    distinct = set(values)
    extremes = nsmallest(2, distinct) + nlargest(2, distinct)
    codes = [value for value in extremes if _CODE.fullmatch(f"{value:.10g}")]
    others = distinct - set(codes)
    for code in codes:
        if code < 0:
            apart = all(_NEGATIVE_CODE * other > code for other in others)
        else:
            apart = sum(value in others for value in values) >= _FEWEST_OTHERS
            apart &= all(_POSITIVE_CODE * abs(other) < code for other in others)
        if apart:
            raise table.error(
                table.rows[values.index(code)],
                column,
                f"{code:g} looks like a code for a missing value. If it is, {advice.format(code)}. "
                "If it is a true value, add missing = [].",
            )
