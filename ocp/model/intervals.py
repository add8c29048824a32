"""The interval of time that each count of an incidence covers."""

from __future__ import annotations

import re
from collections.abc import Mapping
from datetime import timedelta
from itertools import pairwise
from statistics import median_low
from typing import Any, NamedTuple

from ocp.common.suggest import quoted
from ocp.errors import InputError
from ocp.model.entries import flag, text
from ocp.model.table_keys import Times, choice
from ocp.tables.dates import DAY, Calendar, next_month
from ocp.tables.time_columns import Clock, spaced, stated_end, stated_unit

KEYS: tuple[str, ...] = ("dated_by", "gaps", "cumulative", "time_heading", "count_heading")
# Spacings that differ by less than this share are the same, as are those of February and March.
ALIKE = 0.15
# Rows are evenly spaced if this share of their spacings are alike, and may be if half are.
EVEN_SHARE, FEWEST_SPACINGS = 0.75, 3
_CUMULATIVE = re.compile(r"cumul|\bcum\b|\bacum\b|running total|to date|\bytd\b|so far")
# Running totals are revised now and then: their falls may add up to this share of their rises.
REVISIONS = 0.02
# They have levelled off once so many last rises are each below this share of the steepest.
LEVEL_ROWS, LEVEL_SHARE = 4, 0.25


class Doubt(InputError):
    """Why a series cannot be fitted as it stands. The model can still be used."""


class Count(NamedTuple):
    start: float
    end: float
    value: float | None
    row: int


def counts(
    when: Times, values: list[float | None], entry: Mapping[str, Any], clock: Clock
) -> list[Count]:
    """Each count with its interval, in order. Some may lie outside the model's time."""
    gaps, by_start = choice(entry, "gaps", ("missing", "counted")), _is_dated_by_start(when, entry)
    if "cumulative" not in entry:
        _check_not_cumulative([value for value in values if value is not None], entry)
    elif flag(entry, "cumulative"):
        return _differences(when, values, by_start)
    if when.starts != when.ends:
        for row, (end, start) in enumerate(zip(when.ends, when.starts[1:], strict=False)):
            if start < end:
                raise InputError(f"{when.name(row)} and {when.name(row + 1)} overlap. Keep one.")
        return list(map(Count, when.starts, when.ends, values, range(len(values))))
    said = "dated_by" in entry or stated_end(entry.get("time_heading", ""))
    if when.starts[0] == 0 and values[0] is not None and not said:
        raise InputError(
            "the first row is at t = 0, so its count covers no time. If each row is dated by the "
            'start of its interval, add dated_by = "start". If by the end, add dated_by = "end", '
            "which leaves this count out."
        )
    return _Spacing(when, values, entry, clock, gaps).counts(by_start=by_start)


def _is_dated_by_start(when: Times, entry: Mapping[str, Any]) -> bool:
    heading = text(entry.get("time_heading", ""), "time_heading")
    end = choice(entry, "dated_by", ("start", "end")) or stated_end(heading)
    dated = when.dates and when.starts == when.ends
    if not end and dated and stated_unit(heading) == "week" and not when.dates[0].start.hour:
        raise Doubt(
            f"{quoted(heading)} does not say whether {when.name(0)} starts or ends its week. "
            'Add dated_by = "start" or "end".'
        )
    return end == "start"


def _check_not_cumulative(known: list[float], entry: Mapping[str, Any]) -> None:
    heading = text(entry.get("count_heading", ""), "count_heading")
    changes = [later - earlier for earlier, later in pairwise(known)]
    rises, falls = sum(c for c in changes if c > 0), -sum(c for c in changes if c < 0)
    rising = falls < REVISIONS * rises and 10 * sum(c < 0 for c in changes) <= len(changes)
    last = changes[-LEVEL_ROWS:]
    level = len(changes) > LEVEL_ROWS and all(0 <= c < LEVEL_SHARE * max(changes) for c in last)
    total = "total" in spaced(heading) and len(changes) >= LEVEL_ROWS
    if _CUMULATIVE.search(spaced(heading)) or (rising and total):
        cause = f"{quoted(heading)} seems to hold running totals"
    elif rising and level:
        cause = "the counts rise, level off and do not fall, as running totals do"
    else:
        return
    raise Doubt(
        f"{cause}, but an incidence is the count since the row before. Add cumulative = true to "
        "fit their differences, or cumulative = false if each row counts new cases only."
    )


def names_totals(heading: str) -> bool:
    """Whether a heading bears on whether its counts are running totals."""
    return bool(_CUMULATIVE.search(spaced(heading))) or "total" in spaced(heading)


