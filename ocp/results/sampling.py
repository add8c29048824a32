"""Trajectories as tables of numbers."""

from __future__ import annotations

from collections.abc import Mapping
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike

from ocp.errors import OcpError
from ocp.expr.tree import Name, evaluate, names_used
from ocp.model.model import Model
from ocp.numerics.arrays import Array, Indices, positive
from ocp.numerics.piecewise import Piecewise, chebyshev_points, inside
from ocp.passes.blocks import discontinuities, initial_states
from ocp.problem.problem import problem_of
from ocp.problem.pulses import Jump
from ocp.results.solution import Simulation, Solution, path_constraints, path_multipliers
from ocp.simulation.formulas import Events, along

# How far a straight line between rows may stray, as a share of the curve's peak. The objective is
# stationary in the controls but a budget is not, so they get the finer limit.
CONTROL_SAG = 2e-6
STATE_SAG = 5e-4
ROWS = 200
MAX_ROWS_A_PIECE = 400
# A change above this share of a control's peak at one time is a jump. It gets two rows, this share
# of the horizon apart, so that times increase strictly.
JUMP = 1e-6
JUMP_WIDTH = 1e-10
# A curve has a point this share of the horizon before and after each break.
SIDE = 1e-9
# A peak gets a row of its own if the others fall short of it by this share.
PEAK_MISSED = 1e-7
# MATLAB's csvwrite keeps five digits, so a time or a bound may be missed by this share.
ROUNDING = 5e-5
# Up to this many rounds, each has a column of its own.
MOST_COLUMNS = 100

# Every curve that is sampled asks for the jumps again.
_jumps: WeakKeyDictionary[Simulation, dict[int, list[Jump]]] = WeakKeyDictionary()


def sample(simulation: Simulation, name: str, times: ArrayLike) -> Array:
    """A state, control, definition or time series at `times`."""
    model, at = simulation.model, np.asarray(times, dtype=float)
    if name in model.controls:
        return np.asarray(simulation.control(name)(at))
    if name not in model.definitions and name not in model.series:
        simulation.state(name)(at)  # refuses an unknown name, and times beyond the horizon
    controls, states = _trajectory(simulation)
    values = along(model.system, [Name(name)], at, states, controls)[..., 0]
    if model.pulses and (ending := at >= simulation.horizon).any():
        last = end_states(simulation)[1]
        values[ending] = along(model.system, [Name(name)], at[ending], last, controls)[..., 0]
    return values


def curve(simulation: Simulation, name: str) -> tuple[Array, Array]:
    """Times and values of `name` that straight lines can join: they show its jumps and its peak."""
    model, (controls, states) = simulation.model, _trajectory(simulation)
    if name.startswith(("costate_", "multiplier_")) and (dual := duals(simulation).get(name)):
        breaks = dual.breaks
        sides = np.add.outer(breaks, SIDE * breaks[-1] * np.array([-1, 1])).ravel()
        grid = _spaced(breaks, _rows_needed(dual, breaks, STATE_SAG))
        times = np.unique(np.clip(np.append(grid, sides), 0, breaks[-1]))
        return times, dual(times)[:, 0]
    if name in model.controls:
        place = list(model.controls).index(name)
        shaping = [controls.components(slice(place, place + 1))]
    elif name in model.equations:
        place = list(model.equations).index(name)
        shaping = [states.components(slice(place, place + 1))]
    else:
        used = names_used([Name(name)], model.definitions)
        shaping = [
            curves.components(np.flatnonzero([each in used for each in names]))
            for curves, names in ((controls, model.controls), (states, model.equations))
        ]
    breaks, end = states.breaks, simulation.horizon
    needed = np.max([_rows_needed(each, breaks, STATE_SAG) for each in shaping], axis=0)
    sides = np.add.outer(np.union1d(controls.breaks, breaks), [-SIDE * end, SIDE * end]).ravel()
    grid = _spaced(breaks, needed)
    peak = _peak_times(grid, sample(simulation, name, grid)[:, None])
    times = np.unique(np.clip(np.concatenate([grid, peak, sides]), 0, end))
    return times, sample(simulation, name, times)


def polyline(control: Piecewise) -> tuple[Array, Array]:
    """Rising times and values of one control, between which straight lines are faithful to it."""
    breaks, sides = control.breaks, control.on(control.breaks, np.array([-1.0, 1.0]))[..., 0]
    jumps = np.abs(sides[1:, 0] - sides[:-1, 1]) > JUMP * control.peaks()
    counts = np.ceil(np.clip(_rows_needed(control, breaks, CONTROL_SAG), 1, MAX_ROWS_A_PIECE))
    pieces = zip(breaks, breaks[1:], counts.astype(int), strict=False)
    grid = [np.linspace(*each, endpoint=False) for each in pieces]
    before = breaks[1:-1][jumps] - JUMP_WIDTH * breaks[-1]
    times = np.unique(np.concatenate([*grid, before, breaks[-1:]]))
    values = control(times)[:, 0]
    level = (values[:-2] == values[1:-1]) & (values[1:-1] == values[2:])
    kept = np.concatenate([[True], ~level, [True]])
    return times[kept], values[kept]


