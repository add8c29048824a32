"""R0 and the endemic equilibria on a grid of one or two values, and where R0 crosses 1."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product
from typing import TypeVar

import numpy as np

from ocp.analysis.ranges import Range
from ocp.analysis.reproduction.autonomous import Autonomous
from ocp.analysis.reproduction.endemic import endemic
from ocp.analysis.reproduction.invasion import ImportedError, Invasion, NoThresholdError, invasion
from ocp.analysis.reproduction.repetition import Repetition
from ocp.analysis.reproduction.result import Point
from ocp.analysis.reproduction.seasonal import Seasonal
from ocp.analysis.reproduction.threshold import threshold
from ocp.analysis.values import with_numbers
from ocp.common.frozen import FrozenMap
from ocp.errors import InputError, OcpError
from ocp.model.model import Model
from ocp.numerics.arrays import Array
from ocp.parallel.checkpoint import Checkpoint
from ocp.parallel.runner import Crash, Progress, Runner, part_of

Result = TypeVar("Result")

GENERIC = 0.6180339887  # a share of the range at which no two rates are likely to coincide
CROSSING_ERROR = 1e-10  # as a share of the range
ON_THRESHOLD = 1e-6  # R0 is this near 1 at a crossing, and not where it jumps past 1


@dataclass(frozen=True)
class Setting:
    """What `r0` was asked. The methods take a value for each of the `ranges`."""

    model: Model
    controls: Mapping[str, float]
    time: float | None
    period: float | str | None  # a number, or the name of a parameter
    ranges: tuple[Range, ...]

    def named(self, values: Sequence[float]) -> Mapping[str, float]:
        return FrozenMap((r.name, value) for r, value in zip(self.ranges, values, strict=True))

    def key(self, *task: object) -> str:
        """Stands for all that a saved result depends on, beyond the model."""
        varied = [(each.name, each.members) for each in self.ranges]
        held = sorted(self.controls.items())
        return json.dumps([held, self.time, self.period, varied, *task], default=float)

    def at(self, values: Sequence[float]) -> tuple[Model, dict[str, float]]:
        """The model, and the levels of its controls."""
        pairs = zip(self.ranges, values, strict=True)
        given = {name: float(value) for each, value in pairs for name in each.members}
        levels = {name: given.pop(name) for name in self.model.controls if name in given}
        model = with_numbers(self.model, given) if given else self.model
        return model, {**self.controls, **levels}

    def period_of(self, model: Model) -> float | None:
        period = model.parameters[self.period] if isinstance(self.period, str) else self.period
        if period is not None and not 0 < period < math.inf:
            raise InputError(f"The period must be a finite number above 0, not {period:g}.")
        return period

    def _threshold(self, model: Model, controls: Mapping[str, float]) -> Invasion | Seasonal:
        if self.period is None:
            return threshold(model, controls, self.time)
        # The values may change the period, so the one that was given serves only where the model
        # does not show its own.
        try:
            period = Repetition(model, controls).period()
        except NoThresholdError:
            period = None
        return threshold(model, controls, self.time, period or self.period_of(model))

    def number(self, values: Sequence[float]) -> float:
        """R0, or NaN where it is not defined."""
        try:
            with np.errstate(all="ignore"):
                return self._threshold(*self.at(values)).number
        except OcpError:
            return math.nan

    def actual(self, model: Model, controls: Mapping[str, float]) -> Autonomous:
        """The model as written, whose equilibria are wanted."""
        return Autonomous(model, controls, self.time or 0.0, disease_free=False)

    @cached_property
    def steady(self) -> bool:
        """Whether the rates are constant or frozen throughout, so that there are equilibria."""
        if self.period is not None or self.time is not None:
            return self.period is None
        for shares in product((0, GENERIC, 1), repeat=len(self.ranges)):
            values = [each.at(share) for each, share in zip(self.ranges, shares, strict=True)]
            with suppress(InputError):  # such a point has a note of its own
                if Repetition(*self.at(values)).varies:
                    return False
        return True

    def disease_free(self, values: Sequence[float]) -> Array | None:
        """The disease-free equilibrium of the model as written, if it has one."""
        try:
            return invasion(*self.at(values), self.time or 0.0).equilibrium
        except OcpError:
            return None

    def point(self, values: Sequence[float]) -> Point:
        """Where R0 is not defined, the point has the reason."""
        named = self.named(values)
        try:
            with np.errstate(all="ignore"):
                model, controls = self.at(values)
                try:
                    invaded = self._threshold(model, controls)
                except ImportedError as error:
                    rests = endemic(self.actual(model, controls), None, ()) if self.steady else ()
                    return Point(named, math.nan, rests, note=str(error))
                if not (self.steady and isinstance(invaded, Invasion)):
                    return Point(named, invaded.number)
                base = invaded.equilibrium
                rests = endemic(invaded.actual, base, invaded.reached())
                return Point(named, invaded.number, rests, disease_free=base is not None)
        except OcpError as error:
            return Point(named, math.nan, note=str(error))

    def crossing(
        self, start: Sequence[float], axis: int, end: float, numbers: Sequence[float]
    ) -> list[float] | None:
        """The values at which R0 is 1, between `start` and the same with `end` on that axis.

        `numbers` are R0 at those two.
        """
        from scipy.optimize import brentq

        def moved(value: float) -> list[float]:
            return [*start[:axis], value, *start[axis + 1 :]]

        known = dict(zip((start[axis], end), numbers, strict=True))

        def excess(value: float) -> float:
            if value not in known:
                known[value] = self.number(moved(value))
            return known[value] - 1

        error = CROSSING_ERROR * (end - start[axis])
        try:
            root = brentq(excess, start[axis], end, xtol=error)
        except ValueError:  # R0 is not defined somewhere between
            return None
        return moved(root) if abs(excess(root)) < ON_THRESHOLD else None


def grid(
    setting: Setting, count: int, runner: Runner, saved: Checkpoint, progress: Progress | None
) -> tuple[list[Point], list[list[float]]]:
    """`count` points along each range, the last varying fastest, and the crossings between them."""
    axes = [each.grid(count) for each in setting.ranges]
    cells = list(product(*axes))

    def gathered(tasks: Sequence[partial[Result]], before: int, after: int) -> list[Result]:
        keys = [setting.key(each.func.__name__, *each.args) for each in tasks]
        results: dict[str, Result] = {}
        keyed = dict(zip(keys, tasks, strict=True))
        for key, result in runner.map(keyed, part_of(progress, before, after), saved).items():
            if isinstance(result, Crash):
                raise OcpError(f"R0 could not be results over the range. {result.message}")
            results[key] = result
        return [results[key] for key in keys]

    likely = len(cells) // count  # crossings: about one on each line of the grid
    points = gathered([partial(setting.point, each) for each in cells], 0, likely)
    numbers = np.reshape([each.r0 for each in points], (count,) * len(axes))
    side = np.where(np.isnan(numbers), np.nan, numbers > 1)
    searches = []
    for k, axis in enumerate(axes):
        for at in np.argwhere(abs(np.diff(side, axis=k)) == 1).tolist():
            start = [a[i] for a, i in zip(axes, at, strict=True)]
            ends = [numbers.item(*at[:k], at[k] + step, *at[k + 1 :]) for step in (0, 1)]
            searches.append(partial(setting.crossing, start, k, axis[at[k] + 1], ends))
    crossings = {tuple(each) for each in gathered(searches, len(cells), 0) if each is not None}
    return points, [list(each) for each in sorted(crossings)]
