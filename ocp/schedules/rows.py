"""A schedule from the rows of a table: which column holds what, and how the rows are joined.

A pulse's control with very many rounds has one column, which holds the latest round's amount. A
column for each round would make the table's size the square of their number.
"""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from ocp.common.suggest import listed, quoted
from ocp.errors import InputError
from ocp.model.model import Model
from ocp.numerics.arrays import Array
from ocp.numerics.piecewise import Piecewise, inside, with_ends
from ocp.results.sampling import ROUNDING, latest_round
from ocp.system.parts import Horizon
from ocp.tables.headings import TIME_HEADINGS
from ocp.tables.table import Table
from ocp.tables.time_columns import check_time_unit, chosen_time, holds_dates, unit_headings

# A grid of times may miss the start of a period, and show its value up to this share of it late.
LATE = 0.25
# Values that differ by this share of the largest are the same.
SAME = 1e-9


def from_rows(
    origin: str, model: Model, times: Array, columns: Mapping[str, Array], *, strict: bool
) -> dict[str, Piecewise]:
    """A curve for each control in `columns`.

    Rows that change within a period of a control's step are refused if `strict`, and else joined.
    """
    horizon, controls = model.system.stated_horizon(), [model.controls[name] for name in columns]
    values = np.column_stack([*columns.values(), times])[:, :-1]
    steps = [
        math.inf if each.switches_freely else each.step or 0.0
        for each in controls
        if not each.constant
    ]
    # The row for the last period holds until the horizon.
    left = horizon.max - times[-1]
    if not horizon.free and 0 < left <= min(steps, default=0.0) + ROUNDING * horizon.max:
        times, values = np.append(times, horizon.max), np.vstack([values, values[-1]])
    lines = over_horizon(origin, horizon, times, values)
    curves = {name: lines.components(slice(i, i + 1)) for i, name in enumerate(columns)}
    for name, control, column in zip(columns, controls, values.T, strict=True):
        if control.switches_freely:
            curves[name] = _until_next_row(times, column, lines.breaks[-1])
        if not control.step:
            continue
        held = _held(times, column, control.step, lines.breaks[-1])
        if isinstance(held, Piecewise):
            curves[name] = held
        elif strict:
            raise InputError(
                f"{origin}: {name} changes at t = {held:.6g}, but it has step = {control.step:g}, "
                f"so it can change only at t = {control.step:g}, {2 * control.step:g} and so on. "
                "Give one row for each period, at its start, or remove the step."
            )
    return curves


def _until_next_row(times: Array, values: Array, end: float) -> Piecewise:
    """Each row's value, held until the next row."""
    breaks = with_ends(inside(times[1:][np.diff(values) != 0], end), end)
    rows = np.searchsorted(times, (breaks[1:] + breaks[:-1]) / 2, side="right") - 1
    return Piecewise(breaks, values[np.maximum(rows, 0), None, None])


def _held(times: Array, values: Array, step: float, end: float) -> Piecewise | float:
    """The rows held period by period, or else the first time at which they change within one."""
    slack = min(ROUNDING * end, 0.01 * step)
    first = max(int(np.searchsorted(times, slack, side="right")) - 1, 0)
    rows = 1 + np.flatnonzero(np.abs(np.diff(values)) > SAME * np.abs(values).max())
    rows = rows[(rows > first) & (times[rows] < end - slack)]
    starts = step * np.floor((times[rows] + slack) / step)
    within = (times[rows] - starts > LATE * step) | (np.diff(starts, prepend=0.0) == 0)
    if within.any():
        return float(times[rows][within][0])
    return Piecewise(with_ends(starts, end), values[np.append(first, rows), None, None])


def period_starts(step: float | None, end: float, count: int) -> Array | None:
    """The times of `count` values if they are one for each period of a `step`, and else None."""
    if step and count == math.ceil(end / step * (1 - SAME)):
        return np.arange(count, dtype=float) * step
    return None


def together(model: Model, parts: Mapping[str, Piecewise], end: float) -> Piecewise:
    """All the model's controls side by side. Those not in `parts` are off."""
    curves = [
        parts.get(name) or Piecewise.constant(end, np.array([control.off]))
        for name, control in model.controls.items()
    ]
    inner = inside(np.concatenate([each.breaks for each in curves]), end)
    return Piecewise.stacked(with_ends(inner, end), *curves)


