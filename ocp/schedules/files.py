"""A schedule of controls from a file, and its check against their bounds and values."""

from __future__ import annotations

import os
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ocp.common.suggest import listed
from ocp.errors import InputError
from ocp.model.loading import ModelLike, as_model
from ocp.model.model import Model
from ocp.numerics.arrays import Array
from ocp.numerics.piecewise import Piecewise, chebyshev_points, spread, with_stops
from ocp.results.sampling import ROUNDING, bounds_at, long_programmes
from ocp.schedules.plans import is_plan, open_plan, read_plan
from ocp.schedules.rows import amounts, find_columns, from_rows, together
from ocp.simulation.replay import SAMPLES
from ocp.system.parts import Control, Horizon
from ocp.system.whole import broken_rule, switch_times
from ocp.tables.headings import PERCENT, scale
from ocp.tables.table import Table, TableSource, read_table
from ocp.tables.times import read_times

# A decision is one number. A function of time that returns it varies by rounding alone.
STEADY = 1e-12
JOINED = "Straight lines join the rows: write a jump as two rows with the same time."


@dataclass(frozen=True)
class BrokenBound:
    """A control passes its bound, first at `start` and last at `end`.

    Where it is furthest beyond, it is `worst` and the bound is `limit`. A `constant` control has
    only that value. For a control with values, `rule` says what it breaks, and `limit` is the
    nearest of them.
    """

    control: str
    limit: float
    worst: float
    start: float
    end: float
    constant: bool = False
    rule: str = ""

    def __str__(self) -> str:
        if self.rule:
            return f"{self.control} {self.rule}"
        side = "above its upper" if self.worst > self.limit else "below its lower"
        if self.constant:
            return f"{self.control} is {self.worst:.6g}, {side} bound of {self.limit:g}"
        when = f"between t = {self.start:.6g} and {self.end:.6g}"
        return f"{self.control} reaches {self.worst:.6g}, {side} bound of {self.limit:g}, {when}"


def read_schedule(model: ModelLike, path: TableSource) -> Piecewise:
    """Read a plan, or a time column and a column for each control. A repeated time is a jump.

    A control with a `step` or `values` holds each row's value, and straight lines join the others.
    With a free horizon, the last time is the horizon. Raises InputError if a bound is broken.
    """
    model = as_model(model)
    return within_bounds(
        model, read_controls(model, path, tuple(model.controls), strict=True), path
    )


def within_bounds(model: Model, schedule: Piecewise, source: object) -> Piecewise:
    """`schedule`, unless it breaks a bound. The error names `source` if that is a path."""
    if broken := broken_bounds(model, schedule):
        origin = source if isinstance(source, str | os.PathLike) else "the schedule"
        varying = any(model.controls[each.control].varying for each in broken)
        mend = "change that" if any(each.rule for each in broken) else "widen the bounds"
        raise InputError(
            f"{origin}: {'; '.join(map(str, broken))}. Correct it, or {mend} under "
            f"[controls].{f' {JOINED}' * varying} `ocp check --controls-file` audits the "
            "schedule as it stands."
        )
    return schedule


def horizon_of(model: Model) -> Horizon:
    """The horizon of a model that can take a schedule."""
    horizon = model.system.stated_horizon()
    if not model.controls:
        raise model.error("[controls]", "there are none, so a controls file does not apply.")
    return horizon


def read_controls(
    model: Model, path: TableSource, needed: tuple[str, ...], *, strict: bool = False
) -> Piecewise:
    """The schedule, in bounds or not. A control that is not `needed` is off if absent.

    If `strict`, one with a step must keep to it.
    """
    horizon = horizon_of(model)
    table = open_plan(model, path) or read_table(path)
    if is_plan(table):
        return read_plan(model, table, needed)
    time, columns = find_columns(model, table, needed)
    times = np.array(read_times(table, time, model.calendar))
    # Rounds that share a column are alike, so it is read once.
    readers = {column: model.controls[name] for name, column in columns.items()}
    read = {k: np.array(_control_values(table, k, control)) for k, control in readers.items()}
    values = {name: read[column] for name, column in columns.items()}
    for row in np.flatnonzero(np.diff(times) < 0)[:1]:
        raise table.error(
            table.rows[row + 1],
            time,
            f"time goes back from {times[row]:g} to {times[row + 1]:g}. Sort the rows by time"
            + ("." if table.header else ", which must be the first column."),
        )
    table.log_columns({"t": time, **columns})
    end, rounds = float(np.clip(times[-1], horizon.min, horizon.max)), dict[str, float]()
    first = {k: values[k][0] if k in values else each.off for k, each in model.controls.items()}
    for control, due in long_programmes(model, first).items():
        if len(shared := {columns.get(name) for name in due}) == 1 and None not in shared:
            rows = np.column_stack([times, values[next(iter(due))]])
            rounds |= dict(zip(due, amounts(table.origin, control, due, rows), strict=True))
    varying = {name: each for name, each in values.items() if name not in rounds}
    curves = from_rows(table.origin, model, times, varying, strict=strict)
    curves |= {name: Piecewise.constant(end, np.array([each])) for name, each in rounds.items()}
    return one_value_each(table.origin, model, together(model, curves, end))


