"""The parts of a system, and the selection of controls that a strategy uses."""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Literal

from ocp.common.frozen import FrozenMap
from ocp.expr.tree import ALL, HORIZON, Expression, to_text

CONSTANT = "constant"
OPTIMAL = "optimal"


@dataclass(frozen=True)
class Horizon:
    """The range of the final time: a single point unless the horizon is free.

    It is `named` if formulas use it, as the parameter HORIZON. Where it is free, that parameter
    holds the longest until a schedule has set it.
    """

    min: float
    max: float
    named: bool = False

    @property
    def free(self) -> bool:
        return self.min < self.max

    @property
    def decision(self) -> Control:
        """The final time as a constant control."""
        return Control(HORIZON, self.min, self.max, self.max, None, FrozenMap(), constant=True)


@dataclass(frozen=True)
class Control:
    """A `constant` control is one number for the whole horizon: a decision.

    A bound that varies in time has its formula in `varying`, and its extreme in `min` or `max`.

    One with `values`, which rise from `min` to `max`, takes no others. It is off before t = 0, and
    then switches at most `max_switches` times, at least `min_duration` apart.
    """

    label: str
    min: float
    max: float
    off: float
    step: float | None
    # Those of "min", "max" and "off" that depend on parameters, for sensitivities.
    formulas: Mapping[str, Expression]
    constant: bool = False
    varying: Mapping[str, Expression] = field(default_factory=FrozenMap)
    values: tuple[float, ...] = ()
    max_switches: int | None = None
    min_duration: float = 0.0

    @property
    def switches_freely(self) -> bool:
        """Whether it has `values`, and may switch between them at any time."""
        return bool(self.values) and not (self.constant or self.step)

    @property
    def limits(self) -> tuple[float, float]:
        """The least and the greatest value that it can take, whether in use or off."""
        return (
            -math.inf if "min" in self.varying else min(self.min, self.off),
            math.inf if "max" in self.varying else max(self.max, self.off),
        )


@dataclass(frozen=True)
class Pulse:
    """At each of `times`, the states in `changes` jump to the values of their formulas.

    A time is a formula of parameters and decisions. `members` holds, for each control that takes
    a value at each time, the names of those values among the model's controls. `cause` is what the
    user wrote, for messages.
    """

    label: str
    times: tuple[Expression, ...]
    changes: Mapping[str, Expression]
    members: Mapping[str, tuple[str, ...]] = field(default_factory=FrozenMap)
    cause: str = "a pulse"


@dataclass(frozen=True)
class Cost:
    """Money that is spent at the rate `value`, or paid at each time of a `pulse`.

    A payment sees the states before the pulse, as the pulse's own formulas do. `family` is the name
    that stands for this cost together with its like.
    """

    value: Expression
    pulse: str = ""
    family: str = ""
    label: str = ""


def costs_named(costs: Mapping[str, Cost], name: str) -> list[Cost]:
    """The costs that `spent(name)` adds up: one, a family, or ALL."""
    return [cost for key, cost in costs.items() if name in (ALL, key, cost.family)]


# A pulse that comes this share of its time before the edge of a window is at the edge.
SAME_TIME = 1e-12


class Selection(tuple[str, ...]):
    """The controls that a strategy uses. Those in `efforts` are not free to vary: each is given
    by a formula of time, or is CONSTANT. Without efforts, it equals the plain tuple."""

    efforts: Mapping[str, Expression | str]

    def __new__(
        cls, names: Iterable[str] = (), efforts: Mapping[str, Expression | str] | None = None
    ) -> Selection:
        self = super().__new__(cls, names)
        self.efforts = FrozenMap(efforts or {})
        return self

    @classmethod
    def of(cls, names: tuple[str, ...]) -> Selection:
        return names if isinstance(names, Selection) else cls(names)

    @property
    def given(self) -> dict[str, Expression]:
        """The efforts that are formulas."""
        return {name: each for name, each in self.efforts.items() if not isinstance(each, str)}

    @property
    def texts(self) -> dict[str, str]:
        return {
            k: each if isinstance(each, str) else to_text(each) for k, each in self.efforts.items()
        }

    def __eq__(self, other: object) -> bool:
        return tuple(self) == (tuple(other) if isinstance(other, tuple) else other) and (
            dict(self.efforts) == dict(getattr(other, "efforts", {}))
        )

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return hash(tuple(self))


@dataclass(frozen=True)
class Series:
    """A parameter given at increasing times, joined by straight lines or held in `steps`.

    One with a `period` has been repeated to cover the run-in and the horizon.
    """

    times: tuple[float, ...]
    values: tuple[float, ...]
    period: float | None = None
    steps: bool = False

    @property
    def end(self) -> float:
        """The last time with a value. Of steps that do not repeat, the last holds for ever."""
        return math.inf if self.steps and not self.period else self.times[-1]

    def at(self, time: float) -> float:
        times, values = self.times, self.values
        if self.steps:
            return values[max(bisect_right(times, time), 1) - 1]
        right = min(max(bisect_right(times, time), 1), len(times) - 1)
        (t0, t1), (y0, y1) = times[right - 1 : right + 1], values[right - 1 : right + 1]
        return y0 + (y1 - y0) * min(max((time - t0) / (t1 - t0), 0.0), 1.0)


@dataclass(frozen=True)
class Constraint:
    """`left relation right`: at all times if `path`, else once, on integrals and final values.

    One that a pass has `added` says what a new decision means, so it is never loosened or blamed.
    """

    text: str
    left: Expression
    relation: Literal["<=", ">=", "=="]
    right: Expression
    path: bool
    added: bool = False