def over_horizon(origin: str, horizon: Horizon, times: Array, values: Array) -> Piecewise:
    """The lines through the rows, cut off at the horizon. An end missed by rounding is moved."""
    first, last = times[0], times[-1]
    end = float(np.clip(last, horizon.min, horizon.max))
    slack = ROUNDING * end
    if horizon.free and (abs(last - end) > slack or end <= 0):
        raise InputError(
            f"{origin} ends at t = {last:g}. The horizon is free, so the last time sets it, "
            f"and must lie between {horizon.min:g} and {horizon.max:g}."
        )
    if first > slack or last < end - slack:
        raise InputError(
            f"{origin} runs from t = {first:g} to {last:g}, which does not cover the horizon, "
            f"0 to {end:g}. Add rows for both ends, counting time from 0"
            + (f", or use --set horizon={last:g}." if first <= slack < last else ".")
        )
    times = np.where(
        times == first, min(first, 0.0), np.where(times == last, max(last, end), times)
    )
    lines = Piecewise.lines(times, values)
    if times[0] == 0 and times[-1] == end:
        return lines
    breaks = with_ends(lines.breaks[(lines.breaks > 0) & (lines.breaks < end)], end)
    ends = np.stack([breaks[:-1], breaks[1:]], axis=1)
    pieces = lines.piece(ends.mean(axis=1))[:, None].repeat(2, axis=1)
    return Piecewise.through(breaks, lines(ends, pieces))


def find_columns(model: Model, table: Table, needed: tuple[str, ...]) -> tuple[int, dict[str, int]]:
    """The time's column, and each control's. The rounds of a pulse's control may share one."""
    return (_by_name if table.header else _by_position)(model, table, needed)


def _by_name(model: Model, table: Table, needed: tuple[str, ...]) -> tuple[int, dict[str, int]]:
    header = table.header or ()
    # If the model has a state T or U, a column with that heading is not time or the control u.
    names = {*model.equations, *model.controls, *model.definitions}

    def find(*aliases: str) -> int | None:
        column = table.find(*aliases)
        taken = column is not None and header[column] in names - set(aliases)
        return None if taken else column

    matched = {
        name: find(name, f"{name}*", f"{name}_star", f"{name}_opt") for name in model.controls
    }
    for name, control in model.controls.items():
        if matched[name] is None and control.label:
            matched[name] = find(control.label)
    own = {name: column for name, column in matched.items() if column is not None}
    shared = {
        name: column
        for name, values in model.grouping.pulsed.items()
        if not set(values) <= set(own) and (column := find(name)) not in (None, *own.values())
    }
    matched = {z: column for name, column in shared.items() for z in model.grouping.pulsed[name]}
    columns = {name: column for name, column in (matched | own).items() if column is not None}
    units = unit_headings(model.time_unit)
    time = find(*TIME_HEADINGS)
    counted = find(*(word for word in units if word not in names)) if time is None else None
    time = chosen_time(table, time, counted, model.calendar)
    if time is None and not columns and _numbered(header):
        return _by_position(model, table, needed)
    if missing := [name for name in needed if name not in columns]:
        raise InputError(
            f"{table.origin} has no column for {listed(missing)}. Its columns are "
            f"{listed(map(quoted, header))}. Give each control a column headed by its name, "
            "filled with its off value if it is not used."
        )
    if time is None:
        raise InputError(
            f"{table.origin} has no time column. Its columns are {listed(map(quoted, header))}. "
            "Head one of them t or time."
        )
    if len({time, *own.values(), *shared.values()}) <= len(own) + len(shared):
        raise InputError(
            f"{table.origin}: one column fits two names. Use the controls' exact names."
        )
    if not holds_dates(table, time, model.calendar):
        check_time_unit(table, time, model.time_unit)
    return time, columns


def _numbered(header: tuple[str, ...]) -> bool:
    """Whether headings are only R's V1, V2 or MATLAB's Var1, Var2, which say nothing."""
    stems = ("V", "X", "Var", "Column")
    return any(header == tuple(f"{s}{i + 1}" for i in range(len(header))) for s in stems)


def _by_position(model: Model, table: Table, needed: tuple[str, ...]) -> tuple[int, dict[str, int]]:
    for names in (tuple(model.controls), needed):
        if table.width == 1 + len(names):
            return 0, {name: 1 + i for i, name in enumerate(names)}
    wanted = ", ".join(["t", *needed])
    advice = f"Add a header that names {wanted}."
    if table.width > len(table.rows) == 1 + len(needed):
        advice = "Time seems to run along the rows: transpose the table (in MATLAB, [t; u]')."
    raise InputError(
        f"{table.origin} has {table.width} column{'s' * (table.width != 1)} and no names for "
        f"them. Without a header it must have {1 + len(needed)}: {wanted}. {advice}"
    )


def amounts(origin: str, control: str, rounds: Mapping[str, float], rows: Array) -> Array:
    """Each round's amount, from `rows` of a time and the latest round's amount."""
    (times, values), due = rows.T, np.array([*rounds.values()])
    slack = ROUNDING * due[-1] / 2
    chosen = values[np.maximum(np.searchsorted(times, due + slack, side="right") - 1, 0)]
    # A row that is within rounding of a round may lie on either side of it.
    early, late = (chosen[latest_round(rounds, times, each)] for each in (-slack, slack))
    strays = np.minimum(abs(values - early), abs(values - late)) > SAME * np.abs(values).max()
    if strays.any():
        raise InputError(
            f"{origin}: {control} changes at t = {times[strays][0]:.6g}, between two pulses. "
            "Give a row at each pulse's time, and keep that value until the next."
        )
    return np.asarray(chosen)
