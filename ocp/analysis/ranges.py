"""The ranges of `--vary NAME=LOW:HIGH[:log]`, over which an analysis is repeated."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real
from typing import TypeAlias

from ocp.common.arguments import wrong_type
from ocp.common.suggest import printable, quoted, suggestion
from ocp.errors import InputError
from ocp.expr.tokens import normal_name
from ocp.model.model import Model

# "a1=50:5000:log", a list of such texts, or {"a1": (50, 5000, "log"), "b": "0.2:0.6"}.
Vary: TypeAlias = str | Iterable[str] | Mapping[str, str | Sequence[float | str]]

MOST_RANGES = 2  # what a figure can show
FORM = "Write NAME=LOW:HIGH, or NAME=LOW:HIGH:log for equal ratios."


@dataclass(frozen=True)
class Range:
    """The values of `name` from `low` to `high`, spaced by equal ratios if `log`.

    `members` are the model's names that take the value: several if `name` is a family.
    """

    name: str
    low: float
    high: float
    log: bool
    members: tuple[str, ...]

    def at(self, share: float) -> float:
        """The value that lies this share of the way along. The ends are exact."""
        if share in (0, 1):
            return self.high if share else self.low
        if self.log:
            value = math.exp((1 - share) * math.log(self.low) + share * math.log(self.high))
        else:
            value = (1 - share) * self.low + share * self.high
        # Rounding makes 500 of 499.99999999999994, and 0 of 1e-17.
        size = value if self.log else max(-self.low, self.high)
        return min(max(round(value, 13 - math.floor(math.log10(size))) + 0.0, self.low), self.high)

    def share(self, value: float) -> float:
        """The inverse of `at`."""
        scale = math.log if self.log else float
        return (scale(value) - scale(self.low)) / (scale(self.high) - scale(self.low))

    def grid(self, points: int) -> tuple[float, ...]:
        """That many evenly spaced values, both ends included."""
        return tuple(self.at(k / (points - 1)) for k in range(points))


def read_ranges(model: Model, vary: Vary, *, controls: bool = False) -> tuple[Range, ...]:
    """One or two checked ranges, of parameters, initial values, the horizon or the run-in.

    With `controls`, a control may be varied, and the run-in may not.
    """
    ranges = tuple(_range(model, name, ends, controls) for name, ends in _entries(vary))
    if not 1 <= len(ranges) <= MOST_RANGES:
        raise InputError(f"--vary: give one or two ranges, not {len(ranges)}. {FORM}")
    if len(ranges) == 2 and (both := [n for n in ranges[0].members if n in ranges[1].members]):
        raise InputError(f"--vary: {both[0]} is varied twice. Name two different values.")
    return ranges


def _entries(vary: Vary) -> list[tuple[str, Sequence[object]]]:
    """Each name, with the parts of its range."""
    if not isinstance(vary, Iterable):
        raise wrong_type("vary", 'text such as "a1=50:5000:log", or a dictionary', vary)
    entries: list[tuple[str, Sequence[object]]] = []
    for each in [vary] if isinstance(vary, str) else vary:
        if not isinstance(each, str):
            raise wrong_type("Each entry of vary", 'text such as "a1=50:5000:log"', each)
        name, ends = (each, vary[each]) if isinstance(vary, Mapping) else each.partition("=")[::2]
        if not isinstance(ends, Iterable):
            raise wrong_type(f"The range of {printable(name)}", "a pair (low, high)", ends)
        entries.append((name, ends.split(":") if isinstance(ends, str) else list(ends)))
    return entries


def _range(model: Model, written: str, parts: Sequence[object], controls: bool) -> Range:
    name = normal_name(written.strip())
    try:
        scale = str(parts[2]).strip().lower() if len(parts) == 3 else "linear"
        if len(parts) not in (2, 3) or scale not in ("linear", "log"):
            raise InputError(f"cannot read the range {quoted(':'.join(map(str, parts)))}. {FORM}")
        low, high = map(_number, parts[:2])
        if not low < high:
            raise InputError(f"the range runs from {low:g} to {high:g}. Put a lower value first.")
        if scale == "log" and low <= 0:
            raise InputError(f"a log range cannot reach {low:g}. Start above 0, or leave out :log.")
        return Range(name, low, high, scale == "log", _members(model, name, controls))
    except InputError as error:
        raise model.error(f"--vary {printable(name)}", str(error)) from None


def _number(part: object) -> float:
    value = math.nan
    if isinstance(part, str | Real) and not isinstance(part, bool):
        with suppress(ValueError, OverflowError):
            value = float(part.replace("−", "-") if isinstance(part, str) else part)
    if not math.isfinite(value):
        raise InputError(f"{quoted(part)} is not a finite number. {FORM}")
    return value


def _members(model: Model, name: str, controls: bool) -> tuple[str, ...]:
    known = [*model.parameters, *model.initial, *(model.controls if controls else ()), "horizon"]
    known += [] if controls else ["run_in"]  # R0, for which controls are varied, has no run-in
    others = {"a control": model.controls, "a time series": model.series}
    others["a definition, or varies in time"] = model.definitions
    members = model.grouping.members(name, [*known, *(n for each in others.values() for n in each)])
    wanted = f"a parameter, {'a control' if controls else 'run_in'}, an initial value or horizon"
    for member in members:
        if member in known:
            continue
        for kind, names in others.items():
            if member in names:
                raise InputError(f"{quoted(member)} is {kind}. Vary {wanted}.")
        advice = suggestion(name, [*known, *model.grouping.families])
        raise InputError(f"unknown name {quoted(name)}: not {wanted}.{advice}")
    return tuple(members)
