"""R0 and the endemic equilibria on a grid of one or two values, and where R0 crosses 1."""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import product
from typing import Any, TypeAlias, TypeVar

import numpy as np

from ocp.analysis.ranges import Range
from ocp.analysis.reproduction.autonomous import Autonomous
from ocp.analysis.reproduction.endemic import endemic
from ocp.analysis.reproduction.equations import batch_shape
from ocp.analysis.reproduction.invasion import ImportedError, Invasion, NoThresholdError, invasion
from ocp.analysis.reproduction.repetition import Repetition
from ocp.analysis.reproduction.result import Point
from ocp.analysis.reproduction.seasonal import Seasonal
from ocp.analysis.reproduction.threshold import threshold
from ocp.analysis.values import at_samples, batch_size, with_numbers
from ocp.common.frozen import FrozenMap
from ocp.errors import InputError, OcpError
from ocp.model.model import Model
from ocp.numerics.arrays import Array, Indices
from ocp.numerics.batches import set_apart, shape_of
from ocp.parallel.checkpoint import Checkpoint
from ocp.parallel.runner import Crash, Progress, Runner, part_of

Result = TypeVar("Result")
# Two neighbouring points of a grid: the values of each, and R0 at each.
Edge: TypeAlias = tuple[list[list[float]], list[float]]

GENERIC = 0.6180339887  # a share of the range at which no two rates are likely to coincide
CROSSING_ERROR = 1e-10  # as a share of the step between two points
ON_THRESHOLD = 1e-6  # R0 is this near 1 at a crossing, and not where it jumps past 1
# A grid is shared and saved in batches of at most so many points, unless it has too few to gain.
MOST_POINTS_AT_ONCE = 150  # they share the steps of the one that is hardest to follow
FEWEST_POINTS = 9


@dataclass(frozen=True)
class Setting:
    """What `r0` was asked. Its `values` are a number, or an array of samples, for each range."""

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

    def at(self, values: Sequence[Any]) -> tuple[Model, dict[str, Any]]:
        """The model, and the levels of its controls."""
        pairs = zip(self.ranges, values, strict=True)
        given = {name: value for each, value in pairs for name in each.members}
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
        set_apart(True, batch_shape(model, controls))
        # The values may change the period, so the one that was given serves only where the model
        # does not show its own.
        try:
            period = Repetition(model, controls).period()
        except NoThresholdError:
            period = None
        return threshold(model, controls, self.time, period or self.period_of(model))

    def _at_cells(
        self, compute: Callable[[list[Any]], Result], cells: Array
    ) -> Iterator[tuple[Indices, Result | OcpError]]:
        columns = {each.name: cells[:, k] for k, each in enumerate(self.ranges)}
        return at_samples(lambda values: compute(list(values.values())), columns)

    def numbers(self, cells: Array) -> Array:
        """R0 at each row of values, or NaN where it is not defined."""
        numbers = np.full(len(cells), math.nan)
        for group, number in self._at_cells(lambda v: self._threshold(*self.at(v)).number, cells):
            numbers[group] = math.nan if isinstance(number, OcpError) else number
        return numbers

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

    def points(self, cells: Sequence[Sequence[float]]) -> list[Point]:
        """One for each row of values. Where R0 is not defined, the point has the reason."""
        points: dict[int, Point] = {}
        for group, own in self._at_cells(self._unplaced, np.array(cells)):
            if isinstance(own, OcpError):
                own = [Point({}, math.nan, note=str(own))] * len(group)
            points |= zip(group.tolist(), own, strict=True)
        return [replace(points[k], values=self.named(each)) for k, each in enumerate(cells)]

    def _unplaced(self, values: Sequence[Any]) -> list[Point]:
        """The points of a batch, without their values."""
        (model, controls), count = self.at(values), math.prod(shape_of(values))
        try:
            invaded = self._threshold(model, controls)
        except ImportedError as error:
            rests = endemic(self.actual(model, controls), None, ()) if self.steady else [()] * count
            return [Point({}, math.nan, each, note=str(error)) for each in rests]
        numbers = np.broadcast_to(invaded.number, count).tolist()
        if not (self.steady and isinstance(invaded, Invasion)):
            return [Point({}, each) for each in numbers]
        base = invaded.equilibrium
        pairs = zip(numbers, endemic(invaded.actual, base, invaded.reached()), strict=True)
        return [Point({}, number, rests, base is not None) for number, rests in pairs]

    def crossings(self, edges: Sequence[Edge]) -> list[list[float] | None]:
        """The values on each edge at which R0 is 1. None if it jumps past 1, or is not defined."""
        from scipy.optimize.elementwise import find_root

        ends, known = (np.array(each) for each in zip(*edges, strict=True))

        def between(shares: Array, which: Indices) -> Array:
            return np.asarray(ends[which, 0] + shares[:, None] * np.diff(ends[which], axis=1)[:, 0])

        def excess(shares: Array, which: Indices) -> Array:
            numbers, inside = known[which, (shares > 0).astype(int)], (shares > 0) & (shares < 1)
            numbers[inside] = self.numbers(between(shares, which)[inside])
            return np.asarray(numbers - 1)

        which = np.arange(len(edges))
        roots = find_root(excess, (0.0, 1.0), args=(which,), tolerances={"xatol": CROSSING_ERROR})
        met = roots.success & (abs(roots.f_x) < ON_THRESHOLD)
        return [each.tolist() if met[k] else None for k, each in enumerate(between(roots.x, which))]


def grid(
    setting: Setting, count: int, runner: Runner, saved: Checkpoint, progress: Progress | None
) -> tuple[list[Point], list[list[float]]]:
    """`count` points along each range, the last varying fastest, and the crossings between them."""
    axes = [each.grid(count) for each in setting.ranges]
    cells = list(product(*axes))
    together = setting.steady and len(cells) >= FEWEST_POINTS
    size = min(MOST_POINTS_AT_ONCE, batch_size(setting.model)) if together else 1

    def gathered(
        compute: Callable[[Any], list[Result]], items: Sequence[Any], progress: Progress | None
    ) -> list[Result]:
        parts = (items[first : first + size] for first in range(0, len(items), size))
        batches = {setting.key(compute.__name__, each): each for each in parts}
        tasks = {key: partial(compute, each) for key, each in batches.items()}
        results: list[Result] = []
        for result in runner.map(tasks, progress, saved, lambda key: len(batches[key])).values():
            if isinstance(result, Crash):
                raise OcpError(f"R0 could not be found over the range. {result.message}")
            results += result
        return results

    likely = len(cells) // count  # crossings: about one on each line of the grid
    points = gathered(setting.points, cells, part_of(progress, 0, likely))
    numbers = np.reshape([each.r0 for each in points], (count,) * len(axes))
    side = np.where(np.isnan(numbers), np.nan, numbers > 1)
    edges: list[Edge] = []
    for k in range(len(axes)):
        for at in np.argwhere(abs(np.diff(side, axis=k)) == 1).tolist():
            places = at, [*at[:k], at[k] + 1, *at[k + 1 :]]
            ends = [[axis[i] for axis, i in zip(axes, place, strict=True)] for place in places]
            edges.append((ends, [numbers.item(*place) for place in places]))
    crossings = gathered(setting.crossings, edges, part_of(progress, len(cells), 0))
    return points, [list(each) for each in sorted({tuple(each) for each in crossings if each})]
