"""The forms in which a program can give a schedule, each made into piecewise polynomials."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ocp.common.arguments import wrong_type
from ocp.common.suggest import listed, quoted, suggestion
from ocp.errors import InputError
from ocp.expr.tokens import normal_name
from ocp.expr.tree import TIME
from ocp.model.model import Model
from ocp.numerics.arrays import Array
from ocp.numerics.piecewise import (
    Piecewise,
    chebyshev_points,
    fit_matrix,
    inside,
    spread,
    with_ends,
)
from ocp.results.solution import Simulation
from ocp.schedules.files import horizon_of, one_value_each, read_controls
from ocp.schedules.rows import from_rows, over_horizon, period_starts, together
from ocp.tables.workbooks import is_frame

if TYPE_CHECKING:
    from pandas import DataFrame


POINTS = 9
# With this many pieces at least, any feature longer than a thousandth of the span is sampled.
FEWEST_PIECES = 200
MOST_PIECES = 4000  # room for a jump a day over ten years
# The last terms of a piece's series may be this share of the function's size.
TOLERANCE = 1e-10
# Jumps and kinks are placed to this share of the span.
RESOLUTION = 1e-11

Levels: TypeAlias = ArrayLike | Callable[[float], float]
Schedule: TypeAlias = (
    "str | os.PathLike[str] | DataFrame | Simulation | Mapping[str, Levels] | Piecewise"
)
ORIGIN = "the schedule"


def as_schedule(
    model: Model, schedule: Schedule, needed: tuple[str, ...], *, strict: bool = False
) -> Piecewise:
    """The schedule, in bounds or not. A table must have a column for each `needed` control.

    A mapping or a solution leaves off the controls that it does not have. If `strict`, the rows
    for a control with a step must keep to it.
    """
    if isinstance(schedule, str | os.PathLike) or is_frame(schedule):
        return read_controls(model, schedule, needed, strict=strict)
    if isinstance(schedule, Simulation):
        return one_value_each(ORIGIN, model, _from_simulation(model, schedule))
    if isinstance(schedule, Mapping):
        return one_value_each(ORIGIN, model, _from_mapping(model, schedule, strict))
    if not isinstance(schedule, Piecewise):
        forms = "a path, a DataFrame, a solution, or a dictionary of the controls' values"
        raise wrong_type("A schedule", forms, schedule)
    if schedule.coefficients.shape[2] != len(model.controls):
        raise InputError("The schedule was read for a model with other controls. Read it again.")
    return one_value_each(ORIGIN, model, schedule)


def _from_simulation(model: Model, simulation: Simulation) -> Piecewise:
    if simulation.trajectory is None:
        raise InputError("That attempt ended before it had controls, so it is no schedule.")
    controls, parts = simulation.trajectory.controls, {}
    end = _end(model, np.array([0.0, simulation.horizon]))
    for index, (name, control) in enumerate(simulation.model.controls.items()):
        part = controls.components(slice(index, index + 1))
        if name in model.controls:
            parts[name] = _until(part, end)
        elif not np.allclose(part.on(part.breaks, chebyshev_points(9)), control.off):
            raise InputError(
                f"The solution uses {quoted(name)}, and this model has no such control."
            )
    return together(model, parts, end)


def _until(curve: Piecewise, end: float) -> Piecewise:
    if curve.breaks[-1] == end:
        return curve
    breaks = with_ends(inside(curve.breaks[:-1], end), end)
    times = spread(breaks, chebyshev_points(max(curve.coefficients.shape[1], 2)))
    pieces = curve.piece(times.mean(axis=1))[:, None].repeat(times.shape[1], axis=1)
    return Piecewise.through(breaks, curve(times, pieces))


def _from_mapping(model: Model, schedule: Mapping[str, Levels], strict: bool) -> Piecewise:
    given: dict[str, Any] = {normal_name(str(name)): each for name, each in schedule.items()}
    times = _times(given.pop(TIME)) if TIME in given else None
    # With times, the mapping may be a whole trajectory.
    others = {*model.equations, *model.definitions, *model.series}
    others |= {f"costate_{name}" for name in model.equations}
    members = {name: model.grouping.members(name, model.controls) for name in given}
    levels: dict[str, Any] = {}
    for name in sorted(given, key=lambda each: -len(members[each])):  # members override a family
        if members[name][0] in model.controls:
            levels |= _by_member(model, name, members[name], given[name])
        elif times is None or name not in others:
            raise InputError(
                f"{ORIGIN} names {quoted(name)}, which is no control."
                f"{suggestion(name, [*model.grouping.pulsed, *model.controls, TIME])}"
            )
    end = _end(model, times if horizon_of(model).free else None)
    parts = {name: _curve(model, name, each, times, end, strict) for name, each in levels.items()}
    return together(model, parts, end)


def _by_member(model: Model, name: str, members: list[str], levels: Any) -> dict[str, Any]:
    """The levels of each member. A list for a pulse's control has one for each of its times."""
    if members == [name] or (not callable(levels) and _numbers(name, levels).ndim == 0):
        return dict.fromkeys(members, levels)
    owners = list(dict.fromkeys(map(model.grouping.owner, members)))
    if len(owners) > 1:
        raise InputError(
            f"{ORIGIN}: {name} is a family. Give one number for all its members, or name each of "
            f"{listed(owners)}."
        )
    if owners[0] not in model.grouping.pulsed:
        return {members[0]: levels}
    if callable(levels) or np.shape(levels) != (len(members),):
        raise InputError(
            f"{ORIGIN}: {name} takes one value at each pulse. Give one number for all, or a list "
            f"of {len(members)}."
        )
    return dict(zip(members, _numbers(name, levels), strict=True))