def duals(simulation: Simulation) -> dict[str, Piecewise]:
    """Its curves costate_STATE and multiplier_CONSTRAINT, unless the model has such a name."""
    model, path = simulation.model, simulation.trajectory
    taken = {*model.controls, *model.equations, *model.definitions, *model.series}
    kinds = (
        ("costate", model.equations, path and path.costates),
        ("multiplier", path_constraints(model), path_multipliers(simulation)),
    )
    return {
        f"{kind}_{name}": curves.components(slice(i, i + 1))
        for kind, names, curves in kinds
        for i, name in enumerate(names)
        if curves and f"{kind}_{name}" not in taken
    }


def _peak_times(times: Array, values: Array) -> Array:
    """The times of the peaks that the rows of `values` miss, for up to ROWS of the columns.

    Each is the vertex of a parabola through the column's highest row and the two beside it.
    """
    rows = np.nan_to_num(values, nan=-np.inf).argmax(axis=0)
    columns = np.flatnonzero((rows > 0) & (rows < len(times) - 1))
    near = rows[columns] + np.array([[-1], [0], [1]])
    (t0, t1, t2), (y0, y1, y2) = times[near], values[near, columns]
    with np.errstate(all="ignore"):
        rise, fall = (y1 - y0) / (t1 - t0), (y2 - y1) / (t2 - t1)
        bend = (rise - fall) / (t2 - t0)
        vertex = (t0 + t1 + rise / bend) / 2
        missed = bend * (vertex - t1) ** 2 / np.abs(y1)
    missed = np.where(np.isfinite(missed), missed, 0)
    worst = np.argsort(-missed)[:ROWS]
    return np.asarray(vertex[worst[missed[worst] > PEAK_MISSED]])


def _defined(simulation: Simulation, names: tuple[str, ...], states: Array, times: Array) -> Array:
    """Definitions or time series at `times`, along a new last axis."""
    formulas, controls = [Name(each) for each in names], _trajectory(simulation)[0]
    return along(simulation.model.system, formulas, times, states, controls)


def bounds_at(model: Model, name: str, times: Array) -> Array:
    """A control's min and max at `times`, along a new first axis."""
    control = model.controls[name]
    bounds = np.stack([np.full(times.shape, control.min), np.full(times.shape, control.max)])
    for key, formula in control.varying.items():
        bounds[int(key == "max")] = along(model.system, [formula], times)[..., 0]
    return bounds


def jumps_of(simulation: Simulation) -> dict[int, list[Jump]]:
    """The pulses that came at each of the states' breaks. Initial values are not among them."""
    if not simulation.model.pulses:
        return {}
    if simulation not in _jumps:
        system, (controls, states) = simulation.model.system, _trajectory(simulation)
        jumps = Events(system).jumps(initial_states(system), controls.first, states)
        named = {k: [each for each in own if each.event.name] for k, own in jumps.items()}
        _jumps[simulation] = {k: own for k, own in named.items() if own}
    return _jumps[simulation]


def end_states(simulation: Simulation) -> tuple[Array, Array]:
    """The states before any pulse at t = 0, and after any at the horizon."""
    model, states, jumps = simulation.model, _trajectory(simulation)[1], jumps_of(simulation)
    first = np.array(list(model.initial.values()), dtype=float)
    if model.run_in or model.initial_decisions:
        first = jumps[0][0].before if 0 in jumps else states.first
    last = jumps.get(len(states.breaks) - 1)
    return first, last[-1].after if last else states(simulation.horizon)


def _states(simulation: Simulation, times: Array) -> Array:
    """At the time of a pulse, they are those after it."""
    states = _trajectory(simulation)[1](times)
    if simulation.model.pulses:
        states[times >= simulation.horizon] = end_states(simulation)[1]
    return states


def _continuous(simulation: Simulation) -> Piecewise:
    """The controls that have a value between pulses."""
    model, rounds = simulation.model, simulation.model.grouping.pulsed_values
    places = np.flatnonzero([name not in rounds for name in model.controls])
    return _trajectory(simulation)[0].components(places)


def _trajectory(simulation: Simulation) -> tuple[Piecewise, Piecewise]:
    if simulation.trajectory is None:
        raise OcpError("This attempt ended before it had a trajectory.")
    return simulation.trajectory.controls, simulation.trajectory.states


def _rows_needed(function: Piecewise, breaks: Array, sag: float) -> Array:
    """A chord over a time h strays by h² |y''| / 8."""
    curvature = np.abs(function.derivative().derivative().on(breaks, chebyshev_points(9))).max(
        axis=1
    )
    relative = (curvature / positive(function.peaks())).max(axis=1, initial=0.0)
    return np.asarray(np.diff(breaks) * np.sqrt(relative / (8 * sag)))


def _spaced(breaks: Array, needed: Array) -> Array:
    """Times evenly spaced in each piece: as many as `needed`, and ROWS at least in all."""
    least = ROWS * np.diff(breaks) / breaks[-1]
    counts = np.ceil(np.clip(np.fmax(needed, least), 1, MAX_ROWS_A_PIECE)).astype(int)
    pieces = zip(breaks, breaks[1:], counts, strict=False)
    return np.concatenate([*(np.linspace(*each, endpoint=False) for each in pieces), breaks[-1:]])


