"""A schedule that was found at some values of a model, carried out at others."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ocp.analysis.single.run import LEEWAY, simulate
from ocp.errors import OcpError
from ocp.expr.tree import Expression
from ocp.model.model import Model
from ocp.numerics.arrays import Array
from ocp.numerics.integrate import TERMS
from ocp.numerics.piecewise import Piecewise, chebyshev_points, with_stops, within
from ocp.passes.blocks import simulated
from ocp.passes.rewriting import features, of_time_alone, values
from ocp.passes.rounds import equal_rounds, rounds_by_time
from ocp.results.sampling import bounds_at
from ocp.results.solution import Simulation
from ocp.schedules.files import broken_bounds, horizon_of, keeps_to_values
from ocp.simulation.feasibility import CHECK_POINTS
from ocp.system.parts import CONSTANT, Selection
from ocp.verify.tolerances import Tolerances

# A rival may stray from its strategy by this share: too little to gain it anything that counts.
ROUNDING = 1e-13


def _counterparts(source: Model, model: Model) -> dict[str, str | None]:
    """For each control of `model`, the one of `source` that it follows.

    Other values may bring other rounds of a pulse. One that is new follows the last.
    """
    counterparts: dict[str, str | None] = {name: name for name in model.controls}
    known = rounds_by_time(source.system)
    for (name, time), member in rounds_by_time(model.system).items():
        last = next(reversed(source.grouping.pulsed.get(name, ())), None)
        counterparts[member] = known.get((name, time), last)
    return counterparts


def selection_in(model: Model, source: Model, used: Selection) -> Selection:
    """A strategy of `source`, in the controls of `model`."""
    pairs = {own: its for own, its in _counterparts(source, model).items() if its and its in used}
    efforts = {own: used.efforts[other] for own, other in pairs.items() if other in used.efforts}
    return Selection(pairs, efforts)


def schedule_in(model: Model, source: Model, schedule: Piecewise) -> Piecewise:
    """A schedule of `source`, in the controls of `model`."""
    pairs, names = _counterparts(source, model), list(source.controls)
    series = np.zeros((*schedule.coefficients.shape[:2], len(pairs)))
    for index, (own, other) in enumerate(pairs.items()):
        if other is None:
            series[:, 0, index] = model.controls[own].off
        else:
            series[..., index] = schedule.coefficients[..., names.index(other)]
    return Piecewise(schedule.breaks, series)


def _resolving(model: Model, breaks: Array, formulas: Iterable[Expression]) -> Array:
    """`breaks`, with those between which these formulas of time are smooth."""
    if not (formulas := list(dict.fromkeys(formulas))):
        return breaks
    return with_stops(breaks, features(of_time_alone(model.system), formulas))


def transferred(model: Model, schedule: Piecewise, used: tuple[str, ...]) -> Piecewise:
    """The schedule as the strategy `used` would follow it, over a horizon that `model` allows.

    A given effort follows its formula, and an unused control is off.
    """
    horizon, given = horizon_of(model), Selection.of(used).given
    schedule = schedule.stretched(min(max(float(schedule.breaks[-1]), horizon.min), horizon.max))
    timed = {name: each for name, each in given.items() if model.system.varies_in_time(each)}
    breaks = _resolving(model, schedule.breaks, timed.values())
    series = schedule.split(breaks).coefficients
    series = np.pad(series, [(0, 0), (0, max(TERMS * bool(timed) - series.shape[1], 0)), (0, 0)])
    for index, (name, control) in enumerate(model.controls.items()):
        if name in given or name not in used:
            series[..., index] = 0.0
        if name in timed:
            levels = values(model.system, [timed[name]], within(breaks, chebyshev_points(TERMS)))
            series[:, :TERMS, index] = Piecewise.through(breaks, levels).coefficients[..., 0]
        elif name in given:
            series[:, 0, index] = values(model.system, [given[name]], np.zeros(1)).item()
        elif name not in used:
            series[:, 0, index] = control.off
    return Piecewise(breaks, series)


def carried_out(
    model: Model, schedule: Piecewise, used: tuple[str, ...], tol: float = 0.0
) -> Simulation | None:
    """The simulation under the transferred schedule, or None if it diverges.

    A schedule that was solved to `tol` meets a constraint if that solve would have said so.
    """
    try:
        run = simulate(model, controls := transferred(model, schedule, used))
        leeway = Tolerances(tol).constraints
        if leeway > LEEWAY and not all(each.satisfied for each in run.constraints.values()):
            with np.errstate(all="ignore"):
                reports = simulated(model.system, controls, leeway).constraints
            run = replace(run, constraints=reports)
    except OcpError:
        return None
    return run if math.isfinite(run.objective) else None


def broken(simulation: Simulation, used: tuple[str, ...]) -> tuple[str, ...]:
    """The names of the constraints that it breaks, and `bounds of u` for each such control."""
    model, given = simulation.model, Selection.of(used).given
    assert simulation.trajectory is not None
    bounds = broken_bounds(model, simulation.trajectory.controls, used)
    # A given effort may be off, where that is outside its bounds.
    passed = (model.grouping.owner(each.control) for each in bounds if each.control not in given)
    unmet = [name for name, report in simulation.constraints.items() if not report.satisfied]
    return (*unmet, *dict.fromkeys(f"bounds of {name}" for name in passed))


def is_held(model: Model, schedule: Piecewise, used: tuple[str, ...]) -> bool:
    """Whether each control that the strategy chooses keeps one value for as long as it must."""
    selection, names = Selection.of(used), list(model.controls)
    rounding, first = ROUNDING * schedule.peaks(), schedule.first
    tied = equal_rounds(model.system, selection)
    for copy, original in tied.copies.items() if tied else ():
        if abs(first[names.index(copy)] - first[names.index(original)]) > rounding.max():
            return False
    for index, (name, control) in enumerate(model.controls.items()):
        effort, end = selection.efforts.get(name), schedule.breaks[-1]
        step = end if control.constant or effort == CONSTANT else control.step
        if step and name in used and effort in (None, CONSTANT):
            breaks = with_stops(schedule.breaks, np.arange(0, end, step))
            own = schedule.components(slice(index, index + 1))
            levels = own.on(breaks, chebyshev_points(CHECK_POINTS))[..., 0]
            periods = (breaks[1:] + breaks[:-1]) / 2 // step
            if np.abs(levels - levels[periods.searchsorted(periods), :1]).max() > rounding[index]:
                return False
    return True


def is_allowed(simulation: Simulation, used: tuple[str, ...]) -> bool:
    """Whether its schedule keeps to the bounds, constraints and periods, within their leeway."""
    assert simulation.trajectory is not None
    held = is_held(simulation.model, simulation.trajectory.controls, used)
    return held and not broken(simulation, used)


def is_exactly_allowed(simulation: Simulation, used: tuple[str, ...]) -> bool:
    """Whether an allowed schedule needs no leeway, so that no optimum may be worse than it."""
    model, given = simulation.model, Selection.of(used).given
    assert simulation.trajectory is not None
    schedule = simulation.trajectory.controls
    if any(not each.slack >= 0 for each in simulation.constraints.values()):
        return False
    if not keeps_to_values(model, schedule, (name for name in used if name not in given)):
        return False
    limits = [each for name in used for each in model.controls[name].varying.values()]
    breaks, points = _resolving(model, schedule.breaks, limits), chebyshev_points(CHECK_POINTS)
    times, levels = within(breaks, points), schedule.on(breaks, points)
    for index, (name, control) in enumerate(model.controls.items()):
        if name not in used:
            continue
        # The integrator clips a control to its limits, but a pulse takes a decision as it stands.
        u = levels[..., index] if control.constant else np.clip(levels[..., index], *control.limits)
        if name in given:
            low = high = values(model.system, [given[name]], times)[..., 0]
        else:
            low, high = bounds_at(model, name, times)
        # The ends of each piece are sampled a little inside it, which a moving bound shows.
        moving = 10 if control.varying or name in given else 1
        if np.maximum(low - u, u - high).max() > moving * ROUNDING * schedule.peaks()[index]:
            return False
    return True