def _times(given: object) -> Array:
    times = _numbers(TIME, given)
    if times.ndim != 1 or len(times) < 2 or (np.diff(times) < 0).any():
        raise InputError(f'{ORIGIN}: "t" must list two times or more, in rising order.')
    return times


def _end(model: Model, times: Array | None) -> float:
    """The final time: the last of `times` sets a free horizon, which is otherwise the longest."""
    horizon = horizon_of(model)
    if times is not None:
        return float(over_horizon(ORIGIN, horizon, times, np.zeros((len(times), 1))).breaks[-1])
    if not math.isfinite(horizon.max):
        raise model.error("horizon", 'it has no finite max. Give the schedule times, as "t".')
    return horizon.max


def _curve(
    model: Model, name: str, levels: Any, times: Array | None, end: float, strict: bool
) -> Piecewise:
    if callable(levels):
        curve = approximate(partial(_value, name, levels), end)
        if curve is None:
            raise InputError(
                f"{ORIGIN}: the function for {name} is too rough to follow. Give its values in an "
                'array, with their times as "t".'
            )
        return curve
    values = _numbers(name, levels)
    if values.ndim == 0:
        return Piecewise.constant(end, values[None])
    # The index of a pandas Series may hold times, which an even spacing would silently replace.
    indexed = hasattr(levels, "iloc")
    if values.ndim != 1 or len(values) < 2 or (times is None and indexed):
        raise InputError(
            f'{ORIGIN}: give {name} as one row of two values or more, and their times as "t".'
        )
    if times is None:
        starts = period_starts(model.controls[name].step, end, len(values))
        if starts is not None:
            return Piecewise(np.append(starts, end), values[:, None, None])
        times = np.linspace(0, end, len(values))
    if len(values) != len(times):
        raise InputError(f'{ORIGIN}: {name} has {len(values)} values, but "t" has {len(times)}.')
    return from_rows(ORIGIN, model, times, {name: values}, strict=strict)[name]


def _value(name: str, function: Callable[[float], Any], time: float) -> float:
    value = function(time)
    try:
        number = float(value)
    except (TypeError, ValueError):
        raise wrong_type(f"{ORIGIN}: the value of {name}", "one number", value) from None
    if not math.isfinite(number):
        raise InputError(f"{ORIGIN}: {name} is {number} at t = {time:g}. Give finite values.")
    return number


def _numbers(name: str, given: Any) -> Array:
    try:
        values = np.asarray(given)
    except ValueError:  # rows of different lengths
        values = np.array(None)
    if values.dtype.kind not in "biuf":
        raise wrong_type(f"{ORIGIN}: {name}", "a number, an array or a function of time", given)
    if not np.isfinite(values).all():
        raise InputError(f"{ORIGIN}: {name} holds a value that is not a finite number.")
    return values.astype(float)


def approximate(function: Callable[[float], float], end: float) -> Piecewise | None:
    """`function` on [0, end], or None if it is too rough.

    Each piece is the longest on which a polynomial fits, found by bisection. So a piece ends at
    each jump and kink.
    """
    longest, gap = end / FEWEST_PIECES, RESOLUTION * end
    size = max(abs(function(time)) for time in np.linspace(0, end, FEWEST_PIECES + 1).tolist())

    def series(start: float, stop: float) -> Array:
        # Just inside the start, which may lie up to `gap` before a jump.
        times = spread(np.array([start, stop]), chebyshev_points(POINTS))[0]
        times[0] += 2 * gap
        values = np.array([function(time) for time in times.tolist()])
        values[0] += values[0] - function(start + 4 * gap)  # back along the slope
        return np.asarray(fit_matrix(POINTS) @ values)

    def fits(terms: Array) -> bool:
        return bool(np.abs(terms[-2:]).max() <= TOLERANCE * max(size, np.abs(terms).max()))

    breaks = [0.0]
    pieces: list[Array] = []
    while (start := breaks[-1]) < end - 1000 * gap:
        if len(pieces) == MOST_PIECES:
            return None
        stop = min(start + longest, end)
        if not fits(terms := series(start, stop)):
            # The shortest piece is taken to be constant, so that the search always moves on.
            fails, stop = stop, start + 1000 * gap
            terms = np.eye(POINTS)[0] * function((start + stop) / 2)
            while fails - stop > gap:
                middle = (stop + fails) / 2
                if fits(tried := series(start, middle)):
                    stop, terms = middle, tried
                else:
                    fails = middle
        breaks.append(stop)
        pieces.append(terms)
    return Piecewise(np.array([*breaks[:-1], end]), np.array(pieces)[..., None])