def _times(simulation: Simulation) -> Array:
    controls, states = _continuous(simulation), _trajectory(simulation)[1]
    breaks, end = states.breaks, simulation.horizon
    needed = np.maximum(
        _rows_needed(controls, breaks, CONTROL_SAG), _rows_needed(states, breaks, STATE_SAG)
    )
    ends = controls.on(controls.breaks, np.array([-1.0, 1.0]))
    jumps = (np.abs(ends[1:, 0] - ends[:-1, 1]) > JUMP * controls.peaks()).any(axis=1)
    # A condition may hold up to the break, or from it, so the equations' jumps get three rows.
    stops = inside(discontinuities(simulation.model.system), end)
    stops, width = breaks[np.searchsorted((breaks[1:] + breaks[:-1]) / 2, stops)], JUMP_WIDTH * end
    sudden = [stops, controls.breaks[1:-1][jumps], breaks[list(jumps_of(simulation))]]
    before = np.abs(np.concatenate(sudden) - width)  # a pulse at t = 0 has its second row after it
    grid = _spaced(breaks, needed)
    path = _states(simulation, grid)
    defined = _defined(simulation, tuple(simulation.model.definitions), path, grid)
    peaks = _peak_times(grid, np.hstack([path, defined]))
    times = np.unique(np.concatenate([grid, peaks, before, np.minimum(stops + width, end)]))
    return times[np.diff(times, append=np.inf) > 1e-3 * width]


def _control_columns(simulation: Simulation, times: Array) -> dict[str, Array]:
    model, columns = simulation.model, {}
    values, curves = simulation._first(), _trajectory(simulation)[0]
    programmes = long_programmes(model, values)
    owners = {name: control for control, rounds in programmes.items() for name in rounds}
    places = {name: i for i, name in enumerate(model.controls)}
    for name in dict.fromkeys(owners.get(each, each) for each in model.controls):
        if rounds := programmes.get(name):
            latest = latest_round(rounds, times, JUMP_WIDTH * simulation.horizon / 2)
            columns[name] = np.array([values[each] for each in rounds])[latest]
        elif model.controls[name].constant:
            columns[name] = np.full(len(times), values[name])
        else:
            own = curves.components(slice(places[name], places[name] + 1))(times)[:, 0]
            columns[name] = np.clip(own, *model.controls[name].limits)
    return columns


def trajectory_table(
    simulation: Simulation, at: ArrayLike | None = None, *, definitions: bool = False
) -> dict[str, Array]:
    """Columns t, states, controls and costates, then `definitions` and time series if asked.

    Unless the times are given, straight lines between the rows are faithful: each jump and each
    pulse has a row on either side, and the peak of each state and definition has one.
    """
    model = simulation.model
    if at is not None:
        simulation.state(next(iter(model.equations)))(at)  # refuses times beyond the horizon
    times = _times(simulation) if at is None else np.array(at, dtype=float).ravel()
    states, jumps = _states(simulation, times), jumps_of(simulation)
    if before := at is None and 0 in jumps:
        states[0] = end_states(simulation)[0]
    table = {"t": times} | dict(zip(model.equations, states.T, strict=True))
    table |= _control_columns(simulation, times)
    path = simulation.trajectory
    if isinstance(simulation, Solution) and path and path.costates is not None:
        costates = path.costates(times)
        if before and model.system.too_large:  # they would need the whole system compiled
            costates[0] = np.nan
        elif before:
            costates[0] = problem_of(model.system).pulses.backward(jumps[0], costates[0])[0]
        if len(path.states.breaks) - 1 in jumps:  # those after a final pulse are not kept
            costates[times >= simulation.horizon] = np.nan
        table |= dict(zip((f"costate_{x}" for x in model.equations), costates.T, strict=True))
    if definitions:
        named = (*model.definitions, *model.series)
        table |= dict(zip(named, _defined(simulation, named, states, times).T, strict=True))
    return table


def long_programmes(model: Model, decisions: Mapping[str, float]) -> dict[str, dict[str, float]]:
    """For each control with so many rounds, if no two coincide: their times, in rising order."""
    values, times = {**model.parameters, **decisions}, dict[str, dict[str, float]]()
    for pulse in model.pulses.values():
        for control, members in pulse.members.items():
            if len(model.grouping.pulsed[control]) > MOST_COLUMNS:
                own = (evaluate(time, values) for time in pulse.times)
                times.setdefault(control, {}).update(zip(members, own, strict=True))
    return {
        control: dict(sorted(rounds.items(), key=lambda each: each[1]))
        for control, rounds in times.items()
        if np.diff(sorted(rounds.values())).min() > ROUNDING * max(rounds.values())
    }


def latest_round(rounds: Mapping[str, float], times: Array, slack: float) -> Indices:
    """The number of the round that has come last at each time, or will within `slack`."""
    return np.asarray(np.searchsorted([*rounds.values()][1:], times + slack, side="right"))
