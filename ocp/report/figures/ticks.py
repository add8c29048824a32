"""Where ticks go. Importing this module loads Matplotlib."""

from __future__ import annotations

from collections.abc import Sequence

from matplotlib.ticker import Locator, LogLocator, MaxNLocator

LEAST_TICKS = 3  # two give the range, and the third shows that the scale is logarithmic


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


class InView(Locator):
    """Another locator's ticks, less those beyond the axis, which are slow to make and not drawn."""

    def __init__(self, locator: Locator) -> None:
        self.locator = locator

    def __call__(self) -> Sequence[float]:
        assert self.axis is not None
        low, high = sorted(self.axis.get_view_interval())
        slack = 1e-9 * (high - low)  # keeps a tick that rounding puts just past an end
        return [tick for tick in self.locator() if low - slack <= tick <= high + slack]