def _differences(when: Times, values: list[float | None], by_start: bool) -> list[Count]:
    """The rise from each total to the next. The first may count from before the model starts."""
    ends = when.ends
    if by_start and when.starts == ends and len(ends) > 1:
        ends = (*ends[1:], 2 * ends[-1] - ends[-2])
    known = [(row, value) for row, value in enumerate(values) if value is not None]
    return [
        Count(ends[a], ends[b], later - earlier, b) for (a, earlier), (b, later) in pairwise(known)
    ]


class _Spacing:
    """Gives an interval to counts that are dated by an instant, from how far apart they are."""

    def __init__(
        self,
        when: Times,
        values: list[float | None],
        entry: Mapping[str, Any],
        clock: Clock,
        gaps: str,
    ) -> None:
        self.when, self.values, self.gaps, self.calendar = when, values, gaps, clock.calendar
        self.spacings = [later - earlier for earlier, later in pairwise(when.starts)]
        self.usual = median_low(self.spacings) if self.spacings else 0.0
        self.alike = [each for each in self.spacings if abs(each / self.usual - 1) < ALIKE]
        share = len(self.alike) / max(len(self.spacings), 1)
        whole = all(self._skips(each) or each in self.alike for each in set(self.spacings))
        self.even = share >= EVEN_SHARE and len(self.spacings) >= FEWEST_SPACINGS
        self.regular = self.even or (whole and share >= 0.5 and len(self.alike) > 1)
        unit = "" if when.dates else stated_unit(entry.get("time_heading", ""))
        # A row for week 3 is that week's. A Monday's count may well include the weekend's.
        one = {"hour": 24.0, "day": 1.0, "week": 1 / 7}.get(stated_unit(clock.unit), 0.0)
        self.daily = abs(self.usual - one) < ALIKE * one
        self.even |= self.regular and unit in ("week", "month", "year")

    def _skips(self, spacing: float) -> bool:
        """Whether a spacing is what absent rows would leave."""
        ratio = spacing / self.usual
        return ratio > 1.5 and (abs(ratio - round(ratio)) < ALIKE * ratio / 2)

    def counts(self, *, by_start: bool) -> list[Count]:
        at, result = self.when.starts, []
        for row, (time, value) in enumerate(zip(at, self.values, strict=True)):
            if by_start:
                end = at[row + 1] if row + 1 < len(at) else None
                if len(at) == 1:
                    raise Doubt("its one row does not say when its interval ends. Add a row of NA.")
                if end is None and not (self.regular or self.gaps == "missing" or len(at) == 2):
                    continue  # nothing says how long the last of uneven intervals is
                if end is None or self._is_after_gap(row, end - time, first=False):
                    end = self._step(row, 1)
                result.append(Count(time, end, value, row))
            else:
                start = at[row - 1] if row else min(time, 0.0)
                early = not row and self.even and time < (1 - ALIKE) * self.usual
                if early or self._is_after_gap(row, time - start, first=not row):
                    start = self._step(row, -1)
                result.append(Count(start, time, value, row))
        return result

    def _is_after_gap(self, row: int, length: float, *, first: bool) -> bool:
        """Whether the row's count covers only the usual interval, and not all of `length`."""
        if self.values[row] is None or not self.spacings or self.gaps == "counted":
            return False
        if first and (self.regular or self.gaps):
            long = length > max(self.alike) * (1 + 1e-9)
            # A daily report's hour does not make the rest of the model's first day a gap.
            long &= not self.daily or length > (2 - ALIKE) * self.usual
            long &= self.even or bool(self.gaps) or length > 1.5 * self.usual
        elif first:
            long = len(self.spacings) > 1 and length > 3 * max(self.spacings)
        else:
            long = bool(self.regular or self.gaps) and self._skips(length)
        if long and not self.gaps and not (self.even and (first or not self.daily)):
            raise Doubt(
                f"the count for {self.when.name(row)} would cover a time of {length:g}, where most "
                f'cover {self.usual:g}. If rows are absent, add gaps = "missing". If the count is '
                'for all that time, add gaps = "counted".'
            )
        return long

    def _step(self, row: int, direction: int) -> float:
        """The time one usual interval before or after a row's."""
        if self.when.dates and self.calendar:
            date = self.when.dates[row].start
            length = self.calendar.date(self.when.starts[row] + self.usual) - date
            months = round(length / timedelta(days=30.44))
            if months and abs(length / timedelta(days=30.44) - months) < ALIKE / 2 + 0.02:
                if len({each.start.day for each in self.when.dates}) == 1:
                    return self.calendar.time(Calendar(date, "month").date(direction * months))
                if (date + DAY).day == 1:
                    return self.calendar.time(next_month(date + DAY, direction * months) - DAY)
        near = self.alike[0 if row == 0 else -1] if row in (0, len(self.values) - 1) else self.usual
        return self.when.starts[row] + direction * near