def one_value_each(origin: str, model: Model, schedule: Piecewise) -> Piecewise:
    """`schedule`, unless a decision varies in it: only its value at t = 0 would count."""
    values = schedule.on(schedule.breaks, chebyshev_points(max(schedule.coefficients.shape[1], 2)))
    for i, (name, control) in enumerate(model.controls.items()):
        low, high = values[..., i].min(), values[..., i].max()
        if control.constant and high - low > STEADY * max(-low, high):
            cause = f"{name} is a constant control. Give it one value for all times"
            if rounds := model.grouping.pulsed.get(owner := model.grouping.owner(name)):
                cause = (
                    f"{owner} takes one value at each pulse. Give each of "
                    f"{listed(rounds)} one value for all times"
                )
            raise InputError(
                f"{origin}: {name} varies from {low:.12g} to {high:.12g}, but {cause}."
            )
    return schedule


def _control_values(table: Table, column: int, control: Control) -> list[float]:
    """The column's numbers, with percentages as fractions unless the control can exceed 1."""
    if scale(table.heading(column)) == PERCENT and control.max <= 1:
        return table.numbers(column, PERCENT)
    in_percent = scale(table.heading(column)) == PERCENT and control.max == 100
    if table.heading(column) != control.label and not in_percent:
        table.check_unscaled(column)
    return table.numbers(column)


def broken_bounds(
    model: Model, schedule: Piecewise, used: tuple[str, ...] | None = None
) -> tuple[BrokenBound, ...]:
    """The bounds, values and rules on switches that the schedule misses by more than rounding.

    A control that is not `used` is bound to its off value. By default, any control may stay off.
    """
    local = chebyshev_points(max(schedule.coefficients.shape[1], 2))  # of a line, its two ends
    breaks, end = schedule.breaks, schedule.breaks[-1]
    if any(each.varying for each in model.controls.values()):
        breaks = with_stops(breaks, np.linspace(0, end, SAMPLES + 1))
    times, values = spread(breaks, local).ravel(), schedule.on(breaks, local)
    broken = []
    for i, (name, control) in enumerate(model.controls.items()):
        u, low, high = values[..., i].ravel(), *np.full((2, len(times)), control.off)
        sizes = [abs(each) for each in (control.min, control.max) if np.isfinite(each)]
        slack = ROUNDING * (max(sizes, default=0.0) or np.abs(u).max())
        if (np.abs(u - control.off) > slack).any() if used is None else name in used:
            if control.values:
                own = schedule.components(slice(i, i + 1))
                broken += _broken_values(name, control, own, ROUNDING)
                continue
            # A row's time is rounded too, so it may lie on either side of a jump in a bound.
            near = np.clip(times + ROUNDING * end * np.array([[0], [-1], [1]]), 0, end)
            lows, highs = bounds_at(model, name, near)
            low, high = lows.min(axis=0), highs.max(axis=0)
        for limit, excess in ((low, low - u), (high, u - high)):
            if len(when := times[excess > slack]):
                k = excess.argmax()
                bound, worst, first, last = map(float, (limit[k], u[k], when[0], when[-1]))
                broken.append(BrokenBound(name, bound, worst, first, last, control.constant))
    return tuple(broken)


def keeps_to_values(model: Model, schedule: Piecewise, chosen: Iterable[str]) -> bool:
    """Whether the `chosen` controls keep exactly to any values and rules on switches."""
    wanted = set(chosen)
    return not any(
        _broken_values(name, control, schedule.components(slice(i, i + 1)), STEADY)
        for i, (name, control) in enumerate(model.controls.items())
        if control.values and name in wanted
    )


def _broken_values(
    name: str, control: Control, curve: Piecewise, rounding: float
) -> list[BrokenBound]:
    """How one control's `curve` leaves its values, or else breaks a rule on its switches.

    Values and times may be off by the share `rounding`. At most one fault is listed.
    """
    local, values = chebyshev_points(curve.coefficients.shape[1] + 2), np.array(control.values)
    times, u = spread(curve.breaks, local), curve.on(curve.breaks, local)[..., 0]
    exact: Array = values[np.abs(u[..., None] - values).argmin(axis=-1)]
    missed = np.abs(u - exact) > rounding * np.abs(values).max()
    if len(when := times[missed]):
        level, first = float(u[missed][0]), float(when[0])
        at = "" if control.constant else f" at t = {first:.6g}"
        allowed = listed(f"{each:g}" for each in control.values)
        rule = f"is {level:.6g}{at}, which is not one of its values, {allowed}"
        limit, last = float(exact[missed][0]), float(when[-1])
        return [BrokenBound(name, limit, level, first, last, control.constant, rule)]
    switches = switch_times(control, times.ravel().tolist(), exact.ravel().tolist())
    if rule := broken_rule(control, switches, rounding * curve.breaks[-1]):
        return [BrokenBound(name, np.nan, np.nan, switches[0], switches[-1], rule=rule)]
    return []
