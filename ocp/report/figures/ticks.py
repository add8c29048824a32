"""Where ticks go, and what they say. Importing this module loads Matplotlib."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import UTC

from matplotlib.dates import (
    DAILY,
    HOURLY,
    MINUTELY,
    MONTHLY,
    SECONDLY,
    YEARLY,
    AutoDateLocator,
    ConciseDateFormatter,
    date2num,
    num2date,
)
from matplotlib.ticker import Locator, LogLocator, MaxNLocator, ScalarFormatter

from ocp.tables.dates import Calendar, iso

LEAST_TICKS = 3  # two give the range, and the third shows that the scale is logarithmic
PLAIN = (1e-3, 1e6)  # numbers outside this range are written with a power of ten


def tick_text(value: float, digits: int = 8) -> str:
    """A number in digits, or if it would have too many zeros, `digits` with a power of ten."""
    if value == 0 or PLAIN[0] <= abs(value) < PLAIN[1]:
        return f"{value:.8g}".replace("-", "−")
    return _with_power(float(f"{value:.{digits}g}"))


def _with_power(value: float) -> str:
    digits, power = f"{value:.7e}".split("e")
    factor = "" if float(digits) == 1 else rf"{float(digits):.8g}{{\times}}"
    return f"${factor}10^{{{int(power)}}}$"


class Numbers(ScalarFormatter):
    """Matplotlib's labels, but with a power of ten on each tick in place of one for the axis."""

    def format_ticks(self, values: list[float]) -> list[str]:
        assert self.axis is not None
        largest = max(map(abs, self.axis.get_view_interval()))
        if PLAIN[0] <= largest < PLAIN[1]:
            return super().format_ticks(values)
        return [_with_power(each) if abs(each) > 1e-9 * largest else "0" for each in values]


class RoundLogLocator(LogLocator):
    """Powers of ten, or as many round numbers between them as it takes to read the axis."""

    def tick_values(self, vmin: float, vmax: float) -> Sequence[float]:
        low, high = sorted((vmin, vmax))
        for multiples in ((1.0,), (1.0, 3.0), (1.0, 2.0, 5.0)):
            ticks = LogLocator(subs=multiples, numticks=7).tick_values(low, high)
            if sum(low <= each <= high for each in ticks) >= LEAST_TICKS:
                return ticks
        even = MaxNLocator(LEAST_TICKS + 2, min_n_ticks=LEAST_TICKS).tick_values(low, high)
        return [each for each in even if each > 0]


class Dates(AutoDateLocator):
    """Matplotlib's round dates, on an axis whose values stay the model's times."""

    def __init__(self, calendar: Calendar) -> None:
        # Few enough for a narrow panel. With fewer, some spans would have no interval that fits.
        most = {YEARLY: 4, MONTHLY: 5, DAILY: 6, HOURLY: 5, MINUTELY: 5, SECONDLY: 5}
        super().__init__(tz=UTC, minticks=2, maxticks=most)  # type: ignore[no-untyped-call]
        self.calendar = calendar

    def __call__(self) -> list[float]:
        assert self.axis is not None
        ends = sorted(map(self.calendar.date, self.axis.get_view_interval()))
        first, last = (each.replace(tzinfo=UTC) for each in ends)
        dates = num2date(self.tick_values(first, last), UTC)  # type: ignore[no-untyped-call]
        return [self.calendar.time(each.replace(tzinfo=None)) for each in dates]

    def nonsingular(self, vmin: float, vmax: float) -> tuple[float, float]:
        return Locator().nonsingular(vmin, vmax)  # the default would span years of days


class DateLabels(ConciseDateFormatter):
    """Matplotlib's labels for those dates."""

    def __init__(self, dates: Dates) -> None:
        super().__init__(dates, UTC, usetex=False)  # type: ignore[no-untyped-call]
        self.calendar = dates.calendar

    def __call__(self, x: float, pos: int | None = None) -> str:
        return iso(self.calendar.date(x))

    def format_ticks(self, values: list[float]) -> list[str]:
        numbers = date2num([self.calendar.date(each) for each in values])  # type: ignore[no-untyped-call]
        return list(super().format_ticks(numbers))  # type: ignore[no-untyped-call]
