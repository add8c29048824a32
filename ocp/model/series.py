"""Time series: parameters that follow rows of times or dates, and may repeat."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime
from itertools import pairwise
from statistics import median
from typing import Any

from ocp.common.limits import MAX_TABLE_ROWS
from ocp.common.suggest import listed, quoted
from ocp.errors import InputError
from ocp.model import table_keys
from ocp.model.entries import flag
from ocp.model.table_keys import FILE_KEYS, TIME_KEYS, VALUE_KEYS, choice
from ocp.system.parts import Horizon, Series
from ocp.tables.dates import TIME_UNITS, Calendar, iso, read_date
from ocp.tables.time_columns import Clock, singular

# Times written to ten digits, or summed from steps, may fall short of the horizon by rounding.
COVERAGE_SLACK = 1e-9

KEYS = tuple(
    dict.fromkeys(
        (*table_keys.KEYS, "period", "steps", "gaps", *FILE_KEYS, *VALUE_KEYS, *TIME_KEYS)
    )
)
# What `gaps` is for a file. Rows that were typed into a list are as far apart as they were meant.
CHECKED = "checked"
# A gap of more than so many usual spacings is not bridged unasked.
LONGEST_GAP = 5
# Rows are taken for a record, and not for the corners of a line, if so many are evenly spaced.
FEWEST_EVEN_ROWS, EVEN_SHARE = 10, 0.9


def read(entry: Mapping[str, Any], clock: Clock) -> Series:
    """The rows that have a value. A period's value stands at its start."""
    when, values = table_keys.read_rows(entry, clock)
    for key in entry.keys() - {*table_keys.KEYS, "period", "steps", "gaps"}:
        raise InputError(f"{key} says how a file is read, and there is none. Remove it.")
    known = [(t, value) for t, value in zip(when.starts, values, strict=True) if value is not None]
    if len(known) < 2:
        raise InputError("a time series needs at least two rows. Give a constant as a number.")
    at, numbers = zip(*known, strict=True)
    return Series(at, numbers, steps=flag(entry, "steps"))


def covering(
    series: Series, entry: Mapping[str, Any], clock: Clock, start: float, horizon: Horizon | None
) -> Series:
    """`series`, repeated if it is periodic, and checked to cover `start` to the horizon."""
    when, values = table_keys.read_rows(entry, clock)
    end, periodic = horizon.max if horizon else math.inf, "period" in entry
    if (gaps := choice(entry, "gaps", ("bridged", CHECKED))) != "bridged":
        span = (-math.inf, math.inf) if periodic else (start, end)
        _check_gaps(when, values, *span, absent_too=gaps == CHECKED and not series.steps)
    if periodic:
        series = repeated(series, entry["period"], start, horizon.max if horizon else 0.0)
    elif series.end < min(end, when.ends[-1]) and values[-1] is not None and horizon:
        # The value for a last week or month holds to its end.
        at, numbers = (*series.times, when.ends[-1]), (*series.values, values[-1])
        series = replace(series, times=at, values=numbers)
    if horizon:
        check_coverage(series, start, horizon)
    return series


def repeated(series: Series, period: Any, start: float, end: float) -> Series:
    """`series` over and over, from `start` until `end` and for at least one period."""
    if not isinstance(period, float) or period <= 0:
        raise InputError("period must be a number above 0, in the model's unit of time.")
    rows = list(zip(series.times, series.values, strict=True))
    first, span = series.times[0], series.times[-1] - series.times[0]
    if math.isclose(span, period):
        if not math.isclose(rows[0][1], rows[-1][1]):
            raise InputError(
                f"the first and last rows are one period apart, but hold {rows[0][1]:g} and "
                f"{rows[-1][1]:g}. Make them equal, or remove the last row."
            )
        rows.pop()
    elif span > period:
        raise InputError(
            f"the rows span {span:g}, which is more than period = {period:g}. "
            "Keep the rows of one period."
        )
    end = max(end, period)
    if len(rows) * (end - start) / period > MAX_TABLE_ROWS:
        raise InputError(
            f"repeated to the horizon, the series is over the limit of {MAX_TABLE_ROWS:,} rows. "
            "Lengthen the period, or thin the rows out."
        )
    cycles = range(math.floor((start - first) / period), math.ceil((end - first) / period) + 1)
    points = [(time + cycle * period, value) for cycle in cycles for time, value in rows]
    begin = sum(time <= start for time, _ in points[1:])
    stop = sum(time < end for time, _ in points) + 1
    times, values = zip(*points[begin:stop], strict=True)
    return Series(times, values, period, series.steps)


def check_coverage(series: Series, start: float, horizon: Horizon) -> None:
    slack, (first, last) = COVERAGE_SLACK * horizon.max, (series.times[0], series.times[-1])
    late = first > start + slack
    if late or series.end < horizon.max - slack:
        span = "run-in and the " * (start < 0) + "longest " * horizon.free + "horizon"
        raise InputError(
            f"the data run from t = {first:.10g} to {last:.10g} and do not cover the {span}, "
            f"{start:.10g} to {horizon.max:.10g}. "
            + (f"Add a row for t = {start:.10g}." if late else "Add rows or shorten it.")
            + " If they repeat, give their period."
        )


def _check_gaps(
    when: table_keys.Times,
    values: list[float | None],
    start: float,
    end: float,
    *,
    absent_too: bool,
) -> None:
    """Refuse a long run of missing values, or of missing rows, between `start` and `end`."""
    at = when.starts
    spacings = [later - earlier for earlier, later in pairwise(at)]
    usual = median(spacings)
    even = sum(each < 1.5 * usual for each in spacings)
    record = absent_too and even >= max(FEWEST_EVEN_ROWS, EVEN_SHARE * len(spacings))
    known = [row for row, value in enumerate(values) if value is not None]
    for before, after in pairwise(known):
        if at[after] - at[before] <= LONGEST_GAP * usual * (1 + COVERAGE_SLACK):
            continue
        # A first or last row far from the rest is there to cover the run.
        absent = record and before > 0 and after < len(at) - 1 and values[before] != values[after]
        if (absent or after > before + 1) and at[after] > start and at[before] < end:
            raise InputError(
                f"there is no value between {when.name(before)} and {when.name(after)}, a gap "
                f"{(at[after] - at[before]) / usual:.0f} times the usual spacing. Fill it in, or "
                'add gaps = "bridged" to accept a straight line or a step across it.'
            )


def calendar(start_date: Any, time_unit: Any) -> Calendar | None:
    if start_date is None:
        return None
    start, unit = one_date(start_date), singular(str(time_unit))
    if unit not in TIME_UNITS:
        raise InputError(f"dates need a time_unit. Set it to one of {listed(TIME_UNITS)}.")
    return Calendar(start, unit)


def one_date(value: Any) -> datetime:
    """The date in an entry. Version 0.1.0 stored one that had no quotes in a list."""
    text = value[0] if isinstance(value, list) and len(value) == 1 else value
    readings = read_date(text.strip()) if isinstance(text, str) else None
    dates = sorted({date for date in readings[:2] if date}) if readings else []
    if not dates:
        raise InputError(f"{quoted(text)} is not a date. Write a date like 2024-01-31.")
    if len(dates) > 1:
        raise InputError(
            f"{quoted(text)} could be two dates. Write {' or '.join(map(iso, dates))}."
        )
    return dates[0]


def earliest_time(run_in: float) -> float:
    """The time at which the run-in starts. One to equilibrium has no length, and counts as 0."""
    return -run_in if 0 < run_in < math.inf else 0.0
